"""Exact selection among 20 million cached scores.

Every method is given its ranks, as in a fit, where the pass that computes the scores counts them.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from benchmarks.timing import Result, medians, ratio
from cqrspark.conformal.ecdf_selection import select_ecdf
from cqrspark.spark.aggregates import run
from cqrspark.spark.compat import collect_arrow
from cqrspark.spark.selection.ranks import select_ranks

ROWS, GROUPS = 20_000_000, 10_000


def _rank(rows: np.ndarray) -> np.ndarray:
    return (9 * (rows + 1) + 9) // 10


def _select(scores: DataFrame, name: str) -> float:
    sizes = np.array([ROWS])
    return run(select_ranks(scores, [name], _rank(sizes)[None], sizes)).item()


def _select_by_group(scores: DataFrame, name: str, counted: pa.Table) -> np.ndarray:
    sizes, groups = counted["count"].to_numpy(), ("g", counted["g"].combine_chunks())
    return run(select_ranks(scores, [name], _rank(sizes)[None], sizes, groups))


def _count_by_group(scores: DataFrame) -> pa.Table:
    return collect_arrow(scores.groupBy("g").count())


def _window_sort(scores: DataFrame) -> float:
    numbered = scores.select("score", F.row_number().over(Window.orderBy("score")).alias("rank"))
    return numbered.where(F.col("rank") == int(_rank(np.array(ROWS)))).collect()[0][0]


def weighted_selection(spark: SparkSession, runs: int) -> Iterator[Result]:
    columns = F.randn(1).alias("score"), F.exp(F.randn(2)).alias("weight")
    scores = spark.range(ROWS, numPartitions=4).select(*columns).cache()
    heaviest, sizes = scores.agg(F.max("weight")).collect()[0][0], np.array([ROWS])
    work = {
        "weighted": lambda: run(select_ecdf(scores, "score", 0.9, sizes, heaviest=heaviest)),
        "selection": lambda: _select(scores, "score"),
    }
    medians(work, 4)
    seconds = medians(work, runs, spark)
    scores.unpersist()
    yield ratio("weighted / unweighted selection", seconds, "weighted", "selection")


def selection(spark: SparkSession, runs: int) -> Iterator[Result]:
    scores = spark.range(ROWS, numPartitions=4).select(
        F.randn(1).alias("score"),
        F.when(F.rand(2) < 0.95, 0.0).otherwise(F.randn(3)).alias("tied"),
        F.xxhash64(F.pmod(F.xxhash64("id"), F.lit(GROUPS))).alias("g"),  # as calibration keys them
    )
    # Each group is moved by up to 1.5 standard deviations, either way.
    scores = scores.withColumn("unlike", F.col("score") + F.col("g") / 2.0**63 * 1.5)
    scores.cache().count()
    found, counted = {}, _count_by_group(scores)
    work = {
        "selection": lambda: found.update(ours=_select(scores, "score")),
        "groups": lambda: _select_by_group(scores, "score", counted),
        "unlike groups": lambda: _select_by_group(scores, "unlike", counted),
        "ties": lambda: _select(scores, "tied"),
        "counting the groups": lambda: _count_by_group(scores),
    }
    medians(work, 4)  # the JVM needs some rounds to compile Spark's planner
    work["approxQuantile"] = lambda: scores.approxQuantile("score", [0.9], 1e-4)
    work["window sort"] = lambda: found.update(sorted=_window_sort(scores))
    seconds = medians(work, runs, spark)
    scores.unpersist()
    assert found["ours"] == found["sorted"]
    yield ratio("window sort / exact selection", seconds, "window sort", "selection")
    yield ratio("approxQuantile at 1e-4 / exact selection", seconds, "approxQuantile", "selection")
    yield ratio("selection, 10,000 groups / one group", seconds, "groups", "selection")
    yield ratio("selection, 10,000 unlike groups / one", seconds, "unlike groups", "selection")
    yield ratio("counting 10,000 groups / selection", seconds, "counting the groups", "selection")
    yield ratio("selection, 95% ties / no ties", seconds, "ties", "selection")
