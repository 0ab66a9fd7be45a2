"""The steps, the table of labels and its summaries, on arrays."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqrspark.data.time.timeline import Timeline
from cqrspark.storable import storable
from cqrspark.transforms.series import seasons, smoothing, summary
from cqrspark.transforms.series.baseline import PowerTransform
from cqrspark.transforms.series.kin import ALL_SERIES, KinSums
from cqrspark.transforms.series.labels import LabelTable
from cqrspark.transforms.series.steps import TimeSteps


def inferred(times, is_calendar=True, horizon=None):
    timeline = Timeline.of(times, np.ones(len(times)), len(times), is_calendar, horizon)
    return TimeSteps.infer(np.zeros(len(times)), times, timeline)


def seconds(*arguments, **options):
    return pd.date_range(*arguments, **options).to_numpy("M8[s]").astype(float)


@pytest.mark.parametrize(
    ("step", "words", "seasons"),
    [
        (pd.offsets.Hour(), "1 hour", [24, 168]),
        (pd.offsets.BDay(), "1 business day", [5, 260]),
        (pd.offsets.Day(), "1 day", [7, 364]),
        (pd.offsets.Week(weekday=4), "7 days", [52]),
        (pd.offsets.Week(4), "28 days", [pytest.approx(13.04, abs=0.01)]),
        (pd.offsets.MonthBegin(), "1 month", [12]),
        (pd.offsets.MonthEnd(), "1 month", [12]),
        (pd.offsets.QuarterEnd(), "3 months", [4]),
        (pd.offsets.YearBegin(), "1 year", []),
    ],
)
def test_steps_of_the_calendar_count_on_one_by_one(step, words, seasons):
    times = seconds("1950-01-01", periods=200, freq=step)
    steps = inferred(times[:60])
    assert str(steps) == words
    assert [lengths[0] for lengths in steps.possible_seasons] == seasons
    assert (np.diff(steps.of(times)) == 1).all()
    np.testing.assert_array_equal(steps.of(steps.times(steps.of(times))), steps.of(times))


def test_a_year_in_twelfths_keeps_its_steps():
    times = 1990 + np.arange(600) / 12
    assert (np.diff(inferred(times[:60], is_calendar=False).of(times)) == 1).all()


def test_a_weekend_among_business_days_does_not_replace_its_friday():
    steps = inferred(seconds("2024-01-01", periods=40, freq="B"))
    friday, saturday, monday = steps.slots(seconds("2024-03-01", periods=4)[[0, 1, 3]], False)
    assert (saturday, monday) == (friday + 1, friday + 2)
    assert steps.count_in(7 * 86_400) == 5


def test_irregular_times_are_joined_into_days():
    times = np.sort(np.random.default_rng(0).uniform(0, 90 * 86_400, 500)).round()
    assert str(inferred(times, horizon="7 days")) == "1 day"


def table_of(cells):
    """From {(id, slot): label}."""
    ids, slots = np.array(sorted(cells), np.int64).reshape(-1, 2).T
    labels = np.array([cells[key] for key in sorted(cells)], float)
    return LabelTable.of(ids, np.empty((len(ids), 0)), slots, labels)


def cells_in(table):
    keys = zip(np.repeat(table.ids, table.counts).tolist(), table.slots.tolist(), strict=True)
    return dict(zip(keys, table.labels.tolist(), strict=True))


BATCHES = st.lists(
    st.dictionaries(
        st.tuples(st.integers(-2, 2), st.integers(-4, 4)), st.integers(0, 9), min_size=1
    ),
    min_size=1,
    max_size=4,
)


@settings(max_examples=60)
@given(BATCHES)
def test_batches_in_any_order_leave_the_last_label_of_each_cell(batches):
    kept, expected = table_of(batches[0]).latest(3), dict(batches[0])
    for batch in batches[1:]:
        kept, expected = LabelTable.joined([kept, table_of(batch)]).latest(3), expected | batch
    latest = {
        (series, slot): label
        for (series, slot), label in expected.items()
        if sum(other == series and later > slot for other, later in expected) < 3
    }
    assert cells_in(kept) == latest


def test_the_kin_sum_up_alike_in_any_parts():
    rng = np.random.default_rng(0)
    table = table_of({(i, 2 * t): rng.normal() * 10**i for i in range(6) for t in range(9)})
    table = replace(table, groups=(table.ids[:, None] % 2).astype(np.uint32))

    def sums(part):
        found = pd.DataFrame(KinSums.of(part, part.labels, 1, 8.0)._asdict())
        return found.set_index(["group", "step"])

    whole, is_first = sums(table), table.owners < 3
    pd.testing.assert_frame_equal(whole, sums(table.take(is_first)) + sums(table.take(~is_first)))
    assert whole.loc[ALL_SERIES, "series"].tolist() == [6] * 8


def summarized(values, periods=(), steps=None):
    values = np.array(values, float)
    steps = np.arange(len(values)) if steps is None else steps
    cells = summary.CellArrays(np.array(steps, np.int32), values, values, np.empty(0))
    ends, periods = np.array([[0], [len(values)]]), np.array(periods, float)
    return summary.summarize(cells, *ends, periods, np.ones(len(periods)), horizon=1)


def test_a_season_on_a_line_comes_apart_into_the_two():
    season = np.array([3.0, -1, 0, 5, -4, -2, -1])
    found = summarized(100 + 0.5 * np.arange(70) + np.tile(season, 10), [7])
    np.testing.assert_allclose(found.profiles[0, :, seasons.PROFILE], season, atol=1e-9)
    figures = found.figures[0]
    assert figures[smoothing.LATEST] == pytest.approx(100 + 0.5 * 69, abs=0.01)
    assert figures[smoothing.RECENT_CHANGE] == pytest.approx(0.5, abs=0.01)
    assert figures[smoothing.MIDDLE_TREND] == pytest.approx(0.5, rel=0.1)


def test_a_gap_does_not_shift_a_season():
    season, steps = np.array([4.0, 0, -4, 0]), np.delete(np.arange(60), [20, 21, 22])
    found = summarized(season[steps % 4], [4], steps)
    np.testing.assert_allclose(found.profiles[0, :, seasons.PROFILE], season, atol=0.1)


def test_one_wild_label_hardly_moves_a_series_and_two_are_believed():
    noise = np.random.default_rng(0).normal(size=50)
    once, twice = (summarized([*noise, *[999_999] * n]).figures[0] for n in (1, 2))
    assert once[smoothing.LEVEL] < 10
    assert twice[smoothing.LEVEL] == pytest.approx(999_999)


@pytest.mark.parametrize(
    ("labels", "count"),
    [
        ([0] * 60 + [20], 1),
        ([0] * 60 + [2, 0, 3, 1, 0, 2], 6),
        ([0] * 20 + [1] + [0] * 20, 41),
        ([10, 12, 9, 11] * 5 + [30, 28, 31], 3),
        ([10, 12, 9, 11] * 5 + [30, 28, 11], 23),
        (range(40), 40),
    ],
)
def test_a_series_that_wakes_or_jumps_starts_anew(labels, count):
    assert summarized(labels).figures[0, smoothing.COUNT] == count


def test_negative_labels_are_named_only_on_the_log_scale(caplog):
    labels = np.array([3.0, -1, 0, -2])
    PowerTransform(3).warn_of_negative(labels)
    assert not caplog.text
    PowerTransform(0, least=0.1).warn_of_negative(labels)
    assert "2 labels are negative" in caplog.text


def test_a_stored_tag_cannot_be_taken_twice():
    with pytest.raises(TypeError, match="both stored as 'time_steps'"):
        storable("time_steps")(LabelTable)
