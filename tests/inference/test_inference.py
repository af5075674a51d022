"""Inference against textbook formulas, peers and refits."""

from itertools import combinations

import numpy as np
import oracles
import pandas as pd
import pytest
from messages import warns
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.api import VAR

from gi_sklearn import GISelector, GraphicalInteractionVAR, inference
from gi_sklearn._fit import covariance
from gi_sklearn.datasets import make_graphical_var

CYCLE = [(0, 1), (1, 2), (2, 3), (3, 0)]


@pytest.fixture(scope="module")
def X():
    data, _, _ = make_graphical_var(4000, 4, order=2, graph=CYCLE, random_state=0)
    return data * [1, 10, 0.1, 3]


@pytest.fixture(params=[True, False], ids=["zero entries", "active entries"])
def route(request, monkeypatch):
    """Factor the covariance each way, and check that the test came to make that choice."""
    asked = []
    monkeypatch.setattr(
        covariance.covariance_factors, "has_few_zeros", lambda x: asked.append(x) or request.param
    )
    yield
    assert asked


def papers_covariance(model):
    """Return the covariance of the active entries by section 4.2, and their patterns."""
    order, d, angles = model.order_, model.n_features_in_, np.arange(400) * 2 * np.pi / 400
    patterns = []
    for u, a, b in np.argwhere(model.inverse_covariances_):
        if u or a <= b:
            patterns.append(np.zeros((order + 1, d, d)))
            patterns[-1][u, a, b] = 1
            patterns[-1][0] = np.maximum(patterns[-1][0], patterns[-1][0].T)

    def on_grid(lagged):
        lags = range(-order, order + 1)
        return sum(
            np.exp(-1j * u * angles)[:, None, None] * oracles.at_lag(lagged, u) for u in lags
        )

    f = np.linalg.inv(on_grid(model.inverse_covariances_))
    terms = np.array([f @ on_grid(pattern) for pattern in patterns])
    xi = np.einsum("ikab,jkba->ij", terms, terms).real / (2 * len(angles))

    def coef(inverse):
        spectra = np.linalg.inv(on_grid(inverse))
        return oracles.yule_walker(np.fft.ifft(spectra, axis=0).real[: order + 1])[0].ravel()

    return np.linalg.inv(xi) / model.effective_rows_, np.array(patterns), coef


@pytest.mark.parametrize("cross_order", [None, 1])
def test_covariances_are_the_papers(X, route, cross_order):
    model = GraphicalInteractionVAR(2, graph=CYCLE, cross_order=cross_order).fit(X)
    of_active, patterns, coef = papers_covariance(model)
    theta, errors = model.inverse_covariances_, inference.standard_errors(model)
    jacobians = {
        "inverse_covariances": patterns.reshape(len(patterns), -1),
        "coef": np.array(
            [(coef(theta + 1e-7 * x) - coef(theta - 1e-7 * x)) / 2e-7 for x in patterns]
        ),
    }
    for name, jacobian in jacobians.items():
        expected = jacobian.T @ of_active @ jacobian
        sizes = np.sqrt(expected.diagonal())
        found = inference.parameter_covariance(model, name)
        assert (np.abs(found - expected) <= 1e-4 * np.outer(sizes, sizes) + 1e-14).all()
        assert errors[name].shape == getattr(model, f"{name}_").shape
        assert_allclose(errors[name].ravel(), sizes, rtol=1e-4, atol=1e-7)


def test_complete_graph_agrees_with_statsmodels(X):
    model, peer = GraphicalInteractionVAR(2, taper=0).fit(X), VAR(X).fit(2)
    errors = peer.stderr[1:].reshape(2, 4, 4).transpose(0, 2, 1)
    assert_allclose(inference.standard_errors(model).coef, errors, rtol=0.01)
    pairs = [
        (inference.granger_causality(model, 0, [1, 2]), peer.test_causality(0, [1, 2], "wald")),
        (inference.whiteness_test(model, X, 12), peer.test_whiteness(12, adjusted=True)),
        (inference.normality_test(model, X), peer.test_normality()),
    ]
    for ours, theirs in pairs:
        assert ours.df == theirs.df
        assert ours.statistic == pytest.approx(theirs.test_statistic, rel=0.03)
        assert ours.p_value == pytest.approx(stats.chi2.sf(ours.statistic, ours.df))


def test_edge_tests_approximate_the_deviance(route):
    X, _, _ = make_graphical_var(20_000, 4, graph=CYCLE, strength=0.2, random_state=0)
    model = GraphicalInteractionVAR(graph=CYCLE[:3]).fit(X)
    table = pd.DataFrame(inference.edge_tests(model))
    assert list(table) == ["edge", "in_graph", "statistic", "df", "p_value", "p_adjusted"]
    assert list(table["edge"]) == list(combinations(range(4), 2))
    assert_allclose(table["p_adjusted"], multipletests(table["p_value"], method="holm")[1])
    for row in table.itertuples():
        other = GraphicalInteractionVAR(graph=set(model.edges_) ^ {row.edge}).fit(X)
        small, large = (other, model) if row.in_graph else (model, other)
        deviance = inference.deviance_test(small, large)
        assert row.df == deviance.df == 3
        assert row.statistic == pytest.approx(deviance.statistic, rel=0.04)


def test_edge_tests_and_errors_at_a_hundred_series():
    X, graph, truth = make_graphical_var(3000, 100, random_state=0)
    model = GraphicalInteractionVAR(graph=graph).fit(X)
    table = inference.edge_tests(model)
    assert ((table["p_adjusted"] < 0.01) == table["in_graph"]).all()
    assert 0.03 < (table["p_value"][~table["in_graph"]] < 0.05).mean() < 0.07
    errors = inference.standard_errors(model).coef[:, graph]
    assert 0.9 < (np.abs(model.coef_ - truth.coef)[:, graph] < 1.96 * errors).mean() < 0.99


def test_deviance_is_the_change_of_log_det(X):
    small, large = GraphicalInteractionVAR(1, graph=CYCLE).fit(X), GraphicalInteractionVAR(3).fit(X)
    for other, given in ((large, large), (GraphicalInteractionVAR(1).fit(X), None)):
        change = np.linalg.slogdet(small.noise_covariance_ @ np.linalg.inv(other.noise_covariance_))
        result = inference.deviance_test(small, given)
        assert result.statistic == pytest.approx(small.effective_rows_ * change[1])
        assert result.df == other.n_parameters_ - small.n_parameters_
    assert inference.deviance_test(large) == (0, 0, 1)
    with pytest.raises(ValueError, match="not nested"):
        inference.deviance_test(large, small)
    with pytest.raises(ValueError, match="same data"):
        inference.deviance_test(small, GraphicalInteractionVAR(3).fit(X * 2))


def test_granger_causality_respects_the_graph(frame, route):
    model = GraphicalInteractionVAR(2, graph=[("a", "b"), ("c", "d")]).fit(frame)
    assert inference.granger_causality(model, "a", ["c", "d"]) == (0, 0, 1)
    linked = inference.granger_causality(model, "a", ["b", "c"])
    assert linked.df == 2
    assert linked.p_value < 1e-3
    assert (inference.standard_errors(model).coef[:, :2, 2:] == 0).all()
    with pytest.raises(ValueError, match="'a' is in both"):
        inference.granger_causality(model, "a", ["a", "b"])


def test_diagnostics_reject_what_is_wrong(X):
    for wrong in (GraphicalInteractionVAR(1), GraphicalInteractionVAR(2, graph=CYCLE[:3])):
        assert inference.whiteness_test(wrong.fit(X), X).p_value < 1e-6
    assert inference.normality_test(GraphicalInteractionVAR().fit(X**3), X**3).p_value < 1e-6
    with pytest.raises(ValueError, match="n_lags"):
        inference.whiteness_test(wrong, X, 2)


def test_diagnostics_take_gaps_and_recordings(X):
    holed, groups = oracles.with_holes(X, 0.002, np.random.default_rng(0)), np.arange(4000) // 250
    model = GraphicalInteractionVAR(2, graph=CYCLE).fit(holed, groups=groups)
    assert inference.whiteness_test(model, holed, groups=groups).p_value > 0.01
    assert inference.normality_test(model, holed, groups=groups).p_value > 0.01


@pytest.mark.parametrize(("order", "d"), [(0, 3), (0, 1), (2, 1)])
def test_everything_works_at_order_zero_and_on_one_series(X, order, d):
    data = X[:, :d]
    model = GraphicalInteractionVAR(order, graph=[(0, 1)] if d > 1 else []).fit(data)
    errors = inference.standard_errors(model)
    assert errors.coef.shape == (order, d, d)
    assert inference.parameter_covariance(model, "coef").shape == (order * d * d,) * 2
    assert len(inference.edge_tests(model)["edge"]) == d * (d - 1) // 2
    assert inference.whiteness_test(model, data).df > 0
    assert "Edges" in str(inference.summary(model))
    if order == 0:
        expected = model.inverse_covariances_[0].diagonal() * np.sqrt(2 / model.effective_rows_)
        assert_allclose(errors.inverse_covariances[0].diagonal(), expected)


def test_doubtful_inference_warns(X):
    with warns("inference.shrinkage"):
        inference.edge_tests(GraphicalInteractionVAR(shrinkage=0.1).fit(X))
    with warns("inference.few_rows"):
        inference.standard_errors(GraphicalInteractionVAR(2, taper=0).fit(X[:84]))
    holed = oracles.with_holes(X, 0.2, np.random.default_rng(0))
    with warns("inference.missing_cells", "20%"):
        inference.standard_errors(GraphicalInteractionVAR().fit(holed))


def test_edge_strength_at_order_zero_is_the_partial_correlation(X):
    model = GraphicalInteractionVAR(0, graph=CYCLE).fit(X)
    precision = model.inverse_covariances_[0]
    expected = np.abs(precision) / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    assert_allclose(inference.edge_strengths(model), expected - np.eye(4), atol=1e-7)


def test_criterion_by_order_equals_refits(frame):
    selector = GISelector(orders=[0, 1, 3]).fit(frame)
    table = inference.criterion_by_order(selector)
    for name, graph in (("selected", selector.graph_), ("complete", None), ("empty", [])):
        refits = [GraphicalInteractionVAR(p, graph=graph).fit(frame).bic_ for p in (0, 1, 3)]
        assert_allclose(table[name], refits)


def test_summary_as_text_and_html(frame):
    X = frame.rename(columns={"a": "<script>$a$</script>"})
    selector = GISelector().fit(X)
    report = inference.summary(selector, max_rows=2)
    for expected in (
        "<script>$a$</script> -- b",
        f"{selector.bic_:.2f}",
        "Proven best",
        "1 weaker",
    ):
        assert expected in str(report)
    assert "<script>" not in report._repr_html_()
    assert "&lt;script&gt;$a$&lt;/script&gt; -- b" in report._repr_html_()
    assert "Ranking" not in str(inference.summary(selector.best_estimator_))
