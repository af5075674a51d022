"""Results on the public data sets, which GI_SKLEARN_DATA points to."""

import json
from itertools import combinations

import numpy as np
import oracles
import pandas as pd
import pytest

from gi_sklearn import GISelector, GraphicalInteractionVAR
from gi_sklearn.exceptions import (
    CollinearityWarning,
    CycleWarning,
    GIWarning,
    NonStationaryWarning,
    OutlierWarning,
)
from gi_sklearn.metrics import edge_f1

# The Zürich series have a daily cycle, and the reference values leave it in, as the paper does.
with_its_cycle = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.CycleWarning")


@pytest.fixture(scope="module")
def expected(data_dir):
    return json.loads((data_dir / "zurich_2017_expected.json").read_text())


@with_its_cycle
@pytest.mark.parametrize("case", range(6))
def test_zurich_fits(zurich, expected, case):
    fit = expected["fits"][case]
    for solver in ["newton"] + ["wermuth-scheidt"] * (fit["cross_order"] is None):
        model = GraphicalInteractionVAR(
            fit["order"],
            graph=fit["edges"],
            cross_order=fit["cross_order"],
            taper=fit["taper"],
            solver=solver,
        ).fit(zurich.interpolate())
        log_det = np.linalg.slogdet(model.noise_covariance_)[1]
        assert log_det == pytest.approx(fit["log_det_noise_covariance"], abs=3e-5)


@with_its_cycle
@pytest.mark.parametrize("search", ["exact", "auto"])
def test_zurich_ranking(zurich, expected, search):
    selector = GISelector(orders=range(1, 9), search=search, n_jobs=2).fit(zurich.interpolate())
    n = selector.best_estimator_.effective_rows_
    assert n == pytest.approx(expected["effective_rows"], abs=1e-4)
    assert selector.optimal_
    assert selector.n_fits_ < 300
    rows = pd.DataFrame(selector.results_).itertuples()
    for row, right in zip(rows, expected["ranking"], strict=True):
        absent = set(combinations(zurich.columns, 2)) - set(row.edges)
        assert absent == set(map(tuple, right["absent_edges"]))
        assert (row.order, row.n_parameters) == (right["order"], right["n_parameters"])
        assert row.criterion == pytest.approx(right["bic"], abs=1e-3)
        log_det = (row.criterion - row.n_parameters * np.log(n)) / n
        assert log_det == pytest.approx(right["log_det_noise_covariance"], abs=2e-7)


@with_its_cycle
def test_zurich_files_fit_with_their_gaps_and_no_other_warning(zurich, data_dir):
    selector = GISelector(orders=range(1, 9)).fit(zurich)
    assert (selector.order_, len(selector.edges_)) == (6, 8)
    hourly = pd.read_csv(data_dir / "zurich_2017_hourly.csv", index_col=0, parse_dates=True)
    model = GraphicalInteractionVAR(24, graph=selector.edges_).fit(hourly)
    assert model.converged_
    assert model.forecast(1).index[0] == pd.Timestamp("2018-01-01")


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.GIWarning")
@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("exchange_rate", 6),
        ("stock_indices_10", 3),
        ("irish_wind", 4),
        ("danube_1960_2009", 2),
        ("fmri_nitime_31", 4),
        ("fmri_hcp_89", 1),
    ],
)
@pytest.mark.parametrize("density", [0.1, 0.8])
def test_newton_converges(data_dir, name, order, density):
    X = pd.read_csv(data_dir / f"{name}.csv").select_dtypes("number")
    graph = oracles.random_graph(X.shape[1], density, np.random.default_rng(0))
    model = GraphicalInteractionVAR(order, graph=graph).fit(X)
    assert model.converged_
    assert model.shrinkage_ == 0


@pytest.mark.filterwarnings("ignore:The noise is uneven")
def test_exchange_rates_are_proven_and_flagged(data_dir):
    # Row 6689 of x4 is a misprint: 0.238 between two values near 0.16.
    with pytest.warns(NonStationaryWarning), pytest.warns(OutlierWarning, match="row 66(89|90)"):
        selector = GISelector().fit(pd.read_csv(data_dir / "exchange_rate.csv"))
    assert selector.optimal_


@pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OrderLimitWarning")
@pytest.mark.parametrize(("simulation", "least"), [(1, 0.9), (2, 0.88)])
def test_pooled_netsim_subjects(data_dir, simulation, least):
    data = pd.read_csv(data_dir / f"netsim_sim{simulation}_50subjects.csv")
    truth = pd.read_csv(data_dir / f"netsim_sim{simulation}_edges.csv").to_numpy().tolist()
    selector = GISelector().fit(data.filter(regex=r"n\d"), groups=data["subject"])
    assert edge_f1(truth, selector) >= least
    for a, b in set(selector.edges_) - set(map(tuple, truth)):
        # An extra edge joins two parents of one node, which conditioning does link.
        assert {y for x, y in truth if x == a} & {y for x, y in truth if x == b}


@with_its_cycle
@pytest.mark.filterwarnings("ignore:Extreme values.*NO")  # A few hours of smog dominate it.
def test_zurich_as_published(data_dir):
    path, model = data_dir / "Zch_Stampfenbachstrasse_min30_2017.csv", GraphicalInteractionVAR(2)
    with pytest.raises(ValueError, match="sep="):
        model.fit(pd.read_csv(path, encoding="latin-1"))
    options = {"encoding": "latin-1", "sep": ";", "low_memory": False}
    with pytest.raises(ValueError, match="(?s)'Unnamed: 0'.*skiprows"):
        model.fit(pd.read_csv(path, **options))
    X = pd.read_csv(path, skiprows=[0, 1, 2, 3, 5, 6, 7, 8, 9], index_col=0, **options)
    X.index = pd.to_datetime(X.index, dayfirst=True)
    with pytest.warns(CollinearityWarning, match="columns 'NO', 'NO2', 'NOx'"):
        model.fit(X[["CO", "NO", "NO2", "NOx", "O3"]])
    model.fit(X.drop(columns=["NOx", "PM2.5"]))
    assert model.converged_
    assert model.forecast(2).index[-1] == pd.Timestamp("2018-01-01 00:30")


def test_fred_md_as_published(data_dir):
    path, model = data_dir / "fred_md_current.csv", GraphicalInteractionVAR()
    with pytest.raises(ValueError, match="'sasdate'.*set_index"):
        model.fit(pd.read_csv(path))
    with pytest.raises(ValueError, match="'Transform:'.*extra header row"):
        model.fit(pd.read_csv(path, index_col=0))
    levels = pd.read_csv(path, skiprows=[1], index_col=0, parse_dates=True).dropna(how="all")
    with pytest.warns(NonStationaryWarning), pytest.warns(OutlierWarning):
        model.fit(levels.iloc[:, :10])
    with pytest.warns(GIWarning) as caught:
        model.fit(levels.diff().drop(columns="ACOGNO"))
    assert "'FEDFUNDS'" in str(caught.pop(CollinearityWarning).message)
    assert model.converged_
    assert model.forecast(1).index[0] == pd.Timestamp("2019-10-01")


def test_zurich_without_its_daily_cycle_forecasts_a_dark_night(data_dir):
    X = pd.read_csv(data_dir / "zurich_2017_hourly.csv", index_col=0, parse_dates=True)
    X = X.loc["2017-05":"2017-07"]
    with pytest.warns(CycleWarning, match=r"24 rows in .*'radiation'.*seasons=..day"):
        plain = GraphicalInteractionVAR(2).fit(X)
    cycle = X.groupby(X.index.hour).mean()
    mended = GraphicalInteractionVAR(2).fit(X - cycle.loc[X.index.hour].to_numpy())
    assert plain.forecast(25)["radiation"].iloc[-1] > 150
    assert abs(mended.forecast(25)["radiation"].iloc[-1] + cycle["radiation"][0]) < 10
