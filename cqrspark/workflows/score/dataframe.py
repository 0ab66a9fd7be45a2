"""Appending the interval columns to a DataFrame, lazily."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from cqrspark.conformal.outputs import PROBABILITY, Output, output_columns
from cqrspark.data.columns import Columns
from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import Feature
from cqrspark.data.text.unreadable import parsed_features, readings
from cqrspark.saved.contents import ModelContents
from cqrspark.spark import shipping
from cqrspark.spark.udf import BatchFunction, batch_column
from cqrspark.workflows.score.batch import batch_outputs, distribution_in, probabilities

Shipper = Callable[[SparkSession], Any]  # gives the model as `shipping.shipped` returns it


def transform(frame: DataFrame, model: ModelContents, ship: Shipper) -> DataFrame:
    columns = Columns(frame)
    inputs = _inputs(columns, model)
    columns.check_free(model.settings.output_cols)
    return with_outputs(frame, inputs, model, ship(frame.sparkSession), as_named=True)


def probability_above(
    frame: DataFrame, model: ModelContents, ship: Shipper, threshold: float | str
) -> DataFrame:
    distribution_in(model)
    columns, spark, name = (
        Columns(frame),
        frame.sparkSession,
        model.settings.output_prefix + PROBABILITY,
    )
    given = (
        columns.number(threshold, "threshold") if isinstance(threshold, str) else F.lit(threshold)
    )
    inputs = [*_inputs(columns, model), given]
    columns.check_free([name])
    result = batch_column(spark, probabilities, ship(spark), inputs, {PROBABILITY: "double"})
    return frame.select("*", result[PROBABILITY].alias(name))


def _inputs(columns: Columns, model: ModelContents) -> list[Column]:
    settings, inputs = model.settings, columns.features(model.source.encoding)
    if settings.group_cols:
        inputs.append(columns.key(settings.group_cols, "group_cols"))
    if settings.weight_col:
        inputs.append(columns.number(settings.weight_col, "weight_col"))
    return inputs


def with_outputs(
    frame: DataFrame,
    inputs: Sequence[Column],
    model: ModelContents,
    handle: Any,
    as_named: bool = False,
) -> DataFrame:
    """`inputs` are as `batch_outputs` takes them, and `handle` is the shipped model.

    The columns are every output under its plain name, or `as_named` the model's `output_cols`.
    """
    settings = model.settings
    if as_named:
        return appended(
            frame, batch_outputs, handle, inputs, settings.outputs, settings.output_prefix
        )
    outputs = output_columns(settings.coverage, settings.quantiles)
    return appended(frame, batch_outputs, handle, inputs, outputs)


def appended(
    frame: DataFrame,
    function: BatchFunction,
    handle: Any,
    inputs: Sequence[Column],
    outputs: Mapping[str, tuple[Output, int | None]],
    prefix: str = "",
) -> DataFrame:
    types, named = {}, []
    for name, (output, _) in outputs.items():
        # A byte crosses from Python faster than a text does.
        types[name], value = "tinyint" if output.words else "double", F.col(f"_cqrspark.{name}")
        if output.words:
            value = F.array(*map(F.lit, output.words))[value.cast("int")]
        named.append(value.alias(prefix + name))
    result = batch_column(frame.sparkSession, function, handle, inputs, types)
    return frame.select("*", result.alias("_cqrspark")).select("*", *named).drop("_cqrspark")


def reading_column(
    spark: SparkSession, features: Sequence[Feature], texts: Sequence[Column]
) -> Column:
    """A struct of the `readings` of features that are all read from text."""
    types = {"value": "double", "unread": "boolean"}
    outputs = {f"{name}_{i}": types[name] for i in range(len(features)) for name in types}
    return batch_column(spark, readings, shipping.shipped(spark, features), texts, outputs)


def count_unread(frame: DataFrame, features: Sequence[Feature]) -> dict[str, int]:
    """From a frame whose `reading` is their `reading_column`."""
    sums = (F.count_if(f"reading.unread_{i}") for i in range(len(features)))
    counts = zip(features, frame.agg(*sums).collect()[0], strict=True)
    return {feature.name: count for feature, count in counts if count}


def unreadable(frame: DataFrame, encoding: Encoding) -> dict[str, int]:
    if not (features := parsed_features(encoding.features)):
        return {}
    texts = [Columns(frame).feature(feature, encoding.time_zone) for feature in features]
    reading = reading_column(frame.sparkSession, features, texts)
    return count_unread(frame.select(reading.alias("reading")), features)
