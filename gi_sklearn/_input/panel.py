"""Read a *panel*: recordings given one by one, as a list of tables or a 3-D array."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gi_sklearn._input.containers import refuse_wrapper, wraps_table
from gi_sklearn._input.frames import form_of, in_form
from gi_sklearn._input.groups import comparable
from gi_sklearn._input.passed import Passed, library_of, transposed
from gi_sklearn._input.tables import column_labels, is_frame, to_floats
from gi_sklearn._utils.names import shorten
from gi_sklearn._utils.typing import Floats, Ints


def _is_table(item: Any) -> bool:
    """Say whether an item of a list has rows of its own, judging a nested list by its first two."""
    if isinstance(item, list | tuple):
        return any(isinstance(x, list | tuple) or getattr(x, "shape", ()) for x in item[:2])
    return wraps_table(item) or len(getattr(item, "shape", ())) >= 2


def is_3d_array(X: Any) -> bool:
    """Say whether `X` is a 3-D array."""
    return len(getattr(X, "shape", ())) == 3


def is_panel(X: Any) -> bool:
    """Say whether `X` holds recordings. A list of rows is one table, and no panel."""
    ragged = isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype == object
    if ragged or isinstance(X, list | tuple):
        return len(X) > 0 and (_is_table(X[0]) or _is_table(X[-1]))
    return is_3d_array(X)


def last_recording(X: Any) -> Any:
    """Return the last table of a panel, and anything else as it is."""
    return X[-1] if is_panel(X) else X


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


def _labels(table: Any) -> list[Any] | None:
    """Return the column labels, with None for null ones so that they compare equal."""
    labels = column_labels(table)
    return labels and comparable(labels)


def _check_alike(table: Any, first: Any, k: int, later: bool) -> None:
    """Refuse a recording whose columns or index are labelled otherwise than the first's."""
    labels, expected = _labels(table), _labels(first)
    if (labels is None, is_frame(table, "pandas")) != (expected is None, is_frame(first, "pandas")):
        ours, theirs = (
            f"{type(x).__module__.split('.')[0]}.{type(x).__name__}" for x in (table, first)
        )
        raise ValueError(
            f"Recording {k} of X is a {ours}, but recording 0 is a {theirs}. If their "
            "columns are in the same order, pass [np.asarray(x) for x in X]."
        )
    if labels and expected and labels != expected:
        at = next(j for j, label in enumerate(labels) if label != expected[j])
        remedy = "If they are the same series, pass [np.asarray(x) for x in X]"
        if set(labels) == set(expected):
            names = "column_names" if library_of(table) == "pyarrow" else "columns"
            order = f"{'training_data' if later else 'X[0]'}.{names}"
            code = f"[{order}]" if is_frame(table, "pandas") else f".select({order})"
            remedy = f"Put them in one order with [x{code} for x in X]"
        raise ValueError(
            f"Column {at} is {shorten(labels[at])} in recording {k} of X, but "
            f"{shorten(expected[at])} in recording 0. {remedy}."
        )
    if is_frame(table, "pandas") and _index_kind(table.index) != _index_kind(first.index):
        raise ValueError(
            f"Recording {k} of X is indexed by {_index_kind(table.index)}, but recording 0 by "
            f"{_index_kind(first.index)}. Drop the indexes with "
            "[x.reset_index(drop=True) for x in X]."
        )


def _floats(table: Any, k: int, passed: Passed) -> Floats:
    """Return recording `k` as a 2-D array of floats."""
    # Iterating over a pandas groupby gives such pairs.
    if isinstance(table, tuple) and len(table) == 2 and column_labels(table[1]) is not None:
        raise TypeError("X holds pairs of a name and a table. Pass [table for _, table in X].")
    with in_recording(k):
        refuse_wrapper(table, passed)
        shape = table.shape if hasattr(table, "shape") else np.shape(table)
        if len(shape) != 2 or not shape[0]:
            raise ValueError(
                f"its shape is {shape}, but each recording must be a table with a row for each "
                f"time and a column for each series. {'Drop' if 0 in shape else 'Reshape'} it."
            )
        return to_floats(table, 1, passed=passed)


def joined(X: Any, exog: Any = None, later: bool = False) -> tuple[Any, Ints | None]:
    """Return a panel as one table of its recordings' kind, with their bounds.

    Anything else comes back as it is, with None. `exog`, and whether `X` is `later` data for a
    model that was fitted to a frame, only help to word an error.
    """
    if not is_panel(X):
        return X, None
    if is_3d_array(X):
        n, n_rows, d = X.shape
        return np.asanyarray(X).reshape(n * n_rows, d), np.arange(n + 1) * n_rows
    passed = Passed(X, exog=exog)
    parts, first = [_floats(table, k, passed) for k, table in enumerate(X)], X[0]
    for k, part in enumerate(parts):
        if part.shape[1] != parts[0].shape[1]:
            remedy = "Give all the same columns, with NaN for a series that was not recorded."
            if len({len(x) for x in parts}) == 1:
                code = passed.each_table(transposed(first))
                remedy = f"If their rows are the series, pass {code}. If not: {remedy}"
            raise ValueError(
                f"Recording {k} of X has {part.shape[1]} columns, but recording 0 has "
                f"{parts[0].shape[1]}. {remedy}"
            )
        _check_alike(X[k], first, k, later)
    values, bounds = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
    if is_frame(first, "pandas"):
        index = first.index.append([table.index for table in X[1:]])
        return type(first)(values, index=index, columns=first.columns, copy=False), bounds
    if (labels := column_labels(first)) is not None and len(set(labels)) < len(labels):
        return first, bounds  # The caller refuses this table for its repeated name.
    return in_form(values, form_of(first)), bounds


def all_rows(X: Any) -> Floats:
    """Return the values of a table or a panel as one array."""
    return to_floats(joined(X)[0], 1)


def check_panel_groups(groups: Any, bounds: Ints) -> None:
    """Refuse `groups` for a panel, but for one label per recording, as routed to a splitter."""
    if groups is not None and np.shape(groups) != (len(bounds) - 1,):
        raise ValueError(
            f"X is {len(bounds) - 1} recordings already, so leave out groups, which has shape "
            f"{np.shape(groups)}. For a splitter it may hold one label for each recording."
        )
