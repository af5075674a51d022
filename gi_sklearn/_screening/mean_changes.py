"""Find a mean that changes with a cycle, with the recording, or with the time within a recording.

A stationary process can mimic each of these, by a sharp spectral peak or a long memory. But its
own past then predicts it. So all three get one test: the F test of added regressors in a series'
autoregression. The regressors are a sinusoid, or a dummy for each recording or for each time.
A change must also hold `LEAST_SHARE` of the variance. Choosing the regressors so is our own.

Frequencies are in cycles per row, so the Fourier frequencies of n rows are 1 / n apart.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft, linalg, ndimage, special

from gi_sklearn._input.clock import DAY, SEASONS, Clock, Season
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_CENTRED_ROWS
from gi_sklearn._messages import warn
from gi_sklearn._screening import FALSE_ALARMS, SAMPLE_ROWS, thinned_rows
from gi_sklearn._utils.bounds import (
    inner_steps,
    longest_recording,
    per_row,
    positions,
    recording_moments,
    recording_of,
)
from gi_sklearn._utils.typing import Floats, Ints

# A rule of thumb: a change of the mean with a smaller share of the variance is not worth a warning.
LEAST_SHARE = 0.05
# A cycle must be seen twice. Two years of whole weeks, or of trading days, fall 3% short of that.
FEWEST_CYCLES = 1.94
# The mean of six bins on each side, outside the Hann window's main lobe of ±2 bins.
_NEIGHBOURS = np.array([1.0] * 6 + [0.0] * 5 + [1.0] * 6) / 12
# A peak is tested if it has this many times the power of its neighbours.
_PEAK_RATIO = 12.0
# These bound the cost: the rows that are averaged into one to reach slower cycles, the peaks (or
# the series of one peak) that are examined.
_BLOCK_ROWS, _MOST_PEAKS = 32, 8
# A round period is taken if it slips from the estimated one by under this many cycles in all rows.
SLIP = 0.3


def own_order(n_rows: int) -> int:
    """Return the order of the autoregression in which regressors are tested.

    It is at least 2, which an oscillation takes. It grows by one for every 40 rows, so that the fit
    stays precise, and stops at 8 to stay cheap.
    """
    return int(np.clip(n_rows // 40, 2, 8))


def added_regressors_test(
    x: Floats, bounds: Ints, order: int, added: Any
) -> tuple[int, int, float]:
    """Return the two degrees of freedom and the F ratio of regressors added to an autoregression.

    The lags are the last values observed in the same recording. `added` has a row of regressors for
    each value or, for dummies, each value's label.
    """
    seen = np.flatnonzero(~np.isnan(x))
    at = np.flatnonzero(positions(np.searchsorted(seen, bounds)) >= order)
    if len(at) <= order + 3:
        return 1, 1, 1.0
    table, added = x[seen][at[:, None] + np.arange(-order, 1)], added[seen[at]]
    table -= table.mean(axis=0)
    if added.ndim == 1:
        counts = np.bincount(added)
        explained = np.array([np.bincount(added, x) for x in table.T]).T
        explained = explained / np.sqrt(counts.clip(1))[:, None]
        extra = np.count_nonzero(counts) - 1
    else:
        basis = linalg.orth(added - added.mean(axis=0), 1e-6)
        explained, extra = basis.T @ table, basis.shape[1]
    # The ridge stands for a little noise, without which the past predicts any sinusoid.
    products = table.T @ table + (1e-6 * len(seen) * x[seen].var() or 1) * np.eye(order + 1)
    without, within = np.linalg.cholesky([products, products - explained.T @ explained])[:, -1, -1]
    if min(extra, spare := len(at) - order - 1 - extra) < 1:
        return 1, 1, 1.0
    return int(extra), int(spare), float(((without / within) ** 2 - 1) * spare / extra)


def _detrended(rows: Floats) -> Floats:
    """Return the series less their straight lines, as (d, n) with unit norms and 0 in the gaps."""
    x = np.array(rows.T, order="C")
    missing = np.nonzero(np.isnan(x)) if np.isnan(x.sum()) else (np.zeros(0, int),) * 2
    x[missing] = 0
    counts = len(rows) - np.bincount(missing[0], minlength=len(x))
    x -= (x.sum(axis=1) / np.maximum(counts, 1))[:, None]
    x[missing] = 0
    time = np.linspace(-1, 1, len(rows))
    x -= (x @ time / (time @ time))[:, None] * time
    x[missing] = 0
    x *= 1 / np.maximum(np.sqrt(np.einsum("it,it->i", x, x)), 1e-300)[:, None]
    return x


def _scales(rows: Floats) -> Iterator[tuple[Floats, int]]:
    """Yield the last rows, then the last means of ever longer blocks, with the blocks' size."""
    size = 1
    yield rows[-SAMPLE_ROWS:], size
    while len(rows) > SAMPLE_ROWS:
        count = len(rows) // _BLOCK_ROWS
        blocks = rows[len(rows) - count * _BLOCK_ROWS :].reshape(count, _BLOCK_ROWS, -1)
        means = np.einsum("ktd->kd", blocks) / _BLOCK_ROWS
        if np.isnan(means).any():
            seen = np.count_nonzero(~np.isnan(blocks), axis=1)
            means = np.nansum(blocks, axis=1) / np.where(seen, seen, np.nan)
        rows, size = means, size * _BLOCK_ROWS
        yield rows[-SAMPLE_ROWS:], size


def _peaks(x: Floats, highest: float) -> list[tuple[int, float]]:
    """Return the series and frequency of the periodograms' peaks up to `highest`, largest first."""
    n = x.shape[1]
    size = fft.next_fast_len(n, real=True)
    # Single precision is enough to find peaks, and is faster.
    window = np.sin(np.pi * (np.arange(n, dtype=np.float32) + 0.5) / n) ** 2
    power = np.abs(fft.rfft(x.astype(np.float32) * window, size)) ** 2
    # Under this window a sinusoid with a share s of the variance peaks at s n / 8, or at about
    # s n / 11 if it falls between two bins. The first two bins hold less than two cycles.
    large = power > LEAST_SHARE * n / 12
    large[:, :2] = large[:, int(highest * size) + 1 :] = False
    columns = np.flatnonzero(large.any(axis=1))
    if not len(columns):
        return []
    power = power[columns]
    around = ndimage.convolve1d(power, _NEIGHBOURS, mode="mirror")
    # Near frequency 0 the mirror image would count a peak as its own neighbour: look only upwards.
    around[:, :6] = ndimage.convolve1d(power, np.repeat([1 / 6, 0], [6, 11]))[:, :6]
    tops = power == ndimage.maximum_filter1d(power, 3, mode="mirror")
    which, bins = np.nonzero(large[columns] & tops & (power > _PEAK_RATIO * around))
    order = np.argsort(-power[which, bins], kind="stable")
    # Of the series that peak in one bin, keep the strongest.
    order = order[np.sort(np.unique(bins[order], return_index=True)[1])][:_MOST_PEAKS]
    return [(int(columns[which[k]]), bins[k] / size) for k in order]


def _sinusoid(frequency: float, n: int) -> Floats:
    """Return an orthonormal basis, of shape (2, n), of the sinusoids at a frequency."""
    angles = 2 * np.pi * frequency * (np.arange(n) - (n - 1) / 2)
    basis = np.array([np.cos(angles), np.sin(angles)])  # Even and odd, so orthogonal.
    # At the Nyquist frequency one of the two vanishes, and must not be scaled up from rounding.
    return np.asarray(basis / np.maximum(np.linalg.norm(basis, axis=1), 1e-3)[:, None])


def _refine(x: Floats, frequency: float, reach: float) -> float:
    """Return the frequency, within `reach`, at which the series `x` have the most power.

    This is a zoom FFT: shift `frequency` to 0, sum blocks of rows, and pad the sums with zeros.
    A block spans at most 0.02 cycles at the offset `reach`, so summing loses almost no power,
    and there are at least 64 blocks if the rows allow. The padding gives a grid of 1 / (128 n).
    """
    n = x.shape[1]
    size = int(np.clip(0.02 / reach, 1, max(n // 64, 1)))
    shifted = x * np.exp(-2j * np.pi * frequency * np.arange(n))
    slow = np.add.reduceat(shifted, np.arange(0, n, size), axis=1).astype(np.complex64)
    n_points = fft.next_fast_len(128 * slow.shape[1])
    most = min(int(reach * size * n_points), n_points // 2)
    near = np.arange(-most, most + 1)
    power = (np.abs(fft.fft(slow, n_points)[:, near]) ** 2).sum(axis=0)
    return min(float(frequency + near[np.argmax(power)] / (size * n_points)), 0.5)


def _cycles(rows: Floats) -> Iterator[tuple[float, Floats]]:
    """Yield each cycle's frequency, and the share of each series' variance that it holds."""
    for recent, size in _scales(rows):
        x, n = _detrended(recent), len(recent)
        # Averaging weakens and aliases fast cycles, which the finer scale has covered anyway.
        for j, rough in _peaks(x, 0.5 if size == 1 else 0.2):
            waves = _sinusoid(frequency := _refine(x[[j]], rough, 1 / n), n)
            # A series that a random oscillation drives shows it through noise, which hides the
            # drift of its phase. So the judge is the series that shows the peak best, or half as
            # well with fewer gaps, which upset its lags.
            best = np.argsort(-(shares := ((x @ waves.T) ** 2).sum(axis=1)))[:_MOST_PEAKS]
            best = best[shares[best] > shares.max() / 2]
            j = best[np.isnan(recent[:, best]).sum(axis=0).argmin()]
            column = np.where(np.isnan(recent[:, j]), np.nan, x[j])
            test = added_regressors_test(column, np.array([0, n]), own_order(n), waves.T)
            # Bonferroni's bound. Refining tries about four frequencies for each row.
            if special.fdtrc(*test) > FALSE_ALARMS / (4 * x.size):
                continue
            # Measure it again on all rows, where a cycle whose phase does not hold loses its share.
            whole = x if n == len(rows) else _detrended(rows)
            frequency = _refine(whole[best], frequency / size, 0.5 / n / size)
            shares = ((whole @ _sinusoid(frequency, len(rows)).T) ** 2).sum(axis=1)
            if shares.max() >= LEAST_SHARE and frequency * len(rows) >= FEWEST_CYCLES:
                yield frequency, shares


def _calendar(clock: Clock, n_rows: int) -> dict[Season, float]:
    """Return the rows in each season of the calendar that the data goes through twice."""
    if not clock.kind.startswith("dates"):
        return {}
    periods: dict[Season, float] = {x: clock.rows_in(x) for x in SEASONS}
    periods["month"] = periods["year"] / 12  # The mean length makes a line at the first harmonics.
    if clock.unit == "weekly":  # Days of one row, or unequal ones, make no cycle.
        hours = np.unique(clock.slots // DAY, return_counts=True)[1]
        periods["day"] = 0 if np.ptp(hours) else hours[0] / clock.step
    repeated = (x for x in periods if FEWEST_CYCLES * clock.rows_in(x) <= n_rows)
    return {x: periods[x] for x in repeated if periods[x] > 1.5}


def _follows_the_sun(series: Recordings, rows: slice, season: Season, frequency: float) -> bool:
    """Say whether a cycle of the day or week ignores the changes of the local clock."""
    clock, labels = series.time.clock, series.time.labels
    if season not in ("day", "week") or clock.zone is None or clock.unit != "elapsed":
        return False
    if labels.hasnans:
        return False
    times, period = clock.times(labels[series.passed_rows[rows]]), clock.period(season)
    turns = round(frequency * period) * np.array([times / period, clock.phase(season, times)])
    amplitudes = np.exp(2j * np.pi * turns) @ _detrended(series.values[rows]).T
    sun, local = np.linalg.norm(amplitudes, axis=1)
    return bool(sun > (1 + 1e-6) * local)  # With no change of the clock they differ by rounding.


def find_cycles(series: Recordings) -> tuple[dict[Season, float], Floats]:
    """Return the seasons of the longest recording with their rows, and each series' largest share.

    Without dates, its phase says nothing of the other recordings, so it must hold half the rows.
    A peak goes to the first period of which it is a harmonic: one of the calendar, one that is
    found already, a whole number of rows, or else its own estimate.
    """
    rows, seasons = longest_recording(series.bounds), dict[Season, float]()
    n, clock, shares = rows.stop - rows.start, series.time.clock, np.zeros(series.n_series)
    # With fewer rows, there are too few Fourier frequencies to tell a peak from its neighbours.
    if n < 3 * (len(_NEIGHBOURS) - 1) or not (series.row_seconds or 2 * n >= len(series.values)):
        return seasons, shares
    for frequency, found in sorted(_cycles(series.values[rows]), key=lambda x: x[0]):
        shares, calendar = np.maximum(shares, found), _calendar(clock, n)
        own = (round(1 / frequency), float(f"{1 / frequency:.{len(str(n)) + 1}g}"))
        for season, period in [*calendar.items(), *seasons.items(), *zip(own, own, strict=True)]:
            # High harmonics lie so close that they match by chance, unless the period is exact.
            exact = season in ("day", "week") and (season in seasons or clock.unit == "weekly")
            highest = np.inf if exact else 12 if season in seasons else 6
            harmonic = np.clip(round(frequency * period), 1, highest)
            slip = 2 * SLIP if season in seasons or season in calendar else SLIP
            if abs(frequency - harmonic / period) * n < slip:
                break
        if season not in seasons:
            by_sun = _follows_the_sun(series, rows, season, frequency)
            seasons[round(period, 6) if by_sun else season] = period
    return seasons, shares


def _check_cycles(series: Recordings, order: int) -> bool:
    """Warn of any cycles, but for those of seasons that the model's `order` spans."""
    found, shares = find_cycles(series)
    if not found:
        return False
    clock, used = series.time.clock, series.source[1].seasons if series.source else ()
    # A season whose phase shifts, as at a change of the clocks, leaves peaks beside its own.
    known = np.array([k / clock.period(x) for x in used for k in range(1, 5)])
    slips = {x: np.abs(known - 1 / clock.period(x)) * series.longest for x in found}
    new = [x for x in found if not (slips[x] < 1).any()]
    if new or max(found.values()) > order:
        warn(
            "cycle.season" if new else "cycle.changing",
            periods=" and ".join(f"{x:.5g}" for x in found.values()),
            columns=series.name(np.flatnonzero(shares >= LEAST_SHARE)),
            share=shares.max(),
            seasons=[x if isinstance(x, str) or x % 1 else int(x) for x in (*used, *new)],
        )
    return True


def _is_rough(x: Floats, bounds: Ints) -> bool:
    """Say whether a series' mean squared step is over 1.5 times what a long memory would leave.

    In L rows of a random walk, it is ``6 / (L² - 1)`` of the sum of squares about their mean.
    """
    (counts, _, deviations), steps = recording_moments(x, bounds), inner_steps(x, bounds)
    of_a_walk = 6 * np.nansum(counts * deviations**2) / np.maximum(counts**2 - 1, 0).sum()
    return bool(np.nansum(steps**2) > 1.5 * of_a_walk * np.isfinite(steps).sum())


def _compare_recordings(series: Recordings, by_time: bool) -> tuple[Floats, Floats, Floats]:
    """Test dummies for the recordings, or for the times within them, on a thinned sample.

    Return each series' share of variance between the dummies, and the chances of an F ratio so
    large and so small. Dummies for the recordings bias the lags' coefficients (Nickell 1981), which
    raises F even under one mean. That grows with the share s, up to threefold in a random walk, so
    F is divided by 1 + 2 s. In short recordings that leaves little power, as the lags can pass any
    means off as memory. So a share clearly above three quarters counts as unequal means too,
    if the series `_is_rough`.
    """
    # Under eight rows, a recording's own mean cannot be told from its memory.
    rows, bounds = thinned_rows(series, 1 if by_time else 8, SAMPLE_ROWS)
    labels = recording_of(rows, series.bounds)
    if by_time:  # Padding before a recording counts as time, since it may align the trials.
        labels = rows - series.bounds[labels]
    labels = np.unique(labels, return_inverse=True)[1]
    order = int(np.clip(len(rows) // max(len(bounds) - 1, 1) // 10, 2, 4))
    wholes = bounds if by_time else bounds[[0, -1]]  # A course is a share of the variance within.
    found = np.array([[0.0], [1], [1]]).repeat(series.n_series, axis=1)
    for j, x in enumerate(series.values[rows].T if len(rows) else ()):
        seen = ~np.isnan(x)
        centred = (x - per_row(recording_moments(x, wholes)[1], wholes))[seen]
        counts = np.bincount(labels[seen])
        between = (np.bincount(labels[seen], centred) ** 2 / counts.clip(1)).sum()
        share, chance = between / max(centred @ centred, 1e-300), len(counts) / max(seen.sum(), 1)
        if centred.any() and not chance / 4 < share < chance + LEAST_SHARE * (1 - chance):
            extra, spare, ratio = added_regressors_test(x, bounds, order, labels)
            above = special.fdtrc(extra, spare, ratio / (1 if by_time else 1 + 2 * share))
            if not by_time and extra > 1 and _is_rough(x, bounds):
                above = min(above, special.fdtrc(extra, spare, share / max(1 - share, 1e-9) / 3))
            below = special.fdtr(extra, spare, 2 * ratio)
            found[:, j] = (share, above, 1) if share > chance else (share, 1, below)
    return found[0], found[1] * series.n_series, found[2] * series.n_series


def _check_shared_course(series: Recordings, order: int) -> bool:
    """Warn of a course that the recordings share, or else of cycles; say whether there is any."""
    shares, above, _ = _compare_recordings(series, by_time=True)
    data, found = series.passed, np.flatnonzero(above < FALSE_ALARMS)
    if not len(found):
        return _check_cycles(series, order)
    starts = data.time.labels[data.bounds[:-1]] if series.row_seconds else None
    together = starts is not None and starts.value_counts().max() > len(starts) / 2
    # What recordings of the same dates share may be a season of the calendar.
    if not (together and _check_cycles(series, order)):
        share = shares[found].max()
        warn("cycle.evoked", columns=series.name(found), share=share, rows=data.longest)
    return True


def check_means(series: Recordings, order: int) -> None:
    """Warn of cycles, of a course that the recordings share, and of their unequal means."""
    if len(series.bounds) <= 2:
        _check_cycles(series, order)
        return
    shares, above, below = _compare_recordings(series, by_time=False)
    if len(found := np.flatnonzero(above < FALSE_ALARMS)):
        fields = {"share": shares[found].max(), "fewest": FEWEST_CENTRED_ROWS}
        warn("means.unequal", columns=series.name(found), **fields)
    corrected = series.centring.columns if series.centring else np.False_
    found = np.flatnonzero((below < FALSE_ALARMS) & ~corrected)
    # A shared course adds to the variance within the recordings alone, which looks like centring.
    if not _check_shared_course(series, order) and len(found):
        warn("means.look_centred", columns=series.name(found))
