"""Tests of direction: whether the past of one series helps to predict another."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from gi_sklearn._arrows.result import ArrowFit
from gi_sklearn._base.inner_model import any_fit, fitted_model
from gi_sklearn._fit.covariance import Covariance
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._messages import warn
from gi_sklearn._process.causality import geweke
from gi_sklearn._process.structure import Structure, pairs_of
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._solvers.estimate import is_identifiable
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.typing import Bools, Floats, Ints, Table
from gi_sklearn._utils.validation import check_band, check_result_size
from gi_sklearn.inference._assumptions import any_covariance, check_joint_test, warn_of_caveats
from gi_sklearn.inference._differences import with_whole_misfit
from gi_sklearn.inference._p_values import ChiSquareResult, chi_square_table, granger_p_values

# A path is clear if it frees this many times the share that chance does; see `_pairs_to_link`. In
# simulations, half of this let in pairs that only cost power. A rule of thumb.
_CHANCE_MARGIN = 4


def _refit(covariance: Covariance, result: FitResult, graph: Bools, sample: Floats) -> Covariance:
    """Return the covariance of a fit of `graph` to `sample`, with every lag of its edges active."""
    order, fit = result.structure.order, None
    whole, is_own = Structure(order, order, graph), np.array_equal(graph, result.structure.graph)
    if whole.n_parameters == covariance.structure.n_parameters:
        return covariance
    # As in `rows_by_order`: the rows that have a full history, and the p rows before the first.
    n_rows = covariance.n * result.history_shares[-1] + order
    if is_own and result.all_lags is not None:
        fit = yule_walker(result.all_lags / np.outer(covariance.scale, covariance.scale))
    elif result.shrinkage or is_identifiable(whole, n_rows):
        solution = solve_newton(sample, whole, start=covariance.fit.autocovariances)
        fit = solution.fit if solution.converged else None
    if fit is None:
        edges = "the graph's edges" if is_own else "the graph's edges and of the pairs tested"
        remedy = f"Refit with {_fewer(order)}." if is_own else "Use granger_tests."
        raise ValueError(
            f"Direction is tested with every lag of {edges}, and {covariance.n:.0f} "
            f"effective rows do not determine those at order {order}. {remedy}"
        )
    return replace(covariance, structure=whole, fit=fit)


def _fewer(order: int) -> str:
    # Order 0 has no direction to test.
    return "a lower order" if order > 1 else "fewer edges"


def _with_all_lags(result: FitResult, cov_type: str) -> Covariance:
    """Return the covariance of a fit of the model's graph with every lag of its edges active.

    Where an edge has few lags, its coefficients in both directions depend on the same few
    entries. A test of one direction would then detect the other.
    """
    covariance = Covariance.of(result, cov_type)
    covariance = _refit(covariance, result, result.structure.graph, covariance.sample)
    if not result.all_lags_converged:
        warn("inference.all_lags", fewer=_fewer(result.structure.order))
    return covariance


def _cells(structure: Structure, caused: Ints, causing: Ints) -> Ints:
    """Return the ``(m, p)`` positions in ``coef_.ravel()`` of the coefficients of m pairs."""
    d = structure.n_series
    return (caused * d + causing)[:, None] + d * d * np.arange(structure.order)


def _pairs_to_link(covariance: Covariance, asked: Bools) -> Bools:
    """Return those of the pairs `asked` about that have no edge, but need one to be tested.

    Coefficients between such series are sums of products along the paths that join them. A Wald
    test of products is far from χ² where the factors are near zero (Lütkepohl and Burda 1997), and
    it takes a weak edge that the graph lacks for an effect. So a pair is given an edge, or left
    out if the graph nearly fixes its coefficients at zero. Their variance sums the squares of the
    estimates on the paths, and chance makes each of those about 1 / n.
    """
    structure, graph = covariance.structure, covariance.structure.graph
    parts = connected_components(graph, directed=False)[1]
    joined = asked & ~graph & (parts == parts[:, None])
    i, j = np.nonzero(joined)
    if not (len(i) and structure.order):
        return np.zeros_like(joined)
    # A series on a path has two edges, so no pair counts fewer.
    chance = (graph[i] & graph[j]).sum(axis=1).clip(2) * (structure.order + 1) / covariance.n
    clear = np.zeros_like(joined)
    clear[i, j] = covariance.free_shares(_cells(structure, i, j)) > _CHANCE_MARGIN * chance
    # If that leaves nothing to test, there is no power to lose.
    return clear if (clear | asked & graph).any() else joined


def _with_tested_pairs(result: FitResult, asked: Bools, cov_type: str) -> Covariance:
    """Return the covariance `_with_all_lags`, once the `_pairs_to_link` have edges too."""
    covariance = _with_all_lags(result, cov_type)
    added, structure = _pairs_to_link(covariance, asked), covariance.structure
    sample = with_whole_misfit(result, result.sample_autocovariances)
    sample = sample / np.outer(covariance.scale, covariance.scale)
    sample = np.where(structure.active, covariance.fit.autocovariances, sample)
    return _refit(covariance, result, structure.graph | added | added.T, sample)


def _arrow_tests(
    model: Any, cov_type: str, cells: Ints, caused: Ints
) -> tuple[Floats, Ints, Floats]:
    """Return the F tests that the arrows in each row of `cells`, into `caused`, are all zero."""
    statistic, df = any_covariance(model, cov_type).coef_statistics(cells)
    result: Any = any_fit(model)
    left = result.residual_df[caused].sum(axis=1)
    return statistic, df, special.fdtrc(df.clip(1), left, statistic / df.clip(1))


@one_blas_thread()
def granger_causality(
    model: Any, caused: Any, causing: Any, *, cov_type: str = "auto"
) -> ChiSquareResult:
    """Test that the past of some series does not help to predict others.

    This is the Wald test that the coefficients from `causing` to `caused` are zero, in the
    fit of the model's graph and order with every lag of its edges. The p-value is that of an F
    test, which allows for the coefficients fitted.

    A pair with no edge gets one for the test, if a clear path of edges joins it or if there is
    nothing else to test. Other pairs do not count in the degrees of freedom. If no path joins the
    two sets, or the order is 0, those are 0 and the p-value is 1. In a `DirectedVAR` the test is of
    the arrows that it has, so fit it with ``arrows=None`` to test all lags.

    Parameters
    ----------
    model : fitted estimator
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
       Journal of Econometrics 78, 315-332. It shows why products of parameters are not tested.
    """
    model = fitted_model(model)
    vertices = Vertices.of(model)
    rows, columns = vertices.positions(caused, "caused"), vertices.positions(causing, "causing")
    if both := set(rows) & set(columns):
        label = vertices.labels[both.pop()]
        raise ValueError(f"{label!r} is in both caused and causing. Choose one.")
    # Two covariances, their eigenvectors and the work space each have this size.
    check_result_size(4 * (model.order_ * len(rows) * len(columns)) ** 2, "caused or causing")
    result, asked = any_fit(model), np.zeros(model.graph_.shape, dtype=bool)
    asked[np.ix_(rows, columns)] = True
    if isinstance(result, ArrowFit):
        cells = _cells(result.structure, *np.nonzero(asked)).reshape(1, -1)
        statistic, df, p_value = _arrow_tests(model, cov_type, cells, np.array([rows]))
        return ChiSquareResult(statistic.item(), df.item(), p_value.item())
    covariance = _with_tested_pairs(result, asked, cov_type)
    structure = covariance.structure
    warn_of_caveats(model, corrected=structure)
    cells = _cells(structure, *np.nonzero(asked & structure.graph))
    statistic, df = covariance.coef_statistics(cells.reshape(1, cells.size))
    sets = np.array([rows], int), np.array([columns], int)
    p_value = granger_p_values(covariance, result, *sets, statistic, df)
    check_joint_test(result, structure, int(df[0]))
    return ChiSquareResult(float(statistic[0]), int(df[0]), float(p_value[0]))


@one_blas_thread()
def granger_tests(
    model: Any, *, cov_type: str = "auto", adjust: str = "holm", band: Any = None, fs: float = 1.0
) -> Table:
    """Test both directions of every edge, each as `granger_causality` does.

    Parameters
    ----------
    model : fitted estimator
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.
    adjust : {"holm", "fdr"}, default="holm"
        Holm's adjustment bounds the chance of any false finding. Benjamini and Hochberg's bounds
        their expected share, and finds more.
    band : (low, high), optional
        Average ``strength`` over these frequencies,
        in cycles per row or in hertz with `fs`. The tests stay those of all frequencies.
    fs : float, default=1.0
        Rows per second, the unit of `band`.

    Returns
    -------
    dict of columns, with two rows for each edge
        ``causing``, ``caused``, ``statistic``, ``df``, ``p_value``, ``p_adjusted`` over all rows,
        and ``strength``. That is Geweke's measure: the log of the factor by which the one-step
        error variance of ``caused`` would grow if ``causing`` were hidden.
    """
    model = fitted_model(model)
    pairs, labels = pairs_of(model.graph_), Vertices.of(model).labels
    causing, caused = pairs.ravel(), pairs[:, ::-1].ravel()
    result, freqs = any_fit(model), check_band(band, fs)
    cells = _cells(result.structure, caused, causing)
    coef, noise = model.coef_, model.noise_covariance_
    if isinstance(result, ArrowFit):
        tests = _arrow_tests(model, cov_type, cells, caused[:, None])
    else:
        covariance = _with_all_lags(result, cov_type)
        warn_of_caveats(model, corrected=covariance.structure)
        statistic, df = covariance.coef_statistics(cells)
        sets, fit = (caused[:, None], causing[:, None]), covariance.fit
        tests = statistic, df, granger_p_values(covariance, result, *sets, statistic, df)
        coef, noise = fit.coef, fit.noise
    sources, targets = ([labels[j] for j in x.tolist()] for x in (causing, caused))
    table = {"causing": sources, "caused": targets, **chi_square_table(*tests, adjust)}
    return table | {"strength": geweke(coef, noise, freqs)[caused, causing]}
