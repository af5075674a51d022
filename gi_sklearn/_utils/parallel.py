"""Run tasks through joblib, with the same results for any number of workers.

For that, BLAS is held to one thread, which makes the rounding the same in every worker. It is also
faster: NumPy and SciPy each bring a thread pool, and the solvers alternate between the two on
modest matrices, where the pools wait on each other.
"""

import os
import socket
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import ThreadpoolController

from gi_sklearn._messages import collected, emit
from gi_sklearn._utils import costs

_lock = threading.Lock()


@cache
def _pools() -> list[tuple[Any, ThreadpoolController]]:
    """Return each BLAS library, with a controller of that library alone."""
    blas = ThreadpoolController().select(user_api="blas")
    return [(library, blas.select(filepath=library.filepath)) for library in blas.lib_controllers]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, and on leaving undo exactly what this call has changed.

    A limit holds for the process in some libraries and for one thread in others, and
    threadpoolctl may let only the thread that set it change it again. So no limit is
    handed to another thread, and a pool that is at one thread already is left alone:
    its 1 may be another caller's, and must not be restored after that caller has gone.
    """
    with ExitStack() as lowered:
        with _lock:
            for library, controller in _pools():
                if library.num_threads == 1:
                    continue
                with ExitStack() as attempt:
                    # The way back is in place before the change, in case of an interrupt.
                    attempt.enter_context(controller.limit(limits=None))
                    library.set_num_threads(1)
                    if library.num_threads == 1:  # Otherwise another thread has control.
                        lowered.push(attempt.pop_all())
        yield


Result = TypeVar("Result")


def _here() -> tuple[str, int]:
    """Identify this process, among those of all machines that a backend may use."""
    return socket.gethostname(), os.getpid()


def _run_task(
    caller: tuple[str, int], function: Callable[..., Result], arguments: tuple[Any, ...]
) -> tuple[Result, list[Any]]:
    """Run one task, and return its result with its warnings, for the caller to raise again.

    Other packages' warnings are caught by changing the filters of the whole process,
    which is safe only in the main thread of a worker process.
    """
    with one_blas_thread(), collected() as ours:
        if caller == _here() or threading.current_thread() is not threading.main_thread():
            return function(*arguments), ours
        with warnings.catch_warnings(record=True) as others:
            warnings.simplefilter("always")
            result = function(*arguments)
    return result, ours + [item.message for item in others]


class Workers:
    """Map functions over tasks, in this process until workers would pay off.

    Callers cut their work into tasks without regard to the number of workers, and get
    the results in order. A backend that the user chose, such as Dask, gets all tasks.
    """

    def __init__(self, n_jobs: int | None) -> None:
        self.n_jobs = n_jobs
        self._alone = effective_n_jobs(n_jobs) == 1
        self._user_backend = not isinstance(get_active_backend()[0], LokyBackend)
        self._spent = 0.0
        self._warned: set[tuple[str, type[Warning]]] = set()

    def map(
        self, function: Callable[..., Result], tasks: list[Any], cost: float, threads: bool = False
    ) -> Iterator[Result]:
        """Yield ``function(*task)`` for each task; `cost` is their total, in nominal seconds.

        Ask for `threads` if each task is one fit. A large one spends its time in BLAS, which
        releases the GIL, and threads start at once and share its arrays.
        """
        self._spent += cost
        least = costs.WORKER_BATCH * (len(tasks) if threads else 1)
        pays = len(tasks) > 1 and cost >= least and (threads or self._spent >= costs.START_WORKERS)
        if self._alone or not (pays or self._user_backend):
            for task in tasks:
                with one_blas_thread():  # Anew, since a fit in another thread may have ended.
                    result = function(*task)
                yield result
            return
        caller = _here()
        # scikit-learn's Parallel would swap the warning filters in every thread.
        prefer = "threads" if threads else None
        parallel = Parallel(n_jobs=self.n_jobs, max_nbytes=None, prefer=prefer)
        with one_blas_thread():
            results = parallel(delayed(_run_task)(caller, function, task) for task in tasks)
        for result, caught in results:
            for item in caught:
                if (key := (str(item), type(item))) not in self._warned:
                    self._warned.add(key)
                    emit(item)
            yield result
