"""What `AutoGI` has to choose from: the seasons, the logarithms, the differences and the orders.

`find_cycles` looks for sinusoids, and misses a season whose power is spread over many harmonics. So
in data with no dates, seasons of a whole number of rows and of any shape are sought too. The
autocorrelations propose a period, and the screens' test of added regressors decides.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import fft, special

from gi_sklearn._adjust.terms import HARMONIC_LIMITS, check_seasons, differenced
from gi_sklearn._fit.segments import needs_em
from gi_sklearn._input.clock import Season
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._screening import FALSE_ALARMS, SAMPLE_ROWS
from gi_sklearn._screening.mean_changes import SLIP, added_regressors_test, find_cycles, own_order
from gi_sklearn._screening.outliers import keeps_a_phase
from gi_sklearn._tuning.backtest import FEWEST_TESTED
from gi_sklearn._utils import costs
from gi_sklearn._utils.bounds import longest_recording, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints

# In two cycles, any two outliers make a season of any shape.
_FEWEST_REPEATS = 3
# Enough for a day, a week and a year. A cycle that shifts would yield false periods without end.
_MOST_PERIODS = 3
# Orders that roughly double. Those that reach back one, two and three cycles are added.
_ORDERS = (0, 1, 2, 3, 6, 12, 24, 48, 96)
# Two weeks of hours. An order needs this many rows for each lag.
_LONGEST_ORDER, _ROWS_PER_LAG = 340, 6
# The most cells in a window of rows that fit in a second or two: without EM, and with it.
_LARGEST_WINDOW, _LARGEST_WINDOW_FOR_EM = 2_600, 400
# Over a smaller ratio of the largest value to the least, a logarithm is nearly a straight line.
_LEAST_RANGE = 1.2
# Counts with zeros are small up to this median, by rule of thumb.
_SMALL_COUNT = 2
# Rules of thumb: differences take this many pairs of adjacent values, and this share of the values.
_FEWEST_PAIRS, _LEAST_PAIRED = 4, 0.1


def _less_seasons(series: Floats, periods: Sequence[float]) -> Floats:
    """Return ``(d, n)`` series less a line, and less the mean of each phase of the `periods`.

    A period that is no whole number has no phases, and its sinusoid stands for them.
    """
    rows, series = np.arange(series.shape[1]), series.copy()
    angles = 2 * np.pi * np.outer(rows, [1 / x for x in periods if x % 1])
    design = np.column_stack([rows**0, rows / len(rows), np.cos(angles), np.sin(angles)])
    for x in series:
        seen = ~np.isnan(x)
        x -= design @ np.linalg.lstsq(design[seen], x[seen], rcond=None)[0]
        for phases in (rows[seen] % int(y) for y in periods if not y % 1):
            x[seen] -= np.bincount(phases, x[seen])[phases] / np.bincount(phases)[phases]
    return series


def _p_value(x: Floats, period: int) -> float:
    """Test a mean for each phase of a period.

    Outliers share a phase by chance, so the F ratio's excess over 1 is divided by ``√(κ / 3)``.
    κ is the kurtosis of the steps that the season leaves, and is 3 for normal noise.
    """
    n, squares = len(x), np.diff(_less_seasons(x[None], [period])[0]) ** 2
    shares = squares[~np.isnan(squares)] / (np.nansum(squares) or 1)
    *df, ratio = added_regressors_test(x, np.array([0, n]), own_order(n), np.arange(n) % period)
    tails = max(len(shares) * (shares @ shares) / 3, 1)
    return float(special.fdtrc(*df, 1 + (ratio - 1) / tails**0.5))


def _whole_period(series: Floats) -> int | None:
    """Return a period of any shape that one of the ``(d, n)`` series has beyond doubt.

    Each series offers the p with the largest ``Σ ρ(k p) / √Σ (n - k p)`` over k ≥ 1, which rises
    with the F ratio. The autocorrelations ρ are the steps', where a wandering level hides nothing.
    """
    n, steps = series.shape[1], np.nan_to_num(np.diff(series, prepend=np.nan))
    lagged = fft.irfft(np.abs(fft.rfft(steps, 2 * n)) ** 2)[:, :n]
    lagged /= np.maximum(lagged[:, :1], 1e-300)
    offered = range(2, n // _FEWEST_REPEATS + 1)
    scores = [lagged[:, p::p].sum(axis=1) / np.arange(n - p, 0, -p).sum() ** 0.5 for p in offered]
    periods = [offered[at] for at in np.argmax(scores, axis=0)]
    p_value, period = min((_p_value(x, p), p) for x, p in zip(series, periods, strict=True))
    return period if p_value < FALSE_ALARMS / np.size(scores) else None  # Bonferroni's bound.


def whole_periods(data: Recordings, cycles: list[float]) -> list[float]:
    """Return the seasons of the longest recording, given the `cycles` that are known in it."""
    rows = data.values[longest_recording(data.bounds)]
    series = rows[-SAMPLE_ROWS:].T
    series = series[np.count_nonzero(~np.isnan(series), axis=1) >= FEWEST_TESTED]
    if not len(series) or 2 * len(rows) < len(data.values):
        return cycles
    found, most = [x if x % 1 else int(x) for x in cycles], len(cycles) + _MOST_PERIODS
    while len(found) < most and (new := _whole_period(_less_seasons(series, found))):
        found.append(new)
    # A whole period holds its own harmonics, but a long one is not offered all of them at once.
    for period in [x for x in found if not x % 1]:
        is_long = period > 2 * HARMONIC_LIMITS[0]
        slips = {x: abs(1 / x - round(period / x) / period) * len(rows) for x in found}
        found = [x for x in found if x >= period or slips[x] > SLIP or (is_long and not x % 1)]
    return found


def find_seasons(series: Recordings) -> list[Season]:
    """Return the cycles of the calendar that some series covers twice, and any that they show.

    A season that is not there costs nothing, since BIC then keeps none of its harmonics.
    """
    clock, found = series.time.clock, dict[Season, None]()
    changes = differenced(series.values.copy(), np.ones(series.n_series, int), series.bounds)
    # A wandering level hides a cycle that the changes show.
    for data in (series.with_values(changes), series):
        found |= dict.fromkeys(find_cycles(data)[0])
    if clock.kind.startswith("dates"):
        found |= dict.fromkeys(x for x in ("day", "week", "year") if clock.period(x) not in found)
    else:
        found = dict.fromkeys(whole_periods(series, [float(x) for x in found]))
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
                check_seasons((season,), clock, times, series)
                seasons.append(season)
    return sorted(seasons, key=clock.period)


def log_offsets(values: Floats) -> Floats:
    """Return three offers of each series' c in ``log(x + c)``, where NaN means no logarithm.

    The first is the series' mean, which bends about as a square root does. It lies between the
    others, and loses little whichever is right. The second gives the plain logarithm: c is a low
    value or, with no zero so far, much less, so that a later zero has one. The third is none.
    Series with negative values, or too narrow a range for a logarithm to matter, get only that. So
    do small counts, whose median lies far below their mean.
    Zeros that keep a phase, far below the other values, are days of closure. Only the plain
    logarithm holds their forecasts at zero while the level moves, so it is both first and second.
    """
    offsets = np.full((3, values.shape[1]), np.nan)
    for j, column in enumerate(values.T):
        seen = column[~np.isnan(column)]
        lowest, positive = seen.min(), seen[seen > 0]
        small = not lowest and np.median(seen) <= _SMALL_COUNT and not (seen % 1).any()
        if lowest >= 0 and seen.max() > _LEAST_RANGE * lowest and not small:
            low = np.quantile(positive, 0.1)
            closes = not lowest and positive.min() > max(low / 2, np.median(positive) / 4)
            closes = closes and keeps_a_phase(column, 0)
            low *= 0.05 if lowest else 0.01 if closes else 1
            offsets[:2, j] = f"{low if closes else np.nanmean(column) + low:.0e}", f"{low:.0e}"
    return offsets


def has_differences(whole: Recordings, modelled: Ints, exog: Ints) -> Bools:
    """Mark the series that are seen often enough in two rows running, with their covariates."""
    seen = ~np.isnan(whole.values)
    seen = seen[:, modelled] & seen[:, exog].all(axis=1, keepdims=True)
    pairs = (seen[1:] & seen[:-1])[positions(whole.bounds)[1:] > 0].sum(axis=0)
    return np.asarray(pairs >= np.maximum(_FEWEST_PAIRS, _LEAST_PAIRED * seen.sum(axis=0)))


def offered_orders(series: Recordings, periods: list[float]) -> list[int]:
    """Return the orders that the rows support, and that can be fitted quickly."""
    window = _LARGEST_WINDOW_FOR_EM if needs_em(series) else _LARGEST_WINDOW
    rows = min(series.counts.min() / _ROWS_PER_LAG, np.median(np.diff(series.bounds)) / 3)
    longest = min(rows, _LONGEST_ORDER, max(window / series.n_series - 1, 3))
    seasonal = [round(k * period) + 1 for period in periods for k in (1, 2, 3)]
    plain = [x for x in _ORDERS if x + 1 not in seasonal or x < 6]
    orders, d = {x for x in (*plain, *seasonal) if x <= longest}, series.n_series
    return sorted(x for x in orders if x <= 3 or costs.fit(x * d * d, x, d) <= costs.FINAL_FIT)
