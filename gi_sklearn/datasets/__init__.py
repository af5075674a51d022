"""A real data set, and simulated ones with a known graph."""

from gi_sklearn.datasets._simulate import make_graphical_var
from gi_sklearn.datasets._us_macro import load_us_macro

__all__ = ["load_us_macro", "make_graphical_var"]
