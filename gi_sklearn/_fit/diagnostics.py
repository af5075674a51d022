"""What a fit's residuals say of its tests. Only inference asks, so small fits work it out late.

A grid search or a bootstrap repeats a small fit many times and never asks, and the residuals'
screens would take a third of its time.

Tests take the residuals as white noise. One screen estimates the factor by which their
autocorrelation inflates the variance of a test's statistic, and reports the series in which the
factor is both large and significant. Judging by that factor is our own method.
A portmanteau test also looks for an order that is too low, which harms impulse responses first.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._fit.unevenness import Unevenness, measure_unevenness
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import YuleWalker, cholesky, invert_lower
from gi_sklearn._screening import FALSE_ALARMS
from gi_sklearn._utils.bounds import per_row, recording_moments, recording_of
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.typing import Floats, Ints

# Factors that matter show clearly in 4,000 rows, so longer data is sampled in segments.
_SEGMENTS, _SEGMENT_ROWS = 10, 400
# A rule of thumb: more lags would find slower autocorrelation, but add noise to every factor.
_LAGS = 16
# An autocorrelation from fewer pairs of rows is mostly noise.
_FEWEST_PAIRS = 30
# Autocorrelation that no other series shares leaves that test alone. It is reported only once it
# doubles the variances of the series' own estimates.
_OWN_FACTOR = 2.0
# The portmanteau test looks a year of months past the order. It takes 16 series at a time,
# which keeps its cost linear in the series, and needs five rows for each of them.
_EXTRA_LAGS, _BLOCK, _ROWS_PER_SERIES = 12, 16, 5
# A fit keeps copies of at most this many cells, 1.6 MB in all, until it is asked or stored.
_MOST_CELLS = 100_000


class ResidualFault(NamedTuple):
    """The screen that failed, the series that failed it, and their largest variance factor.

    A fault of the kind "low_order" has no factor but 1. Its `order` is one that reaches the
    correlations found, as far as the rows support it.
    """

    kind: str
    columns: list[int]
    factor: float
    order: int = 0


def _residuals(process: VARProcess, series: Recordings) -> tuple[Floats, Ints, Ints]:
    """Return the (d, n) residuals, rows and recordings of a sample of rows with a full history."""
    n_rows, order = len(series.values), process.order
    rows, values = np.arange(min(n_rows, _SEGMENTS * (_SEGMENT_ROWS + order))), series.values
    if n_rows > len(rows):
        starts = np.linspace(0, n_rows - _SEGMENT_ROWS - order, _SEGMENTS).astype(int)
        rows = (starts[:, None] + np.arange(_SEGMENT_ROWS + order)).ravel()
        values = values[rows]
    # With a series in each row of the array, NumPy's inner loops are long.
    x, n = np.subtract(values.T, process.location[:, None], order="C"), len(rows) - order
    errors = x[:, order:].copy()
    for lag, coef in enumerate(process.coef, start=1):
        errors -= coef @ x[:, order - lag : order - lag + n]
    errors /= np.sqrt(process.noise_covariance.diagonal())[:, None]
    rows, oldest = rows[order:], rows[:n]
    recording = recording_of(rows, series.bounds)
    whole = (rows - oldest == order) & (oldest >= series.bounds[recording])
    whole &= ~np.isnan(errors.sum(axis=0))
    return errors.compress(whole, axis=1), rows[whole], recording[whole]


def _on_time_grid(errors: Floats, rows: Ints, recording: Ints, reach: int) -> tuple[Floats, Floats]:
    """Return the residuals with zeros in their gaps, and a row that is 1 outside the gaps.

    Lagged products up to `reach` then need no mask. A longer gap is cut short, and one such gap
    parts the recordings. Single precision is ample for a screen, and twice as fast.
    """
    steps = np.minimum(np.diff(rows + reach * recording), reach + 1)
    places = np.append(0, np.cumsum(steps))
    grid = np.zeros((len(errors) + 1, places[-1] + 1), np.float32)
    grid[:-1, places], grid[-1, places] = errors, 1
    return grid[:-1], grid[-1]


def _pair_counts(seen: Floats, lags: Ints) -> tuple[Ints, Floats]:
    """Return those of the lags that have enough pairs of rows, and the numbers of pairs."""
    counts = np.array([seen[lag:] @ seen[:-lag] for lag in lags], dtype=float)
    return lags[counts >= _FEWEST_PAIRS], counts[counts >= _FEWEST_PAIRS]


def _autocorrelation(errors: Floats, seen: Floats) -> Floats:
    """Return each series' largest variance factor with any series, itself included.

    By Bartlett's formula, autocorrelations r and r' of two independent series multiply the
    variance of their sample correlation by ``1 + 2 Σ r(u) r'(u)``, summed over lags u > 0.
    """
    d, (lags, counts) = len(errors), _pair_counts(seen, 1 + np.arange(_LAGS))
    sums = [(errors[:, None, lag:] @ errors[:, :-lag, None]).ravel() for lag in lags]
    variance = np.einsum("it,it->i", errors, errors) / seen.sum()
    r = np.reshape(sums, (len(lags), d)) / counts[:, None] / variance
    # A series that passes the portmanteau test, n Σ r² against χ², counts as white.
    r *= special.chdtrc(max(len(r), 1), counts @ r**2) < FALSE_ALARMS / d
    factors = 1 + 2 * r.T @ r
    # Chance alone adds 1 / count to each r².
    own = factors.diagonal() - 2 * (1 / counts).sum()
    np.fill_diagonal(factors, np.where(own > _OWN_FACTOR, own, 1))
    return factors.max(axis=1)


def _portmanteau(white: Floats, lags: Ints, offsets: Floats) -> Floats:
    """Return ``Σ z²`` over the pairs of series at each lag.

    Each z is a sum of lagged products over the root of their sum of squares. So it has unit
    variance even if the noise has heavy tails or a changing variance. A lag's offset is added to
    each series' sum with itself.
    """
    squares = white**2
    sums = np.array([white[:, u:] @ white[:, :-u].T for u in lags], dtype=float)
    spread = np.array([squares[:, u:] @ squares[:, :-u].T for u in lags], dtype=float)
    sums += offsets[:, None, None] * np.eye(len(white))
    return np.asarray((sums**2 / np.maximum(spread, np.finfo(np.float32).tiny)).sum(axis=(1, 2)))


def _low_order(errors: Floats, seen: Floats, order: int, offset: float) -> Iterator[ResidualFault]:
    """Test that the residuals are uncorrelated with all those more than `order` rows before."""
    d, n, columns, wanted = len(errors), int(seen.sum()), [], 0
    lags, counts = _pair_counts(seen, order + 1 + np.arange(_EXTRA_LAGS))
    blocks = np.array_split(np.arange(d), -(-d // min(_BLOCK, n // _ROWS_PER_SERIES)))
    for block in blocks if len(lags) else ():
        part = errors[block].astype(float)
        if (factor := cholesky(part @ part.T / n)) is None:
            continue
        white = (invert_lower(factor) @ part).astype(np.float32)
        sizes, df = _portmanteau(white, lags, offset * counts), len(block) ** 2
        if special.chdtrc(df * len(lags), sizes.sum()) < FALSE_ALARMS / len(blocks):
            columns += block.tolist()
            # Reach the last lag that is significant alone, but keep two rows for a coefficient.
            clear = sizes >= min(special.chdtri(df, 0.05 / _EXTRA_LAGS), sizes.max())
            supported = (lags <= lags[clear][-1]) & (counts >= 2 * d * lags)
            wanted = max(wanted, int(lags[supported].max(initial=0)))
    if columns:
        yield ResidualFault("low_order", columns, 1.0, wanted)


def screen_residuals(process: VARProcess, segments: Recordings) -> tuple[ResidualFault, ...]:
    """Return the faults in the residuals of `process` on the observed segments of its data."""
    errors, rows, segment = _residuals(process, segments)
    if len(rows) < _FEWEST_PAIRS or not errors.any(axis=1).all():
        return ()
    order, offset = process.order, 0.0
    if centring := segments.centring:
        # Centring recordings of L rows lowers every autocorrelation by 1 / L, whatever the order.
        # Once the other series' residuals are centred too, all lack as much.
        bounds = np.append(np.flatnonzero(np.diff(segment, prepend=-1)), len(segment))
        errors -= per_row(recording_moments(errors.T, bounds)[1] * ~centring.columns, bounds).T
        offset = 1 / centring.lengths[centring.columns].mean()
    grid = _on_time_grid(errors, rows, segment, max(_LAGS, order + _EXTRA_LAGS))
    factors, df = _autocorrelation(*grid), 2 * order + 1  # The lags of one edge.
    # A factor is reported once a 5% test of an edge would reject twice as often.
    found = np.flatnonzero(factors > special.chdtri(df, 0.05) / special.chdtri(df, 0.1)).tolist()
    faults = [ResidualFault("autocorrelation", found, float(factors.max()))] if found else []
    return (*faults, *_low_order(*grid, order, offset))


class Diagnostics(NamedTuple):
    """The fields are part of the stored format.

    Attributes
    ----------
    residual_faults : tuple of ResidualFault
        What the residuals show against the assumptions of tests. Inference warns of them.
    unevenness : Unevenness or None
        The variance factors of robust errors. Formats 1 and 2 have none, nor has a fit in which
        hardly any row has a full history.
    """

    residual_faults: tuple[ResidualFault, ...]
    unevenness: Unevenness | None


class Deferred:
    """Diagnostics, or a call that gives them and is then let go, with the rows that it holds."""

    def __init__(self, source: Diagnostics | Callable[[], Diagnostics]) -> None:
        self._source = source

    def get(self) -> Diagnostics:
        """Return the diagnostics."""
        if not isinstance(found := self._source, Diagnostics):
            self._source = found = found()
        return found

    def __reduce__(self) -> tuple[type, tuple[Diagnostics]]:
        return Deferred, (self.get(),)


def diagnose(
    process: VARProcess, fit: YuleWalker, structure: Structure, taper: float, segments: Recordings
) -> Deferred:
    """Return the diagnostics of a fit to the observed `segments` of some data."""
    if segments.fading:  # The screens and the robust errors take all rows as equal.
        return Deferred(Diagnostics((), None))
    if small := segments.values.size + fit.factor.size <= _MOST_CELLS:
        # The user may change the rows after the fit.
        segments = replace(segments, values=segments.values.copy(), source=None)

    @one_blas_thread()
    def found() -> Diagnostics:
        faults = screen_residuals(process, segments)
        return Diagnostics(faults, measure_unevenness(process, fit, structure, segments, taper))

    return Deferred(found if small else found())
