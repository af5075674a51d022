"""Forecasts of later rows, against statsmodels' VAR."""

import numpy as np
from statsmodels.tsa.api import VAR

from benchmarks.common import numbers, read, timed
from gi_sklearn import GISelector
from gi_sklearn.datasets import load_us_macro


def _fred_md():
    """Return the series of FRED-MD that are complete, transformed by their own codes."""
    table = read("fred_md_current", index_col=0).dropna(how="all")
    codes, levels = table.iloc[0], table.iloc[1:-2].dropna(axis=1).copy()
    for name, column in levels.items():
        code = int(codes[name])
        column = (
            np.log(column) if code in (4, 5, 6) else column.pct_change() if code == 7 else column
        )
        for _ in range({2: 1, 3: 2, 5: 1, 6: 2, 7: 1}.get(code, 0)):
            column = column.diff()
        levels[name] = column
    return levels.dropna()


def _data_sets(quick):
    yield "US macro", load_us_macro().data
    if not quick:
        yield "Zürich, 4-hourly", numbers("zurich_2017_4hourly")
        yield "Zürich, hourly", numbers("zurich_2017_hourly")
        yield "exchange rates", numbers("exchange_rate")
        yield "stock indices", numbers("stock_indices_10")
        yield "Irish wind", numbers("irish_wind")
        yield "Danube, logs", np.log(numbers("danube_1960_2009"))
        yield "fMRI", numbers("fmri_nitime_31")
        yield "fMRI", numbers("fmri_hcp_89")
        yield "FRED-MD", _fred_md()


def _statsmodels(train):
    n_rows, d = train.shape
    return VAR(train).fit(min(6, (n_rows - d - 1) // (d + 1)), ic="bic")


def one_step_errors(quick):
    """Mean squared one-step error on the last 20% of rows, in training variances."""
    for name, data in _data_sets(quick):
        X, split = np.asarray(data), int(0.8 * len(data))
        X = (X - X[:split].mean(axis=0)) / X[:split].std(axis=0)
        selector, ours = timed(GISelector(n_best=1).fit, X[:split], patience=0)
        peer, theirs = timed(_statsmodels, X[:split], patience=0)
        predicted = peer.intercept + sum(
            X[split - lag : -lag] @ coef.T for lag, coef in enumerate(peer.coefs, start=1)
        )
        error = np.mean(selector.residuals(X)[split:] ** 2)
        peer_error = np.mean((X[split:] - predicted) ** 2)
        yield {
            "data": f"{name} ({len(X)} × {X.shape[1]})",
            "order": selector.order_,
            "VAR order": peer.k_ar,
            "error": error,
            "VAR error": peer_error,
            "change": f"{error / peer_error - 1:+.1%}",
            "time (s)": ours,
            "VAR (s)": theirs,
        }
