"""Tests of the differences between two fits."""

import pickle
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from messages import warns
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gi_sklearn import AdjustedGI, AutoGI, GISelector, GraphicalInteractionVAR
from gi_sklearn.datasets import load_us_macro, make_graphical_var
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.inference import _differences, difference_tests, edge_strengths

Model = GraphicalInteractionVAR
CHAIN = [(0, 1), (1, 2), (2, 3)]
PROCESS = make_graphical_var(10, 4, graph=CHAIN, strength=0.8, random_state=0)[2]
A, B = (pd.DataFrame(PROCESS.sample(n, n), columns=list("abcd")) for n in (600, 400))
quietly = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")


def assert_same_tests(table, expected, rtol=1e-4):
    assert table["edge"] == expected["edge"]
    for column in ("statistic", "df", "p_value", "p_adjusted"):
        assert_allclose(table[column], expected[column], rtol=rtol)


def literal_correlations(model, a, b):
    """Return a pair's partial correlations, and their covariance from Whittle's information."""
    p, d, inverse = model.order_, model.n_features_in_, model.inverse_covariances_
    lags, angles = range(-p, p + 1), np.arange(128) * 2 * np.pi / 128
    entries = [(i, i, u) for i in range(d) for u in range(p + 1)]
    entries += [(i, j, u) for i, j in np.argwhere(np.triu(model.graph_)) for u in lags]
    waves = {u: np.exp(-1j * u * angles) for u in lags}
    f = np.linalg.inv(sum(waves[u][:, None, None] * oracles.at_lag(inverse, u) for u in lags))
    slopes = np.zeros((len(entries), len(angles), d, d), complex)
    for slope, (i, j, u) in zip(slopes, entries, strict=True):
        slope[:, i, j] += waves[u]
        slope[:, j, i] += waves[-u] * ((i, u) != (j, 0))
    information = np.einsum("ewij,gwji->eg", f @ slopes, f @ slopes).real / len(angles) / 2

    def correlations(x):
        at = dict(zip(entries, x, strict=True))
        return np.array([-at[a, b, u] / np.sqrt(at[a, a, 0] * at[b, b, 0]) for u in lags])

    x = np.array([oracles.at_lag(inverse, u)[i, j] for i, j, u in entries])
    jacobian = np.transpose([correlations(x + 1e-20j * e).imag * 1e20 for e in np.eye(len(x))])
    return correlations(x), jacobian @ np.linalg.solve(
        information, jacobian.T
    ) / model.effective_rows_


@quietly
@pytest.mark.parametrize("few_zeros", [True, False])
def test_the_statistic_is_walds_on_the_union(few_zeros, monkeypatch):
    monkeypatch.setattr("gi_sklearn._fit.covariance_factors.has_few_zeros", lambda _: few_zeros)
    model = Model(2, graph=CHAIN).fit(A)
    other = Model(2, graph={(0, 1): [0], (1, 2): [-1, 1], (2, 3): [0, 1], (0, 2): [2]})
    table = difference_tests(model, other.fit(B), cov_type="classical")
    union = [(0, 1), (0, 2), (1, 2), (2, 3)]
    refits = [Model(2, graph=union).fit(X) for X in (A, B)]
    for pair, statistic in zip(union, table["statistic"], strict=True):
        (r, V), (s, W) = (literal_correlations(x, *pair) for x in refits)
        assert statistic == pytest.approx((r - s) @ np.linalg.solve(V + W, r - s), rel=1e-4)
    assert table["edge"] == [("a", "b"), ("a", "c"), ("b", "c"), ("c", "d")]
    assert table["df"].tolist() == [5] * 4
    assert_allclose(table["strength"], edge_strengths(model)[*np.transpose(union)])
    assert_allclose(table["other_strength"], edge_strengths(other)[*np.transpose(union)])
    # The edge of one graph alone was picked from three absent pairs.
    plain = stats.chi2.sf(table["statistic"], 5)
    assert_allclose(table["p_value"], np.minimum(plain * [1, 3, 1, 1], 1), atol=0.03)
    assert table["p_adjusted"].min() == pytest.approx(min(4 * table["p_value"].min(), 1))


def test_order_0_agrees_with_fishers_z():
    rng = np.random.default_rng(0)
    sets = [rng.multivariate_normal([0, 0], [[1, r], [r, 1]], 300) for r in (0.5, 0.6)]
    z = np.subtract(*(np.arctanh(np.corrcoef(X.T)[0, 1]) for X in sets)) / np.sqrt(2 / 297)
    table = difference_tests(*(Model(0, taper=0).fit(X) for X in sets))
    assert stats.norm.isf(table["p_value"][0] / 2) == pytest.approx(abs(z), rel=0.02)


@quietly
def test_level_after_selection_and_power():
    rng, search = np.random.default_rng(0), {"orders": [1], "search": "stepwise", "n_best": 1}
    fits = [GISelector(**search).fit(PROCESS.sample(n, rng)) for n in [100, 500] * 16]
    tables = [difference_tests(*fits[k : k + 2]) for k in range(31)]
    assert sum(x["p_adjusted"].min() < 0.05 for x in tables) <= 4
    assert 0.8 < np.mean(np.concatenate([x["statistic"] for x in tables])) / 3 < 1.25
    # Shuffling the last series cuts its one link.
    cut = PROCESS.sample(1000, rng)
    cut[:, 3] = rng.permutation(cut[:, 3])
    table = difference_tests(fits[1], GISelector(**search).fit(cut))
    assert table["edge"][table["p_value"].argmin()] == (2, 3)
    assert table["p_adjusted"].min() < 1e-3


@quietly
@pytest.mark.parametrize("n_levels", [1, 4], ids=["shared", "by series"])
def test_uneven_noise_is_no_difference(n_levels):
    rng, factor, fits = np.random.default_rng(0), np.linalg.cholesky(PROCESS.noise_covariance), []
    for _ in range(12):
        sizes = np.exp(0.7 * rng.normal(size=(20, n_levels))).repeat(25, axis=0)
        X = (rng.normal(size=(500, 4)) * sizes) @ factor.T
        for t in range(1, 500):
            X[t] += PROCESS.coef[0] @ X[t - 1]
        fits.append(Model(graph=CHAIN).fit(X))
    auto, classical = (
        np.mean([difference_tests(*fits[k : k + 2], cov_type=x)["statistic"] for k in range(11)])
        for x in ("auto", "classical")
    )
    assert 0.3 < auto / 3 < 1.4 < 2 < classical / 3


@quietly
def test_a_link_that_drifts_within_both_periods_is_no_difference():
    rng, fits = np.random.default_rng(0), []
    for _ in range(30):
        r = rng.uniform(-0.3, 0.9, 10).repeat(150)
        x, y = rng.normal(size=(2, 1500)) * np.exp(0.4 * rng.normal(size=60)).repeat(25)
        fits.append(Model(0).fit(np.column_stack([x, r * x + np.sqrt(1 - r**2) * y])))
    auto, classical = (
        np.mean([difference_tests(*fits[k : k + 2], cov_type=x)["statistic"] for k in range(29)])
        for x in ("auto", "classical")
    )
    assert 0.4 < auto < 1.6 < 10 < classical


@quietly
@pytest.mark.parametrize(
    "estimator",
    [
        Model(graph=CHAIN, shrinkage=0.2, cross_shrinkage=0.5),
        Model(graph={(0, 1): [0], (1, 2): [1], (2, 3): [-1]}),
        Model(3, graph=CHAIN),
        GISelector(orders=[0, 1], graphs=[CHAIN], estimator=Model(cross_shrinkage=1)),
        AdjustedGI(Model(graph=CHAIN)),
        make_pipeline(Model(graph=CHAIN)),
    ],
)
def test_only_the_data_and_the_common_model_count(estimator):
    model = Model(graph=CHAIN).fit(A)
    expected = difference_tests(model, Model(graph=CHAIN).fit(B))
    other = estimator.fit(B * [1e-3, 1, 50, 1e6] + 7)
    assert_same_tests(difference_tests(model, other, cov_type="classical"), expected)


@quietly
@pytest.mark.parametrize("lengths", [[400], [20] * 20])
def test_a_selector_lends_the_moments_of_a_higher_order(lengths):
    groups, model = np.repeat(np.arange(len(lengths)), lengths), Model(2, graph=CHAIN).fit(A)
    other = GISelector(orders=[1, 2], graphs=[CHAIN]).fit(B, groups=groups)
    expected = difference_tests(model, Model(2, graph=CHAIN).fit(B, groups=groups))
    assert other.order_ == 1
    assert_same_tests(difference_tests(model, other), expected, 1e-4 if lengths == [400] else 0.1)


def test_lags_that_cannot_be_compared_draw_a_warning():
    with warns("inference.uncompared_lags", "order 1"):
        table = difference_tests(
            Model().fit(A), Model(0).fit(B.sample(frac=1, random_state=0).values)
        )
    assert set(table["df"]) == {1}


@quietly
def test_columns_are_matched_by_name():
    X = B * np.repeat([3, 1], [100, 300])[:, None]
    X.iloc[:250, 0] = np.nan
    model, graph = Model(graph=CHAIN).fit(A), [("a", "b"), ("b", "c"), ("a", "d")]
    expected, table = (
        difference_tests(model, Model(graph=graph).fit(X[list(x)]), cov_type="robust")
        for x in ("abcd", "cdba")
    )
    assert_same_tests(table, expected, 1e-3)
    assert_allclose(table["other_strength"], expected["other_strength"], atol=1e-4)


@quietly
def test_gaps_do_not_pull_a_missed_edge_to_zero():
    X = oracles.with_holes(PROCESS.sample(1500, 0), 0.2, np.random.default_rng(0))
    model = Model(graph=CHAIN).fit(PROCESS.sample(20_000, 1))
    assert difference_tests(model, Model(graph=CHAIN[:2]).fit(X))["p_adjusted"].min() > 0.05


@quietly
def test_a_lag_that_is_never_observed_is_not_tested():
    X = A.copy()
    X.iloc[::2, :2] = np.nan
    table = difference_tests(Model(graph=CHAIN).fit(X), Model(graph=CHAIN).fit(B))
    assert table["df"].tolist() == [1, 3, 3]


@quietly
def test_robust_noise_and_automatic_fits():
    X = B * np.repeat([1, 6, 1], [150, 50, 200])[:, None]
    robust, model = Model(noise="robust").fit(X), Model().fit(A)
    assert robust.row_weights(X).min() < 0.2
    auto = AutoGI(log=False, difference=0, seasons=()).fit(B)
    for other in (robust, auto):
        assert difference_tests(model, other)["p_adjusted"].min() > 0.05


def test_a_large_model_uses_the_complete_graph(monkeypatch):
    expected = difference_tests(Model().fit(A), Model().fit(B))
    monkeypatch.setattr(_differences, "_MOST_FACTORED", 0)
    table = difference_tests(Model(graph=CHAIN).fit(A), Model(graph=CHAIN).fit(B))
    assert_allclose(table["statistic"], expected["statistic"][[0, 3, 5]], rtol=0.1, atol=0.1)


@quietly
def test_the_same_fit_and_no_edges():
    model = Model(graph=CHAIN).fit(A)
    assert difference_tests(model, model)["p_value"].tolist() == [1, 1, 1]
    table = pd.DataFrame(difference_tests(*(Model(graph=[]).fit(X) for X in (A, B))))
    assert table.empty
    assert " ".join(table) == "edge strength other_strength statistic df p_value p_adjusted"


@quietly
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_stored_models(version):
    path = Path(__file__).parents[1] / "fixtures" / f"format_{version}.pickle"
    fresh = Model(2).fit(load_us_macro(as_frame=True).data)
    for stored in pickle.loads(path.read_bytes())[:2]:
        assert difference_tests(stored, fresh)["p_value"].min() > 0.5  # It is the same data.
    with pytest.raises(ValueError, match="cov_type"):
        difference_tests(fresh, stored, cov_type="robust")


@quietly
@pytest.mark.parametrize(
    ("estimator", "X", "message"),
    [
        (Model(), B.rename(columns={"d": "e"}), "Only model has column 'd'"),
        (AdjustedGI(Model(), exog=["d"]), B, "'d'"),
        (Model(), B.assign(e=A["a"]), "Only other has column 'e'"),
        (Model(), B.values[:, :3], "4 and 3"),
        (Model(cross_shrinkage=1), B, "other.*shrinkage"),
        (Model(3, graph=[]), B[:12], "rows of other do not determine.*lower order"),
        (make_pipeline(StandardScaler(), Model()), B, r"pipeline\[-1\]"),
    ],
)
def test_refusals(estimator, X, message):
    model, other = Model(3).fit(A), estimator.fit(X)
    with pytest.raises((ValueError, TypeError), match=message):
        difference_tests(model, other)


def test_unlike_adjustments_draw_a_warning():
    model = AdjustedGI(Model()).fit(A)
    other = AdjustedGI(Model(), difference={"b": 1}).fit(B.assign(b=B["b"].cumsum())[list("bacd")])
    with pytest.warns(InferenceWarning, match="differences of column 'b'"):
        difference_tests(model, other)
