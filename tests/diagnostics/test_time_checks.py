"""Late labels, far dates and pieces of bundles, from the counts that Spark gives."""

import numpy as np
import pytest

from cqrspark.conformal.outputs.totals.sizes import BundleSizes
from cqrspark.diagnostics.time.counts import TimeCounts
from cqrspark.diagnostics.time.far_dates import end_of_batch, end_of_history
from cqrspark.diagnostics.time.late_labels import complete_until

DAYS = np.arange(120.0)


def counts(labelled_share, rows=100, seed=0):
    labelled = np.random.default_rng(seed).binomial(rows, labelled_share, len(DAYS))
    return TimeCounts(DAYS, np.full(len(DAYS), float(rows)), labelled.astype(float))


@pytest.mark.parametrize("usual", [1.0, 0.7])
def test_the_history_ends_where_nearly_all_labels_have_arrived(usual):
    arrived = 1 - np.exp((DAYS - 120) / 12)  # 95% of the labels come within 36 days
    until, missing = complete_until(counts(usual * arrived, rows=2000))
    assert 45 <= until <= 84 and missing > 0.8


@pytest.mark.parametrize("rows", [1, 5, 1000])
@pytest.mark.parametrize(
    "share",
    [1.0, 0.5, np.where(DAYS < 100, 0.9, 0), np.where(DAYS % 7 > 4, 0, 1), DAYS / 120],
    ids=["all", "half", "then future rows", "no weekends", "ever more"],
)
def test_labels_that_are_missing_for_other_reasons_are_not_late(share, rows):
    assert not any(complete_until(counts(share, rows, seed)) for seed in range(20))


def with_more(times, rows):
    every = np.append(np.full(len(DAYS), 100.0), np.full(len(times), rows))
    return TimeCounts(np.append(DAYS, times), every, every)


@pytest.mark.parametrize(
    ("times", "rows", "is_far"),
    [
        ([6500], 1, True),
        ([6500, 3e6], 1, True),
        ([3e6], 4000, True),
        ([150], 1, False),
        (range(200, 210), 100, False),
        ([], 1, False),
    ],
)
def test_a_few_rows_long_after_the_history_are_far_and_a_reopening_is_not(times, rows, is_far):
    end = end_of_history(with_more([*times], rows))
    assert DAYS[-1] <= end < min(times) if is_far else end == np.inf


def test_in_a_batch_a_wrong_year_is_far_and_a_second_week_is_not():
    def end(times, rows):
        return end_of_batch(TimeCounts(*np.array([times, rows, rows], float)), horizon=1)

    assert 0 <= end([0, 365], [4, 1]) < 365
    assert end([0, 14], [60, 40]) == end([6500], [50]) == np.inf


def test_days_are_pieces_of_weeks_and_small_orders_are_not_pieces():
    weeks = BundleSizes.of(np.array([3, 7]), np.array([50, 950]))
    assert weeks.is_regular and 6 < weeks.fewest <= 7
    assert weeks.has_pieces(short=50, bundles=250) and not weeks.has_pieces(13, 250)
    assert BundleSizes.of(np.array([28, 30, 31]), np.array([1, 4, 7])).short_share == 0
    orders = BundleSizes.of(np.arange(1, 6), np.full(5, 200))
    assert not orders.is_regular and not orders.has_pieces(short=46, bundles=100)
