"""The bands of impulse responses."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.api import VAR

from benchmarks.calibration.error_rates import CYCLE, response_coverage
from gi_sklearn import AdjustedGI, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn._fit import covariance
from gi_sklearn.datasets import make_graphical_var

X = make_graphical_var(4000, 4, order=2, graph=CYCLE, random_state=0)[0] * [1, 10, 0.1, 3]
KINDS = [{"orthogonal": a, "cumulative": b} for a in (False, True) for b in (False, True)]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_complete_graph_agrees_with_statsmodels(kind):
    model, peer = GraphicalInteractionVAR(2, taper=0).fit(X), VAR(X).fit(2).irf(6)
    response, lower, upper = inference.impulse_response(model, 6, level=0.9, **kind)
    paths = peer.orth_irfs if kind["orthogonal"] else peer.irfs
    errors = (peer.cum_effect_stderr if kind["cumulative"] else peer.stderr)(
        orth=kind["orthogonal"]
    )
    assert (
        np.abs(response - (paths.cumsum(axis=0) if kind["cumulative"] else paths))
        <= 0.2 * errors + 1e-12
    ).all()
    assert_allclose((upper - lower) / 2, stats.norm.ppf(0.95) * errors, rtol=0.02, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The residuals fail a whiteness test")
@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("order", [0, 2])
def test_both_routes_give_the_same_bands_under_a_graph(kind, order, monkeypatch):
    model, bands = GraphicalInteractionVAR(order, graph=CYCLE[:2], cross_order=1).fit(X), []
    for few in (True, False):
        monkeypatch.setattr(covariance.covariance_factors, "has_few_zeros", lambda _, few=few: few)
        response, _, upper = inference.impulse_response(model, 5, **kind)
        bands.append(upper - response)
    assert_allclose(*bands, rtol=1e-4, atol=1e-6)
    assert_allclose(bands[0][:, 3, :3], 0, atol=1e-7)


def test_the_first_step_has_the_coefficients_errors_also_for_recordings():
    X, groups = oracles.recordings(
        make_graphical_var(1, 3, random_state=0)[2], [10] * 200, np.random.default_rng(0)
    )
    model = GraphicalInteractionVAR(graph={(0, 1): [0, 1], (1, 2): [-1]}).fit(X, groups=groups)
    response, _, upper = inference.impulse_response(model, 1)
    assert_allclose(
        (upper - response)[1], stats.norm.ppf(0.975) * inference.standard_errors(model).coef[0]
    )


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[3]], ids=str)
def test_bands_cover_the_truth(kind):
    assert 0.91 <= response_coverage(100, 2, 0, **kind).mean() <= 0.97


@pytest.mark.parametrize("orthogonal", [False, True])
@pytest.mark.parametrize("few_zeros", [False, True])
def test_levels_undo_each_series_own_differences(orthogonal, few_zeros, monkeypatch):
    monkeypatch.setattr(covariance.covariance_factors, "has_few_zeros", lambda _: few_zeros)
    truth = VARProcess([[[0.5, 0.2, 0], [-0.3, 0.3, 0.2], [0, 0.3, 0.4]]], np.eye(3))

    def levels(x):
        return np.stack([x[:, 0], x[:, 1].cumsum(0), x[:, 2].cumsum(0).cumsum(0)], axis=1)

    model = AdjustedGI(GraphicalInteractionVAR(), difference={1: 1, 2: 2})
    fits = (model.fit(levels(truth.sample(600, seed))) for seed in range(50))
    options = {"orthogonal": orthogonal, "cumulative": "levels"}
    bands = np.array([inference.impulse_response(x, 6, **options) for x in fits])[:, :, 1:]
    expected = levels(truth.impulse_response(6, orthogonal))[1:]
    inside = (bands[:, 1] <= expected) & (expected <= bands[:, 2])
    assert_allclose(inside.mean(axis=(0, 1, 3)), 0.95, atol=0.045)
    errors = (bands[:, 2] - bands[:, 0]).mean(axis=0) / 1.96
    assert_allclose(errors, bands[:, 0].std(axis=0), rtol=0.35)
    with pytest.raises(ValueError, match="True, False or 'levels'"):
        inference.impulse_response(model, 6, cumulative="level")


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.InferenceWarning")
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_series_that_no_path_joins_respond_by_exactly_zero(kind):
    model = GraphicalInteractionVAR(2, graph=[(0, 1), (1, 2)]).fit(X)
    found = np.array(inference.impulse_response(model, 5, **kind))
    assert not found[..., 3, :3].any()
    assert not found[..., :3, 3].any()
    assert found[:, 2, :3, :3].all()
