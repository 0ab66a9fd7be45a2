"""Structs, durations, and numbers and dates in text, from Spark's side."""

import logging

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, DataError
from cqrspark.data.columns import Columns
from tests.tables import by_id, covered, frame

pytestmark = pytest.mark.core
OUTPUTS = ["prediction", "lower_90", "upper_90"]


def orders(spark, first, last):
    plain = spark.range(first, last, numPartitions=3).selectExpr(
        "id",
        *(f"int(pmod(xxhash64(id, {i}), 500)) {n}" for i, n in enumerate(["kg", "wait", "cc"])),
        "date_add(date'2024-01-01', int(id / 10)) day",
        f"randn({first}) noise",
    )
    return plain.selectExpr(
        "id",
        "named_struct('size', named_struct('kg', kg), 'tags', map(1, 2), 'ref', id) parcel",
        "make_dt_interval(0, 0, wait) wait",
        "concat(cc, ' CC') engine",
        "string(day) day",
        "(kg + wait + cc) / 50 + 5 * int(weekday(day) > 4) + noise label",
    )


@pytest.fixture(scope="module")
def fitted(spark):
    records = []
    handler, log = logging.Handler(), logging.getLogger("cqrspark")
    handler.emit = lambda record: records.append(record.getMessage())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(log, "handlers", [handler])
        level = log.level
        log.setLevel(logging.INFO)
        estimator = ConformalQuantileRegressor(time_col="day", exclude_cols=["id", "parcel.ref"])
        model, report = estimator.fit_and_evaluate(orders(spark, 0, 5000))
        log.setLevel(level)
    return model, report, "\n".join(records)


@pytest.mark.connect
def test_each_is_used_and_the_log_says_how(fitted):
    model, report, log = fitted
    assert model.feature_cols == ["day", "engine", "parcel", "wait"]
    assert model.facts["rows"]["held_out"] == 1000
    assert report.overall[0.9]["coverage"] > 0.85
    assert report.overall[0.9]["mean_width"] < 4
    assert (model.feature_importances["centre"] > 0.15).sum() == 4
    for line in (
        "Read as dates in text: day",
        "Read as numbers in text, beside 'cc': engine",
        "Read as numbers: parcel.size.kg",
        "Read as durations: wait",
        "Not a feature: 'parcel.tags' is map",
    ):
        assert line in log


@pytest.mark.connect
def test_pandas_and_real_types_give_the_same_intervals(spark, fitted):
    model, rows = fitted[0], orders(spark, 5000, 5050)
    expected = by_id(model.transform(rows).select("id", "label", *OUTPUTS))
    assert covered(expected) > 0.7
    typed = rows.withColumns(
        {"day": F.to_date("day"), "engine": F.expr("int(rtrim(' C', engine))")}
    )
    assert by_id(model.transform(typed).select(*expected.columns)).equals(expected)

    records = [row.asDict(recursive=True) for row in rows.orderBy("id").collect()]
    for table in (pd.DataFrame(records), pd.json_normalize(records)):
        np.testing.assert_array_equal(model.predict_pandas(table)[OUTPUTS], expected[OUTPUTS])


@pytest.mark.slow
def test_text_that_is_no_number_tonight_is_counted(spark, fitted, cli, tmp_path):
    model = fitted[0]
    rows = orders(spark, 5000, 5100).withColumn("engine", F.expr("if(id < 5007, 'tbd', engine)"))
    assert model.unreadable(rows) == {"engine": 7}
    assert "counts as missing: 7 in 'engine'" in str(model.evaluate(rows))
    model.save(tmp_path / "model")
    rows.write.parquet(str(tmp_path / "in"))
    paths = {name: tmp_path / name for name in ("model", "output")}
    code, _, said = cli("score", input=tmp_path / "in", **paths)
    assert code == 0
    assert "counts as missing: 7 in 'engine'" in said


def test_a_struct_that_lost_its_field_is_refused(spark, fitted):
    rows = orders(spark, 0, 1).withColumn("parcel", F.expr("named_struct('kg', 1)"))
    with pytest.raises(DataError, match=r"no column 'parcel\.size\.kg'"):
        fitted[0].transform(rows)


def test_a_time_col_of_text(spark):
    texts = ["2024-07-01 12:00", "2024-07-01T10:00:00Z", " 2024-07-01T05:00-05:00", "2024-07-01"]
    rows = frame(spark, {"id": range(6), "t": [*texts, "2024-02-30", None], "label": [1.0] * 6})
    seconds = by_id(rows.select("id", Columns(rows).time("t", "Europe/Oslo").alias("t")))["t"]
    noon = pd.Timestamp("2024-07-01 12:00").timestamp()
    np.testing.assert_array_equal(seconds, [noon] * 3 + [noon - 12 * 3600, np.nan, np.nan])
    with pytest.raises(DataError, match=r"\(time_col\).* holds '2024-02-30'"):
        ConformalQuantileRegressor(time_col="t").fit(rows)
