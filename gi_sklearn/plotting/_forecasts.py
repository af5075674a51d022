"""Forecasts with their history, their intervals and what really happened."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from gi_sklearn._base.forecasting import forecast_inputs
from gi_sklearn._base.inner_model import fitted_forecaster, fitted_model, modelled_columns
from gi_sklearn._input.future import Horizon, locate, read_columns, steps_ahead
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.labelling import axis_of
from gi_sklearn._input.tables import is_pandas
from gi_sklearn._input.time_axis import TimeAxis
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_count, check_level
from gi_sklearn.plotting import _canvas
from gi_sklearn.plotting._canvas import BLUE, INK, ORANGE

# Ticks that are years, months, days, hours, minutes or seconds apart.
_TICKS = ["%Y", "%b\n%Y", "%d %b\n%Y", "%H:%M\n%d %b", "%H:%M", "%S.%f"]


def _actual_values(model: Any, actual: Any, horizon: Horizon, axis: TimeAxis) -> Floats:
    """Return what `actual` holds of the modelled series at each step asked for, or NaN."""
    vertices, modelled = Vertices.of(model), modelled_columns(model)
    values, steps = read_columns(actual, vertices, "actual"), len(horizon.rows)
    if values.shape[1] not in (len(modelled), vertices.n_series):
        raise ValueError(
            f"actual has {values.shape[1]} columns, but the forecast has {len(modelled)}. Pass "
            "them all, with NaN for what is unknown."
        )
    values = values[:, modelled] if values.shape[1] > len(modelled) else values
    timed = is_pandas(actual) and axis.last is not None
    have = axis.parse(actual.index) if timed else None
    numbered = axis.clock.kind == "numbers"
    rows: Ints = np.arange(len(values))
    if have is not None and horizon.labels is None:  # The rows after the history are the steps.
        if not numbered and (later := steps_ahead(have, axis) > 0).any():
            rows = np.where(later & (later.cumsum() <= steps), later.cumsum() - 1, -1)
    elif have is not None and not (numbered and have[0] in (0, 1) and len(have) <= steps):
        wanted = horizon.labels[horizon.rows]
        found = locate(have, wanted, axis)
        if have.is_unique and found.max() >= 0:
            rows = found
        elif not numbered:
            raise ValueError(
                f"actual runs from {have[0]} to {have[-1]}, but the forecast from {wanted[0]} "
                f"to {wanted[-1]}. Pass one row for each of those dates that is known."
            )
    if rows.max() >= steps:
        raise ValueError(
            f"actual has {len(actual)} rows, but steps={steps}, and no index says which they "
            "are. Pass only the rows that follow the history."
        )
    shown = np.full((steps, len(modelled)), np.nan)
    shown[rows[rows >= 0]] = values[rows >= 0]
    return shown


def _times(axis: TimeAxis, horizon: Horizon, n_past: int) -> tuple[Any, Any, str | None]:
    """Return where the history and the forecast lie, and the axis label unless they are dates."""
    dated = axis.clock.kind.startswith("dates")
    numbered = axis.clock.kind == "numbers" and axis.name is not None
    if horizon.labels is None or not (dated or (numbered and n_past)):
        return np.arange(1 - n_past, 1), horizon.rows + 1, "steps ahead"
    ahead = horizon.labels[horizon.rows]
    before = axis.labels[-n_past:] if n_past else ahead[:0]
    if dated:  # Matplotlib takes dates with no zone for UTC, and `_time_axis` shows local times.
        utc = axis.clock._replace(zone=datetime.UTC)
        return utc.wall(before), utc.wall(ahead), None
    return before.to_numpy(), ahead.to_numpy(), str(axis.name)


def _time_axis(ax: Any, label: str | None, whole: bool, zone: Any) -> None:
    if label is None:
        dates = _canvas.require("matplotlib.dates")
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
        locator.maxticks[dates.DAILY] = 8  # Three months hold that many fortnights.
        ax.xaxis.set_major_locator(locator)
        offsets = ["", "", "", "", "%d %b %Y", "%d %b %Y %H:%M"]
        formatter = dates.ConciseDateFormatter(locator, zone, _TICKS, offsets, _TICKS)
        ax.xaxis.set_major_formatter(formatter)
        ax.xaxis.get_offset_text().set_fontsize(8)
        return
    if whole:
        _canvas.whole_ticks(ax, 6)
    ax.set_xlabel(label, fontsize=8, parse_math=False, usetex=False)


def plot_forecast(
    model: Any,
    steps: Any,
    X: Any = None,
    axes: Any = None,
    *,
    level: float | Sequence[float] = 0.95,
    given: Any = None,
    actual: Any = None,
    n_history: int | None = None,
    series: Any = None,
    names: Sequence[str] | None = None,
) -> Any:
    """Draw each series' forecast with its interval, after the end of its history.

    All is in the data's own units, and against its dates if they can be continued. After a
    history with holidays, pass the future dates as `steps`, or the axis counts steps.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector, AdjustedGI or AutoGI
    steps : int or index of future times
        As in `forecast`.
    X : array-like or DataFrame of shape (T, d), optional
        The history; of several recordings, the last. Without it the forecast continues the
        training data, which the model does not keep and so cannot show.
    axes : array of matplotlib Axes, optional
        At least one for each series shown.
    level : float in (0, 1) or a sequence of them, default=0.95
        Several, such as ``(0.5, 0.8, 0.95)``, draw a fan.
    given : array-like or DataFrame of `steps` rows, optional
        Known future values, as in `forecast`.
    actual : array-like or DataFrame, optional
        What really happened, to draw over the forecast. A frame may have only some of the
        columns. Its rows are matched by their index where that holds the forecast's dates or
        numbers; otherwise they are the first steps.
    n_history : int, optional
        The rows of `X` to show; by default four times `steps`.
    series : list of names or positions, optional
        By default all, or the twelve most connected.
    names : sequence of d str, optional
        Labels in place of the column names.

    Returns
    -------
    ndarray of matplotlib Axes
    """
    fitted = fitted_model(model)
    labels = _canvas.labels_of(fitted, names)
    shown, note = _canvas.choose_series(fitted, series, 12)
    forecaster = fitted_forecaster(model)
    levels = sorted(map(check_level, np.ravel(level).tolist() or [level]), reverse=True)
    inputs = forecast_inputs(forecaster, steps, X, given)
    ends = inputs.quantiles([(1 + side * x) / 2 for x in levels for side in (-1, 1)])
    mean, bands = inputs.forecast(), list(zip(levels, ends[::2], ends[1::2], strict=True))
    if X is None and n_history is not None:
        raise ValueError("n_history counts rows of the data, so pass X with it.")
    horizon, history, steps = inputs.horizon, inputs.history, len(mean)
    n_history = check_count(4 * horizon.n_steps if n_history is None else n_history, "n_history", 1)
    past = mean[:0] if history is None else history.last_recording[-n_history:]
    axis = axis_of(inputs.form) if history is None else history.time
    before, ahead, xlabel = _times(axis, horizon, len(past))
    marks = []
    if actual is not None:
        style = {"color": ORANGE, "marker": "o", "ms": 3 if steps <= 24 else 1.5, "linewidth": 1}
        marks.append((_actual_values(forecaster, actual, horizon, axis), "actual", style))
    if given is not None:
        style = {"color": _canvas.PURPLE, "marker": "s", "ms": 3.5, "linestyle": ""}
        marks.append((inputs.given[horizon.rows], "given", style))

    own_figure, n_columns = axes is None, 2 if len(shown) == 4 else min(len(shown), 3)
    axes = _canvas.axes_grid(axes, len(shown), n_columns, (3.2, 2.1), note)
    band = {"color": BLUE, "linewidth": 1 if steps > 1 else 6}
    for ax, j in zip(axes.flat, shown, strict=False):
        ax.plot(before, past[:, j], color=INK, linewidth=1, label="history" if len(past) else None)
        ax.plot(ahead, mean[:, j], color=BLUE, marker="." if steps <= 12 else "", label="forecast")
        for k, (share, lower, upper) in enumerate(bands):
            shade = {"alpha": 0.2 + 0.15 * k / len(bands), "label": f"{100 * share:g}% interval"}
            ax.fill_between(ahead, lower[:, j], upper[:, j], **band, **shade)
        for values, label, style in marks:
            if not np.isnan(values[:, j]).all():
                ax.plot(ahead, values[:, j], label=label, **style)
        if len(past):
            ax.plot([before[-1], ahead[0]], [past[-1, j], mean[0, j]], color=BLUE, linewidth=0.8)
        ax.set_title(**_canvas.name_style(labels[j], 34))
        _canvas.tidy(ax)
        _time_axis(ax, xlabel, ahead.dtype.kind in "iu", axis.clock.zone or datetime.UTC)
    _canvas.grid_legend(axes, own_figure)
    return axes
