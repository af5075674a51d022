"""Find series whose memory is so long that centring each recording harms the fit."""

from collections.abc import Iterator

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._screening.findings import Finding
from gi_sklearn.exceptions import RecordingMeansWarning

# Past this share of the variance, the correction for centring leaves enough bias for 5% tests of
# absent edges to reject over 8%, in many recordings.
_LARGEST_SHARE = 0.2
# Centred random walks have more than this share. Differences of a stationary series, which has
# less, would need a high order and show false directions.
_LIKE_A_WALK = 0.6

_FOR_USER = "Pass them uncentred, or less a mean of more rows, such as each subject's."
_IF_SHARED = "If they share a mean, leave per_recording out. If not, "


def find_lost_memory(process: VARProcess, series: Recordings, by_user: bool) -> Iterator[Finding]:
    """Find them in recordings that were centred `by_user`, or else by `per_recording`.

    The mean of L rows has a variance of about ``S(0) / L``, where S is the spectral density.
    """
    lengths = np.diff(series.bounds)
    long_run = process.spectral_density([0.0])[0].real.diagonal()
    share = long_run / process.autocovariances(0)[0].diagonal() / lengths.mean()
    if len(lengths) > 1 and process.order and (biased := share > _LARGEST_SHARE).any():
        walks = share.max() > _LIKE_A_WALK
        otherwise = "use difference=1 in its place." if walks else "only longer recordings help."
        yield Finding(
            "lost memory",
            RecordingMeansWarning,
            f"Recordings of {lengths.mean():.0f} rows are short for the memory of "
            f"{series.name(np.flatnonzero(biased))}: centring each takes away "
            f"{min(share.max(), 0.9):.0%} or more of the variance, so that memory is poorly "
            "estimated, and tests may find false edges.",
            _FOR_USER if by_user else _IF_SHARED + otherwise,
        )
