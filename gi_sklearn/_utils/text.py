"""Put columns, numbers and lags into words, and lay out tables as plain text."""

from collections.abc import Container, Iterable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

# These keep a message to a few lines: the items of a list, and the characters of one item.
MOST_LISTED, _LONGEST = 12, 60


def shorten(value: Any) -> str:
    """Return a value's repr, cut to a length that suits a message."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    ending = "..." + text[-1:]  # The last character closes a quote or bracket.
    return text if len(text) <= _LONGEST else text[: _LONGEST - len(ending)] + ending


def name_columns(columns: Iterable[Any], labels: Sequence[Any] | None) -> str:
    """Return words such as ``columns 'a', 'b'`` for columns given by position."""
    names = [shorten(int(j) if labels is None else labels[j]) for j in columns]
    more = len(names) - MOST_LISTED
    text = ", ".join(names[:MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
    return f"column {text}" if len(names) == 1 else f"columns {text}"


def aligned(rows: Sequence[Sequence[str]], left: Container[int] = (0,)) -> str:
    """Return rows as lines, the columns in `left` flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if k in left else str.rjust for k in range(len(widths))]
    cells = (zip(pads, row, widths, strict=True) for row in rows)
    return "\n".join("  ".join(pad(x, width) for pad, x, width in row).rstrip() for row in cells)


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, as in "1 edge" and "2 edges"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def number_list(numbers: Iterable[int]) -> str:
    """Return sorted whole numbers with long runs as ranges, as in "1-3, 6"."""
    parts = []
    # Within a run, a number less its position is constant.
    for _, group in groupby(enumerate(sorted(numbers)), lambda x: x[1] - x[0]):
        run = [str(number) for _, number in group]
        parts += [f"{run[0]}-{run[-1]}"] if len(run) > 2 else run
    return ", ".join(parts)


def leads(lags: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Split the lags of a pair (a, b) into the rows by which a leads, and by which b does."""
    return tuple(sorted(u for u in lags if u > 0)), tuple(sorted(-u for u in lags if u < 0))


def lags_in_words(names: Sequence[str], lags: Sequence[int]) -> str:
    """Say which of two series leads, as in "same row; a leads by 1, 2"."""
    parts = ["same row"] if 0 in lags else []
    for name, rows in zip(names, leads(lags), strict=True):
        parts += [f"{name} leads by {number_list(rows)}"] if rows else []
    return "; ".join(parts)
