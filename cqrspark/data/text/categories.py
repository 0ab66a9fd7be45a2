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

MAX_CATEGORIES = 1000
FEW_CATEGORIES = 32  # trees handle so many by themselves
MAX_TEXT_LENGTH = 200
MOSTLY_DISTINCT = 0.8  # a column with more distinct values for each row than this is an id


class Text(Kind):
    name, described, arrow_type = "text", "text", pa.string()

    def holds(self, data_type: SparkType) -> bool:
        return data_type.typeName() in ("string", "char", "varchar")

    def in_spark(self, value: SparkColumn, data_type: SparkType, time_zone: str) -> SparkColumn:
        from pyspark.sql import functions as F

        text = value.cast("string")  # `substr` walks and copies even a short one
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
    """Each text's place in the vocabulary, as it is spelt or else without case, or -1."""
    vocabulary = feature.hashed_vocabulary
    codes = vocabulary["exact"].places(identities(column, "exact"))
    if feature.folds_case and len(unseen := np.flatnonzero(codes < 0)):
        is_shared = (feature.identity or "").endswith("folded")  # an entity needs every row's hash
        if is_shared or 4 * len(unseen) > len(codes):
            hashes = identities(column, "folded")[unseen]
        else:
            hashes = identities(one_array(column).take(unseen), "folded")
        codes[unseen] = vocabulary["folded"].places(hashes)
    return codes


@lru_cache(maxsize=256)
def _with_composed_vocabulary(feature: Feature) -> Feature | None:
    """None if it is composed already, as it is in every model since format 3."""
    vocabulary = tuple(composed(pa.array(feature.vocabulary, pa.string())).to_pylist())
    return None if vocabulary == feature.vocabulary else replace(feature, vocabulary=vocabulary)


def distinct_texts(column: Any) -> tuple[pa.Array, np.ndarray]:
    """The distinct values, and each row's position among them. A null's is one past the last."""
    coded = one_array(column).dictionary_encode()
    return coded.dictionary, np.asarray(coded.indices.fill_null(len(coded.dictionary)))


@dataclass(frozen=True)
class TextCounts:
    """What the training rows hold in one text column."""

    values: pa.Array  # by falling count, then by value with null first
    counts: np.ndarray
    thinning: float  # how many rows of the training part each of these rows stands for

    @classmethod
    def of(cls, column: Any, thinning: float = 1.0) -> "TextCounts":
        counted = pc.value_counts(composed(one_array(column)))
        table = pa.table({"value": counted.field("values"), "count": counted.field("counts")})
        table = table.append_column("filled", table["value"].is_valid())
        order = [("count", "descending"), ("filled", "ascending"), ("value", "ascending")]
        counted = counted.take(pc.sort_indices(table, order))
        return cls(counted.field("values"), np.asarray(counted.field("counts")), thinning)

    @property
    def distinct(self) -> int:
        return len(self.values) - self.values.null_count

    @property
    def whole_rows(self) -> float:
        return float(self.counts.sum() * self.thinning)

    @property
    def vocabulary(self) -> tuple[str | None, ...]:
        """A value seen once teaches nothing, and shares the code of unseen values."""
        return tuple(self.values[: min(MAX_CATEGORIES, (self.counts > 1).sum())].to_pylist())

    @property
    def id_like(self) -> bool:
        """Whether values hardly repeat. A tenth of the rows shows a hundredth of the pairs."""
        filled = self.counts[np.asarray(self.values.is_valid())].sum()
        repeats = (filled - self.distinct) * self.thinning
        return bool(self.distinct >= 10 and repeats < (1 - MOSTLY_DISTINCT) * filled)

    def trimmed_sample(self) -> tuple[pa.Array, np.ndarray]:
        """Some thousands of the values that are not blank, and the rows that each stands for."""
        step = len(self.values) // 5000 + 1
        rare = np.arange(MAX_CATEGORIES, len(self.values), step)
        places = np.concatenate([np.arange(min(MAX_CATEGORIES, len(self.values))), rare])
        texts = pc.utf8_trim_whitespace(self.values.take(places)).fill_null("")
        weights = self.counts[places] * np.where(places < MAX_CATEGORIES, 1, step)
        filled = np.asarray(pc.not_equal(texts, ""))
        return texts.filter(pa.array(filled)), weights[filled]
