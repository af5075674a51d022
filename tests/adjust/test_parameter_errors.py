"""Intervals with `parameter_uncertainty` match closed forms, and cover far ahead of short data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.calibration.short_forecasts import coverage
from gi_sklearn import AdjustedGI, GraphicalInteractionVAR
from gi_sklearn.datasets import load_us_macro

N, STEPS = 200, np.arange(1, 301)
WHITE = GraphicalInteractionVAR(0, taper=0)


def widening(model, steps=300, **options):
    """Return the variance with the parameters' errors over that without, in the first series."""
    widths = [
        np.ptp(model.forecast_interval(steps, parameter_uncertainty=x, **options), axis=0)[:, 0]
        for x in (True, False)
    ]
    with np.errstate(invalid="ignore"):
        return (widths[0] / widths[1] * stats.norm.ppf(0.975) / stats.t.ppf(0.975, N)) ** 2


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(N, 2))


@pytest.mark.parametrize("per_recording", [None, "standardize"])
def test_a_walk_with_drift(noise, per_recording):
    model = AdjustedGI(WHITE, difference=1, per_recording=per_recording)
    assert_allclose(widening(model.fit(7 * noise.cumsum(axis=0))), 1 + STEPS / N, rtol=0.03)


def test_a_known_value_pins_the_drift_before_it(noise):
    given = np.full((300, 2), np.nan)
    given[99, 0] = 0
    found = widening(AdjustedGI(WHITE, difference=1).fit(noise.cumsum(axis=0)), given=given)
    assert_allclose(found[100:], 1 + STEPS[:200] / N, rtol=0.03)


def test_a_line(noise):
    t = np.arange(N)
    leverage = 1 / N + (t[-1] + STEPS - t.mean()) ** 2 / (N * t.var())
    assert_allclose(widening(AdjustedGI(WHITE, trend=1).fit(noise)), 1 + leverage, rtol=0.04)


@pytest.mark.parametrize("difference", [0, 1])
def test_a_covariate_far_from_its_past(noise, difference):
    X = noise.cumsum(axis=0) if difference else noise
    model = AdjustedGI(WHITE, exog=[1], difference=difference).fit(X)
    far = 30 + difference * X[-1, 1]
    leverage = (30 - noise[:, 1].mean()) ** 2 / (N * noise[:, 1].var())
    assert_allclose(widening(model, 1, given=[[np.nan, far]]), 1 + leverage, rtol=0.04)


def test_a_plain_model_allows_for_its_mean(noise):
    assert_allclose(widening(GraphicalInteractionVAR(0).fit(noise)), 1 + 3 / N, rtol=0.01)


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize("kind", ["drift", "trend"])
def test_coverage_far_ahead_of_short_data(kind):
    ours, plain = coverage(25, 60, kind, 0.5, seed=0)[:, 20:].mean(axis=1)
    assert plain < 0.9 < ours < 0.99


def test_a_model_stored_without_its_errors_asks_for_a_refit(noise):
    model = pickle.loads(pickle.dumps(AdjustedGI(WHITE, trend=1).fit(noise)))
    model._mean_errors_ = None  # As the migration leaves it.
    with pytest.raises(ValueError, match="Fit it again"):
        model.forecast_interval(2, parameter_uncertainty=True)
    with pytest.raises(TypeError, match="parameter_uncertainty must be True or False"):
        model.forecast_interval(2, parameter_uncertainty="no")


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize(("start", "degree"), [(60, 1), (100, 1), (140, 1), (100, 2), (60, 3)])
def test_a_trend_that_may_be_a_walk_is_about_as_sure_as_one(start, degree):
    X = load_us_macro(levels=True).data[start : start + 60, :4]
    trend, walk = (
        np.ptp(np.log(model.fit(X).forecast_interval(12, parameter_uncertainty=True)), axis=0)
        for model in (
            AdjustedGI(GraphicalInteractionVAR(), log=True, **x)
            for x in ({"trend": degree}, {"trend": degree, "difference": 1})
        )
    )
    assert_allclose(trend[0], walk[0], rtol=0.5)
    assert (trend < 2 * degree * walk).all()


@pytest.mark.parametrize("options", [{"trend": 1}, {"trend": 2, "difference": 1}, {"exog": [1]}])
def test_the_distance_between_centred_recordings_does_not_widen_intervals(options):
    rows = np.random.default_rng(0).normal(size=(6, 100, 2))
    rows = rows.cumsum(axis=1) if "difference" in options else rows
    model, found = AdjustedGI(WHITE, per_recording="center", **options), []
    for distance in 2000 * np.arange(2)[:, None] * np.arange(6):
        level = distance * ("exog" in options)
        tables = [
            pd.DataFrame(x + np.array([0, y]), start + np.arange(100))
            for x, y, start in zip(rows, level, distance, strict=True)
        ]
        given = [[np.nan, level[-1]]] * 3 if "exog" in options else None
        found.append(widening(model.fit(tables), 3, given=given)[-1])
    assert found[1] == pytest.approx(found[0], rel=0.05)
    assert 1 < found[1] < 1.2


def test_the_errors_of_a_covariates_effect_cancel_in_a_total(noise):
    """Each step errs by the leverage of its covariate, and their total by that of the sum."""
    model = AdjustedGI(WHITE, exog=[1]).fit(noise)
    given = [[np.nan, 30], [np.nan, -30]]
    options = {"given": given, "parameter_uncertainty": True, "random_state": 0}
    paths = model.sample_paths(2, n_paths=20_000, **options)[..., 0]
    paths /= np.sqrt(model.process_.noise_covariance[0, 0])
    assert_allclose(paths.var(axis=0), 1 + 900 / N / noise[:, 1].var(), rtol=0.1)
    assert paths.sum(axis=1).var() == pytest.approx(2, rel=0.1)
