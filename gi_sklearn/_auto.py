"""The estimator that chooses all its own settings, for forecasts."""

from typing import Any

import numpy as np

from gi_sklearn._adjust.adjustment import Adjustment
from gi_sklearn._adjust.regression import NothingLeftError
from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._base.forecast_inputs import ForecastInputs, Observed
from gi_sklearn._base.forecasting import Wrapper
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._tuning.repairs import Repairs, fit_winner, floored, on_grid, placed
from gi_sklearn._tuning.stages import SearchState, given_settings, open_choices, run_stages
from gi_sklearn._utils import validation
from gi_sklearn._utils.parallel import Workers

_PASSED_ON = ("log", "difference", "seasons", "exog", "exog_lags")


def _is_empty(columns: Any) -> bool:
    return columns is None or (hasattr(columns, "__len__") and not len(columns))


class AutoGI(Wrapper):
    """Forecast series as they were recorded, with settings that are chosen for that.

    It searches the settings of an `AdjustedGI` for the least error of forecasts 1 to `horizon`
    rows ahead, on later rows than each model was fitted to. Whatever is "auto" is chosen, and so
    are the order, the graph, the cross shrinkage and the noise.

    Parameters
    ----------
    horizon : int, default=1
        How many rows ahead the forecasts should be good. `predict` looks so far ahead.
    log, difference, seasons : "auto", or as in `AdjustedGI`
        Logarithms and differences are chosen for each series. Seasons are found from the dates
        and the data.
    exog : list of columns, default=()
        Covariates, as in `AdjustedGI`.
    exog_lags : int or "auto", default="auto"
    n_jobs : int, optional
        joblib's number of workers. It never changes the answer.
    verbose : int, default=0
        Show progress if positive.

    Attributes
    ----------
    best_estimator_ : AdjustedGI
        The winner, fitted to all rows. Its ``repr`` gives the same model, unless dates were
        absent, a covariate took the place of a harmonic, or some series was too short for a season,
        had no noise, or started with a long constant run.
    graph_, edges_, edge_lags_, order_, coef_, process_, effects_, effects_cov_type_, exog_lags_
        The winner's.
    results_ : dict of columns
        The last stage's candidates, best first. ``params`` are those of an `AdjustedGI`.
        ``error`` is a geometric mean over series of the squared error, with a charge for doubt. It
        is NaN under 30 rows, where the settings are chosen by rule.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only where the columns have names.

    Examples
    --------
    >>> from gi_sklearn.datasets import load_us_macro
    >>> X = load_us_macro(levels=True, as_frame=True).data
    >>> AutoGI(horizon=4).fit(X).forecast(4).shape
    (4, 6)
    """

    effects_ = property(lambda self: self._winner().effects_, doc="The winner's.")
    effects_cov_type_ = property(lambda self: self._winner().effects_cov_type_, doc="The winner's.")
    exog_lags_ = property(lambda self: self._winner().exog_lags_, doc="The winner's.")
    _PARAMETER_UNCERTAINTY = True
    _form_ = property(lambda self: self.best_estimator_._form_)

    def __init__(
        self,
        horizon: int = 1,
        *,
        log: Any = "auto",
        difference: Any = "auto",
        seasons: Any = "auto",
        exog: Any = (),
        exog_lags: int | str = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.horizon = horizon
        self.log = log
        self.difference = difference
        self.seasons = seasons
        self.exog = exog
        self.exog_lags = exog_lags
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _fit(self, X: Any, groups: Any) -> None:
        horizon = validation.check_count(self.horizon, "horizon", 1, validation.MAX_STEPS)
        validation.check_n_jobs(self.n_jobs)
        verbose = self.verbose is True or validation.check_count(self.verbose or 0, "verbose") > 0
        # An empty row would lack the covariates, which a forecast needs of the last rows.
        X = on_grid(X) if groups is None and _is_empty(self.exog) else X
        whole = read_recordings(X, groups, estimator=self, fitting=True)
        given, vertices = {x: getattr(self, x) for x in _PASSED_ON}, Vertices.of(self, whole.labels)
        self._chosen_, workers = open_choices(given), Workers(self.n_jobs)
        repairs = Repairs(whole, given_settings(given, vertices), "seasons" in self._chosen_)
        while True:
            try:
                data, exact = repairs.data, repairs.exact
                search = SearchState(data, vertices, given, exact, horizon, workers, verbose)
                candidates = run_stages(search)
                self.best_estimator_ = fit_winner(candidates[0].params, data, whole)
                break
            except NothingLeftError as error:
                if not repairs.add_noise(error.columns):
                    raise
        errors = np.exp([x.loss for x in candidates])
        self.results_ = {"params": [x.params for x in candidates], "error": errors}

    def _inner(self) -> AdjustedGI:
        return self.best_estimator_

    def _winner(self) -> AdjustedGI:
        self._model()  # Checks that it is fitted.
        return self.best_estimator_

    def _settings(self) -> Settings:
        return self._winner()._settings()

    def _adjustment(self) -> Adjustment:
        return self._winner()._adjustment()

    def _later(self, X: Any, groups: Any) -> Recordings:
        """Read later data, and adapt it to the choices that the user did not make."""
        whole = read_recordings(X, groups, estimator=self._winner())
        if "log" in self._chosen_:
            whole = floored(whole, self._settings())
        if "seasons" in self._chosen_:
            whole = placed(whole, self._adjustment(), self.process_)
        return whole

    def _stationary(self, X: Any, groups: Any) -> Recordings:
        return self._winner()._stationary(self._later(X, groups), groups)

    def _observe(self, X: Any, groups: Any) -> Observed:
        return self._winner()._observe(self._later(X, groups), groups)

    def _forecast_inputs(self, steps: Any, X: Any, given: Any) -> ForecastInputs:
        X = X if len(self._settings().exog) else on_grid(X)
        history = None if X is None else self._later(X, None)
        return self._winner()._forecast_inputs(steps, history, given)

    def forecast_interval(
        self,
        steps: Any,
        X: Any = None,
        level: float = 0.95,
        *,
        given: Any = None,
        parameter_uncertainty: bool = _PARAMETER_UNCERTAINTY,
    ) -> tuple[Any, Any]:
        """Return intervals as `AdjustedGI` does, by default with the parameters' errors."""
        return super().forecast_interval(
            steps, X, level, given=given, parameter_uncertainty=parameter_uncertainty
        )
