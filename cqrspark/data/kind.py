"""A feature, and what a kind of column has to provide.

A column reaches a learner in two steps. `in_spark` or `from_pandas` gives it a plain Arrow form,
which has to be the same from both, and `encode` turns that form into the learner's numbers.
A kind imports pyspark only inside its Spark methods, so that a saved model scores without it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cqrspark.data.text.hashing import identities
from cqrspark.lookup import Lookup
from cqrspark.storable import storable

SparkColumn = Any
SparkType = Any
LARGEST = 1e300  # stands in for infinity


@storable("feature")
@dataclass(frozen=True)
class Feature:
    name: str
    kind: str  # a key of `kinds.KINDS`
    length: int = 0  # of a vector
    vocabulary: tuple[str | None, ...] = ()  # its categories, or the units of its numbers
    parent: str | None = None  # the struct column that it is a field of
    folds_case: bool | None = None  # an unseen spelling falls back to its folded match
    identity: str | None = (
        None  # as `identities` takes it: the matrix also holds a hash of the text
    )
    spelling: str | None = None  # of numbers in text the decimal mark, and of dates the time zone
    is_id: bool | None = None  # it names a series, so the number 1001 and the text "1001" are one

    @property
    def column(self) -> str:
        """The table's own column that holds it."""
        return self.parent or self.name

    @cached_property
    def hashed_vocabulary(self) -> dict[str, Lookup]:
        """Of several texts that fold alike, the first is found, which is the commonest."""
        texts = pa.array(self.vocabulary, pa.string())
        return {identity: Lookup(identities(texts, identity)) for identity in ("exact", "folded")}


class Kind(ABC):
    """The defaults suit a column whose Arrow form is one double."""

    name: str  # saved models hold it
    described: str  # for "has to be ..." in a message
    arrow_type = pa.float64()
    is_time = False  # its form is seconds on the wall clock, and any other time may stand in for it
    also_takes: tuple[str, ...] = ()  # the kinds of column that may stand in for it
    is_read_from_text = False  # so a value may turn out to be unreadable

    @abstractmethod
    def holds(self, data_type: SparkType) -> bool: ...

    @abstractmethod
    def in_spark(self, value: SparkColumn, data_type: SparkType, time_zone: str) -> SparkColumn: ...

    @abstractmethod
    def from_pandas(self, series: pd.Series, time_zone: str) -> pa.Array | None:
        """None if the series is of another kind."""

    def width(self, feature: Feature) -> int:
        return 1

    def categories(self, feature: Feature) -> list[int]:
        """For each of those columns: the number of its category codes, or 0 for a number."""
        return [0] * self.width(feature)

    def encode(self, feature: Feature, column: Any, out: np.ndarray) -> None:
        """Fill `out`, (width, rows), with NaN where a value is missing."""
        np.clip(doubles(column), -LARGEST, LARGEST, out=out[0])


def doubles(column: Any) -> np.ndarray:
    """An Arrow column as doubles, with NaN for null."""
    return np.asarray(column if column.type == pa.float64() else column.cast(pa.float64()))
