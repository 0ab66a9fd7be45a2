"""Times that are spelt in digits, or as months, weeks and quarters."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.time.formats import FORMATS
from cqrspark.data.time.iso import foreign_offsets
from cqrspark.diagnostics.time.reading import format_of
from tests.tables import by_id, frame

# For each format: texts, and the times that they stand for.
SPELLINGS = {
    "day_format": {"20240229": "2024-02-29", "2024/03/01": "2024-03-01", "20230229": None},
    "month_format": {"201812": "2018-12-01", "2024-03": "2024-03-01", "2024-13": None},
    "week_format": {
        "2024-W09": "2024-02-26",
        "202053": "2020-12-28",
        "2021W01": "2021-01-04",
        "2025-W01": "2024-12-30",
        "1960-W01": "1960-01-04",
        "2024-02-28": "2024-02-28",
        "2024-W54": None,
    },
    "quarter_format": {"2024 Q1": "2024-01-01", "Q4 2023": "2023-10-01", "2024Q5": None},
    "hour_format": {"2024123123": "2024-12-31 23:00", "2024123124": None},
    "second_format": {"20141013T101530": "2014-10-13 10:15:30", "x": None},
}


def seconds(times):
    return [np.nan if time is None else pd.Timestamp(time).timestamp() for time in times]


@pytest.mark.core
@pytest.mark.connect
def test_spark_and_arrow_read_the_times_that_the_calendar_gives(spark):
    pairs = [(name, *pair) for name, each in SPELLINGS.items() for pair in each.items()]
    names, texts, times = zip(*pairs, strict=True)
    rows = frame(spark, {"id": range(len(pairs)), "t": texts}, 1)
    read = (Columns(rows).time("t", "UTC", name).alias(name) for name in SPELLINGS)
    found = by_id(rows.select(F.col("id"), *read))
    np.testing.assert_array_equal([found[name][i] for i, name in enumerate(names)], seconds(times))
    for name, each in SPELLINGS.items():
        in_arrow = FORMATS[name].seconds(pa.array([*each]))
        np.testing.assert_array_equal(in_arrow, seconds(each.values()))


def spelt(pattern, step, periods=40):
    return [*pd.date_range("2023-11-06", periods=periods, freq=step).strftime(pattern).unique()]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (spelt("%Y%m%d", "D"), "day_format"),
        ([*spelt("%Y%m%d", "D"), 0, 99991231], "day_format"),
        (spelt("%Y%m", "30D"), "month_format"),
        (spelt("%G%V", "7D"), "week_format"),
        (spelt("%Y%m%d%H", "60min"), "hour_format"),
        (range(400), None),
        (range(1990, 2025), None),
        (range(20240101, 20240201), None),
        (range(200001, 200090), None),
        (range(1_700_000_000, 1_703_000_000, 3600), None),
        (range(2_020_010_100, 2_020_110_100, 60), None),
    ],
)
def test_numbers_are_times_only_if_they_skip_as_the_calendar_does(values, expected):
    assert format_of(pa.array([*map(str, values)]), is_number=True) == expected


def test_iso_text_needs_no_format():
    assert format_of(pa.array(spelt("%Y-%m-%d", "D")), is_number=False) is None


@pytest.mark.parametrize(
    ("name", "count", "length"),
    [
        ("day_format", 14, "14 days"),
        ("month_format", 3, "3 months"),
        ("month_format", 100, "1 year"),
        ("week_format", 2, "14 days"),
        ("quarter_format", 2, "6 months"),
    ],
)
def test_a_numeric_horizon_counts_the_last_digits(name, count, length):
    assert FORMATS[name].horizon(count) == length


def test_only_a_local_time_of_another_zone_is_foreign():
    local = ["2024-01-05T08:00:00+01:00", "2024-07-05 08:00+0200"]
    texts = pa.array([*local, "2024-01-05T08:00:00Z", "2024-01-05 08:00+00:00", "2024-01-05"])
    assert foreign_offsets(texts, "UTC").to_pylist() == local
    assert not len(foreign_offsets(texts, "Europe/Berlin"))
