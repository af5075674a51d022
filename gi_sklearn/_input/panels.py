"""Tell recordings apart: by `groups`, or as the items of a *panel*, a list or 3-D array."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gi_sklearn._input.tables import (
    TableData,
    column_labels,
    container_remedy,
    from_mne,
    read_table,
)
from gi_sklearn._messages import message, warn
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Floats, Ints

# A rule of thumb: an epoch has at least this many times. So a recording with fewer columns is not
# taken for a transposed one, even if it has fewer rows still.
_FEWEST_TIMES = 20


def is_null(label: Any) -> bool:
    """Say whether a label is None, NaN or another mark of a missing value."""
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True


def comparable(labels: list[Any]) -> list[Any]:
    """Return labels with None for the null ones, so that those compare equal."""
    return [None if is_null(x) else x for x in labels]


def read_groups(groups: Any, n_rows: int) -> Ints:
    """Return the row at which each recording starts, and then `n_rows`."""
    if groups is None:
        return np.array([0, n_rows])
    labels = np.asarray(groups)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"groups must have one label for each of the {n_rows} rows of X, got shape "
            f"{labels.shape}. Pass a column of labels, such as data['subject']."
        )
    try:
        starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    except TypeError:  # pandas.NA is among them, and is found below.
        starts = np.arange(n_rows)
    firsts = labels[starts]
    # NaN and NaT are the values that differ from themselves.
    nulls = np.fromiter(map(is_null, firsts), bool) if labels.dtype == object else firsts != firsts
    if nulls.any():
        raise ValueError(f"groups has no label at row {starts[nulls.argmax()]}. Label that row.")
    names = firsts.tolist()
    if len(set(names)) < len(names):
        # In reverse order, the earliest start of each label is the last to be written.
        earliest = dict(zip(names[::-1], starts[::-1], strict=True))
        start = next(row for name, row in zip(names, starts, strict=True) if row > earliest[name])
        raise ValueError(
            f"The rows of recording {shorten(labels[start])} are not together in "
            f"groups: it comes back at row {start}. If it goes on from where it stopped, sort the "
            "rows by recording and then by time. If not, give each stretch a label of its own."
        )
    return np.append(starts, n_rows)


def _is_table(item: Any) -> bool:
    """Say whether an item of a list has rows of its own, judging a nested list by its first two."""
    if isinstance(item, list | tuple):
        return any(isinstance(x, list | tuple) or getattr(x, "shape", ()) for x in item[:2])
    is_container = container_remedy(item) is not None and not isinstance(item, str)
    return is_container or len(getattr(item, "shape", ())) >= 2


def is_3d_array(X: Any) -> bool:
    """Say whether `X` is a 3-D array."""
    return len(getattr(X, "shape", ())) == 3


def is_panel(X: Any) -> bool:
    """Say whether `X` holds recordings. A list of rows is one table, and no panel."""
    ragged = isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype == object
    if ragged or isinstance(X, list | tuple):
        return len(X) > 0 and (_is_table(X[0]) or _is_table(X[-1]))
    return is_3d_array(X)


@contextmanager
def in_recording(k: int) -> Iterator[None]:
    """Name recording `k` in any TypeError or ValueError raised within."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In recording {k}: {error}") from None


def _index_kind(index: Any) -> str:
    """Describe a pandas index. Two indexes with the same description can be joined."""
    if index.nlevels > 1:
        return f"{index.nlevels} levels"
    if index.dtype.kind == "M":
        zone = getattr(index, "tz", None)
        return "dates" if zone is None else f"dates in the time zone {zone}"
    kinds = dict.fromkeys("iuf", "numbers") | {"m": "durations"}
    return kinds.get(index.dtype.kind, str(index.dtype) if hasattr(index, "freq") else "labels")


def _describe(table: TableData) -> str:
    return f"the {table.library} columns {shorten(table.labels)}" if table.library else "no labels"


def _check_alike(table: TableData, first: TableData) -> None:
    """Refuse a recording whose columns or index are unlike the first's."""
    (rows, width), (first_rows, expected) = table.values.shape, first.values.shape
    if width != expected:
        turned = " If their rows are the series, transpose each." if rows == first_rows else ""
        raise ValueError(
            f"it has {width} columns, but recording 0 has {expected}. Give all the same columns, "
            f"with NaN for a series that was not recorded.{turned}"
        )
    kinds = [(x.index is None, x.labels and comparable(x.labels)) for x in (table, first)]
    if kinds[0] != kinds[1]:
        ours, theirs = _describe(table), _describe(first)
        raise ValueError(
            f"it has {ours}, but recording 0 has {theirs}. Give all the same "
            "columns in one order or, to match them by position, pass [np.asarray(x) for x in X]."
        )
    if table.index is not None and _index_kind(table.index) != _index_kind(first.index):
        raise ValueError(
            f"it is indexed by {_index_kind(table.index)}, but recording 0 by "
            f"{_index_kind(first.index)}. Pass [x.reset_index(drop=True) for x in X]."
        )


def join_recordings(
    X: Any, min_rows: int = 1, estimator: Any = None
) -> tuple[TableData, Ints | None]:
    """Return a panel as one table, with its recordings' bounds; or a lone table, with None."""
    if not is_panel(X := from_mne(X)):
        return read_table(X, min_rows, estimator), None
    if is_3d_array(X):
        n, n_rows, d = X.shape
        rows = np.asanyarray(X).reshape(n * n_rows, d)
        return read_table(rows, min_rows, estimator), np.arange(n + 1) * n_rows
    tables: list[TableData] = []
    for k, item in enumerate(X):
        # Iterating over a pandas groupby gives such pairs.
        if isinstance(item, tuple) and len(item) == 2 and column_labels(item[1]) is not None:
            raise TypeError("X holds pairs of a name and a table. Pass [table for _, table in X].")
        with in_recording(k):
            tables.append(read_table(item))
            _check_alike(tables[-1], tables[0])
    (values, _, _, indexes), first = zip(*tables, strict=True), tables[0]
    index = None if first.index is None else first.index.append(list(indexes[1:]))
    bounds = np.cumsum([0, *map(len, values)])
    return first._replace(values=np.concatenate(values), index=index), bounds


def all_rows(X: Any) -> Floats:
    """Return the values of a table or a panel as one array."""
    return join_recordings(X)[0].values


def check_panel(X: Any, table: TableData, bounds: Ints, groups: Any, n_series: int | None) -> None:
    """Refuse `groups` of rows for a panel, and refuse or warn of one that looks transposed.

    A splitter may route one label for each recording. `n_series` is None before a fit.
    """
    lengths, width = np.diff(bounds), table.values.shape[1]
    if groups is not None and np.shape(groups) != lengths.shape:
        raise ValueError(
            f"X is {len(lengths)} recordings already, so leave out groups, which has shape "
            f"{np.shape(groups)}. For a splitter it may hold one label for each recording."
        )
    # Every epoch has the same channels, and times have no names but those that polars makes up.
    named = any(isinstance(x, str) and not x.startswith("column_") for x in table.labels or ())
    if named or np.ptp(lengths):
        return
    fields = {"count": len(lengths), "rows": lengths[0], "width": width}
    wide = n_series is None and width >= _FEWEST_TIMES and width > lengths[0]
    if width != n_series == lengths[0] or (wide and is_3d_array(X)):
        otherwise = "If not, pass list(X)." if wide else f"The model has {n_series} series."
        raise ValueError(f"{message('argument.transposed', **fields)} {otherwise}")
    if wide:
        warn("argument.transposed", **fields)
