"""Refusing a DataFrame's unusable weights before the work that would trip over them."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.weights import bad_weights
from cqrspark.spark.expressions import finite


def check_weights(frame: DataFrame, weight: Column, name: str) -> None:
    if count := frame.where(~F.coalesce(finite(weight) & (weight >= 0), F.lit(False))).count():
        raise bad_weights(name, f"{count:,} rows")
