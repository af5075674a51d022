"""Summarise data by its mean and its tapered sample autocovariances.

With the taper h, and x the data less its mean, ``Γ̂(u) = Σ h(t) h(t-u) x(t) x(t-u)' / Σ h(t)²``.
Whittle's likelihood depends on the data only through these (section 4.2 of the paper).
"""

from typing import NamedTuple

import numpy as np

from gi_sklearn._utils.bounds import first_rows
from gi_sklearn._utils.typing import Floats, Ints

# Passes over the data take this many cells at a time: 1 MB, which stays in the processor's cache.
CHUNK_CELLS = 1 << 17
# Large products are formed in batches of 16 MB: enough to run at full speed, and little memory.
BATCH_CELLS = 1 << 21


class Moments(NamedTuple):
    """All that a fit needs of the data.

    `autocovariances` are those of ``(X - location) / scale``, with unit variances.
    `observed_share` is `effective_rows` over what it would be with nothing missing.
    """

    location: Floats
    scale: Floats
    autocovariances: Floats
    effective_rows: float
    observed_share: float

    @property
    def log_det_units(self) -> float:
        """What log det Σ gains on going back to the data's units."""
        return 2 * float(np.log(self.scale).sum())


def taper_weights(bounds: Ints, taper: float) -> Floats:
    """Return each row's weight h(t): a split cosine bell (Tukey window) over each recording.

    `taper` is the share of the rows that are tapered, half of them at each end.
    """
    lengths = np.diff(bounds)
    # Row t stands at time t + 1/2, so no weight is zero.
    depths = np.ceil(taper * lengths / 2 - 0.5).astype(int)
    first, last, depth = first_rows(bounds, depths)
    weights = np.ones(bounds[-1])
    position = (depth + 0.5) / lengths.repeat(depths)
    weights[first] = weights[last] = np.sin(np.pi * position / taper) ** 2
    return weights


def effective_rows(weights: Floats, information: Floats | None = None) -> float:
    """Return the number of untapered rows that give the same variance: ``(Σ h²)² / Σ h⁴``.

    `information`, of shape ``(T,)``, is each row's share of the information in a complete row.
    It multiplies the terms of both sums.
    """
    squares = weights**2
    counted = squares if information is None else squares * information
    return float(counted.sum() ** 2 / (counted @ squares))


def untapered_rows(n_effective: float, taper: float) -> float:
    """Return the length of one long recording that has these effective rows."""
    weights = taper_weights(np.array([0, 1000]), taper)
    return n_effective * len(weights) / effective_rows(weights)


def lagged_products(
    values: Floats,
    weights: Floats,
    bounds: Ints,
    order: int,
    center: Floats | float = 0,
    pair: np.ufunc = np.multiply,
) -> Floats:
    """Return ``Σ pair(h(t), h(t-u)) x(t) x(t-u)'`` within recordings, for lags ``0..order``.

    The rows go through in chunks, so no copy of the data is made.

    Parameters
    ----------
    values : ndarray of shape (T, d)
        Without NaN.
    weights : ndarray of shape (T,)
        The weights h.
    bounds : ndarray of shape (n_recordings + 1,)
        Pairs of rows from different recordings are left out.
    order : int
        The largest lag.
    center : float or ndarray of shape (d,)
        x is ``values - center``.
    pair : ufunc
        Combines the weights of two rows. It must give 1 for two ones.

    Returns
    -------
    ndarray of shape (order + 1, d, d)
    """
    n_rows, d = values.shape
    sums = np.zeros((order + 1, d, d))
    # Wide data still gets enough rows for fast products, and for the overlap to cost little.
    step = max(CHUNK_CELLS // d, 4 * order, 1024)
    for start in range(0, n_rows, step):
        begin, stop = max(0, start - order), min(start + step, n_rows)
        chunk, h = np.subtract(values[begin:stop], center, order="C"), weights[begin:stop]
        inside = bounds[slice(*np.searchsorted(bounds, [begin + 1, stop]))] - begin
        unweighted = not len(inside) and (h == 1).all()
        recording = h if unweighted else np.bincount(inside, minlength=len(chunk)).cumsum()
        for lag in range(min(order + 1, len(chunk))):
            skip = max(start - begin, lag)
            now, before = slice(skip, None), slice(skip - lag, len(chunk) - lag)
            later = chunk[now]
            if not unweighted:
                both = pair(h[now], h[before]) * (recording[now] == recording[before])
                later = later * both[:, None]
            sums[lag] += later.T @ chunk[before]
    return sums


def window_products(values: Floats, weights: Floats, size: int, center: Floats | float) -> Floats:
    """Return ``Σ c(t) s(t) s(t)'``, where s(t) is the window of `size` rows from row t."""
    starts, width = np.flatnonzero(weights), size * values.shape[1]
    sums = np.zeros((width, width))
    # Wide windows still go 256 at a time, as products of fewer are slow.
    step = max(CHUNK_CELLS // max(width, 1), 256)
    for at in range(0, len(starts), step):
        part = starts[at : at + step]
        windows = (values[part[:, None] + np.arange(size)] - center).reshape(len(part), width)
        windows *= np.sqrt(weights[part, None])
        sums += windows.T @ windows
    return sums


def bridged(values: Floats, bounds: Ints) -> Floats:
    """Fill the gaps between the values of a recording by straight lines, in place."""
    for j in np.flatnonzero(np.isnan(values).any(axis=0)):
        for part in np.split(values[:, j], bounds[1:-1]):
            if len(seen := np.flatnonzero(~np.isnan(part))):
                part[:] = np.interp(np.arange(len(part)), seen, part[seen], np.nan, np.nan)
    return values


def standardise(
    location: Floats, autocovariances: Floats, n_effective: float, observed_share: float = 1.0
) -> Moments:
    """Split autocovariances into scales and autocorrelations."""
    scale = np.sqrt(autocovariances[0].diagonal())
    correlations = autocovariances / scale[:, None] / scale
    correlations[0] = (correlations[0] + correlations[0].T) / 2
    np.fill_diagonal(correlations[0], 1.0)
    return Moments(location, scale, correlations, n_effective, observed_share)


def sample_moments(values: Floats, bounds: Ints, order: int, taper: float) -> Moments:
    """Summarise one complete recording by its mean and its tapered autocovariances."""
    weights = taper_weights(bounds, taper)
    # For tall data, einsum is faster than `mean`.
    location = np.einsum("ti->i", values) / len(values)
    sums = lagged_products(values, weights, bounds, order, location)
    return standardise(location, sums / (weights @ weights), effective_rows(weights))


def weighted_moments(
    values: Floats, bounds: Ints, order: int, taper: float, weights: Floats, nugget: Floats
) -> Moments:
    """Summarise complete rows whose squares have `weights`, and add a `nugget` to the variances.

    The taper takes its share of the effective rows, so that it spares most of the latest.
    """
    location, roots = weights @ values / weights.sum(), np.sqrt(weights)
    h = roots * taper_weights(bounds, taper * effective_rows(roots) / len(values))
    lagged = lagged_products(values, h, bounds, order, location) / (h @ h)
    lagged[0] += np.diag(nugget)
    return standardise(location, lagged, effective_rows(h))


def shrink(autocovariances: Floats, shrinkage: float, cross: float = 0.0) -> Floats:
    """Multiply all but the variances by 1 - shrinkage, and those between series by 1 - cross."""
    own = np.eye(autocovariances.shape[1], dtype=bool)
    shrunk = (1 - shrinkage) * np.where(own, 1, 1 - cross) * autocovariances
    np.fill_diagonal(shrunk[0], autocovariances[0].diagonal())
    return shrunk
