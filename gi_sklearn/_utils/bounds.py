"""Arithmetic on the bounds of recordings.

Recordings lie one after another in one array. ``bounds`` has shape (n_recordings + 1,), and
recording k is rows ``bounds[k]:bounds[k + 1]``.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import ndimage

from gi_sklearn._utils.typing import Floats, Ints


def per_row(values: Any, bounds: Ints) -> Any:
    """Repeat each recording's entry of `values` for all its rows."""
    return np.repeat(values, np.diff(bounds), axis=0)


def positions(bounds: Ints) -> Ints:
    """Return each row's number within its recording."""
    return np.arange(bounds[-1]) - per_row(bounds[:-1], bounds)


def recording_of(rows: Any, bounds: Ints) -> Ints:
    """Return the number of the recording that holds each of `rows`."""
    return np.searchsorted(bounds, rows, side="right") - 1


def longest_recording(bounds: Ints) -> slice:
    """Return the rows of the longest recording."""
    k = int(np.argmax(np.diff(bounds)))
    return slice(int(bounds[k]), int(bounds[k + 1]))


def first_rows(bounds: Ints, counts: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the first ``counts[k]`` rows of each recording k.

    Also returned are their mirror images, counted back from the recording's last row, and each
    one's distance from its end.
    """
    offsets = np.append(0, np.cumsum(counts))
    depth = positions(offsets)
    return per_row(bounds[:-1], offsets) + depth, per_row(bounds[1:], offsets) - 1 - depth, depth


def bounds_from(bounds: Ints, start: int) -> Ints:
    """Return the bounds of the rows from `start` on."""
    return np.unique(np.maximum(bounds - start, 0))


def last_values(values: Floats, count: int) -> int:
    """Return the row from which each column has its last `count` values, or all that it has."""
    first = start = max(len(values) - count, 0)
    for column in np.flatnonzero(np.isnan(values[start:]).any(axis=0)):
        seen = np.flatnonzero(~np.isnan(values[:, column]))[-count:]
        first = int(seen.min(initial=first))
    return first


def pair_counts(bounds: Ints, order: int) -> Floats:
    """Return how many pairs of rows lie u apart within a recording, for ``u = 0..order``."""
    lengths, counts = np.diff(bounds), np.ones(1, dtype=int)
    if len(lengths) > 1:
        lengths, counts = np.unique(lengths, return_counts=True)
    return np.maximum(lengths - np.arange(order + 1.0)[:, None], 0) @ counts


def inner_steps(numbers: Any, bounds: Ints) -> Any:
    """Return the change of `numbers` from each row that has a next row in its recording."""
    steps = np.diff(numbers)
    return steps if len(bounds) <= 2 else np.delete(steps, bounds[1:-1] - 1, axis=-1)


def evenly(items: Any, most: int) -> Any:
    """Return at most `most` of some rows or recordings, at even steps."""
    return items[:: max(-(-len(items) // most), 1)]


def recording_moments(values: Floats, bounds: Ints) -> tuple[Ints, Floats, Floats]:
    """Return the count, mean and deviation of each series in each recording; NaN if it is empty."""
    seen = ~np.isnan(values)
    counts = np.add.reduceat(seen, bounds[:-1], dtype=int)
    divisor = np.where(counts > 0, counts, np.nan)
    means = np.add.reduceat(np.where(seen, values, 0), bounds[:-1]) / divisor
    centred = np.where(seen, values - per_row(means, bounds), 0)
    return counts, means, np.sqrt(np.add.reduceat(centred**2, bounds[:-1]) / divisor)


def moving_sums(values: Any, bounds: Ints, before: int, after: int = 0) -> Floats:
    """Sum each row with some rows `before` and `after` it, as far as its recording reaches."""
    sums, weights = np.empty(values.shape), np.ones(size := before + after + 1)
    for start, stop in pairwise(bounds):
        part, origin = values[start:stop], before - size // 2
        ndimage.correlate1d(part, weights, 0, sums[start:stop], "constant", origin=origin)
    return sums
