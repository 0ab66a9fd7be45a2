"""Labels that many rows share: zeros, whole numbers, and a limit of each row's own."""

import numpy as np
import pandas as pd
import pytest

from cqrspark import ConformalQuantileRegressor, DataError
from cqrspark.conformal.forecast import Band
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.snapping import TiedLabels
from tests.tables import covered, fit_and_score, frame


@pytest.mark.parametrize("unit", [1.0, 2.49], ids=["counts", "revenue"])
def test_a_hair_between_two_models_does_not_decide_the_zeros(unit):
    rng = np.random.default_rng(0)
    label = unit * rng.poisson(0.7, 4000) * (1 if unit == 1 else rng.uniform(0.9, 1, 4000))
    high = unit * rng.normal(2, 0.3, (1, 4000))
    rule = Rule(lowest=0.0, tied=TiedLabels.learn(label))
    rule, corrections = rule.calibrate(Band(0 * high, high / 4, high), label, [0.9])
    _, lower, upper, _ = rule.intervals(Band(0 * high + 0.0004, high / 4, high), corrections)
    assert (lower == 0).all() and 0.9 <= np.mean(label <= upper) < 0.97


def test_counts_get_whole_bounds_that_cover(spark):
    rng = np.random.default_rng(0)
    x = rng.random(6000)
    _, scored = fit_and_score(
        spark, pd.DataFrame({"x": x, "label": rng.poisson(12 * x**2)}), learner="linear"
    )
    assert not (scored[["lower_90", "upper_90"]] % 1).any(axis=None)
    assert 0.885 < covered(scored) < 0.96


def flights(rows, seed):
    rng = np.random.default_rng(seed)
    seats, x = rng.choice([80, 150, 220], rows), rng.random(rows)
    demand = seats * (0.5 + 0.6 * x + rng.normal(0, 0.15, rows))
    return pd.DataFrame({"seats": seats, "x": x, "label": demand.clip(0, seats)})


def test_no_bound_passes_a_column_and_sold_out_rows_are_covered(spark):
    settings = {"bounds": (0, "seats"), "quantiles": [0.95], "distribution": True}
    estimator = ConformalQuantileRegressor(**settings, learner="linear")
    model, rows = estimator.fit(frame(spark, flights(3000, 0), 1)), flights(3000, 1)
    scored = model.probability_above(rows.join(model.predict_pandas(rows)), "seats")
    assert (
        scored[["prediction", "upper_90", "quantile_95"]].le(scored["seats"], axis=0).all(axis=None)
    )
    assert not scored["probability_above"].any()
    assert covered(scored) > 0.88 and covered(scored[scored["label"] == scored["seats"]]) > 0.85
    with pytest.raises(DataError, match="seats"):
        estimator.fit(frame(spark, rows.drop(columns="seats"), 1))


def test_the_chance_of_a_claim_is_right_on_average(spark):
    rng = np.random.default_rng(0)
    label = (rng.random(8000) < 0.1) * rng.lognormal(6, 1, 8000)
    # A learner's quantiles, which put zero at another place in each row for no reason.
    shift = rng.normal(0, 25, 8000)
    rows = pd.DataFrame({"lo": shift - 300, "med": shift - 100, "hi": shift + 20, "label": label})
    estimator = ConformalQuantileRegressor(quantile_cols=["lo", "med", "hi"], distribution=True)
    found = estimator.fit(frame(spark, rows, 1)).probability_above(rows, 0)
    assert found["probability_above"].mean() == pytest.approx((label > 0).mean(), abs=0.005)
