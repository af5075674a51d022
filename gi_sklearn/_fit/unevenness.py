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

from typing import NamedTuple

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process import conditioning
from gi_sklearn._process.integrated import IntegratedVAR
from gi_sklearn._process.moments import CHUNK_CELLS, taper_weights
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import YuleWalker, window_coef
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
# Where gaps are filled in, a window must have this share of its cells. A rule of thumb.
_LEAST_SEEN = 0.9
# A factor matters from here: as the mean of a lag, which takes 5% tests to about 8%, or alone.
_MEAN_FACTOR, _SINGLE_FACTOR = 1.15, 2.0
# The chance of a false alarm in each comparison. It is low because every fit is screened.
_FALSE_ALARMS = 1e-3
# From this mean leverage on, which is about three rows for each coefficient, undoing the leverage
# makes even noise look uneven. Simulations then give false alarms in 20% to 90% of fits.
_BLIND_LEVERAGE = 0.4
# A leverage is capped so that no row counts over 25 times. Factors have a floor, for series that
# are never noisy together.
_MOST_LEVERAGE, _LEAST_FACTOR = 0.8, 0.05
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
    """

    inverse: Floats
    coef: Floats
    clusters: float
    found: bool
    drift: Floats | None = None


def matrix_power(matrices: Floats, power: float) -> Floats:
    """Return the symmetric power of each of a stack of positive definite matrices."""
    values, axes = np.linalg.eigh(matrices)
    values = np.maximum(values, np.finfo(float).eps * values.max(axis=-1, keepdims=True, initial=0))
    return (axes * values[..., None, :] ** power) @ axes.swapaxes(-1, -2)


def own_precisions(past_precision: Floats, n_series: int) -> Floats:
    """Return each series' ``(p, p)`` block of C⁻¹, with lag 1 first."""
    order = len(past_precision) // n_series
    blocks = np.einsum("ujvj->juv", past_precision.reshape(order, n_series, order, n_series))
    return blocks[:, ::-1, ::-1]


class _Scores:
    """The two sides of the products, for any rows that have a full history."""

    def __init__(
        self, values: Floats, process: VARProcess, fit: YuleWalker, structure: Structure, n: float
    ) -> None:
        d, order = fit.n_series, fit.order
        self.n_series, self.n_lags, self.width = d, order + 1, d * (order + 1)
        self._values, self._location, self._order = values, process.location, order
        self._noise = fit.noise_factor @ fit.noise_factor.T
        self._scale = np.sqrt(process.noise_covariance.diagonal() / self._noise.diagonal())
        self._coef = window_coef(fit.coef).T
        self._precision = fit.innovation[:, -d:].T @ fit.innovation[:, -d:]
        self._past = fit.whitener[:-d, :-d].T @ fit.whitener[:-d, :-d]
        # Each series' lags are made uncorrelated, and stay as near to themselves as that allows.
        self._roots = matrix_power(own_precisions(self._past, d), -0.5)
        # A graph fits only a share of the regressors, and has about that share of the leverage.
        self._share = structure.active.mean() / n
        self.mean_leverage = float(self._share * self.width)

    def __call__(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """Return ``[a, e]``, r, and the weights that undo the rows' leverage.

        A fit bends towards a far row, and so hides its residual. As in the HC3 estimate, each
        product is divided by one less the leverage. Tests already allow for the mean leverage.
        """
        n, d, order = len(rows), len(self._scale), self._order
        windows = self._values[rows[:, None] + np.arange(-order, 1)] - self._location
        windows /= self._scale
        past = windows[:, :-1].reshape(n, order * d)
        errors, partial = windows[:, -1] - past @ self._coef, past @ self._past
        dual = errors @ self._precision
        lagged = self._roots @ partial.reshape(n, order, d)[:, ::-1].T
        sizes = np.einsum("ti,ti->t", partial, past), np.einsum("ti,ti->t", dual, errors)
        leverage = np.array([sizes[0] + sizes[1] - order * d - d, sizes[0] - order * d])
        undo = 1 / (1 - np.minimum(leverage * self._share, _MOST_LEVERAGE))
        return np.array([dual, errors]), lagged.transpose(1, 0, 2).reshape(order * d, n).T, undo


def _products(now: Floats, lagged: Floats, weights: Floats) -> Floats:
    """Sum the products of ``(2, n, d)`` residuals with themselves and with ``(n, p d)`` lags.

    `weights` has a row for lag 0 and one for the rest. The result is ``(2, p + 1, d, d)``.
    """
    d, sides = now.shape[2], now.transpose(0, 2, 1)
    sums = np.concatenate([(sides * weights[0]) @ now, (sides * weights[1]) @ lagged], axis=2)
    return sums.reshape(2, d, -1, d).transpose(0, 2, 1, 3)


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


def _measure(scores: _Scores, rows: Ints, recording: Ints, taper: Floats) -> Unevenness:
    """Return the factors of some rows, whose products have the weights `taper` in the fit."""
    cuts, clustered = _cuts(recording)
    step = max(CHUNK_CELLS // scores.width, 256)
    shape = (2, scores.n_lags, scores.n_series, scores.n_series)
    fourth, total, between, weighted = np.zeros((4, *shape))
    own, past, errors = np.zeros(shape[::2]), np.zeros(scores.width - shape[2]), []
    masses, sizes = np.add.reduceat(taper, cuts[:-1]), np.zeros(len(cuts) - 1)
    for k, mass in enumerate(masses):
        sums = np.zeros(shape)
        for start in range(cuts[k], cuts[k + 1], step):
            part = slice(start, min(start + step, cuts[k + 1]))
            (now, lagged, undo), h = scores(rows[part]), taper[part]
            sums += _products(now, lagged, np.array([h, h]))
            errors.append(now * np.sqrt(h)[:, None])
            now, lagged = now**2, lagged**2
            fourth += (added := _products(now, lagged, (h * undo) ** 2))
            own, past, sizes[k] = own + h @ now, past + h @ lagged, sizes[k] + added[0].sum()
        total, between, weighted = total + sums, between + sums**2, weighted + mass * sums
    mass, square_mass = taper.sum(), taper @ taper
    mean, n = total / mass, mass**2 / square_mass
    sides = np.hstack([own, [past, past]]).reshape(2, -1, 1, shape[2]) / mass
    independent = np.maximum(own[:, None, :, None] / mass * sides, np.finfo(float).tiny)
    # By Isserlis' theorem, this is the variance of a product of two normal variables.
    even = independent + mean**2
    factors = (fourth / square_mass - mean**2) / even
    likeness = float(((mean[0, 0] ** 2 / independent[0, 0]) ** 2).sum(axis=0).mean()) ** 2
    found = _stands_out(factors[0], likeness, n, np.inf)
    # A loud recording outweighs the others, and leaves fewer clusters in effect.
    clusters = sizes.sum() ** 2 / (sizes @ sizes) if clustered and sizes.any() else 0.0
    if clusters >= _FEWEST_CLUSTERS:
        between += mean**2 * (masses @ masses) - 2 * mean * weighted
        factors = between / square_mass / even * clusters / (clusters - 1)
        found = found or _stands_out(factors[0], likeness, n, clusters - 1)
    else:
        clusters, diagonal = 0.0, np.einsum("kii->ki", factors[:, 0])
        diagonal[:] = np.maximum(diagonal, _of_variances(np.hstack(errors) ** 2, taper))
    inverse, coef = np.maximum(factors, _LEAST_FACTOR)
    found = found and scores.mean_leverage < _BLIND_LEVERAGE
    drift = _of_drift(np.vstack([x[0] for x in errors]), n) if found else None
    return Unevenness(inverse, coef, float(clusters), found, drift)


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


def _of_variances(squares: Floats, taper: Floats) -> Floats:
    """Return the factors of the noise variances, from the tapered squares' sums over √n batches.

    Squares, unlike products of unrelated series, are correlated over time if volatility lasts.
    """
    starts = np.arange(0, len(taper), int(len(taper) ** 0.5))
    sums, masses = np.add.reduceat(squares, starts, axis=1), np.add.reduceat(taper, starts)
    level = np.maximum(sums.sum(axis=1, keepdims=True), np.finfo(float).tiny) / masses.sum()
    return ((sums / level - masses[:, None]) ** 2).sum(axis=1) / (2 * taper @ taper)


def _usable(process: VARProcess, series: Recordings) -> tuple[Floats, Bools | None]:
    """Return the values, and for data with gaps whether each row's window may be used.

    Complete windows serve if they are most. Otherwise the few gaps of a window are filled in.
    """
    if series.incomplete is None:
        return series.values, None
    window = np.ones(process.order + 1)
    gaps = np.convolve(np.isnan(series.values).mean(axis=1), window)[: len(series.values)]
    nearly = gaps <= (1 - _LEAST_SEEN) * len(window)
    if 2 * (gaps == 0).sum() >= nearly.sum():
        return series.values, gaps == 0
    return conditioning.impute(IntegratedVAR(process), series.values, series.bounds)[0], nearly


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
    (values, usable), bounds = _usable(process, segments), segments.bounds
    weights = taper_weights(bounds, taper)
    scores = _Scores(values, process, fit, structure, float(weights @ weights))

    def measured(rows: Ints) -> Unevenness | None:
        rows = rows if usable is None else rows[usable[rows]]
        recording = recording_of(rows, bounds)
        deep = rows - bounds[recording] >= process.order
        if deep.sum() < FEWEST_ROWS:
            return None
        return _measure(scores, rows[deep], recording[deep], weights[rows[deep]] ** 2)

    runs = _RUNS // (1 + (scores.width > _WIDE))
    size = _CLUSTER_RUN_ROWS if len(bounds) > _FEWEST_CLUSTERS else _RUN_ROWS
    if not thorough and len(values) > 2 * runs * size and not _has_burst(values):
        starts = np.linspace(0, len(values) - size, runs + 2).astype(int)[1:-1]
        sampled = measured((starts[:, None] + np.arange(size)).ravel())
        if sampled is not None and not sampled.found:
            return sampled
    return measured(np.arange(len(values)))
