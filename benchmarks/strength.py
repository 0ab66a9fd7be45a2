"""The interval score of the defaults beside the strongest peers', on real tables.

    python -m benchmarks.strength --data FOLDER_WITH_paper_AND_raw

Each finished trial is kept in the output folder, so a second run continues the first.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.real_tables import PAPER, RAW, RealTable
from benchmarks.resumable import run_jobs
from benchmarks.strong_peers import PEERS, peer_intervals
from benchmarks.tables import markdown
from benchmarks.width_trials import Job
from cqrspark.conformal.metrics import summarize
from cqrspark.settings import Settings
from cqrspark.study.trial import Trial

OURS = {"default": Settings(), "auto": Settings(learner="auto")}
STUDIES = [*OURS, *(name + scale for name in PEERS for scale in ("", " log"))]
SMALL = ("concrete", "community", "star", "raw concrete", "raw ames", "raw star")


def run(job: Job, data: Path) -> list[dict[str, Any]]:
    real, start = RealTable.read(data, job.table), time.monotonic()
    trial = Trial(OURS.get(job.study, Settings()), job.split, ["cqr"])
    if job.study in OURS:
        (result,) = trial.run(real.table, real.schema)
    else:
        parts, (name, *on_log) = trial.parts(real.table), job.study.split()
        bounds = peer_intervals(name, bool(on_log), real.for_peers(), real.label, parts)
        result = summarize(*bounds, real.label[parts[2]], 0.9)
        result["mean_abs_label"] = float(np.abs(real.label[parts[0]]).mean())
    return [{**result, **job._asdict(), "seconds": time.monotonic() - start}]


def report(results: pd.DataFrame) -> str:
    results = results.assign(score=results["interval_score"] / results["mean_abs_label"])
    scores = results.pivot_table("score", "table", "study", sort=False)
    trees = scores.filter(regex="LightGBM|CatBoost").min(axis=1)
    network = scores.filter(like="RealMLP").min(axis=1)
    ratios = pd.DataFrame(
        {
            f"{ours} over {name}": scores[ours] / best
            for ours in scores.columns.intersection(list(OURS))
            for name, best in (("the best tree peer", trees), ("the better RealMLP", network))
        }
    )
    for name, tables in (("the paper's tables", PAPER), ("the raw tables", RAW)):
        ratios.loc[f"geometric mean, {name}"] = np.exp(np.log(ratios.reindex(list(tables))).mean())
    coverage = results.pivot_table("coverage", "table", "study", sort=False)
    sections = {"Interval score": scores, "Ratios": ratios, "Coverage": coverage}
    return "\n\n".join(f"## {title}\n\n{markdown(table)}" for title, table in sections.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="holds paper/ and raw/")
    parser.add_argument("--output", type=Path, default=Path("out/strength"))
    parser.add_argument("--splits", type=int, default=1)
    parser.add_argument("--small-splits", type=int, default=3, help="for under 8,000 rows")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()

    jobs = [
        Job(study, table, split)
        for study in arguments.studies
        for table in (*PAPER, *RAW)
        for split in range(arguments.small_splits if table in SMALL else arguments.splits)
    ]
    work = partial(run, data=arguments.data)
    print(report(run_jobs(work, jobs, arguments.output, arguments.processes)))


if __name__ == "__main__":
    main()
