"""Bringing the capped training rows to the driver, through Arrow."""

import os
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from cqrspark.engine import runtime
from cqrspark.engine.encoding import Feature
from cqrspark.engine.rows import CHECKSUM_MODULUS, LabelledRows, Tally
from cqrspark.engine.split import Part
from cqrspark.settings import Settings

_DEFAULT_CAP = 1_000_000
# For the encoded rows. It is fixed so that the split does not depend on the machine.
_MEMORY_BUDGET = 800_000_000
_TEXT_BYTES = 32


def row_cap(spark: SparkSession, settings: Settings, features: Sequence[Feature]) -> int:
    if settings.max_train_rows:
        return settings.max_train_rows
    row_bytes = 32 + sum(_TEXT_BYTES if f.kind == "text" else 8 * f.width for f in features)
    budget = min(_MEMORY_BUDGET, int(0.8 * (runtime.result_limit(spark) or 2 * _MEMORY_BUDGET)))
    return min(_DEFAULT_CAP, budget // row_bytes)


def collect(part: Part, rows: LabelledRows) -> pa.Table:
    """The part's rows, in an order that does not depend on its partitions."""
    keys = ["key"] if "key" in part.frame.columns else []
    names = [*rows.inputs(rows.features), "label", *keys, "hash", "position"]
    table = runtime.collect_arrow(part.frame.select(*names))
    part.confirm(tally_of(table))
    return table.take(np.lexsort([table["hash"].to_numpy(), table["position"].to_numpy()]))


def tally_of(table: pa.Table) -> Tally:
    return Tally(len(table), int((table["hash"].to_numpy() % CHECKSUM_MODULUS).sum()))


def driver_threads() -> int:
    if os.environ.get("OMP_NUM_THREADS", "").isdigit():
        return max(1, int(os.environ["OMP_NUM_THREADS"]))
    from joblib import cpu_count  # unlike os.cpu_count, it knows a container's limit

    return min(cpu_count(), 16)
