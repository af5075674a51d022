"""Weigh rows by their noise, and make data with even noise and the same dynamics.

Under ``noise="robust"`` the errors are Student, with a variance that all series share and that
follows a GARCH(1, 1). Their likelihood weighs row t by its expected precision w(t). Weighted
moments are not block Toeplitz, and multiplying the data by rough weights would damp its memory. So:

1. Fit a VAR on the complete graph by weighted least squares, and the GARCH to the Mahalanobis
   lengths of its errors e(t). Repeat with the new weights.
2. Drive that VAR with ``√w(t) e(t)``. The result has the same dynamics, and even noise.

Every solver and search then takes the new rows as they are, with the gaps and recordings of the
old. If the weights are all 1, the rows are unchanged. The method is our own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gi_sklearn._fit.segments import observed_segments
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process import conditioning
from gi_sklearn._process.garch import Garch, fit_garch
from gi_sklearn._process.kalman import IntegratedVAR
from gi_sklearn._process.moments import window_products
from gi_sklearn._process.recursion import drive
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import invert_lower, roots, split_window
from gi_sklearn._utils.bounds import pair_counts, per_row, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints

# The default search's largest order.
SHARED_ORDER = 6
# With fewer rows for each coefficient of an equation, a VAR fits away the very rows to weigh down.
# Lags beyond the first matter less, and need twice as many.
_ROWS_PER_COEF = 5
# Weights from fewer rows than this would be noise.
FEWEST_ROWS = 20
# Gaps at random seldom run for this many rows, and within them a series' own values say little.
_LONG_HOLE = 6
# These ridges, of the regression and of the errors' correlations, let collinear series through.
RIDGE, _LEAST_PULL = 1e-9, 1e-6
NOISES = ("gaussian", "robust")

# Twice as many rounds find no better graphs under real noise.
_ROUNDS = 3
# With this many rows for each coefficient, the first fit errs by too little to change a weight.
# Gaps still need a second round, to be filled.
_AMPLE_ROWS = 2_000
# A row is far out if its mean square is over this many times the usual one.
_FAR = 4
# The driven VAR is pulled inside this root, so that its path stays in range.
_LARGEST_ROOT = 0.9995


class WeightedVAR(NamedTuple):
    """The VAR that finds the errors.

    It is fitted to the rows marked as `shared`, in which no series is in a long hole. There the
    filled cells are mere functions of the other series, and would confirm any chance link. If too
    few rows are shared, that is None, and the series are taken as independent.
    """

    order: int
    own_only: bool
    shared: Bools | None

    @classmethod
    def of(cls, segments: Recordings, order: int) -> "WeightedVAR":
        """Choose the VAR. All models up to `SHARED_ORDER` get the same, so that they compare."""
        (n_rows, d), lags = segments.values.shape, np.arange(max(order, SHARED_ORDER) + 1)
        shared = np.ones(n_rows, dtype=bool)
        if segments.incomplete is not None:
            missing = np.isnan(segments.values)
            missing &= ~missing.all(axis=1, keepdims=True)  # An empty row confirms no link.
            shared = ~ndimage.binary_opening(missing, np.ones((_LONG_HOLE, 1))).any(axis=1)
        rows = pair_counts(segments.bounds, lags[-1]) / n_rows
        # Most rows must keep a full history, or too few would have a weight of their own.
        rows *= rows > 0.75 * rows[0]
        enough = shared.sum() >= min(max(FEWEST_ROWS, _ROWS_PER_COEF * d), n_rows / 2)
        rows *= min(segments.counts.min(), shared.sum() if enough else n_rows)
        full = lags[rows >= _ROWS_PER_COEF * d * np.maximum(lags, 2 * lags - 1)].max() * enough
        own = lags[rows >= 2 * _ROWS_PER_COEF * lags].max()
        return cls(int(full or own), not full, shared if enough else None)

    def regress(self, values: Floats, weights: Floats, bounds: Ints) -> tuple[Floats, Floats]:
        """Return the coefficients and the intercept, by weighted least squares."""
        (n_rows, d), order = values.shape, self.order
        weights, past = self._counted(weights, bounds)[order:], order * d
        weights = weights / weights.sum()
        mean = np.concatenate([weights @ values[u : n_rows - order + u] for u in range(order + 1)])
        products = window_products(values, weights, order + 1, 0) - np.outer(mean, mean)
        if self.own_only:
            products *= np.tile(np.eye(d), (order + 1, order + 1))
        products += RIDGE * np.diag(products.diagonal() + RIDGE)
        flat = np.linalg.solve(products[:past, :past], products[:past, past:]).T
        return split_window(flat), mean[past:] - flat @ mean[:past]

    def _counted(self, weights: Floats, bounds: Ints) -> Floats:
        deep = weights * (positions(bounds) >= self.order)
        return deep * self.shared if self.shared is not None and deep @ self.shared else deep

    def noise(self, errors: Floats, weights: Floats, seen: Bools, bounds: Ints) -> Floats:
        """Return the weighted covariance of the errors, of which those `seen` are of real cells."""
        counted = self._counted(weights * seen.any(axis=1), bounds)
        if self.shared is None:
            variances = counted @ (errors**2 * seen) / np.maximum(counted @ seen, RIDGE)
            return np.diag(variances + RIDGE**2)
        noise, d = (errors.T * counted) @ errors / counted.sum(), errors.shape[1]
        # Wide data leaves the correlations too noisy to invert, so they are shrunk.
        pull = max(self.own_only * d / (d + np.count_nonzero(counted) / 4), _LEAST_PULL)
        return np.asarray((1 - pull) * noise + np.diag(pull * noise.diagonal() + RIDGE**2))


class Weighting(NamedTuple):
    """What gives any rows their weights. The VAR is that of ``(X - centre) / scale``.

    Attributes
    ----------
    centre, scale : ndarray of shape (d,)
    coef : ndarray of shape (q, d, d)
    intercept : ndarray of shape (d,)
    noise : ndarray of shape (d, d)
        The covariance of the weighted errors.
    garch : tuple
        The fields of a `Garch`, for the errors' mean square in that metric.
    """

    centre: Floats
    scale: Floats
    coef: Floats
    intercept: Floats
    noise: Floats
    garch: tuple[float, ...] = ()


def stable(coef: Floats) -> Floats:
    """Shrink all roots alike, if the largest is too near the unit circle."""
    ratio = _LARGEST_ROOT / max(np.abs(roots(coef)).max(initial=0), _LARGEST_ROOT)
    return coef * ratio ** np.arange(1, len(coef) + 1)[:, None, None]


def _errors(values: Floats, bounds: Ints, coef: Floats, intercept: Floats) -> Floats:
    """Return the shocks that `drive` turns into the values. Rows before a recording are zero."""
    errors, depth = values - intercept, positions(bounds)
    for lag, matrix in enumerate(coef, start=1):
        explained = values[:-lag] @ np.ascontiguousarray(matrix.T)
        explained[np.flatnonzero(depth[lag:] < lag)] = 0
        errors[lag:] -= explained
    return errors


def _filled(values: Floats, bounds: Ints, weighting: Weighting) -> Floats:
    """Return standardised values with their missing cells' expectations."""
    if not np.isnan(values).any():
        return values
    process = VARProcess(stable(weighting.coef), weighting.noise)
    return conditioning.impute(IntegratedVAR(process), values, bounds)[0]


def _gains(squares: Floats, bounds: Ints) -> Floats:
    """Return each row's recording's level of the squares, shrunk by how much chance moves it."""
    logs = np.log(squares + RIDGE)
    seen = ~np.isnan(logs)
    counts, starts = np.add.reduceat(seen, bounds[:-1], dtype=int), bounds[:-1]
    centre = logs[seen].mean() if seen.any() else 0.0
    means = np.add.reduceat(np.where(seen, logs - centre, 0), starts) / np.maximum(counts, 1)
    within = ((logs - centre - per_row(means, bounds))[seen] ** 2).sum()
    chance = within / max(counts.sum() - len(counts), 1) / np.maximum(counts, RIDGE)
    between = max(np.mean((means**2 - chance)[counts > 0]), 0) if seen.any() else 0
    return np.exp(centre + per_row(means * between / (between + chance + RIDGE), bounds))


class _Sizes(NamedTuple):
    """How large the rows are, each within its recording.

    Attributes
    ----------
    squares : ndarray of shape (T,)
        The mean squared Mahalanobis error, or NaN if the row is empty or lacks a history.
    gains : ndarray of shape (T,)
        The level of the recording, by which `squares` has been divided.
    excess : ndarray of shape (T,)
        How many times too far out a row with no square is, or else 1.
    """

    squares: Floats
    gains: Floats
    excess: Floats


def _sizes(values: Floats, counts: Floats, bounds: Ints, weighting: Weighting) -> _Sizes:
    errors = _errors(values, bounds, weighting.coef, weighting.intercept)
    white = errors @ invert_lower(np.linalg.cholesky(weighting.noise)).T
    sums, depth = np.einsum("ti,ti->t", white, white), positions(bounds)
    first = depth < len(weighting.coef)
    squares = sums / np.where((counts > 0) & ~first, counts, np.nan)
    gains = _gains(squares, bounds)
    # An empty row is filled towards its neighbours, so a wild one gives it a wild error too.
    sums, lengths = sums / gains, np.einsum("ti,ti->t", values, values) / gains
    excess = np.where(counts > 0, 0, sums / max(np.median(sums[counts > 0]), RIDGE))
    # A row with no history is judged by the largest so far, which its error may hold.
    far = lengths / max(np.median(lengths), RIDGE)
    for lag in range(1, len(weighting.coef)):
        at = np.flatnonzero(depth == lag)
        far[at] = np.maximum(far[at], far[at - 1])
    excess[first] = far[first]
    return _Sizes(squares / gains, gains, np.maximum(excess / _FAR, 1))


def _weights(sizes: _Sizes, counts: Floats, bounds: Ints, garch: Garch) -> Floats:
    """Return the rows' weights, with a mean of 1."""
    variances = garch.variances(sizes.squares, bounds, max(counts.mean(), 1))[0]
    squares = np.where(np.isnan(sizes.squares), variances, sizes.squares)
    weights = garch.weights(squares, variances, counts)
    capped = np.minimum(weights, np.median(weights) / sizes.excess)
    weights = np.where(sizes.excess > 1, capped, weights)
    weights /= sizes.gains
    return weights / weights.mean()


def row_weights(series: Recordings, weighting: Weighting | None) -> Floats:
    """Return the weight of each row, with a mean of 1. Rows in long gaps have that mean."""
    weights = np.ones(len(series.values))
    if weighting is not None and series.counts.any():
        segments, rows = observed_segments(series)
        raw, bounds = (segments.values - weighting.centre) / weighting.scale, segments.bounds
        counts = np.count_nonzero(~np.isnan(raw), axis=1) * 1.0
        sizes = _sizes(_filled(raw, bounds, weighting), counts, bounds, weighting)
        weights[rows] = _weights(sizes, counts, bounds, Garch(*weighting.garch))
    return weights


def learn_weights(segments: Recordings, order: int) -> tuple[Weighting, Floats, Floats] | None:
    """Return the weighting, the weights and the filled values, or None if the noise is even.

    It is taken as even unless the weights raise the likelihood by more than BIC charges.
    """
    design, bounds = WeightedVAR.of(segments, order), segments.bounds
    order, seen = design.order, ~np.isnan(segments.values)
    if pair_counts(bounds, order)[-1] < FEWEST_ROWS:
        return None
    centre = np.nanmedian(segments.values[:: len(segments.values) // 20_000 + 1], axis=0)
    centre = np.where(np.isnan(centre), np.nanmean(segments.values, axis=0), centre)
    raw = segments.values - centre
    scale = np.nanmean(np.abs(raw), axis=0)
    raw /= scale
    counts = np.count_nonzero(seen, axis=1) * 1.0
    values: Floats = np.nan_to_num(raw)
    # The start distrusts every window that holds a far row, which least squares would bend to.
    lengths = np.einsum("ti,ti->t", values, values) / values.shape[1]
    windows = np.convolve(lengths, np.ones(order + 1))[: len(lengths)] / (order + 1)
    weights: Floats = 1 / np.maximum(windows, _FAR)
    garch, gain = None, 0.0
    ample = len(values) > _AMPLE_ROWS * (order * values.shape[1] + 1)
    for done in range(1 + (segments.incomplete is not None) if ample else _ROUNDS):
        coef, intercept = design.regress(values, weights, bounds)
        noise = design.noise(_errors(values, bounds, coef, intercept), weights, seen, bounds)
        weighting = Weighting(centre, scale, coef, intercept, noise)
        values = _filled(raw, bounds, weighting)
        squares, gains, excess = sizes = _sizes(values, counts, bounds, weighting)
        garch, gain = fit_garch(squares, counts, bounds, garch)
        known = counts * ~np.isnan(squares)
        # What the recordings' own gains add, less one for each of their parameters.
        pooled = np.nansum(known * squares * gains) / np.nansum(known * squares)
        gain += known @ np.log(pooled / gains) / 2
        gain -= len(bounds) - 2
        # And what a variance of its own adds to the wildest of the first rows.
        gain += np.max(counts * (excess - 1 - np.log(excess))) / 2
        if (done or segments.incomplete is None) and gain < 1.5 * np.log(len(values)):
            return None
        weights = _weights(sizes, counts, bounds, garch)
    return weighting._replace(garch=tuple(garch or ())), weights, values


class Weighted(NamedTuple):
    """The rows to fit in place of the observed segments, and what has weighed them, if anything."""

    segments: Recordings
    weighting: Weighting | None = None


def with_even_noise(segments: Recordings, order: int, noise: str) -> Weighted:
    """Return the rows on which to fit models up to an order, under some kind of `noise`."""
    if noise == "gaussian" or (found := learn_weights(segments, order)) is None:
        return Weighted(segments)
    (weighting, weights, values), bounds = found, segments.bounds
    coef, intercept = WeightedVAR.of(segments, order).regress(values, weights, bounds)
    shocks = _errors(values, bounds, coef, intercept) * np.sqrt(weights)[:, None]
    even = weighting.centre + weighting.scale * drive(stable(coef), shocks + intercept, bounds)
    even[np.isnan(segments.values)] = np.nan
    return Weighted(replace(segments, values=even), weighting)
