"""Plot a monitor's alarms, and the strengths of edges, over time."""

from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import fitted_model
from gi_sklearn._monitor import GIMonitor
from gi_sklearn._process.structure import pairs_of
from gi_sklearn.inference import rolling_strengths
from gi_sklearn.plotting import _canvas
from gi_sklearn.plotting._canvas import INK, PALE, PLAIN, RED

_ABOVE: dict[str, Any] = {"ncols": 3, "loc": "lower center", "bbox_to_anchor": (0.5, 1)}


def plot_alarms(
    monitor: Any, X: Any, axes: Any = None, *, names: Any = None, groups: Any = None
) -> Any:
    """Draw each row's largest blame with the threshold, and below it the blame of each series.

    Parameters
    ----------
    monitor : fitted GIMonitor
    X, groups : array-like
        As in `GIMonitor.blame`.
    axes : two matplotlib Axes, optional
    names : sequence of d str, optional
        Labels in place of the column names. Of more than 25 series, the most blamed are shown.

    Returns
    -------
    ndarray of two matplotlib Axes
    """
    if not isinstance(monitor, GIMonitor):
        raise TypeError("Expected a GIMonitor. Of a pipeline, pass [-1], and X in its units.")
    (data, blame), limit = monitor._blame(X, groups), -monitor.offset_
    labels, score = _canvas.labels_of(fitted_model(monitor.estimator_), names), blame.max(axis=1)
    x, shown = _canvas.along_time(data.times(np.arange(len(blame)))), np.argsort(-blame.max(axis=0))
    axes = _canvas.axes_grid(axes, 2, 1, (8, 1.6 + 0.07 * len(shown := np.sort(shown[:25]))))
    top, bottom = axes.flat[:2]
    top.plot(x, score, color=INK, linewidth=0.8, label="largest blame")
    top.plot(x[score > limit], score[score > limit], ".", color=RED, markersize=4, label="alarm")
    top.axhline(limit, color=RED, linewidth=0.8, linestyle="--", label="threshold")
    top.set_yscale("symlog", linthresh=2 * limit)
    top.yaxis.set_major_formatter("{x:,.1f}")
    top.set_yticks([0, limit, *[score.max()] * bool(score.max() > 1.3 * limit)])
    top.set(ylabel="deviations", ylim=(0, None))
    _canvas.legend(top, top.get_legend_handles_labels()[0], **_ABOVE)
    colors = {"cmap": "YlOrRd", "vmin": 0, "vmax": 2, "shading": "nearest", "rasterized": True}
    # Each series has two rows of cells, since one row alone would have no height.
    halves, cells = np.arange(2 * len(shown)) / 2 - 0.25, blame[:, shown.repeat(2)].T / limit
    image = bottom.pcolormesh(x, halves, cells, **colors)
    bottom.set_yticks(range(len(shown)), [labels[j] for j in shown], **PLAIN)
    bottom.invert_yaxis()
    bottom.figure.colorbar(image, ax=bottom, extend="max").set_label("blame / threshold", size=8)
    top.set_xlim(bottom.get_xlim())
    for ax in (top, bottom):
        _canvas.tidy(ax)
    return axes.ravel()


def plot_rolling_strengths(
    model: Any, X: Any, window: int, step: int | None = None, ax: Any = None, *, names: Any = None
) -> Any:
    """Draw each edge's strength in moving windows. The six that move most are named.

    Parameters
    ----------
    model : fitted estimator
    X, window, step : array-like, int and int
        As in `inference.rolling_strengths`.
    ax : matplotlib Axes, optional
    names : sequence of d str, optional
        Labels in place of the column names.

    Returns
    -------
    matplotlib Axes
    """
    found, fitted = rolling_strengths(model, X, window, step), fitted_model(model)
    labels, pairs = _canvas.labels_of(fitted, names), pairs_of(fitted.graph_)
    ax, x = _canvas.one_axes(ax, (8, 3.8)), _canvas.along_time(found.time, found.row)
    order, lines = np.argsort(-np.nanstd(found.strengths, axis=0)), []
    for k in order[6:]:
        ax.plot(x, found.strengths[:, k], color=PALE, linewidth=0.5)
    for k in order[:6]:
        lines += ax.plot(x, found.strengths[:, k], label=" -- ".join(labels[j] for j in pairs[k]))
    ax.set(xlabel=f"end of a window of {window} rows", ylabel="strength", ylim=(0, None))
    _canvas.legend(ax, lines, **_ABOVE)
    _canvas.tidy(ax)
    return ax
