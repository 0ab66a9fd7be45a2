"""From a CSV file's text to its header and cells. Every row is kept, or the file is refused."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cqrspark import declared
from cqrspark.declared import Declared, Needs, one_of, setting, setting_type, whole
from cqrspark.errors import DataError
from cqrspark.progress import log

# A spreadsheet has 16,384 columns, so a wider file more likely has the wrong line ends.
MAX_COLUMNS = 20_000
# Short rows may be filled up with so many empty cells, however small the file is.
_SPARE_CELLS = 5_000_000
# The header is sought among so many rows at the start.
_SAMPLE_ROWS = 200
# So many rows go to Arrow at once. More would live long enough for Python's collector to walk them.
_BATCH_ROWS = 500
# Of the rows that are full enough to be the header, only the first so many are tried.
_HEADER_CANDIDATES = 5
# The delimiter is told from so many lines, out of so many characters at the start.
_DELIMITER_LINES, _DELIMITER_CHARACTERS = 60, 100_000
# A character can be the delimiter only if it is in more than one in so many of those lines.
_LINES_PER_DELIMITED = 4
# clevercsv breaks a tie from at most so many characters, since its patterns are slow.
_DETECTOR_CHARACTERS = 20_000

_DELIMITERS = ",;\t|"
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.IGNORECASE)
# A row is its line number and its cells.
Row = tuple[int, list[str]]


@setting_type("str", is_text=True)
def _character(value: Any) -> str:
    value = "\t" if value in ("tab", "\\t") else value
    if not isinstance(value, str) or len(value) != 1 or value in "\r\n":
        raise Needs("one character")
    return value


@setting_type("str | Sequence[str]", is_text=True, is_list=True)
def _null_values(value: Any) -> tuple[str, ...]:
    return declared.several(declared.text)("" if value == [] else value)


@dataclass(frozen=True)
class CsvOptions(Declared):
    """The `input_options` of a CSV file. What is left as None is detected, or has a default."""

    encoding: str | None = setting(None, declared.text, "The file's encoding, such as `cp1250`.")
    delimiter: str | None = setting(None, _character, "The character between cells, or `tab`.")
    decimal: str | None = setting(None, one_of(".", ","), "The decimal mark.")
    date_order: str | None = setting(None, one_of("dmy", "mdy"), "How to read 01/02/2024.")
    skip_rows: int | None = setting(None, whole(0), "The number of rows above the header.")
    skip_footer: int | None = setting(
        None, whole(0), "The number of rows at the end that are no data, such as totals."
    )
    header: bool = setting(True, declared.flag, "False names the columns `_c0`, `_c1` and so on.")
    multiline: bool = setting(
        False, declared.flag, "Trust quoted line breaks, even where each line looks like a row."
    )
    null_values: tuple[str, ...] | None = setting(
        None,
        _null_values,
        "The cells that mean null, in place of `NA`, `N/A`, `n/a`, `#N/A`, `NaN`, `nan`, `NULL`, "
        "`null` and `\\N`. An empty cell is always null.",
    )
    text_cols: tuple[str, ...] | None = setting(None, declared.names, "Columns to keep as text.")
    schema: str | None = setting(
        None,
        declared.text,
        "The columns as DDL. Spark's own reader then parses the files in parallel, with its own "
        "options and no detection.",
    )


class Cells(NamedTuple):
    """A CSV file as a table of text, before any column has a type.

    Attributes:
        names: The columns' names. One that has none is `_c0`, `_c1` and so on, by its position.
        columns: Each column's cells as they were typed, with their spaces and line ends.
        lines: The number of the line on which each row ends, as (rows,).
        delimiter: The character between cells.
    """

    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    delimiter: str


def split_cells(text: str, name: str, options: CsvOptions) -> Cells:
    """Split a file's text into named columns, without its titles and empty rows.

    Raises:
        DataError: The file is empty, malformed or ambiguous. The message calls it `name`.
    """
    # Excel may name the delimiter in a first line of its own.
    hint = re.match(r'"?sep=(.)"?[ \t]*(\r\n|\r|\n)', text)
    text = "\n" + text[hint.end() :] if hint else text
    delimiter = options.delimiter or (hint[1] if hint else _detect_delimiter(text))
    rows = _rows(text, delimiter, name, options)
    sample = list(islice(rows, _SAMPLE_ROWS))
    if not sample:
        raise DataError(f"{name} is empty. Give a file with a header and rows.")
    start = 0 if options.skip_rows is not None or not options.header else _header_position(sample)
    for line, row in sample[:start]:
        log.info("%s, line %d is read as a title: %.60r", name, line, row[0])
    if len(sample[start][1]) > MAX_COLUMNS:
        raise DataError(
            f"{name} has {len(sample[start][1]):,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Check its line ends, or convert it to Parquet."
        )
    header = [" ".join(cell.split()) for cell in sample[start][1]]
    if not options.header:
        header, start = [""] * len(header), start - 1
    elif all(re.fullmatch(r"[-+\d.,eE]*\d|", cell) for cell in header):
        raise DataError(
            f"{name}, line {sample[start][0]} holds numbers where the header should be. "
            "Add a header, or set input_options.header=false."
        )

    width = max((i + 1 for i, cell in enumerate(header) if cell), default=len(header))
    chunks: list[list[pa.Array]] = [[] for _ in header]
    lines: list[int] = []
    body = _without_footer(chain(sample[start + 1 :], rows), options.skip_footer, name)
    while batch := list(islice(body, _BATCH_ROWS)):
        if (len(lines) + len(batch)) * (len(header) - width) > len(text) + _SPARE_CELLS:
            raise DataError(
                f"{name}: the header ends in {len(header) - width:,} empty cells that the rows "
                "lack. Remove them."
            )
        for line, row in batch:
            if len(row) != len(header):
                _fit_to_header(row, len(header), width, f"{name}, line {line}")
        lines += [line for line, _ in batch]
        for chunk, cells in zip(chunks, zip(*(row for _, row in batch), strict=True), strict=True):
            chunk.append(pa.array(cells, pa.string()))
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    kept = [
        i for i, c in enumerate(columns) if header[i] or "".join(c.unique().to_pylist()).strip()
    ]
    names = [header[i] or f"_c{i}" for i in kept]
    for repeated, count in Counter(map(str.lower, names)).items():
        if count > 1:
            raise DataError(f"{name} has {count} columns named {repeated!r}. Rename all but one.")
    return Cells(names, [columns[i] for i in kept], np.array(lines), delimiter)


def _detect_delimiter(text: str) -> str:
    from clevercsv import Detector

    start = re.split(r"\r\n?|\n", text[:_DELIMITER_CHARACTERS], maxsplit=_DELIMITER_LINES)
    lines = [line for line in start[:_DELIMITER_LINES] if line.strip()]
    least = len(lines) / _LINES_PER_DELIMITED
    common = [d for d in _DELIMITERS if sum(d in line for line in lines) > least]
    evenness = {d: _evenness(lines, d) for d in common}
    best = [d for d in common if evenness[d] == max(evenness.values())]
    if len(best) > 1:
        # The detector's patterns take seconds on one long cell.
        sample = re.sub(r'([^,;\t|"\n]{100})[^,;\t|"\n]+', r"\1", "\n".join(lines))
        sample = sample[:_DETECTOR_CHARACTERS]
        dialect = Detector().detect(sample, delimiters=common, method="consistency")
        best.sort(key=lambda d: not dialect or d != dialect.delimiter)
    return best[0] if best else ","


def _evenness(lines: list[str], delimiter: str) -> int:
    """Count the rows of the commonest width. Decimal commas lose, since the header has none."""
    widths = Counter(map(len, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _rows(text: str, delimiter: str, name: str, options: CsvOptions) -> Iterator[Row]:
    """The rows that hold anything, each with its line number."""
    pending: list[str] = []  # These are the lines of the row that is being read.
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        for line in io.StringIO(text, newline=""):
            pending.append(line)
            yield line
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=delimiter != " ")
    line = 0
    try:
        for number, row in enumerate(reader):
            if ended:  # Only an open quote makes the reader ask for more than there is.
                raise csv.Error("a quote is never closed")
            if len(pending) > 1 and not options.multiline:
                _check_line_breaks(pending, delimiter, len(row))
            if any(line[0] == " " or f"{delimiter} " in line for line in pending):
                row = _with_leading_spaces(row, pending, delimiter)
            line = reader.line_num
            pending.clear()
            if (
                number >= (options.skip_rows or 0)
                and row
                and (row[0].strip() or "".join(row).strip())
            ):
                yield line, row
    except csv.Error as error:
        raise DataError(f"{name}, line {line + 1}: {error}. Mend the quotes there.") from None


def _with_leading_spaces(row: list[str], lines: list[str], delimiter: str) -> list[str]:
    """Give the cells back their leading spaces, which were skipped so that a quote may follow."""
    plain = next(csv.reader(lines, delimiter=delimiter))
    if len(plain) != len(row):
        return row
    return [
        kept if kept.lstrip(" ") == cell else cell for kept, cell in zip(plain, row, strict=True)
    ]


def _check_line_breaks(lines: list[str], delimiter: str, width: int) -> None:
    """Refuse a row whose lines look like rows: two stray quotes would join all between them."""
    each_is_a_row = width > 1 and all(line.count(delimiter) == width - 1 for line in lines)
    unpadded = [re.sub(rf'" +(?={re.escape(delimiter)}|\r|$)', '"', line) for line in lines]
    try:
        list(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        each_is_a_row = True
    if each_is_a_row:
        raise csv.Error(
            f"a quote joins {len(lines)} lines that look like rows (if they are one row, set "
            "input_options.multiline=true)"
        )


def _without_footer(rows: Iterator[Row], count: int | None, name: str) -> Iterator[Row]:
    last: deque[Row] = deque()
    for row in rows:
        last.append(row)
        if len(last) > (1 if count is None else count):
            yield last.popleft()
    for line, cells in last if count is None else ():
        if _TOTAL.fullmatch(next(filter(None, map(str.strip, cells)))):
            raise DataError(
                f"{name}, line {line} looks like a row of totals. Set input_options.skip_footer "
                "to 1 to leave it out, or to 0 to keep it."
            )
        yield line, cells


def _header_position(sample: list[Row]) -> int:
    """Find the header. A title fills a cell or two, and a header over half the columns in use."""
    # An index column's name may be empty.
    filled = [1 + sum(bool(cell.strip()) for cell in row[1:]) for _, row in sample]
    usual = Counter(len(row) for _, row in sample).most_common(1)[0][0]
    wide = [i for i, count in enumerate(filled) if count > max(filled) / 2]
    return next((i for i in wide[:_HEADER_CANDIDATES] if len(sample[i][1]) >= usual - 1), wide[0])


def _fit_to_header(row: list[str], cells: int, named: int, where: str) -> None:
    """Pad or cut a row in place to `cells`. Only empty cells after the `named` ones may differ."""
    if len(row) < named or "".join(row[cells:]).strip():
        raise DataError(
            f"{where} has {len(row)} cells, and the header has {named}. Mend or remove the line; "
            "or set input_options.delimiter, or input_options.skip_rows to find the header."
        )
    row[:] = (row + [""] * cells)[:cells]
