"""Branch and bound over graphs and orders, within a budget that is counted, not timed."""

import math
from typing import NamedTuple

import numpy as np

from gi_sklearn._parallel import Workers
from gi_sklearn._search.branching import Node, expand, root
from gi_sklearn._search.climbing import search_detours
from gi_sklearn._search.problem import Problem, Tally
from gi_sklearn._search.progress import Progress
from gi_sklearn._solvers.entries import Structure

# Work is a rough flop count, of which one core does about 3e10 a second.
AUTO_WORK = 1.5e11
EXACT_WORK = 3e14
_FIRST_WORK = 4e9
_TASK_WORK = 6e9
_TASKS = 32
_NODES_PER_TASK = 64
_LARGE_FRONTIER = 20_000
_PROBES = 24
_MOST_UNDECIDED = 300


class Budget(NamedTuple):
    """The most fits, and the most work, that a tally may reach."""

    fits: float
    work: float

    def allows(self, tally: Tally) -> bool:
        """Say whether any of it is left."""
        return tally.n_fits < self.fits and tally.work < self.work


def _explore(
    problem: Problem, stack: list[Node], tally: Tally, budget: Budget
) -> tuple[list[Node], Tally]:
    """Search depth first from the last node; return the nodes that are left."""
    stack = list(stack)
    while stack and budget.allows(tally):
        node = stack.pop()
        if node.bound <= tally.threshold:
            stack += expand(problem, node, tally, budget.fits)
    return stack, tally


def _hopeless(problem: Problem, frontier: list[Node], tally: Tally, work: float) -> bool:
    """Say whether the tree left needs far more than `work`, by Knuth's random descents.

    The estimate is unbiased but usually low, so it seldom gives up on a tree in reach.
    """
    rng, total = np.random.default_rng(0), 0.0
    for _ in range(_PROBES):
        nodes, weight = frontier, 1.0
        while nodes and tally.work < work:
            weight *= len(nodes)
            before = tally.work
            nodes = expand(problem, nodes[rng.integers(len(nodes))], tally, math.inf)
            total += weight * (tally.work - before) / _PROBES
            if total > 10 * work:
                return True
    return False


def _deal(frontier: list[Node], n_tasks: int) -> tuple[list[list[Node]], list[Node]]:
    """Deal nodes out to tasks, and return those that must wait.

    Low bounds go first, which narrows the gap. Once the frontier is large, high bounds
    do: their subtrees are small, so it shrinks again.
    """
    ranked = sorted(frontier, key=lambda x: x.bound, reverse=len(frontier) > _LARGE_FRONTIER)
    dealt = n_tasks * _NODES_PER_TASK
    return [ranked[k:dealt:n_tasks][::-1] for k in range(n_tasks)], ranked[dealt:]


def search_exact(
    problem: Problem, tally: Tally, workers: Workers, progress: Progress, budget: Budget
) -> bool:
    """Prove the best models, starting from those in `tally`; return whether it ended.

    Where only work limits it, the search gives up early on a tree that is hopeless.
    Rounds of tasks are cut the same way for any number of workers.
    """
    frontier = [
        root(problem, lags)
        for lags in problem.lags
        if problem.supports(Structure(*lags, problem.required))
    ]
    if tally.best:
        best = tally.best[0]
        frontier.sort(
            key=lambda x: (
                -abs(x.structure.order - best.order)
                - abs(x.structure.cross_order - best.cross_order)
            )
        )
    by_work = budget.fits == math.inf
    if by_work and problem.optional.sum() // 2 > _MOST_UNDECIDED:
        budget = Budget(0, 0)
    if budget.allows(tally):
        total = None if by_work else int(budget.fits) - tally.n_fits
        progress.start("exact", tally, total)
    first = Budget(budget.fits, min(budget.work, _FIRST_WORK))
    frontier, _ = _explore(problem, frontier, tally, first)
    progress.update(tally)
    if frontier and budget.allows(tally):
        search_detours(problem, tally, workers, budget.fits)
    if by_work and frontier and _hopeless(problem, frontier, tally, budget.work):
        budget = Budget(0, 0)

    while frontier := [x for x in frontier if x.bound <= tally.threshold]:
        if not budget.allows(tally):
            break
        fits, work = budget.fits - tally.n_fits, min(budget.work - tally.work, tally.work)
        n_tasks = int(min(_TASKS, len(frontier), fits))
        share = Budget(fits if by_work else fits // n_tasks, min(work / n_tasks, _TASK_WORK))
        stacks, frontier = _deal(frontier, n_tasks)
        tasks = [(problem, stack, tally.branch(), share) for stack in stacks]
        for left, found in workers.map(_explore, tasks, n_tasks * share.work):
            frontier += left
            tally.merge(found)
            progress.update(tally)
    tally.floor = min([tally.floor, *(node.bound for node in frontier)])
    return not frontier
