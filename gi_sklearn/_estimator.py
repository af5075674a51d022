"""The estimator of one graphical interaction model."""

from typing import Any

import numpy as np

from gi_sklearn._base.forecasting import Forecaster
from gi_sklearn._fit.centring import with_centring
from gi_sklearn._fit.checks import check_identifiable
from gi_sklearn._fit.result import FitResult, fit_model
from gi_sklearn._fit.robust import NOISES, with_even_noise
from gi_sklearn._fit.segments import observed_segments
from gi_sklearn._input.graphs import Vertices, edge_lags, read_structure
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._screening.assumptions import check_assumptions, refuse_unusable
from gi_sklearn._solvers.estimate import SOLVERS, Method
from gi_sklearn._utils import validation


class GraphicalInteractionVAR(Forecaster):
    """A vector autoregression whose series interact only along a given graph.

    The inverse spectral matrix is zero wherever the graph has no edge, so two unlinked
    series are independent, at all lags, given the rest. The estimate maximises Whittle's
    tapered likelihood, as in [1]_. Several recordings are fitted by their exact likelihood,
    weighted by the same taper. That, missing cells, lags for single edges, shrinkage and
    the Newton solver are this package's additions to the paper.

    Parameters
    ----------
    order : int, default=1
        The number of lags, p. Zero gives a Gaussian graphical model.
    graph : pairs, adjacency matrix, networkx graph or dict, optional
        None is the complete graph and ``[]`` the empty one. Pairs hold positions or
        column names. A square array or DataFrame, or nested lists of bools, is an
        adjacency matrix. A dict gives each pair (a, b) its own lags, such as
        ``{("a", "b"): [0, 1]}``; a lag u > 0 says that a leads b by u rows.
    cross_order : int, optional
        The largest lag of the inverse covariance between two different series. None,
        or a value above `order`, means `order`.
    taper : float in [0, 1], default=0.1
        The share of each recording that is weighted down, half at either end.
    shrinkage : float in [0, 1], default=0.0
        Every sample autocovariance but the variances is multiplied by 1 - shrinkage.
    horizon : int, default=1
        How many rows ahead `predict` looks.
    solver : {"newton", "wermuth-scheidt"}, default="newton"
        The second is the paper's algorithm. It gives the same answer more slowly, and
        fits only edges that have all lags up to the order.
    tol : float, default=1e-8
        The largest partial correlation left where the model has a zero.
    max_iter : int, optional
        By default 200 Newton steps, or 2000 sweeps of the paper's algorithm.
    cross_shrinkage : float in [0, 1] or "auto", default=0.0
        The autocovariances between different series are multiplied by 1 - cross_shrinkage,
        which pulls forecasts towards separate autoregressions. "auto" chooses it by the
        one-step errors on held-out segments of the rows.
    noise : {"gaussian", "robust"}, default="gaussian"
        "robust" allows for heavy tails, and for noise whose size changes over time. Noisy rows then
        count less, as `row_weights` shows, and intervals follow each series' recent volatility.

    Attributes
    ----------
    coef_ : ndarray of shape (p, d, d)
        ``coef_[u-1][i, j]`` is the effect of series j at lag u on series i.
    intercept_, location_ : ndarray of shape (d,)
        The constant of the autoregression, and the mean.
    noise_covariance_ : ndarray of shape (d, d)
    inverse_covariances_ : ndarray of shape (p + 1, d, d)
        The model's own parameters, with exact zeros off the graph.
    autocovariances_ : ndarray of shape (p + 1, d, d)
        The fitted ``Cov(X(t), X(t - u))``.
    sample_autocovariances_ : ndarray of shape (p + 1, d, d)
        The tapered and shrunk values that it was fitted to.
    graph_ : bool ndarray of shape (d, d)
    edges_ : list of pairs
        By name where the columns have names.
    edge_lags_ : dict
        The sorted lags of each of `edges_`, as in `graph`.
    centred_ : bool ndarray of shape (d,)
        The series whose mean is zero in each of several recordings. The fit corrects for that.
    order_, cross_order_ : int
    n_parameters_ : int
        ``d (p + 1)``, and one for each lag of each edge.
    effective_rows_ : float
        The sample size n of criteria and tests, after the taper and missing cells.
    bic_ : float
        ``n log det(noise_covariance_) + n_parameters_ log n``.
    shrinkage_ : float
        The shrinkage used, which is above `shrinkage` for collinear series.
    cross_shrinkage_ : float
        The cross shrinkage used.
    n_iter_ : int
        The solver's iterations or, with missing cells or several recordings, the rounds of EM.
    converged_ : bool
    process_ : VARProcess
        The fitted process, for spectra, impulse responses and simulation.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only where the columns have names.

    References
    ----------
    .. [1] Eichler, M. (2006). Fitting graphical interaction models to multivariate time series.
       Proceedings of the 22nd Conference on Uncertainty in Artificial Intelligence.
       arXiv:1206.6839.

    Examples
    --------
    >>> from gi_sklearn.datasets import make_graphical_var
    >>> X, graph, _ = make_graphical_var(500, 4, order=2, random_state=0)
    >>> model = GraphicalInteractionVAR(2, graph=graph).fit(X)
    >>> model.forecast(3).shape
    (3, 4)
    """

    def __init__(
        self,
        order: int = 1,
        *,
        graph: Any = None,
        cross_order: int | None = None,
        taper: float = 0.1,
        shrinkage: float = 0.0,
        horizon: int = 1,
        solver: str = "newton",
        tol: float = 1e-8,
        max_iter: int | None = None,
        cross_shrinkage: float | str = 0.0,
        noise: str = "gaussian",
    ) -> None:
        self.order = order
        self.graph = graph
        self.cross_order = cross_order
        self.taper = taper
        self.shrinkage = shrinkage
        self.horizon = horizon
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.cross_shrinkage = cross_shrinkage
        self.noise = noise

    def _fit(self, X: Any, groups: Any) -> None:
        method = method_of(self)
        order = cross_order = validation.check_count(self.order, "order", 0, validation.MAX_ORDER)
        if self.cross_order is not None:
            cross_order = validation.check_count(self.cross_order, "cross_order")
        series = read_recordings(X, groups, estimator=self, fitting=True)
        vertices = Vertices.of(self, series.labels)
        structure = read_structure(self.graph, order, min(order, cross_order), vertices)
        # The paper's algorithm cannot fit edges that lack some of their lags.
        lacks_lags = structure.n_zero > structure.at(order, order).n_zero
        method.check_lags(cross_order < order or lacks_lags)
        refuse_unusable(series)
        series = with_centring(series)
        segments = observed_segments(series)[0]
        check_identifiable(segments, structure, self.cross_order, method)
        rows = with_even_noise(segments, order, method.noise)
        check_assumptions(series, rows.segments if method.noise == "robust" else None, order)
        choose = self.cross_shrinkage == "auto"
        result = fit_model(series, rows, structure, method, choose)
        store_fit(self, result, series, vertices)


def method_of(model: GraphicalInteractionVAR) -> Method:
    """Check and return the parameters that do not describe the model's structure."""
    model._horizon()  # Only forecasts use it, but a bad value should fail at the fit.
    if model.max_iter is not None:
        validation.check_count(model.max_iter, "max_iter", 1)
    if isinstance(cross := model.cross_shrinkage, str):
        validation.check_choice(cross, "cross_shrinkage", ("auto",))
        cross = 0.0  # Until `fit_model` has chosen it.
    return Method(
        validation.check_real(model.taper, "taper", 0, 1, "both"),
        validation.check_real(model.shrinkage, "shrinkage", 0, 1, "both"),
        validation.check_choice(model.solver, "solver", SOLVERS),
        validation.check_real(model.tol, "tol", 0),
        model.max_iter,
        validation.check_real(cross, "cross_shrinkage", 0, 1, "both"),
        noise=validation.check_choice(model.noise, "noise", NOISES),
    )


def store_fit(
    model: GraphicalInteractionVAR, result: FitResult, series: Recordings, vertices: Vertices
) -> None:
    """Make `model` a fitted estimator: keep the record, and set the public attributes from it."""
    process, structure = result.process, result.structure
    model._fit_result_, model._form_ = result, series.form
    model.n_features_in_ = vertices.n_series
    if vertices.names is not None:
        model.feature_names_in_ = np.array(vertices.names, object)
    model.process_ = process
    # The process's own arrays are read-only, so the attributes are copies.
    model.coef_, model.location_ = np.array(process.coef), np.array(process.location)
    model.intercept_ = process.location - process.coef.sum(axis=0) @ process.location
    model.noise_covariance_ = np.array(process.noise_covariance)
    model.autocovariances_ = process.autocovariances(process.order)
    model.inverse_covariances_ = result.inverse_covariances
    model.sample_autocovariances_ = result.sample_autocovariances
    model.order_, model.cross_order_ = structure.order, structure.cross_order
    model.graph_, model.edge_lags_ = structure.graph, edge_lags(structure, vertices)
    model.edges_, model.n_parameters_ = list(model.edge_lags_), structure.n_parameters
    model.effective_rows_, model.bic_ = result.effective_rows, result.bic
    model.shrinkage_, model.cross_shrinkage_ = result.shrinkage, result.cross_shrinkage
    model.n_iter_, model.converged_ = result.n_iter, result.converged
