"""Search the settings in stages, each of which takes the winners of those before.

1. The seasons, from the dates and the data.
2. Each series' logarithm and difference, by autoregressions of that series alone.
3. The memory and the noise, by the same.
4. The graph, by a `GISelector` on the adjusted series.
5. The order and the cross shrinkage, with that graph.

Candidates warn of nothing: only the winner's warnings concern the user.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._adjust.adjustment import Adjustment
from gi_sklearn._adjust.estimation import estimate_adjustment
from gi_sklearn._adjust.regression import NothingLeftError
from gi_sklearn._adjust.terms import Term
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.clock import Season
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_VALUES, Settings, read_settings
from gi_sklearn._messages import collected
from gi_sklearn._process.structure import Structure, complete_graph, pairs_of
from gi_sklearn._screening.assumptions import refuse_unusable
from gi_sklearn._search.incumbents import Progress
from gi_sklearn._selector import GISelector
from gi_sklearn._solvers.estimate import LEAST_EIGENVALUE, is_identifiable
from gi_sklearn._tuning import options
from gi_sklearn._tuning.backtest import (
    DOUBT_WITH_COVARIATES,
    FEWEST_TESTED,
    Backtest,
    Plan,
    challenged,
    doubted,
    for_fewer_edges,
    keeps_levels,
    levels_by_rule,
    losses,
    reversion,
)
from gi_sklearn._utils import costs
from gi_sklearn._utils.bounds import bounds_from
from gi_sklearn._utils.parallel import Workers
from gi_sklearn._utils.typing import Bools, Floats, Ints

# The last this many rows tell the candidates apart, if they hold three of the longest cycle.
_ENOUGH_ROWS = 20_000
# What each choice is until it has been made, in the order in which they are given up.
BLANKS: dict[str, Any] = {"difference": 0, "seasons": (), "log": None}
# The error is smooth in the shrinkage's logarithm. The path runs from the safe end.
_SHRINKAGES = (0.9, 0.6, 0.35, 0.15, 0.06, 0.02, 0.0)
# Robust noise gives better intervals, which is worth this much more error.
_ROBUST_ALLOWANCE = 0.01
# The largest order at which the graph is searched for.
_GRAPH_ORDER = 6
# Beyond that order, this tolerance moves forecasts by a thousandth and saves most of the time.
_LONG_ORDER_TOL = 1e-3


def _recent(whole: Recordings, n_rows: int) -> Recordings:
    """Return the last rows, with their times."""
    if (start := len(whole.values) - n_rows) <= 0:
        return whole
    labels = None if whole.time.labels is None else whole.time.labels[start:]
    bounds = bounds_from(whole.bounds, start)
    time = replace(whole.time, labels=labels)
    recent = whole.with_values(whole.values[start:], bounds=bounds, time=time)
    return recent if (recent.counts >= np.minimum(whole.counts, FEWEST_TESTED)).all() else whole


def open_choices(given: dict[str, Any]) -> list[str]:
    """Return the names of the parameters that are "auto"."""
    return sorted(x for x, value in given.items() if isinstance(value, str) and value == "auto")


def given_settings(given: dict[str, Any], vertices: Vertices) -> Settings:
    """Return the settings with none of the search's own choices."""
    blanks = {x: BLANKS[x] for x in open_choices(given) if x in BLANKS}
    return read_settings({"trend": 0, "per_recording": None} | given | blanks, vertices)


class SearchState:
    """The search for one data set, which starts with the seasons found and all else open.

    `given` holds the parameters that pass to `AdjustedGI`. The columns that are `exact` have no
    noise of their own, and get no edges.

    Attributes
    ----------
    params : dict
        The choices so far. Those named in `open` are for the search to make.
    data, series : Recordings
        The rows on which candidates are compared, with all columns and with the modelled `columns`.
    plan : Plan
        Where their backtests start.
    offsets, orders
        The logarithms and the orders on offer.
    paired, isolated : bool ndarray
        The series that can be differenced, and those that may have no edges.
    count, best
        The backtests so far and their least loss, for the progress.
    """

    def __init__(
        self,
        whole: Recordings,
        vertices: Vertices,
        given: dict[str, Any],
        exact: list[int],
        horizon: int,
        workers: Workers,
        verbose: bool,
    ) -> None:
        self.vertices, self.workers, self.horizon = vertices, workers, horizon
        self.open = open_choices(given)
        self.params: dict[str, Any] = given | {x: BLANKS[x] for x in self.open if x in BLANKS}
        settings = self.settings()
        vertices.trust_positions()
        self.columns, series = settings.modelled, whole.select(settings.modelled)
        refuse_unusable(series)
        if not len(settings.exog) and settings.exog_lags == 0:
            del self.params["exog_lags"]
        self.offsets = options.log_offsets(series.values)
        self.has_exog = bool(len(settings.exog))
        if self.has_exog:  # Then no logarithm is the safe choice, which comes first.
            self.offsets = np.roll(self.offsets, 1, axis=0)
        if "seasons" in self.open:
            self.params["seasons"] = options.find_seasons(series) or ()
        periods = [whole.time.clock.rows_in(x) for x in self.settings().seasons]
        self.data = _recent(whole, max(_ENOUGH_ROWS, int(3 * max(periods, default=0))))
        self.series, self.has_all_rows = self.data.select(self.columns), self.data is whole
        self.paired = options.has_differences(self.data, self.columns, settings.exog)
        self.orders = options.offered_orders(self.series, periods)
        reach = min(horizon, max(int(np.median(np.diff(self.data.bounds))) // 6, 1))
        self.plan = Plan.of(self.series, self.orders[-1] + 2, reach)
        # With few values an interval is wide, and a logarithm would make it explode.
        self.offsets[:, ~self.plan.judged] = np.nan
        # No backtest can show that an edge of a short series is of use.
        short = ~self.plan.judged & self.plan.judged.any()
        self.isolated = short | np.isin(self.columns, exact)
        self.count, self.best, self._choice = 0, np.inf, ""
        self.progress = Progress(self._status, verbose)

    def _status(self) -> tuple[int, str]:
        found = self.best < np.inf
        status = f"best {np.exp(self.best):.4g}" if found else f"choosing {self._choice}"
        return self.count, status

    def announce(self, choice: str) -> None:
        """Report which choice is being made."""
        self._choice = choice
        self.progress.update()

    def settings(self, **changes: Any) -> Settings:
        """Return the settings so far, with some `changes`."""
        params = {"trend": 0, "per_recording": None, "exog_lags": 0} | self.params | changes
        return read_settings(params, self.vertices)

    def by_column(self, values: Any, chosen: Bools) -> dict[Any, Any]:
        """Return a value for each of the `chosen` series, by its label."""
        labels = self.vertices.labels
        pairs = zip(self.columns[chosen].tolist(), np.asarray(values)[chosen].tolist(), strict=True)
        return {labels[j]: x for j, x in pairs}

    def map(self, function: Any, tasks: list[tuple[Any, ...]], cost: float) -> list[Any]:
        """Run backtests on the workers, and count them."""
        results = []
        for result in self.workers.map(function, tasks, cost):
            results.append(result)
            self.count += 1
            self.progress.update()
        return results


class Alone(NamedTuple):
    """The errors of separate autoregressions at their best order, and the series' `reversion`."""

    errors: Floats
    reversion: Floats


def _alone(data: Recordings, settings: Settings, plan: Plan, orders: list[int]) -> Alone | None:
    """Backtest an adjustment, or return None if it fails, as with too few rows running."""
    with collected():
        try:
            backtest = Backtest(data, settings, plan, orders[-1])
        except NothingLeftError:
            raise
        except ValueError:
            return None
        errors = min(map(backtest.errors, orders), key=lambda x: losses(x).mean())
        return Alone(errors, reversion(backtest.stationary.values))


def _logs(search: SearchState, offsets: Floats) -> dict[Any, Any] | None:
    return search.by_column(offsets, ~np.isnan(offsets)) or None


def _differences(search: SearchState, chosen: Bools) -> dict[Any, Any] | int:
    mixed = search.by_column(chosen * 1, chosen)
    return mixed if 0 < len(mixed) < len(chosen) else int(bool(mixed))


def _try_alone(search: SearchState, offers: list[dict[str, Any]]) -> list[Alone | None]:
    """Backtest separate autoregressions under each of some changes of the parameters."""
    tasks = [(search.data, search.settings(**x), search.plan, search.orders) for x in offers]
    cost = len(tasks) * costs.backtest(search.series.values.size, search.orders[-1])
    return search.map(_alone, tasks, cost) if search.plan.starts else [None] * len(tasks)


def choose_logs(search: SearchState) -> Floats | None:
    """Set each series' logarithm, and return the errors at the safe difference, if any."""
    search.announce("logarithms")
    safe = (
        {"difference": _differences(search, search.paired)} if "difference" in search.open else {}
    )
    if "log" not in search.open or np.isnan(search.offsets).all():
        alone = _try_alone(search, [safe])[0] if safe else None
        return alone.errors if alone else None
    found = _try_alone(search, [safe | {"log": _logs(search, x)} for x in search.offsets])
    errors = [x.errors for x in found if x]
    if len(errors) < len(found):
        search.params["log"] = _logs(search, search.offsets[0])
        return None
    doubt = {"doubt": DOUBT_WITH_COVARIATES} if search.has_exog else {}
    best: Ints = np.zeros(len(search.columns), dtype=int)
    best[search.plan.judged] = challenged(errors[0], errors[1:], **doubt)
    search.params["log"] = _logs(search, np.choose(best, search.offsets))
    return np.asarray(np.choose(best[search.plan.judged], errors))


def choose_differences(search: SearchState, differenced: Floats | None) -> None:
    """Set each series' difference, by rule if it has no backtest."""
    search.announce("differences")
    levels, judged = levels_by_rule(search.series.values), search.plan.judged
    if plain := _try_alone(search, [{"difference": 0}])[0]:
        if differenced is None:
            levels[:] = True  # As they must be if no series can be differenced.
        else:
            levels[judged] = keeps_levels(differenced, plain.errors, plain.reversion[judged])
    search.params["difference"] = _differences(search, ~levels & search.paired)
    # A series that wanders but has no differences takes a line for its drift. That needs dates,
    # and would be given to every other series in levels too.
    if search.data.row_seconds and not (levels & search.paired).any():
        stuck = [x[~np.isnan(x), None] for x in search.series.values.T[~search.paired & judged]]
        if 0 < sum(reversion(x)[0] < 1 for x in stuck) == (~search.paired).sum():
            search.params["trend"] = 1


def _used(adjustment: Adjustment) -> set[tuple[Term, int]]:
    """Return the terms that each series has kept."""
    return {(adjustment.terms[k], j) for k, j in np.argwhere(adjustment.coef).tolist()}


def _shown(adjustment: Adjustment) -> tuple[Season, ...]:
    """Return the seasons that have a harmonic, or an unseen part that widens the intervals."""
    shown = {x.source for x, _ in _used(adjustment) if x.is_fourier}
    shown |= {x.season for x in adjustment.holes}
    return tuple(x for x in adjustment.settings.seasons if x in shown)


def needed_seasons(
    data: Recordings, settings: Settings, plain: Adjustment, robust: bool
) -> tuple[Season, ...]:
    """Return the seasons without the idle ones, unless that changes which other terms are kept.

    `plain` is the adjustment of the data under Gaussian noise.
    """
    if _shown(plain) == settings.seasons:
        return settings.seasons
    full = estimate_adjustment(data, settings, robust, errors=False)[0] if robust else plain
    if (shown := _shown(full)) in ((), settings.seasons):
        return shown
    fewer = estimate_adjustment(data, settings._replace(seasons=shown), robust, errors=False)[0]
    return shown if _used(fewer) == _used(full) else settings.seasons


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
        if np.argmin([losses(x).mean() for _, x in path]) < len(path) - 2:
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
        stationary = stationary.select(linked)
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
    if search.series.counts.min() < FEWEST_VALUES < search.series.counts.max():
        model.set_params(taper=0.0)  # So few values may all lie where a taper leaves nothing.
    search.best = min(search.best, loss)
    return Candidate({"estimator": model, **search.params}, loss)


def _choose_memory(search: SearchState, backtest: Backtest) -> tuple[int, str, Backtest, Floats]:
    """Return the order and the noise of separate autoregressions, their backtest and errors."""
    errors = {order: backtest.errors(order) for order in search.orders}
    memory = min(errors, key=lambda x: losses(errors[x]).mean())
    search.count += len(errors) + 1
    if robust := backtest.with_robust_noise():
        trial = robust.errors(memory)
        if (losses(trial) - losses(errors[memory])).mean() < _ROBUST_ALLOWANCE:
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
        (x, for_fewer_edges(s, x.n_edges / max(proxy.n_edges, 1)), e)
        for x, proxy, path in zip(structures, proxies, paths, strict=True)
        for s, e in path
    ]
    # If every fit has broken down, a cross shrinkage of 1 leaves separate autoregressions.
    scored = scored or [(structures[orders.index(memory)], 1.0, alone)]
    return [_candidate(search, x, s, noise, doubted(e, alone)) for x, s, e in scored]


def run_stages(search: SearchState) -> list[Candidate]:
    """Return the candidates of the last stage, best first."""
    search.progress.start("forecast")
    try:
        differenced = choose_logs(search)
        if "difference" in search.open:
            choose_differences(search, differenced)
        with collected():
            candidates = choose_model(search)
        search.progress.update()
    finally:
        search.progress.close()
    return sorted(candidates, key=lambda x: x.loss)
