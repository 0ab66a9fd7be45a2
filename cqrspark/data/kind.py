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
# Values are clipped to this size, so that a learner never meets infinity.
LARGEST = 1e300


@storable("feature")
@dataclass(frozen=True)
class Feature:
    """One input of a model, with all that training learned about how to read it.

    Attributes:
        name: The column's name, or the dotted path of a struct's field.
        kind: A key of `kinds.KINDS`.
        length: The number of a vector's elements.
        vocabulary: A text's categories in the order of their codes, or the units of numbers in
            text.
        parent: The struct column that it is a field of.
        folds_case: Whether an unseen text falls back to a category that differs only in case or in
            the spaces around it.
        identity: If set, the matrix also holds a hash of the text. See `hashing.identities`.
        spelling: The decimal mark of numbers in text, or the time zone of dates in text.
        is_id: Whether it names a series, so that the number 1001 and the text "1001" are one id.
    """

    name: str
    kind: str
    length: int = 0
    vocabulary: tuple[str | None, ...] = ()
    parent: str | None = None
    folds_case: bool | None = None
    identity: str | None = None
    spelling: str | None = None
    is_id: bool | None = None

    @property
    def column(self) -> str:
        """The table's own column that holds it."""
        return self.parent or self.name

    @cached_property
    def hashed_vocabulary(self) -> dict[str, Lookup]:
        """Tables from a text's hash to its code, under the keys "exact" and "folded".

        Of several texts that fold alike, the first is found, which is the commonest.
        """
        texts = pa.array(self.vocabulary, pa.string())
        return {identity: Lookup(identities(texts, identity)) for identity in ("exact", "folded")}


class Kind(ABC):
    """How one kind of column is recognized, read and encoded.

    The defaults suit a column whose Arrow form is one double.

    Attributes:
        name: Its key in `kinds.KINDS`. Saved models hold it.
        described: The words that follow "has to be" in a message.
        arrow_type: The type of its Arrow form.
        is_time: Whether that form is seconds on the wall clock, so that any other time may stand in
            for it.
        also_takes: The kinds of column that are accepted for it. Without any, only its own is.
        is_read_from_text: Whether its values are parsed from text, and so may be unreadable.
    """

    name: str
    described: str
    arrow_type = pa.float64()
    is_time = False
    also_takes: tuple[str, ...] = ()
    is_read_from_text = False

    @abstractmethod
    def holds(self, data_type: SparkType) -> bool:
        """Whether a column of this Spark type is of this kind."""

    @abstractmethod
    def in_spark(self, value: SparkColumn, data_type: SparkType, time_zone: str) -> SparkColumn:
        """A Spark column in its Arrow form, with times on the wall clock of `time_zone`."""

    @abstractmethod
    def from_pandas(self, series: pd.Series, time_zone: str) -> pa.Array | None:
        """A series in its Arrow form, or None if it is of another kind."""

    def width(self, feature: Feature) -> int:
        """How many columns of the learner's matrix the feature makes."""
        return 1

    def categories(self, feature: Feature) -> list[int]:
        """For each of the feature's columns, its number of category codes, or 0 for a number."""
        return [0] * self.width(feature)

    def encode(self, feature: Feature, column: Any, out: np.ndarray) -> None:
        """Fill `out`, of (width, rows), from the Arrow form. A missing value becomes NaN."""
        np.clip(doubles(column), -LARGEST, LARGEST, out=out[0])


def doubles(column: Any) -> np.ndarray:
    """An Arrow column as doubles, with NaN for null."""
    return np.asarray(column if column.type == pa.float64() else column.cast(pa.float64()))
