"""Whether tests keep their level with three rows for each coefficient of an equation."""

from collections import defaultdict

import numpy as np
from scipy.signal import lfilter
from sklearn.base import clone

from gi_sklearn import GraphicalInteractionVAR, inference


def graph_of(kind, d):
    """Return a complete, empty, ring or star graph, or a random one with 60% of the edges."""
    i, j = np.indices((d, d))
    upper = (i < j) & {
        "complete": True,
        "empty": False,
        "ring": (j - i == 1) | (j - i == d - 1),
        "star": i == 0,
        "dense": np.random.default_rng(0).random((d, d)) < 0.6,
    }[kind]
    return upper | upper.T


def pair_p_values(model, X, groups):
    """Return the p-values of the edge and Granger tests, and the least after Holm's adjustment."""
    pairs, d = inference.edge_tests(model), X.shape[1]
    found = {
        "present edges": pairs["p_value"][pairs["in_graph"]],
        "absent edges": pairs["p_value"][~pairs["in_graph"]],
        "edges, Holm": [pairs["p_adjusted"].min()],
    }
    if model.order and model.edges_:
        table = inference.granger_tests(model)
        sets = inference.granger_causality(model, list(range(d // 2)), list(range(d // 2, d)))
        found["Granger"], found["Granger, Holm"] = table["p_value"], [table["p_adjusted"].min()]
        found["Granger, sets"] = [sets.p_value]
    return found


def deviance_p_values(model, X, groups):
    """Test the empty graph against the model, or against the complete graph if that is empty."""
    models = [clone(model).set_params(graph=[]).fit(X, groups=groups)] if model.edges_ else []
    return {"deviance": [inference.deviance_test(*models, model).p_value]}


def levels(
    n_runs,
    n_rows,
    d,
    order,
    graph="complete",
    missing=0.0,
    length=None,
    root=0.5,
    tests=(pair_p_values, deviance_p_values),
    **options,
):
    """Return the share of true nulls that each test rejects at 5%.

    The series are independent autoregressions, so every null is true. With `length`, the rows are
    recordings of so many rows. A rate after Holm's adjustment is the share of runs that reject any.
    """
    rng, seen, rows = np.random.default_rng(1), defaultdict(list), length or n_rows
    groups, edges = np.arange(n_rows) // rows, graph_of(graph, d)
    for _ in range(n_runs):
        noise = rng.standard_normal((n_rows // rows, 30 + rows, d))
        X = lfilter([1], [1, -root * (order > 0)], noise, axis=1)[:, 30:].reshape(n_rows, d)
        X[rng.random(X.shape) < missing] = np.nan
        model = GraphicalInteractionVAR(order, graph=edges, **options).fit(X, groups=groups)
        for test in tests:
            for name, p_values in test(model, X, groups).items():
                seen[name].extend(p_values)
    return {name: float(np.mean(np.less(x, 0.05))) for name, x in seen.items() if x}


DESIGNS = [
    {"n_rows": 180, "d": 10, "order": 6},
    {"n_rows": 180, "d": 10, "order": 6, "taper": 0.5},
    {"n_rows": 72, "d": 6, "order": 4, "cross_order": 0},
    {"n_rows": 36, "d": 2, "order": 6},
    {"n_rows": 36, "d": 4, "order": 3},
    {"n_rows": 60, "d": 20, "order": 1},
    {"n_rows": 30, "d": 10, "order": 0},
    {"n_rows": 72, "d": 8, "order": 3, "root": 0.9},
    {"n_rows": 36, "d": 8, "order": 4, "graph": "ring"},
    {"n_rows": 72, "d": 8, "order": 3, "graph": "star"},
    {"n_rows": 72, "d": 10, "order": 3, "graph": "dense"},
    {"n_rows": 72, "d": 6, "order": 4, "graph": "empty"},
    {"n_rows": 60, "d": 6, "order": 3, "missing": 0.04},
    {"n_rows": 60, "d": 6, "order": 3, "missing": 0.04, "graph": "empty"},
    {"n_rows": 60, "d": 6, "order": 3, "length": 20},
    {"n_rows": 80, "d": 6, "order": 3, "length": 10},
    {"n_rows": 80, "d": 6, "order": 3, "length": 10, "graph": "empty"},
]
TESTS = [
    "Granger",
    "Granger, sets",
    "Granger, Holm",
    "present edges",
    "absent edges",
    "edges, Holm",
    "deviance",
]


def small_samples(quick):
    """Levels of 5% tests at about three rows for each coefficient, in 400 runs."""
    for design in DESIGNS:
        found = levels(1 if quick else 400, **design)
        label = ", ".join(f"{name}={value}" for name, value in design.items())
        yield {"": label} | {x: f"{found[x]:.1%}" if x in found else "" for x in TESTS}
