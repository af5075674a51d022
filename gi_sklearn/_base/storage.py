"""The stored format of estimators, and migrations from its earlier versions.

A pickle holds only arrays, dicts, tuples and public classes, so that private classes can be renamed
and moved. The typed records are therefore stored as dicts. Each migration takes a state one
format on. From format 3, a state also names the version of the package that wrote it.
"""

from typing import Any

import numpy as np

from gi_sklearn._arrows.result import ArrowFit
from gi_sklearn._fit.diagnostics import Deferred, Diagnostics, ResidualFault
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.robust import Weighting
from gi_sklearn._fit.unevenness import Unevenness
from gi_sklearn._input.clock import WEEKDAYS, Clock, infer_clock
from gi_sklearn._input.dates import Notation
from gi_sklearn._input.recordings import Centring
from gi_sklearn._input.time_axis import TimeAxis, labels_from
from gi_sklearn._messages import CLASSES
from gi_sklearn._process.volatility import Volatility
from gi_sklearn._search.problem import Problem, SearchResult

# This many labels show the calendar of a frequency: for business hours they cover three weeks.
_LABELS = 120
FORMAT_VERSION = 4


def _clock(old: dict[str, Any], periods: bool) -> Clock:
    """Return a stored clock, whose origin was a plain number of its ticks."""
    clock = Clock(old["kind"], old["unit"], old["origin"], old["step"], old["zone"], None, periods)
    if clock.unit == "weekdays":
        return clock._replace(unit="weekly", slots=WEEKDAYS)
    if clock.unit == "durations":
        origin = np.timedelta64(round(1e3 * clock.origin), "ns")
        return clock._replace(unit="elapsed", origin=origin)
    if clock.unit in ("elapsed", "wall"):
        return clock._replace(origin=np.datetime64(clock.origin, "us"))
    return clock


def _axis(form: dict[str, Any], clock: Clock | None) -> TimeAxis:
    """Return as much of the time axis as a stored form, and any clock, can tell."""
    notation = Notation()
    if clock is not None and clock.kind == "numbers":
        notation = Notation(form="numbers")  # The fit took them so, even if they spell dates.
    elif clock is not None and clock.kind.startswith("dates"):
        notation = Notation(first_year=int(str(clock.dates(np.zeros(1))[0].astype("M8[Y]"))))
    if "kind" not in form:
        weekdays = Clock("dates", "weekly", slots=WEEKDAYS) if "weekdays" in form else Clock()
        return TimeAxis(notation=notation, clock=clock or weekdays)
    last, rule = form["last"], form["step"]
    try:
        labels = labels_from(last, _LABELS, rule, Clock())
    except (ValueError, OverflowError):  # The labels would pass the last date that pandas holds.
        labels = labels_from(last, 3, rule, Clock())
    own = infer_clock(labels, np.array([0, len(labels)]))
    return TimeAxis(None, notation, own, last, form["name"], rule, regular=True)


def time_from_2(state: dict[str, Any]) -> None:
    """Give a fitted model or an `AdjustedGI` the time axis of format 3."""
    form, clock = state["_form_"], None
    if "_adjustment_" in state:
        adjustment = state["_adjustment_"] = dict(state["_adjustment_"])
        old, adjustment["placement"] = adjustment.pop("clock"), None
        if old is not None:
            clock = _clock(old, (form or {}).get("kind") == "periods")
            placement = {"clock": clock._asdict(), "digest": old["digest"], "head": None}
            adjustment["placement"] = placement
        adjustment["holes"] = state.pop("_holes_", [])
        state["_origin_"] = state.pop("_ending_")
        state["_mean_errors_"], state["_robust_effects_"] = None, False
    if form is not None:
        time = _axis(form, clock).stored()
        state["_form_"] = {"library": form["library"], "columns": form["columns"], "time": time}


# The fields of a FitResult that hold one record, or None.
_OPTIONAL: dict[str, Any] = {
    "weighting": Weighting,
    "volatility": Volatility,
    "unevenness": Unevenness,
    "centring": Centring,
}


def with_plain_records(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes with its records as dicts; `migrated` restores them."""
    if isinstance(fit := state.get("_fit_result_"), ArrowFit):
        parts = {name: tuple(x) for name in _OPTIONAL if (x := getattr(fit, name, None))}
        return state | {"_fit_result_": fit._asdict() | parts}
    if fit:
        nested = {"residual_faults": tuple(map(tuple, fit.residual_faults))}
        nested |= {name: tuple(x) for name in _OPTIONAL if (x := getattr(fit, name))}
        fields = {name: x for name, x in fit._asdict().items() if name != "diagnostics"}
        return state | {"_fit_result_": fields | {"unevenness": None} | nested}
    if search := state.get("_search_result_"):
        return state | {"_search_result_": search._asdict() | {"problem": search.problem.record()}}
    return state


def _every_lag(edges: list[Any], cross_order: int) -> dict[Any, tuple[int, ...]]:
    """Return the edge lags of format 1, in which every edge had all lags up to the cross order."""
    return dict.fromkeys(edges, tuple(range(-cross_order, cross_order + 1)))


def _model_from_1(state: dict[str, Any]) -> None:
    """Fill in what format 2 added. Every fit then took its histories as complete."""
    state["edge_lags_"] = _every_lag(state["edges_"], state["cross_order_"])
    state["_links_"] = np.array([state["graph_"]] * (state["cross_order_"] + 1))
    state["_depths_"] = np.eye(state["order_"] + 1)[-1]
    state |= {"cross_shrinkage_": 0.0, "_misfit_": {}, "_all_lags_": None}
    # With no cell missing, undoing the shrinkage gives back the observed covariance.
    lag_0, left = state["sample_autocovariances_"][0], 1 - state["shrinkage_"]
    unshrunk = lag_0 / np.where(np.eye(len(lag_0)), 1, left or 1)
    state["_fingerprint_"] = None if state["_missing_share_"] else unshrunk


def _selector_from_1(state: dict[str, Any]) -> None:
    """Fill in what format 2 added. Every order then had all the rows, and the same penalty."""
    results, problem = state["results_"], state["_problem_"]
    lags = list(map(_every_lag, results["edges"], results["cross_order"].tolist()))
    state["results_"], state["edge_lags_"] = results | {"edge_lags": lags}, lags[0]
    ones = np.ones(len(problem["sample"]))
    added = {"n_rows": problem["n_rows"] * ones, "prices": ones, "select_lags": False}
    state["_problem_"] = problem | added


def _model_from_2(state: dict[str, Any]) -> None:
    """Gather the fields of a `FitResult`. Format 2 did not keep what the fit had warned of."""
    # Most fields are named after an attribute: a public one stays, and a hidden one moves.
    result = {x: state[f"{x}_"] for x in FitResult._fields if f"{x}_" in state}
    result |= {x: state.pop(f"_{x}_") for x in FitResult._fields if f"_{x}_" in state}
    kinds = {"coloured": "autocorrelation", "uneven": "unequal_variance"}
    state["_fit_result_"] = result | {
        "history_shares": state.pop("_depths_"),
        "observed_covariance": state.pop("_fingerprint_"),
        "residual_faults": [(kinds[x], *found, 0) for x, found in state.pop("_misfit_").items()],
        "all_lags_converged": True,
    }


def _selector_from_2(state: dict[str, Any]) -> None:
    """Gather the fields of a `SearchResult`."""
    problem = dict(state.pop("_problem_"))
    problem["penalty_weights"] = problem.pop("prices")
    found = {name: state[f"{name}_"] for name in ("n_fits", "optimal", "gap")}
    state["_search_result_"] = {"problem": problem, "ranking": state["results_"], **found}


def _model_from_3(state: dict[str, Any]) -> None:
    """Give each centred series a length of its own, and drop a sixth field of the unevenness."""
    fit = state["_fit_result_"] = dict(state["_fit_result_"])
    fit["unevenness"] = fit.get("unevenness") and fit["unevenness"][:5]
    if fit.get("centring"):
        rows, columns, scaled = fit["centring"]
        fit["centring"] = np.where(columns, rows, np.inf), scaled


def _warnings_from_3(state: dict[str, Any]) -> None:
    """Gather a fit's warnings from three places. They had no codes, so each gets its class's."""
    found = [*state.get("_fit_result_", {}).pop("findings", ()), *state.pop("_findings_", ())]
    said = [(f"{seen} {remedy}".strip(), kind) for _, kind, seen, remedy, *_ in found]
    families = {kind: name for name, kind in CLASSES.items()}
    said += state.pop("_other_warnings_", [])
    state["_warnings_"] = [(families.get(kind, ""), text) for text, kind in said]


def _placement_from_3(state: dict[str, Any]) -> None:
    """Keep one hash. Format 3 hashed all undated rows, or 16 rows with a default index."""
    placement = dict(state["_adjustment_"]["placement"])
    head, length = placement.pop("head"), state["_origin_"]["length"]
    placement["digest"] = head or placement["digest"]
    placement["n_first"] = min(length, 16) if head else length
    state["_adjustment_"] = state["_adjustment_"] | {"placement": placement}


def _forecaster_from_3(state: dict[str, Any]) -> None:
    """Give an `AdjustedGI` its new parameters, and make an `AutoGI` a pool of one."""
    state["bounds"] = None
    if "trend" in state:
        state |= {"drift": True, "half_life": None, "insert_dates": False}
    elif winner := state.get("best_estimator_"):
        weights = np.ones((1, len(winner.graph_)))
        state |= {"estimators_": [winner], "weights_": weights, "_spread_": None}
        # The AutoGI inserted absent dates, unless it had covariates.
        settings = winner._adjustment_["settings"]
        settings["insert_dates"] = winner.insert_dates = not len(settings["exog"])


# For each fitted class, an attribute that only it has, and its steps from format 1 on.
_MIGRATIONS = {
    "coef_": (_model_from_1, _model_from_2, _model_from_3),
    "results_": (_selector_from_1, _selector_from_2),
}


def _typed_fit(fit: dict[str, Any]) -> FitResult | ArrowFit:
    fields = fit | {name: kind(*fit[name]) for name, kind in _OPTIONAL.items() if fit.get(name)}
    if "arrows" in fields:
        return ArrowFit(**fields)
    fields["residual_faults"] = tuple(ResidualFault(*x) for x in fit["residual_faults"])
    found = Diagnostics(*(fields.pop(name, None) for name in Diagnostics._fields))
    return FitResult(**fields, diagnostics=Deferred(found))


def migrated(state: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the attributes of a stored estimator of class `name`, in the current format."""
    state = dict(state)
    version = state.pop("_format_version")
    writer = state.pop("_package_version", None)  # Formats 1 and 2 lack it.
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {name} was stored by gi_sklearn {writer} in format {version}, and the installed "
            f"version reads up to format {FORMAT_VERSION}. Upgrade gi_sklearn to {writer} or later."
        )
    if version == 1:  # Format 1 had two estimators, and each has gained a parameter.
        state |= {"cross_shrinkage": 0.0} if "taper" in state else {"select_lags": False}
    if version <= 2 and "taper" in state:
        state["noise"] = "gaussian"
    if version <= 2 and "criterion" in state:
        state |= {"penalty": 1.0, "max_edges": None}
    if version <= 3 and "exog_lags" in state:
        _forecaster_from_3(state)
    for marker, steps in _MIGRATIONS.items():
        for step in steps[version - 1 :] if marker in state else ():
            step(state)
    if version <= 2 and "_form_" in state:
        time_from_2(state)
    if version <= 3 and state.keys() & {"_form_", "results_", "lags_"}:
        _warnings_from_3(state)
    if version <= 3 and state.get("_adjustment_", {}).get("placement"):
        _placement_from_3(state)
    if fit := state.get("_fit_result_"):
        state["_fit_result_"] = _typed_fit(fit)
    if search := state.get("_search_result_"):
        problem = Problem.from_record(search["problem"])
        state["_search_result_"] = SearchResult(**search | {"problem": problem})
    return state
