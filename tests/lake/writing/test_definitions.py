"""A write keeps whatever a table has that it was not asked to change."""

import itertools

import pyspark
import pytest
from pyspark.sql import functions as F

from cqrspark import DataError
from cqrspark.lake import read_table, write_table
from cqrspark.lake.writing.delta_columns import EXPRESSION, IDENTITY, declared_in
from cqrspark.lake.writing.write import check_write, plan_write
from cqrspark.spark.runtime import temporary_conf

pytestmark = pytest.mark.lake
slow = pytest.mark.slow
numbers = itertools.count()
needs_identity = pytest.mark.skipif(pyspark.__version__ in ("3.5.0", "3.5.2"), reason="Delta 3.2")


def rows(spark, *columns):
    return spark.range(2, numPartitions=1).selectExpr(*columns)


def values(spark, name, *columns):
    return sorted(map(tuple, spark.table(name).selectExpr(*columns or "*").collect()))


def detail(spark, name):
    return spark.sql(f"DESCRIBE DETAIL {name}").first()


def properties(spark, name):
    return dict(map(tuple, spark.sql(f"SHOW TBLPROPERTIES {name}").collect()))


def generating(spark, identity=False):
    """A table partitioned by `twice`. Delta 3 has no SQL for such columns."""
    name, session = f"default.generating{next(numbers)}", spark._jsparkSession
    delta = spark._jvm.io.delta.tables.DeltaTable
    builder = delta.create(session).tableName(name).addColumn("id", "bigint")
    twice = delta.columnBuilder(session, "twice").dataType("bigint").generatedAlwaysAs("id * 2")
    builder = builder.addColumn("note", "string").addColumn(twice.build())
    if identity:
        number = delta.columnBuilder(session, "number").dataType("bigint")
        builder = builder.addColumn(number.generatedAlwaysAsIdentity().build())
    partitions = spark._jvm.org.apache.spark.api.python.PythonUtils.toSeq(["twice"])
    builder.partitionedBy(partitions).property("delta.checkpointInterval", "2").execute()
    return name


def sorted_iceberg(spark, identifier=True):
    name = f"ice.db.defined{next(numbers)}"
    spark.sql(
        f"CREATE TABLE {name} (id BIGINT NOT NULL, `my size` INT COMMENT 'in kg', note STRING NOT "
        "NULL, day INT) USING iceberg PARTITIONED BY (day) TBLPROPERTIES (team = 'sales')"
    )
    order = "`my size` DESC, truncate(2, note), bucket(4, id)"
    spark.sql(f"ALTER TABLE {name} WRITE DISTRIBUTED BY PARTITION LOCALLY ORDERED BY {order}")
    if identifier:
        spark.sql(f"ALTER TABLE {name} SET IDENTIFIER FIELDS id")
    return name


def test_delta_keeps_its_clustering(spark):
    name = "default.clustered"
    spark.sql(f"CREATE TABLE {name} (id BIGINT, size BIGINT) USING delta CLUSTER BY (size, id)")
    write_table(rows(spark, "id", "id size", "1 new"), name, mode="overwrite")
    assert detail(spark, name).clusteringColumns == ["size", "id"]


@slow
def test_delta_keeps_what_it_can_when_a_column_goes(spark, caplog):
    name = "default.narrowed"
    spark.sql(
        f"CREATE TABLE {name} (id BIGINT, size BIGINT, code VARCHAR(2), shift INT DEFAULT 7) USING "
        "delta CLUSTER BY (size, id) "
        "TBLPROPERTIES ('delta.feature.allowColumnDefaults' = 'enabled')"
    )
    write_table(rows(spark, "id + 5 id", "id size", "'a' code"), name, mode="overwrite")
    write_table(rows(spark, "id", "id size", "'a' code"), name, mode="overwrite")
    assert values(spark, name, "id", "shift") == [(0, 7), (1, 7)]
    write_table(rows(spark, "id", "'a' code"), name, mode="overwrite")
    assert detail(spark, name).clusteringColumns == ["id"]
    assert "no longer clustered by size" in caplog.text
    write_table(rows(spark, "id + 2 id", "'b' code"), name, mode="append")
    assert values(spark, name) == [(0, "a", 7), (1, "a", 7), (2, "b", 7), (3, "b", 7)]
    with pytest.raises(Exception, match=r"(?i)exceed"):
        write_table(rows(spark, "id", "'abc' code"), name, mode="append")


@slow
@needs_identity
def test_delta_fills_generated_and_identity_columns(spark):
    name = generating(spark, identity=True)
    write_table(rows(spark, "id", "'a' note"), name, mode="append")
    write_table(rows(spark, "id", "'b' note"), name, mode="overwrite")
    # From here on, the schema is in a checkpoint.
    one = rows(spark, "id", "'c' note").where("id = 1")
    write_table(one, name, mode="overwrite", replace_where="twice = 2")
    assert values(spark, name, "id", "note", "twice") == [(0, "b", 0), (1, "c", 2)]
    first, second = (number for (number,) in values(spark, name, "number"))
    assert 2 < first < second
    with pytest.raises(DataError, match="'note' is string"):
        write_table(rows(spark, "id"), name, mode="append")
    unset = dict.fromkeys(["options", "partition_by", "key_cols"])
    plan = plan_write(spark, name, None, mode="overwrite", **unset)
    check_write(plan, rows(spark, "id", "null note"))  # as the new columns are before a fit
    with pytest.raises(DataError, match="lose its identity column 'number'"):
        check_write(plan, rows(spark, "id"))
    write_table(rows(spark, "id"), name, mode="overwrite", options={"overwriteSchema": True})
    assert values(spark, name) == [(0,), (1,)]


@slow
def test_a_generated_column_outlasts_other_columns_but_not_its_own_source(spark, caplog):
    name = generating(spark)
    write_table(rows(spark, "id"), name, mode="overwrite")
    spark.sql(f"INSERT INTO {name} (id) VALUES (5)")
    assert values(spark, name) == [(0, 0), (1, 2), (5, 10)]
    assert (detail(spark, name).partitionColumns, caplog.text) == (["twice"], "")
    write_table(rows(spark, "id other"), name, mode="overwrite")
    assert values(spark, name) == [(0,), (1,)]
    assert "no longer fills 'twice'" in caplog.text


def test_generated_columns_are_found_in_a_create_statement():
    statement = """CREATE TABLE main.sales.t (
  id BIGINT GENERATED BY DEFAULT AS IDENTITY (START WITH 1 INCREMENT BY 1),
  t TIMESTAMP COMMENT 'not GENERATED ALWAYS AS IDENTITY',
  `the day` DATE GENERATED ALWAYS AS ( CAST(t AS DATE) ) COMMENT 'in ( UTC )',
  hour INT NOT NULL GENERATED ALWAYS AS ( hour(t) ))
USING delta"""
    assert declared_in(statement) == {
        "id": {IDENTITY: False},
        "the day": {EXPRESSION: "CAST(t AS DATE)"},
        "hour": {EXPRESSION: "hour(t)"},
    }


@slow
@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_the_remedy_for_other_columns_works(spark, kind):
    name = "default.merged_schema" if kind == "delta" else "ice.db.merged_schema"
    accepting = "TBLPROPERTIES ('write.spark.accept-any-schema' = 'true')"
    spark.sql(f"CREATE TABLE {name} (id BIGINT, note STRING) USING {kind} {accepting}")
    with pytest.raises(DataError, match="mergeSchema=true"):
        write_table(rows(spark, "id", "1 new"), name, mode="append")
    write_table(rows(spark, "id", "1 new"), name, mode="append", options={"mergeSchema": True})
    assert values(spark, name, "id", "note", "new") == [(0, None, 1), (1, None, 1)]


@pytest.mark.connect
def test_iceberg_keeps_its_order_and_identifier_fields(spark, caplog):
    name = sorted_iceberg(spark)
    new = rows(spark, "id", "named_struct('a b', 1) new", "id `my size`", "3 day")
    write_table(new, name, mode="overwrite", partition_by="day")
    assert spark.table(name).dtypes == new.dtypes
    assert values(spark, name, "id", "new.`a b`", "`my size`") == [(0, 1, 0), (1, 1, 1)]
    assert spark.table(name).schema["my size"].metadata["comment"] == "in kg"
    assert properties(spark, name).items() >= {
        ("sort-order", "my size DESC NULLS LAST, bucket(4, id) ASC NULLS FIRST"),
        ("identifier-fields", "[id]"),
        ("write.distribution-mode", "hash"),
        ("team", "sales"),
    }
    assert "no longer sorted by truncate" in caplog.text
    for columns in (["id", "'x' `my size`", "3 day"], ["id", "id `my size`"], ["3 day"]):
        with pytest.raises(DataError, match="would lose its identifier fields"):
            write_table(rows(spark, *columns), name, mode="overwrite")


@slow
def test_iceberg_keeps_its_order_through_new_partitions_and_types(spark, caplog):
    name = sorted_iceberg(spark, identifier=False)
    order = properties(spark, name)["sort-order"]
    first = rows(spark, "id", "1 `my size`", "'a' note", "3 day")
    write_table(first, name, mode="overwrite", partition_by="My Size")
    partition = spark.table(f"{name}.files").select("partition.*").first().asDict()
    assert (partition, caplog.text) == ({"day": None, "my size": 1}, "")
    write_table(spark.table(name).withColumn("more", F.lit(1)), name, mode="overwrite")
    assert values(spark, name, "id", "more") == [(0, 1), (1, 1)]
    failing = first.select("id", "my size", "day", F.raise_error("disk").cast("int").alias("new"))
    with pytest.raises(Exception, match="disk"):
        write_table(failing, name, mode="overwrite")
    assert values(spark, name, "id", "note") == [(0, "a"), (1, "a")]
    write_table(first.withColumn("day", F.lit("mon")), name, mode="overwrite")
    assert values(spark, name) == [(0, 1, "a", "mon"), (1, 1, "a", "mon")]
    assert properties(spark, name)["sort-order"] == order
    assert "drops NOT NULL from id" in caplog.text


def test_an_overwrite_of_an_audit_branch_leaves_the_main_branch(spark):
    name = "ice.db.audited"
    spark.sql(
        f"CREATE TABLE {name} USING iceberg TBLPROPERTIES ('write.wap.enabled' = 'true') "
        "AS SELECT 7L id"
    )
    with temporary_conf(spark, {"spark.wap.branch": "audit"}):
        assert read_table(spark, name).frame.count() == 1  # the branch does not exist yet
        write_table(rows(spark, "id", "1 new"), name, mode="overwrite")
        audited = read_table(spark, name)
        spark.sql(f"INSERT INTO {name} VALUES (9, 9)")
        assert audited.frame.count() == 2
        with pytest.raises(DataError, match="all branches share the columns"):
            write_table(rows(spark, "1 new"), name, mode="overwrite")
    assert list(map(tuple, read_table(spark, name).frame.collect())) == [(7, None)]
