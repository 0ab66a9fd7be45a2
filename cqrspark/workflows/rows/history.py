"""The first step of a fit: which of a table's columns and rows it uses, and whether it may."""

import math
from dataclasses import replace

from pyspark.sql import DataFrame

from cqrspark.data.columns import Columns
from cqrspark.data.time.column import TimeColumn
from cqrspark.diagnostics.time.counts import TimeCounts
from cqrspark.diagnostics.time.far_dates import end_of_history
from cqrspark.diagnostics.time.late_labels import warn_of_late_labels
from cqrspark.diagnostics.time.reading import check_times, find_time_format
from cqrspark.errors import SettingsError
from cqrspark.settings import Settings
from cqrspark.spark import runtime
from cqrspark.spark.deferred import together
from cqrspark.transforms.series.ids import checked_series_key, with_series_ids
from cqrspark.workflows.rows.features import candidate_features, confirmed_features
from cqrspark.workflows.rows.keys import check_keys_fit_bundles
from cqrspark.workflows.rows.labelled import LabelledRows


async def read_history(frame: DataFrame, settings: Settings) -> LabelledRows:
    """The labelled rows with every column that may become a feature, checked before training."""
    rows = await _with_chosen_columns(frame, settings)
    schema, names = rows.schema, settings.series_cols
    _, _, series, counts = await together(
        rows.check(settings),
        check_keys_fit_bundles(frame, settings),
        checked_series_key(rows.usable, schema, names) if names else None,
        TimeCounts.of(rows.every) if schema.time else None,
    )
    if schema.time:
        end = end_of_history(counts) if settings.backtests else math.inf
        rows = await rows.until(end)
        warn_of_late_labels(counts.take(counts.times <= end), schema.time)
    return replace(rows, schema=replace(schema, series=series))


async def _with_chosen_columns(frame: DataFrame, settings: Settings) -> LabelledRows:
    """Most tables need no query for this. Times in digits, keys, vectors and long ids do."""
    features = candidate_features(Columns(frame), settings)
    zone = runtime.conf(frame.sparkSession, "spark.sql.session.timeZone", "UTC")
    # Building the rows checks the rest of the table's schema, before the first job.
    rows, name = LabelledRows.of(frame, settings, features, zone), settings.time_col
    chosen, time_format = await together(
        with_series_ids(frame, settings, features),
        _time_format(frame, settings, rows.schema.time) if rows.schema.time else None,
    )
    if name and time_format:
        chosen = [
            replace(f, kind=time_format, spelling=zone) if f.name.lower() == name.lower() else f
            for f in chosen
        ]
    chosen = await confirmed_features(frame, settings, chosen, time_format)
    if chosen == features and not time_format:
        return rows
    return LabelledRows.of(frame, settings, chosen, zone, time_format)


async def _time_format(frame: DataFrame, settings: Settings, time: TimeColumn) -> str | None:
    """How the column spells its times. Those such as 20240301 take both kinds of horizon."""
    time_format = await find_time_format(frame, time.name, time.zone)
    await check_times(frame, time.name, time_format)
    if (
        settings.horizon
        and not time_format
        and time.is_calendar != isinstance(settings.horizon, str)
    ):
        found = Columns(frame).field(time.name, "time_col").dataType.simpleString()
        wanted = "a length of time such as '7 days'" if time.is_calendar else "a number in its unit"
        raise SettingsError(
            f"time_col {time.name!r} is {found:.80}, so horizon needs {wanted}, and got "
            f"{settings.horizon!r}."
        )
    return time_format
