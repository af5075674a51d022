"""The faults of an index are seen, however it writes its times."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from messages import warns
from numpy.testing import assert_array_equal

from gi_sklearn import GraphicalInteractionVAR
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
    "arrow text": pd.Index(DAYS.strftime("%d.%m.%Y"), dtype=pd.ArrowDtype(pa.string())),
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


@pytest.mark.parametrize("kind", INDEXES)
def test_gaps_repeats_and_disorder_are_seen_in_every_form_of_index(kind):
    X = pd.DataFrame(VALUES, INDEXES[kind])
    for lay in LAYOUTS.values():
        assert_array_equal(read_recordings(*lay(X)).last_recording, VALUES)
        with warns("index.gaps"):
            read_recordings(*lay(X[~LOST]))
    if not kind.startswith(("y", "date, ")):  # Fields that repeat are not read as times.
        with warns("index.repeats"):
            read_recordings(X.iloc[np.sort([*range(N), 7])])
    if kind not in ("text digits", "a long century"):  # Backwards, these tell no time.
        with pytest.raises((ValueError, TimeIndexWarning), match="newest first"):
            read_recordings(X[::-1])


def test_subjects_in_the_index_are_seen():
    X = pd.concat({"s": pd.DataFrame(VALUES, DAYS), "t": pd.DataFrame(-VALUES, DAYS)})
    with pytest.raises((ValueError, TimeIndexWarning), match="groups"):
        read_recordings(X)
    with warns("index.repeats"):
        read_recordings(X.sort_index(level=1).droplevel(0))
    assert_array_equal(read_recordings(X, X.index.get_level_values(0)).bounds, [0, N, 2 * N])


@pytest.mark.parametrize("row", [0, N - 1])
@pytest.mark.parametrize("blank", [None, ""])
@pytest.mark.parametrize("dates", [MONTHS.strftime("%Y-%m-%d"), MONTHS.date])
def test_blank_dates_are_seen(dates, blank, row):
    X = pd.DataFrame(VALUES, [blank if k == row else x for k, x in enumerate(dates)])
    with warns("index.blank", f"Row {row}"):
        read_recordings(X)


def test_numbers_that_spell_two_digit_years_are_not_taken_silently():
    with warns("index.gaps"):
        read_recordings(pd.DataFrame(VALUES, DAYS.strftime("%y%m%d").astype(int)))


@pytest.mark.parametrize(
    "freq", ["2B", pd.offsets.LastWeekOfMonth(weekday=4), "WOM-2TUE", "SME", "BQE"]
)
def test_any_frequency_of_pandas_is_continued(freq):
    dates = pd.date_range("2020", periods=N + 3, freq=freq)
    X = pd.DataFrame(VALUES, dates[:N])
    model = GraphicalInteractionVAR().fit(X)
    assert model.forecast(dates[N:]).index.equals(dates[N:])
    assert model.forecast(3).index.equals(dates[N:])
