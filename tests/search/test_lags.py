"""Lags for each edge: the masked fit, their search, and tests of direction."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.base import clone
from statsmodels.stats.multitest import multipletests

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn._fit import covariance
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.metrics import edge_f1

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OrderLimitWarning")
LAGS = {(0, 1): (0, 1), (1, 2): (-2,), (3, 4): (0,)}


def process_with(lags, d=5, order=2):
    """Return the process whose inverse covariances have exactly these entries."""
    inverse = np.zeros((order + 1, d, d))
    inverse[0], inverse[1], inverse[order] = np.eye(d), -0.15 * np.eye(d), 0.08 * np.eye(d)
    for (a, b), kept in lags.items():
        for u in kept:
            inverse[abs(u), b, a] -= 0.18 * (u >= 0)
            inverse[abs(u), a, b] -= 0.18 * (u <= 0)
    return VARProcess(*oracles.yule_walker(oracles.autocovariances_of_inverse(inverse, order)))


def test_a_masked_fit_minimises_whittles_loss():
    X = oracles.mixed_series(300, 3, np.random.default_rng(0))
    model = GraphicalInteractionVAR(2, graph={(0, 1): [1, 0], (2, 1): [2]}).fit(X)
    assert model.edge_lags_ == {(0, 1): (0, 1), (1, 2): (-2,)}
    assert (model.n_parameters_, model.edges_) == (12, [(0, 1), (1, 2)])
    cross = model.inverse_covariances_ * ~np.eye(3, dtype=bool)
    assert np.argwhere(cross).tolist() == [[0, 0, 1], [0, 1, 0], [1, 1, 0], [2, 1, 2]]
    sample, kept = oracles.sample_autocovariances([X], 2, 0.1), model.inverse_covariances_ != 0
    kept[0] = np.triu(kept[0])

    def inverse_of(values):
        inverse = np.zeros(kept.shape)
        inverse[kept] = values
        inverse[0] += np.triu(inverse[0], 1).T
        return inverse

    start = (np.eye(3) / sample[0].diagonal() * [[[1]], [[0]], [[0]]])[kept]
    root = optimize.root(
        lambda x: (oracles.autocovariances_of_inverse(inverse_of(x), 2) - sample)[kept], start
    )
    assert_allclose(model.inverse_covariances_, inverse_of(root.x), atol=1e-6)


def test_whole_edges_are_the_special_case(frame):
    plain = GraphicalInteractionVAR(2, graph=[("b", "a")], cross_order=1).fit(frame)
    assert plain.edge_lags_ == {("a", "b"): (-1, 0, 1)}
    assert_allclose(
        GraphicalInteractionVAR(2, graph=plain.edge_lags_).fit(frame).coef_, plain.coef_
    )
    selector = GISelector().fit(frame)
    assert (
        selector.results_["edge_lags"][0]
        == selector.edge_lags_
        == dict.fromkeys(selector.edges_, (-1, 0, 1))
    )


def test_a_positive_lag_says_that_the_first_series_leads():
    noise = np.random.default_rng(0).standard_normal((2004, 2))
    X = pd.DataFrame({"early": noise[4:, 0], "late": 0.8 * noise[:-4, 0] + noise[4:, 1]})
    assert GISelector(select_lags=True).fit(X).edge_lags_ == {("early", "late"): (4,)}
    assert GISelector(select_lags=True).fit(X[["late", "early"]]).edge_lags_ == {
        ("late", "early"): (-4,)
    }


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GraphicalInteractionVAR(graph={("a", "b"): [2]}), "lag of 2 rows.*allow 1"),
        (GraphicalInteractionVAR(3, cross_order=1, graph={("a", "b"): [-2]}), "allow 1"),
        (GraphicalInteractionVAR(graph={("a", "b"): []}), "one or more whole numbers"),
        (GraphicalInteractionVAR(graph={("a", "b"): 1}), "one or more whole numbers"),
        (GraphicalInteractionVAR(graph={("a", "b"): [0.5]}), "whole numbers"),
        (GraphicalInteractionVAR(graph={("a", "z"): [0]}), "'z', which is not a column"),
        (GraphicalInteractionVAR(graph={("a", "a"): [1]}), "self-loop"),
        (GraphicalInteractionVAR(graph={frozenset("ab"): [1]}), "ordered pair"),
        (GraphicalInteractionVAR(graph={("a", "b"): [1]}, solver="wermuth-scheidt"), "whole edges"),
        (GISelector(select_lags=True, search="exact"), "select_lags"),
        (GISelector(select_lags="yes"), "True or False"),
    ],
)
def test_wrong_lags_are_named(frame, model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(frame)


@pytest.mark.parametrize("layout", ["plain", "gaps", "recordings", "levels"])
@pytest.mark.parametrize("criterion", ["bic", "ebic"])
def test_the_true_lags_are_found(layout, criterion):
    truth, rng, groups = process_with(LAGS), np.random.default_rng(0), None
    X, model = (
        truth.sample(4000, rng),
        GISelector(select_lags=True, criterion=criterion, orders=range(4)),
    )
    if layout == "gaps":
        X = oracles.with_holes(X, 0.1, rng)
    elif layout == "recordings":
        X, groups = oracles.recordings(truth, [10] * 400, rng)
    elif layout == "levels":
        X, model = X.cumsum(axis=0), AdjustedGI(model, difference=1)
    found = model.fit(X, groups=groups).edge_lags_
    assert {pair: found[pair] for pair in LAGS} == LAGS
    assert len(found) <= len(LAGS) + (criterion == "bic")


@pytest.mark.parametrize("criterion", ["bic", "ebic", "hqic", "aic", "aicc"])
def test_the_ranking_is_by_the_literal_criterion_of_refits(criterion):
    X = process_with(LAGS).sample(1500, 1)
    selector = GISelector(select_lags=True, criterion=criterion, orders=[1, 2], n_best=4).fit(X)
    assert not selector.optimal_
    assert all(set(lags) <= set(selector.edge_lags_[pair]) for pair, lags in LAGS.items())
    assert clone(selector.best_estimator_).fit(X).bic_ == pytest.approx(selector.bic_)
    for order, lags, value in zip(
        *(selector.results_[x] for x in ("order", "edge_lags", "criterion")), strict=True
    ):
        model = GraphicalInteractionVAR(order, graph=lags).fit(X)
        n, q, e = model.effective_rows_, model.n_parameters_, len(lags)
        counts = np.bincount([abs(u) for kept in lags.values() for u in kept])
        ways = special.comb(10, e) * special.comb([e, 2 * e, 2 * e][: len(counts)], counts).prod()
        penalty = {
            "bic": q * np.log(n) - counts.sum(),
            "ebic": q * np.log(n) - counts.sum() + 2 * e * np.log(5),
            "hqic": 2 * q * np.log(np.log(n)),
            "aic": 2 * q,
            "aicc": 2 * q + 2 * q * (q + 1) / (5 * n - q - 1),
        }[criterion]
        loss = n * np.linalg.slogdet(model.noise_covariance_)[1]
        assert value == pytest.approx(loss + penalty + np.log(ways), abs=1e-5)


def test_constraints_hold_for_selected_lags():
    X, selector = process_with(LAGS).sample(3000, 2), GISelector(select_lags=True, orders=[1, 2])
    known = clone(selector).set_params(required_edges=[(0, 4)], forbidden_edges=[(3, 4)]).fit(X)
    assert all((0, 4) in lags and (3, 4) not in lags for lags in known.results_["edge_lags"])
    assert len(known.edge_lags_[0, 4]) == 1
    listed = clone(selector).set_params(graphs=[[(0, 1)], list(LAGS)]).fit(X)
    assert listed.edge_lags_ == LAGS
    assert {tuple(edges) for edges in listed.results_["edges"]} <= {((0, 1),), tuple(LAGS)}
    capped = clone(selector).set_params(cross_orders=[0, 1]).fit(X)
    assert max(abs(u) for lags in capped.edge_lags_.values() for u in lags) == 1
    assert clone(selector).set_params(max_fits=5).fit(X).n_fits_ <= 5
    assert clone(selector).set_params(n_jobs=2).fit(X).edge_lags_ == selector.fit(X).edge_lags_


def test_parents_are_joined_where_their_link_alone_would_not_pay():
    coef = 0.3 * np.eye(12)[None]
    for c in range(0, 12, 3):
        coef[0, c, c + 1 : c + 3] = 0.35
    fits = [
        GISelector(select_lags=True, orders=[1]).fit(VARProcess(coef, np.eye(12)).sample(250, k))
        for k in range(5)
    ]
    assert np.mean([x.graph_[c + 1, c + 2] for x in fits for c in range(0, 12, 3)]) > 0.7
    assert np.median([len(x.edges_) for x in fits]) <= 13


def test_lags_are_selected_among_a_hundred_series():
    X, graph, _ = make_graphical_var(1500, 100, random_state=0)
    assert edge_f1(graph, GISelector(select_lags=True, orders=[1], n_best=1).fit(X)) > 0.95


def test_independent_series_get_few_edges():
    process = VARProcess([np.diag(np.linspace(0.2, 0.9, 10))], np.eye(10))
    fits = (
        GISelector(select_lags=True, orders=[0, 1, 2]).fit(process.sample(300, k)) for k in range(6)
    )
    assert np.mean([len(x.edges_) for x in fits]) <= 0.02 * 45


@pytest.mark.parametrize("few_zeros", [True, False])
def test_edge_tests_count_each_edges_lags(few_zeros, monkeypatch):
    monkeypatch.setattr(covariance.covariance_factors, "has_few_zeros", lambda _: few_zeros)
    X = process_with(LAGS).sample(3000, 3)
    extra = LAGS | {(0, 4): (-1, 2)}
    model, smaller = (GraphicalInteractionVAR(2, graph=x).fit(X) for x in (extra, LAGS))
    table = pd.DataFrame(inference.edge_tests(model)).set_index("edge")
    assert table["df"].to_dict() == dict.fromkeys(table.index, 5) | {
        k: len(v) for k, v in extra.items()
    }
    deviance = inference.deviance_test(smaller, model)
    assert (table["statistic"][0, 4], 2) == (
        pytest.approx(deviance.statistic, rel=0.02),
        deviance.df,
    )
    with pytest.raises(ValueError, match="not nested"):
        inference.deviance_test(GraphicalInteractionVAR(2, graph={(0, 4): [1]}).fit(X), model)


def test_granger_tests_find_the_direction():
    X = VARProcess([[[0.5, 0, 0], [0.4, 0.3, 0], [0, 0, 0.4]]], np.eye(3)).sample(1000, 0)
    selector = GISelector(select_lags=True).fit(pd.DataFrame(X, columns=list("abc")))
    table = pd.DataFrame(inference.granger_tests(selector))
    assert list(table)[:6] == ["causing", "caused", "statistic", "df", "p_value", "p_adjusted"]
    assert table[["causing", "caused"]].to_numpy().tolist() == [["a", "b"], ["b", "a"]]
    assert table["p_value"][0] < 1e-9 < 0.05 < table["p_value"][1]
    assert_allclose(table["p_adjusted"], multipletests(table["p_value"], method="holm")[1])
    free = GraphicalInteractionVAR(selector.order_, graph=selector.graph_).fit(X)
    assert table["statistic"][1] == pytest.approx(inference.granger_causality(free, 0, 1).statistic)
    assert not len(inference.granger_tests(GraphicalInteractionVAR(graph=[]).fit(X))["df"])


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize("layout", ["plain", "gaps", "recordings"])
def test_restricted_lags_do_not_pose_as_direction(layout):
    truth, rng, p_values = (
        VARProcess([0.3 * np.eye(2)], [[1, 0.4], [0.4, 1]]),
        np.random.default_rng(0),
        [],
    )
    for _ in range(100):
        X, groups = (
            oracles.recordings(truth, [10] * 30, rng)
            if layout == "recordings"
            else (truth.sample(300, rng), None)
        )
        X = oracles.with_holes(X, 0.04 * (layout == "gaps"), rng)
        model = GraphicalInteractionVAR(cross_order=0).fit(X, groups=groups)
        p_values += list(inference.granger_tests(model)["p_value"])
    assert 0.02 <= np.mean(np.less(p_values, 0.05)) <= 0.09


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_edges_that_are_weak_at_every_lag_are_found(monkeypatch):
    def found(X):
        return GISelector(orders=[1, 2, 3], select_lags=True, n_best=1).fit(X).graph_

    draws = [make_graphical_var(200, 10, order=2, random_state=x)[:2] for x in range(2000, 2005)]
    graphs = [found(X) for X, _ in draws]
    monkeypatch.setattr("gi_sklearn._search.stepwise.with_weak_edges", lambda *_: None)
    added = [(graph & ~found(X), truth) for graph, (X, truth) in zip(graphs, draws, strict=True)]
    right, wrong = (sum((x & (y == true)).sum() // 2 for x, y in added) for true in (True, False))
    assert right >= max(5, 2 * wrong)
