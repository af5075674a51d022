"""Count times in steps, on the calendar by which the rows are evenly spaced.

Days and months differ in length, and a shop is shut at night. So times are first turned into
*ticks* of a unit in which consecutive rows are equally far apart:

========  =====================================================  ==========================
unit      a tick is                                              for rows such as
========  =====================================================  ==========================
numbers   the label itself                                       samples, seconds, years
elapsed   a microsecond of physical time                         hours, across clock changes
wall      a microsecond on the local clock                       days, weeks
months    a calendar month                                       months, quarters
weekly    one of the `slots` that repeat each week               weekdays, opening hours
========  =====================================================  ==========================

A row's *time* is ``(ticks - origin) / step``.
"""

from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import get_pandas

from gi_sklearn._input.dates import is_periods, is_range
from gi_sklearn._utils.bounds import inner_steps
from gi_sklearn._utils.typing import Floats, Ints

Season = float | str

DAY = 86_400_000_000  # In microseconds, as all lengths of time here.
WEEK = 7 * DAY
# A month's cycle has a place for every day of the longest month, so that the 25th is always alike.
SEASONS = {"day": DAY, "week": WEEK, "month": 31 * DAY, "year": 365.25 * DAY}
WEEKDAYS = DAY * np.arange(5)
NO_TIME = "no time index"

_MONDAY, _MICROSECOND = np.datetime64("1970-01-05", "us"), np.timedelta64(1, "us")
# Steps within this share of a day are daily: a change of the clocks moves one by 4%.
_ABOUT_A_DAY = 0.05
# Holidays follow under a tenth of any market's or shop's rows.
_LEAST_FILLED = 0.9
# A weekly pattern is believed once it has repeated, or with holidays after four weeks.
_FEWEST_WEEKS, _FEWEST_WEEKS_WITH_HOLIDAYS = 2, 4
# One for each minute. Fitted estimators store the slots, and must stay small.
_MOST_SLOTS = 10_080


def kind_of(labels: Any) -> str:
    """Name what parsed labels are. Times of different kinds cannot be compared."""
    if labels is None:
        return NO_TIME
    if labels.dtype.kind in "iufm":
        return "durations" if labels.dtype.kind == "m" else "numbers"
    return "dates" if getattr(labels, "tz", None) is None else "dates with a time zone"


def _lengths(differences: Any) -> Floats:
    """Return differences of ticks as floats, which keeps fractions of a microsecond."""
    return differences / (_MICROSECOND if differences.dtype.kind == "m" else 1)


def _steps(ticks: Any, bounds: Ints) -> Floats:
    """Return the lengths of the steps between ticks. If all are equal, one stands for them."""
    timed = ticks.dtype.kind in "mM"  # NumPy subtracts whole numbers much faster than times.
    steps = inner_steps(ticks.view(np.int64) if timed else ticks, bounds)
    if len(steps) and steps.min() == steps.max():
        steps = steps[:1]
    return _lengths(steps.view(ticks.dtype.str.replace("M", "m")))


class Clock(NamedTuple):
    """How some data counts time.

    Attributes
    ----------
    kind : str
        As from `kind_of`.
    unit, origin, step
        See the module's docstring. The origin is the earliest tick.
    zone : tzinfo or None
    slots : int ndarray or None
        For the weekly unit, the rows' times since Monday 00:00.
    periods : bool
        Whether the data was labelled by periods.
    from_offsets : bool
        Whether the zone is known only from the dates' offsets from UTC.
    """

    kind: str = NO_TIME
    unit: str = "numbers"
    origin: Any = 0
    step: float = 1.0
    zone: Any = None
    slots: Any = None
    periods: bool = False
    from_offsets: bool = False

    def wall(self, labels: Any) -> Any:
        """Return dates as the datetime64 values that this clock showed."""
        labels = labels.to_timestamp() if is_periods(labels) else labels
        if labels.tz is not None and self.zone is not None:
            labels = labels.tz_convert(self.zone)
        return (labels if labels.tz is None else labels.tz_localize(None)).to_numpy()

    def ticks(self, labels: Any) -> Any:
        """Count labels in the unit."""
        if self.unit == "numbers":
            return labels.to_numpy(dtype=float if labels.dtype.kind == "f" else np.int64)
        if self.unit == "elapsed" and not is_periods(labels):
            return (labels.tz_convert(None) if getattr(labels, "tz", None) else labels).to_numpy()
        wall = self.wall(labels)
        if self.unit != "weekly":
            return wall.astype("M8[M]").astype(np.int64) if self.unit == "months" else wall
        wall = wall.astype("M8[D]") if self.is_daily else wall
        weeks, within = np.divmod((wall - _MONDAY) // _MICROSECOND, WEEK)
        return weeks * len(self.slots) + np.interp(within, *self._slot_table())

    def _slot_table(self) -> tuple[Ints, Ints]:
        """Return the slots and their numbers, with one more at either end of the week."""
        slots = np.concatenate([self.slots[-1:] - WEEK, self.slots, self.slots[:1] + WEEK])
        return slots, np.arange(-1, len(slots) - 1)

    def times(self, labels: Any) -> Floats:
        """Return the steps from the origin to each label."""
        if labels.hasnans:
            raise ValueError(
                f"Row {int(np.argmax(labels.isna()))} of X has no time in its index, which trend "
                "and seasons need. Drop such rows from each table: x[x.index.notna()]."
            )
        times = _lengths(self.ticks(labels) - self.origin) / self.step
        if is_periods(labels) == self.periods:
            return times
        # A period and any date within it are the same row.
        return (np.floor if self.periods else np.ceil)(times.round(6))

    def steps(self, labels: Any, bounds: Ints) -> Floats:
        """Return the steps between labels within recordings; just one if all are equal."""
        return _steps(self.ticks(labels), bounds) / self.step

    def dates(self, times: Floats) -> Any:
        """Return times as the datetime64 values that this clock showed: the inverse of `times`."""
        if self.unit == "weekly":
            weeks, number = np.divmod(self.origin + times * self.step, len(self.slots))
            within = np.rint(np.interp(number, *self._slot_table()[::-1]))
            since_monday = weeks.astype(np.int64) * WEEK + within.astype(np.int64)
            return _MONDAY + since_monday * _MICROSECOND
        ticks = np.rint(times * self.step).astype(np.int64)
        if self.unit == "months":
            return (self.origin + ticks).astype("M8[M]")
        dates = self.origin.astype("M8[us]") + ticks * _MICROSECOND
        if self.unit == "wall" or self.zone is None:
            return dates
        return self.wall(get_pandas().DatetimeIndex(dates, tz="UTC"))

    @property
    def spacing(self) -> float:
        """The usual length of a step: microseconds, but for numbers."""
        if self.unit == "weekly":
            return self.step * float(np.diff(self._slot_table()[0]).min())
        return self.step * (SEASONS["year"] / 12 if self.unit == "months" else 1)

    @property
    def is_daily(self) -> bool:
        """Whether the rows are whole days apart, so that the time of day tells nothing."""
        if self.unit == "weekly":
            return not (self.slots % DAY).any()
        return self.unit in ("wall", "months")

    @property
    def open_share(self) -> float:
        """The share of all time that has rows: 5 / 7 for weekdays."""
        return len(self.slots) * self.spacing / self.step / WEEK if self.unit == "weekly" else 1.0

    def period(self, season: Season) -> float:
        """Return the length of a season in usual steps, closed days and nights included."""
        if not isinstance(season, str):
            return season
        if not self.kind.startswith("dates"):
            raise ValueError(
                f"The season {season!r} is read from dates, but X has {self.kind}. Index a "
                "DataFrame by dates from pd.to_datetime, or give the season as a number of rows."
            )
        return SEASONS[season] / self.spacing

    def rows_in(self, season: Season) -> float:
        """Return the length of a season in rows, of which closed days and nights have none."""
        return self.period(season) * (self.open_share if isinstance(season, str) else 1)

    def phase(self, season: Season, times: Floats) -> Floats:
        """Return the share of its cycle that has passed, since midnight, Monday or the 1st."""
        if not isinstance(season, str):
            return times % season / season
        dates = self.dates(times)
        if season == "year":
            year = dates.astype("M8[Y]")
            start, end = (x.astype(dates.dtype) for x in (year, year + np.timedelta64(1, "Y")))
            return (dates - start) / (end - start)
        start = dates.astype("M8[M]") if season == "month" else _MONDAY
        return (dates - start) // _MICROSECOND % SEASONS[season] / SEASONS[season]


def _weekly_slots(wall: Any, bounds: Ints) -> Ints | None:
    """Return the times of the week at which unevenly spaced rows recur, if they do."""
    # Recordings of the same dates show the same week, not one that repeats.
    slots, counts = np.unique(np.unique(wall - _MONDAY) // _MICROSECOND % WEEK, return_counts=True)
    # A shop may open on a rare Sunday, which is no part of its week.
    usual = counts > counts.max() / 3
    slots, weeks = slots[usual], np.median(counts[usual])
    if weeks < _FEWEST_WEEKS or len(slots) > _MOST_SLOTS:
        return None
    dates = get_pandas().DatetimeIndex(wall)
    steps = inner_steps(Clock(unit="weekly", slots=slots).ticks(dates), bounds)
    if (steps == 1).all():
        return slots
    closes = np.ptp(np.diff(slots, append=slots[0] + WEEK)) > 0
    filled = (steps == 1).mean() > _LEAST_FILLED
    return slots if closes and filled and weeks >= _FEWEST_WEEKS_WITH_HOLIDAYS else None


def _on_calendar(clock: Clock, labels: Any, bounds: Ints) -> Clock:
    """Choose the unit for dates."""
    steps: Floats = _steps(clock.ticks(labels), bounds) / DAY
    even = len(steps) < 2
    step = (steps[0] if even else np.median(steps)) if len(steps) else 1
    daily = step > 1 - _ABOUT_A_DAY
    if not daily and (even or steps.sum() < 7 * (_FEWEST_WEEKS - 1)):
        return clock
    wall = clock.wall(labels)
    if daily:
        wall, clock = wall.astype("M8[D]"), clock._replace(unit="wall")
        # Months are dated by their first or last business day too, which vary within a week.
        if step >= 28 and np.ptp((wall - wall.astype("M8[M]")).astype(int)) < 7:
            return clock._replace(unit="months")
        steps = _steps(wall.view(np.int64), bounds)
        past_a_weekend = len(wall) > 5 or steps.max(initial=0) > 2
        if step < 1 + _ABOUT_A_DAY and past_a_weekend and np.is_busday(wall).all():
            return clock._replace(unit="weekly", slots=WEEKDAYS)
        even = len(steps) < 2
    slots = None if even or step > 7 else _weekly_slots(wall, bounds)
    return clock if slots is None else clock._replace(unit="weekly", slots=slots)


def infer_clock(labels: Any, bounds: Ints) -> Clock:
    """Return the clock of parsed labels that have no blanks."""
    kind = kind_of(labels)
    if is_range(labels):
        return Clock(kind, origin=labels.start, step=float(labels.step))
    unit = "numbers" if kind == "numbers" else "elapsed"
    clock = Clock(kind, unit, zone=getattr(labels, "tz", None), periods=is_periods(labels))
    if kind.startswith("dates"):
        clock = _on_calendar(clock, labels, bounds)
    ticks = clock.ticks(labels)
    steps = _steps(ticks, bounds)
    steps = steps[steps > 0] if (steps > 0).any() else np.ones(1)
    step = np.partition(steps, middle := (len(steps) - 1) // 2)[middle]
    # A mean evens out jitter, and a median the hour that a change of the clocks moves.
    if (steps == step).mean() <= 0.9 and clock.unit != "weekly":
        step = steps[steps < 1.5 * step].mean()
    return clock._replace(origin=ticks.min(), step=float(step))
