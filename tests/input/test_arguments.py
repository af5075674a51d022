"""Graphs, parameters and sizes: every way to give them, and to get them wrong."""

import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gi_sklearn import GISelector, GraphicalInteractionVAR

MATRIX = np.array([[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]], dtype=bool)
LABELLED = pd.DataFrame(MATRIX, index=list("abcd"), columns=list("abcd"))


@pytest.mark.parametrize(
    "graph",
    [
        [(0, 1), (3, 1)],
        (("b", "a"), ("b", "d"), ("a", "b")),
        {frozenset("ab"), ("d", np.int64(1))},
        [[0, 1], [1, 3]],
        MATRIX,
        MATRIX * 0.3 + np.eye(4),
        MATRIX.tolist(),
        sparse.csr_array(MATRIX),
        LABELLED.loc[list("dcab"), list("bdca")],
        LABELLED.reset_index(drop=True),
        pd.DataFrame(MATRIX),
        nx.Graph([("a", "b"), ("b", "d")]),
        nx.from_numpy_array(MATRIX),
    ],
    ids=lambda graph: type(graph).__name__,
)
def test_ways_to_write_a_graph(frame, graph):
    model = GraphicalInteractionVAR(graph=graph).fit(frame)
    assert model.edges_ == [("a", "b"), ("b", "d")]
    assert (model.graph_ == MATRIX).all()


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([("a", "z")], "'z', which is not a column.*'a', 'b'"),
        ([(0, 4)], "4, but positions run from 0 to 3"),
        ([(0, -1)], "-1, but positions"),
        ([(0, 1.5)], "1.5, which is neither"),
        ([("b", 1)], "self-loop at 'b'. Remove"),
        (np.diag([0, 0, 1, 0]), "self-loop at 'c'"),
        (np.triu(MATRIX), r"not symmetric.*'a' to 'b'"),
        (np.zeros((3, 3)), r"shape \(3, 3\).*\(4, 4\)"),
        (np.full((4, 4), np.nan), "no NaN"),
        (("a", "b"), r"list of pairs.*\[\(a, b\)\]"),
        ([0, 1], "list of pairs"),
        (MATRIX.astype(int).tolist(), "lists of bools"),
        (nx.DiGraph([(0, 1)]), "to_undirected"),
        ("complete", "must be a list of pairs"),
    ],
)
def test_wrong_graphs(frame, graph, message):
    models = {
        "graph": GraphicalInteractionVAR(graph=graph),
        "required_edges": GISelector(required_edges=graph),
        "forbidden_edges": GISelector(forbidden_edges=graph),
        r"graphs\[1\]": GISelector(graphs=[[], graph]),
    }
    for name, model in models.items():
        with pytest.raises((ValueError, TypeError), match=f"^{name}.*{message}"):
            model.fit(frame)


def test_names_that_a_pipeline_dropped(frame):
    pipeline = make_pipeline(StandardScaler(), GraphicalInteractionVAR(graph=[("a", "b")]))
    with pytest.raises(ValueError, match="no column names.*set_output"):
        pipeline.fit(frame)
    assert pipeline.set_output(transform="pandas").fit(frame)[-1].edges_ == [("a", "b")]


def test_contradictory_constraints(frame):
    with pytest.raises(ValueError, match=r"\('a', 'b'\) is in both"):
        GISelector(required_edges=[("a", "b")], forbidden_edges=[(1, 0)]).fit(frame)
    with pytest.raises(ValueError, match="No graph in graphs"):
        GISelector(graphs=[[]], required_edges=[("a", "b")]).fit(frame)


@pytest.mark.parametrize(
    ("make", "name", "values"),
    [
        (GraphicalInteractionVAR, "order", [-1, 1.5, True, None, 10**9]),
        (GraphicalInteractionVAR, "cross_order", [-1, "all"]),
        (GraphicalInteractionVAR, "taper", [-0.1, 1.1, np.nan, "hann"]),
        (GraphicalInteractionVAR, "shrinkage", [-1, 2]),
        (GraphicalInteractionVAR, "horizon", [0, 10**9]),
        (GraphicalInteractionVAR, "solver", ["lbfgs", None]),
        (GraphicalInteractionVAR, "tol", [0, np.inf]),
        (GraphicalInteractionVAR, "max_iter", [0, 2.5]),
        (GISelector, "estimator", [3, StandardScaler()]),
        (GISelector, "orders", [3, [], [-1], [1.5], range(10**12)]),
        (GISelector, "cross_orders", ["any", 1, [-1]]),
        (GISelector, "graphs", [[], MATRIX]),
        (GISelector, "criterion", ["BIC"]),
        (GISelector, "search", ["greedy"]),
        (GISelector, "max_fits", [0]),
        (GISelector, "n_best", [0]),
        (GISelector, "n_jobs", [0, 1.5]),
        (GISelector, "verbose", [-1]),
    ],
)
def test_wrong_parameters_are_named(frame, make, name, values):
    for value in values:
        with pytest.raises((ValueError, TypeError), match=f"^{name}"):
            make(**{name: value}).fit(frame)


def test_wrong_forecast_arguments(frame, either):
    with pytest.raises(NotFittedError):
        either.forecast(1)
    either.fit(frame)
    with pytest.raises(ValueError, match="^steps"):
        either.forecast(0)
    with pytest.raises(ValueError, match="^level"):
        either.forecast_interval(1, level=95)


UNDER_A_CAP = """
import resource
import numpy as np
from gi_sklearn import GISelector, GraphicalInteractionVAR as VAR, datasets

rng = np.random.default_rng(0)
X, wide = rng.standard_normal((20_000, 50)), rng.standard_normal((20, 100_000))
model = VAR().fit(X)
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 300_000_000,) * 2)
for call in [
    lambda: VAR(10**9).fit(X),
    lambda: VAR(900, graph=[]).fit(X),
    lambda: GISelector(orders=[1, 900]).fit(X),
    lambda: GISelector(orders=range(10**9)).fit(X),
    lambda: VAR(horizon=10**12).fit(X),
    lambda: VAR().fit(wide),
    lambda: GISelector().fit(wide),
    lambda: model.forecast(10**10),
    lambda: model.forecast_interval(10**10),
    lambda: model.process_.impulse_response(100_000),
    lambda: model.process_.autocovariances(10**9),
    lambda: model.process_.coherence(np.zeros(10**6)),
    lambda: model.process_.sample(10**11),
    lambda: datasets.make_graphical_var(10, 10**6),
]:
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is set the Linux way")
def test_absurd_sizes_are_refused_under_a_memory_cap():
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert ["above the limit of" in line for line in run.stdout.splitlines()] == [True] * 14
