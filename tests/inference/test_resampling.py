"""The smoothed periodogram and the bootstrap."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

from gi_sklearn import GISelector
from gi_sklearn._utils import costs
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.inference import edge_stability, smoothed_periodogram


def test_periodogram_is_the_literal_kernel_average():
    X = oracles.mixed_series(100, 2, np.random.default_rng(0))
    h, ordinates = oracles.taper(100, 0.1), np.arange(-50, 50) / 100
    transform = (
        np.exp(-2j * np.pi * np.outer(ordinates, np.arange(100))) @ (h * (X - X.mean(0)).T).T
    )
    kernel = np.maximum(1 - ((ordinates - 0.033) / 0.08) ** 2, 0)
    expected = np.einsum("k,ka,kb->ab", kernel / kernel.sum(), transform, transform.conj()) / (
        h @ h
    )
    estimate = smoothed_periodogram(X, [0.33], bandwidth=0.8, fs=10)
    assert_allclose(estimate.spectral_density[0], expected / 10)


@pytest.mark.parametrize("kind", ["plain", "recordings", "gaps"])
def test_periodogram_estimates_the_process(kind):
    X, _, truth = make_graphical_var(
        60_000, 3, graph=[(0, 1), (1, 2)], strength=0.7, random_state=0
    )
    X = oracles.with_holes(X, 0.01 * (kind == "gaps"), np.random.default_rng(0))
    groups = np.arange(60_000) // 700 if kind == "recordings" else None
    estimate = smoothed_periodogram(X, np.linspace(0, 0.5, 11), bandwidth=0.02, groups=groups)
    density = truth.spectral_density(estimate.freqs)
    assert np.abs(estimate.spectral_density - density).max() < 0.08 * np.abs(density).max()
    assert_allclose(estimate.coherence, truth.coherence(estimate.freqs), atol=0.05)
    assert_allclose(estimate.partial_coherence, truth.partial_coherence(estimate.freqs), atol=0.05)


def test_periodogram_refuses_what_has_no_partial_coherence(frame):
    with pytest.raises(ValueError, match="bandwidth="):
        smoothed_periodogram(frame, bandwidth=0.001)
    with pytest.raises(ValueError, match="collinear in columns 'a', 'e'"):
        smoothed_periodogram(frame.assign(e=frame["a"]))


@pytest.mark.parametrize("groups", [None, np.arange(400) // 40])
def test_true_edges_are_stable_and_false_ones_are_not(frame, groups):
    selector = GISelector(orders=[1], forbidden_edges=[("a", "d")])
    table = edge_stability(selector, frame, groups, n_resamples=30, random_state=0)
    assert not hasattr(selector, "graph_")
    assert [x for x, kept in zip(table["edge"], table["in_graph"], strict=True) if kept] == [
        ("a", "b"),
        ("b", "c"),
        ("c", "d"),
    ]
    assert table["frequency"][table["in_graph"]].min() > 0.9
    assert table["frequency"][~table["in_graph"]].max() < 0.4
    assert table["frequency"][table["edge"].index(("a", "d"))] == 0


def test_stability_is_seeded_and_the_same_for_any_n_jobs(monkeypatch):
    monkeypatch.setattr(costs, "START_WORKERS", 0)
    monkeypatch.setattr(costs, "WORKER_BATCH", 0)
    X, _, _ = make_graphical_var(200, 4, strength=0.5, random_state=0)
    selector = GISelector(orders=[1]).fit(X)
    first, again, other = (
        edge_stability(selector, X, n_resamples=12, random_state=seed, n_jobs=n_jobs)["frequency"]
        for seed, n_jobs in ((0, 1), (0, 2), (1, 1))
    )
    assert (first == again).all()
    assert (first != other).any()


def test_stability_arguments(frame):
    selector, halves = GISelector(orders=[1]).fit(frame), np.arange(400) // 200
    with pytest.raises(ValueError, match="block_length"):
        edge_stability(selector, frame, block_length=2)
    with pytest.raises(ValueError, match="leave out block_length"):
        edge_stability(selector, frame, halves, block_length=20)
    with pytest.warns(InferenceWarning, match="only 2 recordings"):
        edge_stability(selector, frame, halves, n_resamples=2)


def test_periodogram_of_many_recordings_is_the_sum_over_each():
    rng = np.random.default_rng(0)
    lengths = np.r_[rng.integers(1, 9, 150), 35, 50, 50, 90]
    X, groups = rng.standard_normal((lengths.sum(), 2)), np.repeat(np.arange(154), lengths)
    expected = np.zeros((2, 2), dtype=complex)
    for part in np.split(X - X.mean(axis=0), np.cumsum(lengths)[:-1]):
        ordinates = np.arange(max(len(part), 40)) / max(len(part), 40)
        transform = np.exp(-2j * np.pi * np.outer(ordinates, np.arange(len(part)))) @ part
        kernel = np.maximum(1 - ((ordinates - 0.21) / 0.1) ** 2, 0)
        expected += np.einsum("k,ka,kb->ab", kernel / kernel.sum(), transform, transform.conj())
    estimate = smoothed_periodogram(X, [0.21], bandwidth=0.1, taper=0, groups=groups)
    assert_allclose(estimate.spectral_density[0], expected / len(X))
