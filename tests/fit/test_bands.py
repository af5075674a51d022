"""The information by bands of frequencies, against the whole matrix on the same angles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gi_sklearn import GISelector, VARProcess
from gi_sklearn._process.structure import Structure, edge_block, pairs_of, quadratic_forms
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._solvers.factorisation import BandFactor, Factor
from gi_sklearn._solvers.information import Bands, radau_grid, suits_bands
from gi_sklearn._utils import costs
from gi_sklearn.datasets import make_graphical_var


def test_the_rule_is_exact_for_series_with_one_spectrum():
    # For an AR(1), f² has the Fourier coefficients φ^u (u + (1 + φ²) / (1 - φ²)) / (1 - φ²)².
    coef = np.zeros((4, 2, 2))
    coef[0] = 0.9 * np.eye(2)
    angles, weights = radau_grid(coef)
    squares, lags = np.abs(1 - 0.9 * np.exp(1j * angles)) ** -4, np.arange(9)
    expected = 0.9**lags * (lags + 1.81 / 0.19) / 0.19**2
    assert_allclose(np.cos(np.outer(lags, angles)) @ (weights * squares), expected, rtol=1e-4)


def test_bands_solve_and_rate_as_the_whole_matrix_does():
    _, graph, process = make_graphical_var(10, 6, order=3, random_state=0)
    bands, structure = Bands(yule_walker(process.autocovariances(3))), Structure(3, 3, graph)
    absent, rng = edge_block(pairs_of(~graph), 3), np.random.default_rng(0)
    present = np.arange(15) < structure.n_edges
    moved = structure.toggled(
        edge_block(np.array([pairs_of(graph)[0], absent.pairs[1]]), 3).entries()
    )
    y, residual = rng.normal(size=(15, 7)), rng.normal(size=(4, 6, 6)) * ~moved.active
    residual[0] += residual[0].T
    found = []
    for factor in (Factor(bands, structure), BandFactor(bands, structure)):
        swept, turned = np.array(factor.border(absent)), factor.coordinates(y, present)
        size = turned.shape[2]
        blocks = np.einsum("biuiv->biuv", swept.reshape(-1, 15, size, 15, size))
        solved = factor.inverse_hessian(moved)(residual)
        found.append(np.append(quadratic_forms(blocks, turned).sum(axis=0), solved))
    assert_allclose(*found, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("memories", "suits"), [([0.9, 0.8, 0.95], True), ([0.9, -0.9, 0], False)])
def test_bands_suit_only_like_spectra(memories, suits):
    process = VARProcess([np.diag(memories)], np.eye(3))
    assert suits_bands(yule_walker(process.autocovariances(1))) == suits


def test_a_search_by_bands_finds_the_truth(monkeypatch):
    X, graph, _ = make_graphical_var(6000, 12, order=3, random_state=0)
    exact = GISelector(orders=[2, 3, 4], search="stepwise", n_best=3).fit(X)
    monkeypatch.setattr("gi_sklearn._search.quadratic_model.band_cost", lambda *_: 0.01)
    monkeypatch.setattr(costs, "dense_hessian", lambda *_: 1.0)
    monkeypatch.setattr(costs, "factor_information", lambda *_: 1.0)
    rough = GISelector(orders=[2, 3, 4], search="stepwise", n_best=3).fit(X)
    assert (rough.graph_ == graph).all()
    assert rough.results_["criterion"][0] == pytest.approx(exact.results_["criterion"][0], abs=0.05)
