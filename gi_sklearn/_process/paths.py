"""Draw the errors of a forecast, as whole paths.

Shocks ε drive the VAR from its last state, whose unknown cells are drawn too. Known future cells
must have no error. With their errors ``e = J u`` for the standardised shocks u, taking
``J' (J J')⁻¹ e`` from u gives a draw from the conditional distribution.
"""

from itertools import islice
from typing import Any

import numpy as np
from scipy import linalg, special

from gi_sklearn._process.kalman import IntegratedVAR, State, covariance_factor
from gi_sklearn._process.recursion import forecast_maps
from gi_sklearn._process.yule_walker import window_coef
from gi_sklearn._utils.typing import Bools, Floats
from gi_sklearn._utils.validation import check_result_size

# The normal scores at which a distribution is tabulated. Beyond them lies a chance of 1 in 10⁴.
SCORES = np.linspace(-3.9, 3.9, 79)


def reshaped(scores: Floats, table: Floats) -> Floats:
    """Map normal `scores`, ``(..., d)``, to the quantiles that `table` holds for each of `SCORES`.

    The table is interpolated linearly, and continued so beyond its ends.
    """
    place, series = (scores - SCORES[0]) / (SCORES[1] - SCORES[0]), np.arange(table.shape[1])
    below = np.clip(place.astype(int), 0, len(SCORES) - 2)
    return table[below, series] + (place - below) * np.diff(table, axis=0)[below, series]


def student_table(df: Floats) -> Floats:
    """Return the table of Student's distributions, with a scale of 1."""
    return special.stdtrit(df, special.ndtr(SCORES)[:, None])


def normal_scores(
    correlations: Floats, size: tuple[int, ...], rng: Any, stratified: bool = False
) -> Floats:
    """Return normal rows of variance 1 with some `correlations`, in the shape ``(*size, d)``.

    If `stratified`, the values along the first axis are the exact quantiles, in a random order.
    """
    rows = rng.standard_normal((int(np.prod(size)), len(correlations)))
    scores = np.reshape(rows @ np.linalg.cholesky(correlations).T, (*size, -1))
    if stratified:
        exact = special.ndtri((np.arange(size[0]) + 0.5) / size[0])
        np.put_along_axis(scores.T, scores.T.argsort(), exact, axis=-1)
    return scores


def _driven(var: IntegratedVAR, state: State, start: Floats, shocks: Floats) -> Floats:
    """Return the paths of ``(n, steps, d)`` shocks, after the errors `start` in unknown cells."""
    (n, _, d), size, step = shocks.shape, len(state.mean), window_coef(var.coef)
    paths = np.vstack([np.zeros((size, n)), shocks.reshape(n, -1).T])
    paths[state.unknown] = start.T
    first = state.unknown.min(initial=size)  # Earlier cells have no error, and are skipped.
    for at in range(size, len(paths), d):
        begin = max(at - size, first)
        paths[at : at + d] += step[:, size - (at - begin) :] @ paths[begin:at]
    return paths[size:].T.reshape(shocks.shape)


def error_paths(var: IntegratedVAR, state: State, shocks: Floats, rng: Any) -> Floats:
    """Return the errors that ``(n, steps, d)`` `shocks` and the state's unknown cells cause."""
    root = covariance_factor(state.covariance)
    return _driven(var, state, rng.standard_normal((len(shocks), len(root))) @ root.T, shocks)


def corrected(var: IntegratedVAR, state: State, known: Bools, errors: Floats) -> Floats:
    """Return what is left of any paths of errors, once a forecast has seen the `known` cells."""
    if not known.any():
        return errors
    (rows, columns), d = np.nonzero(known), var.n_series
    reach, root = rows[-1] + 1, covariance_factor(state.covariance)
    check_result_size(len(rows) * (reach * d + len(root)), "the known values in given")
    maps = islice(forecast_maps(var.coef), reach)
    past, own = map(np.array, zip(*((x[:, state.unknown], y) for x, y in maps), strict=True))
    lags = rows[:, None] - np.arange(reach)
    by_shock = (own @ var.noise_factor)[lags, columns[:, None]] * (lags >= 0)[:, :, None]
    slopes = np.hstack([past[rows, columns] @ root, by_shock.reshape(len(rows), -1)])
    sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    misses = errors[:, rows, columns].T / sizes
    moves = linalg.lstsq(slopes / sizes, misses, lapack_driver="gelsy")[0].T
    shocks = np.zeros_like(errors)
    shocks[:, :reach] = moves[:, len(root) :].reshape(-1, reach, d) @ var.noise_factor.T
    return (errors - _driven(var, state, moves[:, : len(root)] @ root.T, shocks)) * ~known
