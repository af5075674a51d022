"""Search the settings in stages, each of which takes the winners of those before.

1. The seasons, from the dates and the data.
2. Each series' logarithm and difference, by autoregressions of that series alone.
3. The memory and the noise, by the same.
4. The graph, by a `GISelector` on the adjusted series.
5. The order and the cross shrinkage, with that graph.

Candidates warn of nothing: only the winner's warnings concern the user.
"""

from gi_sklearn._tuning.models import Candidate, choose_model
from gi_sklearn._tuning.search_state import SearchState
from gi_sklearn._tuning.transforms import choose_differences, choose_logs
from gi_sklearn._utils.warnings import collected


def run_stages(search: SearchState) -> list[Candidate]:
    """Return the candidates of the last stage, best first."""
    search.progress.start("forecast")
    try:
        differenced = choose_logs(search)
        if "difference" in search.open:
            choose_differences(search, differenced)
        with collected():
            candidates = choose_model(search)
        search.progress.update()
    finally:
        search.progress.close()
    return sorted(candidates, key=lambda x: x.loss)
