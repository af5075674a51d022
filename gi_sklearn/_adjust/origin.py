"""The forecast origin: what a forecast needs of its history's end, and of the terms' errors."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._adjust.adjustment import AdjustedData, AdjustedUnits, Adjustment, check_logs
from gi_sklearn._adjust.harmonics import warn_of_holes
from gi_sklearn._adjust.terms import CHUNK_ROWS, Inputs
from gi_sklearn._base.parameter_errors import Regressors
from gi_sklearn._input.clock import NO_TIME, Clock, kind_of
from gi_sklearn._input.future import Horizon
from gi_sklearn._input.settings import Settings
from gi_sklearn._messages import warn
from gi_sklearn._process.conditioning import final_state
from gi_sklearn._process.kalman import IntegratedVAR
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._utils.bounds import evenly
from gi_sklearn._utils.text import name_columns
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_result_size

# A second difference takes three rows.
_EARLIER = 3


def ragged_end(adjusted: AdjustedData, settings: Settings, bounds: Ints) -> tuple[int, list[int]]:
    """Count the observed rows after each recording's covariates end, and list those columns."""
    count, short = 0, np.zeros(len(settings.exog), dtype=bool)
    if (absent := np.isnan(adjusted.inputs.exog)).any():
        known = adjusted.inputs.known(settings.exog_lags)
        for start, stop in pairwise(bounds):
            end = start + np.flatnonzero(known[start:stop]).max(initial=-1) + 1
            rows = int((~np.isnan(adjusted.series.values[end:stop])).any(axis=1).sum())
            if rows and absent[end:stop].any():
                count, short = count + rows, short | absent[end:stop].any(axis=0)
    return count, settings.exog[short].tolist()


def warn_of_ragged_end(count: int, columns: list[int], labels: list[Any] | None) -> None:
    """Warn of what `ragged_end` found."""
    if count:
        warn("missing.exog_at_end", count=count, columns=name_columns(columns, labels))


def _term_means(adjustment: Adjustment, adjusted: AdjustedData) -> dict[int, Floats]:
    """Return `ForecastOrigin.term_means`, from evenly spaced rows of the last recording."""
    settings, (start, stop) = adjustment.settings, adjusted.series.bounds[-2:]
    used = adjusted.inputs.known(settings.exog_lags) & ~np.isnan(adjusted.series.values).all(axis=1)
    rows = np.arange(start + settings.lost_rows, stop)
    rows, means = evenly(rows[used[rows]], CHUNK_ROWS), {}
    for order in set(settings.differences.tolist()):
        lagged = [adjusted.inputs.design(adjustment.terms, rows - u) for u in range(order, -1, -1)]
        means[order] = np.diff(lagged, order, axis=0)[0].sum(axis=0) / max(len(rows), 1)
    return means


class ForecastOrigin(NamedTuple):
    """The end of a recording of `length` rows, whose last is at `time`.

    Attributes
    ----------
    state : tuple
        The fields of the Kalman filter's `State` after the last row.
    exog : ndarray of shape (exog_lags, n_covariates)
        The standardised covariates of the last rows.
    centre, scale : ndarray
        The recording's own, under `per_recording`.
    adrift : int ndarray
        The series that have too few values in the recording to fix their level.
    unused : tuple
        As from `ragged_end`.
    earlier : ndarray of shape (3, n_covariates) or None
        The covariates of the rows before `exog`, which the last row's differences take.
    counts : int ndarray or None
        The number of values that gave each series' `centre` and `scale`.
    term_means : dict or None
        Under `per_recording`, the terms' means over the recording, by their number of differences.
    """

    state: tuple[Any, ...]
    length: int
    time: float
    exog: Floats
    centre: Floats
    scale: Floats
    adrift: Ints
    unused: tuple[int, list[int]] = (0, [])
    earlier: Floats | None = None
    counts: Ints | None = None
    term_means: dict[int, Floats] | None = None

    @classmethod
    def of(
        cls, adjustment: Adjustment, adjusted: AdjustedData, process: VARProcess
    ) -> "ForecastOrigin":
        """Return the end of the last recording that was read."""
        settings, start = adjustment.settings, adjusted.series.bounds[-2]
        rows, centre = adjusted.series.last_recording, adjusted.centre[-1]
        position = np.arange(len(rows))
        inputs = adjusted.inputs._replace(times=adjusted.inputs.times[start:])
        mean, scale = adjusted.mean[start:], adjusted.scale[-1]
        units = adjustment.units(inputs, mean, position, centre, scale, process._centre)
        values = units.inward(rows)
        counts = np.count_nonzero(~np.isnan(values), axis=0) - settings.differences
        exog = np.full((_EARLIER + settings.exog_lags, len(settings.exog)), np.nan)
        if kept := min(len(exog), len(rows)):
            exog[-kept:] = adjusted.inputs.exog[-kept:]
        state = tuple(final_state(IntegratedVAR(process, settings.differences), values))
        end = state, len(rows), float(adjusted.inputs.times[-1]), exog[_EARLIER:]
        adrift = np.flatnonzero((counts < 0) | np.isnan(centre))
        unused = ragged_end(adjusted, settings, adjusted.series.bounds[-2:])
        means = _term_means(adjustment, adjusted) if settings.per_recording else None
        own = centre.copy(), scale.copy()
        return cls(*end, *own, adrift, unused, exog[:_EARLIER], counts, means)

    def _check(
        self, settings: Settings, horizon: Horizon, given: Floats, labels: list[Any] | None
    ) -> None:
        """Refuse a forecast that lacks a level to start from, or covariates where they act."""
        if len(self.adrift):
            names = name_columns(settings.modelled[self.adrift], labels)
            remedy = f"Pass {settings.lost_rows + 1} full rows or more as X."
            raise ValueError(f"The history has too few values of {names} to fix a level. {remedy}")
        # Covariates act on the rows that are asked for or given, up to exog_lags rows later.
        used = np.asarray(~np.isnan(given[:, settings.modelled]).all(axis=1))
        used[horizon.rows] = True
        needed = np.convolve(used, np.ones(settings.exog_lags + 1))[settings.exog_lags :] > 0
        if (absent := np.isnan(given[:, settings.exog]) & needed[:, None]).any():
            names = name_columns(settings.exog[absent.any(axis=0)], labels)
            step = absent.any(axis=1).argmax() + 1
            raise ValueError(f"given lacks exog {names} for step {step}. Pass it for every step.")
        if (unknown := np.isnan(self.exog[used.argmax() :]).any(axis=0)).any():
            names = name_columns(settings.exog[unknown], labels)
            rows = f"the history's last {settings.exog_lags} rows"
            raise ValueError(f"exog_lags needs {names} in {rows}. Pass more rows, or fill them in.")
        check_logs(given, settings, labels, "given")

    def inputs_ahead(
        self,
        adjustment: Adjustment,
        clock: Clock | None,
        horizon: Horizon,
        given: Floats,
        labels: list[Any] | None,
    ) -> Inputs:
        """Return those of the last rows and the next. `given` and `labels` are of all columns."""
        self._check(adjustment.settings, horizon, given, labels)
        warn_of_ragged_end(*self.unused, labels)
        earlier = self.exog[:0] if self.earlier is None else self.earlier
        exog, steps = np.vstack([earlier, self.exog, adjustment.exog_of(given)]), horizon.n_steps
        times = self.time + np.arange(steps - len(exog), steps) + 1.0
        if clock is not None:
            # Rows that had no index in fit are counted, whatever dates they have been given since.
            counted = clock.kind == NO_TIME and kind_of(horizon.labels) != "numbers"
            if horizon.labels is not None and not counted:
                times[-steps:] = clock.times(horizon.labels)
            warn_of_holes(adjustment.holes, clock, times[-steps:][horizon.rows])
        return Inputs(clock, times, exog, np.array([0, len(exog)]))

    def units_ahead(
        self, adjustment: Adjustment, inputs: Inputs, location: Floats, steps: int
    ) -> AdjustedUnits:
        """Return the units of the last `steps` rows of `inputs_ahead`."""
        mean, position = adjustment.mean(inputs)[-steps:], self.length + np.arange(steps)
        inputs = inputs._replace(times=inputs.times[-steps:])
        return adjustment.units(inputs, mean, position, self.centre, self.scale, location)


def regressors(
    adjustment: Adjustment,
    errors: list[tuple[Any, ...]] | None,
    inputs: Inputs,
    steps: int,
    origin: ForecastOrigin,
) -> Iterator[Regressors]:
    """Yield those of the last `steps` rows of `inputs`, after a history that ends at `origin`.

    `errors` holds each series' terms, their means, and their coefficients' covariance.
    """
    if errors is None:
        raise ValueError("This stored model lacks what parameter_uncertainty needs. Fit it again.")
    settings, scale = adjustment.settings, np.broadcast_to(origin.scale, len(errors))
    check_result_size(steps * len(adjustment.terms), "steps")
    design = inputs.design(adjustment.terms, slice(None))
    for j, (used, means, covariance) in enumerate(errors):
        if origin.term_means:  # The history's own mean cancels what the terms erred by there.
            means = origin.term_means[settings.differences[j]][used]
        rows = np.diff(design[:, used], settings.differences[j], axis=0)[-steps - 1 :] - means
        slow = np.array([*(adjustment.terms[k].kind == "trend" for k in used), True])
        covariance = (np.diag(covariance) if covariance.ndim == 1 else covariance) / scale[j] ** 2
        if settings.per_recording:  # The history gives the constant.
            covariance[-1] = covariance[:, -1] = 0
        count = origin.length if origin.counts is None else origin.counts[j]
        level = count if settings.per_recording else np.inf
        rows = np.column_stack([rows, np.ones(len(rows))])
        yield Regressors(rows, covariance, slow, level, settings.per_recording == "standardize")
