"""Numbers that are stored as text, such as 12.5, $1,200 or 1248 CC.

The learner gets the number. Where units differ, or words stand among the numbers, it also gets
the unit or the word as a category.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.data.kind import LARGEST, Feature, doubles
from cqrspark.data.numbers import Number
from cqrspark.data.text.categories import FEW_CATEGORIES, TextCounts
from cqrspark.data.text.hashing import composed, folded
from cqrspark.data.text.parsed import ParsedText, groups

_MAX_UNITS = 16
_SPACES = r" \x{a0}\x{202f}'"
# A leading zero, a telephone number, or more digits than anything is measured to.
_CODE = r"^(0\d+|\+\d{7,}|\d{15,})(\pL|$)"


def _pattern(mark: str) -> str:
    digits = rf"[1-9]\d{{0,2}}(?:[{',.'[mark == ',']}{_SPACES}]\d{{3}})+|\d+"
    number = rf"(?:(?:{digits})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?"
    unit = r"(?:[\pL\p{Sc}%°][\pL\p{Sc}%°²³/. ]{0,15}[23]?)?"
    before = r"(?P<sign>[-+\x{2212}]?)(?P<currency>\p{Sc}?)[ \x{a0}]?(?P<minus>-?)"
    return rf"^{before}(?P<number>{number})[ \x{{a0}}]?(?P<unit>{unit})$"


def _parsed(texts: pa.Array, mark: str) -> tuple[np.ndarray, pa.Array]:
    """The numbers, and their units. Text that holds no number is its own unit."""
    parts = groups(texts, _pattern(mark))
    plain = pc.replace_substring_regex(parts["number"], f"[{',.'[mark == ',']}{_SPACES}]", "")
    numbers = np.minimum(doubles(pc.replace_substring(plain, ",", ".")), LARGEST)
    signs = pc.binary_join_element_wise(parts["sign"], parts["minus"], "")
    is_negative = np.asarray(pc.is_in(signs, pa.array(["-", "\u2212"])))
    units = pc.binary_join_element_wise(parts["currency"], parts["unit"], "")
    return np.where(is_negative, -numbers, numbers), folded(pc.coalesce(units, texts))


def _largest_fraction(percentages: np.ndarray) -> float:
    """Up to what size a real number is a fraction of these, as 0.07 is of 7%, and not the 7 itself.

    It lies between the largest of them as a fraction and the least of them as written. Where those
    overlap, the fractions win, since that is how the CSV reader and spreadsheets hold a percentage.
    """
    sizes = np.abs(percentages[percentages != 0])
    if not len(sizes):
        return 0.0
    largest = sizes.max() / 100
    return float(max(largest, np.sqrt(largest) * np.sqrt(sizes.min())))


class _RealNumber(Number):
    """A real number in a column that held text in training."""

    def encode(self, feature: Feature, column: Any, out: np.ndarray) -> None:
        super().encode(feature, column, out)
        if largest_fraction := (feature.spelling or "")[1:]:
            is_fraction = np.abs(out[0]) <= float(largest_fraction)
            out[0, is_fraction] = (100 * out[0, is_fraction]).round(12)  # or 0.07 would not give 7
            out[1:] = feature.vocabulary.index("%")


class NumberText(ParsedText):
    """`Feature.spelling` is the decimal mark, and after it for percentages `_largest_fraction`."""

    name, described, real, also_takes = "number_text", "text", _RealNumber(), ("text", "number")

    def learn(self, feature: Feature, counts: TextCounts) -> Feature | None:
        """The feature, if most of the rows hold a quantity and not a code."""
        texts, weights = counts.trimmed_sample()
        readings = {mark: _parsed(texts, mark) for mark in ".,"}
        mark = max(readings, key=lambda mark: weights[~np.isnan(readings[mark][0])].sum())
        numbers, units = readings[mark]
        by_unit = pd.Series(weights).groupby(np.asarray(units)).sum()
        common = by_unit.sort_values(ascending=False, kind="stable")[:_MAX_UNITS]
        vocabulary = tuple(common.index[(common > 1) | (common == common.max())])
        read = ~np.isnan(numbers) & np.asarray(pc.is_in(units, pa.array(vocabulary, pa.string())))
        codes = np.asarray(pc.match_substring_regex(texts, _CODE))
        if weights[read].sum() <= weights.sum() / 2 or weights[codes].sum() > weights.sum() / 100:
            return None
        if weights[read].sum() < 0.9 * weights[~np.isnan(numbers)].sum():
            return None  # its letters are part of a code, as in 12AB
        if (numbers[read] % 1 == 0).all() and vocabulary[0] == "":
            is_serial = counts.id_like and np.ptp(numbers[read]) < 3 * counts.whole_rows
            if is_serial or counts.distinct <= FEW_CATEGORIES:
                return None
        is_percent = read & np.asarray(pc.equal(units, "%"))
        is_mostly_percent = weights[is_percent].sum() > weights[read].sum() / 2
        spelling = f"{mark} {_largest_fraction(numbers[is_percent])}" if is_mostly_percent else mark
        return replace(feature, kind=self.name, vocabulary=vocabulary, spelling=spelling)

    def width(self, feature: Feature) -> int:
        return 1 + (len(feature.vocabulary) > 1)

    def categories(self, feature: Feature) -> list[int]:
        return [0, len(feature.vocabulary)][: self.width(feature)]

    def read(self, feature: Feature, texts: pa.Array, out: np.ndarray) -> None:
        numbers, units = _parsed(composed(texts), (feature.spelling or ".")[0])
        known = composed(pa.array(feature.vocabulary, pa.string()))
        codes = doubles(pc.index_in(units, value_set=known))
        # 1.2 L is not 1.2 CC, so a unit that training never saw leaves the value unread.
        out[0] = np.where(np.isnan(codes) & np.asarray(pc.not_equal(units, "")), np.nan, numbers)
        out[1:] = codes
