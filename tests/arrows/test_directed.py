"""`DirectedVAR` agrees with least squares, with its likelihood, and with the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import with_holes
from scipy import optimize, stats
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.tsa.api import VAR

from benchmarks.calibration.arrow_errors import covered, linked_var, true_model
from gi_sklearn import AdjustedGI, DirectedVAR, VARProcess, inference
from gi_sklearn._process.recursion import drive
from gi_sklearn.datasets import load_us_macro
from gi_sklearn.exceptions import CollinearityWarning
from gi_sklearn.metrics import neg_forecast_mse
from gi_sklearn.sktime import GIForecaster

RNG = np.random.default_rng(0)
PROCESS = linked_var(4, RNG)
X = PROCESS.sample(400, RNG) * [1, 10, 0.1, 100] + [0, 500, -3, 7]
LEVELS = np.cumsum([0.3, 0.25] + [0.2, 0.6] * RNG.normal(size=(500, 2)), axis=0)
EXPLOSIVE = drive(
    np.array([[[1.02, 0], [0.2, 0.5]]]), RNG.normal(size=(200, 2)), np.array([0, 200])
)
MACRO = np.log(load_us_macro(levels=True, as_frame=True).data)
DATA = {"stationary": X, "levels": LEVELS, "explosive": EXPLOSIVE, "macro": MACRO.to_numpy()}
any_warning = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")


def complete(order, **settings):
    return DirectedVAR(order, arrows=None, links=None, **settings)


@pytest.mark.parametrize("name", DATA)
def test_all_arrows_give_statsmodels_var(name):
    rows = DATA[name]
    ours, peer = complete(3).fit(rows), VAR(rows).fit(3)
    assert_allclose(ours.coef_, peer.coefs, 1e-6)
    assert_allclose(ours.intercept_, peer.intercept, 1e-6)
    assert_allclose(ours.noise_covariance_, peer.sigma_u, 1e-6)
    assert_allclose(ours.residuals(rows)[3:], peer.resid, atol=1e-6)
    mean, *ends = peer.forecast_interval(rows, 12)
    assert_allclose([ours.forecast(12), *ours.forecast_interval(12)], [mean, *ends], 1e-6)
    assert_allclose(ours.set_params(horizon=12).predict(rows)[-1], mean[-1], 1e-6)
    found = inference.impulse_response(ours, 8, orthogonal=True, cov_type="classical")
    assert_allclose(found.response, peer.orth_ma_rep(8), 1e-6, 1e-12)
    assert_allclose(inference.variance_decomposition(ours, 8).shares, peer.fevd(8).decomp, 0, 1e-6)
    width = stats.norm.ppf(0.975) * peer.irf(8).stderr(orth=True)
    assert_allclose(found.upper - found.response, width, 1e-4, 1e-12)
    test = inference.granger_causality(ours, 0, 1, cov_type="classical")
    assert test.statistic == pytest.approx(peer.test_causality(0, 1, "wald").test_statistic)


def test_orders_are_those_of_bic():
    for rows, order in [(X, 1), (PROCESS.sample(2000, 0), 2)]:
        assert complete("auto").fit(rows).order_ == VAR(rows).select_order(6).bic == order


def minus_log_likelihood(rows, coef, intercept, precision):
    errors = rows[2:] - intercept - rows[1:-1] @ coef[0].T - rows[:-2] @ coef[1].T
    return (np.sum(errors @ precision * errors) / len(errors) - np.linalg.slogdet(precision)[1]) / 2


def test_given_zeros_maximise_the_likelihood():
    rows = PROCESS.sample(300, 1) + 1
    model, free = true_model(PROCESS).fit(rows), PROCESS.coef != 0
    upper = np.triu(np.abs(np.linalg.inv(PROCESS.noise_covariance)) > 1e-9)

    def unpacked(values):
        coef, half = np.zeros(free.shape), np.zeros(upper.shape)
        coef[free], intercept, half[upper] = np.split(values, [free.sum(), free.sum() + 4])
        return coef, intercept, half + half.T

    start = np.concatenate([np.zeros(free.sum() + 4), np.eye(4)[upper] / 2])
    best = optimize.minimize(lambda x: minus_log_likelihood(rows, *unpacked(x)), start, tol=1e-7)
    coef, intercept, precision = unpacked(best.x)
    assert_allclose(model.coef_, coef, atol=1e-5)
    assert_allclose(model.intercept_, intercept, atol=1e-5)
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    assert_allclose(model.contemporaneous_, partial + 2 * np.eye(4), atol=1e-5)
    # The links matter: each equation's own least squares is something else.
    alone = true_model(PROCESS).set_params(links=[]).fit(rows)
    assert np.abs(alone.coef_ - coef).max() > 0.005


def test_selection_finds_arrows_links_and_their_graph():
    process = linked_var(8, np.random.default_rng(1))
    model = DirectedVAR().fit(process.sample(3000, 0))
    assert_array_equal(model.coef_ != 0, process.coef != 0)
    assert_array_equal(
        model.contemporaneous_ != 0, abs(np.linalg.inv(process.noise_covariance)) > 1e-9
    )
    coherence = model.process_.partial_coherence([0.05, 0.3]).max(axis=0) - np.eye(8)
    assert_array_equal(model.graph_, coherence > 1e-20)


def test_selection_finds_the_effect_of_a_change_in_levels():
    steps = np.random.default_rng(0).normal(size=(500, 3))
    steps[1:, 1] += 0.5 * steps[:-1, 0]
    table = pd.DataFrame(DirectedVAR().fit(steps.cumsum(axis=0)).arrows_).query("source != target")
    assert table[["source", "target", "lag"]].to_numpy().tolist() == [[0, 1, 1], [0, 1, 2]]


@any_warning
@pytest.mark.parametrize(
    ("n", "case"),
    [(100, "complete"), (200, "missing"), (600, "centred recordings"), (400, "bursts")],
)
def test_intervals_cover(n, case):
    assert covered(n, case, 25, seed=1) == pytest.approx((0.95, 0.95), abs=0.05)


def joint_distribution(model, n_rows):
    """Return the mean and covariance of the cells after a known window of zeros, by the book."""
    order, size = model.order_, n_rows * len(model.intercept_)
    lagged = sum(np.kron(np.eye(n_rows, k=-u - 1), model.coef_[u]) for u in range(order))
    onward = np.linalg.inv(np.eye(size) - lagged)
    noise = np.kron(np.eye(n_rows), model.noise_covariance_)
    return onward @ np.tile(model.intercept_, n_rows), onward @ noise @ onward.T


@any_warning
@pytest.mark.parametrize("name", ["levels", "explosive"])
def test_gaps_and_given_cells_are_conditioned_on_exactly(name):
    model = complete(2).fit(DATA[name])
    mean, covariance = joint_distribution(model, 12)
    rows = with_holes(
        np.random.default_rng(0).multivariate_normal(mean, covariance).reshape(12, 2), 0.4, RNG
    )
    seen = ~np.isnan(rows).ravel()
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    expected = (mean + gain @ (rows.ravel() - mean)[seen]).reshape(12, 2)
    whole = np.vstack([np.zeros((2, 2)), rows])
    assert_allclose(model.impute(whole)[2:], expected, atol=1e-6)
    assert_allclose(model.forecast(7, whole[:7], given=rows[5:]), expected[5:], atol=1e-6)
    density = stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(
        rows.ravel()[seen]
    )
    assert 14 * model.score(whole) - 2 * model.score(whole[:2]) == pytest.approx(density)


@any_warning
@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_every_row_of_predict_is_a_forecast(horizon):
    model = complete(3, horizon=horizon).fit(LEVELS)
    for rows in (LEVELS[:9], with_holes(LEVELS[:9], 0.3, np.random.default_rng(0))):
        each = [model.forecast(horizon, rows[: t + 1])[-1] for t in range(9)]
        assert_allclose(model.predict(rows), each, atol=1e-6)


def test_em_ends_at_a_peak_of_the_likelihood_of_the_observed_cells():
    rng = np.random.default_rng(0)
    parts = [np.vstack([x[:2], with_holes(x[2:], 0.2, rng)]) for x in np.split(LEVELS[:300], 6)]
    model = complete(2).fit(parts)
    process, best = model.process_, None
    # Undo the allowance for the degrees of freedom.
    noise = process.noise_covariance * (1 - 5 / model.effective_rows_)
    for k in range(9):
        change = 1e-3 * rng.normal(size=(2, 2)) * (k > 0)
        coef, size = process.coef + np.array([change, -change]), 1 + 10 * change[0, 0]
        arguments = process._centre, process._drift + change[1], process._start(4)
        model.process_ = VARProcess._from_regression(coef, size * noise, *arguments)
        found = 50 * model.score(parts) - 2 * model.score([x[:2] for x in parts])
        best = best or found
        assert found <= best


def test_the_prior_is_least_squares_on_dummy_rows():
    rows = MACRO.to_numpy()[:60, :3]
    model, past = DirectedVAR(2, prior="minnesota").fit(rows), np.hstack([rows[1:-1], rows[:-2]])
    own = [stats.linregress(past[:, j], rows[2:, j]).slope for j in range(3)]
    centre = np.vstack([np.diag(np.minimum(own, 1)), np.zeros((3, 3))])
    sizes, (each, total) = np.diag((rows[2:] - past @ centre).std(axis=0)), model.tightness_
    dummies = np.vstack([np.kron(np.diag([1, 2]), sizes) / each, np.hstack([sizes, sizes]) / total])
    design = np.vstack([past - past.mean(axis=0), dummies])
    coef = np.linalg.lstsq(
        design, np.vstack([rows[2:] - rows[2:].mean(axis=0), dummies @ centre]), rcond=None
    )[0]
    assert_allclose(np.hstack(model.coef_), coef.T, atol=1e-6)
    assert np.abs(model.coef_ - complete(2).fit(rows).coef_).max() > 0.1


def test_the_prior_forecasts_where_least_squares_has_too_few_rows():
    with pytest.raises(ValueError, match="minnesota"):
        complete(8).fit(MACRO[:50])
    model = complete(8, prior="minnesota").fit(MACRO[:50])
    assert_allclose(model.forecast(1).iloc[0, :4], MACRO.iloc[50, :4], atol=0.1)


def test_parameter_uncertainty_is_that_of_a_regression():
    model = complete(2).fit(LEVELS[:40])
    design = np.column_stack([np.ones(39), LEVELS[1:40], LEVELS[:39]])
    leverage = design[-1] @ np.linalg.solve(design[:-1].T @ design[:-1], design[-1])
    width = stats.t.ppf(0.975, 33) * np.sqrt(model.noise_covariance_.diagonal() * (1 + leverage))
    upper = model.forecast_interval(1, parameter_uncertainty=True)[1]
    assert_allclose(upper[0] - model.forecast(1)[0], width, 0.01)


@any_warning
def test_robust_noise_ignores_wild_rows():
    rng, rows = np.random.default_rng(0), PROCESS.sample(600, 0)
    rows += 15 * rng.normal(size=rows.shape) * (rng.random((600, 1)) < 0.02)
    plain = complete(2).fit(rows)
    robust = complete(2, noise="robust").fit(rows)
    errors = [np.abs(x.coef_ - PROCESS.coef).mean() for x in (plain, robust)]
    assert errors[1] < 0.6 * errors[0]


@any_warning
@pytest.mark.parametrize("noise", ["gaussian", "robust"])
@pytest.mark.parametrize("prior", [None, "minnesota"])
@pytest.mark.parametrize(
    "settings",
    [
        {"log": True},
        {"log": True, "difference": {"gdp": 2, "income": 1}, "exog": ["interest"]},
        {"trend": 1, "seasons": ["year"], "bounds": (0, None)},
        {"difference": 1, "half_life": 40},
    ],
    ids=str,
)
def test_inside_an_adjustment_with_gaps_and_pickled(settings, prior, noise):
    table = np.exp(MACRO).iloc[:120]
    table.iloc[[30, 31, 77], 1] = table.iloc[-1, 0] = np.nan
    model = AdjustedGI(DirectedVAR(prior=prior, noise=noise), **settings).fit(table)
    given = np.exp(MACRO)[["interest"]].iloc[120:123]
    again = pickle.loads(pickle.dumps(model))
    assert_allclose(again.forecast(3, table, given=given), model.forecast(3, given=given))
    lower, upper = again.forecast_interval(3, level=0.999, given=given, parameter_uncertainty=True)
    assert (lower.gdp < np.exp(MACRO.gdp[120:123])).all()
    assert (upper.gdp / lower.gdp).between(1.01, 1.3).all()
    assert_allclose(model.impute(table).iloc[77, 1], np.exp(MACRO.iloc[77, 1]), 0.02)
    assert "consumption" in inference.summary(again).as_text()


def test_an_adjustment_by_logs_is_a_fit_to_logs():
    ours = AdjustedGI(complete(2), log=True).fit(np.exp(MACRO))
    assert_allclose(np.log(ours.forecast(8)), complete(2).fit(MACRO).forecast(8))


def test_pipelines_searches_and_sktime():
    pipeline = make_pipeline(StandardScaler(), complete(1))
    grid = {"directedvar__order": [0, 1, 2, 6]}
    for scoring in (None, neg_forecast_mse):
        search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(3), scoring=scoring)
        assert search.fit(X / X.std(axis=0)).best_params_ == {"directedvar__order": 2}
    found = GIForecaster(DirectedVAR()).fit(MACRO).predict([1, 2])
    assert_allclose(found, DirectedVAR().fit(MACRO).forecast(2))


def test_what_needs_stationarity_is_refused():
    process = (model := complete(1).fit(EXPLOSIVE)).process_
    for call in (process.spectral_density, process.autocovariances, process.sample):
        with pytest.raises(ValueError, match="stationary"):
            call(1)
    with pytest.raises(TypeError, match="arrows_"):
        inference.edge_tests(model)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"arrows": [("gdp", "wages")]}, "wages"),
        ({"arrows": ("gdp", "income")}, "source, target"),
        ({"arrows": [("gdp", "income", 0)]}, "lag"),
        ({"arrows": [("gdp", "income", 3)], "order": 2}, "order=3"),
        ({"arrows": "all"}, "arrows"),
        ({"links": [("gdp", "wages")]}, "links"),
        ({"prior": "flat"}, "prior"),
        ({"order": 300}, "order"),
    ],
)
def test_bad_settings_are_named(settings, named):
    with pytest.raises(ValueError, match=named):
        DirectedVAR(**settings).fit(MACRO)


def test_listed_arrows_are_all_that_is_fitted():
    model = DirectedVAR(arrows=[("gdp", "gdp"), ("interest", "gdp", 3)], links=[]).fit(MACRO.diff())
    assert model.arrows_["source"] == ["gdp"] * 3 + ["interest"]
    assert np.count_nonzero(model.coef_) == 4
    assert model.edge_lags_ == {("gdp", "interest"): (-3, -2, -1, 0)}


def test_found_arrows_can_be_refitted():
    found = DirectedVAR().fit(X)
    again = DirectedVAR(arrows=found.arrows_, links=found.links_).fit(X)
    assert_allclose(again.coef_, found.coef_)


def test_a_copied_column_is_named_and_forecast():
    with pytest.warns(CollinearityWarning, match="'copy'"):
        model = complete(2).fit(MACRO.assign(copy=2 * MACRO.gdp))
    assert_allclose(model.forecast(2).iloc[:, :-1], complete(2).fit(MACRO).forecast(2), 1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_units_and_the_order_of_columns_change_nothing(seed):
    rng = np.random.default_rng(seed)
    rows, units, order = (
        with_holes(PROCESS.sample(500, rng), 0.05, rng),
        1e3 ** rng.normal(size=4),
        rng.permutation(4),
    )
    plain, moved = DirectedVAR().fit(rows), DirectedVAR().fit((rows * units + 9 * units)[:, order])
    assert_allclose(moved.forecast(3), ((plain.forecast(3) + 9) * units)[:, order], 1e-5)
