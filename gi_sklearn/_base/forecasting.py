"""What a fitted estimator says about rows of data: predictions, scores and forecasts."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from gi_sklearn._base.estimator import BaseGI, warn_of_target
from gi_sklearn._base.forecast_inputs import ForecastInputs, Observed, Units, keep_known
from gi_sklearn._fit.robust import row_weights
from gi_sklearn._input.future import as_forecast, read_future
from gi_sklearn._input.labelling import like
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._messages import warn
from gi_sklearn._process import conditioning, prediction
from gi_sklearn._process.garch import Garch
from gi_sklearn._process.kalman import IntegratedVAR, State
from gi_sklearn._process.var_process import random_source
from gi_sklearn._process.volatility import Volatility, imputation_std
from gi_sklearn._screening.outliers import check_last_rows
from gi_sklearn._utils import validation
from gi_sklearn._utils.bounds import positions
from gi_sklearn._utils.text import name_columns
from gi_sklearn._utils.typing import Bools, Floats


def forwarded(name: str) -> Any:
    """Return a property that reads a fitted attribute of the innermost model."""
    return property(lambda self: getattr(self._model(), name), doc=f"The model's `{name}`.")


def rows_like(data: Recordings, values: Floats, X: Any, labelled: bool = True) -> Any:
    """Return a result for each row of `X`, which was read as `data`, in the form of `X`."""
    return like(values[data.kept], X, data.labels, labelled)


class Forecaster(BaseGI):
    """The methods of every estimator.

    `X` is a table, or several recordings as a list of tables or an array of shape
    ``(n_recordings, T, d)``. Results with a row for each of `X` come back in the same form.

    The methods see data through `_observe` and `_forecast_inputs`. As written here, these take the
    rows as they are, and a selector answers as its winner.
    """

    # Whether the intervals of plots and of sktime allow for the errors of the parameters.
    _PARAMETER_UNCERTAINTY = False

    @property
    def centred_(self) -> Bools:
        """The series whose centring in each recording the fit has corrected for."""
        model = self._model()
        centring = model._fit_result_.centring
        return centring.columns if centring else np.zeros(model.n_features_in_, dtype=bool)

    def _horizon(self) -> int:
        return validation.check_count(self.horizon, "horizon", 1, validation.MAX_STEPS)

    def _inner(self) -> "Forecaster | None":
        """Return the fitted estimator that this one wraps, if any."""
        return None

    def _model(self) -> Any:
        """Return the `GraphicalInteractionVAR` or `DirectedVAR` that this estimator is or holds."""
        check_is_fitted(self)
        inner = self._inner()
        return self if inner is None else inner._model()

    def _refittable(self) -> Any:
        """Return an unfitted estimator that has this one's choices as its settings."""
        if (inner := self._inner()) is not None:
            return inner._refittable()
        return clone(self).set_params(cross_shrinkage=self.cross_shrinkage_)

    def _inserts_dates(self) -> bool:
        """Say whether a table gets an empty row for each date that it skips."""
        return False

    def _settings(self) -> Settings | None:
        """Return what is removed from the series before they are modelled, if anything."""
        return None

    def _volatility(self) -> Volatility | None:
        return self._model()._fit_result_.volatility

    def _stationary(self, X: Any, groups: Any) -> Recordings:
        """Read `X`, and return the series that the innermost model describes."""
        return read_recordings(X, groups, estimator=self._model())

    def _observe(self, X: Any, groups: Any) -> Observed:
        data = self._stationary(X, groups)
        return Observed(data, IntegratedVAR(self._model().process_), data.values, lambda _: Units())

    def _forecast_inputs(self, steps: Any, X: Any, given: Any) -> ForecastInputs:
        model = self._model()
        process, form = IntegratedVAR(model.process_), model._form_
        state = State(*model._fit_result_.state)
        history, errors = None, None
        if X is not None:
            seen = self._observe(X, None)
            history, errors = seen.data, seen.errors
            check_last_rows(history.last_recording, model.process_, history.name)
            state, form = conditioning.final_state(process, history.last_recording), history.form
        horizon, known = read_future(steps, given, model, form)
        return ForecastInputs(process, state, horizon, known, Units(), form, history, errors)

    def _distribution(self, steps: Any, X: Any, given: Any, unsure: bool) -> Any:
        """Return the `ForecastInputs` with the noise's volatility and the fit."""
        inputs, volatility = self._forecast_inputs(steps, X, given), self._volatility()
        fit = self._model()._fit_result_
        if volatility and inputs.errors:
            volatility = volatility.after(inputs.errors())
        elif volatility:
            # A robust fit is silent about wild rows, but a forecast takes them in full.
            settings, process, form = self._settings(), fit.process, inputs.form
            labels = form["columns"] if form else settings and settings.modelled.tolist()
            window = State(*fit.state).mean.reshape(-1, process.n_series) + process._centre
            check_last_rows(window, process, lambda x: name_columns(x, labels))
        return inputs._replace(volatility=volatility, estimate=fit, unsure=unsure)

    def _predict(self, X: Any, groups: Any, with_std: bool) -> tuple[Recordings, Floats, Any]:
        """Return the rows of `X`, and `predict` for each of them."""
        seen, horizon = self._observe(X, groups), self._model()._horizon()
        mean, std = prediction.predict(seen.process, *seen.rows(), horizon, with_std)
        if std is not None and (volatility := self._volatility()):
            after = volatility.filter(seen.errors())[1]
            std *= np.sqrt(after @ next(islice(volatility.ahead(seen.process), horizon - 1, None)))
        units = seen.units(horizon)
        return seen.data, units.outward(mean), None if std is None else units.spread(mean, std)

    def _hindcast(self, X: Any, groups: Any, horizon: int) -> tuple[Recordings, Floats]:
        seen = self._observe(X, groups)
        process, bounds = seen.process, seen.data.bounds
        ahead = prediction.predict(process, *seen.rows(), horizon, False)[0]
        mean, first = np.roll(ahead, horizon, axis=0), positions(bounds) < horizon
        mean[first] = np.where(process.differences > 0, np.nan, process.location)
        return seen.data, seen.units(0).outward(mean)

    def _residuals(self, X: Any, groups: Any) -> tuple[Recordings, Floats]:
        seen = self._observe(X, groups)
        errors = prediction.residuals(seen.process, *seen.rows())
        return seen.data, seen.units(0).errors(seen.values, errors)

    def predict(self, X: Any, return_std: bool = False, groups: Any = None) -> Any:
        """Forecast from every row: row t is the forecast of row ``t + horizon``.

        It uses rows ``0..t`` of its recording, exactly, however few or incomplete they
        are. The last row is therefore a forecast past the data. To compare forecasts with
        `X` row by row, use `hindcast`.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        return_std : bool, default=False
            Also return each forecast's standard error, taking the model as known.
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        mean : ndarray of shape (T, d)
        std : ndarray of shape (T, d)
            Only with `return_std`.
        """
        data, mean, std = self._predict(X, groups, return_std)
        forecasts = rows_like(data, mean, X, labelled=False)
        return forecasts if std is None else (forecasts, rows_like(data, std, X, labelled=False))

    def hindcast(self, X: Any, horizon: int | None = None, groups: Any = None) -> Any:
        """Forecast every row from earlier ones: row t is the forecast of row t.

        It uses the rows of its recording up to ``t - horizon``. With no such rows it is the
        mean, or NaN for a differenced series, which has none.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        horizon : int, optional
            By default the estimator's own.
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        ndarray or DataFrame of shape (T, d)
            Labelled like `X`.
        """
        horizon = self._model()._horizon() if horizon is None else horizon
        horizon = validation.check_count(horizon, "horizon", 1, validation.MAX_STEPS)
        return rows_like(*self._hindcast(X, groups, horizon), X)

    def impute(self, X: Any, return_std: bool = False, groups: Any = None) -> Any:
        """Replace each missing cell by its expectation given all the observed cells.

        Those before and after it count alike, within its recording.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
            It is not changed.
        return_std : bool, default=False
            Also return each cell's standard error, taking the model as known.
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        filled : ndarray or DataFrame of shape (T, d)
            Labelled like `X`.
        std : ndarray or DataFrame of shape (T, d)
            Only with `return_std`; zero where `X` is observed.
        """
        seen = self._observe(X, groups)
        data, units = seen.data, seen.units(0)
        mean, std = conditioning.impute(seen.process, seen.values, data.bounds)
        filled = keep_known(units.outward(mean), data.values)
        if len(empty := np.flatnonzero(np.isnan(filled).any(axis=0))):
            warn("missing.unfilled", count=np.isnan(filled).sum(), columns=data.name(empty))
        if not return_std:
            return rows_like(data, filled, X)
        if volatility := self._volatility():
            weighting = self._model()._fit_result_.weighting
            shared = Garch(*(weighting.garch if weighting else ()))
            process, errors = seen.process, seen.errors()
            std = imputation_std(process, seen.values, errors, (mean, std), volatility, shared)
        std = np.where(np.isnan(data.values), units.spread(mean, std), 0.0)
        return rows_like(data, filled, X), rows_like(data, std, X)

    def score(self, X: Any, y: Any = None, groups: Any = None) -> float:
        """Return the exact log-likelihood of `X`, divided by its rows.

        It is Gaussian or, under robust noise, that of Student errors with each series' volatility.
        Constants and the first rows are included, so scores compare across orders. In an
        `AdjustedGI`, values that differences or missing covariates leave without a density
        count as the average of the others.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        y : None
            Ignored, with a warning if it repeats `X` or looks like `groups`.
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        float
        """
        warn_of_target(X, y, groups)
        seen = self._observe(X, groups)
        return sum(seen.log_likelihood(self._volatility())) / len(seen.values)

    def residuals(self, X: Any, groups: Any = None) -> Any:
        """Return each row less its prediction from the rows before it.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        ndarray of shape (T, d)
            NaN where `X` is missing.
        """
        return rows_like(*self._residuals(X, groups), X, labelled=False)

    def row_weights(self, X: Any, groups: Any = None) -> Any:
        """Return how much each row counts in a fit. Under Gaussian noise, all count alike.

        Under robust noise a row counts less the larger its error is, and the noisier its time.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        ndarray of shape (T,)
            With a mean of 1. Rows in long gaps, and those that an adjustment loses, have that mean.
        """
        data = self._stationary(X, groups)
        bounds, weights = data.passed.bounds, np.ones(len(data.passed.values))
        weights[data.passed_rows] = row_weights(data, self._model()._fit_result_.weighting)
        if data.panel == "list":
            return np.split(weights, bounds[1:-1])
        return weights.reshape(len(bounds) - 1, -1) if data.panel else weights[data.kept]

    def forecast(self, steps: Any, X: Any = None, *, given: Any = None) -> Any:
        """Return the expected path after `X`.

        Parameters
        ----------
        steps : int or index of future times
            The number of rows to forecast, or their times. After a regular history these are any
            points of its grid. After one with holidays they are the next rows.
        X : array-like or DataFrame of shape (T, d), optional
            The history; by default the training data. Of several recordings, the last counts.
        given : DataFrame or array-like with a row for each step, optional
            Known future values, NaN where unknown: a frame of some columns, or an array of
            all. Every other cell, before or after them, is conditional on them. If it is indexed
            by time, that must agree with the forecast's, and stands in where that is unknown.

        Returns
        -------
        ndarray or DataFrame of shape (steps, d)
            A DataFrame if the history was one. It is indexed by the times named, or continues
            a regular index, or else counts the steps ahead.
        """
        inputs = forecast_inputs(self, steps, X, given)
        return as_forecast(inputs.forecast(), inputs.form, inputs.horizon)

    def forecast_interval(
        self,
        steps: Any,
        X: Any = None,
        level: float = 0.95,
        *,
        given: Any = None,
        parameter_uncertainty: bool = False,
    ) -> tuple[Any, Any]:
        """Return intervals about `forecast`.

        They are Gaussian or, under robust noise, follow each series' recent volatility and tails.

        Parameters
        ----------
        steps : int or index of future times
            As in `forecast`.
        X : array-like or DataFrame of shape (T, d), optional
            The history; by default the training data. Of several recordings, the last counts.
        level : float in (0, 1), default=0.95
            The coverage of each interval on its own.
        given : DataFrame or array-like with a row for each step, optional
            As in `forecast`. A given cell has an interval of no width.
        parameter_uncertainty : bool, default=False
            Allow for the errors of the coefficients, the mean, the drift and the effects.
            Otherwise the model is taken as known. The default of an `AutoGI` is True.

        Returns
        -------
        lower, upper : ndarray or DataFrame of shape (steps, d)
        """
        level = validation.check_level(level)
        inputs = forecast_inputs(self, steps, X, given, parameter_uncertainty)
        lower, upper = _tables(inputs, [(1 - level) / 2, (1 + level) / 2])
        return lower, upper

    def forecast_quantiles(
        self, steps: Any, X: Any = None, quantiles: Any = (0.1, 0.5, 0.9), *, given: Any = None
    ) -> dict[float, Any]:
        """Return the values below which given shares of each forecast lie.

        They come from the same distribution as `forecast_interval`, at its defaults.

        Parameters
        ----------
        steps, X
            As in `forecast`.
        quantiles : float or sequence of floats in (0, 1), default=(0.1, 0.5, 0.9)
        given : DataFrame or array-like with a row for each step, optional
            As in `forecast`.

        Returns
        -------
        dict
            For each quantile, a table like that of `forecast`.
        """
        shares = [validation.check_real(x, "quantiles", 0, 1) for x in np.ravel(quantiles).tolist()]
        if not shares:
            raise ValueError("quantiles is empty. Pass shares between 0 and 1, such as [0.95].")
        tables = _tables(forecast_inputs(self, steps, X, given), shares)
        return dict(zip(shares, tables, strict=True))

    def sample_paths(
        self,
        steps: Any,
        X: Any = None,
        n_paths: int = 1000,
        *,
        given: Any = None,
        random_state: Any = None,
        parameter_uncertainty: bool | None = None,
    ) -> Floats:
        """Draw possible futures, for totals, maxima and other functions of a whole path.

        The shocks of one row have the correlations of the training residuals, so a total of many
        series keeps the weak links that a sparse graph leaves out.

        Parameters
        ----------
        steps, X
            As in `forecast`.
        n_paths : int, default=1000
        given : DataFrame or array-like with a row for each step, optional
            As in `forecast`. Every path passes through the given cells.
        random_state : int, RandomState or Generator, optional
        parameter_uncertainty : bool, optional
            As in `forecast_interval`, with the same default.

        Returns
        -------
        ndarray of shape (n_paths, steps, d)
            The last two axes are the rows and columns of `forecast`.
        """
        n_paths = validation.check_count(n_paths, "n_paths", 1)
        rng = random_source(random_state)
        return forecast_inputs(self, steps, X, given, parameter_uncertainty).paths(n_paths, rng)


class Wrapper(Forecaster):
    """A forecaster that shows the graph and the process of the model that it holds."""

    graph_ = forwarded("graph_")
    edges_ = forwarded("edges_")
    edge_lags_ = forwarded("edge_lags_")
    order_ = forwarded("order_")
    coef_ = forwarded("coef_")
    process_ = forwarded("process_")


def forecast_inputs(
    model: Forecaster, steps: Any, X: Any, given: Any, parameter_uncertainty: bool | None = None
) -> ForecastInputs:
    """Read and check the arguments of `forecast_interval`, whose last default is the model's."""
    check_is_fitted(model)
    if parameter_uncertainty is None:
        parameter_uncertainty = model._PARAMETER_UNCERTAINTY
    unsure = validation.check_flag(parameter_uncertainty, "parameter_uncertainty")
    return model._distribution(steps, X, given, unsure)


def _tables(inputs: ForecastInputs, shares: Sequence[float]) -> list[Any]:
    """Return the forecast's quantiles, each as the kind of table that the history was."""
    return [as_forecast(path, inputs.form, inputs.horizon) for path in inputs.quantiles(shares)]
