"""Turn an array or a data frame into floats, or say what keeps it from being numbers."""

import importlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, MappingView
from contextlib import suppress
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import Bunch, check_array

from gi_sklearn._input.dates import DATE_TEXT
from gi_sklearn._utils.text import name_columns, shorten
from gi_sklearn._utils.typing import Floats
from gi_sklearn._utils.validation import MAX_SERIES

# What a text that is no number may be, tried in this order, and what to do about it.
_TEXTS = {
    DATE_TEXT: (
        "Make the dates the index of a pandas DataFrame, as with X.set_index, or drop them. If a "
        "column names the series, use X.pivot(index=dates, columns=names, values=values)."
    ),
    # A decimal comma, as in 1.234,5, or commas between thousands, as in 1,234.5.
    re.compile(r"\s*[-+]?([\d.' ]*,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d*)?)\s*$"): (
        "Tell the file's reader what its commas mean, as with pandas' decimal=',' or thousands=','."
    ),
    re.compile(r"[-+\d.,\s]+%\s*$|[-+\s]*[$€£][-\d.,\s]+$"): (
        "Remove the symbol, as with .str.replace('[%$€£]', '', regex=True), and any commas."
    ),
    re.compile(r".*\d\s*[;\t,|]\s*[-+.\d]"): (
        "That is a whole line of the file, so give the reader its separator, as with pandas' sep=."
    ),
}
_FOR_STRAY_TEXT = (
    "If that marks a missing value or is an extra header row, tell the file's reader, as with "
    "pandas' na_values= or skiprows=."
)
_FOR_LABELS = (
    "Drop it or, if it names the series, pivot them into columns. If it labels recordings, pass it "
    "as groups. For a covariate of AdjustedGI, use pd.get_dummies(X, drop_first=True) and exog."
)


class TableData(NamedTuple):
    """The content of a table.

    Attributes
    ----------
    values : ndarray of shape (T, d)
        Of float64. It shares memory with the user's array if that has this type.
    labels, library, index
        A data frame's column labels and the name of its library, and pandas' index; or None.
    """

    values: Floats
    labels: list[Any] | None = None
    library: str | None = None
    index: Any = None


def is_pandas(X: Any) -> bool:
    """Say whether `X` is a pandas DataFrame, without importing pandas."""
    return isinstance(X, getattr(nw.dependencies.get_pandas(), "DataFrame", ()))


def other_frame(X: Any) -> Any:
    """Return a narwhals view of a frame that is not pandas', such as polars' or pyarrow's."""
    if isinstance(X, np.ndarray) or is_pandas(X):
        return None
    if isinstance(X, getattr(pyarrow := nw.dependencies.get_pyarrow(), "RecordBatch", ())):
        X = pyarrow.table(X)
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def column_labels(X: Any) -> list[Any] | None:
    """Return a data frame's column labels, or None for anything else."""
    frame = X if is_pandas(X) else other_frame(X)
    return None if frame is None else list(frame.columns)


def mne_objects(X: Any) -> list[Any]:
    """Return the objects of MNE that `X` is or lists."""
    items = X if isinstance(X, list | tuple) else [X]
    found = len(items) and hasattr(type(items[0]), "get_data") and hasattr(items[0], "ch_names")
    return list(items) if found else []


def from_mne(X: Any) -> Any:
    """Return MNE's Raw as a pandas frame, and its Epochs, or a list of either, as a list of them.

    Triggers, and channels that are bad throughout, are left out. What else is marked as bad becomes
    a gap. Anything but MNE's is returned as it is.
    """
    if not (objects := mne_objects(X)):
        return X
    if len(rates := {x.info["sfreq"] for x in objects}) > 1:
        raise ValueError(f"X is sampled at {sorted(rates)} Hz. Resample all to one rate.")
    bad, tables = set.intersection(*(set(x.info["bads"]) for x in objects)), []
    frame = importlib.import_module("pandas").DataFrame
    for x in objects:
        kinds = zip(x.ch_names, x.get_channel_types(), strict=True)
        names = [name for name, kind in kinds if kind != "stim" and name not in bad]
        marked = {"reject_by_annotation": "NaN"} if hasattr(x, "first_samp") else {}
        gaps = np.isin(names, x.info["bads"])[:, None]
        values = np.where(gaps, np.nan, x.get_data(names, **marked))
        tables += [frame(y.T, columns=names) for y in values.reshape(-1, *values.shape[-2:])]
    return tables[0] if objects[0] is X and values.ndim == 2 else tables


def container_remedy(X: Any) -> str | None:
    """Return the call that makes a table of what holds data but is none."""
    kind = type(X)
    if hasattr(kind, "columns") or hasattr(kind, "schema"):  # Lazy frames are not loaded yet.
        loaders = (x for x in ("collect", "compute", "to_table") if hasattr(kind, x))
        return next((f"X.{x}()" for x in loaders), None)
    if isinstance(X, str | os.PathLike):
        return "pd.read_csv(X)"
    if isinstance(X, Mapping) and not sparse.issparse(X):
        if hasattr(kind, "to_dataframe") or (isinstance(X, Bunch) and "data" in X):
            return "X.data" if isinstance(X, Bunch) else "X.to_dataframe()"
        nested = any(len(getattr(x, "shape", ())) > 1 or container_remedy(x) for x in X.values())
        return "list(X.values())" if nested else "pd.DataFrame(X)"
    if kind.__name__.endswith("GroupBy"):
        return "[table for _, table in X]"
    return "list(X)" if isinstance(X, Iterator | MappingView) else None


def refuse_container(X: Any) -> None:
    """Refuse what holds data but is no table, with the call that makes one of it."""
    if remedy := container_remedy(X):
        raise TypeError(f"X is of the class {type(X).__name__}, which is no table. Pass {remedy}.")


def _as_array(X: Any) -> Any:
    """Return what is no data frame as an array, with NaN for masked cells."""
    try:
        masked = isinstance(X, list | tuple) and any(map(np.ma.isMaskedArray, X[:1]))
        X = np.ma.array(X) if masked else np.asanyarray(X)
    except ValueError:
        raise ValueError(
            "The rows of X differ in length. Give each a value for every series, with NaN for what "
            "is missing. If they are recordings of one series, reshape each to one column."
        ) from None
    if X.dtype.names:
        raise ValueError("X is an array of records, not of numbers. Pass pd.DataFrame(X).")
    if X.ndim == 1 and X.size and X.dtype.kind in "biuf":
        raise ValueError(
            "X has one dimension, but a table with a column for each series is needed. Reshape "
            "your data: if it is one series, pass X.to_frame() or np.reshape(X, (-1, 1))."
        )
    if np.ma.isMaskedArray(X):
        kind = {"c": complex} | dict.fromkeys("biuf", float)
        X = np.ma.filled(X.astype(kind.get(X.dtype.kind, object)), np.nan)
    return np.asarray(X)


def _cells(X: Any, j: int) -> tuple[Any, bool]:
    """Return a column as an array with NaN or None for nulls, and whether it is categorical."""
    if isinstance(X, np.ndarray):
        pandas = nw.dependencies.get_pandas() if X.dtype == object else None
        return np.where(pandas.isna(X[:, j]), np.nan, X[:, j]) if pandas else X[:, j], False
    if is_pandas(X):
        column = X.iloc[:, j]
        if column.dtype.kind in "biuf":
            return column.to_numpy(dtype=float, na_value=np.nan), False
        cells = np.where(column.isna(), np.nan, column.astype(object))
        return cells, column.dtype.name == "category"
    column = X[:, j]
    if X.implementation.is_polars() and column.to_native().dtype.is_numeric():
        column = column.cast(nw.Float64)  # NumPy has no integers of 128 bits.
    labelled = column.dtype in (nw.Categorical, nw.Enum) or column.dtype.is_nested()
    return np.fromiter(column.to_list(), object) if labelled else column.to_numpy(), labelled


def _fault(cells: Any, categorical: bool, name: str) -> tuple[Any, str]:
    """Return a cell that shows why a column is not numbers, and the remedy."""
    texts = []
    for cell in cells[:1] if categorical else cells:
        is_time = any(hasattr(cell, x) for x in ("year", "hour", "days"))
        if is_time or isinstance(cell, np.datetime64 | np.timedelta64):
            return str(cell), _TEXTS[DATE_TEXT]
        if categorical or np.ndim(cell):
            return cell, _FOR_LABELS
        try:
            float(np.nan if cell is None else cell)
        except ValueError:
            texts.append(str(cell))
        except OverflowError:
            return "a huge number", "Rescale it."
        except TypeError as error:
            raise TypeError(f"In {name}, {shorten(cell)} is no number: {error}") from None
    # The last text is judged, since titles and notes come above the data.
    remedy = next((remedy for form, remedy in _TEXTS.items() if form.match(texts[-1])), None)
    if remedy is None and len(texts) < len(cells):
        return texts[0], _FOR_STRAY_TEXT
    return texts[-1], remedy or _FOR_LABELS


def _by_column(X: Any, labels: list[Any] | None) -> Floats:
    """Convert one column at a time, and report all that fail, by their remedy."""
    values, faults = np.empty(X.shape, order="F"), dict[str, dict[int, Any]]()
    for j in range(X.shape[1] if len(values) else 0):
        cells, categorical = _cells(X, j)
        if not categorical and cells.dtype.kind not in "mM":
            with suppress(TypeError, ValueError, OverflowError):
                values[:, j] = cells
                continue
        cell, remedy = _fault(cells, categorical, name_columns([j], labels))
        faults.setdefault(remedy, {})[j] = cell
    lines = [
        f"X must hold numbers only, but has {shorten(next(iter(cells.values())))} in "
        f"{name_columns(cells, labels)}. {remedy}"
        for remedy, cells in faults.items()
    ]
    if lines:
        raise ValueError("\n".join(lines))
    return values


def _quiet(values: Floats) -> Floats:
    """Return `values`, or a copy with plain NaNs if one makes NumPy warn, as R's NA does."""
    with suppress(FloatingPointError), np.errstate(invalid="raise"):
        values.sum()
        return values
    return np.where(np.isnan(values), np.nan, values)


def _check_width(shape: tuple[int, ...]) -> None:
    """Refuse a table of too many series, before it is converted."""
    if len(shape) == 2 and shape[1] > MAX_SERIES:
        raise ValueError(
            f"X has {shape[0]:,} rows and {shape[1]:,} columns, above the limit of {MAX_SERIES:,} "
            "series. Rows are times and columns are series: transpose X, or keep fewer series."
        )


def _read(X: Any, min_rows: int, estimator: Any) -> TableData:
    refuse_container(X)
    labels = library = index = None
    if is_pandas(X):
        labels, library, index = list(X.columns), "pandas", X.index
        if not labels and len(X):
            raise ValueError(
                f"X has no columns, and its index holds {shorten(index[-1])}. If that is a whole "
                "line of the file, give the reader its separator, as with sep=."
            )
        plain = all(isinstance(x, np.dtype) and x.kind in "biufc" for x in set(X.dtypes.tolist()))
        X = X.to_numpy() if plain else X
    elif (frame := other_frame(X)) is not None:
        X, labels, library = frame, list(frame.columns), nw.get_native_namespace(frame).__name__
    elif not sparse.issparse(X):
        X = _as_array(X)
    if repeated := [label for label, count in Counter(labels or ()).items() if count > 1]:
        raise ValueError(f"X has several columns named {shorten(repeated[0])}. Rename them.")
    _check_width(X.shape)
    if not sparse.issparse(X) and len(X.shape) == 2:
        if not (isinstance(X, np.ndarray) and X.dtype.kind in "biufc"):
            X = _by_column(X, labels)
        if X.dtype.kind != "c" and X.shape[0] >= min_rows and X.shape[1]:
            return TableData(_quiet(np.asarray(X, dtype=np.float64)), labels, library, index)
    # What is left is sparse, complex, too small or not 2-D, and gets scikit-learn's usual error.
    # Sound data must not come here: check_array swaps the warning filters, which threads must not.
    limits = {"ensure_min_samples": min_rows, "ensure_all_finite": False}
    return TableData(check_array(X, estimator=estimator, input_name="X", **limits))


def read_table(X: Any, min_rows: int = 1, estimator: Any = None) -> TableData:
    """Check and convert an array or a data frame. Errors name any `estimator`."""
    # A cast warns of signalling NaNs, and of long doubles that turn infinite and are refused later.
    with np.errstate(invalid="ignore", over="ignore"):
        return _read(X, min_rows, estimator)
