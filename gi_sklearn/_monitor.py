"""The detector of rows that break with a fitted model.

Each series has three signs of a fault, each a mean over the last `window` rows:

- the size of its one-step error given the other series' errors, which grows if it is noisy or
  leaves its neighbours;
- the size of that error's mean, which grows if it shifts;
- minus the log of the size of its changes, which grows if it freezes.

Each sign is counted in its own deviations from its usual value, and a series' blame is the largest.
The threshold is a quantile of the blame in blocks of the training rows. Each block is judged by a
model, and by usual values, that come from the other blocks. The method is our own.
"""

from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from gi_sklearn._adjusted import AdjustedGI, exog_columns
from gi_sklearn._auto import AutoGI
from gi_sklearn._base.estimator import Storable, template
from gi_sklearn._base.forecasting import rows_like
from gi_sklearn._base.inner_model import adjustment_settings, modelled_columns
from gi_sklearn._directed import DirectedVAR
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.labelling import like
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._messages import collected, warn
from gi_sklearn._process.volatility import given_others
from gi_sklearn._selector import GISelector
from gi_sklearn._utils import validation
from gi_sklearn._utils.bounds import moving_sums, positions
from gi_sklearn._utils.typing import Floats

# A sign that normal rows take past this many deviations is scaled down to that. Otherwise one wild
# series would set the threshold of all.
_WILDEST = 10


def _evidence(model: Any, data: Recordings, groups: Any) -> Floats:
    """Return each cell's error given the others', and its change, as ``(T, 2, d)`` with NaN."""
    seen = model._observe(data, groups)
    shocks, values = seen.errors().standardised, seen.data.values
    own, variances, _ = given_others(shocks, model.process_.noise_covariance)
    found = np.empty((len(own), 2, own.shape[1]))
    np.divide(own, np.sqrt(np.where(variances > 0, variances, np.nan)), out=found[:, 0])
    # A change is from the last observed value, if the recording has one.
    rows = np.arange(len(values))[:, None]
    last = np.roll(np.maximum.accumulate(np.where(np.isnan(values), -1, rows)), 1, axis=0)
    within = (last < rows) & (last >= rows - positions(data.bounds)[:, None])
    found[:, 1] = np.where(within, values - np.take_along_axis(values, last, axis=0), np.nan)
    return found


def _signs(evidence: Floats, bounds: Any, window: int) -> tuple[Floats, Floats]:
    """Return the ``(T, 3, d)`` signs of scaled evidence, and the window's share behind each."""
    missing, signs = np.isnan(evidence), evidence[:, [0, 1, 0]]
    counts = moving_sums(~missing, bounds, window - 1)[:, [0, 1, 0]]
    signs[missing[:, [0, 1, 0]]] = 0
    np.abs(signs[:, :2], out=signs[:, :2])
    signs = np.abs(moving_sums(signs, bounds, window - 1) / counts.clip(1))
    signs[:, 1] = -np.log(signs[:, 1] + 1e-6)  # A millionth of the usual change is none.
    return signs, counts / window


def _usual(signs: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return the centre and the deviation of each sign, in which fuller windows count more."""
    weights = shares**2 + 1e-12
    centre = np.average(signs, axis=0, weights=weights)
    return centre, np.sqrt(np.average((signs - centre) ** 2, axis=0, weights=weights))


class GIMonitor(OutlierMixin, Storable):  # type: ignore[misc]
    """Raise an alarm when a series freezes, shifts, grows noisy or leaves its neighbours.

    `fit` learns normal behaviour. A row is then judged by itself and the rows before it, never by
    later ones. The last `n_recent_` rows give the same answer as the whole history; across gaps,
    pass some more.

    Parameters
    ----------
    estimator : estimator of this package, optional
        The model of normal rows; by default ``DirectedVAR()``. An `AdjustedGI` or an `AutoGI`
        removes seasons and covariates first. With a frozen one, `fit` only sets the threshold.
    window : int, default=10
        The rows over which evidence is gathered. More see fainter faults, but later.
    false_alarms : float in (0, 1), default=0.01
        The share of normal rows that may raise an alarm. Alarms come in runs of about a window.

    Attributes
    ----------
    estimator_ : estimator
        Fitted to all training rows.
    offset_ : float
        Scores below this are alarms. A series' `blame` must pass ``-offset_`` to raise one.
    n_recent_ : int
        The rows that a judgement rests on: the window, and those that the model looks back.
    constants_ : ndarray of shape (n_columns,)
        The value of each series that was constant in training, and NaN for the others. Any other
        value there is an alarm.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only where the columns have names.

    Examples
    --------
    >>> from gi_sklearn.datasets import make_graphical_var
    >>> X, _, _ = make_graphical_var(1100, 4, random_state=0)
    >>> monitor, later = GIMonitor().fit(X[:1000]), X[1000:]
    >>> later[-20:, 2] = later[-20, 2]
    >>> int(monitor.predict(later)[-1]), int(monitor.blame(later)[-1].argmax())
    (-1, 2)
    """

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__decision_function: ClassVar = {"groups": True}

    def __init__(self, estimator: Any = None, *, window: int = 10, false_alarms: float = 0.01):
        self.estimator = estimator
        self.window = window
        self.false_alarms = false_alarms

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Learn from normal rows. If this fails, the monitor is unchanged.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        y : None
            Ignored.
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        self
        """
        return self._fit_wholly(lambda draft: draft._fit(X, groups))

    def _check_rows(self, data: Recordings) -> None:
        self._window_ = window = validation.check_count(self.window, "window", 1)
        share = validation.check_real(self.false_alarms, "false_alarms", 0, 1)
        count, needed = int(data.counts.max()), max(round(1 / share), 10 * window)
        if min(count, data.longest) < window or 10 * count < needed:
            raise ValueError(
                f"X has {count} rows (samples), at most {data.longest} in a recording, too few for "
                f"a threshold at window={window} and false_alarms={share:g}. Pass {needed} or "
                "more, shorten the window, or raise false_alarms."
            )
        if count < needed:
            warn("inference.few_scores", count=count, share=share, needed=needed)

    def _fit(self, X: Any, groups: Any) -> None:
        kinds = DirectedVAR, GISelector, GraphicalInteractionVAR, AdjustedGI, AutoGI
        given = template(self.estimator, *kinds, frozen=True)
        model = given.estimator if (frozen := isinstance(given, FrozenEstimator)) else given
        insert = model._inserts_dates()
        data = read_recordings(X, groups, estimator=self, fitting=True, insert_dates=insert)
        self._form_ = data.form
        self._check_rows(data)
        low, high = np.fmin.reduce(data.values), np.fmax.reduce(data.values)
        self.constants_ = np.where(low == high, low, np.nan)
        self.constants_[exog_columns(model, Vertices.of(self, data.labels))] = np.nan
        if (flat := ~np.isnan(self.constants_)).any():
            # No model fits a constant. Faint noise keeps its column's place, and moves no other.
            faint = np.random.default_rng(0).random(data.values.shape) * np.hypot(low, 1) / 1e3
            data = data.with_values(data.values + faint * flat)
        self.estimator_ = model if frozen else model.fit(data, groups=groups)
        if (settings := adjustment_settings(model)) and settings.per_recording:
            raise ValueError("per_recording judges a row by later ones. Subtract a baseline.")
        lost = settings.lost_rows if settings else 0
        self.n_recent_ = self._window_ + max(model.process_.order + lost, 1)

        evidence = _evidence(model, data, groups)
        blocks = np.array_split(np.arange(len(evidence)), 5)  # Each costs a fit.
        for block in () if frozen else blocks:
            rest = data.values.copy()
            rest[block[:, None], modelled_columns(model)] = np.nan
            # Where the other blocks alone cannot be fitted, the fit to all of them stands in.
            with collected(), suppress(ValueError):
                other = model._refittable().fit(data.with_values(rest), groups=groups)
                evidence[block] = _evidence(other, data, groups)[block]
        self._calibrate(evidence, data, blocks)

    def _calibrate(self, evidence: Floats, data: Recordings, blocks: list[Any]) -> None:
        """Set the usual signs and the threshold, from held-out `evidence`."""
        count = np.count_nonzero(~np.isnan(evidence), axis=0).clip(1)
        self._sizes_ = np.nansum(np.abs(evidence), axis=0) / count + 1e-300
        signs, shares = _signs(evidence / self._sizes_, data.bounds, self._window_)
        self._centre_, spread = _usual(signs, shares)
        spread, held_out = spread + 1e-9, np.empty(signs.shape)
        for block in blocks:
            centre, own = _usual(np.delete(signs, block, 0), np.delete(shares, block, 0))
            own = np.maximum(own, spread / _WILDEST)
            held_out[block] = (signs[block] - centre) * shares[block] / own
        held_out = held_out[shares.any(axis=(1, 2))] * np.isnan(self._constants())
        excess = np.maximum(np.quantile(held_out, 1 - self.false_alarms, axis=0) / _WILDEST, 1)
        self._spread_, scores = spread * excess, (held_out / excess).max(axis=(1, 2))
        self.offset_ = -max(float(np.quantile(scores, 1 - self.false_alarms)), 1e-9)

    def _constants(self) -> Floats:
        return self.constants_[modelled_columns(self.estimator_)]

    def _blame(self, X: Any, groups: Any) -> tuple[Recordings, Floats]:
        """Return the modelled columns of `X`, and the blame of each cell."""
        check_is_fitted(self)
        insert, constants = self.estimator_._inserts_dates(), self._constants()
        data = read_recordings(X, groups, estimator=self, insert_dates=insert)
        series, flat = data.select(modelled_columns(self.estimator_)), ~np.isnan(constants)
        if flat.any():
            steadied = np.where(np.isnan(self.constants_), data.values, self.constants_)
            data = data.with_values(steadied)
        evidence = _evidence(self.estimator_, data, groups) / self._sizes_
        depths, seen = positions(data.bounds), ~np.isnan(series.values)
        blind = (depths >= self.n_recent_) & (seen & np.isnan(evidence[:, 0])).any(axis=1)
        blind[data.bounds[1:] - 1] |= np.diff(data.bounds) < self.n_recent_
        if blind.any():
            warn("missing.unjudged", count=blind.sum(), needed=self.n_recent_)
        signs, shares = _signs(evidence, data.bounds, self._window_)
        blame = ((signs - self._centre_) * shares / self._spread_).max(axis=1, initial=0)
        # Each departure in the window counts as twice the threshold.
        moved = np.abs(series.values[:, flat] - constants[flat]) > 1e-6 * np.abs(constants[flat])
        blame[:, flat] = -2 * self.offset_ * moving_sums(moved, data.bounds, self._window_ - 1)
        return series, blame

    def blame(self, X: Any, groups: Any = None) -> Any:
        """Return how far from normal each series is in each row, in deviations.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, n_columns), or a list or 3-D array of them
        groups : array-like of shape (T,), optional
            Labels of independent recordings.

        Returns
        -------
        ndarray or DataFrame of shape (T, d)
            Labelled like `X`, without any covariates. A series with no value in the window has 0.
        """
        return rows_like(*self._blame(X, groups), X)

    def _by_row(self, X: Any, groups: Any, function: Any) -> Any:
        series, blame = self._blame(X, groups)
        found = like(function(-blame.max(axis=1))[series.kept], X, labelled=False)
        return found[..., 0] if series.panel == "3-D array" else found

    def score_samples(self, X: Any, groups: Any = None) -> Any:
        """Return minus each row's largest `blame`, so that lower is less normal.

        Parameters
        ----------
        X, groups
            As in `blame`.

        Returns
        -------
        ndarray of shape (T,), or one for each recording of a list or 3-D array
        """
        return self._by_row(X, groups, np.asarray)

    def decision_function(self, X: Any, groups: Any = None) -> Any:
        """Return `score_samples` less `offset_`, which is negative for an alarm.

        Parameters
        ----------
        X, groups
            As in `blame`.

        Returns
        -------
        ndarray of shape (T,), or one for each recording of a list or 3-D array
        """
        return self._by_row(X, groups, lambda x: x - self.offset_)

    def predict(self, X: Any, groups: Any = None) -> Any:
        """Return -1 for each row that raises an alarm, and 1 for the others.

        Parameters
        ----------
        X, groups
            As in `blame`.

        Returns
        -------
        int ndarray of shape (T,), or one for each recording of a list or 3-D array
        """
        return self._by_row(X, groups, lambda x: np.where(x < self.offset_, -1, 1))

    def fit_predict(self, X: Any, y: Any = None, groups: Any = None) -> Any:
        """Fit to `X`, and return `predict` for the same rows.

        Parameters
        ----------
        X, y, groups
            As in `fit`.

        Returns
        -------
        int ndarray of shape (T,), or one for each recording of a list or 3-D array
        """
        return self.fit(X, y, groups).predict(X, groups)
