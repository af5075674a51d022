"""Robust errors, uneven gaps, and the warnings that go with them."""

import pickle

import numpy as np
import pytest
from messages import warns
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.calibration import uneven_noise as designs
from gi_sklearn import GISelector, GraphicalInteractionVAR, inference
from gi_sklearn._fit.diagnostics import Deferred, Diagnostics
from gi_sklearn.exceptions import InferenceWarning

CALLS = [
    lambda m, X, **k: inference.edge_tests(m, **k)["p_value"],
    lambda m, X, **k: inference.granger_tests(m, **k)["p_value"],
    lambda m, X, **k: inference.granger_causality(m, [0, 1], [2, 3], **k).statistic,
    lambda m, X, **k: inference.deviance_test(m, **k).statistic,
    lambda m, X, **k: inference.whiteness_test(m, X, **k).statistic,
    lambda m, X, **k: inference.standard_errors(m, **k).inverse_covariances,
    lambda m, X, **k: inference.parameter_covariance(m, "coef", **k).diagonal(),
    lambda m, X, **k: inference.impulse_response(m, 2, orthogonal=True, **k).upper,
]
CHAIN = [(0, 1), (1, 2), (2, 3)]


@pytest.mark.parametrize(
    ("draw", "used", "other"),
    [(designs.gaussian, "classical", "robust"), (designs.loud_quarter, "robust", "classical")],
)
def test_auto_follows_the_noise(draw, used, other):
    X = draw(np.random.default_rng(0))
    model = pickle.loads(pickle.dumps(GraphicalInteractionVAR(2, graph=CHAIN).fit(X)))
    for call in CALLS:
        assert_array_equal(call(model, X), call(model, X, cov_type=used))
        assert not np.array_equal(call(model, X), call(model, X, cov_type=other))
        with pytest.raises(ValueError, match="cov_type"):
            call(model, X, cov_type="HC3")
    assert used in str(inference.summary(model))
    assert other in str(inference.summary(model, cov_type=other))


def test_robust_errors_are_those_of_whites_sandwich():
    X = designs.wandering(np.random.default_rng(3)) @ (np.eye(4) + 0.4) * [1, 10, 100, 0.1]
    model = GraphicalInteractionVAR(1, taper=0).fit(X)
    past, now = X[:-1] - X.mean(axis=0), X[1:] - X.mean(axis=0)
    weights = np.linalg.pinv(past)
    errors = now - past @ weights @ now
    sandwich = np.sqrt(weights**2 @ errors**2).T
    assert_allclose(inference.standard_errors(model).coef[0], sandwich, rtol=0.08)
    assert (inference.standard_errors(model, cov_type="classical").coef[0] < 0.85 * sandwich).all()
    # One step after a unit shock, the responses are the coefficients.
    bands = inference.impulse_response(model, 1)
    assert_allclose((bands.upper - bands.response)[1], 1.96 * sandwich, rtol=0.25)
    covariance = inference.parameter_covariance(model, "coef")
    assert_allclose(covariance.diagonal(), inference.standard_errors(model).coef.ravel() ** 2)


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize("gaps", ["late start", "scattered"])
def test_each_pair_gets_the_factor_of_the_rows_in_which_it_is_seen(gaps):
    rng, loud = np.random.default_rng(0), np.repeat([9.0, 1.0], [1000, 3000])
    X = rng.normal(size=(4000, 3)) * np.sqrt(loud)[:, None]
    if gaps == "late start":
        X[:2000, 0] = np.nan
    else:
        X[rng.random(X.shape) < 0.3] = np.nan
    found = GraphicalInteractionVAR(1, taper=0).fit(X)._fit_result_.unevenness
    shared = (loud**2).mean() / loud.mean() ** 2
    assert found.found
    assert_allclose(found.inverse[:, 1, 2], shared, rtol=0.2)
    assert_allclose(found.inverse[:, 0, 2], 1 if gaps == "late start" else shared, rtol=0.2)


@pytest.mark.parametrize("draw", [designs.loud_quarter, designs.subjects])
def test_levels_under_uneven_noise(draw):
    found = designs.levels(draw, 20)
    assert found["found uneven"] > 0.9
    assert 0.01 < np.mean([found[x] for x in ("Wald", "score", "Granger")]) < 0.1


def test_summary_says_that_errors_are_clustered():
    model = GraphicalInteractionVAR(1).fit(designs.subjects(np.random.default_rng(0)))
    assert "clustered by recording" in str(inference.summary(model))


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.MissingDataWarning")
def test_a_late_start_widens_only_its_own_errors():
    X = designs.gaussian(np.random.default_rng(0))
    whole = inference.standard_errors(GraphicalInteractionVAR(1).fit(X)).coef[0]
    X[:800, 0] = np.nan
    model = GraphicalInteractionVAR(1).fit(X)
    with pytest.warns(InferenceWarning, match="missing"):
        ratio = inference.standard_errors(model).coef[0] / whole
    assert_allclose(ratio[0, 1:], np.sqrt(5), rtol=0.2)
    assert_allclose(ratio[1:, 1:], 1, rtol=0.2)


def test_a_model_without_factors_is_classical():
    X = designs.loud_quarter(np.random.default_rng(0))
    model = GraphicalInteractionVAR(1).fit(X)
    classical = inference.edge_tests(model, cov_type="classical")["p_value"]
    model._fit_result_ = model._fit_result_._replace(diagnostics=Deferred(Diagnostics((), None)))
    assert_array_equal(inference.edge_tests(model)["p_value"], classical)
    with pytest.raises(ValueError, match="cov_type"):
        inference.edge_tests(model, cov_type="robust")


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OutlierWarning")
def test_search_warns_only_of_edges_that_the_noise_made():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 8)) * np.repeat([1, 6, 1], [400, 60, 540])[:, None]
    with warns("search.uneven_noise"):
        selector = GISelector(orders=[0]).fit(X)
    assert selector.edges_
    assert "uneven enough" in str(inference.summary(selector))
    assert not GISelector(GraphicalInteractionVAR(noise="robust"), orders=[0]).fit(X).edges_
    assert GISelector(orders=[0]).fit(X[:, :2] @ [[1, 1], [0, 1]]).edges_


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.NonStationaryWarning")
def test_joint_tests_warn_of_persistent_series():
    X = designs.autoregressions(np.random.default_rng(0).normal(size=(150, 8)), 0.9)
    with pytest.warns(InferenceWarning, match="may reject too often"):
        inference.deviance_test(GraphicalInteractionVAR(3, graph=[]).fit(X))


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_a_short_burst_in_long_data_is_not_missed():
    X = np.random.default_rng(0).normal(size=(20_000, 4))
    X[1300:1500] *= 5
    model = GraphicalInteractionVAR().fit(X)
    chosen, classical = (
        inference.standard_errors(model, cov_type=x) for x in ("auto", "classical")
    )
    assert (chosen.coef > 1.3 * classical.coef).all()


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize(("n_rows", "d", "order"), [(72, 8, 3), (60, 20, 1)])
def test_few_rows_for_each_coefficient_do_not_pass_for_uneven_noise(n_rows, d, order):
    draws = np.random.default_rng(0).normal(size=(15, n_rows, d))
    fits = [GraphicalInteractionVAR(order).fit(X) for X in draws]
    assert not any(x._fit_result_.unevenness.found for x in fits)
