"""The Maven coordinates and Spark settings that Delta, Iceberg and S3 need."""

import os
from collections.abc import Iterable
from pathlib import Path

import pyspark

from cqrspark.errors import MissingDependencyError

_PACKAGES = {
    "delta": {
        "3.5": "io.delta:delta-spark_2.12:3.3.2",
        "4.0": "io.delta:delta-spark_4.0_2.13:4.4.1",
        "4.1": "io.delta:delta-spark_4.1_2.13:4.4.1",
        "4.2": "io.delta:delta-spark_4.2_2.13:4.4.1",
    },
    "iceberg": {
        "3.5": "org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.12.0",
        "4.0": "org.apache.iceberg:iceberg-spark-runtime-4.0_2.13:1.12.0",
        "4.1": "org.apache.iceberg:iceberg-spark-runtime-4.1_2.13:1.12.0",
    },
}
_DELTA_BEFORE_3_5_3 = "io.delta:delta-spark_2.12:3.2.0"
_EXTENSIONS = {
    "delta": "io.delta.sql.DeltaSparkSessionExtension",
    "iceberg": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
}
_CLASS_PATH = "spark.driver.extraClassPath"
# These are not fetched, since Spark ships its own builds of them.
_EXCLUDED = "org.apache.hadoop:hadoop-client-runtime,org.apache.parquet:parquet-hadoop"


def packages_for(table_format: str, spark_version: str) -> str:
    """The Maven coordinates of the jar for "delta" or "iceberg" on this version of Spark.

    Raises `MissingDependencyError` if none is known.
    """
    major, minor, patch = spark_version.split("-")[0].split(".")[:3]
    if table_format == "delta" and (major, minor) == ("3", "5") and int(patch) < 3:
        return _DELTA_BEFORE_3_5_3
    known = _PACKAGES[table_format]
    if f"{major}.{minor}" not in known:
        raise MissingDependencyError(
            f"cqrspark knows no {table_format} jars for Spark {spark_version}. Install pyspark "
            f"{max(known)}, or name the jars in spark_conf under spark.jars.packages."
        )
    return known[f"{major}.{minor}"]


def _s3_packages() -> list[str]:
    """The coordinates of S3A in the very version of Spark's Hadoop, or none if Spark has it."""
    folder = Path(os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent, "jars")
    if any(folder.glob("hadoop-aws-*.jar")):
        return []
    versions = [jar.stem.rpartition("-")[2] for jar in folder.glob("hadoop-client-api-*.jar")]
    return [f"org.apache.hadoop:hadoop-aws:{version}" for version in versions]


def local_conf(formats: Iterable[str], spark_version: str, given: dict[str, str]) -> dict[str, str]:
    """The `given` settings of a local session, with the jars and extensions that it needs.

    Jars that the user names are kept.

    Args:
        formats: What the session will read or write. "delta", "iceberg" and "s3a" need jars.
    """
    formats = set(formats)
    wanted = sorted(formats & set(_PACKAGES))
    named = given.get("spark.jars", "") + given.get("spark.jars.packages", "")
    needs_s3 = "s3a" in formats and "hadoop-aws" not in named + given.get(_CLASS_PATH, "")
    stores = _s3_packages() if needs_s3 else []
    if not (wanted or stores):
        return given
    lists = {
        "spark.jars.packages": [
            *(packages_for(f, spark_version) for f in wanted if f not in named),
            *stores,
        ],
        "spark.sql.extensions": [_EXTENSIONS[name] for name in wanted],
    }
    conf = {"spark.jars.excludes": _EXCLUDED, "spark.databricks.delta.snapshotPartitions": "2"}
    if "spark.jars.repositories" not in given:
        conf["spark.jars.ivySettings"] = str(Path(__file__).with_name("ivysettings.xml"))
    if "delta" in wanted:
        conf["spark.sql.catalog.spark_catalog"] = "org.apache.spark.sql.delta.catalog.DeltaCatalog"
    for name, items in lists.items():
        lists[name] = list(dict.fromkeys(filter(None, [*given.get(name, "").split(","), *items])))
    return {**conf, **given, **{name: ",".join(items) for name, items in lists.items() if items}}
