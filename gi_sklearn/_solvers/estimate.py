"""Fit one model to moments: shrink as asked or as needed, then solve."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from gi_sklearn._moments import Moments, shrink
from gi_sklearn._solvers.entries import Structure
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._solvers.solution import Solution
from gi_sklearn._solvers.support import LEAST_EIGENVALUE, Collinearity, find_collinearity
from gi_sklearn._solvers.wermuth_scheidt import solve_wermuth_scheidt
from gi_sklearn._typing import Floats

SOLVERS = ("newton", "wermuth-scheidt")


@dataclass(frozen=True)
class Method:
    """How to fit, and the collinearity that has been met so far."""

    taper: float = 0.1
    shrinkage: float = 0.0
    solver: str = "newton"
    tol: float = 1e-8
    max_iter: int | None = None
    collinearity: Collinearity | None = None

    def check_orders(self, order: int, cross_order: int) -> None:
        """Refuse a model that the solver cannot fit."""
        if self.solver == "wermuth-scheidt" and cross_order < order:
            raise ValueError(
                f"solver='wermuth-scheidt' cannot fit a cross_order ({cross_order}) "
                f"below the order ({order}). Use solver='newton'."
            )

    def for_sample(self, sample: Floats, n_rows: float) -> "Method":
        """Return the method with its shrinkage raised, if `sample` needs that."""
        if self.shrinkage >= LEAST_EIGENVALUE:
            return self
        found = find_collinearity(sample, n_rows)
        if found is None:
            return self
        return replace(self, shrinkage=LEAST_EIGENVALUE, collinearity=found)


class Estimate(NamedTuple):
    """A solution, with the moments and the method that gave it."""

    solution: Solution
    moments: Moments
    method: Method


def estimate(
    moments: Moments,
    n_rows: float,
    structure: Structure,
    method: Method,
    start: Floats | None = None,
) -> Estimate:
    """Solve the likelihood equations for `moments`, which come from `n_rows` rows."""
    sample = moments.autocovariances[: structure.order + 1]
    method = method.for_sample(sample, n_rows)
    sample = shrink(sample, method.shrinkage)
    if method.solver == "newton":
        solution = solve_newton(
            sample, structure, tol=method.tol, max_iter=method.max_iter, start=start
        )
    else:
        solution = solve_wermuth_scheidt(
            sample, structure, tol=method.tol, max_iter=method.max_iter
        )
    return Estimate(solution, moments, method)
