"""The estimator of a VAR with arrows and links."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from sklearn.base import clone

from gi_sklearn._arrows.estimation import Request, fit_directed
from gi_sklearn._arrows.result import ArrowCovariance, arrow_table, link_table, partial_correlations
from gi_sklearn._base.forecasting import Forecaster
from gi_sklearn._fit.centring import with_centring
from gi_sklearn._fit.robust import NOISES
from gi_sklearn._input.graphs import Vertices, edge_lags, read_graph
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._messages import warn
from gi_sklearn._process.yule_walker import split_window
from gi_sklearn._screening.assumptions import check_width, refuse_unusable
from gi_sklearn._screening.drift import find_drift
from gi_sklearn._utils import validation
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Bools


def _is_auto(value: Any, name: str) -> bool:
    if isinstance(value, str) and value != "auto":
        others = "a number" if name == "order" else "None for all, or a list"
        raise ValueError(f"{name} must be 'auto', or else {others}, got {value!r}.")
    return isinstance(value, str)


def _read_arrows(arrows: Any, vertices: Vertices, order: int | None) -> Bools:
    """Return `Request.arrows`; None is all."""
    d, found = vertices.n_series, []
    if arrows is None:
        return np.ones((1, d, d), dtype=bool)
    if isinstance(arrows, Mapping) and "lag" in arrows:
        arrows = zip(arrows["source"], arrows["target"], arrows["lag"], strict=True)
    for arrow in arrows if isinstance(arrows, Iterable) else [arrows]:
        if not isinstance(arrow, tuple | list) or len(arrow) not in (2, 3):
            raise ValueError(
                f"arrows holds {shorten(arrow)}. Pass 'auto', None for all, or a list of "
                "(source, target) and (source, target, lag)."
            )
        source, target = (vertices.position(x, "arrows") for x in arrow[:2])
        lags = [validation.check_count(x, "a lag in arrows", 1) for x in arrow[2:]]
        found.append((max(lags, default=0), target, source))
    longest = max((max(x[0], 1) for x in found), default=0)
    if order is not None and longest > order:
        raise ValueError(f"arrows has a lag of {longest}, above the order. Set order={longest}.")
    validation.check_model_size(longest, d)
    mask = np.zeros((longest + 1, d, d), dtype=bool)
    mask[*np.array(found, dtype=int).reshape(-1, 3).T] = True
    return mask


class DirectedVAR(Forecaster):
    """A vector autoregression that says which series lead which.

    An *arrow* is a lag coefficient that is not zero, and a *link* is a partial correlation of the
    noise that is not zero [1]_. An arrow is prediction, and need not be cause. The fit maximises
    the likelihood given the first rows. With all arrows that is least squares, so the series need
    not be stationary, and may be log levels.

    Parameters
    ----------
    order : int or "auto", default="auto"
        The number of lags, p. "auto" takes up to 6: by the longest arrow found or, for given
        arrows, by BIC or the prior's marginal likelihood.
    arrows : "auto", None or list, default="auto"
        "auto" selects them by an extended BIC, and None takes all. A list holds
        ``(source, target)`` for every lag, or ``(source, target, lag)``. A series' own lags are
        arrows too, such as ``("gdp", "gdp")``, and are zero unless they are listed. Another
        fit's `arrows_` will do too.
    links : "auto", None or list of pairs, default="auto"
        Likewise for the noise, or another fit's `links_`.
    prior : {None, "minnesota"}, default=None
        Shrink towards separate autoregressions, which for levels are about random walks. The
        marginal likelihood says how far. It takes the place of selection: ``arrows="auto"`` then
        keeps all. Links are still selected, unless ``links=None``.
    noise : {"gaussian", "robust"}, default="gaussian"
        As in `GraphicalInteractionVAR`.
    horizon : int, default=1
        How many rows ahead `predict` looks.

    Attributes
    ----------
    arrows_ : dict of columns
        ``source``, ``target``, ``lag``, ``coef``, ``std_error``, the ``lower`` and ``upper`` ends
        of a 95% interval, and ``p_value``. After selection on the same data they are optimistic.
    links_ : dict of columns
        ``edge``, and the same five for its partial correlation.
    coef_ : ndarray of shape (p, d, d)
        ``coef_[u-1][i, j]`` is the effect of series j at lag u on series i.
    intercept_ : ndarray of shape (d,)
    noise_covariance_ : ndarray of shape (d, d)
        Its divisor is the rows less an equation's parameters, as in least squares.
    contemporaneous_ : ndarray of shape (d, d)
        The noise's partial correlations, with a diagonal of 1.
    graph_, edges_, edge_lags_
        The undirected graph that arrows and links imply, as in `GraphicalInteractionVAR`. It also
        joins two parents of one series, or of two linked ones.
    order_, n_parameters_ : int
    effective_rows_ : float
        The rows that have a full history.
    tightness_ : ndarray of shape (2,), or None
        The prior's deviation of a standardised coefficient at lag 1, and of their sum over lags.
    centred_ : bool ndarray of shape (d,)
    converged_ : bool
    process_ : VARProcess
        If it has a root of 1 or more, it gives responses, but refuses spectra and samples.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only where the columns have names.

    References
    ----------
    .. [1] Dahlhaus, R. and Eichler, M. (2003). Causality and graphical models in time series
       analysis. In Highly Structured Stochastic Systems, 115-137. Oxford University Press.

    Examples
    --------
    >>> from gi_sklearn import VARProcess
    >>> X = VARProcess([[[0.5, 0], [0.4, 0]]], [[1, 0], [0, 1]]).sample(500, random_state=0)
    >>> arrows = DirectedVAR().fit(X).arrows_
    >>> arrows["source"], arrows["target"]
    ([0, 0], [0, 1])
    """

    def __init__(
        self,
        order: int | str = "auto",
        *,
        arrows: Any = "auto",
        links: Any = "auto",
        prior: str | None = None,
        noise: str = "gaussian",
        horizon: int = 1,
    ) -> None:
        self.order = order
        self.arrows = arrows
        self.links = links
        self.prior = prior
        self.noise = noise
        self.horizon = horizon

    def _request(self, vertices: Vertices) -> Request:
        self._horizon()  # Only forecasts use it, but a bad value should fail at the fit.
        order = arrows = None
        if not _is_auto(self.order, "order"):
            order = validation.check_count(self.order, "order", 0, validation.MAX_ORDER)
        if prior := self.prior is not None:
            validation.check_choice(self.prior, "prior", ("minnesota",))
        if not (selects := _is_auto(self.arrows, "arrows")) or prior:
            arrows = _read_arrows(None if selects else self.arrows, vertices, order)
        links = self.links.get("edge", self.links) if isinstance(self.links, dict) else self.links
        links = None if _is_auto(links, "links") else read_graph(links, vertices, "links")
        robust = validation.check_choice(self.noise, "noise", NOISES) == "robust"
        return Request(order, arrows, links, prior, robust)

    def _refittable(self) -> "DirectedVAR":
        return clone(self).set_params(order=self.order_, arrows=self.arrows_, links=self.links_)

    def _fit(self, X: Any, groups: Any) -> None:
        series = read_recordings(X, groups, estimator=self, fitting=True)
        request = self._request(vertices := Vertices.of(self, series.labels))
        refuse_unusable(series)
        if request.arrows is None:
            check_width(series)
        elif not series.fading:
            lacking = ~np.einsum("uii->ui", request.arrows).any(axis=0)
            if len(wandering := np.flatnonzero(lacking & find_drift(series))):
                warn("drift.no_memory", columns=series.name(wandering))
        self._fit_result_ = result = fit_directed(with_centring(series), request)
        self._form_, process, d = series.form, result.process, series.n_series
        self.process_, self.order_, self.coef_ = process, process.order, np.array(process.coef)
        self.intercept_ = process._centre + process._drift - self.coef_.sum(0) @ process._centre
        self.noise_covariance_ = np.array(process.noise_covariance)
        self.contemporaneous_ = partial_correlations(self.noise_covariance_)
        self.contemporaneous_[~result.links & ~np.eye(d, dtype=bool)] = 0
        covariance, labels, df = ArrowCovariance(result), vertices.labels, result.residual_df
        kept, errors = split_window(result.arrows), covariance.link_errors()
        self.arrows_ = arrow_table(labels, kept, self.coef_, covariance.coef_errors(), df)
        self.links_ = link_table(labels, result.links, self.contemporaneous_, errors, df.min())
        self.graph_, self.edge_lags_ = result.structure.graph, edge_lags(result.structure, vertices)
        self.edges_ = list(self.edge_lags_)
        self.n_parameters_ = int(d + kept.sum() + result.links.sum() // 2)
        self.effective_rows_, self.converged_ = result.effective_rows, result.converged
        self.tightness_ = result.tightness
