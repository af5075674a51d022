"""How often the screens of the data warn, with and without cause, and what they cost."""

import warnings
from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

from benchmarks.common import MissingData, read, timed
from gi_sklearn import GISelector
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._messages import collected
from gi_sklearn._screening.assumptions import check_assumptions
from gi_sklearn._screening.drift import find_drift
from gi_sklearn.datasets import make_graphical_var

D = 5
KINDS = {
    "outlier": "OutlierWarning",
    "cycle": "CycleWarning",
    "means": "RecordingMeansWarning",
    "drift": "NonStationaryWarning",
    "own mean": "CollinearityWarning",
}


def simulate(rng, rows, recordings=1, root=0.5, period=None, noise="normal"):
    """Return stationary recordings of five series, each driving the next, and their groups.

    With a `period`, every other series oscillates, and its roots have the modulus `root`.
    """
    shape = recordings, rows + int(8 / (1 - root)), D
    X = rng.standard_normal(shape)
    if noise != "normal":
        X /= np.sqrt(rng.chisquare(5, shape if noise == "t" else (*shape[:2], 1)) / 5)
    for j in range(D):
        taps = [1, -root]
        if period:
            taps = [1, -0.3] if j % 2 else [1, -2 * root * np.cos(2 * np.pi / period), root**2]
        if j:
            X[:, 1:, j] += 0.3 * (1 - root if j % 2 == 0 or not period else 1) * X[:, :-1, j - 1]
        X[:, :, j] = signal.lfilter([1], taps, X[:, :, j], axis=1)
    X = X[:, -rows:].reshape(-1, D)
    return X / X.std(axis=0), np.arange(len(X)) // rows if recordings > 1 else None


def _with(fault, rows, recordings=1, **options):
    def make(rng):
        X, groups = simulate(rng, rows, recordings, **options)
        return fault(X, np.arange(len(X))[:, None], rng), groups

    return make


def _clean(rows, recordings=1, **options):
    return partial(simulate, rows=rows, recordings=recordings, **options)


def _dated(rows, step, zone=None):
    index = pd.date_range("2020", periods=rows, freq=step, tz=zone)
    return _with(lambda X, t, rng: pd.DataFrame(X, index), rows)


def _less_own_mean(X, t, rng):
    return X - np.column_stack([X, rng.standard_normal(len(X))]).mean(axis=1, keepdims=True)


def _wave(period, size):
    return lambda X, t, rng: X + size * np.sin(2 * np.pi * (t / period + rng.random()))


def _evoked(size):
    return lambda X, t, rng: X + size * np.exp(-(((t % 100 - 30) / 6) ** 2))


def _levels(rows, size):
    return lambda X, t, rng: X + size * rng.standard_normal((len(X), D))[t[:, 0] // rows]


CLEAN = {
    "30 rows": _clean(30),
    "60 rows": _clean(60),
    "200 rows": _clean(200),
    "10,000 rows": _clean(10_000),
    "root 0.8, 300 rows": _clean(300, root=0.8),
    "root 0.9, 500 rows": _clean(500, root=0.9),
    "root 0.99, 9,000 rows": _clean(9000, root=0.99),
    "t noise, 60 rows": _clean(60, noise="t"),
    "t noise, 500 rows": _clean(500, noise="t"),
    "t noise, 10,000 rows": _clean(10_000, noise="t"),
    "joint t noise, 2,000 rows": _clean(2000, noise="joint t"),
    "peak of root 0.95, 200 rows": _clean(200, root=0.95, period=10),
    "peak of root 0.99, 200 rows": _clean(200, root=0.99, period=10),
    "peak of root 0.99, 2,000 rows": _clean(2000, root=0.99, period=25),
    "peak of root 0.999, 5,000 rows": _clean(5000, root=0.999, period=12),
    "3,000 recordings of 4, root 0.7": _clean(4, 3000, root=0.7),
    "300 of 10, root 0.9": _clean(10, 300, root=0.9),
    "100 of 20, peak of root 0.97": _clean(20, 100, root=0.97, period=16),
    "30 of 60, root 0.9": _clean(60, 30, root=0.9),
    "50 of 200, t noise": _clean(200, 50, noise="t"),
    "40 of 30, root 0.9 in white noise": _with(
        lambda X, t, rng: X + 0.7 * rng.standard_normal(X.shape), 30, 40, root=0.9
    ),
    "200 of 30": _clean(30, 200),
    "6 of 100, peak of root 0.99": _clean(100, 6, root=0.99, period=10),
    "4 of 10, root 0.9": _clean(10, 4, root=0.9),
    "3 of 100, root 0.7": _clean(100, 3, root=0.7),
    "root 0.8, 60 rows": _clean(60, root=0.8),
    "root 0.8, 100 rows": _clean(100, root=0.8),
    "root 0.95, 500 rows": _clean(500, root=0.95),
    "200 days": _dated(200, "D"),
    "300 weekdays": _dated(300, "B"),
    "3,000 hours in Berlin": _dated(3000, "h", "Europe/Berlin"),
}
# Stationary, but with a memory near a tenth of the rows, which the drift screen warns of.
BORDERLINE = {
    "root 0.8, 40 rows": _clean(40, root=0.8),
    "root 0.9, 100 rows": _clean(100, root=0.9),
    "root 0.9, 200 rows": _clean(200, root=0.9),
}
FAULTY = {
    "a code in 1% of 2,000 rows": _with(lambda X, t, rng: np.where(t % 100, X, -9.0), 2000),
    "one of 2,000 rows 25 deviations off": _with(lambda X, t, rng: X + 25 * (t == 900), 2000),
    "the same at 8 deviations, root 0.97": _with(
        lambda X, t, rng: X + 8 * (t == 900), 5000, root=0.97
    ),
    "10 years of days, cycle of 50%": _with(_wave(365.25, 1.41), 3652),
    "10 years of days, cycle of 10%": _with(_wave(365.25, 0.47), 3652),
    "3 years of days, cycle of 50%": _with(_wave(365.25, 1.41), 1096),
    "10 years of months, cycle of 50%": _with(_wave(12, 1.41), 120),
    "60 trials, evoked 30%": _with(_evoked(2.6), 100, 60),
    "20 trials, evoked 15%": _with(_evoked(1.7), 100, 20),
    "30 of 60, means 50%": _with(_levels(60, 1.0), 60, 30),
    "200 of 30, means 15%": _with(_levels(30, 0.42), 30, 200),
    "60 of 30, a shared mean of 20%": _with(
        lambda X, t, rng: X + 0.5 * rng.standard_normal(60)[t // 30], 30, 60
    ),
    "100 of 12, means 70%": _with(_levels(12, 1.5), 12, 100, root=0.3),
    "60 of 10, means 85%": _with(_levels(10, 2.4), 10, 60),
    "random walks, 500 rows": _with(lambda X, t, rng: rng.normal(size=X.shape).cumsum(0), 500),
    "trend of 30%, 500 rows": _with(lambda X, t, rng: X + t / 220, 500),
    "six less their mean, one dropped": _with(_less_own_mean, 500),
}


def drawn(X, groups):
    """Return the names of the warnings that the screens of a fit give."""
    with collected() as caught:
        check_assumptions(read_recordings(X, groups))
    return {type(item).__name__ for item in caught}


def alarms(quick):
    """Shares of 2,000 simulations of five series that draw each warning."""
    n_runs, rng = 3 if quick else 2000, np.random.default_rng(0)
    for truth, cases in (("clean", CLEAN), ("near a walk", BORDERLINE), ("faulty", FAULTY)):
        for name, make in cases.items():
            runs = [drawn(*make(rng)) for _ in range(n_runs)]
            counts = Counter(kind for run in runs for kind in run)
            shares = {label: counts[kind] / n_runs for label, kind in KINDS.items()}
            shares["any"] = sum(map(bool, runs)) / n_runs
            yield {"data": name, "truth": truth} | {k: f"{x:.1%}" for k, x in shares.items()}


def _drift_verdicts(X):
    """Return the screen's verdict, and the largest KPSS and ADF statistics of the series."""
    from statsmodels.tsa.stattools import adfuller, kpss  # The other tables need no peer.

    # Few lags suit data of order 1, and leave both tests their power.
    lags = int(4 * (len(X) / 100) ** 0.25)
    with warnings.catch_warnings(action="ignore"):
        return (
            find_drift(read_recordings(X)).any(),
            max(kpss(x, nlags=lags)[0] for x in X.T),
            max(adfuller(x, maxlag=1, autolag=None)[0] for x in X.T),
        )


def _fred_md(rows, differenced):
    """Return a maker of random stretches of five series of FRED-MD, in logarithms."""
    table = read("fred_md_current", index_col=0).dropna(how="all")
    levels = table.iloc[1:-2].loc[:, table.iloc[0] == 5].dropna(axis=1)
    values = np.log(levels.loc[:, (levels > 0).all()].to_numpy())
    values = np.diff(values, axis=0) if differenced else values

    def make(rng):
        start = rng.integers(len(values) - rows)
        return values[start : start + rows, rng.choice(values.shape[1], D, replace=False)]

    return make


def _drift_cases(rows, root):
    def stationary(rng, root=0.5):
        return simulate(rng, rows, root=root)[0]

    def walks(rng):
        return rng.standard_normal((rows, D)).cumsum(axis=0)

    cases = {
        f"clean, root {root}": partial(stationary, root=root),
        "five walks": walks,
        "one walk": lambda rng: np.column_stack([walks(rng)[:, 0], stationary(rng)[:, 1:]]),
        "walks in noise": lambda rng: walks(rng) + rng.standard_normal((rows, D)),
        "trend of 30%": lambda rng: stationary(rng) + np.linspace(0, 2.27, rows)[:, None],
    }
    with suppress(MissingData):  # Code 5 marks the series that take one difference of logarithms.
        cases["FRED-MD, levels"] = _fred_md(rows, differenced=False)
        cases["FRED-MD, growth (clean)"] = _fred_md(rows, differenced=True)
    return cases


def drift_tests(quick):
    """Shares of 300 sets of five series that the drift screen, KPSS and ADF call not stationary.

    The limits of KPSS and ADF are set to 2% of false alarms on the first data of each length.
    """
    n_runs = 3 if quick else 300
    for rows, root in ((60, 0.8), (100, 0.8), (500, 0.95)):
        limits, rng = None, np.random.default_rng(rows)  # Absent real data then changes no draw.
        for name, make in _drift_cases(rows, root).items():
            runs = np.array([_drift_verdicts(make(rng)) for _ in range(n_runs)])
            if limits is None:
                limits = [0.5, *np.quantile(runs[:, 1:], 0.98, axis=0)]
            shares = zip(("screen", "KPSS", "ADF"), (runs > limits).mean(axis=0), strict=True)
            yield {"rows": rows, "data": name} | {test: f"{x:.1%}" for test, x in shares}


def screen_costs(quick):
    """The screens' time, against the rest of a default search of five series."""
    sizes = [(200, 1), (2000, 1), (20_000, 1), (200_000, 1), (2_000_000, 1), (200, 50), (4, 5000)]
    patience = 0.05 if quick else 1.0
    for rows, recordings in sizes[:2] if quick else sizes:
        X = make_graphical_var(rows * recordings, D, random_state=0)[0]
        groups = np.arange(len(X)) // rows
        screens = timed(check_assumptions, read_recordings(X, groups), patience=patience)[1]
        search = timed(GISelector().fit, X, None, groups, patience=patience)[1]
        yield {
            "recordings": recordings,
            "rows of each": f"{rows:,}",
            "screens, ms": 1e3 * screens,
            "search, ms": 1e3 * search,
            "added": f"{screens / (search - screens):.0%}",
        }
