"""The job's state before its first night: from the history, or for a model that it did not fit."""

import math
from dataclasses import replace

from cqrspark.errors import DataError
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.nightly_state import LearnerAge, NightlyState, NightRecord, PeriodLabels
from cqrspark.spark.aggregates import run
from cqrspark.workflows.drift import drift
from cqrspark.workflows.nightly import intake
from cqrspark.workflows.nightly.drift_gate import moved_shares
from cqrspark.workflows.nightly.feed import REFERENCE_PERIODS
from cqrspark.workflows.nightly.periods import labels_by_period
from cqrspark.workflows.nightly.tables import NightTables

# On the first night, so many of the history's latest periods are checked against the others.
_CHECKED_PERIODS = 7
# Before its latest label, a saved model's periods are read for at least so many horizons.
_HORIZONS = 4


def review_of_history(tables: NightTables) -> intake.LabelReview:
    """Check the history's latest labels, as far as that can be done without a model."""
    seen = _labels(tables, -math.inf, intake.KEPT_PERIODS)
    if not any(labels.rows for labels in seen.values()):
        raise DataError(
            f"No row lies before as_of, {tables.clock.text(tables.as_of)}, so there is nothing to "
            "fit. Check as_of, time_col and where."
        )
    # At least twice as many periods stay to check them against.
    known = sorted(seen)[: len(seen) - min(_CHECKED_PERIODS, len(seen) // 3)]
    state = intake.with_history(_empty(tables, math.inf), {start: seen[start] for start in known})
    return intake.reviewed(state, seen, {}, tables.as_of)


def state_of_adopted(tables: NightTables, model: ModelContents) -> NightlyState:
    """A model that knows no time of its own is taken to lack only the last horizon's labels."""
    clock, timing = tables.clock, model.timing
    latest = latest_label(model)
    if latest is None:
        latest = math.nextafter(tables.as_of - clock.length, -math.inf)
    reach = max(REFERENCE_PERIODS * clock.period, _HORIZONS * clock.length)
    seen = _labels(tables, (latest - reach) // clock.period * clock.period, 100 * intake.MOST_KEPT)
    known = {s: each for s, each in seen.items() if s <= latest and (each.latest or s) <= latest}
    state = intake.with_history(
        _empty(tables, min(timing.until, latest) if timing else latest), known
    )
    # This notes how soon labels come, for the first check of their number.
    state = intake.reviewed(state, known, {}, (latest // clock.period + 1) * clock.period).state
    # Drift that has crept in since its fit is not to pass for a broken feature tonight.
    recent = tables.since(tables.as_of - max(clock.length, _CHECKED_PERIODS * clock.period))
    return replace(state, moved=moved_shares(run(drift(recent, model))))


def latest_label(model: ModelContents) -> float | None:
    """The time up to which a model has had labels, if it knows."""
    if not (timing := model.timing):
        return None
    return timing.until if timing.latest_label is None else timing.latest_label


def _empty(tables: NightTables, until: float) -> NightlyState:
    return NightlyState(tables.clock.period, LearnerAge(until), NightRecord("kept"))


def _labels(tables: NightTables, start: float, most: int) -> dict[float, PeriodLabels]:
    return run(labels_by_period(tables.since(start), tables.settings, tables.clock, most))
