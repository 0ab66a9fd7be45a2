"""What a user's `input` or `output` names: a path or a catalog table, and in which format."""

import hashlib
import os
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from cqrspark.data.quoting import quoted
from cqrspark.errors import DataError, MissingDependencyError, SettingsError
from cqrspark.lake.files import remote_files
from cqrspark.lake.files.file_system import Files, unglobbed
from cqrspark.lake.files.locating import UnreachableError, locate
from cqrspark.lake.files.swap import Swap, interrupted, journal_of
from cqrspark.redaction import redact
from cqrspark.spark import runtime
from cqrspark.spark.jars import packages_for

# A directory's format is told from at most so many of its files, since it may hold very many.
_LISTED_FILES = 200
READ_FORMATS = ("parquet", "delta", "iceberg", "orc", "json", "csv", "table")
WRITE_FORMATS = ("parquet", "delta", "iceberg", "csv", "table")
_SUFFIXES = {
    **dict.fromkeys(("parquet", "pq", "parq"), "parquet"),
    **dict.fromkeys(("csv", "tsv", "txt", "zip"), "csv"),
    **dict.fromkeys(("json", "jsonl", "ndjson"), "json"),
    "orc": "orc",
}
_NAME_PART = r"`(?:[^`]|``)+`|[^.`]+"
_DOTTED_NAME = re.compile(r"(?:\w+|`(?:[^`]|``)+`)(?:\.(?:\w+|`(?:[^`]|``)+`)){1,3}")
_ICEBERG_METADATA = re.compile(
    r"(all_)?((data_|delete_)?files|entries|manifests)|history|snapshots|refs|partitions|changes"
    r"|metadata_log_entries|position_deletes",
    re.IGNORECASE,
)


def format_of_name(name: str) -> str | None:
    """Return the format that a name's suffix stands for, as "csv" for a.tsv.gz, or else None."""
    suffix = re.search(r"\.(\w+?)(\.(gz|bz2|xz))?$", name.lower())
    return _SUFFIXES.get(suffix[1]) if suffix else None


def name_parts(table: str) -> list[str]:
    """Return the parts of a quoted table name, without their quotes."""
    return [part[1:-1].replace("``", "`") for part in re.findall(_NAME_PART, table)]


def table_format_at(files: Files, path: str) -> str | None:
    """Return "delta" or "iceberg" if the directory is such a table, and else None."""
    if files.exists(f"{path}/_delta_log"):
        return "delta"
    is_iceberg = any(name.endswith(".metadata.json") for name in files.walk(f"{path}/metadata"))
    return "iceberg" if is_iceberg else None


@dataclass(frozen=True)
class Location:
    """A path or a catalog table, as it was found when it was looked at.

    Attributes:
        spark: The session that reaches it.
        shown: Its name as the user gave it, without credentials.
        format: The format that was asked for, found, or implied by the name. Otherwise it is None.
        exists: Whether anything was there.
        path: The qualified path. For a catalog table, this is where its files are.
        files: The path's file system. It is None where only Spark's readers and writers reach, and
            for a Delta or Iceberg table in a catalog.
        table: A catalog table's quoted name, or None for a path.
        found: The format of what is at the path. It is None for a catalog table.
    """

    spark: SparkSession
    shown: str
    format: str | None
    exists: bool
    path: str | None = None
    files: Files | None = None
    table: str | None = None
    found: str | None = None

    @classmethod
    def of(cls, spark: SparkSession, text: str | os.PathLike[str], asked: str | None) -> "Location":
        """Find what `text` names, after undoing any write to it that was killed halfway.

        A dotted name is a catalog table unless such a path exists, or it ends like a data file. A
        name after `table:` always is one. `asked` is the format that the user gave, if any.

        Raises:
            DataError: The path cannot be reached, lies inside a Delta or Iceberg table, or is a
                table of another format than `asked`.
            SettingsError: A table's name is malformed.
        """
        text = os.fspath(text)
        if text.startswith("table:") or asked == "table":
            return cls._table(spark, text.removeprefix("table:"), asked)
        may_be_table = _DOTTED_NAME.fullmatch(text) and not format_of_name(text)
        try:
            files, path = locate(spark, text)
            _recover(spark, files, path)
            if files:
                _refuse_part_of_table(files, path)
            exists, found = _look_at(spark, files, path)
        except UnreachableError:  # Databricks refuses every relative path.
            if not may_be_table:
                raise
            exists = False
        if may_be_table and not exists:
            return cls._table(spark, text, asked)
        if asked and found != asked and found in ("delta", "iceberg"):
            raise DataError(
                f"{redact(text)} is a {found} table, not {asked}. Leave the format out."
            )
        chosen = asked or found or format_of_name(text)
        return cls(spark, redact(text), chosen, exists, path, files, found=found)

    @classmethod
    def _table(cls, spark: SparkSession, name: str, asked: str | None) -> "Location":
        parts = re.findall(_NAME_PART, name)
        if not parts or ".".join(parts) != name:
            raise SettingsError(f"{name!r} is not a table name. Write it as catalog.schema.table.")
        table = ".".join(part if part[0] == "`" else quoted(part) for part in parts)
        asked = None if asked == "table" else asked
        if not spark.catalog.tableExists(table):
            return cls(spark, name, asked, False, table=table)
        rows = spark.sql(f"DESCRIBE TABLE EXTENDED {table}").collect()
        start = max((i for i, row in enumerate(rows) if "# Detailed" in row[0]), default=len(rows))
        details = {row[0]: row[1] for row in rows[start:]}
        provider = details.get("Provider", "view").lower()
        if asked and asked != provider:
            raise DataError(f"{name} is a {provider} table, not {asked}. Leave the format out.")
        files, path = None, details.get("Location")
        if path and provider not in ("delta", "iceberg"):
            files, path = locate(spark, path)
            _recover(spark, files, path)
        return cls(spark, name, provider, True, path, files, table)

    @property
    def spark_path(self) -> str:
        """The path as Spark's readers and writers have to be given it."""
        assert self.path
        return self.files.for_spark(self.path) if self.files else self.path

    @property
    def pattern(self) -> str:
        """The path for Spark's file readers: one that exists is itself, and any other is a glob."""
        return unglobbed(self.spark_path) if self.exists else self.spark_path

    @cached_property
    def file_access(self) -> tuple[Files, str] | None:
        """A file system that can rename, and the path on it. Under Spark Connect it may be None."""
        assert self.path
        if self.files:
            return self.files, self.path
        return remote_files.shared_with_server(self.spark, self.path)

    def sql_name(self) -> str:
        """Return the table's name in SQL. For that, an Iceberg path gets a catalog of its own."""
        if self.table:
            return self.table
        self.check_support()
        if self.format == "delta":
            return f"delta.{quoted(self.spark_path)}"
        warehouse, _, name = self.spark_path.rpartition("/")
        parts = [name]
        if _ICEBERG_METADATA.fullmatch(name) and _has_parent(warehouse):
            # By itself, such a name would be taken for the metadata of a table without a name.
            warehouse, _, folder = warehouse.rpartition("/")
            parts.insert(0, folder)
        return ".".join([_hadoop_catalog(self.spark, warehouse), *map(quoted, parts)])

    def check_support(self) -> None:
        """Raise `MissingDependencyError` if the session clearly lacks this format's extension."""
        extensions = runtime.conf(self.spark, "spark.sql.extensions").lower()
        unknown = runtime.is_connect(self.spark) or runtime.on_databricks()
        if self.format in ("delta", "iceberg") and self.format not in extensions and not unknown:
            raise MissingDependencyError(
                f"This Spark session has no {self.format}. Start it with --packages "
                f"{packages_for(self.format, self.spark.version)} and that format's SQL extension. "
                "A command that starts its own Spark does so when input_format or output_format "
                "names the format."
            )


def _recover(spark: SparkSession, files: Files | None, path: str) -> None:
    """Undo a killed write to the path, or to the table of which it is a partition or a glob."""
    table = re.sub(r"(/[^/]*[=*?][^/]*)+$", "", path)
    for target in dict.fromkeys([table if _has_parent(table) else path, path]):
        if files:
            Swap(files, target).recover()
        elif _has_parent(target) and _has_journal(spark, target):
            if (shared := remote_files.shared_with_server(spark, target)) is None:
                raise interrupted(target, "Spark Connect cannot put its files back")
            Swap(*shared).recover()


def _has_parent(path: str) -> bool:
    return bool(re.search(r"[^/]/[^/]", path))


def _has_journal(spark: SparkSession, target: str) -> bool:
    try:
        return remote_files.names(spark, journal_of(target), 1) is not None
    except PySparkException:  # A reader may have no rights beside its table.
        return False


def _refuse_part_of_table(files: Files, path: str) -> None:
    """A partition's directory also holds files that its table has superseded, or still needs."""
    for folder in {
        re.sub(r"(/data)?(/[^/=]+=[^/]*)+(/[^/]+)?$", "", path),
        path.rpartition("/")[0],
    } - {path}:
        if _has_parent(folder) and (table_format := table_format_at(files, folder)):
            raise DataError(
                f"{redact(path)} lies inside the {table_format} table {redact(folder)}. Name the "
                "table itself, and pick its rows with where or replace_where."
            )


def _look_at(spark: SparkSession, files: Files | None, path: str) -> tuple[bool, str | None]:
    """Return whether anything is at the path, and its format."""
    if files:
        if not files.exists(path):
            return False, None
        if table_format := table_format_at(files, path):
            return True, table_format
        names = list(islice(files.walk(path), _LISTED_FILES))
    else:
        try:
            if remote_files.names(spark, f"{path}/_delta_log", 1) is not None:
                return True, "delta"
            found = remote_files.names(spark, f"{path}/metadata", _LISTED_FILES) or []
            if any(name.endswith(".metadata.json") for name in found):
                return True, "iceberg"
            listed = remote_files.names(spark, path, _LISTED_FILES)
        except Exception as error:
            # Delta refuses to be read as plain files.
            if re.search(r"DELTA_INVALID_FORMAT|Incompatible format detected", str(error)):
                return True, "delta"
            raise UnreachableError(path, error) from None
        if listed is None:
            return False, None
        names = listed
    visible = [name for name in names if not name.rpartition("/")[2].startswith((".", "_"))]
    return True, next(filter(None, map(format_of_name, sorted(visible))), None)


def _hadoop_catalog(spark: SparkSession, warehouse: str) -> str:
    """Iceberg creates tables only in catalogs, so a path gets one over its parent directory."""
    name = "cqrspark_" + hashlib.sha256(warehouse.encode()).hexdigest()[:12]
    prefix = f"spark.sql.catalog.{name}"
    settings = {
        prefix: "org.apache.iceberg.spark.SparkCatalog",
        f"{prefix}.type": "hadoop",
        f"{prefix}.warehouse": warehouse,
        f"{prefix}.cache-enabled": "false",
    }
    with runtime.temporary_conf(spark, settings) as applied:
        if not applied:
            raise DataError("This compute refuses Iceberg by path. Give the table's catalog name.")
        spark.catalog.tableExists(f"{name}.any")  # The session keeps a catalog once it is loaded.
    return name
