"""Intervals, scores and imputation under robust noise, against a simulation's truth."""

import numpy as np
import pandas as pd
import pytest
from messages import warns
from numpy.testing import assert_allclose

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR
from gi_sklearn._process.garch import Garch, fit_garch
from gi_sklearn._process.recursion import drive

COEF = np.array([[[0.5, 0.3, 0, 0], [0.3, 0.2, 0, 0], [0, 0, 0.4, 0.2], [0, 0, 0.2, -0.3]]])


def robust():
    return GraphicalInteractionVAR(1, noise="robust")


def turbulent(n_rows):
    return (np.arange(n_rows) + 150) % 250 < 15


def simulate(n_rows, burst=1, seed=0):
    noise = np.random.default_rng(seed).normal(size=(n_rows, 4))
    return drive(
        COEF, noise * np.where(turbulent(n_rows), burst, 1)[:, None], np.array([0, n_rows])
    )


def widths(model, steps, X=None):
    lower, upper = model.forecast_interval(steps, X)
    return upper - lower


@pytest.mark.parametrize("unit", [1e-90, 1e90])
def test_intervals_are_free_of_the_units(unit):
    X = simulate(400, 8)
    assert_allclose(widths(robust().fit(X * unit), 3) / unit, widths(robust().fit(X), 3), rtol=1e-3)


def test_the_garch_of_very_unlike_recordings_is_finite():
    for seed in range(5):
        gains = np.repeat(np.geomspace(1e9, 1e-9, 40), 5)
        squares = gains * np.random.default_rng(seed).normal(size=200) ** 2
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            found, gain = fit_garch(squares, np.ones(200), np.arange(0, 201, 5))
        assert np.isfinite(found).all()
        assert gain > 0


def test_intervals_return_to_their_own_recordings_level():
    X, gains = simulate(1500), [1, 3, 10, 0.3, 0.1]
    # Opposite halves keep the loud recording from moving the mean that the quiet ones share.
    parts = [gain * np.vstack([x, -x]) for gain, x in zip(gains, np.split(X, 5), strict=True)]
    model = robust().fit(parts)
    for gain, part in zip(gains, parts, strict=True):
        found = widths(model, 200, part) / gain
        assert_allclose(found[0], 3.92, rtol=0.2)
        assert_allclose(found[-1], 3.92 * X.std(axis=0), rtol=0.2)
    assert_allclose(widths(model, 5), widths(model, 5, parts[-1]))
    std = model.predict(parts[0], return_std=True)[1]
    assert_allclose(model.predict(parts[0][:20], return_std=True)[1], std[:20])


@pytest.mark.parametrize("spike", [100, 10_000])
def test_an_old_spike_leaves_the_intervals_alone(spike):
    X = simulate(400)
    clean = robust().fit(X)
    expected, score = widths(clean, 200), clean.score(X)
    X[200] += spike
    model = robust().fit(X)
    assert_allclose(widths(model, 200), expected, rtol=0.08)
    assert score - 0.5 < model.score(X) < score


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sum_beside_its_parts_scores_better_than_under_gaussian_noise():
    X = simulate(400, 8)
    X = np.column_stack([X, X.sum(axis=1)])
    assert robust().fit(X).score(X) > GraphicalInteractionVAR(1).fit(X).score(X)


def test_imputation_covers_in_bursts_and_beside_a_spike():
    X = simulate(8000, 8)  # About 200 cells go missing in bursts.
    missing, burst = np.random.default_rng(0).random(X.shape) < 0.1, turbulent(8000)[:, None]
    model = robust().fit(X[:2000])
    holed = np.where(missing, np.nan, X)
    holed[200, 0], holed[201] = 1000, np.nan
    filled, std = model.impute(holed, return_std=True)
    inside = np.abs(filled - X) < 1.96 * std
    assert inside[missing & burst].mean() > 0.85
    assert 0.92 < inside[missing & ~burst].mean() < 0.99
    assert inside[201].all()


@pytest.mark.parametrize("labels", [None, list("abcd")])
@pytest.mark.parametrize("kind", ["model", "selector", "adjusted"])
def test_a_forecast_from_a_wild_last_training_row_warns(kind, labels):
    model = {
        "model": robust(),
        "selector": GISelector(robust(), orders=[1], search="stepwise"),
        "adjusted": AdjustedGI(robust(), exog=["a" if labels else 0]),
    }[kind]
    X = simulate(200)
    X[-1, 2] = 100
    model.fit(pd.DataFrame(X, columns=labels) if labels else X)
    future = pd.DataFrame({"a": [0.0]}) if labels else [[0, np.nan, np.nan, np.nan]]
    with warns("outlier.forecast_origin", "'c'" if labels else "column 2"):
        model.forecast(1, given=future)


@pytest.mark.parametrize("seed", range(6))
def test_the_garch_finds_a_short_memory(seed):
    """The noise is ARCH(1), and no start near its truth may end higher."""
    squares, variance = np.random.default_rng(seed).normal(size=2000) ** 2, 1.0
    for t in range(2000):
        squares[t] *= variance
        variance = 0.85 + 0.15 * squares[t]
    data = squares, np.ones(2000), np.array([0, 2000])
    assert fit_garch(*data)[1] > fit_garch(*data, Garch(0.85, 0.15, 0.0, 100.0))[1] - 0.5
