"""A fitted estimator in the solver's standardised terms, and the result of a test."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._models import fitted_model
from gi_sklearn._process.yule_walker import YuleWalker, yule_walker
from gi_sklearn._solvers.entries import Structure
from gi_sklearn._typing import Floats
from gi_sklearn._warn import warn
from gi_sklearn.exceptions import InferenceWarning

TOLERABLE_MISSING = 0.05
_FEWEST_VALUES = 15


class ChiSquareResult(NamedTuple):
    """A test whose statistic is χ² under the null hypothesis.

    Attributes
    ----------
    statistic : float
    df : int
    p_value : float
    """

    statistic: float
    df: int
    p_value: float


def chi_square(statistic: float, df: int) -> ChiSquareResult:
    """Complete a test; with no degrees of freedom there is nothing to reject."""
    if df == 0:
        return ChiSquareResult(0.0, 0, 1.0)
    statistic = max(float(statistic), 0.0)
    return ChiSquareResult(statistic, int(df), float(special.chdtrc(df, statistic)))


def trusted_model(model: Any) -> GraphicalInteractionVAR:
    """Return the fitted model, with a warning if asymptotic theory does not cover it."""
    fitted = fitted_model(model)
    per_parameter = fitted.effective_rows_ * fitted.n_features_in_ / fitted.n_parameters_
    doubts = {
        f"there are only {per_parameter:.0f} values for each parameter, which makes them "
        "optimistic": per_parameter < _FEWEST_VALUES,
        "the fit did not converge (raise max_iter)": not fitted.converged_,
        f"the fit was shrunk by {fitted.shrinkage_:g} (refit without shrinkage or collinear "
        "series)": fitted.shrinkage_ > 0,
        f"{fitted._missing_share_:.0%} of the cells are missing, which the effective rows "
        "allow for only roughly": fitted._missing_share_ > TOLERABLE_MISSING,
    }
    if found := [doubt for doubt, holds in doubts.items() if holds]:
        warn(f"Tests and standard errors are approximate: {'; '.join(found)}.", InferenceWarning)
    return fitted


class Standardised(NamedTuple):
    """A fit and its sample at unit variances, with the scales and the effective rows.

    Missing cells are filled in under the model itself, which hides their share of any
    misfit. `n_misfit` is the number of rows that makes up for that in a test of misfit.
    """

    structure: Structure
    fit: YuleWalker
    sample: Floats
    scale: Floats
    n: float
    n_misfit: float


def structure_of(model: GraphicalInteractionVAR) -> Structure:
    """Return the fitted order, cross order and graph."""
    return Structure(model.order_, model.cross_order_, model.graph_)


def standardised(model: GraphicalInteractionVAR) -> Standardised:
    """Undo the data's units."""
    scale = np.sqrt(model.sample_autocovariances_[0].diagonal())
    units = np.outer(scale, scale)
    fit = yule_walker(model.autocovariances_ / units)
    if fit is None:
        raise ValueError("The model is too near singular for inference. Refit with shrinkage.")
    sample = model.sample_autocovariances_ / units
    n = model.effective_rows_
    return Standardised(structure_of(model), fit, sample, scale, n, n / model._observed_share_**2)
