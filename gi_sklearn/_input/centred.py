"""Mark recordings that have each been centred or standardised, so that a fit can allow for it.

Users often do that themselves, and then round, mask or cut the rows. So the signs need not be
exact. The tests for them are our own, and their limits are rules of thumb.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._solvers.centring import Centring
from gi_sklearn._utils.typing import Bools, Floats, Ints

# The bias of centring K recordings of L rows is about √(K / L) standard errors, and more in
# persistent series. Below this K / L it is left alone.
_NEGLIGIBLE_BIAS = 0.02
# So many recordings show how all were treated.
_SAMPLE = 50
# A recording's mean varies about as much as half the difference between its halves' means. Even in
# differenced noise the ratio is 0.58. Centred recordings have a ratio below the first number, less
# an allowance for chance: the second over the root of the values compared, on a log scale.
_CENTRED, _CHANCE = 0.58, 6
# With fewer comparisons than this, one of many series would look centred by chance.
_FEWEST_STEPS = 4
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


def _typical(steps: Floats, used: Bools) -> Floats:
    """Return a quantile of the `used` steps in each column, or infinity if it has none."""
    ranks = np.rint(_TYPICAL * (used.sum(axis=0) - 1)).astype(int).clip(0)
    return np.sort(np.where(used, steps, np.inf), axis=0)[ranks, np.arange(len(ranks))]


def _pooled(steps: Floats, used: Bools) -> float:
    """Return that quantile over all the columns."""
    return float(_typical(steps.reshape(-1, 1), used.reshape(-1, 1))[0])


def _limit(n_values: Ints) -> Floats:
    """Return the ratio below which so many values show centring."""
    return np.asarray(_CENTRED * np.exp(-_CHANCE / np.sqrt(np.maximum(n_values, 1))))


def _found(series: Recordings) -> tuple[Bools, bool]:
    """Return the series that the user has centred by hand, and whether they were scaled too."""
    spans = pairwise(series.bounds[: _SAMPLE + 1])
    counts, means, squares, halves = np.stack([_moments(series.values[a:b]) for a, b in spans], 1)
    # Each recording is compared with the next, in the series that both hold and that vary.
    both = (counts[1:] * counts[:-1] > 0) & (squares[1:] + squares[:-1] > 0)
    deviations = np.sqrt(squares / np.maximum(counts, 1))
    units = np.where(both, (deviations[1:] + deviations[:-1]) / 2, 1)
    of_means, of_halves, of_sizes = np.abs(np.diff([means, halves, deviations], axis=1)) / units
    # If the series are centred as a whole, each one is judged by the same limit.
    whole = _pooled(of_means, both) < _limit(both.sum()) * _pooled(of_halves, both)
    n_steps = np.where(whole, both.sum(), both.sum(axis=0))
    columns = _typical(of_means, both) < _limit(n_steps) * _typical(of_halves, both)
    columns &= whole | (n_steps >= _FEWEST_STEPS)
    # A deviation of n values has a relative variance of 1 / 2n, and a step has two of them.
    of_sizes *= np.sqrt(np.minimum(counts[1:], counts[:-1]))
    return columns, _pooled(of_sizes, both & columns) < _SCALED


def with_centring(series: Recordings) -> Recordings:
    """Return `series` with its `centring`, if that would bias a fit."""
    n_recordings = len(series.bounds) - 1
    if n_recordings < 2 or n_recordings < _NEGLIGIBLE_BIAS * (rows := series.mean_length):
        return series
    if series.per_recording:
        columns, scaled = np.ones(series.n_series, bool), series.per_recording == "standardize"
    else:
        columns, scaled = _found(series)
    if not columns.any():
        return series
    return replace(series, centring=Centring(rows, columns, scaled))
