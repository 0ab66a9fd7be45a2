"""Small named files, such as a report's pages, in a folder that Spark can reach."""

import os
from collections.abc import Mapping

from pyspark.sql import SparkSession

from cqrspark.errors import DataError
from cqrspark.lake.files.file_system import Files, LocalFiles, local_path
from cqrspark.lake.files.locating import locate
from cqrspark.redaction import redact


def document_folder(
    spark: SparkSession | None, folder: str | os.PathLike[str]
) -> tuple[Files, str]:
    """Return the file system and the qualified path of a folder for named files.

    Spark's writers cannot name a file, so under Spark Connect the folder is on this machine.
    """
    files, path = locate(spark, folder)
    if files:
        return files, path
    if (local := local_path(path)) is None:
        raise DataError(
            f"This Spark cannot write single files to {redact(path)}. Give a folder on this "
            "machine, or on Databricks one in a volume."
        )
    return LocalFiles(), local


def write_documents(
    spark: SparkSession | None, folder: str | os.PathLike[str], documents: Mapping[str, bytes]
) -> None:
    """Write each document's bytes into the folder under its name. A file is replaced whole."""
    files, path = document_folder(spark, folder)
    try:
        for name, data in documents.items():
            files.publish(f"{path}/{name}", data)
    except OSError as error:
        message = f"Cannot write to {redact(path)}: {error.strerror or error}. Use another folder."
        raise DataError(message) from error
