"""The smoothed periodogram: the nonparametric estimate in section 2 of Eichler's paper.

A smoothed periodogram with 2m degrees of freedom is about a complex Wishart matrix, so a partial
coherence that is truly zero has the distribution Beta(1, m - d + 1). Finding edges from partial
coherences is due to [1]. The allowances for tapers, short recordings, steep spectra and the
two ends of the frequency range are our own, as is the use of Rice's formula for the maximum.

References
----------
.. [1] Dahlhaus, R. (2000). Graphical interaction models for multivariate time series.
   Metrika 51, 157-172.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg, signal, special
from sklearn.utils import Bunch

from gi_sklearn._fit.estimation import fill_gaps
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._messages import warn
from gi_sklearn._process.moments import BATCH_CELLS, effective_rows, lagged_products, taper_weights
from gi_sklearn._process.spectra import resolving_grid, spectral_matrix, squared_coherence
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._screening.assumptions import refuse_unusable
from gi_sklearn._solvers.estimate import find_collinearity
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.typing import Complexes, Floats, Ints
from gi_sklearn._utils.validation import ROUNDING, check_frequencies, check_level, check_real
from gi_sklearn.inference._assumptions import TOLERABLE_MISSING

# The squared lag window falls as the fourth power of the lag. It is under 1e-7 beyond this many
# rows divided by the kernel's half-width.
_KERNEL_REACH = 20
# Rules of thumb: an autoregression of this order gives the slope of a spectrum under the kernel,
# and these points, in half-widths from its centre, integrate over it.
_SHAPE_ORDER, _OFFSETS = 4, np.linspace(-1, 1, 65)
# The height depends on the chance only through its logarithm, so a few rounds settle both.
_ROUNDS = 8
# Guards for a bandwidth with no degrees of freedom to spare: the Beta parameter stays positive,
# and the exponential finite. The thresholds are then 1.
_LEAST_SPARE, _LARGEST_EXPONENT = 1e-3, 50
# A rule of thumb for the VAR that fills gaps: a higher order follows finer peaks, but slows EM.
_FILLING_ORDER = 8
# Short recordings are padded until the kernel's half-width spans this many Fourier frequencies,
# so that a sum over those is close to the kernel's integral.
_POINTS_PER_WIDTH = 4
# A model's spectra are smoothed only to be drawn, which needs about this accuracy at their peaks.
# The cap on the angles bounds the time near a unit root.
_PEAK_ACCURACY, _MOST_ANGLES = 1e-3, 500


def _lag_variances(weights: Floats, bounds: Ints, width: float) -> Floats:
    """Return what the lags ±u add to the variance of a smoothed cross-spectrum of white noise.

    The inverse of their sum is half the estimate's equivalent degrees of freedom.
    """
    lengths, firsts, counts = np.unique(np.diff(bounds), return_index=True, return_counts=True)
    pairs = np.zeros(min(lengths[-1], int(_KERNEL_REACH / width)))
    for length, start, count in zip(lengths, bounds[firsts], counts, strict=True):
        squares = weights[start : start + length] ** 2
        products = signal.fftconvolve(squares, squares[::-1])[length - 1 :][: len(pairs)]
        pairs[: len(products)] += count * products
    x = 2 * np.pi * width * np.arange(1, len(pairs))
    pairs[1:] *= 2 * (3 * special.spherical_jn(1, x) / x) ** 2  # The parabola's lag window.
    return np.asarray(pairs / (weights @ weights) ** 2)


def _slope_effects(tapered: Floats, bounds: Ints, cycles: Floats, width: float) -> Floats:
    """Return two effects of sloping spectra at each frequency, as an array (2, n_freqs).

    Where a spectrum is steep, a few frequencies under the kernel outweigh the rest. The first
    row is the factor by which that raises the variance of a cross-spectrum. The second is the
    estimate's correlation with its own conjugate, which arises where the kernel overlaps its
    mirror image about frequency 0 or 1/2. Each series' shape is that of a short autoregression.
    """
    order = min(_SHAPE_ORDER, int(np.diff(bounds).max()) - 1)
    own = np.einsum("uii->iu", lagged_products(tapered, np.ones(len(tapered)), bounds, order))
    taps = np.array([linalg.solve_toeplitz(x, np.eye(order + 1)[0]) for x in own])
    kernel, found = 1 - _OFFSETS**2, []
    for centre in cycles:
        near = centre + width * _OFFSETS
        shapes = np.abs(taps @ np.exp(-2j * np.pi * np.outer(np.arange(order + 1), near))) ** -2
        power = (shapes / (shapes @ kernel)[:, None]).mean(axis=0) ** 2
        mirror = np.maximum(1 - (((near + centre + 0.5) % 1 - 0.5) / width) ** 2, 0)
        total = power @ kernel**2
        flat = kernel @ kernel / kernel.sum() ** 2  # The same total for a flat spectrum.
        found.append((total / flat, power @ (kernel * mirror) / total))
    return np.reshape(found, (-1, 2)).T


def thresholds(
    tapered: Floats, weights: Floats, bounds: Ints, cycles: Floats, width: float, level: float
) -> dict[str, Any]:
    """Return the degrees of freedom, and the partial coherences that absent edges stay under.

    At frequencies 0 and 1/2 the cross-spectrum is real, which halves both parameters of the Beta
    distribution. Near them the parameters are divided by 1 + c², where c is the estimate's
    correlation with its own conjugate.
    """
    variances = _lag_variances(weights, bounds, width)
    m, lags = 1 / variances.sum(), np.arange(len(variances))
    factor, sloped_overlap = _slope_effects(tapered, bounds, cycles, width)
    overlap = m * np.array([variances @ np.cos(4 * np.pi * f * lags) for f in cycles])
    shape = 1 / (1 + np.maximum(overlap, sloped_overlap) ** 2)
    spare = max(m - tapered.shape[1] + 1, _LEAST_SPARE)
    # Find the `chance` at one frequency that gives 1 - level over all. Excursions above a height
    # are about Poisson. Their mean number is chance times the sum of 2, for the ends of the range,
    # and Rice's count of upward crossings, which is roughness √(height / π).
    roughness, chance = np.pi * np.sqrt(m * variances @ lags**2), 1 - level
    for _ in range(_ROUNDS):
        height = np.expm1(min(-np.log(chance) / spare, _LARGEST_EXPONENT)) * spare
        chance = min(-np.log(level) / (2 + roughness * np.sqrt(height / np.pi)), 1 - level)
    other = shape * spare / np.maximum(factor, 1)
    single, joint = (special.betaincinv(shape, other, x) for x in (level, 1 - chance))
    return {"df": 2 * m, "threshold": single, "simultaneous_threshold": joint}


def _batches(tapered: Floats, bounds: Ints, least: int) -> Iterator[tuple[Floats, int]]:
    """Yield recordings as arrays (rows, recordings, d), and the size of their transform.

    Recordings under `least` rows are all transformed at that size. Only the sum of their
    outer products matters, so many of them are replaced by the few rows of a QR factor.
    """
    d, lengths = tapered.shape[1], np.diff(bounds)
    # Rounding the lengths up to powers of two leaves few distinct ones, and so few batches.
    rounded = np.minimum(2 ** np.ceil(np.log2(lengths)).astype(int), least)
    padded = np.where(lengths < least, rounded, lengths)
    for length in np.unique(padded):
        starts, rows = bounds[:-1][padded == length, None], np.arange(length)
        inside = rows < lengths[padded == length, None]
        recordings = tapered[np.where(inside, starts + rows, 0)] * inside[:, :, None]
        if len(recordings) > length * d:
            factor = np.asarray(np.linalg.qr(recordings.reshape(len(recordings), -1), mode="r"))
            recordings = factor.reshape(-1, length, d)
        size = max(int(length), least)
        count = max(BATCH_CELLS // (size * d), 1)
        for first in range(0, len(recordings), count):
            yield recordings[first : first + count].transpose(1, 0, 2), size


def _smooth(tapered: Floats, bounds: Ints, cycles: Floats, width: float) -> Complexes:
    """Sum the recordings' squared transforms under a parabolic kernel at each frequency.

    `cycles` and the half-`width` are in cycles per row. The result has shape (n_freqs, d, d).
    """
    d = tapered.shape[1]
    sums = np.zeros((len(cycles), d, d), dtype=complex)
    for batch, size in _batches(tapered, bounds, int(_POINTS_PER_WIDTH / width)):
        transform = fft.fft(batch, size, axis=0)
        for k, centre in enumerate(cycles * size):
            near = np.arange(np.ceil(centre - width * size), centre + width * size).astype(int)
            kernel = np.maximum(1 - ((near - centre) / (width * size)) ** 2, 0)
            values = transform[near % size].reshape(-1, d)
            sums[k] += (values.T * np.repeat(kernel / kernel.sum(), batch.shape[1])) @ values.conj()
    return sums


def _spectra(unit: Complexes, units: Floats) -> dict[str, Any]:
    """Return the density and both coherences of standardised spectral matrices."""
    partial = squared_coherence(np.linalg.pinv(unit, ROUNDING, hermitian=True))
    found = {"spectral_density": unit * units, "coherence": squared_coherence(unit)}
    return found | {"partial_coherence": partial}


@one_blas_thread()
def smoothed_model(process: VARProcess, freqs: Floats, bandwidth: float, fs: float) -> Any:
    """Return a process's spectra and coherences under the kernel of `smoothed_periodogram`.

    The periodogram estimates ``∫ K(λ - μ) f(μ) dμ``, and not f(λ) itself. A wide kernel K flattens
    peaks and spreads coherence to their sides, so this is what a true model would give.
    """
    scale, width = np.sqrt(process.noise_covariance.diagonal()), bandwidth / fs
    coef, units = process.coef * scale / scale[:, None], np.outer(scale, scale)
    factor = np.linalg.cholesky(process.noise_covariance / units)
    # The trapezoidal rule, on points that resolve both the model's peaks and the kernel.
    peaks = resolving_grid(coef, _PEAK_ACCURACY, _MOST_ANGLES).angles / (2 * np.pi)
    cycles = np.union1d(peaks, np.linspace(0, 0.5, int(_POINTS_PER_WIDTH / width) + 1))
    steps = np.diff(cycles, prepend=0) + np.diff(cycles, append=0.5)
    # The spectrum at -μ is the conjugate of that at μ, so each point has two weights.
    apart = (freqs[:, None] / fs - np.array([cycles, -cycles])[:, None] + 0.5) % 1 - 0.5
    kernel = np.maximum(1 - (apart / width) ** 2, 0) * steps
    here, mirrored = kernel / kernel.sum(axis=(0, 2))[:, None]
    unit = np.zeros((len(freqs), *units.shape), dtype=complex)
    n_batches = 1 + len(cycles) * units.size // BATCH_CELLS
    for part in np.array_split(np.arange(len(cycles)), n_batches):
        spectra = spectral_matrix(coef, factor, 2 * np.pi * cycles[part])
        unit.real += np.tensordot((here + mirrored)[:, part], spectra.real, 1)
        unit.imag += np.tensordot((here - mirrored)[:, part], spectra.imag, 1)
    return _spectra(unit, units / fs)


@one_blas_thread()
def smoothed_periodogram(
    X: Any,
    freqs: ArrayLike | None = None,
    *,
    bandwidth: float | None = None,
    taper: float = 0.1,
    fs: float = 1.0,
    groups: Any = None,
    level: float = 0.95,
) -> Any:
    """Estimate spectra, coherence and partial coherence without a model.

    The tapered periodogram is averaged under a parabolic kernel. Scales and shapes are
    those of the methods of `VARProcess`, so that the two compare directly. Partial coherences
    come from the inverse of the spectral matrix, as in [1]_.

    Parameters
    ----------
    X : array-like or DataFrame of shape (T, d)
        Missing cells are set to their expectations under a full VAR.
    freqs : array-like of shape (n_freqs,), optional
        By default 129 even steps from 0 to ``fs / 2``.
    bandwidth : float, optional
        The kernel's half-width, in the units of `freqs`. By default the kernel spans
        ``max(2 sqrt(T), 4 d)`` Fourier frequencies.
    taper : float in [0, 1], default=0.1
    fs : float, default=1.0
        Rows per second.
    groups : array-like of shape (T,), optional
        Labels of independent recordings, whose periodograms are pooled.
    level : float in (0, 1), default=0.95
        How often the partial coherence of a pair with no edge stays under the thresholds.

    Returns
    -------
    Bunch
        ``freqs``, ``bandwidth``, and ``spectral_density``, ``coherence`` and
        ``partial_coherence``, each of shape (n_freqs, d, d). ``df`` is the equivalent degrees
        of freedom where the spectra are flat. ``threshold`` holds at each frequency,
        and ``simultaneous_threshold`` at all of them at once; both have shape (n_freqs,).

    References
    ----------
    .. [1] Dahlhaus, R. (2000). Graphical interaction models for multivariate time series.
       Metrika 51, 157-172.
    """
    level = check_level(level)
    fs, taper = check_real(fs, "fs", 0), check_real(taper, "taper", 0, 1, "both")
    series = read_recordings(X, groups)
    refuse_unusable(series)
    d, weights = series.n_series, taper_weights(series.bounds, taper)
    n = effective_rows(weights)
    freqs = check_frequencies(np.linspace(0, fs / 2, 129) if freqs is None else freqs, d, fs)
    # The default is a rule of thumb: it narrows as the data grows, yet averages more terms.
    width = min(max(np.sqrt(n), 2 * d) / n, 0.5)
    if bandwidth is not None:
        width = check_real(bandwidth, "bandwidth", 0, fs / 2, "right") / fs
    # An average of fewer than d periodograms is singular, and with two more it inverts safely.
    if 2 * width * n < d + 2:
        # 1% is added, so that the bandwidth is still enough once rounded to three digits.
        enough = 1.01 * (d + 2) / (2 * n) * fs
        remedy = f"Set bandwidth={enough:.3g}." if enough < 0.495 * fs else "Pass fewer series."
        raise ValueError(
            f"A bandwidth of {width * fs:.3g} spans {2 * width * n:.1f} Fourier frequencies, "
            f"and partial coherences of {d} series need {d + 2}. {remedy}"
        )
    if (share := series.missing_share) > TOLERABLE_MISSING:
        warn("inference.missing_cells", share=share)
    values = series.values if series.incomplete is None else fill_gaps(series, _FILLING_ORDER)
    tapered = (values - values.mean(axis=0)) * weights[:, None]
    scale = np.sqrt((tapered**2).sum(axis=0))
    tapered /= scale
    if found := find_collinearity((tapered.T @ tapered)[None], n):
        raise ValueError(f"X is collinear in {series.name(found.columns)}. Drop what is redundant.")
    unit = _smooth(tapered, series.bounds, freqs / fs, width)
    spectra = _spectra(unit, np.outer(scale, scale) / (weights @ weights) / fs)
    limits = thresholds(tapered, weights, series.bounds, freqs / fs, width, level)
    return Bunch(freqs=freqs, bandwidth=width * fs, **spectra, **limits)
