"""Labels that come again, corrected or twice in an hour, and rows from inside the history."""

import numpy as np
import pandas as pd
import pytest

from cqrspark import ConformalQuantileRegressor
from cqrspark.spark.runtime import temporary_conf
from cqrspark.transforms.series import config
from tests.tables import by_id, covered, fit, frame, reloaded, scored
from tests.transforms.series.panels import SERIES, panel

DAYS, RANDOM = 50, np.random.default_rng(0)
SLOPES = RANDOM.uniform(0.5, 2, 80)
ROWS = panel(100 + np.outer(np.arange(DAYS + 6), SLOPES) + RANDOM.normal(size=(DAYS + 6, 80)))
HISTORY = ROWS[ROWS["n"] < DAYS]
SETTINGS = {**SERIES, "horizon": "2 days", "learner": "linear", "quantiles": [0.95]}


def on(day):
    return ROWS[ROWS["n"] == DAYS + day]


@pytest.fixture(scope="module")
def model(spark):
    return fit(spark, HISTORY, **SETTINGS)


def after(spark, model, *batches, adapt=True):
    for batch in batches:
        model = reloaded(model.recalibrate(frame(spark, batch, 1), adapt=adapt))
    return model


@pytest.fixture(scope="module")
def clean(spark, model):
    return after(spark, model, on(0))


BROKEN = {"in cents": on(0).assign(label=100 * on(0)["label"]), "half loaded": on(0)[:40]}


@pytest.mark.filterwarnings("ignore:This batch is unlike")
@pytest.mark.parametrize("fault", BROKEN)
def test_a_day_that_is_sent_again_leaves_no_trace_of_its_first_sending(spark, model, clean, fault):
    mended = after(spark, model, BROKEN[fault], on(0))
    pd.testing.assert_frame_equal(mended.predict_pandas(on(1)), clean.predict_pandas(on(1)))
    pd.testing.assert_frame_equal(mended.corrections, clean.corrections)
    assert "recalibration_warnings" not in mended.facts


@pytest.mark.filterwarnings("ignore:This batch is unlike")
def test_a_day_can_be_mended_after_later_ones(spark, model):
    mended = after(spark, model, BROKEN["in cents"], on(1), on(0))
    held = mended._contents.source.series.labels.labels
    np.testing.assert_array_equal(np.sort(held), np.sort(ROWS[ROWS["n"] < DAYS + 2]["label"]))
    assert covered(scored(mended, on(2))) > 0.8


def test_other_series_of_the_same_day_are_a_batch_of_their_own(spark, model):
    both = after(spark, model, on(0)[:40], on(0)[40:])
    assert "with 2 batches in memory" in str(both)


def test_the_same_batch_once_more_without_adapt_forgets_the_earlier_ones(spark, model, clean):
    again, plain = (after(spark, each, on(0), adapt=False) for each in (clean, model))
    pd.testing.assert_frame_equal(again.corrections, plain.corrections)
    assert not again.corrections.equals(clean.corrections)


def test_a_backfill_is_scored_from_the_labels_before_each_row(model, clean):
    assert covered(scored(model, HISTORY[HISTORY["n"] > 10])) == pytest.approx(0.9, abs=0.05)
    before, since = (each.predict_pandas(on(0))["prediction"] for each in (model, clean))
    np.testing.assert_array_equal(before, since)


def test_no_partitioning_changes_the_model(spark, model):
    shuffled = frame(spark, HISTORY.sample(frac=1, random_state=0), 3)
    with temporary_conf(
        spark, {"spark.sql.shuffle.partitions": "3", "spark.sql.adaptive.enabled": "false"}
    ):
        other = ConformalQuantileRegressor(**SETTINGS).fit(shuffled)
    pd.testing.assert_frame_equal(
        other.predict_pandas(on(1)), model.predict_pandas(on(1)), check_exact=True
    )


def test_past_the_budget_memory_is_shorter_and_older_rows_are_named(
    spark, model, monkeypatch, caplog
):
    monkeypatch.setattr(config, "BUDGET", 8 * config.MAX_KIN_CELLS + 80 * (12 + 20 * 12))
    short = after(spark, model, on(0))
    assert "1,600 labels are kept, up to 20 of each" in " ".join(str(short).split())
    with pytest.warns(UserWarning, match="2,560 of 4,000 rows are older than the labels"):
        rows = scored(short, HISTORY)
    assert ((rows["interval_status"] == "missing") == (rows["n"] < 32)).all()
    assert covered(rows[rows["n"] > 42]) > 0.8
    assert short.recalibrate(frame(spark, on(-45), 1)).id == short.id
    assert "80 of these rows are left out" in caplog.text


def test_both_hours_count_when_summer_time_ends(spark):
    rows = panel(RANDOM.normal(size=(150, 12)), "60min", "2024-10-21 00:00")
    rows["t"] = rows["t"].dt.tz_localize("UTC")
    first, second = (rows[rows["t"] == f"2024-10-27 0{hour}:00Z"] for hour in (0, 1))
    with temporary_conf(spark, {"spark.sql.session.timeZone": "Europe/Berlin"}):
        model = fit(spark, rows[rows["t"] <= first["t"].max()], **SERIES, learner="linear")
        renewed = model.recalibrate(frame(spark, second, 1))
        in_spark = by_id(renewed.transform(frame(spark, rows[-12:].assign(id=range(12)), 1)))
    assert renewed.facts["rows"]["calibration"] == 12
    held = renewed._contents.source.series.labels.labels
    assert np.isin(pd.concat([first, second])["label"], held).all()
    np.testing.assert_array_equal(
        in_spark["upper_90"], renewed.predict_pandas(rows[-12:])["upper_90"]
    )
