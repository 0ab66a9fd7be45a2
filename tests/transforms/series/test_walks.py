"""Series that wander, each at its own scale."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor, DataError
from cqrspark.transforms.series import ids, in_spark
from tests.tables import by_id, covered, fit, frame, reloaded

SERIES, DAYS = 300, 40
IDEAL_WIDTH = 2 * 1.645 * 1.281  # the Kalman filter's, in units of a series' noise


def walks(seed=0):
    rng, shape = np.random.default_rng(seed), (DAYS + 20, SERIES)
    scales = np.exp(rng.normal(size=SERIES))
    levels = rng.normal(0, 10, SERIES) + rng.normal(0, 0.5, shape).cumsum(axis=0)
    day, series = np.indices(shape).reshape(2, -1)
    label = (scales * (levels + rng.normal(size=shape))).ravel()
    names = np.array([f"s{i}" for i in series], object)
    return pd.DataFrame({"t": day, "item": names, "label": label}), pd.Series(scales[series])


ROWS, SCALES = walks()
NUMBER = ROWS["item"].str[1:].astype(int)
HISTORY = ROWS[ROWS["t"] < DAYS]


def on(day):
    return ROWS[ROWS["t"] == day]


def scored(model, rows):
    found = rows.join(model.predict_pandas(rows))
    return found.assign(width=(found["upper_90"] - found["lower_90"]) / SCALES)


@pytest.fixture(scope="module")
def ragged(spark):
    """A series in ten is new tonight, one has two labels, and one stopped for 15 days."""
    first, last = NUMBER % 10, np.where(NUMBER % 10 == 2, DAYS - 15, DAYS)
    born = np.select([first == 0, first == 1], [DAYS, DAYS - 2], 0)
    rows = ROWS[(ROWS["t"] >= born) & (ROWS["t"] < last)]
    return reloaded(fit(spark, rows, time_col="t", series_cols="item", horizon=1))


def test_established_series_get_intervals_at_their_own_scale(ragged):
    tonight = scored(ragged, on(DAYS))[lambda rows: NUMBER[rows.index] % 10 > 2]
    assert covered(tonight) == pytest.approx(0.9, abs=0.05)
    for _, third in tonight.groupby(pd.qcut(SCALES[tonight.index], 3), observed=True):
        assert third["width"].median() == pytest.approx(IDEAL_WIDTH, rel=0.25)


@pytest.mark.parametrize("kind", [0, 1, 2], ids=["new", "short", "interrupted"])
def test_other_series_get_wider_intervals_that_cover(ragged, kind):
    rows = scored(ragged, ROWS[ROWS["t"].between(DAYS, DAYS + 2) & (kind == NUMBER % 10)])
    assert covered(rows) > 0.8
    assert rows["width"].median() > 1.1 * IDEAL_WIDTH


def test_rows_further_ahead_get_wider_intervals(ragged):
    ahead = [scored(ragged, on(DAYS + more)) for more in (0, 5, 19)]
    widths = [rows["width"].median() for rows in ahead]
    assert 1.15 * widths[0] < widths[1] < widths[2] / 1.15
    assert min(map(covered, ahead)) > 0.83


@pytest.fixture(scope="module")
def nightly(spark):
    settings = {"time_col": "t", "series_cols": "item", "horizon": 1, "learner": "linear"}
    return ConformalQuantileRegressor(**settings).fit(frame(spark, HISTORY))


@pytest.mark.core
@pytest.mark.connect
def test_recalibration_brings_the_series_up_to_date_once(spark, nightly, tmp_path, caplog):
    week, tonight = frame(spark, ROWS[ROWS["t"].between(DAYS - 3, DAYS + 7)]), on(DAYS + 8)
    nightly.recalibrate(week).save(tmp_path)
    renewed = ConformalQuantileModel.load(tmp_path)
    assert renewed.facts["rows"]["left_out"] == 3 * SERIES
    found = scored(renewed, tonight)
    assert covered(found) == pytest.approx(0.9, abs=0.05)
    assert found["width"].median() == pytest.approx(IDEAL_WIDTH, rel=0.15)
    assert scored(nightly, tonight)["width"].median() > 1.3 * IDEAL_WIDTH
    assert renewed.recalibrate(week).id == renewed.id
    assert "3,300 of these rows are left out" in caplog.text
    in_spark = by_id(renewed.transform(frame(spark, tonight.assign(id=tonight.index))))
    np.testing.assert_array_equal(in_spark["upper_90"], found["upper_90"])


@pytest.mark.slow
def test_labels_that_come_late_and_out_of_order(spark, nightly):
    def after(days):
        model = nightly
        for day in days:
            model = model.recalibrate(frame(spark, on(DAYS + day)), adapt=True)
        return scored(model, on(DAYS + 3))

    in_order, shuffled = after([0, 1, 2]), after([2, 0, 2, 1])
    np.testing.assert_array_equal(in_order["prediction"], shuffled["prediction"])
    assert covered(shuffled) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
def test_one_row_moves_its_series_and_no_correction(spark, nightly, caplog):
    new = pd.DataFrame({"t": [DAYS], "item": ["new"], "label": [500.0]})
    renewed = nightly.recalibrate(frame(spark, new))
    assert "The corrections stay as they are" in caplog.text
    assert renewed.corrections.equals(nightly.corrections)
    lower, upper = renewed.predict_pandas(new.assign(t=DAYS + 1)).loc[0, ["lower_90", "upper_90"]]
    assert 100 < lower < 500 < upper


def test_a_features_effect_is_part_of_the_level_in_training_as_in_scoring(spark):
    rows = ROWS[NUMBER < 60].assign(label=ROWS["label"] / SCALES)
    rows["offer"] = np.random.default_rng(0).integers(0, 2, len(rows))
    rows["label"] += 20 * rows["offer"]
    settings = {"time_col": "t", "series_cols": "item", "horizon": 1, "learner": "linear"}
    model = ConformalQuantileRegressor(**settings).fit(frame(spark, rows[rows["t"] < DAYS], 1))
    tonight = scored(model, rows[rows["t"] == DAYS])
    assert (tonight["prediction"] - tonight["label"]).abs().mean() < 1.5


def test_no_series_is_cut_between_two_chunks(monkeypatch):
    monkeypatch.setattr(in_spark, "_CHUNK_ROWS", 3)
    batches = [[1, 1, 2], [], [2, 2, 2], [2, 3, 3], [3, 4, 5, 5], [5]]
    chunks = in_spark.whole_series(pa.RecordBatch.from_pydict({"id": ids}) for ids in batches)
    found = [chunk["id"].to_pylist() for chunk in chunks]
    assert found == [[1, 1, 2, 2, 2, 2, 2], [3, 3, 3, 4], [5, 5, 5]]


def test_too_many_series_are_refused(spark, monkeypatch):
    monkeypatch.setattr(ids, "MAX_SERIES", 100)
    with pytest.raises(DataError, match="makes 300 series, and the limit is 100"):
        ConformalQuantileRegressor(time_col="t", series_cols="item").fit(frame(spark, HISTORY))
