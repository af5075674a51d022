"""Look at training data for what would make a fit impossible or misleading."""

from itertools import pairwise

import numpy as np
from scipy import special

from gi_sklearn._input.series import LARGEST_VALUE, Series
from gi_sklearn._typing import Bools, Floats
from gi_sklearn._warn import warn
from gi_sklearn.exceptions import (
    MissingDataWarning,
    NonStationaryWarning,
    RecordingMeansWarning,
)

_MOST_ROWS = 2_000
_MOST_BLOCKS = 20
_FEWEST_ROWS = 40


def _refuse(series: Series, faulty: Bools, fault: str, remedy: str) -> None:
    if faulty.any():
        raise ValueError(f"X {fault} {series.name(np.flatnonzero(faulty))}. {remedy}")


def refuse_unusable(series: Series) -> None:
    """Refuse columns that are empty, constant or too small to square."""
    _refuse(series, series.counts == 0, "is empty (all NaN) in", "Drop what is empty.")
    # The first rows nearly always show that a column varies, which saves a pass.
    for rows in (series.values[:64], series.values):
        low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
        constant = ~(high - low > 1e-15 * np.maximum(-low, high))
        tiny = high - low < 1 / LARGEST_VALUE
        if not (constant | tiny).any():
            return
    _refuse(series, constant, "is constant in", "Drop what is constant.")
    _refuse(series, tiny, f"varies by less than {1 / LARGEST_VALUE:.0e} in", "Rescale it.")


def _blocks(rows: Floats, n_blocks: int) -> tuple[Floats, Floats, Floats]:
    """Return the counts and means of equal blocks of rows, and the centred squares."""
    size = len(rows) // n_blocks
    cut = np.array(rows[len(rows) - size * n_blocks :].T, order="C")
    cut = cut.reshape(-1, n_blocks, size)
    seen = ~np.isnan(cut)
    cut[~seen] = 0
    counts = seen.sum(axis=2)
    means = cut.sum(axis=2) / np.maximum(counts, 1)
    cut -= means[:, :, None]
    cut *= seen
    return counts.T, means.T, np.einsum("ikt,ikt->i", cut, cut)


def _thinned(rows: Floats) -> Floats:
    """Skip rows evenly: what is looked for here shows at the scale of the whole."""
    return rows[:: len(rows) // _MOST_ROWS + 1]


def _centre(values: Floats, counts: Floats) -> Floats:
    return np.asarray(values - (values * counts).sum(axis=0) / np.maximum(counts.sum(axis=0), 1))


def _drift(rows: Floats) -> Floats:
    """Return sums of squares: within blocks, between them, and of a straight line."""
    n_blocks = min(_MOST_BLOCKS, len(rows) // 4)
    counts, means, within = _blocks(rows, n_blocks)
    means = _centre(means, counts)
    time = _centre(np.arange(n_blocks)[:, None] * 1.0, counts)
    spread = np.maximum((counts * time**2).sum(axis=0), 1e-9)
    line = (counts * time * means).sum(axis=0) ** 2 / spread
    return np.array([within, (counts * means**2).sum(axis=0), line])


def _explodes(rows: Floats) -> Bools:
    """Mark the series whose range grows geometrically over the last rows."""
    size = len(rows) // 8
    eighths = np.array(rows[-3 * size :].T, order="C").reshape(-1, 3, size)
    peaks = (np.fmax.reduce(eighths, axis=2) - np.fmin.reduce(eighths, axis=2)).T
    return np.asarray((peaks[2] > 5 * peaks[1]) & (peaks[1] > 5 * peaks[0]))


def _warn_of_drift(series: Series) -> None:
    """Warn of series that do not keep returning to one level.

    Cut into twenty blocks, a random walk keeps about 5% of its variance within the
    blocks, and rarely over 20%, or 30% where most series agree. A stationary series keeps
    more unless its memory is above a twentieth of the recording. A trend puts the blocks'
    means on a line. Neither sign depends on the order, or on cycles shorter than a block.
    """
    sums = np.zeros((3, series.n_series))
    drifting = np.zeros(series.n_series, dtype=bool)
    for start, stop in pairwise(series.bounds):
        if stop - start >= _FEWEST_ROWS:
            rows = _thinned(series.values[start:stop])
            sums += _drift(rows)
            drifting |= _explodes(rows)
    within, between, line = sums
    total = within + between
    limit = 0.3 if (within < 0.3 * total).mean() >= 0.5 else 0.2
    drifting |= (within < limit * total) | ((line > 0.8 * between) & (line > 0.1 * total))
    if drifting.any():
        warn(
            f"X does not look stationary in {series.name(np.flatnonzero(drifting))}: "
            "the level wanders, trends or explodes. That can make false edges, and "
            "forecasts will return to the mean. Consider differencing (X.diff()) or "
            "detrending first.",
            NonStationaryWarning,
        )


def _warn_of_levels(series: Series) -> None:
    """Warn when recordings differ in mean by more than their own quarters do."""
    parts = [
        _blocks(_thinned(series.values[start:stop]), min(4, stop - start))
        for start, stop in pairwise(series.bounds)
    ]
    counts = np.array([count.sum(axis=0) for count, _, _ in parts])
    totals = np.array([(count * mean).sum(axis=0) for count, mean, _ in parts])
    between = (counts * _centre(totals / np.maximum(counts, 1), counts) ** 2).sum(axis=0)
    quarters = sum((count * _centre(mean, count) ** 2).sum(axis=0) for count, mean, _ in parts)
    total = between + quarters + sum(within for _, _, within in parts)
    df = len(parts) - 1, max(sum(len(count) - 1 for count, _, _ in parts), 1)
    critical = max(special.fdtri(*df, 0.999), 4.0)
    apart = (between / df[0] > critical * quarters / df[1]) & (between > 0.05 * total)
    if apart.any():
        warn(
            f"The recordings have different means in {series.name(np.flatnonzero(apart))}"
            f", making up to {(between[apart] / total[apart]).max():.0%} of the "
            "variance. The model has one mean, so this can make false edges. Subtract "
            "each recording's mean: X - X.groupby(groups).transform('mean').",
            RecordingMeansWarning,
        )


def _warn_of_overlap(series: Series) -> None:
    """Warn of series that are seen together much less than the effective rows imply."""
    assert series.incomplete is not None
    seen = (~np.isnan(series.values[series.incomplete])).astype(np.float32)
    together = seen.T @ seen + (len(series.values) - len(seen))
    thin = together < together.mean() / 2
    if thin.any():
        columns = thin.diagonal() if thin.diagonal().any() else thin.any(axis=0)
        warn(
            f"Much more is missing in {series.name(np.flatnonzero(columns))} than "
            f"elsewhere: some pairs share only {together.min():.0f} of "
            f"{len(series.values)} rows. Their edges are less sure than criteria and "
            "tests assume. Drop them, or keep to the rows that they cover.",
            MissingDataWarning,
        )


def _warn_of_isolation(series: Series) -> None:
    """Warn of series whose values seldom stand in adjacent rows, as after upsampling."""
    seen = ~np.isnan(series.values)
    adjacent = np.count_nonzero(seen[1:] & seen[:-1], axis=0)
    isolated = adjacent < series.counts**2 / len(seen) / 4
    if isolated.any():
        warn(
            f"X is seldom observed in two rows running in {series.name(np.flatnonzero(isolated))}"
            ", so the effect of one row on the next is barely determined. Use the rate at "
            "which the data was sampled, and drop the empty rows between.",
            MissingDataWarning,
        )


def warn_of_doubts(series: Series) -> None:
    """Warn of whatever in the data is at odds with one stationary process."""
    _warn_of_drift(series)
    if len(series.bounds) > 2:
        _warn_of_levels(series)
    if series.incomplete is not None:
        _warn_of_overlap(series)
        _warn_of_isolation(series)
