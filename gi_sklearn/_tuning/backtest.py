"""Score models by rolling-origin forecasts, from moments that all candidates share.

The second half of the rows is cut into folds. For each, a model is fitted to the rows before it,
and forecasts from origins within it. The mean function is fitted once, to all rows, but the mean
and the drift are each fold's own: they decide between levels and differences.

Compare candidates by their errors in the blocks of a backtest, allowing for chance.

Errors have the shape (n_blocks, d). The constants were tuned on the packaged sets of the
``auto-tuning`` benchmark.
"""

import copy
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gi_sklearn._adjust.adjustment import AdjustedUnits
from gi_sklearn._adjust.estimation import estimate_adjustment
from gi_sklearn._adjust.terms import differenced
from gi_sklearn._fit.robust import with_even_noise
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._process.integrated import integrated_coef
from gi_sklearn._process.moments import Moments, lagged_products, shrink, standardise, taper_weights
from gi_sklearn._process.recursion import continue_windows
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._screening.outliers import MOST_TIED
from gi_sklearn._solvers.estimate import BACKTEST_PRECISION, LEAST_EIGENVALUE, Method
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._utils.bounds import evenly, per_row, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Series of one table are taken to differ by at least 10% in what a setting gains them.
_LEAST_VARIANCE = 0.1**2
# A riskier candidate must win by this many standard errors.
_DOUBT = 0.5
# A logarithm bends the effects of covariates, most of all beyond the range that a backtest sees.
DOUBT_WITH_COVARIATES = 2.0
# Levels are safe only if the rows are worth this many independent ones, or a third of their number.
_INDEPENDENT_ROWS = 30
# With this many times that, it is differences that must win beyond doubt.
_AMPLE_REVERSION = 5
# A straight line explains at most 61% of a whole cycle's variance. More than this shows a drift.
_DRIFTING = 0.65
# Rules of thumb: a series rests on a floor if this share of its rows has its least value, and
# weights may move the mean of such a series by this many standard deviations.
_ON_FLOOR, _MOST_BIAS = 0.05, 0.05
# Each fold is cut into blocks, whose errors show how sure a comparison is.
_FOLDS, _BLOCKS = 4, 3
# More origins in a block would overlap too much to tell more.
_ORIGINS = 40
# With fewer values a backtest is all chance, and the choices are made by rule.
FEWEST_TESTED = 30
# A fold counts for a series that has this many values before it.
_FEWEST_BEFORE = 10


def _logs(errors: Floats) -> Floats:
    """Return log errors. A block that is forecast exactly, or has no values, counts as small."""
    return np.log(errors + 1e-3 * errors.mean(axis=0) + 1e-300)


def losses(errors: Floats) -> Floats:
    """Return each series' log error: halfway between that of all blocks and the blocks' own mean.

    The first is what users measure, but one turbulent block can decide it alone.
    """
    return (_logs(errors.mean(axis=0, keepdims=True))[0] + _logs(errors).mean(axis=0)) / 2


def doubted(errors: Floats, safe: Floats) -> float:
    """Return the mean loss, with a charge for the error of its difference from a `safe` one's."""
    blocks = (_logs(errors) - _logs(safe)).mean(axis=1)
    return float(losses(errors).mean() + _DOUBT * blocks.std() / np.sqrt(max(len(blocks) - 1, 1)))


def changes(errors: Floats, other: Floats) -> tuple[Floats, Floats]:
    """Return what each series' loss changes by with the `other` candidate, and its standard error.

    The changes are shrunk towards their mean, by empirical Bayes.
    """
    change, blocks = losses(other) - losses(errors), _logs(other) - _logs(errors)
    variance = blocks.var(axis=0) / max(len(blocks) - 1, 1)
    between = max(change.var() - variance.mean(), 0) + _LEAST_VARIANCE
    shrunk = change.mean() + between / (between + variance) * (change - change.mean())
    return shrunk, np.sqrt(variance)


def challenged(errors: Floats, others: list[Floats], doubt: float = _DOUBT) -> Ints:
    """Return for each series 0, or the number from 1 of the other that wins beyond doubt."""
    scores = [change + doubt * error for change, error in (changes(errors, x) for x in others)]
    return np.argmin([np.zeros(errors.shape[1]), *scores], axis=0)


def for_fewer_edges(shrinkage: float, share: float) -> float:
    """Return the cross shrinkage for a graph with a `share` of the edges that were backtested.

    Its odds are the ratio of noise to signal, and fewer edges bring less noise. They carry less
    signal too, so the odds fall by the root of the share, and not by all of it.
    """
    kept = shrinkage * share**0.5
    return round(kept / (1 - shrinkage + kept), 2)


def reversion(values: Floats) -> Floats:
    """Return how clearly each series keeps returning to its mean. From 1 on, levels are safe.

    n rows are worth ``n / (1 + 2 Σ ρ)`` independent ones, summed until ρ first turns negative. A
    random walk is worth about five. Levels that are wrongly trusted can multiply the error, while
    needless differences cost little, since a long order undoes them.
    """
    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    power = np.abs(np.fft.rfft(centred, 2 * len(values), axis=0)) ** 2
    lagged = np.fft.irfft(power, axis=0)[: len(values)]
    positive = np.logical_and.accumulate(lagged > 0)
    memory = 2 * lagged.sum(axis=0, where=positive) / np.maximum(lagged[0], 1e-300) - 1
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return counts / np.maximum(memory * np.minimum(_INDEPENDENT_ROWS, counts / 3), 1)


def levels_by_rule(values: Floats) -> Bools:
    """Mark the series to leave undifferenced with no backtest: all that do not clearly drift.

    A drift from a few values is so unsure that it makes intervals many times too wide.
    """
    times = np.where(np.isnan(values), np.nan, np.arange(len(values))[:, None])
    t, x = (np.nan_to_num(y - np.nanmean(y, axis=0)) for y in (times, values))
    t, x = (y / np.maximum(np.linalg.norm(y, axis=0), 1e-300) for y in (t, x))
    return np.asarray((reversion(values) >= 1) | ((t * x).sum(axis=0) ** 2 < _DRIFTING))


def keeps_levels(differenced: Floats, plain: Floats, reversion: Floats) -> Bools:
    """Mark the series that are better left undifferenced, given the errors both ways."""
    change, error = changes(differenced, plain)
    doubt = np.where(reversion >= _AMPLE_REVERSION, -2, _DOUBT)
    return np.asarray((reversion >= 1) & (change + doubt * error < 0))


def resists_weights(values: Floats, plain: Floats, even: Floats, levels: Bools) -> bool:
    """Say whether robust noise would take the ordinary values of some series for outliers.

    It does so if they are mostly tied, or skewed above a floor, as small counts are. `plain` are
    the adjusted `values`, and `even` are those under its weights. Only a series in `levels` is
    forecast by the mean that the weights bias.
    """

    def share(x: Floats, value: Floats) -> Floats:
        return np.asarray((x == value).sum(axis=0) / np.count_nonzero(~np.isnan(x), axis=0))

    tied = any((share(x, np.nanmedian(x, axis=0)) > MOST_TIED).any() for x in (values, plain))
    biased = np.abs((even - plain).mean(axis=0)) > _MOST_BIAS * plain.std(axis=0)
    floor = np.nanmin(values, axis=0)
    floored = (share(values, floor) > _ON_FLOOR) & ((values == floor).sum(axis=0) > 2)
    return tied or bool((biased & floored & levels).any())


class Plan(NamedTuple):
    """Where each fold starts, the first row forecast from each origin by block, and how many.

    Only the `judged` series have the values for a backtest. With no folds, there are none.
    """

    starts: list[int]
    origins: list[list[Ints]]
    horizon: int
    judged: Bools

    @classmethod
    def of(cls, series: Recordings, history: int, horizon: int) -> "Plan":
        """Plan forecasts that have `history` rows before them, and end within their recording."""
        bounds = series.bounds
        left = per_row(bounds[1:], bounds) - np.arange(bounds[-1])
        usable = np.flatnonzero((positions(bounds) >= history) & (left >= horizon))
        usable = usable[usable >= bounds[-1] // 2]
        folds = [x for x in np.array_split(usable, _FOLDS) if len(x)]
        blocks = [
            [evenly(y, _ORIGINS) for y in np.array_split(x, _BLOCKS) if len(y)] for x in folds
        ]
        starts, seen = [int(x[0]) for x in folds], ~np.isnan(series.values)
        tested = sum(seen[x[0] : x[-1] + horizon].sum(axis=0) * _knows(seen, x[0]) for x in folds)
        judged = (series.counts >= FEWEST_TESTED) & (tested >= _BLOCKS) & (len(usable) > 1)
        return cls(starts, blocks, horizon, judged) if judged.any() else cls([], [], 0, judged)


def _knows(seen: Bools, start: int) -> Bools:
    """Mark the series that have enough values before a fold."""
    return np.asarray(seen[:start].sum(axis=0) >= _FEWEST_BEFORE)


def _bridged(values: Floats, bounds: Ints) -> Floats:
    """Fill gaps by straight lines, which is good enough to compare candidates."""
    if not np.isnan(values).any():
        return values
    values = values.copy()
    for (start, stop), column in ((x, y) for x in pairwise(bounds) for y in values.T):
        part = column[start:stop]
        seen = np.flatnonzero(~np.isnan(part))
        part[:] = (
            np.interp(np.arange(len(part)), seen, part[seen]) if len(seen) else np.nanmean(column)
        )
    return values


class Backtest:
    """The forecasts of one adjustment of some rows.

    Attributes
    ----------
    adjustment : Adjustment
    stationary : Recordings
        The adjusted series, as an `AdjustedGI` would hand them to its inner estimator.
    """

    def __init__(self, data: Recordings, settings: Settings, plan: Plan, order: int) -> None:
        adjustment, inputs, _ = estimate_adjustment(data, settings, errors=False)
        adjusted, values = adjustment.read(data, inputs)
        self.adjustment, self.stationary = adjustment, adjustment.stationary(adjusted, values)
        self._plan, self._order, self._differences = plan, order, settings.differences
        self._actual = adjusted.series.values
        # With no drift in these units, a differenced series' constant stays in its recursion.
        self._units: AdjustedUnits = adjustment.units_ahead(adjusted, np.zeros(values.shape[1]), 0)
        self._levels = _bridged(self._units.inward(self._actual), data.bounds)
        rows = differenced(self._levels.copy(), self._differences, data.bounds)
        seen = ~np.isnan(self._actual)
        self._known = [_knows(seen, x) for x in plan.starts]
        rows[~np.logical_or.accumulate(seen)] = np.nan  # A late series has not stood still.
        rows = np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows)
        self._rows = adjusted.series.with_values(rows)
        self._moments = self._fold_moments(rows)

    def _fold_moments(self, rows: Floats) -> list[Moments]:
        """Return the moments of the rows before each fold."""
        found = []
        for stop in self._plan.starts:
            bounds = np.unique(np.minimum(self._rows.bounds, stop))
            weights, mean = taper_weights(bounds, Method.taper), rows[:stop].mean(axis=0)
            sums = lagged_products(rows[:stop], weights, bounds, self._order, mean)
            # A series may stand still in the first rows, and must still have a variance.
            sums[0] += np.diag(LEAST_EIGENVALUE * len(rows) * rows.var(axis=0))
            found.append(standardise(mean, sums / (weights @ weights), stop))
        return found

    def with_robust_noise(self) -> "Backtest | None":
        """Return the same backtest under robust noise, or None if that is needless or harmful."""
        even, weighting = with_even_noise(self._rows, 0, "robust")
        rows, levels = self._rows.values, self._differences == 0
        if weighting is None or resists_weights(self._actual, rows, even.values, levels):
            return None
        robust = copy.copy(self)
        robust._moments = self._fold_moments(even.values)
        return robust

    def _coef(self, sample: Floats, structure: Structure | int, shrinkage: float) -> Floats:
        """Fit a structure or, given an order, each series on its own."""
        if isinstance(structure, int):
            own = np.einsum("uii->iu", sample[: structure + 1])
            coef = [linalg.solve_toeplitz(x[:-1], x[1:]) if structure else x[:0] for x in own]
            return np.transpose(coef)[:, :, None] * np.eye(len(own))
        if not structure.n_edges:
            return self._coef(sample, structure.order, shrinkage)
        sample = shrink(sample[: structure.order + 1], LEAST_EIGENVALUE, shrinkage)
        if not structure.n_zero and (fit := yule_walker(sample)):
            return fit.coef
        precision = BACKTEST_PRECISION * len(sample[0])
        return solve_newton(sample, structure, precision=precision).fit.coef

    def errors(self, structure: Structure | int, shrinkage: float = 0.0) -> Floats:
        """Return the judged series' mean squared errors, with a row for each block."""
        found, steps = [], np.arange(self._plan.horizon)
        folds = zip(self._moments, self._plan.origins, self._known, strict=True)
        for moments, blocks, known in folds:
            mean, scale = moments.location, moments.scale
            plain = self._coef(moments.autocovariances, structure, shrinkage)
            plain *= scale[:, None] / scale
            intercept = mean - plain.sum(axis=0) @ mean
            coef = integrated_coef(plain, self._differences)
            origins = np.concatenate(blocks)[:, None]
            windows = self._levels[origins + np.arange(-len(coef), 0)]
            paths, rows = continue_windows(coef, intercept, windows, len(steps)), origins + steps
            forecasts = replace(self._units, offset=self._units.offset[rows]).outward(paths)
            squares = np.minimum(np.abs(forecasts - self._actual[rows]), 1e150) ** 2
            for block in np.split(squares, np.cumsum(list(map(len, blocks)))[:-1]):
                seen = ~np.isnan(block) & known
                counts = np.maximum(seen.sum(axis=(0, 1)), 1)
                found.append(block.sum(axis=(0, 1), where=seen) / counts)
        return np.array(found)[:, self._plan.judged]
