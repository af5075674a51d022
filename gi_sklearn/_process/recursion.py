"""Run a VAR forwards: its forecast maps, impulse responses and random paths."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from gi_sklearn._process.yule_walker import block_toeplitz, window_coef
from gi_sklearn._typing import Floats


def forecast_maps(coef: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield, for h = 1, 2, ..., the map from a window to its forecast h rows on.

    With each comes the response at h - 1 rows to a shock, the error's newest term.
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
    """Draw a stationary path of mean zero, many rows to a matrix product."""
    order, d, _ = coef.shape
    rows = max(1, min(256 // d, n_rows))
    size, window = rows * d, order * d
    from_window = np.vstack([x for x, _ in islice(forecast_maps(coef), rows)])
    responses = moving_average(coef, rows - 1) @ np.linalg.cholesky(noise_covariance)
    from_noise = np.zeros((size, size))
    for row in range(rows):
        from_noise[row * d :, row * d : (row + 1) * d] = np.vstack(list(responses[: rows - row]))
    path = rng.standard_normal(window + -(-n_rows // rows) * size)
    if order:
        start = np.linalg.cholesky(block_toeplitz(autocovariances[:order]))
        path[:window] = start @ path[:window]
    for at in range(window, len(path), size):
        path[at : at + size] = (
            from_window @ path[at - window : at] + from_noise @ path[at : at + size]
        )
    return np.asarray(path[window : window + n_rows * d].reshape(n_rows, d))
