"""A real data set, and simulated ones with a known graph."""

from gi_sklearn.datasets._sets import load_us_macro, make_graphical_var

__all__ = ["load_us_macro", "make_graphical_var"]
