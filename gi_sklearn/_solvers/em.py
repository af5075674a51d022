"""Fit data with missing cells by expectation-maximisation."""

from collections import deque
from dataclasses import replace

import numpy as np

from gi_sklearn._moments import Moments, standardise
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._solvers.curvature import CurvatureOperator
from gi_sklearn._solvers.entries import Structure, complete_graph, inner
from gi_sklearn._solvers.estimate import Estimate, Method, estimate
from gi_sklearn._solvers.expectation import ExpectedMoments
from gi_sklearn._typing import Floats

MAX_ROUNDS = 500
TOLERANCE_FACTOR = 1e3
_MEMORY = 16
_RUNAWAY = 100
_RICH_ROWS = 3
_RICH_SHRINKAGE = 0.1


class _Accelerator:
    """Anderson's extrapolation of the fixed-point iteration on the moments."""

    def __init__(self, start: Moments) -> None:
        self._start = start
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def _flat(self, moments: Moments) -> Floats:
        ratio = moments.scale / self._start.scale
        shift = (moments.location - self._start.location) / self._start.scale
        return np.append(shift, moments.autocovariances * np.outer(ratio, ratio))

    def forget(self) -> None:
        """Start afresh, after an extrapolation that did harm."""
        self._history.clear()

    def __call__(self, given: Moments, result: Moments) -> Moments | None:
        """Record a round, and propose better moments than its `result` if possible."""
        after = self._flat(result)
        self._history.append((after, after - self._flat(given)))
        if len(self._history) < 2:
            return None
        results, changes = np.diff(np.array(self._history), axis=0).transpose(1, 2, 0)
        mix = np.linalg.lstsq(changes, self._history[-1][1], rcond=1e-10)[0]
        location, scale, template, *sizes = self._start
        shift, flat = np.split(after - results @ mix, [len(scale)])
        lagged = flat.reshape(template.shape) * np.outer(scale, scale)
        growth = lagged[0].diagonal() / result.scale**2
        jump = np.abs(location + shift * scale - result.location) / result.scale
        if not ((growth > 0.5) & (growth < 2) & (jump < 1)).all():
            return None
        proposal = standardise(location + shift * scale, lagged, *sizes)
        # Moments from too few rows are singular however they are made.
        proper = yule_walker(proposal.autocovariances) is not None
        return proposal if proper or not yule_walker(result.autocovariances) else None


def _movement(current: Estimate, result: Moments) -> float:
    """Return how far a round moved the moments, in units of the model's own noise."""
    given, fit = current.moments, current.solution.fit
    ratio = result.scale / given.scale
    change = result.autocovariances * np.outer(ratio, ratio) - given.autocovariances
    change = change[: fit.order + 1]
    distance = np.sqrt(abs(inner(change, CurvatureOperator(fit)(change))))
    shift = np.abs(result.location - given.location) / given.scale
    return float(max(distance, shift.max()))


def estimate_with_gaps(
    expected: ExpectedMoments, n_rows: float, structure: Structure, method: Method
) -> Estimate:
    """Alternate expected moments and Whittle fits until they agree.

    It stops when a round moves the moments by no more than `TOLERANCE_FACTOR` times
    the method's tolerance. The solution's `n_iter` counts rounds.
    """
    current = estimate(expected.start, n_rows, structure, method)
    accelerate = _Accelerator(expected.start)
    n_rounds, moved = 0, np.inf
    while n_rounds < MAX_ROUNDS and current.solution.feasible:
        n_rounds += 1
        fit = current.solution.fit
        result = expected(fit, current.moments)
        if (result.scale > _RUNAWAY * expected.start.scale).any():
            raise FloatingPointError("the expected values of its missing cells run away")
        moved, before = _movement(current, result), moved
        done = moved <= TOLERANCE_FACTOR * method.tol
        if moved > 2 * before:
            accelerate.forget()
        proposal = None if done else accelerate(current.moments, result)
        fitting = (n_rows, structure, current.method, fit.autocovariances)
        trial = estimate(proposal, *fitting) if proposal else None
        if trial and trial.solution.converged and trial.method is current.method:
            current = trial
        else:
            current = estimate(result, *fitting)
        if done:
            return current._replace(solution=current.solution._replace(n_iter=n_rounds))
    left = max(moved, current.solution.violation) if n_rounds else current.solution.violation
    solution = current.solution._replace(n_iter=n_rounds, converged=False, violation=left)
    return current._replace(solution=solution)


def rich_model(
    n_series: int, max_order: int, n_rows: float, method: Method
) -> tuple[Structure, Method]:
    """Return a complete-graph model that is as rich as `n_rows` comfortably allow."""
    order = int(n_rows // (_RICH_ROWS * n_series)) - 1
    shrinkage = method.shrinkage if order >= 1 else max(method.shrinkage, _RICH_SHRINKAGE)
    order = min(max(order, 1), max_order)
    structure = Structure(order, order, complete_graph(n_series))
    return structure, replace(method, shrinkage=shrinkage, solver="newton")
