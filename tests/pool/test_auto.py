"""`AutoGI` finds what a simulation was made with, and forecasts with the pool of its members."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.base import clone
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


def middle_half(values, weights):
    """Return the mean of the middle half, with each member repeated in proportion to its weight."""
    repeated = np.sort(np.repeat(values, np.rint(weights * 40_000).astype(int)))
    return repeated[len(repeated) // 4 : -(len(repeated) // 4)].mean()


def test_its_forecast_is_the_middle_half_of_its_members(model, X):
    paths = np.array([x.forecast(6) for x in model.estimators_])
    expected = [list(map(middle_half, x.T, model.weights_.T)) for x in paths.swapaxes(0, 1)]
    assert len(paths) == len(model.results_["params"]) > 3
    assert_allclose(model.forecast(6), expected, atol=1e-3)
    assert_allclose(model.forecast(6, X), model.forecast(6))
    assert_allclose(model.predict(X)[299], model.forecast(6, X[:300]).iloc[-1])
    assert_allclose(model.hindcast(X).iloc[305], model.predict(X)[299])
    assert_allclose(model.residuals(X)[300], X.iloc[300] - model.forecast(1, X[:300]).iloc[0])
    assert model.score(X) == model.best_estimator_.score(X)


@quiet
def test_members_can_be_cloned_pasted_and_stored(X):
    holed = X.drop(X.index[[50, 51, 200]]).assign(flat=1.0)
    model = AutoGI(6).fit(holed)
    for member in (model.best_estimator_, *model.estimators_):
        for again in (clone(member), eval(repr(member), vars(gi_sklearn) | {"inf": np.inf})):
            assert_allclose(again.fit(holed).forecast(6), member.forecast(6))
    assert "Edges" in str(inference.summary(model))
    stored = pickle.loads(pickle.dumps(model))
    assert_allclose(stored.forecast_interval(9), model.forecast_interval(9))
    assert model.score(holed) == model.score(holed.asfreq("MS"))
    assert model.hindcast(holed).equals(model.hindcast(holed.asfreq("MS")).loc[holed.index])


def test_paths_have_the_quantiles_and_pass_through_what_is_given(model):
    given = pd.DataFrame({"walk": [np.nan] * 7 + [-40.0]})
    paths = model.sample_paths(8, n_paths=20_000, given=given, random_state=0)
    found = model.forecast_quantiles(8, given=given)
    width = (found[0.9] - found[0.1]).to_numpy()
    for share, table in found.items():
        assert (abs(np.quantile(paths, share, axis=0) - table) <= 0.04 * width + 1e-9).all(
            axis=None
        )
    assert (paths[:, -1, 1] == -40).all()
    assert_allclose(model.forecast_interval(8, level=0.8, given=given), [found[0.1], found[0.9]])


def test_intervals_of_steps_and_totals_cover_later_rows():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(900, 30)) + 0.35 * rng.normal(size=(900, 1))
    X = signal.lfilter([1], [1, -0.6], shocks, axis=0)
    model, origins = AutoGI(5).fit(X[:200]), range(200, 895, 7)
    paths = np.array([model.sample_paths(5, X[:t], 200, random_state=t) for t in origins])
    actual = np.array([X[t : t + 5] for t in origins])[:, None]
    for axes in ((), 2, 3):
        lower, upper = np.quantile(paths.sum(axes), [0.05, 0.95], axis=1, keepdims=True)
        assert 0.83 < np.mean((lower < actual.sum(axes)) & (actual.sum(axes) < upper)) < 0.96
    std = model.predict(X, return_std=True)[1][200:-5]
    assert_allclose(np.std((model.predict(X)[200:-5] - X[205:]) / std), 1, atol=0.1)


@quiet
def test_the_floor_holds_until_a_series_goes_negative():
    X = np.random.default_rng(0).exponential(size=(80, 2))
    model, later = AutoGI().fit(X), X.copy()
    later[0, 1] = -1
    assert (model.forecast_quantiles(2, None, 1e-4)[1e-4] == 0).all()
    assert np.sign(model.forecast_quantiles(1, later, 1e-4)[1e-4]).tolist() == [[0, -1]]
    paths = AutoGI(bounds=(0.5, 2)).fit(X).sample_paths(3, random_state=0)
    assert (paths.min(), paths.max()) == (0.5, 2)


def test_workers_change_nothing(model, X, monkeypatch):
    monkeypatch.setattr("gi_sklearn._utils.costs.START_WORKERS", 0)
    assert AutoGI(6, n_jobs=2).fit(X).forecast_interval(6)[1].equals(model.forecast_interval(6)[1])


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
    later.iloc[-60, 0] = -X.growth.max()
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
        expected = model.forecast(6, numbered[start:330].rename_axis("time"))
        assert_allclose(model.forecast(6, form(values[start:330])), expected, rtol=0.01, atol=0.1)
    with pytest.raises(ValueError, match="Pass a whole cycle: 12 rows or more"):
        model.forecast(6, form(values[300:305]))


@quiet
def test_lags_follow_a_cycle_that_has_no_steady_shape():
    shocks = np.random.default_rng(0).normal(size=(1500, 4))
    shocks[:, 1] += shocks[:, 0]
    X = signal.lfilter([1], [1, *[0] * 23, -0.7], shocks, axis=0)
    model = AutoGI(3, seasons=()).fit(X[:1000])
    assert model.edges_ == [(0, 1)]
    assert model.residuals(X)[1000:].var() < 1.1 * shocks.var()


def test_stationary_series_keep_their_levels_and_get_their_graph():
    X, graph, process = make_graphical_var(1500, 5, order=1, random_state=0)
    model = AutoGI().fit(X[:1000])
    assert model.best_estimator_.difference == 0
    assert edge_f1(graph, model) == 1
    errors = model.residuals(X)[1000:].var(axis=0)
    assert errors.sum() < 1.1 * np.trace(process.noise_covariance)


@quiet
def test_what_is_given_is_kept(X):
    model = AutoGI(log=None, difference=0, seasons=(), bounds=None).fit(X)
    for x in (model.best_estimator_, *model.estimators_):
        assert (x.log, x.difference, x.seasons, x.bounds) == (None, 0, (), None)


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


@pytest.mark.parametrize(
    "bad", [{"horizon": 0}, {"log": "yes"}, {"difference": 3}, {"exog": "z"}, {"bounds": (1, 0)}]
)
def test_bad_parameters_are_named(X, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        AutoGI(**bad).fit(X)


@quiet
def test_the_checks_of_scikit_learn():
    results = check_estimator(AutoGI(), on_fail=None)
    assert len(results) >= 39
    assert [x["check_name"] for x in results if x["status"] == "failed"] == []
