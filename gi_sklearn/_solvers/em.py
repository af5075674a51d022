"""Fit data with gaps, or several recordings, by expectation-maximisation.

A round of EM [1]_ maps moments to moments: fit the model to them (the M step), then take the
moments expected under that fit (the E step, in `e_step`). The estimate is a fixed point of this
map. Plain EM nears it slowly when much is missing, so Anderson acceleration [2]_ extrapolates
from the last rounds. The safeguards of that, and the treatment of shrinkage, are our own.

References
----------
.. [1] Dempster, A. P., Laird, N. M. and Rubin, D. B. (1977). Maximum likelihood from incomplete
   data via the EM algorithm. Journal of the Royal Statistical Society B 39, 1-38.
.. [2] Walker, H. F. and Ni, P. (2011). Anderson acceleration for fixed-point iterations.
   SIAM Journal on Numerical Analysis 49, 1715-1735.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from gi_sklearn._process.moments import Moments, shrink, standardise
from gi_sklearn._process.structure import Structure, complete_graph
from gi_sklearn._process.yule_walker import YuleWalker, yule_walker
from gi_sklearn._solvers.e_step import ExpectedMoments
from gi_sklearn._solvers.estimate import LEAST_EIGENVALUE, Estimate, Method, is_identifiable, solve
from gi_sklearn._solvers.hessian import whitened
from gi_sklearn._utils.typing import Floats

# A rule of thumb that bounds the time spent on data which hardly determines the model.
MAX_ROUNDS = 500
# EM stops at this multiple of the solver's tolerance, since each M step is only exact to that.
_TOLERANCE_FACTOR = 1e3
# The rounds that are combined. More cover more slow directions, but cost memory; a rule of thumb.
_ANDERSON_DEPTH = 24
# EM has diverged if a series' standard deviation is this many times that of its observed cells.
_MAX_SCALE_RATIO = 100
# Without shrinkage, EM drifts to a singular fit unless it has about this many times the rows that
# identify the model. This is a rule of thumb.
_ROWS_MARGIN = 3
# The shrinkage that keeps a complete VAR(1) regular when it lacks those rows; a rule of thumb.
RICH_SHRINKAGE = 0.1


class _Anderson:
    """Anderson acceleration of the fixed-point iteration on the moments.

    Let g be a round's result and r its residual, and let the columns of ΔG and ΔR be their changes
    over the rounds in `history`. The proposal is ``g - ΔG c``, where c minimises ``|r - ΔR c|``.
    All results are held in the units of `start`, so that they can be combined.
    """

    def __init__(self, start: Moments) -> None:
        self._start = start
        self.history: deque[tuple[Floats, Floats]] = deque(maxlen=_ANDERSON_DEPTH)

    def __call__(self, result: Moments, residual: Floats) -> Moments | None:
        """Record a round, and return extrapolated moments, or None if none are safe."""
        location, scale, template, *sizes = self._start
        ratio = result.scale / scale
        lagged = result.autocovariances * np.outer(ratio, ratio)
        image = np.append((result.location - location) / scale, lagged)
        self.history.append((image, residual))
        if len(self.history) < 2:
            return None
        images, residuals = (np.diff(x, axis=0) for x in zip(*self.history, strict=True))
        # Late residuals are nearly collinear, so directions that are mostly rounding are dropped.
        step = np.linalg.lstsq(residuals.T, residual, rcond=1e-10)[0] @ images
        # Shorten the step until no variance halves or doubles, and no mean moves by a standard
        # deviation.
        for length in (1.0, 0.5, 0.25):
            shift, flat = np.split(image - length * step, [len(scale)])
            lagged = flat.reshape(template.shape) * np.outer(scale, scale)
            growth = lagged[0].diagonal() / result.scale**2
            jump = np.abs(location + shift * scale - result.location) / result.scale
            if ((growth > 0.5) & (growth < 2) & (jump < 1)).all():
                proposal = standardise(location + shift * scale, lagged, *sizes)
                # Moments from too few rows are singular however they are made.
                if yule_walker(proposal.autocovariances) or not yule_walker(result.autocovariances):
                    return proposal
        return None


def _residual(fit: YuleWalker, current: Moments, result: Moments) -> Floats:
    """Return the change that a round made to the moments, as a vector.

    The autocovariances are measured in the norm of the Hessian, which weights a change by its
    effect on the likelihood. The mean is measured in standard deviations.
    """
    ratio = result.scale / current.scale
    change = result.autocovariances * np.outer(ratio, ratio) - current.autocovariances
    shift = (result.location - current.location) / current.scale
    return np.append(whitened(fit, change[: fit.order + 1]), shift)


def _shrunk(moments: Moments, shrinkage: float, share: float) -> Moments:
    """Shrink one round's moments, of which only a `share` comes from the data.

    Shrinkage s acts as ``s / (1 - s)`` rows of white noise for each row of data. These odds are
    multiplied by `share`, or the part that comes from the last fit would be shrunk again in every
    round.
    """
    shrinkage *= share / (1 - shrinkage + shrinkage * share)
    return moments._replace(autocovariances=shrink(moments.autocovariances, shrinkage))


def has_ample_rows(structure: Structure, n_rows: float) -> bool:
    """Say whether EM needs no shrinkage in its rounds."""
    return is_identifiable(structure, n_rows / _ROWS_MARGIN)


def estimate_by_em(
    expected: ExpectedMoments, n_rows: float, structure: Structure, method: Method
) -> Estimate:
    """Alternate expected moments and Whittle fits until they agree.

    It stops when a round moves the moments by no more than `_TOLERANCE_FACTOR` times
    the method's tolerance. The solution's `n_iter` counts rounds. Shrinkage is applied
    once, at the end, unless the rounds need it too: for few rows, or collinear series.
    """
    lags = slice(structure.order + 1)
    current = result = expected.start
    in_rounds = replace(method, shrinkage=0.0) if has_ample_rows(structure, n_rows) else method

    # Collinear series need some shrinkage in the rounds. The user's serves, if it is enough.
    def with_needed_shrinkage(moments: Moments) -> Method:
        found = in_rounds.for_sample(moments.autocovariances[lags], n_rows)
        return method if found.shrinkage and method.shrinkage >= LEAST_EIGENVALUE else found

    in_rounds = with_needed_shrinkage(current)
    current = _shrunk(current, in_rounds.shrinkage, 1.0)
    solution = solve(current.autocovariances, structure, method)
    accelerate, n_rounds, residual_norm, damping = _Anderson(current), 0, np.inf, 1.0
    tolerance = _TOLERANCE_FACTOR * method.tol
    while n_rounds < MAX_ROUNDS and solution.feasible and residual_norm > tolerance:
        n_rounds += 1
        fit, previous = solution.fit, in_rounds
        result, damping = expected(fit, current)
        if (result.scale > _MAX_SCALE_RATIO * expected.start.scale).any():
            raise FloatingPointError("the expected values of its missing cells run away")
        in_rounds = with_needed_shrinkage(result)
        target = _shrunk(result, in_rounds.shrinkage, damping * result.observed_share)
        residual = _residual(fit, current, target) / damping
        residual_norm, previous_norm = float(np.linalg.norm(residual)), residual_norm
        # Drop the history if extrapolation has doubled the residual, or shrinkage has changed the
        # map.
        if residual_norm > 2 * previous_norm or in_rounds is not previous:
            accelerate.history.clear()
        last = residual_norm <= tolerance or n_rounds == MAX_ROUNDS
        proposal = None if last else accelerate(target, residual)
        # Fall back on the plain EM step if the proposal cannot be fitted.
        for current in filter(None, (proposal, target)):
            solution = solve(current.autocovariances, structure, method, fit.autocovariances)
            if solution.converged:
                break
    fitted = solution.fit.autocovariances
    # Undo the damping, to get the sample autocovariances that the fit is compared with.
    sample: Floats = fitted + (current.autocovariances[lags] - fitted) / damping
    at_end = replace(method, shrinkage=0.0) if in_rounds.shrinkage else method
    if at_end.shrinkage or at_end.cross_shrinkage:
        sample = at_end.shrunk(sample)
        solution = solve(at_end.shrunk(current.autocovariances), structure, method, fitted)
    used = in_rounds if in_rounds.shrinkage else method
    if residual_norm > tolerance:
        violation = max(residual_norm, solution.violation) if n_rounds else solution.violation
        solution = solution._replace(converged=False, violation=violation)
    return Estimate(solution._replace(n_iter=n_rounds), result, used, sample)


def saturated_model(n_series: int, n_rows: Floats, method: Method) -> tuple[Structure, Method]:
    """Return the complete graph at the highest order that EM can safely fit, and its method.

    `n_rows` holds the usable rows at each order. Moments expected under this model favour no graph,
    so a search can compare its candidates on them.
    """
    orders = np.arange(len(n_rows))
    order = int(orders[n_rows >= _ROWS_MARGIN * n_series * (orders + 1)].max(initial=0))
    shrinkage = 0.0 if order >= 1 else max(method.shrinkage, RICH_SHRINKAGE)
    order = min(max(order, 1), len(n_rows) - 1)
    structure = Structure(order, order, complete_graph(n_series))
    return structure, replace(method, shrinkage=shrinkage, cross_shrinkage=0.0, solver="newton")
