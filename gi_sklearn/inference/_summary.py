"""A fit's summary: sections of tables and notes, as text and as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._adjusted import AdjustedGI, adjustment_of
from gi_sklearn._base import inner_model
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._fit.covariance import is_robust
from gi_sklearn._fit.robust import SHARED_ORDER
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.settings import Settings
from gi_sklearn._messages import collected, emit
from gi_sklearn._search.problem import SearchResult
from gi_sklearn._utils.text import MOST_LISTED, aligned, counted, lags_in_words
from gi_sklearn._utils.typing import Table
from gi_sklearn._utils.validation import check_choice, check_count
from gi_sklearn.inference import _strengths
from gi_sklearn.inference._assumptions import caveats, low_order
from gi_sklearn.inference._graph_tests import edge_tests

# Notes wrap to about the width of the tables.
_WIDTH = 88
_CAUTION = "border-left:4px solid #d9690f;padding-left:8px;font-weight:bold"
# The most absent edges and changed edges that are named, so that the report stays short
# and its rows fit on a line.
_CLOSEST_ABSENT, _MOST_CHANGES = 5, 2
# A bound further than this from the winner's criterion tells a reader nothing.
_USEFUL_GAP = 20


class Section(NamedTuple):
    """A table with cautions above it and notes below; the columns in `left` hold words."""

    title: str
    header: list[str] | None
    rows: list[list[str]]
    notes: tuple[str, ...] = ()
    left: tuple[int, ...] = (0,)
    cautions: tuple[str, ...] = ()

    def as_text(self) -> str:
        """Return the section as plain text."""
        rows = [self.header, *self.rows] if self.header else self.rows
        blocks = [*self.cautions, aligned(rows, self.left) if self.rows else "None."]
        notes = "\n".join(textwrap.fill(x, _WIDTH, break_on_hyphens=False) for x in self.notes)
        return "\n".join([self.title, "=" * len(self.title), "\n\n".join([*blocks, notes])]).strip()

    def _line(self, cells: list[str], tag: str) -> str:
        sides = ("left" if k in self.left else "right" for k in range(len(cells)))
        pairs = zip(sides, cells, strict=True)
        return "".join(f'<{tag} style="text-align:{side}">{escape(x)}</{tag}>' for side, x in pairs)

    def as_html(self) -> str:
        """Return the section as HTML, with all text escaped."""
        lines = [self._line(self.header, "th")] if self.header else []
        lines += [self._line(row, "td") for row in self.rows]
        table = "".join(f"<tr>{line}</tr>" for line in lines)
        cautions = "".join(f'<p style="{_CAUTION}">{escape(x)}</p>' for x in self.cautions)
        body = f"<table>{table}</table>" if self.rows else "<p>None.</p>"
        notes = "".join(f"<p>{escape(x)}</p>" for x in self.notes)
        return f"<h4>{escape(self.title)}</h4>{cautions}{body}{notes}"


@dataclass(frozen=True, repr=False)
class Summary:
    """The report that `summary` returns. Print it, or show it in a notebook."""

    _sections: tuple[Section, ...]

    def as_text(self) -> str:
        """Return the report as plain text."""
        return "\n\n".join(section.as_text() for section in self._sections)

    def as_html(self) -> str:
        """Return the report as an HTML fragment, with all names escaped."""
        body = "".join(section.as_html() for section in self._sections)
        # These classes keep notebooks from reading a $ in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    __repr__ = as_text
    _repr_html_ = as_html


def _name(label: Any) -> str:
    """Return a label as text that cannot break a table's lines."""
    return str(label) if str(label).isprintable() else repr(label)


def _edge(pair: tuple[Any, Any]) -> str:
    return " -- ".join(map(_name, pair))


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _cautions(model: Any, of_tests: list[Any]) -> tuple[str, ...]:
    """Return what the fit and the tests warned of, and any misfit of the order."""
    texts = [text for _, text in inner_model.warnings_of(model)] + list(map(str, of_tests))
    said = any(x.code == "inference.autocorrelation" for x in of_tests)
    if not said and (misfit := low_order(model)):
        texts.append(str(misfit))
    heading = ["The p-values below are only approximate."] if of_tests else []
    return (*heading, *(f"Caution: {text}" for text in dict.fromkeys(texts)))


def _errors(model: GraphicalInteractionVAR, cov_type: str) -> list[str]:
    """Return the row that says which errors the tests use."""
    result = inner_model.fit_result(model)
    noise = result.unevenness
    if noise is not None and is_robust(result, cov_type):
        how = "clustered by recording" if noise.clusters else "tests allow for uneven noise"
        return ["errors", "robust", how]
    wrong = ", but it is not" if is_robust(result, "auto") else ""
    noise_of = "weighted noise" if result.weighting else "noise"
    return ["errors", "classical", f"tests take the {noise_of} as even{wrong}"]


def _overview(model: GraphicalInteractionVAR, cautions: tuple[str, ...], cov_type: str) -> Section:
    d, largest_root = model.n_features_in_, model.process_._largest_root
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
        shown = ", ".join(_name(labels[j]) for j in columns[:MOST_LISTED])
        return f"{shown} and {more} more" if (more := len(columns) - MOST_LISTED) > 0 else shown

    seasons = (x if isinstance(x, str) else f"{x:g} rows" for x in settings.seasons)
    past = f", up to {counted(settings.exog_lags, 'row')} back" if settings.exog_lags else ""
    own = {None: "", "center": "its mean", "standardize": "its mean and standard deviation"}
    logs, offsets, widths = settings.scale_of(slice(None))
    added = enumerate(offsets)
    steps = {
        "logarithm taken": names(np.flatnonzero(logs & (widths == 0))),
        "asinh taken": names(np.flatnonzero(widths)),
        "added before it": ", ".join(f"{x:g} to {names(np.array([j]))}" for j, x in added if x),
        "differenced once": names(settings.modelled[settings.differences == 1]),
        "differenced twice": names(settings.modelled[settings.differences == 2]),
        "trend removed": f"a polynomial of degree {settings.trend}" if settings.trend else "",
        "cycles removed": ", ".join(seasons),
        "covariates removed": names(settings.exog) + past,
        "removed from each recording": own[settings.per_recording],
        "half-life of weights": f"{settings.half_life:g} rows" if settings.half_life else "",
    }
    rows = [[step, text] for step, text in steps.items() if text]
    notes = ("The model and its edges describe the series after these steps.",) if rows else ()
    return Section("Adjustments", None, rows, notes, (0, 1))


def _effects(model: AdjustedGI, max_rows: int) -> Section:
    effects, adjustment = model.effects_, adjustment_of(model)
    seasonal = {term.name(()) for term in adjustment.terms if term.is_fourier}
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
        if adjustment.weighted:
            drift = " A drift is a typical change: noisy rows count less than in the plain mean."
        notes.append("Each estimate is in its series' units, after any logarithm.")
        if "drift" in effects["term"]:
            notes[-1] += drift
        notes.append(
            f"The standard errors are {model.effects_cov_type_}. That is chosen for this table "
            "alone, apart from the edges' errors."
        )
    header = ["series", "term", "estimate", "std. error", "p"]
    return Section("Effects on the mean", header, rows, tuple(notes), (0, 1))


def _edge_sections(model: GraphicalInteractionVAR, max_rows: int, cov_type: str) -> list[Section]:
    tests, upper = edge_tests(model, cov_type=cov_type), np.triu_indices(model.n_features_in_, 1)
    strengths = _strengths.edge_strengths(model, signed=True)[upper]
    # The signed lag at which each pair's partial correlation is largest.
    peaks = np.abs(_strengths.lagged_correlations(model)[upper]).argmax(axis=1) - model.order_
    present, absent = np.flatnonzero(tests["in_graph"]), np.flatnonzero(~tests["in_graph"])
    present = present[np.argsort(-np.abs(strengths[present]), kind="stable")]
    absent = absent[np.argsort(-tests["statistic"][absent], kind="stable")]
    own_lags, reach = _strengths.has_own_lags(model), model.cross_order_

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
        whole = f" Every edge has all lags up to {reach}, both ways."
        notes += [
            "Strength runs from 0 to 1 in size. It is + if the two series move together once all "
            "others are allowed for, and - if they move in opposite ways, at the strongest lag.",
            "Leads are counted in rows." + (whole if reach and not own_lags else ""),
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
    first = Section("Edges, strongest first", columns, edges, tuple(notes), (0, 6))
    return [first, Section("Absent edges with the most evidence", ["edge", *header], closest, key)]


def _estimate_section(title: str, table: Table, names: list[list[str]], max_rows: int) -> Section:
    """Return the clearest arrows or links. `names` holds a header, and then each row's."""
    order = np.argsort(-np.abs(table["coef"] / table["std_error"]), kind="stable")
    numbers = ("coef", "std_error", "lower", "upper")
    rows = [
        [*names[k + 1], *(f"{table[x][k]:.3g}" for x in numbers), _p_value(table["p_value"][k])]
        for k in order[:max_rows]
    ]
    hidden = len(order) - max_rows
    notes = (f"And {hidden} more; raise max_rows to see all.",) if hidden > 0 else ()
    header = [*names[0], "estimate", "std. error", "95% from", "to", "p"]
    return Section(f"{title}, clearest first", header, rows, notes)


def _arrow_section(table: Table, max_rows: int) -> Section:
    arrows = zip(table["source"], table["target"], table["lag"], strict=True)
    names = [["arrow", "lag"], *([f"{_name(a)} -> {_name(b)}", str(u)] for a, b, u in arrows)]
    section = _estimate_section("Arrows", table, names, max_rows)
    note = "An arrow says that one series helps to predict another. It need not be a cause."
    return section._replace(notes=(*section.notes, note))


def _link_section(title: str, table: Table, max_rows: int) -> Section:
    names = [["pair"], *([_edge(x)] for x in table["edge"])]
    return _estimate_section(title, table, names, max_rows)


def _directed_sections(model: Any, cautions: tuple[str, ...], max_rows: int) -> list[Section]:
    root = model.process_._largest_root
    rows = [
        ["series", str(model.n_features_in_), ""],
        ["effective rows", f"{model.effective_rows_:.0f}", "those with a full history"],
        ["order", str(model.order_), "how many rows back the model looks"],
        ["parameters", str(model.n_parameters_), ""],
        ["largest root", f"{root:.3f}", "from 1 on, shocks never fade"],
        ["noise", model.noise, ""],
        ["converged", "yes" if model.converged_ else "NO", ""],
    ]
    notes = ["Intervals and p-values are optimistic for any arrows chosen on the same data."]
    if model.tightness_ is not None:
        rows.append(["prior", f"{model.tightness_[0]:.3g}", "Minnesota; less shrinks more"])
        notes = ["Errors and intervals are the posterior's, and lean towards the prior."]
    overview = Section("Directed VAR", None, rows, tuple(notes), (0, 2), cautions)
    links = _link_section("Links of the noise", model.links_, max_rows)
    return [overview, _arrow_section(model.arrows_, max_rows), links]


def _group_sections(model: Any, max_rows: int) -> list[Section]:
    pairs, spread = model.n_pairs_, f"{model.coef_sd_.mean():.3f}"
    rows = [
        ["subjects", str(len(pairs)), ""],
        ["items", str(len(model.items_)), ""],
        ["rows with a history", str(pairs.sum()), f"from {pairs.min()} to {pairs.max()} each"],
        ["order", str(len(model.coef_)), "how many beeps back the model looks"],
        ["mean of coef_sd_", spread, "how much subjects' arrows differ"],
        ["converged", "yes" if model.converged_ else "NO", ""],
    ]
    cautions = tuple(f"Caution: {text}" for _, text in inner_model.warnings_of(model))
    note = "Errors count subjects. P-values are not adjusted for the number of tests."
    links = {"Contemporaneous": model.links_, "Between-person": model.between_links_}
    overview = Section("Multilevel VAR", None, rows, (note,), (0, 2), cautions)
    tables = (_link_section(f"{name} links", x, max_rows) for name, x in links.items())
    return [overview, _arrow_section(model.arrows_, max_rows), *tables]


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
    names = (x.replace("_", " ") for x in orders)
    header = ["rank", *names, f"{criterion.split()[0]} above best", "weight"]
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
    model : fitted estimator
        A selector adds its ranking, and an `AdjustedGI` its adjustments and effects. A directed
        model shows its arrows and links in place of edges.
    max_rows : int, default=30
        The longest table.
    cov_type : {"auto", "classical", "robust"}, default="auto"
        Robust errors allow for uneven noise, and are clustered by recording if there are enough.
        "auto" uses them if the fit found the classical ones to be wrong.

    Returns
    -------
    Summary
    """
    max_rows, group = check_count(max_rows, "max_rows", 1), inner_model.multilevel(model)
    if group or _strengths.is_directed(model):
        check_choice(cov_type, "cov_type of a model with arrows", ("auto",))
    if group:
        return Summary(tuple(_group_sections(group, max_rows)))
    if _strengths.is_directed(fitted := inner_model.fitted_model(model)):
        sections = _directed_sections(fitted, _cautions(model, list(caveats(model))), max_rows)
    else:
        with collected() as caught:
            edges = _edge_sections(fitted, max_rows, cov_type)
        for warning in caught:
            emit(warning)
        sections = [_overview(fitted, _cautions(model, caught), cov_type), *edges]
    if settings := inner_model.adjustment_settings(model):
        outer: Any = inner_model.fitted_forecaster(model)
        sections.insert(1, _adjustments(outer, settings))
        sections.append(_effects(outer, max_rows))
    if inner_model.held_selector(model):
        sections.append(_ranking(inner_model.search_result(model), max_rows))
    return Summary(tuple(sections))
