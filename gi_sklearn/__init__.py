"""Graphical interaction models: sparse vector autoregressions for scikit-learn."""

from gi_sklearn import datasets, exceptions, inference, metrics, plotting
from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._auto import AutoGI
from gi_sklearn._connectivity import GIConnectivity
from gi_sklearn._directed import DirectedVAR
from gi_sklearn._estimator import GraphicalInteractionVAR
from gi_sklearn._monitor import GIMonitor
from gi_sklearn._multilevel import MultilevelVAR
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._selector import GISelector
from gi_sklearn._version import __version__ as __version__

__all__ = [
    "AdjustedGI",
    "AutoGI",
    "DirectedVAR",
    "GIConnectivity",
    "GIMonitor",
    "GISelector",
    "GraphicalInteractionVAR",
    "MultilevelVAR",
    "VARProcess",
    "datasets",
    "exceptions",
    "inference",
    "metrics",
    "plotting",
]
