"""Working on a sample in one Spark task, so that no training row reaches the driver."""

import pyarrow as pa
from pyspark.sql import functions as F

from cqrspark.data.kinds import width_of
from cqrspark.fitting.training_table import Backtest, Prepared, extras_in, prepare
from cqrspark.settings import Settings
from cqrspark.spark.checksum import Part
from cqrspark.spark.one_task import in_one_task
from cqrspark.workflows.rows.labelled import LabelledRows

_ROWS, _CELLS = 200_000, 10_000_000


def sample_rows(rows: LabelledRows) -> int:
    return min(_ROWS, _CELLS // width_of(*rows.features))


def prepare_in_task(
    part: Part, rows: LabelledRows, settings: Settings, backtest: Backtest | None
) -> Prepared:
    features, time_zone, total = rows.features, rows.time_zone, part.tally.rows
    draw = F.xxhash64("hash", "position").alias("draw")
    sample = part.frame.select(*rows.inputs(features), "label", *extras_in(part.frame), draw)

    def work(table: pa.Table) -> Prepared:
        table = table.sort_by("draw")
        return prepare(table, features, time_zone, settings, 1, total / len(table), backtest)[0]

    return in_one_task(sample.orderBy("draw").limit(sample_rows(rows)), work)
