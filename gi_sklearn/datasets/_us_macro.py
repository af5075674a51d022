"""The embedded US macroeconomic series."""

import csv
from importlib import resources
from typing import Any

import numpy as np
from sklearn.utils import Bunch


def load_us_macro(*, as_frame: bool = False, levels: bool = False) -> Any:
    """Load six US quarterly series from 1959 to 2009, by default as stationary changes.

    ``gdp``, ``consumption``, ``investment`` and ``income`` are the growth of real GDP,
    consumption, private investment and disposable income, as 100 times the change of
    the logarithm. ``unemployment`` and ``interest`` are the changes, in points, of the
    unemployment rate and the three-month Treasury bill rate.

    The levels are in the public domain. They come from the Federal Reserve Bank of
    St. Louis (FRED) and the US Bureau of Labor Statistics, as compiled by Skipper
    Seabold for statsmodels' ``macrodata``.

    Parameters
    ----------
    as_frame : bool, default=False
        Give ``data`` as a pandas DataFrame indexed by quarter.
    levels : bool, default=False
        Give the series as published: the first four in billions of chained 2005 dollars
        a year, and the two rates in percent. This adds the row of 1959 Q1.

    Returns
    -------
    Bunch
        ``data`` of shape (202, 6), or (203, 6) in levels, its ``feature_names``, and its
        ``quarters`` as text.
    """
    name = "us_macro_levels.csv" if levels else "us_macro.csv"
    text = resources.files(__package__).joinpath(name).read_text("utf-8")
    (_, *names), *rows = csv.reader(text.splitlines())
    quarters = [row[0] for row in rows]
    data: Any = np.array([row[1:] for row in rows], dtype=float)
    if as_frame:
        try:
            import pandas
        except ImportError as error:
            raise ImportError("as_frame=True needs pandas: pip install pandas") from error
        index = pandas.PeriodIndex(quarters, freq="Q", name="quarter")
        data = pandas.DataFrame(data, index=index, columns=names)
    return Bunch(data=data, feature_names=names, quarters=quarters)
