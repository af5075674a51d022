"""Read dates that an index holds as text, or as numbers such as 20240131."""

import datetime
import re
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from gi_sklearn._input.time.zones import in_own_zone
from gi_sklearn._utils.bounds import inner_steps, per_row
from gi_sklearn._utils.names import shorten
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
SHORT_DIGITS = "%y%m%d"
# Numbers that begin with other years are more likely counts than dates.
_YEARS = range(1700, 2200)
# So many numbers hardly ever all spell dates by chance.
_FEWEST_SHORT_DATES = 10
# Headers and totals lie at the ends of a table, so this many labels are looked at there.
_ENDS = 50
# The last year for which POSIX lets two digits stand.
_LAST_SHORT_YEAR = 2068


def _formats(label: str) -> list[str]:
    """Return the formats in which a label may be written."""
    clock = re.search(r"[ T]\d\d?:\d\d(:\d\d)?(\.\d+)?( ?[AP]M)?$", label, re.IGNORECASE)
    day, time = label, ""
    if clock:
        seconds, fraction, half = clock.groups("")
        day = label[: clock.start()]
        time = clock[0][0] + ("%I:%M" if half else "%H:%M") + ":%S" * bool(seconds)
        time += ".%f" * bool(fraction) + (half and half[:-2] + "%p")
    field = re.compile(r"\d+|[a-z]+", re.IGNORECASE)
    layout, count = field.subn("%{}", day.replace("{", "").replace("}", ""))
    orders: tuple[str, ...] = _ORDERS
    if re.search("[a-z]", day, re.IGNORECASE):
        orders = (*_NAMED_ORDERS, *(order.replace("b", "B") for order in _NAMED_ORDERS))
    return ["ISO8601", *(layout.format(*x) + time for x in orders if len(x) == count)]


def _in_century(dates: Any, bounds: Ints, first_year: int | None) -> Any:
    """Give dates with two-digit years their century.

    Within a recording, a jump of over 50 years is the turn of a century. Each recording then
    starts in the latest century that is not in the future or, once there is a fit, in the first
    that does not precede the training data's `first_year`.
    """
    years = dates.year.to_series().ffill().bfill().to_numpy(dtype=int)
    unwrapped = np.unwrap(years, period=100)
    firsts, lasts = unwrapped[bounds[:-1]], unwrapped[bounds[1:] - 1]
    next_year, centuries = datetime.date.today().year + 1, (_LAST_SHORT_YEAR - lasts) // 100
    if first_year is None or first_year <= next_year:
        centuries = np.minimum(centuries, (next_year - firsts) // 100)
    if first_year is not None:
        centuries = np.minimum(centuries, -((firsts - first_year) // 100))
    shifts = unwrapped - years + 100 * per_row(centuries, bounds)
    for shift in np.unique(shifts[shifts != 0]).tolist():
        dates = dates.where(shifts != shift, dates + sys.modules["pandas"].DateOffset(years=shift))
    return dates


def _parse(index: Any, form: str, bounds: Ints, first_year: int | None) -> Any:
    """Return the dates that all labels spell in one format, or None."""
    pandas = sys.modules["pandas"]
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
    pandas = sys.modules["pandas"]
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
    in_order = [x for x in readings if x[0].dropna().is_monotonic_increasing] or [
        x for x in readings if (inner_steps(x[0].asi8, bounds) >= 0).all()
    ]
    if len(in_order) > 1:  # 14.01.23 to 26.01.23 are two weeks, and not one day in 13 years.
        year_first = min(in_order, key=lambda x: x[0].max() - x[0].min())[1].startswith("%y")
        in_order = [x for x in in_order if x[1].startswith("%y") == year_first]
    # 1/2/2020 can be read two ways. If both run forwards, there is no telling which.
    return (None, None) if len(in_order) > 1 else next(iter(in_order + readings), (None, None))


def from_digits(index: Any, bounds: Ints, expected: bool) -> Any:
    """Return the dates of whole numbers such as 202401 or 20240131, or else None.

    Any few row numbers may spell dates. So unless dates are `expected`, the numbers must jump as
    a calendar does, or have so many digits that they count no rows.
    """
    pandas = sys.modules["pandas"]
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


def from_short_digits(numbers: Any, bounds: Ints) -> Any:
    """Return the rising dates that numbers such as 800102 spell, past a month's end, or else None.

    That serves only for advice, since 200102 may as well be a month.
    """
    days = numbers % 100
    if len(numbers) < _FEWEST_SHORT_DATES or not ((days >= 1) & (days <= 31)).all():
        return None
    if (numbers % 1).any() or numbers.max() >= 1e6 or not inner_steps(numbers // 100, bounds).any():
        return None
    text = sys.modules["pandas"].Index(np.char.zfill(numbers.astype(int).astype(str), 6))
    dates = _parse(text, SHORT_DIGITS, bounds, None)
    return dates if dates is not None and (inner_steps(dates.asi8, bounds) > 0).all() else None


def blank_date(index: Any) -> int | None:
    """Return the first row with a blank label among dates that are text, however they are read."""
    if not any(isinstance(label, str) and DATE_TEXT.match(label) for label in index[:_ENDS]):
        return None
    blank = index.isna() | (index.astype(str).str.strip() == "")
    return int(blank.argmax()) if blank.any() else None
