"""What every commit to a table shares: the note of its model, and plain words for its errors."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame

from cqrspark.errors import DataError, first_line
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.spark import runtime
from cqrspark.spark.caching import frozen
from cqrspark.warning import warn

_CONFLICT = re.compile(
    r"Concurrent\w*Exception|DELTA_CONCURRENT|(Protocol|Metadata)ChangedException"
    r"|DELTA_(PROTOCOL|METADATA)_CHANGED|CommitFailedException|Found conflicting|AlreadyExists"
    r"|ALREADY_EXISTS"
)


def commit_note(plan: WritePlan) -> dict[str, str]:
    """Return the write option by which a Delta commit names the model, if there is one.

    Without a model the commit keeps the `userMetadata` that the user's session or options give it.
    """
    return {"userMetadata": json.dumps({"cqrspark_model": plan.model_id})} if plan.model_id else {}


def snapshot_note(plan: WritePlan) -> dict[str, str]:
    """Return the write option by which an Iceberg snapshot names the model, if there is one."""
    return {"snapshot-property.cqrspark_model": plan.model_id} if plan.model_id else {}


@contextmanager
def noted_in_sql(plan: WritePlan) -> Iterator[None]:
    """Name the model in a block's commits through the session, since SQL takes no write options."""
    note = {
        f"spark.databricks.delta.commitInfo.{key}": value
        for key, value in commit_note(plan).items()
    }
    if plan.target.format == "iceberg":
        note = {f"spark.sql.iceberg.{key}": value for key, value in snapshot_note(plan).items()}
    with runtime.temporary_conf(plan.target.spark, note) as noted:
        if not noted:
            warn("This compute refuses commit metadata: the commit does not name its model.")
        yield


def after_altering(write: Callable[[DataFrame], None], frame: DataFrame) -> None:
    """Write to a table that was given new columns after `frame` was made.

    Spark 4.1 refuses that for rows that read the table itself, but still lets a query copy them.
    """
    try:
        write(frame)
    except AnalysisException as error:
        is_stale = "INCOMPATIBLE_TABLE_CHANGE_AFTER_ANALYSIS" in str(error)
        if not is_stale or (copy := frozen(frame)) is None:
            raise
        write(copy)


@contextmanager
def explained(plan: WritePlan) -> Iterator[None]:
    """Turn a block's known failures, such as a conflict, into a `DataError` with a remedy."""
    try:
        yield
    except Exception as error:
        shown, text = plan.target.shown, f"{type(error).__name__} {first_line(error)}"
        if _CONFLICT.search(text):
            raise DataError(
                f"Another run changed {shown} during this one, which wrote nothing. Run it again."
            ) from error
        if "some, but not all, rows match" in text:
            raise DataError(
                f"Iceberg replaces whole files, and replace_where cuts through one in {shown}. "
                "Create the table with partition_by on the slice's columns."
            ) from error
        if broken := re.search(r"(NOT NULL|CHECK) constraint .*violated.*", str(error)):
            raise DataError(
                f"{shown} refuses these rows, and nothing was written: {broken[0]:.300} "
                "Mend the rows, or drop the constraint."
            ) from error
        if "SCHEMA_NOT_FOUND" in text or "REQUIRES_SINGLE_PART_NAMESPACE" in text:
            raise DataError(
                f"{shown} reads as a table's name, and its catalog or schema does not exist. "
                f"Create it, or write ./{shown} for a directory."
            ) from error
        raise
