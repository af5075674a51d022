"""Between checked series and the solvers: can this model be fitted, and by what route."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn._input.series import Series
from gi_sklearn._limits import check_model_size
from gi_sklearn._moments import Moments, sample_moments
from gi_sklearn._solvers.em import estimate_with_gaps, rich_model
from gi_sklearn._solvers.entries import Structure
from gi_sklearn._solvers.estimate import Estimate, Method, estimate
from gi_sklearn._solvers.expectation import ExpectedMoments
from gi_sklearn._solvers.support import is_supported, largest_order
from gi_sklearn._typing import Floats
from gi_sklearn._warn import warn
from gi_sklearn.exceptions import CollinearityWarning


def largest_lag(series: Series) -> int:
    """Return the largest lag that the recordings and every column reach."""
    return min(series.longest, int(series.counts.min())) - 1


def too_few_rows(series: Series, asked: str, largest: int, remedy: str) -> ValueError:
    """Return the error for a model that the data does not determine."""
    n_rows, d = series.values.shape
    if largest >= largest_lag(series) and series.counts.min() < series.longest:
        fewest = series.name([np.argmin(series.counts)])
        remedy = f"The {fewest} has only {series.counts.min()} values: drop it. {remedy}"
    if largest >= largest_lag(series) and series.longest < n_rows:
        remedy = f"The longest recording in groups has {series.longest} rows. {remedy}"
    if d > n_rows:
        remedy = f"Rows are times and columns are series: if X is transposed, pass X.T. {remedy}"
    largest = min(largest, largest_lag(series))
    reach = (
        f"The largest order it supports is {largest}."
        if largest >= 0
        else "It supports no order, not even order 0."
    )
    return ValueError(
        f"X has {n_rows} rows (samples) of {d} series, too few for {asked}. {reach} {remedy}"
    )


def check_support(
    series: Series, structure: Structure, cross_order: int | None, method: Method
) -> None:
    """Refuse a model that is too large for the data or for memory.

    Shrinkage makes any graph estimable, so with it only the lags must exist.
    """
    order, n_rows = structure.order, series.observed_rows
    if order > largest_lag(series) or not (method.shrinkage or is_supported(structure, n_rows)):
        largest = largest_order(structure.graph, cross_order, n_rows)
        raise too_few_rows(
            series,
            f"order={order} with this graph",
            largest_lag(series) if method.shrinkage else largest,
            "Lower the order, use a sparser graph, or set shrinkage.",
        )
    check_model_size(order, series.n_series)


def fit_series(
    series: Series, structure: Structure, method: Method, moments: Moments | None = None
) -> Estimate:
    """Fit one model; `moments` of complete data may be passed to save a pass over it."""
    order, n_rows = structure.order, series.observed_rows
    if series.incomplete is None:
        moments = moments or sample_moments(series.values, series.bounds, order, method.taper)
        return estimate(moments, n_rows, structure, method)
    expected = ExpectedMoments(series.values, series.bounds, method.taper, order, order)
    return estimate_with_gaps(expected, n_rows, structure, method)


def _fit_rich(series: Series, max_order: int, method: Method) -> tuple[ExpectedMoments, Estimate]:
    n_rows = series.observed_rows
    structure, method = rich_model(series.n_series, max_order, int(series.counts.min()), method)
    expected = ExpectedMoments(
        series.values, series.bounds, method.taper, structure.order, max_order
    )
    rich = estimate_with_gaps(expected, n_rows, structure, method)
    warn_of_convergence(series, rich)
    return expected, rich


def summarise(series: Series, max_order: int, method: Method) -> tuple[Moments, Method]:
    """Return moments to compare models on, and the method with any shrinkage needed.

    With missing cells these are the moments expected under one rich model.
    """
    if series.incomplete is None:
        moments = sample_moments(series.values, series.bounds, max_order, method.taper)
    else:
        moments = _fit_rich(series, max_order, method)[1].moments
    return moments, method.for_sample(moments.autocovariances, series.observed_rows)


def fill_gaps(series: Series, max_order: int) -> Floats:
    """Return the values with each missing cell's expectation under a rich model."""
    expected, rich = _fit_rich(series, min(max_order, largest_lag(series)), Method())
    return expected.filled(series.values, rich.solution.fit, rich.moments)


def warn_of_collinearity(series: Series, method: Method) -> None:
    """Warn if the method had to raise its shrinkage."""
    if (found := method.collinearity) is not None:
        how = "each other and their past" if found.lagged else "each other"
        warn(
            f"X is collinear in {series.name(found.columns)}: they determine {how} "
            f"almost exactly. The fit uses shrinkage={method.shrinkage:g} to stay finite, "
            "and their edges and coefficients mean little. Drop the redundant series.",
            CollinearityWarning,
        )


def warn_of_convergence(series: Series, result: Estimate) -> None:
    """Warn of a fit that stopped short, with the violation left."""
    solution, _, method = result
    if solution.converged:
        return
    remedy = "Raise max_iter or tol, lower the order, or set shrinkage (try 0.01)."
    if series.incomplete is not None:
        remedy += (
            " EM is slow or undetermined where much is missing: consider dropping the "
            f"emptiest, {series.name([np.argmin(series.counts)])}."
        )
    warn(
        f"The fit did not converge in {solution.n_iter} iterations: the likelihood equations "
        f"are violated by {solution.violation:.2e}, with tol={method.tol:g}. {remedy}",
        ConvergenceWarning,
    )
