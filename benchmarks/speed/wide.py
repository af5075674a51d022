"""How long a search takes, beside the last release and GraphicalLassoCV."""

import numpy as np

from benchmarks import isolated
from benchmarks.common import at_hand, numbers, timed
from benchmarks.data import EIGHT, REAL, eeg, fred_md
from benchmarks.peers import graphical_lasso
from benchmarks.speed.jobs import fitting, simulating
from gi_sklearn import GISelector, inference, plotting
from gi_sklearn.metrics import edge_f1

SETS = {
    "US macro": REAL["US macro"],
    "Zürich, 4-hourly": REAL["Zürich, 4-hourly"],
    "exchange rates": REAL["exchange rates"],
    "8 FRED-MD series": lambda: fred_md()[EIGHT],
    "8 stock indices": lambda: numbers("stock_indices_10").iloc[:, :8],
    **{name: REAL[name] for name in list(REAL)[4:]},
    "EEG": lambda: numbers("eeg_32"),
    "EEG-like, one dropped": lambda: eeg()[:, 1:],
    "EEG-like": eeg,
}


def _lasso(X):
    try:
        return timed(graphical_lasso, X, patience=0)
    except FloatingPointError:  # It breaks down on collinear series.
        return None, np.nan


def compared(X, settings):
    """Return the columns of one search by both versions."""
    X = np.asarray(X)
    ours, theirs = isolated.race(
        [isolated.CURRENT, isolated.released()], fitting, "GISelector", settings, X
    )
    return {
        "size": f"{len(X):,} × {X.shape[1]}",
        "order": ours["order"],
        "edges": ours["graph"].sum() // 2,
        "proven": ours["optimal"],
        "time (s)": ours["seconds"],
        "lasso (s)": _lasso(X)[1],
        "times faster than released": theirs["seconds"] / ours["seconds"],
        "BIC less released": f"{ours['bic'] - theirs['bic']:+.1f}",
        "released proven": theirs["optimal"],
    }


def default_search(quick):
    """GISelector() on real data, and on band-passed mixtures like EEG."""
    for name, X in at_hand(list(SETS)[: 1 if quick else None], lambda x: SETS[x]()):
        yield {"data": name, **compared(X, {})}


def _simulated(d, n_rows, settings, with_peers=True):
    sizes = {
        "n_samples": n_rows,
        "n_features": d,
        "order": 2,
        "mean_degree": 2.5,
        "random_state": 0,
    }
    (data,) = isolated.race([isolated.CURRENT], simulating, sizes, patience=0)
    sources, job = [isolated.CURRENT, isolated.released()], (fitting, "GISelector")
    one, before = isolated.race(sources, *job, settings, data["X"])
    row = {
        "series": d,
        "rows": f"{n_rows:,}",
        "settings": ", ".join(f"{k}={v}" for k, v in settings.items()) or "defaults",
        "F1": edge_f1(data["graph"], one["graph"]),
        "time (s)": one["seconds"],
        "resident (GB)": one["memory"] / 1e9,
        "times faster than released": before["seconds"] / one["seconds"],
        "memory over released": one["memory"] / before["memory"],
        "BIC less released": f"{one['bic'] - before['bic']:+.1f}",
    }
    if not with_peers:
        return row
    (two,) = isolated.race(sources[:1], *job, settings | {"n_jobs": 2}, data["X"], patience=0)
    lasso, theirs = _lasso(data["X"])
    return row | {
        "lasso F1": edge_f1(data["graph"], lasso),
        "lasso (s)": theirs,
        "n_jobs=2, times faster": one["seconds"] / two["seconds"],
        "same graph": (one["graph"] == two["graph"]).all(),
    }


def wide(quick):
    """Simulated series of order 2 and mean degree 2.5."""
    cases = [(100, 4000, {}), (100, 4000, {"select_lags": True}), (300, 10_000, {"orders": [2]})]
    for case in [(10, 1000, {"orders": [2]})] if quick else cases:
        yield _simulated(*case)


def widest(quick):
    """The same at 1,000 series, which takes five minutes even without the lasso."""
    if not quick:
        yield _simulated(1000, 10_000, {"orders": [2]}, with_peers=False)


def after_search(quick):
    """Seconds for `summary` and `plot_criterion`, whose limit is half the search's plus one."""
    names = ["US macro", "Irish wind", "Danube, logs", "fMRI 89", "FRED-MD", "EEG"]
    for name, X in at_hand(names[: 1 if quick else None], lambda x: SETS[x]()):
        selector, search = timed(GISelector().fit, X, patience=0)
        calls = {"summary": inference.summary, "plot_criterion": plotting.plot_criterion}
        times = {f"{x} (s)": timed(call, selector, patience=0)[1] for x, call in calls.items()}
        yield {"data": name, "search (s)": search, "limit (s)": search / 2 + 1, **times}
