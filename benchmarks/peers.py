"""The other ways to do the same job."""

import contextlib
import io

import cvxpy as cp
import numpy as np
import pandas as pd
from bvar import BVAR, NaturalConjugate
from sklearn.covariance import GraphicalLassoCV
from statsmodels.tsa.api import VAR
from statsmodels.tsa.ar_model import ar_select_order
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI

from gi_sklearn._process.moments import sample_moments
from gi_sklearn._process.spectra import warped_grid
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.yule_walker import block_toeplitz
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
    """Return log det Σ from Whittle's loss as a convex programme in B'KB.

    `graph` is an adjacency matrix, or a mask of the entries kept at each lag.
    """
    d = graph.shape[-1]
    matrix = cp.Variable(((order + 1) * d,) * 2, PSD=True)
    constraints = []
    for lag, kept in enumerate(np.broadcast_to(graph, (order + 1, d, d))):
        absent = np.argwhere(~kept & ~np.eye(d, dtype=bool))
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


def joined_parents(arrows):
    """Return the undirected graph of `arrows[cause, effect]`, with each series' parents joined."""
    graph = arrows | arrows.T | (arrows.astype(int) @ arrows.T > 0)
    return graph & ~np.eye(len(graph), dtype=bool)


def pcmci_marks(X, alpha, test=ParCorr):
    """Return PCMCI+'s graph up to lag 2, in which ``[a, b, u]`` is "-->" if a leads b by u rows."""
    search = PCMCI(DataFrame(np.asarray(X)), test(), verbosity=0)
    return search.run_pcmciplus(tau_max=2, pc_alpha=alpha)["graph"]


def pcmci_plus(X, alpha=0.01, test=ParCorr):
    """Return the skeleton that PCMCI+ finds up to lag 2, and that with its parents joined."""
    marks = pcmci_marks(X, alpha, test)
    linked = (marks != "").any(axis=2)
    skeleton = (linked | linked.T) & ~np.eye(len(linked), dtype=bool)
    return skeleton, skeleton | joined_parents((marks == "-->").any(axis=2))


def bayesian_var(train, order):
    """Return the posterior mean of a Minnesota-prior VAR, tuned by its marginal likelihood.

    As is usual, the prior is centred on random walks for persistent series, and else on noise.
    """
    d = train.shape[1]
    persistent = np.median([np.corrcoef(x[1:], x[:-1])[0, 1] for x in train.T]) > 0.8
    frame = pd.DataFrame(train, pd.period_range("1900", periods=len(train), freq="D")).add_prefix(
        "x"
    )
    model = BVAR(order, NaturalConjugate(), stationary=not persistent, random_state=0)
    with contextlib.redirect_stdout(io.StringIO()):
        model.optimise_hyperparameters(frame, optimisation_backend="numpy")
        model.sample(frame, N_draws=1, point_only=True, progressbar=False)
    rows = model.beta_point.reshape(d, -1)
    return rows[:, 0], rows[:, 1:].reshape(d, order, d).transpose(1, 0, 2)


def separate_autoregressions(train, order):
    """Return the intercepts and coefficients of one autoregression each, its order by BIC."""
    d = train.shape[1]
    intercept, coef = np.zeros(d), np.zeros((order, d, d))
    for j, column in enumerate(train.T):
        intercept[j], *own = ar_select_order(column, order, ic="bic").model.fit().params
        coef[: len(own), j, j] = own
    return intercept, coef


def plain_var(train, order):
    """Return statsmodels' VAR, its order by BIC."""
    n_rows, d = train.shape
    fit = VAR(train).fit(min(order, (n_rows - d - 1) // (d + 1)), ic="bic")
    return fit.intercept, fit.coefs
