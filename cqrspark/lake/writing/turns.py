"""Taking turns at a table on S3, where Delta and Iceberg's Hadoop catalog do not order commits.

Two drivers that commit together there can both succeed, and one commit then replaces the other.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from cqrspark.lake.files.hadoop_files import HadoopFiles
from cqrspark.lake.files.locating import locate
from cqrspark.lake.location import Location, name_parts, table_format_at
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.spark import runtime

_CATALOG, _CATALOG_KINDS = "spark.sql.catalog.", ("type", "catalog-impl")
_LOGS = {"delta": "_delta_log", "iceberg": "metadata"}


@contextmanager
def commit_lock(plan: WritePlan) -> Iterator[WritePlan]:
    """Wait for other runs of cqrspark, and yield the plan for the table as they have left it.

    A target that needs no such lock gets its plan back at once.
    """
    target = plan.target
    files, path = locate(target.spark, target.path or "") if _needs_lock(target) else (None, "")
    if not isinstance(files, HadoopFiles):
        yield plan
        return
    # The lock lies inside the table, since a writer may have no rights beside it.
    with files.lock(f"{path}/{_LOGS[str(target.format)]}/commit", wait=True):
        if not target.table:
            plan = replace(plan, target=replace(target, found=table_format_at(files, path)))
            if plan.mode == "error" and plan.target_has_data:
                raise plan.exists_error()
        yield plan


def _needs_lock(target: Location) -> bool:
    # Databricks has a commit service, and any other Iceberg catalog orders the commits itself.
    if runtime.on_databricks() or not re.match("s3[an]?://", target.path or ""):
        return False
    if target.format == "iceberg" and target.table:
        return _is_in_hadoop_catalog(target)
    return target.format in _LOGS


def _is_in_hadoop_catalog(target: Location) -> bool:
    assert target.table
    spark, (first, *rest) = target.spark, name_parts(target.table)
    # As in Spark, a name's first part is a catalog only if there is one of that name.
    is_named = rest and (first == "spark_catalog" or runtime.conf(spark, _CATALOG + first))
    prefix = _CATALOG + (first if is_named else spark.catalog.currentCatalog())
    kind, implementation = (runtime.conf(spark, f"{prefix}.{key}") for key in _CATALOG_KINDS)
    return kind.lower() == "hadoop" or implementation.endswith("HadoopCatalog")
