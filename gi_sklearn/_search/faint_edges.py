"""Find the edges that a search of single entries misses: those weak at every lag, and moral ones.

BIC charges log n for an entry, as suits one that is either large or zero. If an edge's k entries
are each about as large as their errors, the charge k log n is far above the 1% point of its χ².
So whole edges are weighed once more, at a lower price for each entry and with a charge for the
choice of the graph::

    0.43 q log n + 1.8 log C(d (d - 1) / 2, E)

That is done only if the data shows such edges to be common: the edges found so far must gain more
from their other lags than chance would give. The method and its constants are our own. They were
set on simulations, so that an absent edge passes about once in a hundred.

Add the faint edges between series that both drive a third, where the data supports them.

If a and b are parents of c in a sparse VAR, they are dependent given c. Joining such parents
is called moralisation [1]. If a drives c at lag u and b at lag v, and c has noise variance
σ², the implied entry is::

    Γⁱ[a, b](v - u) = σ² Γⁱ[c, a](u) Γⁱ[c, b](v)

A product of two links is too small to pay its penalty in short data. But its lag, sign and
size are predicted, so a far weaker test will do. Each estimate is taken to be normal about
either its prediction or zero. The share of predictions that hold is unknown and common to all,
so each is judged in the light of the others. This test is our own.

References
----------
.. [1] Lauritzen and Spiegelhalter (1988). Local computations with probabilities on graphical
   structures and their application to expert systems. Journal of the Royal Statistical
   Society B 50.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from gi_sklearn._process.structure import Entries, listed
from gi_sklearn._search.descent import descend, warm_start
from gi_sklearn._search.incumbents import Fitted, Incumbents
from gi_sklearn._search.problem import Problem
from gi_sklearn._utils.typing import Floats

_ENTRY_SHARE, _GRAPH_WEIGHT = 0.43, 1.8
# The level of the test that the other lags matter. It is high because the lags already chosen took
# the best of the evidence, and because a false pass costs little.
_LEVEL = 0.3
# A lone weak edge does not show that they are common, and is as often false as true.
_FEWEST = 2
# Weak edges hardly interact, so a further round would change little.
_ROUNDS = 2
# The uniform prior on the share of predictions that hold, on a grid of steps of 5%.
_SHARES = np.linspace(0, 1, 21)[:, None]
# The posterior odds that an entry needs. Data that says nothing gives odds of 1, and must fail.
_MIN_ODDS = 1.2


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
        structure, point, _ = warm_start(problem, best, lags)
        if state.n_fits + 3 > max_fits or not (chosen := state.fit(whole, structure, point)):
            break
        wider = structure.at(*lags)
        if not (full := state.fit(whole, wider, chosen.fit.autocovariances)):
            break
        # Gaps and short recordings inflate the statistic as they do the penalty's weights.
        weights = problem.penalty_weights[: lags.order + 1]
        df = (wider.counts - structure.counts) @ weights
        df += problem.surcharge(wider) - problem.surcharge(structure)
        if special.chdtrc(df, problem.n * (chosen.fit.log_det - full.fit.log_det)) < _LEVEL:
            found.append(descend(state, whole, full, max_fits, _ROUNDS).fitted)
    winner = min(found, key=lambda x: x.criterion, default=best)
    return winner if winner.structure.n_edges >= best.structure.n_edges + _FEWEST else None


def _predicted(links: Floats, noise: Floats) -> Floats:
    """Return the entries of Γⁱ that the parents of each series imply.

    `links`, like the result, is ``(p + 1, d, d)``, and `noise` holds the d noise variances.
    A series is a parent of c if their strongest entry is one in which it comes before c.
    """
    lags, sizes = np.abs(links).argmax(axis=0), np.abs(links).max(axis=0)
    predicted = np.zeros_like(links)
    for c, parents in enumerate((lags > 0) & (sizes > sizes.T)):
        for a, b in combinations(sorted(np.flatnonzero(parents), key=lags[c].__getitem__), 2):
            u, v = lags[c, a], lags[c, b]
            predicted[v - u, a, b] += links[u, c, a] * links[v, c, b] * noise[c]
    predicted[0] += predicted[0].T
    return predicted


def _posterior_log_odds(log_ratios: Floats) -> Floats:
    """Return the log odds that each prediction holds, given all their log likelihood ratios.

    With ratios R and the share π, the odds of prediction i are::

        sum over π of π R(i) w(π)  /  sum over π of (1 - π) w(π)

    where w(π) is the product of ``π R(j) + 1 - π`` over the other predictions j.
    """
    with np.errstate(divide="ignore"):  # The shares 0 and 1 have a logarithm of -inf.
        true, false = np.log(_SHARES) + log_ratios, np.log1p(-_SHARES)
    either = np.logaddexp(true, false)
    others = either.sum(axis=1, keepdims=True) - either
    return special.logsumexp(others + true, axis=0) - special.logsumexp(others + false, axis=0)


def implied_links(state: Incumbents, problem: Problem, best: Fitted) -> Entries:
    """Return the predicted entries, of pairs with no edge, that are probably real."""
    structure, fit, _ = best
    links = np.where(structure.active & structure.graph, fit.inverse_covariances, 0)
    noise = (fit.noise_factor**2).sum(axis=1)
    # An entry that only joins two parents drives nothing itself. As a rule of thumb, that is
    # one whose prediction has its sign and over a third of its size.
    explained = _predicted(links, noise) * links > links**2 / 3
    predicted = _predicted(links * ~explained, noise) * problem.allowed
    entries = listed(predicted != 0)
    new = ~structure.graph[entries.row, entries.column]
    wider = structure.toggled(entries.take(~structure.active[entries]))
    fitted = state.fit(problem, wider, fit.autocovariances) if new.any() else None
    if fitted is None:
        return entries.take(slice(0))
    inverse, expected = fitted.fit.inverse_covariances, predicted[entries]
    # A small entry of a precision matrix K has the variance K[a, a] K[b, b] / n, times its weight.
    weights = problem.penalty_weights[entries.lag] + problem.surcharges_of(entries)
    diagonal = inverse[0].diagonal()
    variances = weights * diagonal[entries.row] * diagonal[entries.column] / problem.n
    log_ratios = expected * (inverse[entries] - expected / 2) / variances
    return entries.take(new & (_posterior_log_odds(log_ratios) > np.log(_MIN_ODDS)))
