"""Drift through Spark: the method, the report and the commands."""

import json

import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor, DataError
from tests.released.test_names import STORED

COLUMNS = """timestamp_seconds(1700000000 + 600 * id) t; 20 + 5 * randn(1) price;
if(rand(2) < 0.5, 'Lyon', 'Oslo') `<city>`; array(randn(3), randn(4)) embedding;
named_struct('kg', rand(5)) parcel; concat(int(1000 + 900 * rand(6)), ' CC') engine"""


def orders(spark, first, last):
    rows = spark.range(first, last, numPartitions=2).selectExpr(*COLUMNS.split(";"))
    return rows.withColumn("label", F.col("price") + F.randn(7))


@pytest.fixture(scope="module")
def model(spark):
    return ConformalQuantileRegressor(learner="linear").fit(orders(spark, 0, 3000))


@pytest.mark.core
@pytest.mark.connect
def test_every_kind_of_column(spark, model):
    later = orders(spark, 90_000, 91_000).drop("label")
    broken = {
        "price": F.lit(None),
        "<city>": F.lit("Riga"),
        "embedding": F.expr("array(embedding[0], embedding[1] + 2)"),
        "parcel": F.expr("named_struct('kg', parcel.kg * 1000)"),
        "engine": F.lit("1.2 L"),
    }
    table = model.drift(later.withColumns(broken)).set_index("feature")
    assert list(table.index[~table["flagged"]]) == ["t"]
    assert (table.loc[["price", "engine"], "missing"] == 1).all()
    assert table.loc["<city>", "unseen"] == 1
    assert table.loc["parcel.kg", "outside_range"] > 0.99
    assert table.loc["embedding", "moved"].startswith("in element 1, ")
    with pytest.raises(DataError, match="no column 'price'"):
        model.drift(later.drop("price"))


def test_partitions_do_not_matter(spark, model):
    later = orders(spark, 90_000, 91_000)
    table = model.drift(later)
    assert not table["flagged"].any()
    pd.testing.assert_frame_equal(table, model.drift(later.coalesce(1)))
    assert not model.drift(later.limit(0))["flagged"].any()


def test_the_report_names_and_draws_it(spark, model):
    report = model.evaluate(orders(spark, 5000, 6000).withColumn("<city>", F.lit("Riga")))
    assert "Drift in '<city>': 100% of the values are new" in repr(report)
    assert json.loads(report.to_json())["drift"][0]["feature"] == "<city>"
    page = report.to_html()
    assert 'alt="Drift"' in page
    assert "<city>" not in page


def test_score_names_the_feature_and_the_gate_stops_the_write(spark, model, cli, tmp_path):
    paths = {name: tmp_path / name for name in ("model", "input", "output")}
    model.save(paths["model"])
    in_cents = F.expr("if(`<city>` = 'Oslo', 100, 1) * price")
    orders(spark, 5000, 5500).withColumn("price", in_cents).write.parquet(str(paths["input"]))
    code, out, _ = cli("score", gate=True, **paths)
    assert (code, "Drift in 'price'" in out, paths["output"].exists()) == (3, True, False)
    code, out, _ = cli("score", **paths)
    assert (code, "Drift in 'price'" in out, "500 rows written" in out) == (0, True, True)


@pytest.mark.slow
def test_run_publishes_nothing_when_the_rows_to_score_have_drifted(spark, cli, tmp_path):
    paths = {name: tmp_path / name for name in ("model", "input", "output")}
    rows = spark.range(2000).selectExpr("id", "if(id < 1500, randn(1), null) x", "randn(2) label")
    rows.write.parquet(str(paths["input"]))
    settings = {"where": "id < 1500", "score_where": "id >= 1500", "key_cols": "id"}
    code, out, _ = cli("run", gate=True, learner="linear", **settings, **paths)
    assert (code, "Drift in 'x'" in out, "Coverage is too low" in out) == (3, True, False)
    assert [name for name, path in paths.items() if path.exists()] == ["input"]


def test_a_format_1_model_says_that_it_has_no_profile_and_scores(spark, cli, tmp_path):
    rows, stored = STORED / "rows.parquet", STORED / "linear"
    with pytest.warns(UserWarning, match="holds no profile"):
        assert ConformalQuantileModel.load(stored).drift(spark.read.parquet(str(rows))).empty
    code, out, err = cli("score", model=stored, input=rows, output=tmp_path / "out", gate=True)
    assert (code, "rows written" in out, "holds no profile" in err) == (0, True, True)
