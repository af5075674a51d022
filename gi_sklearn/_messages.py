"""The catalogue of warnings, and the means to raise, record or hold them back.

Each warning has a stable code, whose first word gives its class. Its entry says what was seen and
gives one remedy, with the caller's fields in braces. ``docs/warnings.md`` has a row for each code.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from gi_sklearn import exceptions

CLASSES: dict[str, type[Warning]] = {
    "argument": exceptions.ArgumentWarning,
    "collinear": exceptions.CollinearityWarning,
    "convergence": ConvergenceWarning,
    "cycle": exceptions.CycleWarning,
    "drift": exceptions.NonStationaryWarning,
    "index": exceptions.TimeIndexWarning,
    "inference": exceptions.InferenceWarning,
    "means": exceptions.RecordingMeansWarning,
    "missing": exceptions.MissingDataWarning,
    "order": exceptions.OrderLimitWarning,
    "outlier": exceptions.OutlierWarning,
    "search": exceptions.SearchWarning,
}

CATALOGUE: dict[str, tuple[str, str]] = {
    "argument.aliased": (
        "freqs reaches {highest:g}, but rows at fs={fs:g} hold nothing above half of that rate.",
        "If freqs is in hertz, pass the rows per second as fs. If in radians, divide it by 2 pi.",
    ),
    "argument.level": (
        "level={level:g} asks for intervals that cover only that share of outcomes.",
        "It is the coverage, not alpha: pass level={coverage:g}.",
    ),
    "argument.position": (
        "Whole numbers in {parameter} are positions, so {position} is the column labelled {label}.",
        "To go by label, fit X.rename(columns=str) and write the labels as strings.",
    ),
    "argument.transposed": (
        "X is read as {count} recordings of {rows} rows (times) and {width} columns (series).",
        "If its rows are the channels, as in MNE, pass [x.T for x in X].",
    ),
    "argument.y_copy": (
        "y repeats X but is ignored, and a scorer such as 'r2' would compare the wrong rows.",
        "Leave out y, and use scoring=gi_sklearn.metrics.neg_forecast_mse.",
    ),
    "argument.y_covariates": (
        "y looks like covariates, but y is ignored, so their effect can show as edges.",
        "Make them columns of X, and name them in AdjustedGI's exog.",
    ),
    "argument.y_groups": (
        "y looks like the labels of {count} recordings, but y is ignored, so they are joined.",
        "Pass the labels by name, as groups=labels.",
    ),
    "collinear.exact": (
        "The settings give a series of y exactly, so half_life=inf is used. Its edges are void.",
        "If X holds a copy of y, drop that column.",
    ),
    "collinear.few_values": (
        "Filling the gaps of so short an X has made {columns} collinear. Their edges mean little.",
        "Set shrinkage={shrinkage:g} on the GraphicalInteractionVAR.",
    ),
    "collinear.own_mean": (
        "The {columns} cancel in every row, as if their own mean were subtracted (an average "
        "reference) or were in exog. That links every pair, and dropping one does not help.",
        "Fit the series as they were before that, or before they were divided by their total.",
    ),
    "collinear.redundant": (
        "X is collinear in {columns}: they determine each other, in one row or with a lag. The fit "
        "uses shrinkage={shrinkage:g} to stay finite, and their edges mean little.",
        "Drop {redundant}.",
    ),
    "collinear.smooth": (
        "X is so smooth in {columns} that the past determines each row, as after a filter. The fit "
        "uses shrinkage={shrinkage:g} to stay finite, and edges mean little.",
        "Keep every k-th row, X[::k], for a k at which the pass band reaches half the new rate. "
        "If it is an unfiltered level, such as a population, use AdjustedGI's difference instead.",
    ),
    "convergence.candidates": (
        "{failures} The search went on without them.",
        "Set {setting} on the selector's estimator.",
    ),
    "convergence.missing": (
        "{failure} EM is slow where much is missing.",
        "Drop the emptiest series, {columns}.",
    ),
    "convergence.setting": ("{failure}", "Set {setting} on the GraphicalInteractionVAR."),
    "convergence.shared": ("{failure} All candidates rest on that fit.", "Offer lower orders."),
    "convergence.too_wide": ("{failure} There are too few rows for it.", "Use fewer series."),
    "cycle.changing": (
        "A cycle of {periods} rows is in seasons, yet up to {share:.0%} of the variance of "
        "{columns} still follows it. Its shape changes, or it keeps other time than the index.",
        "With summer time, swap 'day' and its number of rows. Otherwise fit a shorter stretch of "
        "rows, or use an order that spans it.",
    ),
    "cycle.evoked": (
        "The recordings share a course in {columns}, such as an evoked response, with up to "
        "{share:.0%} of the variance. That can make false edges.",
        "If they repeat one trial, use AdjustedGI(seasons=[{rows}]) with each one's rows numbered "
        "from 0; forecasts then replay it. If they ran side by side, as regions do, forecast them "
        "as they are, and for the graph subtract each time's mean over the recordings.",
    ),
    "cycle.season": (
        "X repeats a cycle of {periods} rows in {columns}, with up to {share:.0%} of the variance. "
        "A shared cycle makes false edges, and forecasts lose it.",
        "Use AdjustedGI(seasons={seasons}). AutoGI takes them too.",
    ),
    "drift.counter": (
        "X moves steadily in {columns}, like a clock. With no noise, that is no series.",
        "Drop it, or make it the index. In a MultilevelVAR, name it as beep.",
    ),
    "drift.level": (
        "X does not look stationary in {columns}: the level wanders, trends or explodes. That can "
        "make false edges, and forecasts will return to the mean.",
        "Raise their difference in an AdjustedGI, with log if their steps grow with the level. For "
        "a series that keeps to a line, use trend=1 instead. DirectedVAR fits levels as they are.",
    ),
    "drift.no_memory": (
        "X wanders in {columns}, but arrows lists none of their own lags. Forecasts will jump.",
        "List (name, name) for each.",
    ),
    "drift.within_subjects": (
        "Subjects hardly return to their means in {columns}. Trends can make false arrows.",
        "Subtract each subject's trend, or fit the changes.",
    ),
    "index.ambiguous": (
        "Dates such as {label} run forwards both as {forms}, so X is taken to have no times.",
        "Parse them first, with X.set_axis(pd.to_datetime(X.index, format=...)).",
    ),
    "index.blank": ("Row {row} of X has no time.", "Drop such rows."),
    "index.gaps": (
        "The index of X has {count} gaps, the longest from {first} to {second}, but rows are taken "
        "as evenly spaced. Splitters that shuffle leave such gaps; TimeSeriesSplit does not.",
        "Insert empty rows by X.asfreq, with the data's own step: 'h' for hours, 'D' for days or "
        "'7D' for weeks. Dates that are text first need pd.to_datetime.",
    ),
    "index.offsets": (
        "The dates change their offset from UTC as no time zone does, so all are read at {offset}.",
        "To choose the clock, parse them with pd.to_datetime(dates, utc=True).tz_convert(zone).",
    ),
    "index.order": (
        "The index of X is newest first, shuffled or restarted: {second} follows {first}.",
        "If another series starts at each step back, pivot them; if a recording, pass groups. Else "
        "put the oldest row first, as X[::-1] may, or X.sort_index() for dates that are not text.",
    ),
    "index.other_step": (
        "The rows of X are {new} apart, but the model's lags count rows that were {old} apart.",
        "Fit a model at this step.",
    ),
    "index.recordings": (
        "The level {level} of X's index changes, but its rows are taken as one recording.",
        "If it names series, unstack it. If recordings, sort by it and pass its values as groups.",
    ),
    "index.renumbered": (
        "X counts its rows from 0, but starts with other values than the training data. If they "
        "are later rows, renumbered by reset_index or a pipeline, the trend and seasons are wrong.",
        "Pass slices of one DataFrame. If these rows do start at time 0, use X.rename_axis('t').",
    ),
    "index.repeats": (
        "The index of X repeats a label in {count} of its rows, first {first}.",
        "If it holds several recordings, pass each one's rows together, with groups. If several "
        "series, pivot or unstack them. If neither, use X[~X.index.duplicated()].",
    ),
    "index.skipped_steps": (
        "{gap} The history lies on no regular grid, so the times in steps are its next rows.",
        "List every row up to the last that you want.",
    ),
    "index.unseen_phase": (
        "Step {step} falls in a part of {season} that the fit never saw, so its cycle is a guess.",
        "Fit to whole cycles.",
    ),
    "inference.all_lags": (
        "Granger tests are unreliable: their fit with every lag of each edge did not converge.",
        "Refit with {fewer}.",
    ),
    "inference.autocorrelation": (
        "The residuals of {columns} are far from white, which multiplies the variance of a test by "
        "up to {factor:.1f}.",
        "Raise the order. If the data is filtered, first keep every k-th row to suit its band.",
    ),
    "inference.covariate_delay": (
        "Once adjusted, X in {columns} still follows exog {exog} at lag {lag}, with a correlation "
        "of {correlation:.2f}. That can make false edges, and effects_ understates the effect.",
        "Use exog_lags={lags!r}.",
    ),
    "inference.covariate_left": (
        "Once adjusted, X in {columns} still follows exog {exog}, with a correlation of "
        "{correlation:.2f}. Its effect may vary, as a holiday's does on a day that is off anyway.",
        "Set it to zero in the rows where it does not act, or give each kind of row its own "
        "column.",
    ),
    "inference.failed_resamples": ("{failures}", "Pass more rows, or offer lower orders."),
    "inference.failed_windows": ("{failures} Their strengths are NaN.", "Pass a longer window."),
    "inference.few_recordings": (
        "Resampling only {count} recordings overstates stability.",
        "Call edge_stability on one recording at a time.",
    ),
    "inference.few_rows": (
        "Tests are approximate: there are only {count:.1f} {unit}, and they need {needed}.",
        "Refit with {fewer}.",
    ),
    "inference.few_scores": (
        "The threshold rests on {count} rows, too few to show a share of {share:g}. Expect more.",
        "Fit to {needed} rows or more, or raise false_alarms.",
    ),
    "inference.few_subjects": (
        "between_ is NaN: there are {count} subjects, and it needs {needed}.",
        "If you want that network, fit fewer items.",
    ),
    "inference.idle_covariate": (
        "The effect of {terms} on {columns} is left at zero: it never changes in the rows fitted.",
        "If a blank means 0, fill it so. Or fit rows in which it changes, or drop it from exog.",
    ),
    "inference.loose_trend": (
        "The trend of {columns} rests on a part of the rows. Beyond them its errors are too small.",
        "Fit only the rows in which it has values.",
    ),
    "inference.low_order": (
        "The residuals fail a whiteness test, so responses after step {order} may be wrong.",
        "Refit a GraphicalInteractionVAR with the complete graph, at order {better}. With many "
        "series or few rows, take DirectedVAR({better}, prior='minnesota', links=None).",
    ),
    "inference.missing_cells": (
        "{share:.0%} of the cells are missing, which is allowed for only roughly. P-values may be "
        "too small, and smoothed spectra too low at high frequencies.",
        "Confirm edges with edge_stability.",
    ),
    "inference.near_duplicates": (
        "Other series nearly repeat {columns}, so one may hold another's edges and directions.",
        "Keep one of two copies, and drop a total or a mean beside its parts.",
    ),
    "inference.no_bands": ("The bands are left out, as with level=None.", "{error}"),
    "inference.not_converged": (
        "Tests are approximate: the fit did not converge.",
        "Do as the warning of fit says.",
    ),
    "inference.persistent": (
        "This test of {df} parameters may reject too often: at an autocorrelation of {memory:.2f}, "
        "the rows are worth only {worth:.0f} independent ones.",
        "Test single edges with edge_tests or granger_tests.",
    ),
    "inference.scaled_recordings": (
        "This test may reject too often: recordings of only {rows:.0f} rows were standardised.",
        "Trust a GISelector's order over it.",
    ),
    "inference.sharp_peaks": (
        "Tests and standard errors are approximate: the spectra have peaks too sharp to integrate.",
        "Use AdjustedGI to remove the trend or cycle behind them.",
    ),
    "inference.short_recordings": (
        "Tests are approximate: recordings of {rows:.1f} rows are too short for this model.",
        "Confirm edges by passing a GISelector and these recordings to edge_stability.",
    ),
    "inference.shrinkage": (
        "Tests are approximate: the fit has {parameter}={value:.2g}.",
        "Refit without it, after mending any collinearity that fit warned of.",
    ),
    "inference.uncompared_lags": (
        "It has lags beyond {order}, where the other fit's moments end. Those are not compared.",
        "Fit both at order {needed}.",
    ),
    "inference.unlike_adjustments": (
        "The fits take different logarithms or differences of {columns}, which changes their "
        "links.",
        "Give both the same log and difference.",
    ),
    "means.label": (
        "X is constant within every recording in {columns}, like a subject's number or age.",
        "Drop it.",
    ),
    "means.long_memory": (
        "Recordings of {rows:.0f} rows are short for the memory of {columns}. Centring each takes "
        "{share:.0%} or more of the variance, so tests may find false edges.",
        "If they share a mean, fit them uncentred and without per_recording. If they wander as "
        "prices do, use AdjustedGI's difference. Otherwise only longer recordings help.",
    ),
    "means.look_centred": (
        "The recordings' means of {columns} vary less than by chance, but are not zero. If each "
        "was centred and then cut or rounded, the fit is biased and can show false edges.",
        "In that case, use AdjustedGI(per_recording='center'), which corrects for it.",
    ),
    "means.unequal": (
        "The recordings have different means in {columns}, with up to {share:.0%} of the variance. "
        "The model has one mean, so this can make false edges.",
        "Use AdjustedGI(per_recording='center'). Under {fewest} rows, subtract the means yourself.",
    ),
    "missing.exog_at_end": (
        "The last {count} observed rows are ignored, because exog {columns} is missing there.",
        "Fill in those cells, with 0 for a flag that is off or else the last value, and pass X.",
    ),
    "missing.unjudged": (
        "Earlier rows or exog are lacking, so {count} of the rows of X cannot be judged in full.",
        "Pass at least {needed} rows, with their covariates.",
    ),
    "missing.few_values": (
        "X has under {count} values in {columns}, too few to show how they vary. Their intervals "
        "mean little.",
        "Fit again once there are more.",
    ),
    "missing.flat": (
        "X is constant or empty in {where}. Its links are NaN there, and the others do without it.",
        "Impute those links if a later step needs numbers.",
    ),
    "missing.glimpsed_cycle": (
        "X covers under a third of {season} in {columns}. Elsewhere the cycle and its errors are "
        "a guess.",
        "Rely on impute and forecast only for the part that is covered.",
    ),
    "missing.hidden_links": (
        "X is seldom observed together, or in two rows running, in {where}. Those links are NaN.",
        "Impute them if a later step needs numbers.",
    ),
    "missing.isolated": (
        "X is seldom observed in two rows running in {columns} or their exog, so their lags are "
        "barely known.",
        "Keep only the rows in which all are observed, or drop what is sparse. For a quarterly "
        "series among monthly ones, stack each quarter in a row, as the manual's nowcast does.",
    ),
    "missing.overlap": (
        "Much more is missing in {columns} than elsewhere: some pairs share only {count} of {rows} "
        "rows. Their edges are less sure than the criteria assume.",
        "Keep only the rows in which they are observed, or drop them.",
    ),
    "missing.unfitted": ("{error}", "Until then, their links are NaN."),
    "missing.unfilled": (
        "{count} cells stay missing in {columns}: they lack their exog, or values to fix a level.",
        "Fill in those first.",
    ),
    "order.limit": (
        "The largest order offered, {order}, won. A cycle or a band-pass filter can cause this.",
        "Offer larger orders too.",
    ),
    "outlier.below_log": (
        "X is too negative in {columns} for the logarithm that was chosen, so it is raised to fit.",
        "If that is more than a sensor's noise, fit again to data that has such values.",
    ),
    "outlier.forecast_origin": (
        "Forecasts start from rows that lie over {limit} standard deviations out in {columns}.",
        "If that is an error or a code for a missing value, such as -999, set it to NaN. If it is "
        "a real shift, fit again.",
    ),
    "outlier.missing_code": (
        "X holds {values} in {count} cells of {columns}, far from all other values.",
        "If that is a code for a missing value, set those cells to NaN.",
    ),
    "outlier.spikes": (
        "Extreme values in {seen}, which can make false edges. The largest is at {place}.",
        "If they are real, use a model with noise='robust'. If not, set them to NaN.",
    ),
    "outlier.spikes_left": (
        "Extreme values in {seen}, despite any robust noise. The largest is at {place}.",
        "If they are errors, set them to NaN. If not, use AdjustedGI with log for skew, or with a "
        "step dummy in exog for a jump.",
    ),
    "outlier.run_of_zeros": (
        "X opens or closes with a run of zeros in {columns}, as for a product that was launched "
        "late or withdrawn. That is a shift of level, which can make false edges.",
        "For the graph, fit only the other rows.",
    ),
    "outlier.ties": (
        "X nearly always holds one value in {columns}. Robust noise takes the rest for outliers.",
        "Give the model noise='gaussian'.",
    ),
    "search.long": (
        "This search may take about {minutes:.0f} min of one core; verbose=1 shows progress.",
        "To shorten it, use {setting}.",
    ),
    "search.uneven_noise": (
        "The noise is uneven enough to change the graph: {count} of {total} edges, such as "
        "{edges}, would not pass {criterion} with robust errors.",
        "Give the selector estimator=GraphicalInteractionVAR(noise='robust').",
    ),
    "search.unproven": (
        "The exact search ended after {fits:,} fits with no proof, and with gap_={gap:,.1f}.",
        "Raise any max_fits, or rule out pairs with forbidden_edges.",
    ),
    "search.wide": (
        "X has more series ({width}) than rows ({rows}), so expect false edges.",
        "If it is transposed, put time in the rows. If not, give a GISelector criterion='ebic'.",
    ),
}

# Our context managers run inside frames of contextlib, which are not the caller's either.
_INTERNAL = ("gi_sklearn.", "contextlib")
# The lists that get this thread's warnings, and whether those are raised too.
_listeners: ContextVar[tuple[tuple[list[Any], ...], bool]] = ContextVar("lists", default=((), True))


def with_code(code: str, text: str) -> Any:
    """Return a warning of the class that a code belongs to."""
    warning: Any = CLASSES[code.partition(".")[0]](text)
    warning.code = code
    return warning


def message(code: str, **fields: Any) -> Any:
    """Return the catalogue's warning, with its fields filled in."""
    return with_code(code, " ".join(CATALOGUE[code]).format(**fields))


def emit(warning: Warning) -> None:
    """Raise a warning from the nearest frame outside this package, unless it is `collected`."""
    lists, raising = _listeners.get()
    for caught in lists:
        caught.append(warning)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    if raising:
        warnings.warn(warning, stacklevel=level)


def warn(code: str, **fields: Any) -> None:
    """Raise the catalogue's warning."""
    emit(message(code, **fields))


@contextmanager
def _listening(others: tuple[list[Any], ...], raising: bool) -> Iterator[list[Any]]:
    token = _listeners.set(((*others, caught := list[Any]()), raising))
    try:
        yield caught
    finally:
        _listeners.reset(token)


def recorded() -> AbstractContextManager[list[Any]]:
    """Keep a copy of this thread's warnings, which go on as usual."""
    return _listening(*_listeners.get())


def collected() -> AbstractContextManager[list[Any]]:
    """Gather this thread's warnings, and let none go further.

    Unlike ``warnings.catch_warnings``, this leaves the filters of the process alone, so threads can
    use it at the same time.
    """
    return _listening((), False)
