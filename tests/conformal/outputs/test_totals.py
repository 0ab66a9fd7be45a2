"""`total_cols`."""

import numpy as np
import pandas as pd
import pytest

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor, DataError
from tests.tables import banded, calibrated, frame

RESIDUALS = [3.0, -2, 4, -2, -5, 2, 1, 3]


def pairs(spark, labels, orders=None):
    orders = orders or [i // 2 for i in range(len(labels))]
    return banded(spark, [(0, 0, 0)] * len(labels), label=labels, order=orders)


@pytest.fixture(scope="module")
def four_pairs(spark):
    """Besides them: a bundle that lacks a label, and a row of no bundle."""
    rows = pairs(spark, [*RESIDUALS, 50, None, 60], [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, None])
    return calibrated(rows, total_cols="order", coverage=0.8)


@pytest.mark.core
@pytest.mark.connect
def test_four_bundles_and_those_that_are_not_whole(spark, four_pairs, tmp_path):
    four_pairs.save(tmp_path)
    model = ConformalQuantileModel.load(tmp_path)
    triples = [(10, 10, 10), (20, 20, 20), (1, 1, 1), (None, None, None), (2, 2, 2)]
    rows = banded(spark, triples, order=["a", "a", "b", "b", None])
    found = model.totals(rows).toPandas().sort_values("order", ignore_index=True)
    assert list(found) == ["order", "rows", "prediction", "lower_80", "upper_80"]
    np.testing.assert_allclose(
        found.iloc[:, 1:], [[2, 30, 26, 34], [2, *[np.nan] * 3], [1, *[np.nan] * 3]]
    )
    in_pandas = model.totals(rows.toPandas()).sort_values("order", ignore_index=True)
    pd.testing.assert_frame_equal(in_pandas, found, check_exact=True)


def test_one_sided_bounds_are_ranks_of_the_totals_as_far_as_those_go(spark, caplog):
    """The totals are -3, 1, 2 and 4, and the quantile 0.85 would need six."""
    settings = {"total_cols": "order", "coverage": 0.8, "quantiles": [0.4, 0.6, 0.75, 0.85]}
    model = calibrated(pairs(spark, RESIDUALS), **settings)
    found = model.totals(pd.DataFrame({"lo": 5.0, "med": 5.0, "hi": 5.0, "order": [7, 7]}))
    bounds = found.filter(like="quantile").iloc[0].to_dict()
    assert bounds == pytest.approx({"quantile_40": 11, "quantile_60": 12, "quantile_75": 14})
    assert "The totals get no quantile_85: 4 whole bundles are too few" in caplog.text


@pytest.mark.slow
def test_recalibration_and_the_report(spark, four_pairs, caplog):
    new = pd.DataFrame({"lo": 0.0, "med": 0.0, "hi": 0.0, "order": [7, 7]})
    doubled = pairs(spark, [2 * r for r in RESIDUALS])
    assert four_pairs.recalibrate(doubled).totals(new)["upper_80"][0] == pytest.approx(8)
    kept = four_pairs.recalibrate(pairs(spark, RESIDUALS, [0] * 8))
    assert "The totals keep their earlier corrections" in caplog.text
    assert kept.totals(new)["upper_80"][0] == pytest.approx(4)
    (figures,) = four_pairs.evaluate(pairs(spark, [1.0, 1, 3, 3, 0, None])).decisions["totals"]
    assert not figures.pop("short")
    together = four_pairs.evaluate(pairs(spark, [4.0] * 400))  # each row is covered, and no total
    assert (together.overall[0.8]["coverage"], together.passed) == (1, False)
    assert "the 80% totals covered 0.0% of 200 bundles" in together.verdict
    assert figures == pytest.approx({"level": 0.8, "bundles": 2, "coverage": 0.5, "mean_width": 8})


@pytest.mark.slow
def test_bundles_that_share_a_key_are_counted_once_for_confidence(spark):
    def upper(keys):
        rows = pairs(spark, np.arange(1.0, 193)).selectExpr("*", f"order % {keys} day")
        model = calibrated(rows, total_cols=["day", "order"], key_cols="day", confidence=0.9)
        return model.totals(rows.toPandas()[:1].iloc[[0, 0]])["upper_90"][0]

    # The totals are 3, 7, ..., 383. Of 96 keys the 91st will do, and of 24 only the last.
    assert (upper(96), upper(24)) == pytest.approx((363, 383))


def orders(count, seed=0):
    rng = np.random.default_rng(seed)
    order = np.arange(count).repeat(rng.integers(2, 12, count))
    x, noise = rng.random(len(order)), rng.normal(size=count)[order] + rng.normal(size=len(order))
    table = pd.DataFrame({"order": order + seed * count, "shop": order % 2, "x": x})
    return table.assign(label=5 * x + (1 + 3 * table["shop"]) * noise)


@pytest.mark.slow
def test_bundles_stay_whole_and_each_group_is_covered(spark):
    settings = {"total_cols": ["shop", "order"], "group_cols": "shop", "feature_cols": "x"}
    model = ConformalQuantileRegressor(learner="linear", **settings).fit(frame(spark, orders(6000)))
    assert model._contents.decisions.totals.calibration.rows[0] == pytest.approx(900, abs=60)
    fresh = orders(3000, seed=1)
    found = model.totals(fresh).merge(fresh.groupby("order")["label"].sum().reset_index())
    covers = found["label"].between(found["lower_90"], found["upper_90"])
    for parts in (found["shop"], found["rows"] > 6):
        assert covers.groupby(parts).mean().tolist() == pytest.approx([0.9, 0.9], abs=0.04)
    assert model.totals(fresh[:1].assign(shop=9))["interval_status"][0] == "pooled"


def test_refusals_come_before_any_training(spark):
    rows = frame(spark, orders(30))
    with pytest.raises(DataError, match="whole bundles of total_cols"):
        ConformalQuantileRegressor(total_cols="order").fit(rows)
    with pytest.raises(DataError, match="add key_cols to total_cols"):
        ConformalQuantileRegressor(total_cols="order", key_cols="shop").fit(rows)
