"""The estimators as an sktime forecaster. This module needs the ``sktime`` extra."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from gi_sklearn._adjust.regression import NothingLeftError
from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._auto import AutoGI
from gi_sklearn._base.estimator import template
from gi_sklearn._base.forecast_inputs import ForecastInputs
from gi_sklearn._base.forecasting import forecast_inputs
from gi_sklearn._directed import DirectedVAR
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.future import read_horizon
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._input.time_axis import WEEKLY, TimeAxis, longest_regular_step
from gi_sklearn._messages import collected, warn
from gi_sklearn._selector import GISelector
from gi_sklearn._utils.validation import MAX_STEPS, check_count

try:
    import pandas as pd
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
except ImportError as error:
    raise ImportError("gi_sklearn.sktime needs sktime: pip install 'gi_sklearn[sktime]'") from error

__all__ = ["GIForecaster"]


class GIForecaster(BaseForecaster):  # type: ignore[misc]
    """Forecast with a graphical interaction model, in sktime's interface.

    The columns of sktime's ``X`` become the `exog` of an `AdjustedGI`, and are needed at the
    steps forecast and the `exog_lags` before each. In-sample forecasts are one step ahead.

    Parameters
    ----------
    estimator : AutoGI, AdjustedGI, DirectedVAR, GISelector or GraphicalInteractionVAR, optional
        By default ``GISelector()``. It sees the columns of ``y`` and then those of ``X``,
        with their labels as text.

    Attributes
    ----------
    estimator_ : fitted estimator
        An `AutoGI` or an `AdjustedGI` if there are covariates.

    Examples
    --------
    >>> from gi_sklearn.datasets import load_us_macro
    >>> from gi_sklearn.sktime import GIForecaster
    >>> y = load_us_macro(as_frame=True).data
    >>> GIForecaster().fit(y).predict(fh=[1, 4]).shape
    (2, 6)
    """

    _tags: ClassVar = {
        "authors": "gi_sklearn developers",
        "maintainers": "gi_sklearn developers",
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
        "capability:non_contiguous_X": False,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
        "requires-fh-in-fit": False,
        "y_inner_mtype": "pd.DataFrame",
        "X_inner_mtype": "pd.DataFrame",
    }

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator
        super().__init__()

    def _covariates(self, X: Any, index: Any) -> Any:
        """Return the covariates in some rows under their inner names, NaN where not in `X`."""
        if X is None or not self._exog:
            return pd.DataFrame(np.nan, index, list(self._exog.values()))
        if absent := [label for label in self._exog if label not in X.columns]:
            raise ValueError(f"X lacks the columns {absent}. Pass those that were passed to fit.")
        return X[list(self._exog)].reindex(index).set_axis(list(self._exog.values()), axis=1)

    def _table(self, y: Any, X: Any) -> Any:
        series = y[self._columns].set_axis(self._names, axis=1)
        return pd.concat([series, self._covariates(X, y.index)], axis=1)

    def _template(self) -> Any:
        """Return the estimator to fit, with the covariates as its `exog`."""
        kinds = GISelector, GraphicalInteractionVAR, DirectedVAR, AdjustedGI, AutoGI
        estimator, exog = template(self.estimator, *kinds), list(self._exog.values())
        if not isinstance(estimator, AutoGI | AdjustedGI):
            return AdjustedGI(estimator, exog=exog) if exog else estimator
        named = np.ravel(np.array(() if estimator.exog is None else estimator.exog, dtype=object))
        vertices = Vertices(len(self._names + exog), self._names + exog)
        if any(vertices.position(x, "exog") < len(self._names) for x in named):
            raise ValueError("exog names a column of y. In sktime, pass covariates as X.")
        return estimator.set_params(exog=exog)

    def _fitted(self, history: Any) -> Any:
        """Fit a new estimator. A series that has no noise has no edges, but has a forecast."""
        try:
            return self._template().fit(history)
        except NothingLeftError:
            warn("collinear.exact")
        return self._template().set_params(half_life=np.inf).fit(history)

    def _fit(self, y: Any, X: Any, fh: Any) -> "GIForecaster":
        self._columns, self._names = y.columns, [str(label) for label in y.columns]
        columns = () if X is None else X.columns
        self._exog = {x: f"X {x}" if str(x) in self._names else str(x) for x in columns}
        self._history = self._table(y, X)
        self.estimator_ = self._fitted(self._history)
        return self

    def _axis(self, history: Any) -> TimeAxis:
        with collected():  # The estimator warns of the index when it reads the history.
            return read_recordings(history, estimator=self.estimator_).time

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> "GIForecaster":
        history = self._table(y, X).combine_first(self._history)[self._history.columns]
        new = history.index[history.index > self._history.index[-1]]
        axis = self._axis(self._history)
        weekly = axis.clock.unit == "weekly"
        if len(new) and (weekly or axis.rule is not None):
            # Rows are used by position, so the times that an update skips need empty rows.
            # On a weekly calendar, short runs of them are holidays, and stay out.
            on_grid = replace(axis, rule=axis.rule or WEEKLY, holidays=False)
            with suppress(ValueError):  # Times off the grid are left as they come.
                grid = read_horizon(new[:1] if weekly else new, on_grid).labels
                if not axis.holidays or len(grid) > longest_regular_step(axis.clock):
                    history = history.reindex(history.index.union(grid))
        if update_params:
            self.estimator_ = self._fitted(history)
        self._history = history
        return self

    def _past(self) -> Any:
        return self._history.loc[: self.cutoff[0]]

    def _resolve(self, fh: Any) -> tuple[Any, Any, Any]:
        """Return the labels of `fh`, those of all rows up to its last, and its places among these.

        Whole numbers that are relative count rows. sktime would add them to the cutoff, which
        is another row if the index rises by more than 1, or if the clocks change.
        """
        past, wanted = self._past(), fh.to_pandas()
        axis, name = self._axis(past), past.index.name
        if fh.is_relative and wanted.dtype.kind in "iu":
            steps = wanted.to_numpy()
            reach = check_count(max(int(steps.max()), 1), "fh", 1, MAX_STEPS)
            if steps.max() <= 0:
                every = past.index[:0]
            elif axis.rule is not None:
                every = axis.following(reach)
            elif fh.freq is None and axis.clock.kind != "numbers":
                raise ValueError(
                    "The dates of y lie on no regular grid, so the dates of the next rows are "
                    "unknown. Pass them, as fh=ForecastingHorizon(dates, is_relative=False)."
                )
            else:
                every = ForecastingHorizon(range(1, reach + 1), is_relative=True, freq=fh.freq)
                every = every.to_absolute_index(self.cutoff)
            places, index = len(past) - 1 + steps, past.index.append(every)
            index = index[places] if places.min() >= 0 else fh.to_absolute_index(self.cutoff)
            return index.rename(name), every, steps[steps > 0] - 1
        index = (self.cutoff[0] + wanted if fh.is_relative else wanted).rename(name)
        if not len(future := index[index > past.index[-1]]):
            return index, None, np.arange(0)
        horizon = read_horizon(future, axis)
        return index, horizon.labels, horizon.rows

    def _given(self, every: Any, rows: Any, X: Any) -> Any:
        """Return the covariates in `every` row, with stand-ins where they do not act on `rows`."""
        given, lags = self._covariates(X, every), self.estimator_.exog_lags_
        needed = np.isin(np.arange(len(every)), rows[:, None] - np.arange(lags + 1))
        if len(absent := np.argwhere(given.isna().to_numpy() & needed[:, None])):
            row, column = absent[0]
            remedy = "Pass X with a row for each step in fh."
            if lags:
                remedy = (
                    f"With exog_lags={lags}, X must cover each step in fh and {lags} before it. "
                    "evaluate passes only the rows in fh, so give its splitter "
                    f"fh=list(range(1, {len(every) + 1}))."
                )
            name = list(self._exog)[column]
            raise ValueError(f"X has no value of column {name!r} for step {row + 1}. {remedy}")
        return given.bfill()

    def _inputs(self, every: Any, rows: Any, X: Any) -> ForecastInputs:
        """Return the forecast of `every` row after the cutoff, of which `rows` are wanted."""
        given = self._given(every, rows, X) if self._exog else None
        inputs = forecast_inputs(self.estimator_, every, self._past(), given)
        return inputs._replace(horizon=inputs.horizon._replace(rows=inputs.horizon.rows[rows]))

    def _predict(self, fh: Any, X: Any) -> Any:
        index, every, rows = self._resolve(fh)
        result, n_past = pd.DataFrame(np.nan, index, self._columns), len(index) - len(rows)
        if len(rows):
            result.iloc[n_past:] = self._inputs(every, rows, X).forecast()
        if n_past:
            fitted = self.estimator_.hindcast(self._past(), horizon=1)
            result.iloc[:n_past] = fitted.reindex(index[:n_past]).to_numpy()
        return result

    def _predict_quantiles(self, fh: Any, X: Any, alpha: list[float]) -> Any:
        index, every, rows = self._resolve(fh)
        values = np.stack(self._inputs(every, rows, X).quantiles(alpha), axis=2)
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return pd.DataFrame(values.reshape(len(fh), -1), index, columns)

    def _predict_var(self, fh: Any, X: Any = None, cov: bool = False) -> Any:
        if cov:
            raise ValueError("Only each step's own variance is known. Pass cov=False.")
        index, every, rows = self._resolve(fh)
        return pd.DataFrame(self._inputs(every, rows, X).deviations() ** 2, index, self._columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the settings that sktime's checks try."""
        return [{}, {"estimator": AdjustedGI(GraphicalInteractionVAR(), difference=1)}]
