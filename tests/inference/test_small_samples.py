"""Tests keep their level from three rows for each coefficient, and warn below that."""

import pickle

import numpy as np
import pytest
from messages import warns
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tsa.api import VAR

from benchmarks.calibration.small_samples import levels, pair_p_values
from gi_sklearn import GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn._fit import result
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.inference import _deviance

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.NonStationaryWarning")


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize(
    "options",
    [{}, {"cross_order": 0}, {"graph": "dense"}, {"missing": 0.04}, {"length": 20}],
    ids=str,
)
def test_levels_at_three_rows_for_each_coefficient(options):
    found = levels(15, n_rows=80, d=8, order=3, tests=[pair_p_values], **options)
    assert 0.03 <= found["Granger"] <= 0.08, found
    assert 0.015 <= found["present edges"] <= 0.09, found
    assert max(found["Granger, Holm"], found["edges, Holm"]) <= 0.2, found


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_the_deviance_of_persistent_series_has_uniform_p_values():
    truth, model = VARProcess([0.9 * np.eye(8)], np.eye(8)), GraphicalInteractionVAR(3, graph=[])
    found = [inference.deviance_test(model.fit(truth.sample(76, k))).p_value for k in range(100)]
    assert 0.03 <= np.mean(np.less(found, 0.05)) <= 0.08
    assert stats.kstest(found, "uniform").pvalue > 0.05


def test_the_deviance_of_white_noise_follows_a_product_of_beta_variables():
    """Given j others, a series keeps the share Beta((n - 1 - j) / 2, j / 2) of its variance."""
    n, d = 36, 12
    a, b = (n - 1 - np.arange(1, d)) / 2, (n - 1) / 2
    mean = n * (special.digamma(b) - special.digamma(a)).sum()
    variance = n**2 * (special.polygamma(1, a) - special.polygamma(1, b)).sum()
    exact = stats.gamma(mean**2 / variance, scale=variance / mean)
    for seed in range(5):
        X = np.random.default_rng(seed).standard_normal((n, d))
        test = inference.deviance_test(GraphicalInteractionVAR(0, graph=[], taper=0).fit(X))
        assert test.p_value == pytest.approx(exact.sf(test.statistic), abs=0.04)


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_a_deviance_of_short_recordings_with_gaps_repeats_and_sees_a_link(monkeypatch):
    monkeypatch.setattr(_deviance, "_MOST_DRAWS", 40)
    rng, groups = np.random.default_rng(0), np.arange(40) // 10
    X = np.where(rng.random((40, 5)) < 0.04, np.nan, rng.standard_normal((40, 5)))
    model = GraphicalInteractionVAR(1, graph=[]).fit(X, groups=groups)
    full = GraphicalInteractionVAR(1).fit(X, groups=groups)
    first = inference.deviance_test(model, full)
    _deviance._moments.cache_clear()
    assert first == inference.deviance_test(model, full)
    assert _deviance._moments.cache_info().misses == 1
    assert first.p_value > 0.05
    X[:, 1:] += 2 * np.nan_to_num(X[:, :1])
    assert inference.deviance_test(model.fit(X, groups=groups)).p_value < 1e-3


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_levels_beside_true_links_and_agreement_with_the_f_test():
    coef = 0.4 * np.eye(6) + 0.4 * np.eye(6, k=-1)
    truth, granger, edges = VARProcess([coef], np.eye(6)), [], []
    for seed in range(60):
        model = GraphicalInteractionVAR(3).fit(truth.sample(54, seed))
        table, pairs = inference.granger_tests(model), inference.edge_tests(model)
        granger += list(table["p_value"][coef[table["caused"], table["causing"]] == 0])
        edges += list(pairs["p_value"][np.diff(pairs["edge"]).ravel() > 1])
    assert_allclose([np.mean(np.less(x, 0.05)) for x in (granger, edges)], 0.055, atol=0.025)
    X = truth.sample(400, 0)
    ours = inference.granger_causality(GraphicalInteractionVAR(3, taper=0).fit(X), 0, [2, 3])
    assert ours.p_value == pytest.approx(VAR(X).fit(3).test_causality(0, [2, 3]).pvalue, abs=0.06)


def test_the_correction_fades():
    X = np.random.default_rng(0).standard_normal((50_000, 4))
    model = GraphicalInteractionVAR(2, graph=[(0, 1), (1, 2)]).fit(X)
    tests = (inference.granger_tests, inference.edge_tests)
    for table in [*(test(model) for test in tests), inference.deviance_test(model)._asdict()]:
        assert_allclose(table["p_value"], stats.chi2.sf(table["statistic"], table["df"]), atol=1e-3)


def test_the_warning_counts_the_largest_model_and_its_remedy_ends_it():
    X = np.random.default_rng(0).standard_normal((100, 8))
    model = GraphicalInteractionVAR(5, cross_order=0).fit(X)
    inference.edge_tests(model)
    with warns("inference.few_rows", "2.5"):
        inference.granger_tests(model)
    with warns("inference.few_rows", "2.5"):
        inference.deviance_test(GraphicalInteractionVAR(5, graph=[]).fit(X))
    inference.granger_tests(model.set_params(order=4).fit(X))


@pytest.mark.parametrize("diverges", [False, True])
def test_a_failed_refit_with_all_lags_is_reported(diverges, monkeypatch):
    fit_series = result.fit_series

    def failing(series, structure, *rest):
        estimate, observed = fit_series(series, structure, *rest)
        if structure.n_zero:
            return estimate, observed
        if diverges:
            raise FloatingPointError
        return estimate._replace(solution=estimate.solution._replace(converged=False)), observed

    monkeypatch.setattr(result, "fit_series", failing)
    X = np.random.default_rng(0).standard_normal((300, 3))
    X[5, 0] = np.nan
    model = pickle.loads(pickle.dumps(GraphicalInteractionVAR(cross_order=0).fit(X)))
    with pytest.warns(InferenceWarning, match="did not converge"):
        inference.granger_tests(model)
