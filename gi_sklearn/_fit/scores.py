"""Each row's part in the errors of a fit's estimates, and its sums; see `unevenness`."""

from typing import NamedTuple

import numpy as np

from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import YuleWalker, window_coef
from gi_sklearn._utils.typing import Bools, Floats, Ints

# A leverage is capped so that no row counts over 25 times.
_MOST_LEVERAGE = 0.8


def matrix_power(matrices: Floats, power: float) -> Floats:
    """Return the symmetric power of each of a stack of positive definite matrices."""
    values, axes = np.linalg.eigh(matrices)
    values = np.maximum(values, np.finfo(float).eps * values.max(axis=-1, keepdims=True, initial=0))
    return (axes * values[..., None, :] ** power) @ axes.swapaxes(-1, -2)


def own_precisions(past_precision: Floats, n_series: int) -> Floats:
    """Return each series' ``(p, p)`` block of C⁻¹, with lag 1 first."""
    order = len(past_precision) // n_series
    blocks = np.einsum("ujvj->juv", past_precision.reshape(order, n_series, order, n_series))
    return blocks[:, ::-1, ::-1]


class Scores:
    """The two sides of the products, for any rows that have a full history."""

    def __init__(
        self, values: Floats, process: VARProcess, fit: YuleWalker, structure: Structure, n: float
    ) -> None:
        d, order = fit.n_series, fit.order
        self.n_series, self.n_lags, self.width = d, order + 1, d * (order + 1)
        self._values, self._location, self._order = values, process.location, order
        self._noise = fit.noise_factor @ fit.noise_factor.T
        self._scale = np.sqrt(process.noise_covariance.diagonal() / self._noise.diagonal())
        self._coef = window_coef(fit.coef).T
        self._precision = fit.innovation[:, -d:].T @ fit.innovation[:, -d:]
        self._past = fit.whitener[:-d, :-d].T @ fit.whitener[:-d, :-d]
        # Each series' lags are made uncorrelated, and stay as near to themselves as that allows.
        self._roots = matrix_power(own_precisions(self._past, d), -0.5)
        # A graph fits only a share of the regressors, and has about that share of the leverage.
        self._share = structure.active.mean() / n
        self.mean_leverage = float(self._share * self.width)

    def __call__(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """Return ``[a, e]``, r, and the weights that undo the rows' leverage.

        A fit bends towards a far row, and so hides its residual. As in the HC3 estimate, each
        product is divided by one less the leverage. Tests already allow for the mean leverage.
        """
        n, d, order = len(rows), len(self._scale), self._order
        windows = self._values[rows[:, None] + np.arange(-order, 1)] - self._location
        windows /= self._scale
        past = windows[:, :-1].reshape(n, order * d)
        errors, partial = windows[:, -1] - past @ self._coef, past @ self._past
        dual = errors @ self._precision
        lagged = self._roots @ partial.reshape(n, order, d)[:, ::-1].T
        sizes = np.einsum("ti,ti->t", partial, past), np.einsum("ti,ti->t", dual, errors)
        leverage = np.array([sizes[0] + sizes[1] - order * d - d, sizes[0] - order * d])
        undo = 1 / (1 - np.minimum(leverage * self._share, _MOST_LEVERAGE))
        return np.array([dual, errors]), lagged.transpose(1, 0, 2).reshape(order * d, n).T, undo


def _products(left: Floats, now: Floats, lagged: Floats, weights: Floats) -> Floats:
    """Sum the products of ``(2, n, a)`` values with ``(2, n, b)`` and with ``(n, p b)`` lags.

    `weights` has a row for lag 0 and one for the rest. The result is ``(2, p + 1, a, b)``.
    """
    sides = left.transpose(0, 2, 1)
    sums = np.concatenate([(sides * weights[0]) @ now, (sides * weights[1]) @ lagged], axis=2)
    return sums.reshape(2, left.shape[2], -1, now.shape[2]).transpose(0, 2, 1, 3)


class Sums(NamedTuple):
    """Weighted sums over the rows in which both cells of a product are seen.

    They are of the products, their squares, the squares of their left and right sides, the weights
    and the weights' squares. Each broadcasts to ``(2, p + 1, d, d)``.
    """

    products: Floats
    fourth: Floats
    left: Floats
    right: Floats
    mass: Floats
    square_mass: Floats

    @classmethod
    def of(cls, now: Floats, lagged: Floats, undo: Floats, h: Floats, seen: Bools) -> "Sums":
        """Sum what `Scores` gives for n rows with the weights `h`.

        `seen` is ``(n, p + 1, d)``, with lag 0 first, or ``(n, p + 1, 1)`` if all cells are.
        """
        here, before = np.array([seen[:, 0]] * 2, float), seen[:, 1:].reshape(len(h), -1) * 1.0
        if seen.shape[2] == now.shape[2]:
            now, lagged = now * here, lagged * before
        h, squares = np.array([h, h]), (now**2, lagged**2)
        return cls(
            _products(now, now, lagged, h),
            _products(squares[0], *squares, (h * undo) ** 2),
            _products(squares[0], here, before, h),
            _products(here, *squares, h),
            *(_products(here, here, before, x) for x in (h, h**2)),
        )

    def plus(self, other: "Sums | None") -> "Sums":
        """Return these sums and any others together."""
        return self if other is None else Sums(*map(np.add, self, other))
