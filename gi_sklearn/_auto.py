"""The estimator that needs no settings, and forecasts with a pool of models."""

from typing import Any

import numpy as np

from gi_sklearn._adjust.adjustment import Adjustment, floored
from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._base.forecast_inputs import Observed
from gi_sklearn._base.forecasting import Wrapper
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._messages import collected
from gi_sklearn._pool.combination import PooledInputs, Spread, combined, pooled
from gi_sklearn._pool.members import Members, Plan, weigh
from gi_sklearn._pool.seasons import placed
from gi_sklearn._utils import costs, validation
from gi_sklearn._utils.parallel import Workers
from gi_sklearn._utils.typing import Floats

_CHOICES = ("difference", "log", "seasons")
# A member with less weight for every series would only cost time.
_LEAST_WEIGHT = 0.02


def _fitted(member: AdjustedGI, whole: Recordings) -> AdjustedGI:
    with collected():  # The member with the graph has given the warnings about X.
        return member if hasattr(member, "estimator_") else member.fit(whole)


class AutoGI(Wrapper):
    """Forecast series as they were recorded, with a pool of models.

    The members are `AdjustedGI` models that differ in their scale, differences, memory, order and
    shrinkage. Each is weighted by its errors 1 to `horizon` rows ahead, on later rows than it was
    fitted to. The forecast is the mean of their middle half, and its distribution is that of those
    errors. A setting that is not "auto" holds for every member.

    Parameters
    ----------
    horizon : int, default=1
        How many rows ahead the forecasts should be good. `predict` looks so far ahead.
    log, difference, seasons : "auto", or as in `AdjustedGI`
        Logarithms and differences vary between the members. Seasons are found from the dates
        and the data.
    exog : list of columns, default=()
        Covariates, as in `AdjustedGI`.
    exog_lags : int or "auto", default="auto"
    n_jobs : int, optional
        joblib's number of workers. It never changes the answer.
    verbose : int, default=0
        Show progress if positive.
    bounds : "auto", None, or as in `AdjustedGI`
        "auto" is a floor at zero under each series that has no negative value, in the training data
        or in the history.

    Attributes
    ----------
    estimators_ : list of AdjustedGI
        The members that have any weight, fitted to all rows, with the least error first.
    weights_ : ndarray of shape (n_members, d)
        Their weights for each series.
    best_estimator_ : AdjustedGI
        The model with a selected graph. It serves `score`, `impute`, inference and the graph's
        plots, and is a member unless its errors are clearly larger than the others'.
    graph_, edges_, edge_lags_, order_, coef_, process_, effects_, effects_cov_type_, exog_lags_
        Those of `best_estimator_`.
    results_ : dict of columns
        A row for each of `estimators_`. ``params`` are its parameters, and ``weight`` its mean
        weight. ``error`` is a geometric mean over series of its squared error, or NaN if there are
        too few rows to test on.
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

    effects_ = property(lambda self: self._best().effects_, doc="`best_estimator_`'s.")
    effects_cov_type_ = property(lambda self: self._best().effects_cov_type_, doc="The same's.")
    exog_lags_ = property(lambda self: self._best().exog_lags_, doc="That of every member.")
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
        bounds: Any = "auto",
    ) -> None:
        self.horizon = horizon
        self.log = log
        self.difference = difference
        self.seasons = seasons
        self.exog = exog
        self.exog_lags = exog_lags
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.bounds = bounds

    def _fit(self, X: Any, groups: Any) -> None:
        horizon = self._horizon()
        validation.check_n_jobs(self.n_jobs)
        verbose = self.verbose is True or validation.check_count(self.verbose or 0, "verbose") > 0
        params = {x: getattr(self, x) for x in (*_CHOICES, "exog", "exog_lags", "bounds")}
        self._chosen_ = [x for x in _CHOICES if isinstance(params[x], str) and params[x] == "auto"]
        params = {x: value for x, value in params.items() if x not in self._chosen_}
        params["insert_dates"] = insert = self._inserts_dates()
        whole = read_recordings(X, groups, estimator=self, fitting=True, insert_dates=insert)
        members = Members(whole, Vertices.of(self, whole.labels), params, horizon)
        self.best_estimator_ = best = members.with_graph(self.n_jobs)
        offered, workers = [best, *members.family(best.exog_lags_)], Workers(self.n_jobs)
        season = min(best._settings().seasons, key=whole.time.clock.rows_in, default=None)
        plan = Plan.of(members.series, horizon, whole.time.clock.rows_in(season or 0))
        # The first member is slow to fit, so a quick one with its graph is tested in its place.
        tested = [members.quickened(best).set_params(exog_lags=best.exog_lags_), *offered[1:]]
        trials = plan.run(tested, members.recent, workers, verbose)

        weights, errors = weigh(trials[0], plan.actual)
        kept = [k for k in errors.argsort(kind="stable") if weights[k].max() >= _LEAST_WEIGHT]
        self.weights_ = weights = weights[kept] / weights[kept].sum(axis=0)
        cost = len(kept) * costs.backtest(members.recent.values.size, best.order_)
        self.estimators_ = list(workers.map(_fitted, [(offered[k], whole) for k in kept], cost))
        listed = [x.get_params(deep=False) for x in self.estimators_]
        self.results_ = {"params": listed, "error": errors[kept], "weight": weights.mean(axis=1)}
        inputs = best._adjustment().inputs(whole, True)
        inputs = inputs.since(len(whole.values) - len(members.series.values))
        pool = pooled(trials[0, kept], trials[1, kept], weights)
        self._spread_: Any = tuple(Spread.of(members.series, inputs, season, plan, pool))

    def _inner(self) -> AdjustedGI:
        return self.best_estimator_

    def _inserts_dates(self) -> bool:
        # An empty row would lack the covariates, which a forecast needs of the last rows.
        return self.exog is None or not np.size(np.array(self.exog, "O"))

    def _best(self) -> AdjustedGI:
        self._model()  # Checks that it is fitted.
        return self.best_estimator_

    def _settings(self) -> Settings:
        return self._best()._settings()

    def _adjustment(self) -> Adjustment:
        return self._best()._adjustment()

    def _later(self, X: Any, groups: Any) -> Recordings:
        """Read later data, and adapt it to the choices that the user did not make."""
        settings = self._settings()
        whole = self._best()._rows(X, groups, settings)
        if "log" in self._chosen_:
            whole = floored(whole, settings)
        if "seasons" in self._chosen_:
            whole = placed(whole, self._adjustment(), self.process_)
        return whole

    def _stationary(self, X: Any, groups: Any) -> Recordings:
        return self._best()._stationary(self._later(X, groups), groups)

    def _observe(self, X: Any, groups: Any) -> Observed:
        return self._best()._observe(self._later(X, groups), groups)

    def _ask(self, method: str, *arguments: Any) -> list[Any]:
        """Return each member's answer. They would all warn alike, so only the first does."""
        first, *others = (getattr(x, method) for x in self.estimators_)
        answer = first(*arguments)
        with collected():
            return [answer, *(x(*arguments) for x in others)]

    def _distribution(self, steps: Any, X: Any, given: Any, unsure: bool) -> Any:
        history = None if X is None else self._later(X, None)
        if self._spread_ is None:  # Stored by format 3, as one model with its own intervals.
            return self.best_estimator_._distribution(steps, history, given, unsure)
        members = self._ask("_forecast_inputs", steps, history, given)
        spread, fit = Spread(*self._spread_) if unsure else None, self._model()._fit_result_
        shared = members[0].horizon, members[0].form, members[0].given, members[0].history
        return PooledInputs(members, self.weights_, spread, fit, *shared)

    def _predict(self, X: Any, groups: Any, with_std: bool) -> tuple[Recordings, Floats, Any]:
        whole = self._later(X, groups)
        if self._spread_ is None:
            return self.best_estimator_._predict(whole, groups, with_std)
        answers = self._ask("_predict", whole, groups, with_std)
        (data, *_), forecasts, deviations = zip(*answers, strict=True)
        if not with_std:
            return data, combined(np.array(forecasts), self.weights_), None
        mean, _, base = pooled(np.array(forecasts), np.array(deviations), self.weights_)
        spread, horizon = Spread(*self._spread_), self._model()._horizon()
        with collected():
            inputs = self._best()._read(whole, groups)[2]
        inputs = inputs._replace(times=inputs.times + horizon)
        factors = spread.factors(horizon - 1, inputs, spread.recent(data))
        return data, mean, base * factors * spread.deviation

    def _hindcast(self, X: Any, groups: Any, horizon: int) -> tuple[Recordings, Floats]:
        answers = self._ask("_hindcast", self._later(X, groups), groups, horizon)
        return answers[0][0], combined(np.array([x[1] for x in answers]), self.weights_)

    def _residuals(self, X: Any, groups: Any) -> tuple[Recordings, Floats]:
        data, forecasts = self._hindcast(X, groups, 1)
        return data, data.values - forecasts

    def forecast_interval(
        self,
        steps: Any,
        X: Any = None,
        level: float = 0.95,
        *,
        given: Any = None,
        parameter_uncertainty: bool = _PARAMETER_UNCERTAINTY,
    ) -> tuple[Any, Any]:
        """Return intervals as `AdjustedGI` does, by default from the errors of the backtest.

        With ``parameter_uncertainty=False`` they are normal, with the members' own deviations.
        """
        return super().forecast_interval(
            steps, X, level, given=given, parameter_uncertainty=parameter_uncertainty
        )
