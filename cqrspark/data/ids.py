"""Converting a series' id that is a number where training had text, or the other way round."""

import pandas as pd

from cqrspark.data.keys import text_from_pandas, text_in_spark
from cqrspark.data.kind import Feature, SparkColumn, SparkType
from cqrspark.data.numbers import Number
from cqrspark.data.text.categories import Text


def id_in_spark(
    feature: Feature, value: SparkColumn, data_type: SparkType
) -> tuple[SparkColumn, SparkType]:
    """An id's column and its type, converted to the kind that it had in training.

    Where training had numbers, text that is no number fails the query that reads it.
    """
    from pyspark.sql import functions as F
    from pyspark.sql import types as T

    if feature.kind != Number.name and Number().holds(data_type):
        return text_in_spark(value, data_type), T.StringType()
    if feature.kind != Number.name or not Text().holds(data_type):
        return value, data_type
    # As nulls, all the ids that are no numbers would make one series.
    refusal = (
        f"Column {feature.name!r} (series_cols) held numbers in training, and now holds other "
        "text. Mend it, or fit again with the column as text."
    )
    text = F.trim(value)
    number = F.when(text.rlike(r"^[-+]?\d+(\.\d*)?$"), text.cast("double"))
    return number.when(text != "", F.raise_error(refusal)), T.DoubleType()


def id_from_pandas(feature: Feature, series: pd.Series) -> pd.Series:
    """Convert an id as `id_in_spark` does. Raises `ValueError` for text that is no number."""
    if feature.kind != Number.name:
        is_number = Number().from_pandas(series, "UTC") is not None
        return text_from_pandas(series) if is_number else series
    is_text = pd.api.types.infer_dtype(series) == "string"
    return pd.to_numeric(series.astype(object).str.strip()) if is_text else series
