"""Ids with many values, each with a level and a spread of its own."""

import logging

import numpy as np
import pandas as pd
import pytest

from cqrspark.conformal.metrics import interval_scores
from cqrspark.learners.interface import TrainingSet
from cqrspark.transforms.entities import tables
from cqrspark.transforms.entities.choice import Candidate
from cqrspark.transforms.entities.sums import IdPool, IdSums
from tests.tables import (
    covered,
    fit,
    products_and_truth,
    products_pandas,
    scored,
)
from tests.training import judged, train_and_judge, trained


@pytest.mark.parametrize("form", [int, "P-{}".format, "{:06}".format])
def test_a_thousand_products(form, caplog):
    rows = products_pandas(18_000, 1200)
    with caplog.at_level(logging.INFO, "cqrspark"):
        model, fresh = train_and_judge(rows.assign(product=rows["product"].map(form)))
    assert (
        "Read as entities, with a level, a spread and a count for each id: product" in caplog.text
    )
    assert model.facts["learner"]["entities"] == {"product": rows["product"][:12_000].nunique()}
    assert fresh["width"].mean() < 4
    assert covered(fresh) == pytest.approx(0.9, abs=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("form", [int, "P-{}".format])
def test_twenty_thousand_products_each_with_its_own_spread(form):
    rows, centre, deviation = products_and_truth(330_000, 20_000, unlike=0.4)
    _, fresh = train_and_judge(rows.assign(product=rows["product"].map(form)), fresh=30_000)
    centre, deviation = centre[-30_000:], deviation[-30_000:]
    oracle = interval_scores(
        centre - 1.645 * deviation, centre + 1.645 * deviation, fresh["label"].to_numpy(), 0.9
    )
    assert fresh["score"].mean() < 1.15 * oracle.mean()


@pytest.mark.parametrize("learner", ["boosting", "forest", "linear"])
def test_an_unseen_id_gets_the_pools_level_and_a_fitting_width(learner):
    rows = products_pandas(5000, 200)
    model = trained(rows[:4000], learner=learner)
    new = products_pandas(3000, 3000, seed=1)
    fresh = judged(model, rows[4000:], new.assign(product=new["product"] + 0.5))
    assert covered(fresh) == pytest.approx(0.9, abs=0.06)
    assert fresh["width"].mean() == pytest.approx(3.29 * np.hypot(5, 1), rel=0.2)


def test_both_forms_of_an_accent_are_one_id(spark):
    rows = products_pandas(2000, 100)
    forms = "Caf\u00e9 {}", "Cafe\u0301 {}"
    composed, decomposed = (rows.assign(product=rows["product"].map(f.format)) for f in forms)
    model = fit(spark, composed, learner="linear")
    assert scored(model, decomposed)["upper_90"].equals(scored(model, composed)["upper_90"])


def test_a_quantity_and_an_id_that_says_nothing_are_no_entities():
    rng = np.random.default_rng(0)
    age, shop = rng.integers(0, 300, (2, 6000))
    label = np.sin(age / 20) + 0.3 * rng.normal(size=6000)
    model = trained(pd.DataFrame({"age": age, "shop": [f"s{n}" for n in shop], "label": label}))
    assert "entities" not in model.facts["learner"]


def test_a_rows_own_fold_is_not_in_its_sums():
    ids, residual = np.array([7.0, 7, 7, 9, np.nan]), np.array([1.0, 2, 4, 8, 16])
    totals = IdSums.of(ids, residual)
    sums = totals.out_of_fold(totals.places(ids), residual, np.array([0, 0, 1, 0, 0]))
    assert sums.T.tolist() == [[1, 4, 16], [1, 4, 16], [2, 3, 5], [0, 0, 0], [0, 0, 0]]


def test_the_learner_gets_no_level_that_holds_a_rows_own_label():
    ids, label = np.arange(100.0), np.random.default_rng(0).normal(size=100)
    ids[:40] //= 20
    label[:20] += 5
    data = TrainingSet(ids[:, None], label, np.zeros(1, int))
    given = [Candidate("id", 0)], [IdSums.of(ids, label)], label[None]
    levels = tables.out_of_fold(data, np.array([0]), *given).features[:, 1]
    assert levels[:20].min() > 1 and not levels[40:].any()


def test_in_time_a_rows_sums_are_those_of_the_blocks_before_its_own():
    ids, blocks = np.array([7.0, 9, 7, 7, 9, 7]), np.array([0, 0, 1, 1, 3, 3])
    residual = np.array([1.0, 2, 4, 8, 16, 32])
    parts = [(b, IdSums.of(ids[blocks == b], residual[blocks == b])) for b in (3, 0, 1)]
    totals = IdSums.of(ids, residual)
    sums = totals.earlier(totals.places(ids), blocks, parts)
    assert sums[:2].tolist() == [[0, 0, 1, 1, 1, 3], [0, 0, 1, 1, 2, 13]]


def test_few_rows_are_shrunk_towards_the_pool():
    pool = IdPool(mean=0.0, between=1.0, within=1.0, prior_rows=1e9)
    level, deviation = pool.estimates(np.array([[0, 1, 3], [0, 2, 6], [0, 4, 12]]))
    np.testing.assert_allclose(level, [0, 1, 1.5])
    np.testing.assert_allclose(deviation**2, [2, 1.5, 1.25])


def test_past_the_limits_the_commonest_ids_stay(monkeypatch):
    monkeypatch.setattr(tables, "MAX_IDS", 6)
    monkeypatch.setattr(tables, "MAX_IDS_IN_ALL", 12)
    ids = [np.repeat(np.arange(n, dtype=float), np.arange(1, n + 1)) for n in (9, 2, 7)]
    kept = tables.within_limits([IdSums.of(each, each) for each in ids])
    assert [each.ids.tolist() for each in kept] == [[4, 5, 6, 7, 8], [0, 1], [2, 3, 4, 5, 6]]


def test_the_learner_gets_doubles_when_an_id_is_the_only_column():
    values = [np.ones((3, 5), np.float32)]
    assert tables._joined(np.ones((5, 2)), np.empty(0, np.int64), values).dtype == np.float64
