"""Draw a message from data in any form, and do what it says."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import scipy
from scipy import signal
from sklearn.base import clone

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR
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
    """Return the model and the messages of each category. NumPy's warnings are errors.

    An option goes to the model if it has one of that name, or else to an `AdjustedGI` around it.
    `then` is called with the fitted model.
    """
    model = clone(model or GraphicalInteractionVAR())
    model.set_params(**{x: options.pop(x) for x in model.get_params().keys() & options.keys()})
    model = AdjustedGI(model, **options) if options else model
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", GIWarning)
        model.fit(X, **{} if groups is None else {"groups": groups})
        if then:
            then(model)
    return model, {x.category: str(x.message) for x in caught}


def run(text, **names):
    """Evaluate the longest expression that `text` begins with."""
    for end in range(len(text), 0, -1):
        if text[end - 1] in ")]0123456789" or text[:end].endswith(".T"):
            try:
                ast.parse(text[:end], mode="eval")
            except SyntaxError:
                continue
            return eval(text[:end], {"np": np, "pd": pd, "pl": pl, "scipy": scipy} | names)
    raise AssertionError(text)


def follow(message, X, groups=None, **options):
    """Do as a message says; return the data, groups and settings that result."""
    if code := re.search(
        r"(?::| on| [Pp]ass| with|Fit) (?=X[.[]|X [-+]|np\.|p[dl]\.|\[[a-z])", message
    ):
        X = run(message[code.end() :], X=X, groups=groups)
    if "same rows of any groups" in message:
        groups = run("groups" + re.search(r"\[\d*::\d+\]", message)[0], groups=groups)
    if call := re.search(r"(?:[Uu]se|:) (?=AdjustedGI\()", message):
        options = run(message[call.end() :], AdjustedGI=dict)
    if added := re.search(r"Add (.*) to seasons", message):
        options["seasons"] = [*options.get("seasons", ()), *run(f"[{added[1]}]")]
    if setting := re.search(r"(?:Add|Set|Use|Then set) (\w+=.*?)(?:\.$|\. |, since)", message):
        options |= run(f"dict({setting[1].replace(', with', ',')})")
    if 'use GraphicalInteractionVAR(noise="robust")' in message:
        options["noise"] = "robust"
    if re.search("[Rr]aise difference", message):
        options["difference"] = 1
    return X, groups, options


def changed(frame, rows, columns, value):
    frame = frame.copy()
    frame.loc[rows, list(columns)] = value
    return frame
