"""Follow a network over time, and test whether it has changed.

Both tests rest on the likelihood's scores. Let z be the one-step errors less their block's mean and
over their local size, so that neither a shift nor a burst is a change. With ``u = R⁻¹ z`` for the
noise's correlations R, a pair (a, b) has the scores::

    u(t, a) u(t, b),    z(t, a) u(t - k, b),    z(t, b) u(t - k, a)    for k = 1..p

Their means stay constant while the pair's link and arrows do. They are summed in blocks, and each
cut between blocks gives each pair a χ² for the difference between its two sides. The largest χ²
shows a change at few pairs, and the sums over the graph's edges and over all pairs show a slight
one at many. Permuting the blocks calibrates the three together. The method is our own.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from gi_sklearn._base.inner_model import fitted_forecaster, fitted_model, stationary_data
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._messages import collected, warn
from gi_sklearn._process.structure import complete_graph, pairs_of
from gi_sklearn._process.var_process import random_source
from gi_sklearn._process.volatility import given_others
from gi_sklearn._utils import validation
from gi_sklearn._utils.bounds import moving_sums, positions
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.typing import Floats, Ints, Table
from gi_sklearn.inference._strengths import edge_strengths

# Blocks this long hold most of what dependence the scores have. The local size takes twice as many
# rows. Removing a block's mean costs about 5% of the power.
_SHORTEST_BLOCK = 20


def rolling_strengths(
    model: Any, X: Any, window: int, step: int | None = None, *, signed: bool = False
) -> Any:
    """Refit the model's graph in moving windows, and return each edge's strength in each.

    Parameters
    ----------
    model : fitted estimator
        Its graph, order and adjustments are kept. A search in each window would mostly show noise.
    X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        No window spans two recordings.
    window : int
        The rows in a window. A strength has an error of about one over its root.
    step : int, optional
        The rows from one window to the next; by default a quarter of a window.
    signed : bool, default=False
        As in `edge_strengths`.

    Returns
    -------
    Bunch
        ``edges``; the ``row`` and the ``time`` at which each window ends; and ``strengths``, of
        shape (n_windows, n_edges).
    """
    fitted, series = stationary_data(model, X, None)
    window = validation.check_count(window, "window", 2, series.longest)
    step = max(window // 4, 1) if step is None else validation.check_count(step, "step", 1)
    stops = [x for a, b in pairwise(series.bounds) for x in range(b, a + window - 1, -step)[::-1]]
    refit, rows = fitted._refittable(), replace(series, source=None, fading=None)
    pairs, failures = pairs_of(fitted.graph_), []
    found = np.full((len(stops), len(pairs)), np.nan)
    for k, stop in enumerate(stops):
        try:
            with collected():  # The fit to all rows has warned of the data.
                refit.fit(rows.rows(stop - window, stop))
                found[k] = edge_strengths(refit, signed)[*pairs.T]
        except ValueError as error:
            failures.append(error)
    if failures:
        text = f"{len(failures)} of {len(stops)} windows failed. The first: {failures[0]}"
        if len(failures) == len(stops):
            raise ValueError(text)
        warn("inference.failed_windows", failures=text)
    last = series.passed_rows[np.array(stops) - 1]
    return Bunch(edges=fitted.edges_, **_places(series.passed, last), strengths=found)


def _places(data: Recordings, rows: Ints) -> Table:
    """Return the numbers in the user's table, and the times, of some rows."""
    passed = np.arange(len(data.values))[data.kept]
    return {"row": np.searchsorted(passed, rows), "time": data.times(rows)}


def _shocks(errors: Floats, bounds: Ints, lags: int, graph: Any) -> Floats:
    """Return errors less what their neighbours' past predicts, over their local size.

    That regression weighs rows by the size. A coefficient that loud rows have put wrong would
    otherwise be a link in the quiet ones alone.
    """
    reach, depths = (bounds, _SHORTEST_BLOCK, _SHORTEST_BLOCK), positions(bounds)[:, None]
    counts = moving_sums(~np.isnan(errors), *reach).clip(1)

    def local(x: Floats) -> tuple[Floats, Floats]:
        x = np.nan_to_num(x - moving_sums(np.nan_to_num(x), *reach) / counts)
        sizes = np.sqrt(moving_sums(x**2, *reach) / counts)
        return x, np.where((sizes > 1e-3) & ~np.isnan(errors), sizes, np.nan)  # Not if frozen.

    centred, sizes = local(errors)
    past = np.stack([np.roll(centred, k, axis=0) * (depths >= k) for k in range(1, lags + 1)], 1)
    for j, weights in enumerate(np.nan_to_num(1 / sizes).T):
        design, target = past[:, :, graph[j]].reshape(len(past), -1), centred[:, j] * weights
        errors[:, j] -= design @ np.linalg.lstsq(design * weights[:, None], target, rcond=None)[0]
    return errors / local(errors)[1]


class _Scores:
    """The scores of all pairs in the rows of some `tables`, one after the other."""

    def __init__(self, model: Any, *tables: Any) -> None:
        fitted = fitted_model(model)
        seen = [fitted_forecaster(model)._observe(x, None) for x in tables]
        if fitted.n_features_in_ < 2:
            raise ValueError("A network needs two series or more. Fit the model to several.")
        self.parts = [x.data for x in seen]
        self._noise, self._lags = fitted.noise_covariance_, fitted.order_ or 1
        self.pairs = pairs_of(complete_graph(fitted.n_features_in_))
        bounds = np.cumsum([0, *np.concatenate([np.diff(x.bounds) for x in self.parts])])
        self._depths, errors = positions(bounds), np.vstack([x.errors().standardised for x in seen])
        errors[self._depths < seen[0].process.order] = np.nan
        self._shocks = _shocks(errors, bounds, self._lags, fitted.graph_)
        self._own = given_others(self._shocks, self._noise)[0]

    def of(self, start: int, stop: int, pairs: Ints) -> Floats:
        """Return the sums and the counts of the scores in some rows, as ``(2, pairs, 2 p + 1)``."""
        shocks, own, (a, b) = self._shocks[start:stop], self._own[start:stop], pairs.T
        seen, expected = 1.0 * ~np.isnan(shocks), given_others(shocks, self._noise)[2]
        # A moving mean would tie neighbouring blocks together, which many pairs add up to a change.
        rows = slice(max(min(start, stop - _SHORTEST_BLOCK), 0), stop)
        count = (~np.isnan(self._shocks[rows])).sum(axis=0).clip(1)
        shocks = shocks - np.nansum(self._shocks[rows], axis=0) / count
        own = own - seen * self._own[rows].sum(axis=0) / count
        found = [np.array([own.T @ own - expected, seen.T @ seen])[:, a, b]]
        for lag in range(1, self._lags + 1):
            at = np.flatnonzero(self._depths[start:stop] >= lag)
            past = self._own[start + at - lag]
            both = np.array([np.nan_to_num(shocks[at]).T @ past, seen[at].T @ (past != 0)])
            found += [both[:, a, b], both[:, b, a]]
        return np.stack(found, axis=2)

    def blocks(self, edges: Ints, pairs: Ints | None = None) -> Floats:
        """Return `of` for each block between some `edges`, as ``(2, blocks, pairs, 2 p + 1)``."""
        pairs = self.pairs if pairs is None else pairs
        size = len(edges) * len(pairs) * (2 * self._lags + 1)
        validation.check_result_size(8 * size, "the series or the order")
        return np.stack([self.of(a, b, pairs) for a, b in pairwise(edges)], axis=1)


def _edges(start: int, stop: int, most: int = 100) -> Ints:
    """Return those of equal blocks. More would find little more, and cost time."""
    count = min((stop - start) // _SHORTEST_BLOCK, most)
    return np.linspace(start, stop, count + 1).astype(int)


def _standardised(blocks: Floats) -> tuple[Floats, Floats]:
    """Return the blocks' centred sums, of total variance 1, and their shares of the rows."""
    shares = blocks[1] / blocks[1].sum(axis=0).clip(1)
    sums = blocks[0] - shares * blocks[0].sum(axis=0)
    return sums / (np.linalg.norm(sums, axis=0) + 1e-9), shares


def _chi_squares(sums: Floats, shares: Floats, before: Floats) -> Floats:
    """Return each pair's χ² for each cut. A row of `before` marks the blocks on one side."""
    side, share = (before @ x.reshape(len(x), -1) for x in (sums, shares))
    # A side that holds hardly any of a score's rows would make much of very little.
    side *= side / np.maximum(share * (1 - share), 0.02)
    blocks = side.reshape(len(before), *sums.shape[1:])
    return np.asarray(blocks @ np.ones(sums.shape[2], side.dtype))


class _Test(NamedTuple):
    """The best cut's statistic, in deviations of chance, and the pairs that it names."""

    statistic: float
    p_value: float
    cut: int
    pairs: Ints


def _permutation_test(blocks: Floats, cuts: Ints, graph: Any, level: float, rng: Any) -> _Test:
    """Test for a change after any of `cuts` blocks. `graph` marks the pairs that are edges."""
    sums, shares = (x.astype(np.float32) for x in _standardised(blocks))
    count = max(round(10 / level), 1000 // len(cuts))  # Ten draws lie beyond the level.
    places = [np.arange(len(sums)), *(rng.permutation(len(sums)) for _ in range(count - 1))]

    def statistics(place: Ints) -> Floats:
        chi = _chi_squares(sums, shares, (place < cuts[:, None]).astype(np.float32))
        return np.array([chi.max(axis=1), chi @ graph, chi.sum(axis=1)])

    by_cut = np.array([statistics(x) for x in places], dtype=float)
    largest = by_cut.max(axis=2)
    scores = (largest - largest.mean(axis=0)) / (largest.std(axis=0) + 1e-9)
    cut = int(cuts[by_cut[0, scores[0].argmax()].argmax()])
    chi = _chi_squares(sums, shares, 1.0 * (places[0] < cut)[None])[0]
    clear = np.count_nonzero(chi > np.quantile(largest[1:, 0], 1 - level))
    best = scores.max(axis=1)
    return _Test(best[0], np.mean(best >= best[0] - 1e-4), cut, np.argsort(-chi)[: max(clear, 1)])


def _located(scores: _Scores, edges: Ints, test: _Test) -> int:
    """Return the posterior median of a change's row, from the pairs that have changed."""
    fine = np.unique(np.linspace(edges[0], edges[-1], 401).astype(int))
    sums, shares = _standardised(scores.blocks(fine, scores.pairs[test.pairs[:10]]))
    deviance = _chi_squares(sums, shares, np.tri(len(sums))[:-1]).sum(axis=1)
    return int(fine[1 + np.searchsorted(special.softmax(deviance / 2).cumsum(), 0.5)])


def _check_rows(n_blocks: int, name: str, fewest: int) -> None:
    if n_blocks < fewest:
        raise ValueError(f"{name} has too few rows. Pass {fewest * _SHORTEST_BLOCK} or more.")


@one_blas_thread()
def change_points(model: Any, X: Any, *, level: float = 0.05, random_state: Any = None) -> Table:
    """Find when the dependence between series changed, and at which pairs.

    A change of mean or of volatility alone does not count. Once a change is found, the rows on each
    side of it are tested in turn. A slow drift shows as several changes.

    Parameters
    ----------
    model : fitted estimator
        It may have been fitted to `X`, or to other rows. Pairs with no edge are tested too.
    X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        At least 160 rows. Recordings are taken to follow each other.
    level : float in [0.001, 0.5], default=0.05
        The chance that each test finds a change where there is none.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    dict of columns, with a row for each change
        The first ``row`` after it, that row's ``time``, a ``p_value`` of at least a tenth of
        `level`, and the ``edges`` that clearly changed, or else the likeliest one.
    """
    level = validation.check_real(level, "level", 0.001, 0.5, "both")
    rng = random_source(random_state)
    scores, fitted = _Scores(model, X), fitted_model(model)
    graph, found, spans = fitted.graph_[*scores.pairs.T], [], [(0, len(scores.parts[0].values))]
    _check_rows(len(_edges(*spans[0])) - 1, "X", 8)
    while spans:
        if len(edges := _edges(*spans.pop())) <= 8:
            continue
        cuts = np.arange(2, len(edges) - 2, 1 + len(edges) // 30)
        test = _permutation_test(scores.blocks(edges), cuts, graph, level, rng)
        if test.p_value <= level:
            found.append((row := _located(scores, edges, test), test))
            spans += [(edges[0], row), (row, edges[-1])]
    found.sort(key=lambda x: x[0])
    return _places(scores.parts[0], np.array([row for row, _ in found], dtype=int)) | {
        "p_value": np.array([x.p_value for _, x in found]),
        "edges": [Vertices.of(fitted).edges(scores.pairs[x.pairs].tolist()) for _, x in found],
    }


@one_blas_thread()
def network_difference(model: Any, X: Any, other: Any, *, random_state: Any = None) -> Any:
    """Test that two data sets have the same network, as a whole.

    It finds slight differences at many pairs, which `difference_tests` would miss one by one. A
    difference of mean or of volatility alone does not count.

    Parameters
    ----------
    model : fitted estimator
        Best fitted to both data sets, as recordings.
    X, other : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
        At least 80 rows each. If both have four recordings or more, whole recordings are permuted,
        so subjects may differ within each set. A series that one set lacks is not compared.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    Bunch
        ``statistic``, in standard deviations of chance; ``p_value``, at least 0.001; and the
        ``edges`` that differ clearly at the 5% level, or else the likeliest one.
    """
    scores, fitted = _Scores(model, X, other), fitted_model(model)
    edges = [x.bounds for x in scores.parts]
    if min(map(len, edges)) <= 4:
        total = sum(x[-1] for x in edges)
        edges = [_edges(0, x[-1], max(100 * x[-1] // total, 4)) for x in edges]
    for name, x in zip(("X", "other"), edges, strict=True):
        _check_rows(len(x) - 1, name, 4)
    blocks, pairs = scores.blocks(np.append(edges[0], edges[0][-1] + edges[1][1:])), scores.pairs
    cut, rng = np.array([len(edges[0]) - 1]), random_source(random_state)
    test = _permutation_test(blocks, cut, fitted.graph_[*pairs.T], 0.05, rng)
    named = Vertices.of(fitted).edges(pairs[test.pairs].tolist())
    return Bunch(statistic=float(test.statistic), p_value=float(test.p_value), edges=named)
