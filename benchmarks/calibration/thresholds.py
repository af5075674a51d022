"""How often a pair with no edge crosses the 5% thresholds of the smoothed partial coherence."""

import numpy as np

from gi_sklearn import VARProcess, inference

# Series, rows in a recording, recordings, and each series' first autocorrelation.
CASES = [
    (2, 200, 1, 0.3),
    (5, 500, 1, 0.3),
    (5, 500, 1, 0.9),
    (5, 2000, 1, 0.9),
    (5, 20, 50, 0.3),
    (31, 250, 1, 0.3),
    (31, 250, 1, 0.8),
    (31, 2000, 1, 0.8),
]


def thresholds(quick):
    """Shares of absent links that cross the 5% thresholds of the partial coherence."""
    rng = np.random.default_rng(0)
    for d, length, count, memory in CASES[: 2 if quick else None]:
        process = VARProcess([memory * np.eye(d)], np.eye(d))
        pairs, groups = np.triu_indices(d, 1), np.arange(count).repeat(length)
        each, anywhere = [], []
        for _ in range(10 if quick else 1500 // d):
            X = np.vstack([process.sample(length, rng) for _ in range(count)])
            smooth = inference.smoothed_periodogram(X, groups=groups)
            values = smooth.partial_coherence[:, *pairs]
            each.append((values > smooth.threshold[:, None]).mean(axis=1))
            anywhere.append((values > smooth.simultaneous_threshold[:, None]).any(axis=0))
        yield {
            "series": d,
            "rows": f"{count} × {length}",
            "autocorrelation": memory,
            "degrees of freedom": smooth.df,
            "at one frequency": float(np.mean(each)),
            "at 0 or the highest": float(np.mean(each, axis=0)[[0, -1]].mean()),
            "at any frequency": float(np.mean(anywhere)),
        }
