"""The values of `group_cols` or `key_cols` as one text, the same from Spark and from pandas.

Each value comes after its length, and a dash stands for null, so that no two groups share a text.
It does not depend on a column's exact type or on the session's time zone.
"""

import datetime as dt
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cqrspark.data.kind import SparkColumn, SparkType


def group_key(values: Sequence[str | None]) -> str:
    """Join a group's values into one text. ("ab", None) becomes "2:ab-"."""
    return "".join("-" if value is None else f"{len(value)}:{value}" for value in values)


def group_values(key: str) -> list[str | None]:
    """Split a text of `group_key` into the values that it was made of."""
    values: list[str | None] = []
    while key:
        length, _, rest = ("0", "", key[1:]) if key[0] == "-" else key.partition(":")
        values.append(None if key[0] == "-" else rest[: int(length)])
        key = rest[int(length) :]
    return values


def key_in_spark(columns: Sequence[tuple[SparkColumn, SparkType]]) -> SparkColumn:
    """Each row's `group_key`, from Spark columns that each come with their type."""
    from pyspark.sql import functions as F

    texts = (text_in_spark(*column) for column in columns)
    return F.concat(*(F.coalesce(F.concat(F.length(t), F.lit(":"), t), F.lit("-")) for t in texts))


def key_from_pandas(columns: Sequence[pd.Series]) -> pa.Array:
    """Each row's `group_key`, as Arrow text of (rows,)."""
    texts = [map(_text_of, series.array) for series in columns]
    return pa.array([group_key(values) for values in zip(*texts, strict=True)], pa.string())


def text_from_pandas(series: pd.Series) -> pd.Series:
    """Each value as the text that `text_in_spark` gives, or None where it is missing."""
    positions, distinct = pd.factorize(series)
    return pd.Series(np.array([*map(_text_of, distinct), None], object)[positions], dtype=object)


def text_in_spark(value: SparkColumn, data_type: SparkType) -> SparkColumn:
    """A column of any type as text. A whole number becomes its digits, and NaN becomes null."""
    from pyspark.sql import functions as F
    from pyspark.sql import types as T

    if isinstance(data_type, T.TimestampType):
        return F.unix_micros(value).cast("string")
    if isinstance(data_type, T.DecimalType):
        trimmed = F.regexp_replace(value.cast("string"), r"(\.\d*[1-9])0+$|\.0+$", "$1")
        return F.when(value == 0, "0").otherwise(trimmed)  # Spark 3.5 would write 0E-18.
    if isinstance(data_type, T.FractionalType):
        whole = F.when(F.abs(value) < 1e18, value.cast("long"))
        text = F.when(whole == value, whole.cast("string")).otherwise(value.cast("string"))
        return F.when(~F.isnan(value), text)
    return value.cast("string")


def _text_of(value: Any) -> str | None:
    if pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    if isinstance(value, float | np.floating):
        is_whole = float(value).is_integer() and abs(float(value)) < 1e18
        return str(int(value)) if is_whole else _java_text(value)
    if isinstance(value, dt.datetime):  # A date is a midnight in pandas.
        return value.date().isoformat()
    return str(value)


def _java_text(number: Any) -> str:
    """A fraction as Java writes it, which is what Spark's cast to text gives."""
    if np.isinf(number):
        return "Infinity" if number > 0 else "-Infinity"
    if 1e-3 <= abs(number) < 1e7:
        return str(number)
    return np.format_float_scientific(number, trim="0", exp_digits=1).replace("+", "").upper()
