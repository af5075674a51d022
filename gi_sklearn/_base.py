"""What both estimators share: all-or-nothing fitting, routing and the stored format."""

import copy
from typing import Any, ClassVar, Self

from numpy.linalg import LinAlgError
from sklearn.base import BaseEstimator

from gi_sklearn._input.targets import warn_of_target
from gi_sklearn._storage import FORMAT_VERSION, migrated
from gi_sklearn._threads import one_blas_thread


def _fitted_names(estimator: BaseEstimator) -> list[str]:
    return [name for name in vars(estimator) if name.endswith("_") and not name.startswith("__")]


class BaseGI(BaseEstimator):  # type: ignore[misc]
    """Base class of `GraphicalInteractionVAR` and `GISelector`."""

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
        X : array-like or DataFrame of shape (T, d)
            Evenly spaced rows, oldest first. NaN marks a missing value.
        y : None
            Ignored, with a warning if it repeats `X` or looks like `groups`.
        groups : array-like of shape (T,), optional
            Labels of independent recordings, each a run of consecutive rows.

        Returns
        -------
        self
        """
        warn_of_target(X, y, groups)
        draft = copy.copy(self)
        for name in _fitted_names(draft):
            delattr(draft, name)
        try:
            with one_blas_thread():
                draft._fit(X, groups)
        except (FloatingPointError, LinAlgError) as error:
            raise ValueError(
                f"X is too near singular for this model: {error}. Lower the order, use "
                "a sparser graph, or set shrinkage (try 0.01)."
            ) from error
        for name in _fitted_names(self):
            delattr(self, name)
        for name in _fitted_names(draft):
            setattr(self, name, getattr(draft, name))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state, type(self).__name__))
