"""The members of the pool: one model with a selected graph, and a fixed family of quick ones.

The family was put together on the sets of the ``auto-tuning`` benchmark. It varies what a choice
most often gets wrong: the scale, the level, the drift, the memory, and the trust in other series.

The backtest forecasts the last rows with members that have not seen them, to weigh the members.
Those rows are cut into folds. Each member is fitted to the rows before a fold, and forecasts from
origins within it. Errors have the shape ``(origins, steps, d)``.
"""

from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.base import clone

from gi_sklearn._adjust.fading import HALF_LIVES
from gi_sklearn._adjust.terms import Placement, check_seasons
from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.clock import NO_TIME
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_VALUES, read_settings
from gi_sklearn._messages import collected, emit, warn
from gi_sklearn._pool.seasons import FEWEST_TESTED, find_seasons, shown_seasons
from gi_sklearn._process.kalman import State
from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._process.prediction import forecast_path
from gi_sklearn._process.recursion import continue_windows
from gi_sklearn._process.structure import pairs_of
from gi_sklearn._screening.assumptions import refuse_empty
from gi_sklearn._screening.outliers import check_outliers
from gi_sklearn._search.incumbents import Progress
from gi_sklearn._selector import GISelector
from gi_sklearn._solvers.estimate import LEAST_EIGENVALUE
from gi_sklearn._utils import costs
from gi_sklearn._utils.bounds import last_values, per_row, positions
from gi_sklearn._utils.parallel import Workers
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Each row holds the scale, the level, the half-life, the order and the cross shrinkage. A "walk" is
# differenced and has no drift. The order "cycle" spans the shortest season, and "long" three of
# those or the longest. With no season they are 6 and 24.
FAMILY = (
    ("plain", "level", "all", 1, 0.3),
    ("asinh", "level", "all", 2, 0.05),
    ("plain", "level", "all", 4, 0.0),
    ("plain", "level", "all", "cycle", 0.02),
    ("plain", "level", "all", "long", 0.1),
    ("asinh", "level", "recent", "cycle", 0.5),
    ("asinh", "level", "recent", "long", 0.6),
    ("log", "level", "latest", "long", 1.0),
    ("asinh", "drift", "all", 1, 1.0),
    ("plain", "drift", "all", 2, 0.05),
    ("plain", "drift", "recent", 2, 0.3),
    ("log", "drift", "all", "cycle", 0.5),
    ("mild", "drift", "all", 6, 0.5),
    ("plain", "drift", "all", "long", 1.0),
    ("plain", "walk", "all", 1, 0.3),
    ("log", "walk", "all", 2, 1.0),
    ("asinh", "walk", "all", "cycle", 1.0),
    ("log", "walk", "all", "long", 0.6),
    ("plain", "walk", "recent", "long", 0.6),
    ("log", "walk", "latest", "cycle", 1.0),
)
# This many last rows are ample for any member. In longer data, even "all" rows fade within them.
_ENOUGH_ROWS = 15_000
# An order needs this many rows for each lag, and a window of this many cells is solved in 0.1 s.
_ROWS_PER_LAG, _LARGEST_WINDOW = 8, 1_200
# Two folds did 1% worse on hourly data, and each costs a fit of every member. Errors are averaged
# in blocks of origins.
_FOLDS, _BLOCKS = 3, 12
# The folds hold the second half of the rows, but no more than 3,000 rows or 40 horizons.
_TESTED_ROWS = 3_000
# More origins overlap too much to tell more.
_MOST_ORIGINS = 600
# A member whose error is larger by this share has 1 / e of the weight.
_TOLERANCE = 0.1


def _rounded(x: float) -> float:
    """Keep four digits, so that a member's ``repr`` can be read."""
    return float(f"{x:.4g}")


class Members:
    """Make the members for one data set, which all have the given `params` of `AdjustedGI`.

    `recent` holds the last rows, and `series` their modelled columns.
    """

    def __init__(self, whole: Recordings, vertices: Vertices, params: dict[str, Any], horizon: int):
        settings = read_settings(AdjustedGI(**params).get_params(), vertices)
        series, clock = whole.select(settings.modelled), whole.time.clock
        refuse_empty(series)
        if settings.seasons:
            times = Placement.of(whole).times(whole, True)[1]
            check_seasons(settings.seasons, clock, times, series, some_may_be_short=True)
        self._whole, self._params, self._horizon = whole, params, horizon
        self._labels = [vertices.labels[j] for j in settings.modelled]
        self.recent = whole.rows(last_values(series.values, _ENOUGH_ROWS), len(whole.values))
        self.series = self.recent.select(settings.modelled)
        self._all = np.inf if self.recent is whole else _ENOUGH_ROWS / HALF_LIVES
        lengths = np.diff(self.recent.bounds)
        # The - 1 leaves 20 rows one lag: scikit-learn's checks of row order fail with more.
        self._longest = max(int(min(lengths.sum() / _ROWS_PER_LAG - 1, np.median(lengths) / 3)), 0)
        offered = list(settings.seasons) or find_seasons(self.series)
        # Lags follow a cycle even if it has no steady shape: from quarters to a week of hours.
        self._periods = sorted(x for x in map(round, map(clock.rows_in, offered)) if 4 <= x <= 200)
        if "seasons" not in params:
            probes = (self._probe(seasons=offered, difference=x, half_life=np.inf) for x in (0, 1))
            params["seasons"] = shown_seasons(offered, probes)
        with collected():
            self._worth = worth(self._probe()._stationary(self.recent, None).values)

    def _quick(self, order: int, cross: float, **params: Any) -> AdjustedGI:
        """Return an unfitted member. Its slight shrinkage stands for a test of collinearity."""
        member = AdjustedGI(half_life=self._all).set_params(**params | self._params)
        longest = max(self._longest - bool(member.difference), 0)  # A difference takes a lag too.
        order = min(order, longest, max(_LARGEST_WINDOW // len(self._labels), 1))
        inner = GraphicalInteractionVAR(order, shrinkage=LEAST_EIGENVALUE, horizon=self._horizon)
        member.estimator = inner.set_params(cross_shrinkage=cross)
        return member

    def _probe(self, choose_lags: bool = False, **params: Any) -> AdjustedGI:
        """Fit separate autoregressions, which show what a setting does."""
        probe = self._quick(2, 1.0, **params)
        if probe.exog_lags == "auto" and not choose_lags:
            probe.exog_lags = 0
        with collected():
            return probe.fit(self.recent)

    def _by_label(self, values: Any, chosen: Bools) -> dict[Any, Any] | None:
        return {x: y for x, y, z in zip(self._labels, values, chosen, strict=True) if z} or None

    def _differences(self, chosen: Bools) -> dict[Any, int] | int:
        """Difference the `chosen` series, and constant ones, which then follow a later move.

        One that the last recording lacks would have no level to start from.
        """
        chosen = chosen | (np.fmax.reduce(self.series.values) == np.fmin.reduce(self.series.values))
        chosen &= ~np.isnan(self.series.last_recording).all(axis=0)
        return 1 if chosen.all() else self._by_label([1] * len(chosen), chosen) or 0

    def _log(self) -> dict[Any, Any] | None:
        """Choose the positive series whose logarithm BIC prefers, as Box and Cox would.

        The slight width lets later values be zero or negative.
        """
        lowest, counts = np.fmin.reduce(self.series.values), self.series.counts
        widths = [(0, _rounded(x / 5)) for x in lowest]
        if not (offered := self._by_label(widths, lowest > 0)):
            return None
        plain, bent = (self._probe(log=x, difference=1).process_ for x in (None, offered))
        ratios = plain.noise_covariance.diagonal() / bent.noise_covariance.diagonal()
        slopes = np.log(np.hypot(self.series.values, lowest / 5) + (lowest <= 0))
        gains = counts * (np.log(ratios) - 2 * np.nanmean(slopes, axis=0))
        return self._by_label(widths, (lowest > 0) & (gains > np.log(counts)))

    def _selected(self, probe: AdjustedGI, n_jobs: int | None) -> tuple[Any, bool]:
        """Return the model that EBIC selects, and whether every series could have edges.

        That takes values enough, and more noise than the least that a fit adds.
        """
        stationary, d = probe._stationary(self.recent, None), len(self._labels)
        variances = np.ma.masked_invalid(stationary.values).var(axis=0).filled(0)
        usable = variances > probe._model().autocovariances_[0].diagonal() / 100
        fewest = np.clip(stationary.counts.max(), FEWEST_VALUES, FEWEST_TESTED)
        usable &= stationary.counts >= fewest
        # If a twentieth of the values are equal, robust noise takes the others for outliers.
        ties = [np.unique(x[x == x], return_counts=True)[1].max() for x in self.series.values.T]
        noise = "gaussian" if (ties > self.series.counts / 20).any() else "robust"
        model = GraphicalInteractionVAR(0, graph=[], noise=noise, horizon=self._horizon)
        selector = GISelector(model, criterion="ebic", search="stepwise", n_best=1, n_jobs=n_jobs)
        selector.orders = selector.orders[: max(self._longest, 1) + 1]
        with suppress(ValueError):  # Too few rows for any graph leave the empty one.
            if len(linked := np.flatnonzero(usable)):
                pairs = linked[pairs_of(selector.fit(stationary.select(linked)).graph_)].tolist()
                names = self._labels if isinstance(self._labels[0], str) else None
                model.set_params(order=selector.order_, graph=Vertices(d, names).edges(pairs))
        return model, bool(usable.all())

    def with_graph(self, n_jobs: int | None) -> AdjustedGI:
        """Fit the member that has a selected graph: in full, unless some series forbids that."""
        wanders = self._worth < np.minimum(FEWEST_TESTED, self.series.counts / 3)
        log = None if "log" in self._params else self._log()
        own = {"log": log, "difference": self._differences(wanders)}
        with collected():
            inner, usable = self._selected(probe := self._probe(True, **own), n_jobs)
        model = AdjustedGI(inner).set_params(**own | self._params)
        if self.recent is not self._whole:  # To choose the lags again on all rows would be slow.
            model.exog_lags = probe.exog_lags_
        with collected() as said, suppress(ValueError):
            if usable:
                model.fit(self._whole)
        if not hasattr(model, "estimator_"):
            with collected() as said:
                model = self.quickened(model).fit(self._whole)
                check_outliers(self._whole)
        for warning in said:
            # Other members follow a changing cycle or level, and the positions here are our own.
            if warning.code not in ("cycle.changing", "drift.level", "argument.position"):
                emit(warning)
        if len(few := np.flatnonzero(self.series.counts < FEWEST_VALUES)):
            warn("missing.few_values", columns=self.series.name(few), count=FEWEST_VALUES)
        return model

    def quickened(self, model: AdjustedGI) -> AdjustedGI:
        """Return an unfitted model with the same graph, which is fitted as the family is."""
        quick: AdjustedGI = clone(model).set_params(half_life=self._all)
        shrinkage = 0.0 if self._longest else LEAST_EIGENVALUE  # It lets a few rows do.
        return quick.set_params(estimator__noise="gaussian", estimator__shrinkage=shrinkage)

    def _scales(self) -> dict[str, dict[Any, Any] | None]:
        """Return the `log` of each scale. A series with negative values gets asinh for all.

        The mild one is about log(x + mean), and lies halfway to the logarithm as the root does.
        A bent scale forecasts the median. So it is not offered to a series that mostly holds one
        value, such as intermittent sales, whose median absolute deviation is zero.
        """
        values, asinh, log, mild = self.series.values, [], [], []
        medians = np.nanmedian(values, axis=0)
        spreads = np.nanmedian(np.abs(values - medians), axis=0) / special.ndtri(0.75)
        for column, median, spread in zip(values.T, medians.tolist(), spreads, strict=True):
            asinh.append((-median, _rounded(spread)))
            mean, signed = np.nanmean(column), (column < 0).any()
            log.append(asinh[-1] if signed else (0, _rounded(mean / 5)))
            mild.append(asinh[-1] if signed else (_rounded(mean), _rounded(mean / 5)))
        bent = {"asinh": asinh, "log": log, "mild": mild}
        return {"plain": None} | {x: self._by_label(y, spreads > 0) for x, y in bent.items()}

    def family(self, exog_lags: int) -> list[AdjustedGI]:
        """Return the unfitted members of `FAMILY`, without those that the settings make equal."""
        shortest, longest = (self._periods[0], self._periods[-1]) if self._periods else (5, 23)
        long = min(max(longest, 3 * shortest) + 1, self._longest)
        orders: dict[Any, Any] = {"cycle": shortest + 1, "long": long}
        half_lives = {"all": self._all, "recent": max(8 * long, 40), "latest": max(3 * long, 25)}
        # The differences of nearly white noise would only pass its last values on for ever.
        wanders = self._worth < np.maximum(FEWEST_TESTED, self.series.counts / 2)
        scales, members = self._scales(), {}
        for scale, level, memory, order, cross in FAMILY:
            difference = self._differences(wanders & (level != "level"))
            own = {"log": scales[scale], "difference": difference}
            member = self._quick(orders.get(order, order), cross, **own)
            member.set_params(half_life=half_lives[memory], exog_lags=exog_lags)
            member.drift = level != "walk" or not member.difference
            members[str(member.get_params())] = member
        return list(members.values())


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
