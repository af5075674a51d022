"""Tests of direction: whether the past of one series helps to predict another."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import fit_result, fitted_model
from gi_sklearn._fit.covariance import Covariance
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._process.structure import pairs_of
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._solvers.identifiability import is_identifiable
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._utils.threads import one_blas_thread
from gi_sklearn._utils.typing import Floats, Ints, Table
from gi_sklearn._utils.validation import check_result_size
from gi_sklearn._utils.warnings import warn
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.inference._assumptions import check_joint_test, checked_covariance
from gi_sklearn.inference._chi_square import ChiSquareResult, chi_square_table
from gi_sklearn.inference._small_samples import granger_p_values

# So many times what chance gives; see `_chance_share`. In simulations, half of this left too many
# combinations in, and twice this lost most of the power against effects through a third series.
_CHANCE_MARGIN = 4


def _with_all_lags(model: Any, cov_type: str) -> Covariance:
    """Return the covariance of a fit of the model's graph with every lag of its edges active.

    Where an edge has few lags, its coefficients in both directions depend on the same few
    entries. A test of one direction would then detect the other.
    """
    result = fit_result(model)
    order = result.structure.order
    whole = result.structure.at(order, order)
    covariance = checked_covariance(model, cov_type, corrected=whole)
    if whole.n_parameters == covariance.structure.n_parameters:
        return covariance
    # As in `rows_by_order`: the rows that have a full history, and the p rows before the first.
    n_rows, fit = covariance.n * result.history_shares[-1] + order, None
    if result.all_lags is not None:
        fit = yule_walker(result.all_lags / np.outer(covariance.scale, covariance.scale))
    elif result.shrinkage or is_identifiable(whole, n_rows):
        solution = solve_newton(covariance.sample, whole, start=covariance.fit.autocovariances)
        fit = solution.fit if solution.converged else None
    # Order 0 has no direction to test.
    remedy = "Refit with a lower order." if order > 1 else "Refit with fewer edges."
    if fit is None:
        raise ValueError(
            f"Direction is tested with every lag of the graph's edges, and {covariance.n:.0f} "
            f"effective rows do not determine those at order {order}. {remedy}"
        )
    if not result.all_lags_converged:
        warn(
            "Granger tests are unreliable: they need a fit with every lag of the graph's edges, "
            f"and at order {order} that fit did not converge. {remedy}",
            InferenceWarning,
        )
    return replace(covariance, structure=whole, fit=fit)


def _chance_share(covariance: Covariance, caused: Ints, causing: Ints) -> float:
    """Return the share of its free variance that chance gives a coefficient of unlinked series.

    Such a coefficient sums products along the paths through third series. Its variance therefore
    sums the squares of the estimates on those paths, and each is about 1 / n if the truth is zero.
    What counts is the most such estimates that meet at one series.
    """
    graph, on_paths = covariance.structure.graph, np.zeros_like(covariance.structure.graph)
    between = graph[caused].any(axis=0) & graph[causing].any(axis=0)
    on_paths[np.ix_(np.union1d(caused, causing), between)] = True
    degree = ((on_paths | on_paths.T) & graph).sum(axis=0).max()
    # On a longer path, too, each series has two edges.
    return float(max(degree, 2) * (covariance.structure.order + 1) / covariance.n)


def _tests(model: Any, caused: Ints, causing: Ints, cov_type: str) -> tuple[Floats, Ints, Floats]:
    """Return the statistic, degrees of freedom and p-value for each row of the two arrays."""
    covariance, (order, d, _) = _with_all_lags(model, cov_type), model.coef_.shape
    # The positions in coef_.ravel() of each test's coefficients, at all lags.
    cells = (caused[:, :, None] * d + causing[:, None])[..., None] + d * d * np.arange(order)
    cells = cells.reshape(len(cells), prod(cells.shape[1:]))
    least_share = _CHANCE_MARGIN * _chance_share(covariance, caused.ravel(), causing.ravel())
    statistic, df = covariance.coef_statistics(cells, least_share)
    p_values = granger_p_values(covariance, fit_result(model), caused, causing, statistic, df)
    return statistic, df, p_values


@one_blas_thread()
def granger_causality(
    model: Any, caused: Any, causing: Any, *, cov_type: str = "auto"
) -> ChiSquareResult:
    """Test that the past of some series does not help to predict others.

    This is the Wald test that the coefficients from `causing` to `caused` are zero, in the
    fit of the model's graph and order with every lag of its edges. The p-value is that of an F
    test, which allows for the coefficients fitted.

    Between series that share no edge, the coefficients are products of those along the paths
    that join them. They count only as far as those paths are clearly stronger than chance [2]_.
    If nothing is left to test, the degrees of freedom are 0 and the p-value is 1.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    caused, causing : name, position, or a list of them
        Two disjoint sets of series.
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.

    Returns
    -------
    ChiSquareResult

    References
    ----------
    .. [1] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
       It gives the test for the complete graph.
    .. [2] Lütkepohl, H. and Burda, M. M. (1997). Modified Wald tests under nonregular conditions.
       Journal of Econometrics 78, 315-332.
    """
    model = fitted_model(model)
    vertices = Vertices.of(model)
    rows, columns = vertices.positions(caused, "caused"), vertices.positions(causing, "causing")
    if both := set(rows) & set(columns):
        raise ValueError(
            f"The series {vertices.labels[both.pop()]!r} is in both caused and causing. "
            "Remove it from one."
        )
    # Two covariances, their eigenvectors and the work space each have this size.
    check_result_size(4 * (model.order_ * len(rows) * len(columns)) ** 2, "caused or causing")
    statistic, df, p_value = _tests(
        model, np.array([rows], int), np.array([columns], int), cov_type
    )
    result = fit_result(model)
    check_joint_test(result, result.structure.at(model.order_, model.order_), int(df[0]))
    return ChiSquareResult(float(statistic[0]), int(df[0]), float(p_value[0]))


@one_blas_thread()
def granger_tests(model: Any, *, cov_type: str = "auto") -> Table:
    """Test both directions of every edge, each as `granger_causality` does.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.

    Returns
    -------
    dict of columns, with two rows for each edge
        ``causing``, ``caused``, ``statistic``, ``df``, ``p_value``, and ``p_adjusted`` by
        Holm's method over all rows.
    """
    model = fitted_model(model)
    pairs, labels = pairs_of(model.graph_), Vertices.of(model).labels
    causing, caused = pairs.ravel(), pairs[:, ::-1].ravel()
    return {
        "causing": [labels[j] for j in causing.tolist()],
        "caused": [labels[j] for j in caused.tolist()],
        **chi_square_table(*_tests(model, caused[:, None], causing[:, None], cov_type)),
    }
