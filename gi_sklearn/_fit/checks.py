"""Refuse a model that the data cannot determine, and report a fit that went badly."""

from typing import Any

import numpy as np

from gi_sklearn._fit.segments import LONG_GAP, largest_lag, needs_em, rows_by_order
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._messages import warn
from gi_sklearn._process.structure import Structure
from gi_sklearn._screening.assumptions import cancel, complete_sample
from gi_sklearn._solvers.em import RICH_SHRINKAGE, has_ample_rows
from gi_sklearn._solvers.estimate import Estimate, Method, is_identifiable, largest_order
from gi_sklearn._utils.typing import Bools, Ints
from gi_sklearn._utils.validation import MAX_ORDER, check_model_size

# A share of a variance that is no more than rounding, with a margin over the solver's limit.
_NEGLIGIBLE = 1e-5
# This shrinkage halves every correlation, which leaves only the strongest edges.
_MUCH_SHRINKAGE = 0.5


def too_few_rows(series: Recordings, asked: str, largest: int, remedy: str) -> ValueError:
    """Return the error for a model `asked` of data that supports only the order `largest`."""
    n_rows, d = series.values.shape
    if largest >= largest_lag(series) and series.counts.min() < series.longest and d > 1:
        emptiest = series.name([series.counts.argmin()])
        remedy = f"Drop {emptiest}: it has {series.counts.min()} values."
    if series.longest < n_rows:
        remedy = (
            f"The longest recording has {series.longest} rows. Each loses as many as the order, "
            f"and {LONG_GAP} empty rows end one too. {remedy}"
        )
    if d > n_rows:
        remedy = f"If its columns are the times, transpose X. If not: {remedy}"
    reach = f"The largest order it supports is {min(largest, largest_lag(series))}."
    if min(largest, largest_lag(series)) < 0:
        reach = "It supports no order, not even order 0."
    size = f"{n_rows} rows (samples) of {d} series"
    return ValueError(f"X has {size}, too few for {asked}. {reach} {remedy}")


def largest_identifiable_order(
    series: Recordings, graph: Bools, cross_order: int | None, spare: int = 1
) -> int:
    """Return the largest order that ``1 / spare`` of the rows would support, or -1 for none."""
    rows = rows_by_order(series, min(max(largest_lag(series), 0), MAX_ORDER)) / spare
    return largest_order(graph, cross_order, rows)


def has_rows_for(series: Recordings, structure: Structure, method: Method) -> bool:
    """Say whether data determines a model. With shrinkage, only its lags must exist."""
    n_rows = rows_by_order(series, structure.order)[-1]
    reached = structure.order <= largest_lag(series)
    return reached and bool(method.shrinkage or is_identifiable(structure, n_rows))


def check_identifiable(
    series: Recordings, structure: Structure, cross_order: int | None, method: Method
) -> None:
    """Refuse a model that is too large for the data or for memory."""
    order, largest = structure.order, largest_lag(series)
    if not has_rows_for(series, structure, method):
        if not method.shrinkage:
            largest = largest_identifiable_order(series, structure.graph, cross_order)
        remedy = f"Set order={min(largest, largest_lag(series))}."
        if largest < 0:
            reached = min(order, largest_lag(series))
            remedy = f"Set shrinkage={RICH_SHRINKAGE}, with order={reached}."
        raise too_few_rows(series, f"order={order} with this graph", largest, remedy)
    check_model_size(order, series.n_series)


def _redundant(series: Recordings, columns: Ints) -> Ints:
    """Return those of some columns that earlier ones are seen to determine within a row."""
    x = complete_sample(series.values[:, columns])
    if len(x) <= len(columns):
        return columns[:0]
    left = np.diagonal(np.linalg.qr(x, mode="r")) ** 2
    return columns[left < _NEGLIGIBLE * (x**2).sum(axis=0)]


def _lacks_rows(series: Recordings, structure: Structure) -> bool:
    """Say whether EM has too few rows to converge without shrinkage."""
    n_rows = rows_by_order(series, structure.order)[-1]
    return needs_em(series) and not has_ample_rows(structure, n_rows)


def check_collinearity(series: Recordings, structure: Structure | None, method: Method) -> None:
    """Warn if collinear series made the method raise its shrinkage.

    `structure` is the model that EM fitted, if any.
    """
    if (found := method.collinearity) is None:
        return
    columns, redundant = found.columns, _redundant(series, found.columns)
    fields: dict[str, Any] = {"columns": series.name(columns), "shrinkage": method.shrinkage}
    unproven = series.incomplete is not None and not len(redundant)
    if found.cause == "smooth":
        warn("collinear.smooth", **fields)
    elif unproven and structure and _lacks_rows(series, structure):
        warn("collinear.few_values", **fields | {"shrinkage": RICH_SHRINKAGE})
    elif cancel(series.values[:, columns]):
        warn("collinear.own_mean", **fields)
    else:
        dropped = redundant if len(redundant) else columns[-1:]
        warn("collinear.redundant", redundant=series.name(dropped), **fields)


def more_shrinkage(shrinkage: float, least: float = 0.01) -> str:
    """Return the setting of the next larger shrinkage to try."""
    most = max(_MUCH_SHRINKAGE, (1 + shrinkage) / 2)
    return f"shrinkage={np.clip(10 * shrinkage, least, most):.2g}"


def check_convergence(
    series: Recordings, structure: Structure, estimate: Estimate, shared: bool = False
) -> None:
    """Warn if the solver stopped before it met its tolerance.

    The fit that a search's candidates have `shared` does not take their shrinkage.
    """
    if (solution := estimate.solution).converged:
        return
    method, code, setting = estimate.method, "setting", ""
    if method.max_iter is not None and solution.n_iter >= method.max_iter:
        setting = "max_iter=None"
    elif method.tol < Method.tol:  # Rounding may not allow less.
        setting = f"tol={Method.tol:g}"
    elif shared and structure.order > 1 and series.incomplete is None:
        code = "shared"
    elif _lacks_rows(series, structure) and method.shrinkage < RICH_SHRINKAGE:
        setting = f"shrinkage={RICH_SHRINKAGE}"
    elif series.incomplete is not None and series.n_series > 1:
        code = "missing"
    elif _lacks_rows(series, structure) or method.shrinkage >= _MUCH_SHRINKAGE:
        code = "too_wide"
    else:
        newton = method.solver == "newton"
        setting = more_shrinkage(method.shrinkage) if newton else "solver='newton'"
    warn(
        f"convergence.{code}",
        failure=f"The fit did not converge in {solution.n_iter} iterations: the likelihood "
        f"equations are violated by {solution.violation:.2e}, with tol={method.tol:g}.",
        setting=setting,
        columns=series.name([series.counts.argmin()]),
    )
