"""Calibrating totals, for the setting `total_cols`. A whole bundle is one calibration row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cqrspark.conformal.adaptation import adapted
from cqrspark.conformal.calibrator import CalibrationContext, Calibrator
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.outputs.totals.bundles import CalibratedTotals
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import score_names
from cqrspark.conformal.snapping import TiedLabels
from cqrspark.data.batch import Batch
from cqrspark.errors import DataError, SourceChangedError
from cqrspark.warning import warn

# A bundle's band is never flat, so its width needs no floor in the label's unit.
_NO_FLOOR = 1e-300


@dataclass(frozen=True)
class TotalsCalibrator(Calibrator):
    """Has the model give each row a mean and a deviation, which Spark sums over each bundle.

    Attributes:
        guarantee: It counts keys only if they are coarser than the bundles.
        by_group: Whether each bundle lies in one group.
    """

    position = 30

    guarantee: Guarantee
    by_group: bool

    @classmethod
    def of(cls, settings: Any) -> "TotalsCalibrator | None":
        if not settings.total_cols:
            return None
        has_coarser_keys = settings.key_cols == settings.counted_keys
        guarantee = replace(settings.guarantee, counts_keys=has_coarser_keys)
        return cls(guarantee, settings.totals_have_groups)

    async def prepared(
        self, rows: Any, earlier: Mapping[str, Any], adapts: bool
    ) -> "TotalsCalibrator":
        from cqrspark.conformal.outputs.totals.in_spark import check_bundles

        if not earlier:  # A recalibration can keep the earlier corrections.
            await check_bundles(rows, self.guarantee)
        return self

    def score_names(self, rule: Rule) -> list[str]:
        return ["mean", "deviation"]

    def scores(self, forecast: Forecast, rule: Rule, batch: Batch) -> dict[str, np.ndarray]:
        return dict(zip(self.score_names(rule), forecast.moments(), strict=True))

    async def calibrate(self, scores: Any, context: CalibrationContext) -> dict[str, Any]:
        from cqrspark.conformal.outputs.totals.in_spark import scored_bundles

        before, rule = context.earlier.get("totals"), _rule_of_totals(context.rule)
        try:
            scoring = scored_bundles(scores, rule, self.guarantee, self.by_group, before)
            bundles, correlation, sizes = await scoring
        except SourceChangedError:
            raise
        except DataError as too_few:
            if not before:
                raise
            warn(f"The totals keep their earlier corrections: {too_few}")
            return {"totals": before}
        names = score_names((*rule.shape, len(self.guarantee.coverage)))
        if before and context.adaptation:
            batch = await context.adaptation.measured(bundles, names, before.calibration)
            found = await adapted(bundles, names, rule, self.guarantee, before.calibration, batch)
        else:
            found = await correct(bundles, names, rule, self.guarantee)
        return {"totals": CalibratedTotals(correlation, found, sizes)}


def _rule_of_totals(of_rows: Rule) -> Rule:
    """Limits are left to scoring, where they grow with a bundle's rows."""
    tied = TiedLabels.none(is_whole=True) if of_rows.is_whole else None
    rule = Rule("cqr-r", of_rows.symmetric, unit_floor=_NO_FLOOR, tied=tied)
    return replace(rule, lowest=0.0, never_negative=True) if of_rows.never_negative else rule
