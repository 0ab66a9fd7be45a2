"""Time and memory as the rows grow tenfold, and a Python worker's start.

Each measurement has a fresh `local-cluster`, so that the driver's JVM is not also the executor.
"""

import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import pyspark
from pyspark.sql import SparkSession

from benchmarks.simulation import simulated_table
from benchmarks.speed_scoring import ROWS, with_empty_udf, write
from benchmarks.timing import Result, ratio
from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.lake import get_spark


def _in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _peak_gb(process: psutil.Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _workers() -> list[psutil.Process]:
    found = []
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            found += [child] if "pyspark.daemon" in child.cmdline() else []
    return found


def _cluster() -> SparkSession:
    home, package = Path(tempfile.mkdtemp()), Path(pyspark.__file__).parent
    for part in ("jars", "python", "bin"):
        (home / part).symlink_to(package / part)
    os.environ.update(SPARK_HOME=str(home), SPARK_SCALA_VERSION="2.13", SPARK_LOCAL_IP="127.0.0.1")
    memory = {"spark.executor.memory": "6g", "spark.driver.memory": "2g", "spark.log.level": "OFF"}
    return get_spark(conf={"spark.master": f"local-cluster[1,{os.cpu_count()},6144]", **memory})


def _fit_and_score(folder: Path, rows: int, features: int) -> dict[str, float]:
    spark = _cluster()
    table = simulated_table(spark, folder, rows, features)
    start = time.perf_counter()
    model = ConformalQuantileRegressor().fit(table)
    fitted = time.perf_counter()
    write(model.transform(table), folder)
    end, python = time.perf_counter(), psutil.Process()
    jvm = next(child for child in python.children() if child.name() == "java")
    found = {"fit": fitted - start, "scoring": end - fitted, "fit and scoring": end - start}
    found.update(python=_peak_gb(python), jvm=_peak_gb(jvm), worker=max(map(_peak_gb, _workers())))
    spark.stop()
    return found


def _generate(folder: Path, features: int) -> None:
    for rows in (ROWS, 10 * ROWS):
        simulated_table(get_spark(), folder, rows, features)


def scale(folder: Path, features: int, runs: int) -> Iterator[Result]:
    _in_new_process(_generate, folder, features)
    sizes = {"5 million": ROWS, "50 million": 10 * ROWS}
    every = [
        {
            name: _in_new_process(_fit_and_score, folder, rows, features)
            for name, rows in sizes.items()
        }
        for _ in range(runs)
    ]

    def median(*keys: str) -> dict[str, float]:
        return {n: statistics.median(sum(run[n][k] for k in keys) for run in every) for n in sizes}

    for key in ("fit and scoring", "fit", "scoring"):
        yield ratio(
            f"{key}, 50 / 5 million rows of {features}", median(key), "50 million", "5 million"
        )
    for name, keys in {"driver": ("python", "jvm"), "driver's Python": ("python",)}.items():
        small, large = median(*keys).values()
        measured = f"50 million {large:.2f} GB, 5 million {small:.2f} GB"
        yield Result(f"peak memory of the {name}, 50 / 5 million", f"{large / small:.2f}", measured)
    yield Result("peak memory of a Python worker", f"{max(median('worker').values()):.2f} GB", "")


def _first_batch(model_path: Path, table_path: Path, empty: bool) -> tuple[float, float]:
    """Nothing has run Python in this session, so the time also holds Spark's daemon's start."""
    spark = get_spark(conf={"spark.log.level": "OFF", "spark.ui.enabled": False})
    batch = spark.read.parquet(str(table_path)).limit(10_000).localCheckpoint()
    model = ConformalQuantileModel.load(model_path)
    scored = with_empty_udf(batch, model) if empty else model.transform(batch)
    batch.write.format("noop").mode("append").save()
    scored.write.format("noop").mode("append").save()
    end, workers = time.time(), _workers()
    started = min(worker.create_time() for worker in workers) + _clock_offset()
    return end - started, max(map(_peak_gb, workers))


def _clock_offset() -> float:
    # Start times count from a boot time that the kernel rounds to whole seconds.
    return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) - psutil.boot_time()


def worker_start(folder: Path, runs: int) -> Iterator[Result]:
    """Uses the models that the scoring parts saved."""
    simulation = folder / "model", folder / f"simulated-{ROWS}x20"
    cases = {
        "simulation": (*simulation, False),
        "flights": (folder / "flights model", folder / "flights", False),
        "empty UDF": (*simulation, True),
    }
    every = [[_in_new_process(_first_batch, *case) for case in cases.values()] for _ in range(runs)]
    for name, found in zip(cases, zip(*every, strict=True), strict=True):
        seconds, memory = map(statistics.median, zip(*found, strict=True))
        what = f"a worker's start to its first batch, {name}"
        yield Result(what, f"{seconds:.1f} s", f"peak memory {memory:.2f} GB")
