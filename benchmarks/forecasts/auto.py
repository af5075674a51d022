"""`AutoGI` against the specialists: many steps ahead, one step ahead, and in time."""

import numpy as np
import pandas as pd

from benchmarks.common import at_hand, numbers, timed, timed_with_peak
from benchmarks.data import REAL
from benchmarks.forecasts import one_step, sets, specialists
from gi_sklearn import AutoGI, GISelector, GraphicalInteractionVAR
from gi_sklearn.datasets import make_graphical_var

# A history of over twice the longest order gives the same forecasts as the whole.
HISTORY = 800


def _inside(paths, future):
    """Return the shares of the totals, over steps and over series, in their 90% intervals."""
    shares = []
    for axis in (0, 1):
        lower, upper = np.quantile(paths.sum(axis=axis + 1), [0.05, 0.95], axis=0)
        total = future[: paths.shape[1]].sum(axis=axis)
        shares.append(np.mean((lower <= total) & (total <= upper)))
    return shares


def _against_peers(tasks):
    table = []
    for name, (X, split, origins) in at_hand(tasks, lambda x: tasks[x].data()):
        task = tasks[name]
        model = AutoGI(task.horizon).fit(X[:split])
        pasts = [X[max(at - HISTORY, 0) : at] for at in origins]
        ours = sets.error(np.array([model.forecast(task.horizon, x) for x in pasts]), X, origins)
        bounds = np.array([model.forecast_interval(task.horizon, x, 0.9) for x in pasts])
        paths = (model.sample_paths(task.horizon, x, 400, random_state=0) for x in pasts)
        totals = [_inside(x, X.to_numpy()[at:]) for x, at in zip(paths, origins, strict=True)]
        actual = X.to_numpy()[origins[:, None] + np.arange(task.horizon)]
        peers = {x: specialists.run(x, X, split, origins, task) for x in specialists.PEERS}
        ratios = [np.log(ours / sets.error(x, X, origins)).mean() for x, _ in peers.values()]
        table.append([max(ratios), *ratios])
        yield {
            "data": name,
            "horizon": task.horizon,
            **dict(zip(["best peer", *peers], np.exp(table[-1]).tolist(), strict=True)),
            "90% cover": f"{np.mean((bounds[:, 0] <= actual) & (actual <= bounds[:, 1])):.0%}",
            "totals over steps": f"{np.mean([x for x, _ in totals]):.0%}",
            "totals over series": f"{np.mean([x for _, x in totals]):.0%}",
        }
    means = np.exp(np.mean(table, axis=0)).tolist()
    yield dict(enumerate(["geometric mean", "", *means, "", "", ""]))


def many_steps(quick):
    """AutoGI's squared error over each peer's, on the seven sets that it was not tuned on."""
    return _against_peers({"US macro": sets.REPORTED["US macro"]} if quick else sets.REPORTED)


def packaged_sets(quick):
    """AutoGI's squared error over each peer's, on five packaged sets that it was not tuned on."""
    name = "TechStocks, trading days"
    few_origins = {name: sets.HELD_OUT[name]._replace(first_origin=490)}
    return _against_peers(few_origins if quick else sets.HELD_OUT)


def tuning_sets(quick):
    """The same on the packaged and simulated sets that it was tuned on."""
    return _against_peers({"arrivals": sets.PACKAGED["arrivals"]} if quick else sets.PACKAGED)


ONE_STEP = one_step.SETS | {
    "EEG, first 600": lambda: numbers("eeg_32")[:600],
    "EEG, 4 channels, 600 later rows": lambda: numbers("eeg_32").iloc[14_000:14_600, 1::8],
    "ett_h2, first 1,250": lambda: numbers("ett_h2")[:1250],
}


def single_step(quick):
    """AutoGI() against the better of a Bayesian VAR and autoregressions; negative is better."""
    for name, table in at_hand(list(ONE_STEP)[: 1 if quick else None], lambda x: ONE_STEP[x]()):
        raw = np.asarray(table, dtype=float)
        split = int(0.8 * len(raw))
        scale = raw[:split].std(axis=0)
        X = (raw - raw[:split].mean(axis=0)) / scale
        numbered = pd.DataFrame(raw)  # Later rows need an index to be placed in a season.
        model, seconds = timed(AutoGI().fit, numbered[:split], patience=0)
        errors = (raw - model.hindcast(numbered).to_numpy())[split:] / scale
        peers = (one_step.PEERS[x](X[:split], 6) for x in ("Bayesian VAR", "autoregressions"))
        best = min(one_step.error(*fit, X, split) for fit in peers)
        ours = np.exp(np.log(np.mean(errors**2, axis=0)).mean())
        yield {"data": name, "error": f"{ours / best - 1:+.1%}", "time (s)": seconds}


def time_against_peers(quick):
    """Seconds to fit and forecast from every origin: AutoGI, and AutoETS with AutoTheta."""
    for name in ["US macro"] if quick else sets.REPORTED:
        task = sets.REPORTED[name]
        X, split, origins = task.data()

        def ours(task=task, X=X, split=split, origins=origins):
            model = AutoGI(task.horizon).fit(X[:split])
            return [model.forecast(task.horizon, X[max(at - HISTORY, 0) : at]) for at in origins]

        theirs = sum(
            specialists.run(x, X, split, origins, task)[1] for x in ("AutoETS", "AutoTheta")
        )
        yield {"data": name, "AutoGI (s)": timed(ours, patience=0)[1], "peers (s)": theirs}


def cost(quick):
    """Seconds for AutoGI(horizon=12) and for the default search."""
    tables = {
        f"{n:,} × 5": lambda n=n: make_graphical_var(n, 5, random_state=0)[0]
        for n in (10**3, 10**4, 10**5, 10**6)
    }
    for name, load in list((tables | {"FRED-MD": REAL["FRED-MD"]}).items())[: 1 if quick else None]:
        X = load()
        ours, plain = (timed(x.fit, X, patience=0)[1] for x in (AutoGI(12), GISelector()))
        yield {"data": name, "AutoGI (s)": ours, "GISelector (s)": plain, "ratio": ours / plain}


def hourly_cost(quick):
    """AutoGI(24) on simulated hourly loads with two covariates: seconds, and the memory added."""
    for n, d in [(1_000, 2)] if quick else [(13_000, 1), (52_000, 1), (208_000, 1), (52_000, 100)]:
        t, noise = np.arange(n)[:, None], make_graphical_var(n, d + 2, random_state=0)[0]
        values = noise + 2 * np.sin(2 * np.pi * t / 24) + (t // 24 % 7 < 5)
        values[:, 2:] += values[:, :2].sum(axis=1, keepdims=True)
        X = pd.DataFrame(values, pd.date_range("2000", periods=n, freq="h")).add_prefix("x")
        _, seconds, peak = timed_with_peak(AutoGI(24, exog=["x0", "x1"]).fit, X)
        yield {"rows": n, "series": d, "time (s)": seconds, "memory (GB)": peak / 1e9}


def history_with_gaps(quick):
    """A forecast at order 96 from a history with 5% missing, over one from the complete history."""
    for d in (3,) if quick else (3, 7, 12):
        X = make_graphical_var(20_000, d, random_state=0)[0]
        holed = np.where(np.random.default_rng(0).random(X.shape) < 0.05, np.nan, X)
        model = GraphicalInteractionVAR(96).fit(X)
        (_, complete), (path, seconds) = (timed(model.forecast, 24, x) for x in (X, holed))
        change = np.abs(path - model.forecast(24, holed[-500:])).max()
        yield {"series": d, "ms": 1e3 * seconds, "ratio": seconds / complete, "last 500": change}
