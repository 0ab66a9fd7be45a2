"""What numbers and dates that are stored as text have in common.

Their form is the text itself, and `encode` reads it, so Spark and pandas share one reader. A later
table may hold real numbers or dates in that column. Those travel as a mark and a plain number.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.data.kind import Feature, Kind, SparkColumn, SparkType, doubles
from cqrspark.data.text.categories import Text, distinct_texts

# This character comes before a value that the table held as a real number or date.
_MARK = "\x01"


class ParsedText(Kind):
    """A kind of column whose numbers or dates are parsed from text.

    Attributes:
        real: The kind of the values that the texts stand for.
    """

    arrow_type, is_read_from_text = pa.string(), True
    real: Kind

    def holds(self, data_type: SparkType) -> bool:
        return False  # Only a column's values can show this kind.

    def in_spark(self, value: SparkColumn, data_type: SparkType, time_zone: str) -> SparkColumn:
        from pyspark.sql import functions as F

        if Text().holds(data_type):
            return Text().in_spark(value, data_type, time_zone)
        number = F.nanvl(self.real.in_spark(value, data_type, time_zone), F.lit(None))
        return F.concat(F.lit(_MARK), number.cast("string"))

    def from_pandas(self, series: pd.Series, time_zone: str) -> pa.Array | None:
        if (texts := Text().from_pandas(series, time_zone)) is not None:
            return texts
        if (numbers := self.real.from_pandas(series, time_zone)) is None:
            return None
        marked = [_MARK + repr(x) if x == x else None for x in doubles(numbers).tolist()]
        return pa.array(marked, pa.string())

    @abstractmethod
    def read(self, feature: Feature, texts: pa.Array, out: np.ndarray) -> None:
        """Fill `out`, of (width, texts), from trimmed texts. Row 0 gets the value, or NaN."""

    def encode(self, feature: Feature, column: Any, out: np.ndarray) -> None:
        texts, positions = distinct_texts(column)
        values = np.full((len(out), len(texts) + 1), np.nan)
        self.read(feature, pc.utf8_trim_whitespace(texts), values[:, :-1])
        real = np.flatnonzero(pc.match_substring_regex(texts, f"^{_MARK}-?\\d[-+.\\dEe]*$"))
        if len(real):
            given = np.full((len(out), len(real)), np.nan)
            self.real.encode(feature, pc.utf8_slice_codeunits(texts.take(real), 1), given)
            values[:, real] = given
        np.take(values, positions, axis=1, out=out)

    def values(self, feature: Feature, column: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each row's number or seconds, and whether it held text that could not be read."""
        out = np.empty((self.width(feature), len(column)))
        self.encode(feature, column, out)
        lengths = doubles(pc.utf8_length(pc.utf8_trim_whitespace(column.cast(pa.string()))))
        return out[0], np.isnan(out[0]) & (lengths > 0)


def groups(texts: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """The pattern's named groups: null where it does not match, and empty where one is absent."""
    found = pc.extract_regex(texts, pattern)
    return dict(zip((field.name for field in found.type), found.flatten(), strict=True))


def unreadable_sentence(counts: Mapping[str, int]) -> str:
    """The sentence that reports how many texts could not be read, from counts by column name."""
    listed = ", ".join(f"{count:,} in {name!r}" for name, count in counts.items())
    return f"Text that is no number or date, or has a new unit, counts as missing: {listed}."
