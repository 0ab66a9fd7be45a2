"""The entities' sums over training rows that do not come to the driver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.batch import Batch
from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import doubles
from cqrspark.data.schema import Schema
from cqrspark.progress import step
from cqrspark.spark import caching, shipping
from cqrspark.spark.aggregates import collect
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.expressions import opaque_test
from cqrspark.spark.udf import batch_column
from cqrspark.transforms.entities.sums import IdSums, ids_in
from cqrspark.transforms.entities.tables import MAX_IDS
from cqrspark.transforms.entities.transform import Entities, SumsByBlock

# Residuals are summed as whole multiples of this, so that the order of the rows cannot matter.
_STEP = 2.0**-20
# A backtest's early blocks are summed so many at a time, which bounds the driver's memory.
_JOINED_BLOCKS = 4


class _Job(NamedTuple):
    encoding: Encoding
    entities: Entities
    fingerprints: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


async def sums_in_spark(
    part: Part,
    schema: Schema,
    encoding: Encoding,
    entities: Entities,
    first_origin: int | None,
    fingerprints: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> tuple[SumsByBlock, np.ndarray]:
    """Each entity's sums by block, and the fingerprints that the model is to keep of these rows.

    Args:
        first_origin: In a backtest, the first block that is scored.
        fingerprints: From the encoded features and the labels, each row's fingerprint and a mask
            of those to keep. They are taken in the same pass.
    """
    spark, count = part.frame.sparkSession, len(entities.chosen)
    outputs = {"fingerprint": "long", "sampled": "boolean", "inlier": "boolean"}
    for i in range(count):
        outputs |= {f"id_{i}": "double", f"steps_{i}": "long"}
    handle = shipping.shipped(spark, _Job(encoding, entities, fingerprints))
    inputs = schema.batch(F.col, encoding.names, "label", "added")
    result = batch_column(spark, _measure, handle, inputs, outputs)
    rows = part.frame.select("hash", _block(first_origin).alias("block"), result.alias("result"))
    rows = rows.select("hash", "block", "result.*")
    with step(f"Measuring entities on {part.rows:,} rows"), caching.cached(rows) as rows:
        part.confirm(await RowChecksum.of(rows))
        most = MAX_IDS * (1 if first_origin is None else _JOINED_BLOCKS)
        inliers = rows.where(opaque_test(F.col("inlier")))
        # The entities take turns, since each may bring millions of rows to the driver.
        sums = [await _sums(inliers, entity, most) for entity in range(count)]
        sampled = await collect(rows.where(opaque_test(F.col("sampled"))).select("fingerprint"))
    nothing = IdSums(np.empty(0), np.empty((3, 0)))
    blocks = sorted({block for each in sums for block in each})
    by_block = {block: tuple(each.get(block, nothing) for each in sums) for block in blocks}
    return by_block, sampled["fingerprint"].to_numpy().astype(np.int64).view(np.uint64)


def _block(first_origin: int | None) -> Column:
    """Each run of joined blocks counts as the last of them."""
    if first_origin is None:
        return F.lit(0)
    block, last_early = F.col("block"), first_origin - 1
    joined = block + (last_early - block) % _JOINED_BLOCKS
    return F.when(block > last_early, block).otherwise(joined)


async def _sums(rows: DataFrame, entity: int, most: int) -> dict[int, IdSums]:
    steps = F.col(f"steps_{entity}")
    terms = {"sum": steps, "squares": steps * steps}
    sums = (F.sum(t.cast("decimal(28, 0)")).cast("double").alias(name) for name, t in terms.items())
    by_id = rows.groupBy("block", F.col(f"id_{entity}").alias("id"))
    counted = by_id.agg(F.count("*").alias("rows"), *sums)
    table = await collect(counted.orderBy(F.desc("rows"), "id", "block").limit(most))
    blocks, ids = doubles(table["block"]), doubles(table["id"])
    scaled = np.array([doubles(table[name]) for name in ("rows", *terms)])
    scaled *= np.array([[1], [_STEP], [_STEP**2]])
    masks = {int(block): blocks == block for block in np.unique(blocks)}
    return {block: IdSums.summed(ids[mask], scaled[:, mask]) for block, mask in masks.items()}


def _measure(job: _Job, batch: Batch) -> dict[str, np.ndarray]:
    features = job.encoding.matrix(batch.features, batch.other_values)
    prints, sampled = job.fingerprints(features[:, : len(job.encoding.categories)], batch.labels)
    residuals = job.entities.residuals_of(features, batch.labels)
    results = {
        "fingerprint": prints.view(np.int64),
        "sampled": sampled,
        "inlier": job.entities.label.target.is_inlier(features, batch.labels),
    }
    for i, entity in enumerate(job.entities.chosen):
        results[f"id_{i}"] = ids_in(features[:, entity.column])
        results[f"steps_{i}"] = np.round(residuals[i] / _STEP).astype(np.int64)
    return results
