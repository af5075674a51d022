"""The answer does not depend on who computes it."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import oracles
import pytest
from joblib import Parallel, parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.data import rhythms
from gi_sklearn import GISelector, GraphicalInteractionVAR, inference
from gi_sklearn._messages import collected
from gi_sklearn._utils import costs, parallel
from gi_sklearn.exceptions import GIWarning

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
    monkeypatch.setattr(costs, "START_WORKERS", 0)
    monkeypatch.setattr(costs, "WORKER_BATCH", 0)


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("case", CASES)
def test_same_answer_for_any_n_jobs(case, backend, eager):
    alone = outcome(case)
    with parallel_config(backend=backend):
        assert outcome(case, n_jobs=2) == alone


def test_threads_share_the_fits_of_a_wide_search_and_change_no_bit(monkeypatch):
    X, kinds = rhythms(28)[:3000], []

    def spied(**options):
        kinds.append(options["prefer"])
        return Parallel(**options)

    monkeypatch.setattr(parallel, "Parallel", spied)
    monkeypatch.setattr(costs, "WORKER_BATCH", 0)
    monkeypatch.setattr(costs, "START_WORKERS", np.inf)
    with collected():
        one, two = (GISelector(orders=[3], n_jobs=k).fit(X).results_ for k in (1, 2))
    assert set(kinds) == {"threads"}
    assert one["edges"] == two["edges"]
    assert one["criterion"].tolist() == two["criterion"].tolist()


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
        results = list(parallel.Workers(2).map(task, [()] * 4, 1.0))
    assert len(caught) == 1
    assert all(pid != os.getpid() and threads == 1 for pid, threads in results)


def test_small_problems_start_no_workers(frame, monkeypatch):
    monkeypatch.setattr(parallel, "Parallel", None)
    assert GISelector(n_jobs=2).fit(frame).optimal_


def test_blas_threads_are_restored(frame):
    before = threadpool_info()
    GISelector().fit(frame)
    assert threadpool_info() == before


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(params=["free", "controlled by the main thread"])
def two_threads(request):
    """BLAS at two threads, which threadpoolctl lets any thread change, or only this one."""
    original = threadpool_limits(limits=None)
    with threadpool_limits(2, "blas"):
        if request.param != "free":
            yield
            return
    threadpool_limits(2, "blas")
    with threadpool_limits(limits=None):  # Leaving a block gives up the control.
        pass
    yield
    with original:
        pass


@pytest.mark.parametrize("first_out", [0, 1])
@pytest.mark.parametrize("in_main", [None, 0, 1])
def test_overlapping_limits_are_all_undone(two_threads, in_main, first_out):
    limits = [parallel.one_blas_thread(), parallel.one_blas_thread()]
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:

        def run(k, call, *arguments):
            return call(*arguments) if k == in_main else (a, b)[k].submit(call, *arguments).result()

        for k in (0, 1):
            run(k, limits[k].__enter__)
        for k in (first_out, 1 - first_out):
            run(k, limits[k].__exit__, None, None, None)
        assert blas_threads() == {2}
        with parallel.one_blas_thread():
            assert blas_threads() == {1}
    assert blas_threads() == {2}


def test_limits_that_hold_for_one_thread_are_set_and_undone_in_each(monkeypatch):
    class Library(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

        @contextmanager
        def limit(self, limits):
            before = self.num_threads
            yield
            self.num_threads = before

    def inside_and_after():
        with parallel.one_blas_thread():
            inside = library.num_threads
        return inside, library.num_threads

    library = Library()
    monkeypatch.setattr(parallel, "_pools", lambda: [(library, library)])
    with parallel.one_blas_thread(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(inside_and_after).result() == (1, 4)
        assert library.num_threads == 1
    assert library.num_threads == 4


def test_an_interrupt_leaves_no_limit(two_threads, frame, monkeypatch):
    def interrupt(*_):
        assert blas_threads() == {1}
        raise KeyboardInterrupt

    monkeypatch.setattr(GISelector, "_fit", interrupt)
    with pytest.raises(KeyboardInterrupt):
        GISelector().fit(frame)
    assert blas_threads() == {2}


def test_threads_never_touch_the_warning_filters(frame, monkeypatch):
    selector = GISelector(orders=[1]).fit(frame)
    enter, users = warnings.catch_warnings.__enter__, set()

    def watched(self):
        users.add(threading.current_thread())
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    before = list(warnings.filters)
    with parallel_config(backend="threading"):
        inference.edge_stability(selector, frame, n_resamples=6, n_jobs=2)
    assert users <= {threading.current_thread()}
    assert warnings.filters == before


def test_collecting_warnings_mutes_no_other_thread(frame):
    walk = frame.cumsum()
    with collected() as caught, ThreadPoolExecutor(1) as pool:
        GraphicalInteractionVAR().fit(walk)
        assert isinstance(pool.submit(GraphicalInteractionVAR().fit, walk).exception(), GIWarning)
    assert len(caught) == 1
