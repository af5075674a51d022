"""The regressors of the mean function: their times, and the seasons that the data can bear.

They are made a chunk of rows at a time. `Placement` puts later rows in the time of the training
data.
"""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._input.clock import NO_TIME, Clock, Season
from gi_sklearn._input.dates import is_fixed, is_range
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._input.time_axis import TimeAxis
from gi_sklearn._messages import warn
from gi_sklearn._screening.mean_changes import FEWEST_CYCLES
from gi_sklearn._utils.bounds import bounds_from, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints

# A chunk of the design, with some hundreds of terms, takes a few tens of megabytes.
CHUNK_ROWS = 8_192
# The highest harmonic offered, in rounds: 32 resolves a day of hours, 96 a week of hours and 256 a
# year of days. Each is tried only if the harmonics near the one before are of use.
HARMONIC_LIMITS = (32, 96, 256)

# This many first rows identify the training data, however many rows follow them.
_FIRST_ROWS = 16
_KEEP_INDEX = "A pipeline needs such a frame as its input, and set_output(transform='pandas')."


class Term(NamedTuple):
    """A regressor.

    ========  ==============================  ============
    kind      source                          degree
    ========  ==============================  ============
    trend     the rows in its unit of time    the power
    cos, sin  the season                      the harmonic
    exog      the covariate's number          the lag
    ========  ==============================  ============
    """

    kind: str
    source: Any
    degree: int

    @property
    def is_fourier(self) -> bool:
        """Whether this is a Fourier term: the sine or the cosine of a harmonic."""
        return self.kind in ("cos", "sin")

    def name(self, covariates: Sequence[str]) -> str:
        """Return the term's name in a table."""
        if self.kind == "trend":
            return "trend" if self.degree == 1 else f"trend^{self.degree}"
        if self.kind == "exog":
            return covariates[self.source] + (f" lag {self.degree}" if self.degree else "")
        season = self.source if isinstance(self.source, str) else f"season {self.source:g}"
        return f"{season} {self.kind} {self.degree}"


def chunks(n_rows: int) -> Iterator[tuple[int, int]]:
    """Yield the starts and stops that cut rows into chunks."""
    for start in range(0, n_rows, CHUNK_ROWS):
        yield start, min(start + CHUNK_ROWS, n_rows)


class Inputs(NamedTuple):
    """What the regressors of some rows are made from; `exog` is standardised."""

    clock: Clock | None
    times: Floats
    exog: Floats
    bounds: Ints

    def known(self, exog_lags: int) -> Bools:
        """Mark the rows whose covariates are all at hand, at every lag."""
        absent: Ints = np.cumsum(np.isnan(self.exog).any(axis=1), dtype=int)
        absent[exog_lags + 1 :] -= absent[: max(len(absent) - exog_lags - 1, 0)].copy()
        return np.asarray((absent == 0) & (positions(self.bounds) >= exog_lags))

    def since(self, start: int) -> "Inputs":
        """Return those of the rows from `start` on."""
        bounds = bounds_from(self.bounds, start)
        return Inputs(self.clock, self.times[start:], self.exog[start:], bounds)

    def design(self, terms: Sequence[Term], rows: slice | Ints) -> Floats:
        """Return the terms in some rows. Rows that are not `known` hold finite nonsense."""
        times = self.times[rows]
        turns: dict[Any, dict[int, Any]] = {}  # Each season's exp(2πi k phase), by k.
        numbers = np.arange(*rows.indices(len(self.times))) if isinstance(rows, slice) else rows
        columns = np.empty((len(terms), len(times)))
        for column, (kind, source, degree) in zip(columns, terms, strict=True):
            if kind == "trend":
                column[:] = (times / source) ** degree
            elif kind == "exog":
                column[:] = np.nan_to_num(self.exog[np.maximum(numbers - degree, 0), source])
            else:
                if source not in turns:
                    assert self.clock is not None
                    turns[source] = {1: np.exp(2j * np.pi * self.clock.phase(source, times))}
                own = turns[source]
                # A product is many times faster than a sine. Only the last one is kept.
                if degree not in own:
                    turn = own[degree - 1] * own[1] if degree - 1 in own else own[1] ** degree
                    own = turns[source] = {1: own[1], degree: turn}
                column[:] = own[degree].real if kind == "cos" else own[degree].imag
                # A sine that is sampled at its zeros must not pass for a regressor.
                column[np.abs(column) < 1e-9] = 0
        return columns.T

    def mean(self, terms: Sequence[Term], coef: Floats, exog_lags: int) -> Floats:
        """Return the mean function less its constant, NaN in rows that are not `known`."""
        used = np.flatnonzero(coef.any(axis=1)).tolist()
        mean = np.empty((len(self.times), coef.shape[1]))
        for start, stop in chunks(len(mean)):
            design = self.design([terms[k] for k in used], slice(start, stop))
            mean[start:stop] = design @ coef[used]
        mean[~self.known(exog_lags)] = np.nan
        return mean


def differenced(values: Floats, differences: Ints, bounds: Ints) -> Floats:
    """Difference each column in place and within recordings, which leaves their first rows NaN."""
    for column in np.repeat(np.arange(len(differences)), differences):
        values[1:, column] = np.diff(values[:, column])
        values[bounds[:-1], column] = np.nan
    return values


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
    return _spans(series) < FEWEST_CYCLES * clock.rows_in(season)


def check_seasons(
    seasons: tuple[Season, ...],
    clock: Clock,
    times: Floats,
    series: Recordings,
    some_may_be_short: bool = False,
) -> None:
    """Refuse a season that the rows are too coarse for, or do not go through twice."""
    for season in seasons:
        period = clock.period(season)
        if period < FEWEST_CYCLES:
            raise ValueError(
                f"The rows of X are too coarse for {season_name(season)}: it holds {period:.2g} of "
                "them, and takes at least 2. Leave it out of seasons."
            )
        period, short = clock.rows_in(season), too_short(season, clock, series)
        if short.all() if some_may_be_short else short.any():
            fewest = _spans(series).min()
            raise ValueError(
                f"X is too short for {season_name(season)} in "
                f"{series.name(np.flatnonzero(short))}: {fewest:.0f} rows, where two cycles "
                f"take {2 * period:.0f}. Leave it out of seasons."
            )
        if 2 * (np.ptp(times) + 1) < FEWEST_CYCLES * period:
            raise ValueError(
                f"The recordings are too short for {season_name(season)}: they cover only the same "
                f"{np.ptp(times) + 1:.0f} rows of it. For a response that repeats in each "
                "recording, pass their length as the season."
            )


def plain_terms(inputs: Inputs, settings: Settings) -> list[Term]:
    """Return the powers of the trend, and then the covariates at each lag."""
    span, lags = float(np.ptp(inputs.times)) or 1.0, range(settings.exog_lags + 1)
    trend = [Term("trend", span, power + 1) for power in range(settings.trend)]
    return trend + [Term("exog", k, lag) for k in range(len(settings.exog)) for lag in lags]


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


def _digest(values: Floats) -> str:
    digest = hashlib.sha256()
    for column in values.T:
        digest.update(column.tobytes())
    return digest.hexdigest()


def _has_default_index(data: Recordings) -> bool:
    """Say whether one recording has the index that pandas makes up, which may tell no time."""
    labels = data.time.labels
    counted = is_range(labels) and (labels.start, labels.step, labels.name) == (0, 1, None)
    return counted and len(data.bounds) == 2


class Placement(NamedTuple):
    """How the training data told the time.

    Attributes
    ----------
    clock : Clock
    digest : str or None
        For one recording with no index or with pandas' default one, a hash of its first rows.
        Later rows that start with the same values start at time 0 too.
    n_first : int
        The number of those rows.
    """

    clock: Clock
    digest: str | None = None
    n_first: int = _FIRST_ROWS

    @classmethod
    def of(cls, data: Recordings) -> "Placement":
        """Return the placement that training data defines."""
        bare = data.time.clock.kind == NO_TIME and len(data.bounds) == 2
        n_first = min(len(data.values), _FIRST_ROWS)
        digest = _digest(data.values[:n_first]) if bare or _has_default_index(data) else None
        return cls(data.time.clock, digest, n_first)

    def _starts_elsewhere(self, data: Recordings) -> bool:
        """Say whether one recording starts with other values than the one that was fitted."""
        known = len(data.bounds) == 2 and self.digest is not None
        return known and self.digest != _digest(data.values[: self.n_first])

    def _clock_for(self, axis: TimeAxis) -> Clock:
        """Return the training clock, moved to summer or winter time if only later dates show it."""
        clock = self.clock
        if clock.from_offsets and axis.clock.from_offsets and is_fixed(clock.zone):
            moved = axis.last.utcoffset() - clock.zone.utcoffset(None)
            if abs(moved.total_seconds()) <= 3600:
                return clock._replace(zone=axis.clock.zone)
        return clock

    def times(self, data: Recordings, as_recordings: bool) -> tuple[Clock, Floats]:
        """Return a clock and the rows' times on it, or refuse rows that cannot be placed.

        `as_recordings` says that the user passed them in a list, or with groups.
        """
        axis, bare = data.time, self.clock.kind == NO_TIME
        if data.start is not None:
            return self.clock, data.start + positions(data.bounds)
        if axis.clock.kind == ("numbers" if bare else self.clock.kind):
            if not as_recordings and _has_default_index(data) and self._starts_elsewhere(data):
                warn("index.renumbered")
            clock = self._clock_for(axis)
            return clock, clock.times(axis.labels)
        unknown = "so its place in the trend or the phase of its seasons is unknown"
        if not bare:
            raise ValueError(
                f"X has {axis.clock.kind}, but the model was fitted to {self.clock.kind}, "
                f"{unknown}. Pass a DataFrame with the same kind of index. {_KEEP_INDEX}"
            )
        whole = len(data.bounds) > 2 or (as_recordings and self.digest is None)
        from_start = len(data.bounds) == 2 and self.digest and not self._starts_elsewhere(data)
        if from_start or (whole and axis.labels is None):
            return self.clock, positions(data.bounds).astype(float)
        raise ValueError(
            f"X has {axis.clock.kind} and does not start with the training data, {unknown}. Pass "
            "a pandas DataFrame whose index numbers the rows, with 0 for the first training row. "
            + _KEEP_INDEX
        )

    def is_lost(self, data: Recordings) -> bool:
        """Say whether one recording has no index, like the training data, and is other data."""
        return self.clock.kind == data.time.clock.kind == NO_TIME and self._starts_elsewhere(data)
