"""Check scalar arguments, and refuse requests that are too large before any memory is taken."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_scalar

from gi_sklearn._messages import warn
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Floats

# One d × d matrix is then 32 MB, and a fit holds several for each lag.
MAX_SERIES = 2_000
# A round limit, above a week of hourly lags (168) or a year of daily ones, that catches slips.
MAX_ORDER = 1_000
# The limit of (order + 1) * d. A window's covariance then takes 0.5 GB.
MAX_LAGGED_SERIES = 8_000
# Forecasts and responses loop over their steps in Python, so this holds a call to seconds.
MAX_STEPS = 100_000
# The floats of the largest result take 1.6 GB.
MAX_RESULT_CELLS = 200_000_000
# A range this small beside the values is their rounding: some hundreds of machine epsilons.
ROUNDING = 1e-13
# The usual error rates go up to this, and nobody wants so low a coverage.
_LARGEST_ALPHA = 0.1


def check_count(value: Any, name: str, low: int = 0, high: int | None = None) -> int:
    """Return `value` as an int, or raise an error that names the parameter."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    check_scalar(value, name, Integral, min_val=low)
    if high is not None and int(value) > high:
        raise ValueError(f"{name}={value} is above the limit of {high:,}. Pass a smaller {name}.")
    return int(value)


def check_real(
    value: Any, name: str, low: float, high: float = np.inf, closed: str = "neither"
) -> float:
    """Return `value` as a float in an interval; `closed` says which ends belong."""
    check_scalar(value, name, Real, min_val=low, max_val=high, include_boundaries=closed)
    if np.isnan(value):
        raise ValueError(f"{name} must be a number between {low} and {high}, got nan.")
    return float(value)


def check_level(level: Any) -> float:
    """Return an interval's coverage, with a warning if it looks like an error rate."""
    if isinstance(level, Real) and 1 < float(level) < 100:
        raise ValueError(f"level is a share, not a percentage. Pass level={float(level) / 100:g}.")
    share = check_real(level, "level", 0, 1)
    if share <= _LARGEST_ALPHA:
        warn("argument.level", level=share, coverage=1 - share)
    return share


def check_n_jobs(n_jobs: Any) -> None:
    """Refuse what joblib does not take as a number of workers."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a whole number but 0, got {n_jobs!r}.")


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")
    return value


def check_flag(value: Any, name: str) -> bool:
    """Return a parameter that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_result_size(cells: int, name: str, verb: str = "Reduce") -> None:
    """Refuse a result with more numbers than `MAX_RESULT_CELLS`, and say to `verb` `name`."""
    if cells > MAX_RESULT_CELLS:
        limit = MAX_RESULT_CELLS
        raise ValueError(f"{cells:,} numbers are above the limit of {limit:,}. {verb} {name}.")


def check_frequencies(freqs: ArrayLike, n_series: int, fs: float | None = None) -> Floats:
    """Return `freqs` as a vector, if a spectral matrix at each of them can be held.

    With the sampling rate `fs`, warn of frequencies that alias.
    """
    values = np.atleast_1d(np.asarray(freqs, dtype=float))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError("freqs must be a one-dimensional array of finite numbers.")
    # A complex number is two floats, and a work array is as large as the result.
    check_result_size(4 * len(values) * n_series**2, "the number of freqs")
    # The margin lets a Nyquist frequency pass that rounding has raised.
    if fs is not None and (highest := np.abs(values).max()) > fs / 2 * (1 + 1e-9):
        warn("argument.aliased", highest=highest, fs=fs)
    return values


def check_band(band: Any, fs: Any) -> Floats | None:
    """Return the cycles per row over which a band is averaged, or None if there is no band."""
    fs = check_real(fs, "fs", 0)
    if band is None:
        return None
    if np.shape(band) != (2,):
        raise ValueError(f"band must be a pair (low, high), got {shorten(band)}.")
    low, high = (check_real(x, "band", 0, closed="left") for x in band)
    if not low <= high <= fs / 2:
        remedy = "If it is in hertz, pass the rows per second as fs=."
        raise ValueError(
            f"band must rise and end by fs / 2 = {fs / 2:g}, got ({low:g}, {high:g}). "
            + (remedy if low <= high else f"Pass band=({high:g}, {low:g}).")
        )
    # The midpoint rule at 256 frequencies, a rule of thumb, in 8 batches to bound the memory.
    edges = np.linspace(low / fs, high / fs, 257)
    return ((edges[1:] + edges[:-1]) / 2).reshape(8, -1)


def check_model_size(order: int, n_series: int) -> None:
    """Refuse a model whose block Toeplitz matrix would be too large."""
    if (order + 1) * n_series > MAX_LAGGED_SERIES:
        raise ValueError(
            f"order={order} with {n_series} series is above the limit of "
            f"{MAX_LAGGED_SERIES:,} for (order + 1) * series. Use an order of at most "
            f"{MAX_LAGGED_SERIES // n_series - 1}."
        )
