"""Plot what shocks do: impulse responses, decompositions and connectedness."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import fitted_model
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._messages import collected, warn
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn.inference import connectedness, historical_decomposition, variance_decomposition
from gi_sklearn.inference._assumptions import low_order
from gi_sklearn.inference._responses import BandOptions, bands, point_responses, times_summed
from gi_sklearn.plotting import _canvas, _network
from gi_sklearn.plotting._canvas import BLUE, GREY, INK, PALE, PLAIN

# A rule of thumb: unit shocks to series whose noise deviations are within this ratio are about
# equally large, so the panels of a row share one scale.
_SIMILAR_SCALES = 2


def _responses(
    model: Any, steps: int, orthogonal: bool, sums: Ints, options: BandOptions | None
) -> tuple[Floats, str]:
    """Return the responses with their lower and upper bounds, and the bands' label.

    The array has shape (3, steps + 1, d, d), or (1, steps + 1, d, d) if there are no bands.
    """
    response = point_responses(model, steps, orthogonal, sums)
    if options:
        try:
            with collected() as caught, one_blas_thread():
                curves = np.array([response, *bands(model, response, orthogonal, sums, options)])
            doubt = " (only approximate)" if caught or low_order(model, steps) else ""
            return curves, f"{100 * options.level:g}% band{doubt}"
        except ValueError as error:
            warn("inference.no_bands", error=error)
    return response[None], ""


def _scale_row(row: Sequence[Any], curves: Floats, sizes: Floats) -> None:
    """Set a row's limits so that equal heights are equal responses to shocks of these `sizes`.

    Axes that the user has made to share their vertical scale are left alone.
    """
    if any(len(ax.get_shared_y_axes().get_siblings(ax)) > 1 for ax in row):
        return
    low, high = min((curves * sizes).min(), 0), max((curves * sizes).max(), 0)
    margin = 0.06 * (high - low) or 1  # This keeps the curves off the frame.
    for ax, size in zip(row, sizes, strict=True):
        ax.set_ylim((low - margin) / size, (high + margin) / size)
        if ax is not row[0] and not np.ptp(sizes):
            ax.sharey(row[0])
            ax.tick_params(labelleft=False)
            ax.yaxis.get_offset_text().set_visible(False)


def plot_impulse_response(
    model: Any,
    steps: int = 10,
    axes: Any = None,
    *,
    orthogonal: bool = False,
    cumulative: bool | str = False,
    level: float | None = 0.95,
    series: Any = None,
    shocks: Any = None,
    names: Sequence[str] | None = None,
    cov_type: str = "auto",
    n_resamples: int | None = None,
    random_state: Any = None,
) -> Any:
    """Draw each series' response (rows) to a shock in each series (columns).

    Heights compare along a row. Where shocks of one unit differ much in their usual size, each
    panel's scale allows for that.

    Parameters
    ----------
    model : fitted estimator
    steps : int, default=10
    axes : array of matplotlib Axes of shape (k, m), optional
    orthogonal : bool, default=False
    cumulative : bool or "levels", default=False
        Both as in `inference.impulse_response`.
    level : float in (0, 1) or None, default=0.95
        The coverage of the bands at each step; None draws none. The legend calls them
        approximate if the fit has any of the cautions that `inference.summary` lists.
    series : list of k names or positions, optional
        The rows. By default all, or the six most connected.
    shocks : list of m names or positions, optional
        The columns. By default they are the same series as the rows.
    names : sequence of d str, optional
        Labels in place of the column names.
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.
    n_resamples : int, optional
    random_state : int, RandomState or Generator, optional
        For bootstrap bands, as in `inference.impulse_response`.

    Returns
    -------
    ndarray of matplotlib Axes of shape (k, m)
    """
    fitted = fitted_model(model)
    options = BandOptions(0.95 if level is None else level, cov_type, n_resamples, random_state)
    options = options.checked()  # A bad value is an error, and no reason to drop the bands.
    labels = _canvas.labels_of(fitted, names)
    shown, note = _canvas.choose_series(fitted, series, _canvas.MOST_PAIRED)
    shocked = shown if shocks is None else Vertices.of(fitted).positions(shocks, "shocks")
    sums = times_summed(model, cumulative)
    curves, band_label = _responses(model, steps, orthogonal, sums, options if level else None)
    curves = curves[:, :, shown][..., shocked]
    k, m, own_figure = len(shown), len(shocked), axes is None
    rows = _canvas.adjusted_labels(model, labels, sums)
    shock = "an orthogonal shock of 1 s.d." if orthogonal else "a shock of one unit"
    kind = "Cumulative response" if cumulative and cumulative != "levels" else "Response"
    title = f"{kind} of each row to {shock} in each column"
    sizes = np.sqrt(fitted.noise_covariance_.diagonal()[shocked])
    if orthogonal or sizes.max() <= _SIMILAR_SCALES * sizes.min():
        sizes = np.ones(m)
    else:
        title += "\nAlong a row, equal heights are equal responses to a shock of the usual size"
    if not curves.any(axis=(0, 1)).all():
        title += "\nA flat zero is set by the model's graph and order, and is not an estimate"
    xlabel = f"steps after {'1 s.d.' if orthogonal else 'unit'} shock"
    rows, columns = [rows[i] for i in shown], [labels[j] for j in shocked]
    axes = _canvas.pair_grid(axes, rows, columns, f"{title}\n{note}", xlabel)
    for ax, i, j in _canvas.pair_panels(axes, k, m):
        response, *band = curves[:, :, i, j]
        ax.plot(response, color=BLUE, marker="" if steps else "o", label="response")
        if band:
            # With a single step the band has no width, so a thick outline shows it as a bar.
            style = {"color": BLUE, "alpha": 0.2, "linewidth": 0 if steps else 6}
            ax.fill_between(range(steps + 1), *band, label=band_label, **style)
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        ax.margins(x=0)
        _canvas.whole_ticks(ax, 5)
        ax.locator_params(axis="y", nbins=4)
    for i in range(k):
        _scale_row(axes.flat[i * m : (i + 1) * m], curves[:, :, i], sizes)
    _canvas.grid_legend(axes, own_figure)
    return axes


def _stacks(
    model: Any, x: Any, parts: Floats, axes: Any, series: Any, names: Any, title: str, sums: Any = 0
) -> tuple[Any, list[int]]:
    """Stack the ``(len(x), d, d)`` parts of each series in a panel; return also those series.

    The palette tells nine shocks apart, so all smaller ones share a grey.
    """
    fitted, own_figure = fitted_model(model), axes is None
    labels = _canvas.labels_of(fitted, names)
    shown, note = _canvas.choose_series(fitted, series, 9)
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
        width = min(0.8, 150 / len(x))
        ax.plot(x, parts[:, i].sum(axis=1), color=INK, lw=width, drawstyle="steps-mid")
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
    ax = _canvas.one_axes(ax, (side + 1, side))
    between = np.ma.array(found.table, mask=np.eye(d) > 0)
    image = ax.imshow(between, cmap="YlOrBr", vmin=0, vmax=1.4 * between.filled(0).max() or 1)
    ax.figure.colorbar(image, ax=ax, shrink=0.7).set_label("percent of variance", fontsize=8)
    for (i, j), value in np.ndenumerate(found.table) if d <= _network.FEW else ():
        color = GREY if i == j else INK
        ax.text(j, i, f"{value:.1f}", ha="center", va="center", size=8, color=color)
    style = {"fontsize": min(9, 450 / d), **PLAIN}
    for axis, sums in ((ax.xaxis, found.to_others), (ax.yaxis, found.from_others)):
        texts = [f"{x} ({y:.1f})" for x, y in zip(labels, sums, strict=True)]
        axis.set_ticks(range(d), texts, rotation=90 * (axis is ax.xaxis), **style)
    ax.set(xlabel="shock to (given to others)", ylabel="variance of (taken from others)")
    ax.set_title(f"Total connectedness at {steps} steps: {found.total:.1f}%", fontsize=10)
    return ax
