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
    """`key` and `keyless`. Rows without a key have nothing in common, so each goes by its hash."""
    keyless = text == group_key([None] * columns)
    return {"key": F.when(keyless, row_hash).otherwise(F.xxhash64(text)), "keyless": keyless}


def bundle_column(columns: Columns, total_cols: Sequence[str]) -> Column:
    text = columns.key(total_cols, "total_cols")
    return F.when(text != group_key([None] * len(total_cols)), F.xxhash64(text))


async def check_keys_fit_bundles(frame: DataFrame, settings: Settings) -> None:
    """A random split keeps bundles whole, and has to keep keys whole with them."""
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
    """For counting: rows without a key stand alone even if they are identical."""
    if not schema.has_keyless:
        return frame
    own = F.when(F.col("keyless"), F.monotonically_increasing_id()).otherwise(F.col("key"))
    return frame.withColumn("key", own)


def keys_to_count(columns: Columns, model: ModelContents) -> tuple[tuple[str, ...] | None, float]:
    """The model's keys if a later table has them, or else the rows that a key used to have."""
    keys, calibration = model.settings.counted_keys, model.calibration
    if keys and all(map(columns.has_one, keys)):
        return keys, 1.0
    rows_per_key = float(calibration.rows[0] / calibration.effective_rows[0])
    if model.settings.weight_col:  # the weights are counted again, and explain some of that
        rows_per_key = rows_per_key if keys else 1.0
    if rows_per_key > 1:
        warn(
            f"The table lacks the keys {', '.join(keys)} or has them twice, so {rows_per_key:.3g} "
            "rows count as one, as before."
        )
    return None, rows_per_key
