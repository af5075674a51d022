"""Tests and the summary after a fit with ``noise="robust"``."""

import numpy as np
import pytest

from benchmarks.calibration.uneven_noise import autoregressions
from gi_sklearn import AdjustedGI, GraphicalInteractionVAR, inference

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")


def bursts(seed, d=4):
    sizes = np.where((np.arange(400) + 60) % 150 < 12, 8, 1)[:, None]
    return autoregressions(np.random.default_rng(seed).normal(size=(400, d)) * sizes, 0.5)


def robust(order=1, **options):
    return GraphicalInteractionVAR(order, noise="robust", **options)


def test_whiteness_statistic_has_the_mean_of_its_reference():
    tests = [inference.whiteness_test(robust().fit(X), X) for X in map(bursts, range(10))]
    # The mean of ten such ratios has a standard error of 0.035.
    assert np.mean([x.statistic / x.df for x in tests]) == pytest.approx(1, abs=0.08)
    assert inference.whiteness_test(robust(0).fit(bursts(0)), bursts(0)).p_value < 1e-6


def test_a_weighted_drift_is_not_called_a_mean():
    text = str(inference.summary(AdjustedGI(robust(), difference=1).fit(bursts(0).cumsum(axis=0))))
    assert "A drift is a typical change" in text


def test_the_summary_says_that_rows_were_weighted():
    text = str(inference.summary(AdjustedGI(robust(), trend=1).fit(bursts(0))))
    assert "noisy rows have less weight" in text
    assert "among robust fits up to order 6" in text
    assert "The standard errors are robust." in text
    assert "take the noise as even" not in text
    even = np.random.default_rng(0).normal(size=(200, 2))
    assert "all rows have the same weight" in str(inference.summary(robust().fit(even)))
    assert "robust" not in str(inference.summary(GraphicalInteractionVAR().fit(even)))


def test_deviance_of_robust_models_with_different_weights():
    X = bursts(1, d=2)
    small, large = robust(1).fit(X), robust(8).fit(X)
    test = inference.deviance_test(small, large)
    assert test.df == 7 * 4
    assert test.p_value > 0.01
    assert inference.deviance_test(robust(0).fit(X), large).p_value < 1e-6
    for other in [robust(8).fit(bursts(2, d=2)), robust(8, taper=0).fit(X)]:
        with pytest.raises(ValueError, match="same data"):
            inference.deviance_test(small, other)
    with pytest.raises(ValueError, match=r'larger.*noise="robust"'):
        inference.deviance_test(GraphicalInteractionVAR(1).fit(X), large)


def test_edge_statistics_allow_for_the_weights():
    # Two series with very heavy tails have the largest factor, about 1.4.
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 2)) * np.sqrt(3 / rng.chisquare(3, (3000, 1)))
    X[:, 1] += 0.1 * X[:, 0]
    model = robust(0).fit(X)
    noise = model.noise_covariance_
    square = noise[0, 1] ** 2 / noise[0, 0] / noise[1, 1]
    # The Student estimate of a correlation has (ν + d + 2) / (ν + d) times the Gaussian variance.
    expected = model.effective_rows_ * square * 5 / 7
    for cov_type in ["classical", "robust"]:
        statistic = inference.edge_tests(model, cov_type=cov_type)["statistic"][0]
        assert statistic == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("hole", [slice(320), slice(40, 360)], ids=["late start", "long hole"])
def test_a_long_hole_in_one_series_makes_no_link(hole):
    p_values = []
    for X in map(bursts, range(6)):
        X[hole, 0] = np.nan
        p_values += inference.edge_tests(robust().fit(X))["p_value"][:3].tolist()
    # The mean of 18 uniform p-values has a standard error of 0.07.
    assert np.mean(p_values) > 0.36


def test_series_that_are_never_seen_together_still_get_weights():
    X = bursts(0)
    X[:200, 0] = X[200:, 1] = np.nan
    weights = robust(graph=[]).fit(X).row_weights(X)
    assert weights[90:102].mean() < 0.2 * np.median(weights)
