"""Check the assumptions of the asymptotic theory, before a test or a standard error is given."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gi_sklearn._arrows.result import ArrowCovariance, ArrowFit
from gi_sklearn._base.inner_model import any_fit, fit_result, fitted_model
from gi_sklearn._fit.covariance import Covariance, is_robust
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Centring
from gi_sklearn._messages import emit, message, warn
from gi_sklearn._process.structure import Structure
from gi_sklearn._utils.text import name_columns
from gi_sklearn._utils.typing import Floats
from gi_sklearn.inference._p_values import rows_per_coefficient

# Rules of thumb for where tests stop keeping their level: the share of missing cells, the values
# for each parameter, and the mean rows of a recording. Stricter ones would warn of sound tests.
TOLERABLE_MISSING, _FEWEST_VALUES, _FEWEST_ROWS = 0.05, 15, 10
# With a small-sample correction, tests keep their level from this many rows for each coefficient.
_ROWS_PER_COEFFICIENT = 3
# Small-sample corrections cover autocorrelations up to the first. Past it, a 5% test of many
# parameters rejects over 10% from the second; see `check_joint_test`. Both were set by simulation.
_PERSISTENT, _MOST_BIAS = 0.78, 2.5
# After standardising recordings of fewer rows, a 5% whiteness test of rhythms rejects over 8%.
_ROWS_TO_SCALE = 100
# From this correlation, an edge tells two series apart only in many thousands of rows.
_NEAR_DUPLICATE = 0.99


def _likeness(result: FitResult) -> Floats:
    """Return the lesser of each pair's absolute correlations: in the data and in the noise."""
    pair = (result.sample_autocovariances[0], result.process.noise_covariance)
    sizes = [np.abs(x) / np.sqrt(np.outer(x.diagonal(), x.diagonal())) for x in pair]
    return np.minimum(*sizes) - np.eye(len(sizes[0]))


def low_order(model: Any, steps: int | None = None) -> Warning | None:
    """Return the warning that the residuals failed the fit's whiteness test, if they did.

    Responses up to step p rest on the autocovariances up to lag p, which the model matches even
    then. Later ones are extrapolated. So with `steps`, warn only if those go past the order.
    """
    if isinstance(result := any_fit(model), ArrowFit):
        return None
    order, faults = result.process.order, {x.kind: x for x in result.residual_faults}
    if "low_order" not in faults or (steps is not None and steps <= order):
        return None
    better = faults["low_order"].order or order + 1
    return message("inference.low_order", order=order, better=min(better, steps or better))


def caveats(model: Any, corrected: Structure | None = None) -> Iterator[Any]:
    """Yield a warning for each reason why asymptotic theory does not cover a fit.

    A test with a small-sample correction needs fewer rows. It passes the largest model that it
    involves as `corrected`.
    """
    result, labels = any_fit(model), Vertices.of(fitted_model(model)).labels
    if isinstance(result, ArrowFit):
        ratio = result.effective_rows / max(result.arrows.sum(axis=1).max(), 1)
        if ratio < _ROWS_PER_COEFFICIENT and result.tightness is None:
            fields = {"needed": _ROWS_PER_COEFFICIENT, "fewer": "prior='minnesota'"}
            yield message("inference.few_rows", count=ratio, unit="rows for each arrow", **fields)
        return
    structure, first_rows, d = result.structure, result.history_shares[0], len(labels)
    count, needed = result.effective_rows * d / structure.n_parameters, _FEWEST_VALUES
    unit = "values for each parameter"
    if corrected is not None:
        count, needed = rows_per_coefficient(result, corrected), _ROWS_PER_COEFFICIENT
        unit = "rows for each coefficient of an equation"
    if count < needed:
        fewer = "a lower order" if structure.order > 1 else "fewer series"
        count = np.floor(10 * count) / 10
        yield message("inference.few_rows", count=count, unit=unit, needed=needed, fewer=fewer)
    if not result.converged:
        yield message("inference.not_converged")
    for parameter in ("shrinkage", "cross_shrinkage"):
        if value := getattr(result, parameter):
            yield message("inference.shrinkage", parameter=parameter, value=value)
    if result.missing_share > TOLERABLE_MISSING:
        yield message("inference.missing_cells", share=result.missing_share)
    # One row of each recording has no history, which gives their mean length.
    if structure.order and first_rows and round(1 / first_rows, 1) < _FEWEST_ROWS:
        yield message("inference.short_recordings", rows=1 / first_rows)
    for kind, columns, factor, _ in result.residual_faults:
        if kind == "autocorrelation":
            names = name_columns(columns, labels)
            yield message("inference.autocorrelation", columns=names, factor=factor)
    # Only a graph with absent edges can give one series' edges to its near duplicate.
    twins = np.flatnonzero(_likeness(result).max(axis=0) >= _NEAR_DUPLICATE)
    if structure.n_edges < d * (d - 1) // 2 and len(twins):
        yield message("inference.near_duplicates", columns=name_columns(twins, labels))


def check_joint_test(result: FitResult, largest: Structure, df: int) -> None:
    """Warn if a test of many parameters at once has too few rows for series so persistent.

    At an autocorrelation r, n rows are worth ``n (1 - r) / (1 + r)`` independent ones. Each series
    of an equation biases the statistic by a share of one over that, and chance moves the statistic
    by a share of ``√(2 / df)``. The ratio of the two says how far off the level is.
    """
    own = np.einsum("uii->ui", result.sample_autocovariances)
    memory = float(np.abs(own[1:] / own[0]).max(axis=0, initial=0).mean())
    worth = result.effective_rows * (1 - memory) / (1 + memory)
    n_series = largest.graph.sum(axis=0).max() + 1
    if memory > _PERSISTENT and n_series * np.sqrt(df / 2) > _MOST_BIAS * worth:
        warn("inference.persistent", df=df, memory=memory, worth=worth)


def check_scaled_recordings(centring: Centring | None) -> None:
    """Warn if recordings were scaled by deviations too noisy for the whiteness test."""
    if centring and centring.scaled and round(centring.lengths.min()) < _ROWS_TO_SCALE:
        warn("inference.scaled_recordings", rows=centring.lengths.min())


def warn_of_caveats(model: Any, tested: str = "", corrected: Structure | None = None) -> None:
    """Warn of a model's `caveats`, but for the code that the caller is itself testing."""
    for warning in caveats(model, corrected):
        if warning.code != tested:
            emit(warning)


def checked_covariance(
    model: Any, cov_type: str, tested: str = "", corrected: Structure | None = None
) -> Covariance:
    """Return the covariance of a model's estimates, and `warn_of_caveats`."""
    is_robust(fit_result(model), cov_type)  # A bad value fails before any warning.
    warn_of_caveats(model, tested, corrected)
    return Covariance.of(fit_result(model), cov_type)


def any_covariance(model: Any, cov_type: str, tested: str = "") -> Any:
    """Return `checked_covariance`, or its counterpart for a directed model."""
    if isinstance(result := any_fit(model), ArrowFit):
        warn_of_caveats(model)
        return ArrowCovariance(result, cov_type)
    return checked_covariance(model, cov_type, tested)
