"""A column that only tells the time is known by its values, and one that says more is kept."""

import numpy as np
import pytest

from cqrspark.settings import Settings
from cqrspark.workflows.splits.folds import folds_of
from cqrspark.workflows.train.findings import time_findings
from cqrspark.workflows.train.preprocessing import Preprocessing
from tests.tables import fit
from tests.training import plain_history
from tests.workflows.test_backtest import IDEAL_WIDTH, days, judged

ROWS = days("2024-06-01", "2025-01-20", slope=0.1)
IS_HISTORY, DATES, RANDOM = ROWS["t"] < "2025", ROWS["t"].dt, np.random.default_rng(0)
DAY = (ROWS["t"] - ROWS["t"].min()).dt.days
TELL_THE_TIME = {
    "mes": DATES.month,
    "monat": DATES.month_name().astype(object),
    "fiscal": (DATES.month + 8) % 12 + 1,
    "semaine": DATES.isocalendar().week.astype(int),
    "trimestre": DATES.quarter,
    "tag": DATES.dayofyear,
    "period": 100 * DATES.year + DATES.month,
    "wave": np.sin(2 * np.pi * DATES.month / 12),
    "order_no": RANDOM.integers(1, 9, len(ROWS)).cumsum(),
    "row": ROWS.sort_values(["shop", "t"]).index.argsort(),
}
SAY_MORE = {
    "price": RANDOM.integers(5, 15, 13)[DATES.month],
    "reopened": (ROWS["t"] >= "2024-09-01").astype(int),
    "warmth": 20 - DAY / 10 + RANDOM.normal(size=DAY.max() + 1)[DAY],
    "rank": RANDOM.permutation(len(ROWS)),
    "product": RANDOM.integers(0, 80, len(ROWS)).astype(str).astype(object),
}


def hidden(rows):
    table, schema, timeline = plain_history(rows)
    settings = Settings(time_col="t", learner="linear")
    preprocessing, _ = Preprocessing.fit(table, schema, settings, folds_of(timeline))
    return time_findings(preprocessing)["hidden"]


def test_under_any_name_they_are_hidden_and_january_is_covered(spark):
    rows = ROWS.assign(**TELL_THE_TIME, **SAY_MORE)
    model = fit(spark, rows[IS_HISTORY], time_col="t", learner="linear")
    assert set(model.facts["backtest"]["hidden"]) & {*TELL_THE_TIME, *SAY_MORE} == set(
        TELL_THE_TIME
    )
    coverage, width = judged(model, rows[~IS_HISTORY])
    assert coverage > 0.8 and width < 2 * IDEAL_WIDTH


def test_a_month_that_comes_back_stays():
    rows = days("2022-01-01", "2024-12-31", per_day=2)
    month = rows["t"].dt.month
    rows = rows.assign(mes=month, wave=np.cos(2 * np.pi * month / 12))
    assert not {"mes", "wave"} & set(hidden(rows))


@pytest.mark.parametrize(("is_lag", "is_hidden"), [(True, False), (False, True)])
def test_yesterdays_running_total_is_no_counter(is_lag, is_hidden):
    rows = days("2024-01-01", "2024-12-31", per_day=1)
    total = np.random.default_rng(0).poisson(100, len(rows) + 1).cumsum()
    rows = rows.assign(before=total[:-1], **{"label": total[1:]} if is_lag else {})
    assert ("before" in hidden(rows)) == is_hidden


@pytest.mark.parametrize("slope", [0.0, 0.1])
def test_a_seasons_name_is_hidden_only_under_a_trend(slope):
    rows = days("2024-01-01", "2024-11-30", per_day=4, slope=slope)
    rows["saison"] = ("Q" + rows["t"].dt.quarter.astype(str)).astype(object)
    assert ("saison" in hidden(rows)) == bool(slope)
