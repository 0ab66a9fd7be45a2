"""How the columns that name a series are read, so that none is merged with another or lost."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.kind import Feature
from cqrspark.settings import Settings
from cqrspark.warning import warn

_EXACT_WHOLE_NUMBERS = 2**53


def with_series_ids(frame: DataFrame, settings: Settings, features: list[Feature]) -> list[Feature]:
    """The features, with the ids marked. Numbers too long for a double are read as text."""
    names, columns = {name.lower() for name in settings.series_cols or ()}, Columns(frame)
    names -= {name.lower() for name in (settings.point_col, *settings.limit_cols) if name}
    ids = {f: columns.source(f) for f in features if f.name.lower() in names}
    long = [f for f, (_, found) in ids.items() if found.typeName() in ("long", "decimal")]
    if long:
        largest = frame.agg(*(F.max(F.abs(ids[f][0].cast("double"))) for f in long)).collect()[0]
        long = [
            f for f, most in zip(long, largest, strict=True) if (most or 0) >= _EXACT_WHOLE_NUMBERS
        ]
    marked = {
        f: replace(f, kind="text" if f in long else f.kind, is_id=True)
        for f, (_, found) in ids.items()
        if f.kind in ("number", "text") and found.typeName() != "boolean"
    }
    return [marked.get(feature, feature) for feature in features]


def series_identity(ids: DataFrame) -> str:
    """How `identities` is to match texts, from the columns that name a series.

    Case and outer spaces are ignored, as in categories, unless the history tells series apart by
    them.
    """
    texts = [name for name, kind in ids.dtypes if kind == "string"]
    if not texts:
        return "composed folded"
    folded = (F.lower(F.trim(name)) if name in texts else F.col(name) for name in ids.columns)
    spelling = F.concat_ws(", ", *texts)
    alike = (
        ids.distinct()
        .groupBy(*folded)
        .agg(F.array(F.min(spelling), F.max(spelling)).alias("two"), F.count("*").alias("series"))
    )
    for ((first, second),) in alike.where("series > 1").select("two").orderBy("two").take(1):
        warn(
            f"Some series differ only in case or in spaces, such as {first!r:.80} and "
            f"{second!r:.80}, and are kept apart. If they are one, spell them alike."
        )
        return "composed exact"
    return "composed folded"
