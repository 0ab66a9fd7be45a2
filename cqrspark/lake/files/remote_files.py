"""Files under Spark Connect, where only Spark's readers and writers reach the server's storage."""

import uuid
from urllib.parse import unquote

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from cqrspark.lake.files.file_system import LocalFiles, MountedFiles, local_path, sibling, unglobbed
from cqrspark.spark import compat


def binary_files(spark: SparkSession, pattern: str) -> DataFrame | None:
    """Return Spark's table of the visible files below a path, or None if there is no such path."""
    try:
        files = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(pattern)
        files.schema  # noqa: B018 (Connect resolves the path only when asked)
    except AnalysisException as error:
        if "PATH_NOT_FOUND" not in str(error):
            raise
        return None
    return files


def names(spark: SparkSession, path: str, limit: int = 10_000) -> list[str] | None:
    """Return the URIs of up to `limit` visible files below a path, or None if it does not exist."""
    files = binary_files(spark, unglobbed(path))
    if files is None:
        return None
    return [unquote(row.path) for row in files.select("path").limit(limit).collect()]


def read(spark: SparkSession, path: str) -> bytes:
    """Return the bytes of a text file, or of the one file in a directory that `write` made."""
    whole = spark.read.text(unglobbed(path), wholetext=True)
    return "".join(compat.collect_arrow(whole)["value"].to_pylist()).encode()


def write(spark: SparkSession, path: str, data: bytes) -> None:
    """Write UTF-8 text as a directory of one file, which appears when Spark commits it."""
    lines = data.decode().removesuffix("\n").split("\n")
    table = pa.table({"number": range(len(lines)), "value": lines})
    ordered = compat.from_arrow(spark, table).repartition(1).sortWithinPartitions("number")
    ordered.select("value").write.mode("overwrite").text(path, compression="none")


def clear(spark: SparkSession, path: str) -> None:
    """Empty a directory that `write` made. `names` then no longer lists it."""
    spark.createDataFrame([], "value string").write.mode("overwrite").text(path, compression="none")


def shared_with_server(spark: SparkSession, path: str) -> tuple[LocalFiles, str] | None:
    """Return a local file system and path, if this machine sees what the server writes there.

    To find that out, the server writes an empty probe beside `path`.
    """
    local = local_path(path)
    if local is None or not path.startswith(("/", "file:")):
        return None
    files = LocalFiles() if path.startswith("file:") else MountedFiles()
    probe = sibling(local, f"probe-{uuid.uuid4().hex}")
    spark.createDataFrame([], "value string").write.text(files.for_spark(probe))
    seen = files.exists(probe)
    files.delete(probe)
    return (files, local) if seen else None
