"""The Newton direction, by the method that suits the shape of the problem.

A direction moves the kept entries by a given misfit, and the free entries so that
their Γⁱ vanishes to first order.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from gi_sklearn._process.spectra import warped_grid
from gi_sklearn._process.yule_walker import YuleWalker, cholesky
from gi_sklearn._solvers.curvature import (
    CurvatureOperator,
    DenseCurvature,
    dense_curvature_cost,
)
from gi_sklearn._solvers.entries import Structure, inner, listed
from gi_sklearn._solvers.information import (
    Information,
    information_cost,
    information_grid,
)
from gi_sklearn._typing import Floats

MAX_FACTORED = 9_000
MAX_DENSE_CELLS = 60_000_000
_CALL_COST = 3e6
_MAX_PRODUCTS = 400
_STRONG_DEPENDENCE = 0.1


class Direction(NamedTuple):
    """A change of Γ, its squared length under H, and the share left unsolved."""

    change: Floats
    decrement: float
    inexactness: float


class Step(Protocol):
    """A way to find the Newton direction."""

    def __call__(self, fit: YuleWalker, misfit: Floats | None) -> Direction:
        """Return the direction at `fit`; `misfit` is None once the kept entries fit."""
        ...


def ridged_cholesky(matrix: Floats) -> Floats:
    """Factor a matrix that only rounding keeps from being positive definite.

    Only the lower triangle is read.
    """
    diagonal = np.abs(matrix.diagonal())
    factor = cholesky(matrix.T)
    for ridge in (1e-14, 1e-12, 1e-10, 1e-7, 1e-3):
        if factor is None:
            factor = cholesky(matrix.T + np.diag(ridge * diagonal))
    if factor is None:
        raise FloatingPointError("the curvature is not positive definite")
    return factor


def solve_factored(factor: Floats, right: Floats) -> Floats:
    """Solve a system, given its lower Cholesky factor."""
    return np.asarray(lapack.dpotrs(factor, right, lower=True)[0])


def fits_densely(n_entries: int, order: int, n_series: int) -> bool:
    """Say whether H on so many entries can be formed in modest memory."""
    return n_entries * (order + 1) * n_series * max(n_series, 2 * order + 2) <= (MAX_DENSE_CELLS)


class DenseStep:
    """Factor H on the free entries. Best when they are few."""

    def __init__(self, structure: Structure) -> None:
        self._free = listed(structure.free_mask())
        self._curvature = DenseCurvature(self._free, structure.order, len(structure.graph))

    def __call__(self, fit: YuleWalker, misfit: Floats | None) -> Direction:
        """Return the exact direction."""
        factor = ridged_cholesky(self._curvature(fit))
        shape = fit.autocovariances.shape
        if misfit is None:
            gradient = 2 * fit.inverse_covariances[self._free]
            values = solve_factored(factor, gradient)
            change = self._free.scatter(values, shape)
            return Direction(change, float(values @ gradient), 0.0)
        product = CurvatureOperator(fit)
        gradient = 2 * (fit.inverse_covariances - product(misfit))[self._free]
        change = misfit + self._free.scatter(solve_factored(factor, gradient), shape)
        return Direction(change, inner(change, product(change)), 0.0)


def _product_cost(order: int, n_series: int, n_angles: int) -> float:
    """Return the rough flop count of one product with H and one with Ξ."""
    return _CALL_COST + n_series**3 * (8.0 * (order + 1) ** 2 + 20.0 * n_angles)


class IterativeStep:
    """Conjugate gradients on the free entries, with exact products by H.

    The first preconditioner is Ξ on a coarse grid, which is cheap and enough for weak
    dependence. Once the products have cost as much as a factorisation, it factors Ξ on
    the kept entries and eliminates them. That is the exact inverse up to the grid, and
    it serves later steps until it too has run up that cost. The grid therefore affects
    only the speed, never the answer.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._free = structure.free_mask()
        self._blocks = structure.kept_blocks()
        self._kept = structure.kept_entries()
        self._information: Information | None = None
        self._factor: Floats | None = None
        self._spent = 0.0
        self._ridge = 0.0
        self._max_angles = 32 + 4 * structure.order

    def _patience(self) -> float:
        """Return how many products cost as much as a new factorisation."""
        assert self._information is not None
        order, d = self._structure.order, len(self._structure.graph)
        if self._kept.size > MAX_FACTORED:
            return np.inf
        n_angles = len(self._information.grid.angles)
        cost = information_cost(d + self._structure.n_edges, self._kept.size, n_angles)
        cost += 10 * _CALL_COST + 60.0 * (order * d) ** 3
        return 2 + cost / _product_cost(order, d, n_angles)

    def _refactor(self, fit: YuleWalker) -> None:
        self._information = Information(fit, information_grid(fit, 0.02, self._max_angles))
        matrix = self._information.lower(self._blocks)
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + self._ridge))
        self._factor = ridged_cholesky(matrix)
        self._spent = 0.0

    def _precondition(self, residual: Floats) -> Floats:
        """Multiply by Ξ with the kept entries eliminated, if they have been factored.

        A second elimination mends the rounding of the first, which near-collinear
        series make large. What the first leaves on the kept entries shows the need.
        """
        assert self._information is not None
        moved = self._information(residual)
        self._spent += 1
        if self._factor is not None:
            direction = residual
            for _ in range(2):
                held = solve_factored(self._factor, moved[self._kept])
                left = abs(held @ moved[self._kept])
                if direction is not residual and left < 1e-6 * inner(residual, moved):
                    break
                change = self._kept.scatter(held / self._kept.multiplicity, moved.shape)
                direction = direction - change
                moved = self._information(direction)
                self._spent += 1
        return moved * self._free

    def __call__(self, fit: YuleWalker, misfit: Floats | None) -> Direction:
        """Return a direction that is the more exact the nearer `fit` is to the end."""
        if self._factor is None:
            self._information = Information(fit, warped_grid(2 * fit.order + 1))
            if fit.factor.diagonal().min() < _STRONG_DEPENDENCE:
                self._spent += 20  # Ξ alone is known to take at least so many products.
        product = CurvatureOperator(fit)
        change = np.zeros(self._free.shape) if misfit is None else misfit.copy()
        response = np.zeros_like(change) if misfit is None else product(change)
        search = np.zeros_like(change)
        refactored, previous, left, decrement = False, np.inf, 1.0, 0.0
        for _ in range(_MAX_PRODUCTS):
            if not refactored and self._spent > self._patience():
                self._refactor(fit)
                refactored, previous = True, np.inf
            residual = (fit.inverse_covariances - response) * self._free
            guess = self._precondition(residual)
            size = inner(residual, guess)
            if size <= 0 and self._factor is not None:
                # Rounding has spoilt the elimination. A ridge weakens it, towards Ξ alone.
                self._ridge = max(100 * self._ridge, 1e-13)
                self._refactor(fit)
                refactored, previous = True, np.inf
                if self._ridge < 1:
                    continue
            decrement = inner(change, response)
            left = max(size, 0.0) / decrement if decrement > 0 else 1.0
            if size <= 0 or left <= np.clip(decrement, 1e-6, 1e-2):
                break
            search = guess + size / previous * search
            bent = product(search)
            length = inner(residual, search) / inner(search, bent)
            change += length * search
            response += length * bent
            previous = size
        if refactored and self._spent > 30:
            self._max_angles *= 2  # Even a fresh factor was slow: peaks went unresolved.
        return Direction(change, decrement, min(left, 1.0))


def step_costs(structure: Structure) -> tuple[float, float]:
    """Return the rough flop counts of a dense and of an iterative step."""
    order, d = structure.order, len(structure.graph)
    dense = _CALL_COST + dense_curvature_cost(structure.n_free, order, d)
    if not fits_densely(structure.n_free, order, d):
        dense = np.inf
    return dense, 12 * _product_cost(order, d, 2 * order + 1)


def choose_step(structure: Structure) -> Step:
    """Return the cheaper kind of step for this model."""
    dense, iterative = step_costs(structure)
    return DenseStep(structure) if dense <= iterative else IterativeStep(structure)


def fit_cost(structure: Structure) -> float:
    """Return the rough flop count of a whole fit."""
    return 7 * min(step_costs(structure))
