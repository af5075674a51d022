"""The derivatives behind the solver and the searches, against finite differences."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

from gi_sklearn._process.spectra import resolving_grid, spectral_matrix, warped_grid
from gi_sklearn._process.structure import Structure, join
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._solvers.estimate import degeneracy
from gi_sklearn._solvers.hessian import DenseHessian, HessianOperator, hessian_blocks
from gi_sklearn._solvers.information import Information
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._solvers.newton_steps import DenseStep, IterativeStep


def sample_of(d, order, seed):
    X = oracles.mixed_series(300, d, np.random.default_rng(seed))
    return oracles.sample_autocovariances([X / X.std(axis=0)], order, 0.1)


def test_hessian_and_information_match_finite_differences():
    sample = sample_of(3, 2, 0)
    fit = yule_walker(sample)
    own, edges = Structure(2, 2, ~np.eye(3, dtype=bool)).active_blocks()
    entries = join(own.entries(), edges.entries())
    units = [entries.scatter(unit, sample.shape) for unit in np.eye(entries.size)]

    def gradient(lagged):
        inverse = oracles.inverse_covariances(*oracles.yule_walker(lagged))
        return entries.multiplicity * inverse[entries]

    hessian = np.array([gradient(sample - 1e-6 * x) - gradient(sample + 1e-6 * x) for x in units])
    hessian /= 2e-6
    products = [entries.multiplicity * HessianOperator(fit)(x)[entries] for x in units]
    assert_allclose(products, hessian, atol=1e-4)
    assert_allclose(DenseHessian(edges.entries(), 2, 3)(fit), hessian[9:, 9:], atol=1e-4)
    assert_allclose(hessian_blocks(fit, own)[1], hessian[3:6, 3:6], atol=1e-4)
    assert_allclose(hessian_blocks(fit, edges)[1], hessian[14:19, 14:19], atol=1e-4)

    information, inverse = Information(fit, warped_grid(100, 0.2)), np.linalg.inv(hessian)
    assert_allclose(np.tril(information.lower([own, edges])), np.tril(inverse), atol=1e-6)
    assert_allclose(information.rows(edges, [own, edges]), inverse[9:], atol=1e-6)
    assert_allclose(information.within(edges)[1], inverse[14:19, 14:19], atol=1e-6)
    assert_allclose(information(units[12])[entries], 2 * inverse[12], atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_every_step_and_start_reaches_the_same_optimum(seed):
    rng = np.random.default_rng(seed)
    sample = sample_of(7, 2, seed)
    structure = Structure(2, seed % 3, oracles.random_graph(7, 0.4, rng))
    other = solve_newton(sample, Structure(2, 2, oracles.random_graph(7, 0.4, rng))).fit
    reference = solve_newton(sample, structure, step=DenseStep(structure))
    assert reference.fit.log_det > yule_walker(sample).log_det + 0.1
    for step in (DenseStep, IterativeStep):
        for start in (None, other.autocovariances):
            solution = solve_newton(sample, structure, step=step(structure), start=start)
            assert solution.converged
            assert_allclose(solution.fit.coef, reference.fit.coef, atol=1e-6)


def test_warped_grid_resolves_a_near_unit_root_with_few_points():
    coef = np.array([[[0.999]]])
    grid = resolving_grid(coef, 1e-8, 10**6)
    variance = grid.coefficients(spectral_matrix(coef, np.eye(1), grid.angles), 0)
    assert variance.item() == pytest.approx(1 / (1 - 0.999**2), rel=1e-7)
    assert len(grid.angles) < 400


@pytest.mark.parametrize("seed", range(5))
def test_degeneracy_is_the_largest_core_number(seed):
    import networkx

    graph = oracles.random_graph(30, 0.05 + seed / 10, np.random.default_rng(seed))
    assert degeneracy(graph) == max(networkx.core_number(networkx.Graph(graph)).values())
