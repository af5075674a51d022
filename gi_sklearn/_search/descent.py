"""Lower the criterion at one order, many moves at a time, until no move helps.

Each round plans a sequence of moves on a quadratic model, and checks it by one refit. If the
refit is no better, the first half of the sequence is tried. The number of moves thus acts as
a trust region. The scheme is our own.

Choose where descents start: the first graph, and the orders to carry a model to.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from gi_sklearn._process.structure import Structure, complete_graph, edge_block, pairs_of
from gi_sklearn._process.yule_walker import (
    block_toeplitz,
    extend_autocovariances,
    split_window,
    yule_walker,
)
from gi_sklearn._search.incumbents import ROUGH, SLACK, Fitted, Incumbents, is_expensive
from gi_sklearn._search.planner import Move, Plan, plan_moves, plan_removals
from gi_sklearn._search.problem import Orders, Problem, set_edges
from gi_sklearn._solvers.factorisation import Factor
from gi_sklearn._solvers.hessian import removal_increases
from gi_sklearn._solvers.information import suits_bands
from gi_sklearn._solvers.newton_steps import inflation
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Bools, Floats

# Rules of thumb for a fuller start: the variance inflation from which it is used, the mean degree
# that it aims at, and the least share of its penalty that an edge must earn.
_STRONG, _START_DEGREE, _LEAST_RATIO = 10.0, 8, 0.3
# The order of a typical winner.
USUAL_ORDER = 2
# With this many rows for each series, the complete graph tells the order and ranks the edges well.
_AMPLE_ROWS = 50
# More rounds under a changed penalty would only refine a model that is to be left again.
_PERTURBED_ROUNDS = 3


class Start(NamedTuple):
    """A model to fit, autocovariances to start from, and the error allowed if it is expensive."""

    structure: Structure
    point: Floats | None = None
    error: float = ROUGH


def likely_order(problem: Problem) -> int:
    """Return the order that BIC gives the complete graph, or the usual one if that is more."""
    d, order = problem.n_series, USUAL_ORDER
    for higher in (x for x in problem.orders if x > USUAL_ORDER):
        low, high = (yule_walker(problem.sample[: x + 1]) for x in (order, higher))
        charge = (higher - order) * d * d * np.log(problem.n)
        if not (low and high) or problem.n * (low.log_det - high.log_det) < charge / 2:
            break
        order = higher
    return order


def _has_ample_rows(problem: Problem) -> bool:
    return bool(problem.n_rows[-1] >= _AMPLE_ROWS * problem.n_series)


def first_order(problem: Problem) -> int:
    """Return the order to start at: 1, where fits are cheap, unless bands make a better one so."""
    if problem.select_lags or not (problem.is_wide and _has_ample_rows(problem)):
        return 1
    full = yule_walker(problem.sample[:2])
    if not full or inflation(full) < _STRONG or (order := likely_order(problem)) <= USUAL_ORDER:
        return 1
    full = yule_walker(problem.sample[: order + 1])
    return order if full and suits_bands(full) and Orders(order, order) in problem.lags else 1


def screen_edges(problem: Problem, lags: Orders) -> Bools:
    """Return the graph of the edges whose Wald statistic in the full VAR exceeds their penalty.

    That needs no iteration, and with many rows it is close to the answer. But among many strongly
    related series, each edge has others to stand in for it, and few pass. A plan weighs every
    removal but only a shortlist of additions, so such data starts with the next best edges too,
    and with twice as many if the rows rank them well. Series of very unlike spectra do not: on
    economic data, the lower criterion that this reaches rests on near-identities, and forecasts
    far worse.
    """
    d = problem.n_series
    fit = yule_walker(problem.sample[: lags.order + 1])
    if fit is None or not problem.supports(Structure(lags.order, lags.order, complete_graph(d))):
        return problem.required
    block = edge_block(pairs_of(problem.optional), lags.cross_order)
    # The full VAR overfits, so scale by the share of the rows that its regressions leave.
    df_share = 1 - (lags.order + 1) * d / problem.n_rows[lags.order]
    wald = df_share * problem.n * removal_increases(fit, block)
    surcharges = problem.surcharges_of(block.entries()).reshape(-1, len(block.lags)).sum(axis=1)
    edge_penalty = problem.edge_penalties(*lags, 1, surcharges) - problem.edge_penalties(*lags, 0)
    ratios, least = wald / edge_penalty, 1.0
    if problem.is_wide and inflation(fit) > _STRONG and suits_bands(fit):
        degree = 2 * _START_DEGREE if _has_ample_rows(problem) else _START_DEGREE
        least = np.clip(np.sort(ratios)[-degree * d // 2 :][0], _LEAST_RATIO, 1)
    room = min(problem.max_edges - problem.required.sum() // 2, np.count_nonzero(ratios > least))
    return set_edges(problem.required, block.pairs[np.argsort(-ratios)[: int(room)]], True)


def warm_start(problem: Problem, fitted: Fitted, lags: Orders) -> Start:
    """Return the like model at other `lags`, to start from the fit's own autocovariances."""
    point = extend_autocovariances(fitted.fit.autocovariances, fitted.fit.coef, lags.order)
    return Start(problem.at_orders(fitted.structure, lags), point)


def _distant_lags(problem: Problem, best: Fitted) -> list[Orders]:
    """Return the higher orders at which the residuals suggest a link.

    A link at one long lag gains nothing at the orders before it, so steps of one order miss it.
    If r is the correlation of a residual with an older value, a link there gains about n r².
    """
    fit, d = best.fit, problem.n_series
    correlations = fit.innovation @ block_toeplitz(problem.sample)[-len(fit.factor) :, :-d]
    link_penalty = np.diff(problem.edge_penalties(0, 0, np.arange(2)))[0]
    # The net gain of the links at each lag from 1.
    gains = np.maximum(problem.n * split_window(correlations) ** 2 - link_penalty, 0).sum((1, 2))
    here = problem.penalty(best.structure)

    # The gains are rough, so half of the order's further penalty earns it a trial.
    def pays(lags: Orders) -> bool:
        further = problem.penalty(problem.at_orders(best.structure, lags)) - here
        return bool(gains[fit.order : lags.order].sum() > further / 2)

    return [x for x in problem.lags if x.order > fit.order and gains[x.order - 1] > 0 and pays(x)]


def neighbouring_lags(problem: Problem, best: Fitted) -> set[Orders]:
    """Return the lags on offer within one step of `best`, and distant ones that look useful."""
    order, cross_order = best.lags
    same_order, orders = [x for x in problem.lags if x.order == order], problem.orders
    at = same_order.index(best.lags)
    near = same_order[max(at - 1, 0) : at + 2]
    at = orders.index(order)
    near += [problem.nearest_orders(x, cross_order) for x in orders[max(at - 1, 0) : at + 2]]
    return set(near + _distant_lags(problem, best) if problem.select_lags else near)


class LocalMinimum(NamedTuple):
    """The end of a descent.

    Attributes
    ----------
    fitted : Fitted
    singles : list of Move
        The best single moves from there, which lead to the runners-up; empty if not known.
    factor : Factor or None
        A preconditioner for the refits after those moves.
    expected_gain : float
        If the descent was paused, about the most that it could still gain; otherwise 0.
    """

    fitted: Fitted
    singles: list[Move]
    factor: Factor | None
    expected_gain: float = 0.0


def improves(trial: Fitted, current: Fitted) -> bool:
    """Say whether `trial` is better by more than the error of the fits."""
    error = ROUGH if is_expensive(current.structure) else SLACK
    return trial.criterion < current.criterion - error


def _plan(state: Incumbents, problem: Problem, current: Fitted, max_moves: int) -> Plan | None:
    """Return `plan_moves`, or None if nothing can move or the statistics fail."""
    if not (problem.allowed if problem.select_lags else problem.optional).any():
        return None
    try:
        with np.errstate(all="ignore"):  # A move that rounding spoils is never chosen.
            return plan_moves(state, problem, current, max_moves)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        state.fail(current.structure, f"gave no statistics: {error}", math.inf)
        return None


def with_singles(state: Incumbents, problem: Problem, minimum: LocalMinimum) -> LocalMinimum:
    """Return a minimum with its best single moves, rating them anew if they are not known."""
    if minimum.singles or not (plan := _plan(state, problem, minimum.fitted, 0)):
        return minimum
    return minimum._replace(singles=plan[1], factor=plan[2])


def descend(
    state: Incumbents,
    problem: Problem,
    current: Fitted,
    max_fits: float,
    max_rounds: float = math.inf,
) -> LocalMinimum:
    """Make planned moves from `current` for as long as they are worth their cost.

    Pause after `max_rounds`.
    """
    minimum, n_rounds, gain, rough = LocalMinimum(current, [], None), 0, 0.0, False
    size = unlimited = problem.sample.size  # The most moves in the next plan.
    while size and state.n_fits < max_fits:
        if n_rounds == max_rounds:  # Gains about halve each round, so twice the last is ample.
            return minimum._replace(expected_gain=(1 if rough else 2) * gain)
        current, work_before, n_rounds = minimum.fitted, state.work, n_rounds + 1
        if not (plan := _plan(state, problem, current, size)):
            break
        moves, singles, factor = plan
        # A rough plan always sees some gain that is not there, and leaves little to later ones.
        rough = bool(factor and factor.is_rough)
        minimum = LocalMinimum(current, singles, factor)
        # A plan is complete if it ended because no move helps, and all of it is then made.
        complete, size = len(moves) < size, min(size, len(moves))
        while size and state.n_fits < max_fits:
            model = reduce(Structure.toggled, (x.entries for x in moves[:size]), current.structure)
            start = current.fit.autocovariances
            trial = state.fit(problem, model, start, current.criterion, factor)
            if trial and improves(trial, current):
                complete = complete and size == len(moves)
                minimum = LocalMinimum(trial, [], factor)
                size = unlimited if complete else 2 * size
                break
            size //= 2
        gain = current.criterion - minimum.fitted.criterion
        work = state.work - work_before
        if (complete or rough) and gain < costs.least_gain(work):
            break
    return minimum


def _rescored(problem: Problem, fitted: Fitted) -> Fitted:
    """Return a fit with the criterion that `problem` gives it."""
    criterion = problem.loss(fitted.fit.log_det) + problem.penalty(fitted.structure)
    return fitted._replace(criterion=criterion)


def perturb(
    state: Incumbents,
    problem: Problem,
    start: LocalMinimum,
    scales: Iterable[float],
    max_fits: float,
) -> LocalMinimum:
    """Descend a little under the penalty weights times each of `scales`, then under the true ones.

    Among strongly related series, edges can lower the criterion together that do not one or two
    at a time. A lower penalty lets such a set in, and a higher one drives it out.
    """
    # Criteria under another penalty must stay out of the ranking; only their cost counts.
    scratch, moved = Incumbents(1), start.fitted
    for scale in scales:
        scaled = problem.scaled(scale)
        moved = _rescored(scaled, moved)
        moved = descend(scratch, scaled, moved, max_fits, _PERTURBED_ROUNDS).fitted
    state.merge(scratch.costs())
    if moved.structure is start.fitted.structure:
        return start
    return descend(state, problem, _rescored(problem, moved), max_fits)


def eliminate(state: Incumbents, problem: Problem, start: Fitted, max_fits: float) -> Fitted | None:
    """Remove edges until `max_edges` are left, by backward elimination; None if that fails.

    Statistics go stale as edges go, so the model is refitted after each half of the excess.
    """
    if start.structure.n_edges <= problem.max_edges:
        return start
    free = replace(problem, max_edges=math.inf, select_lags=False)
    current = state.fit(free, start.structure.at(*start.lags), start.fit.autocovariances)
    with suppress(FloatingPointError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        while current and state.n_fits < max_fits:
            if (excess := current.structure.n_edges - int(problem.max_edges)) == 0:
                return current
            smaller = plan_removals(state, free, current, -(-excess // 2))
            current = state.fit(free, smaller, current.fit.autocovariances)
    return None
