"""Plot the matrix of spectra, coherences and partial coherences."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gi_sklearn._base.inner_model import any_fit, fitted_model, stationary_data
from gi_sklearn._input.clock import Clock
from gi_sklearn._utils.typing import Floats
from gi_sklearn._utils.validation import check_level, check_real
from gi_sklearn.inference import smoothed_periodogram
from gi_sklearn.inference._periodogram import smoothed_model
from gi_sklearn.plotting import _canvas
from gi_sklearn.plotting._canvas import BLUE, GREY, ORANGE

# The length of each unit. A year has 365.25 days, and months and quarters are equal parts of it.
_SECONDS = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86_400,
    "week": 604_800,
    "month": 2_629_800,
    "quarter": 7_889_400,
    "year": 31_557_600,
}
# Smoothing shows once it moves a coherence, or a spectrum's base-10 logarithm, so far on average.
_VISIBLE = 0.02


def _frequency_label(clock: Clock, fs: float, unit: str | None) -> str:
    """Return the frequency axis' label. Its `unit` of time, `fs` rows, may come from the dates."""
    if unit is None and clock.kind.startswith("dates"):
        # Rows on a weekly calendar, such as trading days, are no fixed time apart.
        # The spacing is in microseconds.
        span = 0 if clock.unit == "weekly" and fs == 1 else fs * clock.spacing / 1e6
        # A tolerance of 3% lets both 30 and 31 days count as a month.
        unit = next((name for name, x in _SECONDS.items() if abs(span / x - 1) < 0.03), None)
        unit = unit or ("row" if fs == 1 else f"{fs:g} rows")
    unit = unit or ("row" if fs == 1 else "second")
    return "frequency (Hz)" if unit == "second" else f"cycles per {unit}"


def _differ(first: list[Floats], second: list[Floats]) -> bool:
    """Say whether two sets of spectra, coherences and partial coherences look different."""
    spectra = [np.einsum("kii->ki", x[0]) for x in (first, second)]
    gaps = [np.log10(spectra[0] / spectra[1]), first[1] - second[1], first[2] - second[2]]
    return any(np.abs(x).mean(axis=0).max() > _VISIBLE for x in gaps)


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
    unit: str | None = None,
    level: float = 0.95,
) -> Any:
    """Draw spectra on the diagonal, coherences above it and partial coherences below.

    This is the paper's Figure 2: the model's curves lie over the smoothed periodogram's.
    Below the diagonal, a periodogram that crosses the dotted threshold is evidence of an edge.
    Each panel there has its own scale. Where the smoothing is wide enough to matter, as it is with
    many series, the model is also drawn smoothed alike: the periodogram should follow that curve.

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
        Rows per second, or per `unit`.
    bandwidth, groups : optional
        Passed to `inference.smoothed_periodogram` with `X`.
    names : sequence of d str, optional
        Labels in place of the column names.
    unit : str, optional
        The time that `fs` rows take, such as "day", for the axis label. By default it is read
        from the dates of `X`; without them it is a second, or a row if `fs` is 1.
    level : float in (0, 1), default=0.95
        How often a pair with no edge stays under the threshold at all frequencies.

    Returns
    -------
    ndarray of matplotlib Axes of shape (k, k)
    """
    fitted = fitted_model(model)
    labels = _canvas.labels_of(fitted, names)
    shown, note = _canvas.choose_series(fitted, series, _canvas.MOST_PAIRED)
    # This is about one point for each pixel of a small panel. The grid holds the frequencies of
    # cycles of 4, 12 and 24 rows.
    freqs, k = np.linspace(0, check_real(fs, "fs", 0) / 2, 193), len(shown)
    kinds = ("spectral_density", "coherence", "partial_coherence")
    among = np.ix_(list(range(len(freqs))), shown, shown)
    curves = [[getattr(fitted.process_, kind)(freqs, fs).real[among] for kind in kinds]]
    dashed = {"color": BLUE, "linestyle": "--", "zorder": 3}
    styles = [dashed | {"label": "model"}]
    clock, level = Clock(), check_level(level)
    if X is not None:
        data, taper = stationary_data(model, X, groups)[1], any_fit(model).taper
        clock = data.time.clock
        smooth = smoothed_periodogram(
            data, freqs, bandwidth=bandwidth, taper=taper, fs=fs, level=level
        )
        curves.append([smooth[kind].real[among] for kind in kinds])
        styles.append({"color": GREY, "linewidth": 1.2, "label": "smoothed periodogram"})
        if smooth.bandwidth > freqs[1]:  # A narrower kernel lies within one step of the curves.
            alike = smoothed_model(fitted.process_, freqs, smooth.bandwidth, fs)
            blurred = [alike[kind].real[among] for kind in kinds]
            if _differ(curves[0], blurred):
                curves.append(blurred)
                styles[0] = {"color": BLUE, "linewidth": 0.7, "alpha": 0.6, "label": "model"}
                styles.append(dashed | {"label": "model, smoothed alike"})
    elif bandwidth is not None or groups is not None:
        raise ValueError("bandwidth and groups describe the data, so pass X with them.")
    xlabel = _frequency_label(clock, fs, unit)
    title = "Spectra on the diagonal, squared coherences above, partial ones below (scales vary)"
    title = title if k > 1 else "Spectrum"
    own_figure, rows = axes is None, _canvas.adjusted_labels(model, labels)
    rows, labels = ([x[j] for j in shown] for x in (rows, labels))
    axes = _canvas.pair_grid(axes, rows, labels, f"{title}\n{note}", xlabel)
    for ax, i, j in _canvas.pair_panels(axes, k, k):
        shared = len(ax.get_shared_y_axes().get_siblings(ax)) > 1
        if i == j and shared:
            # A spectrum cannot share the scale of coherences, so it gets one of its own.
            ax.tick_params(left=False, labelleft=False)
            ax = ax.twinx()
            _canvas.tidy(ax)
        for (spectra, coherences, partial), style in zip(curves, styles, strict=True):
            matrices = spectra if i == j else coherences if i < j else partial
            ax.plot(freqs, matrices[:, i, j], **style)
        if i > j and X is not None:
            label = f"{100 * (1 - level):g}% significance threshold"
            ax.plot(freqs, smooth.simultaneous_threshold, ":", color=ORANGE, label=label)
        ax.set_xlim(0, fs / 2)
        ax.locator_params(axis="x", nbins=3, steps=[1, 2, 2.5, 5, 10])
        ax.xaxis.set_major_formatter("{x:g}")
        if i == j:
            low, high = ax.dataLim.intervaly
            ax.set(yscale="log", facecolor="#f3f3f3")
            # Round out to powers of ten, with a margin so that no curve lies on the frame.
            ax.set_ylim(10 ** np.floor(np.log10(low) - 0.01), 10 ** np.ceil(np.log10(high) + 0.01))
            ax.minorticks_off()
        else:
            # Given many other series, a partial coherence is small even for a clear edge.
            locator = _canvas.require("matplotlib.ticker").MaxNLocator(2, steps=[1, 2.5, 5])
            top = 1 if i < j or shared else locator.tick_values(0, max(ax.dataLim.y1, 0.02))[-1]
            # A curve at 0 clears the axis.
            ax.set(ylim=(-0.04 * top, top), yticks=[0, top / 2, top])
            ax.yaxis.set_major_formatter("{x:g}")
    # On the user's axes, the legend goes in the first panel below the diagonal.
    _canvas.grid_legend(axes, own_figure, axes.flat[k if k > 1 else 0])
    return axes
