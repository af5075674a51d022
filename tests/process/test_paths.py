"""Paths have the distribution that the closed forms give, with every kind of history."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR, VARProcess, plotting
from gi_sklearn._process import conditioning, kalman
from gi_sklearn._process.kalman import IntegratedVAR
from gi_sklearn.datasets import make_graphical_var

X, _, PROCESS = make_graphical_var(600, 3, graph=[(0, 1), (1, 2)], order=2, random_state=0)
HOLED = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
HOLED[-1, 0] = np.nan


def test_paths_have_the_moving_average_covariance():
    model = GraphicalInteractionVAR(2).fit(X)
    paths = model.sample_paths(2, n_paths=100_000, random_state=0)
    a, noise = model.coef_[0], model.noise_covariance_
    expected = np.block([[noise, noise @ a.T], [a @ noise, noise + a @ noise @ a.T]])
    assert_allclose(np.cov(paths.reshape(-1, 6).T), expected, atol=0.02 * expected.max())
    assert_allclose(paths.mean(axis=0), model.forecast(2), atol=0.02)


@pytest.mark.parametrize("unsure", [False, True])
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (GraphicalInteractionVAR(2), HOLED),
        (GISelector(orders=[2]), [X[:300], X[300:]]),
        (AdjustedGI(GraphicalInteractionVAR(2), log=True, difference={0: 1}), np.exp(HOLED / 9)),
        (AdjustedGI(GraphicalInteractionVAR(1), trend=1, bounds=(-1, 2)), X[:40]),
    ],
    ids=["gaps", "recordings", "logarithms", "short and bounded"],
)
def test_paths_have_the_intervals_given_some_values(model, data, unsure):
    given = np.full((5, 3), np.nan)
    given[2, 1] = given[4, 0] = 1.1
    options = {"given": given, "parameter_uncertainty": unsure}
    paths = model.fit(data).sample_paths(5, n_paths=40_000, random_state=0, **options)
    ends = np.array(model.forecast_interval(5, level=0.8, **options))
    assert (abs(np.quantile(paths, [0.1, 0.9], axis=0) - ends) <= 0.025 * np.diff(ends, 1, 0)).all()


def test_quantiles_are_normal_and_labelled(frame):
    model = GraphicalInteractionVAR().fit(frame)
    found = model.forecast_quantiles(3, quantiles=[0.95, 0.5])
    std = np.sqrt(model.noise_covariance_.diagonal())
    assert list(found) == [0.95, 0.5]
    assert found[0.5].index.equals(model.forecast(3).index)
    assert_allclose(found[0.95].iloc[0], stats.norm.ppf(0.95, model.forecast(1).iloc[0], std))
    named = model.sample_paths(found[0.5].index[[2]], n_paths=2, random_state=1)
    assert_allclose(named, model.sample_paths(3, n_paths=2, random_state=1)[:, 2:])


def test_a_total_keeps_the_links_that_the_graph_leaves_out():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(400, 30)) + 0.35 * rng.normal(size=(400, 1))
    paths = (
        GraphicalInteractionVAR(0, graph=[]).fit(data).sample_paths(1, None, 5000, random_state=0)
    )
    assert_allclose(paths.sum(axis=2).std(), np.sqrt(30 + (30 * 0.35) ** 2), rtol=0.1)


def test_robust_intervals_follow_a_simulated_garch():
    rng, (h, errors) = np.random.default_rng(0), np.ones((2, 4000))
    for t in range(1, 4000):
        h[t] = 0.05 + 0.15 * errors[t - 1] ** 2 + 0.8 * h[t - 1]
        errors[t] = np.sqrt(h[t] * 0.6) * rng.standard_t(5)
    end = 3000 + h[3000:].argsort()[-30]
    model = GraphicalInteractionVAR(0, noise="robust").fit(errors[:, None])
    variance, sizes = np.full(50_000, h[end]), []
    for _ in range(10):
        future = np.sqrt(variance * 0.6) * rng.standard_t(5, len(variance))
        variance = 0.05 + 0.15 * future**2 + 0.8 * variance
        sizes.append(np.quantile(future, 0.95))
    upper = model.forecast_interval(10, errors[:end, None], 0.9)[1][:, 0]
    assert sizes[0] > 1.3 * np.quantile(errors, 0.95)
    assert_allclose(upper, sizes, rtol=0.12)


def test_robust_intervals_too_long_to_simulate_keep_their_variance(monkeypatch):
    data = np.random.default_rng(0).standard_t(5, (500, 2))
    model = GraphicalInteractionVAR(noise="robust").fit(data)
    monkeypatch.setattr("gi_sklearn._base.forecast_inputs._MOST_CELLS", 100)
    mean, std = model.predict(data, return_std=True)
    assert_allclose(model.forecast_interval(3)[1][0], stats.norm.ppf(0.975, mean[-1], std[-1]))


@pytest.mark.parametrize("seed", range(8))
def test_the_last_state_is_that_of_the_filter_over_all_rows(seed):
    rng = np.random.default_rng(seed)
    var = IntegratedVAR(PROCESS, rng.integers(2, size=3) * (seed % 2))
    values = signal.lfilter([1], [1, -0.9], rng.normal(size=(rng.choice([9, 1500]), 3)), axis=0) + 5
    values[2:][rng.random(values[2:].shape) < [0.9, 0.5, 0.1]] = np.nan
    values[0, 1] = np.nan
    expected = kalman.filtered_state(var, values, np.arange(len(values)))
    for found, literal in zip(conditioning.final_state(var, values), expected, strict=True):
        assert_allclose(found, literal, atol=1e-7)


def test_a_fan_has_a_band_for_each_level(frame):
    model = GraphicalInteractionVAR().fit(frame)
    ax = plotting.plot_forecast(model, 4, frame, level=[0.5, 0.9]).flat[0]
    tops = [x.get_paths()[0].vertices[:, 1].max() for x in ax.collections]
    assert_allclose(tops, [model.forecast_interval(4, level=x)[1].a.max() for x in (0.9, 0.5)])


@pytest.mark.parametrize(
    ("method", "bad"),
    [
        ("sample_paths", {"n_paths": 0}),
        ("sample_paths", {"n_paths": 10**9}),
        ("forecast_quantiles", {"quantiles": [0.5, 95]}),
        ("forecast_quantiles", {"quantiles": []}),
    ],
)
def test_bad_arguments_are_named(method, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        getattr(GraphicalInteractionVAR().fit(pd.DataFrame(X)), method)(3, **bad)


def test_a_persistent_series_that_is_never_seen_keeps_its_own_variance():
    var = IntegratedVAR(VARProcess([np.diag([0.999, 0.5])], np.eye(2)))
    state = conditioning.final_state(var, np.column_stack([np.full(600, np.nan), X[:, 0]]))
    assert_allclose(state.covariance, 1 / (1 - 0.999**2))
