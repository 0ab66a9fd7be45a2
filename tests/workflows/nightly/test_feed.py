"""Which labels a night holds back and takes in, and what several nights say. No Spark is needed."""

from dataclasses import replace

import numpy as np
import pytest

from cqrspark.saved.nightly_state import (
    LearnerAge,
    NightEntry,
    NightlyState,
    NightRecord,
    Period,
    PeriodLabels,
    PeriodResult,
)
from cqrspark.settings import GateSettings
from cqrspark.workflows.nightly import intake
from cqrspark.workflows.nightly.trends import low_coverage, worsened_score

EMPTY = NightlyState(1.0, LearnerAge(39.0), NightRecord("kept"))


def labels(day, labelled=1000, rows=None, varied=None, size=100.0):
    varied, rows = labelled if varied is None else varied, labelled if rows is None else rows
    checksum = labelled and hash((day, labelled, varied, size))
    log_size = float(np.log(size)) + 0.01 * (day % 5) if varied else None
    return PeriodLabels(rows, labelled, varied, checksum, day if labelled else None, log_size)


def nights(table, last, distance=lambda day: 0.4):
    """Each review from night 41 on. `table(day, night)` gives a day's labels on that night."""
    history = {float(day): table(day, 40) for day in range(40)}
    state = intake.reviewed(intake.with_history(EMPTY, history), history, {}, 40.0).state
    for night in range(41, last + 1):
        days = range(int(intake.first_open_time(state)), night)
        seen = {float(day): table(day, night) for day in days if table(day, night).rows}
        distances = {day: (distance(day), 1.2) for day in intake.changed_periods(state, seen)}
        state = intake.with_rows_ahead(state, {night - 1.0: table(night - 1, 999).rows})
        review = intake.reviewed(state, seen, distances, float(night))
        state, batches = review.state, intake.batches(review.state, False, f"night {night}")
        for batch in batches:
            state = intake.with_taken(state, batch.starts, batch.name)
        state = replace(state, nights=(*state.nights, NightEntry(night, True, None)))
        state = intake.trimmed(state, night)
        yield night, review, [day for batch in batches for day in batch.starts]


def alerts(table, last, **options):
    return [night for night, review, _ in nights(table, last, **options) if review.broken]


@pytest.mark.parametrize(
    ("damage", "distance", "words"),
    [
        ({"size": 10_000.0}, 500, "about 98 times the usual size"),
        ({"size": 1.0}, 0.4, "about 0.0098 times the usual size"),
        ({"size": 50.0}, 1.0, "about 0.49 times the usual size"),
        ({"varied": 0}, 0.4, "100% of its labels are 0, where 0% is usual"),
        ({"varied": 500}, 0.4, "50% of its labels are 0"),
        ({"labelled": 500}, 0.4, "it has 500 labels, where about 1,000 were due"),
        ({"labelled": 500, "rows": 1000}, 0.4, "it has 500 labels"),
        ({"labelled": 0}, 0.4, "it has 0 labels"),
        ({"size": 101.0}, 8, "50% of its labels lie 4 widths or more from the middle"),
    ],
)
def test_a_broken_day_is_told_once_and_taken_in_when_mended(damage, distance, words):
    def table(day, night):
        return labels(day, **(damage if day == 45 and night < 48 else {}))

    far = iter([distance] * bool(table(45, 46).labelled))
    found = list(nights(table, 49, lambda day: next(far, 0.4) if day == 45 else 0.4))
    ((night, fault),) = [(n, each.fault) for n, review, _ in found for each in review.broken]
    assert night == 46
    assert words in fault
    assert [taken for _, _, taken in found[5:]] == [[], [46], [45, 47], [48]]


def test_a_sale_that_the_model_foresaw_is_no_fault():
    assert not alerts(lambda day, night: labels(day, size=250.0 if day == 45 else 100.0), 47)


def test_a_change_that_lasts_is_believed_on_the_fourth_night():
    found = list(nights(lambda day, night: labels(day, size=100.0 if day < 45 else 1e4), 55))
    assert [night for night, review, _ in found if review.broken] == [46, 47, 48]
    assert [taken for _, _, taken in found[5:10]] == [[], [], [], [45, 46, 47, 48], [49]]
    assert [night for night, review, _ in found if review.is_new_regime] == [49]


def test_a_feed_that_has_stopped_is_never_believed():
    def table(day, night):
        return labels(day, 1000 * (day < 45), 1000)

    assert alerts(table, 90) == list(range(46, 91))


def test_labels_that_always_come_late_are_no_fault_and_wait_until_complete():
    def table(day, night):
        return labels(day, min(max(night - day - 2, 0) * 450, 1000), 1000)

    found = list(nights(table, 50))
    assert not any(review.broken for _, review, _ in found)
    # The day before is taken again, with the last tenth of its labels.
    assert found[-1][2] == [45, 46]


def test_labels_that_begin_to_come_late_become_the_usual():
    def table(day, night):
        return labels(day, 1000 * (day < 45 or night - day > 2), 1000)

    assert alerts(table, 70) == [46, 47, 48]


def test_quiet_weekends_and_days_that_move_together_are_no_fault():
    rng = np.random.default_rng(0)
    counts = rng.poisson(
        1000 * rng.lognormal(0, 0.1, 400) * np.where(np.arange(400) % 7 < 2, 0.2, 1)
    )
    shocks = rng.standard_t(5, 400)

    def table(day, night):
        return labels(day, int(counts[day]), size=float(100 * np.exp(0.2 * shocks[day])))

    assert len(alerts(table, 399, distance=lambda day: abs(shocks[int(day)]) / 2)) <= 0.02 * 359


def test_a_day_that_is_never_mended_stays_out_of_refits_and_the_state_stays_small():
    *_, (_, review, _) = nights(lambda day, night: labels(day, varied=1000 * (day != 45)), 150)
    assert review.state.excluded == (45,)
    assert len(review.state.periods) <= intake.KEPT_PERIODS + 1
    assert intake.first_open_time(review.state) == 122


def judged(coverages, scores=None):
    scores = np.ones(len(coverages)) if scores is None else scores
    results = [PeriodResult(i, 1000, (c,), scores[i]) for i, c in enumerate(coverages)]
    periods = (Period(i, PeriodLabels(), result=result) for i, result in enumerate(results))
    return replace(EMPTY, periods=tuple(periods))


@pytest.mark.parametrize(
    ("coverages", "is_low"),
    [
        ([0.9] * 10 + [0.75] * 3, True),
        ([0.9] * 10 + [0.3] * 2, False),
        ([0.9] * 10 + [0.75] * 3 + [0.9], False),
        ([0.99, 0.8] * 10 + [0.78] * 2, False),
        ([0.99, 0.8] * 10 + [0.75] * 12, True),
    ],
)
def test_coverage_is_low_once_it_stays_so_by_more_than_days_differ(coverages, is_low):
    assert bool(low_coverage(judged(coverages), [0.9], GateSettings())) == is_low


def test_one_storm_is_no_worsened_score():
    assert worsened_score(judged([0.9] * 15, [1] * 14 + [9])) is None
    assert worsened_score(judged([0.9] * 15, [1] * 12 + [2] * 3)) == 2


def test_an_outage_does_not_vouch_for_a_backfill_in_cents():
    def table(day, night):
        return labels(day, 1000 * (day < 45 or night > 50), 1000, size=100.0 if day < 45 else 1e4)

    *_, (_, review, taken) = nights(table, 51)
    assert (len(review.broken), review.believed, taken) == (6, [], [])


def test_corrections_and_a_trickle_do_not_revive_a_stopped_feed():
    def table(day, night):
        return labels(day, 1000 if day < 45 else 1, 1000, size=100.0 + (day == 44) * night / 100)

    assert alerts(table, 90) == list(range(46, 91))


def test_a_change_on_one_weekday_is_believed_in_its_fourth_week():
    found = list(nights(lambda day, _: labels(day, varied=1000 * (day < 45 or day % 7 > 0)), 120))
    assert [night for night, review, _ in found if review.broken] == [50, 57, 64]
    assert not any(review.is_new_regime for _, review, _ in found)


def test_labels_that_trickle_in_all_reach_the_model():
    def table(day, night):
        return labels(day, min(850 + 15 * (night - day), 1000), 1000)

    *_, (_, review, _) = nights(table, 100)
    assert min(intake.waiting(review.state)) >= 88


def test_a_weekend_without_labels_completes_no_day():
    def table(day, night):
        working = sum(each % 7 < 5 for each in range(day, min(night, day + 30)))
        return labels(day, min(100 * working, 1000), 1000)

    for night, _, taken in nights(table, 70):
        assert all(table(int(day), night).labelled >= 800 for day in taken if day > 40)
