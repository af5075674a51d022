"""The other ways to do the same job."""

import cvxpy as cp
import numpy as np
from sklearn.covariance import GraphicalLassoCV

from gi_sklearn._moments import sample_moments
from gi_sklearn._process.spectra import warped_grid
from gi_sklearn._process.yule_walker import block_toeplitz
from gi_sklearn._solvers.entries import Structure
from gi_sklearn._solvers.wermuth_scheidt import solve_wermuth_scheidt


def moments_of(X, order):
    return sample_moments(np.asarray(X), np.array([0, len(X)]), order, 0.1)


def papers_algorithm(moments, order, graph):
    """Return log det Σ from the paper's algorithm, vectorised over 256 frequencies.

    Half of them are conjugates of the others, and cost nothing.
    """
    structure, grid = Structure(order, order, graph), warped_grid(128)
    solution = solve_wermuth_scheidt(moments.autocovariances, structure, grid=grid)
    return solution.fit.log_det + moments.log_det_units


def semidefinite_programme(moments, order, graph):
    """Return log det Σ from Whittle's loss as a convex programme in B'KB."""
    d = len(graph)
    matrix = cp.Variable(((order + 1) * d,) * 2, PSD=True)
    absent = np.argwhere(~graph & ~np.eye(d, dtype=bool))
    constraints = []
    for lag in range(order + 1):
        a, b = (absent if lag else absent[absent[:, 0] < absent[:, 1]]).T
        terms = [matrix[i * d + a, (i - lag) * d + b] for i in range(lag, order + 1)]
        constraints.append(sum(terms) == 0)
    loss = cp.sum(cp.multiply(block_toeplitz(moments.autocovariances), matrix))
    problem = cp.Problem(cp.Minimize(loss - cp.log_det(matrix[-d:, -d:])), constraints)
    return problem.solve(solver=cp.CLARABEL) - d + moments.log_det_units


def graphical_lasso(X):
    """Return the graph of GraphicalLassoCV, with its defaults, on standardised series."""
    X = np.asarray(X)
    precision = GraphicalLassoCV().fit((X - X.mean(axis=0)) / X.std(axis=0)).precision_
    return (np.abs(precision) > 1e-8) & ~np.eye(len(precision), dtype=bool)
