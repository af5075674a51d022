"""Measure the links of one recording under a group's model, and say what prevents that."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from gi_sklearn._fit.checks import (
    check_collinearity,
    check_convergence,
    check_identifiable,
    for_few_rows,
    shrinkage_remedy,
)
from gi_sklearn._fit.coherence_bias import mean_coherence
from gi_sklearn._fit.coverage import unobserved
from gi_sklearn._fit.estimation import fit_series
from gi_sklearn._fit.robust import with_even_noise
from gi_sklearn._fit.segments import observed_segments
from gi_sklearn._input.panel import in_recording
from gi_sklearn._input.recordings import Recordings, read_recordings
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import two_sided
from gi_sklearn._screening.unusable import refuse_unusable
from gi_sklearn._solvers.em import RICH_SHRINKAGE
from gi_sklearn._solvers.estimate import Method
from gi_sklearn._utils.names import shorten
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.warnings import Caught, collected, warn
from gi_sklearn.exceptions import MissingDataWarning

# A rule of thumb: a series with under this share of another's values is the cause of a failed fit.
_SCANT = 0.25


def _where(series: Recordings, marked: Bools) -> str:
    """Name the columns and the recordings that are `marked`, in ``(n_recordings, d)``."""
    columns, recordings = (np.flatnonzero(marked.any(axis=k)).tolist() for k in (0, 1))
    which = f"recordings {shorten(recordings)}" if recordings[1:] else f"recording {recordings[0]}"
    return f"{series.name(columns)} of {which}"


def warn_of_flat(series: Recordings, varies: Bools) -> None:
    if not varies.all():
        warn(
            f"X is constant or empty in {_where(series, ~varies)}. Such a series has NaN "
            "for its links in that recording, and the other links are measured without it.",
            MissingDataWarning,
        )


def hidden_by_gaps(
    series: Recordings, varies: Bools, graph: Bools, lags: Ints, order: int
) -> Bools:
    """Mark what gaps hide in each recording, as ``(n_recordings, d, d)``, and warn of it.

    A link is hidden if it is not observed at its lag. The diagonal marks a series whose variance,
    or whose first lag, is not observed: every link of it would be measured without its own past.
    """
    hidden = np.zeros((len(varies), *graph.shape), dtype=bool)
    for k, values in enumerate(np.split(series.values, series.bounds[1:-1])):
        if np.isnan(values).any():
            entries = unobserved(values, order)
            own = np.einsum("uii->ui", entries[:2]).any(axis=0) & varies[k]
            links = _at_lags(entries, lags)
            left = varies[k] & ~own
            hidden[k] = np.diag(own) | (links & graph & np.outer(left, left))
    if hidden.any():
        where = _where(series, np.asarray(hidden.any(axis=1)))
        warn(
            f"X is seldom observed together, or in two rows running, in {where}. The links that "
            "these gaps hide are NaN.",
            MissingDataWarning,
        )
    return hidden


def one_recording(series: Recordings, k: int, columns: Ints) -> Recordings:
    """Return the observed segments of some columns of recording `k`, if they can be fitted."""
    values = series.values[series.bounds[k] : series.bounds[k + 1]]
    # Labels keep the columns' own numbers in messages.
    labels = [series.labels[j] if series.labels else int(j) for j in columns]
    whole = len(columns) == series.n_series
    recording = read_recordings(values if whole else values[:, columns])
    recording = replace(recording, labels=series.labels if whole else labels)
    refuse_unusable(recording)
    return observed_segments(recording)[0]


def _fits(recording: Recordings, structure: Structure, method: Method) -> bool:
    """Say whether a recording has enough values for the group's model."""
    try:
        check_identifiable(recording, structure, structure.cross_order, method)
    except ValueError:
        return False
    return True


def check_rows(parts: dict[int, tuple[Recordings, Structure]], method: Method) -> None:
    """Refuse all the recordings that are too short for their part of the group's model."""
    if not (short := [k for k, part in parts.items() if not _fits(*part, method)]):
        return
    (recording, structure), remedy = parts[short[0]], "Drop the recording."
    if others := short[1:]:
        shrunk = replace(method, shrinkage=RICH_SHRINKAGE)
        remedy = f"The same goes for recordings {shorten(others)}. " + (
            shrinkage_remedy(0, RICH_SHRINKAGE)
            if all(_fits(*parts[k], shrunk) for k in short)
            else "Drop them all."
        )
    raise ValueError(
        f"In recording {short[0]}: X has {len(recording.values)} rows, with "
        f"{recording.counts.min()} values of its emptiest series, too few for the group's model of "
        f"order {structure.order}. {remedy}"
    )


def by_lead(lagged: Any) -> Any:
    """Return ``[reach + u, a, b]`` for a leading b by u rows, from u = -reach up."""
    return two_sided(lagged).transpose(0, 2, 1)


def _at_lags(lagged: Any, lags: Ints) -> Any:
    """Return each pair's entry of a lagged array, where a leads b by ``lags[a, b]`` rows."""
    return np.take_along_axis(by_lead(lagged), len(lagged) - 1 + lags[None], axis=0)[0]


def _own_remedy(recording: Recordings, structure: Structure, method: Method) -> str:
    """Return the remedy for a recording that cannot be fitted, which loses the least."""
    if (counts := recording.counts).min() < _SCANT * counts.max():
        name = recording.name([counts.argmin()])
        return f"Set {name} to NaN in that recording, where it has only {counts.min()} values."
    return for_few_rows(recording, structure, method.shrinkage) or "Drop the recording."


def measure(
    k: int,
    series: Recordings,
    structure: Structure,
    method: Method,
    lags: Ints,
    freqs: Floats | None,
    remedies: dict[str, str],
) -> tuple[Floats, Caught]:
    """Fit recording `k`; return its matrix, and the warnings of the fit.

    `remedies` holds the group's remedy for each kind of fault that its own fit found.
    """
    own = _own_remedy(series, structure, method)
    # Warnings are returned, because a worker process cannot raise them for the caller.
    with collected() as caught, in_recording(k):
        try:
            series = with_even_noise(series, structure.order, method.noise).segments
            estimate = fit_series(series, structure, method)[0]
        except (FloatingPointError, LinAlgError) as error:
            raise ValueError(
                f"X is too near singular for the group's model: {error}. {own}"
            ) from error
        with collected():
            found = check_collinearity(series, structure, estimate.method)
            found += check_convergence(series, structure, estimate)
        for fault in found:
            # A setting serves any X, but code written for this recording would not run on them all.
            if not fault.remedy.startswith("Set "):
                fault = fault._replace(remedy=remedies.get(fault.kind, own))
            warn(fault.message, fault.category)
    if freqs is None:
        fit = estimate.solution.fit
        process = VARProcess(fit.coef, fit.noise_factor @ fit.noise_factor.T)
        matrix = _at_lags(process.partial_correlations(), lags)
    else:
        matrix = mean_coherence(series, structure, estimate, freqs)
    upper = np.triu(np.where(structure.graph, matrix, 0))
    return upper + upper.T + np.eye(len(upper)), caught


def warn_once(caught: dict[int, Caught]) -> None:
    """Raise one warning of each kind, with the recordings that drew it."""
    by_kind: dict[type[Warning], dict[int, str]] = {}
    for k, found in caught.items():
        for message, category in found:
            by_kind.setdefault(category, {}).setdefault(k, message)
    for category, messages in by_kind.items():
        (k, message), *others = messages.items()
        also = f" The same goes for recordings {shorten([j for j, _ in others])}." * bool(others)
        warn(f"In recording {k}: {message}{also}", category)
