"""Find series whose mean differs from one recording to the next."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._screening.blocks import Sample, pool, sum_of_squares, thinned
from gi_sklearn._screening.findings import LEAST_SHARE, Detection
from gi_sklearn._screening.residual_means import unequal_in_residuals
from gi_sklearn._utils.typing import Bools, Floats

# A recording is cut into eighths, which merge in pairs into quarters.
_N_BLOCKS = 8
# The level of the test, shared by all series. It is a tenth of the 2% allowed to all screens.
_FALSE_ALARMS = 0.002
# Centring L rows lowers the lag-1 coefficient by up to 2 / L, which is 0.07 here. A fit corrects
# a larger bias only in part.
_FEWEST_TO_CENTRE = 30
# Below so many rows, the blocks of a recording understate its memory.
_SHORT = 60
# The variogram's standard error needs so many recordings. Simulated VARs with one mean then had
# under this multiple of the variance that their variogram allows.
_FEWEST_RECORDINGS, _EXCESS = 20, 3
# From so many rows on, the blocks alone show means that hold a twentieth of the variance.
_LONG = 200
# Up to so many rows, a slow series in white noise often passes for unequal means of residuals.
_TOO_SHORT = 12


def _beyond_variogram(sample: Sample, variance: Floats) -> Bools:
    """Mark the series whose variance is far above the level at which their variogram flattens.

    If ``V(2m) / V(m) = 1 + r`` and the memory dies away geometrically, that level is
    ``V(m) / (1 - r)``. The upper confidence bound of r is used.
    """
    near, ratio, error = sample.variogram()
    margin = special.stdtrit(len(sample.lengths) - 1, 1 - _FALSE_ALARMS / len(variance))
    return np.asarray(variance * np.minimum(2 - ratio - margin * error, 1) > _EXCESS * near)


def find_unequal_means(series: Recordings) -> Iterator[Detection]:
    """Find series whose n recordings differ in mean by more than one process would make them.

    This is a nested analysis of variance, with the mean squares R between recordings, Q between
    the quarters of a recording, and E between the eighths of a quarter. If the memory is short
    beside a quarter, R / Q has the F distribution with n - 1 and 3n degrees of freedom.

    A long memory inflates R / Q, and it inflates g = max(Q / E, 1) too. So R / max(Q, E) must
    exceed both g times the critical value of F, and 3g². That correction is our own, and its
    numbers are rules of thumb. It costs most power in short recordings, so if there are many of
    those, their variogram and their residuals are asked too.

    Yields
    ------
    "means"
        ``share`` is the largest share of a variance that lies between recordings. ``length`` is
        their mean length, and ``too_short`` says whether centring each would bias the fit.
    """
    sample = thinned(series, _N_BLOCKS) if len(series.bounds) > 2 else None
    if sample is None or (n := len(sample.lengths)) < 2:
        return
    counts, means, total = sample.blocks(_N_BLOCKS)
    mean_squares = []
    for size in (2, 4, n):
        counts, means = (x.reshape(series.n_series, -1, size) for x in (counts, means))
        merged, means, deviations = pool(counts, means)
        squares = sum_of_squares(counts, deviations)
        df = np.maximum((counts > 0).sum(axis=(1, 2)) - (merged > 0).sum(axis=1), 1)
        mean_squares.append(squares / df)
        counts, total = merged, total + squares
    eighths, quarters, recordings = mean_squares
    # The cap of 1,000 keeps g finite where the eighths of a quarter are equal.
    growth = np.maximum(quarters / np.maximum(eighths, 1e-300 + 1e-3 * quarters), 1)
    chance = special.fdtri(n - 1, 3 * n, 1 - _FALSE_ALARMS / series.n_series)
    critical = np.maximum(chance * growth, 3 * growth**2)

    # In short recordings the limit is raised, at most tenfold, unless the upper 99% confidence
    # bound of g is small.
    length = series.mean_length
    unsure = growth * special.fdtri(4 * n, 3 * n, 0.99) > 2.5
    critical[unsure] *= np.clip((_SHORT / length) ** 2, 1, 10)
    unequal = recordings > critical * np.maximum(quarters, eighths)
    if length < _SHORT and n >= _FEWEST_RECORDINGS:
        unequal |= _beyond_variogram(sample, total / np.maximum(counts.sum(axis=1), 1))
    large = squares > LEAST_SHARE * total
    if _TOO_SHORT < length < _LONG and n >= _FEWEST_RECORDINGS and (large & ~unequal).any():
        unequal |= unequal_in_residuals(sample)
    if len(columns := np.flatnonzero(unequal & large)):
        numbers = {"length": length, "too_short": length < _FEWEST_TO_CENTRE}
        numbers["share"] = (squares[columns] / total[columns]).max()
        yield Detection("means", columns, numbers)
