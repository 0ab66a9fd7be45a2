"""Ranks, intervals, groups and confidence, through `fit` and `transform`."""

import logging
import math

import numpy as np
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor, DataError
from cqrspark.spark.counting import MAX_GROUPS
from tests.tables import banded, by_id, calibrated, interval, ladder, score, shops

pytestmark = pytest.mark.core


@pytest.mark.parametrize(
    ("rows", "settings", "level", "expected"),
    [
        (9, {}, 90, (-9, 9)),
        (10, {}, 90, (-10, 10)),
        (19, {}, 90, (-18, 18)),
        (99, {}, 90, (-90, 90)),
        (74, {"coverage": 0.68}, 68, (-51, 51)),
        (149, {"coverage": 0.82}, 82, (-123, 123)),
        (19, {"symmetric": False}, 90, (1, 19)),
        (39, {"symmetric": False}, 90, (2, 38)),
        (29, {"confidence": 0.95}, 90, (-29, 29)),
        (99, {"confidence": 0.95}, 90, (-95, 95)),
    ],
)
def test_ladder(spark, rows, settings, level, expected):
    (row,) = score(spark, calibrated(ladder(spark, rows), **settings))
    assert interval(row, level) == expected
    assert row.interval_status == "ok"


@pytest.mark.parametrize(
    ("rows", "settings", "needed"),
    [(0, {}, 9), (8, {}, 9), (18, {"symmetric": False}, 19), (28, {"confidence": 0.95}, 29)],
)
def test_too_few_rows_are_refused(spark, rows, settings, needed):
    with pytest.raises(DataError, match=f"^{needed} calibration rows are needed"):
        calibrated(ladder(spark, rows), **settings)


@pytest.mark.connect
@pytest.mark.slow
def test_long_ladder_over_many_partitions(spark):
    (row,) = score(spark, calibrated(ladder(spark, 199_999, partitions=23)))
    assert interval(row) == (-180_000, 180_000)


def test_several_levels(spark):
    model = calibrated(ladder(spark, 19), coverage=[0.9, 0.8], output_prefix="p.")
    (row,) = score(spark, model)
    assert model.output_cols[1:5] == ["p.lower_80", "p.upper_80", "p.lower_90", "p.upper_90"]
    assert [row[name] for name in model.output_cols] == [0, -16, 16, -18, 18, "ok"]


def test_unusable_labels_are_dropped_and_counted(spark, caplog):
    labels = [*map(float, range(1, 20)), None, math.nan, math.inf]
    with caplog.at_level(logging.INFO, "cqrspark"):
        model = calibrated(banded(spark, [(0, 0, 0)] * 22, label=labels))
    assert interval(score(spark, model)[0]) == (-18, 18)
    assert model.facts["rows"]["dropped"] == 3
    assert "Dropped 3 rows" in caplog.text


@pytest.mark.parametrize(
    ("method", "expected"), [("cqr", (-2, 4)), ("cqr-r", (-4, 6)), ("cqr-m", (-2, 8))]
)
def test_methods(spark, method, expected):
    model = calibrated(banded(spark, [(0, 0.5, 1)] * 19, label=[3] * 19), method=method)
    assert interval(score(spark, model, (0, 0.5, 2))[0]) == expected


def test_crossed_quantiles_are_sorted_and_missing_ones_give_nulls(spark):
    model = calibrated(banded(spark, [(0, 0, 0)] * 19, label=[0] * 19))
    crossed, *missing = score(
        spark, model, (3, 2, 1), (None, 1, 2), (0, math.nan, 2), (0, 1, math.inf)
    )
    assert (crossed.prediction, *interval(crossed)) == (2, 1, 3)
    for row in missing:
        assert [row[name] for name in model.output_cols] == [None, None, None, "missing"]


def test_two_quantile_columns(spark):
    rows = banded(spark, [(0, 9, 1)] * 19, label=[3] * 19)
    model = ConformalQuantileRegressor(quantile_cols=["lo", "hi"]).fit(rows)
    (row,) = score(spark, model, (0, 9, 4))
    assert (row.prediction, *interval(row)) == (2, -2, 6)


def test_negative_correction_collapses(spark):
    model = calibrated(banded(spark, [(-5, 0, 5)] * 19, label=[0] * 19))
    (row,) = score(spark, model, (-1, 0, 1))
    assert (*interval(row), row.interval_status) == (0, 0, "collapsed")


def test_rounding_does_not_uncover_ties(spark):
    model = calibrated(banded(spark, [(1.1, 2, 3)] * 19, label=[0.1] * 19))
    assert 0.0999999 < score(spark, model, (1.1, 2, 3))[0].lower_90 <= 0.1


@pytest.fixture
def mostly_zero(spark):
    return banded(spark, [(0, 0, 0)] * 19, label=[0] * 16 + [1, 2, 3])


@pytest.mark.parametrize(("bounds", "lower"), [((None, None), -2), ((0, None), 0)])
def test_zero_width_bands(spark, mostly_zero, bounds, lower):
    rows = score(spark, calibrated(mostly_zero, bounds=bounds), (0, 0, 0), (0, 0.5, 1))
    assert [interval(row) for row in rows] == [(lower, 2), (lower, 3)]


@pytest.mark.parametrize(("method", "unit"), [("cqr-r", 1.0), ("cqr-m", 1e6), ("cqr-r", 1e-9)])
def test_zero_width_bands_under_a_ratio_method(spark, mostly_zero, method, unit):
    with pytest.warns(UserWarning, match="zero-width bands.*cqr the better method"):
        model = calibrated(mostly_zero.withColumn("label", F.col("label") * unit), method=method)
    found = [interval(row) for row in score(spark, model, (0, 0, 0), (0, unit / 2, unit))]
    np.testing.assert_allclose(np.array(found) / unit, [(-2, 2), (-2, 3)])


def test_labels_outside_the_bounds_are_reported(spark):
    with pytest.warns(UserWarning, match="4 of 19 calibration labels lie outside bounds"):
        calibrated(ladder(spark, 19), bounds=(0, 15))


@pytest.mark.slow
def test_intervals_scale_with_the_label(spark):
    # With keys the split does not depend on the label, so all the fits see the same rows.
    rows, estimator = shops(spark, 300), ConformalQuantileRegressor(key_cols="id", method="cqr-m")
    ends = ["lower_90", "upper_90"]
    plain = by_id(estimator.fit(rows).transform(rows))[ends]
    for unit in (1e6, 1e-9):
        scaled = estimator.fit(rows.withColumn("label", F.col("label") * unit))
        other = by_id(scaled.transform(rows))[ends]
        np.testing.assert_allclose(other / unit, plain, rtol=1e-6, atol=1e-6)


def test_constant_label(spark):
    rows = shops(spark, 100).withColumn("label", F.lit(5))
    scored = ConformalQuantileRegressor().fit(rows).transform(rows)
    assert {interval(row) for row in scored.collect()} == {(5, 5)}


def grouped(spark, **ladders):
    labels = [float(label) for values in ladders.values() for label in values]
    groups = [None if name == "null" else name for name, values in ladders.items() for _ in values]
    return banded(spark, [(0, 0, 0)] * len(labels), label=labels, g=groups)


@pytest.mark.connect
def test_groups_have_their_own_or_the_pooled_correction(spark):
    rows = grouped(spark, A=range(1, 20), B=range(100, 2000, 100), C=range(1, 4))
    scored = score(spark, calibrated(rows, group_cols="g"), *[(0, 0, 0)] * 4, g=list("ABCD"))
    assert [(*interval(row), row.interval_status) for row in scored] == [
        (-18, 18, "ok"),
        (-1800, 1800, "ok"),
        (-1600, 1600, "pooled"),
        (-1600, 1600, "pooled"),
    ]


def test_null_is_a_group_like_any_other(spark):
    model = calibrated(grouped(spark, null=range(1, 20), B=range(100, 2000, 100)), group_cols="g")
    scored = score(spark, model, *[(0, 0, 0)] * 4, g=[None, "null", "-", ""])
    assert (*interval(scored[0]), scored[0].interval_status) == (-18, 18, "ok")
    assert {row.interval_status for row in scored[1:]} == {"pooled"}


def test_a_group_is_pooled_only_at_the_levels_it_is_too_small_for(spark):
    rows = grouped(spark, A=range(1, 5), B=range(100, 1600, 100))
    (row,) = score(spark, calibrated(rows, group_cols="g", coverage=[0.8, 0.9]), g=["A"])
    assert (row.upper_80, row.upper_90, row.interval_status) == (4, 1400, "pooled")


def test_group_values_match_across_number_types(spark):
    rows = ladder(spark, 19).withColumn("g", F.lit(10)).withColumn("h", F.lit("x"))
    model = calibrated(rows, group_cols=["g", "h"])
    for kind in ("tinyint", "double", "decimal(5,2)"):
        other = rows.limit(1).withColumn("g", F.col("g").cast(kind))
        assert model.transform(other).first().interval_status == "ok"


@pytest.mark.usefixtures("compiled")
def test_too_many_groups_are_refused(spark, compiled):
    rows = ladder(spark, MAX_GROUPS + 1).withColumn("g", F.col("label").cast("int"))
    with pytest.raises(DataError, match="1,000,001 groups, and the limit is 1,000,000"):
        calibrated(rows, group_cols="g")


def test_model_states_its_likely_coverage(spark):
    # Nine rows give the largest score, whose coverage has the distribution function x^9.
    low, high = calibrated(ladder(spark, 9)).coverage_range()[0.9]
    assert (low**9, high**9) == pytest.approx((0.05, 0.95))


@pytest.mark.large
def test_one_huge_group_beside_100000_small_ones(spark):
    small = F.when(F.col("id") < 900_000, F.col("id") % 100_000).otherwise(-1)
    rows = spark.range(1_800_000, numPartitions=4).select(
        small.alias("g"),
        F.col("id").alias("label"),
        *(F.lit(0).alias(n) for n in ("lo", "med", "hi")),
    )
    found = calibrated(rows, group_cols="g").corrections.dropna().astype({"group": int})
    # A small group holds nine rows and takes its largest. The huge one takes rank 810,001.
    expected = np.where(found["group"] < 0, 900_000 + 810_000, found["group"] + 800_000)
    assert len(found) == 100_001
    np.testing.assert_array_equal(found["upper"], expected)


@pytest.mark.slow
def test_the_floor_at_zero_goes_when_a_negative_label_comes(spark):
    rows = shops(spark, 2000).withColumn("label", F.expr("abs(label - 8)"))
    estimator = ConformalQuantileRegressor(learner="linear", exclude_cols="id")
    model, recent = estimator.fit(rows.where("id < 1000")), rows.where("id >= 1000")
    wide = recent.withColumn("label", F.expr("3 * label"))
    assert by_id(model.recalibrate(wide).transform(recent))["lower_90"].min() == 0
    with pytest.warns(UserWarning, match="2 of 1,000 calibration labels are negative"):
        lifted = model.recalibrate(wide.withColumn("label", F.expr("if(id < 1002, -1, label)")))
    assert by_id(lifted.transform(recent))["lower_90"].min() < 0
