"""Each warning about the values: it fires on its fault, its remedy works, and it seldom errs."""

import re

import numpy as np
import pandas as pd
import pytest
from messages import warns
from scipy import signal

from benchmarks.calibration import alarms
from gi_sklearn import GISelector, GraphicalInteractionVAR
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._screening.assumptions import check_assumptions
from gi_sklearn._screening.drift import find_drift
from gi_sklearn.exceptions import (
    GIWarning,
)


def unlinked(rows, recordings=1, root=0.5, seed=0):
    """Return four independent autoregressions near 20, and their groups."""
    noise = np.random.default_rng(seed).standard_normal((recordings, rows + 200, 4))
    X = signal.lfilter([1], [1, -root], noise, axis=1)[:, 200:].reshape(-1, 4)
    return pd.DataFrame(20 + X, columns=list("abcd")), np.arange(len(X)) // rows


def complaint(code, X, groups=None):
    """Return the text of the screens' warning, which must have this code."""
    with warns(code) as caught:
        check_assumptions(read_recordings(X, groups))
    return str(caught[0].message)


def assert_mended(X, groups=None, root=0.5):
    selector = GISelector(orders=[1]).fit(X, groups=groups)
    assert selector.edges_ == []
    assert selector.coef_[0].diagonal().mean() == pytest.approx(root, abs=0.05)


@pytest.mark.parametrize("code", [-999, -200, 9999, 0, -9.99e33])
@pytest.mark.parametrize("share", [0.01, 0.2])
def test_codes(code, share):
    X, _ = unlinked(1500)
    X.loc[np.random.default_rng(1).random(1500) < share, ["a", "b", "d"]] = code
    message = complaint("outlier.missing_code", X)
    assert all(str(x) in message for x in (code, (code == X).sum().sum(), "'a', 'b', 'd'"))
    assert_mended(X.replace(code, np.nan))


def test_both_estimators_screen_their_data(either):
    X, _ = unlinked(500)
    X.iloc[::50, 0] = -999
    with warns("outlier.missing_code", "-999", "'a'"):
        either.fit(X)


def test_a_rare_code_in_many_rows_with_gaps():
    X = unlinked(30_000)[0].to_numpy().copy()
    X[[101, 5002, 29_999], 2], X[7] = -999, np.nan
    assert "column 2" in complaint("outlier.missing_code", X)


def test_floors_counts_and_dummies_are_no_codes():
    rng, X = np.random.default_rng(0), unlinked(2000)[0]
    X = X.assign(
        a=X["a"].clip(20, 22),
        b=rng.poisson(0.3, 2000),
        c=rng.random(2000) < 0.02,
        d=np.maximum(rng.exponential(size=2000) - 1, 0).round(1),
    )
    assert GraphicalInteractionVAR().fit(X).converged_


@pytest.mark.parametrize(
    ("rows", "columns", "size", "root"),
    [
        ([1000], "abcd", 30, 0.5),
        ([1000], "b", 60, 0.5),
        (range(50, 3000, 100), "ac", 12, 0.5),
        ([1000], "abcd", 40, 0.96),
    ],
)
def test_spikes(rows, columns, size, root):
    X, _ = unlinked(3000, root=root)
    X.loc[rows, list(columns)] += size
    assert repr(columns[0]) in complaint("outlier.spikes", X)
    if len(rows) > 1:
        assert_mended(X.mask(abs(X - 20) > 7), root=root)
    else:
        assert not GISelector(GraphicalInteractionVAR(noise="robust"), orders=[1]).fit(X).edges_


@pytest.mark.parametrize(
    ("period", "rows", "step", "advice"),
    [
        (365, 3650, None, "365"),
        (365.25, 1461, "D", '"year"'),
        (12, 480, "MS", '"year"'),
        (24, 9000, "h", '"day"'),
        (5, 1000, "B", '"week"'),
        (2, 1000, None, "2"),
        (7.3, 1000, None, "7.3"),
        (5000, 60_000, None, "5000"),
    ],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_cycles(period, rows, step, advice, gaps):
    X, _ = unlinked(rows)
    angles = 2 * np.pi * np.arange(rows) / period
    X[["a", "b", "c"]] += 2 * np.cos(angles + 0.3)[:, None]
    if step:
        X.index = pd.date_range("1980-01-01", periods=rows, freq=step)
    if gaps:
        X.iloc[5::97, 1] = np.nan
    message = complaint("cycle.season", X)
    assert "columns 'a', 'b', 'c'," in message
    advised = re.search(r"AdjustedGI\(seasons=\[(.*)\]\)", message)[1].replace("'", '"')
    assert advised == advice or float(advised) == pytest.approx(period, rel=0.05 * period / rows)
    if period == int(period) < rows / 30:
        assert_mended(X - X.groupby(np.arange(rows) % period).transform("mean"))


def test_harmonics_are_one_cycle_and_other_periods_are_not():
    X, _ = unlinked(4000)
    t = np.arange(4000)[:, None]
    X += 4.0 * (t % 50 < 10) + np.sin(2 * np.pi * t / 7)
    assert "seasons=[50, 7]" in complaint("cycle.season", X)


@pytest.mark.parametrize("unequal", [False, True])
def test_an_evoked_response(unequal):
    X, groups = unlinked(100, 60)
    time = np.arange(6000) % 100
    X[["b", "c"]] += 3 * np.exp(-(((time[:, None] - 30) / 6) ** 2))
    if unequal:
        kept = time < 100 - groups // 2
        X, groups = X[kept], groups[kept]
    assert "columns 'b', 'c'," in complaint("cycle.evoked", X, groups)
    assert_mended(X - X.groupby(X.groupby(groups).cumcount()).transform("mean"), groups)


def test_means_of_long_recordings():
    X, groups = unlinked(80, 30)
    X += np.random.default_rng(1).normal(0, 1.5, 30)[groups, None]
    complaint("means.unequal", X, groups)
    assert_mended(X - X.groupby(groups).transform("mean"), groups)


def test_means_of_short_recordings():
    for rows in (4, 6, 10, 20):
        X, groups = unlinked(rows, 300, root=0.7)
        GraphicalInteractionVAR().fit(X, groups=groups)
    X, groups = unlinked(20, 300, root=0.2)
    subject = groups // 10
    X += np.random.default_rng(1).normal(0, 1.5, 30)[subject, None]
    complaint("means.unequal", X, groups)
    assert_mended(X - X.groupby(subject).transform("mean"), groups, root=0.2)


@pytest.mark.parametrize("recordings", [1, 20])
def test_walks_and_trends(recordings):
    X, groups = unlinked(2000 // recordings, recordings)
    walks = (X - 20).groupby(groups).cumsum()
    with pytest.warns(GIWarning) as caught:
        GraphicalInteractionVAR().fit(walks, groups=groups)
    assert caught[0].message.code == "drift.level"
    assert_mended(walks.groupby(groups).diff(), groups)


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_the_screens_ignore_units(scale):
    rng = np.random.default_rng(0)
    for make in alarms.FAULTY.values():
        X, groups = make(rng)
        assert alarms.drawn(X * scale, groups) == alarms.drawn(X, groups)


def test_clean_data_seldom_draws_a_warning():
    rng = np.random.default_rng(0)
    runs = [alarms.drawn(*make(rng)) for make in alarms.CLEAN.values() for _ in range(8)]
    assert sum(map(bool, runs)) <= 0.02 * len(runs)


def test_a_series_that_ends_early_is_not_taken_for_a_trend():
    for seed in range(30):
        X = np.random.default_rng(seed).standard_normal((120, 2))
        X[8 + seed % 3 * 6 :, 1] = np.nan
        assert not find_drift(read_recordings(X)).any()


@pytest.mark.parametrize("after", [-0.5, 0.5])
def test_a_glitch_in_a_slow_series_is_named_and_not_the_row_after_it(after):
    X = signal.lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=(3000, 2)), axis=0)
    X[1001, 0] = X[999, 0] + after
    X[1000, 0] = X[999, 0] - 35 * np.sign(X[999, 0])
    assert "row 1000," in complaint("outlier.spikes", X)
