"""Writing new columns back into the Delta or Iceberg table that the rows came from."""

import re

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from cqrspark.data.columns import Columns
from cqrspark.data.quoting import column, quoted
from cqrspark.lake.csv.spellings import is_named_in
from cqrspark.lake.reading import Source
from cqrspark.lake.writing.commits import after_altering, explained, noted_in_sql
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.sql import declaration, type_of, view_of

_SUBQUERY = re.compile(r"\bselect\b|\(\s*(from|table|values)\b", re.IGNORECASE)


def merge_columns(plan: WritePlan, frame: DataFrame) -> None:
    """Write the frame's other columns into the rows with its keys, adding columns as needed."""
    assert plan.source
    spark, name, columns = frame.sparkSession, plan.target.sql_name(), Columns(frame)
    keys = [columns.field(key, "key_cols") for key in plan.key_cols]
    values = [field for field in columns.fields if field not in keys]
    # The view's names cannot clash with the table's, so `where` can be repeated as it stands.
    aliases = {field.name: f"_cqrspark_{i}" for i, field in enumerate([*keys, *values])}

    def pairs(fields: list[StructField]) -> list[str]:
        return [f"target.{quoted(field.name)} = scored.{aliases[field.name]}" for field in fields]

    table, where = spark.table(name), plan.source.where
    scored = frame.select(*(column(old).alias(new) for old, new in aliases.items()))
    in_slice = [f"({where}\n)"] if where else []
    # MERGE takes no subquery, and knows the table by its alias alone.
    if where and (_SUBQUERY.search(where) or not type_of(in_slice[0], table.alias("target"))):
        key_aliases = {key.name: aliases[key.name] for key in keys}
        scored, in_slice = _matched_by_values(scored, key_aliases, plan.source)
    present = Columns(table)
    missing = [declaration(field) for field in values if field.name not in present]

    def merge(rows: DataFrame) -> None:
        with view_of(rows) as view:
            # This follows the view, so that Spark Connect resolves the rows without them.
            if missing:
                spark.sql(f"ALTER TABLE {name} ADD COLUMNS ({', '.join(missing)})")
                missing.clear()
            spark.sql(
                f"MERGE INTO {name} AS target USING {view} AS scored "
                f"ON {' AND '.join(pairs(keys) + in_slice)} "
                f"WHEN MATCHED THEN UPDATE SET {', '.join(pairs(values))}"
            )

    with explained(plan), noted_in_sql(plan):
        after_altering(merge, scored)


def _matched_by_values(
    scored: DataFrame, keys: dict[str, str], source: Source
) -> tuple[DataFrame, list[str]]:
    """Stand in for `where` by the values of the columns that it reads.

    A key may occur again outside `where`, but not with the same values in those columns.

    Args:
        scored: The rows to merge.
        keys: Each key's name in `scored`, by its name in the table.
        source: The rows that met `where`.

    Returns:
        `scored` with those values, and the conditions that match them to the table's.
    """
    read, conditions = [column(name).alias(alias) for name, alias in keys.items()], []
    for i, (name, kind) in enumerate(source.frame.dtypes):
        if is_named_in(source.where, name):
            # Spark cannot compare maps or variants.
            value = "to_json(array({}))" if re.search("map<|variant", kind) else "{}"
            read.append(F.expr(value.format(quoted(name))).alias(f"_cqrspark_where_{i}"))
            in_table = value.format(f"target.{quoted(name)}")
            conditions.append(f"{in_table} <=> scored._cqrspark_where_{i}")
    return scored.join(source.frame.select(*read).distinct(), list(keys.values())), conditions
