"""Give results the form and the labels of the user's tables.

A *form* is a plain dict, which fitted estimators store. It holds a frame's ``library``, its
``columns`` and, as ``time``, its stored `TimeAxis`. An array has None for a form.
"""

import importlib
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from gi_sklearn._input.panels import is_3d_array, is_panel
from gi_sklearn._input.tables import from_mne, is_pandas, other_frame
from gi_sklearn._input.time_axis import TimeAxis
from gi_sklearn._utils.typing import Floats

Form = dict[str, Any]


def fitted_form(estimator: Any) -> Form:
    """Return the form of the frame that an estimator was fitted to, or an empty one."""
    return getattr(estimator, "_form_", None) or {}


def axis_of(form: Form | None) -> TimeAxis:
    """Return the time axis that a form has stored."""
    return TimeAxis.restored((form or {}).get("time"))


def in_form(values: Floats, form: Form | None, index: Any = None) -> Any:
    """Return an array as the kind of table that a form describes; only pandas takes an `index`."""
    if form is None:
        return values
    library = importlib.import_module(form["library"])
    if form["library"] == "pandas":
        return library.DataFrame(values, index=index, columns=library.Index(form["columns"]))
    columns = dict(zip(form["columns"], values.T, strict=True))
    return nw.from_dict(columns, backend=library).to_native()


def _labelled(values: Floats, table: Any, labels: list[Any] | None) -> Any:
    """Label an array as the table that it stands for, or as some columns of that."""
    if is_pandas(table):
        columns = table.columns if labels is None else table.columns[table.columns.isin(labels)]
        return type(table)(values, index=table.index, columns=columns, copy=False)
    if (frame := other_frame(table)) is None:
        return values
    library = nw.get_native_namespace(frame).__name__
    return in_form(values, {"library": library, "columns": labels or frame.columns})


def like(values: Floats, X: Any, labels: list[Any] | None = None, labelled: bool = True) -> Any:
    """Return a row for each of `X` in its form: a table, a list of them or a 3-D array.

    If `labelled`, tables are of the kind of those in `X`, with all their columns or `labels`.
    """
    if is_3d_array(X := from_mne(X)):
        return values.reshape(*X.shape[:2], -1)
    if not is_panel(X):
        return _labelled(values, X, labels) if labelled else values
    parts = np.split(values, np.cumsum([len(table) for table in X])[:-1])
    if not labelled:
        return parts
    return [_labelled(part, table, labels) for part, table in zip(parts, X, strict=True)]
