"""Fresh processes and clusters, and their peak memory on Linux."""

import multiprocessing
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import pyspark
from pyspark.sql import SparkSession

from cqrspark.lake import get_spark


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gb(process: psutil.Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def python_workers() -> list[psutil.Process]:
    found = []
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            found += [child] if "pyspark.daemon" in child.cmdline() else []
    return found


def cluster() -> SparkSession:
    """One executor with every core, so that the driver's JVM is not also the executor."""
    home, package = Path(tempfile.mkdtemp()), Path(pyspark.__file__).parent
    for part in ("jars", "python", "bin"):
        (home / part).symlink_to(package / part)
    os.environ.update(SPARK_HOME=str(home), SPARK_SCALA_VERSION="2.13", SPARK_LOCAL_IP="127.0.0.1")
    memory = {"spark.executor.memory": "6g", "spark.driver.memory": "2g", "spark.log.level": "OFF"}
    return get_spark(conf={"spark.master": f"local-cluster[1,{os.cpu_count()},6144]", **memory})
