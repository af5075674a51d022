"""Remember the form of a data frame, to give forecasts the same form.

A *form* is a plain dict, which fitted estimators store and pickle.
"""

import importlib
from typing import Any

import numpy as np

from gi_sklearn._input.tables import column_labels, is_frame
from gi_sklearn._typing import Floats

Form = dict[str, Any]


def _even_step(numbers: Any) -> int | None:
    steps = np.diff(numbers)
    even = len(steps) and steps[0] > 0 and (steps == steps[0]).all()
    return int(steps[0]) if even else None


def _frequency(dates: Any) -> Any:
    """Return the frequency that an index has or that pandas can infer, or None."""
    if dates.freq is not None or len(dates) < 3:
        return dates.freq
    return type(dates)(dates.copy(deep=True), freq="infer").freq


def _continuation(index: Any, dates: Any) -> Form:
    """Return the last label and the step of a regular index, or nothing."""
    step: Any = None
    if dates is None:
        kind = "integers"
        if type(index).__name__ == "RangeIndex":
            step = index.step if index.step > 0 else None
        elif index.dtype.kind in "iu" and not index.hasnans:
            step = _even_step(index.to_numpy(dtype=np.int64))
        elif index.dtype.kind == "f" and len(index) > 1:
            kind, steps = "floats", np.diff(index.to_numpy(dtype=float))
            even = steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
            step = float(steps.mean()) if even else None
    elif dates.hasnans:
        return {}
    elif hasattr(dates, "to_timestamp"):
        kind, index = "periods", dates
        ordinals = _even_step(dates.asi8) if len(dates) > 1 else dates.freq.n
        step = ordinals // dates.freq.n if ordinals and ordinals % dates.freq.n == 0 else None
    else:
        kind, index = "dates" if dates.dtype.kind == "M" else "durations", dates
        step = _frequency(dates)
    if step is None:
        return {}
    return {"kind": kind, "last": index[-1], "step": step, "name": index.name}


def form_of(X: Any, dates: Any, start: int) -> Form | None:
    """Return the form of a frame whose last recording begins at row `start`."""
    if is_frame(X, "polars"):
        return {"library": "polars", "columns": column_labels(X)}
    if not is_frame(X, "pandas"):
        return None
    form = {"library": "pandas", "columns": column_labels(X)}
    return form | _continuation(X.index[start:], None if dates is None else dates[start:])


def _future(pandas: Any, form: Form, steps: int) -> Any:
    """Return the labels of the next rows, or the steps ahead where none are known."""
    if "kind" not in form:
        return pandas.RangeIndex(1, steps + 1, name="step")
    last, step, name = form["last"], form["step"], form["name"]
    if form["kind"] == "integers":
        first = int(last) + step
        return pandas.RangeIndex(first, first + steps * step, step, name=name)
    if form["kind"] == "floats":
        return pandas.Index(last + step * np.arange(1, steps + 1), name=name)
    if form["kind"] == "periods":
        return pandas.period_range(last, periods=steps * step + 1, name=name)[step::step]
    make = pandas.date_range if form["kind"] == "dates" else pandas.timedelta_range
    return make(last, periods=steps + 1, freq=step, name=name)[1:]


def in_form(path: Floats, form: Form | None) -> Any:
    """Return a forecast path as the kind of table that it continues."""
    if form is None:
        return path
    library = importlib.import_module(form["library"])
    if form["library"] == "polars":
        return library.DataFrame(path, schema=form["columns"], orient="row")
    index = _future(library, form, len(path))
    return library.DataFrame(path, index=index, columns=library.Index(form["columns"]))
