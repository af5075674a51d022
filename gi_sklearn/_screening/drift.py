"""Find series whose level wanders, trends or explodes."""

import statistics
from collections.abc import Iterator

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._screening.blocks import Sample, pool, sum_of_squares, thinned
from gi_sklearn._screening.findings import Detection
from gi_sklearn._utils.typing import Bools, Floats

# A rule of thumb: under ten blocks of four rows cannot tell a walk from a stationary series.
_FEWEST_ROWS, _FEWEST_IN_BLOCK = 40, 4
# More blocks would flag stationary series with a shorter memory, and fewer would miss walks.
_MOST_BLOCKS = 20
# The means of fewer observed blocks often fall on a line by chance.
_FEWEST_BLOCKS = 6
# The limits of the within share for rough block means, for smooth ones, and among other walks.
_WITHIN_LIMITS = np.array([0.13, 0.2, 0.3])
# A within share needs no confirmation if it lies only part of the way from a walk's to its limit.
# That part grows with the rows, and there is none for the shortest recordings.
_SURE_ROWS, _SURE = (80, 200, 500, 1000), (0.55, 0.55, 0.75, 1)
# Otherwise the Durbin-Watson ratio of n rows must be under 0.16, and under 18 / n. That of a
# random walk is about 6 / n.
_WALK_RATIO, _WALK_RATIO_ROWS = 0.16, 18
# The F ratios that a line needs, by default and amid noise with a short memory.
_LINE_F, _LINE_F_SHORT_MEMORY = 72, 30


def _explodes(sample: Sample) -> Bools:
    """Mark the series whose range grows fivefold, twice running, over the last three eighths.

    This rule of thumb catches explosive oscillations, whose level stays where it is.
    """
    values, cuts = sample.values, sample.cuts(8)
    ranges = np.fmax.reduceat(values, cuts, axis=1) - np.fmin.reduceat(values, cuts, axis=1)
    first, second, third = np.fmax.reduce(ranges.reshape(len(values), -1, 8), axis=1).T[-3:]
    return (third > 5 * second) & (second > 5 * first)


def _durbin_watson(sample: Sample, columns: Bools, variance: Floats) -> Floats:
    """Return the mean squared step over the `variance`; NaN outside `columns` or with no step."""
    steps = np.diff(sample.values[columns])
    steps[:, np.cumsum(sample.lengths)[:-1] - 1] = np.nan
    counts = np.count_nonzero(~np.isnan(steps), axis=1)
    ratios = np.full(len(columns), np.nan)
    ratios[columns] = np.nansum(steps**2, axis=1) / np.where(counts, counts, np.nan)
    return ratios / np.maximum(variance, 1e-300)


def find_drift(series: Recordings) -> Iterator[Detection]:
    """Find series that do not keep returning to one level.

    Each recording is cut into B blocks, where block b has n(b) cells with the mean m(b). A
    series' sum of squares about its recordings' means is W + S, with W within the blocks and S
    between them. There are four statistics:

    - W / (W + S) is about 1 / B for a random walk. A stationary series has more, unless its
      memory is longer than a block.
    - Σ n(b) (m(b + 1) - m(b))² / S is von Neumann's ratio [1]_ of the block means. It is about 2
      if they are independent, and about 5 / B for a random walk.
    - L / S, where L is the part of S that a straight line explains, is near 1 for a trend.
    - The mean squared step between rows, over the variance, is Durbin and Watson's ratio. It is
      about 2 (1 - r) at the autocorrelation r, and decides where the blocks leave doubt.

    The test is our own, and its limits are rules of thumb, not critical values. Unlike a unit
    root test it needs no order, and cycles shorter than a block do not disturb the means.
    ``benchmarks/calibration/alarms.py`` compares it with the KPSS and ADF tests.

    Yields
    ------
    "drift"
        ``share`` is the largest S / (W + S) among the series found. ``straight`` says whether
        they all keep to lines in a lone recording, and ``explodes`` whether one explodes.
        ``widespread`` says whether every series has most of its variance between blocks.

    References
    ----------
    .. [1] J. von Neumann (1941). Distribution of the ratio of the mean square successive
       difference to the variance. Annals of Mathematical Statistics 12, 367-395.
    """
    if (sample := thinned(series, _FEWEST_ROWS)) is None:
        return
    n_rows = statistics.median(sample.lengths.tolist())
    n_blocks = min(_MOST_BLOCKS, int(n_rows) // _FEWEST_IN_BLOCK)
    counts, means, within = sample.blocks(n_blocks)
    levels, time = pool(counts, means)[2], pool(counts, np.arange(n_blocks * 1.0))[2]
    spread = np.maximum((counts * time**2).sum(axis=2), 1e-9)  # 0 if only one block is observed.
    line = (((counts * time * levels).sum(axis=2) / np.sqrt(spread)) ** 2).sum(axis=1)
    between = sum_of_squares(counts, levels)
    seen = np.count_nonzero(counts, axis=2).max(axis=1)
    total, walk = within + between, 1 / n_blocks

    # The within share of one walk is rarely above 0.2, the limit for a series with smooth block
    # means. Rough ones need stronger evidence, and less will do if most series look like walks.
    # Over many recordings the share settles at 1 / B, so the limits close in on that.
    n_recordings = sample.lengths.sum() / sample.lengths.max()
    margins = (_WITHIN_LIMITS - walk) / n_recordings**0.8
    steps = sum_of_squares(np.minimum(counts[..., 1:], counts[..., :-1]), np.diff(levels))
    smooth = steps < 12 * walk * between  # Over twice a walk's usual ratio of 5 / B.

    def wandering(reach: float) -> Bools:
        strict, usual, lax = walk + reach * margins
        mostly_walks = (smooth & (within < lax * total)).mean() > 0.5
        return np.asarray(
            within < (lax if mostly_walks else np.where(smooth, usual, strict)) * total
        )

    def sloping(ratio: float) -> Bools:
        """Mark the lines that pass an F ratio, and explain enough of the whole to matter."""
        significant = (line * (seen - 2) > ratio * (between - line)) & (seen >= _FEWEST_BLOCKS)
        return np.asarray(significant & (line > 0.1 * total))

    suspect, slopes, explodes = wandering(1), sloping(_LINE_F_SHORT_MEMORY), _explodes(sample)
    if not (suspect | slopes | explodes).any():
        return
    ratio = _durbin_watson(sample, suspect | slopes, total / np.maximum(counts.sum(axis=(1, 2)), 1))
    # A series with no two rows running has no ratio, and is judged by its blocks alone.
    wanders = suspect & ~(ratio > min(_WALK_RATIO, _WALK_RATIO_ROWS / n_rows))
    wanders |= wandering(float(np.interp(n_rows, _SURE_ROWS, _SURE))) & (n_rows >= _SURE_ROWS[0])
    # Independent block means about a line have a von Neumann ratio near 2.
    rough = steps > 1.5 * (between - line)
    trends = sloping(_LINE_F) | (slopes & rough & (ratio > 0.6))
    if (drifting := wanders | trends | explodes).any():
        # About its line a walk still has most of its variance between blocks, in small steps.
        rise = 12 * line / (n_blocks * (n_blocks + 1))  # The line's own part of `steps`.
        straight = slopes & ((between - line < within) | (steps - rise > 1.5 * (between - line)))
        numbers = {
            "share": (between / np.maximum(total, 1e-300))[drifting].max(),
            "straight": straight[drifting].all() and len(series.bounds) == 2,
            "explodes": explodes.any(),
            "widespread": (within < between).all(),
        }
        yield Detection("drift", np.flatnonzero(drifting), numbers)
