"""Taking a batch's labels into the series. Spark sorts each by time, and a task walks along it."""

import pickle
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.batch import Batch
from cqrspark.data.schema import Schema
from cqrspark.saved.format_2_series.follower import Follower
from cqrspark.saved.format_2_series.kernel import StepSums
from cqrspark.saved.format_2_series.table import SeriesTable
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import collect
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import opaque_test
from cqrspark.spark.udf import batch_column
from cqrspark.transforms.series.in_spark import whole_series
from cqrspark.transforms.series.labels import changes


def not_counted(frame: DataFrame, schema: Schema, table: SeriesTable) -> DataFrame:
    """The rows that their series have not taken in yet."""
    spark, inputs = frame.sparkSession, schema.batch(F.col, table.inputs)
    handle = shipping.shipped(spark, table)
    counted = batch_column(spark, _counted, handle, inputs, {"counted": "boolean"})
    return frame.where(opaque_test(~counted["counted"]))


async def updated_series(
    part: Part, schema: Schema, table: SeriesTable, coverage: float
) -> SeriesTable:
    """The table once it has taken in these rows, which it has `not_counted`."""
    walked = _walked(part.frame, schema, table)
    found, seen = await together(collect(walked), RowChecksum.of(part.frame))
    part.confirm(seen)
    if not len(found):
        return table
    ends = [*map(np.concatenate, zip(*map(pickle.loads, found["ends"].to_pylist()), strict=True))]
    others = table.ids[~np.isin(table.ids, ends[0])]
    every = map(np.concatenate, zip(ends, (others, *table.states(others)), strict=True))
    return SeriesTable.of(table.follower, [*every], coverage)


def _walked(frame: DataFrame, schema: Schema, table: SeriesTable) -> DataFrame:
    """Rows of `ends`, each with many series' ids, last states and bits of `seen`."""
    spark, inputs = frame.sparkSession, schema.batch(F.col, table.inputs, "label")
    outputs = {"id": "long", "at": "double", "value": "double"}
    read = batch_column(spark, _read, shipping.shipped(spark, table.follower), inputs, outputs)
    narrow = frame.select(read.alias("read")).select("read.*")
    handle = shipping.shipped(spark, table)

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for rows in whole_series(batches):
            if len(rows := rows.filter(rows["at"].is_valid())):
                yield pa.RecordBatch.from_pydict({"ends": [_walk(rows, handle.value)]})

    ordered = narrow.repartition("id").sortWithinPartitions("id", "at", "value")
    return ordered.mapInArrow(task, "ends binary")


def _walk(rows: pa.Table, table: SeriesTable) -> bytes:
    ids, at, values = (rows[name].to_numpy() for name in ("id", "at", "value"))
    memory, starts = table.follower.memory, changes(ids)
    cells = StepSums.of(np.cumsum(starts) - 1, memory.steps(at), at, values)
    return pickle.dumps((ids[starts], *memory.walk(cells, *table.states(ids[starts]))))


def _read(follower: Follower, batch: Batch) -> dict[str, np.ndarray]:
    reading = follower.read(batch.features)
    values = follower.values(reading, batch.labels)
    return {"id": reading.ids, "at": np.ascontiguousarray(reading.times), "value": values}


def _counted(table: SeriesTable, batch: Batch) -> dict[str, np.ndarray]:
    return {"counted": table.has_counted(table.follower.read(batch.features))}
