"""Put what a screen found into words: what was seen, the harm it does, and the remedy."""

from typing import Any

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._screening.advice import remedy_for
from gi_sklearn._screening.findings import CATEGORIES, Detection, Finding
from gi_sklearn._screening.snippets import passed, passed_columns, passed_rows, row_name
from gi_sklearn._utils.text import value_list

# These open in lower case, since they may follow "Once adjusted".
_SEEN = {
    "label": "X is constant within every recording in {where}, like a subject's number or age.",
    "counter": "X moves by equal steps in {where}, like a clock or a count of the rows.",
    "codes": "X holds {codes} in {n_cells} cells of {where}, far from all other values.",
    "spikes": "extreme values in {n_rows} of {total} rows dominate {where}: {row} holds "
    "{value:.4g} in {column}, {size} usual deviations from {base}.",
    "drift": "X does not look stationary in {where}: the level wanders, trends or explodes, with "
    "up to {share:.0%} of the variance in slow changes.",
    "means": "the recordings have different means in {where}, making up to {share:.0%} of the "
    "variance.",
    "evoked": "the recordings share a course in {where}, such as an evoked response, making up to "
    "{share:.0%} of the variance within them.",
    "shared dates": "the recordings cover the same dates and move together in {where}, which makes "
    "up to {share:.0%} of the variance within them.",
    "other clock": "a cycle is left in {where}, making up to {share:.0%} of the variance: it "
    "follows {follows}, and the two part when the clocks change.",
    "own mean": "the series nearly cancel in every row, as when their own mean was subtracted (an "
    "average reference) and they were then rescaled, or one was dropped.",
    "cycles": "X repeats a cycle of {periods} rows in {where}, making up to {share:.0%} of the "
    "variance.",
    "overlap": "much more is missing in {where} than elsewhere: some pairs share only {n_rows} of "
    "{total} rows.",
    "isolation": "X is seldom observed in two rows running in {where},",
    "wild end": "the last rows of X lie over {limit} standard deviations outside the model's range "
    "in {where},",
}
_HARM = {
    **dict.fromkeys(["label", "counter"], "With no noise, it cannot be modelled as a series."),
    "codes": "If that is a code for a missing value, it distorts the fit and can make false edges.",
    "spikes": "They distort the fit and can make false edges.",
    "drift": "That can make false edges, and forecasts will return to the mean.",
    "means": "The model has one mean, so this can make false edges.",
    "evoked": "The model has one constant mean, so this can make false edges.",
    "cycles": "The model has one constant mean, so a shared cycle makes false edges, and forecasts "
    "lose the cycle.",
    "shared dates": "The model takes recordings as independent, so this can make false edges.",
    "other clock": "That can make false edges.",
    "own mean": "That links every pair.",
    "overlap": "Their edges are less sure than the criteria assume.",
    "isolation": "so the effect of one row on the next is barely determined.",
    "wild end": "and the forecast starts from them.",
}
# These are said alike to the users of all estimators.
_OF_THE_DATA = ("overlap", "isolation", "wild end", "own mean", "label", "counter")


def _fields(found: Detection, series: Recordings) -> dict[str, Any]:
    """Return what fills the braces of a text: the screen's numbers, as the user knows them."""
    data = passed(series)
    where = data.name(passed_columns(series, found.columns))
    fields = {**found.numbers, "where": where, "total": len(series.values)}
    if found.kind == "codes":
        fields["codes"] = value_list(fields["codes"])
    elif found.kind == "cycles":
        fields["periods"] = " and ".join(f"{x:.5g}" for x in fields["seasons"].values())
    elif found.kind == "other clock":
        times = ["the sun", "the local clock"][:: 1 if isinstance(fields["used"], str) else -1]
        fields["follows"] = " while its season follows ".join(times)
    elif found.kind == "spikes":
        fields["column"] = data.name(passed_columns(series, [fields["column"]]))
        fields["base"] = "the rows beside it" if fields["local"] else "its median"
        fields["row"] = row_name(data, passed_rows(series)[fields["row"]])
        fields["size"] = f"{float(format(fields['size'], '.2g')):,g}"
    return fields


def describe(found: Detection, series: Recordings) -> Finding:
    """Word what a screen found in `series` for the estimator that the user called."""
    seen, harm = _SEEN[found.kind].format_map(_fields(found, series)), _HARM[found.kind]
    if series.source is None or found.kind in _OF_THE_DATA:
        seen = f"{seen[0].upper()}{seen[1:]} {harm}"
    else:
        seen = f"Once adjusted, {seen} That can make false edges."
    return Finding(found.kind, CATEGORIES[found.kind], seen, *remedy_for(found, series))
