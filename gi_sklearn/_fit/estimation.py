"""Estimate a model from rows: by their sample moments or, if those are incomplete, by EM.

EM serves data with missing cells, and also several recordings, whose rows before the first and
after the last count as missing.

The cross shrinkage may be chosen by blocked cross-validation of one-step errors. Each fold is a run
of consecutive rows. The lagged sums of the folds add up, so the fit that leaves one out costs no
further pass over the data.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gi_sklearn._fit.centring import corrected
from gi_sklearn._fit.checks import check_collinearity, check_convergence
from gi_sklearn._fit.segments import (
    PairCoverage,
    largest_lag,
    needs_em,
    observed_segments,
    rows_by_order,
)
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process import prediction
from gi_sklearn._process.kalman import irregular_rows
from gi_sklearn._process.moments import (
    Moments,
    lagged_products,
    sample_moments,
    standardise,
    taper_weights,
    weighted_moments,
)
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._solvers.e_step import ExpectedMoments
from gi_sklearn._solvers.em import estimate_by_em, saturated_model
from gi_sklearn._solvers.estimate import (
    BACKTEST_PRECISION,
    LEAST_EIGENVALUE,
    Estimate,
    Method,
    estimate,
)
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._solvers.newton_steps import Step, choose_step
from gi_sklearn._utils.typing import Floats

# The error is smooth in the shrinkage's logarithm, so steps this wide lose little.
_CANDIDATES = (0.0, 0.02, 0.06, 0.15, 0.35, 0.6, 1.0)
# A rule of thumb: each fold costs a fit per candidate, and fewer give no usable spread.
_FOLDS = 4
# Shrinkage also weakens the links within a row, so it must lower the squared error by 0.2%.
_LEAST_GAIN = 0.002
# This many rows of a fold are enough to tell the candidates apart, and more only cost time.
_TEST_ROWS = 5_000


def _complete_moments(series: Recordings, order: int, taper: float) -> Moments:
    if series.fading:
        return weighted_moments(series.values, series.bounds, order, taper, *series.fading)
    return sample_moments(series.values, series.bounds, order, taper)


def fit_series(
    series: Recordings,
    structure: Structure,
    method: Method,
    moments: Moments | None = None,
    start: Floats | None = None,
) -> tuple[Estimate, Moments]:
    """Fit one model; return also the moments of the observed cells, which depend on no model.

    A search may pass the sample `moments` that it has computed, and as `start` the standardised
    autocovariances of a similar fit. They only save time, and EM has no use for them.
    """
    order = structure.order
    n_rows = rows_by_order(series, order)[-1]
    if needs_em(series):
        expected = ExpectedMoments(series.values, series.bounds, method.taper, order, order)
        found = estimate_by_em(expected, n_rows, structure, method)
        return corrected(found, structure, series.centring), expected.start
    moments = moments or _complete_moments(series, order, method.taper)
    return estimate(moments, n_rows, structure, method, start), moments


def _fit_full_var(
    series: Recordings, max_order: int, method: Method, coverage: PairCoverage
) -> tuple[ExpectedMoments, Structure, Estimate]:
    """Fit all observed entries by EM, up to the largest order that the emptiest column supports."""
    rows = rows_by_order(series, max_order)
    emptiest = rows * series.counts.min() / series.observed_rows
    full, method = saturated_model(series.n_series, emptiest, method)
    full = coverage.estimable(full)
    # The moments are wanted up to `max_order`, even if the model has a lower order.
    expected = ExpectedMoments(series.values, series.bounds, method.taper, full.order, max_order)
    return expected, full, estimate_by_em(expected, rows[full.order], full, method)


class SearchMoments(NamedTuple):
    """Moments to compare models on, and the method with any shrinkage that they need.

    `penalty_weights` and `surcharges` allow for their noise, and are described under `Problem`.
    """

    moments: Moments
    method: Method
    penalty_weights: Floats
    surcharges: Floats | None


def search_moments(series: Recordings, max_order: int, method: Method) -> SearchMoments:
    """Summarise the data for a search.

    EM for every candidate would be too slow. So with gaps or recordings all candidates share
    the moments expected under one VAR on the complete graph.
    """
    coverage, structure = PairCoverage(series, max_order), None
    if needs_em(series):
        _, structure, full = _fit_full_var(series, max_order, method, coverage)
        check_convergence(series, structure, full, shared=True)
        moments, used = corrected(full, structure, series.centring).moments, full.method
        # Shrinkage that only this large model needed is not passed on to the candidates.
        if used.collinearity and method.shrinkage < used.shrinkage:
            method = replace(method, shrinkage=used.shrinkage, collinearity=used.collinearity)
    else:
        moments = _complete_moments(series, max_order, method.taper)
    method = method.for_sample(moments.autocovariances, rows_by_order(series, max_order)[-1])
    check_collinearity(series, structure, method)
    return SearchMoments(moments, method, *coverage.penalty_weights(structure))


def fill_gaps(series: Recordings, max_order: int) -> Floats:
    """Return the values with each missing cell's expectation under a VAR on the complete graph.

    Long gaps, and empty rows at the ends of a recording, get the mean.
    """
    segments, rows = observed_segments(series)
    order = min(max_order, largest_lag(segments))
    coverage = PairCoverage(segments, order)
    expected, structure, full = _fit_full_var(segments, order, Method(), coverage)
    check_convergence(segments, structure, full)
    filled = np.tile(full.moments.location, (len(series.values), 1))
    filled[rows] = expected.filled(segments.values, full.solution.fit, full.moments)
    return filled


class _Fold:
    """One block of rows to test on, and the moments of the other blocks to fit to."""

    def __init__(
        self, test: Recordings, mean: Floats, lagged: Floats, order: int, start: Floats | None
    ) -> None:
        self._moments = standardise(mean, lagged, 0.0)
        self._start = start
        self._test, rows = test, irregular_rows(test.incomplete, test.bounds, order)
        # Rows without a full history need the slow Kalman filter. Skip them if they are few.
        few = len(rows) < len(test.values) / 2
        self._filtered, self._skipped = (rows[:0], rows) if few else (rows, rows[:0])

    def errors(self, structure: Structure, method: Method, step: Step) -> Floats:
        """Return the test rows' squared one-step errors, summed for each series."""
        location, scale, lagged, *_ = self._moments
        sample, precision = method.shrunk(lagged), BACKTEST_PRECISION * len(scale)
        fit = solve_newton(sample, structure, start=self._start, step=step, precision=precision).fit
        self._start = fit.autocovariances
        process = VARProcess._from_fit(fit.coef, fit.noise, 0 * location, fit.autocovariances)
        values = (self._test.values - location) / scale
        errors = prediction.residuals(process, values, self._test.bounds, self._filtered)
        errors[self._skipped] = 0
        return np.nansum(errors**2, axis=0) * scale**2


def _folds(series: Recordings, order: int, taper: float, near: Floats | None) -> list[_Fold]:
    """Cut the rows into folds, each tapered over as many rows as the whole recording is."""
    values = series.values if series.incomplete is None else fill_gaps(series, order)
    mean, edges = values.mean(axis=0), np.linspace(0, len(values), _FOLDS + 1).astype(int)
    taper = min(taper * _FOLDS, 1) if len(series.bounds) == 2 else taper
    sums, masses, tests = [], [], []
    for start, stop in pairwise(edges):
        bounds = series.rows(start, stop).bounds
        weights = taper_weights(bounds, taper)
        sums.append(lagged_products(values[start:stop], weights, bounds, order, mean))
        masses.append(weights @ weights)
        tests.append(series.rows(max(start, stop - _TEST_ROWS), stop))
    rests = ((sum(sums) - x) / (sum(masses) - mass) for x, mass in zip(sums, masses, strict=True))
    return [_Fold(test, mean, rest, order, near) for test, rest in zip(tests, rests, strict=True)]


def choose_cross_shrinkage(
    series: Recordings, structure: Structure, method: Method, near: Floats | None
) -> float:
    """Return the largest candidate whose error is within half a standard error of the least.

    This is the one-standard-error rule of cross-validation at half its width, a rule of thumb.
    The error is the geometric mean over series and folds. A selected graph has seen the test
    rows, which favours no shrinkage, so near ties go to more. `near` may hold the standardised
    autocovariances of a fit to all rows, to start from.
    """
    if not structure.order or not structure.n_edges:  # No forecast then uses another series.
        return 0.0
    # Each fold needs room for two windows of p + 1 rows.
    if series.counts.min() < 2 * _FOLDS * (structure.order + 1):
        needed = 2 * _FOLDS * (structure.order + 1)
        raise ValueError(
            f"cross_shrinkage='auto' needs {needed} rows (samples) of each series at this order. "
            "Give it a number, such as 0.1."
        )
    folds, losses = _folds(series, structure.order, method.taper, near), list[Floats]()
    method = replace(method, shrinkage=max(method.shrinkage, LEAST_EIGENVALUE))
    step = choose_step(structure)  # All the fits are alike, so one factor serves many.
    for candidate in _CANDIDATES:
        trial = replace(method, cross_shrinkage=candidate)
        errors = np.array([fold.errors(structure, trial, step) for fold in folds])
        # A series with no test rows in a fold adds log 1 = 0.
        losses.append(np.log(errors + (errors == 0)).mean(axis=1))
        excess = losses[-1] - min(losses, key=np.mean)
        if excess.mean() > excess.std(ddof=1) / np.sqrt(_FOLDS) / 2:
            break
        chosen = candidate
    gain = losses[0].mean() - min(map(np.mean, losses))
    return chosen if gain > _LEAST_GAIN else 0.0
