"""Run a VAR forwards: its forecast maps, impulse responses and random paths.

All follow from the moving-average form ``X(t) = Σ Ψ(h) ε(t - h)`` [1]_.

References
----------
.. [1] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._process.yule_walker import block_toeplitz, companion, window_coef
from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.typing import Floats, Ints


def forecast_maps(coef: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield, for h = 1, 2, ..., the ``(d, p d)`` map from a window to its forecast h rows on.

    With each comes the ``(d, d)`` impulse response Ψ(h - 1).
    """
    order, d, _ = coef.shape
    step = window_coef(coef)
    ahead = step
    response: Floats = np.eye(d)
    while True:
        yield ahead, response
        if order == 0:
            response = np.zeros((d, d))
            continue
        response, older = ahead[:, -d:], ahead[:, :-d]
        ahead = response @ step
        ahead[:, d:] += older


def moving_average(coef: Floats, steps: int, shocks: Floats | None = None) -> Floats:
    """Return the responses after ``0..steps`` rows to unit shocks, or to the columns given."""
    responses = np.empty((steps + 1, *coef.shape[1:]))
    for h, (_, response) in enumerate(islice(forecast_maps(coef), steps + 1)):
        responses[h] = response if shocks is None else response @ shocks
    return responses


def variance_shares(coef: Floats, shocks: Floats, steps: int) -> Floats:
    """Return each shock's share of each forecast error variance, as ``(d, steps, d)``."""
    shares, variance = np.empty((len(shocks), steps, len(shocks))), np.zeros(shocks.shape)
    for h, (_, response) in enumerate(islice(forecast_maps(coef), steps)):
        variance += (response @ shocks) ** 2
        shares[:, h] = variance / variance.sum(axis=1, keepdims=True)
    return shares


def simulate(
    coef: Floats, noise_covariance: Floats, autocovariances: Floats, n_rows: int, rng: Any
) -> Floats:
    """Draw a path of mean zero, ``(n_rows, d)``, whose first window is stationary too."""
    order, d, _ = coef.shape
    # What a seed gives must not change, so rows are drawn in whole blocks of 256 cells.
    block, step = max(1, min(256 // d, n_rows)), BATCH_CELLS // d
    path = rng.standard_normal((order + -(-n_rows // block) * block, d))
    if order:
        start = np.linalg.cholesky(block_toeplitz(autocovariances[:order]))
        path[:order] = (start @ path[:order].ravel()).reshape(order, d)
    factor = np.linalg.cholesky(noise_covariance)
    for at in range(order, len(path), step):
        shocks = path[at : at + step] @ factor.T
        bounds = np.array([0, len(shocks)])
        path[at : at + step] = drive(coef, shocks, bounds, path[at - order : at])
    return np.asarray(path[order : order + n_rows])


def drive(coef: Floats, shocks: Floats, bounds: Ints, window: Floats | float = 0) -> Floats:
    """Return the path that some `shocks` give, after one `window` before each recording.

    The rows are cut into pieces of about √T, which run side by side: first from rest, to learn the
    window that each leaves to the next, and then again from those windows. That takes a power
    of the companion matrix, so where that costs more than a loop over rows, pieces are far longer.
    """
    (order, d, _), lengths = coef.shape, np.diff(bounds)
    if not order:
        return shocks.copy()
    wide = (order * d) ** 3 > 1e4 * len(shocks)  # A row's Python is worth about 10⁴ products.
    size = max(int(min(np.inf if wide else np.sqrt(len(shocks)), lengths.mean())), 1)
    pieces = np.append(0, np.cumsum(-(-lengths // size)))
    piece, place = np.divmod(per_row(pieces[:-1] * size, bounds) + positions(bounds), size)
    step, windows = window_coef(coef).T, np.zeros((pieces[-1], order * d))

    def run() -> Floats:
        paths = np.zeros((len(windows), order + size, d))
        paths[piece, order + place] = shocks
        flat = paths.reshape(len(windows), -1)
        flat[:, : order * d] = windows
        for t in range(size):
            paths[:, order + t] += flat[:, t * d : (t + order) * d] @ step
        return paths

    if len(later := np.flatnonzero(positions(pieces))):
        ends = run()[:, -order:].reshape(len(windows), -1)
        onward = np.linalg.matrix_power(companion(coef), size)
    windows[positions(pieces) == 0] = np.ravel(window)
    for k in later:
        windows[k] = ends[k - 1] + onward @ windows[k - 1]
    return run()[piece, order + place]


def continue_windows(coef: Floats, intercept: Floats, windows: Floats, steps: int) -> Floats:
    """Return the ``(m, steps, d)`` paths that follow m windows of p complete rows.

    The `intercept` may have that shape too, and then hold shocks.
    """
    (count, order, d), step = windows.shape, window_coef(coef).T
    paths = np.empty((count, order + steps, d))
    paths[:, :order], paths[:, order:] = windows, intercept
    flat = paths.reshape(count, -1)
    for t in range(steps):
        paths[:, order + t] += flat[:, t * d : (t + order) * d] @ step
    return paths[:, order:]
