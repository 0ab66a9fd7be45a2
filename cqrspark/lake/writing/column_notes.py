"""What becomes of a table's columns, when an overwrite brings other ones."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import DataFrame

from cqrspark.warning import warn


def changed_columns(existing: DataFrame, frame: DataFrame) -> list[str]:
    """Return the names of the table's columns that `frame` lacks, or has with another type."""
    new = {name.lower(): kind for name, kind in frame.dtypes}
    # Before a fit, the new columns have no type yet.
    return [name for name, kind in existing.dtypes if new.get(name.lower()) not in (kind, "void")]


def carried_over(
    frame: DataFrame,
    existing: DataFrame,
    target: str,
    definitions: Mapping[str, dict[str, Any]] | None = None,
) -> DataFrame:
    """Return `frame` with the metadata, such as comments, of the table's columns that stay.

    A query cannot declare NOT NULL, so this warns of the columns that lose it.

    Args:
        frame: The rows that define the table anew.
        existing: The table as it is.
        target: Its name, for a warning.
        definitions: Metadata that some of the table's columns keep, and that its schema hides.
    """
    new, changed = {f.name.lower(): f for f in frame.schema}, changed_columns(existing, frame)
    staying = [field for field in existing.schema if field.name.lower() in new]
    for old in staying:
        # Only a comment holds for any type. A default or a length of text does not.
        kept = {k: v for k, v in old.metadata.items() if k == "comment" or old.name not in changed}
        field = new[old.name.lower()]
        notes = {**kept, **field.metadata, **(definitions or {}).get(old.name, {})}
        if notes != field.metadata:
            frame = frame.withMetadata(field.name, notes)
    if required := [field.name for field in staying if not field.nullable]:
        warn(
            f"This overwrite changes the columns or partitions of {target}, which drops NOT NULL "
            f"from {', '.join(required)}. To keep it, create the table with its new columns first."
        )
    return frame
