"""Each refusal is the package's own error, and its remedy ends it on that input.

A case is a label, the input that is refused, and what the remedy changes in that input. It may
`patch` a limit or a solver, so that small data reaches the refusal.
"""

# The cases read as calls, which dict() keeps.
# ruff: noqa: C408

import io
import pickle
import sys
from functools import partial

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from messages import (
    calling,
    changed,
    complaints,
    fit,
    forecast,
    fragile,
    later,
    limit,
    noise,
    shaped,
    unconverged,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler

from gi_sklearn import (
    AdjustedGI,
    GIConnectivity,
    GISelector,
    GraphicalInteractionVAR,
    inference,
    plotting,
)
from gi_sklearn._base import storage
from gi_sklearn._fit.diagnostics import Deferred, Diagnostics
from gi_sklearn.datasets import load_us_macro
from gi_sklearn.metrics import neg_forecast_mse

T = np.arange(400)
X = noise(rows=400)
POSITIVE, WALK = np.exp(X / 3), X.cumsum()
DAYS = pd.date_range("2020", periods=410)
DATED, FUTURE = X.set_axis(DAYS[:400]), pd.DataFrame({"c": [1.0, 2.0]}, DAYS[400:402])
TABLES = ["array", "pandas", "polars"]
HALVES = [X[:200], X[200:]]
TRIALS, NAN = noise(2).to_numpy().reshape(30, 40, 2), np.nan


def case(label, before, after, form="pandas"):
    return pytest.param(before, after, form, id=label)


def spectrum(model, **options):
    return model.process_.spectral_density(**options)


def against(X=X, **options):
    return lambda model, form: inference.deviance_test(model, fit(shaped(X, form), **options)[0])


def resampled(**options):
    return later(inference.edge_stability, TRIALS, n_resamples=2, **options)


ZEROS = POSITIVE.assign(a=np.maximum(POSITIVE.a - 0.6, 0))
ADJUSTING = [
    case("log of a value that is not positive", dict(X=ZEROS, log=True), dict(log={0: 0.1})),
    case(
        "log of a value that is not positive",
        dict(X=POSITIVE.assign(b=X.b), log={0: 1, 1: 0}),
        dict(log={0: 1}),
    ),
    case("log of a value that is not positive", dict(log=True), dict(log=False)),
    case(
        "such cells to NaN", dict(X=changed(POSITIVE, [9], "b", -999), log=True), dict(X=POSITIVE)
    ),
    case("such cells to NaN", dict(X=changed(X + 9, [9], "b", -999), log={1: 2}), dict(X=X + 9)),
    case(
        "such cells to NaN",
        dict(X=POSITIVE, log=True, call=later("predict", ZEROS)),
        dict(call=later("predict", ZEROS.mask(ZEROS <= 0))),
    ),
    case(
        "Pass a value in that range",
        dict(X=POSITIVE, log=[2], exog=[2], call=forecast(given=[[NAN, NAN, 0]] * 2)),
        dict(call=forecast(given=[[NAN, NAN, 1]] * 2)),
    ),
    case(
        "is empty: Then set exog=",
        dict(X=X.assign(a=NAN), exog=[0, 2]),
        dict(X=X[["b", "c"]], exog=[1]),
    ),
    case(
        "can be adjusted: Drop column",
        dict(X=changed(WALK, T % 200 > 0, "a", NAN), difference=1),
        dict(X=WALK),
    ),
    case("can be adjusted: Pass longer", dict(X=WALK[:2], difference=1), dict(X=WALK)),
    case(
        "can be adjusted: Lower exog_lags",
        dict(X=X[:12], exog=[2], exog_lags=11),
        dict(exog_lags=0),
    ),
    case("terms. Lower exog_lags", dict(X=X[:30], exog=[2], exog_lags=15), dict(exog_lags=1)),
    case("terms. Lower trend", dict(X=X[["a"]][:5], trend=2, order=0), dict(trend=1)),
    case(
        "terms. List fewer seasons",
        dict(X=X[["a"]][:9], seasons=[3, 4, 4.5], order=0),
        dict(seasons=[3]),
    ),
    case(
        "terms. Drop some covariates",
        dict(X=noise(8, 10), exog=[*range(1, 8)], order=0),
        dict(X=noise(8, 10)[["a", "b"]], exog=[1]),
    ),
    case(
        "collinear in the rows: Set exog_lags=1",
        dict(X=X.assign(c=np.sin(T / 3)), exog=[2], exog_lags=3),
        dict(exog_lags=1),
    ),
    case(
        "Drop that column from X and from exog",
        dict(X=X.assign(d=2 * X.c), exog=[2, 3]),
        dict(X=X, exog=[2]),
    ),
    case(
        "Nothing is left: Drop it", dict(X=X.assign(d=T % 200), trend=1), dict(X=X), "list of array"
    ),
    case("Nothing is left: Drop it", dict(X=X.assign(d=T), trend=1), dict(X=X)),
    case("too short for a season: Leave it out", dict(seasons=[300]), dict(seasons=[])),
    case("too coarse: Leave it out", dict(X=DATED, seasons=["day"]), dict(seasons=[])),
    case("Pass the period", dict(seasons=[1 / 7]), dict(seasons=[7])),
    case(
        "their length as the season",
        dict(X=noise(), seasons=[500]),
        dict(seasons=[200]),
        "list of array",
    ),
    case("If not, give the season as a number", dict(seasons=["week"]), dict(seasons=[7])),
    case("If its rows have dates", dict(seasons=["week"]), dict(X=[DATED])),
    case(
        "Leave per_recording out",
        dict(X=[*X.to_numpy().reshape(40, 10, 3)], per_recording="center"),
        dict(per_recording=None),
    ),
    case(
        "only 2 rows in recording 1,: Drop the recording",
        dict(X=[X, X[:2]], per_recording="center"),
        dict(X=[X]),
    ),
    case(
        "in recording 1,: Set it to NaN there",
        dict(X=changed(X, T >= 200, "a", 1), per_recording="standardize"),
        dict(X=changed(X, T >= 200, "a", NAN)),
        "list of pandas",
    ),
    case("Leave at least one", dict(exog=[0, 1, 2]), dict(exog=[1, 2])),
    case("Name their columns in exog", dict(exog_lags=1), dict(exog=[2])),
    case(
        "is in exog. Leave it out",
        dict(X=WALK, exog=[2], difference={0: 1, 1: 1, 2: 1}),
        dict(difference={0: 1, 1: 1}),
    ),
    case("Use 0 for none", dict(X=POSITIVE, log={0: None}), dict(log={0: 0})),
]

GAPPY_END, AHEAD = changed(X, T >= 398, "c", NAN), [[NAN, NAN, 1.0]] * 2
FORECASTING = [
    case(
        "Pass given= with their values",
        dict(exog=[2], call=forecast()),
        dict(call=forecast(given=AHEAD)),
    ),
    case(
        "Fill them in",
        dict(X=GAPPY_END, exog=[2], exog_lags=1, call=forecast(given=AHEAD)),
        dict(call=later("forecast", GAPPY_END.ffill(), steps=2, given=AHEAD)),
    ),
    case(
        "Pass a longer one as X",
        dict(
            X=WALK,
            difference=1,
            call=later("forecast", changed(WALK, T > 390, "a", NAN)[395:], steps=1),
        ),
        dict(call=later("forecast", changed(WALK, T > 390, "a", NAN)[380:], steps=1)),
    ),
    case(
        "Pass more rows, such as",
        dict(X=WALK, difference=1, call=later("score", WALK[:1])),
        dict(call=later("score", WALK[:9])),
    ),
    case(
        "Use longer test folds",
        dict(call=later(neg_forecast_mse, X[:1])),
        dict(call=later(neg_forecast_mse, X[:9])),
    ),
    case(
        "whose index numbers the rows",
        dict(trend=1, call=later("predict", X[300:])),
        dict(
            call=lambda model, form: model.predict(
                X[300:].set_axis(range(3), axis=1) if form == "array" else X[300:]
            )
        ),
        "polars",
    ),
    case(
        "the same kind of index",
        dict(X=DATED, trend=1, call=later("predict", X)),
        dict(call=later("predict", DATED)),
    ),
    case(
        "Wrap a dict",
        dict(call=forecast(given={2: [1, 2]})),
        dict(call=forecast(given=pd.DataFrame({2: [1, 2]}))),
    ),
    case(
        "Pass a row for each step",
        dict(call=forecast(3, given=AHEAD)),
        dict(call=forecast(3, given=[*AHEAD, [NAN] * 3])),
    ),
    case(
        "Pass them all, with NaN",
        dict(call=forecast(given=[[1], [1]])),
        dict(call=forecast(given=AHEAD)),
    ),
    case(
        "drop their labels",
        dict(X=DATED, call=forecast(given=FUTURE.shift(3, "D"))),
        dict(call=forecast(given=FUTURE.reset_index(drop=True))),
    ),
    case(
        "Pass times after the history",
        dict(X=DATED, call=forecast(DAYS[398:402])),
        dict(call=forecast(DAYS[400:402])),
    ),
    case(
        "pass some of those times",
        dict(X=X.set_axis(2 * T), call=forecast([801])),
        dict(call=forecast([800, 802])),
    ),
    case(
        "Pass nearer times",
        dict(X=DATED.set_axis(T), call=forecast([10**9])),
        dict(call=forecast([500])),
    ),
    case(
        "Pass the number of steps", dict(X=DATED, call=forecast(["soon"])), dict(call=forecast(1))
    ),
    case(
        "Pass the number of rows to forecast",
        dict(X=DATED, call=forecast([])),
        dict(call=forecast(1)),
    ),
    case(
        "list of times: ['2021-02-06']",
        dict(X=DATED, call=forecast("2021-02-06")),
        dict(call=forecast(["2021-02-06"])),
    ),
    case(
        "must be a whole number, since",
        dict(call=forecast("2021-02-06")),
        dict(call=forecast()),
        "polars",
    ),
    case("indexed by time, in fit", dict(call=forecast(DAYS[400:])), dict(X=[DATED]), "polars"),
    case(
        "Pass level=0.95",
        dict(call=calling("forecast_interval", steps=1, level=95)),
        dict(call=calling("forecast_interval", steps=1, level=0.95)),
    ),
]

FITTING = [
    case("Drop what is empty", dict(X=X.assign(d=NAN)), dict(X=X)),
    case("Drop what is constant", dict(X=X.assign(d=1.0)), dict(X=X)),
    case("Rescale it", dict(X=X * 1e-200), dict(X=X)),
    case(
        "infinity: Set it to NaN",
        dict(X=changed(X, [9], "a", np.inf)),
        dict(X=changed(X, [9], "a", NAN)),
    ),
    case("If it is a code", dict(X=changed(X, [9], "a", 1e300)), dict(X=changed(X, [9], "a", NAN))),
    case("If not, rescale", dict(X=X * 1e200), dict(X=X)),
    case("Rename them", dict(X=X.set_axis([*"aab"], axis=1)), dict(X=X)),
    case("Set order=", dict(X=X[:20], order=9), dict(order=5)),
    case(
        "if X is transposed",
        dict(X=X[:9].T.set_axis([*"abcdefghi"], axis=1).reset_index(drop=True), order=0),
        dict(X=X[:9]),
    ),
    case("If not: Set shrinkage=0.1", dict(X=noise(9, 5), order=0), dict(shrinkage=0.1)),
    case(
        "Use solver='newton'",
        dict(order=2, cross_order=1, solver="wermuth-scheidt"),
        dict(solver="newton"),
    ),
    case("Raise them to 2", dict(graph={(0, 1): [2]}), dict(order=2)),
    case("Give each edge a list", dict(graph={(0, 1): 1}), dict(graph={(0, 1): [1]})),
    case("Write even one edge in a list", dict(graph=(0, 1)), dict(graph=[(0, 1)])),
    case("If it lists edges", dict(graph=np.array([[0, 1]])), dict(graph=[(0, 1)])),
    case(
        "Edges have no direction",
        dict(graph=np.eye(3, k=1)),
        dict(graph=np.eye(3, k=1) + np.eye(3, k=-1)),
    ),
    case("use positions", dict(graph=[("a", "b")]), dict(graph=[(0, 1)]), "array"),
    case("Use one of the", dict(graph=[("a", "B")]), dict(graph=[("a", "b")])),
    case("Pass a column of labels", dict(groups=[0, 1]), dict(groups=T // 200)),
    case("Label that row", dict(groups=np.where(T == 9, NAN, 0)), dict(groups=0 * T)),
    case("a label of its own", dict(groups=T // 100 % 2), dict(groups=T // 100)),
    case(
        "sort the rows by recording",
        dict(groups=T // 100 % 2),
        dict(
            X=X.iloc[np.argsort(T // 100 % 2, kind="stable")].reset_index(drop=True),
            groups=T // 200,
        ),
    ),
    case("leave out groups", dict(groups=T // 200), dict(groups=None), "list of pandas"),
    case("its shape: Drop it", dict(X=[X, X[:0]]), dict(X=[X])),
    case(
        "its shape: Reshape it",
        dict(X=[X[["a"]].to_numpy(), X.b.to_numpy()]),
        dict(X=[X[[x]].to_numpy() for x in "ab"]),
    ),
    case(
        "NaN for a series that was not recorded",
        dict(X=[X, X[:50][["a", "b"]]]),
        dict(X=[X[50:], X[:50].assign(c=NAN)]),
    ),
    case(
        "Drop the indexes",
        dict(X=[X, DATED]),
        dict(X=[X[:200], DATED[200:].reset_index(drop=True)]),
        "as is",
    ),
    case(
        "If they are the same series",
        dict(X=[X, X.add_prefix("x")]),
        dict(X=[x.to_numpy() for x in HALVES]),
        "as is",
    ),
    case(
        "recordings of one series",
        dict(X=[X.a.tolist(), X.b[:90].tolist()]),
        dict(X=[X[[x]].to_numpy() for x in "ab"]),
        "as is",
    ),
    case("Pass X.to_frame", dict(X=X.a), dict(X=X.a.to_frame()), "as is"),
    case(
        "select them with",
        dict(X=X.set_axis([1, 2, 3], axis=1), call=later("predict", X.set_axis([3, 2, 1], axis=1))),
        dict(call=later("predict", X.set_axis([3, 2, 1], axis=1)[[1, 2, 3]])),
    ),
    case(
        "To match them by position",
        dict(X=X.set_axis([1, 2, 3], axis=1), call=later("predict", X.set_axis([4, 5, 6], axis=1))),
        dict(call=lambda model, form: model.predict(X.to_numpy())),
    ),
]

SEARCH, EDGE = dict(model=GISelector(orders=[1])), [(0, 1)]
PEOPLE = dict(model=GIConnectivity(GraphicalInteractionVAR()))
COHERENCE = PEOPLE | dict(kind="partial_coherence")
OTHER_ESTIMATORS = [
    case(
        "Remove it from one",
        SEARCH | dict(required_edges=EDGE, forbidden_edges=EDGE),
        dict(forbidden_edges=None),
    ),
    case("Write even one graph in a list", SEARCH | dict(graphs=[]), dict(graphs=[[]])),
    case(
        "Add one that does",
        SEARCH | dict(graphs=[[]], required_edges=EDGE),
        dict(graphs=[[], EDGE]),
    ),
    case("Pass its pairs", SEARCH | dict(required_edges={(0, 1): [1]}), dict(required_edges=EDGE)),
    case("List at least one", SEARCH | dict(orders=[]), dict(orders=[1])),
    case(
        "Ask for fewer edges", SEARCH | dict(X=X[:4], orders=[0], graphs=[None]), dict(graphs=[[]])
    ),
    case(
        "Pass that too",
        PEOPLE | dict(band=(0, 0.2)),
        dict(kind="partial_coherence"),
        "list of array",
    ),
    case("rows per second as fs=", COHERENCE | dict(band=(8, 12)), dict(fs=100), "list of array"),
    case(
        "Pass band=(0.1, 0.2)",
        COHERENCE | dict(band=(0.2, 0.1)),
        dict(band=(0.1, 0.2)),
        "list of array",
    ),
    case("every recording. Drop it", PEOPLE | dict(X=X.assign(d=1.0)), dict(X=X), "list of pandas"),
]

TESTS, SHORT = dict(call=calling(inference.edge_tests)), X.to_numpy().reshape(50, 8, 3)
INFERENCE = [
    case(
        "Remove it from one",
        dict(call=calling(inference.granger_causality, caused=[0], causing=[0, 1])),
        dict(call=calling(inference.granger_causality, caused=[0], causing=[1])),
    ),
    case(
        "Pass more rows",
        dict(call=later(inference.normality_test, X[:3])),
        dict(call=later(inference.normality_test, X[:50])),
    ),
    case(
        "Lower n_lags to",
        dict(
            call=lambda model, form: inference.whiteness_test(model, SHORT, n_lags=9),
            X=X.to_numpy(),
        ),
        dict(call=lambda model, form: inference.whiteness_test(model, SHORT, n_lags=6)),
    ),
    case(
        "Pass the smaller model first",
        dict(call=against(graph=EDGE)),
        dict(graph=EDGE, call=against()),
    ),
    case("Refit one of them", dict(graph=EDGE, call=against(taper=0.5)), dict(taper=0.5)),
    case(
        "leave out block_length",
        SEARCH | dict(X=TRIALS, call=resampled(block_length=5)),
        dict(call=resampled()),
    ),
]

LOOSE = dict(X=X.assign(a=X.a + T / 20), trend=1)
BLANK_DATE, STRAYS = DATED.set_axis([*DAYS[:399], pd.NaT]), X.assign(d=X.a + X.b)
HOLIDAYS = X.set_axis(pd.bdate_range("2020", periods=402).delete([50, 120]))
NEXT = pd.bdate_range(HOLIDAYS.index[-1], periods=12)[1:]
TRIALS3 = X.to_numpy().reshape(10, 40, 3)
BURSTS = X.mul(1 + 3 * (T // 50 % 4 == 1), axis=0)
LONG = noise(1, 2400, 0).cumsum().cumsum()
RARER = [
    case(
        "Use difference=1",
        dict(
            X=LONG,
            difference=2,
            call=later("impute", LONG.mask(LONG.index.to_series().between(99, 2200), axis=0)),
        ),
        dict(X=LONG.diff(), difference=1),
    ),
    case(
        "The model has 3 series, but: transpose",
        dict(X=TRIALS3, call=later("score", TRIALS3.transpose(0, 2, 1))),
        dict(call=later("score", TRIALS3)),
    ),
    case(
        "Use edge_tests, which tests one",
        dict(X=noise(9, 25), order=2, graph=[], call=calling(inference.deviance_test)),
        dict(call=lambda model, form: inference.edge_tests(model)),
    ),
    case(
        "Name at least one series",
        dict(call=calling(inference.granger_causality, caused=[], causing=[1])),
        dict(call=calling(inference.granger_causality, caused=[0], causing=[1])),
    ),
    case("Pass orders by name", dict(model=GISelector([1])), SEARCH),
    case(
        "no rows left once adjusted: Pass more rows",
        dict(X=WALK, difference=1, call=later(inference.normality_test, WALK[:1])),
        dict(call=later(inference.normality_test, WALK[:50])),
    ),
    case("Drop such rows from each table", dict(X=BLANK_DATE, trend=1), dict(X=DATED[:399])),
    case(
        "an extra header row: Drop it",
        dict(X=X.set_axis(["code", *DAYS[:399].astype(str)])),
        dict(X=X[1:].set_axis(DAYS[:399].astype(str))),
    ),
    case(
        "has no time. Pass times after",
        dict(X=DATED, call=forecast([DAYS[400], pd.NaT])),
        dict(call=forecast([DAYS[400]])),
    ),
    case(
        "skips about: drop their labels",
        dict(X=HOLIDAYS, call=forecast(given=FUTURE.set_axis(NEXT[-2:]))),
        dict(call=forecast(given=FUTURE.reset_index(drop=True))),
    ),
    case("Pass list(X)", dict(X=map(np.asarray, HALVES)), dict(X=[x.to_numpy() for x in HALVES])),
    case("pairs of a name and a table", dict(X=list(X.groupby(T // 200))), dict(X=HALVES), "as is"),
    case(
        "to_undirected", dict(graph=nx.DiGraph(EDGE)), dict(graph=nx.DiGraph(EDGE).to_undirected())
    ),
    case("List only the whole cycles", dict(seasons=[*range(2, 200)]), dict(seasons=[12])),
    case(
        "Pass its last step",
        dict(call=lambda model, form: inference.edge_tests(make_pipeline(StandardScaler(), model))),
        TESTS,
    ),
    case(
        "Drop the redundant series",
        dict(call=lambda model, form: inference.smoothed_periodogram(shaped(STRAYS, form))),
        dict(call=lambda model, form: inference.smoothed_periodogram(shaped(X, form))),
    ),
    case(
        'Fit both to the same data with noise="robust"',
        dict(X=BURSTS, graph=EDGE, call=against(BURSTS, noise="robust")),
        dict(noise="robust"),
    ),
    case(
        "leave out groups",
        SEARCH | dict(X=TRIALS, call=resampled(groups=range(30))),
        dict(call=resampled()),
    ),
    case("Pass list(X.values", PEOPLE | dict(X={0: X, 1: X}), dict(X=HALVES)),
    case(
        "Pass vectorize=True",
        PEOPLE
        | dict(
            vectorize=False,
            call=lambda model, form: model.set_output(transform="pandas").transform(HALVES),
        ),
        dict(vectorize=True),
        "list of pandas",
    ),
    case(
        "Pass only the rows that follow",
        dict(call=calling(plotting.plot_forecast, 2, series=[0], actual=np.ones((5, 3)))),
        dict(call=calling(plotting.plot_forecast, 2, series=[0], actual=np.ones((2, 3)))),
    ),
    case(
        "so pass X with it",
        dict(call=calling(plotting.plot_forecast, 2, series=[0], n_history=9)),
        dict(call=calling(plotting.plot_forecast, 2, X=X, series=[0], n_history=9)),
    ),
    case(
        "so pass X with them",
        dict(call=calling(plotting.plot_spectra, series=[0], bandwidth=0.1)),
        dict(call=later(plotting.plot_spectra, X, series=[0], bandwidth=0.1)),
    ),
    case(
        "Pass dict(enumerate",
        dict(call=calling(plotting.plot_graph, pos=np.eye(3, 2))),
        dict(call=calling(plotting.plot_graph, pos=dict(enumerate(np.eye(3, 2))))),
    ),
]


def wrapped_in_pipeline(outer):
    def call(model, form):
        outer(make_pipeline(StandardScaler(), model)).fit(HALVES)

    return call


def wraps_in_pipeline(outer):
    def call(model, form):
        make_pipeline(FunctionTransformer(), outer(model)).fit(HALVES)

    return call


def drawing(function, **options):
    return dict(call=calling(function, **options))


def ahead(actual):
    return drawing(plotting.plot_forecast, steps=2, series=[0], actual=actual)


def stored_without(forget, call):
    """Return a call on a model that has lost what an earlier release did not store."""
    return lambda model, form: (forget(model), call(model, form))


def forget_moments(model):
    model._fit_result_ = model._fit_result_._replace(diagnostics=Deferred(Diagnostics((), None)))


PLACES = {0: (0, 0), 1: (0, 1), 2: (1, 0)}
ROBUST, CLASSICAL = (calling(inference.edge_tests, cov_type=x) for x in ("robust", "classical"))
UNSURE = calling("forecast_interval", 2, parameter_uncertainty=True)
CSV = X.to_csv(sep=";", index=False)
ARGUMENTS = [
    *(
        case(
            "a pipeline inside", dict(call=wrapped_in_pipeline(x)), dict(call=wraps_in_pipeline(x))
        )
        for x in (AdjustedGI, GIConnectivity)
    ),
    case("such as [0, 1, 2]", SEARCH | dict(orders=2.5), dict(orders=[0, 1, 2])),
    case("Pass a smaller order", dict(order=5000), dict(order=2)),
    case(
        "Name each series once",
        dict(graph=pd.DataFrame(False, [*"aab"], [*"aab"])),
        dict(graph=pd.DataFrame(False, [*"abc"], [*"abc"])),
    ),
    case("self-loop: Remove it", dict(graph=[(0, 0), (0, 1)]), dict(graph=EDGE)),
    case("self-loop: Remove it", dict(graph=np.diag([1, 0, 0])), dict(graph=np.zeros((3, 3)))),
    case(
        "whole line of the file: sep=';'",
        dict(X=pd.read_csv(io.StringIO(CSV), index_col=0)),
        dict(X=pd.read_csv(io.StringIO(CSV), sep=";")),
        "as is",
    ),
    case("Pass them all, with NaN", ahead(np.ones((2, 2))), ahead([[1, 1, NAN]] * 2)),
    case(
        "Pass one row for each of those dates",
        dict(X=DATED) | ahead(DATED[:2]),
        ahead(DATED[:1].set_axis(DAYS[400:401])),
    ),
    case(
        "no place for: Add one",
        drawing(plotting.plot_graph, pos={0: (0, 0), 1: (0, 1)}),
        drawing(plotting.plot_graph, pos=PLACES),
    ),
    case(
        "Give two finite numbers",
        drawing(plotting.plot_graph, pos=PLACES | {2: (1, NAN)}),
        drawing(plotting.plot_graph, pos=PLACES),
    ),
    case(
        "stored it, refit it", dict(call=stored_without(forget_moments, ROBUST)), dict(call=ROBUST)
    ),
    case(
        "use cov_type='classical'",
        dict(call=stored_without(forget_moments, ROBUST)),
        dict(call=stored_without(forget_moments, CLASSICAL)),
    ),
    case(
        "Fit it again",
        dict(trend=1, call=stored_without(lambda x: setattr(x, "_mean_errors_", None), UNSURE)),
        dict(call=UNSURE),
    ),
]


def near_singular(covariances, *_):
    values = np.linalg.eigvalsh(covariances if covariances.ndim == 2 else covariances[0])
    return values[0] < 0.003 * values[-1]


TWINS = X.assign(c=X.a + noise(1, 400, seed=1).a / 20)
CELLS = partial(limit, "_utils.validation.MAX_RESULT_CELLS")
GRANGER = dict(cross_order=0, call=calling(inference.granger_tests))
ONE_GAP, ERRORS = changed(X, [5], "a", NAN), calling(inference.standard_errors)
BREAKING = fragile("_solvers.estimate.solve_newton", near_singular, FloatingPointError)
LIMITS = [
    case(
        "Use an order of at most 2",
        dict(order=3) | limit("_utils.validation.MAX_LAGGED_SERIES", 9),
        dict(order=2),
    ),
    case(
        "terms, above the limit: Lower exog_lags",
        dict(exog=[2], exog_lags=9) | limit("_adjust.regression.MAX_TERMS", 8),
        dict(exog_lags=2),
    ),
    case("Reduce steps", dict(call=forecast(9000)) | CELLS(9000), dict(call=forecast(9))),
    case(
        "Reduce the number of freqs",
        dict(call=calling(spectrum, freqs=T / 800)) | CELLS(9000),
        dict(call=calling(spectrum, freqs=T[::10] / 800)),
    ),
    case(
        "Reduce the number of missing cells",
        dict(X=changed(X, T % 3 == 1, "a", NAN)) | CELLS(300),
        dict(X=ONE_GAP),
    ),
    case(
        "Reduce exog, exog_lags or seasons",
        dict(exog=[2], exog_lags=20) | CELLS(500),
        dict(exog_lags=1),
    ),
    case(
        "Use standard_errors",
        dict(order=2, call=calling(inference.parameter_covariance)) | CELLS(500),
        dict(call=ERRORS),
    ),
    case(
        "panels: Pass fewer series",
        drawing(plotting.plot_spectra) | limit("plotting._canvas.MAX_PANELS", 4),
        drawing(plotting.plot_spectra, series=[0]),
    ),
    case(
        "parameters, above the limit: Use fewer series",
        dict(X=noise(5, 400), graph=EDGE, call=ERRORS) | limit("_utils.costs.MAX_FACTORED", 10),
        dict(X=X),
    ),
    case("Raise the shrinkage", dict(X=TWINS) | BREAKING, dict(shrinkage=0.01)),
    case(
        "No model could be fitted: shrinkage=0.01",
        SEARCH
        | dict(X=TWINS, graphs=[EDGE])
        | fragile("_search.incumbents.solve_newton", near_singular, FloatingPointError),
        dict(estimator=GraphicalInteractionVAR(shrinkage=0.01)),
    ),
    case(
        "singular for inference: without that series",
        dict(X=TWINS, call=ERRORS) | fragile("_fit.covariance.yule_walker", near_singular),
        dict(X=TWINS[["a", "b"]]),
    ),
    case(
        "Refit with a larger shrinkage",
        dict(X=TWINS, call=later("predict", changed(TWINS, [399], "b", NAN)[390:]))
        | fragile("_process.kalman.cholesky", near_singular),
        dict(shrinkage=0.1),
    ),
    case(
        "does not determine the larger model: Use edge_tests",
        dict(graph=EDGE, call=calling(inference.deviance_test))
        | fragile("inference._deviance.solve_newton", lambda *_: True, unconverged),
        TESTS,
    ),
    case(
        "Refit with a lower order",
        GRANGER
        | dict(order=2)
        | fragile("inference._granger.solve_newton", lambda _, x: x.order > 1, unconverged),
        dict(order=1),
    ),
    case(
        "starts from the complete graph: Use solver='newton'",
        dict(X=X[:3], order=0, graph=EDGE, solver="wermuth-scheidt"),
        dict(solver="newton"),
    ),
    case(
        "Use criterion='bic'",
        SEARCH | dict(X=X[["a"]][:3], criterion="aicc"),
        dict(criterion="bic"),
    ),
]


def stability(X):
    return later(inference.edge_stability, X, n_resamples=4, random_state=0)


RARE = noise().to_numpy().reshape(30, 40, 3) * (T[:30, None, None] < [30, 30, 1])
DAILY = X.assign(a=X.a + 3 * np.sin(T * np.pi / 12))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("before", "after", "form"),
    [
        *ADJUSTING,
        *FORECASTING,
        *FITTING,
        *OTHER_ESTIMATORS,
        *INFERENCE,
        *RARER,
        *ARGUMENTS,
        *LIMITS,
    ],
)
def test_the_remedy_ends_the_refusal(before, after, form, monkeypatch):
    with pytest.raises((TypeError, ValueError)) as refused:
        complaints(monkeypatch, form, **dict(X=X) | before)
    source = refused.traceback[-1]
    assert "gi_sklearn" in source.path.parts[-3:]
    assert str(source.statement).lstrip().startswith("raise")
    assert complaints(monkeypatch, form, **dict(X=X) | before | after) == {}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize(
    ("said", "step", "mended"),
    [
        ("Apply it before the pipeline", Normalizer(), None),
        (
            "If not, apply it before",
            FunctionTransformer(lambda x: np.sqrt(np.asarray(x)).round(1)),
            None,
        ),
        (
            "give that as inverse_func",
            FunctionTransformer(np.log),
            FunctionTransformer(np.log, np.exp, check_inverse=False),
        ),
    ],
)
def test_a_step_that_cannot_be_undone(said, step, mended, form):
    data, model = shaped(POSITIVE, form), GraphicalInteractionVAR(shrinkage=0.1)
    with pytest.raises((TypeError, ValueError), match=said):
        neg_forecast_mse(make_pipeline(step, model).fit(data), data)
    data = data if mended else step.fit_transform(data)
    assert neg_forecast_mse(make_pipeline(mended or StandardScaler(), model).fit(data), data) < 0


def test_a_path_is_read_as_advised(tmp_path):
    X.to_csv(path := tmp_path / "series.csv", index=False)
    with pytest.raises(TypeError, match="read_csv"):
        fit(path)
    assert fit(pd.read_csv(path))[0].feature_names_in_.tolist() == [*"abc"]


@pytest.mark.parametrize(
    ("module", "call"),
    [
        ("pandas", lambda: load_us_macro(as_frame=True)),
        ("matplotlib.pyplot", lambda: plotting.plot_spectra(fit(X)[0], series=[0])),
        ("networkx", lambda: plotting.to_networkx(fit(X)[0])),
    ],
)
def test_the_package_to_install_is_the_one_that_is_missing(module, call, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=f"pip install .*{module.partition('.')[0]}"):
            call()
    assert call() is not None


@pytest.mark.filterwarnings("error")
def test_forecasts_beyond_a_step_are_made_after_it():
    step = FunctionTransformer(np.square, np.sqrt, check_inverse=False)
    data, model = noise(1, 100, -0.9).clip(0) + 0.01, GraphicalInteractionVAR()
    with pytest.raises(ValueError, match="outside what .* Apply it before the pipeline"):
        neg_forecast_mse(make_pipeline(step, model).fit(data), data)
    data = step.fit_transform(data)
    assert neg_forecast_mse(model.fit(data), data) < 0


def test_the_covered_part_of_a_glimpsed_cycle_is_reliable():
    covered, held_out = T % 24 < 7, (T % 24 == 3) & (T // 24 % 2 == 0)
    data = changed(DAILY, ~covered | held_out, "a", NAN)
    model, drawn = fit(data, seasons=[24])
    assert "missing.glimpsed_cycle" in drawn
    filled, std = model.impute(data, return_std=True)
    assert std.a[held_out].max() < 1.5
    assert (abs(filled - DAILY) < 3 * std).a[held_out].all()


def test_a_newer_release_opens_its_own_pickle(monkeypatch):
    model = fit(X)[0]
    stored = pickle.dumps(model)
    with monkeypatch.context() as older:
        older.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION - 1)
        with pytest.raises(ValueError, match="Upgrade gi_sklearn"):
            pickle.loads(stored)
    assert pickle.loads(stored).forecast(2).equals(model.forecast(2))
