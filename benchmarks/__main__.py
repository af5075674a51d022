"""Run the benchmarks and print their tables: ``python -m benchmarks [--quick] [names]``."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version

from threadpoolctl import threadpool_limits

from benchmarks import monitoring, people
from benchmarks.calibration import (
    alarms,
    arrow_errors,
    centred,
    changes,
    differences,
    effects,
    error_rates,
    granger_sets,
    short_forecasts,
    small_samples,
    thresholds,
    uneven_noise,
)
from benchmarks.common import MissingData, print_table
from benchmarks.forecasts import adjusted, auto, fev, intervals, one_step
from benchmarks.graphs import arrows, gaps, lengths, recovery, robust, short_graphs, subjects
from benchmarks.speed import fits, releases, scaling, searches, wide

BENCHMARKS = {
    "fits": fits.single_fits,
    "releases": releases.releases,
    "wide-releases": releases.wide_searches,
    "paper-search": searches.papers_search,
    "proofs": searches.proofs,
    "parallel": searches.parallel,
    "default-search": wide.default_search,
    "after-search": wide.after_search,
    "wide": wide.wide,
    "widest": wide.widest,
    "short-graphs": short_graphs.short_graphs,
    "arrows": arrows.recovery,
    "arrows-wide": arrows.wide,
    "minnesota": arrows.minnesota,
    "arrow-intervals": arrow_errors.intervals,
    "bootstrap": arrow_errors.bootstrap,
    "robust-graphs": robust.robust_graphs,
    "robust-packaged": robust.packaged_noise,
    "robust-on-gaussian": robust.on_gaussian_data,
    "robust-2020": robust.across_2020,
    "robust-cost": robust.cost,
    "robust-intervals": intervals.one_step_intervals,
    "gap-patterns": gaps.gap_patterns,
    "unequal-lengths": lengths.unequal_lengths,
    "known-links": recovery.known_links,
    "forecasts": one_step.one_step_errors,
    "shrinkage-cost": one_step.shrinkage_cost,
    "fev": fev.scaled_quantile_losses,
    "auto": auto.many_steps,
    "auto-packaged": auto.packaged_sets,
    "auto-tuning": auto.tuning_sets,
    "auto-one-step": auto.single_step,
    "auto-time": auto.time_against_peers,
    "auto-cost": auto.cost,
    "auto-hourly": auto.hourly_cost,
    "forecast-gaps": auto.history_with_gaps,
    "levels": adjusted.macro_levels,
    "cycles": adjusted.hourly_cycles,
    "gaps": adjusted.filled_gaps,
    "seasonal-rows": adjusted.seasonal_rows,
    "coverage": adjusted.adjusted_coverage,
    "subjects": subjects.classification,
    "permutation": subjects.permutation_level,
    "netsim-subjects": subjects.netsim_subjects,
    "diaries": people.against_mlvar,
    "people": people.own_coefficients,
    "group-arrows": people.group_arrows,
    "people-cost": people.cost,
    "skab": monitoring.skab,
    "faults": monitoring.faults,
    "watching-cost": monitoring.cost,
    "change-levels": changes.levels,
    "change-power": changes.power,
    "slight-differences": changes.slight_differences,
    "recordings": scaling.recordings,
    "rows": scaling.rows,
    "missing": scaling.missing,
    "calibration": error_rates.calibration,
    "small-samples": small_samples.small_samples,
    "granger-sets": granger_sets.granger_sets,
    "centred": centred.centred,
    "uneven-noise": uneven_noise.uneven_noise,
    "differences": differences.differences,
    "effect-levels": effects.effect_levels,
    "short-trends": effects.short_trends,
    "short-forecasts": short_forecasts.short_forecasts,
    "responses": error_rates.responses,
    "thresholds": thresholds.thresholds,
    "alarms": alarms.alarms,
    "drift-tests": alarms.drift_tests,
    "screens": alarms.screen_costs,
}

# These give the README's figures, and need no folder of data.
HEADLINES = ["short-graphs", "robust-packaged", "auto-packaged", "wide", "paper-search", "rows"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the code")
    parser.add_argument("--headlines", action="store_true", help="those that the README quotes")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    packages = (
        "numpy",
        "scipy",
        "scikit-learn",
        "statsmodels",
        "cvxpy",
        "clarabel",
        "tigramite",
        "bvar",
        "arch",
        "statsforecast",
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()},")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    warnings.simplefilter("ignore")
    for name in arguments.names + HEADLINES * arguments.headlines or BENCHMARKS:
        print(f"\n## {name}\n\n{BENCHMARKS[name].__doc__}\n", flush=True)
        try:
            with threadpool_limits(1):
                print_table(BENCHMARKS[name](arguments.quick))
        except MissingData as reason:
            print(f"\nSkipped: {reason}")


main()
