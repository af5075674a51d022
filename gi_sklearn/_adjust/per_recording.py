"""Each recording's own mean and deviation."""

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_CENTRED_ROWS, FEWEST_CENTRED_VALUES, Settings
from gi_sklearn._screening.advice import FOR_SHORT_RECORDINGS
from gi_sklearn._utils.bounds import per_row, recording_moments
from gi_sklearn._utils.names import MOST_LISTED
from gi_sklearn._utils.text import counted, number_list
from gi_sklearn._utils.typing import Bools, Floats, Ints

# A deviation this small beside the mean is the rounding of a constant.
_ROUNDING = 1e-14
# A value is wild beyond so many mean absolute deviations, which are four Gaussian deviations.
# Each round uncovers the wild values that larger ones had hidden.
_WILD, _TRIMMINGS = 5, 3


def trimmed_moments(values: Floats, bounds: Ints) -> tuple[Ints, Floats, Floats]:
    """Return `moments` without the wild values, unless a recording is constant but for them."""
    counts, means, deviations = recording_moments(values, bounds)
    kept = values
    for _ in range(_TRIMMINGS):
        distances = np.abs(kept - per_row(means, bounds))
        wild = distances > _WILD * per_row(recording_moments(distances, bounds)[1], bounds)
        if not wild.any():
            break
        kept = np.where(wild, np.nan, kept)
        _, centres, spreads = recording_moments(kept, bounds)
        varies = spreads > _ROUNDING * (np.abs(centres) + deviations)
        means, deviations = np.where(varies, centres, means), np.where(varies, spreads, deviations)
    return counts, means, deviations


def check_lengths(bounds: Ints, how: str | None) -> None:
    """Refuse to fit recordings that are too short to centre. Later data may be shorter."""
    if how and (rows := np.diff(bounds).mean()) < FEWEST_CENTRED_ROWS:
        raise ValueError(
            f"The recordings are too short for per_recording={how!r}: they have "
            f"{rows:.3g} rows on average, and it needs {FEWEST_CENTRED_ROWS}. Leave "
            f"per_recording out. {FOR_SHORT_RECORDINGS}"
        )


def _refuse(series: Recordings, settings: Settings, column: int, fault: str, found: Bools) -> None:
    """Refuse a series that has a `fault` in the recordings `found`, if there are any."""
    if not found.any():
        return
    (k, *others), how = np.flatnonzero(found).tolist(), settings.per_recording
    where = f"recording {k}" if series.panel else f"the recording at row {series.bounds[k]}"
    seen = (
        f"The {series.name([column])} {fault} in {where}, which per_recording={how!r} cannot use."
    )
    remedy, lengths = "Set it to NaN there.", np.diff(series.bounds)
    if (lengths[found] < FEWEST_CENTRED_VALUES).all():
        rows, remedy = counted(int(lengths[k]), "row"), "Drop the recording."
        seen = f"X has only {rows} in {where}, which is too short for per_recording={how!r}."
    if others:
        listed = number_list(others[:MOST_LISTED]) + ", ..." * (len(others) > MOST_LISTED)
        remedy += f" Do the same for the recordings numbered {listed}, counting from 0."
    if len(lengths) == 1:
        needed = FEWEST_CENTRED_VALUES + settings.lost_rows
        remedy = f"Pass {needed} or more rows running, in which each series is observed and varies."
    raise ValueError(f"{seen} {remedy}")


def own_units(
    values: Floats, series: Recordings, settings: Settings, trim: bool
) -> tuple[Floats, Floats]:
    """Return the centre and the scale of `values` for each recording and column of `series`."""
    bounds, how = series.bounds, settings.per_recording
    centre, scale = np.zeros((len(bounds) - 1, series.n_series)), np.ones((len(bounds) - 1, 1))
    if how is None:
        return centre, scale
    deviation, measure = np.empty(centre.shape), trimmed_moments if trim else recording_moments
    for j, column in enumerate(values.T):
        counts, centre[:, j], deviation[:, j] = measure(column, bounds)
        short = (counts > 0) & (counts < FEWEST_CENTRED_VALUES)
        _refuse(series, settings, j, f"is too short (under {FEWEST_CENTRED_VALUES} values)", short)
        if how == "standardize":
            constant = deviation[:, j] <= _ROUNDING * np.abs(centre[:, j])
            _refuse(series, settings, j, "is constant", constant)
    return centre, deviation if how == "standardize" else scale
