"""Run the search that was asked for, and say what it proved."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gi_sklearn._parallel import Workers
from gi_sklearn._search.exact import AUTO_WORK, EXACT_WORK, Budget, search_exact
from gi_sklearn._search.exhaustive import MAX_CANDIDATES, count_candidates, search_exhaustive
from gi_sklearn._search.problem import SLACK, Problem, Tally
from gi_sklearn._search.progress import Progress
from gi_sklearn._search.stepwise import search_stepwise
from gi_sklearn._typing import Bools

SEARCHES = ("auto", "exhaustive", "exact", "stepwise")


class Outcome(NamedTuple):
    """What was found, whether the search came to its end, and what that proves."""

    tally: Tally
    finished: bool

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
        if search == "exhaustive" or graphs is not None:
            _check_enumeration(count_candidates(problem, graphs), max_fits)
            search_exhaustive(problem, graphs, tally, workers, progress)
            return Outcome(tally, True)
        search_stepwise(problem, tally, workers, progress, max_fits or math.inf)
        if search == "stepwise":
            budget = Budget(0, 0)  # Only the roots' bounds, for the gap.
        elif max_fits is None:
            budget = Budget(math.inf, AUTO_WORK if search == "auto" else EXACT_WORK)
        else:
            budget = Budget(max_fits, math.inf)
        return Outcome(tally, search_exact(problem, tally, workers, progress, budget))
    finally:
        progress.close()
