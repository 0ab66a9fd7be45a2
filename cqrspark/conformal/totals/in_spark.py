"""Scores for whole bundles, from their rows' cached means and deviations."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.ranks import independent_rows
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.snapping import TiedLabels
from cqrspark.conformal.spark_scores import CachedScores, score_names
from cqrspark.conformal.totals.bundles import (
    BundleCorrelation,
    BundleSizes,
    BundleSums,
    bundles_aside,
)
from cqrspark.data.kind import doubles
from cqrspark.errors import DataError
from cqrspark.progress import log
from cqrspark.settings import Settings
from cqrspark.spark import caching, compat, shipping
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.udf import batch_column
from cqrspark.workflows.rows.keys import key_squares

_REMEDY = (
    "Those rows are whole bundles of total_cols: with a label in every row, and no row that "
    "trained the model. Use more of them, smaller ones, or a lower coverage."
)


def rule_of_totals(of_rows: Rule) -> Rule:
    """Limits are left to scoring, where they grow with a bundle's rows."""
    tied = TiedLabels.none(is_whole=True) if of_rows.is_whole else None
    rule = Rule("cqr-r", of_rows.symmetric, unit_floor=1e-300, tied=tied)
    return replace(rule, lowest=0.0, never_negative=True) if of_rows.never_negative else rule


def only_whole(bundles: DataFrame, every: DataFrame) -> DataFrame:
    """The bundles whose `rows` are all that the table has of them, labelled or not."""
    sizes = every.groupBy("bundle").agg(F.count("*").alias("rows"))
    return bundles.join(sizes, ["bundle", "rows"], "semi")


def check_bundles(part: Part, every: DataFrame, settings: Settings) -> None:
    """Before any training."""
    bundles = part.frame.groupBy("bundle").agg(F.count("*").alias("rows"))
    count = only_whole(bundles, every).count()
    settings.rule.check_rows(count, settings.coverage[-1], settings.confidence, _REMEDY)


@contextmanager
def bundle_scores(
    scores: DataFrame,
    every: DataFrame,
    rule: Rule,
    settings: Settings,
    known: BundleCorrelation | None,
    sizes: BundleSizes | None,
) -> Iterator[tuple[CachedScores, BundleCorrelation]]:
    """`known` is what an earlier fit learned, and `sizes` are those of its history's bundles."""
    by = ["group", "group_hash"] if settings.totals_have_groups else []
    label = F.col("label")
    # Bundles that share a coarser key are not independent.
    keys = (
        [F.min("key").alias("key")]
        if settings.key_cols == settings.counted_keys and "key" in scores.columns
        else []
    )
    totals = (
        ordered_sum(label).alias("label"),
        ordered_sum(F.pow(label - F.col("mean"), 2)).alias("squares"),
    )
    summed = scores.groupBy("bundle", *by).agg(*sum_columns(), *totals, *keys)
    with caching.cached(only_whole(summed, every).withColumnRenamed("bundle", "hash")) as whole:
        whole = without_pieces(whole, sizes, partial(_are_enough, settings), bool(known))
        count, rows = whole.agg(F.count("*"), F.sum("rows")).collect()[0]
        if outside := scores.count() - (rows or 0):
            log.info(
                "%s calibration rows are in no whole bundle, and serve no total", f"{outside:,}"
            )
        aside = 0 if known else bundles_aside(count)
        if not _are_enough(settings, count - aside):
            aside = 0
        settings.rule.check_rows(count, settings.coverage[-1], settings.confidence, _REMEDY)
        together, frame = known or BundleCorrelation(), whole
        if aside:
            some = compat.collect_arrow(whole.orderBy("hash").limit(aside)).sort_by("hash")
            sums = BundleSums(*(doubles(some[name]) for name in BundleSums._fields))
            together = BundleCorrelation.learn(
                sums, doubles(some["label"]), doubles(some["squares"])
            )
            frame = whole.where(F.col("hash") > some["hash"][-1].as_py())

        names, spark = score_names((*rule.shape, len(settings.coverage))), scores.sparkSession
        handle, inputs = (
            shipping.shipped(spark, (together, rule, names)),
            [*BundleSums._fields, "label"],
        )
        result = batch_column(
            spark, _conformity, handle, [*map(F.col, inputs)], dict.fromkeys(names.flat, "double")
        )
        flags = ["false flat", "false outside", "label < 0 negative"]
        scored = frame.withColumn("result", result).selectExpr(
            *by, *["key"] * len(keys), "hash", *flags, "result.*"
        )
        with caching.cached(scored) as scored:
            tally = RowChecksum.of(frame)
            squares = key_squares(frame).collect()[0][0] if keys else tally.rows
            part = Part(frame, tally, int(independent_rows(tally.rows, squares)))
            level, confidence = settings.coverage[-1], settings.confidence
            settings.rule.check_rows(tally.rows, level, confidence, _REMEDY, part.independent)
            yield CachedScores.counted(scored, names, part), together


def _are_enough(settings: Settings, bundles: int) -> bool:
    return settings.rule.rank(bundles, settings.coverage[-1], settings.confidence) <= bundles


def _conformity(
    shipped: tuple[BundleCorrelation, Rule, np.ndarray], columns: list[Any]
) -> dict[str, np.ndarray]:
    together, rule, names = shipped
    *sums, label = map(doubles, columns)
    scores = rule.conformity(together.band(BundleSums(*sums), names.shape[-1]), label)
    return {name: scores[place] for place, name in np.ndenumerate(names)}


def sizes_in(every: DataFrame) -> BundleSizes:
    sizes = every.where("bundle IS NOT NULL").groupBy("bundle").agg(F.count("*").alias("rows"))
    return BundleSizes.of(*np.array(sorted(sizes.groupBy("rows").count().collect()), float).T)


def without_pieces(
    bundles: DataFrame, sizes: BundleSizes | None, are_enough: Callable[[int], bool], is_batch: bool
) -> DataFrame:
    """The bundles that may calibrate, by their `rows`.

    Args:
        sizes: Those of the history. Without them, only bundles that all have one row are pieces.
        are_enough: Whether so many bundles can calibrate.
        is_batch: Raise `DataError` if too few are known to be whole. A fit has no earlier
            corrections to keep, and takes what there is.
    """
    fewest = sizes.fewest if sizes else 2
    count, short = bundles.agg(F.count("*"), F.count_if(F.col("rows") < fewest)).collect()[0]
    if not (short and (sizes.has_pieces(short, count) if sizes else short == count)):
        return bundles
    if sizes and sizes.is_regular and are_enough(count - short):
        log.info("%s bundles have too few rows to be whole, and serve no total", f"{short:,}")
        return bundles.where(F.col("rows") >= fewest)
    if not is_batch:
        return bundles
    raise DataError(
        f"{short:,} of these {count:,} bundles have fewer rows than most of the history's had, so "
        "they seem to be pieces. To renew the totals, recalibrate on whole bundles."
    )


def ordered_sum(value: Column) -> Column:
    """A sum that no partitioning can change. It is null if any of the values is."""
    values = F.sort_array(F.collect_list(value))
    return F.when(
        F.count(value) == F.count("*"), F.aggregate(values, F.lit(0.0), lambda a, b: a + b)
    )


def sum_columns(limits: Sequence[str] = ()) -> list[Column]:
    """The `BundleSums`, from the columns `mean` and `deviation`, and the sums of the columns `limits`."""
    deviation = F.col("deviation")
    terms = F.col("mean"), deviation, deviation * deviation, *map(F.col, limits)
    sums = F.count("*"), *map(ordered_sum, terms)
    return [
        each.alias(name) for each, name in zip(sums, [*BundleSums._fields, *limits], strict=True)
    ]
