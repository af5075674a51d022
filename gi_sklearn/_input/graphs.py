"""Read graphs, the lags of their edges, and a selector's candidates, however they are written.

For a pair (a, b), lag u > 0 says that a leads b by u rows: the entry ``[u][b, a]``.
"""

from collections.abc import Iterable, Mapping, Sequence, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from gi_sklearn._input.labelling import fitted_form
from gi_sklearn._input.tables import column_labels, is_pandas
from gi_sklearn._messages import warn
from gi_sklearn._process.structure import Structure, edge_block, pairs_of
from gi_sklearn._utils.text import name_columns, shorten
from gi_sklearn._utils.typing import Bools
from gi_sklearn._utils.validation import MAX_ORDER, check_count

Edges = list[tuple[Any, Any]]

_BY_LABEL = "To go by label, fit X.rename(columns=str) and write the labels as strings."
EdgeLags = dict[tuple[Any, Any], tuple[int, ...]]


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
        if isinstance(estimator, Vertices):
            return estimator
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
            warn("argument.position", parameter=parameter, position=position, label=label)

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
            problem = "but X has no column names. Pass a DataFrame (in a pipeline, by set_output)"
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
    return ValueError(f"{parameter} has a self-loop at {shorten(vertex)}. Remove it.")


def _from_pairs(pairs: Iterable[Any], vertices: Vertices, parameter: str) -> Bools:
    """Return the adjacency matrix of a list of edges."""
    graph = np.zeros((vertices.n_series,) * 2, dtype=bool)
    for pair in pairs:
        sized = hasattr(pair, "__len__") and not isinstance(pair, str)
        if not sized or len(pair) != 2:
            raise ValueError(
                f"{parameter} must be a list of pairs, but holds {shorten(pair)}. Write even one "
                "edge as [(a, b)], and an adjacency matrix as an array or as lists of bools."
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
        index = list(matrix.index) if is_pandas(matrix) else labels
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
        raise ValueError(
            f"{parameter} is not symmetric: it links {a!r} to {b!r} but not back. Edges "
            "have no direction, so pass abs(A) + abs(A.T), or a list of pairs."
        )
    return np.asarray(graph & ~np.eye(d, dtype=bool))


def _is_matrix(graph: Any) -> bool:
    """Say whether `graph` is a matrix. Nested lists are one only if they hold bools, not pairs."""
    if isinstance(graph, list | tuple):
        rows = all(isinstance(x, list | tuple | np.ndarray) for x in graph)
        even = rows and len(widths := set(map(len, graph))) == 1 and 0 not in widths
        return even and all(isinstance(x, bool | np.bool_) for row in graph for x in row)
    return hasattr(graph, "shape")


def read_graph(graph: Any, vertices: Vertices, parameter: str = "graph") -> Bools:
    """Return a symmetric bool matrix with a False diagonal; None is complete."""
    if graph is None:
        return ~np.eye(vertices.n_series, dtype=bool)
    if hasattr(graph, "is_directed") and hasattr(graph, "nodes"):  # It is networkx's.
        if graph.is_directed():
            raise ValueError(f"{parameter} is directed. Pass {parameter}.to_undirected().")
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
        raise TypeError(f"{parameter} must be a list of pairs or a matrix, got {shorten(graph)}.")
    return _from_pairs(graph, vertices, parameter)


def _read_lags(pair: Any, lags: Any, reach: int) -> list[int]:
    """Return one edge's lags, if they are whole numbers of at most `reach` in size."""
    listed = list(lags) if isinstance(lags, Iterable) and not isinstance(lags, str) else []
    if not listed or any(isinstance(x, bool) or not isinstance(x, Integral) for x in listed):
        raise ValueError(
            f"graph gives the edge {shorten(pair)} the lags {shorten(lags)}. Give each "
            "edge a list of one or more whole numbers, such as [0, 1]."
        )
    if (longest := max(map(abs, listed))) > reach:
        raise ValueError(
            f"graph gives the edge {shorten(pair)} a lag of {longest} rows, but the order "
            f"and the cross order allow {reach}. Raise them to {longest}."
        )
    return listed


def read_structure(graph: Any, order: int, cross_order: int, vertices: Vertices) -> Structure:
    """Return the model of a graph, or of a mapping from its edges to their lags."""
    if not isinstance(graph, Mapping):
        return Structure(order, cross_order, read_graph(graph, vertices))
    read_graph(list(graph), vertices)  # This refuses keys that are not edges.
    links = np.zeros((cross_order + 1, vertices.n_series, vertices.n_series), dtype=bool)
    for pair, lags in graph.items():
        if not isinstance(pair, tuple):
            raise ValueError(f"graph has the key {shorten(pair)}, but lags need an ordered pair.")
        a, b = (vertices.position(vertex, "graph") for vertex in pair)
        for lag in _read_lags(pair, lags, cross_order):
            # Lag 0 is symmetric, so it sets both entries.
            links[abs(lag), b, a] |= lag >= 0
            links[abs(lag), a, b] |= lag <= 0
    return Structure(order, cross_order, links)


def edge_lags(structure: Structure, vertices: Vertices) -> EdgeLags:
    """Return each edge's sorted lags."""
    block = edge_block(pairs_of(structure.graph), structure.cross_order)
    # The block's lag u is the entry [u][a, b], in which b leads, so each row is reversed.
    lags = (tuple(block.lags[active[::-1]].tolist()) for active in block.pick(structure.active))
    return dict(zip(vertices.edges(block.pairs.tolist()), lags, strict=True))


def _read_orders(values: Any, name: str) -> list[int]:
    """Return a list of orders, sorted and without repeats; errors call it `name`."""
    if isinstance(values, Integral | str) or not isinstance(values, Sized):
        raise TypeError(f"{name} must be a list, such as [0, 1, 2], got {shorten(values)}.")
    if not len(values):
        raise ValueError(f"{name} is empty. List at least one.")
    listed: Any = values  # To the type checker, what is Sized need not be iterable.
    return sorted({check_count(value, name, 0, MAX_ORDER) for value in listed})


def read_orders(orders: Any, cross_orders: Any) -> list[tuple[int, int]]:
    """Return the distinct pairs of an order and a cross order, sorted."""
    own = _read_orders(orders, "orders")
    if cross_orders is None:
        return [(order, order) for order in own]
    if isinstance(cross_orders, str):
        if cross_orders != "all":
            raise ValueError(f"cross_orders must be None, 'all' or a list, got {cross_orders!r}.")
        crosses = list(range(own[-1] + 1))
    else:
        crosses = _read_orders(cross_orders, "cross_orders")
    return sorted({(order, min(cross, order)) for order in own for cross in crosses})


def read_constraints(
    required: Any, forbidden: Any, max_edges: float, vertices: Vertices
) -> tuple[Bools, Bools]:
    """Return the smallest and the largest graph allowed."""
    smallest = read_graph([] if required is None else required, vertices, "required_edges")
    forbidden = read_graph([] if forbidden is None else forbidden, vertices, "forbidden_edges")
    if both := vertices.edges(np.argwhere(smallest & forbidden).tolist()):
        raise ValueError(f"{both[0]!r} is in both required_edges and forbidden_edges. Choose one.")
    if (count := smallest.sum() // 2) > max_edges:
        raise ValueError(f"required_edges has more edges than max_edges. Set max_edges={count}.")
    return smallest, read_graph(None, vertices) & ~forbidden


def read_graphs(
    graphs: Any, vertices: Vertices, required: Bools, allowed: Bools, max_edges: float = np.inf
) -> list[Bools]:
    """Return the distinct graphs of a list that meet the constraints."""
    is_3d = isinstance(graphs, np.ndarray) and graphs.ndim == 3
    if not (isinstance(graphs, list | tuple) or is_3d) or not len(graphs):
        raise ValueError(f"graphs must be a list of graphs, such as [[]], got {shorten(graphs)}.")
    read = (read_graph(graph, vertices, f"graphs[{k}]") for k, graph in enumerate(graphs))
    distinct = {x.tobytes(): x for x in read if (required <= x).all() and (x <= allowed).all()}
    if not distinct:
        raise ValueError("No graph in graphs suits required_edges and forbidden_edges. Add one.")
    if (count := min(x.sum() // 2 for x in distinct.values())) > max_edges:
        raise ValueError(f"Every graph in graphs has too many edges. Set max_edges={count}.")
    return [x for x in distinct.values() if x.sum() // 2 <= max_edges]
