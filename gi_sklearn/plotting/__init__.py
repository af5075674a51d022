"""Figures of a fitted model, and its export to networkx.

These need the ``plot`` extra, which is imported on first use. Each plot draws on the
axes it is given, or else on a new figure, and returns them. Wherever a function takes a
`model`, a fitted `GISelector` stands for its winner. Names are shown as plain text.
"""

from gi_sklearn.plotting._forecasts import plot_forecast
from gi_sklearn.plotting._graphs import plot_graph, plot_graph_matrix, to_networkx
from gi_sklearn.plotting._over_time import plot_alarms, plot_rolling_strengths
from gi_sklearn.plotting._responses import (
    plot_connectedness,
    plot_historical_decomposition,
    plot_impulse_response,
    plot_variance_decomposition,
)
from gi_sklearn.plotting._searches import plot_best_graphs, plot_criterion
from gi_sklearn.plotting._spectra import plot_spectra

__all__ = [
    "plot_alarms",
    "plot_best_graphs",
    "plot_connectedness",
    "plot_criterion",
    "plot_forecast",
    "plot_graph",
    "plot_graph_matrix",
    "plot_historical_decomposition",
    "plot_impulse_response",
    "plot_rolling_strengths",
    "plot_spectra",
    "plot_variance_decomposition",
    "to_networkx",
]
