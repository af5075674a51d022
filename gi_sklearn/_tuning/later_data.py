"""Read later data that `AutoGI`'s own choices would otherwise refuse.

The user asked for neither the logarithms nor the seasons. So a value may be too low for a chosen
logarithm, and an array does not say where in a chosen season it starts.
"""

from dataclasses import replace

import numpy as np
from scipy import signal

from gi_sklearn._adjust.adjustment import Adjustment, logged
from gi_sklearn._adjust.terms import Inputs
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._utils.warnings import warn
from gi_sklearn.exceptions import OutlierWarning

# So many last rows fix a phase, and so many starts reach every joint phase of ordinary cycles.
_MOST_ROWS, _MOST_STARTS = 2_000, 10_000


def floored(whole: Recordings, settings: Settings) -> Recordings:
    """Raise the values that lie over halfway from zero to where their logarithm ends."""
    floors = np.where(settings.logs, -settings.offsets_of(np.arange(whole.n_series)) / 2, -np.inf)
    if not (low := whole.values < floors).any():
        return whole
    warn(
        f"X is far below its training values in {whole.name(np.flatnonzero(low.any(axis=0)))}, "
        "and too negative for the logarithm that was chosen. Such values are raised to fit it. If "
        "they are more than a sensor's noise, fit again to data that has them.",
        OutlierWarning,
    )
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
    cross, power = (
        signal.fftconvolve(a, b[::-1], "valid", axes=0) for a, b in ((m, x), (m**2, seen * 1.0))
    )
    squares = np.maximum((x**2).sum(axis=0) - 2 * cross + power, np.finfo(float).tiny)
    return replace(whole, start=float(np.argmin(np.log(squares) @ seen.sum(axis=0))))
