"""Read what a forecast is told of the future: its rows or their dates, and any known values."""

import importlib
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import get_pandas

from gi_sklearn._input.clock import NO_TIME, SEASONS, Clock
from gi_sklearn._input.dates import MONTH_TEXT, is_periods
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.labelling import Form, axis_of, in_form
from gi_sklearn._input.panels import is_panel
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._input.tables import column_labels, container_remedy, is_pandas
from gi_sklearn._input.time_axis import TimeAxis, longest_regular_step
from gi_sklearn._messages import warn
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import MAX_STEPS, check_count, check_result_size

# Times this share of a step apart are the same, whatever rounding their labels have met.
_SAME_TIME = 1e-3
# A period of one row, such as a long month, is shorter than this many usual steps.
_SEVERAL_STEPS = 1.5


class Horizon(NamedTuple):
    """The rows that follow a history.

    Attributes
    ----------
    n_steps : int
        How many rows the model must step through.
    rows : int ndarray
        Those that the user asked for, counted from 0.
    labels : pandas Index or None
        The times of all `n_steps` rows, if known.
    index : pandas Index or None
        The labels of the result, as the user wrote them. None counts the steps ahead.
    """

    n_steps: int
    rows: Ints
    labels: Any = None
    index: Any = None


def _local(labels: Any, clock: Clock) -> Any:
    """Return labels in the clock's zone. Dates with none are taken to be on that clock."""
    if not clock.kind.startswith("dates") or is_periods(labels):
        return labels
    if labels.tz is None or clock.zone is None:
        summer = np.asarray(~labels.duplicated())  # An hour that comes twice is first in summer.
        return labels.tz_localize(None).tz_localize(clock.zone, summer, "shift_forward")
    return labels.tz_convert(clock.zone)


def steps_ahead(labels: Any, axis: TimeAxis) -> Floats:
    """Return how many steps after the last row of an axis some parsed labels lie."""
    pandas, clock = get_pandas(), axis.clock
    both = [_local(x, clock) for x in (labels, pandas.Index([axis.last]))]
    if clock.is_daily:  # A date stands for its day, at whatever hour the history was stamped.
        both = [x if is_periods(x) else x.tz_localize(None).normalize() for x in both]
        clock = clock._replace(origin=clock.ticks(both[1])[0])
    return clock.times(both[0]) - clock.times(both[1])


def locate(labels: Any, grid: Any, axis: TimeAxis) -> Ints:
    """Return the position of each label among the rising labels of `grid`, or -1."""
    wanted, offered = steps_ahead(labels, axis), steps_ahead(grid, axis)
    rows = np.minimum(np.searchsorted(offered, wanted - _SAME_TIME), len(offered) - 1)
    return np.where(np.abs(offered[rows] - wanted) <= _SAME_TIME, rows, -1)


def _future_steps(labels: Any, axis: TimeAxis, name: str, remedy: str) -> Floats:
    """Return the steps from each label's predecessor, and refuse labels that do not rise."""
    if labels.hasnans:
        raise ValueError(f"Row {labels.isna().argmax()} of {name} has no time. {remedy}")
    steps = np.diff(steps_ahead(labels, axis), prepend=0)
    if (early := steps <= _SAME_TIME).any():
        at = int(early.argmax())
        before = f"it follows {labels[at - 1]}" if at else f"the history ends at {axis.last}"
        raise ValueError(f"Row {at} of {name} is labelled {labels[at]}, but {before}. {remedy}")
    return steps


def _gap(labels: Any, steps: Floats, axis: TimeAxis, name: str) -> str | None:
    """Describe a step that is longer than a holiday, and than any in the history."""
    if steps.max() <= max(longest_regular_step(axis.clock), axis.longest_step) + _SAME_TIME:
        return None
    at = int(steps.argmax())
    before, count = labels[at - 1] if at else axis.last, round(steps[at] - 1)
    return f"Row {at} of {name} is labelled {labels[at]}, which skips {count} rows after {before}."


def _span(written: Any, time: Any) -> float:
    """Return the microseconds that a label stands for: none, unless it is a period or a month."""
    if hasattr(time, "start_time"):
        return float((time.end_time - time.start_time).total_seconds() * 1e6)
    return SEASONS["month"] if isinstance(written, str) and MONTH_TEXT.match(written) else 0


def _named_horizon(index: Any, axis: TimeAxis) -> Horizon:
    """Return the horizon of named times: points of the grid, or with holidays the next rows."""
    if (labels := axis.parse(index)) is None:
        raise ValueError(
            f"steps holds {shorten(index[0])}, which cannot be placed after a history with "
            f"{axis.clock.kind}. Pass a number of steps, or times like those of its index."
        )
    if _span(index[0], labels[0]) > _SEVERAL_STEPS * axis.clock.spacing:
        raise ValueError(f"steps holds {index[0]}, which spans several rows. Name single ones.")
    steps = _future_steps(labels, axis, "steps", "Pass times after the history, oldest first.")
    if axis.rule is None or axis.holidays:
        if gap := _gap(labels, steps, axis, "steps"):
            warn("index.skipped_steps", gap=gap)
        return Horizon(len(index), np.arange(len(index)), _local(labels, axis.clock), index)
    # No rule has more points than its clock has steps, but for the short months of a year.
    if (reach := int(1.1 * steps.sum()) + 2) > 1.1 * MAX_STEPS + 2:
        raise ValueError(f"steps reaches over the limit of {MAX_STEPS:,} rows. Pass nearer times.")
    grid = axis.following(reach)
    rows = locate(labels, grid, axis)
    if axis.clock.is_daily and not is_periods(labels):
        # A date stands for its day's row, but a time of day must be that of the row.
        named, own = axis.clock.wall(_local(labels, axis.clock)), axis.clock.wall(grid)[rows]
        rows[(named != named.astype("M8[D]")) & (named != own) & (not is_periods(grid))] = -1
    if (rows < 0).any():
        raise ValueError(
            f"steps holds {labels[rows.argmin()]}, which is not on the grid of the history. That "
            f"goes on with {', '.join(map(str, grid[:3]))} and so on: pass some of those times."
        )
    return Horizon(int(rows[-1]) + 1, rows, grid[: rows[-1] + 1], index)


def names_times(steps: Any) -> bool:
    """Say whether `steps` lists times, and is no count."""
    sized = hasattr(steps, "__len__") and not isinstance(steps, str)
    return sized and getattr(steps, "ndim", 1) > 0


def read_horizon(steps: Any, axis: TimeAxis) -> Horizon:
    """Read `steps`: a number of rows, or an index of future times."""
    listed = names_times(steps)
    if not (listed or isinstance(steps, str | np.datetime64) or hasattr(steps, "year")):
        count = check_count(steps, "steps", 1, MAX_STEPS)
        labels = axis.following(count) if axis.regular else None
        return Horizon(count, np.arange(count), labels, labels)
    if axis.clock.kind == NO_TIME or axis.last is None:
        raise TypeError(
            "steps must be a whole number, since the history has no time index. To name future "
            "times, use pandas DataFrames that are indexed by time, in fit and as any X."
        )
    if not listed:
        raise TypeError(f"steps must be a whole number, or a list of times: [{shorten(steps)}].")
    if np.ndim(steps) > 1 and hasattr(steps, "shape"):
        raise ValueError("steps is a table. Pass its index, and any known values as given.")
    if not len(steps):
        raise ValueError("steps is empty. Pass the number of rows to forecast, or their times.")
    pandas = get_pandas()
    index = steps if isinstance(steps, pandas.Index) else pandas.Index(list(steps))
    if index.nlevels == len(axis.notation.names) > 1 and not any(index.names):
        index = index.set_names(axis.notation.names)
    return _named_horizon(index, axis)


def times_of_given(index: Any, axis: TimeAxis) -> Any:
    """Return the times in the index of `given`, or None if it only counts the steps."""
    labels = None if axis.last is None else axis.parse(index)
    counts = labels is not None and axis.clock.kind == "numbers" and labels[0] in (0, 1)
    return None if counts else labels


def rows_of_dates(labels: Any, horizon: Horizon, axis: TimeAxis) -> Ints | None:
    """Return the rows of a horizon that any `times_of_given` name, if they name only such."""
    if labels is None or labels.hasnans or horizon.labels is None:
        return None
    rows = locate(labels, horizon.labels, axis)
    return rows if rows[0] >= 0 and (np.diff(rows) > 0).all() else None


def with_given(horizon: Horizon, labels: Any, rows: Ints, axis: TimeAxis, named: bool) -> Horizon:
    """Check the `times_of_given`, which stand for some `rows` of a horizon, or take them as theirs.

    They supply the times if the steps were not `named` and the axis cannot tell them.
    """
    wanted = "stand for the times in steps" if named else "do follow the history"
    remedy = f"If its rows {wanted}, drop their labels: given.reset_index(drop=True)."
    if labels.hasnans or not (named or (axis.regular and not axis.holidays)):
        if gap := _gap(labels, _future_steps(labels, axis, "given", remedy), axis, "given"):
            raise ValueError(f"{gap} {remedy}")
        labels = _local(labels, axis.clock)
        return horizon._replace(labels=labels, index=labels)
    if (wrong := locate(labels, horizon.labels, axis) != rows).any():
        at = int(wrong.argmax())
        step = horizon.labels[rows[at]]
        raise ValueError(f"Row {at} of given is labelled {labels[at]}, not {step}. {remedy}")
    return horizon


def read_columns(table: Any, vertices: Vertices, name: str) -> Floats:
    """Return a table's values with a column for each of `vertices`, NaN for those that it lacks.

    An array is returned with the columns that it has. Errors call the table `name`.
    """
    if remedy := not isinstance(table, dict) and container_remedy(table):
        raise TypeError(f"{name} is no table. Pass {remedy}, with {name} in the place of X.")
    labels = column_labels(table)
    if isinstance(table, dict) or is_panel(table) or (labels is None and np.ndim(table) != 2):
        raise ValueError(
            f"{name} must be a data frame of some columns, or an array with a column for each "
            "series and NaN where unknown. Wrap a dict or a Series in a DataFrame."
        )
    try:  # Its index is read apart, in the history's notation.
        known = read_recordings(table.reset_index(drop=True) if is_pandas(table) else table)
    except ValueError as error:
        raise ValueError(f"{name} cannot be read, by the rules for X: {error}") from None
    if labels is None:
        return known.values
    own = {label: j for j, label in enumerate(vertices.columns or ())}
    values = np.full((len(known.values), vertices.n_series), np.nan)
    values[:, [own[x] if x in own else vertices.position(x, name) for x in labels]] = known.values
    return values


def read_future(
    steps: Any, given: Any, estimator: Any, form: Form | None
) -> tuple[Horizon, Floats]:
    """Return the horizon after a history of some `form`, and its known values or NaN."""
    axis, vertices = axis_of(form), Vertices.of(estimator, (form or {}).get("columns"))
    horizon = read_horizon(steps, axis)
    # A forecast holds the known values, the means, the errors and the path.
    check_result_size(4 * horizon.n_steps * vertices.n_series, "steps")
    values = np.full((horizon.n_steps, vertices.n_series), np.nan)
    if given is None:
        return horizon, values
    known, named = read_columns(given, vertices, "given"), names_times(steps)
    rows = np.arange(len(known)) if len(known) == horizon.n_steps else horizon.rows
    times = times_of_given(given.index, axis) if is_pandas(given) else None
    if named and (dated := rows_of_dates(times, horizon, axis)) is not None:
        rows = dated
    if len(known) != len(rows):
        asked = f"steps names {len(rows)} times" if named else f"steps={steps}"
        raise ValueError(
            f"given has {len(known)} rows, but {asked}. Pass a row for each step, with NaN where "
            "unknown, as given.reindex(index_of_the_forecast) does."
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


def as_forecast(values: Floats, form: Form | None, horizon: Horizon) -> Any:
    """Return the rows of a forecast as the kind of table that they continue."""
    index = horizon.index
    if index is None and form is not None and form["library"] == "pandas":
        index = importlib.import_module("pandas").RangeIndex(1, len(values) + 1, name="step")
    return in_form(values, form, index)
