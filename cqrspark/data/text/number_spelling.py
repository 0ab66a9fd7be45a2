"""The one reader of numbers in text, for the cells of a CSV file and for text features alike.

A number is a sign, a currency, digits that may stand in groups of three, and a unit, of which only
the digits are needed: -$1,200.50, 1.234,5 € and 23.4 kmpl. The two callers differ only in the
currencies and units that they accept, and in what they do where a column is ambiguous.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.data.text.parsed import groups

MARKS = ".,"  # A file or a column has one of these decimal marks, and the other groups thousands.
# These group thousands too: a space, the two kinds that do not break, and the Swiss apostrophes.
_SPACES = r" \x{a0}\x{202f}'’"
_TWO_SIGNS = r"^[-+\x{2212}]\D*[-+\x{2212}]"
_MINUS = ("-", "\u2212")


class Units(NamedTuple):
    """The patterns of what may stand before a number's digits, and after them."""

    before: str
    after: str


ANY_UNIT = Units(r"\p{Sc}", r"[\pL\p{Sc}%°][\pL\p{Sc}%°²³/. ]{0,15}[23]?")
# What a spreadsheet shows around a cell that still holds a number.
MONEY_OR_PERCENT = Units("[$€£¥]", "[$€£¥%]")


class ParsedNumbers(NamedTuple):
    """Arrow texts of (texts,), which are null where a text is no number.

    Attributes:
        plain: The number as a cast reads it, such as -1200.50.
        units: Its currency and its unit, or an empty text.
    """

    plain: pa.Array
    units: pa.Array


def spells_number(texts: pa.Array, mark: str, units: Units) -> np.ndarray:
    """A mask of the trimmed texts that `parse_numbers` reads. It is several times as quick."""
    fits = pc.match_substring_regex(texts, _pattern(mark, units))
    return np.asarray(pc.and_not(fits, pc.match_substring_regex(texts, _TWO_SIGNS)))


def parse_numbers(texts: pa.Array, mark: str, units: Units) -> ParsedNumbers:
    """Read trimmed texts, whose decimal mark is one of `MARKS`."""
    is_bare = pc.match_substring_regex(texts, rf"^-?\d+([{mark}]\d+)?$")
    if pc.all(is_bare, skip_nulls=False).as_py():  # Most columns are, and need no taking apart.
        return ParsedNumbers(pc.replace_substring(texts, ",", "."), pa.repeat("", len(texts)))
    texts = pc.if_else(pc.match_substring_regex(texts, _TWO_SIGNS), None, texts)
    parts = groups(texts, _pattern(mark, units))
    digits = pc.replace_substring_regex(parts["digits"], f"[{_grouping(mark)}]", "")
    signs = pc.binary_join_element_wise(parts["sign"], parts["inner_sign"], "")
    sign = pc.if_else(pc.is_in(signs, pa.array(_MINUS)), "-", "")
    plain = pc.binary_join_element_wise(sign, pc.replace_substring(digits, ",", "."), "")
    return ParsedNumbers(plain, pc.binary_join_element_wise(parts["currency"], parts["unit"], ""))


def _grouping(mark: str) -> str:
    return MARKS.replace(mark, "") + _SPACES


def _pattern(mark: str, units: Units) -> str:
    whole = rf"[1-9]\d{{0,2}}(?:[{_grouping(mark)}]\d{{3}})+|\d+"
    digits = rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?0*\d{{1,3}})?"
    sign, space = r"[-+\x{2212}]", r"[ \x{a0}]?"
    before = rf"(?P<sign>{sign}?)(?P<currency>{units.before}?){space}(?P<inner_sign>{sign}?)"
    return rf"^{before}(?P<digits>{digits}){space}(?P<unit>(?:{units.after})?)$"
