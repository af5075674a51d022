"""The Hessian of log det Σ in the autocovariances, and its products with vectors.

Let C be the block Toeplitz covariance of a window of p + 1 rows. Then log det Σ is log det C less
the same for p rows. With Z the map from a window to its newest standardised innovation,
``M = Z'Z`` and ``W = 2 C⁻¹ - M``, its derivatives along block Toeplitz directions E and F are::

    first: tr(M E),    second: -tr(M E W F)

H denotes *minus* the Hessian, so it is positive definite. It maps a change of Γ to minus the
change of Γⁱ, and is the inverse of Ξ in `information`. Unlike Ξ it is exact, as it needs no
frequency grid. This form is our own; the paper uses only Ξ.
"""

import numpy as np
from scipy import fft

from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._process.structure import Block, Entries, Structure, quadratic_forms
from gi_sklearn._process.yule_walker import YuleWalker, block_toeplitz, lag_sums
from gi_sklearn._utils.typing import Complexes, Floats, Ints


def _symmetric_lag_sums(left: Floats, right: Floats) -> Floats:
    """Sum the block diagonals of the symmetric part of ``left' right``."""
    return (lag_sums(left, right) + lag_sums(right, left)).astype(float, copy=False) / 2


def _weight_factor(fit: YuleWalker) -> Floats:
    """Return the ``((p + 1) d, (p + 1) d)`` matrix Y for which Y'Y = W."""
    # C⁻¹ is the Gram matrix of the whitener, whose last d rows are Z. Those count once, the rest
    # twice.
    factor = np.sqrt(2.0) * fit.whitener
    factor[-fit.n_series :] = fit.innovation
    return factor


def whitened(fit: YuleWalker, direction: Floats) -> Floats:
    """Return Z E Y' for a lagged `direction` E. Its sum of squares is H's quadratic form in E."""
    return fit.innovation @ block_toeplitz(direction) @ _weight_factor(fit).T


class HessianOperator:
    """Hessian-vector products, in O(p² d³) operations each and without forming H."""

    def __init__(self, fit: YuleWalker, dtype: type = np.float64) -> None:
        self._innovation: Floats = np.ascontiguousarray(fit.innovation, dtype)
        factor: Floats = _weight_factor(fit).astype(dtype, copy=False)
        self._weight = factor.T @ factor

    def __call__(self, direction: Floats) -> Floats:
        """Return H times a lagged `direction`, which is minus the change of Γⁱ along it."""
        toeplitz = block_toeplitz(direction.astype(self._weight.dtype, copy=False))
        return _symmetric_lag_sums(self._innovation, self._innovation @ toeplitz @ self._weight)


def random_gradient(fit: YuleWalker, rng: np.random.Generator) -> Floats:
    """Draw a change of Γⁱ whose covariance is H."""
    noise = rng.standard_normal(fit.innovation.shape) @ _weight_factor(fit)
    return _symmetric_lag_sums(fit.innovation, noise)


class DenseHessian:
    """Form H as a matrix on a fixed list of entries.

    Each entry's direction is the entry plus its mirror. A variance is its own mirror, so its row
    and column come out doubled.
    """

    def __init__(self, entries: Entries, order: int, n_series: int) -> None:
        later = np.arange(order + 1)
        earlier = later - entries.lag[:, None]
        # Blocks that would fall before the window point at an appended row of zeros.
        first = later * n_series + entries.row[:, None]
        second = np.where(earlier < 0, -1, earlier * n_series + entries.column[:, None])
        self._left = np.hstack([first, second])
        self._right = np.hstack([second, first])

    def __call__(self, fit: YuleWalker, dtype: type = np.float64) -> Floats:
        """Return the ``(n_entries, n_entries)`` matrix, as the Gram matrix of the Z E Y'."""
        size = len(fit.factor)
        padded: Floats = np.zeros((size + 1, size), dtype)
        padded[:-1] = _weight_factor(fit).T
        left = padded[:, -fit.n_series :][self._left].transpose(0, 2, 1)
        products = (left @ padded[self._right]).reshape(len(left), fit.n_series * size)
        return products @ products.T


def hessian_blocks(fit: YuleWalker, block: Block) -> Floats:
    """Return the diagonal blocks of H, one for each pair of `block`, as ``(m, n_lags, n_lags)``.

    For two entries of one pair, tr(M E W F) is a sum of four two-dimensional cross-correlations
    between blocks of M and W. The FFT gives them at all lags at once.
    """
    d, n_lags = fit.n_series, fit.order + 1
    # Padding to this size keeps the circular correlations from wrapping round.
    shape = (2 * n_lags - 1,) * 2
    grams = (x.T @ x for x in (fit.innovation, _weight_factor(fit)))
    m, w = (x.reshape(n_lags, d, n_lags, d).transpose(1, 3, 0, 2) for x in grams)

    def transform(blocks: Floats) -> Complexes:
        return np.asarray(fft.rfft2(blocks, shape))

    def correlate(left: Complexes, right: Complexes, u: Ints, v: Ints) -> Floats:
        return np.asarray(fft.irfft2(left * right.conj(), shape)[:, u[:, None], v])

    own = np.arange(d)
    m_own, w_own = transform(m[own, own]), transform(w[own, own])
    lags = block.lags
    result = np.empty((len(block.pairs), len(lags), len(lags)))
    step = max(1, BATCH_CELLS // 2 // shape[0] ** 2)
    for start in range(0, len(result), step):
        a, b = block.pairs[start : start + step].T
        crossed = correlate(transform(m[a, b]), transform(w[b, a]), lags, -lags)
        direct = correlate(m_own[a], w_own[b], lags, lags)
        direct += correlate(m_own[b], w_own[a], -lags, -lags)
        result[start : start + step] = direct + crossed + crossed.transpose(0, 2, 1)
    # A variance is its own mirror, so the four terms have counted it twice.
    half = block.entries().multiplicity.reshape(len(result), len(lags)) / 2
    return result * half[:, :, None] * half[:, None, :]


def removal_increases(fit: YuleWalker, block: Block) -> Floats:
    """Return, for each pair of `block`, the predicted rise of log det Σ if it alone is set to zero.

    This is ``g' H⁻¹ g / 2``, for the gradient g and the Hessian block of that pair.
    """
    gradient = 2 * block.pick(fit.inverse_covariances)
    return quadratic_forms(hessian_blocks(fit, block), gradient) / 2


def score_vector(fit: YuleWalker, sample: Floats, structure: Structure) -> Floats:
    """Return the lagged array on which Wald and score statistics are built.

    At an active entry it is 2Γⁱ, the gradient of log det Σ, which a Wald test compares with zero.
    At a zero entry it is the sample's Γ less the fit's, which is Whittle's score up to a factor.
    """
    discrepancy = sample[: fit.order + 1] - fit.autocovariances
    return np.where(structure.active, 2 * fit.inverse_covariances, discrepancy)
