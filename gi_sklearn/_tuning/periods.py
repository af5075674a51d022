"""Find seasons of a whole number of rows and of any shape, in data with no dates.

`find_cycles` looks for sinusoids. It misses a season whose power is spread over many harmonics,
and its periods are estimates. Here a season is one mean for each phase. The autocorrelations
propose a period, and an F test decides, in a regression of the series on its own past, a line and
the seasons found so far. The combination is our own.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, special

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._screening.cycles import own_order
from gi_sklearn._utils.bounds import longest_recording
from gi_sklearn._utils.typing import Floats

# These bound the cost: the last rows that are read, the seasons added, and the tests for each.
_MOST_ROWS, _MOST_SEASONS, _MOST_TESTS = 4_096, 3, 3
# In two cycles, any two outliers make a season.
_FEWEST_CYCLES, _FEWEST_ROWS = 3, 24
# The level for all series and periods together. Heavy tails raise it, so it is well within 2%.
_FALSE_ALARMS = 0.002
# A cycle of `find_cycles` stands for so many harmonics.
_HARMONICS = 4
# χ² with 1 degree of freedom exceeds this once in a thousand times.
_TOLD_APART = 10.8
# A cycle is a harmonic of a period if they slip by under so many cycles over all rows.
_SLIP = 0.15
# A season up to this length is offered all its harmonics at once, and needs no shorter one.
_SELF_SUFFICIENT = 64


def _residuals(
    x: Floats, order: int, cycles: Sequence[float], periods: Sequence[int], skip: int = -1
) -> tuple[Floats, int]:
    """Regress a series on its past, a line, some `cycles`' harmonics and `periods`' phases.

    Return the residuals, which are 0 in rows that are not used, and their degrees of freedom.
    """
    rows = np.arange(order, len(x))
    table = x[rows[:, None] - np.arange(order + 1)]
    usable = ~np.isnan(table).any(axis=1) & (rows != skip)
    rows, residuals = rows[usable], np.zeros(len(x))
    if len(rows) < _FEWEST_ROWS / 2:
        return residuals, 0
    waves = [k / y for y in cycles for k in range(1, _HARMONICS + 1) if k <= max(y / 2, 1)]
    angles = 2 * np.pi * np.outer(rows, waves)
    table = np.column_stack([table[usable], rows / len(x), np.cos(angles), np.sin(angles)])
    for period in (1, *periods):
        phases, sums = rows % period, np.zeros((period, table.shape[1]))
        np.add.at(sums, phases, table)
        table -= sums[phases] / np.bincount(phases)[phases, None]
    coef, _, rank, _ = np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=1e-8)
    residuals[rows] = table[:, 0] - table[:, 1:] @ coef
    own = [y for y in periods if not any(z > y and z % y == 0 for z in periods)]
    return residuals, len(rows) - int(rank) - 1 - sum(len(set(rows % y)) - 1 for y in own)


def _p_value(x: Floats, cycles: list[float], periods: list[int], period: int) -> float:
    """Test one more period.

    Outliers can share a phase by chance. So the wildest row is left out, and the F ratio's excess
    over 1 is divided by the root of the residuals' kurtosis over the normal one.
    """
    wildest = int(np.abs(_residuals(x, own_order(len(x)), cycles, periods)[0]).argmax())
    (small, before), (large, df) = (
        _residuals(x, own_order(len(x)), cycles, y, wildest) for y in (periods, [*periods, period])
    )
    if not 0 < df < before:
        return 1.0
    left = max(float(large @ large), 1e-100)
    ratio = (float(small @ small) / left - 1) * df / (before - df)
    tails = float(np.count_nonzero(large) * (large**4).sum() / left**2 / 3)
    return float(special.fdtrc(before - df, df, 1 + max(ratio - 1, 0) / max(tails, 1) ** 0.5))


def _next_period(series: Floats, cycles: list[float], periods: list[int]) -> int | None:
    """Return a further period that some series has beyond doubt.

    Period p is ranked by ``Σ ρ(k p) / √Σ (n - k p)`` over k ≥ 1, which rises with its F ratio.
    The autocorrelations ρ are those left by two lags, since more would absorb a short season.
    """
    n = series.shape[1]
    white = np.array([_residuals(x, 2, cycles, periods)[0] for x in series])
    lagged = fft.irfft(np.abs(fft.rfft(white, 2 * n)) ** 2)[:, :n]
    lagged /= np.maximum(lagged[:, :1], 1e-300)
    offered = range(2, n // _FEWEST_CYCLES + 1)
    scores = np.array(
        [lagged[:, p::p].sum(1) / np.arange(n - p, 0, -p).sum() ** 0.5 for p in offered]
    )
    for at in np.argsort(-scores.max(axis=1))[:_MOST_TESTS]:
        p_value = _p_value(series[scores[at].argmax()], cycles, periods, offered[at])
        if p_value < _FALSE_ALARMS / scores.size:  # Bonferroni's bound.
            return offered[at]
    return None


def _fits_as_well(series: Floats, period: float, cycle: float, others: list[float]) -> bool:
    """Say whether the likelihood ratio cannot tell a period from an estimated one."""
    ratio = 0.0
    for x in series:
        (ours, df), (theirs, _) = (
            _residuals(x, own_order(len(x)), [y, *others], ()) for y in (period, cycle)
        )
        ratio += df * np.log((ours @ ours + 1e-300) / (theirs @ theirs + 1e-300))
    return ratio < _TOLD_APART


def _rounded(series: Floats, cycles: list[float]) -> list[float]:
    """Put in each cycle's place a multiple of a shorter one, or a whole number, if that will do."""
    cycles = sorted(cycles)
    for at, cycle in enumerate(cycles):
        others = [y for y in cycles if abs(1 / y - 1 / cycle) * series.shape[1] > 1]
        units = [y for y in cycles[:at] if y % 1 == 0 and y in others][::-1]
        near = dict.fromkeys(int(y * round(cycle / y)) for y in (*units, 1))
        near_enough = (y for y in near if abs(1 / y - 1 / cycle) * series.shape[1] < 0.5)
        cycles[at] = next(
            (y for y in near_enough if y == cycle or _fits_as_well(series, y, cycle, others)), cycle
        )
    return list(dict.fromkeys(cycles))


def _is_part(cycle: float, period: float, n_rows: int) -> bool:
    """Say whether a cycle adds nothing to a season of a whole period."""
    if period % 1 or cycle == period or not (harmonic := round(period / cycle)):
        return False
    if period % cycle == 0 == cycle % 1:
        return period <= _SELF_SUFFICIENT
    return abs(1 / cycle - harmonic / period) * n_rows < _SLIP


def whole_periods(data: Recordings, cycles: list[float]) -> list[float]:
    """Return the seasons of the longest recording, given the `cycles` that are known in it."""
    rows = data.values[longest_recording(data.bounds)]
    n_rows, series = len(rows), rows[-_MOST_ROWS:].T
    series = series[np.count_nonzero(~np.isnan(series), axis=1) >= _FEWEST_ROWS]
    series = series[np.fmax.reduce(series, axis=1) > np.fmin.reduce(series, axis=1)]
    if not len(series) or 2 * n_rows < len(data.values):
        return cycles
    series = (series - np.nanmean(series, axis=1)[:, None]) / np.nanstd(series, axis=1)[:, None]
    # Without a little noise, the past predicts any cycle exactly.
    series += 1e-4 * np.random.default_rng(0).normal(size=series.shape)
    # Over more rows than are read here, `find_cycles` knows the periods better.
    cycles = _rounded(series, cycles) if n_rows <= _MOST_ROWS else cycles
    periods: list[int] = []
    while len(periods) < _MOST_SEASONS and (period := _next_period(series, cycles, periods)):
        periods.append(period)
    # A fractional cycle with a sharp peak leaves a trace at the nearest whole period.
    for cycle, period in [(x, y) for x in cycles for y in periods if 0 < abs(x - y) < 1]:
        if period in periods and not _fits_as_well(series, period, cycle, []):
            periods.remove(period)
    found = list(dict.fromkeys([*periods, *(int(x) if x % 1 == 0 else x for x in cycles)]))
    # Of two periods that are nearly the same, the one that the F test found comes first and stays.
    return [
        x
        for at, x in enumerate(found)
        if not any(_is_part(x, y, n_rows) for k, y in enumerate(found) if k < at or y > 1.5 * x)
    ]
