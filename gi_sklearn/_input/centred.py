"""Mark recordings that have each been centred or standardised, so that a fit can allow for it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gi_sklearn._input.recordings import Recordings
from gi_sklearn._solvers.centring import Centring

# The bias of centring K recordings of L rows is about √(K / L) standard errors, and more in
# persistent series. Below this K / L it is left alone.
_NEGLIGIBLE_BIAS = 0.02
# So many recordings show how all were treated.
_SAMPLE = 20
# Means and deviations have been made equal if they vary by under these shares of what chance gives
# white noise. The first allows for rounded values, and the second for a divisor of L - 1.
_EQUAL_MEANS, _EQUAL_DEVIATIONS = 0.02, 0.1


def _found(series: Recordings) -> str | None:
    """Return the `per_recording` that the user has applied by hand, if any."""
    spans = pairwise(series.bounds[: _SAMPLE + 1])
    parts = [np.ma.masked_invalid(series.values[a:b]) for a, b in spans]
    counts = np.array([x.count(axis=0) for x in parts])
    means = np.ma.stack([x.mean(axis=0) for x in parts])
    # A series that is constant in a recording is masked there.
    deviations = np.ma.masked_equal(np.ma.stack([x.std(axis=0) for x in parts]), 0)
    shifts = (means - means.mean(axis=0)) / deviations * np.sqrt(counts)
    if deviations.count(axis=0).min() < 2 or np.abs(shifts).mean() > _EQUAL_MEANS:
        return None
    gains = (deviations / deviations.mean(axis=0) - 1) * np.sqrt(2 * counts)
    return "center" if np.abs(gains).mean() > _EQUAL_DEVIATIONS else "standardize"


def with_centring(series: Recordings) -> Recordings:
    """Return `series` with its `centring`, if that would bias a fit."""
    lengths = np.diff(series.bounds)
    if len(lengths) < max(_NEGLIGIBLE_BIAS * lengths.mean(), 2):
        return series
    how = (series.source and series.source[1].per_recording) or _found(series)
    if how is None:
        return series
    return replace(series, centring=Centring(float(lengths.mean()), how == "standardize"))
