"""Test whether the edges of two fits to separate data differ.

Both are refitted on one model. If a pair then has the partial correlations r and s at its k lags,
with the covariances V and W, the Wald statistic ``(r - s)' (V + W)⁻¹ (r - s)`` is χ² with k degrees
of freedom. The allowances for few rows and for selection are our own, and
``benchmarks/calibration/differences.py`` checks them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from gi_sklearn._base.inner_model import adjustment_settings, fit_result, fitted_model
from gi_sklearn._fit.covariance import Covariance, is_robust
from gi_sklearn._fit.covariance_factors import has_few_zeros
from gi_sklearn._fit.covariance_of_correlations import Correlations, partial_correlations
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.scores import matrix_power
from gi_sklearn._fit.variance_factors import LEAST_OBSERVED
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._process.structure import complete_graph, pairs_of, quadratic_forms
from gi_sklearn._utils.names import name_columns
from gi_sklearn._utils.threads import one_blas_thread
from gi_sklearn._utils.typing import Bools, Floats, Ints, Table
from gi_sklearn._utils.warnings import warn
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.inference._chi_square import chi_square_table
from gi_sklearn.inference._common_model import (
    Side,
    common_structure,
    matching_columns,
    refit,
    refit_caveats,
)
from gi_sklearn.inference._small_samples import edge_factors
from gi_sklearn.inference._strengths import edge_strengths

# A matrix of this size takes 130 MB, and seconds to factor. Larger models get the estimates of the
# complete graph, which keep the level and have less power.
_MOST_FACTORED = 4_000
# A drift is measured between ten stretches of time, of which a few loud ones count most. Its
# degrees of freedom were set by simulation.
_DRIFT_DF = 2


def _transforms(model: Any) -> Ints:
    """Return a row that marks the logged series, and a row of their differences."""
    if (settings := adjustment_settings(model)) is None:
        return np.zeros((2, fit_result(model).process.n_series), dtype=int)
    return np.array([settings.logs[settings.modelled], settings.differences])


def _unlike_adjustments(sides: list[Side]) -> Iterator[str]:
    """Say which series two fits have logged or differenced differently."""
    first, second = (_transforms(side.model)[:, side.columns] for side in sides)
    if (unlike := (first != second).any(axis=0)).any():
        labels = Vertices.of(fitted_model(sides[0].model)).labels
        yield (
            f"the fits take different logarithms or differences of "
            f"{name_columns(np.flatnonzero(unlike), labels)}, which changes the partial "
            "correlations (give both the same log and difference)"
        )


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
    columns = matching_columns(model, other)
    sides = [Side("model", model, np.arange(len(columns))), Side("other", other, columns)]
    for side in sides:  # A bad value fails before any work.
        is_robust(fit_result(side.model), cov_type)
    structure = common_structure(sides)
    pairs = pairs_of(structure.graph)
    statistic: Floats = np.zeros(0)
    df: Ints = np.zeros(0, dtype=int)
    p_value: Floats = np.zeros(0)
    if len(pairs):
        results = [refit(side, structure) for side in sides]
        found = [x for pair in zip(sides, results, strict=True) for x in refit_caveats(*pair)]
        if found := [*_unlike_adjustments(sides), *found]:
            warn(f"Tests of differences are approximate: {'; '.join(found)}.", InferenceWarning)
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
