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
    ["independent, ring", "against a flow, long", "heavy tails, no edge", "a missed edge, sets"],
)
def test_the_level(design):
    assert 0.01 <= rejections(70, *NULLS[design]) <= 0.1


def test_the_graph_gives_more_power_than_a_full_var():
    design = EFFECTS["with a flow"]
    assert rejections(20, *design) >= 0.7 > rejections(20, *design, peer=True)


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


@pytest.mark.parametrize("layout", ["plain", "gaps", "recordings"])
@pytest.mark.parametrize("causing", [[2], [1, 2]])
def test_a_pair_with_no_edge_is_tested_as_if_it_had_one(causing, layout):
    X, larger = through_a_third().sample(6000, 0)[:, :4], [(0, 1), (1, 2), (2, 3), (0, 2)]
    if layout == "gaps":
        X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    X = X.reshape(200, 30, 4) if layout == "recordings" else X
    ours, refitted = (
        inference.granger_causality(GraphicalInteractionVAR(graph=x).fit(X), 0, causing)
        for x in (larger[:3], larger)
    )
    assert ours.df == refitted.df == len(causing)
    assert ours.statistic == pytest.approx(refitted.statistic, rel=0.1)
    assert ours.p_value < 1e-3


def test_a_pair_with_only_a_weak_path_is_tested_if_nothing_else_is():
    model = GraphicalInteractionVAR(2, graph=CHAIN).fit(ALONE.sample(500, 0))
    assert inference.granger_causality(model, 0, 5).df == 2
    assert inference.granger_causality(model, 0, [1, 5, 6]).df == 2
    assert inference.granger_causality(model, 0, [5, 6]).df == 4


def test_sets_too_large_for_the_rows_are_refused_with_a_remedy():
    model = GraphicalInteractionVAR(3, graph=CHAIN).fit(ALONE.sample(14, 0))
    with pytest.raises(ValueError, match="pairs tested.*granger_tests"):
        inference.granger_causality(model, [0, 1, 2], [4, 5, 6, 7])
    assert np.isfinite(inference.granger_tests(model)["p_value"]).all()


def test_units_and_the_order_of_the_sets_do_not_matter():
    X, model = FLOW.sample(3000, 1), GraphicalInteractionVAR(2, graph=CHAIN)
    plain = inference.granger_causality(model.fit(X), FIRST, SECOND)
    model.fit(X * np.logspace(-6, 6, 8))
    assert inference.granger_causality(model, FIRST[::-1], SECOND[::-1]) == pytest.approx(plain)
