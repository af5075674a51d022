"""Read a multivariate series: the one way in which data enters the package."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import validate_data

from gi_sklearn._input.frames import Form, axis_of, fitted_form, form_of, in_form
from gi_sklearn._input.groups import comparable, read_groups
from gi_sklearn._input.layout import check_layout
from gi_sklearn._input.panel import check_panel_groups, is_3d_array, joined
from gi_sklearn._input.passed import TABLE, Passed
from gi_sklearn._input.settings import Settings
from gi_sklearn._input.tables import column_labels, is_frame, to_floats, with_names
from gi_sklearn._input.time.axis import TimeAxis, read_time_axis
from gi_sklearn._utils.bounds import recording_of
from gi_sklearn._utils.names import name_columns, shorten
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
        What a forecast needs to continue a frame, as in `frames`.
    time : TimeAxis
        When the user's rows are. It is not cut along with `values`.
    panel : {"list", "3-D array"} or None
        How the user passed the recordings, if not as one table.
    nested : bool
        Whether the user's tables are plain lists of rows, which have no methods of arrays.
    spent : float
        The share of the rows' degrees of freedom that a fitted mean function has taken.
    centring : Centring or None
        How the recordings were centred, if a fit must allow for it.
    start : float or None
        The time of the first row, if no index tells it and it has been estimated.
    source : tuple or None
        If these are adjusted series, the user's own data and the settings that adjusted it.
    optional_seasons : bool
        Whether the user did not ask for the seasons, which then give way in place of a refusal. A
        series gets no harmonics that it is too short for, and none that the covariates determine.
    """

    values: Floats
    bounds: Ints
    incomplete: Bools | None
    counts: Ints
    labels: list[Any] | None
    form: Form | None
    time: TimeAxis
    panel: str | None = None
    nested: bool = False
    spent: float = 0.0
    centring: Centring | None = None
    start: float | None = None
    source: "tuple[Recordings, Settings] | None" = None
    optional_seasons: bool = False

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
    def mean_length(self) -> float:
        """The rows that a recording's mean is worth, on average over the observed cells.

        Padding and long gaps do not count. Scattered gaps do, since their neighbours stand in for
        them. So n values in r runs, of a recording of L rows, are worth ``n² / (n - r + 1)`` rows,
        and at most L.
        """
        lengths, starts = np.diff(self.bounds), self.bounds[:-1]
        if self.incomplete is None:
            return float(lengths.mean())
        seen = ~np.isnan(self.values)
        follows = seen & np.roll(seen, 1, axis=0)
        follows[starts] = False
        counts, pairs = (np.add.reduceat(x, starts, dtype=int) for x in (seen, follows))
        shares = np.maximum(
            (pairs + (counts > 0)) / np.maximum(counts, 1), counts / lengths[:, None]
        )
        return float(counts.sum() / shares.sum()) if counts.any() else float(lengths.mean())

    @property
    def last_recording(self) -> Floats:
        """The rows that a forecast continues."""
        return self.values[self.bounds[-2] :]

    def name(self, columns: Iterable[Any]) -> str:
        """Name some columns for a message."""
        return name_columns(columns, self.labels)


def _find_missing(
    values: Floats, labels: list[Any] | None, panel_bounds: Ints | None
) -> tuple[Bools | None, Ints]:
    """Refuse infinite and huge cells; return the incomplete rows and observed counts."""
    counts = np.full(values.shape[1], len(values))
    if max(-values.min(), values.max()) <= LARGEST_VALUE:
        return None, counts
    if max(-np.fmin.reduce(values, None), np.fmax.reduce(values, None)) > LARGEST_VALUE:
        row, column = np.argwhere(np.abs(values) > LARGEST_VALUE)[0]
        where = f"in {name_columns([column], labels)} at row "
        if panel_bounds is None:
            where += str(row)
        else:
            k = recording_of(row, panel_bounds)
            where += f"{row - panel_bounds[k]} of recording {k}"
        if np.isinf(values[row, column]):
            raise ValueError(f"X holds infinity {where}. Set it to NaN to mark it as missing.")
        raise ValueError(
            f"X holds {values[row, column]:.3g} {where}, above the limit of "
            f"{LARGEST_VALUE:.0e}. If it is a code for a missing value, set it to NaN. If not, "
            "rescale the column."
        )
    missing = np.isnan(values)
    incomplete = np.asarray(missing.any(axis=1))
    return incomplete, counts - missing[incomplete].sum(axis=0)


def _check_labels(labels: list[Any], fitted: list[Any], passed: Passed) -> None:
    """Compare the labels that scikit-learn does not: any but strings.

    The labels 0, 1, 2, ... are what a frame has when it has none, so they match any others.
    """
    if not 0 < len(labels) == len(fitted) or any(isinstance(x[0], str) for x in (labels, fitted)):
        return
    at = next(j for j, (new, old) in enumerate(zip(labels, fitted, strict=True)) if new != old)
    seen = f"Column {at} of X is labelled {shorten(labels[at])}, but was {shorten(fitted[at])}."
    if set(labels) == set(fitted):
        raise ValueError(
            f"{seen} The columns must be in the same order as they were in fit: select them "
            f"with {passed.each_table(f'{TABLE}[training_data.columns]')}."
        )
    if list(range(len(labels))) not in (labels, fitted):
        raise ValueError(
            f"{seen} The columns must be those that were passed to fit. To match them by "
            f"position, pass {passed.each_table(f'{TABLE}.to_numpy()')}."
        )


def read_recordings(
    X: Any, groups: Any = None, *, estimator: Any = None, fitting: bool = False
) -> Recordings:
    """Check and convert `X`, which is a table or a panel of recordings.

    With an `estimator`, its column names and count are recorded if `fitting`, and
    otherwise compared with those of `X`. Data that has been read already is only checked for that.
    """
    if isinstance(X, Recordings):
        read_recordings(
            in_form(np.zeros((2, X.n_series)), X.form), estimator=estimator, fitting=fitting
        )
        return X
    exog = getattr(estimator, "exog", None)
    fitted = {} if fitting else fitted_form(estimator)
    panel, (X, panel_bounds) = X, joined(X, exog, bool(fitted))
    listed = panel_bounds is not None and not is_3d_array(panel)
    passed = Passed(panel if listed else None, groups is not None or is_3d_array(panel), exog)
    if panel_bounds is not None:
        known = None if fitting else getattr(estimator, "n_features_in_", None)
        check_layout(panel, X, panel_bounds, known)
        check_panel_groups(groups, panel_bounds)
    labels = column_labels(X)
    repeated = [label for label, count in Counter(labels or ()).items() if count > 1]
    if repeated:
        raise ValueError(f"X has several columns named {shorten(repeated[0])}. Rename them.")
    if estimator is not None and labels is not None and not fitting:
        new, old = comparable(labels), comparable(fitted.get("columns") or [])
        if new != old or not old:
            validate_data(estimator, with_names(X), reset=False, skip_check_array=True)
            _check_labels(new, old, passed)
    values = to_floats(X, 2 if fitting else 1, estimator, passed)
    if estimator is not None and (labels is None or fitting):
        named = values if labels is None else with_names(X)
        validate_data(estimator, named, reset=fitting, skip_check_array=True)
    incomplete, counts = _find_missing(values, labels, panel_bounds)
    bounds = read_groups(groups, len(values)) if panel_bounds is None else panel_bounds
    indexed = is_frame(X, "pandas")
    axis = read_time_axis(X.index, bounds, axis_of(fitted), passed) if indexed else None
    form, kind = form_of(X, axis), None
    if panel_bounds is not None:
        kind = "3-D array" if is_3d_array(panel) else "list"
    nested = isinstance(next(iter(panel)) if listed else panel, list | tuple)
    time = axis or TimeAxis()
    return Recordings(values, bounds, incomplete, counts, labels, form, time, kind, nested)
