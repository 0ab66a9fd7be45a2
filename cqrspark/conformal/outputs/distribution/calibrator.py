"""Calibrating the predictive distribution, for the setting `distribution`.

A row's score is its label's place on its curve. A tied label only has a range of places, and gets
a drawn place inside that range.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cqrspark.conformal.adaptation import HALF_LIFE, batch_weight
from cqrspark.conformal.calibrator import INTERVALS, CalibrationContext, Calibrator
from cqrspark.conformal.corrections import kept_ecdf
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.guarantee import Guarantee
from cqrspark.conformal.outputs.distribution.predictive import Distribution, blended_distribution
from cqrspark.conformal.outputs.distribution.ties import PlaceShares, Ties
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import ScoredRows
from cqrspark.data.batch import Batch

# So many rows show how the places lie, to well within a percentage point.
_SAMPLE_ROWS = 30_000


@dataclass(frozen=True)
class DistributionCalibrator(Calibrator):
    """Stores a `Distribution` of the calibration labels' places, and adds no column.

    Attributes:
        guarantee: The intervals' guarantee, which decides which groups are large enough.
        ties: The calibration labels' tied values, once the calibrator is `prepared`.
    """

    position = 20

    guarantee: Guarantee
    ties: Ties = field(default_factory=lambda: Ties(np.empty((3, 0))))

    @classmethod
    def of(cls, settings: Any) -> "DistributionCalibrator | None":
        return cls(settings.guarantee) if settings.distribution else None

    async def prepared(
        self, rows: Any, earlier: Mapping[str, Any], adapts: bool
    ) -> "DistributionCalibrator":
        from cqrspark.conformal.outputs.distribution.in_spark import ties_in

        if adapts:  # One batch may show few of the ties.
            return replace(self, ties=earlier["distribution"].ties)
        return replace(self, ties=await ties_in(rows.part))

    def spark_inputs(self) -> dict[str, Any]:
        from cqrspark.conformal.outputs.distribution.in_spark import draw_column

        return {"draw": draw_column(self.ties)}

    def score_names(self, rule: Rule) -> list[str]:
        return ["place", "low_place", "high_place"]

    def scores(self, forecast: Forecast, rule: Rule, batch: Batch) -> dict[str, np.ndarray]:
        curve, limits, label = forecast.curve, forecast.limits, batch.labels
        assert curve
        # A label at its row's limit stands for everything beyond it.
        low = curve.places(np.where(label <= limits.lowest, -np.inf, self.ties.under(label)))
        high = curve.last_places(np.where(label >= limits.highest, np.inf, self.ties.up_to(label)))
        high = np.maximum(low, high)
        place = curve.between(low, high, batch["draw"])
        return {"place": place, "low_place": low, "high_place": high}

    async def calibrate(self, scores: ScoredRows, context: CalibrationContext) -> dict[str, Any]:
        before, batch = context.earlier.get("distribution"), context.adaptation
        if batch and batch.covered is None:  # It has had this batch before.
            return {"distribution": before}
        counts = await scores.counts()
        if self.ties.spans.size:
            scores = await _with_places_drawn_again(scores)
        # Only the groups that are never `pooled`, so that the status also holds for probabilities.
        ranks = self.guarantee.ranks(counts.rows, counts.independent, self.guarantee.coverage)[-1]
        kept = np.append(True, (ranks <= counts.rows)[1:])
        places = await kept_ecdf(scores, "place", None, kept)
        found = Distribution(places, tuple(counts.groups[kept[1:]]), self.ties)
        if batch and before and context.intervals:
            weight = float(batch_weight(scores.rows, self.guarantee.coverage[-1]))
            groups = (await context.intervals)[INTERVALS].groups
            found = blended_distribution(before, found, 1 - 0.5 ** (weight / HALF_LIFE), groups)
        return {"distribution": found}


async def _with_places_drawn_again(scores: ScoredRows) -> ScoredRows:
    """Each tied label's place is drawn as all the rows' places lie. See `PlaceShares`."""
    names = ["low_place", "high_place", "place"]
    sample = await scores.sample(names, _SAMPLE_ROWS, order="draw")
    weights = np.ones(sample.rows) if sample.weights is None else sample.weights
    shares = PlaceShares.learn(sample["low_place"], sample["high_place"], sample["place"], weights)
    return scores.with_column("place", shares.between, ["low_place", "high_place", "draw"])
