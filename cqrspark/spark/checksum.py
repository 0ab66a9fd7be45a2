"""Checksums of rows, by which a later pass over a table checks that it sees the same ones.

A `Part` is a frame with its checksum, and `on_steady_rows` starts again if the rows have changed.
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.errors import SourceChangedError
from cqrspark.spark import caching
from cqrspark.spark.aggregates import aggregate, run
from cqrspark.warning import warn

T = TypeVar("T")
# Each hash is taken modulo this before it is summed, which keeps the sums from overflowing.
CHECKSUM_MODULUS = 2**31


class RowChecksum(NamedTuple):
    """A count of rows and a sum of their hashes. Both are equal for the same rows in any order."""

    rows: int
    checksum: int

    @staticmethod
    def columns(copies: Column | None = None) -> list[Column]:
        """The aggregates `rows` and `checksum`, over the rows whose `hash` is not null.

        Each row counts as many times as `copies` says, or else once.
        """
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
        """Build a checksum from the two values that Spark returns for `columns`."""
        return cls(rows, int(checksum))

    @classmethod
    def of_sums(cls, table: pa.Table) -> "RowChecksum":
        """Add up a table in which each row holds the values of `columns` for some rows."""
        return cls.read(*(pc.sum(table[name], min_count=0).as_py() for name in cls._fields))

    @classmethod
    def of_arrow(cls, table: pa.Table) -> "RowChecksum":
        """The checksum of collected rows, from their column `hash`."""
        return cls(len(table), int((table["hash"].to_numpy() % CHECKSUM_MODULUS).sum()))

    @classmethod
    def total(cls, checksums: Iterable["RowChecksum"]) -> "RowChecksum":
        """The checksum of several sets of rows together. There has to be at least one."""
        return cls(*map(sum, zip(*checksums, strict=True)))

    @classmethod
    async def of(cls, frame: DataFrame, copies: Column | None = None) -> "RowChecksum":
        """Have Spark compute the checksum of a frame with a `hash`. See `columns` for `copies`."""
        return cls.read(*await aggregate(frame, *cls.columns(copies)))


def on_steady_rows(frame: DataFrame, work: Callable[[DataFrame], Awaitable[T]]) -> T:
    """Run `work`. If the rows change under it, run it once more on a frozen copy."""
    try:
        return run(work(frame))
    except SourceChangedError:
        if (copy := caching.frozen(frame)) is None:
            raise
    warn("The input changed between two passes, so the work starts again on a frozen copy.")
    return run(work(copy))


@dataclass(frozen=True)
class Part:
    """Some of a table's rows, with the checksum that they had when they were chosen.

    Attributes:
        independent: Their effective sample size, once their keys are counted.
    """

    frame: DataFrame
    checksum: RowChecksum
    independent: int | None = None

    @classmethod
    async def of(cls, frame: DataFrame) -> "Part":
        """Count the rows of a frame that has a `hash`."""
        return cls(frame, await RowChecksum.of(frame))

    @property
    def rows(self) -> int:
        """How many rows it has."""
        return self.checksum.rows

    def confirm(self, seen: RowChecksum) -> None:
        """Raise `SourceChangedError` unless a later pass has seen the same rows."""
        if seen != self.checksum:
            raise SourceChangedError
