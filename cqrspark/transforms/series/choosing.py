"""The rule for following series, from some whole series before the first origin."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS, width_of
from cqrspark.data.time.kinds import DAY
from cqrspark.data.time.timeline import Timeline
from cqrspark.errors import DataError
from cqrspark.fitting.outlook import time_features_in
from cqrspark.fitting.parts import count_beyond
from cqrspark.fitting.sample_task import sample_rows
from cqrspark.fitting.training_table import read_features
from cqrspark.learners.interface import TrainingSet
from cqrspark.progress import step
from cqrspark.settings import Settings
from cqrspark.spark.one_task import in_one_task
from cqrspark.transforms.series.follower import Follower, series_ids
from cqrspark.transforms.series.ids import series_identity
from cqrspark.transforms.series.memory import Memory
from cqrspark.transforms.series.pooling import SeriesPool
from cqrspark.transforms.series.search import MemorySearch
from cqrspark.transforms.series.table import MAX_SERIES
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.splits.split import Split

_TRIAL_ROWS, _WANTED_SERIES, _FEWEST_BLOCKS = 100_000, 100, 4


def series_hash(names: Sequence[str]) -> Column:
    """Of plain columns. A hash skips nulls, so they are flagged."""
    return F.xxhash64(*names, *map(F.isnull, names))


def check_series_count(rows: LabelledRows, settings: Settings) -> None:
    """Refuse too many before anything is trained."""
    hashes = rows.usable.select(series_hash(rows.named(settings.series_cols or ())).alias("series"))
    if count := count_beyond(hashes, MAX_SERIES):
        raise DataError(
            f"series_cols makes {count:,} series, and the limit is {MAX_SERIES:,}. Name fewer or "
            "coarser columns, or fit a model for each part of the table."
        )


def choose_follower(
    parts: Split, timeline: Timeline, rows: LabelledRows, settings: Settings
) -> tuple[Follower, SeriesPool]:
    assert parts.history
    features, zone, is_calendar = rows.features, rows.time_zone, rows.is_calendar
    names = rows.named(settings.series_cols or ())
    series, identity = series_hash(names), series_identity(rows.usable.select(*names))
    early = parts.history.frame.where(F.col("block") < timeline.first).withColumn("series", series)
    most, count = min(sample_rows(rows), _TRIAL_ROWS), parts.history.tally.rows
    with step("Choosing how to follow the series"):
        if count > most:  # long series give their latest blocks, so that enough of them fit
            distinct = early.agg(F.approx_count_distinct("series")).collect()[0][0]
            share = most * max(distinct / _WANTED_SERIES, 1) / count
            blocks = max(round(share * timeline.blocks), _FEWEST_BLOCKS)
            early = early.where(F.col("block") >= timeline.first - blocks)
        sample = early.orderBy("series", F.desc("time"), "hash").limit(most)
        sample = sample.select(*rows.inputs(features), "label", "block", "hash")
        # The task has to unpickle the settings, which a user's own learner might not survive.
        may_log = getattr(settings.make_learner(), "warp", False)
        plain = replace(settings, learner="boosting", learner_params=None, train_on="driver")
        return in_one_task(
            sample,
            lambda table: follower_of(
                table, features, zone, is_calendar, timeline, plain, may_log, identity
            ),
        )


def follower_of(
    table: pa.Table,
    features: Sequence[Feature],
    time_zone: str,
    is_calendar: bool,
    timeline: Timeline,
    settings: Settings,
    may_log: bool,
    identity: str,
) -> tuple[Follower, SeriesPool]:
    """From the columns x0, x1, ..., label, block and hash of whole series."""
    from threadpoolctl import threadpool_limits

    table = table.sort_by("hash")
    plain = {feature.name.lower(): f"x{i}" for i, feature in enumerate(features)}
    names = [plain[name.lower()] for name in settings.series_cols or ()]
    read = read_features(table, features, time_zone, settings, 1.0)
    read = {name: replace(feature, identity=None) for name, feature in read.items()}
    time = read.get(plain[(settings.time_col or "").lower()])
    if time is None or time.kind not in ("number", *MOMENTS):
        raise DataError(
            f"With series_cols, {settings.time_col!r} (time_col) has to be read as a time, and its "
            "text is too mixed for that. Cast it to a date or a timestamp."
        )
    encoding = Encoding(tuple(read.values()), time_zone)
    matrix, ids = (
        encoding.matrix([table[n] for n in read]),
        series_ids([table[n] for n in names], identity),
    )
    times = matrix[:, encoding.places[time][0]]
    order = np.lexsort([times, ids])
    order = order[~np.isnan(times[order])]
    label, blocks = table["label"].to_numpy(), table["block"].to_numpy()
    data = TrainingSet(matrix, label, encoding.categories, seed=settings.seed, blocks=blocks)
    data = replace(data, times=times).take(order)
    if not len(data):
        raise DataError(f"No early row has a time in {settings.time_col!r}. Series need one.")

    blank = _steps(times[order].max(), timeline, is_calendar)
    hidden = time_features_in(encoding, data, settings, is_calendar).hidden(data)
    columns = np.setdiff1d(np.arange(width_of(*encoding.features)), hidden)
    trial = MemorySearch(
        data, ids[order], times[order], blank, max(timeline.length / blank.length, 1), columns
    )
    with threadpool_limits(1, "blas"):
        choice, states = trial.choose(bool(settings.point_col), may_log)
    if not choice.effects:
        encoding = Encoding((*(features[:1] if settings.point_col else ()), time), time_zone)
    own = tuple(features[int(name[1:])].name for name in names)
    follower = Follower(own, encoding, encoding.places[time][0], *choice[1:4], identity)
    return follower, SeriesPool.of(states, choice.target.least is not None, settings.coverage[-1])


def _steps(a_time: float, timeline: Timeline, is_calendar: bool) -> Memory:
    """Steps of the table's own spacing. Finer times are joined, up to a day."""
    length = max(timeline.spacing, timeline.length / 64)
    if is_calendar:
        lengths = (each for each in (DAY, 3600, 60) if each <= timeline.length / 2)
        length = max(timeline.spacing, next(lengths, 1))
        if length <= DAY:  # so that a step ends at midnight
            a_time = (a_time // length + 0.25) * length
    return Memory(float(a_time), float(length), np.full(3, 0.5), 0.0, np.ones(2))
