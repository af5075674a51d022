"""Repair training data that would mislead `AutoGI`'s search, or that its choices would refuse.

Dates that a table skips become empty rows, fillers become missing, and exact series get noise.

Read later data that `AutoGI`'s own choices would otherwise refuse.

The user asked for neither the logarithms nor the seasons. So a value may be too low for a chosen
logarithm, and an array does not say where in a chosen season it starts.
"""

import importlib
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import signal

from gi_sklearn._adjust.adjustment import Adjustment, logged
from gi_sklearn._adjust.estimation import estimate_adjustment
from gi_sklearn._adjust.terms import Inputs, Placement
from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._input.clock import infer_clock
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._input.tables import is_pandas
from gi_sklearn._messages import collected, warn
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._utils.typing import Floats, Ints

# A rule of thumb: a grid is in doubt if it has over this many times the rows.
_MOST_GROWTH = 1.5
# pandas infers a frequency from this many dates running.
_FEWEST_DATES = 3
# Rules of thumb: a first run of one value is a filler if it has this many rows, this share of its
# recording, and this many times the rows of any later run, and if as many values follow as the
# first.
_FEWEST_ROWS, _LEAST_SHARE, _TIMES_LONGER = 10, 0.05, 3
# It must be zero, or end in a step this many times the mean of the later ones.
_JUMP = 5
# The added noise, beside a series' deviation and its size: far below any digit that is read, and
# far above rounding.
_OF_DEVIATION, _OF_SIZE = 1e-6, 1e-10
# This many last rows fix a phase, and this many starts reach every joint phase of ordinary cycles.
_MOST_ROWS, _MOST_STARTS = 2_000, 10_000


def on_grid(X: Any) -> Any:
    """Return a frame with all the dates of its grid, if it clearly has one; or else `X` itself.

    A weekly calendar skips its closed days and holidays on purpose.
    """
    pandas = is_pandas(X) and importlib.import_module("pandas")
    if not pandas or not isinstance(dates := X.index, pandas.DatetimeIndex) or dates.freq:
        return X
    if len(dates) <= _FEWEST_DATES or not (dates.is_monotonic_increasing and dates.is_unique):
        return X
    clock = infer_clock(dates, np.array([0, len(dates)]))
    steps = np.rint(np.diff(clock.times(dates)))
    cuts = np.array([0, *np.flatnonzero(steps != 1) + 1, len(dates)])
    if clock.unit == "weekly" or not len(steps) < steps.sum() <= _MOST_GROWTH * len(steps):
        return X
    longest = np.diff(cuts).argmax()
    run = dates[cuts[longest] : cuts[longest + 1]].copy(deep=True)
    if (rule := pandas.DatetimeIndex(run, freq="infer").freq) is None:
        return X
    # A local time that a change of the clocks skips or repeats must not stop this.
    placing = {"ambiguous": False, "nonexistent": "shift_forward"}
    if clock.unit == "elapsed":
        grid = pandas.date_range(dates[0], dates[-1], freq=rule, name=dates.name)
    else:
        first, last = dates[[0, -1]].tz_localize(None)
        grid = pandas.date_range(first, last, freq=rule, name=dates.name)
        grid = grid if dates.tz is None else grid.tz_localize(dates.tz, **placing)
    return X.reindex(grid) if dates.isin(grid).all() else X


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
    return whole if values is whole.values else whole.with_values(values)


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
        self.data, self.exact = self.data.with_values(values), self.exact + columns.tolist()

    def add_noise(self, columns: Ints) -> bool:
        """Add noise to columns that a choice predicts exactly, and say whether any are new.

        If the user's own settings do so too, as when a covariate copies a series, this refuses.
        """
        with collected():
            estimate_adjustment(self.data, self._settings, errors=False)
        if len(new := np.setdiff1d(columns, self.exact)):
            self._dither(new)
        return bool(len(new))


def fit_winner(params: dict[str, Any], repaired: Recordings, whole: Recordings) -> AdjustedGI:
    """Fit to the `repaired` rows."""
    winner = AdjustedGI(**params).fit(repaired)
    adjustment = winner._adjustment()
    if adjustment.placement and repaired.values is not whole.values:
        # Rows with no dates are known again by their values, which must be the user's.
        winner._adjustment_ = adjustment._replace(placement=Placement.of(whole)).stored()
    return winner


def floored(whole: Recordings, settings: Settings) -> Recordings:
    """Raise the values that lie over halfway from zero to where their logarithm ends."""
    floors = np.where(settings.logs, -settings.offsets_of(np.arange(whole.n_series)) / 2, -np.inf)
    if not (low := whole.values < floors).any():
        return whole
    warn("outlier.below_log", columns=whole.name(np.flatnonzero(low.any(axis=0))))
    return replace(whole, values=np.where(low, floors, whole.values))


def placed(whole: Recordings, adjustment: Adjustment, process: VARProcess) -> Recordings:
    """Give a recording with no index the start at which it best fits the seasons.

    Each series is filtered by ``1 - ρ L``, where ρ is its first autocorrelation, or 1 if it is
    differenced. The start minimises the sum of the series' log squared errors. It takes a whole
    cycle to tell that, so shorter data is refused.
    """
    settings, placement, n_rows = adjustment.settings, adjustment.placement, len(whole.values)
    if placement is None or not placement.is_lost(whole):
        return whole
    periods = np.array(settings.seasons, dtype=float)
    if n_rows < periods.max():
        raise ValueError(
            f"X has no time index and only {n_rows} rows, so the phase of its seasons is unknown. "
            f"Pass a whole cycle: {np.ceil(periods.max()):.0f} rows or more."
        )
    n_starts = int(min(np.ceil(periods).prod(), max(_MOST_STARTS, periods.max())))
    size = min(n_rows, max(_MOST_ROWS, int(periods.max())))
    fourier = np.array([term.is_fourier for term in adjustment.terms], dtype=bool)[:, None]

    last, times = whole.values[-size:], np.arange(n_rows - size, n_rows + n_starts - 1.0)
    inputs = Inputs(placement.clock, times[:size], adjustment.exog_of(last), np.array([0, size]))
    rest = inputs.mean(adjustment.terms, adjustment.coef * ~fourier, settings.exog_lags)
    inputs = Inputs(placement.clock, times, np.zeros((len(times), 0)), np.array([0, len(times)]))
    cycles = inputs.mean(adjustment.terms, adjustment.coef * fourier, 0)

    variance, lagged = np.einsum("uii->ui", process.autocovariances(1))
    rho = np.where(settings.differences > 0, 1, lagged / variance)
    x, m = (
        y[1:] - rho * y[:-1] for y in (logged(last, settings.modelled, settings) - rest, cycles)
    )
    seen = ~np.isnan(x)
    x = np.nan_to_num(x - np.nansum(x, axis=0) / np.maximum(seen.sum(axis=0), 1))
    cross = signal.fftconvolve(m, x[::-1], "valid", axes=0)
    power = signal.fftconvolve(m**2, seen[::-1] * 1.0, "valid", axes=0)
    squares = np.maximum((x**2).sum(axis=0) - 2 * cross + power, np.finfo(float).tiny)
    return replace(whole, start=float(np.argmin(np.log(squares) @ seen.sum(axis=0))))
