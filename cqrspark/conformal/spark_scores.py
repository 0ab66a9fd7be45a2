"""The calibration rows' scores in a cached DataFrame: counting them, and selecting among them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.ecdf import WeightedEcdf
from cqrspark.conformal.ecdf_selection import select_ecdf
from cqrspark.conformal.ranks import independent_rows
from cqrspark.conformal.scored_rows import Counts, ScoredRows
from cqrspark.data.batch import Batch
from cqrspark.data.kind import doubles
from cqrspark.data.schema import Schema
from cqrspark.errors import SourceChangedError
from cqrspark.spark import caching, shipping
from cqrspark.spark.aggregates import aggregate, collect
from cqrspark.spark.caching import Cache
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.counting import key_squares
from cqrspark.spark.deferred import Deferred
from cqrspark.spark.expressions import weighted_count
from cqrspark.spark.selection.ranks import select_ranks
from cqrspark.spark.udf import batch_column

# Two branches of one query may both fill an empty cache, and so run the model twice. Beyond so
# many rows that would cost more than a query of its own to fill it.
_MOST_ROWS_TO_RACE = 100_000


@dataclass(frozen=True)
class CalibrationRows:
    """The rows that calibrate, before the model has run on them.

    Attributes:
        part: The rows, with the columns that `schema` names.
        every: All the table's rows, labelled or not. A bundle is known to be whole by them.
        keys_recur: Whether later rows bring the same keys again.
    """

    part: Part
    schema: Schema
    every: DataFrame
    keys_recur: bool = False


def kept_columns_of(schema: Schema) -> list[str]:
    """The columns of calibration rows that stay beside their scores."""
    wanted = {
        ("hash", "label"): True,
        # Joining on a number takes under half the time of joining on the group's text.
        ("group", "group_hash"): schema.has_groups,
        ("key",): schema.has_keys,
        ("weight",): schema.has_weights,
        ("bundle",): schema.has_bundles,
        ("window", "time"): schema.has_blocks,
    }
    return [name for names, is_wanted in wanted.items() if is_wanted for name in names]


class _Counted(NamedTuple):
    counts: Counts
    groups: pa.Table  # It has a row for each group, sorted by its text.
    heaviest: float | None  # It is the greatest weight.


class SparkScores(ScoredRows):
    """`ScoredRows` in Spark. No query starts until a method is awaited."""

    def __init__(self, frame: DataFrame, rows: CalibrationRows, cache: Cache) -> None:
        """`frame` has the rows' `kept_columns_of`, their scores, `flat` and `outside`.

        It is cached by `cache`, as is any frame that a calibrator makes of it.
        """
        self.frame, self.cache, self._given = cache(frame), cache, rows
        self.schema, self.every = rows.schema, rows.every
        self.rows, self.independent = rows.part.rows, rows.part.independent or rows.part.rows

    @cached_property
    def _counted(self) -> Deferred[_Counted]:
        return Deferred(_count(self.frame, self._given))

    async def counts(self) -> Counts:
        return (await self._counted).counts

    async def select(self, names: np.ndarray, ranks: np.ndarray, by_group: bool) -> np.ndarray:
        by_score, sets = np.tile(ranks, (names[..., 0].size, 1)), await self._sets(by_group)
        found = await select_ranks(self.frame, list(names.flat), by_score, *sets)
        return found.reshape(*names.shape, -1)

    async def ecdf(self, name: str, level: float | None, by_group: bool) -> WeightedEcdf:
        heaviest, sets = (await self._counted).heaviest, await self._sets(by_group)
        return await select_ecdf(self.frame, name, level, *sets, heaviest)

    async def covered_by_group(self, names: np.ndarray, corrections: np.ndarray) -> np.ndarray:
        counts: list[Column] = []
        for level, limits in zip(names.T, corrections.T.tolist(), strict=True):
            tails = (F.col(name) <= limit for name, limit in zip(level, limits, strict=True))
            count = weighted_count(reduce(and_, tails), self.schema.has_weights)
            counts.append(F.round(count).cast("long").alias(f"covered_{len(counts)}"))
        table = await collect(self.frame.groupBy("group").agg(*counts))
        return _in_order_of(table, (await self._counted).groups)

    async def covered(self, names: np.ndarray, calibration: Calibration) -> np.ndarray:
        await self._wait_for_cache()
        frame, counts = self.coverage_counts(names, calibration)
        return np.array(await aggregate(frame, *counts))

    def coverage_counts(
        self, names: np.ndarray, calibration: Calibration
    ) -> tuple[DataFrame, list[Column]]:
        """A frame of the rows, and for each level the aggregate that counts its covered rows."""
        spark, names = self.frame.sparkSession, names[-len(calibration.corrections)]
        inputs = Batch(
            group=F.col("group") if calibration.groups else None,
            weight=F.col("weight") if calibration.by_weight else None,
            others={name: F.col(name) for name in names.flat},
        )
        levels = {f"level_{i}": "boolean" for i in range(names.shape[1])}
        handle = shipping.shipped(spark, (replace(calibration, memory=None), names))
        covered = batch_column(spark, _is_covered, handle, inputs, levels)
        tests = (F.col(f"is_covered.{level}") for level in levels)
        counts = [weighted_count(test, self.schema.has_weights) for test in tests]
        return self.frame.withColumn("is_covered", covered), counts

    async def sample(self, names: Sequence[str], most: int, order: str) -> Batch:
        weight = ["weight"] if self.schema.has_weights else []
        some = self.frame.orderBy("hash", order).limit(most).select("hash", order, *weight, *names)
        table = (await collect(some)).sort_by([("hash", "ascending"), (order, "ascending")])
        batch = self.schema.batch(table.column, (), "weight")
        return replace(batch, others={name: table[name] for name in names})

    def with_column(self, name: str, function: Any, inputs: Sequence[str]) -> "SparkScores":
        spark, batch = self.frame.sparkSession, Batch(others={each: F.col(each) for each in inputs})
        handle = shipping.shipped(spark, function)
        result = batch_column(spark, _applied, handle, batch, {"value": "double"})
        changed = copy.copy(self)
        changed.frame = self.frame.withColumn(name, result["value"])
        changed._counted = self._counted
        return changed

    async def confirm_unchanged(self) -> None:
        """Raise if the source has changed. Only uncached rows can, since each query reads them."""
        if not caching.is_cached(self.frame):
            self._given.part.confirm(await RowChecksum.of(self._given.part.frame))

    async def _wait_for_cache(self) -> None:
        if self.rows > _MOST_ROWS_TO_RACE:
            await self._counted

    async def _sets(self, by_group: bool) -> tuple[np.ndarray, tuple[str, pa.Array] | None]:
        """The sizes and the groups, as `select_ranks` takes them."""
        if not by_group:
            await self._wait_for_cache()
            return np.array([self.rows]), None
        counts, groups, _ = await self._counted
        name = "group_hash" if len(groups["group_hash"].unique()) == len(groups) else "group"
        return counts.rows[1:], (name, groups[name].combine_chunks())


async def _count(frame: DataFrame, given: CalibrationRows) -> _Counted:
    schema, negative = given.schema, F.col("label") < 0
    flags = {"flat": F.col("flat"), "outside": F.col("outside"), "negative": negative}
    figures = [F.count_if(test).alias(name) for name, test in flags.items()]
    if schema.has_weights:
        figures += [
            F.max("weight").alias("heaviest"),
            F.sum("weight").alias("weight"),
            F.sum(F.col("weight") * F.col("weight")).alias("squares"),
            F.max(negative.cast("int") * F.col("weight")).alias("negative_weight"),
        ]
    by = ["group", "group_hash"] if schema.has_groups else []
    table = await collect(frame.groupBy(*by).agg(*RowChecksum.columns(), *figures))
    given.part.confirm(RowChecksum.of_sums(table))

    groups = table.sort_by("group") if by else table[:0].append_column("group", pa.array([]))
    rows, sizes = given.part.rows, groups["rows"].to_numpy().astype(np.int64)
    independent = given.part.independent or rows
    squares = sizes * (rows / independent)
    if by and schema.has_keys:
        squares = _in_order_of(await collect(key_squares(frame, "group")), groups)[0]
    counts = Counts(
        rows=np.append(rows, sizes),
        independent=np.append(independent, independent_rows(sizes, squares)),
        groups=groups["group"].to_numpy(),
        keys_recur=given.keys_recur,
        **{name: pc.sum(table[name], min_count=0).as_py() for name in flags},
    )
    if not schema.has_weights:
        return _Counted(counts, groups, None)

    weight, squares = (
        np.append(doubles(table[name]).sum(), doubles(groups[name]))
        for name in ("weight", "squares")
    )
    # Unequal weights and shared keys each take their share of the effective sample size.
    effective = np.rint(counts.independent * (weight / counts.rows) * (weight / squares))
    counts = replace(
        counts,
        independent=np.clip(effective, 1, counts.independent).astype(np.int64),
        negative_weight=pc.max(table["negative_weight"]).as_py(),
    )
    return _Counted(counts, groups, pc.max(table["heaviest"]).as_py())


def _in_order_of(figures: pa.Table, groups: pa.Table) -> np.ndarray:
    """Turn a table of `group` and some figures into (figures, groups), in the order of `groups`."""
    table = figures.sort_by("group")
    if not table["group"].equals(groups["group"]):
        raise SourceChangedError
    return np.array([column.to_numpy() for column in table.columns[1:]])


def _is_covered(shipped: tuple[Calibration, np.ndarray], batch: Batch) -> dict[str, np.ndarray]:
    calibration, names = shipped
    scores = np.array([batch[name] for name in names.flat]).reshape(*names.shape, -1)
    covered = calibration.covers(scores, batch.group, batch.weights)
    return {f"level_{i}": each for i, each in enumerate(covered)}


def _applied(function: Callable[..., np.ndarray], batch: Batch) -> dict[str, np.ndarray]:
    return {"value": function(*batch.other_values)}
