"""A remedy that inference names runs on the input that drew it, and helps."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from messages import warns

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn.datasets import make_graphical_var

TABLES = {"array": np.asarray, "pandas": pd.DataFrame, "polars": pl.DataFrame}
FORMS = TABLES | {"list": lambda X: np.split(X, 2)}
LATE = VARProcess([0.3 * np.eye(3), *np.zeros((2, 3, 3)), 0.25 * np.eye(3, k=1)], np.eye(3))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_too_short_an_order_is_named_with_one_that_finds_the_late_response(form):
    X = form(LATE.sample(2000, 0))
    for model in (GISelector(orders=[2]), AdjustedGI(GraphicalInteractionVAR(2))):
        model = pickle.loads(pickle.dumps(model.fit(X)))
        assert "Caution: The residuals fail a whiteness test" in str(inference.summary(model))
    inference.impulse_response(model, 2)
    with warns("inference.low_order") as caught:
        inference.impulse_response(model, 8)
    order = int(re.search(r"at order (\d+)", str(caught[0].message))[1])
    better = GraphicalInteractionVAR(order).fit(X)
    assert inference.impulse_response(better, 8).response[4, 0, 1] == pytest.approx(0.25, abs=0.06)


def test_a_wrong_graph_is_told_to_take_the_complete_one():
    X = make_graphical_var(
        4000, 4, order=2, graph=[(0, 1), (1, 2), (2, 3), (3, 0)], random_state=0
    )[0]
    with warns("inference.low_order"):
        inference.impulse_response(GraphicalInteractionVAR(2, graph=[(0, 1), (1, 2)]).fit(X), 5)
    inference.impulse_response(GraphicalInteractionVAR(2).fit(X), 5)


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_clean_residuals_pass():
    rng, alarms = np.random.default_rng(0), 0
    for k in range(60):
        noise = rng.standard_t(4, size=(20, 20, 2 + k % 5))
        X = noise if k % 2 else np.vstack(noise)
        model = AdjustedGI(GraphicalInteractionVAR(), per_recording="center" if k % 2 else None)
        alarms += "whiteness" in str(inference.summary(model.fit(X)))
    assert alarms <= 1


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_advised_bandwidth_is_enough(form):
    for n_rows in range(200, 212, 2):
        X = form(np.random.default_rng(0).normal(size=(n_rows, 5)))
        with pytest.raises(ValueError, match="bandwidth=") as caught:
            inference.smoothed_periodogram(X, bandwidth=0.001)
        advised = float(re.search(r"=([\d.]+)\.$", str(caught.value))[1])
        assert np.isfinite(
            inference.smoothed_periodogram(X, bandwidth=advised).partial_coherence
        ).all()


@pytest.mark.parametrize("length", [10, 40, 1000])
def test_unequal_variances_make_no_edge(length):
    rng = np.random.default_rng(0)
    days = rng.normal(size=(4000 // length, length, 4))
    days *= np.exp(0.5 * rng.normal(size=(len(days), 1, 1)))
    assert inference.edge_tests(GraphicalInteractionVAR().fit(days))["p_adjusted"].min() > 0.01
