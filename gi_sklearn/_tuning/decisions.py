"""Compare candidates by their errors in the blocks of a backtest, allowing for chance.

Errors have the shape (n_blocks, d). The constants were tuned on the packaged sets of the
``auto-tuning`` benchmark.
"""

import numpy as np

from gi_sklearn._screening.assumptions import MOST_TIED
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Series of one table are taken to differ by at least 10% in what a setting gains them.
_LEAST_VARIANCE = 0.1**2
# A riskier candidate must win by this many standard errors.
_DOUBT = 0.5
# A logarithm bends the effects of covariates, most of all beyond the range that a backtest sees.
DOUBT_WITH_COVARIATES = 2.0
# Levels are safe only if the rows are worth this many independent ones, or a third of their number.
_INDEPENDENT_ROWS = 30
# With so many times that, it is differences that must win beyond doubt.
_AMPLE_REVERSION = 5
# A straight line explains at most 61% of a whole cycle's variance. More than this shows a drift.
_DRIFTING = 0.65
# Rules of thumb: a series rests on a floor if this share of its rows has its least value, and
# weights may move the mean of such a series by so many standard deviations.
_ON_FLOOR, _MOST_BIAS = 0.05, 0.05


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
