"""The contents of a fit's summary; `_summary_layout` sets them as text or HTML."""

from typing import Any

import numpy as np

from gi_sklearn._adjusted import AdjustedGI, has_weighted_effects, seasonal_terms
from gi_sklearn._base import inner_model
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._fit.covariance import is_robust
from gi_sklearn._fit.weighted_var import SHARED_ORDER
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.settings import Settings
from gi_sklearn._process.yule_walker import roots
from gi_sklearn._screening.findings import Finding
from gi_sklearn._search.result import SearchResult
from gi_sklearn._utils.text import counted, lags_in_words
from gi_sklearn._utils.validation import check_count
from gi_sklearn._utils.warnings import Caught, collected, warn
from gi_sklearn.inference._assumptions import caveats, low_order
from gi_sklearn.inference._graph_tests import edge_tests
from gi_sklearn.inference._strengths import edge_strengths, has_own_lags, lagged_correlations
from gi_sklearn.inference._summary_layout import Section, Summary

# The most absent edges, changed edges and columns that are named, so that the report stays short
# and its rows fit on a line.
_CLOSEST_ABSENT, _MOST_CHANGES, _MOST_NAMES = 5, 2, 8
# A bound further than this from the winner's criterion tells a reader nothing.
_USEFUL_GAP = 20


def _name(label: Any) -> str:
    """Return a label as text that cannot break a table's lines."""
    return str(label) if str(label).isprintable() else repr(label)


def _edge(pair: tuple[Any, Any]) -> str:
    return " -- ".join(map(_name, pair))


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _cautions(
    model: GraphicalInteractionVAR, findings: tuple[Finding, ...], of_tests: Caught
) -> tuple[str, ...]:
    """Return what the fit and the tests warned of, and any misfit, with each fault said once."""
    reasons = dict(caveats(model, inner_model.fit_result(model).structure))
    said = {finding.kind for finding in findings}
    texts = [finding.message for finding in findings]
    texts += [f"{clause}." for kind, clause in reasons.items() if kind not in said]
    texts += [text for text, _ in of_tests if not any(x in text for x in reasons.values())]
    if "autocorrelation" not in reasons and (misfit := low_order(model)):
        texts.append(misfit)
    heading = ["The p-values below are only approximate."] if of_tests else []
    return (*heading, *(f"Caution: {text}" for text in dict.fromkeys(texts)))


def _errors(model: GraphicalInteractionVAR, cov_type: str) -> list[str]:
    """Return the row that says which errors the tests use."""
    result = inner_model.fit_result(model)
    noise = result.unevenness
    if noise is not None and is_robust(result, cov_type):
        how = "clustered by recording" if noise.clusters else "tests allow for uneven noise"
        return ["errors", "robust", how]
    wrong = ", but it is not" * is_robust(result, "auto")
    noise_of = "weighted noise" if result.weighting else "noise"
    return ["errors", "classical", f"tests take the {noise_of} as even{wrong}"]


def _overview(model: GraphicalInteractionVAR, cautions: tuple[str, ...], cov_type: str) -> Section:
    # Roots do not depend on the units, but are found more accurately at unit variances.
    d, scale = model.n_features_in_, np.sqrt(model.autocovariances_[0].diagonal())
    largest_root = np.abs(roots(model.coef_ * scale / scale[:, None])).max(initial=0)
    result = inner_model.fit_result(model)
    peers = "on the same data"
    if result.weighting:
        orders = f"up to order {SHARED_ORDER}" if model.order_ <= SHARED_ORDER else "of this order"
        peers = f"among robust fits {orders}"
    rows = [
        ["series", str(d), ""],
        ["effective rows", f"{model.effective_rows_:.1f}", "the rows, less the taper and any gaps"],
        ["order", str(model.order_), "how many rows back the model looks"],
        ["edges", f"{len(model.edges_)} of {d * (d - 1) // 2}", "pairs linked given all others"],
        ["parameters", str(model.n_parameters_), ""],
        ["BIC", f"{model.bic_:.2f}", f"lower is better, {peers}"],
        ["largest root", f"{largest_root:.3f}", "near 1, shocks fade slowly"],
        ["converged", "yes" if model.converged_ else "NO", ""],
        _errors(model, cov_type),
    ]
    if result.volatility is not None:
        how = "noisy rows have less weight" if result.weighting else "all rows have the same weight"
        rows.insert(-1, ["noise", "robust", how])
    if result.centring:
        centred = f"{model.centred_.sum()} of {d}"
        rows.append(["centred series", centred, "the fit corrects for centring each recording"])
    if model.cross_order_ != model.order_:
        rows.insert(3, ["cross order", str(model.cross_order_), "the longest lag of an edge"])
    if model.shrinkage_:
        rows.append(["shrinkage", f"{model.shrinkage_:g}", "the pull towards white noise"])
    if model.cross_shrinkage_:
        rows.append(["cross shrinkage", f"{model.cross_shrinkage_:g}", "the pull towards no edges"])
    return Section("Graphical interaction model", None, rows, (), (0, 2), cautions)


def _adjustments(model: AdjustedGI, settings: Settings) -> Section:
    labels = Vertices.of(model).labels

    def names(columns: Any) -> str:
        shown = ", ".join(_name(labels[j]) for j in columns[:_MOST_NAMES])
        return shown + (f" and {len(columns) - _MOST_NAMES} more") * (len(columns) > _MOST_NAMES)

    seasons = (x if isinstance(x, str) else f"{x:g} rows" for x in settings.seasons)
    past = f", up to {counted(settings.exog_lags, 'row')} back" if settings.exog_lags else ""
    own = {None: "", "center": "its mean", "standardize": "its mean and standard deviation"}
    added = enumerate(settings.offsets_of(np.arange(len(settings.logs))))
    steps = {
        "logarithm taken": names(np.flatnonzero(settings.logs)),
        "added before it": ", ".join(f"{x:g} to {names(np.array([j]))}" for j, x in added if x),
        "differenced once": names(settings.modelled[settings.differences == 1]),
        "differenced twice": names(settings.modelled[settings.differences == 2]),
        "trend removed": f"a polynomial of degree {settings.trend}" if settings.trend else "",
        "cycles removed": ", ".join(seasons),
        "covariates removed": names(settings.exog) + past,
        "removed from each recording": own[settings.per_recording],
    }
    rows = [[step, text] for step, text in steps.items() if text]
    notes = ("The model and its edges describe the series after these steps.",) if rows else ()
    return Section("Adjustments", None, rows, notes, (0, 1))


def _effects(model: AdjustedGI, max_rows: int) -> Section:
    effects, seasonal = model.effects_, seasonal_terms(model)
    n_rows = len(effects["term"])
    # Covariates and trends come first, then constants, and last the many Fourier terms.
    ranks = [2 if x in seasonal else int(x in ("intercept", "drift")) for x in effects["term"]]
    rows = [
        [
            *(_name(effects[column][k]) for column in ("series", "term")),
            *(f"{effects[column][k]:.4g}" for column in ("coef", "std_error")),
            _p_value(effects["p_value"][k]),
        ]
        for k in np.argsort(ranks, kind="stable")[:max_rows]
    ]
    notes = [f"And {n_rows - max_rows} more; effects_ has them all."] if n_rows > max_rows else []
    if rows:
        drift = " A drift is the mean of the differenced series."
        if has_weighted_effects(model):
            drift = " A drift is a typical change: noisy rows count less than in the plain mean."
        notes.append(
            "Each estimate is in its series' units, after any logarithm."
            + drift * ("drift" in effects["term"])
        )
        notes.append(
            f"The standard errors are {model.effects_cov_type_}. That is chosen for this table "
            "alone, apart from the edges' errors."
        )
    header = ["series", "term", "estimate", "std. error", "p"]
    return Section("Effects on the mean", header, rows, tuple(notes), (0, 1))


def _edge_sections(model: GraphicalInteractionVAR, max_rows: int, cov_type: str) -> list[Section]:
    tests, upper = edge_tests(model, cov_type=cov_type), np.triu_indices(model.n_features_in_, 1)
    strengths = edge_strengths(model, signed=True)[upper]
    # The signed lag at which each pair's partial correlation is largest.
    peaks = np.abs(lagged_correlations(model)[upper]).argmax(axis=1) - model.order_
    present, absent = np.flatnonzero(tests["in_graph"]), np.flatnonzero(~tests["in_graph"])
    present = present[np.argsort(-np.abs(strengths[present]), kind="stable")]
    absent = absent[np.argsort(-tests["statistic"][absent], kind="stable")]
    own_lags, reach = has_own_lags(model), model.cross_order_

    def evidence(k: int) -> list[str]:
        p_values = (_p_value(tests[name][k]) for name in ("p_value", "p_adjusted"))
        return [f"{tests['statistic'][k]:.1f}", str(tests["df"][k]), *p_values]

    def row(k: int) -> list[str]:
        edge = tests["edge"][k]
        lags = model.edge_lags_[edge] if own_lags else [int(peaks[k])]
        timing = lags_in_words([_name(x) for x in edge], lags)
        return [_edge(edge), f"{strengths[k]:+.2f}", *evidence(k), timing]

    hidden, notes = len(present) - max_rows, []
    if hidden > 0:
        notes.append(f"And {counted(hidden, 'weaker edge')}; raise max_rows to see all.")
    if len(present):
        notes += [
            "Strength runs from 0 to 1 in size. It is + if the two series move together once all "
            "others are allowed for, and - if they move in opposite ways, at the strongest lag.",
            "Leads are counted in rows."
            + f" Every edge has all lags up to {reach}, both ways." * (reach > 0 and not own_lags),
        ]
    header = ["chi2", "df", "p", "adjusted p"]
    about_p = (
        "A small p is evidence of a link; the adjusted p allows for testing every pair (Holm). "
        "P-values are optimistic if the graph was chosen on the same data."
    )
    columns = ["edge", "strength", *header, "lags" if own_lags else "strongest lag"]
    edges = [row(k) for k in present[:max_rows]]
    closest = [[_edge(tests["edge"][k]), *evidence(k)] for k in absent[:max_rows][:_CLOSEST_ABSENT]]
    key = (about_p,) if len(strengths) else ()
    return [
        Section("Edges, strongest first", columns, edges, tuple(notes), (0, 6)),
        Section("Absent edges with the most evidence", ["edge", *header], closest, key),
    ]


def _difference(search: SearchResult, rank: int) -> str:
    """Say how the edges of a ranked model differ from the winner's."""
    added, dropped, retimed = search.changes_from_best(rank)
    if len(added) + len(dropped) + len(retimed) > _MOST_CHANGES:
        kinds = {"adds": added, "drops": dropped, "changes the lags of": retimed}
        return "; ".join(f"{verb} {counted(len(x), 'edge')}" for verb, x in kinds.items() if x)

    def timed(edge: tuple[Any, Any]) -> str:
        lags = search.ranking["edge_lags"][rank][edge]
        return f"{_edge(edge)} ({lags_in_words([_name(x) for x in edge], lags)})"

    own_lags = search.problem.select_lags
    parts = [f"adds {timed(x) if own_lags else _edge(x)}" for x in added]
    parts += [f"drops {_edge(x)}" for x in dropped]
    parts += [f"other lags for {timed(x)}" for x in retimed]
    return "; ".join(parts) or ("same edges" if rank else "the selected model")


def _verdict(search: SearchResult, criterion: str) -> str:
    """Say what the search proved."""
    fits = counted(search.n_fits, "fit")
    most = search.problem.max_edges
    limit = f" with at most {counted(int(most), 'edge')}" if most < np.inf else ""
    if search.optimal:
        return f"Proven best of all candidates{limit}, after {fits}."
    verdict = f"Not proven best: this is the best model{limit} found in {fits}"
    if search.problem.select_lags:
        return f"{verdict}. The search of each edge's lags is local, and gives no proof."
    if search.gap > _USEFUL_GAP:
        return f"{verdict}, and the search could not rule out a better one."
    return f"{verdict}. No candidate's {criterion} is over {search.gap:.1f} lower."


def _ranking(search: SearchResult, max_rows: int) -> Section:
    results, criterion = search.ranking, search.problem.criterion_name
    # The cross order gets a column only if it differs from the order in some model.
    orders = ["order", "cross_order"][: 1 + (results["order"] != results["cross_order"]).any()]
    rows = [
        [
            str(rank + 1),
            *(str(results[name][rank]) for name in orders),
            f"{results['delta'][rank]:.2f}",
            f"{results['weight'][rank]:.3f}",
            _difference(search, rank),
        ]
        for rank in range(min(len(results["order"]), max_rows))
    ]
    header = [
        "rank",
        *(x.replace("_", " ") for x in orders),
        f"{criterion.split()[0]} above best",
        "weight",
    ]
    key = (
        "A model under about 2 above the best is nearly as good. The weights share out the support "
        "among the ranked models."
    )
    notes = (_verdict(search, criterion), key)
    return Section(f"Ranking by {criterion}", [*header, "difference"], rows, notes, (len(header),))


def summary(model: Any, max_rows: int = 30, *, cov_type: str = "auto") -> Summary:
    """Report a model's size and cautions, its edges with their lags and tests, and any ranking.

    The cautions repeat the warnings of the fit, and say why any p-values are only approximate.
    They also say if the residuals failed a whiteness test, which `fit` runs without a warning.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
        A selector adds its ranking, and an `AdjustedGI` its adjustments and effects.
    max_rows : int, default=30
        The longest table.
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.

    Returns
    -------
    Summary
    """
    max_rows, fitted = check_count(max_rows, "max_rows", 1), inner_model.fitted_model(model)
    with collected() as caught:
        edges = _edge_sections(fitted, max_rows, cov_type)
    for warning in caught:
        warn(*warning)
    cautions = _cautions(fitted, inner_model.findings_of(model), caught)
    sections = [_overview(fitted, cautions, cov_type), *edges]
    if settings := inner_model.adjustment_settings(model):
        outer: Any = inner_model.fitted_forecaster(model)
        sections.insert(1, _adjustments(outer, settings))
        sections.append(_effects(outer, max_rows))
    if inner_model.held_selector(model):
        sections.append(_ranking(inner_model.search_result(model), max_rows))
    return Summary(tuple(sections))
