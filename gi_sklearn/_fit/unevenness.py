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

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process import conditioning
from gi_sklearn._process.kalman import IntegratedVAR
from gi_sklearn._process.moments import CHUNK_CELLS, taper_weights
from gi_sklearn._process.sandwich import (
    FEWEST_CLUSTERS,
    HARMLESS,
    MOST_LEVERAGE,
    Sandwich,
    clusters_of,
)
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import YuleWalker, window_coef
from gi_sklearn._screening import FALSE_ALARMS
from gi_sklearn._utils.bounds import evenly, recording_of
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Fourth moments of fewer rows are mostly noise.
FEWEST_ROWS = 10
# Each cluster costs products of all pairs of series, and 50 widen an interval by only 2.5%.
_MOST_CLUSTERS = 50
# With this share of complete windows, the rest are left out. A rule of thumb.
_NEARLY_ALL = 0.9
# One factor matters from here. The mean of a lag's matters once it is not `HARMLESS`.
_SINGLE_FACTOR = 2.0
# From this mean leverage on, which is about three rows for each coefficient, undoing the leverage
# makes even noise look uneven. Simulations then give false alarms in 20% to 90% of fits.
_BLIND_LEVERAGE = 0.4
# Factors have a floor, for series that are never noisy together.
_LEAST_FACTOR = 0.05
# Fewer stretches of time would show slower drifts, but give too noisy a variance.
_STRETCHES = 10
# Fisher's z of a correlation of 1 would be infinite.
_NEAR_ONE = 1 - 1e-9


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


class Scores:
    """The two sides of the products, for any rows that have a full history."""

    def __init__(
        self, values: Floats, process: VARProcess, fit: YuleWalker, structure: Structure, n: float
    ) -> None:
        d, order = fit.n_series, fit.order
        self.n_series, self.n_lags, self.width = d, order + 1, d * (order + 1)
        self._values, self._location, self._order = values, process.location, order
        self._noise = fit.noise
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
        undo = 1 / (1 - np.minimum(leverage * self._share, MOST_LEVERAGE))
        return np.array([dual, errors]), lagged.transpose(1, 0, 2).reshape(order * d, n).T, undo


def _products(left: Floats, now: Floats, lagged: Floats, weights: Floats) -> Floats:
    """Sum the products of ``(2, n, a)`` values with ``(2, n, b)`` and with ``(n, p b)`` lags.

    `weights` has a row for lag 0 and one for the rest. The result is ``(2, p + 1, a, b)``.
    """
    sides = left.transpose(0, 2, 1)
    sums = np.concatenate([(sides * weights[0]) @ now, (sides * weights[1]) @ lagged], axis=2)
    return sums.reshape(2, left.shape[2], -1, now.shape[2]).transpose(0, 2, 1, 3)


class ScoreSums(NamedTuple):
    """Weighted sums over the rows in which both cells of a product are seen.

    They are of the products, their squares, the squares of their left and right sides, the weights
    and the weights' squares. Each broadcasts to ``(2, p + 1, d, d)``.
    """

    products: Floats
    fourth: Floats
    left: Floats
    right: Floats
    mass: Floats
    square_mass: Floats

    @classmethod
    def of(cls, now: Floats, lagged: Floats, undo: Floats, h: Floats, seen: Bools) -> "ScoreSums":
        """Sum what `Scores` gives for n rows with the weights `h`.

        `seen` is ``(n, p + 1, d)``, with lag 0 first, or ``(n, p + 1, 1)`` if all cells are.
        """
        here, before = np.array([seen[:, 0]] * 2, float), seen[:, 1:].reshape(len(h), -1) * 1.0
        if seen.shape[2] == now.shape[2]:
            now, lagged = now * here, lagged * before
        h, squares = np.array([h, h]), (now**2, lagged**2)
        return cls(
            _products(now, now, lagged, h),
            _products(squares[0], *squares, (h * undo) ** 2),
            _products(squares[0], here, before, h),
            _products(here, *squares, h),
            *(_products(here, here, before, x) for x in (h, h**2)),
        )

    def plus(self, other: "ScoreSums | None") -> "ScoreSums":
        """Return these sums and any others together."""
        return self if other is None else ScoreSums(*map(np.add, self, other))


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


def _stands_out(factors: Floats, likeness: float, n: float, df: float) -> bool:
    """Say whether ``(p + 1, d, d)`` factors from n rows, or from `df` clusters, matter.

    Under even noise a factor has a variance of ``4 / n``, or ``2 / df`` more if it is clustered.
    Correlated series make `likeness` factors move as one. Of many products of two normal squares,
    the largest is near the squared logarithm of their number, which alone moves a factor by 1 / n
    of that.
    """
    d, surprise = factors.shape[1], -np.log(FALSE_ALARMS / (2 * len(factors)))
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
    limits = [max(HARMLESS - 1, chance(max(x, 1), surprise)) for x in counts]
    return bool((np.abs(means) > limits).any())


def _measure(
    scores: Scores, rows: Ints, recording: Ints, taper: Floats, seen: Bools | None
) -> tuple[Unevenness, Floats]:
    """Return the factors of some rows, and each series' mean squared residual in them.

    Their products have the weights `taper` in the fit. If the values have been filled in, only the
    cells that were `seen` count.
    """
    cuts = clusters_of(np.flatnonzero(np.diff(recording, prepend=-1, append=-1)), _MOST_CLUSTERS)
    cuts = cuts if (clustered := len(cuts) > FEWEST_CLUSTERS) else cuts[[0, -1]]
    step, lags, tiny = max(CHUNK_CELLS // scores.width, 256), np.arange(scores.n_lags), 1e-150
    seen = np.ones((rows[-1] + 1, 1), dtype=bool) if seen is None else seen
    total, errors, sizes, between = None, [], [], Sandwich()
    for first, end in pairwise(cuts):
        sums = None
        for start in range(first, end, step):
            part = slice(start, min(start + step, end))
            at, h = rows[part], taper[part]
            now, lagged, undo = scores(at)
            sums = ScoreSums.of(now, lagged, undo, h, seen[at[:, None] - lags]).plus(sums)
            errors.append(now * (np.sqrt(h)[:, None] * seen[at]))
        assert sums is not None
        total = sums.plus(total)
        if clustered:
            between.add(sums.products[None], sums.mass[None])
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
    clusters = sum(sizes) ** 2 / np.dot(sizes, sizes) if any(sizes) else 0.0
    if clusters >= FEWEST_CLUSTERS:
        factors, differ = judged(between.variance / square_mass, clusters - 1)
        found = found or differ
    else:
        clusters, diagonal = 0.0, np.einsum("kii->ki", factors[:, 0])
        of_variances = _of_variances(np.hstack(errors) ** 2, taper[:, None] * seen[rows])
        diagonal[:] = np.maximum(diagonal, of_variances)
    inverse, coef = np.maximum(factors, _LEAST_FACTOR)
    found, drift = found and scores.mean_leverage < _BLIND_LEVERAGE, None
    if found and (whole := seen[rows].all(axis=1)).sum() >= _STRETCHES:
        drift = _of_drift(np.vstack([x[0] for x in errors])[whole], n * whole.mean())
    return Unevenness(inverse, coef, float(clusters), found, drift), left[1, 0, :, 0]


def _of_drift(duals: Floats, n: float) -> Floats:
    """Return `Unevenness.drift`, by a jackknife that leaves out whole stretches of rows.

    Under even noise, Fisher's z of a correlation has the variance 1 / n, and so has the logarithm
    of the ratio of two independent series' standard deviations.
    """
    total, sandwich = duals.T @ duals, Sandwich()
    for stretch in np.array_split(duals, _STRETCHES):
        rest = total - stretch.T @ stretch
        scale = np.sqrt(np.maximum(rest.diagonal(), np.finfo(float).eps * total.diagonal().max()))
        z = np.arctanh(np.clip(rest / scale / scale[:, None], -_NEAR_ONE, _NEAR_ONE))
        sandwich.add(np.array([[z, np.log(scale / scale[:, None])]]), np.ones(1))
    return n * sandwich.variance * (1 - 1 / _STRETCHES) ** 2


def _of_variances(squares: Floats, weights: Floats) -> Floats:
    """Return the factors of the noise variances, from the weighted squares' sums over √n batches.

    Squares, unlike products of unrelated series, are correlated over time if volatility lasts.
    """
    starts, tiny = np.arange(0, len(weights), int(len(weights) ** 0.5)), np.finfo(float).tiny
    sums, masses = np.add.reduceat(squares, starts, axis=1), np.add.reduceat(weights, starts)
    shares = sums / np.maximum(sums.sum(axis=1, keepdims=True), tiny)
    variance = Sandwich().add(shares.swapaxes(0, 1) * masses.sum(axis=0), masses[:, None]).variance
    return variance / np.maximum(2 * (weights**2).sum(axis=0), tiny)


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


def measure_unevenness(
    process: VARProcess, fit: YuleWalker, structure: Structure, segments: Recordings, taper: float
) -> Unevenness | None:
    """Return the variance factors of a fit, or None if too few rows have a history.

    `fit` is `process` at unit variances. All rows of long data are read only if a sample of them
    is uneven, or quieter than the whole.
    """
    (usable, seen), bounds = _usable(segments, process.order), segments.bounds
    values = segments.values if seen is None else segments.values.copy()
    weights = taper_weights(bounds, taper)
    scores = Scores(values, process, fit, structure, float(weights @ weights))

    def measured(rows: Ints) -> tuple[Unevenness, Floats] | None:
        rows = rows if usable is None else rows[usable[rows]]
        recording = recording_of(rows, bounds)
        deep = rows - bounds[recording] >= process.order
        if deep.sum() < FEWEST_ROWS:
            return None
        if seen is not None:
            _fill(values, segments, process, rows[deep])
        return _measure(scores, rows[deep], recording[deep], weights[rows[deep]] ** 2, seen)

    # Rows of a wide window cost more, but have more pairs to show unevenness, so fewer are needed.
    sample = evenly(np.arange(len(values)), max(2 * CHUNK_CELLS // scores.width, 256))
    if 2 * len(sample) < len(values) and (part := measured(sample)) and not part[0].found:
        # A sample that has missed a burst or a spike is quieter than the fit's noise.
        ratios = part[1] / (fit.noise_factor**2).sum(axis=1)
        if seen is not None or ratios.min() > 1 - 4 * np.sqrt(2 / len(sample)):
            return part[0]
    whole = measured(np.arange(len(values)))
    return None if whole is None else whole[0]
