"""What a fitted estimator says about rows of data: predictions, scores and forecasts."""

from typing import Any

from scipy import special
from sklearn.utils.validation import check_is_fitted

from gi_sklearn import _limits
from gi_sklearn._base import BaseGI
from gi_sklearn._input.frames import Form, in_form
from gi_sklearn._input.series import read_series
from gi_sklearn._process import prediction
from gi_sklearn._process.filtering import State, final_state, irregular_rows
from gi_sklearn._typing import Floats, Ints


class Forecaster(BaseGI):
    """The methods that a model shares with a selector, which answers as its winner."""

    def _model(self) -> Any:
        check_is_fitted(self)
        return getattr(self, "best_estimator_", self)

    def _rows(self, X: Any, groups: Any) -> tuple[Floats, Ints, Ints]:
        """Return the values, the recordings' bounds and the rows that need filtering."""
        model = self._model()
        series = read_series(X, groups, estimator=model)
        irregular = irregular_rows(series.incomplete, series.bounds, model.order_)
        return series.values, series.bounds, irregular

    def predict(self, X: Any, return_std: bool = False, groups: Any = None) -> Any:
        """Forecast from every row: row t is the forecast of row ``t + horizon``.

        It uses rows ``0..t`` of its recording, exactly, however few or incomplete they
        are. The last row is therefore a forecast past the data.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d)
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
        rows = self._rows(X, groups)
        mean, std = prediction.predict(self.process_, *rows, self._model()._horizon(), return_std)
        return (mean, std) if return_std else mean

    def score(self, X: Any, y: Any = None, groups: Any = None) -> float:
        """Return the exact Gaussian log-likelihood of `X`, divided by its rows.

        Constants and the first rows are included, so scores compare across orders.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d)
        y : None
            Ignored.
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        float
        """
        rows = self._rows(X, groups)
        return prediction.log_likelihood(self.process_, *rows) / len(rows[0])

    def residuals(self, X: Any, groups: Any = None) -> Floats:
        """Return each row less its prediction from the rows before it.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d)
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        ndarray of shape (T, d)
            NaN where `X` is missing.
        """
        rows = self._rows(X, groups)
        return prediction.residuals(self.process_, *rows)

    def _path(self, steps: int, X: Any) -> tuple[Floats, Floats, Form | None]:
        model = self._model()
        steps = _limits.check_count(steps, "steps", 1, _limits.MAX_STEPS)
        _limits.check_result_size(4 * steps * self.n_features_in_, "steps")
        state, form = State(*model._state_), model._form_
        if X is not None:
            series = read_series(X, estimator=model)
            state, form = final_state(self.process_, series.values), series.form
        return *prediction.forecast_path(self.process_, state, steps), form

    def forecast(self, steps: int, X: Any = None) -> Any:
        """Return the expected path after `X`.

        Parameters
        ----------
        steps : int
            The number of rows to forecast.
        X : array-like or DataFrame of shape (T, d), optional
            The history; by default the last recording of the training data.

        Returns
        -------
        ndarray or DataFrame of shape (steps, d)
            A DataFrame if the history was one. It continues a regular index, and is
            otherwise indexed by the steps ahead.
        """
        mean, _, form = self._path(steps, X)
        return in_form(mean, form)

    def forecast_interval(self, steps: int, X: Any = None, level: float = 0.95) -> tuple[Any, Any]:
        """Return Gaussian intervals about `forecast`, taking the model as known.

        Parameters
        ----------
        steps : int
            The number of rows to forecast.
        X : array-like or DataFrame of shape (T, d), optional
            The history; by default the last recording of the training data.
        level : float in (0, 1), default=0.95
            The coverage of each interval on its own.

        Returns
        -------
        lower, upper : ndarray or DataFrame of shape (steps, d)
        """
        quantile = special.ndtri((1 + _limits.check_real(level, "level", 0, 1)) / 2)
        mean, std, form = self._path(steps, X)
        return in_form(mean - quantile * std, form), in_form(mean + quantile * std, form)
