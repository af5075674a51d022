"""Apply the factors by which uneven noise, uneven gaps and centring change each variance.

The factors belong to uncorrelated *terms*: one for each lag of each pair, as `unevenness`
describes. An estimate is a combination of terms, so its factor is their mean, weighted by the
squared loadings. A test is split into uncorrelated components, and each is scaled by its own
factor. A single large shock then adds as much to a component's variance as to its square.
The method is our own, and ``benchmarks/calibration/uneven_noise.py`` checks it.
"""

from dataclasses import dataclass

import numpy as np

from gi_sklearn._fit.centring import centring_factors
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.unevenness import Unevenness, matrix_power, own_precisions
from gi_sklearn._process.garch import Garch
from gi_sklearn._process.structure import Block, complete_graph, edge_block, pairs_of
from gi_sklearn._process.yule_walker import YuleWalker
from gi_sklearn._utils.typing import Bools, Floats, Ints

# A component with under this share of the usual pairs of cells is not tested. A rule of thumb.
LEAST_OBSERVED = 0.02
# See `weight_factors`. Less lets whiteness tests reject too often after shared bursts, and more
# lets Granger tests reject too seldom where each series has bursts of its own.
_LAG_POWER = 0.5


def weight_factors(result: FitResult, measured: bool, n_lags: int) -> Floats:
    """Return the variance factors, at lags 0 to `n_lags`, of weights that depend on the errors.

    Student weights favour the rows that agree with a chance correlation, and so enlarge it. For
    rows of k errors with ν degrees of freedom, the bread of the sandwich is
    ``b = (ν + k) / (ν + k + 2)``, and so is the meat at lag 0. That leaves a factor of 1 / b there,
    or of 1 / b² beside a meat that is `measured`.

    The other lags of the weights' VAR would have 1 / b too. But a large value with no noisy rows
    after it informs that VAR more than the weighted rows show, which offsets the factor. So its
    power there grows with the GARCH's echo. That is a rule of thumb, set by simulation.
    """
    if (weighting := result.weighting) is None:
        return np.ones(n_lags + 1)
    garch, k = Garch(*weighting.garch), len(weighting.scale) * (1 - result.missing_share)
    powers = _LAG_POWER * garch.echo * (np.arange(n_lags + 1) <= len(weighting.coef))
    powers[0] = 1 + measured
    return np.power(1 + 2 / (garch.df + k), powers)


def _own_filters(fit: YuleWalker) -> Floats:
    """Return the ``(d, p + 1)`` weights of each series' own lags in its entry of ``Σ⁻¹ e``."""
    d = fit.n_series
    dual = (fit.innovation[:, -d:].T @ fit.innovation).reshape(d, -1, d)
    filters = np.einsum("iui->iu", dual)[:, ::-1]
    return filters / filters[:, :1]


def term_loadings(fit: YuleWalker, pairs: Ints) -> Floats:
    """Return how each pair's Γⁱ at lags -p to p moves with its terms, ``(m, 2 p + 1, 2 p + 1)``.

    With the residual filter Φ, ``Γⁱ(u) = Σ Φ(v)' Σ⁻¹ Φ(v + u)``. This is its derivative in the
    pair's own coefficients and entry of Σ⁻¹, if other series are ignored.
    """
    p, lags = fit.order, np.arange(-fit.order, fit.order + 1)
    padded = np.pad(_own_filters(fit), ((0, 0), (2 * p, 2 * p)))
    first, second = padded[pairs[:, 0]], padded[pairs[:, 1]]
    u, term = lags[:, None] + 2 * p, np.arange(p + 1)
    now = second[:, u + term] @ first[:, 2 * p + term, None]
    return np.concatenate([second[:, u + term[:0:-1]], now, first[:, 4 * p - u + term[1:]]], axis=2)


@dataclass(frozen=True)
class VarianceFactors:
    """The factors that one fit's tests and errors use.

    Attributes
    ----------
    noise : Unevenness
        All ones for classical errors, unless the rows were weighted.
    shares : ndarray of shape (p + 1, d, d)
        How well each entry is observed. The variance of an estimate is divided by its share, and
        that of a score is multiplied by it, since EM fills gaps in with no misfit.
    """

    noise: Unevenness
    shares: Floats

    @classmethod
    def of(cls, result: FitResult, robust: bool) -> "VarianceFactors | None":
        """Combine the factors of a fit's noise, weights, gaps and centring, or return None."""
        noise, shares = result.unevenness if robust else None, result.entry_shares
        if noise is None and shares is None and result.weighting is None and not result.centring:
            return None
        ones = np.ones(result.inverse_covariances.shape)
        noise = noise or Unevenness(ones, ones, 0.0, False)
        extra = weight_factors(result, robust, result.process.order)[:, None, None]
        shares = ones if shares is None else shares
        if result.centring:
            left, added = centring_factors(result.process, result.centring)
            shares, extra = shares * left, extra * added
        inverse, coef = noise.inverse * extra, noise.coef * extra
        return cls(noise._replace(inverse=inverse, coef=coef), shares)

    @property
    def of_coef_terms(self) -> Floats:
        """The ``(p + 1, d, d)`` factors of the noise covariance and of the coefficients' terms."""
        return self.noise.coef / self.shares

    def of_coef(self, past_precision: Floats) -> Floats:
        """Return the factors of the coefficients, in their shape."""
        weights = matrix_power(own_precisions(past_precision, self.shares.shape[1]), 0.5) ** 2
        weights /= weights.sum(axis=2, keepdims=True)
        return np.einsum("juv,vij->uij", weights, self.noise.coef[1:]) / self.shares[1:]

    def of_inverse(self, fit: YuleWalker) -> Floats:
        """Return the factors of Γⁱ for uneven noise alone, in its shape."""
        d = fit.n_series
        pairs = np.vstack([pairs_of(complete_graph(d)), np.arange(d).repeat(2).reshape(d, 2)])
        block, weights = edge_block(pairs, fit.order), term_loadings(fit, pairs) ** 2
        mixed = (weights @ block.pick(self.noise.inverse)[:, :, None])[:, :, 0] / weights.sum(2)
        return block.entries().scatter(mixed.ravel(), self.shares.shape)

    def of_entries(self, tested: Bools, is_score: bool) -> Floats:
        """Return the factors of the entries marked in a lagged mask, without mirrors."""
        tested = tested.copy()
        tested[0] = np.triu(tested[0])
        factors, shares = (x[: len(tested)] for x in (self.noise.inverse, self.shares))
        return (factors * shares ** (1 if is_score else -1))[tested]

    def _statistics(
        self, z: Floats, axes: Floats, factors: Floats, shares: Floats, is_score: Bools
    ) -> tuple[Floats, Ints]:
        """Return the statistics and degrees of freedom of m tests of k components.

        The components `z`, ``(m, k)``, are standard normal under the classical theory. The
        orthonormal `axes`, ``(m, t, k)``, give them as combinations of t terms.
        """
        seen, turn = np.linalg.eigh(axes.swapaxes(1, 2) * shares[:, None] @ axes)
        kept = seen > LEAST_OBSERVED
        z = np.einsum("mk,mkl->ml", z, turn) * kept
        z *= np.where(kept, seen, 1) ** np.where(is_score, -0.5, 0.5)[:, None]
        axes = axes @ turn * kept[:, None]
        dropped = ~kept[:, None] * np.eye(kept.shape[1])
        variances, turn = np.linalg.eigh(axes.swapaxes(1, 2) * factors[:, None] @ axes + dropped)
        squares = np.einsum("mk,mkl->ml", z, turn) ** 2 / variances
        if df := max(self.noise.clusters - 1, 0):
            # A variance from few clusters makes a component Student's t. This makes it normal.
            squares = df * np.log1p(squares / df) * ((8 * df + 1) / (8 * df + 3)) ** 2
        return squares.sum(axis=1), kept.sum(axis=1)

    def coef_statistic(self, z: Floats, axes: Floats, cells: Ints) -> tuple[float, int]:
        """Return the Wald test of `cells` of ``coef.ravel()``; see `_statistics` for the rest."""
        factors, shares = (x[1:].ravel()[cells][None] for x in (self.noise.coef, self.shares))
        statistic, df = self._statistics(z[None], axes[None], factors, shares, np.zeros(1, bool))
        return float(statistic[0]), int(df[0])

    def edge_statistics(
        self, fit: YuleWalker, block: Block, y: Floats, blocks: Floats, is_score: Bools
    ) -> tuple[Floats, Ints]:
        """Return the tests of a block's chosen lags, where `y` has the covariance `blocks`."""
        whole = edge_block(block.pairs, fit.order)
        tested = np.ones(y.shape, dtype=bool) if block.chosen is None else block.chosen
        factors, shares = whole.pick(self.noise.inverse), whole.pick(self.shares)
        terms = np.linalg.pinv(term_loadings(fit, block.pairs))[:, :, block.lags + fit.order]
        statistic, df = np.zeros(len(y)), tested.sum(axis=1)
        for k in np.unique(df):
            at = np.flatnonzero(df == k)
            lags = np.nonzero(tested[at])[1].reshape(-1, k)
            covariance = blocks[at[:, None, None], lags[:, :, None], lags[:, None]]
            whiten = matrix_power(covariance, -0.5)
            z = (whiten @ y[at[:, None], lags, None])[:, :, 0]
            # The change of Γⁱ for each component: a score has the inverse of its covariance.
            changes = np.where(is_score[at, None, None], whiten, covariance @ whiten)
            moved = np.take_along_axis(terms[at], lags[:, None], axis=2) @ changes
            left, _, right = np.linalg.svd(moved, full_matrices=False)
            found = self._statistics(z, left @ right, factors[at], shares[at], is_score[at])
            statistic[at], df[at] = found
        return statistic, df
