"""Data as the forecasting methods see it: rows of a process, and the way to the user's units."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._base.parameter_errors import ParameterErrors, Regressors, constant_only
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.future import Horizon
from gi_sklearn._input.labelling import Form
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process import conditioning, prediction
from gi_sklearn._process.integrated import IntegratedVAR
from gi_sklearn._process.kalman import State, irregular_rows
from gi_sklearn._process.volatility import Errors, Volatility, student_quantiles
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_result_size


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
    history : Observed or None
        The rows of X, if one was passed.
    regressors : callable or None
        Gives those of each series' mean function, if it is more than a constant.
    volatility : Volatility or None
        Under robust noise, that after the history.
    estimate : FitResult or None
        The fit, if the intervals are to allow for its errors.
    """

    process: IntegratedVAR
    state: State
    horizon: Horizon
    given: Floats
    units: Units
    form: Form | None
    history: Observed | None
    regressors: Callable[[], Iterable[Regressors]] | None = None
    volatility: Volatility | None = None
    estimate: FitResult | None = None

    def _parameter_errors(self, estimate: FitResult) -> ParameterErrors:
        steps, d = self.given.shape
        plain = [constant_only(steps, estimate.effective_rows)] * d
        regressors = plain if self.regressors is None else self.regressors()
        return ParameterErrors.of(estimate, self.process.differences, regressors, steps)

    def _distribution(self, shares: Sequence[float]) -> tuple[Floats, Floats, list[Floats]]:
        """Return the process's means and deviations, and its standardised quantiles at `shares`."""
        known = self.units.inward(self.given)
        mean, std = conditioning.conditional_path(self.process, self.state, known, True)
        assert std is not None
        variances, scores = std**2, list(special.ndtri(shares))
        if self.volatility is not None:
            factors, df = self.volatility.path(self.process, len(std))
            variances, scores = variances * factors, [student_quantiles(x, df) for x in shares]
        if self.estimate is not None:
            errors = self._parameter_errors(self.estimate)
            plain = prediction.forecast_path(self.process, self.state, len(std), True)[1]
            assert plain is not None
            variances = errors.variances(variances, (std / plain) ** 2)
            scores = [z * errors.stretch(x) for z, x in zip(scores, shares, strict=True)]
        return mean, np.sqrt(variances), scores

    def deviations(self) -> Floats:
        """Return each forecast's standard deviation, in the user's units."""
        return self.units.spread(*self._distribution([])[:2])[self.horizon.rows]

    def quantiles(self, shares: Sequence[float]) -> list[Floats]:
        """Return, for each share, the path below which that share of each forecast lies."""
        check_result_size(len(shares) * self.given.size, "steps")
        if all(x == 0.5 for x in shares):  # The median needs no variances, which cost far more.
            known = self.units.inward(self.given)
            paths = [conditioning.conditional_path(self.process, self.state, known, False)[0]]
            paths *= len(shares)
        else:
            mean, std, scores = self._distribution(shares)
            paths = [mean + z * self.units.widened(std) for z in scores]
        return [keep_known(self.units.outward(x), self.given)[self.horizon.rows] for x in paths]
