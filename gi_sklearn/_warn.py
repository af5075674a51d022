"""Raise warnings that point at the caller's line."""

import inspect
import warnings

_INTERNAL = ("gi_sklearn.", "contextlib")


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the nearest frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
