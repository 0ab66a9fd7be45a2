"""Taking labels into the series' states. Spark sorts each series, and a task walks along it."""

import pickle
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.kind import doubles
from cqrspark.data.time.timeline import Timeline
from cqrspark.fitting.training_table import OF_SERIES
from cqrspark.progress import log, step
from cqrspark.spark import caching, compat, shipping
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.expressions import opaque_test
from cqrspark.spark.udf import batch_column
from cqrspark.transforms.series.choosing import series_hash
from cqrspark.transforms.series.follower import Follower
from cqrspark.transforms.series.kernel import StepSums, changes
from cqrspark.transforms.series.pooling import SeriesPool
from cqrspark.transforms.series.search import periods_of
from cqrspark.transforms.series.table import SeriesTable
from cqrspark.workflows.rows.labelled import LabelledRows
from cqrspark.workflows.splits.split import Split

_CHUNK_ROWS = 200_000
_SCHEMA = pa.schema(
    [
        ("series", pa.int64()),
        *((name, pa.float64()) for name in ("time", *OF_SERIES)),
        ("ends", pa.binary()),
    ]
)
_SQL_SCHEMA = f"series long, time double, {' double, '.join(OF_SERIES)} double, ends binary"


class _Job(NamedTuple):
    """A fit has a `timeline`, and a recalibration has the `known` series to go on from."""

    follower: Follower
    pool: SeriesPool
    timeline: Timeline | None = None
    known: SeriesTable | None = None


@contextmanager
def with_series(
    parts: Split,
    timeline: Timeline,
    rows: LabelledRows,
    follower: Follower,
    pool: SeriesPool,
    coverage: float,
) -> Iterator[tuple[Split, SeriesTable]]:
    """The parts with the columns `OF_SERIES`, for use inside the block, and the series' ends."""
    assert parts.history
    walked = _walked(parts.history.frame, rows, _Job(follower, pool, timeline))
    with caching.cached(walked) as walked:
        with step("Following the series"):
            table = SeriesTable.of(follower, _ends(walked), coverage)
        log.info("%s series have a level and a scale", f"{len(table.ids):,}")
        spark, inputs = walked.sparkSession, rows.named(follower.inputs)
        known = walked.where("ends IS NULL").drop("ends")
        level, scale, *others = OF_SERIES
        # A row without a time is like a new series'.
        new: dict[str, Any] = {level: pool.centre, scale: pool.spread, **dict.fromkeys(others, 0.0)}
        handle = shipping.shipped(spark, follower)

        def joined(frame: DataFrame) -> DataFrame:
            frame = frame.withColumn("series", series_hash(rows.named(follower.names)))
            frame = frame.join(known, ["series", "time"], "left").fillna(new)
            if not follower.effects:
                return frame
            added = batch_column(spark, _effects, handle, [*map(F.col, inputs)], {"it": "double"})
            return frame.withColumn(level, F.col(level) + added["it"])

        yield parts.changed(joined), table


def not_counted(part: Part, rows: LabelledRows, table: SeriesTable) -> Part:
    """The rows that their series have not taken in yet."""
    spark, inputs = part.frame.sparkSession, [*map(F.col, rows.named(table.follower.inputs))]
    counted = batch_column(
        spark, _counted, shipping.shipped(spark, table), inputs, {"it": "boolean"}
    )
    frame = part.frame.where(opaque_test(~counted["it"]))
    return Part(frame, RowChecksum.of(frame))


def advanced(
    frame: DataFrame, rows: LabelledRows, table: SeriesTable, coverage: float
) -> SeriesTable:
    """The table once it has taken in these rows, which it has `not_counted`."""
    with step("Bringing the series up to date"):
        ends = _ends(_walked(frame, rows, _Job(table.follower, table.pool, known=table)))
    if not ends:
        return table
    others = table.ids[~np.isin(table.ids, ends[0])]
    every = map(np.concatenate, zip(ends, (others, *table.states(others)), strict=True))
    return SeriesTable.of(table.follower, [*every], coverage)


def _ends(walked: DataFrame) -> tuple[np.ndarray, ...]:
    """The series' ids, states and bits of `seen`."""
    pickles = compat.collect_arrow(walked.where("ends IS NOT NULL").select("ends"))["ends"]
    return tuple(map(np.concatenate, zip(*map(pickle.loads, pickles.to_pylist()), strict=True)))


def _walked(frame: DataFrame, rows: LabelledRows, job: _Job) -> DataFrame:
    """In a fit, a row for each series and time. Other rows hold the `ends` of many series."""
    spark, follower = frame.sparkSession, job.follower
    inputs = [*map(F.col, (*rows.named(follower.inputs), "label"))]
    outputs = {"id": "long", "at": "double", "value": "double"}
    read = batch_column(spark, _read, shipping.shipped(spark, follower), inputs, outputs)
    series = series_hash(rows.named(follower.names)).alias("series")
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


def _read(follower: Follower, columns: list[Any]) -> dict[str, np.ndarray]:
    reading = follower.read(dict(zip(follower.inputs, columns, strict=False)))
    values = follower.values(reading, doubles(columns[-1]))
    return {"id": reading.ids, "at": np.ascontiguousarray(reading.times), "value": values}


def _effects(follower: Follower, columns: list[Any]) -> dict[str, np.ndarray]:
    return {"it": follower.read(dict(zip(follower.inputs, columns, strict=True))).effects}


def _counted(table: SeriesTable, columns: list[Any]) -> dict[str, np.ndarray]:
    reading = table.follower.read(dict(zip(table.follower.inputs, columns, strict=True)))
    return {"it": table.has_counted(reading)}
