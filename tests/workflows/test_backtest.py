"""Rolling origins: what they may see, and how they serve the rows that come next."""

import numpy as np
import pandas as pd
import pytest

from cqrspark import ConformalQuantileRegressor, DataError, SettingsError
from cqrspark.data.time.timeline import Timeline
from cqrspark.diagnostics.overlap import fingerprints as training_rows
from cqrspark.spark import compat
from cqrspark.workflows import fit as fitting
from tests.tables import covered, fit, frame, reloaded

IDEAL_WIDTH = 3.29
FEW_TREES = {"learner_params": {"max_rounds": 20, "learning_rate": 0.3}}


def days(first, last, per_day=12, slope=0.0, seed=0):
    rng, dates = np.random.default_rng(seed), pd.date_range(first, last).repeat(per_day)
    x, shop = rng.random(len(dates)), rng.integers(0, 3, len(dates))
    drift = slope * (dates - pd.Timestamp("2024-06-01")).days.to_numpy()
    label = drift + 4 * x + shop + rng.normal(size=len(dates))
    shops = np.array(["a", "b", "c"], object)[shop]
    return pd.DataFrame({"t": dates.astype("M8[us]"), "x": x, "shop": shops, "label": label})


def judged(model, rows):
    scored = rows.join(model.predict_pandas(rows))
    return covered(scored), (scored["upper_90"] - scored["lower_90"]).mean()


@pytest.mark.parametrize("slope", [0.0, 0.1, -0.5])
@pytest.mark.parametrize(
    "learner", ["boosting", "linear", pytest.param("forest", marks=pytest.mark.slow)]
)
def test_a_trend_from_june_to_december_is_followed_into_january(spark, learner, slope):
    model = fit(spark, days("2024-06-01", "2024-12-31", slope=slope), time_col="t", learner=learner)
    january = days("2025-01-01", "2025-01-31", 40, slope, seed=1)
    coverage, width = judged(reloaded(model), january)
    assert coverage >= 0.85
    assert width < (2 if slope else 1.25) * IDEAL_WIDTH


@pytest.mark.parametrize("is_monthly", [False, True])
def test_a_month_that_recurs_does_not_take_the_trend_for_a_season(spark, is_monthly):
    rows = days("2021-01-01", "2024-12-31", per_day=60 if is_monthly else 4, slope=0.03)
    rows = rows[rows["t"].dt.day == 1] if is_monthly else rows
    new_year = days("2025-01-01", "2025-01-01", 1000, slope=0.03, seed=1)
    coverage, width = judged(fit(spark, rows, time_col="t", learner="linear"), new_year)
    assert coverage >= 0.85 and width < 1.25 * IDEAL_WIDTH


@pytest.fixture
def windows(spark, monkeypatch):
    """Fits a backtest, and gives the rows of its windows and the bands that it scored them by."""
    found, score_rows = [], fitting.score_rows

    def watched(rows, model, *others):
        add = others[-1] or (lambda same: same)
        table = compat.collect_arrow(add(rows.part.frame))
        table = table.sort_by(
            [(name, "ascending") for name in ("time", rows.schema.column_of("x"))]
        )
        batch = rows.schema.batch(
            lambda name: table[name].combine_chunks(), model.encoding.names, "block", "added"
        )
        found.append((table.to_pandas(), model.forecast(batch).band))
        return score_rows(rows, model, *others)

    def of(rows, **settings):
        ConformalQuantileRegressor(time_col="t", **settings).fit(frame(spark, rows, 1))
        return found.pop()

    monkeypatch.setattr(fitting, "score_rows", watched)
    return of


@pytest.mark.parametrize(
    "settings",
    [
        FEW_TREES,
        {"series_cols": ("shop",), **FEW_TREES},
        {"learner": "linear", "coverage": (0.8, 0.9)},
    ],
)
def test_labels_after_an_origin_move_nothing_before_it(windows, settings):
    rows = days("2024-06-01", "2024-09-30", slope=0.05)
    rows["product"] = np.random.default_rng(0).integers(0, 80, len(rows)).astype(str).astype(object)
    rows["label"] += rows["product"].astype(int) % 7
    settings = {"horizon": "6 days", **settings}  # so that each block is one window
    scored, first = windows(rows, **settings)
    block = scored["block"].min() + 2
    is_later = (
        rows["t"].astype("M8[s]").astype("int64") >= scored["clock"][scored["block"] == block].min()
    )
    _, second = windows(
        rows.assign(label=rows["label"].mask(is_later, -50 * rows["x"])), **settings
    )
    # The block's own rows are scored without their labels too.
    same = scored["block"].to_numpy() <= block
    assert 0 < same.sum() < len(same)
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one[:, same], other[:, same])
        assert (one[:, ~same] != other[:, ~same]).mean() > 0.9


def test_no_window_is_scored_by_a_model_that_trained_on_it(spark):
    """These trees know their own rows by heart, so only other rows show how far they err."""
    by_heart = {"n_estimators": 3, "min_samples_leaf": 1}
    estimator = ConformalQuantileRegressor(
        time_col="t", horizon="7 days", learner="forest", learner_params=by_heart, tune="none"
    )
    model = estimator.fit(frame(spark, HISTORY, 1))
    assert judged(model, LATER)[0] == pytest.approx(0.9, abs=0.05)


def test_windows_are_one_horizon_long_and_end_with_the_history():
    timeline = Timeline.of(np.arange(100.0), np.full(100, 10), 1000, False, horizon=5)
    assert timeline.shown.tolist() == timeline.edges[-4:].tolist() == [79.5, 84.5, 89.5, 94.5]
    inferred = Timeline.of(np.arange(100.0), np.full(100, 10), 1000, False)
    assert inferred.horizon == 5


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"horizon": "7 days"}, "time_col"),
        ({"calibration": "backtest"}, "time_col"),
        ({"time_col": "t", "series_cols": "shop", "calibration": "split"}, "series_cols"),
        ({"time_col": "t", "horizon": "soon"}, "such as '7 days'"),
        ({"time_col": "t", "series_cols": "t"}, "Take it out"),
    ],
)
def test_settings_that_cannot_go_together(settings, words):
    with pytest.raises(SettingsError, match=words):
        ConformalQuantileRegressor(**settings)


SETTINGS = {"time_col": "t", "horizon": "7 days", "group_cols": "shop", "coverage": [0.8, 0.9]}
HISTORY, LATER = days("2024-06-01", "2024-10-18"), days("2024-10-19", "2024-10-25", 400, seed=1)


@pytest.fixture(scope="module")
def weekly(spark):
    return ConformalQuantileRegressor(learner="linear", **SETTINGS).fit(frame(spark, HISTORY))


@pytest.mark.core
@pytest.mark.connect
def test_every_row_trains_and_the_coverage_is_called_estimated(spark, weekly):
    assert (weekly.facts["rows"]["training"], weekly.facts["rows"]["calibration"]) == (1680, 336)
    assert judged(weekly, LATER)[0] == pytest.approx(0.9, abs=0.04)
    assert "estimated by a backtest" in str(weekly)
    report = weekly.evaluate(frame(spark, LATER))
    windows = report.backtest[report.backtest["level"] == 0.9]
    assert windows["start"].tolist() == ["2024-09-21", "2024-09-28", "2024-10-05", "2024-10-12"]
    assert windows["coverage"].mean() == pytest.approx(0.9, abs=0.02)
    assert "coverage is estimated by a backtest" in report.to_html()
    assert "2024-10-12" in report.to_json()


@pytest.mark.slow
def test_partitions_and_order_do_not_matter(spark, weekly):
    again = ConformalQuantileRegressor(learner="linear", **SETTINGS).fit(
        frame(spark, HISTORY[::-1], 7)
    )
    pd.testing.assert_frame_equal(again.predict_pandas(LATER), weekly.predict_pandas(LATER))


@pytest.mark.slow
def test_recalibrating_on_the_history_keeps_the_model(spark, weekly, caplog):
    assert weekly.recalibrate(frame(spark, HISTORY)).id == weekly.id
    assert "The corrections stay as they are" in caplog.text
    renewed = weekly.recalibrate(frame(spark, pd.concat([HISTORY, LATER])))
    assert renewed.facts["rows"]["left_out"] == len(HISTORY)
    assert "estimated" not in str(renewed)


@pytest.mark.slow
def test_a_history_too_large_to_recognize_is_left_out_by_its_time(spark, monkeypatch):
    monkeypatch.setattr(training_rows, "MAX_ROWS", 500)
    model = ConformalQuantileRegressor(learner="linear", time_col="t").fit(frame(spark, HISTORY))
    renewed = model.recalibrate(frame(spark, pd.concat([HISTORY, LATER])))
    assert renewed.facts["rows"]["calibration"] == len(LATER)


@pytest.mark.slow
def test_windows_that_differ_widen_the_range(spark):
    rows = days("2024-06-01", "2024-10-18", 60)
    rows["label"] += np.where(rows["t"].between("2024-10-05", "2024-10-11"), 1.5, 0)
    estimator = ConformalQuantileRegressor(learner="linear", time_col="t", horizon="7 days")
    low, high = estimator.fit(frame(spark, rows)).coverage_range()[0.9]
    assert low < 0.8 < 0.95 < high


def test_a_horizon_that_leaves_nothing_to_train_on(spark):
    with pytest.raises(DataError, match="a shorter horizon"):
        ConformalQuantileRegressor(time_col="t", horizon="2 years").fit(frame(spark, HISTORY))
    with pytest.raises(SettingsError, match="horizon needs a length of time"):
        ConformalQuantileRegressor(time_col="t", horizon=7).fit(frame(spark, HISTORY))


@pytest.mark.slow
@pytest.mark.parametrize("series_cols", [None, "shop"])
@pytest.mark.parametrize("learner", ["auto", "network", "custom"])
def test_the_other_learners(spark, learner, series_cols):
    from sklearn.ensemble import GradientBoostingRegressor

    if learner == "network":
        pytest.importorskip("torch")
    chosen = GradientBoostingRegressor(loss="quantile", n_estimators=30)
    settings = {"learner": chosen if learner == "custom" else learner}
    rows = days("2024-06-01", "2024-10-18", slope=0.1)
    model = fit(spark, rows, time_col="t", series_cols=series_cols, **settings)
    later = days("2024-10-19", "2024-10-25", 200, 0.1, seed=1)
    coverage, width = judged(reloaded(model), later)
    assert coverage >= 0.85
    assert width < 1.6 * IDEAL_WIDTH
