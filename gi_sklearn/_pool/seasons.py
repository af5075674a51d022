"""Find the seasons of some data, and the place in them of later rows that have no index.

`find_cycles` looks for sinusoids, and misses a season whose power is spread over many harmonics. So
in data with no dates, seasons of a whole number of rows and of any shape are sought too. The
autocorrelations propose a period, and the screens' test of added regressors decides.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft, signal, special

from gi_sklearn._adjust.adjustment import Adjustment, logged
from gi_sklearn._adjust.terms import HARMONIC_LIMITS, Inputs, check_seasons, differenced
from gi_sklearn._input.clock import Season
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._screening import FALSE_ALARMS, SAMPLE_ROWS
from gi_sklearn._screening.mean_changes import SLIP, added_regressors_test, find_cycles, own_order
from gi_sklearn._utils.bounds import longest_recording, positions
from gi_sklearn._utils.typing import Floats

# In two cycles, any two outliers make a season of any shape.
_FEWEST_REPEATS = 3
# Enough for a day, a week and a year. A cycle that shifts would yield false periods without end.
_MOST_PERIODS = 3
# With fewer independent values, a test of a series is all chance.
FEWEST_TESTED = 30
# A needless season costs little, since its terms are shrunk, but later rows must then have dates.
_SHOWN = 0.02
# This many last rows fix a phase, and this many starts reach every joint phase of ordinary cycles.
_MOST_ROWS, _MOST_STARTS = 2_000, 10_000


def _less_seasons(series: Floats, periods: Sequence[int], waves: Sequence[float] = ()) -> Floats:
    """Return ``(d, n)`` series less a line, sinusoids of the periods `waves`, and phases' means."""
    rows, series = np.arange(series.shape[1]), series.copy()
    angles = 2 * np.pi * np.outer(rows, [1 / x for x in waves])
    design = np.column_stack([rows**0, rows / len(rows), np.cos(angles), np.sin(angles)])
    for x in series:
        seen = ~np.isnan(x)
        x -= design @ np.linalg.lstsq(design[seen], x[seen], rcond=None)[0]
        for phases in (rows[seen] % y for y in periods):
            x[seen] -= np.bincount(phases, x[seen])[phases] / np.bincount(phases)[phases]
    return series


def _nests(period: float, others: Sequence[int]) -> bool:
    """Say whether a period is whole, and a multiple of all shorter ones, as a week is of a day."""
    return not any(period % x for x in (1, *others) if x < period)


def _p_value(x: Floats, period: int, known: Sequence[int]) -> float:
    """Test a mean for each phase of a period.

    Outliers share a phase by chance, so the F ratio's excess over 1 is divided by ``√(κ / 3)``.
    κ is the kurtosis of the steps that the season leaves, and is 3 for normal noise.
    A shorter `known` season may change its shape, so each value is taken less that of a cycle ago.
    """
    if lag := max((y for y in known if y < period), default=0):
        x = x[lag:] - x[:-lag]
    n, squares = len(x), np.diff(_less_seasons(x[None], [period])[0]) ** 2
    shares = squares[~np.isnan(squares)] / (np.nansum(squares) or 1)
    *df, ratio = added_regressors_test(x, np.array([0, n]), own_order(n), np.arange(n) % period)
    tails = max(len(shares) * (shares @ shares) / 3, 1)
    return float(special.fdtrc(*df, 1 + (ratio - 1) / tails**0.5))


def _whole_period(series: Floats, known: Sequence[int]) -> int | None:
    """Return a period of any shape that one of the ``(d, n)`` series has beyond doubt.

    Each series offers the p with the largest ``Σ ρ(k p) / √Σ (n - k p)`` over k ≥ 1, which rises
    with the F ratio. The autocorrelations ρ are the steps', where a wandering level hides nothing.
    """
    n, steps = series.shape[1], np.nan_to_num(np.diff(series, prepend=np.nan))
    lagged = fft.irfft(np.abs(fft.rfft(steps, 2 * n)) ** 2)[:, :n]
    lagged /= np.maximum(lagged[:, :1], 1e-300)
    offered = [p for p in range(2, n // _FEWEST_REPEATS + 1) if _nests(p, known)]
    scores = [lagged[:, p::p].sum(axis=1) / np.arange(n - p, 0, -p).sum() ** 0.5 for p in offered]
    periods = [offered[at] for at in np.argmax(scores, axis=0)]
    p_value, period = min((_p_value(x, p, known), p) for x, p in zip(series, periods, strict=True))
    return period if p_value < FALSE_ALARMS / np.size(scores) else None  # Bonferroni's bound.


def whole_periods(data: Recordings, cycles: list[float]) -> list[float]:
    """Return the seasons of the longest recording, given the `cycles` that are known in it."""
    rows = data.values[longest_recording(data.bounds)]
    series = rows[-SAMPLE_ROWS:].T
    series = series[np.count_nonzero(~np.isnan(series), axis=1) >= FEWEST_TESTED]
    if not len(series) or 2 * len(rows) < len(data.values):
        return cycles
    whole: list[int] = []
    for cycle in sorted(cycles):
        if _nests(cycle, whole):
            whole.append(int(cycle))
    waves = [x for x in cycles if x not in whole]
    for _ in range(_MOST_PERIODS):
        if not (new := _whole_period(_less_seasons(series, whole, waves), whole)):
            break
        whole.append(new)
    # A whole period holds its own harmonics, but a long one is not offered all of them at once.
    found: list[float] = [*whole, *waves]
    for period in whole:
        is_long = period > 2 * HARMONIC_LIMITS[0]
        slips = {x: abs(1 / x - round(period / x) / period) * len(rows) for x in found}
        held = [x for x in found if x < 1.5 * period and slips[x] <= SLIP and x != period]
        found = [x for x in found if x not in held or (is_long and x in whole)]
    return found


def find_seasons(series: Recordings) -> list[Season]:
    """Return the cycles of the calendar that some series covers twice, and any that they show."""
    clock, found = series.time.clock, dict[Season, None]()
    changes = differenced(series.values.copy(), np.ones(series.n_series, int), series.bounds)
    # A wandering level hides a cycle that the changes show.
    for data in (series.with_values(changes), series):
        found |= dict.fromkeys(find_cycles(data)[0])
    if clock.kind.startswith("dates"):
        found |= dict.fromkeys(x for x in ("day", "week", "year") if clock.period(x) not in found)
    else:
        found = dict.fromkeys(whole_periods(series, [float(x) for x in found]))
    # A fast hum, as of the mains, soon slips from any estimated period. Two lags follow it.
    found = {x: None for x in found if isinstance(x, str) or x >= 4 or not x % 1}
    labels = series.time.labels
    if labels is not None and labels.hasnans:
        return []
    times = positions(series.bounds) * 1.0 if labels is None else clock.times(labels)
    seasons: list[Season] = []
    for season in found:
        # The changes and the levels may each give one period, to within 2%.
        numbers = (x for x in seasons if not isinstance(x, str))
        if isinstance(season, str) or all(abs(x / season - 1) > 0.02 for x in numbers):
            with suppress(ValueError):
                check_seasons((season,), clock, times, series, some_may_be_short=True)
                seasons.append(season)
    return sorted(seasons, key=clock.period)


def shown_seasons(offered: list[Season], probes: Iterable[Any]) -> list[Season] | tuple[()]:
    """Return the seasons that have a significant term in one of some fitted `AdjustedGI` models."""
    shown = set()
    for probe in probes if offered else ():
        terms, table = probe._adjustment().terms, probe.effects_
        for season in offered:
            names = [x.name(()) for x in terms if x.is_fourier and x.source == season]
            p_values = table["p_value"][np.isin(table["term"], names)]
            # Bonferroni's bound.
            if p_values.min(initial=1) * len(names) * len(probe.graph_) < _SHOWN:
                shown.add(season)
    return [x for x in offered if x in shown] or ()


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
    left = logged(last, settings.modelled, settings) - rest
    x, m = (y[1:] - rho * y[:-1] for y in (left, cycles))
    seen = ~np.isnan(x)
    x = np.nan_to_num(x - np.nansum(x, axis=0) / np.maximum(seen.sum(axis=0), 1))
    cross = signal.fftconvolve(m, x[::-1], "valid", axes=0)
    power = signal.fftconvolve(m**2, seen[::-1] * 1.0, "valid", axes=0)
    squares = np.maximum((x**2).sum(axis=0) - 2 * cross + power, np.finfo(float).tiny)
    return replace(whole, start=float(np.argmin(np.log(squares) @ seen.sum(axis=0))))
