"""Which tables on S3 need a lease. `make test-s3` races for it on a real store."""

from dataclasses import replace

import pytest

from cqrspark.lake.location import Location
from cqrspark.lake.writing.turns import _needs_lock
from cqrspark.spark.runtime import temporary_conf

HADOOP = {"catalog-impl": "org.apache.iceberg.hadoop.HadoopCatalog"}
MEMORY = {"catalog-impl": "org.apache.iceberg.inmemory.InMemoryCatalog"}


@pytest.mark.lake
@pytest.mark.parametrize(
    ("catalog", "kind"), [("by_class", HADOOP), ("by_type", {"type": "Hadoop"}), ("other", MEMORY)]
)
def test_a_hadoop_catalog_is_known_however_it_is_named(spark, tmp_path, catalog, kind):
    def needs_lock(name):
        return _needs_lock(replace(Location.of(spark, name, None), path="s3a://lake/db/t"))

    prefix = f"spark.sql.catalog.{catalog}"
    conf = {f"{prefix}.{key}": value for key, value in {**kind, "warehouse": str(tmp_path)}.items()}
    with temporary_conf(spark, {prefix: "org.apache.iceberg.spark.SparkCatalog", **conf}):
        spark.sql(f"CREATE NAMESPACE {catalog}.db")
        spark.sql(f"CREATE TABLE {catalog}.db.t (id INT) USING iceberg")
        found = [needs_lock(f"{catalog}.db.t")]
        spark.sql(f"USE {catalog}.db")
        try:
            found += [needs_lock("db.t"), needs_lock("table:t")]
        finally:
            spark.sql("USE spark_catalog.default")
    assert found == [kind is not MEMORY] * 3
