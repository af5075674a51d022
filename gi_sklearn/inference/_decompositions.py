"""Share out forecast variance, and the data's own course, among the series' shocks."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from gi_sklearn._base.inner_model import fitted_model, stationary_data
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._process import conditioning, prediction
from gi_sklearn._process.kalman import IntegratedVAR, integrated_coef
from gi_sklearn._process.recursion import drive, variance_shares
from gi_sklearn._utils import validation
from gi_sklearn._utils.bounds import positions
from gi_sklearn.inference._responses import times_summed, warn_of_low_order


def variance_decomposition(
    model: Any, steps: int, *, kind: str = "orthogonal", levels: bool = False
) -> Any:
    """Split each series' forecast error variance among the shocks to all series.

    Parameters
    ----------
    model : fitted estimator
    steps : int
        The longest horizon.
    kind : {"orthogonal", "generalised"}, default="orthogonal"
        Orthogonal shocks come from the Cholesky factor of the noise covariance, and depend on the
        order of the columns. A generalised shock moves the other series as they usually move with
        it [1]_. Those overlap, so their shares are scaled to sum to 1.
    levels : bool, default=False
        Decompose the levels, or their logs, of the series that an `AdjustedGI` has differenced.

    Returns
    -------
    Bunch
        ``names``, and ``shares`` of shape (d, steps, d): ``[i, h - 1, j]`` is shock j's share of
        series i's variance, h rows ahead.

    References
    ----------
    .. [1] Pesaran, H. H. and Shin, Y. (1998). Generalized impulse response analysis in linear
       multivariate models. Economics Letters 58, 17-29.
    """
    process = (fitted := fitted_model(model)).process_
    steps, noise = process._check_steps(steps, low=1), process.noise_covariance
    shocks = noise / np.sqrt(noise.diagonal())
    if validation.check_choice(kind, "kind", ("orthogonal", "generalised")) == "orthogonal":
        shocks = np.linalg.cholesky(noise)
    sums = times_summed(model, validation.check_flag(levels, "levels") and "levels")
    warn_of_low_order(model, steps - 1)
    shares = variance_shares(integrated_coef(process.coef, sums), shocks, steps)
    return Bunch(names=list(Vertices.of(fitted).labels), shares=shares)


def connectedness(model: Any, steps: int, *, levels: bool = False) -> Any:
    """Return how much of each series' variance comes from shocks to the others, in percent.

    This is Diebold and Yilmaz's table [1]_, from the generalised `variance_decomposition`.

    Parameters
    ----------
    model : fitted estimator
    steps : int
        The horizon.
    levels : bool, default=False
        As in `variance_decomposition`.

    Returns
    -------
    Bunch
        ``names``; the ``table``, whose ``[i, j]`` is what series i gets from series j;
        ``to_others`` and ``from_others``, the sums of its columns and rows off the diagonal;
        ``net``, the first less the second; and the ``total``, the mean of either.

    References
    ----------
    .. [1] Diebold, F. X. and Yilmaz, K. (2012). Better to give than to receive: predictive
       directional measurement of volatility spillovers. International Journal of Forecasting 28.
    """
    found = variance_decomposition(model, steps, kind="generalised", levels=levels)
    table = 100 * found.shares[:, -1]
    given, taken = (table.sum(axis=k) - table.diagonal() for k in (0, 1))
    sums = {"to_others": given, "from_others": taken, "net": given - taken}
    return Bunch(names=found.names, table=table, **sums, total=float(taken.mean()))


def historical_decomposition(model: Any, X: Any, groups: Any = None) -> Any:
    """Split each value of `X` into a baseline and the effects of each series' shocks so far.

    The shocks are orthogonal, so they depend on the order of the columns. Missing cells are first
    filled in with their expectations.

    Parameters
    ----------
    model : fitted estimator
        For an `AdjustedGI` this decomposes the adjusted series, which may lack the first rows.
    X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
    groups : array-like of shape (T,), optional
        Labels of independent recordings.

    Returns
    -------
    Bunch
        ``names``; ``contributions`` of shape (T, d, d), whose ``[t, i, j]`` is the effect of shocks
        to series j on series i; the ``baseline`` of shape (T, d), the forecast from each
        recording's first p rows; and the rows' ``index``. Baseline and effects sum to the values.
    """
    fitted, series = stationary_data(model, X, groups)
    var, bounds, values = IntegratedVAR(fitted.process_), series.bounds, series.values
    validation.check_result_size(values.size * var.n_series, "the rows of X")
    if series.incomplete is not None:
        values = conditioning.impute(var, values, bounds)[0]
    errors = prediction.residuals(var, values, bounds, np.arange(0))
    errors[positions(bounds) < var.order] = 0
    shocks = np.linalg.solve(var.noise_factor, errors.T)
    impacts = map(np.outer, shocks, var.noise_factor.T)
    parts = np.dstack([drive(var.coef, x, bounds) for x in impacts])
    index, names = series.times(series.passed_rows), list(Vertices.of(fitted).labels)
    return Bunch(names=names, contributions=parts, baseline=values - parts.sum(2), index=index)
