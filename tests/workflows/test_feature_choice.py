"""Columns that must not become features, and columns that must stay."""

import logging

import numpy as np
import pytest
from pyspark.ml import Pipeline
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor
from cqrspark.data.columns import Columns
from cqrspark.settings import Settings
from cqrspark.spark.aggregates import run
from cqrspark.workflows.rows.features import candidate_features
from cqrspark.workflows.rows.history import read_history
from cqrspark.workflows.rows.not_features import earlier_outputs
from tests.tables import by_id, covered, frame, shops

pytestmark = pytest.mark.core


def features(table, **settings):
    return [
        feature.name for feature in run(read_history(table, Settings(**settings))).schema.features
    ]


@pytest.mark.parametrize(
    "names",
    [
        ["a_lower_90", "a_prediction"],
        ["interval_status", "lower_97_5", "prediction", "upper_97_5"],
        ["ETAUPPER_10", "etaPrediction"],
        ["p.interval_status"],
        ["a_upper_90"],
        ["alower_80", "aupper_80"],
    ],
)
def test_outputs_are_recognized_under_any_prefix(names):
    assert earlier_outputs(["size", *names]) == (names, [])


def test_names_that_only_resemble_outputs_are_kept():
    names = ["flower_90", "upper_2", "lower_2020", "lower_bound", "predictions", "status"]
    assert earlier_outputs([*names, "rain_prediction"]) == ([], ["rain_prediction"])


def test_earlier_outputs_are_named_and_may_be_asked_for(history, model, caplog):
    scored = model.with_output_prefix("a_").transform(history).drop("a_interval_status")
    with caplog.at_level(logging.INFO, "cqrspark"):
        assert features(scored) == features(history)
    assert "a_lower_80, a_lower_90, a_prediction, a_upper_80, a_upper_90 come from" in caplog.text
    assert features(scored, feature_cols="a_prediction") == ["a_prediction"]
    assert "prediction" in features(history.withColumn("prediction", F.col("size")))
    assert "'prediction' is a feature. If it comes from a model that trained" in caplog.text


@pytest.mark.slow
def test_two_labels_in_one_pipeline(spark):
    def rows(count, seed):
        return shops(spark, count, seed).withColumn("twice", 2 * F.col("label"))

    first = ConformalQuantileRegressor(
        label_col="twice", exclude_cols=["id", "label"], learner="forest", output_prefix="a_"
    )
    second = ConformalQuantileRegressor(exclude_cols=["id", "twice"], learner="linear")
    fitted = Pipeline(stages=[first, second]).fit(rows(3000, 0))
    assert fitted.stages[1].feature_cols == fitted.stages[0].feature_cols
    assert covered(by_id(fitted.transform(rows(4000, 1)))) == pytest.approx(0.9, abs=0.035)


def sales(spark, days):
    """One row for each store, product and day, and each of the first two has its own level."""
    day, store, product = (axis.ravel() for axis in np.meshgrid(days, range(10), range(8)))
    rng = np.random.default_rng(days[0])
    columns = {
        "id": np.arange(len(day)),
        "store": np.char.add("s", store.astype(str)).tolist(),
        "product": product,
        "day": np.datetime64("2024-01-01") + day,
        "x": rng.random(len(day)),
        "label": 3 * store + 2 * product + rng.normal(size=len(day)),
    }
    return frame(spark, columns)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"key_cols": ["store", "product", "day"]}, "day id product store x"),
        ({"key_cols": ["id", "day"]}, "day product store x"),
        ({"key_cols": "id"}, "day product store x"),
        ({"key_cols": ["store", "product"]}, "day id x"),
        ({"key_cols": "day"}, "id product store x"),
        ({"key_cols": ["store", "day"], "time_col": "day"}, "day id product x"),
        ({"key_cols": "store", "time_col": "day"}, "day id product store x"),
        ({"key_cols": "id", "time_col": "day"}, "day product store x"),
        ({"key_cols": "store", "feature_cols": ["store", "x"]}, "store x"),
    ],
)
def test_a_key_costs_a_feature_only_if_it_ties_rows_or_is_an_id(spark, settings, expected):
    assert features(sales(spark, range(40)), **settings) == expected.split()


def test_a_date_that_names_each_row_stays_a_feature(spark):
    daily = sales(spark, range(60)).where("store = 's0' and product = 0")
    assert "day" in features(daily, key_cols="day")


def test_keys_that_come_and_go_are_no_features(spark):
    visits = spark.range(1000).selectExpr("id t", "int(id / 5) customer", "id label")
    assert features(visits, key_cols="customer", time_col="t") == ["t"]


@pytest.mark.parametrize(
    "settings",
    [
        {"key_cols": ["store", "product", "day"]},
        {"key_cols": "store", "time_col": "day"},
        {"key_cols": "store", "time_col": "day", "group_cols": "store"},
    ],
)
@pytest.mark.slow
def test_keys_that_come_back_every_day(spark, settings):
    estimator = ConformalQuantileRegressor(exclude_cols="id", **settings)
    model = estimator.fit(sales(spark, range(100)))
    training = 8000 if "time_col" in settings else 6400
    assert (model.facts["rows"]["training"], model.facts["rows"]["calibration"]) == (training, 1600)
    later = by_id(model.transform(sales(spark, range(100, 150))))
    assert covered(later) == pytest.approx(0.9, abs=0.03)
    assert (later["upper_90"] - later["lower_90"]).mean() < 4  # 3.3 is ideal


def test_a_cross_validators_own_columns_are_no_features(spark):
    from pyspark.ml import Estimator
    from pyspark.ml.evaluation import RegressionEvaluator
    from pyspark.ml.feature import SQLTransformer
    from pyspark.ml.tuning import CrossValidator

    chosen = set()

    class Chooses(Estimator):
        def _fit(self, rows):
            chosen.update(f.name for f in candidate_features(Columns(rows), Settings()))
            return SQLTransformer(statement="SELECT *, x prediction FROM __THIS__")

    rows = spark.range(20, numPartitions=1).selectExpr("1.0d * id label", "0.5d * id x")
    parts = {"estimator": Chooses(), "estimatorParamMaps": [{}], "evaluator": RegressionEvaluator()}
    CrossValidator(**parts, numFolds=2).fit(rows)
    folded = rows.selectExpr("*", "int(label % 2) part")
    CrossValidator(**parts, numFolds=2, foldCol="part").fit(folded)
    assert chosen == {"x"}
