"""Run the benchmarks and print their tables: ``python -m benchmarks [--quick] [names]``."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version

from threadpoolctl import threadpool_limits

from benchmarks import calibration, fits, forecasts, recovery, scaling, searches
from benchmarks.common import MissingData, print_table

BENCHMARKS = {
    "fits": fits.single_fits,
    "paper-search": searches.papers_search,
    "proofs": searches.proofs,
    "parallel": searches.parallel,
    "simulated": recovery.simulated,
    "real-wide": recovery.real_wide,
    "netsim": recovery.netsim,
    "forecasts": forecasts.one_step_errors,
    "rows": scaling.rows,
    "missing": scaling.missing,
    "calibration": calibration.calibration,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the code")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    packages = ("numpy", "scipy", "scikit-learn", "statsmodels", "cvxpy", "clarabel")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()},")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    warnings.simplefilter("ignore")
    for name in arguments.names or BENCHMARKS:
        print(f"\n## {name}\n\n{BENCHMARKS[name].__doc__}\n", flush=True)
        try:
            with threadpool_limits(1):
                print_table(BENCHMARKS[name](arguments.quick))
        except MissingData as reason:
            print(f"Skipped: {reason}")


main()
