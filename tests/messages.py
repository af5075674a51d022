"""Data in any form, and the warnings that a fit to it draws."""

import warnings
from contextlib import contextmanager
from functools import partial
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import signal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR
from gi_sklearn._messages import CLASSES
from gi_sklearn.exceptions import GIWarning

T = np.arange(1200)
GROUPS = T // 200
TABLES = {
    "array": np.asarray,
    "pandas": lambda x: x,
    "polars": pl.from_pandas,
    "nested": lambda x: x.to_numpy().tolist(),
    "pyarrow": lambda x: pa.Table.from_pandas(x, preserve_index=False),
}
FORMS = [*TABLES, "list of array", "list of pandas", "list of polars", "3-D", "groups"]
PANELS = FORMS[len(TABLES) :]


def noise(d=3, rows=1200, root=0.5, seed=0):
    x = signal.lfilter([1], [1, -root], np.random.default_rng(seed).normal(size=(rows, d)), axis=0)
    return pd.DataFrame(x, columns=[*"abcdefghijklmnop"][:d])


def in_form(frame, form):
    """Return X and its groups."""
    groups = GROUPS[: len(frame)]
    if form in TABLES or form == "groups":
        return TABLES.get(form, lambda x: x)(frame), groups if form == "groups" else None
    parts = [x for _, x in frame.groupby(groups)]
    return np.array(parts) if form == "3-D" else [*map(TABLES[form.split()[-1]], parts)], None


def fit(X, groups=None, model=None, then=None, **options):
    """Return the model and the text of each warning, by its code. NumPy's warnings are errors.

    An option goes to the model if it has one of that name, or else to an `AdjustedGI` around it.
    `then` is called with the fitted model.
    """
    model = clone(model or GraphicalInteractionVAR())
    model.set_params(**{x: options.pop(x) for x in model.get_params().keys() & options.keys()})
    model = AdjustedGI(model, **options) if options else model
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", GIWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.filterwarnings("ignore", ".*remember_data", FutureWarning)  # sktime 1.2's own.
        model.fit(X, **{} if groups is None else {"groups": groups})
        if then:
            then(model)
    return model, {x.message.code: str(x.message) for x in caught}


def changed(frame, rows, columns, value):
    frame = frame.copy()
    frame.loc[rows, list(columns)] = value
    return frame


@contextmanager
def warns(code, *named):
    """Expect a warning with this code, which names some columns or values."""
    kind = CLASSES[code.partition(".")[0]]
    with pytest.warns(kind) as caught:
        yield caught
    found = [x.message for x in caught if x.category is kind]
    assert {x.code for x in found} == {code}
    assert all(x in str(found[0]) for x in named), found[0]


def shaped(X, form):
    return in_form(X, form)[0] if isinstance(X, pd.DataFrame) and form != "as is" else X


def calling(function, *arguments, **options):
    """Return the call of a function of the model, or of the method that has this name."""

    def call(model, form):
        bound = getattr(model, function) if isinstance(function, str) else partial(function, model)
        return bound(
            *arguments, **{k: shaped(x, form) if k == "X" else x for k, x in options.items()}
        )

    return call


def later(function, X, **options):
    return calling(function, X=X, **options)


def forecast(steps=2, **options):
    return calling("forecast", steps, **options)


def limit(name, value):
    return {"patch": {name: lambda _: value}}


def fragile(name, breaks, failure=None):
    """Make a function fail, as rounding would, on the arguments for which `breaks` is true."""

    def wrap(function):
        def call(*arguments, **options):
            if not breaks(*arguments):
                return function(*arguments, **options)
            if failure is FloatingPointError:
                raise FloatingPointError("it broke down")
            return failure and failure(function(*arguments, **options))

        return call

    return {"patch": {name: wrap}}


def unconverged(solution):
    return solution._replace(converged=False)


def complaints(monkeypatch, form, X, call=None, patch=None, **options):
    """Return the warnings of a fit and of a later `call`, with any limits or solvers patched."""
    with monkeypatch.context() as patched:
        for name, change in (patch or {}).items():
            patched.setattr(f"gi_sklearn.{name}", change(resolve_name(f"gi_sklearn.{name}")))
        return fit(shaped(X, form), then=call and partial(call, form=form), **options)[1]
