"""The table's labels and rows, summed up by Spark for each period."""

from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.columns import bound_names
from cqrspark.data.columns import Columns
from cqrspark.data.quoting import column
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.nightly_state import PeriodLabels
from cqrspark.settings import Settings
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import aggregate, collect, run
from cqrspark.spark.checksum import RowChecksum
from cqrspark.spark.deferred import together
from cqrspark.spark.expressions import finite
from cqrspark.workflows.nightly.clock import NightClock
from cqrspark.workflows.nightly.feed import QUANTILES
from cqrspark.workflows.nightly.plan import identity_cols
from cqrspark.workflows.nightly.tables import NightTables
from cqrspark.workflows.score.dataframe import transform

# Fewer labels than this may all be equal by chance.
_FEWEST_CONSTANT = 20
# Distances are counted in bins, so that no order of the rows changes their quantiles. So many bins
# make a doubling, and the first ends at the least distance that matters.
_BINS_PER_DOUBLING, _LEAST_DISTANCE = 4, 0.125


async def labels_by_period(
    rows: DataFrame, settings: Settings, clock: NightClock, most: int
) -> dict[float, PeriodLabels]:
    """The labels of the `most` latest periods that have rows, by the periods' starts.

    It reads only the time, the label and any keys.
    """
    columns, time, label = Columns(rows), F.col("time"), F.col("label")
    given = columns.number(settings.label_col, "label_col")
    keys = [name for name in identity_cols(settings)[:-1] if name in columns]
    plain = rows.select(
        clock.times(rows).alias("time"),
        F.when(finite(given), given).alias("label"),
        (columns.key(keys, "key_cols") if keys else F.lit(0)).alias("key"),
    ).select(
        clock.period_of(time).alias("start"),
        F.when(label.isNotNull(), time).alias("time"),
        F.when(label.isNotNull(), F.xxhash64(label, time, "key")).alias("hash"),
        label,
    )
    figures = plain.groupBy("start").agg(
        *RowChecksum.columns(),
        F.count("*").alias("all_rows"),
        F.count_if(F.col("label") != 0).alias("nonzero"),
        (F.min("label") == F.max("label")).alias("is_constant"),
        F.max("time").alias("latest"),
        F.round(F.avg(F.when(F.col("label") != 0, F.log(F.abs("label")))), 3).alias("log_size"),
    )
    found = {}
    for row in (await collect(figures.orderBy(F.desc("start")).limit(most))).to_pylist():
        is_constant = row["is_constant"] and row["rows"] >= _FEWEST_CONSTANT
        counts = row["all_rows"], row["rows"], 0 if is_constant else row["nonzero"]
        checksum = int(row["checksum"]) + row["rows"]
        found[row["start"]] = PeriodLabels(*counts, checksum, row["latest"], row["log_size"])
    return found


async def distances_by_period(
    rows: DataFrame, model: ModelContents, clock: NightClock
) -> dict[float, tuple[float, ...]]:
    """The `feed.QUANTILES` of the distance from a label to the middle of the model's interval.

    The unit is half the interval's width. Zeros are left out, since in slow sales most labels are
    0 whatever the unit. The rows are scored afresh, so that mended features count.
    """
    settings, spark = model.settings, rows.sparkSession
    label = Columns(rows).number(settings.label_col, "label_col")
    rows = rows.where(finite(label) & (label != 0))
    scored = transform(rows, model, lambda _: shipping.shipped(spark, model))
    lower, upper = map(column, bound_names(settings.coverage[-1], settings.output_prefix))
    has_width = finite(lower) & finite(upper) & (upper > lower)
    distance = F.greatest(
        F.abs(2 * label - lower - upper) / (upper - lower), F.lit(_LEAST_DISTANCE)
    )
    place = F.when(has_width, F.floor(_BINS_PER_DOUBLING * F.log2(distance))).alias("bin")
    counted = scored.groupBy(clock.period_of(clock.times(rows)).alias("start"), place).count()
    table = (await collect(counted)).to_pandas().dropna().sort_values("bin")
    found = {}
    for start, own in table.groupby("start"):
        reached = own["count"].cumsum().to_numpy() / own["count"].sum()
        bins = own["bin"].to_numpy()[np.searchsorted(reached, QUANTILES)]
        found[float(start)] = tuple(np.round(2 ** (bins / _BINS_PER_DOUBLING), 3).tolist())
    return found


class RowsAhead(NamedTuple):
    """The rows that a night is to score.

    Attributes:
        by_period: Their number in each period, by its start.
        ends: The least and the greatest value in their time column, as text.
        untimed: How many of the table's rows no night can score, since they have no time.
    """

    by_period: dict[float, int]
    ends: tuple[str | None, ...]
    untimed: int

    @property
    def rows(self) -> int:
        """How many they are."""
        return sum(self.by_period.values())

    @classmethod
    def of(cls, tables: NightTables) -> "RowsAhead":
        """Count them, with one query."""
        table, clock = tables.to_score.frame, tables.clock
        rows, value = tables.ahead(table), column(clock.column.name)
        is_plain = clock.condition(table, tables.as_of, tables.as_of) is not None
        untimed = table.where((value if is_plain else clock.times(table)).isNull())
        asked = together(
            collect(rows.groupBy(clock.period_of(clock.times(rows)).alias("start")).count()),
            None
            if is_plain
            else aggregate(rows, *(f(value).cast("string") for f in (F.min, F.max))),
            aggregate(untimed, F.count("*")),
        )
        counts, ends, (missing,) = run(asked)
        by_period = {row["start"]: row["count"] for row in counts.to_pylist()}
        return cls(by_period, tuple(ends or ()), missing)
