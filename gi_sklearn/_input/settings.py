"""Check the parameters of `AdjustedGI` against the columns of its data."""

import math
from collections.abc import Iterable, Mapping
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._input.clock import SEASONS, Season
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._utils import validation
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Higher powers of time swing wildly beyond the data, and are nearly collinear within it.
MAX_TREND = 5
# Each season brings up to 64 terms at first, and the fit is cubic in their number.
MAX_SEASONS = 100


# `per_recording` needs this many rows on average: centring L rows lowers every autocorrelation by
# at least 1 / L, which is 0.05 here.
FEWEST_CENTRED_ROWS = 20
# A deviation from fewer values is often off by half.
FEWEST_VALUES = 5


class Settings(NamedTuple):
    """What to remove from which columns.

    `modelled` and `exog` are positions in X, and `logs` has an entry for each column of X.
    The logarithms are those of ``x + offsets``, which is 0 or has such entries too.
    `differences` has one for each modelled column. With `auto_lags`, the fit chooses `exog_lags`.
    """

    modelled: Ints
    exog: Ints
    logs: Bools
    differences: Ints
    trend: int
    seasons: tuple[Season, ...]
    exog_lags: int
    per_recording: str | None
    auto_lags: bool = False
    offsets: Floats | float = 0.0

    def offsets_of(self, columns: Ints) -> Floats:
        """Return what is added to some columns of X before their logarithms are taken."""
        return np.broadcast_to(self.offsets, self.logs.shape)[columns]

    @property
    def needs_time(self) -> bool:
        """Whether any term depends on time. Differences turn low degrees into the drift."""
        return bool(self.seasons) or self.trend > self.differences.min()

    @property
    def changes_nothing(self) -> bool:
        """Whether the adjusted series are X itself."""
        changes = (self.logs.any(), self.lost_rows, len(self.exog), self.per_recording)
        return not (self.needs_time or any(changes))

    @property
    def lost_rows(self) -> int:
        """How many first rows of a recording lack the past to be adjusted."""
        return int(self.differences.max()) + self.exog_lags


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _columns(value: Any, vertices: Vertices, parameter: str) -> list[int]:
    if value is None or (hasattr(value, "__len__") and not len(value)):
        return []
    return vertices.positions(value, parameter)


def _logs(log: Any, vertices: Vertices, modelled: Ints) -> tuple[Bools, Floats]:
    logs, offsets = np.zeros(vertices.n_series, dtype=bool), np.zeros(vertices.n_series)
    if isinstance(log, bool | np.bool_):
        logs[modelled] = log
    elif isinstance(log, Mapping):
        for column, offset in log.items():
            if not _is_number(offset):
                raise ValueError(f"log[{shorten(column)}] must be a number to add. Use 0 for none.")
            position = vertices.position(column, "log")
            logs[position], offsets[position] = True, offset
    else:
        logs[_columns(log, vertices, "log")] = True
    return logs, offsets


def _differences(difference: Any, vertices: Vertices, exog: list[int]) -> Ints:
    if not isinstance(difference, Mapping):
        return np.full(vertices.n_series, validation.check_count(difference, "difference", 0, 2))
    orders = np.zeros(vertices.n_series, dtype=int)
    for column, order in difference.items():
        position = vertices.position(column, "difference")
        if position in exog:
            raise ValueError(
                f"difference names {shorten(column)}, which is in exog. Leave it out: a "
                "covariate is differenced along with each series that it explains."
            )
        orders[position] = validation.check_count(order, f"difference[{shorten(column)}]", 0, 2)
    return orders


def _season(season: Any) -> Season:
    if isinstance(season, str) and season in SEASONS:
        return season
    if not _is_number(season):
        raise ValueError(f"seasons holds {shorten(season)}. Use rows, or one of {tuple(SEASONS)}.")
    if float(season) < 2:
        raise ValueError(
            f"seasons holds {season}, under 2 rows. Pass the period, not the frequency."
        )
    return float(season)


def _seasons(seasons: Any) -> tuple[Season, ...]:
    if seasons is None:
        return ()
    several = isinstance(seasons, Iterable) and not isinstance(seasons, str)
    listed = list(islice(seasons, MAX_SEASONS + 1)) if several else [seasons]
    if len(listed) > MAX_SEASONS:
        raise ValueError(f"seasons has more periods than the limit of {MAX_SEASONS}. List fewer.")
    return tuple(dict.fromkeys(map(_season, listed)))


def read_settings(parameters: Mapping[str, Any], vertices: Vertices) -> Settings:
    """Check the estimator's `parameters`."""
    exog = _columns(parameters["exog"], vertices, "exog")
    modelled = np.setdiff1d(np.arange(vertices.n_series), exog)
    if not len(modelled):
        raise ValueError("exog names every column of X. Leave at least one to be modelled.")
    if auto_lags := isinstance(exog_lags := parameters["exog_lags"], str):
        validation.check_choice(exog_lags, "exog_lags", ("auto",))
    exog_lags = 0 if auto_lags else exog_lags
    exog_lags = validation.check_count(exog_lags, "exog_lags", 0, validation.MAX_ORDER)
    if exog_lags and not exog:
        raise ValueError(f"exog_lags={exog_lags} needs covariates. Name their columns in exog.")
    logs, offsets = _logs(parameters["log"], vertices, modelled)
    if (per_recording := parameters["per_recording"]) is not None:
        validation.check_choice(per_recording, "per_recording", ("center", "standardize"))
    return Settings(
        modelled,
        np.array(exog, dtype=int),
        logs,
        _differences(parameters["difference"], vertices, exog)[modelled],
        validation.check_count(parameters["trend"], "trend", 0, MAX_TREND),
        _seasons(parameters["seasons"]),
        exog_lags,
        per_recording,
        auto_lags and bool(exog),
        offsets,
    )
