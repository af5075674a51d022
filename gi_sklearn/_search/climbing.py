"""Improve the model at one order, many moves at a time."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gi_sklearn import _costs
from gi_sklearn._parallel import Workers
from gi_sklearn._search.moves import Move, plan_moves
from gi_sklearn._search.problem import Problem
from gi_sklearn._search.tally import ROUGH, SLACK, Fitted, Tally
from gi_sklearn._solvers.entries import Structure, pairs_of
from gi_sklearn._solvers.factor import Factor

# About the fits of one climb; it sizes tasks, and ends a detour that wanders.
FITS_PER_CLIMB = 8
# The rest of a climb seldom gains so many times what its next plan promises.
_REACH = 4


class Summit(NamedTuple):
    """Where a climb ended, the best single moves from there, and a factor to refit them with."""

    fitted: Fitted
    singles: list[Move]
    factor: Factor | None


def toggled(structure: Structure, moves: Iterable[Move]) -> Structure:
    """Return the model after `moves`."""
    for move in moves:
        structure = structure.toggled(move.entries)
    return structure


def improves(trial: Fitted, current: Fitted) -> bool:
    """Say whether `trial` is better by more than the error of the fits."""
    dear = current.structure.fit_cost > _costs.DEAR_FIT
    return trial.criterion < current.criterion - (ROUGH if dear else SLACK)


def climb_from(
    problem: Problem, current: Fitted, tally: Tally, max_fits: float, max_rounds: float = math.inf
) -> tuple[Summit, Tally]:
    """Make planned moves while that is worth its cost.

    A batch that fails is halved, and the next plan is at most twice the size that worked.
    Where fits are dear, the climb also ends once the best model is out of its reach.
    """
    summit, size, n_rounds = Summit(current, [], None), problem.sample.size, 0
    movable = (problem.allowed if problem.select_lags else problem.optional).any()
    while movable and size and n_rounds < max_rounds and tally.n_fits < max_fits:
        current, spent, n_rounds = summit.fitted, tally.work, n_rounds + 1
        try:
            moves, before, after, factor = plan_moves(problem, current, tally, size)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            tally.fail(current.structure, f"gave no statistics: {error}", math.inf)
            break
        summit = Summit(current, before, factor)
        behind = current.criterion - tally.best[0].criterion
        promised = -sum(move.change for move in moves)
        if current.structure.fit_cost > _costs.DEAR_FIT and behind > _REACH * promised + ROUGH:
            break
        whole = len(moves) < size
        while size := min(size, len(moves)) * (tally.n_fits < max_fits):
            structure = toggled(current.structure, moves[:size])
            start = current.fit.autocovariances
            trial = tally.fit(problem, structure, start, current.criterion, factor)
            if trial and improves(trial, current):
                whole = whole and size == len(moves)
                summit = Summit(trial, after if whole else [], factor)
                size = problem.sample.size if whole else 2 * size
                break
            size //= 2
        # What the plan failed to foresee is the measure of what another may find.
        surprise = abs(current.criterion - summit.fitted.criterion - promised)
        if whole and surprise < _costs.WORTHWHILE * (tally.work - spent):
            break
    return summit, tally


def _detour(problem: Problem, best: Fitted, pair: list[int], tally: Tally) -> Tally:
    """Remove one edge and climb without it, then climb on with it allowed again."""
    allowed, cross_order = problem.allowed.copy(), best.structure.cross_order
    allowed[pair, pair[::-1]] = False
    links = best.structure.kept[: cross_order + 1] & allowed
    structure = Structure(best.structure.order, cross_order, links)
    if start := tally.fit(problem, structure, best.fit.autocovariances):
        summit = climb_from(replace(problem, allowed=allowed), start, tally, FITS_PER_CLIMB)[0]
        if summit.fitted is not start:
            climb_from(problem, summit.fitted, tally, FITS_PER_CLIMB)
    return tally


def search_detours(problem: Problem, tally: Tally, workers: Workers, max_fits: float) -> None:
    """Look past the best local optimum, by doing without each of its edges in turn.

    Among strongly related series, a better graph is often several swaps away.
    """
    end, leader, pairs = tally.work + _costs.DETOURS, None, list[list[int]]()
    while tally.best and (pairs or tally.best[0] is not leader):
        structure = tally.best[0].structure(problem.n_series)
        each = FITS_PER_CLIMB * structure.fit_cost
        count = int(min((end - tally.work) / each, (max_fits - tally.n_fits - 1) / FITS_PER_CLIMB))
        if count < 1:
            return
        if not pairs:
            if not (best := tally.fit(problem, structure)):
                return
            leader, edges = tally.best[0], pairs_of(structure.graph & problem.optional)
            weakness = np.abs(best.fit.inverse_covariances).sum(axis=0)
            pairs = edges[np.argsort((weakness + weakness.T)[*edges.T], kind="stable")].tolist()
        tasks = [(problem, best, pair, tally.branch()) for pair in pairs[:count]]
        pairs = pairs[count:]
        for found in workers.map(_detour, tasks, each * len(tasks)):
            tally.merge(found)
