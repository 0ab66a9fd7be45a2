"""The choices that are made once, on the driver's rows or a sample, and hold for every row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cqrspark.conformal.snapping import TiedLabels
from cqrspark.learners.bands import LabelScale
from cqrspark.learners.interface import TrainingSet
from cqrspark.learners.root_transform import RootTransform
from cqrspark.transforms.entities.choice import Candidate, choose
from cqrspark.transforms.entities.residuals import Residuals
from cqrspark.transforms.entities.sums import IdSums
from cqrspark.transforms.entities.tables import within_limits
from cqrspark.transforms.label import Target

_ENTITY_ROWS, _ENTITY_CELLS = 250_000, 10_000_000
_UNSCALED = LabelScale(0.0, 1.0, -np.inf, np.inf)


class Outlook(NamedTuple):
    """In a backtest: what the rows before an origin say about the rows after it."""

    target: Target  # with their trend, and their limits for wild labels
    hidden: np.ndarray  # columns


@dataclass(frozen=True)
class Preparation:
    target: Target = field(default_factory=Target)
    never_negative: bool = False
    # Entities are measured on the target as a learner sees it: standardized, and warped.
    scale: LabelScale = _UNSCALED
    warp: RootTransform = field(default_factory=RootTransform)
    residuals: Residuals | None = None
    by_block: tuple[tuple[int, tuple[IdSums, ...]], ...] = ()  # see `adding`
    outlook: Outlook | None = None
    tied: TiedLabels | None = None

    @classmethod
    def of(cls, target: Target, data: TrainingSet, may_warp: bool) -> "Preparation":
        data = target.inliers(data)
        values = target.of(data.features, data.label)
        scale = LabelScale(float(values.mean()), float(values.std()), -np.inf, np.inf)
        warp = RootTransform.learn(scale.standardize(values)) if may_warp else RootTransform()
        return cls(
            target, bool(data.label.min() >= 0), scale, warp, tied=TiedLabels.learn(data.label)
        )

    @property
    def entities(self) -> tuple[Candidate, ...]:
        return self.residuals.entities if self.residuals else ()

    def chosen(
        self, data: TrainingSet, candidates: Sequence[Candidate], thinning: float
    ) -> list[Candidate]:
        sample = self._sample(data) if candidates else data
        return choose(sample, candidates, thinning * len(data) / len(sample))

    def with_entities(self, data: TrainingSet, entities: Sequence[Candidate]) -> "Preparation":
        return replace(self, residuals=Residuals.learn(self._sample(data), entities))

    def residuals_of(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
        """(entities, rows)"""
        assert self.residuals
        return self.residuals.of(features, self._measured(features, label))

    def counting(self, data: TrainingSet) -> "Preparation":
        """With these rows added to the totals."""
        if not self.entities:
            return self
        data = self.target.inliers(data)
        ids = data.features[:, [entity.column for entity in self.entities]].T
        residuals = self.residuals_of(data.features, data.label)
        blocks = np.zeros(len(data), int) if data.blocks is None else data.blocks
        found = {}
        for block, rows in ((int(block), blocks == block) for block in np.unique(blocks)):
            found[block] = tuple(map(IdSums.of, ids[:, rows], residuals[:, rows]))
        return self.adding(found)

    def adding(self, totals: Mapping[int, tuple[IdSums, ...]]) -> "Preparation":
        """`totals` are by block of time. Without a backtest there is only block 0."""
        return replace(self, by_block=(*self.by_block, *totals.items()))

    def before(self, block: int) -> "Preparation":
        return replace(self, by_block=tuple(each for each in self.by_block if each[0] < block))

    @cached_property
    def totals(self) -> tuple[IdSums, ...]:
        """For each entity, over all the blocks."""
        by_entity = zip(*(totals for _, totals in self.by_block), strict=True)
        return tuple(within_limits([IdSums.joined(parts) for parts in by_entity]))

    def _measured(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
        return self.warp.forward(self.scale.standardize(self.target.of(features, label)))

    def _sample(self, data: TrainingSet) -> TrainingSet:
        most = min(_ENTITY_ROWS, _ENTITY_CELLS // len(data.categories))
        sample = self.target.inliers(data.sample(most))
        return replace(sample, label=self._measured(sample.features, sample.label))
