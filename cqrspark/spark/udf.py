"""A function of Arrow batches as a Spark column."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cqrspark.data.batch import Batch
from cqrspark.spark import compat, worker_tuning

BatchFunction = Callable[[Any, Batch], Mapping[str, np.ndarray]]
_TYPES = {t.typeName(): t() for t in (T.BooleanType, T.ByteType, T.LongType, T.DoubleType)}


def batch_column(
    spark: SparkSession,
    function: BatchFunction,
    handle: Any,
    inputs: Batch,
    outputs: dict[str, str],
) -> Column:
    """A struct column that a function computes, one batch of rows at a time.

    The UDF is left deterministic, so that Spark evaluates it once for all its fields and still
    pushes filters on other columns down to the source.

    Args:
        function: Takes the shipped value and a batch of Arrow arrays. It returns an array of
            (rows,) for each output, in which NaN becomes null.
        handle: The value, as `shipping.shipped` returns it.
        inputs: Spark's columns, under the names that the function's batch is to have.
        outputs: The struct's fields, each with its type: boolean, byte, long or double.
    """
    names, layout, run = list(outputs), inputs.without_columns(), worker_tuning.batch_runner()

    def apply(columns: Sequence[pa.Array]) -> dict[str, np.ndarray]:
        results = run(lambda: function(handle.value, layout.with_columns(columns)))
        return {name: results[name] for name in names}

    def over_pandas(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            columns = batch if isinstance(batch, tuple) else (batch,)
            yield pd.DataFrame(apply([pa.Array.from_pandas(each) for each in columns]))

    def over_arrow(batches: Iterator[tuple[pa.Array, ...]]) -> Iterator[pa.Array]:
        for batch in batches:
            results = apply(batch if isinstance(batch, tuple) else [batch])
            fields = [pa.array(result, from_pandas=True) for result in results.values()]
            yield pa.StructArray.from_arrays(fields, names)

    # Under Connect, a schema in text would cost a call to the server, which a pipeline refuses.
    schema = T.StructType([T.StructField(name, _TYPES[kind]) for name, kind in outputs.items()])
    # An Arrow UDF skips two conversions, to and from pandas.
    if compat.has_arrow_udf(spark):
        return F.arrow_udf(over_arrow, schema)(*inputs.columns())  # type: ignore[call-overload]
    return F.pandas_udf(over_pandas, schema)(*inputs.columns())  # type: ignore[call-overload]
