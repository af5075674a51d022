"""The advice of a fit that does not converge ends the warning in one step."""

import re
import warnings

import numpy as np
import pytest
from remedies import TABLES, noise
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn import GIConnectivity, GISelector, GraphicalInteractionVAR
from gi_sklearn._fit.checks import shrinkage_remedy
from gi_sklearn._solvers import em


def complaints(call, recordings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(recordings)
    return [str(x.message) for x in caught if x.category is ConvergenceWarning]


@pytest.mark.parametrize("form", ["array", "pandas", "polars"])
@pytest.mark.parametrize(
    ("shrinkage", "d", "said"),
    [
        (None, 16, "fewer, such as 7.$"),
        (0.1, 16, "fewer, such as 7.$"),
        (0.001, 16, "fewer, such as 7. Set shrinkage=0.1"),
        (0.0, 6, "08. Set shrinkage=0.1"),
    ],
)
def test_recordings_too_short_for_their_series(shrinkage, d, said, form, monkeypatch):
    """The data is four recordings of four rows. A shrinkage of None is a search."""
    monkeypatch.setattr(em, "MAX_ROUNDS", 40)
    X, model = noise(d, 16, 0.9), GraphicalInteractionVAR(shrinkage=shrinkage)
    model = GISelector(orders=range(2), n_best=1) if shrinkage is None else model

    def recordings(n_series):
        return [TABLES[form](x.iloc[:, :n_series]) for _, x in X.groupby(np.arange(16) // 4)]

    (message,) = complaints(model.fit, recordings(d))
    assert re.search(said, message)
    if "Set shrinkage" in said:
        model.set_params(shrinkage=0.1)
    assert complaints(model.fit, recordings(min(d, 7))) == []


def test_subjects_with_gaps_and_few_rows_are_not_all_dropped():
    X = noise(8, 48).to_numpy(copy=True)
    X[np.random.default_rng(0).random(X.shape) < 0.15] = np.nan
    model, subjects = GIConnectivity(GraphicalInteractionVAR(0)), np.split(X, 4)
    (message,) = complaints(model.fit(subjects).transform, subjects)
    assert "Set shrinkage=0.1" in message
    assert complaints(model.set_params(estimator__shrinkage=0.1).fit_transform, subjects) == []


def test_the_advice_to_shrink_more_comes_to_an_end():
    advised = [0.0]
    while more := re.search(r"shrinkage=([\d.]*\d)", shrinkage_remedy(advised[-1])):
        advised.append(float(more[1]))
    assert advised == [0, 0.01, 0.1, 0.5]
    assert "fewer series" in shrinkage_remedy(0.5)
