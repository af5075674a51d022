"""One fit, against the paper's algorithm and a general convex solver."""

import numpy as np

from benchmarks import peers
from benchmarks.common import timed
from gi_sklearn import GraphicalInteractionVAR
from gi_sklearn.datasets import make_graphical_var

PEERS = {
    "paper's algorithm": peers.papers_algorithm,
    "semidefinite programme": peers.semidefinite_programme,
}


def single_fits(quick):
    """One whole fit at order 3, on 4,386 simulated rows with mean degree 2.5."""
    for d in (5,) if quick else (5, 10, 20):
        X, graph, _ = make_graphical_var(4386, d, order=3, mean_degree=2.5, random_state=0)
        model, ours = timed(GraphicalInteractionVAR(3, graph=graph).fit, X)
        log_det = np.linalg.slogdet(model.noise_covariance_)[1]
        for name, peer in PEERS.items():

            def whole_fit(solve=peer, X=X, graph=graph):
                return solve(peers.moments_of(X, 3), 3, graph)

            value, theirs = timed(whole_fit)
            yield {
                "series": d,
                "peer": name,
                "ours (ms)": 1e3 * ours,
                "peer (ms)": 1e3 * theirs,
                "times faster": theirs / ours,
                "difference in log det": f"{abs(value - log_det):.0e}",
            }
