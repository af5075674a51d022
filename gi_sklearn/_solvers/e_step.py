"""The E step: the expected sample moments of data that has gaps, or is in several recordings.

Whittle's likelihood is linear in the lagged products, so EM needs only their expectations given
the observed cells::

    E[x(t) x(t-u)'] = x̂(t) x̂(t-u)' + Cov(x(t), x(t-u))

The conditional means x̂ and covariances come from `_process.smoothing`. Several recordings also
need a correction for their ends.

Lagged sums lack the pairs that reach beyond a recording. In one long recording that is negligible,
but over many short ones it adds up to a bias. Treat the rows outside a recording as missing. The
exact likelihood equations are then, at each active entry::

    Σ over all t of (E[x(t) x(t-u)' | the recording] - Γ(u)) = 0

Outside the recording the expectations are forecasts and backcasts, which depend only on its last
and first windows. So the infinite sums have a closed form in those windows' sums of squares. This
correction, its damping and its taper are our own.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.ndimage import maximum_filter1d

from gi_sklearn._process import moments
from gi_sklearn._process.smoothing import Smoothed, Smoother, pad_recordings
from gi_sklearn._process.yule_walker import (
    YuleWalker,
    block_toeplitz,
    extend_autocovariances,
    split_window,
    yule_walker,
)
from gi_sklearn._utils.bounds import first_rows, per_row
from gi_sklearn._utils.typing import Bools, Floats, Ints

# A power of the transition matrix with this norm changes a sum by 1e-14, which is near rounding.
_NEGLIGIBLE = 1e-7
# This many doublings span 1e12 rows, beyond the memory of any fit.
_MAX_DOUBLINGS = 40


def nested_segments(weights: Floats, bounds: Ints, size: int) -> tuple[Floats, Floats, Floats]:
    """Write the rows' weights as a mixture of nested central segments of each recording.

    A weight that rises to the middle and falls symmetrically is ``Σ c(k) 1[t in segment k]`` with
    c ≥ 0, and a pair of rows then has the lesser of their weights. Each segment has an exact
    likelihood, so the mixture of their likelihood equations is unbiased in spite of the taper.

    Returns
    -------
    weights : ndarray of shape (T,)
        Flattened in the middle, so that no segment has fewer than `size` rows.
    firsts, lasts : ndarray of shape (T,)
        The weight c of the segment whose first, or last, window of `size` rows starts at each row.
    """
    top = weights[bounds[:-1] + (np.diff(bounds) - max(size, 1)) // 2]
    if (top < 1).any():
        weights = np.minimum(weights / per_row(top, bounds), 1)
    ramps = np.add.reduceat(weights < 1, bounds[:-1], dtype=int) // 2
    first, last, depth = first_rows(bounds, ramps + 1)
    firsts, lasts = np.zeros((2, len(weights)))
    if size:
        firsts[first] = lasts[last + 1 - size] = weights[first] - (depth > 0) * weights[first - 1]
    return weights, firsts, lasts


class Continuation:
    """Forecast and backcast from windows of `size` rows, under one fit.

    A whitened window w has unit covariance. Its forecast one row on is A w, and its backcast is
    A'w, for one ``(size d, size d)`` transition matrix A.

    Attributes
    ----------
    fit : YuleWalker
        The same process, written as a VAR of order `size`.
    """

    def __init__(self, fit: YuleWalker, size: int) -> None:
        if size > fit.order:
            longer = yule_walker(extend_autocovariances(fit.autocovariances, fit.coef, size))
            if longer is None:
                raise FloatingPointError("its recordings cannot be continued")
            fit = longer
        d = fit.n_series
        self.fit, self._factor, self._whiten = fit, fit.factor[:-d, :-d], fit.whitener[:-d, :-d]
        self._powers = [self._whiten @ fit.factor[d:, :-d]]
        while len(self._powers) < _MAX_DOUBLINGS:
            square = self._powers[-1] @ self._powers[-1]
            if not np.linalg.norm(square) > _NEGLIGIBLE:
                break
            self._powers.append(square)

    def _lyapunov_sum(self, white: Floats, backwards: bool = False) -> Floats:
        """Return ``Σ A^k white A'^k`` over k ≥ 0, with A' for A if `backwards`.

        Each of the powers A, A², A⁴, ... doubles the number of terms.
        """
        for power in self._powers:
            step = power.T if backwards else power
            white = white + step @ white @ step.T
        return white

    def memory(self) -> float:
        """Return the most rows that one end of a recording is worth, for any parameter.

        This is the largest eigenvalue of ``Σ A^k A'^k`` over k ≥ 1. For an AR(1) with the
        coefficient a it is ``a² / (1 - a²)``.
        """
        size = len(self._factor)
        if not size:
            return 0.0
        total = self._lyapunov_sum(np.eye(size))
        return float(linalg.eigvalsh(total, subset_by_index=[size - 1, size - 1])[0]) - 1

    def excess(self, firsts: Floats, lasts: Floats, count: float) -> Floats:
        """Return the lagged sums that forecasts and backcasts add, less their expectations.

        `firsts` and `lasts`, each ``(size d, size d)``, are the sums of squares of the first and
        last windows, whose weights add up to `count`. The result is ``(size + 1, d, d)``.
        """
        fit, d = self.fit, self.fit.n_series
        expected = count * np.eye(len(firsts))
        first, last = (self._whiten @ x @ self._whiten.T - expected for x in (firsts, lasts))
        before, after = self._lyapunov_sum(first, backwards=True), self._lyapunov_sum(last)
        # The covariances of a white window with the row after it, and with the row before.
        ahead = fit.factor[-d:, :-d]
        behind = block_toeplitz(fit.autocovariances)[:d, d:] @ self._whiten.T
        forward, backward = ahead @ after, before @ behind.T
        lagged = np.empty_like(fit.autocovariances)
        lagged[0] = forward @ ahead.T + behind @ backward
        lagged[1:] = split_window(forward @ self._factor.T)
        lagged[1:] += (self._factor @ backward).reshape(-1, d, d)
        return lagged


def information_ratio(continuation: Continuation, ends_per_row: float) -> float:
    """Return about the least ratio of Whittle's information to that of short recordings.

    It is ``1 / (1 + ends_per_row * memory)``. An M step assumes Whittle's information, so one that
    is damped by this factor does not overshoot.
    """
    return 1 / (1 + ends_per_row * continuation.memory())


class _WeightedRows(NamedTuple):
    """Recordings, with the weights of their rows and of the windows at their ends.

    Attributes
    ----------
    values : ndarray of shape (T, d)
    bounds : ndarray of shape (n_recordings + 1,)
    weights : ndarray of shape (T,)
    pair : ufunc
        Gives the weight of a pair of rows. In one recording it is the product of their tapers. In
        several it is the lesser squared taper, as `nested_segments` explains.
    ends : tuple of ndarray of shape (T,)
        The weights of the first and of the last windows that start at each row. It is empty for
        one recording.
    """

    values: Floats
    bounds: Ints
    weights: Floats
    pair: np.ufunc
    ends: tuple[Floats, ...]

    def sums(self, reach: int, center: Floats | float = 0) -> list[Floats]:
        """Return the lagged sums, and the sums of squares of any first and last windows."""
        values, bounds, weights, pair, ends = self
        lagged = moments.lagged_products(values, weights, bounds, reach, center, pair)
        return [lagged, *(moments.window_products(values, x, reach, center) for x in ends)]


def _near_gaps(rows: _WeightedRows, incomplete: Bools, reach: int) -> tuple[_WeightedRows, Ints]:
    """Return the rows within `reach` of a missing cell, and their numbers in `rows`."""
    recording = per_row(np.arange(len(rows.bounds) - 1), rows.bounds)
    # Space the recordings out, so that a gap in one does not reach into the next.
    spaced = np.zeros(len(incomplete) + reach * len(rows.bounds), dtype=bool)
    places = np.arange(len(incomplete)) + reach * recording
    spaced[places] = incomplete
    near = np.flatnonzero(maximum_filter1d(spaced, 2 * reach + 1)[places])
    bounds = np.append(np.flatnonzero(np.diff(recording[near], prepend=-1)), len(near))
    # A window that runs past the selected rows holds no missing cell, and stays in the far sums.
    whole = per_row(bounds[1:], bounds) - np.arange(len(near)) >= reach
    ends = tuple(x[near] * whole for x in rows.ends)
    return _WeightedRows(rows.values[near], bounds, rows.weights[near], rows.pair, ends), near


class ExpectedMoments:
    """Tapered moments up to lag `reach`, expected under a VAR of order `order`.

    Rows far from any missing cell are summed once, so each later call costs in proportion to what
    is missing. With gaps, the sums include a column of ones, so that they can be centred on any
    mean afterwards.

    Parameters
    ----------
    values : ndarray of shape (T, d)
        NaN marks the missing cells.
    bounds : ndarray of shape (n_recordings + 1,)
    taper : float
        The share of each recording that is tapered.
    order, reach : int
        `reach` is at least `order`.

    Attributes
    ----------
    start : Moments
        The pooled moments with the mean in the gaps, from which EM starts.
    """

    def __init__(self, values: Floats, bounds: Ints, taper: float, order: int, reach: int) -> None:
        self._reach, (self._n_rows, d) = reach, values.shape
        # Sums are taken about the observed mean, so that centring them later loses no digits.
        self._origin = np.einsum("ti->i", values) / len(values)
        tapers = moments.taper_weights(bounds, taper)
        self._n_effective, self._observed_share = moments.effective_rows(tapers), 1.0
        has_gaps = np.isnan(self._origin).any()
        if has_gaps:
            self._origin = np.nanmean(values, axis=0)
            # An edge is learnt from pairs of cells, so a row counts by its observed pairs.
            counted = moments.effective_rows(tapers, (1 - np.isnan(values).mean(axis=1)) ** 2)
            self._n_effective, self._observed_share = counted, counted / self._n_effective
        self._source: Ints = np.zeros(0, dtype=int)
        self._smoother: Smoother | None = None
        # A recording shorter than a window is padded with missing rows, and is not tapered.
        if len(bounds) > 2 and np.diff(bounds).min() < reach:
            self._source, bounds = pad_recordings(bounds, reach)
            real, has_gaps = self._source >= 0, True
            values = np.where(real[:, None], values[self._source], np.nan)
            tapers = np.where(per_row(real[bounds[1:] - 1], bounds), tapers[self._source], 1)
        rows = _WeightedRows(values, bounds, tapers, np.multiply, ())
        if len(bounds) > 2:
            weights, first_windows, last_windows = nested_segments(tapers**2, bounds, reach)
            rows = _WeightedRows(values, bounds, weights, np.minimum, (first_windows, last_windows))
            self._n_ends = float(first_windows.sum())
        weight_sums = rows._replace(values=np.ones((len(values), 1)), ends=()).sums(reach)[0]
        self._weight_sums = weight_sums.reshape(-1, 1, 1)
        if has_gaps:
            sums = self._prepare_gaps(rows, order)
        else:
            sums = self._far_sums = rows.sums(reach, self._origin)
        self.start = self._moments(self._origin, sums[0][:, :d, :d] / self._weight_sums[0])

    def _prepare_gaps(self, rows: _WeightedRows, order: int) -> list[Floats]:
        """Set the rows near gaps apart; return the sums of all, with zero in the gaps."""
        missing = np.isnan(rows.values)
        data = np.ones((len(missing), missing.shape[1] + 1))
        np.subtract(rows.values, self._origin, out=data[:, :-1])
        data[:, :-1][missing] = 0
        rows = rows._replace(values=data)
        self._near, near = _near_gaps(rows, np.asarray(missing.any(axis=1)), self._reach)
        self._source = self._source[near] if len(self._source) else near
        # The smoother sums the covariances of pairs with unit weight. The others are needed singly.
        weighted = np.any([self._near.weights < 1, *self._near.ends], axis=0)
        listed = maximum_filter1d(weighted, 2 * self._reach + 1)
        self._smoother = Smoother(missing[near], self._near.bounds, order, self._reach, listed)
        sums = rows.sums(self._reach)
        self._far_sums = [x - y for x, y in zip(sums, self._near.sums(self._reach), strict=True)]
        return sums

    def _moments(self, location: Floats, lagged: Floats) -> moments.Moments:
        return moments.standardise(location, lagged, self._n_effective, self._observed_share)

    def _smooth(self, smoother: Smoother, fit: YuleWalker, current: moments.Moments) -> Smoothed:
        """Smooth the missing cells under `fit`.

        Their means are in the data's units, less the origin. Their covariances are standardised.
        """
        d, shift = fit.n_series, current.location - self._origin
        centred = (self._near.values[:, :-1] - shift) / current.scale
        centred[smoother.rows, smoother.columns] = 0
        smoothed = smoother.smooth(fit.innovation, fit.whitener[:-d, :-d], centred)
        means = smoothed.means * current.scale[smoother.columns] + shift[smoother.columns]
        return smoothed._replace(means=means)

    def _covariance_sums(self, smoother: Smoother, smoothed: Smoothed) -> list[Floats]:
        """Return what the conditional covariances add to each of `_WeightedRows.sums`."""
        near, reach, d = self._near, self._reach, len(self._origin)
        row, lag = smoother.rows[smoother.earlier], smoother.lags
        a, b = smoother.columns[smoother.later], smoother.columns[smoother.earlier]
        # The pairs that are listed stand for their mirror images too.
        halved = np.where(smoother.earlier == smoother.later, 0.5, 1) * smoothed.covariances
        # `smoothed.lagged` gave every pair unit weight, so take off what the taper removes.
        lost = halved * (1 - near.pair(near.weights[row], near.weights[row + lag]))
        lagged = np.bincount((lag * d + a) * d + b, lost, (reach + 1) * d * d).reshape(-1, d, d)
        covariances = [smoothed.lagged - lagged]
        covariances[0][0] -= lagged[0].T
        for weights in near.ends:
            size = reach * d
            lower = np.zeros(size * size)
            for slot in range(reach):
                k = np.flatnonzero((lag + slot < reach) & (row >= slot) & (weights[row - slot] > 0))
                places = ((slot + lag[k]) * d + a[k]) * size + slot * d + b[k]
                np.add.at(lower, places, halved[k] * weights[row[k] - slot])
            covariances.append(lower.reshape(size, size) + lower.reshape(size, size).T)
        return covariances

    def _sums(self, fit: YuleWalker, current: moments.Moments) -> tuple[Floats, list[Floats]]:
        """Return the expected mean, and the expected sums about it in the units of `current`."""
        smoother, sums, shift = self._smoother, self._far_sums, np.zeros(len(self._origin))
        centre = np.diag(1 / current.scale)
        covariances: list[Floats] = [np.zeros(())] * len(sums)
        if smoother is not None:
            smoothed = self._smooth(smoother, fit, current)
            filled = self._near.values.copy()
            filled[smoother.rows, smoother.columns] = smoothed.means
            near = self._near._replace(values=filled).sums(self._reach)
            sums = [x + y for x, y in zip(sums, near, strict=True)]
            real = self._source[smoother.rows] >= 0
            shift = np.bincount(smoother.columns, smoothed.means * real, len(shift)) / self._n_rows
            centre = np.column_stack([centre, -shift / current.scale])
            covariances = self._covariance_sums(smoother, smoothed)
        # `centre` maps a row, with its 1, to the row less the new mean, in standardised units.
        (d, k), reach = centre.shape, self._reach
        centred = [centre @ sums[0] @ centre.T]
        for windows in sums[1:]:
            half = centre @ windows.reshape(reach, k, reach * k)
            centred.append((half.reshape(-1, k) @ centre.T).reshape(reach * d, reach * d))
        return self._origin + shift, [x + y for x, y in zip(centred, covariances, strict=True)]

    def __call__(self, fit: YuleWalker, current: moments.Moments) -> tuple[moments.Moments, float]:
        """Return the moments for the next M step, and the damping that was applied to them.

        `fit` is in the units of `current`. For one recording the moments are the expected ones, and
        the damping is 1. For several they are ``Γ + damping * excess / n``, where Γ is the fit's, n
        is the sum of the weights, and `excess` is the expected lagged sums, with the recordings
        continued, less their means under the fit. The damping does not move the fixed point.
        """
        location, (lagged, *ends) = self._sums(fit, current)
        units, total = np.outer(current.scale, current.scale), self._weight_sums[0].item()
        if not ends or not self._reach:
            return self._moments(location, lagged / total * units), 1.0
        continuation = Continuation(fit, self._reach)
        fitted = continuation.fit.autocovariances
        beyond = continuation.excess(ends[0], ends[1], self._n_ends)
        excess = lagged - self._weight_sums * fitted + beyond
        damping = information_ratio(continuation, 2 * self._n_ends / total)
        # Damp further until the moments are those of some process.
        while yule_walker(lagged := fitted + damping / total * excess) is None:
            damping /= 2
            if damping < np.finfo(float).eps:
                raise FloatingPointError("its recordings determine each other")
        return self._moments(location, lagged * units), damping

    def filled(self, values: Floats, fit: YuleWalker, current: moments.Moments) -> Floats:
        """Return `values` with conditional means in its gaps."""
        result = values.copy()
        if (smoother := self._smoother) is not None:
            means = self._smooth(smoother, fit, current).means + self._origin[smoother.columns]
            rows = self._source[smoother.rows]
            result[rows[rows >= 0], smoother.columns[rows >= 0]] = means[rows >= 0]
        return result
