"""Estimate the mean functions from training data: which terms to offer, and their fit."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gi_sklearn._adjust import seasons
from gi_sklearn._adjust.adjustment import Adjustment, logged, some_columns
from gi_sklearn._adjust.covariates import LONGEST_LAG, best_lag, left_in
from gi_sklearn._adjust.harmonics import Fit
from gi_sklearn._adjust.holes import Coverage, coverage, shared_holes, sized_holes
from gi_sklearn._adjust.placement import Placement
from gi_sklearn._adjust.regression import MAX_TERMS, Regression, coef_matrix, settled
from gi_sklearn._adjust.terms import Inputs, Term, differenced
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._screening import snippets
from gi_sklearn._screening.advice import for_gaps_in_exog, without_covariates
from gi_sklearn._screening.unusable import refuse_unusable
from gi_sklearn._utils.bounds import positions
from gi_sklearn._utils.typing import Floats

# Harmonics or lags in the top quarter of those offered suggest that higher ones matter too.
_NEAR_LIMIT = 0.75
# "auto" offers the covariates 16 lags, or fewer if so many determine each other. If that seems
# too few, it offers two days of hours.
_LAG_LIMITS = (16, 6, 1)
# A lag is offered only with so many values for each coefficient, and if so many of the rows still
# have all their covariates.
_VALUES_PER_LAG, _LEAST_ROWS = 10, 0.7
# A delay that the residuals clearly show is worth more rows: it is offered if so many complete ones
# are left for each coefficient, and this share of all. These are rules of thumb.
_VALUES_FOR_DELAY, _LEAST_ROWS_FOR_DELAY = 4, 0.2
# Up to this share of the values, the mean function's coefficients barely move a criterion.
_NEGLIGIBLE_SHARE = 0.2
# Thinning the rows is no remedy if it leaves fewer than this in a recording.
_FEWEST_VALUES = 4
# Weights are learnt again while a coefficient moves by this many standard errors, as it does if
# wild rows had bent the fit before. Each round removes most of what is left of that.
_BENT, _MOST_WEIGHINGS = 1.5, 4


def covariate_names(settings: Settings, labels: Sequence[Any] | None) -> list[str]:
    """Return the names of the covariates in `effects_`."""
    return [f"x{j}" if labels is None else str(labels[j]) for j in settings.exog]


def _exog_units(whole: Recordings, settings: Settings) -> tuple[Floats, Floats]:
    """Return the covariates' means and deviations."""
    if len(empty := settings.exog[whole.counts[settings.exog] == 0]):
        remedy = without_covariates(whole, settings, empty)
        raise ValueError(f"X is empty (all NaN) in {whole.name(empty)}. {remedy}")
    exog = logged(whole.values, settings.exog, settings)
    scale = np.nanstd(exog, axis=0)
    return np.nanmean(exog, axis=0), np.where(scale > 0, scale, 1.0)


def _targets(whole: Recordings, inputs: Inputs, settings: Settings) -> Floats:
    """Return what is regressed: the differences, in the rows whose covariates are known."""
    targets = logged(whole.values, settings.modelled, settings)
    targets[~inputs.known(settings.exog_lags)] = np.nan
    differenced(targets, settings.differences, whole.bounds)
    usable = np.count_nonzero(
        ~np.isnan(targets)[positions(whole.bounds) >= settings.lost_rows], axis=0
    )
    if len(empty := settings.modelled[usable < 2]):
        raise ValueError(
            f"Too few values (samples) of {whole.name(empty)} can be adjusted: that takes "
            f"{settings.lost_rows + 1} rows running in one recording, with their exog. "
            + _for_few_values(whole, settings, int(empty[0]))
        )
    return targets


def _for_few_values(whole: Recordings, settings: Settings, column: int) -> str:
    """Return the remedy for a series that is never seen in enough rows running."""
    if whole.counts[column] < _FEWEST_VALUES * (len(whole.bounds) - 1):
        if whole.counts[settings.modelled].max() > whole.counts[column]:
            return snippets.sentence(snippets.drop(whole, [column]))
        return "Pass longer recordings."
    if whole.counts[column] > len(whole.values) / (1 + 1 / (settings.lost_rows + 1)):
        if (whole.counts[settings.exog] < len(whole.values)).any():
            return for_gaps_in_exog(whole, settings)
        return "Lower exog_lags." if settings.exog_lags else "Pass longer recordings."
    label = None if whole.labels is None else whole.labels[column]
    rows = {
        None: f"x[~np.isnan(x[:, {column}])]",
        "pandas": f"x.dropna(subset=[{label!r}])",
        "polars": f"x.filter(x[{label!r}].is_not_nan())",
    }.get((whole.form or {}).get("library"), f"x.filter(~np.isnan(x[{label!r}].to_numpy()))")
    call = f"[{rows} for x in X]" if whole.panel else re.sub(r"\bx(?=[.\[])", "X", rows)
    return f"It is sampled less often than the rows, so keep only those that have it: {call}."


def _fit_terms(
    regression: Regression, series: Recordings, inputs: Inputs, settings: Settings
) -> tuple[list[Term], list[Fit], list[list[Coverage]]]:
    """Fit with more and more harmonics on offer, until the highest are of no use."""
    span, clock = float(np.ptp(inputs.times)) or 1.0, inputs.clock
    trend = [Term("trend", span, power + 1) for power in range(settings.trend)]
    lags = range(settings.exog_lags + 1)
    exog = [Term("exog", k, lag) for k in range(len(settings.exog)) for lag in lags]
    # Series that are seen in the same rows cover the seasons alike.
    seen = ~np.isnan(series.values.T) & inputs.known(settings.exog_lags)
    short = {x: seasons.too_short(x, clock, series) for x in settings.seasons if clock}
    terms: list[Term] = []
    for limit in seasons.HARMONIC_LIMITS:
        fourier = [] if clock is None else seasons.harmonics(settings.seasons, clock, limit)
        if terms and not len(terms) < len(trend + fourier + exog) <= MAX_TERMS:
            break
        terms = trend + fourier + exog
        patterns = {rows.tobytes(): rows for rows in seen}
        found = {key: coverage(inputs, settings.seasons, x, limit) for key, x in patterns.items()}
        covered = [
            [x for x in found[rows.tobytes()] if not short[x.season][j]]
            for j, rows in enumerate(seen)
        ]
        fits = regression.fit(terms, covered)
        # With holes to swing in, low harmonics can stand in for the higher ones that are needed.
        swings = limit == seasons.HARMONIC_LIMITS[0] and any(x.ridge.any() for x in fits)
        if not swings and max(x.highest for x in fits) <= _NEAR_LIMIT * limit:
            break
    return terms, fits, covered


def _fit_weighted(
    regression: Regression, series: Recordings, inputs: Inputs, settings: Settings, rounds: int
) -> tuple[list[Term], list[Fit], list[list[Coverage]]]:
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
) -> tuple[int, bool, int] | None:
    """Return the longest lag that BIC keeps, whether longer ones may matter, and any delay left.

    The delay is the longest lag that the residuals follow. The result is None if the lags
    determine each other, as those of weekday dummies do.
    """
    names = covariate_names(settings, whole.labels)
    try:
        regression = Regression(series, _targets(whole, inputs, settings), inputs, settings, names)
        terms, fits, _ = _fit_weighted(regression, series, inputs, settings, int(robust))
    except ValueError:
        return None
    lag = max(best_lag(fit, terms, n) for fit, n in zip(fits, series.counts, strict=True))
    residuals = regression.residuals(terms, fits)
    found, delays = left_in(residuals, inputs.exog, series.bounds, settings)
    further = found.any() or lag > _NEAR_LIMIT * settings.exog_lags
    return lag, bool(further), int(delays[delays <= LONGEST_LAG].max(initial=0))


def _has_rows_for(delay: int, series: Recordings, inputs: Inputs) -> bool:
    """Say whether enough values have all their covariates up to a lag."""
    left, usual = ((~np.isnan(series.values[inputs.known(x)])).sum(axis=0) for x in (delay, 0))
    needed = _VALUES_FOR_DELAY * (delay + 1) * inputs.exog.shape[1]
    return bool((left >= np.maximum(needed, _LEAST_ROWS_FOR_DELAY * usual)).all())


def _choose_lags(
    whole: Recordings, series: Recordings, inputs: Inputs, settings: Settings, robust: bool
) -> int:
    """Return the lags of the covariates for ``exog_lags="auto"``."""
    most = int(min(series.counts.min() / _VALUES_PER_LAG, MAX_TERMS / 2) / len(settings.exog))
    most, rows = min(most, LONGEST_LAG), inputs.known(0).sum()
    while inputs.known(most).sum() < _LEAST_ROWS * rows:
        most -= 1

    def offer(lags: int) -> tuple[int, bool, int] | None:
        return _try_lags(whole, series, inputs, settings._replace(exog_lags=lags), robust)

    for limit in sorted({min(x, most) for x in _LAG_LIMITS}, reverse=True):
        if found := offer(limit):
            if found[1] and limit == _LAG_LIMITS[0] < most:
                found = offer(most) or found
            if found[2] > most and _has_rows_for(found[2], series, inputs):
                found = offer(found[2]) or found
            return found[0]
    return 0


def estimate_adjustment(
    whole: Recordings, settings: Settings, robust: bool = False, errors: bool = True
) -> tuple[Adjustment, Inputs, list[Fit]]:
    """Return the adjustment of the data, its regressors' inputs, and each series' regression.

    If the fit is to be `robust`, rows are weighted by their noise. Without `errors`, the
    regressions lack their `uncertainty`, which saves time.
    """
    series = some_columns(whole, settings.modelled)
    refuse_unusable(series)
    placement = Placement.of(whole) if settings.needs_time else None
    blank = Adjustment(settings, placement, *_exog_units(whole, settings), [], np.zeros(0), [])
    inputs = blank.inputs(whole, as_recordings=True)
    if inputs.clock is not None:
        seasons.check_seasons(settings.seasons, inputs.clock, inputs.times, series)
    if settings.auto_lags:
        settings = settings._replace(
            exog_lags=_choose_lags(whole, series, inputs, settings, robust)
        )
    covariates = covariate_names(settings, whole.labels)
    regression = Regression(series, _targets(whole, inputs, settings), inputs, settings, covariates)
    rounds = _MOST_WEIGHINGS if robust else 0
    terms, fits, covered = _fit_weighted(regression, series, inputs, settings, rounds)
    if settings.auto_lags:
        found, _ = left_in(regression.residuals(terms, fits), inputs.exog, series.bounds, settings)
        if found.any():
            fits = regression.ordinary(terms, fits, np.flatnonzero(found.any(axis=1)))
    if errors:
        fits = regression.judged(terms, fits)
    if regression.is_weighted and settings.seasons:
        # Weights follow the typical shock. A cycle in how often large ones come, as floods do,
        # stays in the residuals, so its harmonics are fitted to those with no weights.
        rest = Regression(series, regression.residuals(terms, fits), inputs, settings, covariates)
        cycles = rest.fit_cycles(terms, covered)
        cycles = rest.judged(terms, cycles) if errors else cycles
        fits = [x.plus(y) if len(y.used) else x for x, y in zip(fits, cycles, strict=True)]

    coef, holes = (
        coef_matrix(fits, len(terms)),
        shared_holes(inputs, settings.seasons, series.values),
    )
    if any(cover.holes for own in covered for cover in own):
        noise = np.nanstd(regression.residuals(terms, fits), axis=0)
        for j, own in enumerate(covered):
            holes += sized_holes(own, terms, coef[:, j], j, noise[j])
    blank = blank._replace(settings=settings, weighted=regression.is_weighted)
    return blank._replace(terms=terms, coef=coef, holes=holes), inputs, fits


def spent_share(fits: list[Fit], stationary: Recordings) -> float:
    """Return the share of the values that the mean functions use up, if that matters."""
    share = sum(fit.dof for fit in fits) / stationary.counts.sum()
    return float(min(share, 1 - _NEGLIGIBLE_SHARE)) if share > _NEGLIGIBLE_SHARE else 0.0
