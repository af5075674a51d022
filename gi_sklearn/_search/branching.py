"""The nodes of branch and bound, and their lower bounds.

Removing an edge never lowers log det Σ, and *any* process that has the kept entries at
their sample values bounds the optimum from below. So a bound needs no converged fit:
one Newton step from the parent's point gives nearly all of it, and one factorisation
at the parent gives that step for every child.
"""

import math
from typing import NamedTuple

import numpy as np

from gi_sklearn._process.yule_walker import YuleWalker, invert_lower, yule_walker
from gi_sklearn._search.problem import Lags, Problem, Tally
from gi_sklearn._solvers.curvature import (
    DenseCurvature,
    curvature_blocks,
    dense_curvature_cost,
)
from gi_sklearn._solvers.entries import (
    Structure,
    edge_block,
    join,
    listed,
    pairs_of,
    quadratic_forms,
)
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._solvers.steps import fit_cost, fits_densely, ridged_cholesky
from gi_sklearn._typing import Floats, Ints

_OVERHEAD = 1e7


class Node(NamedTuple):
    """All models between `structure` and that structure less its `undecided` edges.

    `point` holds the autocovariances that prove `bound`, if any do yet.
    """

    bound: float
    structure: Structure
    undecided: Ints
    point: Floats | None


def _penalty(problem: Problem, structure: Structure, n_edges: int) -> float:
    return problem.penalty(Lags(structure.order, structure.cross_order), n_edges)


def _without(structure: Structure, pairs: Ints) -> Structure:
    graph = structure.graph.copy()
    graph[pairs[:, 0], pairs[:, 1]] = graph[pairs[:, 1], pairs[:, 0]] = False
    return Structure(structure.order, structure.cross_order, graph)


def root(problem: Problem, lags: Lags) -> Node:
    """Return the node of all graphs at one order, bounded by the sample itself."""
    structure, undecided = Structure(*lags, problem.allowed), pairs_of(problem.optional)
    fit = yule_walker(problem.sample[: lags.order + 1])
    if fit is None or fit.factor.diagonal().min() < 1e-5:
        return Node(-math.inf, structure, undecided, None)
    cost = problem.penalty(lags, structure.n_edges - len(undecided))
    return Node(problem.loss(fit.log_det) + cost, structure, undecided, fit.autocovariances)


def _advance(fit: YuleWalker, change: Floats) -> YuleWalker:
    """Return the first point along `change` that is no worse than `fit`."""
    for length in (1.0, 0.6, 0.3, 0.1, 0.01):
        trial = yule_walker(fit.autocovariances + length * change)
        if trial is not None and trial.log_det >= fit.log_det:
            return trial
    return fit


class _Steps:
    """The Newton steps from one point: for its model, and with each edge removed."""

    def __init__(self, node: Node, fit: YuleWalker) -> None:
        order, cross_order, graph = node.structure
        free = listed(node.structure.free_mask())
        self._entries = join(free, edge_block(node.undecided, cross_order).entries())
        self._shape, self._n_free = fit.autocovariances.shape, free.size
        n, m, k = free.size, len(node.undecided), 2 * cross_order + 1
        rows = DenseCurvature(self._entries, order, len(graph)).root(fit)
        gradient = 2 * fit.inverse_covariances[self._entries]
        beside = rows @ rows[:n].T
        self._root = invert_lower(ridged_cholesky(beside[:n])) if n else np.zeros((0, 0))
        self._own = self._root @ gradient[:n]
        self._white = (beside[n:] @ self._root.T).reshape(m, k, n)
        by_edge = rows[n:].reshape(m, k, -1)
        blocks = by_edge @ by_edge.transpose(0, 2, 1)
        blocks -= self._white @ self._white.transpose(0, 2, 1)
        slope = gradient[n:].reshape(m, k) - self._white @ self._own
        self._moves = np.linalg.solve(blocks, slope[:, :, None])[:, :, 0]
        self.own_gain = float(self._own @ self._own) / 2
        self.strengths = (self._moves * slope).sum(axis=1)

    def change(self, edge: int | None = None) -> Floats:
        """Return the step that removes `edge`, or no edge."""
        values, own = np.zeros(self._entries.size), self._own
        if edge is not None:
            move = self._moves[edge]
            values[self._n_free :].reshape(self._moves.shape)[edge] = move
            own = own - move @ self._white[edge]
        values[: self._n_free] = own @ self._root
        return self._entries.scatter(values, self._shape)


def _branch_densely(
    problem: Problem, node: Node, fit: YuleWalker, tally: Tally, budget: float
) -> list[Node]:
    """Split a node by the strongest undecided edge that its models lack."""
    structure = node.structure
    n_kept = structure.n_edges - len(node.undecided)
    cost = _penalty(problem, structure, n_kept)
    steps = _Steps(node, fit)
    if problem.n * steps.own_gain > max(_penalty(problem, structure, n_kept + 1) - cost, 1) / 2:
        better = _advance(fit, steps.change())
        if better.log_det - fit.log_det > steps.own_gain / 100:
            tally.n_fits += 1
            bound = problem.loss(better.log_det) + cost
            return [node._replace(bound=bound, point=better.autocovariances)]
    ranks = np.argsort(-steps.strengths, kind="stable")
    ranked, loss, children = node.undecided[ranks], problem.loss(fit.log_det), []
    threshold = tally.threshold
    for i, edge in enumerate(ranks.tolist()):
        cost = _penalty(problem, structure, n_kept + i)
        if loss + cost > threshold:
            return children
        if tally.n_fits >= budget:
            return [*children, Node(loss + cost, structure, ranked[i:], node.point)]
        tally.n_fits += 1
        child = _advance(fit, steps.change(edge))
        bound = problem.loss(child.log_det) + cost
        if bound <= threshold:
            smaller = _without(structure, ranked[i : i + 1])
            children.append(Node(bound, smaller, ranked[i + 1 :], child.autocovariances))
    whole = loss + _penalty(problem, structure, structure.n_edges)
    return [*children, Node(whole, structure, ranked[:0], node.point)]


def _branch_in_two(problem: Problem, node: Node, tally: Tally) -> list[Node]:
    """Split a node on one edge, where it is too large or singular for dense steps."""
    structure, undecided = node.structure, node.undecided
    n_kept = structure.n_edges - len(undecided)
    if not problem.supports(_without(structure, undecided)):
        return []
    loss, point, strengths = -math.inf, node.point, np.zeros(len(undecided))
    tally.n_fits += 1
    if point is not None or problem.supports(structure):
        tally.work += fit_cost(structure)
        solution = solve_newton(
            problem.sample, structure, start=point, precision=0.01 / problem.n, max_iter=30
        )
        if solution.feasible:
            fit, block = solution.fit, edge_block(undecided, structure.cross_order)
            loss, point = problem.loss(fit.log_det), fit.autocovariances
            y = fit.inverse_covariances[block.entries()].reshape(len(undecided), -1)
            strengths = quadratic_forms(curvature_blocks(fit, block), y)
    edge = int(np.argmax(strengths))
    rest, smaller = np.delete(undecided, edge, axis=0), _without(structure, undecided[[edge]])
    return [
        Node(loss + _penalty(problem, structure, n_kept), smaller, rest, point),
        Node(loss + _penalty(problem, structure, n_kept + 1), structure, rest, point),
    ]


def expand(problem: Problem, node: Node, tally: Tally, budget: float) -> list[Node]:
    """Fit a node's one model, or return the nodes that its models fall into.

    The last of them has kept the most edges. `tally` ends with at most `budget` fits,
    provided that it has fewer now.
    """
    structure = node.structure
    order, cross_order, graph = structure
    tally.work += _OVERHEAD
    if not len(node.undecided):
        if not tally.knows(structure):
            tally.work += fit_cost(structure) / 2
            tally.fit(problem, structure, node.point, tally.threshold)
        return []
    n_entries = structure.n_free + len(node.undecided) * (2 * cross_order + 1)
    fit = None if node.point is None else yule_walker(node.point)
    try:
        if fit is not None and fits_densely(n_entries, order, len(graph)):
            tally.work += dense_curvature_cost(n_entries, order, len(graph))
            children = _branch_densely(problem, node, fit, tally, budget)
        else:
            children = _branch_in_two(problem, node, tally)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        tally.fail(structure, f"gave no bound: {error}", node.bound)
        return []
    return [child for child in children if child.bound <= tally.threshold]
