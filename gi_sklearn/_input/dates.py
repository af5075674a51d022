"""Check the dates of a pandas index. Rows are always used by position."""

import datetime
import re
import sys
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from gi_sklearn._input.names import shorten
from gi_sklearn._input.tables import DATE_TEXT
from gi_sklearn._typing import Bools, Ints
from gi_sklearn._warn import warn
from gi_sklearn.exceptions import TimeIndexWarning

_DATE_ORDERS = (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))
_GAP = 1.75
_LONGEST_HOLIDAY = 4


def _from_text(index: Any) -> Any:
    """Parse dates that are still text, and catch a header or total that hides among them."""
    pandas = sys.modules["pandas"]
    ends = [*index[:50], *index[50:][-50:]]
    labels = [label for label in ends if isinstance(label, str) and label.strip()]
    dated = [DATE_TEXT.match(label) is not None for label in labels]
    if sum(dated) <= len(dated) / 2:
        return None
    if not all(dated):
        raise ValueError(
            "The index of X holds dates, but one row is labelled "
            f"{shorten(labels[dated.index(False)])}, which suggests an extra header row or "
            "a total. Drop it, or leave it out with the reader's skiprows= or skipfooter=."
        )
    mark = next((x for x in "/.-" if x in labels[0][:5]), "-")
    clock = " %H:%M:%S"[: 3 * labels[0].count(":") + 3] if ":" in labels[0] else ""
    zoned = re.search(r":\d\d.*[-+]\d\d:?\d\d$", labels[0]) is not None
    readings = []
    for pattern in ("ISO8601", *(mark.join(x) + clock for x in _DATE_ORDERS)):
        with suppress(ValueError, TypeError):
            readings.append(pandas.to_datetime(index, format=pattern, utc=zoned))
    in_order = [x for x in readings if x.dropna().is_monotonic_increasing]
    # 1/2/2020 can be read two ways. If both run forwards, there is no telling which.
    return None if len(in_order) > 1 else next(iter(in_order + readings), None)


def time_index(index: Any) -> Any:
    """Return the dates, periods or durations that an index holds, or else None."""
    pandas = sys.modules["pandas"]
    timed = (pandas.DatetimeIndex, pandas.PeriodIndex, pandas.TimedeltaIndex)
    if isinstance(index, timed):
        return index
    if isinstance(index, pandas.MultiIndex):
        levels = [k for k, level in enumerate(index.levels) if isinstance(level, timed)]
        return index.get_level_values(levels[0]) if len(levels) == 1 else None
    if index.dtype.kind not in "OUM":
        return None
    if isinstance(index[0], datetime.date):
        aware = getattr(index[0], "tzinfo", None) is not None
        return pandas.DatetimeIndex(pandas.to_datetime(index, utc=aware, errors="coerce"))
    return _from_text(index)


def _holidays(dates: Any, steps: Ints) -> Bools:
    """Mark the steps that only skip a weekend or a few holidays of weekday data."""
    none = np.zeros(len(steps), dtype=bool)
    if dates.dtype.kind != "M":
        return none
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    if np.median(np.diff(days).astype(int)) != 1 or not np.is_busday(days).all():
        return none
    return np.asarray(np.busday_count(days[:-1], days[1:]) <= _LONGEST_HOLIDAY + 1)


def _complaint(dates: Any) -> str | None:
    """Refuse one recording's dates if out of order; describe any lesser fault."""
    steps = np.diff(dates.asi8)
    if (steps < 0).any():
        at = int(np.argmax(steps < 0))
        state = "newest first" if (steps <= 0).all() else "shuffled or out of order"
        raise ValueError(
            f"The dates of X are {state}: {dates[at + 1]} follows {dates[at]}. Rows must "
            "run oldest first: use X.sort_index(), split with TimeSeriesSplit and never "
            "shuffle, and pass groups= for several recordings."
        )
    if (steps == 0).any():
        return (
            f"The dates of X are repeated {(steps == 0).sum()} times, first at "
            f"{dates[int(np.argmax(steps == 0))]}. Drop or average the repeats, or give "
            "the index a time zone if the clocks changed."
        )
    if len(steps) < 2 or steps.max() <= _GAP * steps.min():
        return None
    gaps = (steps > _GAP * np.median(steps)) & ~_holidays(dates, steps)
    if not gaps.any():
        return None
    at = int(np.argmax(steps * gaps))
    return (
        f"The dates of X have {gaps.sum()} gaps, the longest from {dates[at]} to "
        f"{dates[at + 1]}, but rows are taken as evenly spaced. Insert empty rows with "
        "X.asfreq(...), or mark the stretches with groups=. A shuffled splitter leaves "
        "such gaps too: use TimeSeriesSplit."
    )


def check_dates(dates: Any, bounds: Ints) -> None:
    """Refuse dates that are out of order, and warn of repeats, gaps and blanks."""
    complaints = []
    if dates.hasnans:
        complaints.append(
            f"Row {int(np.argmax(dates.isna()))} of X has no date. Drop such rows with "
            "X[X.index.notna()]."
        )
    for start, stop in pairwise(bounds):
        if complaint := _complaint(dates[start:stop].dropna()):
            complaints.append(complaint)
    if complaints:
        warn(complaints[0], TimeIndexWarning)


def check_numbering(index: Any, bounds: Ints) -> None:
    """Warn of a numeric index that falls: it may hold years, or a shuffle's row numbers."""
    if index.dtype.kind not in "iuf" or index.is_monotonic_increasing or index.hasnans:
        return
    numbers = index.to_numpy()
    falls = np.setdiff1d(np.flatnonzero(numbers[1:] < numbers[:-1]) + 1, bounds)
    if len(falls):
        warn(
            f"The index of X looks newest first, shuffled or restarted: {numbers[falls[0]]} "
            f"follows {numbers[falls[0] - 1]}. Rows must run oldest first: use X.sort_index() "
            "or groups=. If they do already, use X.reset_index(drop=True).",
            TimeIndexWarning,
        )
