"""The record of a directed fit, the covariance of its estimates, and its tables.

The coefficients and the noise's precision Ω are asymptotically independent. The first have the
information of `regression.information`. That of the free entries of Ω is::

    n (Σ[a, c] Σ[b, e] + Σ[a, e] Σ[b, c])    between the entries (a, b) and (c, e)

if an entry on the diagonal is counted in halves.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from gi_sklearn._arrows.regression import information, linked_noise, share_regressors
from gi_sklearn._fit.covariance import COV_TYPES, SquaredSlopes
from gi_sklearn._fit.robust import Weighting
from gi_sklearn._input.recordings import Centring
from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._process.structure import Structure, pairs_of, quadratic_forms
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.volatility import Volatility
from gi_sklearn._process.yule_walker import invert_lower, lag_sums, residual_filter, split_window
from gi_sklearn._utils.typing import Bools, Floats, Ints, Table
from gi_sklearn._utils.validation import check_choice, check_result_size


class ArrowFit(NamedTuple):
    """All that is kept of a `DirectedVAR`'s fit. The fields are part of the stored format.

    Those that are not described are as in a `FitResult`.

    Attributes
    ----------
    arrows, links : bool ndarray of shape (d, p d) and (d, d)
    scale : ndarray of shape (d,)
        The unit of each series in `past` and `gram`, which are about the process's centre.
    past, gram : ndarray of shape (p d,) and (p d, p d)
        The regressors' mean, and their products about it with those of any prior.
    factors : ndarray of shape (p + 1, d, d)
        What gaps, weights and centring multiply each variance by. Lag 0 is for the links.
    ratios : ndarray of shape (p + 1, d, d)
        White's variances, which allow for uneven noise, over the classical ones.
    first : ndarray of shape (p, d)
        The rows from which resamples start.
    """

    process: VARProcess
    arrows: Bools
    links: Bools
    scale: Floats
    past: Floats
    gram: Floats
    effective_rows: float
    factors: Floats
    ratios: Floats
    residual_correlations: Floats
    first: Floats
    state: tuple[Any, ...]
    converged: bool
    tightness: Floats | None
    weighting: Weighting | None
    volatility: Volatility | None
    centring: Centring | None

    @property
    def taper(self) -> float:
        """No row is tapered."""
        return 0.0

    @property
    def structure(self) -> Structure:
        """The inverse covariances that can differ from zero, which give the undirected graph."""
        taps = np.abs(residual_filter(1.0 * split_window(self.arrows)))
        active = lag_sums(taps, taps + self.links @ taps) > 0
        return Structure(self.process.order, self.process.order, active)

    @property
    def residual_df(self) -> Floats:
        """Each equation's rows less its parameters. A prior leaves at least half of them."""
        n = self.effective_rows
        return np.maximum(n - 1 - self.arrows.sum(axis=1), n / 2 * (self.tightness is not None))


class ArrowCovariance:
    """The counterpart of `Covariance`, in the same standardised units and with the same names."""

    def __init__(self, result: ArrowFit, cov_type: str = "auto") -> None:
        process, scale = result.process, result.scale
        self._result, self.scale, self.n = result, scale, result.effective_rows
        self._noise = process.noise_covariance / np.outer(scale, scale)
        self.fit = SimpleNamespace(order=process.order, n_series=len(scale))
        self.fit.coef = process.coef * scale / scale[:, None]
        self.fit.noise_factor = np.linalg.cholesky(self._noise)
        # Under even noise a ratio has the variance 8 / n, and "auto" asks for two deviations.
        limits = {"auto": 1 + 2 * np.sqrt(8 / self.n), "classical": np.inf, "robust": 0}
        self.robust = result.ratios > limits[check_choice(cov_type, "cov_type", COV_TYPES)]
        self.inflation = result.factors * np.where(self.robust, result.ratios, 1)
        self.factors = SimpleNamespace(of_coef_terms=self.inflation)

    @cached_property
    def past_precision(self) -> Floats:
        """The inverse of the regressors' covariance. It is padded, where none is an arrow."""
        used, gram = self._result.arrows.any(axis=0), self._result.gram / self.n
        # The ridge serves more regressors than rows, of which each equation has only a few.
        ridge = 1e-7 * (used.sum() >= self.n / 2 and not share_regressors(self._result.arrows))
        return np.linalg.inv(gram * np.outer(used, used) + np.diag(~used + ridge))

    @cached_property
    def _root(self) -> Floats:
        """R, for which R'R is the covariance of the arrows' coefficients."""
        matrix = information(self._result.gram, self._result.arrows, np.linalg.inv(self._noise))
        return invert_lower(np.linalg.cholesky(matrix))

    def coef_covariances(self, cells: Ints) -> Floats:
        """Return ``(m, k, k)`` covariances, for m rows of k positions in ``coef.ravel()``.

        Each row gets its arrows' mean `inflation`. One for each would undo the near cancelling of
        a persistent series' lags.
        """
        arrows, (order, d, _) = self._result.arrows, self.fit.coef.shape
        i, k = cells // d % d, (order - 1 - cells // d**2) * d + cells % d
        if share_regressors(arrows):
            found = self._noise[i[:, :, None], i[:, None]] / self.n
            found *= self.past_precision[k[:, :, None], k[:, None]]
        else:
            at = arrows.cumsum().reshape(arrows.shape)[i, k] - 1
            found = (self._root.T @ self._root)[at[:, :, None], at[:, None]]
        free = arrows[i, k]
        mean = (self.inflation[1:].ravel()[cells] * free).sum(axis=1) / free.sum(axis=1).clip(1)
        return np.asarray(found * free[:, :, None] * free[:, None] * mean[:, None, None])

    def coef_errors(self) -> Floats:
        """Return the coefficients' standard errors, in their shape and the data's units."""
        variances = self.coef_covariances(np.arange(self.fit.coef.size)[:, None])
        return np.sqrt(variances).reshape(self.fit.coef.shape) * self.scale[:, None] / self.scale

    def coef_statistics(self, cells: Ints) -> tuple[Floats, Ints]:
        """Return the Wald statistic that each row of `cells` is zero, and its count of arrows."""
        free = split_window(self._result.arrows).ravel()[cells]
        blocks = self.coef_covariances(cells) + ~free[:, None] * np.eye(cells.shape[1])
        values = self.fit.coef.ravel()[cells]
        statistics = quadratic_forms(blocks, values) if cells.size else np.zeros(len(cells))
        return statistics, free.sum(axis=1)

    def _precision_changes(self, batch: int) -> Iterator[Floats]:
        """Yield changes of Ω, ``(batch, d, d)`` at a time, whose squares sum to its covariance."""
        noise, d = self._noise, len(self.scale)
        a, b = np.nonzero(np.triu(self._result.links | np.eye(d, dtype=bool)))
        check_result_size(4 * len(a) ** 2, "the number of links")
        matrix = noise[a][:, a] * noise[b][:, b] + noise[a][:, b] * noise[b][:, a]
        root = invert_lower(np.linalg.cholesky(self.n * matrix))
        for part in np.split(root, range(batch, len(root), batch)):
            changes = np.zeros((len(part), d, d))
            changes[:, a, b] = part
            yield changes + changes.transpose(0, 2, 1)

    def link_errors(self) -> Floats:
        """Return the standard errors of the partial correlations, as a ``(d, d)`` matrix."""
        precision, d = np.linalg.inv(self._noise), len(self.scale)
        variances = np.zeros((d, d))
        if self._result.links.sum() == d * (d - 1):
            variances += (1 - partial_correlations(self._noise) ** 2) ** 2 / self.n
        else:
            for changes in self._precision_changes(BATCH_CELLS // d**2 + 1):
                variances += (partial_slopes(precision, changes) ** 2).sum(axis=0)
        df = np.maximum(self._result.residual_df - self._result.links.sum(axis=1), 1)
        return np.sqrt(variances * self.inflation[0] * self.n / np.sqrt(np.outer(df, df)))

    def posterior_draws(self, count: int, rng: Any) -> Iterator[tuple[Floats, Floats]]:
        """Yield coefficients from their normal posterior, with a Wishart noise covariance."""
        arrows, scale, factor = self._result.arrows, self.scale, self.fit.noise_factor
        past = np.linalg.cholesky(self.past_precision / self.n).T
        for _ in range(count):
            change = factor @ rng.standard_normal(arrows.shape) @ past * arrows
            if not share_regressors(arrows):
                change[arrows] = rng.standard_normal(len(self._root)) @ self._root
            df = self.n + len(scale)
            noise = np.atleast_2d(stats.wishart.rvs(df, self._noise / df, random_state=rng))
            coef = self.fit.coef + split_window(change)
            noise = linked_noise(noise, self._result.links)
            yield coef * scale[:, None] / scale, noise * np.outer(scale, scale)

    def delta_method(
        self, squares: SquaredSlopes, size: int, noise: bool, unconstrained: Callable[[], Floats]
    ) -> Any:
        """Return the variances of functions of the parameters, as `Covariance` does."""
        arrows, d, total = self._result.arrows, len(self.scale), 0.0
        if arrows.all() and (self._result.links.sum() == d * (d - 1) or not noise):
            return unconstrained()
        batch = BATCH_CELLS // max(size, arrows.size) + 1
        for part in np.split(self._root, range(batch, len(self._root), batch)):
            changes: Floats = np.zeros((len(part), *arrows.shape))
            changes[:, arrows] = part
            total += squares(changes, np.zeros((1, d, d))) if len(part) else 0
        for changes in self._precision_changes(batch) if noise else ():
            still = np.zeros((len(changes), *arrows.shape))
            total += squares(still, self._noise @ changes @ self._noise)
        return total


def partial_correlations(covariance: Floats) -> Floats:
    """Return the correlation of each two variables given all others, with a diagonal of 1."""
    scale = np.sqrt(covariance.diagonal())
    precision = np.linalg.inv(covariance / np.outer(scale, scale))
    partial = -(precision + precision.T) / 2 / np.outer(*[np.sqrt(precision.diagonal())] * 2)
    np.fill_diagonal(partial, 1)
    return np.asarray(partial)


def partial_slopes(precision: Floats, changes: Floats) -> Floats:
    """Return how far some small `changes` of a precision move its partial correlations."""
    own = np.einsum("kii->ki", changes) / precision.diagonal() / 2
    scale = np.sqrt(precision.diagonal())
    return (precision * (own[:, None] + own[:, :, None]) - changes) / np.outer(scale, scale)


def _estimates(coef: Floats, errors: Floats, df: Any, correlations: bool = False) -> Table:
    """Return columns with 95% intervals and t tests, for `correlations` on Fisher's scale."""
    centre, spread = (np.arctanh(coef), errors / (1 - coef**2)) if correlations else (coef, errors)
    ends = centre + np.outer([-1, 1], special.stdtrit(df, 0.975) * spread)
    lower, upper = np.tanh(ends) if correlations else ends
    p_value = 2 * special.stdtr(df, -np.abs(centre) / spread)
    return {"coef": coef, "std_error": errors, "lower": lower, "upper": upper, "p_value": p_value}


def arrow_table(labels: Sequence[Any], kept: Bools, coef: Floats, errors: Floats, df: Any) -> Table:
    """Return the table of the ``(p, d, d)`` coefficients that are `kept`; `df` is by target."""
    j, i, u = np.nonzero(kept.T)
    names = {"source": [labels[x] for x in j.tolist()], "target": [labels[x] for x in i.tolist()]}
    df = np.broadcast_to(df, len(labels))[i]
    return names | {"lag": u + 1} | _estimates(coef[u, i, j], errors[u, i, j], df)


def link_table(
    labels: Sequence[Any], kept: Bools, values: Floats, errors: Floats, df: Any
) -> Table:
    """Return the table of the ``(d, d)`` partial correlations that are `kept`."""
    pairs = pairs_of(kept)
    edges = [(labels[a], labels[b]) for a, b in pairs.tolist()]
    return {"edge": edges} | _estimates(values[*pairs.T], errors[*pairs.T], df, correlations=True)
