"""Counting keys, since rows that share one are not independent."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.keys import group_key
from cqrspark.data.schema import Schema
from cqrspark.errors import DataError
from cqrspark.saved.contents import ModelContents
from cqrspark.settings import Settings
from cqrspark.spark.aggregates import aggregate
from cqrspark.warning import warn


def key_columns(text: Column, columns: int, row_hash: Column) -> dict[str, Column]:
    """The columns `key`, a hash of the key's `text`, and `keyless`, true where that is all null.

    `columns` is the number of columns in the key. Rows without a key have nothing in common, so
    each takes `row_hash` for its key.
    """
    keyless = text == group_key([None] * columns)
    return {"key": F.when(keyless, row_hash).otherwise(F.xxhash64(text)), "keyless": keyless}


def bundle_column(columns: Columns, total_cols: Sequence[str]) -> Column:
    """A hash of each row's `total_cols`. It is null for a row in which they all are."""
    text = columns.key(total_cols, "total_cols")
    return F.when(text != group_key([None] * len(total_cols)), F.xxhash64(text))


async def check_keys_fit_bundles(frame: DataFrame, settings: Settings) -> None:
    """Refuse keys that span several bundles, since a random split has to keep both whole."""
    keys, columns = settings.key_cols, Columns(frame)
    if not keys or keys == settings.tied_cols or settings.time_col or settings.quantile_cols:
        return
    pairs = frame.select(
        bundle_column(columns, keys).alias("key"),
        bundle_column(columns, settings.tied_cols).alias("bundle"),
    )
    spans = pairs.dropna().groupBy("key").agg((F.min("bundle") < F.max("bundle")).alias("many"))
    if (await aggregate(spans, F.count_if("many")))[0]:
        raise DataError(
            f"Some keys ({', '.join(keys)}) have rows in several bundles, and the split cannot "
            "keep both whole. If each bundle has one key, add key_cols to total_cols. If not, set "
            "time_col, or leave key_cols out."
        )


def with_keyless_apart(frame: DataFrame, schema: Schema) -> DataFrame:
    """Give each row without a key one of its own, so that even identical ones count apart."""
    if not schema.has_keyless:
        return frame
    own = F.when(F.col("keyless"), F.monotonically_increasing_id()).otherwise(F.col("key"))
    return frame.withColumn("key", own)


def keys_to_count(columns: Columns, model: ModelContents) -> tuple[tuple[str, ...] | None, float]:
    """How to count a later table's independent rows: by which keys, and how many rows as one.

    That is the model's keys and 1 if the table has them. Otherwise it is None, and the number of
    rows that a key had in calibration.
    """
    keys, calibration = model.settings.counted_keys, model.calibration
    if keys and all(map(columns.has_one, keys)):
        return keys, 1.0
    rows_per_key = float(calibration.rows[0] / calibration.effective_rows[0])
    if model.settings.weight_col:  # The weights are counted again, and explain some of that.
        rows_per_key = rows_per_key if keys else 1.0
    if rows_per_key > 1:
        warn(
            f"The table lacks the keys {', '.join(keys)} or has them twice, so {rows_per_key:.3g} "
            "rows count as one, as before."
        )
    return None, rows_per_key
