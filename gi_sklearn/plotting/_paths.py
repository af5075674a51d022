"""Curves over steps and orders: forecasts, impulse responses and the criterion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gi_sklearn._input.dates import time_index
from gi_sklearn._input.tables import is_frame, to_floats
from gi_sklearn._limits import check_count
from gi_sklearn._models import fitted_forecaster, fitted_model, fitted_selector, modelled_columns
from gi_sklearn.inference import criterion_by_order
from gi_sklearn.plotting._canvas import (
    BLUE,
    GREY,
    ORANGE,
    PLAIN,
    axes_grid,
    choose_series,
    labels_of,
    one_axes,
    pair_grid,
    pair_panels,
    require,
    tidy,
)


def _whole_ticks(ax: Any, most: int) -> None:
    ax.xaxis.set_major_locator(require("matplotlib.ticker").MaxNLocator(most, integer=True))


def _as_dates(table: Any) -> Any:
    """Return a frame's dates as the wall-clock times that matplotlib takes, or None."""
    dates: Any = time_index(table.index) if is_frame(table, "pandas") else None
    if hasattr(dates, "to_timestamp"):
        dates = dates.to_timestamp()
    return dates.tz_localize(None).to_numpy() if hasattr(dates, "tz_localize") else None


def plot_forecast(
    model: Any,
    steps: int,
    X: Any = None,
    axes: Any = None,
    *,
    level: float = 0.95,
    given: Any = None,
    n_history: int | None = None,
    series: Any = None,
    names: Sequence[str] | None = None,
) -> Any:
    """Draw each series' forecast with its interval, after the end of its history.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    steps : int
    X : array-like or DataFrame of shape (T, d), optional
        The history. Without it the forecast continues the training data, which the
        model does not keep and so cannot show.
    axes : array of matplotlib Axes, optional
        At least one for each series shown.
    level : float in (0, 1), default=0.95
    given : array-like or DataFrame of `steps` rows, optional
        Known future values, as in `forecast`.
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
    labels, (shown, note) = labels_of(fitted, names), choose_series(fitted, series, 12)
    forecaster = fitted_forecaster(model)
    path = forecaster.forecast(steps, X, given=given)
    interval = forecaster.forecast_interval(steps, X, level, given=given)
    mean, lower, upper = (np.asarray(x) for x in (path, *interval))
    if X is None and n_history is not None:
        raise ValueError("n_history counts rows of the data, so pass X with it.")
    n_history = check_count(4 * steps if n_history is None else n_history, "n_history", 1)
    past = mean[:0] if X is None else to_floats(X, 1)[-n_history:, modelled_columns(model)]
    ahead, before = _as_dates(path), _as_dates(X)
    dated = ahead is not None
    if dated:
        before = ahead[:0] if before is None else before[-n_history:]
    else:
        ahead, before = np.arange(1, steps + 1), np.arange(1 - len(past), 1)

    axes = axes_grid(axes, len(shown), min(len(shown), 3), (3.6, 2.1), note)
    for ax, j in zip(axes.flat, shown, strict=False):
        ax.plot(before, past[:, j], color="#333333", linewidth=1)
        ax.plot(ahead, mean[:, j], color=BLUE, marker="." if steps <= 12 else "")
        ax.fill_between(ahead, lower[:, j], upper[:, j], color=BLUE, alpha=0.2, linewidth=1)
        ax.set_title(labels[j], fontsize=10, **PLAIN)
        tidy(ax)
        if dated:
            dates = require("matplotlib.dates")
            locator = dates.AutoDateLocator(minticks=2, maxticks=6)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
            ax.xaxis.get_offset_text().set_fontsize(8)
        else:
            _whole_ticks(ax, 6)
            ax.set_xlabel("steps ahead", fontsize=8)
    return axes


def plot_impulse_response(
    model: Any,
    steps: int = 10,
    axes: Any = None,
    *,
    orthogonal: bool = False,
    series: Any = None,
    names: Sequence[str] | None = None,
) -> Any:
    """Draw each series' response (rows) to a shock in each series (columns).

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    steps : int, default=10
    axes : array of matplotlib Axes of shape (k, k), optional
    orthogonal : bool, default=False
        As in `VARProcess.impulse_response`.
    series : list of k names or positions, optional
        By default all, or the six most connected.
    names : sequence of d str, optional
        Labels in place of the column names.

    Returns
    -------
    ndarray of matplotlib Axes of shape (k, k)
    """
    fitted = fitted_model(model)
    labels, (shown, note) = labels_of(fitted, names), choose_series(fitted, series, 6)
    responses, k = fitted.process_.impulse_response(steps, orthogonal), len(shown)
    key = "Response of each row to a shock in each column"
    axes = pair_grid(axes, [labels[j] for j in shown], f"{key}\n{note}", "steps")
    for ax, i, j in pair_panels(axes, k):
        ax.plot(responses[:, shown[i], shown[j]], color=BLUE)
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        _whole_ticks(ax, 4)
        ax.locator_params(axis="y", nbins=3)
        # Only shocks of unit variance compare along a row. The user's own sharing stays.
        if orthogonal and j and len(ax.get_shared_y_axes().get_siblings(ax)) == 1:
            ax.sharey(axes.flat[i * k])
    return axes


def plot_criterion(selector: Any, ax: Any = None) -> Any:
    """Draw the criterion against the order, less the winner's, on a log-like scale.

    The lines are those of `inference.criterion_by_order`; the dashes are the ranked models.

    Parameters
    ----------
    selector : fitted GISelector
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    selector = fitted_selector(selector)
    table, results = criterion_by_order(selector), selector.results_
    ax = one_axes(ax, (6, 4))
    for name, color in (("selected", BLUE), ("complete", ORANGE), ("empty", GREY)):
        excess = table[name] - results["criterion"][0]
        ax.plot(table["order"], excess, color=color, marker="o", ms=4, label=f"{name} graph")
    ax.plot(results["order"], results["delta"], "_", color="black", ms=12, label="ranked models")
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(bottom=min(ax.dataLim.y0 * 1.5, 0) - 1)
    ax.set(xlabel="order", ylabel=f"{selector._problem_['criterion'].upper()} above the best")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize=8, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    _whole_ticks(ax, 10)
    return ax
