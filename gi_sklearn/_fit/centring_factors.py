"""The information that recordings lose when each is centred, or also scaled, on its own.

`_solvers.centring` puts the lost moments back, but not what they would have told. A coefficient's
variance is its equation's noise variance times the precision of the past, and we take both as the
recordings showed them. So series with a long memory get wider errors. This allowance is our own,
and ``benchmarks/calibration/centred.py`` checks it.
"""

from typing import NamedTuple

import numpy as np

from gi_sklearn._fit.scores import matrix_power, own_precisions
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import YuleWalker, yule_walker
from gi_sklearn._solvers.centring import Centring, effects
from gi_sklearn._utils.typing import Floats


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
    shares = noise - centring.pairs / centring.rows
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
