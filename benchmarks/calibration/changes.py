"""Whether the tests of a changed network keep their level, and what they find."""

from functools import partial

import numpy as np

from benchmarks import real_noise
from benchmarks.calibration import uneven_noise
from benchmarks.common import at_hand
from gi_sklearn import GISelector, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn.datasets import make_graphical_var


def linked(rng):
    return make_graphical_var(1000, 6, order=2, random_state=rng)[0]


def linked_burst(rng):
    return linked(rng) * np.repeat([1, 4, 1], [500, 200, 300])[:, None]


def linked_outage(rng):
    X = linked(rng)
    X[600:, 0] = X[rng.random(X.shape) < 0.03] = np.nan
    return X


NULLS = {
    "Gaussian": linked,
    "a burst": linked_burst,
    "gaps and an outage": linked_outage,
    "25 series": lambda rng: make_graphical_var(400, 25, order=2, random_state=rng)[0],
    "wandering volatility": uneven_noise.wandering,
} | {
    x: partial(real_noise.independent, x, n_rows=1000)
    for x in real_noise.PACKAGED | real_noise.SETS
}


def rejections(draw, runs):
    """Return the shares of runs in which each test finds a change."""
    rng, found = np.random.default_rng(0), []
    for _ in range(runs):
        model, cut = GraphicalInteractionVAR(2).fit(X := draw(rng)), int(0.6 * len(X))
        difference = inference.network_difference(model, X[:cut], X[cut:], random_state=rng)
        changes = inference.change_points(model, X, random_state=rng)
        found.append([len(changes["row"]) > 0, difference.p_value <= 0.05])
    return np.mean(found, axis=0)


def levels(quick):
    """The share of 200 runs with no change in which each 5% test rejects."""
    for name, _ in at_hand(NULLS, lambda x: NULLS[x](np.random.default_rng(0))):
        found = rejections(NULLS[name], 1 if quick else 200)
        yield {"noise": name, "change_points": f"{found[0]:.1%}", "difference": f"{found[1]:.1%}"}


def chain(strengths, lagged):
    """Return a chain of six series with some memory, whose links act at once or a row later."""
    links = np.diag(strengths, -1)
    if lagged:
        return VARProcess([0.3 * np.eye(6) + 1.05 * links], np.eye(6))
    return VARProcess([0.3 * np.eye(6)], np.linalg.inv(np.eye(6) - links - links.T))


def lost_link(lagged, runs, seed=0):
    """Return the shares of runs that find the change, within 80 rows, and with its edge."""
    rng, found = np.random.default_rng(seed), []
    before, after = chain([0.3] * 5, lagged), chain([0.3, 0.3, 0, 0.3, 0.3], lagged)
    for _ in range(runs):
        X = np.vstack([before.sample(1000, rng), after.sample(1000, rng)])
        table = inference.change_points(GISelector(orders=[1, 2]).fit(X), X, random_state=rng)
        near = np.abs(table["row"] - 1000) <= 80
        named = [x and (2, 3) in edges for x, edges in zip(near, table["edges"], strict=True)]
        found.append([len(near) > 0, near.any(), any(named), len(near) > 1])
    return np.mean(found, axis=0)


def power(quick):
    """One link of strength 0.3 is lost halfway through 2,000 rows, in 200 runs."""
    for lagged in (False, True):
        shares = (f"{x:.0%}" for x in lost_link(lagged, 1 if quick else 200))
        columns = ["found", "within 80 rows", "and named", "further changes"]
        yield {
            "link": "lagged" if lagged else "same row",
            **dict(zip(columns, shares, strict=True)),
        }


def slight_differences(quick):
    """Power at 300 rows each, if all five links of a chain fall from 0.3 to 0.17."""
    rng, found = np.random.default_rng(0), []
    for _ in range(2 if quick else 200):
        sets = [chain([x] * 5, False).sample(300, rng) for x in (0.3, 0.17)]
        selector = GISelector(orders=[1])
        each = inference.difference_tests(*(GISelector(orders=[1]).fit(x) for x in sets))
        whole = inference.network_difference(selector.fit(sets), *sets, random_state=rng)
        found.append([whole.p_value <= 0.05, (each["p_adjusted"] <= 0.05).any()])
    yield dict(zip(["network_difference", "difference_tests"], np.mean(found, 0), strict=True))
