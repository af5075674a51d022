"""Find the fitted model inside whatever a user passes to a function."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._selector import GISelector


def unwrap(estimator: Any) -> tuple[list[Any], GraphicalInteractionVAR]:
    """Return the transformers on the way, and the model under any selector or search."""
    transformers = []
    while not isinstance(estimator, GraphicalInteractionVAR):
        if isinstance(estimator, Pipeline):
            *earlier, estimator = (step for _, step in estimator.steps)
            transformers += [step for step in earlier if step not in (None, "passthrough")]
        elif isinstance(estimator, GISelector) or hasattr(estimator, "best_estimator_"):
            check_is_fitted(estimator)
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "Expected a fitted GraphicalInteractionVAR or GISelector, got "
                f"{type(estimator).__name__}."
            )
    check_is_fitted(estimator)
    return transformers, estimator


def fitted_model(model: Any) -> GraphicalInteractionVAR:
    """Return a fitted estimator, or a selector's winner; refuse one behind transformers."""
    transformers, inner = unwrap(model)
    if transformers:
        raise TypeError(
            "Expected a fitted GraphicalInteractionVAR or GISelector, got a Pipeline. "
            "Pass its last step, pipeline[-1], and any data in that step's units."
        )
    return inner


def fitted_selector(selector: Any) -> GISelector:
    """Return `selector` if it is a fitted `GISelector`."""
    if not isinstance(selector, GISelector):
        raise TypeError(f"Expected a fitted GISelector, got {type(selector).__name__}.")
    check_is_fitted(selector)
    return selector
