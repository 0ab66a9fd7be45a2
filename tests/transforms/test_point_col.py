"""Intervals around a model that the user has already."""

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, DataError, SettingsError
from tests.tables import by_id, covered, fit, fit_and_score, scored, shops
from tests.training import trained


def forecasts(rows=6000):
    """The forecast is 2 too low in the north, and less sure there."""
    rng = np.random.default_rng(0)
    forecast, north = rng.normal(0, 100, rows), rng.integers(0, 2, rows)
    label = forecast + 2 * north + (1 + 2 * north) * rng.normal(size=rows)
    return pd.DataFrame({"north": north, "forecast": forecast, "label": label})


@pytest.mark.parametrize("learner", ["boosting", "forest", "linear"])
def test_the_error_is_learned_in_centre_and_spread(spark, learner):
    model, fresh = fit_and_score(spark, forecasts(), point_col="forecast", learner=learner)
    regions = fresh.assign(shift=fresh["prediction"] - fresh["forecast"]).groupby("north")
    np.testing.assert_allclose(regions["shift"].mean(), [0, 2], atol=0.3)
    np.testing.assert_allclose(regions["width"].mean(), [3.29, 9.87], rtol=0.15)
    assert covered(fresh) == pytest.approx(0.9, abs=0.035)
    far = scored(model, pd.DataFrame({"north": [0], "forecast": 5000.0, "label": 0.0}))
    assert far["prediction"][0] == pytest.approx(5000, abs=5)


def test_a_row_without_a_point_has_no_interval(spark):
    model = fit(spark, forecasts(500), point_col="forecast", learner="linear")
    rows = scored(model, pd.DataFrame({"north": 0, "forecast": [np.nan, np.inf, 1], "label": 0.0}))
    assert rows["interval_status"].tolist() == ["missing", "missing", "ok"]
    assert rows["lower_90"].isna().tolist() == [True, True, False]


def test_a_point_that_has_learned_the_labels_by_heart_is_named():
    rows = forecasts(1000)
    with pytest.warns(UserWarning, match="'forecast' gives the label away.*trained on these rows"):
        trained(
            rows.assign(forecast=rows["label"])[["forecast", "north", "label"]],
            point_col="forecast",
            learner="linear",
        )


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.filterwarnings("error:This Pipeline")
def test_in_a_pipeline_after_a_spark_ml_regressor(spark, tmp_path):
    assembler = VectorAssembler(inputCols=["size"], outputCol="features")
    existing = Pipeline(stages=[assembler, LinearRegression()]).fit(shops(spark, 500, seed=2))
    intervals = ConformalQuantileRegressor(point_col="prediction", exclude_cols=["id", "features"])
    Pipeline(stages=[existing, intervals]).fit(shops(spark, 3000)).save(str(tmp_path / "both"))
    both, rows = PipelineModel.load(str(tmp_path / "both")), shops(spark, 3000, seed=1)

    own, found = (by_id(each.transform(rows).drop("features")) for each in (existing, both))
    assert list(found) == [*own, "lower_90", "upper_90", "interval_status"]
    assert found["prediction"].equals(own["prediction"])
    assert covered(found) == pytest.approx(0.9, abs=0.035)
    assert (found["upper_90"] - found["lower_90"]).mean() < 4.5  # it has learned the cities
    model = both.stages[-1]
    assert list(model.predict_pandas(own)) == model.output_cols == list(found)[-3:]
    for table in (existing.transform(rows), both.transform(rows)):
        assert model.evaluate(table).overall[0.9]["coverage"] == pytest.approx(covered(found))


def test_a_pipeline_that_trains_the_regressor_on_the_same_rows_warns(spark):
    stages = [VectorAssembler(inputCols=["size"], outputCol="features"), LinearRegression()]
    intervals = ConformalQuantileRegressor(point_col="prediction", learner="linear")
    with pytest.warns(UserWarning, match="trains its LinearRegression on the rows that calibrate"):
        Pipeline(stages=[Pipeline(stages=stages), intervals]).fit(shops(spark, 200))


@pytest.mark.connect
@pytest.mark.slow
def test_rows_without_a_point_are_dropped_from_a_fit_and_a_recalibration(spark, caplog):
    rows = shops(spark, 2000).withColumn("guess", F.expr("if(id % 10 = 0, null, 10 * size)"))
    estimator = ConformalQuantileRegressor(point_col="guess", exclude_cols="id", learner="linear")
    model = estimator.fit(rows.where("id < 1000"))
    assert "Dropped 100 rows with a null, NaN or infinite label or point_col" in caplog.text
    assert model.recalibrate(rows.where("id >= 1000")).facts["rows"]["calibration"] == 900


def test_mistakes(history):
    with pytest.raises(DataError, match=r"'city' \(point_col\) has to be"):
        ConformalQuantileRegressor(point_col="city").fit(history)
    with pytest.raises(SettingsError, match="point_col holds the label"):
        ConformalQuantileRegressor(point_col="label")
    with pytest.raises(SettingsError, match="point_col needs a learner"):
        ConformalQuantileRegressor(point_col="size", quantile_cols=["a", "b"])
