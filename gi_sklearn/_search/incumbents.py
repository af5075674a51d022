"""Fit candidates, and keep the best models so far and the work spent on finding them.

Those models are the *incumbents* of branch and bound. The criterion of the last of them is
the threshold that any other model must beat.

Run a search's tasks side by side, with a result that does not depend on the workers.

Tell the user how long that may take, and how far it has come.
"""

import copy
import math
import sys
import time
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._messages import warn
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.yule_walker import YuleWalker
from gi_sklearn._search.problem import Orders, Problem
from gi_sklearn._solvers.estimate import Method
from gi_sklearn._solvers.factorisation import Factor
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._solvers.newton_steps import choose_step
from gi_sklearn._utils import costs
from gi_sklearn._utils.parallel import Workers
from gi_sklearn._utils.typing import Floats

# Criteria closer than this count as tied, so that rounding never prunes a model.
# Precise fits are a hundred times as accurate.
SLACK = 1e-6
# The error allowed in the criterion of an expensive fit. It changes a model's weight,
# exp(-criterion / 2), by 2.5% at most.
ROUGH = 0.05
# Often enough to show life, and seldom enough for a log file.
_SECONDS_BETWEEN_LINES = 2.0


def is_expensive(structure: Structure) -> bool:
    """Say whether a model costs so much to fit that a search may stop the fit early."""
    return structure.fit_cost > costs.EXPENSIVE_FIT


class Candidate(NamedTuple):
    """An entry of the ranking, without its fit, so that it is cheap to keep and to send.

    Candidates sort best first, and simplest first among equals. `key` is the order, the cross
    order and the packed mask of active entries. `error` bounds the error of `criterion`.
    """

    criterion: float
    n_parameters: int
    key: tuple[int, int, bytes]
    error: float

    @property
    def lags(self) -> Orders:
        """The order and the cross order."""
        return Orders(*self.key[:2])

    def structure(self, n_series: int) -> Structure:
        """Unpack the model."""
        order, cross_order, packed = self.key
        bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=(order + 1) * n_series**2) > 0
        active = bits.reshape(-1, n_series, n_series)
        return Structure(order, cross_order, active[: cross_order + 1])


def _key(problem: Problem, structure: Structure) -> tuple[int, int, bytes]:
    order, cross_order = structure.order, structure.cross_order
    if not structure.n_edges:  # All cross orders are then the same model.
        cross_order = problem.nearest_orders(order, order).cross_order
    return order, cross_order, np.packbits(structure.active).tobytes()


class Fitted(NamedTuple):
    """A model with its fit and its criterion."""

    structure: Structure
    fit: YuleWalker
    criterion: float

    @property
    def lags(self) -> Orders:
        """The order and the cross order."""
        return Orders(self.structure.order, self.structure.cross_order)


@dataclass
class Incumbents:
    """The state of a search: its best models, and counts of its fits, work and failures.

    Attributes
    ----------
    best : list of Candidate
        At most `n_best`, sorted.
    work : float
        The cost of all fits, plans and bounds.
    lower_bound : float
        No model that failed or went unexamined has a criterion below this.
    """

    n_best: int
    best: list[Candidate] = field(default_factory=list)
    n_fits: int = 0
    work: float = 0.0
    n_failures: int = 0
    first_failure: str = ""
    lower_bound: float = math.inf

    @property
    def threshold(self) -> float:
        """The criterion above which a model is of no interest."""
        full = len(self.best) == self.n_best
        return self.best[-1].criterion + SLACK if full else math.inf

    def fork(self) -> "Incumbents":
        """Return the state for one task: the same best models, with all counts at zero."""
        return Incumbents(self.n_best, list(self.best))

    def costs(self) -> "Incumbents":
        """Return the counts alone, of a search whose models are not to be ranked."""
        return Incumbents(1, n_fits=self.n_fits, work=self.work)

    def within(self, max_fits: float, max_work: float) -> bool:
        """Say whether both fits and work are left in a budget."""
        return self.n_fits < max_fits and self.work < max_work

    def knows(self, problem: Problem, structure: Structure) -> bool:
        """Say whether a model is among the best already, with its precise criterion."""
        key = _key(problem, structure)
        return any(known.key == key and not known.error for known in self.best)

    def _add(self, candidate: Candidate) -> None:
        # Of two fits of one model, the more precise is kept.
        self.best = [x for x in self.best if x.key != candidate.key or x.error <= candidate.error]
        if candidate.criterion <= self.threshold and all(x.key != candidate.key for x in self.best):
            insort(self.best, candidate)
            del self.best[self.n_best :]

    def merge(self, other: "Incumbents") -> None:
        """Add the models and the counts of a task's state."""
        for candidate in other.best:
            self._add(candidate)
        self.n_fits += other.n_fits
        self.work += other.work
        self.n_failures += other.n_failures
        self.first_failure = self.first_failure or other.first_failure
        self.lower_bound = min(self.lower_bound, other.lower_bound)

    def fail(self, structure: Structure, reason: str, bound: float) -> None:
        """Note a failure, and a lower bound on the criterion that it leaves unknown."""
        self.n_failures += 1
        model = f"order {structure.order} with {structure.n_edges} edges"
        self.first_failure = self.first_failure or f"{model} {reason}"
        self.lower_bound = min(self.lower_bound, bound)

    def fit(
        self,
        problem: Problem,
        structure: Structure,
        start: Floats | None = None,
        limit: float = math.inf,
        factor: Factor | None = None,
        error: float = ROUGH,
    ) -> Fitted | None:
        """Fit a model and rank it; return None if it is unsupported, fails or is abandoned.

        Parameters
        ----------
        problem : Problem
        structure : Structure
        start : ndarray of shape (order + 1, d, d), optional
            Autocovariances to start from.
        limit : float
            Abandon the fit once its criterion is proven to end above this.
        factor : Factor, optional
            Ξ factored at a nearby model, as a preconditioner.
        error : float
            The error allowed in the criterion if the fit is expensive.
        """
        if not problem.supports(structure):
            return None
        self.n_fits += 1
        penalty, step = problem.penalty(structure), choose_step(structure, factor)
        error = error if is_expensive(structure) else 0.0
        try:
            solution = solve_newton(
                problem.sample,
                structure,
                tol=1e-12,  # Near rounding, so that `precision` decides when to stop.
                max_iter=problem.max_iter,
                start=start,
                precision=max(error / 2, SLACK / 100) / problem.n,
                stop_above=(limit - penalty) / problem.n - problem.log_det_units,
                step=step,
            )
        except (FloatingPointError, np.linalg.LinAlgError) as cause:
            self.fail(structure, f"failed: {cause}", -math.inf)
            return None
        # Two evaluations beyond those of the steps allow for setting up the fit.
        each = costs.evaluation(structure.order, structure.n_series)
        self.work += step.work + (solution.n_iter + 2) * each
        value = problem.loss(solution.fit.log_det) + penalty
        # Near-singular data can stall short of `precision`. A single fit's tolerance then serves.
        if not (solution.converged or (solution.feasible and solution.violation < Method.tol)):
            # The fit maximises log det Σ, so any feasible iterate bounds it from below.
            bound = value if solution.feasible else -math.inf
            if bound < limit:
                self.fail(structure, "did not converge", bound)
            return None
        # A fit that stops early is too low. Erring upwards keeps the threshold safe to prune by.
        fitted = Fitted(structure, solution.fit, value + error / 2)
        self.record(problem, fitted, error)
        return fitted

    def record(self, problem: Problem, fitted: Fitted, error: float) -> None:
        """Rank a fit whose criterion is good to within `error`."""
        structure, _, criterion = fitted
        self._add(Candidate(criterion, structure.n_parameters, _key(problem, structure), error))


def warn_if_long(cost: float, setting: str) -> bool:
    """Warn if a search of this `cost` looks long, and say whether it does."""
    if long := cost > costs.LONG_SEARCH:
        warn("search.long", minutes=cost / 60, setting=setting)
    return long


class Progress:
    """Report on standard error if `verbose`.

    `status` gives the number of fits so far, and words for the best of them.
    """

    def __init__(self, status: Callable[[], tuple[int, str]], verbose: bool) -> None:
        self._status, self._verbose, self._stage = status, verbose, ""

    def start(self, stage: str, total: int | None = None) -> None:
        """End any stage, and begin one of at most `total` fits."""
        self.close()
        self._stage, self._offset, self._due = stage, self._status()[0], 0.0
        self._total = "" if total is None else f" of {total}"

    def update(self) -> None:
        """Show the fits made and the best criterion, if a line is due."""
        if self._verbose and self._stage and time.monotonic() >= self._due:
            count, best = self._status()
            fits = f"{count - self._offset}{self._total} fits"
            print(f"{self._stage} search: {fits}, {best}", file=sys.stderr, flush=True)
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def close(self) -> None:
        """End the stage with a last line."""
        self._due = 0.0
        self.update()
        self._stage = ""


Job = Callable[..., Any]


def _run_task(run: Job, state: Incumbents, *arguments: Any) -> Any:
    # A worker process changes its own copy of the state, which must therefore be sent back.
    return run(state, *arguments), state


class Runner:
    """What all stages of a search share: its state, limit of fits, workers and progress."""

    def __init__(
        self, n_best: int, max_fits: int | None, n_jobs: int | None, verbose: bool
    ) -> None:
        self.state, self.max_fits = Incumbents(n_best), max_fits or math.inf
        self.progress, self._workers = Progress(self._status, verbose), Workers(n_jobs)

    @property
    def fits_left(self) -> float:
        """The number of fits that may still be made; infinite with no `max_fits`."""
        return self.max_fits - self.state.n_fits

    def aside(self, max_fits: float) -> "Runner":
        """Return a runner for a search whose models must stay out of this one's ranking."""
        runner = copy.copy(self)
        runner.state, runner.max_fits = Incumbents(1), max_fits
        return runner

    def merge(self, found: Incumbents) -> None:
        """Add what a task found to the state, and show it."""
        self.state.merge(found)
        self.progress.update()

    def map(
        self, run: Job, tasks: list[Any], cost: float, fork: bool = True, threads: bool = False
    ) -> list[Any]:
        """Return ``run(state, *task)`` for each task; `cost` is that of them all.

        Each task gets a state of its own, which holds the best models so far if `fork` is
        true. No task sees what another finds, and the states are merged in the tasks' order.
        """
        start, results = self.state if fork else Incumbents(self.state.n_best), []
        calls = [(run, start.fork(), *x) for x in tasks]
        for result, found in self._workers.map(_run_task, calls, cost, threads):
            self.merge(found)
            results.append(result)
        return results

    def _status(self) -> tuple[int, str]:
        best = self.state.best
        return self.state.n_fits, f"best {best[0].criterion:.2f}" if best else "no model yet"
