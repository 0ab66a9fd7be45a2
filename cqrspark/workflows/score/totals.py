"""A DataFrame with one row for each bundle, and an interval for its total."""

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.outputs.totals.bundles import BundleSums
from cqrspark.conformal.outputs.totals.in_spark import sum_columns
from cqrspark.data.batch import Batch
from cqrspark.data.columns import Columns
from cqrspark.data.keys import group_key
from cqrspark.data.quoting import column
from cqrspark.saved.contents import ModelContents
from cqrspark.spark.udf import batch_column
from cqrspark.workflows.score.batch import (
    limit_names,
    row_moments,
    shown_total_columns,
    total_columns,
    total_outputs,
    totals_in,
)
from cqrspark.workflows.score.dataframe import Shipper, appended


def with_moments(rows: DataFrame, features: Batch, model: ModelContents, handle: Any) -> DataFrame:
    """The rows with their `row_moments`, as the struct `_cqrspark`."""
    types = dict.fromkeys(["mean", "deviation", *limit_names(model)], "double")
    moments = batch_column(rows.sparkSession, row_moments, handle, features, types)
    return rows.withColumn("_cqrspark", moments)


def with_totals(bundles: DataFrame, model: ModelContents, handle: Any) -> DataFrame:
    """The bundles with their outputs, from their `sum_columns` and any `group`."""
    settings, names = model.settings, [*BundleSums._fields, *limit_names(model)]
    group = F.col("group") if settings.totals_have_groups else None
    inputs = Batch(group=group, others={name: F.col(name) for name in names})
    return appended(bundles, total_outputs, handle, inputs, total_columns(model))


def totals(frame: DataFrame, model: ModelContents, ship: Shipper) -> DataFrame:
    """A row for each bundle of the user's table: its `total_cols`, its `rows` and its outputs."""
    totals_in(model)
    settings, encoding, columns = model.settings, model.source.encoding, Columns(frame)
    names = [columns.field(name, "total_cols").name for name in settings.total_cols or ()]
    features = Batch(columns.features(encoding))
    keys = {f"k{i}": column(name) for i, name in enumerate(names)}
    keys["named"] = columns.key(names, "total_cols") != group_key([None] * len(names))
    if settings.totals_have_groups:
        keys["group"] = columns.key(settings.group_cols or (), "group_cols")
    handle = ship(frame.sparkSession)
    rows = with_moments(frame, features, model, handle).select(
        *(value.alias(name) for name, value in keys.items()), "_cqrspark.*"
    )
    # Rows without any of `total_cols` are no bundle, and are only counted.
    rows = rows.withColumn("mean", F.when(F.col("named"), F.col("mean")))
    bundles = with_totals(rows.groupBy(*keys).agg(*sum_columns(limit_names(model))), model, handle)
    prefix = settings.output_prefix
    return bundles.select(
        *(F.col(f"k{i}").alias(name) for i, name in enumerate(names)),
        "rows",
        *(F.col(name).alias(prefix + name) for name in shown_total_columns(model)),
    )
