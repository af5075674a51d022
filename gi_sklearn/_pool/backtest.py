"""Forecast the last rows with members that have not seen them, and weigh the members by that.

Those rows are cut into folds. Each member is fitted to the rows before a fold, and forecasts from
origins within it. Errors have the shape ``(origins, steps, d)``.
"""

from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.base import clone

from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._input.clock import NO_TIME
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._messages import collected
from gi_sklearn._process.kalman import State
from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._process.prediction import forecast_path
from gi_sklearn._process.recursion import continue_windows
from gi_sklearn._search.incumbents import Progress
from gi_sklearn._utils import costs
from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.parallel import Workers
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Two folds did 1% worse on hourly data, and each costs a fit of every member. Errors are averaged
# in blocks of origins.
_FOLDS, _BLOCKS = 3, 12
# The folds hold the second half of the rows, but no more than 3,000 rows or 40 horizons.
_TESTED_ROWS = 3_000
# More origins overlap too much to tell more.
_MOST_ORIGINS = 600
# A member whose error is larger by this share has 1 / e of the weight.
_TOLERANCE = 0.1


class Plan(NamedTuple):
    """The first rows forecast, by fold, and what happened after each: NaN where that is no test."""

    folds: list[Ints]
    actual: Floats

    @classmethod
    def of(cls, series: Recordings, horizon: int, cycle: float) -> "Plan":
        """Plan forecasts that have two of the shortest `cycle` before them, if the rows allow."""
        (n, d), bounds = series.values.shape, series.bounds
        first = max(n // 2, n - max(_TESTED_ROWS, 40 * horizon), min(2 * cycle, 0.85 * n), 3)
        deep = positions(bounds) >= min(np.median(np.diff(bounds)) / 3, first)
        rows = np.flatnonzero(deep & (np.arange(n) >= first))
        steps = np.arange(min(horizon, max(len(rows) // 2, 1)))
        affordable = max(BATCH_CELLS // (4 * len(steps) * d), 2 * _BLOCKS)
        count = min(len(rows), _MOST_ORIGINS, affordable)
        # At random, since an even step could keep to one phase of a cycle.
        origins = np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
        targets = origins[:, None] + steps
        actual = series.values[np.minimum(targets, n - 1)]
        actual[targets >= per_row(bounds[1:], bounds)[origins, None]] = np.nan
        actual += 0 * series.values[origins - 1, None]  # A series must be up to date at an origin.
        return cls([x for x in np.array_split(origins, _FOLDS) if len(x)], actual)

    @property
    def origins(self) -> Ints:
        """Those of all folds."""
        return np.concatenate([np.arange(0), *self.folds])

    def run(self, members: list[Any], data: Recordings, workers: Workers, verbose: bool) -> Floats:
        """Return the members' forecasts and deviations, as ``(2, members, origins, steps, d)``."""
        cost = sum(costs.backtest(data.values.size, x.estimator.order) for x in members)
        trials: list[Floats] = []
        progress = Progress(lambda: (len(trials), "testing the members"), verbose)
        with closing(progress):
            progress.start("forecast", len(members))
            for trial in workers.map(_backtest, [(x, data, self) for x in members], cost):
                trials.append(trial)
                progress.update()
        return np.stack(trials, axis=1)


def _training_rows(data: Recordings, stop: int) -> tuple[Recordings, Bools]:
    """Return the rows before `stop`, and the columns with none, which get their first value."""
    train = data.rows(0, stop)
    if (late := train.counts == 0).any():
        values, first = train.values.copy(), np.isnan(data.values).argmin(axis=0)
        values[-1, late] = data.values[first[late], late]
        train = train.with_values(values)
    return train, late


def _carried_on(values: Floats) -> Floats:
    """Fill each gap with the last value before it, or else with 0."""
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.nan_to_num(np.take_along_axis(values, np.maximum.accumulate(rows), axis=0))


def _fold(member: AdjustedGI, data: Recordings, origins: Ints, steps: int) -> Floats:
    """Return a member's forecasts from some origins, and its own deviations of them."""
    train, late = _training_rows(data, origins[0])
    model = clone(member).fit(train)
    settings = model._settings()
    start = max(origins[0] - model.order_ - 2 * settings.lost_rows - 1, 0)
    test = data.rows(0, min(origins[-1] + steps, len(data.values)))
    test = replace(test, start=0.0) if data.time.clock.kind == NO_TIME else test
    seen = model._observe(test, None, start)
    var, units, origins = seen.process, seen.units(0), origins[:, None] - start
    before = np.maximum(origins + np.arange(-var.order, 0), 0)
    windows = _carried_on(seen.values - var.location)[before]
    paths = continue_windows(var.coef, np.zeros(var.n_series), windows, steps) + var.location
    rows = np.minimum(origins + np.arange(steps), len(seen.values) - 1)
    forecasts = replace(units, offset=units.offset[rows]).outward(paths)
    forecasts[:, :, late[settings.modelled]] = np.nan
    known = State(np.zeros(var.order * var.n_series), np.arange(0), np.zeros((0, 0)))
    deviations = forecast_path(var, known, steps, True)[1] * units.bend.slopes(forecasts)
    return np.array([forecasts, deviations])


def _backtest(member: AdjustedGI, data: Recordings, plan: Plan) -> Floats:
    """Return `_fold` for all origins. A fold whose first rows are refused tests nothing."""
    found, origins = np.full((2, *plan.actual.shape), np.nan), plan.origins
    for fold in plan.folds:
        with collected(), suppress(ValueError):
            found[:, np.isin(origins, fold)] = _fold(member, data, fold, found.shape[2])
    return found


def worth(values: Floats) -> Floats:
    """Return how many independent values each series is worth. A random walk is worth about five.

    That is ``n / (1 + 2 Σ ρ)``, with the autocorrelations ρ summed until they first turn negative.
    """
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    centred = np.nan_to_num(values - np.nansum(values, axis=0) / counts.clip(1))
    power = np.abs(np.fft.rfft(centred, 2 * len(values), axis=0)) ** 2
    lagged = np.fft.irfft(power, axis=0)[: len(values)]
    positive = np.logical_and.accumulate(lagged > 0)
    memory = 2 * lagged.sum(axis=0, where=positive) / np.maximum(lagged[0], 1e-300) - 1
    return np.asarray(counts / np.maximum(memory, 1))


def weigh(forecasts: Floats, actual: Floats) -> tuple[Floats, Floats]:
    """Return each member's weight for each series, and its geometric mean squared error.

    A loss is halfway between the log of the mean squared error and the mean log of the blocks',
    which one turbulent block cannot decide. Blocks count half as much with each fold further back.
    A series' own loss is noisy, so it counts a third, and that of all series two thirds.
    """
    n_members, d = len(forecasts), actual.shape[2]
    seen = ~(np.isnan(actual) | np.isnan(forecasts).any(axis=0))
    if not seen.any():
        return np.full((n_members, d), 1 / n_members), np.full(n_members, np.nan)
    starts = np.unique(np.arange(_BLOCKS) * len(actual) // _BLOCKS)
    counts, tested = np.add.reduceat(seen.sum(axis=1), starts), seen.any(axis=(0, 1))
    squares = (np.where(seen, np.minimum(np.abs(x - actual), 1e100), 0) ** 2 for x in forecasts)
    blocks = np.array([np.add.reduceat(x.sum(axis=1), starts) for x in squares]) / counts.clip(1)
    shares = 2 ** (_FOLDS * starts[:, None] / len(actual)) * (counts > 0) + 1e-300
    shares /= shares.sum(axis=0)
    errors = (shares * blocks).sum(axis=1) + 1e-300
    # A block that is forecast exactly counts as small, for all members alike.
    typical = (shares * np.log(blocks + 1e-3 * errors.min(axis=0))).sum(axis=1)
    losses = (np.log(errors) + typical) / 2
    losses = (losses + 2 * losses[:, tested].mean(axis=1, keepdims=True)) / 3
    weights = special.softmax(-losses / _TOLERANCE, axis=0)
    return weights, np.exp(np.log(errors[:, tested]).mean(axis=1))
