"""The integrated VAR: the distribution of series whose differences follow a stationary VAR.

If series j is differenced k(j) times and the differences have the lag polynomial A(L), then the
levels follow a VAR with unit roots, whose polynomial is ``A(L) diag((1 - L)^k(j))``.

Nothing is known of where such a series starts. Its first k(j) observed values are *diffuse
initial values*: they have a flat prior, and only fix its level and slope. Likelihoods and
predictions are conditional on them [1]_.

References
----------
.. [1] Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods,
   2nd edition. Oxford University Press.
"""

from functools import cached_property

import numpy as np

from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import block_toeplitz, cholesky, invert_lower, residual_filter
from gi_sklearn._utils.bounds import per_row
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
