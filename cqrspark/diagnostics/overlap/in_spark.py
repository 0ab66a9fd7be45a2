"""Looking for a model's training rows in a DataFrame. The learner itself does not run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import doubles
from cqrspark.diagnostics.overlap.fingerprints import (
    Matches,
    Overlap,
    TrainingRows,
    fingerprints,
    in_sample,
)
from cqrspark.saved.contents import Forecaster
from cqrspark.spark import shipping
from cqrspark.spark.expressions import opaque_test
from cqrspark.spark.udf import batch_column


def find_training_rows(
    frame: DataFrame, inputs: Sequence[str], source: Forecaster
) -> tuple[Overlap, DataFrame]:
    """How much of `frame` trained the model, and the rows that are not recognized.

    `inputs` name the source's features in `frame`, which also has a `label`.
    """
    if source.training_rows is None:
        return Overlap(), frame
    spark = frame.sparkSession
    handle = shipping.shipped(spark, (source.encoding, source.training_rows))
    outputs = {"fingerprint": "long", **dict.fromkeys(["sampled", "found", "common"], "boolean")}
    result = batch_column(spark, _look_up, handle, [*map(F.col, (*inputs, "label"))], outputs)
    marked = frame.withColumn("lookup", result)
    distinct = marked.select("lookup.*").groupBy(*outputs).count()
    distinct = distinct.where(opaque_test(F.col("sampled")))
    counts = ["sum(count)", "count(*)", "count_if(found)", "sum(if(found OR common, count, 0))"]
    overlap = source.training_rows.overlap(Matches(*distinct.selectExpr(*counts).collect()[0]))
    return overlap, marked.where(opaque_test(~F.col("lookup.found"))).drop("lookup")


def _look_up(shipped: tuple[Encoding, TrainingRows], columns: list[Any]) -> dict[str, np.ndarray]:
    encoding, known = shipped
    prints = fingerprints(
        encoding.matrix(columns[:-1]), doubles(columns[-1]), bool(known.is_rounded)
    )
    return {
        "fingerprint": prints.view(np.int64),
        "sampled": in_sample(prints, known.share),
        "found": known.holds(prints),
        "common": known.holds_as_common(prints),
    }
