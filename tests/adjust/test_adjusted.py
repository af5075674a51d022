"""AdjustedGI as an estimator: time, tables, scikit-learn, storage and bad input."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from messages import warns
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn.datasets import load_us_macro
from gi_sklearn.exceptions import RecordingMeansWarning
from gi_sklearn.metrics import edge_f1, neg_forecast_mse


def adjusted(**options):
    return AdjustedGI(GraphicalInteractionVAR(), **options)


def noise(n_rows, seed=0):
    return np.random.default_rng(seed).normal(size=(n_rows, 2))


def test_the_defaults_change_nothing(frame):
    frame.iloc[5:9, 1] = frame.iloc[-1, 0] = np.nan
    model, plain = AdjustedGI().fit(frame), GISelector().fit(frame)
    assert (model.edges_, model.order_) == (plain.edges_, plain.order_)
    pd.testing.assert_frame_equal(model.adjust(frame), frame)
    pd.testing.assert_frame_equal(model.forecast(3), plain.forecast(3))
    for method in ("predict", "score", "residuals", "hindcast", "impute"):
        assert_allclose(getattr(model, method)(frame), getattr(plain, method)(frame))


def test_the_macro_levels_give_the_macro_changes():
    levels, changes = (load_us_macro(levels=x, as_frame=True).data for x in (True, False))
    model = adjusted(log=list(levels.columns[:4]), difference=1).fit(levels)
    assert_allclose(model.adjust(levels)[1:] * ([100] * 4 + [1, 1]), changes, atol=1e-5)
    assert str(model.forecast(2).index[-1]) == "2010Q1"


def hour(index):
    return 5.0 * np.isin(index.hour, (8, 9, 17))


def weekday(index):
    return 5.0 * (index.day_of_week == 4)


def december(index):
    return 5.0 * (index.month == 12)


def summer(index):
    return 5 * np.sin(2 * np.pi * (index.day_of_year - 1) / (365 + index.is_leap_year))


def seventh(index):
    return 5.0 * (np.arange(len(index)) % 7 == 0)


CALENDARS = {
    "clock change": (pd.date_range("2021-02-20", periods=900, freq="h", tz="CET"), "day", hour),
    "business hours": (pd.date_range("2021", periods=900, freq="bh"), "day", hour),
    "days": (pd.date_range("2021", periods=900, tz="CET"), "week", weekday),
    "business days": (pd.bdate_range("2021", periods=900), "week", weekday),
    "business days by rows": (pd.bdate_range("2021", periods=900), 7, seventh),
    "month ends": (pd.date_range("1950", periods=900, freq="ME"), "year", december),
    "months": (pd.period_range("1950", periods=900, freq="M"), "year", december),
    "quarters": (pd.period_range("1800", periods=900, freq="Q"), "year", december),
    "weeks": (pd.date_range("2000", periods=900, freq="W"), "year", summer),
    "months by rows": (pd.date_range("1950", periods=900, freq="MS"), 7, seventh),
    "milliseconds": (pd.timedelta_range(0, periods=900, freq="4ms"), 7, seventh),
    "integers": (pd.RangeIndex(1003, 4603, 4), 7, seventh),
    "floats": (pd.Index(np.arange(900) / 250), 7, seventh),
}


@pytest.mark.filterwarnings("ignore:The dates of X have .* gaps")
@pytest.mark.parametrize("name", CALENDARS)
def test_later_rows_keep_their_phase(name):
    index, season, pattern = CALENDARS[name]
    truth = np.outer(pattern(index), [1, -1])
    if name != "business hours":  # Time passes at night too, so a trend in rows is none in time.
        truth += np.arange(900)[:, None] / 100
    X = pd.DataFrame(truth + noise(900) / 100, index)
    model = adjusted(seasons=[season], trend=1).fit(X.iloc[:800])
    assert_allclose(model.forecast(100), truth[800:], atol=0.05)
    assert_allclose(model.forecast(50, X.iloc[803:850]), truth[850:], atol=0.05)
    assert_allclose(model.hindcast(X.iloc[811:]), truth[811:], atol=0.05)
    assert_allclose(model.predict(X.iloc[811:-1]), truth[812:], atol=0.05)


def test_dates_in_another_zone_are_read_on_the_training_clock():
    index, _, _ = CALENDARS["clock change"]
    X = pd.DataFrame(hour(index)[:, None] + noise(900), index)
    model = adjusted(seasons=["day", "week"]).fit(X)
    assert_allclose(model.hindcast(X.tz_convert("Asia/Tokyo")), model.hindcast(X))
    with pytest.raises(ValueError, match="fitted to dates with a time zone"):
        model.hindcast(X.iloc[:99].tz_localize(None))


def test_holidays_do_not_shift_the_week():
    index = pd.bdate_range("2021", periods=900).delete(np.arange(17, 890, 31))
    model = adjusted(seasons=["week"]).fit(
        pd.DataFrame(weekday(index)[:, None] + noise(871) / 99, index)
    )
    ahead = pd.bdate_range(index[-1], periods=11)[1:]
    assert_allclose(model.forecast(10)[0], weekday(ahead), atol=0.05)


def test_a_part_of_the_cycle_that_was_never_seen_draws_a_warning():
    index = pd.date_range("2000", "2011-08-25")
    index = index[np.isin(index.month, (6, 7, 8))]
    X = pd.DataFrame(noise(len(index)), index)
    model = adjusted(seasons=["year"]).fit(X, groups=index.year)
    model.forecast(5)
    with warns("index.unseen_phase", "year"):
        model.forecast(30)


@pytest.mark.parametrize("table", [np.asarray, lambda x: pl.DataFrame(x, ["a", "b"], orient="row")])
def test_rows_with_no_index_count_from_zero(table):
    truth = np.outer(seventh(range(420)), [1, -1])
    values = truth + noise(420) / 100
    model = adjusted(seasons=[7]).fit(table(values[:400]))
    assert_allclose(model.forecast(20), truth[400:], atol=0.05)
    assert_allclose(model.hindcast(table(values[:400])), truth[:400], atol=0.05)
    assert_allclose(model.hindcast(table(values), groups=np.arange(420) // 70), truth, atol=0.05)
    with pytest.raises(ValueError, match="index numbers the rows"):
        model.predict(table(values[3:]))
    columns = getattr(model, "feature_names_in_", None)
    numbered = pd.DataFrame(values, columns=columns)[403:]
    assert_allclose(model.hindcast(numbered), truth[403:], atol=0.05)


def test_an_index_of_subjects_and_times():
    index = pd.MultiIndex.from_product([range(10), range(3, 73)])
    truth = np.outer(np.tile(seventh(range(70)), 10), [1, -1])
    X, groups = pd.DataFrame(truth + noise(700) / 100, index), index.get_level_values(0)
    model = adjusted(seasons=[7]).fit(X, groups=groups)
    assert_allclose(model.hindcast(X[633:]), truth[633:], atol=0.05)


def test_tables_of_every_kind_give_the_same_numbers(frame):
    X = frame.assign(b=frame.b.cumsum(), c=np.exp(frame.c))
    X.iloc[50:53, 1] = np.nan
    past, future = X[:-3], X[-3:].assign(b=np.nan, c=np.nan, d=np.nan)
    model = adjusted(log=[2], difference={1: 1}, exog=[0], exog_lags=1)
    results = []
    for convert in (lambda x: x, pl.from_pandas, np.asarray):
        data = convert(past)
        path = model.fit(data).forecast(3, given=convert(future))
        results.append([path, model.hindcast(data), model.impute(data), model.adjust(data)])
        assert all(type(x) is type(data) for x in results[-1])
        assert all(list(getattr(x, "columns", "bcd")) == list("bcd") for x in results[-1])
    for labelled, *others in zip(*results, strict=True):
        assert_allclose(others, [labelled] * 2)


def test_rows_with_missing_exog_count_as_unobserved(frame):
    model = adjusted(exog=["d"], exog_lags=1).fit(frame)
    holed, emptied = frame.copy(), frame.copy()
    holed.iloc[10, 3] = emptied.iloc[10:12, :3] = np.nan
    expected = model.hindcast(emptied)
    expected[10:12] = np.nan
    assert_allclose(model.hindcast(holed), expected)
    assert model.score(holed) == pytest.approx(model.score(emptied) * 400 / 398)
    assert model.impute(holed).equals(frame[list("abc")])


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize("scoring", [None, neg_forecast_mse])
def test_a_grid_search_finds_the_differences_and_the_season(scoring):
    values = noise(1000).cumsum(axis=0) + seventh(range(1000))[:, None]
    X = pd.DataFrame(values, pd.date_range("2020", periods=1000), ["a", "b"])
    pipeline = make_pipeline(StandardScaler(), AdjustedGI(GraphicalInteractionVAR(0)))
    grid = {"adjustedgi__difference": [0, 1, 2], "adjustedgi__seasons": [[], [5], ["week"]]}
    search = GridSearchCV(
        pipeline.set_output(transform="pandas"), grid, cv=TimeSeriesSplit(3), scoring=scoring
    ).fit(X)
    assert search.best_params_ == {"adjustedgi__difference": 1, "adjustedgi__seasons": ["week"]}
    if scoring:
        assert search.best_score_ == pytest.approx(-1, abs=0.1)


def test_the_scorer_leaves_out_covariates_and_undoes_scaling(frame):
    X = frame.assign(a=frame.a.cumsum()) * [1, 10, 100, 1000]
    model = adjusted(difference={"a": 1}, exog=["b"], exog_lags=2).fit(X)
    expected = -np.nanmean(model.residuals(X) ** 2)
    assert neg_forecast_mse(model, X) == pytest.approx(expected)
    pipeline = make_pipeline(StandardScaler(), model).set_output(transform="pandas").fit(X)
    assert neg_forecast_mse(pipeline, X) == pytest.approx(expected)


def test_functions_of_a_model_take_it(frame):
    model, inner = AdjustedGI(difference=1).fit(frame.cumsum()), GISelector().fit(frame[1:])
    assert edge_f1(inner.edges_, model) == 1
    assert_allclose(inference.edge_strengths(model), inference.edge_strengths(inner), atol=1e-6)
    assert_allclose(inference.standard_errors(model).coef, inference.standard_errors(inner).coef)
    assert len(inference.criterion_by_order(model)["order"]) == 7


def test_tests_of_residuals_see_the_adjusted_rows(frame):
    X, groups = frame.cumsum(), np.arange(400) // 100
    model = AdjustedGI(difference=1).fit(X, groups=groups)
    later = np.arange(400) % 100 > 0
    for test in (inference.whiteness_test, inference.normality_test):
        expected = test(model.estimator_, frame[later], groups=groups[later])
        assert_allclose(test(model, X, groups=groups), expected)


def test_the_inner_estimator_keeps_its_options(frame):
    inner = GISelector(GraphicalInteractionVAR(cross_shrinkage=0.1, horizon=2), select_lags=True)
    model = AdjustedGI(inner, difference=1).fit(frame.cumsum())
    assert model.edge_lags_ == inner.fit(frame[1:]).edge_lags_
    assert list(model.edge_lags_) == model.edges_ == [("a", "b"), ("b", "c"), ("c", "d")]
    expected = frame.sum() + inner.forecast(2).sum()
    assert_allclose(model.predict(frame.cumsum())[-1], expected)


def test_a_frozen_estimator_is_not_refitted(frame):
    inner = GraphicalInteractionVAR().fit(frame[:100])
    model = AdjustedGI(FrozenEstimator(inner), difference=1).fit(frame.cumsum())
    assert_allclose(model.residuals(frame.cumsum())[2:], inner.residuals(frame)[2:])


def test_pickles_are_small_plain_and_versioned(frame):
    X = frame.tz_localize("CET").cumsum()
    model = adjusted(difference=1, seasons=["week"], exog=["d"], exog_lags=1).fit(X[:-2])
    stored, given = pickle.dumps(model), X[-2:][["d"]]
    assert pickle.loads(stored).forecast(2, given=given).equals(model.forecast(2, given=given))
    assert len(stored) < 10_000
    assert b"_format_version" in stored
    assert b"gi_sklearn._adjust." not in stored


def test_unfitted_and_failed_fits(frame):
    model = adjusted(log=True)
    with pytest.raises(ValueError, match="log"):
        model.fit(frame)
    assert not hasattr(model, "graph_")
    for call in (
        lambda: model.forecast(1),
        lambda: model.adjust(frame),
        lambda: model.impute(frame),
    ):
        with pytest.raises(NotFittedError):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": ["a"]}, r"-.* column 'a' at row \d+.*log"),
        ({"log": ["x"]}, "log names the series 'x'"),
        ({"difference": 3}, "difference=3 is above the limit"),
        ({"difference": {"d": 1}, "exog": ["d"]}, "'d', which is in exog"),
        ({"trend": -1}, "trend"),
        ({"seasons": ["fortnight"]}, "seasons holds 'fortnight'"),
        ({"seasons": [1 / 7]}, "periods, not frequencies"),
        ({"seasons": ["day"]}, "too coarse for the season 'day'"),
        ({"seasons": ["year"]}, "too short for the season 'year'.*400 rows"),
        ({"exog": list("abcd")}, "every column"),
        ({"exog_lags": 1}, "needs covariates"),
        ({"exog": ["d"], "exog_lags": 300}, "100 usable values.*exog_lags"),
        ({"per_recording": "centre"}, "per_recording must be one of"),
    ],
)
def test_bad_parameters(frame, options, message):
    with pytest.raises(ValueError, match=message):
        adjusted(**options).fit(frame)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        (lambda X: 2 * X.d - 1, {}),
        (lambda X: np.arange(400) / 3, {"trend": 1}),
        (lambda X: np.arange(400) / 3, {"difference": 1}),
        (lambda X: np.arange(400) / 3, {"difference": 2}),
        (lambda X: X.index.day_of_week > 4, {"seasons": ["week"]}),
        (lambda X: np.arange(400) // 100, {"per_recording": "center"}),
    ],
)
def test_collinear_regressors_are_refused(frame, column, options):
    with pytest.raises(ValueError, match="regressor 'z' is collinear"):
        adjusted(exog=["d", "z"], **options).fit(
            frame.assign(z=column), groups=np.arange(400) // 100
        )


def test_data_that_cannot_be_adjusted(frame):
    with pytest.raises(TypeError, match="got Pipeline"):
        AdjustedGI(make_pipeline(GISelector())).fit(frame)
    with pytest.raises(ValueError, match="'week' is read from dates"):
        adjusted(seasons="week").fit(frame.to_numpy())
    with pytest.raises(ValueError, match="cover only the same 40 rows"):
        adjusted(seasons=[50]).fit(frame.to_numpy(), groups=np.arange(400) // 40)
    with pytest.raises(ValueError, match="Nothing is left of column 'z'"):
        adjusted(exog=["d"]).fit(frame.assign(z=3 * frame.d + 1))
    with pytest.raises(ValueError, match="Too few values .* of column 'a'"):
        adjusted(difference=1).fit(frame.assign(a=frame.a[::3]))
    with pytest.raises(ValueError, match="5 rows.*per_recording"):
        adjusted(per_recording="center").fit(frame, groups=np.arange(400) // 5)
    frame.iloc[:100, 0] = 0.3
    with pytest.raises(ValueError, match="'a' is constant in the recordings \\[0\\]"):
        adjusted(per_recording="standardize").fit(frame, groups=np.arange(400) // 100)


def test_centring_that_takes_much_of_the_memory_warns():
    X = VARProcess(0.9 * np.eye(2)[None], np.eye(2)).sample(2500, 0)
    with pytest.warns(RecordingMeansWarning, match="25 rows are short for the memory"):
        adjusted(per_recording="center").fit(X, groups=np.arange(2500) // 25)


def test_a_forecast_needs_its_covariates(frame):
    X = frame + 20
    model, given = adjusted(log=["a"], exog=["c", "d"], exog_lags=2).fit(X[:-2]), X[-2:]
    for history, known, message in [
        (None, None, "'c', 'd'.*step 1"),
        (None, given.assign(d=[1, np.nan]), "'d'.*step 2"),
        (None, given.assign(a=0), "given holds 0 in column 'a'"),
        (X[-3:-2], given, "exog_lags.*'c', 'd'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.forecast(2, history, given=known)
