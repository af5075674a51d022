"""The estimator of one graphical interaction model."""

from typing import Any

import numpy as np

from gi_sklearn import _limits
from gi_sklearn._fitting import check_support, fit_series, warn_of_collinearity, warn_of_convergence
from gi_sklearn._forecasting import Forecaster
from gi_sklearn._input.graphs import Vertices, read_graph
from gi_sklearn._input.screening import refuse_unusable, warn_of_doubts
from gi_sklearn._input.series import Series, read_series
from gi_sklearn._moments import Moments, shrink
from gi_sklearn._process.filtering import final_state
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._search.criteria import penalty
from gi_sklearn._solvers.entries import Structure
from gi_sklearn._solvers.estimate import SOLVERS, Estimate, Method


class GraphicalInteractionVAR(Forecaster):
    """A vector autoregression whose series interact only along a given graph.

    The inverse spectral matrix is zero wherever the graph has no edge, so two unlinked
    series are independent, at all lags, given the rest. The estimate maximises Whittle's
    tapered likelihood (Eichler, "Fitting graphical interaction models to multivariate
    time series").

    Parameters
    ----------
    order : int, default=1
        The number of lags, p. Zero gives a Gaussian graphical model.
    graph : pairs, adjacency matrix or networkx graph, optional
        None is the complete graph and ``[]`` the empty one. Pairs hold positions or
        column names. A square array or DataFrame, or nested lists of bools, is an
        adjacency matrix.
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
        takes no cross order below the order.
    tol : float, default=1e-8
        The largest partial correlation left where the model has a zero.
    max_iter : int, optional
        By default 200 Newton steps, or 2000 sweeps of the paper's algorithm.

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
    order_, cross_order_ : int
    n_parameters_ : int
        ``d (p + 1) + n_edges (2 cross_order + 1)``.
    effective_rows_ : float
        The sample size n of criteria and tests, after the taper and missing cells.
    bic_ : float
        ``n log det(noise_covariance_) + n_parameters_ log n``.
    shrinkage_ : float
        The shrinkage used, which is above `shrinkage` for collinear series.
    n_iter_ : int
        The solver's iterations or, with missing cells, the rounds of EM.
    converged_ : bool
    process_ : VARProcess
        The fitted process, for spectra, impulse responses and simulation.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only where the columns have names.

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

    def _horizon(self) -> int:
        return _limits.check_count(self.horizon, "horizon", 1, _limits.MAX_STEPS)

    def _method(self) -> Method:
        """Check the parameters that do not describe the model's structure."""
        self._horizon()
        if self.max_iter is not None:
            _limits.check_count(self.max_iter, "max_iter", 1)
        return Method(
            _limits.check_real(self.taper, "taper", 0, 1, "both"),
            _limits.check_real(self.shrinkage, "shrinkage", 0, 1, "both"),
            _limits.check_choice(self.solver, "solver", SOLVERS),
            _limits.check_real(self.tol, "tol", 0),
            self.max_iter,
        )

    def _fit(self, X: Any, groups: Any) -> None:
        method = self._method()
        order = cross_order = _limits.check_count(self.order, "order", 0, _limits.MAX_ORDER)
        if self.cross_order is not None:
            cross_order = _limits.check_count(self.cross_order, "cross_order")
        method.check_orders(order, cross_order)
        series = read_series(X, groups, estimator=self, fitting=True)
        graph = read_graph(self.graph, Vertices.of(self, series.labels))
        structure = Structure(order, min(order, cross_order), graph)
        refuse_unusable(series)
        check_support(series, structure, self.cross_order, method)
        warn_of_doubts(series)
        self._fit_checked(series, structure, method)

    def _fit_checked(
        self,
        series: Series,
        structure: Structure,
        method: Method,
        moments: Moments | None = None,
    ) -> None:
        """Solve and store, for input that has been checked already."""
        estimate = fit_series(series, structure, method, moments)
        warn_of_collinearity(series, estimate.method)
        warn_of_convergence(series, estimate)
        self._store(estimate, structure)
        self._state_: tuple[Any, ...] = tuple(final_state(self.process_, series.last_recording))
        self._form_ = series.form
        self._observed_share_ = estimate.moments.observed_share
        self._taper_ = method.taper
        self._missing_share_ = series.missing_share

    def _store(self, estimate: Estimate, structure: Structure) -> None:
        """Set the public attributes, in the data's units."""
        solution, moments, method = estimate
        fit, scale = solution.fit, moments.scale
        units = np.outer(scale, scale)
        sample = shrink(moments.autocovariances[: fit.order + 1], method.shrinkage)
        self.coef_ = fit.coef * scale[:, None] / scale
        self.location_ = moments.location
        self.intercept_ = self.location_ - self.coef_.sum(axis=0) @ self.location_
        self.noise_covariance_ = fit.noise_factor @ fit.noise_factor.T * units
        self.inverse_covariances_ = (
            np.where(structure.free_mask(), 0.0, fit.inverse_covariances) / units
        )
        self.autocovariances_ = fit.autocovariances * units
        self.sample_autocovariances_ = sample * units
        self.order_, self.cross_order_, self.graph_ = structure
        self.edges_ = Vertices.of(self).edges_of(self.graph_)
        self.n_parameters_ = structure.n_parameters
        self.effective_rows_ = n = moments.effective_rows
        self.bic_ = n * (fit.log_det + moments.log_det_units) + penalty(
            "bic", n, len(scale), self.n_parameters_, structure.n_edges
        )
        self.shrinkage_ = method.shrinkage
        self.n_iter_ = solution.n_iter
        self.converged_ = bool(solution.converged)
        self.process_ = VARProcess._from_fit(
            self.coef_, self.noise_covariance_, self.location_, self.autocovariances_
        )
