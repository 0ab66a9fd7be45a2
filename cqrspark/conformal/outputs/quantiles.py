"""One-sided bounds, for the setting `quantiles`.

A row's score is its label's place on its curve, and a bound is the curve's value at a corrected
place. A lower bound is calibrated as an upper bound of the negated label.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cqrspark.conformal.calibrator import INTERVALS, CalibrationContext, Calibrator
from cqrspark.conformal.columns import QUANTILE, Output, RowOutputs
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.ranks import one_sided_levels
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows
from cqrspark.data.batch import Batch
from cqrspark.spark.deferred import together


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
        sides = {
            side: replace(settings.guarantee, coverage=levels, symmetric=True)
            for side, levels in one_sided_levels(settings.quantiles).items()
        }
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
        steps = []
        for side, guarantee in self.sides.items():
            # The rule matters only for its limit of zero, which may cost a lower bound one rank.
            rule = Rule(never_negative=context.rule.never_negative) if side == "lower" else Rule()
            names = np.full((1, 1, len(guarantee.coverage)), side, object)
            steps.append(context.corrected(side, scores, names, rule, guarantee))
        return dict(zip(self.sides, await together(*steps), strict=True))

    def columns(self) -> dict[str, Output]:
        return {QUANTILE.name(level): QUANTILE for level in self.quantiles}

    def predict(self, stored: Mapping[str, Any], forecast: Forecast, batch: Batch) -> RowOutputs:
        rule, weights, pooled = stored[INTERVALS].rule, batch.weights, np.array(False)
        found: list[np.ndarray] = []
        for side, sign in (("upper", 1), ("lower", -1)):
            if side in self.sides:
                corrections, is_pooled = stored[side].for_rows(batch.group, weights)
                values = rule.rising_curve(forecast, side).values(corrections[0, 0])
                values, pooled = np.floor(values) if rule.is_whole else values, pooled | is_pooled
                # A small group's levels, or the two sides, may cross. Moving outwards is safe.
                values = np.maximum(values, -found[0][0]) if found else values
                found.append((sign * np.maximum.accumulate(values))[::sign])
        # The bounds are (quantiles, rows). Adding zero turns -0.0 into 0.0.
        bounds = np.concatenate(found[::-1]) + 0.0

        is_open = np.isinf(bounds)
        lowest = np.where(is_open, self.lowest, rule.lowest)
        bounds = forecast.limits.clip(np.clip(bounds, lowest, rule.highest))
        unbounded = is_open.any(axis=0) & (weights is not None)
        return RowOutputs(dict(zip(self.columns(), bounds, strict=True)), pooled, unbounded)
