"""Fitting with missing cells, and with several recordings."""

import numpy as np
import oracles
import pytest
from messages import warns
from numpy.testing import assert_allclose

from gi_sklearn import GISelector, GraphicalInteractionVAR
from gi_sklearn._fit import estimation
from gi_sklearn._solvers import em
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import CollinearityWarning, MissingDataWarning, RecordingMeansWarning


def expected_sample(model, recordings):
    """Return the expected mean and tapered autocovariances, from dense conditioning."""
    order, d = model.order_, model.n_features_in_
    sums, norm, means = np.zeros((order + 1, d, d)), 0, []
    for X in recordings:
        mean, covariance = oracles.DenseNormal(model, len(X)).given(X)
        means.append(mean)
        centred = (mean - model.location_).ravel()
        products = (covariance + np.outer(centred, centred)).reshape(len(X), d, len(X), d)
        h = oracles.taper(len(X), model.taper)
        norm += h @ h
        for u in range(order + 1):
            for t in range(u, len(X)):
                sums[u] += h[t] * h[t - u] * products[t, :, t - u]
    return np.vstack(means).mean(axis=0), sums / norm


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("share", [0.02, 0.25])
def test_fit_is_a_fixed_point_of_the_dense_e_step(order, share):
    rng = np.random.default_rng(order)
    X = oracles.with_holes(oracles.mixed_series(150, 3, rng), share, rng)
    X[0] = X[-1] = [0.5, np.nan, 1]
    X[30:36] = np.nan
    model = GraphicalInteractionVAR(order, graph=[(0, 1), (1, 2)], taper=0.3, tol=1e-11)
    mean, lagged = expected_sample(model.fit(X), [X])
    assert_allclose(model.location_, mean, atol=1e-6)
    assert_allclose(model.sample_autocovariances_, lagged, atol=1e-6)
    assert_allclose(model.autocovariances_[:, 0, :2], lagged[:, 0, :2], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_fifteen_percent_missing_at_random(seed):
    X, graph, truth = make_graphical_var(6000, 5, order=2, random_state=seed)
    selector = GISelector().fit(oracles.with_holes(X, 0.15, np.random.default_rng(seed)))
    model = selector.best_estimator_
    assert selector.order_ == 2
    assert (selector.graph_ == graph).all()
    assert np.abs(model.coef_ - truth.coef).max() < 0.08
    assert model.effective_rows_ == pytest.approx(0.748 * 0.9478 * 6000, rel=0.02)


def test_long_gaps_and_ragged_ends(either):
    X, _, truth = make_graphical_var(5000, 4, order=2, random_state=0)
    X[:900, 0] = X[-700:, 1] = X[2000:2600] = X[3000:3400, 2] = np.nan
    model = getattr(either.fit(X), "best_estimator_", either)
    assert np.abs(model.coef_ - truth.coef).max() < 0.08
    assert np.isfinite(either.predict(X)).all()
    assert np.isfinite(either.forecast(3)).all()


def test_empty_rows_at_the_ends_change_only_the_forecasts_origin(frame):
    X = frame.to_numpy()
    padded = np.pad(X, ((30, 2), (0, 0)), constant_values=np.nan)
    plain, model = GraphicalInteractionVAR(2).fit(X), GraphicalInteractionVAR(2).fit(padded)
    assert model.bic_ == pytest.approx(plain.bic_)
    assert_allclose(model.forecast(1), plain.forecast(3)[2:])


def test_complete_data_never_reaches_em(frame, either, monkeypatch):
    monkeypatch.setattr(estimation, "ExpectedMoments", None)
    assert np.isfinite(either.fit(frame).score(frame))


def test_both_solvers_serve_em(frame):
    X = oracles.with_holes(frame.to_numpy(), 0.1, np.random.default_rng(0))
    newton, paper = (
        GraphicalInteractionVAR(graph=[(0, 1), (1, 2)], solver=solver).fit(X)
        for solver in ("newton", "wermuth-scheidt")
    )
    assert_allclose(paper.coef_, newton.coef_, atol=1e-5)


def test_a_mostly_missing_column_is_named(frame, either):
    frame.iloc[:300, 2] = np.nan
    with pytest.warns(MissingDataWarning, match="missing in column 'c' than"):
        either.fit(frame)


def test_upsampled_data_warns(frame):
    with pytest.warns(MissingDataWarning, match="two rows running"):
        GraphicalInteractionVAR().fit(frame.asfreq("12h"))


def test_em_that_stops_short_warns(frame, monkeypatch):
    monkeypatch.setattr(em, "MAX_ROUNDS", 2)
    frame.iloc[::3, 1] = np.nan
    with warns("convergence.missing", "'b'"):
        assert not GraphicalInteractionVAR().fit(frame).converged_


def test_collinearity_shows_through_missing_cells(frame, either):
    X = frame.assign(e=frame["a"] * 10)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.05)
    with pytest.warns(CollinearityWarning, match="columns 'a', 'e':"):
        assert np.isfinite(either.fit(X).forecast(2)).all(axis=None)


def test_recordings_have_their_own_tapers_and_one_mean():
    rng, lengths = np.random.default_rng(0), [90, 3, 41, 1, 65]
    X = oracles.mixed_series(200, 3, rng)
    model = GraphicalInteractionVAR(3, taper=0.4).fit(X, groups=np.repeat(list("vwxyz"), lengths))
    recordings = np.split(X, np.cumsum(lengths)[:-1])
    assert_allclose(model.location_, X.mean(axis=0))
    h = np.concatenate([oracles.taper(length, 0.4) for length in lengths])
    assert model.effective_rows_ == pytest.approx((h**2).sum() ** 2 / (h**4).sum())
    assert_allclose(model.forecast(2), model.forecast(2, recordings[-1]))


def test_recordings_at_different_levels_warn(frame, either):
    groups = np.arange(400) // 100
    either.fit(frame, groups=groups)
    frame[["a", "d"]] += 2.0 * (groups % 2)[:, None]
    with pytest.warns(RecordingMeansWarning, match="columns 'a', 'd'.*false edges"):
        either.fit(frame, groups=groups)
    either.fit(frame - frame.groupby(groups).transform("mean"), groups=groups)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.zeros(5), "one label for each of the 400 rows"),
        (np.arange(400) % 2, "recording 0 are not together.*row 2"),
        ([1.0] * 399 + [np.nan], "no label at row 399"),
        (["s"] * 399 + [None], "no label at row 399"),
        (np.arange(400), "longest recording has 1 row"),
    ],
)
def test_bad_groups(frame, groups, message):
    for model in (GraphicalInteractionVAR(), GISelector(orders=[1])):
        with pytest.raises(ValueError, match=message):
            model.fit(frame, groups=groups)
