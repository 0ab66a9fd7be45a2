import os
import time

import pytest

from cqrspark import DataError, MissingDependencyError, SettingsError
from cqrspark.lake import read_table, write_table
from cqrspark.redaction import redact, remember
from cqrspark.spark import jars


@pytest.mark.core
@pytest.mark.connect
@pytest.mark.parametrize("kind", ["parquet", "orc", "json", "csv"])
def test_format_is_detected_and_filtered(spark, tmp_path, kind):
    rows = spark.range(10, numPartitions=2).selectExpr("id", "concat('n', id) name")
    rows.write.format(kind).option("header", True).save(str(tmp_path / "data [1]"))
    source = read_table(spark, tmp_path / "data [1]", where="id >= 8")
    assert source.location.format == kind
    assert sorted(map(tuple, source.frame.collect())) == [(8, "n8"), (9, "n9")]


def test_globs(spark, tmp_path):
    for name in ("a", "b"):
        (tmp_path / f"{name}.csv").write_text("x,y\n1,2\n")
    assert read_table(spark, tmp_path / "*.csv").frame.count() == 2


@pytest.mark.lake
@pytest.mark.connect
@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_source_is_one_snapshot(spark, tmp_path, kind):
    write_table(spark.range(5), tmp_path / "t", format=kind)
    first = read_table(spark, tmp_path / "t")
    write_table(spark.range(7), tmp_path / "t", mode="append")
    second = read_table(spark, tmp_path / "t")
    assert (first.frame.count(), second.frame.count()) == (5, 12)
    assert first.version != second.version
    assert (
        read_table(spark, tmp_path / "t", options={"versionAsOf": first.version}).frame.count() == 5
    )
    with pytest.raises(DataError, match=f"is a {kind} table, not parquet"):
        read_table(spark, tmp_path / "t", format="parquet")


@pytest.mark.lake
@pytest.mark.connect
def test_an_iceberg_snapshot_has_the_columns_of_today(spark, caplog):
    name = "ice.db.altered"
    columns = "1 size, 2 leak, 3 weight, named_struct('a', 4, 'leak', 5) more"
    spark.sql(f"CREATE TABLE {name} USING iceberg AS SELECT {columns}")

    def after(*changes):
        for change in changes:
            spark.sql(f"ALTER TABLE {name} {change}")
        source = read_table(spark, name)
        assert source.frame.dtypes == spark.table(name).dtypes
        return source

    again = after("DROP COLUMN leak", "ADD COLUMN leak INT AFTER size")
    assert again.frame.where("leak IS NULL").collect() == [(1, None, 3, (4, 5))]
    source = after("DROP COLUMN leak", "ALTER size TYPE BIGINT")
    assert not caplog.text
    spark.sql(f"INSERT INTO {name} SELECT * FROM {name}")
    assert source.frame.where("size = 1").collect() == [(1, 3, (4, 5))]
    renamed = after("RENAME COLUMN weight TO kg")
    assert renamed.frame.where("kg = 3").count() == 2
    spark.sql(f"DELETE FROM {name}")
    spark.sql(f"INSERT INTO {name} SELECT 1, 3, named_struct('a', 4, 'leak', 5)")
    nested = after("DROP COLUMN more.leak")
    assert nested.frame.collect() == [(1, 3, (4,))]
    assert caplog.text.count("cannot be pinned") == [renamed.version, nested.version].count(None)


@pytest.mark.lake
@pytest.mark.connect
@pytest.mark.parametrize("days", [pytest.param(0, marks=pytest.mark.slow), 8])
def test_an_old_delta_version_outlasts_the_next_commit(spark, tmp_path, days):
    write_table(spark.range(5, numPartitions=1), tmp_path / "t", format="delta")
    for file in (tmp_path / "t/_delta_log").glob("*.json"):
        os.utime(file, (0, time.time() - days * 86400))
    views = spark.sql("SHOW VIEWS").count()
    source = read_table(spark, tmp_path / "t", where="id > 0")
    spark.range(7, numPartitions=1).write.save(str(tmp_path / "t"), "delta", "append")
    assert (source.version, source.frame.count()) == (0, 4)
    assert days or spark.sql("SHOW VIEWS").count() == views


def test_bad_input_is_explained(spark, tmp_path):
    (tmp_path / "broken.parquet").write_text("no parquet")
    (tmp_path / "broken.jsonl").write_text('{"a": 1}\n{"a": \n')
    (tmp_path / "fine.jsonl").write_text('{"a": 1}\n')
    with pytest.raises(DataError, match="There is no file or directory"):
        read_table(spark, tmp_path / "absent")
    with pytest.raises(DataError, match="There is no table"):
        read_table(spark, "table:t; DROP TABLE x")
    for name in ("broken.parquet", "broken.jsonl"):
        with pytest.raises(DataError, match="Cannot read"):
            read_table(spark, tmp_path / name)
    for condition in ("b > 1", "1=1) OR (a", "a > 1; DROP TABLE x"):
        with pytest.raises(SettingsError, match="where has to be a SQL condition"):
            read_table(spark, tmp_path / "fine.jsonl", where=condition)


def test_large_csv_goes_through_spark_with_a_schema(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("cqrspark.lake.csv.reader.MAX_BYTES", 10)
    (tmp_path / "big.csv").write_text("x,y\n1,2\n3,4\n")
    with pytest.raises(DataError, match=r"input_options\.schema"):
        read_table(spark, tmp_path / "big.csv")
    source = read_table(spark, tmp_path / "big.csv", options={"schema": "x int, y int"})
    assert sorted(map(tuple, source.frame.collect())) == [(1, 2), (3, 4)]


def test_jars_follow_the_spark_version():
    assert jars.packages_for("delta", "3.5.2") == "io.delta:delta-spark_2.12:3.2.0"
    assert "delta-spark_4.1_2.13" in jars.packages_for("delta", "4.1.4")
    assert "runtime-3.5_2.12" in jars.packages_for("iceberg", "3.5.8")
    with pytest.raises(MissingDependencyError, match="spark_conf"):
        jars.packages_for("delta", "9.0.0")
    own = {"spark.jars.packages": "io.delta:delta-spark_9:1"}
    assert jars.local_conf(["delta"], "9.0.0", own).items() >= own.items()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3a://KEY:se/cr+et@bucket/x", "s3a://***@bucket/x"),
        ("at wasbs://c@acct/x?sv=1&sig=abc failed", "at wasbs://c@acct/x?*** failed"),
        ("ftp://bob:p@ss@host/x", "ftp://***@host/x"),
        ("abfss://box@acct.dfs/x", "abfss://box@acct.dfs/x"),
        ("hdfs://node:8020/a@b", "hdfs://node:8020/a@b"),
        ("bad key hunter22!", "bad key ***!"),
    ],
)
def test_credentials_are_redacted(text, shown):
    remember({"fs.s3a.secret.key": "hunter22", "region": "bucket"})
    assert redact(text) == shown
