"""A merge changes the rows that were read, and no others."""

import pytest
from pyspark.sql import functions as F

from cqrspark.lake import read_table, write_table

pytestmark = pytest.mark.lake
SUBQUERY = "day = (SELECT max(day) FROM {name}) OR tags['late'] = 1"


@pytest.mark.parametrize(
    ("name", "where"),
    [
        pytest.param("default.by_subquery", SUBQUERY, marks=pytest.mark.slow),
        ("ice.db.by_subquery", SUBQUERY),
        pytest.param("ice.db.by_name", "by_name.day = 2 OR day IS NULL", marks=pytest.mark.slow),
    ],
)
def test_a_key_may_occur_again_outside_where(spark, name, where):
    spark.sql(
        f"CREATE TABLE {name} USING {'iceberg' if name.startswith('ice') else 'delta'} AS SELECT "
        "id, day, map('late', int(day IS NULL)) tags FROM VALUES (1, 1), (1, 2), (2, 1), (2, null) "
        "AS t(id, day)"
    )
    source = read_table(spark, name, where=where.format(name=name))
    scored = source.frame.select("id", (F.col("id") * 10).alias("new"))
    write_table(scored, name, mode="merge", source=source, key_cols="id")
    found = {(row.id, row.day): row.new for row in spark.table(name).collect()}
    assert found == {(1, 1): None, (1, 2): 10, (2, 1): None, (2, None): 20}
