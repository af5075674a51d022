"""The summary says what a newcomer needs, in words."""

import pickle
import re
import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR, inference
from gi_sklearn._utils.text import lags_in_words
from gi_sklearn.exceptions import CollinearityWarning, GIWarning, InferenceWarning, OutlierWarning


def table(report, title):
    """Return the cells of a section's rows, header first."""
    lines = str(report).split(f"{title}\n{'=' * len(title)}\n")[1].split("\n\n")[0].splitlines()
    return [re.split(r"\s{2,}", line.strip()) for line in lines]


def test_lags_in_words():
    assert lags_in_words("ab", (-2, -1, 0, 1, 2, 3, 5)) == (
        "same row; a leads by 1-3, 5; b leads by 1, 2"
    )


def test_edges_are_sorted_by_strength_with_their_own_lags(frame):
    lags = {("a", "b"): [-1, 0, 1], ("c", "b"): [0, 1], ("c", "d"): [-1, 0, 1], ("a", "d"): [0]}
    model = GraphicalInteractionVAR(graph=lags).fit(frame)
    rows = table(inference.summary(model), "Edges, strongest first")[1:]
    signed = inference.edge_strengths(model, signed=True)[np.triu(model.graph_)]
    assert [float(row[1]) for row in rows] == sorted(signed.round(2), key=abs, reverse=True)
    assert {row[0]: row[-1] for row in rows}["b -- c"] == "same row; c leads by 1"
    assert rows[0][4] == "<0.001"


def test_without_chosen_lags_the_strongest_is_named():
    X = np.random.default_rng(0).normal(size=(500, 2))
    X[2:, 0] -= 0.7 * X[:-2, 1]
    row = table(inference.summary(GraphicalInteractionVAR(3).fit(X)), "Edges, strongest first")[1]
    assert (row[1][0], row[-1]) == ("-", "1 leads by 2")


def test_the_ranking_tells_models_with_other_lags_apart(frame):
    report = inference.summary(GISelector(orders=[2], select_lags=True).fit(frame))
    differences = [row[-1] for row in table(report, "Ranking by BIC")[1:]]
    assert differences[0] == "the selected model"
    assert any(x.startswith("other lags for") for x in differences)
    assert len(set(differences)) == len(differences)
    assert "Not proven best" in str(report)
    assert "gap " not in str(report)


def test_adjustments_and_effects(frame):
    X = frame.assign(a=np.exp(frame.a.cumsum() / 100)).rename(columns={"d": "<d>"})
    settings = {"log": ["a"], "difference": {"a": 1}, "seasons": [7], "exog": ["<d>"]}
    model = AdjustedGI(GraphicalInteractionVAR(), **settings).fit(X)
    report = inference.summary(model)
    assert dict(table(report, "Adjustments")) == {
        "logarithm taken": "a",
        "differenced once": "a",
        "cycles removed": "7 rows",
        "covariates removed": "<d>",
    }
    shown = {(row[0], row[1]): float(row[2]) for row in table(report, "Effects on the mean")[1:]}
    effects = model.effects_
    terms = zip(effects["series"], effects["term"], strict=True)
    assert shown == pytest.approx(dict(zip(terms, effects["coef"], strict=True)), rel=1e-3)
    assert "<d>" not in report.as_html()


def test_cautions_come_first(frame):
    with pytest.warns(InferenceWarning):
        report = inference.summary(GraphicalInteractionVAR(shrinkage=0.1).fit(frame))
    for view in (report.as_text(), report.as_html()):
        assert view.index("shrinkage=0.1") < view.index("effective rows")


def cautions(model):
    with warnings.catch_warnings(action="ignore"):
        lines = str(inference.summary(model)).splitlines()
    return [x.removeprefix("Caution: ") for x in lines if x.startswith("Caution: ")]


@pytest.mark.parametrize(
    "model",
    [
        GraphicalInteractionVAR(),
        GISelector(orders=[0, 1]),
        AdjustedGI(GISelector(orders=[0, 1]), difference={"b": 1}),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_summary_repeats_each_warning_of_the_fit_once(frame, model):
    frame.iloc[200, 0] = 40
    with pytest.warns(GIWarning) as caught:
        model = clone(model).fit(frame.assign(e=frame.c + frame.d))
    assert {OutlierWarning, CollinearityWarning} <= {x.category for x in caught}
    found = cautions(pickle.loads(pickle.dumps(model)))
    assert [found.count(str(x.message)) for x in caught] == [1] * len(caught)


def test_a_failure_to_converge_is_said_once_and_a_refit_forgets_it(frame):
    model = GraphicalInteractionVAR(2, graph=[("a", "b"), ("b", "c")], max_iter=1)
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(frame)
    assert cautions(model).count(str(caught[0].message)) == 1
    assert cautions(model.set_params(max_iter=None, graph=None).fit(frame)) == []


@pytest.mark.parametrize("model", [GraphicalInteractionVAR(), GISelector(), AdjustedGI(trend=1)])
def test_the_readers_warnings_are_repeated_too(frame, model):
    with pytest.warns(UserWarning, match="1 gaps") as caught:
        model.fit(frame.drop(frame.index[100:120]))
    assert inference.summary(model).as_text().count(f"Caution: {caught[0].message}") == 1
