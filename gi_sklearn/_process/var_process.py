"""The public `VARProcess`: a stationary VAR with known parameters, and what follows from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from sklearn.utils import check_random_state

from gi_sklearn._process import spectra, yule_walker
from gi_sklearn._process.recursion import moving_average, simulate, variance_shares
from gi_sklearn._utils import validation
from gi_sklearn._utils.typing import Complexes, Floats


def _checked(
    coef: ArrayLike, noise_covariance: ArrayLike, location: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    """Return the parameters as new float arrays, or raise an error that names the bad one."""
    noise = np.array(noise_covariance, dtype=float)
    if noise.ndim != 2 or noise.shape[0] != noise.shape[1] or not noise.size:
        raise ValueError(f"noise_covariance must have shape (d, d), got {noise.shape}.")
    d = len(noise)
    lags = np.array(coef, dtype=float)
    lags = lags if lags.size else np.zeros((0, d, d))
    if lags.shape[1:] != (d, d):
        raise ValueError(f"coef must have shape (order, {d}, {d}), got {lags.shape}.")
    mean = np.zeros(d) if location is None else np.array(location, dtype=float)
    if mean.shape != (d,):
        raise ValueError(f"location must have shape ({d},), got {mean.shape}.")
    for name, array in (("coef", lags), ("noise_covariance", noise), ("location", mean)):
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite; it holds NaN or infinity.")
    scale = np.sqrt(np.abs(noise.diagonal()))
    # Allow the asymmetry that rounding leaves in a computed covariance: half of the digits.
    asymmetric = np.abs(noise - noise.T) > 1e-8 * np.outer(scale, scale)
    if asymmetric.any() or yule_walker.cholesky(noise) is None:
        raise ValueError("noise_covariance must be symmetric and positive definite.")
    return lags, (noise + noise.T) / 2, mean


@dataclass(frozen=True, init=False, eq=False)
class VARProcess:
    """A stationary Gaussian vector autoregression. It is immutable and fits nothing.

    ``X(t) - location = Σ coef[u-1] @ (X(t-u) - location) + noise``

    Parameters
    ----------
    coef : array-like of shape (order, d, d)
        ``coef[u-1][i, j]`` is the effect of series j at lag u on series i. It must be
        stable. An empty array gives white noise.
    noise_covariance : array-like of shape (d, d)
        Symmetric and positive definite.
    location : array-like of shape (d,), optional
        The mean; zero by default.

    Attributes
    ----------
    coef, noise_covariance, location : ndarray
        Read-only copies of the parameters.
    order, n_series : int
        The number of lags, p, and of series, d.

    Notes
    -----
    The process of a `DirectedVAR` may have a root of 1 or more. It then has no mean, and `location`
    is the point at which it would rest. It gives responses, and refuses what needs stationarity.
    """

    coef: Floats
    noise_covariance: Floats
    location: Floats

    def __init__(
        self, coef: ArrayLike, noise_covariance: ArrayLike, location: ArrayLike | None = None
    ) -> None:
        lags, noise, mean = _checked(coef, noise_covariance, location)
        self._freeze(coef=lags, noise_covariance=noise, location=mean)
        self._freeze(_autocovariances=self._autocovariances)  # This refuses unstable coefficients.

    @classmethod
    def _from_fit(cls, coef: Floats, noise: Floats, mean: Floats, lagged: Floats) -> Self:
        """Wrap a Yule-Walker solution without checks, since it is stable by construction.

        `lagged` holds its autocovariances at lags ``0..p``, which saves the Lyapunov equation.
        """
        process = cls.__new__(cls)
        process._freeze(coef=coef, noise_covariance=noise, location=mean, _autocovariances=lagged)
        return process

    @classmethod
    def _from_regression(
        cls, coef: Floats, noise: Floats, centre: Floats, drift: Floats, start: Floats
    ) -> Self:
        """Wrap ``X(t) - centre = drift + Σ coef[u-1] @ (X(t-u) - centre) + noise``, of any roots.

        Near a unit root the mean lies far from the data. So forecasts work about the `centre`, and
        the first rows of a history have the autocovariances `start` about it.
        """
        process, scale = cls.__new__(cls), np.sqrt(noise.diagonal())
        pull = np.eye(len(noise)) - coef.sum(axis=0) * scale / scale[:, None]
        location = centre + scale * np.linalg.lstsq(pull, drift / scale, rcond=None)[0]
        process._freeze(coef=coef, noise_covariance=noise, location=location)
        process._freeze(_own_centre=centre, _own_drift=drift, _own_start=start)
        return process

    @property
    def _centre(self) -> Floats:
        return np.asarray(vars(self).get("_own_centre", self.location))

    @property
    def _drift(self) -> Floats:
        return np.asarray(vars(self).get("_own_drift", 0 * self.location))

    def _start(self, n_lags: int) -> Floats:
        """Return the autocovariances of a history's first rows, about the `_centre`."""
        own = vars(self).get("_own_start")
        return self.autocovariances(n_lags) if own is None else own[: n_lags + 1]

    @property
    def _largest_root(self) -> float:
        # At unit noise variance, series of very different sizes lose no digits.
        scale = np.sqrt(self.noise_covariance.diagonal())
        return float(np.abs(yule_walker.roots(self.coef * scale / scale[:, None])).max(initial=0))

    @cached_property
    def _autocovariances(self) -> Floats:
        """Those at lags ``0..p``."""
        # A unit root may be computed some tens of rounding errors below 1.
        if (radius := self._largest_root) >= 1 - 1e-14:
            raise ValueError(
                f"coef is not stable: it has a root of {radius:.6g}, not below 1. Spectra, moments "
                "and samples need a stationary process, as of the series' differences."
            )
        scale = np.sqrt(self.noise_covariance.diagonal())
        units, coef = np.outer(scale, scale), self.coef * scale / scale[:, None]
        return yule_walker.stationary_autocovariances(coef, self.noise_covariance / units) * units

    def _freeze(self, **arrays: Floats) -> None:
        """Set attributes to read-only copies, past the frozen dataclass's guard."""
        for name, array in arrays.items():
            self.__dict__[name] = np.array(array)
            self.__dict__[name].flags.writeable = False

    def __setstate__(self, state: dict[str, Floats]) -> None:
        self._freeze(**state)

    @property
    def order(self) -> int:
        """The number of lags."""
        return len(self.coef)

    @property
    def n_series(self) -> int:
        """The number of series, d."""
        return len(self.location)

    def _standardised(self) -> tuple[Floats, Floats, Floats]:
        """Return the scales, and the coefficients and noise factor at unit variance."""
        scale = np.sqrt(self._autocovariances[0].diagonal())
        factor = np.linalg.cholesky(self.noise_covariance) / scale[:, None]
        return scale, self.coef * scale / scale[:, None], factor

    def _angles(self, freqs: ArrayLike, fs: float) -> Floats:
        fs = validation.check_real(fs, "fs", 0)
        return 2 * np.pi * validation.check_frequencies(freqs, self.n_series, fs) / fs

    def _check_steps(self, steps: int, name: str = "steps", low: int = 0) -> int:
        steps = validation.check_count(steps, name, low, validation.MAX_STEPS)
        validation.check_result_size(steps * self.n_series**2, name)
        return steps

    def spectral_density(self, freqs: ArrayLike, fs: float = 1.0) -> Complexes:
        """Return the two-sided spectral density matrix.

        Parameters
        ----------
        freqs : array-like of shape (n_freqs,)
            In cycles per row, or in hertz with `fs`.
        fs : float, default=1.0
            Rows per second.

        Returns
        -------
        complex ndarray of shape (n_freqs, d, d)
            It integrates to the covariance over ``-fs/2..fs/2``.
        """
        scale, coef, factor = self._standardised()
        unit = spectra.spectral_matrix(coef, factor, self._angles(freqs, fs))
        return unit * (np.outer(scale, scale) / fs)

    def coherence(self, freqs: ArrayLike, fs: float = 1.0) -> Floats:
        """Return the squared coherence of each pair.

        Parameters
        ----------
        freqs : array-like of shape (n_freqs,)
            In cycles per row, or in hertz with `fs`.
        fs : float, default=1.0
            Rows per second.

        Returns
        -------
        ndarray of shape (n_freqs, d, d)
            Values in [0, 1].
        """
        _, coef, factor = self._standardised()
        unit = spectra.spectral_matrix(coef, factor, self._angles(freqs, fs))
        return spectra.squared_coherence(unit)

    def partial_coherence(self, freqs: ArrayLike, fs: float = 1.0) -> Floats:
        """Return the squared coherence of each pair, given all other series.

        Parameters
        ----------
        freqs : array-like of shape (n_freqs,)
            In cycles per row, or in hertz with `fs`.
        fs : float, default=1.0
            Rows per second.

        Returns
        -------
        ndarray of shape (n_freqs, d, d)
            Values in [0, 1]; zero at all frequencies where the graph has no edge.
        """
        _, coef, factor = self._standardised()
        whiten = solve_triangular(factor, np.eye(self.n_series), lower=True)
        root = whiten @ spectra.lag_polynomial(coef, self._angles(freqs, fs))
        return spectra.squared_coherence(spectra.gram(root.transpose(0, 2, 1)))

    def partial_correlations(self) -> Floats:
        """Return the correlation of each two values, given every other value at all times.

        This is ``-Γⁱ(u)[a, b] / √(Γⁱ(0)[a, a] Γⁱ(0)[b, b])`` for the inverse covariances Γⁱ.
        It has no units, and is zero beyond the order and where the graph has no edge.

        Returns
        -------
        ndarray of shape (order + 1, d, d)
            ``[u, a, b]`` pairs series a with series b, u rows earlier. The diagonal at
            lag 0 is 1.
        """
        _, coef, factor = self._standardised()
        eye = np.eye(self.n_series)
        taps = solve_triangular(factor, eye, lower=True) @ np.concatenate([eye[None], -coef])
        # Γⁱ(u) = Σ A(v)' Σ⁻¹ A(v + u), which is equation (7) of the paper.
        n, axes = len(taps), ([0, 1], [0, 1])
        inverse = np.array([np.tensordot(taps[: n - u], taps[u:], axes) for u in range(n)])
        scale = np.sqrt(inverse[0].diagonal())
        correlations: Floats = -inverse / np.outer(scale, scale)
        np.fill_diagonal(correlations[0], 1)
        return correlations

    def partial_directed_coherence(self, freqs: ArrayLike, fs: float = 1.0) -> Floats:
        """Return the squared partial directed coherence.

        This is ``|A_ij|² / Σ_k |A_kj|²`` for the lag polynomial ``A``. It depends on
        the series' units, so standardise series that have no common one.

        Parameters
        ----------
        freqs : array-like of shape (n_freqs,)
            In cycles per row, or in hertz with `fs`.
        fs : float, default=1.0
            Rows per second.

        Returns
        -------
        ndarray of shape (n_freqs, d, d)
            ``[k, i, j]`` is the flow from series j to series i. Columns sum to 1.
        """
        self._standardised()  # This refuses a process that is not stationary.
        power = np.abs(spectra.lag_polynomial(self.coef, self._angles(freqs, fs))) ** 2
        return np.asarray(power / power.sum(axis=1, keepdims=True))

    def autocovariances(self, n_lags: int) -> Floats:
        """Return ``Cov(X(t), X(t - u))`` for ``u = 0..n_lags``.

        Parameters
        ----------
        n_lags : int
            The largest lag.

        Returns
        -------
        ndarray of shape (n_lags + 1, d, d)
        """
        n_lags = self._check_steps(n_lags, "n_lags")
        return yule_walker.extend_autocovariances(self._autocovariances, self.coef, n_lags)

    def impulse_response(self, steps: int, orthogonal: bool = False) -> Floats:
        """Return the responses to a shock, from its own row to `steps` rows later.

        Parameters
        ----------
        steps : int
            The last step.
        orthogonal : bool, default=False
            Use uncorrelated shocks of unit variance, from the Cholesky factor of the
            noise covariance. These depend on the order of the series.

        Returns
        -------
        ndarray of shape (steps + 1, d, d)
            ``[h, i, j]`` is the response of series i, h rows after a shock to series j.
        """
        shocks = np.linalg.cholesky(self.noise_covariance) if orthogonal else None
        return moving_average(self.coef, self._check_steps(steps), shocks)

    def variance_decomposition(self, steps: int) -> Floats:
        """Split each forecast error variance among the orthogonal shocks.

        Parameters
        ----------
        steps : int
            The longest horizon.

        Returns
        -------
        ndarray of shape (d, steps, d)
            ``[i, h - 1, j]`` is shock j's share for series i at horizon h.
        """
        shocks = np.linalg.cholesky(self.noise_covariance)
        return variance_shares(self.coef, shocks, self._check_steps(steps, low=1))

    def sample(self, n_samples: int, random_state: Any = None) -> Floats:
        """Draw a path that is stationary from its first row.

        Parameters
        ----------
        n_samples : int
            The number of rows.
        random_state : int, RandomState or Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_samples, d)
        """
        n_samples = validation.check_count(n_samples, "n_samples", 1)
        validation.check_result_size(n_samples * self.n_series, "n_samples")
        rng = random_source(random_state)
        path = simulate(self.coef, self.noise_covariance, self._autocovariances, n_samples, rng)
        path += self.location
        return path


def random_source(random_state: Any) -> Any:
    """Return a Generator as it is, and anything else as scikit-learn reads it."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return check_random_state(random_state)
