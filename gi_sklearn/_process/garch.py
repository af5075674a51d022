"""A GARCH(1, 1) with Student noise, for the size of one series' errors or of whole rows'.

A row has k standardised errors, whose mean square is m(t). Given the past they are Student with ν
degrees of freedom and the variance::

    h(t) = floor + echo * a(t),    a(t + 1) = β a(t) + (1 - β) min(m(t), cap h(t))

That is Bollerslev's model with ``α = echo (1 - β)`` and ``ω = floor (1 - β)``, in parameters that
are nearly uncorrelated. The cap is a high quantile of m / h, so that one wild row does not mark
the next hundred as noisy. An unobserved row has m = h. Each recording begins at h = `start`.

References
----------
.. [1] Bollerslev, T. (1987). A conditionally heteroskedastic time series model for speculative
   prices and rates of return. The Review of Economics and Statistics, 69(3), 542-547.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, signal, special

from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.typing import Floats, Ints

# The share of shocks whose echo is capped. Weights should forget a wild row soon. Intervals should
# not, since a crash does foretell large errors, so they cap only what looks like a fault.
WEIGHTS_CAP, INTERVALS_CAP = 0.005, 0.00005
# ν keeps the variance finite. At its upper bound the tails cannot be told from normal ones.
FEWEST_DF, MOST_DF = 2.2, 500.0
# A memory of a thousand rows is as good as a changing level.
_LARGEST_BETA = 0.999
# The least variance beside the median of m. It bounds the weight of rows in which nothing moves.
_LOWEST_FLOOR = 0.02
# 20,000 rows fix the four parameters. Longer data is sampled in segments of 2,000.
_ENOUGH, _SEGMENT = 20_000, 2_000


class Garch(NamedTuple):
    """The parameters of the module's model. The defaults are even, normal noise."""

    floor: float = 1.0
    echo: float = 0.0
    beta: float = 0.0
    df: float = MOST_DF
    start: float = 1.0
    capped: float = WEIGHTS_CAP

    def cap(self, k: float) -> float:
        """Return the largest m / h that echoes in full, for rows of k errors."""
        return float(special.fdtri(k, self.df, 1 - self.capped) * (self.df - 2) / self.df)

    @property
    def persistence(self) -> float:
        """The slope of one series' expected h in the h before: ``β + α E min(m / h, cap)``."""
        # The mean of a squared Student variable up to a bound is an incomplete beta function.
        cap = self.cap(1)
        below = special.betainc(1.5, self.df / 2 - 1, cap / (cap + self.df - 2))
        return float(self.beta + self.echo * (1 - self.beta) * (below + cap * self.capped))

    def variances(self, squares: Floats, bounds: Ints, k: float = 1) -> tuple[Floats, Floats]:
        """Return h for each row, given the mean `squares` m, and h for the row after each."""
        if not self.echo:
            return np.full(len(squares), self.floor), np.full(len(squares), self.floor)
        cap, alpha, beta = self.cap(k), self.echo * (1 - self.beta), self.beta
        omega, after = self.floor * (1 - beta), []
        # The cap makes the recursion nonlinear. On Python's floats it takes 0.1 s a million rows.
        for first, stop in pairwise(bounds.tolist()):
            h = self.start
            for m in squares[first:stop].tolist():
                h = omega + beta * h + alpha * (m if m <= cap * h else cap * h if m == m else h)
                after.append(h)
        now = np.roll(later := np.array(after), 1)
        now[bounds[:-1]] = self.start
        return now, later

    def weights(self, squares: Floats, variances: Floats, counts: Floats) -> Floats:
        """Return the expected precision of each row of `counts` errors: (ν + k) / (ν + q) / s².

        s² is the Student scale ``h (ν - 2) / ν``, and q is ``k m / s²``.
        """
        total = (self.df - 2) * variances + counts * np.nan_to_num(squares)
        return (self.df + counts) / total


def log_densities(ratios: Floats, counts: Floats | float, df: Floats | float) -> Floats:
    """Return the log density of rows of `counts` Student errors of variance 1 and mean square m."""
    half, gamma = (df + counts) / 2, special.gammaln
    constant = gamma(half) - gamma(df / 2) - counts / 2 * np.log(np.pi * (df - 2))
    return constant - half * np.log1p(counts * ratios / (df - 2))


def _smooth(values: Floats, beta: float, bounds: Ints) -> Floats:
    """Return ``y(t) = β y(t - 1) + values(t)``, from zero in each recording."""
    sums = signal.lfilter([1], [1, -beta], values)
    if len(bounds) > 2:
        carried = per_row(np.append(0, sums[bounds[1:-1] - 1]), bounds)
        sums -= carried * beta ** (positions(bounds) + 1)
    return sums


def _loss(
    point: Floats, squares: Floats, echoed: Floats, counts: Floats, bounds: Ints, start: float
) -> tuple[float, Floats]:
    """Return minus the log-likelihood for each error, and its gradient by the adjoint method.

    `point` is (log floor, echo, -log(1 - β), 1 / ν). The capped squares `echoed` are held fixed.
    """
    floor, echo, beta, df = np.exp(point[0]), point[1], -np.expm1(-point[2]), 1 / point[3]
    target, firsts = np.roll(floor + echo * echoed, 1), bounds[:-1]
    inflow = (1 - beta) * target
    inflow[firsts] = start
    # After a far louder recording, rounding could take h below its least value.
    h = np.maximum(_smooth(inflow, beta, bounds), min(floor, start))
    scaled = counts * squares / h / (df - 2)
    share, half, logs = scaled / (1 + scaled), (df + counts) / 2, np.log1p(scaled)
    # The gamma functions are slow, so they are taken once for each count of errors.
    tally = np.bincount(counts.astype(int))
    sizes = np.arange(len(tally), dtype=float)
    loss = counts @ np.log(h) / 2 + half @ logs - tally @ log_densities(0 * sizes, sizes, df)
    # The adjoint is the slope of the loss in each row's inflow.
    backwards = ((counts / 2 - half * share) / h)[::-1]
    adjoint = _smooth(backwards, beta, bounds[-1] - bounds[::-1])[::-1]
    adjoint[firsts] = 0
    by_df = logs.sum() - tally @ (special.psi((df + sizes) / 2) - special.psi(df / 2))
    by_df += (counts.sum() - 2 * half @ share) / (df - 2)
    slopes = [floor * adjoint.sum(), adjoint @ np.roll(echoed, 1)]
    slopes.append(adjoint @ (np.roll(h, 1) - target))
    gradient = np.append((1 - beta) * np.array(slopes), -(df**2) * by_df / 2)
    return float(loss / counts.sum()), gradient / counts.sum()


def _sample(bounds: Ints) -> tuple[Ints, Ints]:
    """Return evenly spread segments of long data, and their bounds."""
    rows = np.arange(bounds[-1])
    rows = rows[rows // _SEGMENT % -(-len(rows) // _ENOUGH) == 0]
    starts = np.isin(rows, bounds) | (np.diff(rows, prepend=-1) > 1)
    return rows, np.append(np.flatnonzero(starts), len(rows))


def fit_garch(
    squares: Floats,
    counts: Floats,
    bounds: Ints,
    before: Garch | None = None,
    capped: float = WEIGHTS_CAP,
) -> tuple[Garch, float]:
    """Fit by maximum likelihood; return also the log-likelihood gained over even, normal noise.

    Parameters
    ----------
    squares : ndarray of shape (T,)
        The mean square m of each row, NaN where it has no errors.
    counts : ndarray of shape (T,)
        How many errors each row has.
    before : Garch, optional
        A fit to similar squares, from which one round is enough.
    capped : float
        The share of the shocks whose echo is capped.
    """
    rows, bounds = _sample(bounds)
    seen = ~np.isnan(squares[rows])
    squares, counts = squares[rows], counts[rows] * seen
    k = counts[seen].mean()
    # The median of a χ² over its k, so that `typical` is the variance of normal errors.
    typical = np.median(squares[seen]) / special.chdtri(k, 0.5) * k or squares[seen].mean()

    def arguments(garch: Garch) -> tuple[Any, ...]:
        h = garch.variances(squares, bounds, k)[0]
        echoed = np.where(seen, np.fmin(squares, garch.cap(k) * h), h)
        point = [np.log(garch.floor), garch.echo, -np.log1p(-garch.beta), 1 / garch.df]
        return np.array(point), np.nan_to_num(squares), echoed, counts, bounds, garch.start

    # The likelihood may peak at a long memory and at a short one, so the likelier is the start.
    memories = ((0.7, 0.9), (0.2, 0.1))
    starts = (Garch((1 - x) * typical, x, beta, 8.0, typical, capped) for x, beta in memories)
    garch = before or min(starts, key=lambda x: _loss(*arguments(x))[0])
    # No likely floor has a Student scale above every square. Unbounded, a trial step can overflow.
    highest = max(np.nanmax(squares), typical) / (1 - 2 / FEWEST_DF)
    floors = np.log([_LOWEST_FLOOR * typical, highest])
    limits = [tuple(floors), (0, 1), (0, -np.log1p(-_LARGEST_BETA))]
    for _ in range(1 if before else 2):
        point, *data = arguments(garch)
        found = optimize.minimize(
            _loss,
            point,
            tuple(data),
            method="L-BFGS-B",
            jac=True,
            bounds=[*limits, (1 / MOST_DF, 1 / FEWEST_DF)],
            # SciPy's ftol bounds the fall in one step, which is small along a ridge. So it stops on
            # the slope: half a unit of log-likelihood for each unit of a parameter.
            options={"ftol": 0, "gtol": 0.5 / counts.sum()},
        )
        floor, echo = float(np.exp(found.x[0])), float(found.x[1])
        beta, df = float(-np.expm1(-found.x[2])), float(1 / found.x[3])
        garch = Garch(floor, echo, beta, df, floor + echo * float(data[1].mean()), capped)
    even = np.log(2 * np.pi * np.e * np.nansum(counts * squares) / counts.sum()) / 2
    return garch, float((even - found.fun) * counts.sum())
