"""Simulate a process whose conditional independence graph is known."""

from typing import Any

import numpy as np

from gi_sklearn import _limits
from gi_sklearn._input.graphs import Vertices, read_graph
from gi_sklearn._process.spectra import Grid, warped_grid
from gi_sklearn._process.var_process import VARProcess, random_source
from gi_sklearn._process.yule_walker import two_sided, yule_walker
from gi_sklearn._typing import Bools, Floats


def _random_graph(d: int, mean_degree: float, rng: Any) -> Bools:
    a, b = np.triu_indices(d, 1)
    chosen = rng.permutation(len(a))[: round(mean_degree * d / 2)]
    graph = np.zeros((d, d), dtype=bool)
    graph[a[chosen], b[chosen]] = True
    return graph | graph.T


def _on_grid(lagged: Floats, angles: Floats) -> Any:
    lags = np.arange(1 - len(lagged), len(lagged))
    return np.tensordot(np.exp(-1j * np.outer(angles, lags)), two_sided(lagged), 1)


def _inverse_covariances(graph: Bools, order: int, strength: float, rng: Any) -> Floats:
    """Draw Γⁱ with unit variances and the spectrum's eigenvalues at least 1 - strength.

    Entries have random signs and similar sizes, so that no edge is faint by chance.
    Those of busy series are smaller, so that a hub does not weaken all other edges.
    """
    d = len(graph)
    shape = (order + 1, d, d)
    links = rng.uniform(0.6, 1.0, shape) * rng.choice([-1.0, 1.0], shape)
    links[0] = np.triu(links[0], 1) + np.triu(links[0], 1).T
    load = (1.0 + graph.sum(axis=1)) ** 0.25
    links *= (graph | np.eye(d, dtype=bool)) / np.outer(load, load)
    angles = np.linspace(0, np.pi, 16 * order + 1)
    least = min(np.linalg.eigvalsh(_on_grid(links, x)).min() for x in angles[:, None])
    links *= strength / -least if least < 0 else 0.0
    links[0] += np.eye(d)
    return np.asarray(links)


def _process_of(inverse: Floats) -> VARProcess:
    """Return the VAR with these inverse covariances, by way of its autocovariances."""
    order, lagged = len(inverse) - 1, np.zeros_like(inverse)
    for doubling in range(2, 14):
        angles, weights = warped_grid((order + 1) * 2**doubling)
        previous, lagged = lagged, np.zeros_like(inverse)
        for part in np.array_split(np.arange(len(angles)), len(angles) // 4):
            spectra = np.linalg.inv(_on_grid(inverse, angles[part]))
            lagged += Grid(angles[part], weights[part]).coefficients(spectra, order)
        if np.abs(lagged - previous).max() < 1e-7:  # The error squares at each doubling.
            break
    fit = yule_walker(lagged)
    assert fit is not None
    return VARProcess(fit.coef, fit.noise_factor @ fit.noise_factor.T)


def make_graphical_var(
    n_samples: int = 1000,
    n_features: int = 5,
    *,
    order: int = 1,
    graph: Any = None,
    mean_degree: float = 2.0,
    strength: float = 0.9,
    random_state: Any = None,
) -> tuple[Floats, Bools, VARProcess]:
    """Simulate a graphical interaction model.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows, T.
    n_features : int, default=5
        The number of series, d.
    order : int, default=1
    graph : pairs of positions, adjacency matrix or networkx graph, optional
        By default the edges are drawn at random.
    mean_degree : float, default=2.0
        The mean number of neighbours in a random graph, up to the complete one.
    strength : float in (0, 0.99], default=0.9
        Near 0 the series are almost white noise; near 1 their spectra have sharp peaks.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    X : ndarray of shape (T, d)
    graph : bool ndarray of shape (d, d)
    process : VARProcess
        The process that `X` was drawn from.
    """
    d = _limits.check_count(n_features, "n_features", 1, _limits.MAX_SERIES)
    order = _limits.check_count(order, "order", 0, _limits.MAX_ORDER)
    _limits.check_model_size(order, d)
    _limits.check_result_size(_limits.check_count(n_samples, "n_samples", 1) * d, "n_samples")
    mean_degree = _limits.check_real(mean_degree, "mean_degree", 0, closed="left")
    strength = _limits.check_real(strength, "strength", 0, 0.99, "right")
    rng = random_source(random_state)
    if graph is None:
        adjacency = _random_graph(d, mean_degree, rng)
    else:
        adjacency = read_graph(graph, Vertices(d, None))
    process = _process_of(_inverse_covariances(adjacency, order, strength, rng))
    return process.sample(n_samples, rng), adjacency, process
