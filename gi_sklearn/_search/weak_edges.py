"""Find the edges that are weak at every lag, which a search of single entries misses.

BIC charges log n for an entry, as suits one that is either large or zero. If an edge's k entries
are each about as large as their errors, the charge k log n is far above the 1% point of its χ².
So whole edges are weighed once more, at a lower price for each entry and with a charge for the
choice of the graph::

    0.43 q log n + 1.8 log C(d (d - 1) / 2, E)

That is done only if the data shows such edges to be common: the edges found so far must gain more
from their other lags than chance would give. The method and its constants are our own. They were
set on simulations, so that an absent edge passes about once in a hundred.
"""

from dataclasses import replace

from scipy import special

from gi_sklearn._search.descent import descend
from gi_sklearn._search.incumbents import Fitted, Incumbents
from gi_sklearn._search.problem import Problem
from gi_sklearn._search.starts import warm_start

_ENTRY_SHARE, _GRAPH_WEIGHT = 0.43, 1.8
# The level of the test that the other lags matter. It is high because the lags already chosen took
# the best of the evidence, and because a false pass costs little.
_LEVEL = 0.3
# A lone weak edge does not show that they are common, and is as often false as true.
_FEWEST = 2
# Weak edges hardly interact, so a further round would change little.
_ROUNDS = 2


def with_weak_edges(
    state: Incumbents, problem: Problem, best: Fitted, max_fits: float
) -> Fitted | None:
    """Return a model of whole edges that adds the weak ones to `best`, or None if there are none.

    Weak lags do not raise the order, so the next order is tried too. The criteria in `state` are
    not those of `problem`.
    """
    graph, found = best.structure.graph, list[Fitted]()
    if not (problem.weak_edges and graph.any() and (problem.allowed & ~graph).any()):
        return None
    whole = replace(problem, select_lags=False, required=graph, graph_weight=_GRAPH_WEIGHT)
    whole = whole.scaled(_ENTRY_SHARE)
    for lags in [x for x in problem.lags if x.order >= max(best.lags.order, 1)][:2]:
        structure, point, error = warm_start(problem, best, lags)
        if state.n_fits + 3 > max_fits or not (chosen := state.fit(whole, structure, point)):
            break
        wider = structure.at(*lags)
        if not (full := state.fit(whole, wider, chosen.fit.autocovariances, error=error)):
            break
        # Gaps and short recordings inflate the statistic as they do the penalty's weights.
        weights = problem.penalty_weights[: lags.order + 1]
        df = (wider.counts - structure.counts) @ weights
        df += problem.surcharge(wider) - problem.surcharge(structure)
        if special.chdtrc(df, problem.n * (chosen.fit.log_det - full.fit.log_det)) < _LEVEL:
            found.append(descend(state, whole, full, max_fits, _ROUNDS).fitted)
    winner = min(found, key=lambda x: x.criterion, default=best)
    return winner if winner.structure.n_edges >= best.structure.n_edges + _FEWEST else None
