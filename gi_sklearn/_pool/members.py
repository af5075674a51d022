"""The members of the pool: one model with a selected graph, and a fixed family of quick ones.

The family was put together on the sets of the ``auto-tuning`` benchmark. It varies what a choice
most often gets wrong: the scale, the level, the drift, the memory, and the trust in other series.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import clone

from gi_sklearn._adjust.fading import HALF_LIVES
from gi_sklearn._adjust.terms import Placement, check_seasons
from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_VALUES, read_settings
from gi_sklearn._messages import collected, emit, warn
from gi_sklearn._pool.backtest import worth
from gi_sklearn._pool.seasons import FEWEST_TESTED, find_seasons, shown_seasons
from gi_sklearn._process.structure import pairs_of
from gi_sklearn._screening.assumptions import refuse_empty
from gi_sklearn._screening.outliers import check_outliers
from gi_sklearn._selector import GISelector
from gi_sklearn._solvers.estimate import LEAST_EIGENVALUE
from gi_sklearn._utils.bounds import last_values
from gi_sklearn._utils.typing import Bools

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
