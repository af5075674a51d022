"""Lower bounds on log det Σ after edges are removed, without fitting.

Removing an edge never lowers log det Σ, and *any* process that has the kept entries at
their sample values bounds the optimum from below. So a bound needs no converged fit:
one Newton step gives nearly all of it, and one factorisation gives that step for every
set of edges.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gi_sklearn._process.yule_walker import YuleWalker, invert_lower, yule_walker
from gi_sklearn._solvers.curvature import DenseCurvature
from gi_sklearn._solvers.entries import Structure, edge_block, join, listed, quadratic_forms
from gi_sklearn._solvers.factor import ridged_cholesky
from gi_sklearn._typing import Floats, Ints

_MOST_SETS = 36


class Removal(NamedTuple):
    """The Newton step on some edges' entries, and the rise of log det Σ it predicts."""

    entries: Ints
    values: Floats
    gain: float


class Removals:
    """The Newton steps from one point, with any set of `undecided` edges removed.

    Attributes
    ----------
    own_gain : float
        The rise predicted with no edge removed, which is zero at a converged fit.
    gains : ndarray of shape (n_undecided,)
        The further rise predicted for each edge alone.
    n_planned, n_checked : int
        How many steps have been solved for, and how many taken.
    """

    def __init__(self, structure: Structure, undecided: Ints, fit: YuleWalker) -> None:
        order, cross_order = structure.order, structure.cross_order
        free = listed(~structure.kept)
        self._fit, self._n_free = fit, free.size
        self._entries = join(free, edge_block(undecided, cross_order).entries())
        n, m, k = free.size, len(undecided), 2 * cross_order + 1
        matrix = DenseCurvature(self._entries, order, structure.n_series)(fit)
        gradient = 2 * fit.inverse_covariances[self._entries]
        self._root = invert_lower(ridged_cholesky(matrix[:n, :n])) if n else matrix[:0, :0]
        self._own = self._root @ gradient[:n]
        self._white = matrix[n:, :n] @ self._root.T
        self._matrix = matrix[n:, n:] - self._white @ self._white.T
        self._slope = gradient[n:] - self._white @ self._own
        self._of_edge = np.arange(m * k).reshape(m, k)
        blocks = self._matrix[self._of_edge[:, :, None], self._of_edge[:, None, :]]
        self.own_gain = float(self._own @ self._own) / 2
        self.gains = quadratic_forms(blocks, self._slope.reshape(m, k)) / 2
        self.n_planned = self.n_checked = 0

    def plan(self, edges: list[int]) -> Removal:
        """Return the step that removes `edges`."""
        at = self._of_edge[edges].ravel()
        slope = self._slope[at]
        self.n_planned += 1
        if edges:
            block = self._matrix.take(at, axis=0).take(at, axis=1)
            _, values, failed = lapack.dposv(block.T, slope, lower=True, overwrite_a=True)
            if not failed:
                return Removal(at, values, self.own_gain + float(values @ slope) / 2)
        return Removal(at, np.zeros(len(at)), self.own_gain)

    def take(self, removal: Removal) -> YuleWalker:
        """Return a point along a step that is no worse than the one it starts from."""
        fit, (at, moves, _) = self._fit, removal
        values = np.zeros(self._entries.size)
        values[: self._n_free] = (self._own - moves @ self._white[at]) @ self._root
        values[self._n_free + at] = moves
        change = self._entries.scatter(values, fit.autocovariances.shape)
        self.n_checked += 1
        for length in (1.0, 0.6, 0.3, 0.1, 0.01):
            trial = yule_walker(fit.autocovariances + length * change)
            if trial is not None and trial.log_det >= fit.log_det:
                return trial
        return fit

    def _lost_sets(self, n_kept: int, n_groups: int) -> Iterator[list[int]]:
        """Yield sets of edges, of which a graph that keeps `n_kept` lacks one wholly.

        The edges are dealt into groups of like strength. The kept ones can touch only
        as many groups as they number, and all the other groups are lost.
        """
        groups: list[list[int]] = [[] for _ in range(n_groups)]
        loads, gains = [0.0] * n_groups, self.gains.tolist()
        for edge in sorted(range(len(gains)), key=gains.__getitem__, reverse=True):
            lightest = loads.index(min(loads))
            groups[lightest].append(edge)
            loads[lightest] += max(gains[edge], 1e-300)
        ranked = [groups[k] for k in sorted(range(n_groups), key=loads.__getitem__)]
        for lost in combinations(ranked, n_groups - n_kept):
            yield [edge for group in lost for edge in group]

    def _promising(self, n_kept: int, rise: float) -> list[Removal] | None:
        """Return steps that are all predicted to prove `rise`, trying few groups first."""
        most = n_kept + (2 if (n_kept + 1) * (n_kept + 2) <= 2 * _MOST_SETS else 1)
        for n_groups in range(n_kept + 1, min(most, len(self.gains)) + 1):
            removals = []
            for edges in self._lost_sets(n_kept, n_groups):
                removals.append(self.plan(edges))
                if removals[-1].gain <= rise:
                    break
            else:
                return removals
        return None

    def rules_out(self, rises: list[float]) -> bool:
        """Prove, for each t, that keeping t edges raises log det Σ by over ``rises[t]``.

        Many weak edges cost much together although each costs little, which the bound
        of a single removal cannot see. Steps are taken only once all look sufficient.
        """
        plans = []
        for n_kept in sorted(range(len(rises)), key=lambda t: -(t + 1) * rises[t]):
            removals = self._promising(n_kept, rises[n_kept])
            if removals is None:
                return False
            plans += [(removal, rises[n_kept]) for removal in removals]
        plans.sort(key=lambda plan: plan[0].gain / max(plan[1], 1e-300))
        base = self._fit.log_det
        return all(self.take(removal).log_det - base > rise for removal, rise in plans)
