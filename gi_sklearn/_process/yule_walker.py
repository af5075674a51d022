"""The Yule-Walker equations: from autocovariances to a VAR, and back.

The equations ``Γ(u) = Σ a(v) Γ(u - v)``, for u = 1..p, say that the coefficients a regress the
newest row of a window on the p rows before it [1]_. They are solved here by the Cholesky factor L
of the window's block Toeplitz covariance C. The last diagonal block of L is the factor of Σ, and
the last d rows of L⁻¹, called Z, map a window to its newest standardised innovation.

References
----------
.. [1] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_discrete_lyapunov

from gi_sklearn._utils.typing import Complexes, Floats, Ints

# Up to this size one gather by a stored index beats several calls that move blocks.
_SMALL_WINDOW = 128


def two_sided(lagged: NDArray[Any]) -> NDArray[Any]:
    """Extend lags ``0..p`` to ``-p..p``, using ``Γ(-u) = Γ(u)'``."""
    return np.concatenate([lagged[:0:-1].transpose(0, 2, 1), lagged])


# Sixteen shapes cover the orders of a usual search, and take at most 2 MB.
@lru_cache(maxsize=16)
def _toeplitz_indices(n_lags: int, d: int) -> Ints:
    """Return the flat index in a lagged array of each entry of its block Toeplitz matrix."""
    indices = _tiled(np.arange(n_lags * d * d).reshape(n_lags, d, d))
    indices.flags.writeable = False
    return indices


def _tiled(lagged: NDArray[Any]) -> NDArray[Any]:
    """Build the block Toeplitz matrix by moving whole blocks."""
    n_lags, d, _ = lagged.shape
    rows = np.arange(n_lags)
    blocks = two_sided(lagged)[rows[:, None] - rows + (n_lags - 1)]
    return blocks.transpose(0, 2, 1, 3).reshape(n_lags * d, n_lags * d)


def block_toeplitz(lagged: Floats) -> Floats:
    """Return the covariance of a window, or of each of a stack: block (i, j) is ``Γ(i - j)``."""
    *stack, n_lags, d, _ = lagged.shape
    if n_lags * d <= _SMALL_WINDOW:
        return lagged.reshape(*stack, -1).take(_toeplitz_indices(n_lags, d), axis=-1)
    return np.array([_tiled(x) for x in lagged]) if stack else _tiled(lagged)


def lag_sums(left: Floats, right: Floats) -> Floats:
    """Sum the block diagonals of ``left' right``, for two ``(d, (p + 1) d)`` arrays."""
    d, size = left.shape
    left, right = (x.reshape(d, -1, d).transpose(1, 0, 2).reshape(size, d) for x in (left, right))
    sums = np.empty((size // d, d, d), left.dtype)
    for lag, start in enumerate(range(0, size, d)):
        np.dot(left[start:].T, right[: size - start], out=sums[lag])
    return sums


def cholesky(matrix: Floats) -> Floats | None:
    """Return the lower Cholesky factor, or None if there is none."""
    # The transpose is in LAPACK's memory order, which saves rearranging the symmetric matrix.
    factor, info = lapack.dpotrf(matrix.T, lower=True)
    if info != 0 or not factor[-1, -1] < np.inf:  # A NaN spreads to the last pivot.
        return None
    return np.asarray(factor)


def invert_lower(factor: Floats) -> Floats:
    """Invert a lower triangular matrix."""
    return np.asarray(lapack.dtrtri(factor, lower=True)[0]) if factor.size else factor


def window_coef(coef: NDArray[Any]) -> NDArray[Any]:
    """Arrange ``(p, d, d)`` coefficients as the ``(d, p d)`` map from a window."""
    order, d, _ = coef.shape
    return coef[::-1].transpose(1, 0, 2).reshape(d, order * d)


def split_window(flat: NDArray[Any]) -> NDArray[Any]:
    """Undo `window_coef`: cut a ``(d, p d)`` array into its blocks, newest first."""
    d, size = flat.shape
    return flat.reshape(d, size // d, d).transpose(1, 0, 2)[::-1]


def residual_filter(coef: Floats) -> Floats:
    """Return the ``(d, (p + 1) d)`` map from a window to its newest row's error."""
    return np.hstack([-window_coef(coef), np.eye(coef.shape[1])])


def companion(coef: Floats) -> Floats:
    """Return the matrix that moves a window of ``p >= 1`` rows on by one row."""
    order, d, _ = coef.shape
    matrix = np.eye(order * d, k=d)
    matrix[-d:] = window_coef(coef)
    return matrix


def roots(coef: Floats) -> Complexes:
    """Return the companion's eigenvalues; a stable VAR has all inside the circle."""
    values = np.linalg.eigvals(companion(coef)) if len(coef) else np.zeros(0)
    return np.asarray(values, dtype=complex)


def extend_autocovariances(known: Floats, coef: Floats, n_lags: int) -> Floats:
    """Continue the autocovariances by the VAR's recursion, up to lag `n_lags`."""
    order, d, _ = coef.shape
    lagged = np.zeros((n_lags + 1, d, d))
    lagged[: len(known)] = known[: n_lags + 1]
    step = window_coef(coef)
    for lag in range(len(known), n_lags + 1):
        lagged[lag] = step @ lagged[lag - order : lag].reshape(order * d, d)
    return lagged


def stationary_autocovariances(coef: Floats, noise_covariance: Floats) -> Floats:
    """Return Γ at lags ``0..p`` of a stable VAR.

    A window's covariance solves the Lyapunov equation ``C = F C F' + S``, for the companion matrix
    F and the covariance S of the noise that enters the window.
    """
    order, d, _ = coef.shape
    if order == 0:
        return noise_covariance[None].copy()
    shock = np.zeros((order * d, order * d))
    shock[-d:, -d:] = noise_covariance
    window = solve_discrete_lyapunov(companion(coef), shock)
    newest = (window + window.T)[-d:] / 2
    return extend_autocovariances(split_window(newest), coef, order)


class YuleWalker:
    """The stable VAR(p) that has the given autocovariances at lags ``0..p``.

    Build it with `yule_walker`. Its properties are computed when first asked for.

    Attributes
    ----------
    autocovariances : ndarray of shape (p + 1, d, d)
    factor : ndarray of shape ((p + 1) d, (p + 1) d)
        L, the lower Cholesky factor of a window's covariance.
    log_det : float
        log det Σ.
    """

    def __init__(self, autocovariances: Floats, factor: Floats) -> None:
        self.autocovariances = autocovariances
        self.factor = factor
        self.order = len(autocovariances) - 1
        self.n_series: int = autocovariances.shape[1]
        self.log_det = 2 * float(np.log(factor.diagonal()[-self.n_series :]).sum())

    @cached_property
    def whitener(self) -> Floats:
        """L⁻¹, which turns a window into white noise of unit variance."""
        return invert_lower(self.factor)

    @property
    def innovation(self) -> Floats:
        """Z, the ``(d, (p + 1) d)`` map from a window to its newest standardised innovation."""
        return self.whitener[-self.n_series :]

    @property
    def noise_factor(self) -> Floats:
        """The lower Cholesky factor of the noise covariance."""
        return self.factor[-self.n_series :, -self.n_series :]

    @property
    def noise(self) -> Floats:
        """Σ, the noise covariance."""
        return self.noise_factor @ self.noise_factor.T

    @cached_property
    def inverse_covariances(self) -> Floats:
        """Γⁱ at lags ``0..p``: the sums of the block diagonals of Z'Z."""
        return lag_sums(self.innovation, self.innovation)

    @cached_property
    def coef(self) -> Floats:
        """The ``(p, d, d)`` coefficients, lag 1 first."""
        return split_window(-self.noise_factor @ self.innovation[:, : -self.n_series]).copy()


def yule_walker(autocovariances: Floats) -> YuleWalker | None:
    """Solve the equations, or return None if no process has these autocovariances."""
    factor = cholesky(block_toeplitz(autocovariances))
    return None if factor is None else YuleWalker(autocovariances, factor)
