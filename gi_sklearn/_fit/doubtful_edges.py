"""Find the edges that a Gaussian search owes to uneven noise.

An edge stays in a graph if its statistic exceeds what the criterion charges for it. Uneven noise
inflates the statistic, so an edge is in doubt if its robust statistic falls short of that charge.
"""

from collections.abc import Iterator

import numpy as np

from gi_sklearn._fit.covariance import Covariance
from gi_sklearn._fit.result import FitResult
from gi_sklearn._fit.robust import learn_weights
from gi_sklearn._input.graphs import Vertices
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.structure import pairs_of
from gi_sklearn._screening.findings import Finding
from gi_sklearn._search.criteria import penalty
from gi_sklearn._utils.text import counted
from gi_sklearn._utils.typing import Bools
from gi_sklearn._utils.warnings import collected
from gi_sklearn.exceptions import SearchWarning

# Exact statistics cost the cube of the parameters, which up to here is little beside a search.
_MOST_PARAMETERS = 600
# An edge that only just pays is in doubt under any noise, so its statistic must also shrink by
# this factor. A rule of thumb.
_LEAST_FALL = 1.5
_MOST_NAMED = 3


def check_edges(
    result: FitResult,
    segments: Recordings,
    criterion: str,
    multiplier: float,
    fixed: Bools,
    vertices: Vertices,
) -> Iterator[Finding]:
    """Yield a finding if any edge, but for those `fixed`, would not pay under robust errors."""
    structure = result.structure
    pairs = pairs_of(structure.graph & ~fixed)
    if result.unevenness is None or not result.unevenness.found or not len(pairs):
        return
    roughly = structure.n_parameters > _MOST_PARAMETERS
    with collected():  # Any doubt about the errors themselves is for a test to raise.
        robust, df = Covariance.of(result, "robust").edge_statistics(pairs, roughly)
    size = (criterion, result.effective_rows, structure.n_series)
    charge = penalty(*size, structure.n_parameters, structure.n_edges)
    charge -= penalty(*size, structure.n_parameters - df, structure.n_edges - 1)
    charge *= multiplier
    if (robust >= charge).all():
        return
    with collected():
        classical = Covariance.of(result, "classical").edge_statistics(pairs, roughly)[0]
    doubtful = np.flatnonzero(
        (robust < charge) & (classical > np.maximum(_LEAST_FALL * robust, charge * roughly))
    )
    # Recordings whose dynamics differ inflate the errors too, but weights would change nothing.
    if len(doubtful) and (not result.unevenness.clusters or learn_weights(segments, 0)):
        weakest = pairs[doubtful[np.argsort(robust[doubtful])[:_MOST_NAMED]]]
        names = ", ".join(map(repr, vertices.edges(weakest.tolist())))
        seen = (
            f"The noise is uneven enough to change the graph: {counted(len(doubtful), 'edge')} "
            f"of {structure.n_edges} would not pass {criterion.upper()} with robust errors"
            f"{', such as' if len(doubtful) > _MOST_NAMED else ':'} {names}."
        )
        remedy = (
            'Give the selector estimator=GraphicalInteractionVAR(noise="robust"). Its weights make '
            "the errors smaller, so it may confirm many of them."
        )
        yield Finding("uneven_noise", SearchWarning, seen, remedy)
