"""Draw and export the graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import squareform

from gi_sklearn._input.graphs import Vertices, read_graph
from gi_sklearn._limits import check_count
from gi_sklearn._models import fitted_model, fitted_selector
from gi_sklearn._solvers.entries import pairs_of
from gi_sklearn._typing import Bools, Floats
from gi_sklearn.inference import edge_strengths
from gi_sklearn.plotting._canvas import (
    BLUE,
    GREY,
    ORANGE,
    PLAIN,
    axes_grid,
    labels_of,
    one_axes,
    require,
)

_FEW = 12
_MOST_LABELS = 130


def _ring(strengths: Floats) -> Floats:
    """Place the series on a circle; many are ordered so that linked ones sit together."""
    d = len(strengths)
    places = np.arange(d)
    if d > _FEW:
        distance = shortest_path(np.where(strengths > 0, 1.05 - strengths, 0), directed=False)
        flat = squareform(np.minimum(distance, d), checks=False)
        tree = hierarchy.linkage(flat, "average", optimal_ordering=True)
        places = np.argsort(hierarchy.leaves_list(tree))
    angles = np.pi / 2 - 2 * np.pi * places / d
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _draw_edges(ax: Any, points: Floats, graph: Bools, **style: Any) -> None:
    lines = require("matplotlib.collections").LineCollection(points[pairs_of(graph)], **style)
    ax.add_collection(lines)


def _draw_nodes(ax: Any, points: Floats, labels: list[str], on_ring: bool) -> None:
    """Draw the series with their labels outside the ring, along the radius if many."""
    d = len(points)
    ax.scatter(*points.T, s=min(110, 900 / d), color="#222222", zorder=3, clip_on=False)
    for (x, y), label in zip(points, labels if d <= _MOST_LABELS else (), strict=False):
        u, v = (x, y) if on_ring else (0.0, 1.0)
        style: dict[str, Any] = {
            "ha": "left" if u > 0.3 else "right" if u < -0.3 else "center",
            "va": "bottom" if v > 0.3 else "top" if v < -0.3 else "center",
        }
        if on_ring and d > _FEW:
            angle = np.degrees(np.arctan2(v, u)) + 180 * (u < 0)
            style = {"ha": "right" if u < 0 else "left", "va": "center", "rotation": angle}
        ax.annotate(
            label,
            (x, y),
            (8 * u, 8 * v),
            textcoords="offset points",
            rotation_mode="anchor",
            fontsize=10 if d <= _FEW else 8 if d <= 60 else 6,
            annotation_clip=False,
            **style,
            **PLAIN,
        )
    if on_ring:
        # Labels have a fixed size on paper, so the room for them is only an estimate.
        longest = max(map(len, labels))
        across = 1.15 + longest * (0.07 if d <= _FEW else 0.05)
        up = 1.42 if d <= _FEW else across
        ax.set(xlim=(-across, across), ylim=(-up, up))
    else:
        ax.margins(0.12)
    ax.set_aspect("equal")
    ax.set_axis_off()


def plot_graph(
    model: Any,
    ax: Any = None,
    *,
    pos: Mapping[Any, Any] | None = None,
    names: Sequence[str] | None = None,
) -> Any:
    """Draw the graph, with each edge as wide as its `inference.edge_strengths`.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    ax : matplotlib Axes, optional
    pos : mapping from each series' name or position to (x, y), optional
        Such as map coordinates or a networkx layout. By default series sit on a circle.
    names : sequence of d str, optional
        Labels in place of the column names. Above 130 series none are shown.

    Returns
    -------
    matplotlib Axes
    """
    fitted = fitted_model(model)
    labels, strengths, vertices = (
        labels_of(fitted, names),
        edge_strengths(fitted),
        Vertices.of(fitted),
    )
    d = len(labels)
    if pos is None:
        points = _ring(strengths)
    else:
        given = {vertices.position(key, "pos"): xy for key, xy in pos.items()}
        if lacking := [vertices.labels[j] for j in range(d) if j not in given]:
            raise ValueError(f"pos has no place for the series {lacking[0]!r}. Add one.")
        points = np.array([given[j] for j in range(d)], dtype=float)
    ax = one_axes(ax, (5.5, 4.2) if d <= _FEW else (6.5, 6.5) if d <= 60 else (9, 9))
    widths = strengths[tuple(pairs_of(fitted.graph_).T)] * (10 if d <= _FEW else 5)
    _draw_edges(ax, points, fitted.graph_, linewidths=widths, color=BLUE, alpha=0.8)
    _draw_nodes(ax, points, labels, pos is None)
    return ax


def plot_graph_matrix(model: Any, ax: Any = None, *, names: Sequence[str] | None = None) -> Any:
    """Show the edges' strengths as a matrix, which suits wide data. Absent edges are white.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    ax : matplotlib Axes, optional
    names : sequence of d str, optional
        Labels in place of the column names. Above 90 series only some are shown.

    Returns
    -------
    matplotlib Axes
    """
    fitted = fitted_model(model)
    labels, strengths = labels_of(fitted, names), edge_strengths(fitted)
    d = len(labels)
    side = float(np.clip(2.5 + 0.13 * d, 4, 11))
    ax = one_axes(ax, (side + 1, side))
    shown = np.ma.masked_array(strengths, ~fitted.graph_)
    top = strengths.max() or 1
    image = ax.imshow(shown, cmap="viridis_r", vmin=0, vmax=top, interpolation="nearest")
    ticks = range(0, d, -(-d // 90))
    style = {"fontsize": 9 if d <= 40 else 6, **PLAIN}
    ax.set_xticks(ticks, [labels[j] for j in ticks], rotation=90, **style)
    ax.set_yticks(ticks, [labels[j] for j in ticks], **style)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="root mean partial coherence")
    return ax


def plot_best_graphs(
    selector: Any, axes: Any = None, *, n_graphs: int = 6, names: Sequence[str] | None = None
) -> Any:
    """Draw the best distinct graphs side by side, as in the paper's Figure 1.

    Each title gives the graph's best order, and its criterion less the winner's. Edges
    that the winner lacks are orange; the winner's edges that a graph lacks are dashed.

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
    results, best, labels = selector.results_, selector.graph_, labels_of(selector, names)
    first_ranks: dict[tuple[Any, ...], int] = {}
    for rank, edges in enumerate(results["edges"]):
        first_ranks.setdefault(tuple(edges), rank)
    ranks = list(first_ranks.values())[: check_count(n_graphs, "n_graphs", 1)]
    few = len(labels) <= _FEW
    axes = axes_grid(axes, len(ranks), min(len(ranks), 3), (3.4, 2.7) if few else (4.6, 4.8))
    points, criterion = _ring(edge_strengths(selector)), selector._problem_["criterion"].upper()
    for ax, rank in zip(axes.flat, ranks, strict=False):
        graph = read_graph(results["edges"][rank], Vertices.of(selector).trust_positions())
        _draw_edges(ax, points, graph & best, color=BLUE, linewidths=1.8 if few else 0.6)
        _draw_edges(ax, points, graph & ~best, color=ORANGE, linewidths=2.4)
        lost = GREY if few else ORANGE
        _draw_edges(ax, points, best & ~graph, color=lost, linewidths=1.8, linestyles=(0, (2, 2)))
        _draw_nodes(ax, points, labels, True)
        title = f"order {results['order'][rank]}, Δ{criterion} = {results['delta'][rank]:.1f}"
        ax.set_title(title, fontsize=10, fontweight="bold")
    return axes


def to_networkx(model: Any) -> Any:
    """Return the graph as a ``networkx.Graph``.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI

    Returns
    -------
    networkx.Graph
        It has all d series as nodes, by name where there are names. Each edge's
        ``weight`` is its `inference.edge_strengths`.
    """
    fitted = fitted_model(model)
    labels, strengths = Vertices.of(fitted).labels, edge_strengths(fitted)
    graph = require("networkx").Graph()
    graph.add_nodes_from(labels)
    for a, b in pairs_of(fitted.graph_).tolist():
        graph.add_edge(labels[a], labels[b], weight=float(strengths[a, b]))
    return graph
