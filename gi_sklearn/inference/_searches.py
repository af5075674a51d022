"""How sure a search is: its criterion by order, and how often resamples select each edge."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.base import clone

from gi_sklearn._base.forecasting import Forecaster
from gi_sklearn._base.inner_model import fit_result, held_selector, search_result, stationary_data
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.graphs import Vertices, read_graphs
from gi_sklearn._input.panels import is_panel
from gi_sklearn._messages import collected, emit, warn
from gi_sklearn._process.moments import effective_rows, taper_weights
from gi_sklearn._process.structure import Structure, complete_graph, pairs_of
from gi_sklearn._process.var_process import random_source
from gi_sklearn._process.yule_walker import extend_autocovariances
from gi_sklearn._search.incumbents import Fitted, Incumbents
from gi_sklearn._search.problem import Problem
from gi_sklearn._selector import GISelector
from gi_sklearn._utils.parallel import Workers, one_blas_thread
from gi_sklearn._utils.typing import Bools, Floats, Ints, Table
from gi_sklearn._utils.validation import check_count, check_n_jobs
from gi_sklearn.exceptions import GIWarning

# A guard against a slip: this many resamples give a frequency a standard error under 0.002.
MAX_RESAMPLES = 100_000
# Fewer recordings have at most 35 distinct resamples, too few to stand for new data.
_FEWEST_RECORDINGS = 5
# Rules of thumb for the length of a block. It grows as the root of the rows, spans many times
# the longest lag so that the taper damps no autocovariance much, and fits several times in X.
_ROOTS_PER_BLOCK, _ORDERS_PER_BLOCK, _FEWEST_BLOCKS = 2, 20, 4


def _path(
    problem: Problem,
    structures: list[Structure],
    first: int,
    start: Floats | None,
    error: float,
    max_work: float,
) -> dict[int, float]:
    """Return the criteria of one graph by order, fitted outwards from ``structures[first]``.

    That model starts at `start`, and each other at its neighbour's fit. Once a direction has cost
    `max_work`, it ends at the first order whose criterion rises.
    """

    def fit(counts: Incumbents, structure: Structure, point: Floats | None) -> Fitted | None:
        fitted = counts.fit(problem, structure, point, error=error)
        if fitted is None and point is not None:  # Near a singular sample, a cold start may work.
            return counts.fit(problem, structure, error=error)
        return fitted

    middle = fit(Incumbents(1), structures[first], start)
    found = {structures[first].order: middle}
    for side in (structures[:first][::-1], structures[first + 1 :]):
        counts, last = Incumbents(1), middle
        for structure in side:
            point = None
            if last is not None:
                known = last.fit
                point = extend_autocovariances(known.autocovariances, known.coef, structure.order)
            found[structure.order] = fitted = fit(counts, structure, point)
            if counts.work > max_work and fitted and last and fitted.criterion > last.criterion:
                break
            last = fitted or last
    return {order: x.criterion if x else math.nan for order, x in found.items()}


@one_blas_thread()
def criteria(selector: Any, error: float, max_work: float) -> tuple[Table, list[int]]:
    """Return the table of `criterion_by_order`, and the orders at which an entry was skipped.

    `error` is allowed in the criterion of an expensive fit, and `max_work` is as in `_path`.
    """
    problem, result = search_result(selector).problem, fit_result(selector)
    winner, orders, d = result.structure, problem.orders, problem.n_series
    nearest = [problem.nearest_orders(order, winner.cross_order) for order in orders]
    scale = np.sqrt(result.sample_autocovariances[0].diagonal())
    known = result.process.autocovariances(winner.order) / np.outer(scale, scale)
    graphs = {
        "selected": ([problem.at_orders(winner, lags) for lags in nearest], known),
        "complete": ([Structure(*lags, complete_graph(d)) for lags in nearest], None),
    }
    paths = {
        name: _path(problem, structures, orders.index(winner.order), start, error, max_work)
        for name, (structures, start) in graphs.items()
    }
    # With no edges the fit is each series' own autoregression, so this start is the answer.
    own, no_edges = problem.sample * np.eye(d), np.zeros((d, d), dtype=bool)
    paths["empty"] = {}
    for lags in nearest:
        empty = Structure(*lags, no_edges)
        paths["empty"] |= _path(problem, [empty], 0, own[: lags.order + 1], 0, max_work)
    table: Table = {"order": np.array(orders)}
    table |= {name: np.array([x.get(p, np.nan) for p in orders]) for name, x in paths.items()}
    return table, [p for p in orders if any(p not in x for x in paths.values())]


def criterion_by_order(selector: Any) -> Table:
    """Return the selector's criterion at each order, for three graphs.

    The cross order is the one on offer that is nearest the winner's. With `select_lags`
    the selected graph keeps the winner's lags, as far as the order reaches. An entry is NaN
    where the data does not support the model, or its fit fails.

    Parameters
    ----------
    selector : fitted GISelector

    Returns
    -------
    dict of columns, with a row for each order searched
        ``order``, and the criterion of the ``selected``, ``complete`` and ``empty`` graphs.
    """
    # An error of 0 asks for fits to full precision, as the ranked models have.
    return criteria(selector, 0, math.inf)[0]


def _by_position(selector: GISelector) -> GISelector:
    """Return an unfitted copy that needs no column names, and works quietly and alone."""
    problem, graphs = search_result(selector).problem, selector.graphs
    if graphs is not None:
        vertices = Vertices.of(selector).trust_positions()
        graphs = read_graphs(graphs, vertices, problem.required, problem.allowed)
    return clone(selector).set_params(
        estimator=clone(selector.estimator or GraphicalInteractionVAR()).set_params(graph=None),
        required_edges=problem.required,
        forbidden_edges=~problem.allowed,
        graphs=graphs,
        n_best=1,
        n_jobs=1,
        verbose=0,
    )


def _select(
    selector: GISelector, values: Floats, spans: Ints, count: int, seed: int
) -> Bools | str:
    """Select on `count` spans of rows drawn with replacement; return the graph or an error."""
    drawn = spans[np.random.default_rng(seed).integers(len(spans), size=count)]
    rows = np.concatenate([np.arange(start, stop) for start, stop in drawn])
    groups = np.repeat(np.arange(count), drawn[:, 1] - drawn[:, 0])
    with collected() as caught:
        try:
            result: Bools | str = clone(selector).fit(values[rows], groups=groups).graph_
        except ValueError as error:
            result = str(error)
    for warning in caught:
        # The fit to X has given its warnings. Resamples would repeat them, or add false ones.
        if not isinstance(warning, GIWarning):
            emit(warning)
    return result


def _blocks(selector: GISelector, n_rows: int, length: int | None) -> tuple[Ints, int]:
    """Return all blocks of one recording, and how many have as many effective rows as it has."""
    longest_lag = search_result(selector).problem.orders[-1]
    if length is None:
        wanted = int(max(_ROOTS_PER_BLOCK * n_rows**0.5, _ORDERS_PER_BLOCK * longest_lag))
        length = max(min(wanted, n_rows // _FEWEST_BLOCKS), longest_lag + 2)
    length = check_count(length, "block_length", longest_lag + 2, n_rows - 1)
    starts = np.arange(n_rows - length + 1)
    whole = effective_rows(taper_weights(np.array([0, n_rows]), fit_result(selector).taper))
    each = effective_rows(taper_weights(np.array([0, length]), 1.0))
    return np.column_stack([starts, starts + length]), max(round(whole / each), 1)


def edge_stability(
    selector: Any,
    X: Any,
    groups: Any = None,
    *,
    n_resamples: int = 100,
    block_length: int | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> Table:
    """Repeat a selection on bootstrap resamples, and count how often each edge is chosen.

    Several recordings are resampled whole. One recording is resampled in overlapping
    blocks, as in [1]_. Each block is fitted as a recording of its own, fully tapered so that
    its cut ends add no false dependence. As many are drawn as give the original's effective rows.

    Parameters
    ----------
    selector : GISelector, or an AdjustedGI of one
        It is not changed. If it is unfitted, a copy is first fitted to `X`.
    X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
    groups : array-like of shape (T,), optional
        Labels of independent recordings.
    n_resamples : int, default=100
    block_length : int, optional
        For one recording. By default ``2 sqrt(T)`` or 20 times the largest order,
        whichever is longer, up to ``T / 4``. It should exceed the series' memory.
    random_state : int, RandomState or Generator, optional
    n_jobs : int, optional
        Workers among which resamples are shared; by default the selector's.

    Returns
    -------
    dict of columns, with d (d - 1) / 2 rows
        ``edge``, ``in_graph`` for the selection on `X` itself, and ``frequency``.

    References
    ----------
    .. [1] Künsch, H. R. (1989). The jackknife and the bootstrap for general stationary
       observations. Annals of Statistics 17, 1217-1241.
    """
    n_resamples = check_count(n_resamples, "n_resamples", 1, MAX_RESAMPLES)
    check_n_jobs(n_jobs)
    if groups is not None and is_panel(X):
        raise ValueError("Each recording in X is resampled on its own, so leave out groups.")
    if isinstance(selector, Forecaster) and not hasattr(selector, "graph_"):
        selector = clone(selector).fit(X, groups=groups)
    cost = search_result(selector).n_fits * fit_result(selector).structure.fit_cost
    series, selector = stationary_data(selector, X, groups)[1], held_selector(selector)
    template, spans = _by_position(selector), np.array(list(pairwise(series.bounds)))
    count = len(spans)
    if count == 1:
        spans, count = _blocks(selector, len(series.values), block_length)
        template.set_params(estimator__taper=1.0)
    elif block_length is not None:
        raise ValueError("Recordings are resampled whole, so leave out block_length.")
    elif count < _FEWEST_RECORDINGS:
        warn("inference.few_recordings", count=count)

    # Each resample has its own seed of 8 bytes, so the answer does not depend on the workers.
    seeds = np.frombuffer(random_source(random_state).bytes(8 * n_resamples), np.uint64)
    tasks = [(template, series.values, spans, count, int(seed)) for seed in seeds]
    workers = Workers(selector.n_jobs if n_jobs is None else n_jobs)
    results = list(workers.map(_select, tasks, n_resamples * cost))
    graphs = [x for x in results if not isinstance(x, str)]
    if errors := [x for x in results if isinstance(x, str)]:
        failures = f"{len(errors)} of {n_resamples} resamples failed. The first: {errors[0]}"
        if not graphs:
            raise ValueError(failures)
        warn("inference.failed_resamples", failures=failures)
    pairs = pairs_of(np.ones_like(selector.graph_))
    edges, shares = Vertices.of(selector).edges(pairs.tolist()), np.mean(graphs, axis=0)
    return {"edge": edges, "in_graph": selector.graph_[*pairs.T], "frequency": shares[*pairs.T]}
