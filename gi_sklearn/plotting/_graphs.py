"""Draw and export the graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gi_sklearn._input.graphs import Edges, Vertices
from gi_sklearn._limits import check_count
from gi_sklearn._models import fitted_model, fitted_selector
from gi_sklearn._solvers.entries import pairs_of
from gi_sklearn._text import counted, lags_in_words
from gi_sklearn._typing import Floats, Ints
from gi_sklearn.inference import edge_strengths
from gi_sklearn.inference._profile import changes_from_best, has_own_lags
from gi_sklearn.plotting._canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PLAIN,
    PURPLE,
    RED,
    axes_grid,
    choose_series,
    labels_of,
    legend,
    one_axes,
    require,
    stroke,
)
from gi_sklearn.plotting._network import (
    FEW,
    MOST_NUMBERED,
    Layout,
    arrows_of,
    axes_size,
    draw_arrows,
    draw_edges,
    draw_nodes,
    ring,
    room_for,
)

_CHANGES: dict[str, dict[str, Any]] = {
    "adds": {"color": ORANGE, "linewidth": 2.4},
    "drops": {"color": INK, "linewidth": 1.6, "linestyle": (0, (2, 1.5))},
    "other lags for": {"color": PURPLE, "linewidth": 2.4},
}


def _map(pos: Mapping[Any, Any], vertices: Vertices, shown: list[int]) -> Layout:
    if not hasattr(pos, "items"):
        raise TypeError("pos must map each series to (x, y). Pass dict(zip(X.columns, places)).")
    given = {vertices.position(key, "pos"): xy for key, xy in pos.items()}
    for j in shown:
        if j not in given:
            raise ValueError(f"pos has no place for the series {vertices.labels[j]!r}. Add one.")
        if np.shape(given[j]) != (2,) or not np.isfinite(np.asarray(given[j], float)).all():
            raise ValueError(
                f"pos places the series {vertices.labels[j]!r} at {given[j]!r}. Give two finite "
                "numbers, (x, y)."
            )
    return Layout(np.array([given[j] for j in shown], dtype=float), False)


def _lags_between(model: Any, shown: list[int], pairs: Ints) -> list[list[int]]:
    """Return the lags of edges whose ends count, and are ordered by, the series `shown`."""
    labels, lags = Vertices.of(model).labels, model.edge_lags_
    edges = ((labels[shown[a]], labels[shown[b]]) for a, b in pairs)
    return [list(lags[x]) if x in lags else [-u for u in lags[x[::-1]]] for x in edges]


def _graph_key(ax: Any, signed: Floats, scale: float, n_arrows: int) -> float:
    """Add the legend of widths, signs and arrows, and return its height in pixels."""
    if not len(signed):
        return float(legend(ax, [stroke("no edges", ls="")], loc=8).get_window_extent().height)
    top = np.abs(signed).max()
    ticks = require("matplotlib.ticker").MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, top)
    ticks = ticks[(ticks > 0) & (ticks <= top)]
    handles = [
        stroke(f"strength {x:g}", color=GREY, linewidth=scale * x, solid_capstyle="butt")
        for x in sorted({ticks[0], ticks[-1]})
    ]
    handles += [stroke("positive", color=RED, lw=2.5), stroke("negative", color=BLUE, lw=2.5)]
    if n_arrows:
        numbers = "lead in rows" + " (1 if not shown)" * (n_arrows > MOST_NUMBERED)
        handles += [
            stroke("leader to follower", color=GREY, marker=">"),
            stroke(numbers, color=GREY, marker="$2$", linestyle="", markeredgewidth=0.2),
        ]
    columns = 3 if n_arrows and ax.bbox.width > 4.2 * ax.figure.dpi else 2
    key = legend(ax, handles, loc="lower center", ncols=columns, borderaxespad=0)
    return float(key.get_window_extent().height)


def _clear(axes: Any, own_figure: bool) -> None:
    """Hide the frames; in a figure of our own, settle the layout so that sizes can be read."""
    for ax in axes:
        ax.set_axis_off()
    if own_figure:
        ax.figure.draw_without_rendering()


def plot_graph(
    model: Any,
    ax: Any = None,
    *,
    pos: Mapping[Any, Any] | None = None,
    names: Sequence[str] | None = None,
    series: Any = None,
    lags: bool = True,
) -> Any:
    """Draw the graph, with the signed `inference.edge_strengths` as widths and colours.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    ax : matplotlib Axes, optional
        Axes that already hold a drawing, such as a map, keep their limits and their frame.
    pos : mapping from each series' name or position to (x, y), optional
        Such as map coordinates or a networkx layout. By default series sit on a circle.
    names : sequence of d str, optional
        Labels in place of the column names. Above 130 series none are shown.
    series : list of names or positions, optional
        Show only these and the edges between them, which are still given all d series.
    lags : bool, default=True
        Where edges have their own lags, point an arrow from the series that leads, with its
        lead in rows. An edge with no arrow acts within the same row.

    Returns
    -------
    matplotlib Axes
    """
    fitted = fitted_model(model)
    shown = choose_series(fitted, series, fitted.n_features_in_)[0]
    every, among, d = labels_of(fitted, names), np.ix_(shown, shown), len(shown)
    labels, strengths = [every[j] for j in shown], edge_strengths(fitted, signed=True)[among]
    layout = ring(np.abs(strengths)) if pos is None else _map(pos, Vertices.of(fitted), shown)
    width, height = room_for(labels, 3.2 if d <= FEW else 5 if d <= 60 else 7.5)
    if pos is not None and (spans := np.ptp(layout.points, axis=0)).any():
        width, height = np.maximum(spans / spans.max() * (width + 0.5), 1.5) + 0.4
    own_figure, backdrop = ax is None, pos is not None and ax is not None and ax.has_data()
    ax = one_axes(ax, (max(width, 4.8), height + 0.6))
    if not backdrop:
        _clear([ax], own_figure)

    pairs = pairs_of(fitted.graph_[among])
    signed = strengths[tuple(pairs.T)]
    sizes, colors = np.abs(signed), [BLUE if x < 0 else RED for x in signed]
    top = sizes.max(initial=0) or 1
    scale = (5.5 if d <= FEW else 4) / max(top, 0.4)
    rgba = require("matplotlib.colors").to_rgba
    faded = [rgba(c, 0.45 + 0.5 * x / top) for c, x in zip(colors, sizes, strict=True)]
    draw_edges(ax, layout, pairs, linewidths=scale * sizes, colors=faded, zorder=2)
    arrows = []
    if lags and has_own_lags(fitted):
        timing = _lags_between(fitted, shown, pairs)
        for k in np.argsort(-sizes, kind="stable"):
            arrows += arrows_of(pairs[k, 0], pairs[k, 1], timing[k], faded[k], scale * sizes[k])
    below = _graph_key(ax, signed, scale, len(arrows))
    draw_nodes(ax, layout, labels, pairs, None if backdrop else below)
    draw_arrows(ax, layout, arrows, pairs)
    return ax


def plot_graph_matrix(
    model: Any,
    ax: Any = None,
    *,
    names: Sequence[str] | None = None,
    series: Any = None,
    signed: bool = False,
) -> Any:
    """Show the edges' strengths as a matrix, which suits wide data.

    Absent edges are white, and the diagonal is struck through.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    ax : matplotlib Axes, optional
    names : sequence of d str, optional
        Labels in place of the column names. If they do not fit, only some are shown.
    series : list of names or positions, optional
        Show only these, in this order.
    signed : bool, default=False
        As in `inference.edge_strengths`.

    Returns
    -------
    matplotlib Axes
    """
    fitted = fitted_model(model)
    shown = choose_series(fitted, series, fitted.n_features_in_)[0]
    every, among, d = labels_of(fitted, names), np.ix_(shown, shown), len(shown)
    labels, strengths = [every[j] for j in shown], edge_strengths(fitted, signed)[among]
    side = float(np.clip(2.4 + 0.11 * d, 3, 11)) + 0.06 * max(map(len, labels))
    ax = one_axes(ax, (side + 1, side))
    top = np.abs(strengths).max() or 1
    image = ax.imshow(
        np.ma.masked_array(strengths, ~fitted.graph_[among]),
        cmap="coolwarm" if signed else "viridis_r",
        vmin=-top if signed else 0,
        vmax=top,
        interpolation="nearest",
    )
    cell = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
    cells = [cell + j for j in range(d)]
    ax.add_collection(require("matplotlib.collections").PolyCollection(cells, facecolors="#c8c8c8"))
    ax.plot([-0.5, d - 0.5], [-0.5, d - 0.5], color=INK, linewidth=0.7, scalex=False, scaley=False)
    height = 72 * axes_size(ax).min() / ax.figure.dpi
    ticks = range(0, d, int(np.ceil(5.5 * d / height)))
    style = {"fontsize": min(9, 0.75 * height / len(ticks)), **PLAIN}
    ax.set_xticks(ticks, [labels[j] for j in ticks], rotation=90, **style)
    ax.set_yticks(ticks, [labels[j] for j in ticks], **style)
    ax.set_xlabel("white: no edge;  struck through: a series with itself", fontsize=8)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.7)
    bar.set_label(f"{'signed ' * signed}strength (root mean partial coherence)", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    return ax


def _best_ranks(selector: Any, n_graphs: int) -> list[int]:
    """Return the first rank of each distinct graph; chosen lags are part of a graph."""
    chosen, first_ranks = selector._problem_["select_lags"], dict[tuple[Any, ...], int]()
    for rank, lags in enumerate(selector.results_["edge_lags"]):
        first_ranks.setdefault(tuple(lags.items() if chosen else lags), rank)
    return list(first_ranks.values())[: check_count(n_graphs, "n_graphs", 1)]


def plot_best_graphs(
    selector: Any, axes: Any = None, *, n_graphs: int = 6, names: Sequence[str] | None = None
) -> Any:
    """Draw the best distinct graphs side by side, as in the paper's Figure 1.

    Each title gives the graph's best order, and its criterion less the winner's. Each legend
    names the edges that it adds (orange), drops (dashed) or, with `select_lags`, gives other
    lags (purple). Chosen lags are drawn as in `plot_graph`; above 12 series, only new ones.

    Parameters
    ----------
    selector : fitted GISelector
    axes : array of matplotlib Axes, optional
        At least one for each graph.
    n_graphs : int, default=6
        The most graphs, of those in ``selector.results_``.
    names : sequence of d str, optional
        Labels in place of the column names.

    Returns
    -------
    ndarray of matplotlib Axes
    """
    selector = fitted_selector(selector)
    results, labels, ranks = (
        selector.results_,
        labels_of(selector, names),
        _best_ranks(selector, n_graphs),
    )
    places = {label: j for j, label in enumerate(Vertices.of(selector).labels)}

    def ends(edges: Edges) -> Ints:
        return np.array([(places[a], places[b]) for a, b in edges], dtype=int).reshape(-1, 2)

    d, own_figure = len(labels), axes is None
    changes = [dict(zip(_CHANGES, changes_from_best(selector, k), strict=True)) for k in ranks]
    key_height = 0.1 + 0.17 * max(1, *(sum(map(bool, x.values())) for x in changes))
    width, height = room_for(labels, 1.9 if d <= FEW else 2.8 if d <= 60 else 5)
    panel = (max(width, 2.8), height + key_height + 0.3)
    axes = axes_grid(axes, len(ranks), 2 if len(ranks) == 4 else min(len(ranks), 3), panel)
    layout, criterion = ring(edge_strengths(selector)), selector._problem_["criterion"].upper()
    for ax, rank in zip(axes.flat, ranks, strict=False):
        title = f"order {results['order'][rank]}, Δ{criterion} = {results['delta'][rank]:.1f}"
        ax.set_title(title, fontsize=10, fontweight="bold", y=1)
    if own_figure:
        axes.flat[0].figure.set_layout_engine("constrained", h_pad=0.1)
    _clear(axes.flat[: len(ranks)], own_figure)
    usual = (
        {"color": BLUE, "linewidth": 1.5} if d <= FEW else {"color": "#8fb0d0", "linewidth": 0.7}
    )
    for ax, rank, changed in zip(axes.flat, ranks, changes, strict=False):
        lags = results["edge_lags"][rank]
        same = [x for x in lags if not any(x in edges for edges in changed.values())]
        draw_edges(ax, layout, ends(same), **usual)
        handles = [] if rank else [stroke("edge of the best graph", **usual)]
        timed = [(x, usual) for x in same if d <= FEW]
        for verb, edges in changed.items():
            if edges:
                draw_edges(ax, layout, ends(edges), **_CHANGES[verb])
                what = " — ".join(labels[j] for j in ends(edges)[0])
                if len(edges) > 1 or len(verb + what) > 14 * ax.bbox.width / ax.figure.dpi:
                    what = counted(len(edges), "edge")
                handles.append(stroke(f"{verb} {what}", **_CHANGES[verb]))
                timed = [(x, _CHANGES[verb]) for x in edges if x in lags] + timed
        legend(ax, handles, loc="lower center", borderaxespad=0, labelspacing=0.3)
        draw_nodes(ax, layout, labels, ends([]), key_height * ax.figure.dpi)
        if selector._problem_["select_lags"]:
            arrows = [
                arrow
                for (a, b), style in timed
                for arrow in arrows_of(places[a], places[b], lags[a, b], style["color"], 1)
            ]
            draw_arrows(ax, layout, arrows, ends([*lags, *changed["drops"]]))
    return axes


def to_networkx(model: Any) -> Any:
    """Return the graph as a ``networkx.Graph``.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI

    Returns
    -------
    networkx.Graph
        It has all d series as nodes, by name where there are names. Each edge has:

        - ``weight``, its `inference.edge_strengths`, and ``sign``, 1 or -1;
        - ``pair``, its ends (a, b) in the order of ``edges_``, and ``lags``, as in
          ``edge_lags_``: u > 0 says that a leads b by u rows;
        - ``leads``, the same in words, such as "same row; a leads by 1".
    """
    fitted = fitted_model(model)
    labels, strengths = Vertices.of(fitted).labels, edge_strengths(fitted, signed=True)
    graph = require("networkx").Graph()
    graph.add_nodes_from(labels)
    for a, b in pairs_of(fitted.graph_).tolist():
        pair, strength = (labels[a], labels[b]), float(strengths[a, b])
        lags = fitted.edge_lags_[pair]
        graph.add_edge(
            *pair,
            weight=abs(strength),
            sign=-1 if strength < 0 else 1,
            pair=pair,
            lags=lags,
            leads=lags_in_words([str(x) for x in pair], lags),
        )
    return graph
