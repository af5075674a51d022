"""Solve the likelihood equations by Newton's method.

The gradient of log det Σ in Γ is Γⁱ, so the equations are the optimality conditions of::

    maximise log det Σ(Γ), subject to Γ = Γ̂ at the active entries

This maximum-entropy problem is the dual of maximising Whittle's likelihood, and it is concave.
Solving it, in place of the paper's algorithm, is our own choice. The method is Newton's with a
backtracking line search [1]_, from a start that need not meet the constraints.

References
----------
.. [1] Nocedal, J. and Wright, S. J. (2006). Numerical Optimization. Springer.
"""

from typing import NamedTuple

import numpy as np

from gi_sklearn._process.moments import shrink
from gi_sklearn._process.structure import Structure, inner
from gi_sklearn._process.yule_walker import YuleWalker, yule_walker
from gi_sklearn._solvers.newton_steps import Direction, Step, choose_step
from gi_sklearn._utils.typing import Bools, Floats

# Convergence is quadratic near the optimum, so this only ends a fit that makes no headway.
_DEFAULT_MAX_ITER = 200
# Below this, rounding in log det Σ hides what a step gains, so the step is taken on trust.
_SMALL_DECREMENT = 1e-7
# A sample with a Cholesky pivot under this counts as singular: a conditional variance of 1e-10
# has only about six correct digits.
SMALL_PIVOT = 1e-5
# With fewer zero entries than this, steps are so cheap that the start hardly matters.
_MANY_ZEROS = 500


class Solution(NamedTuple):
    """A stable VAR, and how nearly it solves the likelihood equations.

    If `feasible`, the active entries of Γ have their sample values, and ``fit.log_det`` is a lower
    bound on the optimum even without convergence.
    """

    fit: YuleWalker
    violation: float
    n_iter: int
    converged: bool
    feasible: bool = True


def violation(fit: YuleWalker, zero: Bools) -> float:
    """Return the largest absolute partial correlation at the entries marked in `zero`."""
    inverse = fit.inverse_covariances
    scale = np.sqrt(inverse[0].diagonal())
    return float((np.abs(inverse) * zero / (scale[:, None] * scale)).max())


def _cold_start(sample: Floats, structure: Structure) -> YuleWalker:
    """Start at the sample, or at a shrunk copy where that is nearer the answer.

    A large sparse model is far from the sample, which may even be singular.
    """
    far = structure.n_zero > max(structure.n_parameters, _MANY_ZEROS)
    fit = None if far else yule_walker(sample)
    if fit is None or (structure.n_zero and fit.factor.diagonal().min() < SMALL_PIVOT):
        # Halfway to white noise, every eigenvalue of a window's covariance is at least 1/2.
        fit = yule_walker(shrink(sample, 0.5))
    if fit is None:
        raise FloatingPointError("the autocovariances are not those of any process")
    return fit


def _line_search(fit: YuleWalker, direction: Direction) -> tuple[YuleWalker, float] | None:
    """Return the next iterate and the step length, or None if no step helps.

    The merit function is the Lagrangian with the step's own multipliers, which rises along a Newton
    direction whether or not the iterate is feasible. Over a step of length t it gains
    ``t * decrement - second_order``, and Armijo's rule asks for a fifth of the first term.

    A long step must also keep clear of the boundary of the stable processes, near which the spectra
    grow peaks that slow all later steps.
    """
    change, decrement, _ = direction
    slope = inner(fit.inverse_covariances, change)
    length = 1.0
    # The constants are rules of thumb. A step shorter than 1e-9 is lost in rounding, and a factor
    # of 0.6 trades the number of trials against the length that is given up.
    while length > 1e-9:
        trial = yule_walker(fit.autocovariances + length * change)
        if trial is not None:
            second_order = fit.log_det + length * slope - trial.log_det
            armijo = decrement < _SMALL_DECREMENT or second_order <= 0.8 * length * decrement
            # A step well inside the Hessian's unit ball is far from the boundary. A longer one must
            # still be stable if extended by 30%.
            short = length**2 * decrement < 0.1
            if armijo and (short or yule_walker(fit.autocovariances + 1.3 * length * change)):
                return trial, length
        length *= 0.6
    return None


def solve_newton(
    sample: Floats,
    structure: Structure,
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    start: Floats | None = None,
    precision: float = 0.0,
    stop_above: float = np.inf,
    step: Step | None = None,
) -> Solution:
    """Maximise log det Σ over the zero entries of Γ, with the others at `sample`.

    The problem is concave, every iterate is a stable VAR and the answer depends on no
    frequency grid, so this is the solver to choose.

    Parameters
    ----------
    sample : ndarray of shape (at least order + 1, d, d)
        Standardised sample autocovariances. They may be singular.
    structure : Structure
        The model.
    tol : float
        Stop when the `violation` is no larger.
    max_iter : int, optional
        The most Newton steps.
    start : ndarray of shape (order + 1, d, d), optional
        Autocovariances of a process to start from; they need not match `sample`.
    precision : float
        Stop also when log det Σ is about this near its optimum.
    stop_above : float
        Give up once the optimum of log det Σ is proven to lie above this.
    step : Step, optional
        The way to find directions, in place of the cheapest.
    """
    sample = sample[: structure.order + 1]
    zero = ~structure.active
    n_zero = structure.n_zero
    fit = yule_walker(start) if start is not None and n_zero else None
    fit = fit or _cold_start(sample, structure)
    feasible = bool(((fit.autocovariances == sample) | zero).all())
    if not n_zero:
        return Solution(fit, 0.0 if feasible else np.inf, 1, feasible, feasible)

    n_iter, stalls, best, precise = 0, 0, np.inf, False
    while True:
        error = violation(fit, zero)
        converged = feasible and (error <= tol or precise)
        # A tiny step is a stall. Five of them end the fit, unless the violation halves meanwhile.
        stalls = stalls if error > best / 2 else 0
        best = min(best, error)
        hopeless = stalls > 4 or (feasible and fit.log_det > stop_above)
        if converged or hopeless or n_iter == (max_iter or _DEFAULT_MAX_ITER):
            break
        step = step or choose_step(structure)
        shift = None if feasible else (sample - fit.autocovariances) * ~zero
        direction = step(fit, shift, precision)
        taken = _line_search(fit, direction)
        if taken is None:
            break
        fit, length = taken
        n_iter += 1
        stalls += direction.decrement < _SMALL_DECREMENT or length < 1e-3
        # A full step meets the constraints, which are linear, and later steps keep them.
        if length == 1.0:
            feasible = True
            # The next decrement is about `rate` times this one: Newton's method squares it, unless
            # the step was inexact. The factors of 10 are safety margins, and a rate over 0.1 is not
            # trusted.
            rate = max(10 * direction.decrement, direction.inexactness)
            precise = 0 < abs(direction.decrement) * (rate if rate < 0.1 else 10) < precision
    if not feasible:
        error = max(error, float(np.abs((sample - fit.autocovariances) * ~zero).max()))
    return Solution(fit, error, max(n_iter, 1), converged, feasible)
