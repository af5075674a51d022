"""How often the intervals of a `DirectedVAR`, and bootstrap bands, cover the truth."""

import numpy as np

from gi_sklearn import AdjustedGI, DirectedVAR, GraphicalInteractionVAR, VARProcess
from gi_sklearn._process.recursion import drive
from gi_sklearn._process.yule_walker import roots
from gi_sklearn.inference import impulse_response


def linked_var(d, rng, sizes=(0.25, 0.5)):
    """Return a VAR(2) with own lags, as many arrows as series, and two thirds as many links."""
    pairs = np.transpose(np.triu_indices(d, 1))
    while True:
        coef, precision = np.zeros((2, d, d)), np.eye(d)
        coef[0] = np.diag(rng.uniform(0.2, 0.8, d))
        source, target = rng.permuted(rng.permutation(pairs)[:d], axis=1).T
        signs = rng.choice([-1, 1], (2, d))
        coef[rng.integers(2, size=d), target, source] = rng.uniform(*sizes, d) * signs[0]
        a, b = rng.permutation(pairs)[: 2 * d // 3].T
        precision[a, b] = precision[b, a] = rng.uniform(0.25, 0.45, len(a)) * signs[1, : len(a)]
        if np.abs(roots(coef)).max() < 0.95 and np.linalg.eigvalsh(precision)[0] > 0.1:
            return VARProcess(coef, np.linalg.inv(precision))


def true_model(process, **settings):
    """Return a `DirectedVAR` that is given the arrows and links of a process."""
    arrows = [(j, i, u + 1) for u, i, j in np.argwhere(process.coef).tolist()]
    linked = np.abs(np.linalg.inv(process.noise_covariance)) > 1e-9
    return DirectedVAR(process.order, arrows=arrows, links=linked, **settings)


def _rows(process, n, case, rng):
    if "bursts" in case:
        sizes = np.exp(np.convolve(rng.normal(size=n + 119), np.ones(20) / 9, "valid"))
        shocks = rng.multivariate_normal(process.location, process.noise_covariance, n + 100)
        return drive(process.coef, shocks * sizes[:, None], np.array([0, n + 100]))[100:]
    if "recordings" in case:
        return [
            process.sample(30, rng) + 3 * rng.normal() * ("centred" in case) for _ in range(n // 30)
        ]
    X = process.sample(n, rng)
    return np.where(rng.random(X.shape) < 0.15 * ("missing" in case), np.nan, X)


def covered(n, case, runs, seed=0):
    """Return the shares of the arrows, and of the links, whose 95% intervals hold the truth."""
    rng, arrows, links = np.random.default_rng(seed), [], []
    for _ in range(runs):
        process = linked_var(6, rng)
        model = true_model(process, noise="robust" if "robust" in case else "gaussian")
        X = _rows(process, n, case, rng)
        if "centred" in case:
            model = AdjustedGI(model, per_recording="center").fit(X).estimator_
        else:
            model.fit(X)
        table = model.arrows_
        truth = process.coef[table["lag"] - 1, table["target"], table["source"]]
        arrows += [*(table["lower"] < truth) & (truth < table["upper"])]
        table = model.links_
        truth = -np.linalg.inv(process.noise_covariance)[*np.transpose(table["edge"])]
        links += [*(table["lower"] < truth) & (truth < table["upper"])]
    return np.mean(arrows), np.mean(links)


def intervals(quick):
    """Coverage of the 95% intervals of given arrows and links, in 300 VARs of six series."""
    cases = [(n, "complete") for n in (60, 200, 1000)] + [(300, "15% missing")]
    cases += [(600, x) for x in ("recordings", "centred recordings", "bursts", "bursts, robust")]
    for n, case in cases:
        arrows, links = covered(n, case, 2 if quick else 300)
        yield {"rows": n, "data": case, "arrows": f"{arrows:.1%}", "links": f"{links:.1%}"}


def band_coverage(model, n, root, runs, count, seed=0):
    """Return the coverage of orthogonal responses by step, with a bootstrap and without."""
    rng, found = np.random.default_rng(seed), []
    coef, factor = np.array([[[root, 0], [0.5, 0.5]]]), np.linalg.cholesky([[1, 0.3], [0.3, 1]])
    truth = np.array([np.linalg.matrix_power(coef[0], h) @ factor for h in range(17)])
    for _ in range(runs):
        model.fit(
            drive(coef, rng.normal(size=(n + 100, 2)) @ factor.T, np.array([0, n + 100]))[100:]
        )
        options = {"orthogonal": True, "random_state": rng}
        bands = (impulse_response(model, 16, n_resamples=x, **options) for x in (count, None))
        found.append([((x.lower <= truth) & (truth <= x.upper))[1:, :, 0] for x in bands])
    return np.mean(found, axis=(0, 3))


def bootstrap(quick):
    """Coverage of 95% bands at steps 1 to 16, for the persistent shock of Kilian's design."""
    directed = DirectedVAR(1, arrows=None, links=None)
    cases = [(directed, 100, x) for x in (0.9, 0.97, 1)] + [(directed, 300, 0.99)]
    for model, n, root in [*cases, (GraphicalInteractionVAR(1), 100, 0.97)]:
        ours, delta = band_coverage(model, n, root, *((2, 20) if quick else (200, 200)))
        yield {"model": type(model).__name__, "rows": n, "root": root} | {
            "bootstrap": f"{ours.mean():.1%}",
            "its lowest step": f"{ours.min():.1%}",
            "delta method": f"{delta.mean():.1%}",
        }
