"""Plot the fitted graph as nodes and edges or as a matrix, and export it to networkx."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import fitted_model
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._process.structure import pairs_of
from gi_sklearn._utils.text import counted, lags_in_words
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import check_band
from gi_sklearn.inference import edge_strengths
from gi_sklearn.inference._strengths import has_own_lags, networks_of, strong_edges
from gi_sklearn.plotting import _arrows, _canvas, _network
from gi_sklearn.plotting._canvas import BLUE, GREY, INK, PALE, PLAIN, RED, legend_line, require
from gi_sklearn.plotting._network import FEW, POINTS_PER_INCH, Layout

# The least distance between labels, in points. Where rows are closer, only some are labelled.
_LABEL_SPACING = 5.5
# The colours along each scale, from 0 to 1. The weakest edge keeps a tint, so that it looks like
# neither a white gap nor the grey diagonal. Red and blue are kept for signs.
_UNSIGNED = [(0, "#e3f1c4"), (0.5, "#4aa564"), (1, "#00381f")]
_SIGNED = [
    (0, "#0b2f57"),
    (0.17, BLUE),
    (0.5, "#d8e9f8"),
    (0.5, "#fde0d6"),
    (0.83, RED),
    (1, "#6b1010"),
]
# A crowded graph has this many edges in full colour, or one for each series if that is more.
_FEWEST_STRESSED = 16


def plot_graph_matrix(
    model: Any,
    ax: Any = None,
    *,
    names: Sequence[str] | None = None,
    series: Any = None,
    signed: bool = False,
    min_strength: float = 0.0,
) -> Any:
    """Show the edges' strengths as a matrix, which suits wide data.

    Absent edges are white, and the diagonal is struck through.

    Parameters
    ----------
    model : fitted estimator
    ax : matplotlib Axes, optional
    names : sequence of d str, optional
        Labels in place of the column names. If they do not fit, only some are shown.
    series : list of names or positions, optional
        Show only these, in this order.
    signed : bool, default=False
        As in `inference.edge_strengths`.
    min_strength : float in [0, 1], default=0.0
        Leave weaker edges white, and count them under the matrix.

    Returns
    -------
    matplotlib Axes
    """
    fitted = fitted_model(model)
    shown, labels = _canvas.labelled_series(fitted, series, names)
    among, d = np.ix_(shown, shown), len(shown)
    strengths = edge_strengths(fitted, signed)[among]
    kept = strong_edges(fitted.graph_[among], strengths, min_strength)
    # In inches: a line of small text for each series, up to a page, and room for the longest name.
    side = float(np.clip(2.4 + 0.11 * d, 3, 11)) + 0.06 * max(map(len, labels))
    ax = _canvas.one_axes(ax, (side + 1, side))  # The colour bar takes the extra inch.
    top = np.abs(strengths).max() or 1
    scale = require("matplotlib.colors").LinearSegmentedColormap
    image = ax.imshow(
        np.ma.masked_array(strengths, ~kept),
        cmap=scale.from_list("strength", _SIGNED if signed else _UNSIGNED),
        vmin=-top if signed else 0,
        vmax=top,
        interpolation="nearest",
    )
    # The diagonal is grey and struck through, so that it reads as neither an edge nor its absence.
    cell = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
    cells = [cell + j for j in range(d)]
    ax.add_collection(require("matplotlib.collections").PolyCollection(cells, facecolors=PALE))
    ax.plot([-0.5, d - 0.5], [-0.5, d - 0.5], color=INK, linewidth=0.7, scalex=False, scaley=False)
    height = POINTS_PER_INCH * _network.axes_size(ax).min() / ax.figure.dpi
    ticks = range(0, d, int(np.ceil(_LABEL_SPACING * d / height)))
    # The font fills three quarters of the spacing, so that labels do not touch.
    style = {"fontsize": min(9, 0.75 * height / len(ticks)), **PLAIN}
    ax.set_xticks(ticks, [labels[j] for j in ticks], rotation=90, **style)
    ax.set_yticks(ticks, [labels[j] for j in ticks], **style)
    key = "white: no edge;  struck through: a series with itself"
    if n_weak := int(np.count_nonzero(fitted.graph_[among] & ~kept)) // 2:
        key += f"\nLeft out, and white too: {counted(n_weak, 'edge')} weaker than {min_strength:g}"
    ax.set_xlabel(key, fontsize=8)
    # The bar keeps about the same width however tall the matrix is.
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, aspect=max(20, height / 15))
    # On one line the label would be longer than the bar of a small figure.
    bar.set_label(f"{'signed ' * signed}strength\n(root mean partial coherence)", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    return ax


def _read_pos(pos: Mapping[Any, Any], model: Any, shown: list[int]) -> Layout:
    """Return the layout that the user's `pos` gives to the series `shown`."""
    if not hasattr(pos, "items"):
        raise TypeError("pos must map each series to (x, y). Pass dict(enumerate(places)).")
    vertices = Vertices.of(model)
    given = {vertices.position(key, "pos"): xy for key, xy in pos.items()}
    for j in shown:
        if j not in given:
            raise ValueError(f"pos has no place for the series {vertices.labels[j]!r}. Add one.")
        if np.shape(given[j]) != (2,) or not np.isfinite(np.asarray(given[j], float)).all():
            label = vertices.labels[j]
            raise ValueError(f"pos[{label!r}] is {given[j]!r}. Give two finite numbers.")
    return Layout(np.array([given[j] for j in shown], dtype=float), on_ring=False)


def _lags_between(model: Any, shown: list[int], pairs: Ints) -> list[list[int]]:
    """Return the lags of each edge in `pairs`, whose entries are positions in `shown`.

    `shown` may list an edge's ends in the opposite order to ``edge_lags_``, which negates its lags.
    """
    labels, lags = Vertices.of(model).labels, model.edge_lags_
    edges = ((labels[shown[a]], labels[shown[b]]) for a, b in pairs)
    return [list(lags[x]) if x in lags else [-u for u in lags[x[::-1]]] for x in edges]


def _pale_edges(sizes: Floats, d: int) -> Bools:
    """Mark the edges that fade into the background, so that a crowded graph shows its strongest."""
    if not _network.is_crowded(len(sizes), d):
        return np.zeros(len(sizes), dtype=bool)
    return np.asarray(sizes < np.sort(sizes)[-max(d, _FEWEST_STRESSED)])


def _colors(signed: Floats, pale: Bools) -> list[Any]:
    """Return each edge's colour by its sign, with an opacity that rises with its strength."""
    rgba, sizes = _canvas.require("matplotlib.colors").to_rgba, np.abs(signed)
    # The more pale edges there are, the fainter each must be for their sum to stay a background.
    faint = np.clip(2 / np.sqrt(pale.sum() + 1), 0.08, 0.25)
    opacities = np.where(pale, faint, 0.45 + 0.5 * sizes / (sizes.max(initial=0) or 1))
    return [rgba(BLUE if x < 0 else RED, y) for x, y in zip(signed, opacities, strict=True)]


def _graph_legend(ax: Any, signed: Floats, scale: float, has_arrows: bool, note: str) -> Any:
    """Add the legend of widths, signs and arrows, under a note of what is pale or left out."""
    if not len(signed):
        handles = [legend_line("no edges shown" if note else "no edges", ls="")]
        return _canvas.legend(ax, handles, note, loc="lower center", borderaxespad=0)
    # The sample widths are the least and the largest round number up to the strongest edge.
    top = np.abs(signed).max()
    locator = _canvas.require("matplotlib.ticker").MaxNLocator(7, steps=[1, 2, 5, 10])
    ticks = [x for x in locator.tick_values(0, top) if 0 < x <= top]
    ends, look = sorted({ticks[0], ticks[-1]}), {"color": GREY, "solid_capstyle": "butt"}
    handles = [legend_line(f"strength {x:g}", linewidth=scale * x, **look) for x in ends]
    handles += [legend_line(x, color=c, lw=2.5) for x, c in [("positive", RED), ("negative", BLUE)]]
    if has_arrows:
        digit = legend_line("lead in rows", color=GREY, marker="$2$", ls="", markeredgewidth=0.2)
        handles += [legend_line("leader to follower", color=GREY, marker=">"), digit]
    # Three columns need axes over 4.2 inches wide.
    columns = 3 if has_arrows and ax.bbox.width > 4.2 * ax.figure.dpi else 2
    return _canvas.legend(ax, handles, note, loc="lower center", ncols=columns, borderaxespad=0)


def plot_graph(
    model: Any,
    ax: Any = None,
    *,
    pos: Mapping[Any, Any] | None = None,
    names: Sequence[str] | None = None,
    series: Any = None,
    lags: bool = True,
    min_strength: float = 0.0,
    band: Any = None,
    fs: float = 1.0,
    network: str | None = None,
    subject: Any = None,
    max_p: float | None = None,
) -> Any:
    """Draw the graph, with the signed `inference.edge_strengths` as widths and colours.

    In a crowded graph, all but about one edge for each series are pale and have no arrows.
    The legend says so. A `DirectedVAR` shows its arrows, as wide as their Granger strength on the
    scale of a correlation, and its links as dashed lines. A `MultilevelVAR` shows its three
    networks side by side, and so takes and returns three axes.

    Parameters
    ----------
    model : fitted estimator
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
        lags in rows. An edge with a 0, or with no arrow, acts within the same row.
    min_strength : float in [0, 1], default=0.0
        Leave out weaker edges, and count them in the legend. The model is not refitted, and the
        series keep their places.
    band : (low, high), optional
    fs : float, default=1.0
        The frequencies of the strengths, as in `inference.edge_strengths`.
    network : {"temporal", "contemporaneous", "between"}, optional
        Show only a directed model's arrows, or only its links.
    subject : label, optional
        One of a `MultilevelVAR`'s `subjects_`, whose arrows then stand in for the group's networks.
    max_p : float, optional
        Leave out arrows and links with a larger p-value. It is 0.05 for a `MultilevelVAR`, and 1
        for a `DirectedVAR`. A subject's arrow stays if its own p-value or the group's is no larger.

    Returns
    -------
    matplotlib Axes
    """
    networks = networks_of(model, network, subject, max_p, check_band(band, fs))
    fitted: Any = networks.vertices if networks else fitted_model(model)
    shown, labels = _canvas.labelled_series(fitted, series, names)
    among, d = np.ix_(shown, shown), len(shown)
    if networks:
        parts = {name: x[among] for name, x in networks.strengths.items()}
        sizes = np.sum([np.abs(x) + np.abs(x.T) for x in parts.values()], axis=0)
        layout = _network.ring(sizes) if pos is None else _read_pos(pos, fitted, shown)
        coef = networks.coef[: None if lags else 0, shown][..., shown]
        shown_part = networks._replace(strengths=parts, coef=coef)
        ax = _arrows.draw_figure(ax, layout, labels, shown_part, min_strength)
        if subject is not None:
            ax.set_title(f"Subject {subject}: own and group arrows", **_canvas.PLAIN)
        return ax
    strengths = edge_strengths(fitted, signed=True, band=band, fs=fs)[among]
    layout = _network.ring(np.abs(strengths)) if pos is None else _read_pos(pos, fitted, shown)
    graph = fitted.graph_[among]
    pairs = pairs_of(strong_edges(graph, strengths, min_strength))
    signed = strengths[tuple(pairs.T)]
    sizes = np.abs(signed)
    pale, timed = _pale_edges(sizes, d), lags and has_own_lags(fitted)
    # The strongest edge is 5.5 points wide, or 4 among many nodes. If its strength is under 0.4
    # it is thinner, so that a weak graph looks weak.
    scale = (5.5 if d <= FEW else 4) / max(sizes.max(initial=0), 0.4)
    widths = np.maximum(scale * sizes, 0.4)  # Thinner lines vanish in print.
    colors, arrows, notes = _colors(signed, pale), [], []
    if timed:
        leads = _lags_between(fitted, shown, pairs)
        for k in np.argsort(-sizes, kind="stable")[: np.count_nonzero(~pale)]:
            arrows += _network.arrows_of(pairs[k, 0], pairs[k, 1], leads[k], colors[k], widths[k])
    if n_weak := len(pairs_of(graph)) - len(pairs):
        notes.append(f"Left out: {counted(n_weak, 'edge')} weaker than {min_strength:g}")
    if pale.any():
        faded = f"{counted(int(pale.sum()), 'edge')} weaker than {sizes[~pale].min():.2g}"
        notes.append(f"Pale{', with no lags shown' * timed}: {faded}")

    # The ring's diameter, in inches, grows with the nodes and arrows up to the width of a page.
    diameter = 3.2 if d <= FEW else 5 if d <= 60 else 7.5
    width, height = _network.room_for(labels, min(diameter + 2 * (len(arrows) > FEW), 7.5))
    if pos is not None and (spans := np.ptp(layout.points, axis=0)).any():
        # Keep the proportions of the given positions, but never shrink to a thin strip.
        width, height = np.maximum(spans / spans.max() * (width + 0.5), 1.5) + 0.4
    has_background = pos is not None and ax is not None and ax.has_data()
    # The legend takes 0.6 inch, and 0.15 for each note.
    ax = _canvas.one_axes(ax, (max(width, 4.8), height + 0.6 + 0.15 * len(notes)))
    if not has_background:
        _network.clear([ax])
    _network.draw_edges(ax, layout, pairs, linewidths=widths, colors=colors, zorder=2)
    key = _graph_legend(ax, signed, scale, bool(arrows), "\n".join(notes))
    below = None if has_background else _network.hang(key, ax)
    _network.draw_nodes(ax, layout, labels, pairs, below)
    if n_bare := _network.draw_arrows(ax, layout, arrows, pairs[~pale]):
        key.get_texts()[-1].set_text(f"lead in rows ({n_bare} did not fit)")
    return ax


def to_networkx(
    model: Any,
    *,
    lags: bool | None = None,
    min_strength: float = 0.0,
    network: str | None = None,
    subject: Any = None,
    max_p: float | None = None,
) -> Any:
    """Return the graph as a ``networkx.Graph``, or a directed model's arrows as a ``DiGraph``.

    Parameters
    ----------
    model : fitted estimator
    lags : bool, optional
        Whether edges get the tuples ``pair`` and ``lags``, which GraphML and GEXF cannot store.
        By default they do if the model's edges were given lags of their own.
    min_strength : float in [0, 1], default=0.0
        Leave out the edges whose ``weight`` is lower.
    network : {"temporal", "contemporaneous", "between"}, optional
        Of a directed model: its arrows, which is the default, or its links as a ``Graph``.
    subject, max_p : optional
        As in `plot_graph`.

    Returns
    -------
    networkx.Graph
        It has all d series as nodes, by name where there are names. Each edge has:

        - ``weight``, its `inference.edge_strengths`, and ``sign``, 1 or -1;
        - ``pair``, its ends (a, b) in the order of ``edges_``, and ``lags``, as in
          ``edge_lags_``: u > 0 says that a leads b by u rows;
        - ``leads``, the same in words, such as "same row; a leads by 1".

        An arrow has the ``weight`` and ``sign`` that `plot_graph` draws, ``coef``, the sum of its
        coefficients, and ``leads``, its lags as text. A series' own lags are a self-loop.
    """
    if networks := networks_of(model, network, subject, max_p):
        return _arrows.as_graph(networks, min_strength, lags)
    fitted = fitted_model(model)
    labels, strengths = Vertices.of(fitted).labels, edge_strengths(fitted, signed=True)
    lags = isinstance(fitted.graph, Mapping) if lags is None else lags
    graph = _canvas.require("networkx").Graph()
    graph.add_nodes_from(labels)
    for a, b in pairs_of(strong_edges(fitted.graph_, strengths, min_strength)).tolist():
        pair, strength = (labels[a], labels[b]), float(strengths[a, b])
        timing = fitted.edge_lags_[pair]
        graph.add_edge(
            *pair,
            weight=abs(strength),
            sign=-1 if strength < 0 else 1,
            leads=lags_in_words([str(x) for x in pair], timing),
            **({"pair": pair, "lags": timing} if lags else {}),
        )
    return graph
