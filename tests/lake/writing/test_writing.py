"""The same promises for every kind of target."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.sql import functions as F

from cqrspark import DataError, SettingsError
from cqrspark.lake import read_table, write_table
from cqrspark.lake.files.file_system import LocalFiles
from cqrspark.lake.files.lease import SECONDS
from cqrspark.lake.files.locating import locate
from cqrspark.lake.writing.write import check_write, plan_write

lake = pytest.mark.lake
TARGETS = [
    pytest.param("parquet", marks=pytest.mark.core),
    pytest.param("delta", marks=lake),
    pytest.param("iceberg", marks=lake),
]
numbers = itertools.count()


def night(spark, day, value, rows=4):
    return spark.range(rows, numPartitions=2).select(
        "id", F.lit(value).alias("my value"), F.lit(day).alias("the day")
    )


def contents(spark, target):
    counted = read_table(spark, target).frame.groupBy("the day", "my value").count()
    return sorted((str(day), value, count) for day, value, count in counted.collect())


def failing(rows):
    """Its second task fails, after the first has written its rows."""
    return rows.withColumn("my value", F.when(F.col("id") < 3, 9).otherwise(F.raise_error("disk")))


@pytest.mark.connect
@pytest.mark.parametrize("kind", TARGETS)
def test_modes(spark, tmp_path, kind):
    target = tmp_path / "out put"
    write_table(night(spark, "mon", 1), target, format=kind)
    assert read_table(spark, target).location.format == kind
    with pytest.raises(DataError, match="already exists"):
        write_table(night(spark, "tue", 2), target)
    write_table(night(spark, "tue", 2), target, mode="append")
    with pytest.raises(DataError, match="'extra' is absent"):
        write_table(night(spark, "wed", 3).withColumn("extra", F.lit(1)), target, mode="append")
    for mode in ("overwrite", "append"):
        with pytest.raises(Exception, match="disk"):
            write_table(failing(night(spark, "wed", 3)), target, mode=mode)
    with pytest.raises(DataError, match="allow_empty"):
        write_table(night(spark, "wed", 3, rows=0), target, mode="overwrite")
    assert contents(spark, target) == [("mon", 1, 4), ("tue", 2, 4)]
    write_table(night(spark, "wed", 3).withColumn("extra", F.lit(1)), target, mode="overwrite")
    assert contents(spark, target) == [("wed", 3, 4)]


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.slow
def test_reruns_and_backfills_leave_one_copy(spark, tmp_path, kind):
    def write(rows, day, **more):
        slice_ = {"partition_by": "the day", "replace_where": f"`the day` = '{day}'"}
        write_table(rows, tmp_path / "out", format=kind, mode="overwrite", **slice_, **more)

    odd = "a/b: 100%"
    for day, value in [(odd, 1), ("tue", 2), (odd, 3), ("mon", 4)]:
        write(night(spark, day, value), day)
    with pytest.raises(DataError, match="4 rows lie outside the slice"):
        write(night(spark, "mon", 5).union(night(spark, "tue", 5)), "mon")
    with pytest.raises(DataError, match="allow_empty"):
        write(night(spark, "mon", 5, rows=0), "mon")
    assert contents(spark, tmp_path / "out") == [(odd, 3, 4), ("mon", 4, 4), ("tue", 2, 4)]
    write(night(spark, "mon", 5, rows=0), "mon", allow_empty=True)
    assert contents(spark, tmp_path / "out") == [(odd, 3, 4), ("tue", 2, 4)]


@pytest.mark.parametrize("kind", TARGETS)
def test_a_failed_first_write_does_not_block_its_rerun(spark, tmp_path, kind):
    with pytest.raises(Exception, match="disk"):
        write_table(failing(night(spark, "mon", 1)), tmp_path / "out", format=kind)
    write_table(night(spark, "mon", 1), tmp_path / "out", format=kind)
    assert contents(spark, tmp_path / "out") == [("mon", 1, 4)]


@lake
@pytest.mark.connect
@pytest.mark.parametrize(
    ("name", "kind", "found"),
    [
        ("default.t{}", None, "parquet"),
        ("table:t{}", "delta", "delta"),
        ("ice.db.`a b;{}`", None, "iceberg"),
    ],
)
def test_catalog_tables(spark, name, kind, found):
    name = name.format(next(numbers))
    write_table(night(spark, "mon", 1), name, format=kind)
    write_table(night(spark, "tue", 2), name, mode="append")
    with pytest.raises(Exception, match="disk"):
        write_table(failing(night(spark, "wed", 3)), name, mode="overwrite")
    assert contents(spark, name) == [("mon", 1, 4), ("tue", 2, 4)]
    source = read_table(spark, name)
    assert source.location.format == found
    with pytest.raises(DataError, match="is, contains or lies inside the input"):
        write_table(source.frame, name, mode="overwrite", source=source)
    write_table(night(spark, "wed", 3), name, mode="overwrite")
    assert contents(spark, name) == [("wed", 3, 4)]


@lake
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("`the day`, `my value`", ["the day"]),
        ("bucket(2, id), `my value`", ["id_bucket"]),
    ],
)
def test_new_columns_keep_an_iceberg_tables_partitions(spark, before, after):
    name, rows = f"ice.db.t{next(numbers)}", night(spark, "mon", 1)
    query = f"CREATE TABLE {name} USING iceberg PARTITIONED BY ({before}) AS SELECT * FROM {{rows}}"
    spark.sql(query, rows=rows)
    if "bucket" in before:
        unset = dict.fromkeys(["options", "partition_by", "key_cols"])
        plan = plan_write(spark, name, None, mode="overwrite", **unset)
        with pytest.raises(DataError, match="has to stay bigint"):  # and so before a fit
            check_write(plan, rows.withColumn("id", F.lit(1.5)))
    write_table(rows.withColumnRenamed("my value", "extra"), name, mode="overwrite")
    files = spark.table(f"{name}.files").select("partition.*").first().asDict()
    assert [field for field, value in files.items() if value is not None] == after


@lake
@pytest.mark.parametrize("kind", [None, "iceberg"])
def test_every_iceberg_snapshot_names_its_model(spark, kind):
    name, rows = f"ice.db.t{next(numbers)}", night(spark, "mon", 1)
    write_table(rows, name, format=kind, model_id="create")
    write_table(rows.withColumn("id", F.col("id") + 4), name, mode="append", model_id="append")
    source = read_table(spark, name)
    merged = source.frame.select("id", F.lit(2).alias("new"))
    write_table(merged, name, mode="merge", source=source, key_cols="id", model_id="merge")
    write_table(rows, name, mode="overwrite", model_id="replace")
    write_table(rows, name, mode="append")
    snapshots = spark.table(f"{name}.snapshots").orderBy("committed_at").collect()
    named = [snapshot.summary.get("cqrspark_model") for snapshot in snapshots]
    expected = ["create", "append", "merge", "replace", None]
    if spark.version.startswith("3."):  # its Iceberg takes no note from the session
        expected = [None if kind else "create", "append", None, None, None]
    assert named == expected


@pytest.mark.core
@pytest.mark.parametrize("output", ["in/data", "in", "in/data/inner", "link", "in/x/../data"])
def test_output_may_not_overlap_the_input(spark, tmp_path, output):
    write_table(night(spark, "mon", 1), tmp_path / "in/data")
    (tmp_path / "link").symlink_to(tmp_path / "in/data")
    source = read_table(spark, f"file://{tmp_path}/in/data")
    for known in (source, None):
        with pytest.raises(DataError, match="is, contains or lies inside the input"):
            write_table(source.frame, tmp_path / output, mode="overwrite", source=known)
    write_table(source.frame, tmp_path / "in/data2", source=source)
    assert contents(spark, tmp_path / "in/data") == [("mon", 1, 4)]


@pytest.mark.parametrize("kind", TARGETS)
def test_a_directory_of_other_files_is_not_replaced(spark, tmp_path, kind):
    (tmp_path / "_thesis.tex").write_text("years of work")
    with pytest.raises(DataError, match="Choose another output"):
        write_table(night(spark, "mon", 1), tmp_path, mode="overwrite", format=kind)
    assert os.listdir(tmp_path) == ["_thesis.tex"]


@lake
@pytest.mark.parametrize(("kind", "part"), [("delta", "day=1"), ("iceberg", "data/day=1")])
def test_a_partition_of_a_table_is_no_table(spark, tmp_path, kind, part):
    rows = spark.range(3).withColumn("day", F.lit(1))
    write_table(rows, tmp_path / "t", format=kind, partition_by="day")
    with pytest.raises(DataError, match=f"lies inside the {kind} table"):
        write_table(rows, tmp_path / "t" / part, mode="overwrite")


def test_the_table_under_a_view_is_an_input_too(spark, tmp_path):
    write_table(night(spark, "mon", 1), tmp_path / "t")
    spark.read.parquet(str(tmp_path / "t")).where("id = 0").createOrReplaceTempView("some_rows")
    source = read_table(spark, "table:some_rows")
    with pytest.raises(DataError, match="lies inside the input"):
        write_table(source.frame, tmp_path / "t", mode="overwrite", source=source)


def test_types_guessed_from_a_csv_are_widened_to_the_outputs(spark, tmp_path):
    for row in ("1.5,x", "2,"):
        (tmp_path / "in.csv").write_text(f"price,note\n{row}\n")
        source = read_table(spark, tmp_path / "in.csv")
        write_table(source.frame, tmp_path / "out", mode="append", source=source)
    assert sorted(map(tuple, read_table(spark, tmp_path / "out").frame.collect())) == [
        (1.5, "x"),
        (2, None),
    ]


def test_parquet_takes_no_other_type_for_a_column(spark, tmp_path):
    write_table(night(spark, "mon", 1), tmp_path / "out")
    with pytest.raises(DataError, match=r"'my value' is int in .* and double in the new rows"):
        write_table(night(spark, "tue", 1.5), tmp_path / "out", mode="append")


def test_parquet_slices_follow_partitions(spark, tmp_path):
    rows, out = night(spark, "007", 1), tmp_path / "out"
    write_table(rows, out, partition_by="the day")
    with pytest.raises(SettingsError, match="only the columns in partition_by"):
        write_table(rows, out, mode="overwrite", partition_by="the day", replace_where="id >= 0")
    with pytest.raises(DataError, match="partitioned by"):
        write_table(rows, out, mode="append")
    write_table(
        night(spark, "7", 2),
        out,
        mode="overwrite",
        partition_by="the day",
        replace_where="`the day` = '7'",
    )
    assert [len(list(folder.glob("*.parquet"))) for folder in out.glob("the day=*")] == [2, 2]


@pytest.mark.parametrize("more", [{}, {"replace_where": "`the day` = 'mon'"}])
def test_a_failed_rename_is_undone(spark, tmp_path, monkeypatch, more):
    out, move = tmp_path / "out", LocalFiles.move
    write_table(night(spark, "mon", 1), out, partition_by="the day")
    for failing_move in range(4 if more else 2):
        count = itertools.count()

        def faulty(*arguments, count=count, failing_move=failing_move):
            if next(count) == failing_move:
                raise OSError("rename")
            move(*arguments)

        monkeypatch.setattr(LocalFiles, "move", faulty)
        with pytest.raises(OSError, match="rename"):
            write_table(
                night(spark, "mon", 2), out, mode="overwrite", partition_by="the day", **more
            )
        assert contents(spark, out) == [("mon", 1, 4)]


@pytest.mark.core
def test_parquet_on_a_hadoop_file_system(spark, hadoop_folder):
    uri, folder = hadoop_folder
    write_table(night(spark, "mon", 1), f"{uri}/out")
    system, path = locate(spark, f"{uri}/out")
    with system.lock(path), pytest.raises(DataError, match="Another run is writing"):
        write_table(night(spark, "tue", 2), f"{uri}/out", mode="overwrite")

    lease = folder / ".out.cqrspark-lock"  # as a killed run of an earlier release leaves it
    lease.touch()
    os.utime(lease, (0, time.time() - SECONDS - 1))
    write_table(night(spark, "tue", 2), f"{uri}/out", mode="overwrite")
    assert contents(spark, f"{uri}/out") == [("tue", 2, 4)]
    assert os.listdir(folder) == ["out"]


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.slow
def test_two_runs_at_once_leave_one_runs_rows(spark, tmp_path, kind):

    def write(rows):
        slice_ = {"partition_by": "the day", "replace_where": "`the day` = 'mon'"}
        write_table(rows, tmp_path / "out", format=kind, mode="overwrite", **slice_)

    started, finish = tmp_path / "started", tmp_path / "finish"

    @F.udf("int")
    def held_up(value):
        started.touch()
        deadline = time.monotonic() + 120
        while not finish.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        return value

    write(night(spark, "mon", 1))
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(
            write, night(spark, "mon", 2).coalesce(1).withColumn("my value", held_up("my value"))
        )
        while not (started.exists() or slow.done()):
            time.sleep(0.05)
        quick_error = pool.submit(write, night(spark, "mon", 3)).exception()
        finish.touch()
    errors = [error for error in (slow.exception(), quick_error) if error]
    assert all(isinstance(error, DataError) and "Another run" in str(error) for error in errors)
    assert len(errors) == (kind != "iceberg")  # Iceberg lets the later commit replace the earlier
    assert contents(spark, tmp_path / "out") == [("mon", 3 if slow.exception() else 2, 4)]


def test_csv_output_keeps_text_as_text(spark, tmp_path):
    rows = spark.createDataFrame(
        [("=1+1", -2.5, 'a,"b"\nc'), ("-3", None, "@x")], "a string, `+b` double, c string"
    )
    write_table(rows.coalesce(1), tmp_path / "out.csv")
    expected = 'a,\'+b,c\r\n\'=1+1,-2.5,"a,""b""\nc"\r\n-3,,\'@x\r\n'
    assert (tmp_path / "out.csv").read_bytes().decode() == expected
    with pytest.raises(SettingsError, match="one whole file"):
        write_table(rows, tmp_path / "out.csv", mode="append")
