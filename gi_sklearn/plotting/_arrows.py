"""Draw the networks of a directed model, and export them to networkx."""

from typing import Any

import numpy as np

from gi_sklearn._process.structure import pairs_of
from gi_sklearn._utils.text import number_list
from gi_sklearn._utils.typing import Bools, Floats
from gi_sklearn.inference._strengths import Networks, strong_edges
from gi_sklearn.plotting import _canvas, _network
from gi_sklearn.plotting._canvas import BLUE, GREY, INK, RED, legend_line, require


def _look(strength: float, scale: float) -> dict[str, Any]:
    """Return the colour of a sign and the width of a size. Thinner lines would vanish in print."""
    return {"color": BLUE if strength < 0 else RED, "linewidth": max(scale * abs(strength), 0.4)}


def draw_arrows(ax: Any, points: Floats, strengths: Floats, lags: Bools, scale: float) -> None:
    """Bow each arrow to its right, so that a pair's two never meet. Own lags are rings."""
    patch, few = require("matplotlib.patches").FancyArrowPatch, len(points) <= _network.FEW
    pairs = np.argwhere(strengths)
    for i, j in sorted(pairs.tolist(), key=lambda x: abs(strengths[*x])):
        look, clear = _look(strengths[i, j], scale), 9 if few else 4
        if i == j:
            ring = {"markeredgecolor": look["color"], "markeredgewidth": 0.6 * look["linewidth"]}
            ax.plot(*points[i], "o", markersize=1.3 * clear, markerfacecolor="none", **ring)
            continue
        look |= {"shrinkA": clear, "shrinkB": clear, "arrowstyle": "-|>", "joinstyle": "miter"}
        look |= {"mutation_scale": clear + look["linewidth"], "connectionstyle": "arc3,rad=0.14"}
        ax.add_artist(patch(points[j], points[i], alpha=0.8, **look))
        if len(lags) > 1 and not _network.is_crowded(len(pairs), 2 * len(points)):
            # This is the point of that curve three fifths of the way along.
            chord = points[i] - points[j]
            place = points[j] + 0.6 * chord + 0.14 * 0.48 * chord[::-1] * [1, -1]
            text = number_list(np.flatnonzero(lags[:, i, j]) + 1)
            style = {"ha": "center", "va": "center", "bbox": {"color": "white", "pad": 0.5}}
            ax.text(*place, text, fontsize=8 if few else 6.5, color=INK, **style)


def draw_networks(
    ax: Any,
    layout: _network.Layout,
    labels: list[str],
    networks: dict[str, Floats],
    lags: Bools,
    note: str,
) -> None:
    """Draw some signed networks on one axes: the temporal one as arrows, and others as lines."""
    has_background = ax.has_data()
    if not has_background:
        _network.clear([ax])
    top = max(np.abs(x).max() for x in networks.values())
    scale = (5.5 if len(labels) <= _network.FEW else 4) / max(top, 0.4)
    handles = [legend_line(x, color=c, lw=2.5) for x, c in [("positive", RED), ("negative", BLUE)]]
    handles += [legend_line(f"strength {top:.2f}", color=GREY, lw=scale * top)] if top else []
    style = "--" if len(networks) > 1 else "-"
    for name, strengths in networks.items():
        if name == "temporal":
            draw_arrows(ax, layout.points, strengths, lags, scale)
            text = "leads, by these rows" if len(lags) > 1 else "leads"
            handles.append(legend_line(text, color=GREY, marker=">"))
            handles.append(legend_line("own past", color=GREY, marker="o", ls="", mfc="none"))
            continue
        for a, b in pairs_of(strengths != 0):
            look = _look(strengths[a, b], scale)
            ax.plot(*layout.path(a, b).T, linestyle=style, alpha=0.8, zorder=0.5, **look)
        handles += [legend_line("same row", color=GREY, linestyle=style)] if style == "--" else []
    columns = 3 if len(handles) > 3 else 2
    key = _canvas.legend(ax, handles, note, loc="lower center", ncols=columns, borderaxespad=0)
    below = None if has_background else _network.hang(key, ax)
    _network.draw_nodes(ax, layout, labels, pairs_of(np.any([*networks.values()], axis=0)), below)


def _strong(networks: Networks, min_strength: float) -> dict[str, Floats]:
    found = networks.strengths.items()
    return {name: x * strong_edges(x != 0, x, min_strength) for name, x in found}


def draw_figure(
    ax: Any, layout: _network.Layout, labels: list[str], networks: Networks, min_strength: float
) -> Any:
    """Do the work of `plot_graph` for a model with arrows."""
    kept, lags = _strong(networks, min_strength), networks.coef != 0
    notes = [f"weaker than {min_strength:g}"] if min_strength else []
    notes += [f"p > {networks.max_p:g}"] if networks.max_p < 1 else []
    note = "; ".join(f"Left out: {text}" for text in notes)
    width, height = _network.room_for(labels, 3.6 if len(labels) <= _network.FEW else 7)
    if len(kept) < 3:
        ax = _canvas.one_axes(ax, (max(width, 5), height + 0.9))
        draw_networks(ax, layout, labels, kept, lags, note)
        return ax
    axes = _canvas.axes_grid(ax, 3, 3, (max(width, 4.4), height + 0.5))
    for panel, name in zip(axes.flat, kept, strict=False):
        panel.set_title(name.replace("between", "between people").capitalize(), fontsize=11)
    for panel, name in zip(axes.flat, kept, strict=False):
        draw_networks(panel, layout, labels, {name: kept[name]}, lags, note)
    return axes.ravel()


def as_graph(networks: Networks, min_strength: float, lags: bool | None) -> Any:
    """Return the first of some networks for networkx."""
    name, strengths = next(iter(_strong(networks, min_strength).items()))
    labels, coef = networks.vertices.labels, networks.coef
    graph = require("networkx").DiGraph() if name == "temporal" else require("networkx").Graph()
    graph.add_nodes_from(labels)
    for i, j in np.argwhere(strengths).tolist():
        size = float(strengths[i, j])
        fields: dict[str, Any] = {"weight": abs(size), "sign": -1 if size < 0 else 1}
        if name == "temporal":
            own = tuple((np.flatnonzero(coef[:, i, j]) + 1).tolist())
            fields |= {"coef": float(coef[:, i, j].sum()), "leads": number_list(own)}
            fields |= {"lags": own} if lags else {}
        graph.add_edge(labels[j], labels[i], **fields)
    return graph
