"""Compare training data with the model, which is one stationary process.

`refuse_unusable` refuses what no model fits. The screens of `check_assumptions` only warn, and
never change an estimate. They run in every fit, so most read a sample of long data. Together they
may warn of at most 2% of clean data sets. A threshold that is called a rule of thumb trades false
alarms for missed faults; ``benchmarks/calibration/alarms.py`` measures both.
"""

from typing import Any

import numpy as np
from scipy import linalg

from gi_sklearn._input.recordings import LARGEST_VALUE, Recordings
from gi_sklearn._messages import warn
from gi_sklearn._screening import SAMPLE_ROWS
from gi_sklearn._screening.drift import check_drift
from gi_sklearn._screening.mean_changes import check_means
from gi_sklearn._screening.outliers import check_outliers
from gi_sklearn._utils.bounds import longest_recording, recording_of
from gi_sklearn._utils.typing import Bools, Floats

# A rule of thumb: a table that is wider still is far more likely to be transposed than meant.
MAX_SERIES_PER_ROW = 4


def refuse_faulty(series: Recordings, faulty: Bools, fault: str, remedy: str) -> None:
    """Refuse the columns that are `faulty`, if any."""
    if faulty.any():
        raise ValueError(f"X {fault} {series.name(np.flatnonzero(faulty))}. {remedy}")


def refuse_empty(series: Recordings) -> None:
    """Refuse columns that have no value."""
    refuse_faulty(series, series.counts == 0, "is empty (all NaN) in", "Drop what is empty.")


def refuse_unusable(series: Recordings) -> None:
    """Refuse columns that are empty, constant or too small to square, and scattered rows.

    Rows are scattered if every series is over 95% missing, and the adjacent pairs of rows number
    less than a quarter of the observed rows and less than ten for each series. Those limits are
    rules of thumb, which pass sparse data that comes in runs.
    """
    refuse_empty(series)
    if series.fading:
        return
    if series.counts.max() < 0.05 * len(series.values):
        rows: Any = np.flatnonzero(~np.isnan(series.values).all(axis=1))
        adjacent = np.count_nonzero(np.diff(rows) == 1)
        if adjacent < min(len(rows) / 4, 10 * series.n_series):
            raise ValueError(
                f"Only {len(rows)} of the {len(series.values)} rows of X hold values, too far "
                "apart for any lag. Average them over their usual distance, as with "
                "X.resample(step).mean()."
            )
    # A few rows nearly always show that a column varies, which saves a pass over the rest.
    for rows in (series.values[:64], series.values):
        low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
        constant = ~(high - low > 1e-15 * np.maximum(-low, high))  # A few rounding errors.
        tiny = high - low < 1 / LARGEST_VALUE
        if not (constant | tiny).any():
            return
    refuse_faulty(series, constant, "is constant in", "Drop what is constant.")
    refuse_faulty(series, tiny, f"varies by less than {1 / LARGEST_VALUE:.0e} in", "Rescale it.")


def check_width(series: Recordings) -> None:
    """Refuse, or warn of, a search of all graphs among more series than rows."""
    n_rows, d = series.values.shape
    if d > MAX_SERIES_PER_ROW * n_rows:
        raise ValueError(
            f"X has {n_rows} rows (samples) of {d} series, and a search of all graphs takes at "
            f"most {MAX_SERIES_PER_ROW} series for each row. If it is transposed, put time in the "
            "rows."
        )
    if d > n_rows:
        warn("search.wide", width=d, rows=n_rows)


def check_index_columns(series: Recordings) -> bool:
    """Warn of labels and counters, which move by equal steps in every recording; say if any do.

    Counts and rounded values can make a few equal steps by chance, so it takes 20.
    """
    data, suspect = series.passed, series.passed_columns
    # A hundred rows nearly always show a series' noise, which saves a whole pass.
    for stride in (len(data.values) // 100 + 1, 1):
        rows = np.arange(2, len(data.values), stride)
        rows = rows[rows - data.bounds[recording_of(rows, data.bounds)] > 1]
        now, last, before = (data.values[np.ix_(rows - lag, suspect)] for lag in range(3))
        steps = np.where(np.isnan(before), np.nan, now - last)
        even = ~(np.abs(steps - (last - before)) > np.abs(steps) / 100).any(axis=0)
        if not len(suspect := suspect[even]):
            return False
    enough = np.count_nonzero(~np.isnan(steps[:, even]), axis=0) >= 20
    moves = np.nan_to_num(steps[:, even]).any(axis=0)
    for code, found in {"means.label": enough & ~moves, "drift.counter": enough & moves}.items():
        if found.any():
            warn(code, columns=data.name(suspect[found]))
    return bool(enough.any())


def _check_gaps(series: Recordings) -> None:
    """Warn of series that are seldom observed together with others, or in adjacent rows.

    Criteria and tests use one sample size for all pairs, which fails one that shares under half the
    rows of the average pair. Gaps at random leave n² / T adjacent pairs of n values in T rows, and
    upsampling leaves under a quarter of that. Both limits are rules of thumb.
    """
    if series.incomplete is None:
        return
    seen = ~np.isnan(series.values)
    partial = seen[series.incomplete].astype(np.float32)  # BLAS multiplies only floats.
    together = partial.T @ partial + (len(seen) - len(partial))
    if (thin := together < together.mean() / 2).any():
        # A sparse series overlaps little with all the others, and is then the only one to name.
        columns = np.flatnonzero(thin.diagonal() if thin.diagonal().any() else thin.any(axis=0))
        fewest = int(together.min())
        warn("missing.overlap", columns=series.name(columns), count=fewest, rows=len(seen))
    adjacent = np.count_nonzero(seen[1:] & seen[:-1], axis=0)
    if (isolated := adjacent < series.counts**2 / len(seen) / 4).any():
        warn("missing.isolated", columns=series.name(np.flatnonzero(isolated)))


def complete_sample(values: Floats, most: int = SAMPLE_ROWS) -> Floats:
    """Return the complete ones among about `most` evenly spaced rows, less their mean."""
    x = values[:: len(values) // most + 1]
    x = x[~np.isnan(x.sum(axis=1))]
    return np.asarray(x - x.sum(axis=0) / max(len(x), 1))


def _sum_ratio(x: Floats) -> float:
    """Return the variance of the sum of centred series over the sum of their variances."""
    sums, total = x.sum(axis=1), np.vdot(x, x)
    return float(sums @ sums / total) if total > 0 else 1.0


def cancel(values: Floats) -> bool:
    """Say whether three series or more sum to a constant, with weights of one sign."""
    x = complete_sample(values)
    if not 2 < x.shape[1] < len(x) / 2:
        return False
    x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    sizes, axes = linalg.eigh(x.T @ x, subset_by_index=[0, 1])
    weights = axes[:, 0] * np.sign(axes[0, 0]) * len(axes) ** 0.5
    return bool(sizes[0] < 1e-5 < sizes[1] and weights.min() > 0.01)


def _nearly_cancel(values: Floats) -> bool:
    """Say whether series had their own mean subtracted, and were then rescaled or one was dropped.

    Their sum then varies about as much as one series does; 2.5 times that allows for a large one.
    For independent series of equal variance the inverse covariance becomes proportional to I + 11ᵀ,
    so nearly all partial correlations must be clearly negative too. Among under five series, true
    negative links look the same. An exact sum is collinearity, which the fit itself reports.
    """
    d = values.shape[1]
    if d < 5 or _sum_ratio(complete_sample(values, 64)) > 4 / d:  # Nearly all data ends here.
        return False
    x = complete_sample(values, max(SAMPLE_ROWS, 8 * d))
    if len(x) < max(3 * d, 64) or not 1e-7 < _sum_ratio(x) < 2.5 / d:
        return False
    x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    precision = np.linalg.inv(x.T @ x + 1e-7 * np.eye(d))
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    return bool((partial[np.triu_indices(d, 1)] < -0.1).mean() >= 0.9)


def check_assumptions(
    series: Recordings, weighed: Recordings | None = None, order: int = 0, stationary: bool = True
) -> None:
    """Warn of whatever in the data is at odds with one stationary process.

    `weighed` are the rows that are fitted under robust noise, and `order` is the model's. A model
    that need not be `stationary` is not warned of drift.
    """
    # Labels and counters trip most screens, whose remedies would do harm.
    if series.fading or check_index_columns(series):
        return
    check_outliers(series, weighed)
    if stationary:
        check_drift(series)
    check_means(series, order)
    _check_gaps(series)
    # Scaling each recording leaves an exact sum in each, but none that they share.
    hidden = len(series.bounds) > 2 and cancel(series.values[longest_recording(series.bounds)])
    if (hidden and not cancel(series.values)) or _nearly_cancel(series.values):
        warn("collinear.own_mean", columns=series.name(range(series.n_series)))
