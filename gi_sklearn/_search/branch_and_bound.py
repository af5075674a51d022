"""Prove which models are best, by branch and bound over graphs and orders.

Removing an edge never lowers log det Σ, just as removing a regressor never lowers a residual
sum of squares. So a graph bounds all its subgraphs, as in best-subset regression [1]. A node
is pruned when its bound exceeds the criterion of the last incumbent. The nodes still open are
the *frontier*; if the budget ends first, their least bound gives the optimality gap.

This module walks the tree. `branching` splits a node, and `lower_bounds` bounds its children.

References
----------
.. [1] Furnival and Wilson (1974). Regressions by leaps and bounds. Technometrics 16.

Split a node of branch and bound into children, and bound each from below.

A node holds the models between a graph G and G less its m undecided edges. If L is a lower
bound on log det Σ of G, a model of the node that has E edges obeys::

    criterion >= n L + penalty(E)

Sort the undecided edges, strongest first. Child i retains the first i of them and lacks the
next, for i = 0 .. m - 1, and child m is G itself. The large subtrees then lack a strong edge,
so their bounds are high. A node also passes on which numbers of edges it has ruled out.
Where the Hessian is too large or singular, a node is split in two on a single edge.

This rule is our own adaptation of the tree of best-subset regression.
"""

import math
from collections.abc import Container
from itertools import chain
from typing import NamedTuple

import numpy as np

from gi_sklearn._process.structure import Structure, edge_block, pairs_of
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._search.incumbents import ROUGH, Incumbents, Runner
from gi_sklearn._search.lower_bounds import Removals
from gi_sklearn._search.problem import Orders, Problem, set_edges
from gi_sklearn._solvers.hessian import removal_increases
from gi_sklearn._solvers.newton import SMALL_PIVOT, solve_newton
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Bools, Floats, Ints

# A point this far below its optimum, in the criterion's units, is improved before its node is
# split. A rule of thumb, which weighs one more factorisation against loose bounds on all children.
_MAX_SHORTFALL = 20.0
# A split on all edges does the work of about this many splits in two.
_BINARY_SPLITS = 14
# The tasks in a round, which limits the useful workers, and the nodes that each is given.
# Both are fixed, so that the result does not depend on `n_jobs`.
_TASKS, _NODES_PER_TASK = 32, 64
# Beyond this many nodes, the frontier's memory matters more than the gap.
_LARGE_FRONTIER = 20_000
# This many random paths estimate the cost of most trees to about a factor of two.
_PROBES = 24


class Node(NamedTuple):
    """A set of models at one order and cross order.

    Attributes
    ----------
    bound : float
        No model of the node has a lower criterion.
    lags : Lags
    graph : bool ndarray of shape (d, d)
        The largest graph.
    undecided : ndarray of shape (m, 2)
        The edges of `graph` that a model may lack.
    sizes : container of int
        The numbers of edges that are not yet ruled out.
    point : ndarray of shape (order + 1, d, d) or None
        Autocovariances that match the sample on the active entries of `graph`, and so
        give the bound. None until any are known.
    """

    bound: float
    lags: Orders
    graph: Bools
    undecided: Ints
    sizes: Container[int]
    point: Floats | None


def root(problem: Problem, lags: Orders) -> Node:
    """Return the node of all models at `lags`, bounded by the unrestricted VAR."""
    bound, point = -math.inf, None
    fit = yule_walker(problem.sample[: lags.order + 1])
    if fit and fit.factor.diagonal().min() >= SMALL_PIVOT:
        # With chosen lags a required edge need not pay for all its entries.
        n_edges = 0 if problem.select_lags else len(pairs_of(problem.required))
        bound = problem.loss(fit.log_det) + float(problem.edge_penalties(*lags, n_edges))
        point = fit.autocovariances
    any_size = range(problem.allowed.size)
    return Node(bound, lags, problem.allowed, pairs_of(problem.optional), any_size, point)


def _split_on_all(
    state: Incumbents, problem: Problem, node: Node, removals: Removals, max_fits: float
) -> list[Node]:
    """Split a node by the strongest undecided edge that its models lack."""
    undecided, loss = node.undecided, problem.loss(removals.fit.log_det)
    n_fixed = int(node.graph.sum()) // 2 - len(undecided)
    penalties = problem.edge_penalties(*node.lags, n_fixed + np.arange(len(undecided) + 1)).tolist()
    # The rise of log det Σ that would rule out the models that retain t undecided edges.
    slack = float(state.threshold - loss)
    needed = {t: (slack - x) / problem.n for t, x in enumerate(penalties)}
    needed = {t: x for t, x in needed.items() if x >= 0 and n_fixed + t in node.sizes}
    if needed and problem.n * removals.base_gain > _MAX_SHORTFALL:
        (point,), (rise,) = removals.take([removals.step([])])
        # A step that achieves under 1% of its prediction has stalled, and is not repeated.
        if rise > removals.base_gain / 100:
            state.n_fits += 1
            bound = loss + problem.n * rise + penalties[min(needed)]
            return [node._replace(bound=bound, point=point)]
    ranks = sorted(range(len(undecided)), key=removals.gains.__getitem__, reverse=True)
    if not (counts := removals.open_counts([], ranks, needed)):
        return []

    # Most children are ruled out by this node's own steps, which spares them a factorisation.
    n_children = int(min(counts[-1] + 1, len(ranks), max_fits - state.n_fits))
    state.n_fits += n_children
    points, rises = removals.take([removals.step([edge]) for edge in ranks[:n_children]])
    children = []
    for i, rise in enumerate(rises.tolist()):
        removed, rest = ranks[i : i + 1], ranks[i + 1 :]
        wanted = {t - i: needed[t] for t in counts if i <= t < len(ranks) and needed[t] >= rise}
        if left := removals.open_counts(removed, rest, wanted):
            bound = loss + problem.n * rise + penalties[i + left[0]]
            graph = set_edges(node.graph, undecided[removed], False)
            sizes = [n_fixed + i + t for t in left]
            # A view of the point would keep all its siblings' points in memory.
            children.append(Node(bound, node.lags, graph, undecided[rest], sizes, points[i].copy()))
    if n_children <= counts[-1]:  # One node holds the models that retain all those edges.
        bound, sizes = loss + penalties[n_children], [n_fixed + t for t in counts]
        rest = ranks[n_children:]
        children.append(node._replace(bound=bound, undecided=undecided[rest], sizes=sizes))
    return children


def _split_in_two(state: Incumbents, problem: Problem, node: Node, model: Structure) -> list[Node]:
    """Fit the node's largest `model`, and split on the edge with the largest Wald statistic."""
    _, lags, graph, undecided, sizes, point = node
    if not problem.supports(Structure(*lags, set_edges(graph, undecided, False))):
        return []
    loss, edge = -math.inf, 0
    state.n_fits += 1
    if point is not None or problem.supports(model):
        state.work += model.fit_cost
        solution = solve_newton(problem.sample, model, start=point, precision=ROUGH / problem.n)
        if solution.feasible:
            loss, point = problem.loss(solution.fit.log_det), solution.fit.autocovariances
            gains = removal_increases(solution.fit, edge_block(undecided, lags.cross_order))
            edge = int(gains.argmax())
    rest = np.delete(undecided, edge, axis=0)
    n_fixed = model.n_edges - len(undecided)
    # A sum of both infinities is NaN, and such a node is pruned.
    penalties = problem.edge_penalties(*lags, n_fixed + np.arange(2))
    lacking, retaining = (loss + penalties).tolist()
    without = set_edges(graph, undecided[[edge]], False)
    children = (lacking, without), (retaining, graph)
    return [Node(bound, lags, x, rest, sizes, point) for bound, x in children]


def expand(state: Incumbents, problem: Problem, node: Node, max_fits: float) -> list[Node]:
    """Fit a node's one model, or return those of its children that cannot be pruned.

    The last child retains the most edges. `state` must have fewer than `max_fits` fits, and
    ends with no more than that.
    """
    model = Structure(*node.lags, node.graph)
    if not len(node.undecided):
        if not state.knows(problem, model):
            state.fit(problem, model, node.point, state.threshold, error=0)
        return []
    n_entries = model.n_zero + len(node.undecided) * (2 * model.cross_order + 1)
    hessian_cost = costs.dense_hessian(n_entries, model.order, model.n_series)
    fit = None if node.point is None else yule_walker(node.point)
    try:
        # The last term lets small problems always split on all edges.
        if fit and hessian_cost < _BINARY_SPLITS * model.fit_cost + costs.EXPENSIVE_FIT:
            removals = Removals(model, node.undecided, fit)
            children = _split_on_all(state, problem, node, removals, max_fits)
            state.work += removals.work
        else:
            state.work += costs.node(0, model.order, model.n_series)
            children = _split_in_two(state, problem, node, model)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        state.fail(model, f"gave no bound: {error}", node.bound)
        return []
    return [child for child in children if child.bound <= state.threshold]


def roots(state: Incumbents, problem: Problem) -> list[Node]:
    """Return a stack of one node for each order and cross order, the likeliest on top."""
    offered = [x for x in problem.lags if problem.supports(Structure(*x, problem.required))]
    if state.best:
        order, cross_order = state.best[0].lags
        offered.sort(key=lambda x: -abs(x.order - order) - abs(x.cross_order - cross_order))
    return [root(problem, lags) for lags in offered]


def explore(
    state: Incumbents, problem: Problem, stack: list[Node], max_fits: float, max_work: float
) -> list[Node]:
    """Search depth first from the last node; return the nodes left when the budget ends."""
    stack = list(stack)
    while stack and state.within(max_fits, max_work):
        node = stack.pop()
        if node.bound <= state.threshold:
            stack += expand(state, problem, node, max_fits)
    return stack


def probe(
    state: Incumbents, problem: Problem, frontier: list[Node], budget: float
) -> tuple[float, list[Node]]:
    """Estimate the cost of exploring `frontier`, and return too the nodes that are then left.

    Follow a random path to a leaf. If its j-th node costs c(j) and was one of b(j) to choose
    from, the sum of ``b(1) ... b(j) c(j)`` is unbiased for the cost of the tree [1]. It is
    skewed and usually too low, so a tree within the budget is seldom given up. A node on a path
    stays split, so a proof that goes on loses no work by it.

    References
    ----------
    .. [1] Knuth (1975). Estimating the efficiency of backtrack programs. Mathematics of
       Computation 29.
    """
    # The seed is fixed so that searches repeat. Probing may take a twelfth of the budget, a
    # rule of thumb that weighs a better estimate against work wasted on a hopeless tree.
    rng, total, end = np.random.default_rng(0), 0.0, state.work + budget / 12
    split: dict[int, tuple[list[Node], float]] = {}
    n_done = 0
    # Past this total, the mean exceeds the budget whatever the other paths cost.
    while n_done < _PROBES and state.work < end and total <= _PROBES * budget:
        nodes, weight, n_done = frontier, 1.0, n_done + 1
        while nodes and state.work < end:
            weight *= len(nodes)
            node, before = nodes[rng.integers(len(nodes))], state.work
            if id(node) not in split:
                split[id(node)] = expand(state, problem, node, math.inf), state.work - before
            nodes, cost = split[id(node)]
            total += weight * cost
    met = chain(frontier, *(children for children, _ in split.values()))
    return total / n_done, [node for node in met if id(node) not in split]


def _distribute(frontier: list[Node], n_tasks: int) -> tuple[list[list[Node]], list[Node]]:
    """Return a stack of nodes for each task, and the nodes that must wait.

    Low bounds go first, which narrows the gap. Once the frontier is large, high bounds
    do: their subtrees are small, so it shrinks again.
    """
    ranked = sorted(frontier, key=lambda x: x.bound, reverse=len(frontier) > _LARGE_FRONTIER)
    n_given = n_tasks * _NODES_PER_TASK
    return [ranked[k:n_given:n_tasks][::-1] for k in range(n_tasks)], ranked[n_given:]


def search_exact(
    runner: Runner, problem: Problem, frontier: list[Node], max_work: float
) -> list[Node]:
    """Explore `frontier` in rounds of tasks; return the nodes left when the budget ends."""
    state = runner.state
    while True:
        frontier = [node for node in frontier if node.bound <= state.threshold]
        if not frontier or not state.within(runner.max_fits, max_work):
            return frontier
        n_tasks = int(min(_TASKS, len(frontier), runner.fits_left))
        fits = runner.fits_left // n_tasks if runner.fits_left < math.inf else math.inf
        # Tasks share new incumbents only between rounds, so a round at most doubles the work.
        work = min(min(max_work - state.work, state.work) / n_tasks, costs.TASK)
        stacks, frontier = _distribute(frontier, n_tasks)
        tasks = [(problem, stack, fits, work) for stack in stacks]
        for unexplored in runner.map(explore, tasks, n_tasks * work):
            frontier += unexplored
