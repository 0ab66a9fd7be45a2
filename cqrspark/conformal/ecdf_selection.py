"""Exact weighted order statistics of a DataFrame, as `WeightedEcdf`, in two passes.

1. Sum the weights in *buckets* of neighbouring values. The driver then knows the weight below each
   bucket, and which buckets hold a step.
2. Sort only those buckets, each on an executor, and keep the steps.

Weights are summed as whole numbers, so no order of the rows changes a sum. The buckets come from a
sample, and affect only how much is sorted.
"""

import math

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cqrspark.conformal.ecdf import EcdfGrid, WeightedEcdf
from cqrspark.data.kind import doubles
from cqrspark.errors import SourceChangedError
from cqrspark.spark.aggregates import collect
from cqrspark.spark.selection.groups import as_frame, group_places

# The sample only places and scales the buckets, so a small one will do.
_SAMPLE_ROWS = 500
# The largest group has about so many rows in a bucket, which are quick to sort.
_BUCKET_ROWS = 2000
# The driver collects a row for each bucket. These bound them for one group, and for all together.
_MOST_BUCKETS, _MOST_CELLS = 50_000, 2_000_000


async def select_ecdf(
    frame: DataFrame,
    column: str,
    level: float | None,
    sizes: np.ndarray,
    groups: tuple[str, pa.Array] | None = None,
    heaviest: float | None = None,
) -> WeightedEcdf:
    """The weighted distribution function of a column, with a cell for each group.

    Args:
        level: As for `EcdfGrid`.
        sizes: The number of rows in each group, or in the whole frame if there are no groups.
        groups: The name of the groups' column, and its values in the order of `sizes`.
        heaviest: The greatest value of the column `weight`, or None if the rows have no weights.
    """
    grid, weight, exponent = EcdfGrid.of(level, len(sizes)), F.lit(1).cast("long"), 0
    if heaviest:
        exponent = min(62 - int(sizes.sum()).bit_length() - math.frexp(heaviest)[1], 1000)
        weight = F.greatest((F.col("weight") * 2.0**exponent).cast("long"), weight)
    count = min(sizes.max() // _BUCKET_ROWS, _MOST_BUCKETS, _MOST_CELLS // len(sizes))
    keys = ["group", "bucket"] if groups else ["bucket"]
    rows = frame.select(
        *([F.col(groups[0]).alias("group")] if groups else []),
        (await _bucket(frame, column, int(count))).alias("bucket"),
        F.col(column).alias("value"),
        weight.alias("own"),
    )

    summed = rows.groupBy(*keys).agg(
        F.sum("own").alias("own"), F.count("*").alias("rows"), F.min("value").alias("least")
    )
    table = await collect(summed)
    cells = _cells(table, groups)
    if (np.bincount(cells, table["rows"].to_numpy(), len(sizes)) != sizes).any():
        raise SourceChangedError
    order = np.lexsort([table["bucket"].to_numpy(), cells])
    table, cells, own = table.take(order), cells[order], table["own"].to_numpy()[order]
    ends = np.append(0, np.cumsum(own))
    starts = ends[np.searchsorted(cells, np.arange(len(sizes) + 1))]
    before, total = ends[:-1] - starts[cells], np.diff(starts)[cells].astype(float)
    size = sizes[cells].astype(float)
    state = {key: table[key] for key in keys} | {"before": before, "total": total, "size": size}
    wanted = grid.keeps(before.astype(float), (before + own).astype(float), total, size)
    buckets = as_frame(frame.sparkSession, pa.table(state).filter(pa.array(wanted)))

    # A comparison spares most rows the join.
    rows = rows.where(F.col("value") >= float(table["least"].to_numpy()[wanted].min()))
    values = (
        rows.join(F.broadcast(buckets), keys)
        .groupBy(*state, "value")
        .agg(F.sum("own").alias("own"))
    )
    reached = F.col("before") + F.sum("own").over(Window.partitionBy(*keys).orderBy("value"))
    values = values.withColumn("reached", reached).withColumn("below", F.expr("reached - own"))
    numbers = [F.col(name).cast("double") for name in ("below", "reached", "total", "size")]
    kept = values.where(grid.keeps(numbers[0], numbers[1], numbers[2], numbers[3], F))
    found = await collect(kept.select(*keys, "value", *numbers[:2]))
    cells, scores = _cells(found, groups), found["value"].to_numpy()
    order = np.lexsort([scores, cells])
    weights = (np.ldexp(each.to_numpy()[order], -exponent) for each in found.columns[-2:])
    if len(np.unique(cells)) < len(sizes):
        raise SourceChangedError
    return WeightedEcdf.of_sorted(cells[order], scores[order] + 0.0, *weights)


async def _bucket(frame: DataFrame, column: str, count: int) -> Column:
    """Each row's bucket, of about `count`. Even as rounded, it never falls as the value rises."""
    sample = np.empty(0)
    if count:
        sample = doubles((await collect(frame.select(column).limit(_SAMPLE_ROWS)))[column])
    distinct = np.unique(sample[np.isfinite(sample)])
    low, centre, high = np.quantile(distinct, [0.1, 0.5, 0.9]) if len(distinct) else (0, 0, 0)
    distance = (F.col(column) - float(centre)) / (float(high - low) / 2 or 1.0)
    share = F.when(distance > 0, 2 - 1 / (1 + distance)).otherwise(1 / (1 - distance))
    return (share * (count / 2)).cast("int")


def _cells(table: pa.Table, groups: tuple[str, pa.Array] | None) -> np.ndarray:
    return group_places(table, groups[1]) if groups else np.zeros(len(table), np.int64)
