"""Each series' recent volatility and tails, which intervals and scores follow under robust noise.

A series' one-step errors, over the deviations that the process gives them, follow a `Garch` of
their own, about the level of their recording. The product h of the two multiplies
the process's variance. The error of a forecast s rows ahead sums the shocks of those rows by the
impulse responses Ψ, so its variance is multiplied by the mean of the shocks' expected h under the
weights ``W[k][i, j] = Ψ[k][i, j]² Σ[j, j]``. That weighting is our own, and is exact one row ahead.
It gives standard errors. Paths and intervals run each `Garch` forwards instead.

The level of each series' noise in a recording is what its rows so far show. The log of a squared
error is a constant of its series, plus a gain that all series of the recording share, plus a gain
of the series' own there, plus chance. This is a random-effects model: its variances are estimated
by moments, and the gains by their best linear predictors. With a single recording to learn from,
every level is 1.

The errors of imputed cells follow the volatility too, by approximations of our own. A cell's
variance under even noise is multiplied by h, from its series' volatility filtered forwards and
backwards. The other series sharpen that, and a wild neighbour adds its own doubt.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._process import conditioning, prediction
from gi_sklearn._process.garch import INTERVALS_CAP, Garch, fit_garch, log_densities
from gi_sklearn._process.kalman import IntegratedVAR, irregular_rows
from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._process.paths import reshaped, student_table
from gi_sklearn._process.recursion import forecast_maps
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._utils.bounds import bounds_from, per_row, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints

# The variance of the log of a squared normal variable.
_NORMAL_CHANCE = np.pi**2 / 2
# With fewer errors, four parameters would fit their noise.
_FEWEST_ERRORS = 30
# Rules of thumb for a fault, such as a spike: an error of over 15 usual deviations, and over 5
# times all but the largest hundredth. Heavy tails and bursts have no such gap.
FAULT, _APART, _RARE = 15, 5, 0.01
# At the largest β, rows further back than this have under 10⁻⁸ of the weight in h.
_REMEMBERED = 20_000


def _logs(squares: Floats) -> tuple[Floats, Floats]:
    """Return the logs of the squares, and 1 where there is one. Elsewhere both are 0."""
    return np.log(np.where(squares > 0, squares, 1)), (squares > 0) * 1.0


def fit_levels(squares: Floats, bounds: Ints) -> Floats:
    """Return each series' constant, and the variances of chance, own and shared gain: (4, d)."""
    d = squares.shape[1]
    if len(bounds) <= 2:
        return np.zeros((4, d))
    logs, seen = _logs(squares)
    counts = np.add.reduceat(seen, bounds[:-1])
    means, present = np.add.reduceat(logs, bounds[:-1]) / np.maximum(counts, 1), counts > 0
    recordings = present.sum(axis=0)
    within = (seen * (logs - per_row(means, bounds)) ** 2).sum(axis=0)
    chance = np.maximum(within / np.maximum(counts.sum(axis=0) - recordings, 1), _NORMAL_CHANCE)
    centre = means.sum(axis=0) / np.maximum(recordings, 1)
    gains = (means - centre) * present
    # Each recording counts by the root of its rows, so that a few short ones hide nothing.
    weights = np.sqrt(counts)
    excess = gains**2 - chance / np.maximum(counts, 1)
    total = max((weights * excess).sum() / max(weights.sum(), 1), 0)
    roots = np.sqrt(weights)
    products = ((roots * gains).sum(axis=1) ** 2).sum() - (weights * gains**2).sum()
    pairs = (roots.sum(axis=1) ** 2).sum() - weights.sum()
    shared = np.clip(products / max(pairs, 1), 0, total)
    return np.stack([centre, chance, np.full(d, total - shared), np.full(d, shared)])


def _level(fitted: Floats, sums: Floats, counts: Floats) -> Floats:
    """Return the expected level, given the count and the sum of centred logs."""
    _, chance, own, shared = fitted
    share = 1 / (chance + counts * own)
    unsure = shared / (1 + shared * (counts * share).sum(axis=1, keepdims=True))
    common = unsure * (sums * share).sum(axis=1, keepdims=True)
    left = chance * share
    variance = left**2 * unsure + left * own
    # A lognormal's mean, but at most two deviations above its median.
    mean = left * common + own * share * sums
    return np.exp(mean + np.minimum(variance / 2, 2 * np.sqrt(variance)))


def levels(fitted: Floats, squares: Floats, bounds: Ints) -> tuple[Floats, Floats]:
    """Return the level given the rows before each row, and given that row too, each (T, d)."""
    if not fitted[2:].any():
        return np.ones(squares.shape), np.ones(squares.shape)
    logs, seen = _logs(squares)
    terms = np.stack([logs - fitted[0] * seen, seen], axis=1)
    totals = terms.cumsum(axis=0)
    totals -= per_row((totals - terms)[bounds[:-1]], bounds)
    after = _level(fitted, totals[:, 0], totals[:, 1])
    before = np.roll(after, 1, axis=0)
    before[bounds[:-1]] = _level(fitted, *np.zeros((2, 1, squares.shape[1])))
    return before, after


class Errors(NamedTuple):
    """One-step errors over their deviations under even noise, NaN where there is none."""

    standardised: Floats
    deviations: Floats
    bounds: Ints
    order: int

    @classmethod
    def of(cls, var: IntegratedVAR, values: Floats, bounds: Ints, irregular: Ints) -> "Errors":
        """Return the errors of some rows; the arguments are those of `prediction.residuals`."""
        found: Any = prediction.predict(var, values, bounds, irregular, 1, True)
        mean, deviations = (np.roll(x, 1, axis=0) for x in found)
        first = var.initial_covariance if var.order else var.noise_covariance
        deviations[bounds[:-1]] = np.sqrt(first.diagonal()[: var.n_series])
        mean[bounds[:-1]] = np.where(var.differences > 0, np.nan, var.location)
        shocks = (values - mean) / np.where(deviations > 0, deviations, np.nan)
        return cls(shocks, deviations, bounds, var.order)


def given_others(shocks: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """Return what each standardised error has that the others seen in its row do not explain.

    That is ``u = R⁻¹ z``, for the correlations R of the `noise` among those seen. With it come each
    cell's variance, and the sum of the rows' covariances. All are 0 for a missing cell.
    """
    seen, scale = ~np.isnan(shocks), np.sqrt(noise.diagonal())
    correlations, d = noise / np.outer(scale, scale), len(noise)
    precision, rows = np.linalg.inv(correlations), np.flatnonzero(~seen.all(axis=1))
    own, variances = shocks @ precision, np.tile(precision.diagonal(), (len(shocks), 1))
    total = (len(shocks) - len(rows)) * precision
    for part in np.array_split(rows, len(rows) * d * d // BATCH_CELLS + 1):
        both = seen[part, :, None] & seen[part, None]
        inverses = np.linalg.inv(np.where(both, correlations, np.eye(d))) * both
        own[part] = np.einsum("tij,tj->ti", inverses, np.nan_to_num(shocks[part]))
        variances[part], total = np.einsum("tii->ti", inverses), total + inverses.sum(axis=0)
    return own, variances, total


def _faults(squares: Floats, order: int) -> Bools:
    """Return the rows with a fault, and the `order` after each, whose predictions it spoils."""
    found = np.zeros(len(squares), dtype=bool)
    for column in squares.T:
        seen = column[column > 0]
        # One spike makes up to order + 1 large errors.
        rest = len(seen) - max(int(_RARE * len(seen)), order + 1)
        if rest >= _FEWEST_ERRORS:
            middle, high = np.partition(seen, [rest // 2, rest - 1])[[rest // 2, rest - 1]]
            found |= column > max(FAULT**2 * middle / special.chdtri(1, 0.5), _APART**2 * high)
    found = np.convolve(found, np.ones(order + 1))[: len(found)] > 0
    return found & (found.mean() < 0.5)  # What most rows have is the noise itself.


class Volatility(NamedTuple):
    """The model of each series' noise, and where it stands after some rows.

    Attributes
    ----------
    parameters : ndarray of shape (d, 6)
        The fields of each series' `Garch`.
    gains : ndarray of shape (4, d)
        How recordings differ, from `fit_levels`.
    faults : float
        The share of rows that were faults. Scores allow for them, but intervals do not.
    latest : ndarray of shape (2 d,)
        Each series' h after the last row, and then each one's level.
    """

    parameters: Floats
    gains: Floats
    faults: float
    latest: Floats

    @classmethod
    def fit(cls, errors: Errors) -> "Volatility":
        """Fit each series. One keeps even, normal noise unless BIC prefers the GARCH."""
        found, bounds, relative = [], errors.bounds, errors.standardised**2
        gains = fit_levels(relative, bounds)
        relative /= per_row(levels(gains, relative, bounds)[1][bounds[1:] - 1], bounds)
        # A single fault would pass for heavy tails, and widen every interval.
        faults = _faults(relative, errors.order)
        relative[faults] = np.nan
        for squares in relative.T:
            count = np.count_nonzero(squares > 0)
            mean = float(np.nanmean(squares)) if count else 1.0
            garch = Garch(mean, start=mean)
            if count >= _FEWEST_ERRORS:
                ones = np.ones(len(squares))
                fitted, gain = fit_garch(squares, ones, bounds, None, INTERVALS_CAP)
                garch = fitted if gain > np.log(count) else garch
            found.append(garch)
        return cls(np.array(found), gains, float(faults.mean()), np.ones(0)).after(errors)

    @classmethod
    def of(cls, process: VARProcess, values: Floats, bounds: Ints) -> "Volatility":
        """Fit the one-step errors that a process makes in some rows."""
        irregular = irregular_rows(np.asarray(np.isnan(values).any(axis=1)), bounds, process.order)
        return cls.fit(Errors.of(IntegratedVAR(process), values, bounds, irregular))

    def after(self, errors: Errors) -> "Volatility":
        """Return the volatility as it stands after some rows."""
        return self._replace(latest=self.filter(errors, _REMEMBERED)[1][-1].copy())

    @property
    def df(self) -> Floats:
        """Each series' degrees of freedom."""
        return self.parameters[:, Garch._fields.index("df")]

    def filter(self, errors: Errors, last: int | None = None) -> tuple[Floats, Floats]:
        """Return h in all rows or the `last`, (T, d), and the `latest` after each, (T, 2 d)."""
        squares = errors.standardised**2
        skipped = max(len(squares) - (last or len(squares)), 0)
        before, level = (x[skipped:] for x in levels(self.gains, squares, errors.bounds))
        bounds = bounds_from(errors.bounds, skipped)
        pairs = zip(self.parameters.tolist(), (squares[skipped:] / level).T, strict=True)
        now, after = np.stack([Garch(*x).variances(m, bounds) for x, m in pairs], axis=2)
        return now * before, np.hstack([after * level, level])

    def ahead(self, var: IntegratedVAR) -> Iterator[Floats]:
        """Yield, for each horizon, the ``(2 d, d)`` map from `latest` to the variance factors."""
        garches = [Garch(*x) for x in self.parameters.tolist()]
        # The expected h moves on by h ← constant level + persistence h.
        persistence = np.array([x.persistence for x in garches])
        constant = np.array([x.floor * (1 - x.beta) for x in garches])
        scale, d = np.sqrt(var.noise_covariance.diagonal()), var.n_series
        (slopes, offset), total = np.zeros((2, d, d)), np.zeros(d)
        for _, response in forecast_maps(var.coef):
            weights = (response * scale / scale[:, None]) ** 2  # Free of the series' units.
            offset, slopes = offset + slopes * constant, slopes * persistence + weights
            total = total + weights.sum(axis=1)
            yield np.hstack([slopes, offset]).T / total

    def shocks(self, scores: Floats) -> Floats:
        """Turn ``(n, steps, d)`` normal scores into the standardised errors of the next rows."""
        floor, echo, beta, df, *_ = self.parameters.T
        caps = np.array([Garch(*x).cap(1) for x in self.parameters.tolist()])
        shocks = reshaped(scores, student_table(df) * np.sqrt(1 - 2 / df))
        h, level = np.split(self.latest, 2)
        for row in shocks.swapaxes(0, 1):
            echoed = h * np.minimum(row**2, caps)
            row *= np.sqrt(h)
            h = beta * h + (1 - beta) * (floor * level + echo * echoed)
        return shocks

    def _log_density(self, white: Floats, own: Ints) -> float:
        """Return that of independent Student errors or, in a faulty row, of Cauchy ones."""
        rows = log_densities(white**2, 1.0, self.df[own]).sum(axis=1)
        if self.faults:
            wild = np.log(self.faults) - np.log(np.pi * (1 + white**2)).sum(axis=1)
            rows = np.logaddexp(np.log1p(-self.faults) + rows, wild)
        return float(rows.sum())

    def log_likelihood(self, var: IntegratedVAR, errors: Errors) -> float:
        """Return the log density of the errors.

        Each row's are decorrelated by the symmetric root of the noise's correlations, which keeps
        each series nearest to itself, and are then independent Student variables. They can be
        divided by their volatilities before that or after it. Before suits unlike series, but
        breaks the tie between collinear ones. The density is the even mixture of the two models.
        """
        seen, scale = ~np.isnan(errors.standardised), np.sqrt(var.noise_covariance.diagonal())
        correlations = var.noise_covariance / np.outer(scale, scale)
        shocks = errors.standardised * (errors.deviations / scale)
        spreads = np.sqrt(self.filter(errors)[0]) * (errors.deviations / scale)
        totals = np.full(2, -np.log((spreads * scale)[seen]).sum())
        patterns: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(~seen.all(axis=1) & seen.any(axis=1)).tolist():
            patterns.setdefault(seen[row].tobytes(), []).append(row)
        complete = np.flatnonzero(seen.all(axis=1)).tolist()
        for rows in [*patterns.values(), *([complete] if complete else [])]:
            own = np.flatnonzero(seen[rows[0]])
            values, vectors = np.linalg.eigh(correlations[np.ix_(own, own)])
            root, cells = (vectors / values**0.5) @ vectors.T, np.ix_(np.array(rows), own)
            shock, spread = shocks[cells], spreads[cells]
            both_orders = shock / spread @ root, shock @ root / spread
            totals += [self._log_density(x, own) for x in both_orders]
            totals -= len(rows) * np.log(values).sum() / 2
        return float(special.logsumexp(totals) - np.log(2))


def _two_sided(forwards: Floats, backwards: Floats, volatility: Volatility, bounds: Ints) -> Floats:
    """Return h given the rows on both sides.

    Each filter pulls h to its usual value, by the persistence r. An AR(1) is interpolated by the
    sum of its two forecasts over 1 + r², not over 2, which we apply to the log of h. Undoing all of
    the pull would divide h by the echo, so that is the limit.
    """
    garches = [Garch(*x) for x in volatility.parameters.tolist()]
    persistence, echo = np.transpose([(x.persistence, x.echo or 1) for x in garches])
    h = (forwards + backwards) / 2
    usual = np.add.reduceat(np.log(h), bounds[:-1]) / np.diff(bounds)[:, None]
    more = (h / per_row(np.exp(usual), bounds)) ** (2 / (1 + persistence**2) - 1)
    return h * np.clip(more, echo, 1 / echo)


def _pooled(h: Floats) -> Floats:
    """Pull each series' h towards the course of all, by the correlation of its log with theirs."""
    logs = np.log(h)
    usual = logs.mean(axis=0)
    logs -= usual
    others = logs.sum(axis=1, keepdims=True) - logs
    sizes = np.linalg.norm(logs, axis=0) * np.linalg.norm(others, axis=0)
    # Adding 1 leaves alone a series whose h hardly moves.
    pull = np.maximum((logs * others).sum(axis=0) / (sizes + 1), 0)
    course = np.exp(logs) @ pull / (pull.sum() or 1)
    return (1 - pull) * h + pull * np.outer(course, np.exp(usual))


def _surprise(ratios: Floats, bounds: Ints, shared: Garch) -> Floats:
    """Return the factor on each cell's h that the other series' `ratios` m / h suggest.

    If whole rows are Student, k errors seen in a row give ``(ν - 2 + Σ m / h) / (ν - 2 + k)``.
    Those of the two rows beside it count too, by the echo of the rows' `shared` GARCH.
    """
    cells = np.stack([np.nan_to_num(ratios), ~np.isnan(ratios)])
    others = cells.sum(axis=2, keepdims=True) - cells
    linked = shared.echo * (positions(bounds)[1:, None] > 0)
    sums = others + shared.df - 2
    sums[:, 1:] += linked * others[:, :-1]
    sums[:, :-1] += linked * others[:, 1:]
    return sums[0] / sums[1]


def imputation_std(
    var: IntegratedVAR,
    values: Floats,
    errors: Errors,
    imputed: tuple[Floats, Floats],
    volatility: Volatility,
    shared: Garch,
) -> Floats:
    """Return the errors of the cells `imputed`, which are a mean and a deviation for even noise."""
    bounds, squares = errors.bounds[-1] - errors.bounds[::-1], errors.standardised**2
    backwards = errors._replace(standardised=errors.standardised[::-1], bounds=bounds)
    (mean, std), forwards = imputed, volatility.filter(errors)[0]
    later = volatility.filter(backwards)[0][::-1]
    h = _pooled(_two_sided(forwards, later, volatility, errors.bounds))
    # A wild value may be a fault. It says little of the noise, but may have moved its neighbours.
    wild = squares > FAULT**2 * forwards
    std = std * np.sqrt(h * _surprise(np.minimum(squares / h, FAULT**2), errors.bounds, shared))
    if wild.any():
        without = conditioning.impute(var, np.where(wild, np.nan, values), errors.bounds)[0]
        std = np.hypot(std, np.nan_to_num(mean - without))
    return std
