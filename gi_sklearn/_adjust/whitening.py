"""Decorrelate one series' errors, so that regression can allow for their memory.

Each value is predicted from the last few that were observed in its recording, under an
autoregression. That is exact where nothing is missing, and nearly so around gaps. With
the errors' autocorrelations R among those earlier values, and r towards them, a value e with the
earlier ones e₋ becomes ``(e - r' R⁻¹ e₋) / sqrt(variance (1 - r' R⁻¹ r))``. Burg's method gives
the autoregression, which is therefore always stationary.

`Rows` passes over the whitened rows of all regressions, a chunk at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, sparse

from gi_sklearn._adjust.harmonics import NormalEquations
from gi_sklearn._adjust.terms import CHUNK_ROWS, Inputs, Term, chunks
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._utils.bounds import evenly, recording_of
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_result_size

# Values further apart than this many rows count as independent.
REACH = 256

# A day of hours and two lags more, which a daily pattern in the errors takes.
_LARGEST_ORDER = 26
# On long data AIC accepts lags that change nothing, so each must lower log variance by this much.
_SMALLEST_GAIN = 2e-4
# 100,000 values give autocorrelations to 0.003. Longer data is sampled in segments of 2,000.
_ENOUGH, _SEGMENT = 100_000, 2_000
# These affect only speed: the rows in one product with a band, and the windows held at once.
_BLOCK, _ROWS_AT_ONCE = 32, 128


def _runs(errors: Floats, bounds: Ints, count: int) -> Floats:
    """Return the errors with NaN between recordings; of very many, evenly spread segments."""
    runs = np.insert(errors, bounds[1:-1], np.nan)
    if count < 2 * _ENOUGH:
        return runs
    starts = range(0, len(runs), count // _ENOUGH * _SEGMENT)
    return np.concatenate([np.append(runs[at : at + _SEGMENT], np.nan) for at in starts])


def _reflections(runs: Floats) -> list[float]:
    """Return Burg's partial autocorrelations of the unbroken runs, to the order of least AIC."""
    whole = ~np.isnan(runs)
    forward = backward = np.where(whole, runs, 0.0)
    found, gains = [], [0.0]
    # Each coefficient needs ten values.
    for _ in range(min(_LARGEST_ORDER, int(whole.sum()) // 10)):
        whole = whole[1:] & whole[:-1]
        forward, backward = forward[1:] * whole, backward[:-1] * whole
        count, power = np.count_nonzero(whole), forward @ forward + backward @ backward
        if count < 10 or not power:
            break
        step = float(np.clip(2 * (forward @ backward) / power, -1 + 1e-9, 1 - 1e-9))
        forward, backward = forward - step * backward, backward - step * forward
        found.append(step)
        gains.append(gains[-1] - count * np.log1p(-(step**2)) - max(2, _SMALLEST_GAIN * count))
    return found[: int(np.argmax(gains))]


def _filtered(values: Floats, weights: Floats) -> Floats:
    """Return ``Σ weights[u] values[t - u]``, by products of blocks of rows with one band."""
    (n, width), order, rows = values.shape, len(weights) - 1, np.arange(_BLOCK)[:, None]
    padded = np.zeros((order + n + -n % _BLOCK, width))
    padded[order : order + n] = values
    band = np.zeros((_BLOCK, _BLOCK + order))
    band[rows, rows + np.arange(order + 1)] = weights[::-1]
    blocks = sliding_window_view(padded, _BLOCK + order, axis=0)[::_BLOCK].swapaxes(1, 2)
    return np.asarray(band @ blocks).reshape(-1, width)[:n]


class Whitener:
    """The whitening of errors with these partial autocorrelations and this variance."""

    def __init__(self, reflections: list[float], variance: float) -> None:
        self.order, self.variance = len(reflections), variance
        self.reflections = reflections
        self.correlations = lagged = np.zeros(REACH + 1)
        coef: Floats = np.zeros(0)
        lagged[0] = left = 1.0
        # The Levinson-Durbin recursion, run from partial to plain autocorrelations.
        for lag, step in enumerate(reflections, start=1):
            lagged[lag] = coef @ lagged[1:lag][::-1] + step * left
            coef, left = np.append(coef - step * coef[::-1], step), left * (1 - step**2)
        if reflections:  # The later ones follow the autoregression.
            later, past = lagged[self.order + 1 :], lagged[self.order : 0 : -1]
            state = np.correlate(coef, past, "full")[self.order - 1 :]
            later[:] = signal.lfilter([1], np.append(1, -coef), later, zi=state)[0]
        lagged[0] += 1e-10  # This keeps the errors of a pure cycle from being singular.

    @classmethod
    def of(cls, errors: Floats, bounds: Ints, n_fitted: float) -> "Whitener":
        """Fit to the centred residuals of a regression with `n_fitted` coefficients."""
        count = int(np.count_nonzero(~np.isnan(errors)))
        variance = float(np.nansum(errors**2)) / max(count - n_fitted, 1)
        return cls(_reflections(_runs(errors, bounds, count) / np.sqrt(variance)), variance)

    def variance_of_sum(self, counts: Ints) -> Floats:
        """Return the variance of the sum of `counts` errors in a row, ``Σ (n - |u|) Γ(u)``."""
        weights = np.maximum(counts[:, None] - np.arange(REACH + 1), 0)
        return self.variance * (2 * weights @ self.correlations - counts)

    def _weights(self, lags: Ints) -> Floats:
        """Return the weights of a value and of those `lags` before it, where 0 means absent."""
        # Gaps of one length leave the same patterns, and each is solved once.
        patterns = lags.astype(np.int16).view(f"V{2 * lags.shape[1]}").ravel()
        _, first, kind = np.unique(patterns, return_index=True, return_inverse=True)
        lags = lags[first, 1:]
        # An absent value is put far from all others, where it has no correlation and no weight.
        lags = np.where(lags > 0, lags, (2 + np.arange(self.order)) * (REACH + 1))
        correlations = np.append(self.correlations, 0)
        among = correlations.take(np.abs(lags[:, :, None] - lags[:, None, :]), mode="clip")
        toward = correlations.take(lags, mode="clip")
        coef = np.linalg.solve(among, toward[:, :, None])[:, :, 0]
        left = np.maximum(self.correlations[0] - (coef * toward).sum(axis=1), 1e-10)
        weights = np.column_stack([np.ones(len(lags)), -coef])
        return np.asarray(weights / np.sqrt(left * self.variance)[:, None])[kind]

    def whiten(self, values: Floats, times: Ints, first: int) -> tuple[Floats, Floats]:
        """Return the shocks of observed rows, and the weight of each row in its own shock.

        `times` rise, and by more than `REACH` between recordings. The rows before number `first`
        serve only as the past.
        """
        order, own = self.order, np.arange(first, len(times))
        if not len(own):
            return values[:0], np.zeros(0)
        # Rows with a whole past share the first set of weights. Each other row has its own.
        odd = own[(own < order) | (times[own] - times[np.maximum(own - order, 0)] != order)]
        places = odd[:, None] - np.arange(order + 1)
        window = np.maximum(places, 0)
        lags = times[odd, None] - times[window]
        lags *= (places >= 0) & (lags <= REACH)
        weights = self._weights(np.vstack([np.arange(order + 1), lags]))
        white, diagonal = _filtered(values, weights[0]), np.full(len(times), weights[0, 0])
        diagonal[odd] = weights[1:, 0]
        for part in np.array_split(np.arange(len(odd)), len(odd) // _ROWS_AT_ONCE + 1):
            white[odd[part]] = (weights[1 + part, None] @ values[window[part]])[:, 0]
        return white[first:], diagonal[first:]


class Noise(NamedTuple):
    """The model of the regressions' errors.

    Attributes
    ----------
    whiteners : dict
        By the number of the series. A pass skips the series that have none.
    scales : ndarray of shape (n_blocks, d)
    weights : ndarray of shape (T,), or None if the noise is even
    weight_slope : float
        A weight's logarithm falls by this much for each unit of its row's whitened error squared.
    """

    whiteners: dict[int, Whitener]
    scales: Floats
    weights: Floats | None = None
    weight_slope: float = 0.0


def sum_by(labels: Ints, n_labels: int, factors: Floats, values: Floats) -> Floats:
    """Return the sum of ``factors * values`` over the rows with each label."""
    if n_labels == 1:
        return (factors @ values)[None]
    places = (labels, np.arange(len(labels)))
    return np.asarray(sparse.csr_array((factors, places), shape=(n_labels, len(labels))) @ values)


@dataclass
class Rows:
    """The rows of the regressions. `holes` lists the series that miss a part of a season."""

    series: Recordings
    targets: Floats
    inputs: Inputs
    settings: Settings
    holes: Sequence[int] = ()

    @property
    def blocks(self) -> Ints:
        """The bounds of the blocks of rows that have a constant of their own."""
        return self.series.bounds if self.settings.per_recording else self.series.bounds[[0, -1]]

    def whitened(
        self, terms: Sequence[Term], used: list[Ints], noise: Noise
    ) -> Iterator[tuple[int, Ints, Floats, float]]:
        """Yield a series, some rows, their whitened ``[terms, target, 1]``, and log |whitening|."""
        blocks = self.blocks
        for j, rows, white, diagonal in self._unweighted(terms, used, noise.whiteners):
            if (noise.scales[:, j] != 1).any():
                white /= noise.scales[recording_of(rows, blocks), j, None]
            if noise.weights is not None:
                white *= np.sqrt(noise.weights[rows, None])
            yield j, rows, white, float(np.log(diagonal).sum())

    def _unweighted(
        self, terms: Sequence[Term], used: list[Ints], whiteners: dict[int, Whitener]
    ) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        bounds, differences = self.series.bounds, self.settings.differences
        wanted = np.unique(np.concatenate([used[j] for j in whiteners]))
        for start, stop in chunks(bounds[-1]):
            begin = max(start - REACH - int(differences.max()), 0)
            rows = np.arange(begin, stop)
            times = rows + REACH * recording_of(rows, bounds)
            design = self.inputs.design([terms[k] for k in wanted], slice(begin, stop))
            # Two more columns hold each target in turn, and the constant.
            ones = np.ones((len(design), 2))
            designs = {k: np.c_[np.diff(design, k, 0, design[:k]), ones] for k in set(differences)}
            for j, whitener in whiteners.items():
                target, values = self.targets[begin:stop, j], designs[differences[j]]
                values[:, -2], seen = target, np.flatnonzero(~np.isnan(target))
                if len(used[j]) < len(wanted):
                    values = values.take([*np.searchsorted(wanted, used[j]), -2, -1], axis=1)
                if len(seen) < len(rows):
                    values = values.take(seen, axis=0)
                first = int(np.searchsorted(seen, start - begin))
                yield j, rows[seen[first:]], *whitener.whiten(values, times[seen], first)
        for j, whitener in whiteners.items():
            if differences[j] == 1 and j in self.holes:
                yield j, *self._across_gaps([terms[k] for k in used[j]], j, whitener)

    def _across_gaps(
        self, terms: Sequence[Term], j: int, whitener: Whitener
    ) -> tuple[Ints, Floats, Floats]:
        """Return the rows after gaps, the whitened changes across them, and what whitened those.

        If a series is never seen at night, only these tell its daily cycle from its drift.
        """
        settings, levels = self.settings, self.series.values[:, j]
        seen = np.flatnonzero(~np.isnan(levels) & self.inputs.known(settings.exog_lags))
        recording = recording_of(seen, self.series.bounds)
        at = evenly(np.flatnonzero((np.diff(seen) > 1) & (np.diff(recording) == 0)), CHUNK_ROWS)
        levels = settings.scale_of(settings.modelled[[j]]).inward(levels[:, None])[:, 0]
        ends = (seen[at], seen[at + 1])
        before, after = (np.c_[self.inputs.design(terms, x), levels[x], x] for x in ends)
        deviation = np.sqrt(whitener.variance_of_sum(seen[at + 1] - seen[at]))
        return seen[at + 1], (after - before) / deviation[:, None], 1 / deviation

    def sums(
        self, terms: Sequence[Term], used: list[Ints], noise: Noise
    ) -> dict[int, NormalEquations]:
        """Return the normal equations of each series that has a whitener, from one pass."""
        blocks, n_blocks = self.blocks, len(self.blocks) - 1
        cells = sum((len(x) + 2) * (len(x) + 2 + n_blocks) for x in used)
        check_result_size(cells, "exog, exog_lags or seasons")
        products = {j: np.zeros((len(used[j]) + 1,) * 2) for j in noise.whiteners}
        totals = {j: np.zeros((n_blocks, len(used[j]) + 2)) for j in noise.whiteners}
        log_dets = np.zeros(len(used))
        for j, rows, white, log_det in self.whitened(terms, used, noise):
            if len(block := recording_of(rows, blocks)):
                first, stop = block[0], block[-1] + 1
                products[j] += (white.T @ white)[:-1, :-1]
                totals[j][first:stop] += sum_by(block - first, stop - first, white[:, -1], white)
                log_dets[j] += log_det
        sums = {}
        for j, product in products.items():
            total, seen = totals[j], totals[j][:, -1] > 0
            means = total[:, :-1] / np.where(seen, total[:, -1], 1)[:, None]
            centred, weights = product - means.T @ total[:, :-1], total[seen, -1]
            log_det = log_dets[j] - np.log(weights).sum() / 2
            first_block = means[seen.argmax()], float(weights[0])
            squares = product.diagonal()
            sums[j] = NormalEquations(used[j], centred, squares, *first_block, means, log_det)
        return sums
