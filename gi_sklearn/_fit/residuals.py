"""Screen a fit's residuals for what would invalidate its tests.

Tests take the residuals as white noise with one variance. Each screen estimates the factor by which
a departure from that inflates the variance of a test's statistic, and reports the series in which
the factor is both large and significant. Judging by that factor is our own method.
A portmanteau test also looks for an order that is too low, which harms impulse responses first.

References
----------
.. [1] Levene, H. (1960). In Contributions to Probability and Statistics: Essays in Honor of
   Harold Hotelling, 278-292. Stanford University Press.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._fit.centring import MOST_LAGS
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_CENTRED_ROWS, FEWEST_CENTRED_VALUES
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import cholesky, invert_lower
from gi_sklearn._utils.bounds import per_row, recording_of
from gi_sklearn._utils.typing import Floats, Ints

# Factors that matter show clearly in 4,000 rows, so longer data is sampled in segments.
_SEGMENTS, _SEGMENT_ROWS = 10, 400
# A rule of thumb: more lags would find slower autocorrelation, but add noise to every factor.
_LAGS = 16
# An autocorrelation from fewer pairs of rows is mostly noise.
_FEWEST_PAIRS = 30
# The level of each screen over all series. It is low because every fit is screened.
_FALSE_ALARMS = 1e-3
# A factor is reported once a test of an edge at the nominal level would reject twice as often.
_NOMINAL_LEVEL = 0.05
# Autocorrelation that no other series shares leaves that test alone. It is reported only once it
# doubles the variances of the series' own estimates.
_OWN_FACTOR = 2.0
# The portmanteau test looks a year of months past the order. It takes so many series at a time,
# which keeps its cost linear in the series, and needs so many rows for each of them.
_EXTRA_LAGS, _BLOCK, _ROWS_PER_SERIES = 12, 16, 5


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


def _centred(errors: Floats, recording: Ints) -> Floats:
    """Return residuals less their mean in each recording."""
    bounds = np.append(np.flatnonzero(np.diff(recording, prepend=-1)), len(recording))
    means = np.add.reduceat(errors.T, bounds[:-1]) / np.diff(bounds)[:, None]
    return np.asarray(errors - per_row(means, bounds).T)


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
    r *= special.chdtrc(max(len(r), 1), counts @ r**2) < _FALSE_ALARMS / d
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
    sums, spread = (
        np.array([x[:, lag:] @ x[:, :-lag].T for lag in lags], dtype=float)
        for x in (white, white**2)
    )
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
        if special.chdtrc(df * len(lags), sizes.sum()) < _FALSE_ALARMS / len(blocks):
            columns += block.tolist()
            # Reach the last lag that is significant alone, but keep two rows for a coefficient.
            clear = sizes >= min(special.chdtri(df, _NOMINAL_LEVEL / _EXTRA_LAGS), sizes.max())
            supported = (lags <= lags[clear][-1]) & (counts >= 2 * d * lags)
            wanted = max(wanted, int(lags[supported].max(initial=0)))
    if columns:
        yield ResidualFault("low_order", columns, 1.0, wanted)


def _unequal_variance(errors: Floats, recording: Ints) -> Floats:
    """Return E v² / (E v)² over the recordings' variances v; 1 where chance explains it.

    E v² is estimated from products of the squares in different rows, and not from fourth powers,
    so that heavy tails do not inflate it. Significance is judged by Levene's test [1], an
    analysis of variance of the absolute residuals.
    """
    errors, (d, n) = errors.T, errors.shape
    starts = np.flatnonzero(np.diff(recording, prepend=-1))
    k, counts = len(starts), np.diff(starts, append=n)[:, None]
    if k < 2 or n < 2 * k:
        return np.ones(d)
    sizes, squares, fourths = (
        np.add.reduceat(x, starts) for x in (np.abs(errors), errors**2, (errors**2) ** 2)
    )
    between = (sizes**2 / counts).sum(axis=0) - sizes.sum(axis=0) ** 2 / n
    within = (squares - sizes**2 / counts).sum(axis=0)
    ratio = between / (k - 1) / np.maximum(within / (n - k), np.finfo(float).tiny)
    products = ((squares**2 - fourths) / np.maximum(counts - 1, 1)).sum(axis=0)
    factor = products / counts[counts > 1].sum() / (squares.sum(axis=0) / n) ** 2
    return np.where(special.fdtrc(k - 1, n - k, ratio) < _FALSE_ALARMS / d, factor, 1)


def _spread_of_scales(process: VARProcess, rows: Floats) -> Floats:
    """Return the E v² / (E v)² that dividing by sample variances gives to equal recordings.

    The logarithm of a variance of L rows has a variance of about ``2 Σ ρ(k)² / L``, over all lags.
    """
    own = np.einsum("kii->ki", process.autocovariances(min(int(rows.min()), MOST_LAGS)))
    return np.asarray(np.exp((4 * ((own / own[0]) ** 2).sum(axis=0) - 2) / rows))


def _variance_kind(series: Recordings) -> str:
    """Name a difference of variance between recordings by what can be done about it."""
    if series.per_recording == "standardize":
        return "unequal_dynamics"
    starts = series.bounds[:-1]
    counts = np.add.reduceat(~np.isnan(series.values), starts, dtype=int)
    varies = np.fmax.reduceat(series.values, starts) > np.fmin.reduceat(series.values, starts)
    usable = ((counts == 0) | (counts >= FEWEST_CENTRED_VALUES) & varies).all()
    long = len(series.values) >= FEWEST_CENTRED_ROWS * len(starts)
    return "unequal_variance" if usable and long else "unequal_short_recordings"


def screen_residuals(
    process: VARProcess, segments: Recordings, series: Recordings, kept: Ints | slice
) -> tuple[ResidualFault, ...]:
    """Return the faults in the residuals of `process` on its training data.

    `segments` are the rows `kept` of `series`, whose recordings are cut at long gaps.
    """
    errors, rows, segment = _residuals(process, segments)
    if len(rows) < _FEWEST_PAIRS or not errors.any(axis=1).all():
        return ()
    df = 2 * process.order + 1  # The lags of one edge.
    limit = special.chdtri(df, _NOMINAL_LEVEL) / special.chdtri(df, 2 * _NOMINAL_LEVEL)
    recording = segment if isinstance(kept, slice) else recording_of(kept[rows], series.bounds)
    if series.centring:  # The residuals of every series then lack as much memory.
        errors[~series.centring.columns] = _centred(errors[~series.centring.columns], recording)
    grid = _on_time_grid(errors, rows, segment, max(_LAGS, process.order + _EXTRA_LAGS))
    screens = {"autocorrelation": _autocorrelation(*grid)}
    between = _unequal_variance(errors, recording)
    if between.max() > limit and series.centring and series.centring.scaled:
        between /= _spread_of_scales(process, series.centring.lengths)
    if between.max() > limit:
        screens[_variance_kind(series)] = between
    elif recording is not segment:
        screens["changing_variance"] = _unequal_variance(errors, segment)
    faults = (
        ResidualFault(kind, np.flatnonzero(factors > limit).tolist(), float(factors.max()))
        for kind, factors in screens.items()
        if factors.max() > limit
    )
    # Centring recordings of L rows lowers every autocorrelation by 1 / L, whatever the order.
    offset = 1 / series.centring.lengths[series.centring.columns].mean() if series.centring else 0.0
    return (*faults, *_low_order(*grid, process.order, offset))
