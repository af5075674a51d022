"""Refuse a model that the data cannot determine, and report a fit that went badly."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn._fit.segments import LONG_GAP, largest_lag, rows_by_order
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.structure import Structure
from gi_sklearn._screening import snippets
from gi_sklearn._screening.advice import OWN_MEAN_REMEDY
from gi_sklearn._screening.findings import Finding, report
from gi_sklearn._screening.index_columns import find_index_columns
from gi_sklearn._screening.own_mean import complete_sample, sum_ratio
from gi_sklearn._solvers.em import RICH_SHRINKAGE, has_ample_rows, most_series
from gi_sklearn._solvers.estimate import Estimate, Method
from gi_sklearn._solvers.identifiability import is_identifiable, largest_order
from gi_sklearn._utils.bounds import longest_recording
from gi_sklearn._utils.typing import Bools, Ints
from gi_sklearn._utils.validation import MAX_ORDER, check_model_size
from gi_sklearn.exceptions import CollinearityWarning

# A share of a variance that is no more than rounding, with a margin over the solver's limit.
_NEGLIGIBLE = 1e-5
# A rule of thumb: the pass band of a filtered series holds this share of its power.
_IN_BAND = 0.95
# This shrinkage halves every correlation, which leaves only the strongest edges.
_MUCH_SHRINKAGE = 0.5


def _drop(series: Recordings, columns: Any) -> str:
    return snippets.drop(snippets.passed(series), snippets.passed_columns(series, columns))


def _name(series: Recordings, columns: Any) -> str:
    return snippets.passed(series).name(snippets.passed_columns(series, columns))


def too_few_rows(series: Recordings, asked: str, largest: int, remedy: str) -> ValueError:
    """Return the error for a model `asked` of data that supports only the order `largest`."""
    n_rows, d = series.values.shape
    if largest >= largest_lag(series) and series.counts.min() < series.longest and d > 1:
        fewest = _drop(series, [np.argmin(series.counts)])
        remedy = f"One series has only {series.counts.min()} values, so {fewest}."
    if series.longest < n_rows:
        gaps = f", and {LONG_GAP} empty rows end one too" * (series.incomplete is not None)
        remedy = (
            f"The longest recording{' in groups' * (not series.panel)} has {series.longest} rows; "
            f"each recording loses as many rows as the order{gaps}. {remedy}"
        )
    if d > n_rows:
        remedy = (
            "Rows are times and columns are series: if X is transposed, pass "
            f"{snippets.transposed(series)}. If not: {remedy}"
        )
    largest = min(largest, largest_lag(series))
    reach = f"The largest order it supports is {largest}."
    if largest < 0:
        reach = "It supports no order, not even order 0."
    return ValueError(
        f"X has {n_rows} rows (samples) of {d} series, too few for {asked}. {reach} {remedy}"
    )


def largest_identifiable_order(
    series: Recordings, graph: Bools, cross_order: int | None, spare: int = 1
) -> int:
    """Return the largest order that ``1 / spare`` of the rows would support, or -1 for none."""
    rows = rows_by_order(series, min(max(largest_lag(series), 0), MAX_ORDER)) / spare
    return largest_order(graph, cross_order, rows)


def check_identifiable(
    series: Recordings, structure: Structure, cross_order: int | None, method: Method
) -> None:
    """Refuse a model that is too large for the data or for memory.

    Shrinkage makes any graph estimable, so with it only the lags must exist.
    """
    order, largest = structure.order, largest_lag(series)
    n_rows = rows_by_order(series, order)[-1]
    if order > largest or not (method.shrinkage or is_identifiable(structure, n_rows)):
        if not method.shrinkage:
            largest = largest_identifiable_order(series, structure.graph, cross_order)
        remedy = f"Set order={min(largest, largest_lag(series))}."
        if largest < 0:
            remedy = f"Set shrinkage=0.1{', with order=0' * (order > largest_lag(series))}."
        raise too_few_rows(series, f"order={order} with this graph", largest, remedy)
    check_model_size(order, series.n_series)


def _thinning_step(series: Recordings, columns: Ints) -> int:
    """Return the k at which the pass band of smooth series reaches half the rate of X[::k]."""
    x = series.values[longest_recording(series.bounds), columns]
    seen = ~np.isnan(x)
    x = np.where(seen, x - np.nansum(x, axis=0) / np.maximum(seen.sum(axis=0), 1), 0)
    power = np.cumsum(np.abs(np.fft.rfft(x * np.hanning(len(x))[:, None], axis=0)) ** 2, axis=0)
    edge = np.median(np.argmax(power >= _IN_BAND * power[-1], axis=0)) + 1
    return max(int(np.ceil(len(x) / edge / 2)), 2)


def _redundant(series: Recordings, columns: Ints) -> Ints:
    """Return those of some columns that earlier ones are seen to determine within a row."""
    x = complete_sample(series.values[:, columns])
    if len(x) <= len(columns):
        return columns[:0]
    left = np.diagonal(np.linalg.qr(x, mode="r")) ** 2
    return columns[left < _NEGLIGIBLE * (x**2).sum(axis=0)]


def check_collinearity(
    series: Recordings, structure: Structure | None, method: Method
) -> tuple[Finding, ...]:
    """Warn if collinear series made the method raise its shrinkage, and return the finding.

    `structure` is the model that EM fitted, if any.
    """
    # The screens have named any label or counter, which its own past determines.
    if (found := method.collinearity) is None or any(find_index_columns(series)):
        return ()
    columns = _name(series, found.columns)
    effect = f"The fit uses shrinkage={method.shrinkage:g} to stay finite, and"
    redundant = _redundant(series, found.columns)
    unproven = series.incomplete is not None and found.cause != "smooth" and not len(redundant)
    remedy = for_few_rows(series, structure, 0) if unproven and structure else ""
    if by_hand := bool(remedy):
        seen = (
            f"X has too few values for this model, so filling its gaps has made {columns} "
            f"collinear. {effect} their edges and coefficients mean little."
        )
    elif found.cause == "smooth":
        # The shrinkage bounds a ratio of variances, so its root bounds one of deviations.
        seen = (
            f"X is so smooth in {columns} that the past determines each row to one part in "
            f"{method.shrinkage**-0.5:,.0f}, as after a low-pass or band-pass filter. {effect} "
            "edges and coefficients mean little."
        )
        k = _thinning_step(series, found.columns)
        code = snippets.rows(snippets.passed(series), f"::{k}")
        remedy = f"Keep every k-th row, with k = {k} to suit the pass band: {code}."
    elif len(found.columns) > 2 and (
        sum_ratio(complete_sample(series.values[:, found.columns])) < _NEGLIGIBLE
    ):
        seen = (
            f"X is collinear in {columns}: they have the same sum in every row, as when their own "
            f"mean was subtracted (an average reference). {effect} every pair of them looks linked."
        )
        remedy = OWN_MEAN_REMEDY
    else:
        how = "each other and their past" if found.cause == "lagged" else "each other"
        seen = (
            f"X is collinear in {columns}: they determine {how} almost exactly. {effect} "
            "their edges and coefficients mean little."
        )
        dropped = redundant if len(redundant) else found.columns[-1:]
        remedy = f"One or more are redundant, so {_drop(series, dropped)}."
    return report([Finding("collinearity", CollinearityWarning, seen, remedy, by_hand)])


def shrinkage_remedy(shrinkage: float, least: float = 0.01) -> str:
    """Advise more shrinkage, unless there is much already."""
    if shrinkage >= _MUCH_SHRINKAGE:
        return "More shrinkage would hide the edges, so use fewer series."
    more = np.clip(10 * shrinkage, least, _MUCH_SHRINKAGE)
    return f"Set shrinkage={more:.2g}. In a GISelector, set it on the estimator that you pass."


def for_few_rows(series: Recordings, structure: Structure, shrinkage: float) -> str:
    """Return the remedy if EM has too few rows to converge, or else ""."""
    n_rows, several = rows_by_order(series, structure.order)[-1], len(series.bounds) > 2
    if not (several or series.incomplete is not None) or has_ample_rows(structure, n_rows):
        return ""
    more = shrinkage_remedy(shrinkage, RICH_SHRINKAGE) if shrinkage < RICH_SHRINKAGE else ""
    if series.incomplete is not None:  # EM then chooses missing values too. A rule of thumb.
        n_rows /= 2
    most = most_series(structure.order, n_rows, max(shrinkage, RICH_SHRINKAGE))
    if not several or series.n_series <= most:
        return more
    safe = f", such as {most:.0f}" * (most > 1)
    if more:
        return f"{more} If that is not enough, also use fewer series{safe}."
    return f"The recordings are too short for so many series, so use fewer{safe}."


def check_convergence(
    series: Recordings, structure: Structure, estimate: Estimate
) -> tuple[Finding, ...]:
    """Warn if the solver stopped before it met its tolerance, and return the finding."""
    if (solution := estimate.solution).converged:
        return ()
    seen = (
        f"The fit did not converge in {solution.n_iter} iterations: the likelihood equations "
        f"are violated by {solution.violation:.2e}, with tol={estimate.method.tol:g}."
    )
    method, by_hand = estimate.method, True
    if method.max_iter is not None and solution.n_iter >= method.max_iter:
        remedy = "Set max_iter=None."
    elif method.tol < Method.tol:
        remedy = f"Set tol={Method.tol:g}, since rounding may not allow less."
    elif remedy := for_few_rows(series, structure, method.shrinkage):
        by_hand = method.shrinkage < RICH_SHRINKAGE
    elif series.incomplete is not None and series.n_series > 1:
        dropping = _drop(series, [np.argmin(series.counts)]).removeprefix("drop ")
        remedy = f"EM is slow where much is missing, so drop the emptiest, {dropping}."
        by_hand = False
    elif method.solver != "newton":
        remedy = 'Set solver="newton".'
    else:
        remedy = shrinkage_remedy(method.shrinkage)
    return report([Finding("convergence", ConvergenceWarning, seen, remedy, by_hand)])
