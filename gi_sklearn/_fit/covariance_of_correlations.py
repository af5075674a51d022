"""Each pair's partial correlations at all lags, and their covariance by the delta method.

For the series a and b, write g(u) for ``Γⁱ(u)[a, b]``, and v and w for their diagonal entries at
lag 0. The partial correlation is ``r(u) = -g(u) / √(v w)``, so::

    δr(u) = -δg(u) / √(v w) - r(u) (δv / v + δw / w) / 2
"""

from typing import NamedTuple

import numpy as np

from gi_sklearn._fit.covariance import Covariance
from gi_sklearn._fit.covariance_factors import pair_values
from gi_sklearn._fit.scores import matrix_power
from gi_sklearn._fit.variance_factors import term_loadings
from gi_sklearn._process.structure import Block, edge_block
from gi_sklearn._solvers.hessian import HessianOperator
from gi_sklearn._utils.typing import Floats, Ints

# A ratio's drift is spread evenly over the lags, but may fall on just one. This weight, the number
# of lags at order 1, allows for that. Less lets tests reject too often, and more costs power.
_RATIO_WEIGHT = 3.0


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
    slopes = np.concatenate(
        [-np.eye(k) / scale[:, None], -values[:, :, None] / inverse[:, None, k:] / 2], axis=2
    )
    if unconstrained:
        step = HessianOperator(fit)(fit.autocovariances - covariance.sample)
        values += np.einsum("mkl,ml->mk", slopes, pair_values(step, block))
    classical = slopes @ covariance.pair_covariances(block, unconstrained) @ slopes.swapaxes(1, 2)
    return _inflated(covariance, block, values, classical)
