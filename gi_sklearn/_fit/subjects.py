"""Find the links that differ between recordings, and measure each recording's own.

A fit to all recordings sees only their average, so it misses a link that is positive in some
and negative in others. This looks for such links without fitting any recording.

Filtering the series by their inverse covariances leaves each one's interpolation error: the part
that all other values, past and future, do not explain. The correlations of those errors are the
partial correlations, with the opposite sign. Cochran's Q [1] compares them across the recordings.
Combining the two in this way is our own method.

A fit's partial coherence is biased upwards, and that bias is removed. The partial coherence is ``C
= |g[a, b]|² / (g[a, a] g[b, b])``, where g is the Fourier transform of Γⁱ. Noise in g[a, b] adds to
its square, so a short recording shows more coherence than a long one from the same process. The
estimate's bias is about::

    (1 - C)³ v,    v(λ) = Var(g[a, b](λ)) / (g[a, a](λ) g[b, b](λ))

For white noise v is the link's number of lags over the rows. Otherwise it depends on the frequency
and on the rest of the graph, so it is taken from the asymptotic covariance of the link's entries.
A squared correlation has the bias ``(1 - C) (1 - 2 C) / n``, and ``(1 - C)³`` agrees with that for
small C without changing sign. Carrying it over to this model, and the count of rows in `_rows`,
are our own; ``benchmarks/graphs/lengths.py`` checks them.

References
----------
.. [1] Cochran, W. G. (1954). The combination of estimates from different experiments.
   Biometrics 10, 101-129.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy import special

from gi_sklearn._fit import checks
from gi_sklearn._fit.covariance_factors import ActiveFactor, ZeroFactor, has_few_zeros
from gi_sklearn._fit.estimation import fit_series
from gi_sklearn._fit.robust import with_even_noise
from gi_sklearn._fit.segments import observed_pairs, observed_segments, unobserved
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._messages import collected, emit, message, warn, with_code
from gi_sklearn._process import conditioning
from gi_sklearn._process.causality import geweke
from gi_sklearn._process.kalman import IntegratedVAR
from gi_sklearn._process.moments import effective_rows, lagged_products, taper_weights
from gi_sklearn._process.structure import Block, Structure, edge_block, pairs_of
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import YuleWalker, two_sided
from gi_sklearn._screening.assumptions import refuse_unusable
from gi_sklearn._solvers.em import RICH_SHRINKAGE
from gi_sklearn._solvers.estimate import Estimate, Method
from gi_sklearn._solvers.hessian import hessian_blocks
from gi_sklearn._utils import costs
from gi_sklearn._utils.bounds import pair_counts
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Bools, Floats, Ints

# The chance of any false link, shared among all pairs and lags by Bonferroni's rule.
_FALSE_ALARMS = 0.01
# A rule of thumb: a correlation of fewer pairs of rows is too far from normal for Q.
_FEWEST_PAIRS = 10
# Estimated autocorrelations can make Bartlett's factor tiny or negative, which would give one
# recording all the weight. This floor is a rule of thumb.
_LEAST_FACTOR = 0.1


def _interpolation_errors(process: VARProcess, taps: Floats, values: Floats) -> Floats:
    """Return ``Σ Γⁱ(u) x(t - u)`` over u = -p..p, centred and scaled to unit length.

    `taps` is Γⁱ. The recording is standardised first, and its first and last p rows get no error.
    An empty series has errors of zero.
    """
    seen, unit = ~np.isnan(values).all(axis=0), values.copy()
    unit[:, seen] -= np.nanmean(unit[:, seen], axis=0)
    unit[:, seen] /= np.nanstd(unit[:, seen], axis=0)
    scale = np.sqrt(process.autocovariances(0)[0].diagonal())
    if np.isnan(unit).any():
        # Gaps are filled in under the group's process, and so in its units.
        rows, bounds = unit * scale + process.location, np.array([0, len(unit)])
        filled = conditioning.impute(IntegratedVAR(process), rows, bounds)[0]
        unit = (filled - process.location) / scale
    taps, order, n = taps * np.outer(scale, scale), process.order, len(unit)
    errors = unit[order : n - order] @ taps[0]
    for u in range(1, order + 1):
        errors += unit[order - u : n - order - u] @ taps[u].T
        errors += unit[order + u : n - order + u] @ taps[u]
    errors = (errors - errors.mean(axis=0)) * seen
    return errors / np.maximum(np.linalg.norm(errors, axis=0), np.finfo(float).tiny)


def _correlations(errors: Floats, order: int, reach: int) -> tuple[Floats, Floats]:
    """Return the correlations up to lag `reach`, and their variances, both ``(reach + 1, d, d)``.

    By Bartlett's formula the variance is ``(1 + 2 Σ r(u) r'(u)) / n``, where r and r' are the two
    errors' autocorrelations, which end at the `order`. The sum of products of their squares takes
    the place of 1/n, which allows for gaps and heavy tails.
    """
    ones, bounds = np.ones(len(errors)), np.array([0, len(errors)])
    lagged = lagged_products(errors, ones, bounds, max(order, reach))
    own = np.einsum("uii->ui", lagged[1 : order + 1])
    variances = lagged_products(errors**2, ones, bounds, reach)
    variances *= np.maximum(1 + 2 * own.T @ own, _LEAST_FACTOR)
    # The floor keeps the weights finite where two series' errors are never nonzero together.
    return lagged[: reach + 1], np.maximum(variances, np.finfo(float).eps ** 2)


def spread_between(
    process: VARProcess, inverse_covariances: Floats, recordings: Iterable[Floats], reach: int
) -> Floats:
    """Return each partial correlation's variance between recordings, for lags ``0..reach``.

    It is zero unless it is significant over all pairs and lags, and also large enough to pay,
    by AIC, for a parameter in each recording.
    """
    d, order = process.n_series, process.order
    counts, sums = np.zeros((d, d)), np.zeros((3, reach + 1, d, d))
    for values in recordings:
        seen = ~np.isnan(values).all(axis=0)
        if seen.sum() > 1 and len(values) >= 2 * order + max(reach, order) + _FEWEST_PAIRS:
            errors = _interpolation_errors(process, inverse_covariances, values)
            found, variance = _correlations(errors, order, reach)
            both = np.outer(seen, seen)
            counts += both
            sums += np.array([both * found**k / variance for k in range(3)])
    if counts.max() < 2:
        return np.zeros(sums.shape[1:])
    # With weights w = 1 / variance, Q = Σ w r² - (Σ w r)² / Σ w is χ² if all recordings agree.
    weight, first, second = sums
    weight[:, counts < 2] = 1  # Such a pair has nothing to compare, and gets Q = 0.
    q, df = (second - first**2 / weight) * (counts > 1), np.maximum(counts - 1, 1)
    # Lag 0 is symmetric but for rounding, and must give a symmetric mask.
    q[0] = (q[0] + q[0].T) / 2
    tests = d * (d - 1) / 2 * (2 * reach + 1)
    # By AIC, df more parameters pay for themselves if Q exceeds 2 df.
    limit = np.maximum(special.chdtri(df, _FALSE_ALARMS / tests), 2 * df)
    differs = (q > limit) & ~np.eye(d, dtype=bool)
    # Q exceeds its degrees of freedom by about Σ w times the variance between recordings.
    return np.where(differs, (q - df) / weight, 0.0)


def _unit_covariances(structure: Structure, fit: YuleWalker, edges: Block) -> Floats:
    """Return n times the covariance of each edge's Γⁱ, as ``(n_edges, n_lags, n_lags)``."""
    factor: ActiveFactor | ZeroFactor
    if has_few_zeros(structure):
        factor = ZeroFactor(structure, fit)
    elif structure.n_parameters <= costs.MAX_FACTORED:
        with collected():  # Its warning is about digits that a bias does not need.
            factor = ActiveFactor(structure, fit, None)
    else:  # Too large to factor. The complete graph's covariance stands in, and is larger.
        return hessian_blocks(fit, edges) / 2
    return factor.edge_blocks(edges.pairs, edges.pairs[:0])[0] / 2


def _rows(series: Recordings, structure: Structure, taper: float, edges: Block) -> Floats:
    """Return the rows that each entry of `edges` is worth, as ``(n_edges, n_lags)``.

    They are the effective rows in which both series are seen, less the degrees of freedom that
    regressing each series on its past and its neighbours takes. Where a neighbour is missing it
    cannot be held fixed, so as a rule of thumb the root of their observed share counts too.
    """
    order = structure.order
    rows = np.full(structure.active.shape, effective_rows(taper_weights(series.bounds, taper)))
    if series.incomplete is not None:
        pairs, graph = observed_pairs(series.values, series.bounds, order), structure.graph
        beside = (pairs[0] * graph).sum(axis=1) / np.maximum(graph.sum(axis=1), 1) / series.counts
        rows *= pairs / pair_counts(series.bounds, order)[:, None, None]
        rows *= np.sqrt(np.add.outer(beside, beside) / 2)
    regressors = structure.active.sum(axis=(0, 2))
    lost = regressors[edges.pairs].mean(axis=1, keepdims=True)
    # Coherence is at most 1, so the noise cannot grow without end as the rows run out.
    return np.maximum(edges.pick(rows) - lost, 2 * len(edges.lags))


def mean_coherence(
    series: Recordings, structure: Structure, estimate: Estimate, freqs: Floats
) -> Floats:
    """Return each edge's partial coherence less its bias, above the diagonal of a (d, d) matrix.

    It is averaged over `freqs`, which holds batches of cycles per row. A weak link can come out
    below zero, as any unbiased estimate of a value near zero must.
    """
    fit, method, matrix = estimate.solution.fit, estimate.method, np.zeros(structure.graph.shape)
    if not structure.n_edges:
        return matrix
    edges = edge_block(pairs_of(structure.graph), structure.cross_order)
    (a, b), active = edges.pairs.T, edges.pick(structure.active)
    # Shrinkage scales the sample's covariances between series, and so their noise.
    kept = (1 - method.shrinkage) * (1 - method.cross_shrinkage)
    scale = kept * active / np.sqrt(_rows(series, structure, method.taper, edges))
    covariances = _unit_covariances(structure, fit, edges) * scale[:, :, None] * scale[:, None]
    cross, own = edges.pick(fit.inverse_covariances), np.einsum("uii->ui", fit.inverse_covariances)
    lags = np.arange(len(own))
    for angles in 2 * np.pi * freqs:
        diagonal = np.cos(np.outer(angles, lags)) * np.where(lags, 2, 1) @ own
        units = diagonal[:, a] * diagonal[:, b]
        coherence = np.abs(np.exp(-1j * np.outer(angles, edges.lags)) @ cross.T) ** 2 / units
        waves = np.cos(np.multiply.outer(angles, edges.lags[:, None] - edges.lags))
        noise = np.tensordot(waves, covariances, ([1, 2], [1, 2])) / units
        matrix[a, b] += (coherence - (1 - coherence) ** 3 * noise).mean(axis=0) / len(freqs)
    return matrix


def _where(series: Recordings, marked: Bools) -> str:
    """Name the columns and the recordings that are `marked`, in ``(n_recordings, d)``."""
    columns, recordings = (np.flatnonzero(marked.any(axis=k)).tolist() for k in (0, 1))
    which = f"recordings {shorten(recordings)}" if recordings[1:] else f"recording {recordings[0]}"
    return f"{series.name(columns)} of {which}"


def warn_of_flat(series: Recordings, varies: Bools) -> None:
    if not varies.all():
        warn("missing.flat", where=_where(series, ~varies))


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
        warn("missing.hidden_links", where=_where(series, np.asarray(hidden.any(axis=1))))
    return hidden


def one_recording(series: Recordings, k: int, columns: Ints) -> Recordings:
    """Return some columns of recording `k`."""
    values = series.values[series.bounds[k] : series.bounds[k + 1]]
    return series.with_values(values, bounds=np.array([0, len(values)])).select(columns)


def by_lead(lagged: Any) -> Any:
    """Return ``[reach + u, a, b]`` for a leading b by u rows, from u = -reach up."""
    return two_sided(lagged).transpose(0, 2, 1)


def _at_lags(lagged: Any, lags: Ints) -> Any:
    """Return each pair's entry of a lagged array, where a leads b by ``lags[a, b]`` rows."""
    return np.take_along_axis(by_lead(lagged), len(lagged) - 1 + lags[None], axis=0)[0]


def _estimate(
    series: Recordings, structure: Structure, method: Method
) -> tuple[Recordings, Estimate]:
    """Fit one recording, or raise a ValueError that says why that cannot be done."""
    refuse_unusable(series)
    setting = checks.more_shrinkage(method.shrinkage, RICH_SHRINKAGE)
    remedy = f"Set {setting} on the GraphicalInteractionVAR."
    if not checks.has_rows_for(series := observed_segments(series)[0], structure, method):
        count, order = len(series.values), structure.order
        raise ValueError(f"X has {count} rows, too few or too sparse for order {order}. {remedy}")
    try:
        series = with_even_noise(series, structure.order, method.noise).segments
        estimate = fit_series(series, structure, method)[0]
    except (FloatingPointError, LinAlgError) as error:
        raise ValueError(f"X is too near singular: {error}. {remedy}") from error
    checks.check_collinearity(series, structure, estimate.method)
    checks.check_convergence(series, structure, estimate)
    return series, estimate


def measure(
    series: Recordings, structure: Structure, method: Method, kind: str, lags: Ints, freqs: Any
) -> tuple[Floats | None, list[Any]]:
    """Fit one recording; return its matrix, or None if it has none, and the warnings of the fit."""
    # Warnings are returned, because a worker process cannot raise them for the caller.
    with collected() as caught:
        try:
            series, estimate = _estimate(series, structure, method)
        except ValueError as error:
            return None, [message("missing.unfitted", error=error)]
    coef, noise = estimate.solution.fit.coef, estimate.solution.fit.noise
    if kind == "granger":  # With no effect, n times the measure is χ² on p degrees of freedom.
        kept = (1 - method.shrinkage) * (1 - method.cross_shrinkage)
        chance = structure.order * kept**2 / estimate.moments.effective_rows
        return (geweke(coef, noise, freqs) - chance) * structure.graph, caught
    if freqs is None:
        matrix = _at_lags(VARProcess(coef, noise).partial_correlations(), lags)
    else:
        matrix = mean_coherence(series, structure, estimate, freqs)
    upper = np.triu(np.where(structure.graph, matrix, 0))
    return upper + upper.T + np.eye(len(upper)), caught


def warn_once(caught: dict[int, list[Any]]) -> None:
    """Raise one warning of each code, with the recordings that drew it."""
    by_code: dict[str, dict[int, Warning]] = {}
    for k, found in caught.items():
        for warning in found:
            by_code.setdefault(warning.code, {}).setdefault(k, warning)
    for code, drawn in by_code.items():
        first = next(iter(drawn.values()))
        emit(with_code(code, f"In recordings {shorten(list(drawn))}, as in the first: {first}"))
