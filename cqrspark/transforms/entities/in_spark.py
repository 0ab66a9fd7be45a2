"""The entities' totals over training rows that do not come to the driver."""

from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import doubles
from cqrspark.diagnostics.overlap.fingerprints import fingerprints, in_sample
from cqrspark.fitting.training_table import Prepared, matrix_of
from cqrspark.learners.preparation.preparation import Preparation
from cqrspark.progress import step
from cqrspark.spark import caching, compat, shipping
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.expressions import opaque_test
from cqrspark.spark.udf import batch_column
from cqrspark.transforms.entities.sums import IdSums, ids_in
from cqrspark.transforms.entities.tables import MAX_IDS

# Residuals are summed as whole multiples of this, so that the order of the rows cannot matter.
_STEP = 2.0**-20


def totals_in_spark(
    part: Part, prepared: Prepared, remembered: float
) -> tuple[dict[int, tuple[IdSums, ...]], np.ndarray]:
    """Each entity's totals by block, and the fingerprints of a share `remembered` of the rows."""
    spark, count = part.frame.sparkSession, len(prepared.preparation.entities)
    outputs = {"fingerprint": "long", "sampled": "boolean", "tame": "boolean"}
    for i in range(count):
        outputs |= {f"id_{i}": "double", f"steps_{i}": "long"}
    handle = shipping.shipped(spark, (prepared.encoding, prepared.preparation, remembered))
    inputs = [*map(F.col, (*prepared.columns, "label"))]
    result = batch_column(spark, _measure, handle, inputs, outputs)
    rows = part.frame.select("hash", _block(prepared).alias("block"), result.alias("result"))
    rows = rows.select("hash", "block", "result.*")
    with step(f"Measuring entities on {part.tally.rows:,} rows"), caching.cached(rows) as rows:
        part.confirm(RowChecksum.of(rows))
        most = MAX_IDS * (4 if prepared.outlooks else 1)
        totals = [_totals(rows.where(opaque_test(F.col("tame"))), i, most) for i in range(count)]
        sampled = rows.where(opaque_test(F.col("sampled"))).select("fingerprint")
        prints = compat.collect_arrow(sampled)["fingerprint"]
    nothing = IdSums(np.empty(0), np.empty((3, 0)))
    blocks = sorted({block for each in totals for block in each})
    by_block = {block: tuple(each.get(block, nothing) for each in totals) for block in blocks}
    return by_block, prints.to_numpy().astype(np.int64).view(np.uint64)


def _block(prepared: Prepared) -> Column:
    """Early blocks go in fours, to bound the driver's memory. Each counts as the last of them."""
    if not prepared.outlooks:
        return F.lit(0)
    block, last_early = F.col("block"), min(prepared.outlooks) - 1
    return F.when(block > last_early, block).otherwise(block + (last_early - block) % 4)


def _totals(rows: DataFrame, entity: int, most: int) -> dict[int, IdSums]:
    steps = F.col(f"steps_{entity}")
    sums = (F.sum(term.cast("decimal(28, 0)")).cast("double") for term in (steps, steps * steps))
    by_id = rows.groupBy("block", F.col(f"id_{entity}").alias("id"))
    counted = by_id.agg(F.count("*").alias("rows"), *sums)
    table = compat.collect_arrow(counted.orderBy(F.desc("rows"), "id", "block").limit(most))
    blocks, ids, *terms = map(doubles, table.columns)
    scaled = np.array(terms) * np.array([[1], [_STEP], [_STEP**2]])
    masks = {int(block): blocks == block for block in np.unique(blocks)}
    return {block: IdSums.summed(ids[mask], scaled[:, mask]) for block, mask in masks.items()}


def _measure(
    shipped: tuple[Encoding, Preparation, float], columns: list[Any]
) -> dict[str, np.ndarray]:
    encoding, preparation, remembered = shipped
    features, label = matrix_of(encoding, columns[:-1]), doubles(columns[-1])
    prints = fingerprints(features[:, : len(encoding.categories)], label)
    residuals = preparation.residuals_of(features, label)
    results = {
        "fingerprint": prints.view(np.int64),
        "sampled": in_sample(prints, remembered),
        "tame": preparation.target.is_inlier(features, label),
    }
    for i, entity in enumerate(preparation.entities):
        results[f"id_{i}"] = ids_in(features[:, entity.column])
        results[f"steps_{i}"] = np.round(residuals[i] / _STEP).astype(np.int64)
    return results
