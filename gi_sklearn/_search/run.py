"""Run the search that was asked for, and say how much of its result is proven.

The exhaustive search fits every candidate, as Eichler's paper does.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._process.structure import Structure, pairs_of
from gi_sklearn._search.branch_and_bound import Node, explore, probe, roots, search_exact
from gi_sklearn._search.incumbents import SLACK, Incumbents, Runner, is_expensive, warn_if_long
from gi_sklearn._search.problem import Orders, Problem, set_edges
from gi_sklearn._search.stepwise import Stepwise
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Bools, Floats

# The default limit, about an hour's work on the smallest models.
_MAX_CANDIDATES = 500_000
# Workers report back after each batch. This many tasks keep them busy and the progress moving.
_TASKS_PER_BATCH = 64

SEARCHES = ("auto", "exhaustive", "exact", "stepwise")


def _check_count(count: int, max_fits: float, listed: bool) -> None:
    limit = max_fits if max_fits < math.inf else _MAX_CANDIDATES
    if count > limit:
        # The count can have thousands of digits.
        shown = f"{count:,}" if count < 1e15 else f"About 10^{math.log10(count):.0f}"
        remedy = f"Pass max_fits={count}." if listed else "Use search='auto'."
        raise ValueError(f"{shown} candidates are above the limit of {limit:,}. {remedy}")


def _fit_all(
    state: Incumbents, problem: Problem, lags: Orders, graphs: Sequence[Bools | tuple[int, ...]]
) -> None:
    """Fit graphs precisely; a tuple stands for the graph with those of the optional edges."""
    pairs = pairs_of(problem.optional)
    for graph in graphs:
        if isinstance(graph, tuple):
            graph = set_edges(problem.required, pairs[list(graph)], True)
        state.fit(problem, Structure(*lags, graph), error=0)


def search_exhaustive(runner: Runner, problem: Problem, graphs: Sequence[Bools] | None) -> None:
    """Fit `graphs`, or else all graphs, at every order and cross order."""
    n_pairs, room = problem.optional.sum() // 2, problem.max_edges - problem.required.sum() // 2
    n_pairs, sizes = int(n_pairs), range(int(min(n_pairs, room)) + 1)
    n_graphs = 2**n_pairs if room >= n_pairs else sum(math.comb(n_pairs, k) for k in sizes)
    n_graphs = n_graphs if graphs is None else len(graphs)
    count = n_graphs * len(problem.lags)
    _check_count(count, runner.max_fits, graphs is not None)
    example = problem.allowed if graphs is None else graphs[0]
    mean_cost = np.mean([Structure(*x, example).fit_cost for x in problem.lags])
    warn_if_long(count * mean_cost, "search='auto'" if graphs is None else "fewer graphs")
    runner.progress.start("exhaustive", count)
    items: Sequence[Any] = graphs or [x for k in sizes for x in combinations(range(n_pairs), k)]
    tasks, task_costs = [], []
    for lags in problem.lags:
        each = Structure(*lags, problem.required).fit_cost
        size = 1 + int(costs.TASK / each)
        for start in range(0, n_graphs, size):
            tasks.append((problem, lags, items[start : start + size]))
            task_costs.append(each * len(tasks[-1][2]))
    for start in range(0, len(tasks), _TASKS_PER_BATCH):
        batch = slice(start, start + _TASKS_PER_BATCH)
        # Nothing is pruned, so the tasks have no use for the ranking, which may be long.
        runner.map(_fit_all, tasks[batch], sum(task_costs[batch]), fork=False)


class SearchOutcome(NamedTuple):
    """What was found, whether the search came to its end, and a start for the winner's fit."""

    incumbents: Incumbents
    finished: bool
    start: Floats | None = None

    @property
    def gap(self) -> float:
        """The best criterion less a lower bound on that of any candidate."""
        return max(self.incumbents.best[0].criterion - self.incumbents.lower_bound, 0.0)

    @property
    def optimal(self) -> bool:
        """Whether no candidate can displace any of the models found."""
        return self.finished and self.incumbents.lower_bound >= self.incumbents.threshold - SLACK


def _warn_if_stepwise_is_long(problem: Problem, n_searches: int = 1) -> bool:
    """Announce a long local search, and say whether it was.

    A search of weakly related series takes about as long as one fit from a cold start at its middle
    order, and three times that if it selects lags. Strongly related series take longer.
    """
    one_fit = Structure(*problem.lags[len(problem.lags) // 2], problem.required).fit_cost
    setting = "orders=[1, 2]" if len(problem.orders) > 2 else "a low max_fits"
    return warn_if_long(n_searches * one_fit * (3 if problem.select_lags else 1), setting)


def _conclude(state: Incumbents, frontier: list[Node]) -> bool:
    """Note the least bound of the nodes left unexplored; say whether all of them are pruned."""
    bounds = [node.bound for node in frontier if node.bound <= state.threshold]
    state.lower_bound = min([state.lower_bound, *bounds])
    return not bounds


def _prove(stepwise: Stepwise, search: str, warned: bool) -> bool:
    """Go on from a stepwise search as far as `search` asks; say whether the result is proven."""
    problem, runner, state = stepwise.problem, stepwise.runner, stepwise.state
    frontier = roots(state, problem)
    # The user's limit on fits replaces all of our own limits on size and work.
    limited = runner.max_fits < math.inf
    too_wide = not limited and problem.is_wide
    if search == "stepwise" or problem.select_lags or too_wide:
        if not too_wide or search == "exact":  # There, restarts take seconds to change a few edges.
            stepwise.iterate()
        return _conclude(state, frontier) and not problem.select_lags
    runner.progress.start("exact", int(runner.fits_left) if limited else None)
    # Small trees end here. For the others, better incumbents pay off by pruning more.
    frontier = explore(state, problem, frontier, runner.max_fits, state.work + costs.FIRST_PROOF)
    if frontier:
        stepwise.iterate()
    if limited:
        return _conclude(state, search_exact(runner, problem, frontier, math.inf))
    # An estimate may be ten times too low, so another is made whenever the work has doubled.
    # Their mean decides, since one alone may also be far too high.
    budget, estimates = costs.PROOF[search], []
    end = state.work + budget
    while frontier and state.work < end:
        cost, frontier = probe(state, problem, frontier, budget)
        estimates.append(cost)
        if np.mean(estimates) > budget:
            break
        warned = warned or (search == "exact" and warn_if_long(cost, "search='auto'"))
        frontier = search_exact(runner, problem, frontier, min(2 * state.work, end))
    return _conclude(state, frontier)


def _choose_lags(runner: Runner, problem: Problem, graphs: Sequence[Bools]) -> None:
    """Search the lags of each graph in turn, with an equal share of the fits that are left.

    A share is at least one fit, so that no graph is skipped.
    """
    state, limit = runner.state, runner.max_fits
    _warn_if_stepwise_is_long(problem, len(graphs))
    for k, graph in enumerate(graphs):
        if limit < math.inf:
            runner.max_fits = state.n_fits + max((limit - state.n_fits) // (len(graphs) - k), 1)
        Stepwise(runner, replace(problem, required=graph, allowed=graph)).run()


def _best_of_whole_edges(runner: Runner, problem: Problem, search: str) -> list[Structure]:
    """Return the winner of the same search without `select_lags`, if a third of the fits find one.

    Under `max_edges` an edge can enter only in the place of another. A search of lags adds one
    entry at a time, which seldom outweighs a whole edge, so it must start from the right edges.
    """
    aside = runner.aside(np.floor(runner.fits_left / 3))
    whole = Stepwise(aside, replace(problem, select_lags=False, n_best=1))
    whole.run()
    _prove(whole, search, warned=True)
    runner.merge(aside.state.costs())
    return [x.structure(problem.n_series) for x in aside.state.best]


def run_search(
    problem: Problem,
    search: str,
    graphs: Sequence[Bools] | None,
    max_fits: int | None,
    n_jobs: int | None,
    verbose: bool,
) -> SearchOutcome:
    """Search among `graphs`, which are all fitted, or else among all graphs."""
    runner = Runner(problem.n_best, max_fits, n_jobs, verbose)
    state = runner.state
    try:
        if graphs is not None and problem.select_lags:
            _choose_lags(runner, problem, graphs)
            _conclude(state, roots(state, problem))
            return SearchOutcome(state, False)
        if search == "exhaustive" or graphs is not None:
            search_exhaustive(runner, problem, graphs)
            return SearchOutcome(state, True)
        warned = _warn_if_stepwise_is_long(problem)
        stepwise = Stepwise(runner, problem)
        needs_edges = problem.select_lags and problem.limits_edges
        stepwise.run(_best_of_whole_edges(runner, problem, search) if needs_edges else ())
        finished = _prove(stepwise, search, warned)
        if stepwise.minima:
            structure, fit, _ = stepwise.best
            # Only an expensive winner gains enough from a warm start.
            if is_expensive(structure) and structure.order == state.best[0].lags.order:
                return SearchOutcome(state, finished, fit.autocovariances)
        return SearchOutcome(state, finished)
    finally:
        runner.progress.close()
