"""Searches on data whose gaps leave some lags or pairs hardly observed."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gi_sklearn import GISelector
from gi_sklearn._base.inner_model import search_result
from gi_sklearn._fit.segments import observed_pairs
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn.datasets import make_graphical_var

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.MissingDataWarning")

X, GRAPH, _ = make_graphical_var(1200, 5, order=1, random_state=0)
T, J = np.arange(1200)[:, None], np.arange(5)
MISSING = {
    "nights": (T % 8 >= 5) | (np.random.default_rng(0).random((1200, 1)) < 0.2),
    "blocks": T % 8 >= 3,
    "ragged": (J == 0) & (T < 1000),
    "seldom together": ((J == 0) & (T > 640)) | ((J == 1) & (T < 560)),
}


def test_pairs_are_counted_within_recordings():
    seen = np.random.default_rng(0).random((2, 30, 3)) < 0.7
    series = read_recordings(np.where(seen, 1.0, np.nan))
    found = observed_pairs(series.values, series.bounds, 2)
    for u, a, b in np.ndindex(found.shape):
        assert found[u, a, b] == (seen[:, u:, a] & seen[:, : 30 - u, b]).sum()


@pytest.mark.parametrize(
    ("pattern", "n_recordings", "criterion"),
    [*((x, 1, "bic") for x in MISSING), ("nights", 10, "hqic")],
)
def test_hardly_observed_entries_add_no_edges(pattern, n_recordings, criterion):
    data = np.where(MISSING[pattern], np.nan, X).reshape(n_recordings, -1, 5)
    selector = GISelector(orders=range(5), select_lags=True, criterion=criterion, n_best=1)
    assert selector.fit(data).order_ == 1
    assert (selector.graph_ != GRAPH).sum() // 2 <= 1


def test_cells_missing_at_random_keep_the_plain_penalty():
    data = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    selector = GISelector(orders=range(3), n_best=1).fit(data)
    assert_array_equal(selector.graph_, GRAPH)
    assert_array_equal(search_result(selector).problem.penalty_weights, 1)
    assert search_result(selector).problem.surcharges is None


def test_a_proof_holds_where_edges_differ_in_penalty():
    data = np.where(MISSING["ragged"], np.nan, X)[:, :4]
    exact, every = (GISelector(orders=[1], search=x).fit(data) for x in ("exact", "exhaustive"))
    assert exact.optimal_
    assert_allclose(exact.results_["criterion"], every.results_["criterion"])
    surcharges = search_result(pickle.loads(pickle.dumps(exact))).problem.surcharges
    # Series 0 has 200 rows, and a pair of columns has 200 rows in 7 cases of 16, and else 1200.
    assert surcharges[0, 0, 1] == pytest.approx((7 * 200 + 9 * 1200) / 16 / 200 - 1)


@pytest.mark.parametrize("max_fits", [1, 3, 4, 12])
def test_every_listed_graph_is_fitted_however_few_the_fits(max_fits):
    selector = GISelector(graphs=[[], [(0, 1)], GRAPH], select_lags=True, max_fits=max_fits).fit(X)
    assert_array_equal(selector.graph_, GRAPH)
    assert selector.n_fits_ <= max(max_fits, 3)
