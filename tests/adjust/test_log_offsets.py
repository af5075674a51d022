"""`log={"a": c}` is the logarithm of a + c, and everything comes back in the units of a."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR, inference
from gi_sklearn.plotting._canvas import adjusted_labels

OFFSETS = pd.Series({"a": 2.0, "b": 0.0, "c": 0.5})


@pytest.fixture(scope="module")
def X():
    logs = np.random.default_rng(0).normal(scale=0.3, size=(120, 3))
    table = pd.DataFrame(np.exp(logs), columns=list("abc")) - OFFSETS
    table.iloc[[7, 50], 0] = np.nan
    return table.set_axis(pd.date_range("2020-01-01", periods=120))


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize("weekends", [True, False])
@pytest.mark.parametrize("settings", [{}, {"difference": 1, "seasons": "week"}, {"exog": ["c"]}])
def test_offsets_equal_a_shift_of_the_data(X, settings, weekends):
    X = X.assign(a=X.a.where(weekends | (X.index.day_of_week < 5)))
    inner, shifted = GraphicalInteractionVAR(), X + OFFSETS
    ours = AdjustedGI(inner, log=OFFSETS.to_dict(), **settings).fit(X)
    plain = AdjustedGI(inner, log=list("abc"), **settings).fit(shifted)
    back = OFFSETS.drop(settings.get("exog", []))
    given = pd.DataFrame({"c": [0.1, -0.2]})
    bounds = plain.forecast_interval(2, given=given + 0.5)
    for found, expected in zip(ours.forecast_interval(2, given=given), bounds, strict=True):
        assert_allclose(found, expected - back, atol=1e-7)
    filled, errors = ours.impute(X, return_std=True)
    assert_allclose(filled, plain.impute(shifted) - back, atol=1e-7)
    assert_allclose(errors, plain.impute(shifted, return_std=True)[1], atol=1e-7)
    assert_allclose(ours.score(X), plain.score(shifted))
    assert "2 to a" in str(inference.summary(ours))


@pytest.mark.parametrize(
    ("log", "message"),
    [({"a": 1}, "'a'.*than -1"), ({"a": True}, "number to add"), ({"a": np.nan}, "Use 0")],
)
def test_bad_offsets_are_refused(X, log, message):
    with pytest.raises(ValueError, match=message):
        AdjustedGI(log=log).fit(X)


def test_a_plot_names_the_offset():
    X = pd.DataFrame(np.random.default_rng(0).normal(20, 1, (200, 2)), columns=["a", "b"])
    model = AdjustedGI(GraphicalInteractionVAR(), log={"a": 90, "b": 0}).fit(X)
    assert adjusted_labels(model, ["a", "b"]) == ["log (a + 90)", "log b"]
