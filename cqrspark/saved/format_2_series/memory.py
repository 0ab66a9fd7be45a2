"""How quickly a series forgets, and what its state says of a later step."""

from dataclasses import dataclass

import numpy as np

from cqrspark.saved.format_2_series import kernel
from cqrspark.saved.format_2_series.kernel import AGE, FAST, MEAN, SLOW, STEP, StepSums
from cqrspark.storable import check, check_array, storable

# Months are unequal, so a time may come early by this share of a step and still count for it.
_EARLY = 0.25


@storable("memory")
@dataclass(frozen=True)
class Memory:
    """The steps of time, and the rates at which all series forget.

    Attributes:
        start: A time that lies in step 0, a quarter of the way through it.
        length: The length of a step, in the unit of the times.
        decays: The share of their weight that the fast mean, the slow mean and the errors keep in
            one step.
        trend: The share of a series' slope that is carried forward.
        growth: The size of an error by the number of steps ahead, over its size one step ahead.
        power: Past the end of `growth`, errors grow as this power of the steps.
    """

    start: float
    length: float
    decays: np.ndarray
    trend: float
    growth: np.ndarray
    power: float = 0.5

    def __post_init__(self) -> None:
        check_array(self.decays, np.float64, (3,), "memory")
        check_array(self.growth, np.float64, (None,), "memory")
        check(len(self.growth) > 1 and self.length > 0, "memory")

    def steps(self, times: np.ndarray) -> np.ndarray:
        """The number of the step that each time lies in, as a double."""
        return np.floor(np.clip((times - self.start) / self.length, -1e15, 1e15) + _EARLY)

    @property
    def steady(self) -> float:
        """How far apart the two means' ages are in a long series."""
        fast, slow = self.decays[:2] / (1 - self.decays[:2])
        return float(slow - fast)

    def walk(
        self, cells: StepSums, states: np.ndarray, seen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the series' `states` and bits of `seen` that have taken in the cells."""
        states, seen = np.array(states, order="C"), seen.copy()
        kernel.advance(
            cells, states, seen, self.decays, float(self.trend), self.steady, self.growth
        )
        return states, seen

    def expected(self, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The value that each state expects at a step, as (rows,).

        It is the fast mean, moved along the line through both means. The kernel does the same.
        """
        apart = states[:, SLOW + AGE] - states[:, FAST + AGE]
        change = states[:, FAST + MEAN] - states[:, SLOW + MEAN]
        slope = change * apart * self.trend / np.maximum(apart, self.steady) ** 2
        ahead = np.clip(np.nan_to_num(steps - states[:, STEP]), 0, len(self.growth) - 1)
        return states[:, FAST + MEAN] + slope * (states[:, FAST + AGE] + ahead)

    def widening(self, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The factor on each state's scale at a step, as (rows,).

        It never falls with the distance from a series' latest label, in either direction.
        """
        reach = len(self.growth) - 1
        gaps = np.nan_to_num(np.abs(steps - states[:, STEP]), nan=reach)
        beyond = np.maximum(gaps / reach, 1) ** self.power
        return self.growth[np.minimum(gaps, reach).astype(np.int64)] * beyond
