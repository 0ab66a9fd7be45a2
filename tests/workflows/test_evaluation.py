import base64
import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from pyspark.sql import functions as F

from cqrspark import DataError
from tests.tables import banded, calibrated, frame, interval, ladder, score, shops

pytestmark = pytest.mark.core


@pytest.fixture(scope="module")
def plus_minus_90(spark):
    return calibrated(ladder(spark, 99))


@pytest.mark.connect
def test_figures_worked_out_on_paper(spark, plus_minus_90):
    labels = [0.0, 90.0, -90.0, 91.0, -93.0, 100.0, None, 5.0]
    rows = banded(spark, [(0, 0, 0)] * 5 + [(0, 0, 20), (0, 0, 0), (None, 0, 0)], label=labels)
    report = plus_minus_90.evaluate(rows)
    expected = {
        "rows": 6,
        "coverage": 4 / 6,
        "missed_below": 1 / 6,
        "missed_above": 1 / 6,
        "mean_width": 1100 / 6,
        "median_width": 180,
        "interval_score": (1100 + 20 * (1 + 3)) / 6,
    }
    assert {key: report.overall[0.9][key] for key in expected} == pytest.approx(expected)
    assert (report.unlabelled_rows, report.rows_without_interval) == (1, 1)
    assert report.verdict.startswith("No clear shortfall")
    assert json.loads(report.to_json())["overall"][0]["rows"] == 6
    assert report.to_spark(spark).where("by = 'overall'").first().coverage == pytest.approx(4 / 6)


def test_a_table_scored_earlier_keeps_its_intervals(spark, plus_minus_90):
    rows = frame(
        spark, {"label": [1, 5], "prediction": [1, 1], "lower_90": [0, 0], "upper_90": [2, 2]}
    )
    report = plus_minus_90.evaluate(rows)
    assert (report.overall[0.9]["coverage"], report.scored_earlier) == (0.5, True)
    with pytest.raises(DataError, match="None of the 2 rows has both"):
        plus_minus_90.evaluate(rows.withColumn("label", F.lit(None)))


def test_slices_add_up_and_noise_is_no_finding(spark, model):
    report = model.evaluate(shops(spark, 4000, seed=5), time_col="day")
    assert report.passed
    totals = report.table.groupby(["level", "by", "feature"])["rows"].sum()
    assert set(totals) == {4000}
    assert list(report.by("period")["slice"][:4]) == [f"2024-01-0{day}" for day in range(1, 5)]
    assert report.by("width")["rows"].between(700, 900).all()


def noisy(spark, rows, seed, groups=1):
    rng = np.random.default_rng(seed)
    zeros = np.zeros(rows)
    columns = {"lo": rng.random(rows) * 1e-9, "med": zeros, "hi": rng.random(rows) * 1e-9}
    return frame(
        spark, {**columns, "g": rng.integers(0, groups, rows), "label": rng.normal(size=rows)}
    )


@pytest.mark.slow
def test_many_sound_groups_raise_no_finding(spark):
    model = calibrated(noisy(spark, 10_000, 0, groups=300), group_cols="g")
    report = model.evaluate(noisy(spark, 60_000, 1, groups=300), tolerance=0)
    assert report.by("group")["coverage"].min() < 0.8  # what a naive test would report
    assert report.passed
    assert report.findings.empty


def test_a_broken_slice_is_found_and_drift_fails_the_gate(spark, model):
    rows = shops(spark, 3000, seed=6)
    shifted = rows.withColumn(
        "label", F.col("label") + F.when(F.col("city") == "Lima", 4).otherwise(0)
    )
    report = model.evaluate(shifted)
    assert not report.passed
    assert report.verdict.startswith("Coverage is too low")
    assert tuple(report.findings.iloc[0][["feature", "slice"]]) == ("city", "Lima")


def test_page_is_self_contained_and_text_stays_text(spark, tmp_path):
    name, value = "<b>$y$", "</td><script>alert(1)</script>$\\frac{$\x01"

    def rows(count):
        others = {"g": F.lit(value), "t": F.expr("date'9999-12-31'")}
        return ladder(spark, count).withColumnRenamed("label", name).withColumns(others)

    model = calibrated(rows(30), label_col=name, group_cols="g")
    fresh = rows(300).withColumn(name, F.col(f"`{name}`") / 10)
    report = model.evaluate(fresh, time_col="t")
    report.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Coverage holds") < page.index("<img")
    assert not re.search("<script|<b>|https?:", page)
    assert "&lt;script&gt;alert(1)" in page
    pictures = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)]
    texts = " ".join("".join(ElementTree.fromstring(svg).itertext()) for svg in pictures)
    assert len(pictures) == 5
    assert name in texts
    assert "<script>alert(1)" in texts
    assert report._repr_html_() in page


@pytest.mark.connect
def test_recalibration_keeps_the_learner(spark, model):
    recent = shops(spark, 2000, seed=7, shift=3)
    renewed = model.recalibrate(recent)
    assert renewed._contents.source is model._contents.source
    assert renewed.facts["rows"]["calibration"] == 2000
    assert (renewed.corrections["upper"] > model.corrections["upper"] + 1).all()
    later = renewed.transform(shops(spark, 3000, seed=8, shift=3))
    assert later.where("label between lower_90 and upper_90").count() == pytest.approx(2700, abs=90)


@pytest.mark.slow
def test_adaptation_leaves_groups_their_own_corrections(spark):
    def rows(count):
        return ladder(spark, count).withColumn("g", F.col("label") <= 10)

    adapted = calibrated(rows(30), group_cols="g").recalibrate(rows(1000), adapt=True)
    assert dict(adapted.corrections[["group", "upper"]].values) == {
        None: 951,
        "true": 10,
        "false": 952,
    }


def test_a_batch_that_comes_late_counts_as_the_older_one(spark):
    def batch(rows, time, scale):
        columns = {"t": F.lit(time), "label": F.col("label") * scale}
        return ladder(spark, rows, 1).withColumns(columns)

    model = calibrated(batch(99, 0, 1), time_col="t")
    for rows in (batch(1999, 2, 1), batch(1999, 1, 0.01)):
        model = model.recalibrate(rows, adapt=True)
    assert model.corrections["upper"].iloc[0] > 1000


@pytest.mark.slow
def test_adaptation_moves_the_level_once_for_each_batch(spark, plus_minus_90, tmp_path):
    def upper(model):
        return interval(score(spark, model)[0])[1]

    # The model covers 90 of these 200 rows, whose weight is a half: 0.9 + 0.1 * 0.5 * 0.45.
    first = {"adapt": True, "adapt_step": 0.1, "batch_id": "monday"}
    adapted = plus_minus_90.recalibrate(ladder(spark, 200), **first)
    assert upper(adapted) == 186
    adapted.save(tmp_path)
    saved = type(adapted).load(tmp_path)
    assert "working level 0.9225" in str(saved)
    assert "a long-run mean, adapted with 1 batch in memory" in str(saved)
    assert saved.recalibrate(ladder(spark, 200, partitions=1), adapt=True).id == saved.id
    # More of Monday's labels take the place of the first, at the same level.
    assert upper(saved.recalibrate(ladder(spark, 399), **first)) == 369
    assert upper(saved.recalibrate(ladder(spark, 19), adapt=True)) == 186
    assert upper(saved.recalibrate(ladder(spark, 99))) == 90
