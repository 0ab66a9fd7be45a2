"""The intervals that earlier nights wrote, beside the labels that the table has now."""

import math
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cqrspark.conformal.columns import STATUS, bound_names
from cqrspark.data.columns import Columns
from cqrspark.data.kind import Feature
from cqrspark.data.quoting import column
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.nightly_state import NightEntry
from cqrspark.spark.expressions import finite, opaque
from cqrspark.workflows.nightly.plan import AS_OF, has_keys, identity_cols
from cqrspark.workflows.nightly.tables import NightTables

# This struct holds a written forecast: its night's `as_of`, whether it `is_latest` of its row's,
# and each level's bounds without their prefix.
FORECAST = "_cqrspark_forecast"
_MATCH = "_cqrspark_match"


def with_forecasts(
    tables: NightTables, model: ModelContents, starts: Sequence[float], nights: Sequence[NightEntry]
) -> DataFrame | None:
    """The labelled rows of these periods, once for each `FORECAST` that was written of them.

    It is None if nothing has been written yet. A table that is merged into holds only a row's
    latest forecast, whose night is found among the earlier `nights`.
    """
    clock, settings, written = tables.clock, tables.settings, tables.written
    status = settings.output_prefix + STATUS.name()
    if written is None or not starts or status not in Columns(written):
        return None
    label = Columns(tables.labelled).number(settings.label_col, "label_col")
    written = written.where(clock.within(written, starts) & column(status).isNotNull())
    if tables.is_merged_into_labels:
        written = written.where(clock.between(written, -math.inf, tables.as_of))
    # A month is at most a tenth longer than the mean one.
    earliest = min(starts) - 1.1 * clock.length
    if tables.plan.output:
        written = written.where(clock.between(written, earliest, tables.as_of, AS_OF))
        as_of = clock.times(written, AS_OF)
    else:
        times = [F.lit(each.as_of) for each in nights if each.wrote and each.as_of >= earliest]
        earlier = F.filter(
            F.array(*times).cast("array<double>"), lambda at: at <= clock.times(written)
        )
        as_of = F.array_max(earlier)
    names = [name for level in settings.coverage for name in bound_names(level)]
    bounds = [column(settings.output_prefix + name).alias(name) for name in names]
    if tables.is_merged_into_labels:
        forecast = F.struct(as_of.alias("as_of"), F.lit(True).alias("is_latest"), *bounds)
        rows = written.where(finite(label)).withColumn(FORECAST, forecast)
        return rows.drop(*tables.earlier_outputs)

    rows = tables.of_periods(starts).where(finite(label))
    key, exact = _hashes(written, written, tables, model)
    plain = written.select(
        opaque(key).alias("key"), opaque(exact).alias("exact"), as_of.alias("as_of"), *bounds
    )
    # Rows that share a key are told apart by their features. Rows that are equal in those too got
    # equal intervals.
    shared = F.count("*").over(Window.partitionBy("key", "as_of")) > 1
    plain = plain.withColumn(_MATCH, F.when(shared, F.col("exact")).otherwise(F.col("key")))
    if not _features(written, model):  # With keys_only, such rows cannot be told apart.
        plain = plain.where(F.col(_MATCH) == F.col("key"))
    plain = plain.dropDuplicates([_MATCH, "as_of"])
    is_latest = F.col("as_of").eqNullSafe(F.max("as_of").over(Window.partitionBy("key")))
    forecasts = plain.select(
        _MATCH, F.struct("as_of", is_latest.alias("is_latest"), *names).alias(FORECAST)
    )
    candidates = F.explode(F.array(*_hashes(rows, written, tables, model)))
    return rows.withColumn(_MATCH, candidates).join(forecasts, _MATCH).drop(_MATCH)


def _features(written: DataFrame, model: ModelContents) -> list[Feature]:
    """The model's features, if the written rows have them all."""
    features = model.source.encoding.features
    return list(features) if all(map(Columns(written).has, features)) else []


def _hashes(
    rows: DataFrame, written: DataFrame, tables: NightTables, model: ModelContents
) -> tuple[Column, Column]:
    """A hash of what names a row, and one of that and its features. Without keys, both hold those.

    Keys come first, since a feature may change once its day has come, as a weather forecast does.
    """
    columns, settings = Columns(rows), tables.settings
    keys = identity_cols(settings)[:-1]
    named = [tables.clock.times(rows), *([columns.key(keys, "key_cols")] if keys else [])]
    values = [
        columns.feature(f, model.source.encoding.time_zone) for f in _features(written, model)
    ]
    if values and settings.group_cols:
        values.append(columns.key(settings.group_cols, "group_cols"))
    # A hash skips nulls, and (1, null) is not (null, 1).
    values += map(F.isnull, [*values])
    key = F.xxhash64(*named, *([] if has_keys(settings) else values))
    return key, F.xxhash64(key, F.lit(1), *values)
