"""Shrinking towards separate autoregressions."""

import numpy as np
import oracles
import pytest
from messages import warns
from numpy.testing import assert_allclose

from gi_sklearn import GISelector, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn.datasets import make_graphical_var


def test_the_sample_is_shrunk_between_series_only():
    X = oracles.mixed_series(300, 3, np.random.default_rng(0))
    lagged = oracles.sample_autocovariances([X], 2, 0.1) * np.where(np.eye(3), 1, 0.7)
    model = GraphicalInteractionVAR(2, cross_shrinkage=0.3).fit(X)
    assert model.cross_shrinkage_ == 0.3
    assert_allclose(model.coef_, oracles.yule_walker(lagged)[0], atol=1e-9)
    with warns("inference.shrinkage", "cross_shrinkage=0.3"):
        inference.edge_tests(model)
    apart, empty = (
        GraphicalInteractionVAR(2, **x).fit(X) for x in ({"cross_shrinkage": 1}, {"graph": []})
    )
    assert_allclose(apart.coef_, empty.coef_, atol=1e-7)


@pytest.mark.parametrize("layout", ["gaps", "recordings"])
def test_it_is_applied_once_to_the_true_moments(layout):
    rng, truth = (
        np.random.default_rng(0),
        VARProcess([[[0.8, 0], [0.4, 0.5]]], [[1, 0.5], [0.5, 1]]),
    )
    X, groups = (
        oracles.recordings(truth, [6] * 2000, rng)
        if layout == "recordings"
        else (truth.sample(12_000, rng), None)
    )
    X = oracles.with_holes(X, 0.3 * (layout == "gaps"), rng)
    model = GraphicalInteractionVAR(cross_shrinkage=0.2).fit(X, groups=groups)
    expected = oracles.yule_walker(truth.autocovariances(1) * np.where(np.eye(2), 1, 0.8))[0]
    assert_allclose(model.coef_, expected, atol=0.02)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("groups", [None, np.arange(240) // 30], ids=["one", "eight"])
def test_auto_shrinks_a_wide_model_and_forecasts_better(groups, missing):
    truth, rng = VARProcess([0.6 * np.eye(10)], np.eye(10)), np.random.default_rng(0)
    X, later = oracles.with_holes(truth.sample(240, rng), missing, rng), truth.sample(3000, rng)
    plain, auto = (
        GraphicalInteractionVAR(2, cross_shrinkage=s).fit(X, groups=groups) for s in (0, "auto")
    )
    assert auto.cross_shrinkage_ >= 0.6
    assert np.mean(auto.residuals(later) ** 2) < min(
        1.04, 0.95 * np.mean(plain.residuals(later) ** 2)
    )
    fixed = GraphicalInteractionVAR(2, cross_shrinkage=auto.cross_shrinkage_).fit(X, groups=groups)
    assert_allclose(auto.coef_, fixed.coef_)


def test_auto_leaves_strong_links_alone():
    X = VARProcess([[[0.5, 0], [3, 0.2]]], np.eye(2)).sample(5000, 0)
    assert GraphicalInteractionVAR(cross_shrinkage="auto").fit(X).cross_shrinkage_ == 0


@pytest.mark.parametrize("amount", [0.9, "auto"])
def test_a_selector_shrinks_its_winner_only(amount):
    X, _, _ = make_graphical_var(300, 5, random_state=0)
    plain, shrunk = (
        GISelector(GraphicalInteractionVAR(cross_shrinkage=s)).fit(X) for s in (0, amount)
    )
    assert_allclose(shrunk.results_["criterion"], plain.results_["criterion"])
    refit = GraphicalInteractionVAR(graph=plain.graph_, cross_shrinkage=amount).fit(X)
    assert shrunk.best_estimator_.cross_shrinkage_ == refit.cross_shrinkage_
    assert_allclose(shrunk.coef_, refit.coef_, atol=1e-7)


@pytest.mark.parametrize("value", [-0.1, 1.5, "cv", None, np.nan])
def test_a_wrong_amount_is_named(frame, value):
    with pytest.raises((ValueError, TypeError), match="^cross_shrinkage"):
        GraphicalInteractionVAR(cross_shrinkage=value).fit(frame)


def test_auto_needs_rows_to_hold_out(frame):
    with pytest.raises(ValueError, match="cross_shrinkage"):
        GraphicalInteractionVAR(cross_shrinkage="auto").fit(frame[:14])


def test_auto_keeps_links_within_a_row_where_forecasts_gain_nothing():
    X = VARProcess([0.7 * np.eye(2)], [[1, 0.5], [0.5, 1]]).sample(5000, 0)
    assert GraphicalInteractionVAR(cross_shrinkage="auto").fit(X).cross_shrinkage_ == 0
