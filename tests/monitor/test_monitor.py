"""`GIMonitor` keeps its rate of false alarms, blames the right series, and never looks ahead."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import with_holes
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.monitoring import DETECTORS, FAULTS, caught, skab_scores
from gi_sklearn import (
    AdjustedGI,
    AutoGI,
    DirectedVAR,
    GIMonitor,
    GISelector,
    GraphicalInteractionVAR,
    plotting,
)
from gi_sklearn._process.volatility import given_others
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import GIWarning

HOURS = pd.date_range("2024", periods=6000, freq="h")
X = pd.DataFrame(
    make_graphical_var(6000, 4, order=2, random_state=0)[0], HOURS, ["a", "b", "$c_$", "d"]
)
TRAIN, TEST = X[:3000], X[3000:]
CYCLE = 5 * np.sin(2 * np.pi * np.arange(6000) / 24)[:, None]


@pytest.fixture(scope="module")
def monitor():
    return GIMonitor().fit(TRAIN)


@pytest.mark.parametrize("share", [0.01, 0.1])
def test_false_alarms_are_as_asked(share):
    monitor = GIMonitor(window=5, false_alarms=share).fit(TRAIN)
    for rows in (TEST, with_holes(TEST.to_numpy(), 0.03, np.random.default_rng(0))):
        rate = np.mean(monitor.predict(pd.DataFrame(rows, columns=X.columns)) == -1)
        assert share / 3 < rate < 1.7 * share


@pytest.mark.parametrize("kind", ["frozen", "noisy", "shifted"])
def test_faults_of_two_deviations_are_caught_and_blamed(monitor, kind):
    rng = np.random.default_rng(0)
    assert np.mean([caught(monitor, 2 * TRAIN, TEST, FAULTS[kind], rng) for _ in range(20)]) >= 0.9


def test_errors_given_the_others_are_a_regression_on_those_seen():
    noise = np.cov(TRAIN.T)
    correlations, shocks = np.corrcoef(TRAIN.T), np.array([[1, np.nan, -2, 0.5]])
    own, variances, _ = given_others(shocks, noise)
    slopes = np.linalg.solve(correlations[2:, 2:], correlations[2:, 0])
    expected = (1 - slopes @ shocks[0, 2:]) / np.sqrt(1 - slopes @ correlations[2:, 0])
    assert own[0, 0] / np.sqrt(variances[0, 0]) == pytest.approx(expected)


MODELS = {
    "default": (None, X),
    "selector": (GISelector(orders=[2], n_best=1), X),
    "robust": (GraphicalInteractionVAR(2, noise="robust"), X),
    "seasons": (AdjustedGI(DirectedVAR(), seasons=["day"], exog=["d"]), X + CYCLE),
    "levels": (
        AdjustedGI(GraphicalInteractionVAR(2), log=True, difference=1),
        np.exp(X.cumsum() / 99),
    ),
    "auto": (AutoGI(), X + CYCLE),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_score_uses_only_the_recent_past(name):
    estimator, table = MODELS[name]
    monitor = pickle.loads(pickle.dumps(GIMonitor(estimator).fit(table[:700])))
    later = table[700:1000].copy()
    later.iloc[[5, 50, 51, 190], 0] = later.iloc[60:64, 1] = np.nan
    later.iloc[120, 1] *= 1e12
    with np.errstate(over="ignore"):
        scores = monitor.score_samples(later)
    assert np.isfinite(scores).all()
    assert scores[120] < monitor.offset_ < np.median(scores)
    assert_allclose(monitor.score_samples(later[:62]), scores[:62], atol=1e-8)
    with pytest.warns(GIWarning, match=str(monitor.n_recent_)):
        assert_allclose(monitor.score_samples(later[:7]), scores[:7], atol=1e-8)
    for stop in (160, 195, 300):
        recent = later[stop - monitor.n_recent_ - 6 * (stop == 195) : stop]
        assert monitor.score_samples(recent)[-1] == pytest.approx(scores[stop - 1])


def test_lagged_covariates_count_among_the_recent_rows_and_their_gaps_are_reported():
    monitor = GIMonitor(AdjustedGI(DirectedVAR(), exog=["d"], exog_lags=12)).fit(TRAIN)
    later = TEST[:200].copy()
    live = monitor.blame(later[-monitor.n_recent_ :])
    assert_allclose(live[-1:], monitor.blame(later)[-1:], atol=1e-8)
    later.iloc[100:110, 3] = np.nan
    with pytest.warns(GIWarning, match=" 22 "):
        monitor.predict(later)


def test_a_frozen_sensor_that_reports_every_other_row_is_caught(monitor):
    later = TEST[:200].assign(b=np.tile([0.1, np.nan], 100))
    assert (monitor.blame(later)[20:].b > -monitor.offset_).all()


def test_a_constant_sensor_is_watched():
    monitor, later = GIMonitor().fit(TRAIN.assign(valve=0.0)), TEST[:100].assign(valve=0.0)
    assert_allclose(
        monitor.blame(later).iloc[:, :4], GIMonitor().fit(TRAIN).blame(TEST[:100]), atol=0.1
    )
    later.iloc[50, 4] = 1
    blame = monitor.blame(later)["valve"]
    assert_array_equal(np.flatnonzero(blame), np.arange(50, 60))
    assert (monitor.predict(later)[50:60] == -1).all()


def test_recordings_and_containers(monitor):
    parts = [TEST[:40], TEST[500:540]]
    each = [monitor.score_samples(x) for x in parts]
    assert_allclose(monitor.score_samples(parts), each)
    assert_allclose(monitor.score_samples(pd.concat(parts), np.arange(80) // 40), np.ravel(each))
    assert_allclose(monitor.blame(pl.from_pandas(parts[0])).to_numpy(), monitor.blame(parts[0]))
    block = TRAIN.to_numpy().reshape(10, 300, 4)
    assert GIMonitor().fit_predict(block).shape == (10, 300)


def test_a_pipeline_and_a_frozen_model(monitor):
    pipeline = make_pipeline(StandardScaler(), GIMonitor()).fit(TRAIN)
    assert_allclose(pipeline.decision_function(TEST), monitor.decision_function(TEST), atol=1e-5)
    frozen = GIMonitor(FrozenEstimator(monitor.estimator_)).fit(TEST)
    assert frozen.estimator_ is monitor.estimator_
    assert np.mean(frozen.predict(TEST) == -1) == pytest.approx(0.01, abs=0.004)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"window": 400}, "window"),
        ({"false_alarms": 1e-4}, "10000"),
        ({"false_alarms": 5}, "false_alarms"),
        ({"estimator": AdjustedGI(per_recording="center")}, "later"),
    ],
)
def test_what_cannot_work_is_refused(settings, named):
    with pytest.raises(ValueError, match=named):
        GIMonitor(**settings).fit(TRAIN[:300])


def test_the_plot_shows_the_alarms(monitor):
    later = TEST[:200].copy()
    later.iloc[100:130, 2] += 5
    top, bottom = plotting.plot_alarms(monitor, later).flat
    assert_array_equal(top.lines[1].get_xdata(), later.index[monitor.predict(later) == -1])
    assert bottom.collections[0].get_array()[::2].max(axis=1).argmax() == 2
    top.figure.canvas.draw()
    plt.close("all")


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_skab(data_dir):
    f1, false = skab_scores(pd.read_csv(data_dir / "skab_valve1.csv"), DETECTORS["GIMonitor"])
    assert f1 > 0.8
    assert false < 0.12
