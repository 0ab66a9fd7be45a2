"""What a model holds for one-sided bounds, its predictive distribution and totals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.distribution.predictive import Distribution
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.totals.bundles import CalibratedTotals
from cqrspark.storable import storable


@storable("decisions")
@dataclass(frozen=True)
class Decisions:
    """A lower bound is calibrated as an upper bound of the negated label."""

    lower: Calibration | None = None
    upper: Calibration | None = None
    distribution: Distribution | None = None
    totals: CalibratedTotals | None = None

    def bounds(
        self, forecast: Forecast, rule: Rule, keys: Any | None, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(quantiles, rows), ascending, and the rows that take a pooled correction.

        `rule` is that of the model's intervals.
        """
        found: list[np.ndarray] = []
        pooled = np.array(False)
        for calibration, side, sign in ((self.upper, "upper", 1), (self.lower, "lower", -1)):
            if calibration:
                corrections, is_pooled = calibration.for_rows(keys, weights)
                values = rule.rising_curve(forecast, side).values(corrections[0, 0])
                values, pooled = np.floor(values) if rule.is_whole else values, pooled | is_pooled
                # A small group's levels, or the two sides, may cross. Moving outwards is safe.
                values = np.maximum(values, -found[0][0]) if found else values
                found.append((sign * np.maximum.accumulate(values))[::sign])
        return np.concatenate(found[::-1]) + 0.0, pooled
