"""Which periods a night reads, holds back and takes in. It needs no Spark.

Every function takes the job's state and returns a new one, or something that it says.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

from cqrspark.saved.nightly_state import NightlyState, Period, PeriodLabels
from cqrspark.workflows.nightly.feed import (
    REFERENCE_PERIODS,
    WEEK,
    arrival_of,
    count_faults,
    value_fault,
)

# The state holds so many periods, besides those that wait for the model, and so many of anything.
KEPT_PERIODS, MOST_KEPT = 2 * REFERENCE_PERIODS, 1000
# A change that is still there after so many nights is believed.
LASTING_NIGHTS = 3
# A period is complete with this share of the labels that older ones have come to. The first labels
# to arrive are often the smallest, and would make the intervals too narrow.
_COMPLETE_SHARE = 0.8
# Labels are still coming if a night brings this share of a usual period's.
_LEAST_NEWS = 0.1
# Each earlier batch that is corrected costs a recalibration. So many of the oldest are done in one
# night, since those are the first to stop changing.
_CORRECTED_BATCHES = 2


class LabelReview(NamedTuple):
    """What a night makes of its labels.

    Attributes:
        state: With tonight's labels and faults.
        arrived: The starts of the sound periods whose labels are new, changed or newly believed.
        broken: The periods that are first held back tonight, or have changed and are still wrong.
        believed: Those that were held back, and are now taken for a change that lasts.
    """

    state: NightlyState
    arrived: list[float]
    broken: list[Period]
    believed: list[Period]

    @property
    def is_new_regime(self) -> bool:
        """Whether the labels have changed for good, and not only their number or a weekday's."""
        latest = [each for each in self.state.periods if each.labels.labelled][
            -len(self.believed) :
        ]
        changed = {each.start for each in self.believed if not each.is_short}
        return bool(changed) and changed == {each.start for each in latest}


class PendingBatch(NamedTuple):
    """The periods of one recalibration, and the name by which a correction can replace it."""

    starts: list[float]
    name: str


def first_open_time(state: NightlyState) -> float:
    """From when on labels may still come or change: over the latest periods and nights."""
    labelled = [each.start for each in state.periods if each.labels.labelled]
    nights = [each.as_of // state.period * state.period for each in state.nights[-LASTING_NIGHTS:]]
    return min([*labelled[-REFERENCE_PERIODS:], *nights], default=-math.inf)


def waiting(state: NightlyState) -> list[float]:
    """The starts of the periods that are read however old they are."""
    return [each.start for each in state.periods if each.fault or each.is_pending]


def changed_periods(state: NightlyState, seen: Mapping[float, PeriodLabels]) -> set[float]:
    """The starts of the periods whose labels differ from those that the last night saw."""
    before = {each.start: each.labels.checksum for each in state.periods}
    return {start for start, labels in seen.items() if labels.checksum != before.get(start, 0)}


def with_periods(state: NightlyState, starts: Collection[float], **fields: Any) -> NightlyState:
    """Set fields of the periods with these starts. A function gives a field from its period."""

    def updated(period: Period) -> Period:
        return replace(period, **{k: v(period) if callable(v) else v for k, v in fields.items()})

    return replace(
        state, periods=tuple(updated(p) if p.start in starts else p for p in state.periods)
    )


def with_labels(state: NightlyState, seen: Mapping[float, PeriodLabels]) -> NightlyState:
    """Take note of tonight's labels. A period that the table has dropped stays as it was."""
    periods = {each.start: each for each in state.periods}
    for start, labels in seen.items():
        periods[start] = replace(periods.get(start, Period(start, labels)), labels=labels)
    return replace(state, periods=tuple(periods[start] for start in sorted(periods)))


def with_rows_ahead(state: NightlyState, counts: Mapping[float, int]) -> NightlyState:
    """Take note of how many rows each period has to be scored."""
    known = {each.start for each in state.periods}
    state = with_labels(state, {start: PeriodLabels() for start in counts if start not in known})
    return with_periods(state, counts, scored=lambda period: counts[period.start])


def with_taken(state: NightlyState, starts: Collection[float], batch: str | None) -> NightlyState:
    """Take note that the model has had these periods' labels, as they now are."""
    return with_periods(state, starts, taken=lambda period: period.labels.checksum, batch=batch)


def with_history(state: NightlyState, seen: Mapping[float, PeriodLabels]) -> NightlyState:
    """Take note of labels that the model knows from its fit, or from before the first night."""
    state = with_taken(with_labels(state, seen), seen, None)
    complete = _complete(state, seen)
    return with_periods(
        state, [s for s in seen if complete and s <= max(complete)], is_complete=True
    )


def reviewed(
    before: NightlyState,
    seen: Mapping[float, PeriodLabels],
    distances: Mapping[float, tuple[float, ...]],
    as_of: float,
) -> LabelReview:
    """Check tonight's labels.

    Args:
        seen: The labels of the periods that were read, by their starts.
        distances: Those of the periods that have changed or are held back.
    """
    changed, was_held = changed_periods(before, seen), set(before.held)
    state = with_periods(
        with_labels(before, seen), distances, distances=lambda p: distances[p.start]
    )
    sound = [p for p in before.periods if p.is_sound][-REFERENCE_PERIODS:]
    past, unsure = [each for each in state.periods if each.start < as_of], changed | was_held
    counted = [each for each in past if each.start in unsure or not each.is_complete]
    short = count_faults(counted, past, before.arrivals, as_of, state.period)
    wrong = {p.start: fault for p in past if p.start in unsure and (fault := value_fault(p, sound))}
    state = with_periods(
        state,
        unsure | set(short),
        fault=lambda p: wrong.get(p.start) or short.get(p.start, ""),
        is_short=lambda p: p.start in short and p.start not in wrong,
    )
    broken = [
        p for p in state.periods if p.fault and (p.start in changed or p.start not in was_held)
    ]

    had = {each.start: each.labels.labelled for each in before.periods}
    news = sum(max(labels.labelled - had.get(start, 0), 0) for start, labels in seen.items())
    has_news = news > _LEAST_NEWS * median([each.labels.labelled for each in sound] or [0])
    state, believed = _with_lasting_believed(state, broken, has_news)
    broken = [each for each in broken if each not in believed]
    if state.short_nights <= LASTING_NIGHTS:  # A feed that has stopped never becomes the usual.
        arrivals = *state.arrivals, arrival_of(past, as_of, state.period)
        state = replace(state, arrivals=arrivals[-REFERENCE_PERIODS:])

    # Labels that stand still while others come have had their time, however few they are.
    still = [s for s, labels in seen.items() if has_news and labels.labelled and s not in changed]
    state = with_periods(state, {*still, *_complete(state, seen)}, is_complete=True)
    arrived = [p.start for p in state.periods if p.start in unsure and p.is_sound]
    return LabelReview(_aged(state, before), arrived, broken, believed)


def batches(state: NightlyState, has_series: bool, name: str) -> list[PendingBatch]:
    """The recalibrations that are due, with tonight's own last. That one gets the `name`.

    Series take every label as it comes, and know it again. Any other model takes a period once it
    is complete, and a later correction replaces the whole batch that the period went into.
    """
    pending = [each for each in state.periods if each.is_pending]
    if has_series:
        return [PendingBatch([each.start for each in pending], name)] if pending else []
    corrected = [*dict.fromkeys(each.batch for each in pending if each.batch)][:_CORRECTED_BATCHES]
    found = [
        PendingBatch([p.start for p in state.periods if p.batch == each and not p.fault], each)
        for each in corrected
    ]
    new = [each.start for each in pending if each.is_complete and not each.batch]
    return [*found, PendingBatch(new, name)] if new else found


def without_trained(state: NightlyState) -> NightlyState:
    """Labels that come for a period that trained the learner cannot calibrate it, bar in series."""
    until = state.age.until
    trained = [p.start for p in state.periods if not (p.fault or _is_after(p, until))]
    return with_taken(state, trained, None)


def trimmed(state: NightlyState, as_of: float) -> NightlyState:
    """Forget what no later night needs."""
    past = [each.start for each in state.periods if each.start < as_of]
    first = min([*past[-KEPT_PERIODS:], first_open_time(state)])
    kept = [each for each in state.periods if each.start >= first or each.is_pending]
    lost = [each.start for each in state.periods if each.start < first and each.fault]
    dropped = max(sum(each.start < first for each in kept) - MOST_KEPT, 0)
    return replace(
        state,
        periods=tuple(kept[dropped:]),
        nights=state.nights[-MOST_KEPT:],
        excluded=(*state.excluded, *lost)[-MOST_KEPT:],
    )


def _with_lasting_believed(
    state: NightlyState, broken: list[Period], has_news: bool
) -> tuple[NightlyState, list[Period]]:
    """Count the nights for which a fault has lasted, and lift it once it has done so for long.

    Wrong labels and missing ones are counted apart, so that an outage vouches for no backfill.
    """
    latest = max((p.start for p in state.periods if p.is_sound), default=-math.inf)
    newest = [each for each in state.periods if each.fault and each.start > latest]
    wrong, short = ([each for each in newest if each.is_short == kind] for kind in (False, True))
    faulty_nights, short_nights = (
        nights + any(each in broken for each in periods) if periods else 0
        for nights, periods in ((state.faulty_nights, wrong), (state.short_nights, short))
    )
    believed = []
    if faulty_nights > LASTING_NIGHTS:
        believed, faulty_nights = wrong, 0
    if short_nights > LASTING_NIGHTS and has_news and not wrong:
        believed, short_nights, state = short, 0, replace(state, arrivals=())
    # A change may also last on one day of the week, as when the shops begin to shut on Sundays.
    held = {
        round(p.start / state.period): p for p in state.periods if p.fault and p.labels.labelled
    }
    for number in (number for number, period in held.items() if period in broken):
        weekly = [held.get(number - WEEK * back) for back in range(LASTING_NIGHTS, -1, -1)]
        if all(each and not each.is_short for each in weekly) and not believed:
            believed = [*filter(None, weekly)]
    state = with_periods(state, {each.start for each in believed}, fault="", is_short=False)
    return replace(state, faulty_nights=faulty_nights, short_nights=short_nights), believed


def _complete(state: NightlyState, starts: Iterable[float]) -> list[float]:
    """Those of these periods that have about as many labels as older ones came to."""
    known = [each for each in state.periods if each.is_sound]
    shares = {p.start: p.labels.labelled / max(p.labels.rows, p.scored) for p in known}
    if not shares:
        return []
    final = median([*shares.values()][: len(shares) // 2 + 1])
    return [start for start in starts if shares.get(start, 0) >= _COMPLETE_SHARE * final]


def _is_after(period: Period, time: float) -> bool:
    return period.labels.latest is not None and period.labels.latest > time


def _aged(state: NightlyState, before: NightlyState) -> NightlyState:
    """Add tonight's sound labels to the learner's age, and its new periods, sound or not."""
    age, known = state.age, [each for each in before.periods if each.labels.labelled]
    had = {each.start: 0 if each.fault else each.labels.labelled for each in known}
    later = [each for each in state.periods if _is_after(each, age.until)]
    rows = sum(max(p.labels.labelled - had.get(p.start, 0), 0) for p in later if not p.fault)
    periods = sum(each.start not in had for each in later)
    return replace(
        state,
        age=replace(
            age, rows=age.rows + rows, periods=age.periods + periods, waited=age.waited + periods
        ),
    )
