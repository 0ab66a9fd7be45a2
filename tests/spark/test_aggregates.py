"""Many requests in one query, on each kind of Spark."""

from decimal import Decimal

import pytest
from pyspark.sql import functions as F

from cqrspark.spark import compat
from cqrspark.spark.aggregates import aggregate, collect, run
from cqrspark.spark.deferred import together
from tests.servers import counted_queries

pytestmark = [pytest.mark.core, pytest.mark.usefixtures("default_planner")]
KINDS = {
    "id": [0, 1],
    "text": ["0", None],
    "number": [0.0, 0.5],
    "small": [0, 1],
    "flag": [True, False],
    "exact": [Decimal(0), Decimal(1)],
    "bytes": [b"0", b"1"],
    "list": [[0], [1]],
    "pair": [{"a": 0}, {"a": 1}],
}


def of_every_kind(spark):
    return spark.range(2, numPartitions=2).selectExpr(
        "id",
        "if(id = 0, '0', null) text",
        "id / 2 number",
        "int(id) small",
        "id = 0 flag",
        "cast(id as decimal(38, 0)) exact",
        "binary(string(id)) bytes",
        "array(id) list",
        "named_struct('a', id) pair",
    )


def check_answers(spark):
    rows, other = of_every_kind(spark), spark.range(3, numPartitions=1).selectExpr("'x' id")
    nothing = rows.where("id < 0")
    whole, sums, empty, texts, of_none, more = run(
        together(
            collect(rows),
            aggregate(rows, F.sum("id"), F.max("number")),
            collect(nothing),
            collect(other),
            aggregate(nothing, F.count("*"), F.max("id")),
            aggregate(rows, F.sum("id"), F.sum("exact"), F.min("text")),
        )
    )
    assert whole.sort_by("id").to_pydict() == KINDS
    assert (sums, of_none, more) == ([1, 0.5], [0, None], [1, Decimal(1), "0"])
    assert texts.to_pydict() == {"id": ["x"] * 3}
    assert (len(empty), empty.schema.names) == (0, list(KINDS))
    assert empty.schema.types[:7] == whole.schema.types[:7]


def check_empty_answers(spark):
    nothing = of_every_kind(spark).where("id < 0").select("id", "number")
    for tables in (run(together(*map(collect, [nothing] * count))) for count in (1, 2)):
        for table in tables:
            assert table.to_pydict() == {"id": [], "number": []}
            assert [*map(str, table.schema.types)] == ["int64", "double"]


@pytest.mark.connect
def test_each_request_gets_its_own_answer(spark):
    check_answers(spark)


@pytest.mark.connect
def test_answers_without_a_row_keep_their_columns(spark):
    check_empty_answers(spark)


@pytest.mark.connect
@pytest.mark.parametrize("lacking", [["toArrow"], ["toArrow", "_collect_as_arrow"]])
def test_the_answers_are_the_same_without_sparks_ways_to_arrow(spark, monkeypatch, lacking):
    for owner in type(spark.range(1)).__mro__:
        for name in vars(owner).keys() & lacking:
            monkeypatch.delattr(owner, name)
    check_answers(spark)
    check_empty_answers(spark)


def test_steps_that_wait_together_share_a_query(spark):
    rows = spark.range(10, numPartitions=2)

    async def above_the_mean():
        (mean,) = await aggregate(rows, F.avg("id"))
        return len(await collect(rows.where(F.col("id") > mean)))

    with counted_queries(spark) as queries:
        found = run(together(above_the_mean(), aggregate(rows.limit(3), F.count("*"))))
        assert run(together()) == []
    assert (found, len(queries)) == ([5, [3]], 2)


def test_aggregates_of_one_frame_share_a_scan(spark):
    reads = spark.sparkContext.accumulator(0)

    def counted(batches):
        for batch in batches:
            reads.add(batch.num_rows)
            yield batch

    rows = spark.range(10, numPartitions=1).mapInArrow(counted, "id long")
    found = run(together(aggregate(rows, F.min("id")), aggregate(rows, F.max("id"))))
    assert (found, reads.value) == ([[0], [9]], 10)


@pytest.mark.connect
def test_a_failed_query_raises_sparks_error_and_every_step_ends(spark):
    rows, ended = spark.range(1, numPartitions=1), []

    async def waiting(frame):
        try:
            await collect(frame)
        finally:
            ended.append(True)

    broken = rows.select(F.raise_error(F.lit("no such row")).cast("long").alias("id"))
    with pytest.raises(Exception, match="no such row"):
        run(together(waiting(rows), waiting(broken)))
    assert ended == [True, True]


def test_a_steps_own_error_comes_before_any_query(spark, monkeypatch):
    async def refusing():
        raise KeyError

    monkeypatch.delattr(compat, "collect_arrow")
    with pytest.raises(KeyError):
        run(together(collect(spark.range(1)), refusing()))
