"""Rows that trained a model must not calibrate it, and no others may be taken for them."""

import numpy as np
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, DataError
from cqrspark.diagnostics.overlap import fingerprints as training_rows
from cqrspark.diagnostics.overlap.fingerprints import (
    Matches,
    TrainingRows,
    fingerprints,
    in_sample,
    sample_share,
)
from tests.tables import by_id, covered, shops

pytestmark = pytest.mark.core


def measured(rng, rows):
    return fingerprints(rng.random((rows, 2)), rng.random(rows))


def counted(values):
    return lambda rng, rows: fingerprints(
        rng.zipf(1.5, (rows, 2)) % values * 1.0, rng.poisson(3, rows) * 1.0
    )


def partly_constant(rng, rows):
    return np.where(rng.random(rows) < 0.3, np.uint64(7), measured(rng, rows))


def remembered(prints):
    share = sample_share(len(prints))
    return TrainingRows.of(prints[in_sample(prints, share)], share)


def judged(known, prints):
    prints = prints[in_sample(prints, known.share)]
    distinct, equal = np.unique(prints), known.holds(prints) | known.holds_as_common(prints)
    return known.overlap(
        Matches(len(prints), len(distinct), known.holds(distinct).sum(), equal.sum())
    )


def overlap(known, prints):
    return judged(known, prints).share


@pytest.mark.parametrize("training", [50, 4000, 300_000])
@pytest.mark.parametrize(
    "draw", [measured, counted(2), counted(30), counted(10**6), partly_constant]
)
def test_fresh_rows_are_not_mistaken_for_training_rows(draw, training):
    rng = np.random.default_rng(0)
    known = remembered(draw(rng, training))
    assert not any(overlap(known, draw(rng, rows)) for rows in (9, 30, 1000, 1000, 200_000))


@pytest.mark.parametrize("training", [4000, 1_000_000, 3_000_000])
def test_training_rows_are_found_within_a_bounded_size(training):
    rng = np.random.default_rng(0)
    prints = measured(rng, training)
    known = remembered(prints)
    assert known.filter.nbytes <= min(4 * training, 2**18)
    assert known.is_complete == (training <= 1_000_000)
    assert overlap(known, prints[:100]) == pytest.approx(1)
    mixed = np.concatenate([prints[:4000], measured(rng, 36_000)])
    assert overlap(known, mixed) == pytest.approx(0.1, abs=0.025)


def test_common_rows_do_not_hide_the_others():
    prints = partly_constant(np.random.default_rng(0), 4000)
    assert judged(remembered(prints), prints) == (pytest.approx(1.0, abs=0.03), True)


@pytest.mark.parametrize("repeated", [0.05, 0.2, 0.4, 1.0])
def test_duplicated_rows_do_not_hide_an_overlap(repeated):
    rng = np.random.default_rng(0)
    table = measured(rng, 3000)
    table = rng.permutation(np.concatenate([table, table[: int(3000 * repeated)]]))
    known = remembered(table[: int(0.8 * len(table))])
    assert overlap(known, table) > 0.5
    assert not overlap(known, measured(rng, 3000))


def test_new_rows_from_a_repetitive_part_of_the_table_are_not_refused():
    def slow_sellers(rows):
        return fingerprints(rng.integers(0, 700, (rows, 1)) * 1.0, rng.poisson(2, rows) * 1.0)

    rng = np.random.default_rng(0)
    known = remembered(np.concatenate([slow_sellers(1600), measured(rng, 6400)]))
    assert not judged(known, slow_sellers(2000)).is_certain


@pytest.mark.slow
def test_a_doubtful_overlap_is_named(spark, caplog):
    rows = shops(spark, 600).drop("id")
    model = ConformalQuantileRegressor(learner="linear").fit(rows.union(rows))
    assert model.recalibrate(rows).facts["rows"]["calibration"] == 600
    assert "may have trained the model" in caplog.text


def test_fingerprints_are_part_of_the_format():
    # SplitMix64's published first output, for the seed 0.
    assert fingerprints(np.empty((1, 0)), np.array([-0.0]))[0] == 0xE220A8397B1DCDAF
    assert len(set(fingerprints(np.array([[np.nan], [-np.nan]]), np.ones(2)))) == 1


@pytest.mark.connect
def test_recalibration_leaves_training_rows_out(spark, history, model, saved_model, caplog):
    # What is left of the history is the calibration part, whatever the passengers and the order.
    again = type(model).load(saved_model).recalibrate(history.drop("id").repartition(2))
    assert again.corrections.equals(model.corrections)
    assert again.facts["rows"]["left_out"] == 2400
    assert "About 80% of these rows trained the model, and are left out" in caplog.text
    assert "left_out" not in again.recalibrate(shops(spark, 500, seed=3)).facts["rows"]


@pytest.mark.slow
@pytest.mark.parametrize("adapt", [False, True])
def test_a_window_that_reaches_back_into_training(spark, adapt):
    rows = shops(spark, 4000).withColumn("noise", F.xxhash64("id") / 1e18)
    settings = {"learner": "forest", "time_col": "id", "exclude_cols": "id", "key_cols": "id"}
    model = ConformalQuantileRegressor(calibration="split", **settings).fit(rows.where("id < 3000"))
    renewed = model.recalibrate(rows, adapt=adapt)
    assert renewed.facts["rows"]["calibration"] == 1600
    fresh = shops(spark, 5000, seed=1).withColumn("noise", F.xxhash64("size") / 1e18)
    assert covered(by_id(renewed.transform(fresh))) == pytest.approx(0.9, abs=0.025)
    with pytest.raises(DataError, match=r"there are 0\. Use more recent rows that did not train"):
        model.recalibrate(rows.where("id < 2000"), adapt=adapt)


@pytest.mark.slow
def test_training_rows_that_cannot_all_be_named_are_refused(spark, history, monkeypatch, caplog):
    monkeypatch.setattr(training_rows, "MAX_ROWS", 1200)
    model = ConformalQuantileRegressor(learner="linear", exclude_cols="id").fit(history)
    with pytest.raises(DataError, match=r"About \d\d% of these rows trained the model"):
        model.recalibrate(history)
    model.recalibrate(shops(spark, 5000, seed=1).union(history.where("id < 100")))
    assert "Filter them out" in caplog.text


@pytest.mark.slow
def test_an_evaluation_says_when_training_rows_flatter_it(spark, history, model):
    assert "about 80% of these rows seem to have trained" in model.evaluate(history).verdict


def test_a_cast_to_float_keeps_a_rows_fingerprint_and_long_numbers_stay_apart():
    values = np.random.default_rng(0).normal(size=(50, 3))
    cast = values.astype(np.float32).astype(float)
    assert (
        fingerprints(values[:, 1:], values[:, 0]) == fingerprints(cast[:, 1:], cast[:, 0])
    ).all()
    assert len(set(fingerprints(1.7e9 + np.arange(9.0)[:, None], np.ones(9)))) == 9
