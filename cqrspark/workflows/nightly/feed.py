"""Which periods' labels are plainly wrong. It needs no Spark.

Whole days move together, so a large change is not enough: it also has to be unlike the recent sound
periods. Each check therefore has a fixed limit, and a limit that those periods set.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import median, median_high

from cqrspark.saved.nightly_state import LabelArrival, Period

# A period is held against so many sound ones before it.
REFERENCE_PERIODS = 28
# These quantiles of the distances are checked. The median shows a fault in most labels, and the
# other one a fault in a part of them, such as one store's.
QUANTILES = (0.5, 0.95)
# For each of them: its limit in half widths, and the fewest labels that tell it.
_DISTANCE_LIMITS = ((2.0, 1), (15.0, 100))
# A distance also has to be so many times that of nearly all the sound periods.
_DISTANCE_FACTOR = 3
# Labels are too few under this share of the usual. Half a load is under it, and few holidays are.
_TOO_FEW = 0.6
# They also have to be under this share of the lowest that recent periods came to, bar one.
_UNDER_LOWEST = 0.85
# A count is low by more than luck if its chance is under this.
_CHANCE = 1e-4
# Labels are in another unit if they are so many times larger or smaller than in any sound period.
_SIZE_FACTOR = 5
# Where a week or more of periods differ less, it takes twice their range, but at least this factor.
_LEAST_SIZE_FACTOR = 1.5
# Rows and labels often come by the day of the week. So many periods make one, and a period is
# compared with those of its weekday in up to so many weeks.
WEEK, _WEEKS = 7, 4


def value_fault(period: Period, sound: Sequence[Period]) -> str:
    """Say what is wrong with a period's labels, as a clause, or return "" if nothing is."""
    labels, reference = period.labels, [each.labels for each in sound]
    if not labels.labelled:
        return ""
    if shares := [each.varied / each.labelled for each in reference]:
        usual, share = median(shares), labels.varied / labels.labelled
        is_low = share < min(_TOO_FEW * usual, _UNDER_LOWEST * _nearly_least(shares))
        if is_low and _is_beyond_luck(labels.varied, usual * labels.labelled):
            if labels.log_size is not None and not labels.varied:
                return "all its labels are equal"
            return f"{1 - share:.0%} of its labels are 0, where {1 - usual:.0%} is usual"

    # A few labels say little, so the limits widen for them.
    caution = 1 + 2 / math.sqrt(max(labels.varied, 1))
    sizes = [each.log_size for each in reference if each.log_size is not None]
    if sizes and labels.log_size is not None:
        beyond = max(labels.log_size - max(sizes), min(sizes) - labels.log_size)
        limit = math.log(_SIZE_FACTOR)
        # A sale that the features announce is no fault, so the model has to be surprised too.
        medians = [each.distances[0] for each in sound if each.distances]
        if (
            len(sizes) >= WEEK
            and period.distances
            and period.distances[0] > max(medians, default=1)
        ):
            limit = min(limit, max(2 * (max(sizes) - min(sizes)), math.log(_LEAST_SIZE_FACTOR)))
        if beyond > limit + math.log(caution):
            ratio = math.exp(min(labels.log_size - median(sizes), 700))
            return f"its labels are about {float(f'{ratio:.2g}'):g} times the usual size"

    for i, distance in enumerate(period.distances):
        (least, fewest), known = _DISTANCE_LIMITS[i], [p.distances[i] for p in sound if p.distances]
        nearly_most = -_nearly_least([-each for each in known]) if known else 0
        limit = max(least * caution, _DISTANCE_FACTOR * nearly_most)
        if labels.varied >= fewest and distance > limit:
            return (
                f"{1 - QUANTILES[i]:.0%} of its labels lie {distance / 2:.3g} widths or more from "
                "the middle of their intervals"
            )
    return ""


def expected_rows(periods: Sequence[Period], length: float) -> dict[float, float]:
    """How many rows each period should have, by its start.

    That is as many as it has, as were scored, or as its weekday usually has: whichever is most.
    """
    found: dict[float, float] = {}
    counts: dict[float, float] = {}
    for period in periods:
        usual = _usual(counts, period.start, length, WEEK) if counts else 0
        found[period.start] = max(period.labels.rows, period.scored, usual, 1)
        if period.labels.rows and not period.fault:
            counts[period.start] = period.labels.rows
    return found


def arrival_of(periods: Sequence[Period], as_of: float, length: float) -> LabelArrival:
    """The share of its labels that each whole period has tonight."""
    expected = expected_rows(periods, length)
    whole = [each for each in periods if each.start + length <= as_of][-REFERENCE_PERIODS:]
    ages = tuple(_age(each, as_of, length) for each in whole)
    return LabelArrival(
        as_of, ages, tuple(round(p.labels.labelled / expected[p.start], 3) for p in whole)
    )


def count_faults(
    checked: Sequence[Period],
    periods: Sequence[Period],
    arrivals: Sequence[LabelArrival],
    as_of: float,
    length: float,
) -> dict[float, str]:
    """A clause for each of the `checked` periods that has too few labels, by its start.

    Labels that always come late are no fault, so a period is held against those of the same age on
    earlier nights.

    Args:
        periods: All the recent periods, oldest first.
        arrivals: The earlier nights'.
    """
    arrivals, expected = [each for each in arrivals if each.ages], expected_rows(periods, length)
    complete = [p for p in periods if p.is_complete and not p.fault and p not in checked]
    shares = [p.labels.labelled / expected[p.start] for p in complete[-REFERENCE_PERIODS:]]
    lowest = _nearly_least(shares) / median(shares) if shares and median(shares) else 1.0
    limit, short, due = min(_TOO_FEW, _UNDER_LOWEST * lowest), {}, 0.0
    for period in (each for each in checked if arrivals and each.start + length <= as_of):
        age, labelled = _age(period, as_of, length), period.labels.labelled
        at_age = {each.night: _share_at(each, age) for each in arrivals}
        usual = _usual(at_age, as_of, length, WEEK) * expected[period.start]
        if labelled < limit * usual:
            short[period.start] = f"it has {labelled:,} labels, where about {usual:,.0f} were due"
            due += usual
    # The periods are counted together, since a single series has only one label in each.
    came = sum(each.labels.labelled for each in checked if each.start in short)
    return short if _is_beyond_luck(came, due) else {}


def _age(period: Period, as_of: float, length: float) -> int:
    return round((as_of - period.start) / length)


def _share_at(arrival: LabelArrival, age: int) -> float:
    return min(zip(arrival.ages, arrival.shares, strict=True), key=lambda at: abs(at[0] - age))[1]


def _usual(earlier: Mapping[float, float], time: float, length: float, latest: int) -> float:
    """The median of the values whole weeks before `time`, or else of the `latest` ones."""
    weekly = [v for at, v in earlier.items() if not round((time - at) / length) % WEEK][-_WEEKS:]
    return median_high(weekly if len(weekly) > 1 else [*earlier.values()][-latest:])


def _nearly_least(values: Sequence[float]) -> float:
    """The second least of several values, so that one odd day does not blunt a check."""
    return sorted(values)[min(1, (len(values) - 1) // 2)]


def _is_beyond_luck(count: int, expected: float) -> bool:
    from scipy.special import pdtr

    return bool(pdtr(count, expected) < _CHANCE)
