"""Screens that compare data with the model's assumptions. They warn, and change no number."""

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._utils.bounds import evenly, per_row, positions
from gi_sklearn._utils.typing import Ints

# The chance of a false alarm in each screen, over all series: a tenth of the 2% allowed to all.
FALSE_ALARMS = 0.002
# A fault that matters shows in about this many rows, so screens sample longer data.
SAMPLE_ROWS = 4_096
# They compare at most 200 recordings, and keep 200 rows of each that has them.
_MOST_RECORDINGS = 200


def thinned_rows(series: Recordings, fewest: int, total: int) -> tuple[Ints, Ints]:
    """Return about `total` evenly spaced rows of the recordings with `fewest`, and their bounds.

    A slow change shows as well in such a sample as in all the rows.
    """
    starts, lengths = series.spans()
    chosen = evenly(np.flatnonzero(lengths >= fewest), _MOST_RECORDINGS)
    steps = -(-lengths[chosen] // max(total // max(len(chosen), 1), _MOST_RECORDINGS))
    bounds = np.append(0, np.cumsum(-(-lengths[chosen] // steps)))
    return per_row(starts[chosen], bounds) + positions(bounds) * per_row(steps, bounds), bounds
