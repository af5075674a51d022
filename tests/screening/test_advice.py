"""The screens name the right columns, rows and seasons, and their advice restores the graph."""

import ast

import numpy as np
import pandas as pd
import pytest
from messages import FORMS, GROUPS, PANELS, TABLES, T, changed, fit, in_form, noise

from gi_sklearn import GISelector, GraphicalInteractionVAR
from gi_sklearn.datasets import load_us_macro, make_graphical_var

ROWS, X3 = np.arange(3000), noise()
NOISE, GRAPH, _ = make_graphical_var(3000, 4, graph=[(0, 1), (1, 2), (2, 3)], random_state=0)
CLEAN = pd.DataFrame(NOISE, columns=["a", "b", "St. Gallen", "d"])
TRIALS = np.repeat(np.arange(30), [110, 90] * 15)
WITHIN = CLEAN.groupby(TRIALS).cumcount()
EVOKED = CLEAN.add(4 * np.exp(-(((WITHIN - 30) / 6) ** 2)), axis=0).set_axis(WITHIN)
LEVELS = CLEAN + 2.0 * (TRIALS % 5)[:, None]


def wave(period):
    return 3 * np.sin(2 * np.pi * ROWS / period)[:, None]


def dated(X, freq):
    return X.set_axis(pd.date_range("2001", periods=len(X), freq=freq))


def advised_seasons(X, groups=None, **options):
    (text,) = fit(X, groups, **options)[1].values()
    return ast.literal_eval(text[text.index("seasons=") + 8 : text.rindex("]") + 1].split(")")[0])


def is_mended(X, groups=None, **options):
    model, left = fit(X, groups, GISelector(orders=(0, 1, 2)), **options)
    return (model.graph_ == GRAPH).all() and not left


@pytest.mark.parametrize(
    ("code", "X", "groups", "before", "remedy"),
    [
        ("drift.level", CLEAN.cumsum(), None, {}, {"difference": 1}),
        ("drift.level", CLEAN.cumsum().cumsum(), None, {"difference": 1}, {"difference": 2}),
        ("drift.level", CLEAN + ROWS[:, None] / 300, None, {}, {"trend": 1}),
        ("means.unequal", LEVELS, TRIALS, {}, {"per_recording": "center"}),
        ("means.unequal", LEVELS.cumsum(), TRIALS, {"difference": 1}, {"per_recording": "center"}),
        (
            "outlier.spikes",
            np.exp(1.5 * CLEAN),
            None,
            {},
            {"estimator": GraphicalInteractionVAR(noise="robust")},
        ),
        ("outlier.spikes", np.exp(1.5 * CLEAN), None, {}, {"log": True}),
    ],
)
def test_the_remedy_restores_the_graph(code, X, groups, before, remedy):
    assert code in fit(X, groups, **before)[1]
    assert is_mended(X, groups, **before | remedy)


@pytest.mark.parametrize(
    ("X", "groups", "before", "seasons"),
    [
        (dated(CLEAN + wave(365.25), "D"), None, {}, ["year"]),
        (dated(CLEAN + wave(24) + wave(168), "h"), None, {}, ["week", "day"]),
        (dated(CLEAN + wave(24) + wave(168), "h"), None, {"seasons": ["day"]}, ["day", "week"]),
        (NOISE + wave(37.31), None, {}, [pytest.approx(37.31, abs=0.01)]),
        (EVOKED, TRIALS, {}, [110]),
        (EVOKED.groupby(TRIALS).cumsum(), TRIALS, {"difference": 1}, [110]),
    ],
)
def test_the_advised_seasons_restore_the_graph(X, groups, before, seasons):
    assert (advised := advised_seasons(X, groups, **before)) == seasons
    assert is_mended(X, groups, **before | {"seasons": advised})


@pytest.mark.parametrize(
    ("step", "pattern", "season"),
    [
        ("bh", lambda x: 3.0 * (x.hour == 12) + (x.hour > 14), "day"),
        ("bh", lambda x: np.sin(2 * np.pi * np.arange(len(x)) / 40), "week"),
        ("B", lambda x: 2.0 * (x.day_of_week == 4), "week"),
        ("D", lambda x: 2.0 * (x.day < 10), "month"),
        ("B", lambda x: 2.0 * (x.day < 10), "month"),
        ("h", lambda x: np.sin(np.pi * x.hour / 12) + np.sin(np.pi * x.hour / 1.5), "day"),
        ("6h", lambda x: 2 * np.sin(2 * np.pi * x.day_of_year / (365.25 / 4)), 365),
    ],
)
def test_the_season_suits_the_calendar(step, pattern, season):
    dates = pd.date_range("2021", periods=1200, freq=step)
    X = X3.add(np.asarray(pattern(dates)), axis=0).set_axis(dates)
    seasons = advised_seasons(X)
    assert seasons == [season if isinstance(season, str) else pytest.approx(365, abs=8)]
    assert fit(X, seasons=seasons)[1] == {}


@pytest.mark.parametrize("n_rows", [60, 84, 108, 202])
def test_quarters_get_a_whole_season_even_if_its_shape_drifts(n_rows):
    t, growth = np.arange(n_rows), load_us_macro().data[:n_rows, :2]
    X = growth + (3 + 3 * t / n_rows)[:, None] * np.cos(np.pi * t / 2 + 0.9 * t / n_rows)[:, None]
    assert advised_seasons(X) == [4]
    assert advised_seasons(pd.DataFrame(X, pd.period_range("1960", periods=n_rows, freq="Q"))) == [
        "year"
    ]


@pytest.mark.parametrize(("zone", "right", "wrong"), [("UTC", 24, "day"), ("CET", "day", 24)])
def test_a_cycle_follows_the_sun_or_the_clock(zone, right, wrong):
    hours = pd.date_range("2023-02", periods=3000, freq="h", tz="Europe/Berlin")
    cycle = 6 * np.cos(2 * np.pi * hours.tz_convert(zone).hour.to_numpy() / 24)
    X = noise(rows=3000, root=0).add(cycle, axis=0).set_axis(hours)
    assert advised_seasons(X) == [right]
    assert list(fit(X, seasons=[wrong])[1]) == ["cycle.changing"]
    model, left = fit(X, model=GISelector(orders=[0]), seasons=[right])
    assert (model.edges_, left) == ([], {})


FAULTS = {
    "outlier.missing_code": (changed(X3, T % 50 == 7, "c", -999), FORMS),
    "outlier.spikes": (X3.assign(c=X3.c + 60 * (T == 617)), FORMS),
    "drift.level": (X3.assign(c=X3.c.cumsum().where(T % 4 > 0)), TABLES),
    "drift.counter": (X3.assign(c=(T % 200 / 250).astype(np.float32)), PANELS),
    "means.unequal": (X3.assign(c=X3.c + 3 * (GROUPS % 2)), PANELS),
    "means.label": (X3.assign(c=np.where(T == 5, np.nan, GROUPS)), PANELS),
    "cycle.evoked": (X3.assign(c=X3.c + 6 * np.exp(-(((T % 200 - 60) / 15) ** 2))), PANELS),
    "cycle.season": (X3.assign(c=X3.c + 2 * np.sin(T * np.pi / 10)), TABLES),
    "missing.overlap": (changed(X3, T % 200 > 25, "c", np.nan), FORMS),
}


@pytest.mark.parametrize("options", [{}, {"exog": [0]}])
@pytest.mark.parametrize(
    ("code", "form"), [(x, y) for x in FAULTS for y in list(FAULTS[x][1])[::2]]
)
def test_the_column_is_named_as_the_user_knows_it(code, form, options):
    X, groups = in_form(FAULTS[code][0], form)
    name = "2" if form.split()[-1] in ("array", "nested", "3-D") else "'c'"
    assert f"column {name}" in fit(X, groups, GraphicalInteractionVAR(0), **options)[1][code]


@pytest.mark.parametrize("difference", [0, 1, 2])
def test_a_spike_is_placed_within_its_recording(difference):
    frame = X3
    for _ in range(difference):
        frame = frame.groupby(GROUPS).cumsum()
    X, _ = in_form(frame + 40 * np.outer(T == 617, [1, 1, 0]), "list of array")
    text = fit(X, difference=difference)[1]["outlier.spikes"]
    assert any(f"row {17 + lag} of recording 3" in text for lag in range(difference + 1))


def test_a_jump_is_mended_by_a_dummy_or_a_gap():
    X, options = np.exp(CLEAN.cumsum() / 100), {"log": True, "difference": 1}
    X.iloc[1234:, 0] *= 3
    assert "row 1234" in fit(X, TRIALS, **options)[1]["outlier.spikes"]
    assert is_mended(X.assign(z=ROWS >= 1234), TRIALS, exog=["z"], **options)
    assert is_mended(changed(X, [1234], "a", np.nan), TRIALS, **options)


@pytest.mark.parametrize("column", ["a", "d"])
def test_codes_are_found_before_the_adjustment(column):
    X = changed(CLEAN.cumsum(), ROWS % 100 == 50, column, -9999)
    text = fit(X, difference=1, exog=["d"])[1]["outlier.missing_code"]
    assert all(x in text for x in ("-9999", "30", repr(column)))


def test_a_series_seen_only_in_pairs_of_rows_is_no_counter():
    assert "drift.counter" not in fit(changed(X3, T % 3 == 0, "a", np.nan))[1]


def test_every_recording_that_is_too_sparse_to_centre_is_named():
    X = changed(X3, np.isin(GROUPS, [1, 3, 4]) & (T % 200 > 2), "a", np.nan)
    with pytest.raises(ValueError, match=r"\[1, 3, 4\]"):
        fit(in_form(X, "list of array")[0], per_recording="center")


def test_scattered_rows_are_refused_until_they_are_averaged():
    X = dated(changed(X3, T % 25 != 3, "abc", np.nan), "h")
    with pytest.raises(ValueError, match="resample"):
        fit(X)
    assert fit(X.resample("25h").mean())[0].converged_


@pytest.mark.parametrize("period", [3, 4, 6, 8, 12])
def test_waves_and_doses_are_no_codes(period):
    angles, doses = 2 * np.pi * T / period, (T % 5 == 0) * (10 + noise(1, seed=1).a)
    X = X3.assign(s=np.sin(angles), t=np.cos(angles), u=doses)
    assert fit(X, exog=["s", "t", "u"])[1] == {}


def test_negative_links_are_not_put_down_to_a_mean():
    shocks = noise(9).to_numpy()
    assert fit(shocks[:, 1:] - shocks[:, :-1] + 0.3 * noise(8, seed=1).to_numpy())[1] == {}


def test_targets_and_labels_are_no_covariates():
    labels = pd.Series(T % 3, name="class")
    for y in (X3[["a"]].shift(-1), X3.b.to_numpy(), labels, labels.to_numpy()[:, None]):
        assert GraphicalInteractionVAR().fit(X3, y).converged_


@pytest.mark.parametrize("lost", [0, 1])
def test_a_lone_history_too_short_to_centre_is_not_told_to_be_dropped(lost):
    model = fit(X3, GROUPS, per_recording="standardize", difference=lost)[0]
    for history in (X3[: 1 + lost], changed(X3[:9], T[2:9], "a", np.nan)):
        with pytest.raises(ValueError, match=f"Pass {5 + lost} or more rows"):
            model.forecast(1, history)
    assert np.isfinite(model.forecast(1, X3[: 5 + lost])).all(axis=None)
