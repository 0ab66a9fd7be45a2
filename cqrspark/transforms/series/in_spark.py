"""Series in Spark: taking their labels in, and giving each row what was known before it.

A series' *state* sums up its labels so far. Spark sorts each series by time, and a task walks along
it. A fit starts from no state, and notes for each row the state at the start of its window, so that
the row knows no more than a row to be scored will. A recalibration goes on from the stored states.

The `Follower` turns a state into the columns that a row gains. Two matter most: `level` is the
label that the series leads one to expect, and `scale` is the size of its error so far ahead. The
learner learns (label - level) / scale, by `LabelTransform`, so all series share one model. A row of
a series with no label yet does not train, and gets a normal law's quantiles. Series differ in
size, so a correction is a share of each band's width.
"""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.batch import Batch
from cqrspark.data.schema import Schema
from cqrspark.data.time.timeline import Timeline
from cqrspark.progress import log, step
from cqrspark.settings import Settings
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import aggregate, collect
from cqrspark.spark.caching import Cache
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import opaque_test
from cqrspark.spark.udf import batch_column
from cqrspark.transforms.series.absent_zeros import label_figures, warn_of_absent_zeros
from cqrspark.transforms.series.choosing import choose_follower
from cqrspark.transforms.series.columns import SERIES_COLUMNS
from cqrspark.transforms.series.follower import Follower
from cqrspark.transforms.series.ids import series_hash
from cqrspark.transforms.series.kernel import StepSums, changes
from cqrspark.transforms.series.pooling import SeriesPool
from cqrspark.transforms.series.search import periods_of
from cqrspark.transforms.series.table import SeriesTable

# A task walks so many rows at a time, or one whole series if that is longer.
_CHUNK_ROWS = 200_000
_SCHEMA = pa.schema(
    [
        ("series", pa.int64()),
        *((name, pa.float64()) for name in ("time", *SERIES_COLUMNS)),
        ("ends", pa.binary()),
    ]
)
_SQL_SCHEMA = f"series long, time double, {' double, '.join(SERIES_COLUMNS)} double, ends binary"


class _Job(NamedTuple):
    """A fit has a `timeline`, and a recalibration has the `known` series to go on from."""

    follower: Follower
    pool: SeriesPool
    timeline: Timeline | None = None
    known: SeriesTable | None = None


@dataclass(frozen=True)
class FollowedSeries:
    """A history's series.

    Attributes:
        follower: The rule by which they are followed.
        pool: What they had in common before the first origin.
        walked: A row for each series and time, with its `SERIES_COLUMNS`. Other rows hold the
            `ends`, which are the last states of many series.
    """

    follower: Follower
    pool: SeriesPool
    schema: Schema
    history: DataFrame
    walked: DataFrame

    @classmethod
    async def of(
        cls, history: Part, schema: Schema, timeline: Timeline, settings: Settings, cache: Cache
    ) -> "FollowedSeries":
        """Choose the rule on rows before the first origin. Spark walks when it first has to."""
        with step("Choosing how to follow the series"):
            follower, pool = await choose_follower(history, schema, timeline, settings)
        walked = cache(_walked(history.frame, schema, _Job(follower, pool, timeline)))
        return cls(follower, pool, schema, history.frame, walked)

    def with_columns(self, frame: DataFrame) -> DataFrame:
        """Some of the history's rows, with the `SERIES_COLUMNS`."""
        known = self.walked.where("ends IS NULL").drop("ends")
        frame = frame.withColumn("series", series_hash(self.schema, self.follower.names))
        # A row without a time is like a new series'.
        new: dict[str, Any] = dict.fromkeys(SERIES_COLUMNS, 0.0)
        new |= {"level": self.pool.centre, "scale": self.pool.spread}
        frame = frame.join(known, ["series", "time"], "left").fillna(new)
        if not self.follower.effects:
            return frame
        spark, inputs = frame.sparkSession, self.schema.batch(F.col, self.follower.inputs)
        handle = shipping.shipped(spark, self.follower)
        added = batch_column(spark, _effects, handle, inputs, {"effects": "double"})
        return frame.withColumn("level", F.col("level") + added["effects"])

    async def new_share(self, rows: DataFrame) -> float:
        """The share of the rows whose series had no label yet. They come from `with_columns`."""
        (share,) = await aggregate(rows, F.avg((F.col("maturity") == 0).cast("int")))
        return round(share, 6)

    async def table(self, coverage: float) -> SeriesTable:
        """What the model stores: each series' state at the end. `coverage` is the highest level."""
        ends, labels = await together(_ends(self.walked), label_figures(self.history))
        table = SeriesTable.of(self.follower, ends, coverage)
        log.info("%s series have a level and a scale", f"{len(table.ids):,}")
        warn_of_absent_zeros(table, *labels)
        return table


def not_counted(frame: DataFrame, schema: Schema, table: SeriesTable) -> DataFrame:
    """The rows that their series have not taken in yet."""
    spark, inputs = frame.sparkSession, schema.batch(F.col, table.follower.inputs)
    handle = shipping.shipped(spark, table)
    counted = batch_column(spark, _counted, handle, inputs, {"counted": "boolean"})
    return frame.where(opaque_test(~counted["counted"]))


async def updated_series(
    part: Part, schema: Schema, table: SeriesTable, coverage: float
) -> SeriesTable:
    """The table once it has taken in these rows, which it has `not_counted`."""
    walked = _walked(part.frame, schema, _Job(table.follower, table.pool, known=table))
    ends, seen = await together(_ends(walked), RowChecksum.of(part.frame))
    part.confirm(seen)
    if not ends:
        return table
    others = table.ids[~np.isin(table.ids, ends[0])]
    every = map(np.concatenate, zip(ends, (others, *table.states(others)), strict=True))
    return SeriesTable.of(table.follower, [*every], coverage)


async def _ends(walked: DataFrame) -> tuple[np.ndarray, ...]:
    """The series' ids, states and bits of `seen`, or nothing if no row had a time."""
    pickles = (await collect(walked.where("ends IS NOT NULL").select("ends")))["ends"]
    return tuple(map(np.concatenate, zip(*map(pickle.loads, pickles.to_pylist()), strict=True)))


def _walked(frame: DataFrame, schema: Schema, job: _Job) -> DataFrame:
    spark, follower = frame.sparkSession, job.follower
    inputs = schema.batch(F.col, follower.inputs, "label")
    outputs = {"id": "long", "at": "double", "value": "double"}
    read = batch_column(spark, _read, shipping.shipped(spark, follower), inputs, outputs)
    series = series_hash(schema, follower.names).alias("series")
    # `time` decides the windows, and `at` is the same time as the model reads it.
    time = F.col("time") if job.timeline else F.lit(0.0).alias("time")
    narrow = frame.select(series, time, read.alias("read")).select("series", "time", "read.*")
    ordered = narrow.repartition("id").sortWithinPartitions("id", "time", "at", "value", "series")
    handle = shipping.shipped(spark, job)

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in _whole_series(batches):
            yield from _walk(table, handle.value)

    return ordered.mapInArrow(task, _SQL_SCHEMA)


def _whole_series(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        ids = batch["id"].to_numpy()
        cut = int(np.searchsorted(ids, ids[-1]))
        if cut and sum(map(len, waiting)) + cut >= _CHUNK_ROWS:
            yield pa.Table.from_batches([*waiting, batch[:cut]])
            waiting, batch = [], batch[cut:]
        waiting.append(batch)
    if waiting:
        yield pa.Table.from_batches(waiting)


def _walk(table: pa.Table, job: _Job) -> Iterator[pa.RecordBatch]:
    if not len(table := table.filter(table["at"].is_valid())):
        return
    ids, hashes, times, at, values = (
        table[n].to_numpy() for n in ("id", "series", "time", "at", "value")
    )
    memory, timeline = job.follower.memory, job.timeline
    steps, periods, starts = memory.steps(at), np.zeros(len(ids)), changes(ids)
    if timeline:
        # A row knows the state at the start of its period, which is one horizon long. In the
        # backtest that is its window, and the half keeps its number apart from an earlier period's.
        early = periods_of(ids, steps, max(timeline.length / memory.length, 1))
        in_window = timeline.blocks_of(times) >= timeline.first
        periods = np.where(in_window, timeline.windows_back(times) + 0.5, early)
    cells, cell = StepSums.of(np.cumsum(starts) - 1, steps, at, values, periods)
    begun = job.known.states(ids[starts]) if job.known else ()
    walk = memory.walk(cells, periods[changes(cell)], *begun)
    ends = pa.array([pickle.dumps((ids[starts], walk.states, walk.seen))])
    yield pa.RecordBatch.from_arrays(
        [*(pa.nulls(1, t) for t in _SCHEMA.types[:-1]), ends], schema=_SCHEMA
    )
    if timeline:
        order = np.lexsort([times, hashes])
        rows = order[changes(hashes[order], times[order])]
        columns = job.follower.columns(walk.known[cell[rows]], at[rows], job.pool)
        arrays = [
            *map(pa.array, (hashes[rows], times[rows], *columns)),
            pa.nulls(len(rows), pa.binary()),
        ]
        yield pa.RecordBatch.from_arrays(arrays, schema=_SCHEMA)


def _read(follower: Follower, batch: Batch) -> dict[str, np.ndarray]:
    reading = follower.read(batch.features)
    values = follower.values(reading, batch.labels)
    return {"id": reading.ids, "at": np.ascontiguousarray(reading.times), "value": values}


def _effects(follower: Follower, batch: Batch) -> dict[str, np.ndarray]:
    return {"effects": follower.read(batch.features).effects}


def _counted(table: SeriesTable, batch: Batch) -> dict[str, np.ndarray]:
    return {"counted": table.has_counted(table.follower.read(batch.features))}
