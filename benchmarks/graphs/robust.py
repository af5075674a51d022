"""Graphs under robust noise: on real noise, on Gaussian data and across 2020, and their cost."""

import numpy as np
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.independence_tests.robust_parcorr import RobustParCorr

from benchmarks import real_noise
from benchmarks.common import at_hand, read, timed
from benchmarks.peers import pcmci_plus
from gi_sklearn import GISelector, GraphicalInteractionVAR, inference
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.metrics import edge_f1

# The method was tuned on the seeds 0 and 1.
SEED = 100
NOISES = ("robust", "gaussian")


def search(noise, **options):
    return GISelector(GraphicalInteractionVAR(noise=noise), **options)


def linked_share(model):
    return model.graph_.sum() / len(model.graph_) / (len(model.graph_) - 1)


def _under_noise(name, n_draws, n_nulls=0):
    """Return the edge F1 over `n_draws` sparse VARs, and the false links in `n_nulls` draws."""
    rng, found, null = np.random.default_rng(SEED), [], []
    for draw in range(n_draws):
        X, graph = real_noise.sparse_var(name, rng)
        ours = [search(noise, select_lags=True).fit(X).graph_ for noise in NOISES]
        theirs = [pcmci_plus(X, test=test)[0] for test in (ParCorr, RobustParCorr)]
        found.append([edge_f1(graph, x) for x in ours + theirs])
        if draw < n_nulls:
            X = real_noise.independent(name, rng, 8000)
            models = [search("robust"), search("robust", select_lags=True), search("gaussian")]
            null.append([linked_share(x.set_params(search="stepwise").fit(X)) for x in models])
    columns = ["F1, robust", "F1, Gaussian", "PCMCI+ ParCorr", "PCMCI+ RobustParCorr"]
    row = {x: f"{y:.3f}" for x, y in zip(columns, np.mean(found, axis=0), strict=True)}
    if null:
        shares = zip(("robust", "with lags", "Gaussian"), np.mean(null, axis=0), strict=True)
        row |= {f"false links, {x}": f"{y:.1%}" for x, y in shares}
    return {"noise from": name, **row}


def _null_rejections(name, n_runs):
    """Return the share of 5% edge tests that reject, among independent series."""
    rng, found = np.random.default_rng(SEED), []
    for _ in range(n_runs):
        X = real_noise.independent(name, rng)
        robust, gaussian = (GraphicalInteractionVAR(2, noise=x).fit(X) for x in NOISES)
        tests = [(gaussian, "classical"), (gaussian, "auto"), (robust, "auto")]
        found.append([inference.edge_tests(x, cov_type=y)["p_value"] for x, y in tests])
    shares = np.less(found, 0.05).mean(axis=(0, 2))
    columns = ("classical errors", "default", "robust noise")
    return {f"rejected, {x}": f"{y:.1%}" for x, y in zip(columns, shares, strict=True)}


def robust_graphs(quick):
    """Edge F1 of sparse VARs of 500 rows, and the pairs linked among independent series."""
    for name in list(real_noise.SETS)[: 1 if quick else None]:
        yield _under_noise(name, 1 if quick else 12, n_nulls=6)


def packaged_noise(quick):
    """Edge F1 of sparse VARs under packaged noise, and the null edges that 5% tests reject."""
    n_draws, n_runs = (1, 1) if quick else (10, 60)
    for name in list(real_noise.PACKAGED)[: 1 if quick else None]:
        yield _under_noise(name, n_draws) | _null_rejections(name, n_runs)


def on_gaussian_data(quick):
    """What robust noise loses where it is not needed: edge F1, and the error on 2,000 new rows."""
    for n_rows, d in [(100, 5), (200, 10), (1000, 10)][: 1 if quick else None]:
        found = []
        for seed in range(SEED, SEED + (2 if quick else 30)):
            X, graph, _ = make_graphical_var(n_rows + 2000, d, order=2, random_state=seed)
            models = [search(noise, search="stepwise").fit(X[:n_rows]) for noise in NOISES]
            errors = [np.mean(x.residuals(X)[n_rows:] ** 2) for x in models]
            weighed = np.ptp(models[0].row_weights(X[:n_rows])) > 0
            found.append([*(edge_f1(graph, x) for x in models), errors[0] / errors[1], weighed])
        robust, gaussian, ratio, weighed = np.mean(found, axis=0)
        yield {
            "data": f"{n_rows} × {d}",
            "F1, robust": f"{robust:.3f}",
            "F1, Gaussian": f"{gaussian:.3f}",
            "forecast error": f"{ratio - 1:+.2%}",
            "fits that weigh rows": f"{weighed:.0%}",
        }


def across_2020(quick):
    """Eight FRED-MD series' changes, fitted to December 2019 and to September 2023."""
    changes = real_noise.fred_md_changes()
    months = read("fred_md_eight_2023").iloc[1:, 0].to_numpy()
    for noise in NOISES[: 1 if quick else None]:
        before, after = (search(noise).fit(x) for x in (changes[months < "2020"], changes))
        weights = after.row_weights(changes)
        yield {
            "noise": noise,
            "edges": f"{len(before.edges_)}, {len(after.edges_)}",
            "edges that differ": len(set(before.edges_) ^ set(after.edges_)),
            "lightest rows": ", ".join(x[:7] for x in months[weights.argsort()[:4]])
            * bool(np.ptp(weights)),
        }


def cost(quick):
    """Seconds for the default search under each kind of noise."""
    sets = {name: lambda name=name: real_noise.series(name) for name in real_noise.SETS}
    for n_rows in (10**4, 10**5, 10**6):
        scales = np.exp(np.sin(np.arange(n_rows) / 50))[:, None]
        sets[f"{n_rows:,} × 5"] = lambda n=n_rows, scales=scales: (
            make_graphical_var(n, 5, random_state=0)[0] * scales
        )
    for name, X in at_hand(list(sets)[-3:-2] if quick else sets, lambda x: sets[x]()):
        robust, gaussian = (timed(search(noise).fit, X, patience=0.5)[1] for noise in NOISES)
        yield {
            "data": name,
            "Gaussian": gaussian,
            "robust": robust,
            "robust over 2 × Gaussian + 1": robust / (2 * gaussian + 1),
        }
