"""Read a multivariate series: the one way in which data enters the package."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import sklearn
from sklearn.utils.validation import validate_data

from gi_sklearn._input import panels
from gi_sklearn._input.labelling import Form, axis_of, fitted_form, in_form
from gi_sklearn._input.settings import Settings
from gi_sklearn._input.tables import TableData
from gi_sklearn._input.time_axis import TimeAxis, read_time_axis
from gi_sklearn._utils.bounds import positions, recording_of
from gi_sklearn._utils.text import name_columns, shorten
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Sums of the squares of such values, and their ratios, still fit in a float.
LARGEST_VALUE = 1e100


class Centring(NamedTuple):
    """How each recording was centred on its own. It is part of the stored format.

    Attributes
    ----------
    lengths : ndarray of shape (d,)
        The rows behind a recording's mean of each series; infinite if it was not centred.
    scaled : bool
        Whether the centred series were divided by their deviations too.
    """

    lengths: Floats
    scaled: bool

    @property
    def columns(self) -> Bools:
        """The series that were centred."""
        return np.isfinite(self.lengths)

    @property
    def shares(self) -> Floats:
        """The ``(d, d)`` values 1 / L of the pairs, where L is the shorter series' length."""
        return 1 / np.minimum.outer(self.lengths, self.lengths)


class Fading(NamedTuple):
    """The weight of each row's square in a fit, and what is added to each series' variance."""

    weights: Floats
    nugget: Floats


@dataclass(frozen=True)
class Recordings:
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
        What a forecast needs to continue a frame, as in `labelling`.
    time : TimeAxis
        When the user's rows are. It is not cut along with `values`.
    panel : {"list", "3-D array"} or None
        How the user passed the recordings, if not as one table.
    spent : float
        The share of the rows' degrees of freedom that a fitted mean function has taken.
    centring : Centring or None
        How the recordings were centred, if a fit must allow for it.
    start : float or None
        The time of the first row, if no index tells it and it has been estimated.
    source : tuple or None
        If these are adjusted series, the user's own data and the settings that adjusted it.
    fading : Fading or None
        If these series were adjusted under a half-life. They then have no gaps, may be constant,
        and are not screened.
    kept : int ndarray or slice
        The rows that the user passed. Any others stand for absent dates.
    """

    values: Floats
    bounds: Ints
    incomplete: Bools | None
    counts: Ints
    labels: list[Any] | None
    form: Form | None
    time: TimeAxis
    panel: str | None = None
    spent: float = 0.0
    centring: Centring | None = None
    start: float | None = None
    source: "tuple[Recordings, Settings] | None" = None
    fading: Fading | None = None
    kept: Ints | slice = field(default_factory=lambda: slice(None))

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
    def per_recording(self) -> str | None:
        """That setting of the adjustment, if these are adjusted series."""
        return self.source[1].per_recording if self.source else None

    @property
    def row_seconds(self) -> float | None:
        """The usual time from one row to the next, closed hours included, if rows have dates."""
        clock = self.time.clock
        return clock.spacing / clock.open_share / 1e6 if clock.kind.startswith("dates") else None

    @property
    def longest(self) -> int:
        """The length of the longest recording."""
        return int(np.diff(self.bounds).max())

    @property
    def last_recording(self) -> Floats:
        """The rows that a forecast continues."""
        return self.values[self.bounds[-2] :]

    @property
    def passed(self) -> "Recordings":
        """The user's own data, of which this may be the adjusted form."""
        return self.source[0] if self.source else self

    @property
    def passed_columns(self) -> Ints:
        """Each series' column in the user's data."""
        return self.source[1].modelled if self.source else np.arange(self.n_series)

    @property
    def passed_rows(self) -> Ints:
        """Each row's number in the user's data, whose recordings may have lost their first."""
        lost = self.source[1].lost_rows if self.source else 0
        return np.flatnonzero(positions(self.passed.bounds) >= lost)

    def with_values(self, values: Floats, **changes: Any) -> "Recordings":
        """Return the data with other values, whose missing cells are counted anew."""
        missing = np.isnan(values)
        incomplete = np.asarray(missing.any(axis=1))
        counts = len(values) - missing[incomplete].sum(axis=0)
        marks = incomplete if incomplete.any() else None
        return replace(self, values=values, incomplete=marks, counts=counts, **changes)

    def select(self, columns: Ints) -> "Recordings":
        """Return some columns as data of their own. An array's keep their numbers as labels."""
        if len(columns) == self.n_series:
            return self
        labels = [j if self.labels is None else self.labels[j] for j in columns.tolist()]
        form = self.form and self.form | {"columns": labels}
        return self.with_values(self.values[:, columns], labels=labels, form=form, source=None)

    def rows(self, start: int, stop: int) -> "Recordings":
        """Return the rows from `start` to `stop`, with their labels."""
        if stop - start == len(self.values):
            return self
        labels = None if self.time.labels is None else self.time.labels[start:stop]
        bounds = np.unique(self.bounds.clip(start, stop)) - start
        time = replace(self.time, labels=labels)
        return self.with_values(self.values[start:stop], bounds=bounds, time=time, kept=slice(None))

    def spans(self) -> tuple[Ints, Ints]:
        """Return each recording's first row and length, without the empty rows at its ends."""
        if self.incomplete is None:
            return self.bounds[:-1], np.diff(self.bounds)
        seen = np.flatnonzero(~np.isnan(self.values).all(axis=1))
        places = np.unique(np.searchsorted(seen, self.bounds))
        return seen[places[:-1]], seen[places[1:] - 1] + 1 - seen[places[:-1]]

    def name(self, columns: Iterable[Any]) -> str:
        """Name some series for a message, as the user knows them."""
        return name_columns(self.passed_columns[list(columns)], self.passed.labels)

    def times(self, rows: Any) -> Any:
        """Return the labels of some rows of the user's data, or their numbers if it has none."""
        labels = self.passed.time.labels
        return rows if labels is None else labels[rows]

    def row_name(self, row: Any) -> str:
        """Name a row so that the user can look it up: in a panel, within its recording."""
        k = recording_of(row, self.bounds)
        return f"row {row - self.bounds[k]} of recording {k}" if self.panel else f"row {row}"


def _refuse_huge(data: Recordings) -> None:
    """Refuse infinite cells, and those too large to square."""
    values = data.values
    if max(-np.fmin.reduce(values, None), np.fmax.reduce(values, None)) > LARGEST_VALUE:
        row, column = np.argwhere(np.abs(values) > LARGEST_VALUE)[0]
        value = "infinity" if np.isinf(values[row, column]) else f"{values[row, column]:.3g}"
        raise ValueError(
            f"X holds {value} in {data.name([column])} at {data.row_name(row)}, above the limit of "
            f"{LARGEST_VALUE:.0e}. If it marks a missing value, set it to NaN. If not, rescale it."
        )


def _check_columns(estimator: Any, table: TableData, fitting: bool) -> None:
    """Record the names and the count of the columns, or compare them with those recorded.

    scikit-learn compares labels only if they are strings. Of any others, 0, 1, 2, ... are what a
    frame has when it has none, so they match any labels but themselves in another order.
    """
    labels = panels.comparable(table.labels or [])
    fitted = [] if fitting else panels.comparable(fitted_form(estimator).get("columns", []))
    if labels and labels == fitted:
        return
    form = {"library": table.library, "columns": table.labels} if table.library else None
    named = in_form(table.values[:2], form)
    # Version 1.8 asks other frames than pandas' for the interchange protocol, which polars has
    # dropped; it would then take their columns unchecked, by position.
    if table.library not in (None, "pandas") and sklearn.__version__.startswith("1.8"):
        named = SimpleNamespace(shape=named.shape, column_names=lambda: table.labels)
        named.__dataframe__ = lambda: named
    validate_data(estimator, named, reset=fitting, skip_check_array=True)
    if not (labels and fitted) or any(isinstance(x[0], str) for x in (labels, fitted)):
        return
    if set(labels) == set(fitted) or list(range(len(labels))) not in (labels, fitted):
        raise ValueError(
            f"The columns of X are labelled {shorten(labels)}, but were {shorten(fitted)} in fit. "
            "Select those, in that order. To match them by position, pass X.to_numpy()."
        )


def read_recordings(
    X: Any,
    groups: Any = None,
    *,
    estimator: Any = None,
    fitting: bool = False,
    insert_dates: bool = False,
) -> Recordings:
    """Check and convert `X`, which is a table or a panel of recordings.

    With an `estimator`, its column names and count are recorded if `fitting`, and
    otherwise compared with those of `X`. Data that has been read already is only checked for that.
    With `insert_dates`, a single table gets an empty row for each date that it skips.
    """
    if isinstance(X, Recordings):
        if estimator is not None:
            known = (X.form["columns"], X.form["library"]) if X.form else ()
            _check_columns(estimator, TableData(X.values, *known), fitting)
        return X
    table, bounds = panels.join_recordings(X, 2 if fitting else 1, estimator)
    (values, labels, library, index), panel = table, None
    if bounds is not None:
        panel = "3-D array" if panels.is_3d_array(X) else "list"
        n_series = None if fitting else getattr(estimator, "n_features_in_", None)
        panels.check_panel(X, table, bounds, groups, n_series)
    if estimator is not None:
        _check_columns(estimator, table, fitting)
    bounds = panels.read_groups(groups, len(values)) if bounds is None else bounds
    axis, kept = None, slice(None)
    if index is not None:
        fitted = axis_of(None if fitting else fitted_form(estimator))
        axis, kept = read_time_axis(index, bounds, fitted, insert_dates and len(bounds) == 2)
    if axis and not isinstance(kept, slice):
        bounds = np.array([0, len(axis.labels)])
        values = np.full((bounds[-1], values.shape[1]), np.nan)
        values[kept] = table.values
    time = axis and axis.stored()
    form = {"library": library, "columns": labels, "time": time} if library else None
    counts = np.full(values.shape[1], len(values))
    axis = axis or TimeAxis()
    data = Recordings(values, bounds, None, counts, labels, form, axis, panel, kept=kept)
    # This is false if any cell is NaN, and takes no memory.
    if max(-values.min(), values.max()) <= LARGEST_VALUE:
        return data
    _refuse_huge(data)
    return data.with_values(values)
