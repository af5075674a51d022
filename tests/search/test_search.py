"""The searches agree with each other, with refits, and with the truth."""

import functools
from itertools import combinations

import numpy as np
import oracles
import pytest
from messages import warns
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn import GISelector, GraphicalInteractionVAR
from gi_sklearn._search import branch_and_bound, descent, incumbents, run
from gi_sklearn._utils import costs
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import OrderLimitWarning, SearchWarning

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OrderLimitWarning")
CRITERIA = ["bic", "ebic", "hqic", "aic", "aicc"]


def assert_same_ranking(left, right):
    assert_allclose(left.results_["criterion"], right.results_["criterion"], rtol=0, atol=1e-6)
    for column in ("order", "cross_order", "edges"):
        assert list(left.results_[column]) == list(right.results_[column])


@pytest.mark.parametrize("criterion", CRITERIA)
def test_exhaustive_search_ranks_refits_by_the_literal_criterion(criterion):
    X = oracles.mixed_series(120, 3, np.random.default_rng(0))
    values = []
    for order in (0, 1, 2):
        for size in range(4):
            for edges in combinations([(0, 1), (0, 2), (1, 2)], size):
                model = GraphicalInteractionVAR(order, graph=edges).fit(X)
                n, q = model.effective_rows_, 3 * (order + 1) + size * (2 * order + 1)
                penalty = {
                    "bic": q * np.log(n),
                    "ebic": q * np.log(n) + 2 * size * np.log(3),
                    "hqic": 2 * q * np.log(np.log(n)),
                    "aic": 2 * q,
                    "aicc": 2 * q + 2 * q * (q + 1) / (3 * n - q - 1),
                }[criterion]
                values.append(n * np.linalg.slogdet(model.noise_covariance_)[1] + penalty)
    selector = GISelector(orders=[0, 1, 2], criterion=criterion, search="exhaustive", n_best=30)
    results = selector.fit(X).results_
    assert_allclose(results["criterion"], sorted(values), rtol=0, atol=1e-6)
    assert_allclose(results["delta"], results["criterion"] - min(values), atol=1e-6)
    assert_allclose(results["weight"] / results["weight"][0], np.exp(-results["delta"] / 2))
    assert results["weight"].sum() == pytest.approx(1)
    assert (selector.n_fits_, selector.optimal_, selector.gap_) == (24, True, 0)


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.NonStationaryWarning")
@pytest.mark.parametrize("seed", range(30))
def test_exact_search_equals_exhaustive(seed):
    rng = np.random.default_rng(seed)
    d, n_rows = (4, 5)[seed % 3 == 0], int(rng.choice([24, 60, 200, 1000]))
    X = oracles.mixed_series(n_rows, d, rng) + 2 * rng.standard_normal((n_rows, d))
    pairs = [tuple(pair) for pair in rng.permutation(list(combinations(range(d), 2))).tolist()]
    n_fixed = int(rng.integers(0, 2)) + (d == 5)
    settings = {
        "orders": [[0, 1, 2], [1, 3], [2]][seed % 4 % 3],
        "cross_orders": [None, "all", [0, 1]][int(rng.integers(3))],
        "criterion": CRITERIA[seed % 5],
        "required_edges": pairs[:n_fixed],
        "forbidden_edges": pairs[4 : 4 + n_fixed],
        "n_best": int(rng.choice([1, 5, 12])),
    }
    exact = GISelector(search="exact", **settings).fit(X)
    assert_same_ranking(exact, GISelector(search="exhaustive", **settings).fit(X))
    assert exact.optimal_
    assert exact.gap_ == 0
    for edges in exact.results_["edges"]:
        found = set(map(frozenset, edges))
        assert found >= set(map(frozenset, settings["required_edges"]))
        assert not found & set(map(frozenset, settings["forbidden_edges"]))


@pytest.mark.parametrize("seed", range(4))
def test_bounds_from_groups_of_weak_edges_lose_no_model(seed, monkeypatch):
    X, _, _ = make_graphical_var(150, 7, mean_degree=3, strength=0.7, random_state=seed)
    selector = GISelector(orders=[0, 1], search="exact", criterion=CRITERIA[seed])
    grouped = GISelector(**selector.get_params()).fit(X)
    monkeypatch.setattr(
        branch_and_bound.Removals, "open_counts", lambda *arguments: list(arguments[-1])
    )
    assert_same_ranking(grouped, selector.fit(X))
    assert grouped.n_fits_ < selector.n_fits_


def test_exact_search_on_wide_data_with_few_undecided_edges():
    X, graph, _ = make_graphical_var(1500, 45, order=2, random_state=0)
    undecided = np.zeros_like(graph)
    undecided[0, 1:4] = undecided[1:4, 0] = True
    absent = ~graph & ~undecided & ~np.eye(45, dtype=bool)
    settings = {"required_edges": graph & ~undecided, "forbidden_edges": absent, "n_best": 3}
    exact = GISelector(orders=[2], search="exact", **settings).fit(X)
    assert_same_ranking(exact, GISelector(orders=[2], search="exhaustive", **settings).fit(X))
    assert exact.optimal_


def test_exact_search_where_the_complete_graph_is_singular():
    X = oracles.mixed_series(14, 4, np.random.default_rng(0))
    exact = GISelector(orders=[4], cross_orders=[0, 1], search="exact").fit(X)
    assert_same_ranking(exact, GISelector(**exact.get_params() | {"search": "exhaustive"}).fit(X))
    assert exact.optimal_


@functools.cache
def seven_series():
    X = oracles.mixed_series(150, 7, np.random.default_rng(1))
    return X, GISelector(orders=[0, 1, 2], search="exact").fit(X)


@pytest.mark.parametrize("max_fits", [1, 7, 60, 150])
def test_a_spent_budget_leaves_a_valid_gap(max_fits):
    X, best = seven_series()
    cut = GISelector(orders=[0, 1, 2], max_fits=max_fits).fit(X)
    assert cut.n_fits_ <= max_fits < best.n_fits_
    assert not cut.optimal_
    assert cut.bic_ - cut.gap_ - 1e-6 <= best.bic_ <= cut.bic_ + 1e-6
    with warns("search.unproven"):
        GISelector(orders=[0, 1, 2], search="exact", max_fits=max_fits).fit(X)


@pytest.mark.parametrize("budget", [0.01, 0.3, 1e4])
def test_probes_lose_no_model_and_repeat_no_work(budget, monkeypatch):
    X, best = seven_series()
    expanded, expand = [], branch_and_bound.expand

    def noting(state, problem, node, max_fits):
        expanded.append(node)
        return expand(state, problem, node, max_fits)

    monkeypatch.setattr(branch_and_bound, "expand", noting)
    monkeypatch.setattr(costs, "FIRST_PROOF", 0)
    monkeypatch.setitem(costs.PROOF, "auto", budget)
    found = GISelector(orders=[0, 1, 2]).fit(X)
    assert len(set(map(id, expanded))) == len(expanded) > 0
    assert found.bic_ - found.gap_ - 1e-6 <= best.bic_ <= found.bic_ + 1e-6
    if budget > 1:
        assert found.optimal_
        assert_same_ranking(found, GISelector(orders=[0, 1, 2], max_fits=10**6).fit(X))


def test_a_proof_is_given_up_once_its_first_estimate_turns_out_too_low(monkeypatch):
    X, _, _ = make_graphical_var(300, 10, order=2, mean_degree=3, random_state=51)

    def fits_if_misled(n_times):
        hopes = [0.0] * n_times

        def probe(*arguments):
            cost, frontier = branch_and_bound.probe(*arguments)
            return hopes.pop() if hopes else cost, frontier

        monkeypatch.setattr(run, "probe", probe)
        return GISelector().fit(X).n_fits_

    assert fits_if_misled(0) < fits_if_misled(1) < 0.7 * fits_if_misled(99)


@pytest.mark.parametrize("search", ["stepwise", "auto"])
def test_wide_search_finds_the_truth_and_claims_no_proof(search):
    X, graph, _ = make_graphical_var(3000, 30, order=2, mean_degree=2.5, random_state=0)
    selector = GISelector(orders=range(5), search=search).fit(X)
    assert (selector.graph_ == graph).all()
    assert selector.order_ == 2
    assert not selector.optimal_
    assert 0 < selector.gap_ < np.inf
    assert len(selector.results_["edges"]) == 10
    assert selector.n_fits_ < 60


@pytest.mark.parametrize("seed", range(6))
def test_stepwise_ends_at_a_local_optimum(seed):
    X = oracles.mixed_series(200, 6 + 4 * (seed % 2), np.random.default_rng(seed))
    selector = GISelector(orders=range(4), search="stepwise", cross_orders="all").fit(X)
    assert selector.results_["criterion"][0] == pytest.approx(selector.bic_, abs=1e-6)
    for edge in combinations(range(X.shape[1]), 2):
        graph = set(selector.edges_) ^ {edge}
        model = GraphicalInteractionVAR(
            selector.order_, graph=graph, cross_order=selector.cross_order_
        )
        assert model.fit(X).bic_ > selector.bic_


@pytest.mark.parametrize("route", ["information", "no factorisation"])
def test_stepwise_routes_for_wide_data_find_the_same_graph(route, monkeypatch):
    X, graph, _ = make_graphical_var(1000, 8, mean_degree=3, random_state=2)
    monkeypatch.setattr(costs, "_MAX_DENSE_CELLS", 0)
    monkeypatch.setattr(costs, "MAX_FACTORED", 10**4 * (route == "information"))
    monkeypatch.setattr(descent, "screen_edges", lambda problem, _: problem.required)
    assert (GISelector(orders=[1], search="stepwise").fit(X).graph_ == graph).all()


def test_cross_order_is_recovered():
    X, graph, _ = make_graphical_var(3000, 5, order=3, random_state=3)
    truth = GraphicalInteractionVAR(3, graph=graph, cross_order=1).fit(X).process_
    for search in ("stepwise", "exact"):
        selector = GISelector(cross_orders="all", search=search).fit(truth.sample(5000, 0))
        assert (selector.order_, selector.cross_order_) == (3, 1)
        assert (selector.graph_ == graph).all()


def test_explicit_graphs_and_the_template(frame):
    template = GraphicalInteractionVAR(taper=0.5, shrinkage=0.01, horizon=3)
    chain = [("a", "b"), ("b", "c"), ("c", "d")]
    graphs = [[], None, chain, chain[::-1], chain[:1]]
    selector = GISelector(template, orders=[1, 2], graphs=graphs, required_edges=chain[:1])
    selector.fit(frame)
    refit = GraphicalInteractionVAR(**template.get_params() | {"graph": chain}).fit(frame)
    assert (selector.edges_, selector.n_fits_, selector.optimal_) == (chain, 6, True)
    assert selector.results_["criterion"][0] == pytest.approx(refit.bic_, abs=1e-6)
    for method in ("predict", "score", "residuals"):
        assert_allclose(getattr(selector, method)(frame), getattr(refit, method)(frame))
    assert_allclose(selector.forecast(2), refit.forecast(2))
    assert_allclose(selector.forecast_interval(2, level=0.5), refit.forecast_interval(2, level=0.5))
    assert not hasattr(template, "coef_")


@pytest.mark.parametrize("criterion", ["bic", "aicc"])
@pytest.mark.parametrize("seed", range(5))
def test_unsupported_orders_never_win(criterion, seed):
    X = np.random.default_rng(seed).standard_normal((20, 3))
    selector = GISelector(orders=[0, 1, 5, 6, 15, 30], criterion=criterion, n_best=100).fit(X)
    assert selector.order_ <= 1
    assert max(selector.results_["order"]) == 6


def test_warning_when_the_largest_order_wins():
    X, _, _ = make_graphical_var(1000, 3, order=3, random_state=0)
    with pytest.warns(OrderLimitWarning, match="largest order offered, 2"):
        GISelector(orders=[1, 2]).fit(X)


@pytest.mark.parametrize(("d", "count"), [(7, "14,680,064"), (100, r"About 10\^1491")])
def test_hopeless_enumeration_is_refused(d, count):
    X = np.random.default_rng(0).standard_normal((300, d))
    with pytest.raises(ValueError, match=f"{count} candidates.*search='auto'"):
        GISelector(search="exhaustive").fit(X)


@pytest.mark.parametrize("search", ["exhaustive", "exact", "stepwise"])
def test_failed_candidates_are_reported_and_the_search_goes_on(frame, search, monkeypatch):
    solve = incumbents.solve_newton

    def failing(sample, structure, **options):
        if structure.order == 1 and structure.n_edges == 4:
            raise FloatingPointError("broken")
        return solve(sample, structure, **options)

    monkeypatch.setattr(incumbents, "solve_newton", failing)
    with pytest.warns(ConvergenceWarning, match="candidates failed.*4 edges failed: broken"):
        selector = GISelector(orders=[1, 2], search=search).fit(frame)
    assert len(selector.edges_) == 3
    assert not selector.optimal_


def test_unconverged_candidates_never_win(frame):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        selector = GISelector(GraphicalInteractionVAR(max_iter=1), search="exhaustive").fit(frame)
    assert selector.best_estimator_.converged_
    assert not selector.optimal_
    assert selector.bic_ - selector.gap_ <= GISelector().fit(frame).bic_


def test_progress(frame, capsys):
    GISelector().fit(frame)
    assert capsys.readouterr() == ("", "")
    selector = GISelector(verbose=1).fit(frame)
    shown = capsys.readouterr().err
    assert "stepwise search" in shown
    assert "exact search" in shown
    assert f"best {selector.bic_:.2f}" in shown


@pytest.mark.parametrize(
    "settings", [{}, {"search": "exhaustive", "orders": [1]}, {"select_lags": True}]
)
def test_a_long_search_says_so_once(frame, settings, monkeypatch):
    monkeypatch.setattr(costs, "LONG_SEARCH", 0)
    with warns("search.long") as caught:
        GISelector(**settings).fit(frame)
    assert len(caught) == 1


def test_a_search_of_a_thousand_series_is_announced_before_it_starts():
    X = np.random.default_rng(0).standard_normal((3000, 1000))
    with pytest.raises(SearchWarning, match=r"about \d+ min"):  # Warnings are errors here.
        GISelector(orders=[2]).fit(X)


@pytest.mark.parametrize("select_lags", [False, True])
def test_wide_rankings_hold_the_criteria_of_refits(select_lags):
    X = oracles.mixed_series(1500, 36, np.random.default_rng(0))
    selector = GISelector(orders=[2], n_best=4, select_lags=select_lags).fit(X)
    refits = [GraphicalInteractionVAR(2, graph=x).fit(X) for x in selector.results_["edge_lags"]]
    assert_allclose(selector.coef_, refits[0].coef_, atol=1e-6)
    assert len({str(x.edge_lags_) for x in refits}) == 4
    if not select_lags:
        assert_allclose(selector.results_["criterion"], [x.bic_ for x in refits], rtol=0, atol=0.05)


def test_wide_data_with_no_memory_of_its_own_keeps_a_lagged_link():
    X = np.random.default_rng(0).normal(size=(2000, 40))
    X[1:, :20] += 0.6 * X[:-1, 20:]
    selector = GISelector(orders=[0, 1, 2]).fit(X)
    assert (selector.order_, set(selector.edges_)) == (1, {(j, j + 20) for j in range(20)})
