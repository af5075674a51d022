"""Tests of edges, of nested models and of Granger causality."""

from typing import Any

import numpy as np
from scipy import linalg, special

from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._limits import check_result_size
from gi_sklearn._models import fitted_model
from gi_sklearn._solvers.curvature import edge_evidence
from gi_sklearn._solvers.entries import (
    Structure,
    complete_graph,
    edge_block,
    pairs_of,
    quadratic_forms,
)
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._solvers.support import is_supported
from gi_sklearn._threads import one_blas_thread
from gi_sklearn._typing import Floats, Table
from gi_sklearn.inference._asymptotics import choose_route
from gi_sklearn.inference._errors import FIXED
from gi_sklearn.inference._fitted import (
    ChiSquareResult,
    Standardised,
    chi_square,
    standardised,
    structure_of,
    trusted_model,
)


def _holm(p_values: Floats) -> Floats:
    ranks = np.argsort(p_values, kind="stable")
    adjusted = np.empty(len(ranks))
    adjusted[ranks] = np.maximum.accumulate(p_values[ranks] * np.arange(len(ranks), 0, -1))
    return np.minimum(adjusted, 1)


@one_blas_thread()
def edge_tests(model: Any) -> Table:
    """Test, for each pair of series, that it has no edge, given the rest of the graph.

    An edge in the graph gets the Wald test of dropping it, and an absent one the score
    test of adding it. Both approximate the change of deviance, and need no refit.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector

    Returns
    -------
    dict of columns, with d (d - 1) / 2 rows
        ``edge``, ``in_graph``, ``statistic``, ``df``, ``p_value``, and ``p_adjusted``
        by Holm's method over all pairs.
    """
    model = trusted_model(model)
    fitted = standardised(model)
    (_, cross_order, graph), fit = fitted.structure, fitted.fit
    pairs, df = pairs_of(np.ones_like(graph)), 2 * cross_order + 1
    present = graph[pairs[:, 0], pairs[:, 1]]
    blocks = np.empty((len(pairs), df, df))
    route = choose_route(fitted)
    blocks[present], blocks[~present] = route.edge_covariances(pairs[present], pairs[~present])
    y = edge_evidence(fit, fitted.sample, graph, edge_block(pairs, cross_order))
    statistic = np.abs(
        np.where(present, fitted.n, fitted.n_misfit) / 2 * quadratic_forms(blocks, y)
    )
    p_value = special.chdtrc(df, statistic)
    return {
        "edge": Vertices.of(model).edges(pairs.tolist()),
        "in_graph": present,
        "statistic": statistic,
        "df": np.full(len(pairs), df),
        "p_value": p_value,
        "p_adjusted": _holm(p_value),
    }


def _log_det(fitted: Standardised, structure: Structure) -> float:
    solution = solve_newton(fitted.sample, structure)
    if not solution.converged:
        raise ValueError(
            "The data does not determine the larger model of the test. Compare with a "
            "smaller one, through larger=."
        )
    return solution.fit.log_det


def _check_nested(small: GraphicalInteractionVAR, large: GraphicalInteractionVAR) -> None:
    same = (
        Vertices.of(small).labels == Vertices.of(large).labels
        and np.isclose(small.effective_rows_, large.effective_rows_)
        and small._missing_share_ == large._missing_share_
    )
    if same and not small._missing_share_:
        lagged = [x.sample_autocovariances_[0] for x in (small, large)]
        scale = np.sqrt(lagged[0].diagonal())
        same = (np.abs(lagged[0] - lagged[1]) <= 1e-9 * np.outer(scale, scale)).all()
    if not same:
        raise ValueError(
            "The two models were not fitted to the same data with the same taper and "
            "shrinkage. Refit one of them."
        )
    crossing = small.cross_order_ <= large.cross_order_ or not small.graph_.any()
    if not (crossing and small.order_ <= large.order_ and (small.graph_ <= large.graph_).all()):
        raise ValueError(
            "The models are not nested: larger must have all the edges of model, and an "
            "order and a cross order no lower. Pass the smaller model first."
        )


@one_blas_thread()
def deviance_test(model: Any, larger: Any = None) -> ChiSquareResult:
    """Test a model against a larger one, by the ratio of their Whittle likelihoods.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector
        The null hypothesis.
    larger : fitted GraphicalInteractionVAR or GISelector, optional
        A model of the same data that contains it. By default this is the complete graph
        at the same order and cross order.

    Returns
    -------
    ChiSquareResult
        The statistic is the effective rows times the fall of log det Σ.
    """
    if larger is None:
        fitted = standardised(trusted_model(model))
        small = fitted.structure
        large = small._replace(graph=complete_graph(len(fitted.scale)))
        if not is_supported(large, fitted.n):
            raise ValueError(
                f"{fitted.n:.0f} effective rows are too few for the complete graph at order "
                f"{small.order}. Compare with a smaller model through larger=, or use edge_tests."
            )
        deviance = fitted.n_misfit * (fitted.fit.log_det - _log_det(fitted, large))
    else:
        model, larger = fitted_model(model), trusted_model(larger)
        _check_nested(model, larger)
        # With missing cells each model has its own expected sample; use the larger's.
        fitted, small = standardised(larger), structure_of(model)
        large = fitted.structure
        deviance = fitted.n * (_log_det(fitted, small) - fitted.fit.log_det)
    return chi_square(deviance, large.n_parameters - small.n_parameters)


@one_blas_thread()
def granger_causality(model: Any, caused: Any, causing: Any) -> ChiSquareResult:
    """Test that the past of some series does not help to predict others.

    This is the Wald test that the block of ``coef_`` from `causing` to `caused` is zero,
    with the constrained model's covariance. Coefficients that the graph fixes do not
    count in the degrees of freedom. Between series that share no edge the coefficients
    are products of other parameters, and the test can be conservative.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector
    caused, causing : name, position, or a list of them
        Two disjoint sets of series.

    Returns
    -------
    ChiSquareResult
    """
    model = trusted_model(model)
    vertices, fitted = Vertices.of(model), standardised(model)
    rows, columns = vertices.positions(caused, "caused"), vertices.positions(causing, "causing")
    if both := set(rows) & set(columns):
        raise ValueError(
            f"The series {vertices.labels[both.pop()]!r} is in both caused and causing. "
            "Remove it from one."
        )
    coef = fitted.fit.coef
    cells = np.arange(coef.size).reshape(coef.shape)[:, rows][:, :, columns].ravel()
    if not len(cells):
        return chi_square(0, 0)
    check_result_size(4 * len(cells) ** 2, "caused or causing")
    route = choose_route(fitted)
    shares, axes = linalg.eigh(
        route.coef_covariance(cells), route.unconstrained_coef_covariance(cells)
    )
    free = shares > FIXED
    statistic = fitted.n / 2 * ((coef.ravel()[cells] @ axes[:, free]) ** 2 / shares[free]).sum()
    return chi_square(statistic, int(free.sum()))
