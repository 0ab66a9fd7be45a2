"""Entities as a transform: choosing them, summing their labels, and giving those to the learner."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cqrspark.data.kind import Feature
from cqrspark.learners.bands import LabelScale
from cqrspark.learners.interface import Predictor, QuantileGrid, TrainingSet
from cqrspark.learners.root_transform import RootTransform
from cqrspark.transforms.entities.choice import Candidate, choose, may_be_ids
from cqrspark.transforms.entities.residuals import Residuals
from cqrspark.transforms.entities.sums import IdSums
from cqrspark.transforms.entities.tables import (
    EntityTable,
    WithEntities,
    kept_columns,
    looking_back,
    out_of_fold,
    within_limits,
)
from cqrspark.transforms.label import target_in
from cqrspark.transforms.target import Target
from cqrspark.transforms.transform import (
    FoldRows,
    Transform,
    TransformedRows,
    Transforms,
    without_unused_hashes,
)

# Entities are chosen on a sample of at most so many rows and cells, which takes a few seconds.
_SAMPLE_ROWS, _SAMPLE_CELLS = 250_000, 10_000_000

SumsByBlock = Mapping[int, tuple[IdSums, ...]]  # Each block of time has the sums of each entity.


@dataclass(frozen=True)
class MeasuredLabel:
    """The label as a learner sees it, which is what entities are measured on."""

    target: Target
    scale: LabelScale
    root: RootTransform

    @classmethod
    def learn(cls, target: Target, data: TrainingSet, may_take_root: bool) -> "MeasuredLabel":
        """Learn the scale, and any root transform, from the first fold's inliers."""
        data = target.inliers(data)
        values = target.of(data.features, data.label)
        scale = LabelScale(float(values.mean()), float(values.std()), -np.inf, np.inf)
        root = RootTransform.learn(scale.standardize(values)) if may_take_root else RootTransform()
        return cls(target, scale, root)

    def of(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
        """The labels as measured, (rows,), with a mean of about 0 and a deviation of about 1."""
        return self.root.forward(self.scale.standardize(self.target.of(features, label)))

    def sample(self, data: TrainingSet) -> TrainingSet:
        """Some of the inliers, with this as their label."""
        most = min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(data.categories))
        sample = self.target.inliers(data.sample(most))
        return replace(sample, label=self.of(sample.features, sample.label))


@dataclass(frozen=True)
class Entities(Transform):
    """Adds each id's level, deviation and count as features. They never hold the row's own label.

    `fit` only chooses. The sums come later, through `with_sums`, since Spark may have to add those
    of rows that the driver never sees.

    Attributes:
        looks_back: In a backtest a row gets the sums of earlier blocks, and otherwise those of the
            learner's other folds.
        by_block: Pairs of a block and its sums. Without a backtest the only block is 0.
    """

    position = 80

    label: MeasuredLabel
    residuals: Residuals
    looks_back: bool
    by_block: tuple[tuple[int, tuple[IdSums, ...]], ...] = ()

    @classmethod
    def fit(cls, rows: FoldRows, earlier: Transforms) -> "Entities | None":
        if not (candidates := _candidates(rows)):
            return None
        label = MeasuredLabel.learn(
            target_in(earlier), rows.data, rows.settings.may_transform_label
        )
        sample = label.sample(rows.data)
        chosen = choose(sample, candidates, rows.rows_per_sample * len(rows.data) / len(sample))
        if not (names := [each.name for each in chosen]):
            return None
        encoding, data = without_unused_hashes(rows.encoding, rows.data, names)
        by_name = {f.name: _candidate(f, places) for f, places in encoding.places.items()}
        residuals = Residuals.learn(label.sample(data), [by_name[name] for name in names])
        return cls(label, residuals, looks_back=bool(rows.time_features))

    @property
    def chosen(self) -> tuple[Candidate, ...]:
        """The entities, the best first."""
        return self.residuals.entities

    @property
    def hashed_features(self) -> list[str]:
        return [entity.name for entity in self.chosen]

    def residuals_of(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
        """What is summed for each id, as (entities, rows)."""
        return self.residuals.of(features, self.label.of(features, label))

    def sums_of(self, data: TrainingSet) -> SumsByBlock:
        """The sums of rows that are held in memory."""
        data = self.label.target.inliers(data)
        ids = data.features[:, [entity.column for entity in self.chosen]].T
        residuals = self.residuals_of(data.features, data.label)
        blocks = np.zeros(len(data), int) if data.blocks is None else data.blocks
        masks = {int(block): blocks == block for block in np.unique(blocks)}
        return {b: tuple(map(IdSums.of, ids[:, m], residuals[:, m])) for b, m in masks.items()}

    def with_sums(self, sums: SumsByBlock, before: int | None) -> "Entities":
        """With these sums too, as far as their blocks lie `before` a fold's end."""
        added = (pair for pair in sums.items() if before is None or pair[0] < before)
        return replace(self, by_block=(*self.by_block, *added))

    @cached_property
    def sums(self) -> tuple[IdSums, ...]:
        """For each entity, its sums over all the blocks."""
        by_entity = zip(*(sums for _, sums in self.by_block), strict=True)
        return tuple(within_limits([IdSums.joined(parts) for parts in by_entity]))

    def forward(self, rows: TransformedRows) -> TransformedRows:
        original, tables = rows.original, self._tables(rows)
        given = rows.data, self._kept(rows), self.chosen, self.sums
        if self.looks_back:
            data = looking_back(*given, self.by_block)
        else:
            data = out_of_fold(*given, self.residuals_of(original.features, original.label))
        counts = {e.name: len(table.ids) for e, table in zip(self.chosen, tables, strict=True)}
        # A new id's band is widened and its correction is not, so the band has to do the work.
        keeps_band = rows.keeps_nominal_band or any(table.widens_much for table in tables)
        notes = {**rows.notes, "entities": counts}
        return replace(rows, data=data, keeps_nominal_band=keeps_band, notes=notes)

    def wrap(self, inner: Predictor, rows: TransformedRows, grid: QuantileGrid) -> Predictor:
        return WithEntities(self._kept(rows), self._tables(rows), inner)

    def _kept(self, rows: TransformedRows) -> np.ndarray:
        return kept_columns(len(rows.original.categories), self.chosen, self.sums)

    def _tables(self, rows: TransformedRows) -> tuple[EntityTable, ...]:
        pairs = zip(self.chosen, self.sums, strict=True)
        return tuple(
            EntityTable.of(entity.column, sums, len(rows.labels)) for entity, sums in pairs
        )


def _candidates(rows: FoldRows) -> list[Candidate]:
    # Later rows never have a time that was seen before, and a series has its level already.
    settings, features = rows.settings, rows.data.features
    named = settings.time_col, settings.point_col, *(settings.series_cols or ())
    never = {name.lower() for name in named if name}
    times = rows.time_features.columns if rows.time_features else []

    def holds_ids(feature: Feature, column: int) -> bool:
        is_number = feature.kind in ("number", "number_text")
        return bool(feature.identity) or (is_number and may_be_ids(features[:, column]))

    return [
        _candidate(feature, places)
        for feature, places in rows.encoding.places.items()
        if feature.name.lower() not in never
        and places[0] not in times
        and holds_ids(feature, places[0])
    ]


def _candidate(feature: Feature, places: Sequence[int]) -> Candidate:
    if feature.identity:
        return Candidate(feature.name, places[-1], places[0])
    return Candidate(feature.name, places[0])
