"""What all plots share: optional imports, axes, and the choice and naming of series.

Sizes of figures and panels are in inches, and those of fonts and lines in points. They are matters
of appearance, and none affects a result.
"""

import importlib
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import adjustment_settings
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._utils.typing import Ints
from gi_sklearn.inference import edge_strengths
from gi_sklearn.inference._strengths import networks_of

# Text settings under which a $ or _ in a column's name is not read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# An edge is red or blue only to show its sign.
BLUE, RED, ORANGE, PURPLE = "#1f5f9e", "#c23b32", "#d9690f", "#7b3294"
GREY, PALE, INK = "#8a8a8a", "#c8c8c8", "#222222"
# Twenty series against each other. More take minutes to draw, and cannot be read.
MAX_PANELS = 400
# The series in a grid of pairs by default. Its 36 panels are about 11 inches wide.
MOST_PAIRED = 6
# This many letters fit above a panel.
_LONGEST_NAME = 22


def require(module: str) -> Any:
    """Import part of the plot extra, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module}. Run: pip install matplotlib networkx") from error


def one_axes(ax: Any, size: tuple[float, float]) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot").subplots(figsize=size, layout="constrained")[1]


def axes_grid(
    axes: Any, n_panels: int, n_columns: int, panel: tuple[float, float], note: str = ""
) -> Any:
    """Return the user's axes if they are enough, or a new grid without its spare panels.

    `panel` is the width and height of one panel, and `note` the title of a new figure.
    """
    if n_panels > MAX_PANELS:
        raise ValueError(f"{n_panels} panels pass the limit of {MAX_PANELS}. Pass fewer series.")
    if axes is not None:
        axes = np.atleast_1d(np.asarray(axes, dtype=object))
        if axes.size < n_panels:
            raise ValueError(f"axes holds {axes.size} axes, but this plot needs {n_panels}.")
        return axes
    n_rows = -(-n_panels // n_columns)
    # Add room for the axis labels, a legend and any title. The legend needs a width of 5 inches.
    size = (max(panel[0] * n_columns + 0.5, 5), panel[1] * n_rows + 0.6 + 0.4 * bool(note))
    pyplot, layout = require("matplotlib.pyplot"), "constrained"
    figure, axes = pyplot.subplots(n_rows, n_columns, figsize=size, layout=layout, squeeze=False)
    for spare in axes.flat[n_panels:]:
        spare.set_visible(False)
    if note:  # An inch holds about 13 letters of this size.
        lines = (textwrap.fill(line, int(13 * size[0])) for line in note.splitlines())
        figure.suptitle("\n".join(lines), fontsize=10)
    return axes


def labels_of(model: Any, names: Sequence[Any] | None) -> list[str]:
    """Return a label for each series: the user's own, or its column's name cut short."""
    vertices = Vertices.of(model)
    labels = [str(x) for x in (vertices.columns or vertices.labels if names is None else names)]
    if len(labels) != vertices.n_series:
        raise ValueError(f"names has {len(labels)} entries for {vertices.n_series} series.")
    if names is not None:
        return labels
    half = _LONGEST_NAME // 2
    while True:  # Names that differ must still do so once they are cut.
        short = [x if len(x) <= 2 * half else f"{x[:half]}…{x[1 - half :]}" for x in labels]
        if len(set(short)) == len(set(labels)):
            return short
        half += 1


def adjusted_labels(model: Any, labels: list[str], sums: Ints | int = 0) -> list[str]:
    """Return labels such as "Δ log gdp" for the stationary series, each summed `sums` times."""
    logs, widths, differences = np.zeros((3, len(labels)), dtype=int)
    if settings := adjustment_settings(model):
        logs, offsets, widths = settings.scale_of(settings.modelled)
        differences = settings.differences
        shifts = zip(labels, offsets.tolist(), strict=True)
        labels = [f"({x} {'+-'[c < 0]} {abs(c):g})" if c else x for x, c in shifts]
    # A cumulative sum cancels one difference, and is written Σ if there is none to cancel.
    return [
        ("Σ ", "", "Δ ", "Δ² ")[1 + count] + ("asinh " if width else "log " if log else "") + label
        for label, log, width, count in zip(labels, logs, widths, differences - sums, strict=True)
    ]


def choose_series(model: Any, series: Any, most: int) -> tuple[list[int], str]:
    """Return the positions of `series`, or else of the `most` with the strongest edges in sum.

    Also return a note for the figure's title, which is empty unless some were left out.
    """
    d = Vertices.of(model).n_series
    if series is not None:
        return Vertices.of(model).positions(series, "series"), ""
    if d <= most:
        return list(range(d)), ""
    found = networks_of(model)
    networks = found.strengths.values() if found else [edge_strengths(model)]
    sizes = sum(np.abs(x) * (1 - np.eye(d)) for x in networks)
    strongest = np.argsort(-np.sum(sizes + np.transpose(sizes), axis=0), kind="stable")[:most]
    return sorted(strongest.tolist()), f"The {most} most connected of {d} series"


def labelled_series(model: Any, series: Any, names: Any) -> tuple[list[int], list[str]]:
    """Return the positions and the labels of `series`, which are by default all."""
    labels = labels_of(model, names)
    shown = choose_series(model, series, len(labels))[0]
    return shown, [labels[j] for j in shown]


def along_time(index: Any, rows: Any = None) -> Any:
    """Return where to draw rows: at their labels if those rise, and else at their numbers."""
    x = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if x.dtype.kind in "Mif" and (x[1:] > x[:-1]).all():
        return x
    return np.arange(len(x)) if rows is None else rows


def tidy(ax: Any) -> None:
    """Give a small panel few, small ticks and an open frame."""
    ax.tick_params(labelsize=8)
    ax.yaxis.get_offset_text().set_fontsize(8)
    ax.spines[["top", "right"]].set_visible(False)


def whole_ticks(ax: Any, most: int) -> None:
    """Put the horizontal ticks at whole numbers, with at most `most` intervals between them."""
    ticker = require("matplotlib.ticker")
    locator = ticker.MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 10])
    ax.xaxis.set_major_locator(locator)


def legend_line(label: str, **style: Any) -> Any:
    """Return a line with no data, to serve as an entry of a legend."""
    return require("matplotlib.lines").Line2D([], [], label=label, **style)


def legend(owner: Any, handles: list[Any], note: str = "", **style: Any) -> Any:
    """Give axes or a figure a small legend of plain text, under any `note`."""
    style = {"frameon": False, "fontsize": 8, "title": note or None, "title_fontsize": 8} | style
    key = owner.legend(handles=handles, **style)
    key.get_title().set_multialignment("center")
    for text in key.get_texts():
        text.set(**PLAIN)
    return key


def grid_legend(axes: Any, own_figure: bool, panel: Any = None) -> None:
    """Give a grid one legend: under a figure that we made, or else inside one `panel`."""
    found: dict[str, Any] = {}
    for ax in axes.flat:
        handles, labels = ax.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    handles, first = list(found.values()), axes.flat[0]
    if not own_figure:
        legend(panel or first, handles, fontsize=7, labelspacing=0.2, handlelength=1.5)
        return
    # An entry takes about 0.6 inch for its handle and spacing, and 0.055 for each letter.
    n_columns = int(first.figure.get_figwidth() / (0.6 + 0.055 * max(map(len, found))))
    legend(first.figure, handles, loc="outside lower center", ncols=max(n_columns, 1))


def name_style(label: str, room: int) -> dict[str, Any]:
    """Return the text and font of a panel's name, where `room` counts letters of 10 points.

    A longer name is shrunk, down to 7 points. If it still overflows by 5%, it is wrapped at the
    1.4 times as many letters that fit in that size.
    """
    size = float(np.clip(10 * room / max(len(label), 1), 7, 10))
    text = label if len(label) * size <= 10.5 * room else textwrap.fill(label, int(1.4 * room))
    return {"label": text, "fontsize": size, **PLAIN}


def pair_grid(axes: Any, rows: list[str], columns: list[str], title: str, xlabel: str) -> Any:
    """Return a panel for each of some rows and columns, whose names go along the grid's edges."""
    m, k = len(rows), len(columns)
    # A small grid gets panels about twice the size, with room for twice the letters.
    small = max(m, k) <= 2
    panel = (3.2, 2.4) if small else (1.7 if k > 2 else 3.2, 1.35 if m > 1 else 1.9)
    axes = axes_grid(axes, m * k, k, panel, title.strip())
    for ax, i, j in pair_panels(axes, m, k):
        tidy(ax)
        ax.tick_params(labelbottom=i == m - 1)
        if i == 0:
            ax.set_title(**name_style(columns[j], 17 if k > 2 else 34))
        if j == 0:
            style = name_style(rows[i], 28 if small else 15)
            ax.set_ylabel(style.pop("label"), **style)
        if i == m - 1:
            ax.set_xlabel(xlabel, fontsize=8, **PLAIN)
    ax.figure.align_ylabels(axes.flat[: m * k : k])
    return axes


def pair_panels(axes: Any, n_rows: int, n_columns: int) -> list[tuple[Any, int, int]]:
    """Return each of a grid's axes with its row and column."""
    return [(axes.flat[at], *divmod(at, n_columns)) for at in range(n_rows * n_columns)]
