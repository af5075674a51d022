"""Local search over graphs and orders, with many edges changed at a time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gi_sklearn._parallel import Workers
from gi_sklearn._process.yule_walker import extend_autocovariances, yule_walker
from gi_sklearn._search.moves import Move, plan_moves
from gi_sklearn._search.problem import SLACK, Fitted, Lags, Problem, Tally
from gi_sklearn._search.progress import Progress
from gi_sklearn._solvers.curvature import curvature_blocks
from gi_sklearn._solvers.entries import Structure, edge_block, pairs_of, quadratic_forms
from gi_sklearn._solvers.steps import fit_cost
from gi_sklearn._typing import Bools, Floats

_BORDERLINE = 0.15
_MOST_BORDERLINE = 12
_FITS_PER_CLIMB = 8
_MOST_ROUNDS = 200
_DETOUR_WORK = 6e10


def _toggled(structure: Structure, moves: Iterable[Move]) -> Structure:
    graph = structure.graph.copy()
    for a, b, _ in moves:
        graph[a, b] = graph[b, a] = not graph[a, b]
    return structure._replace(graph=graph)


def _edge_cost(problem: Problem, lags: Lags, n_edges: int) -> float:
    return problem.penalty(lags, n_edges + 1) - problem.penalty(lags, n_edges)


def _screen(problem: Problem, lags: Lags) -> Bools:
    """Return the edges whose Wald statistic in the full VAR pays for them.

    That needs no iteration, and with many rows it is close to the answer.
    """
    graph = problem.required.copy()
    complete = Structure(lags.order, lags.order, ~np.eye(len(graph), dtype=bool))
    fit = yule_walker(problem.sample[: lags.order + 1])
    if fit is None or not problem.supports(complete):
        return graph
    block = edge_block(pairs_of(problem.optional), lags.cross_order)
    y = 2 * fit.inverse_covariances[block.entries()].reshape(-1, len(block.lags))
    spare = 1 - (lags.order + 1) * len(graph) / problem.n_rows
    wald = spare * problem.n / 2 * quadratic_forms(curvature_blocks(fit, block), y)
    a, b = block.pairs[wald > _edge_cost(problem, lags, 0)].T
    graph[a, b] = graph[b, a] = True
    return graph


def _try(problem: Problem, tally: Tally, current: Fitted, moves: list[Move]) -> Fitted | None:
    """Refit after `moves`; return the result if it is better."""
    structure = _toggled(current.structure, moves)
    trial = tally.fit(problem, structure, current.fit.autocovariances, current.criterion)
    return trial if trial and trial.criterion < current.criterion - SLACK else None


def _climb(
    problem: Problem, current: Fitted, tally: Tally, budget: float
) -> tuple[Fitted, list[Move], Tally]:
    """Make planned moves while they help; return also the single moves left.

    A batch that fails is halved, and the next round starts from twice the size that
    worked.
    """
    singles: list[Move] = []
    size = problem.n_series**2
    for _ in range(_MOST_ROUNDS if problem.optional.any() else 0):
        try:
            moves, singles = plan_moves(problem, current)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            tally.fail(current.structure, f"gave no statistics: {error}", math.inf)
            return current, [], tally
        better = None
        while moves and size and not better and tally.n_fits < budget:
            better = _try(problem, tally, current, moves[:size])
            size = 2 * size if better else min(size, len(moves)) // 2
        if not better:
            break
        current, singles = better, []
    return current, singles, tally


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
        cost = _FITS_PER_CLIMB * sum(fit_cost(start.structure) for start in starts)
        for summit, singles, found in self.workers.map(_climb, tasks, cost):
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
        offered = self.problem.lags
        same = [x for x in offered if x.order == lags.order]
        at = same.index(lags)
        near = same[max(at - 1, 0) : at + 2]
        orders = sorted({x.order for x in offered})
        at = orders.index(lags.order)
        for order in orders[max(at - 1, 0) : at + 2]:
            there = [x for x in offered if x.order == order]
            near.append(min(there, key=lambda x: abs(x.cross_order - lags.cross_order)))
        return sorted(set(near) - self.climbed)

    def change_lags(self) -> None:
        """Carry the best graph to other orders, and climb wherever that may pay."""
        while (before := self.best) and self.left > 0:
            here = Lags(*before.structure[:2])
            others = [self._carried(x) for x in self.problem.lags if x != here]
            starts = self.fit_many(others, before.criterion - SLACK)[:1]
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
        models = [(_toggled(structure, moves), fit.autocovariances) for moves in batches]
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
    for _ in range(_MOST_ROUNDS):
        if search.best is None or not search.refit_borderline():
            break


def _detour(problem: Problem, best: Fitted, move: Move, tally: Tally, budget: float) -> Tally:
    """Remove one edge and climb without it, then climb on with it allowed again."""
    structure = _toggled(best.structure, [move])
    barred = replace(
        problem, allowed=_toggled(structure._replace(graph=problem.allowed), [move]).graph
    )
    if start := tally.fit(problem, structure, best.fit.autocovariances):
        summit = _climb(barred, start, tally, budget)[0]
        if summit is not start:
            _climb(problem, summit, tally, budget)
    return tally


def search_detours(problem: Problem, tally: Tally, workers: Workers, budget: float) -> None:
    """Look past the best local optimum, by doing without each of its edges in turn.

    Among strongly related series, a better graph is often several swaps away. This
    takes about a second's work, or less where `budget` fits run out first.
    """
    work = _DETOUR_WORK
    while tally.best and tally.n_fits < budget:
        leader = tally.best[0]
        structure = leader.structure(problem.n_series)
        each = _FITS_PER_CLIMB * fit_cost(structure)
        if work < 2 * each or not (best := tally.fit(problem, structure)):
            return
        pairs = pairs_of(structure.graph & problem.optional)
        weakness = np.abs(best.fit.inverse_covariances).sum(axis=0)
        pairs = pairs[np.argsort((weakness + weakness.T)[tuple(pairs.T)], kind="stable")]
        pairs = pairs[: int(min(work / each, (budget - tally.n_fits) / _FITS_PER_CLIMB))]
        tasks = [(problem, best, Move(a, b, 0), tally.branch(), _FITS_PER_CLIMB) for a, b in pairs]
        for found in workers.map(_detour, tasks, each * len(tasks)):
            tally.merge(found)
        work -= each * (len(tasks) + 1)
        if tally.best[0] is leader:
            return
