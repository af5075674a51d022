"""Run one fit in a process of its own, from this checkout or from the earlier release.

A process of its own also shows the fit's resident memory. This file is that process's program.
"""

import functools
import io
import os
import pickle
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

CURRENT = Path(__file__).parent.parent
RELEASE = "b1f73a6"


@functools.cache
def _unpacked():
    archive = subprocess.run(
        ["git", "archive", RELEASE, "gi_sklearn"], cwd=CURRENT, capture_output=True
    )
    if archive.returncode:
        from benchmarks.common import MissingData

        raise MissingData(f"this needs a git clone that holds the commit {RELEASE}.")
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def released():
    """Return a folder that holds the earlier release's package."""
    return _unpacked().name


def run(source, name, settings, X=None, groups=None):
    """Fit the estimator `name` on one BLAS thread or, without X, call that function of datasets."""
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    request = pickle.dumps((name, settings, X, groups))
    done = subprocess.run(
        [sys.executable, "-P", __file__],
        input=request,
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return pickle.loads(done.stdout)


def _serve(name, settings, X, groups):
    import gi_sklearn

    times = []
    while not times or (sum(times) < 2 and len(times) < 50):
        start = time.perf_counter()
        if X is None:
            found = dict(
                zip(["X", "graph"], getattr(gi_sklearn.datasets, name)(**settings), strict=False)
            )
        else:
            model = getattr(gi_sklearn, name)(**settings).fit(X, groups=groups)
            found = {x: getattr(model, f"{x}_", None) for x in ("bic", "graph", "order", "optimal")}
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return found | {"seconds": sorted(times)[len(times) // 2], "memory": peak}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.stdout.buffer.write(pickle.dumps(_serve(*pickle.load(sys.stdin.buffer))))
