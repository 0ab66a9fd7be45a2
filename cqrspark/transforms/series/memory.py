"""How quickly a series forgets, and what its state says of a later step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqrspark.storable import check, check_array, storable
from cqrspark.transforms.series import kernel
from cqrspark.transforms.series.kernel import AGE, FAST, MEAN, SLOW, STEP, WIDTH, StepSums, changes


class Walk(NamedTuple):
    known: np.ndarray  # for each cell: its series' state when the cell's period began
    states: np.ndarray  # for each series: at the end
    seen: np.ndarray


@storable("memory")
@dataclass(frozen=True)
class Memory:
    start: float  # a time at which a step begins
    length: float  # of a step
    decays: np.ndarray  # in one step: of the fast mean, of the slow one, and of the errors
    trend: float  # the share of a series' slope that is carried forward
    growth: np.ndarray  # the size of an error by the steps ahead, over that of one step
    power: float = 0.5  # past those, it grows as this power of the steps

    def __post_init__(self) -> None:
        check_array(self.decays, np.float64, (3,), "memory")
        check_array(self.growth, np.float64, (None,), "memory")
        check(len(self.growth) > 1 and self.length > 0, "memory")

    def steps(self, times: np.ndarray) -> np.ndarray:
        # Months are unequal, so a time may come a little early.
        return np.floor(np.clip((times - self.start) / self.length, -1e15, 1e15) + 0.25)

    @property
    def steady(self) -> float:
        """How far apart the two means' ages are in a long series."""
        fast, slow = self.decays[:2] / (1 - self.decays[:2])
        return float(slow - fast)

    def walk(
        self,
        cells: StepSums,
        periods: np.ndarray,
        states: np.ndarray | None = None,
        seen: np.ndarray | None = None,
    ) -> Walk:
        """From these states, or from none. `periods` never fall within a series."""
        count, before = cells.series[-1] + 1, np.empty((len(periods), WIDTH))
        states = np.zeros((count, WIDTH)) if states is None else np.array(states, order="C")
        seen = np.zeros(count, np.int64) if seen is None else seen.copy()
        how = self.decays, float(self.trend), self.steady, self.growth
        kernel.advance(cells, states, seen, *how, before)
        starts = changes(cells.series, periods)
        return Walk(before[np.flatnonzero(starts)[np.cumsum(starts) - 1]], states, seen)

    def expected(self, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The fast mean, moved along the line through both means. The kernel does the same."""
        apart = states[:, SLOW + AGE] - states[:, FAST + AGE]
        rise = states[:, FAST + MEAN] - states[:, SLOW + MEAN]
        slope = rise * apart * self.trend / np.maximum(apart, self.steady) ** 2
        ahead = np.clip(np.nan_to_num(steps - states[:, STEP]), 0, len(self.growth) - 1)
        return states[:, FAST + MEAN] + slope * (states[:, FAST + AGE] + ahead)

    def widening(self, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """It never falls with the distance from a series' latest label, in either direction."""
        reach = len(self.growth) - 1
        gaps = np.nan_to_num(np.abs(steps - states[:, STEP]), nan=reach)
        beyond = np.maximum(gaps / reach, 1) ** self.power
        return self.growth[np.minimum(gaps, reach).astype(np.int64)] * beyond
