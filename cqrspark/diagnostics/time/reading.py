"""How the numbers or texts in `time_col` are read. It goes by a sample of the distinct values."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.keys import text_in_spark
from cqrspark.data.kinds import kind_of
from cqrspark.data.quoting import column
from cqrspark.data.text.hashing import one_array
from cqrspark.data.time.formats import FORMATS
from cqrspark.data.time.iso import foreign_offsets, iso_seconds
from cqrspark.errors import DataError
from cqrspark.spark.aggregates import aggregate, collect
from cqrspark.warning import warn

# So many distinct values are enough to show the format.
_SAMPLE = 5000
# So many values may be unreadable, since those such as 0 and 99991231 stand for no time.
_PLACEHOLDERS = 2
# Numbers are a counter if more than one in so many starts like a year and is no time.
_ONE_NEAR_MISS_IN = 100


async def find_time_format(frame: DataFrame, name: str, time_zone: str) -> str | None:
    """The column's format as a key of `FORMATS`, or None for dates, ISO text and plain numbers."""
    field = Columns(frame).field(name, "time_col")
    if kind_of(field.dataType) not in ("number", "text"):
        return None
    text = F.trim(text_in_spark(column(field.name), field.dataType))
    distinct = frame.select(text.alias("text")).where("text != ''").distinct()
    sample = distinct.orderBy(F.xxhash64("text")).limit(_SAMPLE)
    texts = one_array((await collect(sample))["text"])
    _warn_of_offsets(texts, name, time_zone)
    return format_of(texts, is_number=kind_of(field.dataType) == "number")


def format_of(texts: pa.Array, is_number: bool) -> str | None:
    """The key of `FORMATS` that reads most of these distinct values, or None if none is needed.

    Numbers are times only if nearly all of them can be.
    """
    is_read = {name: ~np.isnan(each.seconds(texts)) for name, each in FORMATS.items()}
    best = max(is_read, key=lambda name: is_read[name].sum())
    if is_read[best].sum() <= (~np.isnan(iso_seconds(texts, "UTC"))).sum():
        return None
    if not is_number:
        return best
    # A counter that passes 20240131 goes on with 20240132, which no placeholder looks like.
    others = texts.filter(pa.array(~is_read[best]))
    near = int(np.sum(np.asarray(pc.match_substring_regex(others, r"^(19|20)\d"))))
    is_counter = near > len(texts) / _ONE_NEAR_MISS_IN or len(others) - near > _PLACEHOLDERS
    return None if is_counter or len(others) >= is_read[best].sum() else best


def _warn_of_offsets(texts: pa.Array, name: str, time_zone: str) -> None:
    if len(foreign := foreign_offsets(texts, time_zone)):
        warn(
            f"{name!r} states local times such as {foreign[0].as_py()}, and its hours are read in "
            f"the session's time zone, {time_zone}. A label that follows the local clock then "
            "seems to jump when summer time begins or ends. Set spark.sql.session.timeZone to the "
            "rows' own zone, such as Europe/Berlin. If they have several, cut the offsets off."
        )


async def unreadable_time(frame: DataFrame, name: str, time_format: str | None) -> str | None:
    """One of the column's values that is neither blank nor a time, or None if it has none."""
    columns = Columns(frame)
    field = columns.field(name, "time_col")
    if kind_of(field.dataType) != "text" and not time_format:
        return None
    text = F.trim(text_in_spark(column(field.name), field.dataType))
    unread = frame.where((text != "") & columns.time(name, None, time_format).isNull())
    return (await aggregate(unread, F.min(text)))[0]


async def check_times(frame: DataFrame, name: str, time_format: str | None) -> None:
    """Refuse text that is no time, and warn of such numbers. Their rows would count as oldest."""
    if (value := await unreadable_time(frame, name, time_format)) is None:
        return
    if kind_of(Columns(frame).field(name, "time_col").dataType) == "number":
        warn(
            f"{name!r} (time_col) spells dates in digits, and {value} is none. Such rows count as "
            "having no time. Mend them, or filter them out."
        )
        return
    raise DataError(
        f"Column {name!r} (time_col) has to be a number, a date, or text in one format such as "
        f"2024-12-31, 2024-12-31T23:59:00, 20241231, 2024-12, 2024-W52 or 2024-Q4, and holds "
        f"{value!r:.80}. Mend it, or cast the column."
    )
