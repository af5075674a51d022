"""Run the screens that compare training data with the model: one stationary process.

A screen is a pure function from `Recordings` to the `Detection` of each fault. It knows neither
the estimator nor any text: `wording` says what was seen, and `advice` what to do about it.

Screens run in every fit, so most read only a sample of long data. Together they may warn of at
most 2% of clean data sets. A threshold that is called a rule of thumb trades false alarms for
missed faults; ``benchmarks/calibration/alarms.py`` measures both.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._screening.cycles import find_cycles
from gi_sklearn._screening.drift import find_drift
from gi_sklearn._screening.evoked import find_evoked_response
from gi_sklearn._screening.findings import Detection, Finding, report
from gi_sklearn._screening.index_columns import find_index_columns
from gi_sklearn._screening.missing import find_uneven_gaps
from gi_sklearn._screening.outlier_advice import without_spikes
from gi_sklearn._screening.outliers import find_outliers
from gi_sklearn._screening.own_mean import find_own_mean
from gi_sklearn._screening.recording_means import find_unequal_means
from gi_sklearn._screening.summer_time import find_other_clock
from gi_sklearn._screening.wording import describe
from gi_sklearn._utils.typing import Ints
from gi_sklearn.exceptions import OutlierWarning

# Beyond this share of equal values, a Student fit collapses onto them. So many rows measure it.
MOST_TIED, _TIE_ROWS = 0.85, 5_000
# With fewer rows, robust noise learns no weights.
_FEWEST_FOR_WEIGHTS = 25
# Weights bound a row's effect, but do not remove it. So m errors that two series share in n rows
# leave a likelihood ratio that grows as m² / n. A rule of thumb: up to this m / √n it seldom
# makes an edge.
_MOST_SHARED = 0.15


def _find_patterns(series: Recordings) -> list[Detection]:
    """Return the one repeating pattern whose remedy removes the others too."""
    if found := list(find_other_clock(series)):
        return found
    # An evoked response is a cycle as long as a recording. But what recordings of the same dates
    # share may be a season of the calendar, which can be forecast.
    found = list(find_evoked_response(series))
    if found and found[0].kind == "evoked":
        return found
    return list(find_cycles(series)) or found


_SCREENS: dict[str, Callable[[Recordings], Iterable[Detection]]] = {
    "outliers": find_outliers,
    "drift": find_drift,
    "means": find_unequal_means,
    "cycles": _find_patterns,
    "missing": find_uneven_gaps,
    "own mean": find_own_mean,
}


def code_findings(raw: Recordings) -> list[Finding]:
    """Return what there is to say of codes for missing values in data that is not yet adjusted."""
    return [describe(found, raw) for found in find_outliers(raw) if found.kind == "codes"]


def _is_followed(found: Detection, series: Recordings, order: int) -> bool:
    """Say whether cycles are removed already, and the lags reach far enough to follow the rest."""
    if found.kind != "cycles" or series.source is None:
        return False
    data, settings = series.source
    removed = [data.time.clock.period(x) for x in settings.seasons]
    left = [data.time.clock.period(x) for x in found.numbers["seasons"]]
    return all(x <= order and np.isclose(x, removed).any() for x in left)


def _run(screen: str, series: Recordings, weighed: Recordings | None, order: int) -> list[Finding]:
    # A code is plain to see only before the adjustment, and may be in a covariate. It explains
    # the outliers of the adjusted series, so it takes their place.
    if screen == "outliers" and series.source and (codes := code_findings(series.source[0])):
        return codes
    detected = [x for x in _SCREENS[screen](series) if not _is_followed(x, series, order)]
    findings = [describe(found, series) for found in detected]
    if not any(x.kind == "spikes" for x in findings):
        return findings
    if weighed is None:
        return [_offer_robust(*pair, series) for pair in zip(findings, detected, strict=True)]
    left = any(x.kind == "spikes" for x in find_outliers(weighed))
    return [x for x in findings if left or x.kind != "spikes"]


def _mostly_tied(series: Recordings) -> Ints:
    """Return the series that nearly always hold one value, as rainfall holds 0."""
    values = series.values[:: len(series.values) // _TIE_ROWS + 1]
    if series.source:
        data, settings = series.source
        raw = data.values[:: len(data.values) // _TIE_ROWS + 1, settings.modelled]
        values = np.hstack([values[: len(raw)], raw[: len(values)]])
    ordered, counts = np.sort(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0)
    medians = ordered[counts // 2, np.arange(len(counts))]
    tied = (values == medians).sum(axis=0) > MOST_TIED * counts
    return np.unique(np.flatnonzero(tied) % series.n_series)


def _find_ties(series: Recordings) -> Iterator[Finding]:
    if len(tied := _mostly_tied(series)):
        yield Finding(
            "ties",
            OutlierWarning,
            f"X holds one value in over {MOST_TIED:.0%} of the rows of {series.name(tied)}. "
            "Robust noise takes the other values for outliers, so their rows barely count, and "
            "forecasts stay at that one value.",
            'Use noise="gaussian".',
            by_hand=True,
        )


def _offer_robust(finding: Finding, found: Detection, series: Recordings) -> Finding:
    """Put robust noise in the place of the remedy that changes the data, if it can help."""
    n_rows = len(series.values)
    if found.kind != "spikes" or n_rows < _FEWEST_FOR_WEIGHTS or len(_mostly_tied(series)):
        return finding
    model = 'GraphicalInteractionVAR(noise="robust")'
    how = f"{model} alone or as a selector's estimator"
    if series.source:
        how = f"{model} as the inner model or as its selector's estimator"
    remedy = f"To weigh such rows down, use {how}."
    if len(found.columns) > 1 and found.numbers["n_rows"] > _MOST_SHARED * np.sqrt(n_rows):
        remedy = f"If they are real, use {how}. {without_spikes(found, series)}"
    return finding._replace(remedy=remedy, by_hand=True)


def check_assumptions(
    series: Recordings,
    screens: tuple[str, ...] | None = None,
    weighed: Recordings | None = None,
    order: int = 0,
) -> tuple[Finding, ...]:
    """Warn of whatever in the data is at odds with one stationary process, and return it.

    Parameters
    ----------
    series : Recordings
        If they have a `source`, the findings are worded for `AdjustedGI`.
    screens : tuple of {"outliers", "drift", "means", "cycles", "missing", "own mean"}, optional
        The screens to run, in order. By default, all of them.
    weighed : Recordings, optional
        Under robust noise, the rows that are fitted. Spikes that they have lost are not reported.
    order : int, default=0
        The model's. A season whose shape changes is not reported if so many lags span it.
    """
    # Such columns trip most screens, whose remedies would then do harm.
    if screens is None and (indexes := list(find_index_columns(series))):
        return report(describe(found, series) for found in indexes)
    chosen = _SCREENS if screens is None else screens
    found = report(x for screen in chosen for x in _run(screen, series, weighed, order))
    return found if weighed is None else found + report(_find_ties(series))
