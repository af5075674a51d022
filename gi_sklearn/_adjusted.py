"""The estimator for series as they come: in levels, with trends, cycles and covariates."""

from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from gi_sklearn._adjust.adjustment import Adjustment, check_lengths, check_logs
from gi_sklearn._adjust.effects import check_coverage, check_idle_covariates, check_left_in, effects
from gi_sklearn._adjust.estimation import estimate_adjustment, spent_share
from gi_sklearn._adjust.fading import fading_rows
from gi_sklearn._adjust.origin import ForecastOrigin, ragged_end, regressors, warn_of_ragged_end
from gi_sklearn._adjust.terms import Inputs
from gi_sklearn._base.estimator import template
from gi_sklearn._base.forecast_inputs import ForecastInputs, Observed
from gi_sklearn._base.forecasting import Wrapper, rows_like
from gi_sklearn._directed import DirectedVAR
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.future import read_future
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.labelling import Form
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._input.settings import Settings, read_settings
from gi_sklearn._process.conditioning import recent_start
from gi_sklearn._process.kalman import IntegratedVAR, State
from gi_sklearn._screening.outliers import check_last_rows, check_outliers
from gi_sklearn._selector import GISelector
from gi_sklearn._utils.typing import Ints
from gi_sklearn._utils.validation import check_flag

_INNER = GISelector, GraphicalInteractionVAR, DirectedVAR


def _is_robust(estimator: Any) -> bool:
    """Say whether an estimator, or the one that it holds, has ``noise="robust"``."""
    while isinstance(estimator, FrozenEstimator | GISelector):
        estimator = estimator.estimator
    return isinstance(noise := getattr(estimator, "noise", None), str) and noise == "robust"


def _last_rows(whole: Recordings, inputs: Inputs) -> Recordings:
    """Return the rows that `inputs` are of."""
    return whole.rows(len(whole.values) - len(inputs.times), len(whole.values))


class AdjustedGI(Wrapper):
    """Make series stationary, fit a graphical model to them, and answer in their own units.

    After any logarithm, each series is a mean function plus an error whose differences follow
    the graphical model. Results have the *modelled* columns: all but those in `exog`.

    Parameters
    ----------
    estimator : GISelector, GraphicalInteractionVAR or DirectedVAR, optional
        Fitted to the adjusted series; by default ``GISelector()``. Positions in its graphs
        count the modelled columns. If it or its template has ``noise="robust"``, the mean
        functions are fitted with such weights too.
    log : bool, list of columns, or dict of offsets by column, optional
        True takes the logarithm of every modelled column; a list may name covariates too, and
        ``{"nox": 1}`` takes log(nox + 1). A pair, as in ``{"price": (-40, 10)}``, takes
        asinh((price - 40) / 10), which is defined for every value.
        Forecasts are then medians, and intervals are mapped back.
    difference : {0, 1, 2} or dict of them by column, default=0
        The mean function is differenced with its series, and a constant, the drift, stays.
    trend : int, default=0
        The degree of a polynomial in time, up to 5. The drift stands for the degrees up to
        a series' `difference`.
    seasons : list of float or {"day", "week", "month", "year"}, default=()
        Periods in rows, or read from the dates on the local clock; "month" is the day of the
        month. BIC chooses each series' harmonics.
    exog : list of columns, default=()
        Columns of X that explain the others and are not modelled. Forecasts take their future
        from `given`.
    exog_lags : int or "auto", default=0
        How many past values of the covariates enter too. "auto" chooses that by BIC, and also
        removes most of a slow covariate that is measured with noise. The rest can still make edges.
    per_recording : {"center", "standardize"}, optional
        Last of all, take from each recording its own mean, or mean and deviation. Recordings
        passed later are treated alike.
    bounds : (low, high), dict of those by column, or "auto", optional
        Forecasts, intervals, paths and imputed values are moved to within them. Either end may be
        None. "auto" is a floor at zero for each series with no negative value in the training
        data or in the history.
    drift : bool, default=True
        Whether forecasts of differenced series continue their drift.
    half_life : float, optional
        Fit quickly and for forecasts, with each row's weight halved after this many rows;
        ``np.inf`` weighs all alike. Effects are then shrunk instead of chosen, gaps are bridged by
        straight lines, a series may be constant, and no series is screened. A season longer
        than the half-life, or that a series does not cover twice, is left out. Recordings count as
        long, and there are no robust errors, so with gaps or recordings do not rely on the tests.
        A value at one of the `bounds` counts as possibly beyond it. Robust noise does not reweight
        the effects, and ``cross_shrinkage="auto"`` weighs its folds equally.
    insert_dates : bool, default=False
        Treat the dates that a table skips as empty rows, if its dates clearly lie on one grid
        and at most a third of that is absent.

    Attributes
    ----------
    estimator_ : GISelector or GraphicalInteractionVAR
        The estimator, fitted to the adjusted series.
    graph_, edges_, edge_lags_, order_, coef_, process_, centred_
        Those of `estimator_`.
    effects_ : dict of columns
        The mean functions, after any logarithm: ``series``, ``term``, ``coef``, ``std_error``
        and ``p_value``. The errors allow for the autocorrelation and for short data, so that
        ``coef ± 1.96 std_error`` is a 95% interval. They are sandwich errors if the noise proved
        uneven, the effects differ between recordings, or a series was fitted by ordinary least
        squares. Those are clustered by recording if there are 8, or 4 that clearly differ.
        The ``term`` is ``intercept``, or ``drift`` for a differenced series, which is a typical
        difference under robust noise; `per_recording` leaves both out. ``trend^2`` is per power of
        the rows since the data began. ``day cos 1`` is a harmonic, counted from midnight, Monday,
        the 1st, 1 January or the first row. ``heat lag 1`` is per unit of a covariate; an array's
        column 3 is ``x3``.
    effects_cov_type_ : {"classical", "robust"}
        "robust" if `effects_` has sandwich errors.
    exog_lags_ : int
        The lags of the covariates that were used.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only where the columns have names. Both count the covariates too.

    Notes
    -----
    `trend` and `seasons` read the time from a pandas index of dates or numbers. Without one,
    the rows of each recording count from 0, and no later data but whole recordings can be placed.
    A trend's unit of time is the usual step between the training rows. On a weekly calendar, such
    as trading days, nights and weekends do not count, and holidays do.

    If the mean function takes over a fifth of the values, the effective rows fall by that share.
    Without column names, positions in graphs count only the modelled columns, and all other
    positions every column of X.

    Examples
    --------
    >>> from gi_sklearn.datasets import load_us_macro
    >>> X = load_us_macro(levels=True, as_frame=True).data
    >>> model = AdjustedGI(log=["gdp", "consumption", "investment", "income"], difference=1)
    >>> model.fit(X).forecast(4).shape
    (4, 6)
    """

    exog_lags_ = property(lambda self: self._settings().exog_lags, doc="The covariates' lags.")

    @property
    def effects_cov_type_(self) -> str:
        """The kind of the standard errors in `effects_`: "robust" for sandwich errors."""
        check_is_fitted(self)
        return "robust" if self._robust_effects_ else "classical"

    def __init__(
        self,
        estimator: GISelector | GraphicalInteractionVAR | DirectedVAR | None = None,
        *,
        log: Any = None,
        difference: Any = 0,
        trend: int = 0,
        seasons: Any = (),
        exog: Any = (),
        exog_lags: int | str = 0,
        per_recording: str | None = None,
        bounds: Any = None,
        drift: bool = True,
        half_life: float | None = None,
        insert_dates: bool = False,
    ) -> None:
        self.estimator = estimator
        self.log = log
        self.difference = difference
        self.trend = trend
        self.seasons = seasons
        self.exog = exog
        self.exog_lags = exog_lags
        self.per_recording = per_recording
        self.bounds = bounds
        self.drift = drift
        self.half_life = half_life
        self.insert_dates = insert_dates

    def _fit(self, X: Any, groups: Any) -> None:
        estimator = template(self.estimator, *_INNER, frozen=True)
        insert = self._inserts_dates()
        whole = read_recordings(X, groups, estimator=self, fitting=True, insert_dates=insert)
        settings = read_settings(self.get_params(deep=False), Vertices.of(self, whole.labels))
        check_logs(whole.values, settings, whole.labels)
        settings = settings.after(whole.values)
        adjustment, inputs, fits = estimate_adjustment(whole, settings, _is_robust(estimator))
        check_lengths(whole.bounds, settings.per_recording)
        adjusted, values = adjustment.read(_last_rows(whole, inputs), inputs)
        check_idle_covariates(adjustment, fits, whole)
        if settings.half_life:
            stationary = fading_rows(adjustment, adjusted)
        else:
            check_left_in(adjusted, values, adjustment.settings)
            stationary = adjustment.stationary(adjusted, values)
            stationary = replace(stationary, spent=spent_share(fits, stationary))
        del values  # With long data, one copy at a time is enough.
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
            read_recordings(stationary, estimator=estimator)  # Checks its columns.
            check_outliers(stationary)
        else:
            estimator.fit(stationary)
        process = estimator.process_
        del stationary

        check_coverage(adjustment, adjusted)
        self.estimator_ = estimator
        self.effects_ = effects(adjustment, fits, process._centre, whole.labels)
        self._robust_effects_ = any(x.uncertainty and x.uncertainty.robust for x in fits)
        errors = [(x.used, x.means, x.uncertainty and x.uncertainty.covariance) for x in fits]
        self._mean_errors_ = errors
        self._adjustment_ = adjustment.stored()
        self._origin_ = ForecastOrigin.of(adjustment, adjusted, process)._asdict()
        self._form_: Form | None = whole.form

    def _inner(self) -> Any:
        return self.estimator_

    def _refittable(self) -> "AdjustedGI":
        inner = self.estimator_._refittable()
        return clone(self).set_params(estimator=inner, exog_lags=self.exog_lags_)

    def _inserts_dates(self) -> bool:
        return check_flag(self.insert_dates, "insert_dates")

    def _adjustment(self) -> Adjustment:
        check_is_fitted(self)
        return Adjustment.restored(self._adjustment_)

    def _settings(self) -> Settings:
        return self._adjustment().settings

    def _rows(self, X: Any, groups: Any, settings: Settings) -> Recordings:
        return read_recordings(X, groups, estimator=self, insert_dates=settings.insert_dates)

    def _read(self, X: Any, groups: Any) -> tuple[Adjustment, Recordings, Inputs]:
        """Return the adjustment that holds for `X`, its rows, and their regressors' inputs."""
        adjustment = self._adjustment()
        settings = adjustment.settings
        whole = self._rows(X, groups, settings)
        check_logs(whole.values, settings, whole.labels)
        inputs = adjustment.inputs(whole, as_recordings=groups is not None or bool(whole.panel))
        return adjustment._replace(settings=settings.after(whole.values)), whole, inputs

    def _stationary(self, X: Any, groups: Any) -> Recordings:
        adjustment, whole, inputs = self._read(X, groups)
        return adjustment.stationary(*adjustment.read(whole, inputs))

    def _observe(self, X: Any, groups: Any, start: int = 0) -> Observed:
        adjustment, whole, inputs = self._read(X, groups)
        inputs = inputs.since(start)
        adjusted = adjustment.read(_last_rows(whole, inputs), inputs)[0]
        unused = ragged_end(adjusted, adjustment.settings, adjusted.series.bounds)
        warn_of_ragged_end(*unused, whole.labels)
        return adjustment.observed(adjusted, self.process_)

    def _forecast_inputs(self, steps: Any, X: Any, given: Any) -> ForecastInputs:
        adjustment, process = self._adjustment(), self.process_
        origin, form = ForecastOrigin(**self._origin_), self._form_
        clock, modelled = adjustment.clock, adjustment.settings.modelled
        history = errors = None
        if X is not None:
            adjustment, whole, inputs = self._read(X, None)
            form, clock, history = whole.form, inputs.clock, whole.select(modelled)
            if not (adjustment.settings.per_recording or self._volatility()):
                reach = process.order + adjustment.settings.lost_rows
                inputs = inputs.since(recent_start(whole.values, reach))
            adjusted, values = adjustment.read(_last_rows(whole, inputs), inputs)
            errors = self._volatility() and adjustment.observed(adjusted, process).errors
            check_last_rows(values[adjusted.series.bounds[-2] :], process, adjusted.series.name)
            origin = ForecastOrigin.of(adjustment, adjusted, process)
        horizon, known = read_future(steps, given, self, form)
        labels = None if form is None else form["columns"]
        inputs = origin.inputs_ahead(adjustment, clock, horizon, known, labels)
        units = origin.units_ahead(adjustment, inputs, process._centre, len(known))
        terms = partial(regressors, adjustment, self._mean_errors_, inputs, len(known), origin)
        form = form and form | {"columns": [form["columns"][j] for j in modelled]}
        var, state = IntegratedVAR(process, adjustment.settings.differences), origin.state
        state, given = State(*state), known[:, modelled]
        return ForecastInputs(var, state, horizon, given, units, form, history, errors, terms)

    def adjust(self, X: Any, groups: Any = None) -> Any:
        """Return the stationary series, which `estimator_` describes.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, n_columns), or a list or 3-D array of them
            The columns seen in `fit`, with any covariates.
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        ndarray or DataFrame of shape (T, d)
            The modelled columns, labelled like `X`. A cell is NaN if it takes a value that is
            missing, or from before its recording. Each series keeps its constant.
        """
        adjustment, whole, inputs = self._read(X, groups)
        adjusted, values = adjustment.read(whole, inputs)
        return rows_like(adjusted.series, values, X)


def adjustment_of(model: AdjustedGI) -> Adjustment:
    """Return the record of a fitted model's adjustment."""
    return model._adjustment()


def exog_columns(estimator: Any, vertices: Vertices) -> Ints:
    """Return the positions of the covariates of any estimator, fitted or not."""
    parameters = AdjustedGI(exog=getattr(estimator, "exog", ())).get_params()
    return read_settings(parameters, vertices.trust_positions()).exog
