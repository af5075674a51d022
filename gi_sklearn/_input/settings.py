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
_NO_LIMITS = np.array([[-np.inf], [np.inf]])


class Scale(NamedTuple):
    """The map of some columns to the scale on which they are modelled.

    With ``y = x + offset``, those marked as `logs` become ``log((y + √(y² + width²)) / 2)``. That
    is log y with no width. Otherwise it is ``asinh(y / width)`` and a constant, and takes any y.
    """

    logs: Bools
    offsets: Floats
    widths: Floats

    def inward(self, values: Floats) -> Floats:
        """Return a copy of the user's values on this scale."""
        result = values + self.offsets
        if (bent := self.widths > 0).any():
            widths = self.widths[bent]
            result[..., bent] = np.arcsinh(result[..., bent] / widths) + np.log(widths / 2)
        return np.log(result, out=result, where=self.logs & ~bent)

    def outward(self, values: Floats) -> Floats:
        """Undo `inward`, in place."""
        with np.errstate(over="ignore"):
            if (bent := self.widths > 0).any():
                widths = self.widths[bent]
                values[..., bent] = widths * np.sinh(values[..., bent] - np.log(widths / 2))
            np.exp(values, out=values, where=self.logs & ~bent)
        values -= self.offsets
        return values

    def slopes(self, values: Floats) -> Floats:
        """Return the user's units per unit of this scale, at the user's `values`."""
        return np.where(self.logs, np.hypot(values + self.offsets, self.widths), 1)


class Settings(NamedTuple):
    """What to remove from which columns.

    `modelled` and `exog` are positions in X, and `logs` has an entry for each column of X.
    `offsets` and `widths` are those of their `Scale`, and are 0 or have such entries too.
    `differences` has one for each modelled column. With `auto_lags`, the fit chooses `exog_lags`.
    `limits` has a row of those columns' lower bounds and one of their upper. With `auto_floor`,
    a series loses its lower bound once it has gone below it.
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
    widths: Floats | float = 0.0
    limits: Floats = _NO_LIMITS
    auto_floor: bool = False
    drift: bool = True
    half_life: float | None = None
    insert_dates: bool = False

    def scale_of(self, columns: Ints | slice) -> Scale:
        """Return the scale of some columns of X."""
        zeros = np.zeros(len(self.logs))
        offsets, widths = zeros + self.offsets, zeros + self.widths
        return Scale(self.logs[columns], offsets[columns], widths[columns])

    def after(self, values: Floats) -> "Settings":
        """Return the settings that hold once some rows, with all the columns of X, are seen."""
        if not self.auto_floor:
            return self
        negative = np.asarray((values < 0).any(axis=0))[self.modelled]
        return self._replace(limits=np.where(negative, _NO_LIMITS, self.limits))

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


def _logs(log: Any, vertices: Vertices, modelled: Ints) -> Scale:
    logs, (offsets, widths) = np.zeros(vertices.n_series, bool), np.zeros((2, vertices.n_series))
    if isinstance(log, bool | np.bool_):
        logs[modelled] = log
    elif isinstance(log, Mapping):
        for column, value in log.items():
            pair = value if isinstance(value, tuple | list) else (value, 0)
            if len(pair) != 2 or not all(map(_is_number, pair)) or pair[1] < 0:
                raise ValueError(
                    f"log[{shorten(column)}] must be a number to add, or that and a positive "
                    "width. Use 0 for none."
                )
            position = vertices.position(column, "log")
            logs[position], (offsets[position], widths[position]) = True, pair
    else:
        logs[_columns(log, vertices, "log")] = True
    return Scale(logs, offsets, widths)


def _interval(bounds: Any, name: str) -> list[float]:
    """Return a pair of bounds, in which None is an infinite one."""
    if isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2:
        low, high = (y if x is None else x for x, y in zip(bounds, _NO_LIMITS[:, 0], strict=True))
        if isinstance(low, Real) and isinstance(high, Real) and low < high:
            return [float(low), float(high)]
    raise ValueError(
        f"{name} must be (low, high) with low < high, got {shorten(bounds)}. Either may be None."
    )


def _limits(bounds: Any, vertices: Vertices, modelled: Ints) -> Floats:
    limits = _NO_LIMITS.repeat(vertices.n_series, axis=1)
    if isinstance(bounds, str):
        validation.check_choice(bounds, "bounds", ("auto",))
        limits[0] = 0
    elif isinstance(bounds, Mapping):
        for column, pair in bounds.items():
            if (position := vertices.position(column, "bounds")) not in modelled:
                raise ValueError(f"bounds names {shorten(column)}, which is in exog. Leave it out.")
            limits[:, position] = _interval(pair, f"bounds[{shorten(column)}]")
    elif bounds is not None:
        limits.T[:] = _interval(bounds, "bounds")
    return limits[:, modelled]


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
        raise ValueError(f"seasons holds {season}, under 2 rows. Pass periods, not frequencies.")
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
    logs, offsets, widths = _logs(parameters["log"], vertices, modelled)
    if (per_recording := parameters["per_recording"]) is not None:
        validation.check_choice(per_recording, "per_recording", ("center", "standardize"))
    if (half_life := parameters["half_life"]) is not None:
        if not (isinstance(half_life, Real) and float(half_life) >= 1):
            raise ValueError(f"half_life must be None, or 1 row or more, got {shorten(half_life)}.")
        half_life = float(half_life)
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
        widths,
        _limits(parameters["bounds"], vertices, modelled),
        isinstance(parameters["bounds"], str),
        validation.check_flag(parameters["drift"], "drift"),
        half_life,
        bool(parameters["insert_dates"]),
    )
