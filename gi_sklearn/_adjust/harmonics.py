"""Solve one series' normal equations, and choose the harmonics of its seasons.

Harmonics are dropped by BIC. Where a series never shows a part of a cycle, many sums of harmonics
fit equally well, and most of them take huge values in that hole. Then harmonic k gets the prior
N(0, c / k²), which is that of a Brownian bridge around the cycle: its posterior mean crosses a
hole in a straight line. Each season's c maximises the marginal likelihood, by the fixed-point rule
of MacKay (1992), "Bayesian interpolation", Neural Computation 4.

Errors that wander like a random walk have that very spectrum, so this prior takes a smooth cycle
for noise and shrinks it. Where it does, c / k⁴ and c / k⁶ are tried too, and the marginal
likelihood chooses. Their curves carry the slope at a hole's edge some way into it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gi_sklearn._adjust.holes import Coverage
from gi_sklearn._adjust.terms import Term
from gi_sklearn._utils.typing import Bools, Floats, Ints

# The prior's variances are settled once they change by under a tenth, mostly in a few rounds.
_SETTLED, _MOST_ROUNDS = 0.1, 30
# A smoother prior is tried if a season's lowest harmonic is shrunk by this share, and is taken if
# it is e² times as likely. Both are rules of thumb, which keep the straight line where it will do.
_SHRUNK, _CLEARLY_LIKELIER = 0.02, 2.0
# The powers of k² in the smoother priors: one for each difference that a series may need.
_SMOOTHER = (2, 3)
# At this condition number, half the digits of the coefficients are left.
_ILL_CONDITIONED = 1e8


class Uncertainty(NamedTuple):
    """How sure a fit is, after every allowance for uneven noise and short data.

    Attributes
    ----------
    covariance : ndarray of shape (k + 1, k + 1)
        Of the coefficients and, last, of the mean function where the terms are at the fit's
        `means`. So the mean at the terms z has the variance ``v @ covariance @ v``, for
        ``v = [*(z - means), 1]``. It is widened so that 1.96 errors make a 95% interval.
    df : ndarray of shape (k + 1,)
        The degrees of freedom of each one's t distribution; infinite for the normal.
    robust : bool
        Whether it is a sandwich.
    """

    covariance: Floats
    df: Floats
    robust: bool


class Fit(NamedTuple):
    """One series' regression on the terms numbered `used`, and on a constant.

    Attributes
    ----------
    coef, covariance : ndarray of shape (k,) and (k, k)
    means, weight
        The constant's variance is ``1 / weight + means @ covariance @ means``.
    ridge : ndarray of shape (k,)
        The precision of each coefficient's prior, or zero.
    block_means : ndarray of shape (n_blocks, k + 1)
        The weighted means of the terms and the target, in each block that has its own constant.
    highest : int
        The highest harmonic that BIC finds to be of use.
    uncertainty : Uncertainty or None
        The final fits have it. `covariance` and `weight` lack its allowances.
    """

    used: Ints
    coef: Floats
    covariance: Floats
    means: Floats
    weight: float
    ridge: Floats
    block_means: Floats
    highest: int = 0
    uncertainty: Uncertainty | None = None

    @property
    def centred_covariance(self) -> Floats:
        """The classical covariance, laid out as in `Uncertainty`."""
        size = len(self.used)
        joint = np.zeros((size + 1, size + 1))
        joint[:size, :size], joint[size, size] = self.covariance, 1 / self.weight
        return joint

    @property
    def dof(self) -> float:
        """The effective number of coefficients, which a prior lowers."""
        return len(self.used) - float(self.ridge @ self.covariance.diagonal())

    def plus(self, other: "Fit") -> "Fit":
        """Return the sum of this fit and of one to its residuals, whose errors its terms take."""
        used = np.union1d(self.used, other.used)
        # Each matrix moves a fit's terms to their places among all. The constant stays last.
        own, new = (np.append(used, -1)[:, None] == np.append(x.used, -1) for x in (self, other))
        coef = own[:-1, :-1] @ self.coef + new[:-1, :-1] @ other.coef
        new[-1] = False
        own[new.any(axis=1)] = False
        uncertainty = None
        if (first := self.uncertainty) and (second := other.uncertainty):
            joint = own @ first.covariance @ own.T + new @ second.covariance @ new.T
            df = np.append(first.df, second.df)[np.hstack([own, new]).argmax(axis=1)]
            uncertainty = Uncertainty(joint, df, True)
        own, new = own[:-1, :-1], new[:-1, :-1]
        return self._replace(
            used=used,
            coef=coef,
            covariance=own @ self.covariance @ own.T + new @ other.covariance @ new.T,
            means=own @ self.means + new @ other.means,
            ridge=own @ self.ridge + new @ other.ridge,
            uncertainty=uncertainty,
        )


class Sums(NamedTuple):
    """The whitened products of ``[terms, target]``, for the terms numbered `used`.

    The constants are taken out of `products`, but not of their diagonal `squares`. `means` and
    `weight` are those of the first block of rows. `log_det` is what the whitening and the constants
    add to the restricted log-likelihood.
    """

    used: Ints
    products: Floats
    squares: Floats
    means: Floats
    weight: float
    block_means: Floats
    log_det: float

    def scaled(self, kept: Ints, ridge: Floats) -> tuple[Floats, Floats]:
        """Return the normal equations of some terms at a unit diagonal, and what undoes that."""
        matrix = self.products[np.ix_(kept, kept)] + np.diag(ridge)
        units = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
        return matrix / units, units

    def solve(self, kept: Ints | None = None, ridge: Floats | None = None) -> Fit:
        """Regress on all terms, or on those at the places `kept`."""
        kept = np.arange(len(self.used)) if kept is None else kept
        ridge = np.zeros(len(kept)) if ridge is None else ridge
        matrix, units = self.scaled(kept, ridge)
        covariance = np.linalg.inv(matrix) / units
        coef = covariance @ self.products[kept, -1]
        means, block_means = self.means[kept], self.block_means[:, [*kept, -1]]
        return Fit(self.used[kept], coef, covariance, means, self.weight, ridge, block_means)

    def residual_squares(self, kept: Ints) -> float:
        """Return the sum of squares that the terms at the places `kept` leave."""
        return float(self.products[-1, -1] - self.solve(kept).coef @ self.products[kept, -1])


def roughness(terms: Sequence[Term], used: Ints) -> Floats:
    """Return k² for each term that is harmonic k of a season, and 0 for the others."""
    return np.array([terms[k].degree ** 2 * terms[k].is_fourier for k in used], dtype=float)


def _worth_keeping(fit: Fit, terms: Sequence[Term], n_values: int) -> Ints:
    """Drop harmonics, the least useful first, for as long as that lowers BIC.

    Dropping one raises the deviance by its Wald statistic, and saves log n for each of its one
    or two terms. Setting coefficient a to zero moves the others by ``-V[a] coef[a] / V[a, a]``,
    where V is their covariance, so nothing is refitted.
    """
    pairs: dict[tuple[object, int], list[int]] = {}
    for at, term in enumerate(terms[k] for k in fit.used):
        if term.is_fourier:
            pairs.setdefault((term.source, term.degree), []).append(at)
    left, kept = list(pairs.values()), np.ones(len(fit.used), dtype=bool)
    coef, covariance = fit.coef.copy(), fit.covariance.copy()
    while left:
        a, b = np.array([(pair[0], pair[-1]) for pair in left]).T
        slope = covariance[a, b] / covariance[a, a]
        rest = np.where(a == b, np.inf, covariance[b, b] - slope * covariance[a, b])
        wald = coef[a] ** 2 / covariance[a, a] + (coef[b] - slope * coef[a]) ** 2 / rest
        gains = wald - (1 + (a != b)) * np.log(n_values)
        if gains.min() > 0:
            break
        for at in left.pop(int(gains.argmin())):
            pull = covariance[at] / covariance[at, at]
            coef -= pull * coef[at]
            covariance -= np.outer(pull, covariance[at])
            kept[at] = False
    return np.flatnonzero(kept)


def _with_prior(sums: Sums, seasons: list[Bools], shape: Floats, start: Floats) -> Fit:
    """Return the posterior under precisions of `shape` / c, from the ridge `start`."""
    ridge = start.copy()
    for _ in range(_MOST_ROUNDS):
        fit, before = sums.solve(ridge=ridge.copy()), ridge.copy()
        for own in seasons:
            determined = (1 - ridge * fit.covariance.diagonal())[own].sum()
            # The data's own precision bounds 1 / c: below, for the sake of the matrix's
            # condition, and above, where the season has been shrunk to nothing.
            data = sums.products.diagonal()[:-1][own].max()
            precision = max(determined, 0) / np.maximum(shape[own] @ fit.coef[own] ** 2, 1e-300)
            ridge[own] = shape[own] * np.clip(precision, 1e-12 * data, 1e3 * data)
        if np.allclose(ridge, before, rtol=_SETTLED, atol=0):
            break
    return fit


def _log_evidence(sums: Sums, fit: Fit) -> float:
    """Return the log marginal likelihood, ``(coef' Z'y + log |V| + Σ log ridge) / 2`` + const."""
    log_det = np.linalg.slogdet(fit.covariance)[1] + np.log(fit.ridge[fit.ridge > 0]).sum()
    return float(fit.coef @ sums.products[:-1, -1] + log_det) / 2


def _posterior(sums: Sums, terms: Sequence[Term], start: Floats) -> tuple[Fit, bool]:
    """Return the fit under the module docstring's priors, and whether a smoother one won."""
    squares, data = roughness(terms, sums.used), sums.products.diagonal()[:-1]
    sources = [terms[k].source if terms[k].is_fourier else None for k in sums.used]
    seasons = [np.array([x == y for x in sources]) for y in dict.fromkeys(sources) if y is not None]
    shape, fit = squares, _with_prior(sums, seasons, squares, start)
    for own in seasons:
        lowest = own & (squares == squares[own].min())
        for power in _SMOOTHER:
            if fit.ridge[lowest].sum() < _SHRUNK * data[lowest].sum():
                break
            steeper = np.where(own, squares**power, shape)
            weak = _SHRUNK * data[lowest].mean() * steeper / steeper[lowest][0]
            other = _with_prior(sums, seasons, steeper, np.where(own, weak, fit.ridge))
            if _log_evidence(sums, other) < _log_evidence(sums, fit) + _CLEARLY_LIKELIER:
                break
            shape, fit = steeper, other
    return fit, shape is not squares


def choose_harmonics(
    sums: Sums, terms: Sequence[Term], n_values: int, covered: list[Coverage], before: Fit
) -> Fit:
    """Return the fit of the harmonics that BIC keeps, unless they go wild in a hole."""
    full, smooth = (
        _posterior(sums, terms, before.ridge) if before.ridge.any() else (sums.solve(), False)
    )
    kept = _worth_keeping(full, terms, n_values)
    own = [terms[k] for k in sums.used[kept]]
    highest = max((x.degree for x in own if x.is_fourier), default=0)
    if not full.ridge.any():
        return sums.solve(kept)._replace(highest=highest)
    if not len(kept) or np.linalg.cond(sums.scaled(kept, 0.0 * kept)[0]) < _ILL_CONDITIONED:
        sparse = sums.solve(kept)
        guide = ([terms[k] for k in full.used], full.coef) if smooth else None
        if all(cover.stays_in_range(own, sparse.coef, guide) for cover in covered):
            return sparse._replace(highest=highest)
    return full._replace(highest=highest)
