"""Calibration rows' scores in a DataFrame: counting them, and selecting among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import cycle
from operator import and_
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.corrections import Counts
from cqrspark.conformal.ecdf import WeightedEcdf
from cqrspark.conformal.ecdf_selection import select_steps
from cqrspark.conformal.ranks import independent_rows
from cqrspark.data.kind import doubles
from cqrspark.errors import SourceChangedError
from cqrspark.spark import compat, shipping
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.expressions import weighted_count
from cqrspark.spark.selection.ranks import select_ranks
from cqrspark.spark.udf import batch_column
from cqrspark.workflows.rows.keys import key_squares

FLAGS = ("flat", "outside", "negative")


def score_names(shape: tuple[int, ...]) -> np.ndarray:
    return np.array([f"score_{i}" for i in range(np.prod(shape))], object).reshape(shape)


@dataclass(frozen=True)
class CachedScores:
    """`corrections.ConformityScores` in a DataFrame."""

    frame: DataFrame
    names: np.ndarray  # of the columns: (variants, tails, levels)
    counts: Counts
    groups: pa.Table  # sorted by group
    heaviest: float | None = None  # with weights

    @classmethod
    def counted(cls, scores: DataFrame, names: np.ndarray, part: Part) -> "CachedScores":
        """`scores` has the part's `hash`, the `FLAGS`, and any group, key and weight."""
        by = [name for name in ("group", "group_hash") if name in scores.columns]
        figures = [F.count_if(name).alias(name) for name in FLAGS]
        if has_weights := "weight" in scores.columns:
            figures += map(F.expr, ["max(weight) heaviest", "sum(weight) weight"])
            figures += map(
                F.expr, ["sum(weight * weight) squares", "max(int(negative) * weight) lone"]
            )
        table = compat.collect_arrow(scores.groupBy(*by).agg(*RowChecksum.columns(), *figures))
        sums = (pc.sum(table[name], min_count=0).as_py() for name in ("rows", "checksum", *FLAGS))
        rows, checksum, flat, outside, negative = sums
        part.confirm(RowChecksum.read(rows, checksum))
        groups = table.sort_by("group") if by else table[:0].append_column("group", pa.array([]))
        sizes, independent = groups["rows"].to_numpy().astype(np.int64), part.independent or rows
        squares = sizes * (rows / independent)
        if by and "key" in scores.columns:
            squares = _for_each_group(key_squares(scores, "group"), groups)[0]
        worth = np.append(independent, independent_rows(sizes, squares))
        sizes, group_names = np.append(rows, sizes), groups["group"].to_numpy()
        counts = Counts(sizes, worth, group_names, flat, outside, negative=negative)
        if not has_weights:
            return cls(scores, names, counts, groups)
        total, squares = (
            np.append(doubles(table[name]).sum(), doubles(groups[name]))
            for name in ("weight", "squares")
        )
        # Unequal weights and shared keys each take their share of the rows' worth.
        worth = np.clip(np.rint(worth * (total / sizes) * (total / squares)), 1, worth).astype(
            np.int64
        )
        lone, heaviest = (pc.max(table[name]).as_py() for name in ("lone", "heaviest"))
        counts = replace(counts, independent=worth, negative_weight=lone)
        return cls(scores, names, counts, groups, heaviest)

    def of_figure(self, name: str, levels: int = 1) -> "CachedScores":
        """The same rows, with one of their `row_figures` as the score at every level."""
        return replace(self, names=np.full((1, 1, levels), name, object))

    def _cells(self, by_group: bool) -> tuple[np.ndarray, tuple[str, pa.Array] | None]:
        if not by_group:
            return self.counts.rows[:1], None
        distinct_hashes = len(self.groups["group_hash"].unique()) == len(self.groups)
        name = "group_hash" if distinct_hashes else "group"
        return self.counts.rows[1:], (name, self.groups[name].combine_chunks())

    def select(self, ranks: np.ndarray, by_group: bool) -> np.ndarray:
        by_score = np.tile(ranks, (self.names[..., 0].size, 1))
        found = select_ranks(self.frame, list(self.names.flat), by_score, *self._cells(by_group))
        return found.reshape(*self.names.shape, -1)

    def steps(self, levels: Sequence[float | None], by_group: bool) -> list[WeightedEcdf]:
        sizes, groups = self._cells(by_group)
        return [
            select_steps(self.frame, name, level, sizes, groups, self.heaviest)
            for name, level in zip(self.names.flat, cycle(levels))
        ]

    def covered(self, variant: int, corrections: np.ndarray) -> np.ndarray:
        counts: list[Column] = []
        for level, limits in zip(self.names[variant].T, corrections.T.tolist(), strict=True):
            tails = (F.col(name) <= limit for name, limit in zip(level, limits, strict=True))
            count = F.round(weighted_count(self.frame, reduce(and_, tails))).cast("long")
            counts.append(count.alias(f"covered_{len(counts)}"))
        return _for_each_group(self.frame.groupBy("group").agg(*counts), self.groups)

    def within(self, calibration: Calibration) -> np.ndarray:
        return np.array(self.hits(calibration).collect()[0])

    def hits(self, calibration: Calibration, *figures: Column, by: Sequence[str] = ()) -> DataFrame:
        """The columns `by`, the `figures`, and for each level how many rows are covered."""
        spark, names = self.frame.sparkSession, self.names[-len(calibration.corrections)]
        levels = [f"covered_{i}" for i in range(names.shape[1])]
        wanted = {"group": calibration.groups, "weight": calibration.by_weight}
        inputs = [*map(F.col, (*names.flat, *(name for name in wanted if wanted[name])))]
        handle = shipping.shipped(spark, replace(calibration, memory=None))
        covered = batch_column(spark, _covered, handle, inputs, dict.fromkeys(levels, "boolean"))
        counts = (weighted_count(self.frame, F.col(f"is.{level}")) for level in levels)
        return self.frame.withColumn("is", covered).groupBy(*by).agg(*figures, *counts)


def _covered(calibration: Calibration, columns: list[Any]) -> dict[str, np.ndarray]:
    weights = doubles(columns.pop()) if calibration.by_weight else None
    keys = columns.pop() if calibration.groups else None
    scores = np.array([*map(doubles, columns)]).reshape(*calibration.corrections.shape[1:3], -1)
    covered = calibration.covers(scores, keys, weights)
    return {f"covered_{i}": each for i, each in enumerate(covered)}


def _for_each_group(figures: DataFrame, groups: pa.Table) -> np.ndarray:
    """(figures, groups), from a frame with a row for each group."""
    table = compat.collect_arrow(figures).sort_by("group")
    if not table["group"].equals(groups["group"]):
        raise SourceChangedError
    return np.array([column.to_numpy() for column in table.columns[1:]])
