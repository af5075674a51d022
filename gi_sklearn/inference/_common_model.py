"""Refit two fits to separate data on one model, from the moments that they have stored.

The common model has the edges of both, each with all its lags. Neither estimate is then fixed at
zero where the other is free, and an edge that both lack biases both alike.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gi_sklearn._base import inner_model
from gi_sklearn._fit.diagnostics import Deferred, Diagnostics
from gi_sklearn._fit.result import FitResult
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._messages import emit, message, with_code
from gi_sklearn._process.moments import shrink, standardise
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._solvers.estimate import TEST_TOL, Method, estimate, is_identifiable
from gi_sklearn._utils.text import name_columns
from gi_sklearn._utils.typing import Bools, Floats, Ints
from gi_sklearn.inference._assumptions import caveats

# A misfit that gaps have hidden is enlarged at most tenfold. More would magnify the error of that
# first-order correction, for entries that count for little. A rule of thumb.
_LEAST_SHARE = 0.1


def matching_columns(model: Any, other: Any) -> Ints:
    """Return the position in `other` of each series of `model`, by label if both have labels."""
    first, second = (Vertices.of(inner_model.fitted_model(x)) for x in (model, other))
    labels, others = (list(x.names or x.columns or ()) for x in (first, second))
    if not (labels and others) or labels == others:
        if first.n_series != second.n_series:
            counts = f"{first.n_series} and {second.n_series}"
            raise ValueError(
                f"The fits have {counts} series. Fit both to the same columns and exog."
            )
        return np.arange(first.n_series)
    for name, own, rest in (("model", labels, others), ("other", others, labels)):
        if extra := [j for j, label in enumerate(own) if label not in rest]:
            names = name_columns(extra, own)
            raise ValueError(f"Only {name} has {names}. Fit both to the same columns and exog.")
    return np.array([others.index(label) for label in labels])


class Side(NamedTuple):
    """One of the two fits: its argument's name, and where it has each of the common series."""

    name: str
    model: Any
    columns: Ints

    def arranged(self, matrices: NDArray[Any]) -> NDArray[Any]:
        """Return a matrix, or a stack of them, with the series in their common order."""
        return matrices[..., self.columns[:, None], self.columns]

    @property
    def graph(self) -> Bools:
        """The fit's own graph."""
        return self.arranged(inner_model.fit_result(self.model).structure.graph)

    @property
    def reach(self) -> int:
        """The largest lag of the stored moments. A selector has those of all its orders."""
        if inner_model.held_selector(self.model) is None:
            return inner_model.fit_result(self.model).process.order
        return len(inner_model.search_result(self.model).problem.sample) - 1


def common_structure(sides: list[Side]) -> Structure:
    """Return the union of the graphs, at the larger order if the moments of both reach it.

    A VAR could extend its own moments further, but with no estimates of the added lags.
    """
    own = [inner_model.fit_result(side.model).structure for side in sides]
    order = min(max(x.order for x in own), *(side.reach for side in sides))
    cross_order = min(order, max(x.cross_order for x in own))
    return Structure(order, cross_order, sides[0].graph | sides[1].graph)


def with_whole_misfit(result: FitResult, sample: Floats) -> Floats:
    """Return a fit's sample autocovariances, as they would be under a model with more entries.

    EM fills gaps in from the fit, so an entry shows only the observed share of its misfit.
    """
    if not result.missing_share:
        return sample
    shares = 1.0 if result.entry_shares is None else result.entry_shares[: len(sample)]
    fitted = result.process.autocovariances(len(sample) - 1)
    return fitted + (sample - fitted) / np.clip(result.observed_share * shares, _LEAST_SHARE, 1)


def _sample(side: Side, order: int) -> Floats:
    """Return autocovariances that owe nothing to the fit's shrinkage or graph, in its own order."""
    result = inner_model.fit_result(side.model)
    sample, cross = result.sample_autocovariances, result.cross_shrinkage
    selector = inner_model.held_selector(side.model)
    searched = selector is not None and (order >= len(sample) or cross == 1)
    if searched:
        sample, cross = inner_model.search_result(side.model).problem.sample, 0.0
    if result.shrinkage == 1 or cross == 1:
        raise ValueError(f"{side.name} has no links left. Refit it without any shrinkage of 1.")
    sample = shrink(sample[: order + 1], 1 - 1 / (1 - result.shrinkage), 1 - 1 / (1 - cross))
    return sample if searched else with_whole_misfit(result, sample)


def _history_shares(side: Side, order: int) -> Floats:
    """Return `FitResult.history_shares` at another order."""
    reaching = inner_model.fit_result(side.model).history_shares[::-1].cumsum()[::-1]
    if order >= len(reaching):  # This undoes `rows_by_order`.
        rows = inner_model.search_result(side.model).problem.n_rows
        if rows[1] == rows[0]:  # One recording counts as having full histories.
            return np.eye(order + 1)[-1]
        observed = 1 - inner_model.fit_result(side.model).missing_share
        reaching = rows - observed * np.arange(len(rows))
    return -np.diff(reaching[: order + 1], append=0) / reaching[0]


def refit(side: Side, structure: Structure) -> FitResult:
    """Return the fit of `structure`, at unit variances, with all that `Covariance` reads."""
    result, order = inner_model.fit_result(side.model), structure.order
    sample, histories = side.arranged(_sample(side, order)), _history_shares(side, order)
    moments = standardise(np.zeros(structure.n_series), sample, result.effective_rows)
    n_rows, found = result.effective_rows * histories[-1] + order, None
    if is_identifiable(structure, n_rows):
        found = estimate(moments, n_rows, structure, Method(tol=TEST_TOL))
    if found is None or not found.solution.converged:
        raise ValueError(
            f"The {result.effective_rows:.0f} effective rows of {side.name} do not determine "
            f"every lag of the {structure.n_edges} edges of both fits. Refit both with a lower "
            "order."
        )

    def at_order(lagged: Floats) -> Floats:
        # Lags past the fit's own order were not measured, and take the values of its last.
        return side.arranged(lagged[np.arange(order + 1).clip(max=len(lagged) - 1)])

    fit, noise, shares = found.solution.fit, result.unevenness, result.entry_shares
    if noise:
        drift = None if noise.drift is None else side.arranged(noise.drift)
        inverse, coef = at_order(noise.inverse), at_order(noise.coef)
        noise = noise._replace(inverse=inverse, coef=coef, drift=drift)
    if centring := result.centring:
        centring = centring._replace(lengths=centring.lengths[side.columns])
    return result._replace(
        centring=centring,
        process=VARProcess._from_fit(
            fit.coef, fit.noise_factor @ fit.noise_factor.T, moments.location, fit.autocovariances
        ),
        inverse_covariances=fit.inverse_covariances * structure.active,
        sample_autocovariances=found.sample,
        shrinkage=found.method.shrinkage,
        cross_shrinkage=0.0,
        links=structure.active[: structure.cross_order + 1],
        history_shares=histories,
        diagnostics=Deferred(Diagnostics(result.residual_faults, noise)),
        entry_shares=None if shares is None else at_order(shares),
    )


def warn_of_refit(side: Side, refitted: FitResult) -> None:
    """Warn of the reasons why asymptotic theory does not cover a refit."""
    result, order = inner_model.fit_result(side.model), refitted.process.order
    # The refit has converged, and has no shrinkage unless its series are collinear.
    mended = ("inference.not_converged", "" if refitted.shrinkage else "inference.shrinkage")
    found = [x for x in caveats(side.model, refitted.structure) if x.code not in mended]
    if order < result.process.order:
        found.append(message("inference.uncompared_lags", order=order, needed=result.process.order))
    for warning in found:
        emit(with_code(warning.code, f"In {side.name}: {warning}"))
