"""The deviance between nested models, and its null distribution where rows are few.

A deviance of many parameters sums many small biases, so an expansion in 1 / n misses its mean by
much of a standard deviation. There the test is repeated on simulated data, and a scaled χ² gets
the mean and the variance of the results. The data is a `Design`: independent autoregressions,
which satisfy every graph, with the size, gaps and persistence of the real series. The fitted model
would be a worse source, as from few rows it understates persistence and is full of chance links.
The method is our own, and is checked by ``benchmarks/calibration/small_samples.py``.
"""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import signal

from gi_sklearn._fit.covariance import Covariance
from gi_sklearn._fit.covariance_factors import ExactInformation, weigh_ends
from gi_sklearn._fit.estimation import fit_series
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.segments import history_shares, needs_em
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.time_axis import TimeAxis
from gi_sklearn._process.moments import effective_rows, sample_moments, taper_weights
from gi_sklearn._process.structure import Structure
from gi_sklearn._solvers.estimate import TEST_TOL, Method
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._utils import costs

# The draws' mean errs by 1 / √draws standard deviations. At the fewest, one such error moves a
# level of 5% to 3.6% or 6.9%. Between the two, the draws fill two nominal seconds.
_FEWEST_DRAWS, _MOST_DRAWS, _BUDGET = 40, 400, 2.0
# The work of EM, in fits to complete data, and the missing share past which it takes far more.
_EM_FITS, _MOST_MISSING = 30, 0.1
# Designs are rounded, in artanh of the root and in the missing share, so that similar data shares
# one simulation. Half a step moves the mean about as much as the draws' own error.
_ROOT_STEP, _MISSING_STEP = 0.15, 0.02
# The data cannot tell a higher root from a unit root, for which no test here is meant.
_HIGHEST_ROOT = 0.98


def deviance(fitted: Covariance, other: Structure) -> float:
    """Return the deviance between a fit and a nested model, or NaN if that has no solution.

    It is n times the change of log det Σ when `other` is fitted to the same sample autocovariances.
    Those do not determine the likelihood of short recordings, which get its quadratic expansion.
    """
    # For a larger model the sample was filled in under the smaller, as for a score statistic.
    n = fitted.n_score if other.n_parameters > fitted.structure.n_parameters else fitted.n
    if fitted.short_histories is not None:
        information = ExactInformation(fitted.fit, fitted.short_histories)
        return n * information.deviance(fitted.sample, fitted.structure, other)
    solution = solve_newton(fitted.sample, other)
    return n * abs(solution.fit.log_det - fitted.fit.log_det) if solution.converged else np.nan


class Design(NamedTuple):
    """Recordings of independent AR(1) series with one `root`, and cells `missing` at random."""

    n_recordings: int
    length: int
    n_series: int
    root: float
    missing: float
    taper: float

    @classmethod
    def like(cls, result: FitResult) -> "Design":
        """Return the design that resembles a fit's data.

        A series' root is its largest autocorrelation r. Taking out the mean and padding with zeros
        lower that by about ``(1 + 4 r) / n``, which is added back.
        """
        rows, several = result.effective_rows / result.observed_share, result.history_shares[-1] < 1
        length = round(1 / result.history_shares[0] if several else rows)
        rows *= length / effective_rows(taper_weights(np.array([0, length]), result.taper))
        count = max(round(rows / length), 2) if several else 1
        own = np.einsum("uii->ui", result.sample_autocovariances)
        root = np.sqrt(((own[1:] / own[0]) ** 2).max(axis=0, initial=0).mean())
        root = min(root + (1 + 4 * root) / rows, _HIGHEST_ROOT)
        root = float(np.tanh(_ROOT_STEP * round(np.arctanh(root) / _ROOT_STEP)))
        missing = _MISSING_STEP * round(result.missing_share / _MISSING_STEP)
        return cls(count, round(rows / count), own.shape[1], root, missing, result.taper)

    def draw(self, rng: np.random.Generator) -> Recordings:
        """Return one data set, which is stationary from its first row."""
        noise = rng.standard_normal((self.n_recordings, self.length, self.n_series))
        noise[:, 0] /= np.sqrt(1 - self.root**2)
        values = signal.lfilter([1], [1, -self.root], noise, axis=1).reshape(-1, self.n_series)
        values[gaps := rng.random(values.shape) < self.missing] = np.nan
        bounds = self.length * np.arange(self.n_recordings + 1)
        incomplete = np.asarray(gaps.any(axis=1)) if gaps.any() else None
        return Recordings(values, bounds, incomplete, (~gaps).sum(axis=0), None, None, TimeAxis())


def _drawn_deviance(series: Recordings, taper: float, fitted: Structure, other: Structure) -> float:
    """Return the `deviance` of one data set, or NaN if a fit fails."""
    if not needs_em(series):
        moments = sample_moments(series.values, series.bounds, fitted.order, taper)
        sample = moments.autocovariances
        # Independent series are near zero at the zero entries, which makes that a close start.
        starts = ((x, sample[: x.order + 1] * x.active) for x in (fitted, other))
        one, two = (solve_newton(sample, x, tol=TEST_TOL, start=start) for x, start in starts)
        change = abs(one.fit.log_det - two.fit.log_det)
        return moments.effective_rows * change if one.converged and two.converged else np.nan
    with suppress(FloatingPointError):
        method = Method(taper, tol=TEST_TOL)
        (solution, moments, _, sample), seen = fit_series(series, fitted, method)
        if solution.converged:
            short, counted = weigh_ends(fitted, solution.fit, history_shares(series, fitted.order))
            n = moments.effective_rows
            sizes = n * counted, n / seen.observed_share**2 / counted
            fit = Covariance(fitted, solution.fit, sample, moments.scale, *sizes, short, None)
            return deviance(fit, other)
    return np.nan


# A structure as a key of the cache: its order, its cross order and the bytes of its links.
_Key = tuple[int, int, bytes]


@lru_cache(maxsize=64)
def _moments(design: Design, n_draws: int, *keys: _Key) -> tuple[float, float] | None:
    d, rng = design.n_series, np.random.default_rng(0)
    fitted, other = (Structure(p, q, np.frombuffer(x, bool).reshape(-1, d, d)) for p, q, x in keys)
    found = []
    for tried in range(n_draws):
        if np.isfinite(value := _drawn_deviance(design.draw(rng), design.taper, fitted, other)):
            found.append(value)
        elif tried - len(found) >= n_draws // 10:  # The rest would be a biased selection.
            return None
    return float(np.mean(found)), float(np.var(found, ddof=1))


def null_moments(design: Design, fitted: Structure, other: Structure) -> tuple[float, float] | None:
    """Return the mean and variance of the deviance, or None if they are too costly to simulate."""
    order, d = fitted.order, design.n_series
    # Drawing a row and summing its products is less work than an adjustment of it.
    cost = costs.backtest(design.n_recordings * design.length * d, order) / 100
    by_em = design.n_recordings > 1 or design.missing > 0
    for structure, fits in ((fitted, _EM_FITS if by_em else 1), (other, 1)):
        # The complete and the empty graph start at their solutions.
        direct = not (structure.n_zero and structure.n_edges)
        cost += fits * (5 * costs.evaluation(order, d) if direct else structure.fit_cost)
    if design.n_recordings > 1:
        cost += (order + 1) * costs.dense_hessian(fitted.n_zero + fitted.n_parameters, order, d)
    n_draws = min(int(_BUDGET / cost), _MOST_DRAWS)
    if n_draws < _FEWEST_DRAWS or design.missing > _MOST_MISSING:
        return None
    models = fitted, other
    keys = ((x.order, x.cross_order, x.active[: x.cross_order + 1].tobytes()) for x in models)
    return _moments(design, n_draws, *keys)
