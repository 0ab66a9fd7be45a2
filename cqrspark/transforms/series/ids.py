"""How the columns that name a series are read, so that none is merged with another or lost."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.kind import Feature
from cqrspark.data.schema import Schema, SeriesKey
from cqrspark.errors import DataError
from cqrspark.settings import Settings
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.counting import count_beyond
from cqrspark.spark.deferred import together
from cqrspark.transforms.series.config import MAX_SERIES
from cqrspark.warning import warn

# From here on, a double cannot tell neighbouring whole numbers apart.
_EXACT_WHOLE_NUMBERS = 2**53
# The series and their groups are counted with this relative error.
_COUNT_ERROR = 0.03


async def with_series_ids(
    frame: DataFrame, settings: Settings, features: list[Feature]
) -> list[Feature]:
    """The features, with the ids marked. Numbers too long for a double are read as text."""
    names, columns = {name.lower() for name in settings.series_cols or ()}, Columns(frame)
    names -= {name.lower() for name in (settings.point_col, *settings.limit_cols) if name}
    ids = {f: columns.source(f) for f in features if f.name.lower() in names}
    long = [f for f, (_, found) in ids.items() if found.typeName() in ("long", "decimal")]
    if long:
        sizes = await aggregate(frame, *(F.max(F.abs(ids[f][0].cast("double"))) for f in long))
        pairs = zip(long, sizes, strict=True)
        long = [feature for feature, size in pairs if (size or 0) >= _EXACT_WHOLE_NUMBERS]
    marked = {
        f: replace(f, kind="text" if f in long else f.kind, is_id=True)
        for f, (_, found) in ids.items()
        if f.kind in ("number", "text") and found.typeName() != "boolean"
    }
    return [marked.get(feature, feature) for feature in features]


def series_hash(schema: Schema, names: Sequence[str]) -> Column:
    """A hash of the features that name a series. A hash skips nulls, so they are flagged."""
    columns = [*map(schema.column_of, names)]
    return F.xxhash64(*columns, *map(F.isnull, columns))


async def checked_series_key(rows: DataFrame, schema: Schema, names: Sequence[str]) -> SeriesKey:
    """How the history's series are named. Too many are refused before anything is trained."""
    ids = rows.select(*map(schema.column_of, names))
    series = series_hash(schema, names)
    estimates = (
        F.approx_count_distinct(each, _COUNT_ERROR) for each in (series, *map(F.col, ids.columns))
    )
    count, identity, (estimate, *values) = await together(
        count_beyond(rows, series, MAX_SERIES), _identity(ids), aggregate(rows, *estimates)
    )
    if count:
        raise DataError(
            f"series_cols makes {count:,} series, and the limit is {MAX_SERIES:,}. Name fewer or "
            "coarser columns, or fit a model for each part of the table."
        )
    by_name = {feature.name.lower(): feature.name for feature in schema.features}
    own = tuple(by_name[name.lower()] for name in names)
    return SeriesKey(own, identity, max(estimate, 1), tuple(values))


async def _identity(ids: DataFrame) -> str:
    """Case and outer spaces are ignored, as in categories, unless they tell series apart."""
    texts = [name for name, kind in ids.dtypes if kind == "string"]
    if not texts:
        return "composed folded"
    folded = (F.lower(F.trim(name)) if name in texts else F.col(name) for name in ids.columns)
    spelling = F.concat_ws(", ", *texts)
    two = F.array(F.min(spelling), F.max(spelling)).alias("two")
    alike = ids.distinct().groupBy(*folded).agg(two, F.count("*").alias("series"))
    (pair,) = await aggregate(alike.where("series > 1"), F.min("two"))
    if not pair:
        return "composed folded"
    first, second = pair
    warn(
        f"Some series differ only in case or in spaces, such as {first!r:.80} and "
        f"{second!r:.80}, and are kept apart. If they are one, spell them alike."
    )
    return "composed exact"
