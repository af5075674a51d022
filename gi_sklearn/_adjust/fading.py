"""Estimate from recent rows, under weights that fade with age. Nothing here iterates or searches.

A row k rows before the last has the weight ``w = 2^(-k / half_life)``. The mean function is a
weighted regression on all its terms, shrunk by the blockwise James-Stein rule. A block is an
octave of one season's harmonics, or of one covariate's lags. Its coefficients b, with the variances
v, are multiplied by about::

    max(0, 1 - 2 Σ v / Σ b²)

The variances are clustered by stretches of time, so they need no model of the errors' memory.

The VAR is fitted to the weighted autocovariances of what is left, with gaps bridged by straight
lines. So neither gaps nor recordings take EM, and a series needs no noise and only one value.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from gi_sklearn._adjust.adjustment import AdjustedData, Adjustment, logged
from gi_sklearn._adjust.harmonics import Fit, Uncertainty, roughness
from gi_sklearn._adjust.regression import BATCHES
from gi_sklearn._adjust.terms import (
    HARMONIC_LIMITS,
    Inputs,
    Term,
    differenced,
    harmonics,
    plain_terms,
    too_short,
)
from gi_sklearn._input.recordings import Fading, Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._process.moments import bridged
from gi_sklearn._process.sandwich import Sandwich
from gi_sklearn._utils.bounds import positions
from gi_sklearn._utils.typing import Floats
from gi_sklearn._utils.validation import check_result_size

# Rows older than this many half-lives hold under 2% of the weight, and are left out.
HALF_LIVES = 6
# Stein's own factor of 1 lets a fifth of pure noise through a block of two, and 2 a thirteenth.
_STEIN = 2.0
# This share of a sum of squares is added to it, so that collinear terms share their effect, and
# so that what the terms give exactly does not pass for a signal.
_RIDGE = 1e-6
# Rows at the bound are filled in this often. Each round leaves their share of the bias.
_CENSORED_ROUNDS = 12


def row_weights(n_rows: int, half_life: float) -> Floats:
    """Return the weights w, with a floor that leaves a series that ended long ago its mean."""
    return 0.5 ** np.minimum(np.arange(n_rows)[::-1] / half_life, 100)


def _blocks(terms: list[Term]) -> Floats:
    """Return the ``(k, k)`` marks of the terms that share a block."""
    kinds = [
        (x.is_fourier or x.kind, x.source, (x.degree - x.is_fourier).bit_length()) for x in terms
    ]
    numbers = np.array(list(map(kinds.index, kinds)))
    return 1.0 * (numbers[:, None] == numbers)


def _variances(weighted: Floats, inverse: Floats, errors: Floats, w: Floats) -> tuple[Floats, int]:
    """Return those of the coefficients and the mean, by batches of equal weight, and their df."""
    mass = np.cumsum(w**2)
    cuts = np.unique([*np.searchsorted(mass, mass[-1] * np.arange(BATCHES) / BATCHES), len(w)])
    batches = [slice(*x) for x in pairwise(cuts)]
    sums = [np.vstack([inverse @ (weighted[x].T @ errors[x]), w[x] @ errors[x]]) for x in batches]
    return Sandwich().add(np.array(sums), np.ones(len(sums))).variance, len(sums) - 1


def _shrunken(design: Floats, y: Floats, w: Floats, terms: list[Term], limits: Floats) -> list[Fit]:
    """Regress ``(n, m)`` targets. A value at one of its `limits` may stand for one beyond it."""
    w, blocks = w / w.sum(), _blocks(terms)
    means = w @ design
    design = design - means
    weighted = design * w[:, None]
    gram = weighted.T @ design
    sizes = np.maximum(gram.diagonal(), _RIDGE)
    # Of collinear terms the highest harmonics give way, as to a dummy for December.
    rough = roughness(terms, np.arange(len(terms)))
    first = sizes * (_RIDGE + _RIDGE**0.5 * rough / rough.max(initial=1))
    inverse = np.linalg.inv(gram + np.diag(first))
    low, high = y <= limits[0], y >= limits[1]
    for _ in range(_CENSORED_ROUNDS * (low | high).any()):
        fitted = w @ y + design @ (inverse @ (weighted.T @ y))
        # A fit that passes a limit by less than its error may do so by chance, as for rare counts.
        error = np.sqrt(w @ (y - fitted) ** 2)
        beyond = low & (fitted < limits[0] - error) | high & (fitted > limits[1] + error)
        y = np.where(beyond, fitted, y)
    coef = inverse @ (products := weighted.T @ (y := y - w @ y))
    variances, df = _variances(weighted, inverse, y - design @ coef, w)
    # The residuals lack the share that the terms have taken, which is at most nine tenths.
    left = max(1 - (w @ w) * (len(terms) - first @ inverse.diagonal()), 0.1)
    variances = np.abs(variances) / left + 1e-300
    noise, fits = _STEIN * (blocks @ variances[:-1]), []
    for j, signal in enumerate((blocks @ coef**2 - noise).T):
        # Shrinking by a ridge lets the other terms take over what a dropped one shared with them.
        used = np.flatnonzero(signal > 0)
        ridge = noise[used, j] / signal[used] / inverse.diagonal()[used] + _RIDGE * sizes[used]
        own = np.linalg.solve(gram[np.ix_(used, used)] + np.diag(ridge), products[used, j])
        sure = Uncertainty(errors := variances[[*used, -1], j], np.full(len(errors), df), True)
        fits.append(Fit(used, own, errors, means[used], 1.0, ridge, means[:0], 0, sure))
    return fits


def fit_fading(
    whole: Recordings, inputs: Inputs, settings: Settings, half_life: float
) -> tuple[list[Term], list[Fit]]:
    """Return the terms of the mean functions, and each series' regression."""
    series, clock = whole.select(settings.modelled), inputs.clock
    # A season that is longer than the half-life could not be told from a drift.
    seasons = [x for x in settings.seasons if clock and clock.rows_in(x) <= half_life]
    short = {x: too_short(x, clock, series) for x in seasons if clock}
    terms = plain_terms(inputs, settings)
    terms += harmonics(tuple(seasons), clock, HARMONIC_LIMITS[1]) if clock else []
    check_result_size(4 * len(terms) * (len(terms) + len(whole.values)), "exog_lags or half_life")
    targets = logged(whole.values, settings.modelled, settings)
    targets[~inputs.known(settings.exog_lags)] = np.nan
    if len(empty := np.flatnonzero(np.isnan(targets).all(axis=0))):
        raise ValueError(f"No value of {series.name(empty)} has its exog. Fill in exog there.")
    seen = ~np.isnan(differenced(targets, settings.differences, whole.bounds))
    with np.errstate(invalid="ignore", divide="ignore"):
        limits = settings.scale_of(settings.modelled).inward(settings.limits)
    limits[:, settings.differences > 0] = np.nan
    design, w = inputs.design(terms, slice(None)), row_weights(len(targets), half_life)
    # Series that have the same rows and the same terms share their normal equations.
    alike: dict[tuple[Any, ...], list[int]] = {}
    for j, order in enumerate(settings.differences.tolist()):
        lacking = tuple(x for x in short if short[x][j])
        alike.setdefault((order, lacking, seen[:, j].tobytes()), []).append(j)
    fits: dict[int, Fit] = {}
    for (order, lacking, _), columns in alike.items():
        lost = [x.kind == "trend" and x.degree <= order for x in terms]
        left_out = np.logical_or(lost, [x.is_fourier and x.source in lacking for x in terms])
        at, rows = np.flatnonzero(~left_out), np.flatnonzero(seen[:, columns[0]])
        if len(rows) < 3:  # Two values leave no residuals, so no term could be judged.
            at, rows = at[:0], np.arange(2)
        own = np.diff(design[:, at], order, 0, design[:order, at])[rows]
        y = np.nan_to_num(targets[rows][:, columns])
        found = _shrunken(own, y, w[rows], [terms[k] for k in at], limits[:, columns])
        fits |= {j: x._replace(used=at[x.used]) for j, x in zip(columns, found, strict=True)}
    return terms, [fits[j] for j in sorted(fits)]


def fading_rows(adjustment: Adjustment, adjusted: AdjustedData) -> Recordings:
    """Return the stationary series with no gaps, and with their `Fading`."""
    settings, bounds = adjustment.settings, adjusted.series.bounds
    assert settings.half_life is not None
    levels = logged(adjusted.whole.values, settings.modelled, settings)
    values = differenced(bridged(levels - adjusted.mean, bounds), settings.differences, bounds)
    values = adjustment.in_own_units(values, adjusted)
    series = adjustment.stationary(adjusted, values)
    seen, w = ~np.isnan(series.values), row_weights(len(series.values), settings.half_life)
    mass = np.maximum(w @ seen, 1e-300)
    mean = w @ np.nan_to_num(series.values) / mass
    # Before its first value and after its last, a series rests at its mean. The rest makes up for
    # the variance that this loses.
    values = mean + np.nan_to_num(series.values - mean) * np.sqrt(w.sum() / mass)
    terms = differenced(adjusted.mean.copy(), settings.differences, bounds)
    terms = np.nan_to_num(terms[positions(bounds) >= settings.lost_rows])
    # Noise of a billionth of a series' size is far above rounding, and below any digit read.
    sizes = np.fmax.reduce(levels**2)
    nugget = _RIDGE * terms.var(axis=0) + 1e-18 * np.where(sizes, sizes, 1)
    fading = Fading(w, nugget / np.nanmean(adjusted.scale**2, axis=0))
    return replace(series.with_values(values), fading=fading)
