"""Two factorisations of V, the inverse of Ξ on a model's active entries.

Each gives V as a sum of outer products of *directions*, which are changes of the parameters.

- `ActiveFactor` inverts the Cholesky factor of Ξ, and has a direction for each active entry.
- `ZeroFactor` starts from the complete graph, where V is H, the inverse of all of Ξ, which has a
  closed form. Fixing the entries Z at zero leaves ``V = H - H[:, Z] H[Z, Z]⁻¹ H[Z, :]``. It has
  a direction for each zero entry, to be subtracted, and needs no frequency grid.

An entry stands for two mirror cells of Γⁱ unless it is a variance, so results for cells are
divided by the entries' multiplicities. Only `Covariance` uses these classes.

Whittle's likelihood ignores the ends of a recording, so Ξ misstates the information in short
ones. The exact likelihood is a product over rows, and a row with only k < p rows before it is
predicted by the Yule-Walker fit of order k. So the information about Γ is ``Σ w(k) H(k)``, where
H(k) is the Hessian of that fit, and w(k) the share of such rows. This correction is our own.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from gi_sklearn._messages import warn
from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._process.spectra import resolving_grid
from gi_sklearn._process.structure import Block, Structure, complete_graph, edge_block, join, listed
from gi_sklearn._process.yule_walker import YuleWalker, invert_lower
from gi_sklearn._solvers.e_step import Continuation, information_ratio
from gi_sklearn._solvers.factorisation import ridged_cholesky
from gi_sklearn._solvers.hessian import DenseHessian, HessianOperator, hessian_blocks, score_vector
from gi_sklearn._solvers.information import Information
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_result_size

# Rules of thumb for the least ratio of Ξ to the exact information. Above the first, the ends change
# no variance by over 3%. Above the second, they change a test's level too little for a warning.
_NEGLIGIBLE_ENDS, _TOLERABLE_ENDS = 0.97, 0.8
# This many zero entries factor in a moment, so the exact form wins even if fewer are active.
_FEW_ZEROS = 1_000
# The grid aims at the fit's default tolerance or, beyond 1,000 parameters, at five digits.
_GRID_ACCURACY, _MANY_PARAMETERS, _LARGE_ACCURACY = 1e-8, 1_000, 1e-5
# Its size is capped to bound the time near a unit root. An error in the variances that could then
# show in a fourth digit draws a warning.
_MOST_ANGLES, _TOLERABLE_ERROR = 20_000, 1e-4


def weigh_ends(
    structure: Structure, fit: YuleWalker, history_shares: Floats
) -> tuple[Floats | None, float]:
    """Decide how inference allows for the ends of recordings.

    Return `history_shares` if the exact information is needed and affordable, and else None.
    Return also the share of the rows to count. With Ξ those are the rows with a full history,
    which is cautious, because the others can only add information.
    """
    if history_shares[-1] >= 1:
        return None, 1.0
    # Each recording has one row with no history, and two ends.
    ratio = information_ratio(Continuation(fit, fit.order), 2 * history_shares[0])
    n_entries = structure.n_zero + structure.n_parameters
    cost = costs.dense_hessian(n_entries, fit.order, fit.n_series)
    if ratio < _NEGLIGIBLE_ENDS and cost < costs.SHORT_RECORDINGS:
        return history_shares, 1.0
    if ratio < _TOLERABLE_ENDS:
        warn("inference.short_recordings", rows=1 / history_shares[0])
    return None, history_shares[-1]


class ExactInformation:
    """The exact counterpart of Ξ, as one matrix on all entries, with `Information`'s methods."""

    def __init__(self, fit: YuleWalker, history_shares: Floats) -> None:
        self._fit, order, d = fit, fit.order, fit.n_series
        entries = Structure(order, order, complete_graph(d)).active_entries()
        self._numbers = entries.scatter(np.arange(entries.size), fit.autocovariances.shape)
        mean = np.zeros((entries.size, entries.size))
        for k, share in enumerate(history_shares):
            within, size = np.flatnonzero(entries.lag <= k), (k + 1) * d
            shorter = YuleWalker(fit.autocovariances[: k + 1], fit.factor[:size, :size])
            half = entries.multiplicity[within] / 2
            hessian = DenseHessian(entries.take(within), k, d)(shorter) * np.outer(half, half)
            mean[np.ix_(within, within)] += share * hessian
        # The loop ends on H(p), the Jacobian of Γⁱ in Γ, so the result is H(p)⁻¹ mean H(p)⁻¹.
        root = invert_lower(ridged_cholesky(hessian))
        factor = root.T @ (root @ ridged_cholesky(mean))
        self._matrix = factor @ factor.T

    def _at(self, blocks: list[Block]) -> Ints:
        return self._numbers[join(*(block.entries() for block in blocks))]

    def lower(self, blocks: list[Block]) -> Floats:
        """Return the information on the entries of `blocks`."""
        return self._matrix[np.ix_(self._at(blocks), self._at(blocks))]

    def rows(self, block: Block, columns: list[Block]) -> Floats:
        """Return the information between the entries of `block` and those of `columns`."""
        return self._matrix[np.ix_(self._at([block]), self._at(columns))]

    def within(self, block: Block) -> Floats:
        """Return the information within each pair of a whole `block`."""
        at = block.pick(self._numbers)
        return self._matrix[at[:, :, None], at[:, None, :]]

    def deviance(self, sample: Floats, fitted: Structure, other: Structure) -> float:
        """Return the quadratic approximation to the deviance of a nested model, for one row.

        It is the Wald statistic if `other` is smaller than the `fitted` model, and else the
        score statistic.
        """
        active, others = fitted.active, np.zeros_like(fitted.active)
        others[: other.order + 1] = other.active
        shared, differing = listed(active & others), listed(active ^ others)
        at = self._numbers[join(shared, differing)]
        # The last block of the factor is that of the Schur complement, given the shared entries.
        root = ridged_cholesky(self._matrix[np.ix_(at, at)])[shared.size :, shared.size :]
        y = score_vector(self._fit, sample, fitted)[differing]
        white = y @ root if (others <= active).all() else invert_lower(root) @ y
        return float(white @ white) / 2


def has_few_zeros(structure: Structure) -> bool:
    """Say whether `ZeroFactor` fits in memory, and is the better of the two."""
    n_zero, n_active = structure.n_zero, structure.n_parameters
    fits = costs.dense_hessian(n_zero, structure.order, structure.n_series) < np.inf
    cheaper = n_zero <= max(n_active, _FEW_ZEROS) or n_active > costs.MAX_FACTORED
    return fits and cheaper and n_zero <= costs.MAX_FACTORED


def pair_values(lagged: NDArray[Any], block: Block) -> NDArray[Any]:
    """Return a lagged array at each pair's lags, and then at its two variances, ``(m, k + 2)``."""
    return np.hstack([block.pick(lagged), lagged[0].diagonal()[block.pairs]])


def complete_pair_blocks(fit: YuleWalker, block: Block) -> Floats:
    """Return V on the complete graph, among each pair's `pair_values`, ``(m, k + 2, k + 2)``.

    With M and W as in `hessian`, the column of H for the variance of series a holds the sums of the
    block diagonals of ``(M E W + W E M) / 2``, where E picks that series at every time.
    """
    d, n_lags, k, (a, b) = fit.n_series, fit.order + 1, len(block.lags), block.pairs.T
    m = (fit.innovation.T @ fit.innovation).reshape(n_lags, d, n_lags, d)
    w = 2 * (fit.whitener.T @ fit.whitener).reshape(m.shape) - m
    first = np.einsum("sara->asr", m) @ w.swapaxes(0, 1).reshape(d, n_lags, -1)
    second = np.einsum("sara->asr", w) @ m.swapaxes(0, 1).reshape(d, n_lags, -1)
    rows = (first + second).reshape(d, n_lags, n_lags, d)
    own = np.array([np.trace(rows, -u, 1, 2) for u in block.lags]) / 2
    between = np.einsum("sarb,sarb->ab", m, w)
    blocks = np.empty((len(a), k + 2, k + 2))
    blocks[:, :k, :k] = hessian_blocks(fit, block) / 4
    blocks[:, :k, k] = blocks[:, k, :k] = own[:, a, b].T
    blocks[:, :k, k + 1] = blocks[:, k + 1, :k] = own[::-1, b, a].T
    blocks[:, k:, k:] = between[block.pairs[:, :, None], block.pairs[:, None]]
    return blocks


class ZeroFactor:
    """V as that of the complete graph, less one outer product for each zero entry."""

    subtracts = True

    def __init__(self, structure: Structure, fit: YuleWalker) -> None:
        self._structure, self._fit, self._shape = structure, fit, structure.active.shape
        self._zeros = listed(~structure.active)
        matrix = DenseHessian(self._zeros, fit.order, fit.n_series)(fit)
        self._root = invert_lower(ridged_cholesky(matrix)) if self._zeros.size else matrix
        self._hessian = HessianOperator(fit)  # From a change of Γ to minus that of Γⁱ.

    def directions(self) -> Iterator[Floats]:
        """Yield each direction as a change of Γ, of shape ``(p + 1, d, d)``."""
        return (self._zeros.scatter(values, self._shape) for values in self._root)

    def inverse_variances(self) -> Floats:
        """Return the diagonal of V, in the shape of Γⁱ."""
        whole = Structure(self._fit.order, self._fit.order, complete_graph(self._fit.n_series))
        blocks = (hessian_blocks(self._fit, block) for block in whole.active_blocks())
        diagonal = np.concatenate([np.einsum("mkk->mk", x).ravel() for x in blocks])
        entries = whole.active_entries()
        variances = entries.scatter(diagonal / entries.multiplicity**2, self._shape)
        return variances - sum(self._hessian(change) ** 2 for change in self.directions())

    def inverse_covariance(self) -> Floats:
        """Return V, in the order of `Structure.active_entries`."""
        active = self._structure.active_entries()
        changes = [self._hessian(change)[active] for change in self.directions()]
        stacked = np.reshape(changes, (len(changes), active.size))
        matrix = stacked.T @ -stacked
        for j, size in enumerate(1 / active.multiplicity):  # Add H, a row at a time.
            matrix[j] += self._hessian(active.take([j]).scatter(size[None], self._shape))[active]
        return matrix

    def edge_blocks(self, present: Ints, absent: Ints) -> tuple[Floats, Floats]:
        """Return n/2 times the covariance B of y, as ``(n_pairs, n_lags, n_lags)`` for each kind.

        For a `present` pair, y is 2Γⁱ at its lags. For an `absent` one it is the score: the
        sample's autocovariances less the fit's.
        """
        edges, gaps = (edge_block(x, self._structure.cross_order) for x in (present, absent))
        k, at_edges, at_gaps = len(edges.lags), edges.entries(), gaps.entries()
        wald, score = hessian_blocks(self._fit, edges), np.zeros((len(absent), k, k))
        for change in self.directions():
            moved = 2 * self._hessian(change)[at_edges].reshape(-1, k, 1)
            wald -= moved * moved.transpose(0, 2, 1)
            moved = change[at_gaps].reshape(-1, k, 1)
            score += moved * moved.transpose(0, 2, 1)
        return wald, score

    def pair_blocks(self, block: Block) -> Floats:
        """Return V among the `pair_values` of each edge of a whole, active `block`."""
        blocks = complete_pair_blocks(self._fit, block)
        for change in self.directions():
            moved = pair_values(self._hessian(change), block)
            blocks -= moved[:, :, None] * moved[:, None]
        return blocks


class ActiveFactor:
    """V as one outer product for each active entry.

    With `history_shares`, the exact information of short recordings takes the place of Ξ.
    """

    subtracts = False

    def __init__(self, structure: Structure, fit: YuleWalker, history_shares: Floats | None):
        if structure.n_parameters > costs.MAX_FACTORED:
            raise ValueError(
                f"The model has {structure.n_parameters:,} parameters, above the limit of "
                f"{costs.MAX_FACTORED:,} for inference unless the graph is nearly complete. "
                "Use fewer series."
            )
        # Ξ also maps changes of Γⁱ to those of Γ, so it is needed for short recordings too.
        accuracy = _LARGE_ACCURACY if structure.n_parameters > _MANY_PARAMETERS else _GRID_ACCURACY
        self._xi = xi = Information(fit, resolving_grid(fit.coef, accuracy, _MOST_ANGLES))
        self._information = xi if history_shares is None else ExactInformation(fit, history_shares)
        if xi.variance_error(fit) > _TOLERABLE_ERROR:
            warn("inference.sharp_peaks")
        self._structure, self._shape = structure, structure.active.shape
        self._blocks, self._active = structure.active_blocks(), structure.active_entries()
        self._root = invert_lower(ridged_cholesky(self._information.lower(self._blocks)))

    def directions(self) -> Iterator[Floats]:
        """Yield each direction as a change of Γ, of shape ``(p + 1, d, d)``."""
        order = self._structure.order
        whole = Structure(order, order, complete_graph(self._structure.n_series))
        entries = whole.active_entries()
        check_result_size(entries.size * self._active.size, "the number of series")
        rows = np.vstack([self._xi.rows(x, self._blocks) for x in whole.active_blocks()])
        for batch in np.array_split(self._root, 1 + len(self._root) * len(rows) // BATCH_CELLS):
            for values in batch @ rows.T:
                yield entries.scatter(values, self._shape)

    def inverse_variances(self) -> Floats:
        """Return the diagonal of V, in the shape of Γⁱ."""
        variances = (self._root**2).sum(axis=0) / self._active.multiplicity**2
        return self._active.scatter(variances, self._shape)

    def inverse_covariance(self) -> Floats:
        """Return V, in the order of `Structure.active_entries`."""
        root = self._root / self._active.multiplicity
        return root.T @ root

    def edge_blocks(self, present: Ints, absent: Ints) -> tuple[Floats, Floats]:
        """Return the same as `ZeroFactor.edge_blocks`."""
        own, edges = self._blocks
        k, size = len(edges.lags), self._active.size
        root = np.zeros((len(present), k, size))
        active = Block(present, edges.lags).pick(self._structure.active)
        # The active entries list each series' own first, and then the edges' pair by pair.
        root[active] = self._root[:, own.size :].T
        # The score of entries E has the Schur complement Ξ[E, E] - Ξ[E, active] V Ξ[active, E].
        score = self._information.within(Block(absent, edges.lags))
        step, triangle = 1 + BATCH_CELLS // (k * size), np.asfortranarray(self._root)
        for start in range(0, len(absent), step):
            chunk = Block(absent[start : start + step], edges.lags)
            rows = self._information.rows(chunk, self._blocks)
            white = blas.dtrmm(1, triangle, rows.T, lower=1, overwrite_b=1).T.reshape(-1, k, size)
            score[start : start + step] -= white @ white.transpose(0, 2, 1)
        return root @ root.transpose(0, 2, 1), score

    def pair_blocks(self, block: Block) -> Floats:
        """Return the same as `ZeroFactor.pair_blocks`."""
        numbers = self._active.scatter(np.arange(self._active.size), self._shape)
        multiplicity = self._active.multiplicity
        roots = (self._root[:, x] / multiplicity[x] for x in pair_values(numbers, block))
        return np.array([root.T @ root for root in roots])
