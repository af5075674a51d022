"""The asymptotic covariance of a fit's estimates, on which all tests and intervals rest.

The estimate of the active entries of Γⁱ is asymptotically normal, with covariance ``2/n Ξ⁻¹``.
Here n is the effective rows, and Ξ the Hessian of Whittle's loss on those entries, which is twice
the matrix of that name in section 4.2 of [1]. Any other covariance follows by the delta method.
`covariance_factors` does the linear algebra.

The allowances for missing cells and for short recordings are our own. `variance_factors` adds
those for uneven noise and uneven gaps.

References
----------
.. [1] Eichler, M. (2006). Fitting graphical interaction models to multivariate time series.
   Proceedings of the 22nd Conference on Uncertainty in Artificial Intelligence.
.. [2] Lütkepohl, H. (2005). New Introduction to Multiple Time Series Analysis. Springer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import linalg

from gi_sklearn._fit import covariance_factors
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.unevenness import FEWEST_ROWS, matrix_power
from gi_sklearn._fit.variance_factors import VarianceFactors
from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._process.structure import Block, Structure, edge_block, quadratic_forms
from gi_sklearn._process.yule_walker import YuleWalker, block_toeplitz, residual_filter, yule_walker
from gi_sklearn._solvers.hessian import hessian_blocks, score_vector
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_choice

COV_TYPES = ("auto", "classical", "robust")

# A variance under this share of the unconstrained one is the rounding error of a difference:
# the graph fixes the value. The share is 1e-16 with room for a condition number of 1e6.
_ROUNDING = 1e-10

# Takes k changes of the coefficients, (k, d, p d) with the oldest lag first, and those of the
# noise covariance, (k, d, d) or None. Returns the sum over k of some quantities' squared slopes.
SquaredSlopes = Callable[[Floats, Any], Any]


def is_robust(result: FitResult, cov_type: str) -> bool:
    """Check `cov_type`, and say whether it gives this fit robust errors."""
    if check_choice(cov_type, "cov_type", COV_TYPES) == "auto":
        return result.unevenness is not None and result.unevenness.found
    if cov_type == "robust" and result.unevenness is None:
        raise ValueError(
            f"cov_type='robust' needs {FEWEST_ROWS} rows with an observed history, and a fit by a "
            "release that keeps their moments. Refit it, or use cov_type='classical'."
        )
    return cov_type == "robust"


@dataclass(frozen=True)
class Covariance:
    """The covariance of the estimates of one fit. Make it with `Covariance.of`.

    All is in terms of the series divided by `scale`. Nothing is factored until it is needed.

    Attributes
    ----------
    structure : Structure
    fit : YuleWalker
    sample : ndarray of shape (p + 1, d, d)
        The sample autocovariances.
    scale : ndarray of shape (d,)
        The series' standard deviations.
    n : float
        The sample size of variances and Wald statistics.
    n_score : float
        The sample size of score statistics. EM fills in missing cells under the model itself,
        which scales any misfit by the observed share, so this is n over that share squared.
    short_histories : ndarray of shape (p + 1,), or None
        The fit's `history_shares`, if the recordings are so short that their exact information
        takes the place of Ξ.
    factors : VarianceFactors or None
        What uneven noise or gaps do to each entry. `delta_method` and `coef_covariances` leave
        them to their callers.
    """

    structure: Structure
    fit: YuleWalker
    sample: Floats
    scale: Floats
    n: float
    n_score: float
    short_histories: Floats | None
    factors: VarianceFactors | None

    @classmethod
    def of(cls, result: FitResult, cov_type: str = "auto") -> "Covariance":
        """Return the covariance of a fit. The classical one assumes even, Gaussian noise."""
        factors = VarianceFactors.of(result, is_robust(result, cov_type))
        process, n = result.process, result.effective_rows
        scale = np.sqrt(result.sample_autocovariances[0].diagonal())
        units = np.outer(scale, scale)
        fit = yule_walker(process.autocovariances(process.order) / units)
        if fit is None:
            raise ValueError(
                "The model is too near singular for inference: the other series or the past give "
                "one series almost exactly. Refit without that series."
            )
        short, counted = covariance_factors.weigh_ends(result.structure, fit, result.history_shares)
        sample, n_score = result.sample_autocovariances / units, n / result.observed_share**2
        # Rows that are not counted are treated like missing cells, in both sample sizes.
        n, n_score = n * counted, n_score / counted
        return cls(result.structure, fit, sample, scale, n, n_score, short, factors)

    @cached_property
    def _active_factor(self) -> covariance_factors.ActiveFactor:
        return covariance_factors.ActiveFactor(self.structure, self.fit, self.short_histories)

    @cached_property
    def _factor(self) -> covariance_factors.ActiveFactor | covariance_factors.ZeroFactor:
        if self.short_histories is None and covariance_factors.has_few_zeros(self.structure):
            return covariance_factors.ZeroFactor(self.structure, self.fit)
        return self._active_factor

    @cached_property
    def past_precision(self) -> Floats:
        """C⁻¹, where C is the ``(p d, p d)`` covariance of p consecutive rows, oldest first."""
        past = self.fit.whitener[: -self.fit.n_series, : -self.fit.n_series]
        return past.T @ past

    def _sum(
        self,
        factor: covariance_factors.ActiveFactor | covariance_factors.ZeroFactor,
        squares: SquaredSlopes,
        size: int,
        noise: bool,
    ) -> Any:
        """Sum `squares` over the factor's directions, and scale the sum to n rows.

        Let A be the residual filter, and δT a direction's change of the covariance of p + 1 rows.
        The Yule-Walker equations give ``δcoef = (A δT)[:, :p d] C⁻¹`` and ``δΣ = A δT A'``.
        """
        errors, past, total = residual_filter(self.fit.coef), len(self.past_precision), 0.0
        width = None if noise else past
        changes = (errors @ block_toeplitz(x)[:, :width] for x in factor.directions())
        while batch := list(islice(changes, 1 + BATCH_CELLS // max(size, errors.size))):
            moved = np.array(batch)
            coef = moved[:, :, :past] @ self.past_precision
            total += squares(coef, moved @ errors.T if noise else None)
        return 2 / self.n * total

    def delta_method(
        self,
        squares: SquaredSlopes,
        size: int,
        noise: bool,
        unconstrained: Callable[[], Floats] | None = None,
    ) -> Any:
        """Return the variances of functions of the coefficients and the noise covariance.

        Parameters
        ----------
        squares : SquaredSlopes
        size : int
            How many numbers `squares` holds for each change, which limits the batches.
        noise : bool
            Whether `squares` needs the changes of the noise covariance.
        unconstrained : callable, optional
            Returns the variances on the complete graph, where they have a closed form.
            That saves most of the work for graphs with few absent edges.
        """
        if unconstrained is None or not self._factor.subtracts:
            return self._sum(self._active_factor, squares, size, noise)
        whole = unconstrained()
        variances = whole - self._sum(self._factor, squares, size, noise)
        return np.where(variances > _ROUNDING * whole, variances, 0)

    def _in_window(self, cells: Ints) -> tuple[Ints, Ints]:
        """Turn positions in ``coef.ravel()`` into those in a ``(d, p d)`` array, oldest first."""
        order, d, _ = self.fit.coef.shape
        return cells // d % d, (order - 1 - cells // d**2) * d + cells % d

    def _unconstrained(self, cells: Ints) -> Floats:
        """Return `coef_covariances` on the complete graph: the textbook ``Σ ⊗ C⁻¹ / n`` of [2]."""
        i, j = self._in_window(cells)
        noise = self.fit.noise / self.n
        return noise[i[:, :, None], i[:, None]] * self.past_precision[j[:, :, None], j[:, None]]

    def coef_covariances(self, cells: Ints) -> Floats:
        """Return ``(m, k, k)`` covariances, for m rows of k positions in ``coef.ravel()``."""
        at = self._in_window(cells)

        def products(coef: Floats, _: None) -> Floats:
            slopes = np.ascontiguousarray(coef.transpose(1, 2, 0)[at])
            return slopes @ slopes.transpose(0, 2, 1)

        total = self._sum(self._factor, products, cells.size, noise=False)
        return self._unconstrained(cells) - total if self._factor.subtracts else total

    def free_shares(self, cells: Ints) -> Floats:
        """Return how free the graph leaves each row of `cells`: from 0, if it fixes them, to 1.

        This is the largest ratio, over their combinations, of the variance to that on the complete
        graph.
        """
        whiten = matrix_power(self._unconstrained(cells), -0.5)
        return np.linalg.eigvalsh(whiten @ self.coef_covariances(cells) @ whiten)[:, -1]

    def inflation(self) -> tuple[Floats, Floats]:
        """Return what `factors` multiplies the variances of Γⁱ and of the coefficients by."""
        if (factors := self.factors) is None:
            return np.ones(self.sample.shape), np.ones(self.fit.coef.shape)
        return factors.of_inverse(self.fit) / factors.shares, factors.of_coef(self.past_precision)

    def variances(self) -> tuple[Floats, Floats]:
        """Return the variances of Γⁱ and of the coefficients, in their shapes; 0 where fixed."""
        # A variance that is found as a difference may round to just below zero.
        inverse = np.maximum(self._factor.inverse_variances(), 0) * self.structure.active
        coef = self.coef_covariances(cells := np.arange(self.fit.coef.size)[:, None])
        coef = np.where(coef > _ROUNDING * self._unconstrained(cells), coef, 0)
        of_inverse, of_coef = self.inflation()
        return 2 / self.n * inverse * of_inverse, coef.reshape(of_coef.shape) * of_coef

    def inverse_covariance(self) -> Floats:
        """Return the covariance of ``Γⁱ.ravel()``, before any `inflation`."""
        active = self.structure.active_entries()
        # Each cell gets the number, from 1, of its active entry. Mirror cells at lag 0 share one.
        numbers = active.scatter(np.arange(1, active.size + 1), self.sample.shape).ravel()
        matrix = self._factor.inverse_covariance()[np.ix_(numbers - 1, numbers - 1)]
        matrix[numbers == 0] = matrix[:, numbers == 0] = 0
        matrix *= 2 / self.n
        return matrix

    def pair_covariances(self, block: Block, unconstrained: bool) -> Floats:
        """Return the covariance of Γⁱ at each pair's `pair_values`, before any `inflation`.

        The entries must be active, unless `unconstrained` asks for that of the complete graph.
        """
        if unconstrained:
            return 2 / self.n * covariance_factors.complete_pair_blocks(self.fit, block)
        return 2 / self.n * self._factor.pair_blocks(block)

    def coef_statistics(self, cells: Ints) -> tuple[Floats, Ints]:
        """Return the Wald statistic that each row of `cells` is zero, and its degrees of freedom.

        The graph may fix some combinations of the coefficients, so their covariance V can be
        singular. With U that of the complete graph, the solutions of ``V x = s U x`` are
        uncorrelated combinations, and only those with s above rounding are tested.
        """
        statistic, df = np.zeros(len(cells)), np.zeros(len(cells), dtype=int)
        if cells.size:
            values = self.fit.coef.ravel()[cells]
            pairs = zip(self.coef_covariances(cells), self._unconstrained(cells), strict=True)
            for k, pair in enumerate(pairs):
                shares, axes = linalg.eigh(*pair)
                tested = shares > _ROUNDING
                z = values[k] @ axes[:, tested] / np.sqrt(shares[tested])
                statistic[k], df[k] = z @ z, tested.sum()
                if self.factors and df[k]:
                    terms = matrix_power(pair[1], 0.5) @ axes[:, tested]
                    statistic[k], df[k] = self.factors.coef_statistic(z, terms, cells[k])
        return statistic, df

    def edge_statistics(self, pairs: Ints, roughly: bool = False) -> tuple[Floats, Ints]:
        """Return the statistic that each pair has no edge, and its degrees of freedom.

        It is Wald's for the active lags of an edge, and the score statistic for all lags of an
        absent one. Both are ``n/2 y' B⁻¹ y``, for the y and B of `edge_blocks`.
        If the pairs are all edges, `roughly` takes the B of the complete graph. That needs no
        factorisation, and gives a lower bound.
        """
        structure = self.structure
        block, present = edge_block(pairs, structure.cross_order), structure.graph[*pairs.T]
        tested = block.pick(structure.active) | ~present[:, None]
        blocks = np.empty((*tested.shape, tested.shape[1]))
        if roughly:
            blocks[:] = hessian_blocks(self.fit, block)
        else:
            kinds = pairs[present], pairs[~present]
            blocks[present], blocks[~present] = self._factor.edge_blocks(*kinds)
        # An untested lag gets y = 0 and a unit variance, so that all blocks have one size.
        blocks = np.where(tested[:, :, None] & tested[:, None], blocks, np.eye(tested.shape[1]))
        y = block.pick(score_vector(self.fit, self.sample, structure)) * tested
        n = np.where(present, self.n, self.n_score)
        if self.factors:
            y, block = y * np.sqrt(n / 2)[:, None], block._replace(chosen=tested)
            return self.factors.edge_statistics(self.fit, block, y, blocks, ~present)
        return np.abs(n / 2 * quadratic_forms(blocks, y)), tested.sum(axis=1)
