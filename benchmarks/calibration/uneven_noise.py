"""Whether edge and Granger tests keep their level under uneven noise and uneven gaps."""

import warnings
from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks import real_noise
from benchmarks.common import at_hand
from gi_sklearn import GISelector, GraphicalInteractionVAR, inference


def autoregressions(noise, memory=0.3):
    return lfilter([1], [1, -memory], noise, axis=0)


def gaussian(rng, n_rows=1000, d=4):
    return autoregressions(rng.normal(size=(n_rows, d)))


def loud_quarter(rng):
    return autoregressions(rng.normal(size=(1000, 4)) * np.repeat([3, 1], [250, 750])[:, None])


def wandering(rng):
    level = np.exp(lfilter([0.15], [1, -0.97], rng.normal(size=1000)))
    return autoregressions(rng.normal(size=(1000, 4)) * level[:, None])


def subjects(rng, low=0.0, high=0.8):
    """Return 20 recordings, each with its own memory."""
    memories = rng.uniform(low, high, 20)
    return [autoregressions(rng.normal(size=(250, 3)), x)[50:] for x in memories]


def nights(rng):
    X = gaussian(rng, 1440)
    X[(np.arange(1440) % 12 >= 7) | (rng.random(1440) < 0.25)] = np.nan
    return X


def scattered(rng, draw=wandering):
    X = draw(rng)
    return np.where(rng.random(X.shape) < 0.3, np.nan, X)


def late_start(rng, draw=gaussian):
    X = draw(rng)
    X[:800, 0] = np.nan
    return X


def levels(draw, n_runs, order=1, noise="gaussian", cov_type="auto", seed=1):
    """Return the share of true nulls that 5% tests reject, and of fits with robust errors.

    Wald and Granger tests are those of the complete graph, and score tests of the empty one.
    """
    rng, found = np.random.default_rng(seed), []
    for _ in range(n_runs):
        X = draw(rng)
        with warnings.catch_warnings(action="ignore"):
            full = GraphicalInteractionVAR(order, noise=noise).fit(X)
            empty = GraphicalInteractionVAR(order, graph=[], noise=noise).fit(X)
            p_values = [
                inference.edge_tests(full, cov_type=cov_type)["p_value"],
                inference.edge_tests(empty, cov_type=cov_type)["p_value"],
                inference.granger_tests(full, cov_type=cov_type)["p_value"],
                inference.deviance_test(empty, cov_type=cov_type).p_value,
            ]
        rejected = [np.mean(np.less(x, 0.05)) for x in p_values]
        found.append([*rejected, full._fit_result_.unevenness.found])
    names = ["Wald", "score", "Granger", "deviance", "found uneven"]
    return dict(zip(names, np.mean(found, axis=0), strict=True))


def search_warnings(draw, n_runs, seed=1):
    """Return the shares of Gaussian searches that warn of the noise, and with false edges."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(n_runs):
        with warnings.catch_warnings(record=True, action="always") as caught:
            edges = GISelector(orders=[1], search="stepwise").fit(draw(rng)).edges_
        codes = {getattr(x.message, "code", None) for x in caught}
        found.append(["search.uneven_noise" in codes, bool(edges)])
    return dict(zip(["search warns", "false edge"], np.mean(found, axis=0), strict=True))


# Each design's data, order and runs. Many series give many tests, and need fewer runs.
DESIGNS = {
    **{x: (partial(real_noise.independent, x, n_rows=2000), 2, 20) for x in real_noise.SETS},
    "first quarter loud": (loud_quarter, 1, 100),
    "wandering volatility": (wandering, 1, 100),
    "subjects that differ": (subjects, 1, 100),
    "subjects alike": (partial(subjects, low=0.4, high=0.4), 1, 100),
    "Gaussian": (gaussian, 1, 200),
    "Gaussian, 100 rows": (partial(gaussian, n_rows=100), 2, 200),
    "nights missing": (nights, 4, 20),
    "late start": (late_start, 1, 30),
    "late start, wandering volatility": (partial(late_start, draw=wandering), 1, 30),
    "30% missing, wandering volatility": (scattered, 1, 30),
}
FITS = {
    "classical errors": {"cov_type": "classical"},
    "default": {},
    "robust noise": {"noise": "robust"},
}


def uneven_noise(quick):
    """Levels of 5% tests on independent series, under real and simulated uneven noise."""
    for name, _ in at_hand(DESIGNS, lambda x: DESIGNS[x][0](np.random.default_rng(0))):
        draw, order, n_runs = DESIGNS[name]
        for fit, options in FITS.items():
            found = levels(draw, 1 if quick else n_runs, order, **options)
            searched = {} if options else search_warnings(draw, 1 if quick else n_runs)
            shown = {x: f"{value:.1%}" for x, value in (found | searched).items()}
            blank = dict.fromkeys([*found, "search warns", "false edge"], "")
            yield {"": f"{name}, {fit}"} | blank | shown
