"""The remedy of each finding runs on the data that drew it, in any form, and ends the finding."""

import re

import numpy as np
import pandas as pd
import pytest
from remedies import FORMS, GROUPS, PANELS, TABLES, T, changed, fit, follow, in_form, noise, run
from scipy import signal
from sklearn.exceptions import ConvergenceWarning

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR
from gi_sklearn.exceptions import (
    ArgumentWarning,
    CollinearityWarning,
    CycleWarning,
    InferenceWarning,
    MissingDataWarning,
    NonStationaryWarning,
    OutlierWarning,
    RecordingMeansWarning,
)


def spiked(frame, size=40):
    return frame + size * np.outer(T == 617, np.arange(frame.shape[1]) < 2)


def tied(frame):
    """Add a series of mostly zeros, which rules out robust noise."""
    return frame.assign(z=1.0 * (np.random.default_rng(5).random(len(frame)) < 0.1))


def quarterly(frame):
    return changed(frame, T % 200 % 4 != 2, "c", np.nan)


def referenced(frame):
    return frame.sub(frame.mean(axis=1), axis=0)


X3, WALKS = noise(), noise(root=0).groupby(GROUPS).cumsum()
DUMMY, WAVE = (T % 97 == 0) * 1.0, 2 * np.sin(2 * np.pi * T / 20)
EVOKED = X3.add(6 * np.exp(-(((T % 200 - 60) / 15) ** 2)), axis=0)
SKEWED = X3.assign(a=np.exp(1.7 * X3.a))
FAULTS = {
    "codes": (OutlierWarning, changed(X3, T % 50 == 7, "ab", -999), FORMS),
    "spikes": (OutlierWarning, spiked(X3 + 20), FORMS[:5]),
    "spikes in a slow series": (OutlierWarning, spiked(noise(root=0.95), 28), ["array"]),
    "skew": (OutlierWarning, SKEWED, ["pandas"]),
    "spikes, tied": (OutlierWarning, tied(spiked(X3 + 20)), FORMS),
    "spikes in many series, tied": (OutlierWarning, tied(spiked(noise(14))), FORMS[:6]),
    "spikes in a slow series, tied": (OutlierWarning, tied(spiked(noise(root=0.95), 28)), TABLES),
    "skew, tied": (OutlierWarning, tied(SKEWED), FORMS),
    "skew with zeros, tied": (OutlierWarning, tied(np.exp(1.7 * X3).round()), FORMS),
    "walks": (NonStationaryWarning, WALKS, PANELS),
    "one walk": (NonStationaryWarning, X3.assign(b=X3.b.cumsum()), TABLES),
    "line": (NonStationaryWarning, X3.add(T / 200, axis=0), TABLES),
    "growth": (NonStationaryWarning, np.exp(X3.cumsum() / 100 + T[:, None] / 300), TABLES),
    "quarterly walk": (NonStationaryWarning, quarterly(noise(root=1)), FORMS),
    "means": (RecordingMeansWarning, X3.add(3 * (GROUPS % 2), axis=0), PANELS),
    "evoked": (CycleWarning, EVOKED, PANELS),
    "cycle": (CycleWarning, X3.add(WAVE, axis=0), TABLES),
    "overlap": (MissingDataWarning, changed(X3, T % 200 > 40, "c", np.nan), FORMS),
    "isolation": (MissingDataWarning, changed(X3, T % 2 == 0, "abc", np.nan), FORMS),
    "redundant": (CollinearityWarning, X3.assign(d=X3.a + X3.b, e=2 * X3.c), FORMS),
}


@pytest.mark.parametrize(
    ("fault", "form"), [(fault, form) for fault, case in FAULTS.items() for form in case[2]]
)
def test_the_remedy_ends_the_finding(fault, form):
    category, frame, _ = FAULTS[fault]
    X, groups = in_form(frame, form)
    model = GraphicalInteractionVAR(0)  # The screens do not depend on the model.
    message = fit(X, groups, model)[1][category]
    assert ("robust" in message) == (fault in ("spikes", "spikes in a slow series", "skew"))
    X, groups, options = follow(message, X, groups)
    assert fit(X, groups, model, **options)[1] == {}


@pytest.mark.parametrize("form", ["array", "polars", "list of pandas"])
@pytest.mark.parametrize(
    "fault",
    ["codes", "walks", "line", "quarterly walk", "means", "evoked", "cycle", "isolation"],
)
def test_the_remedy_ends_the_finding_once_adjusted(fault, form):
    category, frame, forms = FAULTS[fault]
    if form not in forms:  # The fault needs one recording, or several.
        form = {"array": "3-D", "polars": "list of polars", "list of pandas": "pandas"}[form]
    X, groups = in_form(pd.concat([noise(1, seed=1).a.rename("u"), frame], axis=1), form)
    model = GraphicalInteractionVAR(0)
    message = fit(X, groups, model, exog=[0])[1][category]
    assert "AdjustedGI(" not in message
    X, groups, options = follow(message, X, groups, exog=[0])
    assert category not in fit(X, groups, model, **options)[1]


@pytest.mark.parametrize("form", FORMS[:5])
@pytest.mark.parametrize("frame", [changed(X3 + 20, T % 50 == 7, "a", 0), spiked(X3)])
def test_blanking_spares_a_dummy(frame, form):
    X, _ = in_form(frame.assign(z=DUMMY > 0), form)
    mended = np.asarray(follow(fit(X)[1][OutlierWarning], X)[0], dtype=float).reshape(-1, 4)
    assert (mended[:, 3] == DUMMY).all()
    assert 0 < np.isnan(mended).sum() <= 24


@pytest.mark.parametrize("options", [{}, {"difference": 1}, {"difference": 2}])
def test_a_row_is_named_within_its_recording(options):
    frame = X3
    for _ in range(options.get("difference", 0)):
        frame = frame.groupby(GROUPS).cumsum()
    X, _ = in_form(tied(spiked(frame)), "list of array")
    message = fit(X, **options)[1][OutlierWarning]
    assert ("NaN at " if options else ": ") + "row 17 of recording 3" in message


@pytest.mark.parametrize("form", ["array", "pandas", "polars", "list of pandas"])
def test_only_a_lone_step_is_a_jump_of_the_level(form):
    options = {"model": GraphicalInteractionVAR(0), "difference": {0: 1, 1: 1, 2: 1}}
    burst, jump = (tied(x.cumsum()) for x in (X3.mul(1 + 19 * (T // 20 == 25), axis=0), spiked(X3)))
    assert "jump" not in fit(in_form(burst, form)[0], **options)[1][OutlierWarning]
    assert "level jumps" in fit(in_form(jump, form)[0], **options)[1][OutlierWarning]
    assert fit(in_form(jump.assign(step=T >= 617), form)[0], exog=[4], **options)[1] == {}
    for frame in (burst, jump):
        X, _ = in_form(frame.drop(columns="z"), form)
        assert fit(X, **follow(fit(X, **options)[1][OutlierWarning], X, **options)[2])[1] == {}


def test_columns_of_an_array_are_counted_with_the_covariates():
    X = X3.assign(c=X3.c.cumsum()).to_numpy()
    assert "in column 2:" in fit(X, exog=[0])[1][NonStationaryWarning]


@pytest.mark.parametrize("period", [3, 4, 6, 8, 12])
def test_waves_and_doses_are_no_codes(period):
    angles, doses = 2 * np.pi * T / period, (T % 5 == 0) * (10 + noise(1, seed=1).a)
    X = X3.assign(s=np.sin(angles), t=np.cos(angles), u=doses)
    assert fit(X, exog=["s", "t", "u"])[1] == {}


def test_a_name_with_quotes_and_dollars_goes_into_the_code():
    X = X3.assign(**{"5'3\" $@": 2 * X3.a})
    assert list(follow(fit(X)[1][CollinearityWarning], X)[0]) == list("abc")


def test_a_recording_that_cannot_be_centred_is_named():
    X, _ = in_form(FAULTS["means"][1], "list of array")
    X.insert(2, X[0][:4])
    assert "values of a series (counting from 0: 2)" in fit(X)[1][RecordingMeansWarning]
    with pytest.raises(ValueError, match="too short"):
        fit(X, per_recording="center")
    X[2] = X[0][:5]
    assert "Drop" not in fit(X)[1][RecordingMeansWarning]
    assert fit(X, per_recording="center")[1] == {}


@pytest.mark.parametrize("form", ["list of pandas", "groups"])
def test_recordings_of_the_same_dates_get_no_season(form):
    shared = pd.concat([2 * noise(1, 200, seed=1).a] * 6, ignore_index=True)
    weeks = pd.date_range("2020", periods=200, freq="W")[T % 200]
    X, groups = in_form(X3.add(shared, axis=0).set_axis(weeks), form)
    message = fit(X, groups)[1][CycleWarning]
    assert "seasons" not in message
    model, messages = fit(follow(message, X, groups)[0], groups, GISelector(orders=[1]))
    assert (model.edges_, messages) == ([], {})


@pytest.mark.parametrize(("zone", "right", "wrong"), [("UTC", 24, "day"), ("CET", "day", 24)])
def test_a_cycle_follows_the_sun_or_the_clock(zone, right, wrong):
    hours = pd.date_range("2023-02", periods=3000, freq="h", tz="Europe/Berlin")
    cycle = 6 * np.cos(2 * np.pi * hours.tz_convert(zone).hour.to_numpy() / 24)
    X = noise(rows=3000, root=0).add(cycle, axis=0).set_axis(hours)
    assert follow(fit(X)[1][CycleWarning], X)[2] == {"seasons": [right]}
    swap = f"Replace {wrong!r} by {right!r} in seasons.".replace("'", '"')
    assert fit(X, seasons=[wrong])[1][CycleWarning].endswith(swap)
    model, messages = fit(X, model=GISelector(orders=[0]), seasons=[right])
    assert (model.edges_, messages) == ([], {})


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
    options = follow(fit(X)[1][CycleWarning], X)[2]
    assert options["seasons"] == [season if isinstance(season, str) else pytest.approx(365, abs=8)]
    assert fit(X, **options)[1] == {}


def test_a_series_too_short_for_the_season_is_dropped_first():
    X = changed(X3.add(2 * np.sin(2 * np.pi * T / 200), axis=0), T > 300, "c", np.nan)
    X, _, options = follow(fit(X)[1][CycleWarning], X)
    assert fit(X, **options)[1] == {}


@pytest.mark.parametrize("form", ["array", "polars", "list of pandas"])
@pytest.mark.parametrize("kept", [8, 7])
def test_series_less_their_own_mean(kept, form):
    X, _ = in_form(referenced(noise(8)).iloc[:, :kept], form)
    message = fit(X, model=GraphicalInteractionVAR(0))[1][CollinearityWarning]
    assert re.search("own mean was subtracted.*Dropping one does not help", message)


def test_negative_links_are_not_put_down_to_a_mean():
    shocks = noise(9).to_numpy()
    assert fit(shocks[:, 1:] - shocks[:, :-1] + 0.3 * noise(8, seed=1).to_numpy())[1] == {}


@pytest.mark.parametrize("form", ["array", "pandas", "polars"])
def test_smooth_series_are_thinned(form):
    band = signal.butter(5, [0.01, 0.1], "band", fs=1.25, output="sos")
    smooth = signal.sosfiltfilt(band, noise(rows=5000, root=0), axis=0)[1000:-1000]
    X, model = TABLES[form](pd.DataFrame(smooth, columns=[*"abc"])), GraphicalInteractionVAR(6)
    model.set_params(taper=0.5)
    assert fit(follow(fit(X, model=model)[1][CollinearityWarning], X)[0], model=model)[1] == {}


def test_skew_once_adjusted():
    X = tied(SKEWED)
    assert fit(X, trend=1)[1][OutlierWarning].endswith("add column 'a' to log.")
    assert fit(X, trend=1, log=["a"])[1] == {}


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"tol": 1e-30}, {"order": 40}])
def test_the_advised_setting_gives_a_fit(options):
    model = GraphicalInteractionVAR(2, graph=[(0, 1), (1, 2)]).set_params(**options)
    with pytest.raises((ValueError, ConvergenceWarning)) as caught:
        model.fit(X3[:80])
    setting = re.search(r"Set (\w+=[\w-]+)", str(caught.value))[1]
    assert model.set_params(**run(f"dict({setting})")).fit(X3[:80]).converged_


@pytest.mark.parametrize("form", ["array", "polars", "list of pandas"])
def test_refusals_name_a_remedy_that_runs(form):
    X, _ = in_form(changed(X3, T % 25 != 3, "abc", np.nan), form)
    with pytest.raises(ValueError, match="no lag can be estimated") as caught:
        fit(X)
    assert fit(follow(str(caught.value), X)[0])[0].converged_
    X, _ = in_form(changed(X3, T > 2, "b", np.nan), form)
    with pytest.raises(ValueError, match="has only 3 values") as caught:
        fit(X, model=GraphicalInteractionVAR(4))
    assert fit(follow(str(caught.value), X)[0], model=GraphicalInteractionVAR(4))[0].converged_


@pytest.mark.parametrize("form", [*FORMS[:3], "list of array", "series"])
def test_covariates_as_the_second_argument(form):
    heat = noise(1, seed=1).rename(columns={"a": "heat"})
    X, y = X3.add(2 * heat.heat, axis=0), heat.heat
    if form != "series":
        X, y = in_form(X, form)[0], in_form(heat, form)[0]
    with pytest.warns(ArgumentWarning, match="covariates.*exog=") as caught:
        GraphicalInteractionVAR().fit(X, y)
    code = str(caught[0].message).partition("exog=: ")[2]
    assert run(code, X=X, y=y, AdjustedGI=AdjustedGI).edges_ == []


def test_targets_and_labels_are_no_covariates():
    labels = pd.Series(T % 3, name="class")
    for y in (X3[["a"]].shift(-1), X3.b.to_numpy(), labels, labels.to_numpy()[:, None]):
        assert GraphicalInteractionVAR().fit(X3, y).converged_


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("steps", [[4], [2, 3, 5]])
def test_a_sparse_covariate_is_named(form, steps):
    frame, slow = noise(), np.sin(T / 30)
    seen = np.isin(T, np.cumsum(np.resize(steps, 1200)))
    frame = frame.assign(a=frame.a + 2 * slow, c=np.where(seen, slow, np.nan))
    X, groups = in_form(frame, form)
    message = fit(X, groups, exog=[2])[1][MissingDataWarning]
    assert re.search("gaps in exog column ('c'|2)", message)
    with pytest.raises(ValueError, match="gaps in exog column"):
        fit(X, groups, exog=[2], exog_lags=1)
    model, left = fit(*follow(message, X, groups)[:2], exog=[2])
    assert not left
    assert model.effects_["coef"][1] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("form", ["array", "pandas", "polars", "list of pandas"])
@pytest.mark.parametrize(("lag", "gaps", "cause"), [(24, 0.2, "the gaps in"), (60, 0, "offers")])
def test_a_delay_beyond_auto_is_shifted_away(form, lag, gaps, cause):
    frame, u = noise(), np.random.default_rng(1).normal(size=1200)
    frame = frame.assign(a=frame.a + 2 * np.roll(u, lag), c=u)
    frame.loc[np.random.default_rng(2).random(1200) < gaps, "c"] = np.nan
    X, _ = in_form(frame, form)
    message = fit(X, exog=[2], exog_lags="auto")[1][InferenceWarning]
    assert re.search(f"delay of {lag} rows.*{cause}", message)
    model, left = fit(follow(message, X)[0], exog=[2], exog_lags="auto")
    assert InferenceWarning not in left
    assert model.effects_["coef"][1] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("options", [{}, {"exog": [0]}])
@pytest.mark.parametrize(
    ("category", "column", "form"),
    [
        *((RecordingMeansWarning, GROUPS, form) for form in PANELS),
        *((NonStationaryWarning, T % 200 * 0.72, form) for form in PANELS),
        *((NonStationaryWarning, T, form) for form in TABLES),
        (NonStationaryWarning, (T / 250).astype(np.float32), "pandas"),
        (NonStationaryWarning, 1.7e9 + T / 250, "array"),
    ],
)
def test_a_label_or_a_counter_is_named_and_dropped(category, column, form, options):
    X, groups = in_form(changed(X3.assign(d=column * 1.0), [5], "d", np.nan), form)
    model = GraphicalInteractionVAR(0)
    found = fit(X, groups, model, **options)[1]
    assert list(found) == [category]
    assert "With no noise" in found[category]
    X, groups, _ = follow(found[category], X, groups)
    model, found = fit(X, groups, model, **options)
    assert (model.n_features_in_, found) == (3, {})


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_label_is_not_called_filtered():
    with pytest.warns(RecordingMeansWarning, match="Drop column 'd'"):
        GraphicalInteractionVAR(max_iter=20).fit(X3.assign(d=GROUPS), groups=GROUPS)


def test_a_series_seen_only_in_pairs_of_rows_is_no_counter():
    assert not any("no noise" in x for x in fit(changed(X3, T % 3 == 0, "a", np.nan))[1].values())


@pytest.mark.parametrize("form", ["groups", "list of pandas"])
def test_restarting_the_time_keeps_the_names_that_settings_use(form):
    X, groups = in_form(EVOKED.assign(u=noise(1, seed=1).a), form)
    message = fit(X, groups, exog=["u"])[1][CycleWarning]
    X, groups, _ = follow(message, X, groups)
    assert fit(X, groups, exog=["u"], seasons=[200])[1] == {}


def test_thinning_is_not_advised_where_centring_would_refuse_it():
    X = changed(X3, T % 40 % 3 != 2, "c", np.nan).to_numpy().reshape(30, 40, 3)
    message = fit(X, per_recording="center")[1][MissingDataWarning]
    assert fit(follow(message, X)[0], per_recording="center")[1] == {}


def test_every_recording_that_is_too_sparse_to_centre_is_named():
    X = changed(X3, np.isin(GROUPS, [1, 3, 4]) & (T % 200 > 2), "a", np.nan)
    with pytest.raises(ValueError, match="recording 1, .* NaN there.* numbered 3, 4,"):
        fit(in_form(X, "list of array")[0], per_recording="center")


@pytest.mark.parametrize("lost", [0, 1])
def test_a_lone_history_too_short_to_centre_is_not_told_to_be_dropped(lost):
    model = fit(X3, GROUPS, per_recording="standardize", difference=lost)[0]
    for history in (X3[: 1 + lost], changed(X3[:9], T[2:9], "a", np.nan)):
        with pytest.raises(ValueError, match=f"Pass {5 + lost} or more rows"):
            model.forecast(1, history)
    assert np.isfinite(model.forecast(1, X3[: 5 + lost])).all(axis=None)
