"""What a fit can learn from: the observed segments, their orders, and their pairs of cells.

The entry (a, b, u) is learnt from the pairs of cells in which a is seen u rows after b. Gaps at
random thin all entries alike, and the effective rows allow for that. Empty nights thin the long
lags far more, and a late start thins the entries of one series.

EM fills the gaps from the fit itself, so an entry's expected moment looks as if it came from all
the rows, but is as noisy as its own pairs make it. Its likelihood ratio is then too large by the
rows over the pairs. The rules here, which allow for that, are our own.
"""

from dataclasses import replace

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import FEWEST_VALUES
from gi_sklearn._process.moments import lagged_products
from gi_sklearn._process.structure import Structure
from gi_sklearn._utils.bounds import pair_counts, per_row, positions, recording_of
from gi_sklearn._utils.typing import Bools, Floats, Ints

# This many empty rows end a recording. Little is lost by ignoring what links the two sides,
# and the estimate no longer depends on the length of the gap.
LONG_GAP = 50
# Gaps at random make the pairs of one entry fall short of the average by up to about this factor.
# It is a rule of thumb; ignoring so much keeps one penalty for all edges, which proofs prune by.
_CHANCE = 1.25
# An entry is estimated given the other series, so it needs pairs for each. With fewer than this,
# EM drifts to a singular fit or keeps the value that it started from. A rule of thumb.
_PAIRS_PER_SERIES = 5
# Any two pairs of values have a correlation of ±1.
_FEWEST_PAIRS = 3


def observed_segments(series: Recordings) -> tuple[Recordings, Ints | slice]:
    """Drop long gaps and the empty rows at the ends of recordings; return the rows left too."""
    if series.incomplete is None:
        return series, slice(None)
    empty = series.incomplete.copy()
    empty[empty] = np.isnan(series.values[empty]).all(axis=1)
    seen = np.flatnonzero(~empty)
    new_recording = np.diff(recording_of(seen, series.bounds)) > 0
    breaks = np.flatnonzero((np.diff(seen) > LONG_GAP) | new_recording)
    # A segment ends at each break; its first and last rows are observed ones.
    firsts, lasts = seen[np.append(0, breaks + 1)], seen[np.append(breaks, -1)]
    bounds = np.append(0, np.cumsum(lasts + 1 - firsts))
    if bounds[-1] == len(empty):
        return series, slice(None)
    rows = per_row(firsts, bounds) + positions(bounds)
    incomplete = series.incomplete[rows]
    values, marks = series.values[rows], incomplete if incomplete.any() else None
    return replace(series, values=values, bounds=bounds, incomplete=marks), rows


def largest_lag(series: Recordings) -> int:
    """Return the largest lag that the recordings and every column reach."""
    return min(series.longest, int(series.counts.min())) - 1


def rows_by_order(series: Recordings, max_order: int) -> Floats:
    """Return, for each order u, the length of one complete recording that is worth the data.

    That recording has as many pairs of rows u apart, after an allowance for missing cells.
    """
    rows = pair_counts(series.bounds, max_order) + np.arange(max_order + 1)
    return rows / len(series.values) * series.observed_rows


def history_shares(series: Recordings, order: int) -> Floats:
    """Return the shares of the rows that have 0, 1, ... and all `order` rows before them.

    The paper's estimate of one recording takes every history as complete.
    """
    reaching = pair_counts(series.bounds, order) if len(series.bounds) > 2 else np.ones(order + 1)
    return -np.diff(reaching, append=0) / reaching[0]


def needs_em(series: Recordings) -> bool:
    """Say whether the data is anything but one complete recording, or rows that fade."""
    return series.incomplete is not None or (len(series.bounds) > 2 and not series.fading)


def observed_pairs(values: Floats, bounds: Ints, order: int) -> Floats:
    """Return ``[u, a, b]``, how often a is observed u rows after b within a recording."""
    return lagged_products(~np.isnan(values), np.ones(len(values)), bounds, order, 0.0)


def unobserved(values: Floats, order: int) -> Bools:
    """Mark the entries ``[u, a, b]`` that gaps hide in one recording.

    Such an entry has hardly any pairs, or under a quarter of those that gaps at random would leave.
    A recording that is merely short has none.
    """
    bounds = np.array([0, len(values)])
    pairs, rows = observed_pairs(values, bounds, order), pair_counts(bounds, order)[:, None, None]
    shares = pairs[0].diagonal() / len(values)
    fewest = np.full(pairs.shape, _FEWEST_PAIRS)
    np.fill_diagonal(fewest[0], FEWEST_VALUES)
    return pairs < np.maximum(np.minimum(fewest, rows / 2), rows * np.outer(shares, shares) / 4)


class PairCoverage:
    """The pairs of cells behind each entry up to lag `order`."""

    def __init__(self, series: Recordings, order: int) -> None:
        # One over the share of the rows that have u rows before them in their recording.
        self._lengths = 1 / history_shares(series, order)[::-1].cumsum()[::-1]
        self._shares: Floats | None = None
        if series.incomplete is not None:
            pairs = observed_pairs(series.values, series.bounds, order)
            rows = pair_counts(series.bounds, order)
            self._pairs = pairs
            # The effective rows count the mean of the pairs at lag 0, so that is a share of 1.
            self._shares = pairs / (rows / rows[0] * pairs[0].mean())[:, None, None]
            # Where all entries have few pairs, the data is short, and none is singled out.
            few = pairs < _PAIRS_PER_SERIES * series.n_series
            self._known: Bools = ~(few & (self._shares < 0.5))

    def uneven_shares(self) -> Floats | None:
        """Return each entry's share of the usual pairs, or None if gaps thin all alike."""
        if self._shares is None or self._shares.shape[1] < 2:
            return None
        between = ~np.eye(self._shares.shape[1], dtype=bool)
        shares, pairs = self._shares[:, between], self._pairs[:, between]
        # A count is allowed three of its standard deviations. One that is zero counts as one.
        most = shares * (1 + 3 / np.sqrt(np.maximum(pairs, 1)))
        if _CHANCE * most.min() >= min(shares.max(), 1):
            return None
        return np.maximum(self._shares, 1 / self._pairs.max())

    def estimable(self, full: Structure) -> Structure:
        """Return the complete graph `full` without the entries that are hardly ever observed."""
        if self._shares is None:
            return full
        known = self._known[: full.order + 1]
        order = int(np.flatnonzero(known.any(axis=(1, 2))).max(initial=0))
        return Structure(order, order, known[: order + 1])

    def penalty_weights(self, full: Structure | None) -> tuple[Floats, Floats | None]:
        """Return `Problem.penalty_weights` and `Problem.surcharges`, for moments under `full`.

        Gaps inflate only the entries that `full` estimates. Any other is filled in as if it were
        zero, which understates its evidence.
        """
        if self._shares is None or full is None:
            return self._lengths, None
        shares, lags = np.ones_like(self._shares), slice(full.order + 1)
        shares[lags] = np.where(full.active & self._known[lags], self._shares[lags], 1)
        by_lag = 1 / shares.mean(axis=(1, 2), keepdims=True)
        by_lag[by_lag < _CHANCE] = 1
        between = ~np.eye(full.n_series, dtype=bool)
        more = np.where(between & (1 / shares > _CHANCE * by_lag), 1 / shares - by_lag, 0)
        surcharges = more * self._lengths[:, None, None] if more.any() else None
        return self._lengths * by_lag.ravel(), surcharges
