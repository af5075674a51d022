"""Covariates are removed, or the fit says that they are not."""

import numpy as np
import pandas as pd
import pytest
from messages import fit, warns
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR, inference
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.sktime import GIForecaster


def adjusted(**options):
    return AdjustedGI(GraphicalInteractionVAR(2), exog=["u"], **options)


def noisy_wind(n_rows, seed, d=2):
    rng = np.random.default_rng(seed)
    wind = lfilter([0.25], [1, -0.97], rng.normal(size=n_rows))
    own = lfilter([0.15], [1, -0.8], rng.normal(size=(n_rows, d)), axis=0)
    X = pd.DataFrame(wind[:, None] + own).add_prefix("s")
    return X.assign(u=wind + 0.4 * rng.normal(size=n_rows))


@pytest.mark.parametrize("kind", ["plain", "gaps", "recordings", "seasons"])
def test_a_slow_noisy_covariate_is_reported_and_then_removed(kind):
    X, groups, options = noisy_wind(4000, 0), None, {}
    if kind == "gaps":
        X = X.mask(np.random.default_rng(1).random(X.shape) < 0.02)
    elif kind == "recordings":
        groups, options = np.arange(4000) // 1000, {"per_recording": "standardize"}
    elif kind == "seasons":
        X, options = X.add(np.sin(np.arange(4000) * np.pi / 12), axis=0), {"seasons": [24]}
    with warns("inference.covariate_delay", "'u'", "auto"):
        model = adjusted(**options).fit(X, groups=groups)
    assert "still follows" in str(inference.summary(model))
    model = adjusted(exog_lags="auto", **options).fit(X, groups=groups)
    assert abs(model.adjust(X, groups).s0.corr(X.u)) < 0.25
    effects = pd.DataFrame(model.effects_).query("series == 's0' and term.str.startswith('u')")
    assert effects.coef.sum() == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore:Once adjusted.*still follows")
def test_errors_of_ordinary_least_squares_allow_for_memory():
    found = []
    for seed in range(25):
        X = noisy_wind(3000, seed, 1)
        inner = GraphicalInteractionVAR(0)
        # So many gaps in u leave room for no lag.
        X.iloc[::3, 1] = np.nan
        effects = AdjustedGI(inner, exog=["u"], exog_lags="auto").fit(X).effects_
        found.append((effects["coef"][1], effects["std_error"][1]))
    coef, error = np.transpose(found)
    variance = 0.25**2 / (1 - 0.97**2)
    assert coef.mean() == pytest.approx(variance / (variance + 0.16), abs=0.03)
    assert 0.7 < error.mean() / coef.std() < 1.6


@pytest.mark.parametrize("difference", [0, 1])
@pytest.mark.parametrize("lag", [0, 2, 9, 24])
def test_auto_finds_the_delay(lag, difference):
    rng = np.random.default_rng(lag)
    u, noise = rng.normal(size=1500), lfilter([1], [1, -0.5], rng.normal(size=(1500, 2)), axis=0)
    X = pd.DataFrame((noise.cumsum(axis=0) if difference else noise) + np.roll(u, lag)[:, None])
    X = X.add_prefix("s").assign(u=u)
    if lag:
        with pytest.warns(InferenceWarning, match="still follows"):
            adjusted(difference=difference).fit(X)
    model = adjusted(exog_lags="auto", difference=difference).fit(X[:-5])
    fixed = adjusted(exog_lags=lag, difference=difference).fit(X[:-5])
    assert model.exog_lags_ == lag
    assert_allclose(model.forecast(5, given=X[-5:][["u"]]), fixed.forecast(5, given=X[-5:][["u"]]))
    forecaster = GIForecaster(model.set_params(exog=())).fit(X.iloc[:-5, :2], X[:-5][["u"]])
    assert_allclose(
        forecaster.predict([5], X[-5:][["u"]]), fixed.forecast(5, given=X[-5:][["u"]])[4:]
    )


def test_auto_takes_covariates_whose_lags_determine_each_other(frame):
    X = frame.assign(u=np.sin(np.arange(400) / 3))
    assert adjusted(exog_lags="auto").fit(X).exog_lags_ <= 1
    assert AdjustedGI(exog_lags="auto").fit(frame).exog_lags_ == 0


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.NonStationaryWarning")
def test_slow_covariates_of_no_effect_are_not_reported():
    for seed in range(30):
        slow = lfilter([1], [1, -0.95], np.random.default_rng(seed).normal(size=(150, 3)), axis=0)
        model = adjusted().fit(pd.DataFrame(slow, columns=["a", "b", "u"]))
        assert model.exog_lags_ == 0


@pytest.mark.parametrize("difference", [0, 1])
def test_the_series_own_mean_is_named_and_the_remedy_works(difference):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1200, 1)) + rng.normal(size=(1200, 110))
    values = values.cumsum(axis=0) if difference else values
    X = pd.DataFrame(values[:, :10]).add_prefix("s")
    model = AdjustedGI(GISelector(orders=[0]), exog=["u"], difference=difference)
    with warns("collinear.own_mean"):
        model.fit(X.assign(u=X @ np.linspace(1, 2, 10)))
    assert len(model.fit(X.assign(u=values[:, 10:].mean(axis=1))).edges_) <= 2


def test_a_quarterly_level_is_refused_until_the_months_between_are_dropped():
    steps = np.random.default_rng(0).normal(size=(360, 3))
    steps[:, 2] += steps[:, 0]
    X = pd.DataFrame(steps.cumsum(axis=0), pd.date_range("1990", periods=360, freq="MS"), [*"abc"])
    X, model = X.assign(c=X.c[2::3]), AdjustedGI(difference=1)
    with pytest.raises(ValueError, match="column 'c'"):
        model.fit(X)
    assert model.fit(X.dropna()).graph_[0, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exog": list(range(13)), "exog_lags": 1000}, "13,013 terms"),
        ({"seasons": range(2, 10**9)}, "more periods than the limit"),
        ({"exog": [0], "exog_lags": "all"}, "exog_lags must be one of"),
    ],
)
def test_oversized_mean_functions_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        AdjustedGI(**options).fit(np.random.default_rng(0).normal(size=(20_000, 14)))


def test_an_index_of_the_prices_is_named_and_an_outside_market_is_not():
    rng, d = np.random.default_rng(0), 10
    market, own = np.split(np.exp(0.015 * rng.normal(size=(1500, d + 1)).cumsum(axis=0)), [1], 1)
    model = AdjustedGI(GraphicalInteractionVAR(0), log=list(range(d + 1)), difference=1, exog=[d])
    with warns("collinear.own_mean"):
        model.fit(np.column_stack([own, own.mean(axis=1)]))
    effects = model.fit(np.column_stack([own * market**2, market])).effects_
    assert_allclose(effects["coef"][1::2], 2, atol=0.1)


@pytest.mark.parametrize(("n_rows", "lag", "gaps"), [(1500, 48, 0), (300, 40, 0), (1500, 24, 0.05)])
def test_a_long_delay_is_found_or_named_in_short_or_gappy_data(n_rows, lag, gaps):
    rng = np.random.default_rng(0)
    u = rng.normal(size=n_rows)
    X = pd.DataFrame(rng.normal(size=(n_rows, 2)) + 1.5 * np.roll(u, lag)[:, None], columns=[*"ab"])
    X["u"] = np.where((rng.random(n_rows) < gaps) & (np.arange(n_rows) < n_rows - 30), np.nan, u)
    model, drawn = fit(X, model=GISelector(orders=[0]), exog=["u"], exog_lags="auto")
    if model.exog_lags_ != lag:
        assert f"exog_lags={lag}" in drawn["inference.covariate_delay"]
        model.set_params(exog_lags=lag).fit(X)
    assert model.edges_ == []
    assert model.effects_["coef"][-1] == pytest.approx(1.5, abs=0.2)


def test_a_noisy_covariate_that_acts_as_measured_draws_no_caution():
    X = noisy_wind(2000, 0)
    X[["s0", "s1"]] = np.random.default_rng(1).normal(size=(2000, 2)) + X[["u"]].to_numpy()
    assert adjusted(exog_lags=1).fit(X).effects_["coef"][1] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_slow_covariate_is_reported_in_short_centred_recordings(seed):
    X = noisy_wind(4000, seed).to_numpy().reshape(100, 40, 3)
    X[..., 2] += np.random.default_rng(seed).normal(0, 5, (100, 1))  # Each has a level of its own.
    model = AdjustedGI(GraphicalInteractionVAR(0), exog=[2], per_recording="center")
    with pytest.warns(InferenceWarning, match="still follows exog"):
        model.fit(X)
