"""The trials of the width benchmark. Each is one `Trial`, as `cqrspark compare` runs it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.peers import fit_mapie, mapie_intervals
from benchmarks.simulation import simulate
from cqrspark.conformal.metrics import summarize
from cqrspark.conformal.scores import METHODS
from cqrspark.data.kind import Feature
from cqrspark.data.schema import Schema
from cqrspark.settings import Settings
from cqrspark.study.trial import Trial

# The best mean width that Sesia and Candès (2019) report for cqr, cqr-r and cqr-m.
PAPER = {
    "bike": (0.503, 0.520, 0.521),
    "bio": (0.995, 1.048, 1.114),
    "blog": (1.269, 1.462, 1.351),
    "community": (1.461, 1.548, 1.617),
    "concrete": (0.378, 0.387, 0.384),
    "homes": (0.477, 0.491, 0.492),
    "star": (0.179, 0.180, 0.181),
}
SIMULATED_ROWS = (1000, 3000, 10_000, 30_000, 100_000)
SIMULATED_TEST_ROWS = 20_000

PAPER_FOREST = {
    "extra_trees": False,
    "n_estimators": 50,
    "max_samples_leaf": 1,
    "min_samples_leaf": 1,
    "warp": False,
}
PAPER_NETWORK = {
    "hidden_units": 64,
    "dropout": 0.1,
    "learning_rate": 5e-4,
    "weight_decay": 1e-6,
    "batch_size": 64,
    "members": 1,
    "max_epochs": 1000,
    "patience": 25,
    "warp": False,
}
STUDIES = {
    "default": Settings(),
    "mapie": Settings(),
    "auto": Settings(learner="auto", tune="width"),
    "paper forest": Settings(learner="forest", learner_params=PAPER_FOREST, tune="coverage"),
    "paper network": Settings(learner="network", learner_params=PAPER_NETWORK, tune="coverage"),
}
# These run on the paper's simulation too, whose "table" is a number of rows.
SIMULATED = ("default", "paper forest", "paper network")


class Job(NamedTuple):
    study: str
    table: str
    split: int


def jobs(splits: int, short_splits: int) -> list[Job]:
    """Split by split, so that an interrupted run has already touched every table."""
    found = [
        Job(study, table, split)
        for split in range(max(splits, short_splits))
        for study in STUDIES
        if split < (splits if study in ("default", "mapie") else short_splits)
        for table in (*PAPER, *(map(str, SIMULATED_ROWS) if study in SIMULATED else ()))
    ]
    return [job for job in found if job.table in PAPER or job.split < short_splits]


def run(job: Job, data: Path) -> list[dict[str, Any]]:
    test_fraction = 0.2
    if job.table not in PAPER:
        rows = int(job.table) + SIMULATED_TEST_ROWS
        features, label = simulate(rows, 100, seed=job.split)
        test_fraction = (SIMULATED_TEST_ROWS + 0.5) / rows
    else:
        frame = pd.read_parquet(data / f"{job.table}.parquet")
        features, label = frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()
    names = [f"x{i}" for i in range(features.shape[1])]
    table = pa.table([*features.T, label], names=[*names, "label"])
    methods = ["cqr"] if job.study == "auto" else METHODS
    trial = Trial(STUDIES[job.study], job.split, methods, test_fraction)

    if job.study == "mapie":
        training, calibration, test = trial.parts(table)
        mapie = fit_mapie(features, label, training, calibration)
        _, lower, upper = mapie_intervals(mapie, features[test])
        unit = {"method": "cqr", "mean_abs_label": float(np.abs(label[training]).mean())}
        results = [{**unit, **summarize(lower, upper, label[test], 0.9)}]
    else:
        results = trial.run(table, Schema(tuple(Feature(name, "number") for name in names), "UTC"))
    return [{**result, **job._asdict()} for result in results]
