"""Fit each series' mean function by generalised least squares, and choose its harmonics.

A series is regressed on its own, with an autoregression for its errors, and the two are
refitted in turn. So the mean functions do not depend on the graph, which is searched once.

This is iterated feasible GLS. With the design Z of shape (T, k), the series y and the matrix W
that whitens the errors (see `whitening`), each round solves::

    coef = (Z' W' W Z)⁻¹ Z' W' W y,    Cov(coef) = (Z' W' W Z)⁻¹

after taking out the constants. The sums are formed over chunks of rows, so Z is never held whole.
Under robust noise, each row of W is multiplied by the root of its weight.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import special

from gi_sklearn._adjust.adjustment import with_values
from gi_sklearn._adjust.harmonics import Fit, Sums, Uncertainty, choose_harmonics, roughness
from gi_sklearn._adjust.holes import Coverage
from gi_sklearn._adjust.per_recording import trimmed_moments
from gi_sklearn._adjust.rows import Noise, Rows
from gi_sklearn._adjust.sandwich import sandwiches
from gi_sklearn._adjust.terms import Inputs, Term, differenced
from gi_sklearn._adjust.uncertainty import with_uncertainty
from gi_sklearn._adjust.whitening import Whitener
from gi_sklearn._fit.robust import row_weights, with_even_noise
from gi_sklearn._fit.segments import observed_segments
from gi_sklearn._fit.weighted_var import SHARED_ORDER
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._process.garch import Garch
from gi_sklearn._utils.bounds import per_row, recording_moments
from gi_sklearn._utils.typing import Floats, Ints

# The rounds end when no coefficient moves by this many standard errors, mostly after two or three.
_SETTLED, _MOST_ROUNDS = 0.05, 8
# A harmonic has two coefficients, and is offered only with three values for each.
_VALUES_PER_HARMONIC = 6
# A short series may have one mean for each phase, if that leaves this share of its values spare
# and an F test prefers it at this level. Two cycles leave half.
_SPARE_SHARE, _SATURATED_LEVEL = 0.4, 0.02
# More terms than this take minutes to fit, and gigabytes.
MAX_TERMS = 4_000
# Batches must be long beside the errors' memory, and so many give a standard error to 13%.
_BATCHES = 30
# Until the noise is known, the prior for a cycle with holes is weak: a thousand times its variance.
_FIRST_RIDGE = 1e-3
# The errors' variance and autocorrelation need a few values beyond the coefficients.
_SPARE_VALUES = 3
# Residuals this small beside the values are their rounding, some hundreds of machine epsilons.
_ROUNDING = 1e-13
# The least share of a regressor's square that the ones before it must leave unexplained. A
# covariate is refused only for exact collinearity, while a Fourier term can be spared sooner.
_OWN_SHARE, _OWN_SHARE_OF_FOURIER = 1e-10, 1e-4


class NothingLeftError(ValueError):
    """A series has no error to model, because its mean function gives it exactly.

    `columns` are the positions in X of all such series.
    """

    def __init__(self, message: str, columns: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.columns = np.array(columns, dtype=int)


def coef_matrix(fits: Sequence[Fit], n_terms: int) -> Floats:
    """Return the coefficients with a row for each term and a column for each series."""
    coef = np.zeros((n_terms, len(fits)))
    for j, fit in enumerate(fits):
        coef[fit.used, j] = fit.coef
    return coef


def settled(old: Fit, new: Fit, errors: float = _SETTLED) -> bool:
    """Say whether the terms are the same, and none has moved by so many standard errors."""
    if not np.array_equal(old.used, new.used):
        return False
    return bool(((old.coef - new.coef) ** 2 <= errors**2 * new.covariance.diagonal()).all())


def _fewer(terms: Sequence[Term]) -> str:
    """Return how to lower the setting that brings the most terms."""
    remedies = {"trend": "Lower trend.", "exog": "Drop some covariates from X and from exog."}
    votes = Counter(
        "Lower exog_lags."
        if x.kind == "exog" and x.degree
        else remedies.get(x.kind, "List fewer seasons.")
        for x in terms
    )
    return votes.most_common(1)[0][0]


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
        self._covered: list[list[Coverage]] = []
        self._optional = series.optional_seasons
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

    def _offered(self, terms: Sequence[Term], j: int, every: bool = False) -> Ints:
        """Return the terms that a series' differences leave and that it has the values for.

        With `every`, no harmonic is left out for want of values.
        """
        lowest, count = self._settings.differences[j] + 1, self._counts[j]
        highest = max(count // (_VALUES_PER_HARMONIC * max(len(self._settings.seasons), 1)), 1)
        offered = [k for k, x in enumerate(terms) if x.kind != "trend" or x.degree >= lowest]
        own = [x.season for x in self._covered[j]]
        offered = [k for k in offered if not terms[k].is_fourier or terms[k].source in own]
        usual = [k for k in offered if not terms[k].is_fourier or terms[k].degree <= highest]
        most = count - (len(self._blocks) - 1) - _SPARE_VALUES
        if self._optional and len(usual) > most:
            usual = offered = [k for k in usual if not terms[k].is_fourier]
        if usual and len(usual) > most:
            raise ValueError(
                f"The {self._series.name([j])} has {count} usable values (samples), too few for "
                f"a mean function of {len(usual)} terms. {_fewer([terms[k] for k in usual])}"
            )
        if len(usual) > MAX_TERMS:
            raise ValueError(
                f"The mean function has {len(usual):,} terms, above the limit of {MAX_TERMS:,}. "
                + _fewer([terms[k] for k in usual])
            )
        return np.array(offered if every and len(offered) <= MAX_TERMS else usual, dtype=int)

    def _has_holes(self, j: int) -> bool:
        return j in self._rows.holes

    def _is_idle(self, term: Term, j: int) -> bool:
        """Say whether a term is a covariate that never changes where a series is fitted."""
        if term.kind != "exog":
            return False
        values = self._inputs.design([term], slice(None))[:, 0]
        rows = np.flatnonzero(~np.isnan(self._targets[:, j]))
        if difference := self._settings.differences[j]:
            return all((values[rows - k - 1] == values[rows]).all() for k in range(difference))
        return not np.ptp(values[rows])

    def _independent(self, sums: Sums, terms: Sequence[Term], j: int) -> Ints:
        """Of terms that earlier ones explain, drop idle covariates and harmonics; refuse others."""
        order = np.argsort([self._optional and x.is_fourier for x in terms], kind="stable")
        left, squares, kept = sums.products[np.ix_(order, order)], sums.squares[order], []
        for at, term in enumerate(terms[k] for k in order):
            # Differences can leave nothing of a covariate but its rounding.
            floor = 1e-22 * self._counts[j] if term.kind == "exog" else 0
            share = _OWN_SHARE_OF_FOURIER if term.is_fourier else _OWN_SHARE
            if left[at, at] > max(share * squares[at], floor):
                left[at:, at:] -= np.outer(left[at, at:], left[at, at:] / left[at, at])
                kept.append(at)
            elif not (term.is_fourier or self._is_idle(term, j)):
                raise ValueError(
                    f"The regressor {term.name(self._covariates)!r} is collinear in the rows "
                    f"that {self._series.name([j])} is fitted to: after any differences, it is "
                    "determined by the constant (one for each recording under per_recording), the "
                    f"trend, the seasons and the exog before it. {_without(term)}"
                )
        return np.sort(order[kept])

    def _standardised(
        self, terms: Sequence[Term], fits: list[Fit], trim: bool
    ) -> tuple[Floats, Floats]:
        """Return the residuals in the units of their blocks, and the scales of those."""
        settings, residuals = self._settings, self.residuals(terms, fits)
        scales = np.ones((len(self._blocks) - 1, len(fits)))
        offsets, exact = settings.offsets_of(settings.modelled), []
        for j, errors in enumerate(residuals.T):
            _, centres, deviations = (trimmed_moments if trim else recording_moments)(
                errors, self._blocks
            )
            size = np.nanmax(np.abs(self._series.values[:, j] + offsets[j]))
            size = 1 + abs(np.log(size)) if settings.logs[settings.modelled[j]] else size
            if not np.nanmax(deviations) > _ROUNDING * size:
                exact.append(j)
            if settings.per_recording == "standardize":
                scales[:, j] = np.where(deviations > 0, deviations, 1)
            errors -= per_row(centres, self._blocks)
            errors /= per_row(scales[:, j], self._blocks)
        if exact:
            raise NothingLeftError(
                f"Nothing is left of {self._series.name(exact)} once it is adjusted: it is "
                "constant after its differences, trend, seasons and exog. Drop it.",
                settings.modelled[exact].tolist(),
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
        series = with_values(self._series, errors)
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
        give = 1 / (Garch(*weighting.garch).df + segments.counts.sum() / len(segments.values))
        noise = Noise(self._whiteners(tamed, fits), np.ones(scales.shape))
        # So no weighted square exceeds ν + k. That bound is imposed on the whitened errors too,
        # since a whitener can carry a wild value to later rows than the weights' VAR does.
        residuals = Rows(self._series, errors, self._inputs, self._settings)
        for _, at, white, _ in residuals.whitened([], [np.zeros(0, int)] * len(fits), noise):
            weights[at] /= np.maximum(give * weights[at] * white[:, 0] ** 2, 1)
        self._weighted = Noise(noise.whiteners, scales, weights, float(give))
        return True

    def _plain_sums(self, terms: Sequence[Term], used: list[Ints]) -> list[Sums]:
        flat = dict.fromkeys(range(len(used)), Whitener([], 1.0))
        weights = None if self._weighted is None else self._weighted.weights
        noise = Noise(flat, np.ones((len(self._blocks), len(used))), weights)
        return list(self._rows.sums(terms, used, noise).values())

    def _start(self, sums: Sums, terms: Sequence[Term], j: int) -> Fit:
        """Return the fit by ordinary least squares. With holes, a prior keeps every harmonic.

        Those that are constant at the observed phases go, as all do for one reading a day.
        """
        kept = self._independent(sums, [terms[k] for k in sums.used], j)
        if not self._has_holes(j):
            return sums.solve(kept)
        squares = roughness(terms, sums.used)
        varies = sums.products.diagonal()[:-1] > _OWN_SHARE * sums.squares[:-1]
        kept = np.union1d(kept, np.flatnonzero(squares * varies))
        return sums.solve(kept, _FIRST_RIDGE * squares[kept])

    def _iterate(self, terms: Sequence[Term], fits: list[Fit], choose: bool) -> list[Fit]:
        """Whiten and refit in turn, and drop harmonics if they are to `choose`."""
        wide = fits  # The last fits with a prior, whose harmonics all stay on offer.
        for _ in range(_MOST_ROUNDS):
            before = fits
            wide = [
                a if a.ridge.any() and not b.ridge.any() else b
                for a, b in zip(wide, fits, strict=True)
            ]
            self._last = self._noise(terms, before)
            whitened = self._rows.sums(terms, [x.used for x in wide], self._last)
            fits = [
                choose_harmonics(sums, terms, self._counts[j], self._covered[j], wide[j])
                if choose
                else sums.solve(ridge=wide[j].ridge)
                for j, sums in whitened.items()
            ]
            fixed = self.is_weighted and not self._rows.holes
            if fixed or all(map(settled, before, fits)):
                break
        return fits

    def _saturated(self, terms: Sequence[Term], fits: list[Fit]) -> list[Fit]:
        """Give a mean for each phase to the short series that clearly need it.

        Two years of months are offered four harmonics of six, and a peak in December needs all.
        """
        every = [self._offered(terms, j, every=True) for j in range(len(fits))]
        short = [
            j
            for j, own in enumerate(every)
            if len(self._offered(terms, j)) < len(own) <= (1 - _SPARE_SHARE) * self._counts[j]
            and not self._has_holes(j)
        ]
        plain = self._plain_sums(terms, every) if short else []
        starts = {}
        for j in short:
            sums, start = plain[j], self._start(plain[j], terms, j)
            small, large = (np.searchsorted(sums.used, x.used) for x in (fits[j], start))
            extra, spare = (
                len(large) - len(small),
                self._counts[j] - len(large) - len(self._blocks) + 1,
            )
            left = max(sums.residual_squares(large), 1e-300)
            if min(extra, spare) > 0:
                ratio = (sums.residual_squares(small) / left - 1) * spare / extra
                if special.fdtrc(extra, spare, ratio) < _SATURATED_LEVEL:
                    starts[j] = start
        if not starts:
            return fits
        before = self._last
        refits = self._iterate(terms, [starts.get(j, x) for j, x in enumerate(fits)], False)
        whiteners = before.whiteners | {j: self._last.whiteners[j] for j in starts}
        scales = np.where(np.isin(range(len(fits)), list(starts)), self._last.scales, before.scales)
        self._last = before._replace(whiteners=whiteners, scales=scales)
        return [refits[j] if j in starts else x for j, x in enumerate(fits)]

    def fit(self, terms: Sequence[Term], covered: list[list[Coverage]]) -> list[Fit]:
        """Start from least squares on all the terms; then whiten, refit and drop harmonics.

        `covered` says which parts of each season each series has shown.
        """
        self._covered = covered
        self._rows.holes = [j for j, own in enumerate(covered) if any(x.holes for x in own)]
        used = [self._offered(terms, j, self._has_holes(j)) for j in range(len(covered))]
        fits = [self._start(x, terms, j) for j, x in enumerate(self._plain_sums(terms, used))]
        return self._saturated(terms, self._iterate(terms, fits, True))

    def fit_cycles(self, terms: Sequence[Term], covered: list[list[Coverage]]) -> list[Fit]:
        """Fit the Fourier terms alone."""
        at = np.flatnonzero([x.is_fourier for x in terms])
        return [x._replace(used=at[x.used]) for x in self.fit([terms[k] for k in at], covered)]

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
        batches = -(-np.arange(_BATCHES + 1) * len(self._targets) // _BATCHES)
        for j, sandwich in sandwiches(self._rows, terms, fits, noise, batches).items():
            covariance = sandwich.of_batches()
            df = np.full(len(covariance), np.inf)
            fits[j] = fits[j]._replace(
                covariance=covariance[:-1, :-1],
                weight=1 / covariance[-1, -1],
                uncertainty=Uncertainty(covariance, df, True),
            )
        return fits

    def judged(self, terms: Sequence[Term], fits: list[Fit]) -> list[Fit]:
        """Return the last fits with their `uncertainty`."""
        return with_uncertainty(self._rows, terms, fits, self._last)

    def residuals(self, terms: Sequence[Term], fits: list[Fit]) -> Floats:
        """Return the targets less their mean functions, with the constants left in."""
        mean = self._inputs.mean(terms, coef_matrix(fits, len(terms)), self._settings.exog_lags)
        differenced(mean, self._settings.differences, self._series.bounds)
        return np.subtract(self._targets, mean, out=mean)
