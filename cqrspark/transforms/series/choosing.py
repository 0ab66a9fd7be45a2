"""Choosing the rule for following series, on some whole series from before the first origin."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from cqrspark.data.encoding import Encoding
from cqrspark.data.inference import read_encoding
from cqrspark.data.kinds import MOMENTS, width_of
from cqrspark.data.schema import Schema
from cqrspark.data.time.kinds import DAY
from cqrspark.data.time.timeline import Timeline
from cqrspark.errors import DataError
from cqrspark.learners.interface import TrainingSet
from cqrspark.settings import Settings
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.checksum import Part
from cqrspark.spark.one_task import in_one_task, task_sample_rows
from cqrspark.transforms.series.follower import Follower, series_ids
from cqrspark.transforms.series.ids import series_hash
from cqrspark.transforms.series.memory import Memory
from cqrspark.transforms.series.pooling import SeriesPool
from cqrspark.transforms.series.search import MemorySearch
from cqrspark.transforms.time.features import time_features_in

# The search takes seconds on so many rows. It wants so many series, and so many blocks of each.
_TRIAL_ROWS, _WANTED_SERIES, _FEWEST_BLOCKS = 100_000, 100, 4
# Where times are plain numbers, finer ones are joined so that a horizon has at most so many steps.
_MOST_STEPS_AHEAD = 64


async def choose_follower(
    history: Part, schema: Schema, timeline: Timeline, settings: Settings
) -> tuple[Follower, SeriesPool]:
    """The rule for all the series, and what they have in common. One task makes the search."""
    assert schema.series
    series = series_hash(schema, schema.series.names)
    early = history.frame.where(F.col("block") < timeline.first).withColumn("series", series)
    most = min(task_sample_rows(width_of(*schema.features)), _TRIAL_ROWS)
    if history.rows > most:  # Long series give their latest blocks, so that enough of them fit.
        (distinct,) = await aggregate(early, F.approx_count_distinct("series"))
        share = most * max(distinct / _WANTED_SERIES, 1) / history.rows
        blocks = max(round(share * timeline.blocks), _FEWEST_BLOCKS)
        early = early.where(F.col("block") >= timeline.first - blocks)
    sample = early.orderBy("series", F.desc("time"), "hash").limit(most)
    sample = sample.select(*schema.batch(F.col, None, "label", "block").columns(), "hash")
    # The task has to unpickle the settings, which a user's own learner might not survive.
    plain = replace(settings, learner="boosting", learner_params=None, train_on="driver")
    may_log = settings.may_transform_label
    return await in_one_task(
        sample, lambda table: follower_of(table, schema, timeline, plain, may_log)
    )


def follower_of(
    table: pa.Table, schema: Schema, timeline: Timeline, settings: Settings, may_log: bool
) -> tuple[Follower, SeriesPool]:
    """The search of `choose_follower`, on a sample's features, `label`, `block` and `hash`."""
    from threadpoolctl import threadpool_limits

    assert schema.series and schema.time
    batch = schema.batch(table.sort_by("hash").column, None, "label", "block")
    kept_ids = batch.features if settings.feature_cols else ()
    encoding = read_encoding(batch.features, schema.features, schema.time_zone, 1.0, kept_ids)
    features = tuple(replace(feature, identity=None) for feature in encoding.features)
    encoding = replace(encoding, features=features)
    time = next((f for f in features if f.name.lower() == schema.time.name.lower()), None)
    if time is None or time.kind not in ("number", *MOMENTS):
        raise DataError(
            f"With series_cols, {settings.time_col!r} (time_col) has to be read as a time, and its "
            "text is too mixed for that. Cast it to a date or a timestamp."
        )

    names, identity = schema.series
    matrix = encoding.matrix(batch.features)
    ids = series_ids([batch.features[name] for name in names], identity)
    times = matrix[:, encoding.places[time][0]]
    order = np.lexsort([times, ids])
    order = order[~np.isnan(times[order])]
    data = TrainingSet(matrix, batch.labels, encoding.categories, seed=settings.seed)
    data = replace(data, blocks=batch.block.to_numpy(), times=times).take(order)
    if not len(data):
        raise DataError(f"No early row has a time in {settings.time_col!r}. Series need one.")

    blank = _steps(times[order].max(), timeline, schema.time.is_calendar)
    hidden = time_features_in(encoding, data, settings, schema.time.is_calendar).hidden(data)
    columns = np.setdiff1d(np.arange(width_of(*features)), hidden)
    horizon = max(timeline.length / blank.length, 1)
    search = MemorySearch(data, ids[order], times[order], blank, horizon, columns)
    with threadpool_limits(1, "blas"):
        choice, states = search.choose(bool(settings.point_col), may_log)
    if not choice.effects:  # Then following reads only the time, and any `point_col`.
        point = schema.features[:1] if settings.point_col else ()
        encoding = Encoding((*point, time), schema.time_zone)
    rule = choice.target, choice.memory, choice.effects
    follower = Follower(names, encoding, encoding.places[time][0], *rule, identity)
    return follower, SeriesPool.of(states, choice.target.least is not None, settings.coverage[-1])


def _steps(a_time: float, timeline: Timeline, is_calendar: bool) -> Memory:
    """A blank memory whose steps are the table's own spacing.

    Finer times are joined, up to a day.
    """
    length = max(timeline.spacing, timeline.length / _MOST_STEPS_AHEAD)
    if is_calendar:
        lengths = (each for each in (DAY, 3600, 60) if each <= timeline.length / 2)
        length = max(timeline.spacing, next(lengths, 1))
        if length <= DAY:  # A step then has to end at midnight.
            a_time = (a_time // length + 0.25) * length
    return Memory(float(a_time), float(length), np.full(3, 0.5), 0.0, np.ones(2))
