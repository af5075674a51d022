"""What the estimators share: all-or-nothing fitting, routing, the ignored `y`, and storage."""

import copy
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
from numpy.linalg import LinAlgError
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator

from gi_sklearn._base.storage import FORMAT_VERSION, migrated, with_plain_records
from gi_sklearn._input.panels import is_panel, read_groups
from gi_sklearn._input.tables import column_labels, from_mne
from gi_sklearn._messages import recorded, warn
from gi_sklearn._utils.parallel import one_blas_thread
from gi_sklearn._version import __version__

# Room for the edges of a hundred series. More would flood a terminal.
_LONGEST_REPR = 50_000


def _is_copy(X: Any, y: Any) -> bool:
    """Say whether each column of `y` has a correlation of 1, up to rounding, with that of `X`.

    Equality would be too strict, since a scaler earlier in a pipeline changes only `X`.
    """
    if np.shape(X) != y.shape or "c" in (np.asarray(X).dtype.kind, y.dtype.kind):
        return False
    step = len(y) // 200 + 1  # That many rows are never perfectly correlated by chance.
    pair = np.array([np.asarray(X)[::step], y[::step]], dtype=float)
    seen = np.isfinite(pair).all(axis=0)
    pair = np.where(seen, pair, 0)
    a, b = (pair - pair.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=0), 1)) * seen
    sizes = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
    return bool(((a * b).sum(axis=0) > (1 - 1e-10) * sizes).all())


def _is_covariates(X: Any, y: Any) -> bool:
    """Say whether `y` holds covariates, and is no target or labels.

    Pipelines and splitters pass a vector, or columns of X. Covariates are a table of other
    columns, or a series of measurements under a name that X lacks.
    """
    values, ours = np.asarray(y), column_labels(X)
    if values.dtype.kind == "c" or len(values) != len(X):
        return False
    measured = bool((values.astype(float) % 1 > 0).any())
    theirs = column_labels(y) if values.ndim == 2 else [getattr(y, "name", None)]
    if ours and theirs and all(x and isinstance(x, str) for x in theirs):
        return not set(ours) & set(theirs) and (measured or values.ndim == 2)
    other_table = values.ndim == 2 and values.shape[1] != np.shape(X)[1]
    return other_table and (measured or values.shape[1] > 1)


def warn_of_target(X: Any, y: Any, groups: Any) -> None:
    """Warn of a `y` that holds the series themselves, covariates, or the labels of recordings."""
    if y is None:
        return
    X = from_mne(X)
    # Any y is allowed, so one that cannot be compared passes.
    with suppress(TypeError, ValueError, IndexError), np.errstate(all="ignore"):
        if is_panel(X):  # Here y labels whole recordings for a splitter, unless it holds tables.
            if is_panel(y) and _is_covariates(X[0], y[0]):
                warn("argument.y_covariates")
            return
        labels = np.asarray(y)
        # Any two rows lie on a line.
        if labels.ndim == 2 and len(labels) > 2 and _is_copy(X, labels):
            warn("argument.y_copy")
        elif labels.dtype.kind in "biuf" and _is_covariates(X, y):
            warn("argument.y_covariates")
        elif groups is None and labels.size == len(labels) == len(X):
            # Groups mark at least two recordings, with at least two rows each on average.
            count = len(read_groups(labels.ravel(), len(labels))) - 1
            if 2 <= count <= len(labels) / 2:
                warn("argument.y_groups", count=count)


def template(estimator: Any, *kinds: type, frozen: bool = False) -> Any:
    """Return a clone of the `estimator` parameter, which must be of `kinds`; None is the first."""
    held = estimator.estimator if frozen and isinstance(estimator, FrozenEstimator) else estimator
    if not isinstance(held, (*kinds, type(None))):
        raise TypeError(
            f"estimator must be None or one of {', '.join(x.__name__ for x in kinds)}, got "
            f"{type(held).__name__}. Pass settings by name, and put any pipeline around this."
        )
    return kinds[0]() if estimator is None else clone(estimator)


def _is_fitted_name(name: str) -> bool:
    """Say whether `fit` sets an attribute, by scikit-learn's rule of a final underscore."""
    return name.endswith("_") and not name.startswith("__")


def _fitted_names(estimator: BaseEstimator) -> list[str]:
    return list(filter(_is_fitted_name, vars(estimator)))


class Storable(BaseEstimator):  # type: ignore[misc]
    """An estimator that is fitted wholly or not at all, and stored with a format version."""

    def _keep_warnings(self, said: list[tuple[str, str]]) -> None:
        """Store the code and the text of each warning of the fit."""
        self._warnings_ = said

    def _fit_wholly(self, fit: Callable[[Self], None]) -> Self:
        """Fit a blank copy, and take its attributes only if that succeeds."""
        draft = copy.copy(self)
        for name in _fitted_names(draft):
            delattr(draft, name)
        try:
            with one_blas_thread(), recorded() as said:
                fit(draft)
        except (FloatingPointError, LinAlgError) as error:
            raise ValueError(
                f"X is too near singular for this model: {error}. Raise the shrinkage of the "
                "GraphicalInteractionVAR, to 0.01 or more."
            ) from error
        coded = ((x.code, str(x)) for x in said if hasattr(x, "code"))
        draft._keep_warnings(list(dict.fromkeys(coded)))
        for name in _fitted_names(self):
            delattr(self, name)
        for name in _fitted_names(draft):
            setattr(self, name, getattr(draft, name))
        return self

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        """Return scikit-learn's text or, if that leaves out edges or columns, all of the call."""
        text: str = super().__repr__(N_CHAR_MAX)
        if "..." not in text:
            return text
        defaults = {name: x.default for name, x in inspect.signature(type(self)).parameters.items()}
        given = {name: repr(x) for name, x in self.get_params(deep=False).items()}
        changed = (f"{name}={x}" for name, x in given.items() if x != repr(defaults[name]))
        whole = f"{type(self).__name__}({', '.join(changed)})"
        return whole if len(whole) <= _LONGEST_REPR else text

    def __sklearn_is_fitted__(self) -> bool:
        # A forecast asks several times, and fitted attributes come last.
        return any(map(_is_fitted_name, reversed(vars(self))))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        versions = {"_format_version": FORMAT_VERSION, "_package_version": __version__}
        return with_plain_records(super().__getstate__()) | versions

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state, type(self).__name__))


class BaseGI(Storable):
    """Base class of the estimators that fit one model to all rows."""

    # Recordings must never be joined by accident, so groups are requested by default.
    # Pipeline.score always routes sample_weight, and fails unless it is listed here.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True, "sample_weight": None}

    def _fit(self, X: Any, groups: Any) -> None:
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Fit to a multivariate series. If this fails, the estimator is unchanged.

        Parameters
        ----------
        X : array-like or DataFrame of shape (T, d), or a list or 3-D array of them
            Evenly spaced rows, oldest first. NaN marks a missing value.
        y : None
            Ignored, with a warning if it repeats `X`, or looks like `groups` or covariates.
        groups : array-like of shape (T,), optional
            Labels of independent recordings, each a run of consecutive rows. A list or a 3-D
            array needs none: each item is a recording, even if it shares a label with another.

        Returns
        -------
        self
        """

        def fit(draft: Self) -> None:
            warn_of_target(X, y, groups)
            draft._fit(X, groups)

        return self._fit_wholly(fit)
