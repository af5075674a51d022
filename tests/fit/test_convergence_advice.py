"""The advice of a fit that does not converge ends the warning in one step."""

import warnings

import numpy as np
import pytest
from messages import noise
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn import GIConnectivity, GraphicalInteractionVAR
from gi_sklearn._solvers import em
from gi_sklearn.exceptions import CollinearityWarning, MissingDataWarning


def complaints(call, recordings, kinds=(ConvergenceWarning,)):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(recordings)
    return [x.message.code for x in caught if x.category in kinds]


def subjects_with_gaps(d, n_rows, seed):
    X = noise(d, 4 * n_rows).to_numpy(copy=True)
    X[np.random.default_rng(seed).random(X.shape) < 0.15] = np.nan
    return np.split(X, 4)


def test_subjects_with_gaps_and_few_rows_are_not_all_dropped():
    model, subjects = GIConnectivity(GraphicalInteractionVAR(0)), subjects_with_gaps(8, 12, 0)
    kinds = ConvergenceWarning, CollinearityWarning
    messages = complaints(model.fit(subjects).transform, subjects, kinds)
    assert sorted(messages) == ["collinear.few_values", "convergence.setting"]
    model.set_params(estimator__shrinkage=0.1)
    assert complaints(model.fit_transform, subjects, kinds) == []


def test_a_subject_that_is_singular_for_want_of_rows_is_kept_by_shrinkage():
    model, subjects = GIConnectivity(GraphicalInteractionVAR(1)), subjects_with_gaps(6, 16, 2)
    with pytest.warns(MissingDataWarning, match="too near singular.*shrinkage=0.1"):
        assert np.isnan(model.fit_transform(subjects)).any()
    assert complaints(model.set_params(estimator__shrinkage=0.1).fit_transform, subjects) == []


@pytest.mark.parametrize("duplicate", [False, True])
def test_gaps_in_few_rows_are_not_taken_for_a_redundant_series(duplicate, monkeypatch):
    monkeypatch.setattr(em, "MAX_ROUNDS", 200)
    X = noise(8, 90).to_numpy(copy=True)
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    X[:, 7] = X[:, 0 if duplicate else 7]
    recordings, kinds = np.split(X, 15), (ConvergenceWarning, CollinearityWarning)
    (message,) = complaints(GraphicalInteractionVAR(2).fit, recordings, kinds[1:])
    assert message == ("collinear.redundant" if duplicate else "collinear.few_values")
    assert complaints(GraphicalInteractionVAR(2, shrinkage=0.1).fit, recordings, kinds) == []


def test_many_short_subjects_are_kept_by_shrinkage():
    subjects = np.split(noise(6, 20 * 14).to_numpy(), 20)
    model = GIConnectivity(GraphicalInteractionVAR(2))
    with pytest.warns(MissingDataWarning, match=r"\[0, 1, 2.*shrinkage=0\.1"):
        assert np.isnan(model.fit_transform(subjects)[:, 0, 1]).all()
    assert np.isfinite(model.set_params(estimator__shrinkage=0.1).fit_transform(subjects)).all()
    with pytest.warns(MissingDataWarning, match=r"recordings \[1, 2\]"):
        found = model.transform([subjects[0], subjects[1][:2], subjects[2][:2]])
    assert np.isnan(found[:, 0, 1]).tolist() == [False, True, True]
