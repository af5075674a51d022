"""Find small differences of mean between many short recordings, once their memory is taken out.

A complete VAR is fitted about each recording's own mean, so that unequal means cannot pass for
memory. Under one process, its whitened residuals' standardised sums over n recordings form an
n × d matrix of standard normals, whose largest singular value is about √n + √d. A level that
several series share adds up in that value.

Such a VAR misses a slow series in white noise, which would look like unequal means. But only the
slow series keeps its variogram rising, so a finding needs a flat one. This test is our own.
"""

import numpy as np
from scipy import linalg

from gi_sklearn._screening.blocks import Sample
from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Rules of thumb for the VAR: its longest lag, the rows of a recording and of the sample that it
# needs, and a limit of its cost.
_LONGEST_LAG, _ROWS_PER_LAG, _ROWS_PER_REGRESSOR, _MOST_REGRESSORS = 4, 4, 10, 200
# Further lags must lower some variance by this factor.
_NEARLY = 1.02
# In recordings of fewer times the memory, the coefficients' bias would pass for unequal means.
_FEWEST_MEMORIES = 4
# The singular value's deviation is at most √(1/2), and this is three of them.
_MARGIN = 2.1
# The errors of the coefficients raise it by about this many rows over a recording's.
_LOST_ROWS = 3
# A few recordings with a longer memory than the rest must not decide, so sums are capped here.
_CAP = 3.3
# A variogram is flat if it rises by under so many standard errors. That misses a quarter of flat
# ones, but keeps the false alarms of slow series under 2%.
_FLAT = 0.7
# A series is named if it has this share of the largest part in the unequal means.
_NAMED = 0.25
# A variance this small beside the squared range is rounding.
_ROUNDING = 1e-12


def _lagged(sample: Sample, order: int) -> tuple[Floats, Ints]:
    """Return the complete rows, each after its lags 1 to `order`, and their recordings' bounds."""
    bounds = np.append(0, np.cumsum(sample.lengths))
    rows = np.flatnonzero(positions(bounds) >= order)
    lagged = np.hstack([sample.values.T[rows - u] for u in (*range(1, order + 1), 0)])
    whole = ~np.isnan(lagged).any(axis=1)
    return lagged[whole], np.unique(np.searchsorted(rows[whole], bounds))


def _factor(lagged: Floats, bounds: Ints) -> Floats:
    """Return the Cholesky factor of the covariance about each stretch's own mean."""
    means = np.add.reduceat(lagged, bounds[:-1]) / np.diff(bounds)[:, None]
    centred = lagged - per_row(means, bounds)
    products = centred.T @ centred / len(centred)
    return np.linalg.cholesky(products + _ROUNDING * np.eye(len(products)))


def _order(sample: Sample) -> int:
    """Return the least order that explains nearly as much as the longest, or 0 if rows lack."""
    d, length = len(sample.values), int(np.median(sample.lengths))
    longest = min(length // _ROWS_PER_LAG, _LONGEST_LAG, _MOST_REGRESSORS // d)
    lagged, bounds = _lagged(sample, longest)
    if not longest or len(lagged) < _ROWS_PER_REGRESSOR * d * longest:
        return 0
    # The factor's last rows hold what each lag explains, and then what is left.
    parts = (_factor(lagged, bounds)[-d:] ** 2).reshape(d, longest + 1, d).sum(axis=2).T
    spent = d * np.arange(1, longest + 1)[:, None] / len(lagged)
    variances = parts[::-1].cumsum(axis=0)[-2::-1] / (1 - spent)
    return 1 + int((variances < _NEARLY * variances[-1]).all(axis=1).argmax())


def _residuals(sample: Sample) -> tuple[Floats, Ints] | None:
    """Return the complete rows' residuals and their recordings' bounds, if the rows suffice."""
    values = sample.values - np.fmin.reduce(sample.values, axis=1, keepdims=True)
    values /= np.fmax(np.fmax.reduce(values, axis=1, keepdims=True), 1e-300)
    if not (order := _order(sample := sample._replace(values=values))):
        return None
    d, (lagged, bounds) = len(values), _lagged(sample, order)
    factors = (
        _factor(lagged, x) for x in (bounds, np.union1d(bounds, (bounds[1:] + bounds[:-1]) // 2))
    )
    whole, halves = (linalg.solve_triangular(x[:-d, :-d].T, x[-d:, :-d].T) for x in factors)
    coef = 2 * whole - halves  # The bias of centring doubles in halves, so this removes it.
    decay = np.abs(linalg.eigvals(coef.reshape(order, d, d).sum(axis=0)) - 1).min()
    if decay * len(lagged) / (len(bounds) - 1) < _FEWEST_MEMORIES:
        return None
    errors = lagged[:, -d:] - lagged[:, :-d] @ coef
    return errors - errors.mean(axis=0), bounds


def _is_flat(sample: Sample, columns: Bools) -> bool:
    """Say whether the variograms of some series, taken together, have stopped rising."""
    _, ratio, error = sample.variogram()
    return bool((ratio[columns] - 1).sum() < _FLAT * np.linalg.norm(error[columns]))


def unequal_in_residuals(sample: Sample) -> Bools:
    """Mark the series that share in the unequal means, if there are any."""
    none = np.zeros(len(sample.values), dtype=bool)
    if (found := _residuals(sample)) is None:
        return none
    errors, bounds = found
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
    # Memory that the VAR misses also parts the halves of a recording, which raises the limit.
    signs = np.sign(2 * positions(bounds) + 1 - per_row(counts[:, 0], bounds))
    halves = np.add.reduceat(signs * (white @ direction), starts) ** 2 / counts[:, 0]
    limit = np.sqrt(len(starts)) + np.sqrt(kept.sum()) + _MARGIN
    limit *= (1 + _LOST_ROWS / counts.mean()) * max(halves.mean(), 1)
    parts = (errors.T @ (white @ direction)) ** 2
    named = parts > _NAMED * parts.max()
    return named if largest > limit and _is_flat(sample, named) else none
