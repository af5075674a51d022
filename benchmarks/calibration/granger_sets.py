"""The level and power of Granger tests between sets of series, only some of which share an edge."""

import numpy as np
from statsmodels.tsa.api import VAR

from benchmarks.calibration.small_samples import graph_of
from gi_sklearn import GraphicalInteractionVAR, VARProcess, inference

FIRST, SECOND, EVEN, ODD = [0, 1, 2, 3], [4, 5, 6, 7], [0, 2, 4, 6], [1, 3, 5, 7]
CHAIN = np.abs(np.subtract.outer(range(8), range(8))) == 1
ALONE = VARProcess([0.5 * np.eye(8)], np.eye(8))
# Each series drives the next, so none drives an earlier one.
FLOW = VARProcess([0.4 * np.eye(8) + 0.3 * np.eye(8, k=-1)], np.eye(8))
SHARED_NOISE = VARProcess([0.4 * np.eye(8)], np.linalg.inv(np.eye(8) - 0.4 * CHAIN))
# Two independent series drive a third. That gives them a weak edge, which a search often misses.
COLLIDER = VARProcess([[[0.5, 0, 0], [0, 0.5, 0], [0.35, 0.35, 0.5]]], np.eye(3))


class HeavyTails:
    """`FLOW`, with noise from a multivariate t distribution of four degrees of freedom."""

    def sample(self, n_rows, seed):
        """Return rows, as `VARProcess.sample` does."""
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((50 + n_rows, 8)) / np.sqrt(rng.chisquare(4, (50 + n_rows, 1)))
        for t in range(1, len(X)):
            X[t] += FLOW.coef[0] @ X[t - 1]
        return X[50:]


def through_a_third(effect=0.25, tie=0.3):
    """Return a process in which series 2 drives 0, although they share no edge.

    Series 2 drives 1, whose noise is tied to that of 0. The entry of Γⁱ(1) = -Σ⁻¹ A for the pair
    (0, 2) is then zero only if ``A[0, 2] = tie * effect``.
    """
    coef, precision = 0.4 * np.eye(8), np.eye(8)
    coef[1, 2], coef[0, 2] = effect, tie * effect
    precision[0, 1] = precision[1, 0] = -tie
    return VARProcess([coef], np.linalg.inv(precision))


def rejections(n_runs, truth, graph, n_rows, order, caused, causing, peer=False):
    """Return the share of runs in which our 5% test rejects, or that of statsmodels' full VAR."""
    p_values = []
    for seed in range(n_runs):
        X = truth.sample(n_rows, 20_000 + seed)
        if peer:
            p_values.append(VAR(X).fit(order).test_causality(caused, causing).pvalue)
        else:
            model = GraphicalInteractionVAR(order, graph=graph).fit(X)
            p_values.append(inference.granger_causality(model, caused, causing).p_value)
    return float(np.mean(np.less(p_values, 0.05)))


# The truth, the graph, the rows, the order, and the caused and causing series.
NULLS = {
    "independent, ring": (ALONE, graph_of("ring", 8), 45, 3, EVEN, ODD),
    "independent, star, to the hub": (ALONE, graph_of("star", 8), 72, 3, [0], ODD),
    "independent, star, from the hub": (ALONE, graph_of("star", 8), 72, 3, ODD, [0]),
    "independent, dense": (ALONE, graph_of("dense", 8), 500, 2, FIRST, SECOND),
    "against a flow, short": (FLOW, CHAIN, 40, 2, FIRST, SECOND),
    "against a flow, long": (FLOW, CHAIN, 1000, 2, FIRST, SECOND),
    "shared noise": (SHARED_NOISE, CHAIN, 1000, 2, EVEN, ODD),
    "shared noise, no edge": (SHARED_NOISE, CHAIN, 1000, 2, [0], [2]),
    "independent, no edge": (ALONE, CHAIN, 1000, 2, [0], [2]),
    "heavy tails, no edge": (HeavyTails(), CHAIN, 1000, 1, [2], [0]),
    "heavy tails, sets": (HeavyTails(), CHAIN, 1000, 1, [2, 3], [0]),
    "a missed edge": (COLLIDER, [(0, 2), (1, 2)], 500, 1, [0], [1]),
    "beside a missed edge": (COLLIDER, [(0, 2), (1, 2)], 500, 1, [0], [2]),
    "a missed edge, sets": (COLLIDER, [(0, 2), (1, 2)], 500, 1, [0], [1, 2]),
}
EFFECTS = {
    "with a flow": (FLOW, CHAIN, 100, 2, SECOND, FIRST),
    "through a third series": (through_a_third(), CHAIN, 300, 1, [0], [2]),
}


def granger_sets(quick):
    """Rejections of 5% tests in 1,000 runs, for true nulls and for effects."""
    for kind, designs in [("no effect", NULLS), ("an effect", EFFECTS)]:
        for label, design in designs.items():
            ours, peer = (rejections(1 if quick else 1000, *design, x) for x in (False, True))
            row = {"": label, "truth": kind, "rows": design[2]}
            yield row | {"ours": f"{ours:.1%}", "statsmodels": f"{peer:.1%}"}
