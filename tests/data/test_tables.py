"""Tables as users have them."""

import datetime as dt
import logging
import math
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, DataError
from cqrspark.data.quoting import column
from cqrspark.saved import model_format
from cqrspark.spark import runtime
from tests.servers import counted_jobs
from tests.tables import by_id, covered, frame, shops

pytestmark = pytest.mark.core
ENDS = ["prediction", "lower_90", "upper_90"]


@pytest.mark.connect
def test_default_model_covers_and_adapts(spark, model):
    scored = by_id(model.transform(shops(spark, 5000, seed=1)))
    assert covered(scored, 80) == pytest.approx(0.8, abs=0.05)
    assert covered(scored, 90) == pytest.approx(0.9, abs=0.04)
    assert np.corrcoef(scored["upper_90"] - scored["lower_90"], scored["size"])[0, 1] > 0.8


@pytest.mark.connect
def test_passengers_are_untouched(spark, model):
    passengers = {
        "long": "if(id = 0, null, 9223372036854775707L)",
        "nan": "if(id = 0, null, double('nan'))",
        "money": "cast('12345678901234567890.123456789' as decimal(38, 9))",
        "autumn": "timestamp_seconds(1699162200 + 3600 * id)",  # 01:30 twice in New York
        "tags": "map('a', id)",
    }
    rows = shops(spark, 3).withColumns({name: F.expr(sql) for name, sql in passengers.items()})
    with runtime.temporary_conf(spark, {"spark.sql.session.timeZone": "America/New_York"}):
        scored = model.transform(rows)
        before, after = (
            sorted(f.select(F.to_json(F.struct(*rows.columns))).collect()) for f in (rows, scored)
        )
    assert after == before
    assert scored.schema.fields[: len(rows.columns)] == rows.schema.fields
    assert scored.columns[len(rows.columns) :] == model.output_cols


def test_values_never_seen_in_training(spark, model):
    rows = frame(
        spark,
        {
            "id": range(4),
            "size": [math.inf, -math.inf, math.nan, None],
            "staff": [None, 3, 2**62, -1],
            "city": ["Atlantis", None, "", "Oslo"],
            "day": [None, dt.date(1, 1, 1), dt.date(9999, 12, 31), dt.date(2024, 1, 1)],
        },
    )
    scored = by_id(model.transform(rows).select("id", *ENDS))
    assert scored.shape == (4, 4)
    assert np.isfinite(scored).all(axis=None)
    local = by_id(rows).astype({"city": "category"})
    np.testing.assert_array_equal(model.predict_pandas(local)[ENDS], scored[ENDS])


def test_column_order_case_and_integer_width_do_not_matter(spark, model):
    rows = shops(spark, 40, seed=2)
    other = rows.select(
        F.col("staff").cast("int"), "day", F.col("city").alias("CITY"), "size", "id"
    )
    np.testing.assert_array_equal(
        by_id(model.transform(other))[ENDS], by_id(model.transform(rows))[ENDS]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.withColumnRenamed("staff", "staf"), "no column 'staff'.*Did you mean 'staf'"),
        (lambda f: f.withColumn("size", F.col("size").cast("string")), "'size'.*a number.*string"),
        (lambda f: f.withColumn("city", F.lit(1)), "'city'.*text.*int"),
        (lambda f: f.select("*", "size"), "several columns 'size'"),
        (lambda f: f.withColumn("Lower_90", F.lit(1)), "'lower_90'.*output_prefix"),
    ],
)
def test_scoring_schema_is_checked_before_any_job(spark, history, model, change, message):
    with counted_jobs(spark) as jobs, pytest.raises(DataError, match=message):
        model.transform(change(history))
    assert not jobs


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"label_col": "lable"}, "Did you mean 'label'"),
        ({"label_col": "city"}, "has to be a number"),
        ({"exclude_cols": "cty"}, "Did you mean 'city'"),
        ({"group_cols": "region"}, "no column 'region'"),
        ({"time_col": "dya"}, "time_col"),
        ({"exclude_cols": ["id", "size", "staff", "city", "day"]}, "No column is left"),
    ],
)
def test_fitting_schema_is_checked_before_any_job(spark, history, settings, message):
    with counted_jobs(spark) as jobs, pytest.raises(DataError, match=message):
        ConformalQuantileRegressor(**settings).fit(history)
    assert not jobs


@pytest.mark.parametrize("label", ["a.b", "a b", "a`b", "größe"])
def test_awkward_column_names(spark, label):
    names = ["a.b", "a b", "a`b", "größe"]
    rows = spark.range(100).select(*((F.col("id") * (i + 1)).alias(n) for i, n in enumerate(names)))
    passenger, *features = (name for name in names if name != label)
    model = ConformalQuantileRegressor(
        label_col=label, feature_cols=features, learner="linear"
    ).fit(rows)
    scored = model.transform(
        rows.select(*((column(n) + (i + 1) / 2).alias(n) for i, n in enumerate(names)))
    )
    assert scored.columns[:4] == names
    assert scored.select(F.corr(column(passenger), F.col("prediction"))).first()[0] > 0.99


@pytest.mark.parametrize("count", [0, 1, 11])
def test_tiny_inputs_keep_their_rows_and_schema(spark, model, count):
    rows = shops(spark, 11).where(F.col("id") < count).repartition(1 if count == 11 else 4)
    with runtime.temporary_conf(spark, {"spark.sql.execution.arrow.maxRecordsPerBatch": "5"}):
        scored = model.transform(rows)
        assert len(scored.collect()) == count
    assert [kind for _, kind in scored.dtypes[-6:]] == ["double"] * 5 + ["string"]


def of_every_type(spark, ids):
    rng = np.random.default_rng(ids[0])
    rows = [
        (
            i,
            f"order-{i}",
            Decimal(i % 7) / 4,
            bool(i % 2) if i % 11 else None,
            None if i % 13 == 0 else "xyz"[i % 3],
            Vectors.dense(i % 5, 0.0) if i % 17 else None,
            [float(i % 3), None],
            [1] * (i % 3),
            {"k": i},
            dt.datetime(2024, 3, 1, tzinfo=dt.timezone.utc) + dt.timedelta(hours=5 * i),
            float(3 * (i % 5) + 10 * ((5 * i + 9) % 24 < 12) + rng.normal(scale=0.1)),
        )
        for i in ids
    ]
    names = "id order price open kind vector pair ragged tags at label"
    return spark.createDataFrame(rows, names.split()).withColumn(
        "naive", F.to_timestamp_ntz(F.lit("2024-03-31 02:30:00"))
    )


@pytest.fixture(scope="module")
def every_type(spark):
    return of_every_type(spark, range(900)).cache()


@pytest.fixture(scope="module")
def typed_model(spark, every_type):
    with runtime.temporary_conf(spark, {"spark.sql.session.timeZone": "Asia/Tokyo"}):
        return ConformalQuantileRegressor(key_cols="id", group_cols=["open", "price"]).fit(
            every_type
        )


def test_usable_columns_are_kept_and_others_named(every_type, typed_model, caplog):
    assert typed_model.feature_cols == ["at", "kind", "naive", "open", "pair", "price", "vector"]
    with caplog.at_level(logging.INFO, "cqrspark"):
        ConformalQuantileRegressor(learner="linear").fit(every_type)
    assert all(f"Not a feature: '{name}'" in caplog.text for name in ("order", "ragged", "tags"))
    with pytest.raises(DataError, match="'ragged' holds from 0 to 2 values"):
        ConformalQuantileRegressor(feature_cols="ragged").fit(every_type)


def test_time_zone_is_saved_with_the_model(spark, typed_model):
    scored, later = [], of_every_type(spark, range(900, 1200))
    for zone in ("UTC", "Europe/Berlin"):
        with runtime.temporary_conf(spark, {"spark.sql.session.timeZone": zone}):
            scored.append(by_id(typed_model.transform(later).select("id", "label", *ENDS)))
    pd.testing.assert_frame_equal(*scored, check_exact=True)
    assert (scored[0]["label"] - scored[0]["prediction"]).abs().median() < 0.3
    assert "Asia/Tokyo" in str(typed_model)


def test_pandas_scoring_equals_transform(every_type, typed_model):
    rows = every_type.drop("tags").orderBy("id")
    local = pd.DataFrame([row.asDict() for row in rows.collect()])
    local["at"] = pd.to_datetime(
        [row[0] for row in rows.select(F.unix_seconds("at")).collect()], unit="s", utc=True
    )
    expected = by_id(typed_model.transform(rows).select("id", *typed_model.output_cols))
    found = typed_model.predict_pandas(local)
    pd.testing.assert_frame_equal(found, expected.drop(columns="id"), check_exact=True)
    assert set(found["interval_status"]) >= {"ok", "pooled"}


def test_sparse_and_dense_zeros_agree(spark, every_type, typed_model):
    def scored_with(*vectors):
        given = spark.createDataFrame([(vector,) for vector in vectors], ["vector"])
        rows = every_type.where("id = 1").drop("vector").crossJoin(given)
        return typed_model.transform(rows).select(*ENDS).collect()

    dense, sparse, other = scored_with(
        Vectors.dense(0, 0), Vectors.sparse(2, {}), Vectors.dense(4, 0)
    )
    assert dense == sparse != other
    with pytest.raises(Exception, match="'vector' held 2 values a row in training"):
        scored_with(Vectors.dense(1, 2, 3))


def test_too_many_features_are_refused(spark):
    rows = spark.range(50).select(F.col("id").alias("label"), F.array_repeat("id", 5001).alias("v"))
    with pytest.raises(DataError, match="5,001 columns after encoding, and the limit is 5,000"):
        ConformalQuantileRegressor().fit(rows)


def test_vocabulary_comes_from_training_rows_only(spark):
    rows = spark.range(100).selectExpr("id t", "if(id < 80, 'early', 'late') word", "id label")
    settings = {
        "time_col": "t",
        "calibration": "split",
        "feature_cols": "word",
        "learner": "linear",
    }
    model = ConformalQuantileRegressor(**settings).fit(rows)
    assert model._contents.source.encoding.features[0].vocabulary == ("early",)


@pytest.mark.large
def test_saved_size_is_bounded_by_settings(spark):
    # The plans of a small table and of a large one, in docs/reference/learners.md.
    for count, most_trees, leaves in ((10_000, 4500, 32), (1_000_000, 2000 + 150 + 3 * 80, 255)):
        rows = spark.range(count).selectExpr("rand(1) a", "string(id % 5000) b", "randn(2) noise")
        rows = rows.selectExpr("a", "b", "sin(9 * a) + noise label")
        fitted = ConformalQuantileRegressor().fit(rows)._contents
        boosted = fitted.source.learner.predictor.inner
        trees = np.concatenate(
            [p.tree_splits for p in (boosted.centre, boosted.spread, boosted.shifts)]
        )
        assert len(trees) <= most_trees
        assert trees.max() < leaves
        # The splits and the vocabulary explain the whole file, but for a filter of bounded size.
        assert fitted.source.training_rows.filter.nbytes <= 2**18
        bare = replace(fitted, source=replace(fitted.source, training_rows=None))
        assert len(model_format.dumps(bare)) < 60_000 + 200 * trees.sum()
