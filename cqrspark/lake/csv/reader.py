"""Reading CSV files into Spark. They are parsed on the driver, where a fault has a line number."""

import atexit
import bz2
import gzip
import io
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

from cqrspark.errors import DataError
from cqrspark.lake.csv.cells import Cells, CsvOptions, split_cells
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.csv.spellings import TypedCells, is_named_in
from cqrspark.lake.csv.values import typed_table
from cqrspark.lake.files.remote_files import binary_files
from cqrspark.lake.location import Location
from cqrspark.lake.text_decoding import decode
from cqrspark.spark import compat, runtime

# The driver holds and parses all the text, so the unpacked files may have at most this size.
MAX_BYTES = 512 * 2**20
# The parsed rows go to Spark as one Parquet file, which it scans in parallel by groups of this
# size.
_ROWS_PER_GROUP = 20_000
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_UNPACKING_ERRORS = (
    *(OSError, EOFError, RuntimeError, ValueError, OverflowError),
    *(zipfile.BadZipFile, lzma.LZMAError, zlib.error),
)


class _Parsed(NamedTuple):
    cells: Cells
    use: ColumnUse
    spellings: TypedCells


class CsvReader:
    """Reads CSV files, and parses each only once for the same options."""

    def __init__(self) -> None:
        self._parsed: dict[tuple[str, CsvOptions], _Parsed] = {}

    def read(
        self, location: Location, given: Mapping[str, Any], use: ColumnUse, where: str | None
    ) -> TypedCells:
        """Read the files at a location into Spark. The result's `frame` holds the rows.

        Args:
            location: A file, a directory or a glob.
            given: The `CsvOptions` by name. With `schema`, they go to Spark's own reader instead.
            use: Which columns the model reads, and as what.
            where: A SQL condition whose columns count as read too. It is not applied here.
        """
        spark, shown = location.spark, location.shown
        if "schema" in given:
            options = {"header": True, "mode": "FAILFAST", "enforceSchema": False, **given}
            reader = spark.read.schema(options.pop("schema")).options(**options)
            return TypedCells(reader.csv(location.pattern), {}, frozenset())
        chosen = CsvOptions.of(given)
        earlier = self._parsed.get((location.pattern, chosen))
        cells = earlier.cells if earlier else split_files(_contents(location), shown, chosen)
        use = use.also_reading(*(name for name in cells.names if is_named_in(where, name)))
        if earlier and earlier.use == use:
            return earlier.spellings
        table, as_typed, lossy = typed_table(cells, shown, chosen, use)
        hidden = {name: f"_cqrspark_typed_{i}" for i, name in enumerate(as_typed)}
        for name, values in as_typed.items():
            table = table.append_column(hidden[name], values)
        spellings = TypedCells(_to_spark(spark, table), hidden, lossy)
        self._parsed[location.pattern, chosen] = _Parsed(cells, use, spellings)
        return spellings

    def forget(self) -> None:
        """Free the memory of the files that have been parsed."""
        self._parsed.clear()


def split_files(contents: Iterator[tuple[str, bytes]], shown: str, options: CsvOptions) -> Cells:
    """Unpack, decode and split files that share a header, and join them into one table.

    `contents` gives each file's name and bytes, and `shown` names them all in a message.
    """
    parts, room = [], MAX_BYTES
    for name, packed in contents:
        data = _unpacked(packed, name, room)
        room -= len(data)
        text = decode(data, name, "Set input_options.encoding.", options.encoding)
        parts.append(split_cells(text, name, options))
        if parts[-1].names != parts[0].names:
            raise DataError(f"{name} has another header than the files before it. Read it apart.")
    if not parts:
        raise DataError(f"{shown} holds no data. Give a file with a header and rows.")
    columns = [
        pa.chunked_array([chunk for part in parts for chunk in part.columns[i].chunks], pa.string())
        for i in range(len(parts[0].names))
    ]
    lines = np.concatenate([part.lines for part in parts]).astype(np.int64)
    return Cells(parts[0].names, columns, lines, parts[0].delimiter)


def _too_large(name: str) -> DataError:
    return DataError(
        f"{name} holds more than {MAX_BYTES // 2**20} MiB of CSV. Give its columns as "
        "input_options.schema, so that Spark reads it in parallel, or convert it to Parquet."
    )


def _contents(location: Location) -> Iterator[tuple[str, bytes]]:
    files = binary_files(location.spark, location.pattern)
    if files is None:
        return
    sizes = [row.length for row in files.select("length").collect()]
    if sum(sizes) > MAX_BYTES:
        raise _too_large(location.shown)
    table = compat.collect_arrow(files.select("path", "content")).sort_by("path")
    for path, content in zip(table["path"].to_pylist(), table["content"], strict=True):
        yield unquote(path.rpartition("/")[2]), content.as_py()


def _unpacked(data: bytes, name: str, room: int) -> bytes:
    stream: IO[bytes] = io.BytesIO(data)
    try:
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(stream)
            members = [m for m in archive.namelist() if not m.startswith("__MACOSX")]
            members = [m for m in members if not m.endswith("/")]
            if len(members) != 1:
                raise DataError(
                    f"{name} is a workbook or an archive of {len(members)} files. Save one as CSV."
                )
            stream = archive.open(members[0])
        for magic, opener in _OPENERS.items():
            stream = opener(stream) if data.startswith(magic) else stream
        unpacked = stream.read(room + 1)
    except DataError:
        raise
    except _UNPACKING_ERRORS as error:
        raise DataError(f"{name} cannot be unpacked ({error}). Unpack it yourself.") from None
    if len(unpacked) > room:
        raise _too_large(name)
    return unpacked


def _to_spark(spark: SparkSession, table: pa.Table) -> DataFrame:
    if not runtime.is_local(spark):
        return compat.from_arrow(spark, table)
    # Spark scans Parquet in parallel, and would carry local rows inside every query's plan.
    folder = tempfile.mkdtemp(prefix="cqrspark-csv-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # It is one file, since Spark reads several by their sizes and would change the rows' order.
    pq.write_table(table, f"{folder}/rows.parquet", row_group_size=_ROWS_PER_GROUP)
    return spark.read.parquet(f"file:{folder}")
