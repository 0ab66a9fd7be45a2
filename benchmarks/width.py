"""Interval widths on the paper's tables and simulation, beside the paper's and MAPIE's.

    python -m benchmarks.width --data FOLDER_OF_PARQUET_FILES

Each finished trial is kept in the output folder, so a second run continues the first.
"""

import argparse
import os
from functools import partial
from pathlib import Path

from benchmarks import width_trials
from benchmarks.resumable import run_jobs
from benchmarks.width_tables import report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="holds bike.parquet and the rest")
    parser.add_argument("--output", type=Path, default=Path("out/width"))
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--short-splits", type=int, default=3, help="of the slower studies")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()

    jobs = width_trials.jobs(arguments.splits, arguments.short_splits)
    run = partial(width_trials.run, data=arguments.data)
    print(report(run_jobs(run, jobs, arguments.output, arguments.processes), arguments.output))


if __name__ == "__main__":
    main()
