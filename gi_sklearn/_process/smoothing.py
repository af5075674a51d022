"""The joint distribution of the missing cells, given all the observed ones.

Under a VAR(p) two cells more than p rows apart are conditionally independent, so the
missing cells have a banded precision. Cut into blocks as wide as the band it is block
tridiagonal, and one pass each way gives their means and nearby covariances.
"""

import numpy as np

from gi_sklearn._limits import check_result_size
from gi_sklearn._process.yule_walker import YuleWalker, cholesky, invert_lower
from gi_sklearn._typing import Bools, Floats, Ints

_MIN_BLOCK = 32


def _solve_tridiagonal(blocks: Floats, right: Floats) -> Floats:
    """Solve a block tridiagonal system, and leave its inverse's band in `blocks`.

    ``blocks[i, 0]`` is diagonal block i, of which the upper triangle is read, and
    ``blocks[i, 1]`` the block to its right.
    """
    solution = right.reshape(len(blocks), -1).copy()
    for i, (diagonal, beside) in enumerate(blocks):
        factor = cholesky(diagonal)
        if factor is None:
            raise FloatingPointError("the missing cells have no proper distribution")
        root = invert_lower(factor)
        diagonal[:] = root.T @ root
        white = root @ beside
        beside[:] = root.T @ white
        if i + 1 < len(blocks):
            blocks[i + 1, 0] -= white.T @ white
            solution[i + 1] -= solution[i] @ beside
        solution[i] = diagonal @ solution[i]
    for i in range(len(blocks) - 2, -1, -1):
        diagonal, gain = blocks[i]
        solution[i] -= gain @ solution[i + 1]
        beside = -gain @ blocks[i + 1, 0]
        diagonal -= beside @ gain.T
        blocks[i, 1] = beside
    return solution.ravel()


class Smoother:
    """Condition on one pattern of missing cells, under any VAR of one order.

    Parameters
    ----------
    missing : bool ndarray of shape (T, d)
        Marks at least one cell.
    bounds : ndarray of shape (n_recordings + 1,)
        Each recording has at least `order` rows.
    order : int
        The order of the processes.
    reach : int
        Covariances are wanted between cells up to so many rows apart; at least `order`.

    Attributes
    ----------
    rows, columns : ndarray of shape (n_missing,)
        The missing cells, row by row.
    earlier, later : ndarray of shape (n_pairs,)
        The pairs of them within reach, each cell with itself included.
    """

    def __init__(self, missing: Bools, bounds: Ints, order: int, reach: int) -> None:
        self._bounds = bounds
        self.rows, self.columns = np.nonzero(missing)
        cells = np.arange(len(self.rows))
        recording = np.searchsorted(bounds, self.rows, side="right") - 1
        last = np.minimum(self.rows + reach, bounds[recording + 1] - 1)
        counts = np.searchsorted(self.rows, last, side="right") - cells
        size = min(max(int(counts.max()), _MIN_BLOCK), len(cells))
        self._shape = (-(-len(cells) // size), 2, size, size)
        check_result_size(int(np.prod(self._shape)), "the order or the missing cells")

        self.earlier = cells.repeat(counts)
        offset = np.arange(len(self.earlier)) - (np.cumsum(counts) - counts).repeat(counts)
        self.later = self.earlier + offset
        block, within = np.divmod(self.earlier, size)
        side, across = np.divmod(within + offset, size)
        self._places = np.ravel_multi_index((block, side, within, across), self._shape)

        self.lags = self.rows[self.later] - self.rows[self.earlier]
        self._linked = np.flatnonzero(self.lags <= order)
        later = self.later[self._linked]
        self._position = self.rows[later] - bounds[recording[later]]
        self._remaining = bounds[recording[later] + 1] - 1 - self.rows[later]

    def _precisions(self, fit: YuleWalker, start: Floats) -> Floats:
        """Return the precision between the linked pairs.

        In mid-recording it is Γⁱ. Near an end only some of the windows that hold both
        cells exist, and the first p rows add their stationary precision `start`.
        """
        order, d = fit.order, fit.n_series
        lag, position = self.lags[self._linked], self._position
        a = self.columns[self.later[self._linked]]
        b = self.columns[self.earlier[self._linked]]
        values = fit.inverse_covariances[lag, a, b]
        edge = np.flatnonzero((position < order) | (self._remaining < order))
        if len(edge):
            products = fit.innovation.T @ fit.innovation
            for slot in range(order + 1):
                absent = (slot > position[edge]) | (slot < order - self._remaining[edge])
                k = edge[absent & (slot >= lag[edge])]
                values[k] -= products[slot * d + a[k], (slot - lag[k]) * d + b[k]]
            k = edge[position[edge] < order]
            values[k] += start[position[k] * d + a[k], (position[k] - lag[k]) * d + b[k]]
        return np.asarray(values)

    def _pull(self, fit: YuleWalker, start: Floats, centred: Floats) -> Floats:
        """Return the whole series' precision times `centred`, at the missing cells."""
        order, d = fit.order, fit.n_series
        taps = fit.innovation.reshape(d, order + 1, d).transpose(1, 0, 2).copy()
        n_windows = len(centred) - order
        first_rows = self._bounds[:-1, None] + np.arange(order)
        shocks = np.zeros((order + len(centred), d))
        for slot, tap in enumerate(taps):
            shocks[order : order + n_windows] += centred[slot : slot + n_windows] @ tap.T
        shocks[first_rows] = 0
        pull = np.zeros(centred.shape)
        for slot, tap in enumerate(taps):
            pull += shocks[order - slot : order - slot + len(centred)] @ tap
        heads = centred[first_rows]
        pull[first_rows] += (heads.reshape(len(heads), -1) @ start).reshape(heads.shape)
        return pull[self.rows, self.columns]

    def __call__(self, fit: YuleWalker, centred: Floats) -> tuple[Floats, Floats]:
        """Return the cells' means and the pairs' covariances.

        `centred` is the data less the process mean, with zero in the missing cells.
        """
        head = fit.whitener[: -fit.n_series, : -fit.n_series]
        start = head.T @ head
        n_blocks, _, size, _ = self._shape
        blocks = np.zeros(self._shape)
        blocks.ravel()[self._places[self._linked]] = self._precisions(fit, start)
        spare = np.arange(len(self.rows) - (n_blocks - 1) * size, size)
        blocks[-1, 0, spare, spare] = 1
        right = np.zeros(n_blocks * size)
        right[: len(self.rows)] = -self._pull(fit, start, centred)
        means = _solve_tridiagonal(blocks, right)[: len(self.rows)]
        return means, blocks.ravel()[self._places]
