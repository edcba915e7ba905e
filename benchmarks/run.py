"""Run tnflow's benchmarks and update the table and plot in benchmarks/results.

The exit status is 1 if a run fails or an answer is wrong. A missed speed goal is only shown.
"""

import argparse
import fnmatch
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import (
    comparisons,
    long_runs,
    races,
    rows_dmrg,
    rows_files,
    rows_growth,
    rows_infinite,
    rows_large,
    rows_open,
    rows_operators,
    rows_precision,
    rows_ranks,
    rows_su2,
    rows_tolerance,
    rows_toolbox,
)
from benchmarks.cases import QUENCHES
from benchmarks.figures import Figure
from benchmarks.jobs import Runner
from benchmarks.report import Report

ROWS: dict[str, Callable[[Runner], list[Figure]]] = {
    **{case: partial(races.tdvp, case) for case in QUENCHES},
    **rows_dmrg.ROWS,
    **{f"tebd-{case}": partial(races.tebd, case) for case in ("dense", "charged")},
    **{f"auto-{case}": partial(comparisons.auto, case) for case in ("dense", "charged")},
    "matmul-rate": comparisons.matmul_rate,
    "torch": comparisons.torch,
    **{f"threads-{case}": partial(comparisons.default_threads, case) for case in QUENCHES},
    "two-cores": comparisons.two_cores,
    "scale-length": comparisons.length_scaling,
    "scale-bond": comparisons.bond_scaling,
    "scale-expect": comparisons.expect_scaling,
    "memory": comparisons.memory,
    "mpo-build": comparisons.mpo_build,
    "xy-energies": comparisons.xy_energies,
    "scan": long_runs.scan_speedup,
    "checkpoint": long_runs.checkpoint_cost,
    **rows_tolerance.ROWS,
    **rows_growth.ROWS,
    **rows_large.ROWS,
    **rows_su2.ROWS,
    **rows_operators.ROWS,
    **rows_precision.ROWS,
    **rows_toolbox.ROWS,
    **rows_files.ROWS,
    **rows_ranks.ROWS,
    **rows_open.ROWS,
    **rows_infinite.ROWS,
}


def main() -> int:
    options = _options()
    runner = Runner(options.repeat, options.product_only)
    report = Report(options.output, ROWS)
    failed = False
    for name in options.rows:
        try:
            figures = ROWS[name](runner)
        except subprocess.CalledProcessError as error:
            # Recorded too, or an older result would stand for code that no longer runs.
            figures = [Figure(name, 0.0, "", faults=[f"a process ended with status {error.returncode}"])]
        for figure in figures:
            print(" | ".join(filter(None, figure.cells())), flush=True)
        failed |= any(figure.faults for figure in figures)
        if not runner.product_only:
            report.record(name, figures)
    if not runner.product_only:
        report.plot()
        if options.publish:
            report.publish()
        print(f"Results are in {report.folder}")
    return int(failed)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.run", description=__doc__, epilog="rows: " + ", ".join(ROWS)
    )
    parser.add_argument("rows", nargs="*", default=["*"], help="names or patterns like 'dmrg-*' (default: all)")
    parser.add_argument("--product-only", action="store_true", help="run no peer and write no results")
    parser.add_argument("--repeat", type=int, default=1, help="keep the fastest of this many runs of each side")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results", help="results folder")
    parser.add_argument("--publish", action="store_true", help="also put the figures into the manual")
    options = parser.parse_args()
    if options.repeat < 1:
        parser.error("--repeat must be at least 1")
    matches = {pattern: fnmatch.filter(ROWS, pattern) for pattern in options.rows}
    for pattern, names in matches.items():
        if not names:
            parser.error(f"no row matches {pattern!r}; the rows are {', '.join(ROWS)}")
    options.rows = list(dict.fromkeys(name for names in matches.values() for name in names))
    return options


if __name__ == "__main__":
    sys.exit(main())
