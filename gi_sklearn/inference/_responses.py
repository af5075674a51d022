"""Impulse responses with confidence bands."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from gi_sklearn._base.inner_model import adjustment_settings, fit_result
from gi_sklearn._fit.covariance import Covariance
from gi_sklearn._fit.unevenness import matrix_power
from gi_sklearn._messages import emit
from gi_sklearn._process.recursion import moving_average
from gi_sklearn._process.yule_walker import invert_lower, window_coef
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import MAX_STEPS, check_count, check_level, check_result_size
from gi_sklearn.inference._assumptions import checked_covariance, low_order


class ImpulseResponse(NamedTuple):
    """Responses and their bands; ``[h, i, j]`` is series i, h rows after a shock to series j.

    Attributes
    ----------
    response, lower, upper : ndarray of shape (steps + 1, d, d)
    """

    response: Floats
    lower: Floats
    upper: Floats


def past_windows(paths: Floats, order: int) -> list[Floats]:
    """Return, for each step of ``(steps, d, d)`` responses, the ``(p d, d)`` p steps before it.

    Responses obey the VAR's recursion, ``paths[h] = window_coef(coef) @ windows[h]`` for h > 0.
    """
    n_paths, d, _ = paths.shape
    padded = np.concatenate([np.zeros((order, d, d)), paths])
    return [padded[h : h + order].reshape(order * d, d) for h in range(n_paths)]


def times_summed(model: Any, cumulative: bool | str) -> Ints:
    """Return how often each series' responses are summed over the steps."""
    d = fit_result(model).process.n_series
    if not isinstance(cumulative, str):
        return np.full(d, int(bool(cumulative)))
    if cumulative != "levels":
        raise ValueError(f"cumulative must be True, False or 'levels', got {cumulative!r}.")
    settings = adjustment_settings(model)
    return np.zeros(d, dtype=int) if settings is None else settings.differences


def _summed(paths: Floats, sums: Ints) -> Floats:
    """Sum ``(..., steps, d, d)`` responses over the steps, ``sums[i]`` times for series i."""
    for done in range(sums.max()):
        paths = np.where((sums > done)[:, None], paths.cumsum(axis=-3), paths)
    return paths


def _connected(model: Any) -> Bools:
    """Mark the pairs that a path joins. Any response between others is the solver's rounding."""
    parts = csgraph.connected_components(fit_result(model).structure.graph)[1]
    return np.asarray(parts[:, None] == parts)


def point_responses(model: Any, steps: int, orthogonal: bool, sums: Ints) -> Floats:
    """Return the responses without bands, and warn if the order is too short for the steps."""
    response = _summed(fit_result(model).process.impulse_response(steps, orthogonal), sums)
    if misfit := low_order(model, steps):
        emit(misfit)
    return np.where(_connected(model), response, 0)


def band_widths(
    model: Any, steps: int, orthogonal: bool, sums: Ints, level: float, cov_type: str
) -> Floats:
    """Return the distance from each response to either end of its band."""
    covariance = checked_covariance(model, cov_type)
    order, d, scale = covariance.fit.order, covariance.fit.n_series, covariance.scale
    # A generous count of the windows, and of the tables over pairs of steps, in `_variances`.
    check_result_size(4 * (steps + 1) * d * ((order + 2) * d + 10 * steps), "steps")
    errors = np.sqrt(_variances(covariance, steps, orthogonal, sums)) * _connected(model)
    return special.ndtri((1 + level) / 2) * errors * scale[:, None] / (1 if orthogonal else scale)


def _variances(covariance: Covariance, steps: int, orthogonal: bool, sums: Ints) -> Floats:
    """Return the variances of the standardised responses, of shape ``(steps + 1, d, d)``."""
    fit, order, d = covariance.fit, covariance.fit.order, covariance.fit.n_series
    plain = moving_average(fit.coef, steps)
    paths = plain @ fit.noise_factor if orthogonal else plain
    windows, step = past_windows(paths, order), window_coef(fit.coef)

    def squared_slopes(coef: Floats, noise: Floats) -> Floats:
        # The derivative of the recursion: δpaths[h] = δcoef windows[h] + coef δwindows[h].
        slopes = np.zeros((len(coef), order + len(paths), d, d))
        for h, window in enumerate(windows):
            earlier = slopes[:, h : h + order].reshape(len(coef), -1, d)
            slopes[:, order + h] = coef @ window + step @ earlier
        slopes = slopes[:, order:]
        if orthogonal:
            # With Σ = L L', L⁻¹ δL is the lower triangle of L⁻¹ δΣ L⁻¹', with half its diagonal.
            whiten = invert_lower(fit.noise_factor)
            slopes += paths @ (whiten @ noise @ whiten.T * (np.tri(d) - np.eye(d) / 2))[:, None]
        summed = _summed(slopes, sums)
        return np.einsum("khij,khij->hij", summed, summed)

    def unconstrained() -> Floats:
        # δpaths[h] = Σ plain[s] δcoef windows[h - s] over s, and Cov(coef) = Σ ⊗ C⁻¹ / n. So the
        # variance is a double sum over steps, of a term for the row times a term for the shock.
        # A sum over steps commutes with that convolution, so it is taken on the row's term.
        left = _summed(plain @ fit.noise_factor, sums).transpose(1, 0, 2)
        right = np.array(windows).transpose(2, 0, 1)
        by_row = left @ left.transpose(0, 2, 1)
        by_shock = right @ covariance.past_precision @ right.transpose(0, 2, 1)
        pairs = ((by_row[:, : h + 1, : h + 1], by_shock[:, h::-1, h::-1]) for h in range(steps + 1))
        variances = np.array([np.tensordot(*pair, ([1, 2], [1, 2])) for pair in pairs])
        if orthogonal:  # The cells of L⁻¹ δL have variance 1/n below the diagonal, and half on it.
            squares = _summed(paths, sums) ** 2
            variances += squares[:, :, ::-1].cumsum(axis=2)[:, :, ::-1] - squares / 2
        return variances / covariance.n

    variances = covariance.delta_method(squared_slopes, paths.size, orthogonal, unconstrained)
    return variances * _inflation(covariance, plain, paths, orthogonal, sums)


def _inflation(
    covariance: Covariance, plain: Floats, paths: Floats, orthogonal: bool, sums: Ints
) -> Floats | float:
    """Return each response's variance factor: the mean of its terms', by their squared slopes."""
    if covariance.factors is None:
        return 1.0
    fit, factors = covariance.fit, covariance.factors.of_coef_terms
    by_row = _summed(plain, sums) ** 2 * (fit.noise_factor**2).sum(axis=1)
    root = matrix_power(covariance.past_precision, 0.5)
    by_shock = (root @ np.array(past_windows(paths, fit.order))) ** 2

    def total(terms: Floats) -> Floats:
        moved = window_coef(terms[1:]) @ by_shock
        result = np.array([(by_row[: h + 1] @ moved[h::-1]).sum(axis=0) for h in range(len(paths))])
        if orthogonal:
            result += _summed(paths, sums) ** 2 @ (terms[0] * (np.tri(len(terms[0])) - half))
        return result

    half = np.eye(fit.n_series) / 2
    return total(factors) / np.maximum(total(np.ones_like(factors)), np.finfo(float).tiny)


@one_blas_thread()
def impulse_response(
    model: Any,
    steps: int,
    *,
    orthogonal: bool = False,
    cumulative: bool | str = False,
    level: float = 0.95,
    cov_type: str = "auto",
) -> ImpulseResponse:
    """Return the responses to a shock, with confidence bands under the fitted graph.

    The bands come from the parameters' asymptotic covariance by the delta method. Each
    holds for one step and pair on its own. An `InferenceWarning` says if the steps go past
    an order that leaves the residuals clearly autocorrelated. `whiteness_test` is stricter.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
        For an `AdjustedGI` these are the responses of the adjusted series.
    steps : int
        The last step.
    orthogonal : bool, default=False
        Use uncorrelated shocks of one standard deviation, from the Cholesky factor of the
        noise covariance, in place of shocks of one unit. They depend on the series' order.
    cumulative : bool or "levels", default=False
        True sums every response up to each step. "levels" sums each series' response as often as
        an `AdjustedGI` differenced it, which gives the responses of the levels, or of their logs.
    level : float in (0, 1), default=0.95
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.

    Returns
    -------
    ImpulseResponse
        ``response``, ``lower`` and ``upper``, each of shape (steps + 1, d, d).

    References
    ----------
    .. [1] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
       Section 3.7 gives the bands for the complete graph.
    """
    steps, level = check_count(steps, "steps", 0, MAX_STEPS), check_level(level)
    sums = times_summed(model, cumulative)
    width = band_widths(model, steps, orthogonal, sums, level, cov_type)
    response = point_responses(model, steps, orthogonal, sums)
    return ImpulseResponse(response, response - width, response + width)
