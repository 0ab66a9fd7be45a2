"""A dated table without time_col checks itself on its latest rows."""

import warnings

import numpy as np
import pyarrow as pa
import pytest

from cqrspark import ConformalQuantileRegressor
from cqrspark.data.kind import Feature
from cqrspark.data.schema import Schema
from cqrspark.settings import Settings
from cqrspark.workflows.train.latest_rows import check_latest_rows
from cqrspark.workflows.train.model import train_model
from cqrspark.workflows.train.preprocessing import Preprocessing

FEATURES = (Feature("born", "date"), Feature("sold", "date"), Feature("x", "number"))


def checked(effect, seed=0, **settings):
    random = np.random.default_rng(seed)
    born, day = random.integers(0, 9000, 3000), random.integers(0, 100, 3000)
    x, noise = random.normal(size=(2, 3000))
    columns = [born * 86400.0, (day + 19_000) * 86400.0, x, 20 * x + effect(day, noise)]
    table = pa.table(columns, names=["x0", "x1", "x2", "label"])
    preprocessing, data = Preprocessing.fit(table, Schema(FEATURES, "UTC"), Settings(**settings))
    bands, _ = train_model(data, preprocessing).tuned(preprocessing.rule)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = check_latest_rows(data, preprocessing, bands)
    return found, [str(each.message) for each in caught if each.category is UserWarning]


def wandering(day, noise):
    return np.random.default_rng(1).normal(size=100).cumsum()[day] + noise


def noisier(day, noise):
    return noise * np.where(day < 80, 1, 3)


@pytest.mark.parametrize("effect", [wandering, noisier])
def test_where_time_matters_it_names_the_date_the_figure_and_the_remedy(effect):
    found, (message,) = checked(effect)
    assert found["coverage"] < 0.8
    assert f"covered {found['coverage']:.1%}" in message
    assert "time_col='sold'" in message


def test_calmer_days_are_tried_and_need_no_warning():
    found, messages = checked(lambda day, noise: noise * np.where(day < 80, 1, 0.3))
    assert (found["column"], found["short"], messages) == ("sold", False, [])


def test_nothing_more_is_fitted_where_time_does_not_matter_or_is_named():
    for seed in range(5):
        assert checked(lambda _, noise: noise, seed, learner="linear") == (None, [])
    assert checked(wandering, time_col="sold", learner="linear") == (None, [])


def test_the_figure_is_what_later_days_get(spark):
    rows = spark.range(7500).selectExpr(
        "date_add('2026-01-01', int(id / 50)) day",
        "randn(1) + pmod(hash(int(id / 50)), 1000) / 200 label",
    )
    with pytest.warns(UserWarning, match="Time matters"):
        model = ConformalQuantileRegressor().fit(rows.where("day < '2026-04-11'"))
    later = model.predict_pandas(fresh := rows.where("day >= '2026-04-11'").toPandas())
    coverage = fresh["label"].between(later["lower_90"], later["upper_90"]).mean()
    assert coverage < 0.8
    assert model.facts["latest_rows"]["coverage"] == pytest.approx(coverage, abs=0.15)
