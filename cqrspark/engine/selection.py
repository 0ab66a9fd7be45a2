"""Exact order statistics of a DataFrame, for many columns and groups in the same few passes.

A *cell* is one column within one group. For each open cell the driver holds a closed range that
is known to contain the answer, the exact number of values in that range, and the answer's rank
among them. A round has two passes:

1. Sample each range, and take two pivots that probably bracket the rank. A range that is small
   enough is taken whole, and that gives its answer.
2. Count the values below, at and between the pivots. The counts say which of five parts holds
   the rank: a pivot itself, which settles ties, or a smaller range.

Chance affects only how small the next range is: a bracket that misses leaves the part beside it.
Values are sorted only inside one cell's sample, on an executor. The driver sees a few numbers for
each cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.engine import runtime
from cqrspark.errors import SourceChangedError

_MAX_CELLS = 2_000_000


@dataclass(frozen=True)
class Effort:
    most_values: int = 400_000  # that one cell may gather on an executor
    margin: float = 4.5  # standard errors on each side of a large cell's bracket


def select_ranks(
    frame: DataFrame,
    columns: Sequence[str],
    ranks: np.ndarray,
    sizes: np.ndarray,
    groups: tuple[str, pa.Array] | None = None,
    effort: Effort | None = None,
) -> np.ndarray:
    """The `ranks[c, g]`-th smallest of column c in group g, or NaN if the group has fewer rows.

    `groups` is a column's name and its values, and `sizes` their numbers of rows. Without groups
    there is one size. Neither the group column nor `columns` may hold null or NaN.
    """
    answers = np.full(ranks.shape, np.nan)
    at_once = max(1, _MAX_CELLS // len(sizes))
    for start in range(0, len(columns), at_once):
        part = slice(start, start + at_once)
        search = _Search(frame, columns[part], ranks[part], sizes, groups, effort or Effort())
        answers[part] = search.run()
    return answers + 0.0  # -0.0 equals 0.0, so either may come back


class _Search:
    def __init__(
        self,
        frame: DataFrame,
        columns: Sequence[str],
        ranks: np.ndarray,
        sizes: np.ndarray,
        groups: tuple[str, pa.Array] | None,
        effort: Effort,
    ) -> None:
        self.shape, self.groups, self.effort = ranks.shape, groups, effort
        group = [F.col(groups[0]).alias("group")] if groups else []
        if len(columns) == 1:
            stacked = [F.lit(0).alias("target"), F.col(columns[0]).alias("value")]
        else:
            stacked = [F.posexplode(F.array(*columns)).alias("target", "value")]
        self.values = frame.select(*group, *stacked)
        self.rank = ranks.astype(np.int64).ravel()
        self.size = np.tile(sizes.astype(np.int64), len(columns))
        self.low, self.high = np.full(ranks.size, -np.inf), np.full(ranks.size, np.inf)
        self.answer = np.full(ranks.size, np.nan)

    def run(self) -> np.ndarray:
        cells = np.flatnonzero(self.rank <= self.size)
        for round_number in count():
            if not len(cells):
                break
            first, second = self._pivots(cells, round_number)
            sampled = np.isnan(self.answer[cells]) & ~np.isnan(first)
            if sampled.any():
                self._narrow(cells[sampled], first[sampled], second[sampled])
            cells = cells[np.isnan(self.answer[cells])]
        return self.answer.reshape(self.shape)

    def _pivots(self, cells: np.ndarray, round_number: int) -> tuple[np.ndarray, np.ndarray]:
        size, rank, most = self.size[cells], self.rank[cells], self.effort.most_values
        # Gathering costs far more than counting, so even small cells are bracketed once when
        # they are many. A miss is cheap for them, which allows a tighter bracket.
        fits = size <= most
        whole = fits & ((round_number > 0) | (size[fits].sum() <= most) | (size <= 100))
        share = (rank - 0.5) / size
        margin = np.where(fits, 0.4, 1) * self.effort.margin * np.sqrt(share * (1 - share))
        # s samples leave 2 * size * margin / sqrt(s) values; this s makes the sum of both least.
        samples = np.minimum(np.maximum((margin * size) ** (2 / 3), 32), min(most, size.max()))
        reach = margin / np.sqrt(samples) + 1 / samples
        rows = self._in_range(
            cells,
            rate=np.where(whole, 2.0, samples / size),
            start=np.where(whole, share, share - reach),
            stop=np.where(whole, share, share + reach),
        )
        if not whole.all():
            rows = rows.where(F.rand(round_number) < F.col("rate"))
        gathered = rows.groupBy("cell").agg(
            F.sort_array(F.collect_list("value")).alias("sample"),
            *(F.max(name).alias(name) for name in ("start", "stop")),
        )
        length = F.size("sample")

        def at(position: str) -> Column:
            index = F.greatest(F.lit(0), F.least(length - 1, F.floor(F.col(position) * length)))
            return F.col("sample")[index.cast("int")]

        seen, first, second = self._collect(gathered, cells, [length, at("start"), at("stop")])
        if (seen[whole] != size[whole]).any():
            raise SourceChangedError
        self.answer[cells[whole]] = first[whole]
        if round_number and np.isnan(seen).any():
            # An empty sample is chance, unless the range itself has emptied: count to be sure.
            first, second = (np.where(np.isnan(seen), self.low[cells], p) for p in (first, second))
        return first, second

    def _narrow(self, cells: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        value, one, two = F.col("value"), F.col("first"), F.col("second")
        tests = [value < one, value <= one, value < two, value <= two, F.lit(True)]
        sums = [F.sum(test.cast("long")).alias(f"n{i}") for i, test in enumerate(tests)]
        rows = self._in_range(cells, first=first, second=second)
        if len(cells) == 1:  # plain sums need no hash table, and take half the time
            counted = rows.agg(F.lit(int(cells[0])).alias("cell"), *sums)
        else:
            counted = rows.groupBy("cell").agg(*sums)
        totals = self._collect(counted, cells, [F.col(f"n{i}") for i in range(len(tests))])
        if (totals[-1] != self.size[cells]).any():
            raise SourceChangedError
        # The parts: below the first pivot, at it, between the two, at the second, above it.
        ends = np.maximum.accumulate(totals).astype(np.int64)
        part = (ends < self.rank[cells]).sum(axis=0)
        before = np.choose(part, [0, *ends[:-1]])
        with np.errstate(over="ignore"):
            up, down = (np.nextafter([first, second], toward) for toward in (np.inf, -np.inf))
        self.low[cells] = np.choose(part, [self.low[cells], first, up[0], second, up[1]])
        self.high[cells] = np.choose(part, [down[0], first, down[1], second, self.high[cells]])
        self.size[cells] = np.choose(part, ends) - before
        self.rank[cells] -= before
        self.answer[cells] = np.choose(part, [np.nan, first, np.nan, second, np.nan])

    def _in_range(self, cells: np.ndarray, **numbers: np.ndarray) -> DataFrame:
        """The values in the cells' ranges, each beside its cell's `numbers`."""
        numbers = {"low": self.low[cells], "high": self.high[cells], **numbers}
        if self.groups:
            target, group = np.divmod(cells, self.shape[1])
            keys = {"target": target.astype(np.int32), "group": self.groups[1].take(group)}
            table = pa.table({"cell": cells, **keys, **numbers})
            state = F.broadcast(runtime.from_arrow(self.values.sparkSession, table))
            if self.shape[0] == 1:
                rows = self.values.join(state.drop("target"), "group")
            else:
                rows = self.values.join(state, ["group", "target"])
        else:
            # A few constants need no join.
            rows = self.values.where(F.col("target").isin(cells.tolist())).select(
                "value",
                F.col("target").alias("cell"),
                *(self._by_target(cells, values).alias(name) for name, values in numbers.items()),
            )
        if np.isinf([numbers["low"], numbers["high"]]).all() and (self.low < self.high).all():
            return rows
        return rows.where(F.col("value").between(F.col("low"), F.col("high")))

    def _by_target(self, cells: np.ndarray, values: np.ndarray) -> Column:
        every = np.zeros(self.shape[0])
        every[cells] = values
        return F.array(*map(F.lit, every.tolist()))[F.col("target")]

    @staticmethod
    def _collect(by_cell: DataFrame, cells: np.ndarray, results: list[Column]) -> np.ndarray:
        """(results, cells), with NaN for a cell that had no values."""
        named = [result.cast("double").alias(f"r{i}") for i, result in enumerate(results)]
        table = runtime.collect_arrow(by_cell.select("cell", *named))
        found = np.full((len(results), len(cells)), np.nan)
        positions = np.searchsorted(cells, table["cell"].to_numpy())
        found[:, positions] = [column.to_numpy() for column in table.columns[1:]]
        return found
