"""One history of orders with several faults, and the days that follow it. It has no series."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.spark.aggregates import run
from tests.tables import covered, frame

RANDOM, DAY = np.random.default_rng(0), np.arange(160).repeat(20)
DATES = pd.Timestamp("2024-09-03") + pd.to_timedelta(DAY, "D")  # day 120 is 1 January
ROWS = pd.DataFrame({"t": DATES.strftime("%Y%m%d").astype(int), "x": RANDOM.random(len(DAY))})
ROWS["label"] = 0.1 * DAY + 4 * ROWS["x"] + 2 * DATES.weekday + RANDOM.normal(size=len(DAY))


def days(first, last):
    return ROWS[(first <= DAY) & (last >= DAY)]


@pytest.fixture(scope="module")
def model(spark):
    history = days(0, 119).copy()
    history.loc[5, "t"] = 20420101
    history["label"] = history["label"].mask(RANDOM.random(2400) < (DAY[:2400] - 100) / 25)
    history["__index_level_0__"] = RANDOM.random(2400)
    estimator = ConformalQuantileRegressor(time_col="t", horizon=7, learner="linear")
    return estimator.fit(frame(spark, history, 1))


def test_whole_numbers_are_dates_and_january_is_covered(model):
    january = days(120, 126)
    scored = january.join(model.predict_pandas(january))
    assert covered(scored) > 0.8 and (scored["upper_90"] - scored["lower_90"]).mean() < 5
    assert model.facts["backtest"]["horizon"] == "7 days"
    as_dates = january.assign(t=DATES[january.index])
    pd.testing.assert_frame_equal(model.predict_pandas(as_dates), model.predict_pandas(january))


def test_the_index_of_pandas_is_no_feature(model):
    assert model.feature_cols == ["t", "x"]


def test_a_saved_model_keeps_the_warnings_of_its_fit(model, tmp_path):
    model.save(tmp_path / "model")
    shown = " ".join(str(ConformalQuantileModel.load(tmp_path / "model")).split())
    assert "At the fit: 1 row is dated 2042-01-01" in shown
    assert "latest labels may not have arrived yet" in shown and "history at 2024-12-1" in shown
    assert model.facts["backtest"]["windows"][-1]["end"] == "2024-12-31"


def test_rows_past_the_horizon_are_named(model, spark, caplog):
    model.predict_pandas(days(120, 126))
    assert not caplog.text
    model.predict_pandas(days(149, 149))
    assert "20 of 20 rows lie up to 23 days past the horizon of 7 days" in caplog.text
    near, far = (model.drift(frame(spark, days(d, d), 1)).set_index("feature") for d in (128, 149))
    assert not near["flagged"].any() and "2 days past the horizon" in near["moved"]["t"]
    assert far["flagged"]["t"] and "23 days past the horizon" in far["moved"]["t"]


def test_an_inferred_horizon_stops_no_gate(model, spark, caplog):
    table = model._with(horizon=None).drift(frame(spark, days(149, 149), 1))
    assert not table["flagged"].any() and caplog.text.count("past the horizon") == 1


def test_the_report_shows_coverage_by_days_ahead_and_the_warnings(model, spark):
    rows = days(120, 122)
    report = model.evaluate(
        frame(spark, rows.assign(label=rows["label"] + 99 * (rows["t"] > 20250102)), 1)
    )
    ahead = report.by("ahead")
    assert list(ahead["slice"]) == ["1 day", "2 days", "3 days"] and set(ahead["rows"]) == {20}
    assert ahead["coverage"].iloc[0] > 0.7 and ahead["coverage"].iloc[2] == 0
    assert "Coverage by time ahead" in report.to_html() and "2042-01-01" in report.to_html()


def test_a_recalibration_leaves_out_the_history_by_its_time(model, spark, caplog):
    rows = days(90, 129)
    batch = frame(spark, rows.assign(label=rows["label"] + 0.01), 1)
    renewed = model.recalibrate(batch)
    assert renewed.facts["rows"]["calibration"] == 200
    assert "At the latest recalibration: 600 of these rows are from" in " ".join(
        str(renewed).split()
    )
    assert "the model has seen 100% of these rows" in renewed.evaluate(batch).verdict
    caplog.clear()
    renewed.predict_pandas(days(136, 136))
    assert not caplog.text
    later = renewed.recalibrate(batch.where(F.col("t") > 20241231))
    assert "recalibration_warnings" not in later.facts and later.facts["warnings"]


def test_offsets_of_another_zone_name_the_sessions(spark, caplog):
    from cqrspark.diagnostics.time.reading import find_time_format

    assert not run(find_time_format(frame(spark, {"t": ["2024-03-30T08:00+01:00"]}, 1), "t", "UTC"))
    assert "time zone, UTC" in caplog.text and "spark.sql.session.timeZone" in caplog.text
