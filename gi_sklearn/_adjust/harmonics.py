"""Solve one series' normal equations, and choose the harmonics of its seasons.

Harmonics are dropped by BIC. Where a series never shows a part of a cycle, many sums of harmonics
fit equally well, and most of them take huge values in that hole. Then harmonic k gets the
smoothness prior N(0, c / k²ᵐ). For m = 1 that is a Brownian bridge around the cycle, whose
posterior mean crosses a hole in a straight line; m = 2 and 3 carry the slope at its edges some way
into it. Each season's c, and m, maximise the marginal likelihood: c by the fixed-point rule of
MacKay (1992), "Bayesian interpolation", Neural Computation 4.

The posterior covariance says how far from that curve the truth may lie in a `Hole`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gi_sklearn._adjust.terms import Inputs, Term, season_name
from gi_sklearn._input.clock import Clock, Season
from gi_sklearn._messages import warn
from gi_sklearn._screening import SAMPLE_ROWS
from gi_sklearn._utils.bounds import evenly
from gi_sklearn._utils.typing import Bools, Floats, Ints

# The prior's variances are settled once they change by under a tenth, mostly in a few rounds.
_SETTLED, _MOST_ROUNDS = 0.1, 30
# Harmonics that the data supports bridge this share of a cycle well, so it draws no warning.
_WORTH_A_WARNING = 0.05


class Uncertainty(NamedTuple):
    """How sure a fit is, after every allowance for uneven noise and short data.

    Attributes
    ----------
    covariance : ndarray of shape (k + 1, k + 1)
        Of the coefficients and, last, of the mean function where the terms are at the fit's
        `means`. So the mean at the terms z has the variance ``v @ covariance @ v``, for
        ``v = [*(z - means), 1]``. It is widened so that 1.96 errors make a 95% interval.
        Under a half-life only its diagonal is kept, as a vector.
    df : ndarray of shape (k + 1,)
        The degrees of freedom of each one's t distribution; infinite for the normal.
    robust : bool
        Whether it is a sandwich.
    """

    covariance: Floats
    df: Floats
    robust: bool


class Fit(NamedTuple):
    """One series' regression on the terms numbered `used`, and on a constant.

    Attributes
    ----------
    coef, covariance : ndarray of shape (k,) and (k, k)
    means, weight
        The constant's variance is ``1 / weight + means @ covariance @ means``.
    ridge : ndarray of shape (k,)
        The precision of each coefficient's prior, or zero.
    block_means : ndarray of shape (n_blocks, k + 1)
        The weighted means of the terms and the target, in each block that has its own constant.
    highest : int
        The highest harmonic that BIC finds to be of use.
    uncertainty : Uncertainty or None
        The final fits have it. `covariance` and `weight` lack its allowances.
    """

    used: Ints
    coef: Floats
    covariance: Floats
    means: Floats
    weight: float
    ridge: Floats
    block_means: Floats
    highest: int = 0
    uncertainty: Uncertainty | None = None

    @property
    def centred_covariance(self) -> Floats:
        """The classical covariance, laid out as in `Uncertainty`."""
        size = len(self.used)
        joint = np.zeros((size + 1, size + 1))
        joint[:size, :size], joint[size, size] = self.covariance, 1 / self.weight
        return joint

    @property
    def dof(self) -> float:
        """The effective number of coefficients, which a prior lowers."""
        return len(self.used) - float(self.ridge @ self.covariance.diagonal())

    def plus(self, other: "Fit") -> "Fit":
        """Return the sum of this fit and of one to its residuals, whose errors its terms take."""
        used = np.union1d(self.used, other.used)
        # Each matrix moves a fit's terms to their places among all. The constant stays last.
        own, new = (np.append(used, -1)[:, None] == np.append(x.used, -1) for x in (self, other))
        coef = own[:-1, :-1] @ self.coef + new[:-1, :-1] @ other.coef
        new[-1] = False
        own[new.any(axis=1)] = False
        uncertainty = None
        if (first := self.uncertainty) and (second := other.uncertainty):
            joint = own @ first.covariance @ own.T + new @ second.covariance @ new.T
            df = np.append(first.df, second.df)[np.hstack([own, new]).argmax(axis=1)]
            uncertainty = Uncertainty(joint, df, True)
        own, new = own[:-1, :-1], new[:-1, :-1]
        return self._replace(
            used=used,
            coef=coef,
            covariance=own @ self.covariance @ own.T + new @ other.covariance @ new.T,
            means=own @ self.means + new @ other.means,
            ridge=own @ self.ridge + new @ other.ridge,
            uncertainty=uncertainty,
        )


class NormalEquations(NamedTuple):
    """The whitened products of ``[terms, target]``, for the terms numbered `used`.

    The constants are taken out of `products`, but not of their diagonal `squares`. `means` and
    `weight` are those of the first block of rows. `log_det` is what the whitening and the constants
    add to the restricted log-likelihood.
    """

    used: Ints
    products: Floats
    squares: Floats
    means: Floats
    weight: float
    block_means: Floats
    log_det: float

    def scaled(self, kept: Ints, ridge: Floats) -> tuple[Floats, Floats]:
        """Return the normal equations of some terms at a unit diagonal, and what undoes that."""
        matrix = self.products[np.ix_(kept, kept)] + np.diag(ridge)
        units = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
        return matrix / units, units

    def solve(self, kept: Ints | None = None, ridge: Floats | None = None) -> Fit:
        """Regress on all terms, or on those at the places `kept`."""
        kept = np.arange(len(self.used)) if kept is None else kept
        ridge = np.zeros(len(kept)) if ridge is None else ridge
        matrix, units = self.scaled(kept, ridge)
        covariance = np.linalg.inv(matrix) / units
        coef = covariance @ self.products[kept, -1]
        means, block_means = self.means[kept], self.block_means[:, [*kept, -1]]
        return Fit(self.used[kept], coef, covariance, means, self.weight, ridge, block_means)


def roughness(terms: Sequence[Term], used: Ints) -> Floats:
    """Return k² for each term that is harmonic k of a season, and 0 for the others."""
    return np.array([terms[k].degree ** 2 * terms[k].is_fourier for k in used], dtype=float)


def _worth_keeping(fit: Fit, terms: Sequence[Term], n_values: int) -> Ints:
    """Drop harmonics, the least useful first, for as long as that lowers BIC.

    Dropping one raises the deviance by its Wald statistic, and saves log n for each of its one
    or two terms. Setting coefficient a to zero moves the others by ``-V[a] coef[a] / V[a, a]``,
    where V is their covariance, so nothing is refitted.
    """
    pairs: dict[tuple[object, int], list[int]] = {}
    for at, term in enumerate(terms[k] for k in fit.used):
        if term.is_fourier:
            pairs.setdefault((term.source, term.degree), []).append(at)
    left, kept = list(pairs.values()), np.ones(len(fit.used), dtype=bool)
    coef, covariance = fit.coef.copy(), fit.covariance.copy()
    while left:
        a, b = np.array([(pair[0], pair[-1]) for pair in left]).T
        slope = covariance[a, b] / covariance[a, a]
        rest = np.where(a == b, np.inf, covariance[b, b] - slope * covariance[a, b])
        wald = coef[a] ** 2 / covariance[a, a] + (coef[b] - slope * coef[a]) ** 2 / rest
        gains = wald - (1 + (a != b)) * np.log(n_values)
        if gains.min() > 0:
            break
        for at in left.pop(int(gains.argmin())):
            pull = covariance[at] / covariance[at, at]
            coef -= pull * coef[at]
            covariance -= np.outer(pull, covariance[at])
            kept[at] = False
    return np.flatnonzero(kept)


def _with_prior(sums: NormalEquations, seasons: list[Bools], shape: Floats, start: Floats) -> Fit:
    """Return the posterior under precisions of `shape` / c, from the ridge `start`."""
    ridge = start.copy()
    for _ in range(_MOST_ROUNDS):
        fit, before = sums.solve(ridge=ridge.copy()), ridge.copy()
        for own in seasons:
            determined = (1 - ridge * fit.covariance.diagonal())[own].sum()
            # The data's own precision bounds 1 / c: below, for the sake of the matrix's
            # condition, and above, where the season has been shrunk to nothing.
            data = sums.products.diagonal()[:-1][own].max()
            precision = max(determined, 0) / np.maximum(shape[own] @ fit.coef[own] ** 2, 1e-300)
            ridge[own] = shape[own] * np.clip(precision, 1e-12 * data, 1e3 * data)
        if np.allclose(ridge, before, rtol=_SETTLED, atol=0):
            break
    return fit


def _log_evidence(sums: NormalEquations, fit: Fit) -> float:
    """Return the log marginal likelihood, ``(coef' Z'y + log |V| + Σ log ridge) / 2`` + const."""
    log_det = np.linalg.slogdet(fit.covariance)[1] + np.log(fit.ridge[fit.ridge > 0]).sum()
    return float(fit.coef @ sums.products[:-1, -1] + log_det) / 2


def _posterior(sums: NormalEquations, terms: Sequence[Term], start: Floats) -> Fit:
    """Return the fit under the likeliest of the module docstring's priors."""
    squares = roughness(terms, sums.used)
    sources = [terms[k].source if terms[k].is_fourier else None for k in sums.used]
    seasons = [np.array([x == y for x in sources]) for y in dict.fromkeys(sources) if y is not None]
    fits = (_with_prior(sums, seasons, squares**m, start) for m in (1, 2, 3))
    return max(fits, key=lambda x: _log_evidence(sums, x))


def choose_harmonics(
    sums: NormalEquations, terms: Sequence[Term], n_values: int, before: Fit
) -> Fit:
    """Return the fit of the harmonics that BIC keeps or, if `before` had a prior, of them all."""
    full = _posterior(sums, terms, before.ridge) if before.ridge.any() else sums.solve()
    kept = _worth_keeping(full, terms, n_values)
    highest = max((terms[k].degree for k in sums.used[kept] if terms[k].is_fourier), default=0)
    return (full if full.ridge.any() else sums.solve(kept))._replace(highest=highest)


class Hole(NamedTuple):
    """The phases of a season between `start` and ``start + width``, which are both observed.

    `column` is the series that was not observed between them, or None for all. `size` is the
    standard deviation of its mean function halfway through.
    """

    season: Season
    start: float
    width: float
    column: int | None = None
    size: float = 0.0

    def depth(self, clock: Clock, times: Floats) -> Floats:
        """Return the share of the hole that has passed at each time, or 0 outside it."""
        depth = (clock.phase(self.season, times) - self.start) % 1
        margin = 0.5 / clock.period(self.season)  # A jittered row stands for its whole step.
        return np.where((depth > margin) & (depth < self.width - margin), depth / self.width, 0)

    def sized(
        self, column: int, terms: Sequence[Term], fit: Fit, inputs: Inputs, seen: Bools
    ) -> "Hole":
        """Return this as the hole of a series that has a `fit`, and values in the rows `seen`.

        Its size is the largest posterior deviation, in one cycle's rows, of the seasons' curve less
        its mean over the rows that were seen. A hole may hide a jump, which a smooth prior rules
        out, so the size is at least the deviation of its own season's curve.
        """
        assert inputs.clock is not None
        cycle = inputs.times.min() + np.arange(np.ceil(inputs.clock.period(self.season)))
        at = np.flatnonzero([terms[k].is_fourier for k in fit.used])
        waves, unseen = [terms[k] for k in fit.used[at]], cycle[self.depth(inputs.clock, cycle) > 0]
        times = (evenly(x, SAMPLE_ROWS) for x in (unseen, inputs.times[seen]))
        inside, observed = (inputs._replace(times=x).design(waves, slice(None)) for x in times)
        inside -= observed.mean(axis=0)
        variances = (inside @ fit.covariance[np.ix_(at, at)] * inside).sum(axis=1)
        own = [terms[k].source == self.season for k in fit.used[at]]
        least = (observed @ (fit.coef[at] * own)).var()
        return self._replace(column=column, size=float(np.sqrt(variances.max(initial=least))))


# The holes in each season that a series is given.
SeasonHoles = dict[Season, list[Hole]]


def find_holes(inputs: Inputs, seasons: Sequence[Season], seen: Bools, limit: int) -> SeasonHoles:
    """Return the holes that the rows `seen` leave in each season.

    A hole counts if it skips a row, and half a period of harmonic `limit` fits into it. Such a
    harmonic, and so the curve, can do anything there.
    """
    clock, found = inputs.clock, {}
    for season in seasons:
        assert clock is not None
        phases = np.unique(clock.phase(season, inputs.times[seen]).round(9))
        widths = np.diff(phases, append=phases[0] + 1)
        wide = np.flatnonzero(widths > max(1.5 / clock.period(season), 0.5 / limit))
        if season == "week" and clock.unit == "weekly" and clock.is_daily:
            wide = wide[:0]  # Closed days are never forecast, and need few harmonics.
        found[season] = [Hole(season, float(phases[k]), float(widths[k])) for k in wide]
    return found


def unseen_variance(holes: list[Hole], inputs: Inputs, n_series: int) -> Floats | None:
    """Return the variance of each series' mean function in some rows, or None if it is all zero.

    Across a hole it is that of a Brownian bridge, ``4 size² u (1 - u)`` at the share u.
    """
    variance = None
    for hole in holes:
        assert inputs.clock is not None
        if hole.column is not None and (u := hole.depth(inputs.clock, inputs.times)).any():
            variance = np.zeros((len(u), n_series)) if variance is None else variance
            own = variance[:, hole.column]  # A night is a hole in the day and in the week alike.
            np.maximum(own, 4 * hole.size**2 * u * (1 - u), out=own)
    return variance


def shared_holes(inputs: Inputs, seasons: Sequence[Season], values: Floats) -> list[Hole]:
    """Return the wide holes in which no series at all was observed."""
    seen = np.asarray(~np.isnan(values).all(axis=1))
    found = find_holes(inputs, seasons, seen, round(0.5 / _WORTH_A_WARNING))
    return [hole for holes in found.values() for hole in holes]


def warn_of_holes(holes: list[Hole], clock: Clock, times: Floats) -> None:
    """Warn of the first forecast for a part of a cycle of which the fit saw nothing."""
    for hole in holes:
        if hole.column is None and (inside := hole.depth(clock, times) > 0).any():
            warn("index.unseen_phase", step=inside.argmax() + 1, season=season_name(hole.season))
            return
