"""The level of tests after many short recordings have each been centred, or standardised."""

from unittest import mock

import numpy as np

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR, inference

CHAIN = [(0, 1), (1, 2), (2, 3)]
# The recordings, their rows, each series' own coefficient, and that of the series before it.
DESIGNS = [
    (10, 30, 0.5, 0.35),
    (100, 30, 0.5, 0.35),
    (150, 60, 0.5, 0.35),
    (100, 30, 0.8, 0.15),
    (100, 30, 0.9, 0.15),
]


def flow(own, cross):
    """Return the coefficients of four series, each of which drives the next."""
    return own * np.eye(4) + cross * np.eye(4, k=-1)


def subjects(n_recordings, n_rows, coef, seed):
    """Return a 3-D array of stationary recordings of a VAR(1)."""
    X = np.random.default_rng(seed).standard_normal((n_recordings, 100 + n_rows, len(coef)))
    for t in range(1, X.shape[1]):
        X[:, t] += X[:, t - 1] @ coef.T
    return X[:, 100:]


def uncorrected_fit(model, recordings):
    """Centre each recording, and fit a GraphicalInteractionVAR that does not allow for it."""
    with mock.patch("gi_sklearn._estimator.with_centring", lambda series: series):
        return model.fit([x - np.nanmean(x, axis=0) for x in recordings])


def rejections(model):
    """Return the shares of the reversed directions, and of the absent edges, that are rejected."""
    directions, edges = inference.granger_tests(model), inference.edge_tests(model)
    backwards = np.greater(directions["causing"], directions["caused"])
    absent = [tuple(edge) not in CHAIN for edge in edges["edge"]]
    return [
        (x["p_value"][at] < 0.05).mean() for x, at in [(directions, backwards), (edges, absent)]
    ]


def centred(quick):
    """How often 5% tests reject a reversed direction, an absent edge, and white residuals."""
    model = GraphicalInteractionVAR(graph=CHAIN)
    for n_recordings, n_rows, own, cross in DESIGNS:
        found = {"uncorrected": [], "center": [], "standardize": []}
        for seed in range(1 if quick else 400):
            X = subjects(n_recordings, n_rows, flow(own, cross), 30_000 + seed)
            found["uncorrected"].append(rejections(uncorrected_fit(model, X)))
            for how in ("center", "standardize"):
                fitted = AdjustedGI(model, per_recording=how).fit(X)
                not_white = inference.whiteness_test(fitted, X).p_value < 0.05
                found[how].append([*rejections(fitted), not_white])
        yield {"recordings": n_recordings, "rows": n_rows, "own lag": own} | {
            how: ", ".join(f"{x:.1%}" for x in np.mean(runs, axis=0)) for how, runs in found.items()
        }
