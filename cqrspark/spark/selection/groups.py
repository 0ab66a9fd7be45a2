"""What the driver knows of each group, on its way to Spark and back."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cqrspark.errors import SourceChangedError
from cqrspark.spark import compat

# A table travels to Spark in arrays of this many rows. See `as_frame`.
_CELLS_PER_ARRAY = 10_000


def as_frame(spark: SparkSession, table: pa.Table) -> DataFrame:
    """A table of the driver's as a DataFrame with the same rows.

    Spark hashes a local table row by row while it plans, so the rows travel in a few arrays.
    """
    ends = pa.array([*range(0, len(table), _CELLS_PER_ARRAY), len(table)], pa.int32())
    arrays = [pa.ListArray.from_arrays(ends, column.combine_chunks()) for column in table.columns]
    packed = compat.from_arrow(spark, pa.table(arrays, table.column_names))
    return packed.select(F.inline(F.arrays_zip(*table.column_names)))


def group_places(table: pa.Table, groups: pa.Array) -> np.ndarray:
    """The position of each row's `group` in `groups`, as (rows,).

    A group that is not among them raises `SourceChangedError`.
    """
    found = pc.index_in(table["group"], value_set=groups.cast(table["group"].type))
    if found.null_count:
        raise SourceChangedError
    return found.to_numpy()
