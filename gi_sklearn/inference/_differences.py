"""Test whether the edges of two fits to separate data differ.

Both are refitted on one model, from the moments that they have stored. It has the edges of both,
each with all its lags. Neither estimate is then fixed at zero where the other is free, and an edge
that both lack biases both alike. If a pair has the partial correlations r and s at its k lags,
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
from numpy.typing import NDArray
from scipy import special

from gi_sklearn._base import inner_model
from gi_sklearn._fit.covariance import Covariance, is_robust
from gi_sklearn._fit.covariance_factors import has_few_zeros, pair_values
from gi_sklearn._fit.diagnostics import Deferred, Diagnostics
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.unevenness import matrix_power
from gi_sklearn._fit.variance_factors import LEAST_OBSERVED, term_loadings
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._messages import emit, message, warn, with_code
from gi_sklearn._process.moments import shrink, standardise
from gi_sklearn._process.structure import (
    Block,
    Structure,
    complete_graph,
    edge_block,
    pairs_of,
    quadratic_forms,
)
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._solvers.estimate import TEST_TOL, Method, estimate, is_identifiable
from gi_sklearn._solvers.hessian import HessianOperator
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.text import name_columns
from gi_sklearn._utils.typing import Bools, Floats, Ints, Table
from gi_sklearn.inference._assumptions import caveats
from gi_sklearn.inference._p_values import chi_square_table, edge_factors
from gi_sklearn.inference._strengths import edge_strengths

# A misfit that gaps have hidden is enlarged at most tenfold. More would magnify the error of that
# first-order correction, for entries that count for little. A rule of thumb.
_LEAST_SHARE = 0.1
# A ratio's drift is spread evenly over the lags, but may fall on just one. This weight, the number
# of lags at order 1, allows for that. Less lets tests reject too often, and more costs power.
_RATIO_WEIGHT = 3.0
# A matrix of this size takes 130 MB, and seconds to factor. Larger models get the estimates of the
# complete graph, which keep the level and have less power.
_MOST_FACTORED = 4_000
# A drift is measured between ten stretches of time, of which a few loud ones count most. Its
# degrees of freedom were set by simulation.
_DRIFT_DF = 2


def matching_columns(model: Any, other: Any) -> Ints:
    """Return the position in `other` of each series of `model`, by label if both have labels."""
    first, second = (Vertices.of(inner_model.fitted_model(x)) for x in (model, other))
    labels, others = (list(x.names or x.columns or ()) for x in (first, second))
    if not (labels and others) or labels == others:
        if first.n_series != second.n_series:
            counts = f"{first.n_series} and {second.n_series}"
            raise ValueError(f"The fits have {counts} series. Use the same columns and exog.")
        return np.arange(first.n_series)
    for name, own, rest in (("model", labels, others), ("other", others, labels)):
        if extra := [j for j, label in enumerate(own) if label not in rest]:
            names = name_columns(extra, own)
            raise ValueError(f"Only {name} has {names}. Fit both to the same columns and exog.")
    return np.array([others.index(label) for label in labels])


class Side(NamedTuple):
    """One of the two fits: its argument's name, and where it has each of the common series."""

    name: str
    model: Any
    columns: Ints

    def arranged(self, matrices: NDArray[Any]) -> NDArray[Any]:
        """Return a matrix, or a stack of them, with the series in their common order."""
        return matrices[..., self.columns[:, None], self.columns]

    @property
    def graph(self) -> Bools:
        """The fit's own graph."""
        return self.arranged(inner_model.fit_result(self.model).structure.graph)

    @property
    def reach(self) -> int:
        """The largest lag of the stored moments. A selector has those of all its orders."""
        if inner_model.held_selector(self.model) is None:
            return inner_model.fit_result(self.model).process.order
        return len(inner_model.search_result(self.model).problem.sample) - 1


def common_structure(sides: list[Side]) -> Structure:
    """Return the union of the graphs, at the larger order if the moments of both reach it.

    A VAR could extend its own moments further, but with no estimates of the added lags.
    """
    own = [inner_model.fit_result(side.model).structure for side in sides]
    order = min(max(x.order for x in own), *(side.reach for side in sides))
    cross_order = min(order, max(x.cross_order for x in own))
    return Structure(order, cross_order, sides[0].graph | sides[1].graph)


def with_whole_misfit(result: FitResult, sample: Floats) -> Floats:
    """Return a fit's sample autocovariances, as they would be under a model with more entries.

    EM fills gaps in from the fit, so an entry shows only the observed share of its misfit.
    """
    if not result.missing_share:
        return sample
    shares = 1.0 if result.entry_shares is None else result.entry_shares[: len(sample)]
    fitted = result.process.autocovariances(len(sample) - 1)
    return fitted + (sample - fitted) / np.clip(result.observed_share * shares, _LEAST_SHARE, 1)


def _sample(side: Side, order: int) -> Floats:
    """Return autocovariances that owe nothing to the fit's shrinkage or graph, in its own order."""
    result = inner_model.fit_result(side.model)
    sample, cross = result.sample_autocovariances, result.cross_shrinkage
    selector = inner_model.held_selector(side.model)
    searched = selector is not None and (order >= len(sample) or cross == 1)
    if searched:
        sample, cross = inner_model.search_result(side.model).problem.sample, 0.0
    if result.shrinkage == 1 or cross == 1:
        raise ValueError(f"{side.name} has no links left. Refit it without any shrinkage of 1.")
    sample = shrink(sample[: order + 1], 1 - 1 / (1 - result.shrinkage), 1 - 1 / (1 - cross))
    return sample if searched else with_whole_misfit(result, sample)


def _history_shares(side: Side, order: int) -> Floats:
    """Return `FitResult.history_shares` at another order."""
    reaching = inner_model.fit_result(side.model).history_shares[::-1].cumsum()[::-1]
    if order >= len(reaching):  # This undoes `rows_by_order`.
        rows = inner_model.search_result(side.model).problem.n_rows
        if rows[1] == rows[0]:  # One recording counts as having full histories.
            return np.eye(order + 1)[-1]
        observed = 1 - inner_model.fit_result(side.model).missing_share
        reaching = rows - observed * np.arange(len(rows))
    return -np.diff(reaching[: order + 1], append=0) / reaching[0]


def refit(side: Side, structure: Structure) -> FitResult:
    """Return the fit of `structure`, at unit variances, with all that `Covariance` reads."""
    result, order = inner_model.fit_result(side.model), structure.order
    sample, histories = side.arranged(_sample(side, order)), _history_shares(side, order)
    moments = standardise(np.zeros(structure.n_series), sample, result.effective_rows)
    n_rows, found = result.effective_rows * histories[-1] + order, None
    if is_identifiable(structure, n_rows):
        found = estimate(moments, n_rows, structure, Method(tol=TEST_TOL))
    if found is None or not found.solution.converged:
        raise ValueError(
            f"The {result.effective_rows:.0f} effective rows of {side.name} do not determine "
            f"every lag of the {structure.n_edges} edges of both fits. Refit both with a lower "
            "order."
        )

    def at_order(lagged: Floats) -> Floats:
        # Lags past the fit's own order were not measured, and take the values of its last.
        return side.arranged(lagged[np.arange(order + 1).clip(max=len(lagged) - 1)])

    fit, noise, shares = found.solution.fit, result.unevenness, result.entry_shares
    if noise:
        drift = None if noise.drift is None else side.arranged(noise.drift)
        inverse, coef = at_order(noise.inverse), at_order(noise.coef)
        noise = noise._replace(inverse=inverse, coef=coef, drift=drift)
    if centring := result.centring:
        centring = centring._replace(lengths=centring.lengths[side.columns])
    return result._replace(
        centring=centring,
        process=VARProcess._from_fit(fit.coef, fit.noise, moments.location, fit.autocovariances),
        inverse_covariances=fit.inverse_covariances * structure.active,
        sample_autocovariances=found.sample,
        shrinkage=found.method.shrinkage,
        cross_shrinkage=0.0,
        links=structure.active[: structure.cross_order + 1],
        history_shares=histories,
        diagnostics=Deferred(Diagnostics(result.residual_faults, noise)),
        entry_shares=None if shares is None else at_order(shares),
    )


def warn_of_refit(side: Side, refitted: FitResult) -> None:
    """Warn of the reasons why asymptotic theory does not cover a refit."""
    result, order = inner_model.fit_result(side.model), refitted.process.order
    # The refit has converged, and has no shrinkage unless its series are collinear.
    mended = ("inference.not_converged", "" if refitted.shrinkage else "inference.shrinkage")
    found = [x for x in caveats(side.model, refitted.structure) if x.code not in mended]
    if order < result.process.order:
        found.append(message("inference.uncompared_lags", order=order, needed=result.process.order))
    for warning in found:
        emit(with_code(warning.code, f"In {side.name}: {warning}"))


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
    if (settings := inner_model.adjustment_settings(model)) is None:
        return np.zeros((2, inner_model.fit_result(model).process.n_series), dtype=int)
    return np.array([settings.logs[settings.modelled], settings.differences])


def _check_adjustments(sides: list[Side]) -> None:
    """Warn of series that two fits have logged or differenced differently."""
    first, second = (_transforms(side.model)[:, side.columns] for side in sides)
    if (unlike := (first != second).any(axis=0)).any():
        labels = Vertices.of(inner_model.fitted_model(sides[0].model)).labels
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
    columns = matching_columns(model, other)
    sides = [Side("model", model, np.arange(len(columns))), Side("other", other, columns)]
    for side in sides:  # A bad value fails before any work.
        is_robust(inner_model.fit_result(side.model), cov_type)
    structure = common_structure(sides)
    pairs = pairs_of(structure.graph)
    statistic: Floats = np.zeros(0)
    df: Ints = np.zeros(0, dtype=int)
    p_value: Floats = np.zeros(0)
    if len(pairs):
        results = [refit(side, structure) for side in sides]
        _check_adjustments(sides)
        for side, result in zip(sides, results, strict=True):
            warn_of_refit(side, result)
        covariances = _covariances(results, cov_type)
        statistic, df, p_value = _wald_tests(results, covariances, pairs)
        chances = _chances_of_selection(covariances, *(side.graph for side in sides))
        p_value = np.minimum(p_value / chances, 1)
    strengths = [side.arranged(edge_strengths(side.model))[*pairs.T] for side in sides]
    edges = Vertices.of(inner_model.fitted_model(model)).edges(pairs.tolist())
    sizes = {"strength": strengths[0], "other_strength": strengths[1]}
    return {"edge": edges, **sizes, **chi_square_table(statistic, df, p_value)}
