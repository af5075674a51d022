"""Every prediction equals the dense multivariate normal computation."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gi_sklearn import GraphicalInteractionVAR

TRAIN = oracles.mixed_series(300, 3, np.random.default_rng(0))


def history(pattern):
    X = oracles.mixed_series(16, 3, np.random.default_rng(1))
    if pattern == "scattered":
        X = oracles.with_holes(X, 0.3, np.random.default_rng(2))
    elif pattern == "gap":
        X[4:10] = np.nan
    elif pattern == "ragged":
        X[0], X[:5, 0], X[-3:, 1] = np.nan, np.nan, np.nan
    elif pattern == "isolated":
        X[5, 1] = X[14, 2] = np.nan
    elif pattern == "short":
        X = X[:2]
    return X


@pytest.fixture(params=["complete", "scattered", "gap", "ragged", "isolated", "short"])
def X(request):
    return history(request.param)


@pytest.fixture(params=[0, 1, 3], scope="module")
def fitted(request):
    model = GraphicalInteractionVAR(request.param, graph=[(0, 1), (1, 2)]).fit(TRAIN)
    return model, oracles.DenseNormal(model, 20)


def test_score(fitted, X):
    model, normal = fitted
    assert model.score(X) == pytest.approx(normal.log_density(X) / len(X), abs=1e-9)


@pytest.mark.parametrize("horizon", [1, 3])
def test_predict(fitted, X, horizon):
    model, normal = fitted
    mean, std = model.set_params(horizon=horizon).predict(X, return_std=True)
    expected = np.array([normal.row(X[: t + 1], t + horizon) for t in range(len(X))])
    assert_allclose(mean, expected[:, 0], atol=1e-9)
    assert_allclose(std, expected[:, 1], atol=1e-9)
    assert_allclose(model.predict(X), mean)


def test_residuals(fitted, X):
    model, normal = fitted
    expected = [X[t] - normal.row(X[:t], t)[0] for t in range(len(X))]
    assert_allclose(model.residuals(X), expected, atol=1e-9)


def test_forecast_and_interval(fitted, X):
    model, normal = fitted
    mean, std = np.array([normal.row(X, len(X) + h) for h in range(4)]).transpose(1, 0, 2)
    assert_allclose(model.forecast(4, X), mean, atol=1e-9)
    expected = stats.norm.interval(0.8, mean, std)
    assert_allclose(model.forecast_interval(4, X, level=0.8), expected, atol=1e-9)


@pytest.mark.parametrize("share", [0, 0.2])
def test_forecast_continues_the_training_data(share):
    X = oracles.with_holes(TRAIN, share, np.random.default_rng(3))
    model = GraphicalInteractionVAR(2, horizon=2).fit(X)
    assert_allclose(model.forecast_interval(3), model.forecast_interval(3, X))
    assert_allclose(model.forecast(2)[-1], model.predict(X)[-1])


def test_no_method_looks_across_recordings(fitted):
    model, _ = fitted
    parts = [history(name) for name in ("ragged", "short", "complete", "isolated")]
    parts.insert(2, parts[2][:1])
    X, groups = np.vstack(parts), np.repeat(list("edcba"), [len(part) for part in parts])
    for method in (model.predict, model.residuals):
        assert_allclose(method(X, groups=groups), np.vstack([method(part) for part in parts]))
    total = sum(model.score(part) * len(part) for part in parts)
    assert model.score(X, groups=groups) == pytest.approx(total / len(X))
