"""Place the rows of a forecast after a time axis, from their count or from their dates."""

import importlib
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._input.time.axis import TimeAxis
from gi_sklearn._input.time.checks import longest_regular_step
from gi_sklearn._input.time.clock import NO_TIME, SEASONS, Clock
from gi_sklearn._input.time.parsing import is_periods
from gi_sklearn._input.time.text_dates import MONTH_TEXT
from gi_sklearn._utils.names import shorten
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import MAX_STEPS, check_count
from gi_sklearn._utils.warnings import warn
from gi_sklearn.exceptions import TimeIndexWarning

# Times this share of a step apart are the same, whatever rounding their labels have met.
_SAME_TIME = 1e-3
# A period of one row, such as a long month, is shorter than so many usual steps.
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
    pandas, clock = importlib.import_module("pandas"), axis.clock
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
        before = (
            f"the row before it is {labels[at - 1]}" if at else f"the history ends at {axis.last}"
        )
        raise ValueError(f"Row {at} of {name} is labelled {labels[at]}, but {before}. {remedy}")
    return steps


def _gap(labels: Any, steps: Floats, axis: TimeAxis, name: str) -> str | None:
    """Describe a step that is longer than a holiday, and than any in the history."""
    if steps.max() <= max(longest_regular_step(axis.clock), axis.longest_step) + _SAME_TIME:
        return None
    at = int(steps.argmax())
    return (
        f"Row {at} of {name} is labelled {labels[at]}, which skips about {steps[at] - 1:.0f} rows "
        f"after {labels[at - 1] if at else axis.last}."
    )


def _span(written: Any, time: Any) -> float:
    """Return the microseconds that a label stands for: none, unless it is a period or a month."""
    if hasattr(time, "start_time"):
        return float((time.end_time - time.start_time).total_seconds() * 1e6)
    return SEASONS["month"] if isinstance(written, str) and MONTH_TEXT.match(written) else 0


def _named_horizon(index: Any, axis: TimeAxis) -> Horizon:
    """Return the horizon of named times: points of the grid, or with holidays the next rows."""
    if (labels := axis.parse(index)) is None:
        raise ValueError(
            f"steps holds labels such as {shorten(index[0])}, which cannot be placed after a "
            f"history with {axis.clock.kind}. Pass the number of steps, or times like those in "
            "the history's index."
        )
    if _span(index[0], labels[0]) > _SEVERAL_STEPS * axis.clock.spacing:
        raise ValueError(
            f"steps holds {index[0]}, which spans several rows of the history. Name single rows, "
            f"like its last: {axis.last}."
        )
    steps = _future_steps(labels, axis, "steps", "Pass times after the history, oldest first.")
    if axis.rule is None or axis.holidays:
        if gap := _gap(labels, steps, axis, "steps"):
            warn(
                f"{gap} The history lies on no regular grid, so the times in steps are taken as "
                "its next rows. List every row up to the last that you want.",
                TimeIndexWarning,
            )
        return Horizon(len(index), np.arange(len(index)), _local(labels, axis.clock), index)
    # No rule has more points than its clock has steps, but for the short months of a year.
    if (reach := int(1.1 * steps.sum()) + 2) > 1.1 * MAX_STEPS + 2:
        raise ValueError(
            f"steps reaches {labels[-1]}, over the limit of {MAX_STEPS:,} rows after the history. "
            "Pass nearer times."
        )
    grid = axis.following(reach)
    if ((rows := locate(labels, grid, axis)) < 0).any():
        raise ValueError(
            f"steps holds {labels[rows.argmin()]}, which is not on the grid of the history. That "
            f"goes on with {', '.join(map(str, grid[:3]))} and so on: pass some of those times."
        )
    return Horizon(int(rows[-1]) + 1, rows, grid[: rows[-1] + 1], index)


def names_times(steps: Any) -> bool:
    """Say whether `steps` lists times, and is no count."""
    return (
        hasattr(steps, "__len__") and not isinstance(steps, str) and getattr(steps, "ndim", 1) > 0
    )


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
    if not len(steps):
        raise ValueError("steps is empty. Pass the number of rows to forecast, or their times.")
    pandas = importlib.import_module("pandas")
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
        raise ValueError(
            f"Row {at} of given is labelled {labels[at]}, but that step of the forecast is "
            f"{horizon.labels[rows[at]]}. {remedy}"
        )
    return horizon
