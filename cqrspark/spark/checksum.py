"""How a later pass over a table checks that it sees the same rows, and what follows if not."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, TypeVar

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.errors import SourceChangedError
from cqrspark.spark import caching
from cqrspark.warning import warn

T = TypeVar("T")
CHECKSUM_MODULUS = 2**31


class RowChecksum(NamedTuple):
    """A count and a sum of hashes: equal for equal sets of rows, in any order."""

    rows: int
    checksum: int

    @staticmethod
    def columns(copies: Column | None = None) -> list[Column]:
        """Aggregates over the rows whose `hash` is not null."""
        term = F.pmod(F.col("hash"), F.lit(CHECKSUM_MODULUS))
        copies = F.lit(1) if copies is None else copies
        rows, high, low = (
            F.coalesce(F.sum(value * copies), F.lit(0))
            for value in (term * 0 + 1, F.shiftright(term, 16), term % 2**16)
        )
        # One long would overflow at nine billion rows, and decimals are six times as slow to sum.
        # Each half has room for 140 trillion rows.
        return [rows.alias("rows"), (high.cast("decimal(20, 0)") * 2**16 + low).alias("checksum")]

    @classmethod
    def read(cls, rows: int, checksum: Decimal) -> "RowChecksum":
        """From the values of `columns`."""
        return cls(rows, int(checksum))

    @classmethod
    def of_arrow(cls, table: pa.Table) -> "RowChecksum":
        return cls(len(table), int((table["hash"].to_numpy() % CHECKSUM_MODULUS).sum()))

    @classmethod
    def total(cls, tallies: Iterable["RowChecksum"]) -> "RowChecksum":
        return cls(*map(sum, zip(*tallies, strict=True)))

    @classmethod
    def of(cls, frame: DataFrame) -> "RowChecksum":
        return cls.read(*frame.agg(*cls.columns()).collect()[0])


def on_steady_rows(frame: DataFrame, work: Callable[[DataFrame], T]) -> T:
    """Run `work`. If the rows change under it, run it once more on a frozen copy."""
    try:
        return work(frame)
    except SourceChangedError:
        if (copy := caching.frozen(frame)) is None:
            raise
    warn("The input changed between two passes, so the work starts again on a frozen copy.")
    return work(copy)


@dataclass(frozen=True)
class Part:
    frame: DataFrame
    tally: RowChecksum
    independent: int | None = None  # what its rows are worth, once their keys are counted

    def confirm(self, seen: RowChecksum) -> None:
        """Hold a later pass to the rows that the split was made on."""
        if seen != self.tally:
            raise SourceChangedError
