"""Guess how long a search will take, so that a long one can be announced.

The descents are priced from the size of the model that the data suggests. The perturbations and the
attempt at a proof run to budgets, so they are priced from those.
"""

import numpy as np

from gi_sklearn._process.structure import Structure
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._search.problem import Problem
from gi_sklearn._search.starts import USUAL_ORDER, likely_order
from gi_sklearn._search.stepwise import PERTURBATIONS
from gi_sklearn._solvers.bands import suits_bands
from gi_sklearn._utils import costs

# No proof has been seen to end with more pairs to decide, which is 25 series.
MAX_UNDECIDED = 300

# The rest are rules of thumb from the benchmarks. Nearly independent series have a median variance
# inflation of up to 2. Beyond that the fits and the plans grow with it, up to this many.
_WEAK, _MOST_ROUNDS = 2, 15
# The edges of each series grow too, up to the root of the rows over the first, or to the second.
_ROOT_ROWS_PER_EDGE, _MOST_EDGES = 10, 7
# How many times as long a search of lags takes.
_WITH_LAGS = 3
# A descent at one order takes about so many rounds of the final model's cost.
_ROUNDS = 1.7
# A proof of a few pairs costs so much, and doubles with every so many more. It takes about this
# share of its budget at most, since a tree that would pass the budget is not begun.
_LEAST_PROOF, _PAIRS_TO_DOUBLE, _PROOF_SHARE = 0.015, 5, 0.3


def _descents(problem: Problem) -> tuple[float, float]:
    """Return the cost of the descents at all orders, and of one perturbation of their result."""
    d, first = problem.n_series, min(problem.orders[-1], 1)
    # A VAR(1) shows the dependence at little cost, if there are rows enough for it.
    enough = problem.n_rows[first] > 2 * (first + 1) * d
    full = yule_walker(problem.sample[: first + 1]) if enough else None
    inflations = full.inverse_covariances[0].diagonal() if full else 1
    strength = float(np.clip(np.median(inflations) / _WEAK, 1, _MOST_ROUNDS))
    order = likely_order(problem) if strength > 1 else USUAL_ORDER
    order, cross_order = min(problem.lags, key=lambda x: abs(x.order - order))
    per_series = min(strength, problem.n**0.5 / _ROOT_ROWS_PER_EDGE, _MOST_EDGES)
    n_edges = int(min(d * per_series, problem.allowed.sum() // 2))
    n_entries = d * (order + 1) + n_edges * (2 * cross_order + 1)
    n_angles = costs.default_n_angles(order)
    plan = costs.factor_information(d + n_edges, n_entries, order, d, n_angles)
    plan += costs.sweep(n_entries)
    if full and not problem.select_lags and suits_bands(full):
        by_bands = costs.factor_bands(d + n_edges, order, d)
        plan = min(plan, by_bands + (order + 1) * costs.sweep(3 * n_edges))
    fit = Structure(order, cross_order, problem.required).fit_cost
    if strength == 1:  # Such fits run in single precision, and take few iterations.
        fit /= 2
    # The higher the order, the more others are tried on the way to it.
    cost = _ROUNDS * strength * (fit + (plan if plan < np.inf else 0)) * max(order - 1, 1) ** 0.25
    return float(cost), costs.perturbation(n_entries, fit)


def search_cost(problem: Problem) -> float:
    """Return the cost of a default search, to a factor of about three."""
    cost, perturbation = _descents(problem)
    if problem.select_lags:
        return _WITH_LAGS * cost
    if cost + 2 * perturbation <= costs.PERTURBATIONS:
        cost = min(cost + len(PERTURBATIONS) * perturbation, costs.PERTURBATIONS)
    if (undecided := int(problem.optional.sum()) // 2) <= MAX_UNDECIDED:
        growth = 2 ** (undecided / _PAIRS_TO_DOUBLE)
        cost += min(_LEAST_PROOF * growth, _PROOF_SHARE * costs.PROOF["auto"])
    return cost
