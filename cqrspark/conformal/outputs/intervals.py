"""The intervals themselves, which every model has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqrspark.conformal.adaptation import adapted
from cqrspark.conformal.calibrator import INTERVALS, CalibrationContext, Calibrator
from cqrspark.conformal.columns import (
    LOWER,
    PREDICTION,
    UPPER,
    Output,
    RowOutputs,
    interval_columns,
    interval_values,
)
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows, named_scores, score_names
from cqrspark.data.batch import Batch


@dataclass(frozen=True)
class IntervalCalibrator(Calibrator):
    """Calibrates the band, and adds the prediction and each level's two bounds.

    Attributes:
        guarantee: What the intervals promise.
        lowest: The lower limit that the user gave in `bounds`, or -inf.
    """

    position, kinds_of_column, needs_curve = 0, (PREDICTION, LOWER, UPPER), False

    guarantee: Guarantee
    lowest: float

    @classmethod
    def of(cls, settings: Any) -> "IntervalCalibrator":
        return cls(settings.guarantee, settings.rule.lowest)

    def check_rows(self, rows: int, independent: int, remedy: str) -> None:
        self.guarantee.check_rows(rows, remedy, independent)

    def names(self, rule: Rule) -> np.ndarray:
        """The scores' columns, as (variants, tails, levels)."""
        return score_names((*rule.shape, len(self.guarantee.coverage)))

    def score_names(self, rule: Rule) -> list[str]:
        return list(self.names(rule).flat)

    def scores(self, forecast: Forecast, rule: Rule, batch: Batch) -> dict[str, np.ndarray]:
        return named_scores(rule.conformity(forecast.band, batch.labels, forecast.limits))

    async def calibrate(self, scores: ScoredRows, context: CalibrationContext) -> dict[str, Any]:
        given = scores, self.names(context.rule), context.rule, self.guarantee
        if context.adaptation:
            before = context.earlier[INTERVALS]
            return {INTERVALS: await adapted(*given, before, context.adaptation)}
        return {INTERVALS: await correct(*given)}

    def columns(self) -> dict[str, Output]:
        return interval_columns(self.guarantee.coverage)

    def predict(self, stored: Mapping[str, Any], forecast: Forecast, batch: Batch) -> RowOutputs:
        calibration, weights = stored[INTERVALS], batch.weights
        corrections, pooled = calibration.for_rows(batch.group, weights)
        intervals = calibration.rule.intervals(forecast.band, corrections, forecast.limits)
        unbounded = False
        if weights is not None:
            # Where a row is too heavy for a bound, a limit that was only learned is not trusted.
            is_open = np.logical_or.accumulate(np.isposinf(corrections[0, 0]))
            lowest = np.maximum(self.lowest, forecast.limits.lowest)
            np.copyto(intervals.lower, lowest, where=is_open)
            unbounded = is_open[-1]
        values = interval_values(intervals, self.guarantee.coverage)
        return RowOutputs(values, pooled, unbounded, intervals.collapsed)
