"""Columns of a pandas frame that Spark never hands over, and zones that only Java knows."""

from datetime import datetime, timezone

import pandas as pd
import pyarrow as pa
import pytest

from cqrspark.data.time.kinds import pandas_zone
from cqrspark.data.time.short_zones import SHORT_ZONES
from tests.tables import shops_pandas


@pytest.mark.parametrize("form", ["dictionary", "string_view"])
def test_arrow_texts_score_as_plain_ones(model, form):
    rows = shops_pandas(20).assign(city=lambda rows: rows["city"].where(rows["id"] != 3, None))
    cities = [*rows["city"]]
    texts = pa.array(cities).dictionary_encode() if form == "dictionary" else pa.array(cities, form)
    other = rows.assign(city=pd.arrays.ArrowExtensionArray(texts))
    pd.testing.assert_frame_equal(model.predict_pandas(other), model.predict_pandas(rows))


def test_short_zones_are_read_as_spark_reads_them(spark):
    moments = [datetime(2024, month, 15, 12, tzinfo=timezone.utc) for month in (1, 7)]
    pairs = [(zone, int(at.timestamp())) for zone in SHORT_ZONES for at in moments]
    local = "unix_seconds(from_utc_timestamp(timestamp_seconds(at), zone)) - at"
    rows = spark.createDataFrame(pairs, "zone string, at long").selectExpr("*", local)
    for zone, at, offset in rows.collect():
        own = pd.Timestamp(at, unit="s", tz="UTC").tz_convert(pandas_zone(zone))
        assert own.utcoffset().total_seconds() == offset, zone
