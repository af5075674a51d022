"""Read what a forecast is told of the future: which rows are wanted, and any known values."""

from typing import Any

import numpy as np

from gi_sklearn._input.containers import refuse_wrapper
from gi_sklearn._input.frames import Form, axis_of
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.panel import is_panel
from gi_sklearn._input.passed import Passed
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._input.tables import column_labels, is_frame
from gi_sklearn._input.time.horizon import (
    Horizon,
    names_times,
    read_horizon,
    rows_of_dates,
    times_of_given,
    with_given,
)
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_result_size

# A forecast holds about so many arrays of its own size: the known values, means, errors and path.
_ARRAYS = 4
# A list of rows with more letters would swamp a message.
_LONGEST_CODE = 200


def read_columns(table: Any, vertices: Vertices, name: str) -> Floats:
    """Return a table's values with a column for each of `vertices`, NaN for those that it lacks.

    An array is returned with the columns that it has. Errors call the table `name`.
    """
    refuse_wrapper(table, Passed(), name)
    labels = column_labels(table)
    if isinstance(table, dict) or is_panel(table) or (labels is None and np.ndim(table) != 2):
        raise ValueError(
            f"{name} must be a data frame of some columns, or an array with a column for each "
            "series and NaN where unknown. Wrap a dict or a Series in a DataFrame."
        )
    try:  # Its index is read apart, in the history's notation.
        known = read_recordings(
            table.reset_index(drop=True) if is_frame(table, "pandas") else table
        )
    except ValueError as error:
        raise ValueError(f"{name} cannot be read, by the rules for X: {error}") from None
    if labels is None:
        return known.values
    own = {label: j for j, label in enumerate(vertices.columns or ())}
    values = np.full((len(known.values), vertices.n_series), np.nan)
    values[:, [own[x] if x in own else vertices.position(x, name) for x in labels]] = known.values
    return values


def _how_to_pad(dated: Ints | None, n_steps: int) -> str:
    """Return the code that fills up a short pandas `given`, whose dates may name some rows."""
    if dated is None:
        code = f"given.reset_index(drop=True).reindex(range({n_steps}))"
        return f" If its rows are the first steps, that is {code}."
    steps = range(dated[0], dated[-1] + 1)
    places = repr(steps if len(steps) == len(dated) else dated.tolist())
    code = f"given.set_axis({places}).reindex(range({n_steps}))"
    return f" For its dates, that is {code}." if len(places) < _LONGEST_CODE else ""


def read_future(
    steps: Any, given: Any, estimator: Any, form: Form | None
) -> tuple[Horizon, Floats]:
    """Return the horizon after a history of some `form`, and its known values or NaN."""
    axis, vertices = axis_of(form), Vertices.of(estimator, (form or {}).get("columns"))
    horizon = read_horizon(steps, axis)
    check_result_size(_ARRAYS * horizon.n_steps * vertices.n_series, "steps")
    values = np.full((horizon.n_steps, vertices.n_series), np.nan)
    if given is None:
        return horizon, values
    known, named = read_columns(given, vertices, "given"), names_times(steps)
    rows = np.arange(len(known)) if len(known) == horizon.n_steps else horizon.rows
    times = times_of_given(given.index, axis) if is_frame(given, "pandas") else None
    if named and (dated := rows_of_dates(times, horizon, axis)) is not None:
        rows = dated
    if len(known) != len(rows):
        asked = f"steps names {len(rows)} times" if named else f"steps={steps}"
        every = f", or for all {horizon.n_steps} up to the last" * (len(rows) < horizon.n_steps)
        short = len(known) < len(rows) and not named and is_frame(given, "pandas")
        padded = _how_to_pad(rows_of_dates(times, horizon, axis), len(rows)) if short else ""
        raise ValueError(
            f"given has {len(known)} rows, but {asked}. Pass a row for each step{every}, with NaN "
            f"where unknown.{padded}"
        )
    if known.shape[1] != vertices.n_series:
        raise ValueError(
            f"given has {known.shape[1]} columns, but X has {vertices.n_series}. Pass them "
            "all, with NaN where unknown, or a data frame that names some."
        )
    values[rows] = known
    if times is not None:
        horizon = with_given(horizon, times, rows, axis, named)
    return horizon, values
