"""The matrix of spectra, coherences and partial coherences."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gi_sklearn._limits import check_real
from gi_sklearn._models import fitted_model, stationary_data
from gi_sklearn.inference import smoothed_periodogram
from gi_sklearn.plotting._canvas import (
    BLUE,
    GREY,
    choose_series,
    labels_of,
    pair_grid,
    pair_panels,
    tidy,
)


def plot_spectra(
    model: Any,
    X: Any = None,
    axes: Any = None,
    *,
    series: Any = None,
    fs: float = 1.0,
    bandwidth: float | None = None,
    groups: Any = None,
    names: Sequence[str] | None = None,
) -> Any:
    """Draw spectra on the diagonal, coherences above it and partial coherences below.

    This is the paper's Figure 2: the model's curves lie over the smoothed periodogram's.

    Parameters
    ----------
    model : fitted GraphicalInteractionVAR, GISelector or AdjustedGI
    X : array-like or DataFrame of shape (T, d), optional
        The data for the nonparametric curves; without it only the model's are drawn.
    axes : array of matplotlib Axes of shape (k, k), optional
    series : list of k names or positions, optional
        By default all, or the six most connected. Partial coherences are always given
        all d series.
    fs : float, default=1.0
        Rows per second.
    bandwidth, groups : optional
        Passed to `inference.smoothed_periodogram` with `X`.
    names : sequence of d str, optional
        Labels in place of the column names.

    Returns
    -------
    ndarray of matplotlib Axes of shape (k, k)
    """
    fitted = fitted_model(model)
    labels, (shown, note) = labels_of(fitted, names), choose_series(fitted, series, 6)
    freqs, k = np.linspace(0, check_real(fs, "fs", 0) / 2, 193), len(shown)
    kinds = ("spectral_density", "coherence", "partial_coherence")
    curves = [[getattr(fitted.process_, kind)(freqs, fs).real for kind in kinds]]
    if X is not None:
        _, X, groups = stationary_data(model, X, groups)
        fitted._rows(X, groups)  # Checks that the columns are the model's.
        smooth = smoothed_periodogram(
            X, freqs, bandwidth=bandwidth, taper=fitted._taper_, fs=fs, groups=groups
        )
        curves.append([smooth[kind].real for kind in kinds])
    elif bandwidth is not None or groups is not None:
        raise ValueError("bandwidth and groups describe the data, so pass X with them.")
    key = "Spectra on the diagonal, coherences above, partial coherences below"
    own_figure = axes is None
    axes = pair_grid(
        axes,
        [labels[j] for j in shown],
        f"{key}\n{note}",
        "cycles per row" if fs == 1 else "frequency",
    )
    styles = [
        {"color": BLUE, "linestyle": "--", "zorder": 3, "label": "model"},
        {"color": GREY, "linewidth": 1.2, "label": "smoothed periodogram"},
    ]
    for ax, i, j in pair_panels(axes, k):
        if i == j and len(ax.get_shared_y_axes().get_siblings(ax)) > 1:
            # A spectrum cannot share the scale of coherences, so it gets one of its own.
            ax.tick_params(left=False, labelleft=False)
            ax = ax.twinx()
            tidy(ax)
        for matrices, style in zip(curves, styles, strict=False):
            ax.plot(
                freqs, matrices[0 if i == j else 1 if i < j else 2][:, shown[i], shown[j]], **style
            )
        ax.set_xlim(0, fs / 2)
        ax.set_xticks(np.linspace(0, fs / 2, 3), [f"{x:.3g}" for x in np.linspace(0, fs / 2, 3)])
        if i == j:
            low, high = ax.dataLim.intervaly
            ax.set(yscale="log", facecolor="#f3f3f3")
            ax.set_ylim(10 ** np.floor(np.log10(low) - 0.01), 10 ** np.ceil(np.log10(high) + 0.01))
            ax.minorticks_off()
        else:
            ax.set(ylim=(-0.04, 1), yticks=[0, 0.5, 1])
    if own_figure:
        corner = axes.flat[0]
        corner.figure.legend(
            handles=corner.lines, loc="outside lower center", ncols=2, frameon=False
        )
    return axes
