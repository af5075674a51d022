"""`penalty` and `max_edges`, against the criteria of all graphs by a literal formula."""

import pickle
from itertools import combinations, product

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

from gi_sklearn import GIConnectivity, GISelector, GraphicalInteractionVAR, inference
from gi_sklearn.datasets import make_graphical_var

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OrderLimitWarning")
PAIRS = list(combinations(range(4), 2))


@pytest.fixture(scope="module")
def X():
    return oracles.mixed_series(400, 4, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fits(X):
    graphs = [x for k in range(7) for x in combinations(PAIRS, k)]
    return [GraphicalInteractionVAR(p, graph=list(x)).fit(X) for p, x in product((1, 2), graphs)]


def ranking(fits, criterion, penalty, max_edges=None, required=()):
    def value(fit):
        n, p, edges = fit.effective_rows_, fit.order_, len(fit.edges_)
        each = {"aic": 2, "hqic": 2 * np.log(np.log(n))}.get(criterion, np.log(n))
        cross = edges * ((2 * p + 1) * each + 2 * np.log(4) * (criterion == "ebic"))
        loss = n * np.linalg.slogdet(fit.noise_covariance_)[1]
        return loss + 4 * (p + 1) * each + penalty * cross

    most = 6 if max_edges is None else max_edges
    kept = [x for x in fits if len(x.edges_) <= most and set(required) <= set(x.edges_)]
    return sorted((value(x), x.edges_) for x in kept)


@pytest.mark.parametrize("search", ["auto", "exact", "exhaustive", "stepwise"])
@pytest.mark.parametrize(
    ("criterion", "options"),
    [
        ("bic", {"penalty": 0.3}),
        ("aic", {"penalty": 12}),
        ("ebic", {"penalty": 3, "required": [(0, 3)]}),
        ("bic", {"penalty": 1, "max_edges": 2}),
        ("hqic", {"penalty": 2, "max_edges": 3, "required": [(0, 3)]}),
        ("bic", {"penalty": 1, "max_edges": 0}),
    ],
)
def test_the_ranking_is_that_of_all_graphs(X, fits, search, criterion, options):
    values, graphs = zip(*ranking(fits, criterion, **options)[:4], strict=True)
    options = {x.replace("required", "required_edges"): y for x, y in options.items()}
    found = GISelector(orders=[1, 2], criterion=criterion, search=search, n_best=4, **options).fit(
        X
    )
    assert found.edges_ == graphs[0]
    assert found.optimal_ or search == "stepwise"
    n_sure = 4 if found.optimal_ else 1
    assert_allclose(found.results_["criterion"][:n_sure], values[:n_sure], atol=1e-4)


@pytest.mark.parametrize("options", [{"criterion": "aicc"}, {"select_lags": True}])
def test_a_higher_penalty_keeps_fewer_edges(X, options):
    found = [GISelector(orders=[1], penalty=x, **options).fit(X) for x in (0.1, 10, 1e4)]
    assert len(found[0].edges_) > len(found[1].edges_) > len(found[2].edges_) == 0


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize(
    "options", [{}, {"select_lags": True}, {"estimator": GraphicalInteractionVAR(noise="robust")}]
)
def test_a_cap_keeps_true_edges_through_gaps_and_recordings(options):
    X, graph, _ = make_graphical_var(1500, 8, order=1, mean_degree=3, random_state=1)
    X[700:720] *= 5
    X[::50, 2] = np.nan
    selector = GISelector(orders=[1], max_edges=4, search="stepwise", **options)
    found = pickle.loads(pickle.dumps(selector.fit([X[:900], X[900:]])))
    assert len(found.edges_) == 4
    assert (found.graph_ <= graph).all()
    assert max(map(len, found.results_["edges"])) == 4
    assert not found.optimal_
    assert np.isnan(inference.criterion_by_order(found)["complete"]).all()


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"required_edges": PAIRS[:2]}, 2), ({"graphs": [PAIRS[:3], PAIRS]}, 3)],
)
def test_too_low_a_cap_names_one_that_works(X, options, remedy):
    with pytest.raises(ValueError, match=f"Set max_edges={remedy}"):
        GISelector(max_edges=1, **options).fit(X)
    assert len(GISelector(max_edges=remedy, **options).fit(X).edges_) == remedy


@pytest.mark.parametrize("bad", [{"penalty": 0}, {"penalty": np.inf}, {"max_edges": -1}])
def test_bad_values_are_named(X, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        GISelector(**bad).fit(X)


@pytest.mark.parametrize("max_fits", [1, 2, 4, 9])
def test_a_cap_works_within_any_budget(X, max_fits):
    found = GISelector(orders=[1, 2], max_edges=2, max_fits=max_fits).fit(X)
    assert len(found.edges_) <= 2
    assert found.n_fits_ <= max_fits


def test_the_runners_up_at_a_cap_are_its_swaps():
    X = make_graphical_var(800, 8, mean_degree=3, random_state=2)[0]
    local, proven = (
        GISelector(orders=[1], max_edges=2, n_best=5, search=x).fit(X)
        for x in ("stepwise", "exhaustive")
    )
    assert proven.n_fits_ == 1 + 28 + 28 * 27 // 2
    assert local.results_["edges"][:3] == proven.results_["edges"][:3]


def test_a_raised_penalty_admits_no_edge_that_does_not_pay(X):
    found, empty = (
        GISelector(orders=[1], select_lags=True, penalty=8, max_edges=x).fit(X) for x in (None, 0)
    )
    assert found.results_["criterion"][0] <= empty.results_["criterion"][0]


def test_reports_name_the_dials(X):
    text = str(inference.summary(GISelector(orders=[1], penalty=3, max_edges=2).fit(X)))
    assert "Ranking by BIC at penalty=3" in text
    assert "all candidates with at most 2 edges" in text


def test_connectivity_adds_no_link_beyond_the_dials():
    rng = np.random.default_rng(0)
    people = rng.normal(size=(12, 150, 3))
    people[:, :, 1] += np.tile([0.8, -0.8], 6)[:, None] * people[:, :, 0]
    assert GIConnectivity(GISelector(orders=[0])).fit(people).edges_ == [(0, 1)]
    for dial in ({"max_edges": 0}, {"penalty": 50}):
        assert GIConnectivity(GISelector(orders=[0], **dial)).fit(people).edges_ == []


@pytest.mark.parametrize("seed", [1, 3, 6])
def test_a_search_of_lags_under_a_cap_is_no_worse_than_one_of_whole_edges(seed):
    X = make_graphical_var(1500, 6, mean_degree=3, random_state=seed)[0]
    own, whole = (GISelector(orders=[1], max_edges=3, select_lags=x).fit(X) for x in (True, False))
    assert own.bic_ <= whole.bic_ + 1e-6
