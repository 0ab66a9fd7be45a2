"""Interval widths on the paper's tables and simulation, beside the paper's and MAPIE's.

    python -m benchmarks.width --data FOLDER_OF_PARQUET_FILES

Each finished trial is kept in the output folder, so a second run continues the first.
"""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import pandas as pd

from benchmarks import width_trials


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="holds bike.parquet and the rest")
    parser.add_argument("--output", type=Path, default=Path("out/width"))
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--short-splits", type=int, default=3, help="paper's learners, simulation")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    jobs = width_trials.jobs(arguments.splits, arguments.short_splits)
    files = {job: arguments.output / f"{'-'.join(map(str, job))}.json" for job in jobs}
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        left = [job for job in jobs if not files[job].exists()]
        running = {pool.submit(width_trials.run, job, arguments.data): job for job in left}
        for done, future in enumerate(as_completed(running), 1):
            job = running[future]
            if future.exception():
                pool.shutdown(wait=False, cancel_futures=True)
            partial = files[job].with_suffix(".partial")
            partial.write_text(json.dumps(future.result()))
            partial.replace(files[job])
            print(f"{done}/{len(left)}", *job, flush=True)

    from benchmarks.width_tables import report

    results = [row for file in files.values() for row in json.loads(file.read_text())]
    print(report(pd.DataFrame(results), arguments.output))


if __name__ == "__main__":
    main()
