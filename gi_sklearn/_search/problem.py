"""The search problem, and the tally of what a search has found."""

import math
from bisect import insort
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gi_sklearn._process.yule_walker import YuleWalker
from gi_sklearn._search.criteria import penalty
from gi_sklearn._solvers.entries import Structure, count_parameters
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._solvers.support import is_supported
from gi_sklearn._typing import Bools, Floats

# Criteria are computed to about a hundredth of this, and bounds are given this slack.
SLACK = 1e-6


def competing_rows(n_rows: float) -> float:
    """Return the rows that count towards supporting a candidate.

    A criterion rewards the near-singular fit that barely enough rows give, so a
    candidate needs twice the rows that a single fit does.
    """
    return max(n_rows / 2, 2)


class Lags(NamedTuple):
    """An order, and a cross order no larger."""

    order: int
    cross_order: int


@dataclass(frozen=True)
class Problem:
    """Everything that a worker needs; it holds no rows of data.

    Attributes
    ----------
    sample : ndarray of shape (largest order + 1, d, d)
        Standardised, shrunk autocovariances.
    n : float
        Effective rows.
    n_rows : float
        Observed rows, which decide what is supported.
    log_det_units : float
        What log det Σ gains in the data's units.
    lags : tuple of Lags
        The orders and cross orders on offer, sorted.
    required, allowed : bool ndarray of shape (d, d)
        Every candidate lies between these two graphs.
    """

    sample: Floats
    n: float
    n_rows: float
    log_det_units: float
    criterion: str
    lags: tuple[Lags, ...]
    required: Bools
    allowed: Bools
    n_best: int
    max_iter: int | None = None

    @property
    def n_series(self) -> int:
        """The number of series."""
        return len(self.allowed)

    @property
    def optional(self) -> Bools:
        """The edges that the search decides."""
        return self.allowed & ~self.required

    @property
    def orders(self) -> list[int]:
        """The distinct orders on offer, sorted."""
        return sorted({x.order for x in self.lags})

    def nearest(self, order: int, cross_order: int) -> Lags:
        """Return the lags on offer at `order` whose cross order is nearest the one given."""
        there = (x for x in self.lags if x.order == order)
        return min(there, key=lambda x: abs(x.cross_order - cross_order))

    def penalty(self, lags: Lags, n_edges: int) -> float:
        """Return the criterion's penalty."""
        q = count_parameters(self.n_series, *lags, n_edges)
        return penalty(self.criterion, self.n, self.n_series, q, n_edges)

    def loss(self, log_det: float) -> float:
        """Return the criterion without its penalty."""
        return self.n * (log_det + self.log_det_units)

    def supports(self, structure: Structure) -> bool:
        """Say whether a model may compete."""
        lags = Lags(structure.order, structure.cross_order)
        return (
            is_supported(structure, competing_rows(self.n_rows))
            and self.penalty(lags, structure.n_edges) < math.inf
        )


class Candidate(NamedTuple):
    """A fitted model; tuples sort best first, and simplest first among equals."""

    criterion: float
    n_parameters: int
    order: int
    cross_order: int
    packed_graph: bytes

    def structure(self, n_series: int) -> Structure:
        """Unpack the model."""
        bits = np.unpackbits(np.frombuffer(self.packed_graph, np.uint8), count=n_series**2)
        graph = bits.reshape(n_series, n_series).astype(bool)
        return Structure(self.order, self.cross_order, graph)


class Fitted(NamedTuple):
    """A model with its fit and its criterion."""

    structure: Structure
    fit: YuleWalker
    criterion: float


@dataclass
class Tally:
    """The best models so far, and the cost and casualties of finding them.

    Attributes
    ----------
    work : float
        The rough flop count of branch and bound.
    floor : float
        No model that failed or went unexamined has a criterion below this.
    """

    n_best: int
    best: list[Candidate] = field(default_factory=list)
    n_fits: int = 0
    work: float = 0.0
    n_failures: int = 0
    first_failure: str = ""
    floor: float = math.inf

    @property
    def threshold(self) -> float:
        """The criterion above which a model is of no interest."""
        full = len(self.best) == self.n_best
        return self.best[-1].criterion + SLACK if full else math.inf

    def branch(self) -> "Tally":
        """Return a tally for one task, which knows the best models and has no costs."""
        return Tally(self.n_best, list(self.best))

    def _holds(self, key: tuple[int, int, bytes]) -> bool:
        return any(known[2:] == key for known in self.best)

    def knows(self, structure: Structure) -> bool:
        """Say whether a model is among the best already."""
        order, cross_order, graph = structure
        return self._holds((order, cross_order, np.packbits(graph).tobytes()))

    def _add(self, candidate: Candidate) -> None:
        if candidate.criterion <= self.threshold and not self._holds(candidate[2:]):
            insort(self.best, candidate)
            del self.best[self.n_best :]

    def merge(self, other: "Tally") -> None:
        """Take in what a task found."""
        for candidate in other.best:
            self._add(candidate)
        self.n_fits += other.n_fits
        self.work += other.work
        self.n_failures += other.n_failures
        self.first_failure = self.first_failure or other.first_failure
        self.floor = min(self.floor, other.floor)

    def fail(self, structure: Structure, reason: str, bound: float) -> None:
        """Note a failure, and a lower bound on the criterion that it leaves unknown."""
        self.n_failures += 1
        self.first_failure = self.first_failure or (
            f"order {structure.order} with {structure.n_edges} edges {reason}"
        )
        self.floor = min(self.floor, bound)

    def fit(
        self,
        problem: Problem,
        structure: Structure,
        start: Floats | None = None,
        limit: float = math.inf,
    ) -> Fitted | None:
        """Fit and record a supported model.

        Return None if it is unsupported, fails, or is proven to end above `limit`.
        """
        if not problem.supports(structure):
            return None
        self.n_fits += 1
        order, cross_order, graph = structure
        cost = problem.penalty(Lags(order, cross_order), structure.n_edges)
        try:
            solution = solve_newton(
                problem.sample,
                structure,
                tol=1e-12,
                max_iter=problem.max_iter,
                start=start,
                precision=SLACK / 100 / problem.n,
                stop_above=(limit - cost) / problem.n - problem.log_det_units,
            )
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            self.fail(structure, f"failed: {error}", -math.inf)
            return None
        value = problem.loss(solution.fit.log_det) + cost
        if not solution.converged:
            bound = value if solution.feasible else -math.inf
            if bound < limit:
                reason = f"did not converge (violation {solution.violation:.1e})"
                self.fail(structure, reason, bound)
            return None
        if not graph.any():  # Without edges, all cross orders are the same model.
            cross_order = max(lags.cross_order for lags in problem.lags if lags.order == order)
        packed = np.packbits(graph).tobytes()
        self._add(Candidate(value, structure.n_parameters, order, cross_order, packed))
        return Fitted(structure, solution.fit, value)
