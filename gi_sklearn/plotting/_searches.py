"""Plot a search: its criterion against the order, and its best graphs side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import fitted_model, search_result
from gi_sklearn._input.graphs import Edges, Vertices
from gi_sklearn._search.problem import SearchResult
from gi_sklearn._utils.text import counted, number_list
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_count
from gi_sklearn.inference import edge_strengths
from gi_sklearn.inference._searches import criteria
from gi_sklearn.plotting import _canvas, _network
from gi_sklearn.plotting._canvas import BLUE, GREY, INK, ORANGE, PALE, PURPLE, legend, one_axes
from gi_sklearn.plotting._network import FEW, arrows_of, draw_arrows

# The error allowed in the criterion of an expensive fit, which is less than a marker's height.
_UNSEEN_ERROR = 0.2
# In the nominal seconds of `_utils.costs`. Beyond this, a rising curve is not worth the wait.
_MAX_WORK = 1.0
# The verb and the line style for each way in which an edge can differ from the best graph's, in
# the order of `SearchResult.changes_from_best`. Changed edges are thicker than the others.
_CHANGES: dict[str, dict[str, Any]] = {
    "adds": {"color": ORANGE, "linewidth": 2.4},
    "drops": {"color": INK, "linewidth": 1.6, "linestyle": (0, (2, 1.5))},
    "other lags for": {"color": PURPLE, "linewidth": 2.4},
}


def _note(orders: Ints, excess: Floats, skipped: list[int]) -> str:
    """Say which orders were left out, and if the selected graph beats the winner at another."""
    lines = []
    if skipped:
        lines.append(f"Slow fits left out at order {number_list(skipped)}; see criterion_by_order")
    if (excess < -_UNSEEN_ERROR).any():
        better = orders[np.nanargmin(excess)]
        lines.append(f"The search missed a better model: refit with orders=[{better}]")
    return "\n".join(lines)


def plot_criterion(selector: Any, ax: Any = None) -> Any:
    """Draw the criterion against the order, less the winner's, on a log-like scale.

    The points are those of `inference.criterion_by_order`, joined only between consecutive
    orders. The dashes are the ranked models. Where fits are slow, a curve ends once it rises,
    and the legend names the orders left out.

    Parameters
    ----------
    selector : fitted GISelector
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    search, (table, skipped) = search_result(selector), criteria(selector, _UNSEEN_ERROR, _MAX_WORK)
    results, criterion = search.ranking, search.problem.criterion_name
    ax, orders = one_axes(ax, (6, 4)), table["order"]
    # A NaN between orders that are not consecutive breaks the line there.
    breaks = np.flatnonzero(np.diff(orders) > 1) + 1
    places = np.insert(orders.astype(float), breaks, np.nan)
    styles = {"selected": (BLUE, "o", 6), "complete": (ORANGE, "s", 4), "empty": (GREY, "^", 4)}
    for name, (color, marker, size) in styles.items():
        excess = np.insert(table[name] - results["criterion"][0], breaks, np.nan)
        label = None if np.isnan(excess).all() else f"{name} graph"
        ax.plot(places, excess, color=color, marker=marker, ms=size, label=label)
    ax.plot(results["order"], results["delta"], "_", color="black", ms=12, label="ranked models")
    # Differences up to 10 decide between models, so that range is linear and always in view.
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(min(ax.dataLim.y0 * 1.5, 0) - 1, max(ax.dataLim.y1 * 1.5, 11))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel="order", ylabel=f"{criterion} above the best (logarithmic beyond 10)")
    ax.set_xticks(orders[:: -(-len(orders) // 16)])  # At most 16, so that their labels fit.
    ax.spines[["top", "right"]].set_visible(False)
    handles = ax.get_legend_handles_labels()[0]
    # Four columns need axes over 4.5 inches wide.
    columns = 4 if ax.bbox.width > 4.5 * ax.figure.dpi else 2
    note = _note(orders, table["selected"] - results["criterion"][0], skipped)
    legend(ax, handles, note, ncols=columns, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def _best_ranks(search: SearchResult, n_graphs: int) -> list[int]:
    """Return the best rank of each distinct graph. Selected lags count as part of a graph."""
    chosen, first_ranks = search.problem.select_lags, dict[tuple[Any, ...], int]()
    for rank, lags in enumerate(search.ranking["edge_lags"]):
        first_ranks.setdefault(tuple(lags.items() if chosen else lags), rank)
    return list(first_ranks.values())[: check_count(n_graphs, "n_graphs", 1)]


def plot_best_graphs(
    selector: Any, axes: Any = None, *, n_graphs: int = 6, names: Sequence[str] | None = None
) -> Any:
    """Draw the best distinct graphs side by side, as in the paper's Figure 1.

    Each title gives the graph's best order, and its criterion less the winner's. Each legend
    names the edges that it adds (orange), drops (dashed) or, with `select_lags`, gives other
    lags (purple). Chosen lags are drawn as in `plot_graph`; in a wide or crowded graph, only
    new ones.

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
    search, fitted = search_result(selector), fitted_model(selector)
    labels, ranks = _canvas.labels_of(fitted, names), _best_ranks(search, n_graphs)
    positions = {label: j for j, label in enumerate(Vertices.of(fitted).labels)}

    def ends(edges: Edges) -> Ints:
        """Return named edges as an (m, 2) array of positions."""
        return np.array([(positions[a], positions[b]) for a, b in edges], dtype=int).reshape(-1, 2)

    results, d, own_figure = search.ranking, len(labels), axes is None
    changes = [dict(zip(_CHANGES, search.changes_from_best(k), strict=True)) for k in ranks]
    # In inches: a panel holds a title, a ring that grows with the nodes, and a legend with a
    # line of 0.17 for each kind of change.
    legend_height = 0.1 + 0.17 * max(1, *(sum(map(bool, x.values())) for x in changes))
    width, height = _network.room_for(labels, 1.9 if d <= FEW else 2.8 if d <= 60 else 5)
    panel = (max(width, 2.8), height + legend_height + 0.3)
    n_columns = 2 if len(ranks) == 4 else min(len(ranks), 3)  # Four panels make a square.
    axes = _canvas.axes_grid(axes, len(ranks), n_columns, panel)
    layout, criterion = _network.ring(edge_strengths(selector)), search.problem.criterion.upper()
    for ax, rank in zip(axes.flat, ranks, strict=False):
        title = f"order {results['order'][rank]}, Δ{criterion} = {results['delta'][rank]:.1f}"
        ax.set_title(title, fontsize=10, fontweight="bold", y=1)
    if own_figure:
        axes.flat[0].figure.set_layout_engine("constrained", h_pad=0.1)
    _network.clear(axes.flat[: len(ranks)])
    # Among many nodes or edges, unchanged edges are pale and thin so that the changes stand out.
    busy = d > FEW or _network.is_crowded(len(fitted.edges_), d)
    plain = {"color": PALE if busy else GREY, "linewidth": 0.6 if busy else 1.5}
    hidden = busy and search.problem.select_lags
    unchanged = "edge of the best graph" + (", lags not shown" if hidden else "")
    for ax, rank, changed in zip(axes.flat, ranks, changes, strict=False):
        lags = results["edge_lags"][rank]
        same = [x for x in lags if not any(x in edges for edges in changed.values())]
        _network.draw_edges(ax, layout, ends(same), **plain)
        handles = [] if rank else [_canvas.legend_line(unchanged, **plain)]
        with_arrows = [(x, plain["color"]) for x in same if not busy]
        for verb, edges in changed.items():
            if edges:
                style = _CHANGES[verb]
                _network.draw_edges(ax, layout, ends(edges), **style)
                what = " — ".join(labels[j] for j in ends(edges)[0])
                # Name a single edge if it fits, at about 14 letters to the inch.
                if len(edges) > 1 or len(verb + what) > 14 * ax.bbox.width / ax.figure.dpi:
                    what = counted(len(edges), "edge")
                handles.append(_canvas.legend_line(f"{verb} {what}", **style))
                with_arrows = [(x, style["color"]) for x in edges if x in lags] + with_arrows
        _canvas.legend(ax, handles, loc="lower center", borderaxespad=0, labelspacing=0.3)
        _network.draw_nodes(ax, layout, labels, ends([]), legend_height * ax.figure.dpi)
        if search.problem.select_lags:
            arrows = []
            for (a, b), color in with_arrows:
                arrows += arrows_of(positions[a], positions[b], lags[a, b], color, 1)
            avoided = ends([] if busy else [*lags, *changed["drops"]])
            if n_bare := draw_arrows(ax, layout, arrows, avoided):
                note = f"{counted(n_bare, 'lag label')}\ndid not fit"
                ax.text(0, 1, note, transform=ax.transAxes, va="top", fontsize=7)
    return axes
