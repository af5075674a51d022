"""Write the code that mends a pandas index, however that index writes its times."""

from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._input.passed import TABLE, Passed
from gi_sklearn._input.time.clock import WEEKDAYS, Clock
from gi_sklearn._input.time.parsing import (
    CALENDAR_FIELDS,
    CLOCK_FIELDS,
    Notation,
    is_periods,
    parse_index,
    varying_levels,
)
from gi_sklearn._input.time.text_dates import DIGITS, SHORT_DIGITS
from gi_sklearn._utils.typing import Ints

SECONDS = {"D": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_INDEX = f"{TABLE}.index"
# pandas gives two-digit years the century that puts them in this range.
_SHORT_YEARS = range(1969, 2069)


def spell(seconds: float, tolerance: float = 1e-9) -> str:
    """Return a duration as pandas writes it, in the largest unit that is near enough."""
    for unit, size in SECONDS.items():
        if abs(round(seconds / size) * size - seconds) <= tolerance * seconds:
            return f"{round(seconds / size)}{unit}"
    return "1ns"


def date_filling(dates: Any, steps: Ints, clock: Clock, times: str) -> str:
    """Return the call that puts the rows on an even grid, and loses none of them.

    `times` is the code for the `dates`.
    """
    grid = int(np.gcd.reduce(steps))
    if is_periods(dates):
        every = max(grid // dates.freq.n, 1)
        thinned = f"[::{every}]" * (every > 1)
        return f".reindex(pd.period_range({times}[0], {times}[-1]){thinned})"
    if clock.unit == "months":
        return f".resample('{round(clock.step)}MS').mean()"
    if np.array_equal(clock.slots, WEEKDAYS):
        return ".resample('B').mean()"
    usual, tick = int(np.quantile(steps, 0.5, method="lower")), SECONDS[dates.unit]
    # Stamps that share only a far finer grid are jittered. A shuffled fold keeps its own grid.
    if usual > 10 * grid and clock.unit != "weekly":
        return f".resample('{spell(usual * tick, 0.05)}').mean()"
    step = "1D" if clock.is_daily and clock.unit == "weekly" else spell(grid * tick)
    if clock.unit == "weekly":
        slot = "strftime('%a %X')"
        return f".asfreq('{step}').loc[lambda y: y.index.{slot}.isin({times}.{slot})]"
    return f".resample('{step}').mean()" if dates.dtype.kind == "m" else f".asfreq('{step}')"


def level_code(index: Any, k: int) -> str:
    """Return the code for one level of an index."""
    return _INDEX if index.nlevels == 1 else f"{_INDEX}.get_level_values({k})"


def _text_code(code: str, labels: Any, form: str) -> str:
    """Return the code that parses text in a format, with the centuries that `labels` have."""
    code = f"pd.to_datetime({code}, format={form!r})"
    first, last = labels.min().year, labels.max().year
    if "%y" not in form or (first in _SHORT_YEARS and last in _SHORT_YEARS):
        return code
    if last - first < 100:
        return f"{code}.map(lambda t: t.replace(year={first} + (t.year - {first}) % 100))"
    years = f"np.unwrap({first} + ({code}.year - {first}) % 100, period=100)"
    return f"pd.DatetimeIndex([t.replace(year=y) for t, y in zip({code}, {years})])"


def _parsing_code(level: Any, code: str, labels: Any, form: str | None) -> str:
    """Return the code that makes `labels` of one level of an index, as `parse_index` does."""
    if type(level) is type(labels):
        return code
    if level.dtype.name == "category":
        code = f"pd.Index(list({code}))"
    first = level.dropna()[0]
    if form == "digits":
        pattern = DIGITS[len(str(int(first)))]
        if "%q" in pattern:
            return (
                f"pd.PeriodIndex([f'{{k // 10}}Q{{k % 10}}' for k in map(int, {code})], freq='Q')"
            )
        code = f"pd.to_datetime({code}.astype('int64').astype(str), format={pattern!r})"
        return code + ".to_period('M')" * is_periods(labels)
    if is_periods(labels):
        unit = labels.freqstr[0]
        if not isinstance(first, str):
            return f"pd.PeriodIndex({code})"
        joint = "Q" if unit == "Q" else "-"
        spelt = rf"{code}.str.strip().str.replace(r'\D+', {joint!r}, regex=True)"
        return f"pd.PeriodIndex({spelt}, freq={unit!r})"
    if form not in (None, "%z"):
        return _text_code(code, labels, str(form))
    if (zone := getattr(labels, "tz", None)) is not None and level.dtype.kind != "M":
        name = str(zone).replace("UTC+", "+").replace("UTC-", "-")
        style = ", format='ISO8601'" * isinstance(first, str)
        return f"pd.to_datetime({code}, utc=True{style}).tz_convert({name!r})"
    return f"pd.{type(labels).__name__}({code})"


def _fields_code(index: Any, labels: Any, bounds: Ints, like: Notation) -> str:
    """Return the code that makes `labels` of levels that are named as a calendar."""
    levels = {str(x).lower(): k for k, x in enumerate(index.names)}
    fields = {name: level_code(index, k) for name, k in levels.items()}
    if "date" in fields:
        dates = index.get_level_values(levels["date"])
        days, notation = parse_index(dates, bounds, like)
        code = _parsing_code(dates, fields["date"], days, notation.form)
        if "time" in fields and index.levels[levels["time"]].dtype.kind not in "iufm":
            time = f"{fields['time']}.astype(str).str.replace('.', ':', n=2)"
            shown = str(index.levels[levels["time"]][0])
            time = f"{fields['time']}.astype(str)" if ":" in shown else time
            seconds = " + ':00'" * (shown.count(":") + shown.count(".") < 2)
            return f"({code} + pd.to_timedelta({time}{seconds}))"
    else:
        month = fields["month"] if "month" in fields else f"3 * {fields['quarter']}"
        if "month" in fields and index.levels[levels["month"]].dtype.kind not in "iuf":
            month = f"pd.to_datetime({month}.astype(str).str[:3], format='%b').month"
        parts = f"dict(year={fields['year']}, month={month}, day={fields.get('day', 1)})"
        code = f"pd.DatetimeIndex(pd.to_datetime({parts}))"
        if is_periods(labels):
            return f"{code}.to_period({labels.freqstr[0]!r})"
    clock = [f"pd.to_timedelta({fields[x]}, {u!r})" for x, u in CLOCK_FIELDS.items() if x in fields]
    return f"({' + '.join([code, *clock])})" if clock else code


class IndexRemedies(NamedTuple):
    """The code that mends one index.

    Attributes
    ----------
    index, labels : pandas Index
        The user's index, and the times or other labels that were read from it.
    times : str
        The code that reads the `labels` from a table.
    others : tuple of int
        The levels of the index that change within recordings, but do not tell the time.
    passed : Passed
    """

    index: Any
    labels: Any
    times: str
    others: tuple[int, ...]
    passed: Passed

    @classmethod
    def of(
        cls,
        index: Any,
        labels: Any,
        bounds: Ints,
        notation: Notation,
        like: Notation,
        passed: Passed,
    ) -> "IndexRemedies":
        """Return the remedies for an index of dates, periods or durations.

        `labels` and `notation` are what `parse_index` made of the `index`, `bounds` and `like`.
        """
        levels = notation.levels
        if len(levels) > 1:
            levels = tuple(k for k in levels if str(index.names[k]).lower() in CALENDAR_FIELDS)
            times = _fields_code(index, labels, bounds, like)
        else:
            level, code = index.get_level_values(levels[0]), level_code(index, levels[0])
            times = _parsing_code(level, code, labels, notation.form)
        varying = varying_levels(index, bounds) if index.nlevels > 1 else []
        others = tuple(k for k in varying if k not in levels)
        return cls(index, labels, times, others, passed)

    def call(self, method: str) -> str:
        """Call a method on each recording, once its times are its index."""
        timed = TABLE if self.times == _INDEX else f"{TABLE}.set_axis({self.times})"
        return self.passed.each_recording(timed + method)

    def keep(self, rows: str) -> str:
        """Keep the rows that some code selects."""
        return self.passed.each_recording(f"{TABLE}[{rows}]")

    def short_digits(self, dates: Any) -> str:
        """Turn numbers such as 800102 into the `dates` that they spell."""
        text = f"{self.times}.astype('int64').astype(str).str.zfill(6)"
        return self.passed.each_table(f"{TABLE}.set_axis({_text_code(text, dates, SHORT_DIGITS)})")

    def unindexed(self) -> str:
        """Drop the index."""
        return self.passed.each_table(f"{TABLE}.reset_index(drop=True)")

    def cut(self, condition: str) -> str:
        """Start a recording at each row whose step from the last meets a condition."""
        numbers = f"{self.times}.asi8" if hasattr(self.labels, "asi8") else f"list({self.times})"
        return self.passed.split(f"(pd.Series({numbers}).diff() {condition}).cumsum()")

    def by_levels(self, levels: list[int]) -> str:
        """Take the rows that share some levels as one recording."""
        names = [k if self.index.names[k] is None else self.index.names[k] for k in levels]
        codes = np.column_stack([self.index.codes[k] for k in levels])
        runs = 1 + np.diff(codes, axis=0).any(axis=1).sum()
        together = runs == len(np.unique(codes, axis=0))
        return self.passed.split(f"{TABLE}.groupby(level={names!r}).ngroup()", together)
