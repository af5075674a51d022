"""Find cycles with a fixed period and phase, such as a day or a year.

A stationary process can have a sharp spectral peak too, but its phase drifts and its own past
predicts it. So a cycle must pass three steps:

1. It is a peak of the periodogram, under a Hann window [1]_.
2. One sinusoid takes nearly all the power near that peak. This is a local F ratio, in the spirit
   of Thomson's test for a spectral line [2]_, but with neighbouring frequencies in place of tapers.
3. The sinusoid is significant in a regression of the series on its own past.

The combination is our own. Only step 3 has a nominal level; the other limits are rules of thumb.
Frequencies are in cycles per row, so the Fourier frequencies of n rows are 1 / n apart.

References
----------
.. [1] F. J. Harris (1978). On the use of windows for harmonic analysis with the discrete Fourier
   transform. Proceedings of the IEEE 66, 51-83.
.. [2] D. J. Thomson (1982). Spectrum estimation and harmonic analysis. Proceedings of the IEEE
   70, 1055-1096.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.time.clock import DAY, SEASONS
from gi_sklearn._screening.findings import LEAST_SHARE, Detection
from gi_sklearn._screening.summer_time import fitting_season
from gi_sklearn._utils.bounds import longest_recording
from gi_sklearn._utils.typing import Bools, Floats

# In seconds. Months differ in length, but their mean length makes a line at the first harmonics.
_CALENDAR = {name: x / 1e6 for name, x in (SEASONS | {"month": SEASONS["year"] / 12}).items()}
# A cycle must be seen twice, with a margin for the error of the frequency.
FEWEST_CYCLES = 1.95
# Fewer rows have too few Fourier frequencies to tell a peak from the 16 around it.
_FEWEST_ROWS = 48
# These bound the cost: the rows of one periodogram, the rows that are averaged into one to reach
# slower cycles, and the peaks (or the series of one peak) that are examined.
_MOST_ROWS, _BLOCK_ROWS, _MOST_PEAKS = 4_096, 32, 8
# The mean of six bins on each side, outside the Hann window's main lobe of ±2 bins.
_NEIGHBOURS = np.array([1.0] * 6 + [0.0] * 5 + [1.0] * 6) / 12
# The least ratios to the power nearby, in steps 1 and 2. A period of the calendar is expected in
# advance, so it needs less evidence.
_PEAK_RATIO, _LINE_RATIO, _CALENDAR_RATIO = 12.0, 30.0, 10.0
# The level of step 3, shared by all series and frequencies. The χ² distribution is only
# approximate, so it is set well within the 2% allowed to all screens.
_FALSE_ALARMS = 0.0005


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
    yield rows[-_MOST_ROWS:], size
    while len(rows) > _MOST_ROWS:
        count = len(rows) // _BLOCK_ROWS
        blocks = rows[len(rows) - count * _BLOCK_ROWS :].reshape(count, _BLOCK_ROWS, -1)
        means = np.einsum("ktd->kd", blocks) / _BLOCK_ROWS
        if np.isnan(means).any():
            seen = np.count_nonzero(~np.isnan(blocks), axis=1)
            means = np.nansum(blocks, axis=1) / np.where(seen, seen, np.nan)
        rows, size = means, size * _BLOCK_ROWS
        yield rows[-_MOST_ROWS:], size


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


def _line_ratios(x: Floats, frequency: float) -> tuple[Floats, Floats]:
    """Return each series' share s of variance in a sinusoid, and its F ratio, both of shape (d,).

    The ratio is s / (2 mean |R(f)|² / n). R is the Fourier transform of the residuals, and f runs
    over five Fourier frequencies on each side, from about one cycle in n rows up to Nyquist's.
    """
    n = x.shape[1]
    basis = _sinusoid(frequency, n)
    weights = x @ basis.T
    near = frequency + np.delete(np.arange(-5, 6), 5) / n
    near = near[(near > 0.9 / n) & (near < 0.5)]
    angles = (2 * np.pi * np.outer(near, np.arange(n))).astype(np.float32)
    left = (x - weights @ basis) @ np.vstack([np.cos(angles), np.sin(angles)]).T
    shares = (weights**2).sum(axis=1)
    return shares, shares / np.maximum(4 * (left**2).mean(axis=1) / n, 1e-20)


def own_order(n_rows: int) -> int:
    """Return the order of the autoregression in which a cycle is tested.

    It is at least 2, which an oscillation takes. It grows by one for every 40 rows, so that the fit
    stays precise, and stops at 8 to stay cheap.
    """
    return int(np.clip(n_rows // 40, 2, 8))


def _likelihood_ratio(x: Floats, frequency: float) -> float:
    """Return the likelihood ratio statistic of a sinusoid in one series' autoregression.

    It is df × log(RSS without the sinusoid / RSS with it), about χ² with 2 degrees of freedom.
    """
    n, order = len(x), own_order(len(x))
    past = [x[order - u : n - u] for u in range(1, order + 1)]
    terms = np.vstack([*past, _sinusoid(frequency, n)[:, order:], x[order:]])
    # The ridge stands for a little noise, without which the past predicts any sinusoid. The
    # squares in the factor's last row are the parts of the RSS: cosine, sine and remainder.
    last = np.linalg.cholesky(terms @ terms.T + 1e-6 * np.eye(len(terms)))[-1, -3:] ** 2
    return float((n - order - len(terms)) * np.log(last.sum() / last[-1]))


def _calendar(series: Recordings, n_rows: int) -> dict[str, float]:
    """Return the period in rows of each season of the calendar that the rows go through twice."""
    if not series.row_seconds:
        return {}
    periods = {name: seconds / series.row_seconds for name, seconds in _CALENDAR.items()}
    if (clock := series.time.clock).unit == "weekly":
        periods["week"] = len(clock.slots) / clock.step
        hours = np.unique(clock.slots // DAY, return_counts=True)[1]
        periods["day"] = hours[0] / clock.step
        if hours.max() == 1 or np.ptp(hours):  # Days of one row, or unequal ones, make no cycle.
            del periods["day"]
    # `AdjustedGI` counts the longest month, and the rows of a calendar without its holidays.
    needed = {name: max(x, clock.rows_in(name)) for name, x in periods.items()}
    return {name: x for name, x in periods.items() if FEWEST_CYCLES * needed[name] <= n_rows}


def _calendar_name(
    frequency: float, reach: float, periods: dict[str, float], highest: float = 6
) -> str | None:
    """Return the season among `periods` of which a frequency is a harmonic, to within `reach`.

    By default only the first six count, since higher ones lie close enough to match by chance. A
    further 0.1% is allowed, which covers the difference between years of 365 and 365.25 days.
    """
    for name, period in periods.items():
        harmonic = round(frequency * period)
        near = abs(frequency - harmonic / period) <= reach + 1e-3 * frequency
        if 1 <= harmonic <= highest and near:
            return name
    return None


def _cycles(rows: Floats, calendar: dict[str, float]) -> Iterator[tuple[float, str | None, Floats]]:
    """Yield each cycle's frequency, its name in the calendar, and the series' shares in it."""
    for recent, size in _scales(rows):
        x, n = _detrended(recent), len(recent)
        # Averaging weakens and aliases fast cycles, which the finer scale has covered anyway.
        for j, rough in _peaks(x, 0.5 if size == 1 else 0.2):
            frequency = _refine(x[[j]], rough, 1 / n)
            # A clear line is located to well within 0.3 of the spacing of Fourier frequencies.
            name = _calendar_name(frequency / size, 0.3 / n / size, calendar)
            shares, ratios = _line_ratios(x, frequency)
            # A series that a random oscillation drives shows it through noise, which hides the
            # drift of its phase. So the series that shows the peak best is the one to judge.
            j = int(np.argmax(shares))
            tried = len(x) * (len(_CALENDAR) if name else n)
            if ratios[j] < (_CALENDAR_RATIO if name else _LINE_RATIO):
                continue
            # Bonferroni's bound, with P(χ² > c) = exp(-c / 2) for 2 degrees of freedom.
            if _likelihood_ratio(x[j], frequency) < 2 * np.log(tried / _FALSE_ALARMS):
                continue
            # Measure it again on all rows, in the series that show it at least half as well as
            # the best. A cycle whose phase does not hold throughout then loses its share.
            whole = x if n == len(rows) else _detrended(rows)
            best = np.argsort(-shares)[:_MOST_PEAKS]
            best = best[shares[best] > shares[j] / 2]
            frequency = _refine(whole[best], frequency / size, 0.5 / n / size)
            shares = ((whole @ _sinusoid(frequency, len(rows)).T) ** 2).sum(axis=1)
            # Once the cycle is established, weaker evidence will do to name the other series.
            shares = shares * (ratios > _CALENDAR_RATIO / 2)
            if shares.max() >= LEAST_SHARE and frequency * len(rows) >= FEWEST_CYCLES:
                yield frequency, name, shares


def _period(frequency: float, n_rows: int) -> float:
    """Return the period with the fewest digits that slips under 0.04 cycles over all rows."""
    rounded = (round(1 / frequency, digits) for digits in range(12))
    return next(x for x in rounded if abs(1 / x - frequency) * n_rows < 0.04)


def _is_harmonic(multiples: Floats, n_cycles: float) -> Bools:
    """Mark the ratios m of a frequency to lower ones that are whole numbers, within their error.

    If a lower frequency is off by 1 / (4 n), m is off by m² / (4 `n_cycles`). That soon covers
    any ratio, so only the first 12 harmonics count.
    """
    whole = np.rint(multiples)
    return (whole <= 12) & (np.abs(multiples - whole) < 0.25 * multiples**2 / n_cycles)


def find_cycles(series: Recordings) -> Iterator[Detection]:
    """Find the cycles of the longest recording.

    Without dates, its phase says nothing of the other recordings, so it must hold half the rows.

    Yields
    ------
    "cycles"
        ``seasons`` maps each cycle, as `AdjustedGI` would take it, to its period in rows.
        ``share`` is the largest share of a variance in one sinusoid.
    """
    rows = series.values[longest_recording(series.bounds)]
    if len(rows) < _FEWEST_ROWS or not (series.row_seconds or 2 * len(rows) >= len(series.values)):
        return
    seasons: dict[str | float, float] = {}
    shares = np.zeros(series.n_series)
    calendar, weekly = _calendar(series, len(rows)), series.time.clock.unit == "weekly"
    for frequency, name, found in sorted(_cycles(rows, calendar), key=lambda x: x[0]):
        shares = np.maximum(shares, found)
        multiples = frequency * np.array([x for key, x in seasons.items() if key not in _CALENDAR])
        # Any harmonic belongs to a season that is found already, or by which the rows are laid
        # out. Only those of a year lie so close that they would take in other cycles.
        known = {
            key: x
            for key, x in calendar.items()
            if (key in seasons and key != "year") or (weekly and key in ("day", "week"))
        }
        if name := name or _calendar_name(frequency, 0.3 / len(rows), known, np.inf):
            seasons[name] = calendar[name]
        elif not _is_harmonic(multiples, frequency * len(rows)).any():
            period = _period(frequency, len(rows))
            seasons[int(period) if period.is_integer() else period] = period
    if seasons:
        columns = np.flatnonzero(shares >= LEAST_SHARE)
        seasons = {
            fitting_season(series, key, columns) if isinstance(key, str) else key: x
            for key, x in seasons.items()
        }
        yield Detection("cycles", columns, {"seasons": seasons, "share": shares.max()})
