"""The state-space form of a VAR in levels, and its Kalman filter.

If series j is differenced k(j) times and the differences have the lag polynomial A(L), then the
levels follow a VAR with unit roots, whose polynomial is ``A(L) diag((1 - L)^k(j))``.

Nothing is known of where such a series starts. Its first k(j) observed values are *diffuse
initial values*: they have a flat prior, and only fix its level and slope. Likelihoods and
predictions are conditional on them [1]_.

The filter serves rows whose last p predecessors are not all observed. Its state is the window of
the last p rows. The rows before a recording count as missing, with the distribution of an initial
window, so one filter serves short histories and gaps alike.

Observations have no noise, so an observed cell has no variance. Unlike the textbook filter,
this one holds a covariance only for the unknown cells of the window.

References
----------
.. [1] Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods,
   2nd edition. Oxford University Press.
"""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import (
    block_toeplitz,
    cholesky,
    invert_lower,
    residual_filter,
    window_coef,
)
from gi_sklearn._utils.bounds import first_rows, per_row
from gi_sklearn._utils.typing import Bools, Floats, Ints

LOG_2PI = float(np.log(2 * np.pi))  # The constant of a normal log density.


def covariance_factor(covariance: Floats) -> Floats:
    """Return the lower Cholesky factor of a covariance, or refuse a singular one."""
    factor = cholesky(covariance) if covariance.size else covariance
    if factor is None:
        raise ValueError("The process is too near a deterministic one. Refit with more shrinkage.")
    return factor


def integrated_coef(coef: Floats, differences: Ints) -> Floats:
    """Return the coefficients in levels: column j of A(L) is multiplied by ``(1 - L)^k(j)``."""
    most, d = int(differences.max()), len(differences)
    if not most:
        return coef
    polynomial = np.concatenate([np.eye(d)[None], -coef, np.zeros((most, d, d))])
    for done in range(most):
        polynomial[1:] -= polynomial[:-1] * (differences > done)
    return -polynomial[1:]


class IntegratedVAR:
    """A VAR in levels, made from the stationary `process` of the differences.

    Parameters
    ----------
    process : VARProcess
        The mean of a differenced series is a drift. It is ignored: the caller removes it.
    differences : int ndarray of shape (d,), optional
        Each series' order of integration, 0, 1 or 2. By default all are stationary.

    Attributes
    ----------
    coef : ndarray of shape (order, d, d)
        The coefficients in levels. `order` is that of `process` plus the most differences.
    location : ndarray of shape (d,)
        The mean of each stationary series, and zero for an integrated one.
    drift : ndarray of shape (d,)
        The constant of the recursion about `location`. Only a directed fit has one.
    presample : int
        With a drift, the initial window is these rows before a recording. Otherwise the process
        looks the same at all times, and its first rows can be the initial window.
    """

    def __init__(self, process: VARProcess, differences: Ints | None = None) -> None:
        self._process = process
        self.n_series = process.n_series
        self.differences = np.zeros(self.n_series, int) if differences is None else differences
        self.integrated = bool(self.differences.any())
        self.coef = integrated_coef(process.coef, self.differences)
        self.order = len(self.coef)
        self.noise_covariance = process.noise_covariance
        self.location = np.where(self.differences > 0, 0.0, process._centre)
        self.drift, self.presample = process._drift, self.order * bool(process._drift.any())

    @classmethod
    def of(cls, process: "VARProcess | IntegratedVAR") -> "IntegratedVAR":
        """Return an integrated VAR as it is, and a stationary process with no differences."""
        return process if isinstance(process, IntegratedVAR) else cls(process)

    @cached_property
    def noise_factor(self) -> Floats:
        """The lower Cholesky factor of the noise covariance."""
        return np.linalg.cholesky(self.noise_covariance)

    @property
    def innovation(self) -> Floats:
        """The ``(d, (p + 1) d)`` map from a window to its newest standardised innovation."""
        return invert_lower(self.noise_factor) @ residual_filter(self.coef)

    @property
    def initial_diffuse(self) -> Bools:
        """The ``(p d,)`` mask of the diffuse values in a complete initial window."""
        return (np.arange(self.order)[:, None] < self.differences).ravel()

    @cached_property
    def initial_factor(self) -> Floats:
        """The ``(p d, p d)`` lower Cholesky factor of the initial window's covariance.

        Diffuse values have infinite variance. They get a finite placeholder, independent of the
        other cells, on which no result depends.
        """
        size = self.order * self.n_series
        covariance = block_toeplitz(self._process._start(self.order))[:size, :size]
        diffuse = np.flatnonzero(self.initial_diffuse)
        placeholders = covariance[diffuse, diffuse]
        covariance[diffuse] = covariance[:, diffuse] = 0
        covariance[diffuse, diffuse] = placeholders
        factor = covariance_factor(covariance)
        # Cumulative sums turn differences into levels, and leave the factor triangular.
        for column in np.repeat(np.arange(self.n_series), self.differences):
            factor[column :: self.n_series] = factor[column :: self.n_series].cumsum(axis=0)
        return factor

    @cached_property
    def initial_covariance(self) -> Floats:
        """The ``(p d, p d)`` covariance of the initial window."""
        return self.initial_factor @ self.initial_factor.T

    def diffuse_remaining(self, values: Floats, bounds: Ints) -> Ints:
        """Return, for each cell, how many diffuse values its series still lacks before its row."""
        lacking = np.zeros(values.shape, dtype=np.int8)
        for column in np.flatnonzero(self.differences):
            seen = ~np.isnan(values[:, column])
            before = np.cumsum(seen) - seen
            before -= per_row(before[bounds[:-1]], bounds)
            lacking[:, column] = np.maximum(self.differences[column] - before, 0)
        return lacking


class State(NamedTuple):
    """The distribution of the last p rows, less the process mean.

    Attributes
    ----------
    mean : ndarray of shape (p d,)
        The window, with conditional means in its unknown cells.
    unknown : ndarray of shape (k,)
        The positions of those cells in `mean`.
    covariance : ndarray of shape (k, k)
        Their covariance.
    """

    mean: Floats
    unknown: Ints
    covariance: Floats


class Filtered(NamedTuple):
    """One row's centred one-step prediction, its log density, and the state after it."""

    row: int
    prediction: Floats
    log_density: float
    state: State


def _known_state(window: Floats) -> State:
    """Return the state of ``(p, d)`` centred rows that are all observed."""
    return State(window.ravel(), np.zeros(0, dtype=int), np.zeros((0, 0)))


def irregular_rows(incomplete: Bools | None, bounds: Ints, order: int) -> Ints:
    """Return the rows that are incomplete, or lack `order` complete rows before."""
    first = first_rows(bounds, np.minimum(np.diff(bounds), order))[0]
    if incomplete is None:
        return first
    # Count the incomplete rows among each row and the `order` rows before it.
    seen: Ints = np.cumsum(incomplete, dtype=int)
    seen[order + 1 :] -= seen[: max(len(seen) - order - 1, 0)].copy()
    seen[first] = 1
    return np.flatnonzero(seen)


def _diffuse_values(var: IntegratedVAR, values: Floats, bounds: Ints) -> dict[int, dict[int, int]]:
    """Locate the diffuse initial values, as ``{row: {column: distance}}``.

    The distance is 0 for a series' first diffuse value, and the rows since then for its second.
    """
    found: dict[int, dict[int, int]] = {}
    if var.integrated:
        lacking, first = var.diffuse_remaining(values, bounds), {}
        for row, column in np.argwhere((lacking > 0) & ~np.isnan(values)).tolist():
            if lacking[row, column] == var.differences[column]:
                first[column] = row
            found.setdefault(row, {})[column] = row - first[column]
    return found


def _update(
    state: State, row: Floats, step: Floats, var: IntegratedVAR, diffuse: dict[int, int]
) -> tuple[Floats, float, State]:
    """Predict one centred row, condition on its observed cells, and move the window on.

    Let m and P be the mean and covariance of the unknown cells and the new row together, and e
    the prediction error. A diffuse value in cell j comes first, and adds nothing to the density::

        m ← m + s e[j],    P ← (I - s u') P (I - s u')'

    where u is the unit vector of j, and s the direction that the flat prior left open. The other
    observed cells o then give the usual update, with ``F = P[o, o]``::

        m ← m + P[:, o] F⁻¹ e[o],    P ← P - P[:, o] F⁻¹ P[o, :]

    `step` is the ``(d, p d)`` map from a window to its prediction, and `diffuse` is this row's
    entry in `_diffuse_values`. Return the prediction, the log density and the state.
    """
    d, k = len(row), len(state.unknown)
    prediction = step @ state.mean + var.drift
    joint = np.empty((k + d, k + d))
    joint[:k, :k] = state.covariance
    loading = step[:, state.unknown]
    joint[k:, :k] = loading @ state.covariance
    joint[:k, k:] = joint[k:, :k].T
    joint[k:, k:] = var.noise_covariance + loading @ joint[:k, k:]

    missing = np.isnan(row)
    regular, error = ~missing, row - prediction
    cells = np.concatenate([state.unknown, len(state.mean) + np.arange(d)])
    mean = np.concatenate([state.mean, prediction])
    for column, since in diffuse.items():
        # A first diffuse value shifts its whole series, and a second tilts it about the first.
        age = len(state.mean) // d - cells // d
        shift = (cells % d == column) * (1 - age / since if since else 1.0)
        mean[cells] += shift * error[column]
        joint -= np.outer(shift, joint[k + column])
        joint -= np.outer(joint[:, k + column], shift)
        regular[column] = False

    np.copyto(mean[-d:], row, where=~missing)
    # The oldest row leaves the window, and the observed cells of the new row become known.
    carried = cells >= d
    carried[k:] &= missing
    covariance, log_density = joint[carried][:, carried], 0.0
    if regular.any():
        seen = k + np.flatnonzero(regular)
        with_seen = joint[seen]
        factor = covariance_factor(with_seen[:, seen])
        both = np.hstack([error[regular, None], with_seen[:, carried]])
        white = blas.dtrsm(1.0, factor, both, lower=1)
        shock, gain = white[:, 0], white[:, 1:]
        mean[cells[carried]] += shock @ gain
        covariance -= gain.T @ gain
        log_density = -(len(seen) * LOG_2PI + shock @ shock) / 2
        log_density -= np.log(factor.diagonal()).sum()
    # Rounding would otherwise build up an asymmetry over a long gap.
    covariance = (covariance + covariance.T) / 2
    return prediction, log_density, State(mean[d:], cells[carried] - d, covariance)


def kalman_filter(
    var: IntegratedVAR, values: Floats, bounds: Ints, rows: Ints
) -> Iterator[Filtered]:
    """Filter the `irregular_rows`, starting each run of them from the state before it."""
    if not len(rows):
        return
    size, step = var.order * var.n_series, window_coef(var.coef)
    starts, diffuse = set(bounds.tolist()), _diffuse_values(var, values, bounds)
    previous = -2  # No row follows this one.
    for row in rows.tolist():
        if row in starts:
            state = State(np.zeros(size), np.arange(size), var.initial_covariance)
        elif row != previous + 1:
            state = _known_state(values[row - var.order : row] - var.location)
        centred, fixing = values[row] - var.location, diffuse.get(row, {})
        prediction, log_density, state = _update(state, centred, step, var, fixing)
        previous = row
        yield Filtered(row, prediction, log_density, state)


def filtered_state(var: IntegratedVAR, values: Floats, rows: Ints) -> State:
    """Return the state after one recording, whose last run of irregular rows is `rows`."""
    if not len(rows):
        return _known_state(values[len(values) - var.order :] - var.location)
    return deque(kalman_filter(var, values, np.array([0, len(values)]), rows), 1)[0].state
