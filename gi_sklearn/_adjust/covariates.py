"""Judge what has become of the covariates: how far back they act, and whether they are gone."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft, special

from gi_sklearn._adjust.adjustment import AdjustedData
from gi_sklearn._adjust.harmonics import Fit
from gi_sklearn._adjust.terms import Term, differenced
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._process.moments import lagged_products
from gi_sklearn._screening import snippets
from gi_sklearn._screening.findings import Finding
from gi_sklearn._utils.bounds import bounds_from, per_row, positions, recording_moments
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn.exceptions import CollinearityWarning, InferenceWarning

# So many last rows show any correlation that matters.
_ROWS = 50_000
# "auto" offers at most two days of hours. A covariate is looked for a day further back than that,
# or than it was fitted.
LONGEST_LAG, _FURTHER = 48, 24
# It is left in if it explains this share of a series, which can link two such series at 0.05.
_LEAST_SHARE = 0.05
# The chance of a false finding among all series, covariates and lags.
_FALSE_ALARMS = 0.002
# Rules of thumb: a covariate is slow and noisy if its autocorrelations at lags 1 and 2 exceed the
# first number, and the white noise that they imply has the second as its share of the variance.
_SLOW, _NOISY = 0.3, 0.05
# A covariate is made of the series if they explain this share of its changes, and if the same sum
# of their errors keeps under this share of the variance that independent errors would give it.
_EXPLAINED, _CANCELLED = 0.98, 0.1
# A price index or a median is only near a fixed mean. Such looser limits hold for three series or
# more, if this share of the weights has one sign. All are rules of thumb.
_NEARLY_EXPLAINED, _NEARLY_CANCELLED, _ONE_SIGN = 0.8, 0.25, 0.95


def best_lag(fit: Fit, terms: Sequence[Term], n_values: int) -> int:
    """Return the largest lag of the covariates that BIC keeps in one series' regression.

    With the coefficients sorted by falling lag, the squares of ``L⁻¹ coef`` add up to the Wald
    statistic of dropping each run of longest lags, where L L' is their covariance.
    """
    lags = np.array([terms[k].degree if terms[k].kind == "exog" else 0 for k in fit.used])
    if not len(at := np.argsort(-lags, kind="stable")[: np.count_nonzero(lags)]):
        return 0
    white = np.linalg.solve(np.linalg.cholesky(fit.covariance[np.ix_(at, at)]), fit.coef[at])
    gains = white**2 - np.log(n_values)
    return int(np.argmin([gains[lags[at] > lag].sum() for lag in range(lags.max() + 1)]))


def _unit(values: Floats) -> Floats:
    """Return columns with a mean of 0 and a length of 1, and 0 where they are missing."""
    seen = ~np.isnan(values)
    values = np.where(seen, values, 0)
    values = (values - values.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)


def _p_value(error: Floats, covariate: Floats, correlation: float) -> float:
    """Test a correlation, on the rows that Bartlett's formula n / (1 + 2 Σ ρ ρ') leaves."""
    n = np.count_nonzero(error)
    power = np.abs(fft.rfft([error, covariate], 2 * len(error))) ** 2
    # Autocorrelations beyond a fifth of the rows are mostly noise.
    ours, theirs = fft.irfft(power)[:, 1 : n // 5]
    df = max(n / max(1 + 2 * ours @ theirs, 1) - 2, 1e-3)
    return float(special.fdtrc(1, df, df * correlation**2 / max(1 - correlation**2, 1e-12)))


def left_in(errors: Floats, exog: Floats, bounds: Ints, settings: Settings) -> tuple[Floats, Ints]:
    """Return the correlations of series that still follow a covariate, and the lags of those.

    `errors` are the adjusted series. An entry, of (d, n_covariates), is the largest over the lags,
    or 0 if that is small or may be chance. Generalised least squares leaves a covariate in if it
    acts with a delay, or is slow and measured with noise: whitening then keeps little but noise.
    """
    d, k, reach = errors.shape[1], exog.shape[1], max(settings.exog_lags, LONGEST_LAG) + _FURTHER
    bounds = bounds_from(bounds, max(len(errors) - _ROWS, 0))
    found, lags, ones = np.zeros((d, k)), np.zeros((d, k), dtype=int), np.ones(bounds[-1])
    for order in np.unique(settings.differences):
        own = np.flatnonzero(settings.differences == order)
        covariates = differenced(exog[-_ROWS:].copy(), np.full(k, order), bounds)
        if settings.per_recording:  # The errors have lost their own means too.
            for column in covariates.T:
                column -= per_row(recording_moments(column, bounds)[1], bounds)
        both = _unit(np.column_stack([errors[-_ROWS:, own], covariates]))
        lagged = lagged_products(both, ones, bounds, reach)[:, : len(own), len(own) :]
        lags[own] = np.abs(lagged).argmax(axis=0)
        best = np.take_along_axis(lagged, lags[own][None], axis=0)[0]
        for j, c in np.argwhere(best**2 > _LEAST_SHARE):
            p_value = _p_value(both[:, j], both[:, len(own) + c], best[j, c])
            found[own[j], c] = best[j, c] * (p_value < _FALSE_ALARMS / (d * k * (reach + 1)))
    return found, lags * (found != 0)


def _for_left_in(whole: Recordings, settings: Settings, covariate: int, lag: int) -> str:
    """Return the remedy for a covariate that the series follow most closely at a `lag`."""
    if not settings.auto_lags and lag <= LONGEST_LAG:
        return 'Use exog_lags="auto".'
    if lag <= settings.exog_lags:
        return "Model that column too, by leaving it out of exog."
    cause = 'is more than "auto" offers'
    if lag <= LONGEST_LAG:
        gappy = settings.exog[whole.counts[settings.exog] < len(whole.values)]
        cause = "needs more complete rows than " + (
            f"the gaps in {whole.name(gappy)} leave" if len(gappy) else "X has"
        )
    column = settings.exog[[covariate]]
    return (
        f"The delay of {lag} rows in {whole.name(column)} {cause}, so shift it: "
        f"{snippets.shifted(whole, column, lag)}."
    )


def _find_noisy(adjusted: AdjustedData, values: Floats, settings: Settings) -> Iterator[Finding]:
    """Find slow, noisy covariates whose next change several adjusted series foretell.

    Lags average out only part of the noise. The series keep what those miss of the true driver,
    and the covariate's later values then reveal it. For an autoregression of order 1 plus white
    noise, the noise has the share ``1 - ρ(1)² / ρ(2)``.
    """
    rows = np.flatnonzero(positions(adjusted.series.bounds) > 1)[-_ROWS:]
    own = np.flatnonzero(settings.differences == 0)
    if len(own) < 2 or not len(rows):
        return
    errors = _unit(values[np.ix_(rows - 1, own)])
    for column, exog in zip(settings.exog, adjusted.inputs.exog.T, strict=True):
        lagged = exog[rows[:, None] - np.arange(3)]
        now, *before = _unit(lagged).T
        first, second = (now @ x for x in before)
        if min(first, second) < _SLOW or first**2 > (1 - _NOISY) * second:
            continue
        change = _unit(lagged[:, :1] - lagged[:, 1:2])[:, 0]
        p_values = np.array([_p_value(x, change, x @ change) for x in errors.T])
        if len(found := own[p_values < _FALSE_ALARMS / len(own)]) > 1:
            yield Finding(
                "noisy covariate",
                InferenceWarning,
                f"The exog {adjusted.whole.name([column])} seems to be measured with noise, which "
                f"its lags average out only in part. What it misses stays in "
                f"{adjusted.series.name(found)}, and can make false edges among them.",
                "Only a less noisy measurement, such as the mean of several, removes that.",
            )


def find_left_in(adjusted: AdjustedData, values: Floats, settings: Settings) -> Iterator[Finding]:
    """Find the covariates that the stationary `values` still follow."""
    found, lags = left_in(values, adjusted.inputs.exog, adjusted.series.bounds, settings)
    if (found := np.abs(found)).any():
        j, covariate = divmod(int(found.argmax()), found.shape[1])
        yield Finding(
            "covariate left in",
            InferenceWarning,
            f"Once adjusted, X in {adjusted.series.name(np.flatnonzero(found.any(axis=1)))} still "
            f"follows exog {adjusted.whole.name(settings.exog[found.any(axis=0)])}, with a "
            f"correlation of up to {found.max():.2f}. That can make false edges, and effects_ "
            "understates the effect.",
            _for_left_in(adjusted.whole, settings, covariate, lags[j, covariate]),
        )
    elif settings.exog_lags or settings.auto_lags:
        yield from _find_noisy(adjusted, values, settings)


def find_own_mean(adjusted: AdjustedData, logs: Floats, settings: Settings) -> Iterator[Finding]:
    """Find covariates that are sums of the modelled series, whose values after any log are `logs`.

    Given such a sum, each series is fixed by all the others, so every pair has an edge. Changes
    from row to row are compared, since trends make any levels look like sums of each other.
    """
    rows = np.flatnonzero(positions(adjusted.series.bounds) > 0)[-_ROWS:]
    series, exog, mean = (
        x[rows] - x[rows - 1] for x in (logs, adjusted.inputs.exog, adjusted.mean)
    )
    whole = ~np.isnan(np.column_stack([series, exog, mean])).any(axis=1)
    # With under three rows for each series, they explain much of anything.
    if series.shape[1] < 2 or whole.sum() < 3 * series.shape[1]:
        return
    series, exog, errors = (x[whole] - x[whole].mean(axis=0) for x in (series, exog, series - mean))
    scale = np.maximum(series.std(axis=0), 1e-300)
    weights = np.linalg.lstsq(series / scale, exog, rcond=None)[0] / scale[:, None]
    shares = weights * scale[:, None]
    is_mean = np.abs(shares.sum(axis=0)) > (2 * _ONE_SIGN - 1) * np.abs(shares).sum(axis=0)
    is_mean &= np.count_nonzero(np.abs(shares) > np.abs(shares).max(axis=0) / 10, axis=0) > 2
    least = np.where(is_mean, _NEARLY_EXPLAINED, _EXPLAINED)
    # Fitted weights cancel a share d / n of any errors by chance.
    most = np.where(is_mean, _NEARLY_CANCELLED * (1 - len(scale) / len(series)), _CANCELLED)
    explained = (exog - series @ weights).var(axis=0) < (1 - least) * exog.var(axis=0)
    cancelled = (errors @ weights).var(axis=0) < most * (errors.var(axis=0) @ weights**2)
    if (found := explained & cancelled).any():
        yield Finding(
            "own mean",
            CollinearityWarning,
            f"The exog {adjusted.whole.name(settings.exog[found])} is a mean or sum of the "
            "modelled series, or nearly so. Once it is taken out they cancel each other, which "
            "links them by false, negative edges, and no setting recovers their graph.",
            "Use a covariate that is measured apart from them, such as the mean of other series.",
        )
