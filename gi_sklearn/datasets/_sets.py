"""A real data set, and simulated ones with a known graph."""

import csv
from importlib import resources
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack
from sklearn.utils import Bunch

from gi_sklearn._input.graphs import Vertices, read_graph
from gi_sklearn._process.spectra import invert_transform, transform, warped_grid
from gi_sklearn._process.var_process import VARProcess, random_source
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._utils import validation
from gi_sklearn._utils.typing import Bools, Floats


def load_us_macro(*, as_frame: bool = False, levels: bool = False) -> Any:
    """Load six US quarterly series from 1959 to 2009, by default as stationary changes.

    ``gdp``, ``consumption``, ``investment`` and ``income`` are the growth of real GDP,
    consumption, private investment and disposable income, as 100 times the change of
    the logarithm. ``unemployment`` and ``interest`` are the changes, in points, of the
    unemployment rate and the three-month Treasury bill rate.

    The levels are in the public domain. They come from the Federal Reserve Bank of
    St. Louis (FRED) and the US Bureau of Labor Statistics, as compiled by Skipper
    Seabold for statsmodels' ``macrodata``.

    Parameters
    ----------
    as_frame : bool, default=False
        Give ``data`` as a pandas DataFrame indexed by quarter.
    levels : bool, default=False
        Give the series as published: the first four in billions of chained 2005 dollars
        a year, and the two rates in percent. This adds the row of 1959 Q1.

    Returns
    -------
    Bunch
        ``data`` of shape (202, 6), or (203, 6) in levels, its ``feature_names``, and its
        ``quarters`` as text.
    """
    name = "us_macro_levels.csv" if levels else "us_macro.csv"
    text = resources.files(__package__).joinpath(name).read_text("utf-8")
    (_, *names), *rows = csv.reader(text.splitlines())
    quarters = [row[0] for row in rows]
    data: Any = np.array([row[1:] for row in rows], dtype=float)
    if as_frame:
        try:
            import pandas
        except ImportError as error:
            raise ImportError("as_frame=True needs pandas: pip install pandas") from error
        index = pandas.PeriodIndex(quarters, freq="Q", name="quarter")
        data = pandas.DataFrame(data, index=index, columns=names)
    return Bunch(data=data, feature_names=names, quarters=quarters)


def _random_graph(d: int, mean_degree: float, rng: Any) -> Bools:
    """Draw a graph uniformly from those with ``mean_degree * d / 2`` edges."""
    a, b = np.triu_indices(d, 1)
    chosen = rng.permutation(len(a))[: round(mean_degree * d / 2)]
    graph = np.zeros((d, d), dtype=bool)
    graph[a[chosen], b[chosen]] = True
    return graph | graph.T


def _least_eigenvalue(lagged: Floats) -> float:
    """Return the least eigenvalue of the Fourier transform on a grid, or 0 if none is negative.

    A Cholesky factor shows cheaply that an angle does not lower the minimum so far. With the angles
    in a shuffled order few do, so few eigenvalue problems are solved.
    """
    # Sixteen steps for each lag put 32 points on a cycle of the fastest Fourier term, whose
    # peak is then missed by under 1%.
    least, angles = 0.0, np.linspace(0, np.pi, 16 * len(lagged) - 15)
    for angle in np.random.default_rng(0).permutation(angles):
        matrix = transform(lagged, angle)
        if lapack.zpotrf((matrix - least * np.eye(len(matrix))).T)[1]:
            least = min(least, linalg.eigvalsh(matrix, subset_by_index=[0, 0])[0])
    return float(least)


def _inverse_covariances(graph: Bools, order: int, strength: float, rng: Any) -> Floats:
    """Draw Γⁱ with a unit diagonal at lag 0, so that f⁻¹ has the least eigenvalue 1 - strength.

    Entries have random signs and similar sizes, so that no edge is faint by chance. Those of
    series with many neighbours are smaller, so that a hub does not weaken all other edges.
    """
    d = len(graph)
    shape = (order + 1, d, d)
    links = rng.uniform(0.6, 1.0, shape) * rng.choice([-1.0, 1.0], shape)
    links[0] = np.triu(links[0], 1) + np.triu(links[0], 1).T
    # An edge is then divided by about the root of the degree, as a random matrix's norm grows so.
    degree_scale = (1.0 + graph.sum(axis=1)) ** 0.25
    links *= (graph | np.eye(d, dtype=bool)) / np.outer(degree_scale, degree_scale)
    least = _least_eigenvalue(links)
    links *= strength / -least if least < 0 else 0.0
    links[0] += np.eye(d)
    return np.asarray(links)


def _process_of(inverse: Floats) -> VARProcess:
    """Return the VAR with these inverse covariances, by way of its autocovariances."""
    order, sums = len(inverse) - 1, np.zeros_like(inverse)
    lagged, n_steps = sums.copy(), 2 * (order + 1)
    angles: Floats = np.linspace(0, np.pi, n_steps + 1)
    while True:  # The trapezoid rule, whose finer grids reuse the coarser ones.
        for angle in angles:
            # The two end points have half the weight.
            spectrum = invert_transform(inverse, angle) / (1 + (angle in (0, np.pi)))
            for lag, total in enumerate(sums):
                total += (np.exp(1j * lag * angle) * spectrum).real
        previous, lagged = lagged, sums / n_steps
        # The error squares at each doubling, so a change of 1e-6 leaves about 1e-12.
        if np.abs(lagged - previous).max() < 1e-6:
            break
        angles, n_steps = warped_grid(n_steps).angles, 2 * n_steps
    fit = yule_walker(lagged)
    assert fit is not None
    return VARProcess._from_fit(fit.coef, fit.noise, np.zeros(fit.n_series), lagged)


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
    d = validation.check_count(n_features, "n_features", 1, validation.MAX_SERIES)
    order = validation.check_count(order, "order", 0, validation.MAX_ORDER)
    validation.check_model_size(order, d)
    validation.check_result_size(validation.check_count(n_samples, "n_samples", 1) * d, "n_samples")
    mean_degree = validation.check_real(mean_degree, "mean_degree", 0, closed="left")
    # The least eigenvalue comes from a grid, so the last 1% is a margin for its error.
    strength = validation.check_real(strength, "strength", 0, 0.99, "right")
    rng = random_source(random_state)
    if graph is None:
        adjacency = _random_graph(d, mean_degree, rng)
    else:
        adjacency = read_graph(graph, Vertices(d, None))
    process = _process_of(_inverse_covariances(adjacency, order, strength, rng))
    return process.sample(n_samples, rng), adjacency, process
