from collections import Counter
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor
from cqrspark.errors import SourceChangedError
from cqrspark.settings import Settings
from cqrspark.spark import caching, compat, runtime
from cqrspark.spark.aggregates import run
from cqrspark.spark.checksum import RowChecksum
from cqrspark.workflows.rows.history import read_history
from cqrspark.workflows.splits import cutting
from cqrspark.workflows.splits.split import row_cap
from tests.tables import by_id, frame, shops, shops_pandas

pytestmark = pytest.mark.core


@contextmanager
def cut(table, cap=None, test_fraction=0.0, seed=0, **settings):
    settings = Settings(max_train_rows=cap, **settings)
    rows = run(read_history(table, settings))
    with caching.scope() as cache:
        most = row_cap(rows, settings) if cap else None
        yield run(cutting.cut_rows(rows, 0.8, test_fraction, most, seed, cache))


def parts_of(table, *arguments, **settings):
    with cut(table, *arguments, **settings) as parts:
        found = [parts.training, parts.calibration, parts.held_out]
        tables = [compat.collect_arrow(part.frame) for part in found]
    assert [RowChecksum.of_arrow(table) for table in tables] == [part.checksum for part in found]
    return [table.to_pandas() for table in tables]


def test_parts_are_disjoint_complete_and_of_exact_size(spark):
    table = spark.range(1000, numPartitions=4).selectExpr("id % 7 x", "id label")
    parts = parts_of(table, test_fraction=0.2)
    assert [len(part) for part in parts] == [640, 160, 200]
    assert sorted(pd.concat(parts)["label"]) == list(range(1000))
    assert set(parts_of(table, test_fraction=0.2, seed=1)[0]["label"]) != set(parts[0]["label"])
    assert [len(part) for part in parts_of(table, cap=50)] == [50, 950, 0]


@pytest.mark.connect
def test_partitioning_and_order_change_nothing(spark):
    rows = shops_pandas(400).drop(columns="id")
    rows = pd.concat([rows, rows[:100], rows[:10]])
    tables = [frame(spark, rows, 1), frame(spark, rows.sample(frac=1, random_state=1), 7)]
    first, second = (ConformalQuantileRegressor().fit(table) for table in tables)
    probe = shops(spark, 50, seed=1)
    pd.testing.assert_frame_equal(
        by_id(first.transform(probe)), by_id(second.transform(probe)), check_exact=True
    )


@pytest.mark.parametrize("broadcast_limit", [0, 1000])
@pytest.mark.usefixtures("compiled")
def test_identical_rows_are_assigned_independently(spark, monkeypatch, broadcast_limit):
    monkeypatch.setattr(cutting, "_MAX_BROADCAST_HASHES", broadcast_limit)
    monkeypatch.setattr(cutting, "_COPIES_PER_CHUNK", 1700)
    table = spark.range(200_000, numPartitions=5).selectExpr("id % 40 x", "id % 40 label")
    train, calibration, _ = (Counter(part["label"]) for part in parts_of(table))
    assert train + calibration == dict.fromkeys(range(40), 5000)
    shares = np.array([calibration[label] / 5000 for label in range(40)])
    assert np.abs(shares - 0.2).max() < 0.025


@pytest.mark.parametrize("kind", ["int", "string"])
def test_the_place_of_a_null_matters(spark, kind):
    table = spark.createDataFrame([(1, None, 0), (None, 1, 0)], "a int, b int, label int")
    table = table.select(F.col("a").cast(kind), F.col("b").cast(kind), "label")
    assert len({row.hash for row in run(read_history(table, Settings())).usable.collect()}) == 2


def test_null_and_nan_are_one_missing_value(spark):
    table = spark.range(200).selectExpr(
        "if(id % 2 = 0, null, double('nan')) x",
        "array(if(id < 99, 1, null), if(id < 99, null, 1)) v",
        "1 label",
    )
    assert [len(part) for part in parts_of(table)] == [160, 40, 0]


def test_rows_without_a_key_fall_on_both_sides(spark):
    table = spark.range(1000).selectExpr("if(id < 500, null, id) k", "id x", "id label")
    assert (parts_of(table, key_cols="k")[1]["label"] < 500).mean() == pytest.approx(0.5, abs=0.12)


def test_rows_with_one_key_stay_together(spark):
    table = spark.range(2000).selectExpr("id % 50 k", "id x", "id % 50 label")
    train, calibration, _ = parts_of(table, key_cols="k")
    assert (len(train), len(calibration)) == (1600, 400)
    assert not set(train["label"]) & set(calibration["label"])


@pytest.mark.parametrize(
    "time", ["t", "date_add(date'2024-01-01', t)", "timestamp_millis(1700000000000 + t)"]
)
def test_latest_rows_calibrate_and_equal_times_stay_together(spark, time):
    steps = spark.range(1000).selectExpr("int(id / 70) t", "id label")
    train, calibration, _ = parts_of(steps.selectExpr(f"{time} t", "label"), time_col="t")
    assert sorted(train["label"]) == list(range(770))  # row 800 falls inside the twelfth time
    assert sorted(calibration["label"]) == list(range(770, 1000))


def test_a_cap_does_not_let_old_rows_calibrate(spark):
    train, calibration, _ = parts_of(
        spark.range(1000).selectExpr("id t", "id label"), 100, time_col="t"
    )
    assert len(train) == 100
    assert train["label"].max() < 800
    assert sorted(calibration["label"]) == list(range(800, 1000))


def test_a_cap_samples_all_earlier_times_and_the_history_lacks_the_held_out_rows(spark):
    table = spark.range(1000, numPartitions=1).selectExpr("id t", "id label")
    with cut(table, 100, 0.2, time_col="t") as parts:
        train, history = (compat.collect_arrow(p.frame) for p in (parts.training, parts.history))
    assert np.histogram(train["label"], 4, (0, 640))[0] == pytest.approx([25] * 4, abs=12)
    assert sorted(history["label"].to_pylist()) == list(range(800))
    assert RowChecksum.of_arrow(history) == parts.history.checksum


def test_keys_do_not_move_a_cut_by_time(spark):
    table = spark.range(100).selectExpr("id t", "id % 5 k", "id label")
    _, calibration, _ = parts_of(table, time_col="t", key_cols="k")
    assert sorted(calibration["label"]) == list(range(80, 100))


def test_the_checksum_of_a_trillion_rows_does_not_overflow(spark):
    census = spark.range(4).select(F.lit(-1).cast("long").alias("hash"))
    with runtime.temporary_conf(spark, {"spark.sql.ansi.enabled": "true"}):
        found = census.agg(*RowChecksum.columns(F.lit(250_000_000_000))).first()
    assert RowChecksum.read(*found) == (10**12, 10**12 * (2**31 - 1))


def test_driver_receives_only_the_capped_rows(spark, monkeypatch):
    sizes, collect = [], compat.collect_arrow
    monkeypatch.setattr(
        compat, "collect_arrow", lambda f: (t := collect(f), sizes.append(len(t)))[0]
    )
    model = ConformalQuantileRegressor(max_train_rows=120, learner="linear").fit(shops(spark, 3000))
    assert max(sizes) == 120
    assert model.facts["rows"]["calibration"] == 2880


@pytest.fixture
def restless(spark):
    """A table whose labels differ on every pass."""
    noise = F.udf(lambda: np.random.default_rng().normal(), "double").asNondeterministic()
    return spark.range(300, numPartitions=2).select("id", noise().alias("label"))


@pytest.mark.connect
def test_a_changing_source_is_frozen_or_refused(restless, monkeypatch, caplog):
    assert (
        ConformalQuantileRegressor(learner="linear").fit(restless).facts["rows"]["calibration"]
        == 60
    )
    assert "frozen copy" in caplog.text
    monkeypatch.setattr(caching, "frozen", lambda frame: None)
    with pytest.raises(SourceChangedError, match="different rows on two passes"):
        ConformalQuantileRegressor(learner="linear").fit(restless)


@pytest.mark.usefixtures("default_planner")
def test_a_wide_table_with_repeated_rows_can_be_planned(spark, tmp_path):
    columns = (f"id % 90 * {i} c{i}" for i in range(40))
    spark.range(100).selectExpr("id % 90 label", *columns).write.parquet(str(tmp_path / "wide"))
    with cut(spark.read.parquet(str(tmp_path / "wide"))) as parts:
        assert len(parts.training.frame.collect()) == 80
