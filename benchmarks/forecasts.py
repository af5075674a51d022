"""Forecasts of later rows, against statsmodels' VAR."""

import numpy as np
from statsmodels.tsa.api import VAR

from benchmarks.common import numbers, read, timed
from gi_sklearn import GISelector
from gi_sklearn.datasets import load_us_macro


def _fred_md():
    """Return the series of FRED-MD that are complete, transformed by their own codes.

    The spreads are left out: they are collinear with the rates, on which statsmodels
    raises LinAlgError.
    """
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
    return levels.drop(columns=levels.filter(regex="FF[Mx]$").columns).dropna()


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


def _largest_order(train):
    n_rows, d = train.shape
    return min(6, (n_rows - d - 1) // (d + 1))


def _statsmodels(train):
    return VAR(train).fit(_largest_order(train), ic="bic")


def _errors(fit, X, split):
    lagged = (X[split - lag : -lag] @ coef.T for lag, coef in enumerate(fit.coefs, start=1))
    return np.mean((X[split:] - fit.intercept - sum(lagged)) ** 2, axis=0)


def one_step_errors(quick):
    """Mean squared one-step error on the last 20% of rows, in training variances."""
    for name, data in _data_sets(quick):
        X, split = np.asarray(data), int(0.8 * len(data))
        X = (X - X[:split].mean(axis=0)) / X[:split].std(axis=0)
        train = X[:split]
        selector, ours = timed(GISelector().fit, train, patience=0)
        peer, theirs = timed(_statsmodels, train, patience=0)
        errors = np.mean(selector.residuals(X)[split:] ** 2, axis=0)
        error, peer_errors = errors.mean(), _errors(peer, X, split)
        orders = range(1, _largest_order(train) + 1)
        hindsight = min(_errors(VAR(train).fit(order), X, split).mean() for order in orders)
        yield {
            "data": f"{name} ({len(X)} × {X.shape[1]})",
            "order": selector.order_,
            "VAR order": peer.k_ar,
            "error": error,
            "against VAR": f"{error / peer_errors.mean() - 1:+.1%}",
            "median series": f"{np.median(errors / peer_errors) - 1:+.1%}",
            "against its best order in hindsight": f"{error / hindsight - 1:+.1%}",
            "worst series' share": f"{errors.max() / errors.sum():.0%}",
            "time (s)": ours,
            "VAR (s)": theirs,
        }
