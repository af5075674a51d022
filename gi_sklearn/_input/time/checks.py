"""Report what is wrong with an index: disorder, repeats, gaps and unmarked recordings.

Rows are always used by position, so each of these would make neighbours of rows that are not.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gi_sklearn._input.passed import TABLE, Passed
from gi_sklearn._input.time.clock import DAY, Clock
from gi_sklearn._input.time.parsing import CALENDAR_FIELDS, is_periods, is_range, varying_levels
from gi_sklearn._input.time.remedies import SECONDS, IndexRemedies, date_filling, level_code, spell
from gi_sklearn._input.time.text_dates import blank_date, from_short_digits
from gi_sklearn._utils.bounds import inner_rows, inner_steps, per_row
from gi_sklearn._utils.names import shorten
from gi_sklearn._utils.typing import Ints
from gi_sklearn._utils.warnings import warn
from gi_sklearn.exceptions import TimeIndexWarning

# Remedies may parse the index again, so they are made only once a fault is found.
Mending = Callable[[], IndexRemedies]

# A lost row doubles a step. Jitter and the lengths of months stay below this ratio.
_GAP = 1.75
# Easter, or Christmas with New Year, closes a market for up to so many of its days.
_LONGEST_HOLIDAY = 4
# A shuffled fold of ten skips at about a tenth of its steps. With under this share, a rule of
# thumb, the gaps have another cause.
_SHUFFLED_GAPS = 0.03
# A rule of thumb: filling may multiply the rows by so much. Beyond that, stretches of more rows
# than this on average are better taken as recordings.
_MOSTLY_EMPTY = 4
# Shuffled rows fall at half their steps, and recordings of three rows or more at under this share.
_RESTARTS = 1 / 3


def longest_regular_step(clock: Clock) -> float:
    """Return the most steps from one row to the next that make no gap."""
    if clock.unit != "weekly":
        return _GAP
    slots_per_day = len(clock.slots) / len(np.unique(clock.slots // DAY))
    return 1 + _LONGEST_HOLIDAY * slots_per_day


def _shown(label: Any) -> str:
    """Write a label without the noise of a float's last digits."""
    return f"{label:.10g}" if isinstance(label, float | np.floating) else str(label)


def _otherwise(remedies: IndexRemedies) -> str:
    return f"If the rows are in order and evenly spaced as they stand, use {remedies.unindexed()}."


def _gap_advice(gaps: Any, lengths: Any, filling: str, stretches: str) -> str:
    """Say how to fill gaps or, if they dwarf the rows, how to mark the stretches between them.

    `lengths` are those of all steps, in rows.
    """
    advice = f"Insert empty rows with {filling}."
    if lengths.mean() > _MOSTLY_EMPTY and gaps.mean() < 1 / _MOSTLY_EMPTY:
        advice = f"Mark the stretches with {stretches}."
    elif gaps.mean() > _SHUFFLED_GAPS:
        advice += " If a shuffled splitter left the gaps, use TimeSeriesSplit instead."
    return f"but rows are taken as evenly spaced. {advice}"


def _date_gaps(dates: Any, steps: Ints, bounds: Ints, clock: Clock, mend: Mending) -> str | None:
    """Describe the steps that are much longer than most, and are no holidays."""
    if len(steps) < 2 or steps.max() <= _GAP * steps.min():
        return None
    counted = inner_steps(clock.times(dates), bounds)
    usual = 1 if clock.unit == "weekly" else np.median(counted)
    if not (gaps := counted > longest_regular_step(clock) * usual).any():
        return None
    at, remedies = inner_rows(bounds)[np.argmax(steps * gaps)], mend()
    cut = (steps[gaps].min() + steps[~gaps].max(initial=0)) / 2
    if is_periods(dates):
        stretches = remedies.cut(f"> {int(cut)}")
    else:
        longer = f"> '{spell(cut * SECONDS[dates.unit], 0.01)}'"
        stretches = remedies.passed.split(
            f"({remedies.times}.to_series().diff() {longer}).cumsum()"
        )
    filling = remedies.call(date_filling(dates, steps, clock, remedies.times))
    return (
        f"The dates of X have {gaps.sum()} gaps, the longest from {dates[at]} to "
        f"{dates[at + 1]}, {_gap_advice(gaps, counted / usual, filling, stretches)}"
    )


def _recurs(numbers: Any, bounds: Ints) -> bool:
    """Say whether some recording has one time in two rows."""
    recording = per_row(np.arange(len(bounds) - 1), bounds)
    return not inner_steps(numbers[np.lexsort((numbers, recording))], bounds).all()


def _labelled_recordings(remedies: IndexRemedies) -> str | None:
    """Advise to take recordings from the levels that tell apart the rows of one time, if any."""
    index = remedies.index
    levels = [k for k in remedies.others if index.get_level_values(k).nunique() < len(index)]
    if not levels or (remedies.passed.is_alone and index.has_duplicates):
        return None
    return f"The index labels several recordings: pass {remedies.by_levels(levels)}."


def _order_advice(numbers: Any, bounds: Ints, remedies: IndexRemedies) -> str:
    """Say how to mend times that fall. Sorting would mix recordings that share their times."""
    steps = inner_steps(numbers, bounds)
    if _recurs(numbers, bounds):
        if advice := _labelled_recordings(remedies):
            return advice
        if (steps < 0).mean() < _RESTARTS:
            return f"If a recording starts at each step back, pass {remedies.cut('< 0')}."
        if (steps > 0).mean() < _RESTARTS:
            return f"Rows must run oldest first: use {remedies.keep('::-1')}."
    shuffled = " To split them, use TimeSeriesSplit and never shuffle." * bool((steps > 0).any())
    return f"Rows must run oldest first: use {remedies.call('.sort_index()')}.{shuffled}"


def _repeat_advice(steps: Any, remedies: IndexRemedies) -> str:
    """Say how to mend dates that are repeated: a few by mistake, or most of them."""
    if steps.any() and (advice := _labelled_recordings(remedies)):
        return advice
    if (steps == 0).mean() < _RESTARTS:
        return f"Average the repeats with {remedies.call('.groupby(level=0).mean()')}."
    if not steps.any():
        return _otherwise(remedies)
    turns = remedies.passed.split(f"{TABLE}.groupby({remedies.times}).cumcount()", together=False)
    return f"If each date has a row for each recording, pass {turns}. {_otherwise(remedies)}"


def check_dates(labels: Any, dates: Any, bounds: Ints, clock: Clock, mend: Mending) -> None:
    """Refuse dates that are out of order, and warn of blanks, repeats and gaps.

    `dates` are the `labels` that are not blank, and `bounds` are theirs.
    """
    complaint = None
    if len(dates) < len(labels):
        remedies = mend()
        complaint = (
            f"Row {labels.isna().argmax()} of X has no date. Drop such rows with "
            f"{remedies.keep(f'{remedies.times}.notna()')}."
        )
    steps = inner_steps(dates.asi8, bounds)
    if (steps < 0).any():
        at = inner_rows(bounds)[np.argmax(steps < 0)]
        state = "newest first" if (steps <= 0).all() else "shuffled or out of order"
        raise ValueError(
            f"The dates of X are {state}: {dates[at + 1]} follows {dates[at]}. "
            f"{_order_advice(dates.asi8, bounds, mend())}"
        )
    if complaint is None and not steps.all():
        complaint = (
            f"The dates of X are repeated {(steps == 0).sum()} times, first at "
            f"{dates[inner_rows(bounds)[np.argmax(steps == 0)]]}. "
            f"{_repeat_advice(steps, mend())}"
        )
    if complaint := complaint or _date_gaps(dates, steps, bounds, clock, mend):
        warn(complaint, TimeIndexWarning)


def _repeats(rows: Ints, steps: Any, remedies: IndexRemedies) -> str | None:
    """Describe an index that gives one label to the rows of each recording, or to a few rows."""
    if steps.all() or not steps.any():
        return None
    labels, advice = remedies.labels, _otherwise(remedies)
    if (steps == 0).mean() >= _RESTARTS:
        runs = f"(pd.Series({remedies.times}.factorize()[0]).diff() != 0).cumsum()"
        together = labels.nunique() == 1 + np.count_nonzero(steps)
        split = remedies.passed.split(remedies.times if together else runs)
        advice = f"If it labels recordings, pass {split}. {advice}"
    elif labels.dtype.kind in "iuf":
        advice = f"Average the repeats with {remedies.call('.groupby(level=0).mean()')}."
    return (
        f"The index of X repeats its label {(steps == 0).sum()} times, first "
        f"{shorten(labels[rows[np.argmax(steps == 0)]])}. {advice}"
    )


def _number_gaps(rows: Ints, steps: Any, remedies: IndexRemedies) -> str | None:
    """Describe the numbers that a rising index skips."""
    if not steps.any() or steps.max() <= _GAP * steps.min():
        return None
    index, times = remedies.labels, remedies.times
    whole = index.dtype.kind != "f"
    step = np.gcd.reduce(steps) if whole and steps.min() == 1 else np.median(steps)
    gaps = steps > _GAP * step
    if not gaps.any():
        return None
    at = rows[np.argmax(steps)]
    if whole and not (steps % step).any():
        filling = f".reindex(range({times}[0], {times}[-1] + 1, {int(step)}))"
    else:
        slots = f"np.rint(np.asarray({times} - {times}[0]) / {step:.12g}).astype(int)"
        count = f"round(({times}[-1] - {times}[0]) / {step:.12g}) + 1"
        filling = f".groupby({slots}).mean().reindex(range({count}))"
    advice = _gap_advice(
        gaps, steps / step, remedies.call(filling), remedies.cut(f"> {_GAP * step:g}")
    )
    return (
        f"The index of X has {gaps.sum()} gaps, the longest from {_shown(index[at])} to "
        f"{_shown(index[at + 1])}, {advice} {_otherwise(remedies)}"
    )


def _check_level(whole: Any, level: int, bounds: Ints, passed: Passed) -> str | None:
    """Describe the fault of the one level of an index that changes within recordings."""
    index = whole.get_level_values(level)
    if is_range(index):
        return None
    remedies = IndexRemedies(whole, index, level_code(whole, level), (), passed)
    if index.dtype.kind not in "iuf":
        if (row := blank_date(index)) is not None:
            dated = f"[isinstance(t, str) and bool(t.strip()) for t in {remedies.times}]"
            return f"Row {row} of X has no date. Drop such rows with {remedies.keep(dated)}."
        return _repeats(inner_rows(bounds), inner_steps(index.factorize()[0], bounds), remedies)
    if index.hasnans:
        return None
    numbers = index.to_numpy(float if index.dtype.kind == "f" else "i8")
    rows, steps = inner_rows(bounds), inner_steps(numbers, bounds)
    if (dates := from_short_digits(numbers, bounds)) is not None:
        return (
            f"The index of X looks like dates with two-digit years, such as {numbers[0]:06.0f}, "
            f"but is read as numbers. Make them dates with {remedies.short_digits(dates)}."
        )
    if (steps < 0).any():
        at = rows[np.argmax(steps < 0)]
        return (
            f"The index of X looks newest first, shuffled or restarted: {_shown(index[at + 1])} "
            f"follows {_shown(index[at])}. {_order_advice(numbers, bounds, remedies)} "
            f"{_otherwise(remedies)}"
        )
    return _repeats(rows, steps, remedies) or _number_gaps(rows, steps, remedies)


def _check_levels(index: Any, bounds: Ints, passed: Passed) -> str | None:
    """Describe the fault of a MultiIndex: within a recording, one level should count time."""
    varying = varying_levels(index, bounds)
    if len(varying) < 2:
        return _check_level(index, varying[0], bounds, passed) if varying else None
    remedies = IndexRemedies(index, index, f"{TABLE}.index", (), passed)
    if all(str(index.names[k]).lower() in CALENDAR_FIELDS for k in varying):
        # Names of months and days do not sort in the order of time.
        sortable = all(index.levels[k].dtype.kind in "iufmM" for k in varying)
        if len(bounds) > 2 or not sortable or index.is_monotonic_increasing:
            return None
        sorting = remedies.call(".sort_index()")
        return f"The index of X looks newest first or shuffled. Use {sorting}."
    *outer, inner = (k if x is None else x for k, x in enumerate(index.names[: varying[-1] + 1]))
    first = index.get_level_values(varying[0])
    swapped = (
        f" If the level {shorten(inner)} does, first use X = X.sort_index(level={inner!r}), and "
        f"pass groups=X.index.get_level_values({inner!r})."
    )
    return (
        f"The level {shorten(outer[varying[0]])} of X's index takes {first.nunique()} values, such "
        f"as {shorten(first[0])}, but their rows are taken as one recording. If it labels "
        f"recordings, pass {remedies.by_levels(list(range(len(outer))))}."
        f"{swapped * passed.is_alone} {_otherwise(remedies)}"
    )


def check_labels(index: Any, bounds: Ints, passed: Passed) -> None:
    """Warn of the fault of an index that holds numbers or other labels, but no dates."""
    if index.nlevels == 1:
        complaint = _check_level(index, 0, bounds, passed)
    else:
        complaint = _check_levels(index, bounds, passed)
    if complaint:
        warn(complaint, TimeIndexWarning)
