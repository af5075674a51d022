"""From checked rows to an `ArrowFit`: the order, the arrows and links, and then their estimate.

Gaps take EM. Choices are made on the windows that a complete VAR expects, since those favour no
arrow. A loose prior keeps that VAR regular, however many series it has.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from gi_sklearn._arrows import selection
from gi_sklearn._arrows.regression import Fit, Gaps, Windows, fit_given
from gi_sklearn._arrows.result import ArrowFit
from gi_sklearn._fit.centring import restored_moments
from gi_sklearn._fit.robust import SHARED_ORDER, learn_weights
from gi_sklearn._fit.segments import observed_pairs, observed_segments
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._messages import warn
from gi_sklearn._process.conditioning import final_state
from gi_sklearn._process.garch import Garch
from gi_sklearn._process.moments import bridged, lagged_products, shrink
from gi_sklearn._process.structure import complete_graph
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.volatility import Volatility
from gi_sklearn._process.yule_walker import block_toeplitz, split_window, window_coef
from gi_sklearn._screening import SAMPLE_ROWS
from gi_sklearn._screening.assumptions import cancel, check_assumptions
from gi_sklearn._solvers.em import MAX_ROUNDS
from gi_sklearn._solvers.estimate import LEAST_EIGENVALUE, degeneracy
from gi_sklearn._utils.bounds import evenly, pair_counts, per_row, positions
from gi_sklearn._utils.typing import Bools, Floats
from gi_sklearn._utils.validation import check_model_size


class Request(NamedTuple):
    """What the user has fixed. None is to be chosen.

    `arrows` is ``(q + 1, d, d)``: its first item holds at every lag, and item u at lag u.
    """

    order: int | None
    arrows: Bools | None
    links: Bools | None
    prior: bool
    robust: bool

    def arrows_at(self, order: int) -> Bools | None:
        """Return the fixed arrows of one order."""
        if (given := self.arrows) is None:
            return None
        padded = np.pad(given[1:], [(0, order + 1 - len(given)), (0, 0), (0, 0)])
        return window_coef(padded | given[0])

    def rows_needed(self, order: int) -> int:
        """Return the fewest windows that leave each equation an error, given its neighbours'."""
        arrows = self.arrows_at(order)
        if self.prior:
            return 3
        most = 0 if arrows is None else int(arrows.sum(axis=1).max())
        return most + (0 if self.links is None else degeneracy(self.links)) + 2


def _orders(segments: Recordings, request: Request) -> range:
    """Return the orders that compete, or refuse a request that the rows cannot meet."""
    listed = 0 if request.arrows is None else len(request.arrows) - 1
    lowest = listed if request.order is None else request.order
    check_model_size(lowest, segments.n_series)
    counts = pair_counts(segments.bounds, max(lowest, SHARED_ORDER))
    rows = counts * segments.counts.min() / len(segments.values)
    if rows[lowest] < (needed := request.rows_needed(lowest)):
        remedy = "Lower the order" if counts[lowest] < 3 else "Pass prior='minnesota', or list less"
        raise ValueError(
            f"At order {lowest} X has {rows[lowest]:.0f} observed rows (samples) with a full "
            f"history, but these arrows and links need {needed}. {remedy}, or pass more rows."
        )
    # An order competes if it keeps half the rows, and twice those that it needs.
    needs = (2 * (u + request.rows_needed(u)) for u in range(lowest, len(rows)))
    fit = [x >= max(rows[0] / 2, y) for x, y in zip(rows[lowest:], needs, strict=True)]
    return range(lowest, lowest + 1 + sum(fit[1:]) * (request.order is None))


class Rows:
    """The standardised rows of the segments that hold a window of some order."""

    def __init__(self, segments: Recordings, weights: Floats, order: int) -> None:
        lengths, self.order, self.series = np.diff(segments.bounds), order, segments
        self.centre, self.scale = np.nanmean(segments.values, 0), np.nanstd(segments.values, 0)
        if segments.fading:
            self.scale = np.sqrt(self.scale**2 + segments.fading.nugget)
        kept = per_row(lengths > order, segments.bounds)
        self.bounds, self.weights = np.append(0, lengths[lengths > order].cumsum()), weights[kept]
        values = (segments.values[kept] - self.centre) / self.scale
        self.missing, self.d = np.isnan(values), segments.n_series
        self.shares = np.ones((order + 1, self.d, self.d))
        if self.missing.any():
            pairs = observed_pairs(values, self.bounds, order).clip(1)
            self.shares = pairs / pair_counts(self.bounds, order)[:, None, None]
        self.values = np.nan_to_num(bridged(values, self.bounds))
        self.windows = Windows.of(self.values, self.weights, self.bounds, order)

    def start(self, n_lags: int) -> Floats:
        """Return the autocovariances that stand for a stationary process's in the first rows."""
        n, width = len(self.values), self.d * (n_lags + 1)
        sums = lagged_products(self.values, np.ones(n), self.bounds, n_lags)
        sums[0] += np.eye(self.d)  # This row of white noise serves a series with no value here.
        return shrink(sums / n, 0, width / (width + n))

    def estimate(self, m_step: Callable[[Windows], Fit], tol: float) -> Fit:
        """Fit by EM, until the windows move by under `tol` of the noise's size, and keep those."""
        fit = m_step(self.windows)
        if not self.missing.any():
            return fit
        start = block_toeplitz(self.start(self.order))[self.d :, self.d :]
        expected = Gaps(self.missing, self.bounds, self.order, start)
        for _ in range(MAX_ROUNDS):
            self.values, self.windows = expected(fit, self.values, self.weights)
            fit, last = m_step(self.windows), fit
            units = np.outer(*[np.sqrt(fit.noise.diagonal())] * 2)
            moved = np.abs(fit.noise - last.noise) / units
            if max(moved.max(), np.abs(fit.coef - last.coef).max(initial=0)) < tol:
                return fit
        return fit._replace(converged=False)

    def uncentred(self) -> Windows:
        """Return the windows with what centring each recording has taken from them."""
        if (centring := self.series.centring) is None:
            return self.windows
        coef, _, noise, _ = _complete_fit(self.windows)
        try:
            lagged = VARProcess(split_window(coef), noise).autocovariances(self.order)
        except ValueError:
            raise ValueError("Centred recordings need a stationary fit. Use differences.") from None
        restored = block_toeplitz(restored_moments(lagged, centring))
        return self.windows.plus(self.windows.n * restored)

    def ridge(self) -> float:
        """Warn of series that determine each other, and return what keeps their fit finite."""
        if self.series.fading:  # Such rows may be constant, and are not screened.
            return LEAST_EIGENVALUE
        lags = min(self.order, int(self.windows.n / 2 / self.d) - 1, 2)
        sizes, axes = np.linalg.eigh(self.windows.last(max(lags, 0)).products / self.windows.n)
        # Rounding leaves an exact relation about 1e-15, and the noise of a long trend far more.
        null = np.abs(axes[:, sizes < 1e-13]).max(axis=1, initial=0).reshape(-1, self.d).max(axis=0)
        if not null.any() or self.windows.n <= self.d:
            return 0.0
        columns, name = np.flatnonzero(null > 1e-3), self.series.name
        fields = {"shrinkage": LEAST_EIGENVALUE, "redundant": name(columns[-1:])}
        code = "collinear.own_mean" if cancel(self.values) else "collinear.redundant"
        warn(code, columns=name(columns), **fields)
        return LEAST_EIGENVALUE

    def white_ratios(self, fit: Fit, arrows: Bools, gram: Floats) -> Floats:
        """Return `ArrowFit.ratios`: how the squared errors and regressors are large together.

        Each regressor is taken less what the others of its equation explain.
        """
        rows = evenly(np.flatnonzero(positions(self.bounds) >= self.order), 4 * SAMPLE_ROWS)
        at, d = rows[:, None] + np.arange(-self.order, 1), self.d
        cells = self.values[at].reshape(len(at), -1) - self.windows.mean
        seen = 1.0 * ~self.missing[at].reshape(cells.shape)
        errors = (cells[:, -d:] - cells[:, :-d] @ fit.coef.T) * self.weights[rows, None] ** 0.5

        def ratios(a: Floats, in_a: Floats, b: Floats, in_b: Floats) -> Floats:
            a, b = a**2 * in_a, b**2 * in_b
            together, apart = a.T @ b * (in_a.T @ in_b), a.T @ in_b * (in_a.T @ b)
            return np.asarray((together + 1e-99) / (apart + 1e-99))

        found = np.ones(arrows.shape)
        patterns, kinds = np.unique(arrows, axis=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            if len(k := np.flatnonzero(pattern)):
                i = np.flatnonzero(kinds == kind)
                own = cells[:, k] @ np.linalg.inv(gram[np.ix_(k, k)])
                part = ratios(errors[:, i], seen[:, i - d], own, seen[:, k])
                found[i], found[np.ix_(i, k)] = part.mean(axis=1, keepdims=True), part
        # Normal errors with the correlation r have 1 + 2 r² without any unevenness.
        precision = np.linalg.inv(fit.noise)
        scores = errors @ precision / np.sqrt(precision.diagonal())
        squares = precision**2 / np.outer(precision.diagonal(), precision.diagonal())
        of_links = ratios(scores, seen[:, -d:], scores, seen[:, -d:]) / (1 + 2 * squares)
        return np.concatenate([of_links[None], split_window(found)])


def _complete_fit(windows: Windows) -> Fit:
    """Fit all arrows and links, under a prior that a few rows outweigh."""
    everything = np.ones((windows.d, windows.order * windows.d), dtype=bool)
    prior = selection.minnesota(windows, np.ones(2))
    return fit_given(windows.plus(prior), everything, complete_graph(windows.d))


def _regular(windows: Windows, ridge: float, tightness: Floats | None = None) -> Windows:
    """Return the windows with a ridge, and with any prior."""
    windows = windows.plus(ridge * windows.n * np.eye(len(windows.mean)))
    return windows if tightness is None else windows.plus(selection.minnesota(windows, tightness))


class Choice(NamedTuple):
    """One model, and the criterion by which it compares with those of other orders."""

    criterion: float
    arrows: Bools
    links: Bools
    tightness: Floats | None


def _choice(windows: Windows, shares: Floats, request: Request, compared: bool) -> Choice:
    """Return the best model at the order of `windows`. Its criterion is needed if `compared`."""
    tightness, criterion = selection.best_tightness(windows) if request.prior else (None, 0.0)
    windows, order = _regular(windows, 0, tightness), windows.order
    given = request.arrows_at(order)
    arrows, links = selection.select(windows, given, request.links, shares[: order + 1])
    if compared and not request.prior:
        # The links of few rows are noisy, so they take part only if there are too many series.
        enough = windows.n > 2 * (arrows.sum(axis=1).max() + windows.d)
        noise = fit_given(windows, arrows, complete_graph(windows.d) if enough else links).noise
        price = (arrows / window_coef(shares[1 : order + 1])).sum() * np.log(windows.n)
        criterion = windows.n * np.linalg.slogdet(noise)[1] + price
    return Choice(criterion, arrows, links, tightness)


def _chosen(rows: Rows, request: Request, orders: range, ridge: float) -> Choice:
    if len(orders) > 1 or request.prior or request.arrows is None or request.links is None:
        rows.estimate(lambda x: _complete_fit(_regular(x, ridge)), 1e-2)  # Choices need few digits.
    windows = _regular(rows.uncentred(), ridge)
    if request.arrows is not None:
        choose = partial(_choice, shares=rows.shares, request=request, compared=len(orders) > 1)
        return min((choose(windows.last(x)) for x in orders), key=lambda x: x.criterion)
    # One search covers all orders, and its longest arrow gives the order.
    best = _choice(windows, rows.shares, request, False)
    lags = selection.lags_of(rows.order, rows.d)
    order = int(lags[best.arrows.any(axis=0)].max(initial=orders[0]))
    return best._replace(arrows=best.arrows[:, (rows.order - order) * rows.d :])


def fit_directed(series: Recordings, request: Request) -> ArrowFit:
    """Choose what the `request` leaves open, and fit it."""
    segments = observed_segments(series)[0]
    orders, d = _orders(segments, request), series.n_series
    weighting = None
    weights: Floats = np.ones(len(segments.values))
    if series.fading:
        weights = series.fading.weights
        weights = weights * weights.sum() / (weights @ weights)  # They sum to the effective rows.
    elif request.robust and (found := learn_weights(segments, orders[-1])):
        weighting, weights, _ = found
    rows = Rows(segments, weights, orders[-1])
    weighed = replace(segments, values=(segments.values - rows.centre) * weights[:, None] ** 0.5)
    check_assumptions(series, weighed if request.robust else None, orders[-1], stationary=False)
    ridge = rows.ridge()
    try:
        _, arrows, links, tightness = _chosen(rows, request, orders, ridge)
        if (order := arrows.shape[1] // d) < rows.order:
            rows = Rows(segments, weights, order)
        fit = rows.estimate(lambda x: fit_given(_regular(x, ridge, tightness), arrows, links), 1e-6)
        windows = _regular(rows.uncentred(), ridge, tightness)
        if series.centring:
            fit = fit_given(windows, arrows, links)._replace(converged=fit.converged)
    except (FloatingPointError, LinAlgError) as error:
        raise ValueError(
            "X is too near singular for these arrows and links: some series determine each other. "
            "Drop the redundant ones, or pass prior='minnesota'."
        ) from error
    if not fit.converged:
        emptiest = series.name([series.counts.argmin()])
        warn("convergence.missing", failure="The fit did not converge.", columns=emptiest)

    n, gram, scale = windows.n * (1 - series.spent), windows.products[:-d, :-d], rows.scale
    # As in least squares, the noise is scaled to be unbiased. A posterior needs no such allowance.
    df = n if request.prior else (n - 1 - arrows.sum(axis=1)).clip(1)
    sizes = scale * np.sqrt(windows.n / df)
    coef = split_window(fit.coef) * scale[:, None] / scale
    start = rows.start(order + 2) * np.outer(scale, scale)  # A second difference adds two lags.
    noise, drift = fit.noise * np.outer(sizes, sizes), fit.intercept * scale
    process = VARProcess._from_regression(coef, noise, rows.centre, drift, start)
    factors = 1 / rows.shares / (1 - series.centring.shares if series.centring else 1)
    if weighting:  # Student weights favour the rows that agree with the estimate's own error.
        factors *= 1 + 2 / (Garch(*weighting.garch).df + d)
    residual = _regular(windows, LEAST_EIGENVALUE**2).residual(fit.coef)
    residual = shrink(residual[None], LEAST_EIGENVALUE)[0]
    return ArrowFit(
        process=process,
        arrows=arrows,
        links=links,
        scale=scale,
        past=windows.mean[:-d],
        gram=gram,
        effective_rows=n,
        factors=factors,
        ratios=rows.white_ratios(fit, arrows, gram),
        residual_correlations=residual / np.outer(*[np.sqrt(residual.diagonal())] * 2),
        first=rows.centre + scale * rows.values[:order],
        state=tuple(final_state(process, series.last_recording)),
        converged=fit.converged,
        tightness=tightness,
        weighting=weighting,
        volatility=Volatility.of(process, series.values, series.bounds) if request.robust else None,
        centring=series.centring,
    )
