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
from gi_sklearn.exceptions import CollinearityWarning


def complaints(call, recordings, kinds=(ConvergenceWarning,)):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(recordings)
    return [str(x.message) for x in caught if x.category in kinds]


@pytest.mark.parametrize("form", ["array", "pandas", "polars"])
@pytest.mark.parametrize(
    ("shrinkage", "d", "said"),
    [
        (None, 16, "fewer, such as 7.$"),
        (0.1, 16, "fewer, such as 7.$"),
        (0.001, 16, "Set shrinkage=0.1.* also use fewer series, such as 7.$"),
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


def subjects_with_gaps(d, n_rows, seed):
    X = noise(d, 4 * n_rows).to_numpy(copy=True)
    X[np.random.default_rng(seed).random(X.shape) < 0.15] = np.nan
    return np.split(X, 4)


def test_subjects_with_gaps_and_few_rows_are_not_all_dropped():
    model, subjects = GIConnectivity(GraphicalInteractionVAR(0)), subjects_with_gaps(8, 12, 0)
    kinds = ConvergenceWarning, CollinearityWarning
    messages = complaints(model.fit(subjects).transform, subjects, kinds)
    assert ["Set shrinkage=0.1" in x for x in messages] == [True, True]
    model.set_params(estimator__shrinkage=0.1)
    assert complaints(model.fit_transform, subjects, kinds) == []


def test_a_subject_that_is_singular_for_want_of_rows_is_kept_by_shrinkage():
    model, subjects = GIConnectivity(GraphicalInteractionVAR(1)), subjects_with_gaps(6, 16, 2)
    with pytest.raises(ValueError, match=r"too near singular.*Set shrinkage=0\.1"):
        complaints(model.fit_transform, subjects)
    assert complaints(model.set_params(estimator__shrinkage=0.1).fit_transform, subjects) == []


@pytest.mark.parametrize("duplicate", [False, True])
def test_gaps_in_few_rows_are_not_taken_for_a_redundant_series(duplicate, monkeypatch):
    monkeypatch.setattr(em, "MAX_ROUNDS", 200)
    X = noise(8, 90).to_numpy(copy=True)
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    X[:, 7] = X[:, 0 if duplicate else 7]
    recordings, kinds = np.split(X, 15), (ConvergenceWarning, CollinearityWarning)
    (message,) = complaints(GraphicalInteractionVAR(2).fit, recordings, kinds[1:])
    assert re.search("redundant" if duplicate else "too few values.*Set shrinkage=0.1", message)
    assert complaints(GraphicalInteractionVAR(2, shrinkage=0.1).fit, recordings, kinds) == []


def test_many_short_subjects_are_kept_by_shrinkage():
    subjects = np.split(noise(6, 20 * 14).to_numpy(), 20)
    model = GIConnectivity(GraphicalInteractionVAR(2))
    with pytest.raises(ValueError, match=r"same goes for recordings \[1, 2.*Set shrinkage=0\.1"):
        model.fit_transform(subjects)
    assert np.isfinite(model.set_params(estimator__shrinkage=0.1).fit_transform(subjects)).all()
    with pytest.raises(ValueError, match=r"recording 1: .* recordings \[2\]. Drop them all"):
        model.transform([subjects[0], subjects[1][:2], subjects[2][:2]])


def test_the_advice_to_shrink_more_comes_to_an_end():
    advised = [0.0]
    while more := re.search(r"shrinkage=([\d.]*\d)", shrinkage_remedy(advised[-1])):
        advised.append(float(more[1]))
    assert advised == [0, 0.01, 0.1, 0.5]
    assert "fewer series" in shrinkage_remedy(0.5)
