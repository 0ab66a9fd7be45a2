"""From a CSV file's cells to typed columns. What is ambiguous is refused, with its remedy."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.errors import DataError, suggestion
from cqrspark.lake import csv_dates
from cqrspark.lake.csv_cells import Cells, CsvOptions

_CURRENCY = r"^([-+]?)[$€£¥][ \x{a0}]?|[ \x{a0}]?[$€£¥]$"
_SPACES = r" \x{a0}\x{202f}'’"


def _number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), "." if decimal == "," else ","
    digits = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    return rf"^[-+]?(({digits}({point}\d*)?|{point}\d+)([eE][-+]?\d+)? ?%?|(?i:inf|infinity))$"


@dataclass
class _Column:
    """A column as its distinct values, since most repeat, and each row's position among them."""

    name: str
    values: pa.Array
    positions: pa.Array
    cells: Cells
    file: str

    def __post_init__(self) -> None:
        bare = pc.replace_substring(self.values, "\u2212", "-")
        self.bare = pc.replace_substring_regex(bare, _CURRENCY, r"\1")
        self.is_number = {
            mark: np.asarray(pc.match_substring_regex(self.bare, _number_pattern(mark)))
            for mark in ".,"
        }
        used = np.asarray(self.positions.drop_null())
        self.weights = np.bincount(used, minlength=len(self.values))

    def mostly(self, fits: np.ndarray) -> bool:
        return self.weights[fits].sum() > self.weights.sum() / 2

    def refuse(self, faulty: np.ndarray, problem: str) -> NoReturn:
        position = int(np.argmax(faulty))
        line = self.cells.lines[pc.index(self.positions, position).as_py()]
        value = self.values[position].as_py()
        raise DataError(f"{self.file}, line {line}, column {self.name!r}: {value!r:.80} {problem}")

    def refuse_stray(self, fits: np.ndarray, kind: str) -> None:
        if not fits.all():
            self.refuse(
                ~fits,
                f"stands among {kind}. Mend it, list it in input_options.null_values, or keep "
                "the column as text with input_options.text_cols.",
            )


def typed_table(cells: Cells, file: str, options: CsvOptions, kinds: Mapping[str, str]) -> pa.Table:
    """`kinds` are those that a model expects: they keep text as text and type an empty column."""
    kinds = {name.lower(): kind for name, kind in kinds.items()}
    for name in options.text_cols or ():
        if name not in cells.names:
            hint = suggestion(name, cells.names)
            raise DataError(f"{file} has no column {name!r} (input_options.text_cols). {hint}")
        kinds[name.lower()] = "text"
    nulls = pa.array(["", *options.null_values])
    columns = []
    for name, raw in zip(cells.names, cells.columns, strict=True):
        text = pc.utf8_trim_whitespace(pa.concat_arrays([pa.array([], pa.string()), *raw.chunks]))
        coded = pc.if_else(pc.is_in(text, nulls), None, text).dictionary_encode()
        columns.append(_Column(name, coded.dictionary, coded.indices, cells, file))

    # One column that can be read only one way settles the others.
    marks = [mark for mark in ".," if any(_needs_mark(column, mark) for column in columns)]
    if cells.delimiter == "," and "," in marks:
        marks = []  # "1,2" in a file of commas may be a list, and says nothing of other columns
    decimal = options.decimal or (marks[0] if len(marks) == 1 else None)
    dates = {c.name: csv_dates.Dates.of(c.values.to_pandas()) for c in columns if _maybe_dates(c)}
    orders = {order for found in dates.values() if (order := found.only_order())}
    order = options.date_order or (orders.pop() if len(orders) == 1 else None)

    typed = []
    for column in columns:
        kind = kinds.get(column.name.lower())
        if kind == "text":
            values = column.values
        elif not len(column.values):
            values = pa.array([], pa.date32() if kind in ("date", "timestamp") else pa.float64())
        elif column.name in dates and column.mostly(dates[column.name].readable()):
            values = _dates(column, dates[column.name], order, bool(options.date_order))
        else:
            values = _scalars(column, decimal, bool(options.decimal), kind)
        typed.append(values.take(column.positions))
    return pa.table(typed, names=cells.names)


def _needs_mark(column: _Column, mark: str) -> bool:
    other = "." if mark == "," else ","
    return bool(column.is_number[mark].all() and not column.is_number[other].all())


def _maybe_dates(column: _Column) -> bool:
    looks = np.asarray(pc.match_substring_regex(column.values, csv_dates.LOOKS_LIKE_DATE))
    return column.mostly(looks) and not any(fits.all() for fits in column.is_number.values())


def _dates(column: _Column, dates: csv_dates.Dates, order: str | None, given: bool) -> pa.Array:
    column.refuse_stray(dates.readable(), "dates")
    order = order if given else dates.only_order() or order
    if order is None and dates.ambiguous().any():
        column.refuse(
            dates.ambiguous(),
            "may have the day or the month first. Set input_options.date_order to dmy or mdy.",
        )
    column.refuse_stray(dates.readable(order or "dmy"), f"dates in the order {order or 'dmy'}")
    if dates.zoned.any():
        column.refuse_stray(dates.zoned, "times that have a zone")
    return dates.array(order or "dmy")


def _scalars(column: _Column, decimal: str | None, given: bool, kind: str | None) -> pa.Array:
    lowered = pc.utf8_lower(column.values)
    if pc.all(pc.is_in(lowered, pa.array(["true", "false"]))).as_py():
        return pc.equal(lowered, "true")
    either = column.is_number["."] | column.is_number[","]
    # A leading zero, or more digits than a long holds, makes an id.
    is_id = pc.any(pc.match_substring_regex(column.values, r"^(0\d+|\d{19,})$")).as_py()
    if kind != "number" and (is_id or not column.mostly(either)):
        return column.values
    column.refuse_stray(either, "numbers")

    own = [mark for mark in ".," if _needs_mark(column, mark)]
    mark = decimal if given else next(iter(own), decimal)
    if mark is None:
        # In a file of commas a point is a decimal point. Elsewhere 1.234 may be a thousand.
        unclear = "," if column.cells.delimiter == "," else "[.,]"
        marked = np.asarray(pc.match_substring_regex(column.bare, unclear))
        if marked.any():
            column.refuse(
                marked,
                "may hold a decimal mark or a thousands mark. Set input_options.decimal to . or ,",
            )
    mark = mark or "."
    column.refuse_stray(column.is_number[mark], f"numbers with the decimal mark {mark!r}")
    plain = pc.replace_substring_regex(column.bare, rf"^\+|[%{_SPACES}{',.'[mark == ',']}]", "")
    plain = pc.replace_substring(plain, ",", ".")
    percent = np.asarray(pc.ends_with(column.bare, "%"))
    if pc.all(pc.match_substring_regex(plain, r"^-?\d{1,18}$")).as_py() and not percent.any():
        return plain.cast(pa.int64())
    return pa.array(np.asarray(plain.cast(pa.float64())) / np.where(percent, 100, 1))
