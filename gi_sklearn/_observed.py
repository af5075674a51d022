"""Data as the forecasting methods see it: rows that follow a law, and the way back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gi_sklearn._input.frames import Form
from gi_sklearn._input.series import Series
from gi_sklearn._process.filtering import State, irregular_rows
from gi_sklearn._process.law import Law
from gi_sklearn._typing import Floats, Ints


class Units:
    """The map between the user's values in some rows and a law's. This one changes nothing."""

    def inward(self, values: Floats) -> Floats:
        """Return the user's values as the law's."""
        return values

    def outward(self, values: Floats) -> Floats:
        """Return the law's values as the user's."""
        return values

    def spread(self, mean: Floats, std: Floats) -> Floats:
        """Return the user's standard deviation of the law's normal values."""
        return std

    def errors(self, values: Floats, errors: Floats) -> Floats:
        """Return the user's size of the errors made in predicting the law's `values`."""
        return errors

    def log_jacobian(self, law: Law, values: Floats, bounds: Ints) -> float:
        """Return what the log density of the law's `values` gains in the user's units."""
        return 0.0


class Observed(NamedTuple):
    """Rows of data.

    Attributes
    ----------
    series : Series
        The modelled columns, in the user's units.
    law : Law
    values : ndarray of shape (T, d)
        The same in the law's units.
    units : callable
        Gives the `Units` of the rows so many steps after these.
    """

    series: Series
    law: Law
    values: Floats
    units: Callable[[int], Units]

    def rows(self) -> tuple[Floats, Ints, Ints]:
        """Return the values, the recordings' bounds and the rows that lack a full history."""
        incomplete, bounds = self.series.incomplete, self.series.bounds
        if self.values is not self.series.values:
            incomplete = np.asarray(np.isnan(self.values).any(axis=1))
        return self.values, bounds, irregular_rows(incomplete, bounds, self.law.order)


class Outlook(NamedTuple):
    """What a forecast starts from, and the known values, units and form of its rows."""

    law: Law
    state: State
    given: Floats
    units: Units
    form: Form | None
