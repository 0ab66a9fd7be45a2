"""Asking Spark once for many numbers. `deferred.py` shows how the requests come together.

Aggregates of one frame share one scan. Other requests become branches of a union, which Spark
plans once and runs side by side.
"""

from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.spark import compat
from cqrspark.spark.deferred import Request

T = TypeVar("T")


@dataclass(eq=False)
class _Query(Request):
    frame: DataFrame
    aggregates: Sequence[Column] = ()  # Without any, the frame's own rows are wanted.


async def collect(frame: DataFrame) -> pa.Table:
    """The rows of a frame that is small enough for the driver, in no fixed order."""
    return await _Query(frame)


async def aggregate(frame: DataFrame, *aggregates: Column) -> list[Any]:
    """The value of each aggregate over the whole frame, as a Python value."""
    return await _Query(frame, aggregates)


def run(work: Awaitable[T]) -> T:
    """Carry out an `async` function, with one query each time that it waits."""
    steps = work.__await__()
    try:
        while True:
            try:
                waiting = next(steps)
            except StopIteration as end:
                return end.value
            _answer(list(dict.fromkeys(waiting)))
    finally:
        steps.close()


def _answer(queries: list[_Query]) -> None:
    """Set the `answer` of every query, with one query to Spark."""
    tables = [query for query in queries if not query.aggregates]
    by_frame: dict[int, list[_Query]] = {}
    for query in (query for query in queries if query.aggregates):
        by_frame.setdefault(id(query.frame), []).append(query)
    frames = [query.frame for query in tables]
    for sharing in by_frame.values():
        columns = chain.from_iterable(query.aggregates for query in sharing)
        frames.append(sharing[0].frame.agg(*(c.alias(f"value_{i}") for i, c in enumerate(columns))))

    found = iter(_collect_all(frames))
    for query in tables:
        query.answer = next(found)
    for sharing in by_frame.values():
        values = (column[0].as_py() for column in next(found).columns)
        for query in sharing:
            query.answer = [next(values) for _ in query.aggregates]


def _collect_all(frames: list[DataFrame]) -> list[pa.Table]:
    if len(frames) == 1:
        return [compat.collect_arrow(frames[0])]
    # Each frame's row is a list of one struct, in a column of its own. The other frames' rows have
    # a null there, which takes no room for the struct's fields.
    packed = [
        frame.select(F.array(F.struct("*")).alias(f"rows_{i}")) for i, frame in enumerate(frames)
    ]
    union = reduce(lambda first, second: first.unionByName(second, True), packed)
    tables = []
    for column in compat.collect_arrow(union).columns:
        rows = pa.table({"row": pc.list_flatten(column)}).flatten()
        tables.append(rows.rename_columns([field.name for field in column.type.value_type]))
    return tables
