"""Lists and 3-D arrays of recordings give what one table with groups gives."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from messages import warns
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR, inference, plotting
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import ArgumentWarning, TimeIndexWarning
from gi_sklearn.metrics import edge_f1, neg_forecast_mse

X = make_graphical_var(600, 3, graph=[(0, 1)], random_state=0)[0]
NAMES, BLOCK = list("abc"), X.reshape(6, 100, 3)
UNEQUAL = np.array([0, 70, 200, 300, 420, 600])


def cut(values, bounds=UNEQUAL):
    return np.split(values, bounds[1:-1])


def labels_of(stack):
    return np.arange(len(stack)).repeat([len(x) for x in stack])


def dated(x):
    return pd.DataFrame(x, pd.date_range("2020-01-01", periods=len(x)), NAMES)


FORMS = {
    "arrays": cut,
    "tuple": lambda x: tuple(cut(x)),
    "objects": lambda x: np.array(cut(x), dtype=object),
    "nested": lambda x: [part.tolist() for part in cut(x)],
    "block": lambda x: x.reshape(6, 100, 3),
    "masked": lambda x: np.ma.masked_invalid(x).reshape(6, 100, 3),
    "pandas": lambda x: [pd.DataFrame(part, columns=NAMES) for part in cut(x)],
    "dated": lambda x: [dated(part) for part in cut(x)],
    "polars": lambda x: [pl.DataFrame(part, NAMES, orient="row") for part in cut(x)],
    "pyarrow": lambda x: [pa.table(list(part.T.copy()), NAMES) for part in cut(x)],
}
MODELS = {
    "model": GraphicalInteractionVAR(2),
    "selector": GISelector(orders=(0, 1, 2)),
    "adjusted": AdjustedGI(GraphicalInteractionVAR(), trend=1, difference={0: 1}),
}


def flat(result):
    parts = [x.to_pandas() if isinstance(x, pa.Table) else x for x in result]
    return np.concatenate([np.asarray(x) for x in parts])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MODELS)
def test_every_method_agrees_with_groups(name, form):
    holed = X.copy()
    holed[[5, 70, 333], [0, 1, 2]] = np.nan
    stack = FORMS[form](holed)
    groups = labels_of(stack)
    model, reference = clone(MODELS[name]).fit(stack), clone(MODELS[name]).fit(holed, groups=groups)
    assert model.score(stack) == pytest.approx(reference.score(holed, groups=groups))
    assert neg_forecast_mse(model, stack) == pytest.approx(
        neg_forecast_mse(reference, holed, groups=groups)
    )
    framed = form in ("pandas", "dated", "polars", "pyarrow")
    for method in [
        "predict",
        "residuals",
        "hindcast",
        "impute",
        *["adjust"] * (name == "adjusted"),
    ]:
        result = getattr(model, method)(stack)
        assert type(result) is (np.ndarray if form in ("block", "masked") else list)
        assert [len(x) for x in result] == [len(x) for x in stack]
        labelled = framed and method not in ("predict", "residuals")
        assert type(result[1]) is (type(stack[1]) if labelled else np.ndarray)
        assert_allclose(flat(result), getattr(reference, method)(holed, groups=groups), atol=1e-8)
    for method in ("predict", "impute"):
        expected = getattr(reference, method)(holed, True, groups)[1]
        assert_allclose(flat(getattr(model, method)(stack, True)[1]), expected, atol=1e-8)
    for path in (model.forecast(3), model.forecast(3, stack), model.forecast(3, stack[-1:])):
        assert_allclose(flat([path]), reference.forecast(3), atol=1e-8)


def test_frames_keep_their_own_labels():
    stack = [dated(x).shift(400 * k, freq="D") for k, x in enumerate(cut(X))]
    model = AdjustedGI(GraphicalInteractionVAR(), exog=["c"]).fit(stack)
    for result, table in zip(model.hindcast(stack), stack, strict=True):
        pd.testing.assert_index_equal(result.index, table.index)
        assert list(result) == ["a", "b"]
    assert GraphicalInteractionVAR().fit(stack).forecast(1).index[0] == (
        stack[-1].index[-1] + pd.Timedelta(days=1)
    )
    assert AdjustedGI(exog=[2]).fit(BLOCK).hindcast(BLOCK).shape == (6, 100, 2)
    with pytest.warns(TimeIndexWarning, match="1 gaps"):
        model.score([stack[0], stack[1].drop(stack[1].index[9:15])])


@pytest.mark.parametrize("form", ["arrays", "block", "dated"])
def test_a_forecast_is_drawn_after_the_last_recording(form):
    stack = FORMS[form](X)
    axes = plotting.plot_forecast(GraphicalInteractionVAR().fit(stack), 3, stack, n_history=600)
    assert_allclose(axes.flat[0].lines[0].get_ydata(), np.asarray(stack[-1])[:, 0])


def test_nested_rows_are_one_recording():
    expected = GraphicalInteractionVAR().fit(X)
    for rows in (X.tolist(), list(X), [tuple(row) for row in X]):
        model = GraphicalInteractionVAR().fit(rows)
        assert_array_equal(model.coef_, expected.coef_)
        assert model.predict(rows).shape == X.shape
    assert_array_equal(GraphicalInteractionVAR().fit([X]).coef_, expected.coef_)


@pytest.mark.parametrize("form", ["arrays", "block", "dated"])
@pytest.mark.parametrize("wrap", [lambda x: x, AdjustedGI], ids=["selector", "adjusted"])
def test_inference_and_spectra_agree_with_groups(form, wrap):
    stack = FORMS[form](X)
    table, groups = (pd.concat(stack) if form == "dated" else X), labels_of(stack)
    model = wrap(GISelector(orders=(0, 1, 2))).fit(stack)
    for test in (inference.whiteness_test, inference.normality_test):
        assert test(model, stack) == pytest.approx(test(model, table, groups=groups))
    ours, theirs = (
        inference.edge_stability(model, *data, n_resamples=2, random_state=0)["frequency"]
        for data in [(stack,), (table, groups)]
    )
    assert_array_equal(ours, theirs)
    assert_allclose(
        inference.smoothed_periodogram(stack).coherence,
        inference.smoothed_periodogram(table, groups=groups).coherence,
    )
    if form == "dated":
        ours, theirs = (
            plotting.plot_spectra(model, data, groups=labels)[0, 0]
            for data, labels in [(stack, None), (table, groups)]
        )
        for line, other in zip(ours.lines, theirs.lines, strict=True):
            assert_allclose(line.get_ydata(), other.get_ydata())


@pytest.mark.parametrize("form", ["arrays", "block", "pandas"])
@pytest.mark.parametrize("scoring", [None, neg_forecast_mse])
def test_a_search_splits_by_recording_without_routing(form, scoring):
    stack, expected = FORMS[form](X), []
    score = scoring or (lambda model, x, groups: model.score(x, groups=groups))
    groups = labels_of(stack)
    for _, test in KFold(3).split(stack):
        held = np.isin(groups, test)
        model = GraphicalInteractionVAR().fit(X[~held], groups=groups[~held])
        expected.append(score(model, X[held], groups=groups[held]))
    search = GridSearchCV(GraphicalInteractionVAR(), {"order": [0, 1]}, cv=3, scoring=scoring)
    assert search.fit(stack).best_params_ == {"order": 1}
    assert search.best_score_ == pytest.approx(np.mean(expected))


@pytest.mark.parametrize("routing", [False, True])
def test_labels_of_recordings_serve_the_splitter(routing):
    search = GridSearchCV(GraphicalInteractionVAR(), {}, cv=GroupKFold(3), error_score="raise")
    with sklearn.config_context(enable_metadata_routing=routing):
        search.fit(BLOCK, [0, 0, 0, 1, 1, 1], groups=[0, 0, 1, 1, 2, 2])
    assert search.best_estimator_.bic_ == GraphicalInteractionVAR().fit(BLOCK).bic_


def test_cross_val_predict_keeps_recordings_apart():
    predicted = cross_val_predict(GraphicalInteractionVAR(2), BLOCK, cv=2)
    assert_allclose(predicted[:3], GraphicalInteractionVAR(2).fit(BLOCK[3:]).predict(BLOCK[:3]))


def test_the_scorer_undoes_a_transformer_of_lists():
    step = FunctionTransformer(
        lambda s: [3 * x for x in s], lambda s: [x / 3 for x in s], check_inverse=False
    )
    stack = FORMS["pandas"](X)
    pipeline = make_pipeline(step, GraphicalInteractionVAR()).fit(stack)
    expected = neg_forecast_mse(GraphicalInteractionVAR().fit(stack), stack)
    assert neg_forecast_mse(pipeline, stack) == pytest.approx(expected)


A, B = dated(X[:300]), dated(X[300:])
BAD = [
    (BLOCK.transpose(0, 2, 1), r"as in MNE"),
    ([X[:200].T, X[200:].T], "transpose"),
    ({0: A, 1: B}, r"list\(X.values\(\)\)"),
    ({0: A, 1: B}.values(), r"Pass list\(X\)"),
    (A["a"], r"X.to_frame\(\)"),
    (pl.Series(X[:, 0]), r"X.to_frame\(\)"),
    (list(A.groupby(np.arange(300) // 100)), "pairs of a name and a table"),
    ([X[:200, 0], X[200:, 0]], "rows of X differ in length"),
    ([X, X[:50, :2]], "recording 1: it has 2 columns"),
    ([X, X[:0]], r"recording 1.*\(0, 3\)"),
    ([X[:, 0], X], r"recording 0.*one dimension"),
    ([BLOCK, BLOCK], r"recording 0.*dim 3"),
    ([A, B[list("bac")]], "recording 1.*'b', 'a', 'c'"),
    ([A, X], "recording 1.*no labels"),
    ([A, B.reset_index(drop=True)], "indexed by numbers, but recording 0 by dates"),
    ([A, B.assign(c="x")], "(?s)In recording 1: .*column 'c'"),
    ([A, B.replace(B.iloc[7, 1], np.inf)], "column 'b' at row 7 of recording 1"),
    ([A, B[::-1]], "newest first|out of order"),
    (BLOCK[:0], "0 sample"),
    (BLOCK[:, :0], "0 sample"),
]


@pytest.mark.parametrize(("data", "message"), BAD, ids=range(len(BAD)))
def test_bad_containers_get_a_short_remedy(data, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        GISelector().fit(data)
    assert len(str(caught.value)) < 300


def test_layouts():
    model = GraphicalInteractionVAR().fit(BLOCK)
    with pytest.raises(ValueError, match="x.T.*has 3 series"):
        model.predict(BLOCK[:, :10].transpose(0, 2, 1))
    assert GraphicalInteractionVAR().fit(X.reshape(300, 2, 3)).n_features_in_ == 3
    wide = np.random.default_rng(0).standard_normal((40, 12, 20))
    with warns("argument.transposed"):
        model = GraphicalInteractionVAR(0).fit(list(wide))
    assert neg_forecast_mse(model, wide) == pytest.approx(-1, abs=0.05)
    with pytest.warns(ArgumentWarning, match=r"\[x.T for x in X\]"):
        GraphicalInteractionVAR(0, graph=[]).fit(list(wide[:, :4]))


def test_groups_of_rows_are_refused_with_a_stack():
    with pytest.raises(ValueError, match="6 recordings already"):
        GraphicalInteractionVAR().fit(BLOCK, groups=labels_of(BLOCK))
    with pytest.raises(ValueError, match="leave out groups"):
        inference.edge_stability(GISelector(), BLOCK, np.arange(6) // 2)


@pytest.mark.parametrize("name", MODELS)
def test_score_warns_of_labels_passed_as_y(name):
    model = clone(MODELS[name]).fit(X)
    with pytest.warns(ArgumentWarning, match="groups=labels"):
        model.score(X, labels_of(BLOCK))


def test_a_dict_of_lags_is_a_graph_only_where_no_lag_is_lost():
    lags = {(0, 1): [0, 1]}
    assert edge_f1(lags, GraphicalInteractionVAR(graph=[(0, 1), (1, 2)]).fit(X)) == 2 / 3
    for options in ({"required_edges": lags}, {"forbidden_edges": lags}, {"graphs": [lags]}):
        with pytest.raises(TypeError, match="lags in this dict would be dropped"):
            GISelector(**options).fit(X)
