"""The one rough model, fitted in a moment, by which choices are made before the real training.

It decides on the log, on outliers, on entities, on a trend, on the features' effects in series, and
on how boosting begins. It is a ridge regression with a few small trees on what that leaves.
"""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.learners.boosting.cross_boosting import BoostingStage, CrossBooster
from cqrspark.learners.boosting.ridge import Line, fit_index
from cqrspark.learners.interface import TrainingSet

# It sees at most so many rows and cells, but of a wide table still the fewest rows.
_MAX_ROWS, _MAX_CELLS, _FEWEST_ROWS = 16_000, 1_000_000, 1000
# Few rounds at a high rate, on coarse bins, find most of what the trees can.
_ROUNDS, _PATIENCE, _BINS = 30, 5, 63
_PARAMS = {"objective": "l2", "learning_rate": 0.3, "min_data_in_leaf": 5, "lambda_l2": 2}
# The trees grow with the root of the rows, between so many leaves.
_FEWEST_LEAVES, _MOST_LEAVES = 4, 24


def quick_sample_size(columns: int) -> int:
    """How many rows of so many columns a quick model learns from."""
    return min(_MAX_ROWS, max(_FEWEST_ROWS, _MAX_CELLS // columns))


def quick_trees(data: TrainingSet, *targets: np.ndarray) -> list[BoostingStage]:
    """For each target of (rows,), the mean of two models that each learn from half of the rows."""
    leaves = int(np.clip(len(data) ** 0.5 / 5, _FEWEST_LEAVES, _MOST_LEAVES))
    halves, params = data.folds(2), {**_PARAMS, "num_leaves": leaves}
    booster = CrossBooster(data, [halves == 0, halves == 1], _BINS)
    return [booster.fit(target, params, _ROUNDS, _PATIENCE) for target in targets]


@dataclass(frozen=True)
class QuickModel:
    """A `line` and `trees` on some `columns` of the matrix. Without columns it predicts 0."""

    columns: np.ndarray
    line: Line | None = None
    trees: BoostingStage | None = None

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From the whole matrix, (rows, columns), to (rows,)."""
        if not (self.line and self.trees):
            return np.zeros(len(features))
        features = features[:, self.columns]
        return self.line.predict(features)[:, 0] + self.trees.predict(features)

    @classmethod
    def fit(cls, data: TrainingSet, columns: np.ndarray) -> tuple["QuickModel", np.ndarray]:
        """The model of a standardized label, and its prediction for each row without that row."""
        if not len(columns):
            return cls(columns), np.zeros(len(data))
        rows = data.sampled_rows(quick_sample_size(len(columns)))
        sample = data.take(rows).with_columns(columns)
        line, index = fit_index(sample)
        (trees,) = quick_trees(sample, sample.label - index)
        model = cls(columns, line, trees._replace(out_of_fold=np.empty(0)))
        predicted = model.predict(data.features) if len(rows) < len(data) else np.empty(len(data))
        predicted[rows] = index + trees.out_of_fold
        return model, predicted


def quick_predictions(data: TrainingSet, label: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A quick model's out-of-fold predictions of a label of (rows,), in that label's own unit."""
    shift, scale = label.mean(), label.std() or 1.0
    standard = ((label - shift) / scale).astype(np.float32).astype(np.float64)
    return shift + scale * QuickModel.fit(replace(data, label=standard), columns)[1]
