"""The columns as a learner gets them: without the clocks, and with the entities' values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cqrspark.learners.interface import Predictor, TrainingSet
from cqrspark.learners.preparation.preparation import Preparation
from cqrspark.transforms.entities import tables
from cqrspark.transforms.time.features import HiddenColumns, without


@dataclass(frozen=True)
class LearnersView:
    preparation: Preparation
    kept: np.ndarray
    tables: tuple[tables.EntityTable, ...]

    @classmethod
    def of(cls, preparation: Preparation, width: int, rows: int) -> "LearnersView":
        entities, totals = preparation.entities, preparation.totals
        pairs = zip(entities, totals, strict=True)
        known = tuple(tables.EntityTable.of(entity.column, each, rows) for entity, each in pairs)
        return cls(preparation, tables.kept_columns(width, entities, totals), known)

    def rows(self, data: TrainingSet) -> TrainingSet:
        """For training."""
        preparation, shown = self.preparation, data
        if preparation.outlook:
            shown = replace(data, features=without(data.features, preparation.outlook.hidden))
        if not self.tables:
            return shown
        given = shown, self.kept, preparation.entities, preparation.totals
        if preparation.outlook:
            return tables.looking_back(*given, preparation.by_block)
        return tables.out_of_fold(*given, preparation.residuals_of(data.features, data.label))

    def around(self, predictor: Predictor) -> Predictor:
        """For scoring."""
        if self.tables:
            predictor = tables.WithEntities(self.kept, self.tables, predictor)
        outlook = self.preparation.outlook
        return HiddenColumns(outlook.hidden, predictor) if outlook else predictor

    @property
    def notes(self) -> dict[str, Any]:
        pairs = zip(self.preparation.entities, self.tables, strict=True)
        return {"entities": {e.name: len(table.ids) for e, table in pairs}} if self.tables else {}
