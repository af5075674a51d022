"""Turn every accepted way of writing a graph into an adjacency matrix, and back."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from gi_sklearn._input.frames import fitted_form
from gi_sklearn._input.tables import column_labels, is_frame, is_instance
from gi_sklearn._utils.names import name_columns, shorten
from gi_sklearn._utils.typing import Bools
from gi_sklearn._utils.warnings import warn
from gi_sklearn.exceptions import ArgumentWarning

Edges = list[tuple[Any, Any]]

_BY_LABEL = "To go by label, fit X.rename(columns=str) and write the labels as strings."


class Vertices:
    """The vertices of a graph: the series, which a user may give by position or by name.

    `names` are scikit-learn's ``feature_names_in_``, which exist only if all column labels are
    strings. `columns` are a data frame's labels of any type.
    """

    def __init__(
        self, n_series: int, names: Iterable[str] | None, columns: Sequence[Any] | None = None
    ) -> None:
        self.n_series, self.columns = n_series, columns
        self.names = None if names is None else [str(name) for name in names]
        self._positions = {name: j for j, name in enumerate(self.names or columns or ())}
        self._warned = False

    @classmethod
    def of(cls, estimator: Any, columns: Sequence[Any] | None = None) -> "Vertices":
        """Return the series that an estimator has seen; `columns` are a frame's own labels."""
        columns = fitted_form(estimator).get("columns") if columns is None else columns
        return cls(estimator.n_features_in_, getattr(estimator, "feature_names_in_", None), columns)

    @property
    def labels(self) -> Sequence[Any]:
        """The names, or else the positions."""
        return self.names or range(self.n_series)

    def trust_positions(self) -> "Vertices":
        """Do not warn that whole numbers are positions, for a graph that a fit has checked."""
        self._warned = True
        return self

    def _is_label(self, vertex: Any) -> bool:
        try:
            return not isinstance(vertex, np.bool_) and vertex in self._positions
        except TypeError:  # It has no hash.
            return False

    def _warn_of_label(self, position: int, parameter: str) -> None:
        """Warn once if the user may have meant a column's integer label, not its position."""
        label = position if self.columns is None else self.columns[position]
        if isinstance(label, Integral) and label != position and not self._warned:
            self._warned = True
            warn(
                f"Whole numbers in {parameter} are positions, as in edges_, so {position} means "
                f"the column labelled {label}. {_BY_LABEL}",
                ArgumentWarning,
            )

    def position(self, vertex: Any, parameter: str) -> int:
        """Return the column that `vertex` stands for; errors name `parameter`."""
        if isinstance(vertex, Integral) and not isinstance(vertex, bool):
            if 0 <= int(vertex) < self.n_series:
                self._warn_of_label(int(vertex), parameter)
                return int(vertex)
            problem = f"but positions run from 0 to {self.n_series - 1}"
            if self._is_label(vertex):
                problem += f". {_BY_LABEL[:-1]}"
        elif self._is_label(vertex) and not isinstance(vertex, Real):
            return self._positions[vertex]
        elif not isinstance(vertex, str):
            problem = "which is neither a column's position nor its name"
        elif self.names is None:
            problem = (
                "but X has no column names. Pass a DataFrame or use positions; in a "
                "pipeline, keep the names with set_output(transform='pandas')"
            )
        else:
            known = name_columns(range(self.n_series), self.names)
            problem = f"which is not a column of X that the model fits. Use one of the {known}"
        raise ValueError(f"{parameter} names the series {shorten(vertex)}, {problem}.")

    def positions(self, series: Any, parameter: str) -> list[int]:
        """Return the distinct columns that one series, or a list of them, stands for."""
        several = isinstance(series, Iterable) and not isinstance(series, str)
        several = several and not self._is_label(series)
        found = [self.position(x, parameter) for x in (series if several else [series])]
        if not found:
            raise ValueError(f"{parameter} is empty. Name at least one series.")
        return list(dict.fromkeys(found))

    def edges(self, pairs: Iterable[Any]) -> Edges:
        """Return pairs of positions as pairs of labels."""
        labels = self.labels
        return [(labels[a], labels[b]) for a, b in pairs]


def _self_loop(vertex: Any, parameter: str) -> ValueError:
    return ValueError(
        f"{parameter} has a self-loop at {shorten(vertex)}. Remove it: every series "
        "depends on its own past without one."
    )


def _from_pairs(pairs: Iterable[Any], vertices: Vertices, parameter: str) -> Bools:
    """Return the adjacency matrix of a list of edges."""
    graph = np.zeros((vertices.n_series,) * 2, dtype=bool)
    for pair in pairs:
        sized = hasattr(pair, "__len__") and not isinstance(pair, str)
        if not sized or len(pair) != 2:
            raise ValueError(
                f"{parameter} must be a list of pairs, but holds {shorten(pair)}. Write "
                "even one edge in a list, as [(a, b)], and an adjacency matrix as an "
                "array or as lists of bools."
            )
        a, b = (vertices.position(vertex, parameter) for vertex in pair)
        if a == b:
            raise _self_loop(vertices.labels[a], parameter)
        graph[a, b] = graph[b, a] = True
    return graph


def _from_matrix(matrix: Any, vertices: Vertices, parameter: str) -> Bools:
    """Check an adjacency matrix; if it is a data frame, put it in the order of the series."""
    d, labels = vertices.n_series, column_labels(matrix)
    array = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
    if array.shape != (d, d):
        raise ValueError(
            f"{parameter} has shape {array.shape}, but the adjacency matrix of {d} "
            f"series has shape ({d}, {d}). If it lists edges, pass a list of pairs."
        )
    if array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise ValueError(f"{parameter} as a matrix must hold bools or numbers, and no NaN.")
    graph = array != 0
    if labels is not None:
        columns = [vertices.position(label, parameter) for label in labels]
        index = list(matrix.index) if is_frame(matrix, "pandas") else labels
        # A default index 0..d-1 says nothing, unless those numbers are the column labels too.
        # The rows are then taken to be in the order of the columns.
        index = labels if index == list(range(d)) != sorted(labels, key=str) else index
        rows = [vertices.position(label, parameter) for label in index]
        if len(set(rows)) < d or len(set(columns)) < d:
            raise ValueError(f"{parameter} repeats a label. Name each series once.")
        graph = graph[np.ix_(np.argsort(rows), np.argsort(columns))]
    # The nonzero pattern of a precision matrix has a full diagonal, so that is allowed. A partly
    # filled diagonal is probably a mistake.
    if graph.diagonal().any() and not graph.diagonal().all():
        raise _self_loop(vertices.labels[int(graph.diagonal().argmax())], parameter)
    if (graph != graph.T).any():
        a, b = vertices.edges(np.argwhere(graph & ~graph.T))[0]
        remedy = f"list them as pairs, such as [({a!r}, {b!r})]"
        if hasattr(matrix, "T"):
            dense_bools = array.dtype.kind == "b" and not sparse.issparse(matrix)
            remedy = "pass A | A.T" if dense_bools else "pass abs(A) + abs(A.T)"
        raise ValueError(
            f"{parameter} is not symmetric: it links {a!r} to {b!r} but not back. Edges "
            f"have no direction, so {remedy}."
        )
    return np.asarray(graph & ~np.eye(d, dtype=bool))


def _is_matrix(graph: Any) -> bool:
    """Say whether `graph` is a matrix. Nested lists are one only if they hold bools, not pairs."""
    if isinstance(graph, list | tuple):
        return len(graph) > 0 and all(
            isinstance(row, list | tuple | np.ndarray)
            and len(row) == len(graph[0]) > 0
            and all(isinstance(cell, bool | np.bool_) for cell in row)
            for row in graph
        )
    return hasattr(graph, "shape")


def read_graph(graph: Any, vertices: Vertices, parameter: str = "graph") -> Bools:
    """Return a symmetric bool matrix with a False diagonal; None is complete."""
    if graph is None:
        return ~np.eye(vertices.n_series, dtype=bool)
    if is_instance(graph, "networkx", "Graph"):
        if graph.is_directed():
            raise ValueError(
                f"{parameter} is directed, but edges have no direction. Pass "
                f"{parameter}.to_undirected()."
            )
        for node in graph.nodes:
            vertices.position(node, parameter)  # Even a node with no edge must be a series.
        return _from_pairs(graph.edges(), vertices, parameter)
    if _is_matrix(graph):
        return _from_matrix(graph, vertices, parameter)
    if isinstance(graph, Mapping) and all(isinstance(key, tuple) for key in graph):
        raise TypeError(
            f"{parameter} takes whole edges, so the lags in this dict would be dropped. Pass "
            f"its pairs, list({parameter}). Only GraphicalInteractionVAR(graph=...) fixes lags."
        )
    if isinstance(graph, str | Mapping) or not hasattr(graph, "__len__"):
        raise TypeError(
            f"{parameter} must be a list of pairs, an adjacency matrix or a networkx "
            f"graph, got {shorten(graph)}."
        )
    return _from_pairs(graph, vertices, parameter)
