"""The remedy in each message of the sktime adapter works on the input that drew it."""

import re
import runpy
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from messages import noise
from numpy.testing import assert_allclose
from sktime.forecasting.base import ForecastingHorizon

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR, sktime
from gi_sklearn.sktime import GIForecaster

DATA, MODEL = noise(4, 105), GraphicalInteractionVAR()
Y, X, FUTURE = DATA[["a", "b"]][:100], DATA[["c", "d"]][:100], DATA[["c", "d"]][100:]


def test_covariates_are_passed_as_x_and_in_full():
    with pytest.raises(ValueError, match="pass covariates as X"):
        GIForecaster(AdjustedGI(MODEL, exog=["c", "d"])).fit(Y.join(X))
    forecaster = GIForecaster(AdjustedGI(MODEL, exog=["c", "d"])).fit(Y, X)
    with pytest.raises(ValueError, match="Pass those that were passed to fit"):
        forecaster.predict([3], FUTURE[["c"]])
    with pytest.raises(ValueError, match="Pass X with a row for each step in fh"):
        forecaster.predict([3], FUTURE[:1])
    assert_allclose(forecaster.predict([3], FUTURE[2:3]), forecaster.predict([3], FUTURE))


def test_the_advised_horizon_covers_the_lags_of_the_covariates():
    forecaster = GIForecaster(AdjustedGI(MODEL, exog_lags=1)).fit(Y, X)
    with pytest.raises(ValueError, match="exog_lags=1"):
        forecaster.predict([3], FUTURE[2:3])
    fh = [1, 2, 3]
    forecast = forecaster.predict(fh, FUTURE.loc[[99 + step for step in fh]])
    assert_allclose(forecast[-1:], forecaster.predict([3], FUTURE[1:3]))


def test_dates_on_no_grid_are_named():
    days = pd.bdate_range("2020", periods=104).delete([30, 71])
    forecaster = GIForecaster(MODEL).fit(Y.set_axis(days[:100]))
    with pytest.raises(ValueError, match="ForecastingHorizon"):
        forecaster.predict([1, 2])
    forecast = forecaster.predict(ForecastingHorizon(days[100:], is_relative=False))
    assert_allclose(forecast, GIForecaster(MODEL).fit(Y).predict([1, 2]))


def test_the_extra_to_install_holds_sktime(monkeypatch):
    monkeypatch.setitem(sys.modules, "sktime.forecasting.base", None)
    with pytest.raises(ImportError, match="pip install") as error:
        runpy.run_path(sktime.__file__)
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (extra,) = re.findall(rf"{project['name']}\[(\w+)\]", str(error.value))
    assert project["optional-dependencies"][extra][0].startswith("sktime")
