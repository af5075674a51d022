"""The taper and the sample autocovariances.

`bounds` marks the recordings: recording ``k`` is rows ``bounds[k]:bounds[k + 1]``.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gi_sklearn._typing import Floats, Ints

_CHUNK_CELLS = 1 << 17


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
    """Return each row's weight: a split cosine bell over each recording."""
    weights = np.ones(bounds[-1])
    for start, stop in pairwise(bounds):
        n_rows = stop - start
        position = (np.arange(int(taper * n_rows / 2) + 1) + 0.5) / n_rows
        position = position[position < taper / 2]
        if len(position):
            ramp = np.sin(np.pi * position / taper) ** 2
            weights[start : start + len(ramp)] = ramp
            weights[stop - len(ramp) : stop] = ramp[::-1]
    return weights


def effective_rows(weights: Floats, information: Floats | None = None) -> float:
    """Return the number of untapered rows that are worth as much as these.

    `information` is the share of a full row's worth that each row has.
    """
    squares = weights**2
    counted = squares if information is None else squares * information
    return float(counted.sum() ** 2 / (counted @ squares))


def lagged_products(
    values: Floats, weights: Floats, bounds: Ints, order: int, center: Floats | float = 0
) -> Floats:
    """Return ``Σ h(t) h(t-u) x(t) x(t-u)'`` within recordings, for lags ``0..order``.

    The rows go through in chunks, so no copy of the data is made.
    """
    d = values.shape[1]
    sums = np.zeros((order + 1, d, d))
    step = max(_CHUNK_CELLS // d, 4 * order, 1024)
    for first, last in pairwise(bounds):
        for start in range(first, last, step):
            begin, stop = max(first, start - order), min(start + step, last)
            chunk = np.subtract(values[begin:stop], center, order="C")
            chunk *= weights[begin:stop, None]
            for lag in range(min(order + 1, len(chunk))):
                skip = max(start - begin, lag)
                sums[lag] += chunk[skip:].T @ chunk[skip - lag : len(chunk) - lag]
    return sums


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
    """Summarise complete data by its mean and its tapered autocovariances."""
    weights = taper_weights(bounds, taper)
    location = np.einsum("ti->i", values) / len(values)
    sums = lagged_products(values, weights, bounds, order, location)
    return standardise(location, sums / (weights @ weights), effective_rows(weights))


def shrink(autocovariances: Floats, shrinkage: float) -> Floats:
    """Multiply every entry but the variances by ``1 - shrinkage``."""
    shrunk = (1 - shrinkage) * autocovariances
    np.fill_diagonal(shrunk[0], autocovariances[0].diagonal())
    return shrunk
