"""Name the entries of Γ and Γⁱ that a model keeps or frees.

An entry ``(a, b, u)`` is *free* where the model sets Γⁱ to zero, and *kept* at its
sample value elsewhere. As a coordinate, an entry stands also for its mirror
``(b, a, -u)``, so the gradient of log det Σ is Γⁱ times the entry's multiplicity.
"""

from typing import NamedTuple

import numpy as np

from gi_sklearn._typing import Bools, Floats, Ints


class Entries(NamedTuple):
    """Positions in a ``(p + 1, d, d)`` array; it indexes such an array directly."""

    lag: Ints
    row: Ints
    column: Ints

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.lag)

    @property
    def multiplicity(self) -> Floats:
        """1 for a variance and 2 for any other entry."""
        return np.where((self.lag == 0) & (self.row == self.column), 1.0, 2.0)

    def scatter(self, values: Floats, shape: tuple[int, ...]) -> Floats:
        """Return the lagged array that holds `values` here and zero elsewhere."""
        lagged = np.zeros(shape)
        lagged[self] = values
        now = self.lag == 0
        lagged[0, self.column[now], self.row[now]] = values[now]
        return lagged


class Block(NamedTuple):
    """The same signed lags of each of several pairs ``(a, b)``, with ``a <= b``."""

    pairs: Ints
    lags: Ints

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.pairs) * len(self.lags)

    def entries(self) -> Entries:
        """List the entries, pair by pair."""
        a, b = self.pairs[:, :1], self.pairs[:, 1:]
        ahead = self.lags >= 0
        return Entries(
            np.abs(self.lags)[None].repeat(len(self.pairs), axis=0).ravel(),
            np.where(ahead, a, b).ravel(),
            np.where(ahead, b, a).ravel(),
        )

    def pick(self, lagged: Floats) -> Floats:
        """Return a lagged array's values here, of shape ``(n_pairs, n_lags)``."""
        return lagged[self.entries()].reshape(len(self.pairs), len(self.lags))


def join(*parts: Entries) -> Entries:
    """Concatenate lists of entries."""
    return Entries(*(np.concatenate(axis) for axis in zip(*parts, strict=True)))


def complete_graph(n_series: int) -> Bools:
    """Return the adjacency matrix that has every edge."""
    return ~np.eye(n_series, dtype=bool)


def pairs_of(graph: Bools) -> Ints:
    """Return the ``(m, 2)`` pairs ``a < b`` that are marked in a square matrix."""
    marked = np.argwhere(graph)
    return marked[marked[:, 0] < marked[:, 1]]


def edge_block(pairs: Ints, cross_order: int) -> Block:
    """Return the entries that one edge adds to a model, for each of `pairs`."""
    return Block(pairs, np.arange(-cross_order, cross_order + 1))


def own_block(n_series: int, order: int) -> Block:
    """Return the entries of each series with itself."""
    return Block(np.arange(n_series).repeat(2).reshape(-1, 2), np.arange(order + 1))


def listed(mask: Bools) -> Entries:
    """List the entries marked in a lagged mask, leaving out mirrors."""
    lag, row, column = np.nonzero(mask)
    once = (lag > 0) | (row <= column)
    return Entries(lag[once], row[once], column[once])


def inner(left: Floats, right: Floats) -> float:
    """Return the inner product of two lagged arrays, over lags ``-p..p``."""
    return float(2 * np.vdot(left, right) - np.vdot(left[0], right[0]))


def quadratic_forms(blocks: Floats, vectors: Floats) -> Floats:
    """Return ``y' B⁻¹ y`` for ``(m, k, k)`` blocks and ``(m, k)`` vectors."""
    solved = np.linalg.solve(blocks, vectors[:, :, None])[:, :, 0]
    return np.asarray((solved * vectors).sum(axis=1))


def count_parameters(n_series: int, order: int, cross_order: int, n_edges: int) -> int:
    """Return the number of kept entries."""
    return n_series * (order + 1) + n_edges * (2 * cross_order + 1)


class Structure(NamedTuple):
    """One model: an order, a cross order no larger, and an adjacency matrix."""

    order: int
    cross_order: int
    graph: Bools

    @property
    def n_edges(self) -> int:
        """The number of edges."""
        return int(np.count_nonzero(self.graph)) // 2

    @property
    def n_parameters(self) -> int:
        """The number of kept entries."""
        d = len(self.graph)
        return count_parameters(d, self.order, self.cross_order, self.n_edges)

    @property
    def n_free(self) -> int:
        """The number of free entries."""
        d = len(self.graph)
        return d * (d - 1) // 2 * (2 * self.order + 1) - self.n_edges * (2 * self.cross_order + 1)

    def free_mask(self) -> Bools:
        """Mark the free entries in a ``(p + 1, d, d)`` array."""
        d = len(self.graph)
        mask = np.ones((self.order + 1, d, d), dtype=bool)
        mask[: self.cross_order + 1] = ~self.graph
        mask.reshape(self.order + 1, -1)[:, :: d + 1] = False
        return mask

    def kept_blocks(self) -> list[Block]:
        """Return the kept entries: each series' own, then the edges'."""
        return [
            own_block(len(self.graph), self.order),
            edge_block(pairs_of(self.graph), self.cross_order),
        ]

    def kept_entries(self) -> Entries:
        """List the entries of `kept_blocks`, in their order."""
        return join(*(block.entries() for block in self.kept_blocks()))
