"""Fit a VAR whose coefficients, means and noise size vary between subjects.

Subject i has the mean μ(i), the noise covariance s(i) Σ, and the coefficients B + D(i). The entries
of D(i) are independent normals with the deviations τ. A row that lacks a history has the covariance
s(i) Γ about μ(i). All steps work on each subject's summed windows, so they cost nothing per row.

**Means** are normal about the group's, with the covariance Ω, and are integrated out. Their
posterior covariance is added to the products about them, which puts back what centring would take,
and so removes its bias [1]_. Under a flat prior, short recordings would run off to a unit root.

**Each equation** is then a linear mixed model. With G and c the products of the past with itself
and with the newest value, each over the noise's variance, a subject has::

    H = (G + τ⁻²)⁻¹,    W = G - G H G,    g = (I - G H) (c - G b),    D = τ² g

The group's b makes Σ g zero, and τ² is multiplied by ``Σ g² / E Σ g²`` until it rests, which is the
restricted maximum likelihood [2]_. One imagined subject with the mean τ² of all coefficients keeps
each from zero. The steps alternate; combining them so is our own method.

Σ pools the errors as they are. Weighing them by 1 / s would hand it to the subjects who hardly ever
leave the floor of a scale, and so it would the coefficients if those did not vary.

References
----------
.. [1] Nickell, S. (1981). Biases in dynamic models with fixed effects. Econometrica 49, 1417-1426.
.. [2] Wood, S. N. and Fasiolo, M. (2017). A generalized Fellner-Schall method for smoothing
   parameter optimization. Biometrics 73, 1071-1081.
"""

from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._input.diary import Diary
from gi_sklearn._process.moments import BATCH_CELLS
from gi_sklearn._solvers.em import MAX_ROUNDS
from gi_sklearn._solvers.estimate import LEAST_EIGENVALUE
from gi_sklearn._utils.bounds import per_row, positions
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn._utils.validation import check_result_size


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _diagonals(matrices: Floats) -> Floats:
    return np.einsum("...ii->...i", matrices)


def _inverse(covariance: Floats) -> Floats:
    """Invert a covariance of standardised items, even if they are collinear."""
    return np.linalg.inv(covariance + LEAST_EIGENVALUE * np.eye(covariance.shape[-1]))


class Sums(NamedTuple):
    """Each subject's count of some vectors, their sum, and the sum of their products."""

    n: Floats
    total: Floats
    products: Floats

    @classmethod
    def of(cls, cells: Floats, owners: Ints, count: int, covariance: Floats) -> "Sums":
        """Sum vectors of mean zero, with missing cells expected under a `covariance`."""
        missing, cells, size = np.isnan(cells), np.nan_to_num(cells), cells.shape[1]
        products, precision = np.zeros((count, size, size)), _inverse(covariance)
        for lacking in np.unique(counts := missing.sum(axis=1))[int(not counts.min(initial=1)) :]:
            rows = np.flatnonzero(counts == lacking)
            for part in np.array_split(rows, len(rows) * lacking**2 // BATCH_CELLS + 1):
                at = np.nonzero(missing[part])[1].reshape(len(part), lacking)
                unsure = np.linalg.inv(precision[at[:, :, None], at[:, None]])
                pulls = np.take_along_axis(cells[part] @ precision, at, axis=1)
                cells[part[:, None], at] = -_times(unsure, pulls)
                np.add.at(products, (owners[part, None, None], at[:, :, None], at[:, None]), unsure)
        parts = np.split(cells, np.searchsorted(owners, np.arange(1, count)))
        totals = np.array([x.sum(axis=0) for x in parts])
        counts = np.bincount(owners, minlength=count) * 1.0
        return cls(counts, totals, products + [x.T @ x for x in parts])

    def about(self, means: Floats, variances: Floats) -> Floats:
        """Return the expected products about means that have some variances."""
        copies = self.total.shape[1] // means.shape[1]
        means, n = np.tile(means, copies), self.n[:, None, None]
        cross = (self.total[:, :, None] - n * means[:, :, None] / 2) * means[:, None]
        unsure = n * np.tile(variances, (copies, copies))
        return self.products - cross - cross.swapaxes(1, 2) + unsure


class Subjects(NamedTuple):
    """What a fit needs of each subject. Values are less the subject's `centres`, over a scale.

    `windows` are the rows with a full history, and `starts` the others. `varies` and `seen` mark
    the items in which a subject has two different values, and any. `covariance` is the windows'.
    `shares`, of shape (d, (p + 1) d), says how often a newest value is seen with each other cell.
    """

    windows: Sums
    starts: Sums
    centres: Floats
    varies: Bools
    seen: Bools
    covariance: Floats
    shares: Floats

    @classmethod
    def of(cls, diary: Diary, order: int, scale: Floats, known: Floats | None = None) -> "Subjects":
        """Sum the rows. Missing items take EM on the windows, unless their law is `known`."""
        values, firsts, d = diary.values / scale, diary.bounds[:-1], len(scale)
        check_result_size(8 * len(firsts) * ((order + 1) * d) ** 2, "the items or the order")
        counts = np.add.reduceat(~np.isnan(values), firsts, dtype=int)
        centres = np.add.reduceat(np.nan_to_num(values), firsts) / counts.clip(1)
        varies = np.fmax.reduceat(values, firsts) > np.fmin.reduceat(values, firsts)
        values = values - per_row(centres, diary.bounds)
        owners = per_row(np.arange(len(firsts)), diary.bounds)
        rows = np.flatnonzero(deep := positions(diary.runs) >= order)
        cells = values[rows[:, None] + np.arange(-order, 1)].reshape(-1, (order + 1) * d)
        covariance = np.eye(cells.shape[1]) if known is None else known
        for _ in range(MAX_ROUNDS):
            windows = Sums.of(cells, owners[rows], len(firsts), covariance)
            found = windows.products.sum(axis=0) / max(len(rows), 1) if known is None else known
            found, covariance = covariance, found
            if np.abs(found - covariance).max() < 1e-4 or not np.isnan(cells).any():
                break
        rows = np.flatnonzero(~deep & ~np.isnan(values).all(axis=1))
        starts = Sums.of(values[rows], owners[rows], len(firsts), covariance[-d:, -d:])
        seen = 1.0 * ~np.isnan(cells)
        shares = (seen[:, -d:].T @ seen / max(len(seen), 1)).clip(1e-12)
        return cls(windows, starts, centres, varies, counts > 0, covariance, shares)


class Group(NamedTuple):
    """The group's parameters: B, τ, Σ, Γ, the rows that the prior on s is worth, the mean and Ω."""

    coef: Floats
    spread: Floats
    noise: Floats
    start: Floats
    prior: float
    mean: Floats
    between: Floats

    @classmethod
    def first_guess(cls, subjects: Subjects, random: bool) -> "Group":
        """Return no memory, and variances wide enough to shrink to any truth."""
        d, centres = subjects.centres.shape[1], subjects.centres
        blank, between = np.zeros((d, len(subjects.covariance) - d)), np.diag(centres.var(0) + 1)
        return cls(blank, blank + 0.1 * random, np.eye(d), np.eye(d), 10, centres.mean(0), between)


class Estimates:
    """Each subject's parameters under a `group`, which `converge` may learn too.

    Attributes
    ----------
    coef, variances : ndarray of shape (N, d, p d)
        The posterior means and variances of the coefficients.
    means, sizes : ndarray of shape (N, d) and (N,)
    blur : ndarray of shape (N, d, d)
        The covariance of the means that each subject's own rows give.
    costs : ndarray of shape (N,)
        By how much the log-likelihood at `coef` and `means` overstates that with them unknown.
    residuals : ndarray of shape (N, d, d)
        The summed products of each subject's errors.
    group_variances : ndarray of shape (d, p d)
        Those of the group's coefficients, by the sandwich over subjects.
    """

    def __init__(self, subjects: Subjects, group: Group) -> None:
        self.subjects, self.group, count = subjects, group, len(subjects.centres)
        self.coef, self.sizes = np.tile(group.coef, (count, 1, 1)), np.ones(count)
        self.variances, self.group_variances = 0 * self.coef, 0 * group.coef

    def _filters(self) -> Floats:
        count, d, _ = self.coef.shape
        return np.dstack([-self.coef, np.broadcast_to(np.eye(d), (count, d, d))])

    def _update_means(self, learn: bool) -> Floats:
        """Update the means, and return their posterior covariances."""
        windows, starts, centres, _, seen, *_ = self.subjects
        filters, (count, d) = self._filters(), centres.shape
        pull, start = filters.reshape(count, d, -1, d).sum(axis=2), _inverse(self.group.start)
        weighted = pull.swapaxes(1, 2) @ _inverse(self.group.noise)
        total = windows.n[:, None, None] * weighted @ pull + starts.n[:, None, None] * start
        own = _times(unit := _inverse(total), _times(weighted @ filters, windows.total))
        own += centres + _times(unit, starts.total @ start)
        self.blur = unit * self.sizes[:, None, None]
        precisions = total * seen[:, None] * seen[:, :, None] / self.sizes[:, None, None]
        for _ in range(10 if learn else 1):  # These steps of EM are cheap, and slow near Ω = 0.
            *_, mean, between = self.group
            inner = np.eye(d) + between @ precisions
            covariances = np.linalg.solve(inner, between[None])
            self.means = mean + _times(covariances @ precisions, own - mean)
            if learn:
                between = np.cov(self.means.T, ddof=0) + covariances.mean(axis=0)
                self.group = self.group._replace(mean=self.means.mean(axis=0), between=between)
        distances = ((self.means - mean) * _times(precisions, own - self.means)).sum(axis=1)
        self.costs = (distances + np.linalg.slogdet(inner)[1]) / 2
        return covariances

    def _update_equation(self, j: int, products: Floats, learn: bool) -> Floats:
        """Update the coefficients on item j; return what their doubt adds to its squared errors."""
        group, k = self.group, self.coef.shape[2]
        # An item that a subject never varies says nothing of what moves it.
        sizes = self.sizes if group.spread.any() else 1
        weights = self.subjects.varies[:, j] / sizes / group.noise[j, j]
        gram = products[:, :k, :k] * weights[:, None, None]
        cross = products[:, :k, k + j] * weights[:, None]
        units = np.outer(group.spread[j], group.spread[j])
        inner = np.eye(k) + gram * units
        unsure = np.linalg.inv(inner) * units
        kept = np.eye(k) - gram @ unsure
        self.variances[:, j] = _diagonals(unsure)
        if learn:
            information = kept @ gram
            inverse = _inverse(information.sum(axis=0))
            group.coef[j] = inverse @ _times(kept, cross).sum(axis=0)
        scores = _times(kept, cross - gram @ group.coef[j])
        self.coef[:, j] = group.coef[j] + group.spread[j] ** 2 * scores
        if learn:
            # Each subject's pull is scaled up by its leverage, which its own score has lost.
            pulls = (scores @ inverse) ** 2 / (1 - _diagonals(inverse @ information)).clip(0.1)
            self.group_variances[j] = pulls.sum(axis=0)
            self.variances[:, j] += ((inverse @ kept) * kept).sum(axis=1)
            expected = _diagonals(information) - (information @ inverse * information).sum(axis=2)
            own, usual = group.spread[j] ** 2, np.mean(group.spread**2)
            squares = own**2 * (scores**2).sum(axis=0) + usual
            group.spread[j] = np.sqrt(squares / (own * expected.sum(axis=0) + 1))
        else:
            self.costs += (scores**2 @ group.spread[j] ** 2 + np.linalg.slogdet(inner)[1]) / 2
        return (unsure * products[:, :k, :k]).sum(axis=(1, 2))

    def _round(self, learn: bool) -> None:
        covariances = self._update_means(learn)
        windows, starts, _, varies, *_ = self.subjects
        group, d = self.group, len(self.group.noise)
        shifts = (self.means - self.subjects.centres) * self.subjects.seen
        products = windows.about(shifts, covariances)
        doubts = np.transpose([self._update_equation(j, products, learn) for j in range(d)])
        filters = self._filters()
        self.residuals = squares = filters @ products @ filters.swapaxes(1, 2)
        growth = np.sqrt(1 + doubts / _diagonals(squares).clip(1e-12))
        squares *= growth[:, :, None] * growth[:, None]
        # A subject's size is the mean of its standardised squared errors, with the prior's ones.
        # Real items err together, so a row counts as one error.
        counts = windows.n * varies.mean(axis=1)
        own = (_diagonals(squares) * varies / group.noise.diagonal()).mean(axis=1)
        self.sizes = (own + group.prior) / (counts + group.prior)
        if learn:
            # The log of a χ² on m degrees has the variance 2 / m. The rest is between subjects.
            logs = np.log((own + 1) / (counts + 1))
            excess = (logs - np.average(logs, weights=counts)) ** 2 - 2 / counts.clip(1)
            prior = 2 / np.clip(np.average(excess, weights=counts), 1e-4, 1)
            self.sizes /= np.average(self.sizes, weights=windows.n)
            rows = products[:, -d:, -d:] + starts.about(shifts, covariances)
            present = (windows.n + starts.n > 0) / self.sizes
            start = np.tensordot(present, rows, 1) / (windows.n + starts.n).sum()
            noise = self.residuals.sum(axis=0) / windows.n.sum() + LEAST_EIGENVALUE * np.eye(d)
            self.group = group._replace(noise=noise, start=start, prior=float(prior))

    def converge(self, learn: bool) -> bool:
        """Repeat the steps until the estimates rest to four digits, and say whether they did."""
        for _ in range(MAX_ROUNDS):
            last: Any = self.coef.copy(), self.sizes, self.group.between
            self._round(learn)
            moved = np.abs(self.coef - last[0]).max(), np.abs(np.log(self.sizes / last[1])).max()
            if max(*moved, np.abs(self.group.between - last[2]).max()) < 1e-4:
                return True
        return False
