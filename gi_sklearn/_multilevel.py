"""The estimator of a group's network, and of each subject's."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gi_sklearn._arrows import mixed
from gi_sklearn._arrows.result import arrow_table, link_table, partial_correlations, partial_slopes
from gi_sklearn._base.estimator import Storable
from gi_sklearn._fit.robust import stable
from gi_sklearn._input.diary import Diary, read_diary
from gi_sklearn._input.labelling import in_form, like
from gi_sklearn._input.tables import column_labels
from gi_sklearn._messages import warn
from gi_sklearn._process import conditioning, prediction
from gi_sklearn._process.kalman import IntegratedVAR, irregular_rows
from gi_sklearn._process.recursion import continue_windows
from gi_sklearn._process.structure import complete_graph
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import split_window
from gi_sklearn._screening.assumptions import check_index_columns, refuse_empty, refuse_faulty
from gi_sklearn._screening.outliers import check_outliers
from gi_sklearn._solvers.estimate import find_collinearity
from gi_sklearn._utils import validation
from gi_sklearn._utils.bounds import inner_steps, positions, recording_moments
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._utils.text import name_columns, shorten
from gi_sklearn._utils.typing import Floats


class MultilevelVAR(TransformerMixin, Storable):  # type: ignore[misc]
    """The temporal, contemporaneous and between-person networks of a group, and each person's own.

    Each subject has its own means and noise size, and coefficients that are the group's plus
    independent normal deviations. No lag crosses a night or a missed beep.

    Parameters
    ----------
    order : int, default=1
        The number of lags, p.
    subject, day, beep : column names, optional
        The keys of a long table, whose other columns are the items. Beeps are counted in whole
        numbers. With no `beep` the rows are consecutive, and with no `day` there are no nights.
        With no `subject`, pass a list of recordings, a 3-D array, or `groups`.
    random : bool, default=True
        Whether coefficients vary between subjects.

    Attributes
    ----------
    coef_, coef_sd_ : ndarray of shape (p, d, d)
        The group's coefficients, and their deviations between subjects. ``coef_[u-1][i, j]`` is the
        effect of item j at lag u on item i.
    contemporaneous_, between_ : ndarray of shape (d, d)
        The partial correlations of the noise, and of the subjects' true means. The second needs
        more than d + 1 subjects, and is otherwise NaN.
    arrows_, links_, between_links_ : dict of columns
        Every entry of those three networks with its interval, as in `DirectedVAR`. The errors count
        subjects, not rows.
    subjects_ : ndarray of shape (N,)
        The sorted labels, or the numbers of recordings.
    subject_coef_, subject_std_error_ : ndarray of shape (N, p, d, d)
    subject_location_, subject_noise_ : ndarray of shape (N, d) and (N,)
        Each subject's means, and the factor of `noise_covariance_` that is its own.
    location_, noise_covariance_ : ndarray of shape (d,) and (d, d)
    items_ : list
        The names or positions of the d items.
    n_pairs_ : ndarray of shape (N,)
        Each subject's rows that have a full history.
    converged_ : bool
    n_features_in_ : int
    feature_names_in_ : ndarray
        The columns of X with its keys, where they have names.

    Examples
    --------
    >>> from gi_sklearn.datasets import make_graphical_var
    >>> people = make_graphical_var(1200, 3, random_state=0)[0].reshape(20, 60, 3)
    >>> MultilevelVAR().fit(people).subject_coef_.shape
    (20, 1, 3, 3)
    """

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True, "sample_weight": None}

    def __init__(
        self,
        order: int = 1,
        *,
        subject: Any = None,
        day: Any = None,
        beep: Any = None,
        random: bool = True,
    ) -> None:
        self.order = order
        self.subject = subject
        self.day = day
        self.beep = beep
        self.random = random

    def _read(self, X: Any, groups: Any) -> Diary:
        return read_diary(X, groups, {x: getattr(self, x) for x in ("subject", "day", "beep")})

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Fit to all subjects. If this fails, the estimator is unchanged.

        Parameters
        ----------
        X : DataFrame, or a list or 3-D array of recordings
            A long table's rows may come in any order. Missed beeps may be absent or empty.
        y : None
            Ignored.
        groups : array-like of shape (T,), optional
            Each row's subject, for a table that has no such column.

        Returns
        -------
        self
        """
        return self._fit_wholly(lambda draft: draft._fit(X, draft._read(X, groups)))

    def _checked_scale(self, diary: Diary, order: int) -> Floats:
        """Refuse what cannot be fitted, and return each item's deviation within subjects."""
        refuse_empty(data := diary.data)
        counts, _, deviations = recording_moments(diary.values, diary.bounds)
        paired = np.add.reduceat(positions(diary.runs) >= order, diary.bounds[:-1], dtype=int)
        if len(paired) < 3:
            raise ValueError(
                f"X has {len(paired)} of the 3 subjects that a group needs. Name their column in "
                "subject=, or pass a list of recordings. For one subject, use DirectedVAR."
            )
        if paired.sum() < (needed := 3 * (order + 1) * data.n_series) or (paired > 0).sum() < 3:
            raise ValueError(
                f"Only {paired.sum()} rows of X have the {order} beeps before them, but {needed} "
                "are needed, from 3 subjects. Number each day's beeps 1, 2, 3, or lower the order. "
                "With one entry a day, pass the day's number as beep, and no day."
            )
        scale = np.sqrt(np.nansum(counts * deviations**2, axis=0) / counts.sum(axis=0))
        flat = scale <= validation.ROUNDING * np.nanmax(np.abs(diary.values), axis=0)
        refuse_faulty(data, flat, "never varies within a subject in", "Drop what is no item.")
        runs = data.with_values(diary.values, bounds=diary.runs)
        rising = (inner_steps(diary.values.T, diary.runs) > 0).all(axis=1)  # A beep's number does.
        if not check_index_columns(runs) and any(rising):
            warn("drift.counter", columns=data.name(np.flatnonzero(rising)))
        check_outliers(data.with_values(diary.values, bounds=diary.bounds))
        return np.asarray(scale)

    def _fit(self, X: Any, diary: Diary) -> None:
        order = validation.check_count(self.order, "order", 1, validation.MAX_ORDER)
        random, d = validation.check_flag(self.random, "random"), diary.data.n_series
        self._scale_ = scale = self._checked_scale(diary, order)
        subjects = mixed.Subjects.of(diary, order, scale)
        if same := find_collinearity(subjects.covariance[None, -d:, -d:], len(diary.values)):
            raise ValueError(
                f"X is collinear within subjects in {diary.data.name(same.columns)}, as with a "
                "total beside its parts. Drop one of them."
            )
        found = mixed.Estimates(subjects, mixed.Group.first_guess(subjects, random))
        self.converged_ = found.converge(learn=True)
        if not self.converged_:
            warn("convergence.too_wide", failure="The fit did not converge.")
        self._group_: Any = tuple(group := found.group)
        self._covariance_ = subjects.covariance

        self._form_, self.items_ = diary.data.form, diary.data.labels or list(range(d))
        self.n_features_in_ = len(columns := column_labels(X) or self.items_)
        if all(isinstance(x, str) for x in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        self._labelled_, self.n_pairs_ = diary.subjects is not None, subjects.windows.n.astype(int)
        self.subjects_ = diary.subjects if self._labelled_ else np.arange(len(self.n_pairs_))
        self.coef_, self.coef_sd_ = self._in_units(group.coef), self._in_units(group.spread)
        self.location_, self.subject_noise_ = group.mean * scale, found.sizes
        self.noise_covariance_ = group.noise * np.outer(scale, scale)
        self.subject_coef_, self.subject_location_, _, _ = self._own(found)
        self.subject_std_error_ = np.array([self._in_units(x) for x in np.sqrt(found.variances)])
        self._networks(found)
        self._last_ = self._last_windows(diary, self._own(found))
        # A trend shows as a memory of which half outlasts a third of a usual subject's rows.
        steps = int(np.median(np.diff(diary.bounds))) // 3 + 1
        left = np.linalg.matrix_power(split_window(group.coef).sum(axis=0), steps)
        if len(lasting := np.flatnonzero(np.linalg.norm(left, axis=1) > 0.5)):
            warn("drift.within_subjects", columns=diary.data.name(lasting))

    def _in_units(self, coef: Floats) -> Floats:
        return np.asarray(split_window(coef) * self._scale_[:, None] / self._scale_)

    def _networks(self, found: mixed.Estimates) -> None:
        """Set the three networks and their tables.

        A filled cell adds to a sandwich's information, but not to its scores. So each error is
        divided by the share of the rows that show both its cells.
        """
        noise, n, d = found.group.noise, found.subjects.windows.n, len(self.items_)
        df, pairs, shares = int(np.count_nonzero(n)) - 1, complete_graph(d), found.subjects.shares
        errors = self._in_units(np.sqrt(found.group_variances) / shares[:, :-d])
        self.arrows_ = arrow_table(self.items_, errors >= 0, self.coef_, errors, df)
        precision, self.contemporaneous_ = np.linalg.inv(noise), partial_correlations(noise)
        excess = found.residuals - np.multiply.outer(n * found.sizes, noise)
        changes = precision @ excess @ precision / n.sum()
        errors = np.sqrt((partial_slopes(precision, changes) ** 2).sum(axis=0) * (df + 1) / df)
        errors /= shares[:, -d:]
        self.links_ = link_table(self.items_, pairs, self.contemporaneous_, errors, df)
        # The others then give an item to within a tenth of its deviation.
        if len(twins := np.flatnonzero(precision.diagonal() * noise.diagonal() > 100)):
            warn("inference.near_duplicates", columns=name_columns(twins, self.items_))
        between, df = found.group.between, len(n) - d - 1
        self.between_ = partial_correlations(between) if df > 0 else np.full((d, d), np.nan)
        if df <= 0:
            warn("inference.few_subjects", count=len(n), needed=d + 2)
        # A mean that is partly noise tells less, by the share of its own variance that is true.
        blurred = between + np.median(found.blur, axis=0)
        reliable = np.linalg.inv(blurred).diagonal() / np.linalg.inv(between).diagonal()
        errors = (1 - self.between_**2) / np.sqrt(max(df, 1) * np.outer(reliable, reliable))
        self.between_links_ = link_table(self.items_, pairs, self.between_, errors, max(df, 1))

    def _own(self, found: mixed.Estimates) -> list[Any]:
        """Return each subject's coefficients, means and noise size, and what learning them cost."""
        coef = np.array([self._in_units(x) for x in found.coef])
        return [coef, found.means * self._scale_, found.sizes, found.costs]

    def _later(self, X: Any, groups: Any) -> tuple[Diary, list[Any]]:
        """Read rows, and return `_own`: as fitted, or for a new subject from those rows."""
        check_is_fitted(self)
        diary, d = self._read(X, groups), len(self.items_)
        items = diary.data.labels or list(range(diary.data.n_series))
        if items != self.items_ and (diary.data.labels or len(items) != d):
            raise ValueError(f"X has the items {shorten(items)}. Pass those of items_, in order.")
        if self._labelled_ and diary.subjects is None and not diary.data.panel:
            raise ValueError("The model was fitted with groups. Pass them for X too.")
        subjects = mixed.Subjects.of(diary, len(self.coef_), self._scale_, self._covariance_)
        found = mixed.Estimates(subjects, mixed.Group(*self._group_))
        found.converge(learn=False)
        own = self._own(found)
        if self._labelled_ and diary.subjects is not None:
            known = {label: k for k, label in enumerate(self.subjects_.tolist())}
            free = 0 * self.n_pairs_  # A known subject has no cost of learning.
            fitted = self.subject_coef_, self.subject_location_, self.subject_noise_, free
            for k, label in enumerate(diary.subjects.tolist()):
                for ours, stored in zip(own, fitted, strict=True) if label in known else ():
                    ours[k] = stored[known[label]]
        return diary, own

    def _each(self, diary: Diary, own: list[Any]) -> Iterator[tuple[Any, Floats, Any, Any]]:
        """Yield each subject's process and rows, as the functions of `prediction` take them."""
        for k, (coef, location, size, _) in enumerate(zip(*own, strict=True)):
            values, runs = diary.of_subject(k)
            var = IntegratedVAR(VARProcess(stable(coef), size * self.noise_covariance_, location))
            incomplete = np.asarray(np.isnan(values).any(axis=1))
            yield var, values, runs, irregular_rows(incomplete, runs, var.order)

    def _last_windows(self, diary: Diary, own: list[Any]) -> Floats | None:
        """Return each subject's expected last p rows less its means, if the last day is known."""
        if not diary.in_time:
            return None
        states = (conditioning.final_state(x, y[z[-2] :]) for x, y, z, _ in self._each(diary, own))
        return np.reshape([x.mean for x in states], (-1, *self.coef_.shape[:2]))

    @one_blas_thread()
    def predict(self, X: Any, groups: Any = None) -> Any:
        """Forecast from every row the beep after it, as if one followed on the same day.

        A subject that was in `fit` has its own network. A new one has the group's, updated by all
        its rows in `X`. Recordings in a list have no labels, and are always new.

        Parameters
        ----------
        X, groups
            As in `fit`.

        Returns
        -------
        ndarray of shape (T, d), or one for each recording
            In the order of the rows of `X`.
        """
        diary, own = self._later(X, groups)
        found = np.vstack([prediction.predict(*x, 1, False)[0] for x in self._each(diary, own)])
        return like(found[diary.order.argsort()], X, labelled=False)

    @one_blas_thread()
    def score(self, X: Any, y: Any = None, groups: Any = None) -> float:
        """Return the log-likelihood of `X`, divided by its rows that hold an answer.

        A new subject's means and coefficients are integrated out, so that scores of held-out
        subjects compare across models.

        Parameters
        ----------
        X, y, groups
            As in `fit`.

        Returns
        -------
        float
        """
        diary, own = self._later(X, groups)
        total = sum(prediction.log_likelihood(*x) for x in self._each(diary, own)) - own[-1].sum()
        return float(total / max((~np.isnan(diary.values)).any(axis=1).sum(), 1))

    @one_blas_thread()
    def forecast(self, steps: int, X: Any = None, groups: Any = None) -> Any:
        """Return each subject's expected beeps after its last row, as if no night came between.

        Parameters
        ----------
        steps : int
        X, groups : optional
            The history, as in `predict`; by default the training data.

        Returns
        -------
        ndarray of shape (N, steps, d)
            By sorted subject. For pandas it is a frame, indexed by subject and step.
        """
        check_is_fitted(self)
        steps = validation.check_count(steps, "steps", 1, validation.MAX_STEPS)
        labels, form, last = self.subjects_, self._form_, self._last_
        coef, means = self.subject_coef_, self.subject_location_
        if X is not None:
            diary, own = self._later(X, groups)
            (coef, means, *_), last, form = own, self._last_windows(diary, own), diary.data.form
            labels = np.arange(len(coef)) if diary.subjects is None else diary.subjects
        if last is None:
            raise ValueError(f"The text in {self.day!r} has no order. Make it numbers or dates.")
        validation.check_result_size(steps * means.size, "steps")
        subjects = zip(coef, np.zeros_like(means), last[:, None], strict=True)
        paths = [continue_windows(lags, drift, window, steps) for lags, drift, window in subjects]
        found = np.vstack(paths) + means[:, None]
        if not form or form["library"] != "pandas":
            return found
        index = [labels.repeat(steps), np.tile(np.arange(1, steps + 1), len(labels))]
        return in_form(np.vstack(list(found)), form, index).rename_axis([self.subject, "step"])

    @one_blas_thread()
    def transform(self, X: Any, groups: Any = None) -> Any:
        """Return each subject's coefficients as features, found as in `predict`.

        Parameters
        ----------
        X, groups
            As in `fit`.

        Returns
        -------
        ndarray of shape (N, p d d)
            By sorted subject. For a pandas table it is a frame, indexed by subject.
        """
        diary, (coef, *_) = self._later(X, groups)
        form, found = diary.data.form, coef.reshape(len(coef), -1)
        if diary.subjects is None or not form or form["library"] != "pandas":
            return found
        return in_form(found, form | {"columns": self.get_feature_names_out()}, diary.subjects)

    def fit_transform(self, X: Any, y: Any = None, groups: Any = None) -> Any:
        """Fit to `X`, and return `transform` for the same subjects.

        Parameters
        ----------
        X, y, groups
            As in `fit`.

        Returns
        -------
        ndarray of shape (N, p d d)
        """
        return self.fit(X, y, groups).transform(X, groups)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Name the columns of `transform`, such as ``"worry -> tired (lag 1)"``.

        Parameters
        ----------
        input_features : array-like of str, optional
            The items' names, if they had none in `fit`.

        Returns
        -------
        ndarray of str objects, of shape (p d d,)
        """
        check_is_fitted(self)
        names = self.items_ if input_features is None or self._form_ else input_features
        cells = np.ndindex(self.coef_.shape)
        return np.array([f"{names[j]} -> {names[i]} (lag {u + 1})" for u, i, j in cells], object)
