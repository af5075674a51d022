"""Figures of many series and edges stay legible, and say what they leave out."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from gi_sklearn import GISelector, GraphicalInteractionVAR, VARProcess, inference, plotting
from gi_sklearn.inference._periodogram import smoothed_model
from gi_sklearn.plotting import _searches
from gi_sklearn.plotting._canvas import BLUE, RED


@pytest.fixture(scope="module")
def dense():
    """Twelve series, whose 66 edges each have lags of their own."""
    X = np.random.default_rng(0).normal(size=(600, 12))
    graph = dict.fromkeys(combinations(range(12), 2), (-2, 0, 1))
    return GraphicalInteractionVAR(2, graph=graph).fit(X)


def note(ax):
    return ax.get_legend().get_title().get_text()


def test_min_strength_keeps_the_same_edges_everywhere(dense):
    strengths = inference.edge_strengths(dense)
    least = np.unique(strengths)[-5]
    graph = plotting.to_networkx(dense, min_strength=least)
    assert (len(graph), sorted(graph.edges)) == (
        12,
        sorted(zip(*np.triu(strengths >= least).nonzero(), strict=True)),
    )
    ax = plotting.plot_graph(dense, min_strength=least, lags=False)
    assert len(ax.collections[0].get_segments()) == 5
    assert note(ax) == f"Left out: 61 edges weaker than {least:g}"
    ax = plotting.plot_graph_matrix(dense, signed=True, min_strength=least)
    assert_array_equal(~ax.images[0].get_array().mask, strengths >= least)
    assert "61 edges weaker" in ax.get_xlabel()
    assert "3 edges weaker" in note(plotting.plot_graph(dense, series=[0, 1, 2], min_strength=1))


@pytest.mark.parametrize("value", [-0.1, 30, np.nan, "0.1"])
@pytest.mark.parametrize("name", ["plot_graph", "plot_graph_matrix", "to_networkx"])
def test_a_bad_min_strength_is_named(dense, name, value):
    with pytest.raises((TypeError, ValueError), match="min_strength"):
        getattr(plotting, name)(dense, min_strength=value)
    assert not plt.get_fignums()


@pytest.mark.parametrize("small", [False, True])
def test_a_crowded_graph_stresses_its_strongest_edges_and_no_lags_collide(dense, small):
    ax = plotting.plot_graph(dense, plt.subplots(figsize=(3, 3))[1] if small else None)
    opacities = ax.collections[0].get_colors()[:, 3]
    strengths = inference.edge_strengths(dense)[np.triu_indices(12, 1)]
    assert_array_equal(opacities > 0.4, strengths >= np.sort(strengths)[-16])
    assert "no lags shown: 50 edges" in note(ax)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts[12:]]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    n_bare = len(ax.patches) - len(boxes)
    assert (len(ax.patches), n_bare > 0) == (32, small)
    assert (f"({n_bare} did not fit)" in ax.get_legend().get_texts()[-1].get_text()) == small


def test_only_signs_make_edges_red_or_blue(frame):
    axes = plotting.plot_best_graphs(GISelector(orders=[1]).fit(frame), n_graphs=1)
    assert to_hex(axes.item().collections[0].get_colors()[0]) not in (RED, BLUE)


def test_a_smoothed_model_has_its_autocovariances_under_the_lag_window():
    process = VARProcess([[[0.95, 0], [3, 0.2]]], np.diag([1.0, 400]))
    freqs, lags = np.linspace(0, 2, 9), np.arange(1, 400)
    x, covariances = 2 * np.pi * 0.1 * lags, process.autocovariances(399)
    window = 3 * special.spherical_jn(1, x) / x * np.exp(-2j * np.pi * np.outer(freqs / 4, lags))
    half = np.tensordot(window, covariances[1:], 1)
    expected = (covariances[0] + half + half.conj().transpose(0, 2, 1)) / 4
    assert_allclose(smoothed_model(process, freqs, 0.4, 4)["spectral_density"], expected, rtol=0.03)


def test_a_true_model_follows_a_wide_periodogram_and_small_partial_coherences_show():
    X = VARProcess([0.9 * np.eye(2)], [[1, 0.2], [0.2, 1]]).sample(4000, 0)
    axes = plotting.plot_spectra(GraphicalInteractionVAR().fit(X), X, bandwidth=0.15)
    model, periodogram, alike = (x.get_ydata() for x in axes[0, 0].lines)
    assert np.abs(np.log(alike / periodogram)).max() < 0.2 < 1 < np.log(model / periodogram).max()
    highest = max(x.get_ydata().max() for x in axes[1, 0].lines)
    assert highest < axes[1, 0].get_ylim()[1] < 2.5 * highest < 1


def test_the_criterion_names_the_orders_that_it_skips(frame, monkeypatch):
    selector = GISelector(orders=range(5)).fit(frame)
    assert not note(plotting.plot_criterion(selector))
    monkeypatch.setattr(_searches, "_MAX_WORK", 0)
    ax = plotting.plot_criterion(selector)
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [False] * 3 + [True] * 2
    assert "left out at order 3, 4" in note(ax)
    assert np.isfinite(inference.criterion_by_order(selector)["selected"]).all()


def test_the_criterion_points_to_an_order_that_beats_the_winner():
    assert "orders=[6]" in _searches._note(np.array([4, 5, 6]), np.array([0, np.nan, -56]), [])


def test_the_legend_stays_off_the_names_when_titles_shrink_the_axes(dense):
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    for ax in axes:
        plotting.plot_graph(dense, ax, series=range(6)).set_title("one\nperiod")
    figure.suptitle("Two periods", size=16)
    figure.draw_without_rendering()
    for ax in axes:
        key = ax.get_legend().get_window_extent()
        assert not key.count_overlaps([x.get_window_extent() for x in ax.texts])
        assert key.y0 >= 0


def test_responses_to_some_shocks(dense):
    axes = plotting.plot_impulse_response(dense, 3, series=[4, 0, 2], shocks=[7, 0], level=None)
    expected = dense.process_.impulse_response(3)[:, [4, 0, 2]][:, :, [7, 0]]
    assert_allclose(
        [[ax.lines[0].get_ydata() for ax in x] for x in axes], expected.transpose(1, 2, 0)
    )
    assert [ax.get_title() for ax in axes[0]] == ["7", "0"]
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["4", "0", "2"]
    with pytest.raises(ValueError, match="shocks"):
        plotting.plot_impulse_response(dense, shocks=[12])
