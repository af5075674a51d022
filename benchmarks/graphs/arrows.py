"""`DirectedVAR` against PCMCI+ for arrows, and against `bvar` for forecasts of levels."""

import numpy as np

from benchmarks import peers
from benchmarks.calibration.arrow_errors import linked_var
from benchmarks.common import read, timed, timed_with_peak
from benchmarks.graphs.short_graphs import independent
from gi_sklearn import DirectedVAR, GISelector
from gi_sklearn._process.recursion import continue_windows


def _score(found, coef):
    """Return the F1 of the arrows between series or, with none, the share of pairs that get one."""
    between = ~np.eye(coef.shape[1], dtype=bool)
    found, truth = (
        np.pad(x != 0, [(0, 6 - len(x)), (0, 0), (0, 0)]) & between for x in (found, coef)
    )
    if not truth.any():
        return found.any(axis=0).sum() / between.sum()
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def recovery(quick):
    """Mean F1 of arrows with their lags. PCMCI+ is told the order, which DirectedVAR() is not."""
    cases = [(kind, 10, 200, 30) for kind in ("sparse", "weaker", "independent")]
    cases += [(kind, 30, 300, 10) for kind in ("sparse", "weaker", "independent")]
    for kind, d, n, runs in cases[: 1 if quick else None]:
        found = []
        for seed in range(1 if quick else runs):  # The prices were tried on seeds from 1000.
            rng = np.random.default_rng(seed)
            process = linked_var(d, rng, (0.15, 0.4) if kind == "weaker" else (0.25, 0.5))
            X, coef = process.sample(n, rng), process.coef
            if kind == "independent":
                X, coef = independent(n, d, seed)[0], 0 * coef
            model, ours = timed(DirectedVAR().fit, X, patience=0)
            marks, theirs = timed(peers.pcmci_marks, X, 0.01, patience=0)
            arrows = [(x.T == "-->")[1:] for x in (marks, peers.pcmci_marks(X, 0.05))]
            found.append([*(_score(x, coef) for x in (model.coef_, *arrows)), ours, theirs])
        columns = ["DirectedVAR", "PCMCI+ 0.01", "PCMCI+ 0.05", "time (s)", "PCMCI+ (s)"]
        means = (f"{x:.3f}" for x in np.mean(found, axis=0))
        yield {"data": f"{kind}, {d} × {n}", **dict(zip(columns, means, strict=True))}


def wide(quick):
    """DirectedVAR() beside GISelector(select_lags=True), on 4,000 rows."""
    rng = np.random.default_rng(0)
    X = (process := linked_var(10 if quick else 100, rng)).sample(4000, rng)
    model, seconds, peak = timed_with_peak(DirectedVAR().fit, X)
    theirs = timed(GISelector(select_lags=True).fit, X)[1]
    yield {"F1": _score(model.coef_, process.coef), "time (s)": seconds} | {
        "select_lags (s)": theirs,
        "memory (GB)": peak / 1e9,
    }


def minnesota(quick):
    """Root mean squared error over bvar's, on eight FRED-MD series in levels, refitted yearly."""
    table = read("fred_md_eight_2023", index_col=0, parse_dates=True).loc[:"2019"].dropna()
    X = np.where(table.min() > 15, np.log(table.clip(lower=1)), table / 100)
    for order in (6, 12):
        errors = []
        for split in range(360, 372 if quick else len(X) - 24, 12):
            models = [DirectedVAR(order, arrows=None, prior=x) for x in ("minnesota", None)]
            fits = [(x.fit(X[:split]).intercept_, x.coef_) for x in models]
            fits.append(peers.bayesian_var(X[:split], order))
            origins = split + np.arange(12)[:, None]
            windows, actual = X[origins + np.arange(-order, 0)], X[origins + np.arange(12)]
            errors.append([continue_windows(b, a, windows, 12) - actual for a, b in fits])
        squares = np.mean(np.square(errors), axis=(0, 2))
        ratios = np.exp(np.log(squares / squares[-1]).mean(axis=2) / 2)
        for name, row in zip(["Minnesota", "least squares"], ratios, strict=False):
            yield {"order": order, "fit": name} | {f"{h} months": row[h - 1] for h in (1, 3, 6, 12)}
