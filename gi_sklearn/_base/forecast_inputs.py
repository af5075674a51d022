"""Data as the forecasting methods see it: rows of a process, and the way to the user's units."""

import copy
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._arrows.result import ArrowFit
from gi_sklearn._base.parameter_errors import ParameterErrors, Regressors, constant_only, draws
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.future import Horizon
from gi_sklearn._input.labelling import Form
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process import conditioning, prediction
from gi_sklearn._process.kalman import IntegratedVAR, State, irregular_rows
from gi_sklearn._process.paths import corrected, error_paths, normal_scores
from gi_sklearn._process.volatility import Errors, Volatility
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_result_size

# 4,000 paths give the ends of a 95% interval to 2% of a deviation. Far ahead fewer are drawn, so
# that they hold at most 160 MB. Where that leaves under 200, only the variance is used.
FEWEST_PATHS, _MOST_PATHS, _MOST_CELLS = 200, 4_000, 20_000_000


def keep_known(values: Floats, known: Floats) -> Floats:
    """Put known cells back as they came, free of rounding."""
    return np.where(np.isnan(known), values, known)


class Units:
    """The map between the user's values in some rows and a process's. This one changes nothing."""

    def inward(self, values: Floats) -> Floats:
        """Return the user's values as the process's."""
        return values

    def outward(self, values: Floats) -> Floats:
        """Return the process's values as the user's."""
        return values

    def bounded(self, values: Floats) -> Floats:
        """Return the user's values within any limits."""
        return values

    def widened(self, std: Floats) -> Floats:
        """Return the process's deviations with what is not known of this map."""
        return std

    def spread(self, mean: Floats, std: Floats) -> Floats:
        """Return the user's standard deviation of the process's normal values."""
        return std

    def errors(self, values: Floats, errors: Floats) -> Floats:
        """Return the user's size of the errors made in predicting the process's `values`."""
        return errors

    def log_slopes(self, values: Floats) -> Floats | None:
        """Return the log of the user's units per unit of the process, at the user's `values`."""
        return None


class Observed(NamedTuple):
    """Rows of data.

    Attributes
    ----------
    data : Recordings
        The modelled columns, in the user's units.
    process : IntegratedVAR
    values : ndarray of shape (T, d)
        The same in the process's units.
    units : callable
        Gives the `Units` of the rows that lie a given number of steps after these.
    """

    data: Recordings
    process: IntegratedVAR
    values: Floats
    units: Callable[[int], Units]

    def rows(self) -> tuple[Floats, Ints, Ints]:
        """Return the values, the recordings' bounds and the rows that lack a full history."""
        incomplete, bounds = self.data.incomplete, self.data.bounds
        if self.values is not self.data.values:
            incomplete = np.asarray(np.isnan(self.values).any(axis=1))
        return self.values, bounds, irregular_rows(incomplete, bounds, self.process.order)

    def errors(self) -> Errors:
        """Return the one-step errors, from which the volatility follows."""
        return Errors.of(self.process, *self.rows())

    def log_likelihood(self, volatility: Volatility | None = None) -> tuple[float, float]:
        """Return the log density of the cells that have one, and an allowance for the others.

        Diffuse initial values, which only fix a differenced series' level, have none, and nor have
        cells without covariates. Each is allowed the mean log density of the others, in units of
        its own series' noise, so that a model gains nothing by leaving cells out.
        """
        process = self.process
        if volatility is None:
            total = prediction.log_likelihood(process, *self.rows())
        else:
            total = volatility.log_likelihood(process, self.errors())
        if (slopes := self.units(0).log_slopes(self.data.values)) is None:
            return total, 0.0
        diffuse = process.diffuse_remaining(self.values, self.data.bounds) > 0
        scored = ~np.isnan(self.values) & ~diffuse
        left = ~np.isnan(self.data.values) & ~scored
        exact = total - float(slopes.sum(where=scored))
        if not left.any():
            return exact, 0.0
        if not scored.any():
            raise ValueError(
                "No value of X can be scored: all go to fix the level of a differenced series, "
                "or lack their exog at some lag. Pass more rows, such as longer test folds."
            )
        noise = np.log(process.noise_covariance.diagonal()) / 2
        typical = (total + scored.sum(axis=0) @ noise) / scored.sum()
        # A recording with no usable values has no scale of its own, and takes the others'.
        known = ~np.isnan(slopes)
        usual = slopes.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        return exact, float((typical - noise - np.where(known, slopes, usual)).sum(where=left))


class ForecastInputs(NamedTuple):
    """All that a forecast is computed and labelled from.

    Attributes
    ----------
    process : IntegratedVAR
    state : State
        Of the Kalman filter, after the last row of the history.
    horizon : Horizon
    given : ndarray of shape (horizon.n_steps, d)
        Known future values in the user's units, NaN where unknown.
    units : Units
        Of those rows.
    form : dict or None
        Of the result.
    history : Recordings or None
        The modelled columns of X, if one was passed.
    errors : callable or None
        Gives their one-step errors.
    regressors : callable or None
        Gives those of each series' mean function, if it is more than a constant.
    volatility : Volatility or None
        Under robust noise, that after the history.
    estimate : FitResult or None
        The fit, which `forecast_inputs` adds.
    unsure : bool
        Whether to allow for the errors of its parameters.
    """

    process: IntegratedVAR
    state: State
    horizon: Horizon
    given: Floats
    units: Units
    form: Form | None
    history: Recordings | None = None
    errors: Callable[[], Errors] | None = None
    regressors: Callable[[], Iterable[Regressors]] | None = None
    volatility: Volatility | None = None
    estimate: FitResult | ArrowFit | None = None
    unsure: bool = False

    def moments(self, with_std: bool = True) -> tuple[Floats, Any]:
        """Return the process's means and deviations at every step, under even noise."""
        known = self.units.inward(self.given)
        return conditioning.conditional_path(self.process, self.state, known, with_std)

    def _parameter_errors(self, mean: Floats) -> ParameterErrors | None:
        if not self.unsure or self.estimate is None:
            return None
        steps, d = self.given.shape
        rows = np.inf if isinstance(self.estimate, ArrowFit) else self.estimate.effective_rows
        plain = [constant_only(steps, rows)] * d
        regressors = plain if self.regressors is None else self.regressors()
        path = np.vstack([self.state.mean.reshape(-1, d), mean - self.process.location])
        return ParameterErrors.of(self.estimate, self.process.differences, regressors, path)

    def _shifts(self, unsure: ParameterErrors, n_paths: int, rng: Any, stratified: bool) -> Floats:
        """Return draws of what the coefficients' errors do to the forecasts."""
        assert self.estimate is not None
        source = self.estimate.residual_correlations, n_paths, rng, stratified
        shifts = draws(unsure.loadings, *source)
        if unsure.shocks:
            known = State(self.state.mean, np.arange(0), np.zeros((0, 0)))
            shifts += error_paths(self.process, known, draws(unsure.shocks, *source), rng)
        return self._corrected(shifts)

    def _corrected(self, errors: Floats) -> Floats:
        return corrected(self.process, self.state, ~np.isnan(self.given), errors)

    def with_correlations(self, correlations: Floats) -> "ForecastInputs":
        """Return these inputs with other correlations of the noise."""
        scale, process = np.sqrt(self.process.noise_covariance.diagonal()), copy.copy(self.process)
        process.noise_covariance = correlations * np.outer(scale, scale)
        process.noise_factor = np.linalg.cholesky(process.noise_covariance)
        return self._replace(process=process)

    def drawn(self, scores: Floats, rng: Any) -> Floats:
        """Return the process's errors, ``(n, steps, d)``, from the normal scores of its shocks."""
        shocks = scores if self.volatility is None else self.volatility.shocks(scores)
        shocks = shocks * np.sqrt(self.process.noise_covariance.diagonal())
        return self._corrected(error_paths(self.process, self.state, shocks, rng))

    def _simulated(self, n_paths: int, rng: Any, stratified: bool = False) -> tuple[Floats, Floats]:
        """Return the process's means, and draws of their errors with every allowance."""
        assert self.estimate is not None
        check_result_size(4 * n_paths * self.given.size, "steps or n_paths")
        (mean, std), correlations = self.moments(), self.estimate.residual_correlations
        normal = normal_scores(correlations, (n_paths, len(mean) + 1), rng, stratified)
        errors = self.with_correlations(correlations).drawn(normal[:, 1:], rng)
        # What is not known of a season's unseen part lasts through a whole path.
        errors += np.sqrt(self.units.widened(std) ** 2 - std**2) * normal[:, :1]
        if unsure := self._parameter_errors(mean):
            shifts = self._shifts(unsure, n_paths, rng, stratified)
            errors = (errors * np.sqrt(unsure.inflation) + shifts) * unsure.sizes(n_paths, rng)
        return mean, errors

    def in_units(self, values: Floats) -> Floats:
        """Return the rows asked for of the user's values at every step, with the given cells."""
        return keep_known(values, self.given)[..., self.horizon.rows, :]

    def paths(self, n_paths: int, rng: Any) -> Floats:
        """Return ``(n_paths, steps, d)`` draws of the future."""
        return self.in_units(self.units.outward(np.add(*self._simulated(n_paths, rng))))

    @property
    def _affordable(self) -> int:
        """The number of paths from which intervals are read."""
        return min(_MOST_CELLS // self.given.size, _MOST_PATHS)

    def _student(self) -> tuple[Floats, Floats, Any]:
        """Return the means, scales and degrees of freedom of `_simulated`, drawing no noise."""
        mean, std = self.moments()
        if volatility := self.volatility:
            maps = islice(volatility.ahead(self.process), len(std))
            std = std * np.sqrt([volatility.latest @ x for x in maps])
        if not (unsure := self._parameter_errors(mean)):
            return mean, std, np.inf
        count = max(self._affordable, FEWEST_PATHS) // 4  # They hold only a part of the variance.
        shifts = self._shifts(unsure, count, np.random.default_rng(0), stratified=True)
        return mean, np.sqrt(unsure.inflation * std**2 + np.mean(shifts**2, axis=0)), unsure.df

    def forecast(self) -> Floats:
        """Return the expected path or, on a bent scale, the median."""
        return self.in_units(self.units.outward(self.moments(False)[0]))

    def deviations(self) -> Floats:
        """Return each forecast's standard deviation, in the user's units."""
        return self.units.spread(*self._student()[:2])[self.horizon.rows]

    def quantiles(self, shares: Sequence[float]) -> list[Floats]:
        """Return, for each share, the path below which that share of each forecast lies."""
        check_result_size(len(shares) * self.given.size, "steps")
        if self.volatility is None or (n_paths := self._affordable) < FEWEST_PATHS:
            mean, std, df = self._student()
            paths = [mean + special.stdtrit(df, x) * self.units.widened(std) for x in shares]
        else:  # The seed gives one call one answer. The errors are symmetric, so the tails pool.
            mean, errors = self._simulated(n_paths, np.random.default_rng(0), stratified=True)
            sides = 2 * np.array(shares) - 1
            sizes = np.quantile(np.abs(errors), np.abs(sides), axis=0, method="hazen")
            paths = list(mean + np.sign(sides)[:, None, None] * sizes)
        return [self.in_units(self.units.outward(x)) for x in paths]
