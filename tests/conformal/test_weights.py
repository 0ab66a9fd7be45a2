"""`weight_col`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor, DataError, SettingsError
from cqrspark.conformal.ecdf import EcdfGrid, WeightedEcdf
from cqrspark.conformal.ecdf_selection import select_ecdf
from cqrspark.spark.aggregates import run
from tests.tables import banded, calibrated, fit, frame, interval, ladder, score

pytestmark = pytest.mark.filterwarnings("ignore:With their weights")


def uppers(model, weights):
    rows = pd.DataFrame({"lo": 0.0, "med": 0.0, "hi": 0.0, "w": weights})
    return model.predict_pandas(rows).iloc[:, 2].tolist()


def weighted(spark, labels, weights, **settings):
    rows = banded(spark, [(0, 0, 0)] * len(labels), label=labels, w=weights)
    return calibrated(rows, weight_col="w", **settings)


@pytest.mark.core
@pytest.mark.connect
def test_a_ladder_with_equal_weights(spark, tmp_path):
    calibrated(ladder(spark, 19).withColumn("w", F.lit(0.1)), weight_col="w").save(tmp_path)
    rows = score(spark, ConformalQuantileModel.load(tmp_path), *[(0, 0, 0)] * 3, w=[0.1, 0.2, 0.3])
    assert [*map(interval, rows)] == [(-18, 18), (-19, 19), (-np.inf, np.inf)]
    assert [row.interval_status for row in rows] == ["ok", "ok", "unbounded"]


def test_four_scores_with_unequal_weights(spark):
    model = weighted(spark, [1.0, 2, 3, 4, 99], [4, 2, 1, 1, 0], coverage=0.72)
    assert uppers(model, [1, 2, 4]) == [3, 4, np.inf]
    assert model.facts["rows"]["effective"] == 3  # 8 * 8 / 22
    for bad in (-1.0, np.nan, np.inf):
        with pytest.raises(DataError, match=r"'w' \(weight_col\) is negative, missing or infinite"):
            uppers(model, [1, bad])
    with pytest.raises(DataError, match="infinite in 3 rows"):
        weighted(spark, [1.0] * 4, [1, -1, None, np.inf])


@pytest.mark.slow
def test_the_corrections_are_those_of_puncc(spark):
    calibration = pytest.importorskip("deel.puncc.api.calibration")
    rng = np.random.default_rng(0)
    labels, weights = rng.gamma(2, size=5000), np.exp(rng.normal(size=5000))
    theirs = calibration.BaseCalibrator(
        nonconf_score_func=lambda p, y: abs(y - p), pred_set_func=None
    )
    theirs.fit(y_true=labels, y_pred=np.zeros(5000))
    new = [0.01, 1, 30, 500, 5000]
    shares = (np.append(weights, w) / (weights.sum() + w) for w in new)
    expected = [theirs.compute_quantile(alpha=0.1, weights=each).item() for each in shares]
    assert uppers(weighted(spark, labels, weights), new) == expected


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.9, None])
def test_selection_among_many_is_exact_under_any_partitioning(spark, level):
    rng, rows = np.random.default_rng(0), 90_000
    group = rng.choice(3, rows, p=[0.8, 0.199, 0.001])
    value = np.where(rng.random(rows) < 0.3, 2.0, rng.standard_cauchy(rows) + 1e6 * (group == 1))
    table = {"g": group, "value": value, "weight": rng.integers(1, 1000, rows) / 8}
    expected = WeightedEcdf.of(group, value, table["weight"], EcdfGrid.of(level, 3))
    assert len(expected.scores) < 4000
    for partitions in (1, 7):
        given = np.bincount(group), ("g", pa.array([0, 1, 2])), table["weight"].max()
        found = run(select_ecdf(frame(spark, table, partitions), "value", level, *given))
        np.testing.assert_equal(vars(found), vars(expected))


def test_a_grid_is_never_under_the_exact_answer_and_hardly_over():
    rng = np.random.default_rng(0)
    scores, weights = np.sort(rng.normal(size=200_000)), np.exp(rng.normal(size=200_000))
    steps = WeightedEcdf.of(np.zeros(len(scores), int), scores, weights, EcdfGrid.of(0.9, 1))
    new, reached = np.geomspace(0.01, 30_000, 200), weights.cumsum()
    exact = np.searchsorted(reached, 0.9 * (reached[-1] + new))
    found = np.searchsorted(scores, steps.correction(np.zeros(1, int), 0.9, new))
    assert (found >= exact).all()
    assert (found == exact)[new < 20].mean() > 0.97
    assert (reached[found] - reached[exact] < 0.1 * new + weights.max()).all()


def two_kinds(rows, seed=0):
    """A fifth of the rows is heavy, and their labels lie 10 higher. No feature tells which."""
    rng = np.random.default_rng(seed)
    is_heavy, x = rng.random(rows) < 0.2, rng.random(rows)
    label = 5 * x + 10 * is_heavy + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "w": np.where(is_heavy, 200.0, 1.0), "label": label})


@pytest.mark.parametrize(
    "learner",
    [
        "boosting",
        "linear",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("forest", "network")),
    ],
)
def test_the_learner_serves_the_heavy_rows(spark, learner):
    if learner == "network":
        pytest.importorskip("torch")
    model, fresh = fit(spark, two_kinds(6000), weight_col="w", learner=learner), two_kinds(5000, 1)
    scored = model.predict_pandas(fresh)
    covers = fresh["label"].between(scored["lower_90"], scored["upper_90"])
    assert np.average(covers, weights=fresh["w"]) == pytest.approx(0.9, abs=0.04)
    assert (scored["upper_90"] - scored["lower_90"]).median() < 5


@pytest.mark.slow
def test_the_report_is_weighted(spark):
    model = weighted(spark, np.arange(1.0, 100), [1.0] * 99, quantiles=0.5)
    rows = banded(spark, [(0, 0, 0)] * 5, label=[0.0, 0, 0, 500, 500], w=[1.0, 1, 1, 1, 0])
    assert model.evaluate(rows).overall[0.9]["coverage"] == 0.75
    report = model.evaluate(rows.withColumn("w", F.expr("if(label = 0, 1, 0.5) * w")))
    assert report.overall[0.9]["coverage"] == pytest.approx(6 / 7)
    assert report.decisions["quantiles"][0]["coverage"] == pytest.approx(6 / 7)
    unbounded = model.evaluate(rows.withColumn("w", F.expr("1 + label")))
    assert unbounded.overall[0.9]["mean_width"] == np.inf
    assert "weighted by w" in unbounded.to_html() and "weighted by w" in unbounded.to_json()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"weight_col": "w", "total_cols": "order"}, "a bundle of total_cols has no weight"),
        ({"weight_col": "w", "confidence": 0.9}, "no exact form"),
        ({"weight_col": "label"}, "holds the label"),
        ({"total_cols": "shop", "group_cols": ["shop", "size"]}, "a group of its own"),
        ({"total_cols": "rows"}, "Rename yours"),
        ({"quantiles": [0.5, 1]}, "quantiles needs"),
    ],
)
def test_pairs_without_a_meaning(settings, words):
    with pytest.raises(SettingsError, match=words):
        ConformalQuantileRegressor(**settings)
