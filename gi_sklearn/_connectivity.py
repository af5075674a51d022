"""The transformer from recordings to the strengths of their links."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from gi_sklearn._adjusted import AdjustedGI, exog_columns
from gi_sklearn._auto import AutoGI
from gi_sklearn._base import inner_model
from gi_sklearn._base.estimator import Storable, template
from gi_sklearn._estimator import GraphicalInteractionVAR, method_of
from gi_sklearn._fit import subjects
from gi_sklearn._fit.robust import with_even_noise
from gi_sklearn._fit.segments import observed_segments
from gi_sklearn._input.graphs import Vertices, edge_lags
from gi_sklearn._input.panels import is_panel
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._input.tables import from_mne, mne_objects, refuse_container
from gi_sklearn._messages import collected
from gi_sklearn._process.structure import Structure, complete_graph
from gi_sklearn._screening.drift import check_drift
from gi_sklearn._screening.outliers import check_outliers
from gi_sklearn._selector import GISelector
from gi_sklearn._utils import validation
from gi_sklearn._utils.bounds import per_row
from gi_sklearn._utils.parallel import Workers
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import ROUNDING

KINDS = ("partial_correlation", "partial_coherence", "granger")


def _find_flat(data: Recordings) -> Bools:
    """Mark the columns that are constant or empty in each recording, as ``(n_recordings, d)``."""
    low, high = (x.reduceat(data.values, data.bounds[:-1]) for x in (np.fmin, np.fmax))
    return np.asarray(np.isnan(low) | np.isclose(low, high, ROUNDING, 0))


def _read_panel(X: Any, estimator: Any, fitting: bool) -> Recordings:
    """Read recordings for an estimator, with NaN for each series that is constant in one.

    This comes before any adjustment, which would refuse such a series or make it vary.
    """
    refuse_container(X := from_mne(X))
    if not is_panel(X):
        raise ValueError(
            "X must be a list of recordings, or an array of shape (recordings, times, series). For "
            "one recording pass [X], and split a table of several into a list."
        )
    unfitted = fitting and not isinstance(estimator, FrozenEstimator)
    data = read_recordings(X, estimator=estimator, fitting=unfitted)
    if not (flat := _find_flat(data)).any():
        return data
    flat[:, exog_columns(estimator, Vertices.of(estimator, data.labels))] = False
    if fitting and len(never := np.flatnonzero(flat.all(axis=0))):
        raise ValueError(f"X is constant or empty in {data.name(never)} throughout. Drop it.")
    return data.with_values(np.where(per_row(flat, data.bounds), np.nan, data.values))


def _stationary(estimator: Any, data: Recordings) -> tuple[Recordings, Bools]:
    """Return the recordings as the group's model sees them, and the series that vary in each."""
    series = inner_model.stationary_data(estimator, data, None)[1]
    if len(series.bounds) < len(data.bounds):  # Differences or lags took all of some recording.
        lengths = np.diff(data.bounds) - getattr(series.source and series.source[1], "lost_rows", 0)
        values = np.insert(series.values, lengths.clip(0).cumsum()[lengths < 1], np.nan, axis=0)
        bounds = np.append(0, lengths.clip(1).cumsum())
        series = series.with_values(values, bounds=bounds, source=None)
    return series, ~_find_flat(series)


def _padded(lagged: Any, reach: int) -> Any:
    """Return a lagged array at lags ``0..reach``, cut short or extended by zeros."""
    return np.pad(lagged[: reach + 1], [(0, max(reach + 1 - len(lagged), 0)), (0, 0), (0, 0)])


def _learn_links(estimator: Any, series: Recordings, varies: Bools) -> tuple[Bools, Ints]:
    """Return the lagged mask of the links to fit, and the lag at which each is strongest.

    The links are the group's, and those that differ between recordings if a search was allowed
    to add them. A search among listed graphs, or with `max_edges` or a raised `penalty`, may gain
    lags of its edges, but no edge.
    """
    result, selector = inner_model.fit_result(estimator), inner_model.held_selector(estimator)
    process, structure = result.process, result.structure
    reach, allowed = structure.cross_order, np.zeros_like(structure.graph)
    if selector is not None:
        problem = inner_model.search_result(selector).problem
        reach = max(x.cross_order for x in problem.lags)
        free = selector.graphs is None and problem.max_edges == np.inf and problem.multiplier <= 1
        allowed = problem.allowed if free else structure.graph
    if result.weighting is not None and series.counts.all():  # Compare rows of even noise.
        (segments, rows), even = observed_segments(series), series.values.copy()
        even[rows] = with_even_noise(segments, structure.order, "robust").segments.values
        series = replace(series, values=even)
    parts = np.split(series.values, series.bounds[1:-1])
    values = (np.where(kept, x, np.nan) for kept, x in zip(varies, parts, strict=True))
    spread = subjects.spread_between(process, result.inverse_covariances, values, reach)
    links = _padded(result.links, reach) | ((spread > 0) & allowed)
    links &= ~np.eye(process.n_series, dtype=bool)
    # The mean square over recordings is the squared mean plus the variance.
    squares = _padded(process.partial_correlations(), reach) ** 2 + spread
    strongest = subjects.by_lead(np.where(links, squares, -1)).argmax(axis=0) - reach
    # A pair with no link gets lag 0, and if a leads b by u rows, b leads a by -u.
    lags = np.triu(np.where(links.any(axis=0) | links.any(axis=0).T, strongest, 0))
    return links[: np.flatnonzero(links.any(axis=(1, 2))).max(initial=0) + 1], lags - lags.T


class GIConnectivity(TransformerMixin, Storable):  # type: ignore[misc]
    """Turn each recording into the strengths of its links, for a classifier or a test.

    `fit` learns one graph and order from all recordings, without their labels. `transform`
    fits that structure to each recording on its own, with its own mean and scale.

    Parameters
    ----------
    estimator : GISelector, GraphicalInteractionVAR or AdjustedGI, optional
        Fitted to all recordings; by default ``GISelector()``. Its taper and shrinkage, and
        any adjustment, serve for each recording too.
    kind : {"partial_correlation", "partial_coherence", "granger"}, default="partial_correlation"
        The first is signed, and taken at the lag where the group's is strongest. The second
        is squared, takes in all lags, and is averaged over `band`. Its bias is removed, so that
        recordings of different lengths compare, and a weak link can come out below zero.
        So can "granger", which is the ``strength`` of `inference.granger_tests`, from series j to
        series i at ``[i, j]``. It fits every lag of each edge.
    band : (low, high), optional
        For the last two kinds, in cycles per row or in hertz with `fs`. By default all frequencies.
    fs : float, default=1.0
        Rows per second, the unit of `band`.
    vectorize : bool, default=False
        Return one row for each recording, with the pairs above the diagonal, row by row. For
        "granger" it has all cells off the diagonal.
    n_jobs : int, optional
        Workers among which `transform` shares the recordings. It never changes the answer.

    Attributes
    ----------
    estimator_ : estimator
        The fit to all recordings.
    graph_ : bool ndarray of shape (d, d)
        The graph of `estimator_`. Where that holds a selector, it also has the links that differ
        between recordings, which may cancel in one fit to them all.
    edges_ : list of pairs
    edge_lags_ : dict
        The lags that are fitted for each edge, as in `GraphicalInteractionVAR`.
    order_ : int
    lags_ : int ndarray of shape (d, d)
        The lag of each partial correlation: a leads b by ``lags_[a, b]`` rows. It has the
        largest mean square over the recordings, so opposite signs do not hide it.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only where the columns have names.

    Examples
    --------
    >>> from gi_sklearn.datasets import make_graphical_var
    >>> X, _, _ = make_graphical_var(2000, 4, random_state=0)
    >>> GIConnectivity(vectorize=True).fit_transform(X.reshape(10, 200, 4)).shape
    (10, 6)
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        kind: str = "partial_correlation",
        band: tuple[float, float] | None = None,
        fs: float = 1.0,
        vectorize: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.kind = kind
        self.band = band
        self.fs = fs
        self.vectorize = vectorize
        self.n_jobs = n_jobs

    def _frequencies(self, X: Any) -> Floats | None:
        """Check the settings; return batches of cycles per row, or None for a measure in time."""
        validation.check_n_jobs(self.n_jobs)
        validation.check_flag(self.vectorize, "vectorize")
        kind = validation.check_choice(self.kind, "kind", KINDS)
        if kind == "partial_correlation" and self.band is not None:
            raise ValueError("band needs kind='partial_coherence' or 'granger'. Pass that too.")
        for rate in {x.info["sfreq"] for x in mne_objects(X) if self.band is not None} - {self.fs}:
            raise ValueError(f"X is sampled at {rate} Hz. Pass fs={rate}, and band in hertz.")
        freqs = validation.check_band(self.band, self.fs)
        whole = freqs is None and kind == "partial_coherence"
        return validation.check_band((0, 0.5), 1) if whole else freqs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the group's graph and order. If this fails, the transformer is unchanged.

        Parameters
        ----------
        X : list of tables of shape (T, d), or array of shape (n_recordings, T, d)
            The tables may differ in length. NaN marks a missing value.
        y : None
            Ignored, so labels may be permuted after `transform`.

        Returns
        -------
        self
        """
        return self._fit_wholly(lambda draft: draft._fit(X))

    def fit_transform(self, X: Any, y: Any = None) -> Floats:
        """Learn the group's graph and order from `X`, and measure each recording's links.

        Parameters
        ----------
        X, y
            As in `fit`.

        Returns
        -------
        ndarray
            As from `transform`.
        """
        # `transform` warns of constant series, so the fit does not.
        return self._fit_wholly(lambda draft: draft._fit(X, quiet=True)).transform(X)

    def _fit(self, X: Any, quiet: bool = False) -> None:
        self._frequencies(X)
        kinds = GISelector, GraphicalInteractionVAR, AdjustedGI, AutoGI
        given = template(self.estimator, *kinds, frozen=True)
        data = _read_panel(X, clone(given), fitting=True)
        self.estimator_ = given.fit(data, None)
        with collected():  # The fit above has already given the warnings about X.
            series, varies = _stationary(self.estimator_, data)
        self._links_, self.lags_ = _learn_links(self.estimator_, series, varies)
        model = inner_model.fitted_model(self.estimator_)
        self.order_: int = max(model.order_, len(self._links_) - 1)
        self.graph_ = self._structure().graph
        self.edge_lags_ = edge_lags(self._structure(), Vertices.of(model))
        self.edges_ = list(self.edge_lags_)
        self.n_features_in_ = self.estimator_.n_features_in_
        if hasattr(self.estimator_, "feature_names_in_"):
            self.feature_names_in_ = self.estimator_.feature_names_in_
        if not quiet:
            subjects.warn_of_flat(series, varies)

    def _structure(self, columns: Ints | slice = slice(None)) -> Structure:
        links = self._links_[:, columns][:, :, columns]
        structure = Structure(self.order_, len(links) - 1, links)
        # An edge with few lags would give both its directions the same few parameters.
        return structure.at(self.order_, self.order_) if self.kind == "granger" else structure

    def _cells(self) -> Bools:
        """Mark the cells that `vectorize` keeps."""
        between = complete_graph(len(self.graph_))
        return between if self.kind == "granger" else np.triu(between)

    def transform(self, X: Any) -> Floats:
        """Fit the group's structure to each recording, and measure its links.

        Parameters
        ----------
        X : list of tables of shape (T, d), or array of shape (n_recordings, T, d)

        Returns
        -------
        ndarray of shape (n_recordings, d, d), or (n_recordings, n_pairs) if `vectorize`
            Zero off `graph_` and, but for "granger", symmetric with a diagonal of 1. A series that
            is constant or empty in a recording has NaN there for all its pairs. So has a link that
            gaps hide, and every pair of a recording that cannot be fitted.
        """
        check_is_fitted(self)
        freqs, structure = self._frequencies(X), self._structure()
        model = inner_model.fitted_model(self.estimator_)
        data = _read_panel(X, self.estimator_, fitting=False)
        # The transformer's own set_output overrides the global configuration.
        output = get_config() | getattr(self, "_sklearn_output_config", {})
        if not self.vectorize and output.get("transform", output["transform_output"]) != "default":
            raise ValueError("A data frame cannot hold matrices. Pass vectorize=True.")
        cells = len(data.bounds) * self.graph_.size
        validation.check_result_size(cells, "the number of recordings")
        # Only Newton's method fits single lags, and "auto" must not be chosen anew for each.
        method = replace(method_of(model), solver="newton", cross_shrinkage=model.cross_shrinkage_)
        series, varies = _stationary(self.estimator_, data)
        hidden = subjects.hidden_by_gaps(series, varies, self.graph_, self.lags_, self.order_)
        measured, parts, places = varies & ~np.einsum("kii->ki", hidden), {}, {}
        for k in np.flatnonzero(measured.sum(axis=1) > 1).tolist():
            columns = np.flatnonzero(measured[k])
            places[k] = np.ix_(columns, columns)
            parts[k] = subjects.one_recording(series, k, columns), self._structure(columns)
        tasks = [(*parts[k], method, self.kind, self.lags_[places[k]], freqs) for k in parts]
        subjects.warn_of_flat(series, varies)
        if tasks:
            weighed = with_even_noise(observed_segments(series)[0], 0, method.noise).segments
            check_outliers(series, weighed if method.noise == "robust" else None)
            check_drift(series)
        results = Workers(self.n_jobs).map(subjects.measure, tasks, len(tasks) * structure.fit_cost)
        blank = np.where(np.eye(series.n_series), self.kind != "granger", np.nan)
        matrices, caught = np.tile(blank, (len(varies), 1, 1)), {}
        for k, (matrix, caught[k]) in zip(places, results, strict=True):
            if matrix is not None:
                matrices[k][places[k]] = matrix
        matrices[hidden & self.graph_] = np.nan
        subjects.warn_once(caught)
        return matrices[:, self._cells()] if self.vectorize else matrices

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Name the pairs that `vectorize` returns, such as ``"a -- b"`` or ``"a -> b"``.

        Parameters
        ----------
        input_features : array-like of str, optional
            The columns' names; by default those seen in `fit`, or ``x0``, ``x1`` and so on.

        Returns
        -------
        ndarray of str objects
        """
        check_is_fitted(self)
        seen = getattr(self, "feature_names_in_", None)
        names = seen if input_features is None else input_features
        names = [f"x{j}" for j in range(self.n_features_in_)] if names is None else list(names)
        if len(names) != self.n_features_in_ or (seen is not None and names != list(seen)):
            raise ValueError(f"input_features must name the columns of fit, got {shorten(names)}.")
        modelled = [names[j] for j in inner_model.modelled_columns(self.estimator_)]
        form = "{1} -> {0}" if self.kind == "granger" else "{0} -- {1}"
        pairs = np.argwhere(self._cells())
        return np.array([form.format(modelled[a], modelled[b]) for a, b in pairs], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags
