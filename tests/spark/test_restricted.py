"""Compute that refuses things, as Databricks serverless does."""

import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, SettingsError
from cqrspark.spark import caching, runtime, shipping
from tests.tables import by_id, shops

pytestmark = pytest.mark.connect


@pytest.mark.slow
def test_refused_cache_and_settings_change_no_answer(spark, monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("NOT_SUPPORTED_WITH_SERVERLESS")

    rows = shops(spark, 500).drop("id")
    estimator = ConformalQuantileRegressor(group_cols="city", learner="linear")
    probe = shops(spark, 50, seed=1)
    expected = by_id(estimator.fit(rows.union(rows)).transform(probe))
    for name in ("persist", "cache", "localCheckpoint"):
        monkeypatch.setattr(type(rows), name, refuse)
    get = type(spark.conf).get  # pyspark's own reads pass a default, and go through
    monkeypatch.setattr(type(spark.conf), "get", lambda *a: get(*a) if len(a) > 2 else refuse())
    monkeypatch.setattr(type(spark.conf), "set", refuse)
    model = estimator.fit(rows.union(rows))
    pd.testing.assert_frame_equal(by_id(model.transform(probe)), expected, check_exact=True)
    assert model.evaluate(probe).overall[0.9]["rows"] == 50


@pytest.mark.usefixtures("default_planner")
def test_without_a_cache_a_filter_on_a_hash_of_many_features_is_planned(spark, monkeypatch):
    def refuse(*_):
        raise RuntimeError("NOT_SUPPORTED_WITH_SERVERLESS")

    features = {f"x{i}": F.sin(F.col("id") + i) for i in range(40)}
    rows = spark.range(9, numPartitions=1).select(
        F.xxhash64(*features.values()).alias("hash"), *(v.alias(n) for n, v in features.items())
    )
    monkeypatch.setattr(type(rows), "persist", refuse)
    with caching.cached(rows) as same:
        assert same.columns == rows.columns
        assert len(same.where("hash != 0").where("x0 < 2").collect()) == 9


def test_a_model_too_large_for_connect_is_refused_at_fit(spark, monkeypatch):
    monkeypatch.setattr(shipping, "MAX_CONNECT_BYTES", 50_000)
    estimator = ConformalQuantileRegressor(learner="forest", tune="none")
    if runtime.is_connect(spark):
        with pytest.raises(SettingsError, match="lower n_estimators"):
            estimator.fit(shops(spark, 300))
    else:  # a broadcast has no such limit
        assert estimator.fit(shops(spark, 300)).facts["learner"]["trees"] == 100
