"""Find the Newton direction, by the method that suits the shape of the problem.

The direction Δ moves the active entries a of Γ by a given `shift`, which is the sample's values
less the iterate's. It moves the zero entries z so that their Γⁱ vanishes to first order::

    Δ[a] = shift,    H[z, z] Δ[z] = Γⁱ[z] - H[z, a] shift

`shift` is a lagged array, or None once the iterate is feasible. With few zero entries the system
is solved directly, and otherwise by preconditioned conjugate gradients, stopped early as in any
truncated Newton method [1]_. The preconditioners are our own.

References
----------
.. [1] Nocedal, J. and Wright, S. J. (2006). Numerical Optimization. Springer.
"""

from typing import NamedTuple

import numpy as np

from gi_sklearn._process.spectra import resolving_grid, warped_grid
from gi_sklearn._process.structure import Structure, inner, listed
from gi_sklearn._process.yule_walker import YuleWalker
from gi_sklearn._solvers.factorisation import BandFactor, Factor, ridged_cholesky, solve_factored
from gi_sklearn._solvers.hessian import DenseHessian, HessianOperator
from gi_sklearn._solvers.information import Bands, Information, suits_bands
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Floats

# After this many iterations, taking the inexact step helps more than going on; a rule of thumb.
_MAX_PRODUCTS = 200
# Rounding in Ξ grows as the square of the variance inflation. Up to here single precision
# still leaves three digits.
_MILD_INFLATION = 30.0
# The accuracy of a factor's grid at the sharpest peak. Predicted gains are then good to 1%.
_GRID_ACCURACY = 0.05
# After a step of so small a decrement, a new dense factor would be much the same.
_NEAR = 0.3
# A step with a kept factor takes up to four products, so a new one must cost more than six.
_WORTH_KEEPING = 6
# The share of the decrement that a factor in single precision may leave: three digits, squared.
_SINGLE_ERROR = 1e-6


class Direction(NamedTuple):
    """A Newton direction.

    Attributes
    ----------
    change : ndarray of shape (p + 1, d, d)
        The change Δ of Γ.
    decrement : float
        Δ'HΔ, the squared Newton decrement. A full step gains about half of it.
    inexactness : float
        About the share of the decrement that is left unsolved; 0 for an exact direction.
    """

    change: Floats
    decrement: float
    inexactness: float


class DenseStep:
    """Form and factor H on the zero entries. This is best when they are few.

    Near the optimum H hardly changes, so a large factor is kept, to precondition the next steps.
    """

    def __init__(self, structure: Structure) -> None:
        self._zero, size = listed(~structure.active), (structure.order, structure.n_series)
        self._hessian = DenseHessian(self._zero, *size)
        self._cost = costs.dense_hessian(self._zero.size, *size)
        self._product_cost = costs.product(*size, 0)
        self._worth_keeping = self._cost > _WORTH_KEEPING * self._product_cost
        self._factor: Floats | None = None
        self.work = 0.0

    def _with_kept_factor(self, fit: YuleWalker, gradient: Floats) -> Floats | None:
        """Solve by conjugate gradients, or return None if that takes as long as a new factor."""
        assert self._factor is not None
        hessian, shape = HessianOperator(fit), fit.autocovariances.shape
        values, search, residual, previous = 0 * gradient, 0 * gradient, gradient, np.inf
        for _ in range(int(self._cost / self._product_cost)):
            preconditioned = solve_factored(self._factor, residual)
            # An error of the decrement's own size keeps the convergence quadratic.
            if (size := float(residual @ preconditioned)) <= (values @ gradient) ** 2:
                return values
            search, previous = preconditioned + size / previous * search, size
            product = 2 * hessian(self._zero.scatter(search, shape))[self._zero]
            length, self.work = size / (search @ product), self.work + self._product_cost
            values, residual = values + length * search, residual - length * product
        return None

    def __call__(self, fit: YuleWalker, shift: Floats | None, precision: float) -> Direction:
        """Return a direction that is exact enough for any `precision`."""
        hessian = None if shift is None else HessianOperator(fit)
        moved = hessian(shift) if hessian and shift is not None else 0
        gradient = 2 * (fit.inverse_covariances - moved)[self._zero]
        values = None if self._factor is None else self._with_kept_factor(fit, gradient)
        if values is None:
            self.work += self._cost
            # A rough factor will do for the first of several steps, which later ones correct.
            rough = self._worth_keeping and self.work == self._cost
            matrix = self._hessian(fit, _dtype(fit) if rough else np.float64)
            self._factor = ridged_cholesky(matrix.T).astype(float, copy=False)
            values = solve_factored(self._factor, gradient)
        change = self._zero.scatter(values, fit.autocovariances.shape)
        decrement = float(values @ gradient)
        if hessian and shift is not None:
            change += shift
            decrement = inner(change, hessian(change))
        if decrement > _NEAR or not self._worth_keeping:
            self._factor = None
        return Direction(change, decrement, _SINGLE_ERROR * self._worth_keeping)


def inflation(fit: YuleWalker) -> float:
    """Return the largest variance inflation: a series' variance over that given all other cells."""
    return float((fit.autocovariances[0].diagonal() * fit.inverse_covariances[0].diagonal()).max())


def _dtype(fit: YuleWalker) -> type:
    return np.float32 if inflation(fit) < _MILD_INFLATION else np.float64


def resolved_information(fit: YuleWalker, refinement: int = 1) -> Information:
    """Return Ξ on a grid that resolves the fit's peaks, in single precision if that is enough.

    A `refinement` of k allows k times the angles, for k times the digits, down to rounding.
    """
    max_angles = refinement * costs.default_n_angles(fit.order)
    accuracy = max(_GRID_ACCURACY**refinement, float(np.finfo(float).eps))
    grid = resolving_grid(fit.coef, accuracy, max_angles)
    return Information(fit, grid, _dtype(fit) if refinement == 1 else np.float64)


def band_cost(structure: Structure, fit: YuleWalker, exact_cost: float) -> float:
    """Return the cost of factoring Ξ by `Bands`, or infinity if that is not the better way."""
    n_pairs = structure.n_series + structure.n_edges
    cost = costs.factor_bands(n_pairs, structure.order, structure.n_series)
    pays = exact_cost > max(costs.BANDS_SAVING + cost, costs.BANDS_RATIO * cost)
    return cost if pays and structure.is_whole and suits_bands(fit) else np.inf


class IterativeStep:
    """Conjugate gradients on the zero entries, with exact Hessian-vector products.

    The first preconditioner is Ξ on a coarse grid, which is enough for weak dependence. The second
    eliminates the active entries from Ξ by a `Factor`, and is the exact inverse up to the grid's
    error. A factor may come from a nearby model. A new one is made once the iterations have cost
    as much as making it would. A large model is factored by `Bands`, until those have cost as much
    as a whole factor. The grid affects only the speed, never the answer.
    """

    def __init__(self, structure: Structure, factor: Factor | None = None) -> None:
        self._structure, self._zero = structure, ~structure.active
        self._preconditioner = factor.inverse_hessian(structure) if factor else None
        self._factored = self._preconditioner is not None
        self._n_angles = len(factor.information.grid.angles) if factor else 0
        self._refinement, self._ridge = 1, 0.0
        self.work = self._spent = 0.0
        self._banded = bool(factor and factor.is_rough)

    def _whole_cost(self) -> float:
        model, d = self._structure, self._structure.n_series
        n_angles = self._refinement * costs.default_n_angles(model.order)
        n_pairs = d + model.n_edges
        return costs.factor_information(n_pairs, model.n_parameters, model.order, d, n_angles)

    def _product_cost(self) -> float:
        model = self._structure
        n_factored = model.n_parameters * self._factored / np.sqrt(1 + self._banded * model.order)
        return costs.product(model.order, model.n_series, self._n_angles, n_factored)

    def _refactor(self, fit: YuleWalker, by_bands: float = np.inf) -> None:
        """Factor Ξ at `fit`, by bands if they have a cost, and make that the preconditioner."""
        self._banded, cost = by_bands < np.inf, min(by_bands, self._whole_cost())
        if self._banded:
            factor: Factor = BandFactor(Bands(fit), self._structure, self._ridge)
        else:
            information = resolved_information(fit, self._refinement)
            factor = Factor(information, self._structure, self._ridge)
        self._preconditioner, self._factored = factor.inverse_hessian(self._structure), True
        self._n_angles, self._spent = len(factor.information.grid.angles), 0.0
        self.work += cost

    def _precondition(self, residual: Floats) -> Floats:
        assert self._preconditioner is not None
        self.work += self._product_cost()
        self._spent += self._product_cost()
        return self._preconditioner(residual) * self._zero

    def __call__(self, fit: YuleWalker, shift: Floats | None, precision: float) -> Direction:
        """Return a direction that is the more exact the nearer `fit` is to the optimum.

        The decrement need not be known more closely than `precision`.
        """
        if not self._factored:
            first, self._n_angles = self._preconditioner is None, 2 * fit.order + 1
            self._preconditioner = Information(fit, warped_grid(self._n_angles), _dtype(fit))
            # Without a factor, a fit takes about as many iterations as the inflation.
            self._spent += first * inflation(fit) * self._product_cost()
        hessian = HessianOperator(fit, _dtype(fit))
        change = np.zeros(self._zero.shape) if shift is None else shift.copy()
        hessian_change = np.zeros_like(change) if shift is None else hessian(change)
        search, decrement = np.zeros_like(change), 0.0
        # `n_fresh` counts the iterations since this call made a factor, and is -1 before that. An
        # infinite `previous` restarts the conjugate directions.
        n_fresh, previous, solved, inexactness = -1, np.inf, 0.0, 1.0
        whole = self._whole_cost()
        by_bands = band_cost(self._structure, fit, whole)
        for _ in range(_MAX_PRODUCTS):
            # A new factor must also pay for the three or so iterations that follow it.
            by_bands = by_bands if self.work < whole else np.inf
            worn = self._banded and by_bands == np.inf
            cost = min(whole, by_bands) + 3 * self._product_cost()
            if (n_fresh < 0 or worn) and self._spent > cost:
                self._refactor(fit, by_bands)
                n_fresh, previous = 0, np.inf
            residual = (fit.inverse_covariances - hessian_change) * self._zero
            preconditioned = self._precondition(residual)
            size = inner(residual, preconditioned)
            if size <= 0:
                if not self._factored or self._ridge >= 1 or not residual.any():
                    break
                # Rounding has made the preconditioner indefinite. A ridge, raised a hundredfold
                # each time from near rounding, moves it towards Ξ alone, which is definite.
                self._ridge = max(100 * self._ridge, 1e-13)
                self._refinement = max(self._refinement, 2)  # That brings double precision too.
                self._refactor(fit, by_bands if whole == np.inf else np.inf)
                n_fresh, previous = 0, np.inf
                continue
            search = preconditioned + size / previous * search
            hessian_search = hessian(search)
            length = inner(residual, search) / inner(search, hessian_search)
            change += length * search
            hessian_change += length * hessian_search
            previous, n_fresh = size, n_fresh + (n_fresh >= 0)
            solved += length * size
            decrement = inner(change, hessian_change)
            # The gain of the last iteration estimates what is left to gain.
            inexactness = length * size / min(solved, max(decrement, 1e-300))
            # A tolerance that falls with the decrement keeps convergence fast near the optimum. Its
            # limits, and the threefold margin on `precision`, are rules of thumb.
            if inexactness <= np.clip(decrement, 1e-5, 0.05) or length * size < precision / 3:
                break
        if n_fresh > 10 and not self._banded:
            # A fresh factor should need a few iterations, so its grid has missed a peak.
            self._refinement *= 2
        return Direction(change, inner(change, hessian_change), min(inexactness, 1.0))


# Either is called as ``step(fit, shift, precision)``, and adds its cost to its `work`.
Step = DenseStep | IterativeStep


def choose_step(structure: Structure, factor: Factor | None = None) -> Step:
    """Return the cheaper kind of step for this model."""
    order, d = structure.order, structure.n_series
    if costs.dense_hessian(structure.n_zero, order, d) <= costs.iterative_step(order, d):
        return DenseStep(structure)
    return IterativeStep(structure, factor)
