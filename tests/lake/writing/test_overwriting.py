"""What an overwrite keeps of a table's definition."""

import pytest
from pyspark.sql import functions as F

from cqrspark import DataError
from cqrspark.lake import read_table, write_table
from cqrspark.spark.runtime import temporary_conf

pytestmark = pytest.mark.lake
COLUMNS = "(id BIGINT NOT NULL COMMENT 'the order', size BIGINT COMMENT 'in kg')"


def declared(spark, target):
    fields = read_table(spark, target).frame.schema.fields
    return [(each.name, each.nullable, each.metadata.get("comment")) for each in fields]


@pytest.mark.parametrize("place", ["path", "catalog"])
def test_delta_keeps_constraints_and_comments(spark, tmp_path, place):
    target = str(tmp_path / "out") if place == "path" else "default.constrained"
    name = f"delta.`{target}`" if place == "path" else target
    spark.sql(f"CREATE TABLE {name} {COLUMNS} USING delta TBLPROPERTIES (team = 'sales')")
    rows = spark.range(3).selectExpr("nullif(id, 9) id", "id size", "1.5D lower_90")
    write_table(rows, target, mode="overwrite")
    kept = [("id", False, "the order"), ("size", True, "in kg"), ("lower_90", True, None)]
    assert declared(spark, target) == kept
    assert spark.sql(f"DESCRIBE DETAIL {name}").first().properties["team"] == "sales"
    with pytest.raises(DataError, match="NOT NULL constraint violated for column: id"):
        write_table(rows.withColumn("id", F.expr("nullif(id, 1)")), target, mode="overwrite")
    assert sorted(row.id for row in read_table(spark, target).frame.collect()) == [0, 1, 2]


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_other_types_keep_comments_and_warn_of_constraints(spark, caplog, kind):
    target = "default.redefined" if kind == "delta" else "ice.db.redefined"
    spark.sql(f"CREATE TABLE {target} {COLUMNS} USING {kind}")
    write_table(spark.range(3).selectExpr("id", "'x' size"), target, mode="overwrite")
    assert declared(spark, target) == [("id", True, "the order"), ("size", True, "in kg")]
    assert "drops NOT NULL from id" in caplog.text


@pytest.mark.slow
def test_a_session_set_to_dynamic_overwrite_leaves_no_old_partition(spark, tmp_path):
    rows = spark.range(2, numPartitions=1).selectExpr("id", "id day")
    write_table(rows, tmp_path / "t", format="delta", partition_by="day")
    with temporary_conf(spark, {"spark.sql.sources.partitionOverwriteMode": "dynamic"}):
        write_table(rows.where("day = 1"), tmp_path / "t", mode="overwrite")
    assert read_table(spark, tmp_path / "t").frame.collect() == [(1, 1)]
