"""The E step: the sample moments that data with missing cells is expected to have."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from gi_sklearn._moments import (
    Moments,
    effective_rows,
    lagged_products,
    standardise,
    taper_weights,
)
from gi_sklearn._process.smoothing import Smoother
from gi_sklearn._process.yule_walker import YuleWalker
from gi_sklearn._typing import Bools, Floats, Ints


def _trim(empty: Bools, bounds: Ints) -> tuple[Ints, Ints]:
    """Return the rows and bounds without the empty rows at each recording's ends."""
    spans = []
    for start, stop in pairwise(bounds):
        seen = np.flatnonzero(~empty[start:stop])
        if len(seen):
            spans.append(np.arange(start + seen[0], start + seen[-1] + 1))
    return np.concatenate(spans), np.cumsum([0, *map(len, spans)])


def _near_gaps(incomplete: Bools, bounds: Ints, reach: int, order: int) -> tuple[Ints, Ints]:
    """Return the rows within reach of a missing cell, and their recordings' bounds.

    A recording of fewer than `order` rows is padded with the index -1.
    """
    spans = []
    for start, stop in pairwise(bounds):
        marks = incomplete[start:stop]
        if marks.any():
            rows = start + np.flatnonzero(maximum_filter1d(marks, 2 * reach + 1))
            spans.append(np.append(rows, np.full(max(order - len(rows), 0), -1)))
    return np.concatenate([bounds[:0], *spans]), np.cumsum([0, *map(len, spans)])


class ExpectedMoments:
    """Tapered moments up to lag `reach`, expected under a VAR of order `order`.

    Rows far from any missing cell are summed once, so each later call costs in
    proportion to what is missing. A column of ones rides along in the sums, which lets
    them be centred on any mean afterwards.
    """

    def __init__(self, values: Floats, bounds: Ints, taper: float, order: int, reach: int) -> None:
        d = values.shape[1]
        missing = np.isnan(values)
        n_missing = missing.view(np.uint8) @ np.ones(d, dtype=np.int32)
        kept: Ints = np.arange(len(values))
        if n_missing.max() == d:
            kept, bounds = _trim(n_missing == d, bounds)
            values, missing, n_missing = values[kept], missing[kept], n_missing[kept]
        weights = taper_weights(bounds, taper)
        # An edge is learnt from pairs of cells, so a row counts by its observed pairs.
        self._n_effective = effective_rows(weights, (1 - n_missing / d) ** 2)
        self._share = self._n_effective / effective_rows(weights)
        self._reach, self._n_rows = reach, len(values)

        data = np.ones((len(values), d + 1))
        data[:, :d] = values
        data[:, :d][missing] = 0
        counts = len(values) - missing[n_missing > 0].sum(axis=0)
        self._origin = np.einsum("ti->i", data)[:d] / counts
        data[:, :d] -= self._origin
        data[:, :d][missing] = 0
        sums = lagged_products(data, weights, bounds, reach)
        self.start = self._moments(sums, np.zeros(d))

        rows, self._bounds = _near_gaps(n_missing > 0, bounds, reach, order)
        real = rows >= 0
        self._source = np.where(real, kept[rows], -1)
        self._data, self._weights = data[rows], weights[rows] * real
        self._far_sums = sums - lagged_products(self._data, self._weights, self._bounds, reach)
        gaps = missing[rows] | ~real[:, None]
        self._smoother = Smoother(gaps, self._bounds, order, reach) if len(rows) else None

    def _moments(self, sums: Floats, shift: Floats) -> Moments:
        centre = np.hstack([np.eye(len(shift)), -shift[:, None]])
        lagged = centre @ sums @ centre.T / sums[0, -1, -1]
        return standardise(self._origin + shift, lagged, self._n_effective, self._share)

    def _smooth(self, fit: YuleWalker, given: Moments) -> tuple[Floats, Floats]:
        """Return the missing cells' means less the origin, and their covariances."""
        cells = self._smoother
        assert cells is not None
        shift = given.location - self._origin
        centred = (self._data[:, :-1] - shift) / given.scale
        centred[cells.rows, cells.columns] = 0
        means, covariances = cells(fit, centred)
        scale = given.scale[cells.columns]
        covariances *= scale[cells.earlier] * scale[cells.later]
        return means * scale + shift[cells.columns], covariances

    def __call__(self, fit: YuleWalker, given: Moments) -> Moments:
        """Return the moments expected under `fit`, which is in the units of `given`."""
        cells = self._smoother
        if cells is None:
            return self.start
        means, covariances = self._smooth(fit, given)
        filled = self._data.copy()
        filled[cells.rows, cells.columns] = means
        sums = self._far_sums + lagged_products(filled, self._weights, self._bounds, self._reach)
        weight = self._weights[cells.rows]
        covariances *= weight[cells.earlier] * weight[cells.later]
        places = (cells.lags, cells.columns[cells.later], cells.columns[cells.earlier])
        flat = np.ravel_multi_index(places, sums.shape)
        doubt = np.bincount(flat, covariances, sums.size).reshape(sums.shape)
        doubt[0] += doubt[0].T - np.diag(doubt[0].diagonal())
        real = self._source[cells.rows] >= 0
        totals = np.bincount(cells.columns, means * real, len(self._origin))
        return self._moments(sums + doubt, totals / self._n_rows)

    def filled(self, values: Floats, fit: YuleWalker, given: Moments) -> Floats:
        """Return `values` with conditional means in its gaps.

        Empty rows at the ends of a recording get the process mean.
        """
        result = np.where(np.isnan(values), given.location, values)
        if (cells := self._smoother) is not None:
            means = self._smooth(fit, given)[0] + self._origin[cells.columns]
            rows = self._source[cells.rows]
            result[rows[rows >= 0], cells.columns[rows >= 0]] = means[rows >= 0]
        return result
