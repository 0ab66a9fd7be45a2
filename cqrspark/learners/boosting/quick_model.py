"""A rough model, fitted in a moment, for the choices that come before training."""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.learners.boosting.cross_boosting import BoostingStage, CrossBooster
from cqrspark.learners.boosting.ridge import Line, fit_index
from cqrspark.learners.interface import TrainingSet

_MAX_ROWS, _MAX_CELLS, _ROUNDS = 16_000, 1_000_000, 30


@dataclass(frozen=True)
class QuickModel:
    columns: np.ndarray
    line: Line | None = None
    trees: BoostingStage | None = None

    def predict(self, features: np.ndarray) -> np.ndarray:
        if not (self.line and self.trees):
            return np.zeros(len(features))
        features = features[:, self.columns]
        return self.line.predict(features)[:, 0] + self.trees.predict(features)

    @classmethod
    def fit(cls, data: TrainingSet, columns: np.ndarray) -> tuple["QuickModel", np.ndarray]:
        """The pilot of these columns, and its prediction for each row without that row."""
        if not len(columns):
            return cls(columns), np.zeros(len(data))
        rows = data.sampled_rows(min(_MAX_ROWS, max(1000, _MAX_CELLS // len(columns))))
        sample = data.take(rows).with_columns(columns)
        line, index = fit_index(sample)
        params = {"objective": "l2", "learning_rate": 0.3, "min_data_in_leaf": 5, "lambda_l2": 2}
        params["num_leaves"] = int(np.clip(len(rows) ** 0.5 / 5, 4, 24))
        halves = sample.folds(2)
        booster = CrossBooster(sample, [halves == 0, halves == 1], bins=63)
        trees = booster.fit(sample.label - index, params, _ROUNDS, patience=5)
        quick_model = cls(columns, line, trees._replace(out_of_fold=np.empty(0)))
        predicted = (
            quick_model.predict(data.features) if len(rows) < len(data) else np.empty(len(data))
        )
        predicted[rows] = index + trees.out_of_fold
        return quick_model, predicted


def quick_predictions(data: TrainingSet, label: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For a label in any unit."""
    shift, scale = label.mean(), label.std() or 1.0
    standard = ((label - shift) / scale).astype(np.float32).astype(np.float64)
    return shift + scale * QuickModel.fit(replace(data, label=standard), columns)[1]
