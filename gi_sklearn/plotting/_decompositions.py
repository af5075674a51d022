"""Plot what each series' shocks contribute: to forecast variance, and to the data's course."""

from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import fitted_model
from gi_sklearn._utils.typing import Floats
from gi_sklearn.inference import connectedness, historical_decomposition, variance_decomposition
from gi_sklearn.inference._responses import times_summed
from gi_sklearn.plotting import _canvas, _network
from gi_sklearn.plotting._canvas import GREY, INK, PALE, PLAIN


def _stacks(
    model: Any, x: Any, parts: Floats, axes: Any, series: Any, names: Any, title: str, sums: Any = 0
) -> tuple[Any, list[int]]:
    """Stack the ``(len(x), d, d)`` parts of each series in a panel; return also those series.

    The palette tells nine shocks apart, so all smaller ones share a grey.
    """
    fitted, own_figure = fitted_model(model), axes is None
    labels, (shown, note) = (
        _canvas.labels_of(fitted, names),
        _canvas.choose_series(fitted, series, 9),
    )
    columns = 1 + (len(shown) > 3)
    axes = _canvas.axes_grid(axes, len(shown), columns, (5.5, 1.8), f"{title}\n{note}".strip())
    sizes = np.abs(parts[:, shown]).sum(axis=0)
    main = np.sort(np.argsort(-(sizes / sizes.sum(1, keepdims=True).clip(1e-300)).sum(axis=0))[:9])
    colors = [*(f"C{k}" for k in (0, 1, 2, 3, 4, 5, 6, 8, 9)[: len(main)]), PALE]
    keys = [*(labels[j] for j in main), *["others"] * (len(main) < len(labels))]
    for ax, i in zip(axes.flat, shown, strict=False):
        layers = np.vstack([parts[:, i, main].T, np.delete(parts[:, i], main, axis=1).sum(axis=1)])
        for side in (layers.clip(min=0), layers.clip(max=0)):
            ax.stackplot(x, side, colors=colors, linewidth=0, step="mid")
        ax.set_title(_canvas.adjusted_labels(model, labels, sums)[i], fontsize=10, **PLAIN)
        ax.margins(x=0)
        _canvas.tidy(ax)
    handles = [_canvas.legend_line(k, color=c, lw=6) for k, c in zip(keys, colors, strict=False)]
    owner, place = (ax.figure, "outside lower center") if own_figure else (axes.flat[0], "best")
    _canvas.legend(owner, handles, "shock to", loc=place, ncols=3 * columns)
    return axes, shown


def plot_variance_decomposition(
    model: Any,
    steps: int = 10,
    axes: Any = None,
    *,
    kind: str = "orthogonal",
    levels: bool = False,
    series: Any = None,
    names: Any = None,
) -> Any:
    """Draw each shock's share of each series' forecast error variance, by the horizon.

    Parameters
    ----------
    model : fitted estimator
    steps, kind, levels : int, str and bool
        As in `inference.variance_decomposition`.
    axes : array of matplotlib Axes, optional
        One for each series.
    series : list of names or positions, optional
        By default all, or the nine most connected.
    names : sequence of d str, optional
        Labels in place of the column names.

    Returns
    -------
    ndarray of matplotlib Axes
    """
    shares = 100 * variance_decomposition(model, steps, kind=kind, levels=levels).shares
    # Each step is a bar, whose two sides get its shares.
    x, parts = (np.arange(2 * steps) + 1) // 2 + 0.5, shares.swapaxes(0, 1).repeat(2, axis=0)
    title = f"Percent of forecast error variance from {kind} shocks, by steps ahead"
    sums = times_summed(model, levels and "levels")
    axes = _stacks(model, x, parts, axes, series, names, title, sums)[0]
    for ax in axes.flat:
        ax.set_ylim(0, 100)
        _canvas.whole_ticks(ax, 8)
    return axes


def plot_historical_decomposition(
    model: Any,
    X: Any,
    axes: Any = None,
    *,
    series: Any = None,
    names: Any = None,
    groups: Any = None,
) -> Any:
    """Draw each series' distance from its baseline, and the shocks' effects that add up to it.

    Parameters
    ----------
    model : fitted estimator
    X, groups : array-like
        As in `inference.historical_decomposition`.
    axes, series, names : optional
        As in `plot_variance_decomposition`.

    Returns
    -------
    ndarray of matplotlib Axes
    """
    found = historical_decomposition(model, X, groups)
    x, parts = _canvas.along_time(found.index), found.contributions
    title = "Distance from the baseline (line), and the effects of orthogonal shocks"
    axes, shown = _stacks(model, x, parts, axes, series, names, title)
    for ax, i in zip(axes.flat, shown, strict=False):
        ax.plot(
            x, parts[:, i].sum(axis=1), color=INK, lw=min(0.8, 150 / len(x)), drawstyle="steps-mid"
        )
    return axes


def plot_connectedness(
    model: Any, steps: int = 10, ax: Any = None, *, levels: bool = False, names: Any = None
) -> Any:
    """Draw the table of connectedness, with each series' sums beside its name.

    Parameters
    ----------
    model : fitted estimator
    steps, levels : int and bool
        As in `inference.connectedness`.
    ax : matplotlib Axes, optional
    names : sequence of d str, optional
        Labels in place of the column names.

    Returns
    -------
    matplotlib Axes
    """
    found = connectedness(model, steps, levels=levels)
    labels, d = _canvas.labels_of(fitted_model(model), names), len(found.names)
    side = float(np.clip(2.4 + 0.3 * d, 3, 11)) + 0.06 * max(map(len, labels))
    ax, between = (
        _canvas.one_axes(ax, (side + 1, side)),
        np.ma.array(found.table, mask=np.eye(d) > 0),
    )
    image = ax.imshow(between, cmap="YlOrBr", vmin=0, vmax=1.4 * between.filled(0).max() or 1)
    ax.figure.colorbar(image, ax=ax, shrink=0.7).set_label("percent of variance", fontsize=8)
    for (i, j), value in np.ndenumerate(found.table) if d <= _network.FEW else ():
        ax.text(
            j, i, f"{value:.1f}", ha="center", va="center", size=8, color=GREY if i == j else INK
        )
    style = {"fontsize": min(9, 450 / d), **PLAIN}
    for axis, sums in ((ax.xaxis, found.to_others), (ax.yaxis, found.from_others)):
        texts = [f"{x} ({y:.1f})" for x, y in zip(labels, sums, strict=True)]
        axis.set_ticks(range(d), texts, rotation=90 * (axis is ax.xaxis), **style)
    ax.set(xlabel="shock to (given to others)", ylabel="variance of (taken from others)")
    ax.set_title(f"Total connectedness at {steps} steps: {found.total:.1f}%", fontsize=10)
    return ax
