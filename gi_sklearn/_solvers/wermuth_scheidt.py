"""Solve the likelihood equations by the algorithm of section 5 of the paper.

It adapts the cyclic algorithm of Wermuth and Scheidt [1]_ from covariance to spectral matrices.

References
----------
.. [1] Wermuth, N. and Scheidt, E. (1977). Fitting a covariance selection model to a matrix.
   Journal of the Royal Statistical Society C 26, 88-92.
"""

import numpy as np

from gi_sklearn._process.spectra import Grid, resolving_grid, spectral_matrix
from gi_sklearn._process.structure import Structure, pairs_of
from gi_sklearn._process.yule_walker import YuleWalker, yule_walker
from gi_sklearn._solvers.newton import Solution, violation
from gi_sklearn._utils.typing import Floats, Ints

# Convergence is linear, so this allows ten times as many iterations as Newton's method has.
_DEFAULT_MAX_ITER = 2_000


def _sweep(fit: YuleWalker, absent: Ints, grid: Grid) -> Floats:
    """Set each absent pair's partial cross-spectrum to zero in turn; return the autocovariances.

    For the pair (a, b) and the other series S, ``f[a, b] ← f[a, S] f[S, S]⁻¹ f[S, b]``. Only the
    change is integrated, so the active entries never pick up the grid's error.
    """
    before = spectral_matrix(fit.coef, fit.noise_factor, grid.angles)
    spectra = before.copy()
    for a, b in absent:
        rest = np.delete(np.arange(fit.n_series), [a, b])
        regression = np.linalg.solve(spectra[:, rest[:, None], rest], spectra[:, rest, b, None])
        spectra[:, a, b] = (spectra[:, a, rest] * regression[..., 0]).sum(axis=1)
        spectra[:, b, a] = spectra[:, a, b].conj()
    lagged = fit.autocovariances + grid.coefficients(spectra - before, fit.order)
    lagged[0] = (lagged[0] + lagged[0].T) / 2
    return lagged


def solve_wermuth_scheidt(
    sample: Floats,
    structure: Structure,
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    grid: Grid | None = None,
) -> Solution:
    """Solve the likelihood equations by imposing their constraints in turn.

    A sweep imposes each absent edge on the spectral matrix, and then the order through
    the Yule-Walker equations. Convergence is linear and the sample must not be
    singular: choose this solver to reproduce the paper, or to check Newton's.

    Parameters
    ----------
    sample : ndarray of shape (at least order + 1, d, d)
        Standardised sample autocovariances.
    structure : Structure
        The model, whose edges must be active at all lags.
    tol : float
        Stop when the `violation` is no larger.
    max_iter : int, optional
        The most sweeps.
    grid : Grid, optional
        Fixed frequencies. By default each sweep takes a grid that resolves the peaks.
    """
    fit = yule_walker(sample[: structure.order + 1])
    if fit is None:
        raise ValueError(
            "solver='wermuth-scheidt' starts from the complete graph, which this data "
            f"cannot support at order {structure.order}. Use solver='newton'."
        )
    zero, absent = ~structure.active, pairs_of(~structure.graph)
    # The grid's accuracy is squared whenever a sweep fails. After five failures, at 1e-192, the
    # grid is not the cause.
    n_iter, accuracy = 0, 1e-6
    error = violation(fit, zero)
    while error > tol and n_iter < (max_iter or _DEFAULT_MAX_ITER) and accuracy > 1e-100:
        angles = grid or resolving_grid(fit.coef, accuracy)
        swept = yule_walker(_sweep(fit, absent, angles))
        n_iter += 1
        if swept is None or swept.log_det < fit.log_det - 1e-9:
            # An exact sweep never lowers log det Σ beyond rounding, so the grid was too coarse.
            accuracy **= 2
        else:
            fit, error = swept, violation(swept, zero)
    return Solution(fit, error, max(n_iter, 1), error <= tol)
