"""The time axis of some data: each row's time, how the labels continue, and their faults.

A *rule* continues labels. It is a step for numbers, a count of periods, a pandas offset for dates
and durations (or microseconds, if no offset is exact), or `WEEKLY` for the slots of a weekly
calendar.

Rows are always used by position. So disorder, repeats, gaps and unmarked recordings are reported:
each would make neighbours of rows that are not.
"""

import sys
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from narwhals.dependencies import get_pandas

from gi_sklearn._input.clock import DAY, NO_TIME, WEEKDAYS, Clock, infer_clock, kind_of
from gi_sklearn._input.dates import (
    CALENDAR_FIELDS,
    Notation,
    is_fixed,
    is_periods,
    is_range,
    parse_index,
    shows,
    varying_levels,
)
from gi_sklearn._messages import emit, message, warn
from gi_sklearn._utils.bounds import inner_steps, longest_recording
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Ints

WEEKLY = "weekly"
# This few dates may fit several rules: Tuesday to Friday are days, and business days. More need not
# be generated to try a rule that pandas or the clock has found on all of them.
_FEW_DATES = 50
# A lost row doubles a step. Jitter and the lengths of months stay below this ratio.
_GAP = 1.75
# Easter, or Christmas with New Year, closes a market for up to this many of its days.
_LONGEST_HOLIDAY = 4
# Months differ by less than this ratio, so steps that differ by more are of another length.
_OTHER_STEP = 1.15
# A rule of thumb: a grid is in doubt if it has over this many times the rows.
_MOST_GROWTH = 1.5


def _dates_from(first: Any, count: int, rule: Any, clock: Clock) -> Any:
    """Return dates from `first` on. A time that a clock change skips is moved to just after it."""
    pandas = get_pandas()
    elapsed = isinstance(rule, pandas.offsets.Tick) and not isinstance(rule, pandas.offsets.Day)
    if rule == WEEKLY:
        wall = clock.dates(clock.times(pandas.DatetimeIndex([first])) + np.arange(count))
        wall, rule = first.tz_localize(None) + pandas.TimedeltaIndex(wall - wall[0]), None
    elif first.tz is None or elapsed:
        return pandas.date_range(first, periods=count, freq=rule)
    else:
        wall = pandas.date_range(first.tz_localize(None), periods=count, freq=rule)
    dates = wall.tz_localize(first.tz, np.ones(count, dtype=bool), "shift_forward")
    # pandas refuses the frequency of such dates; version 2 does so with an error from pytz.
    with suppress(ValueError, getattr(sys.modules.get("pytz"), "InvalidTimeError", ValueError)):
        return pandas.DatetimeIndex(dates, freq=rule)
    return dates


def labels_from(first: Any, count: int, rule: Any, clock: Clock) -> Any:
    """Return `count` labels that start with `first` and follow a rule."""
    pandas = get_pandas()
    if isinstance(first, pandas.Period):
        if rule == WEEKLY:
            return _dates_from(first.start_time, count, rule, clock).to_period(first.freq)
        return pandas.period_range(first, periods=count * rule)[::rule]
    if isinstance(rule, float):
        timed = isinstance(first, pandas.Timestamp | pandas.Timedelta)
        offsets = rule * np.arange(count)
        return first + (pandas.to_timedelta(offsets, "us") if timed else pandas.Index(offsets))
    if isinstance(first, pandas.Timestamp):
        return _dates_from(first, count, rule, clock)
    if isinstance(first, pandas.Timedelta):
        return pandas.timedelta_range(first, periods=count, freq=rule)
    return pandas.RangeIndex(int(first), int(first) + count * rule, rule)


def _follows(dates: Any, rule: Any, clock: Clock) -> bool:
    """Say whether the last few dates follow a rule."""
    if rule is None or (rule == WEEKLY and clock.slots is None):
        return False
    # The very first may be one that a clock change has moved, so two starts are tried.
    tails = (dates[-_FEW_DATES:], dates[1 - _FEW_DATES :])
    return any((labels_from(x[0], len(x), rule, clock) == x).all() for x in tails)


def _frequency(dates: Any, clock: Clock) -> Any:
    """Return the pandas offset that dates or durations have, or that pandas can infer."""
    if dates.freq is not None or len(dates) < 3:
        return dates.freq
    rule = type(dates)(dates.copy(deep=True), freq="infer").freq
    offsets = get_pandas().offsets
    if clock.zone is None and isinstance(rule, offsets.Tick | offsets.Day):
        return rule  # pandas checks such a step on every date. Other rules it infers more laxly.
    if rule is None and clock.zone is not None:
        # A clock change may have moved one of the daily times.
        rule = type(dates)(dates.tz_localize(None).normalize(), freq="infer").freq
    if rule is None and clock.unit == "months" and np.ptp(np.diff(clock.ticks(dates))) == 0:
        rule = get_pandas().DateOffset(months=round(clock.step))
    return rule if _follows(dates, rule, clock) else None


def _even_step(numbers: Any, rounding: float) -> float | None:
    """Return the step of numbers that rise evenly, but for `rounding` or a 2000th of a step."""
    step = float(numbers[-1] - numbers[0]) / (len(numbers) - 1)
    slack = min(max(rounding, step / 2000), step / 4)  # A skipped row never passes for rounding.
    return step if step > 0 and np.abs(np.diff(numbers) - step).max() <= slack else None


def _count_rule(numbers: Any, clock_step: int) -> tuple[int | None, bool]:
    """Return the step of whole numbers that lie on one grid, and whether they skip none of it."""
    steps = np.diff(numbers)
    step = int(steps.min()) if len(steps) else clock_step
    if step <= 0 or (steps % step).any():
        return None, False
    return step, bool((steps == step).all())


def infer_rule(labels: Any, bounds: Ints, clock: Clock, usual: Any) -> tuple[Any, bool]:
    """Return the rule of the last recording, if any, and whether it follows that with no gaps.

    `usual` is the rule of the training data, which a short history takes if it fits.
    """
    last = labels[int(bounds[-2]) :]
    if last.hasnans:
        return None, False
    if is_range(last):
        return last.step, True
    if last.dtype.kind == "f":
        numbers = last.to_numpy(dtype=float)
        rule: Any = usual if isinstance(usual, float) else None
        if len(last) > 1:
            precision = np.finfo(f"f{last.dtype.itemsize}").eps
            rule = _even_step(numbers, float(precision * np.abs(numbers).max()))
        return rule, rule is not None
    if last.dtype.kind in "iu":
        return _count_rule(last.to_numpy(dtype=np.int64), usual if isinstance(usual, int) else 0)
    if clock.unit == "weekly" and (is_periods(last) or last.freq is None):
        weekdays = np.array_equal(clock.slots, WEEKDAYS) and not is_periods(last)
        rule = get_pandas().offsets.BDay() if weekdays else WEEKLY
        steps = np.diff(clock.ticks(last))
        if (steps == 1).all() and _follows(last, rule, clock):
            return rule, True
        if (steps < 2).any():
            return None, False
    if is_periods(last):
        return _count_rule(last.asi8 // last.freq.n, usual if isinstance(usual, int) else 1)
    if last.freq is None and len(last) <= _FEW_DATES:
        if usual is None and len(bounds) > 2:
            usual = _frequency(labels[longest_recording(bounds)], clock)
        if not isinstance(usual, int | float) and _follows(last, usual, clock):
            return usual, True
    rule = _frequency(last, clock)
    if rule is None and clock.unit == "elapsed" and len(last) > 2:  # 1/300 s is no whole unit.
        rule = _even_step(clock.times(last) * clock.step, 0.0)
    return rule, rule is not None


def longest_regular_step(clock: Clock) -> float:
    """Return the most steps from one row to the next that make no gap."""
    if clock.unit != "weekly":
        return _GAP
    slots_per_day = len(clock.slots) / len(np.unique(clock.slots // DAY))
    return 1 + _LONGEST_HOLIDAY * slots_per_day


def _check_times(labels: Any, bounds: Ints, clock: Clock) -> None:
    """Refuse dates that are out of order, and warn of repeats, gaps, and numbers that fall.

    The `labels` have no blanks. Text that tells no time has the default `clock`, and can only
    repeat.
    """
    if is_range(labels):
        return
    if clock.kind == "numbers":
        numbers = clock.ticks(labels)
    else:
        numbers = labels.factorize()[0] if clock.kind == NO_TIME else labels.asi8
    steps = inner_steps(numbers, bounds)

    def around(step: Any) -> dict[str, Any]:
        row = np.delete(np.arange(len(labels)), bounds[1:] - 1)[step]
        return {"first": labels[row], "second": labels[row + 1]}

    if clock.kind != NO_TIME and (steps < 0).any():
        disorder = message("index.order", **around(np.argmax(steps < 0)))
        if clock.kind != "numbers":
            raise ValueError(str(disorder))
        emit(disorder)
    elif steps.any() and not steps.all():
        warn("index.repeats", count=(steps == 0).sum(), **around(np.argmax(steps == 0)))
    elif clock.kind != NO_TIME and len(steps) > 1 and steps.max() > _GAP * steps.min():
        if getattr(labels, "freq", None) is not None and not is_periods(labels):
            return  # pandas vouches for every step.
        counted = inner_steps(clock.times(labels), bounds)
        # A shuffled fold of numbered rows may skip at most of its steps.
        numbered = clock.kind == "numbers" and steps.min() == 1
        usual = 1 if clock.unit == "weekly" else counted.min() if numbered else np.median(counted)
        if (gaps := counted > longest_regular_step(clock) * usual).any():
            warn("index.gaps", count=gaps.sum(), **around(np.argmax(steps * gaps)))


def _check_levels(index: Any, bounds: Ints) -> Any:
    """Return the level of an index that changes within recordings, or None; warn of several."""
    varying = varying_levels(index, bounds) if index.nlevels > 1 else [0]
    calendar = all(str(index.names[k]).lower() in CALENDAR_FIELDS for k in varying)
    if len(varying) > 1 and not calendar:
        warn("index.recordings", level=shorten(index.names[varying[0]] or varying[0]))
    return index.get_level_values(varying[0]) if len(varying) == 1 else None


@dataclass(frozen=True)
class TimeAxis:
    """When the rows of some data are. With the defaults, nothing is known.

    Attributes
    ----------
    labels : pandas Index or None
        Each row's date, period, duration or number. A stored axis has dropped them.
    notation : Notation
        How the index wrote them.
    clock : Clock
        Counts them in steps, and knows the zone and the calendar.
    last, name
        The last label, and the name of the index.
    rule
        How labels continue after the last, as in `grid`, or None if they lie on no grid.
    regular : bool
        Whether the last recording follows the rule with no gaps.
    holidays : bool
        Whether this or the training data skips some slots of its weekly calendar.
    longest_step : float
        The most steps between two rows of one recording, here or in the training data.
    """

    labels: Any = None
    notation: Notation = field(default_factory=Notation)
    clock: Clock = field(default_factory=Clock)
    last: Any = None
    name: Any = None
    rule: Any = None
    regular: bool = False
    holidays: bool = False
    longest_step: float = 1.0

    def stored(self) -> dict[str, Any]:
        """Return all but the labels, in plain types and of a size that does not grow."""
        state = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "labels"}
        return state | {"notation": self.notation._asdict(), "clock": self.clock._asdict()}

    @classmethod
    def restored(cls, state: dict[str, Any] | None) -> "TimeAxis":
        """Undo `stored`."""
        if not state:
            return cls()
        parts: Any = {"notation": Notation(**state["notation"]), "clock": Clock(**state["clock"])}
        return cls(**state | parts)

    def following(self, count: int) -> Any:
        """Return the labels of the next rows by the rule."""
        labels = labels_from(self.last, count + 1, self.rule, self.clock)[1:]
        labels.name = self.name
        return labels

    def parse(self, index: Any) -> Any:
        """Return the times in another index, if they are of a kind that compares with these."""
        labels = parse_index(index, np.array([0, len(index)]), self.notation)[0]
        ours, theirs = (x.split()[0] for x in (self.clock.kind, kind_of(labels)))
        return labels if labels is not None and ours == theirs else None


def _in_training_zone(labels: Any, fitted: Clock) -> Any:
    """Give dates with one offset from UTC the training data's zone, if that has the same."""
    zoned = is_fixed(getattr(labels, "tz", None)) and fitted.zone is not None
    if zoned and shows(fitted.zone, labels, labels.tz_localize(None)):
        return labels.tz_convert(fitted.zone)
    return labels


def _own_clock(labels: Any, bounds: Ints, fitted: Clock) -> Clock:
    """Return the clock of some rows. A slice may be too short to show the training data's week."""
    if fitted.unit == "weekly" and kind_of(labels).startswith("dates"):
        zone = getattr(labels, "tz", None)
        clock = fitted._replace(kind=kind_of(labels), zone=zone, periods=is_periods(labels))
        ticks = clock.ticks(labels)
        steps = inner_steps(ticks, bounds)
        # Nearly all rows must lie on its slots, and follow them at the same rate.
        if (ticks % 1 == 0).mean() > 0.9 and steps.all() and (len(steps) < 2 or steps.min() <= 1):
            return clock
    clock = infer_clock(labels, bounds)
    alike = (clock.kind, clock.periods) == (fitted.kind, fitted.periods)
    if alike and len(labels) == len(bounds) - 1:
        return fitted._replace(zone=clock.zone)  # Single rows show no step at all.
    return clock


def _warn_of_other_step(axis: TimeAxis, fitted: TimeAxis) -> None:
    """Warn if regular rows are sampled at another rate than the training data."""
    new, old = axis.clock.spacing, fitted.clock.spacing
    numbers, were_numbers = (x.clock.kind == "numbers" for x in (axis, fitted))
    # Whole numbers in steps of 1 may only count the rows, and then compare with no other unit.
    counts, counted = (x.clock.step == 1 and isinstance(x.rule, int) for x in (axis, fitted))
    only_rows = counts or (counted and isinstance(axis.rule, float))
    if numbers != were_numbers or (numbers and only_rows):
        return
    same_offset = not isinstance(axis.rule, int) and axis.rule == fitted.rule
    if not same_offset and max(new / old, old / new) > _OTHER_STEP:
        scale, unit = (1, "") if numbers else (1e-6, " seconds")
        warn("index.other_step", new=f"{new * scale:.7g}{unit}", old=f"{old * scale:.7g}{unit}")


def _on_grid(dates: Any, fitted: Clock) -> Any:
    """Return all the dates of a grid, if some dates clearly lie on one; or else those dates.

    The grid is that of their longest run. A weekly calendar skips closed days on purpose.
    """
    if not kind_of(dates).startswith("dates") or len(dates) < 4 or dates.hasnans:
        return dates
    if not (dates.is_monotonic_increasing and dates.is_unique):
        return dates
    clock = _own_clock(dates, np.array([0, len(dates)]), fitted)
    steps = np.rint(np.diff(clock.times(dates)))
    if clock.unit == "weekly" or not len(steps) < steps.sum() <= _MOST_GROWTH * len(steps):
        return dates
    run = dates[longest_recording(np.array([0, *np.flatnonzero(steps != 1) + 1, len(dates)]))]
    rule, regular = infer_rule(run, np.array([0, len(run)]), clock, None)
    grid = labels_from(dates[0], int(steps.sum()) + 1, rule, clock) if regular else dates
    return grid.rename(dates.name) if dates.isin(grid).all() else dates


def read_time_axis(
    index: Any, bounds: Ints, fitted: TimeAxis, insert_dates: bool = False
) -> tuple[TimeAxis, Any]:
    """Read and check the index of a pandas frame; `fitted` is the axis of any training data.

    Return also the rows of the axis that the frame has: a slice, unless dates were inserted.
    """
    labels, notation = parse_index(index, bounds, fitted.notation)
    if insert_dates and (grid := _on_grid(labels, fitted.clock)) is not labels:
        axis = _checked_axis(grid, grid, notation, np.array([0, len(grid)]), fitted)
        return axis, grid.get_indexer(labels)
    return _checked_axis(index, labels, notation, bounds, fitted), slice(None)


def _checked_axis(
    index: Any, labels: Any, notation: Notation, bounds: Ints, fitted: TimeAxis
) -> TimeAxis:
    if labels is None or (labels.hasnans and labels.isna().all()):
        if (level := _check_levels(index, bounds)) is not None:
            if (blank := level.isna() | level.isin(["", " "])).any():
                warn("index.blank", row=blank.argmax())
            _check_times(level, bounds, Clock())
        return TimeAxis(notation=notation)
    labels = known = _in_training_zone(labels, fitted.clock)
    edges = bounds
    if labels.hasnans:
        blank = np.flatnonzero(labels.isna())
        warn("index.blank", row=blank[0])
        known, edges = labels.dropna(), np.unique(bounds - np.searchsorted(blank, bounds))
    clock = _own_clock(known, edges, fitted.clock)._replace(from_offsets=notation.form == "%z")
    steps = np.ones(1) if is_range(labels) else clock.steps(known, edges)
    if clock.kind != "numbers" or _check_levels(index, bounds) is not None:
        _check_times(known, edges, clock)
    if len(steps) and not steps.any():  # The index labels the recordings, and tells no time.
        return TimeAxis(notation=notation._replace(levels=()))
    known_step = fitted.longest_step if clock.unit == fitted.clock.unit else 1
    longest = max(steps.max(initial=1), known_step)
    usual = fitted.rule if fitted.regular and fitted.clock.kind == clock.kind else None
    rule, regular = infer_rule(labels, bounds, clock, usual)
    axis = TimeAxis(
        labels,
        notation,
        clock,
        known[-1],
        labels.name,
        rule,
        regular,
        clock.unit == "weekly" and longest > 1 and getattr(labels, "freq", None) is None,
        float(longest),
    )
    if regular and fitted.regular and bounds[-1] - bounds[-2] > 1:
        _warn_of_other_step(axis, fitted)
    return axis
