"""How often each workflow asks Spark, as Spark itself records it."""

import numpy as np
import pandas as pd
import pytest

from cqrspark import ConformalQuantileRegressor
from tests.servers import counted_queries
from tests.tables import frame

pytestmark = pytest.mark.core
SERIES = {"time_col": "day", "series_cols": "item", "group_cols": "region", "horizon": 2}
OUTPUTS = {"quantiles": [0.1, 0.95], "distribution": True, "total_cols": ["store", "day"]}


def sales(spark, first, last):
    """Numbers, and one text id."""
    rng = np.random.default_rng(first)
    day, item = (each.ravel() for each in np.meshgrid(range(first, last), range(40)))
    x, names = rng.random(len(day)), pd.Series(item).map("item {}".format)
    columns = {"day": day, "item": names, "store": item // 4, "region": item // 20, "x": x}
    label = item % 7 + 3 * x + rng.normal(size=len(day))
    return frame(spark, {**columns, "label": label}, 1)


def counted_fit(spark, **settings):
    rows = sales(spark, 0, 40)
    with counted_queries(spark) as queries:
        model = ConformalQuantileRegressor(learner="linear", **settings).fit(rows)
    return model, len(queries)


@pytest.fixture(scope="module")
def series(spark):
    return counted_fit(spark, **SERIES)


def test_every_action_counts_as_one(spark):
    with counted_queries(spark) as queries:
        spark.range(5).collect()
        spark.range(5).distinct().count()
    assert len(queries) == 2


def test_a_plain_fit(spark):
    assert counted_fit(spark)[1] <= 5


def test_a_backtest_with_series_and_groups(series):
    assert series[1] <= 9


def test_that_backtest_with_quantiles_a_distribution_and_totals(spark):
    assert counted_fit(spark, **SERIES, **OUTPUTS)[1] <= 14


def test_an_evaluation(spark, series):
    rows = sales(spark, 40, 42)
    with counted_queries(spark) as queries:
        series[0].evaluate(rows)
    assert len(queries) <= 4


@pytest.mark.parametrize("adapt", [False, True])
def test_a_recalibration(spark, series, adapt):
    rows = sales(spark, 40, 42)
    with counted_queries(spark) as queries:
        renewed = series[0].recalibrate(rows, adapt=adapt)
    assert renewed.facts["rows"]["calibration"] == 80
    assert len(queries) <= 5
