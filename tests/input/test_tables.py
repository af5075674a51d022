"""Columns and containers as users have them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from messages import warns
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from gi_sklearn import GISelector, GraphicalInteractionVAR
from gi_sklearn.datasets import make_graphical_var
from gi_sklearn.exceptions import CollinearityWarning, NonStationaryWarning, SearchWarning


def winner(fitted):
    return getattr(fitted, "best_estimator_", fitted)


@pytest.mark.parametrize(
    ("value", "fault"), [(0.1, "constant"), (0, "constant"), (np.nan, "empty.*")]
)
def test_a_useless_column_is_named_alone(frame, either, value, fault):
    with pytest.raises(ValueError, match=f"is {fault} in column 'b'\\. Drop"):
        either.fit(frame.assign(b=value))
    with pytest.raises(ValueError, match="in column 1\\."):
        either.fit(frame.assign(b=value).to_numpy())


def test_a_column_that_is_flat_only_at_first_is_fine(frame):
    frame.iloc[:80, 1] = 1.0
    assert GraphicalInteractionVAR().fit(frame).converged_


@pytest.mark.parametrize(("value", "fault"), [(-np.inf, "infinity"), (1e300, r"1e\+300")])
def test_infinity_is_refused_with_its_place(frame, either, value, fault):
    either.fit(frame)
    frame.iloc[3, 0], frame.iloc[7, 2] = np.nan, value
    for method in (either.fit, either.predict, either.score, either.residuals):
        with pytest.raises(ValueError, match=f"{fault} in column 'c' at row 7"):
            method(frame)


COLLINEAR = {
    "multiple": (lambda X: X.assign(e=10 * X["a"]), "ae"),
    "sum": (lambda X: X.assign(e=X["a"] + X["c"]), "ace"),
    "sum in float32": (lambda X: X.assign(e=X["a"] + X["c"]).astype("float32"), "ace"),
    "average reference": (lambda X: X.sub(X.mean(axis=1), axis=0), "abcd"),
}


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OrderLimitWarning")
@pytest.mark.parametrize("kind", COLLINEAR)
def test_collinear_columns(frame, either, kind):
    make, culprits = COLLINEAR[kind]
    X, forecasts = make(frame), []
    for columns in (X.columns, X.columns[::-1]):
        with pytest.warns(CollinearityWarning) as caught:
            either.fit(X[columns])
        assert len(caught) == 1
        assert {x for x in X.columns if repr(x) in str(caught[0].message)} == set(culprits)
        assert winner(either).shrinkage_ == 1e-7
        assert winner(either).converged_
        forecasts.append(either.forecast(2)[X.columns])
    assert_allclose(*forecasts, atol=1e-4)


def test_enough_shrinkage_needs_no_warning(frame):
    model = GraphicalInteractionVAR(shrinkage=0.01).fit(frame.assign(e=frame["a"]))
    assert model.shrinkage_ == 0.01


def test_a_lagged_copy_is_collinear_too(frame):
    X, _, _ = make_graphical_var(50_000, 2, random_state=0)
    X = np.column_stack([X[1:], X[:-1, 0]])
    with warns("collinear.redundant", "0, 2"):
        assert GraphicalInteractionVAR(taper=1).fit(X).converged_


def reread(frame, edit=str, **options):
    return pd.read_csv(io.StringIO(edit(frame.to_csv(index=False, **options))), sep=";")


BADLY_READ = {
    "dates": (lambda X: X.reset_index(), "'day'.*set_index"),
    "date text": (
        lambda X: X.assign(t=X.index.strftime("%d.%m.%Y")),
        "'t'.*set_index",
    ),
    "periods": (lambda X: X.assign(t=X.index.to_period()), "'t'.*set_index"),
    "text": (lambda X: X.assign(site="north"), "'north'.*'site'"),
    "category": (lambda X: X.assign(s=pd.Categorical([1, 2] * 200)), "'s'.*groups"),
    "percent": (lambda X: X.assign(a=X.a.map("{:.1f}%".format)), "'a'.*str.replace"),
    "dollars": (lambda X: X.assign(a=X.a.map("${:,.1f}".format)), "'a'.*str.replace"),
    "commas": (lambda X: reread(X, sep=";", decimal=","), "'a'.*decimal=','"),
    "units row": (
        lambda X: reread(X, lambda text: text.replace("\n", "\nppm;ppm;K;K\n", 1), sep=";"),
        "'ppm'.*'a', 'b', 'c', 'd'.*skiprows",
    ),
    "separator": (lambda X: reread(X, sep="\t"), "sep="),
    "comma separator": (lambda X: reread(X), "sep="),
    "marker": (
        lambda X: X.assign(b=X["b"].astype(object).mask(np.arange(400) % 50 == 9, "n.a.")),
        "'n.a.'.*'b'.*na_values",
    ),
    "marker in the first row": (
        lambda X: X.assign(b=X["b"].astype(object).mask(np.arange(400) == 0, "#DIV/0!")),
        "#DIV/0!.*'b'.*na_values",
    ),
    "polars categories": (
        lambda X: pl.DataFrame({"s": ["1", "2"] * 200, "a": X["a"].to_numpy()}).cast(
            {"s": pl.Categorical}
        ),
        "'s'.*groups",
    ),
    "polars enum": (
        lambda X: pl.DataFrame({"s": ["1", "2"] * 200}).cast(pl.Enum(["1", "2"])),
        "'s'.*groups",
    ),
    "pyarrow categories": (
        lambda X: pa.table({"s": pa.array([1, 2] * 200).dictionary_encode()}),
        "'s'.*groups",
    ),
    "pyarrow dates": (lambda X: pa.table(X.reset_index()), "'day'.*dates"),
    "polars dates": (
        lambda X: pl.DataFrame({"t": X.index.to_numpy(), "a": X["a"].to_numpy()}),
        "'t'.*dates",
    ),
    "polars text": (
        lambda X: pl.DataFrame({"s": ["x"] * 400, "a": X["a"].to_numpy()}),
        "'s'.*groups",
    ),
    "array": (lambda X: X.assign(site="north").to_numpy(), "'north' in column 4"),
    "all in the index": (lambda X: reread(X, sep="\t").set_index("a\tb\tc\td"), "no columns.*sep="),
    "same name": (lambda X: X.rename(columns={"b": "a"}), "several columns named 'a'"),
}


@pytest.mark.parametrize("kind", BADLY_READ)
def test_badly_read_files_get_their_cause(frame, either, kind):
    make, message = BADLY_READ[kind]
    with pytest.raises(ValueError, match=message):
        either.fit(make(frame))


def test_a_path_is_not_read(either):
    with pytest.raises(TypeError, match="read_csv"):
        either.fit("data.csv")


def read_only(X):
    values = X.to_numpy().copy()
    values.flags.writeable = False
    return values


CONTAINERS = {
    "nullable float": lambda X: X.astype("Float64"),
    "nullable integer": lambda X: X.astype("Int64"),
    "float32": lambda X: X.astype("float32"),
    "object": lambda X: X.astype("Int64").astype(object),
    "polars": lambda X: pl.DataFrame(X.to_dict("list")).fill_nan(None).cast(pl.Int32),
    "pyarrow": lambda X: pa.table(X.astype("Int64").reset_index(drop=True)),
    "object array": lambda X: X.astype("Int64").to_numpy(dtype=object),
    "read-only": read_only,
    "fortran": lambda X: np.asfortranarray(X),
    "masked": lambda X: np.ma.masked_equal(X.fillna(-999).to_numpy(dtype=int), -999),
    "lists": lambda X: X.astype(object).where(X.notna(), None).to_numpy().tolist(),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_float64_result(frame, either, kind, gaps):
    X = (frame * 100).round()
    if gaps:
        X.iloc[5, 1] = np.nan
    reference, given = clone(either).fit(X), CONTAINERS[kind](X)
    either.fit(given)
    assert either.bic_ == pytest.approx(reference.bic_, abs=1e-8)
    assert_allclose(either.predict(given), reference.predict(X), atol=1e-9)
    assert repr(given) == repr(CONTAINERS[kind](X))


def test_the_input_is_never_changed_or_kept(frame, either):
    X = frame.to_numpy().copy()
    X[5, 1] = np.nan
    before = X.copy()
    either.fit(X).predict(X), either.score(X), either.residuals(X)
    assert_array_equal(X, before)
    forecast = either.forecast(2)
    X[:] = 0
    assert_array_equal(either.forecast(2), forecast)


def test_polars_keeps_its_names(frame, either):
    either.fit(pl.DataFrame(frame.to_dict("list")))
    assert ("a", "b") in either.edges_
    assert isinstance(either.forecast(2), pl.DataFrame)
    assert either.forecast(2).columns == list("abcd")
    with pytest.raises(ValueError, match="same order as they were in fit"):
        either.predict(pl.DataFrame(frame[list("badc")].to_dict("list")))


def test_reordered_columns_get_scikit_learns_error(frame, either):
    with pytest.raises(ValueError, match="same order as they were in fit"):
        either.fit(frame).predict(frame[list("badc")])
    with pytest.raises(ValueError, match="same order as they were in fit"):
        either.forecast(1, frame[list("badc")])


def test_too_few_rows_states_the_largest_order():
    X = np.random.default_rng(0).standard_normal((70, 9))
    with pytest.raises(ValueError, match="70 rows.*largest order it supports is 6"):
        GraphicalInteractionVAR(7).fit(X)
    with pytest.raises(ValueError, match="largest order it supports is 2"):
        GISelector(orders=[7], graphs=[None]).fit(X)
    for allowed in ({"order": 6}, {"order": 7, "graph": []}, {"order": 7, "shrinkage": 0.1}):
        assert GraphicalInteractionVAR(**allowed).fit(X).converged_


@pytest.mark.parametrize("n_rows", [400, 5000])
def test_transposed_data_is_refused(either, n_rows):
    X = np.random.default_rng(0).standard_normal((5, n_rows))
    with pytest.raises(ValueError, match="transpose"):
        either.fit(X)


def test_search_among_more_series_than_rows_warns():
    X = np.random.default_rng(0).standard_normal((20, 24))
    with pytest.warns(SearchWarning, match="more series"):
        assert len(GISelector(orders=[0], criterion="ebic").fit(X).edges_) < 10


@pytest.mark.parametrize("kind", ["one series", "white noise"])
@pytest.mark.parametrize("n_history", [1, 300])
def test_every_method_works_on_the_simplest_cases(frame, either, kind, n_history):
    noise = np.random.default_rng(0).standard_normal((400, 3))
    X = frame[["a"]].to_numpy() if kind == "one series" else noise
    either.fit(X)
    history, d = X[:n_history], X.shape[1]
    lower, upper = either.forecast_interval(3, history)
    assert (lower < either.forecast(3, history)).all()
    assert upper.shape == (3, d)
    assert either.predict(history).shape == either.residuals(history).shape == (n_history, d)
    assert np.isfinite(either.score(history))
    if kind == "white noise" and isinstance(either, GISelector):
        assert (either.order_, either.edges_) == (0, [])
        assert_allclose(either.forecast(1)[0], X.mean(axis=0))


def autoregression(root, n_rows, seed):
    X = np.random.default_rng(seed).standard_normal((n_rows, 3))
    for t in range(1, n_rows):
        X[t] += root * X[t - 1]
    return X


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize("n_rows", [100, 600, 5000])
@pytest.mark.parametrize("kind", ["walk", "trend", "shared walk", "explosive"])
def test_nonstationary_data_warns(either, kind, n_rows):
    noise = autoregression(0, n_rows, 1)
    X = {
        "walk": lambda: autoregression(1, n_rows, 0),
        "trend": lambda: noise + np.linspace(0, 6, n_rows)[:, None],
        "shared walk": lambda: noise + autoregression(1, n_rows, 0)[:, :1],
        "explosive": lambda: autoregression(1.03, n_rows, 0),
    }[kind]()
    with pytest.warns(NonStationaryWarning):
        assert np.isfinite(either.fit(X).forecast(5)).all()


@pytest.mark.parametrize(("root", "n_rows"), [(0.5, 60), (0.8, 300), (0.95, 2000), (0.99, 9000)])
@pytest.mark.parametrize("seed", range(5))
def test_persistent_data_does_not_warn(root, n_rows, seed):
    model = GraphicalInteractionVAR().fit(autoregression(root, n_rows, seed))
    assert model.coef_[0].diagonal().mean() == pytest.approx(root, abs=2 / n_rows**0.5)
