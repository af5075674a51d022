"""Geweke's measure of how much one series' past helps to predict another, given all the rest.

It is ``F = log(V / Σ[i, i])``, where V is the one-step error variance of series i once series j is
hidden [1]_. Hiding it leaves a Kalman filter whose state is only j's last p values [2]_. Let C be
their coefficients in the other equations, R those equations' noise covariance, and A the companion
matrix of j's own lags once the others' noise is known. With ``G = C' R⁻¹ C``, the state's error has
the covariance P that solves::

    P = A P (I + G P)⁻¹ A' + e e' / Ω[j, j]

and ``V = Σ[i, i] + C[i] P C[i]'``. With ``T = A (I + P G)⁻¹``, the measure at the angle λ is::

    f(λ) = F - log |1 - C[i] (exp(iλ) I - T)⁻¹ T P C[i]' / Σ[i, i]|²

Its mean over all angles is F, unless very strong feedback puts a zero of the last term outside the
unit circle. Then it is less.

References
----------
.. [1] Geweke, J. (1984). Measures of conditional linear dependence and feedback between time
   series. Journal of the American Statistical Association 79, 907-915.
.. [2] Barnett, L. and Seth, A. K. (2015). Granger causality for state-space models. Physical Review
   E 91, 040101.
"""

import numpy as np
from scipy import linalg

from gi_sklearn._utils.typing import Floats


def geweke(coef: Floats, noise: Floats, freqs: Floats | None = None) -> Floats:
    """Return the measure from series j to series i at ``[i, j]``, or its mean at some `freqs`."""
    (order, d, _), scale = coef.shape, np.sqrt(noise.diagonal())
    coef, precision = coef * scale / scale[:, None], np.linalg.inv(noise / np.outer(scale, scale))
    found, eye = np.zeros((d, d)), np.eye(order)
    for j in np.flatnonzero((coef * (1 - np.eye(d))).any(axis=(0, 1))):
        lags, own = coef[:, :, j].T, precision[j, j]
        step = np.vstack([precision[j] @ lags / own, eye[:-1]])
        sizes, axes = np.linalg.eigh(lags.T @ precision @ lags - own * np.outer(step[0], step[0]))
        root = axes * np.sqrt(sizes.clip(0))
        state = linalg.solve_discrete_are(step.T, root, np.diag(eye[0]) / own, eye, balanced=False)
        found[:, j] = np.log1p(np.einsum("iu,iu->i", lags @ state, lags))
        if freqs is not None:
            closed = step @ np.linalg.inv(eye + state @ root @ root.T)
            turns = np.exp(2j * np.pi * freqs.reshape(-1, 1, 1)) * eye
            transfer = np.linalg.solve(turns - closed, (closed @ state)[None])
            gains = 1 - np.einsum("kiu,iu->ki", lags @ transfer, lags)
            found[:, j] -= 2 * np.log(np.abs(gains)).mean(axis=0)
    return np.maximum(found, 0) * (1 - np.eye(d))
