"""What a fit's residuals say of its tests. Only inference asks, so small fits work it out late.

A grid search or a bootstrap repeats a small fit many times and never asks, and the residuals'
screens would take a third of its time.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from gi_sklearn._fit.residuals import ResidualFault, screen_residuals
from gi_sklearn._fit.segments import observed_segments
from gi_sklearn._fit.unevenness import Unevenness, measure_unevenness
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.structure import Structure
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._process.yule_walker import YuleWalker
from gi_sklearn._utils.threads import one_blas_thread

# A fit keeps copies of at most so many cells, 1.6 MB in all, until it is asked or stored.
_MOST_CELLS = 100_000


class Diagnostics(NamedTuple):
    """The fields are part of the stored format.

    Attributes
    ----------
    residual_faults : tuple of ResidualFault
        What the residuals show against the assumptions of tests. Inference warns of them.
    unevenness : Unevenness or None
        The variance factors of robust errors. Formats 1 and 2 have none, nor has a fit in which
        hardly any row has a full history.
    """

    residual_faults: tuple[ResidualFault, ...]
    unevenness: Unevenness | None


class Deferred:
    """Diagnostics, or a call that gives them and is then let go, with the rows that it holds."""

    def __init__(self, source: Diagnostics | Callable[[], Diagnostics]) -> None:
        self._source = source

    def get(self) -> Diagnostics:
        """Return the diagnostics."""
        if not isinstance(found := self._source, Diagnostics):
            self._source = found = found()
        return found

    def __reduce__(self) -> tuple[type, tuple[Diagnostics]]:
        return Deferred, (self.get(),)


def diagnose(
    process: VARProcess,
    fit: YuleWalker,
    structure: Structure,
    taper: float,
    thorough: bool,
    segments: Recordings,
    series: Recordings,
) -> Deferred:
    """Return the diagnostics of a fit to some `segments` of `series`; see `measure_unevenness`."""
    if small := series.values.size + fit.factor.size <= _MOST_CELLS:
        # The user may change the rows after the fit.
        segments, series = (replace(x, values=x.values.copy()) for x in (segments, series))

    @one_blas_thread()
    def found() -> Diagnostics:
        return Diagnostics(
            screen_residuals(process, segments, series, observed_segments(series)[1]),
            measure_unevenness(process, fit, structure, segments, taper, thorough),
        )

    return Deferred(found if small else found())
