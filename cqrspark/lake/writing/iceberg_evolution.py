"""Changing an Iceberg table's columns in place, around an overwrite.

Unlike `REPLACE TABLE`, this keeps NOT NULL, the identifier fields, the sort order and other
branches. No step before the write loses a value, and columns are dropped only after it.
"""

import re

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.quoting import quoted
from cqrspark.lake.writing import iceberg_order, iceberg_partitions
from cqrspark.lake.writing.column_notes import changed_columns
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.sql import declaration

_WIDENINGS = {("int", "bigint"), ("float", "double")}


class Evolution:
    """The changes that take a table from its own columns to those of `frame`.

    Attributes:
        dropped: The table's columns that the rows lack.
        widened: The new type of each column that Iceberg can widen.
        obstacles: The columns whose change only a new definition of the table can make.
    """

    def __init__(self, plan: WritePlan, frame: DataFrame, properties: dict[str, str]) -> None:
        self._plan, self._frame, self._properties = plan, frame, properties
        self._spark, self._name = frame.sparkSession, plan.target.sql_name()
        self.existing = self._spark.table(self._name)
        old, new = dict(self.existing.dtypes), {n.lower(): kind for n, kind in frame.dtypes}
        self.dropped: list[str] = []
        self.widened: dict[str, str] = {}
        self.obstacles: list[str] = []
        for name in changed_columns(self.existing, frame):
            # Iceberg stores the short kinds of whole numbers as int.
            kind = re.sub(r"\b(small|tiny)int\b", "int", new.get(name.lower(), ""))
            if not kind:
                self.dropped.append(name)
            elif (old[name], kind) in _WIDENINGS:
                self.widened[name] = kind
            elif kind != old[name] and (kind, old[name]) not in _WIDENINGS:
                self.obstacles.append(name)
        self.obstacles += filter(self._is_needed, self.dropped)

    def _is_needed(self, name: str) -> bool:
        """Whether Iceberg cannot drop this column: it is an identifier, or has ever partitioned."""
        files = self._spark.table(f"{self._name}.files")
        partitions = files.select("partition.*").columns if "partition" in files.columns else []
        derived = rf"{re.escape(name)}(\..*|_(bucket|trunc|year|month|day|hour|null)(_\d+)?)?"
        sources = iceberg_partitions.terms(self._spark, self._name).values()
        identifiers = self._properties.get("identifier-fields", "")[1:-1].split(",")
        used = (*partitions, *sources, *identifiers)
        return any(re.fullmatch(derived, each, re.IGNORECASE) for each in used)

    def prepare(self) -> DataFrame:
        """Make room for the rows, and return them with the columns that the table then has."""
        frame, present = self._frame, Columns(self.existing)
        places = ["FIRST", *(f"AFTER {quoted(name)}" for name in frame.columns)]
        pairs = zip(frame.schema.fields, places, strict=False)
        if added := [f"{declaration(f)} {place}" for f, place in pairs if f.name not in present]:
            self._alter(f"ADD COLUMNS ({', '.join(added)})")
        for name, kind in self.widened.items():
            self._alter(f"ALTER COLUMN {quoted(name)} TYPE {kind}")
        if not iceberg_partitions.stay(self._plan):
            self._change_partitions()
        for field in map(self.existing.schema.__getitem__, self.dropped):
            if not field.nullable:
                self._alter(f"ALTER COLUMN {quoted(field.name)} DROP NOT NULL")
            frame = frame.withColumn(field.name, F.lit(None).cast(field.dataType))
        return frame

    def finish(self) -> None:
        """After the write, drop the columns that the rows lack from the sort order and table."""
        if iceberg_order.loses_a_column(self._properties, self._frame):
            iceberg_order.declare_again(self._plan.target, self._properties, self._frame)
        if self.dropped:
            self._alter(f"DROP COLUMNS ({', '.join(map(quoted, self.dropped))})")

    def _change_partitions(self) -> None:
        for term in iceberg_partitions.terms(self._spark, self._name):
            self._alter(f"DROP PARTITION FIELD {term}")
        table = self._spark.table(self._name)
        for name in self._plan.partition_by:
            # This statement minds the case of a name.
            own = Columns(table).field(name, "partition_by").name
            self._alter(f"ADD PARTITION FIELD {quoted(own)}")

    def _alter(self, change: str) -> None:
        self._spark.sql(f"ALTER TABLE {self._name} {change}")
