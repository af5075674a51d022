"""Resample a fit's parameters, by Kilian's bootstrap after bootstrap.

Estimates understate memory, so plain resamples would understate it twice. A first round of
simulations and refits measures that bias. The second simulates from the corrected coefficients, and
corrects each refit likewise [1]_. A fit keeps no rows, so the noise is drawn as Gaussian, in one
complete recording that is worth the fit's effective rows.

A prior biases its estimates on purpose, so such a fit is drawn from its posterior instead.

References
----------
.. [1] Kilian, L. (1998). Small-sample confidence intervals for impulse response functions. Review
   of Economics and Statistics 80, 218-230.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gi_sklearn._arrows.regression import Windows, fit_given
from gi_sklearn._arrows.result import ArrowCovariance, ArrowFit
from gi_sklearn._fit.result import FitResult
from gi_sklearn._process.moments import BATCH_CELLS, sample_moments, shrink, untapered_rows
from gi_sklearn._process.recursion import continue_windows
from gi_sklearn._process.yule_walker import roots, split_window
from gi_sklearn._solvers.estimate import TEST_TOL
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._utils.typing import Floats


def _refit(result: FitResult | ArrowFit, rows: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients and the noise covariance of the same model, fitted to other rows."""
    order, bounds = result.process.order, np.array([0, len(rows)])
    if isinstance(result, ArrowFit):
        windows = Windows.of(rows, np.ones(len(rows)), bounds, order)
        coef, _, noise, _ = fit_given(windows, result.arrows, result.links)
        sizes = np.sqrt(windows.n / result.residual_df)
        return split_window(coef), noise * np.outer(sizes, sizes)
    _, scale, sample, *_ = sample_moments(rows, bounds, order, result.taper)
    sample = shrink(sample, result.shrinkage, result.cross_shrinkage)
    fit = solve_newton(sample, result.structure, tol=TEST_TOL).fit
    factor = fit.noise_factor * scale[:, None]
    return fit.coef * scale[:, None] / scale, factor @ factor.T


def _corrected(coef: Floats, bias: Floats) -> Floats:
    """Take off as much of the bias as keeps a stable VAR stable. An unstable one is left alone."""
    if np.abs(roots(coef)).max(initial=0) >= 1:
        return coef
    trials = (coef - share * bias for share in np.linspace(1, 0, 21))
    return next(x for x in trials if np.abs(roots(x)).max(initial=0) < 1)


def resamples(
    result: FitResult | ArrowFit, count: int, rng: Any
) -> Iterator[tuple[Floats, Floats]]:
    """Yield coefficients and noise covariances, in the data's units."""
    process = result.process
    if isinstance(result, ArrowFit) and result.tightness is not None:
        yield from (ArrowCovariance(result, "classical").posterior_draws(count, rng))
        return
    scale = (
        result.scale if isinstance(result, ArrowFit) else np.sqrt(process._start(0)[0].diagonal())
    )
    (order, d, _), units = process.coef.shape, np.outer(scale, scale)
    factor, drift = np.linalg.cholesky(process.noise_covariance / units), process._drift / scale
    n_rows = max(round(untapered_rows(result.effective_rows, result.taper)), 2)
    first = result.state[0].reshape(order, d)
    if isinstance(result, ArrowFit):  # Levels must start where the data did.
        first = result.first - process._centre

    def refits(coef: Floats) -> Iterator[tuple[Floats, Floats]]:
        batch = BATCH_CELLS // (n_rows * d) + 1
        for done in range(0, count, batch):
            shocks = rng.standard_normal((min(batch, count - done), n_rows, d)) @ factor.T
            starts = np.tile(first / scale, (len(shocks), 1, 1))
            paths = continue_windows(coef, drift + shocks, starts, n_rows)
            paths = np.hstack([starts, paths]) if isinstance(result, ArrowFit) else paths
            yield from (_refit(result, x) for x in paths)

    fitted = process.coef * scale / scale[:, None]
    bias = sum(x for x, _ in refits(fitted)) / count - fitted
    # A directed model may have a unit root, so its bands must be free to reach one.
    correct: Any = np.subtract if isinstance(result, ArrowFit) else _corrected
    for coef, noise in refits(correct(fitted, bias)):
        yield correct(coef, bias) * scale[:, None] / scale, noise * units
