"""Everyday calls, against the same calls in the last release."""

import pandas as pd

from benchmarks import isolated
from benchmarks.common import numbers, read
from benchmarks.data import returns, rhythms
from benchmarks.speed.jobs import calling, fitting, measuring
from gi_sklearn import GISelector
from gi_sklearn.datasets import make_graphical_var

MODEL = "GraphicalInteractionVAR"


def _dated(X, step):
    return pd.DataFrame(X, pd.date_range("2000", periods=len(X), freq=step))


def _cases():
    X, graph, _ = make_graphical_var(4386, 10, order=3, mean_degree=2.5, random_state=0)
    dated, plain = _dated(X, "D"), {"order": 3}
    trading = dated.set_axis(pd.bdate_range("2000", periods=len(X) + 3).delete([5, 70, 900]))
    yield "fit, 4,386 × 10", fitting, MODEL, plain, X
    yield "with a graph", fitting, MODEL, plain | {"graph": graph}, X
    yield "with dates", fitting, MODEL, plain, dated
    yield "with holidays", fitting, MODEL, plain, trading
    yield "fit, 200 × 5", fitting, MODEL, {"order": 2}, X[:200, :5]
    long = _dated(make_graphical_var(1_000_000, 4, random_state=0)[0], "min")
    yield "fit, 1,000,000 × 4 with dates", fitting, MODEL, {"order": 2}, long
    yield "forecast", calling, MODEL, plain, dated, "forecast", 10
    yield "from other dates", calling, MODEL, plain, dated, "forecast", 10, dated[-200:]
    yield "predict", calling, MODEL, plain, dated, "predict", dated
    yield "search, 4,386 × 10", fitting, "GISelector", {}, X
    yield "its summary", calling, "GISelector", {}, X, "summary"
    hourly, coarse = (
        read(f"zurich_2017_{x}", index_col=0, parse_dates=True) for x in ("hourly", "4hourly")
    )
    yield "search, Zürich with gaps", fitting, "GISelector", {}, coarse
    seasonal = {"estimator": (MODEL, {"order": 2}), "seasons": ["day", "week"]}
    yield "AdjustedGI, hourly Zürich", fitting, "AdjustedGI", seasonal, hourly
    yield "its forecast", calling, "AdjustedGI", seasonal, hourly, "forecast", 24, hourly[-400:]
    yield "fit, 40 recordings", fitting, MODEL, plain, X[:4000].reshape(40, 100, 10)
    levels = {"difference": 1, "trend": 1}
    yield "AdjustedGI, 200 × 5", fitting, "AdjustedGI", levels, X[:200, :5].cumsum(axis=0)


def releases(quick):
    """The median time of each call here and in the last release, which take turns."""
    sources = [isolated.CURRENT, isolated.released()]
    for name, *job in _cases():
        ours, theirs = (x["seconds"] for x in isolated.race(sources, *job))
        yield {"call": name, "ours (ms)": 1e3 * ours, "over the release": ours / theirs}
        if quick:
            return


def _wide_cases():
    for n, d in [(250, 50), (1250, 100)]:
        yield f"returns, {n} × {d}", fitting, "GISelector", {}, returns(n, d)
    simulated = make_graphical_var(10_000, 300, order=2, mean_degree=2.5, random_state=0)[0]
    yield "300 simulated series", fitting, "GISelector", {"orders": [2]}, simulated
    yield "64 rhythmic channels", fitting, "GISelector", {}, rhythms()
    process = GISelector().fit(numbers("fmri_hcp_89")).process_
    yield "40 recordings of 89 regions", measuring, [process.sample(300, k) for k in range(40)]


def wide_searches(quick):
    """How many times as fast as the last release a wide search is, and how much higher its BIC."""
    sources = [isolated.CURRENT, isolated.released()]
    for name, *job in _wide_cases():
        ours, theirs = isolated.race(sources, *job, patience=1 if quick else 30)
        yield {
            "data": name,
            "time (s)": ours["seconds"],
            "speed-up": theirs["seconds"] / ours["seconds"],
            "BIC above": ours["bic"] - theirs["bic"],
            "same graph": bool((ours["graph"] == theirs["graph"]).all()),
            "memory over the release": ours["memory"] / theirs["memory"],
        }
        if quick:
            return
