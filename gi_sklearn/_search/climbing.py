"""Improve the graph at one order, many edges at a time."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gi_sklearn._parallel import Workers
from gi_sklearn._search.moves import Move, plan_moves
from gi_sklearn._search.problem import SLACK, Fitted, Problem, Tally
from gi_sklearn._solvers.entries import Structure, pairs_of
from gi_sklearn._solvers.steps import fit_cost

FITS_PER_CLIMB = 8
_MOST_ROUNDS = 200
_DEAR_FIT = 1e9
_REACH = 10
_DETOUR_WORK = 6e10


def toggled(structure: Structure, moves: Iterable[Move]) -> Structure:
    """Return the model after `moves`."""
    graph = structure.graph.copy()
    for a, b, _ in moves:
        graph[a, b] = graph[b, a] = not graph[a, b]
    return structure._replace(graph=graph)


def _try(problem: Problem, tally: Tally, current: Fitted, moves: list[Move]) -> Fitted | None:
    """Refit after `moves`; return the result if it is better."""
    structure = toggled(current.structure, moves)
    trial = tally.fit(problem, structure, current.fit.autocovariances, current.criterion)
    return trial if trial and trial.criterion < current.criterion - SLACK else None


def climb_from(
    problem: Problem, current: Fitted, tally: Tally, budget: float
) -> tuple[Fitted, list[Move], Tally]:
    """Make planned moves while they help; return also the single moves left.

    A batch that fails is halved, and the next round starts from twice the size that
    worked. Where fits are dear, the climb ends once the best model is out of its reach.
    """
    singles: list[Move] = []
    size = problem.n_series**2
    for _ in range(_MOST_ROUNDS if problem.optional.any() else 0):
        try:
            moves, singles = plan_moves(problem, current)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            tally.fail(current.structure, f"gave no statistics: {error}", math.inf)
            return current, [], tally
        behind = current.criterion - tally.best[0].criterion
        promised = -sum(move.change for move in moves)
        if fit_cost(current.structure) > _DEAR_FIT and behind > _REACH * promised + SLACK:
            break
        better = None
        while moves and size and not better and tally.n_fits < budget:
            better = _try(problem, tally, current, moves[:size])
            size = 2 * size if better else min(size, len(moves)) // 2
        if not better:
            break
        current, singles = better, []
    return current, singles, tally


def _detour(problem: Problem, best: Fitted, move: Move, tally: Tally, budget: float) -> Tally:
    """Remove one edge and climb without it, then climb on with it allowed again."""
    structure = toggled(best.structure, [move])
    barred = replace(
        problem, allowed=toggled(structure._replace(graph=problem.allowed), [move]).graph
    )
    if start := tally.fit(problem, structure, best.fit.autocovariances):
        summit = climb_from(barred, start, tally, budget)[0]
        if summit is not start:
            climb_from(problem, summit, tally, budget)
    return tally


def search_detours(problem: Problem, tally: Tally, workers: Workers, budget: float) -> None:
    """Look past the best local optimum, by doing without each of its edges in turn.

    Among strongly related series, a better graph is often several swaps away. This
    takes about a second's work, or less where `budget` fits run out first.
    """
    work = _DETOUR_WORK
    while tally.best and tally.n_fits < budget:
        leader = tally.best[0]
        structure = leader.structure(problem.n_series)
        each = FITS_PER_CLIMB * fit_cost(structure)
        if work < 2 * each or not (best := tally.fit(problem, structure)):
            return
        pairs = pairs_of(structure.graph & problem.optional)
        weakness = np.abs(best.fit.inverse_covariances).sum(axis=0)
        pairs = pairs[np.argsort((weakness + weakness.T)[tuple(pairs.T)], kind="stable")]
        pairs = pairs[: int(min(work / each, (budget - tally.n_fits) / FITS_PER_CLIMB))]
        tasks = [(problem, best, Move(a, b, 0), tally.branch(), FITS_PER_CLIMB) for a, b in pairs]
        for found in workers.map(_detour, tasks, each * len(tasks)):
            tally.merge(found)
        work -= each * (len(tasks) + 1)
        if tally.best[0] is leader:
            return
