"""Choose a sequence of moves that lowers the criterion, without refitting.

This is stepwise selection on the `quadratic_model`. The predicted change of a move is the
change of the loss, from its Wald or score statistic, plus the exact change of the penalty.
The planner makes the best single move for as long as one helps. Then it tries compound moves,
such as a swap of two edges, and stops when none of those helps either.

The compound moves, and the correction of the statistics for large changes, are our own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gi_sklearn._process.structure import Entries, Structure
from gi_sklearn._search.incumbents import SLACK, Fitted, Incumbents
from gi_sklearn._search.problem import Problem
from gi_sklearn._search.quadratic_model import QuadraticModel, quadratic_model
from gi_sklearn._solvers.factorisation import Factor
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Floats, Ints

# Two moves that help only together nearly always include one of this many best single moves.
_NEAR_MISSES = 48
# Dependence in a narrow band of frequencies saturates the Wald statistic early: in band-limited
# fMRI, removals cost twice their statistic. Plans fail on such data without this factor.
_WALD_FACTOR = 1.3
# Bands overstate score statistics by about this share, so an addition must gain that much more.
_BAND_DOUBT = 0.05


class Move(NamedTuple):
    """Entries to toggle, and the predicted change of the criterion."""

    entries: Entries
    change: float


# Moves that each help once those before are made; the best single moves from the start; and a
# preconditioner for the refit after any of them.
Plan = tuple[list[Move], list[Move], Factor | None]


class _Planner:
    """The quadratic model, with the penalty of the model that its moves have reached.

    A unit is named by its position in the model. Sets of units are the rows of an integer
    array of shape ``(n_sets, size)``, in which -1 pads the shorter sets.

    Attributes
    ----------
    pair : ndarray of shape (n_units,)
        Each unit's pair of series, numbered from 0.
    required, n_active : ndarray of shape (n_pairs,)
        Whether each pair must stay an edge, and how many of its units are active.
    unit_counts : ndarray of shape (n_units, order + 1)
        What each unit adds to `counts`.
    unit_surcharges : ndarray of shape (n_units,)
        What each unit adds to `surcharge`.
    counts, n_edges, surcharge
        Those of the model, after the moves so far.
    """

    def __init__(self, problem: Problem, structure: Structure, model: QuadraticModel) -> None:
        self.problem, self.model = problem, model
        self._doubt = _BAND_DOUBT * (model.n_bands > 1)
        (lag, row, column), k = model.entries, model.unit_size
        cells = (np.minimum(row, column) * problem.n_series + np.maximum(row, column))[::k]
        distinct, self.pair = np.unique(cells, return_inverse=True)
        self.required = problem.required.ravel()[distinct]
        self.n_active = np.bincount(self.pair, model.signs < 0).astype(int)
        one_hot = np.eye(structure.order + 1, dtype=int)[lag]
        self.unit_counts = one_hot.reshape(len(cells), k, -1).sum(axis=1)
        self.counts, self.n_edges = structure.counts.copy(), structure.n_edges
        self.unit_surcharges = problem.surcharges_of(model.entries).reshape(-1, k).sum(axis=1)
        self.surcharge = problem.surcharge(structure)

    def _penalty_changes(self, sets: Ints, problem: Problem) -> Floats:
        """Return what toggling each set adds to the penalty; infinite if a required edge goes."""
        signs, pair = self.model.signs[sets] * (sets >= 0), self.pair[sets]
        same_pair = (pair[:, :, None] == pair[:, None]) * np.abs(signs)[:, None]
        n_active = self.n_active[pair] + (same_pair * signs[:, None]).sum(axis=2)
        # A pair becomes an edge (+1) or ceases to be one (-1) once, however many of its units
        # the set has. So each of those units counts for an equal part.
        flips = np.sign(n_active) - np.sign(self.n_active[pair])
        edges = (flips * np.abs(signs) / np.maximum(same_pair.sum(axis=2), 1)).sum(axis=1).round()
        counts = self.counts + (signs[:, :, None] * self.unit_counts[sets]).sum(axis=1)
        surcharge = self.surcharge + (signs * self.unit_surcharges[sets]).sum(axis=1)
        before = problem.penalties(self.counts, self.n_edges, self.surcharge)
        after = problem.penalties(counts, self.n_edges + edges, surcharge)
        barred = (self.required[pair] & (n_active == 0)).any(axis=1)
        return np.where(barred, np.inf, after - before)

    def _loss_changes(self, quadratic: Floats) -> Floats:
        """Turn the model's changes of log det Σ into changes of the loss, n log det Σ.

        Both statistics understate a large change. For one partial correlation r::

            score / n = r²      Wald / n = r² / (1 + r²)      true change = -log(1 - r²)

        So r² is solved from the statistic, which is then scaled by the ratio of the true
        change to itself. That ratio tends to 1 for small changes.
        """
        removal = quadratic > 0
        size = np.abs(quadratic) * np.where(removal, _WALD_FACTOR, 1)
        # A unit of several entries can imply r² >= 1. The cap keeps its change finite.
        r_squared = np.minimum(np.where(removal, size / np.maximum(1 - size, 0.01), size), 0.99)
        ratio = np.maximum(-np.log1p(-r_squared) / np.maximum(size, 1e-300), 1)
        return self.problem.n * (quadratic * ratio + self._doubt * np.maximum(-quadratic, 0))

    def singles(self, problem: Problem | None = None) -> Floats:
        """Return the predicted change of the criterion if each unit alone is toggled."""
        units = np.arange(len(self.pair))[:, None]
        changes = self._loss_changes(self.model.singles)
        changes += self._penalty_changes(units, problem or self.problem)
        return np.where(np.isfinite(changes), changes, np.inf)

    def _sets_within_pairs(self, singles: Floats) -> list[Ints]:
        """Return the sets that remove an edge, and that add a new edge's two or three best lags."""
        # A row for each pair: its active units and then the others, each best first.
        # Three columns of padding let every row be cut to three.
        order = np.lexsort((singles, self.model.signs, self.pair))
        starts = np.flatnonzero(np.diff(self.pair[order], prepend=-1))
        table = np.full((len(starts), np.bincount(self.pair).max() + 3), -1)
        table[self.pair[order], np.arange(len(order)) - starts[self.pair[order]]] = order
        active = np.where(np.arange(table.shape[1]) < self.n_active[:, None], table, -1)
        new = table[self.n_active == 0]
        removals = active[self.n_active > 1, : self.n_active.max()]
        return [removals, *(new[new[:, size - 1] >= 0, :size] for size in (2, 3))]

    def _doubles(self, singles: Floats) -> Ints:
        """Return the pairs of units that are likeliest to help together."""
        first, room = np.argsort(singles, kind="stable"), self.problem.max_edges - self.n_edges
        if room < 2:  # An edge that is barred alone can still replace another.
            singles = self.singles(replace(self.problem, max_edges=np.inf))
            barred = np.argsort(singles, kind="stable")
            first = np.union1d(first[: _NEAR_MISSES // 2], barred[: _NEAR_MISSES // 2])
        first = first[:_NEAR_MISSES]
        # Screen all doubles as if their penalties added up, and rate only the best exactly.
        penalties = singles - self._loss_changes(self.model.singles)
        rough = self.problem.n * self.model.doubles(first) + penalties[first, None] + penalties
        rough[np.arange(len(first)), first] = np.inf
        signs = self.model.signs
        edges = signs * (self.n_active[self.pair] == (signs < 0))
        rough[edges[first, None] + edges > room] = np.inf
        # Twice as many, since a double can appear in both orders. It is rated in the first.
        ranks = np.argsort(rough, axis=None, kind="stable")[: 2 * _NEAR_MISSES]
        i, j = np.divmod(ranks[rough.ravel()[ranks] < np.inf], len(singles))
        sets = np.column_stack([first[i], j])
        codes = sets.min(axis=1) * len(singles) + sets.max(axis=1)
        return sets[np.sort(np.unique(codes, return_index=True)[1])]

    def _set_changes(self, sets: Ints) -> Floats:
        """Return the predicted change of the criterion if each set is toggled."""
        # The two halves of a swap nearly cancel, so each is corrected for its own size.
        best_unit = np.where(sets >= 0, self.model.singles[sets], np.inf).min(axis=1)
        rest = self.model.together(sets) - best_unit
        changes = self._loss_changes(best_unit) + self._loss_changes(rest)
        changes += self._penalty_changes(sets, self.problem)
        return np.where(np.isfinite(changes), changes, np.inf)

    def best_compound(self, singles: Floats) -> tuple[Ints, float]:
        """Return the best set of units to toggle together, and its predicted change.

        The set is any two units, as when an edge replaces a related one, or several of one pair.
        """
        candidates = [self._doubles(singles)]
        if len(self.n_active) < len(singles):  # Some pair has several units.
            candidates += self._sets_within_pairs(singles)
        best: tuple[Ints, float] = (np.zeros(0, dtype=int), np.inf)
        for sets in filter(len, candidates):
            changes = self._set_changes(sets)
            if changes[at := int(np.argmin(changes))] < best[1]:
                best = sets[at][sets[at] >= 0], float(changes[at])
        return best

    def move(self, units: Ints, change: float) -> Move:
        """Return the move that toggles `units`."""
        k = self.model.unit_size
        return Move(self.model.entries.take((units[:, None] * k + np.arange(k)).ravel()), change)

    def best_singles(self, singles: Floats) -> list[Move]:
        """Return enough of the best single moves to rank the runners-up; at a limit, swaps too."""
        sets, changes = list(np.arange(len(singles))[:, None]), singles
        at_limit = self.n_edges >= self.problem.max_edges and self.model.interacts
        if at_limit and len(swaps := self._doubles(singles)):
            sets, changes = sets + list(swaps), np.append(singles, self._set_changes(swaps))
        ranks = np.argsort(changes, kind="stable")[: self.problem.n_best]
        return [self.move(sets[x], changes[x]) for x in ranks if changes[x] < np.inf]

    def toggle(self, units: Ints) -> None:
        """Toggle `units`, in the quadratic model and in the counts."""
        for unit in units:
            sign, pair = self.model.signs[unit], self.pair[unit]
            self.counts += sign * self.unit_counts[unit]
            self.surcharge += sign * self.unit_surcharges[unit]
            self.n_active[pair] += sign
            # An edge comes with its first unit, and goes with its last.
            self.n_edges += sign * (self.n_active[pair] == (sign > 0))
            self.model.toggle(unit)


def plan_moves(state: Incumbents, problem: Problem, current: Fitted, max_moves: int) -> Plan:
    """Choose up to `max_moves` moves greedily, until none helps."""
    model, factor = quadratic_model(state, problem, current)
    planner = _Planner(problem, current.structure, model)
    singles = planner.singles()
    first, sequence = planner.best_singles(singles), list[Move]()
    # The corrected statistics could lead in a circle, so the units also limit the moves.
    while len(sequence) < min(max_moves, len(singles)):
        units = np.argmin(singles, keepdims=True)
        change = float(singles[units[0]])
        state.work += costs.move(model.entries.size)
        if change > -SLACK and model.interacts:
            units, change = planner.best_compound(singles)
            state.work += 4 * costs.move(model.entries.size)  # It rates up to four kinds of set.
        if change > -SLACK:
            break
        sequence.append(planner.move(units, change))
        planner.toggle(units)
        singles = planner.singles()
    return sequence, first, factor


def plan_removals(state: Incumbents, problem: Problem, current: Fitted, count: int) -> Structure:
    """Return a model of whole edges without `count` of them, each the least useful in its turn."""
    structure = current.structure
    problem = replace(problem, allowed=structure.graph)
    planner = _Planner(problem, structure, quadratic_model(state, problem, current)[0])
    for _ in range(count):
        present = np.flatnonzero((planner.model.signs < 0) & ~planner.required[planner.pair])
        unit = present[np.argmin(planner.singles()[present], keepdims=True)]
        structure = structure.toggled(planner.move(unit, 0.0).entries)
        planner.toggle(unit)
    return structure
