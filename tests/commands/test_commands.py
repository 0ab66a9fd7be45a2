import json
import os
from pathlib import Path

import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileModel
from cqrspark.lake import read_table, write_table
from tests.servers import ROOT
from tests.tables import by_id, shops, shops_pandas


@pytest.mark.core
@pytest.mark.connect
def test_run_from_a_settings_file(spark, cli, tmp_path):
    shops_pandas(1500).to_csv(tmp_path / "in.csv", index=False, sep=";", decimal=",")
    paths = "".join(f"{name}: {tmp_path}/{name}\n" for name in ("model", "output", "report"))
    (tmp_path / "job.yaml").write_text(
        f"input: {tmp_path}/in.csv\nkey_cols: id\ngate: true\n{paths}"
    )
    before = spark.sql("SET").collect()
    code, out, _ = cli("run", tmp_path / "job.yaml", coverage="0.8,0.9", keys_only=True)
    assert code == 0
    assert spark.sql("SET").collect() == before  # still running, and as it was
    for words in ("Trained on 960 rows", "of 300 rows", "mean width", "1,500 rows written"):
        assert words in out
    model = ConformalQuantileModel.load(tmp_path / "model")
    assert list(pd.read_parquet(tmp_path / "output")) == ["id", *model.output_cols]
    assert json.loads((tmp_path / "report/report.json").read_text())["model"] == model.id
    code, out, err = cli("run", tmp_path / "job.yaml")
    assert (code, out) == (2, "")
    assert "already exists" in err
    assert "Training" not in err


def test_fit_describe_score_recalibrate_evaluate(spark, cli, sales, tmp_path):
    model, drifted = tmp_path / "model", tmp_path / "drifted"
    shops(spark, 2000, seed=1, shift=2).write.parquet(str(drifted))
    assert (
        cli("fit", "--input", sales, "--label", "label", "--model", model, "--where", "id < 1000")[
            0
        ]
        == 0
    )
    described = cli("describe", "--model", model)[1]
    for words in (
        "boosting",
        "800 training, 200 calibration",
        "level 90%",
        "city",
        "where id < 1000",
    ):
        assert words in described
    code, out, _ = cli("score", "--model", model, "--input", drifted, "--output", tmp_path / "out")
    assert (code, "2,000 rows written" in out, "coverage of the labelled rows" in out) == (
        0,
        True,
        True,
    )
    assert cli("evaluate", "--model", model, "--input", tmp_path / "out")[0] == 3
    assert (
        cli("recalibrate", "--model", model, "--input", drifted, "--output", model, "--adapt")[0]
        == 0
    )
    assert "drifted" in cli("describe", "--model", model)[1]
    shops(spark, 2000, seed=2, shift=2).write.parquet(str(tmp_path / "later"))
    assert cli("evaluate", "--model", model, "--input", tmp_path / "later")[0] == 0


def test_a_failed_gate_publishes_nothing(spark, cli, tmp_path):
    rows = spark.range(3000).selectExpr(
        "timestamp_seconds(1700000000 + 600 * id) t", "randn(1) * if(id < 2400, 1, 3) label"
    )
    rows.write.parquet(str(tmp_path / "in"))
    paths = {name: tmp_path / name for name in ("model", "output", "report")}
    code, out, _ = cli(
        "run", input=tmp_path / "in", time_col="t", gate=True, learner="linear", **paths
    )
    assert (code, "no model or output was published" in out) == (3, True)
    assert [name for name, path in paths.items() if path.exists()] == ["report"]
    periods = json.loads((tmp_path / "report/report.json").read_text())["slices"]
    assert periods[0]["slice"] == "2023-12-01"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --input {sales} --model {tmp}/m --set coverge=0.8", "Did you mean 'coverage'?"),
        ("fit --input {sales} --model {tmp}/m --label lable", "Did you mean 'label'?"),
        ("fit --input {sales}", "model is not set"),
        ("fit --input {tmp}/none --model {tmp}/m", "There is no file or directory"),
        ("fit --input {sales} --model {sales}/m", "lies in the table"),
        ("score --model {tmp}/none --input {sales} --output {tmp}/o", "There is no model"),
        (
            "score --model {model} --input {sales} --output {sales} --mode overwrite",
            "inside the input",
        ),
        ("score --model {model} --input {sales} --mode merge", "Delta or Iceberg"),
        ("score --model {model} --input {sales} --output {tmp}/o --mode upsert", "one of error"),
        (
            "score --model {model} --input nofs://me:hunter2@host/x --output {tmp}/o",
            "nofs://***@host",
        ),
        ("fit --input {sales} --model {tmp}/m --report {tmp}/m/r", "lies in the model's"),
        ("fit --set spark_conf=secret.key=hunter2", "SETTING.NAME=VALUE"),
        ("run {tmp}/none.yaml", "Cannot open"),
        ("compare --input {sales} --output {tmp}/o --set test_fraction=0.001", "5 test rows"),
        ("run --input {sales} --output {tmp}/o.csv --mode append", "one whole file"),
        (
            "run --input {sales} --output {tmp}/o --mode overwrite --set replace_where=id>-1",
            "only the columns in partition_by",
        ),
    ],
)
def test_mistakes_exit_with_2_and_one_message(
    cli, sales, saved_model, tmp_path, arguments, message
):
    code, _, err = cli(*arguments.format(sales=sales, tmp=tmp_path, model=saved_model).split())
    assert code == 2
    assert message in err.splitlines()[-1]
    assert "Traceback" not in err
    assert "Training" not in err
    assert "hunter2" not in err


def test_secret_options_reach_neither_the_log_nor_the_model(cli, sales, tmp_path):
    secret = {"input_options.fs.s3a.secret.key": "hunter22", "learner": "linear"}
    code, out, err = cli("fit", input=sales, model=tmp_path / "m", **secret)
    assert code == 0
    assert "hunter22" not in out + err + (tmp_path / "m/model.json").read_text()


@pytest.mark.lake
@pytest.mark.connect
@pytest.mark.parametrize("kind", ["delta", pytest.param("iceberg", marks=pytest.mark.slow)])
def test_merge_night_after_night(spark, cli, model, saved_model, tmp_path, kind):
    table, key = tmp_path / "t", "shop`s id"
    rows = shops(spark, 40, seed=4).withColumn(key, F.col("id") % 20)
    write_table(rows, table, format=kind)
    merge = ["score", "--model", saved_model, "--input", table, "--mode", "merge"]

    start = read_table(spark, table).version
    code, _, err = cli(*merge, key_cols=key)
    assert (code, "is a duplicate" in err) == (2, True)
    assert read_table(spark, table).version == start

    # The key repeats in the other half, which the filter has to protect.
    assert cli(*merge, "--where", "id >= 20 -- tonight", key_cols=key)[0] == 0
    assert (
        list(by_id(read_table(spark, table).frame)["lower_90"].isna()) == [True] * 20 + [False] * 20
    )
    assert cli(*merge, key_cols="id")[0] == 0
    pd.testing.assert_frame_equal(
        by_id(read_table(spark, table).frame), by_id(model.transform(rows))
    )
    if kind == "delta":
        commit = spark.sql(f"DESCRIBE HISTORY delta.`{table}` LIMIT 1").first()
        assert json.loads(commit.userMetadata) == {"cqrspark_model": model.id}


@pytest.mark.lake
@pytest.mark.slow
def test_model_records_its_snapshot_and_a_commit_its_model(spark, cli, history, tmp_path):
    write_table(history.withColumn("key", F.expr("nullif(id, 7)")), tmp_path / "t", format="delta")
    paths = {
        "input": tmp_path / "t",
        "model": tmp_path / "m",
        "learner": "linear",
        "test_fraction": 0,
    }
    code, _, err = cli("run", mode="merge", key_cols="key", **paths)
    assert (code, "holds a null" in err, (tmp_path / "m").exists()) == (2, True, False)
    assert cli("run", output=tmp_path / "o", output_format="delta", **paths)[0] == 0
    model = ConformalQuantileModel.load(tmp_path / "m")
    assert model.facts["source"]["version"] == 0
    assert model.id in spark.sql(f"DESCRIBE HISTORY delta.`{tmp_path}/o`").first().userMetadata
    # Columns that scoring wrote are no features for the next model.
    assert cli("fit", **{**paths, "input": tmp_path / "o"})[0] == 0
    assert ConformalQuantileModel.load(tmp_path / "m").feature_cols == model.feature_cols


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "label", "rows"),
    [
        ("AmesHousing.csv", "SalePrice", 2930),
        ("Concrete_Data.csv", "Concrete compressive strength(MPa, megapascals)", 1030),
        ("kc_house_data.csv", "price", 21_613),
        ("STAR.csv", "math3", 11_598),
    ],
)
def test_published_files_need_only_a_label(spark, cli, tmp_path, file, label, rows):
    path = Path(os.environ.get("CQRSPARK_DATA", ROOT.parent / "shared/data"), "raw", file)
    if not path.exists():
        pytest.skip("outside data: set CQRSPARK_DATA to a folder that holds raw/")
    code, out, _ = cli("run", "--input", path, "--label", label, "--output", tmp_path / "out")
    assert (code, "Coverage is too low" in out) == (0, False)
    assert len(pd.read_parquet(tmp_path / "out")) == rows
