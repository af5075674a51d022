"""Fit the settings that have won, on behalf of a user who has called `AutoGI`."""

from typing import Any

from gi_sklearn._adjust.placement import Placement
from gi_sklearn._adjusted import AdjustedGI
from gi_sklearn._input.recordings import Recordings
from gi_sklearn._utils.warnings import collected, recorded, warn

_WHERE = " That is a setting of best_estimator_, not of AutoGI: change it there, and fit that."


def fit_winner(params: dict[str, Any], repaired: Recordings, whole: Recordings) -> AdjustedGI:
    """Fit to the `repaired` rows, and pass on the warnings."""
    with collected() as caught:
        winner = AdjustedGI(**params).fit(repaired)
    by_hand = {x.message for x in winner._findings() if x.by_hand}
    with recorded():  # The winner has its own record of them.
        for message, category in caught:
            warn(message + _WHERE * (message in by_hand), category)
    adjustment = winner._adjustment()
    if adjustment.placement and repaired.values is not whole.values:
        # Rows with no dates are known again by their values, which must be the user's.
        winner._adjustment_ = adjustment._replace(placement=Placement.of(whole)).stored()
    return winner
