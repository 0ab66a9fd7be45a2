"""Batches of series as lake tables really send them: other ids, lost times and single days."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, DataError
from cqrspark.data.columns import Columns
from cqrspark.data.ids import id_from_pandas
from cqrspark.data.kind import Feature
from cqrspark.data.schema import Schema
from cqrspark.spark.aggregates import run
from cqrspark.spark.runtime import temporary_conf
from cqrspark.transforms.series.ids import checked_series_key
from tests.servers import DEFAULT_PLANNER
from tests.tables import by_id, fit, frame

SERIES, RANDOM = 40, np.random.default_rng(0)
DAY, NUMBER = np.indices((60, SERIES)).reshape(2, -1)
ROWS = pd.DataFrame(
    {
        "t": (pd.Timestamp("2024-01-01") + pd.to_timedelta(DAY, "D")).strftime("%Y-%m-%d"),
        "week": DAY // 7,
        "store": [f"Café {n % 2}" for n in NUMBER],
        "item": 10**17 + NUMBER,  # a double cannot tell these apart
        **{f"f{i}": RANDOM.normal(size=len(DAY)) for i in range(24)},
    }
).astype({"t": object, "store": object})
ROWS["label"] = (
    RANDOM.normal(0, 300, SERIES)[NUMBER] + 5 * ROWS["f0"] + RANDOM.normal(size=len(DAY))
)


def on(day):
    return ROWS[day == DAY]


@pytest.fixture(scope="module")
def model(spark):
    estimator = ConformalQuantileRegressor(
        time_col="t",
        series_cols=["store", "item"],
        total_cols=["item", "week"],
        exclude_cols="week",
        horizon="7 days",
        learner="linear",
    )
    # So many columns repeat enough work for this step of the planner to pay.
    with temporary_conf(spark, {"spark.sql.subexpressionElimination.enabled": "true"}):
        return estimator.fit(frame(spark, ROWS[DAY < 56], 1))


@pytest.fixture(scope="module")
def renewed(model, spark, tmp_path_factory):
    """From Parquet, where a filter on a UDF of all the features would stall Spark's planner."""
    batch, path = on(56).copy(), str(tmp_path_factory.mktemp("batch") / "rows")
    batch.loc[batch.index[:2], "t"] = ["2042-01-01", None]
    frame(spark, batch, 1).write.parquet(path)
    assert len(model._contents.source.series.inputs) > 24
    with temporary_conf(spark, DEFAULT_PLANNER):
        return model.recalibrate(spark.read.parquet(path))


def width(outputs):
    return (outputs["upper_90"] - outputs["lower_90"]).max()


def test_long_ids_are_kept_apart_and_a_sound_history_gives_no_warning(model):
    assert width(model.predict_pandas(on(56))) < 10
    assert "warnings" not in model.facts


def test_ids_match_in_another_case_and_type(model, spark):
    rows = on(56)
    other = rows.assign(
        store=rows["store"].str.upper().str.normalize("NFD") + " ", item=rows["item"].astype(str)
    )
    pd.testing.assert_frame_equal(model.predict_pandas(other), model.predict_pandas(rows))
    for each in (rows, other):
        scored = by_id(model.transform(frame(spark, each.assign(id=range(SERIES)), 1)))
        np.testing.assert_allclose(scored["upper_90"], model.predict_pandas(rows)["upper_90"])


def test_text_stands_in_for_a_numeric_id_only_if_it_spells_a_number(spark):
    feature = Feature("item", "number", is_id=True)
    rows = frame(spark, {"id": range(3), "item": [" 1001", None, "A7"]}, 1)
    read = rows.select("id", Columns(rows).feature(feature, "UTC").alias("item"))
    assert [row.item for row in read.where("id < 2").sort("id").collect()] == [1001, None]
    with pytest.raises(Exception, match="held numbers in training"):
        read.collect()
    assert id_from_pandas(feature, pd.Series([" 1001"])).tolist() == [1001]


def test_ids_that_differ_only_in_case_stay_apart(spark, caplog):
    rows, schema = (
        frame(spark, {"x0": ["dQw4", "dqw4", "a"]}, 1),
        Schema((Feature("id", "text"),), "UTC"),
    )
    assert run(checked_series_key(rows, schema, ["id"])).identity == "composed exact"
    assert "'dQw4' and 'dqw4'" in caplog.text


def test_drift_flags_a_share_of_unknown_series(model, spark):
    rows = on(56)
    assert not model.drift(frame(spark, rows, 1))["flagged"].any()
    swapped = rows.assign(store=rows["store"].mask(rows["item"] % 4 == 0, "Café 1"))
    moved = model.drift(frame(spark, swapped, 1)).set_index("feature").loc["store"]
    assert moved["flagged"] and moved["moved"].startswith("25% of the rows are of series")


@pytest.mark.parametrize(("time", "cause"), [(None, "have no time"), ("10/02/2024", "10/02/2024")])
def test_a_batch_without_readable_times_is_refused(model, spark, time, cause):
    with pytest.raises(DataError, match=cause):
        model.recalibrate(frame(spark, on(56), 1).withColumn("t", F.lit(time).cast("string")))


def test_a_far_date_and_a_lost_one_are_left_out_and_named(renewed):
    said = " ".join(renewed.facts["recalibration_warnings"])
    assert "1 row is dated 2042-01-01" in said and "without a time in 't' are left out: 1" in said
    assert renewed.facts["rows"]["calibration"] == SERIES - 2
    assert width(renewed.predict_pandas(on(57))) < 10


def test_a_day_does_not_calibrate_the_totals_of_weeks(model, renewed):
    assert renewed._contents.decisions.totals is model._contents.decisions.totals
    assert "seem to be pieces" in " ".join(renewed.facts["recalibration_warnings"])


def test_evaluate_says_that_the_series_have_had_these_rows(renewed, spark):
    verdict = renewed.evaluate(frame(spark, pd.concat([on(56), on(57)]), 1)).verdict
    assert "the model has seen 48% of these rows" in verdict


@pytest.mark.parametrize("kind", ["counts", "revenue", "closed on Sundays", "lost at random"])
def test_absent_rows_that_look_like_zeros_give_a_warning(spark, caplog, kind):
    rng = np.random.default_rng(0)
    sold = rng.poisson(rng.lognormal(0, 1, SERIES)[NUMBER])
    label, kept = {
        "counts": (sold, sold > 0),
        "revenue": (2.49 * sold, sold > 0),
        "closed on Sundays": (sold + 1, DAY % 7 > 0),
        "lost at random": (sold + 20.5, rng.random(len(DAY)) < 0.7),
    }[kind]
    rows = pd.DataFrame({"t": DAY, "item": NUMBER, "label": label})[kept]
    fit(spark, rows, time_col="t", series_cols="item", learner="linear")
    assert ("Add a row with the label 0" in caplog.text) == (kind in ("counts", "revenue"))
