"""Decisions beside the older settings, from the command line and through MLflow."""

import json

import numpy as np
import pandas as pd
import pytest

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor, tracking
from cqrspark.workflows.rows.not_features import earlier_outputs
from tests.tables import frame

ASKED = {"quantiles": [0.1, 0.95], "distribution": True, "learner": "linear"}


def sales(days, seed=0):
    rng = np.random.default_rng(seed)
    day, item = (each.ravel() for each in np.meshgrid(days, range(200)))
    store = item // 5
    mean = 2 + item % 7 + rng.random(len(day))
    shock = rng.gamma(20, 0.05, (max(days) + 1, 40))[day, store]
    table = {"day": day, "item": item, "store": store, "region": store % 2, "forecast": mean}
    return pd.DataFrame({**table, "w": 1.0 + item % 7, "label": rng.poisson(mean * shock)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"total_cols": ["store", "day"], "series_cols": "item", "exclude_cols": "w"},
        {"weight_col": "w", "point_col": "forecast", "symmetric": False, "coverage": [0.8, 0.9]},
    ],
    ids=["totals of series", "weights around a forecast"],
)
def test_with_groups_a_backtest_and_adaptation(spark, settings):
    estimator = ConformalQuantileRegressor(
        time_col="day", horizon=2, group_cols="region", **ASKED, **settings
    )
    model = estimator.fit(frame(spark, sales(range(50))))
    model = model.recalibrate(frame(spark, sales([50, 51], 1)), adapt=True)
    fresh = sales(range(52, 57), 2)
    report = model.evaluate(frame(spark, fresh))
    assert report.overall[0.9]["coverage"] == pytest.approx(0.91, abs=0.04)
    for figures in report.decisions["quantiles"]:
        assert figures["coverage"] == pytest.approx(figures["level"], abs=0.04)
    assert max(abs(p["observed"] - p["predicted"]) for p in report.decisions["calibration"]) < 0.06
    if "total_cols" in settings:
        assert report.decisions["totals"][0]["bundles"] == 200
        assert report.decisions["totals"][0]["coverage"] == pytest.approx(0.9, abs=0.06)
    assert "Calibration of the probabilities" in report.to_html()


@pytest.mark.slow
def test_the_commands_and_mlflow(spark, cli, tmp_path, monkeypatch):
    mlflow = pytest.importorskip("mlflow")
    rows, model, job = sales(range(20)), tmp_path / "model", tmp_path / "job.yaml"
    rows.to_csv(tmp_path / "in.csv", index=False)
    job.write_text("quantiles: [0.1, 0.95]\ndistribution: true\ntotal_cols: [store, day]\n")
    given = {"input": tmp_path / "in.csv", "model": model}
    more = {"output": tmp_path / "rows", "report": tmp_path / "report", "threshold": "forecast"}
    code, out, error = cli("run", job, learner="linear", **given, **more)
    assert (code, "CRPS" in out, "90% totals of" in out) == (0, True, True), error
    assert json.loads((tmp_path / "report/report.json").read_text())["crps"] > 0
    assert cli("totals", **given, output=tmp_path / "totals.csv")[0] == 0
    assert cli("score", **given, output=tmp_path / "five", threshold=5)[0] == 0

    fitted = ConformalQuantileModel.load(model)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    experiment = mlflow.create_experiment("decisions", str(tmp_path / "files"))
    with mlflow.start_run(experiment_id=experiment):
        served = mlflow.pyfunc.load_model(tracking.log_model(fitted))
    assert list(served.predict(rows)) == fitted.output_cols
    for folder, params in (("rows", {"threshold_col": "forecast"}), ("five", {"threshold": 5})):
        written = pd.read_parquet(tmp_path / folder).sort_values(["item", "day"], ignore_index=True)
        found = served.predict(rows, params=params)
        pd.testing.assert_frame_equal(written[list(found)], found)
    totals = pd.read_csv(tmp_path / "totals.csv").sort_values(["store", "day"], ignore_index=True)
    pd.testing.assert_frame_equal(totals, served.predict(rows, params={"totals": True}))


def test_earlier_decisions_are_no_features_and_a_users_quantile_is():
    ours = ["a_interval_status", "a_quantile_5", "probability_above"]
    assert earlier_outputs([*ours, "quantile_95", "price_quantile_90"]) == (ours, [])
