"""The exact filter, for rows whose recent past is not fully known.

The rows before a recording count as missing, with the stationary distribution, so one
filter serves short histories and missing cells alike. It tracks a covariance only for
the cells of the current window that are unknown.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import block_toeplitz, cholesky, window_coef
from gi_sklearn._typing import Bools, Floats, Ints

LOG_2PI = float(np.log(2 * np.pi))


class State(NamedTuple):
    """The distribution of the last p rows, less the process mean, oldest first."""

    mean: Floats
    unknown: Ints
    covariance: Floats


class Filtered(NamedTuple):
    """A row's centred prediction from the rows before, its density, the new state."""

    row: int
    prediction: Floats
    log_density: float
    state: State


def _known(window: Floats) -> State:
    return State(window.ravel(), np.zeros(0, dtype=int), np.zeros((0, 0)))


def irregular_rows(incomplete: Bools | None, bounds: Ints, order: int) -> Ints:
    """Return the rows that are incomplete, or lack `order` complete rows before."""
    first = bounds[:-1, None] + np.arange(order)
    first = first[first < bounds[1:, None]]
    if incomplete is None:
        return first
    seen: Ints = np.cumsum(incomplete, dtype=int)
    seen[order + 1 :] -= seen[: max(len(seen) - order - 1, 0)].copy()
    seen[first] = 1
    return np.flatnonzero(seen)


def _update(state: State, row: Floats, step: Floats, noise: Floats) -> tuple[Floats, float, State]:
    """Condition on the observed cells of one centred row, and move the window on."""
    d, k = len(row), len(state.unknown)
    prediction = step @ state.mean
    joint = np.empty((k + d, k + d))
    joint[:k, :k] = state.covariance
    loading = step[:, state.unknown]
    joint[k:, :k] = loading @ state.covariance
    joint[:k, k:] = joint[k:, :k].T
    joint[k:, k:] = noise + loading @ joint[:k, k:]

    missing = np.isnan(row)
    cells = np.concatenate([state.unknown, len(state.mean) + np.arange(d)])
    carried = cells >= d
    carried[k:] &= missing
    mean = np.concatenate([state.mean, np.where(missing, prediction, row)])
    covariance, log_density = joint[carried][:, carried], 0.0
    if not missing.all():
        seen = k + np.flatnonzero(~missing)
        with_seen = joint[seen]
        factor = cholesky(with_seen[:, seen])
        if factor is None:
            raise ValueError(
                "The process is too near a deterministic one to condition on these "
                "rows. Refit with a larger shrinkage."
            )
        error = (row - prediction)[~missing, None]
        white = blas.dtrsm(1.0, factor, np.hstack([error, with_seen[:, carried]]), lower=1)
        shock, gain = white[:, 0], white[:, 1:]
        mean[cells[carried]] += shock @ gain
        covariance -= gain.T @ gain
        log_density = -(len(seen) * LOG_2PI + shock @ shock) / 2
        log_density -= np.log(factor.diagonal()).sum()
    covariance = (covariance + covariance.T) / 2
    return prediction, log_density, State(mean[d:], cells[carried] - d, covariance)


def run_filter(process: VARProcess, values: Floats, bounds: Ints, rows: Ints) -> Iterator[Filtered]:
    """Filter the `irregular_rows`, each stretch of them from the state before it."""
    order, size = process.order, process.order * process.n_series
    step = window_coef(process.coef)
    stationary = block_toeplitz(process.autocovariances(order))[:size, :size]
    prior = State(np.zeros(size), np.arange(size), stationary)
    starts = set(bounds.tolist())
    state, previous = prior, -1
    for row in rows.tolist():
        if row in starts:
            state = prior
        elif row != previous + 1:
            state = _known(values[row - order : row] - process.location)
        prediction, log_density, state = _update(
            state, values[row] - process.location, step, process.noise_covariance
        )
        previous = row
        yield Filtered(row, prediction, log_density, state)


def final_state(process: VARProcess, values: Floats) -> State:
    """Return the state after the last row of one recording."""
    order = process.order
    window = values[max(len(values) - order, 0) :]
    if len(window) == order and not np.isnan(window).any():
        return _known(window - process.location)
    bounds = np.array([0, len(values)])
    rows = irregular_rows(np.asarray(np.isnan(values).any(axis=1)), bounds, order)
    breaks = np.flatnonzero(np.diff(rows) > 1)
    last_stretch = rows[breaks[-1] + 1 :] if len(breaks) else rows
    for filtered in run_filter(process, values, bounds, last_stretch):
        state = filtered.state
    return state
