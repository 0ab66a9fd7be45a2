"""Bringing the capped training rows to the driver, through Arrow."""

import os

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from cqrspark.data.kinds import width_of
from cqrspark.fitting.training_table import extras_in
from cqrspark.settings import Settings
from cqrspark.spark import compat
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.transforms.series.baseline import SERIES_COLUMNS
from cqrspark.workflows.rows.labelled import LabelledRows

_DEFAULT_CAP = 1_000_000
# For the encoded rows. It is fixed so that the split does not depend on the machine.
_MEMORY_BUDGET = 800_000_000


def row_cap(rows: LabelledRows, settings: Settings) -> int:
    if settings.max_train_rows:
        return settings.max_train_rows
    spark = rows.usable.sparkSession
    row_bytes = 32 + 8 * (width_of(*rows.features) + SERIES_COLUMNS * bool(settings.series_cols))
    if texts := rows.inputs([feature for feature in rows.features if feature.kind == "text"]):
        lengths = (F.sum(F.octet_length(name)) / F.count("*") for name in texts)
        row_bytes += sum(int(mean or 0) for mean in rows.usable.agg(*lengths).collect()[0])
    budget = min(_MEMORY_BUDGET, int(0.8 * (compat.result_limit(spark) or 2 * _MEMORY_BUDGET)))
    return min(_DEFAULT_CAP, budget // row_bytes)


def collect(part: Part, rows: LabelledRows) -> pa.Table:
    """The part's rows, in an order that does not depend on its partitions."""
    names = [*rows.inputs(rows.features), "label", *extras_in(part.frame), "hash", "position"]
    table = compat.collect_arrow(part.frame.select(*names))
    part.confirm(RowChecksum.of_arrow(table))
    return table.take(np.lexsort([table["hash"].to_numpy(), table["position"].to_numpy()]))


def driver_threads() -> int:
    if os.environ.get("OMP_NUM_THREADS", "").isdigit():
        return max(1, int(os.environ["OMP_NUM_THREADS"]))
    from joblib import cpu_count  # unlike os.cpu_count, it knows a container's limit

    return min(cpu_count(), 16)
