"""Keep how unsure the mean functions are, for intervals that allow for it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gi_sklearn._adjust.adjustment import Adjustment
from gi_sklearn._adjust.harmonics import Fit
from gi_sklearn._adjust.origin import ForecastOrigin
from gi_sklearn._adjust.terms import Inputs
from gi_sklearn._base.parameter_errors import Regressors
from gi_sklearn._utils.validation import check_result_size


def stored_errors(fits: list[Fit]) -> list[tuple[Any, ...]]:
    """Return each series' terms, their means, and their coefficients' covariance."""
    return [(x.used, x.means, x.uncertainty and x.uncertainty.covariance) for x in fits]


def regressors(
    adjustment: Adjustment,
    errors: list[tuple[Any, ...]] | None,
    inputs: Inputs,
    steps: int,
    origin: ForecastOrigin,
) -> Iterator[Regressors]:
    """Yield those of the last `steps` rows of `inputs`, after a history that ends at `origin`."""
    if errors is None:
        raise ValueError(
            "This model was stored without the errors of its mean functions. Fit it again to use "
            "parameter_uncertainty."
        )
    settings, scale = adjustment.settings, np.broadcast_to(origin.scale, len(errors))
    check_result_size(steps * len(adjustment.terms), "steps")
    design = inputs.design(adjustment.terms, slice(None))
    for j, (used, means, covariance) in enumerate(errors):
        if origin.term_means:  # The history's own mean cancels what the terms erred by there.
            means = origin.term_means[settings.differences[j]][used]
        rows = np.diff(design[:, used], settings.differences[j], axis=0)[-steps - 1 :] - means
        slow = np.array([*(adjustment.terms[k].kind == "trend" for k in used), True])
        covariance = covariance / scale[j] ** 2
        if settings.per_recording:  # The history gives the constant.
            covariance[-1] = covariance[:, -1] = 0
        count = origin.length if origin.counts is None else origin.counts[j]
        level = count if settings.per_recording else np.inf
        rows = np.column_stack([rows, np.ones(len(rows))])
        yield Regressors(rows, covariance, slow, level, settings.per_recording == "standardize")
