"""Maximise the Gaussian likelihood of rows given their first p, with some parameters held at zero.

The likelihood depends on the data only through the products of its windows of p + 1 rows. Let G be
those of the past with itself, C those of the newest row with the past, and Ω the noise's precision.
Given Ω, the coefficients B solve the generalised least squares equations::

    (Ω B G)[i, k] = (Ω C)[i, k]    at every arrow (i, k)

Given B, Ω is the Gaussian graphical model of the residuals. The two steps alternate. If all
equations have the same regressors, Ω cancels, and one round of least squares is enough.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gi_sklearn._process.moments import window_products
from gi_sklearn._process.smoothing import Smoother
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.yule_walker import block_toeplitz, invert_lower
from gi_sklearn._solvers.em import MAX_ROUNDS
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import check_result_size


class Windows(NamedTuple):
    """The number of windows of d series, their mean, and their summed products about that mean."""

    d: int
    n: float
    mean: Floats
    products: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats, bounds: Ints, order: int) -> "Windows":
        """Sum the windows that lie within a recording, each with the weight of its newest row."""
        w = (weights * (positions(bounds) >= order))[order:]
        n = float(w.sum())
        mean = np.concatenate([w @ values[u : u + len(w)] for u in range(order + 1)]) / n
        products = window_products(values, w, order + 1, 0) - n * np.outer(mean, mean)
        return cls(values.shape[1], n, mean, products)

    @property
    def order(self) -> int:
        """The number of rows before the newest."""
        return len(self.mean) // self.d - 1

    def last(self, order: int) -> "Windows":
        """Return the same windows without their oldest rows."""
        kept = slice(-(order + 1) * self.d, None)
        return self._replace(mean=self.mean[kept], products=self.products[kept, kept])

    def plus(self, products: Floats) -> "Windows":
        """Return the windows with more products, as of a prior."""
        return self._replace(products=self.products + products)

    def residual(self, coef: Floats) -> Floats:
        """Return the covariance of the errors that some coefficients leave."""
        errors = np.hstack([-coef, np.eye(self.d)])
        return np.asarray(errors @ self.products @ errors.T / self.n)


class Fit(NamedTuple):
    """The parameters of ``x(t) = intercept + coef @ past + noise``."""

    coef: Floats
    intercept: Floats
    noise: Floats
    converged: bool = True


def share_regressors(arrows: Bools) -> bool:
    """Say whether every equation has the same arrows."""
    return bool((arrows == arrows[0]).all())


def information(gram: Floats, arrows: Bools, precision: Floats) -> Floats:
    """Return the information on the coefficients of the arrows, which is a part of Ω ⊗ G."""
    i, k = np.nonzero(arrows)
    check_result_size(2 * len(i) ** 2, "the number of arrows")
    return np.asarray(precision[np.ix_(i, i)] * gram[np.ix_(k, k)])


def least_squares(windows: Windows, arrows: Bools, precision: Floats) -> Floats:
    """Return the coefficients that are best for one precision of the noise."""
    d, coef = windows.d, np.zeros(arrows.shape)
    gram, cross = windows.products[:-d, :-d], windows.products[-d:, :-d]
    if not share_regressors(arrows):
        factor = linalg.cho_factor(information(gram, arrows, precision), overwrite_a=True)
        coef[arrows] = linalg.cho_solve(factor, (precision @ cross)[arrows])
    elif len(k := np.flatnonzero(arrows[0])):
        coef[:, k] = linalg.cho_solve(linalg.cho_factor(gram[np.ix_(k, k)]), cross[:, k].T).T
    return coef


def linked_noise(residual: Floats, links: Bools) -> Floats:
    """Return the covariance nearest to `residual` whose inverse is zero off the `links`."""
    units = np.outer(*[np.sqrt(residual.diagonal())] * 2)
    solution = solve_newton((residual / units)[None], Structure(0, 0, links), tol=1e-10)
    if not solution.feasible:
        raise FloatingPointError("the errors of some series determine each other")
    return np.asarray(solution.fit.autocovariances[0] * units)


def fit_given(windows: Windows, arrows: Bools, links: Bools) -> Fit:
    """Return the estimate that has only the given arrows and links."""
    noise: Floats = np.eye(d := windows.d)
    for _ in range(MAX_ROUNDS):
        coef = least_squares(windows, arrows, np.linalg.inv(noise))
        noise, last = linked_noise(windows.residual(coef), links), noise
        # The likelihood is flat at its peak, so this leaves it about as exact as its rounding.
        change = np.abs(noise - last) / np.outer(*[np.sqrt(noise.diagonal())] * 2)
        if converged := share_regressors(arrows) or bool(change.max() < 1e-7):
            break
    return Fit(coef, windows.mean[-d:] - coef @ windows.mean[:-d], noise, converged)


class Gaps:
    """The E step: the expected windows of rows with missing cells, under a fit.

    Every recording has over `order` rows. The rows before its first window have the prior `start`,
    a covariance about zero, since the fit may have no stationary distribution.
    """

    def __init__(self, missing: Bools, bounds: Ints, order: int, start: Floats) -> None:
        self._missing, self._bounds, self._order = missing, bounds, order
        self._whitener = invert_lower(np.linalg.cholesky(start))
        self._smoother = Smoother(missing, bounds, order, order, np.zeros(len(missing), dtype=bool))

    def _covariances(self, lagged: Floats, listed: Floats) -> Floats:
        """Sum the missing cells' covariances over the windows.

        That is the block Toeplitz matrix of their sums by lag, less the windows that would reach
        past an end. The smoother lists the pairs that those hold.
        """
        smoother, order, d = self._smoother, self._order, self._missing.shape[1]
        before = positions(self._bounds)
        after = per_row(np.diff(self._bounds), self._bounds) - 1 - before
        row, lag = smoother.rows[smoother.earlier], smoother.lags
        a, b = smoother.columns[smoother.later], smoother.columns[smoother.earlier]
        halved = np.where(smoother.earlier == smoother.later, 0.5, 1) * listed
        total = block_toeplitz(lagged)
        lost = np.zeros(total.shape)
        for slot in range(order + 1):
            k = (slot + lag <= order) & ((before[row] < slot) | (after[row] < order - slot))
            np.add.at(lost, ((slot + lag[k]) * d + a[k], slot * d + b[k]), halved[k])
        return total - lost - lost.T

    def __call__(self, fit: Fit, values: Floats, weights: Floats) -> tuple[Floats, Windows]:
        """Return the `values` with new expectations in their gaps, and the expected windows."""
        whiten = invert_lower(np.linalg.cholesky(fit.noise))
        innovation = whiten @ np.hstack([-fit.coef, np.eye(len(whiten))])
        values = np.where(self._missing, 0, values)
        found = self._smoother.smooth(innovation, self._whitener, values, whiten @ fit.intercept)
        values[self._missing] = found.means
        windows = Windows.of(values, weights, self._bounds, self._order)
        return values, windows.plus(self._covariances(found.lagged, found.covariances))
