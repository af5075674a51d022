"""The errors of a mean function: classical or by a sandwich, and widened for short data.

With whitened regressors x, errors e and the classical covariance V, row t moves the estimate by
``a(t) e(t)``, where ``a = V x``. Classical errors take every e² as 1, which gives ``Σ a a' = V``.
The sandwich takes each as it is, over one less its leverage (HC2). The clustered `Sandwich` first
sums ``a e`` within each cluster. Rows and clusters have their shares s of the classical variance.

The coefficients here are those of the centred terms, and then the constant.

A fitted constant and trend take the slowest swings out of the residuals, which then understate
the memory. The restricted likelihood (REML) allows for that. It is evaluated on a grid of the
largest partial autocorrelation φ, evenly in arcsin φ, where the information is about 1 a value.
Each point gives the coefficients a normal distribution, and their mixture gives the interval.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from gi_sklearn._adjust.harmonics import Fit, NormalEquations, Uncertainty
from gi_sklearn._adjust.terms import Term
from gi_sklearn._adjust.whitening import Noise, Rows, Whitener, sum_by
from gi_sklearn._process.sandwich import (
    FEWEST_CLUSTERS,
    HARMLESS,
    MOST_LEVERAGE,
    Sandwich,
    clusters_of,
    satterthwaite,
)
from gi_sklearn._utils.bounds import recording_of
from gi_sklearn._utils.typing import Floats, Ints

# A sandwich with fewer degrees of freedom says next to nothing, as for the dummy of a single row.
_FEWEST_DF = 2.5
# Weights count as at most quadrupling an error by following the estimate: a rule of thumb, since
# the slope that a few wild rows give is unsure, and can be negative.
_LEAST_SLOPE = 0.25
Z_95 = float(special.ndtri(0.975))

# The grid runs from 2.5 standard errors below the estimate, which is biased down, to 5 above.
_BELOW, _ABOVE, _POINTS = 2.5, 5.0, 7
# With this many independent values for each slow term and for the memory, errors widen by under 4%.
_AMPLE = 45
# Bisections that find the width of an interval to a millionth, between e⁻¹ and e⁸ times the old.
_HALVINGS = 23
# The chance that even Gaussian noise loses its classical errors. More would find more uneven noise.
_FALSE_ALARMS = 0.016
# More recordings are clustered in runs, which bounds the memory.
_MOST_CLUSTERS = 500


class RowSums:
    """The sums over one series' rows that its sandwiches need."""

    def __init__(self, fit: Fit, n_clusters: int) -> None:
        size = len(fit.used) + 1
        self._coef, self._means = np.append(-fit.coef, 1), fit.block_means
        self.classical = fit.centred_covariance
        self._prior = (self.classical * np.append(fit.ridge, 0)) @ self.classical
        self._meat = np.zeros((size, size))
        self._scores, self._shares = np.zeros((2, n_clusters, size))
        self._powers = np.zeros((2, size))
        self._count = self._squares = 0.0

    def add(self, white: Floats, blocks: Ints, clusters: Ints) -> None:
        """Take in whitened rows of ``[terms, target, 1]``."""
        design = white[:, :-1] - white[:, -1:] * self._means[blocks]
        errors = design @ self._coef
        design[:, -1] = white[:, -1]
        pulls, n_clusters = design @ self.classical, len(self._scores)
        leverage = np.einsum("ti,ti->t", pulls[:, :-1], design[:, :-1])
        if len(self._means) == 1:
            leverage += pulls[:, -1] * design[:, -1]
        # A row with most of the leverage has hardly a residual left, and counts as a usual one.
        usable = leverage < MOST_LEVERAGE
        squares = np.divide(errors**2, 1 - leverage, np.ones(len(errors)), where=usable)
        shares = pulls**2 / self.classical.diagonal()
        self._meat += (pulls.T * squares) @ pulls
        self._scores += sum_by(clusters, n_clusters, errors, pulls)
        self._shares += sum_by(clusters, n_clusters, np.ones(len(errors)), shares)
        self._powers[0] += np.einsum("ti,ti->i", shares, shares)
        self._powers[1] += np.einsum("ti,ti,ti->i", shares, shares, shares)
        self._count += len(errors)
        self._squares += squares.sum()

    @property
    def _total(self) -> Floats:
        """The data's share in each variance; a prior has the rest."""
        return np.maximum(self._shares.sum(axis=0), 1e-100)

    def clustered(self) -> tuple[Floats, Floats]:
        """Return the clustered covariance, and each coefficient's degrees of freedom."""
        sandwich = Sandwich(joint=True).add(self._scores, self._shares)
        return sandwich.variance, sandwich.df

    def _ratios(self, meat: Floats) -> Floats:
        """Return the variances over the classical ones, at the mean square of the errors."""
        usual = self.classical.diagonal() * self._total * self._squares / self._count
        return np.asarray(meat.diagonal() / usual)

    def p_uneven(self) -> Floats:
        """Test for each coefficient that the rows that decide it are as noisy as the rest.

        The ratio less 1 is ``Σ (s - 1 / n) e²``, which is matched to a χ² in three moments.
        """
        ratio, n = self._ratios(self._meat), self._count
        second, third = self._powers / self._total ** np.array([[2], [3]])
        spread = np.maximum(second - 1 / n, 1e-6 / n)
        skew = np.maximum(third - 3 * second / n + 2 / n**2, 1e-3 * spread**1.5)
        df, plain = spread**3 / skew**2, 1 / np.maximum(second, 1 / n)
        above = special.chdtrc(df, np.maximum(df + (ratio - 1) * np.sqrt(df / spread), 0))
        # Errors that are too large do less harm, and get a tenth of the level.
        p_value = np.minimum(above / 0.9, special.chdtr(plain, plain * ratio) / 0.1)
        return np.where((abs(np.log(ratio + 1e-300)) > np.log(HARMLESS)), p_value, 1)

    def p_clustered(self) -> Floats:
        """Test for each coefficient that the clusters differ in it only by chance."""
        meat, df = self.clustered()
        ratio, usable = self._ratios(meat), df > _FEWEST_DF
        p_value = special.fdtrc(np.maximum(df, 1), self._count, ratio)
        return np.where(usable & (ratio > HARMLESS), p_value, 1)

    def _steadied(self, meat: Floats, weight_slope: float) -> Floats:
        """Allow for weights that fall as errors grow.

        With the `weight_slope` g, the bread is ``Σ x x' (1 - 2 g e²)``.
        """
        if weight_slope:
            units = np.sqrt(self.classical.diagonal())
            values, vectors = np.linalg.eigh(self.classical / np.outer(units, units))
            values = np.sqrt(np.maximum(values, 1e-14))
            root, inverse = units[:, None] * vectors * values, (vectors / values).T / units
            squares, axes = linalg.eigh(inverse @ self._meat @ inverse.T)
            slopes = np.maximum(1 - 2 * weight_slope * squares, _LEAST_SLOPE)
            stretch = root @ (axes / slopes) @ axes.T @ inverse
            meat = stretch @ meat @ stretch.T
        return meat + self._prior

    def covariance(self, clustered: bool, weight_slope: float) -> tuple[Floats, Floats, Floats]:
        """Return the covariance, each degrees of freedom, and 1 where clusters gave them.

        A coefficient that rests on too few clusters is judged by rows, and one that rests on too
        few rows keeps its classical error.
        """
        by_rows = self._meat, satterthwaite(self._total, self._powers[0])
        covariance, df = self.classical, np.full(len(self.classical), np.inf)
        for meat, own in [by_rows, self.clustered()][: 1 + clustered]:
            usable = own > _FEWEST_DF
            covariance = covariance * np.outer(~usable, ~usable)
            covariance += self._steadied(meat, weight_slope) * np.outer(usable, usable)
            df = np.where(usable, own, df)
        return covariance, df, usable * float(clustered)


def sandwiches(
    rows: Rows, terms: Sequence[Term], fits: list[Fit], noise: Noise, clusters: Ints
) -> dict[int, RowSums]:
    """Pass over the rows once. `clusters` are bounds, and `fits` were made under this `noise`."""
    found = {j: RowSums(fits[j], len(clusters) - 1) for j in noise.whiteners}
    for j, at, white, _ in rows.whitened(terms, [x.used for x in fits], noise):
        found[j].add(white, recording_of(at, rows.blocks), recording_of(at, clusters))
    return found


def _is_short(whitener: Whitener, count: int, n_slow: int) -> bool:
    steps = np.array(whitener.reflections)
    independent = count * min(np.prod((1 - steps) / (1 + steps)), 1)
    return bool(independent < _AMPLE * (n_slow + 1))


def _grid(whitener: Whitener, count: int) -> list[Whitener]:
    """Return whiteners with other memories, and the same variance of their shocks."""
    steps = whitener.reflections or [0.0]
    at = int(np.argmax(steps)) if max(steps) > abs(steps[0]) else 0
    ends = np.arcsin(steps[at]) + np.array([-_BELOW, _ABOVE]) / np.sqrt(count)
    edges = np.linspace(max(ends[0], -np.pi / 2), min(ends[1], np.pi / 2), _POINTS + 1)
    shocks = whitener.variance * (1 - steps[at] ** 2)
    points = np.sin((edges[1:] + edges[:-1]) / 2)
    return [Whitener([*steps[:at], x, *steps[at + 1 :]], shocks / (1 - x**2)) for x in points]


def _widening(fit: Fit, grid: list[NormalEquations], spare: float) -> tuple[Floats, Floats]:
    """Return the half-widths of the mixture's 95% intervals over the classical ones, and its df."""
    logs, shifts, variances = [], [], []
    for sums in grid:
        other = sums.solve(ridge=fit.ridge)
        squares = max(sums.products[-1, -1] - other.coef @ sums.products[:-1, -1], 1e-300)
        log_det = np.linalg.slogdet(other.covariance)[1]
        logs.append(sums.log_det + (log_det - spare * np.log(squares)) / 2)
        moved = other.means - fit.means
        own = np.append(other.covariance.diagonal(), 1 / other.weight)
        own[-1] += moved @ other.covariance @ moved
        variances.append(own * squares / spare)
        shifts.append(np.append(other.coef - fit.coef, 0))
    chances, errors = special.softmax(logs), np.sqrt(variances)
    classical = Z_95 * np.sqrt(fit.centred_covariance.diagonal())
    low, step = np.full(len(classical), -1.0), 9.0
    for _ in range(_HALVINGS):
        step /= 2
        width = classical * np.exp(low + step)
        tails = sum(special.stdtr(spare, (x * np.array(shifts) - width) / errors) for x in (-1, 1))
        low += step * (chances @ tails > 0.05)
    # The logarithm of a deviation with ν degrees of freedom has a variance of 1 / 2ν.
    spread = chances @ (np.log(errors) - chances @ np.log(errors)) ** 2
    return np.exp(low), 1 / (2 * spread + 1 / spare)


def widenings(
    rows: Rows, terms: Sequence[Term], fits: list[Fit], noise: Noise
) -> dict[int, tuple[Floats, Floats]]:
    """Return, for the series that are short for their memory, each error's factor and its df."""
    counts, grids = np.count_nonzero(~np.isnan(rows.targets), axis=0), {}
    for j, whitener in noise.whiteners.items():
        n_slow = 1 + sum(terms[k].kind == "trend" for k in fits[j].used)
        if _is_short(whitener, counts[j], n_slow):
            grids[j] = _grid(whitener, counts[j])
    used = [x.used for x in fits]
    found: dict[int, tuple[Floats, Floats]] = {}
    points = (dict(zip(grids, x, strict=True)) for x in zip(*grids.values(), strict=True))
    passes = [rows.sums(terms, used, noise._replace(whiteners=x)) for x in points]
    for j in grids:
        spare = max(counts[j] - fits[j].dof - len(rows.blocks) + 1, 1)
        found[j] = _widening(fits[j], [x[j] for x in passes], spare)
    return found


def with_uncertainty(rows: Rows, terms: Sequence[Term], fits: list[Fit], noise: Noise) -> list[Fit]:
    """Give the fits that lack it their `uncertainty`, under the `noise` that they were fitted with.

    Uneven noise seldom keeps to one series or term, and a test of each alone would often miss it.
    So one finding gives all of them sandwich errors.
    """
    open_ = {j: x for j, x in noise.whiteners.items() if fits[j].uncertainty is None}
    if not open_:
        return fits
    noise = noise._replace(whiteners=open_)
    clusters = clusters_of(rows.series.bounds, _MOST_CLUSTERS)
    found = sandwiches(rows, terms, fits, noise, clusters)

    p_values = np.hstack([[x.p_uneven(), x.p_clustered()] for x in found.values()])
    level = _FALSE_ALARMS / p_values.shape[1] / (1 + (len(clusters) > 4))  # Bonferroni's bound.
    if rows.settings.per_recording:  # The constants are then not reported.
        p_values[:, np.cumsum([len(fits[j].used) + 1 for j in found]) - 1] = 1
    uneven, differ = (p_values < level).any(axis=1)
    robust = bool(uneven or differ or noise.weights is not None)
    clustered = bool(differ or len(clusters) > FEWEST_CLUSTERS)

    wider, fits = widenings(rows, terms, fits, noise), list(fits)
    for j, sandwich in found.items():
        covariance = sandwich.classical
        df: Floats = np.full(len(covariance), np.inf)
        by_clusters: Floats = np.zeros(len(covariance))
        if robust:
            covariance, df, by_clusters = sandwich.covariance(clustered, noise.weight_slope)
        factor = t_factor(df)
        if j in wider:  # Clusters allow for any memory as they are.
            factor *= wider[j][0] ** (1 - by_clusters)
            df = np.where(by_clusters, df, np.minimum(df, wider[j][1]))
        covariance = covariance * np.outer(factor, factor)
        fits[j] = fits[j]._replace(uncertainty=Uncertainty(covariance, df, robust))
    return fits


def t_factor(df: Floats) -> Floats:
    """Return the width of Student's 95% interval over that of the normal one."""
    return np.where(np.isinf(df), 1, special.stdtrit(np.minimum(df, 1e9), 0.975) / Z_95)
