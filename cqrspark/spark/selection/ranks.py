"""Exact order statistics of a DataFrame, for many columns and groups in the same few passes.

A *cell* is one column within one group. For each open cell the driver holds a closed range that
is known to contain the answer, the exact number of values in that range, and the answer's rank
among them. A round has two passes:

1. Sample each range, and take two pivots that probably bracket the rank. A small range needs no
   sample: its own ends are the pivots.
2. Count the values up to the second pivot, and sort those between the two unless they are too
   many. The counts say which of five parts holds the rank: a pivot itself, which settles ties, the
   sorted values, or a smaller range for the next round.

A sample says little about a small group. Many of those are first narrowed by `shared_cuts.py`,
which then takes the sample's place unless the groups differ much.

Chance affects only the number of rounds: a bracket that misses leaves the part beside it. Values
are sorted only inside one cell, on an executor. The driver sees a few numbers for each cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.errors import SourceChangedError
from cqrspark.spark.aggregates import collect
from cqrspark.spark.selection import shared_cuts
from cqrspark.spark.selection.groups import as_frame

# The driver holds a few numbers for each cell, so columns are searched in turns of this many cells.
_MAX_CELLS = 2_000_000
# A group of up to this many rows is sorted whole.
_TINY = 100
# Groups of fewer rows than this have no cheap sample, so shared cuts narrow them first.
_SMALL = 50_000
# A cell's sample is meant to hold at least this many values, however near an end its rank is.
_MIN_SAMPLES = 32
# Sorting costs far more than sampling. So even cells that are small enough to sort are bracketed
# once they hold over one in this many of all the values.
_BRACKETED_ONE_IN = 4
_SORTED = "sort_array(collect_list(value))"


@dataclass(frozen=True)
class SearchLimits:
    """The limits of a search. They change its cost, and never its answers.

    Attributes:
        most_values: How many values one cell may expect to gather on an executor.
        margin: How many standard errors a bracket reaches to each side of the rank.
    """

    most_values: int = 400_000
    margin: float = 4.5


async def select_ranks(
    frame: DataFrame,
    columns: Sequence[str],
    ranks: np.ndarray,
    sizes: np.ndarray,
    groups: tuple[str, pa.Array] | None = None,
    limits: SearchLimits | None = None,
) -> np.ndarray:
    """The `ranks[c, g]`-th smallest value of column c in group g, as (columns, groups).

    It is NaN where the group has fewer rows than the rank. If a pass finds other numbers of rows
    than `sizes`, it raises `SourceChangedError`.

    Args:
        frame: The rows. Neither the group column nor `columns` may hold null or NaN.
        columns: The names of the columns to select from.
        ranks: (columns, groups), counted from 1.
        sizes: The number of rows in each group. Without groups there is one size.
        groups: The name of the group column, and all its values in the order of `sizes`.
    """
    answers = np.full(ranks.shape, np.nan)
    at_once = max(1, _MAX_CELLS // len(sizes))
    for start in range(0, len(columns), at_once):
        part = slice(start, start + at_once)
        search = _Search(frame, columns[part], ranks[part], sizes, groups, limits or SearchLimits())
        answers[part] = await search.run()
    # Spark may return either of -0.0 and 0.0, which are equal. Adding zero makes both 0.0.
    return answers + 0.0


class _Search:
    """One search. `rank`, `size`, `low`, `high` and `answer` hold a number for each cell.

    Cell c * groups + g is column c in group g. In Spark, a value's `target` is its column c.
    """

    def __init__(
        self,
        frame: DataFrame,
        columns: Sequence[str],
        ranks: np.ndarray,
        sizes: np.ndarray,
        groups: tuple[str, pa.Array] | None,
        limits: SearchLimits,
    ) -> None:
        self.shape, self.groups, self.limits, self.sampled = ranks.shape, groups, limits, False
        # The second pass drops what lies above its bracket, so a high rank is sought from the top.
        self.flipped = 2 * ranks.sum(axis=1, keepdims=True) > sizes.sum()
        signed = [
            -F.col(name) if flipped else F.col(name)
            for name, flipped in zip(columns, self.flipped[:, 0], strict=True)
        ]
        named = [column.alias(f"value_{i}") for i, column in enumerate(signed)]
        group = [F.col(groups[0]).alias("group")] if groups else []
        if len(columns) == 1:
            stacked = [F.lit(0).alias("target"), signed[0].alias("value")]
        else:
            stacked = [F.posexplode(F.array(*signed)).alias("target", "value")]
        self.columns, self.values = frame.select(*named), frame.select(*group, *stacked)
        self.rank = np.where(self.flipped, sizes + 1 - ranks, ranks).astype(np.int64).ravel()
        self.size = np.tile(sizes.astype(np.int64), len(columns))
        self.rows, self.total = sizes.sum(), self.size.sum()
        self.low, self.high = np.full(ranks.size, -np.inf), np.full(ranks.size, np.inf)
        self.answer = np.full(ranks.size, np.nan)

    async def run(self) -> np.ndarray:
        cells = np.flatnonzero((self.rank >= 1) & (self.rank <= self.size))
        size = self.size[cells]
        if self.groups and size.sum() > self.limits.most_values and _TINY < size.mean() < _SMALL:
            await self._cut(cells, self.groups[1])
        for round_number in count():
            if not len(cells):
                break
            await self._narrow(cells, *await self._bracket(cells, round_number))
            cells = cells[np.isnan(self.answer[cells])]
        return self.answer.reshape(self.shape) * np.where(self.flipped, -1, 1)

    async def _cut(self, cells: np.ndarray, groups: pa.Array) -> None:
        """Narrow each cell's range to the stretch between two shared cuts that holds its rank."""
        self.sampled = True
        size, rank, target = self.size[cells], self.rank[cells], cells // self.shape[1]
        ranks, sizes = (np.bincount(target, each, self.shape[0]) for each in (rank, size))
        cuts = await shared_cuts.cuts_near(self.columns, (ranks + 0.5) / (sizes + 1))
        counts = await shared_cuts.counts_up_to(self.values, cuts, groups)
        counts = counts.reshape(cuts.shape[1], -1)
        ends = np.vstack([np.zeros_like(size), counts[:, cells], size])
        if (ends[-2] > size).any():
            raise SourceChangedError
        part, each = (ends[1:] < rank).sum(axis=0), np.arange(len(cells))
        edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        with np.errstate(over="ignore"):
            self.low[cells] = np.where(part, np.nextafter(edges[target, part], np.inf), -np.inf)
        self.high[cells] = edges[target, part + 1]
        self.size[cells] = ends[part + 1, each] - ends[part, each]
        self.rank[cells] -= ends[part, each]

    async def _bracket(self, cells: np.ndarray, round_number: int) -> tuple[np.ndarray, ...]:
        """Each cell's two pivots, and whether the values between them are few enough to sort."""
        size, most = self.size[cells], self.limits.most_values
        share = (self.rank[cells] - 0.5) / size
        margin = self.limits.margin * np.sqrt(share * (1 - share))
        # s samples leave 2 * size * margin / sqrt(s) values; this s makes the sum of both least.
        samples = np.clip((margin * size) ** (2 / 3), _MIN_SAMPLES, most)
        reach = margin / np.sqrt(samples) + 1 / samples
        fits = size <= most
        many = round_number == 0 and size[fits].sum() > max(most, self.total / _BRACKETED_ONE_IN)
        wide = ~fits | (many & (size > _TINY))
        pivots = np.full((2, len(cells)), np.nan)
        if wide.any():
            self.sampled = True
            plan = {"rate": samples / size, "start": share - reach, "stop": share + reach}
            pivots[:, wide] = await self._sample(
                cells[wide], round_number, **{k: v[wide] for k, v in plan.items()}
            )
        first, second = np.where(np.isnan(pivots), [self.low[cells], self.high[cells]], pivots)
        return first, second, (first < second) & (fits | (2 * reach * size <= most))

    async def _sample(
        self, cells: np.ndarray, round_number: int, rate: np.ndarray, **places: np.ndarray
    ) -> np.ndarray:
        """The values at `places`, which are shares of each cell's sample, or NaN outside it."""
        # One draw thins the rows before the join, and is then held against each cell's own rate.
        drawn = self.values.withColumn("draw", F.rand(round_number)).where(
            F.col("draw") < rate.max()
        )
        rows = self._in_range(drawn, cells, rate=rate, **places).where("draw < rate")
        return await self._by_cell(
            rows,
            cells,
            [*(f"max({place}) {place}" for place in places), f"{_SORTED} sample"],
            [f"get(sample, int(floor({place} * size(sample))))" for place in places],
        )

    async def _narrow(
        self, cells: np.ndarray, first: np.ndarray, second: np.ndarray, sorts: np.ndarray
    ) -> None:
        """Count around each cell's two pivots, and find its answer or a smaller range."""
        rank, size = self.rank[cells], self.size[cells]
        numbers = {"first": first, "second": second, "wanted": np.where(sorts, rank, 0.0)}
        # The parts: 0 below the first pivot, 1 at it, 2 between, 3 at the second, 4 above it.
        # Spark compiles these expressions here, and would interpret them inside collect_list.
        rows = self._in_range(self.values, cells, **numbers).where("value <= second")
        rows = rows.selectExpr(
            "cell",
            "wanted",
            "if(value <= first, int(value = first), 2 + int(value = second)) part",
            "if(wanted > 0 AND value > first AND value < second, value, NULL) value",
        )
        aggregates = [*(f"count_if(part <= {i}) end_{i}" for i in range(3)), "count(*) end_3"]
        pick = "NULL"
        # Counts alone stay in Spark's generated code, so the sort is added only if it is needed.
        if sorts.any():
            aggregates += ["max(wanted) wanted", f"{_SORTED} sorted"]
            pick = "get(sorted, int(greatest(-1, least(wanted - end_1 - 1, size(sorted)))))"
        results = [*(f"end_{i}" for i in range(4)), pick]
        # A bracket leaves most rows uncounted, and its rank relies on their number.
        *counts, found = await self._by_cell(
            rows, cells, aggregates, results, recounts=self.sampled
        )
        self.sampled = False
        ends = np.nan_to_num([*counts, size]).astype(np.int64)
        if np.where(second == self.high[cells], ends[3] != size, ends[3] > size).any():
            raise SourceChangedError
        part = (ends < rank).sum(axis=0)
        before = np.choose(part, [0, *ends[:-1]])
        with np.errstate(over="ignore"):
            up, down = (np.nextafter([first, second], toward) for toward in (np.inf, -np.inf))
        self.low[cells] = np.choose(part, [self.low[cells], first, up[0], second, up[1]])
        self.high[cells] = np.choose(part, [down[0], first, down[1], second, self.high[cells]])
        self.size[cells] = np.choose(part, ends) - before
        self.rank[cells] -= before
        self.answer[cells] = np.choose(part, [np.nan, first, found, second, np.nan])

    def _in_range(self, rows: DataFrame, cells: np.ndarray, **numbers: np.ndarray) -> DataFrame:
        """The `rows` in the cells' ranges, each beside its cell's `numbers`."""
        bounded = (self.low[cells] > -np.inf).any() or (self.high[cells] < np.inf).any()
        if bounded:
            numbers = {"low": self.low[cells], "high": self.high[cells], **numbers}
        if self.groups:
            target, group = np.divmod(cells, self.shape[1])
            keys = {"group": self.groups[1].take(group)}
            if self.shape[0] > 1:
                keys["target"] = target.astype(np.int32)
            state = as_frame(rows.sparkSession, pa.table({"cell": cells, **keys, **numbers}))
            rows = rows.join(F.broadcast(state), list(keys))
        else:
            # A few constants need no join.
            every = np.zeros((len(numbers), self.shape[0]))
            every[:, cells] = list(numbers.values())
            constants = dict(zip(numbers, map(shared_cuts.of_target, every), strict=True))
            rows = rows.where(F.col("target").isin(cells.tolist()))
            rows = rows.withColumns({"cell": F.col("target"), **constants})
        return rows.where("value BETWEEN low AND high") if bounded else rows

    async def _by_cell(
        self,
        rows: DataFrame,
        cells: np.ndarray,
        aggregates: list[str],
        results: list[str],
        recounts: bool = False,
    ) -> np.ndarray:
        """Evaluate the SQL `results` on each cell's `aggregates`, as (results, cells).

        A cell without values gets NaN. With `recounts`, the frame's number of rows is checked too.
        """
        # Without a key there is no hash table, which halves the time.
        if len(cells) == 1:
            totals = rows.selectExpr(f"{cells[0]} cell", *aggregates)
        else:
            totals = rows.groupBy("cell").agg(*map(F.expr, aggregates))
        named = [f"double({result}) result_{i}" for i, result in enumerate(results)]
        totals = totals.selectExpr("cell", *named)
        # The rows are counted in the same query, where that runs beside the rest.
        if recounts:
            counted = self.columns.selectExpr("-1 - count(*) cell")
            totals = totals.unionByName(counted, allowMissingColumns=True)
        table = (await collect(totals)).sort_by("cell")
        if recounts and table["cell"][0].as_py() != -1 - self.rows:
            raise SourceChangedError
        table = table[recounts:]
        found = np.full((len(results), len(cells)), np.nan)
        positions = np.searchsorted(cells, table["cell"].to_numpy())
        found[:, positions] = [column.to_numpy() for column in table.columns[1:]]
        return found
