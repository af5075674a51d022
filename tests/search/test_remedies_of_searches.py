"""The remedy in each of the selector's messages works on the input that drew it."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn import GISelector, GraphicalInteractionVAR
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import OrderLimitWarning, SearchWarning

X = make_graphical_var(400, 3, order=2, random_state=0)[0]
FORMS = {
    "array": np.array,
    "pandas": pd.DataFrame,
    "polars": lambda x: pl.DataFrame(x, orient="row"),
    "list": lambda x: [x, x[:, ::-1]],
    "nested": lambda x: x.tolist(),
}
SWEEPS = GraphicalInteractionVAR(solver="wermuth-scheidt")
# The settings, the rows, the remedy in the message, and the settings that follow it.
CASES = [
    ({"orders": [30], "graphs": [None]}, 100, r"Pass orders=\[(\d+)\]", lambda k: {"orders": [k]}),
    ({"graphs": [[], None], "max_fits": 2}, 400, r"max_fits=(\d+)", lambda k: {"max_fits": k}),
    ({"search": "exhaustive", "max_fits": 9}, 400, "Use search='auto'", {"search": "auto"}),
    ({"search": "exact", "select_lags": True}, 400, "Use search='auto'", {"search": "auto"}),
    ({"search": "exact", "max_fits": 3, "n_best": 5}, 400, "max_fits", {"max_fits": 10_000}),
    ({"orders": [0, 1]}, 400, "larger orders", {"orders": [0, 1, 2, 3]}),
    (
        {"estimator": GraphicalInteractionVAR(max_iter=1), "search": "exhaustive"},
        400,
        "max_iter=None",
        {"estimator__max_iter": None},
    ),
    (
        {"estimator": SWEEPS, "select_lags": True},
        400,
        "Use solver='newton'",
        {"estimator__solver": "newton"},
    ),
    (
        {
            "estimator": GraphicalInteractionVAR(cross_shrinkage="auto"),
            "orders": [1],
            "graphs": [[(0, 1)]],
        },
        14,
        "a number, such as 0.1",
        {"estimator__cross_shrinkage": 0.1},
    ),
]


@pytest.mark.parametrize("form", ["pandas", "list"])
@pytest.mark.parametrize(("settings", "n_rows", "remedy", "change"), CASES)
def test_a_changed_setting_ends_the_message(form, settings, n_rows, remedy, change):
    data = np.split(X[:n_rows], 2) if form == "list" else FORMS[form](X[:n_rows])
    selector = clone(GISelector(**{"orders": [1, 2, 3], "n_best": 1} | settings))
    kinds = (ValueError, SearchWarning, OrderLimitWarning, ConvergenceWarning)
    with pytest.raises(kinds, match=remedy) as error:  # Warnings are errors in the tests.
        selector.fit(data)
    numbers = map(int, re.search(remedy, str(error.value)).groups())
    assert selector.set_params(**change(*numbers) if callable(change) else change).fit(data).edges_
