"""`GIMonitor` on a labelled benchmark and on faults put into real data, and what watching costs."""

import numpy as np
from scipy import stats
from sklearn.covariance import EllipticEnvelope, EmpiricalCovariance
from sklearn.ensemble import IsolationForest

from benchmarks.common import read, timed
from gi_sklearn import AdjustedGI, DirectedVAR, GIMonitor, GISelector, inference
from gi_sklearn.datasets import make_graphical_var


def hotelling(train, X):
    """Return the rows whose T² passes its limit for 1% of false alarms."""
    (n, d), squares = train.shape, EmpiricalCovariance().fit(train).mahalanobis(X)
    return squares > d * (n + 1) / (n - d) * stats.f.ppf(0.99, d, n - d)


DETECTORS = {
    "GIMonitor": lambda train, X: GIMonitor().fit(train).predict(X) < 0,
    "Hotelling's T²": hotelling,
    "EllipticEnvelope": lambda train, X: (
        EllipticEnvelope(contamination=0.01, random_state=0).fit(train).predict(X) < 0
    ),
    "IsolationForest": lambda train, X: (
        IsolationForest(contamination=0.01, random_state=0).fit(train).predict(X) < 0
    ),
}


def skab_scores(table, detect):
    """Return the F1 and the false alarms, training on each run's first 400 rows."""
    runs = [(x.iloc[:, 2:10].to_numpy(), x["anomaly"].to_numpy()) for _, x in table.groupby("run")]
    alarms = np.concatenate([detect(X[:400], X[400:]) for X, _ in runs])
    truth = np.concatenate([y[400:] > 0 for _, y in runs])
    return 2 * (alarms & truth).sum() / (alarms.sum() + truth.sum()), alarms[~truth].mean()


def skab(quick):
    """SKAB's 16 runs of valve 1, by its own protocol."""
    table = read("skab_valve1")
    for name, detect in DETECTORS.items():
        f1, false = skab_scores(table[table["run"] < (2 if quick else 99)], detect)
        yield {"detector": name, "F1": f1, "false alarms": f"{false:.1%}"}


FAULTS = {
    "frozen": lambda own, other, noise: 0 * own + own[0],
    "from another time": lambda own, other, noise: other,
    "noisy": lambda own, other, noise: own + noise.rvs(len(own)),
    "shifted": lambda own, other, noise: own + noise.std() * np.sign(noise.rvs()),
}


def caught(monitor, train, test, fault, rng):
    """Say whether a fault of three windows raises an alarm whose largest blame is its series'."""
    length, j = 3 * monitor.window, rng.integers(train.shape[1])
    start, source = rng.integers(len(test) - length - 60), rng.integers(len(train) - length)
    rows, noise = test[start : start + 60 + length].copy(), stats.norm(0, train.iloc[:, j].std())
    noise.random_state = rng
    other = train.iloc[source : source + length, j].to_numpy()
    rows.iloc[60:, j] = fault(rows.iloc[60:, j].to_numpy(), other, noise)
    blame = monitor.blame(rows).to_numpy()[60:].max(axis=0)
    return blame.max() > -monitor.offset_ and blame.argmax() == j


def faults(quick):
    """False alarms on the last 40% of the rows, and the share of 200 faults caught and blamed."""
    seasonal = AdjustedGI(DirectedVAR(), seasons=["day", "week"])
    for name, estimator in {"irish_wind": None, "zurich_2017_hourly": seasonal}.items():
        X, rng = read(name, index_col=0, parse_dates=True), np.random.default_rng(1)
        train, test = X[: int(0.6 * len(X))], X[int(0.6 * len(X)) :]
        for window in (10,) if quick else (10, 24):
            monitor = GIMonitor(estimator, window=window).fit(train)
            shares = {
                kind: np.mean(
                    [caught(monitor, train, test, x, rng) for _ in range(2 if quick else 200)]
                )
                for kind, x in FAULTS.items()
            }
            holed = test.mask(rng.random(test.shape) < 0.03)
            false = [f"{np.mean(monitor.predict(x) < 0):.1%}" for x in (test, holed)]
            row = {"data": name, "window": window, "false alarms": false[0], "with gaps": false[1]}
            yield row | {
                x: f"{y:.0%}" for x, y in (shares | {"all": np.mean([*shares.values()])}).items()
            }


def cost(quick):
    """Seconds for ten series, and for 100 windows of 50 series beside a search of every tenth."""
    for n in (2_000,) if quick else (10_000, 100_000):
        X = make_graphical_var(n, 10, order=2, random_state=0)[0]
        model = (monitor := GIMonitor().fit(X[:2000])).estimator_
        works = {
            "score_samples": (monitor.score_samples, X),
            "the last 20 rows": (monitor.score_samples, X[-20:]),
            "change_points": (inference.change_points, model, X),
            "rolling_strengths": (inference.rolling_strengths, model, X, 2000),
        }
        base = timed(model.residuals, X)[1]
        for name, work in works.items():
            yield {"work": name, "rows": n, "time (s)": (x := timed(*work)[1]), "ratio": x / base}
    X = make_graphical_var(5450, 5 if quick else 50, order=2, random_state=0)[0]
    ours = timed(inference.rolling_strengths, GISelector().fit(X), X, 500, 50)[1]
    searches = sum(timed(GISelector().fit, X[x : x + 500])[1] for x in range(0, 5000, 500))
    yield {"work": "100 windows", "rows": len(X), "time (s)": ours, "ratio": ours / searches}
