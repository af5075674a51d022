"""A fitted mean function and each recording's units, applied to rows and to those after them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._adjust.harmonics import Hole, unseen_variance
from gi_sklearn._adjust.terms import Inputs, Placement, Term, differenced
from gi_sklearn._base.forecast_inputs import Observed, Units
from gi_sklearn._input.clock import Clock
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_CENTRED_ROWS, FEWEST_VALUES, Scale, Settings
from gi_sklearn._messages import warn
from gi_sklearn._process.kalman import IntegratedVAR
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._utils.bounds import per_row, positions, recording_moments
from gi_sklearn._utils.text import name_columns, shorten
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import ROUNDING

# A value is wild beyond five mean absolute deviations, which are four Gaussian deviations.
# Each round uncovers the wild values that larger ones had hidden.
_WILD, _TRIMMINGS = 5, 3


@dataclass(frozen=True)
class AdjustedUnits(Units):
    """A user's x is ``offset + scale * value`` on the scale `bend`, and lies within the `limits`.

    The offset is that of the rows with some `inputs`, and is unsure in the `holes` of a season.
    """

    offset: Floats
    scale: Floats
    bend: Scale
    limits: Floats
    inputs: Inputs
    holes: list[Hole]

    def inward(self, values: Floats) -> Floats:
        """Return the user's values as the process's."""
        result = self.bend.inward(values)
        result -= self.offset
        result /= self.scale
        return result

    def _unbounded(self, values: Floats) -> Floats:
        result = values * self.scale
        result += self.offset
        return self.bend.outward(result)

    def bounded(self, values: Floats) -> Floats:
        """Move the user's values within the limits, in place."""
        return np.clip(values, *self.limits, out=values)

    def outward(self, values: Floats) -> Floats:
        """Return the process's values as the user's. Under a logarithm, means become medians."""
        return self.bounded(self._unbounded(values))

    def widened(self, std: Floats) -> Floats:
        """Return the process's deviations with what is not known of the offset."""
        variance = unseen_variance(self.holes, self.inputs, self.offset.shape[-1])
        return std if variance is None else np.sqrt(std**2 + variance / self.scale**2)

    def spread(self, mean: Floats, std: Floats) -> Floats:
        """Return the user's standard deviation, with no regard to the limits.

        On a bent scale, a value with the median y and the width w has the variance
        ``(e^v - 1) (e^v (y² + w² / 2) + w² / 2)``, which is the log-normal's if w is 0.
        """
        median, std = self._unbounded(mean), self.widened(std) * self.scale
        logs, offsets, widths = self.bend
        with np.errstate(over="ignore", invalid="ignore"):
            size = np.hypot(median + offsets, widths / 2**0.5) * np.exp(std**2 / 2)
            skewed = np.hypot(size, widths / 2**0.5) * np.sqrt(np.expm1(std**2))
        return np.where(np.isnan(median), np.nan, np.where(logs, skewed, std))

    def errors(self, values: Floats, errors: Floats) -> Floats:
        """Return the user's values less their predictions."""
        return self._unbounded(values) - self.outward(values - errors)

    def log_slopes(self, values: Floats) -> Floats:
        """Return the log of the user's units per unit of the process, at the user's `values`."""
        return np.log(self.scale) + np.log(self.bend.slopes(values))


def trimmed_moments(values: Floats, bounds: Ints) -> tuple[Ints, Floats, Floats]:
    """Return `moments` without the wild values, unless a recording is constant but for them."""
    counts, means, deviations = recording_moments(values, bounds)
    kept = values
    for _ in range(_TRIMMINGS):
        distances = np.abs(kept - per_row(means, bounds))
        wild = distances > _WILD * per_row(recording_moments(distances, bounds)[1], bounds)
        if not wild.any():
            break
        kept = np.where(wild, np.nan, kept)
        _, centres, spreads = recording_moments(kept, bounds)
        varies = spreads > ROUNDING * (np.abs(centres) + deviations)
        means, deviations = np.where(varies, centres, means), np.where(varies, spreads, deviations)
    return counts, means, deviations


def check_lengths(bounds: Ints, how: str | None) -> None:
    """Refuse to fit recordings that are too short to centre. Later data may be shorter."""
    if how and (rows := np.diff(bounds).mean()) < FEWEST_CENTRED_ROWS:
        raise ValueError(
            f"Recordings of {rows:.3g} rows are too short for per_recording={how!r}, which needs "
            f"{FEWEST_CENTRED_ROWS}. Leave it out, and subtract a long baseline, such as a "
            "subject's mean over all its trials, or else each recording's own mean."
        )


def _refuse(series: Recordings, settings: Settings, column: int, fault: str, found: Bools) -> None:
    """Refuse a series that has a `fault` in the recordings `found`, if there are any."""
    if found.any():
        remedy = "Set it to NaN there, or drop those recordings."
        if len(found) == 1:
            needed = FEWEST_VALUES + settings.lost_rows
            remedy = f"Pass {needed} or more rows in which it varies."
        raise ValueError(
            f"The {series.name([column])} {fault} in the recordings "
            f"{shorten(np.flatnonzero(found).tolist())}, counting from 0, which "
            f"per_recording={settings.per_recording!r} cannot use. {remedy}"
        )


def own_units(
    values: Floats, series: Recordings, settings: Settings, trim: bool
) -> tuple[Floats, Floats]:
    """Return the centre and the scale of `values` for each recording and column of `series`."""
    bounds, how = series.bounds, settings.per_recording
    centre, scale = np.zeros((len(bounds) - 1, series.n_series)), np.ones((len(bounds) - 1, 1))
    if how is None:
        return centre, scale
    deviation, measure = np.empty(centre.shape), trimmed_moments if trim else recording_moments
    for j, column in enumerate(values.T):
        counts, centre[:, j], deviation[:, j] = measure(column, bounds)
        short = (counts > 0) & (counts < FEWEST_VALUES)
        _refuse(series, settings, j, f"is too short (under {FEWEST_VALUES} values)", short)
        if how == "standardize":
            constant = deviation[:, j] <= ROUNDING * np.abs(centre[:, j])
            _refuse(series, settings, j, "is constant", constant)
    return centre, deviation if how == "standardize" else scale


def check_logs(
    values: Floats, settings: Settings, labels: list[Any] | None, name: str = "X"
) -> None:
    """Refuse values that have no logarithm."""
    logs, offsets, widths = settings.scale_of(slice(None))
    for column in np.flatnonzero(logs & (widths == 0)):
        if (bad := values[:, column] + (offset := offsets[column]) <= 0).any():
            row, where = bad.argmax(), name_columns([column], labels)
            raise ValueError(
                f"{name} holds {values[row, column]:g} in {where} at row {row}, but log needs "
                f"more than {0 - offset:g}. Set errors to NaN. If it is real, give log a dict "
                "that adds a number."
            )


def floored(whole: Recordings, settings: Settings) -> Recordings:
    """Raise the values that lie over halfway from zero to where their logarithm ends.

    Only an `AutoGI` of format 3 has chosen logarithms that end.
    """
    logs, offsets, widths = settings.scale_of(slice(None))
    floors = np.where(logs & (widths == 0), -offsets / 2, -np.inf)
    if not (low := whole.values < floors).any():
        return whole
    warn("outlier.below_log", columns=whole.name(np.flatnonzero(low.any(axis=0))))
    return replace(whole, values=np.where(low, floors, whole.values))


def logged(values: Floats, columns: Ints, settings: Settings) -> Floats:
    """Return a copy of some columns, with the logarithms that the settings ask for."""
    scale, chosen = settings.scale_of(columns), values[:, columns]
    return scale.inward(chosen) if scale.logs.any() else chosen


class AdjustedData(NamedTuple):
    """Rows of data under an adjustment.

    `whole` has all the columns of X, and `series` the modelled ones. `mean` is their mean function
    less its constant. `centre` and `scale` have a row for each recording.
    """

    whole: Recordings
    series: Recordings
    inputs: Inputs
    mean: Floats
    centre: Floats
    scale: Floats


class Adjustment(NamedTuple):
    """All that was learnt of the mean function.

    After any logarithm, series j is ``Σ_k coef[k, j] terms[k](t)`` plus an error whose differences
    are stationary. Covariates enter less `exog_centre`, over `exog_scale`. `placement` is None if
    no term depends on time. If the rows were `weighted`, `per_recording` ignores wild values.
    """

    settings: Settings
    placement: Placement | None
    exog_centre: Floats
    exog_scale: Floats
    terms: list[Term]
    coef: Floats
    holes: list[Hole]
    weighted: bool = False

    @property
    def clock(self) -> Clock | None:
        """The training data's clock, if any term depends on time."""
        return None if self.placement is None else self.placement.clock

    def stored(self) -> dict[str, Any]:
        """Return this as plain dicts, tuples and arrays."""
        placement = self.placement
        return self._asdict() | {
            "settings": self.settings._asdict(),
            "placement": placement and placement._asdict() | {"clock": placement.clock._asdict()},
            "terms": [tuple(term) for term in self.terms],
            "holes": [tuple(hole) for hole in self.holes],
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Adjustment":
        """Undo `stored`."""
        placement = stored["placement"]
        return cls(**stored)._replace(
            settings=Settings(**stored["settings"]),
            placement=placement and Placement(**placement | {"clock": Clock(**placement["clock"])}),
            terms=[Term(*term) for term in stored["terms"]],
            holes=[Hole(*hole) for hole in stored["holes"]],
        )

    def exog_of(self, values: Floats) -> Floats:
        """Return the standardised covariates of rows that have all the columns of X."""
        exog = logged(values, self.settings.exog, self.settings)
        return (exog - self.exog_centre) / self.exog_scale

    def inputs(self, whole: Recordings, as_recordings: bool) -> Inputs:
        """Return what the regressors of some rows are made from."""
        clock: Clock | None = None
        times: Floats = np.zeros(len(whole.values))
        if self.placement is not None:
            clock, times = self.placement.times(whole, as_recordings)
        return Inputs(clock, times, self.exog_of(whole.values), whole.bounds)

    def mean(self, inputs: Inputs) -> Floats:
        """Return the mean function less its constant."""
        return inputs.mean(self.terms, self.coef, self.settings.exog_lags)

    def read(self, whole: Recordings, inputs: Inputs) -> tuple[AdjustedData, Floats]:
        """Return the adjusted data of rows with all the columns of X, and its stationary series."""
        settings, series = self.settings, whole.select(self.settings.modelled)
        mean, values = self.mean(inputs), logged(whole.values, settings.modelled, settings)
        values -= mean
        differenced(values, settings.differences, series.bounds)
        centre, scale = own_units(values, series, settings, self.weighted)
        adjusted = AdjustedData(whole, series, inputs, mean, centre, scale)
        return adjusted, self.in_own_units(values, adjusted)

    def in_own_units(self, values: Floats, adjusted: AdjustedData) -> Floats:
        """Give stationary values their recordings' centres and scales, in place."""
        if self.settings.per_recording:
            values -= per_row(adjusted.centre, adjusted.series.bounds)
            values /= per_row(adjusted.scale, adjusted.series.bounds)
        return values

    def units(
        self,
        inputs: Inputs,
        mean: Floats,
        position: Ints,
        centre: Floats,
        scale: Floats,
        location: Floats,
    ) -> AdjustedUnits:
        """Return the units of rows at a `position` in recordings with this `centre` and `scale`.

        The stationary series' `location` is a drift where they are differences, and is summed.
        """
        settings, offset = self.settings, mean.copy()
        constant = centre + scale * location * (settings.differences > 0)
        constant *= settings.drift | (settings.differences == 0)
        for j, difference in enumerate(settings.differences):
            # Summed once or twice, a constant c becomes c t or c t (t - 1) / 2.
            ramp = position * (position - 1.0) / 2 if difference == 2 else position**difference
            offset[:, j] += constant[..., j] * ramp
        bend = settings.scale_of(settings.modelled)
        return AdjustedUnits(offset, scale, bend, settings.limits, inputs, self.holes)

    def _mean_ahead(self, adjusted: AdjustedData, steps: int) -> tuple[Inputs, Floats]:
        """Return the times and the mean function `steps` rows after each row."""
        bounds, times = adjusted.series.bounds, adjusted.inputs.times
        last = per_row(bounds[1:] - 1, bounds)
        beyond = np.arange(len(last)) + steps - last
        mean, rows = np.roll(adjusted.mean, -steps, axis=0), np.flatnonzero(beyond > 0)
        later = times[last[rows]] + beyond[rows]
        clock, axis = adjusted.inputs.clock, adjusted.series.time
        if clock is not None and axis.regular:
            final, future = rows >= bounds[-2], clock.times(axis.following(steps))
            later[final] = future[beyond[rows[final]] - 1]
        unknown = np.full((len(rows), len(self.settings.exog)), np.nan)
        mean[rows] = self.mean(Inputs(clock, later, unknown, np.array([0, len(rows)])))
        times = np.roll(times, -steps)
        times[rows] = later
        return adjusted.inputs._replace(times=times), mean

    def units_ahead(self, adjusted: AdjustedData, location: Floats, steps: int) -> AdjustedUnits:
        """Return the units of the rows `steps` after those that were read."""
        bounds, centre, scale = adjusted.series.bounds, adjusted.centre[0], adjusted.scale[0]
        if self.settings.per_recording and len(bounds) > 2:
            centre, scale = (per_row(x, bounds) for x in (adjusted.centre, adjusted.scale))
        rows = self._mean_ahead(adjusted, steps) if steps else (adjusted.inputs, adjusted.mean)
        return self.units(*rows, positions(bounds) + steps, centre, scale, location)

    def observed(self, adjusted: AdjustedData, process: VARProcess) -> Observed:
        """Return the rows as those of the integrated `process`, with the way to their units."""
        units = partial(self.units_ahead, adjusted, process._centre)
        integrated = IntegratedVAR(process, self.settings.differences)
        return Observed(adjusted.series, integrated, units(0).inward(adjusted.series.values), units)

    def stationary(self, adjusted: AdjustedData, values: Floats) -> Recordings:
        """Return the stationary `values` as data, less the first rows that have no past."""
        whole, lost = adjusted.whole, self.settings.lost_rows
        lengths = np.diff(whole.bounds) - lost
        if lengths.max() <= 0:
            raise ValueError(f"X has no rows left once adjusted. Pass {lost + 1} or more.")
        return adjusted.series.with_values(
            values[lost:] if len(lengths) == 1 else values[positions(whole.bounds) >= lost],
            bounds=np.append(0, np.cumsum(lengths[lengths > 0])),
            labels=whole.labels and adjusted.series.labels,
            source=None if self.settings.changes_nothing else (whole, self.settings),
        )
