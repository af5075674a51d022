"""Write the code of a remedy so that it runs on the data as the user passed it.

Each function takes that data and returns one expression in ``X``. It may use the usual names
``np``, ``pd``, ``pl`` and ``scipy``. Columns are given by their positions in ``X``.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._utils.bounds import positions, recording_of
from gi_sklearn._utils.names import MOST_LISTED
from gi_sklearn._utils.typing import Ints

# A rule of thumb: thinning may lose a tenth of a sparse series' values, such as late reports.
_ON_GRID = 0.9


def passed(series: Recordings) -> Recordings:
    """Return the user's own data, of which `series` may be the adjusted form."""
    return series if series.source is None else series.source[0]


def passed_columns(series: Recordings, columns: Any) -> Ints:
    """Return the positions in the user's data of some columns of `series`."""
    return np.asarray(columns if series.source is None else series.source[1].modelled[columns])


def passed_rows(series: Recordings) -> Ints:
    """Return the row of the user's data for each row of `series`, which may lack the first."""
    if series.source is None:
        return np.arange(len(series.values))
    return np.flatnonzero(positions(series.source[0].bounds) >= series.source[1].lost_rows)


def row_name(data: Recordings, row: int) -> str:
    """Name a row so that the user can look it up: in a panel, within its recording."""
    k = recording_of(row, data.bounds)
    return f"row {row - data.bounds[k]} of recording {k}" if data.panel else f"row {row}"


def library(data: Recordings) -> str:
    """Return whose methods the code calls. Frames of other libraries are converted to pandas."""
    if data.form is None:
        return "numpy"
    return "polars" if data.form["library"] == "polars" else "pandas"


def has_groups(data: Recordings) -> bool:
    """Say whether the data is one table of several recordings."""
    return data.panel is None and len(data.bounds) > 2


def on_tables(data: Recordings, code: str) -> str:
    """Apply `code` to X or to each of its recordings. It writes "$" for the table."""
    table = "x" if data.panel else "X"
    if data.nested:
        table = f"np.asarray({table}, dtype=float)"
    elif data.form is not None and data.form["library"] != library(data):
        table += ".to_pandas()"
    code = code.replace("$", table)
    return f"[{code} for x in X]" if data.panel else code


def transposed(data: Recordings) -> str:
    """Return X with the rows and columns of each table swapped."""
    if data.panel == "3-D array":
        return "X.transpose(0, 2, 1)"
    return on_tables(data, "$.transpose()" if library(data) == "polars" else "$.T")


def keys(data: Recordings, columns: Iterable[Any]) -> list[Any]:
    """Return columns as parameters take them: by name if they have one, or else by position."""
    labels = data.labels or [None] * data.n_series
    return [str(labels[j]) if isinstance(labels[j], str) else int(j) for j in columns]


def cells(data: Recordings) -> str:
    """Return the table, for `on_tables`, as something that NumPy can calculate with."""
    return "$.to_numpy()" if library(data) == "polars" else "$"


def blanked(data: Recordings, condition: str) -> str:
    """Return the code that sets cells to NaN where a `condition` on `cells` holds."""
    array = f"np.where({condition}, np.nan, {cells(data)})"
    codes = {
        "numpy": array,
        "pandas": f"$.mask({condition})",
        "polars": f'pl.DataFrame({array}, $.columns, orient="row")',
    }
    return on_tables(data, codes[library(data)])


def drop(data: Recordings, columns: Any) -> str:
    """Return words and code that drop some columns."""
    if len(columns) > MOST_LISTED:
        return f"drop {data.name(columns)}"
    at, names = [int(j) for j in columns], keys(data, columns)
    named = all(isinstance(x, str) for x in names)
    codes = {
        "numpy": "np.delete($, @, axis=1)",
        "pandas": "$.drop(columns=@)" if named else "$.drop(columns=$.columns[@])",
        "polars": "$.drop(@)",
    }
    # The names go in last, since they may hold a "$" themselves.
    listed = repr(names if named and data.form else at)
    return (
        f"drop {data.name(columns)}: {on_tables(data, codes[library(data)]).replace('@', listed)}"
    )


def _changed(data: Recordings, columns: Ints, in_pandas: str, in_polars: str) -> str:
    """Return the code that applies a method to some columns, and keeps the others."""
    at = columns.tolist()
    listed = repr(at if data.form is None or data.labels is None else [data.labels[j] for j in at])
    applied = f"apply(lambda c: c.{in_pandas} if c.name in @ else c)"
    codes = {
        "numpy": f"pd.DataFrame($).{applied}.to_numpy()",
        "pandas": f"$.{applied}",
        "polars": f"$.with_columns(pl.col(@).{in_polars})",
    }
    code = on_tables(data, codes[library(data)]).replace("@", listed)
    return code + has_groups(data) * ", or better within each group"


def interpolated(data: Recordings, columns: Ints) -> str:
    """Return the code that fills the gaps of some columns by straight lines, level at the ends."""
    in_polars = "cast(float).fill_nan(None).interpolate().forward_fill().backward_fill()"
    return _changed(data, columns, 'interpolate(limit_direction="both")', in_polars)


def shifted(data: Recordings, columns: Ints, lag: int) -> str:
    """Return the code that moves some columns down by `lag` rows."""
    return _changed(data, columns, f"shift({lag})", f"shift({lag})")


def rows(data: Recordings, part: str) -> str:
    """Return the code that keeps a slice of each table, such as "::3"."""
    code = on_tables(data, f"$.iloc[{part}]" if library(data) == "pandas" else f"$[{part}]")
    return code + has_groups(data) * ", and the same rows of any groups"


def thinning(data: Recordings, columns: Ints, fewest_rows: int = 0) -> str | None:
    """Return words and code that keep the rows in which sparse columns are observed.

    The result is None unless those rows come at one even step, hold the other columns too,
    and leave the recordings `fewest_rows` on average.
    """
    seen = np.flatnonzero(~np.isnan(data.values[:, columns]).all(axis=1))
    if len(seen) < 2 or (step := int(np.median(np.diff(seen)))) < 2:
        return None
    phase = (positions(data.bounds) if data.panel else np.arange(len(data.values))) % step
    phases = np.bincount(phase[seen])
    on_grid = phase == phases.argmax()
    kept = np.count_nonzero(~np.isnan(data.values[on_grid]), axis=0)
    if on_grid.sum() < fewest_rows * (len(data.bounds) - 1):
        return None
    if phases.max() < _ON_GRID * len(seen) or (kept < data.counts / step / 2).any():
        return None
    return f"keep one row in {step}: {rows(data, f'{phases.argmax()}::{step}')}"


def sentence(words: str) -> str:
    """Return words with a capital and a full stop."""
    return f"{words[0].upper()}{words[1:]}."
