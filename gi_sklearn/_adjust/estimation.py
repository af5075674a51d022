"""Estimate the mean functions: which terms to offer, how far back covariates act, and the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft, special

from gi_sklearn._adjust.adjustment import Adjustment, logged
from gi_sklearn._adjust.fading import HALF_LIVES, fit_fading
from gi_sklearn._adjust.harmonics import Fit, SeasonHoles, find_holes, shared_holes
from gi_sklearn._adjust.regression import MAX_TERMS, Regression, coef_matrix, settled
from gi_sklearn._adjust.terms import (
    HARMONIC_LIMITS,
    Inputs,
    Placement,
    Term,
    check_seasons,
    differenced,
    harmonics,
    plain_terms,
)
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._process.moments import lagged_products
from gi_sklearn._screening import FALSE_ALARMS
from gi_sklearn._screening.assumptions import refuse_empty, refuse_unusable
from gi_sklearn._screening.mean_changes import LEAST_SHARE
from gi_sklearn._utils.bounds import bounds_from, last_values, per_row, positions, recording_moments
from gi_sklearn._utils.typing import Floats, Ints

# This many last rows show any correlation that matters.
_ROWS = 50_000
# "auto" offers at most two days of hours. A covariate is looked for a day further back than that,
# or than it was fitted.
LONGEST_LAG, _FURTHER = 48, 24
# Harmonics or lags in the top quarter of those offered suggest that higher ones matter too.
_NEAR_LIMIT = 0.75
# "auto" offers the covariates 16 lags, or fewer if those determine each other. If that seems
# too few, it offers two days of hours.
_LAG_LIMITS = (16, 6, 1)
# A lag is offered only with ten values for each coefficient, and if 70% of the rows still
# have all their covariates.
_VALUES_PER_LAG, _LEAST_ROWS = 10, 0.7
# Up to this share of the values, the mean function's coefficients barely move a criterion.
_NEGLIGIBLE_SHARE = 0.2
# Weights are learnt again while a coefficient moves by this many standard errors, as it does if
# wild rows had bent the fit before. Each round removes most of what is left of that.
_BENT, _MOST_WEIGHINGS = 1.5, 4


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
        for j, c in np.argwhere(best**2 > LEAST_SHARE):
            p_value = _p_value(both[:, j], both[:, len(own) + c], best[j, c])
            found[own[j], c] = best[j, c] * (p_value < FALSE_ALARMS / (d * k * (reach + 1)))
    return found, lags * (found != 0)


def covariate_names(settings: Settings, labels: Sequence[Any] | None) -> list[str]:
    """Return the names of the covariates in `effects_`."""
    return [f"x{j}" if labels is None else str(labels[j]) for j in settings.exog]


def _exog_units(whole: Recordings, settings: Settings) -> tuple[Floats, Floats]:
    """Return the covariates' means and deviations."""
    if len(empty := settings.exog[whole.counts[settings.exog] == 0]):
        raise ValueError(f"X is empty in {whole.name(empty)}. Drop it from X and from exog.")
    exog = logged(whole.values, settings.exog, settings)
    scale = np.nanstd(exog, axis=0)
    return np.nanmean(exog, axis=0), np.where(scale > 0, scale, 1.0)


def _targets(whole: Recordings, inputs: Inputs, settings: Settings) -> Floats:
    """Return what is regressed: the differences, in the rows whose covariates are known."""
    targets = logged(whole.values, settings.modelled, settings)
    targets[~inputs.known(settings.exog_lags)] = np.nan
    differenced(targets, settings.differences, whole.bounds)
    deep = positions(whole.bounds) >= settings.lost_rows
    usable = np.count_nonzero(~np.isnan(targets)[deep], axis=0)
    if len(empty := settings.modelled[usable < 2]):
        raise ValueError(
            f"Too few values (samples) of {whole.name(empty)} can be adjusted: that takes "
            f"{settings.lost_rows + 1} rows running in one recording, with their exog. "
            "Keep only the rows that have them all, or lower difference or exog_lags."
        )
    return targets


def _fit_terms(
    regression: Regression, series: Recordings, inputs: Inputs, settings: Settings
) -> tuple[list[Term], list[Fit], list[SeasonHoles]]:
    """Fit with more and more harmonics on offer, until the highest are of no use."""
    plain, clock = plain_terms(inputs, settings), inputs.clock
    trend, exog = plain[: settings.trend], plain[settings.trend :]
    # Series that are seen in the same rows cover the seasons alike.
    seen = ~np.isnan(series.values.T) & inputs.known(settings.exog_lags)
    terms: list[Term] = []
    for limit in HARMONIC_LIMITS:
        fourier = [] if clock is None else harmonics(settings.seasons, clock, limit)
        if terms and not len(terms) < len(trend + fourier + exog) <= MAX_TERMS:
            break
        terms = trend + fourier + exog
        patterns = {rows.tobytes(): rows for rows in seen}
        found = {key: find_holes(inputs, settings.seasons, x, limit) for key, x in patterns.items()}
        covered = [found[rows.tobytes()] for rows in seen]
        fits = regression.fit(terms, covered)
        # With holes to swing in, low harmonics can stand in for the higher ones that are needed.
        swings = limit == HARMONIC_LIMITS[0] and any(x.ridge.any() for x in fits)
        if not swings and max(x.highest for x in fits) <= _NEAR_LIMIT * limit:
            break
    return terms, fits, covered


def _fit_weighted(
    regression: Regression, series: Recordings, inputs: Inputs, settings: Settings, rounds: int
) -> tuple[list[Term], list[Fit], list[SeasonHoles]]:
    """Fit the terms; then weigh the rows and fit again, at most `rounds` times."""
    terms, fits, covered = _fit_terms(regression, series, inputs, settings)
    for _ in range(rounds):
        if not regression.weigh(terms, fits):
            break
        before = fits
        terms, fits, covered = _fit_terms(regression, series, inputs, settings)
        if all(settled(old, new, _BENT) for old, new in zip(before, fits, strict=True)):
            break
    return terms, fits, covered


def _try_lags(
    whole: Recordings, series: Recordings, inputs: Inputs, settings: Settings, robust: bool
) -> tuple[int, bool] | None:
    """Return the longest lag that BIC keeps, and whether longer ones may matter.

    The result is None if the lags determine each other, as those of weekday dummies do.
    """
    names = covariate_names(settings, whole.labels)
    try:
        regression = Regression(series, _targets(whole, inputs, settings), inputs, settings, names)
        terms, fits, _ = _fit_weighted(regression, series, inputs, settings, int(robust))
    except ValueError:
        return None
    lag = max(best_lag(fit, terms, n) for fit, n in zip(fits, series.counts, strict=True))
    found = left_in(regression.residuals(terms, fits), inputs.exog, series.bounds, settings)[0]
    return lag, bool(found.any() or lag > _NEAR_LIMIT * settings.exog_lags)


def _choose_lags(
    whole: Recordings, series: Recordings, inputs: Inputs, settings: Settings, robust: bool
) -> int:
    """Return the lags of the covariates for ``exog_lags="auto"``."""
    most = int(min(series.counts.min() / _VALUES_PER_LAG, MAX_TERMS / 2) / len(settings.exog))
    most, rows = min(most, LONGEST_LAG), inputs.known(0).sum()
    while inputs.known(most).sum() < _LEAST_ROWS * rows:
        most -= 1

    def offer(lags: int) -> tuple[int, bool] | None:
        return _try_lags(whole, series, inputs, settings._replace(exog_lags=lags), robust)

    for limit in sorted({min(x, most) for x in _LAG_LIMITS}, reverse=True):
        if found := offer(limit):
            if found[1] and limit == _LAG_LIMITS[0] < most:
                found = offer(most) or found
            return found[0]
    return 0


def estimate_adjustment(
    whole: Recordings, settings: Settings, robust: bool
) -> tuple[Adjustment, Inputs, list[Fit]]:
    """Return the adjustment of the data, its regressors' inputs, and each series' regression.

    If the fit is to be `robust`, rows are weighted by their noise. Under a half-life, the inputs
    are those of the last rows, which alone count.
    """
    series, fading = whole.select(settings.modelled), settings.half_life is not None
    (refuse_empty if fading else refuse_unusable)(series)
    placement = Placement.of(whole) if settings.needs_time else None
    blank = Adjustment(settings, placement, *_exog_units(whole, settings), [], np.zeros(0), [])
    inputs = blank.inputs(whole, as_recordings=True)
    if inputs.clock is not None and not fading:
        check_seasons(settings.seasons, inputs.clock, inputs.times, series)
    if settings.auto_lags:
        lags = _choose_lags(whole, series, inputs, settings, robust)
        settings = settings._replace(exog_lags=lags)
    if half_life := settings.half_life:
        n_rows = len(whole.values)
        start = last_values(series.values, int(min(HALF_LIVES * half_life, n_rows)))
        start = max(start - settings.lost_rows, 0)
        inputs = inputs.since(start)
        terms, fits = fit_fading(whole.rows(start, n_rows), inputs, settings, half_life)
        coef = coef_matrix(fits, len(terms))
        return blank._replace(settings=settings, terms=terms, coef=coef), inputs, fits
    covariates = covariate_names(settings, whole.labels)
    regression = Regression(series, _targets(whole, inputs, settings), inputs, settings, covariates)
    rounds = _MOST_WEIGHINGS if robust else 0
    terms, fits, covered = _fit_weighted(regression, series, inputs, settings, rounds)
    if settings.auto_lags:
        found, _ = left_in(regression.residuals(terms, fits), inputs.exog, series.bounds, settings)
        if found.any():
            fits = regression.ordinary(terms, fits, np.flatnonzero(found.any(axis=1)))
    fits = regression.judged(terms, fits)
    if regression.is_weighted and settings.seasons:
        # Weights follow the typical shock. A cycle in how often large ones come, as floods do,
        # stays in the residuals, so its harmonics are fitted to those with no weights.
        rest = Regression(series, regression.residuals(terms, fits), inputs, settings, covariates)
        cycles = rest.judged(terms, rest.fit_cycles(terms, covered))
        fits = [x.plus(y) if len(y.used) else x for x, y in zip(fits, cycles, strict=True)]

    coef = coef_matrix(fits, len(terms))
    holes = shared_holes(inputs, settings.seasons, series.values)
    for j, own in enumerate(covered):
        seen = ~np.isnan(series.values[:, j])
        holes += [x.sized(j, terms, fits[j], inputs, seen) for found in own.values() for x in found]
    blank = blank._replace(settings=settings, weighted=regression.is_weighted)
    return blank._replace(terms=terms, coef=coef, holes=holes), inputs, fits


def spent_share(fits: list[Fit], stationary: Recordings) -> float:
    """Return the share of the values that the mean functions use up, if that matters."""
    share = sum(fit.dof for fit in fits) / stationary.counts.sum()
    return float(min(share, 1 - _NEGLIGIBLE_SHARE)) if share > _NEGLIGIBLE_SHARE else 0.0
