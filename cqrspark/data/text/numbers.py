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
from cqrspark.data.text.number_spelling import ANY_UNIT, MARKS, parse_numbers
from cqrspark.data.text.parsed import ParsedText

# So many of a column's commonest units get a code.
_MAX_UNITS = 16
# A leading zero, a telephone number, or more digits than anything is measured to, marks a code.
_CODE = r"^(0\d+|\+\d{7,}|\d{15,})(\pL|$)"
# A column holds quantities if codes are under the first share of its rows, and if its commonest
# units cover the second share of its numbers. Otherwise the letters belong to a code, as in 12AB.
_MOST_CODES, _LEAST_KNOWN_UNITS = 0.01, 0.9
# Whole numbers that hardly repeat are serial numbers if they span under so many times the rows.
_SERIAL_RANGE = 3


def _parsed(texts: pa.Array, mark: str) -> tuple[np.ndarray, pa.Array]:
    """The numbers, with NaN for none, and their units. Text without a number is its own unit."""
    plain, units = parse_numbers(texts, mark, ANY_UNIT)
    return np.clip(doubles(plain), -LARGEST, LARGEST), folded(pc.coalesce(units, texts))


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
            out[0, is_fraction] = (100 * out[0, is_fraction]).round(12)  # Or 0.07 would not give 7.
            out[1:] = feature.vocabulary.index("%")


class NumberText(ParsedText):
    """Text that holds quantities.

    `Feature.spelling` is the decimal mark, followed for percentages by their `_largest_fraction`.
    `Feature.vocabulary` lists the units.
    """

    name, described, real, also_takes = "number_text", "text", _RealNumber(), ("text", "number")

    def learn(self, feature: Feature, counts: TextCounts) -> Feature | None:
        """The feature, if most of the rows hold a quantity and not a code."""
        texts, weights = counts.trimmed_sample()
        readings = {mark: _parsed(texts, mark) for mark in MARKS}
        mark = max(readings, key=lambda mark: weights[~np.isnan(readings[mark][0])].sum())
        numbers, units = readings[mark]
        by_unit = pd.Series(weights).groupby(np.asarray(units)).sum()
        common = by_unit.sort_values(ascending=False, kind="stable")[:_MAX_UNITS]
        vocabulary = tuple(common.index[(common > 1) | (common == common.max())])
        read = ~np.isnan(numbers) & np.asarray(pc.is_in(units, pa.array(vocabulary, pa.string())))
        codes = np.asarray(pc.match_substring_regex(texts, _CODE))
        read_rows, rows = weights[read].sum(), weights.sum()
        if read_rows <= rows / 2 or weights[codes].sum() > _MOST_CODES * rows:
            return None
        if read_rows < _LEAST_KNOWN_UNITS * weights[~np.isnan(numbers)].sum():
            return None
        # One word may stand for a missing number. Several, among few values, are names like 1Fam.
        words = units.filter(pa.array(np.isnan(numbers))).unique()
        if counts.distinct <= FEW_CATEGORIES and len(words) > 1:
            return None
        if (numbers[read] % 1 == 0).all() and vocabulary[0] == "":
            is_serial = counts.id_like and np.ptp(numbers[read]) < _SERIAL_RANGE * counts.whole_rows
            if is_serial or counts.distinct <= FEW_CATEGORIES:
                return None
        is_percent = read & np.asarray(pc.equal(units, "%"))
        is_mostly_percent = weights[is_percent].sum() > read_rows / 2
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
