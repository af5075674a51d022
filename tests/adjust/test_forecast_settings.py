"""Fading weights, the asinh scale, bounds, the drift and absent dates, each against a formula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR
from gi_sklearn.datasets import make_graphical_var

X, GRAPH, _ = make_graphical_var(600, 4, graph=[(0, 1), (2, 3)], order=1, random_state=0)
DAYS, t = pd.date_range("2020", periods=600), np.arange(600)


def adjusted(order=1, **settings):
    return AdjustedGI(GraphicalInteractionVAR(order, taper=0), **settings)


def test_a_half_life_gives_yule_walker_on_weighted_rows():
    model, w = adjusted(half_life=150).fit(X), 0.5 ** (t[::-1] / 150)
    mean = w @ X / w.sum()
    rows = (X - mean) * np.sqrt(w)[:, None]
    assert_allclose(model.process_.location, mean)
    assert_allclose(
        model.coef_[0], rows[1:].T @ rows[:-1] @ np.linalg.inv(rows.T @ rows), atol=1e-8
    )


@pytest.mark.parametrize("difference", [0, 1])
@pytest.mark.parametrize("form", ["dates", "gaps", "recordings"])
def test_fading_weights_follow_effects_that_have_changed(form, difference):
    heat, late = np.random.default_rng(1).normal(size=600), np.where(t < 300, -1, 1)
    mean = late * (3 * heat + 4 * (t % 7 == 2))
    data = pd.DataFrame({"a": mean + 0.3 * X[:, 0], "b": X[:, 1], "heat": heat}, DAYS)
    train = data[:-7].mask((form == "gaps") & (t[:-7, None] % 11 == 3) & [True, False, False])
    model = adjusted(half_life=40, seasons=["week"], exog=["heat"], difference=difference)
    model.fit([train[:500], train[500:]] if form == "recordings" else train)
    assert_allclose(model.forecast(7, given=data[["heat"]][-7:]).a, mean[-7:], atol=1.2)
    effect = pd.DataFrame(model.effects_).set_index(["series", "term"]).loc[("a", "heat")]
    assert abs(effect["coef"] - 3) < 4 * effect["std_error"] < 0.5


def test_a_search_under_a_half_life_finds_the_graph_and_ignores_a_constant():
    model = AdjustedGI(half_life=np.inf, seasons=[12]).fit(np.column_stack([X, t % 12, 0 * t]))
    assert model.edges_ == [(0, 1), (2, 3)]
    assert_allclose(model.forecast(3)[:, 4:], [[0, 0], [1, 0], [2, 0]], atol=1e-3)


def test_a_width_gives_the_asinh():
    data = 10 * np.sinh(X / 2) + 40
    model = adjusted(log=dict.fromkeys(range(4), (-40, 10))).fit(data)
    plain = adjusted().fit(X / 2)
    assert_allclose(model.forecast_interval(3), 10 * np.sinh(plain.forecast_interval(3)) + 40)
    slopes = np.log(10 * np.cosh(X / 2)).sum(axis=1).mean()
    assert_allclose(model.score(data), plain.score(X / 2) - slopes)
    paths = model.sample_paths(1, n_paths=200_000, random_state=0)
    assert_allclose(model.predict(data, return_std=True)[1][-1], paths.std(axis=0)[0], rtol=0.02)


def test_bounds_clip_every_answer_and_change_no_estimate():
    data = pd.DataFrame(X.copy(), DAYS, list("abcd"))
    data.iloc[100:140, 0] = data.iloc[300:330, 2] = np.nan
    free, model = (adjusted(bounds=x).fit(data) for x in (None, {"a": (0, None), "c": (-1, 0.2)}))
    limits = [0, -np.inf, -1, -np.inf], [np.inf, np.inf, 0.2, np.inf]
    for answer in (
        lambda x: x.forecast(3),
        lambda x: x.forecast_interval(3),
        lambda x: x.predict(data),
        lambda x: x.sample_paths(3, random_state=0),
        lambda x: x.impute(data)[data.isna()],
    ):
        assert_allclose(answer(model), np.clip(np.array(answer(free)), *limits))
    assert model.impute(data)[data.notna()].equals(data)
    assert model.score(data) == free.score(data)


def test_without_the_drift_a_walk_stays_where_it_is():
    walk = signal.lfilter([1], [1, -1], X + 1, axis=0)
    assert_allclose(adjusted(0, difference=1, drift=False).fit(walk).forecast(3), walk[[-1] * 3])


@pytest.mark.parametrize("freq", ["D", "h", "MS"])
def test_inserted_dates_are_empty_rows(freq):
    full = pd.DataFrame(X, pd.date_range("2020", periods=600, freq=freq))
    data = full.drop(full.index[[5, 6, 300, 597]])
    model, same = adjusted(insert_dates=True).fit(data), adjusted().fit(empty := data.asfreq(freq))
    assert model.forecast(2).equals(same.forecast(2))
    for name in ("hindcast", "impute", "adjust", "predict", "residuals", "row_weights"):
        expected = np.asarray(getattr(same, name)(empty))[full.index.isin(data.index)]
        assert_allclose(getattr(model, name)(data), expected)


@pytest.mark.parametrize(
    "bad",
    [
        {"half_life": 0},
        {"half_life": "long"},
        {"bounds": 0},
        {"bounds": (2, 1)},
        {"bounds": "positive"},
        {"bounds": {9: (0, 1)}},
        {"log": {0: (1, -1)}},
        {"drift": "no"},
        {"insert_dates": "yes"},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        adjusted(**bad).fit(X)
