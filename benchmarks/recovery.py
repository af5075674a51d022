"""Finding a known graph, against GraphicalLassoCV."""

import numpy as np

from benchmarks.common import numbers, read, timed, timed_with_peak
from benchmarks.peers import graphical_lasso
from gi_sklearn import GISelector
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.metrics import edge_f1


def _links(name, columns):
    position = {column: j for j, column in enumerate(columns)}
    return [(position[a], position[b]) for a, b in read(name).to_numpy()]


def simulated(quick):
    """Simulated series of order 2 and mean degree 2.5."""
    cases = [(30, 10_000, [2]), (100, 4000, [2]), (100, 4000, range(7))]
    cases += [(100, 10_000, [2]), (200, 10_000, [2]), (300, 10_000, [2])]
    for d, n_rows, orders in cases[:1] if quick else cases:
        X, graph, _ = make_graphical_var(n_rows, d, order=2, mean_degree=2.5, random_state=0)
        selector, ours, peak = timed_with_peak(GISelector(orders=orders).fit, X)
        lasso, theirs = timed(graphical_lasso, X)
        yield {
            "series": d,
            "rows": f"{n_rows:,}",
            "orders": "2" if len(orders) == 1 else "0 to 6",
            "F1": edge_f1(graph, selector),
            "lasso F1": edge_f1(graph, lasso),
            "time (s)": ours,
            "lasso (s)": theirs,
            "time ratio": ours / theirs,
            "peak (MB)": peak / 1e6,
        }


def real_wide(quick):
    """Wide real data at one order. The Danube's truth is its river links."""
    danube = np.log(numbers("danube_1960_2009"))
    cases = [("Danube, logs", danube, 2, _links("danube_edges", danube.columns))]
    if not quick:
        cases.append(("fMRI", numbers("fmri_hcp_89"), 1, None))
    for name, X, order, truth in cases:
        selector, ours = timed(GISelector(orders=[order]).fit, X)
        lasso, theirs = timed(graphical_lasso, X)
        yield {
            "data": f"{name} ({X.shape[1]})",
            "order": order,
            "edges": len(selector.edges_),
            "lasso edges": lasso.sum() // 2,
            "F1": edge_f1(truth, selector) if truth else "",
            "lasso F1": edge_f1(truth, lasso) if truth else "",
            "time (s)": ours,
            "lasso (s)": theirs,
            "time ratio": ours / theirs,
        }


def netsim(quick):
    """Edge F1 on NetSim: the mean over single subjects of 200 rows, and all 50 pooled."""
    for simulation in (1,) if quick else (1, 2):
        data = read(f"netsim_sim{simulation}_50subjects")
        X = data.filter(regex=r"n\d")
        truth = _links(f"netsim_sim{simulation}_edges", X.columns)
        subjects = [part for _, part in X.groupby(data["subject"])][: 3 if quick else None]
        finders = {
            'cross_orders="all"': lambda part: GISelector(cross_orders="all", n_best=1).fit(part),
            "default": lambda part: GISelector(n_best=1).fit(part),
            "lasso": graphical_lasso,
        }
        row = {"simulation": f"{simulation} ({X.shape[1]} series)"}
        for name, find in finders.items():
            graphs, times = zip(*(timed(find, x, patience=0) for x in subjects), strict=True)
            score = np.mean([edge_f1(truth, graph) for graph in graphs])
            row[name] = f"{score:.2f} in {np.mean(times):.2f} s"
        row["pooled"] = edge_f1(truth, GISelector().fit(X, groups=data["subject"]))
        row["pooled lasso"] = edge_f1(truth, graphical_lasso(X))
        yield row
