"""Appending the interval columns to a DataFrame, lazily."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.engine.columns import Columns
from cqrspark.engine.fitted import STATUSES, FittedModel
from cqrspark.engine.udf import batch_column
from cqrspark.errors import DataError


def transform(frame: DataFrame, model: FittedModel, handle: Any) -> DataFrame:
    """`handle` is the model as `runtime.shipped` returns it."""
    columns, encoding = Columns(frame), model.source.encoding
    inputs = [columns.feature(feature, encoding.time_zone) for feature in encoding.features]
    if model.settings.group_cols:
        inputs.append(columns.key(model.settings.group_cols, "group_cols"))
    names = model.settings.output_cols
    if clashes := [name for name in names if name in columns]:
        raise DataError(
            f"The table already has a column {clashes[0]!r}. Drop or rename it, or set "
            "output_prefix to give the new columns other names."
        )
    return append_intervals(frame, inputs, handle, names)


def append_intervals(
    frame: DataFrame, inputs: Sequence[Column], handle: Any, names: Sequence[str]
) -> DataFrame:
    outputs = {f"number_{i}": "double" for i in range(len(names) - 1)}
    result = batch_column(_intervals, handle, inputs, {**outputs, "status": "tinyint"})
    # A byte crosses from Python faster than a text does.
    status = F.array(*map(F.lit, STATUSES))[F.col("_cqrspark.status").cast("int")]
    new = [*(F.col(f"_cqrspark.{output}") for output in outputs), status]
    named = [value.alias(name) for value, name in zip(new, names, strict=True)]
    return frame.select("*", result.alias("_cqrspark")).select("*", *named).drop("_cqrspark")


def _intervals(model: FittedModel, columns: list[Any]) -> list[np.ndarray]:
    numbers, status = model.intervals(columns)
    return [*numbers, status]
