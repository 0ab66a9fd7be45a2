"""Comments and NOT NULL constraints, when an overwrite has to define its table anew."""

from pyspark.sql import DataFrame

from cqrspark.warning import warn


def carried_over(frame: DataFrame, existing: DataFrame, target: str) -> DataFrame:
    """`frame` with the comments of the columns that stay. A query can declare no constraint."""
    new = {field.name: field.metadata for field in frame.schema.fields}
    staying = [field for field in existing.schema.fields if field.name in new]
    for field in staying:
        if "comment" in field.metadata and "comment" not in new[field.name]:
            notes = {**new[field.name], "comment": field.metadata["comment"]}
            frame = frame.withMetadata(field.name, notes)
    if required := [field.name for field in staying if not field.nullable]:
        warn(
            f"This overwrite changes the columns or partitions of {target}, which drops NOT NULL "
            f"from {', '.join(required)}. To keep it, create the table with its new columns first."
        )
    return frame
