"""What is no table of numbers is refused with its cause, and odd numbers leak no warning."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_array_equal
from sklearn.utils import Bunch

from gi_sklearn import AdjustedGI, GIConnectivity, GISelector, GraphicalInteractionVAR, inference
from gi_sklearn._input.recordings import read_recordings
from gi_sklearn._input.tables import container_remedy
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


@libraries
@in_lists
@pytest.mark.parametrize(
    ("column", "remedy"),
    [
        (pd.date_range("2024", periods=300), "set_index"),
        (pd.date_range("2024", periods=300).astype(str), "set_index"),
        (["rain", "sun"] * 150, "get_dummies"),
        (pd.Categorical(["s", "t"] * 150), "groups"),
    ],
)
def test_a_column_of_dates_or_labels_is_named(column, remedy, library, listed):
    message = complaint(passed(FRAME.assign(odd=column), library, listed))
    assert ("column 2" if library == "array" else "'odd'") in message
    assert remedy in message


class Dataset(dict):
    """Like xarray's, a mapping of variables that can make a frame of them."""

    def to_dataframe(self):
        return pd.DataFrame(dict(self))


LAZY = pl.from_pandas(FRAME).lazy()
CONTAINERS = {
    "lazy": LAZY,
    "xarray": Dataset(FRAME),
    "dataset": pyarrow.dataset.dataset(pa.table(FRAME)),
    "columns": FRAME.to_dict("list"),
    "recordings": {0: FRAME[:100], 1: FRAME[100:]},
    "bunch": Bunch(data=VALUES, feature_names=["a", "b"]),
    "groupby": FRAME.groupby(np.arange(300) // 100),
    "polars groupby": pl.from_pandas(FRAME).group_by(pl.int_range(300) // 100, maintain_order=True),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers_are_opened(kind):
    X = CONTAINERS[kind]
    call = container_remedy(X)
    assert call in complaint(X)
    values = read_recordings(eval(call, {"X": X, "pd": pd})).values
    assert_array_equal(values, VALUES[:, : values.shape[1]])


def test_a_record_batch_keeps_its_names():
    model = GraphicalInteractionVAR(graph=[("a", "b")]).fit(pa.RecordBatch.from_pandas(FRAME))
    assert model.edges_ == [("a", "b")]


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_recordings_must_have_one_order_of_columns(library):
    X = [LIBRARIES[library](x) for x in (FRAME[:100], FRAME[100:][["b", "a"]])]
    assert "recording 1" in complaint(X)


def test_epochs_are_told_from_short_wide_trials():
    noise = RNG.standard_normal((50, 32, 64))
    with pytest.warns(ArgumentWarning):
        read_recordings(list(noise))
    with pytest.raises(ValueError, match="MNE"):
        read_recordings(noise, fitting=True)
    for trials in ([noise[0, :30], *noise], [pd.DataFrame(x).add_prefix("item ") for x in noise]):
        assert read_recordings(trials).n_series == 64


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
    assert "'n'" in complaint(X)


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
