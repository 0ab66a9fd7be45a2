"""When a night fits again, and which refits go live."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from sklearn.dummy import DummyRegressor

from cqrspark.conformal.metrics import interval_scores
from cqrspark.learners import ScikitLearnQuantiles
from cqrspark.saved.nightly_state import LearnerAge
from cqrspark.workflows.nightly.refit import reason_to_refit
from tests.workflows.nightly.shop import LINEAR, Job, day, orders, overall
from tests.workflows.nightly.test_feed import judged


@pytest.mark.parametrize(
    ("age", "changes", "words"),
    [
        ((10, 20, 20), {}, None),
        ((500, 20, 20), {}, "500 labels have come since the learner trained on 2,400"),
        ((500, 20, 13), {}, None),
        ((500, 40, 27, 1), {}, None),
        ((500, 40, 28, 1), {}, "500 labels have come"),
        ((10, 90, 14), {}, "10 labels have come"),
        ((10, 7, 7), {"drifting_nights": 3}, "features have drifted for 3 nights"),
        ((10, 7, 7), {"drifting_nights": 2}, None),
        ((10, 9, 2), {"drifting_nights": 3}, None),
        ((10, 7, 7), {"scores": [1] * 9 + [2] * 3}, "the interval score has risen by 100%"),
        ((500, 99, 99), {"refit": "never"}, None),
        ((1, 1, 0), {"refit": "always"}, "refit is always"),
    ],
)
def test_when_a_refit_is_due(model, age, changes, words):
    scores = changes.get("scores", [1])
    state = judged([0.9] * len(scores), scores)
    state = replace(
        state, age=LearnerAge(0, *age), drifting_nights=changes.get("drifting_nights", 0)
    )
    plan = SimpleNamespace(refit=changes.get("refit", "auto"))
    reason = reason_to_refit(
        model._contents, state, SimpleNamespace(settings=model.settings, plan=plan)
    )
    assert words in reason if words else not reason


def test_a_worse_refit_is_refused(spark, tmp_path):
    rows = orders(days=24)
    job = Job(spark, tmp_path, rows, key_cols="id", horizon="3 days", learner="linear")
    first = job.night(20, feature_cols=["size", "day"])
    worse = job.night(21, feature_cols=["city", "day"])
    assert (worse.refit, worse.action, worse.passed) == ("refused", "recalibrated", True)
    assert "since feature_cols changed. On 100 rows" in worse.reason
    assert job.live.feature_cols == first.model.feature_cols
    written = job.table("output").query("as_of == @first.as_of and id < 2100")
    label = rows["label"][written["id"]].to_numpy()
    scores = interval_scores(written["lower_90"], written["upper_90"], label, 0.9)
    assert overall(worse)["live_score"] == pytest.approx(scores.mean(), rel=1e-5)
    assert overall(worse)["refit_score"] > 2 * scores.mean()


class FailsOnMoreRows:
    """A learner that outgrows the driver."""

    def fit(self, features, label, levels):
        if len(label) > 2000:
            raise MemoryError("out of memory")
        learner = ScikitLearnQuantiles(DummyRegressor(strategy="quantile"), "quantile")
        return learner.fit(features, label, levels)


@pytest.mark.slow
def test_a_refit_that_fails_still_leaves_the_rows_scored(spark, tmp_path):
    job = Job(spark, tmp_path, orders(days=22), learner=FailsOnMoreRows(), trust_code=True)
    job.night(20)
    night = job.night(21, refit="always")
    assert (night.action, night.rows_written, night.exit_code) == ("recalibrated", 100, 3)
    assert "the live model stays. out of memory" in night.alerts[0]


@pytest.mark.slow
def test_a_refit_of_series_meets_no_broken_day_and_no_new_column(spark, tmp_path):
    rows = orders(days=34, each=40).assign(shop=lambda rows: rows["id"] % 40).drop(columns="id")
    rows["label"] += 5 * rows["shop"]
    job = Job(spark, tmp_path, rows, series_cols="shop", horizon="2 days", **LINEAR)
    job.night(28)
    rows.loc[rows["day"] == day(28), "label"] = 0
    job.load(rows.assign(giveaway=rows["label"]))
    assert "100% of its labels are 0" in job.night(30).alerts[0]
    night = job.night(32, refit="always")
    assert (night.action, night.passed) == ("refitted", True)
    assert night.model.facts["rows"]["training"] == 31 * 40
    assert night.model._contents.calibration.memory.owed != (0.0,)
    assert "giveaway" not in night.model.feature_cols
    assert "On 120 rows" in night.reason or "On 80 rows" in night.reason
