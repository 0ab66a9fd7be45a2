"""Entities over a training part that is larger than the learner's sample."""

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileRegressor
from cqrspark.settings import Settings
from cqrspark.spark import compat
from cqrspark.spark.aggregates import run
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.workflows import fit as fitting
from cqrspark.workflows.splits.folds import folds_of
from cqrspark.workflows.train.preprocessing import Preprocessing
from cqrspark.workflows.train.trainer import sums_of_part
from tests.tables import covered, frame, products_pandas
from tests.training import plain_history

ROWS = products_pandas(24_000, 1000).assign(product=lambda t: t["product"].map("P-{}".format))
HISTORY, FRESH = ROWS[:20_000], ROWS[20_000:]


def fresh_rows(model):
    scored = FRESH.join(model.predict_pandas(FRESH))
    return covered(scored), (scored["upper_90"] - scored["lower_90"]).mean()


@pytest.fixture(scope="module")
def sampled(spark):
    return ConformalQuantileRegressor(max_train_rows=1500).fit(frame(spark, HISTORY))


@pytest.mark.core
@pytest.mark.connect
def test_spark_measures_the_rows_that_the_learner_does_not_see(sampled):
    rows = sampled.facts["rows"]
    assert (rows["training"], rows["for_entities"], rows["calibration"]) == (1500, 14_500, 4000)
    assert "product (1,000 ids)" in str(sampled)
    coverage, width = fresh_rows(sampled)
    assert coverage == pytest.approx(0.9, abs=0.025)
    assert width < 4  # from the learner's rows alone, a fifth of the products would be unseen


def test_spark_sums_each_block_as_the_driver_does(spark):
    """Spark joins early blocks, but no label may count as earlier than it is, nor a wild one."""
    rows = products_pandas(2000, 50).assign(t=np.arange(2000) // 20.0)
    rows["product"] = rows["product"].map("P-{}".format).astype(object)
    rows["label"] = rows["label"].mask(rows.index % 500 == 100, 999_999)
    table, schema, timeline = plain_history(rows.drop(columns="x"))
    table = table.append_column("hash", pa.array(rows.index.to_numpy()))
    settings = Settings(time_col="t", learner="linear")
    preprocessing, data = Preprocessing.fit(table, schema, settings, folds_of(timeline))
    part = Part(frame(spark, table.to_pydict(), 1), RowChecksum.of_arrow(table))
    entities = preprocessing.entities
    by_block, _ = run(sums_of_part(part, preprocessing, entities, remembered=0.0))
    assert set(range(timeline.first - 1, timeline.blocks)) < set(by_block)
    both = by_block, entities.sums_of(data)
    for block in by_block:
        found, expected = (entities.with_sums(each, block + 1).sums[0] for each in both)
        np.testing.assert_array_equal(found.ids, expected.ids)
        np.testing.assert_allclose(found.sums, expected.sums, atol=1e-3)
    assert found.sums[0].sum() == 1996


def test_recalibration_leaves_those_rows_out_too(spark, sampled):
    assert sampled.recalibrate(frame(spark, HISTORY)).facts["rows"]["left_out"] >= 16_000


@pytest.mark.slow
def test_neither_calibration_labels_nor_partitions_reach_the_learner(spark, sampled, monkeypatch):
    split_rows = fitting.split_rows

    async def with_spoilt_calibration(*arguments):
        split = await split_rows(*arguments)
        for part in (split.parts.calibration, split.parts.beside_surplus):
            object.__setattr__(part, "frame", part.frame.withColumn("label", F.col("label") + 50))
        return split

    monkeypatch.setattr(fitting, "split_rows", with_spoilt_calibration)
    spoilt = ConformalQuantileRegressor(max_train_rows=1500).fit(frame(spark, HISTORY[::-1], 5))
    assert spoilt.corrections["upper"][0] > 40
    np.testing.assert_array_equal(
        *(m.predict_pandas(FRESH)["prediction"] for m in (spoilt, sampled))
    )


@pytest.mark.slow
def test_with_time_keys_groups_and_a_point(spark):
    rows = ROWS.assign(day=np.arange(len(ROWS)) // 200, guess=3 * ROWS["x"], half=ROWS["x"] > 0.5)
    model = ConformalQuantileRegressor(
        time_col="day",
        key_cols="product",
        group_cols="half",
        point_col="guess",
        max_train_rows=3000,
    ).fit(frame(spark, rows[:20_000]))
    assert (model.facts["rows"]["for_entities"], model.facts["rows"]["unused"]) == (17_000, 0)
    scored = compat.collect_arrow(model.transform(frame(spark, rows[20_000:]))).to_pandas()
    assert covered(scored) == pytest.approx(0.9, abs=0.025)
    assert (scored["upper_90"] - scored["lower_90"]).mean() < 4


@pytest.mark.cluster
def test_on_workers(spark):
    pytest.importorskip("torch")
    settings = {"learner": "network", "train_on": "workers", "learner_params": {"members": 1}}
    model = ConformalQuantileRegressor(num_workers=2, **settings).fit(frame(spark, HISTORY))
    coverage, width = fresh_rows(model)
    assert coverage == pytest.approx(0.9, abs=0.025)
    assert width < 4
