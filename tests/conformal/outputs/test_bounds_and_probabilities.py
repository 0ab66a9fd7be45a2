"""`quantiles` and `distribution`: answers worked out on paper, and a known truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cqrspark import ConformalQuantileModel, DataError, SettingsError
from cqrspark.conformal.curve import Curve
from tests.known_truth import known_truth
from tests.tables import banded, calibrated, fit, ladder, score

NUMBERS = st.floats(-1e12, 1e12) | st.sampled_from([0.0, 0.1, 1.0])


@given(arrays(float, (5, 8), elements=NUMBERS), arrays(float, 8, elements=NUMBERS))
def test_a_place_leads_back_to_its_label(knots, label):
    curve = Curve(np.sort(knots, axis=0), np.linspace(0.1, 0.9, 5))
    places = curve.places(label)
    assert (curve.values(places) >= label).all()
    assert (curve.values(places + 0.25) >= curve.values(places)).all()
    np.testing.assert_allclose(curve.values(np.arange(5.0)[:, None]), curve.knots)


@pytest.mark.core
@pytest.mark.connect
def test_one_sided_bounds_of_a_ladder(spark, tmp_path):
    calibrated(ladder(spark, 19), quantiles=[0.9, 0.2]).save(tmp_path)
    model = ConformalQuantileModel.load(tmp_path)
    assert model.output_cols[-3:] == ["quantile_20", "quantile_90", "interval_status"]
    (row,) = score(spark, model)
    assert (row.quantile_20, row.quantile_90) == (4, 18)
    (row,) = score(spark, model.recalibrate(ladder(spark, 99)))
    assert (row.quantile_20, row.quantile_90) == (20, 90)


@pytest.mark.slow
def test_a_bound_that_falls_short_fails_the_gate_by_itself(spark):
    model = calibrated(ladder(spark, 999), quantiles=[0.2, 0.9])
    assert model.evaluate(ladder(spark, 999)).passed
    report = model.evaluate(ladder(spark, 400))
    assert (report.overall[0.9]["coverage"], report.passed) == (1, False)
    assert "quantile_20 held for 50.2% of the rows" in report.verdict


def test_a_far_quantile_needs_its_rows(spark):
    with pytest.raises(DataError, match=r"99 calibration rows are needed.*one of the quantiles"):
        calibrated(ladder(spark, 50), quantiles=0.01)


def around(spark, centre, residuals):
    return banded(
        spark, [(centre,) * 3] * len(residuals), label=centre + np.array(residuals, float)
    )


@pytest.mark.core
@pytest.mark.connect
def test_nine_residuals(spark):
    model = calibrated(around(spark, 7, range(-4, 5)), distribution=True, quantiles=0.75)
    rows = banded(spark, [(100, 100, 100)] * 3, limit=[102.5, 90.0, None], n=[0, 1, 2])
    scored = model.probability_above(model.transform(rows), "limit").toPandas().sort_values("n")
    np.testing.assert_allclose(scored["probability_above"], [0.25, 0.95, np.nan])
    assert (scored["quantile_75"] == 103).all()
    in_pandas = model.probability_above(scored.drop(columns="probability_above"), "limit")
    pd.testing.assert_frame_equal(in_pandas, scored)
    with pytest.raises(DataError, match="probability_above"):
        model.probability_above(scored, 1)
    with pytest.raises(SettingsError, match="threshold needs a number"):
        model.probability_above(rows, float("nan"))


@pytest.mark.slow
def test_the_distribution_is_that_of_crepes(spark):
    crepes = pytest.importorskip("crepes")
    rng = np.random.default_rng(0)
    residuals, sigmas = rng.gamma(2, size=299) - 1, np.exp(rng.normal(size=299))
    rows = banded(spark, [(5 - s, 5, 5 + s) for s in sigmas], label=5 + residuals * sigmas)
    model = calibrated(rows, distribution=True, quantiles=[0.1, 0.75])
    theirs = crepes.ConformalPredictiveSystem().fit(residuals * sigmas, sigmas=sigmas)
    new = pd.DataFrame({"med": 100.0, "sigma": sigmas[:50], "y": 100 + rng.normal(1, 2, 50)})
    new = new.assign(lo=100 - new["sigma"], hi=100 + new["sigma"])
    given = {"y_hat": new["med"].to_numpy(), "sigmas": new["sigma"].to_numpy()}
    bounds = theirs.predict(**given, lower_percentiles=10, higher_percentiles=75)
    np.testing.assert_allclose(model.predict_pandas(new)[["quantile_10", "quantile_75"]], bounds)
    below = theirs.predict(**given, y=new["y"].to_numpy()).ravel()  # it draws the new row's share
    above = model.probability_above(new, "y")["probability_above"]
    np.testing.assert_allclose(1 - above, below, atol=0.5 / 300 + 1e-12)


def test_a_model_without_them_says_what_to_set(model, history):
    with pytest.raises(SettingsError, match="distribution=True"):
        model.probability_above(history, 1)
    with pytest.raises(SettingsError, match="total_cols"):
        model.totals(history)


@pytest.mark.parametrize(
    "kind", ["few counts", "skewed", pytest.param("many zeros", marks=pytest.mark.slow)]
)
def test_probabilities_are_near_the_truth(spark, kind):
    rows, thresholds, truth = known_truth(kind, 13_000)
    model = fit(spark, rows[:10_000], distribution=True)
    found = np.array(
        [model.probability_above(rows[10_000:], t)["probability_above"] for t in thresholds]
    )
    assert np.abs(found - truth[:, 10_000:]).mean() < 0.03
    assert (np.diff(found, axis=0) <= 0).all()
    assert (model.probability_above(rows[:9], -0.5)["probability_above"] == 1).all()
    if kind == "few counts":
        assert (
            model.probability_above(rows[10_000:], thresholds[1] + 0.9)["probability_above"]
            == found[1]
        ).all()


@pytest.mark.slow
def test_identical_tied_rows_give_one_distribution_under_any_partitioning(spark):
    rows = around(spark, 0, np.repeat([0, 1, 2], [3000, 1500, 500]))
    one, other = (calibrated(rows.repartition(n), distribution=True) for n in (1, 5))
    new = pd.DataFrame({"lo": 0.0, "med": 0.0, "hi": 0.0, "y": [-1, 0, 0.9, 1, 2]})
    found = one.probability_above(new, "y")
    pd.testing.assert_frame_equal(found, other.probability_above(new, "y"), check_exact=True)
    np.testing.assert_allclose(found["probability_above"], [1, 0.4, 0.4, 0.1, 0], atol=0.005)
    figures = one.evaluate(rows).decisions
    assert figures["crps"] == pytest.approx(0.6 * 0.4 + 0.9 * 0.1, abs=0.01)
    assert max(abs(p["observed"] - p["predicted"]) for p in figures["calibration"]) < 0.01
