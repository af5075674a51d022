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

from gi_sklearn._process.yule_walker import block_toeplitz, companion, window_coef
from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.typing import Floats, Ints

# A long simulation runs as segments side by side. More segments make faster products, but each
# needs its transient added afterwards, which is cheap only if it is long. Both are rules of thumb.
_MAX_SEGMENTS, _MIN_SEGMENT_BLOCKS = 16, 256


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


def _propagate(from_window: Floats, windows: Floats, paths: Floats, driven: bool) -> Floats:
    """Add each starting window's response to its row of `paths`; return the last windows.

    `from_window` maps a window to the next block of rows. If `driven`, the paths hold the response
    to their own noise, which is carried on too. If not, only the transient from `windows` is added,
    until it has died away.
    """
    # A transient is dropped at a hundredth of the rounding error of the values that started it.
    size, rounding = len(from_window), np.finfo(float).eps * np.abs(windows) / 100
    for at in range(0, paths.shape[1], size):
        if not driven and (np.abs(windows) <= rounding.max(axis=0, initial=0)).all():
            return 0 * windows
        carried = windows @ from_window.T
        paths[:, at : at + size] += carried
        windows = np.hstack([windows, paths[:, at : at + size] if driven else carried])[:, size:]
    return windows


def simulate(
    coef: Floats, noise_covariance: Floats, autocovariances: Floats, n_rows: int, rng: Any
) -> Floats:
    """Draw a stationary path of mean zero, of shape ``(n_rows, d)``.

    A loop over rows would be slow. Each block of rows is instead a linear map of its own noise plus
    one of the window before it. The first window is drawn from the stationary distribution.
    """
    order, d, _ = coef.shape
    # Blocks of about 256 cells balance the number of calls against arithmetic, which grows with
    # them.
    rows = max(1, min(256 // d, n_rows))
    size, window = rows * d, order * d
    from_window = np.vstack([x for x, _ in islice(forecast_maps(coef), rows)])
    responses = moving_average(coef, rows - 1) @ np.linalg.cholesky(noise_covariance)
    from_noise = np.zeros((size, size))
    for row in range(rows):
        from_noise[row * d :, row * d : (row + 1) * d] = responses[: rows - row].reshape(-1, d)
    path = rng.standard_normal(window + -(-n_rows // rows) * size)
    if order:
        start = np.linalg.cholesky(block_toeplitz(autocovariances[:order]))
        path[:window] = start @ path[:window]
    blocks = path[window:].reshape(-1, size)
    # 512 blocks are 1 MB, so no copy of the whole path is made.
    for at in range(0, len(blocks), 512):
        blocks[at : at + 512] = blocks[at : at + 512] @ from_noise.T
    # Segments side by side make matrix products of what would be products with a vector.
    length = max(_MIN_SEGMENT_BLOCKS, len(blocks) // _MAX_SEGMENTS) * size
    n_whole = max(len(blocks) * size // length, 1)
    segments = path[window : window + n_whole * length].reshape(n_whole, -1)
    starts = np.vstack([path[:window], np.zeros((n_whole - 1, window))])
    ends = _propagate(from_window, starts, segments, True)
    for done in range(1, n_whole):  # Each segment lacks the transient from the one before.
        ends = _propagate(from_window, ends[:-1], segments[done:], False)
    rest = window + segments.size
    _propagate(from_window, path[None, rest - window : rest], path[None, rest:], True)
    return np.asarray(path[window : window + n_rows * d].reshape(n_rows, d))


def drive(coef: Floats, shocks: Floats, bounds: Ints) -> Floats:
    """Return the path that some `shocks` give, from rest at the start of each recording.

    The rows are cut into pieces of about √T, which run side by side: first from rest, to learn the
    window that each leaves to the next, and then again from those windows.
    """
    (order, d, _), lengths = coef.shape, np.diff(bounds)
    if not order:
        return shocks.copy()
    size = max(int(min(np.sqrt(len(shocks)), lengths.mean())), 1)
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
