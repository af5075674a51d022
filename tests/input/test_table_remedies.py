"""The code in a message about a table runs on that table, and odd numbers leak no warning."""

import io
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.utils import Bunch

from gi_sklearn import AdjustedGI, GIConnectivity, GISelector, GraphicalInteractionVAR, inference
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._input.tables import to_floats
from gi_sklearn.exceptions import ArgumentWarning, GIWarning
from gi_sklearn.metrics import neg_forecast_mse

RNG = np.random.default_rng(0)
VALUES = RNG.standard_normal((300, 2))
FRAME = pd.DataFrame(VALUES, columns=["a", "b"])
LIBRARIES = {
    "pandas": lambda x: x,
    "polars": pl.from_pandas,
    "pyarrow": lambda x: pa.Table.from_pandas(x, preserve_index=False),
    "array": lambda x: x.to_numpy(),
}
libraries = pytest.mark.parametrize("library", LIBRARIES)
in_lists = pytest.mark.parametrize("listed", [False, True])


def passed(table, library, listed):
    make = LIBRARIES[library]
    return [make(table[:100]), make(table[100:])] if listed else make(table)


def complaint(X, model=None):
    with pytest.raises((TypeError, ValueError, ArgumentWarning)) as caught:
        (model or GraphicalInteractionVAR()).fit(X)
    return str(caught.value)


def run(pattern, message, X):
    code = re.search(pattern + r" (.*?)(?:\.$|\. [A-Z]|, and | with groups)", message)[1]
    return eval(code, {"X": X, "np": np, "pd": pd})


@libraries
@in_lists
@pytest.mark.parametrize("text", [False, True])
def test_a_column_of_dates(library, listed, text):
    days = pd.date_range("2024", periods=300)
    X = passed(FRAME.assign(day=days.astype(str) if text else days), library, listed)
    mended = read_recordings(run("(?:index|it) with", complaint(X), X))
    assert_array_equal(mended.values, VALUES)
    assert mended.time.last == (None if library == "array" else days[-1])


@libraries
@in_lists
@pytest.mark.parametrize("dtype", [str, "category"])
@pytest.mark.parametrize("named", [False, True])
def test_categories_become_covariates(library, listed, dtype, named):
    sky = np.append(RNG.choice(["rain", "sun"], 100), RNG.choice(["fog", "rain", "sun"], 200))
    table = FRAME.assign(a=FRAME["a"] + 5 * (sky == "sun"), sky=pd.Series(sky, dtype=dtype))
    X = passed(table, library, listed)
    message = complaint(X, AdjustedGI(exog=[2 if library == "array" else "sky"] if named else None))
    exog = eval(re.search(r"(?:put |exog=)(\[.*?\])", message)[1])
    mended = run("dummies with", message, X)
    model = AdjustedGI(GraphicalInteractionVAR(0), exog=exog).fit(mended)
    assert len(exog) == 2
    assert model.estimator_.noise_covariance_[0, 0] == pytest.approx(1, abs=0.2)


@libraries
@pytest.mark.parametrize("together", [False, True])
def test_labels_become_groups(library, together):
    who = np.repeat(["s", "t"], 150) if together else np.tile(["s", "t"], 150)
    X = passed(FRAME.assign(who=who), library, False)
    message = complaint(X)
    X = X if together else run("X =", message, X)
    groups = eval(re.search(r"groups=(.*)\.$", message)[1], {"X": X, "np": np})
    mended = read_recordings(run("pass", message, X), groups)
    assert_array_equal(mended.last_recording, VALUES[who == "t"])


@libraries
@in_lists
def test_useless_text_is_dropped(library, listed):
    for text in ("north", [f"row {k}" for k in range(300)]):
        X = passed(FRAME.assign(note=text), library, listed)
        assert_array_equal(read_recordings(run("it with", complaint(X), X)).values, VALUES)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("written", [{"sep": "\t"}, {"decimal": ","}, {"na_rep": "?"}])
def test_the_readers_options_are_its_own(read, written):
    table = FRAME.mask(FRAME > 1)
    text = table.to_csv(index=False, **written)
    option = re.search(r"\w+=('.*?'|\[.*?\]|True)", complaint(read(io.StringIO(text))))[0]
    assert_allclose(to_floats(read(io.StringIO(text), **eval(f"dict({option})")), 1), table)


class Raw:
    ch_names = ("a", "b")

    def get_data(self):
        return VALUES.T


class Epochs(Raw):
    events = np.zeros((3, 3))

    def get_data(self):
        return VALUES.reshape(3, 100, 2).transpose(0, 2, 1)

    def __iter__(self):
        return self

    def __next__(self):
        raise StopIteration


LAZY = pl.from_pandas(FRAME).lazy()
CONTAINERS = {
    "raw": Raw(),
    "raws": [Raw()],
    "epochs": Epochs(),
    "several epochs": [Epochs()],
    "lazy": LAZY,
    "several lazy": [LAZY.head(100), LAZY.tail(200)],
    "dataset": pyarrow.dataset.dataset(pa.table(FRAME)),
    "columns": FRAME.to_dict("list"),
    "recordings": {0: FRAME[:100], 1: FRAME[100:]},
    "bunch": Bunch(data=VALUES, feature_names=["a", "b"]),
    "groupby": FRAME.groupby(np.arange(300) // 100),
    "polars groupby": pl.from_pandas(FRAME).group_by(pl.int_range(300) // 100, maintain_order=True),
    "records": FRAME.to_records(index=False),
    "list": VALUES[:, 0].tolist(),
    "arrow array": pa.array(VALUES[:, 0]),
    "mixed kinds": [FRAME[:100], pl.from_pandas(FRAME[100:])],
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers_are_opened(kind):
    X = CONTAINERS[kind]
    values = read_recordings(run("[Pp]ass", complaint(X), X)).values
    assert_array_equal(values, VALUES[:, : values.shape[1]])


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_recordings_are_put_in_one_order(library):
    X = [LIBRARIES[library](x) for x in (FRAME[:100], FRAME[100:][["b", "a"]])]
    assert_array_equal(read_recordings(run("order with", complaint(X), X)).values, VALUES)
    model = GraphicalInteractionVAR().fit(X[0])
    with pytest.raises(ValueError, match="order with") as error:
        model.predict(X[::-1])
    code = str(error.value).partition("order with ")[2][:-1]
    mended = eval(code, {"X": X[::-1], "training_data": X[0]})
    assert_allclose(model.predict(mended)[0], model.predict(mended[0]))


@libraries
@pytest.mark.parametrize("shape", [(1, 3, 2100), (2, 3, 2100), (9, 3, 30)])
def test_transposed_tables_are_turned(library, shape):
    block = RNG.standard_normal(shape)
    X = [LIBRARIES[library](pd.DataFrame(x)) for x in block]
    X = X[0] if len(X) == 1 else X
    assert_array_equal(read_recordings(run("pass", complaint(X), X)).last_recording, block[-1].T)


def test_epochs_are_told_from_short_wide_trials():
    noise = RNG.standard_normal((50, 32, 64))
    smooth = lfilter([1], [1, -0.8], noise)
    for epochs in (noise, smooth, smooth[..., :40]):
        with pytest.warns(ArgumentWarning, match="as in MNE"):
            read_recordings(list(epochs))
    for trials in (
        list(lfilter([1], [1, -0.3], noise, axis=1)),
        list(noise + RNG.standard_normal(64)),
        list(noise[..., :40]),
        [noise[0, :30], *noise],
        [pd.DataFrame(x).add_prefix("item ") for x in noise],
    ):
        assert read_recordings(trials).n_series >= 40
    for X in (noise, list(noise), noise[..., :40]):
        code = re.search(r"stands, pass (.*)\.", complaint(X))[1].replace(" with", ",")
        assert len(eval(f"read_recordings({code})").bounds) == 51


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
def test_groups_are_advised_only_where_they_are_taken_and_lose_no_labels():
    trials = np.random.default_rng(0).standard_normal((3, 5, 30))
    with pytest.warns(ArgumentWarning, match="ignore this warning"):
        read_recordings([pd.DataFrame(x, columns=range(1, 31)) for x in trials])
    model = GIConnectivity(GraphicalInteractionVAR(0, shrinkage=0.1))
    with pytest.raises(ValueError, match=r"pass list\(X\)"):
        model.fit(trials)
    with pytest.warns(ArgumentWarning, match="ignore this warning"):
        assert model.fit(list(trials)).n_features_in_ == 30
    assert "groups=" in complaint(trials)


@pytest.mark.parametrize("dtype", [pl.Int128, pl.UInt64, pl.Decimal(20, 2), pl.Float32])
def test_every_number_of_polars_is_read(dtype):
    X = pl.DataFrame({"a": [1, None, 3], "b": [4, 5, 6]}).cast(dtype)
    assert_array_equal(read_recordings(X).values, [[1, 4], [np.nan, 5], [3, 6]])


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
@pytest.mark.parametrize("dtype", [pl.List(int), pl.Array(int, 1), pl.Struct({"k": int})])
def test_nested_columns_are_named(library, dtype):
    cell = {"k": 1} if dtype == pl.Struct else [1]
    X = pl.from_pandas(FRAME).with_columns(n=pl.Series([cell] * 300, dtype=dtype))
    X = X if library == "polars" else X.to_arrow()
    assert_array_equal(read_recordings(run("several.*it with", complaint(X), X)).values, VALUES)


def signalling(dtype="f8"):
    X = VALUES.astype(dtype)
    X.view(dtype.replace("f", "u"))[::37, 1] = {
        "f8": 0x7FF00000000007A2,
        "f4": 0x7F8007A2,
        "f2": 0x7C01,
    }[dtype]
    X.flags.writeable = False
    return X


ODD = {
    "signalling": signalling(),
    "in float32": signalling("f4"),
    "in float16": signalling("f2"),
    "in pandas": pd.DataFrame({"a": VALUES[:, 0], "b": signalling("f4")[:, 1]}),
    "in polars": pl.DataFrame(signalling()),
    "in a list": [signalling(), signalling()],
    "in objects": signalling().astype(object),
    "masked": np.ma.masked_where(VALUES > 2, signalling("f4")),
    "masked rows": list(np.ma.masked_greater(VALUES, 2)),
    "large float16": (VALUES * 1e4).astype("f2"),
    "large float32": (VALUES * 1e37).astype("f4"),
    "large integers": (VALUES * 1e18).astype("i8"),
    "huge integers": np.array([[10**400, 1]] * 300),
    "huge long doubles": np.full((300, 2), np.finfo(np.longdouble).max),
    "empty column": FRAME.assign(b=np.nan),
}


@pytest.mark.parametrize("kind", ODD)
def test_odd_numbers_leak_no_warning(kind):
    X, refused = ODD[kind], kind.startswith(("huge", "empty"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", GIWarning)
        for model in (GISelector(orders=[1]), AdjustedGI(GraphicalInteractionVAR(), trend=1)):
            if refused:
                with pytest.raises(ValueError, match="column"):
                    model.fit(X)
                model.fit(FRAME if kind == "empty column" else VALUES)
            with suppress(*[ValueError] * refused):
                model = model if refused else model.fit(X)
                model.predict(X), model.residuals(X), model.forecast_interval(2, X)
                assert np.isfinite([model.score(X), neg_forecast_mse(model, X)]).all()
                inference.whiteness_test(model, X)
        if kind == "in a list":
            assert np.isfinite(GIConnectivity().fit_transform(X)).all()


def test_only_a_signalling_nan_costs_a_copy():
    gappy = np.where(VALUES > 2, np.nan, VALUES)
    assert all(read_recordings(X).values is X for X in (VALUES, gappy))
    assert np.isnan(read_recordings(ODD["masked rows"]).values).sum() == (VALUES > 2).sum()
    with pytest.raises(ValueError, match="infinity"):
        read_recordings(np.vstack([[np.inf, 0], signalling()]))
