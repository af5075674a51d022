"""The warnings of this package, so that each kind can be filtered on its own.

A fit that does not converge raises scikit-learn's ``ConvergenceWarning``, which has a `code` too.
"""

__all__ = [
    "ArgumentWarning",
    "CollinearityWarning",
    "CycleWarning",
    "GIWarning",
    "InferenceWarning",
    "MissingDataWarning",
    "NonStationaryWarning",
    "OrderLimitWarning",
    "OutlierWarning",
    "RecordingMeansWarning",
    "SearchWarning",
    "TimeIndexWarning",
]


class GIWarning(UserWarning):
    """Base class of the warnings below.

    Attributes
    ----------
    code : str
        Names the cause, such as ``"outlier.missing_code"``. It stays when the wording changes.
    """

    code: str


class ArgumentWarning(GIWarning):
    """An argument is valid, but probably does not mean what the caller intends."""


class CollinearityWarning(GIWarning):
    """Some series determine each other, or nearly cancel, so their edges mean little."""


class CycleWarning(GIWarning):
    """Some series repeat a fixed pattern, such as a season or an evoked response."""


class InferenceWarning(GIWarning):
    """The theory behind a test, standard error or estimate holds only roughly here."""


class MissingDataWarning(GIWarning):
    """Some series are observed too seldom, or too seldom together."""


class NonStationaryWarning(GIWarning):
    """Some series wander, trend or explode, which the model does not describe."""


class OrderLimitWarning(GIWarning):
    """The largest order offered won, so a larger one may be better still."""


class OutlierWarning(GIWarning):
    """A missing-value code or a few extreme rows dominate some series."""


class RecordingMeansWarning(GIWarning):
    """The recordings differ in level, which can show up as false edges."""


class SearchWarning(GIWarning):
    """A search will be long or was cut short, or its data is very wide or unevenly noisy."""


class TimeIndexWarning(GIWarning):
    """The index shows gaps, repeats or several recordings, but rows are taken in sequence."""
