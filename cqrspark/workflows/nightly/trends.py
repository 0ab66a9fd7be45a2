"""What several nights' results say together: coverage that stays low, and a score that worsens."""

from collections.abc import Sequence
from itertools import groupby
from statistics import NormalDist

import numpy as np

from cqrspark.conformal.evidence import lowest_acceptable
from cqrspark.report.description import percent
from cqrspark.saved.nightly_state import NightlyState, PeriodResult
from cqrspark.settings import GateSettings
from cqrspark.workflows.nightly.intake import LASTING_NIGHTS

# The score has worsened once the latest periods' median is so many times that of the earlier ones.
_WORSE = 1.25
# Those are at least so many periods.
_FEWEST_PERIODS = 5


def low_coverage(state: NightlyState, levels: Sequence[float], limits: GateSettings) -> str:
    """A sentence if the latest nights were all covered too little, and else "".

    Whole days move together, so chance is measured by how much one period differs from the next.
    """
    nights = _by_night(state)
    for i, level in enumerate(levels):
        floor, low = float(lowest_acceptable(level)) - limits.tolerance, []
        for results in reversed(nights):
            if _coverage(results, i) >= floor:
                break
            low.append(results)
        if len(low) < LASTING_NIGHTS:
            continue
        periods = [each for results in low for each in results]
        coverage, rows = _coverage(periods, i), sum(each.rows for each in periods)
        steps = np.diff([each.coverage[i] for results in nights for each in results])
        variance = max(np.mean(steps**2) / 2 / len(periods), level * (1 - level) / rows)
        if coverage < floor + NormalDist().inv_cdf(limits.false_alarm_rate) * np.sqrt(variance):
            return (
                f"Coverage stays low: the {percent(level)} intervals covered {coverage:.1%} of "
                f"{rows:,} rows over the last {len(low)} nights. Recalibration is not keeping up, "
                "so look for what has changed in the input."
            )
    return ""


def worsened_score(state: NightlyState) -> float | None:
    """The latest nights' interval score over that of the nights before, if it has worsened."""
    latest: list[PeriodResult] = []
    earlier, nights = _by_night(state), 0
    while earlier and (nights < LASTING_NIGHTS or len(latest) < _FEWEST_PERIODS):
        latest, nights = [*earlier.pop(), *latest], nights + 1
    before = [each.score for results in earlier for each in results]
    if len(before) < LASTING_NIGHTS or not np.median(before) > 0:
        return None
    ratio = float(np.median([each.score for each in latest]) / np.median(before))
    return ratio if ratio > _WORSE else None


def _by_night(state: NightlyState) -> list[list[PeriodResult]]:
    """The periods' results in the order of time, grouped by the night that first judged them."""
    results = [each.result for each in state.periods if each.result]
    return [list(own) for _, own in groupby(results, lambda result: result.night)]


def _coverage(results: Sequence[PeriodResult], level: int) -> float:
    rows = [each.rows for each in results]
    return float(np.average([each.coverage[level] for each in results], weights=rows))
