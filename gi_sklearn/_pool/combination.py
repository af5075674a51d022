"""Make one forecast of the members', and its distribution from the pool's errors in the backtest.

The forecast is the members' weighted interquartile mean. Its error is a *scale* times a variable of
a fixed shape. The scale is the product of:

- a base, the root of the members' own variance plus their disagreement squared;
- a factor for each step, by which the backtest's errors exceeded that;
- a factor for each phase of the shortest season, such as the hour of the day;
- the root of the size of the series' recent changes, over its usual one.

The shape is that of the scaled errors, blended with Student's the more, the fewer they are.
Paths have these margins, and the members' dependence as a Gaussian copula. The method is our own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special

from gi_sklearn._adjust.terms import Inputs
from gi_sklearn._base.forecast_inputs import FEWEST_PATHS, ForecastInputs, keep_known
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.clock import Season
from gi_sklearn._input.future import Horizon
from gi_sklearn._input.labelling import Form
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._pool.members import Plan, worth
from gi_sklearn._process.paths import SCORES, normal_scores, reshaped, student_table
from gi_sklearn._utils.bounds import positions
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import check_result_size

# The members' own deviations count as 10 independent errors, and Student's shape as 30.
_PRIOR_SCALE, _PRIOR_SHAPE = 10, 30
# A season is cut into at most this many phases, which are the hours of a day.
_MOST_PHASES = 24
# The weight of a change halves after a cycle or 12 rows, and the usual size keeps this weight.
_RECENT_ROWS, _USUAL_SHARE = 12, 0.15
_CHANCES = special.softmax(-(SCORES**2) / 2)  # That of each row of a table.


def combined(values: Floats, weights: Floats) -> Floats:
    """Return the weighted mean of the middle half of ``(members, ..., d)`` values, without NaN."""
    order = values.argsort(axis=0)
    values, series = np.take_along_axis(values, order, axis=0), np.arange(weights.shape[1])
    total = np.where(np.isnan(values), 0, weights[order, series]).cumsum(axis=0)
    shares = np.diff(np.clip(total / (total[-1] + 1e-300), 0.25, 0.75), axis=0, prepend=0.25)
    # Taking the middle value out first gives values that all agree back exactly.
    middle = np.take_along_axis(values, shares.argmax(axis=0)[None], axis=0)[0]
    return np.asarray(middle + 2 * (shares * np.where(shares > 0, values - middle, 0)).sum(axis=0))


def pooled(forecasts: Floats, deviations: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the pool's forecast, its members' own deviation, and the base of its scale."""
    mean, own = combined(forecasts, weights), combined(deviations, weights)
    # The middle half of a normal's absolute values has a mean of 0.7 deviations.
    return mean, own, np.hypot(own, combined(np.abs(forecasts - mean), weights) / 0.7)


def _changes(series: Recordings, lag: int) -> Floats:
    """Return each value's distance from the one `lag` rows before it."""
    changes = np.abs(series.values - np.roll(series.values, lag, axis=0))
    changes[positions(series.bounds) < lag] = np.nan
    return changes


def _mean(values: Floats, axis: Any, prior: Floats | float = 1e-9) -> Floats:
    """Return the mean of the values that are not NaN, and of a number of `prior` ones."""
    return np.asarray((np.nansum(values, axis) + prior) / ((~np.isnan(values)).sum(axis) + prior))


def _by_phase(sizes: Floats, phases: Ints, n_phases: int, n_rows: Floats) -> tuple[Floats, Floats]:
    """Return the errors' relative size in each phase, and the squared variation of that estimate.

    It is shrunk towards 1 by James and Stein's rule. Each series has errors in `n_rows`, and a
    normal's size has a squared variation of π / 2 - 1.
    """
    sizes = sizes / _mean(sizes, (0, 1))
    found = np.array([_mean(sizes[phases == k], 0) for k in range(n_phases)])
    chance = (np.pi / 2 - 1) * n_phases / np.maximum(n_rows, 1)
    # A phase that never had an error, as a solar plant's night, keeps 3% of the usual size.
    kept = np.clip(1 - chance * (found**2).mean(axis=0) / (found.var(axis=0) + 1e-9), 0, 0.97)
    return 1 + (found - 1) * kept, chance * kept


def _persistence(errors: Floats) -> Floats:
    """Return, for each s, the mean square of the first s steps' total over the sum of theirs.

    That is 1 for independent errors, and s for errors that are the same at every step.
    """
    errors = np.nan_to_num(errors)
    totals, squares = errors.cumsum(axis=1) ** 2, (errors**2).cumsum(axis=1)
    return np.asarray(totals.sum(axis=0) / (squares.sum(axis=0) + 1e-300))


def _shape(errors: Floats, weights: Floats, count: float) -> Floats:
    """Return the quantiles at `SCORES` of some errors that are worth `count` independent ones.

    Their median is moved towards zero by up to three of its standard errors.
    """
    student = student_table(np.array([count + _PRIOR_SCALE]))[:, 0]
    if not len(order := errors.argsort()[: np.count_nonzero(~np.isnan(errors))]):
        return student
    errors, weights, reach = errors[order], weights[order], 1.5 / count**0.5
    shares = (weights.cumsum() - weights / 2) / weights.sum()
    low, median, high = np.interp([0.5 - reach, 0.5, 0.5 + reach], shares, errors)
    found = np.interp(special.ndtr(SCORES), shares, errors) - median + np.clip(0, low, high)
    return np.asarray((count * found + _PRIOR_SHAPE * student) / (count + _PRIOR_SHAPE))


class Spread(NamedTuple):
    """What the backtest has shown of the pool's errors. It is part of the stored format.

    Attributes
    ----------
    by_step, by_phase : ndarray of shape (steps, d) and (phases, d)
        The last step's factor serves all later ones.
    season : float, str or None
    lag : int
        The rows in that season, or 1.
    usual, latest : ndarray of shape (d,)
        The mean size of the changes over that lag, and `recent` after the training data.
    shape : ndarray of shape (len(SCORES), d)
    persistence : ndarray of shape (steps, d)
        The `_persistence` of the scaled errors.
    """

    by_step: Floats
    by_phase: Floats
    season: Season | None
    lag: int
    usual: Floats
    latest: Floats
    shape: Floats
    persistence: Floats

    @classmethod
    def of(cls, series: Recordings, inputs: Inputs, season: Any, plan: Plan, pool: Any) -> "Spread":
        """Learn from the `pooled` forecasts of a `plan` for some rows."""
        lag = round(inputs.clock.rows_in(season)) if inputs.clock and season else 1
        (n_origins, steps, d), origins, n = plan.actual.shape, plan.origins, len(series.values)
        changes, ones = _changes(series, lag)[origins.min(initial=n) :], np.ones((1, d))
        usual = np.nansum(changes, axis=0) / np.maximum((changes == changes).sum(axis=0), 1)
        phased = np.ones((min(lag, _MOST_PHASES), d))
        spread = cls(ones, phased, season, lag, usual, ones, ones, ones)
        recent = spread.recent(series)
        errors = plan.actual - pool[0]
        # Members that had seen a series only at rest knew nothing of its scale, and test nothing.
        base = np.where(pool[2] > _mean(np.abs(errors), (0, 1)) / 30, pool[2], np.nan)
        errors /= base * recent[origins - 1, None]
        # The errors of nearby origins may overlap, and then count only in part.
        counts = np.count_nonzero(~np.isnan(errors), axis=0)
        worths = worth(errors.reshape(-1, steps * d)).reshape(steps, d) if n_origins else counts
        prior = _PRIOR_SCALE * (counts + 1) / (worths + 1)
        by_step = _mean(np.abs(errors) * np.sqrt(np.pi / 2), 0, prior)
        rows = np.minimum(origins[:, None] + np.arange(steps), n - 1)
        errors, phases = errors / by_step, spread.phases(inputs)[rows]
        n_rows = np.minimum(counts.sum(axis=0), len(np.unique(rows)))
        by_phase, doubt = _by_phase(np.abs(errors), phases, len(phased), n_rows)
        errors, weights = errors / by_phase[phases], by_phase[phases.ravel()].T
        shape = np.transpose([*map(_shape, errors.reshape(-1, d).T, weights, worths.mean(axis=0))])
        by_step *= 1 + 2 * doubt  # Factors fit their own errors better than later ones.
        return cls(by_step, by_phase, season, lag, usual, recent[-1], shape, _persistence(errors))

    def phases(self, inputs: Inputs) -> Ints:
        """Return each row's place in `by_phase`."""
        if self.season is None or inputs.clock is None:
            return np.zeros(len(inputs.times), dtype=int)
        count = len(self.by_phase)
        return np.rint(inputs.clock.phase(self.season, inputs.times) * count).astype(int) % count

    def recent(self, series: Recordings) -> Floats:
        """Return the factor for the size of the changes up to each row."""
        ratios = _changes(series, self.lag) / np.where(self.usual > 0, self.usual, np.nan)
        kept = 0.5 ** (1 / max(self.lag, _RECENT_ROWS))
        both = np.array([np.nan_to_num(ratios), ~np.isnan(ratios)])
        sums, counts = signal.lfilter([1 - kept], [1, -kept], both, axis=1)
        return np.asarray(np.sqrt((sums + _USUAL_SHARE) / (counts + _USUAL_SHARE)))

    def factors(self, steps: Any, inputs: Inputs, recent: Floats) -> Floats:
        """Return all that multiplies the base, for some steps from 0 and the rows they reach."""
        by_step = self.by_step[np.minimum(steps, len(self.by_step) - 1)]
        return np.asarray(by_step * self.by_phase[self.phases(inputs)] * recent)

    @property
    def deviation(self) -> Floats:
        """The root mean square of the shape."""
        return np.sqrt(np.average(self.shape**2, axis=0, weights=_CHANCES))


class PooledInputs(NamedTuple):
    """The pool's counterpart of `ForecastInputs`.

    Without a `spread` it takes the members as known. The shocks of its paths have the residual
    correlations of the `estimate`.
    """

    members: list[ForecastInputs]
    weights: Floats
    spread: Spread | None
    estimate: FitResult
    horizon: Horizon
    form: Form | None
    given: Floats
    history: Recordings | None

    def _in_units(self, values: Floats) -> Floats:
        values = self.members[0].units.bounded(values)
        return keep_known(values, self.given)[..., self.horizon.rows, :]

    def _distribution(self) -> tuple[Floats, Floats, Floats]:
        """Return the centre, the scale and the shape."""
        forecasts, deviations = np.empty((2, len(self.members), *self.given.shape))
        for k, member in enumerate(self.members):
            units: Any = member.units
            mean, std = member.moments()
            forecasts[k] = units.outward(mean)
            deviations[k] = units.widened(std) * units.bend.slopes(forecasts[k])
        mean, own, base = pooled(forecasts, deviations, self.weights)
        if (spread := self.spread) is None:
            return mean, own, SCORES[:, None] * np.ones(mean.shape[1])
        recent = spread.latest
        if history := self.history:  # Changes of thirty half-lives ago have no weight left.
            n, reach = len(history.values), 31 * max(spread.lag, _RECENT_ROWS)
            recent = spread.recent(history.rows(max(n - reach, 0), n))[-1]
        factors = spread.factors(np.arange(len(mean)), units.inputs, recent)
        # Moving values to a bound shifts their mean, by much for rare counts. Each round takes a
        # part of that back, and three bound the shift of a forecast that lies on the bound itself.
        scale, centre = base * factors, mean
        for _ in range(3):
            moved = (units.bounded(centre + scale * z) - scale * z for z in spread.shape)
            centre = centre + mean - sum(map(np.multiply, _CHANCES, moved))
        return centre, scale, spread.shape

    def forecast(self) -> Floats:
        """Return the pool's forecast."""
        forecasts = [x.units.outward(x.moments(False)[0]) for x in self.members]
        return self._in_units(combined(np.array(forecasts), self.weights))

    def quantiles(self, shares: Sequence[float]) -> list[Floats]:
        """Return, for each share, the path below which that share of each forecast lies."""
        check_result_size(len(shares) * self.given.size, "steps")
        mean, scale, shape = self._distribution()
        scores = reshaped(special.ndtri(shares)[:, None] * np.ones(mean.shape[1]), shape)
        return [self._in_units(mean + scale * z) for z in scores]

    def deviations(self) -> Floats:
        """Return each forecast's root mean squared error."""
        scale = self._distribution()[1] * (self.spread.deviation if self.spread else 1)
        return scale[self.horizon.rows]

    def paths(self, n_paths: int, rng: Any) -> Floats:
        """Return ``(n_paths, steps, d)`` draws of the future.

        Each follows one member. If the backtest's errors persisted more than that gives, a share of
        the error lasts through the path, as that of a wrong level does.
        """
        (mean, scale, shape), count = self._distribution(), max(n_paths, FEWEST_PATHS)
        check_result_size(4 * count * mean.size, "steps or n_paths")
        correlations = self.estimate.residual_correlations
        scores = normal_scores(correlations, (count, len(mean) + 1), rng)
        lasting, scores = scores[:, :1], scores[:, 1:]
        chosen = rng.choice(len(self.members), count, p=self.weights.mean(axis=1))
        for k in np.unique(chosen):
            member, at = self.members[k].with_correlations(correlations), chosen == k
            scores[at] = member.drawn(scores[at], rng) / (member.moments()[1] + 1e-300)
        if self.spread and (steps := min(len(self.spread.persistence), len(mean))) > 1:
            own, seen = _persistence(scores)[steps - 1], self.spread.persistence[steps - 1]
            share = np.clip((seen - own) / (steps - own), 0, 1)
            scores = np.sqrt(1 - share) * scores + np.sqrt(share) * lasting
        return self._in_units(mean + scale * reshaped(scores[:n_paths], shape))
