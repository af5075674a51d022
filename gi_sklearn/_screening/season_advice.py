"""Choose the remedy for a pattern that repeats: a season that `AdjustedGI` takes on this data."""

from collections.abc import Iterable

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.time.clock import Season
from gi_sklearn._screening import snippets
from gi_sklearn._screening.cycles import FEWEST_CYCLES
from gi_sklearn._screening.findings import Detection
from gi_sklearn._screening.snippets import passed, sentence
from gi_sklearn._utils.bounds import inner_steps
from gi_sklearn._utils.typing import Ints

_LESS_MEAN_COURSE = "X - X.groupby(X.groupby(groups).cumcount()).transform('mean')"


def can_group(data: Recordings) -> bool:
    """Say whether ``X.groupby(groups)`` gives the recordings."""
    return snippets.has_groups(data) and (data.form or {}).get("library") == "pandas"


def _as_code(seasons: Iterable[Season]) -> str:
    return ", ".join(f'"{x}"' if isinstance(x, str) else f"{x:.12g}" for x in seasons)


def _too_short(series: Recordings, period: float) -> Ints:
    """Return the user's columns whose values do not span two cycles, over all recordings."""
    data, columns = passed(series), snippets.passed_columns(series, np.arange(series.n_series))
    rows, starts = np.arange(len(data.values))[:, None], data.bounds[:-1]
    seen = np.where(np.isnan(data.values[:, columns]), np.nan, rows)
    spans = np.fmax.reduceat(seen, starts) - np.fmin.reduceat(seen, starts) + 1
    return columns[np.nansum(spans, axis=0) < FEWEST_CYCLES * period]


def _after_dropping(series: Recordings, period: float, remedy: str) -> str:
    """Return the remedy, after any step without which its season would be refused."""
    if not len(short := _too_short(series, period)):
        return sentence(remedy)
    if len(short) == series.n_series:
        return "X holds under two whole cycles, too few to remove it: pass more rows."
    return f"A season needs two cycles, so {snippets.drop(passed(series), short)}. Then {remedy}."


def _index_skips(data: Recordings) -> bool:
    """Say whether the index counts other steps than the rows do."""
    if (labels := data.time.labels) is None:
        return False
    if labels.hasnans:
        return True
    return bool((np.rint(inner_steps(data.time.clock.times(labels), data.bounds)) != 1).any())


def _without_index(series: Recordings) -> str:
    """Return the code that numbers each recording's rows from 0. Settings may need the names."""
    if series.source is None:
        return snippets.on_tables(series, "$.to_numpy()")
    if snippets.has_groups(data := passed(series)):
        return "X.set_axis(X.groupby(np.asarray(groups)).cumcount())"
    return snippets.on_tables(data, "$.reset_index(drop=True)")


def for_cycles(found: Detection, series: Recordings) -> str:
    """Return which seasons to remove."""
    data, seasons = passed(series), found.numbers["seasons"]
    if series.source is None:
        remedy = f"use AdjustedGI(seasons=[{_as_code(seasons)}])"
        if not any(isinstance(x, str) for x in seasons) and _index_skips(data):
            remedy += f" on {_without_index(series)}"
        return _after_dropping(series, max(seasons.values()), remedy)
    clock, used = data.time.clock, series.source[1].seasons
    periods = [clock.period(x) for x in used]  # So that "day" stands for 24 hourly rows too.
    new = [x for x in seasons if not np.isclose(clock.period(x), periods, rtol=1e-6).any()]
    if new:
        longest = max(seasons[x] for x in new)
        return _after_dropping(series, longest, f"add {_as_code(new)} to seasons")
    if not any(isinstance(x, str) for x in used) and _index_skips(data):
        return (
            "It is in seasons already, but the index skips steps that the cycle does not: pass "
            f"{_without_index(series)}."
        )
    return (
        "It is in seasons already, so its shape or timing changes: fit a shorter stretch of rows, "
        "in which it holds still."
    )


def for_other_clock(found: Detection, series: Recordings) -> str:
    """Return which season to put in the place of one that keeps the wrong time."""
    used, better = (_as_code([found.numbers[key]]) for key in ("used", "better"))
    return f"Replace {used} by {better} in seasons."


def for_evoked(found: Detection, series: Recordings) -> str:
    """Return how to remove a course that the recordings share."""
    data, first = passed(series), ""
    length, labels = data.longest, data.time.labels
    if len(_too_short(series, length)) == series.n_series:  # One recording dwarfs the others.
        length = int(np.sort(np.diff(data.bounds))[-3])
        code = f": {snippets.rows(data, f':{length}')}" if data.panel else ""
        first = f"Cut each recording to {length} rows{code}. "
    # Seasons follow an index, but here they must count from each recording's start.
    indexed = labels is not None and (labels[data.bounds[:-1]].nunique() > 1 or _index_skips(data))
    if series.source is None:
        remedy = f"use AdjustedGI(seasons=[{length}])" + indexed * f" on {_without_index(series)}"
        remedy += can_group(data) * f". By hand that is {_LESS_MEAN_COURSE}"
    else:
        used = series.source[1].seasons
        steps = [f"add {length} to seasons"] * (length not in used)
        if indexed and any(isinstance(x, str) for x in used):
            return "Subtract from adjust(X) its mean over the recordings at each row, and fit that."
        if indexed:
            steps.append(f"pass {_without_index(series)}, so that time restarts in each recording")
        remedy = ", and ".join(steps) or "fit apart the recordings whose courses differ"
    return (
        f"{first}{_after_dropping(series, length, remedy)} Forecasts then replay that course, so "
        "do this only for repeats of one trial, and not for recordings made side by side."
    )


def for_shared_dates(found: Detection, series: Recordings) -> str:
    """Return how to remove what recordings of the same dates share, which no season predicts."""
    code = ""
    if series.source is None and can_group(series):
        code = f": {_LESS_MEAN_COURSE}"
    elif series.source is None and series.panel and len(series.time.notation.names) < 2:
        code = ": [x - pd.concat(X).groupby(level=0).mean().loc[x.index] for x in X]"
    return (
        "Forecasts need no change. For the links within a recording, subtract "
        f"{'from adjust(X) ' * bool(series.source)}each date's mean over the recordings{code}."
    )
