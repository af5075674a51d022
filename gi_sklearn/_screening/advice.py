"""Choose, from the data, the one remedy for what a screen found.

The user of a plain estimator is told of `AdjustedGI`, and the user of `AdjustedGI` is told what to
change in its settings. No remedy may be refused on the data that drew it.
"""

from collections.abc import Callable

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_CENTRED_ROWS, FEWEST_CENTRED_VALUES, Settings
from gi_sklearn._screening import outlier_advice, season_advice, snippets
from gi_sklearn._screening.findings import Detection
from gi_sklearn._screening.snippets import passed, passed_columns, sentence
from gi_sklearn._utils.names import MOST_LISTED
from gi_sklearn._utils.text import number_list
from gi_sklearn._utils.typing import Floats, Ints

# A rule of thumb: differences that keep a smaller share of a series' values lose too much.
_LEAST_KEPT = 0.25
# A rule of thumb: a series grows by a factor if its steps are so much larger at high levels.
_GROWTH = 2.0

_SET_TREND = "Set trend=1."
# A fit cannot see the error of a baseline, and so cannot correct for it. In simulations, 5% tests
# rejected 15% to 40% with baselines of 10 to 45 rows, and 5% with 150.
FOR_SHORT_RECORDINGS = (
    "Subtract a baseline of 150 rows or more, such as a subject's mean over all its trials; a "
    "shorter one makes false links. With no such baseline, subtract each recording's own mean "
    "yourself, which the fit then allows for."
)


def _grows(column: Floats) -> bool:
    """Say whether a series is positive, with steps that grow with its level."""
    steps = np.abs(np.diff(column))
    levels, steps = column[1:][steps > 0], steps[steps > 0]
    if not len(steps) or np.nanmin(column) <= 0:
        return False
    low, high = np.array_split(steps[np.argsort(levels)], 2) if len(steps) > 1 else (steps, steps)
    return bool(np.median(high) > _GROWTH * np.median(low))


def _sparse(data: Recordings, columns: Ints) -> Ints:
    """Return those of some columns that are too seldom seen in two rows running to difference."""
    seen = ~np.isnan(data.values[:, columns])
    return columns[(seen[1:] & seen[:-1]).sum(axis=0) < _LEAST_KEPT * data.counts[columns]]


def _thinning(data: Recordings, settings: Settings | None, columns: Ints) -> str | None:
    """Return `snippets.thinning`, unless `per_recording` would refuse the rows that it leaves."""
    return snippets.thinning(
        data, columns, FEWEST_CENTRED_ROWS if settings and settings.per_recording else 0
    )


def for_gaps_in_exog(data: Recordings, settings: Settings) -> str:
    """Return the cause and the remedy for rows that are lost to gaps in the covariates."""
    exog = settings.exog
    missing = len(data.values) - data.counts[exog]
    gappy = exog[missing > 0]
    chief = exog[missing > missing.max() / 2]
    remedy = _thinning(data, settings, chief) if len(chief) == 1 else None
    remedy = remedy or f"fill them, if it changes slowly: {snippets.interpolated(data, gappy)}"
    return f"Rows are lost to the gaps in exog {data.name(gappy)}, so {remedy}."


def without_covariates(data: Recordings, settings: Settings, columns: Ints) -> str:
    """Return how to drop covariates. If they only left `exog`, they would be modelled."""
    kept = np.setdiff1d(settings.exog, columns)
    # Positions count the columns that are left.
    exog = [
        key if isinstance(key, str) else key - int((columns < key).sum())
        for key in snippets.keys(data, kept)
    ]
    lags = ", exog_lags=0" * (not exog and bool(settings.exog_lags or settings.auto_lags))
    return f"{sentence(snippets.drop(data, columns))} Then set exog={exog or None}{lags}."


def _without_gaps(data: Recordings, settings: Settings | None, columns: Ints) -> str:
    """Return how to be rid of the gaps in some sparse columns."""
    if thinned := _thinning(data, settings, columns):
        return thinned
    if len(columns) < data.n_series:
        return snippets.drop(data, columns)
    return "average the rows over a step that is long enough to hold a value of each series"


def _drift(found: Detection, series: Recordings) -> str:
    data, columns = passed(series), passed_columns(series, found.columns)
    settings = series.source and series.source[1]
    unlogged = columns if settings is None else columns[~settings.logs[columns]]
    growing = [j for j in unlogged if _grows(data.values[:, j])]
    if found.numbers["explodes"] and not growing:
        return (
            "Neither differencing nor detrending tames an explosion: fit only the rows before it."
        )
    if found.numbers["straight"] and not growing:
        if settings is None:
            return (
                "It keeps to a line, so it needs no differencing by AdjustedGI(difference=1). "
                "Use detrending: AdjustedGI(trend=1)."
            )
        if not settings.trend and not settings.differences[found.columns].any():
            return _SET_TREND
    sparse = _sparse(data, columns)
    if settings is None:
        everywhere = found.numbers["widespread"] and not len(
            _sparse(data, np.arange(data.n_series))
        )
        orders: object = dict.fromkeys(snippets.keys(data, columns), 1)
        if everywhere or len(columns) == data.n_series or len(columns) > MOST_LISTED:
            orders = 1
        log = f"log={outlier_advice.log_setting(data, growing)}, " if growing else ""
        remedy = f"use differencing: AdjustedGI({log}difference={orders})"
        if not len(sparse):
            remedy += ", since detrending by AdjustedGI(trend=1) removes only a line"
    elif growing and settings.differences[found.columns].all():
        return f"The steps grow with the level: add {data.name(growing)} to log."
    elif settings.differences[found.columns].max() == 2:  # The most that `difference` allows.
        return "No difference is left to take: look for a break, and fit the rows after it."
    else:
        remedy = "raise difference by one for those columns"
    if not len(sparse):
        return sentence(remedy)
    mend = _without_gaps(data, settings, sparse)
    first = f"A difference needs values in two rows running, so {mend}."
    dropped = len(sparse) == len(columns) < data.n_series and not _thinning(data, settings, sparse)
    return first if dropped else f"{first} Then {remedy}."


def _means(found: Detection, series: Recordings) -> str:
    if found.numbers["too_short"]:
        return (
            f"At {found.numbers['length']:.0f} rows the recordings are too short to estimate their "
            f"own means well. {FOR_SHORT_RECORDINGS}"
        )
    data, remedy = passed(series), 'add per_recording="center"'
    if series.source is None:
        remedy = 'subtract each recording\'s mean: AdjustedGI(per_recording="center")'
    counts = np.add.reduceat(~np.isnan(series.values), series.bounds[:-1], dtype=int)
    if (thin := ((counts > 0) & (counts < FEWEST_CENTRED_VALUES)).any(axis=1)).any():
        starts = snippets.passed_rows(series)[series.bounds[:-1][thin]]
        numbers = np.searchsorted(data.bounds, starts, side="right") - 1
        return (
            f"Drop the recordings with under {FEWEST_CENTRED_VALUES} usable values of a series "
            f"(counting from 0: {number_list(numbers[:MOST_LISTED].tolist())}"
            f"{', ...' * (len(numbers) > MOST_LISTED)}). Then {remedy}."
        )
    if series.source is None and season_advice.can_group(data):
        remedy += ". By hand that is X - X.groupby(groups).transform('mean')"
    return sentence(remedy)


def _for_gaps(series: Recordings, columns: Ints) -> str:
    """Return the remedy for sparse series: for the covariates, if those have most of the gaps."""
    data, columns = passed(series), passed_columns(series, columns)
    settings = series.source and series.source[1]
    if settings and len(settings.exog):
        lacking = np.isnan(data.values[:, settings.exog]).any(axis=1).sum()
        if lacking > len(data.values) - data.counts[columns].min():
            return for_gaps_in_exog(data, settings)
    return sentence(_without_gaps(data, settings, columns))


def _overlap(found: Detection, series: Recordings) -> str:
    return _for_gaps(series, found.numbers["sparse"])


def _isolation(found: Detection, series: Recordings) -> str:
    return _for_gaps(series, found.columns)


def _dropping(found: Detection, series: Recordings) -> str:
    return sentence(snippets.drop(passed(series), passed_columns(series, found.columns)))


OWN_MEAN_REMEDY = (
    "Dropping one does not help, and no setting can undo it: fit the series as they were before "
    "their mean was subtracted, or before they were divided by their total."
)
_REMEDIES: dict[str, str | Callable[[Detection, Recordings], str]] = {
    "label": _dropping,
    "counter": _dropping,
    "codes": outlier_advice.for_codes,
    "spikes": outlier_advice.for_spikes,
    "drift": _drift,
    "means": _means,
    "evoked": season_advice.for_evoked,
    "shared dates": season_advice.for_shared_dates,
    "cycles": season_advice.for_cycles,
    "other clock": season_advice.for_other_clock,
    "own mean": OWN_MEAN_REMEDY,
    "overlap": _overlap,
    "isolation": _isolation,
    "wild end": "If that is an error or a code for a missing value, such as -999, set it to NaN.",
}


def remedy_for(found: Detection, series: Recordings) -> tuple[str, bool]:
    """Return what to do about a fault of `series`, which `AdjustedGI` may have adjusted.

    Return also whether that names a setting which `AutoGI` does not offer.
    """
    remedy = _REMEDIES[found.kind]
    remedy = remedy if isinstance(remedy, str) else remedy(found, series)
    centres = found.kind == "means" and not found.numbers["too_short"]
    return remedy, centres or remedy == _SET_TREND
