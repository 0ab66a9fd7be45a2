"""What an entity's statistics are taken of: the label, less what the other columns explain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cqrspark.learners.boosting.quick_model import QuickModel
from cqrspark.learners.interface import TrainingSet
from cqrspark.transforms.entities.choice import Candidate, other_columns
from cqrspark.transforms.entities.sums import IdPool, IdSums, out_of_fold_levels

# Another entity's level holds a share of each of its rows' labels, so only a firm one is taken off.
_FIRM_ROWS = 20
# In a second sweep the quick model sees the label without the entities' levels.
_SWEEPS = 2
# Residuals stop at so many deviations of the label, so that Spark can square them as integers.
MAX_RESIDUAL = 64.0


@dataclass(frozen=True)
class Residuals:
    """Takes off a label what a quick model and the other entities explain.

    Attributes:
        entities: The chosen entities.
        quick_model: A model of the columns that are no entities.
        totals: For each entity, the sums of the ids that have rows enough for a firm level.
        levels: For each entity, those ids' levels, and then a zero for all other ids.
    """

    entities: tuple[Candidate, ...]
    quick_model: QuickModel
    totals: tuple[IdSums, ...]
    levels: tuple[np.ndarray, ...]

    @classmethod
    def learn(cls, data: TrainingSet, entities: Sequence[Candidate]) -> "Residuals":
        """Fit the quick model and each entity's levels in turn, to what the others leave."""
        columns, folds = other_columns(len(data.categories), entities), data.folds()
        ids = [data.features[:, each.column] for each in entities]
        honest, firm = np.zeros((2, len(entities), len(data)))
        found: list = [None] * len(entities)
        for _ in range(_SWEEPS):
            quick_model, base = QuickModel.fit(
                replace(data, label=data.label - honest.sum(axis=0)), columns
            )
            for i, column in enumerate(ids):
                left = data.label - base - honest.sum(axis=0) + honest[i]
                honest[i] = out_of_fold_levels(column, left, folds)
                totals = IdSums.of(column, data.label - base - firm.sum(axis=0) + firm[i])
                kept = totals.commonest(max(1, (totals.sums[0] >= _FIRM_ROWS).sum()))
                levels = IdPool.of(totals).estimates(kept.sums)[0] * (kept.sums[0] >= _FIRM_ROWS)
                found[i] = kept, np.append(levels, 0)
                firm[i] = found[i][1][kept.places(column)]
        return cls(tuple(entities), quick_model, *zip(*found, strict=True))

    def of(self, features: np.ndarray, label: np.ndarray) -> np.ndarray:
        """Each entity's residuals of a standardized label, as (entities, rows)."""
        parts = zip(self.entities, self.totals, self.levels, strict=True)
        firm = np.array([each[of.places(features[:, e.column])] for e, of, each in parts])
        left = label - self.quick_model.predict(features) - firm.sum(axis=0)
        return np.clip(left + firm, -MAX_RESIDUAL, MAX_RESIDUAL)
