"""Tests that the residuals are white and Gaussian."""

from typing import Any

import numpy as np

from gi_sklearn._arrows.result import ArrowFit
from gi_sklearn._base.inner_model import any_fit, stationary_data
from gi_sklearn._fit.centring import effects
from gi_sklearn._fit.covariance import Covariance, is_robust
from gi_sklearn._fit.robust import row_weights, with_even_noise
from gi_sklearn._fit.segments import observed_segments
from gi_sklearn._fit.variance_factors import weight_factors
from gi_sklearn._input.recordings import Centring, Recordings
from gi_sklearn._process import prediction, yule_walker
from gi_sklearn._process.kalman import irregular_rows
from gi_sklearn._process.moments import lagged_products, taper_weights
from gi_sklearn._process.recursion import moving_average
from gi_sklearn._utils.bounds import per_row
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import MAX_ORDER, check_count, check_result_size
from gi_sklearn.inference._assumptions import any_covariance, check_scaled_recordings
from gi_sklearn.inference._p_values import ChiSquareResult, chi_square
from gi_sklearn.inference._responses import past_windows

# A rule of thumb: the χ² limit needs lags well past the order, but each one dilutes the power.
_EXTRA_LAGS = 10


def _innovations(model: Any, series: Recordings) -> tuple[Floats, Bools]:
    """Return whitened residuals, and which rows have a full history; the others are zero."""
    irregular = irregular_rows(series.incomplete, series.bounds, model.order_)
    regular = np.ones(len(series.values), dtype=bool)
    regular[irregular] = False
    # No row is passed to the Kalman filter, since those that need it are left out.
    errors = prediction.residuals(model.process_, series.values, series.bounds, irregular[:0])
    errors[~regular] = 0
    return errors @ yule_walker.invert_lower(np.linalg.cholesky(model.noise_covariance_)).T, regular


def _whitener(covariance: Floats, n_rows: int) -> Floats:
    factor = yule_walker.cholesky(covariance) if n_rows > len(covariance) else None
    if factor is None:
        raise ValueError(
            f"The {n_rows} rows of X that have a complete history are too few, or too "
            f"collinear, to test residuals of {len(covariance)} series. Pass more rows."
        )
    return yule_walker.invert_lower(factor)


def _absorbed(covariance: Covariance, counts: Floats) -> float:
    """Return the degrees of freedom that the fit takes from residuals with `counts` pairs by lag.

    In one long recording each parameter takes one. Short recordings also inform the fit by their
    first rows, which have no residuals, so it takes less. What it takes is the total variance
    that the errors of the estimates cause in the terms whose squares the statistic sums.
    """
    fit, whiten = covariance.fit, yule_walker.invert_lower(covariance.fit.noise_factor)
    # A change of the coefficients moves the autocorrelation at lag h by the responses before h.
    windows = past_windows(moving_average(fit.coef, len(counts), fit.noise_factor), fit.order)
    loading = np.hstack([np.sqrt(n) * x for n, x in zip(counts, windows, strict=False)])

    def squared_slopes(coef: Floats, noise: Floats) -> float:
        at_lag_0 = counts[0] * ((whiten @ noise @ whiten.T) ** 2).sum() / 2
        return ((whiten @ coef @ loading) ** 2).sum() + at_lag_0

    return covariance.delta_method(squared_slopes, fit.n_series * loading.shape[1], noise=True)


def _recentred(shocks: Floats, regular: Bools, bounds: Ints) -> tuple[Floats, Floats]:
    """Centre each recording's n residuals; return also each row's 1 / n.

    That is exactly what white noise then lacks of each autocorrelation.
    """
    shares = 1 / np.maximum(np.add.reduceat(regular, bounds[:-1], dtype=int), 1)
    means = np.add.reduceat(shocks, bounds[:-1]) * shares[:, None]
    return shocks - per_row(means, bounds) * regular[:, None], per_row(shares, bounds)


def _scaling_bias(fit: yule_walker.YuleWalker, centring: Centring, n_lags: int) -> Floats:
    """Return what scaling each recording adds to the whitened residuals' autocovariances."""
    order = fit.order
    bias = yule_walker.two_sided(effects(fit, centring, n_lags + order)[1])[n_lags:]  # From lag -p.
    taps = yule_walker.split_window(fit.innovation)
    left = sum(taps[i] @ bias[order - i :][: n_lags + order + 1] for i in range(order + 1))
    return np.asarray(sum(np.asarray(left)[j:][: n_lags + 1] @ taps[j].T for j in range(order + 1)))


def whiteness_test(
    model: Any, X: Any, n_lags: int | None = None, groups: Any = None, *, cov_type: str = "auto"
) -> ChiSquareResult:
    """Test that the residuals are white noise with the model's covariance.

    This is the portmanteau test, tapered as the fit was and corrected as by Ljung and
    Box. A graph constrains the noise covariance too, so its misfit is included, which
    leaves ``n_lags d² + d (d + 1) / 2 - n_parameters_`` degrees of freedom. For the
    complete graph that is the usual ``(n_lags - p) d²``. Short recordings leave some more.

    Parameters
    ----------
    model : fitted estimator
    X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        The training data. Rows without a complete history are left out.
    n_lags : int, optional
        The largest lag, above the order. By default it is ten more, if the recordings reach.
    groups : array-like of shape (T,), optional
        The training data's recordings.
    cov_type : {"auto", "classical", "robust"}, default="auto"
        The robust test allows for uneven noise. "auto" uses it if the fit found the classical
        errors to be wrong.

    Returns
    -------
    ChiSquareResult

    References
    ----------
    .. [1] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
       It gives the test for the complete graph. The taper, the term for the noise covariance
       and the allowances for gaps, recordings and their centring are our own.
    """
    model, series = stationary_data(model, X, groups)
    covariance = any_covariance(model, cov_type, tested="inference.autocorrelation")
    result: Any = any_fit(model)
    directed = isinstance(result, ArrowFit)
    centring = result.centring
    check_scaled_recordings(centring)
    if result.weighting is not None and not directed:
        # Only on the rows that were fitted does each parameter take one degree of freedom.
        series = with_even_noise(observed_segments(series)[0], model.order_, "robust").segments
    order, d, bounds = model.order_, series.n_series, series.bounds
    shocks, regular = _innovations(model, series)
    if directed:
        shocks *= np.sqrt(row_weights(series, result.weighting))[:, None]
    if n_lags is None:
        n_lags = max(min(order + _EXTRA_LAGS, series.longest - order - 1), order + 1)
    n_lags = check_count(n_lags, "n_lags", order + 1, 2 * MAX_ORDER)
    check_result_size(n_lags * d * d, "n_lags")
    weights, ones = taper_weights(bounds, result.taper) * regular, np.ones((len(shocks), 1))
    # The weights h of the pairs at each lag give their effective number, (Σ h)² / Σ h².
    mass = lagged_products(ones, weights, bounds, n_lags).ravel()
    squares = lagged_products(ones, weights**2, bounds, n_lags).ravel()
    if not mass.all():
        lag = int(np.argmin(mass > 0))
        # Order q leaves lag + order - q usable rows running, and testing lag q + 1 takes q + 2.
        most = (lag + order - 2) // 2
        otherwise = f"Refit at order {most} or lower." if most > 0 else "Pass longer recordings."
        raise ValueError(
            f"X has no two usable rows {lag} apart, so n_lags={n_lags} cannot be tested. "
            + (f"Lower n_lags to {lag - 1}." if lag > order + 1 else otherwise)
        )
    # The statistic sums n(u) |R(u)|² over lags, where R(u) is the autocorrelation matrix.
    lost = np.zeros((n_lags + 1, d, d))
    if centring is not None:
        shocks, shares = _recentred(shocks, regular, bounds)
        lacking = lagged_products(np.sqrt(shares)[:, None], weights, bounds, n_lags)
        lost = lacking / mass[:, None, None] * np.eye(d)
        if centring.scaled and not directed:
            lost -= _scaling_bias(covariance.fit, centring, n_lags)
    lagged = lagged_products(shocks, weights, bounds, n_lags) / mass[:, None, None] + lost
    whiten = _whitener(lagged[0], int(regular.sum()))
    terms = (whiten @ lagged @ whiten.T) ** 2
    # Lag 0 is symmetric, so each pair counts once.
    terms[0] = (lagged[0] - np.eye(d)) ** 2 / 2
    robust = covariance.robust.any() if directed else is_robust(result, cov_type)
    if not directed:
        terms /= weight_factors(result, robust, n_lags)[:, None, None]
    # A sample deviation is noisy, so dividing by it leaves recordings with uneven noise.
    if robust or (centring and centring.scaled):
        # Each product has its own variance. A square has a mean of 1, and is worth two products.
        fourth = lagged_products((shocks @ whiten.T) ** 2, weights**2, bounds, n_lags)
        factors = fourth / squares[:, None, None]
        np.fill_diagonal(factors[0], np.maximum((factors[0].diagonal() - 1) / 2, 1))
        terms /= np.maximum(factors, np.finfo(float).eps)
    sizes = terms.sum(axis=(1, 2))
    counts, absorbed = mass**2 / squares, float(model.n_parameters_)
    if not directed and covariance.short_histories is not None:
        absorbed = _absorbed(covariance, counts)
    elif (series if directed else result).missing_share:
        # Where gaps leave out many rows, the fit adapts less to the rest.
        absorbed *= min(counts[0] / model.effective_rows_, 1)
    df = n_lags * d * d + d * (d + 1) // 2 - round(absorbed)
    return chi_square(float(sizes @ counts), df)


def normality_test(model: Any, X: Any, groups: Any = None) -> ChiSquareResult:
    """Test that the residuals are Gaussian, by their skewness and kurtosis.

    This is the multivariate Jarque-Bera test on residuals whitened by a Cholesky
    factor. It has 2d degrees of freedom under any graph.

    Parameters
    ----------
    model : fitted estimator
    X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        Rows without a complete history are left out.
    groups : array-like of shape (T,), optional
        Labels of independent recordings.

    Returns
    -------
    ChiSquareResult

    References
    ----------
    .. [1] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
    """
    shocks, regular = _innovations(*stationary_data(model, X, groups))
    n_rows, d = int(regular.sum()), shocks.shape[1]
    centred = shocks[regular] - shocks.sum(axis=0) / max(n_rows, 1)
    white = centred @ _whitener(centred.T @ centred / max(n_rows, 1), n_rows).T
    # For n Gaussian rows the skewness has variance 6/n, and the kurtosis mean 3 and variance 24/n.
    skewness, excess = (white**3).mean(axis=0), (white**4).mean(axis=0) - 3
    return chi_square(n_rows * float(skewness @ skewness / 6 + excess @ excess / 24), 2 * d)
