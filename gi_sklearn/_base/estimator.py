"""What the estimators share: all-or-nothing fitting, routing and the stored format."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

from numpy.linalg import LinAlgError
from sklearn.base import BaseEstimator

import gi_sklearn
from gi_sklearn._base.storage import FORMAT_VERSION, migrated, with_plain_records
from gi_sklearn._screening.findings import Finding
from gi_sklearn._screening.targets import warn_of_target
from gi_sklearn._utils.threads import one_blas_thread
from gi_sklearn._utils.warnings import Caught, recorded

# Room for the edges of a hundred series. More would flood a terminal.
_LONGEST_REPR = 50_000


def _is_fitted_name(name: str) -> bool:
    """Say whether `fit` sets an attribute, by scikit-learn's rule of a final underscore."""
    return name.endswith("_") and not name.startswith("__")


def _fitted_names(estimator: BaseEstimator) -> list[str]:
    return list(filter(_is_fitted_name, vars(estimator)))


class Storable(BaseEstimator):  # type: ignore[misc]
    """An estimator that is fitted wholly or not at all, and stored with a format version."""

    def _fit_wholly(self, fit: Callable[[Self], None]) -> Self:
        """Fit a blank copy, and take its attributes only if that succeeds."""
        draft = copy.copy(self)
        for name in _fitted_names(draft):
            delattr(draft, name)
        try:
            with one_blas_thread():
                fit(draft)
        except (FloatingPointError, LinAlgError) as error:
            raise ValueError(
                f"X is too near singular for this model: {error}. Raise the shrinkage of the "
                "GraphicalInteractionVAR, to 0.01 or more."
            ) from error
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
        versions = {"_format_version": FORMAT_VERSION, "_package_version": gi_sklearn.__version__}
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

    _other_warnings_: Caught

    def _fit(self, X: Any, groups: Any) -> None:
        raise NotImplementedError

    def _findings(self) -> tuple[Finding, ...]:
        """Return the findings that the fit's records hold."""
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
            with recorded() as said:
                warn_of_target(X, y, groups)
                draft._fit(X, groups)
            # The readers warn as they go, and return no findings.
            known = {finding.message for finding in draft._findings()}
            draft._other_warnings_ = [x for x in dict.fromkeys(said) if x[0] not in known]

        return self._fit_wholly(fit)
