"""Define which models are candidates, and the criterion that a search minimises over them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._process.structure import Entries, Structure, listed
from gi_sklearn._search.criteria import graph_penalty, lag_penalty, penalty
from gi_sklearn._solvers.identifiability import is_identifiable
from gi_sklearn._utils.typing import Bools, Floats, Ints

# With barely enough rows a fit is nearly singular, and its low log det Σ would win under any
# criterion. So a candidate needs this many times the rows that a single fit does.
ROWS_FACTOR = 2
# Part of the stored format, with those that `record` adds: a change needs a migration.
_RECORDED = (
    *("sample", "n", "n_rows", "penalty_weights", "log_det_units", "criterion"),
    *("required", "allowed", "n_best", "max_iter", "select_lags"),
    *("surcharges", "multiplier", "max_edges"),
)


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
        return self.criterion.upper() + f" at penalty={self.multiplier:g}" * (self.multiplier != 1)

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

    def edge_penalties(
        self, order: int, cross_order: int, n_edges: Any, surcharge: Any = 0.0
    ) -> Any:
        """Return the penalty of `n_edges` edges that are active at all their lags."""
        each = np.array([1] + [2] * cross_order + [0] * (order - cross_order))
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
