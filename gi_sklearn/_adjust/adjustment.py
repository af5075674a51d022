"""A fitted mean function, applied to rows of data and to the rows after them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._adjust.holes import Hole, unseen_variance
from gi_sklearn._adjust.per_recording import own_units
from gi_sklearn._adjust.placement import Placement
from gi_sklearn._adjust.terms import Inputs, Term, differenced
from gi_sklearn._adjust.units import AdjustedUnits
from gi_sklearn._base.forecast_inputs import Observed
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._input.time.clock import Clock
from gi_sklearn._process.integrated import IntegratedVAR
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._screening import snippets
from gi_sklearn._screening.outlier_advice import offset_for_zeros
from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.names import name_columns
from gi_sklearn._utils.typing import Floats, Ints

# A rule of thumb: negative values in under this share of a column's rows are errors or codes.
_STRAY_SHARE = 0.05


def check_positive(
    values: Floats,
    settings: Settings,
    labels: list[Any] | None,
    name: str,
    remedy: Callable[[], str],
) -> None:
    """Refuse values that have no logarithm."""
    columns = np.flatnonzero(settings.logs)
    for column, offset in zip(columns, settings.offsets_of(columns), strict=True):
        if (bad := values[:, column] + offset <= 0).any():
            raise ValueError(
                f"{name} holds {values[bad.argmax(), column]:g} in "
                f"{name_columns([column], labels)} at row {bad.argmax()}, but log takes "
                f"{f'values above {-offset:g}' if offset else 'positive values'} only. {remedy()}"
            )


def _for_no_logarithm(whole: Recordings, settings: Settings, fitting: bool) -> str:
    """Return how to blank stray values, or else a `log` that adds to zeros and spares negatives."""
    columns = np.flatnonzero(settings.logs)
    values, offsets = whole.values[:, columns], settings.offsets_of(columns)
    bad, negative = values + offsets <= 0, np.asarray((values < 0).any(axis=0))
    if not fitting or (negative & (bad.mean(axis=0) < _STRAY_SHARE))[bad.any(axis=0)].all():
        floors = np.full(whole.n_series, -np.inf)
        floors[columns] = 0 - offsets
        listed = str(floors.tolist()).replace("inf", "np.inf")
        condition = f"np.asarray($, float) <= {listed if np.unique(floors).size > 1 else floors[0]}"
        return f"Set such cells to NaN: {snippets.blanked(whole, condition)}."
    log = {}
    for j, key in enumerate(snippets.keys(whole, columns)):
        if not bad[:, j].any():
            log[key] = float(offsets[j]) or 0
        elif not negative[j] and (values[:, j] > 0).any():
            log[key] = offset_for_zeros(values[:, j])
    return f"Set log={log or False}."


def check_logs(whole: Recordings, settings: Settings, fitting: bool) -> None:
    """Refuse an X that has no logarithm. Only while `fitting` can the settings still change."""
    remedy = partial(_for_no_logarithm, whole, settings, fitting)
    check_positive(whole.values, settings, whole.labels, "X", remedy)


def logged(values: Floats, columns: Ints, settings: Settings) -> Floats:
    """Return a copy of some columns, with the logarithms that the settings ask for."""
    chosen = values[:, columns]
    chosen += settings.offsets_of(columns)
    return np.log(chosen, out=chosen, where=settings.logs[columns])


def with_values(data: Recordings, values: Floats, **changes: Any) -> Recordings:
    """Return data with other values, whose missing cells are counted anew."""
    missing = np.isnan(values)
    incomplete = np.asarray(missing.any(axis=1))
    counts = len(values) - missing[incomplete].sum(axis=0)
    marks = incomplete if incomplete.any() else None
    return replace(data, values=values, incomplete=marks, counts=counts, **changes)


def some_columns(data: Recordings, columns: Ints) -> Recordings:
    """Return some columns as data of their own. Those of an array keep their numbers as labels."""
    if len(columns) == data.n_series:
        return data
    labels = [j if data.labels is None else data.labels[j] for j in columns.tolist()]
    form = data.form and data.form | {"columns": labels}
    return with_values(data, data.values[:, columns], labels=labels, form=form)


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
        settings, series = self.settings, some_columns(whole, self.settings.modelled)
        mean, values = self.mean(inputs), logged(whole.values, settings.modelled, settings)
        values -= mean
        differenced(values, settings.differences, series.bounds)
        centre, scale = own_units(values, series, settings, self.weighted)
        if settings.per_recording:
            values -= per_row(centre, series.bounds)
            values /= per_row(scale, series.bounds)
        return AdjustedData(whole, series, inputs, mean, centre, scale), values

    def units(
        self,
        inputs: Inputs,
        mean: Floats,
        position: Ints,
        centre: Floats,
        scale: Floats,
        location: Floats,
    ) -> AdjustedUnits:
        """Return the units of rows so far into recordings with this `centre` and `scale`.

        The stationary series' `location` is a drift where they are differences, and is summed.
        """
        offset = mean.copy()
        constant = centre + scale * location * (self.settings.differences > 0)
        for j, difference in enumerate(self.settings.differences):
            # Summed once or twice, a constant c becomes c t or c t (t - 1) / 2.
            ramp = position * (position - 1.0) / 2 if difference == 2 else position**difference
            offset[:, j] += constant[..., j] * ramp
        unseen = partial(unseen_variance, self.holes, inputs, len(location))
        settings = self.settings
        logs, added = settings.logs[settings.modelled], settings.offsets_of(settings.modelled)
        return AdjustedUnits(offset, scale, logs, added, unseen)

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
        units = partial(self.units_ahead, adjusted, process.location)
        integrated = IntegratedVAR(process, self.settings.differences)
        return Observed(adjusted.series, integrated, units(0).inward(adjusted.series.values), units)

    def stationary(self, adjusted: AdjustedData, values: Floats) -> Recordings:
        """Return the stationary `values` as data, less the first rows that have no past."""
        whole, lost = adjusted.whole, self.settings.lost_rows
        lengths = np.diff(whole.bounds) - lost
        if lengths.max() <= 0:
            raise ValueError(
                f"X has no rows left once adjusted: that takes {lost + 1} in one recording. "
                "Pass more rows."
            )
        return with_values(
            adjusted.series,
            values[lost:] if len(lengths) == 1 else values[positions(whole.bounds) >= lost],
            bounds=np.append(0, np.cumsum(lengths[lengths > 0])),
            labels=whole.labels and adjusted.series.labels,
            source=None if self.settings.changes_nothing else (whole, self.settings),
        )
