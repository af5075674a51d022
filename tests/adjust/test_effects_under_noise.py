"""Mean functions and their errors under uneven noise, and on short data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from gi_sklearn import AdjustedGI, GISelector, GraphicalInteractionVAR

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(X, noise="gaussian", groups=None, **options):
    return AdjustedGI(GraphicalInteractionVAR(noise=noise), **options).fit(X, groups=groups)


def errors(rng, *shape, memory=0.5):
    return lfilter([1], [1, -memory], rng.normal(size=(shape[0] + 100, *shape[1:])), axis=0)[100:]


def effect(model, term, column="coef"):
    return model.effects_[column][model.effects_["term"] == term]


@pytest.mark.parametrize(
    "options",
    [{}, {"difference": 1}, {"exog_lags": "auto"}, {"per_recording": "standardize"}],
    ids=str,
)
@pytest.mark.parametrize("holes", [False, True])
def test_wild_rows_do_not_move_the_effects(options, holes):
    rng, t = np.random.default_rng(0), np.arange(600)
    event = (rng.random(600) < 0.08) * 1.0
    y = errors(rng, 600, 2)
    y = y.cumsum(axis=0) if "difference" in options else y
    X = np.column_stack([y + (2 * event + 3 * np.sin(t * np.pi / 6))[:, None], event])
    if holes:
        X[t % 12 > 8, :2] = np.nan
    wild = X.copy()
    wild[np.flatnonzero(event * (t % 12 < 8))[[5, 20]], :2] += 80
    options = options | {"seasons": [12], "exog": [2], "groups": t // 120}
    clean, robust, bent = fit(X, **options), fit(wild, "robust", **options), fit(wild, **options)
    error = effect(clean, "x2", "std_error")
    assert (abs(effect(robust, "x2") - effect(clean, "x2")) < 1.5 * error).all()
    # With holes and differences, the errors are 1.1 to 2.2 times the clean ones, by the seed.
    assert (effect(robust, "x2", "std_error") < 2.5 * error).all()
    if "per_recording" not in options:  # Standardising quiets a wild recording as a whole.
        assert (abs(effect(bent, "x2") - effect(clean, "x2")) > 1.5 * error).all()
    adjusted = robust.adjust(wild, t // 120) - clean.adjust(X, t // 120)
    assert np.nanmedian(abs(adjusted)) < 0.2


def test_a_selector_passes_on_its_template_and_pickles_stay_small():
    sizes = []
    for n_rows in (300, 3000):
        X = errors(np.random.default_rng(0), n_rows, 2)
        X[-12:-9] -= 60
        selector = GISelector(estimator=GraphicalInteractionVAR(noise="robust"), orders=[1])
        model = AdjustedGI(selector, trend=1).fit(X)
        assert (abs(effect(model, "trend")) * n_rows < 1).all()
        sizes.append(len(pickle.dumps(model)))
    assert sizes[1] < 1.2 * sizes[0]


def test_even_noise_changes_nothing():
    X = errors(np.random.default_rng(0), 500, 3)
    plain, robust = (fit(X, noise, exog=[2], trend=1) for noise in ("gaussian", "robust"))
    assert plain.effects_cov_type_ == robust.effects_cov_type_ == "classical"
    for column in ("coef", "std_error"):
        assert_array_equal(plain.effects_[column], robust.effects_[column])


@pytest.mark.parametrize("clustered", [False, True])
def test_sandwiches_agree_with_statsmodels(clustered):
    rng, groups = np.random.default_rng(1), np.arange(4000) // 40
    u, y = rng.normal(size=(2, 4000))
    y = y + rng.normal(0, 0.4, 100)[groups] * u if clustered else y * (0.5 + abs(u))
    model = fit(np.column_stack([y, u]), exog=[1], groups=groups if clustered else None)
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    peer = sm.OLS(y, sm.add_constant(u)).fit(**kind if clustered else {"cov_type": "HC2"})
    assert model.effects_cov_type_ == "robust"
    assert_allclose(model.effects_["std_error"], peer.bse, rtol=0.05)


def test_a_single_event_keeps_a_usable_error():
    rng = np.random.default_rng(0)
    u, once = rng.normal(size=500), np.arange(500) == 70
    y = rng.normal(size=500) * abs(u) + 9 * once
    model = fit(np.column_stack([y, u, once]), exog=[1, 2])
    assert model.effects_cov_type_ == "robust"
    assert_allclose(effect(model, "x2", "std_error"), 1, rtol=0.2)


def test_a_short_trend_is_covered():
    X = errors(np.random.default_rng(0), 60, 150, memory=0.9)
    inner = GraphicalInteractionVAR(0, graph=[])
    tables = [AdjustedGI(inner, trend=1).fit(x).effects_ for x in np.split(X, 10, axis=1)]
    coef, error, p_value = (
        np.concatenate([x[name] for x in tables]) for name in ("coef", "std_error", "p_value")
    )
    inside = abs(coef) < 1.959964 * error
    assert 0.89 < inside.mean() < 0.99
    assert_array_equal(inside, p_value > 0.05)


def annual_share(X, period=365.25):
    angles = 2 * np.pi * np.arange(len(X)) / period
    design = np.column_stack([np.ones(len(X)), np.cos(angles), np.sin(angles)])
    return 1 - np.array([sm.OLS(x, design).fit().resid.var() for x in X.T]) / X.var(axis=0)


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_robust_noise_removes_a_cycle_in_how_often_floods_come(gaps):
    rng, season = np.random.default_rng(0), np.sin(2 * np.pi * np.arange(3650) / 365.25)
    floods = (rng.random(3650) < 0.1 + 0.09 * season)[:, None] * rng.exponential(1, (3650, 3))
    X = lfilter([1], [1, -0.92], floods + 0.1 * rng.normal(size=floods.shape), axis=0)
    holed = np.where(rng.random(X.shape) < gaps, np.nan, X)
    model = fit(holed, "robust", seasons=[365.25])
    assert annual_share(X).min() > 0.25
    assert (
        annual_share(np.nan_to_num(model.adjust(holed) - model.estimator_.location_)).max() < 0.01
    )
    # The mean inflow is 0.09 sin, and the recession passes about 1 / (1 - 0.92) of it.
    found, error = (effect(model, "season 365.25 sin 1", x) for x in ("coef", "std_error"))
    assert (abs(found - 1.08) < 3 * error).all()
    assert (error < 0.3).all()


def test_robust_noise_removes_the_year_of_the_danube(data_dir):
    X = pd.read_csv(data_dir / "danube_1960_2009.csv", index_col=0, parse_dates=True).iloc[:, :3]
    assert annual_share(X.to_numpy()).min() > 0.08
    assert annual_share(fit(X, "robust", seasons=["year"]).adjust(X).to_numpy()).max() < 0.04
