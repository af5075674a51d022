"""Notice recordings that were passed as (channels, times), where rows must be times."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from gi_sklearn._input.panel import is_3d_array
from gi_sklearn._input.passed import Passed, transposed
from gi_sklearn._input.tables import column_labels, to_floats
from gi_sklearn._utils.bounds import evenly
from gi_sklearn._utils.typing import Ints
from gi_sklearn._utils.warnings import warn
from gi_sklearn.exceptions import ArgumentWarning

# A rule of thumb: an epoch has at least so many times. So a recording with fewer columns is not
# taken for a transposed one, even if it has fewer rows still.
_FEWEST_TIMES = 20
# A search refuses more series than this for each row, so such tables are probably transposed.
_SURELY_WIDE = 4
# Rules of thumb for the roughness: the change from column to column, over that from row to row.
# It is 1 for white noise, and above 1 if the series persist or differ in level. Tables with
# `_WIDE` columns to a row must show that, and narrower ones need only not show the opposite.
_WIDE, _ROUGH, _SMOOTH = 2, 1.1, 0.5
# So many recordings tell the roughness to within a few percent.
_SAMPLED = 100

_TAKES_GROUPS = ContextVar("takes_groups", default=True)


@contextmanager
def without_groups() -> Iterator[None]:
    """Keep `check_layout` from advising `groups`, for a caller whose user cannot pass them."""
    token = _TAKES_GROUPS.set(False)
    try:
        yield
    finally:
        _TAKES_GROUPS.reset(token)


def _looks_transposed(table: Any, n_rows: int) -> bool:
    """Judge joined recordings of `n_rows` each, which have more columns than that."""
    width = table.shape[1]
    if width > _SURELY_WIDE * n_rows:
        return True
    # Times have no names, but for those that polars makes up.
    if any(isinstance(x, str) and not x.startswith("column_") for x in column_labels(table) or ()):
        return False
    block = to_floats(table, 1).reshape(-1, n_rows, width)
    block = block[evenly(np.arange(len(block)), _SAMPLED)]
    with np.errstate(all="ignore"):  # Infinity and empty columns are refused later.
        squares = [np.diff(block, axis=axis) ** 2 for axis in (2, 1)]
        across, down = (np.nansum(x) / np.isfinite(x).sum() for x in squares)
        return bool(across < down * (_ROUGH if width >= _WIDE * n_rows else _SMOOTH))


def check_layout(X: Any, table: Any, bounds: Ints, n_series: int | None) -> None:
    """Refuse, or warn of, a panel `X` that looks transposed.

    `table` and `bounds` are its joined recordings, and `n_series` is None before a fit.
    """
    lengths, width = np.diff(bounds), table.shape[1]
    # Every epoch has the same channels, so tables of several lengths are the right way round.
    if not len(lengths) or np.ptp(lengths) or not lengths[0]:
        return
    n_rows = int(lengths[0])
    if is_3d_array(X):
        remedy = f"{'X' if isinstance(X, np.ndarray) else 'np.asarray(X)'}.transpose(0, 2, 1)"
    else:
        remedy = Passed(X).each_table(transposed(X[0]))
    found = (
        f"X is read as {len(lengths)} recordings of {n_rows} rows (times) and {width} columns "
        f"(series). If it is (epochs, channels, times), as in MNE, pass {remedy}."
    )
    if n_series is not None:
        if width != n_series == n_rows:
            raise ValueError(f"The model has {n_series} series, but {found}")
    elif width >= _FEWEST_TIMES and width > n_rows:
        suspect = _looks_transposed(table, n_rows)
        keeping = "pass list(X)" if is_3d_array(X) else "ignore this warning"
        # One long table draws no such warning, but it would lose the labels of frames.
        if suspect and _TAKES_GROUPS.get() and column_labels(table) is None:
            keeping = f"pass np.vstack(X) with groups=np.arange({bounds[-1]}) // {n_rows}"
        found += f" If it is right as it stands, {keeping}."
        if is_3d_array(X):
            raise ValueError(found)
        if suspect:
            warn(found, ArgumentWarning)
