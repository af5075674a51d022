"""Mark recordings that have each been centred or standardised, so that a fit can allow for it.

Users often do that themselves, and then round, mask or cut the rows. So the signs need not be
exact. The tests for them are our own, and their limits are rules of thumb.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._solvers.centring import Centring
from gi_sklearn._utils.typing import Floats

# The bias of centring K recordings of L rows is about √(K / L) standard errors, and more in
# persistent series. Below this K / L it is left alone.
_NEGLIGIBLE_BIAS = 0.02
# So many recordings show how all were treated.
_SAMPLE = 50
# A recording's mean varies about as much as half the difference between its halves' means. Even in
# differenced noise the ratio is 0.58. Centred recordings have a ratio below the first number, less
# an allowance for chance: the second over the root of the values compared, on a log scale.
_CENTRED, _CHANCE = 0.58, 6
# This quantile ignores a few recordings that were left out, and ties among the means of counts.
_TYPICAL = 0.7
# By chance a deviation is typically off by its standard error, or 0.65 of it in uniform noise.
_SCALED = 0.4


def _moments(values: Floats) -> Floats:
    """Return each series' count, mean, sum of squares, and half the difference of its halves."""
    seen = ~np.isnan(values)
    counts = seen.sum(axis=0)
    mean = np.where(seen, values, 0).sum(axis=0) / np.maximum(counts, 1)
    centred = np.where(seen, values - mean, 0)
    signs = np.sign(seen.cumsum(axis=0) - (counts + 1) / 2)
    halves = (signs * centred).sum(axis=0) / np.maximum(counts, 1)
    return np.array([counts, mean, (centred**2).sum(axis=0), halves])


def _found(series: Recordings) -> str | None:
    """Return the `per_recording` that the user has applied by hand, if any."""
    spans = pairwise(series.bounds[: _SAMPLE + 1])
    counts, means, squares, halves = np.stack([_moments(series.values[a:b]) for a, b in spans], 1)
    # Each recording is compared with the next, in the series that both hold and that vary.
    both = (counts[1:] * counts[:-1] > 0) & (squares[1:] + squares[:-1] > 0)
    if not both.any():
        return None
    deviations = np.sqrt(squares / np.maximum(counts, 1))
    units = (deviations[1:] + deviations[:-1])[both] / 2

    def typical_step(x: Floats, factor: Floats | float = 1.0) -> float:
        return float(np.quantile(np.abs(np.diff(x, axis=0))[both] / units * factor, _TYPICAL))

    limit = _CENTRED * np.exp(-_CHANCE / np.sqrt(both.sum()))
    if not typical_step(means) < limit * typical_step(halves):
        return None
    # A deviation of n values has a relative variance of 1 / 2n, and a step has two of them.
    precision = np.sqrt(np.minimum(counts[1:], counts[:-1])[both])
    return "standardize" if typical_step(deviations, precision) < _SCALED else "center"


def with_centring(series: Recordings) -> Recordings:
    """Return `series` with its `centring`, if that would bias a fit."""
    lengths = np.diff(series.bounds)
    if len(lengths) < max(_NEGLIGIBLE_BIAS * lengths.mean(), 2):
        return series
    how = series.per_recording or _found(series)
    if how is None:
        return series
    return replace(series, centring=Centring(float(lengths.mean()), how == "standardize"))
