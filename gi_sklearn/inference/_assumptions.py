"""Check the assumptions of the asymptotic theory, before a test or a standard error is given."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gi_sklearn._base.inner_model import fit_result, fitted_model
from gi_sklearn._fit.covariance import Covariance, is_robust
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Centring
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.yule_walker import yule_walker
from gi_sklearn._utils.names import name_columns
from gi_sklearn._utils.typing import Floats
from gi_sklearn._utils.warnings import warn
from gi_sklearn.exceptions import InferenceWarning
from gi_sklearn.inference._small_samples import rows_per_coefficient

# Rules of thumb for where tests stop keeping their level: the share of missing cells, the values
# for each parameter, and the mean rows of a recording. Stricter ones would warn of sound tests.
TOLERABLE_MISSING, _FEWEST_VALUES, _FEWEST_ROWS = 0.05, 15, 10
# With a small-sample correction, tests keep their level from so many rows for each coefficient.
_ROWS_PER_COEFFICIENT = 3
# Small-sample corrections cover autocorrelations up to the first. Past it, a 5% test of many
# parameters rejects over 10% from the second; see `check_joint_test`. Both were set by simulation.
_PERSISTENT, _MOST_BIAS = 0.78, 2.5
# After standardising recordings of fewer rows, a 5% whiteness test of rhythms rejects over 8%.
_ROWS_TO_SCALE = 100
# From this correlation, an edge tells two series apart only in many thousands of rows.
_NEAR_DUPLICATE = 0.99

# A rule of thumb: residuals that are far from white, and yet have under this share of their series'
# variance, point to a filter. Only a very high order would make them white.
_SMOOTH = 0.02

_BETWEEN = "the residual variance of {} differs between recordings"
_RESCALE = "subtract each series' overall mean, then divide it by its root mean square in each"
# What was seen, and the remedy, for each kind of `ResidualFault` that harms tests.
_RESIDUAL_FAULTS = {
    "autocorrelation": ("the residuals of {} are far from white", "raise the order"),
    "unequal_variance": (_BETWEEN, "use AdjustedGI with per_recording='standardize'"),
    "unequal_short_recordings": (_BETWEEN, f"{_RESCALE} recording"),
    "unequal_dynamics": (_BETWEEN, "fit each recording on its own"),
    "changing_variance": (
        "the residual variance of {} changes over time",
        f"{_RESCALE} stretch between long gaps",
    ),
}
_THINNING = (
    "the data looks filtered, so keep every k-th row, with k such that the pass band reaches half "
    "the new sampling rate"
)


class Caveat(NamedTuple):
    """One reason why tests are only approximate.

    `kind` is that of the fit's `Finding` about the same fault, if there can be one. `clause` says
    what was seen, with any remedy in brackets.
    """

    kind: str
    clause: str


def _likeness(result: FitResult) -> Floats:
    """Return the lesser of each pair's absolute correlations: in the data and in the noise."""
    pair = (result.sample_autocovariances[0], result.process.noise_covariance)
    sizes = [np.abs(x) / np.sqrt(np.outer(x.diagonal(), x.diagonal())) for x in pair]
    return np.minimum(*sizes) - np.eye(len(sizes[0]))


def _residual_caveats(result: FitResult, labels: Sequence[Any]) -> Iterator[Caveat]:
    unexplained = (
        result.process.noise_covariance.diagonal() / result.sample_autocovariances[0].diagonal()
    )
    for kind, columns, factor, _ in result.residual_faults:
        if kind in _RESIDUAL_FAULTS:
            seen, remedy = _RESIDUAL_FAULTS[kind]
            # Order 1 explains as much of a series that is merely persistent.
            if kind == "autocorrelation" and result.process.order > 1:
                remedy = _THINNING if unexplained[columns].max() < _SMOOTH else remedy
            harm = f"which multiplies the variance of a test by up to {factor:.1f}"
            yield Caveat(kind, f"{seen.format(name_columns(columns, labels))}, {harm} ({remedy})")


def _lacks_links(result: FitResult) -> bool:
    """Say whether BIC prefers the complete graph with all lags, at the model's own order."""
    n, scale = result.effective_rows, np.sqrt(result.sample_autocovariances[0].diagonal())
    units, structure = np.outer(scale, scale), result.structure
    if not structure.n_zero or n < _ROWS_PER_COEFFICIENT * len(scale) * (structure.order + 1):
        return False
    complete = yule_walker(result.sample_autocovariances / units)
    log_det = np.linalg.slogdet(result.process.noise_covariance / units)[1]
    return bool(complete and n * (log_det - complete.log_det) > structure.n_zero * np.log(n))


def low_order(model: Any, steps: int | None = None) -> str:
    """Say that the residuals failed the fit's whiteness test, or return "" if they passed.

    Responses up to step p rest on the autocovariances up to lag p, which the model matches even
    then. Later ones are extrapolated. So with `steps`, speak only if those go past the order.
    """
    result = fit_result(model)
    order, faults = result.process.order, {x.kind: x for x in result.residual_faults}
    if "low_order" not in faults or (steps is not None and steps <= order):
        return ""
    if _lacks_links(result):
        return (
            "The residuals fail a whiteness test, and the graph lacks links that the data shows, "
            "so responses may be wrong. Refit with the complete graph and all its lags."
        )
    remedy = "The rows are too few for a higher order: use fewer series."
    if better := faults["low_order"].order:
        remedy = (
            f"Refit at order {min(better, steps or better)} with a GraphicalInteractionVAR and the "
            "complete graph, as a search there may drop the edges."
        )
    return (
        f"The residuals fail a whiteness test, so order {order} is too short: responses after step "
        f"{order} may be wrong, even in sign. {remedy}"
    )


def caveats(model: Any, corrected: Structure | None = None) -> Iterator[Caveat]:
    """Yield the reasons why asymptotic theory does not cover a fit.

    A test with a small-sample correction needs fewer rows. It passes the largest model that it
    involves as `corrected`.
    """
    result, labels = fit_result(model), Vertices.of(fitted_model(model)).labels
    structure, first_rows, d = result.structure, result.history_shares[0], len(labels)
    if corrected is not None:
        if (rows := rows_per_coefficient(result, corrected)) < _ROWS_PER_COEFFICIENT:
            seen = f"there are only {np.floor(10 * rows) / 10:.1f} rows for each coefficient"
            remedy = "lower the order" if corrected.order > 1 else "use fewer series"
            need = f"of an equation, and tests need {_ROWS_PER_COEFFICIENT}"
            yield Caveat("few_values", f"{seen} {need} ({remedy})")
    elif (values := result.effective_rows * d / structure.n_parameters) < _FEWEST_VALUES:
        seen = f"there are only {values:.0f} values for each parameter"
        yield Caveat("few_values", f"{seen}, so errors are understated (use fewer lags or edges)")
    if not result.converged:
        yield Caveat("convergence", "the fit did not converge (do as the warning of fit says)")
    if result.shrinkage:
        causes = {x.kind for x in result.findings} & {"collinearity", "label", "counter"}
        remedy = (
            f"mend the {min(causes)} that fit warned of" if causes else "refit without shrinkage"
        )
        yield Caveat("collinearity", f"the fit was shrunk by {result.shrinkage:.2g} ({remedy})")
    if result.cross_shrinkage:
        seen = f"the links between series were shrunk by {result.cross_shrinkage:.2g}"
        yield Caveat("cross_shrinkage", f"{seen} (refit without cross_shrinkage)")
    if result.missing_share > TOLERABLE_MISSING:
        seen = f"{result.missing_share:.0%} of the cells are missing"
        harm = "which the effective rows allow for only roughly, so p-values may be too small"
        yield Caveat("missing_cells", f"{seen}, {harm}")
    # One row of each recording has no history, which gives their mean length.
    if structure.order and first_rows and round(1 / first_rows, 1) < _FEWEST_ROWS:
        seen = f"the recordings have only {1 / first_rows:.1f} rows on average"
        remedy = "confirm edges by passing a GISelector and these recordings to edge_stability"
        yield Caveat("short_recordings", f"{seen}, and tests need {_FEWEST_ROWS} ({remedy})")
    yield from _residual_caveats(result, labels)
    # Only a graph with absent edges can give one series' edges to its near duplicate.
    alike = _likeness(result)
    if structure.n_edges < d * (d - 1) // 2 and alike.max() >= _NEAR_DUPLICATE:
        names = name_columns(np.flatnonzero(alike.max(axis=0) >= _NEAR_DUPLICATE), labels)
        seen = f"{names} nearly repeat each other (a correlation of {min(alike.max(), 0.999):.3f})"
        harm = "so one may hold the edges and directions that are another's"
        yield Caveat("near_duplicates", f"{seen}, {harm} (keep one of them)")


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
        warn(
            f"This test may reject too often: it has {df} degrees of freedom, and at an "
            f"autocorrelation of {memory:.2f} the rows are worth only {worth:.0f} independent "
            "ones. Test single edges with edge_tests or granger_tests.",
            InferenceWarning,
        )


def check_scaled_recordings(centring: Centring | None) -> None:
    """Warn if recordings were scaled by deviations too noisy for the whiteness test."""
    if centring and centring.scaled and round(centring.lengths.min()) < _ROWS_TO_SCALE:
        warn(
            f"This test may reject too often: the recordings were standardised, and have only "
            f"{centring.lengths.min():.0f} rows on average. Trust a GISelector's order.",
            InferenceWarning,
        )


def warn_of_caveats(model: Any, tested: str = "", corrected: Structure | None = None) -> None:
    """Warn of a model's `caveats`, but for the kind that the caller is itself testing."""
    if found := [clause for kind, clause in caveats(model, corrected) if kind != tested]:
        warn(f"Tests and standard errors are approximate: {'; '.join(found)}.", InferenceWarning)


def checked_covariance(
    model: Any, cov_type: str, tested: str = "", corrected: Structure | None = None
) -> Covariance:
    """Return the covariance of a model's estimates, and `warn_of_caveats`."""
    is_robust(fit_result(model), cov_type)  # A bad value fails before any warning.
    warn_of_caveats(model, tested, corrected)
    return Covariance.of(fit_result(model), cov_type)
