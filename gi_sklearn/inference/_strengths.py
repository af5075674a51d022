"""The strengths, signs and lags of a fit's edges."""

from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import fitted_model
from gi_sklearn._process.causality import geweke
from gi_sklearn._process.spectra import warped_grid
from gi_sklearn._process.yule_walker import two_sided
from gi_sklearn._utils.typing import Bools, Floats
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
    the largest coefficient. A series' own is the sum of its coefficients.
    """
    padded = np.concatenate([coef, np.zeros((1, *noise.shape))])
    signs = np.sign(np.take_along_axis(padded, np.abs(padded).argmax(axis=0)[None], axis=0)[0])
    own = np.diag(coef.sum(axis=0).diagonal().clip(-1, 1))
    return np.asarray(signs * np.sqrt(-np.expm1(-geweke(coef, noise, freqs))) + own)


def networks_of(
    model: Any, only: str | None, band: Any = None, fs: float = 1.0
) -> dict[str, Floats]:
    """Return a directed model's signed networks by name, or `only` one. Other models have none."""
    if not is_directed(model):
        if only is not None:
            raise ValueError(
                "network is for a model with arrows, such as a DirectedVAR. Leave it out."
            )
        return {}
    links = model.contemporaneous_ - np.eye(model.n_features_in_)
    arrows = arrow_strengths(model.coef_, model.noise_covariance_, check_band(band, fs))
    found = {"temporal": arrows, "contemporaneous": links}
    return found if only is None else {only: found[check_choice(only, "network", tuple(found))]}
