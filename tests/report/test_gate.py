"""The gate fails a model that does not cover, and claims no more than its rows show."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from cqrspark.conformal.evidence import observed_effective_rows
from cqrspark.report.judgement import EffectiveRows, gate_p_values
from cqrspark.settings import GateSettings
from tests.tables import calibrated, keyed_ladder, ladder

pytestmark = pytest.mark.core


def covering(spark, share, rows):
    """A scored table with so many rows covered."""
    inside = (F.col("id") % 1000 < 1000 * share).cast("int")
    ends = {"prediction": F.lit(1), "lower_90": F.lit(1), "upper_90": F.lit(2)}
    return spark.range(rows).withColumns({"label": inside, **ends})


@pytest.fixture(scope="module")
def from_20_rows(spark):
    return calibrated(ladder(spark, 20))


def test_missing_intervals_fail_the_gate(spark, from_20_rows):
    has_inputs = F.when(F.col("label") <= 20, 0.0)
    report = from_20_rows.evaluate(ladder(spark, 10_000).withColumn("lo", has_inputs))
    assert (report.passed, report.overall[0.9]["coverage"]) == (False, 0.95)
    assert "9,980 of 10,000 labelled rows have no interval" in report.verdict


@pytest.mark.parametrize(
    ("share", "verdict"),
    [(0.715, "Coverage is too low"), (0.87, "Coverage is a little low"), (0.9, "Coverage holds")],
)
@pytest.mark.usefixtures("compiled")
def test_a_small_calibration_set_is_no_excuse(spark, from_20_rows, share, verdict):
    report = from_20_rows.evaluate(covering(spark, share, 100_000))
    assert report.verdict.startswith(verdict)
    assert report.passed == (share > 0.86)


@pytest.mark.connect
@pytest.mark.slow
def test_copies_of_a_row_are_judged_as_that_row(spark):
    model = calibrated(keyed_ladder(spark, 999, 1), key_cols="k")  # gives -900 to 900

    def evaluated(copies):
        rows = keyed_ladder(spark, 20, copies).withColumn("label", F.col("label") * 55)
        return model.evaluate(rows)

    once, often = evaluated(1), evaluated(500)
    assert (often.passed, often.overall[0.9]["coverage"], often.independent_rows) == (True, 0.8, 20)
    assert "with so few keys" in often.verdict
    same = ["by", "coverage", "coverage_low", "coverage_high", "short"]
    pd.testing.assert_frame_equal(once.table[same], often.table[same])
    assert "are worth 20 independent ones" in often.to_html()


@pytest.fixture(scope="module")
def model(spark):
    return calibrated(keyed_ladder(spark, 999, 1), key_cols="k")


def test_a_shortfall_that_every_key_shows_fails_the_gate(spark, model):
    rows = covering(spark, 0.8, 20_000).withColumn("k", F.pmod(F.xxhash64("id"), F.lit(10)))
    assert not model.evaluate(rows).passed


@pytest.mark.parametrize("keys", [3, 20, 300])
@pytest.mark.parametrize("likeness", [0.01, 0.3, 0.99])
def test_keys_raise_no_more_false_alarms_than_stated(keys, likeness):
    rng, gate, trials, alarms = np.random.default_rng(0), GateSettings(), 400, 0
    rows, level = 100 * keys, np.array([0.9])
    for _ in range(trials):
        by_key = rng.binomial(100, rng.beta(*np.array([0.9, 0.1]) * (1 / likeness - 1), keys))
        spread = np.square(by_key - by_key.mean()).sum()
        observed = max(keys, int(observed_effective_rows(rows, by_key.sum() / rows, keys, spread)))
        p_value = gate_p_values(
            by_key.sum(keepdims=True), rows, 0, EffectiveRows(keys, [observed]), level, 10**6, gate
        )
        alarms += p_value[0] <= gate.false_alarm_rate
    assert alarms <= 0.01 * trials + 3 * np.sqrt(0.01 * trials)


@pytest.mark.parametrize(("share", "verdict"), [(0.013, "too low"), (0.7, "with so few keys")])
def test_one_key_shows_little_but_excuses_no_collapse(spark, model, share, verdict):
    assert verdict in model.evaluate(covering(spark, share, 5000).withColumn("k", F.lit(1))).verdict


def test_a_join_may_bring_the_key_twice(spark, model):
    rows = keyed_ladder(spark, 1000, 1).select("*", "k")
    assert model.evaluate(rows).passed
    assert model.recalibrate(rows).facts["rows"]["calibration"] == 1000
