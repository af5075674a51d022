"""Turn `groups` into the bounds of recordings."""

from typing import Any

import numpy as np

from gi_sklearn._input.names import shorten
from gi_sklearn._typing import Ints


def _is_null(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True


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
    nulls = map(_is_null, labels) if labels.dtype == object else labels != labels
    null_rows = np.flatnonzero(np.fromiter(nulls, dtype=bool))
    if len(null_rows):
        raise ValueError(f"groups has no label at row {null_rows[0]}. Label that row or drop it.")
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    seen = set()
    for start in starts:
        if labels[start] in seen:
            raise ValueError(
                f"The rows of recording {shorten(labels[start])} are not together in "
                f"groups: it comes back at row {start}. Sort the rows by recording and "
                "then by time, or give each stretch a label of its own."
            )
        seen.add(labels[start])
    return np.append(starts, n_rows)
