"""Summing rows into bundles in Spark, and scoring the whole ones for calibration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.outputs.totals.bundles import (
    BundleCorrelation,
    BundleSums,
    CalibratedTotals,
    bundles_aside,
)
from cqrspark.conformal.outputs.totals.one_sided import one_sided_scores
from cqrspark.conformal.outputs.totals.sizes import BundleSizes, fewest_rows
from cqrspark.conformal.ranks import independent_rows
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import named_scores, score_names
from cqrspark.conformal.spark_scores import CalibrationRows, SparkScores, kept_columns_of
from cqrspark.data.batch import Batch
from cqrspark.data.kind import doubles
from cqrspark.data.schema import Schema
from cqrspark.progress import log
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import aggregate, collect
from cqrspark.spark.checksum import Part
from cqrspark.spark.counting import total_key_squares
from cqrspark.spark.deferred import together
from cqrspark.spark.udf import batch_column

_REMEDY = (
    "Those rows are whole bundles of total_cols: with a label in every row, and no row that "
    "trained the model. Use more of them, smaller ones, or a lower coverage."
)


def ordered_sum(value: Column) -> Column:
    """The aggregate of a sum that no partitioning can change. It is null if any value is."""
    values = F.sort_array(F.collect_list(value))
    total = F.aggregate(values, F.lit(0.0), lambda so_far, each: so_far + each)
    return F.when(F.count(value) == F.count("*"), total)


def sum_columns(limits: Sequence[str] = ()) -> list[Column]:
    """The aggregates that make `BundleSums` of `mean` and `deviation`, and sum any `limits`."""
    deviation, names = F.col("deviation"), [*BundleSums._fields, *limits]
    terms = F.col("mean"), deviation, deviation * deviation, *map(F.col, limits)
    sums = F.count("*"), *map(ordered_sum, terms)
    return [each.alias(name) for each, name in zip(sums, names, strict=True)]


def only_whole(bundles: DataFrame, every: DataFrame) -> DataFrame:
    """The bundles whose `rows` are all that the table has of them, labelled or not."""
    return bundles.join(_sizes(every), ["bundle", "rows"], "semi")


async def check_bundles(rows: CalibrationRows, guarantee: Guarantee) -> None:
    """Refuse calibration rows that hold too few whole bundles."""
    (count,) = await aggregate(only_whole(_sizes(rows.part.frame), rows.every), F.count("*"))
    guarantee.check_rows(count, _REMEDY)


async def scored_bundles(
    scores: SparkScores,
    rule: Rule,
    guarantee: Guarantee,
    by_group: bool,
    before: CalibratedTotals | None,
) -> tuple[SparkScores, BundleCorrelation, BundleSizes | None]:
    """The whole bundles as calibration rows. It raises `DataError` if they are too few.

    Args:
        scores: The calibration rows, with a `mean` and a `deviation` each.
        rule: The rule of the totals.
        by_group: Whether each bundle lies in one group.
        before: In a recalibration, what the fit learned. That is kept.

    Returns:
        The bundles' scores, the correlation that their bands rest on, and the history's sizes.
    """
    await scores.counts()  # The model runs in that query, and the next ones read its cache.
    has_keys = guarantee.counts_keys and scores.schema.has_keys
    schema = Schema((), scores.schema.time_zone, has_groups=by_group, has_keys=has_keys)
    whole = scores.cache(_whole_bundles(scores, schema))
    in_history = None if before else _size_counts(_sizes(scores.every.where("bundle IS NOT NULL")))
    (lengths, counts), history = await together(_size_counts(whole), in_history)
    sizes = before.sizes if before else BundleSizes.of(*history)

    fewest = fewest_rows(lengths, counts, sizes, guarantee, is_batch=bool(before))
    whole, is_kept = whole.where(F.col("rows") >= fewest), lengths >= fewest
    count = int(counts[is_kept].sum())
    if outside := scores.rows - int(lengths[is_kept] @ counts[is_kept]):
        log.info("%s calibration rows are in no whole bundle, and serve no total", f"{outside:,}")
    guarantee.check_rows(count, _REMEDY)

    correlation = before.togetherness if before else BundleCorrelation()
    if not before and (aside := bundles_aside(count)) and guarantee.are_enough(count - aside):
        some = (await collect(whole.orderBy("hash").limit(aside))).sort_by("hash")
        sums = BundleSums(*(doubles(some[name]) for name in BundleSums._fields))
        labels, squares = doubles(some["label"]), doubles(some["squares"])
        correlation = BundleCorrelation.learn(sums, labels, squares)
        whole = whole.where(F.col("hash") > some["hash"][-1].as_py())

    part, squares = await together(Part.of(whole), total_key_squares(whole) if has_keys else None)
    part = replace(part, independent=int(independent_rows(part.rows, squares or part.rows)))
    guarantee.check_rows(part.rows, _REMEDY, part.independent)
    job, spark = _Job(correlation, rule, len(guarantee.coverage)), whole.sparkSession
    inputs = Batch(label=F.col("label"), others={name: F.col(name) for name in BundleSums._fields})
    outputs = dict.fromkeys(
        [*score_names((*rule.shape, job.levels)).flat, "lower", "upper"], "double"
    )
    result = batch_column(spark, _bundle_scores, shipping.shipped(spark, job), inputs, outputs)
    scored = whole.withColumns({"result": result, "flat": F.lit(False), "outside": F.lit(False)})
    scored = scored.select(*kept_columns_of(schema), "flat", "outside", "result.*")
    rows = CalibrationRows(part, schema, whole)
    return SparkScores(scored, rows, scores.cache), correlation, sizes


class _Job(NamedTuple):
    correlation: BundleCorrelation
    rule: Rule
    levels: int


def _bundle_scores(job: _Job, batch: Batch) -> dict[str, np.ndarray]:
    band = job.correlation.band(BundleSums(*batch.other_values), job.levels)
    scores = named_scores(job.rule.conformity(band, batch.labels))
    return scores | one_sided_scores(band, batch.labels, job.rule)


def _whole_bundles(scores: SparkScores, schema: Schema) -> DataFrame:
    """A row for each whole bundle, whose `hash` is the bundle's and whose `label` is its total."""
    label, by = F.col("label"), ["group", "group_hash"] if schema.has_groups else []
    summed = scores.frame.groupBy("bundle", *by).agg(
        *sum_columns(),
        ordered_sum(label).alias("label"),
        ordered_sum(F.pow(label - F.col("mean"), 2)).alias("squares"),
        *([F.min("key").alias("key")] if schema.has_keys else []),
    )
    return only_whole(summed, scores.every).withColumnRenamed("bundle", "hash")


def _sizes(rows: DataFrame) -> DataFrame:
    return rows.groupBy("bundle").agg(F.count("*").alias("rows"))


async def _size_counts(bundles: DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The bundles' distinct numbers of `rows`, ascending, and how many bundles have each."""
    table = (await collect(bundles.groupBy("rows").count())).sort_by("rows")
    return doubles(table["rows"]), doubles(table["count"])
