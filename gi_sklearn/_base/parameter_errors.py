"""The errors of a fit's parameters, as the simulator of paths draws them.

**The mean function** is linear in its coefficients. If v(t) are a series' regressors after its
differences, and C their coefficients' covariance, the forecast of row T + s has the gradient::

    g(s) = v(T + s) - ρ(s) v(T),    summed over the steps once for each difference

Each path draws its own error δ of the coefficients from N(0, C), and moves by ``g(s)' δ``. ρ(s) is
the share of a lasting shift that the VAR passes on: the history holds the same error, and corrects
that share of it. That holds for the slow terms, the constant and the trend. The others have ρ = 0.

The slow terms are very unsure only if the series may be a random walk, whose history would correct
their errors. So they add no more than such a walk's variance has over the model's.

**The VAR.** With k coefficients in an equation and n rows, the variance is multiplied by
``(n + k + 1) / (n - k)``, as in Akaike's final prediction error. The variance itself is unsure, the
more so the more coefficients shape it, so each path draws its own from a χ² distribution.

A directed fit is a regression, whose coefficients' errors are drawn too. In each row they make the
error of that regression at the forecast's own regressors, which the VAR passes on as a shock.

**The scale**, if it is the deviation of the history's L values. Let V and Q be the mean correlation
and the mean squared one, over all pairs of them. Their variance is too small by the factor 1 - V,
and has about ``(1 - V)² / (Q - V²)`` degrees of freedom, which is L - 1 for white noise.

The series are treated one by one, and their draws have the noise's correlations. The method is our
own.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._arrows.result import ArrowFit
from gi_sklearn._fit.centring import MOST_LAGS
from gi_sklearn._fit.result import FitResult
from gi_sklearn._process.paths import normal_scores
from gi_sklearn._process.recursion import continue_windows
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import invert_lower
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import check_result_size

# Further ahead, the history is taken to correct nothing. That bounds the work, and errs wide.
_LONGEST_MEMORY = 500
# The slow terms may always add this share of a step's variance, as the mean of four values does.
_LEAST_ROOM = 0.25


class Regressors(NamedTuple):
    """One series' v in the last row of the history and the rows ahead, with the constant last.

    `covariance` is in the units of the process. `level` is the number of rows that give the
    constant, if it is not in there, and `scaled` says whether they give the units too.
    """

    rows: Floats
    covariance: Floats
    slow: Bools
    level: float = np.inf
    scaled: bool = False


def constant_only(steps: int, n_rows: float) -> Regressors:
    """Return the regressors of a series whose mean is that of `n_rows`."""
    return Regressors(np.ones((steps + 1, 1)), np.zeros((1, 1)), np.ones(1, dtype=bool), n_rows)


def _passed_on(process: VARProcess, steps: int) -> Floats:
    """Return ρ, of shape (steps, d)."""
    d, shares = process.n_series, np.zeros((steps, process.n_series))
    windows = np.repeat(np.eye(d)[:, None], process.order, axis=1)
    paths = continue_windows(process.coef, np.zeros(d), windows, min(steps, _LONGEST_MEMORY))
    shares[: paths.shape[1]] = np.einsum("jsj->sj", paths)
    return np.clip(shares, -1, 1)


def _gains(process: VARProcess, steps: int) -> Floats:
    """Return what each step adds to each forecast's variance, of shape (steps, d)."""
    responses = process.impulse_response(min(steps, _LONGEST_MEMORY))[:steps]
    gains = np.einsum("sij,sij->si", responses @ process.noise_covariance, responses)
    return np.pad(gains, ((0, steps - len(gains)), (0, 0)))


def _excess_of_a_random_walk(gains: Floats, n: float, degree: int) -> Floats:
    """Return what a series' variances would gain if no shock faded, and its trend were a drift.

    The drift has one degree less. Fitted to n rows that span -1 to 1, its variance at x is that of
    a step times ``Σ (2 k + 1) P_k(x)² / n``, for the Legendre polynomials P.
    """
    lasting, ahead = np.maximum.accumulate(gains), np.arange(1, len(gains) + 1)
    k = np.arange(max(degree, 1))[:, None]
    drift = ((2 * k + 1) * special.eval_legendre(k, 1 + 2 * ahead / n) ** 2).sum(axis=0) / n
    return (lasting - gains).cumsum() + lasting * (_LEAST_ROOM + ahead**2 * drift)


def _sample_variance(correlations: Floats, rows: float) -> tuple[float, float]:
    """Return its 1 - V and its degrees of freedom, from the autocorrelations at lags 1, 2, ..."""
    weights = 2 * np.maximum(rows - np.arange(1, len(correlations) + 1), 0) / rows**2
    v, q = (1 / rows + weights @ x for x in (correlations, correlations**2))
    return 1 - v, (1 - v) ** 2 / (q - v**2)


def _scale_errors(result: FitResult, regressors: list[Regressors]) -> tuple[Floats, Floats]:
    """Return the factor of each series' variance, and the reciprocal of its degrees of freedom."""
    factors, doubts = np.ones(len(regressors)), np.zeros(len(regressors))
    if regressors[0].scaled:
        own = np.einsum("uii->iu", result.process.autocovariances(MOST_LAGS))
        for j, correlations in enumerate(own[:, 1:] / own[:, :1]):
            share, df = _sample_variance(correlations, max(regressors[j].level, 2))
            # A corrected fit has put back what its own recordings lacked.
            centring = result.centring
            usual = _sample_variance(correlations, centring.lengths[j])[0] if centring else 1
            factors[j], doubts[j] = usual / share, 1 / df
    return factors, doubts


def _leverages(result: ArrowFit, differences: Ints, path: Floats) -> Iterator[Floats]:
    """Yield each equation's `ParameterErrors.shocks`."""
    for done in range(differences.max()):
        path = np.where(differences > done, np.diff(path, axis=0), path[1:])
    steps = len(path) - result.process.order
    past = (path / result.scale)[np.arange(steps)[:, None] + np.arange(result.process.order)]
    past, whitened = past.reshape(steps, -1) - result.past, {}
    for k, variance in zip(result.arrows, result.process.noise_covariance.diagonal(), strict=True):
        if (key := k.tobytes()) not in whitened:
            root = invert_lower(np.linalg.cholesky(result.gram[np.ix_(k, k)]))
            constant = np.full(steps, result.effective_rows**-0.5)
            whitened[key] = np.column_stack([constant, past[:, k] @ root.T])
        yield whitened[key] * np.sqrt(variance)


def draws(loadings: list[Floats], correlations: Floats, n_paths: int, *source: Any) -> Floats:
    """Return ``(n_paths, steps, d)`` draws of some `loadings`; `source` is for `normal_scores`."""
    most = max(x.shape[1] for x in loadings)
    check_result_size(n_paths * max(most, len(loadings[0])) * len(loadings), "steps or n_paths")
    normal = normal_scores(correlations, (n_paths, most), *source)
    return np.dstack([normal[:, : x.shape[1], j] @ x.T for j, x in enumerate(loadings)])


class ParameterErrors(NamedTuple):
    """The noise's variance is multiplied by `inflation`, and has `df` degrees of freedom.

    Each series' `loadings`, ``(steps, k)``, turn k independent normals into its mean's errors.
    Those in `shocks` give the errors that a directed fit's coefficients make in each row.
    """

    inflation: Floats
    df: Floats
    loadings: list[Floats]
    shocks: list[Floats]

    @classmethod
    def of(
        cls, result: Any, differences: Ints, regressors: Iterable[Regressors], path: Floats
    ) -> "ParameterErrors":
        """Return the errors of a fit's forecasts; `regressors` has an item for each series.

        `path` holds the last window of the process and the forecasts after it.
        """
        directed = isinstance(result, ArrowFit)
        steps = len(path) - result.process.order - differences.max()
        process, n, regressors = result.process, result.effective_rows, list(regressors)
        total = np.linalg.pinv(np.eye(process.n_series) - process.coef.sum(axis=0))
        long_run = np.einsum("ij,jk,ik->i", total, process.noise_covariance, total)
        shares, loadings = _passed_on(process, steps), []
        factors, doubts = _scale_errors(result, regressors)
        gains = None if differences.all() else _gains(process, steps)
        for j, (rows, covariance, slow, level, _) in enumerate(regressors):
            covariance = covariance.copy()
            # The residuals lack the swings that the slow terms took up. The errors of a fitted
            # mean function allow for that already, and those of a plain mean do not.
            covariance[-1, -1] += long_run[j] / level * (1 + slow.sum() * (not differences[j]))
            gradient = rows[1:] - np.outer(shares[:, j], rows[0] * slow)
            if directed and level == np.inf:  # Its own regression has the constant.
                gradient[:, -1] = 0
            for _ in range(differences[j]):
                gradient = gradient.cumsum(axis=0)
            if gains is not None and not differences[j]:
                of_slow = (gradient[:, slow] @ covariance[np.ix_(slow, slow)]) * gradient[:, slow]
                room = _excess_of_a_random_walk(gains[:, j], n, slow.sum() - 1)
                gradient[:, slow] /= np.sqrt(np.maximum(of_slow.sum(axis=1) / room, 1))[:, None]
            values, vectors = np.linalg.eigh(factors[j] * covariance)
            root = vectors * np.sqrt(values.clip(0)) @ vectors.T
            # With the constant first, the same normals serve the same terms of all series.
            loadings.append(np.roll(gradient @ root, 1, axis=1))
        if directed:
            k, shocks = n - result.residual_df, list(_leverages(result, differences, path))
        else:  # Shrinkage by s leaves a cross coefficient (1 - s)² of its variance.
            lagged, shocks = result.structure.active[1:].sum(axis=(0, 2)), []
            k = process.order + (lagged - process.order) * (1 - result.cross_shrinkage) ** 2
            k = np.minimum(k, n / 2)
            factors *= (n + k + 1) / (n - k)
        # The log of the variance s rows ahead has a variance of about (2 + 4 (s - 1) / 3) / n.
        df = (n - k) / (1 + 2 * np.minimum(k, np.arange(steps)[:, None] / 3))
        return cls(factors, np.maximum(df / (1 + df * doubts), 2), loadings, shocks)

    def sizes(self, n_paths: int, rng: Any) -> Floats:
        """Return draws of the factor by which the errors' size is misjudged."""
        # Wilson and Hilferty's cube gives a χ² of any degrees from one normal.
        variance = 2 / 9 / self.df
        root = 1 - variance + np.sqrt(variance) * rng.standard_normal((n_paths, 1, 1))
        return np.asarray(np.maximum(root, 1 / 9) ** -1.5)
