"""`as_of` and the horizon, on every kind of time column."""

import datetime as dt

import pytest
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.workflows.nightly.clock import NightClock

DAY = "date_add(DATE '2024-03-28', CAST(id AS int))"
HOUR = "TIMESTAMP '2024-03-30 00:00:00 Europe/Berlin' + make_interval(0, 0, 0, 0, CAST(id AS int))"
MONTH = "add_months(DATE '2023-11-01', CAST(id AS int))"


@pytest.mark.core
@pytest.mark.parametrize(
    ("time", "spelling", "horizon", "as_of", "scored", "written"),
    [
        (DAY, None, "2 days", dt.date(2024, 3, 31), (3, 4), "2024-03-31"),
        (f"string({DAY})", None, None, "2024-03-31", (3, 3), "2024-03-31"),
        (f"int(date_format({DAY}, 'yyyyMMdd'))", "day_format", 2, 20240331, (3, 4), "2024-03-31"),
        (MONTH, None, "1 month", "2024-02-01", (3, 3), "2024-02-01"),
        (f"date_format({MONTH}, 'yyyy-MM')", "month_format", 2, "2024-02", (3, 4), "2024-02-01"),
        # Summer time begins on this day, which has 23 hours. The session's zone is UTC.
        (HOUR, None, "1 day", "2024-03-31", (24, 46), "2024-03-30 23:00:00"),
        (HOUR, None, "2 hours", "2024-03-30T05:00Z", (6, 7), "2024-03-30 05:00:00"),
        (f"to_timestamp_ntz({DAY})", None, "1 day", "2024-03-31", (3, 3), "2024-03-30 23:00:00"),
        ("id - 10", None, 3, "-2", (8, 10), "-2"),
        ("id / 4", None, 0.5, 1.25, (5, 6), "1.25"),
    ],
)
def test_the_rows_of_a_night(spark, time, spelling, horizon, as_of, scored, written):
    rows = spark.range(60, numPartitions=1).selectExpr("id", f"{time} AS `the.time`")
    column = Columns(rows).time_column("the.time", spelling, "Europe/Berlin")
    clock = NightClock.of(rows, column, horizon, None)
    start = clock.read(as_of)
    tonight = rows.where(clock.between(rows, start, clock.end_of(start)))
    tonight = tonight.withColumn("as_of", F.expr(clock.literal(start)))
    figures = F.min("id"), F.max("id"), F.max("as_of").cast("string")
    found = tonight.agg(*figures, F.max(clock.times(tonight, "as_of"))).first()
    assert tuple(found) == (*scored, written, start)
