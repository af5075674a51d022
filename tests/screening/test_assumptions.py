"""Inference says when its theory does not hold, and the remedies that it names work."""

import warnings

import numpy as np
import oracles
import pytest
from messages import warns
from scipy import signal

from gi_sklearn import GISelector, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn.datasets import make_graphical_var


def band_passed(seed, poles, band, fs, n_rows=5000):
    noise = np.random.default_rng(seed).standard_normal((n_rows + 2000, 6))
    return signal.sosfiltfilt(
        signal.butter(poles, band, "band", fs=fs, output="sos"), noise, axis=0
    )[1000:-1000]


def rejections(models):
    return np.mean([inference.edge_tests(model)["p_value"] < 0.05 for model in models])


@pytest.mark.parametrize("poles", [2, 4])
def test_filtered_series_warn_and_thinning_them_mends_the_tests(poles):
    X = band_passed(0, poles, [1, 40], 250)
    model = GraphicalInteractionVAR(6).fit(X)
    for test in (inference.edge_tests, inference.standard_errors, inference.granger_tests):
        with warns("inference.autocorrelation", "0, 1, 2, 3, 4, 5"):
            test(model)
    with warns("inference.autocorrelation") as caught:
        report = inference.summary(model).as_text()
    assert str(caught[0].message) in report
    assert inference.whiteness_test(model, X).p_value < 1e-9
    thinned = (band_passed(seed, poles, [1, 40], 250)[::4] for seed in range(12, 42))
    assert rejections(GraphicalInteractionVAR(6).fit(X) for X in thinned) < 0.1


def test_too_low_an_order_warns_and_a_higher_one_does_not():
    X = VARProcess([0.6 * np.eye(3)], np.eye(3)).sample(1000, 0)
    with warns("inference.autocorrelation"):
        inference.edge_tests(GraphicalInteractionVAR(0).fit(X))
    assert rejections([GraphicalInteractionVAR(1).fit(X)]) < 0.5


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OrderLimitWarning")
def test_band_passed_series_are_called_smooth_and_not_redundant():
    X = band_passed(0, 5, [0.01, 0.1], 1.25, 3000)
    with warns("collinear.smooth"):
        GraphicalInteractionVAR(6, taper=0.5).fit(X)
    assert not GISelector(search="stepwise").fit(X[::7]).edges_


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.RecordingMeansWarning")
@pytest.mark.parametrize("length", [20, 60])
def test_tests_keep_their_level_under_unequal_gains(length):
    process, models = VARProcess([0.5 * np.eye(4)], np.eye(4)), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, groups = oracles.recordings(process, [length] * (3000 // length), rng)
        X *= np.exp(0.5 * rng.standard_normal(groups[-1] + 1))[groups, None]
        models.append(GraphicalInteractionVAR().fit(X, groups=groups))
    assert rejections(models) < 0.12


@pytest.mark.parametrize("missing", [0, 0.04])
def test_models_of_other_data_are_not_compared(missing):
    rng = np.random.default_rng(0)
    A, B = (make_graphical_var(500, 3, random_state=k)[0] for k in (0, 5))
    holes = rng.random(A.shape) < missing
    holes[0] = True
    A[holes] = B[holes] = np.nan
    for groups in (None, np.arange(500) // 100):
        small = GraphicalInteractionVAR(1, graph=[]).fit(A, groups=groups)
        assert (
            inference.deviance_test(small, GraphicalInteractionVAR(2).fit(A, groups=groups)).p_value
            < 1e-6
        )
        others = [(B, {}), (A * 1.001, {}), (A, {"taper": 0.3}), (A, {"cross_shrinkage": 0.1})]
        for X, options in others:
            larger = GraphicalInteractionVAR(2, **options).fit(X, groups=groups)
            with (
                pytest.raises(ValueError, match="same data"),
                warnings.catch_warnings(action="ignore"),
            ):
                inference.deviance_test(small, larger)


def test_a_twin_is_named_and_dropping_it_mends_the_directions():
    rng, chain = np.random.default_rng(0), [[[0.5, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5]]]
    X = VARProcess(chain, np.eye(3)).sample(2000, rng)
    doubled = np.column_stack([X, X[:, 1] + 0.02 * rng.standard_normal(2000)])
    with warns("inference.near_duplicates", "1, 3"):
        inference.granger_tests(GISelector(select_lags=True, orders=[1]).fit(doubled))
    table = inference.granger_tests(GISelector(select_lags=True, orders=[1]).fit(X))
    assert (table["p_adjusted"] < 0.01).tolist() == [True, False, True, False]
