"""How often groups from one process differ in a link, if one has less data than the other.

Each group has 30 recordings, and each link gets Welch's test at 5%.
"""

import numpy as np
from scipy import stats

from gi_sklearn import GIConnectivity, GraphicalInteractionVAR
from gi_sklearn.datasets import make_graphical_var

# The first group's rows and share of missing cells. The second has 300 complete rows.
DESIGNS = {"100 rows": (100, 0.0), "50 rows": (50, 0.0), "30% missing": (300, 0.3)}
MEASURES = {
    "correlation": {},
    "coherence": {"kind": "partial_coherence"},
    "coherence, 0-0.05": {"kind": "partial_coherence", "band": (0, 0.05)},
    "coherence, 0.2-0.25": {"kind": "partial_coherence", "band": (0.2, 0.25)},
}


def unequal_lengths(quick):
    """The share of rejections; odd seeds fit the complete graph, which has null links."""
    rejected = {}
    for seed in range(1 if quick else 60):
        X, graph, _ = make_graphical_var(60 * 300, 5, order=2, random_state=seed)
        X, draws = X.reshape(60, 300, 5), np.random.default_rng(seed).random((30, 300, 5))
        model = GraphicalInteractionVAR(2, graph=None if seed % 2 else graph, tol=1e-6)
        for measure, options in list(MEASURES.items())[: 1 if quick else None]:
            step = GIConnectivity(model, vectorize=True, **options).fit(X)
            second = step.transform(X[30:])
            links = second.any(axis=0)
            for design, (n_rows, missing) in list(DESIGNS.items())[: 1 if quick else None]:
                first = step.transform(np.where(draws < missing, np.nan, X[:30])[:, :n_rows])
                test = stats.ttest_ind(first[:, links], second[:, links], equal_var=False)
                rejected.setdefault((design, measure), []).extend(test.pvalue < 0.05)
    for (design, measure), found in sorted(rejected.items()):
        yield {
            "first group": design,
            "measure": measure,
            "rejects": f"{np.mean(found):.1%}",
            "links": len(found),
        }
