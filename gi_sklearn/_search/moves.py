"""Predict what adding and removing edges would do, from the curvature at one fit.

To second order, removing an edge raises the loss by its Wald statistic and adding one
lowers it by its score statistic. Both are ``-n/2 y' S⁻¹ y`` on the edge's block of one
symmetric matrix S, where y holds Γⁱ for present edges and the misfit of Γ for absent
ones. Eliminating a block from S gives the statistics after that move, so a whole
sequence of moves can be planned, with their interactions, before anything is refitted.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from gi_sklearn._search.problem import Fitted, Lags, Problem
from gi_sklearn._solvers.curvature import (
    DenseCurvature,
    curvature_blocks,
    dense_curvature_cost,
    edge_evidence,
)
from gi_sklearn._solvers.entries import edge_block, join, listed, pairs_of, quadratic_forms
from gi_sklearn._solvers.information import Information, information_cost, information_grid
from gi_sklearn._solvers.steps import MAX_FACTORED, fits_densely, ridged_cholesky
from gi_sklearn._typing import Floats, Ints

_MOST_SWAPS = 40
_FEWEST_ADDITIONS = 100
_MOST_ADDED_ENTRIES = 2_500


class Move(NamedTuple):
    """An edge to toggle, and the predicted change of the criterion."""

    a: int
    b: int
    change: float


class Plan(NamedTuple):
    """Moves that help when made in this order, and all single moves, best first."""

    sequence: list[Move]
    singles: list[Move]


def _sweep(lower: Floats, n_first: int, wanted: slice) -> Floats:
    """Return ``[[-A⁻¹, -A⁻¹B], [-B'A⁻¹, D - B'A⁻¹B]]`` for ``[[A, B], [B', D]]``.

    The input's lower triangle is read, and of A's entries only `wanted` are returned.
    """
    rest = np.tril(lower[n_first:, n_first:])
    rest += np.tril(rest, -1).T
    if n_first == 0:
        return rest
    factor = ridged_cholesky(lower[:n_first, :n_first])
    white = blas.dtrsm(1.0, factor, lower[n_first:, :n_first].T, lower=1)
    tail = factor[wanted, wanted]
    root = lapack.dtrtri(tail, lower=True)[0] if tail.size else tail
    beside = -root.T @ white[wanted]
    return np.block([[-root.T @ root, beside], [beside.T, rest - white.T @ white]])


def _from_curvature(current: Fitted, present: Ints, absent: Ints) -> Floats:
    """Return S on the absent and then the present pairs, by eliminating H's free part."""
    structure, fit, _ = current
    order, cross_order, graph = structure
    added, removed = (edge_block(x, cross_order).entries() for x in (absent, present))
    others = structure.free_mask()
    others[added] = False
    others[0] &= others[0].T
    fixed = listed(others)
    matrix = DenseCurvature(join(fixed, added, removed), order, len(graph))(fit)
    n_free = fixed.size + added.size
    return -_sweep(matrix, n_free, slice(fixed.size, n_free))


def _from_information(
    problem: Problem, current: Fitted, information: Information, present: Ints, absent: Ints
) -> Floats:
    """Return S on the present and then the absent pairs, by eliminating Ξ's kept part."""
    structure = current.structure
    fixed = structure._replace(graph=problem.required)
    moving = [edge_block(x, structure.cross_order) for x in (present, absent)]
    matrix = information.lower([*fixed.kept_blocks(), *moving])
    n_kept = structure.n_parameters
    return _sweep(matrix, n_kept, slice(fixed.n_parameters, n_kept))


def _shortlist(
    problem: Problem, current: Fitted, information: Information, absent: Ints, size: int
) -> Ints:
    """Return the absent pairs likeliest to be worth adding.

    A score statistic lies between the one that ignores all other entries and the one
    that holds all others fixed. Pairs are ranked by the product of the two.
    """
    if len(absent) <= size:
        return absent
    fit = current.fit
    block = edge_block(absent, current.structure.cross_order)
    y = edge_evidence(fit, problem.sample, current.structure.graph, block)
    low = quadratic_forms(information.within(block), y)
    high = np.einsum("mu,muv,mv->m", y, curvature_blocks(fit, block), y)
    return absent[np.sort(np.argsort(-low * high, kind="stable")[:size])]


class _Quadratic:
    """The quadratic model of log det Σ, from which edges are eliminated one by one.

    Without a `matrix` the moves are taken not to interact. The matrix itself is never
    updated: each move's rows are brought up to date from the earlier moves'.
    """

    def __init__(self, y: Floats, blocks: Floats, matrix: Floats | None) -> None:
        self._y, self._blocks, self._matrix = y, blocks, matrix
        self._open = np.ones(len(y), dtype=bool)
        self._rows, self._scaled = np.empty((2, 0 if matrix is None else y.size, y.size))
        self._used = 0

    def _after(self, edge: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return y and the blocks after a move, with its rows and their scaled form."""
        assert self._matrix is not None
        n_edges, k = self._y.shape
        at, used = slice(edge * k, (edge + 1) * k), self._used
        rows = self._matrix[at] - self._scaled[:used, at].T @ self._rows[:used]
        scaled = np.linalg.solve(self._blocks[edge], rows)
        y = self._y - (self._y[edge] @ scaled).reshape(n_edges, k)
        left, right = (x.reshape(k, n_edges, k) for x in (rows, scaled))
        return y, self._blocks - left.transpose(1, 2, 0) @ right.transpose(1, 0, 2), rows, scaled

    def sizes(self, after: int | None = None) -> Floats:
        """Return by how much each move would change log det Σ; NaN once it is made.

        With `after`, that move is taken as made, but only for this answer.
        """
        y, blocks, left = self._y, self._blocks, self._open.copy()
        if after is not None:
            left[after] = False
            y, blocks = (y, blocks) if self._matrix is None else self._after(after)[:2]
        sizes = np.full(len(y), np.nan)
        sizes[left] = np.abs(quadratic_forms(blocks[left], y[left])) / 2
        return sizes

    def make(self, edge: int) -> None:
        """Make one move."""
        self._open[edge] = False
        if self._matrix is not None:
            at = slice(self._used, self._used + self._y.shape[1])
            self._y, self._blocks, self._rows[at], self._scaled[at] = self._after(edge)
            self._used = at.stop


def _quadratic(problem: Problem, current: Fitted) -> tuple[Ints, _Quadratic]:
    """Return the pairs worth weighing and their model, by the cheaper route."""
    structure, fit, _ = current
    order, cross_order, graph = structure
    d, k = len(graph), 2 * cross_order + 1
    present, absent = pairs_of(graph & problem.optional), pairs_of(~graph & problem.optional)
    n_added = min(len(absent), max(_FEWEST_ADDITIONS, min(2 * d, _MOST_ADDED_ENTRIES // k)))
    n_entries = structure.n_free + len(present) * k
    by_information = information_cost(
        d + len(present) + n_added, structure.n_parameters + n_added * k, 16 + 4 * order
    )
    matrix: Floats | None = None
    if fits_densely(n_entries, order, d) and (
        dense_curvature_cost(n_entries, order, d) < by_information + 3e7
    ):
        pairs = np.vstack([absent, present])
        matrix = _from_curvature(current, present, absent)
    else:
        information = Information(fit, information_grid(fit, 2e-3, 128 + 8 * order))
        absent = _shortlist(problem, current, information, absent, n_added)
        pairs = np.vstack([present, absent])
        if structure.n_parameters <= MAX_FACTORED:
            matrix = _from_information(problem, current, information, present, absent)
        else:  # Too large to factor: these blocks understate every statistic.
            blocks = np.concatenate(
                [
                    curvature_blocks(fit, edge_block(present, cross_order)),
                    information.within(edge_block(absent, cross_order)),
                ]
            )
    if matrix is not None:
        own = np.arange(len(pairs))
        blocks = matrix.reshape(len(pairs), k, len(pairs), k)[own, :, own]
    y = edge_evidence(fit, problem.sample, graph, edge_block(pairs, cross_order))
    return pairs, _Quadratic(y, blocks, matrix)


def plan_moves(problem: Problem, current: Fitted) -> Plan:
    """Choose moves greedily on the quadratic model, until none helps.

    Where no move helps alone, two may together: one edge in place of a related one.
    """
    order, cross_order, graph = current.structure
    lags, n_edges = Lags(order, cross_order), current.structure.n_edges
    pairs, model = _quadratic(problem, current)
    step = np.where(graph[pairs[:, 0], pairs[:, 1]], -1, 1)

    def changes(after: int | None = None) -> Floats:
        count = n_edges if after is None else n_edges + step[after]
        fewer, now, more = (problem.penalty(lags, count + k) for k in (-1, 0, 1))
        predicted = np.where(step > 0, more - now, fewer - now)
        predicted -= step * problem.n * model.sizes(after)
        return np.where(np.isnan(predicted), np.inf, predicted)

    def move(edge: int, predicted: Floats) -> Move:
        return Move(int(pairs[edge, 0]), int(pairs[edge, 1]), float(predicted[edge]))

    predicted = changes()
    ranks = np.argsort(predicted, kind="stable").tolist()
    singles = [move(edge, predicted) for edge in ranks]
    sequence: list[Move] = []
    if singles[0].change >= 0:
        best = 0.0
        for edge, first in zip(ranks, singles[:_MOST_SWAPS], strict=False):
            then = changes(edge) if first.change < np.inf else predicted
            second = move(int(then.argmin()), then)
            if first.change + second.change < best:
                best, sequence = first.change + second.change, [first, second]
    while predicted[edge := int(np.argmin(predicted))] < 0:
        sequence.append(move(edge, predicted))
        model.make(edge)
        n_edges += step[edge]
        predicted = changes()
    return Plan(sequence, singles)
