"""What a check of the model's assumptions found: first as numbers, then in words."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from gi_sklearn import exceptions
from gi_sklearn._utils.typing import Ints
from gi_sklearn._utils.warnings import warn

# A rule of thumb: a change of the mean with a smaller share of the variance is not worth a warning.
LEAST_SHARE = 0.05

# The kinds of fault that the screens detect, and the warning that each draws.
CATEGORIES: dict[str, type[Warning]] = {
    **dict.fromkeys(["codes", "spikes", "wild end"], exceptions.OutlierWarning),
    "own mean": exceptions.CollinearityWarning,
    **dict.fromkeys(["drift", "counter"], exceptions.NonStationaryWarning),
    **dict.fromkeys(["means", "label"], exceptions.RecordingMeansWarning),
    **dict.fromkeys(["evoked", "shared dates", "cycles", "other clock"], exceptions.CycleWarning),
    **dict.fromkeys(["overlap", "isolation"], exceptions.MissingDataWarning),
}


class Detection(NamedTuple):
    """What a screen measured. `wording.describe` turns it into a `Finding`.

    Attributes
    ----------
    kind : str
        A key of `CATEGORIES`.
    columns : int ndarray
        The positions of the series that have it.
    numbers : dict
        Its size and place. Each screen's docstring lists the keys.
    """

    kind: str
    columns: Ints
    numbers: dict[str, Any]


class Finding(NamedTuple):
    """One fault of the data or of a fit. A fitted estimator keeps these, for `summary`.

    Attributes
    ----------
    kind : str
        Which check found it, such as "drift".
    category : type
        The class of its warning.
    seen : str
        What was seen, and what harm it does, in whole sentences.
    remedy : str
        What to do about it.
    by_hand : bool
        Whether the remedy names a setting that `AutoGI` does not offer.
    """

    kind: str
    category: type[Warning]
    seen: str
    remedy: str
    by_hand: bool = False

    @property
    def message(self) -> str:
        """The text of the warning."""
        return f"{self.seen} {self.remedy}".strip()


def report(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Warn of each finding, and return them all."""
    findings = tuple(findings)
    for finding in findings:
        warn(finding.message, finding.category)
    return findings
