"""The code in a message about an index runs on that index, and restores the rows."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gi_sklearn._input.recordings import read_recordings
from gi_sklearn.exceptions import TimeIndexWarning

N = 72
DAYS = pd.date_range("2022-02-20", periods=N)
HOURS = pd.date_range("2022-03-25", periods=N, freq="h")
MONTHS = pd.date_range("1966", periods=N, freq="MS")
QUARTERS = pd.period_range("1990", periods=N, freq="Q")
ZONED = HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")


def levels(**fields):
    return pd.MultiIndex.from_arrays(list(fields.values()), names=list(fields))


INDEXES = {
    "dates": DAYS,
    "zoned": ZONED,
    "periods": QUARTERS,
    "text": DAYS.strftime("%d.%m.%Y"),
    "ISO text": HOURS.astype(str),
    "offsets": ZONED.astype(str),
    "one offset": HOURS.astype(str) + "-05:00",
    "short years": MONTHS.strftime("%b-%y"),
    "a long century": pd.date_range("1890", periods=N, freq="2YE").strftime("%d/%m/%y"),
    "text quarters": QUARTERS.strftime("%Y Q%q"),
    "text months": MONTHS.strftime("%YM%m"),
    "digits": DAYS.strftime("%Y%m%d").astype(int),
    "text digits": DAYS.strftime("%Y%m%d"),
    "month digits": MONTHS.strftime("%Y%m").astype(float),
    "quarter digits": QUARTERS.strftime("%Y%q").astype(int),
    "objects": pd.Index(DAYS.date),
    "categories": pd.CategoricalIndex(DAYS.strftime("%m/%d/%Y")),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "arrow stamps": ZONED.astype("timestamp[us, tz=Europe/Berlin][pyarrow]"),
    "arrow durations": (HOURS - HOURS[0]).astype("duration[us][pyarrow]"),
    "arrow numbers": pd.Index(range(N), dtype="int64[pyarrow]"),
    "arrow seconds": pd.Index(np.arange(N) / 10, dtype="double[pyarrow]"),
    "numbers": pd.Index(np.arange(N) * 5),
    "year, month": levels(year=MONTHS.year, month=MONTHS.strftime("%b")),
    "year, quarter": levels(Year=QUARTERS.year, Quarter=QUARTERS.quarter),
    "y, m, d, h": levels(year=HOURS.year, month=HOURS.month, day=HOURS.day, hour=HOURS.hour),
    "date, time": levels(Date=HOURS.strftime("%d/%m/%Y"), Time=HOURS.strftime("%H.%M.%S")),
    "date, hour": levels(date=HOURS.date, hour=HOURS.hour),
    "subject, date": levels(subject=["s"] * N, date=DAYS),
    "subject, weekday": levels(subject=["s"] * N, date=pd.bdate_range("2022", periods=N).date),
    "subject, beep": levels(subject=["s"] * N, beep=np.arange(N)),
}
VALUES = np.random.default_rng(0).standard_normal((N, 2))
LOST = np.isin(np.arange(N), range(50, 62))
LAYOUTS = {
    "table": lambda x: (x, None),
    "list": lambda x: ([x, x], None),
    "groups": lambda x: (pd.concat([x, x]), pd.Series(["b", "a"]).repeat(len(x))),
}


def follow(pattern, X, groups=None):
    """Read X as a message advises. Any further warning is an error."""
    with pytest.raises((ValueError, TimeIndexWarning)) as caught:
        read_recordings(X, groups)
    code = re.search(pattern + r" (.*?)(?:\.$|\. [A-Z])", str(caught.value))[1]
    scope = {"X": X, "groups": groups, "np": np, "pd": pd}
    if code.startswith("groups="):
        return read_recordings(X, eval(code.removeprefix("groups="), scope))
    bare = code.removesuffix(" in place of X and groups")
    return read_recordings(eval(bare, scope), groups if bare == code else None)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", INDEXES)
def test_gaps_repeats_and_disorder_are_mended(kind, layout):
    X, lay = pd.DataFrame(VALUES, INDEXES[kind]), LAYOUTS[layout]
    copies = (1 if layout == "table" else 2, 1)
    filled = follow("empty rows with", *lay(X[~LOST]))
    assert_allclose(filled.values, np.tile(np.where(LOST[:, None], np.nan, VALUES), copies))
    repeated = X.iloc[np.sort([*range(N), 7])]
    if not kind.startswith(("y", "date, ")):  # Fields that repeat are not read as times.
        assert_allclose(follow("repeats with", *lay(repeated)).values, np.tile(VALUES, copies))
    if kind not in ("text digits", "a long century"):  # Backwards, these tell no time.
        assert_allclose(follow("first: use", *lay(X[::-1])).values, np.tile(VALUES, copies))


# Two-digit years cannot show a gap of over a century.
@pytest.mark.parametrize("kind", [x for x in INDEXES if x != "a long century"])
def test_stretches_are_marked(kind):
    X = pd.DataFrame(VALUES, INDEXES[kind]).iloc[[*range(8), *range(N - 7, N)]]
    assert_array_equal(follow("stretches with", X).bounds, [0, 8, 15])
    assert_array_equal(follow("stretches with", [X, X]).bounds, [0, 8, 15, 23, 30])


@pytest.mark.parametrize("kind", ["dates", "text", "numbers", "arrow dates", "year, month"])
def test_stacked_recordings_are_cut_and_never_sorted(kind):
    X = pd.concat([pd.DataFrame(VALUES, INDEXES[kind])] * 2)
    assert_array_equal(follow("back, pass", X).bounds, [0, N, 2 * N])
    assert_array_equal(follow("back, pass", [X, X]).bounds, N * np.arange(5))


@pytest.mark.parametrize("by_date", [False, True])
def test_subjects_in_the_index_become_recordings(by_date):
    X = pd.concat({"s": pd.DataFrame(VALUES, DAYS), "t": pd.DataFrame(-VALUES, DAYS)})
    X = X.sort_index(level=1) if by_date else X
    for mended in [follow("recordings: pass", X)] + (
        [follow("each recording, pass", X.droplevel(0))] if by_date else []
    ):
        assert_array_equal(mended.values, np.vstack([VALUES, -VALUES]))
        assert_array_equal(mended.bounds, [0, N, 2 * N])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("blank", [None, ""])
@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%m/%d/%Y"])
def test_blank_dates_are_dropped(pattern, blank, layout):
    X = pd.DataFrame(VALUES, [*MONTHS.strftime(pattern)[:-1], blank])
    assert_array_equal(follow("rows with", *LAYOUTS[layout](X)).last_recording, VALUES[:-1])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_labels_that_come_back_mark_stretches(layout):
    X = pd.DataFrame(VALUES, np.repeat(["rest", "task", "rest"], 24))
    assert set(np.diff(follow("recordings, pass", *LAYOUTS[layout](X)).bounds)) == {24}
    X.index = levels(trial=np.arange(N) // 24, beep=np.arange(N) % 24)
    assert set(np.diff(follow("recordings, pass", *LAYOUTS[layout](X)).bounds)) == {24}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "index",
    [
        np.arange(N) + 9 * (np.arange(N) > 30),
        np.arange(N)[::-1],
        np.arange(N) // 24,
        DAYS[np.arange(N) // 2],
        levels(trial=np.arange(N) // 24, beep=np.arange(N) % 24),
    ],
)
def test_an_index_that_tells_no_time_is_dropped(index, layout):
    X, groups = LAYOUTS[layout](pd.DataFrame(VALUES, index))
    assert_array_equal(follow("as they stand, use", X, groups).last_recording, VALUES)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "start", ["1961-03-01", "1968-11-20", "1980-01-02", "1999-11-20", "2024-02-01"]
)
@pytest.mark.parametrize("dtype", [int, float])
def test_numbers_that_spell_two_digit_years_are_made_dates(dtype, start, layout):
    days = pd.bdate_range(start, periods=N)
    X = pd.DataFrame(VALUES, days.strftime("%y%m%d").astype(dtype))
    assert (follow("dates with(?= [X[])", *LAYOUTS[layout](X)).time.labels[-N:] == days).all()
