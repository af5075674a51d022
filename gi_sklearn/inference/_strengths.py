"""The strengths, signs and lags of a fit's edges."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gi_sklearn._base.inner_model import fitted_model, multilevel
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._process.causality import geweke
from gi_sklearn._process.spectra import warped_grid
from gi_sklearn._process.yule_walker import two_sided
from gi_sklearn._utils.text import shorten
from gi_sklearn._utils.typing import Bools, Floats, Table
from gi_sklearn._utils.validation import check_band, check_choice, check_real

# Partial coherence is a ratio of polynomials of the model's order, so the grid grows with the
# order. This many frequencies for each lag is a rule of thumb.
_FREQUENCIES_PER_LAG = 32


def lagged_correlations(model: Any) -> Floats:
    """Return partial correlations as ``[a, b, order + u]``, where a leads b by u rows."""
    return two_sided(fitted_model(model).process_.partial_correlations()).T


def edge_strengths(
    model: Any, signed: bool = False, *, band: Any = None, fs: float = 1.0
) -> Floats:
    """Return each pair's root mean partial coherence over frequency.

    At order 0 this is the size of the partial correlation.

    Parameters
    ----------
    model : fitted estimator
    signed : bool, default=False
        Give each strength the sign of the pair's partial correlation, at the lag where that
        is largest in size. `VARProcess.partial_correlations` has those of all lags.
    band : (low, high), optional
        Average over these frequencies only, in cycles per row or in hertz with `fs`.
    fs : float, default=1.0
        Rows per second, the unit of `band`.

    Returns
    -------
    ndarray of shape (d, d)
        Symmetric, at most 1 in size, and zero off the graph and on the diagonal.
    """
    fitted = fitted_model(model)
    freqs = warped_grid(_FREQUENCIES_PER_LAG * fitted.order_ + 1).angles / (2 * np.pi)
    batches = np.array_split(freqs, 4 * fitted.order_ + 1)  # These bound the memory.
    if (chosen := check_band(band, fs)) is not None:
        freqs, batches = chosen.ravel(), list(chosen)
    total = sum(fitted.process_.partial_coherence(x).sum(axis=0) for x in batches)
    # Averaging with the transpose makes the result symmetric to the last bit.
    strengths: Floats = np.sqrt((total + np.transpose(total)) / (2 * len(freqs))) * fitted.graph_
    if not signed:
        return strengths
    values = lagged_correlations(fitted)
    negative = np.triu(-values.min(axis=2) > values.max(axis=2)) & fitted.graph_
    return np.where(negative | negative.T, -strengths, strengths)


def strong_edges(graph: Bools, strengths: Floats, min_strength: float) -> Bools:
    """Check `min_strength`, and return the graph of the edges that are at least so strong."""
    return graph & (np.abs(strengths) >= check_real(min_strength, "min_strength", 0, 1, "both"))


def has_own_lags(model: Any) -> bool:
    """Say whether any edge lacks some of the lags up to the cross order."""
    fitted = fitted_model(model)
    return any(len(lags) <= 2 * fitted.cross_order_ for lags in fitted.edge_lags_.values())


def is_directed(model: Any) -> bool:
    """Say whether a model has arrows."""
    return hasattr(fitted_model(model), "arrows_")


def arrow_strengths(coef: Floats, noise: Floats, freqs: Floats | None = None) -> Floats:
    """Return the signed strength from series j to series i at ``[i, j]``, at most 1 in size.

    It is the partial correlation ``√(1 - exp(-F))`` that has Geweke's measure F, with the sign of
    the mean direct effect of a lasting rise over p rows. A series' own is its coefficients' sum.
    """
    signs = np.sign(coef.cumsum(axis=0).sum(axis=0))
    own = np.diag(coef.sum(axis=0).diagonal().clip(-1, 1))
    return np.asarray(signs * np.sqrt(-np.expm1(-geweke(coef, noise, freqs))) + own)


class Networks(NamedTuple):
    """A directed model's signed ``(d, d)`` networks by name, and the coefficients of its arrows."""

    vertices: Vertices
    strengths: dict[str, Floats]
    coef: Floats
    max_p: float


def _marks(vertices: Vertices, table: Table, max_p: float, shape: tuple[int, ...]) -> Bools:
    """Mark the arrows or the links of a table whose p-values are at most `max_p`."""
    marks, place = np.zeros(shape, dtype=bool), {x: j for j, x in enumerate(vertices.labels)}
    for k in np.flatnonzero(table["p_value"] <= max_p):
        if "edge" in table:
            a, b = map(place.get, table["edge"][k])
            marks[a, b] = marks[b, a] = True
        else:
            marks[table["lag"][k] - 1, place[table["target"][k]], place[table["source"][k]]] = True
    return marks


def networks_of(
    model: Any, only: Any = None, subject: Any = None, max_p: Any = None, freqs: Any = None
) -> Networks | None:
    """Return a model's networks, or None if it has no arrows. The rest is as in `plot_graph`."""
    fitted = (group := multilevel(model)) or fitted_model(model)
    if not (group or is_directed(fitted)):
        if (only, subject, max_p) != (None, None, None):
            raise ValueError("Leave out network, subject and max_p: this model has no arrows.")
        return None
    names = group and all(isinstance(x, str) for x in group.items_) and group.items_
    items = group and group.items_
    vertices = Vertices(len(items), names or None, items) if group else Vertices.of(fitted)
    max_p = check_real((0.05 if group else 1) if max_p is None else max_p, "max_p", 0, 1, "both")
    coef, kept = fitted.coef_, _marks(vertices, fitted.arrows_, max_p, fitted.coef_.shape)
    links = {"contemporaneous": (fitted.contemporaneous_, fitted.links_)}
    if subject is not None:
        if subject not in (known := group.subjects_.tolist() if group else []):
            raise ValueError(f"subject={shorten(subject)} is not in a MultilevelVAR's subjects_.")
        at = known.index(subject)
        coef, errors = group.subject_coef_[at], group.subject_std_error_[at]
        kept, links = kept | (2 * special.ndtr(-np.abs(coef) / errors) <= max_p), {}
    elif group:
        links["between"] = group.between_, group.between_links_
    found = {"temporal": arrow_strengths(coef, fitted.noise_covariance_, freqs) * kept.any(axis=0)}
    found |= {x: np.where(_marks(vertices, z, max_p, y.shape), y, 0) for x, (y, z) in links.items()}
    if only is not None:
        found = {only: found[check_choice(only, "network", tuple(found))]}
    return Networks(vertices, found, coef * kept, max_p)
