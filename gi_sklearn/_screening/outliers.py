"""Find codes for missing values, a few extreme rows that dominate the moments, and wild last rows.

The rules are our own. They ask whether outliers would change the fit, not whether the data is
Gaussian. Sizes are in "usual deviations": the span from the 5% to the 95% quantile, scaled to be
the standard deviation of normal data. Unlike the median absolute deviation, it stays positive
for a series that is mostly zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._input.recordings import LARGEST_VALUE, Recordings
from gi_sklearn._messages import warn
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._screening import FALSE_ALARMS, SAMPLE_ROWS
from gi_sklearn._utils.text import MOST_LISTED
from gi_sklearn._utils.typing import Bools, Floats, Ints

# With fewer values, 5% of them is less than one.
_FEWEST_ROWS = 20
# The middle 90% of a normal sample spans this many standard deviations.
_SPAN = 2 * float(special.ndtri(0.95))
# Beyond this share of equal values, a Student fit collapses onto them.
_MOST_TIED = 0.85
# Last rows are wild at this many deviations, which passes real shocks and catches codes like -999.
_WILD = 25


class _Sorted(NamedTuple):
    """A sample of each series, sorted as ``(d, n)``, and its count, median and usual deviation.

    The deviation is infinite where it cannot be estimated, so that no cell is far.
    """

    values: Floats
    counts: Ints
    median: Floats
    deviation: Floats

    @classmethod
    def of(cls, sample: Floats) -> "_Sorted":
        ordered = np.array(sample.T, order="C")
        ordered.sort(axis=1)
        counts = np.maximum(np.count_nonzero(ordered == ordered, axis=1), 1)
        tail = np.ceil(0.05 * (counts - 1)).astype(int)
        low, median, high = ordered[np.arange(len(counts)), [tail, counts // 2, counts - 1 - tail]]
        usable = (high - low > 1 / LARGEST_VALUE) & (counts >= _FEWEST_ROWS)
        return cls(ordered, counts, median, np.where(usable, (high - low) / _SPAN, np.inf))


def _stride(values: Floats) -> int:
    """Return the step of a sample to sort. It is odd, to see both phases of an alternation."""
    return (2 * len(values) // SAMPLE_ROWS) | 1


def _extremes(values: Floats) -> Floats:
    """Return the least and greatest value of each column, with shape (2, d)."""
    whole = len(values) // 256 * 256
    if not values.flags.c_contiguous or whole < 1024:
        return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    # NumPy reduces long rows many times faster than short ones, so 256 rows are taken as one.
    long, d = values[:whole].reshape(whole // 256, -1), values.shape[1]
    low, high = (best.reduce(long).reshape(-1, d) for best in (np.fmin, np.fmax))
    return _extremes(np.vstack([low, high, values[whole:]]))


def _is_code(inwards: Floats) -> bool:
    """Say whether values, sorted from one end, begin with one that lies apart from the rest.

    By rule of thumb, the gap must be ten times the median of the next nine spacings (of which
    there must be three), and three quarters of the others' standard deviation. A natural floor,
    such as the zeros of rainfall or of counts, lies next to the other values and is no code.
    """
    rest = inwards[inwards != inwards[0]]
    spacings = np.abs(np.diff(rest))
    if len(rest) < 4:
        return False
    # Values that differ only by rounding, such as the zeros of a sampled sine, are one value.
    spacings = spacings[spacings > 1e-4 * rest.std() + 1e-9 * np.abs(rest).max()][:9]
    if len(spacings) < 3:
        return False
    gap = abs(rest[0] - inwards[0])
    return bool(gap > 10 * np.median(spacings) and gap > 0.75 * rest.std())


def _keeps_a_phase(column: Floats, value: float) -> bool:
    """Say whether a value keeps returning after one period, as 0 does on a shop's closed days.

    By rule of thumb, there must be four runs of it, and two thirds of them must start one period
    after another. That leaves room for holidays.
    """
    starts = np.flatnonzero(np.diff(column == value, prepend=False) & (column == value))
    if len(starts) < 4:
        return False
    # A period may hold several runs, as a week does with two closed days apart.
    apart = np.concatenate([starts[k:] - starts[:-k] for k in (1, 2, 3)])
    period = np.bincount(apart).argmax()
    # Runs that are frequent follow each other at any distance by chance.
    chance = len(starts) / len(column)
    share = np.isin(starts + period, starts).sum() / max(len(column) // period, len(starts))
    return bool(share > chance + (1 - chance) * 2 / 3)


def _warn_of_codes(data: Recordings, sample: _Sorted, extremes: Floats, exog: Floats) -> bool:
    """Warn of extreme values that lie apart and come three times or more; say whether any do."""
    (ordered, counts, *_), columns = sample, np.arange(data.n_series)
    ends = ordered[columns, [np.zeros_like(counts), counts - 1]]
    inner = ordered[columns, [np.ones_like(counts), counts - 2]]
    # A rare code may be in the rows that the sample skips, and then stands out from it.
    skipped, found, runs = np.abs(extremes - ends) > np.abs(ends[1] - ends[0]), [], []
    for side, j in np.argwhere(((inner == extremes) | skipped) & (counts >= _FEWEST_ROWS)):
        code, column = float(extremes[side, j]), data.values[:, j]
        if _is_code(np.append(code, ordered[j, : counts[j]][:: 1 - 2 * side])):
            repeats = np.count_nonzero(column == code)
            # Zeros in most rows, on closed days, or where a dummy marks a holiday, mean "none".
            marked = ((exog[column == code] == 1).all(axis=0) & (exog.mean(axis=0) < 0.5)).any()
            closed = marked or repeats >= data.counts[j] / 2 or _keeps_a_phase(column, 0)
            if repeats > 2 and not (column[:repeats].any() and column[-repeats:].any()):
                runs.append(j)
            elif repeats > 2 and (code or not closed):
                found.append((j, code, repeats))
    if runs:
        warn("outlier.run_of_zeros", columns=data.name(runs))
    if found:
        coded, codes, cells = zip(*found, strict=True)
        values, names = sorted(set(codes))[:MOST_LISTED], data.name(sorted(set(coded)))
        warn("outlier.missing_code", values=values, count=sum(cells), columns=names)
    return bool(found or runs)


def _dominated(sizes: Floats, counts: Ints, n_series: int) -> Bools:
    """Mark the columns that their far cells dominate.

    `sizes` has shape (n_rows, n_columns), with z for a far cell and 0 for the others. The n
    ordinary cells of a column have Σ z² ≈ n, so the far ones dominate if they hold:

    - half of its variance, Σ z² > n; or
    - a fifth, Σ z² > n / 4, in one cell or in rows that are far in other columns too; or
    - a row that alone makes an edge. With size z in two columns it gives them a correlation of
      z² / n, whose likelihood ratio z⁴ / n exceeds BIC's charge of 3 log n at order 1.

    Each must also exceed what heavy-tailed noise would give.
    """
    margin = 1 + 20 / counts  # A rule of thumb for the error of a deviation from few rows.
    # Student noise with 5 degrees of freedom passes z deviations with a chance of about 5 / z**5.
    # This z makes that a false alarm among the n cells of a column, and then among all n d cells.
    by_chance = margin * (5 * counts / FALSE_ALARMS) ** (1 / 5)
    squares, somewhere = np.minimum(sizes, LARGEST_VALUE) ** 2, by_chance**2 * n_series ** (2 / 5)
    together = squares[np.count_nonzero(sizes, axis=1) > 1].sum(axis=0)
    # Two columns are seldom far in one row by chance, so a little less will do for each.
    paired = sizes > np.maximum(0.9 * by_chance, (3 * counts * np.log(counts)) ** 0.25)
    alone = squares.max(axis=0, initial=0) > np.maximum(somewhere, counts / 4)
    summed = (squares.sum(axis=0) > somewhere + counts) | (together > somewhere + counts / 4)
    return np.asarray(alone | summed | paired[paired.sum(axis=1) > 1].any(axis=0))


def _spikes(series: Recordings, sample: _Sorted, extremes: Floats) -> tuple[Ints, Floats]:
    """Return the series that far cells dominate, and the ``(T, n_found)`` sizes of those cells.

    A cell is far beyond twice the span, which normal noise passes once in 2e10 cells. The fit of a
    persistent series, whose steps are under half its deviation, rests on those steps, so they are
    judged next. A series that mostly stands still, as rainfall does, has no usual step.
    """

    def dominated(columns: Ints, offsets: Floats, deviation: Floats) -> tuple[Ints, Floats]:
        sizes = np.abs(offsets, out=offsets)
        sizes /= deviation[columns]
        sizes[~(sizes > 2 * _SPAN)] = 0
        found = _dominated(sizes[sizes.any(axis=1)], series.counts[columns], series.n_series)
        return columns[found], sizes[:, found]

    values, (_, _, median, deviation) = series.values, sample
    columns = np.flatnonzero(np.abs(extremes - median).max(axis=0) > 2 * _SPAN * deviation)
    found = dominated(columns, values[:, columns] - median[columns], deviation)
    if len(found[0]):
        return found
    steps: Floats = values[1 :: _stride(values)] - values[: -1 : _stride(values)]
    # Counting the long steps mostly shows that a series is not persistent, with no sorting.
    if (np.count_nonzero(np.abs(steps) > _SPAN / 4 * deviation, axis=0) > len(steps) / 5).all():
        return columns[:0], values[:, :0]
    usual = _Sorted.of(steps)
    moves = np.count_nonzero(usual.values == 0, axis=1) <= usual.counts / 2
    columns = np.flatnonzero(moves & (usual.deviation < deviation / 2))
    steps = values[:, columns]
    steps[1:] -= values[:-1, columns] + usual.median[columns]
    steps[series.bounds[:-1]] = 0
    wild, sizes = dominated(columns, steps, usual.deviation)
    sizes[:-1] += sizes[1:] * (sizes[:-1] > 0)  # A wild cell is to blame for the step back too.
    return wild, sizes


def _summary(values: Floats) -> tuple[_Sorted, Floats]:
    return _Sorted.of(values[:: _stride(values)]), _extremes(values)


def _mostly_tied(series: Recordings) -> Ints:
    """Return the series that nearly always hold one value, before or after their adjustment."""
    data, tied = series.passed, np.zeros(series.n_series, dtype=bool)
    for values, columns in ((series.values, slice(None)), (data.values, series.passed_columns)):
        ordered, counts, median, _ = _Sorted.of(values[:: _stride(values), columns])
        tied |= np.count_nonzero(ordered == median[:, None], axis=1) > _MOST_TIED * counts
    return np.flatnonzero(tied)


def check_outliers(series: Recordings, weighed: Recordings | None = None) -> None:
    """Warn of codes or else of spikes, unless robust noise's `weighed` rows have lost those."""
    if weighed is not None and len(tied := _mostly_tied(series)):
        warn("outlier.ties", columns=series.name(tied))
    if len(series.values) < _FEWEST_ROWS:
        return
    # A code is plain to see only before the adjustment, and may be in a covariate.
    data, summary = series.passed, _summary(series.passed.values)
    if _warn_of_codes(data, *summary, np.delete(data.values, series.passed_columns, axis=1)):
        return
    columns, sizes = _spikes(series, *(_summary(series.values) if series.source else summary))
    if not len(columns) or (weighed and not len(_spikes(weighed, *_summary(weighed.values))[0])):
        return
    row, j = np.unravel_index(sizes.argmax(), sizes.shape)
    at, column = series.passed_rows[row], series.passed_columns[columns[j]]
    code = "outlier.spikes_left" if weighed or len(_mostly_tied(series)) else "outlier.spikes"
    seen = f"{sizes.any(axis=1).sum()} of {len(sizes)} rows dominate {series.name(columns)}"
    place = f"{data.row_name(at)}, where {data.name([column])} holds {data.values[at, column]:.4g}"
    warn(code, seen=seen, place=place)


def check_last_rows(recording: Floats, process: VARProcess, name: Callable[[Any], str]) -> None:
    """Warn if a forecast starts from wild rows. `recording` is in the process's units.

    A value is wild if it is far from both the process's mean and the median of the last 50 rows, so
    a level that has drifted away from the training data passes. The unit is the larger of the
    process's standard deviation and those rows' scaled median absolute deviation.
    """
    order, wild = max(process.order, 1), []
    recent = recording[-50 - order :]
    # The noise varies less than the process, so this cheap test misses nothing.
    far = np.abs(recent - process._centre) > _WILD * np.sqrt(process.noise_covariance.diagonal())
    for j in np.flatnonzero(far.any(axis=0)).tolist():
        seen = recent[~np.isnan(recent[:, j]), j]
        distance, spread = np.abs(seen[-order:] - process._centre[j]), 0.0
        if len(seen) > 2:  # The median of fewer values would not ignore an outlier.
            apart = np.abs(seen - np.median(seen))
            distance = np.minimum(distance, apart[-order:])
            spread = np.median(apart) / special.ndtri(0.75)
        if distance.max() > _WILD * max(spread, np.sqrt(process._start(0)[0][j, j])):
            wild.append(j)
    if wild:
        warn("outlier.forecast_origin", limit=_WILD, columns=name(wild))
