"""Read a multivariate series: the one way in which data enters the package."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from gi_sklearn._input.dates import check_dates, check_numbering, time_index
from gi_sklearn._input.frames import Form, form_of
from gi_sklearn._input.names import name_columns, shorten
from gi_sklearn._input.recordings import read_groups
from gi_sklearn._input.tables import column_labels, is_frame, to_floats, with_names
from gi_sklearn._typing import Bools, Floats, Ints

LARGEST_VALUE = 1e100


@dataclass(frozen=True)
class Series:
    """Checked data.

    Attributes
    ----------
    values : ndarray of shape (T, d)
        It may share memory with the user's data, so nothing writes to it.
    bounds : ndarray of shape (n_recordings + 1,)
        Recording k is rows ``bounds[k]:bounds[k + 1]``.
    incomplete : bool ndarray of shape (T,), or None if nothing is missing
    counts : ndarray of shape (d,)
        The observed cells of each column.
    labels : list or None
        The column labels of a frame.
    form : dict or None
        What a forecast needs to continue a frame.
    """

    values: Floats
    bounds: Ints
    incomplete: Bools | None
    counts: Ints
    labels: list[Any] | None
    form: Form | None

    @property
    def n_series(self) -> int:
        """The number of columns."""
        return int(self.values.shape[1])

    @property
    def observed_rows(self) -> float:
        """The number of full rows that the observed cells would make."""
        return float(self.counts.mean())

    @property
    def missing_share(self) -> float:
        """The share of the cells that are missing."""
        return 1 - self.observed_rows / len(self.values)

    @property
    def longest(self) -> int:
        """The length of the longest recording."""
        return int(np.diff(self.bounds).max())

    @property
    def last_recording(self) -> Floats:
        """The rows that a forecast continues."""
        return self.values[self.bounds[-2] :]

    def name(self, columns: Iterable[Any]) -> str:
        """Name some columns for a message."""
        return name_columns(columns, self.labels)


def _find_missing(values: Floats, labels: list[Any] | None) -> tuple[Bools | None, Ints]:
    """Refuse infinite and huge cells; return the incomplete rows and observed counts."""
    counts = np.full(values.shape[1], len(values))
    if max(-values.min(), values.max()) <= LARGEST_VALUE:
        return None, counts
    if max(-np.fmin.reduce(values, None), np.fmax.reduce(values, None)) > LARGEST_VALUE:
        row, column = np.argwhere(np.abs(values) > LARGEST_VALUE)[0]
        where = f"in {name_columns([column], labels)} at row {row}"
        if np.isinf(values[row, column]):
            raise ValueError(
                f"X holds infinity {where}. Correct it, or set it to NaN to mark it as missing."
            )
        raise ValueError(
            f"X holds {values[row, column]:.3g} {where}, above the limit of "
            f"{LARGEST_VALUE:.0e}. Rescale the column, or set a missing value to NaN."
        )
    missing = np.isnan(values)
    incomplete = np.asarray(missing.any(axis=1))
    return incomplete, counts - missing[incomplete].sum(axis=0)


def read_series(
    X: Any, groups: Any = None, *, estimator: Any = None, fitting: bool = False
) -> Series:
    """Check and convert `X`.

    With an `estimator`, its column names and count are recorded if `fitting`, and
    otherwise compared with those of `X`.
    """
    labels = column_labels(X)
    repeated = [label for label, count in Counter(labels or ()).items() if count > 1]
    if repeated:
        raise ValueError(
            f"X has several columns named {shorten(repeated[0])}. Rename or drop them."
        )
    if estimator is not None and labels is not None and not fitting:
        validate_data(estimator, with_names(X), reset=False, skip_check_array=True)
    values = to_floats(X, 2 if fitting else 1, estimator)
    if estimator is not None and (labels is None or fitting):
        named = values if labels is None else with_names(X)
        validate_data(estimator, named, reset=fitting, skip_check_array=True)
    incomplete, counts = _find_missing(values, labels)
    bounds = read_groups(groups, len(values))
    dates = time_index(X.index) if is_frame(X, "pandas") else None
    if dates is not None:
        check_dates(dates, bounds)
    elif is_frame(X, "pandas"):
        check_numbering(X.index, bounds)
    form = form_of(X, dates, int(bounds[-2]))
    return Series(values, bounds, incomplete, counts, labels, form)
