"""Factor the information matrix Ξ on one model's active entries, and reuse it for nearby models.

A Newton step needs the inverse of the Hessian H on the zero entries z. Since Ξ is the inverse of
H on all entries, that is a Schur complement over the active entries a::

    H[z, z]⁻¹ = Ξ[z, z] - Ξ[z, a] Ξ[a, a]⁻¹ Ξ[a, z]

A sparse model has few active entries, so Ξ[a, a] is much the smaller matrix to factor.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from gi_sklearn._process.structure import Block, Structure, inner, join
from gi_sklearn._solvers.information import Bands, Information
from gi_sklearn._utils.typing import Bools, Floats

Solver = Callable[[Floats], Floats]


def ridged_cholesky(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a matrix that is positive definite but for rounding.

    If that fails, the diagonal is raised by the first of several ridges that succeeds. Only the
    lower triangle is read.
    """
    potrf, rounding = linalg.get_lapack_funcs("potrf", [matrix]), np.finfo(matrix.dtype).eps
    factor, info = potrf(matrix, lower=True)
    # In double precision the ridges run from 2e-14 to 7e-4 of the diagonal. Their spacing is a rule
    # of thumb, which trades failed attempts against a larger ridge than was needed.
    for ridge in (rounding**power for power in (0.875, 0.75, 0.625, 0.44, 0.2)):
        if info:
            factor, info = potrf(matrix + np.diag(ridge * np.abs(matrix.diagonal())), lower=True)
    if info or not factor[-1, -1] < np.inf:  # A NaN spreads to the last pivot.
        raise FloatingPointError("the Hessian is not positive definite")
    return np.asarray(factor)


def solve_factored(factor: Floats, right: Floats) -> Floats:
    """Solve a system for one vector, given its lower Cholesky factor."""
    trsv = linalg.get_blas_funcs("trsv", [factor])
    return np.asarray(trsv(factor, trsv(factor, right, lower=True), lower=True, trans=1))


def _mirror(lower: Floats) -> Floats:
    """Return the symmetric matrix that has this lower triangle."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def swept(factor: Floats, below: Floats, corner: Floats, n_fixed: int) -> Floats:
    """Apply the symmetric sweep operator [1]_ to the block A of ``[[A, B], [B', D]]``.

    The result is ``[[-A⁻¹, -A⁻¹B], [-B'A⁻¹, D - B'A⁻¹B]]``, without its first `n_fixed` rows and
    columns. Conventions for the signs vary.

    Parameters
    ----------
    factor : ndarray of shape (n, n)
        The lower Cholesky factor of A.
    below : ndarray of shape (m, n)
        B'.
    corner : ndarray of shape (m, m)
        D, of which only the lower triangle is read.
    n_fixed : int

    References
    ----------
    .. [1] Goodnight, J. H. (1979). A tutorial on the SWEEP operator. The American Statistician
       33, 149-158.
    """
    n, k = len(factor), len(factor) - n_fixed
    trsm = linalg.get_blas_funcs("trsm", [below])
    result = np.empty((k + len(below),) * 2, below.dtype)
    white = trsm(1.0, factor, below.T, lower=True) if n and len(below) else below.T
    result[k:, k:] = _mirror(corner) - white.T @ white
    if k:
        tail = np.asfortranarray(factor[n_fixed:, n_fixed:])
        result[:k, :k] = -_mirror(linalg.get_lapack_funcs("potri", [tail])(tail, lower=True)[0])
    if k and len(below):
        result[:k, k:] = trsm(-1.0, tail, white[n_fixed:], lower=True, trans_a=1)
        result[k:, :k] = result[:k, k:].T
    return result


class _Bordered:
    """The Cholesky factor of a matrix, which also solves after rows have been added or removed.

    Its diagonal is raised by the share `ridge`. The first `n_fixed` rows are never removed.
    """

    def __init__(self, matrix: Floats, n_fixed: int, ridge: float) -> None:
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + ridge))
        self._factor, self._n_fixed = ridged_cholesky(matrix), n_fixed
        self._border = self._swept = self._factor[:0]

    def border(self, below: Floats, corner: Floats) -> Floats:
        """Append the rows that may be added, and return the matrix `swept`."""
        self._border, self._swept = below, swept(self._factor, below, corner, self._n_fixed)
        return self._swept

    def solver(self, active: Bools) -> Solver:
        """Return a function that solves on the rows marked in `active`.

        Where those differ from the ones factored, the system is bordered: by a column for each
        added row, and a Lagrange multiplier that holds each removed one at zero. The Schur
        complement of that border is a submatrix of the swept one.
        """
        n = len(self._factor)
        removed, added = np.flatnonzero(~active[:n]), np.flatnonzero(active[n:])
        beside, toggled = self._border[added], np.append(removed, n + added) - self._n_fixed
        schur = None
        if len(toggled):
            schur = linalg.lu_factor(self._swept[np.ix_(toggled, toggled)], check_finite=False)

        def solve(right: Floats) -> Floats:
            result, known = np.zeros(len(right)), right[:n] * active[:n]
            result[:n] = solve_factored(self._factor, known)
            if schur is not None:
                remainder = np.append(-result[removed], right[n + added] - beside @ result[:n])
                solved = linalg.lu_solve(schur, remainder, check_finite=False)
                multipliers, new = np.split(solved, [len(removed)])
                known[removed] -= multipliers
                result[:n] = solve_factored(self._factor, known - new @ beside)
                result[n + added] = new
            return result * active

        return solve


class Factor:
    """The Cholesky factor of Ξ on a model's active entries, with its diagonal raised by `ridge`.

    Attributes
    ----------
    entries : Entries
        The active entries, each series' own first, and then any that `border` has added.
    is_rough : bool
        Whether Ξ is only approximated, to within about a tenth.
    """

    is_rough = False

    def __init__(self, information: Information, structure: Structure, ridge: float = 0.0) -> None:
        self._blocks = structure.active_blocks()
        self.information, self.entries = information, structure.active_entries()
        self._parts = [_Bordered(*x, ridge) for x in self._matrices()]

    def _matrices(self) -> Iterator[tuple[Floats, int]]:
        """Yield the independent blocks of Ξ, each with its rows for the series' own entries."""
        yield self.information.lower(self._blocks), self._blocks[0].size

    def _borders(self, absent: Block) -> Iterator[tuple[Floats, Floats]]:
        yield self.information.rows(absent, self._blocks), self.information.lower([absent])

    def border(self, absent: Block) -> list[Floats]:
        """Append candidate entries; return each block `swept`, without the series' own entries."""
        self.entries = join(self.entries, absent.entries())
        return [x.border(*y) for x, y in zip(self._parts, self._borders(absent), strict=True)]

    def coordinates(self, y: Floats, active: Bools) -> Floats:
        """Return a `score_vector` of shape (n_units, k) as that of each block, on a first axis."""
        return y[None]

    def _solver(self, active: Bools) -> Solver:
        """Return a function that solves with Ξ on the `entries` marked in `active`."""
        return self._parts[0].solver(active)

    def inverse_hessian(self, structure: Structure) -> Solver | None:
        """Return the product with ``H[z, z]⁻¹`` for a model, as a function of a lagged array.

        Return None if the model has an active entry that is not among `entries`.
        """
        entries, active = self.entries, structure.active[self.entries]
        if active.sum() < structure.n_parameters:
            return None
        solve = self._solver(active)

        def apply(residual: Floats) -> Floats:
            direction, product = residual, self.information(residual)
            # One round of iterative refinement mends the rounding that near-collinear series cause.
            # It is skipped if the first elimination left under 1e-4 of the quadratic form.
            for _ in range(1 if self.is_rough else 2):
                multipliers = solve(product[entries])
                remainder = abs(multipliers @ product[entries])
                if direction is not residual and remainder < 1e-4 * inner(residual, product):
                    break
                correction = entries.scatter(multipliers / entries.multiplicity, product.shape)
                direction = direction - correction
                product = self.information(direction)
            return product

        return apply


class BandFactor(Factor):
    """The factors of the `Bands` of a model of whole edges."""

    information: Bands
    is_rough = True

    def __init__(self, bands: Bands, structure: Structure, ridge: float = 0.0) -> None:
        self._pairs = np.vstack([x.pairs for x in structure.active_blocks()])
        # The sines of a series' own entries, and those at angle 0, are not used.
        self._own, self._cross = (_inverse(x) for x in (bands.own, bands.cross))
        super().__init__(bands, structure, ridge)

    def _matrices(self) -> Iterator[tuple[Floats, int]]:
        d = len(self._blocks[0].pairs)
        for band in range(len(self._own.T)):
            matrix = self.information.block(band, self._pairs, self._pairs)
            np.einsum("ii->i", matrix)[1 : 2 * d : 2] = 1
            yield matrix.T, 2 * d

    def _borders(self, absent: Block) -> Iterator[tuple[Floats, Floats]]:
        for band in range(len(self._parts)):
            below = self.information.block(band, absent.pairs, self._pairs)
            corner = self.information.block(band, absent.pairs, absent.pairs)
            yield below, corner

    def coordinates(self, y: Floats, active: Bools) -> Floats:
        """Return T'y for an active edge, whose y is in Γⁱ, and T⁻¹y for an absent one."""
        turned = np.where(active[:, None], y @ self.information.cross, y @ self._cross.T)
        return turned.reshape(len(y), -1, 2).transpose(1, 0, 2).copy()

    def _solver(self, active: Bools) -> Solver:
        (d, n_lags), k = (len(self._blocks[0].pairs), len(self._parts)), len(self._cross.T)
        pairs = np.append(np.ones(d, dtype=bool), active[d * n_lags :: k])
        solvers = [x.solver(pairs.repeat(2)) for x in self._parts]

        def solve(right: Floats) -> Floats:
            own, cross = right[: d * n_lags].reshape(d, -1), right[d * n_lags :].reshape(-1, k)
            turned = np.vstack([own @ self._own.T, cross @ self._cross.T])
            for band, solver in enumerate(solvers):
                part = turned[:, 2 * band : 2 * band + 2]
                part[:] = solver(part.ravel()).reshape(-1, 2)
            return np.append(turned[:d] @ self._own, turned[d:] @ self._cross)

        return solve


def _inverse(matrix: Floats) -> Floats:
    """Return the inverse of a matrix that is square but for columns of zeros, which stay zero."""
    used, inverse = matrix.any(axis=0), np.zeros(matrix.T.shape)
    inverse[used] = np.linalg.inv(matrix[:, used])
    return inverse
