"""Lay out and draw nodes, edges and names.

Nodes and edges are in data coordinates. Fonts and line widths are in points, so they
keep their size when the drawing is scaled. Sizes and proportions are matters of appearance: a
comment says what each is for, and none affects a result.

Draw the arrowheads that say which series leads, and write their lags where there is room.

Heads and offsets are in points, and boxes in pixels. All sizes are matters of appearance.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, squareform

from gi_sklearn._utils.text import leads, number_list
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn.plotting._canvas import INK, PLAIN, require

POINTS_PER_INCH = 72  # The typographic point, as in matplotlib.
# Up to this many series keep their order on the ring, and have room for horizontal names.
FEW = 12
# A rule of thumb: more names than this are too crowded to be of use, and are left out.
_MOST_LABELS = 130
# On a ring of more nodes, a straight edge between near neighbours grazes the nodes between them.
_MOST_STRAIGHT = 10
# A rule of thumb: beyond this many edges, and two for each node, single edges are hard to follow.
_MOST_EDGES = 24
_WEAKEST = 0.01  # Weaker edges count as this strong in ordering the ring.
_SMALLEST_FONT = 6  # Points. Smaller text is hard to read in print.
GAP = 7  # Points from a node's centre to its name, which clears the largest marker.
_MARGIN = 2  # Pixels kept clear round a name.
# The directions in which a name may lie, best first: above, below, right, left, then diagonally.
_BEARINGS = np.pi / 4 * np.array([0, 4, 2, 6, 1, 7, 3, 5])
_COMPASS = np.column_stack([np.sin(_BEARINGS), np.cos(_BEARINGS)])


class Layout(NamedTuple):
    """The nodes' positions, of shape (d, 2), and whether they lie on the unit circle."""

    points: Floats
    on_ring: bool

    def curve(self, a: int, b: int, shares: Floats) -> Floats:
        """Return points of an edge, a quadratic Bézier curve, at `shares` from 0 to 1."""
        t, (start, end) = shares[:, None], self.points[[a, b]]
        control = (start + end) / 2 + self._bend(a, b)
        return np.asarray((1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end)

    def path(self, a: int, b: int) -> Floats:
        """Return an edge as a polyline: two points if straight, else enough to look smooth."""
        return self.curve(a, b, np.linspace(0, 1, 25 if self._bend(a, b).any() else 2))

    def _bend(self, a: int, b: int) -> Floats:
        """Return the control point's offset from an edge's midpoint, to keep it off nodes."""
        start, end = self.points[[a, b]]
        chord = end - start
        if not (square := chord @ chord) or (self.on_ring and len(self.points) <= _MOST_STRAIGHT):
            return np.zeros(2)
        if self.on_ring:
            # Pull towards the centre: more for long chords, but not so far that they all meet.
            return np.asarray(-(start + end) / 2 * min(0.12 + 0.5 * square**0.25, 0.7))
        normal = np.array([-chord[1], chord[0]])
        along, across = ((self.points - start) @ x / square for x in (chord, normal))
        # In units of the edge's length, a node is in the way if it is between the ends and
        # within 0.04 of the line. The curve then bows away by 0.125, half the offset.
        in_the_way = (np.abs(along - 0.5) < 0.48) & (np.abs(across) < 0.04)
        if not in_the_way.any():
            return np.zeros(2)
        return normal * (-0.25 if across[in_the_way].sum() > 0 else 0.25)


def is_crowded(n_edges: int, d: int) -> bool:
    """Say whether a graph has too many edges for each to be drawn in full, with its lags."""
    return n_edges > max(_MOST_EDGES, 2 * d)


def ring(strengths: Floats) -> Layout:
    """Place the series clockwise on a circle, given their edges' `strengths`, of shape (d, d).

    More than `FEW` are reordered so that linked ones sit together: by average linkage on the
    lengths of shortest paths, with optimal leaf ordering [1]_.

    References
    ----------
    .. [1] Z. Bar-Joseph, D. K. Gifford and T. S. Jaakkola (2001). Fast optimal leaf ordering for
       hierarchical clustering. Bioinformatics 17, S22-S29.
    """
    d = len(strengths)
    places = np.arange(d)
    if d > FEW:
        # An edge's length is 1 / strength², so that many weak edges do not outweigh a strong one.
        # A length of 0 means no edge. Series that no path joins are put furthest apart.
        lengths = (strengths > 0) / np.maximum(strengths, _WEAKEST) ** 2
        distance = shortest_path(lengths, directed=False)
        flat = squareform(np.minimum(distance, d / _WEAKEST**2), checks=False)
        tree = hierarchy.linkage(flat, "average", optimal_ordering=True)
        places = np.argsort(hierarchy.leaves_list(tree))
    # Start at the top, but put two series side by side.
    angles = (np.pi if d == 2 else np.pi / 2) - 2 * np.pi * places / d
    return Layout(np.column_stack([np.cos(angles), np.sin(angles)]), True)


def _font_size(d: int) -> int:
    """Return the size of d names, in points: smaller as the ring fills."""
    return 10 if d <= FEW else 8 if d <= 60 else _SMALLEST_FONT


def room_for(labels: list[str], diameter: float) -> tuple[float, float]:
    """Return the width and height, in inches, of a ring with its names."""
    d = len(labels)
    # A character is about 0.55 of its font size wide, so two names take size / 65 inches for each.
    names = 0.3 + max(map(len, labels)) * _font_size(d) / 65 * (d <= _MOST_LABELS)
    # Horizontal names add only a line above and below, and two nodes need only a strip.
    return diameter + names, (diameter if d > 2 else 0.6) + (names if d > FEW else 0.5)


def draw_edges(ax: Any, layout: Layout, pairs: Ints, **style: Any) -> None:
    """Draw some edges as one collection."""
    paths = [layout.path(a, b) for a, b in pairs]
    ax.add_collection(require("matplotlib.collections").LineCollection(paths, **style))


def halo() -> Any:
    """Return a white outline, which keeps text legible over lines."""
    return require("matplotlib.patheffects").withStroke(linewidth=2, foreground="white")


def beside(u: float, v: float) -> dict[str, Any]:
    """Align a text in the unit direction (u, v) from its point, centred if near an axis."""
    across = "left" if u > 0.3 else "right" if u < -0.3 else "center"
    return {"ha": across, "va": "bottom" if v > 0.3 else "top" if v < -0.3 else "center"}


def clear(axes: Any) -> None:
    """Hide the frames, and let any layout engine settle so that the sizes can be read."""
    for ax in axes:
        ax.set_axis_off()
    figure = ax.figure.figure  # The whole figure, if these axes are in a part of one.
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)


def axes_size(ax: Any) -> Floats:
    """Return the pixels that axes may fill, before any fixed aspect narrows them."""
    return np.asarray(ax.get_position(original=True).size * ax.figure.bbox.size)


def hang(key: Any, ax: Any) -> float:
    """Hang a legend from the top of a strip at the foot of the axes; return the strip's pixels.

    If a layout later shrinks the axes, the legend then grows away from the names above it.
    """
    height = float(key.get_window_extent().height)
    key.set_loc("upper center")
    key.set_bbox_to_anchor((0.5, height / axes_size(ax)[1]))
    return height + 0.06 * ax.figure.dpi  # The names keep their size too, and need this gap.


def _fit_limits(ax: Any, points: Floats, texts: list[Any], outline: Floats, below: float) -> None:
    """Set the limits at which the drawing is largest, with its names inside the axes.

    Names do not scale with the drawing, so the sums are in pixels. `outline` holds points that
    must be visible, with a margin of 0.1 inch, and `below` pixels are left for a legend.
    """
    size, pad = np.maximum(axes_size(ax) - [0, below], 1), ax.figure.dpi * 0.1
    places = np.vstack([points[: len(texts)], outline])
    # How far the box round each place extends from it: (n_places, lower and upper, x and y).
    extent = np.tile([[-pad], [pad]], (len(places), 1, 2))
    pixels = ax.transData.transform(places)
    for k, text in enumerate(texts):
        extent[k] = text.get_window_extent().padded(_MARGIN).get_points() - pixels[k]
    font, shrink = texts[0].get_fontsize() if texts else _SMALLEST_FONT, np.ones((len(places), 1))
    # The scale at which the places alone fill the axes. They may lie on a line, or coincide.
    spans = np.ptp(places, axis=0)
    largest = (size / np.maximum(spans, 1e-3 * spans.max() or 1)).min()
    # Until all fits, shrink the drawing to 55%, then the font, then the drawing to 30%.
    # Its steps are under 1%, too small to see.
    trials = [(share, font) for share in np.linspace(1, 0.55, 60)]
    trials += [(0.55, x) for x in np.arange(font, _SMALLEST_FONT, -0.5)]
    trials += [(share, _SMALLEST_FONT) for share in np.linspace(0.55, 0.3, 30)]
    for share, smaller in trials:
        scale, shrink[: len(texts)] = share * largest, smaller / font
        low = (scale * places + shrink * extent[:, 0]).min(axis=0)
        high = (scale * places + shrink * extent[:, 1]).max(axis=0)
        if (high - low <= size).all():
            break
    for text in texts:
        text.set_fontsize(smaller)
    low, high = (low + high - size) / 2 - [0, below], (low + high + size) / 2
    ax.set(xlim=(low[0] / scale, high[0] / scale), ylim=(low[1] / scale, high[1] / scale))
    ax.set_aspect("equal")


def _place_names(ax: Any, layout: Layout, texts: list[Any], lines: Floats) -> None:
    """Move each name to the side of its node where it covers least, for positions off the ring."""
    nodes, lines = ax.transData.transform(layout.points), ax.transData.transform(lines)
    placed: list[Any] = []
    radius = GAP / 2 * ax.figure.dpi / POINTS_PER_INCH  # About that of a marker, in pixels.
    for text in texts:
        boxes = []
        for way in _COMPASS:
            text.set(position=GAP * way, **beside(*way))
            boxes.append(text.get_window_extent().padded(_MARGIN))
        # Covering a name or a node is worse than covering all 30 points of an edge.
        hits = (x.count_overlaps(placed) + x.padded(radius).count_contains(nodes) for x in boxes)
        costs = [50 * n + x.count_contains(lines) for n, x in zip(hits, boxes, strict=True)]
        best = int(np.argmin(costs))
        text.set(position=GAP * _COMPASS[best], **beside(*_COMPASS[best]))
        placed.append(boxes[best])


def draw_nodes(
    ax: Any, layout: Layout, labels: list[str], pairs: Ints, below: float | None
) -> None:
    """Draw the named series; unless `below` is None, fit the axes to them and the edges."""
    (points, on_ring), d = layout, len(labels)
    # Beyond ten nodes the markers shrink, so that their total area stays the same.
    ax.scatter(*points.T, s=min(70, 700 / d), color=INK, zorder=3, clip_on=False)
    texts = []
    for point, label in zip(points, labels if d <= _MOST_LABELS else (), strict=False):
        u, v = point if on_ring else (0.0, 1.0)
        style = beside(u, v)
        if on_ring and d > FEW:
            # Names point outwards, and those on the left are turned so as not to be upside down.
            angle = np.degrees(np.arctan2(v, u)) + 180 * (u < 0)
            style = {"ha": "right" if u < 0 else "left", "va": "center", "rotation": angle}
        style |= {"path_effects": [] if on_ring else [halo()]}
        style |= {"rotation_mode": "anchor", "fontsize": _font_size(d), "zorder": 5, **PLAIN}
        style |= {"textcoords": "offset points", "annotation_clip": False}
        texts.append(ax.annotate(label, point, (GAP * u, GAP * v), **style))
    shares = np.linspace(0, 1, 30)
    outline = np.vstack([points, *(layout.curve(a, b, shares) for a, b in pairs if not on_ring)])
    if not on_ring:
        # The names' best sides depend on the scale, which in turn depends on those sides.
        if below is not None:
            _fit_limits(ax, points, texts, outline, below)
        ax.apply_aspect()
        _place_names(ax, layout, texts, outline)
    if below is not None:
        _fit_limits(ax, points, texts, outline, below)


class Arrow(NamedTuple):
    """An arrowhead from the series that leads. `text` lists the lags; `width` is the edge's."""

    leader: int
    follower: int
    text: str
    two_way: bool
    color: Any
    width: float


def arrows_of(a: int, b: int, lags: Sequence[int], color: Any, width: float) -> list[Arrow]:
    """Return an arrow for each end of an edge that leads. Its text has a 0 if lag 0 is active."""
    ways = leads(lags)
    return [
        Arrow(*ends, number_list([0, *rows] if 0 in lags else rows), all(ways), color, width)
        for ends, rows in zip([(a, b), (b, a)], ways, strict=True)
        if rows
    ]


def _distances(points: Floats, others: Floats) -> Floats:
    """Return the distance from each of `points` to the nearest of `others`."""
    return np.asarray(cdist(points, others).min(axis=1, initial=np.inf))


class _Spot(NamedTuple):
    """An arrowhead's ends, as steps along its edge, and the offset and side of its lags."""

    tail: int
    tip: int
    offset: Floats
    side: Floats


def _spots(line: Floats, tips: Ints, size: float) -> Iterator[_Spot]:
    """Yield a head of `size` at each of `tips`, with its lags on either side of its wide end."""
    for tip in tips:
        tail = int(np.abs(np.linalg.norm(line[:tip] - line[tip], axis=1) - 1.5 * size).argmin())
        along = (line[tip] - line[tail]) / np.linalg.norm(line[tip] - line[tail])
        for side in along[::-1] * [(-1, 1), (1, -1)]:
            yield _Spot(tail, tip, side * (0.45 * size + 1) - 0.9 * size * along, side)


def _place_lags(
    label: Any, curve: Floats, spots: list[_Spot], boxes: list[Any], lines: Floats
) -> _Spot | None:
    """Move a label to the first spot that is clear of `boxes` and covers least of `lines`."""

    def box_at(spot: _Spot) -> Any:
        label.xy = curve[spot.tip]
        label.set(position=spot.offset, **beside(*spot.side))
        return label.get_window_extent().padded(1)

    best, least = None, np.inf
    for spot in spots:
        box = box_at(spot)
        if (covered := box.count_contains(lines)) < least and not box.count_overlaps(boxes):
            best, least = spot, covered
        if not least:
            break
    if best is not None:
        box_at(best)
    return best


def draw_arrows(ax: Any, layout: Layout, arrows: list[Arrow], pairs: Ints) -> int:
    """Put each arrowhead where it is clear of nodes, other heads and the edges `pairs`.

    The placement is greedy, so earlier arrows get the better spots. Edges are avoided only among
    `FEW` nodes, since the cost grows with the square of their number. Lags are written only where
    they cover no text, node or head. Return the number of arrows whose lags found no such room.
    """
    patch, few = require("matplotlib.patches").FancyArrowPatch, len(layout.points) <= FEW
    ax.apply_aspect()
    pixels = ax.figure.dpi / POINTS_PER_INCH

    def in_points(points: Floats) -> Floats:
        return np.asarray(ax.transData.transform(points) / pixels)

    def square(centre: Floats, half: float) -> Any:
        return require("matplotlib.transforms").Bbox([centre * pixels] * 2).padded(half * pixels)

    steps, taken, n_bare = np.linspace(0, 1, 41), in_points(layout.points), 0
    lines = {(a, b): in_points(layout.curve(a, b, steps)) for a, b in pairs.tolist() if few}
    # The box of a slanted name is far larger than its letters, and those names lie off the ring.
    names = [x for x in ax.texts if arrows and not x.get_rotation() and (few or not layout.on_ring)]
    boxes = [*(x.get_window_extent() for x in names), *(square(x, GAP / 2) for x in taken)]
    style = {"fontsize": 8 if few else 6.5, "color": INK, "zorder": 4, "path_effects": [halo()]}
    for leader, follower, text, two_way, color, width in arrows:
        a, b = sorted((leader, follower))
        curve = layout.curve(a, b, steps)[:: 1 if leader == a else -1]
        # A head is always wider than its edge. It is 1.5 sizes long and 1.2 wide.
        line, size = in_points(curve), (4 if few else 2.8) + 1.1 * width
        if not np.ptp(line, axis=0).any():
            continue
        # Of the curve's 40 steps, a head takes one near the middle, or in its own half if the
        # edge has two. It may come twice as close to a line as to a node or another head.
        tips = np.arange(26, 37) if two_way else np.arange(14, 32)
        crossing = np.vstack([taken, *(x for edge, x in lines.items() if edge != (a, b))])
        room = np.minimum(_distances(line[tips], taken), 2 * _distances(line[tips], crossing))
        # The lags may move the head to any step in the roomier half.
        spots = list(_spots(line, tips[np.argsort(-room, kind="stable")][: len(tips) // 2], size))
        label = ax.annotate(text, curve[0], (0, 0), "data", "offset points", None, False, **style)
        if spot := _place_lags(label, curve, spots, boxes, pixels * np.vstack([crossing, line])):
            boxes.append(label.get_window_extent())
        else:
            label.remove()
            spot, n_bare = spots[0], n_bare + 1
        tail, tip = spot.tail, spot.tip
        taken = np.vstack([taken, line[tip]])
        boxes.append(square((line[tip] + line[tail]) / 2, size / 3))
        head = f"-|>,head_length={1.5 * size},head_width={0.6 * size}"
        look = {"color": color, "linewidth": 0, "shrinkA": 0, "shrinkB": 0, "zorder": 2.5}
        ax.add_artist(patch(curve[tail], curve[tip], arrowstyle=head, mutation_scale=1, **look))
    return n_bare
