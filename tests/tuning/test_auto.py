"""`AutoGI` finds what a simulation was made with, and is its winner in every respect."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from messages import warns
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.utils.estimator_checks import check_estimator

import gi_sklearn
from gi_sklearn import AutoGI, GIConnectivity, inference
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.metrics import edge_f1
from gi_sklearn.sktime import GIForecaster

quiet = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")


@pytest.fixture(scope="module")
def X():
    """Monthly series: one that grows by percentages, a walk, and a stationary one with a cycle."""
    rng, t = np.random.default_rng(0), np.arange(360)
    shocks = rng.normal(size=(360, 3))
    shocks[:, 2] += shocks[:, 1]
    columns = {
        "growth": np.exp((0.015 + 0.03 * shocks[:, 0]).cumsum()),
        "walk": shocks[:, 1].cumsum() - 50,
        "cycle": 4 * np.sin(2 * np.pi * t / 12) + signal.lfilter([1], [1, -0.3], shocks[:, 2]),
    }
    return pd.DataFrame(columns, pd.date_range("1990", periods=360, freq="MS"))


@pytest.fixture(scope="module")
def model(X):
    return AutoGI(6).fit(X)


def test_it_finds_the_transforms_the_season_and_the_graph(model):
    best = model.best_estimator_
    assert list(best.log) == ["growth"]
    assert best.difference["growth"] == best.difference["walk"] == 1
    assert best.seasons == ["year"]
    assert model.edges_ == [("walk", "cycle")]
    assert (np.diff(model.results_["error"]) >= 0).all()


@quiet
def test_its_forecasts_are_those_of_the_pasted_winner(model, X):
    pasted = eval(repr(model.best_estimator_), vars(gi_sklearn)).fit(X)
    assert_allclose(model.forecast(6), pasted.forecast(6))
    assert_allclose(model.predict(X), pasted.predict(X))
    assert_allclose(
        model.forecast_interval(6), pasted.forecast_interval(6, parameter_uncertainty=True)
    )
    assert_allclose(pickle.loads(pickle.dumps(model)).forecast(6), model.forecast(6))
    assert str(inference.summary(model)) == str(inference.summary(pasted))


def test_a_long_list_of_edges_can_be_pasted():
    edges = [(a, b) for a in range(20) for b in range(a)]
    model = gi_sklearn.AdjustedGI(gi_sklearn.GraphicalInteractionVAR(graph=edges))
    assert eval(repr(model), vars(gi_sklearn)).estimator.graph == edges


@quiet
def test_a_later_zero_has_a_logarithm(model, X):
    later = X.copy()
    later.iloc[-20, 0] = 0
    expected = model.forecast(3, later)
    assert np.isfinite(expected).all(axis=None)
    later.iloc[-20, 0] = -1000 * X.growth.max()
    with warns("outlier.below_log", "growth"):
        assert_allclose(model.forecast(3, later), expected, rtol=0.2)


def test_the_season_of_an_array_is_found(X):
    assert_allclose(AutoGI(6).fit(X.to_numpy()).best_estimator_.seasons, [12], rtol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, pl.DataFrame])
def test_later_rows_with_no_index_are_placed_in_the_season(X, form):
    values = X.to_numpy().copy()
    values[305, 2] = np.nan
    model = AutoGI(6).fit(form(values[:240]))
    numbered = pd.DataFrame(values, columns=getattr(model, "feature_names_in_", None))
    for start in (0, 247, 290):
        expected = model.best_estimator_.forecast(6, numbered[start:330].rename_axis("time"))
        assert_allclose(model.forecast(6, form(values[start:330])), expected, rtol=0.01, atol=0.1)
    with pytest.raises(ValueError, match="Pass a whole cycle: 12 rows or more"):
        model.forecast(6, form(values[300:305]))


@quiet
def test_a_long_order_keeps_a_selected_graph():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(1500, 4))
    shocks[:, 1] += shocks[:, 0]
    model = AutoGI(3, seasons=()).fit(signal.lfilter([1], [1, *[0] * 94, -0.7], shocks, axis=0))
    assert (model.order_, model.edges_) == (96, [(0, 1)])


def test_stationary_series_keep_their_levels_and_get_their_graph():
    X, graph, process = make_graphical_var(1500, 5, order=1, random_state=0)
    model = AutoGI().fit(X[:1000])
    assert model.best_estimator_.difference == 0
    assert edge_f1(graph, model) == 1
    errors = model.residuals(X)[1000:].var(axis=0)
    assert errors.sum() < 1.1 * np.trace(process.noise_covariance)


@quiet
def test_what_is_given_is_kept(X):
    best = AutoGI(log=None, difference=0, seasons=()).fit(X).best_estimator_
    assert (best.log, best.difference, best.seasons) == (None, 0, ())


@quiet
@pytest.mark.parametrize(
    "form",
    [
        lambda X: X[:12],
        lambda X: X[:30],
        lambda X: X[["growth"]],
        lambda X: X.mask(np.random.default_rng(0).random(X.shape) < 0.1),
        lambda X: [X[:120], X[120:240], X[240:]],
    ],
    ids=["12 rows", "30 rows", "one series", "gaps", "recordings"],
)
def test_awkward_data_gets_forecasts_near_its_end(X, form):
    model = AutoGI(3).fit(data := form(X))
    last = (data[-1] if isinstance(data, list) else data).ffill().iloc[-1]
    assert_allclose(model.forecast(1)["growth"], last["growth"], rtol=0.1)


def test_covariates_and_sktime(X):
    drive = pd.DataFrame({"drive": np.random.default_rng(1).normal(size=360)}, X.index)
    y = X.assign(walk=X.walk + 3 * drive.drive)
    direct = AutoGI(2, exog=["drive"]).fit(y.join(drive)[:-2])
    effects = pd.DataFrame(direct.effects_).set_index(["series", "term"])
    assert_allclose(effects.loc[("walk", "drive"), "coef"], 3, atol=0.15)
    wrapped = GIForecaster(AutoGI(2)).fit(y[:-2], drive[:-2])
    upper = wrapped.predict_quantiles([1, 2], drive[-2:], alpha=[0.975])
    assert_allclose(upper, direct.forecast_interval(2, given=drive[-2:])[1])


@quiet
def test_it_serves_connectivity():
    X = make_graphical_var(600, 3, order=1, random_state=0)[0].reshape(3, 200, 3)
    assert GIConnectivity(AutoGI()).fit_transform(X).shape == (3, 3, 3)


@pytest.mark.parametrize("bad", [{"horizon": 0}, {"log": "yes"}, {"difference": 3}, {"exog": "z"}])
def test_bad_parameters_are_named(X, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        AutoGI(**bad).fit(X)


@quiet
def test_the_checks_of_scikit_learn():
    results = check_estimator(AutoGI(), on_fail=None)
    assert len(results) >= 39
    assert [x["check_name"] for x in results if x["status"] == "failed"] == []
