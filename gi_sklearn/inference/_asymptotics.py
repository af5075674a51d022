"""The asymptotic covariance of a constrained fit, as a sum over directions.

The paper gives ``Cov(Γⁱ) = 2/n (Ξ on the kept entries)⁻¹``. That is a sum of one outer
product for each kept entry. It also equals the unconstrained covariance, which has a
closed form, less one outer product for each free entry. Whichever entries are fewer
give the route; the second needs no frequency grid.
"""

from collections.abc import Iterator

import numpy as np

from gi_sklearn._limits import check_result_size
from gi_sklearn._process.yule_walker import (
    block_toeplitz,
    error_taps,
    invert_lower,
    split_window,
)
from gi_sklearn._solvers.curvature import CurvatureOperator, DenseCurvature, curvature_blocks
from gi_sklearn._solvers.entries import Block, Structure, complete_graph, edge_block, listed
from gi_sklearn._solvers.information import Information, information_grid
from gi_sklearn._solvers.steps import MAX_FACTORED, fits_densely, ridged_cholesky
from gi_sklearn._typing import Floats, Ints
from gi_sklearn._warn import warn
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.inference._fitted import Standardised

_FEW_FREE = 1_000
_CHUNK_CELLS = 4_000_000
_MOST_ANGLES = 20_000


class _Route:
    """What both routes share. Everything is standardised, and for n = 2 rows."""

    def __init__(self, model: Standardised) -> None:
        self.structure, self.fit = model.structure, model.fit
        order, d = self.fit.order, self.fit.n_series
        whole = Structure(order, order, complete_graph(d))
        self.all_blocks, self.all_entries = whole.kept_blocks(), whole.kept_entries()
        self.shape = (order + 1, d, d)
        past = self.fit.whitener[:-d, :-d]
        self.past_precision = past.T @ past

    def coef_changes(self) -> Iterator[Floats]:
        """Yield the change of the coefficients along each direction."""
        errors, d = error_taps(self.fit.coef), self.fit.n_series
        for change in self.autocovariance_changes():
            yield split_window(errors @ block_toeplitz(change)[:, :-d] @ self.past_precision)

    def autocovariance_changes(self) -> Iterator[Floats]:
        """Yield the change of Γ along each direction."""
        raise NotImplementedError

    def coef_covariance(self, cells: Ints | None) -> Floats:
        """Return the covariance of some flat cells of the coefficients, or all variances."""
        if cells is None:
            return sum((change**2 for change in self.coef_changes()), np.zeros(self.fit.coef.shape))
        changes = [change.ravel()[cells] for change in self.coef_changes()]
        stacked = np.reshape(changes, (len(changes), len(cells)))
        return stacked.T @ stacked

    def unconstrained_coef_covariance(self, cells: Ints | None) -> Floats:
        """Return the same for the complete graph: the textbook ``Σ ⊗ C⁻¹``."""
        order, d = self.fit.order, self.fit.n_series
        noise = self.fit.noise_factor @ self.fit.noise_factor.T / 2
        if cells is None:
            past = self.past_precision.diagonal().reshape(order, 1, d)[::-1]
            return noise.diagonal()[:, None] * past
        lag, i, j = np.unravel_index(cells, (order, d, d))
        at = (order - 1 - lag) * d + j
        return noise[np.ix_(i, i)] * self.past_precision[np.ix_(at, at)]


class FreeRoute(_Route):
    """Subtract from the unconstrained covariance."""

    def __init__(self, model: Standardised) -> None:
        super().__init__(model)
        self._free = listed(self.structure.free_mask())
        matrix = DenseCurvature(self._free, self.fit.order, self.fit.n_series)(self.fit)
        self._root = invert_lower(ridged_cholesky(matrix)) if self._free.size else matrix
        self._product = CurvatureOperator(self.fit)

    def autocovariance_changes(self) -> Iterator[Floats]:
        """Yield the change of Γ along each direction."""
        return (self._free.scatter(values, self.shape) for values in self._root)

    def coef_covariance(self, cells: Ints | None) -> Floats:
        """Return the covariance of some flat cells of the coefficients, or all variances."""
        return self.unconstrained_coef_covariance(cells) - super().coef_covariance(cells)

    def inverse_variances(self) -> Floats:
        """Return the variances of Γⁱ, in its shape."""
        blocks = (curvature_blocks(self.fit, block) for block in self.all_blocks)
        whole = np.concatenate([np.einsum("mkk->mk", x).ravel() for x in blocks])
        variances = self.all_entries.scatter(whole / self.all_entries.multiplicity**2, self.shape)
        for change in self.autocovariance_changes():
            variances -= self._product(change) ** 2
        return variances

    def inverse_covariance(self) -> Floats:
        """Return the covariance of Γⁱ on the kept entries."""
        kept = self.structure.kept_entries()
        units = np.diag(1 / kept.multiplicity)
        whole = np.array([self._product(kept.scatter(x, self.shape))[kept] for x in units])
        changes = [self._product(change)[kept] for change in self.autocovariance_changes()]
        stacked = np.reshape(changes, (len(changes), kept.size))
        return whole - stacked.T @ stacked

    def edge_covariances(self, present: Ints, absent: Ints) -> tuple[Floats, Floats]:
        """Return the covariance of 2Γⁱ for each present pair, and of each absent misfit."""
        kept, freed = (edge_block(x, self.structure.cross_order) for x in (present, absent))
        k, at_kept, at_freed = len(kept.lags), kept.entries(), freed.entries()
        wald, score = curvature_blocks(self.fit, kept), np.zeros((len(absent), k, k))
        for change in self.autocovariance_changes():
            moved = 2 * self._product(change)[at_kept].reshape(-1, k, 1)
            wald -= moved * moved.transpose(0, 2, 1)
            moved = change[at_freed].reshape(-1, k, 1)
            score += moved * moved.transpose(0, 2, 1)
        return wald, score


class KeptRoute(_Route):
    """Invert Ξ on the kept entries."""

    def __init__(self, model: Standardised) -> None:
        super().__init__(model)
        grid = information_grid(self.fit, 1e-8, _MOST_ANGLES)
        self._information = Information(self.fit, grid)
        if self._information.variance_error(self.fit) > 1e-4:
            warn(
                "Tests and standard errors are approximate: the spectra have peaks too "
                "sharp to integrate. Difference or detrend the series.",
                InferenceWarning,
            )
        self._blocks = self.structure.kept_blocks()
        self._kept = self.structure.kept_entries()
        self._root = invert_lower(ridged_cholesky(self._information.lower(self._blocks)))

    def autocovariance_changes(self) -> Iterator[Floats]:
        """Yield the change of Γ along each direction."""
        check_result_size(self.all_entries.size * self._kept.size, "the series or the order")
        rows = np.vstack([self._information.rows(x, self._blocks) for x in self.all_blocks])
        for start in range(0, len(self._root), 128):
            for values in self._root[start : start + 128] @ rows.T:
                yield self.all_entries.scatter(values, self.shape)

    def inverse_variances(self) -> Floats:
        """Return the variances of Γⁱ, in its shape."""
        variances = (self._root**2).sum(axis=0) / self._kept.multiplicity**2
        return self._kept.scatter(variances, self.shape)

    def inverse_covariance(self) -> Floats:
        """Return the covariance of Γⁱ on the kept entries."""
        root = self._root / self._kept.multiplicity
        return root.T @ root

    def edge_covariances(self, present: Ints, absent: Ints) -> tuple[Floats, Floats]:
        """Return the covariance of 2Γⁱ for each present pair, and of each absent misfit."""
        own, edges = self._blocks
        k, size = len(edges.lags), self._kept.size
        root = self._root[:, own.size :].T.reshape(len(present), k, size)
        score = self._information.within(Block(absent, edges.lags))
        step = 1 + _CHUNK_CELLS // (k * size)
        for start in range(0, len(absent), step):
            block = Block(absent[start : start + step], edges.lags)
            white = (self._information.rows(block, self._blocks) @ self._root.T).reshape(
                -1, k, size
            )
            score[start : start + step] -= white @ white.transpose(0, 2, 1)
        return root @ root.transpose(0, 2, 1), score


def choose_route(model: Standardised) -> FreeRoute | KeptRoute:
    """Return the route with the smaller matrix to factor."""
    n_free, n_kept = model.structure.n_free, model.structure.n_parameters
    dense = fits_densely(n_free, model.fit.order, model.fit.n_series) and n_free <= MAX_FACTORED
    if dense and (n_free <= max(n_kept, _FEW_FREE) or n_kept > MAX_FACTORED):
        return FreeRoute(model)
    if n_kept > MAX_FACTORED:
        raise ValueError(
            f"The model has {n_kept:,} parameters, above the limit of {MAX_FACTORED:,} for "
            "inference unless the graph is nearly complete. Use fewer series, edges or lags."
        )
    return KeptRoute(model)
