"""Centring or standardising each of many short recordings leaves no bias."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from messages import warns
from numpy.testing import assert_allclose
from scipy import signal

from benchmarks.calibration.centred import CHAIN, flow, rejections, subjects, uncorrected_fit
from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR, VARProcess, inference
from gi_sklearn._fit.centring import (
    _bias_of_scaling,
    _variance_of_means,
    centring_factors,
    with_centring,
)
from gi_sklearn._input.recordings import Centring, read_recordings
from gi_sklearn._messages import collected
from gi_sklearn._screening.mean_changes import check_means
from gi_sklearn.exceptions import InferenceWarning

COEF = flow(0.4, 0.35)
X = subjects(600, 30, COEF, 0)
HOWS = pytest.mark.parametrize("how", ["center", "standardize"])


def unit_coef(model):
    scale = np.sqrt(model.autocovariances_[0].diagonal())
    return model.coef_[0] / scale[:, None] * scale


def test_the_variance_of_a_mean_is_the_mean_of_the_covariance_matrix():
    lags, rows = np.arange(30), 30
    weights = (rows - np.abs(np.arange(-29, 30))) / rows**2
    expected = (0.6 ** np.abs(lags - lags[:, None])).mean()
    assert_allclose(
        _variance_of_means(0.6 ** lags[:, None, None], weights[:, None, None]), [[expected]]
    )


def test_the_bias_of_an_autocorrelation_is_the_closed_form():
    bias = _bias_of_scaling(
        0.6 ** np.arange(102)[:, None, None], np.full((201, 1, 1), 1 / 500), 1, [True]
    )
    assert_allclose(bias.ravel(), [0, -2 * 0.6 / 500], atol=1e-12)


def test_independent_series_lose_the_information_in_their_means():
    own, lags = np.array([0.8, 0.3]), np.arange(30)
    left = 1 - (own[:, None, None] ** np.abs(lags - lags[:, None])).mean(axis=(1, 2))
    process = VARProcess(np.diag(own)[None], np.diag([4.0, 0.5]))
    shares, noise = centring_factors(process, Centring(np.full(2, 30), scaled=False))
    assert_allclose(shares[0], 29 / 30)
    assert_allclose(shares[1], [[left[0] ** 2, left[1]], [left[0], left[1] ** 2]])
    assert_allclose(noise, 1)


@HOWS
@pytest.mark.parametrize("data", ["plain", "gaps", "lengths", "robust", "differences"])
def test_coefficients_are_those_of_recordings_with_one_mean(how, data):
    rng, rows = np.random.default_rng(1), X[:300].copy()
    model = GraphicalInteractionVAR(noise="robust" if data == "robust" else "gaussian")
    if data == "gaps":
        rows[rng.random(rows.shape) < 0.1] = np.nan
    if data == "robust":
        rows *= np.exp(0.4 * rng.standard_normal((300, 1, 1)))
    rows = [x[: 22 + k % 9] for k, x in enumerate(rows)] if data == "lengths" else list(rows)
    expected = unit_coef(model.fit(rows))
    with warns("means.look_centred"):
        uncorrected = unit_coef(uncorrected_fit(model, rows))
    rows = [x + rng.normal(0, 5, 4) for x in rows]
    if difference := int(data == "differences"):
        rows = [np.vstack([np.zeros(4), x]).cumsum(axis=0) for x in rows]
    found = AdjustedGI(model, per_recording=how, difference=difference).fit(rows).estimator_
    assert np.abs(uncorrected - expected).max() > 0.04
    assert_allclose(unit_coef(found), expected, atol=0.015)


@HOWS
@pytest.mark.parametrize("form", ["arrays", "pandas", "polars"])
def test_recordings_centred_by_hand_are_corrected_too(how, form):
    rows = [x[: 22 + k % 9].copy() for k, x in enumerate(X[:60])]
    rows[0][:, 1] = rows[2][3, 2] = np.nan
    tables = [pd.DataFrame(x, columns=list("abcd")) for x in rows]
    by_hand = [((x - x.mean()) / (1 if how == "center" else x.std())).astype("f4") for x in tables]
    convert = {
        "arrays": np.asarray,
        "pandas": pd.DataFrame,
        "polars": lambda x: pl.DataFrame(x.values),
    }
    found = GraphicalInteractionVAR().fit([convert[form](x) for x in by_hand])
    expected = AdjustedGI(GraphicalInteractionVAR(), per_recording=how).fit(tables).estimator_
    assert_allclose(found.coef_, expected.coef_, atol=0.002)


@pytest.mark.parametrize(
    "model",
    [GraphicalInteractionVAR(), GISelector(orders=[1]), AdjustedGI(GraphicalInteractionVAR())],
)
def test_trials_too_short_to_centre_by_hand_draw_a_remedy_that_works(model):
    trials = X[:, :6]
    with warns("means.long_memory"):
        model.fit(trials - trials.mean(axis=1, keepdims=True))
    assert_allclose(model.fit(trials).process_.coef[0], COEF, atol=0.06)


@pytest.mark.parametrize("own", [-0.9, 0.0, 0.9])
def test_recordings_that_were_not_centred_are_not_taken_for_it(own):
    for seed in range(50):
        assert not with_centring(read_recordings(subjects(3, 30, own * np.eye(2), seed))).centring


def test_the_noise_and_the_coefficients_are_the_truth_in_the_units_of_a_frame():
    table, groups = pd.DataFrame(10 * X.reshape(-1, 4)), np.arange(600).repeat(30)
    model = AdjustedGI(GraphicalInteractionVAR(graph=CHAIN), per_recording="center")
    model.fit(table.add(groups, axis=0), groups=groups)
    assert_allclose(model.estimator_.coef_[0], COEF, atol=0.02)
    assert_allclose(model.estimator_.noise_covariance_, 100 * np.eye(4), atol=3)


@HOWS
def test_a_search_finds_the_true_order_and_graph(how):
    model = AdjustedGI(GISelector(orders=range(4), n_best=1), per_recording=how).fit(X)
    assert (model.estimator_.order_, model.estimator_.edges_) == (1, CHAIN)


@HOWS
def test_tests_keep_their_level(how):
    """Without the correction, most of the reversed directions are rejected."""
    model = AdjustedGI(GraphicalInteractionVAR(graph=CHAIN), per_recording=how)
    found = [rejections(model.fit(subjects(400, 30, COEF, seed))) for seed in range(20)]
    assert (np.mean(found, axis=0) < 0.12).all()


@HOWS
@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.RecordingMeansWarning")
def test_errors_match_the_spread_of_estimates_under_a_long_memory(how):
    """Errors that ignore centring are about a fifth too small."""
    model, estimates, errors = AdjustedGI(GraphicalInteractionVAR(), per_recording=how), [], []
    for seed in range(40):
        model.fit(subjects(30, 30, 0.8 * np.eye(4), seed))
        estimates.append(model.estimator_.coef_)
        errors.append(inference.standard_errors(model).coef)
    ratios = np.std(estimates, axis=0, ddof=1) / np.mean(errors, axis=0)
    assert ratios.mean() == pytest.approx(1, abs=0.08)


@HOWS
def test_a_stored_fit_keeps_its_wider_errors(how):
    model = AdjustedGI(GraphicalInteractionVAR(), per_recording=how).fit(X[:50])
    errors = inference.standard_errors(pickle.loads(pickle.dumps(model))).coef
    assert_allclose(errors, inference.standard_errors(model).coef)


@HOWS
@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.NonStationaryWarning")
@pytest.mark.parametrize("sums", [1, 2])
def test_random_walks_converge_and_draw_a_warning(how, sums):
    walks = np.random.default_rng(0).standard_normal((20, 40, 3))
    for _ in range(sums):
        walks = walks.cumsum(axis=1)
    with warns("means.long_memory"):
        model = AdjustedGI(GraphicalInteractionVAR(2), per_recording=how).fit(walks)
    assert model.estimator_.converged_


@pytest.mark.parametrize("d", [3, 16])
@pytest.mark.parametrize("by_hand", [False, True])
def test_standardising_does_not_hide_an_average_reference(d, by_hand):
    gains = np.exp(0.5 * np.random.default_rng(0).standard_normal((5, 1, d)))
    raw, model = gains * subjects(5, 300, 0.4 * np.eye(d), 0), GISelector(orders=[1], n_best=1)

    def edges(rows):
        if by_hand:
            return model.fit(rows / rows.std(axis=1, keepdims=True)).edges_
        return AdjustedGI(model, per_recording="standardize").fit(rows).edges_

    with warns("collinear.own_mean"):
        assert edges(raw - raw.mean(axis=2, keepdims=True))
    assert edges(raw) == []


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_epochs_with_small_means_give_the_noise_of_least_squares():
    rng = np.random.default_rng(0)
    waves = rng.normal(size=(80, 1, 1)) * np.sin(2 * np.pi * np.arange(128) / 128)[:, None]
    epochs = waves * np.linspace(0, 30, 12) + 10 * subjects(80, 128, np.eye(1) / 2, 1)
    epochs += rng.normal(size=epochs.shape)
    now, past = epochs[:, 1:].reshape(-1, 12), epochs[:, :-1].reshape(-1, 12)
    errors = now - past @ np.linalg.lstsq(past, now, rcond=None)[0]
    model = GraphicalInteractionVAR().fit(epochs)
    assert not model.centred_.any()
    least = [np.linalg.eigvalsh(x)[0] for x in (model.noise_covariance_, np.cov(errors.T))]
    assert least[0] == pytest.approx(least[1], rel=0.05)


def test_the_order_of_partly_centred_recordings_changes_nothing():
    rows = X[:200].copy()
    rows[:50] -= rows[:50].mean(axis=1, keepdims=True)
    first, last = (GraphicalInteractionVAR().fit(x) for x in (rows, rows[::-1]))
    assert not first.centred_.any()
    assert_allclose(first.coef_, last.coef_, atol=1e-6)


@HOWS
@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_a_series_that_is_shorter_than_its_recordings_has_its_own_correction(how):
    rows = subjects(400, 60, 0.6 * np.eye(2), 0) @ [[1, 1], [0, 1]]
    rows[:, 24:, 0] = np.nan
    model = AdjustedGI(GraphicalInteractionVAR(), per_recording=how).fit(rows)
    assert model.centred_.all()
    assert_allclose(model.coef_[0], GraphicalInteractionVAR().fit(rows).coef_[0], atol=0.03)
    assert inference.granger_causality(model, caused=1, causing=0).p_value > 0.01


def test_whiteness_warns_of_short_standardised_recordings_and_a_search_finds_the_order():
    model = AdjustedGI(GISelector(orders=range(4), n_best=1), per_recording="standardize")
    with pytest.warns(InferenceWarning, match="only 30 rows.*GISelector"):
        inference.whiteness_test(model.fit(X[:100]), X[:100])
    assert model.estimator_.order_ == 1
    longer = subjects(30, 100, COEF, 0)
    assert inference.whiteness_test(model.fit(longer), longer).p_value > 0.01


@HOWS
@pytest.mark.filterwarnings("ignore:.*were standardised")
def test_centring_is_not_taken_for_autocorrelation(how):
    """Without the allowance, the true model has p-values far below 1e-6."""

    def p_value(order, seed):
        rows = subjects(200, 30, COEF, seed)
        model = AdjustedGI(GraphicalInteractionVAR(order), per_recording=how).fit(rows)
        return inference.whiteness_test(model, rows).p_value

    found = [p_value(1, seed) for seed in range(10)]
    assert min(found) > 0.001
    assert np.median(found) < 0.9
    assert p_value(0, 0) < 1e-6


def test_stationary_series_are_not_told_to_difference():
    with warns("means.long_memory"):
        AdjustedGI(GraphicalInteractionVAR(), per_recording="center").fit(
            subjects(100, 25, 0.8 * np.eye(2), 0)
        )


@HOWS
def test_only_walks_are_told_to_difference_and_that_works(how):
    model = AdjustedGI(GraphicalInteractionVAR(), per_recording=how)
    with warns("means.long_memory"):
        model.fit(subjects(200, 25, flow(0.85, 0.25), 0))
    mixed = subjects(100, 25, np.diag([1.0, 0.3]), 0)
    with warns("means.long_memory", "column 0"):
        model.fit(mixed)
    found = model.set_params(difference={0: 1}).fit(mixed).estimator_
    assert_allclose(found.coef_[0], np.diag([0, 0.3]), atol=0.06)


@HOWS
@pytest.mark.parametrize("columns", [[1], [0, 1, 3]])
def test_only_the_series_that_were_centred_are_corrected(how, columns):
    rows, model = X.copy(), GraphicalInteractionVAR()
    rows[..., columns] -= rows[..., columns].mean(axis=1, keepdims=True)
    if how == "standardize":
        rows[..., columns] /= rows[..., columns].std(axis=1, keepdims=True)
    expected = unit_coef(model.fit(X))
    assert_allclose(unit_coef(model.fit(rows)), expected, atol=0.015)
    assert np.flatnonzero(model.centred_).tolist() == columns
    inference.impulse_response(model, 5)  # It would warn if the residuals seemed correlated.


def test_a_comparison_follows_the_centred_series_to_their_new_columns():
    tables = [pd.DataFrame(x, columns=list("abcd")) for x in X[:120]]
    tables = [x.assign(a=x.a - x.a.mean()) for x in tables]
    first = GraphicalInteractionVAR().fit(tables[:60])
    same, turned = (
        inference.difference_tests(
            first, GraphicalInteractionVAR().fit([x[list(names)] for x in tables[60:]])
        )["p_value"]
        for names in ("abcd", "dcab")
    )
    assert_allclose(turned, same, rtol=1e-5)


def unequal_means(rows):
    with collected() as caught:
        check_means(read_recordings(rows), 0)
    return [str(x) for x in caught if x.code == "means.unequal"]


@pytest.mark.parametrize("n_rows", [10, 15, 20])
def test_large_differences_of_mean_are_seen_in_short_recordings(n_rows):
    for seed in range(10):
        rows = subjects(60, n_rows, 0.5 * np.eye(3), seed)
        means = np.random.default_rng(100 + seed).normal(0, 3, (60, 1, 3))
        assert unequal_means(rows + means)
        assert not unequal_means(rows)


def test_a_short_recording_of_the_fit_can_be_forecast_again():
    rows = [*X[:40], X[40, :10] + 7]
    model = AdjustedGI(GraphicalInteractionVAR(), per_recording="center").fit(rows)
    assert_allclose(model.forecast(3, rows[-1]), model.forecast(3))


def test_the_noise_of_short_deviations_is_not_taken_for_unequal_dynamics():
    rhythms = signal.lfilter([1], [1, -1.2, 0.7], subjects(100, 130, np.zeros((3, 3)), 0), axis=1)
    model = AdjustedGI(GraphicalInteractionVAR(2), per_recording="standardize")
    assert (inference.granger_tests(model.fit(rhythms[:, 100:]))["p_value"] > 0.001).all()


def test_whiteness_at_an_order_too_high_for_the_recordings_names_a_remedy():
    with pytest.raises(ValueError, match="Refit at order 5 or lower"):
        inference.whiteness_test(GraphicalInteractionVAR(8).fit(X[:, :12]), X[:, :12])
    assert inference.whiteness_test(GraphicalInteractionVAR(5).fit(X[:, :12]), X[:, :12]).df > 0


def padded(lengths, width, seed=0):
    rows = subjects(len(lengths), width, COEF, seed)
    rows[np.arange(width) >= np.array(lengths)[:, None]] = np.nan
    return rows


@pytest.mark.parametrize("how", ["center", "standardize", "by hand"])
@pytest.mark.parametrize("side", ["end", "start"])
def test_padded_recordings_give_the_fit_of_a_list(how, side):
    rows = padded([70, *(22 + k % 9 for k in range(150))], 70)
    rows = rows if side == "end" else rows[:, ::-1]
    model = AdjustedGI(GraphicalInteractionVAR(), per_recording=how)
    if how == "by hand":
        model, rows = GraphicalInteractionVAR(), rows - np.nanmean(rows, axis=1, keepdims=True)
    expected = model.fit([x[~np.isnan(x[:, 0])] for x in rows]).coef_
    assert_allclose(model.fit(rows).coef_, expected, atol=1e-6)


def length(rows):
    centred = rows - np.nanmean(rows, axis=1, keepdims=True)
    return with_centring(read_recordings(centred)).centring.lengths.mean()


def test_a_blanked_stretch_shortens_a_recording_and_scattered_gaps_do_not():
    rows = subjects(300, 60, COEF, 0)
    scattered = np.where(np.random.default_rng(0).random(rows.shape) < 0.3, np.nan, rows)
    assert length(scattered) == pytest.approx(60, rel=0.03)
    rows[:, 12:48] = np.nan
    assert length(rows) == pytest.approx(24, rel=0.05)
    expected = GraphicalInteractionVAR().fit(rows).coef_
    found = AdjustedGI(GraphicalInteractionVAR(), per_recording="center").fit(rows).coef_
    assert_allclose(found, expected, atol=0.015)


def test_padding_hides_neither_short_recordings_nor_their_means():
    rows = padded([12] * 100, 80) + np.random.default_rng(1).normal(0, 3, (100, 1, 4))
    with warns("means.unequal"):
        GraphicalInteractionVAR().fit(rows)
    with warns("means.long_memory", "12 rows"):
        AdjustedGI(GraphicalInteractionVAR(), per_recording="center").fit(rows)


@pytest.mark.parametrize(
    ("n_recordings", "n_rows", "size"), [(200, 30, 0.45), (60, 30, 0.6), (100, 15, 1)]
)
def test_small_differences_of_mean_are_mostly_seen_in_many_recordings(n_recordings, n_rows, size):
    """They link most pairs, and pass for memory in the analysis of variance."""
    found = []
    for seed in range(20):
        rows = subjects(n_recordings, n_rows, flow(0.4, 0), seed)
        assert not unequal_means(rows)
        rows[..., :2] += np.random.default_rng(100 + seed).normal(0, size, (n_recordings, 1, 2))
        found += unequal_means(rows)
    assert len(found) >= 14
    assert all(re.search("columns? (0|1|0, 1), with", x) for x in found)


@pytest.mark.parametrize("n_rows", [15, 30, 50])
def test_a_slow_series_in_white_noise_is_not_taken_for_unequal_means(n_rows):
    alarms = 0
    for seed in range(10):
        rows = subjects(200, n_rows, flow(0.9, 0), seed)
        rows += np.random.default_rng(100 + seed).normal(0, 1.5, rows.shape)
        alarms += len(unequal_means(rows))
    assert alarms <= (2 if n_rows < 20 else 0)


def test_both_remedies_for_the_means_of_short_trials_work():
    rows = X[:300, :15].reshape(30, 10, 15, 4) + np.random.default_rng(1).normal(
        0, 3, (30, 1, 1, 4)
    )
    model = GraphicalInteractionVAR()
    expected = model.fit(X[:300, :15]).coef_
    with warns("means.unequal"):
        model.fit(rows.reshape(-1, 15, 4))
    for axes in [(1, 2), 2]:
        model.fit((rows - rows.mean(axis=axes, keepdims=True)).reshape(-1, 15, 4))
        assert_allclose(model.coef_, expected, atol=0.025)


def test_a_few_recordings_are_not_warned_of_a_bias_that_their_errors_dwarf():
    model = AdjustedGI(GraphicalInteractionVAR(graph=CHAIN), per_recording="center")
    found = [rejections(model.fit(subjects(10, 30, flow(0.6, 0.2), seed))) for seed in range(30)]
    assert (np.mean(found, axis=0) < 0.1).all()


@pytest.mark.parametrize(("n_rows", "padding"), [(5, 0), (10, 0), (5, 40)])
def test_intervals_allow_for_the_scale_of_a_short_history(n_rows, padding):
    """With the scale taken as known, they cover about 75% after five rows."""
    model = AdjustedGI(GraphicalInteractionVAR(), per_recording="standardize").fit(X[:100])
    covered = []
    for x in 3 * X[300:450] + 7:
        history = np.vstack([np.full((padding, 4), np.nan), x[:n_rows]])
        lower, upper = model.forecast_interval(1, history, parameter_uncertainty=True)
        covered.append((lower < x[n_rows]) & (x[n_rows] < upper))
    assert 0.93 < np.mean(covered) < 0.98
