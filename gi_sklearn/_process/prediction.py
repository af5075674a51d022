"""Exact predictions and likelihood: matrix products, and the filter where needed."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from gi_sklearn._process.filtering import LOG_2PI, State, run_filter
from gi_sklearn._process.recursion import forecast_maps
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import error_taps, invert_lower
from gi_sklearn._typing import Floats, Ints

_CHUNK_CELLS = 1 << 17


def _apply(taps: Floats, values: Floats, center: Floats) -> Iterator[tuple[slice, Floats]]:
    """Apply a map to the centred window that ends at each row, a chunk at a time.

    Rows whose window reaches before their recording come out wrong, and are the
    filter's to overwrite.
    """
    n_rows, d = values.shape
    width = taps.shape[1] // d
    step = max(_CHUNK_CELLS // d, 4 * width, 256)
    for start in range(0, n_rows, step):
        begin, stop = max(0, start - width), min(start + step, n_rows)
        chunk = np.subtract(values[begin:stop], center, order="C")
        result = np.zeros(chunk.shape)
        for lag in range(min(width, len(chunk))):
            tap = taps[:, (width - 1 - lag) * d : (width - lag) * d]
            result[lag:] += chunk[: len(chunk) - lag] @ tap.T
        yield slice(start, stop), result[start - begin :]


def _forecast_terms(process: VARProcess) -> Iterator[tuple[Floats, Floats]]:
    """Yield each horizon's forecast map, and its error variances from a known window."""
    factor = np.linalg.cholesky(process.noise_covariance)
    variance: Floats = np.zeros(process.n_series)
    for ahead, response in forecast_maps(process.coef):
        variance = variance + ((response @ factor) ** 2).sum(axis=1)
        yield ahead, variance


def _from_state(state: State, ahead: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return the centred forecast from a state, and its standard deviation."""
    loading = ahead[:, state.unknown]
    doubt = ((loading @ state.covariance) * loading).sum(axis=1)
    return ahead @ state.mean, np.sqrt(variance + np.maximum(doubt, 0))


def predict(
    process: VARProcess,
    values: Floats,
    bounds: Ints,
    irregular: Ints,
    horizon: int,
    with_std: bool,
) -> tuple[Floats, Floats | None]:
    """Return, in row t, the forecast of row ``t + horizon`` from rows up to t."""
    ahead, variance = next(islice(_forecast_terms(process), horizon - 1, None))
    mean = np.empty(values.shape)
    std = np.full(values.shape, np.sqrt(variance)) if with_std else None
    for rows, part in _apply(ahead, values, process.location):
        mean[rows] = part
    for filtered in run_filter(process, values, bounds, irregular):
        mean[filtered.row], spread = _from_state(filtered.state, ahead, variance)
        if std is not None:
            std[filtered.row] = spread
    mean += process.location
    return mean, std


def residuals(process: VARProcess, values: Floats, bounds: Ints, irregular: Ints) -> Floats:
    """Return each row less its prediction from the rows before; NaN where missing."""
    errors = np.empty(values.shape)
    for rows, part in _apply(error_taps(process.coef), values, process.location):
        errors[rows] = part
    for row, prediction, _, _ in run_filter(process, values, bounds, irregular):
        errors[row] = values[row] - process.location - prediction
    return errors


def log_likelihood(process: VARProcess, values: Floats, bounds: Ints, irregular: Ints) -> float:
    """Return the log density of the observed cells, constants included."""
    factor = np.linalg.cholesky(process.noise_covariance)
    constant = process.n_series * LOG_2PI + 2 * np.log(factor.diagonal()).sum()
    taps = invert_lower(factor) @ error_taps(process.coef)
    densities = np.empty(len(values))
    for rows, shocks in _apply(taps, values, process.location):
        densities[rows] = -(constant + np.einsum("ti,ti->t", shocks, shocks)) / 2
    for filtered in run_filter(process, values, bounds, irregular):
        densities[filtered.row] = filtered.log_density
    return float(densities.sum())


def forecast_path(process: VARProcess, state: State, steps: int) -> tuple[Floats, Floats]:
    """Return the ``(steps, d)`` forecasts after `state`, and their standard errors."""
    mean, std = np.empty((2, steps, process.n_series))
    for h, (ahead, variance) in enumerate(islice(_forecast_terms(process), steps)):
        mean[h], std[h] = _from_state(state, ahead, variance)
    return mean + process.location, std
