"""Forecasts at named times, weekly calendars, and rows that have lost their place in time."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from messages import warns
from numpy.testing import assert_allclose
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR, plotting
from gi_sklearn._input import recordings
from gi_sklearn.exceptions import TimeIndexWarning
from gi_sklearn.sktime import GIForecaster


def adjusted(**options):
    return AdjustedGI(GraphicalInteractionVAR(), **options)


def noise(n_rows, seed=0):
    return np.random.default_rng(seed).normal(size=(n_rows, 2))


def test_named_times_are_points_of_the_grid(frame, either):
    whole, bounds = either.fit(frame).forecast(30), either.forecast_interval(30)
    named = whole.index[[0, 6, 29]]
    for steps in (named, list(named), named.to_numpy(), list(named.strftime("%Y-%m-%d"))):
        found = either.forecast(steps)
        assert found.index.equals(pd.Index(steps))
        assert_allclose(found, whole.loc[named])
    assert_allclose(either.forecast_interval(named), [x.loc[named] for x in bounds])
    given = pd.DataFrame({"a": [3.0, np.nan, -1]}, named)
    expected = either.forecast(30, given=given.reindex(whole.index)).loc[named]
    for known in (given, given.reindex(whole.index), given.reset_index(drop=True)):
        assert_allclose(either.forecast(named, given=known), expected)
    line = plotting.plot_forecast(either, named, frame, actual=whole[2:])[0, 0].lines
    assert_allclose(line[1].get_ydata(), whole.a[named])
    assert_allclose(line[2].get_ydata(), [np.nan, *whole.a[named[1:]]])


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (["2021-02-03"], "the history ends at 2021-02-03"),
        (["2021-02-06", "2021-02-05"], "follows 2021-02-06"),
        (["2021-02-05 12:30"], "not on the grid"),
        ([1, 4], "cannot be placed after a history with dates"),
        (["2041-01-01"], "over the limit"),
        ([], "steps is empty"),
    ],
)
def test_times_that_cannot_be_forecast(frame, steps, message):
    X = frame.set_axis(pd.date_range(end="2021-02-03 23:00", periods=400, freq="h"))
    with pytest.raises(ValueError, match=message):
        GraphicalInteractionVAR().fit(X).forecast(steps)
    with pytest.raises(TypeError, match="the history has no time index"):
        GraphicalInteractionVAR().fit(X.to_numpy()).forecast(steps)


def test_covariates_are_needed_only_at_the_named_times_and_their_lags(frame):
    model, U = adjusted(exog=["d"], exog_lags=1).fit(frame[:390]), frame[390:][["d"]]
    named = U.index[[3, 4, 9]]
    some = U.mask(~np.isin(np.arange(10), [2, 3, 4, 8, 9])[:, None])
    assert_allclose(model.forecast(named, given=some), model.forecast(10, given=U).loc[named])
    with pytest.raises(ValueError, match="'d'.*step 3"):
        model.forecast(named, given=U.loc[named])


def test_after_holidays_named_times_are_the_next_rows(frame):
    days = pd.bdate_range("2020", periods=430).delete([50, 200, 201, 405, 406])
    model = GraphicalInteractionVAR().fit(frame.set_axis(days[:400]))
    assert_allclose(model.forecast(days[400:410]), model.forecast(10))
    with warns("index.skipped_steps", "21"):
        model.forecast(days[[400, 420]])


def test_a_calendar_of_opening_hours_keeps_the_local_clock():
    hours = pd.date_range("2024-01-01", "2024-04-20", freq="h", tz="Europe/Zurich")
    hours = hours[(hours.hour >= 8) & (hours.hour < np.where(hours.day_of_week < 5, 18, 12))]
    past = hours[hours < "2024-03-29"]
    model = GraphicalInteractionVAR().fit(pd.DataFrame(noise(len(past)), past))
    assert model.forecast(len(hours) - len(past)).index.equals(hours[len(past) :])


def test_a_weekday_that_was_never_seen_draws_a_warning():
    days = pd.date_range("2022-01-03", periods=699)
    X = pd.DataFrame(noise(699), days)[days.day_of_week < 6].asfreq("D")
    with warns("index.unseen_phase", "week"):
        adjusted(seasons=["week"]).fit(X).forecast(1)


def test_summer_time_that_only_later_text_shows():
    hours = pd.date_range("2024-02-01", periods=2400, freq="h", tz="Europe/Zurich")
    truth = np.outer(5.0 * (hours.hour == 8), [1, -1])
    X = pd.DataFrame(truth + noise(2400) / 100, hours.astype(str))
    model = adjusted(seasons=["day"]).fit(X[:1000])
    for rows in (slice(1000, None), slice(2000, None)):
        assert_allclose(model.hindcast(X[rows]), truth[rows], atol=0.05)


def test_offsets_that_no_zone_has_draw_a_warning(frame):
    hours = pd.date_range("2024-06-01", periods=400, freq="h", tz="UTC")
    labels = [*hours[:200].tz_convert("Asia/Tokyo"), *hours[200:].tz_convert("Europe/Rome")]
    with pytest.warns(TimeIndexWarning, match="as no time zone does"):
        GraphicalInteractionVAR().fit(frame.set_axis(list(map(str, labels))))


@pytest.mark.parametrize("first", ["1905", "1950", "1999"])
def test_two_digit_years_keep_their_century(first):
    months = pd.date_range(first, periods=1400 if first == "1905" else 200, freq="MS")
    X = pd.DataFrame(noise(len(months)), months.strftime("%b-%y"))
    model = GraphicalInteractionVAR().fit(X)
    assert model.forecast(1).index[0] == months[-1] + pd.offsets.MonthBegin()
    assert model.forecast(1, X[:30]).index[0] == months[30]


@pytest.mark.parametrize("labels", [range(60), pd.date_range("2024", periods=60)])
@pytest.mark.parametrize("samples", [True, False])
@pytest.mark.filterwarnings("ignore:The dates of X are repeated")
def test_a_label_of_each_recording_is_no_time(labels, samples):
    truth = np.outer(np.tile(np.sin(np.arange(50) * np.pi / 25), 60), [1, -1])
    index = pd.MultiIndex.from_product([labels, range(50)])
    X = pd.DataFrame(truth + noise(3000) / 50, index if samples else index.get_level_values(0))
    groups = np.arange(3000) // 50
    model = adjusted(seasons=[50]).fit(X, groups=groups)
    assert_allclose(model.hindcast(X[100:], groups=groups[100:]), truth[100:], atol=0.02)


@pytest.mark.parametrize("table", [np.asarray, pl.DataFrame])
@pytest.mark.parametrize("options", [{"trend": 1}, {"seasons": [12]}])
def test_folds_that_a_pipeline_numbers_anew_are_noticed(table, options):
    rows = np.arange(410)[:, None]
    X = noise(410) + (0.1 * rows if "trend" in options else 2 * np.sin(rows * np.pi / 6))
    pipeline = make_pipeline(StandardScaler(), adjusted(**options)).set_output(transform="pandas")
    folds = {"cv": TimeSeriesSplit(2, gap=3), "error_score": "raise"}
    with warns("index.renumbered"):
        cross_val_score(pipeline, table(X), **folds)
    assert cross_val_score(pipeline, pd.DataFrame(np.asarray(table(X))), **folds).min() > -2


def test_a_replicate_may_start_at_zero():
    mean = 0.1 * np.arange(200)[:, None]
    model = adjusted(trend=1, seasons=[12]).fit(pd.DataFrame(mean + noise(200)))
    for seed in range(1, 11):
        X = pd.DataFrame(mean + noise(200, seed))
        with warns("index.renumbered"):
            assert model.score(X) == model.score(X.rename_axis("time"))


def test_a_horizon_of_durations_in_sktime(frame):
    forecaster = GIForecaster(GraphicalInteractionVAR()).fit(frame)
    found = forecaster.predict(pd.to_timedelta([1, 4], unit="D"))
    pd.testing.assert_frame_equal(found, forecaster.predict([1, 4]), check_freq=False)


def test_a_fit_reads_its_index_once(frame, monkeypatch):
    lengths, read = [], recordings.read_time_axis
    monkeypatch.setattr(
        recordings,
        "read_time_axis",
        lambda index, *x: lengths.append(len(index)) or read(index, *x),
    )
    AdjustedGI(seasons=["week"], trend=1).fit(frame)
    assert lengths.count(400) == 1


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("1990", periods=303, freq="MS") + pd.Timedelta(days=14),
        pd.to_timedelta(np.arange(303) / 300, "s"),
        pd.Index(np.arange(303, dtype="f4") / 250),
        pd.date_range("2023-01-14", periods=303, freq="h").strftime("%d.%m.%y %H:%M"),
        pd.MultiIndex.from_product(
            [range(1990, 2016), pd.date_range("2000", periods=12, freq="MS").month_name()],
            names=["year", "month"],
        )[:303],
        pd.MultiIndex.from_product(
            [pd.date_range("2004", periods=13), [f"{k:02}.00.00" for k in range(24)]],
            names=["Date", "Time"],
        )[:303],
    ],
)
def test_other_regular_indexes_have_a_grid(index):
    model = GraphicalInteractionVAR().fit(pd.DataFrame(noise(300), index[:300]))
    assert model.forecast(3).index.name != "step"
    assert_allclose(model.forecast([index[302]]), model.forecast(3).iloc[2:])
    with pytest.raises(TypeError, match="or a list of times"):
        model.forecast("2025Q1")


def test_holidays_in_sktime_and_in_plots():
    days = pd.bdate_range("2020", periods=340).delete([50, 200, 303])
    y = pd.DataFrame(noise(337).cumsum(axis=0), days)
    forecaster = GIForecaster(adjusted(difference=1)).fit(y[:300])
    model = forecaster.estimator_
    assert_allclose(forecaster.predict([-1, 0]), model.hindcast(y[:300].rename(columns=str))[-2:])
    lines = plotting.plot_forecast(model, 5, actual=y[290:312].rename(columns=str))[0, 0].lines
    assert_allclose(lines[2].get_ydata(), y[0][300:305])
    forecaster.update(y[320:321], update_params=False)
    history = y[:321].mask(np.tile((np.arange(321) // 20 == 15)[:, None], 2)).rename(columns=str)
    assert_allclose(forecaster.predict(days[321:323]), model.forecast(2, history), atol=0.01)


@pytest.mark.parametrize("periods", [False, True])
def test_given_holds_any_dates_up_to_the_named_ones(periods):
    index = pd.date_range("2000", periods=312, freq="MS")
    index = index.to_period() if periods else index
    model = GraphicalInteractionVAR().fit(pd.DataFrame(noise(300), index[:300]))
    given = pd.DataFrame({0: [4.0, 5.0]}, index[[300, 303]])
    expected = model.forecast(12, given=given.reindex(index[300:]))
    for rows in ([2, 5, 11], [5, 11], [3]):
        assert_allclose(model.forecast(expected.index[rows], given=given), expected.iloc[rows])
    with pytest.raises(ValueError, match="2025Q2, which spans several rows"):
        model.forecast(["2025Q2"])
    assert_allclose(model.forecast([str(index[303])]), model.forecast(4)[-1:])


@pytest.mark.parametrize("month", ["2020-11", "Nov-20", "11/2020", "November 2020", "2020M11"])
def test_a_month_names_a_row_only_of_monthly_data(month):
    daily, monthly = (
        GraphicalInteractionVAR().fit(
            pd.DataFrame(noise(300), pd.date_range(end="2020-10-01", periods=300, freq=step))
        )
        for step in ("D", "MS")
    )
    assert_allclose(monthly.forecast([month]), monthly.forecast(1))
    assert_allclose(daily.forecast(["2 Oct 2020"]), daily.forecast(1))
    with pytest.raises(ValueError, match="spans several rows"):
        daily.forecast([month])


@pytest.mark.parametrize("options", [{"trend": 1}, {"seasons": [7]}], ids=str)
@pytest.mark.parametrize("kind", ["dates", "periods", "durations"])
def test_training_rows_that_get_their_dates_later_keep_their_place(options, kind):
    t = np.arange(200)[:, None]
    X = noise(200) + (t / 10 if "trend" in options else 10 * np.sin(2 * np.pi * t / 7))
    days = pd.date_range("2020", periods=203)
    index = {"dates": days, "periods": days.to_period(), "durations": days - days[0]}[kind]
    model, dated = adjusted(**options).fit(X), pd.DataFrame(X, index[:200])
    for steps in (3, index[200:]):
        assert_allclose(model.forecast(steps, dated), model.forecast(3))


@pytest.mark.parametrize("step", ["h", "D"])
def test_a_long_closure_is_one_gap(step):
    times = pd.date_range("2024", periods=5040 if step == "h" else 420, freq=step)
    times = times[(times.day_of_week < 6) & ((times.hour % 12 > 8) | (step == "D"))]
    X = pd.DataFrame(noise(len(times)), times).drop(times[100 : 100 + len(times) // 7])
    with warns("index.gaps", " 1 gap"):
        GraphicalInteractionVAR().fit(X)
    assert GraphicalInteractionVAR().fit(X.reindex(times)).converged_
