"""Predict cells from the past and the future: imputation, and conditional forecasts.

Both are Gaussian conditional distributions, which `smoothing.Smoother` computes. They differ in
the prior of the initial window: the process's own for imputation, and the Kalman filter's last
state for a forecast.
"""

import numpy as np

from gi_sklearn._process.kalman import (
    IntegratedVAR,
    State,
    covariance_factor,
    filtered_state,
    irregular_rows,
)
from gi_sklearn._process.prediction import forecast_path
from gi_sklearn._process.smoothing import Smoother, pad_recordings
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import invert_lower
from gi_sklearn._utils.bounds import last_values, per_row
from gi_sklearn._utils.typing import Bools, Floats, Ints

# The precision of n consecutive unknown values of a twice-integrated series has a condition
# number of about n⁴. At this length that leaves about three of the sixteen digits.
_LONGEST_I2_GAP = 2_000
# Values before a series' last 500 and its last five windows move a forecast by about 1e-8.
_RECENT_VALUES, _RECENT_WINDOWS = 500, 5


def _check_gaps(var: IntegratedVAR, missing: Bools, bounds: Ints) -> None:
    """Refuse a gap in a twice-integrated series that is too long to fill accurately."""
    for column in np.flatnonzero(var.differences == 2):
        longest = np.diff(np.union1d(np.flatnonzero(~missing[:, column]), bounds)).max() - 1
        if longest > _LONGEST_I2_GAP:
            raise ValueError(
                f"A series with difference=2 is unknown for {longest:,} rows running, and more "
                f"than {_LONGEST_I2_GAP:,} cannot be filled in accurately. Use difference=1."
            )


def _smooth(
    var: IntegratedVAR, whitener: Floats, cells: Floats, bounds: Ints, all_std: bool, drift: Floats
) -> tuple[Floats, State]:
    """Fill the NaN of the centred ``(T, d)`` `cells` in place.

    `whitener` is a ``(p d, p d)`` matrix R for which R'R is the prior precision of each initial
    window. Return the cells' standard errors, and the state at the last row. Without `all_std`,
    only cells near an end get an error. `drift` is the constant of their recursion.
    """
    missing, std = np.isnan(cells), np.zeros(cells.shape)
    first = len(cells) - var.order
    unknown = np.flatnonzero(missing[first:])
    covariance = np.zeros((len(unknown),) * 2)
    if missing.any():
        _check_gaps(var, missing, bounds)
        cells[missing] = 0
        smoother = Smoother(missing, bounds, var.order, var.order, np.full(len(cells), all_std))
        white = var.innovation[:, -var.n_series :] @ drift
        cells[missing], pairs, _ = smoother.smooth(var.innovation, whitener, cells, white)
        own = smoother.earlier == smoother.later
        at = smoother.earlier[own]
        std[smoother.rows[at], smoother.columns[at]] = np.sqrt(np.maximum(pairs[own], 0))
        # The state's covariance is that of the missing cells in the last p rows.
        skipped = len(smoother.rows) - len(unknown)
        last = smoother.earlier >= skipped
        a, b = smoother.earlier[last] - skipped, smoother.later[last] - skipped
        covariance[a, b] = covariance[b, a] = pairs[last]
    return std, State(cells[first:].ravel(), unknown, covariance)


def _from_the_start(
    var: IntegratedVAR, values: Floats, bounds: Ints, all_std: bool
) -> tuple[Floats, Floats, State]:
    """Smooth whole recordings; return the cells' means and errors, and the last state."""
    source, padded = pad_recordings(bounds, var.order, var.presample)
    rows = np.flatnonzero(source >= 0)
    # An integrated series has no mean. Any shift gives the same answer, and this one saves digits.
    lowest = np.nan_to_num(np.fmin.reduceat(values, bounds[:-1]))
    centre = per_row(np.where(var.differences > 0, lowest, var.location), bounds)
    cells = np.full((padded[-1], var.n_series), np.nan)
    cells[rows] = values - centre

    # Placeholders for lacking diffuse values keep the precision regular, and move no other series.
    lacking = var.differences - np.add.reduceat(~np.isnan(values), bounds[:-1], dtype=int)
    for recording, column in np.argwhere(lacking > 0):
        series = cells[padded[recording] : padded[recording + 1], column]
        series[np.flatnonzero(np.isnan(series))[: lacking[recording, column]]] = 0

    # Diffuse values have a flat prior, so their rows of the whitener are zero.
    whitener = invert_lower(var.initial_factor) * ~var.initial_diffuse[:, None]
    std, state = _smooth(var, whitener, cells, padded, all_std, var.drift)
    mean, std = cells[rows] + centre, std[rows]
    undetermined = per_row(lacking > 0, bounds) & np.isnan(values)
    mean[undetermined] = std[undetermined] = np.nan
    shift = np.tile(centre[-1] - var.location, var.order)
    return mean, std, state._replace(mean=state.mean + shift)


def impute(var: IntegratedVAR, values: Floats, bounds: Ints) -> tuple[Floats, Floats]:
    """Return every cell's mean given the observed cells, and its standard error, each ``(T, d)``.

    A series integrated k times needs k observed values in a recording. With fewer, its missing
    cells there are undetermined, and both results are NaN.
    """
    return _from_the_start(var, values, bounds, True)[:2]


def recent_start(values: Floats, order: int) -> int:
    """Return the first of the rows that bear on a forecast."""
    return last_values(values, max(_RECENT_VALUES, _RECENT_WINDOWS * order))


def final_state(process: VARProcess | IntegratedVAR, values: Floats) -> State:
    """Return the state after the last row of one recording."""
    var = IntegratedVAR.of(process)
    if len(values) >= var.order and not np.isnan(values[len(values) - var.order :]).any():
        return filtered_state(var, values, np.arange(0))
    values = values[recent_start(values, var.order) :]
    incomplete = np.asarray(np.isnan(values).any(axis=1))
    rows = irregular_rows(incomplete, np.array([0, len(values)]), var.order)
    # The state is known before the last run of irregular rows, so earlier runs do not matter.
    rows = rows[np.flatnonzero(np.diff(rows) > 1).max(initial=-1) + 1 :]
    # The smoother is faster on a long run, but cannot cross a long gap in second differences.
    if len(rows) <= var.order or var.differences.max() > 1:
        return filtered_state(var, values, rows)
    values = values[max(rows[0] - var.order, 0) :]
    return _from_the_start(var, values, np.array([0, len(values)]), False)[2]


def conditional_path(
    var: IntegratedVAR, state: State, given: Floats, with_std: bool
) -> tuple[Floats, Floats | None]:
    """Return the forecasts after `state` given some future values, and their standard errors.

    `given` has shape ``(steps, d)``, and is NaN where the future is unknown.
    """
    known = np.flatnonzero(~np.isnan(given).all(axis=1))
    if not len(known):
        path, std = forecast_path(var, state, len(given), with_std)
        return path + var.location, std

    # Up to the last known row, smooth the departures from the unconditional forecast.
    reach, size = int(known[-1]) + 1, len(state.mean)
    unconditional = forecast_path(var, state, reach, False)[0]
    expected = np.vstack([state.mean.reshape(-1, var.n_series), unconditional])
    cells = np.zeros(expected.shape)
    cells.ravel()[state.unknown] = np.nan
    cells[var.order :] = given[:reach] - var.location - unconditional
    whitener = np.zeros((size, size))
    unknown_block = np.ix_(state.unknown, state.unknown)
    whitener[unknown_block] = invert_lower(covariance_factor(state.covariance))
    early_std, last = _smooth(var, whitener, cells, np.array([0, len(cells)]), True, 0 * var.drift)
    cells += expected

    # Nothing is known beyond that row, so the rest is an ordinary forecast.
    last = last._replace(mean=cells[reach:].ravel())
    path, std = forecast_path(var, last, len(given) - reach, with_std)
    path = np.vstack([cells[var.order :], path]) + var.location
    return path, None if std is None else np.vstack([early_std[var.order :], std])
