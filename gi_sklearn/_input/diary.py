"""Read several subjects' rows: a diary study's long table, or recordings.

A *run* is a stretch of one subject's consecutive beeps within a day. A missed beep ends it.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._input.panels import is_null
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._input.tables import column_labels, is_pandas, other_frame
from gi_sklearn._utils.bounds import per_row
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Floats, Ints


class Diary(NamedTuple):
    """Checked rows, sorted by subject, day and beep.

    Attributes
    ----------
    data : Recordings
        The items, in the order in which they were passed.
    order : ndarray of shape (T,)
        Sorts those rows into `values`.
    subjects : ndarray or None
        The sorted labels. Recordings in a list have none.
    bounds, runs : ndarray
        The bounds of the subjects, and of the runs. An empty row is a run of its own.
    in_time : bool
        Whether the days are known to be in order. Text sorts by time only in ISO's form.
    """

    data: Recordings
    order: Ints
    values: Floats
    subjects: Any
    bounds: Ints
    runs: Ints
    in_time: bool

    def of_subject(self, k: int) -> tuple[Floats, Ints]:
        """Return one subject's rows, and the bounds of its runs."""
        start, stop = self.bounds[k : k + 2]
        first, last = np.searchsorted(self.runs, [start, stop])
        return self.values[start:stop], self.runs[first : last + 1] - start


def _split(X: Any, keys: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return a long table's items, and each of its key columns as an array."""
    labels = column_labels(X)
    for name, key in keys.items():
        if key not in (labels or ()):
            seen = f"the columns {shorten(labels)}" if labels else "no column names"
            raise ValueError(
                f"{name}={key!r} must name a column of a data frame, but X has {seen}."
            )
    frame = X if is_pandas(X) else other_frame(X)
    columns = {name: frame[key].to_numpy() for name, key in keys.items()}
    if is_pandas(X):
        return X.drop(columns=list(keys.values())).reset_index(drop=True), columns
    return frame.drop(list(keys.values())).to_native(), columns


def _codes(column: Any, name: str, n_rows: int) -> tuple[Any, Ints]:
    """Return the sorted labels of a key, and each row's number among them."""
    if np.shape(column) != (n_rows,):
        raise ValueError(f"groups must have one label for each of the {n_rows} rows of X.")
    if len(nulls := [k for k, x in enumerate(column.tolist()) if is_null(x)]):
        raise ValueError(f"Row {nulls[0]} of X has no {name}. Fill it in, or drop such rows.")
    return np.unique(column, return_inverse=True)


def read_diary(X: Any, groups: Any, keys: dict[str, Any]) -> Diary:
    """Read `X`; `keys` has the names of any columns for "subject", "day" and "beep"."""
    columns: dict[str, Any] = {}
    if keys := {name: key for name, key in keys.items() if key is not None}:
        X, columns = _split(X, keys)
    elif groups is not None and is_pandas(X):
        X = X.reset_index(drop=True)
    data = read_recordings(X)
    n_rows, labels = len(data.values), None
    if groups is not None and not data.panel:
        columns.setdefault("subject", np.asarray(groups))
    codes = {"subject": per_row(np.arange(len(data.bounds) - 1), data.bounds)}
    codes["day"] = np.zeros(n_rows, dtype=int)
    for name, column in columns.items():
        found, codes[name] = _codes(column, name, n_rows)
        labels = found if name == "subject" else labels
        if name == "beep":
            if found.dtype.kind not in "iuf" or (found % 1).any():
                raise ValueError(f"beep must count in whole numbers, but holds {found[0]}.")
            codes[name] = found.astype(int)[codes[name]]
    order = np.lexsort((codes.get("beep", np.arange(n_rows)), codes["day"], codes["subject"]))
    subject, day = (np.diff(codes[x][order]) != 0 for x in ("subject", "day"))
    steps = np.diff(codes["beep"][order]) if "beep" in codes else np.ones(n_rows - 1)
    if (repeats := ~subject & ~day & (steps == 0)).any():
        row = order[repeats.argmax()]
        place = ", ".join(f"{name} {shorten(x[row])}" for name, x in columns.items())
        remedy = "Keep one" if "day" in keys else "Name the day column, or keep one"
        raise ValueError(f"X has several rows for {place}. {remedy} of each.")
    empty = np.asarray(np.isnan(values := data.values[order]).all(axis=1))
    breaks = subject, subject | day | (steps != 1) | empty[1:] | empty[:-1]
    bounds, runs = (np.flatnonzero(np.r_[1, x, 1]) for x in breaks)
    first = columns.get("day", [0])[0]
    in_time = not isinstance(first, str) or bool(re.match(r"\d{4}-\d\d-\d\d", first))
    return Diary(data, order, values, labels, bounds, runs, in_time)
