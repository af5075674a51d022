"""What all plots share: optional imports, axes, and the choice and naming of series."""

import importlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.graphs import Vertices
from gi_sklearn.inference import edge_strengths

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
BLUE, ORANGE, GREY = "#1f5f9e", "#d9690f", "#8a8a8a"
MAX_PANELS = 400
_LONGEST_NAME = 22


def require(module: str) -> Any:
    """Import part of the plot extra, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install gi_sklearn with its plot extra, "
            "or run: pip install matplotlib networkx"
        ) from error


def one_axes(ax: Any, size: tuple[float, float]) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot").subplots(figsize=size, layout="constrained")[1]


def axes_grid(
    axes: Any, n_panels: int, n_columns: int, panel: tuple[float, float], note: str = ""
) -> Any:
    """Return the user's axes if they are enough, or a new grid without its spare panels."""
    if n_panels > MAX_PANELS:
        raise ValueError(
            f"{n_panels} panels are above the limit of {MAX_PANELS}. Pass fewer series."
        )
    if axes is not None:
        axes = np.atleast_1d(np.asarray(axes, dtype=object))
        if axes.size < n_panels:
            raise ValueError(f"axes holds {axes.size} axes, but this plot needs {n_panels}.")
        return axes
    n_rows = -(-n_panels // n_columns)
    size = (panel[0] * n_columns + 0.5, panel[1] * n_rows + 0.6)
    figure, axes = require("matplotlib.pyplot").subplots(
        n_rows, n_columns, figsize=size, layout="constrained", squeeze=False
    )
    for spare in axes.flat[n_panels:]:
        spare.set_visible(False)
    if note:
        figure.suptitle(note, fontsize=10)
    return axes


def labels_of(model: Any, names: Sequence[Any] | None) -> list[str]:
    """Return a short label for each series."""
    vertices = Vertices.of(model)
    labels = [str(x) for x in (vertices.columns or vertices.labels if names is None else names)]
    if len(labels) != model.n_features_in_:
        raise ValueError(f"names has {len(labels)} entries for {model.n_features_in_} series.")
    half = _LONGEST_NAME // 2
    return [x if len(x) <= _LONGEST_NAME else f"{x[:half]}…{x[1 - half :]}" for x in labels]


def choose_series(model: GraphicalInteractionVAR, series: Any, most: int) -> tuple[list[int], str]:
    """Return the series to show, and a note if some had to be left out."""
    d = model.n_features_in_
    if series is not None:
        return Vertices.of(model).positions(series, "series"), ""
    if d <= most:
        return list(range(d)), ""
    strongest = np.argsort(-edge_strengths(model).sum(axis=0), kind="stable")[:most]
    note = f"The {most} most connected of {d} series; choose others with series="
    return sorted(strongest.tolist()), note


def tidy(ax: Any) -> None:
    """Give a small panel few, small ticks and an open frame."""
    ax.tick_params(labelsize=8)
    ax.yaxis.get_offset_text().set_fontsize(8)
    ax.spines[["top", "right"]].set_visible(False)


def pair_grid(axes: Any, labels: list[str], title: str, xlabel: str) -> Any:
    """Return a panel for each pair of series, labelled along the grid's edges."""
    k = len(labels)
    axes = axes_grid(axes, k * k, k, (1.9, 1.5) if k > 2 else (3.2, 2.4), title.strip())
    for ax, i, j in pair_panels(axes, k):
        tidy(ax)
        ax.tick_params(labelbottom=i == k - 1)
        if i == 0:
            ax.set_title(labels[j], fontsize=10, **PLAIN)
        if j == 0:
            ax.set_ylabel(labels[i], fontsize=10, **PLAIN)
        if i == k - 1:
            ax.set_xlabel(xlabel, fontsize=8)
    return axes


def pair_panels(axes: Any, k: int) -> Iterator[tuple[Any, int, int]]:
    """Yield each of the first k² axes with its row and column."""
    for at in range(k * k):
        yield axes.flat[at], *divmod(at, k)
