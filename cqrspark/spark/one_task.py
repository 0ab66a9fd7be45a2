"""Running a function on a small table in one Spark task, so that no row reaches the driver."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame

from cqrspark.errors import CqrSparkError, SourceChangedError
from cqrspark.spark.aggregates import collect

T = TypeVar("T")

# One task learns from at most this much. It is enough for any choice, and is a small part of the
# task's memory.
_SAMPLE_ROWS, _SAMPLE_CELLS = 200_000, 10_000_000


def task_sample_rows(columns: int) -> int:
    """The most rows of so many columns that one task should hold."""
    return min(_SAMPLE_ROWS, _SAMPLE_CELLS // columns)


async def in_one_task(frame: DataFrame, work: Callable[[pa.Table], T]) -> T:
    """Run `work` in one task on the frame's rows, in no fixed order, and return its result.

    A `CqrSparkError` from `work` is raised again on the driver. The caller has to know that there
    are rows, since an empty frame raises `SourceChangedError`.
    """

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if not (received := list(batches)):
            return
        result: Any
        try:
            result = work(pa.Table.from_batches(received))
        except CqrSparkError as error:
            result = error
        yield pa.RecordBatch.from_pydict({"result": [pickle.dumps(result)]})

    results = await collect(frame.repartition(1).mapInArrow(task, "result binary"))
    if not len(results):
        raise SourceChangedError
    if isinstance(result := pickle.loads(results["result"][0].as_py()), CqrSparkError):
        raise result
    return result
