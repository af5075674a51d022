"""Impulse responses with bands, by the delta method or by Kilian's bootstrap after bootstrap.

Estimates understate memory, so plain resamples would understate it twice. A first round of
simulations and refits measures that bias. The second simulates from the corrected coefficients, and
corrects each refit likewise [1]_. A fit keeps no rows, so the noise is drawn as Gaussian, in one
complete recording that is worth the fit's effective rows.

A prior biases its estimates on purpose, so such a fit is drawn from its posterior instead.

References
----------
.. [1] Kilian, L. (1998). Small-sample confidence intervals for impulse response functions. Review
   of Economics and Statistics 80, 218-230.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from gi_sklearn._arrows.regression import Windows, fit_given
from gi_sklearn._arrows.result import ArrowCovariance, ArrowFit
from gi_sklearn._base.inner_model import adjustment_settings, any_fit, fitted_model
from gi_sklearn._fit.covariance import COV_TYPES, Covariance
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.unevenness import matrix_power
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._messages import emit
from gi_sklearn._process.moments import BATCH_CELLS, sample_moments, shrink, untapered_rows
from gi_sklearn._process.recursion import continue_windows, moving_average
from gi_sklearn._process.var_process import random_source
from gi_sklearn._process.yule_walker import invert_lower, roots, split_window, window_coef
from gi_sklearn._solvers.estimate import TEST_TOL
from gi_sklearn._solvers.newton import solve_newton
from gi_sklearn._utils import validation
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn.inference._assumptions import any_covariance, low_order


def _refit(result: FitResult | ArrowFit, rows: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients and the noise covariance of the same model, fitted to other rows."""
    order, bounds = result.process.order, np.array([0, len(rows)])
    if isinstance(result, ArrowFit):
        windows = Windows.of(rows, np.ones(len(rows)), bounds, order)
        coef, _, noise, _ = fit_given(windows, result.arrows, result.links)
        sizes = np.sqrt(windows.n / result.residual_df)
        return split_window(coef), noise * np.outer(sizes, sizes)
    _, scale, sample, *_ = sample_moments(rows, bounds, order, result.taper)
    sample = shrink(sample, result.shrinkage, result.cross_shrinkage)
    fit = solve_newton(sample, result.structure, tol=TEST_TOL).fit
    return fit.coef * scale[:, None] / scale, fit.noise * np.outer(scale, scale)


def _corrected(coef: Floats, bias: Floats) -> Floats:
    """Take off as much of the bias as keeps a stable VAR stable. An unstable one is left alone."""
    if np.abs(roots(coef)).max(initial=0) >= 1:
        return coef
    trials = (coef - share * bias for share in np.linspace(1, 0, 21))
    return next(x for x in trials if np.abs(roots(x)).max(initial=0) < 1)


def resamples(
    result: FitResult | ArrowFit, count: int, rng: Any
) -> Iterator[tuple[Floats, Floats]]:
    """Yield coefficients and noise covariances, in the data's units."""
    process = result.process
    if isinstance(result, ArrowFit) and result.tightness is not None:
        yield from ArrowCovariance(result, "classical").posterior_draws(count, rng)
        return
    order, d, _ = process.coef.shape
    if isinstance(result, ArrowFit):  # Levels must start where the data did.
        scale, first = result.scale, result.first - process._centre
    else:
        scale, first = np.sqrt(process._start(0)[0].diagonal()), result.state[0].reshape(order, d)
    units = np.outer(scale, scale)
    factor, drift = np.linalg.cholesky(process.noise_covariance / units), process._drift / scale
    n_rows = max(round(untapered_rows(result.effective_rows, result.taper)), 2)

    def refits(coef: Floats) -> Iterator[tuple[Floats, Floats]]:
        batch = BATCH_CELLS // (n_rows * d) + 1
        for done in range(0, count, batch):
            shocks = rng.standard_normal((min(batch, count - done), n_rows, d)) @ factor.T
            starts = np.tile(first / scale, (len(shocks), 1, 1))
            paths = continue_windows(coef, drift + shocks, starts, n_rows)
            paths = np.hstack([starts, paths]) if isinstance(result, ArrowFit) else paths
            yield from (_refit(result, x) for x in paths)

    fitted = process.coef * scale / scale[:, None]
    bias = sum(x for x, _ in refits(fitted)) / count - fitted
    # A directed model may have a unit root, so its bands must be free to reach one.
    correct: Any = np.subtract if isinstance(result, ArrowFit) else _corrected
    for coef, noise in refits(correct(fitted, bias)):
        yield correct(coef, bias) * scale[:, None] / scale, noise * units


class _Bands(NamedTuple):
    response: Floats
    lower: Floats
    upper: Floats


class ImpulseResponse(_Bands):
    """Responses and their bands; ``[h, i, j]`` is series i, h rows after a shock to series j.

    Attributes
    ----------
    response, lower, upper : ndarray of shape (steps + 1, d, d)
        The three items of this tuple.
    names : list
        The series.
    """

    names: list[Any]


def past_windows(paths: Floats, order: int) -> list[Floats]:
    """Return, for each step of ``(steps, d, d)`` responses, the ``(p d, d)`` p steps before it.

    Responses obey the VAR's recursion, ``paths[h] = window_coef(coef) @ windows[h]`` for h > 0.
    """
    n_paths, d, _ = paths.shape
    padded = np.concatenate([np.zeros((order, d, d)), paths])
    return [padded[h : h + order].reshape(order * d, d) for h in range(n_paths)]


def times_summed(model: Any, cumulative: bool | str) -> Ints:
    """Return how often each series' responses are summed over the steps."""
    d = any_fit(model).process.n_series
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
    parts = csgraph.connected_components(any_fit(model).structure.graph)[1]
    return np.asarray(parts[:, None] == parts)


def warn_of_low_order(model: Any, steps: int) -> None:
    """Warn if the order is too short for responses over these steps."""
    if misfit := low_order(model, steps):
        emit(misfit)


def point_responses(model: Any, steps: int, orthogonal: bool, sums: Ints) -> Floats:
    """Return the responses without bands."""
    response = _summed(any_fit(model).process.impulse_response(steps, orthogonal), sums)
    warn_of_low_order(model, steps)
    return np.where(_connected(model), response, 0)


class BandOptions(NamedTuple):
    """The arguments of `impulse_response` that concern only its bands."""

    level: float
    cov_type: str
    n_resamples: int | None
    random_state: Any

    def checked(self) -> "BandOptions":
        """Return them with a source of random numbers, or raise an error that names a bad one."""
        validation.check_choice(self.cov_type, "cov_type", COV_TYPES)
        # Fewer than 20 draws hold no tail of a band.
        if (count := self.n_resamples) is not None:
            count = validation.check_count(count, "n_resamples", 20)
        rng = random_source(self.random_state)
        return BandOptions(validation.check_level(self.level), self.cov_type, count, rng)


def bands(model: Any, response: Floats, orthogonal: bool, sums: Ints, options: BandOptions) -> Any:
    """Return the lower and upper ends of the bands about a `response`."""
    (level, cov_type, count, rng), steps = options, len(response) - 1
    covariance = any_covariance(model, cov_type)
    fit, scale, tails = covariance.fit, covariance.scale, np.array([1 - level, 1 + level]) / 2
    # A generous count of the windows, and of the tables over pairs of steps, in `_variances`.
    cells = 4 * response[:, 0].size * ((fit.order + 2) * len(scale) + 10 * steps)
    validation.check_result_size(cells, "steps")
    plain = moving_average(fit.coef, steps)
    paths = plain @ fit.noise_factor if orthogonal else plain
    widening = np.sqrt(_inflation(covariance, plain, paths, orthogonal, sums)) * _connected(model)
    if count is None:
        errors = np.sqrt(_variances(covariance, plain, paths, orthogonal, sums)) * widening
        errors *= scale[:, None] / (1 if orthogonal else scale)
        return response + special.ndtri(tails)[:, None, None, None] * errors
    validation.check_result_size(2 * count * response.size, "steps or n_resamples")
    drawn = [
        moving_average(coef, steps, np.linalg.cholesky(noise) if orthogonal else None)
        for coef, noise in resamples(any_fit(model), count, rng)
    ]
    middle, *ends = np.quantile(_summed(np.array(drawn), sums), [0.5, *tails], 0, method="weibull")
    # Resamples have even noise and no gaps, so they get the same allowances as the delta method.
    return middle * _connected(model) + (np.array(ends) - middle) * widening


def _variances(
    covariance: Covariance, plain: Floats, paths: Floats, orthogonal: bool, sums: Ints
) -> Any:
    """Return the variances of the standardised responses, of shape ``(steps + 1, d, d)``."""
    fit, order, d = covariance.fit, covariance.fit.order, covariance.fit.n_series
    steps = len(paths) - 1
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

    return covariance.delta_method(squared_slopes, paths.size, orthogonal, unconstrained)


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
    tiny = np.finfo(float).tiny
    return (total(factors) + tiny) / (total(np.ones_like(factors)) + tiny)


@one_blas_thread()
def impulse_response(
    model: Any,
    steps: int,
    *,
    orthogonal: bool = False,
    cumulative: bool | str = False,
    level: float = 0.95,
    cov_type: str = "auto",
    n_resamples: int | None = None,
    random_state: Any = None,
) -> ImpulseResponse:
    """Return the responses to a shock, with confidence bands under the fitted graph.

    The bands come from the parameters' asymptotic covariance by the delta method, or else from a
    bootstrap. Each holds for one step and pair on its own.
    An `InferenceWarning` says if the steps go past
    an order that leaves the residuals clearly autocorrelated. `whiteness_test` is stricter.

    Parameters
    ----------
    model : fitted estimator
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
    n_resamples : int, optional
        Take the bands from this many bias-corrected resamples, such as 500, each of which costs two
        fits. Use them for persistent series, whose bands are far from symmetric. The graph or the
        arrows are held fixed. Under a prior, the draws come from the posterior instead. Each
        band is then widened by the ratio of its asymptotic error under `cov_type` to the classical.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    ImpulseResponse
        ``response``, ``lower`` and ``upper``, each of shape (steps + 1, d, d).

    References
    ----------
    .. [1] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
       Section 3.7 gives the bands for the complete graph.
    """
    steps = validation.check_count(steps, "steps", 0, validation.MAX_STEPS)
    sums = times_summed(model, cumulative)
    options = BandOptions(level, cov_type, n_resamples, random_state).checked()
    response = point_responses(model, steps, orthogonal, sums)
    result = ImpulseResponse(response, *bands(model, response, orthogonal, sums, options))
    result.names = list(Vertices.of(fitted_model(model)).labels)
    return result
