"""Ξ, the curvature of Whittle's loss in the inverse covariances, on a frequency grid.

Ξ maps a change δ of Γⁱ to the Fourier coefficients of f δ f, which is minus the change
of Γ. As a matrix on entries it is the inverse of H, and n/2 times Bartlett's covariance
of the sample autocovariances.
"""

from functools import cached_property

import numpy as np

from gi_sklearn._process.spectra import Grid, resolving_grid, spectral_matrix
from gi_sklearn._process.yule_walker import YuleWalker, two_sided
from gi_sklearn._solvers.entries import Block
from gi_sklearn._typing import Complexes, Floats, Ints

_CHUNK_CELLS = 40_000
_GRID_CELLS = 20_000_000


def information_grid(fit: YuleWalker, accuracy: float, max_angles: int) -> Grid:
    """Return a grid on which Ξ has about this accuracy, as far as memory allows."""
    return resolving_grid(fit.coef, accuracy, min(max_angles, _GRID_CELLS // fit.n_series**2))


def information_cost(n_pairs: int, n_entries: int, n_angles: int) -> float:
    """Return the rough flop count of forming Ξ on so many entries and factoring it."""
    return 150.0 * n_pairs**2 * n_angles + n_entries**2 * (n_entries / 2 + 150.0)


class Information:
    """Products with Ξ, and blocks of it, at one fit."""

    def __init__(self, fit: YuleWalker, grid: Grid) -> None:
        self.grid = grid
        self._order = fit.order
        self._spectra = spectral_matrix(fit.coef, fit.noise_factor, grid.angles)
        lags = np.arange(-fit.order, fit.order + 1)
        self._waves = np.exp(-1j * np.outer(grid.angles, lags))

    def __call__(self, direction: Floats) -> Floats:
        """Return minus the change of Γ along a lagged `direction` of Γⁱ."""
        flat = two_sided(direction).reshape(2 * self._order + 1, -1)
        change = (self._waves @ flat).reshape(self._spectra.shape)
        moved = self._spectra @ change @ self._spectra
        result = self.grid.coefficients(moved, self._order)
        result[0] = (result[0] + result[0].T) / 2
        return result

    def variance_error(self, fit: YuleWalker) -> float:
        """Return the grid's largest relative error in the variances of `fit`."""
        variances = self.grid.weights @ np.einsum("kii->ki", self._spectra).real
        return float(np.abs(variances / fit.autocovariances[0].diagonal() - 1).max())

    @cached_property
    def _by_pair(self) -> tuple[Complexes, Complexes]:
        spectra = np.ascontiguousarray(self._spectra.transpose(1, 2, 0))
        return spectra, spectra.conj()

    def _bases(self, left: Ints, right: Ints) -> list[Floats]:
        """Return real maps from a product of spectra to its lags u - v and u + v."""
        bases = []
        for lags in (left[:, None] - right, left[:, None] + right):
            waves = np.exp(-1j * np.outer(lags, self.grid.angles)) * self.grid.weights
            bases.append(waves.view(float).T / 2)
        return bases

    def _between(self, left: Ints, right: Ints, bases: list[Floats]) -> Floats:
        """Return Ξ between two arrays of pairs that broadcast, with the lags last."""
        spectra, conjugate = self._by_pair
        a, b, c, d = left[..., 0], left[..., 1], right[..., 0], right[..., 1]
        straight, crossed = spectra[a, c], spectra[a, d]
        straight *= conjugate[b, d]
        crossed *= conjugate[b, c]
        width = len(bases[0])
        values = straight.view(float).reshape(-1, width) @ bases[0]
        values += crossed.view(float).reshape(-1, width) @ bases[1]
        return np.asarray(values)

    def _fill(self, out: Floats, left: Block, right: Block) -> None:
        """Write Ξ between two blocks; for a block with itself, the lower part only."""
        bases = self._bases(left.lags, right.lags)
        k, n = len(left.lags), len(right.lags)
        step = 1 + _CHUNK_CELLS // (len(self.grid.angles) * len(right.pairs) + 1)
        for start in range(0, len(left.pairs) if right.size else 0, step):
            rows = left.pairs[start : start + step]
            columns = right.pairs[: start + step] if left is right else right.pairs
            values = self._between(rows[:, None], columns[None], bases)
            out[start * k : (start + step) * k, : len(columns) * n] = (
                values.reshape(len(rows), len(columns), k, n)
                .transpose(0, 2, 1, 3)
                .reshape(len(rows) * k, -1)
            )

    def lower(self, blocks: list[Block]) -> Floats:
        """Return Ξ on the entries of `blocks`. Only its lower triangle is complete."""
        ends = np.cumsum([0, *(block.size for block in blocks)])
        matrix = np.zeros((ends[-1], ends[-1]))
        for i, left in enumerate(blocks):
            for j, right in enumerate(blocks[: i + 1]):
                part = matrix[ends[i] : ends[i + 1], ends[j] : ends[j + 1]]
                self._fill(part, left, right)
        return matrix

    def rows(self, block: Block, columns: list[Block]) -> Floats:
        """Return Ξ between the entries of `block` and those of `columns`."""
        ends = np.cumsum([0, *(column.size for column in columns)])
        matrix = np.empty((block.size, ends[-1]))
        for j, column in enumerate(columns):
            self._fill(matrix[:, ends[j] : ends[j + 1]], Block(*block), column)
        return matrix

    def within(self, block: Block) -> Floats:
        """Return Ξ within each pair of `block`, of shape ``(m, n_lags, n_lags)``."""
        bases = self._bases(block.lags, block.lags)
        n_chunks = 1 + len(block.pairs) * len(self.grid.angles) // (10 * _CHUNK_CELLS)
        chunks = np.array_split(block.pairs, n_chunks)
        values = np.concatenate([self._between(x, x, bases) for x in chunks])
        return values.reshape(len(block.pairs), len(block.lags), len(block.lags))
