"""Time indexes: what is refused, what is warned of, and what a forecast continues."""

import numpy as np
import pandas as pd
import pytest
from messages import fit, warns
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from gi_sklearn import GraphicalInteractionVAR
from gi_sklearn.exceptions import TimeIndexWarning

REGULAR = {
    "days": pd.date_range("2020-01-01", periods=403, name="when"),
    "month starts": pd.date_range("1980-01-01", periods=403, freq="MS"),
    "quarter ends": pd.date_range("1900-03-31", periods=403, freq="QE"),
    "business days": pd.bdate_range("2020-01-01", periods=403),
    "zoned hours": pd.date_range(end="2021-03-28 04:00", periods=403, freq="h", tz="Europe/Zurich"),
    "zoned days": pd.date_range(end="2021-03-29", periods=403, tz="Europe/Zurich"),
    "periods": pd.period_range("1980-01", periods=403, freq="M"),
    "every other period": pd.period_range("1900", periods=806, freq="Q")[::2],
    "durations": pd.timedelta_range(0, periods=403, freq="4ms"),
    "seconds": pd.Index(np.arange(403) * 0.75),
    "range": pd.RangeIndex(403),
    "years": pd.Index(np.arange(403) * 5 + 1000),
}


@pytest.mark.parametrize("kind", REGULAR)
def test_forecast_continues_a_regular_index(frame, either, kind):
    index = REGULAR[kind]
    bare = pd.Index(list(index[:400]), name=index.name)  # As read from a file: no freq.
    for given in (index[:400], bare):
        either.fit(frame.set_axis(given))
        for table in (either.forecast(3), *either.forecast_interval(3)):
            assert list(table.index) == list(index[400:])
            assert table.index.name == index.name
            assert list(table.columns) == list("abcd")


def test_dates_as_text_or_objects_are_understood(frame):
    patterns = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y %H:%M", "%m/%d/%Y")
    for index in (*map(frame.index.strftime, patterns), frame.index.date):
        model = GraphicalInteractionVAR().fit(frame.set_axis(index))
        assert model.forecast(1).index[0] == pd.Timestamp("2021-02-04")
        with pytest.raises(ValueError, match="newest first"):
            model.fit(frame.set_axis(index)[::-1])


def test_forecast_takes_the_form_of_its_history(frame):
    model = GraphicalInteractionVAR().fit(frame)
    assert model.forecast(1, frame[:10]).index[0] == frame.index[10]
    assert isinstance(GraphicalInteractionVAR().fit(frame.to_numpy()).forecast(1), np.ndarray)


@pytest.mark.parametrize("kind", ["holidays", "jitter", "labels"])
def test_irregular_stamps_fit_by_position_and_get_no_invented_dates(frame, either, kind):
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(-7, 7, 400), unit="h")
    index = {
        "holidays": pd.bdate_range("2020-01-01", periods=404).delete([7, 8, 100, 257]),
        "jitter": frame.index + jitter,
        "labels": [f"scan {k}" for k in range(400)],
    }[kind]
    expected = either.fit(frame).forecast(2)
    forecast = either.fit(frame.set_axis(index)).forecast(2)
    assert_allclose(forecast, expected)
    assert (forecast.index.name, list(forecast.index)) == ("step", [1, 2])


@pytest.mark.parametrize("kind", ["days", "business days", "periods", "zoned hours"])
def test_real_gaps_warn(frame, either, kind):
    X = frame.set_axis(REGULAR[kind][:400])
    X = X.drop(X.index[200:215])
    with pytest.warns(TimeIndexWarning, match="1 gaps, the longest from"):
        assert either.fit(X).forecast(1).index.name == "step"
    either.fit(X, groups=np.arange(385) >= 200)


def test_disordered_dates(frame, either):
    either.fit(frame)
    for method in (either.fit, either.predict, either.score):
        with pytest.raises(ValueError, match="newest first.*sort_index"):
            method(frame[::-1])
        with pytest.raises(ValueError, match="shuffled"):
            method(frame.sample(frac=1, random_state=0))
        with warns("index.repeats", "2020-01-06"):
            method(frame.iloc[np.sort([*range(400), 5])])


def test_a_shuffled_splitter_is_noticed(frame):
    for rows in next(KFold(5, shuffle=True, random_state=0).split(frame)):
        with warns("index.gaps"):
            GraphicalInteractionVAR().fit(frame.iloc[rows])


def test_dates_restart_in_each_recording(frame, either):
    X = frame.set_axis(pd.MultiIndex.from_product([["s1", "s2"], frame.index[:200]]))
    with pytest.raises(ValueError, match="groups"):
        either.fit(X)
    either.fit(X, groups=X.index.get_level_values(0))
    assert either.forecast(1).index[0] == frame.index[200]


def test_ambiguous_text_dates_are_not_guessed(frame):
    firsts = REGULAR["month starts"][:400].strftime("%m/%d/%Y")
    with pytest.warns(TimeIndexWarning):
        model = GraphicalInteractionVAR().fit(frame.set_axis(firsts))
    assert model.forecast(1).index.name == "step"


def test_calendar_levels_with_a_repeated_hour_are_read_as_their_dates(frame):
    hours = pd.date_range("2024-10-20", periods=400, freq="h", tz="Europe/Zurich").tz_localize(None)
    fields = ["year", "month", "day", "hour"]
    levels = pd.MultiIndex.from_arrays([getattr(hours, x) for x in fields], names=fields)
    fits = [fit(frame.set_axis(x), seasons=["day"]) for x in (levels, hours)]
    assert [list(warned) for _, warned in fits] == [["index.repeats"]] * 2
    pd.testing.assert_frame_equal(*(model.forecast(3) for model, _ in fits))


def test_a_falling_numeric_index_warns(frame, either):
    X = frame.reset_index(drop=True)
    for disordered in (X[::-1], X.sample(frac=1, random_state=0)):
        with pytest.warns(TimeIndexWarning, match="newest first, shuffled or restarted"):
            either.fit(disordered)
    either.fit(X.set_axis(np.arange(400) % 200), groups=np.arange(400) // 200)


def test_text_dates_across_a_clock_change(frame):
    hours = REGULAR["zoned hours"]
    model = GraphicalInteractionVAR().fit(frame.set_axis(hours[3:].astype(str)))
    assert model.forecast(1).index[0] == hours[-1] + pd.Timedelta(hours=1)


def test_a_total_below_the_dates_is_refused(frame, either):
    X = frame.set_axis(frame.index.astype(str))
    X.loc["Total"] = X.sum()
    with pytest.raises(ValueError, match="'Total'.*skipfooter"):
        either.fit(X)


@pytest.mark.parametrize(
    ("zone", "end", "clock"),
    [
        ("America/Santiago", "2023-09-01", ["02 00:00", "03 01:00", "04 00:00"]),
        ("Europe/Berlin", "2024-03-29 02:30", ["30 02:30", "31 03:00", "01 02:30"]),
        ("America/New_York", "2024-11-01 01:30", ["02 01:30", "03 01:30", "04 01:30"]),
    ],
)
def test_daily_forecasts_cross_a_clock_change(frame, zone, end, clock):
    X = frame[:100].set_axis(pd.date_range(end=end, periods=100, tz=zone))
    model = GraphicalInteractionVAR().fit(X)
    ahead = model.forecast(3)
    assert list(ahead.index.strftime("%d %H:%M")) == clock
    later = model.forecast(1, pd.concat([X, ahead])).index[0]
    assert later.tz_localize(None) == pd.Timestamp(end) + pd.Timedelta(days=4)


@pytest.mark.parametrize("holidays", [[], [100, 257]])
@pytest.mark.parametrize("n_rows", [1, 2, 4])
def test_a_short_history_of_business_days_skips_the_weekend(frame, either, n_rows, holidays):
    days = pd.bdate_range(end="2024-03-08", periods=400 + len(holidays)).delete(holidays)
    X = frame.set_axis(pd.Index(list(days)))
    assert either.fit(X).forecast(1, X[-n_rows:]).index[0] == pd.Timestamp("2024-03-11")
    either.fit(X, groups=np.arange(400) >= 400 - n_rows)
    assert either.forecast(1).index[0] == pd.Timestamp("2024-03-11")


@pytest.mark.parametrize(
    ("pattern", "step"),
    [
        ("%m/%d/%y", "D"),
        ("%d.%m.%y", "D"),
        ("%m/%d/%Y %I:%M %p", "h"),
        ("%d-%b-%Y", "D"),
        ("%B %d, %Y", "D"),
        ("%b-%y", "MS"),
        ("%m/%Y", "MS"),
        ("%YM%m", "MS"),
    ],
)
def test_other_ways_to_write_dates(frame, pattern, step):
    dates = pd.date_range("1968-06-01", periods=401, freq=step)
    text = dates[:400].strftime(pattern)
    for index in (text, pd.MultiIndex.from_product([["s"], text])):
        model = GraphicalInteractionVAR().fit(frame.set_axis(index))
        assert model.forecast(1).index.strftime(pattern)[0] == dates[400].strftime(pattern)
        with pytest.raises(ValueError, match="newest first|out of order"):
            model.fit(frame.set_axis(index)[::-1])


@pytest.mark.parametrize("kind", REGULAR)
def test_the_advised_filling_restores_the_grid(frame, kind):
    X = frame.set_axis(REGULAR[kind][:400])
    kept = np.ones(400, dtype=bool)
    kept[[50, 51, *range(200, 215)]] = False
    with warns("index.gaps"):
        GraphicalInteractionVAR().fit(X[kept])
    filled = X[kept].reindex(X.index)
    assert GraphicalInteractionVAR().fit(filled).converged_


def test_jittered_stamps_keep_their_rows_when_resampled():
    rng = np.random.default_rng(0)
    day, beep = np.divmod(np.arange(600), 10)
    seconds = day * 86400 + beep * 5400 + rng.integers(0, 3000, 600)
    X = pd.DataFrame(rng.standard_normal((600, 3)), pd.to_datetime(seconds, unit="s"))
    with warns("index.gaps"):
        GraphicalInteractionVAR().fit(X)
    filled = X.resample("90min").mean()
    assert filled.notna().all(axis=1).sum() > 500
    assert GraphicalInteractionVAR().fit(filled).converged_
    with pytest.raises(ValueError, match="Only 1 of the 95. rows.*resample"):
        GraphicalInteractionVAR().fit(X.asfreq("90min"))


def test_shuffled_folds_of_numbered_rows_are_noticed(frame):
    X = frame.reset_index(drop=True)
    for rows in next(KFold(5, shuffle=True, random_state=0).split(X)):
        with warns("index.gaps"):
            GraphicalInteractionVAR().fit(X.iloc[rows])


def test_numbers_that_spell_dates_have_no_holes(frame):
    months = REGULAR["month starts"][:400].strftime("%Y%m").astype(int)
    for index in (months, frame.index.strftime("%Y%m%d").astype(int)):
        X = frame.set_axis(index)
        GraphicalInteractionVAR().fit(X)
        with pytest.warns(TimeIndexWarning, match="1 gaps"):
            GraphicalInteractionVAR().fit(X.drop(index[5:9]))


def test_recordings_in_the_index_are_noticed(frame):
    subject, beep = np.divmod(np.arange(400), 50)
    right = GraphicalInteractionVAR().fit(frame.to_numpy(), groups=subject).coef_
    X = frame.set_axis(pd.MultiIndex.from_arrays([subject, beep], names=["subject", "beep"]))
    indexes = {"index.recordings": X.index, "index.repeats": [f"s{k}" for k in subject]}
    for code, index in [*indexes.items(), ("index.repeats", subject)]:
        with warns(code):
            GraphicalInteractionVAR().fit(X.set_axis(index))
        assert_allclose(
            GraphicalInteractionVAR().fit(X.set_axis(index), groups=subject).coef_, right
        )


def test_a_calendar_in_levels_is_one_recording(frame):
    X = frame.set_axis(
        pd.MultiIndex.from_arrays(np.divmod(range(400), 12), names=["Year", "Month"])
    )
    assert_allclose(*(GraphicalInteractionVAR().fit(x).bic_ for x in (X, frame)), rtol=1e-12)
