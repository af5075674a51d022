"""Cycles of which a part is never seen, and cycles in very short data, against their truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR
from gi_sklearn.exceptions import MissingDataWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.MissingDataWarning"),
    pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.TimeIndexWarning"),
]

hours = pd.date_range("2024-01-01", periods=24 * 7 * 12, freq="h")
days = pd.date_range("2000", "2005-12-31")
spiky = np.array([0] * 8 + [0, 1, 3, 2, 0, -1, 5, 0, 0, 1, 2, 9] + [0] * 4)[hours.hour]
smooth = 4 * np.cos(2 * np.pi * (hours.hour - 15) / 24)
weekly = smooth + np.array([0, 1, -1, 0, 3, -2, -3])[hours.day_of_week]
yearly = 8 * np.cos(2 * np.pi * days.day_of_year / 365.25)
night, weekend = (hours.hour < 8) | (hours.hour > 19), hours.day_of_week > 4
PATTERNS = {
    "nights": (hours, spiky, night, ["day"]),
    "nights of a smooth day": (hours, smooth, night, [24]),
    "weekends": (hours, weekly, weekend, ["week"]),
    "nights and weekends": (hours, weekly + spiky, night | weekend, ["day", "week"]),
    "a few hours a week": (hours, weekly, (hours.day_of_week == 6) & (hours.hour < 5), ["week"]),
    "two months": (days, yearly, days.month < 3, ["year"]),
    "all but summer": (
        days,
        yearly + np.sin(days.day_of_year / 9),
        abs(days.month - 7) > 1,
        ["year"],
    ),
    "Sundays": (days, yearly + 2 * (days.day_of_week % 3), days.day_of_week == 6, ["week", "year"]),
}


def with_noise(index, cycle, seed=0):
    shocks = np.random.default_rng(seed).normal(0, 0.3, (len(index), 3))
    noise = lfilter([1], [1, -0.5], shocks, axis=0)
    return pd.DataFrame(20 + np.asarray(cycle)[:, None] + noise, index, list("abc")), noise


@pytest.mark.parametrize("blanked", ["a", "abc"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_cycle_goes_where_it_is_seen_and_stays_in_range_elsewhere(pattern, blanked):
    index, cycle, unseen, seasons = PATTERNS[pattern]
    truth, noise = with_noise(index, cycle)
    X = truth.copy()
    X.loc[unseen, list(blanked)] = np.nan
    model = AdjustedGI(GISelector(orders=[1]), seasons=seasons).fit(X)
    assert model.edges_ == []
    assert np.nanstd(model.adjust(X) - noise, axis=0).max() < 0.7 * noise.std()

    model, count = pickle.loads(pickle.dumps(model)), 168 if index is hours else 366
    filled, std = (x.a[unseen] for x in model.impute(X, return_std=True))
    slack = 0.5 * np.ptp(truth.a)
    assert truth.a.min() - slack < filled.min() <= filled.max() < truth.a.max() + slack
    assert np.mean(abs(filled - truth.a[unseen]) < 1.96 * std) > 0.9
    assert std.max() < 1.5 * np.ptp(truth.a)
    lower, upper = (x.a.to_numpy() for x in model.forecast_interval(count, X[:-count]))
    actual, hidden = truth.a[-count:].to_numpy(), np.asarray(unseen[-count:])
    assert np.mean((lower < actual) & (actual < upper)) > 0.88
    assert np.median((upper - lower)[~hidden]) < 1.5
    assert_allclose(model.predict(X[:-1], True)[1][-1], model.predict(X, True)[1][-2])


@pytest.mark.parametrize("log", [False, True])
def test_changes_across_the_nights_tell_a_cycle_from_a_drift(log):
    steps = np.random.default_rng(0).normal(0.002, 0.05, (len(hours), 2))
    truth = (
        steps.cumsum(axis=0) + np.asarray(4 * np.sin(2 * np.pi * (hours.hour - 14) / 24))[:, None]
    )
    X = pd.DataFrame(np.where(night[:, None], np.nan, np.exp(truth) if log else truth), hours)
    model = AdjustedGI(GraphicalInteractionVAR(), difference=1, seasons=["day"], log=log)
    path = model.fit(X[:-72]).forecast(72).to_numpy()
    assert_allclose(
        (np.log(path) if log else path)[~night[-72:]], truth[-72:][~night[-72:]], atol=1
    )


def test_opening_hours_with_a_level_for_each_day():
    truth, _ = with_noise(hours, weekly)
    X = truth[~night & ~weekend]
    model = AdjustedGI(seasons=["day", "week"]).fit(X[:-60])
    assert model.edges_ == []
    assert np.std((model.forecast(60) - X[-60:]).to_numpy()) < 0.42


@pytest.mark.parametrize(
    ("step", "length", "missing"), [("MS", 12, 0), ("MS", 12, 2), ("QS", 4, 0)]
)
@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OrderLimitWarning")
def test_two_cycles_show_a_peak(step, length, missing):
    index, found = pd.date_range("2020", periods=2 * length, freq=step), []
    peak = 10.0 * (np.arange(2 * length) % length == length - 1)
    for seed in range(5):
        X = with_noise(index, peak, seed)[0]
        X.iloc[np.isin(np.arange(2 * length) % length, range(1, 1 + missing))] = np.nan
        model = AdjustedGI(GraphicalInteractionVAR(0), seasons=["year"]).fit(X)
        found.append(model.forecast(length).to_numpy()[[0, -1]])
    assert_allclose(np.mean(found, axis=(0, 2)), [20, 30], atol=0.4)


def test_a_mean_for_each_month_leaves_the_noise_its_size():
    index, peak = pd.date_range("2020", periods=24, freq="MS"), 10.0 * (np.arange(24) % 12 == 11)
    variances, edges = [], []
    for seed in range(30):
        X = pd.DataFrame(np.random.default_rng(seed).normal(size=(24, 3)) + peak[:, None], index)
        model = AdjustedGI(GISelector(orders=[0]), seasons=["year"]).fit(X)
        variances.append(model.process_.noise_covariance.diagonal())
        edges.append(len(model.edges_))
    assert np.mean(variances) == pytest.approx(1, abs=0.15)
    assert np.mean(edges) < 0.7


@pytest.mark.parametrize("months", [[11, 12, 1, 2, 3], [9, 10, 11, 12, 1, 2, 3]])
def test_a_smooth_year_is_removed_from_a_random_walk_without_winters(months):
    index = days[:1460]
    cycle = np.asarray(yearly[:1460])
    steps = np.random.default_rng(1).normal(0, 0.2, (1460, 3))
    X = pd.DataFrame(steps.cumsum(axis=0) + cycle[:, None], index)
    X[index.month.isin(months)] = np.nan
    model = AdjustedGI(GISelector(orders=[0]), seasons=["year"], difference=1).fit(X)
    assert model.edges_ == []
    left = model.adjust(X).to_numpy()[-1400:] - steps[-1400:]
    assert np.nanstd(left, axis=0).max() < 0.3 * np.diff(cycle).std()


@pytest.mark.parametrize("log", [False, True])
def test_a_known_day_does_not_widen_the_errors_of_a_weekend(log):
    truth = with_noise(hours, smooth)[0][:840]
    truth, unseen = np.exp(truth / 5) if log else truth, weekend[:840]
    X = truth.assign(a=truth.a.mask(unseen))
    model = AdjustedGI(GraphicalInteractionVAR(), seasons=["day", "week"], log=log).fit(X)
    filled, std = model.impute(X, return_std=True)
    assert 0.6 < ((filled - truth) / std).a[unseen].std() < 1.1


@pytest.mark.parametrize("read_at", [[12], [3, 15]])
def test_a_series_that_is_read_once_or_twice_a_day(read_at):
    truth, seen = with_noise(hours, smooth)[0][:720], hours[:720].hour.isin(read_at)
    X = truth.assign(a=truth.a.where(seen))
    model = AdjustedGI(GraphicalInteractionVAR(), seasons=["day"]).fit(X)
    assert np.isfinite(model.effects_["std_error"]).all()
    assert model.adjust(X).a.std() == pytest.approx(0.35, abs=0.1)


@pytest.mark.parametrize(("n_hours", "n_days"), [(5, 30), (7, 30)])
def test_a_glimpse_of_a_peak_gives_wide_errors_and_a_warning(n_hours, n_days):
    truth = with_noise(hours, smooth)[0][: 24 * n_days]
    unseen = abs(truth.index.hour - 15) > n_hours // 2
    X = truth.assign(a=truth.a.mask(unseen))
    with pytest.warns(MissingDataWarning) as caught:
        model = AdjustedGI(GraphicalInteractionVAR(), seasons=["day"]).fit(X)
    assert caught[-1].message.code == "missing.glimpsed_cycle"
    filled, std = model.impute(X, return_std=True)
    assert (abs(filled - truth) < 1.96 * std).a[unseen].mean() > 0.95
    assert std.a.max() < np.ptp(truth.a)
    lower, upper = (x.a.to_numpy() for x in model.forecast_interval(48, X[:-48]))
    assert ((lower < truth.a[-48:]) & (truth.a[-48:] < upper)).mean() > 0.9
