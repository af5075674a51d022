"""Scores that compare across options, and data that a fitted model must not take silently."""

import numpy as np
import pandas as pd
import pytest
from messages import fit, warns
from numpy.testing import assert_allclose

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR, VARProcess
from gi_sklearn.exceptions import (
    InferenceWarning,
)

ROWS = np.arange(600)


def adjusted(**options):
    return AdjustedGI(GraphicalInteractionVAR(), **options)


@pytest.fixture
def X():
    values = VARProcess([0.5 * np.eye(3)], np.eye(3)).sample(600, random_state=0)
    return pd.DataFrame(values, pd.date_range("2020", periods=600, freq="h"), list("abu"))


@pytest.mark.parametrize(
    "options",
    [{"difference": 2}, {"difference": {"a": 1}}, {"exog": ["u"], "exog_lags": 3}],
)
def test_units_move_every_score_alike(X, options):
    X.iloc[510, 2] = np.nan if "exog" in options else 0
    plain, scaled = (
        adjusted(**options).fit(Z[:500]).score(Z[500:524]) for Z in (X, X * [1e3, 7, 1])
    )
    assert scaled == pytest.approx(plain - np.log(7e3), abs=1e-4)


def test_discarding_rows_earns_nothing(X):
    X.iloc[::10, 2] = np.nan
    few, many = (adjusted(exog=["u"], exog_lags=k).fit(X[:400]).score(X[400:]) for k in (0, 6))
    assert many < few
    with pytest.raises(ValueError, match="No value of X can be scored"):
        adjusted(difference=1).fit(X).score(X[1:2])


def test_a_covariate_that_ends_early(X):
    X.iloc[-30:, 2] = np.nan
    model = adjusted(exog=["u"]).fit(X)
    with warns("missing.exog_at_end", "30", "'u'"):
        model.forecast(1, given=pd.DataFrame({"u": [0]}))
    for method in (model.hindcast, model.predict, model.score):
        with warns("missing.exog_at_end", "30", "'u'"):
            method(X)
    model.forecast(1, X.ffill(), given=pd.DataFrame({"u": [0]}))


@pytest.mark.parametrize("blank", [None, " "])
def test_a_blank_among_dates_that_read_two_ways(X, blank):
    X.index = [f"{k % 12 + 1}/1/{1960 + k // 12}" for k in range(599)] + [blank]
    assert "599" in fit(X)[1]["index.blank"]


@pytest.mark.parametrize("kind", ["dates", "periods", "numbers"])
def test_another_step(X, kind):
    X = {"dates": X, "periods": X.to_period("h"), "numbers": X.set_axis(ROWS / 10)}[kind]
    model = GraphicalInteractionVAR().fit(X)
    with warns("index.other_step", "2.4" if kind == "numbers" else "86400"):
        model.forecast(1, X.iloc[::24])
    model.forecast(1, X.iloc[100:200])


@pytest.mark.parametrize("difference", [0, 1])
def test_a_constant_covariate_has_no_effect(X, difference):
    X = (X.cumsum() if difference else X).assign(u=(ROWS < 50) * 1.0, a=lambda Z: Z.a[100:])
    with warns("inference.idle_covariate", "'u'", "'a'"):
        model = adjusted(exog=["u"], difference=difference).fit(X)
    found = pd.DataFrame(model.effects_).query("term == 'u'")
    assert found.coef.iloc[0] == 0
    assert found.std_error.isna().tolist() == [True, False]
    with warns("inference.idle_covariate"):
        model.fit(X[100:])
    expected = adjusted(difference=difference).fit(X[100:][["a", "b"]]).forecast(1)
    assert_allclose(model.forecast(1, given=pd.DataFrame({"u": [1]})), expected)


def test_the_advice_for_a_jump_works(X):
    X = X.cumsum().add(200 * (ROWS >= 300), axis=0)
    with warns("outlier.spikes"):
        adjusted(difference=1).fit(X)
    AdjustedGI(GraphicalInteractionVAR(noise="robust"), difference=1).fit(X)
    model = adjusted(difference=1, exog=["step"]).fit(X.assign(step=ROWS >= 300))
    assert_allclose(pd.DataFrame(model.effects_).query("term == 'step'").coef, 200, atol=4)


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.MissingDataWarning")
def test_a_trend_far_beyond_its_values(X):
    X = X.add(0.01 * ROWS, axis=0)
    with pytest.warns(InferenceWarning, match="trend of column 'a'"):
        adjusted(trend=2).fit(X.assign(a=X.a[:100]))
    adjusted(trend=1).fit(X.assign(a=X.a[:400]))


@pytest.mark.parametrize("levels", [False, True])
def test_a_code_at_the_end_of_a_history(X, levels):
    X = (X + 3).cumsum() if levels else X
    model = (adjusted(difference=1) if levels else GraphicalInteractionVAR()).fit(X[:200])
    model.forecast(1, X)
    model.forecast(1, X + 1000)
    X.iloc[-1, 0] = -999
    with warns("outlier.forecast_origin", "'a'"):
        model.forecast(1, X)
