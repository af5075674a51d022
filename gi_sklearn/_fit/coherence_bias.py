"""Remove the upward bias of a fit's partial coherence.

The partial coherence is ``C = |g[a, b]|² / (g[a, a] g[b, b])``, where g is the Fourier transform of
Γⁱ. Noise in g[a, b] adds to its square, so a short recording shows more coherence than a long one
from the same process. The estimate's bias is about::

    (1 - C)³ v,    v(λ) = Var(g[a, b](λ)) / (g[a, a](λ) g[b, b](λ))

For white noise v is the link's number of lags over the rows. Otherwise it depends on the frequency
and on the rest of the graph, so it is taken from the asymptotic covariance of the link's entries.
A squared correlation has the bias ``(1 - C) (1 - 2 C) / n``, and ``(1 - C)³`` agrees with that for
small C without changing sign. Carrying it over to this model, and the count of rows in `_rows`,
are our own; ``benchmarks/graphs/lengths.py`` checks them.
"""

import numpy as np

from gi_sklearn._fit.covariance_factors import ActiveFactor, ZeroFactor, has_few_zeros
from gi_sklearn._fit.coverage import observed_pairs
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.moments import effective_rows, taper_weights
from gi_sklearn._process.structure import Block, Structure, edge_block, pairs_of
from gi_sklearn._process.yule_walker import YuleWalker
from gi_sklearn._solvers.estimate import Estimate
from gi_sklearn._solvers.hessian import hessian_blocks
from gi_sklearn._utils import costs
from gi_sklearn._utils.bounds import pair_counts
from gi_sklearn._utils.typing import Floats
from gi_sklearn._utils.warnings import collected


def _unit_covariances(structure: Structure, fit: YuleWalker, edges: Block) -> Floats:
    """Return n times the covariance of each edge's Γⁱ, as ``(n_edges, n_lags, n_lags)``."""
    factor: ActiveFactor | ZeroFactor
    if has_few_zeros(structure):
        factor = ZeroFactor(structure, fit)
    elif structure.n_parameters <= costs.MAX_FACTORED:
        with collected():  # Its warning is about digits that a bias does not need.
            factor = ActiveFactor(structure, fit, None)
    else:  # Too large to factor. The complete graph's covariance stands in, and is larger.
        return hessian_blocks(fit, edges) / 2
    return factor.edge_blocks(edges.pairs, edges.pairs[:0])[0] / 2


def _rows(series: Recordings, structure: Structure, taper: float, edges: Block) -> Floats:
    """Return the rows that each entry of `edges` is worth, as ``(n_edges, n_lags)``.

    They are the effective rows in which both series are seen, less the degrees of freedom that
    regressing each series on its past and its neighbours takes. Where a neighbour is missing it
    cannot be held fixed, so as a rule of thumb the root of their observed share counts too.
    """
    order = structure.order
    rows = np.full(structure.active.shape, effective_rows(taper_weights(series.bounds, taper)))
    if series.incomplete is not None:
        pairs, graph = observed_pairs(series.values, series.bounds, order), structure.graph
        beside = (pairs[0] * graph).sum(axis=1) / np.maximum(graph.sum(axis=1), 1) / series.counts
        rows *= pairs / pair_counts(series.bounds, order)[:, None, None]
        rows *= np.sqrt(np.add.outer(beside, beside) / 2)
    regressors = structure.active.sum(axis=(0, 2))
    lost = regressors[edges.pairs].mean(axis=1, keepdims=True)
    # Coherence is at most 1, so the noise cannot grow without end as the rows run out.
    return np.maximum(edges.pick(rows) - lost, 2 * len(edges.lags))


def mean_coherence(
    series: Recordings, structure: Structure, estimate: Estimate, freqs: Floats
) -> Floats:
    """Return each edge's partial coherence less its bias, above the diagonal of a (d, d) matrix.

    It is averaged over `freqs`, which holds batches of cycles per row. A weak link can come out
    below zero, as any unbiased estimate of a value near zero must.
    """
    fit, method, matrix = estimate.solution.fit, estimate.method, np.zeros(structure.graph.shape)
    if not structure.n_edges:
        return matrix
    edges = edge_block(pairs_of(structure.graph), structure.cross_order)
    (a, b), active = edges.pairs.T, edges.pick(structure.active)
    # Shrinkage scales the sample's covariances between series, and so their noise.
    kept = (1 - method.shrinkage) * (1 - method.cross_shrinkage)
    scale = kept * active / np.sqrt(_rows(series, structure, method.taper, edges))
    covariances = _unit_covariances(structure, fit, edges) * scale[:, :, None] * scale[:, None]
    cross, own = edges.pick(fit.inverse_covariances), np.einsum("uii->ui", fit.inverse_covariances)
    lags = np.arange(len(own))
    for angles in 2 * np.pi * freqs:
        diagonal = np.cos(np.outer(angles, lags)) * np.where(lags, 2, 1) @ own
        units = diagonal[:, a] * diagonal[:, b]
        coherence = np.abs(np.exp(-1j * np.outer(angles, edges.lags)) @ cross.T) ** 2 / units
        waves = np.cos(np.multiply.outer(angles, edges.lags[:, None] - edges.lags))
        noise = np.tensordot(waves, covariances, ([1, 2], [1, 2])) / units
        matrix[a, b] += (coherence - (1 - coherence) ** 3 * noise).mean(axis=0) / len(freqs)
    return matrix
