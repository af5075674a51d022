"""Fit one model to moments: shrink as asked or as needed, then solve.

Decide whether data identifies a model: it needs enough rows, and no collinear series.

The count of rows is our own rule. List the series so that each has few neighbours before it. Each
must then have more rows than regressors, which are its own past and those neighbours at their
lags.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from gi_sklearn._process.moments import Moments, shrink
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.yule_walker import block_toeplitz, cholesky
from gi_sklearn._solvers.newton import Solution, solve_newton
from gi_sklearn._solvers.wermuth_scheidt import solve_wermuth_scheidt
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Rounding limits a violation to about 1e-16 over the least eigenvalue, so this is the
# least power of ten at which the default tolerance of 1e-8 is safely within reach.
LEAST_EIGENVALUE = 1e-7
# The tolerance of a fit that serves only a test statistic, which needs fewer digits.
TEST_TOL = 1e-6
# In a backtest, this error in log det Σ for each series matters far less than the next candidate.
BACKTEST_PRECISION = 2e-3
# Collinearity is put down to smoothness if a series' own lags have an eigenvalue below this.
# It is a rule of thumb, and chooses only the wording of the warning.
_SMOOTH = 1e-4
SOLVERS = ("newton", "wermuth-scheidt")


def degeneracy(graph: Bools) -> int:
    """Return the largest k for which some subgraph has no vertex of degree below k.

    The series can then be listed so that each has at most k neighbours before it.
    """
    degrees = graph.sum(axis=1)
    left = np.ones(len(graph), dtype=bool)
    level = 0
    while left.any():
        level = max(level, int(degrees[left].min()))
        peeled = left & (degrees <= level)
        left &= ~peeled
        degrees = degrees - graph[peeled].sum(axis=0)
    return level


def rows_needed(order: int, cross_order: int, n_neighbours: int) -> int:
    """Return the fewest rows that fit one series to its own past and its neighbours."""
    return max(order + 1 + n_neighbours * (cross_order + 1), n_neighbours + 2)


def is_identifiable(structure: Structure, n_rows: float) -> bool:
    """Say whether `n_rows` rows are enough to identify the model."""
    order, graph = structure.order, structure.graph
    cross_order = int(np.flatnonzero(structure.counts).max(initial=0))
    if rows_needed(order, cross_order, len(graph) - 1) <= n_rows:
        return True  # Even the complete graph is identifiable, so the degeneracy is not needed.
    return rows_needed(order, cross_order, degeneracy(graph)) <= n_rows


def largest_order(graph: Bools, cross_order: int | None, n_rows: Floats) -> int:
    """Return the largest order that its entry of `n_rows` identifies, or -1 for none."""
    k = degeneracy(graph)
    for order, rows in enumerate(n_rows):
        if rows_needed(order, order if cross_order is None else min(order, cross_order), k) > rows:
            return order - 1
    return len(n_rows) - 1


class Collinearity(NamedTuple):
    """Series that are linearly determined, to rounding.

    The `cause` is "instant" if by each other in the same row, "lagged" if by each other and their
    past, and "smooth" if mostly by their own past.
    """

    columns: Ints
    cause: Literal["instant", "lagged", "smooth"]


def _null_columns(matrix: Floats, n_series: int) -> Ints:
    """Return the series that take part in the matrix's null space."""
    if cholesky(matrix - LEAST_EIGENVALUE * np.eye(len(matrix))) is not None:
        return np.zeros(0, dtype=int)
    values, vectors = np.linalg.eigh(matrix)
    null = vectors[:, values <= max(LEAST_EIGENVALUE, values[0])]
    share = (null**2).sum(axis=1).reshape(-1, n_series).sum(axis=0)
    # A series that is not involved still has a share of the order of the eigenvalue, or of
    # rounding. One that is must stand a hundred times above that.
    return np.flatnonzero(share > 100 * values[: null.shape[1]].max(initial=1e-14))


def find_collinearity(sample: Floats, n_rows: float) -> Collinearity | None:
    """Find series that are, to rounding, linear functions of the others or the past.

    Any sample with fewer rows than variables is singular, so only as many lags are
    examined as the rows can tell about; with fewer rows than series, only pairs.
    """
    d = sample.shape[1]
    if n_rows <= d:
        twins = np.flatnonzero((1 - np.abs(sample[0]) < LEAST_EIGENVALUE).sum(axis=1) > 1)
        return Collinearity(twins, "instant") if len(twins) else None
    # Keep 1.5 rows for each variable, since a matrix near the limit of 1 is nearly singular by
    # chance.
    sample = sample[: max(1, int(n_rows / (1.5 * d)))]
    columns = _null_columns(block_toeplitz(sample), d)
    if not len(columns):
        return None
    if len(now := _null_columns(sample[0], d)):
        return Collinearity(now, "instant")
    least = [np.linalg.eigvalsh(block_toeplitz(sample[:, j, j, None, None]))[0] for j in columns]
    return Collinearity(columns, "smooth" if np.median(least) < _SMOOTH else "lagged")


@dataclass(frozen=True)
class Method:
    """The settings of a fit, which are the estimator's parameters of the same names.

    `collinearity` is set once `for_sample` has had to raise the shrinkage, and says why.
    """

    taper: float = 0.1
    shrinkage: float = 0.0
    solver: str = "newton"
    tol: float = 1e-8
    max_iter: int | None = None
    cross_shrinkage: float = 0.0
    collinearity: Collinearity | None = None
    noise: str = "gaussian"

    def check_lags(self, restricted: bool) -> None:
        """Refuse a model with `restricted` lags, if the solver cannot fit one."""
        if self.solver == "wermuth-scheidt" and restricted:
            raise ValueError(
                "solver='wermuth-scheidt' fits whole edges only: no cross_order below the "
                "order, and no lags for single edges. Use solver='newton'."
            )

    def shrunk(self, autocovariances: Floats) -> Floats:
        """Apply both kinds of shrinkage."""
        return shrink(autocovariances, self.shrinkage, self.cross_shrinkage)

    def for_sample(self, sample: Floats, n_rows: float) -> "Method":
        """Return the method, with the least shrinkage that is safe if `sample` is collinear."""
        if self.shrinkage < LEAST_EIGENVALUE and (found := find_collinearity(sample, n_rows)):
            return replace(self, shrinkage=LEAST_EIGENVALUE, collinearity=found)
        return self


class Estimate(NamedTuple):
    """A solution, the moments and the method that gave it, and the sample that it fits."""

    solution: Solution
    moments: Moments
    method: Method
    sample: Floats


def solve(
    sample: Floats, structure: Structure, method: Method, start: Floats | None = None
) -> Solution:
    """Solve the likelihood equations for `sample` as it is, by the method's solver."""
    tol, max_iter = method.tol, method.max_iter
    if method.solver == "newton":
        return solve_newton(sample, structure, tol=tol, max_iter=max_iter, start=start)
    return solve_wermuth_scheidt(sample, structure, tol=tol, max_iter=max_iter)


def estimate(
    moments: Moments,
    n_rows: float,
    structure: Structure,
    method: Method,
    start: Floats | None = None,
) -> Estimate:
    """Shrink `moments`, which come from `n_rows` rows, and solve."""
    sample = moments.autocovariances[: structure.order + 1]
    method = method.for_sample(sample, n_rows)
    sample = method.shrunk(sample)
    return Estimate(solve(sample, structure, method, start), moments, method, sample)
