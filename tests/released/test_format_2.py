"""The models of format 2 open whole, score as they did, and go on as they would have.

No fixture is made again. `pytest tests/released -m "slow or not slow"` recalibrates every one.
Where a later version recalibrates otherwise on purpose, `outputs/recalibrated_since/` holds its
result. Format 3 spreads tied labels in another way, which moves three models' probabilities.
"""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel

from cqrspark import ConformalQuantileModel
from tests.released.models_2 import CASES, IN_MLFLOW, IN_PIPELINE, THRESHOLD, outputs

STORED = Path(__file__).with_name("format_2")
IDS = json.loads((STORED / "ids.json").read_text())


def table(name, part, spark=None):
    path = STORED / f"{CASES[name].table}_{part}.parquet"
    return spark.read.parquet(str(path)) if spark else pd.read_parquet(path)


def assert_as_released(found, name, stage="stored"):
    files = [
        *STORED.glob(f"outputs/{stage}/{name}.*"),
        *STORED.glob(f"outputs/{stage}_since/{name}.*"),
    ]
    paths = {path.suffixes[0][1:]: path for path in files}
    for kind, path in paths.items():
        expected = pd.read_csv(path, float_precision="round_trip")
        # Another processor may round a logarithm differently.
        pd.testing.assert_frame_equal(found[kind], expected, rtol=1e-6, check_dtype=False)
    assert found.keys() == paths.keys()


def slow_but(*quick):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in CASES]


@pytest.mark.core
@pytest.mark.parametrize("name", CASES)
def test_a_model_gives_what_it_gave(name, tmp_path):
    text = (STORED / name / "model.json").read_text()
    assert all(re.search(pattern, text) for pattern in CASES[name].holds)
    model = ConformalQuantileModel.load(STORED / name)
    model.save(tmp_path / name)
    for each in (model, ConformalQuantileModel.load(tmp_path / name)):
        assert_as_released(outputs(each, table(name, "rows")), name)
        assert each.id == IDS[name]
        assert each.id in str(each)
        assert all(0 < low < high <= 1 for low, high in each.coverage_range().values())


@pytest.mark.parametrize("name", slow_but("series_by_cased_text"))
def test_a_model_scores_in_spark(spark, name):
    model = ConformalQuantileModel.load(STORED / name)
    assert_as_released(outputs(model, table(name, "rows", spark)), name)


@pytest.mark.parametrize("name", slow_but("counts", "series_adapted"))
def test_a_model_recalibrates_as_it_did(spark, name, tmp_path):
    model = ConformalQuantileModel.load(STORED / name)
    model.recalibrate(table(name, "batch", spark), adapt=CASES[name].adapts).save(tmp_path)
    renewed = ConformalQuantileModel.load(tmp_path)
    assert_as_released(outputs(renewed, table(name, "rows")), name, "recalibrated")


@pytest.mark.slow
def test_a_pipeline(spark):
    fitted = PipelineModel.load(str(STORED / "pipeline"))
    model, rows = fitted.stages[-1], table(IN_PIPELINE, "rows", spark)
    scored = fitted.transform(rows).orderBy("id").select(model.output_cols).collect()
    assert_as_released({"rows": pd.DataFrame(scored, columns=model.output_cols)}, IN_PIPELINE)
    renewed = model.recalibrate(table(IN_PIPELINE, "batch", spark))
    assert_as_released(outputs(renewed, table(IN_PIPELINE, "rows")), IN_PIPELINE, "recalibrated")
    estimator = Pipeline.load(str(STORED / "unfitted_pipeline")).getStages()[-1]
    assert estimator.settings == model.settings


@pytest.mark.slow
def test_an_mlflow_model():
    mlflow = pytest.importorskip("mlflow")
    logged, rows = mlflow.pyfunc.load_model(str(STORED / "mlflow")), table(IN_MLFLOW, "rows")
    totals = logged.predict(rows, params={"totals": True})
    found = {
        "rows": logged.predict(rows),
        "probabilities": logged.predict(rows, {"threshold_col": THRESHOLD})[["probability_above"]],
        "totals": totals.sort_values(["item", "week"]).reset_index(drop=True),
    }
    assert_as_released(found, IN_MLFLOW)
