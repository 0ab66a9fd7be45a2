"""From a CSV file's cells to typed columns. What is ambiguous is refused, with its remedy."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.data.text.hashing import one_array
from cqrspark.data.text.number_spelling import MARKS, MONEY_OR_PERCENT, parse_numbers, spells_number
from cqrspark.data.time.spellings import LOOKS_LIKE_DATE, Dates
from cqrspark.errors import DataError, suggestion
from cqrspark.lake.csv.cells import Cells, CsvOptions
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.progress import log

# So many of a column's values are tried as dates first, and this share of them has to be readable.
_DATES_TRIED, _LEAST_DATES = 500, 0.25
_NULL_WORDS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")
_INFINITY = r"^[-+\x{2212}]?(?i:inf|infinity)$"
# A plus, a currency or percent sign, a leading zero, or a code such as 1E5, is lost in a number.
_MORE_THAN_A_NUMBER = r"^\+|[$€£¥%]|^-?0\d|^-0$|^\d+[eE]\d+$"


@dataclass
class _Column:
    """A column as its distinct values, since most repeat, and each row's position among them."""

    name: str
    values: pa.Array
    positions: pa.Array
    cells: Cells
    file: str
    lost_words: bool  # It says whether a word such as NA was taken for null by default.

    def __post_init__(self) -> None:
        self.is_infinite = np.asarray(pc.match_substring_regex(self.values, _INFINITY))
        self.is_number = {
            mark: spells_number(self.values, mark, MONEY_OR_PERCENT) | self.is_infinite
            for mark in MARKS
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


class Typed(NamedTuple):
    """A CSV file's columns.

    Attributes:
        table: Their values.
        cells: The cells as they were typed, for each column whose values may not spell them.
        lossy: The columns that have to be text in a table, or lose a sign, a digit or a word.
    """

    table: pa.Table
    cells: dict[str, pa.Array]
    lossy: frozenset[str]


def typed_table(cells: Cells, file: str, options: CsvOptions, use: ColumnUse) -> Typed:
    """Give each column its type. It raises `DataError` for a stray or an ambiguous cell.

    Args:
        file: The file's name, for messages.
        use: What a model expects. That keeps text as text, and gives an empty column its type.
    """
    for name in options.text_cols or ():
        if name not in cells.names:
            hint = suggestion(name, cells.names)
            raise DataError(f"{file} has no column {name!r} (input_options.text_cols). {hint}")
        use = use.with_kinds({name: "text"})
    columns = []
    for name, chunks in zip(cells.names, cells.columns, strict=True):
        raw = one_array(chunks).dictionary_encode()
        text = pc.replace_substring_regex(pc.utf8_trim_whitespace(raw.dictionary), r"\r\n?", "\n")
        words = options.null_values or _null_words(text, use.categories.get(name.lower()))
        coded = pc.if_else(pc.is_in(text, pa.array(["", *words])), None, text).dictionary_encode()
        lost = not options.null_values and bool(set(words) & set(_among(text, _NULL_WORDS)))
        positions = coded.indices.take(raw.indices)
        columns.append(_Column(name, coded.dictionary, positions, cells, file, lost))

    # One column that can be read only one way settles the others.
    marks = [mark for mark in MARKS if any(_needs_mark(column, mark) for column in columns)]
    if cells.delimiter == "," and "," in marks:
        marks = []  # In a file of commas "1,2" may be a list, and says nothing of other columns.
    decimal = options.decimal or (marks[0] if len(marks) == 1 else None)
    dates = {c.name: Dates.of(c.values) for c in columns if _maybe_dates(c)}
    orders = {order for found in dates.values() if (order := found.only_order())}
    order = options.date_order or (orders.pop() if len(orders) == 1 else None)

    def values_of(column: _Column) -> pa.Array:
        kind = use.kinds.get(column.name.lower())
        if kind == "text":
            return column.values
        if not len(column.values):
            return pa.array([], pa.date32() if kind in ("date", "timestamp") else pa.float64())
        if column.name in dates and column.mostly(dates[column.name].readable()):
            is_free = not kind and column.name.lower() not in use.ordering
            if is_free and (word := _word_among(column, dates[column.name])):
                log.info(
                    "%r holds words such as %.40r among dates, and stays text", column.name, word
                )
                return column.values
            return _dates(column, dates[column.name], order, bool(options.date_order))
        return _scalars(column, decimal, bool(options.decimal), kind)

    typed, as_typed, lossy = [], {}, set()
    for column, raw in zip(columns, cells.columns, strict=True):
        is_passenger = use.is_passenger(column.name)
        try:
            values = values_of(column)
        except DataError:
            if not is_passenger:
                raise
            log.info("%r has no clear type, and stays text", column.name)
            values = column.values
        typed.append(values.take(column.positions))
        is_text = values.type == pa.string()
        is_plain = is_text or values.type == pa.int64()
        if not (
            is_plain and raw.equals(pa.chunked_array([typed[-1].cast(pa.string()).fill_null("")]))
        ):
            as_typed[column.name] = one_array(raw)  # Spark would make a task of each chunk.
            if column.lost_words if is_text else is_passenger and _loses(column, values):
                lossy.add(column.name)
    return Typed(pa.table(typed, names=cells.names), as_typed, frozenset(lossy))


def _among(texts: pa.Array, words: Sequence[str]) -> list[str]:
    return texts.filter(pc.is_in(texts, pa.array(words))).to_pylist()


def _null_words(texts: pa.Array, categories: frozenset[str | None] | None) -> list[str]:
    """A word is no null where the model knows it as a category, nor is NA among DE and FR."""
    if categories is None:
        codes = pc.sum(pc.match_substring_regex(texts, r"^[A-Z]{2}$")).as_py() or 0
        others = len(texts) - len(_among(texts, ["", "NA"]))
        categories = frozenset(["NA"] if 2 * (codes - 1) > others else [])
    return [word for word in (*_NULL_WORDS, "\\N") if word not in categories]


def _loses(column: _Column, values: pa.Array) -> bool:
    """Whether numbers would lose a sign or a digit of their cells, or a column all its words."""
    if not len(values):
        return column.lost_words
    if values.type not in (pa.int64(), pa.float64()):
        return False
    if pc.any(pc.match_substring_regex(column.values, _MORE_THAN_A_NUMBER)).as_py():
        return True
    digits = _significant_digits(column.values), _significant_digits(values.cast(pa.string()))
    return not digits[0].equals(digits[1]) or _has_padded_decimals(column, values)


def _significant_digits(texts: pa.Array) -> pa.Array:
    return pc.utf8_trim(pc.replace_substring_regex(texts, r"[eE].*|\D", ""), "0")


def _has_padded_decimals(column: _Column, values: pa.Array) -> bool:
    """1.10 and 2.00 have, and 2.0 and a thousand written as 1.000 have not."""
    padded = pc.match_substring_regex(column.values, r"[.,]\d+0$")
    for text, value in zip(column.values.filter(padded), values.filter(padded), strict=True):
        if abs(value.as_py()) != float(re.sub(r"\D", "", text.as_py())):
            return True
    return False


def _needs_mark(column: _Column, mark: str) -> bool:
    other = "." if mark == "," else ","
    return bool(column.is_number[mark].all() and not column.is_number[other].all())


def _maybe_dates(column: _Column) -> bool:
    looks = np.asarray(pc.match_substring_regex(column.values, LOOKS_LIKE_DATE))
    if not column.mostly(looks) or any(fits.all() for fits in column.is_number.values()):
        return False
    if len(looks) <= _DATES_TRIED:
        return True
    # Codes such as 12-A7-3 look the part too, and failing to read a million of them takes minutes.
    shares = column.weights / column.weights.sum()
    tried = column.values.take(np.random.default_rng(0).choice(len(looks), _DATES_TRIED, p=shares))
    return bool(Dates.of(tried).readable().mean() > _LEAST_DATES)


def _word_among(column: _Column, dates: Dates) -> str | None:
    """A word, if all that is no date is words. 2024-02-30 is a mistake, and is refused."""
    others = column.values.filter(pa.array(~dates.readable()))
    is_words = len(others) and not pc.any(pc.match_substring_regex(others, r"\d")).as_py()
    return others[0].as_py() if is_words else None


def _dates(column: _Column, dates: Dates, order: str | None, given: bool) -> pa.Array:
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
    # A leading zero, or more digits than a long holds, makes an id. So do telephone numbers.
    is_id = pc.any(pc.match_substring_regex(column.values, r"^(0\d+|\d{19,})$")).as_py()
    is_id = is_id or pc.all(pc.match_substring_regex(column.values, r"^\+\d{7,}$")).as_py()
    if kind != "number" and (is_id or not column.mostly(either)):
        return column.values
    column.refuse_stray(either, "numbers")

    own = [mark for mark in MARKS if _needs_mark(column, mark)]
    mark = decimal if given else next(iter(own), decimal)
    if mark is None:
        # In a file of commas a point is a decimal point. Elsewhere 1.234 may be a thousand.
        unclear = "," if column.cells.delimiter == "," else "[.,]"
        marked = np.asarray(pc.match_substring_regex(column.values, unclear))
        if marked.any():
            column.refuse(
                marked,
                "may hold a decimal mark or a thousands mark. Set input_options.decimal to . or ,",
            )
    mark = mark or "."
    column.refuse_stray(column.is_number[mark], f"numbers with the decimal mark {mark!r}")
    plain, units = parse_numbers(column.values, mark, MONEY_OR_PERCENT)
    if column.is_infinite.any():
        plain = pc.coalesce(plain, pc.replace_substring(column.values, "\u2212", "-"))
    percent = np.asarray(pc.ends_with(units.fill_null(""), "%"))
    if pc.all(pc.match_substring_regex(plain, r"^-?\d{1,18}$")).as_py() and not percent.any():
        return plain.cast(pa.int64())
    if percent.any() and not kind:
        log.info(
            "%r holds percentages, so 7%% is read as 0.07. If a model was fitted on them as text, "
            "pass it to read_table as used_by",
            column.name,
        )
    return pa.array(np.asarray(plain.cast(pa.float64())) / np.where(percent, 100, 1))
