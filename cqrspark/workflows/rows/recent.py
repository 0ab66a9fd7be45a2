"""A batch of recent rows as `LabelledRows`, with its times checked as those of a history are."""

from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.diagnostics.time.counts import TimeCounts
from cqrspark.diagnostics.time.far_dates import end_of_batch, without_far_dates
from cqrspark.diagnostics.time.late_labels import warn_of_late_labels
from cqrspark.diagnostics.time.reading import check_times, unreadable_time
from cqrspark.errors import DataError
from cqrspark.fitting.time_names import time_text
from cqrspark.saved.contents import ModelContents
from cqrspark.spark.expressions import finite
from cqrspark.warning import warn
from cqrspark.workflows.rows.labelled import LabelledRows

_FAR_HORIZONS = 100


def batch_rows(
    frame: DataFrame, model: ModelContents, keys: tuple[str, ...] | None
) -> LabelledRows:
    """The rows have a `time` only if the table has one like the model's. No Spark job starts."""
    columns, encoding, name = Columns(frame), model.source.encoding, model.settings.time_col
    has_time = bool(name and columns.holds_times(name))
    if name and has_time and model.timing:
        has_time = columns.is_calendar(name, model.time_format) == model.timing.is_calendar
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


def with_sound_times(rows: LabelledRows, frame: DataFrame, model: ModelContents) -> LabelledRows:
    """Without the rows whose time would mislead the model. `frame` is the table as it was given."""
    if not ((name := model.settings.time_col) and "time" in rows.every.columns):
        return rows
    if model.source.series:
        check_times(frame, name, model.time_format)
        rows = _without_untimed(rows, name)
    elif model.timing and (value := unreadable_time(frame, name, model.time_format)):
        warn(
            f"{name!r} (time_col) holds {value!r:.80}, which is no time as the history spelt "
            "them. Such rows calibrate without their time. Mend them, or cast the column."
        )
    counts, end = TimeCounts.of(rows), np.inf
    if timing := model.timing:
        end = end_of_batch(counts, timing.length)
        rows = without_far_dates(rows, end)
        first, latest = counts.times[counts.labelled > 0][:1], timing.latest_label
        if (
            model.source.series
            and latest
            and (first - latest > _FAR_HORIZONS * timing.length).any()
        ):
            warn(
                f"This batch begins at {time_text(first[0], rows)}, long after the model's latest "
                "label. Its series will take no earlier row from now on. If its times are wrong, "
                "go back to the model from before it."
            )
    warn_of_late_labels(counts.take(counts.times <= end), rows)
    return rows


def _without_untimed(rows: LabelledRows, name: str) -> LabelledRows:
    """A series cannot place such a row, and would score it as if it were a horizon ahead."""
    has_time = finite(F.col("time"))
    total, untimed = rows.usable.agg(F.count("*"), F.count_if(~has_time)).collect()[0]
    if 2 * untimed > total:
        raise DataError(
            f"{untimed:,} of {total:,} labelled rows have no time in {name!r}, and series need "
            "one. Mend the column: a cast that fails gives null."
        )
    if not untimed:
        return rows
    warn(f"Rows without a time in {name!r} are left out: {untimed:,}. Series need one.")
    return rows.where(has_time)
