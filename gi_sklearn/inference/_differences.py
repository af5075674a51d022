"""Test whether the edges of two fits to separate data differ.

Both are refitted on one model. If a pair then has the partial correlations r and s at its k lags,
with the covariances V and W, the Wald statistic ``(r - s)' (V + W)⁻¹ (r - s)`` is χ² with k degrees
of freedom. The allowances for few rows and for selection are our own, and
``benchmarks/calibration/differences.py`` checks them.

V and W come from the delta method. For the series a and b, write g(u) for ``Γⁱ(u)[a, b]``, and v
and w for their diagonal entries at lag 0. The partial correlation is ``r(u) = -g(u) / √(v w)``,
so::

    δr(u) = -δg(u) / √(v w) - r(u) (δv / v + δw / w) / 2
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._base.inner_model import adjustment_settings, fit_result, fitted_model
from gi_sklearn._fit.covariance import Covariance, is_robust
from gi_sklearn._fit.covariance_factors import has_few_zeros, pair_values
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.unevenness import matrix_power
from gi_sklearn._fit.variance_factors import LEAST_OBSERVED, term_loadings
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._messages import warn
from gi_sklearn._process.structure import (
    Block,
    complete_graph,
    edge_block,
    pairs_of,
    quadratic_forms,
)
from gi_sklearn._solvers.hessian import HessianOperator
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.text import name_columns
from gi_sklearn._utils.typing import Bools, Floats, Ints, Table
from gi_sklearn.inference import _common_model
from gi_sklearn.inference._common_model import Side
from gi_sklearn.inference._p_values import chi_square_table, edge_factors
from gi_sklearn.inference._strengths import edge_strengths

# A ratio's drift is spread evenly over the lags, but may fall on just one. This weight, the number
# of lags at order 1, allows for that. Less lets tests reject too often, and more costs power.
_RATIO_WEIGHT = 3.0
# A matrix of this size takes 130 MB, and seconds to factor. Larger models get the estimates of the
# complete graph, which keep the level and have less power.
_MOST_FACTORED = 4_000
# A drift is measured between ten stretches of time, of which a few loud ones count most. Its
# degrees of freedom were set by simulation.
_DRIFT_DF = 2


class Correlations(NamedTuple):
    """Estimates of the partial correlations of m pairs at k lags.

    Attributes
    ----------
    values : ndarray of shape (m, k)
    covariance : ndarray of shape (m, k, k)
        It allows for uneven noise and uneven gaps.
    classical : ndarray of shape (m, k, k)
        The same without those allowances.
    drift : ndarray of shape (m, k, k)
        The part of `covariance` that was measured between a few stretches of time.
    """

    values: Floats
    covariance: Floats
    classical: Floats
    drift: Floats


def _inflated(
    covariance: Covariance, block: Block, values: Floats, classical: Floats
) -> Correlations:
    """Scale each uncorrelated component by its factor, as `VarianceFactors` does for a test.

    The factor of a pair holds where it has no link. A link that drifts within the data also differs
    by chance from that of other data. And its partial correlations move, in proportion to their
    size, with the ratio of the two series' noise.
    """
    if (factors := covariance.factors) is None:
        return Correlations(values, classical, classical, np.zeros_like(classical))
    order, root = covariance.fit.order, matrix_power(classical, 0.5)
    terms = np.linalg.pinv(term_loadings(covariance.fit, block.pairs))[:, :, block.lags + order]
    left, _, right = np.linalg.svd(terms @ root, full_matrices=False)
    axes, whole = left @ right, edge_block(block.pairs, order)

    def of_components(of_terms: Floats) -> Floats:
        return axes.swapaxes(1, 2) * whole.pick(of_terms)[:, None] @ axes

    root = root @ matrix_power(of_components(factors.shares), -0.5)
    rows, measured = factors.noise.inverse, factors.noise.drift
    drift: Floats = np.zeros_like(classical)
    if measured is not None:
        excess = np.zeros_like(rows)
        excess[0] = np.maximum(measured[0] - rows[0], 0)
        ratios = _RATIO_WEIGHT * np.maximum(measured[1][*block.pairs.T] - 1, 0) / covariance.n
        drift = root @ of_components(excess) @ root.swapaxes(1, 2)
        drift += (ratios * (values**2).mean(axis=1))[:, None, None] * np.eye(len(block.lags))
    total = root @ of_components(rows) @ root.swapaxes(1, 2) + drift
    return Correlations(values, total, classical, drift)


def partial_correlations(covariance: Covariance, pairs: Ints, unconstrained: bool) -> Correlations:
    """Return the partial correlations of edges that have all lags up to the cross order.

    With `unconstrained` the pairs may be any. The estimates are then those of the complete graph,
    by one Newton step from the fit. They vary more, but their covariance needs no factorisation.
    """
    fit, block = covariance.fit, edge_block(pairs, covariance.structure.cross_order)
    inverse, k = pair_values(fit.inverse_covariances, block), len(block.lags)
    scale = np.sqrt(inverse[:, k:].prod(axis=1, keepdims=True))
    values = -inverse[:, :k] / scale
    of_variances = -values[:, :, None] / inverse[:, None, k:] / 2
    slopes = np.concatenate([-np.eye(k) / scale[:, None], of_variances], axis=2)
    if unconstrained:
        step = HessianOperator(fit)(fit.autocovariances - covariance.sample)
        values += np.einsum("mkl,ml->mk", slopes, pair_values(step, block))
    classical = slopes @ covariance.pair_covariances(block, unconstrained) @ slopes.swapaxes(1, 2)
    return _inflated(covariance, block, values, classical)


def _transforms(model: Any) -> Ints:
    """Return a row that marks the logged series, and a row of their differences."""
    if (settings := adjustment_settings(model)) is None:
        return np.zeros((2, fit_result(model).process.n_series), dtype=int)
    return np.array([settings.logs[settings.modelled], settings.differences])


def _check_adjustments(sides: list[Side]) -> None:
    """Warn of series that two fits have logged or differenced differently."""
    first, second = (_transforms(side.model)[:, side.columns] for side in sides)
    if (unlike := (first != second).any(axis=0)).any():
        labels = Vertices.of(fitted_model(sides[0].model)).labels
        warn("inference.unlike_adjustments", columns=name_columns(np.flatnonzero(unlike), labels))


def _covariances(results: list[FitResult], cov_type: str) -> list[Covariance]:
    """Return both covariances. Uneven noise that one fit has found, the other may have missed."""
    uneven = any(is_robust(x, cov_type) for x in results)
    return [Covariance.of(x, "robust" if uneven and x.unevenness else cov_type) for x in results]


def _from_student(squares: Floats, spread: Floats) -> Floats:
    """Turn squares of Student's t, with ``1 / spread`` degrees of freedom, into about χ²."""
    spread = np.maximum(spread, np.finfo(float).eps)
    return np.log1p(squares * spread) / spread * ((8 + spread) / (8 + 3 * spread)) ** 2


def _wald_tests(
    results: list[FitResult], covariances: list[Covariance], pairs: Ints
) -> tuple[Floats, Ints, Floats]:
    """Return each pair's statistic, degrees of freedom and p-value, before any selection.

    For the p-value, each fit lends its Bartlett factor by its share of the variance. A variance
    from few clusters or stretches makes a component Student's t, with Welch's degrees of freedom.
    The whole statistic has a long tail too: for one correlation, Wald's W stands for the deviance
    ``W - 3 W² / 2 n``, as if it were the square of a t with n / 3 degrees of freedom.
    """
    structure = covariances[0].structure
    size = structure.n_zero if has_few_zeros(structure) else structure.n_parameters
    first, second = (partial_correlations(x, pairs, size > _MOST_FACTORED) for x in covariances)
    whiten = matrix_power(first.classical + second.classical, -0.5)
    parts = np.array([whiten @ x.covariance @ whiten for x in (first, second)])
    variances, axes = np.linalg.eigh(parts.sum(axis=0))
    # As in `edge_tests`, a component that gaps leave almost unobserved is not tested.
    has_gaps = any(x.entry_shares is not None for x in results)
    tested = variances < (1 / LEAST_OBSERVED if has_gaps else np.inf)
    z = np.einsum("mk,mkl->ml", first.values - second.values, whiten @ axes)
    squares, df = z**2 / variances * tested, tested.sum(axis=1)

    shares = (parts @ axes * axes).sum(axis=2) / variances
    drifts = np.array([whiten @ x.drift @ whiten for x in (first, second)])
    of_clusters = (((drifts @ axes * axes).sum(axis=2) / variances) ** 2).sum(axis=0) / _DRIFT_DF
    factor, of_rows = np.zeros((2, len(z)))
    for share, covariance, result in zip(shares, covariances, results, strict=True):
        factor += share.mean(axis=1) * edge_factors(covariance, result, pairs)
        of_rows += share.mean(axis=1) ** 2 * 3 / covariance.n
        if covariance.factors and (clusters := covariance.factors.noise.clusters):
            of_clusters += share**2 / (clusters - 1)
    corrected = _from_student(squares / factor[:, None], of_clusters).sum(axis=1)
    corrected = _from_student(corrected, of_rows)
    return squares.sum(axis=1), df, special.chdtrc(np.maximum(df, 1), corrected)


def _pooled_p_values(estimates: list[Correlations]) -> Floats:
    """Return the p-values that the precision-weighted mean of both fits' estimates is zero."""
    precisions = [matrix_power(x.covariance, -1) for x in estimates]
    total = np.einsum("smkl,sml->mk", precisions, [x.values for x in estimates])
    return special.chdtrc(total.shape[1], quadratic_forms(precisions[0] + precisions[1], total))


def _chances_of_selection(covariances: list[Covariance], first: Bools, second: Bools) -> Floats:
    """Return, for each edge of either graph, the share of the pairs like it that are in one.

    A search keeps a weak edge when chance has enlarged it. So an edge of just one graph stands for
    all the like pairs that it was picked from, and has the largest difference among them. Given
    that it was picked, its p-value is at most the plain one over the chance of being picked.

    That chance is taken as the share among the pairs that are not in both graphs, in two classes:
    those that the pooled data shows to be linked, and the rest. The pooled estimate is independent
    of the difference, so the classes bias no test. They spare a link that has really come or gone
    the price of all the absent pairs. About one of those joins the linked class by chance.
    """
    chances, single = np.ones(first.shape), first ^ second
    if single.any():
        everything = complete_graph(len(first))
        pairs = pairs_of(everything & ~(first & second))
        pooled = _pooled_p_values([partial_correlations(x, pairs, True) for x in covariances])
        linked = pooled * everything.sum() / 2 < 1
        for like in (pairs[linked], pairs[~linked]):
            chances[*like.T] = single[*like.T].sum() / max(len(like), 1)
    return chances[*pairs_of(first | second).T]


@one_blas_thread()
def difference_tests(model: Any, other: Any, *, cov_type: str = "auto") -> Table:
    """Test, for each edge of either of two fits, that it is the same in both.

    The fits are to separate data with the same columns, such as two periods, seasons or groups.
    Both are refitted from their stored moments with the edges of both, all their lags, and no
    shrinkage. A Wald test then compares each pair's partial correlations at all lags, so units do
    not matter. The p-values allow for few rows, and for an edge that only one search has kept.

    The refits have the larger of the two orders if the other fit is a selector that was offered
    it. A plain estimator has no moments beyond its own order, so that order is the limit.

    Parameters
    ----------
    model, other : fitted GraphicalInteractionVAR, GISelector, AdjustedGI or AutoGI
        Their series are matched by name, or by position if either has no names.
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if either fit found the classical ones to be wrong.

    Returns
    -------
    dict of columns, with a row for each pair that is an edge in either fit
        ``edge``, as `model` names it; ``strength`` and ``other_strength``, the `edge_strengths` of
        the two fits, which are 0 off their graphs, have no sign, and are lowered by any shrinkage
        that the test undoes; ``statistic``, ``df``, ``p_value``, and ``p_adjusted`` by Holm's
        method over the rows.

    Examples
    --------
    >>> from gi_sklearn import GISelector
    >>> from gi_sklearn.datasets import make_graphical_var
    >>> X, _, _ = make_graphical_var(2000, 3, graph=[(0, 1), (1, 2)], random_state=0)
    >>> early, late = GISelector().fit(X[:1200]), GISelector().fit(100 * X[1200:])
    >>> table = difference_tests(early, late)
    >>> table["edge"], bool((table["p_adjusted"] < 0.05).any())
    ([(0, 1), (1, 2)], False)
    """
    columns = _common_model.matching_columns(model, other)
    sides = [Side("model", model, np.arange(len(columns))), Side("other", other, columns)]
    for side in sides:  # A bad value fails before any work.
        is_robust(fit_result(side.model), cov_type)
    structure = _common_model.common_structure(sides)
    pairs = pairs_of(structure.graph)
    statistic: Floats = np.zeros(0)
    df: Ints = np.zeros(0, dtype=int)
    p_value: Floats = np.zeros(0)
    if len(pairs):
        results = [_common_model.refit(side, structure) for side in sides]
        _check_adjustments(sides)
        for side, result in zip(sides, results, strict=True):
            _common_model.warn_of_refit(side, result)
        covariances = _covariances(results, cov_type)
        statistic, df, p_value = _wald_tests(results, covariances, pairs)
        chances = _chances_of_selection(covariances, *(side.graph for side in sides))
        p_value = np.minimum(p_value / chances, 1)
    strengths = [side.arranged(edge_strengths(side.model))[*pairs.T] for side in sides]
    return {
        "edge": Vertices.of(fitted_model(model)).edges(pairs.tolist()),
        "strength": strengths[0],
        "other_strength": strengths[1],
        **chi_square_table(statistic, df, p_value),
    }
