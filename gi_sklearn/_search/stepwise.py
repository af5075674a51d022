"""Find good graphs, lags and orders by local search, for any number of series.

The search holds the best local minimum at each order and cross order that it has tried.

1. Descend at a first order, mostly 1, from the edges that pass a Wald screen. With
   `max_edges`, take steps 1 and 2 without it, and start from a backward elimination.
2. Refit the result at the other orders, and descend where it does best.
3. Descend at the orders next to the best model's, until none is new.
4. With `select_lags`, add the edges that are weak at every lag, and those of moralisation.
5. Refit the best single moves from the best model, to rank the runners-up.

`Stepwise.iterate` continues from there as an iterated local search [1]: perturb the best
model, descend again, and accept the result if it is better. The schedule, and perturbing by
a change of the penalty, are our own.

References
----------
.. [1] Lourenço, Martin and Stützle (2003). Iterated local search. In Handbook of
   Metaheuristics, Springer.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import cycle

import numpy as np

from gi_sklearn._process.structure import Structure
from gi_sklearn._search import descent
from gi_sklearn._search.faint_edges import implied_links, with_weak_edges
from gi_sklearn._search.incumbents import ROUGH, Fitted, Incumbents, Runner, is_expensive
from gi_sklearn._search.problem import Orders, Problem
from gi_sklearn._solvers.factorisation import Factor
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Floats

# An expensive descent pauses after this many rounds, so that little goes to an order that loses.
_ROUNDS_PER_TURN = 2
# A new order that starts behind by over this share of its change of penalty seldom catches up.
_RECOVERABLE = 0.15
# The scales of the penalty that each perturbation passes through: far down and partly back,
# a little down, and up. They are rules of thumb; scales further from 1 move further, at more work.
PERTURBATIONS = ((0.45, 0.7), (0.7,), (1.5,))


def _cost(starts: Iterable[descent.Start | Fitted]) -> float:
    return sum(start.structure.fit_cost for start in starts)


class Stepwise:
    """One local search.

    Attributes
    ----------
    minima : dict from Lags to LocalMinimum
        The best end of a descent at each order and cross order.
    """

    def __init__(self, runner: Runner, problem: Problem) -> None:
        self.runner, self.problem, self.state = runner, problem, runner.state
        self.minima: dict[Orders, descent.LocalMinimum] = {}
        self._tried: set[Orders] = set()

    @property
    def _lowest(self) -> descent.LocalMinimum:
        return min(self.minima.values(), key=lambda x: x.fitted.criterion)

    @property
    def best(self) -> Fitted:
        """The model at the lowest local minimum."""
        return self._lowest.fitted

    def run(self, starts: Iterable[Structure] = ()) -> None:
        """Find a local minimum over graphs and orders, and its runners-up.

        It descends from any `starts` as well as from its own.
        """
        self.runner.progress.start("stepwise")
        if self.problem.limits_edges:
            self._begin_from_larger()
        for structure in starts:
            self._descend(self._fit([descent.Start(structure)]))
        if not self.minima:
            self._begin()
        if self.minima:
            self._scan_orders()
            self._try_neighbours()
            self._polish()
            # These edges do not pay their penalty, which a user who has raised it would not want.
            if self.problem.select_lags and self.problem.multiplier <= 1:
                self._add_weak_edges()
                self._moralise()
            self._rank()

    def iterate(self) -> None:
        """Perturb the best model, until each perturbation has failed or the budget is spent."""
        # Single entries help one at a time, so a search of lags has little to gain from this.
        if not self.minima or self.problem.select_lags:
            return
        first, n_failed = self.best, 0
        for scales in cycle(PERTURBATIONS):
            before, fits_left = self.best, self.runner.fits_left
            cost = costs.perturbation(before.structure.n_parameters, before.structure.fit_cost)
            # Leave as much again for the descents at other orders that follow a success.
            affordable = fits_left > 0 and self.state.work + 2 * cost <= costs.PERTURBATIONS
            if n_failed == len(PERTURBATIONS) or not affordable:
                break
            found = self.state.fork()
            self._keep(descent.perturb(found, self.problem, self._lowest, scales, fits_left))
            self.runner.merge(found)
            n_failed = 0 if descent.improves(self.best, before) else n_failed + 1
            if not n_failed:  # The new graph may do better still at the other orders.
                self.minima, self._tried = {self.best.lags: self._lowest}, set()
                self._try_neighbours()
        if descent.improves(self.best, first):
            self._rank()

    def _fit(
        self, starts: list[descent.Start], limit: float = math.inf, factor: Factor | None = None
    ) -> list[Fitted]:
        """Fit models side by side; return those that end below `limit`, best first."""
        starts = starts[: int(min(self.runner.fits_left, len(starts)))]
        tasks = [(self.problem, x.structure, x.point, limit, factor, x.error) for x in starts]
        fits = self.runner.map(Incumbents.fit, tasks, _cost(starts), threads=True)
        return sorted((x for x in fits if x and x.criterion <= limit), key=lambda x: x.criterion)

    def _keep(self, minimum: descent.LocalMinimum) -> None:
        """Store a minimum unless a better one is known; a tie goes to the newer plan."""
        known = self.minima.get(minimum.fitted.lags, minimum)
        if not descent.improves(known.fitted, minimum.fitted):
            self.minima[minimum.fitted.lags] = minimum

    def _descend(self, starts: list[Fitted]) -> None:
        """Descend from several models side by side; if fits are expensive, for one turn each."""
        left, cost = self.runner.fits_left, _cost(starts)
        max_fits = left // len(starts) if starts and left < math.inf else math.inf
        # A round also plans and may refit twice, so turns pay off below the usual threshold.
        max_rounds = _ROUNDS_PER_TURN if cost > costs.EXPENSIVE_FIT / 3 else math.inf
        tasks = [(self.problem, start, max_fits, max_rounds) for start in starts]
        for minimum in self.runner.map(descent.descend, tasks, costs.FITS_PER_DESCENT * cost):
            self._keep(minimum)

    def _finish_descents(self) -> None:
        """Resume the most promising paused descent, until none can overtake the best model."""
        while self.runner.fits_left > 0:
            minimum = min(self.minima.values(), key=lambda x: x.fitted.criterion - x.expected_gain)
            if not minimum.expected_gain:
                return
            self.minima[minimum.fitted.lags] = minimum._replace(expected_gain=0.0)
            self._descend([minimum.fitted])

    def _begin(self) -> None:
        """Descend at the `first_order`, or else at the next that can be fitted."""
        problem, first = self.problem, descent.first_order(self.problem)
        for lags in sorted(problem.lags, key=lambda x: (x.order < first, x.order, -x.cross_order)):
            for graph in (descent.screen_edges(problem, lags), problem.required):
                if fits := self._fit([descent.Start(Structure(*lags, graph))]):
                    self._descend(fits)
                    return

    def _begin_from_larger(self) -> None:
        """Start a search with no limit on edges, and descend from what elimination leaves of it.

        Under the limit only swaps could mend a poor start, and those miss far better graphs.
        """
        runner = self.runner.aside(np.floor(self.runner.fits_left / 3))
        free = Stepwise(runner, replace(self.problem, max_edges=math.inf))
        free._begin()
        found = None
        if free.minima:
            free._scan_orders()
            found = descent.eliminate(runner.state, self.problem, free.best, 2 * runner.max_fits)
        self.runner.merge(runner.state.costs())
        if found:
            self._descend(self._fit([descent.Start(found.structure, found.fit.autocovariances)]))

    def _scan_orders(self) -> None:
        """Refit the best model at each order in turn, and descend where it does best."""
        problem, best, here, n_failed = self.problem, self.best, self.best.lags, 0
        for order in problem.orders:
            others = [x for x in problem.lags if x.order == order and x != here]
            starts = [descent.warm_start(problem, best, x) for x in others]
            fits = self._fit(starts, best.criterion)
            if fits and descent.improves(fits[0], best):
                best, n_failed = fits[0], 0
            elif order > here.order:
                n_failed += 1
            # The more an order costs, the fewer in a row may fail before the scan ends.
            if n_failed**2 * _cost(starts) > costs.EXPENSIVE_ORDER:
                break
        if best is not self.best:
            self._descend([best])

    def _new_neighbours(self) -> list[Orders]:
        near = descent.neighbouring_lags(self.problem, self.best)
        return sorted(near - self._tried - set(self.minima))

    def _try_neighbours(self) -> None:
        """Descend at the lags next to the best model's, until none is new.

        Paused descents wait for that, since a better order would make their work needless.
        """
        while self.runner.fits_left > 0:
            if not self._new_neighbours():
                self._finish_descents()
            if not (new := self._new_neighbours()):
                return
            self._tried.update(new)
            problem, best, limit = self.problem, self.best, math.inf
            starts = [descent.warm_start(problem, best, x) for x in new]
            # Where descents are costly, a start that is far behind is dropped. With chosen
            # lags a start has no links at its new lags yet, so its criterion says too little.
            if (cost := _cost(starts[-1:])) > costs.EXPENSIVE_FIT and not problem.select_lags:
                change = problem.penalty(starts[-1].structure) - problem.penalty(best.structure)
                share = _RECOVERABLE if cost > costs.EXPENSIVE_ORDER / 2 else 1
                limit = best.criterion + share * abs(change)
            for j, lags in enumerate(new):
                if not problem.supports(starts[j].structure):
                    starts[j] = descent.Start(Structure(*lags, problem.required))
            self._descend(self._fit(starts, limit))

    def _polish(self) -> None:
        """If the last plan was by bands, descend by exact ones, as far as they are affordable."""
        if (factor := self._lowest.factor) and factor.is_rough:
            self.problem = replace(self.problem, exact_plans=costs.EXACT_PLAN)
            self._descend([self.best])

    def _require(self, structure: Structure, point: Floats) -> bool:
        """Descend from a model with further edges, and rank only models that have those."""
        added = structure.graph & ~self.best.structure.graph
        if not (added.any() and (fits := self._fit([descent.Start(structure, point)]))):
            return False
        # These edges raise the criterion, so the models without them would outrank them.
        self.problem = replace(self.problem, required=self.problem.required | added)
        self.state.best, self.minima, self._tried = [], {}, set()
        self.state.record(self.problem, fits[0], ROUGH)
        self._descend(fits)
        self._finish_descents()
        return True

    def _add_weak_edges(self) -> None:
        scratch, best = Incumbents(1), self.best
        found = with_weak_edges(scratch, self.problem, best, self.runner.fits_left - 1)
        self.runner.merge(scratch.costs())
        if found:
            links = self.problem.at_orders(best.structure, found.lags).active
            links = links | (found.structure.active & ~best.structure.graph)
            structure = Structure(*found.lags, links[: found.lags.cross_order + 1])
            if self._require(structure, found.fit.autocovariances):
                self._try_neighbours()

    def _moralise(self) -> None:
        """Require the edges that the best model implies."""
        if self.runner.fits_left > 1:  # It takes two fits.
            best = self.best
            implied = implied_links(self.state, self.problem, best)
            self._require(best.structure.toggled(implied), best.fit.autocovariances)

    def _rank(self) -> None:
        """Refit the best single moves as runners-up, and descend from any that is better."""
        max_work = self.state.work + costs.REFITS
        while True:
            lowest = self._lowest
            if self.problem.n_best > 1 and self.runner.fits_left > 0:
                lowest = descent.with_singles(self.state, self.problem, lowest)
            best, singles, factor, _ = lowest
            structure, point = best.structure, best.fit.autocovariances
            # An expensive best model was fitted roughly, and is made precise beside the others.
            starts = [descent.Start(structure, point, 0.0)] if is_expensive(structure) else []
            for move in singles[: max(self.problem.n_best - 1, 1)]:
                starts.append(descent.Start(structure.toggled(move.entries), point))
            fits = self._fit(starts, max(self.state.threshold, best.criterion) + ROUGH, factor)
            if not fits or fits[0].criterion > best.criterion:
                return
            self.minima[best.lags] = descent.LocalMinimum(fits[0], [], factor)
            if (fits[0].structure.active == structure.active).all() or self.state.work > max_work:
                return
            self._descend(fits[:1])
            self._finish_descents()
