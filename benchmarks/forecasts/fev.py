"""Five tasks of the public fev-bench, beside the scores that it has published.

Each forecasts the last 20 windows of its tables from all rows before, by one fit before the first.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.common import at_hand, read, timed
from benchmarks.forecasts.sets import dated
from gi_sklearn import AutoGI

QUANTILES, WINDOWS = np.arange(1, 10) / 10, 20


class Task(NamedTuple):
    """The tables, the rows of a window, and the period that scales the errors."""

    files: tuple
    horizon: int
    period: int
    known: tuple = ()


TASKS = {
    **{f"epf_{x}": Task((f"epf_{x}",), 24, 24) for x in ("be", "de", "fr")},
    "uci_air_quality_1H": Task(("uci_air_hourly",), 168, 24, ("T", "RH", "AH")),
    "ETT_1D": Task(("ett_daily_1", "ett_daily_2"), 28, 7),
}


def scaled_loss(quantiles, actual, history, period):
    """Return twice the mean pinball loss over the history's mean change, as a mean over series."""
    errors, shares = actual - quantiles, QUANTILES[:, None, None]
    loss = 2 * np.maximum(shares * errors, (shares - 1) * errors).mean(axis=0)
    seen = ~np.isnan(actual).all(axis=0)
    scale = np.nanmean(np.abs(history[period:] - history[:-period]), axis=0)
    return np.mean(np.nanmean(loss[:, seen], axis=0) / scale[seen]) if seen.any() else np.nan


def _table(X, task):
    """Yield each window's loss, that of the seasonal naive forecast, and the fit's seconds."""
    known = list(X.columns.drop("price") if "price" in X else task.known)
    X[known] = X[known].ffill()  # A forecast needs its covariates in every row.
    y, first = X.drop(columns=known), len(X) - WINDOWS * task.horizon
    model, seconds = timed(AutoGI(task.horizon, exog=known).fit, X[:first], patience=0)
    for at in range(first, len(X), task.horizon):
        given = X[known][at : at + task.horizon] if known else None
        found = model.forecast_quantiles(task.horizon, X[:at], QUANTILES, given=given)
        naive = y.ffill().to_numpy()[at - task.period + np.arange(task.horizon) % task.period]
        rest = y.to_numpy()[at : at + task.horizon], y.to_numpy()[:at], task.period
        ours = np.array(list(found.values()))
        yield scaled_loss(ours, *rest), scaled_loss(naive[None], *rest), seconds


def scaled_quantile_losses(quick):
    """AutoGI's scaled quantile loss, and its ratio to each published one."""
    table = []
    names = ["ETT_1D"] if quick else TASKS
    for name, tables in at_hand(names, lambda x: list(map(dated, TASKS[x].files))):
        published = read("fev_published", index_col=0).loc[name]
        rows = [x for X in tables[: 1 if quick else None] for x in _table(X, TASKS[name])]
        ours, naive, seconds = np.nanmean(rows, axis=0).tolist()
        table.append(ours / published)
        yield {"task": name, "loss": ours, **table[-1], "fit (s)": seconds, "naive loss": naive}
    yield dict(
        enumerate(["geometric mean", "", *np.exp(np.log(table).mean(axis=0)).tolist(), "", ""])
    )
