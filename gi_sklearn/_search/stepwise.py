"""Local search over graphs, lags and orders, for data of any width."""

import math
from collections.abc import Sequence

import numpy as np

from gi_sklearn import _costs
from gi_sklearn._parallel import Workers
from gi_sklearn._process.yule_walker import extend_autocovariances, yule_walker
from gi_sklearn._search.climbing import FITS_PER_CLIMB, Summit, climb_from, improves, toggled
from gi_sklearn._search.moves import Move
from gi_sklearn._search.problem import Lags, Problem
from gi_sklearn._search.progress import Progress
from gi_sklearn._search.tally import Fitted, Tally
from gi_sklearn._solvers.curvature import removal_gains
from gi_sklearn._solvers.entries import Structure, complete_graph, edge_block, pairs_of
from gi_sklearn._solvers.factor import Factor
from gi_sklearn._typing import Bools, Floats

Start = tuple[Structure, Floats | None]


def _screen(problem: Problem, lags: Lags) -> Bools:
    """Return the edges whose Wald statistic in the full VAR pays for them.

    That needs no iteration, and with many rows it is close to the answer.
    """
    graph = problem.required.copy()
    complete = Structure(lags.order, lags.order, complete_graph(len(graph)))
    fit = yule_walker(problem.sample[: lags.order + 1])
    if fit is None or not problem.supports(complete):
        return graph
    block = edge_block(pairs_of(problem.optional), lags.cross_order)
    spare = 1 - (lags.order + 1) * len(graph) / problem.n_rows[lags.order]
    wald = spare * problem.n * removal_gains(fit, block)
    a, b = block.pairs[wald > np.diff(problem.edge_penalties(*lags, np.arange(2)))].T
    graph[a, b] = graph[b, a] = True
    return graph


def _fit_one(
    problem: Problem, start: Start, limit: float, factor: Factor | None, tally: Tally
) -> tuple[Fitted | None, Tally]:
    return tally.fit(problem, *start, limit, factor), tally


def _lags_of(fitted: Fitted) -> Lags:
    return Lags(fitted.structure.order, fitted.structure.cross_order)


class _Stepwise:
    """The search's state: the best summit, and the orders at which it has climbed."""

    def __init__(
        self, problem: Problem, tally: Tally, workers: Workers, progress: Progress, max_fits: float
    ) -> None:
        self.problem, self.tally, self.max_fits = problem, tally, max_fits
        self.workers, self.progress = workers, progress
        self.top: Summit | None = None
        self.climbed: set[Lags] = set()

    @property
    def left(self) -> float:
        return self.max_fits - self.tally.n_fits

    @property
    def best(self) -> Fitted:
        assert self.top is not None
        return self.top.fitted

    def _take(self, found: Tally) -> None:
        self.tally.merge(found)
        self.progress.update(self.tally)

    def fit_many(
        self, starts: Sequence[Start], limit: float = math.inf, factor: Factor | None = None
    ) -> list[Fitted]:
        """Fit models side by side; return those that end below `limit`, best first."""
        starts = starts[: int(min(self.left, len(starts)))]
        tasks = [(self.problem, start, limit, factor, self.tally.branch()) for start in starts]
        results = []
        for fitted, found in self.workers.map(_fit_one, tasks, sum(x.fit_cost for x, _ in starts)):
            self._take(found)
            if fitted and fitted.criterion <= limit:
                results.append(fitted)
        return sorted(results, key=lambda fitted: fitted.criterion)

    def climb(self, starts: list[Fitted], max_rounds: float = math.inf) -> None:
        """Climb from several models side by side, and keep the best summit."""
        share = self.left // len(starts) if starts and self.left < math.inf else math.inf
        tasks = [(self.problem, x, self.tally.branch(), share, max_rounds) for x in starts]
        cost = FITS_PER_CLIMB * sum(start.structure.fit_cost for start in starts)
        for summit, found in self.workers.map(climb_from, tasks, cost):
            self._take(found)
            if max_rounds == math.inf:
                self.climbed.add(_lags_of(summit.fitted))
            if self.top is None or not improves(self.best, summit.fitted):
                self.top = summit

    def begin(self) -> None:
        """Start at the lowest order that has a lag, where fits are cheap."""
        problem = self.problem
        for lags in sorted(problem.lags, key=lambda x: (x.order == 0, x.order, -x.cross_order)):
            for graph in (_screen(problem, lags), problem.required):
                if start := self.fit_many([(Structure(*lags, graph), None)]):
                    dear = start[0].structure.fit_cost > _costs.DEAR_FIT and len(problem.lags) > 1
                    self.climb(start, 1 if dear else math.inf)
                    return

    def _carried(self, fitted: Fitted, lags: Lags) -> Start:
        """Return a model at other lags, with its fit as the start."""
        structure, fit, _ = fitted
        start = extend_autocovariances(fit.autocovariances, fit.coef, lags.order)
        return self.problem.carried(structure, lags), start

    def _beside(self, lags: Lags) -> list[Lags]:
        """Return the lags on offer that are one step from `lags`, and have had no climb."""
        same = [x for x in self.problem.lags if x.order == lags.order]
        at = same.index(lags)
        near = same[max(at - 1, 0) : at + 2]
        orders = self.problem.orders
        at = orders.index(lags.order)
        near += [self.problem.nearest(x, lags.cross_order) for x in orders[max(at - 1, 0) : at + 2]]
        return sorted(set(near) - self.climbed - {lags})

    def _best_elsewhere(self) -> Fitted:
        """Return the best model at the lags where it does best.

        Where fits are dear, higher orders are tried in turn until two running fail.
        """
        best, here, failed = self.best, _lags_of(self.best), 0
        for order in self.problem.orders:
            others = [x for x in self.problem.lags if x.order == order and x != here]
            starts = [self._carried(best, x) for x in others]
            found = self.fit_many(starts, best.criterion)
            better = bool(found) and improves(found[0], best)
            best, failed = (found[0], 0) if better else (best, failed + (order > here.order))
            if failed > 1 and any(x.fit_cost > _costs.DEAR_FIT for x, _ in starts):
                break
        return best

    def change_lags(self) -> None:
        """Carry the best model to other orders, and climb wherever that may pay."""
        while self.left > 0:
            before = self.best
            elsewhere = self._best_elsewhere() if len(self.problem.lags) > 1 else before
            if elsewhere is not before or _lags_of(before) not in self.climbed:
                self.climb([elsewhere])
            while self.left > 0 and (beside := self._beside(_lags_of(self.best))):
                self.climbed.update(beside)
                starts = [self._carried(self.best, x) for x in beside]
                self.climb(
                    self.fit_many(
                        [
                            x
                            if self.problem.supports(x[0])
                            else (Structure(*lags, self.problem.required), None)
                            for x, lags in zip(starts, beside, strict=True)
                        ]
                    )
                )
            if not improves(self.best, before) or self.best.structure.fit_cost > _costs.DEAR_FIT:
                return

    def _refit(self, batches: list[list[Move]]) -> list[Fitted]:
        """Refit the best model after each batch of moves; return the improvements."""
        assert self.top is not None
        best, _, factor = self.top
        starts = [(toggled(best.structure, x), best.fit.autocovariances) for x in batches]
        results = self.fit_many(starts, max(self.tally.threshold, best.criterion), factor)
        return [fitted for fitted in results if improves(fitted, best)]

    def refit_singles(self) -> None:
        """Refit the nearest single moves, which ranks the runners-up and mends misjudged ones."""
        end = self.tally.work + _costs.REFITS
        while self.top:
            singles = self.top.singles
            misjudged = [x for x in singles if x.change < 0]
            better = self._refit(
                [[x] for x in singles[: max(self.problem.n_best - 1, len(misjudged), 3)]]
            )
            if not better:
                return
            if self.tally.work > end:
                self.top = Summit(better[0], [], self.top.factor)
                return
            self.climb(better[:1])


def search_stepwise(
    problem: Problem, tally: Tally, workers: Workers, progress: Progress, max_fits: float
) -> Fitted | None:
    """Find a good model within `max_fits` fits, with no proof that it is the best."""
    progress.start("stepwise", tally)
    search = _Stepwise(problem, tally, workers, progress, max_fits)
    search.begin()
    if search.top is None:
        return None
    search.change_lags()
    search.refit_singles()
    return search.best
