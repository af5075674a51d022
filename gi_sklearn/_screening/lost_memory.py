"""Find series whose memory is so long that centring each recording harms the fit."""

from collections.abc import Iterator

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._process.var_process import VARProcess
from gi_sklearn._screening import snippets
from gi_sklearn._screening.blocks import thinned
from gi_sklearn._screening.findings import Finding
from gi_sklearn._utils.typing import Bools, Floats
from gi_sklearn.exceptions import RecordingMeansWarning

# Past this share of the variance, the correction for centring leaves enough bias for 5% tests of
# absent edges to reject over 8%, in so many recordings. That bias grows as the square of the share,
# and the errors of K recordings fall as √K, so fewer recordings allow a larger share.
_LARGEST_SHARE, _MANY_RECORDINGS = 0.2, 100
# Centred random walks have more than this share. Differences of a stationary series would need a
# high order and show false directions, so its variogram must also grow as a walk's does.
_LIKE_A_WALK = 0.6
# A walk's variogram has a ratio of 2, or 1.5 once standardised. These leave room for added noise.
_WALK_RATIOS = {"center": 1.65, "standardize": 1.4}

_NO_CURE = "If not, only longer recordings help."


def _remedy(series: Recordings, share: Floats, biased: Bools) -> str:
    if series.source is None or not series.per_recording:
        return f"Pass them uncentred, if they share a mean. {_NO_CURE}"
    first, (data, settings) = "If they share a mean, leave per_recording out.", series.source
    orders = settings.differences + biased
    # `difference` goes up to 2.
    if share.max() > _LIKE_A_WALK and orders.max() <= 2 and (sample := thinned(series, 3)):
        _, ratio, error = sample.variogram()
        if (ratio + error > _WALK_RATIOS[series.per_recording])[biased].all():
            keys = snippets.keys(data, settings.modelled)
            by_column = {key: k for key, k in zip(keys, orders.tolist(), strict=True) if k}
            setting = by_column if np.ptp(orders) else orders[0]
            # Short recordings cannot tell a walk from a long memory, but the user may know.
            return (
                f"{first} Only if they wander without bound, as prices do, use "
                f"difference={setting}."
            )
    return f"{first} {_NO_CURE}"


def find_lost_memory(process: VARProcess, series: Recordings) -> Iterator[Finding]:
    """Find them in recordings that were centred by the user, or by `per_recording`.

    The mean of L rows has a variance of about ``S(0) / L``, where S is the spectral density.
    """
    if series.centring is None:
        return
    n_recordings, rows = len(series.bounds) - 1, series.centring.lengths
    long_run = process.spectral_density([0.0])[0].real.diagonal()
    share = long_run / process.autocovariances(0)[0].diagonal() / rows
    limit = _LARGEST_SHARE * max(_MANY_RECORDINGS / n_recordings, 1) ** 0.25
    if process.order and (biased := share > limit).any():
        yield Finding(
            "lost memory",
            RecordingMeansWarning,
            f"Recordings of {rows[biased].min():.0f} rows are short for the memory of "
            f"{series.name(np.flatnonzero(biased))}: centring each takes away "
            f"{min(share.max(), 0.9):.0%} or more of the variance, so that memory is poorly "
            "estimated, and tests may find false edges.",
            _remedy(series, share, biased),
        )
