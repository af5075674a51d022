"""Find columns that say where a row is, and were left among the series by mistake."""

from collections.abc import Iterator

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._screening.findings import Detection
from gi_sklearn._screening.snippets import passed, passed_columns
from gi_sklearn._utils.bounds import recording_of
from gi_sklearn._utils.typing import Bools, Floats, Ints

# So many evenly spaced rows nearly always show a series' noise, which saves a whole pass.
_FIRST_LOOK = 100
# Counts and rounded values can make fewer equal steps by chance.
_FEWEST_STEPS = 20
# Steps are equal but for rounding if they differ by under the first share of the values, which
# allows for single precision. That allowance is kept between the other two shares of a step.
_OF_VALUES, _OF_STEPS = 5e-7, (1e-9, 0.01)


def _steps(data: Recordings, rows: Ints, columns: Bools) -> tuple[Floats, Bools]:
    """Return the steps that follow another, into some rows, and mark those that differ from it."""
    rows = rows[rows - data.bounds[recording_of(rows, data.bounds)] > 1]
    now, last, before = (data.values[np.ix_(rows - lag, columns)] for lag in range(3))
    steps = np.where(np.isnan(before), np.nan, now - last)
    rounding = np.clip(_OF_VALUES * np.abs(now), *(x * np.abs(steps) for x in _OF_STEPS))
    return steps, np.abs(steps - (last - before)) > rounding


def find_index_columns(series: Recordings) -> Iterator[Detection]:
    """Find the series that move by equal steps in every recording, if any other series is left.

    Yields
    ------
    "label" if the steps are all zero, or else "counter"
    """
    data, modelled = passed(series), passed_columns(series, np.arange(series.n_series))
    suspect = np.isin(np.arange(data.n_series), modelled)
    for stride in (len(data.values) // _FIRST_LOOK + 1, 1):
        steps, unequal = _steps(data, np.arange(2, len(data.values), stride), suspect)
        even = ~unequal.any(axis=0)
        suspect[suspect], steps = even, steps[:, even]
        if not suspect.any():
            return
    columns = np.flatnonzero(suspect[modelled])
    enough = np.count_nonzero(~np.isnan(steps), axis=0) >= _FEWEST_STEPS
    moves = np.nan_to_num(steps).any(axis=0)
    for kind, found in {"label": enough & ~moves, "counter": enough & moves}.items():
        if found.any() and enough.sum() < series.n_series:
            yield Detection(kind, columns[found], {})
