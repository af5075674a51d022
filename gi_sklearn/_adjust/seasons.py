"""Which seasons the data can bear, and which harmonics to offer for them."""

import numpy as np

from gi_sklearn._adjust.terms import Term
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.time.clock import Clock, Season
from gi_sklearn._utils.typing import Bools, Floats

# The highest harmonic offered, in rounds: 32 resolves a day of hours, 96 a week of hours and 256 a
# year of days. Each is tried only if the harmonics near the one before are of use.
HARMONIC_LIMITS = (32, 96, 256)

# Two years of whole weeks, or of trading days, fall this far short of two cycles.
_SLACK = 0.97


def season_name(season: Season) -> str:
    """Name a season for a message."""
    return f"the season {season!r}" if isinstance(season, str) else f"a season of {season:g} rows"


def _spans(series: Recordings) -> Floats:
    """Return each column's rows from first value to last, summed over recordings."""
    spans, bounds = np.zeros(series.n_series), series.bounds
    for j, column in enumerate(series.values.T):
        seen = np.flatnonzero(~np.isnan(column))
        cuts = np.unique(np.searchsorted(seen, bounds))
        spans[j] = (seen[cuts[1:] - 1] - seen[cuts[:-1]] + 1).sum()
    return spans


def too_short(season: Season, clock: Clock, series: Recordings) -> Bools:
    """Mark the series that do not go through a season twice."""
    return _spans(series) < 2 * _SLACK * clock.rows_in(season)


def check_seasons(
    seasons: tuple[Season, ...], clock: Clock, times: Floats, series: Recordings
) -> None:
    """Refuse a season that the rows are too coarse for, or do not go through twice."""
    for season in seasons:
        period = clock.period(season)
        if period < 2 * _SLACK:
            raise ValueError(
                f"The rows of X are too coarse for {season_name(season)}: it holds {period:.2g} of "
                "them, and takes at least 2. Leave it out of seasons."
            )
        period, short = clock.rows_in(season), too_short(season, clock, series)
        if short.all() if series.optional_seasons else short.any():
            fewest = _spans(series).min()
            raise ValueError(
                f"X is too short for {season_name(season)} in "
                f"{series.name(np.flatnonzero(short))}: {fewest:.0f} rows, where two cycles "
                f"take {2 * period:.0f}. Leave it out of seasons."
            )
        if np.ptp(times) + 1 < _SLACK * period:
            raise ValueError(
                f"The recordings are too short for {season_name(season)}: they cover only the same "
                f"{np.ptp(times) + 1:.0f} rows of it. For a response that repeats in each "
                "recording, pass their length as the season."
            )


def harmonics(seasons: tuple[Season, ...], clock: Clock, limit: int) -> list[Term]:
    """Return the Fourier terms up to a harmonic. One that two seasons share goes to the shorter."""
    terms, frequencies = [], set()
    for season in sorted(seasons, key=clock.period):
        period = clock.period(season)
        for harmonic in range(1, min(max(int(period / 2 + 1e-6), 1), limit) + 1):
            if (frequency := f"{harmonic / period:.9e}") not in frequencies:
                frequencies.add(frequency)
                terms += [Term("cos", season, harmonic), Term("sin", season, harmonic)]
    return terms
