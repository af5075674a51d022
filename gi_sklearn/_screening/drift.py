"""Find series whose level wanders, trends or explodes.

Each recording is cut into B blocks, where block b has n(b) cells with the mean m(b). A series' sum
of squares about its recordings' means is W + S, with W within the blocks and S between them. There
are four statistics:

- W / (W + S) is about 1 / B for a random walk. A stationary series has more, unless its memory is
  longer than a block.
- The mean squared step between rows, over the variance, is Durbin and Watson's ratio. It is about
  2 (1 - r) at the autocorrelation r, and 6 / n in a walk of n rows. It decides where the blocks
  leave doubt.
- The F ratio of a straight line through the block means is large for a trend.
- Σ n(b) (m(b + 1) - m(b))² is von Neumann's numerator [1]_. It is about twice what the line leaves
  of S if the block means are independent, and a lower F ratio then suffices.

The test is our own, and its limits are rules of thumb, not critical values. Unlike a unit root test
it needs no order, and cycles shorter than a block do not disturb the means.
``benchmarks/calibration/alarms.py`` compares it with the KPSS and ADF tests.

References
----------
.. [1] J. von Neumann (1941). Distribution of the ratio of the mean square successive difference to
   the variance. Annals of Mathematical Statistics 12, 367-395.
"""

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._messages import warn
from gi_sklearn._screening import SAMPLE_ROWS, thinned_rows
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Under ten blocks of four rows cannot tell a walk from a stationary series.
_FEWEST_ROWS = 40
# More blocks would flag stationary series with a shorter memory, and fewer would miss walks.
_MOST_BLOCKS = 20
# The within share of one walk is rarely above the first. Below the second it needs no confirmation.
_WALK_SHARE, _SURE_SHARE = 0.2, 0.13
# The F ratios that a line needs, by default and amid noise with a short memory.
_LINE_F, _LINE_F_SHORT_MEMORY = 72, 30


def _cuts(bounds: Ints, n_blocks: int) -> Ints:
    """Return where each block starts, if every recording is cut into `n_blocks` equal ones."""
    return (bounds[:-1, None] + np.diff(bounds)[:, None] * np.arange(n_blocks) // n_blocks).ravel()


def _explodes(values: Floats, bounds: Ints) -> Bools:
    """Mark the series whose range grows fivefold, twice running, over the last three eighths.

    This catches explosive oscillations, whose level stays where it is.
    """
    low, high = (x.reduceat(values, _cuts(bounds, 8), axis=1) for x in (np.fmin, np.fmax))
    first, second, third = np.fmax.reduce((high - low).reshape(len(values), -1, 8), axis=1).T[-3:]
    return (third > 5 * second) & (second > 5 * first)


def find_drift(series: Recordings) -> Bools:
    """Mark the series that do not keep returning to one level."""
    rows, bounds = thinned_rows(series, _FEWEST_ROWS, SAMPLE_ROWS // 2)
    if not len(rows):
        return np.zeros(series.n_series, dtype=bool)
    values, n_rows = np.ascontiguousarray(series.values[rows].T), np.median(np.diff(bounds))
    n_blocks, seen = min(_MOST_BLOCKS, int(n_rows) // 4), ~np.isnan(values)
    cuts, shape = _cuts(bounds, n_blocks), (len(values), -1, n_blocks)
    counts = np.add.reduceat(seen, cuts, axis=1, dtype=float)
    means = np.add.reduceat(np.where(seen, values, 0), cuts, axis=1) / counts.clip(1)
    centred = np.where(seen, values - np.repeat(means, np.diff(cuts, append=len(rows)), axis=1), 0)
    counts, within = counts.reshape(shape), np.einsum("it,it->i", centred, centred)
    weights = counts / counts.sum(axis=2, keepdims=True).clip(1)
    levels, time = means.reshape(shape), np.arange(n_blocks)
    levels, time = (x - (weights * x).sum(axis=2, keepdims=True) for x in (levels, time))
    between = (counts * levels**2).sum(axis=(1, 2))
    spread = (counts * time**2).sum(axis=2).clip(1e-9)  # It is 0 if only one block is observed.
    line = ((counts * time * levels).sum(axis=2) ** 2 / spread).sum(axis=1)
    total = np.maximum(within + between, 1e-300)
    n_seen = np.count_nonzero(counts, axis=2).max(axis=1)

    # Over many recordings the within share settles at 1 / B, so its limits close in on that.
    closing = (bounds[-1] / np.diff(bounds).max()) ** 0.8
    share = 1 / n_blocks + (within / total - 1 / n_blocks) * closing
    # The means of a few blocks often fall on a line by chance, and a slight line does not matter.
    f_ratio = line / np.maximum(between - line, 1e-9 * total) * (n_seen - 2)
    f_ratio *= (n_seen > 5) & (line > 0.1 * total)
    if not ((share < _WALK_SHARE) | (f_ratio > _LINE_F_SHORT_MEMORY)).any():
        return _explodes(values, bounds)
    steps = np.delete(np.diff(values), bounds[1:-1] - 1, axis=1)
    # A series with no two rows running has a ratio of 0, and is judged by its blocks alone.
    n_steps = np.count_nonzero(~np.isnan(steps), axis=1).clip(1)
    durbin_watson = np.nansum(steps**2, axis=1) / n_steps / total * counts.sum(axis=(1, 2))
    wanders = (share < _WALK_SHARE) & (durbin_watson < min(0.16, 18 / n_rows))
    wanders |= (share < _SURE_SHARE) & (n_blocks == _MOST_BLOCKS)
    jumps = (np.minimum(counts[..., 1:], counts[..., :-1]) * np.diff(levels) ** 2).sum(axis=(1, 2))
    short_memory = (jumps > 1.5 * (between - line)) & (durbin_watson > 0.6)
    trends = f_ratio > np.where(short_memory, _LINE_F_SHORT_MEMORY, _LINE_F)
    return wanders | trends | _explodes(values, bounds)


def check_drift(series: Recordings) -> None:
    """Warn of series whose level wanders, trends or explodes."""
    if (drifting := find_drift(series)).any():
        warn("drift.level", columns=series.name(np.flatnonzero(drifting)))
