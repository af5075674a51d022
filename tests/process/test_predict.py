"""Every prediction equals the dense multivariate normal computation."""

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gi_sklearn import GraphicalInteractionVAR
from gi_sklearn.exceptions import ArgumentWarning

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
    for method in (model.predict, model.residuals, model.hindcast, model.impute):
        assert_allclose(method(X, groups=groups), np.vstack([method(part) for part in parts]))
    total = sum(model.score(part) * len(part) for part in parts)
    assert model.score(X, groups=groups) == pytest.approx(total / len(X))


@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_hindcast(fitted, X, horizon):
    model, normal = fitted
    expected = [normal.row(X[: max(t - horizon + 1, 0)], t)[0] for t in range(len(X))]
    assert_allclose(model.hindcast(X, horizon), expected, atol=1e-9)
    assert_allclose(model.set_params(horizon=horizon).hindcast(X), expected, atol=1e-9)


def moments(normal, X):
    mean, covariance = normal.given(X)
    return mean[: len(X)], np.abs(covariance.diagonal()).reshape(mean.shape)[: len(X)] ** 0.5


def test_impute(fitted, X):
    model, normal = fitted
    X[-1, 0] = np.nan
    before = X.copy()
    filled, std = model.impute(X, return_std=True)
    assert_allclose((filled, std), moments(normal, X), atol=1e-6)
    assert np.array_equal(X, before, equal_nan=True)
    assert (filled == X)[~np.isnan(X)].all()


@pytest.mark.parametrize("cells", [[], [(0, 1)], [(1, 0), (1, 1), (1, 2)], [(0, 2), (3, 0)]])
def test_given(fitted, X, cells):
    model, normal = fitted
    given = np.full((4, 3), np.nan)
    for cell in cells:
        given[cell] = 2.5
    mean, std = (x[len(X) :] for x in moments(normal, np.vstack([X, given])))
    assert_allclose(model.forecast(4, X, given=given), mean, atol=1e-9)
    lower, upper = model.forecast_interval(4, X, given=given)
    assert_allclose([lower, upper], [mean - 1.959964 * std, mean + 1.959964 * std], atol=1e-5)
    assert all(lower[cell] == upper[cell] == 2.5 for cell in cells)


def test_row_wise_results_are_labelled_like_the_data(frame, either):
    frame.iloc[-1, 1] = np.nan
    either.fit(frame.rename_axis(columns="site"))
    for method in (either.hindcast, either.impute):
        result = method(frame.rename_axis(columns="site"))
        assert result.index.equals(frame.index)
        assert result.columns.name == "site"
        assert method(pl.from_pandas(frame)).equals(pl.from_pandas(result))


def test_given_as_a_frame_of_some_columns(frame, either):
    past, future = frame[:-3].copy(), frame[-3:]
    past.iloc[-1, 2] = np.nan
    expected = either.fit(past).impute(pd.concat([past, future[["d", "b"]]]))[-3:]
    some = future[["d", "b"]]
    for given in (some, some.reset_index(drop=True), pl.from_pandas(some)):
        pd.testing.assert_frame_equal(either.forecast(3, given=given), expected, check_freq=False)


def test_given_matches_integer_labels_before_positions():
    model = GraphicalInteractionVAR().fit(pd.DataFrame(TRAIN, columns=[10, 20, 30]))
    assert model.forecast(1, given=pd.DataFrame({20: [7.0]})).loc[300, 20] == 7


def test_a_short_given_is_refused_until_it_is_padded(frame):
    model, given = GraphicalInteractionVAR().fit(frame[:-3]), frame[["b"]].iloc[[-3, -1]]
    with pytest.raises(ValueError, match="reindex"):
        model.forecast(3, given=given)
    path = model.forecast(3, given=given.reindex(model.forecast(3).index))
    assert_allclose(path.b.iloc[[0, 2]], given.b)


def test_bad_given(frame):
    model = GraphicalInteractionVAR().fit(frame[:-3])
    for given, message in [
        (frame[-2:], "given has 2 rows, but steps=3"),
        (frame[-4:-1], "Row 0 of given is labelled 2021-01-31"),
        (frame[-3:].add_prefix("x"), "given names the series 'xa'"),
        (np.zeros((3, 2)), "given has 2 columns, but X has 4"),
        (np.full((3, 4), np.inf), "given cannot be read.*infinity"),
        ({"a": [1, 2, 3]}, "Wrap a dict"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.forecast(3, given=given)


def test_alpha_as_the_level_and_aliased_frequencies_warn(fitted):
    with pytest.warns(ArgumentWarning, match="level=0.95"):
        fitted[0].forecast_interval(1, level=0.05)
    with pytest.warns(ArgumentWarning, match="fs="):
        fitted[0].process_.partial_coherence([8, 10])
