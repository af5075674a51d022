"""Fit each series' mean function by generalised least squares, and choose its harmonics.

A series is regressed on its own, with an autoregression for its errors, and the two are
refitted in turn. So the mean functions do not depend on the graph, which is searched once.

This is iterated feasible GLS. With the design Z of shape (T, k), the series y and the matrix W
that whitens the errors (see `whitening`), each round solves::

    coef = (Z' W' W Z)⁻¹ Z' W' W y,    Cov(coef) = (Z' W' W Z)⁻¹

after taking out the constants. The sums are formed over chunks of rows, so Z is never held whole.
Under robust noise, each row of W is multiplied by the root of its weight.
"""

from collections.abc import Sequence

import numpy as np

from gi_sklearn._adjust.adjustment import trimmed_moments
from gi_sklearn._adjust.harmonics import (
    Fit,
    NormalEquations,
    SeasonHoles,
    Uncertainty,
    choose_harmonics,
    roughness,
)
from gi_sklearn._adjust.terms import Inputs, Term, differenced
from gi_sklearn._adjust.uncertainty import sandwiches, with_uncertainty
from gi_sklearn._adjust.whitening import Noise, Rows, Whitener
from gi_sklearn._fit.robust import SHARED_ORDER, row_weights, with_even_noise
from gi_sklearn._fit.segments import observed_segments
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._process.garch import Garch
from gi_sklearn._utils.bounds import per_row, recording_moments
from gi_sklearn._utils.typing import Floats, Ints
from gi_sklearn._utils.validation import ROUNDING

# The rounds end when no coefficient moves by this many standard errors, mostly after two or three.
_SETTLED, _MOST_ROUNDS = 0.05, 8
# A harmonic has two coefficients, and is offered only with two values for each. So two cycles may
# have a mean for each phase.
_VALUES_PER_HARMONIC = 4
# More terms than this take minutes to fit, and gigabytes.
MAX_TERMS = 4_000
# Batches must be long beside the errors' memory, and thirty give a standard error to 13%.
BATCHES = 30
# Until the noise is known, the prior for a cycle with holes is weak: a thousand times its variance.
_FIRST_RIDGE = 1e-3
# The errors' variance and autocorrelation need a few values beyond the coefficients.
_SPARE_VALUES = 3
# The least share of a regressor's square that the ones before it must leave unexplained. A
# covariate is refused only for exact collinearity, while a Fourier term can be spared sooner.
_OWN_SHARE, _OWN_SHARE_OF_FOURIER = 1e-10, 1e-4


class NothingLeftError(ValueError):
    """A series has no error to model, because its mean function gives it exactly."""


def coef_matrix(fits: Sequence[Fit], n_terms: int) -> Floats:
    """Return the coefficients with a row for each term and a column for each series."""
    coef = np.zeros((n_terms, len(fits)))
    for j, fit in enumerate(fits):
        coef[fit.used, j] = fit.coef
    return coef


def settled(old: Fit, new: Fit, errors: float = _SETTLED) -> bool:
    """Say whether the terms are the same, and none has moved by `errors` standard errors."""
    if not np.array_equal(old.used, new.used):
        return False
    return bool(((old.coef - new.coef) ** 2 <= errors**2 * new.covariance.diagonal()).all())


def _without(term: Term) -> str:
    """Return how to be rid of a power of the trend, a covariate, or one of its lags."""
    if not term.degree:
        return "Drop that column from X and from exog."
    return f"Set {'trend' if term.kind == 'trend' else 'exog_lags'}={term.degree - 1}."


class Regression:
    """The regressions of `series` on some terms.

    `targets` are its values after logarithms and differences, NaN where a term is unknown.
    """

    def __init__(
        self,
        series: Recordings,
        targets: Floats,
        inputs: Inputs,
        settings: Settings,
        covariates: Sequence[str],
    ) -> None:
        self._series, self._targets, self._inputs = series, targets, inputs
        self._settings, self._covariates = settings, covariates
        self._counts = np.count_nonzero(~np.isnan(targets), axis=0)
        self._rows = Rows(series, targets, inputs, settings)
        self._blocks = self._rows.blocks
        # The errors' model that came with the rows' weights, and the last one of each series.
        self._weighted: Noise | None = None
        self._last = Noise({}, np.ones((len(self._blocks) - 1, targets.shape[1])))

    @property
    def is_weighted(self) -> bool:
        """Whether `weigh` has found uneven noise."""
        return self._weighted is not None

    def _offered(self, terms: Sequence[Term], j: int) -> Ints:
        """Return the terms that a series' differences leave and that it has the values for.

        Under the prior for holes, no harmonic is left out for want of values.
        """
        lowest, count = self._settings.differences[j] + 1, self._counts[j]
        highest = max(count // (_VALUES_PER_HARMONIC * max(len(self._settings.seasons), 1)), 1)
        offered = [k for k, x in enumerate(terms) if x.kind != "trend" or x.degree >= lowest]
        usual = [k for k in offered if not terms[k].is_fourier or terms[k].degree <= highest]
        most = count - (len(self._blocks) - 1) - _SPARE_VALUES
        if usual and len(usual) > min(most, MAX_TERMS):
            raise ValueError(
                f"A mean function of {len(usual):,} terms is too large: {self._series.name([j])} "
                f"has {count} usable values (samples), and the limit is {MAX_TERMS:,} terms. "
                "Lower trend or exog_lags, or list fewer seasons or covariates."
            )
        has_prior = j in self._rows.holes and len(offered) <= MAX_TERMS
        return np.array(offered if has_prior else usual, dtype=int)

    def _is_idle(self, term: Term, j: int) -> bool:
        """Say whether a term is a covariate that never changes where a series is fitted."""
        if term.kind != "exog":
            return False
        values = self._inputs.design([term], slice(None))[:, 0]
        rows = np.flatnonzero(~np.isnan(self._targets[:, j]))
        if difference := self._settings.differences[j]:
            return all((values[rows - k - 1] == values[rows]).all() for k in range(difference))
        return not np.ptp(values[rows])

    def _independent(self, sums: NormalEquations, terms: Sequence[Term], j: int) -> Ints:
        """Of terms that earlier ones explain, drop idle covariates and harmonics; refuse others."""
        left, squares, kept = sums.products[:-1, :-1].copy(), sums.squares, []
        for at, term in enumerate(terms):
            # Differences can leave nothing of a covariate but its rounding.
            floor = 1e-22 * self._counts[j] if term.kind == "exog" else 0
            share = _OWN_SHARE_OF_FOURIER if term.is_fourier else _OWN_SHARE
            if left[at, at] > max(share * squares[at], floor):
                left[at:, at:] -= np.outer(left[at, at:], left[at, at:] / left[at, at])
                kept.append(at)
            elif not (term.is_fourier or self._is_idle(term, j)):
                raise ValueError(
                    f"The regressor {term.name(self._covariates)!r} is collinear with the "
                    f"constants and earlier terms of {self._series.name([j])}, after any "
                    f"differences. {_without(term)}"
                )
        return np.array(kept, dtype=int)

    def _standardised(
        self, terms: Sequence[Term], fits: list[Fit], trim: bool
    ) -> tuple[Floats, Floats]:
        """Return the residuals in the units of their blocks, and the scales of those."""
        settings, residuals = self._settings, self.residuals(terms, fits)
        scales = np.ones((len(self._blocks) - 1, len(fits)))
        offsets, exact = settings.scale_of(settings.modelled).offsets, []
        for j, errors in enumerate(residuals.T):
            moments = trimmed_moments if trim else recording_moments
            _, centres, deviations = moments(errors, self._blocks)
            size = np.nanmax(np.abs(self._series.values[:, j] + offsets[j]))
            size = 1 + abs(np.log(size)) if settings.logs[settings.modelled[j]] else size
            if not np.nanmax(deviations) > ROUNDING * size:
                exact.append(j)
            if settings.per_recording == "standardize":
                scales[:, j] = np.where(deviations > 0, deviations, 1)
            errors -= per_row(centres, self._blocks)
            errors /= per_row(scales[:, j], self._blocks)
        if exact:
            raise NothingLeftError(
                f"Nothing is left of {self._series.name(exact)} once it is adjusted: it is "
                "constant after its differences, trend, seasons and exog. Drop it."
            )
        return residuals, scales

    def _whiteners(self, errors: Floats, fits: list[Fit]) -> dict[int, Whitener]:
        bounds, n_blocks = self._series.bounds, len(self._blocks) - 1
        return {j: Whitener.of(errors[:, j], bounds, x.dof + n_blocks) for j, x in enumerate(fits)}

    def _noise(self, terms: Sequence[Term], fits: list[Fit]) -> Noise:
        """Return the model of the errors that some fits leave, or the one that `weigh` fixed."""
        if self._weighted is not None:
            return self._weighted
        errors, scales = self._standardised(terms, fits, False)
        return Noise(self._whiteners(errors, fits), scales)

    def weigh(self, terms: Sequence[Term], fits: list[Fit]) -> bool:
        """Learn the rows' weights for later fits from the residuals; say whether there are any.

        The autoregressions are fitted to the residuals with their noise made even.
        """
        errors, scales = self._standardised(terms, fits, True)
        series = self._series.with_values(errors)
        segments, rows = observed_segments(series)
        even, weighting = with_even_noise(segments, SHARED_ORDER, "robust")
        if weighting is None:
            return False
        weights = row_weights(series, weighting)
        tamed = errors.copy()
        tamed[rows] = even.values
        for column in tamed.T:
            column -= per_row(recording_moments(column, self._blocks)[1], self._blocks)
        # A weight is (ν + k) / (ν + q), for k errors whose squares sum to q.
        k = segments.counts.sum() / len(segments.values)
        weight_slope = 1 / (Garch(*weighting.garch).df + k)
        noise = Noise(self._whiteners(tamed, fits), np.ones(scales.shape))
        # So no weighted square exceeds ν + k. That bound is imposed on the whitened errors too,
        # since a whitener can carry a wild value to later rows than the weights' VAR does.
        residuals = Rows(self._series, errors, self._inputs, self._settings)
        for _, at, white, _ in residuals.whitened([], [np.zeros(0, int)] * len(fits), noise):
            weights[at] /= np.maximum(weight_slope * weights[at] * white[:, 0] ** 2, 1)
        self._weighted = Noise(noise.whiteners, scales, weights, float(weight_slope))
        return True

    def _plain_sums(self, terms: Sequence[Term], used: list[Ints]) -> list[NormalEquations]:
        flat = dict.fromkeys(range(len(used)), Whitener([], 1.0))
        weights = None if self._weighted is None else self._weighted.weights
        noise = Noise(flat, np.ones((len(self._blocks), len(used))), weights)
        return list(self._rows.sums(terms, used, noise).values())

    def _start(self, sums: NormalEquations, terms: Sequence[Term], j: int) -> Fit:
        """Return the fit by ordinary least squares. With holes, a prior keeps every harmonic.

        Those that are constant at the observed phases go, as all do for one reading a day.
        """
        kept = self._independent(sums, [terms[k] for k in sums.used], j)
        if j not in self._rows.holes:
            return sums.solve(kept)
        squares = roughness(terms, sums.used)
        varies = sums.products.diagonal()[:-1] > _OWN_SHARE * sums.squares[:-1]
        kept = np.union1d(kept, np.flatnonzero(squares * varies))
        return sums.solve(kept, _FIRST_RIDGE * squares[kept])

    def _iterate(self, terms: Sequence[Term], fits: list[Fit]) -> list[Fit]:
        """Whiten, refit and drop harmonics in turn."""
        for _ in range(_MOST_ROUNDS):
            before, self._last = fits, self._noise(terms, fits)
            whitened = self._rows.sums(terms, [x.used for x in before], self._last)
            pairs = zip(whitened.values(), self._counts, before, strict=True)
            fits = [choose_harmonics(sums, terms, count, old) for sums, count, old in pairs]
            if (self.is_weighted and not self._rows.holes) or all(map(settled, before, fits)):
                break
        return fits

    def fit(self, terms: Sequence[Term], covered: list[SeasonHoles]) -> list[Fit]:
        """Start from least squares on all the terms; then whiten, refit and drop harmonics.

        `covered` holds each series' seasons, with the parts of them that it has not shown.
        """
        self._rows.holes = [j for j, own in enumerate(covered) if any(own.values())]
        used = [self._offered(terms, j) for j in range(len(covered))]
        fits = [self._start(x, terms, j) for j, x in enumerate(self._plain_sums(terms, used))]
        return self._iterate(terms, fits)

    def fit_cycles(self, terms: Sequence[Term], covered: list[SeasonHoles]) -> list[Fit]:
        """Fit the Fourier terms alone."""
        at = np.flatnonzero([x.is_fourier for x in terms])
        fits = self.fit([terms[k] for k in at.tolist()], covered)
        return [x._replace(used=at[x.used]) for x in fits]

    def ordinary(self, terms: Sequence[Term], fits: list[Fit], columns: Ints) -> list[Fit]:
        """Refit some series by ordinary least squares, which leaves no trace of any regressor.

        The covariance is the sandwich ``V (Σ s s') V``. V is that of least squares, and each s
        sums the regressors times the errors over one batch of rows, which allows for any memory.
        """
        noise, fits = self._noise(terms, fits), list(fits)
        flat = {j: Whitener([], noise.whiteners[j].variance) for j in columns.tolist()}
        noise = noise._replace(whiteners=flat)
        sums = self._rows.sums(terms, [x.used for x in fits], noise)
        for j, own in sums.items():
            fits[j] = own.solve(ridge=fits[j].ridge)
        batches = -(-np.arange(BATCHES + 1) * len(self._targets) // BATCHES)
        for j, sandwich in sandwiches(self._rows, terms, fits, noise, batches).items():
            covariance = sandwich.clustered()[0]
            df = np.full(len(covariance), np.inf)
            fit = fits[j]._replace(covariance=covariance[:-1, :-1], weight=1 / covariance[-1, -1])
            fits[j] = fit._replace(uncertainty=Uncertainty(covariance, df, True))
        return fits

    def judged(self, terms: Sequence[Term], fits: list[Fit]) -> list[Fit]:
        """Return the last fits with their `uncertainty`."""
        return with_uncertainty(self._rows, terms, fits, self._last)

    def residuals(self, terms: Sequence[Term], fits: list[Fit]) -> Floats:
        """Return the targets less their mean functions, with the constants left in."""
        mean = self._inputs.mean(terms, coef_matrix(fits, len(terms)), self._settings.exog_lags)
        differenced(mean, self._settings.differences, self._series.bounds)
        return np.subtract(self._targets, mean, out=mean)
