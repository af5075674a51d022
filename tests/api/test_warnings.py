"""Each code of the catalogue is drawn by its fault, ended by its remedy, and in the manual.

A case is the code, the input that draws it, and what the remedy changes in that input.
"""

# The cases read as calls, which dict() keeps.
# ruff: noqa: C408

import pickle
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from messages import calling, changed, complaints, fit, forecast, fragile, later, limit, noise
from scipy import signal

from gi_sklearn import (
    AdjustedGI,
    AutoGI,
    DirectedVAR,
    GIConnectivity,
    GIMonitor,
    GISelector,
    GraphicalInteractionVAR,
    MultilevelVAR,
    inference,
    plotting,
)
from gi_sklearn._messages import CATALOGUE, CLASSES, message
from gi_sklearn._utils import costs
from gi_sklearn.sktime import GIForecaster

T, NAN, EDGE = np.arange(400), np.nan, [(0, 1)]
X, WALK = noise(rows=400), noise(rows=400, root=1)
DAYS, HOURS = (
    pd.date_range("2020", periods=400),
    pd.date_range("2024-06", periods=400, freq="h", tz="UTC"),
)
DATED, PEOPLE = X.set_axis(DAYS), X.to_numpy().reshape(10, 40, 3)
TESTS, ERRORS = calling(inference.edge_tests), calling(inference.standard_errors)
SEARCH = GISelector(orders=[1], n_best=1)


def fitting(y=None, **options):
    return lambda model, form: model.fit(X, y, **options)


def with_a_plain_logarithm(model, form):
    """Predict negative rows with the kind of logarithm that format 3 chose."""
    old = AdjustedGI(GraphicalInteractionVAR(), log={"a": 0.5}).fit(np.exp(X[["a"]][:60]))
    vars(model).update(best_estimator_=old, estimators_=[old], _spread_=None)
    return model.predict(X[["a"]][:60])


def spectrum(**options):
    return lambda model, form: model.process_.spectral_density([10], **options)


def sktime_fit(covariates):
    return lambda model, form: GIForecaster(model).fit(X[["a", "b"]], covariates)


def measuring(*recordings):
    return lambda model, form: GIConnectivity(model).fit(list(PEOPLE)).transform(recordings)


def comparing(other, **options):
    return lambda model, form: inference.difference_tests(model, fit(other, **options)[0])


def resampling(X, **options):
    return lambda model, form: inference.edge_stability(model, X, n_resamples=4, random_state=0)


def not_converged(result):
    return result[0]._replace(solution=result[0].solution._replace(converged=False)), result[1]


def holes(frame, share):
    return frame.mask(np.random.default_rng(0).random(frame.shape) < share)


def evoked(shape):
    return noise(rows=1200).to_numpy().reshape(-1, len(shape), 3) + shape[:, None]


SMOOTH = signal.sosfiltfilt(
    signal.butter(5, [0.016, 0.16], "band", output="sos"), noise(3, 5000, 0), axis=0
)[1000:-1000]
PEAKED = signal.lfilter([1], [1, -1.3, 0.9], noise(3, 1440, 0), axis=0).reshape(120, 12, 3)
WAVE, SPIKE = 3 * np.sin(T * np.pi / 10), 40.0 * (T == 217)
TIED = (noise(1, 400, seed=5).a > 1.5) * 1.0
GAPPY_END, RARE = changed(X, T >= 398, "c", NAN), PEOPLE * (T[:10, None, None] < [10, 10, 1])
HOLIDAYS = X.set_axis(pd.bdate_range("2020", periods=402).delete([50, 120]))
NEXT = pd.bdate_range(HOLIDAYS.index[-1], periods=12)[1:]
MOVED = [*map(str, [*HOURS[:200].tz_convert("Asia/Tokyo"), *HOURS[200:].tz_convert("Europe/Rome")])]
SAME_DATES = [
    x.add(2 * noise(1, 100, seed=1).a.to_numpy(), axis=0).set_axis(DAYS[:100])
    for _, x in noise(rows=800).groupby(np.arange(800) // 100)
]
FIRSTS = pd.date_range("1980", periods=400, freq="MS").strftime("%m/%d/%Y")
REGIONS = evoked(3.0 * (T[:40] > 20)) + 20 * np.random.default_rng(0).normal(size=(30, 1, 3))
SUBJECTS = pd.concat({"s": DATED[:200], "t": DATED[200:]})
CENTRED = noise(rows=4000).to_numpy().reshape(100, 40, 3)
CENTRED = (CENTRED - CENTRED.mean(axis=1, keepdims=True)).round(1)
SHORT_AND_WIDE = noise(16, 16, 0.9).to_numpy().reshape(4, 4, 16)
FEW_VALUES = holes(noise(8, 90), 0.3).to_numpy().reshape(15, 6, 8)
LATE = X.assign(a=X.a + X.b.shift(4).fillna(0))
YEARS = pd.date_range("2019", "2022-12-17")
HOLIDAY = YEARS.strftime("%m-%d").isin(["01-01", "05-01", "07-04", "11-11", "12-25", "12-26"])
WORKING = YEARS.day_of_week < 5
DEMAND = (5 * noise(1, len(YEARS), 0)).add(100 + 100 * (WORKING & ~HOLIDAY), axis=0).set_axis(YEARS)
EEG = np.random.default_rng(0).normal(size=(30, 3, 30))
COARSE = {
    f"_fit.covariance_factors.{x}": lambda _, y=y: y
    for x, y in [("_MOST_ANGLES", 8), ("_FEW_ZEROS", 0)]
}

CASES = [
    ("argument.aliased", dict(call=spectrum()), dict(call=spectrum(fs=100))),
    (
        "argument.level",
        dict(call=calling("forecast_interval", 1, level=0.05)),
        dict(call=calling("forecast_interval", 1, level=0.95)),
    ),
    (
        "argument.position",
        dict(X=X.set_axis([2, 1, 0], axis=1), graph=EDGE),
        dict(X=X.set_axis([*"210"], axis=1), graph=[("0", "1")]),
    ),
    ("argument.transposed", dict(X=list(EEG), order=0, graph=[]), dict(X=[x.T for x in EEG])),
    ("argument.y_copy", dict(call=fitting(X)), dict(call=fitting())),
    (
        "argument.y_covariates",
        dict(call=fitting(WALK.a.rename("heat"))),
        dict(call=None, exog=["c"]),
    ),
    ("argument.y_groups", dict(call=fitting(T // 100)), dict(call=fitting(groups=T // 100))),
    ("collinear.exact", dict(call=sktime_fit(X[["a", "c"]])), dict(call=sktime_fit(X[["c"]]))),
    (
        "collinear.few_values",
        dict(X=FEW_VALUES, order=2) | limit("_solvers.em.MAX_ROUNDS", 200),
        dict(shrinkage=0.1),
    ),
    (
        "collinear.own_mean",
        dict(X=noise(8).sub(noise(8).mean(axis=1), axis=0), order=0),
        dict(X=noise(8)),
    ),
    (
        "collinear.own_mean",
        dict(X=noise(8).sub(noise(8).mean(axis=1), axis=0).iloc[:, 1:], order=0),
        dict(X=noise(8)),
    ),
    ("collinear.redundant", dict(X=X.assign(d=X.a + X.b, e=2 * X.c)), dict(X=X)),
    ("collinear.smooth", dict(X=SMOOTH, order=6, taper=0.5), dict(X=SMOOTH[::6])),
    (
        "convergence.candidates",
        dict(model=SEARCH, search="exhaustive", estimator=GraphicalInteractionVAR(max_iter=1)),
        dict(estimator=None),
    ),
    (
        "convergence.missing",
        dict(X=X.assign(c=holes(X.c, 0.4))) | limit("_solvers.em.MAX_ROUNDS", 2),
        dict(X=X[["a", "b"]]),
    ),
    ("convergence.setting", dict(order=3, graph=[(0, 1), (1, 2)], max_iter=1), dict(max_iter=None)),
    ("convergence.setting", dict(order=2, graph=[(0, 1), (1, 2)], tol=1e-30), dict(tol=1e-8)),
    (
        "convergence.shared",
        dict(X=PEOPLE, model=SEARCH, orders=[6]) | limit("_solvers.em.MAX_ROUNDS", 5),
        dict(orders=[1]),
    ),
    (
        "convergence.too_wide",
        dict(X=SHORT_AND_WIDE, shrinkage=0.1) | limit("_solvers.em.MAX_ROUNDS", 40),
        dict(X=SHORT_AND_WIDE[..., :7]),
    ),
    (
        "cycle.changing",
        dict(X=X.add(WAVE, axis=0).set_axis(T + T // 134 * 7), seasons=[20]),
        dict(X=X.add(WAVE, axis=0)[:134]),
    ),
    ("cycle.evoked", dict(X=evoked(6 * np.exp(-(((T[:100] - 30) / 8) ** 2)))), dict(seasons=[100])),
    (
        "cycle.evoked",
        dict(X=REGIONS),
        dict(X=REGIONS - REGIONS.mean(axis=0), per_recording="center"),
    ),
    ("cycle.season", dict(X=X.add(WAVE, axis=0)), dict(seasons=[20])),
    (
        "cycle.evoked",
        dict(X=SAME_DATES),
        dict(X=[x - sum(SAME_DATES) / 8 for x in SAME_DATES]),
    ),
    ("drift.counter", dict(X=X.assign(d=1.7e9 + T / 250), order=0), dict(X=X)),
    ("drift.level", dict(X=WALK), dict(difference=1)),
    ("drift.level", dict(X=WALK), dict(model=DirectedVAR())),
    (
        "drift.no_memory",
        dict(X=WALK, model=DirectedVAR(arrows=EDGE)),
        dict(arrows=[(j, j) for j in range(3)]),
    ),
    ("drift.within_subjects", dict(X=PEOPLE + T[:40, None], model=MultilevelVAR()), dict(X=PEOPLE)),
    (
        "missing.unjudged",
        dict(model=GIMonitor(), call=lambda model, form: model.predict(X[-2:])),
        dict(call=lambda model, form: model.predict(X[-model.n_recent_ :])),
    ),
    ("inference.few_scores", dict(X=X[:60], model=GIMonitor()), dict(X=X)),
    (
        "inference.few_subjects",
        dict(X=PEOPLE[:4], model=MultilevelVAR()),
        dict(X=PEOPLE[:4, :, :2]),
    ),
    (
        "inference.failed_windows",
        dict(call=calling(inference.rolling_strengths, changed(X, range(30), "a", 0), 20, 95)),
        dict(call=calling(inference.rolling_strengths, changed(X, range(30), "a", 0), 100, 100)),
    ),
    ("drift.level", dict(X=X.add(T / 80, axis=0)), dict(trend=1)),
    (
        "index.ambiguous",
        dict(X=X.set_axis(FIRSTS)),
        dict(X=X.set_axis(pd.to_datetime(FIRSTS, format="%m/%d/%Y"))),
    ),
    ("index.blank", dict(X=X.set_axis([*DAYS[:399], pd.NaT])), dict(X=DATED[:399])),
    ("index.gaps", dict(X=DATED.drop(DAYS[50:60])), dict(X=DATED.drop(DAYS[50:60]).asfreq("D"))),
    (
        "index.offsets",
        dict(X=X.set_axis(MOVED)),
        dict(X=X.set_axis(pd.to_datetime(MOVED, utc=True).tz_convert("Asia/Tokyo"))),
    ),
    ("index.order", dict(X=X[::-1]), dict(X=X[::-1].sort_index())),
    ("index.order", dict(X=X.set_axis(T % 200)), dict(groups=T // 200)),
    ("index.other_step", dict(X=DATED, call=later("predict", DATED[::2])), dict(X=DATED[::2])),
    (
        "index.recordings",
        dict(X=SUBJECTS.rename(index=dict(zip(DAYS, T % 200, strict=True)))),
        dict(groups=T // 200),
    ),
    (
        "index.renumbered",
        dict(trend=1, call=later("predict", X[300:].reset_index(drop=True))),
        dict(call=later("predict", X[300:])),
    ),
    (
        "index.renumbered",
        dict(trend=1, call=later("predict", X[300:].reset_index(drop=True))),
        dict(call=later("predict", X[300:].reset_index(drop=True).rename_axis("t"))),
    ),
    (
        "index.repeats",
        dict(X=DATED.iloc[[0, *T]]),
        dict(X=DATED.iloc[[0, *T]].pipe(lambda x: x[~x.index.duplicated()])),
    ),
    ("index.skipped_steps", dict(X=HOLIDAYS, call=forecast(NEXT[-1:])), dict(call=forecast(NEXT))),
    (
        "index.unseen_phase",
        dict(
            X=changed(X.add(WAVE, axis=0), T % 20 >= 14, "abc", NAN),
            seasons=[20],
            call=forecast(18),
        ),
        dict(X=X.add(WAVE, axis=0)),
    ),
    (
        "inference.all_lags",
        dict(
            X=changed(X, [5], "a", NAN),
            order=2,
            cross_order=0,
            call=calling(inference.granger_tests),
        )
        | fragile("_fit.result.fit_series", lambda _, x, *rest: x.n_parameters > 20, not_converged),
        dict(order=1),
    ),
    (
        "inference.autocorrelation",
        dict(X=noise(rows=400, root=0.7), order=0, call=TESTS),
        dict(order=1),
    ),
    (
        "inference.covariate_delay",
        dict(X=X.assign(a=X.a + 2 * X.c.shift(3).fillna(0)), exog=[2]),
        dict(exog_lags="auto"),
    ),
    (
        "inference.covariate_delay",
        dict(
            X=noise().assign(a=lambda x: x.a + 2 * x.c.shift(60).fillna(0)),
            exog=[2],
            exog_lags="auto",
        ),
        dict(exog_lags=60),
    ),
    (
        "inference.covariate_left",
        dict(model=AutoGI(), X=DEMAND.assign(holiday=HOLIDAY), exog=["holiday"]),
        dict(X=DEMAND.assign(holiday=HOLIDAY & WORKING)),
    ),
    (
        "inference.failed_resamples",
        dict(model=SEARCH, X=RARE, call=resampling(RARE)),
        dict(X=PEOPLE, call=resampling(PEOPLE)),
    ),
    (
        "inference.few_recordings",
        dict(model=SEARCH, call=resampling([X[:200], X[200:]])),
        dict(call=resampling(X[:200])),
    ),
    ("inference.few_rows", dict(X=X[:40], order=5, call=TESTS), dict(order=1)),
    ("inference.few_rows", dict(X=noise(9, 25), call=TESTS), dict(X=noise(2, 25))),
    (
        "inference.idle_covariate",
        dict(X=X.assign(a=1.0), exog=["a", "c"]),
        dict(X=X[["b", "c"]], exog=["c"]),
    ),
    ("inference.loose_trend", dict(X=changed(X, T >= 80, "a", NAN), trend=2), dict(X=X[:80])),
    (
        "inference.low_order",
        dict(X=LATE, call=calling(inference.impulse_response, 8)),
        dict(order=5),
    ),
    (
        "inference.missing_cells",
        dict(model=SEARCH, X=holes(X, 0.1), call=TESTS),
        dict(call=resampling(holes(X, 0.1))),
    ),
    (
        "inference.near_duplicates",
        dict(X=X.assign(d=X.a + noise(1, 400, seed=1).a / 20), graph=[(0, 3)], call=TESTS),
        dict(X=X, graph=[]),
    ),
    (
        "inference.no_bands",
        dict(call=calling(plotting.plot_impulse_response, 5000, series=[0])),
        dict(call=calling(plotting.plot_impulse_response, 5, series=[0])),
    ),
    (
        "inference.not_converged",
        dict(order=3, graph=[(0, 1), (1, 2)], max_iter=1, call=TESTS),
        dict(max_iter=None),
    ),
    (
        "inference.persistent",
        dict(X=noise(8, 200, 0.8), order=3, graph=[], call=calling(inference.deviance_test)),
        dict(call=TESTS),
    ),
    (
        "inference.scaled_recordings",
        dict(X=PEOPLE, per_recording="standardize", call=later(inference.whiteness_test, PEOPLE)),
        dict(call=None),
    ),
    (
        "inference.sharp_peaks",
        dict(X=noise(5, 400).assign(a=X.a + T / 20), graph=EDGE, call=ERRORS, patch=COARSE),
        dict(trend=1),
    ),
    (
        "inference.short_recordings",
        dict(X=PEAKED, order=2, call=ERRORS)
        | limit("_utils.costs.SHORT_RECORDINGS", costs.dense_hessian(20, 2, 2)),
        dict(X=PEAKED[..., :2]),
    ),
    ("inference.shrinkage", dict(cross_shrinkage=0.1, call=TESTS), dict(cross_shrinkage=0)),
    (
        "inference.uncompared_lags",
        dict(order=2, call=comparing(noise(rows=400, seed=1))),
        dict(call=comparing(noise(rows=400, seed=1), order=2)),
    ),
    (
        "inference.unlike_adjustments",
        dict(X=np.exp(X / 9), log=True, call=comparing(noise(seed=1))),
        dict(log=False),
    ),
    ("means.label", dict(X=X.assign(d=T // 100), groups=T // 100, order=0), dict(X=X)),
    (
        "means.long_memory",
        dict(X=noise(2, 1000, 0.85).to_numpy().reshape(40, 25, 2), per_recording="center"),
        dict(per_recording=None),
    ),
    (
        "means.long_memory",
        dict(X=noise(2, 1000, 1).to_numpy().reshape(40, 25, 2), per_recording="center"),
        dict(difference=1),
    ),
    ("means.look_centred", dict(X=CENTRED), dict(per_recording="center")),
    ("means.unequal", dict(X=PEOPLE + 3 * (T[:10, None, None] % 2)), dict(per_recording="center")),
    (
        "missing.exog_at_end",
        dict(exog=[2], call=later("predict", GAPPY_END)),
        dict(call=later("predict", GAPPY_END.ffill())),
    ),
    (
        "missing.unfitted",
        dict(call=measuring(PEOPLE[0], PEOPLE[1][:4])),
        dict(call=measuring(*PEOPLE[:2])),
    ),
    (
        "missing.flat",
        dict(call=measuring(PEOPLE[0], PEOPLE[1] * [1, 1, 0])),
        dict(call=measuring(*PEOPLE[:2])),
    ),
    (
        "missing.glimpsed_cycle",
        dict(X=changed(X.add(WAVE, axis=0), T % 20 > 5, "a", NAN), seasons=[20]),
        dict(X=X.add(WAVE, axis=0)),
    ),
    (
        "missing.hidden_links",
        dict(call=measuring(changed(X, T % 2 == 0, "a", NAN).to_numpy())),
        dict(call=measuring(X.to_numpy())),
    ),
    ("missing.isolated", dict(X=changed(X, T % 2 == 0, "abc", NAN), order=0), dict(X=X[1::2])),
    (
        "missing.isolated",
        dict(X=changed(X, T % 4 > 0, "c", NAN), order=0, exog=["c"]),
        dict(X=X[::4]),
    ),
    ("missing.overlap", dict(X=changed(X, T > 80, "c", NAN)), dict(X=X[:80])),
    (
        "missing.unfilled",
        dict(exog=[2], call=later("impute", changed(X, [50], "ac", NAN))),
        dict(call=later("impute", changed(X, [50], "a", NAN))),
    ),
    ("order.limit", dict(model=SEARCH, orders=[0, 1]), dict(orders=[0, 1, 2])),
    (
        "outlier.below_log",
        dict(model=AutoGI(), X=np.exp(X[["a"]][:60]), call=with_a_plain_logarithm),
        dict(call=later("predict", X[["a"]][:60])),
    ),
    (
        "outlier.forecast_origin",
        dict(call=later("forecast", changed(X, [399], "a", -999), steps=1)),
        dict(call=later("forecast", changed(X, [399], "a", NAN), steps=1)),
    ),
    (
        "outlier.forecast_origin",
        dict(X=changed(X, [399], "a", -999), noise="robust", call=forecast()),
        dict(X=changed(X, [399], "a", NAN)),
    ),
    (
        "outlier.missing_code",
        dict(X=changed(X, T % 50 == 7, "ab", -999)),
        dict(X=changed(X, T % 50 == 7, "ab", NAN)),
    ),
    ("outlier.run_of_zeros", dict(X=changed(X + 20, T > 380, "a", 0)), dict(X=X[:381] + 20)),
    (
        "missing.few_values",
        dict(model=AutoGI(), X=changed(X, T < 398, "a", NAN)[340:]),
        dict(X=X[340:]),
    ),
    ("outlier.spikes", dict(X=X.add(SPIKE, axis=0)), dict(noise="robust")),
    ("outlier.spikes", dict(X=X.add(SPIKE, axis=0)), dict(X=changed(X, [217], "abc", NAN))),
    (
        "outlier.spikes_left",
        dict(X=X.add(SPIKE, axis=0).assign(z=TIED)),
        dict(X=changed(X, [217], "abc", NAN).assign(z=TIED)),
    ),
    ("outlier.spikes_left", dict(X=X.assign(a=np.exp(2 * X.a), z=TIED)), dict(log=["a"])),
    ("outlier.ties", dict(X=X.assign(a=TIED), noise="robust"), dict(noise="gaussian")),
    (
        "search.long",
        dict(model=SEARCH, search="exhaustive") | limit("_utils.costs.LONG_SEARCH", 0),
        dict(patch=None, search="auto"),
    ),
    (
        "search.uneven_noise",
        dict(model=SEARCH, orders=[0], X=noise(8, 400, 0).mul(1 + 5 * (T // 25 == 9), axis=0)),
        dict(estimator=GraphicalInteractionVAR(noise="robust")),
    ),
    (
        "search.unproven",
        dict(model=SEARCH, X=noise(5, 100) @ np.tri(5), search="exact", max_fits=3, n_best=5),
        dict(max_fits=10_000),
    ),
    (
        "search.wide",
        dict(model=SEARCH, orders=[0], X=noise(9, 8, 0)),
        dict(X=noise(9, 8, 0).to_numpy().T),
    ),
]


@pytest.mark.parametrize(("code", "before", "after"), CASES, ids=[x[0] for x in CASES])
def test_the_remedy_ends_the_warning(code, before, after, monkeypatch):
    assert code in complaints(monkeypatch, "as is", **dict(X=X) | before)
    assert complaints(monkeypatch, "as is", **dict(X=X) | before | after) == {}
    plt.close("all")


def test_every_code_has_a_case_and_a_row_in_the_manual():
    page = (Path(__file__).parents[2] / "docs/warnings.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `(\w+\.\w+)` \|", page, re.M)) == sorted(CATALOGUE)
    assert {x[0] for x in CASES} == set(CATALOGUE)


def test_a_warning_keeps_its_code_through_a_worker():
    warning = pickle.loads(pickle.dumps(message("order.limit", order=3)))
    assert (type(warning), warning.code) == (CLASSES["order"], "order.limit")


@pytest.mark.parametrize("name", ["{x}", "5'3\" $@", "seasons=[3]"])
def test_the_name_of_a_column_stays_text(name, monkeypatch):
    data = WALK.add(9 * WAVE, axis=0).rename(columns={"a": name})
    drawn = complaints(monkeypatch, "as is", data, difference=1)
    assert list(drawn) == ["cycle.season"]
    assert repr(name) in drawn["cycle.season"]
