"""Column labels of any kind, and arguments that users of other packages pass by habit."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from messages import warns
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gi_sklearn import GISelector, GraphicalInteractionVAR, inference, plotting
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import ArgumentWarning
from gi_sklearn.metrics import neg_forecast_mse

LABELS = {
    "positions": pd.RangeIndex(4),
    "numbers": [1, 2, 3, 4],
    "floats": [0.5, 1.5, np.nan, 3.5],
    "tuples": pd.MultiIndex.from_product([["x", "y"], [1, 2]]),
    "dates": pd.date_range("2020", periods=4),
}


@pytest.mark.parametrize("kind", LABELS)
def test_reordered_columns_are_refused_for_any_labels(frame, either, kind):
    X = frame.set_axis(LABELS[kind], axis=1)
    model = pickle.loads(pickle.dumps(either.fit(X)))
    assert model.score(X) == model.score(X.to_numpy()) == model.score(pd.DataFrame(X.to_numpy()))
    for method in (model.predict, model.score, model.residuals, lambda X: model.forecast(1, X)):
        with pytest.raises(ValueError, match="order"):
            method(X.iloc[:, [3, 0, 2, 1]])
    assert model.forecast(1).columns.equals(X.columns)


def test_other_labels_are_refused(frame, either):
    either.fit(frame.set_axis([1, 2, 3, 4], axis=1))
    with pytest.raises(ValueError, match="3, 5\\].*3, 4\\]"):
        either.predict(frame.set_axis([1, 2, 3, 5], axis=1))


def test_whole_numbers_in_a_graph_are_positions(frame):
    X = frame.set_axis([1, 2, 3, 4], axis=1)
    for model in (GraphicalInteractionVAR(graph=[(1, 2)]), GISelector(graphs=[[(1, 2)]] * 2)):
        with warns("argument.position", "labelled 2") as caught:
            assert model.fit(X).graph_[1, 2]
        assert len(caught) == 1
    with warns("argument.position", "caused"):
        inference.granger_causality(model, 1, 2)
    with pytest.raises(ValueError, match="0 to 3.*rename"):
        GraphicalInteractionVAR(graph=[(4, 3)]).fit(X)
    assert GraphicalInteractionVAR(graph=[("1", "2")]).fit(X.rename(columns=str)).graph_[0, 1]


def test_the_packages_own_positions_draw_no_warning(frame):
    X = frame.set_axis([1, 2, 3, 4], axis=1)
    selector = GISelector(orders=[1]).fit(X)
    assert inference.edge_stability(selector, X, n_resamples=2)["in_graph"].sum() == 3
    texts = {text.get_text() for text in plotting.plot_best_graphs(selector).flat[0].texts}
    plt.close("all")
    assert {"1", "2", "3", "4"} <= texts


def test_tuples_name_their_columns(frame):
    X = frame.set_axis(LABELS["tuples"], axis=1)
    model = GraphicalInteractionVAR(graph=[(("x", 2), ("y", 1))]).fit(X)
    assert model.edges_ == [(1, 2)]
    by_label = inference.granger_causality(model, ("x", 2), ("y", 1))
    assert by_label == inference.granger_causality(model, 1, 2)


def test_pyarrow_keeps_its_names(frame, either):
    table = pa.table(frame.to_dict("list"))
    assert ("a", "b") in either.fit(table).edges_
    with pytest.raises(ValueError, match="same order as they were in fit"):
        either.score(table.select([3, 1, 0, 2]))
    forecast = either.forecast(2)
    assert forecast.column_names == list("abcd")
    assert_allclose(forecast.to_pandas(), either.fit(frame).forecast(2))


def test_labels_as_the_second_argument(frame, either):
    subject = np.repeat(list("wxyz"), 100)
    with pytest.warns(ArgumentWarning, match="labels of 4 recordings.*groups="):
        either.fit(frame, subject)
    either.fit(frame, subject, groups=subject)
    for harmless in (frame["a"], np.zeros(400), np.arange(400) % 2, frame.shift(-1), "text", 3):
        either.fit(frame, harmless)


@pytest.mark.parametrize("scaled", [False, True])
def test_y_that_repeats_x(scaled):
    X, _, _ = make_graphical_var(1500, 3, order=2, random_state=0)
    pipeline = make_pipeline(StandardScaler() if scaled else None, GraphicalInteractionVAR())
    with pytest.warns(ArgumentWarning, match="y repeats X.*neg_forecast_mse"):
        pipeline.fit(X, X)
    grid = {"graphicalinteractionvar__order": [1, 2]}
    for scoring in (None, neg_forecast_mse):
        search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2), scoring=scoring).fit(X)
        assert search.best_index_ == 1


def test_frequencies_that_alias(frame):
    with warns("argument.aliased", "12"):
        inference.smoothed_periodogram(frame, [8, 10, 12])
    in_hertz = inference.smoothed_periodogram(frame, [8, 10, 50], fs=100).coherence
    assert_allclose(in_hertz, inference.smoothed_periodogram(frame, [0.08, 0.1, 0.5]).coherence)


def test_alpha_as_the_level(frame, either):
    with pytest.warns(ArgumentWarning, match="level=0.05.*pass level=0.95"):
        either.fit(frame).forecast_interval(1, level=0.05)
    with pytest.raises(ValueError, match="percentage. Pass level=0.9"):
        either.forecast_interval(1, level=90)
