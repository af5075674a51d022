"""Rolling strengths are refits, and the tests of change find what was changed and nothing else."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import with_holes

from benchmarks.calibration.changes import NULLS, chain, rejections
from gi_sklearn import (
    AdjustedGI,
    DirectedVAR,
    GISelector,
    GraphicalInteractionVAR,
    inference,
    plotting,
)
from gi_sklearn.exceptions import InferenceWarning

RNG = np.random.default_rng(0)
LINKS = [[0.4] * 5, [0.4, 0.4, 0, 0.4, 0.4], [-0.3, 0.4, 0, 0.4, 0.4]]
DAYS = pd.date_range("2000", periods=2400)
X = pd.DataFrame(np.vstack([chain(x, False).sample(800, RNG) for x in LINKS]), DAYS, list("abcdef"))
pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (GISelector(orders=[1], n_best=1), X),
        (DirectedVAR(noise="robust"), X.mask(RNG.random(X.shape) < 0.03)),
        (
            AdjustedGI(DirectedVAR(), difference=1, insert_dates=True),
            X.cumsum().drop(DAYS[100:300]),
        ),
    ],
    ids=["plain", "gaps", "levels with absent dates"],
)
def test_two_changes_are_placed_and_named(model, table):
    found = inference.change_points(model.fit(table[:700]), table, level=0.01, random_state=0)
    assert found["edges"] == [[("c", "d")], [("a", "b")]]
    assert_allclose((found["time"] - DAYS[0]).days, [800, 1600], atol=80)
    assert table.index[found["row"]].equals(found["time"])


@pytest.mark.parametrize("noise", ["a burst", "Irates", "25 series"])
def test_volatility_is_no_change(noise):
    assert rejections(NULLS[noise], 15).max() <= 0.2


def test_a_shift_and_a_gain_are_no_difference():
    first, second = np.split(chain([0.3] * 5, True).sample(1600, 0), 2)
    model = GraphicalInteractionVAR().fit(first)
    assert (
        inference.network_difference(model, first, 5 * second + 20, random_state=0).p_value > 0.05
    )
    found = inference.network_difference(
        model, first, with_holes(second[::-1], 0.05, RNG), random_state=0
    )
    assert found.p_value < 0.01


def test_subjects_who_differ_are_permuted_whole():
    groups = [
        [chain([x] * 5, False).sample(400, RNG) for x in own]
        for own in ([0, 0.4, 0.4, 0.4], [0, 0, 0.4, 0])
    ]
    model = GraphicalInteractionVAR().fit(groups[0] + groups[1])
    assert inference.network_difference(model, *groups, random_state=0).p_value > 0.1
    assert (
        inference.network_difference(model, *map(np.vstack, groups), random_state=0).p_value < 0.01
    )


def test_short_data_is_refused():
    model = GraphicalInteractionVAR().fit(X)
    with pytest.raises(ValueError, match="160"):
        inference.change_points(model, X[:150])
    with pytest.raises(ValueError, match="other.*80"):
        inference.network_difference(model, X, X[:70])


def test_rolling_strengths_are_those_of_each_window():
    model = AdjustedGI(GISelector(orders=[1]), difference=1).fit(levels := X.cumsum())
    found = inference.rolling_strengths(model, levels, 400, 500)
    assert found.row.tolist() == [899, 1399, 1899, 2399]
    assert found.time.equals(DAYS[found.row])
    alone = GraphicalInteractionVAR(graph=model.graph_).fit(X[1000:1400])
    assert_allclose(
        found.strengths[1], inference.edge_strengths(alone)[np.triu(model.graph_)], atol=1e-6
    )
    ax = plotting.plot_rolling_strengths(model, levels, 400, 500)
    assert "c -- d" in [x.get_text() for x in ax.get_legend().get_texts()[:2]]
    plt.close("all")


def test_a_window_that_cannot_be_fitted_is_nan():
    stuck = X[:900].copy()
    stuck.iloc[300:600, 0] = 1
    with pytest.warns(InferenceWarning, match="'a'"):
        found = inference.rolling_strengths(DirectedVAR().fit(X), stuck, 300, 300)
    assert np.isnan(found.strengths).all(axis=1).tolist() == [False, True, False]
