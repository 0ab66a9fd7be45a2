"""Nights one after another: what they judge, hold back and write."""

import shutil

import pytest

from cqrspark import ConformalQuantileRegressor
from cqrspark.conformal.metrics import interval_scores
from tests.tables import frame
from tests.workflows.nightly.shop import LINEAR, UNTRAINED, Job, changed, day, orders, overall

ROWS = orders()
SETTINGS = {**UNTRAINED, "group_cols": "city", "coverage": [0.8, 0.9], "horizon": "2 days"}


@pytest.fixture(scope="module")
def two_nights(spark, tmp_path_factory):
    job = Job(spark, tmp_path_factory.mktemp("job"), ROWS, **SETTINGS)
    return job, [job.night(20), job.night(21)]


@pytest.fixture
def job(spark, two_nights, tmp_path):
    """Its own copy of the job, after the nights 20 and 21."""
    shutil.copytree(two_nights[0].folder, tmp_path / "job")
    return Job(spark, tmp_path / "job", None, **SETTINGS)


@pytest.mark.core
@pytest.mark.connect
def test_the_first_night_fits_and_the_next_judges_and_recalibrates(two_nights):
    job, (first, second) = two_nights
    assert [(n.action, n.rows_written, n.passed) for n in (first, second)] == [
        ("fitted", 200, True),
        ("recalibrated", 200, True),
    ]
    assert first.model.facts["rows"]["calibration"] == 2000
    assert job.live.id == second.model_id == second.model.id
    by_hand = first.model.recalibrate(frame(job.spark, ROWS[ROWS["day"] == day(20)]), adapt=True)
    assert by_hand.corrections.equals(second.model.corrections)

    output = job.table("output")
    assert output.groupby(["as_of", "day", "model_id"]).size().to_dict() == {
        (night.as_of, day(number), night.model_id): 100
        for night, numbers in ((first, (20, 21)), (second, (21, 22)))
        for number in numbers
    }
    assert output["label"].isna().all()
    written = output[output["day"] == day(20)]
    label, figures = ROWS["label"][written["id"]].to_numpy(), overall(second)
    scores = interval_scores(written["lower_90"], written["upper_90"], label, 0.9)
    assert figures["interval_score"] == pytest.approx(scores.mean())
    assert (
        figures["coverage"]
        == ((written["lower_90"] <= label) & (label <= written["upper_90"])).mean()
    )
    assert job.table("history").query("level == 0.9 and rows > 0")["slice"].tolist() == [
        *("1 day", "<b>Lima</b>", "Oslo", "all rows", "2024-01-21")
    ]


def test_a_broken_day_is_held_back_and_taken_in_once_it_is_mended(job, cli):
    corrections = job.live.corrections
    job.load(changed(ROWS, [21]))
    settings = {**job.settings, "report": job.folder / "page"}
    code, summary, _ = cli("nightly", "--as-of", day(22), **settings)
    assert code == 3
    assert "2024-01-22: its labels are about 100 times the usual size" in summary
    assert "200 rows written" in summary
    assert job.live.corrections.equals(corrections)
    assert "about 100 times" in (job.folder / "page/history.html").read_text()

    night = job.night(23)
    assert (night.passed, overall(night)["held_back"], overall(night)["rows"]) == (True, 1, 100)
    assert night.history.query("by == 'ahead' and level == 0.9")["rows"].tolist() == [100, 100]
    job.load(ROWS)
    night = job.night(24)
    assert (overall(night)["held_back"], overall(night)["rows"]) == (0, 200)
    assert "200 labels of 2024-01-22, 2024-01-24 were taken in" in night.reason


def test_a_corrected_label_is_judged_again_and_replaces_its_batch(job):
    job.load(changed(ROWS, [20], by=lambda label: label + 1))
    night = job.night(22)
    periods = job.table("history").query("slice == '2024-01-21' and level == 0.9")
    assert periods["coverage"].iloc[0] > 0.85 > periods["coverage"].iloc[1]
    assert "of 2024-01-21 were taken in again" in night.reason
    assert "adapted with 2 batches" in str(night.model)


def test_a_night_again_changes_nothing_and_a_past_one_leaves_the_model(job):
    before = job.results()
    # No night may read these.
    job.load(changed(ROWS, range(21, 40)))
    assert not job.night(21).is_past
    assert job.night(20).is_past
    assert job.results() == before


def test_after_a_rollback_the_next_night_goes_on_from_there(job, two_nights, cli):
    assert cli("rollback", "--model", job.settings["model"])[0] == 0
    assert job.live.id == two_nights[1][0].model_id
    night = job.night(22)
    assert not night.caught_up
    assert "200 labels of 2024-01-21, 2024-01-22" in night.reason


@pytest.mark.slow
def test_a_replay_after_a_rollback_makes_no_later_night_a_missed_one(job, two_nights, cli):
    job.night(24)
    cli("rollback", "--model", job.settings["model"], version=two_nights[1][0].model_id)
    assert not job.night(21).is_past
    assert not job.night(25).caught_up


def test_missed_nights_are_caught_up_so_that_every_row_is_scored(job):
    night = job.night(25)
    assert [each.as_of for each in night.caught_up] == [day(23)]
    assert set(job.table("output")["day"]) == set(map(day, range(20, 27)))


def test_a_missing_feed_is_an_alert_and_a_far_as_of_is_refused(job, cli):
    job.load(ROWS[ROWS["day"] < day(21)])
    alerts = " ".join(job.night(22).alerts)
    assert "it has 0 labels, where about 100 were due" in alerts
    assert "There are no rows to score from 2024-01-23 until 2024-01-25" in alerts
    live = job.live.id
    code, _, error = cli("nightly", **job.settings)
    assert (code, job.live.id) == (2, live)
    assert "Check as_of, whose default is today" in error


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mode": "append"}, "Leave mode out"),
        ({"as_of": "tomorrow"}, "as_of needs a date"),
        ({"as_of": "2024-01-23T06:00"}, "as_of needs a date"),
        ({"horizon": 3}, "horizon needs a length of time"),
        ({"coverage": 0.5}, "a new model directory and a new output"),
        ({"output": "null"}, "needs key_cols"),
        ({"output": "null", "key_cols": "id"}, "has to be a Delta or Iceberg table"),
        ({"history": "{}/history.csv"}, "a Parquet directory"),
        ({"history": "{}/output/history"}, "its own directory"),
        ({"output": "{}/input"}, "could destroy the input"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(job, cli, settings, words):
    live = job.live.id
    given = {name: str(value).format(job.folder) for name, value in settings.items()}
    code, _, error = cli("nightly", **{**job.settings, "as_of": day(22), **given})
    assert (code, job.live.id) == (2, live)
    assert words in error


def test_a_saved_model_is_adopted_and_broken_features_stop_the_write(spark, tmp_path):
    job = Job(spark, tmp_path, changed(ROWS, [22], "size"), time_col=None, horizon=None, gate=True)
    estimator = ConformalQuantileRegressor(time_col="day", horizon="1 day", key_cols="id", **LINEAR)
    estimator.fit(frame(spark, ROWS[:2000])).save(job.settings["model"])
    night = job.night(22)
    assert "200 labels of 2024-01-21, 2024-01-22 were taken in" in night.reason
    assert (night.exit_code, night.rows_written) == (3, 0)
    assert "Drift in 'size'" in job.table("history")["alert"][0]
    assert not (tmp_path / "output").exists()
    job.load(ROWS)
    assert (job.night(22).exit_code, len(job.table("output"))) == (0, 100)


@pytest.mark.lake
@pytest.mark.parametrize("kind", ["delta", pytest.param("iceberg", marks=pytest.mark.slow)])
def test_without_an_output_it_merges_and_a_past_night_keeps_later_intervals(spark, tmp_path, kind):
    job = Job(
        spark, tmp_path, ROWS, kind, output=None, output_format=kind, key_cols="id", **SETTINGS
    )
    job.night(20)
    assert overall(job.night(21))["rows"] == 100
    before = job.table("input")
    assert before.groupby("day")["upper_90"].count()[day(19) : day(23)].tolist() == [
        0,
        100,
        100,
        100,
        0,
    ]
    assert before["label"].equals(ROWS["label"]) and "as_of" not in before
    job.night(20)
    assert job.table("input").equals(before)
    assert job.table("history").query("by == 'overall' and level == 0.9")["rows"].tolist() == [
        0,
        100,
    ]


def test_a_night_whose_model_is_gone_keeps_what_it_wrote(job):
    job.night(22, keep_models=1)
    before = job.results()
    assert "its rows stay as they are" in job.night(20).reason
    assert job.results() == before


@pytest.mark.slow
def test_it_reads_only_recent_days_and_outlives_a_new_column(spark, tmp_path):
    job = Job(spark, tmp_path, None, **UNTRAINED)
    table = frame(spark, ROWS, 1).write.partitionBy("day").mode("overwrite")
    table.parquet(job.settings["input"])
    job.night(35)
    table = frame(spark, ROWS.assign(note="new"), 1).write.partitionBy("day").mode("overwrite")
    table.parquet(job.settings["input"])
    for number in (1, 6, 37):
        next(tmp_path.glob(f"input/day={day(number)}/*.parquet")).write_text("unreadable")
    night = job.night(36)
    assert (night.action, night.rows_written, night.passed) == ("recalibrated", 100, True)
