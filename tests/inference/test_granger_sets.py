"""Granger tests keep their level and power between sets in which some pairs share no edge."""

import numpy as np
import pytest

from benchmarks.calibration.granger_sets import (
    ALONE,
    CHAIN,
    EFFECTS,
    FIRST,
    FLOW,
    NULLS,
    SECOND,
    rejections,
    through_a_third,
)
from gi_sklearn import GraphicalInteractionVAR, inference

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")


@pytest.mark.parametrize(
    "design",
    ["independent, ring", "independent, star, from the hub", "against a flow, long"],
)
def test_the_level(design):
    assert 0.02 <= rejections(100, *NULLS[design]) <= 0.1


@pytest.mark.parametrize("design", EFFECTS)
def test_the_graph_gives_more_power_than_a_full_var(design):
    assert rejections(20, *EFFECTS[design]) >= 0.7 > rejections(20, *EFFECTS[design], peer=True)


@pytest.mark.parametrize("layout", ["plain", "gaps", "recordings", "robust"])
def test_weak_paths_add_nothing_to_the_test_of_an_edge(layout):
    X = FLOW.sample(1200, 0)
    X[::40, 3] = np.nan if layout == "gaps" else X[::40, 3]
    model = GraphicalInteractionVAR(graph=CHAIN, noise=layout if layout == "robust" else "gaussian")
    model.fit(X.reshape(40, 30, 8) if layout == "recordings" else X)
    for cov_type in ("classical", "robust"):
        sets = inference.granger_causality(model, [0, 3], [4, 7], cov_type=cov_type)
        edge = inference.granger_causality(model, 3, 4, cov_type=cov_type)
        assert sets == pytest.approx(edge)


def test_series_with_no_edge_are_tested_only_along_a_clear_path():
    model = GraphicalInteractionVAR(graph=CHAIN)
    assert inference.granger_causality(model.fit(ALONE.sample(2000, 0)), 0, 2) == (0, 0, 1)
    test = inference.granger_causality(model.fit(through_a_third().sample(2000, 0)), 0, 2)
    z = model.coef_[0, 0, 2] / inference.standard_errors(model).coef[0, 0, 2]
    assert (test.statistic, test.df) == (pytest.approx(z**2), 1)
    assert test.p_value < 1e-6


def test_units_and_the_order_of_the_sets_do_not_matter():
    X, model = FLOW.sample(3000, 1), GraphicalInteractionVAR(2, graph=CHAIN)
    plain = inference.granger_causality(model.fit(X), FIRST, SECOND)
    model.fit(X * np.logspace(-6, 6, 8))
    assert inference.granger_causality(model, FIRST[::-1], SECOND[::-1]) == pytest.approx(plain)
