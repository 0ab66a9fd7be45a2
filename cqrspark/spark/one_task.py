"""Running a function on a small table in one Spark task, so that no row reaches the driver."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame

from cqrspark.errors import CqrSparkError, SourceChangedError

T = TypeVar("T")


def in_one_task(frame: DataFrame, work: Callable[[pa.Table], T]) -> T:
    """The table's rows come in no fixed order."""

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if not (received := list(batches)):
            return
        result: Any
        try:
            result = work(pa.Table.from_batches(received))
        except CqrSparkError as error:
            result = error
        yield pa.RecordBatch.from_pydict({"result": [pickle.dumps(result)]})

    for row in frame.repartition(1).mapInArrow(task, "result binary").collect():
        if isinstance(result := pickle.loads(row.result), CqrSparkError):
            raise result
        return result
    raise SourceChangedError
