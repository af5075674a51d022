"""Allow for recordings that were each centred, or also scaled, on their own.

Centring L rows biases a fit by about 1 / L [1]_. More recordings shrink the errors but not that
bias, so tests and searches would find ever more false links. `corrected` puts back what the fit
expects to have been lost, to first order in 1 / L, and solves again.

That restores the moments, but not what they would have told. A coefficient's variance is its
equation's noise variance times the precision of the past, and `centring_factors` takes both as the
recordings showed them. So series with a long memory get wider errors.

Both allowances are our own, and ``benchmarks/calibration/centred.py`` checks them.

References
----------
.. [1] Nickell, S. (1981). Biases in dynamic models with fixed effects. Econometrica 49, 1417-1426.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from gi_sklearn._fit.unevenness import matrix_power, own_precisions
from gi_sklearn._input.recordings import Centring, Recordings
from gi_sklearn._messages import warn
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import (
    YuleWalker,
    extend_autocovariances,
    two_sided,
    yule_walker,
)
from gi_sklearn._solvers.estimate import Estimate, solve
from gi_sklearn._utils.bounds import recording_moments
from gi_sklearn._utils.typing import Bools, Floats, Ints

# Sums over lags stop here, to bound their cost. An autocorrelation of 0.98 a row has by then
# fallen to 0.02.
MOST_LAGS = 200
# The biased fit understates the loss, so it is worked out again from the corrected one. In
# simulations, each round left about half of the bias or less. A fixed number cannot run away.
_ROUNDS = 4
# Centred random walks fit no stationary model, and would get an ever larger correction. So the
# means get at most this share of the variance, in any combination of the series.
_LARGEST_SHARE = 0.5
# A mean under this share of the deviation is zero, even in single precision about a far level.
_ZERO = 1e-4


def _lengths(seen: Bools, bounds: Ints) -> Floats:
    """Return the rows that a recording's mean of each series is worth, on average over its cells.

    Padding and long gaps do not count. Scattered gaps do, since their neighbours stand in for them.
    So n values in r runs, of a recording of L rows, are worth ``n² / (n - r + 1)`` rows, and at
    most L.
    """
    follows = seen & np.roll(seen, 1, axis=0)
    follows[bounds[:-1]] = False
    counts, pairs = (np.add.reduceat(x, bounds[:-1], dtype=int) for x in (seen, follows))
    unbroken = (pairs + (counts > 0)) / np.maximum(counts, 1)
    shares = np.maximum(unbroken, counts / np.diff(bounds)[:, None])
    return counts.sum(axis=0) / shares.sum(axis=0)


def with_centring(series: Recordings) -> Recordings:
    """Return several recordings with their `centring`, if they have any.

    A series is centred under `per_recording`, or if its mean is zero to rounding in every
    recording. It is also scaled if its variance is then the same in all, with either usual divisor.
    """
    if len(series.bounds) <= 2 or series.fading:
        return series
    columns: Any = np.ones(series.n_series, bool)
    scaled = series.per_recording == "standardize"
    if not series.per_recording:
        # The first recording nearly always settles it, which saves a pass over the others.
        for bounds in (series.bounds[:2], series.bounds):
            counts, means, deviations = recording_moments(series.values[: bounds[-1]], bounds)
            if not (columns := ~(np.abs(means) > _ZERO * deviations).any(axis=0)).any():
                return series
        sizes = np.array([deviations, deviations * np.sqrt(counts / np.maximum(counts - 1, 1))])
        least, most = (x.reduce(sizes[..., columns], axis=1) for x in (np.fmin, np.fmax))
        scaled = bool((most - least <= _ZERO * most).all(axis=1).any())
    lengths = np.where(columns, _lengths(~np.isnan(series.values), series.bounds), np.inf)
    return replace(series, centring=Centring(lengths, scaled))


def _variance_of_means(lagged: Floats, weights: Floats) -> Floats:
    """Return ``V = Σ w(k) Γ(k)``, which centring takes from the autocovariance at every lag."""
    shares, directions = linalg.eigh((weights * two_sided(lagged)).sum(axis=0), lagged[0])
    loadings = lagged[0] @ directions
    return np.asarray(loadings * shares.clip(-_LARGEST_SHARE, _LARGEST_SHARE) @ loadings.T)


def _bias_of_scaling(lagged: Floats, weights: Floats, reach: int, scaled: Bools) -> Floats:
    """Return what dividing by sample deviations adds to the autocovariances up to lag `reach`.

    The delta method, with Bartlett's covariances of sample moments, gives a sample correlation
    the bias::

        ρab(u) (3/4 (Qaa + Qbb) + 1/2 Qab) - Σ w(k) (ρaa(k) + ρbb(k)) ρab(u - k)

    where ``Qab = Σ w(k) ρab(k)²``. For an AR(1) with the coefficient a, it is -2a / L at lag 1.
    A series that was not `scaled` adds no terms of its own. `lagged` runs `reach` lags past the
    weights.
    """
    scale = np.sqrt(lagged[0].diagonal())
    units, size = np.outer(scale, scale), len(weights)
    correlations = two_sided(lagged / units)
    central = correlations[reach : reach + size]
    q = np.einsum("kab,kab,kab->ab", weights, central, central) * np.outer(scaled, scaled)
    bias = lagged[: reach + 1] / units * (0.75 * (q.diagonal() + q.diagonal()[:, None]) + q / 2)
    own = np.einsum("kaa,kaa->ka", weights, central) * scaled
    for u in range(reach + 1):
        near = correlations[reach + u : reach + u + size]
        bias[u] -= np.einsum("ka,kab->ab", own, near) + np.einsum("kb,kab->ab", own, near)
    return np.asarray(bias * units)


def effects(fit: YuleWalker, centring: Centring, reach: int) -> tuple[Floats, Floats]:
    """Return what centring takes from `fit` at every lag, and what scaling adds up to `reach`."""
    n_lags = min(int(centring.lengths[centring.columns].max()), MOST_LAGS)
    lagged = extend_autocovariances(fit.autocovariances, fit.coef, n_lags + reach)
    # Of the L² pairs of rows, the share w(k) are k apart.
    apart = np.abs(np.arange(-n_lags, n_lags + 1))[:, None, None]
    weights = np.maximum(1 - apart * centring.shares, 0) * centring.shares
    of_means = _variance_of_means(lagged[: n_lags + 1], weights)
    if centring.scaled:
        return of_means, _bias_of_scaling(lagged - of_means, weights, reach, centring.columns)
    return of_means, np.zeros_like(lagged[: reach + 1])


def restored_moments(fitted: Floats, centring: Centring, sample: Floats | None = None) -> Floats:
    """Return what `centring` has taken from the autocovariances that were `fitted` after it.

    The result has the lags of `sample`, by default those fitted. Both stay regular if it is added.
    """
    sample, fit = fitted if sample is None else sample, yule_walker(fitted)
    regular = [x for x in (fitted, sample) if centring.scaled and yule_walker(x)]
    if fit is None:
        raise FloatingPointError("its centred recordings determine each other")
    for _ in range(_ROUNDS):
        of_means, bias = effects(fit, centring, len(sample) - 1)
        # The expansion fails if it takes half the variance in some direction, as in smooth series.
        for share in (1, 0.5, 0.25, 0):
            lost = of_means - share * bias
            if all(yule_walker(x / 2 + lost[: len(x)]) for x in regular):
                break
        fit = yule_walker(fitted + lost[: len(fitted)]) or fit
    return lost


def corrected(estimate: Estimate, structure: Structure, centring: Centring | None) -> Estimate:
    """Return the `estimate` that the recordings would have given without `centring`."""
    solution, moments, method, sample = estimate
    if centring is None or not solution.feasible:
        return estimate
    fitted, lags = solution.fit.autocovariances, slice(structure.order + 1)
    lost = restored_moments(fitted, centring, moments.autocovariances)
    ratio = np.sqrt(1 + lost[0].diagonal() / fitted[0].diagonal())
    units = np.outer(ratio, ratio)
    refit = solve((fitted + lost[lags]) / units, structure, method)
    if not solution.converged:
        refit = refit._replace(converged=False, violation=solution.violation)
    lagged = (moments.autocovariances + lost) / units
    moments = moments._replace(scale=moments.scale * ratio, autocovariances=lagged)
    sample = (sample + lost[lags]) / units
    return Estimate(refit._replace(n_iter=solution.n_iter), moments, method, sample)


class CentringFactors(NamedTuple):
    """The ``(p + 1, d, d)`` factors of a fit's terms, as in `VarianceFactors`.

    Attributes
    ----------
    shares : ndarray
        The information left by centring, which acts like gaps.
    noise : ndarray
        The variance added by scaling, which lowers autocorrelations and so enlarges the noise.
    """

    shares: Floats
    noise: Floats


def _noise_variances(fit: YuleWalker) -> Floats:
    return (fit.noise_factor**2).sum(axis=1)


def _precision_ratios(fit: YuleWalker, base: YuleWalker) -> Floats:
    """Return the ``(p, 1, d)`` precisions of each series' lags, once those of `base` are white."""
    d = fit.n_series
    pasts = (x.whitener[:-d, :-d] for x in (fit, base))
    precisions, usual = (own_precisions(x.T @ x, d) for x in pasts)
    whiten = matrix_power(usual, -0.5)
    return np.einsum("juu->uj", whiten @ precisions @ whiten)[:, None]


def centring_factors(process: VARProcess, centring: Centring) -> CentringFactors:
    """Return the factors of a fit that has been corrected for `centring`."""
    order, d = process.order, process.n_series
    lagged = process.autocovariances(order)
    scale = np.sqrt(lagged[0].diagonal())
    fit = yule_walker(lagged / np.outer(scale, scale))
    noise = np.ones((order + 1, d, d))
    shares = noise - centring.shares
    if fit is None or not order:
        return CentringFactors(shares, noise)
    of_means, bias = effects(fit, centring, order)
    centred = yule_walker(fit.autocovariances - of_means) or fit
    seen = yule_walker(centred.autocovariances + bias) or centred
    shares[1:] = 1 / _precision_ratios(centred, fit)
    # A series' own lags have twice the information at frequency 0, so they lose twice as much.
    own = np.arange(d)
    shares[1:, own, own] **= 2
    ratios = _noise_variances(seen) / _noise_variances(centred)
    noise[0] = np.outer(ratios, ratios)
    noise[1:] = ratios[:, None] * _precision_ratios(seen, centred)
    return CentringFactors(shares, noise)


def check_memory(process: VARProcess, series: Recordings) -> None:
    """Warn of series whose memory is so long that the correction leaves a bias.

    The mean of L rows has a variance of about ``S(0) / L``, where S is the spectral density. If
    that is a fifth of the series' variance, 5% tests of absent edges reject over 8% in 100
    recordings. The bias grows as the square of that share, and the errors of K recordings fall as
    √K.
    """
    if series.centring is None or not process.order:
        return
    lengths, long_run = series.centring.lengths, process.spectral_density([0.0])[0].real.diagonal()
    shares = long_run / process.autocovariances(0)[0].diagonal() / lengths
    limit = 0.2 * max(100 / (len(series.bounds) - 1), 1) ** 0.25
    if len(found := np.flatnonzero(shares > limit)):
        fields = {"rows": lengths[found].min(), "share": min(shares.max(), 0.9)}
        warn("means.long_memory", columns=series.name(found), **fields)
