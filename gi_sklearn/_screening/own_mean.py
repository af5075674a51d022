"""Find series from which their own mean was subtracted, as by an average reference.

Such series sum to zero. If one is then dropped, the others sum to minus that one, so their sum
varies no more than one series does. For independent series of equal variance, the inverse
covariance is then proportional to I + 11ᵀ: every partial correlation is -1/2, and the graph is
complete. The screen looks for both signs. It also looks for an exact sum that an adjustment has
hidden, such as a scale for each recording. It is our own, and its limits are rules of thumb.
"""

from collections.abc import Iterator

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.yule_walker import cholesky
from gi_sklearn._screening.findings import Detection
from gi_sklearn._utils.bounds import longest_recording
from gi_sklearn._utils.typing import Floats

# With fewer series, a few true negative links look the same.
_FEWEST_SERIES = 5
# The rows of a first look, which nearly all data passes, and of the full test.
_FIRST_ROWS, _MOST_ROWS = 64, 4_000
# The sum may have the variance of so many series, since the dropped one may be a large one.
_LARGEST_SUM = 2.5
# So many of the partial correlations must lie below this value.
_MOST_PAIRS, _NEGATIVE = 0.9, -0.1
# Below this ratio the series are collinear, which the fit itself reports.
_COLLINEAR = 1e-7
# With so many more rows than series, not even ratings on a short scale cancel by chance.
_SPARE_ROWS = 15


def complete_sample(values: Floats, most: int = _MOST_ROWS) -> Floats:
    """Return the complete ones among about `most` evenly spaced rows, less their mean."""
    x = values[:: len(values) // most + 1]
    x = x[~np.isnan(x.sum(axis=1))]
    return np.asarray(x - x.sum(axis=0) / max(len(x), 1))


def sum_ratio(x: Floats) -> float:
    """Return the variance of the sum of centred series over the sum of their variances."""
    sums, total = x.sum(axis=1), np.vdot(x, x)
    return float(sums @ sums / total) if total > 0 else 1.0


def _correlations(x: Floats) -> Floats:
    x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    return x.T @ x


def _cancel_exactly(values: Floats) -> bool:
    """Say whether one sum of three or more series, with positive weights for all, is constant."""
    d = values.shape[1]
    if d < 3 or len(x := complete_sample(values, max(_FIRST_ROWS, 4 * d))) < d + _SPARE_ROWS:
        return False
    if cholesky((correlations := _correlations(x)) - _COLLINEAR * np.eye(d)) is not None:
        return False
    variances, weights = np.linalg.eigh(correlations)
    positive = weights[:, 0] * np.sign(weights[0, 0]) > np.sqrt(_COLLINEAR)
    return bool(variances[1] > _COLLINEAR and positive.all())


def _once_cancelled(series: Recordings) -> bool:
    """Say whether series cancel before their adjustment, or in a recording, but not as fitted."""
    if series.source:
        data, settings = series.source
        before = data.values[:: len(data.values) // _MOST_ROWS + 1, settings.modelled]
    elif len(series.bounds) > 2:
        before = series.values[longest_recording(series.bounds)]
    else:
        return False
    return _cancel_exactly(before) and not _cancel_exactly(series.values)


def _nearly_cancel(series: Recordings) -> bool:
    d = series.n_series
    if d < _FEWEST_SERIES:
        return False
    if sum_ratio(complete_sample(series.values, _FIRST_ROWS)) > 1.5 * _LARGEST_SUM / d:
        return False
    x = complete_sample(series.values, max(_MOST_ROWS, 8 * d))
    if len(x) < max(3 * d, _FIRST_ROWS) or not _COLLINEAR < sum_ratio(x) < _LARGEST_SUM / d:
        return False
    precision = np.linalg.inv(_correlations(x) + _COLLINEAR * np.eye(d))
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    return bool((partial[np.triu_indices(d, 1)] < _NEGATIVE).mean() >= _MOST_PAIRS)


def find_own_mean(series: Recordings) -> Iterator[Detection]:
    """Find series that nearly cancel in every row.

    Yields
    ------
    "own mean"
    """
    if _nearly_cancel(series) or _once_cancelled(series):
        yield Detection("own mean", np.arange(series.n_series), {})
