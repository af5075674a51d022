"""The level of `difference_tests` after selection, and its power on one changed link."""

from functools import cache, partial

import numpy as np
from scipy.signal import lfilter

from benchmarks import real_noise
from gi_sklearn import GISelector, GraphicalInteractionVAR, inference
from gi_sklearn._process.recursion import drive
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.datasets._sets import _process_of

RING = [(k, (k + 1) % 6) for k in range(6)]
REAL = ("stock indices", "exchange rates", "Danube")


def search(noise="gaussian", orders=(1, 2, 3), **options):
    template = GraphicalInteractionVAR(noise=noise)
    return GISelector(template, orders=orders, search="stepwise", n_best=1, **options)


def any_process(rng, d, order):
    return make_graphical_var(10, d, order=order, random_state=rng)[2]


def gaussian(rng, lengths=(1000, 300), d=6, order=2):
    process = any_process(rng, d, order)
    return [process.sample(n, rng) for n in lengths]


def with_gaps(rng):
    first, second = gaussian(rng, (600, 400), 4, 1)
    return first, np.where(rng.random(second.shape) < 0.15, np.nan, second)


def recordings(rng):
    process = any_process(rng, 4, 1)
    return [[process.sample(n, rng) for _ in range(k)] for k, n in ((10, 60), (20, 20))]


def driven(rng, noises):
    """Return the rows of one process under each of two runs of noise."""
    process = any_process(rng, 6, 1)
    factor = np.linalg.cholesky(process.noise_covariance)
    return [drive(process.coef, x @ factor.T, np.array([0, len(x)])) for x in noises]


def real(rng, names=REAL):
    """Drive a process with two runs of a set's noise, each at unit variances."""
    name = rng.choice(names)
    noises = [real_noise.shocks(name, rng, n)[:, :6] for n in (1000, 500)]
    return driven(rng, [x / x.std(axis=0) for x in noises])


def one_period(rng):
    """Drive a process with every third row of one run of real noise, and with the rest."""
    noise = real_noise.shocks(rng.choice(REAL), rng, 1500)[:, :6]
    noise, third = noise / noise.std(axis=0), np.arange(1500) % 3 == 0
    return driven(rng, [noise[~third], noise[third]])


def wandering(rng, n_levels):
    """Drive a process with noise whose size wanders, for all series alike or for each."""
    logs = [lfilter([0.15], [1, -0.97], rng.normal(size=(n_levels, n))).T for n in (1000, 500)]
    return driven(rng, [rng.normal(size=(len(x), 6)) * np.exp(x) for x in logs])


def jumping(rng):
    """Drive a process with noise whose size is drawn anew every 25 rows, for each series."""
    sizes = np.exp(0.7 * rng.normal(size=(2, 20, 6))).repeat(25, axis=1)
    return driven(rng, rng.normal(size=sizes.shape) * sizes)


def bursts(rng):
    """Drive a process with even noise, and with noise that has fivefold bursts."""
    even, uneven = (rng.normal(size=(n, 6)) for n in (1000, 500))
    uneven[rng.random(10).repeat(50) < 0.2] *= 5
    return driven(rng, [even, uneven])


def blocks(rng, name, size=100, count=14):
    """Deal blocks of real rows at random to two groups. The links drift from block to block."""
    X = real_noise.series(name)[:, :6]
    start = rng.integers(len(X) - size * count)
    dealt = rng.permutation(count) < count // 2
    rows = X[start : start + size * count].reshape(count, size, -1)
    return np.vstack(rows[dealt]), np.vstack(rows[~dealt])


@cache
def ring(weight):
    """Return a process on a ring, with the link (0, 1) times `weight`."""
    process = make_graphical_var(10, 6, graph=RING, strength=0.8, random_state=0)[2]
    inverse = -process.partial_correlations()
    np.fill_diagonal(inverse[0], 1)
    inverse[:, [0, 1], [1, 0]] *= weight
    return _process_of(inverse)


def changed(rng, weight, n_rows):
    return ring(1).sample(n_rows, rng), ring(weight).sample(n_rows, rng)


def tables(draw, estimators, n_runs, seed=1):
    """Yield the tests of two fits, the second in other units."""
    rng = np.random.default_rng(seed)
    for _ in range(n_runs):
        first, second = draw(rng)
        second = second * 10 ** rng.uniform(-2, 2, np.shape(second)[-1])
        yield inference.difference_tests(estimators[0].fit(first), estimators[1].fit(second))


def both(**options):
    return search(**options), search(**options)


# Each design's data, estimators and runs.
NULLS = {
    "6 series, 1,000 and 300 rows": (gaussian, both(), 300),
    "6 series, 150 and 80 rows": (partial(gaussian, lengths=(150, 80), order=1), both(), 300),
    "orders 1 and 3": (partial(gaussian, order=1), (search(orders=[1]), search(orders=[3])), 200),
    "20 series, 400 and 200 rows, select_lags": (
        partial(gaussian, lengths=(400, 200), d=20, order=1),
        both(orders=(1, 2), select_lags=True),
        150,
    ),
    "15% missing": (with_gaps, both(orders=(1, 2)), 150),
    "recordings": (recordings, both(orders=(1, 2)), 150),
    "shared volatility": (partial(wandering, n_levels=1), both(orders=(1, 2)), 150),
    "volatility by series": (partial(wandering, n_levels=6), both(orders=(1, 2)), 150),
    **{f"noise of {x}": (partial(real, names=[x]), both(orders=(1, 2)), 150) for x in REAL},
    "jumps by series": (jumping, both(orders=(1, 2)), 100),
    "bursts in one": (bursts, both(orders=(1, 2)), 150),
    **{f"blocks of {x}": (partial(blocks, name=x), both(orders=(1, 2)), 100) for x in REAL},
    "robust fits, noise of one period": (one_period, both(orders=(1, 2), noise="robust"), 80),
    # This is no true null for such fits: they follow a series' typical noise, which does differ.
    "robust fits, noise of two periods": (real, both(orders=(1, 2), noise="robust"), 150),
}
CHANGES = {
    f"link {what}, {n_rows:,} rows each": (partial(changed, weight=weight, n_rows=n_rows), 100)
    for what, weight, n_rows in (("gone", 0, 300), ("halved", 0.5, 2000))
}


def rates(found, link=None):
    """Return how often true nulls are rejected, and how often a changed `link` is found."""
    any_false, p_values, hits = [], [], []
    for table in found:
        null = np.array([edge != link for edge in table["edge"]], dtype=bool)
        any_false.append((table["p_adjusted"][null] < 0.05).any())
        hits.append((table["p_adjusted"][~null] < 0.05).any())
        p_values.extend(table["p_value"][null])
    return {
        "runs": len(hits),
        "any false difference": f"{np.mean(any_false):.1%}",
        "single tests": f"{np.mean(np.less(p_values, 0.05)):.1%}",
        "link found": f"{np.mean(hits):.0%}" if link else "",
    }


def differences(quick):
    """How often 5% tests of differences reject, with Holm's adjustment and without."""
    for name, (draw, n_runs) in CHANGES.items():
        yield {"": name} | rates(tables(draw, both(), 1 if quick else n_runs), link=(0, 1))
    for name, (draw, estimators, n_runs) in NULLS.items():
        if quick and name.startswith(("20 series", "robust")):
            continue
        yield {"": name} | rates(tables(draw, estimators, 1 if quick else n_runs))
