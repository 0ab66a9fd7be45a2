"""Checks of a table's schema, and its columns in their Arrow forms.

Nothing here starts a Spark job.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cqrspark.data.encoding import Encoding
from cqrspark.data.ids import id_in_spark
from cqrspark.data.keys import key_in_spark
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import KINDS, TIMES, kind_of
from cqrspark.data.quoting import column
from cqrspark.data.time.column import TimeColumn
from cqrspark.data.time.formats import FORMATS
from cqrspark.data.time.iso import seconds_in_spark
from cqrspark.data.time.kinds import Date
from cqrspark.errors import DataError, suggestion

# These kinds of column can order rows in time, so `time_col` may be any of them.
_ORDERED = ("number", *TIMES, "text")


class Columns:
    """The columns of one DataFrame. As in Spark, the case of a name does not matter.

    A method's `role` says what the column is for, such as "label_col", and appears in its errors.
    """

    def __init__(self, frame: DataFrame) -> None:
        if not hasattr(frame, "sparkSession"):
            raise DataError(
                f"A Spark DataFrame is needed, and this is a {type(frame).__name__}. "
                "Convert it with spark.createDataFrame()."
            )
        self.fields = frame.schema.fields
        self._by_name: dict[str, list[T.StructField]] = {}
        for field in self.fields:
            self._by_name.setdefault(field.name.lower(), []).append(field)

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._by_name

    def has_one(self, name: str) -> bool:
        """Whether exactly one column has this name."""
        return len(self._by_name.get(name.lower(), [])) == 1

    def field(self, name: str, role: str, kinds: Sequence[str] = ()) -> T.StructField:
        """The schema's field of this name. Raises `DataError` unless there is exactly one.

        Args:
            kinds: The keys of `KINDS` of which the column has to be one. Without any, all types
                pass.
        """
        matches = self._by_name.get(name.lower(), [])
        if not matches:
            hint = suggestion(name, [field.name for field in self.fields])
            raise DataError(f"The table has no column {name!r} ({role}). {hint}")
        if len(matches) > 1:
            raise DataError(f"The table has several columns {name!r} ({role}). Rename or drop one.")
        _check_kind(name, matches[0].dataType, role, kinds)
        return matches[0]

    def check_free(self, output_cols: Sequence[str]) -> None:
        """Raise `DataError` if the table already has a column of one of these names."""
        if clashes := [name for name in output_cols if name in self]:
            raise DataError(
                f"The table already has a column {clashes[0]!r}. Drop or rename it, or set "
                "output_prefix to give the new columns other names."
            )

    def number(self, name: str, role: str) -> Column:
        """A numeric column as doubles. Raises `DataError` if it is missing or of another kind."""
        return column(self.field(name, role, ["number"]).name).cast("double")

    @cached_property
    def inner_fields(self) -> dict[str, tuple[tuple[str, ...], T.DataType]]:
        """The path and type of each field of the struct columns, by its dotted name."""
        structs = [field for field in self.fields if isinstance(field.dataType, T.StructType)]
        leaves = {".".join(path): (path, found) for path, found in _leaves(structs, ())}
        return {name: leaf for name, leaf in leaves.items() if name not in self}

    def has(self, feature: Feature) -> bool:
        """Whether the table holds the feature, as a column or as a field of a struct."""
        return feature.name in self or self._inner(feature) is not None

    def _inner(self, feature: Feature) -> tuple[tuple[str, ...], T.DataType] | None:
        inner = self.inner_fields.items() if feature.parent else ()
        return next((leaf for name, leaf in inner if name.lower() == feature.name.lower()), None)

    def source(self, feature: Feature) -> tuple[Column, T.DataType]:
        """A feature's column and Spark type, checked against the kind that training saw.

        A struct's field may also come as a column with a dotted name.
        """
        role = "an input of the model"
        if not (leaf := self._inner(feature)):
            field = self.field(feature.name, role)
            leaf = (field.name,), field.dataType
        (top, *inside), found = leaf
        value = reduce(lambda value, name: value.getField(name), inside, column(top))
        if feature.is_id:
            value, found = id_in_spark(feature, value, found)
        _check_kind(feature.name, found, role, KINDS[feature.kind].also_takes or [feature.kind])
        return value, found

    def feature(self, feature: Feature, time_zone: str) -> Column:
        """A feature's column in its Arrow form, with times on the wall clock of `time_zone`."""
        return KINDS[feature.kind].in_spark(*self.source(feature), time_zone)

    def features(self, encoding: Encoding) -> dict[str, Column]:
        """The Arrow form of each of an encoding's features, by its name."""
        return {f.name: self.feature(f, encoding.time_zone) for f in encoding.features}

    def holds_times(self, name: str) -> bool:
        """Whether the table has this column, with a type that `time_col` may have."""
        return name in self and kind_of(self.field(name, "time_col").dataType) in _ORDERED

    def time_column(self, name: str, time_format: str | None, time_zone: str) -> TimeColumn:
        """Describe a column as `time_col`. `time_format` is a key of `FORMATS`, or None."""
        found = self.field(name, "time_col").dataType
        type_name = "number" if kind_of(found) == "number" else found.typeName()
        return TimeColumn(name, type_name, time_format, time_zone)

    def time(
        self, name: str, time_zone: str | None = None, time_format: str | None = None
    ) -> Column:
        """A column of doubles that order the rows in time, with null where a row has no time.

        Dates and times become seconds since 1970. A plain number keeps its value.

        Args:
            time_zone: With it, the seconds are on that zone's wall clock. Without it, a timestamp
                gives its instant.
            time_format: The key in `FORMATS` of how the column's numbers or texts write a time.
        """
        field = self.field(name, "time_col", _ORDERED)
        value = column(field.name)
        if time_format and kind_of(field.dataType) not in TIMES:
            return FORMATS[time_format].seconds_in_spark(value, field.dataType, time_zone or "UTC")
        if kind_of(field.dataType) == "text":
            return seconds_in_spark(value, time_zone or "UTC")
        if kind_of(field.dataType) not in TIMES:
            return F.nanvl(value.cast("double"), F.lit(None))
        if isinstance(field.dataType, T.TimestampType) and time_zone is None:
            return F.unix_micros(value) / 1e6
        return Date().in_spark(value, field.dataType, time_zone or "UTC")

    def key(self, names: Sequence[str], role: str) -> Column:
        """These columns' values as one text for each row. See `keys.py`."""
        kinds = ["number", "text", "date"] if role == "group_cols" else []
        fields = [self.field(name, role, kinds) for name in names]
        return key_in_spark([(column(field.name), field.dataType) for field in fields])


def _check_kind(name: str, found: T.DataType, role: str, kinds: Sequence[str]) -> None:
    if kinds and kind_of(found) not in kinds and not isinstance(found, T.NullType):
        wanted = " or ".join(KINDS[kind].described for kind in kinds)
        raise DataError(
            f"Column {name!r} ({role}) has to be {wanted}, and is {found.simpleString():.80}. "
            "Cast it, or choose another column."
        )


def _leaves(
    fields: Sequence[T.StructField], path: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], T.DataType]]:
    for field in fields:
        if isinstance(field.dataType, T.StructType):
            yield from _leaves(field.dataType.fields, (*path, field.name))
        else:
            yield (*path, field.name), field.dataType
