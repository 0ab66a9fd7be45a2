"""A wide fit and the demo, beside version 0.2. Each run is a new process, as a user's would be."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.simulation import simulated_table
from benchmarks.timing import Result, medians, ratio
from cqrspark.lake import get_spark

RELEASE, _ROOT = "adf63ec", Path(__file__).resolve().parents[1]
_WIDE_FIT = """
import sys
from cqrspark import ConformalQuantileRegressor
from cqrspark.lake import get_spark
ConformalQuantileRegressor().fit(get_spark().read.parquet(sys.argv[1]))
"""


def versions_in(folder: Path) -> dict[str, Path]:
    """Where each version's code lies. The release is unpacked into `folder`."""
    if not (place := folder / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(place, filter="data")
    return {"today": _ROOT, RELEASE: place}


def python_with(code: Path, folder: Path, *arguments: object) -> str:
    command, environment = [sys.executable, *map(str, arguments)], {"PYTHONPATH": str(code)}
    return subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)


def wide_fit(folder: Path, runs: int) -> Iterator[Result]:
    with get_spark() as spark:
        table = simulated_table(spark, folder, 100_000, 500).inputFiles()[0].rpartition("/")[0]
    versions = versions_in(folder)
    work = {
        n: partial(python_with, code, folder, "-c", _WIDE_FIT, table)
        for n, code in versions.items()
    }
    yield ratio("a fit on 100,000 rows of 500 features", medians(work, runs), "today", RELEASE)


def demo(folder: Path, runs: int) -> Iterator[Result]:
    versions = versions_in(folder)

    def run(code: Path) -> None:
        with tempfile.TemporaryDirectory(dir=folder) as own:
            Path(own, "out").mkdir()
            shutil.copy(_ROOT / "out/flights.csv.zip", Path(own, "out"))
            python_with(code, Path(own), "-m", "cqrspark", "run", code / "conf/flights.yaml")

    seconds = medians({name: partial(run, code) for name, code in versions.items()}, runs)
    yield ratio("make demo", seconds, "today", RELEASE)
