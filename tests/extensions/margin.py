"""An output for `cqrspark/conformal/outputs/`: a bound on the median's absolute error."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cqrspark.conformal.calibrator import CalibrationContext, Calibrator
from cqrspark.conformal.columns import Output, RowOutputs
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows
from cqrspark.data.batch import Batch

MARGIN = Output("margin", per_level=True)


@dataclass(frozen=True)
class MarginCalibrator(Calibrator):
    """Adds a column such as `margin_90` for each level, if the seed is 77."""

    kinds_of_column, needs_curve = (MARGIN,), False

    guarantee: Guarantee

    @classmethod
    def of(cls, settings: Any) -> "MarginCalibrator | None":
        return cls(replace(settings.guarantee, symmetric=True)) if settings.seed == 77 else None

    def score_names(self, rule: Rule) -> list[str]:
        return ["error"]

    def scores(self, forecast: Forecast, rule: Rule, batch: Batch) -> dict[str, np.ndarray]:
        return {"error": np.abs(batch.labels - forecast.band.median[0])}

    async def calibrate(self, scores: ScoredRows, context: CalibrationContext) -> dict[str, Any]:
        names = np.full((1, 1, len(self.guarantee.coverage)), "error", object)
        return {"margin": await context.corrected("margin", scores, names, Rule(), self.guarantee)}

    def columns(self) -> dict[str, Output]:
        return {MARGIN.name(level): MARGIN for level in self.guarantee.coverage}

    def predict(self, stored: Mapping[str, Any], forecast: Forecast, batch: Batch) -> RowOutputs:
        corrections, pooled = stored["margin"].for_rows(batch.group, batch.weights)
        margins = np.broadcast_to(corrections[0, 0], forecast.band.median.shape)
        return RowOutputs(dict(zip(self.columns(), margins, strict=True)), pooled)
