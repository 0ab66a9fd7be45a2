"""Calibrating totals, for the setting `total_cols`. A whole bundle is one calibration row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cqrspark.conformal.adaptation import adapted
from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.calibrator import CalibrationContext, Calibrator
from cqrspark.conformal.columns import QUANTILE
from cqrspark.conformal.corrections import correct
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.one_sided import correct_sides, side_guarantees
from cqrspark.conformal.outputs.totals.bundles import CalibratedTotals
from cqrspark.conformal.outputs.totals.one_sided import TotalQuantiles
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows, score_names
from cqrspark.conformal.snapping import TiedLabels
from cqrspark.data.batch import Batch
from cqrspark.errors import DataError, SourceChangedError
from cqrspark.spark.deferred import together
from cqrspark.warning import warn

# A bundle's band is never flat, so its width needs no floor in the label's unit.
_NO_FLOOR = 1e-300


@dataclass(frozen=True)
class TotalsCalibrator(Calibrator):
    """Has the model give each row a mean and a deviation, which Spark sums over each bundle.

    Attributes:
        guarantee: It counts keys only if they are coarser than the bundles.
        by_group: Whether each bundle lies in one group.
        quantiles: The setting, ascending.
    """

    position = 30

    guarantee: Guarantee
    by_group: bool
    quantiles: tuple[float, ...]

    @classmethod
    def of(cls, settings: Any) -> "TotalsCalibrator | None":
        if not settings.total_cols:
            return None
        has_coarser_keys = settings.key_cols == settings.counted_keys
        guarantee = replace(settings.guarantee, counts_keys=has_coarser_keys)
        return cls(guarantee, settings.totals_have_groups, settings.quantiles or ())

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
        found, one_sided = await together(
            self._intervals(bundles, rule, context, before),
            self._one_sided(bundles, rule, context, before),
        )
        return {"totals": CalibratedTotals(correlation, found, sizes, one_sided)}

    async def _intervals(
        self,
        bundles: ScoredRows,
        rule: Rule,
        context: CalibrationContext,
        before: CalibratedTotals | None,
    ) -> Calibration:
        names = score_names((*rule.shape, len(self.guarantee.coverage)))
        if not (before and context.adaptation):
            return await correct(bundles, names, rule, self.guarantee)
        batch = await context.adaptation.measured(bundles, names, before.calibration)
        return await adapted(bundles, names, rule, self.guarantee, before.calibration, batch)

    async def _one_sided(
        self,
        bundles: ScoredRows,
        rule: Rule,
        context: CalibrationContext,
        before: CalibratedTotals | None,
    ) -> TotalQuantiles | None:
        """A recalibration keeps the fit's quantiles, so that the totals keep their columns."""
        earlier = before.one_sided if before else None
        wanted = self.quantiles if not before else earlier.quantiles if earlier else ()
        size = bundles.independent if self.guarantee.confidence else bundles.rows
        served = tuple(p for p in wanted if self._are_enough(size, p))
        if lacking := ", ".join(QUANTILE.name(p) for p in wanted if p not in served):
            what = "keep their earlier one-sided bounds" if before else f"get no {lacking}"
            warn(
                f"The totals {what}: {size:,} whole bundles are too few for {lacking}. Use more "
                "bundles, or quantiles nearer to 0.5."
            )
        if not served or (before and lacking):
            return earlier
        context = replace(context, earlier=earlier.sides if earlier else {})
        sides = side_guarantees(served, self.guarantee)
        return TotalQuantiles(served, **await correct_sides(bundles, context, sides, rule))

    def _are_enough(self, bundles: int, quantile: float) -> bool:
        (guarantee,) = side_guarantees([quantile], self.guarantee).values()
        return guarantee.are_enough(bundles)


def _rule_of_totals(of_rows: Rule) -> Rule:
    """Limits are left to scoring, where they grow with a bundle's rows."""
    tied = TiedLabels.none(is_whole=True) if of_rows.is_whole else None
    rule = Rule("cqr-r", of_rows.symmetric, unit_floor=_NO_FLOOR, tied=tied)
    return replace(rule, lowest=0.0, never_negative=True) if of_rows.never_negative else rule
