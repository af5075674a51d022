"""The nodes of branch and bound, and how one is split."""

import math
from typing import NamedTuple

import numpy as np

from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._search.bounds import Removals
from gi_sklearn._search.problem import Lags, Problem, Tally
from gi_sklearn._solvers.curvature import (
    dense_curvature_cost,
    removal_gains,
)
from gi_sklearn._solvers.entries import (
    Structure,
    edge_block,
    pairs_of,
)
from gi_sklearn._solvers.newton import SMALL_PIVOT, solve_newton
from gi_sklearn._solvers.steps import fit_cost, fits_densely, step_costs
from gi_sklearn._typing import Floats, Ints

_OVERHEAD = 1e7
# A point this far below its own optimum, in the criterion's units, gets a step first.
_STALE = 20.0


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
    if fit is None or fit.factor.diagonal().min() < SMALL_PIVOT:
        return Node(-math.inf, structure, undecided, None)
    cost = problem.penalty(lags, structure.n_edges - len(undecided))
    return Node(problem.loss(fit.log_det) + cost, structure, undecided, fit.autocovariances)


def _branch_densely(
    problem: Problem, node: Node, removals: Removals, log_det: float, tally: Tally, budget: float
) -> list[Node]:
    """Split a node by the strongest undecided edge that its models lack."""
    structure, undecided = node.structure, node.undecided
    n_kept, loss, threshold = (
        structure.n_edges - len(undecided),
        problem.loss(log_det),
        tally.threshold,
    )
    costs = []  # The penalty for each number of further edges that can be afforded.
    for n_edges in range(n_kept, n_kept + len(undecided) + 1):
        if loss + (cost := _penalty(problem, structure, n_edges)) > threshold:
            break
        costs.append(cost)

    if costs and problem.n * removals.own_gain > _STALE:
        better = removals.take(removals.plan([]))
        if better.log_det - log_det > removals.own_gain / 100:
            tally.n_fits += 1
            bound = problem.loss(better.log_det) + costs[0]
            return [node._replace(bound=bound, point=better.autocovariances)]
    rises = [(threshold - loss - cost) / problem.n for cost in costs]
    if len(costs) <= len(undecided) and removals.rules_out(rises):
        return []

    ranks = np.argsort(-removals.gains, kind="stable")
    ranked = undecided[ranks]
    children: list[Node] = []
    for i, cost in enumerate(costs):
        if i == len(undecided) or tally.n_fits >= budget:
            return [*children, Node(loss + cost, structure, ranked[i:], node.point)]
        tally.n_fits += 1
        child = removals.take(removals.plan([ranks[i]]))
        bound = problem.loss(child.log_det) + cost
        if bound <= threshold:
            smaller = _without(structure, ranked[i : i + 1])
            children.append(Node(bound, smaller, ranked[i + 1 :], child.autocovariances))
    return children


def _branch_in_two(problem: Problem, node: Node, tally: Tally) -> list[Node]:
    """Split a node on one edge, where it is too large or singular for dense steps."""
    structure, undecided = node.structure, node.undecided
    n_kept = structure.n_edges - len(undecided)
    if not problem.supports(_without(structure, undecided)):
        return []
    loss, point = -math.inf, node.point
    strengths: Floats = np.zeros(len(undecided))
    tally.n_fits += 1
    if point is not None or problem.supports(structure):
        tally.work += fit_cost(structure)
        solution = solve_newton(
            problem.sample, structure, start=point, precision=0.01 / problem.n, max_iter=30
        )
        if solution.feasible:
            fit, block = solution.fit, edge_block(undecided, structure.cross_order)
            loss, point = problem.loss(fit.log_det), fit.autocovariances
            strengths = removal_gains(fit, block)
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
    cost = dense_curvature_cost(n_entries, order, len(graph))
    dense = fits_densely(n_entries, order, len(graph)) and cost < 70 * step_costs(structure)[1]
    try:
        if fit is not None and dense:
            removals = Removals(structure, node.undecided, fit)
            children = _branch_densely(problem, node, removals, fit.log_det, tally, budget)
            tally.work += cost
            tally.work += (removals.n_planned + removals.n_checked) * (
                _OVERHEAD / 8 + 10 * n_entries**2
            )
        else:
            children = _branch_in_two(problem, node, tally)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        tally.fail(structure, f"gave no bound: {error}", node.bound)
        return []
    return [child for child in children if child.bound <= tally.threshold]
