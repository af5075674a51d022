"""A small seeded version of the calibration benchmark."""

import pytest

from benchmarks.calibration.error_rates import peaked, rates


def test_tests_and_intervals_have_their_levels():
    # A wrong count of effective rows shows most under a heavy taper.
    found = rates(0.5, n_runs=200, n_rows=1000)
    rejections = [rate for name, rate in found.items() if name.startswith("rejects")]
    coverages = [rate for name, rate in found.items() if name.startswith("covers")]
    # One rate over 200 runs has a standard error of 1.5 points; their mean has less.
    assert all(0.01 <= rate <= 0.1 for rate in rejections), found
    assert 0.03 <= sum(rejections) / len(rejections) <= 0.07, found
    assert all(0.93 <= rate <= 0.97 for rate in coverages), found


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.InferenceWarning")
def test_levels_are_roughly_kept_with_missing_cells():
    found = rates(0.1, n_runs=60, n_rows=1000, missing=0.1)
    assert all(rate <= 0.15 for name, rate in found.items() if name.startswith("rejects")), found
    assert found["rejects: adding an edge"] > 0


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_levels_are_kept_by_recordings_of_ten_rows():
    found = rates(0.1, n_runs=60, n_rows=1000, length=10, truths=peaked())
    rejections = [rate for name, rate in found.items() if name.startswith("rejects")]
    assert max(rejections) <= 0.14, found
    assert 0.025 <= sum(rejections) / len(rejections) <= 0.08, found
    assert all(rate >= 0.92 for name, rate in found.items() if name.startswith("covers")), found
