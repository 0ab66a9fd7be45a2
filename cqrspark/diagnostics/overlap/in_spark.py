"""Looking for a model's training rows in a DataFrame. The learner itself does not run."""

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.batch import Batch
from cqrspark.data.encoding import Encoding
from cqrspark.data.schema import Schema
from cqrspark.diagnostics.overlap.fingerprints import (
    Matches,
    Overlap,
    TrainingRows,
    fingerprints,
    in_sample,
)
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.expressions import opaque_test
from cqrspark.spark.udf import batch_column


async def find_training_rows(
    frame: DataFrame, schema: Schema, encoding: Encoding, known: TrainingRows | None
) -> tuple[Overlap, DataFrame]:
    """How much of `frame` trained the model, and the rows that are not recognized.

    Args:
        encoding: The model's. The rows have all its features.
        known: What the model remembers of its training rows. Format 1 remembers nothing.
    """
    if known is None:
        return Overlap(), frame
    spark, inputs = frame.sparkSession, schema.batch(F.col, encoding.names, "label")
    outputs = {"fingerprint": "long", **dict.fromkeys(["sampled", "found", "common"], "boolean")}
    result = batch_column(
        spark, _look_up, shipping.shipped(spark, (encoding, known)), inputs, outputs
    )
    marked = frame.withColumn("lookup", result)
    distinct = marked.select("lookup.*").groupBy(*outputs).count()
    distinct = distinct.where(opaque_test(F.col("sampled")))
    counts = ["sum(count)", "count(*)", "count_if(found)", "sum(if(found OR common, count, 0))"]
    overlap = known.overlap(Matches(*await aggregate(distinct, *map(F.expr, counts))))
    return overlap, marked.where(opaque_test(~F.col("lookup.found"))).drop("lookup")


def _look_up(shipped: tuple[Encoding, TrainingRows], batch: Batch) -> dict[str, np.ndarray]:
    encoding, known = shipped
    prints = fingerprints(encoding.matrix(batch.features), batch.labels, bool(known.is_rounded))
    return {
        "fingerprint": prints.view(np.int64),
        "sampled": in_sample(prints, known.share),
        "found": known.holds(prints),
        "common": known.holds_as_common(prints),
    }
