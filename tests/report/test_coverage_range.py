"""What a model says of its own coverage, where rows are not simply independent and alike."""

import numpy as np
import pytest
from pyspark.sql import functions as F
from scipy.stats import beta

from cqrspark import DataError
from tests.tables import banded, calibrated, interval, keyed_ladder, ladder, score

pytestmark = pytest.mark.core


def test_the_range_of_many_small_groups(spark):
    rows = ladder(spark, 500 * 18).withColumn("g", F.col("label") % 500)
    low, high = calibrated(rows, group_cols="g").coverage_range()[0.9]
    assert 0.935 < low < 18 / 19 < high < 0.955


def test_small_groups_that_the_pooled_correction_misses_are_counted(spark):
    small = F.col("label") > 800
    rows = ladder(spark, 1000).withColumn("g", F.when(small, F.col("label")).otherwise(0))
    with pytest.warns(UserWarning, match=r"200 of 1,000 .* the pooled one covers 50\.5% of those"):
        low, high = calibrated(rows, group_cols="g").coverage_range()[0.9]
    assert low < 0.8 * 0.9 + 0.2 * 0.505 < high < 0.86


def test_labels_outside_the_bounds_lower_the_range(spark):
    with pytest.warns(UserWarning, match="outside bounds"):
        low, high = calibrated(ladder(spark, 1000), bounds=(0, 700)).coverage_range()[0.9]
    assert low < 0.7 < high < 0.75


@pytest.mark.connect
def test_copies_of_a_row_add_no_precision(spark):
    with pytest.warns(UserWarning, match="4,000 calibration rows are worth 40 independent"):
        model = calibrated(keyed_ladder(spark, 40, 100), key_cols="k")
    # Rank 3,601 is the 37th key's, whose coverage follows Beta(37, 4).
    assert interval(score(spark, model)[0]) == (-37, 37)
    low, high = model.coverage_range()[0.9]
    assert 0.78 < low <= beta.ppf(0.05, 37, 4)
    assert high == pytest.approx(beta.ppf(0.95, 37, 4))
    assert "are worth 40 independent ones" in " ".join(str(model).split())


@pytest.mark.slow
def test_confidence_rests_on_the_keys(spark):
    # As for a ladder of 99 rows.
    model = calibrated(keyed_ladder(spark, 99, 30), key_cols="k", confidence=0.95)
    assert interval(score(spark, model)[0]) == (-95, 95)
    later = keyed_ladder(spark, 29, 30)
    for rows in (later, later.drop("k")):
        assert interval(score(spark, model.recalibrate(rows))[0]) == (-29, 29)
    with pytest.raises(DataError, match=r"^29 calibration keys are needed.*are worth 28"):
        model.recalibrate(keyed_ladder(spark, 28, 30))


def test_keys_of_one_row_or_none_change_nothing(spark):
    rows = ladder(spark, 99).withColumn("k", F.when(F.col("label") > 50, F.col("label")))
    plain, keyed = (calibrated(rows, confidence=0.95, key_cols=key) for key in (None, "k"))
    assert keyed.corrections.equals(plain.corrections)
    assert keyed.coverage_range() == plain.coverage_range()


@pytest.mark.slow
def test_identical_rows_without_a_key_stand_alone(spark):
    rows = keyed_ladder(spark, 5, 100).withColumn("k", F.lit(None).cast("long"))
    model = calibrated(rows, confidence=0.95, key_cols="k")
    expected = calibrated(rows, confidence=0.95).coverage_range()
    assert model.coverage_range() == model.recalibrate(rows).coverage_range() == expected
    assert model.evaluate(rows).independent_rows == 500


def test_days_as_keys_do_not_come_back(spark):
    with pytest.warns(UserWarning, match="worth 20 independent"):
        calibrated(keyed_ladder(spark, 20, 50), key_cols="k", time_col="k")


@pytest.mark.slow
def test_adaptation_does_not_spend_the_margin_of_confidence(spark):
    model = calibrated(ladder(spark, 99), confidence=0.95)
    # 95 of these 100 rows are covered, which without confidence would lower the level.
    adapted = model.recalibrate(ladder(spark, 100), adapt=True)
    assert adapted.corrections.equals(model.recalibrate(ladder(spark, 100)).corrections)
    wide = banded(spark, [(0, 0, 0)] * 200, label=np.arange(1.0, 201))
    raised = adapted.recalibrate(wide, adapt=True).corrections["upper"]
    assert (raised > adapted.recalibrate(wide).corrections["upper"]).all()
