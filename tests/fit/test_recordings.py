"""Several recordings: the exact likelihood, and the truth as their number grows."""

import numpy as np
import oracles
import pytest
from messages import warns
from numpy.testing import assert_allclose
from scipy import stats

from gi_sklearn import GISelector, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn._utils import costs
from gi_sklearn.datasets import make_graphical_var

pytestmark = pytest.mark.filterwarnings(
    "ignore::gi_sklearn.exceptions.NonStationaryWarning",
)
MILD = VARProcess(0.5 * np.eye(3)[None], np.eye(3))
PEAKED = VARProcess([1.8 * np.eye(2), -0.95 * np.eye(2)], [[1, 0.4], [0.4, 1]])
PERSISTENT = VARProcess([[[0.99, 0], [0.05, 0.9]]], np.eye(2))


def dense_log_likelihood(inverse, mean, stretches):
    """Sum the weighted log densities of (weight, rows) stretches."""
    longest = max(len(rows) for _, rows in stretches)
    lagged, times = oracles.autocovariances_of_inverse(inverse, longest), range(longest)
    covariance = np.block([[oracles.at_lag(lagged, i - j) for j in times] for i in times])
    total = 0
    for weight, rows in stretches:
        cells = (rows - mean).ravel()
        seen = np.flatnonzero(~np.isnan(cells))
        total += weight * stats.multivariate_normal.logpdf(
            cells[seen], cov=covariance[np.ix_(seen, seen)]
        )
    return total


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize(("taper", "missing"), [(0, 0), (0, 0.15), (0.5, 0)])
@pytest.mark.parametrize(("order", "cross_order"), [(1, 1), (3, 1)])
def test_the_dense_likelihood_is_stationary_at_the_fit(order, cross_order, taper, missing):
    rng, lengths = np.random.default_rng(order), [30, 2, 11, 5, 1, 25, 9, 17]
    X = oracles.with_holes(oracles.mixed_series(100, 3, rng), missing, rng)
    X[:, 0] = np.nan_to_num(X[:, 0])
    model = GraphicalInteractionVAR(
        order, graph=[(0, 1), (1, 2)], cross_order=cross_order, taper=taper, tol=1e-11
    ).fit(X, groups=np.repeat(np.arange(8), lengths))
    stretches = []
    for rows in np.split(X, np.cumsum(lengths)[:-1]):
        weights = oracles.taper(len(rows), taper)[: max(len(rows) - order, 0) // 2 + 1] ** 2
        rises = np.diff(weights / weights[-1], prepend=0)
        stretches += [(w, rows[k : len(rows) - k]) for k, w in enumerate(rises) if w > 0]
    theta, slopes = model.inverse_covariances_, []
    for u, a, b in [*np.argwhere(theta), (1, 0, 2)]:
        step = np.zeros_like(theta)
        step[u, a, b] = 1e-5
        step[0] += step[0].T
        up, down = (
            dense_log_likelihood(theta + x, model.location_, stretches) for x in (step, -step)
        )
        slopes.append((up - down) / 2e-5)
    assert_allclose(slopes[:-1], 0, atol=2e-3)
    assert abs(slopes[-1]) > 0.5  # An entry that the graph holds at zero.


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("lengths", [[4] * 1500, [20] * 300, [1, 2, 3, 5, 9, 40] * 100], ids=len)
@pytest.mark.parametrize("truth", [MILD, PEAKED, PERSISTENT], ids=["mild", "peaked", "persistent"])
def test_the_estimate_is_consistent(truth, lengths, missing):
    rng = np.random.default_rng(0)
    X, groups = oracles.recordings(truth, lengths, rng)
    model = GraphicalInteractionVAR(truth.order).fit(
        oracles.with_holes(X, missing, rng), groups=groups
    )
    assert_allclose(model.coef_, truth.coef, atol=0.045)
    assert_allclose(model.noise_covariance_, truth.noise_covariance, atol=0.09)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"search": "stepwise"},
        {"search": "exhaustive", "orders": [0, 1, 2]},
        {"select_lags": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("length", [4, 6])
def test_every_search_finds_the_true_graph(settings, length):
    for seed in range(2):
        _, graph, truth = make_graphical_var(1, 4, mean_degree=1.5, random_state=seed)
        X, groups = oracles.recordings(truth, [length] * 3000, np.random.default_rng(seed))
        selector = GISelector(**settings).fit(X, groups=groups)
        assert (selector.order_, selector.graph_.tolist()) == (1, graph.tolist())


def test_standard_errors_have_the_exact_information():
    X, groups = oracles.recordings(PERSISTENT, [10] * 400, np.random.default_rng(0))
    model = GraphicalInteractionVAR(1).fit(X[:, :1], groups=groups)
    phi = model.coef_.item()
    information = [
        [2 * phi**2 / (1 - phi**2) ** 2 + 9 / (1 - phi**2), phi / (1 - phi**2)],
        [phi / (1 - phi**2), 5],
    ]
    expected = np.sqrt(np.linalg.inv(information)[0, 0] / 400)
    assert inference.standard_errors(model).coef.item() == pytest.approx(expected, rel=1e-4)


def test_deviances_approximate_the_exact_likelihood_ratio():
    X, groups = oracles.recordings(PERSISTENT, [10] * 400, np.random.default_rng(1))
    X = np.column_stack(
        [X, oracles.recordings(PERSISTENT, [10] * 400, np.random.default_rng(2))[0][:, 0]]
    )
    small, large = (
        GraphicalInteractionVAR(graph=graph).fit(X, groups=groups) for graph in ([(0, 1)], None)
    )
    ratio = 2 * len(X) * (large.score(X, groups=groups) - small.score(X, groups=groups))
    for result in (inference.deviance_test(small), inference.deviance_test(small, large)):
        assert (result.statistic, result.df) == (pytest.approx(ratio, rel=0.05), 6)


def test_inference_warns_under_ten_rows():
    X, groups = oracles.recordings(MILD, [6] * 500, np.random.default_rng(0))
    model = GraphicalInteractionVAR().fit(X, groups=groups)
    with warns("inference.short_recordings"):
        assert "6.0 rows" in str(inference.summary(model))


def test_inference_errs_on_the_safe_side_where_the_exact_information_is_too_large(monkeypatch):
    X, groups = oracles.recordings(PEAKED, [12] * 300, np.random.default_rng(0))
    model = GraphicalInteractionVAR(2).fit(X, groups=groups)
    exact = inference.standard_errors(model).coef
    monkeypatch.setattr(costs, "SHORT_RECORDINGS", 0)
    with warns("inference.short_recordings"):
        assert (inference.standard_errors(model).coef > exact).all()


def test_an_order_that_leaves_too_few_whole_windows_is_refused():
    X, groups = np.random.default_rng(0).standard_normal((120, 12)), np.arange(120) // 4
    with pytest.raises(ValueError, match="largest order it supports is 2"):
        GraphicalInteractionVAR(3).fit(X, groups=groups)
    assert GraphicalInteractionVAR(3, shrinkage=0.1).fit(X, groups=groups).converged_


def joined(parts, gaps):
    empty = (np.full((gap, parts[0].shape[1]), np.nan) for gap in gaps)
    return np.vstack([rows for pair in zip(parts, empty, strict=True) for rows in pair])


@pytest.mark.parametrize("seed", range(24))
def test_layouts_with_the_same_information_give_the_same_estimate(seed):
    rng = np.random.default_rng(seed)
    _, graph, truth = make_graphical_var(1, 3, order=2, mean_degree=1.4, random_state=seed)
    lengths = rng.integers(2, 90, 14)
    X, groups = oracles.recordings(truth, lengths, rng)
    X = oracles.with_holes(X, rng.choice([0, 0.1]), rng)
    model = GraphicalInteractionVAR(
        2,
        graph=graph,
        cross_order=rng.integers(0, 3),
        taper=rng.choice([0, 0.1, 0.6, 1]),
        shrinkage=rng.choice([0, 0.1]),
        cross_shrinkage=rng.choice([0, 0.2]),
    )
    parts, shuffle = np.split(X, lengths.cumsum()[:-1]), rng.permutation(14)
    pads = rng.integers(0, 30, 14)
    layouts = [
        (np.vstack([parts[k] for k in shuffle]), np.repeat(shuffle, lengths[shuffle])),
        (joined(parts, rng.integers(50, 500, 14)), None),
        (joined(parts, pads), np.repeat(np.arange(14), lengths + pads)),
    ]
    expected = model.fit(X, groups=groups).coef_, model.noise_covariance_, model.bic_
    assert np.abs(expected[0]).max() > 0.05
    for rows, labels in layouts:
        found = model.fit(rows, groups=labels).coef_, model.noise_covariance_, model.bic_
        for new, old in zip(found, expected, strict=True):
            assert_allclose(new, old, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("layout", ["scattered", "short gaps", "long gap", "recordings"])
@pytest.mark.parametrize("shrinkage", [0.01, 0.1])
def test_shrinkage_is_applied_once(layout, shrinkage):
    rng, truth = np.random.default_rng(0), VARProcess([0.9 * np.eye(2)], [[1, 0.5], [0.5, 1]])
    X, groups = truth.sample(12_000, rng), None
    if layout == "scattered":
        X = oracles.with_holes(X, 0.3, rng)
    elif layout == "short gaps":
        X[np.arange(12_000) % 100 >= 60] = np.nan
    elif layout == "long gap":
        X[3000:9000] = np.nan
    else:
        X, groups = oracles.recordings(truth, [6] * 2000, rng)
    lagged = truth.autocovariances(1) * (1 - shrinkage)
    lagged[0][np.diag_indices(2)] /= 1 - shrinkage
    model = GraphicalInteractionVAR(shrinkage=shrinkage).fit(X, groups=groups)
    assert_allclose(model.coef_, oracles.yule_walker(lagged)[0], atol=0.02)


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_empty_rows_do_not_multiply_the_shrinkage_that_few_rows_need():
    X = VARProcess([0.3 * np.eye(12)], np.eye(12) + 1).sample(48, 0)
    fits = [
        GraphicalInteractionVAR(shrinkage=0.3, taper=0).fit(joined(np.split(X, 2), [gap, 0]))
        for gap in (15, 45)
    ]
    assert_allclose(fits[0].noise_covariance_, fits[1].noise_covariance_, rtol=0.02, atol=0.02)
