"""The commands' SparkSession: the user's where there is one, and else a quiet local one."""

import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import pyspark
from joblib import cpu_count
from pyspark.sql import SparkSession

from cqrspark.engine import runtime
from cqrspark.errors import MissingDependencyError
from cqrspark.lake import jars
from cqrspark.lake.files import LocalFiles, local_path
from cqrspark.lake.location import table_format_at
from cqrspark.progress import log, step
from cqrspark.workflows.job import Job

# One of these is set under spark-submit, Spark Connect and Databricks.
_CLUSTER_SIGNS = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")


def has_own_spark() -> bool:
    return runtime.active_session() is not None or any(
        sign in os.environ for sign in _CLUSTER_SIGNS
    )


@contextmanager
def spark_for(job: Job) -> Iterator[SparkSession]:
    running = runtime.active_session()
    if has_own_spark() and job.io.spark_conf:
        log.warning("spark_conf is not applied: this Spark has its own settings")
    if running or "DATABRICKS_RUNTIME_VERSION" in os.environ:
        yield running or SparkSession.builder.getOrCreate()
        return
    with ExitStack() as stack:
        with step("Starting Spark"):
            spark = SparkSession.builder.getOrCreate() if has_own_spark() else _local(job, stack)
        try:
            yield spark
        finally:
            with suppress(Exception):  # a dead session must not hide the error that killed it
                spark.stop()


def _local(job: Job, stack: ExitStack) -> SparkSession:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=f"{home}/bin" if home else None):
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise MissingDependencyError(
            f"There is no Java {where}: install Java 17 (on Debian, openjdk-17-jre-headless)."
        )
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    given = {
        name: str(value).lower() if isinstance(value, bool) else str(value)
        for name, value in (job.io.spark_conf or {}).items()
    }
    conf = {**_defaults(given), **jars.local_conf(_formats(job), pyspark.__version__, given)}
    if job.verbose:
        return SparkSession.builder.config(map=conf).getOrCreate()
    for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger", "py4j"):
        logging.getLogger(name).disabled = True
    own_log = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    try:
        with _output_to(own_log):
            return SparkSession.builder.config(map=conf).getOrCreate()
    except Exception as error:
        own_log.seek(0)
        lines = own_log.read().decode(errors="replace").splitlines()
        cause = next((line for line in lines if "Exception" in line or "Error" in line), error)
        raise MissingDependencyError(
            f"Spark did not start: {cause!s:.400}. It needs Java 17, and Maven Central for the "
            "Delta or Iceberg jars. Add --verbose to see its log."
        ) from None


def _defaults(given: dict[str, str]) -> dict[str, str]:
    conf = {"spark.app.name": "cqrspark", "spark.ui.showConsoleProgress": "false"}
    if not given.get("spark.master", "local").startswith("local"):
        return conf
    cores = cpu_count()
    return {
        **conf,
        "spark.master": f"local[{cores}]",
        "spark.driver.memory": f"{_heap_megabytes()}m",
        "spark.driver.maxResultSize": "0",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": str(4 * cores),
    }


def _heap_megabytes() -> int:
    """A quarter of the memory, since training and the Python workers live outside the heap."""
    memory = 8 * 2**30
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(max(memory // 4 // 2**20, 1024), 16 * 1024)


def _formats(job: Job) -> set[str]:
    """The table formats that the job's settings and local paths point to."""
    io = job.io
    found = {io.input_format, io.output_format}
    for path in filter(None, map(local_path, filter(None, (io.input, io.score_input, io.output)))):
        found.add(table_format_at(LocalFiles(), path))
    conf = " ".join(map(str, (io.spark_conf or {}).values()))
    classes = {"iceberg": "org.apache.iceberg.spark", "delta": "DeltaCatalog"}
    found.update(name for name, mark in classes.items() if mark in conf)
    return set(filter(None, found))


@contextmanager
def _output_to(file: IO[bytes]) -> Iterator[None]:
    """The JVM inherits the output that is in place when it starts, and keeps it."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {number: os.dup(number) for number in (1, 2)}
    try:
        for number in saved:
            os.dup2(file.fileno(), number)
        yield
    finally:
        for number, copy in saved.items():
            os.dup2(copy, number)
            os.close(copy)
