"""A readable report of a fit, as text and as HTML."""

from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._limits import check_count
from gi_sklearn._models import fitted_model, held_selector
from gi_sklearn._process.yule_walker import roots
from gi_sklearn._selector import GISelector
from gi_sklearn._text import aligned
from gi_sklearn.inference._fitted import doubts
from gi_sklearn.inference._hypotheses import edge_tests
from gi_sklearn.inference._profile import edge_strengths

_CLOSEST_ABSENT = 5
_MOST_CHANGES = 3


class _Section(NamedTuple):
    title: str
    header: list[str] | None
    rows: list[list[str]]
    note: str = ""


@dataclass(frozen=True, repr=False)
class Summary:
    """The report that `summary` returns. Print it, or show it in a notebook."""

    _sections: tuple[_Section, ...]

    def as_text(self) -> str:
        """Return the report as plain text."""
        parts = []
        for title, header, rows, note in self._sections:
            table = aligned([header, *rows] if header else rows) if rows else "None."
            parts.append("\n".join([title, "-" * len(title), table, note]).rstrip())
        return "\n\n".join(parts)

    def as_html(self) -> str:
        """Return the report as an HTML fragment, with all names escaped."""

        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(x)}</{tag}>" for x in cells) + "</tr>"

        parts = []
        for title, header, rows, note in self._sections:
            body = (line(header, "th") if header else "") + "".join(line(x, "td") for x in rows)
            parts.append(f"<h4>{escape(title)}</h4>")
            parts.append(f"<table>{body}</table>" if rows else "<p>None.</p>")
            parts.append(f"<p>{escape(note)}</p>" if note else "")
        # These classes keep notebooks from reading a $ in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _edge(pair: tuple[Any, Any]) -> str:
    return " -- ".join(str(x) if str(x).isprintable() else repr(x) for x in pair)


def _overview(model: GraphicalInteractionVAR) -> _Section:
    d = model.n_features_in_
    largest_root = np.abs(roots(model.process_._standardised()[1])).max(initial=0)
    facts = {
        "series": d,
        "effective rows": f"{model.effective_rows_:.1f}",
        "order": model.order_,
        "cross order": model.cross_order_,
        "edges": f"{len(model.edges_)} of {d * (d - 1) // 2}",
        "parameters": model.n_parameters_,
        "BIC": f"{model.bic_:.2f}",
        "largest root": f"{largest_root:.3f}",
        "shrinkage": f"{model.shrinkage_:g}",
        "converged": "yes" if model.converged_ else "NO",
    }
    cautions = " ".join(f"Caution: {text}." for text in doubts(model).values())
    rows = [[k, str(v)] for k, v in facts.items()]
    return _Section("Graphical interaction model", None, rows, cautions)


def _edge_sections(model: GraphicalInteractionVAR, max_rows: int) -> list[_Section]:
    tests = edge_tests(model)
    strengths = edge_strengths(model)[np.triu_indices(model.n_features_in_, 1)]
    ranks = np.argsort(-tests["statistic"], kind="stable")
    present, absent = ranks[tests["in_graph"][ranks]], ranks[~tests["in_graph"][ranks]]

    def cells(k: int) -> list[str]:
        p_values = (f"{tests[name][k]:.2g}" for name in ("p_value", "p_adjusted"))
        return [f"{tests['statistic'][k]:.1f}", str(tests["df"][k]), *p_values]

    header = ["chi2", "df", "p", "p (Holm)"]
    hidden = len(present) - max_rows
    return [
        _Section(
            "Edges",
            ["edge", "strength", *header],
            [
                [_edge(tests["edge"][k]), f"{strengths[k]:.2f}", *cells(k)]
                for k in present[:max_rows]
            ],
            f"And {hidden} weaker ones; see edge_tests." if hidden > 0 else "",
        ),
        _Section(
            "Absent edges with the most evidence",
            ["edge", *header],
            [
                [_edge(tests["edge"][k]), *cells(k)]
                for k in absent[: min(_CLOSEST_ABSENT, max_rows)]
            ],
            "P-values are optimistic if the graph was chosen on the same data.",
        ),
    ]


def _changes(edges: list[Any], best: list[Any]) -> str:
    changes = [f"+ {_edge(x)}" for x in edges if x not in best]
    changes += [f"- {_edge(x)}" for x in best if x not in edges]
    if len(changes) > _MOST_CHANGES:
        return f"{len(changes)} edges differ"
    return ", ".join(changes) or "the selected graph"


def _ranking(selector: GISelector, max_rows: int) -> _Section:
    columns = ("edges", "order", "cross_order", "delta", "weight")
    rows = [
        [_changes(edges, selector.edges_), str(order), str(cross), f"{delta:.2f}", f"{weight:.3f}"]
        for edges, order, cross, delta, weight in zip(
            *(selector.results_[name][:max_rows] for name in columns), strict=True
        )
    ]
    verdict = "Proven best" if selector.optimal_ else f"Not proven best (gap {selector.gap_:.1f})"
    return _Section(
        f"Ranking by {selector._problem_['criterion'].upper()}",
        ["graph", "order", "cross order", "delta", "weight"],
        rows,
        f"{verdict} after {selector.n_fits_} fits.",
    )


def summary(model: Any, max_rows: int = 30) -> Summary:
    """Report a model's size, its edges with their tests, and a selector's ranking.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR or GISelector
    max_rows : int, default=30
        The longest table.

    Returns
    -------
    Summary
    """
    max_rows, fitted = check_count(max_rows, "max_rows", 1), fitted_model(model)
    sections = [_overview(fitted), *_edge_sections(fitted, max_rows)]
    if selector := held_selector(model):
        sections.append(_ranking(selector, max_rows))
    return Summary(tuple(sections))
