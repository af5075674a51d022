"""The estimators in scikit-learn's checks, pipelines and searches."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, Normalizer, StandardScaler
from sklearn.utils import estimator_checks

from gi_sklearn import (
    AdjustedGI,
    DirectedVAR,
    GIMonitor,
    GISelector,
    GraphicalInteractionVAR,
    inference,
)
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.metrics import edge_f1, neg_forecast_mse

checks_data = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")


def not_passed(estimator):
    results = estimator_checks.check_estimator(estimator, on_fail=None)
    assert len(results) >= 39
    return {result["check_name"] for result in results if result["status"] != "passed"}


@checks_data
@pytest.mark.parametrize(
    "estimator",
    [
        GraphicalInteractionVAR(),
        GISelector(),
        AdjustedGI(),
        DirectedVAR(),
        GraphicalInteractionVAR(noise="robust"),
    ],
    ids=repr,
)
def test_defaults_pass_every_check(estimator):
    assert not_passed(estimator) == set()
    estimator_checks.check_dataframe_column_names_consistency(repr(estimator), estimator)


@checks_data
@pytest.mark.parametrize("estimator", [GraphicalInteractionVAR(2), GIMonitor()], ids=repr)
def test_a_longer_memory_fails_exactly_the_row_order_checks(estimator):
    assert not_passed(estimator) == {
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
    }


@pytest.mark.parametrize("scoring", [None, neg_forecast_mse])
def test_grid_search_finds_the_true_order(scoring):
    X, _, _ = make_graphical_var(2000, 4, order=2, random_state=0)
    pipeline = make_pipeline(StandardScaler(), GraphicalInteractionVAR())
    grid = {"graphicalinteractionvar__order": [0, 1, 2, 4, 6]}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(4), scoring=scoring).fit(X)
    assert search.best_params_ == {"graphicalinteractionvar__order": 2}


def test_clone_keeps_parameters_and_drops_the_fit(frame):
    selector = GISelector(GraphicalInteractionVAR(taper=0.3), required_edges=[("a", "d")])
    copy = clone(selector.fit(frame))
    assert not hasattr(copy, "graph_")
    assert copy.get_params()["estimator__taper"] == 0.3
    assert copy.fit(frame).edges_ == selector.edges_


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("output", ["default", "pandas"])
def test_scorer_aligns_rows_and_undoes_scaling(frame, horizon, output):
    X = frame * [1, 10, 100, 1000]
    model = GraphicalInteractionVAR(horizon=horizon).fit(X)
    step = np.linalg.matrix_power(model.coef_[0], horizon)
    centred = X.to_numpy() - model.location_
    expected = -np.mean((centred[horizon:] - centred[:-horizon] @ step.T) ** 2)
    assert neg_forecast_mse(model, X) == pytest.approx(expected)
    for last in (clone(model), GISelector(clone(model), orders=[1], graphs=[None])):
        pipeline = make_pipeline(StandardScaler(), last).set_output(transform=output).fit(X)
        assert neg_forecast_mse(pipeline, X) == pytest.approx(expected)


def test_scorer_skips_missing_targets_and_boundaries(frame):
    X = frame.to_numpy().copy()
    model = GraphicalInteractionVAR().fit(X)
    X[7, 2], groups = np.nan, np.arange(400) // 100
    errors = np.delete(model.residuals(X, groups), [0, 100, 200, 300], axis=0)
    assert neg_forecast_mse(model, X, groups=groups) == pytest.approx(-np.nanmean(errors**2))
    with pytest.raises(ValueError, match="nothing to score"):
        neg_forecast_mse(model, X[:1])
    with pytest.raises(TypeError, match="Normalizer has no inverse_transform"):
        neg_forecast_mse(make_pipeline(Normalizer(), clone(model)).fit(frame), frame)


@pytest.mark.parametrize(
    "change", [np.log, lambda X: X.diff(), lambda X: X - X.mean()], ids=["log", "diff", "centre"]
)
def test_scorer_refuses_a_transformer_that_is_not_undone(frame, change):
    pipeline = make_pipeline(FunctionTransformer(change), GraphicalInteractionVAR())
    with pytest.raises(ValueError, match="FunctionTransformer does not give X back.*inverse_func"):
        neg_forecast_mse(pipeline.fit(frame + 20), frame + 20)


@pytest.mark.parametrize(
    "step",
    [FunctionTransformer(np.log, np.exp), PCA(2), MinMaxScaler(clip=True)],
    ids=["log", "projection", "clipped"],
)
def test_scorer_undoes_what_has_an_inverse(frame, step):
    X = frame + 20
    pipeline = make_pipeline(step, GraphicalInteractionVAR()).fit(X[:100])
    forecasts = np.asarray(step.inverse_transform(pipeline.predict(X)))
    expected = -np.mean((X.to_numpy()[1:] - forecasts[:-1]) ** 2)
    assert neg_forecast_mse(pipeline, X) == pytest.approx(expected)


@pytest.mark.parametrize("imputer", [SimpleImputer(), KNNImputer()], ids=repr)
def test_scorer_takes_an_imputer_before_the_model(frame, imputer):
    frame.iloc[5::17, 1] = np.nan
    filled = imputer.fit_transform(frame)
    errors = frame.to_numpy()[1:] - GraphicalInteractionVAR().fit(filled).predict(filled)[:-1]
    pipeline = make_pipeline(make_pipeline(imputer, StandardScaler()), GraphicalInteractionVAR())
    assert neg_forecast_mse(pipeline.fit(frame), frame) == pytest.approx(-np.nanmean(errors**2))


def test_frozen_estimators_stand_for_what_they_hold(frame, either):
    frozen = FrozenEstimator(either.fit(frame))
    for model in (frozen, make_pipeline(frozen), FrozenEstimator(make_pipeline(either))):
        assert neg_forecast_mse(model, frame) == neg_forecast_mse(either, frame)
        assert edge_f1(either.edges_, model) == 1
        assert inference.whiteness_test(model, frame) == inference.whiteness_test(either, frame)
    if isinstance(either, GISelector):
        assert inference.criterion_by_order(frozen)["order"].tolist() == [0, 1, 2, 3]


def test_edge_f1(frame):
    model = GraphicalInteractionVAR(graph=[("a", "b"), ("a", "c")]).fit(frame)
    assert edge_f1([("b", "a"), ("b", "c"), ("c", "d")], model) == pytest.approx(0.4)
    assert edge_f1([], np.zeros((3, 3), dtype=bool)) == 1


@pytest.mark.parametrize("scoring", [None, neg_forecast_mse])
def test_groups_are_routed_through_pipeline_and_grid_search(frame, either, scoring):
    X, groups = frame.to_numpy(), np.arange(400) // 20
    pipeline, folds = make_pipeline(StandardScaler(), either), GroupKFold(2)
    expected = []
    for train, test in folds.split(X, groups=groups):
        scaler = StandardScaler().fit(X[train])
        model = clone(either).fit(scaler.transform(X[train]), groups=groups[train])
        if scoring is None:
            expected.append(model.score(scaler.transform(X[test]), groups=groups[test]))
        else:
            expected.append(scoring(make_pipeline(scaler, model), X[test], groups=groups[test]))
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, {}, cv=folds, scoring=scoring, error_score="raise")
        search.fit(X, groups=groups)
        routed = search.best_estimator_.predict(X, groups=groups)
    assert search.best_score_ == pytest.approx(np.mean(expected))
    scaled = StandardScaler().fit_transform(X)
    assert_allclose(routed, either.fit(scaled, groups=groups).predict(scaled, groups=groups))


def test_without_routing_grid_search_withholds_groups(frame):
    search = GridSearchCV(GraphicalInteractionVAR(), {}, cv=GroupKFold(2))
    search.fit(frame.to_numpy(), groups=np.arange(400) // 20)
    assert search.best_estimator_.bic_ == GraphicalInteractionVAR().fit(frame.to_numpy()).bic_


def test_notebook_view_keeps_names_as_text(frame):
    name = "<img src=x>"
    model = GraphicalInteractionVAR(graph=[(name, "b")]).fit(frame.rename(columns={"a": name}))
    assert "&lt;img" in model._repr_html_()
    assert name not in model._repr_html_()


def test_a_subclass_with_a_required_argument_has_a_whole_repr():
    class Own(GraphicalInteractionVAR):
        def __init__(self, order, graph=None):
            super().__init__(order, graph=graph)

    edges = [(i, j) for i in range(20) for j in range(i)]
    assert eval(repr(Own(2, edges))).get_params() == {"order": 2, "graph": edges}
