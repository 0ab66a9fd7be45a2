"""One-sided bounds, for the setting `quantiles`.

A row's score is its label's place on its curve, and a bound is the curve's value at a corrected
place. A lower bound is calibrated as an upper bound of the negated label.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqrspark.conformal.calibrator import INTERVALS, CalibrationContext, Calibrator
from cqrspark.conformal.columns import QUANTILE, Output, RowOutputs
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.one_sided import correct_sides, joined_sides, side_guarantees
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows
from cqrspark.data.batch import Batch


@dataclass(frozen=True)
class QuantileCalibrator(Calibrator):
    """Calibrates the bounds under and over the median as two *sides*.

    Attributes:
        quantiles: The setting, ascending.
        sides: What "lower" and "upper" each promise. A side without quantiles is left out.
        lowest: The lower limit that the user gave in `bounds`, or -inf.
    """

    position, kinds_of_column = 10, (QUANTILE,)

    quantiles: tuple[float, ...]
    sides: Mapping[str, Guarantee]
    lowest: float

    @classmethod
    def of(cls, settings: Any) -> "QuantileCalibrator | None":
        if not settings.quantiles:
            return None
        sides = side_guarantees(settings.quantiles, settings.guarantee)
        return cls(settings.quantiles, sides, settings.rule.lowest)

    def check_rows(self, rows: int, independent: int, remedy: str) -> None:
        for guarantee in self.sides.values():
            guarantee.check_rows(rows, f"That is for one of the quantiles. {remedy}", independent)

    def score_names(self, rule: Rule) -> list[str]:
        return list(self.sides)

    def scores(self, forecast: Forecast, rule: Rule, batch: Batch) -> dict[str, np.ndarray]:
        down, up = rule.to_reach(batch.labels)
        labels = {"lower": -down, "upper": up}
        return {side: rule.rising_curve(forecast, side).places(labels[side]) for side in self.sides}

    async def calibrate(self, scores: ScoredRows, context: CalibrationContext) -> dict[str, Any]:
        return await correct_sides(scores, context, self.sides, context.rule)

    def columns(self) -> dict[str, Output]:
        return {QUANTILE.name(level): QUANTILE for level in self.quantiles}

    def predict(self, stored: Mapping[str, Any], forecast: Forecast, batch: Batch) -> RowOutputs:
        rule, weights, pooled = stored[INTERVALS].rule, batch.weights, np.array(False)
        values = {}
        for side in self.sides:
            corrections, is_pooled = stored[side].for_rows(batch.group, weights)
            values[side] = rule.rising_curve(forecast, side).values(corrections[0, 0])
            pooled = pooled | is_pooled
        bounds = joined_sides(values, rule.is_whole)

        is_open = np.isinf(bounds)
        lowest = np.where(is_open, self.lowest, rule.lowest)
        bounds = forecast.limits.clip(np.clip(bounds, lowest, rule.highest))
        unbounded = is_open.any(axis=0) & (weights is not None)
        return RowOutputs(dict(zip(self.columns(), bounds, strict=True)), pooled, unbounded)
