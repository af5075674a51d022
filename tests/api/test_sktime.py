"""The sktime adapter gives the estimators' own answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanSquaredError
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import check_estimator

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR
from gi_sklearn.exceptions import CollinearityWarning
from gi_sklearn.sktime import GIForecaster


def levels(**options):
    return AdjustedGI(GraphicalInteractionVAR(), log=["a"], difference=1, **options)


@pytest.fixture
def data(frame):
    data = frame.cumsum().assign(a=np.exp(frame.a.cumsum() / 50))
    data.iloc[[20, 349], 1] = np.nan
    return data


@pytest.mark.filterwarnings("ignore")
def test_sktimes_own_checks():
    results = check_estimator(GIForecaster, verbose=False)
    assert len(results) > 500
    assert {name: x for name, x in results.items() if x != "PASSED"} == {}


def test_forecasts_intervals_and_covariates(data):
    y, X = data[["a", "b", "c"]], data[["d"]]
    forecaster = GIForecaster(levels(exog_lags=1)).fit(y[:350], X[:350])
    model, given = levels(exog=["d"], exog_lags=1).fit(data[:350]), X[350:355]
    expected = pd.concat(
        [model.hindcast(data[:350])[-2:], model.forecast(5, given=given).iloc[[1, 4]]]
    )
    pd.testing.assert_frame_equal(forecaster.predict([-1, 0, 2, 5], X[350:]), expected)
    intervals = forecaster.predict_interval([2, 5], X[350:], coverage=[0.05, 0.8])
    for side, bound in zip(
        ("lower", "upper"), model.forecast_interval(5, level=0.8, given=given), strict=True
    ):
        assert_allclose(intervals.xs((0.8, side), axis=1, level=(1, 2)), bound.iloc[[1, 4]])
    assert_allclose(forecaster.predict_quantiles([2, 5], X[350:], alpha=0.5), expected[2:])
    with pytest.raises(ValueError, match="no value of column 'd' for step [345]"):
        forecaster.predict([5], X[350:352])


@pytest.mark.parametrize("refit", [False, True])
def test_update(data, refit):
    forecaster = GIForecaster(levels()).fit(data[:300]).update(data[295:350], update_params=refit)
    model = levels().fit(data[: 350 if refit else 300])
    assert_allclose(forecaster.predict([1, 2, 3]), model.forecast(3, data[:350]))


def test_evaluate_rolls_the_origin(frame):
    y, X = frame[["a", "b"]], frame[["c"]]
    splitter = ExpandingWindowSplitter(fh=[1, 2], initial_window=300, step_length=40)
    forecaster = GIForecaster(GraphicalInteractionVAR())
    table = evaluate(forecaster, splitter, y, X, scoring=MeanSquaredError(), error_score="raise")
    for origin, error in zip((300, 340, 380), table["test_MeanSquaredError"], strict=True):
        model = AdjustedGI(GraphicalInteractionVAR(), exog=["c"]).fit(y.join(X)[:origin])
        path = model.forecast(2, given=X[origin : origin + 2])
        assert error == pytest.approx(np.mean((path - y[origin : origin + 2]).to_numpy() ** 2))


def test_a_series_with_no_noise_is_forecast_exactly(frame):
    y, X = frame[["a"]].assign(b=2 * frame.c + 1), frame[["c"]]
    with pytest.warns(CollinearityWarning, match="copy of y"):
        forecaster = GIForecaster(GraphicalInteractionVAR()).fit(y[:-2], X[:-2])
    assert_allclose(forecaster.predict([1, 2], X[-2:]).b, y.b[-2:], atol=1e-6)


def test_covariates_must_come_as_x(data):
    with pytest.raises(ValueError, match="pass covariates as X"):
        GIForecaster(levels(exog=["d"])).fit(data)


@pytest.mark.parametrize("fh", [[3], [1, 3]])
def test_covariates_are_needed_only_where_they_act(data, fh):
    y, X = data[list("abc")], data[["d"]]
    forecaster = GIForecaster(levels())
    some = X.iloc[349 + np.array(fh)]
    expected = forecaster.fit(y[:350], X[:350]).predict(fh, X[350:])
    assert_allclose(forecaster.predict(fh, some), expected)
    lagged = GIForecaster(levels(exog_lags=1)).fit(y[:350], X[:350])
    with pytest.raises(ValueError, match=r"step 2.*fh=list\(range\(1, 4\)\)"):
        lagged.predict(fh, some)


def test_the_variance_under_heavy_tails_is_the_estimators_own():
    y = pd.DataFrame(np.random.default_rng(0).standard_t(3.5, (2000, 2)), columns=["a", "b"])
    forecaster = GIForecaster(GraphicalInteractionVAR(noise="robust")).fit(y)
    std = forecaster.estimator_.predict(y, return_std=True)[1]
    assert_allclose(forecaster.predict_var([1, 3]).iloc[0], std[-1] ** 2)
    assert_allclose(std[-1] ** 2, 3.5 / 1.5, rtol=0.1)
