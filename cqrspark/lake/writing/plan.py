"""One write's choices, and the checks that come before anything is written."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.quoting import column
from cqrspark.errors import DataError, SettingsError
from cqrspark.lake.files.file_system import local_path, overlap
from cqrspark.lake.location import Location
from cqrspark.lake.reading import Source, filtered

# This matches what follows a table's directory in the path of one of its files.
_PART_FILE = re.compile(r"(/[^/=]+=[^/]*)*/part-[^/]*$")
_WIDENINGS = {("bigint", "double"), ("bigint", "string"), ("date", "timestamp_ntz")}
_FOR_OTHER_COLUMNS = {
    "delta": "let the table take other columns with the output option mergeSchema=true",
    "iceberg": "let the table take other columns with the output option mergeSchema=true and "
    "its property write.spark.accept-any-schema=true",
}
MODES = ("error", "append", "overwrite", "merge")


@dataclass(frozen=True)
class WritePlan:
    """Where and how to write. The fields are `write.write_table`'s arguments, once checked."""

    target: Location
    mode: str
    source: Source | None = None
    partition_by: tuple[str, ...] = ()
    replace_where: str | None = None
    key_cols: tuple[str, ...] = ()
    allow_empty: bool = False
    model_id: str | None = None
    options: dict[str, str] = field(default_factory=dict)

    def check_target(self) -> None:
        """Refuse what is wrong whatever the rows are, such as an output that overlaps the input."""
        target, source = self.target, self.source
        if self.replace_where and self.mode != "overwrite":
            raise SettingsError("replace_where replaces one slice, so it needs mode=overwrite.")
        if self.mode == "merge":
            if not source or target.format not in ("delta", "iceberg") or not self._is_source():
                raise SettingsError(
                    "mode=merge writes the new columns back into the input, which has to be a "
                    "Delta or Iceberg table. Leave output out, or use another mode."
                )
            if not self.key_cols:
                raise SettingsError("mode=merge needs key_cols that identify each row. Set them.")
        elif source and self._is_source(or_nested=True):
            raise self._overlap_error()
        if self.mode == "error" and self.target_has_data:
            raise self.exists_error()
        if target.format not in (None, "parquet", "delta", "iceberg", "csv") and not target.table:
            raise SettingsError(
                f"{target.shown} is {target.format}, and output can be parquet, delta, iceberg or "
                "csv. Choose another path."
            )
        target.check_support()
        if target.format in ("delta", "iceberg") and target.found != target.format:
            self._check_directory_is_free()

    def check_rows(self, frame: DataFrame) -> None:
        """Refuse bad keys, rows outside the slice, rows read from the target, and an empty wipe.

        These checks read only input columns, so Spark does not run the model for them.
        """
        columns = Columns(frame)
        for name in self.partition_by:
            columns.field(name, "partition_by")
        if self.mode == "merge":
            self._check_keys(frame, [columns.field(n, "key_cols").name for n in self.key_cols])
            return
        if self.target.path:
            inputs = {_PART_FILE.sub("", unquote(name)) for name in frame.inputFiles()}
            if any(overlap(_canonical(self.target.path), _canonical(name)) for name in inputs):
                raise self._overlap_error()
        if self.replace_where:
            filtered(frame, self.replace_where, "replace_where")
            inside = F.coalesce(F.expr(self.replace_where), F.lit(False))
            if stray := frame.where(~inside).count():
                raise DataError(
                    f"{stray:,} rows lie outside the slice {self.replace_where}, and a rerun would "
                    "write them twice. Filter the input with where, or widen replace_where."
                )
        replaces = self.mode == "overwrite" and self.target.exists
        if replaces and not self.allow_empty and frame.isEmpty():
            raise DataError(
                f"The input is empty, and writing it would wipe data in {self.target.shown}. "
                "If that is meant, set allow_empty=true."
            )

    def conformed(
        self, frame: DataFrame, existing: DataFrame, merges_schema: bool = False
    ) -> DataFrame:
        """Return `frame` if its columns fit the target's, and raise a `DataError` if they do not.

        Types that were guessed from a CSV file are widened to the target's where they can be.

        Args:
            frame: The new rows.
            existing: The target, without the columns that it fills itself.
            merges_schema: The user has asked the table to take other columns, so it decides.
        """
        old = {name.lower(): kind for name, kind in existing.dtypes}
        from_csv = self.source and self.source.location.format == "csv"
        for name, kind in frame.dtypes if from_csv else ():
            wanted = old.get(name.lower(), kind)
            if wanted != kind and (
                (kind, wanted) in _WIDENINGS or not frame.agg(F.count(column(name))).collect()[0][0]
            ):
                frame = frame.withColumn(name, column(name).cast("string").cast(wanted))
        if merges_schema:
            return frame
        new = {name.lower(): kind for name, kind in frame.dtypes}
        old.update(
            {name.lower(): old.get(name.lower(), new[name.lower()]) for name in self.partition_by}
        )
        remedy = _FOR_OTHER_COLUMNS.get(self.target.format or "", "overwrite the whole output")
        for name in sorted(new.keys() | old.keys()):
            if new.get(name) != old.get(name):
                raise DataError(
                    f"Column {name!r} is {old.get(name, 'absent')} in {self.target.shown} and "
                    f"{new.get(name, 'absent')} in the new rows. Make them agree (for CSV input, "
                    f"with input_options.schema), or {remedy}."
                )
        return frame

    def option(self, name: str) -> str:
        """Return one of the user's options for the writer, or "". As in Spark, case is ignored."""
        given = (str(value) for key, value in self.options.items() if key.lower() == name.lower())
        return next(given, "")

    @property
    def replaces_all_rows(self) -> bool:
        """Whether the write overwrites the whole of a target that has data."""
        return self.mode == "overwrite" and not self.replace_where and self.target_has_data

    @property
    def overwrites_schema(self) -> bool:
        """Whether the user has asked for a Delta table with no columns but those of the rows."""
        return self.option("overwriteSchema").lower() == "true" and self.replaces_all_rows

    @property
    def target_has_data(self) -> bool:
        """Whether the target holds data. A table whose first commit never came holds none."""
        target = self.target
        if target.table or not (target.files and target.path):
            return target.exists
        if target.format == "delta":
            log = target.files.walk(f"{target.path}/_delta_log")
            return any(re.fullmatch(r"\d+\.json", name) for name in log)
        if target.format == "iceberg":
            return target.found == "iceberg"
        return next(target.files.walk(target.path), None) is not None

    def exists_error(self) -> DataError:
        """Return the error for mode="error" on a target that has data."""
        return DataError(
            f"{self.target.shown} already exists. Choose another output, or set mode to "
            "overwrite or append."
        )

    def _check_directory_is_free(self) -> None:
        files, path = self.target.files, self.target.path
        if self.target.table or not (files and path):
            return
        ours = ("data/", "metadata/") if self.target.format == "iceberg" else ()
        if any(not name.startswith(ours) for name in files.walk(path)):
            raise DataError(
                f"{self.target.shown} holds files that are not a {self.target.format} table. "
                "Choose another output."
            )

    def _is_source(self, or_nested: bool = False) -> bool:
        assert self.source
        mine, theirs = self.target, self.source.location
        if mine.table and theirs.table and mine.table.lower() == theirs.table.lower():
            return True
        if not (mine.path and theirs.path):
            return False
        first, second = _canonical(mine.path), _canonical(theirs.path)
        if not theirs.exists:  # A glob reaches everything below its fixed part.
            second = re.split(r"[*?\[{]", second)[0].rpartition("/")[0]
        return overlap(first, second) if or_nested else first == second

    def _overlap_error(self) -> DataError:
        return DataError(
            f"The output {self.target.shown} is, contains or lies inside the input, and writing "
            "it could destroy the input. Choose another output, or use mode=merge."
        )

    def _check_keys(self, frame: DataFrame, names: list[str]) -> None:
        keys = [column(name).alias(f"key_{i}") for i, name in enumerate(names)]
        counted = frame.groupBy(*keys).agg(F.count("*").alias("copies"))
        faulty = F.col("copies") > 1
        for i in range(len(names)):
            faulty |= F.col(f"key_{i}").isNull()
        for *key, copies in counted.where(faulty).limit(1).collect():
            fault = "holds a null" if None in key else f"is a duplicate, on {copies:,} rows"
            raise DataError(
                f"mode=merge needs key_cols that identify each row, and the key "
                f"{dict(zip(names, key, strict=True))} {fault}. Nothing was written. "
                "Mend the rows or add a column to key_cols."
            )


def _canonical(path: str) -> str:
    return local_path(path) or path.rstrip("/")
