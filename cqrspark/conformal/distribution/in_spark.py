"""The conformal predictive distribution: the calibration labels' places, at exact ranks."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from cqrspark.conformal.corrections import kept_steps
from cqrspark.conformal.distribution.predictive import Distribution
from cqrspark.conformal.distribution.ties import LOOKED_AT, PlaceShares, Ties
from cqrspark.conformal.ecdf import EcdfGrid, WeightedEcdf
from cqrspark.conformal.spark_scores import CachedScores
from cqrspark.data.kind import doubles
from cqrspark.settings import Settings
from cqrspark.spark import compat, shipping
from cqrspark.spark.checksum import Part
from cqrspark.spark.udf import batch_column

_GOLDEN = (5**0.5 - 1) / 2
_SAMPLE_ROWS = 30_000


def ties_in(part: Part, settings: Settings) -> Ties | None:
    if not settings.distribution:
        return None
    counted = part.frame.groupBy("label").count()
    table = compat.collect_arrow(
        counted.orderBy(F.desc("count"), F.xxhash64("label")).limit(LOOKED_AT)
    )
    return Ties.of(doubles(table["label"]), doubles(table["count"]), part.tally.rows)


def with_draws(frame: DataFrame, ties: Ties | None) -> DataFrame:
    """A uniform `draw` that depends on a row's content. Identical rows get evenly spread ones."""
    if not ties:
        return frame
    draw = F.shiftrightunsigned(F.xxhash64("hash"), 11) / 2.0**53
    if ties.spans.size:
        draw += F.row_number().over(Window.partitionBy("hash").orderBy("hash")) * _GOLDEN
    return frame.withColumn("draw", draw % 1)


def with_tied_places(scores: DataFrame) -> DataFrame:
    """The scores, with each tied label's `place` drawn again from what all the places show."""
    ranges = [F.col("low_place"), F.col("high_place")]
    weight = F.col("weight") if "weight" in scores.columns else F.lit(1.0)
    sample = scores.orderBy("hash", "draw").limit(_SAMPLE_ROWS).select(*ranges, "place", weight)
    shares = PlaceShares.learn(*map(doubles, compat.collect_arrow(sample).columns))
    spark, inputs = scores.sparkSession, [*ranges, F.col("draw")]
    drawn = batch_column(spark, _drawn, shipping.shipped(spark, shares), inputs, {"it": "double"})
    return scores.withColumn("place", drawn["it"])


def _drawn(shares: PlaceShares, columns: list[Any]) -> dict[str, np.ndarray]:
    return {"it": shares.between(*map(doubles, columns))}


def distribution_of(scores: CachedScores, ties: Ties, settings: Settings) -> Distribution:
    counts, places = scores.counts, scores.of_figure("place")
    # Just the groups that are never `pooled`, so that the status also holds for probabilities.
    ranks = settings.rule.ranks(
        counts.rows, counts.independent, settings.coverage[-1], settings.confidence
    )
    kept = np.append(True, (ranks <= counts.rows)[1:])
    return Distribution(kept_steps(places, [None], kept)[0], tuple(counts.groups[kept[1:]]), ties)


def mixed(
    old: Distribution, new: Distribution, share: float, groups: Collection[str]
) -> Distribution:
    """`share` of the new one. A group that only one has stays as it is, if it is among `groups`."""
    names = sorted({*new.groups, *(set(old.groups) & set(groups))})
    parts, totals, shares = [], np.zeros(1 + len(names)), np.zeros(1 + len(names))
    for each, weight in ((old, 1 - share), (new, share)):
        positions = pd.Index(names, dtype=object).get_indexer(each.groups)
        cells = np.append(0, np.where(positions < 0, -1, positions + 1))
        own, scores, weights = each.places.points()
        parts.append((cells[own], scores, weight * weights / each.places.totals[own]))
        totals[cells[cells >= 0]] += weight * each.places.totals[cells >= 0]
        shares[cells[cells >= 0]] += weight
    cells, scores, weights = map(np.concatenate, zip(*parts, strict=True))
    known, weights = cells >= 0, weights * (totals / shares**2)[cells]
    steps = WeightedEcdf.of(
        cells[known], scores[known], weights[known], EcdfGrid.of(None, len(totals))
    )
    return Distribution(steps, tuple(names), new.ties)
