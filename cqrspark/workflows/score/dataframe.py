"""Appending the output columns to a DataFrame, lazily."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from cqrspark.conformal.columns import PROBABILITY, Output
from cqrspark.data.batch import Batch
from cqrspark.data.columns import Columns
from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import Feature
from cqrspark.data.quoting import column
from cqrspark.data.schema import Schema
from cqrspark.data.text.unreadable import parsed_features, readings
from cqrspark.saved.contents import ModelContents
from cqrspark.spark import compat, shipping
from cqrspark.spark.aggregates import aggregate, run
from cqrspark.spark.udf import BatchFunction, batch_column
from cqrspark.workflows.score.batch import batch_outputs, distribution_in, probabilities
from cqrspark.workflows.score.pandas_frame import pandas_inputs

Shipper = Callable[[SparkSession], Any]  # It gives the model as `shipping.shipped` returns it.


def transform(frame: DataFrame, model: ModelContents, ship: Shipper) -> DataFrame:
    """The user's table with the model's `output_cols`."""
    settings = model.settings
    function, inputs = _scoring(frame, model, batch_outputs, settings.output_cols)
    handle = ship(frame.sparkSession)
    return appended(frame, function, handle, inputs, settings.outputs, settings.output_prefix)


def probability_above(
    frame: DataFrame, model: ModelContents, ship: Shipper, threshold: float | str
) -> DataFrame:
    """The user's table with the probability that each label exceeds a number, or a column."""
    distribution_in(model)
    spark, name = frame.sparkSession, model.settings.output_prefix + PROBABILITY
    function, inputs = _scoring(frame, model, probabilities, [name], threshold)
    result = batch_column(spark, function, ship(spark), inputs, {PROBABILITY: "double"})
    return frame.select("*", result[PROBABILITY].alias(name))


def with_plain_outputs(rows: DataFrame, schema: Schema, model: ModelContents) -> DataFrame:
    """Rows under the plain names of a `Schema`, with every output column and no prefix."""
    inputs = schema.batch(F.col, model.source.encoding.names, "group", "weight")
    handle = shipping.shipped(rows.sparkSession, model)
    return appended(rows, batch_outputs, handle, inputs, model.settings.all_outputs)


def appended(
    frame: DataFrame,
    function: BatchFunction,
    handle: Any,
    inputs: Batch,
    outputs: Mapping[str, Output],
    prefix: str = "",
) -> DataFrame:
    """The frame with the `outputs` of a function. The arguments are those of `batch_column`."""
    types, named = {}, []
    for name, output in outputs.items():
        # A byte crosses from Python faster than a text does.
        types[name], value = "byte" if output.words else "double", F.col(f"_cqrspark.{name}")
        if output.words:
            value = F.array(*map(F.lit, output.words))[value.cast("int")]
        named.append(value.alias(prefix + name))
    result = batch_column(frame.sparkSession, function, handle, inputs, types)
    both = frame.select("*", result.alias("_cqrspark")).select("*", *named)
    return compat.without_column(both, "_cqrspark")


def reading_column(spark: SparkSession, features: Sequence[Feature], texts: Batch) -> Column:
    """A struct of the `readings` of features that are all read from text."""
    types = {"value": "double", "unread": "boolean"}
    outputs = {f"{name}_{i}": types[name] for i in range(len(features)) for name in types}
    return batch_column(spark, readings, shipping.shipped(spark, features), texts, outputs)


async def count_unread(frame: DataFrame, features: Sequence[Feature]) -> dict[str, int]:
    """Count the unreadable texts by feature. The frame's `reading` is their `reading_column`."""
    sums = (F.count_if(f"reading.unread_{i}") for i in range(len(features)))
    counts = zip(features, await aggregate(frame, *sums), strict=True)
    return {feature.name: count for feature, count in counts if count}


def unreadable(frame: DataFrame, encoding: Encoding) -> dict[str, int]:
    """How many texts of a user's table cannot be read, for each feature that has any."""
    if not (features := parsed_features(encoding.features)):
        return {}
    texts = Batch({f.name: Columns(frame).feature(f, encoding.time_zone) for f in features})
    reading = reading_column(frame.sparkSession, features, texts)
    return run(count_unread(frame.select(reading.alias("reading")), features))


def _scoring(
    frame: DataFrame,
    model: ModelContents,
    function: BatchFunction,
    new_cols: Sequence[str],
    threshold: float | str | None = None,
) -> tuple[BatchFunction, Batch]:
    """The function to run on the table's batches, and the columns that it has to be given."""
    if (columns := compat.unless_in_pipeline(lambda: Columns(frame))) is None:
        names = [*model.input_cols, *([threshold] if isinstance(threshold, str) else [])]
        raw = Batch(others={name.lower(): column(name) for name in names})
        return partial(_on_raw_columns, function, threshold), raw
    groups, weight, others = model.settings.group_cols, model.settings.weight_col, {}
    if isinstance(threshold, str):
        others["threshold"] = columns.number(threshold, "threshold")
    elif threshold is not None:
        others["threshold"] = F.lit(threshold)
    inputs = Batch(
        columns.features(model.source.encoding),
        group=columns.key(groups, "group_cols") if groups else None,
        weight=columns.number(weight, "weight_col") if weight else None,
        others=others,
    )
    columns.check_free(new_cols)
    return function, inputs


def _on_raw_columns(
    function: BatchFunction, threshold: float | str | None, model: ModelContents, raw: Batch
) -> Mapping[str, np.ndarray]:
    """Where Spark may not be asked for the columns' types, pandas reads them as they come."""
    frame = pa.table(dict(raw.others)).to_pandas(integer_object_nulls=True)
    return function(model, pandas_inputs(model, frame, threshold=threshold))
