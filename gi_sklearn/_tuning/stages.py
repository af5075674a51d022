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

from gi_sklearn._adjust.adjustment import Adjustment, some_columns, with_values
from gi_sklearn._adjust.regression import NothingLeftError
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings, read_settings
from gi_sklearn._process.structure import Structure, complete_graph, pairs_of
from gi_sklearn._screening.unusable import refuse_unusable
from gi_sklearn._search.progress import Progress
from gi_sklearn._selector import GISelector
from gi_sklearn._solvers.identifiability import LEAST_EIGENVALUE, is_identifiable
from gi_sklearn._tuning import decisions, options
from gi_sklearn._tuning.backtest import FEWEST_VALUES, Backtest, Plan
from gi_sklearn._tuning.idle_seasons import needed_seasons
from gi_sklearn._utils import costs
from gi_sklearn._utils.bounds import bounds_from
from gi_sklearn._utils.parallel import Workers
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.warnings import collected

# The last so many rows tell the candidates apart, if they hold three of the longest cycle.
_ENOUGH_ROWS = 20_000
# What each choice is until it has been made, in the order in which they are given up.
_BLANKS: dict[str, Any] = {"difference": 0, "seasons": (), "log": None}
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


class Alone(NamedTuple):
    """The errors of separate autoregressions at their best order, and the series' `reversion`."""

    errors: Floats
    reversion: Floats


def _recent(whole: Recordings, n_rows: int) -> Recordings:
    """Return the last rows, with their times."""
    if (start := len(whole.values) - n_rows) <= 0:
        return whole
    labels = None if whole.time.labels is None else whole.time.labels[start:]
    bounds = bounds_from(whole.bounds, start)
    time = replace(whole.time, labels=labels)
    recent = with_values(whole, whole.values[start:], bounds=bounds, time=time)
    return recent if (recent.counts >= np.minimum(whole.counts, FEWEST_VALUES)).all() else whole


def _alone(data: Recordings, settings: Settings, plan: Plan, orders: list[int]) -> Alone | None:
    """Backtest an adjustment, or return None if it fails, as with too few rows running."""
    with collected():
        try:
            backtest = Backtest(data, settings, plan, orders[-1])
        except NothingLeftError:
            raise
        except ValueError:
            return None
        errors = min(map(backtest.errors, orders), key=lambda x: decisions.losses(x).mean())
        return Alone(errors, decisions.reversion(backtest.stationary.values))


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


def open_choices(given: dict[str, Any]) -> list[str]:
    """Return the names of the parameters that are "auto"."""
    return sorted(x for x, value in given.items() if isinstance(value, str) and value == "auto")


def given_settings(given: dict[str, Any], vertices: Vertices) -> Settings:
    """Return the settings with none of the search's own choices."""
    blanks = {x: _BLANKS[x] for x in open_choices(given) if x in _BLANKS}
    return read_settings({"trend": 0, "per_recording": None} | given | blanks, vertices)


class Search:
    """The search for one data set.

    `given` holds the parameters that pass to `AdjustedGI`. The columns that are `exact` have no
    noise of their own, and get no edges.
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
        self._vertices, self._workers, self._horizon = vertices, workers, horizon
        self._open = open_choices(given)
        self._params: dict[str, Any] = given | {x: _BLANKS[x] for x in self._open if x in _BLANKS}
        settings = self._settings()
        vertices.trust_positions()
        self._columns, series = settings.modelled, some_columns(whole, settings.modelled)
        refuse_unusable(series)
        if not len(settings.exog) and settings.exog_lags == 0:
            del self._params["exog_lags"]
        self._offsets = options.log_offsets(series.values)
        self._has_exog = bool(len(settings.exog))
        if self._has_exog:  # Then no logarithm is the safe choice, which comes first.
            self._offsets = np.roll(self._offsets, 1, axis=0)
        if "seasons" in self._open:
            self._params["seasons"] = options.find_seasons(series) or ()
        periods = [whole.time.clock.rows_in(x) for x in self._settings().seasons]
        self._data = _recent(whole, max(_ENOUGH_ROWS, int(3 * max(periods, default=0))))
        self._series, self._has_all_rows = (
            some_columns(self._data, self._columns),
            self._data is whole,
        )
        self._paired = options.has_differences(self._data, self._columns, settings.exog)
        self._orders = options.offered_orders(self._series, periods)
        reach = min(horizon, max(int(np.median(np.diff(self._data.bounds))) // 6, 1))
        self._plan = Plan.of(self._series, self._orders[-1] + 2, reach)
        # With few values an interval is wide, and a logarithm would make it explode.
        self._offsets[:, ~self._plan.judged] = np.nan
        # No backtest can show that an edge of a short series is of use.
        short = ~self._plan.judged & self._plan.judged.any()
        self._isolated = short | np.isin(self._columns, exact)
        self._count, self._best, self._choice = 0, np.inf, ""
        self._progress = Progress(self._status, verbose)

    def _status(self) -> tuple[int, str]:
        found = self._best < np.inf
        return (
            self._count,
            f"best {np.exp(self._best):.4g}" if found else f"choosing {self._choice}",
        )

    def _announce(self, choice: str) -> None:
        self._choice = choice
        self._progress.update()

    def _settings(self, **changes: Any) -> Settings:
        params = {"trend": 0, "per_recording": None, "exog_lags": 0} | self._params | changes
        return read_settings(params, self._vertices)

    def _by_column(self, values: Any, chosen: Bools) -> dict[Any, Any]:
        labels = self._vertices.labels
        return {
            labels[j]: x
            for j, x in zip(
                self._columns[chosen].tolist(), np.asarray(values)[chosen].tolist(), strict=True
            )
        }

    def _map(self, function: Any, tasks: list[tuple[Any, ...]], cost: float) -> list[Any]:
        results = []
        for result in self._workers.map(function, tasks, cost):
            results.append(result)
            self._count += 1
            self._progress.update()
        return results

    def _logs(self, offsets: Floats) -> dict[Any, Any] | None:
        return self._by_column(offsets, ~np.isnan(offsets)) or None

    def _differences(self, chosen: Bools) -> dict[Any, Any] | int:
        mixed = self._by_column(chosen * 1, chosen)
        return mixed if 0 < len(mixed) < len(chosen) else int(bool(mixed))

    def _try_alone(self, offers: list[dict[str, Any]]) -> list[Alone | None]:
        """Backtest separate autoregressions under each of some changes of the parameters."""
        tasks = [(self._data, self._settings(**x), self._plan, self._orders) for x in offers]
        cost = len(tasks) * costs.backtest(self._series.values.size, self._orders[-1])
        return self._map(_alone, tasks, cost) if self._plan.starts else [None] * len(tasks)

    def _choose_logs(self) -> Floats | None:
        """Set each series' logarithm, and return the errors at the safe difference, if any."""
        self._announce("logarithms")
        safe = {"difference": self._differences(self._paired)} if "difference" in self._open else {}
        if "log" not in self._open or np.isnan(self._offsets).all():
            alone = self._try_alone([safe])[0] if safe else None
            return alone.errors if alone else None
        found = self._try_alone([safe | {"log": self._logs(x)} for x in self._offsets])
        errors = [x.errors for x in found if x]
        if len(errors) < len(found):
            self._params["log"] = self._logs(self._offsets[0])
            return None
        doubt = {"doubt": decisions.DOUBT_WITH_COVARIATES} if self._has_exog else {}
        best: Ints = np.zeros(len(self._columns), dtype=int)
        best[self._plan.judged] = decisions.challenged(errors[0], errors[1:], **doubt)
        self._params["log"] = self._logs(np.choose(best, self._offsets))
        return np.asarray(np.choose(best[self._plan.judged], errors))

    def _choose_differences(self, differenced: Floats | None) -> None:
        """Set each series' difference, by rule if it has no backtest."""
        self._announce("differences")
        levels, judged = decisions.levels_by_rule(self._series.values), self._plan.judged
        if plain := self._try_alone([{"difference": 0}])[0]:
            if differenced is None:
                levels[:] = True  # As they must be if no series can be differenced.
            else:
                reversion = plain.reversion[judged]
                levels[judged] = decisions.keeps_levels(differenced, plain.errors, reversion)
        self._params["difference"] = self._differences(~levels & self._paired)
        # A series that wanders but has no differences takes a line for its drift. That needs dates,
        # and would be given to every other series in levels too.
        if self._data.row_seconds and not (levels & self._paired).any():
            stuck = [x[~np.isnan(x), None] for x in self._series.values.T[~self._paired & judged]]
            if 0 < sum(decisions.reversion(x)[0] < 1 for x in stuck) == (~self._paired).sum():
                self._params["trend"] = 1

    def _backtest(self, reach: int) -> Backtest:
        """Return the backtest of the choices so far, giving up any for which it is refused."""
        for name in (x for x in _BLANKS if x in self._open):
            try:
                return Backtest(self._data, self._settings(), self._plan, reach)
            except NothingLeftError:
                raise
            except ValueError:
                self._params[name] = _BLANKS[name]
                self._params.pop("trend", None)
        return Backtest(self._data, self._settings(), self._plan, reach)

    def _drop_idle_seasons(self, adjustment: Adjustment, noise: str) -> None:
        if "seasons" in self._open and self._has_all_rows:
            kept = needed_seasons(self._data, self._settings(), adjustment, noise == "robust")
            self._params["seasons"] = [x for x in self._params["seasons"] if x in kept] or ()

    def _select_graph(self, stationary: Recordings, noise: str) -> Structure:
        self._announce("the graph")
        orders = [x for x in range(_GRAPH_ORDER + 1) if x <= max(self._orders[-1], 1)]
        template = GraphicalInteractionVAR(noise=noise)
        selector = GISelector(
            template, orders=orders, criterion="ebic", search="stepwise", n_best=1
        )
        linked, d = np.flatnonzero(~self._isolated | self._isolated.all()), stationary.n_series
        if len(linked) < d:
            stationary = replace(some_columns(stationary, linked), source=None)
        selector.set_params(n_jobs=self._workers.n_jobs).fit(stationary)
        graph = np.eye(d, dtype=bool) * selector.graph_[0, 0]
        if not self._isolated.all():
            graph[np.ix_(linked, linked)] = selector.graph_
        return Structure(selector.order_, selector.order_, graph)

    def _candidate(
        self, structure: Structure, shrinkage: float, noise: str, loss: float
    ) -> Candidate:
        names = [self._vertices.labels[j] for j in self._columns] if self._vertices.names else None
        edges = Vertices(structure.n_series, names).edges(pairs_of(structure.graph).tolist())
        model = GraphicalInteractionVAR(structure.order, horizon=self._horizon, noise=noise)
        model.set_params(graph=edges if structure.n_zero else None, cross_shrinkage=shrinkage)
        if structure.n_zero and structure.order > _GRAPH_ORDER:
            model.set_params(tol=_LONG_ORDER_TOL)
        if not is_identifiable(structure, self._series.counts.min() / 2):
            model.set_params(shrinkage=10 * LEAST_EIGENVALUE)  # As the backtest has.
        if self._series.counts.min() < _FEWEST_TAPERED < self._series.counts.max():
            model.set_params(taper=0.0)
        self._best = min(self._best, loss)
        return Candidate({"estimator": model, **self._params}, loss)

    def _choose_memory(self, backtest: Backtest) -> tuple[int, str, Backtest, Floats]:
        """Return the order and the noise of separate autoregressions, their backtest and errors."""
        errors = {order: backtest.errors(order) for order in self._orders}
        memory = min(errors, key=lambda x: decisions.losses(errors[x]).mean())
        self._count += len(errors) + 1
        if robust := backtest.with_robust_noise():
            trial = robust.errors(memory)
            if (
                decisions.losses(trial) - decisions.losses(errors[memory])
            ).mean() < _ROBUST_ALLOWANCE:
                return memory, "robust", robust, trial
        return memory, "gaussian", backtest, errors[memory]

    def _choose_model(self) -> list[Candidate]:
        """Return the candidates for the transforms that have been chosen."""
        self._announce("the memory and the noise")
        backtest = self._backtest(max(self._orders[-1], _GRAPH_ORDER))
        if not self._plan.starts:
            self._drop_idle_seasons(backtest.adjustment, "gaussian")
            found = self._select_graph(backtest.stationary, "gaussian")
            return [self._candidate(found, 0.0, "gaussian", np.nan)]
        memory, noise, backtest, alone = self._choose_memory(backtest)
        self._drop_idle_seasons(backtest.adjustment, noise)
        found = self._select_graph(backtest.stationary, noise)
        self._announce("the order and the cross shrinkage")
        shorter = min((x for x in self._orders if x >= memory / 3), default=0)
        orders = sorted({min(found.order, self._orders[-1]), shorter, memory})
        structures = [Structure(x, x, found.graph) for x in orders]
        # The complete graph has a closed form, so it stands in where the sparse one is slow.
        proxies = [
            x
            if x.order <= found.order or x.fit_cost < costs.QUICK_FIT or not x.n_edges
            else Structure(x.order, x.order, complete_graph(x.n_series))
            for x in structures
        ]
        cost = len(_SHRINKAGES) * len(self._plan.starts) * sum(x.fit_cost for x in proxies)
        paths = self._map(_along_shrinkage, [(backtest, x) for x in proxies], cost)
        scored = [
            (x, decisions.for_fewer_edges(s, x.n_edges / max(proxy.n_edges, 1)), e)
            for x, proxy, path in zip(structures, proxies, paths, strict=True)
            for s, e in path
        ]
        # If every fit has broken down, a cross shrinkage of 1 leaves separate autoregressions.
        scored = scored or [(structures[orders.index(memory)], 1.0, alone)]
        return [self._candidate(x, s, noise, decisions.doubted(e, alone)) for x, s, e in scored]

    def run(self) -> list[Candidate]:
        """Return the candidates of the last stage, best first."""
        self._progress.start("forecast")
        try:
            differenced = self._choose_logs()
            if "difference" in self._open:
                self._choose_differences(differenced)
            with collected():
                candidates = self._choose_model()
            self._progress.update()
        finally:
            self._progress.close()
        return sorted(candidates, key=lambda x: x.loss)
