"""Time a job in processes of their own, from this checkout and from earlier releases.

The processes take turns, one call each, so that a machine whose speed drifts treats them alike.
A process of its own also shows a job's resident memory. This file is that process's program.
"""

import contextlib
import functools
import io
import os
import pickle
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

from benchmarks.common import MissingData

CURRENT = Path(__file__).parent.parent
FIRST_RELEASE, LAST_RELEASE = "b1f73a6", "93607ed"
_MOST_CALLS = 200


@functools.cache
def _unpacked(commit):
    archive = subprocess.run(
        ["git", "archive", commit, "gi_sklearn"], cwd=CURRENT, capture_output=True
    )
    if archive.returncode:
        raise MissingData(f"this needs a git clone that holds the commit {commit}.")
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def released(commit=LAST_RELEASE):
    """Return a folder that holds an earlier release's package."""
    return _unpacked(commit).name


def _start(source):
    path = os.pathsep.join([str(source), str(CURRENT)])
    return subprocess.Popen(
        [sys.executable, "-P", __file__],
        env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )


def _ask(process, request):
    pickle.dump(request, process.stdin)
    process.stdin.flush()
    return pickle.load(process.stdout)


def race(sources, job, *arguments, patience=4.0):
    """Return what a job finds under each source, with its median `seconds` and its `memory`.

    ``job(*arguments)`` prepares the call to be timed, which returns a dict. The calls are made on
    one BLAS thread, and repeated for `patience` seconds in all.
    """
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(_start(x)) for x in sources]
        for process in processes:
            _ask(process, (job, arguments))
        rounds, spent = [], 0.0
        while not rounds or (spent < patience and len(rounds) < _MOST_CALLS):
            rounds.append([_ask(x, None) for x in processes])
            spent += sum(x["seconds"] for x in rounds[-1])
    return [
        calls[-1] | {"seconds": statistics.median(x["seconds"] for x in calls)}
        for calls in zip(*rounds, strict=True)
    ]


def _peak_memory():
    """Return this process's own peak in bytes. On Linux, `ru_maxrss` starts at the parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _serve(requests, answers):
    def answer(value):
        pickle.dump(value, answers)
        answers.flush()

    job, arguments = pickle.load(requests)
    call = job(*arguments)
    answer(None)
    while requests.peek(1):
        pickle.load(requests)
        start = time.perf_counter()
        found = call()
        answer(found | {"seconds": time.perf_counter() - start, "memory": _peak_memory()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _serve(sys.stdin.buffer, sys.stdout.buffer)
