"""Standard errors, tests and diagnostics of a fitted model.

Wherever a function takes a `model`, a fitted `GISelector` stands for its winner. The
theory takes the graph and the order as given, so p-values after selection on the same
data are optimistic. Tables are dicts of columns, which ``pandas.DataFrame`` takes.
"""

from gi_sklearn.inference._changes import change_points, network_difference, rolling_strengths
from gi_sklearn.inference._decompositions import (
    connectedness,
    historical_decomposition,
    variance_decomposition,
)
from gi_sklearn.inference._differences import difference_tests
from gi_sklearn.inference._granger import granger_causality, granger_tests
from gi_sklearn.inference._graph_tests import (
    deviance_test,
    edge_tests,
    parameter_covariance,
    standard_errors,
)
from gi_sklearn.inference._p_values import ChiSquareResult
from gi_sklearn.inference._periodogram import smoothed_periodogram
from gi_sklearn.inference._residual_tests import normality_test, whiteness_test
from gi_sklearn.inference._responses import ImpulseResponse, impulse_response
from gi_sklearn.inference._searches import criterion_by_order, edge_stability
from gi_sklearn.inference._strengths import edge_strengths
from gi_sklearn.inference._summary import Summary, summary

__all__ = [
    "ChiSquareResult",
    "ImpulseResponse",
    "Summary",
    "change_points",
    "connectedness",
    "criterion_by_order",
    "deviance_test",
    "difference_tests",
    "edge_stability",
    "edge_strengths",
    "edge_tests",
    "granger_causality",
    "granger_tests",
    "historical_decomposition",
    "impulse_response",
    "network_difference",
    "normality_test",
    "parameter_covariance",
    "rolling_strengths",
    "smoothed_periodogram",
    "standard_errors",
    "summary",
    "variance_decomposition",
    "whiteness_test",
]
