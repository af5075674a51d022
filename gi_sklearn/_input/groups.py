"""Turn `groups` into the bounds of recordings."""

from typing import Any

import numpy as np

from gi_sklearn._utils.names import shorten
from gi_sklearn._utils.typing import Ints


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
