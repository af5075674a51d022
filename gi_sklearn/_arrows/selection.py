"""Choose the arrows and links by an extended BIC, or shrink all arrows by a Minnesota prior.

An arrow at lag u costs ``log n + 2 log u``, and one between two series ``2 log (d - 1)`` more, as
does a link. That is BIC with prior odds under which a series expects about one parent at lag 1,
and fewer further back [1]_.

The likelihood of a series, given the other series' noise, is that of a regression on the past and
on that noise. So each series in turn gets a stepwise regression, whose candidates are its arrows
and its links alike. This search is our own.

References
----------
.. [1] Chen, J. and Chen, Z. (2008). Extended Bayesian information criteria for model selection with
   large model spaces. Biometrika 95, 759-771.
.. [2] Giannone, D., Lenza, M. and Primiceri, G. E. (2015). Prior selection for vector
   autoregressions. Review of Economics and Statistics 97, 436-451.
"""

import numpy as np
from scipy import optimize

from gi_sklearn._arrows.regression import Windows, least_squares
from gi_sklearn._process.yule_walker import window_coef
from gi_sklearn._utils.typing import Bools, Floats


def lags_of(order: int, d: int) -> Floats:
    """Return the lag of each column of the coefficients."""
    return np.arange(order, 0.0, -1).repeat(d)


def _stepwise(gram: Floats, target: int, n: float, prices: Floats, chosen: Bools) -> Floats:
    """Add to and drop from `chosen`, the best move first, and return the coefficients.

    A price of -∞ keeps a regressor in, and one of ∞ keeps it out. The deviance counts the residual
    degrees of freedom as its rows, and regressors take at most a third of those.
    """
    while True:
        at = np.flatnonzero(chosen)
        inverse = np.linalg.inv(gram[np.ix_(at, at)])
        slopes = inverse @ gram[at]
        left = gram.diagonal() - np.einsum("kj,kj->j", slopes, gram[at])
        cross = gram[target] - gram[target, at] @ slopes
        # What the chosen regressors give to within rounding can add nothing.
        left = np.where(left > 1e-12 * gram.diagonal(), left, np.inf)
        explained = np.minimum(cross**2 / left / left[target], 1 - 1e-12)
        gains = -(n - len(at) - 2) * np.log1p(-explained) - prices
        gains[:] = gains if 3 * (len(at) + 1) <= n else 0
        lost = slopes[:, target] ** 2 / inverse.diagonal() / left[target]
        gains[at] = prices[at] - (n - len(at) - 1) * np.log1p(lost)
        if gains[best := gains.argmax()] < 1e-3:  # Rounding must not add and drop one for ever.
            return np.bincount(at, slopes[:, target], len(gram)).astype(float)
        chosen[best] ^= True


def _clear_arrows(windows: Windows) -> Bools:
    """Mark the arrows that pass BIC in the complete VAR, if there are rows enough to fit that.

    They start the search. In levels the effect of a change is two arrows, and neither pays alone.
    """
    d, n, gram = windows.d, windows.n, windows.products[: -windows.d, : -windows.d]
    if not 0 < 2 * len(gram) < n:
        return np.zeros((d, len(gram)), dtype=bool)
    inverse = np.linalg.inv(gram)
    coef = windows.products[-d:, :-d] @ inverse
    variances = np.outer(windows.residual(coef).diagonal(), inverse.diagonal())
    return np.asarray(coef**2 * (1 - len(gram) / n) > np.log(n) * variances)


def select(
    windows: Windows, arrows: Bools | None, links: Bools | None, shares: Floats
) -> tuple[Bools, Bools]:
    """Choose whichever of `arrows` and `links` is None.

    `shares`, of shape (p + 1, d, d), say how often each pair of cells is observed. Filling the
    others in inflates its deviance by the reciprocal, and so its price.
    """
    d, n, order = windows.d, windows.n, windows.order
    if arrows is not None:
        if links is None:
            residual = n * windows.residual(least_squares(windows, arrows, np.eye(d)))
            errors = Windows(d, n - arrows.sum(axis=1).max(), np.zeros(d), residual)
            links = select(errors, None, None, shares[:1])[1]
        return arrows, links
    # The variables are the past, the newest row, and last each series' current errors.
    past, size, own = order * d, (order + 1) * d, np.eye(d, dtype=bool)
    between = np.log(n) + 2 * np.log(max(d - 1, 1)) * ~own
    of_arrows = (np.tile(between, order) + 2 * np.log(lags_of(order, d))) / window_coef(shares[1:])
    of_links = between / shares[0] if links is None else np.where(links, -np.inf, np.inf)
    prices = np.hstack([of_arrows, np.full((d, 2 * d), np.inf)])
    gram, chosen = np.pad(windows.products, (0, d)), np.zeros(prices.shape, dtype=bool)
    chosen[:, :past] = _clear_arrows(windows)
    # The first round has no errors to offer. Rounds beyond the fourth seldom change anything.
    for _ in range(4):
        for i in range(d):
            coef = _stepwise(gram, past + i, n, prices[i], chosen[i])[:past]
            error, at = np.append(-coef, own[i]), size + i
            gram[at] = gram[:, at] = error[error != 0] @ gram[:size][error != 0]
            gram[at, at] = error @ gram[at, :size]
        prices[:, size:] = np.where(own, np.inf, of_links)
        chosen |= prices == -np.inf
    found = chosen[:, size:]
    return chosen[:, :past], found | found.T


def minnesota(windows: Windows, tightness: Floats) -> Floats:
    """Return the products that the prior adds, as if they came from more rows.

    It centres each series on its own autoregression of order 1, which for a level is nearly a
    random walk. With σ the deviations of those fits' errors, a coefficient of series j on series i
    at lag u has the deviation ``tightness[0] σ(i) / (σ(j) u)``. Their sum over the lags has a
    further prior with ``tightness[1]`` for the first factor, and no u.
    """
    d, order, products = windows.d, windows.order, windows.products
    centre = np.zeros((d, order * d))
    if order:
        slopes = products[-d:, -2 * d : -d].diagonal() / products.diagonal()[-2 * d : -d]
        centre[:, -d:] = np.diag(slopes.clip(-1, 1))
    noise = windows.residual(centre).diagonal()
    precision = np.diag(np.tile(noise, order) * (lags_of(order, d) / tightness[0]) ** 2)
    precision += np.kron(np.ones((order, order)), np.diag(noise / tightness[1] ** 2))
    moved = centre @ precision
    return np.block([[precision, moved.T], [moved, moved @ centre.T + np.diag(noise)]])


def best_tightness(windows: Windows) -> tuple[Floats, float]:
    """Return the tightness of the largest marginal likelihood, and -2 times its log.

    With the prior's precision P and the posterior's residual products S, that is, but for a
    constant, ``d log (det (P + G) / det P) + (n + d + 1) log det S`` [2]_.
    """
    d = windows.d

    def deviance(logs: Floats) -> float:
        prior = minnesota(windows, np.exp(logs))
        pivots = 2 * np.log(np.linalg.cholesky(windows.products + prior).diagonal())
        ratio = pivots[:-d].sum() - np.linalg.slogdet(prior[:-d, :-d])[1]
        return float(d * ratio + (windows.n + d + 1) * pivots[-d:].sum())

    # The start is the customary 0.2. The bounds lie where a prior is as good as fixed, or flat.
    options = {"initial_simplex": np.log([[0.2, 0.2], [0.5, 0.2], [0.2, 0.02]]), "xatol": 0.05}
    bounds = [(-9, 3)] * 2
    found = optimize.minimize(deviance, [0, 0], (), "Nelder-Mead", bounds=bounds, options=options)
    return np.exp(found.x), float(found.fun)
