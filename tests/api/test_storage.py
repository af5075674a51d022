"""Refits, pickles and the version."""

import copy
import io
import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gi_sklearn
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
)
from gi_sklearn._base import estimator as _base
from gi_sklearn._base.inner_model import fit_result, warnings_of
from gi_sklearn.datasets import load_us_macro, make_graphical_var
from gi_sklearn.exceptions import GIWarning, NonStationaryWarning

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_refit_leaves_earlier_results_untouched(frame, either):
    model = getattr(either.fit(frame), "best_estimator_", either)
    held = (model.coef_, model.graph_, model.process_.coef, model.edges_)
    copies = copy.deepcopy(held)
    either.fit(frame.to_numpy()[:200, :3])
    for now, before in zip(held, copies, strict=True):
        assert_array_equal(now, before)
    assert not hasattr(either, "feature_names_in_")


@pytest.mark.parametrize("fault", ["early", "late"])
def test_a_failed_fit_changes_nothing(frame, either, fault):
    bad = frame.assign(z=1.0) if fault == "early" else frame.cumsum().add_prefix("total ")
    for _ in ("unfitted", "fitted"):
        before = pickle.dumps(either)
        with pytest.raises((ValueError, NonStationaryWarning)):  # Warnings are errors here.
            either.fit(bad)
        assert pickle.dumps(either) == before
        either.fit(frame)


def test_a_numerical_breakdown_becomes_a_clear_error(frame, monkeypatch):
    def broken(*arguments, **options):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr("gi_sklearn._solvers.estimate.solve_newton", broken)
    with pytest.raises(ValueError, match="too near singular.*shrinkage") as caught:
        GraphicalInteractionVAR().fit(frame)
    assert caught.type is ValueError


def test_round_trip(frame, either, tmp_path):
    frame.iloc[-1, 0] = np.nan
    joblib.dump(either.fit(frame), tmp_path / "model")
    for loaded in (pickle.loads(pickle.dumps(either)), joblib.load(tmp_path / "model", "r")):
        assert_array_equal(loaded.predict(frame), either.predict(frame))
        pd.testing.assert_frame_equal(loaded.forecast(3), either.forecast(3))


def test_size_does_not_grow_with_the_rows(either):
    sizes = []
    for n_rows in (2_000, 50_000):
        X, _, _ = make_graphical_var(n_rows, 4, random_state=0)
        X = pd.DataFrame(X, pd.date_range("2000", periods=n_rows, freq="h"), list("abcd"))
        sizes.append(len(pickle.dumps(either.fit(X, groups=np.arange(n_rows) // 500))))
    assert sizes[1] < sizes[0] + 200 < 15_000


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_format_1_opens_whole():
    """The file holds `stored`, made as `fresh` is here, and must never be remade."""
    stored = pickle.loads((FIXTURES / "format_1.pickle").read_bytes())
    X = load_us_macro(as_frame=True).data
    X.iloc[-1, 0] = np.nan
    for loaded in stored:
        fresh = type(loaded)(**loaded.get_params(deep=False)).fit(X)
        assert set(vars(loaded)) == set(vars(fresh))
        assert loaded.edges_ == fresh.edges_
        assert loaded.edge_lags_ == fresh.edge_lags_
        assert len(inference.granger_tests(loaded)["df"]) == 2 * len(loaded.edges_)
        assert_allclose(loaded.predict(X), fresh.predict(X), atol=1e-4)
        for old, new in zip(loaded.forecast_interval(2), fresh.forecast_interval(2), strict=True):
            pd.testing.assert_frame_equal(old, new, atol=1e-4)
        assert "gdp -- investment" in str(inference.summary(loaded))
    assert stored[0].bic_ == pytest.approx(-524.8593, abs=1e-3)
    assert inference.criterion_by_order(stored[1])["order"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "kind", [GraphicalInteractionVAR, GISelector, AdjustedGI, AutoGI, GIConnectivity]
)
def test_a_newer_format_is_refused_with_the_version_that_wrote_it(kind, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_base, "__version__", "7.1.0")
        same_format = pickle.dumps(kind())
        patch.setattr(_base, "FORMAT_VERSION", 99)
        newer_format = pickle.dumps(kind())
    assert vars(pickle.loads(same_format)) == vars(kind())
    with pytest.raises(ValueError, match="by gi_sklearn 7.1.0 in format 99.*Upgrade.* to 7.1.0"):
        pickle.loads(newer_format)


def test_the_citation_has_the_packages_version():
    lines = (FIXTURES.parents[1] / "CITATION.cff").read_text("utf-8").splitlines()
    assert f"version: {gi_sklearn.__version__}" in lines


def format_2_fits():
    """Return the estimators of format_2.pickle, which must never be remade, each with its data."""
    X, levels = (load_us_macro(levels=x, as_frame=True).data for x in (False, True))
    halves, lags = [X[:100], X[100:]], {("gdp", "investment"): [0, 1]}
    dollars = ["gdp", "consumption", "investment", "income"]
    return [
        (GraphicalInteractionVAR(2, graph=lags, cross_shrinkage=0.1), halves),
        (GISelector(orders=[0, 1, 2, 3], select_lags=True), X),
        (AdjustedGI(GraphicalInteractionVAR(), log=dollars, difference=1), levels),
        (GIConnectivity(GraphicalInteractionVAR()), halves),
    ]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_format_2_opens_whole():
    stored = pickle.loads((FIXTURES / "format_2.pickle").read_bytes())
    for loaded, (fresh, X) in zip(stored, format_2_fits(), strict=True):
        assert set(vars(loaded)) == set(vars(fresh.fit(X)))
        assert loaded.edge_lags_ == fresh.edge_lags_
        if isinstance(fresh, GIConnectivity):
            assert_allclose(loaded.transform(X), fresh.transform(X), atol=1e-4)
        else:
            assert_allclose(loaded.forecast_interval(2), fresh.forecast_interval(2), atol=1e-3)
    assert inference.criterion_by_order(stored[1])["order"].tolist() == [0, 1, 2, 3]


def test_a_pickle_names_only_public_classes(frame):
    frame.iloc[200, 0] = 40
    with pytest.warns(GIWarning):  # An outlier, and order 0 leaves autocorrelated residuals.
        selector = GISelector(orders=[0]).fit(frame)
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] if module.startswith("gi_sklearn._") else [])
            return super().find_class(module, name)

    loaded = Recorder(io.BytesIO(pickle.dumps(selector))).load()
    assert named == {"GISelector", "GraphicalInteractionVAR", "VARProcess"}
    before, after = fit_result(selector), fit_result(loaded)
    assert warnings_of(loaded) == warnings_of(selector) != []
    assert after.residual_faults[0].factor == before.residual_faults[0].factor


def test_changing_the_rows_after_a_fit_changes_no_test():
    X = np.random.default_rng(0).normal(size=(400, 3)) * np.repeat([4, 1], [100, 300])[:, None]
    asked, unasked = (GraphicalInteractionVAR().fit(X) for _ in range(2))
    expected = inference.edge_tests(asked)["statistic"]
    assert not np.allclose(expected, inference.edge_tests(asked, cov_type="classical")["statistic"])
    X[:] = 0
    assert_array_equal(inference.edge_tests(unasked)["statistic"], expected)


def format_3_fits():
    """Return the estimators of format_3.pickle, which must never be remade, each with its data."""
    X, levels = (load_us_macro(levels=x, as_frame=True).data for x in (False, True))
    robust = GraphicalInteractionVAR(noise="robust")
    return [
        (GISelector(robust, orders=[0, 1, 2, 3], penalty=2, max_edges=4), X),
        (AdjustedGI(robust, log={"gdp": 1}, difference=1, seasons=["year"]), levels),
        (AutoGI(2, log=None, difference=1), levels.iloc[:, :3]),
    ]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_format_3_opens_whole():
    stored = pickle.loads((FIXTURES / "format_3.pickle").read_bytes())
    answers = json.loads(
        (FIXTURES / "format_3_answers.json").read_text()
    )  # As its writer gave them.
    for loaded, (fresh, X), expected in zip(stored, format_3_fits(), answers, strict=True):
        assert set(vars(loaded)) == set(vars(fresh.fit(X)))
        # Robust intervals are simulated, about the same centre.
        found, written = np.array(loaded.forecast_interval(2)), np.array(expected["interval"])
        assert (abs(found - written) < [[0.01], [0.07]] * np.diff(written, axis=0)).all()
        bent = np.arange(found.shape[2]) == (0 if isinstance(fresh, AdjustedGI) else -1)
        centre = np.asarray(loaded.forecast(2))
        assert_allclose(centre[:, ~bent], written.mean(axis=0)[:, ~bent], rtol=1e-9)
        assert_allclose(inference.edge_tests(loaded)["p_value"], expected["p"], atol=0.01)
        assert "Edges" in str(inference.summary(loaded))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_format_3_keeps_the_correction_for_centring():
    """The file holds a fit with ``per_recording``, and the answers that its writer gave."""
    loaded, forecast, errors = pickle.loads((FIXTURES / "format_3_centred.pickle").read_bytes())
    assert_allclose(loaded.forecast(2, load_us_macro().data[120:160, :3]), forecast, rtol=1e-9)
    assert_allclose(inference.standard_errors(loaded).coef, errors, rtol=1e-6)


def format_4_fits():
    """Return the estimators of format_4.pickle, which must never be remade, each with its data."""
    X, levels = (load_us_macro(levels=x, as_frame=True).data.iloc[:, :3] for x in (False, True))
    parts = [X[start : start + 40] for start in range(0, 200, 40)]
    return [
        (GISelector(GraphicalInteractionVAR(noise="robust"), orders=[0, 1]), X),
        (AdjustedGI(DirectedVAR(2, prior="minnesota"), log=True, bounds=(0, None)), levels),
        (AutoGI(2), levels),
        (GIMonitor(window=3), X),
        (MultilevelVAR(), parts),
        (GIConnectivity(AdjustedGI(per_recording="center")), parts),
    ]


def answers_of(model, X):
    calls = {"forecast": 2, "forecast_interval": 2, "blame": X[-9:], "transform": X}
    found = (getattr(model, name)(x) for name, x in calls.items() if hasattr(model, name))
    return np.concatenate([np.ravel(x) for x in found])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_format_4_opens_whole():
    stored = pickle.loads((FIXTURES / "format_4.pickle").read_bytes())
    for (loaded, written), (fresh, X) in zip(stored, format_4_fits(), strict=True):
        assert set(vars(loaded)) == set(vars(fresh.fit(X)))
        assert_allclose(answers_of(loaded, X), written, rtol=1e-7, atol=1e-9)
