"""Exact selection among 20 million cached scores, the counting of the rows included."""

from collections.abc import Iterator

import numpy as np
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from benchmarks.timing import Result, medians, ratio
from cqrspark.engine.runtime import collect_arrow
from cqrspark.engine.selection import select_ranks

ROWS, GROUPS = 20_000_000, 10_000


def _rank(rows: np.ndarray) -> np.ndarray:
    return (9 * (rows + 1) + 9) // 10


def _select(scores: DataFrame, name: str) -> float:
    sizes = np.array([scores.count()])
    return select_ranks(scores, [name], _rank(sizes)[None], sizes).item()


def _select_by_group(scores: DataFrame) -> np.ndarray:
    counted = collect_arrow(scores.groupBy("g").count())
    sizes, groups = counted["count"].to_numpy(), ("g", counted["g"].combine_chunks())
    return select_ranks(scores, ["score"], _rank(sizes)[None], sizes, groups)


def _window_sort(scores: DataFrame) -> float:
    numbered = scores.select("score", F.row_number().over(Window.orderBy("score")).alias("rank"))
    return numbered.where(F.col("rank") == int(_rank(np.array(ROWS)))).collect()[0][0]


def selection(spark: SparkSession, runs: int) -> Iterator[Result]:
    scores = spark.range(ROWS, numPartitions=4).select(
        F.randn(1).alias("score"),
        F.when(F.rand(2) < 0.95, 0.0).otherwise(F.randn(3)).alias("tied"),
        F.pmod(F.xxhash64("id"), F.lit(GROUPS)).cast("int").alias("g"),
    )
    scores.cache().count()
    found = {}
    work = {
        "selection": lambda: found.update(ours=_select(scores, "score")),
        "groups": lambda: _select_by_group(scores),
        "ties": lambda: _select(scores, "tied"),
    }
    medians(work, 2)  # warms up the JVM
    work["approxQuantile"] = lambda: scores.approxQuantile("score", [0.9], 1e-4)
    work["window sort"] = lambda: found.update(sorted=_window_sort(scores))
    seconds = medians(work, runs, spark)
    scores.unpersist()
    assert found["ours"] == found["sorted"]
    yield ratio("window sort / exact selection", seconds, "window sort", "selection")
    yield ratio("approxQuantile at 1e-4 / exact selection", seconds, "approxQuantile", "selection")
    yield ratio("selection, 10,000 groups / one group", seconds, "groups", "selection")
    yield ratio("selection, 95% ties / no ties", seconds, "ties", "selection")
