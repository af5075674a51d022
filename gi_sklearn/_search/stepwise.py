"""Local search over graphs and orders, for data of any width."""

import math
from collections.abc import Sequence

import numpy as np

from gi_sklearn._parallel import Workers
from gi_sklearn._process.yule_walker import extend_autocovariances, yule_walker
from gi_sklearn._search.climbing import FITS_PER_CLIMB, climb_from, toggled
from gi_sklearn._search.moves import Move
from gi_sklearn._search.problem import SLACK, Fitted, Lags, Problem, Tally
from gi_sklearn._search.progress import Progress
from gi_sklearn._solvers.curvature import removal_gains
from gi_sklearn._solvers.entries import (
    Structure,
    complete_graph,
    edge_block,
    pairs_of,
)
from gi_sklearn._solvers.steps import fit_cost
from gi_sklearn._typing import Bools, Floats

_BORDERLINE = 0.15
_MOST_BORDERLINE = 12
_MOST_PASSES = 200
# Rough flop counts.
_DEAR_ORDERS = 5e10
_BORDERLINE_WORK = 2e11


def _edge_cost(problem: Problem, lags: Lags, n_edges: int) -> float:
    return problem.penalty(lags, n_edges + 1) - problem.penalty(lags, n_edges)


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
    spare = 1 - (lags.order + 1) * len(graph) / problem.n_rows
    wald = spare * problem.n * removal_gains(fit, block)
    a, b = block.pairs[wald > _edge_cost(problem, lags, 0)].T
    graph[a, b] = graph[b, a] = True
    return graph


def _fit_one(
    problem: Problem, structure: Structure, start: Floats | None, limit: float, tally: Tally
) -> tuple[Fitted | None, Tally]:
    return tally.fit(problem, structure, start, limit), tally


class _Stepwise:
    """The search's state: the best model, and the orders at which it has climbed."""

    def __init__(
        self, problem: Problem, tally: Tally, workers: Workers, progress: Progress, budget: float
    ) -> None:
        self.problem, self.tally, self.budget = problem, tally, budget
        self.workers, self.progress = workers, progress
        self.best: Fitted | None = None
        self.singles: list[Move] = []
        self.climbed: set[Lags] = set()

    @property
    def left(self) -> float:
        return self.budget - self.tally.n_fits

    def _take(self, found: Tally) -> None:
        self.tally.merge(found)
        self.progress.update(self.tally)

    def fit_many(
        self, models: Sequence[tuple[Structure, Floats | None]], limit: float
    ) -> list[Fitted]:
        """Fit models side by side; return those that end below `limit`, best first."""
        models = models[: int(min(self.left, len(models)))]
        tasks = [(self.problem, *model, limit, self.tally.branch()) for model in models]
        cost = sum(fit_cost(structure) for structure, _ in models) / 2
        results = []
        for fitted, found in self.workers.map(_fit_one, tasks, cost):
            self._take(found)
            if fitted and fitted.criterion <= limit:
                results.append(fitted)
        return sorted(results, key=lambda fitted: fitted.criterion)

    def climb(self, starts: list[Fitted]) -> None:
        """Climb from several models side by side, and keep the best summit."""
        share = self.left / max(len(starts), 1)
        share = share if share == math.inf else math.floor(share)
        tasks = [(self.problem, start, self.tally.branch(), share) for start in starts]
        cost = FITS_PER_CLIMB * sum(fit_cost(start.structure) for start in starts)
        for summit, singles, found in self.workers.map(climb_from, tasks, cost):
            self._take(found)
            self.climbed.add(Lags(*summit.structure[:2]))
            if self.best is None or summit.criterion < self.best.criterion - SLACK:
                self.best, self.singles = summit, singles

    def begin(self) -> None:
        """Climb at the lowest order that has a lag, where fits are cheap."""
        problem = self.problem
        for lags in sorted(problem.lags, key=lambda x: (x.order == 0, x.order, -x.cross_order)):
            for graph in (_screen(problem, lags), problem.required):
                if start := self.fit_many([(Structure(*lags, graph), None)], math.inf):
                    self.climb(start)
                    return

    def _carried(self, lags: Lags) -> tuple[Structure, Floats]:
        """Return the best graph at other lags, with the best fit as its start."""
        assert self.best is not None
        structure, fit, _ = self.best
        start = extend_autocovariances(fit.autocovariances, fit.coef, lags.order)
        return Structure(*lags, structure.graph), start

    def _beside(self, lags: Lags) -> list[Lags]:
        """Return the lags on offer that are one step from `lags`."""
        same = [x for x in self.problem.lags if x.order == lags.order]
        at = same.index(lags)
        near = same[max(at - 1, 0) : at + 2]
        orders = self.problem.orders
        at = orders.index(lags.order)
        near += [self.problem.nearest(x, lags.cross_order) for x in orders[max(at - 1, 0) : at + 2]]
        return sorted(set(near) - self.climbed)

    def _best_elsewhere(self, here: Lags) -> list[Fitted]:
        """Return the best graph at the lags where it does best, if that is an improvement.

        Where fits are dear, higher orders are tried two at a time while they improve.
        """
        assert self.best is not None
        others = [x for x in self.problem.lags if x != here]
        higher = sorted({x.order for x in others if x.order > here.order})
        graph, limit = self.best.structure.graph, self.best.criterion
        dear = sum(fit_cost(Structure(*x, graph)) for x in others) > _DEAR_ORDERS
        found: list[Fitted] = []
        for top in [*(higher[1::2] if dear else ()), math.inf]:
            wave = [self._carried(x) for x in others if x.order <= top]
            better = self.fit_many(wave, limit - SLACK)[:1]
            found = better or found
            if not better or better[0].structure.order < top:
                break
            limit = better[0].criterion
            others = [x for x in others if x.order > top]
        return found

    def change_lags(self) -> None:
        """Carry the best graph to other orders, and climb wherever that may pay."""
        while (before := self.best) and self.left > 0:
            here = Lags(*before.structure[:2])
            starts = self._best_elsewhere(here)
            if not starts:
                beside = [self._carried(x) for x in self._beside(here)]
                starts = self.fit_many(beside, math.inf)
                for structure, _ in beside:
                    if not self.problem.supports(structure):
                        bare = structure._replace(graph=self.problem.required)
                        starts += self.fit_many([(bare, None)], math.inf)
            self.climb(starts)
            if self.best is before:
                return

    def _refit(self, batches: list[list[Move]]) -> list[Fitted]:
        """Refit the best model after each batch of moves; return the improvements."""
        assert self.best is not None
        structure, fit, criterion = self.best
        models = [(toggled(structure, moves), fit.autocovariances) for moves in batches]
        results = self.fit_many(models, max(self.tally.threshold, criterion))
        return [fitted for fitted in results if fitted.criterion < criterion - SLACK]

    def refit_borderline(self) -> bool:
        """Refit the single moves that the statistics may have misjudged.

        If none helps, the next nearest are refitted too, to rank the runners-up.
        Return whether the best model changed.
        """
        assert self.best is not None
        structure, singles = self.best.structure, [[move] for move in self.singles]
        price = _edge_cost(self.problem, Lags(*structure[:2]), structure.n_edges - 1)
        n_close = sum(move.change < _BORDERLINE * price for move in self.singles[:_MOST_BORDERLINE])
        better = self._refit(singles[:n_close]) or self._refit(
            singles[n_close : self.problem.n_best - 1]
        )
        if len(better) > 1:
            changed = np.any([x.structure.graph != structure.graph for x in better], axis=0)
            better += self._refit([[Move(a, b, 0.0) for a, b in pairs_of(changed)]])
        if better:
            self.climb([min(better, key=lambda fitted: fitted.criterion)])
        return bool(better)


def search_stepwise(
    problem: Problem, tally: Tally, workers: Workers, progress: Progress, budget: float
) -> None:
    """Find a good model within `budget` fits, with no proof that it is the best."""
    progress.start("stepwise", tally)
    search = _Stepwise(problem, tally, workers, progress, budget)
    search.begin()
    search.change_lags()
    if search.best is not None:
        each = _MOST_BORDERLINE * fit_cost(search.best.structure)
        for _ in range(int(np.clip(_BORDERLINE_WORK / each, 2, _MOST_PASSES))):
            if not search.refit_borderline():
                break
