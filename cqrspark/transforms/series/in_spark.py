"""Series in Spark: summing a table up into cells, and giving its rows their columns.

Spark sends each series to one task, sorted by time, so no partitioning changes a result. The task
then runs the code that a stored model runs, on the series' whole history. What a row may know is
set by its *origin*:

- a row that trains draws its own, up to a horizon before it;
- a row that calibrates has the start of its window, just as a row to be scored will.

So one row has other columns when it trains than when it calibrates, and never knows its own label.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, StructField, StructType

from cqrspark.data.batch import Batch
from cqrspark.data.kind import doubles
from cqrspark.data.schema import Schema
from cqrspark.data.time.timeline import Timeline
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import collect
from cqrspark.spark.expressions import opaque_test
from cqrspark.spark.udf import batch_column
from cqrspark.transforms.series.columns import SeriesColumns
from cqrspark.transforms.series.config import MAX_KIN_CELLS, SeriesConfig
from cqrspark.transforms.series.kin import KinSums
from cqrspark.transforms.series.labels import LabelTable
from cqrspark.transforms.series.leads import drawn_leads
from cqrspark.transforms.series.prior import SeriesPrior
from cqrspark.transforms.series.reader import SeriesReader, SeriesRows

# A task takes so many rows at a time, or one whole series if that is longer.
_CHUNK_ROWS = 200_000


def readings(frame: DataFrame, schema: Schema, reader: SeriesReader, *more: Column) -> DataFrame:
    """Each row's `id`, `slot`, `at`, `offset`, groups and `label`, and any `more` columns.

    `at` is its time on the wall clock, and is null if it has none.
    """
    read = _reading_column(frame, schema, reader)
    return frame.select(read.alias("read"), "label", *more).select("read.*", "*").drop("read")


async def labels_of(read: DataFrame, reader: SeriesReader, most: int) -> LabelTable | None:
    """The latest so many cells of each series of some `readings`, or None if no row has a time."""

    def latest(rows: pa.Table, reader: SeriesReader) -> dict[str, Any]:
        return {"cells": [pickle.dumps(_cells(rows, reader).latest(most))]}

    found = await collect(_by_series(read, latest, reader, "cells binary"))
    tables = [pickle.loads(each.as_py()) for each in found["cells"]]
    return LabelTable.joined(tables) if any(len(table.ids) for table in tables) else None


async def kin_of(read: DataFrame, config: SeriesConfig) -> LabelTable:
    """The means of the kin of some `readings`, over all their steps."""

    def summed(rows: pa.Table, config: SeriesConfig) -> dict[str, Any]:
        return config.kin_sums(_cells(rows, config.reader))._asdict()

    parts = _by_series(read, summed, config, ", ".join(f"{name} long" for name in KinSums._fields))
    sums = parts.groupBy("group", "step").agg(*(F.sum(n).alias(n) for n in ("total", "series")))
    table = await collect(sums.orderBy(F.desc("step"), "group").limit(MAX_KIN_CELLS))
    return KinSums(*(doubles(table[name]).astype(np.int64) for name in KinSums._fields)).means()


def in_cells(
    frame: DataFrame, schema: Schema, reader: SeriesReader, cells: LabelTable
) -> DataFrame:
    """The rows that lie in a cell of the table."""
    spark, inputs = frame.sparkSession, _inputs(schema, reader)
    handle = shipping.shipped(spark, (reader, cells))
    held = batch_column(spark, _is_held, handle, inputs, {"held": "boolean"})
    return frame.where(opaque_test(held["held"]))


class _Job(NamedTuple):
    config: SeriesConfig
    kin: LabelTable
    prior: SeriesPrior
    seed: int


@dataclass(frozen=True)
class HistoryColumns:
    """Gives some of a history's rows their series' columns. It starts no Spark job.

    Attributes:
        read: The `readings` of the whole history.
        kin: Their kin's means.
        prior: What a new series was taken to be before the first origin.
        names: The names of the columns.
    """

    read: DataFrame
    schema: Schema
    timeline: Timeline
    config: SeriesConfig
    kin: LabelTable
    prior: SeriesPrior
    names: tuple[str, ...]
    seed: int

    def for_training(self, frame: DataFrame) -> DataFrame:
        """The rows with their columns, each at a lead that it has drawn."""
        return self._with_columns(frame, F.lit(None).cast("double"))

    def for_calibration(self, frame: DataFrame) -> DataFrame:
        """The rows with their columns, each as of the start of its window."""
        timeline = self.timeline
        time, length = F.col("time"), float(timeline.length)
        start = float(timeline.end) - (F.floor((float(timeline.end) - time) / length) + 1) * length
        if self.schema.has_bundles:  # A total is forecast at once, before any of its labels.
            start = F.min(start).over(Window.partitionBy(F.coalesce("bundle", "hash")))
        return self._with_columns(frame, time - start - timeline.spacing / 2)

    def _with_columns(self, frame: DataFrame, elapsed: Column) -> DataFrame:
        """`elapsed` is how long after its window's first time a row lies. Null draws a lead."""
        # As a struct the row takes no room in the readings that it is shuffled with.
        more = F.struct(*frame.columns).alias("row"), elapsed.alias("elapsed")
        asking = readings(frame, self.schema, self.config.reader, *more)
        both = self.read.drop("hash").unionByName(asking, allowMissingColumns=True)
        added = (StructField(name, DoubleType()) for name in self.names)
        types = StructType([both.schema["row"], *added])
        job = _Job(self.config, self.kin, self.prior, self.seed)
        return _by_series(both, _answered, job, types).select("row.*", *self.names)


def whole_series(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Batches that are sorted by `id`, cut anew so that each series lies in one table."""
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


def _by_series(
    read: DataFrame,
    work: Callable[[pa.Table, Any], dict[str, Any]],
    value: Any,
    types: StructType | str,
) -> DataFrame:
    """The columns that `work` makes of each table of whole series, and of the shipped `value`."""
    handle = shipping.shipped(read.sparkSession, value)

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for rows in whole_series(batches):
            yield from pa.table(work(rows, handle.value)).to_batches()

    # Within a cell any fixed order will do.
    order = "id", "slot", "label", "offset", *(n for n in read.columns if n.startswith("group_"))
    return read.repartition("id").sortWithinPartitions(*order).mapInArrow(task, types)


def _reading_column(frame: DataFrame, schema: Schema, reader: SeriesReader) -> Column:
    spark, groups = frame.sparkSession, (f"group_{i}" for i in range(len(reader.groupings)))
    types = {"id": "long", "slot": "long", "at": "double", "offset": "double"}
    types |= dict.fromkeys(groups, "long")
    return batch_column(
        spark, _read, shipping.shipped(spark, reader), _inputs(schema, reader), types
    )


def _inputs(schema: Schema, reader: SeriesReader) -> Batch:
    """The features that are read, and how much later than its wall clock first showed a time is."""
    later = F.lit(0.0)
    if schema.time and schema.time.type_name == "timestamp":
        first = F.to_utc_timestamp(F.timestamp_seconds(F.floor("clock")), schema.time_zone)
        later = F.when(F.col("clock").isNotNull(), F.floor("time") - F.unix_seconds(first))
    return replace(schema.batch(F.col, reader.inputs), others={"later": later.cast("double")})


def _read(reader: SeriesReader, batch: Batch) -> dict[str, np.ndarray]:
    rows = reader.read(batch.features)
    slots = reader.steps.slots(rows.times, is_repeat=batch["later"] > 1)
    groups = {f"group_{i}": each.astype(np.int64) for i, each in enumerate(rows.groups.T)}
    return {"id": rows.ids, "slot": slots, "at": rows.times, "offset": rows.offsets, **groups}


def _is_held(shipped: tuple[SeriesReader, LabelTable], batch: Batch) -> dict[str, np.ndarray]:
    read = _read(shipped[0], batch)
    return {"held": (shipped[1].cells_at(read["id"], read["slot"]) >= 0) & ~np.isnan(read["at"])}


def _as_reading(rows: pa.Table, reader: SeriesReader) -> SeriesRows:
    groups = np.empty((len(rows), len(reader.groupings)), np.uint32)
    for i in range(len(reader.groupings)):
        groups[:, i] = rows[f"group_{i}"].to_numpy()
    return SeriesRows(rows["id"].to_numpy(), groups, doubles(rows["at"]), doubles(rows["offset"]))


def _cells(rows: pa.Table, reader: SeriesReader) -> LabelTable:
    rows = rows.filter(rows["at"].is_valid())
    return reader.table(_as_reading(rows, reader), rows["slot"].to_numpy(), doubles(rows["label"]))


def _answered(rows: pa.Table, job: _Job) -> dict[str, Any]:
    """The rows that ask, with their columns. The other rows are their series' history."""
    config, steps = job.config, job.config.reader.steps
    history = rows.drop_columns("row").filter(rows["row"].is_null())
    asking = rows.filter(rows["row"].is_valid())
    read, elapsed = _as_reading(asking, config.reader), doubles(asking["elapsed"])
    own = steps.of(read.times)
    most: np.ndarray | None
    if np.isnan(elapsed).all():
        leads, most = drawn_leads(read.ids, own, config, job.seed)
        origins = own - leads
    else:
        origins, most = np.minimum(steps.of(read.times - elapsed - steps.length), own - 1), None
    source = SeriesColumns(config, _cells(history, config.reader), job.kin, job.prior)
    columns = zip(source.names, source.of(read, origins, most), strict=True)
    return {"row": asking["row"], **dict(columns)}
