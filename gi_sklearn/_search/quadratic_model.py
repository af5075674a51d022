"""Predict how log det Σ changes when entries are added or removed, from one fit.

A *unit* is what one move toggles: all k entries of an edge, or a single entry. To second order,
removing a unit raises the loss n log det Σ by its Wald statistic, and adding one lowers it by
its score statistic. With A the active entries and Z the zero ones, define::

    y[A] = 2 Γⁱ                      S[A, A] = -Ξ[A, A]⁻¹
    y[Z] = sample Γ - fitted Γ       S[A, Z] = -Ξ[A, A]⁻¹ Ξ[A, Z]
                                     S[Z, Z] = Ξ[Z, Z] - Ξ[Z, A] Ξ[A, A]⁻¹ Ξ[A, Z]

Then toggling any entries T, active or zero, changes log det Σ by about::

    -y[T]' S[T, T]⁻¹ y[T] / 2

S is Ξ after the sweep operator [1] has been applied to A. Since H = Ξ⁻¹, it can also be had
by sweeping H on Z, which is cheaper for dense graphs. As in stepwise regression, a further
sweep on T gives S and y after the move, so a whole sequence of moves is rated before any refit.

Applying this to inverse covariances, and the shortlist for wide data, are our own.

References
----------
.. [1] Goodnight (1979). A tutorial on the SWEEP operator. The American Statistician 33.
"""

from functools import cached_property

import numpy as np

from gi_sklearn._process.structure import (
    Block,
    Entries,
    edge_block,
    join,
    listed,
    pairs_of,
    quadratic_forms,
)
from gi_sklearn._search.incumbents import Fitted, Incumbents
from gi_sklearn._search.problem import Problem
from gi_sklearn._solvers.factorisation import BandFactor, Factor, ridged_cholesky, swept
from gi_sklearn._solvers.hessian import DenseHessian, hessian_blocks, random_gradient, score_vector
from gi_sklearn._solvers.information import Bands, Information
from gi_sklearn._solvers.newton_steps import band_cost, inflation, resolved_information
from gi_sklearn._utils import costs
from gi_sklearn._utils.typing import Floats, Ints

# This many random numbers estimate a variance to sqrt(2 / 20), about 30%: enough for a ranking.
_DRAWS = 20
# Up to this variance inflation the active entries explain too little to change the ranking.
_WEAK_INFLATION = 2
# From this many deferred rows, the product that applies them runs at full speed.
_DEFERRED = 128
# By bands, this many absent edges cost little to weigh.
_BAND_UNITS = 150


def _unit_blocks(matrices: Floats, k: int) -> Floats:
    """Return the diagonal blocks of ``(m, n k, n k)`` matrices, as ``(m n, k, k)``."""
    n = matrices.shape[-1] // k
    return np.einsum("miuiv->miuv", matrices.reshape(len(matrices), n, k, n, k)).reshape(-1, k, k)


class QuadraticModel:
    """S and y on a list of units, which are toggled one by one.

    S may consist of several independent bands, in each of which a unit has c coordinates. With one
    band, those are its k entries.

    Parameters
    ----------
    entries : Entries
        The units' entries, k at a time.
    y : ndarray of shape (n_bands, n_units, c)
    signs : ndarray of shape (n_units,)
        1 for a unit that a move would add, and -1 for one that it would remove.
    blocks : ndarray of shape (n_bands, n_units, c, c)
        The diagonal blocks of S.
    matrix : ndarray of shape (n_bands, n_units c, n_units c) or None
        S. Without it, moves are taken not to interact.
    """

    def __init__(
        self, entries: Entries, y: Floats, signs: Ints, blocks: Floats, matrix: Floats | None
    ) -> None:
        self.entries, self.signs, self.unit_size = entries, signs, entries.size // len(signs)
        self._y, self._blocks, self.n_bands = y, blocks.astype(float), len(y)
        self._matrix, self.interacts = matrix, matrix is not None
        # Sweeps of the matrix are deferred, since a move reads only a few of its rows.
        # Off the blocks, the current S is ``_matrix - _scaled' _rows``, over the rows in use.
        self._rows, self._scaled = np.empty((2, len(y), _DEFERRED + y.shape[2], y[0].size))
        self._n_used = 0

    @cached_property
    def singles(self) -> Floats:
        """What toggling each unit alone would add to log det Σ."""
        # The sign is known, and is imposed in case rounding has changed it.
        return -self.signs * np.abs(quadratic_forms(self._blocks, self._y)).sum(axis=0) / 2

    def _rows_of(self, unit: int) -> Floats:
        """Return a unit's rows of S, as ``(n_bands, c, n_units, c)``."""
        assert self._matrix is not None
        (n_bands, _, c), used = self._y.shape, slice(self._n_used)
        at = slice(unit * c, (unit + 1) * c)
        rows = self._matrix[:, at] - self._scaled[:, used, at].swapaxes(1, 2) @ self._rows[:, used]
        rows = rows.reshape(n_bands, c, -1, c)
        rows[:, :, unit] = self._blocks[:, unit]
        return np.asarray(rows)

    def toggle(self, unit: int) -> None:
        """Make one move, by sweeping S and y on the unit's block."""
        self.signs[unit] *= -1
        vars(self).pop("singles", None)
        if self._matrix is None:
            return
        n_bands, _, c = self._y.shape
        # With sI taken off the pivot block, a sweep is one low-rank update outside that block.
        # Any s only rescales the unit; one of the block's own size loses no digits.
        block = self._blocks[:, unit]
        inverse, s = np.linalg.inv(block), np.abs(np.einsum("bii->b", block))[:, None, None] / c
        rows = self._rows_of(unit)
        rows[:, :, unit] -= s * np.eye(c)
        scaled = inverse @ rows.reshape(n_bands, c, -1)
        self._y -= (self._y[:, unit, None] @ scaled).reshape(self._y.shape)
        self._blocks -= rows.transpose(0, 2, 3, 1) @ scaled.reshape(rows.shape).swapaxes(1, 2)
        self._blocks[:, unit] = -(s**2) * inverse
        new = slice(self._n_used, self._n_used + c)
        self._rows[:, new], self._scaled[:, new] = rows.reshape(scaled.shape), scaled
        self._n_used += c
        if self._n_used > _DEFERRED:
            scaled, rows = (x[:, : self._n_used] for x in (self._scaled, self._rows))
            dtype = self._matrix.dtype
            update = scaled.swapaxes(1, 2).astype(dtype) @ rows.astype(dtype)
            # Not in place: a factor may share the first matrix, and needs it for the refit.
            self._matrix, self._n_used = np.subtract(self._matrix, update, out=update), 0

    def together(self, sets: Ints) -> Floats:
        """Return what toggling each row of units would add to log det Σ; -1 pads a row."""
        assert self._matrix is not None
        (n_bands, _, c), used = self._y.shape, slice(self._n_used)
        at, real = (sets[:, :, None] * c + np.arange(c)).reshape(len(sets), -1), sets >= 0
        blocks = self._matrix[:, at[:, :, None], at[:, None]].astype(float, copy=False)
        if self._n_used:
            scaled, rows = (x[:, used].swapaxes(1, 2)[:, at] for x in (self._scaled, self._rows))
            blocks -= scaled @ rows.swapaxes(2, 3)
        for k, units in enumerate(sets.T):
            blocks[:, :, k * c : (k + 1) * c, k * c : (k + 1) * c] = self._blocks[:, units]
        # Padding gets the identity and y = 0, so that it adds nothing.
        real = real.repeat(c, axis=1)
        blocks = np.where(real[:, :, None] & real[:, None], blocks, np.eye(at.shape[1]))
        y = self._y.reshape(n_bands, -1)[:, at] * real
        return np.asarray(-quadratic_forms(blocks, y).sum(axis=0) / 2)

    def doubles(self, first: Ints) -> Floats:
        """Return about what toggling each of `first` with each unit would add to log det Σ.

        Unit i moves only along ``m(i) = S[i, i]⁻¹ y[i]``, which is exact for single entries.
        With ``a = m(i)' y[i]``, ``b = m(j)' y[j]`` and ``c = m(i)' S[i, j] m(j)``, the change is
        ``-a b (a + b - 2 c) / (a b - c²) / 2``. The result is ``(len(first), n_units)``.
        """
        assert self._matrix is not None
        m, used = np.linalg.solve(self._blocks, self._y[..., None])[..., 0], slice(self._n_used)
        at, along = first[:, None] * m.shape[2] + np.arange(m.shape[2]), m[:, first, None]
        scaled = (along @ self._scaled[:, used][:, :, at].transpose(0, 2, 3, 1))[:, :, 0]
        rows = (along @ self._matrix[:, at])[:, :, 0] - scaled @ self._rows[:, used]
        c = np.einsum("bijv,bjv->ij", rows.reshape(len(m), len(first), *m.shape[1:]), m)
        b = (m * self._y).sum(axis=(0, 2))
        a = b[first, None]
        return np.asarray(-(a * b) * (a + b - 2 * c) / (a * b - c**2) / 2)


def _shortlist(
    current: Fitted,
    xi: Information,
    factor: Factor | None,
    y: Floats,
    block: Block,
    k: int,
    size: int,
) -> Block:
    """Return the zero units of `block` that are likeliest to be worth adding.

    Exact score statistics of all units would cost too much on wide data. A unit's block of S
    is its block of Ξ less what the active entries explain, and the share that is left is
    estimated by simulation. The units are ranked twice: by that approximate score, and by its
    product with ``y' H y``, which measures a unit's worth once all others are added too.
    """
    structure, fit, _ = current
    zero, n_units = ~block.pick(structure.active), size // k
    if zero.sum() > n_units * k:
        whiten = np.linalg.inv(np.linalg.cholesky(_unit_blocks(xi.within(block), k)))

        def squared_norms(lagged: Floats) -> Floats:
            return ((whiten @ block.pick(lagged).reshape(-1, k, 1)) ** 2).sum(axis=(1, 2))

        score = squared_norms(y) * zero.ravel()[::k]
        related = inflation(fit) > _WEAK_INFLATION
        if related and factor and (inverse := factor.inverse_hessian(structure)):
            # A gradient with covariance H, times H[Z, Z]⁻¹, has the covariance S[Z, Z].
            # The seed comes from the model, so that searches repeat but rounds differ.
            rng = np.random.default_rng(structure.counts)
            draws = (random_gradient(fit, rng) * ~structure.active for _ in range(1 + _DRAWS // k))
            score /= sum(squared_norms(inverse(x)) for x in draws) + 1e-300  # Active units: 0 / 0.
        vectors, blocks = block.pick(y).reshape(-1, k), _unit_blocks(hessian_blocks(fit, block), k)
        joint = np.einsum("mu,muv,mv->m", vectors, blocks, vectors)
        by_score, by_both = np.argsort([-score, -score * joint], kind="stable").argsort()
        # The second ranking fills two places for each one of the first, as a rule of thumb.
        order = np.argsort(np.minimum(2 * by_score, by_both), kind="stable")
        zero.reshape(-1, k)[order[n_units:]] = False
    return block.only(zero)


def quadratic_model(
    state: Incumbents, problem: Problem, current: Fitted
) -> tuple[QuadraticModel, Factor | None]:
    """Return the model about a fit, from H or from Ξ, and the factor of Ξ if one was formed."""
    structure, fit, _ = current
    order, d, active = structure.order, structure.n_series, structure.active_blocks()[1]
    k = 1 if problem.select_lags else 2 * structure.cross_order + 1
    y = score_vector(fit, problem.sample, structure)
    allowed = edge_block(pairs_of(problem.allowed), structure.cross_order)
    addable = allowed.only(~allowed.pick(structure.active))
    # A shortlist of half the active entries keeps its cost a fixed share of a plan's. A matrix of
    # 400 costs a few milliseconds, and lets a sparse graph grow quickly.
    size = max(400, structure.n_parameters // 2)
    n_listed = min(addable.size, size)
    n_pairs, n_angles = d + structure.n_edges + n_listed // k, costs.default_n_angles(order)
    hessian_cost = costs.dense_hessian(structure.n_zero + active.size, order, d)
    xi_cost = costs.factor_information(n_pairs, structure.n_parameters, order, d, n_angles)
    exact_cost = min(hessian_cost, xi_cost + costs.sweep(active.size + n_listed))
    rough = k > 1 and exact_cost > problem.exact_plans
    by_bands = band_cost(structure, fit, exact_cost) if rough else np.inf
    matrix: Floats | None = None
    factor: Factor | None = None
    if by_bands == np.inf and hessian_cost == exact_cost < np.inf:
        # Entries that no move can add are swept with the other zero ones, and then dropped.
        barred = listed(~structure.toggled(addable.entries()).active)
        entries, n = join(addable.entries(), active.entries()), structure.n_zero
        hessian = DenseHessian(join(barred, entries), order, d)(fit)
        pivots = ridged_cholesky(hessian[:n, :n]) if n else hessian[:0, :0]
        matrix = -swept(pivots, hessian[n:, :n], hessian[n:, n:], barred.size)[None]
        state.work += hessian_cost + costs.sweep(entries.size)
    else:
        if by_bands < np.inf:
            factor, size = BandFactor(Bands(fit), structure), max(size, _BAND_UNITS * k)
        elif xi_cost < np.inf:
            factor = Factor(resolved_information(fit), structure)
        xi = factor.information if factor else resolved_information(fit)
        addable = _shortlist(current, xi, factor, y, allowed, k, size)
        entries = join(active.entries(), addable.entries())
        if factor:
            bands = factor.border(addable)
            matrix = np.array(bands) if len(bands) > 1 else bands[0][None]
            state.work += min(xi_cost, by_bands) + len(bands) * costs.sweep(len(bands[0]))
        state.work += _DRAWS / k * costs.product(order, d, len(xi.grid.angles))
    present = structure.active[entries][::k]
    y = y[entries].reshape(-1, k)
    y = factor.coordinates(y, present) if factor else y[None]
    if matrix is None:
        # Too large to factor. Unswept blocks of H and Ξ stand in, and understate every statistic.
        present_pairs, absent_pairs = (x._replace(chosen=None) for x in (active, addable))
        whole = hessian_blocks(fit, present_pairs), xi.within(absent_pairs)
        kept = (... if x.chosen is None else x.chosen.ravel() for x in (active, addable))
        blocks = np.concatenate([_unit_blocks(x, k)[y] for x, y in zip(whole, kept, strict=True)])
    else:
        blocks = _unit_blocks(matrix, y.shape[2])
    blocks = blocks.reshape(*y.shape, -1)
    return QuadraticModel(entries, y, np.where(present, -1, 1), blocks, matrix), factor
