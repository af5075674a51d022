"""Repair training data that would mislead `AutoGI`'s search, or that its choices would refuse."""

from dataclasses import replace

import numpy as np

from gi_sklearn._adjust.adjustment import with_values
from gi_sklearn._adjust.estimation import estimate_adjustment
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.warnings import collected

# Rules of thumb: a first run of one value is a filler if it has so many rows, this share of its
# recording, and so many times the rows of any later run, and if as many values follow as the first.
_FEWEST_ROWS, _LEAST_SHARE, _TIMES_LONGER = 10, 0.05, 3
# It must be zero, or end in a step this many times the mean of the later ones.
_JUMP = 5
# The added noise, beside a series' deviation and its size: far below any digit that is read, and
# far above rounding.
_OF_DEVIATION, _OF_SIZE = 1e-6, 1e-10


def _filler(column: Floats) -> int:
    """Return how many first rows hold a filler, such as the zeros before a product's launch."""
    seen = np.flatnonzero(~np.isnan(column))
    first, *later = np.diff([0, *np.flatnonzero(np.diff(column[seen])) + 1, len(seen)])
    least = max(_FEWEST_ROWS, _LEAST_SHARE * len(seen), _TIMES_LONGER * max(later, default=0))
    if first < least or sum(later) < _FEWEST_ROWS:
        return 0
    jump, *steps = np.abs(np.diff(column[seen[first - 1 :]]))
    return int(seen[first]) if not column[seen[0]] or jump > _JUMP * np.mean(steps) else 0


def _without_fillers(whole: Recordings, columns: Ints) -> Recordings:
    """Return the data with the fillers of some columns missing."""
    bounds, values = whole.bounds, whole.values
    heads = np.minimum(bounds[:-1, None] + np.arange(_FEWEST_ROWS), bounds[-1] - 1)
    heads = values[heads][:, :, columns]
    varies = np.fmax.reduce(heads, axis=1) > np.fmin.reduce(heads, axis=1)
    for k, j in np.argwhere(~varies):
        if count := _filler(values[bounds[k] : bounds[k + 1], columns[j]]):
            values = values.copy() if values is whole.values else values
            values[bounds[k] : bounds[k] + count, columns[j]] = np.nan
    return whole if values is whole.values else with_values(whole, values)


class Repairs:
    """The rows to search on and to fit, given the user's own `settings`.

    Attributes
    ----------
    data : Recordings
    exact : list of int
        The columns that have been given noise, since the model needs some in every series.
    """

    def __init__(self, whole: Recordings, settings: Settings, optional_seasons: bool) -> None:
        self._settings, self.exact = settings, list[int]()
        whole, columns = replace(whole, optional_seasons=optional_seasons), settings.modelled
        self.data = _without_fillers(whole, columns)
        constant = (np.fmax.reduce(whole.values) == np.fmin.reduce(whole.values))[columns]
        constant &= whole.counts[columns] >= _FEWEST_ROWS
        if constant.any() and not constant.all():
            self._dither(columns[constant])

    def _dither(self, columns: Ints) -> None:
        """Add noise to some columns. It is positive, so that they keep their logarithms."""
        values, own = self.data.values.copy(), self.data.values[:, columns]
        sizes = np.nanmax(np.abs(own), axis=0)
        scale = _OF_DEVIATION * np.nanstd(own, axis=0) + _OF_SIZE * np.where(sizes, sizes, 1)
        values[:, columns] += scale * np.random.default_rng(len(self.exact)).random(own.shape)
        self.data, self.exact = with_values(self.data, values), self.exact + columns.tolist()

    def add_noise(self, columns: Ints) -> bool:
        """Add noise to columns that a choice predicts exactly, and say whether any are new.

        If the user's own settings do so too, as when a covariate copies a series, this refuses.
        """
        with collected():
            estimate_adjustment(self.data, self._settings, errors=False)
        if len(new := np.setdiff1d(columns, self.exact)):
            self._dither(new)
        return bool(len(new))
