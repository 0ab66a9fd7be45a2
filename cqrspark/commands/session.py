"""The commands' SparkSession: the user's where there is one, and else a quiet local one."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import IO

from pyspark.sql import SparkSession

from cqrspark.commands.job import Job
from cqrspark.errors import MissingDependencyError
from cqrspark.lake.files.file_system import LocalFiles, local_path
from cqrspark.lake.local_session import check_java, get_spark, has_own_spark
from cqrspark.lake.location import table_format_at
from cqrspark.progress import step
from cqrspark.spark import runtime
from cqrspark.spark.job_descriptions import described
from cqrspark.warning import warn

# A small table never repays the JVM's optimizing compiler, which keeps a core busy.
_SMALL_BYTES = 16 * 2**20
_QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m"


@contextmanager
def spark_for(job: Job) -> Iterator[SparkSession]:
    """Yield the job's session. It is stopped afterwards, unless it was active or is Databricks'."""
    if runtime.active_session() or runtime.on_databricks():
        with described(spark := session_for(job), job.command):
            yield spark
        return
    spark = _start(job) if has_own_spark() or job.verbose else _start_quietly(job)
    try:
        with described(spark, job.command):
            yield spark
    finally:
        with suppress(Exception):  # A dead session must not hide the error that killed it.
            spark.stop()


def session_for(job: Job) -> SparkSession:
    """Return the user's session, or start a local one with what the job's tables need."""
    if has_own_spark() and job.io.spark_conf:
        warn("spark_conf is not applied: this Spark has its own settings.")
    return get_spark(*_formats(job), conf=job.io.spark_conf)


def _start(job: Job) -> SparkSession:
    inputs = [path for path in (job.io.input, job.io.score_input) if path]
    # The options go through the environment, since a Spark setting would replace the user's.
    own = os.environ.get("SPARK_SUBMIT_OPTS", "")
    if all(map(_is_small, inputs)):
        os.environ["SPARK_SUBMIT_OPTS"] = f"{_QUICK_JVM} {own}"
    try:
        return session_for(job)
    finally:
        os.environ["SPARK_SUBMIT_OPTS"] = own


def _is_small(table: str) -> bool:
    if not (path := local_path(table)) or not os.path.exists(path):
        return False
    files = [Path(path)] if os.path.isfile(path) else Path(path).rglob("*")
    try:
        return all(total < _SMALL_BYTES for total in accumulate(f.stat().st_size for f in files))
    except OSError:  # The reader has a better message.
        return False


def _start_quietly(job: Job) -> SparkSession:
    check_java()
    for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger", "py4j"):
        logging.getLogger(name).disabled = True
    with step("Starting Spark"), tempfile.TemporaryFile() as own_log:
        try:
            with _output_to(own_log):
                return _start(job)
        except MissingDependencyError:
            raise
        except Exception as error:
            own_log.seek(0)
            lines = own_log.read().decode(errors="replace").splitlines()
            cause = next((line for line in lines if "Exception" in line or "Error" in line), error)
            raise MissingDependencyError(
                f"Spark did not start: {cause!s:.400}. It needs Java 17, and Maven Central for "
                "the jars of Delta, Iceberg or S3. Add --verbose to see its log."
            ) from None


def _formats(job: Job) -> set[str]:
    """The table formats and stores that the job's settings and local paths point to."""
    io = job.io
    found = {io.input_format, io.output_format}
    tables = io.input, io.score_input, io.output, io.history
    for path in filter(None, map(local_path, filter(None, tables))):
        found.add(table_format_at(LocalFiles(), path))
    paths = (*tables, io.model, io.report)
    found.update("s3a" for path in paths if path and path.startswith("s3a://"))
    conf = " ".join(map(str, (io.spark_conf or {}).values()))
    classes = {"iceberg": "org.apache.iceberg.spark", "delta": "DeltaCatalog"}
    found.update(name for name, mark in classes.items() if mark in conf)
    return set(filter(None, found))


@contextmanager
def _output_to(file: IO[bytes]) -> Iterator[None]:
    """Send the process's stdout and stderr to `file` during a block.

    The JVM inherits the output that is in place when it starts, and keeps it.
    """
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
