"""Find small differences of mean between many short recordings, once their memory is taken out.

A complete VAR takes out the memory, but only a part of any unequal means. Under one process, the
whitened residuals' standardised sums over n recordings form an n × d matrix of independent
standard normals, whose largest singular value is about √n + √d. A level that several series share
adds up in that value. This test is our own.

The VAR has one mean for all recordings, so some unequal means pass for memory. Fitted about each
recording's own mean it would see more, but would take a slow series in white noise for them.
"""

import numpy as np
from scipy import linalg

from gi_sklearn._screening.blocks import Sample
from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Rules of thumb for the VAR: its longest lag in recordings of so many rows, a limit of its cost,
# and the rows that it needs.
_ROWS, _LONGEST_LAGS = (6, 12, 40, 80), (2, 4, 4, 8)
_MOST_REGRESSORS, _ROWS_PER_REGRESSOR = 200, 10
# Further lags would take up unequal means too, so they must lower some variance by this factor.
_NEARLY = 1.01
# The singular value's deviation is at most √(1/2), and this is three of them.
_MARGIN = 2.1
# A few recordings with a longer memory than the rest must not decide, so sums are capped here.
_CAP = 3.3
# A series is named if it has this share of the largest part in the unequal means.
_NAMED = 0.25
# A variance this small beside the largest is rounding.
_ROUNDING = 1e-12


def _regress(sample: Sample, order: int) -> tuple[Floats, Ints, Floats] | None:
    """Return the complete rows' residuals, their recordings' bounds, and the variances by order.

    The result is None if the rows are too few.
    """
    d, bounds = len(sample.values), np.append(0, np.cumsum(sample.lengths))
    rows = np.flatnonzero(positions(bounds) >= order)
    lagged = np.vstack([sample.values[:, rows - u] for u in (*range(1, order + 1), 0)])
    whole = ~np.isnan(lagged).any(axis=0)
    if (n := whole.sum()) < _ROWS_PER_REGRESSOR * d * order:
        return None
    lagged = lagged[:, whole]
    lagged -= lagged.mean(axis=1, keepdims=True)
    lagged /= np.maximum(np.abs(lagged).max(axis=1, keepdims=True), 1e-300)
    # The last rows of the Cholesky factor hold what each lag explains, and then what is left.
    factor = np.linalg.cholesky(lagged @ lagged.T / n + _ROUNDING * np.eye(len(lagged)))
    parts = (factor[-d:] ** 2).reshape(d, order + 1, d).sum(axis=2).T
    variances = parts[::-1].cumsum(axis=0)[-2::-1] / (1 - d * np.arange(1, order + 1)[:, None] / n)
    coef = linalg.solve_triangular(factor[:-d, :-d].T, factor[-d:, :-d].T)
    errors = (lagged[-d:] - coef.T @ lagged[:-d]).T
    return errors, np.unique(np.searchsorted(rows[whole], bounds)), variances


def _residuals(sample: Sample) -> tuple[Floats, Ints, Floats] | None:
    """Return `_regress` at the least order that explains nearly as much as the longest."""
    reach = int(np.interp(np.median(sample.lengths), _ROWS, _LONGEST_LAGS))
    longest = min(reach, _MOST_REGRESSORS // len(sample.values))
    if not longest or (found := _regress(sample, longest)) is None:
        return None
    order = 1 + int((found[2] < _NEARLY * found[2][-1]).all(axis=1).argmax())
    return found if order == longest else _regress(sample, order)


def unequal_in_residuals(sample: Sample) -> Bools:
    """Mark the series that share in the unequal means, if there are any.

    Any memory that the VAR misses also parts the halves of a recording, though less than whole
    recordings. So the limit grows as the square of the variance between halves, a rule of thumb.
    """
    none = np.zeros(len(sample.values), dtype=bool)
    if (found := _residuals(sample)) is None:
        return none
    errors, bounds, _ = found
    starts, counts = bounds[:-1], np.diff(bounds)[:, None]
    # Recordings with a large gain would otherwise decide alone.
    sizes = np.add.reduceat(errors**2, starts) / counts
    errors /= per_row(np.sqrt(np.maximum(sizes, _ROUNDING)), bounds)
    variances, axes = np.linalg.eigh(errors.T @ errors / len(errors))
    if not (kept := variances > _ROUNDING * max(variances[-1], 1)).any():
        return none
    white = errors @ (axes[:, kept] / np.sqrt(variances[kept]))
    sums = (np.add.reduceat(white, starts) / np.sqrt(counts)).clip(-_CAP, _CAP)
    _, (largest, *_), (direction, *_) = np.linalg.svd(sums, full_matrices=False)
    signs = np.sign(2 * positions(bounds) + 1 - per_row(counts[:, 0], bounds))
    halves = np.add.reduceat(signs * (white @ direction), starts) ** 2 / counts[:, 0]
    chance = np.sqrt(len(starts)) + np.sqrt(kept.sum()) + _MARGIN
    parts = (errors.T @ (white @ direction)) ** 2
    return parts > _NAMED * parts.max() if largest > chance * max(halves.mean(), 1) ** 2 else none
