"""Spectral matrices of a VAR, and a quadrature rule that resolves their peaks.

Angles are in radians per row, and ``f(λ) = Σ Γ(u) exp(-iλu)`` carries no 1/2π. For the lag
polynomial A, ``f = A⁻¹ Σ A⁻*``, and f⁻¹ is the Fourier transform of Γⁱ.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gi_sklearn._process.yule_walker import roots
from gi_sklearn._utils.typing import Complexes, Floats

# The warps to try. They crowd the points at angle 0 by factors from 1 to e⁸ ≈ 3,000, in steps of
# 28%.
_WARPS = np.tanh(np.linspace(0, 4, 33))[:, None]
# The spectral matrices on a grid have at most this many complex entries, which is 0.3 GB.
_GRID_CELLS = 20_000_000


class Grid(NamedTuple):
    """Angles in (0, π), with weights that average over the circle by symmetry."""

    angles: Floats
    weights: Floats

    def coefficients(self, values: Complexes, order: int) -> Floats:
        """Return the Fourier coefficients at lags ``0..order`` of `values`."""
        phases = self.weights * np.exp(1j * np.outer(np.arange(order + 1), self.angles))
        flat = phases @ values.reshape(len(self.angles), -1)
        return flat.real.reshape(order + 1, *values.shape[1:])


def warped_grid(n_angles: int, warp: float = 0.0) -> Grid:
    """Return the midpoint rule, drawn towards angle 0 by a Möbius map of the unit circle.

    For evenly spaced θ and a `warp` w in [0, 1), the angles λ and their weights are given by::

        tan(λ/2) = (1 - w) / (1 + w) tan(θ/2),    dλ/dθ = (1 - w²) / (1 + w² + 2 w cos θ)
    """
    even = np.pi * (np.arange(n_angles) + 0.5) / n_angles
    angles = 2 * np.arctan((1 - warp) / (1 + warp) * np.tan(even / 2))
    slope = (1 - warp**2) / (1 + warp**2 + 2 * warp * np.cos(even))
    return Grid(angles, slope / n_angles)


def resolving_grid(coef: Floats, accuracy: float, max_angles: int = _GRID_CELLS) -> Grid:
    """Return the smallest warped grid that integrates products of the VAR's spectra.

    With N evenly spaced points on the circle, the error for a periodic analytic function falls as
    ``r^N`` [1]_, where r is here the largest modulus of a root. The warp w moves a root z to
    ``(z - w) / (1 - w z)``, so a root of 0.999 near angle 0 needs hundreds of points where an
    even grid needs thousands. Choosing w from the roots is our own device.

    The relative error is about `accuracy`, unless that takes more than `max_angles` angles or too
    much memory.

    References
    ----------
    .. [1] Trefethen, L. N. and Weideman, J. A. C. (2014). The exponentially convergent
       trapezoidal rule. SIAM Review 56, 385-458.
    """
    # The warp puts a pole of its own at -w, where it sends 0. A small root stands for it, and keeps
    # the logarithm finite.
    poles = np.append(roots(coef), 0.05)
    radius = np.abs((poles - _WARPS) / (1 - _WARPS * poles)).max(axis=1)
    # A root that rounds to 1 is held just inside the circle.
    for_peaks = np.log(accuracy) / np.log(np.minimum(radius, 1 - 1e-12))
    # Lags -p..p need 2p + 1 points even where the warp leaves the grid thinnest, at angle π.
    for_lags = (2 * len(coef) + 1) * ((1 + _WARPS) / (1 - _WARPS))[:, 0]
    # Half of the circle is enough, since f(-λ) is the conjugate of f(λ).
    needed = np.ceil((for_peaks + for_lags) / 2) if len(coef) else np.ones(1)
    best = int(np.argmin(needed))
    n_angles = int(min(needed[best], max_angles, _GRID_CELLS // coef.shape[1] ** 2))
    return warped_grid(max(n_angles, len(coef) + 1), float(_WARPS[best, 0]))


def lag_polynomial(coef: Floats, angles: Floats) -> Complexes:
    """Return ``I - Σ a(u) exp(-iλu)``, of shape ``(n_angles, d, d)``."""
    order, d, _ = coef.shape
    phases = np.exp(-1j * np.outer(angles, np.arange(1, order + 1)))
    return np.asarray(np.eye(d) - (phases @ coef.reshape(order, d * d)).reshape(-1, d, d), complex)


def gram(factor: Complexes) -> Complexes:
    """Return ``factor @ factor*`` at each angle."""
    return factor @ factor.conj().transpose(0, 2, 1)


def spectral_matrix(coef: Floats, noise_factor: Floats, angles: Floats) -> Complexes:
    """Return ``f`` at each angle, given a Cholesky factor of the noise covariance."""
    return gram(np.linalg.solve(lag_polynomial(coef, angles), noise_factor[None]))


def transform(lagged: Floats, angle: float) -> Complexes:
    """Return the Fourier transform of a lagged array at one angle, in the array's precision."""
    phases = (angle * np.arange(1, len(lagged))).astype(lagged.dtype)
    even, odd = (np.tensordot(x(phases), lagged[1:], 1) for x in (np.cos, np.sin))
    return lagged[0] + even + even.T + 1j * (odd.T - odd)


def invert_transform(inverse: Floats, angle: float) -> Complexes:
    """Return ``f`` at one angle, by inverting the transform of Γⁱ.

    This takes a quarter of the work of `spectral_matrix`, but keeps only half of its digits.
    """
    matrix = transform(inverse, angle)
    potrf, potri = linalg.get_lapack_funcs(("potrf", "potri"), [matrix])
    upper = np.triu(potri(potrf(matrix)[0])[0])
    return upper + np.triu(upper, 1).conj().T


def squared_coherence(matrices: Complexes) -> Floats:
    """Return ``|m_ab|² / (m_aa m_bb)`` for a stack of Hermitian matrices."""
    scale = np.sqrt(np.einsum("kii->ki", matrices).real)
    ratio = np.abs(matrices) / scale[:, :, None] / scale[:, None, :]
    return np.minimum(ratio**2, 1.0)
