"""Time and memory as the rows or the series grow tenfold, and a Python worker's start.

Each measurement has a fresh `local-cluster`, so that the driver's JVM is not also the executor.
"""

import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from pyspark.sql import DataFrame, SparkSession

from benchmarks.processes import cluster, in_new_process, peak_gb, python_workers
from benchmarks.simulation import simulated_table
from benchmarks.speed_scoring import ROWS, write
from benchmarks.speed_tables import CASES, PANEL, products
from benchmarks.timing import Result, ratio
from benchmarks.udf_peers import empty_udf
from cqrspark import ConformalQuantileRegressor
from cqrspark.lake import get_spark

_SIZES = {"rows": (ROWS, 10 * ROWS), "series": (20_000, 200_000)}


def _table(spark: SparkSession, folder: Path, what: str, size: int) -> DataFrame:
    if what == "series":
        return products(spark, folder, size, first_day=0)
    return simulated_table(spark, folder, size, 20)


def _fit_and_score(folder: Path, what: str, size: int) -> dict[str, float]:
    spark = cluster()
    table = _table(spark, folder, what, size)
    start = time.perf_counter()
    model = ConformalQuantileRegressor(**(PANEL if what == "series" else {})).fit(table)
    fitted = time.perf_counter()
    write(model.transform(table), folder)
    end, python = time.perf_counter(), psutil.Process()
    jvm = next(child for child in python.children() if child.name() == "java")
    found = {"fit": fitted - start, "scoring": end - fitted}
    found |= {"driver's Python": peak_gb(python), "driver's JVM": peak_gb(jvm)}
    found["worker"] = max(map(peak_gb, python_workers()))
    spark.stop()
    return found


def _generate(folder: Path, what: str) -> None:
    for size in _SIZES[what]:
        _table(get_spark(), folder, what, size)


def tenfold(folder: Path, what: str, runs: int) -> Iterator[Result]:
    in_new_process(_generate, folder, what)
    sizes = {f"{size:,} {what}": size for size in _SIZES[what]}
    every = [
        {name: in_new_process(_fit_and_score, folder, what, size) for name, size in sizes.items()}
        for _ in range(runs)
    ]

    def median(key: str) -> dict[str, float]:
        return {name: statistics.median(run[name][key] for run in every) for name in sizes}

    for key in ("fit", "scoring"):
        yield ratio(f"{key}, ten times the {what}", median(key), *reversed(sizes))
    for key in ("driver's Python", "driver's JVM", "worker"):
        small, large = median(key).values()
        measured = f"{large:.2f} GB, {small:.2f} GB"
        yield Result(f"peak memory of the {key}", f"{large / small:.2f}", measured)


def _first_batch(folder: Path, data: Path, name: str, udf: str) -> tuple[float, float]:
    """Nothing has run Python in this session, so the time also holds Spark's daemon's start."""
    if udf == "first on its host":
        os.environ["TMPDIR"] = tempfile.mkdtemp(dir=folder)
    spark = get_spark(conf={"spark.log.level": "OFF"})
    *_, table, model = CASES[name](spark, folder, ROWS, data)
    batch = table.limit(10_000).localCheckpoint()
    scored = empty_udf(batch, model.feature_cols) if udf == "empty" else model.transform(batch)
    batch.write.format("noop").mode("append").save()
    scored.write.format("noop").mode("append").save()
    end, workers = time.time(), python_workers()
    started = min(worker.create_time() for worker in workers) + _clock_offset()
    return end - started, max(map(peak_gb, workers))


def _clock_offset() -> float:
    # Start times count from a boot time that the kernel rounds to whole seconds.
    return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) - psutil.boot_time()


def worker_start(folder: Path, data: Path, runs: int) -> Iterator[Result]:
    """Run it after the part `flights`, which fits the model and fills the kernels' cache."""
    udfs = ("empty", "later on its host", "first on its host")
    every = [
        [in_new_process(_first_batch, folder, data, "flights", udf) for udf in udfs]
        for _ in range(runs)
    ]
    for udf, found in zip(udfs, zip(*every, strict=True), strict=True):
        seconds, memory = map(statistics.median, zip(*found, strict=True))
        what = f"a worker's start to its first batch, {udf}"
        yield Result(what, f"{seconds:.2f} s", f"peak memory {memory:.2f} GB")
