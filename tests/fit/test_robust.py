"""Robust noise: the fit against the truth under uneven noise, and the same as Gaussian without."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from messages import warns
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.base import clone

from gi_sklearn import AdjustedGI, GIConnectivity, GISelector, GraphicalInteractionVAR, inference
from gi_sklearn._process import garch
from gi_sklearn._process.recursion import drive
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import OutlierWarning
from gi_sklearn.metrics import edge_f1
from gi_sklearn.sktime import GIForecaster


def robust(order=1, **options):
    return GraphicalInteractionVAR(order, noise="robust", **options)


def search(**options):
    return GISelector(robust(), **{"orders": [0, 1, 2, 3]} | options)


def bursts(n_rows, d=6, seed=0, df=5):
    """Return a sparse VAR whose noise has heavy tails and a shared, wandering level."""
    rng = np.random.default_rng(seed)
    _, graph, process = make_graphical_var(10, d, random_state=seed)
    level = np.exp(np.convolve(rng.normal(0, 0.15, n_rows + 49), np.ones(50), "valid"))
    noise = rng.normal(size=(n_rows, d)) / np.sqrt(rng.chisquare(df, (n_rows, 1)) / df)
    noise = level[:, None] * noise @ np.linalg.cholesky(process.noise_covariance).T
    return drive(process.coef, noise, np.array([0, n_rows])), graph, process, level


@pytest.mark.parametrize("bounds", [[0, 200], [0, 1, 3, 120, 200], range(0, 201, 4)])
def test_a_driven_path_follows_the_recursion(bounds):
    coef = make_graphical_var(10, 3, order=3, random_state=0)[2].coef
    shocks, bounds = np.random.default_rng(0).normal(size=(200, 3)), np.array(bounds)
    expected = shocks.copy()
    for t in range(200):
        for lag in range(1, min(t - bounds[bounds <= t].max(), 3) + 1):
            expected[t] += coef[lag - 1] @ expected[t - lag]
    assert_allclose(drive(coef, shocks, bounds), expected, atol=1e-10)


def garch_errors(n_rows, seed):
    rng, h, errors, variances = np.random.default_rng(seed), 1.0, [], []
    for shock in rng.standard_t(6, n_rows) / np.sqrt(1.5):
        errors.append(shock * np.sqrt(h))
        variances.append(h)
        h = 0.03 + 0.12 * errors[-1] ** 2 + 0.85 * h
    return np.array(errors), np.array(variances)


def test_the_garch_is_recovered_and_its_gradient_is_right():
    squares, bounds = garch_errors(15_000, 0)[0] ** 2, np.array([0, 7000, 15_000])
    found, _ = garch.fit_garch(squares, np.ones(15_000), bounds)
    assert_allclose([found.echo * (1 - found.beta), found.beta], [0.12, 0.85], atol=0.025)
    assert found.df == pytest.approx(6, abs=0.8)
    point, rest = [-1, 0.6, 2, 0.2], (squares, squares / 2, np.full(15_000, 3.0), bounds, 1.2)
    slopes = optimize.approx_fprime(point, lambda x: garch._loss(x, *rest)[0], 1e-7)
    assert_allclose(garch._loss(np.array(point), *rest)[1], slopes, atol=1e-4)


@pytest.mark.parametrize("kind", ["stepwise", "exact", "lags", "gaps", "recordings", "shrinkage"])
def test_the_graph_is_found_under_bursts(kind):
    scores = []
    for seed in range(3):
        X, graph, process, _ = bursts(800, seed=seed)
        model = (
            search(search=kind)
            if kind in ("stepwise", "exact")
            else search(select_lags=kind == "lags")
        )
        if kind == "gaps":
            X[np.random.default_rng(seed).random(X.shape) < 0.08] = X[300:360] = np.nan
        elif kind == "recordings":
            X = X.reshape(16, 50, 6) * np.geomspace(0.1, 10, 16)[:, None, None]
        elif kind == "shrinkage":
            model.set_params(estimator__cross_shrinkage="auto", estimator__shrinkage=0.01)
        scores.append(edge_f1(graph, model.fit(X)))
        assert model.order_ == 1
        assert np.std(model.coef_ - process.coef) < 0.06
    assert np.mean(scores) > 0.9
    assert_allclose(clone(model.best_estimator_).fit(X).coef_, model.coef_, atol=1e-4)


def test_the_winner_among_long_orders_is_the_fit_of_its_own_parameters():
    X = bursts(600)[0]
    winner = search(orders=[1, 2, 8]).fit(X).best_estimator_
    assert winner.order_ < 8
    assert_allclose(winner.coef_, clone(winner).fit(X).coef_, atol=1e-8)


def test_on_even_noise_nothing_changes(frame):
    plain, model = GISelector().fit(frame), GISelector(robust()).fit(frame)
    assert model.edges_ == plain.edges_
    assert_allclose(model.coef_, plain.coef_)
    assert (model.row_weights(frame) == 1).all()
    assert (plain.row_weights(frame) == 1).all()
    assert_allclose(model.forecast_interval(5), plain.forecast_interval(5), atol=0.15)
    assert model.score(frame) == pytest.approx(plain.score(frame), abs=0.02)


def test_weights_follow_the_noise_in_every_form():
    X, _, _, level = bursts(900)
    model = robust().fit(X)
    weights = model.row_weights(X)
    assert weights.mean() == pytest.approx(1)
    assert stats.spearmanr(weights, level).statistic < -0.8
    assert_allclose(
        robust().fit(X * [1e6, 1, 1, 1e-4, 1, 1] + 7).row_weights(X * [1e6, 1, 1, 1e-4, 1, 1] + 7),
        weights,
        rtol=1e-3,
    )
    grouped = model.row_weights(X, np.arange(900) // 300)
    assert_allclose(np.ravel(model.row_weights(np.split(X, 3))), grouped)
    assert_allclose(model.row_weights(X.reshape(3, 300, 6)), grouped.reshape(3, 300))
    levels = AdjustedGI(robust(), difference=1).fit(X.cumsum(axis=0))
    assert np.corrcoef(levels.row_weights(X.cumsum(axis=0)), weights)[0, 1] > 0.98


def test_spikes_draw_advice_that_works_and_then_no_warning():
    X, graph, _ = make_graphical_var(700, 5, random_state=0)
    X[600, :3] = -30
    with warns("outlier.spikes"):
        GraphicalInteractionVAR().fit(X)
    model = search().fit(X)
    assert (model.graph_ == graph).all()
    assert model.row_weights(X).argmin() in (600, 601)
    assert "Extreme" not in str(inference.summary(model))


@pytest.mark.parametrize("horizon", [1, 5])
@pytest.mark.parametrize("difference", [0, 1])
def test_intervals_cover_in_calm_and_in_turbulent_times(horizon, difference):
    errors, variances = np.transpose([garch_errors(9000, seed) for seed in (0, 1)], (1, 2, 0))
    X = drive(np.array([[[0.5, 0.2], [0.2, 0.3]]]), errors, np.array([0, 9000]))
    X = X.cumsum(axis=0) if difference else X
    model = AdjustedGI(robust(horizon=horizon), difference=difference).fit(X[:3000])
    mean, std = model.predict(X, return_std=True)
    scores = ((X[horizon:] - mean[:-horizon]) / std[:-horizon])[3000:]
    recent = variances[1:][3000 : 3000 + len(scores)]
    for times in (recent < np.quantile(recent, 0.3), recent > np.quantile(recent, 0.8)):
        assert 0.8 < scores[times].std() < 1.2
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.forecast_interval(3), model.forecast_interval(3, X[:3000]))
    lower, upper = model.forecast_interval(horizon, X[:5000], level=0.999)
    assert ((upper - lower)[-1] / std[4999] > 2 * stats.norm.ppf(0.9995)).all()


def test_the_score_and_the_errors_of_imputation_follow_the_volatility():
    errors, variances = garch_errors(4000, 3)
    X, model = errors[:, None].copy(), robust(0).fit(errors[:, None])
    exact = stats.t.logpdf(errors, 6, scale=np.sqrt(variances / 1.5)).mean()
    assert model.score(X) == pytest.approx(exact, abs=0.01)
    X[10::20] = np.nan
    std = model.impute(X, return_std=True)[1][10::20, 0]
    assert np.corrcoef(std, np.sqrt(variances[10::20]))[0, 1] > 0.85
    assert model.score(X) == pytest.approx(0.95 * exact, abs=0.02)


def test_connectivity_sktime_and_pickles():
    X, graph, _, _ = bursts(3000, 4)
    links = GIConnectivity(robust(graph=graph)).fit_transform(X.reshape(6, 500, 4))
    with pytest.warns(OutlierWarning):
        plain = GIConnectivity(GraphicalInteractionVAR(graph=graph)).fit_transform(
            X.reshape(6, 500, 4)
        )
    assert links.std(axis=0).sum() < 0.6 * plain.std(axis=0).sum()
    forecaster = GIForecaster(robust()).fit(pd.DataFrame(X))
    lower = forecaster.predict_interval([1, 2], coverage=0.9).iloc[:, ::2]
    assert_allclose(lower, robust().fit(X).forecast_interval(2, level=0.9)[0])
    sizes = [len(pickle.dumps(robust().fit(bursts(n, 4)[0]))) for n in (2000, 30_000)]
    assert sizes[1] < sizes[0] + 200


def test_a_bad_name_is_refused(frame):
    with pytest.raises(ValueError, match="noise must be one of"):
        GISelector(GraphicalInteractionVAR(noise="student")).fit(frame)


@pytest.mark.parametrize(("row", "empty"), [(0, []), (3, []), (200, [199]), (200, [198, 199])])
def test_a_wild_row_with_no_history_is_weighed_down(frame, row, empty):
    X, clean = frame.to_numpy(copy=True), robust().fit(frame)
    X[row], X[empty] = 1000, np.nan
    model = robust().fit(X)
    assert model.row_weights(X)[row] < 1e-3
    assert_allclose(model.coef_, clean.coef_, atol=0.06)
    assert (model.noise_covariance_.diagonal() < 1.3 * clean.noise_covariance_.diagonal()).all()


def test_a_series_of_mostly_zeros_is_left_to_gaussian_noise(frame):
    rng = np.random.default_rng(0)
    X = frame.assign(a=(rng.random(len(frame)) > 0.93) * rng.exponential(size=len(frame)))
    with warns("outlier.ties", "'a'"):
        robust().fit(X)
    with warnings.catch_warnings(record=True, action="always") as caught:
        GraphicalInteractionVAR().fit(X)
    assert not any(x.message.code == "outlier.spikes" for x in caught)
