"""GIConnectivity: from recordings to the strengths of their links."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from messages import warns
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks

from gi_sklearn import AdjustedGI, GIConnectivity, GISelector, GraphicalInteractionVAR, VARProcess
from gi_sklearn._base.storage import FORMAT_VERSION
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import MissingDataWarning, OutlierWarning

QUICK = GISelector(orders=(0, 1, 2, 3), n_best=1)


def process(within=0.0, lagged=0.0):
    """0 and 1 are linked within a row, and 2 leads 3, which leaves their rows uncorrelated."""
    precision, coef = np.eye(4), np.diag([0.4, 0.4, 0.0, 0.0])
    precision[0, 1] = precision[1, 0] = -within
    coef[3, 2] = lagged
    return VARProcess(coef[None], np.linalg.inv(precision))


def study(first, second, n_each=12, n_rows=200, seed=0):
    rng = np.random.default_rng(seed)
    subjects = [x.sample(n_rows + 3 * k, rng) for x in (first, second) for k in range(n_each)]
    return subjects, np.repeat([0, 1], n_each)


def accuracy(step, subjects, labels):
    pipeline = make_pipeline(step, StandardScaler(), LogisticRegression())
    return cross_val_score(pipeline, subjects, labels, cv=3, error_score="raise").mean()


def with_gaps(subjects):
    rng = np.random.default_rng(0)
    return [np.where(rng.random(x.shape) < 0.1, np.nan, x) for x in subjects]


SUBJECTS = study(process(0.3, 0.4), process(0.3, 0.4), n_each=4)[0]
FRAMES = [pd.DataFrame(x, columns=list("abcd")) for x in SUBJECTS]


@pytest.mark.parametrize("estimator", [None, AdjustedGI(QUICK, per_recording="standardize")])
def test_groups_that_differ_in_the_sign_of_a_link_are_told_apart(estimator):
    subjects, labels = study(process(within=0.3), process(within=-0.3))
    assert accuracy(GIConnectivity(estimator, vectorize=True), subjects, labels) > 0.95


def test_a_lagged_link_is_seen_where_rows_alone_show_nothing():
    subjects, labels = study(process(), process(lagged=0.4))
    assert accuracy(GIConnectivity(QUICK, vectorize=True), subjects, labels) > 0.95
    rows = FunctionTransformer(lambda s: [np.corrcoef(x.T)[np.triu_indices(4, 1)] for x in s])
    assert accuracy(rows, subjects, labels) < 0.75


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("select_lags", [False, True])
def test_a_lagged_link_that_cancels_in_the_group_is_kept_at_its_lag(select_lags, gaps):
    subjects, labels = study(process(lagged=0.4), process(lagged=-0.4), n_each=6)
    subjects = with_gaps(subjects) if gaps else subjects
    step = GIConnectivity(clone(QUICK).set_params(select_lags=select_lags)).fit(subjects)
    assert step.estimator_.edges_ == []
    assert step.edge_lags_ == {(2, 3): (1,)}
    assert (step.lags_[2, 3], step.lags_[3, 2]) == (1, -1)
    found = step.transform(subjects)[:, 2, 3]
    assert_allclose(found * (1 - 2 * labels), 0.4 / np.sqrt(1.16), atol=0.2)


def test_the_order_rises_for_a_link_that_cancels():
    coef = np.zeros((2, 2, 2))
    coef[1, 0, 1] = 0.4
    subjects, _ = study(VARProcess(coef, np.eye(2)), VARProcess(-coef, np.eye(2)))
    step = GIConnectivity(QUICK).fit(subjects)
    assert (step.estimator_.order_, step.order_, step.edge_lags_) == (0, 2, {(0, 1): (-2,)})


@pytest.mark.parametrize(
    "estimator",
    [
        GISelector(forbidden_edges=[(0, 1)]),
        GISelector(graphs=[[]]),
        GraphicalInteractionVAR(graph=[]),
    ],
)
def test_no_link_is_added_against_the_users_word(estimator):
    subjects, _ = study(process(within=0.3), process(within=-0.3), n_each=5)
    assert not GIConnectivity(estimator).fit_transform(subjects)[:, 0, 1].any()


@pytest.mark.parametrize("seed", range(4))
def test_alike_recordings_give_the_groups_graph_and_the_true_values(seed):
    X, graph, truth = make_graphical_var(16_000, 5, order=2, random_state=seed)
    step = GIConnectivity(QUICK).fit(X.reshape(20, 800, 5))
    assert_array_equal(step.graph_, graph)
    assert step.edge_lags_ == step.estimator_.edge_lags_
    found = step.transform(X.reshape(20, 800, 5))
    assert_array_equal(found, found.transpose(0, 2, 1))
    assert_array_equal(found[0] != 0, graph | np.eye(5, dtype=bool))
    true, pooled = truth.partial_correlations(), step.estimator_.process_.partial_correlations()
    for a, b in step.edges_:
        u = step.lags_[a, b]
        at = (u, b, a) if u >= 0 else (-u, a, b)
        assert found[:, a, b].mean() == pytest.approx(true[at], abs=0.03)
        assert abs(pooled[at]) == np.abs(pooled[:, [a, b], [b, a]]).max()


def test_order_zero_gives_the_textbook_partial_correlations():
    found = GIConnectivity(GraphicalInteractionVAR(0, taper=0)).fit_transform(SUBJECTS)
    for matrix, x in zip(found, SUBJECTS, strict=True):
        precision = np.linalg.inv(np.cov(x.T))
        scale = np.sqrt(precision.diagonal())
        assert_allclose(matrix, 2 * np.eye(4) - precision / np.outer(scale, scale), atol=1e-10)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("band", "ends"), [(None, (0, 50)), ((8, 12), (8, 12))])
def test_coherence_is_the_mean_over_the_band_of_each_own_fit_less_its_bias(band, ends, gaps):
    subjects = with_gaps(SUBJECTS) if gaps else SUBJECTS
    model = GraphicalInteractionVAR(2, graph=[(0, 1), (2, 3)], taper=0.3, cross_shrinkage=0.1)
    step = GIConnectivity(model, kind="partial_coherence", band=band, fs=100)
    own = clone(model).fit(subjects[3]).process_
    expected = own.partial_coherence(np.linspace(*ends, 4001)[1::2], fs=100).mean(axis=0)
    assert expected[2, 3] > 0.03
    # For white noise the bias is an edge's 5 lags over the rows, times the square of 1 - 0.1.
    rows = 0.9 * len(subjects[3]) * (0.8 if gaps else 1)
    bias = 0.81 * 5 / rows * (1 - expected) ** 3 * step.fit(subjects).graph_
    assert_allclose(expected - step.transform(subjects)[3], bias, rtol=0.3, atol=1e-9)


@pytest.mark.parametrize(("n_rows", "missing", "count"), [(60, 0, 150), (120, 0.25, 50)])
def test_coherence_of_little_data_has_the_true_mean(n_rows, missing, count):
    truth, rng = process(0.3, 0.4), np.random.default_rng(0)
    X = truth.sample(count * n_rows, rng)
    model = GraphicalInteractionVAR(1, graph=[(0, 1), (1, 2), (2, 3)], tol=1e-5)
    step = GIConnectivity(model, kind="partial_coherence", band=(0.1, 0.3)).fit([X])
    X[rng.random(X.shape) < missing] = np.nan
    found = step.transform(X.reshape(count, n_rows, 4))
    expected = truth.partial_coherence(np.linspace(0.1, 0.3, 50)).mean(axis=0)
    assert expected[2, 3] > 0.1
    assert_allclose(found.mean(axis=0), expected, atol=0.025)  # The bias is about 0.05.


def test_coherence_of_absent_links_has_no_bias_in_a_wide_sparse_graph():
    X = np.random.default_rng(0).normal(size=(12, 200, 40))
    model = GraphicalInteractionVAR(1, graph=[(k, k + 1) for k in range(39)])
    found = GIConnectivity(model, kind="partial_coherence").fit_transform(X)
    # Uncorrected, the mean would be an edge's 3 lags over the rows, or 0.015.
    assert abs(found.diagonal(1, 1, 2).mean()) < 0.002


def test_coherence_tells_a_weaker_link_from_a_shorter_recording():
    rng = np.random.default_rng(0)
    short = [process(0.3, 0.2).sample(80, rng) for _ in range(30)]
    long = [process(0.3, 0.4).sample(400, rng) for _ in range(30)]
    step = GIConnectivity(GraphicalInteractionVAR(2), kind="partial_coherence", vectorize=True)
    test = stats.ttest_ind(*np.split(step.fit_transform(short + long), 2), equal_var=False)
    assert test.pvalue[-1] < 1e-4 < 0.01 < test.pvalue[:-1].min()


FORMS = {
    "arrays": list,
    "3-D": np.array,
    "pandas": lambda s: [pd.DataFrame(x, columns=list("abcd")) for x in s],
    "polars": lambda s: [pl.DataFrame(x, schema=list("abcd")) for x in s],
}


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("form", "value"), list(zip(FORMS, [1.0, 0.1, np.nan, 0.0], strict=True)))
def test_a_flat_series_gets_nan_and_leaves_the_other_links(form, value, standardize):
    subjects, model = [x[:200].copy() for x in SUBJECTS], GISelector(orders=[1], n_best=1)
    step = GIConnectivity(AdjustedGI(model, per_recording="standardize") if standardize else model)
    expected = step.fit_transform(subjects)
    subjects[2][:, 1] = value
    X = FORMS[form](subjects)
    for call in (step.fit, step.transform, step.fit_transform):
        with pytest.warns(MissingDataWarning, match="column (1|'b') of recording 2") as caught:
            found = call(X)
        assert len(caught) == 1
    expected[2, 1, [0, 2, 3]] = expected[2, [0, 2, 3], 1] = np.nan
    assert expected[2, 2, 3] > 0.2
    assert_allclose(found, expected, atol=1e-3)
    assert_array_equal(np.asarray(X[2])[:, 1], value)


def test_flat_series_beside_a_constant_covariate_and_a_link_that_cancels():
    subjects, _ = study(process(lagged=0.4), process(lagged=-0.4), n_each=4)
    frames = [x.assign(dose=k % 2) for k, x in enumerate(FORMS["pandas"](subjects))]
    frames[0][list("abcd")], frames[1]["c"] = 0.0, 0.0
    step = GIConnectivity(AdjustedGI(QUICK, exog=["dose"]), kind="partial_coherence")
    with pytest.warns(MissingDataWarning, match=r"recordings \[0, 1\]"):
        found = step.fit_transform(frames)
    assert step.edges_ == [("c", "d")]
    assert np.isnan(found).sum(axis=(1, 2)).tolist() == [12, 6, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("kind", ["partial_correlation", "partial_coherence"])
@pytest.mark.parametrize(
    ("gaps", "lost"),
    [
        ([np.s_[::2]], [1, 1, 1, 1, 1, 1]),
        ([np.s_[::2, 0]], [1, 1, 1, 0, 0, 0]),
        ([np.s_[3:, 3]], [0, 0, 1, 0, 1, 1]),
        ([np.s_[:100, 2], np.s_[99:, 3]], [0, 0, 0, 0, 0, 1]),
    ],
)
def test_links_that_gaps_hide_are_nan(gaps, lost, kind):
    step = GIConnectivity(QUICK, kind=kind, vectorize=True).fit(SUBJECTS)
    expected, gappy = step.transform(SUBJECTS[:2]), SUBJECTS[1].copy()
    for cells in gaps:
        gappy[cells] = np.nan
    with warns("missing.hidden_links", "recording 1"):
        found = step.transform([SUBJECTS[0], gappy])
    expected[1, np.array(lost, bool)] = np.nan
    assert_allclose(found, expected, atol=0.05)


def test_a_series_with_few_values_costs_a_subject_only_its_own_links():
    step = GIConnectivity(GraphicalInteractionVAR(graph=[(0, 1), (2, 3)])).fit(SUBJECTS)
    scant = SUBJECTS[0].copy()
    scant[3:, 1] = np.nan
    with warns("missing.hidden_links", "column 1"):
        links = step.transform([scant])[0]
    assert np.isnan(links[0, 1])
    assert links[2, 3] == pytest.approx(step.transform(SUBJECTS[:1])[0, 2, 3], abs=0.01)


def test_gaps_at_random_and_empty_nights_hide_no_link():
    rng, step = np.random.default_rng(0), GIConnectivity(QUICK).fit(SUBJECTS)
    gappy = [np.where(rng.random(x.shape) < 0.3, np.nan, x)[:100] for x in SUBJECTS[:4]]
    days = [np.where(np.arange(len(x))[:, None] % 24 < 8, x, np.nan) for x in SUBJECTS[:4]]
    assert np.isfinite(step.transform(gappy + days)).all()


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.CycleWarning")  # One false alarm in 61.
def test_a_permutation_test_keeps_its_level_and_has_power():
    def p_value(other, seed):
        subjects, labels = study(process(0.3, 0.4), other, n_each=6, n_rows=100, seed=seed)
        link = GIConnectivity(GISelector(orders=[1], n_best=1)).fit_transform(subjects)[:, 2, 3]
        return stats.permutation_test(
            (link[labels == 0], link[labels == 1]),
            lambda a, b, axis: a.mean(axis) - b.mean(axis),
            n_resamples=np.inf,
        ).pvalue

    null = np.array([p_value(process(0.3, 0.4), seed) for seed in range(60)])
    assert (null <= 0.05).sum() <= 7  # More has a chance of 1%.
    assert stats.kstest(null, "uniform").pvalue > 0.01
    assert p_value(process(0.3, 0.0), 0) < 0.01


def test_each_recording_is_measured_alone_and_in_any_units():
    step = GIConnectivity(QUICK).fit(SUBJECTS)
    found = step.transform(SUBJECTS)
    assert_array_equal(step.transform(SUBJECTS[::-1]), found[::-1])
    assert_allclose(step.transform([SUBJECTS[2] * [1, 10, 1e3, 1e-3] + 5])[0], found[2], atol=1e-7)


def test_an_adjusted_estimator_adjusts_each_recording():
    rng = np.random.default_rng(1)
    levels = [x.cumsum().assign(motion=rng.standard_normal(len(x))) for x in FRAMES]
    levels = [x.assign(a=x["a"] + x["motion"], c=x["c"] + x["motion"]) for x in levels]
    step = GIConnectivity(AdjustedGI(QUICK, difference=1, exog=["motion"]), vectorize=True)
    expected = GIConnectivity(QUICK, vectorize=True).fit_transform(FRAMES)
    assert_allclose(step.fit_transform(levels), expected, atol=0.03)
    assert step.edges_ == [("a", "b"), ("c", "d")]
    assert (step.n_features_in_, len(step.get_feature_names_out())) == (5, 6)
    with warns("missing.flat", "recording 1"):
        found = step.transform([levels[0], levels[1][:1], levels[2]])
    assert_allclose(found[::2], expected[[0, 2]], atol=0.03)
    assert np.isnan(found[1]).all()


def test_a_frozen_estimator_lends_its_graph():
    frozen = FrozenEstimator(GraphicalInteractionVAR(graph=[(1, 2)]).fit(SUBJECTS[0]))
    assert GIConnectivity(frozen).fit(SUBJECTS[1:]).edges_ == [(1, 2)]


def test_workers_change_nothing():
    step = GIConnectivity(QUICK).fit(SUBJECTS)
    expected = step.transform(SUBJECTS)
    with joblib.parallel_config("threading"):
        assert_array_equal(step.set_params(n_jobs=2).transform(SUBJECTS), expected)


def test_names_of_the_pairs():
    step = GIConnectivity(QUICK, vectorize=True).set_output(transform="pandas")
    table = step.fit_transform(FRAMES)
    assert list(table) == ["a -- b", "a -- c", "a -- d", "b -- c", "b -- d", "c -- d"]
    assert_array_equal(table["c -- d"], GIConnectivity(QUICK).fit_transform(FRAMES)[:, 2, 3])
    with pytest.raises(ValueError, match="input_features must name"):
        step.get_feature_names_out(list("bacd"))
    with pytest.raises(ValueError, match="same order"):
        step.transform([x[list("bacd")] for x in FRAMES])
    with pytest.raises(ValueError, match="Pass vectorize=True"):
        clone(step).set_params(vectorize=False).fit_transform(FRAMES)
    assert step.fit(SUBJECTS).get_feature_names_out()[0] == "x0 -- x1"
    assert step.get_feature_names_out(list("wxyz"))[-1] == "y -- z"


def test_clones_pickles_and_failed_refits():
    step = GIConnectivity(QUICK).fit(FRAMES)
    expected, state = step.transform(FRAMES), step.__getstate__()
    assert not hasattr(QUICK, "graph_")
    with pytest.raises(NotFittedError):
        clone(step).transform(FRAMES)
    with pytest.raises(ValueError, match="constant.*'b'"):
        step.fit([FRAMES[0].assign(b=1.0), FRAMES[1].assign(b=0.0)])
    assert_array_equal(pickle.loads(pickle.dumps(step)).transform(FRAMES), expected)
    assert state["_format_version"] == FORMAT_VERSION
    with pytest.raises(ValueError, match="Upgrade gi_sklearn"):
        GIConnectivity().__setstate__(state | {"_format_version": FORMAT_VERSION + 1})


@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_mixin_order",
        "check_valid_tag_types",
        "check_transformers_unfitted",
        "check_get_feature_names_out_error",
    ],
)
def test_the_checks_of_scikit_learn_that_need_no_table(check):
    getattr(estimator_checks, check)("GIConnectivity", GIConnectivity())


def test_a_grid_search_with_routed_groups():
    subjects, labels = study(process(within=0.3), process(within=-0.3), n_each=6)
    pipeline = make_pipeline(GIConnectivity(QUICK, vectorize=True), LogisticRegression(C=100))
    grid = {"giconnectivity__kind": ["partial_coherence", "partial_correlation"]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), error_score="raise")
        search.fit(subjects, labels, groups=np.arange(12) % 6)
    assert search.best_params_ == {"giconnectivity__kind": "partial_correlation"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "tangent"}, "kind must be one of"),
        ({"band": (0, 0.1)}, "band needs kind='partial_coherence'"),
        ({"kind": "partial_coherence", "band": (8, 12)}, "as fs="),
        ({"kind": "partial_coherence", "band": (0.2, 0.1)}, "band must rise"),
        ({"kind": "partial_coherence", "band": "alpha"}, "band must be a pair"),
        ({"fs": 0}, "fs"),
        ({"vectorize": "yes"}, "vectorize must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"estimator": LogisticRegression()}, "got LogisticRegression"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GIConnectivity(**options).fit(SUBJECTS)


def test_faults_name_their_recording():
    step, x = GIConnectivity(GraphicalInteractionVAR(2)).fit(SUBJECTS), SUBJECTS[0]
    with pytest.raises(ValueError, match=r"For one recording pass \[X\]"):
        step.transform(x)
    with warns("missing.unfitted", "[1]", "6 rows"):
        assert np.isnan(step.transform([x, x[:6]])[:, 0, 1]).tolist() == [False, True]
    with warns("collinear.redundant", "[1, 2]") as caught:
        step.transform([x, x[:, [0, 1, 2, 2]], x[:, [0, 0, 2, 3]]])
    assert len(caught) == 1
    with pytest.warns(OutlierWarning, match="-999"):
        step.transform([x, np.where(np.arange(len(x))[:, None] % 50 == 9, -999, x)])
