"""Estimate a model from rows: by their sample moments or, if those are incomplete, by EM.

EM serves data with missing cells, and also several recordings, whose rows before the first and
after the last count as missing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gi_sklearn._fit.centring import corrected
from gi_sklearn._fit.checks import check_collinearity, check_convergence
from gi_sklearn._fit.coverage import Coverage
from gi_sklearn._fit.segments import largest_lag, observed_segments, rows_by_order
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.moments import Moments, sample_moments
from gi_sklearn._process.structure import Structure
from gi_sklearn._screening.findings import Finding
from gi_sklearn._solvers.e_step import ExpectedMoments
from gi_sklearn._solvers.em import estimate_by_em, saturated_model
from gi_sklearn._solvers.estimate import Estimate, Method, estimate
from gi_sklearn._utils.typing import Floats


def needs_em(series: Recordings) -> bool:
    """Say whether the data is anything but one complete recording."""
    return series.incomplete is not None or len(series.bounds) > 2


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
    moments = moments or sample_moments(series.values, series.bounds, order, method.taper)
    return estimate(moments, n_rows, structure, method, start), moments


def _fit_full_var(
    series: Recordings, max_order: int, method: Method, coverage: Coverage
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
    findings: tuple[Finding, ...]


def search_moments(series: Recordings, max_order: int, method: Method) -> SearchMoments:
    """Summarise the data for a search.

    EM for every candidate would be too slow. So with gaps or recordings all candidates share
    the moments expected under one VAR on the complete graph.
    """
    findings: tuple[Finding, ...] = ()
    coverage, structure = Coverage(series, max_order), None
    if needs_em(series):
        _, structure, full = _fit_full_var(series, max_order, method, coverage)
        findings = check_convergence(series, structure, full)
        moments, used = corrected(full, structure, series.centring).moments, full.method
        # Shrinkage that only this large model needed is not passed on to the candidates.
        if used.collinearity and method.shrinkage < used.shrinkage:
            method = replace(method, shrinkage=used.shrinkage, collinearity=used.collinearity)
    else:
        moments = sample_moments(series.values, series.bounds, max_order, method.taper)
    method = method.for_sample(moments.autocovariances, rows_by_order(series, max_order)[-1])
    findings += check_collinearity(series, structure, method)
    return SearchMoments(moments, method, *coverage.penalty_weights(structure), findings)


def fill_gaps(series: Recordings, max_order: int) -> Floats:
    """Return the values with each missing cell's expectation under a VAR on the complete graph.

    Long gaps, and empty rows at the ends of a recording, get the mean.
    """
    segments, rows = observed_segments(series)
    order = min(max_order, largest_lag(segments))
    expected, structure, full = _fit_full_var(segments, order, Method(), Coverage(segments, order))
    check_convergence(segments, structure, full)
    filled = np.tile(full.moments.location, (len(series.values), 1))
    filled[rows] = expected.filled(segments.values, full.solution.fit, full.moments)
    return filled
