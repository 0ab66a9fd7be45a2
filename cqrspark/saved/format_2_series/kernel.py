"""Taking a series' labels into its state, one step of time after another."""

from typing import NamedTuple

import numpy as np

from cqrspark.kernel_cache import kernel
from cqrspark.transforms.series.labels import changes

# The columns of a state. Each of two memories, a fast and a slow one, has a decayed count of rows,
# their mean, and their mean age in steps. The errors have a decayed count and a mean square.
TIME, STEP, FAST, SLOW, ERRORS, SQUARE, SURPRISED = 0, 1, 2, 5, 8, 9, 10
COUNT, MEAN, AGE = 0, 1, 2
WIDTH = 11
# A series notes which of its latest steps had a label, in the bits of one signed integer.
REMEMBERED_STEPS = 63
# A label is an outlier beyond so many deviations, once the scale rests on so many errors.
_SURPRISE, _FIRM_ERRORS = 6.0, 4.0


class StepSums(NamedTuple):
    """The rows summed up into *cells*, each of one series at one step.

    Every field is (cells,), sorted by series and then by time.

    Attributes:
        series: The series, numbered from 0.
        step: The step of time.
        time: The time of the cell's latest row.
        rows: The number of its rows.
        mean: The mean of their values.
        variance: The variance of their values.
    """

    series: np.ndarray
    step: np.ndarray
    time: np.ndarray
    rows: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(
        cls, series: np.ndarray, step: np.ndarray, time: np.ndarray, value: np.ndarray
    ) -> "StepSums":
        """Sum up rows that are sorted by series and then by time."""
        starts = changes(series, step)
        cell = np.cumsum(starts) - 1
        count = np.bincount(cell).astype(float)
        mean = np.bincount(cell, value) / count
        variance = np.bincount(cell, np.square(value - mean[cell])) / count
        latest = np.maximum.reduceat(time, np.flatnonzero(starts))
        return cls(series[starts], step[starts], latest, count, mean, variance)


@kernel
def advance(
    cells: StepSums,
    states: np.ndarray,
    seen: np.ndarray,
    decays: np.ndarray,
    trend: float,
    steady: float,
    growth: np.ndarray,
) -> None:
    """Update `states` and `seen` in place.

    Bit k of `seen` says that a series had a label k steps before its latest. The other arguments
    are those of `Memory`.
    """
    for i in range(len(cells.series)):
        own, count, value = cells.series[i], cells.rows[i], cells.mean[i]
        state = states[own]
        if state[FAST + COUNT] == 0:
            state[TIME], state[STEP] = cells.time[i], cells.step[i]
        gap = cells.step[i] - state[STEP]
        ahead, behind = max(gap, 0.0), max(-gap, 0.0)

        state[ERRORS] *= decays[2] ** min(ahead, 1.0)  # A pause does not unlearn the scale.
        if state[FAST + COUNT] > 0:
            apart = state[SLOW + AGE] - state[FAST + AGE]
            slope = (
                (state[FAST + MEAN] - state[SLOW + MEAN]) * apart * trend / max(apart, steady) ** 2
            )
            reach = min(abs(gap), len(growth) - 1.0)
            expected = state[FAST + MEAN] + slope * (state[FAST + AGE] + min(ahead, reach))
            square = ((value - expected) ** 2 + cells.variance[i]) / growth[int(reach)] ** 2
            # One outlier must not move a series. A second in a row is believed.
            most = _SURPRISE**2 * state[SQUARE]
            is_outlier = 0 < most < square and state[ERRORS] >= _FIRM_ERRORS
            if is_outlier and not state[SURPRISED]:
                value, square = expected + (value - expected) * (most / square) ** 0.5, most
            state[SURPRISED] = is_outlier
            state[ERRORS] += count
            state[SQUARE] += (square - state[SQUARE]) * count / state[ERRORS]

        for memory in range(2):
            at, decay = FAST + memory * (SLOW - FAST), decays[memory]
            weight = count * decay**behind
            state[at + COUNT] = state[at + COUNT] * decay**ahead + weight
            share = weight / state[at + COUNT]
            state[at + MEAN] += (value - state[at + MEAN]) * share
            state[at + AGE] += ahead + (behind - state[at + AGE] - ahead) * share
        state[TIME], state[STEP] = max(state[TIME], cells.time[i]), state[STEP] + ahead
        kept = seen[own] << int(ahead) if ahead < REMEMBERED_STEPS else 0
        seen[own] = kept | (1 << int(behind) if behind < REMEMBERED_STEPS else 0)
