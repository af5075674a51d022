"""The answer does not depend on who computes it."""

import os
import warnings

import numpy as np
import oracles
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info

from gi_sklearn import GISelector, _parallel

pytestmark = pytest.mark.filterwarnings("ignore::gi_sklearn.exceptions.OrderLimitWarning")

CASES = {
    "exhaustive": (4, {"search": "exhaustive", "orders": [0, 1, 2]}),
    "exact": (6, {"search": "exact", "orders": [0, 1, 2]}),
    "budget": (8, {"max_fits": 900}),
    "stepwise": (12, {"search": "stepwise", "cross_orders": "all", "orders": [1, 2]}),
}


def outcome(case, n_jobs=None):
    d, settings = CASES[case]
    X = oracles.mixed_series(150, d, np.random.default_rng(1))
    selector = GISelector(n_jobs=n_jobs, **settings).fit(X)
    results = {name: list(column) for name, column in selector.results_.items()}
    return results, selector.n_fits_, selector.gap_, selector.optimal_


@pytest.fixture
def eager(monkeypatch):
    """Send even small problems to the workers."""
    monkeypatch.setattr(_parallel, "_START_COST", 0)
    monkeypatch.setattr(_parallel, "_BATCH_COST", 0)


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("case", CASES)
def test_same_answer_for_any_n_jobs(case, backend, eager):
    alone = outcome(case)
    with parallel_config(backend=backend):
        assert outcome(case, n_jobs=2) == alone


def test_dask_cluster():
    from dask.distributed import Client, LocalCluster, get_task_stream

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        for case in ("exhaustive", "exact", "stepwise"):
            with get_task_stream() as stream, parallel_config(backend="dask"):
                remote = outcome(case, n_jobs=-1)
            assert stream.data
            assert remote == outcome(case)


def test_workers_have_one_blas_thread_and_their_warnings_come_home(eager):
    def task():
        warnings.warn("from a worker", RuntimeWarning, stacklevel=1)
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return os.getpid(), max(pool["num_threads"] for pool in pools)

    with (
        parallel_config(backend="loky", inner_max_num_threads=2),
        pytest.warns(RuntimeWarning, match="from a worker") as caught,
    ):
        results = list(_parallel.Workers(2).map(task, [()] * 4, 1.0))
    assert len(caught) == 1
    assert all(pid != os.getpid() and threads == 1 for pid, threads in results)


def test_small_problems_start_no_workers(frame, monkeypatch):
    monkeypatch.setattr(_parallel, "Parallel", None)
    assert GISelector(n_jobs=2).fit(frame).optimal_


def test_blas_threads_are_restored(frame):
    before = threadpool_info()
    GISelector().fit(frame)
    assert threadpool_info() == before
