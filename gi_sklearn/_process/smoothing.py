"""The joint distribution of the missing cells, given all the observed ones.

Let Q be the precision matrix of all cells x, of which m are missing and o observed. Then::

    E(x[m] | x[o]) = -Q[m, m]⁻¹ Q[m, o] x[o],    Cov(x[m] | x[o]) = Q[m, m]⁻¹

Under a VAR(p) two cells more than p rows apart are conditionally independent, so Q[m, m] is
banded, as in any Gaussian Markov random field [1]_. Away from the ends of a recording its entries
are the inverse covariances Γⁱ. The results are those of a Kalman smoother, but only the missing
cells enter the factorisation.

The layout is our own. Cut into blocks that are each as wide as the band is there, Q[m, m] is block
tridiagonal, and one pass each way gives the means and the nearby covariances. A long gap therefore
costs only where it lies.

References
----------
.. [1] Rue, H. and Held, L. (2005). Gaussian Markov Random Fields: Theory and Applications.
   Chapman & Hall/CRC.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gi_sklearn._process.yule_walker import cholesky, invert_lower, lag_sums
from gi_sklearn._utils.bounds import per_row, positions, recording_of
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import check_result_size

# The fewest cells in a block. In smaller ones the calls cost more than the arithmetic.
_MIN_BLOCK = 24
# About this many work arrays, with one number for each listed pair, exist at once.
_ARRAYS_PER_PAIR = 8


class Smoothed(NamedTuple):
    """The conditional moments of the missing cells.

    Attributes
    ----------
    means : ndarray of shape (n_missing,)
    covariances : ndarray of shape (n_pairs,)
        Those of the smoother's listed pairs.
    lagged : ndarray of shape (reach + 1, d, d)
        The covariances of all pairs, summed by lag and series.
    """

    means: Floats
    covariances: Floats
    lagged: Floats


def pad_recordings(bounds: Ints, size: int, before: int = 0) -> tuple[Ints, Ints]:
    """Lengthen each recording to at least `size` rows, as the smoother needs.

    Each first gets `before` rows at its start.
    Return the original number of each row, which is -1 for padding, and the new bounds.
    """
    lengths = np.diff(bounds) + before
    short = np.maximum(size - lengths, 0)
    places = np.append(bounds[:-1].repeat(before), bounds[1:].repeat(short))
    source = np.insert(np.arange(bounds[-1]), places, -1)
    return source, np.append(0, np.cumsum(lengths + short))


def _block_edges(row_ends: Ints, band_ends: Ints) -> Ints:
    """Return the edges of blocks of whole rows, each linked to the next block only.

    For each missing cell, `row_ends` and `band_ends` give the first cell beyond its row and beyond
    its band. The last edge is repeated, so that every block has a next one.
    """
    n_cells = len(row_ends)
    edges, needed = [0], 0
    while edges[-1] < n_cells:
        edges.append(int(row_ends[min(max(needed, edges[-1] + _MIN_BLOCK), n_cells) - 1]))
        needed = int(band_ends[edges[-1] - 1])
    return np.array([*edges, n_cells])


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
        Covariances are wanted between cells up to this many rows apart; at least `order`.
    listed : bool ndarray of shape (T,), optional
        The rows whose pairs with later cells are wanted one by one; by default all.

    Attributes
    ----------
    rows, columns : ndarray of shape (n_missing,)
        The missing cells, row by row.
    earlier, later, lags : ndarray of shape (n_pairs,)
        The listed pairs within reach, each cell with itself included.
    """

    def __init__(
        self, missing: Bools, bounds: Ints, order: int, reach: int, listed: Bools | None = None
    ) -> None:
        d = missing.shape[1]
        self._bounds, self._order, self._shape = bounds, order, (reach + 1, d, d)
        self.rows, self.columns = np.nonzero(missing)
        recording = recording_of(self.rows, bounds)
        times = self.rows + (reach + 1) * recording  # No band then spans two recordings.
        # A later cell's key less an earlier one's is their flat place in a lagged array, plus 1.
        self._later_key = (times * d + self.columns) * d + 1
        self._earlier_key = times * d * d - self.columns
        band_ends = np.searchsorted(times, times + reach, side="right")
        self._edges = edges = _block_edges(np.searchsorted(times, times, side="right"), band_ends)
        # A block's strip is its rows of the band. The strips lie end to end in one flat array.
        self._widths = band_ends[edges[1:-1] - 1] - edges[:-2]
        self._offsets = np.append(0, np.cumsum(np.diff(edges[:-1]) * self._widths))

        position, remaining = self.rows - bounds[recording], bounds[recording + 1] - 1 - self.rows
        # Pairs with a cell in the first or last p rows need end corrections, so they are always
        # listed.
        near_end = (position < order) | (remaining < 2 * order)
        cells = np.flatnonzero(near_end | (True if listed is None else listed[self.rows]))
        counts = band_ends[cells] - cells
        n_numbers = int(self._offsets[-1] + _ARRAYS_PER_PAIR * counts.sum())
        check_result_size(n_numbers, "the number of missing cells")
        runs = np.append(0, np.cumsum(counts))
        self.earlier = per_row(cells, runs)
        self.later = self.earlier + positions(runs)
        self.lags = self.rows[self.later] - self.rows[self.earlier]
        # Find each listed pair's place in the flat array.
        block = recording_of(cells, edges)
        starts = self._offsets[block] + (cells - edges[block]) * self._widths[block] - edges[block]
        self._places = per_row(starts, runs) + self.later
        at_end = (position < order) | (remaining < order)
        self._at_ends = np.flatnonzero(at_end[self.later] & (self.lags <= order))
        later = self.later[self._at_ends]
        self._position, self._remaining = position[later], remaining[later]

    def _end_corrections(self, innovation: Floats, initial: Floats) -> Floats:
        """Return Q less Γⁱ, for the pairs of cells near an end of their recording.

        Γⁱ sums Z'Z over every window that holds both cells. Near an end some of those windows do
        not exist, and the initial window adds its own precision, `initial`.
        """
        order, d = self._order, len(innovation)
        lag, position = self.lags[self._at_ends], self._position
        a, b = (self.columns[cells[self._at_ends]] for cells in (self.later, self.earlier))
        values = np.zeros(len(lag))
        if len(lag):
            products = innovation.T @ innovation
            for slot in range(order + 1):
                k = ((slot > position) | (slot < order - self._remaining)) & (slot >= lag)
                values[k] -= products[slot * d + a[k], (slot - lag[k]) * d + b[k]]
            k = position < order
            values[k] += initial[position[k] * d + a[k], (position[k] - lag[k]) * d + b[k]]
        return values

    def _precision_product(
        self, innovation: Floats, initial: Floats, centred: Floats, drift: Floats | float
    ) -> Floats:
        """Return Q times `centred`, at the missing cells, by filtering forwards and backwards."""
        order, d = self._order, len(innovation)
        taps = innovation.reshape(d, order + 1, d).transpose(1, 0, 2).copy()
        n_windows = len(centred) - order
        initial_rows = self._bounds[:-1, None] + np.arange(order)
        shocks = np.zeros((order + len(centred), d))
        for slot, tap in enumerate(taps):
            shocks[order : order + n_windows] += centred[slot : slot + n_windows] @ tap.T
        shocks[order : order + n_windows] -= drift
        shocks[initial_rows] = 0
        product = np.zeros(centred.shape)
        for slot, tap in enumerate(taps):
            product += shocks[order - slot : order - slot + len(centred)] @ tap
        first = centred[initial_rows]
        product[initial_rows] += (first.reshape(len(first), -1) @ initial).reshape(first.shape)
        return product[self.rows, self.columns]

    def _strips(self, flat: Floats) -> list[tuple[int, int, Floats]]:
        """Return each block's range of cells, and a view of its band from the diagonal on."""
        spans = zip(pairwise(self._edges.tolist()), pairwise(self._offsets.tolist()), strict=False)
        return [(a, b, flat[begin:end].reshape(b - a, -1)) for (a, b), (begin, end) in spans]

    def _lag_indices(self, first: int, strip: Floats) -> Ints:
        """Return 1 plus the flat index in a lagged array, for each pair of cells in a strip.

        Pairs at a negative lag, or beyond reach, fall outside the array.
        """
        n, width = strip.shape
        return self._later_key[first : first + width] - self._earlier_key[first : first + n, None]

    def smooth(
        self, innovation: Floats, whitener: Floats, centred: Floats, drift: Floats | float = 0
    ) -> Smoothed:
        """Return the moments of the missing cells under one VAR.

        Let Q[m, m] have the diagonal blocks D(k), with B(k) to their right, and let b be
        ``-Q[m, o] x[o]``. The forward pass eliminates each block from the next::

            G(k) = D(k)⁻¹ B(k),    D(k+1) ← D(k+1) - B(k)' G(k),    b(k+1) ← b(k+1) - G(k)' b(k)

        The backward pass gives the means μ and the covariances V::

            μ(k) = D(k)⁻¹ b(k) - G(k) μ(k+1)
            V(k, k+1) = -G(k) V(k+1, k+1),    V(k, k) = D(k)⁻¹ + G(k) V(k+1, k+1) G(k)'

        Parameters
        ----------
        innovation : ndarray of shape (d, (p + 1) d)
            Z, the map from a window to its newest standardised innovation.
        whitener : ndarray of shape (p d, p d)
            A matrix R for which R'R is the precision of an initial window.
        centred : ndarray of shape (T, d)
            The data less its mean, with zero in the missing cells.
        drift : ndarray of shape (d,), optional
            The mean of Z times a window, if the VAR has a constant.
        """
        initial = whitener.T @ whitener
        # The zero at each end serves the pairs whose lag indices are clipped.
        precisions = np.concatenate([[0], lag_sums(innovation, innovation).ravel(), [0]])
        flat = np.zeros(self._offsets[-1])
        flat[self._places[self._at_ends]] = self._end_corrections(innovation, initial)
        means = -self._precision_product(innovation, initial, centred, drift)
        strips = self._strips(flat)
        # Forward pass: each strip turns from [D, B] into [D⁻¹, G].
        white: Floats = np.zeros((0, 0))
        for first, last, strip in strips:
            n, k = len(strip), white.shape[1]
            strip += precisions.take(self._lag_indices(first, strip), mode="clip")
            strip[:k, :k] -= white.T @ white
            factor = cholesky(strip[:, :n])
            if factor is None:
                raise FloatingPointError("the missing cells have no proper distribution")
            root = invert_lower(factor)
            white = root @ strip[:, n:]
            strip[:, :n], strip[:, n:] = root.T @ root, root.T @ white
            moved = means[first:last] @ strip
            means[first:last] = moved[:n]
            means[last : first + len(moved)] -= moved[n:]
        sums = np.zeros(np.prod(self._shape) + 2)
        # Backward pass: each strip turns into its rows of the covariance.
        after: Floats = np.zeros((0, 0))
        for first, last, strip in strips[::-1]:
            n, gain = len(strip), strip[:, len(strip) :]
            k = gain.shape[1]
            means[first:last] -= gain @ means[last : last + k]
            beside = gain @ after[:k, :k]
            strip[:, :n] += beside @ gain.T
            strip[:, n:], after = -beside, strip
            indices = np.minimum(np.maximum(self._lag_indices(first, strip), 0), len(sums) - 1)
            np.add.at(sums, indices.ravel(), strip.ravel())
        return Smoothed(means, flat[self._places], sums[1:-1].reshape(self._shape))
