"""Choose the memory, the noise, the graph, the order and the cross shrinkage."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._adjust.adjustment import Adjustment, some_columns
from gi_sklearn._adjust.regression import NothingLeftError
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.structure import Structure, complete_graph, pairs_of
from gi_sklearn._selector import GISelector
from gi_sklearn._solvers.identifiability import LEAST_EIGENVALUE, is_identifiable
from gi_sklearn._tuning import decisions
from gi_sklearn._tuning.backtest import Backtest
from gi_sklearn._tuning.idle_seasons import needed_seasons
from gi_sklearn._tuning.search_state import BLANKS, SearchState
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Floats

# The error is smooth in the shrinkage's logarithm. The path runs from the safe end.
_SHRINKAGES = (0.9, 0.6, 0.35, 0.15, 0.06, 0.02, 0.0)
# Robust noise gives better intervals, which is worth this much more error.
_ROBUST_ALLOWANCE = 0.01
# Fewer values than this may all lie at an end of the rows, where a taper leaves nothing of them.
_FEWEST_TAPERED = 5
# The largest order at which the graph is searched for.
_GRAPH_ORDER = 6
# Beyond that order, this tolerance moves forecasts by a thousandth and saves most of the time.
_LONG_ORDER_TOL = 1e-3


class Candidate(NamedTuple):
    """The parameters of an `AdjustedGI`, and the log of its error, with any charge for doubt."""

    params: dict[str, Any]
    loss: float


def _along_shrinkage(backtest: Backtest, structure: Structure) -> list[tuple[float, Floats]]:
    """Return the errors at ever less cross shrinkage, until they have risen twice running."""
    path: list[tuple[float, Floats]] = []
    for shrinkage in _SHRINKAGES if structure.n_edges and structure.order else (0.0,):
        try:
            path.append((shrinkage, backtest.errors(structure, shrinkage)))
        except (FloatingPointError, np.linalg.LinAlgError):
            break
        if np.argmin([decisions.losses(x).mean() for _, x in path]) < len(path) - 2:
            break
    return path


def _backtest(search: SearchState, reach: int) -> Backtest:
    """Return the backtest of the choices so far, giving up any for which it is refused."""
    for name in (x for x in BLANKS if x in search.open):
        try:
            return Backtest(search.data, search.settings(), search.plan, reach)
        except NothingLeftError:
            raise
        except ValueError:
            search.params[name] = BLANKS[name]
            search.params.pop("trend", None)
    return Backtest(search.data, search.settings(), search.plan, reach)


def _drop_idle_seasons(search: SearchState, adjustment: Adjustment, noise: str) -> None:
    if "seasons" in search.open and search.has_all_rows:
        kept = needed_seasons(search.data, search.settings(), adjustment, noise == "robust")
        search.params["seasons"] = [x for x in search.params["seasons"] if x in kept] or ()


def _select_graph(search: SearchState, stationary: Recordings, noise: str) -> Structure:
    search.announce("the graph")
    orders = [x for x in range(_GRAPH_ORDER + 1) if x <= max(search.orders[-1], 1)]
    template = GraphicalInteractionVAR(noise=noise)
    selector = GISelector(template, orders=orders, criterion="ebic", search="stepwise", n_best=1)
    linked, d = np.flatnonzero(~search.isolated | search.isolated.all()), stationary.n_series
    if len(linked) < d:
        stationary = replace(some_columns(stationary, linked), source=None)
    selector.set_params(n_jobs=search.workers.n_jobs).fit(stationary)
    graph = np.eye(d, dtype=bool) * selector.graph_[0, 0]
    if not search.isolated.all():
        graph[np.ix_(linked, linked)] = selector.graph_
    return Structure(selector.order_, selector.order_, graph)


def _candidate(
    search: SearchState, structure: Structure, shrinkage: float, noise: str, loss: float
) -> Candidate:
    names = [search.vertices.labels[j] for j in search.columns] if search.vertices.names else None
    edges = Vertices(structure.n_series, names).edges(pairs_of(structure.graph).tolist())
    model = GraphicalInteractionVAR(structure.order, horizon=search.horizon, noise=noise)
    model.set_params(graph=edges if structure.n_zero else None, cross_shrinkage=shrinkage)
    if structure.n_zero and structure.order > _GRAPH_ORDER:
        model.set_params(tol=_LONG_ORDER_TOL)
    if not is_identifiable(structure, search.series.counts.min() / 2):
        model.set_params(shrinkage=10 * LEAST_EIGENVALUE)  # As the backtest has.
    if search.series.counts.min() < _FEWEST_TAPERED < search.series.counts.max():
        model.set_params(taper=0.0)
    search.best = min(search.best, loss)
    return Candidate({"estimator": model, **search.params}, loss)


def _choose_memory(search: SearchState, backtest: Backtest) -> tuple[int, str, Backtest, Floats]:
    """Return the order and the noise of separate autoregressions, their backtest and errors."""
    errors = {order: backtest.errors(order) for order in search.orders}
    memory = min(errors, key=lambda x: decisions.losses(errors[x]).mean())
    search.count += len(errors) + 1
    if robust := backtest.with_robust_noise():
        trial = robust.errors(memory)
        if (decisions.losses(trial) - decisions.losses(errors[memory])).mean() < _ROBUST_ALLOWANCE:
            return memory, "robust", robust, trial
    return memory, "gaussian", backtest, errors[memory]


def choose_model(search: SearchState) -> list[Candidate]:
    """Return the candidates for the transforms that have been chosen."""
    search.announce("the memory and the noise")
    backtest = _backtest(search, max(search.orders[-1], _GRAPH_ORDER))
    if not search.plan.starts:
        _drop_idle_seasons(search, backtest.adjustment, "gaussian")
        found = _select_graph(search, backtest.stationary, "gaussian")
        return [_candidate(search, found, 0.0, "gaussian", np.nan)]
    memory, noise, backtest, alone = _choose_memory(search, backtest)
    _drop_idle_seasons(search, backtest.adjustment, noise)
    found = _select_graph(search, backtest.stationary, noise)
    search.announce("the order and the cross shrinkage")
    shorter = min((x for x in search.orders if x >= memory / 3), default=0)
    orders = sorted({min(found.order, search.orders[-1]), shorter, memory})
    structures = [Structure(x, x, found.graph) for x in orders]
    # The complete graph has a closed form, so it stands in where the sparse one is slow.
    proxies = [
        x
        if x.order <= found.order or x.fit_cost < costs.QUICK_FIT or not x.n_edges
        else Structure(x.order, x.order, complete_graph(x.n_series))
        for x in structures
    ]
    cost = len(_SHRINKAGES) * len(search.plan.starts) * sum(x.fit_cost for x in proxies)
    paths = search.map(_along_shrinkage, [(backtest, x) for x in proxies], cost)
    scored = [
        (x, decisions.for_fewer_edges(s, x.n_edges / max(proxy.n_edges, 1)), e)
        for x, proxy, path in zip(structures, proxies, paths, strict=True)
        for s, e in path
    ]
    # If every fit has broken down, a cross shrinkage of 1 leaves separate autoregressions.
    scored = scored or [(structures[orders.index(memory)], 1.0, alone)]
    return [_candidate(search, x, s, noise, decisions.doubted(e, alone)) for x, s, e in scored]
