"""Text, as categories. Each of the commonest values in the training rows has a code."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.data.kind import Feature, Kind, SparkColumn, SparkType
from cqrspark.data.text.hashing import composed, identities, one_array

# Only this many of the commonest values get a code. The others count as unseen.
MAX_CATEGORIES = 1000
# Trees handle this many categories by themselves. A column with more may become an entity.
FEW_CATEGORIES = 32
# A text is cut to this many characters before it leaves Spark.
MAX_TEXT_LENGTH = 200
# A column with more distinct values for each row than this is an id.
MOSTLY_DISTINCT = 0.8
# Fewer distinct values than this are too few to show that a column is an id.
_MIN_ID_VALUES = 10
# At most about this many of the rarer values are read to tell what a column holds.
_SAMPLED_VALUES = 5000
# Once over one row in this many is unseen, the whole column is folded, and not just those rows.
_FOLD_ALL_ONE_IN = 4


class Text(Kind):
    """Text as a category. It makes one column, of codes, with NaN for a value that has none."""

    name, described, arrow_type = "text", "text", pa.string()

    def holds(self, data_type: SparkType) -> bool:
        return data_type.typeName() in ("string", "char", "varchar")

    def in_spark(self, value: SparkColumn, data_type: SparkType, time_zone: str) -> SparkColumn:
        from pyspark.sql import functions as F

        # Only long texts are cut, since `substr` walks and copies even a short one.
        text = value.cast("string")
        is_long = F.octet_length(text) > MAX_TEXT_LENGTH
        return F.when(is_long, text.substr(1, MAX_TEXT_LENGTH)).otherwise(text)

    def from_pandas(self, series: pd.Series, time_zone: str) -> pa.Array | None:
        if pd.api.types.infer_dtype(series) != "string":
            return None
        texts = pa.array(series.astype(object), pa.string(), from_pandas=True)
        return pc.utf8_slice_codeunits(texts, 0, MAX_TEXT_LENGTH)

    def categories(self, feature: Feature) -> list[int]:
        return [len(feature.vocabulary)]

    def encode(self, feature: Feature, column: Any, out: np.ndarray) -> None:
        codes = _codes(feature, column)
        if len(unseen := np.flatnonzero(codes < 0)):
            # This comes last, since an older model may know both forms as two categories.
            texts, known = one_array(column), _with_composed_vocabulary(feature)
            if (normal := composed(texts)) is not texts or known:
                codes[unseen] = _codes(known or feature, normal.take(unseen))
        np.append(np.arange(len(feature.vocabulary)), np.nan).take(codes, out=out[0], mode="wrap")


def _codes(feature: Feature, column: Any) -> np.ndarray:
    """Each text's place in the vocabulary, matched exactly or else without case, or -1."""
    vocabulary = feature.hashed_vocabulary
    codes = vocabulary["exact"].places(identities(column, "exact"))
    if feature.folds_case and len(unseen := np.flatnonzero(codes < 0)):
        # An entity needs every row's folded hash anyway.
        is_shared = (feature.identity or "").endswith("folded")
        if is_shared or _FOLD_ALL_ONE_IN * len(unseen) > len(codes):
            hashes = identities(column, "folded")[unseen]
        else:
            hashes = identities(one_array(column).take(unseen), "folded")
        codes[unseen] = vocabulary["folded"].places(hashes)
    return codes


@lru_cache(maxsize=256)
def _with_composed_vocabulary(feature: Feature) -> Feature | None:
    """The feature with its vocabulary in NFC, or None if it already is, as since format 3."""
    vocabulary = tuple(composed(pa.array(feature.vocabulary, pa.string())).to_pylist())
    return None if vocabulary == feature.vocabulary else replace(feature, vocabulary=vocabulary)


def distinct_texts(column: Any) -> tuple[pa.Array, np.ndarray]:
    """The distinct values, and each row's position among them. A null's is one past the last."""
    coded = one_array(column).dictionary_encode()
    return coded.dictionary, np.asarray(coded.indices.fill_null(len(coded.dictionary)))


@dataclass(frozen=True)
class TextCounts:
    """What the training rows hold in one text column.

    Attributes:
        values: The distinct texts, null included. They go by falling count, and then by value with
            null first.
        counts: The number of rows that hold each value.
        rows_per_sample: How many rows of the training part each of the counted rows stands for.
    """

    values: pa.Array
    counts: np.ndarray
    rows_per_sample: float

    @classmethod
    def of(cls, column: Any, rows_per_sample: float = 1.0) -> "TextCounts":
        """Count an Arrow column's texts. Both Unicode forms of an accent count as one."""
        counted = pc.value_counts(composed(one_array(column)))
        table = pa.table({"value": counted.field("values"), "count": counted.field("counts")})
        table = table.append_column("filled", table["value"].is_valid())
        order = [("count", "descending"), ("filled", "ascending"), ("value", "ascending")]
        counted = counted.take(pc.sort_indices(table, order))
        return cls(counted.field("values"), np.asarray(counted.field("counts")), rows_per_sample)

    @property
    def distinct(self) -> int:
        """The number of distinct values, not counting null."""
        return len(self.values) - self.values.null_count

    @property
    def whole_rows(self) -> float:
        """The number of rows in the training part that these rows were sampled from."""
        return float(self.counts.sum() * self.rows_per_sample)

    @property
    def vocabulary(self) -> tuple[str | None, ...]:
        """The values that get a code, commonest first.

        A value seen once teaches nothing, so it counts as unseen.
        """
        return tuple(self.values[: min(MAX_CATEGORIES, (self.counts > 1).sum())].to_pylist())

    @property
    def id_like(self) -> bool:
        """Whether the values hardly repeat, as an id's do.

        A tenth of the rows shows only a hundredth of the pairs, so a sample's repeats are scaled
        up.
        """
        filled = self.counts[np.asarray(self.values.is_valid())].sum()
        repeats = (filled - self.distinct) * self.rows_per_sample
        return bool(self.distinct >= _MIN_ID_VALUES and repeats < (1 - MOSTLY_DISTINCT) * filled)

    def trimmed_sample(self) -> tuple[pa.Array, np.ndarray]:
        """Some thousands of the values, trimmed and not blank, and the rows each stands for."""
        step = len(self.values) // _SAMPLED_VALUES + 1
        rare = np.arange(MAX_CATEGORIES, len(self.values), step)
        places = np.concatenate([np.arange(min(MAX_CATEGORIES, len(self.values))), rare])
        texts = pc.utf8_trim_whitespace(self.values.take(places)).fill_null("")
        weights = self.counts[places] * np.where(places < MAX_CATEGORIES, 1, step)
        filled = np.asarray(pc.not_equal(texts, ""))
        return texts.filter(pa.array(filled)), weights[filled]
