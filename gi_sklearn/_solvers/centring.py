"""The moments that recordings lose when each is centred, or also scaled, on its own.

Centring L rows biases a fit by about 1 / L [1]_. More recordings shrink the errors but not that
bias, so tests and searches would find ever more false links. We put back what the fit expects to
have been lost, to first order in 1 / L, and solve again. This correction is our own.

References
----------
.. [1] Nickell, S. (1981). Biases in dynamic models with fixed effects. Econometrica 49, 1417-1426.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gi_sklearn._process.structure import Structure
from gi_sklearn._process.yule_walker import (
    YuleWalker,
    extend_autocovariances,
    two_sided,
    yule_walker,
)
from gi_sklearn._solvers.estimate import Estimate, solve
from gi_sklearn._utils.typing import Bools, Floats

# Sums over lags stop here, to bound their cost. An autocorrelation of 0.98 a row has by then
# fallen to 0.02.
MOST_LAGS = 200
# The biased fit understates the loss, so it is worked out again from the corrected one. In
# simulations, each round left about half of the bias or less. A fixed number cannot run away.
_ROUNDS = 4
# Centred random walks fit no stationary model, and would get an ever larger correction. So the
# means get at most this share of the variance, in any combination of the series.
_LARGEST_SHARE = 0.5


class Centring(NamedTuple):
    """The mean length of the recordings, which series were centred, and whether scaled too."""

    rows: float
    columns: Bools
    scaled: bool

    @property
    def pairs(self) -> Bools:
        """The pairs that lose the covariance of their means: those with a centred series."""
        return self.columns | self.columns[:, None]


def _variance_of_means(lagged: Floats, weights: Floats) -> Floats:
    """Return ``V = Σ w(k) Γ(k)``, which centring takes from the autocovariance at every lag."""
    shares, directions = linalg.eigh(np.tensordot(weights, two_sided(lagged), 1), lagged[0])
    loadings = lagged[0] @ directions
    return np.asarray(loadings * shares.clip(0, _LARGEST_SHARE) @ loadings.T)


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
    q = np.einsum("k,kab,kab->ab", weights, central, central) * np.outer(scaled, scaled)
    bias = lagged[: reach + 1] / units * (0.75 * (q.diagonal() + q.diagonal()[:, None]) + q / 2)
    own = np.einsum("k,kaa->ka", weights, central) * scaled
    for u in range(reach + 1):
        near = correlations[reach + u : reach + u + size]
        bias[u] -= np.einsum("ka,kab->ab", own, near) + np.einsum("kb,kab->ab", own, near)
    return np.asarray(bias * units)


def effects(fit: YuleWalker, centring: Centring, reach: int) -> tuple[Floats, Floats]:
    """Return what centring takes from `fit` at every lag, and what scaling adds up to `reach`."""
    n_lags = min(int(centring.rows), MOST_LAGS)
    lagged = extend_autocovariances(fit.autocovariances, fit.coef, n_lags + reach)
    # Of the L² pairs of rows, the share w(k) are k apart.
    weights = (centring.rows - np.abs(np.arange(-n_lags, n_lags + 1))) / centring.rows**2
    of_means = _variance_of_means(lagged[: n_lags + 1], weights) * centring.pairs
    if centring.scaled:
        return of_means, _bias_of_scaling(lagged - of_means, weights, reach, centring.columns)
    return of_means, np.zeros_like(lagged[: reach + 1])


def _lost_moments(fit: YuleWalker, centring: Centring, reach: int, regular: list[Floats]) -> Floats:
    """Return the autocovariances of `fit` less those expected after `centring`, to lag `reach`.

    The `regular` autocovariances stay so if these are added.
    """
    of_means, bias = effects(fit, centring, reach)
    # The expansion fails if it takes half the variance in some direction, as in smooth series.
    for share in (1, 0.5, 0.25, 0):
        lost = of_means - share * bias
        if all(yule_walker(x / 2 + lost[: len(x)]) for x in regular):
            break
    return lost


def corrected(estimate: Estimate, structure: Structure, centring: Centring | None) -> Estimate:
    """Return the `estimate` that the recordings would have given without `centring`."""
    solution, moments, method, sample = estimate
    if centring is None or not solution.feasible:
        return estimate
    fit, lags = solution.fit, slice(structure.order + 1)
    fitted = fit.autocovariances
    regular = [x for x in (fitted, moments.autocovariances) if centring.scaled and yule_walker(x)]
    for _ in range(_ROUNDS):
        lost = _lost_moments(fit, centring, len(moments.autocovariances) - 1, regular)
        fit = yule_walker(fitted + lost[lags]) or fit
    ratio = np.sqrt(1 + lost[0].diagonal() / fitted[0].diagonal())
    units = np.outer(ratio, ratio)
    refit = solve((fitted + lost[lags]) / units, structure, method)
    if not solution.converged:
        refit = refit._replace(converged=False, violation=solution.violation)
    lagged = (moments.autocovariances + lost) / units
    moments = moments._replace(scale=moments.scale * ratio, autocovariances=lagged)
    sample = (sample + lost[lags]) / units
    return Estimate(refit._replace(n_iter=solution.n_iter), moments, method, sample)
