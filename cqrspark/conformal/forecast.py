"""What a learner predicts for a row, before calibration corrects it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqrspark.conformal.curve import Curve


class Band(NamedTuple):
    """A learner's raw quantiles, with low <= median <= high. Each is (levels, rows).

    The column `prediction` is `median[0]`, moved into the narrowest calibrated interval.
    """

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    @classmethod
    def sorted(cls, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> "Band":
        """Make a band of three quantiles that may cross, by sorting them in each row."""
        low, high = np.minimum(first, third), np.maximum(first, third)
        return cls(np.minimum(low, second), np.clip(second, low, high), np.maximum(high, second))


class Limits(NamedTuple):
    """The least and the greatest label that each row can have.

    Each side is (rows,) or one number for all rows, and is infinite where there is no limit.
    """

    lowest: np.ndarray | float = -np.inf
    highest: np.ndarray | float = np.inf

    @classmethod
    def of(cls, lowest: np.ndarray | None, highest: np.ndarray | None) -> "Limits":
        """Read the limits from their columns. A side that is None, or not finite, has no limit."""
        return cls(
            -np.inf if lowest is None else np.where(np.isfinite(lowest), lowest, -np.inf),
            np.inf if highest is None else np.where(np.isfinite(highest), highest, np.inf),
        )

    @property
    def are_given(self) -> bool:
        """Whether either side has a value for each row."""
        return any(map(np.ndim, self))

    def clip(self, values: np.ndarray) -> np.ndarray:
        """Clip `values`, whose last axis holds the rows, if the limits `are_given`."""
        return np.clip(values, *self) if self.are_given else values


NO_LIMITS = Limits()


class Forecast(NamedTuple):
    """All that a model predicts for some rows before calibration, in the label's unit.

    Attributes:
        band: The lower, median and upper quantile at each level.
        missing: A mask of the rows that have no band, (rows,).
        curve: Each row's whole distribution. A learner gives it only if an output needs it.
        limits: Each row's own limits.
    """

    band: Band
    missing: np.ndarray
    curve: Curve | None = None
    limits: Limits = NO_LIMITS

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and deviation, within its limits. It needs the curve."""
        assert self.curve
        return replace(self.curve, knots=self.limits.clip(self.curve.knots)).moments()
