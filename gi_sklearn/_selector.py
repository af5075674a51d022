"""The estimator that chooses a graph and an order."""

from typing import Any

import numpy as np

from gi_sklearn._base.estimator import template
from gi_sklearn._base.forecasting import Forecaster, forwarded
from gi_sklearn._estimator import GraphicalInteractionVAR, method_of, store_fit
from gi_sklearn._fit.centring import with_centring
from gi_sklearn._fit.checks import largest_identifiable_order, more_shrinkage, too_few_rows
from gi_sklearn._fit.covariance import Covariance
from gi_sklearn._fit.estimation import search_moments
from gi_sklearn._fit.result import FitResult, fit_model
from gi_sklearn._fit.robust import SHARED_ORDER, Weighted, learn_weights, with_even_noise
from gi_sklearn._fit.segments import largest_lag, observed_segments, rows_by_order
from gi_sklearn._input.graphs import Vertices, edge_lags, read_constraints, read_graphs, read_orders
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._messages import collected, warn
from gi_sklearn._process.moments import shrink
from gi_sklearn._process.structure import Structure, pairs_of
from gi_sklearn._screening.assumptions import check_assumptions, check_width, refuse_unusable
from gi_sklearn._search.problem import (
    CRITERIA,
    ROWS_FACTOR,
    Orders,
    Problem,
    SearchResult,
    has_enough_rows,
    penalty,
)
from gi_sklearn._search.run import SEARCHES, SearchOutcome, run_search
from gi_sklearn._solvers.estimate import Method
from gi_sklearn._utils import validation
from gi_sklearn._utils.typing import Bools

# Exact statistics cost the cube of the parameters, which up to here is little beside a search.
_MOST_PARAMETERS = 600
# An edge that only just pays is in doubt under any noise, so its statistic must also shrink by
# this factor. A rule of thumb.
_LEAST_FALL = 1.5
# Beyond this, rounding of the penalty would hide the differences between fits.
_LARGEST_PENALTY = 1e9
# On longer data, an edge that BIC drops has partial correlations of a few hundredths at most.
_MOST_ROWS_FOR_WEAK_EDGES = 5_000


def _check_edges(
    result: FitResult,
    segments: Recordings,
    criterion: str,
    multiplier: float,
    fixed: Bools,
    vertices: Vertices,
) -> None:
    """Warn if any edge, but for those `fixed`, would not pay under robust errors.

    An edge stays in a graph if its statistic exceeds what the criterion charges for it. Uneven
    noise inflates the statistic, so an edge is in doubt if its robust statistic falls short of that
    charge.
    """
    structure = result.structure
    pairs = pairs_of(structure.graph & ~fixed)
    if result.unevenness is None or not result.unevenness.found or not len(pairs):
        return
    roughly = structure.n_parameters > _MOST_PARAMETERS
    with collected():  # Any doubt about the errors themselves is for a test to raise.
        robust, df = Covariance.of(result, "robust").edge_statistics(pairs, roughly)
    size = (criterion, result.effective_rows, structure.n_series)
    charge = penalty(*size, structure.n_parameters, structure.n_edges)
    charge -= penalty(*size, structure.n_parameters - df, structure.n_edges - 1)
    charge *= multiplier
    if (robust >= charge).all():
        return
    with collected():
        classical = Covariance.of(result, "classical").edge_statistics(pairs, roughly)[0]
    shrinks = classical > np.maximum(_LEAST_FALL * robust, charge * roughly)
    doubtful = np.flatnonzero((robust < charge) & shrinks)
    # Recordings whose dynamics differ inflate the errors too, but weights would change nothing.
    if len(doubtful) and (not result.unevenness.clusters or learn_weights(segments, 0)):
        weakest = pairs[doubtful[np.argsort(robust[doubtful])[:3]]]
        edges = ", ".join(map(repr, vertices.edges(weakest.tolist())))
        counts = {"count": len(doubtful), "total": structure.n_edges}
        warn("search.uneven_noise", edges=edges, criterion=criterion.upper(), **counts)


def _supported_lags(
    series: Recordings, offered: list[Orders], sparsest: list[Bools]
) -> list[Orders]:
    """Return the lags at which the data supports any of the sparsest graphs on offer."""
    n_rows = rows_by_order(series, offered[-1].order)
    reached = (x for x in offered if x.order <= largest_lag(series))
    lags = [x for x in reached if any(has_enough_rows(Structure(*x, y), n_rows) for y in sparsest)]
    if not lags:
        cross_order = min(x.cross_order for x in offered)
        orders = (largest_identifiable_order(series, x, cross_order, ROWS_FACTOR) for x in sparsest)
        largest = min(max(orders), largest_lag(series))
        remedy = f"Pass orders=[{largest}]." if largest >= 0 else "Ask for fewer edges."
        raise too_few_rows(series, "a search of these orders and graphs", largest, remedy)
    validation.check_model_size(lags[-1].order, series.n_series)
    return lags


def _search_result(problem: Problem, outcome: SearchOutcome, vertices: Vertices) -> SearchResult:
    """Return the record of a search, with its best models' edges by name."""
    best, n_fits = outcome.incumbents.best, outcome.incumbents.n_fits
    criterion = np.array([x.criterion for x in best])
    lags = [edge_lags(x.structure(vertices.n_series), vertices) for x in best]
    # A criterion is on the scale of -2 log likelihood, so these are Akaike weights.
    weight = np.exp((criterion[0] - criterion) / 2)
    ranking = {
        "order": np.array([x.lags.order for x in best]),
        "cross_order": np.array([x.lags.cross_order for x in best]),
        "edges": [list(x) for x in lags],
        "n_parameters": np.array([x.n_parameters for x in best]),
        "criterion": criterion,
        "delta": criterion - criterion[0],
        "weight": weight / weight.sum(),
        "edge_lags": lags,
    }
    return SearchResult(problem, ranking, n_fits, bool(outcome.optimal), float(outcome.gap))


class GISelector(Forecaster):
    """Choose the graph and the order of a `GraphicalInteractionVAR` by a criterion.

    Parameters
    ----------
    estimator : GraphicalInteractionVAR, optional
        The template for taper, shrinkage, noise, horizon and so on. Its order, cross order and
        graph are replaced. Candidates are fitted by Newton's method;
        its `solver`, `tol` and `cross_shrinkage` serve for the winner.
    orders : sequence of int, default=(0, 1, 2, 3, 4, 5, 6)
        Models that the data cannot support are skipped.
    cross_orders : None, "all" or sequence of int, default=None
        None gives each order itself as its cross order, and "all" every one up to it.
    graphs : list of graphs, optional
        The candidates, each of which is then fitted whatever `search` is. By default
        all graphs compete.
    required_edges, forbidden_edges : pairs or adjacency matrix, optional
        Edges that every candidate has, and that none has.
    criterion : {"bic", "ebic", "hqic", "aic", "aicc"}, default="bic"
    search : {"auto", "exhaustive", "exact", "stepwise"}, default="auto"
        "stepwise" is a local search for any width. "exact" goes on from it to prove the
        best models by branch and bound, and "auto" does so only for some seconds' worth
        of fits. "exhaustive" fits every candidate.
    max_fits : int, optional
        The most fits, in place of the search's own budget. With `graphs` and `select_lags`,
        the graphs share them equally, and each gets at least one.
    n_best : int, default=10
        How many models to rank in `results_`.
    n_jobs : int, optional
        joblib's number of workers. It never changes the answer.
    verbose : int, default=0
        Show progress if positive.
    select_lags : bool, default=False
        Let each edge keep its own lags, up to the largest cross order. This finds better
        graphs in short data. It is a local search, so `optimal_` is false. With `graphs`,
        it chooses the lags of each.
    penalty : float, default=1.0
        Multiplies all that the criterion charges for a graph beyond the empty one. More gives
        fewer edges. Above 1, `select_lags` adds no edge that does not pay this charge.
    max_edges : int, optional
        Only graphs with at most this many edges compete, the required ones included.

    Attributes
    ----------
    best_estimator_ : GraphicalInteractionVAR
        The winner, fitted.
    order_, cross_order_ : int
    graph_ : bool ndarray of shape (d, d)
    edges_ : list of pairs
    edge_lags_ : dict
        The sorted lags of each edge (a, b); a lag u > 0 says that a leads b by u rows.
    coef_, intercept_, noise_covariance_, inverse_covariances_, process_, centred_
        The winner's.
    bic_ : float
        The winner's BIC, whichever criterion chose it.
    results_ : dict of columns
        The best models, best first: ``order``, ``cross_order``, ``edges``,
        ``n_parameters``, ``criterion``, ``delta`` from the best, ``weight``, which
        is ``exp(-delta / 2)`` scaled to sum to 1, and ``edge_lags``.
    optimal_ : bool
        True only if `results_` is proven to hold the best of all candidates. With
        missing cells or several recordings, that is on the moments expected under one
        VAR on the complete graph.
    gap_ : float
        The winner's criterion less a lower bound on every candidate's.
    n_fits_ : int
        The models fitted or bounded.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only where the columns have names.

    Examples
    --------
    >>> from gi_sklearn.datasets import make_graphical_var
    >>> X, graph, _ = make_graphical_var(2000, 5, order=2, random_state=0)
    >>> selector = GISelector().fit(X)
    >>> selector.order_, bool((selector.graph_ == graph).all()), selector.optimal_
    (2, True, True)
    """

    coef_ = forwarded("coef_")
    intercept_ = forwarded("intercept_")
    noise_covariance_ = forwarded("noise_covariance_")
    inverse_covariances_ = forwarded("inverse_covariances_")
    process_ = forwarded("process_")
    _form_ = property(lambda self: self.best_estimator_._form_)

    def __init__(
        self,
        estimator: GraphicalInteractionVAR | None = None,
        *,
        orders: Any = (0, 1, 2, 3, 4, 5, 6),
        cross_orders: Any = None,
        graphs: Any = None,
        required_edges: Any = None,
        forbidden_edges: Any = None,
        criterion: str = "bic",
        search: str = "auto",
        max_fits: int | None = None,
        n_best: int = 10,
        n_jobs: int | None = None,
        verbose: int = 0,
        select_lags: bool = False,
        penalty: float = 1.0,
        max_edges: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.orders = orders
        self.cross_orders = cross_orders
        self.graphs = graphs
        self.required_edges = required_edges
        self.forbidden_edges = forbidden_edges
        self.criterion = criterion
        self.search = search
        self.max_fits = max_fits
        self.n_best = n_best
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.select_lags = select_lags
        self.penalty = penalty
        self.max_edges = max_edges

    def _inner(self) -> GraphicalInteractionVAR:
        return self.best_estimator_

    def _keep_warnings(self, said: list[tuple[str, str]]) -> None:
        self._warnings_ = self.best_estimator_._warnings_ = said

    def _check_settings(self) -> None:
        validation.check_choice(self.criterion, "criterion", CRITERIA)
        validation.check_choice(self.search, "search", SEARCHES)
        validation.check_count(self.n_best, "n_best", 1)
        if self.max_fits is not None:
            validation.check_count(self.max_fits, "max_fits", 1)
        if not isinstance(self.verbose, bool):
            validation.check_count(self.verbose, "verbose")
        validation.check_n_jobs(self.n_jobs)
        validation.check_flag(self.select_lags, "select_lags")
        validation.check_real(self.penalty, "penalty", 0, _LARGEST_PENALTY)
        if self.max_edges is not None:
            validation.check_count(self.max_edges, "max_edges")
        if self.select_lags and self.search in ("exact", "exhaustive"):
            raise ValueError("select_lags=True is local and proves nothing. Use search='auto'.")

    def _fit(self, X: Any, groups: Any) -> None:
        self._check_settings()
        winner = template(self.estimator, GraphicalInteractionVAR)
        method = method_of(winner)
        offered = [Orders(*x) for x in read_orders(self.orders, self.cross_orders)]
        if self.select_lags:  # The widest cross order holds all models of the others.
            offered = list({x.order: x for x in offered}.values())
        method.check_lags(self.select_lags or any(x.cross_order < x.order for x in offered))
        series = read_recordings(X, groups, estimator=self, fitting=True)
        vertices = Vertices.of(self, series.labels)
        max_edges = np.inf if self.max_edges is None else int(self.max_edges)
        limits = self.required_edges, self.forbidden_edges, max_edges
        required, allowed = read_constraints(*limits, vertices)
        graphs = self.graphs
        if graphs is not None:
            graphs = read_graphs(graphs, vertices, required, allowed, max_edges)
        refuse_unusable(series)
        if graphs is None:
            check_width(series)
        series = with_centring(series)
        segments = observed_segments(series)[0]
        lags = _supported_lags(segments, offered, graphs or [required])
        rows = with_even_noise(segments, lags[-1].order, method.noise)
        check_assumptions(series, rows.segments if method.noise == "robust" else None)

        moments, method, weights, surcharges = search_moments(rows.segments, lags[-1].order, method)
        problem = Problem(
            sample=shrink(moments.autocovariances, method.shrinkage),
            n=moments.effective_rows * (1 - series.spent),
            n_rows=rows_by_order(segments, lags[-1].order),
            penalty_weights=weights,
            surcharges=surcharges,
            log_det_units=moments.log_det_units - series.n_series * np.log(1 - series.spent),
            criterion=self.criterion,
            lags=tuple(lags),
            required=required,
            allowed=allowed,
            n_best=self.n_best,
            # Candidates are fitted by Newton's method, so a count of sweeps does not apply.
            max_iter=method.max_iter if method.solver == "newton" else None,
            select_lags=bool(self.select_lags),
            multiplier=float(self.penalty),
            max_edges=max_edges,
            weak_edges=self._looks_for_weak_edges(rows, method.noise),
        )
        verbose = self.verbose > 0
        outcome = run_search(problem, self.search, graphs, self.max_fits, self.n_jobs, verbose)
        self._check_outcome(outcome, offered, method)

        # The winner gets parameters with which a clone of it would make the same fit.
        structure = outcome.incumbents.best[0].structure(series.n_series)
        edges = edge_lags(structure, vertices)
        cross_order = None if self.cross_orders is None else structure.cross_order
        graph = edges if self.select_lags else list(edges)
        chosen = {"order": structure.order, "cross_order": cross_order, "graph": graph}
        winner.set_params(**chosen, shrinkage=method.shrinkage)
        method, choose = method_of(winner), winner.cross_shrinkage == "auto"
        known: tuple[Any, ...] = moments, outcome.start
        if method.noise == "robust" and SHARED_ORDER < lags[-1].order != structure.order:
            rows, known = with_even_noise(segments, structure.order, method.noise), ()
        fit = fit_model(series, rows, structure, method, choose, *known)
        if method.noise == "gaussian":
            fixed = required if graphs is None else np.logical_and.reduce(graphs)
            _check_edges(fit, segments, self.criterion, self.penalty, fixed, vertices)
        store_fit(winner, fit, series, vertices)
        self.best_estimator_: GraphicalInteractionVAR = winner
        self.order_, self.cross_order_, self.bic_ = winner.order_, winner.cross_order_, winner.bic_
        self.graph_, self.edges_, self.edge_lags_ = winner.graph_, winner.edges_, winner.edge_lags_
        self._search_result_ = found = _search_result(problem, outcome, vertices)
        self.results_, self.n_fits_ = found.ranking, found.n_fits
        self.optimal_, self.gap_ = found.optimal, found.gap

    def _looks_for_weak_edges(self, rows: Weighted, noise: str) -> bool:
        """Say whether the criterion overcharges such edges, and no uneven noise can fake them."""
        wanted = self.select_lags and self.criterion in ("bic", "ebic")
        if not wanted or len(rows.segments.values) > _MOST_ROWS_FOR_WEAK_EDGES:
            return False
        return (rows.weighting if noise == "robust" else learn_weights(rows.segments, 0)) is None

    def _check_outcome(self, outcome: SearchOutcome, offered: list[Orders], method: Method) -> None:
        """Refuse a search that found no model, and warn of whatever limits its result."""
        found = outcome.incumbents
        if found.n_failures:
            failures = f"{found.n_failures} of {found.n_fits} candidates failed"
            failures += f" (the first: {found.first_failure})."
            limited = method.max_iter is not None and method.solver == "newton"
            setting = "max_iter=None" if limited else more_shrinkage(method.shrinkage)
            if not found.best:
                raise ValueError(f"No model could be fitted: {failures} Set {setting}.")
            warn("convergence.candidates", failures=failures, setting=setting)
        if not found.best:
            raise ValueError("Too few rows (samples) for this criterion. Use criterion='bic'.")
        if self.search == "exact" and not outcome.finished:
            warn("search.unproven", fits=found.n_fits, gap=outcome.gap)
        if offered[0].order < found.best[0].lags.order == offered[-1].order:
            warn("order.limit", order=offered[-1].order)
