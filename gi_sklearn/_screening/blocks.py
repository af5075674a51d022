"""A thinned sample of the recordings, with the blocks and the variogram that screens compare."""

from typing import NamedTuple

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._utils.bounds import evenly, per_row, positions
from gi_sklearn._utils.typing import Floats, Ints

# These bound the cost. A slow change shows as well in a thinned sample as in all the rows.
_MOST_RECORDINGS, _MOST_CELLS = 200, 30_000
# The limits of the rows allowed to one recording. The lower one overrides the cap on cells, so
# that wide data still has several rows in each block.
_ROWS_ALLOWED = 200, 2_000


class Sample(NamedTuple):
    """Evenly spaced rows of some recordings.

    Attributes
    ----------
    values : ndarray of shape (d, n_rows)
    lengths : ndarray of shape (n_recordings,)
    """

    values: Floats
    lengths: Ints

    def cuts(self, n_blocks: int) -> Ints:
        """Return where each block starts, if every recording is cut into `n_blocks` equal ones."""
        starts = np.cumsum(self.lengths) - self.lengths
        return (starts[:, None] + self.lengths[:, None] * np.arange(n_blocks) // n_blocks).ravel()

    def blocks(self, n_blocks: int) -> tuple[Floats, Floats, Floats]:
        """Summarise the observed cells of each block.

        Returns
        -------
        counts, means : ndarray of shape (d, n_recordings, n_blocks)
        within : ndarray of shape (d,)
            The sum of squares about the blocks' means.
        """
        cuts, missing = self.cuts(n_blocks), np.isnan(self.values)
        sizes = np.diff(cuts, append=self.values.shape[1])
        values, counts = self.values, np.broadcast_to(sizes * 1.0, (len(missing), len(cuts)))
        if missing.any():
            values = np.where(missing, 0, values)
            counts = counts - np.add.reduceat(missing, cuts, axis=1, dtype=float)
        means = np.add.reduceat(values, cuts, axis=1) / np.maximum(counts, 1)
        centred = values - np.repeat(means, sizes, axis=1)
        centred[missing] = 0
        shape = len(values), -1, n_blocks
        return counts.reshape(shape), means.reshape(shape), np.einsum("it,it->i", centred, centred)

    def variogram(self) -> tuple[Floats, Floats, Floats]:
        """Return each series' ``V(m)``, ``V(2m) / V(m)`` and the standard error of that ratio.

        ``V(m)`` is half the mean square of the change over m rows, and m is a third of a
        recording. The recordings' own means leave it alone. The ratio is 2 in a random walk, and
        ``1 + ρ(m)`` in an AR(1). All three are NaN where no change is seen.
        """
        bounds = np.append(0, np.cumsum(self.lengths))
        step = per_row(self.lengths // 3, bounds)
        rows, place = np.arange(bounds[-1]), positions(bounds)
        shares, levels = [], []
        with np.errstate(invalid="ignore", divide="ignore"):
            for lag in (step, 2 * step):
                squares = (self.values - self.values[:, rows - lag]) ** 2 / 2
                seen = (place >= lag) & ~np.isnan(squares)
                sums = np.add.reduceat(np.where(seen, squares, 0), bounds[:-1], axis=1)
                levels.append(sums.sum(axis=1) / seen.sum(axis=1))
                shares.append(sums / sums.sum(axis=1, keepdims=True))
            ratio = levels[1] / levels[0]
        # The delta method, with the recordings as independent clusters.
        return levels[0], ratio, ratio * np.linalg.norm(shares[1] - shares[0], axis=1)


def _unpadded(series: Recordings) -> tuple[Ints, Ints]:
    """Return each recording's first row and length, without the empty rows at its ends."""
    if series.incomplete is None:
        return series.bounds[:-1], np.diff(series.bounds)
    seen = np.flatnonzero(~np.isnan(series.values).all(axis=1))
    places = np.unique(np.searchsorted(seen, series.bounds))
    firsts = seen[places[:-1]]
    return firsts, seen[places[1:] - 1] + 1 - firsts


def thinned(series: Recordings, fewest_rows: int) -> Sample | None:
    """Sample the recordings that have at least `fewest_rows`, or return None if none has."""
    starts, lengths = _unpadded(series)
    chosen = evenly(np.flatnonzero(lengths >= fewest_rows), _MOST_RECORDINGS)
    if not len(chosen):
        return None
    most = np.clip(_MOST_CELLS // (len(chosen) * series.n_series), *_ROWS_ALLOWED)
    steps = -(-lengths[chosen] // most)  # Division that rounds up.
    counts = -(-lengths[chosen] // steps)
    bounds = np.append(0, np.cumsum(counts))
    rows = per_row(starts[chosen], bounds) + positions(bounds) * per_row(steps, bounds)
    return Sample(np.ascontiguousarray(series.values.T[:, rows]), counts)


def pool(counts: Floats, means: Floats) -> tuple[Floats, Floats, Floats]:
    """Merge blocks along the last axis: return the count, the mean and each block's deviation."""
    total = counts.sum(axis=-1)
    mean = (counts * means).sum(axis=-1) / np.maximum(total, 1)
    return total, mean, means - mean[..., None]


def sum_of_squares(counts: Floats, deviations: Floats) -> Floats:
    """Return Σ count × deviation² over all the blocks of each series, with shape (d,)."""
    return (counts * deviations**2).reshape(len(counts), -1).sum(axis=1)
