"""The series' part of a fit: choosing their configuration, and summing up the history."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.kinds import width_of
from cqrspark.data.schema import Schema
from cqrspark.data.time.timeline import Timeline
from cqrspark.progress import log, step
from cqrspark.settings import Settings
from cqrspark.spark.caching import Cache
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.deferred import together
from cqrspark.spark.one_task import in_one_task, task_sample_rows
from cqrspark.transforms.series.absent_zeros import warn_of_absent_zeros
from cqrspark.transforms.series.choosing import choose_config
from cqrspark.transforms.series.config import BUDGET, wanted_lookback
from cqrspark.transforms.series.ids import series_hash
from cqrspark.transforms.series.in_spark import HistoryColumns, kin_of, labels_of, readings
from cqrspark.transforms.series.state import SeriesState

# The choices take seconds on so many rows. They want so many series, and so many blocks of each.
_TRIAL_ROWS, _WANTED_SERIES, _FEWEST_BLOCKS = 100_000, 100, 4
# The count of the series is an estimate. They are surely more than this share of it.
_SURELY = 0.85


async def read_series(
    history: Part, schema: Schema, timeline: Timeline, settings: Settings, cache: Cache
) -> tuple[SeriesState, HistoryColumns]:
    """What the model is to store of the series, and what gives the history's rows their columns."""
    assert schema.series
    # The task has to unpickle the settings, which a user's own learner might not survive.
    plain = replace(settings, learner="boosting", learner_params=None, train_on="driver")
    given = schema, timeline, plain, settings.may_transform_label
    with step("Finding the series' step and seasons"):
        sample = _early_series(history, schema, timeline)
        config, prior = await in_one_task(sample, lambda table: choose_config(table, *given))

    with step("Summing up the series"):
        read = cache(readings(history.frame, schema, config.reader, F.col("hash")))
        most = config.capacity(max(int(_SURELY * schema.series.size), 1))
        labels, kin, seen = await together(
            labels_of(read, config.reader, most), kin_of(read, config), RowChecksum.of(read)
        )
        history.confirm(seen)
        assert labels
        state = SeriesState.of(config, labels)
    log.info("Series: %s", state)
    if config.lookback < (wanted := wanted_lookback(config.periods, config.horizon)):
        log.info(
            "To keep within %d MB, a forecast looks back on %s labels and not on %s. No longer "
            "season can be found. A model of fewer series remembers more",
            BUDGET // 10**6,
            config.lookback,
            wanted,
        )
    warn_of_absent_zeros(state.labels)
    config.reader.power.warn_of_negative(labels.labels)
    names = state.column_names
    return state, HistoryColumns(read, schema, timeline, config, kin, prior, names, settings.seed)


def _early_series(history: Part, schema: Schema, timeline: Timeline) -> DataFrame:
    """Some whole series from before the first origin. Long ones give only their latest blocks."""
    assert schema.series
    most = min(task_sample_rows(width_of(*schema.features)), _TRIAL_ROWS)
    share = most * max(schema.series.size / _WANTED_SERIES, 1) / history.rows
    blocks = max(round(share * timeline.blocks), _FEWEST_BLOCKS)
    early = history.frame.where(F.col("block") < timeline.first)
    # The scale of the label has to suit every series, and not only the sample's.
    label = F.col("label")
    figures = F.min(label).alias("least"), F.bool_and(label == F.rint(label)).alias("is_whole")
    latest = early.where(F.col("block") >= timeline.first - blocks)
    latest = latest.withColumn("series", series_hash(schema, schema.series.names))
    sample = latest.orderBy("series", F.desc("time"), "hash").limit(most)
    sample = sample.select(*schema.batch(F.col, None, "label", "block").columns(), "hash")
    return sample.crossJoin(early.agg(*figures))
