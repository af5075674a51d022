"""Run the search that was asked for, and say what it proved."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gi_sklearn import _costs
from gi_sklearn._parallel import Workers
from gi_sklearn._search.climbing import search_detours
from gi_sklearn._search.exact import explore, hopeless, roots, search_exact
from gi_sklearn._search.exhaustive import MAX_CANDIDATES, count_candidates, search_exhaustive
from gi_sklearn._search.problem import Problem
from gi_sklearn._search.progress import Progress
from gi_sklearn._search.stepwise import search_stepwise
from gi_sklearn._search.tally import SLACK, Budget, Tally
from gi_sklearn._typing import Bools, Floats

SEARCHES = ("auto", "exhaustive", "exact", "stepwise")
# No proof has been seen to end with more pairs to decide, which is 25 series.
_MOST_UNDECIDED = 300


class Outcome(NamedTuple):
    """What was found, whether the search came to its end, and a start for the winner's fit."""

    tally: Tally
    finished: bool
    start: Floats | None = None

    @property
    def gap(self) -> float:
        """The best criterion less a lower bound on that of any candidate."""
        return max(self.tally.best[0].criterion - self.tally.floor, 0.0)

    @property
    def optimal(self) -> bool:
        """Whether no candidate can displace any of the models found."""
        return self.finished and self.tally.floor >= self.tally.threshold - SLACK


def _check_enumeration(count: int, max_fits: int | None) -> None:
    limit = max_fits or MAX_CANDIDATES
    if count > limit:
        shown = f"{count:,}" if count < 1e15 else f"about 10^{math.log10(count):.0f}"
        raise ValueError(
            f"An exhaustive search would fit {shown} candidates, above the limit of "
            f"{limit:,}. Use search='auto' or 'exact', offer fewer orders or graphs, fix "
            "edges with required_edges and forbidden_edges, or raise max_fits."
        )


def _prove(
    problem: Problem,
    search: str,
    max_fits: float,
    tally: Tally,
    workers: Workers,
    progress: Progress,
) -> bool:
    """Go on from the stepwise search as far as `search` asks; return whether all is proven."""
    frontier = roots(problem, tally)
    counted, narrow = max_fits < math.inf, problem.optional.sum() // 2 <= _MOST_UNDECIDED
    if search != "stepwise" and not problem.select_lags and (counted or narrow):
        work = math.inf if counted else _costs.PROOF[search]
        progress.start("exact", tally, int(max_fits) - tally.n_fits if counted else None)
        frontier, _ = explore(
            problem, frontier, tally, Budget(max_fits, tally.work + _costs.FIRST_PROOF)
        )
        progress.update(tally)
        if frontier:
            search_detours(problem, tally, workers, max_fits)
        if frontier and (counted or not hopeless(problem, frontier, tally, work)):
            budget = Budget(max_fits, tally.work + work)
            frontier = search_exact(problem, frontier, tally, workers, progress, budget)
    bounds = [node.bound for node in frontier if node.bound <= tally.threshold]
    tally.floor = min([tally.floor, *bounds])
    return not bounds and not problem.select_lags


def run_search(
    problem: Problem,
    search: str,
    graphs: Sequence[Bools] | None,
    max_fits: int | None,
    n_jobs: int | None,
    verbose: bool,
) -> Outcome:
    """Search among `graphs`, which are all fitted, or else among all graphs."""
    tally, workers, progress = Tally(problem.n_best), Workers(n_jobs), Progress(verbose)
    try:
        if graphs is not None and problem.select_lags:
            for graph in graphs:
                fixed = replace(problem, required=graph, allowed=graph)
                search_stepwise(fixed, tally, workers, progress, max_fits or math.inf)
            return Outcome(tally, _prove(problem, search, math.inf, tally, workers, progress))
        if search == "exhaustive" or graphs is not None:
            _check_enumeration(count_candidates(problem, graphs), max_fits)
            search_exhaustive(problem, graphs, tally, workers, progress)
            return Outcome(tally, True)
        best = search_stepwise(problem, tally, workers, progress, max_fits or math.inf)
        finished = _prove(problem, search, max_fits or math.inf, tally, workers, progress)
        dear = best is not None and best.structure.fit_cost > _costs.DEAR_FIT
        return Outcome(tally, finished, best.fit.autocovariances if best and dear else None)
    finally:
        progress.close()
