"""Measure how uneven noise changes the variance of each estimate.

The error of a coefficient is a mean of products ``e_i(t) r_ju(t)``: the residual of series i, times
the part of series j at lag u that the other series' past does not explain. If the noise is even,
the two are independent, and the variance of the product is the product of their variances. The
*variance factor* is the true variance over that, as in White's sandwich estimate. For Γⁱ,
``a = Σ⁻¹ e`` takes the place of e. At lag 0 the products are those of two residuals.

With enough recordings, the products are first summed within each. That also allows for recordings
whose dynamics differ. A full sandwich would hold the square of the number of entries, so keeping
one factor for each entry is our own approximation.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gi_sklearn._fit.scores import Scores, Sums
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process import conditioning
from gi_sklearn._process.integrated import IntegratedVAR
from gi_sklearn._process.moments import CHUNK_CELLS, taper_weights
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import YuleWalker
from gi_sklearn._utils.bounds import recording_of
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Long data is first sampled in so many runs of rows. Windows of over `_WIDE` cells cost more for
# each row, but have more pairs to show unevenness, so they get half the runs.
_RUNS, _RUN_ROWS, _WIDE = 20, 25, 100
# Recordings' dynamics are harder to tell apart than levels of noise, and take longer runs.
_CLUSTER_RUN_ROWS = 100
# A sample may miss a burst, so it is not trusted if any run's steps have so many times the usual
# variance. Even noise does that in under one run of a million. So many runs find any burst that
# fills a thousandth of the rows.
_LOUD, _MOST_RUNS = 4, 1_000
# Fourth moments of fewer rows, and a variance between fewer recordings, are mostly noise.
# More recordings than the most are merged with their neighbours, which bounds the work.
FEWEST_ROWS, _FEWEST_CLUSTERS, _MOST_CLUSTERS = 10, 8, 50
# With this share of complete windows, the rest are left out. A rule of thumb.
_NEARLY_ALL = 0.9
# A factor matters from here: as the mean of a lag, which takes 5% tests to about 8%, or alone.
_MEAN_FACTOR, _SINGLE_FACTOR = 1.15, 2.0
# The chance of a false alarm in each comparison. It is low because every fit is screened.
_FALSE_ALARMS = 1e-3
# From this mean leverage on, which is about three rows for each coefficient, undoing the leverage
# makes even noise look uneven. Simulations then give false alarms in 20% to 90% of fits.
_BLIND_LEVERAGE = 0.4
# Factors have a floor, for series that are never noisy together.
_LEAST_FACTOR = 0.05
# Fewer stretches of time would show slower drifts, but give too noisy a variance.
_STRETCHES = 10
# Fisher's z of a correlation of 1 would be infinite.
_NEAR_ONE = 1 - 1e-9


class Unevenness(NamedTuple):
    """The variance factors of a fit. It is part of the stored format.

    Attributes
    ----------
    inverse, coef : ndarray of shape (p + 1, d, d)
        ``[u, i, j]`` is the factor of series i with series j, u rows before: for Γⁱ, and for the
        coefficients. At lag 0, `coef` has those of the noise covariance.
    clusters : float
        The effective number of recordings that the factors are clustered by, or 0.
    found : bool
        Whether the factors are further from 1 than is harmless, and than chance explains.
    drift : ndarray of shape (2, d, d), or None
        If they are: the factors between stretches of time, for the noise's partial correlations
        and for the ratios of its sizes. They are large if those wax and wane.
    levels : ndarray of shape (p + 1, d, d), or None
        With many gaps: how loud two series are in the rows that show their entry, over their usual
        variances. The likelihood's curvature follows that, as it does the share of such rows.
    """

    inverse: Floats
    coef: Floats
    clusters: float
    found: bool
    drift: Floats | None = None
    levels: Floats | None = None


def _cuts(recording: Ints) -> tuple[Ints, bool]:
    """Return the bounds of groups of rows, and whether they are enough whole recordings."""
    starts = np.flatnonzero(np.diff(recording, prepend=-1))
    if len(starts) < _FEWEST_CLUSTERS:
        return np.array([0, len(recording)]), False
    return np.append(starts[:: -(-len(starts) // _MOST_CLUSTERS)], len(recording)), True


def _stands_out(factors: Floats, likeness: float, n: float, df: float) -> bool:
    """Say whether ``(p + 1, d, d)`` factors from n rows, or from `df` clusters, matter.

    Under even noise a factor has a variance of ``4 / n``, or ``2 / df`` more if it is clustered.
    Correlated series make `likeness` factors move as one. Of many products of two normal squares,
    the largest is near the squared logarithm of their number, which alone moves a factor by 1 / n
    of that.
    """
    d, surprise = factors.shape[1], -np.log(_FALSE_ALARMS / len(factors))
    variance, excess = 4 / n + 2 / df, factors - 1
    # The square of one residual has four times the variance, and a longer tail.
    excess[0][np.diag_indices(d)] /= 2

    def chance(count: float, surprise: float) -> float:
        tail = (surprise + np.log(n)) ** 2 / 2 / n + 2 * surprise / df
        return float(np.sqrt(2 * surprise * variance / count) + tail / count)

    if excess.max() > max(_SINGLE_FACTOR - 1, 1.5 * chance(1, surprise + 2 * np.log(d))):
        return True
    if d == 1:
        return False
    means, pairs = excess[:, ~np.eye(d, dtype=bool)].mean(axis=1), d * (d - 1) / likeness
    counts = [pairs / 2] + [pairs] * (len(means) - 1)
    limits = [max(_MEAN_FACTOR - 1, chance(max(x, 1), surprise)) for x in counts]
    return bool((np.abs(means) > limits).any())


def _measure(
    scores: Scores, rows: Ints, recording: Ints, taper: Floats, seen: Bools | None
) -> Unevenness:
    """Return the factors of some rows, whose products have the weights `taper` in the fit.

    If the values have been filled in, only the cells that were `seen` count.
    """
    cuts, clustered = _cuts(recording)
    step, lags, tiny = max(CHUNK_CELLS // scores.width, 256), np.arange(scores.n_lags), 1e-150
    seen = np.ones((rows[-1] + 1, 1), dtype=bool) if seen is None else seen
    total, errors, sizes, between = None, [], [], [np.zeros(1)] * 3
    for first, end in pairwise(cuts):
        sums = None
        for start in range(first, end, step):
            part = slice(start, min(start + step, end))
            at, h = rows[part], taper[part]
            now, lagged, undo = scores(at)
            sums = Sums.of(now, lagged, undo, h, seen[at[:, None] - lags]).plus(sums)
            errors.append(now * (np.sqrt(h)[:, None] * seen[at]))
        assert sums is not None
        total, parts = sums.plus(total), (sums.products**2, sums.products * sums.mass, sums.mass**2)
        between = list(map(np.add, between, parts))
        sizes.append(sums.fourth[0].sum())
    assert total is not None
    mass, square_mass = np.maximum(total.mass, tiny), np.maximum(total.square_mass, tiny)
    mean, counts = total.products / mass, mass**2 / square_mass
    n = taper.sum() ** 2 / (taper @ taper)
    left, right = (np.maximum(x / mass, tiny) for x in (total.left, total.right))
    # By Isserlis' theorem, this is the variance of a product of two normal variables.
    even, known = left * right + mean**2, counts >= FEWEST_ROWS / 2
    likeness = float(((mean**2 / left / right)[0, 0] ** 2).sum(axis=0).mean()) ** 2

    def judged(variances: Floats, df: float) -> tuple[Floats, bool]:
        """Chance moves the factor of a pair with fewer rows further, so it is scaled to n."""
        factors = np.where(known, variances / even, 1)
        return factors, _stands_out((1 + (factors - 1) * np.sqrt(counts / n))[0], likeness, n, df)

    factors, found = judged(total.fourth / square_mass - mean**2, np.inf)
    # A loud recording outweighs the others, and leaves fewer clusters in effect.
    clusters = sum(sizes) ** 2 / np.dot(sizes, sizes) if clustered and any(sizes) else 0.0
    if clusters >= _FEWEST_CLUSTERS:
        spread = between[0] - 2 * mean * between[1] + mean**2 * between[2]
        factors, differ = judged(spread / square_mass * clusters / (clusters - 1), clusters - 1)
        found = found or differ
    else:
        clusters, diagonal = 0.0, np.einsum("kii->ki", factors[:, 0])
        of_variances = _of_variances(np.hstack(errors) ** 2, taper[:, None] * seen[rows])
        diagonal[:] = np.maximum(diagonal, of_variances)
    levels = _levels(left[0], right[0], known[0]) if seen.shape[1] > 1 else None
    inverse, coef = np.maximum(factors, _LEAST_FACTOR)
    found, drift = found and scores.mean_leverage < _BLIND_LEVERAGE, None
    if found and (whole := seen[rows].all(axis=1)).sum() >= _STRETCHES:
        drift = _of_drift(np.vstack([x[0] for x in errors])[whole], n * whole.mean())
    return Unevenness(inverse, coef, float(clusters), found, drift, levels)


def _levels(left: Floats, right: Floats, known: Bools) -> Floats:
    """Return `Unevenness.levels`, from the variances of each side where the other is seen."""
    own_left, own_right = left[0].diagonal()[:, None], np.einsum("ujj->uj", right)[:, None]
    # A series may never be seen twice at some lag, which leaves nothing to compare with.
    known = known & np.einsum("ujj->uj", known)[:, None]
    levels = np.where(known, left / own_left * (right / own_right), 1)
    return np.clip(levels, _LEAST_FACTOR, 1 / _LEAST_FACTOR)


def _of_drift(duals: Floats, n: float) -> Floats:
    """Return `Unevenness.drift`, by a jackknife that leaves out whole stretches of rows.

    Under even noise, Fisher's z of a correlation has the variance 1 / n, and so has the logarithm
    of the ratio of two independent series' standard deviations.
    """
    total, (sums, squares) = duals.T @ duals, np.zeros((2, 2, duals.shape[1], duals.shape[1]))
    for stretch in np.array_split(duals, _STRETCHES):
        rest = total - stretch.T @ stretch
        scale = np.sqrt(np.maximum(rest.diagonal(), np.finfo(float).eps * total.diagonal().max()))
        z = np.arctanh(np.clip(rest / scale / scale[:, None], -_NEAR_ONE, _NEAR_ONE))
        found = np.array([z, np.log(scale / scale[:, None])])
        sums, squares = sums + found, squares + found**2
    return n * (squares - sums**2 / _STRETCHES) * (1 - 1 / _STRETCHES)


def _of_variances(squares: Floats, weights: Floats) -> Floats:
    """Return the factors of the noise variances, from the weighted squares' sums over √n batches.

    Squares, unlike products of unrelated series, are correlated over time if volatility lasts.
    """
    starts, tiny = np.arange(0, len(weights), int(len(weights) ** 0.5)), np.finfo(float).tiny
    sums, masses = np.add.reduceat(squares, starts, axis=1), np.add.reduceat(weights, starts)
    shares = sums / np.maximum(sums.sum(axis=1, keepdims=True), tiny)
    excess = shares * masses.sum(axis=0) - masses
    return (excess**2).sum(axis=1) / np.maximum(2 * (weights**2).sum(axis=0), tiny)


def _usable(series: Recordings, order: int) -> tuple[Bools | None, Bools | None]:
    """Return the rows to measure and, if their gaps must be filled in, the cells that were seen.

    Complete windows serve if they are nearly all. Otherwise their noise may be unlike the rest.
    """
    if series.incomplete is None:
        return None, None
    gaps = np.convolve(series.incomplete, np.ones(order + 1))[: len(series.values)]
    if (complete := gaps == 0).mean() >= _NEARLY_ALL:
        return complete, None
    seen = ~np.isnan(series.values)
    return np.asarray(seen.any(axis=1)), seen


def _fill(out: Floats, series: Recordings, process: VARProcess, rows: Ints) -> None:
    """Impute the windows of some rows into `out`, in chunks that bound the memory."""
    marks = np.bincount(rows, minlength=len(out))
    needed = np.flatnonzero(np.convolve(marks, np.ones(process.order + 1))[process.order :])
    for at in np.array_split(needed, len(needed) * series.n_series // CHUNK_CELLS + 1):
        starts = (np.diff(at, prepend=-2) > 1) | np.isin(at, series.bounds)
        bounds = np.append(np.flatnonzero(starts), len(at))
        out[at] = conditioning.impute(IntegratedVAR(process), series.values[at], bounds)[0]


def _has_burst(values: Floats) -> bool:
    n_runs = len(values) // _RUN_ROWS
    runs = values[: n_runs * _RUN_ROWS, :_WIDE].reshape(n_runs, _RUN_ROWS, -1)
    steps = np.diff(runs[:: -(-n_runs // _MOST_RUNS)], axis=1)
    steps[np.isnan(steps)] = 0
    powers = np.einsum("rti,rti->ri", steps, steps)
    return bool((powers / (powers.mean(axis=0) + 1e-300)).mean(axis=1).max() > _LOUD)


def measure_unevenness(
    process: VARProcess,
    fit: YuleWalker,
    structure: Structure,
    segments: Recordings,
    taper: float,
    thorough: bool,
) -> Unevenness | None:
    """Return the variance factors of a fit, or None if too few rows have a history.

    `fit` is `process` at unit variances. All rows of long data are read only if a sample of them
    is uneven, or if `thorough`.
    """
    (usable, seen), bounds = _usable(segments, process.order), segments.bounds
    values = segments.values if seen is None else segments.values.copy()
    weights = taper_weights(bounds, taper)
    scores = Scores(values, process, fit, structure, float(weights @ weights))

    def measured(rows: Ints) -> Unevenness | None:
        rows = rows if usable is None else rows[usable[rows]]
        recording = recording_of(rows, bounds)
        deep = rows - bounds[recording] >= process.order
        if deep.sum() < FEWEST_ROWS:
            return None
        if seen is not None:
            _fill(values, segments, process, rows[deep])
        return _measure(scores, rows[deep], recording[deep], weights[rows[deep]] ** 2, seen)

    runs = _RUNS // (1 + (scores.width > _WIDE))
    size = _CLUSTER_RUN_ROWS if len(bounds) > _FEWEST_CLUSTERS else _RUN_ROWS
    if not thorough and len(values) > 2 * runs * size and not _has_burst(values):
        starts = np.linspace(0, len(values) - size, runs + 2).astype(int)[1:-1]
        sampled = measured((starts[:, None] + np.arange(size)).ravel())
        if sampled is not None and not sampled.found:
            return sampled
    return measured(np.arange(len(values)))
