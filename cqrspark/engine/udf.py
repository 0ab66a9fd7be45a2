"""A function of Arrow batches as a Spark column."""

import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any
from zipimport import zipimporter

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from cqrspark.engine import runtime

BatchFunction = Callable[[Any, list[pa.Array]], Sequence[np.ndarray]]


def batch_column(
    spark: SparkSession,
    function: BatchFunction,
    handle: Any,
    inputs: Sequence[Column],
    outputs: dict[str, str],
) -> Column:
    """A struct of `outputs` (name: SQL type) from `function(handle.value, batch of inputs)`.

    NaN in a result becomes null. The UDF is left deterministic, so that Spark evaluates it once
    for all its fields and still pushes filters on other columns down to the source.
    """
    names = list(outputs)

    def over_pandas(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            columns = batch if isinstance(batch, tuple) else (batch,)
            results = function(handle.value, [pa.Array.from_pandas(column) for column in columns])
            _settle_worker()
            yield pd.DataFrame(dict(zip(names, results, strict=True)))

    def over_arrow(batches: Iterator[tuple[pa.Array, ...]]) -> Iterator[pa.Array]:
        for batch in batches:
            results = function(handle.value, list(batch) if isinstance(batch, tuple) else [batch])
            _settle_worker()
            fields = [pa.array(result, from_pandas=True) for result in results]
            yield pa.StructArray.from_arrays(fields, names)

    schema = ", ".join(f"{name} {kind}" for name, kind in outputs.items())
    # From Spark 4.1 a batch can skip its two conversions to and from pandas.
    if hasattr(F, "arrow_udf") and runtime.version(spark) >= (4, 1):
        return F.arrow_udf(over_arrow, schema)(*inputs)  # type: ignore[call-overload]
    return F.pandas_udf(over_pandas, schema)(*inputs)  # type: ignore[call-overload]


@cache
def _settle_worker() -> None:
    """Runs once in each Python worker, after the batch that compiled the kernels."""
    # Once glibc has seen a block this large freed, it keeps a batch's arrays for the next batch.
    # Otherwise it returns them to the system, and every batch pays for a thousand page faults.
    np.empty(30 * 2**20, np.uint8)
    # Spark collects garbage after every task, and would walk all of Numba's objects each time.
    gc.freeze()
    # It also has every importer reread its archive, and pyspark.zip has one for each subpackage.
    # Python makes them again if they are needed.
    for path, importer in list(sys.path_importer_cache.items()):
        if isinstance(importer, zipimporter) and importer.prefix:
            del sys.path_importer_cache[path]
