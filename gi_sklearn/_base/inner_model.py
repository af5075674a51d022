"""Find the fitted model, and its records, inside whatever a user passes to a function.

From the outside in, there may be pipelines, grid searches and frozen estimators, then an `AutoGI`,
an `AdjustedGI`, a `GISelector`, and last the `GraphicalInteractionVAR` or `DirectedVAR`. Code
outside the estimators reads their private state through these functions only.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from gi_sklearn._arrows.result import ArrowFit
from gi_sklearn._base.forecasting import Forecaster
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._input.settings import Settings
from gi_sklearn._search.problem import SearchResult
from gi_sklearn._utils.typing import Ints

_EXPECTED = "Expected a fitted forecaster, such as a GISelector, a DirectedVAR or an AutoGI"


def _steps(estimator: Any) -> Iterator[Any]:
    """Yield what data passes through, with frozen estimators, searches and pipelines opened."""
    if isinstance(estimator, FrozenEstimator):
        yield from _steps(estimator.estimator)
    elif isinstance(estimator, Pipeline):
        for _, step in estimator.steps:
            if step not in (None, "passthrough"):
                yield from _steps(step)
    # A grid search is opened. A GISelector has a best_estimator_ too, but answers for itself.
    elif hasattr(estimator, "best_estimator_") and not isinstance(estimator, Forecaster):
        yield from _steps(estimator.best_estimator_)
    else:
        yield estimator


def unwrap(estimator: Any) -> tuple[list[Any], Forecaster]:
    """Return the transformers on the way, and the first estimator of this package."""
    *transformers, last = list(_steps(estimator)) or [estimator]
    if not isinstance(last, Forecaster):
        raise TypeError(f"{_EXPECTED}, got {type(last).__name__}.")
    check_is_fitted(last)
    return transformers, last


def fitted_forecaster(model: Any) -> Forecaster:
    """Return the estimator that answers in the user's units; refuse one behind transformers."""
    transformers, forecaster = unwrap(model)
    if transformers:
        raise TypeError(f"{_EXPECTED}. Pass pipeline[-1], and any data in that step's units.")
    return forecaster


def fitted_model(model: Any) -> Any:
    """Return the innermost estimator, the model of the adjusted series."""
    return fitted_forecaster(model)._model()


def multilevel(model: Any) -> Any:
    """Return the fitted `MultilevelVAR` that `model` is or ends in, or None."""
    last = [model, *_steps(model)][-1]
    if hasattr(last, "beep"):
        check_is_fitted(last)
        return last
    return None


def held_selector(model: Any) -> Any:
    """Return the fitted `GISelector` that `model` is or holds, or None."""
    layer, *behind = list(_steps(model)) or [model]
    if behind or not isinstance(layer, Forecaster):
        return None
    check_is_fitted(layer)
    while layer is not None and not hasattr(layer, "_search_result_"):
        layer = layer._inner()
    return layer


def any_fit(model: Any) -> FitResult | ArrowFit:
    """Return the record of the innermost model's fit."""
    return fitted_model(model)._fit_result_


def fit_result(model: Any) -> FitResult:
    """Return `any_fit`, for a function that needs an undirected model."""
    if isinstance(result := any_fit(model), ArrowFit):
        raise TypeError(
            "This needs an undirected model, such as a GISelector. A DirectedVAR has its tests in "
            "arrows_ and links_, and in inference.granger_tests."
        )
    return result


def search_result(model: Any) -> SearchResult:
    """Return the record of the search in `model`, and refuse a model that has none."""
    if (selector := held_selector(model)) is None:
        message = f"Expected a fitted GISelector, got {type(model).__name__}."
        if any(hasattr(x, "_chosen_") for x in _steps(model)):
            message += (
                " An AutoGI keeps no search of graphs, so search its adjusted series: "
                "Z = auto.best_estimator_.adjust(X); selector = GISelector().fit(Z). "
                "Pass that selector, and Z in place of X."
            )
        raise TypeError(message)
    return selector._search_result_


def warnings_of(model: Any) -> list[tuple[str, str]]:
    """Return the code and the text of all that the fit of `model` has warned of."""
    if group := multilevel(model):
        return list(group._warnings_)
    layer: Forecaster | None = fitted_forecaster(model)
    found = []
    while layer is not None:  # A frozen estimator has warned in a fit of its own.
        found += layer._warnings_
        layer = layer._inner()
    return list(dict.fromkeys(found))


def adjustment_settings(model: Any) -> Settings | None:
    """Return what an `AdjustedGI` removes from which columns, or None for another estimator."""
    return fitted_forecaster(model)._settings()


def modelled_columns(model: Any) -> Ints:
    """Return the positions in X of the series that a model has in its graph and forecasts."""
    settings = adjustment_settings(model)
    return np.arange(fitted_model(model).n_features_in_) if settings is None else settings.modelled


def stationary_data(model: Any, X: Any, groups: Any) -> tuple[Any, Recordings]:
    """Return `fitted_model`, and `X` as that model sees it: read, checked and adjusted."""
    return fitted_model(model), fitted_forecaster(model)._stationary(X, groups)
