"""Define which models are candidates, and the criterion that a search minimises over them.

Each criterion is ``n log det Σ`` plus a penalty for the model's size.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._process.structure import Entries, Structure, listed
from gi_sklearn._solvers.estimate import is_identifiable
from gi_sklearn._utils.typing import Bools, Floats, Ints, Table

CRITERIA = ("bic", "ebic", "hqic", "aic", "aicc")
# With barely enough rows a fit is nearly singular, and its low log det Σ would win under any
# criterion. So a candidate needs this many times the rows that a single fit does.
ROWS_FACTOR = 2
# No proof has been seen to end with more pairs to decide, which is 25 series.
MAX_UNDECIDED = 300
# Part of the stored format, with those that `record` adds: a change needs a migration.
_RECORDED = (
    *("sample", "n", "n_rows", "penalty_weights", "log_det_units", "criterion"),
    *("required", "allowed", "n_best", "max_iter", "select_lags"),
    *("surcharges", "multiplier", "max_edges"),
)


def penalty(criterion: str, n: float, n_series: int, n_parameters: Any, n_edges: Any) -> Any:
    """Return the penalty of a model fitted to `n` effective rows, or of an array of models.

    For q parameters, E edges and d series::

        bic    q log n
        ebic   q log n + 2 E log d       [1] with γ = 1/2
        hqic   2 q log log n             [2]
        aic    2 q
        aicc   2 q n d / (n d - q - 1)   [3] with n d observations; infinite if they are too few

    References
    ----------
    .. [1] Foygel and Drton (2010). Extended Bayesian information criteria for Gaussian
       graphical models. Advances in Neural Information Processing Systems 23.
    .. [2] Hannan and Quinn (1979). The determination of the order of an autoregression.
       Journal of the Royal Statistical Society B 41.
    .. [3] Hurvich and Tsai (1989). Regression and time series model selection in small
       samples. Biometrika 76.
    """
    # The logarithms are clipped so that no penalty is negative, however few the rows.
    log_n = math.log(max(n, 1.0))
    if criterion == "bic":
        return n_parameters * log_n
    if criterion == "ebic":
        return n_parameters * log_n + 2 * n_edges * math.log(n_series)
    if criterion == "hqic":
        return 2 * n_parameters * math.log(max(log_n, 1.0))
    if criterion == "aic":
        return 2.0 * n_parameters
    df = n * n_series - n_parameters - 1
    # Both branches are evaluated, so the unused one must not divide by zero.
    return np.where(df > 0, 2 * n_parameters * n * n_series / np.maximum(df, 1e-9), math.inf)


def _log_choose(m: Any, k: Any) -> Any:
    return special.gammaln(m + 1) - special.gammaln(k + 1) - special.gammaln(m - k + 1)


def graph_penalty(n_series: int, n_edges: Any) -> Any:
    """Return the logarithm of the number of graphs with `n_edges`."""
    return _log_choose(n_series * (n_series - 1) // 2, n_edges)


def lag_penalty(criterion: str, n_series: int, counts: Ints, n_edges: Any) -> Any:
    """Return the further penalty of a search that chooses the lags of each edge.

    With E edges, and k(u) active entries between series at the lags ±u, it is::

        log C(d (d - 1) / 2, E) + log C(E, k(0)) + sum over u > 0 of log C(2 E, k(u))

    That counts the ways to choose the edges, and then their entries at each lag. So a further
    lag of an edge costs less than a new edge, and a common lag less than a rare one.
    BIC and EBIC then subtract 1 for each entry between series, a rule of thumb that keeps
    more weak links.

    Charging the logarithm of the number of models of a size follows [1]. The count in two
    stages and the subtraction are our own.

    Parameters
    ----------
    criterion : str
    n_series : int
    counts : ndarray of shape (..., order + 1)
        k(u), for one model or many.
    n_edges : int or ndarray of shape (...)

    References
    ----------
    .. [1] Chen and Chen (2008). Extended Bayesian information criteria for model selection
       with large model spaces. Biometrika 95.
    """
    # An edge has one entry at lag 0, and one in each direction at any other lag.
    slots = np.multiply.outer(n_edges, np.minimum(np.arange(counts.shape[-1]), 1) + 1)
    ways = graph_penalty(n_series, n_edges) + _log_choose(slots, counts).sum(-1)
    return ways - counts.sum(axis=-1) * (criterion in ("bic", "ebic"))


def has_enough_rows(structure: Structure, n_rows: Floats) -> bool:
    """Say whether the rows at each order are enough for a model to be a candidate."""
    return is_identifiable(structure, max(n_rows[structure.order] / ROWS_FACTOR, 2))


def set_edges(graph: Bools, pairs: Ints, present: bool) -> Bools:
    """Return a copy of `graph` with the ``(m, 2)`` `pairs` added or removed."""
    graph = graph.copy()
    graph[pairs[:, 0], pairs[:, 1]] = graph[pairs[:, 1], pairs[:, 0]] = present
    return graph


class Orders(NamedTuple):
    """An order, and a cross order no larger."""

    order: int
    cross_order: int


@dataclass(frozen=True)
class Problem:
    """The candidates and their criterion. It holds no rows, so it is cheap to send to workers.

    Attributes
    ----------
    sample : ndarray of shape (largest order + 1, d, d)
        Standardised, shrunk autocovariances.
    n : float
        The effective number of rows.
    n_rows : ndarray of shape (largest order + 1,)
        The observed rows that support each order.
    penalty_weights : ndarray of shape (largest order + 1,)
        How many parameters an entry at each lag counts as. Short recordings and regular gaps
        leave fewer pairs of rows at some lags, and the loss overstates the evidence by as much.
    log_det_units : float
        What to add to log det Σ to undo the standardisation.
    criterion : str
        One of `CRITERIA`.
    lags : tuple of Lags
        The orders and cross orders on offer, sorted.
    required, allowed : bool ndarray of shape (d, d)
        Every candidate lies between these two graphs.
    n_best : int
        How many models to rank.
    max_iter : int or None
        The most Newton steps in one fit.
    select_lags : bool
        Whether moves toggle single entries, or whole edges.
    surcharges : ndarray of shape (largest order + 1, d, d), or None
        How many more parameters an entry counts as, if its two series are seen together less
        than others are at that lag. None is negative, so a bound may leave them out.
    multiplier : float
        It scales what the criterion charges beyond each series' own entries.
    max_edges : float
        No candidate has more edges.
    weak_edges : bool
        Whether a search of lags also looks for edges that are weak at every lag.
    graph_weight : float
        How many times whole edges pay the `graph_penalty`.
    exact_plans : float
        A plan is made by bands of frequencies only if an exact one costs more than this.
    """

    sample: Floats
    n: float
    n_rows: Floats
    penalty_weights: Floats
    log_det_units: float
    criterion: str
    lags: tuple[Orders, ...]
    required: Bools
    allowed: Bools
    n_best: int
    max_iter: int | None = None
    select_lags: bool = False
    surcharges: Floats | None = None
    multiplier: float = 1.0
    max_edges: float = math.inf
    weak_edges: bool = False
    graph_weight: float = 0.0
    exact_plans: float = 0.05

    @property
    def limits_edges(self) -> bool:
        """Whether `max_edges` rules out any graph."""
        return bool(self.max_edges < self.allowed.sum() // 2)

    @property
    def is_wide(self) -> bool:
        """Whether there are too many pairs to decide for a proof."""
        return bool(self.optional.sum() // 2 > MAX_UNDECIDED)

    def record(self) -> dict[str, Any]:
        """Return what a selector stores, in plain types; `from_record` reads it."""
        lags = [tuple(x) for x in self.lags]
        return {name: getattr(self, name) for name in _RECORDED} | {"lags": lags}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Problem":
        """Return the problem that a selector stored."""
        lags = tuple(Orders(*x) for x in record["lags"])
        # Formats 1 and 2 lack the fields that have defaults.
        return cls(lags=lags, **{name: record[name] for name in _RECORDED if name in record})

    @property
    def n_series(self) -> int:
        """The number of series."""
        return len(self.allowed)

    @property
    def criterion_name(self) -> str:
        """The criterion as a report names it."""
        name = self.criterion.upper()
        return name if self.multiplier == 1 else f"{name} at penalty={self.multiplier:g}"

    @cached_property
    def optional(self) -> Bools:
        """The edges that the search decides."""
        return self.allowed & ~self.required

    @property
    def orders(self) -> list[int]:
        """The distinct orders on offer, sorted."""
        return sorted({x.order for x in self.lags})

    def nearest_orders(self, order: int, cross_order: int) -> Orders:
        """Return the lags on offer at `order` whose cross order is nearest the one given."""
        there = (x for x in self.lags if x.order == order)
        return min(there, key=lambda x: abs(x.cross_order - cross_order))

    def at_orders(self, structure: Structure, lags: Orders) -> Structure:
        """Return the candidate at other `lags` that is most like `structure`."""
        if not self.select_lags:
            return structure.at(*lags)
        links = np.zeros((lags.cross_order + 1, *self.allowed.shape), dtype=bool)
        links[: structure.order + 1] = structure.active[: lags.cross_order + 1]
        # A required edge whose lags were all cut off needs an entry, and gets that of lag 0.
        links[0] |= self.required & ~Structure(*lags, links).graph
        return Structure(*lags, links)

    def scaled(self, factor: float) -> "Problem":
        """Return the problem in which every entry counts as `factor` times as many parameters."""
        surcharges = None if self.surcharges is None else self.surcharges * factor
        return replace(self, penalty_weights=self.penalty_weights * factor, surcharges=surcharges)

    def surcharges_of(self, entries: Entries) -> Floats:
        """Return the surcharge of each of `entries`."""
        return np.zeros(entries.size) if self.surcharges is None else self.surcharges[entries]

    def surcharge(self, structure: Structure) -> float:
        """Return the sum of the surcharges of a model's active entries."""
        if self.surcharges is None:
            return 0.0
        return float(self.surcharges[listed(structure.active)].sum())

    def penalties(self, counts: Ints, n_edges: Any, surcharge: Any = 0.0) -> Any:
        """Return the penalty for `Structure.counts`, edges and a surcharge, or arrays of them."""
        weights, size = self.penalty_weights[: counts.shape[-1]], (self.n, self.n_series)
        # Every model also has each series' own entry at each lag.
        n_own = self.n_series * weights.sum()
        total = penalty(self.criterion, *size, n_own + counts @ weights + surcharge, n_edges)
        if self.select_lags:
            total = total + lag_penalty(self.criterion, self.n_series, counts, n_edges)
        elif self.graph_weight:
            total = total + self.graph_weight * graph_penalty(self.n_series, n_edges)
        if self.multiplier != 1 and (own := penalty(self.criterion, *size, n_own, 0)) < math.inf:
            total = own + self.multiplier * (total - own)
        if self.max_edges < math.inf:
            total = np.where(n_edges > self.max_edges, math.inf, total)
        return total

    def edge_penalties(self, order: int, cross: int, n_edges: Any, surcharge: Any = 0.0) -> Any:
        """Return the penalty of `n_edges` edges that are active at all their lags."""
        each = np.array([1] + [2] * cross + [0] * (order - cross))
        return self.penalties(np.multiply.outer(n_edges, each), n_edges, surcharge)

    def penalty(self, structure: Structure) -> float:
        """Return a model's penalty."""
        return float(self.penalties(structure.counts, structure.n_edges, self.surcharge(structure)))

    def loss(self, log_det: float) -> float:
        """Return the criterion without its penalty."""
        return self.n * (log_det + self.log_det_units)

    def supports(self, structure: Structure) -> bool:
        """Say whether a model has enough rows to be a candidate, and a finite penalty."""
        return has_enough_rows(structure, self.n_rows) and self.penalty(structure) < math.inf


class SearchResult(NamedTuple):
    """What was searched and what was found. The winner's own fit is a `FitResult`.

    The fields are part of the stored format: a change needs a migration in `_base.storage`.

    Attributes
    ----------
    problem : Problem
        The candidates, the criterion and the moments, with which more models can be rated.
    ranking, n_fits, optimal, gap
        As ``results_``, ``n_fits_``, ``optimal_`` and ``gap_`` of `GISelector`.
    """

    problem: Problem
    ranking: Table
    n_fits: int
    optimal: bool
    gap: float

    def changes_from_best(self, rank: int) -> tuple[list[Any], list[Any], list[Any]]:
        """Return the edges that a ranked model adds, drops, and chooses other lags for."""
        best, other = (self.ranking["edge_lags"][k] for k in (0, rank))
        # Whole edges get other lags from another order alone, which is no change of the graph.
        chosen = self.problem.select_lags
        changed = [x for x, lags in other.items() if chosen and best.get(x, lags) != lags]
        return [x for x in other if x not in best], [x for x in best if x not in other], changed
