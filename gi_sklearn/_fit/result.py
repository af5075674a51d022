"""The record of one fit, and the steps that lead to it from checked input."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._fit.centring import check_memory
from gi_sklearn._fit.checks import check_collinearity, check_convergence
from gi_sklearn._fit.diagnostics import Deferred, ResidualFault, diagnose
from gi_sklearn._fit.estimation import choose_cross_shrinkage, fit_series
from gi_sklearn._fit.robust import Weighted, Weighting
from gi_sklearn._fit.segments import PairCoverage, history_shares, needs_em, rows_by_order
from gi_sklearn._fit.unevenness import Unevenness
from gi_sklearn._input.recordings import Centring, Recordings
from gi_sklearn._process.conditioning import final_state
from gi_sklearn._process.moments import Moments, shrink
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.volatility import Volatility
from gi_sklearn._process.yule_walker import block_toeplitz, residual_filter
from gi_sklearn._search.problem import penalty
from gi_sklearn._solvers.estimate import LEAST_EIGENVALUE, TEST_TOL, Method, is_identifiable
from gi_sklearn._utils.typing import Bools, Floats


class FitResult(NamedTuple):
    """All that is kept of a fit, in the data's units. Nothing that is stored grows with the rows.

    The fields are part of the stored format: a change needs a migration in `_base.storage`.
    Those from `process` to `converged` are described under `GraphicalInteractionVAR`.

    Attributes
    ----------
    links : bool ndarray of shape (cross_order + 1, d, d)
        The active entries, from which `structure` is made.
    taper : float
    state : tuple
        The fields of the Kalman filter's `State` after the last training row.
    all_lags : ndarray of shape (p + 1, d, d), or None
        The autocovariances of the same graph fitted with all its lags, where that takes EM.
    all_lags_converged : bool
        False if that EM failed or stopped early.
    observed_share : float
        The effective rows over what they would be with no cell missing.
    missing_share : float
        The share of missing cells in the observed segments.
    history_shares : ndarray of shape (p + 1,)
        The shares of the rows that have 0, 1, ... and all p earlier rows in their segment.
    observed_covariance : ndarray of shape (d, d), or None
        The tapered covariance of the observed cells, by which two fits are known to be of the
        same data. Format 1 did not store it for data with gaps.
    diagnostics : Deferred
        The `residual_faults` and the `unevenness`, which are stored in its place.
    weighting : Weighting or None
        What gave the rows their weights, under robust noise that proved to be uneven.
    volatility : Volatility or None
        Each series' own, under robust noise.
    entry_shares : ndarray of shape (p + 1, d, d), or None
        How well each entry is observed, if gaps thin some far more than others.
    centring : Centring or None
        How each recording was centred, if the fit has been corrected for that.
    """

    process: VARProcess
    inverse_covariances: Floats
    sample_autocovariances: Floats
    effective_rows: float
    bic: float
    shrinkage: float
    cross_shrinkage: float
    n_iter: int
    converged: bool
    links: Bools
    taper: float
    state: tuple[Any, ...]
    all_lags: Floats | None
    all_lags_converged: bool
    observed_share: float
    missing_share: float
    history_shares: Floats
    observed_covariance: Floats | None
    diagnostics: Deferred
    weighting: Weighting | None = None
    volatility: Volatility | None = None
    entry_shares: Floats | None = None
    centring: Centring | None = None

    @property
    def residual_faults(self) -> tuple[ResidualFault, ...]:
        """See `Diagnostics`."""
        return self.diagnostics.get().residual_faults

    @property
    def unevenness(self) -> Unevenness | None:
        """See `Diagnostics`."""
        return self.diagnostics.get().unevenness

    @property
    def residual_correlations(self) -> Floats:
        """The correlations of the one-step errors in the training data.

        The model's own lack the weak links that its graph leaves out, which add up in a total.
        """
        cross = 1 - 1 / (1 - self.cross_shrinkage) if self.cross_shrinkage < 1 else 0
        errors = residual_filter(self.process.coef)
        sample = shrink(self.sample_autocovariances, 0, cross)  # This undoes the cross shrinkage.
        covariance = errors @ block_toeplitz(sample) @ errors.T
        # Collinear series, or more series than rows, would leave it singular.
        scale = np.sqrt(covariance.diagonal())
        values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        return np.asarray(axes * np.maximum(values, LEAST_EIGENVALUE) @ axes.T)

    @property
    def structure(self) -> Structure:
        """The model's order, cross order and active entries."""
        return Structure(self.process.order, len(self.links) - 1, self.links)


def _all_lags(
    series: Recordings, structure: Structure, method: Method
) -> tuple[Floats | None, bool]:
    """Return the autocovariances of the graph with all its lags, if they take EM to find.

    Granger tests need that fit. They can make it from the sample autocovariances of one
    complete recording, but EM needs the rows, which a fitted model does not keep. Return also
    False if EM was needed and did not converge.
    """
    whole = structure.at(structure.order, structure.order)
    if not needs_em(series) or whole.n_parameters == structure.n_parameters:
        return None, True
    if not (method.shrinkage or is_identifiable(whole, rows_by_order(series, whole.order)[-1])):
        return None, False
    try:
        solution, moments, *_ = fit_series(series, whole, replace(method, tol=TEST_TOL))[0]
    except FloatingPointError:  # EM diverged. The model itself is sound, so only tests may fail.
        return None, False
    units = np.outer(moments.scale, moments.scale)
    return solution.fit.autocovariances * units, bool(solution.converged)


def fit_model(
    series: Recordings,
    rows: Weighted,
    structure: Structure,
    method: Method,
    choose_shrinkage: bool,
    moments: Moments | None = None,
    start: Floats | None = None,
) -> FitResult:
    """Fit one model to the observed `rows` of `series`.

    `choose_shrinkage` stands for ``cross_shrinkage="auto"``. `moments` and `start` are as in
    `fit_series`.
    """
    segments = rows.segments
    if choose_shrinkage:
        chosen = choose_cross_shrinkage(segments, structure, method, start)
        method = replace(method, cross_shrinkage=chosen)
    estimate, observed = fit_series(segments, structure, method, moments, start)
    solution, moments, used, sample = estimate
    check_collinearity(segments, structure, used)
    check_convergence(segments, structure, estimate)

    # The solvers work at unit variances.
    # Residuals from a large mean function have fewer degrees of freedom, and too small a variance.
    fit, left = solution.fit, 1 - series.spent
    scale, n = moments.scale / np.sqrt(left), moments.effective_rows * left
    units = np.outer(scale, scale)
    coef, noise = fit.coef * scale[:, None] / scale, fit.noise * units
    process = VARProcess._from_fit(coef, noise, moments.location, fit.autocovariances * units)
    check_memory(process, series)
    cost = penalty("bic", n, len(scale), structure.n_parameters, structure.n_edges)
    robust = method.noise == "robust"
    all_lags, all_lags_converged = _all_lags(segments, structure, method)
    return FitResult(
        process=process,
        # The solver leaves the zero entries within its tolerance of zero.
        inverse_covariances=np.where(structure.active, fit.inverse_covariances, 0) / units,
        sample_autocovariances=sample * units,
        effective_rows=n,
        bic=n * (fit.log_det + moments.log_det_units - len(scale) * np.log(left)) + cost,
        shrinkage=used.shrinkage,
        cross_shrinkage=used.cross_shrinkage,
        n_iter=solution.n_iter,
        converged=bool(solution.converged),
        links=structure.active[: structure.cross_order + 1],
        taper=method.taper,
        # Forecasts start after the last row of X, even if that row is empty and in no segment.
        state=tuple(final_state(process, series.last_recording)),
        all_lags=all_lags,
        all_lags_converged=all_lags_converged,
        observed_share=observed.observed_share,
        missing_share=segments.missing_share,
        history_shares=history_shares(segments, structure.order),
        observed_covariance=observed.autocovariances[0] * np.outer(observed.scale, observed.scale),
        diagnostics=diagnose(process, fit, structure, method.taper, segments),
        weighting=rows.weighting,
        volatility=Volatility.of(process, series.values, series.bounds) if robust else None,
        entry_shares=PairCoverage(segments, structure.order).uneven_shares(),
        centring=series.centring,
    )
