"""What a learner predicts for a row, before calibration corrects it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqrspark.conformal.curve import Curve


class Band(NamedTuple):
    """A learner's raw quantiles, with low <= median <= high. Each is (levels, rows)."""

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    @classmethod
    def sorted(cls, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> "Band":
        low, high = np.minimum(first, third), np.maximum(first, third)
        return cls(np.minimum(low, second), np.clip(second, low, high), np.maximum(high, second))


class Limits(NamedTuple):
    """Each side is (rows,) or one number for all rows, and is infinite where there is no limit."""

    lowest: np.ndarray | float = -np.inf
    highest: np.ndarray | float = np.inf

    @classmethod
    def of(cls, lowest: np.ndarray | None, highest: np.ndarray | None) -> "Limits":
        """From the columns of the sides that have one. A row with NaN has no limit on that side."""
        return cls(
            -np.inf if lowest is None else np.where(np.isfinite(lowest), lowest, -np.inf),
            np.inf if highest is None else np.where(np.isfinite(highest), highest, np.inf),
        )

    @property
    def are_given(self) -> bool:
        return any(map(np.ndim, self))

    def clip(self, values: np.ndarray) -> np.ndarray:
        """`values` has the rows on its last axis."""
        return np.clip(values, *self) if self.are_given else values


NO_LIMITS = Limits()


class Forecast(NamedTuple):
    band: Band
    missing: np.ndarray  # the rows that have none
    curve: Curve | None = None  # a learner gives it only if its model needs it
    limits: Limits = NO_LIMITS

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and deviation, within its limits. It needs the curve."""
        assert self.curve
        return replace(self.curve, knots=self.limits.clip(self.curve.knots)).moments()
