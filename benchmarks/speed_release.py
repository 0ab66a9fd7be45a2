"""A wide fit and the demo, beside version 0.1. Each run is a new process, as a user's would be."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.simulation import simulated_table
from benchmarks.timing import Result, ratio
from cqrspark.lake import get_spark

RELEASE, _ROOT = "3ff03c6", Path(__file__).resolve().parents[1]
_WIDE_FIT = """
import sys, time
from cqrspark import ConformalQuantileRegressor
from cqrspark.lake import get_spark
table, start = get_spark().read.parquet(sys.argv[1]), time.perf_counter()
ConformalQuantileRegressor().fit(table)
print(time.perf_counter() - start)
"""


def _release(folder: Path) -> Path:
    if not (place := folder / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(place, filter="data")
    return place


def _python(code: Path, folder: Path, *arguments: object) -> str:
    command, environment = [sys.executable, *map(str, arguments)], {"PYTHONPATH": str(code)}
    return subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)


def wide_fit(folder: Path, runs: int) -> Iterator[Result]:
    with get_spark() as spark:
        table = Path(simulated_table(spark, folder, 100_000, 500).inputFiles()[0]).parent
    versions = {"today": _ROOT, RELEASE: _release(folder)}
    every = [
        {
            name: float(_python(code, folder, "-c", _WIDE_FIT, table))
            for name, code in versions.items()
        }
        for _ in range(runs)
    ]
    yield ratio("a fit on 100,000 rows of 500 features", _medians(every), "today", RELEASE)


def demo(folder: Path, runs: int) -> Iterator[Result]:
    """Today's demo fits twice, by a backtest. The release's job fits once, on a random split."""
    old = _release(folder)
    jobs = {"today": (_ROOT, _ROOT), "its job today": (_ROOT, old), RELEASE: (old, old)}

    def seconds(code: Path, settings: Path) -> float:
        with tempfile.TemporaryDirectory(dir=folder) as own:
            Path(own, "out").mkdir()
            shutil.copy(_ROOT / "out/flights.csv.zip", Path(own, "out"))
            start = time.perf_counter()
            _python(code, Path(own), "-m", "cqrspark", "run", settings / "conf/flights.yaml")
            return time.perf_counter() - start

    found = _medians([{name: seconds(*job) for name, job in jobs.items()} for _ in range(runs)])
    yield ratio("make demo", found, "today", RELEASE)
    yield ratio("the release's demo job", found, "its job today", RELEASE)


def _medians(runs: list[dict[str, float]]) -> dict[str, float]:
    return {name: median(run[name] for run in runs) for name in runs[0]}
