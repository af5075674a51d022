"""Tabulate the effects in the mean functions, and find those that the data does not determine."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from gi_sklearn._adjust.adjustment import AdjustedData, Adjustment
from gi_sklearn._adjust.estimation import LONGEST_LAG, covariate_names, left_in
from gi_sklearn._adjust.harmonics import Fit
from gi_sklearn._adjust.terms import Term, season_name
from gi_sklearn._adjust.uncertainty import t_factor
from gi_sklearn._input.clock import Season
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._messages import warn
from gi_sklearn._utils.typing import Floats, Table

# A rule of thumb: beside a wider hole, too little of a cycle is seen to tell how far it swings.
_MOSTLY_UNSEEN = 0.71


def _idle(terms: Sequence[Term], fit: Fit) -> list[Term]:
    """Return the covariates' terms that a series' regression could not estimate."""
    return [x for k, x in enumerate(terms) if x.kind == "exog" and k not in fit.used]


def check_idle_covariates(adjustment: Adjustment, fits: list[Fit], whole: Recordings) -> None:
    """Warn of covariates that never change in the rows that some series is fitted to."""
    idle = [_idle(adjustment.terms, fit) for fit in fits]
    if adjustment.settings.half_life:  # Such a fit also leaves out what it has shrunk to zero.
        exog = whole.values[:, adjustment.settings.exog]
        flat = np.fmin.reduce(exog) == np.fmax.reduce(exog)
        idle = [[x for x in own if flat[x.source]] for own in idle]
    if any(idle):
        covariates = covariate_names(adjustment.settings, whole.labels)
        terms = ", ".join(dict.fromkeys(repr(x.name(covariates)) for own in idle for x in own))
        columns = adjustment.settings.modelled[list(map(bool, idle))]
        warn("inference.idle_covariate", terms=terms, columns=whole.name(columns))


def check_coverage(adjustment: Adjustment, adjusted: AdjustedData) -> None:
    """Warn of series that miss most of a season that others have, or half the span of a trend."""
    inputs, series, settings = adjusted.inputs, adjusted.series, adjustment.settings
    glimpsed: dict[Season, list[int]] = {}
    for hole in adjustment.holes:
        assert inputs.clock is not None
        wide = hole.column is not None and hole.width > _MOSTLY_UNSEEN
        if wide and not np.isnan(series.values[hole.depth(inputs.clock, inputs.times) > 0]).all():
            glimpsed.setdefault(hole.season, []).append(hole.column or 0)
    for season, columns in glimpsed.items():
        warn("missing.glimpsed_cycle", season=season_name(season), columns=series.name(columns))
    trending = np.flatnonzero(settings.trend > settings.differences)
    spans = np.array([np.ptp(inputs.times[~np.isnan(series.values[:, j])]) for j in trending])
    if len(loose := trending[spans < np.ptp(inputs.times) / 2]):
        warn("inference.loose_trend", columns=series.name(loose))


def _own_units(adjustment: Adjustment, term: Term) -> tuple[float, float]:
    """Return what a term was divided by, and then reduced by, to be fitted."""
    if term.kind == "exog":
        scale = adjustment.exog_scale[term.source]
        return scale, adjustment.exog_centre[term.source] / scale
    return term.source**term.degree if term.kind == "trend" else 1.0, 0.0


def effects(
    adjustment: Adjustment, fits: list[Fit], location: Floats, labels: Sequence[Any] | None
) -> Table:
    """Return the coefficients in the data's units; `location` is the adjusted series' mean."""
    settings = adjustment.settings
    rows: list[tuple[Any, ...]] = []
    covariates = covariate_names(settings, labels)
    for j, (column, fit) in enumerate(zip(settings.modelled.tolist(), fits, strict=True)):
        label = column if labels is None else labels[column]
        terms = [adjustment.terms[k] for k in fit.used]
        scale, shift = np.array([_own_units(adjustment, x) for x in terms]).reshape(-1, 2).T
        assert fit.uncertainty is not None
        covariance, df, _ = fit.uncertainty
        covariance = np.diag(covariance) if covariance.ndim == 1 else covariance
        if settings.per_recording is None:
            name, shift = ("drift", 0 * shift) if settings.differences[j] else ("intercept", shift)
            reach = np.append(-fit.means - shift, 1)
            error = np.sqrt(reach @ covariance @ reach)
            # The constant has the degrees of freedom of the largest part of its variance.
            own = df[np.argmax(reach**2 * covariance.diagonal())]
            rows.append((label, name, location[j] - shift @ fit.coef, error, own))
        errors = np.sqrt(covariance.diagonal()[:-1]) / scale
        for term, *numbers in zip(terms, fit.coef / scale, errors, df[:-1], strict=True):
            rows.append((label, term.name(covariates), *numbers))
        idle = _idle(adjustment.terms, fit)
        rows += [(label, x.name(covariates), 0.0, np.nan, np.inf) for x in idle]
    coefs, errors, df = np.array([row[2:] for row in rows], dtype=float).reshape(-1, 3).T
    # The errors hold Student's allowance at 5%, which is taken out again for his distribution.
    scores = -np.abs(coefs / errors) * t_factor(df)
    return {
        "series": np.fromiter((row[0] for row in rows), dtype=object),
        "term": np.array([row[1] for row in rows], dtype=object),
        "coef": coefs,
        "std_error": errors,
        "p_value": 2 * np.where(np.isinf(df), special.ndtr(scores), special.stdtr(df, scores)),
    }


def check_left_in(adjusted: AdjustedData, values: Floats, settings: Settings) -> None:
    """Warn of covariates that the stationary `values` still follow."""
    if not len(settings.exog):
        return
    found, lags = left_in(values, adjusted.inputs.exog, adjusted.series.bounds, settings)
    if (found := np.abs(found)).any():
        lag = int(lags.flat[found.argmax()])
        automatic = not settings.auto_lags and lag <= LONGEST_LAG
        delayed = automatic or lag > settings.exog_lags
        code = "inference.covariate_delay" if delayed else "inference.covariate_left"
        columns = adjusted.series.name(np.flatnonzero(found.any(axis=1)))
        exog = adjusted.whole.name(settings.exog[found.any(axis=0)])
        seen = {"correlation": found.max(), "lag": lag, "lags": "auto" if automatic else lag}
        warn(code, columns=columns, exog=exog, **seen)
