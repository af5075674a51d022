"""Find the times in a pandas index, however they are written.

They may be typed, text, numbers such as 20240131, or the levels of a MultiIndex. pandas is
optional, so it is looked up only once an index is met.
"""

import datetime
import re
import zoneinfo
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import get_pandas

from gi_sklearn._messages import warn
from gi_sklearn._utils.bounds import inner_steps, per_row
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Ints

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED = rf"(?:\d\d?[- ]?)?{_MONTH}[- ]?(?:\d\d?,? )?\d\d(?:\d\d)?|\d{{4}}[- ]{_MONTH}"
_PERIOD = re.compile(r"\s*(\d{4})[- :]?([QM])(\d\d?)$", re.IGNORECASE)
DATE_TEXT = re.compile(
    r"\s*(\d{4}[-/]\d\d|\d\d?/\d{4}|\d{1,4}([-/.])\d\d?\2\d{1,4}|\d{4}[- :]?[QM]\d\d?"
    rf"|{_NAMED})([ T][^;,\t]*)?$",
    re.IGNORECASE,
)
MONTH_TEXT = re.compile(
    rf"\s*(\d{{4}}[-/ ](\d\d?|{_MONTH})|(\d\d?/\d\d|{_MONTH}[- ]?(\d\d)?)\d\d)\s*$", re.IGNORECASE
)
_UTC_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) ?[-+]\d\d(?::?\d\d)?$")
# The orders in which the fields of a date are written, in the letters of strftime.
_ORDERS = ("dmY", "mdY", "dmy", "mdy", "ymd", "mY")
_NAMED_ORDERS = ("dbY", "dby", "bdY", "bY", "by", "Yb")
# The formats of whole numbers by their count of digits. %q is our own sign for the quarter.
DIGITS = {5: "%Y%q", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Numbers that begin with other years are more likely counts than dates.
_YEARS = range(1700, 2200)
# Headers and totals lie at the ends of a table, so this many labels are looked at there.
_ENDS = 50
# The last year for which two digits stand, as in RFC 5280.
_LAST_SHORT_YEAR = 2049
CLOCK_FIELDS = {"hour": "h", "minute": "min", "second": "s"}
CALENDAR_FIELDS = {"year", "quarter", "month", "week", "date", "day", "time", *CLOCK_FIELDS}


def is_fixed(zone: Any) -> bool:
    """Say whether a zone is one offset from UTC, with no change of the clocks."""
    return zone is not None and zone.utcoffset(None) is not None


def shows(zone: Any, instants: Any, local: Any) -> bool:
    """Say whether the clocks of a zone showed the `local` times at these instants."""
    return bool((instants.tz_convert(zone).tz_localize(None) == local)[instants.notna()].all())


def in_own_zone(instants: Any, local: Any) -> Any:
    """Return UTC `instants` in a zone whose clocks showed the `local` times.

    One offset throughout is taken as fixed. Otherwise the zone is the first in the IANA database
    that changes its clocks where the dates do.
    """
    known = instants.notna()
    offsets = (local - instants.tz_localize(None))[known]
    last = datetime.timezone(offsets[-1].to_pytimedelta())
    if not len(changes := np.flatnonzero(offsets[1:] != offsets[:-1])):
        return instants.tz_convert(last)
    rows = np.flatnonzero(known)[np.append(changes, changes + 1)]
    # Many cities share one rule, so the zones that are named for a rule, such as CET, come first.
    names = sorted(zoneinfo.available_timezones(), key=lambda x: (not x.isupper(), x))
    for zone in map(zoneinfo.ZoneInfo, names):
        if shows(zone, instants[rows], local[rows]) and shows(zone, instants, local):
            return instants.tz_convert(zone)
    warn("index.offsets", offset=last)
    return instants.tz_convert(last)


def _formats(label: str) -> list[str]:
    """Return the formats in which a label may be written."""
    clock = re.search(r"[ T]\d\d?:\d\d(:\d\d)?(\.\d+)?( ?[AP]M)?$", label, re.IGNORECASE)
    day, time = label, ""
    if clock:
        seconds, fraction, half = clock.groups("")
        day = label[: clock.start()]
        time = clock[0][0] + ("%I:%M" if half else "%H:%M") + (seconds and ":%S")
        time += (fraction and ".%f") + (half and half[:-2] + "%p")
    field = re.compile(r"\d+|[a-z]+", re.IGNORECASE)
    layout, count = field.subn("%{}", day.replace("{", "").replace("}", ""))
    orders: tuple[str, ...] = _ORDERS
    if re.search("[a-z]", day, re.IGNORECASE):
        orders = (*_NAMED_ORDERS, *(order.replace("b", "B") for order in _NAMED_ORDERS))
    return ["ISO8601", *(layout.format(*x) + time for x in orders if len(x) == count)]


def _in_century(dates: Any, bounds: Ints, first_year: int | None) -> Any:
    """Give dates with two-digit years their century.

    Within a recording, a jump of over 50 years is the turn of a century. Each recording then ends
    by `_LAST_SHORT_YEAR` or, once there is a fit, starts in the first century that does not precede
    the training data's `first_year`.
    """
    years = dates.year.to_series().ffill().bfill().to_numpy(dtype=int)
    unwrapped = np.unwrap(years, period=100)
    firsts, lasts = unwrapped[bounds[:-1]], unwrapped[bounds[1:] - 1]
    # A stored fit may have taken later years than that, and must still reach some decades ahead.
    centuries = (max(_LAST_SHORT_YEAR, (first_year or 0) + 40) - lasts) // 100
    if first_year is not None:
        centuries = np.minimum(centuries, -((firsts - first_year) // 100))
    shifts = unwrapped - years + 100 * per_row(centuries, bounds)
    for shift in np.unique(shifts[shifts != 0]).tolist():
        dates = dates.where(shifts != shift, dates + get_pandas().DateOffset(years=shift))
    return dates


def _parse(index: Any, form: str, bounds: Ints, first_year: int | None) -> Any:
    """Return the dates that all labels spell in one format, or None."""
    pandas = get_pandas()
    with suppress(ValueError, TypeError):
        dates = pandas.to_datetime(index, format=form)
        return _in_century(dates, bounds, first_year) if "%y" in form else dates
    return None


def from_text(
    index: Any, bounds: Ints, known: str | None, first_year: int | None
) -> tuple[Any, str | None]:
    """Return dates that are still text and their format, or None for other or unclear labels.

    The format `known` from the training data goes first, since a slice may read two ways.
    """
    pandas = get_pandas()
    ends = [*index[:_ENDS], *index[_ENDS:][-_ENDS:]]
    labels = [label for label in ends if isinstance(label, str) and label.strip()]
    dated = [DATE_TEXT.match(label) is not None for label in labels]
    if sum(dated) <= len(dated) / 2:
        return None, None
    if not all(dated):
        raise ValueError(
            "The index of X holds dates, but one row is labelled "
            f"{shorten(labels[dated.index(False)])}, which suggests an extra header row or "
            "a total. Drop it, as with the reader's skiprows= or skipfooter=."
        )
    with suppress(ValueError, TypeError):
        if period := _PERIOD.match(labels[0]):
            unit = period[2].upper()
            spelt = index.str.replace(_PERIOD, r"\1Q\3" if unit == "Q" else r"\1-\3", regex=True)
            return pandas.PeriodIndex(spelt, freq=unit), None
        if _UTC_OFFSET.search(labels[0]):
            local = index.str.replace(_UTC_OFFSET, r"\1", regex=True)
            instants = pandas.to_datetime(index, format="ISO8601", utc=True)
            return in_own_zone(instants, pandas.to_datetime(local, format="ISO8601")), "%z"
    formats, readings = _formats(labels[0]), list[tuple[Any, str]]()
    if known in formats and (dates := _parse(index, known, bounds, first_year)) is not None:
        return dates, known
    for form in formats:
        dates = _parse(index, form, bounds, first_year)
        if dates is not None and not any(dates.equals(other) for other, _ in readings):
            readings.append((dates, form))
    rising = [x for x in readings if x[0].dropna().is_monotonic_increasing]
    in_order = rising or [x for x in readings if (inner_steps(x[0].asi8, bounds) >= 0).all()]
    if len(in_order) > 1:  # 14.01.23 to 26.01.23 are two weeks, and not one day in 13 years.
        year_first = min(in_order, key=lambda x: x[0].max() - x[0].min())[1].startswith("%y")
        in_order = [x for x in in_order if x[1].startswith("%y") == year_first]
    if len(in_order) > 1:  # 1/2/2020 can be read two ways, and there is no telling which.
        warn("index.ambiguous", label=labels[0], forms=" and as ".join(x[1] for x in in_order))
        return None, None
    return next(iter(in_order + readings), (None, None))


def from_digits(index: Any, bounds: Ints, expected: bool) -> Any:
    """Return the dates of whole numbers such as 202401 or 20240131, or else None.

    Any few row numbers may spell dates. So unless dates are `expected`, the numbers must jump as
    a calendar does, or have enough digits that they count no rows.
    """
    pandas = get_pandas()
    first, last = (f"{abs(x):.0f}" for x in (index.min(), index.max()))
    form = DIGITS.get(len(first)) if len(first) == len(last) else None
    if form is None or int(first[:4]) not in _YEARS or int(last[:4]) not in _YEARS:
        return None
    numbers = index.to_numpy(dtype=np.int64)
    steps = inner_steps(numbers, bounds)
    jumps, long = len(steps) and steps.min() < steps.max(), "%d" in form and first[:4] == last[:4]
    if (numbers != index).any() or (steps < 0).any() or not (expected or jumps or long):
        return None
    text = pandas.Index(numbers.astype(str))
    with suppress(ValueError):
        if "%q" in form:
            return pandas.PeriodIndex(text.str[:4] + "Q" + text.str[4:], freq="Q", name=index.name)
        dates = pandas.to_datetime(text, format=form).rename(index.name)
        if (dates.strftime(form) == text).all():  # The parser also takes fields of one digit.
            return dates if "%d" in form else dates.to_period("M")
    return None


class Notation(NamedTuple):
    """How an index writes its times. Later data is read as the training data was.

    Attributes
    ----------
    names : tuple
        Those of the index's levels.
    levels : tuple of int
        The levels of a MultiIndex that tell the time.
    form : str or None
        The strftime format of text; "%z" for dates with only their offsets from UTC; "digits" for
        numbers that spell dates, and "numbers" for those that do not.
    first_year : int or None
        The earliest year, which gives two-digit years their century.
    """

    names: tuple[Any, ...] = ()
    levels: tuple[int, ...] = ()
    form: str | None = None
    first_year: int | None = None


def is_range(index: Any) -> bool:
    """Say whether an index is a rising range, which needs no look at its labels."""
    return type(index).__name__ == "RangeIndex" and index.step > 0


def is_periods(labels: Any) -> bool:
    """Say whether times are pandas' periods."""
    return type(labels).__name__ == "PeriodIndex"


def varying_levels(index: Any, bounds: Ints) -> list[int]:
    """Return the levels of a MultiIndex that change within some recording."""
    return [k for k, codes in enumerate(index.codes) if inner_steps(codes, bounds).any()]


def _from_objects(index: Any, first: Any) -> tuple[Any, str | None]:
    """Return the dates of Python's date objects, in their own zone."""
    pandas, zone = get_pandas(), getattr(first, "tzinfo", None)
    dates = pandas.DatetimeIndex(pandas.to_datetime(index, utc=zone is not None, errors="coerce"))
    if not is_fixed(zone):
        return dates if zone is None else dates.tz_convert(zone), None
    local = [x.replace(tzinfo=None) if isinstance(x, datetime.datetime) else None for x in index]
    return in_own_zone(dates, pandas.DatetimeIndex(local)), "%z"


def _parse_level(index: Any, bounds: Ints, like: Notation) -> tuple[Any, str | None]:
    """Return the times of an index with one level, or None, and the form that they have."""
    pandas, kind = get_pandas(), index.dtype.kind
    if isinstance(index, pandas.CategoricalIndex):
        return _parse_level(pandas.Index(index.to_numpy(), name=index.name), bounds, like)
    if kind in "iuf":
        # A range is how pandas numbers rows, but also how it holds any even run of numbers.
        expected = like.form == "digits" or (like.first_year is not None and not is_range(index))
        plain = like.form == "numbers" or index.hasnans
        dates = None if plain else from_digits(index, bounds, expected)
        return (index, "numbers") if dates is None else (dates, "digits")
    if kind in "mM":  # These include pyarrow's types.
        typed = pandas.TimedeltaIndex if kind == "m" else pandas.DatetimeIndex
        times = index if isinstance(index, typed) else typed(index)
        zone: Any = getattr(times, "tz", None)
        return times, "%z" if is_fixed(zone) and zone.utcoffset(None) else None
    if is_periods(index):
        return index, None
    index = index.astype(object)  # Arrow's text lacks some of the methods for strings.
    first = index[index.notna().argmax()]
    if isinstance(first, datetime.date):
        return _from_objects(index, first)
    with suppress(TypeError, ValueError):
        if isinstance(first, pandas.Period):
            return pandas.PeriodIndex(index), None
        if isinstance(first, datetime.timedelta):
            return pandas.TimedeltaIndex(index), None
        if isinstance(first, str) and first.isdigit():
            dates = from_digits(index.astype("int64"), bounds, like.first_year is not None)
            return dates, None if dates is None else "digits"
    return from_text(index, bounds, like.form, like.first_year)


def _with_seconds(times: Any) -> Any:
    """Write times of day such as 18.00.00 and 18:00 as 18:00:00."""
    times = times.str.replace(r"^(\d+)[.:](\d\d)$", r"\1:\2:00", regex=True)
    return times.str.replace(r"^(\d+)\.(\d\d)\.", r"\1:\2:", regex=True)


def _from_fields(index: Any, bounds: Ints, like: Notation) -> Any:
    """Return the dates of levels that are named as a calendar, such as year and month, or None."""
    pandas = get_pandas()
    fields = {str(x).lower(): index.get_level_values(k) for k, x in enumerate(index.names)}
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        if "date" in fields:
            dates = _parse_level(fields["date"], bounds, like)[0]
            if "time" in fields and fields["time"].dtype.kind not in "iufm":
                return dates + pandas.to_timedelta(_with_seconds(fields["time"].astype(str)))
            if dates is None or dates.dtype.kind != "M" or "hour" not in fields:
                return None
        else:
            month = fields["month"] if "month" in fields else 3 * fields["quarter"]
            if month.dtype.kind not in "iuf":
                month = pandas.to_datetime(month.astype(str).str[:3], format="%b").month
            parts = {"year": fields["year"], "month": month, "day": fields.get("day", 1)}
            dates = pandas.DatetimeIndex(pandas.to_datetime(pandas.DataFrame(parts)))
            if "day" not in fields:
                return dates.to_period("M" if "month" in fields else "Q")
        for name in CLOCK_FIELDS.keys() & fields.keys():
            dates = dates + pandas.to_timedelta(fields[name], unit=CLOCK_FIELDS[name])
        return dates
    return None


def _time_level(index: Any, bounds: Ints, like: Notation) -> tuple[Any, str | None, int | None]:
    """Return the times, form and number of the one level of a MultiIndex that counts time."""
    varying = varying_levels(index, bounds)
    if len(like.names) == index.nlevels and len(like.levels) < 2:
        varying = list(like.levels)
    levels = varying or (range(index.nlevels) if len(index) == len(bounds) - 1 else ())
    found = [(*_parse_level(index.get_level_values(k), bounds, like), k) for k in levels]
    numbers = [x for x in found if x[1] == "numbers"]
    if len(dated := [x for x in found if x[0] is not None and x[1] != "numbers"]) == 1:
        return dated[0]
    if len(found) > 1:
        numbers = [x for x in numbers if (inner_steps(x[0].to_numpy(float), bounds) > 0).all()]
    return numbers[-1] if numbers else (None, None, None)


def parse_index(index: Any, bounds: Ints, like: Notation) -> tuple[Any, Notation]:
    """Return the times in an index, and how they were written.

    The times are a pandas index of dates, periods, durations or numbers, or None if the labels
    tell no time. `like` is the notation of the training data.
    """
    levels, form = tuple(range(index.nlevels)), None
    if index.nlevels == 1:
        labels, form = _parse_level(index, bounds, like)
    else:
        # Fields tell the time if no other level tells rows apart, here or in the training data.
        single = len(like.names) == index.nlevels and len(like.levels) < 2
        labels = None if single or like.form == "numbers" else _from_fields(index, bounds, like)
        differ = np.any([inner_steps(codes, bounds) for codes in index.codes], axis=0)
        if labels is None or not inner_steps(labels.asi8, bounds)[differ].all():
            labels, form, level = _time_level(index, bounds, like)
            levels = () if level is None else (level,)
    year = getattr(None if labels is None else labels.min(), "year", None)
    return labels, Notation(tuple(index.names), levels, form, year if year == year else None)
