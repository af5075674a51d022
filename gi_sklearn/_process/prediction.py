"""Exact forecasts, residuals and Gaussian likelihood of an integrated VAR.

Each row goes by the cheapest of three routes, which agree where more than one applies:

- With p complete rows before it, the VAR's own recursion [1]_ is a linear filter.
- A complete initial window is L z for the Cholesky factor L of its covariance and standardised
  innovations z, so one triangular solve serves all recordings.
- The Kalman filter takes the rest.

`values` has shape ``(T, d)``, and `irregular` is its `kalman.irregular_rows`.

References
----------
.. [1] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import solve_triangular

from gi_sklearn._process.kalman import LOG_2PI, IntegratedVAR, State, kalman_filter
from gi_sklearn._process.moments import CHUNK_CELLS
from gi_sklearn._process.recursion import continue_windows, forecast_maps
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import residual_filter
from gi_sklearn._utils.bounds import recording_of
from gi_sklearn._utils.typing import Floats, Ints


def _apply_filter(taps: Floats, values: Floats, center: Floats) -> Iterator[tuple[slice, Floats]]:
    """Apply the ``(d, w d)`` map `taps` to the centred window of w rows that ends at each row.

    Yield a slice of rows and their results. Rows whose window reaches before their recording come
    out wrong, and the caller overwrites them.
    """
    n_rows, d = values.shape
    width = taps.shape[1] // d
    # Wide data still gets enough rows for fast products, and for the overlap to cost little.
    step = max(CHUNK_CELLS // d, 4 * width, 256)
    for start in range(0, n_rows, step):
        begin, stop = max(0, start - width), min(start + step, n_rows)
        chunk = np.subtract(values[begin:stop], center, order="C")
        result = np.zeros(chunk.shape)
        for lag in range(min(width, len(chunk))):
            tap = taps[:, (width - 1 - lag) * d : (width - lag) * d]
            result[lag:] += chunk[: len(chunk) - lag] @ tap.T
        yield slice(start, stop), result[start - begin :]


def _split_irregular(
    var: IntegratedVAR, values: Floats, bounds: Ints, irregular: Ints
) -> tuple[list[Ints], Ints]:
    """Split the irregular rows into complete initial windows and rows for the Kalman filter.

    A short recording has a short window, so there is one ``(n_windows, length)`` array of rows for
    each length.
    """
    if var.presample:
        return [], irregular
    recording = recording_of(irregular, bounds)
    in_initial = irregular - bounds[recording] < var.order
    complete = np.zeros(len(bounds) - 1, dtype=bool)
    complete[recording[in_initial]] = True
    complete[recording[in_initial][np.isnan(values[irregular[in_initial]]).any(axis=1)]] = False
    starts, lengths = bounds[:-1][complete], np.minimum(np.diff(bounds), var.order)[complete]
    initial: list[Ints] = [starts[lengths == n, None] + np.arange(n) for n in np.unique(lengths)]
    return initial, irregular[~(in_initial & complete[recording])]


def _initial_innovations(var: IntegratedVAR, values: Floats, rows: Ints) -> Floats:
    """Return ``z = L⁻¹ x`` for initial windows of one length, as ``(n_windows, length d)``."""
    cells = (values[rows] - var.location).reshape(len(rows), -1)
    factor = var.initial_factor[: cells.shape[1], : cells.shape[1]]
    return solve_triangular(factor, cells.T, lower=True, check_finite=False).T


def _forecast_terms(var: IntegratedVAR, with_std: bool) -> Iterator[tuple[Floats, Floats]]:
    """Yield, for h = 1, 2, ..., the forecast map and the error variances given a known window.

    The variances are the diagonal of ``Σ Ψ(k) Σ Ψ(k)'`` over k < h, for the impulse responses Ψ.
    """
    variance: Floats = np.zeros(var.n_series)
    for ahead, response in forecast_maps(var.coef):
        if with_std:
            variance = variance + ((response @ var.noise_factor) ** 2).sum(axis=1)
        yield ahead, variance


def _initial_forecasts(
    var: IntegratedVAR, terms: list[tuple[Floats, Floats]]
) -> tuple[Floats, Floats]:
    """Return the map from an initial window's innovations to the forecasts made at its rows.

    The map is ``(p d, p d)``, and comes with the ``(p, d)`` error variances. `terms` are the
    `_forecast_terms` of the last horizons up to the one wanted: one for each target that lies
    beyond the window.
    """
    d, factor = var.n_series, var.initial_factor
    maps, variances = zip(*terms, strict=True)
    loading = np.vstack([factor[len(terms) * d :], np.vstack(maps) @ factor])
    row = np.arange(len(factor)) // d
    # Innovations after the row at which a forecast is made belong to its error.
    unseen = loading * (row > row[:, None])
    variance = np.einsum("ij,ij->i", unseen, unseen).reshape(-1, d)
    variance[-len(terms) :] += variances
    return loading - unseen, variance


def _forecast_std(state: State, ahead: Floats, variance: Floats) -> Floats:
    """Return a forecast's standard error: future noise, plus the state's own uncertainty."""
    loading = ahead[:, state.unknown]
    from_state = ((loading @ state.covariance) * loading).sum(axis=1)
    return np.sqrt(variance + np.maximum(from_state, 0))


def predict(
    var: IntegratedVAR, values: Floats, bounds: Ints, irregular: Ints, horizon: int, with_std: bool
) -> tuple[Floats, Floats | None]:
    """Return, in row t, the forecast of row ``t + horizon`` from rows up to t, and its error.

    Both are NaN for a series that still lacks a diffuse initial value.
    """
    terms = deque(islice(_forecast_terms(var, with_std), horizon), maxlen=max(var.order, 1))
    ahead, variance = terms[-1]
    mean, drift = np.empty(values.shape), var.drift
    if drift.any():
        at_rest = np.zeros((1, var.order, len(drift)))
        drift = continue_windows(var.coef, drift, at_rest, horizon)[0, -1]
    std = np.full(values.shape, np.sqrt(variance)) if with_std else None
    for chunk, part in _apply_filter(ahead, values, var.location):
        mean[chunk] = part + drift
    initial, others = _split_irregular(var, values, bounds, irregular)
    if initial:
        loading, variances = _initial_forecasts(var, list(terms))
    for rows in initial:
        size = rows.shape[1] * var.n_series
        forecasts = _initial_innovations(var, values, rows) @ loading[:size, :size].T
        mean[rows] = forecasts.reshape(*rows.shape, -1)
        if std is not None:
            std[rows] = np.sqrt(variances[: rows.shape[1]])
    for row, _, _, state in kalman_filter(var, values, bounds, others):
        mean[row] = ahead @ state.mean + drift
        if std is not None:
            std[row] = _forecast_std(state, ahead, variance)
    mean += var.location
    if var.integrated:
        undetermined = var.diffuse_remaining(values, bounds) > ~np.isnan(values)
        mean[undetermined] = np.nan
        if std is not None:
            std[undetermined] = np.nan
    return mean, std


def residuals(
    process: VARProcess | IntegratedVAR, values: Floats, bounds: Ints, irregular: Ints
) -> Floats:
    """Return each row less its prediction from the rows before; NaN where either is unknown."""
    var, errors = IntegratedVAR.of(process), np.empty(values.shape)
    for chunk, part in _apply_filter(residual_filter(var.coef), values, var.location):
        errors[chunk] = part - var.drift
    initial, others = _split_irregular(var, values, bounds, irregular)
    for rows in initial:
        shocks = _initial_innovations(var, values, rows).reshape(*rows.shape, -1)
        for t, at in enumerate(range(0, shocks[0].size, var.n_series)):
            own = slice(at, at + var.n_series)
            errors[rows[:, t]] = shocks[:, t] @ var.initial_factor[own, own].T
    for row, prediction, _, _ in kalman_filter(var, values, bounds, others):
        errors[row] = values[row] - var.location - prediction
    if var.integrated:
        errors[var.diffuse_remaining(values, bounds) > 0] = np.nan
    return errors


def log_likelihood(var: IntegratedVAR, values: Floats, bounds: Ints, irregular: Ints) -> float:
    """Return the log density of the observed cells, with all its constants.

    It is the sum of each row's density given the rows before (the prediction error
    decomposition), and is conditional on any diffuse initial values.
    """
    constant = var.n_series * LOG_2PI + 2 * np.log(var.noise_factor.diagonal()).sum()
    densities = np.empty(len(values))
    for chunk, shocks in _apply_filter(var.innovation, values, var.location):
        shocks -= np.linalg.solve(var.noise_factor, var.drift) if var.drift.any() else 0
        densities[chunk] = -(constant + np.einsum("ti,ti->t", shocks, shocks)) / 2
    initial, others = _split_irregular(var, values, bounds, irregular)
    for rows in initial:
        shocks = _initial_innovations(var, values, rows)
        size = shocks.shape[1]
        cells = -(LOG_2PI + shocks**2) / 2 - np.log(var.initial_factor.diagonal()[:size])
        cells[:, var.initial_diffuse[:size]] = 0
        densities[rows] = cells.reshape(*rows.shape, -1).sum(axis=2)
    for filtered in kalman_filter(var, values, bounds, others):
        densities[filtered.row] = filtered.log_density
    return float(densities.sum())


def forecast_path(
    var: IntegratedVAR, state: State, steps: int, with_std: bool
) -> tuple[Floats, Floats | None]:
    """Return the ``(steps, d)`` forecasts after `state`, less the mean, and their errors."""
    d = var.n_series
    path = continue_windows(var.coef, var.drift, state.mean.reshape(1, var.order, d), steps)[0]
    std = np.empty((steps, d)) if with_std else None
    if std is not None:
        for h, terms in enumerate(islice(_forecast_terms(var, with_std), steps)):
            std[h] = _forecast_std(state, *terms)
    return path, std
