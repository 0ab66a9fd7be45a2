"""A batch of recent rows, read as the model read its history and checked in the same ways."""

import math
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.time.column import TimeColumn
from cqrspark.diagnostics.time.counts import TimeCounts
from cqrspark.diagnostics.time.far_dates import end_of_batch
from cqrspark.diagnostics.time.late_labels import warn_of_late_labels
from cqrspark.diagnostics.time.reading import check_times, unreadable_time
from cqrspark.errors import DataError
from cqrspark.saved.contents import ModelContents
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import finite
from cqrspark.warning import warn
from cqrspark.workflows.rows.labelled import LabelledRows

# A batch that begins so many horizons after the latest label more likely has wrong times.
_FAR_HORIZONS = 100


def batch_rows(
    frame: DataFrame, model: ModelContents, keys: tuple[str, ...] | None
) -> LabelledRows:
    """Read a batch under plain column names. No Spark job starts.

    The rows have a time only if the table has one like the model's.

    Args:
        keys: The model's keys, if the table has them. See `keys_to_count`.
    """
    columns, encoding, name = Columns(frame), model.source.encoding, model.settings.time_col
    has_time = bool(name and columns.holds_times(name))
    if name and has_time and model.timing:
        time = columns.time_column(name, model.time_format, encoding.time_zone)
        has_time = time.is_calendar == model.timing.is_calendar
    settings = replace(
        model.settings,
        key_cols=keys,
        time_col=name if has_time else None,
        calibration="auto",
        horizon=None,
        series_cols=None,
    )
    return LabelledRows.of(
        frame, settings, encoding.features, encoding.time_zone, model.time_format, is_batch=True
    )


async def with_sound_times(
    rows: LabelledRows, frame: DataFrame, model: ModelContents
) -> LabelledRows:
    """The rows without those whose time would mislead the model, or the same object if none.

    Args:
        frame: The table as the user gave it.
    """
    if not (time := rows.schema.time):
        return rows
    _, rows, counts = await together(
        _check_spelling(frame, time, model),
        _without_untimed(rows, time.name, model),
        TimeCounts.of(rows.every),
    )
    end = math.inf
    if timing := model.timing:
        end = end_of_batch(counts, timing.length)
        rows = await rows.until(end)
        first, latest = counts.times[counts.labelled > 0][:1], timing.latest_label
        is_far = latest is not None and (first - latest > _FAR_HORIZONS * timing.length).any()
        if model.source.series and is_far:
            warn(
                f"This batch begins at {time.text(first[0])}, long after the model's latest "
                "label, and its series now go on from there. If its times are wrong, "
                "go back to the model from before it."
            )
    warn_of_late_labels(counts.take(counts.times <= end), time)
    return rows


async def _check_spelling(frame: DataFrame, time: TimeColumn, model: ModelContents) -> None:
    if model.source.series:
        await check_times(frame, time.name, time.format)
    elif model.timing and (value := await unreadable_time(frame, time.name, time.format)):
        warn(
            f"{time.name!r} (time_col) holds {value!r:.80}, which is no time as the history spelt "
            "them. Such rows calibrate without their time. Mend them, or cast the column."
        )


async def _without_untimed(rows: LabelledRows, name: str, model: ModelContents) -> LabelledRows:
    """A series cannot place such a row, and would score it as if it were a horizon ahead."""
    if not model.source.series:
        return rows
    has_time = finite(F.col("time"))
    total, untimed = await aggregate(rows.usable, F.count("*"), F.count_if(~has_time))
    if 2 * untimed > total:
        raise DataError(
            f"{untimed:,} of {total:,} labelled rows have no time in {name!r}, and series need "
            "one. Mend the column: a cast that fails gives null."
        )
    if not untimed:
        return rows
    warn(f"Rows without a time in {name!r} are left out: {untimed:,}. Series need one.")
    return rows.where(has_time)
