"""What the figures say about signs, lags, units and uncertainty, and that it stays legible."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal

from gi_sklearn import (
    AdjustedGI,
    GISelector,
    GraphicalInteractionVAR,
    VARProcess,
    inference,
    plotting,
)
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.plotting._canvas import BLUE, RED


@pytest.fixture(scope="module")
def led():
    """A selector that finds that b lowers a two rows later, and that b raises c in the next."""
    coef = np.zeros((2, 3, 3))
    coef[1, 0, 1], coef[0, 2, 1] = -0.6, 0.4
    X = pd.DataFrame(VARProcess(coef, np.eye(3)).sample(2000, 0), columns=list("abc"))
    return GISelector(orders=range(4), select_lags=True).fit(X)


def key(owner):
    legend = owner.legends[0] if hasattr(owner, "legends") else owner.get_legend()
    return [text.get_text() for text in legend.get_texts()]


def line(ax, label):
    (found,) = (x for x in ax.lines if x.get_label() == label)
    return found


@pytest.mark.parametrize("series", [None, ["c", "b", "a"]])
def test_arrows_point_from_the_leader_and_colours_give_the_sign(led, series):
    ax = plotting.plot_graph(led, pos={"a": (0, 0), "b": (1, 0), "c": (1, 1)}, series=series)
    colors = [to_hex(x) for x in ax.collections[0].get_colors()]
    assert colors == ([RED, BLUE] if series else [BLUE, RED])
    ways = [np.sign(np.diff(x._posA_posB, axis=0).round(9)[0]).tolist() for x in ax.patches]
    assert ways == [[-1, 0], [0, 1]]
    assert [text.get_text() for text in ax.texts[3:]] == ["2", "1"]
    assert not plotting.plot_graph(led, lags=False).patches


def test_the_legend_of_widths_is_to_scale(led):
    ax = plotting.plot_graph(led, series=["a", "b"])
    (width,) = ax.collections[0].get_linewidths()
    sample = ax.get_legend().get_lines()[0]
    strength = inference.edge_strengths(led)[0, 1]
    assert sample.get_linewidth() / float(key(ax)[0].split()[1]) == pytest.approx(width / strength)


def test_a_map_keeps_its_limits_and_edges_go_round_nodes(frame):
    model, ax = GraphicalInteractionVAR(graph=[("a", "c")]).fit(frame), plt.subplots()[1]
    ax.imshow(np.eye(9))
    places = {name: (2 * k, 4) for k, name in enumerate("abcd")}
    plotting.plot_graph(model, ax, pos=places)
    assert ax.get_ylim() == (8.5, -0.5)
    assert np.linalg.norm(ax.collections[0].get_segments()[0] - (2, 4), axis=1).min() > 0.4
    with pytest.raises(ValueError, match="'d'.*finite"):
        plotting.plot_graph(model, pos=places | {"d": (0, np.nan)})


@pytest.mark.parametrize("d", [2, 31])
@pytest.mark.parametrize("own_axes", [False, True])
def test_long_names_stay_inside_and_distinct(d, own_axes):
    X, graph, _ = make_graphical_var(300, d, random_state=0)
    X = pd.DataFrame(X, columns=[f"left frontal {k:02} gyrus, pars" for k in range(d)])
    model = GraphicalInteractionVAR(graph=graph).fit(X)
    ax = plotting.plot_graph(model, plt.subplots(figsize=(6, 7))[1] if own_axes else None)
    ax.figure.canvas.draw()
    assert len({text.get_text() for text in ax.texts}) == d
    boxes = [x.get_window_extent() for x in [*ax.texts, ax.get_legend()]]
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not boxes[-1].count_overlaps(boxes[:-1])
    if d > 2:
        assert all(np.hypot(*path[12]) < 0.9 for path in ax.collections[0].get_segments())


def test_best_graphs_tell_lags_apart(led):
    axes = plotting.plot_best_graphs(led, n_graphs=10)
    figure = axes.flat[0].figure
    figure.canvas.draw()
    shown = [ax for ax in axes.flat if ax.get_visible()]
    assert len(shown) == len({tuple(x.items()) for x in led.results_["edge_lags"]})
    assert any(text.startswith("other lags for") for ax in shown for text in key(ax))
    assert all(figure.bbox.contains(*ax.title.get_window_extent().max) for ax in shown)


def test_networkx_says_who_leads(led):
    graph = plotting.to_networkx(led)
    edge = graph["b"]["a"]
    assert (edge["pair"], edge["lags"], edge["sign"]) == (("a", "b"), (-2,), -1)
    assert edge["leads"] == "b leads by 2"
    assert {x["pair"]: x["lags"] for *_, x in graph.edges(data=True)} == led.edge_lags_
    assert "b leads by 2" in "".join(nx.generate_graphml(plotting.to_networkx(led, lags=False)))


def test_a_signed_matrix_of_some_series(led):
    ax = plotting.plot_graph_matrix(led, series=["b", "a"], signed=True)
    assert ax.images[0].get_array()[0, 1] == inference.edge_strengths(led, signed=True)[0, 1] < 0
    assert len(ax.collections[0].get_paths()) == 2  # The diagonal's cells.


def test_the_criterion_joins_only_consecutive_orders(frame):
    ax = plotting.plot_criterion(GISelector(orders=[0, 1, 4, 5, 8]).fit(frame))
    assert_array_equal(ax.lines[0].get_xdata(), [0, 1, np.nan, 4, 5, np.nan, 8])
    assert ax.get_xticks().tolist() == [0, 1, 4, 5, 8]


@pytest.mark.parametrize("index", ["dates", "periods", "numbers"])
def test_actual_values_find_their_steps(frame, index):
    X = {"dates": frame, "periods": frame.to_period(), "numbers": frame.reset_index(drop=True)}
    X = X[index]
    past, rest, expected = X[:-2], X[-2:], [*frame["c"][-2:], np.nan]
    model = GraphicalInteractionVAR().fit(past)
    for actual in (X, rest[["c", "a"]], rest.to_numpy(), rest.reset_index(drop=True)):
        ax = plotting.plot_forecast(model, 3, past, actual=actual, series="c", level=0.8).item()
        assert_array_equal(line(ax, "actual").get_ydata(), expected)
    assert key(ax.figure) == ["history", "forecast", "80% interval", "actual"]
    for actual, message in [
        (past, "actual (runs from|has 398 rows)"),
        (rest.to_numpy()[:, :2], "actual has 2 columns"),
        (rest.add_prefix("x"), "actual names the series 'xa'"),
        (rest["a"], "Wrap a dict or a Series"),
    ]:
        with pytest.raises(ValueError, match=message):
            plotting.plot_forecast(model, 3, past, actual=actual)


def test_a_forecast_continues_the_last_recording_and_its_named_index(frame):
    X = frame.set_axis(pd.RangeIndex(1600, 2000, name="year"))
    model = GraphicalInteractionVAR().fit(X)
    ax = plotting.plot_forecast(model, 2, [X[:200], X[200:]], series="a").item()
    assert (ax.get_xlabel(), ax.lines[1].get_xdata().tolist()) == ("year", [2000, 2001])
    assert_allclose(ax.lines[0].get_ydata(), X["a"][-8:])


@pytest.mark.filterwarnings("ignore:Once adjusted, X in column .c. still follows")
def test_an_adjusted_model_is_drawn_in_the_right_units(frame):
    X = frame.assign(b=np.exp(frame.b.cumsum() / 100))
    inner = GraphicalInteractionVAR()
    model = AdjustedGI(inner, log=["b"], difference={"b": 1}, exog=["a"]).fit(X[:-3])
    given = X[["a", "d"]][-3:]
    axes = plotting.plot_forecast(model, 3, X[:-3], given=given, actual=X[-3:].to_numpy())
    assert_allclose(axes[0, 0].lines[1].get_ydata(), model.forecast(3, given=given)["b"])
    assert_allclose(line(axes[0, 0], "actual").get_ydata(), X["b"][-3:])
    assert_allclose(line(axes[0, 2], "given").get_ydata(), given["d"])
    for cumulative, labels in [(False, ["Δ log b", "c"]), (True, ["log b", "Σ c"])]:
        axes = plotting.plot_impulse_response(model, series=["b", "c"], cumulative=cumulative)
        assert [ax.get_ylabel() for ax in axes[:, 0]] == labels


@pytest.mark.parametrize("orthogonal", [False, True])
def test_responses_have_bands_and_scales_free_of_units(frame, orthogonal):
    model = GraphicalInteractionVAR().fit(frame * [1, 1000, 1, 1])
    options = {"orthogonal": orthogonal, "cumulative": True, "level": 0.9}
    axes = plotting.plot_impulse_response(model, 4, series=["b", "a"], **options)
    bands = inference.impulse_response(model, 4, **options)
    heights = axes[0, 1].collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*bands.lower[:, 1, 0], *bands.upper[:, 1, 0]}
    sizes = np.ones(2) if orthogonal else np.sqrt(model.noise_covariance_.diagonal()[[1, 0]])
    limits = np.array([ax.get_ylim() for ax in axes[0]]) * sizes[:, None]
    assert_allclose(*limits)
    assert ("1 s.d." if orthogonal else "unit") in axes[1, 0].get_xlabel()
    assert key(axes[0, 0].figure) == ["response", "90% band"]


def test_doubtful_or_impossible_bands_say_so(frame):
    model = GraphicalInteractionVAR(shrinkage=0.1).fit(frame)
    assert "approximate" in key(plotting.plot_impulse_response(model, series="a").item().figure)[1]
    assert not plotting.plot_impulse_response(model, series="a", level=None).item().collections
    with pytest.warns(InferenceWarning, match="bands are left out"):
        plotting.plot_impulse_response(model, 5000, series="a")


def test_spectra_name_their_unit_and_show_the_threshold(frame):
    model = GraphicalInteractionVAR().fit(frame)
    for X, options, label in [
        (None, {}, "cycles per row"),
        (None, {"fs": 250}, "frequency (Hz)"),
        (None, {"fs": 4, "unit": "year"}, "cycles per year"),
        (frame, {"fs": 7}, "cycles per week"),
        (frame, {"fs": 3}, "cycles per 3 rows"),
    ]:
        assert plotting.plot_spectra(model, X, series="a", **options).item().get_xlabel() == label
    axes = plotting.plot_spectra(model, frame, series=["a", "c"], level=0.99)
    freqs, drawn = line(axes[1, 0], "1% significance threshold").get_data()
    smooth = inference.smoothed_periodogram(frame, freqs, level=0.99)
    assert_allclose(drawn, smooth.simultaneous_threshold)


def test_the_threshold_is_the_textbooks_away_from_the_ends():
    X = np.random.default_rng(0).normal(size=(4000, 4))
    smooth = inference.smoothed_periodogram(X, [0.25], bandwidth=0.01, taper=0)
    m = 2 * 0.01 * 4000 / 1.2  # The mean square of a parabola with mean 1 is 1.2.
    assert smooth.df == pytest.approx(2 * m, rel=0.01)
    assert smooth.threshold[0] == pytest.approx(1 - 0.05 ** (1 / (m - 3)), rel=0.02)


@pytest.mark.parametrize(("length", "count", "memory"), [(400, 1, 0.8), (20, 30, 0.3)])
def test_absent_edges_cross_the_thresholds_at_their_level(length, count, memory):
    d, rng = 8, np.random.default_rng(0)
    noise = np.eye(d)
    noise[0, 1] = noise[1, 0] = 0.6
    process, pairs = VARProcess([memory * np.eye(d)], noise), np.triu_indices(d, 1)
    each, anywhere = [], []
    for _ in range(40):
        smooth = inference.smoothed_periodogram([process.sample(length, rng) for _ in range(count)])
        values = smooth.partial_coherence[:, *pairs]
        each.append(values[:, 1:] > smooth.threshold[:, None])
        anywhere.append((values > smooth.simultaneous_threshold[:, None]).any(axis=0))
    assert 0.035 < np.mean(each) < 0.06
    assert 0.02 < np.mean(anywhere, axis=0)[1:].mean() < 0.07
    assert np.all(anywhere, axis=0)[0]


def test_a_small_panel_shrinks_the_names_before_the_graph(frame):
    model = GraphicalInteractionVAR().fit(frame.add_prefix("consumption "))
    ax = plotting.plot_graph(model, plt.subplots(figsize=(3.6, 3.6))[1])
    assert ax.texts[0].get_fontsize() < 10
    assert np.ptp(ax.get_xlim()) < 5  # The ring is 2 across.


@pytest.mark.parametrize("graph", [None, [("a", "b")]])
def test_responses_that_the_graph_sets_to_zero_are_noted(frame, graph):
    axes = plotting.plot_impulse_response(GraphicalInteractionVAR(2, graph=graph).fit(frame), 2)
    assert ("flat zero" in axes[0, 0].figure.get_suptitle()) == bool(graph)


def test_responses_of_levels_are_drawn_and_labelled(frame):
    X = frame.assign(a=np.exp(frame.a.cumsum() / 100), b=frame.b.cumsum().cumsum())
    model = AdjustedGI(GraphicalInteractionVAR(2), log=["a"], difference={"a": 1, "b": 2}).fit(X)
    axes = plotting.plot_impulse_response(model, 4, cumulative="levels", series=["a", "b", "c"])
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["log a", "b", "c"]
    expected = inference.impulse_response(model, 4, cumulative="levels").response[:, :3, 1]
    assert_allclose([ax.lines[0].get_ydata() for ax in axes[:, 1]], expected.T)


@pytest.mark.parametrize(("d", "letters"), [(2, 1), (6, 12), (6, 22)])
def test_the_colour_bar_has_its_whole_label(d, letters):
    model = GraphicalInteractionVAR().fit(make_graphical_var(500, d, random_state=0)[0])
    names = [x * letters for x in "abcdeg"[:d]]
    figure = plotting.plot_graph_matrix(model, signed=True, names=names).figure
    figure.canvas.draw()
    box = figure.axes[-1].yaxis.label.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())


def test_zoned_dates_lie_where_matplotlib_puts_them_and_show_the_local_time(frame):
    X = frame.set_axis(pd.date_range("2024-06-01", periods=400, freq="h", tz="America/New_York"))
    ax = plotting.plot_forecast(GraphicalInteractionVAR().fit(X), 5, X).flat[0]
    last = ax.lines[0].get_xydata()[-1, 0]
    assert ax.plot(X.a[-20:])[0].get_xydata()[-1, 0] == last
    assert ax.format_xdata(last) == f"{X.index[-1]:%Y-%m-%d %H:%M:%S}"
