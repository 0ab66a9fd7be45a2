"""Which file system a path is on. Without a scheme it is on Spark's default one."""

import os
import re
from typing import Any

from pyspark.sql import SparkSession

from cqrspark.errors import DataError, first_line
from cqrspark.lake.files.file_system import Files, LocalFiles, MountedFiles, has_scheme, local_path
from cqrspark.lake.files.hadoop_files import HadoopFiles
from cqrspark.progress import log
from cqrspark.redaction import redact
from cqrspark.spark import compat, runtime

VOLUMES = "/Volumes/"


class UnreachableError(DataError):
    """Spark cannot get at a path, for example because it lacks the store's jars or credentials."""

    def __init__(self, path: str, error: Exception) -> None:
        super().__init__(
            redact(
                f"Spark cannot reach {path}: {first_line(error)}. Check the path, the store's "
                "jars and its credentials."
            )
        )


def locate(spark: SparkSession | None, path: str | os.PathLike[str]) -> tuple[Files | None, str]:
    """Return a path's file system, and the path in its qualified form.

    The file system is None where only Spark's readers and writers reach, as under Spark Connect.
    Without a session, the path has to be local.
    """
    path = os.path.expanduser(os.fspath(path))
    if not path.strip():
        raise DataError("A path is empty. Give a directory or a URI.")
    if spark is None:
        if (local := local_path(path)) is None:
            raise DataError(f"{redact(path)} is reached through Spark. Start a SparkSession first.")
        return LocalFiles(), local
    # Unity Catalog gives its credentials to Spark's queries and to the volumes' mount, and not to
    # Hadoop's file API.
    if runtime.on_databricks() and (volume := re.sub("^dbfs:", "", path)).startswith(VOLUMES):
        return MountedFiles(), os.path.normpath(volume)
    if (hadoop := compat.jvm_and_hadoop_conf(spark)) is None:
        return None, path.rstrip("/")
    try:
        files, qualified_path = _through_hadoop(*hadoop, path)
        files.exists(qualified_path)  # This is the first call that needs credentials.
    except Exception as error:
        if not runtime.on_databricks():
            raise UnreachableError(path, error) from None
        log.debug("Working without Hadoop's file API: %s", redact(first_line(error)))
        return None, path.rstrip("/")
    return files, qualified_path


def qualified(spark: SparkSession, text: str) -> str:
    """Return a path in a form that can be compared. One that Spark cannot reach stays as it is."""
    try:
        return locate(spark, text)[1]
    except UnreachableError:
        return text


def _through_hadoop(jvm: Any, conf: Any, path: str) -> tuple[Files, str]:
    hadoop_path = jvm.org.apache.hadoop.fs.Path(path if has_scheme(path) else _schemeless(path))
    file_system = hadoop_path.getFileSystem(conf)
    if file_system.getUri().getScheme() == "file":
        return LocalFiles(), local_path(path) or path
    return HadoopFiles(jvm, file_system), file_system.makeQualified(hadoop_path).toString()


def _schemeless(path: str) -> str:
    # Hadoop reads a colon in a relative path's first part as the end of a scheme.
    return path if path.startswith("/") else f"./{path}"
