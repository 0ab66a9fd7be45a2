"""Scoring a stream, and scoring in a Declarative Pipeline."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, DataError
from cqrspark.lake import write_table
from cqrspark.spark import shipping
from tests import servers
from tests.tables import by_id, reloaded, shops

PIPELINE = """
from pyspark import pipelines as dp
from pyspark.sql import SparkSession

from cqrspark import ConformalQuantileModel

spark, model = SparkSession.active(), ConformalQuantileModel.load("{folder}/model")


@dp.materialized_view
def orders():
    return spark.read.parquet("{folder}/in")


@dp.materialized_view
def intervals():
    return model.probability_above(model.transform(spark.read.table("orders")), "label")
"""


@pytest.fixture
def stream(spark, tmp_path):
    (rows := shops(spark, 40, seed=3)).write.parquet(str(tmp_path / "in"))
    reader = spark.readStream.schema(rows.schema).option("maxFilesPerTrigger", 1)
    return reader.parquet(str(tmp_path / "in"))


def to_its_end(writer, folder):
    writer = writer.option("checkpointLocation", str(folder / "checkpoint"))
    writer.trigger(availableNow=True).start().awaitTermination()


@pytest.mark.core
@pytest.mark.connect
def test_a_stream_gets_the_intervals_of_a_table(spark, stream, model, tmp_path):
    writer = model.transform(stream).writeStream.format("parquet")
    to_its_end(writer.option("path", str(tmp_path / "out")), tmp_path)
    expected = by_id(model.transform(shops(spark, 40, seed=3)))
    pd.testing.assert_frame_equal(by_id(spark.read.parquet(str(tmp_path / "out"))), expected)


def test_the_batches_of_a_stream_share_one_broadcast(stream, model, tmp_path, monkeypatch):
    model, sent, batches, send = reloaded(model), [], [], shipping.shipped
    monkeypatch.setattr(shipping, "shipped", lambda *given: sent.append(1) or send(*given))
    writer = stream.writeStream.foreachBatch(
        lambda batch, _: batches.append(len(model.transform(batch).collect()))
    )
    to_its_end(writer, tmp_path)
    assert (batches, len(sent)) == ([20, 20], 1)


def test_what_needs_all_the_rows_refuses_a_stream(stream, model, tmp_path):
    calls = ConformalQuantileRegressor().fit, model.evaluate, model.recalibrate, model.drift
    for call in (*calls, lambda rows: write_table(rows, tmp_path / "out")):
        with pytest.raises(DataError, match=r"This is a stream.*foreachBatch"):
            call(stream)


@pytest.mark.slow
def test_a_declarative_pipeline_gets_the_intervals_of_a_table(spark, tmp_path):
    pytest.importorskip("pyspark.pipelines")
    rows = shops(spark, 600).withColumns(
        {
            "at": F.timestamp_seconds(F.col("size") * 1e7),
            "staff": F.expr("nullif(staff, 3)"),
            "box": F.struct(F.col("size").cast("decimal(5, 2)").alias("kg")),
            "weight": F.col("id") % 2 + 1,
        }
    )
    settings = {"group_cols": "staff", "weight_col": "weight", "distribution": True}
    model = ConformalQuantileRegressor(exclude_cols="id", **settings).fit(rows)
    model.save(tmp_path / "model")
    rows.write.parquet(str(tmp_path / "in"))
    (tmp_path / "tables.py").write_text(PIPELINE.format(folder=tmp_path))
    spec = f"name: p\nstorage: file://{tmp_path}/state\nlibraries:\n- glob: {{include: tables.py}}"
    (tmp_path / "spark-pipeline.yml").write_text(spec)

    conf = {**servers.QUICK, "spark.sql.session.timeZone": "Asia/Tokyo"}
    with servers.connect_server(conf, cwd=tmp_path) as port:
        environment = {**os.environ, "SPARK_REMOTE": f"sc://127.0.0.1:{port}"}
        command = [sys.executable, "-m", "pyspark.pipelines.cli", "run"]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    written = by_id(spark.read.parquet(str(tmp_path / "spark-warehouse/intervals")))
    pd.testing.assert_frame_equal(
        written, by_id(model.probability_above(model.transform(rows), "label"))
    )
