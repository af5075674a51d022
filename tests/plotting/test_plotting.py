"""Figures show the model's numbers, and names as they are."""

import subprocess
import sys
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

from gi_sklearn import GISelector, GraphicalInteractionVAR, demo, inference, plotting
from gi_sklearn.datasets import make_graphical_var

ODD_NAME = r"cost $\bad{$"
PLOTS = {
    "graph": lambda model, X: plotting.plot_graph(model),
    "matrix": lambda model, X: plotting.plot_graph_matrix(model),
    "best": lambda model, X: plotting.plot_best_graphs(model, n_graphs=2),
    "spectra": lambda model, X: plotting.plot_spectra(model, X, series=X.columns[:2]),
    "forecast": lambda model, X: plotting.plot_forecast(model, 5, X),
    "impulse": lambda model, X: plotting.plot_impulse_response(model, series=X.columns[:2]),
}


@pytest.fixture
def selector(frame):
    return GISelector().fit(frame)


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.InferenceWarning")
@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("kind", PLOTS)
def test_names_stay_text(frame, kind, d):
    X = frame.rename(columns={"a": ODD_NAME}).iloc[:, :d]
    figure = np.ravel(PLOTS[kind](GISelector(orders=[0]).fit(X), X))[0].figure
    figure.canvas.draw()  # As mathematics, the name would not parse.
    assert ODD_NAME in [text.get_text() for text in figure.findobj(Text)]


def test_graph_widths_follow_strength_and_given_axes_are_used(selector):
    _, ax = plt.subplots()
    places = {"a": (0, 0), "b": (1, 0), "c": (1, 2), "d": (3, 2)}
    assert plotting.plot_graph(selector, ax, pos=places) is ax
    ratios = ax.collections[0].get_linewidths() / np.diagonal(inference.edge_strengths(selector), 1)
    assert_allclose(ratios, ratios[0])
    assert_allclose(ax.collections[0].get_segments()[1], [(1, 0), (1, 2)])
    with pytest.raises(ValueError, match="no place for the series 'b'"):
        plotting.plot_graph(selector, pos={"a": (0, 0)})


def test_labels_of_31_series_stay_inside_the_figure_and_apart():
    X, graph, _ = make_graphical_var(500, 31, random_state=0)
    X = pd.DataFrame(X).add_prefix("region ")
    model = GraphicalInteractionVAR(graph=graph).fit(X)
    ax = plotting.plot_graph(model)
    ax.figure.canvas.draw()
    corners = np.vstack([text.get_window_extent().corners() for text in ax.texts])
    assert all(ax.figure.bbox.contains(*corner) for corner in corners)
    ax = plotting.plot_graph_matrix(model)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 31
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert (~ax.images[0].get_array().mask == graph).all()
    assert plotting.plot_impulse_response(model).shape == (6, 6)


def test_best_graphs_show_their_differences(selector):
    titles = [ax.get_title() for ax in plotting.plot_best_graphs(selector, n_graphs=2).flat]
    assert titles == [f"order 1, ΔBIC = {delta:.1f}" for delta in selector.results_["delta"][:2]]


def test_spectra_panels(selector, frame):
    axes, process = plotting.plot_spectra(selector, frame, fs=2), selector.best_estimator_.process_
    freqs = axes[0, 0].lines[0].get_xdata()
    smooth = inference.smoothed_periodogram(frame, freqs, fs=2)
    assert_allclose(
        axes[1, 1].lines[0].get_ydata(), process.spectral_density(freqs, 2)[:, 1, 1].real
    )
    assert_allclose(axes[0, 2].lines[0].get_ydata(), process.coherence(freqs, 2)[:, 0, 2])
    assert_allclose(axes[2, 0].lines[0].get_ydata(), 0, atol=1e-12)
    assert_allclose(axes[2, 0].lines[1].get_ydata(), smooth.partial_coherence[:, 2, 0])


@pytest.mark.parametrize("index", ["dates", "periods", "zoned", "none"])
def test_forecast_panels(selector, frame, index):
    X = {
        "dates": frame,
        "periods": frame.to_period(),
        "zoned": frame.tz_localize("Asia/Tokyo"),
        "none": frame.reset_index(drop=True),
    }[index]
    ax = plotting.plot_forecast(selector, 3, X, series="c", level=0.5).item()
    assert_allclose(ax.lines[0].get_ydata(), frame["c"][-12:])
    assert_allclose(ax.lines[1].get_ydata(), selector.forecast(3)["c"])
    first = 1 if index == "none" else np.datetime64("2021-02-04")
    first -= np.timedelta64(9, "h") if index == "zoned" else 0  # Matplotlib counts in UTC.
    assert ax.lines[1].get_xdata()[0] == first
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(selector.forecast_interval(3, level=0.5)[1]["c"].max())
    assert len(plotting.plot_forecast(selector, 3).flat[0].lines[0].get_xdata()) == 0


def test_impulse_and_criterion_curves(selector):
    axes = plotting.plot_impulse_response(selector, 4, orthogonal=True)
    responses = selector.best_estimator_.process_.impulse_response(4, orthogonal=True)
    assert_allclose(axes[2, 1].lines[0].get_ydata(), responses[:, 2, 1])
    excess = plotting.plot_criterion(selector).lines[0].get_ydata()
    assert (excess.argmin(), excess.min()) == (1, pytest.approx(0, abs=1e-6))
    with pytest.raises(ValueError, match="needs 16"):
        plotting.plot_impulse_response(selector, axes=axes[:2])


def test_networkx_round_trip(frame):
    model = GraphicalInteractionVAR(graph=[("a", "b")]).fit(frame)
    graph = plotting.to_networkx(model)
    assert list(graph.nodes) == list("abcd")
    assert graph["a"]["b"]["weight"] == inference.edge_strengths(model)[0, 1] > 0
    assert GraphicalInteractionVAR(graph=graph).fit(frame).edges_ == model.edges_


def test_a_missing_extra_is_explained(selector, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "networkx", None)
    for function in (plotting.plot_graph, plotting.to_networkx):
        with pytest.raises(ImportError, match="pip install"):
            function(selector)


def test_extras_are_not_imported_with_the_package():
    code = "import sys, gi_sklearn; print({'matplotlib', 'networkx', 'polars'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_demo(tmp_path, capsys):
    demo.main(["--figure", str(tmp_path / "demo.png")])
    shown = capsys.readouterr().out
    for expected in ("proven best", "gdp -- investment", "95% intervals"):
        assert expected in shown
    assert plt.imread(tmp_path / "demo.png").std() > 0.05


@pytest.mark.parametrize("shared", [True, "row", "col"])
def test_shared_axes(selector, frame, shared):
    figure, axes = plt.subplots(2, 2, sharex=True, sharey=shared)
    plotting.plot_impulse_response(selector, axes=axes, orthogonal=True, series=["a", "b"])
    assert_allclose(
        axes[1, 0].lines[0].get_ydata(), selector.process_.impulse_response(10, True)[:, 1, 0]
    )
    figure, axes = plt.subplots(2, 2, sharex=True, sharey=shared)
    plotting.plot_spectra(selector, frame, axes, series=["a", "b"])
    assert (axes[0, 1].get_yscale(), axes[0, 1].get_ylim()) == ("linear", (-0.04, 1))
    assert [ax.get_yscale() for ax in figure.axes if ax.lines].count("log") == 2


def test_forecast_plot_takes_known_values(selector, frame):
    ax = plotting.plot_forecast(selector, 2, frame, series="a", given=pd.DataFrame({"a": [7, 8]}))
    assert_allclose(ax.item().lines[1].get_ydata(), [7, 8])
