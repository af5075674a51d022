"""Every answer of AdjustedGI equals dense Gaussian conditioning with flat starting values."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from gi_sklearn import AdjustedGI, GraphicalInteractionVAR
from gi_sklearn.exceptions import MissingDataWarning

NAMES, START, ROWS = list("abc"), 310, 24
SETTINGS = {
    "levels": (2, {"trend": 1, "seasons": [7.5], "log": ["b"]}),
    "once": (1, {"difference": 1, "log": True}),
    "once, order 0": (0, {"difference": 1, "exog": ["z"]}),
    "twice": (2, {"difference": 2, "seasons": [7.5]}),
    "mixed": (
        2,
        {"difference": {"a": 2, "c": 1}, "log": ["c"], "trend": 2, "seasons": [7.5], "exog": ["z"]},
    ),
}


def orders_of(options):
    difference = options.get("difference", 0)
    return [difference.get(x, 0) if isinstance(difference, dict) else difference for x in NAMES]


def logs_of(options):
    return np.array([options.get("log") is True or x in options.get("log", ()) for x in NAMES])


def simulate(options, n_rows=400, seed=0):
    rng = np.random.default_rng(seed)
    values, z = oracles.mixed_series(n_rows, 3, rng), rng.normal(3, 1, n_rows)
    for j in np.repeat(range(3), orders_of(options)):
        values[:, j] = values[:, j].cumsum()
    values += 4 * np.sin(2 * np.pi * np.arange(n_rows) / 7.5)[:, None] * ("seasons" in options)
    values += np.outer(z, [1, -2, 0.5]) * ("exog" in options)
    logs = logs_of(options)
    values[:, logs] = np.exp(values[:, logs] / 200)
    X = pd.DataFrame(values, columns=NAMES)
    return X.assign(z=z) if "exog" in options else X


class Dense:
    """The rows of `X` under a model, built from its table of effects and its process."""

    def __init__(self, model, options, X):
        n_rows, self.orders, self.logs = len(X), orders_of(options), logs_of(options)
        normal = oracles.DenseNormal(model.estimator_, n_rows)
        sums, starts = np.eye(3 * n_rows), []
        for j, order in enumerate(self.orders):
            for power in range(order):
                sums[j::3] = sums[j::3].cumsum(axis=0)
                starts.append(np.outer(np.arange(n_rows) ** power, np.eye(3)[j]).ravel())
        self.covariance = sums @ normal.covariance @ sums.T
        self.starts = np.reshape(starts, (-1, 3 * n_rows)).T
        self.mean, t = np.zeros((n_rows, 3)), X.index.to_numpy(dtype=float)
        for name, term, coef in pd.DataFrame(model.effects_)[["series", "term", "coef"]].values:
            order = self.orders[NAMES.index(name)]
            if term.startswith("season"):
                _, period, wave, harmonic = term.split()
                value = getattr(np, wave)(2 * np.pi * int(harmonic) * t / float(period))
            else:
                powers = {"intercept": 1, "drift": t**order / max(order, 1), "trend": t}
                value = (powers | {"trend^2": t**2, "z": X.get("z")})[term]
            self.mean[:, NAMES.index(name)] += coef * np.asarray(value)

    def outward(self, values):
        return np.where(self.logs, np.exp(np.where(self.logs, values, 0)), values)

    def errors(self, X):
        values = np.full(self.mean.shape, np.nan)
        values[: len(X)] = X[NAMES]
        values[:, self.logs] = np.log(values[:, self.logs])
        return (values - self.mean).ravel()

    def given(self, X):
        """Return every cell's mean and deviation, before any exponential, by kriging."""
        errors = self.errors(X)
        seen = ~np.isnan(errors)
        starts = self.starts[seen]
        system = np.block(
            [
                [self.covariance[np.ix_(seen, seen)], starts],
                [starts.T, np.zeros((starts.shape[1],) * 2)],
            ]
        )
        right = np.vstack([self.covariance[seen], self.starts.T])
        weights = linalg.lstsq(system, right, cond=1e-14)[0] if len(system) else right
        mean = self.mean + (errors[seen] @ weights[: seen.sum()]).reshape(-1, 3)
        variance = self.covariance.diagonal() - (weights * right).sum(axis=0)
        std = np.sqrt(np.where(seen, 0, np.abs(variance))).reshape(-1, 3)
        adrift = seen.reshape(-1, 3).sum(axis=0) < self.orders
        mean[:, adrift] = std[:, adrift] = np.nan
        return mean, std

    def log_density(self, X):
        """Return the density of the observed values given each series' first ones."""
        errors = self.errors(X)
        seen = np.flatnonzero(~np.isnan(errors))
        first = [k for j, order in enumerate(self.orders) for k in seen[seen % 3 == j][:order]]
        rest = np.setdiff1d(seen, first)
        contrasts = np.eye(len(errors))[rest]
        contrasts[:, first] = -self.starts[rest] @ np.linalg.inv(self.starts[first])
        normal = stats.multivariate_normal(cov=contrasts @ self.covariance @ contrasts.T)
        logs = (errors + self.mean.ravel())[rest] @ self.logs[rest % 3]
        return normal.logpdf(contrasts @ np.nan_to_num(errors)) - logs


@pytest.fixture(params=SETTINGS, scope="module")
def fitted(request):
    order, options = SETTINGS[request.param]
    data = simulate(options)
    model = AdjustedGI(GraphicalInteractionVAR(order, graph=[("a", "b"), ("b", "c")]), **options)
    later = data[START : START + ROWS]
    return model.fit(data[:300]), Dense(model, options, later), later


def with_pattern(later, pattern):
    X, values = later[:18].copy(), later[NAMES].to_numpy()[:18].copy()
    if pattern == "scattered":
        values = oracles.with_holes(values, 0.4, np.random.default_rng(2))
    elif pattern == "gap":
        values[5:12] = np.nan
    elif pattern == "ragged":
        values[0] = values[:6, 0] = values[7:12, 0] = values[-3:, 2] = np.nan
    X[NAMES] = values
    return X[:2] if pattern == "short" else X


@pytest.fixture(params=["complete", "scattered", "gap", "ragged", "short"])
def X(request, fitted):
    return with_pattern(fitted[2], request.param)


def test_score(fitted, X):
    model, dense, _ = fitted
    X = X if len(X) > 2 else fitted[2][:3]
    exact, allowance = model._observe(X, None).log_likelihood()
    assert exact == pytest.approx(dense.log_density(X), abs=1e-6 * len(X))
    assert model.score(X) == pytest.approx((exact + allowance) / len(X))
    if not (model.difference or model.exog_lags):
        assert allowance == 0


def test_impute(fitted, X):
    model, dense, _ = fitted
    mean, std = (x[: len(X)] for x in dense.given(X))
    filled, spread = model.impute(X, return_std=True)
    assert_allclose(filled, dense.outward(mean), rtol=1e-7)
    lognormal = stats.lognorm(np.maximum(std * dense.logs, 1e-30), scale=filled.abs()).std()
    assert_allclose(spread, np.where(dense.logs, lognormal, std), rtol=1e-5, atol=1e-9)
    assert filled.where(X[NAMES].notna()).equals(X[NAMES])


@pytest.mark.parametrize("horizon", [1, 3])
def test_hindcast_predict_and_residuals(fitted, X, horizon):
    model, dense, _ = fitted
    origins = range(1 - horizon, len(X) + 1)
    pairs = [np.array(dense.given(X[: max(t, 0)]))[:, t + horizon - 1] for t in origins]
    mean, std = np.transpose(pairs, (1, 0, 2))
    expected = dense.outward(mean)
    assert_allclose(model.hindcast(X, horizon), expected[: len(X)], rtol=1e-6)
    if horizon == 1:
        assert_allclose(model.residuals(X), X[NAMES] - expected[:-1], atol=1e-5)
    if "z" in X:
        expected[len(X) :] = std[len(X) :] = np.nan
    model.estimator_.set_params(horizon=horizon)
    predicted, spread = model.predict(X, return_std=True)
    assert_allclose(predicted, expected[horizon:], rtol=1e-6)
    assert_allclose(spread[:, ~dense.logs], std[horizon:, ~dense.logs], rtol=1e-5)


@pytest.mark.parametrize("cells", [[], [(2, 0)], [(0, 1), (3, 2), (5, 0)]])
def test_forecast_with_given(fitted, X, cells):
    model, dense, later = fitted
    given = later[len(X) : len(X) + 6].copy()
    known = np.zeros((6, 3), dtype=bool)
    for cell in cells:
        known[cell] = True
    given[NAMES] = given[NAMES].where(known)
    mean, std = (x[len(X) : len(X) + 6] for x in dense.given(pd.concat([X, given])))
    path = model.forecast(6, X, given=given)
    assert_allclose(path, dense.outward(mean), rtol=1e-7)
    assert path.index.equals(given.index)
    lower, upper = model.forecast_interval(6, X, 0.8, given=given)
    assert_allclose(lower, dense.outward(mean - 1.2815515655 * std), rtol=1e-6)
    assert_allclose(upper, dense.outward(mean + 1.2815515655 * std), rtol=1e-6)
    assert (upper - lower).to_numpy()[known].sum() == 0


def test_no_method_looks_across_recordings(fitted):
    model, _, later = fitted
    parts = [with_pattern(later, x) for x in ("ragged", "short", "complete", "scattered")]
    parts.insert(2, later[:1])
    X, groups = pd.concat(parts), np.repeat(list("edcba"), [len(part) for part in parts])
    for method in (model.predict, model.residuals, model.hindcast, model.impute, model.adjust):
        expected = np.vstack([method(part) for part in parts])
        assert_allclose(method(X, groups=groups), expected, rtol=1e-8, atol=1e-8)
    whole = model._observe(X, groups).log_likelihood()[0]
    kept = [part for part in parts if not np.isnan(model.residuals(part)).all()]
    assert whole == pytest.approx(sum(model._observe(x, None).log_likelihood()[0] for x in kept))


@pytest.mark.parametrize("name", SETTINGS)
def test_forecast_continues_training_data_with_a_ragged_end(name):
    order, options = SETTINGS[name]
    data = simulate(options)
    X, given = data[:300].copy(), data[300:304].drop(columns=["a", "b"])
    X.loc[297:, "a"] = X.loc[100:120, "c"] = np.nan
    model = AdjustedGI(GraphicalInteractionVAR(order), **options).fit(X)
    assert_allclose(
        model.forecast_interval(4, given=given), model.forecast_interval(4, X, given=given)
    )


def test_a_series_with_no_level_stays_missing_and_moves_no_other():
    options = {"difference": 2}
    data = simulate(options)
    model = AdjustedGI(GraphicalInteractionVAR(), **options).fit(data)
    X = with_pattern(data, "gap")
    X.loc[1:, "b"] = np.nan
    with pytest.warns(MissingDataWarning, match="17 cells stay missing in column 'b'"):
        filled = model.impute(X)
    expected = Dense(model, options, X).given(X)[0]
    assert_allclose(filled[["a", "c"]], expected[:, [0, 2]], rtol=1e-7)
    with pytest.raises(ValueError, match="'b'.*level"):
        model.forecast(1, X)


@pytest.mark.parametrize(("difference", "steps"), [(1, 20_000), (2, 1_000)])
def test_a_distant_given_value_pulls_the_path_as_in_the_closed_form(difference, steps):
    X = np.random.default_rng(0).normal(size=(200, 1))
    for _ in range(difference):
        X = X.cumsum(axis=0)
    model = AdjustedGI(GraphicalInteractionVAR(0), difference=difference).fit(X + 1e6)
    plain, given = model.forecast(steps), np.full((steps, 1), np.nan)
    given[-1] = plain[-1] + 1000
    pull = np.arange(steps, 0, -1.0) ** (difference - 1)
    for _ in range(difference):
        pull = pull.cumsum()
    departure = (model.forecast(steps, given=given) - plain)[:, 0]
    assert_allclose(departure, 1000 * pull / pull[-1], atol=0.05)


def test_a_gap_too_long_for_second_differences_is_refused():
    X = np.random.default_rng(0).normal(size=(3000, 1)).cumsum(axis=0).cumsum(axis=0)
    model = AdjustedGI(GraphicalInteractionVAR(0), difference=2).fit(X)
    X[100:2900] = np.nan
    with pytest.raises(ValueError, match="unknown for 2,800 rows"):
        model.impute(X)
