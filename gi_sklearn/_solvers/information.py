"""The Fisher information Ξ of Whittle's likelihood in the inverse covariances, by quadrature.

As an operator, Ξ maps a change δ of Γⁱ to the Fourier coefficients of f δ f, which is minus the
change of Γ. As a matrix, its value for the entries (a, b, u) and (c, d, v) is::

    1/4π ∫ f[a, c] conj(f[b, d]) exp(iλ(u - v)) + f[a, d] conj(f[b, c]) exp(iλ(u + v)) dλ

This is the inverse of H in `hessian`, and T/2 times Bartlett's covariance of the sample
autocovariances. It is the Ξ of section 4.2 of the paper times ``2 / (m m')``, where m and m' are
the two entries' multiplicities.

Approximate the information Ξ of whole edges by one small matrix for each band of frequencies.

Ξ is an integral over frequency (see `information`). An edge has 2p + 1 entries, and its transform
at p + 1 angles, of which one is 0, has as many real numbers. So under a quadrature rule with just
those angles, Ξ is ``T B T'``: T turns the cosine and sine coordinates of each angle into lags, and
B has one block for each angle. Factoring B takes about (p + 1)² times less work than factoring Ξ.

So few angles do only if they suit the spectra. They are those of the Gauss-Radau rule in cos λ
for the weight ``w = (det f)^(2/d)``, which is exact if ``f ⊗ f / w`` does not depend on λ. On EEG
and river flows, the statistics of edges are then right to about a tenth. Series with very unlike
spectra do worse. The approximation is our own, and affects only speed and the moves that are tried.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gi_sklearn._process.spectra import Grid, invert_transform, lag_polynomial, spectral_matrix
from gi_sklearn._process.structure import Block
from gi_sklearn._process.yule_walker import YuleWalker, two_sided
from gi_sklearn._utils.typing import Complexes, Floats, Ints

# Products of spectra are formed this many at a time (0.6 MB), to stay in the processor's cache.
_CHUNK_CELLS = 40_000
# The weight is sampled at λ = π t³ for even t, which resolves a root of 0.999 at angle 0. These
# points for each lag, and twelve more, leave two for each lag even at angle π.
_POINTS_PER_LAG, _MORE_POINTS = 6, 12
# The series' log spectra may differ in shape by this standard deviation. Bands serve well at 0.7,
# as on river flows, and badly at 2, as on economic series that some differences tie together.
_MOST_UNLIKE = 1.2


class _Basis(NamedTuple):
    """Quadrature `weights` of shape (2 n_angles, n_lags), and the `lags` to pick from those.

    The weights act on a complex array viewed as real, so only the real part is computed.
    """

    weights: Floats
    lags: Ints

    def integrals(self, products: Complexes) -> Floats:
        """Integrate products of spectra, whose last axis holds the angles."""
        real = products.view(self.weights.dtype).reshape(-1, len(self.weights))
        return np.asarray(real @ self.weights)[:, self.lags]


class Information:
    """Products with Ξ, and blocks of it, at one fit and in the precision of `dtype`."""

    def __init__(self, fit: YuleWalker, grid: Grid, dtype: type = np.float64) -> None:
        self.grid, self._order, self._dtype = grid, fit.order, dtype
        complex_type = np.result_type(dtype, np.complex64)
        # Single precision is asked for only under weak dependence, where f⁻¹ inverts safely.
        if dtype is np.float32:
            inverse = fit.inverse_covariances.astype(np.float32)
            spectra = [invert_transform(inverse, angle) for angle in grid.angles]
            self._spectra = np.array(spectra, complex_type)
        else:
            self._spectra = spectral_matrix(fit.coef, fit.noise_factor, grid.angles)
        lags = np.arange(-fit.order, fit.order + 1)
        phases = np.exp(-1j * np.outer(grid.angles, lags))
        self._to_angles = phases.astype(complex_type)
        self._to_lags = (phases[:, fit.order :].conj().T * grid.weights).astype(complex_type)

    def __call__(self, direction: Floats) -> Floats:
        """Return minus the change of Γ along a lagged `direction` of Γⁱ."""
        flat = two_sided(direction.astype(self._dtype, copy=False)).reshape(2 * self._order + 1, -1)
        change = (self._to_angles @ flat).reshape(self._spectra.shape)
        np.matmul(self._spectra @ change, self._spectra, out=change)
        result = (self._to_lags @ change.reshape(len(change), -1)).real.astype(float)
        result = result.reshape(direction.shape)
        result[0] = (result[0] + result[0].T) / 2
        return result

    def variance_error(self, fit: YuleWalker) -> float:
        """Return the grid's largest relative error in the variances of `fit`."""
        variances = self.grid.weights @ np.einsum("kii->ki", self._spectra).real
        return float(np.abs(variances / fit.autocovariances[0].diagonal() - 1).max())

    @cached_property
    def _by_pair(self) -> tuple[Complexes, Complexes]:
        """The spectra and their conjugates as ``(d, d, n_angles)``, contiguous by pair."""
        spectra = np.ascontiguousarray(self._spectra.transpose(1, 2, 0))
        return spectra, spectra.conj()

    def _bases(self, left: Ints, right: Ints) -> list[_Basis]:
        """Return the quadratures at the lags u - v and u + v, for u in `left` and v in `right`."""
        bases = []
        for lags in ((left[:, None] - right).ravel(), (left[:, None] + right).ravel()):
            distinct, places = np.unique(lags, return_inverse=True)
            phases = np.exp(-1j * np.outer(distinct, self.grid.angles)) * self.grid.weights
            weights = (phases.view(float).T / 2).astype(self._dtype)
            bases.append(_Basis(weights, places))
        return bases

    def _between(self, left: Ints, right: Ints, bases: list[_Basis]) -> Floats:
        """Return Ξ between two arrays of pairs that broadcast, with the lags last."""
        spectra, conjugate = self._by_pair
        a, b, c, d = left[..., 0], left[..., 1], right[..., 0], right[..., 1]
        straight, crossed = spectra[a, c], spectra[a, d]
        straight *= conjugate[b, d]
        crossed *= conjugate[b, c]
        values = bases[0].integrals(straight)
        values += bases[1].integrals(crossed)
        return values

    def _fill(self, out: Floats, left: Block, right: Block, lower: bool) -> None:
        """Write Ξ between two blocks into the top left corner of `out`.

        With `lower` the blocks are the same, and most of the upper triangle is skipped.
        """
        bases = self._bases(left.lags, right.lags)
        k, n = len(left.lags), len(right.lags)
        step = 1 + _CHUNK_CELLS // (len(self.grid.angles) * len(right.pairs) + 1)
        at = 0
        for start in range(0, len(left.pairs) if right.size else 0, step):
            rows = left.part(start, start + step)
            columns = right.part(0, start + step) if lower else right
            values = self._between(rows.pairs[:, None], columns.pairs[None], bases)
            values = values.reshape(len(rows.pairs), -1, k, n).transpose(0, 2, 1, 3)
            values = values.reshape(len(rows.pairs) * k, -1)
            if rows.chosen is not None:
                values = values[rows.chosen.ravel()]
            if columns.chosen is not None:
                values = values[:, columns.chosen.ravel()]
            out[at : at + len(values), : values.shape[1]] = values
            at += len(values)

    def lower(self, blocks: list[Block]) -> Floats:
        """Return Ξ on the entries of `blocks`. Only its lower triangle is complete."""
        ends = np.cumsum([0, *(block.size for block in blocks)])
        matrix = np.zeros((ends[-1], ends[-1]), self._dtype)
        for i, left in enumerate(blocks):
            for j, right in enumerate(blocks[: i + 1]):
                self._fill(matrix[ends[i] :, ends[j] :], left, right, lower=i == j)
        return matrix

    def rows(self, block: Block, columns: list[Block]) -> Floats:
        """Return Ξ between the entries of `block` and those of `columns`."""
        ends = np.cumsum([0, *(column.size for column in columns)])
        matrix = np.empty((block.size, ends[-1]), self._dtype)
        for j, column in enumerate(columns):
            self._fill(matrix[:, ends[j] :], block, column, lower=False)
        return matrix

    def within(self, block: Block) -> Floats:
        """Return Ξ within each pair of a whole `block`, of shape ``(m, n_lags, n_lags)``."""
        bases = self._bases(block.lags, block.lags)
        # Here the chunks only bound the memory, so they may be ten times as large.
        n_chunks = 1 + len(block.pairs) * len(self.grid.angles) // (10 * _CHUNK_CELLS)
        chunks = np.array_split(block.pairs, n_chunks)
        values = np.concatenate([self._between(x, x, bases) for x in chunks])
        return values.reshape(len(block.pairs), len(block.lags), len(block.lags))


def suits_bands(fit: YuleWalker) -> bool:
    """Say whether the series' spectra, given all other series, have much the same shape."""
    own = np.einsum("uii->ui", fit.inverse_covariances)
    angles = np.linspace(0, np.pi, _POINTS_PER_LAG * len(own) + _MORE_POINTS)
    inverse = 2 * np.cos(np.outer(angles, np.arange(len(own)))) @ own - own[0]
    logs = np.log(np.maximum(inverse, np.finfo(float).tiny))
    return bool((logs - logs.mean(axis=1, keepdims=True)).std(axis=0).max() < _MOST_UNLIKE)


def radau_grid(coef: Floats) -> Grid:
    """Return the p + 1 angles and weights of the module's rule, for a VAR of order p ≥ 1."""
    order, d, _ = coef.shape
    size = _POINTS_PER_LAG * (order + 1) + _MORE_POINTS
    even, lags = (np.arange(size) + 0.5) / size, np.arange(order + 1)

    def root_weight(angles: Floats) -> Floats:
        return np.exp(-2 / d * np.linalg.slogdet(lag_polynomial(coef, angles))[1])

    # The columns span the polynomials in cos λ, under the weight's inner product.
    fine = np.pi * even**3
    basis = (root_weight(fine) * even * np.sqrt(3 / size))[:, None] * np.cos(np.outer(fine, lags))
    # The other angles are the Gauss nodes for the weight times 1 - cos λ.
    drop = 2 * np.sin(fine / 2) ** 2
    q = np.linalg.qr(np.sqrt(drop)[:, None] * basis[:, :-1])[0]
    nodes = np.linalg.eigvalsh((q.T * drop) @ q)
    angles = np.append(0, 2 * np.arcsin(np.sqrt(np.clip(nodes / 2, 0, 1))))
    # Christoffel's formula: a weight is one over the sum of the squared orthonormal polynomials.
    waves = np.cos(np.outer(lags, angles))
    values = linalg.solve_triangular(np.linalg.qr(basis, mode="r"), waves, trans="T")
    return Grid(angles, 1 / (values**2).sum(axis=0) / root_weight(angles) ** 2)


class Bands(Information):
    """Ξ under the module's rule. Its blocks of B have a cosine and a sine row for each pair.

    Attributes
    ----------
    own, cross : ndarray of shape (p + 1, 2 (p + 1)) and (2 p + 1, 2 (p + 1))
        T, for a series with itself and for an edge.
    """

    def __init__(self, fit: YuleWalker) -> None:
        super().__init__(fit, radau_grid(fit.coef))
        phases = np.exp(1j * np.outer(np.arange(-fit.order, fit.order + 1), self.grid.angles))
        self.cross: Floats = phases.view(float)
        self.own: Floats = (phases[fit.order :].real + 0j).view(float)

    def block(self, band: int, left: Ints, right: Ints) -> Floats:
        """Return one angle's B between two arrays of pairs, as ``(2 len(left), 2 len(right))``."""
        f = self._spectra[band] * np.sqrt(self.grid.weights[band] / 2)
        a, b, (c, d) = f[left[:, 0]], f[left[:, 1]], right.T
        straight = a.take(c, axis=1) * b.conj().take(d, axis=1)
        crossed = a.conj().take(d, axis=1) * b.take(c, axis=1)
        block = np.empty((len(left), 2, len(right)), complex)
        np.add(straight, crossed, out=block[:, 0])
        straight -= crossed
        np.multiply(straight, 1j, out=block[:, 1])
        return block.view(float).reshape(2 * len(left), 2 * len(right))
