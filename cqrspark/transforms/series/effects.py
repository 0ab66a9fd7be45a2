"""What the features add to a series' label. It is taken off, so that the level is steadier."""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.learners.boosting.lightgbm_export import export
from cqrspark.learners.boosting.quick_model import QuickModel, quick_sample_size
from cqrspark.learners.interface import Predictor, TrainingSet
from cqrspark.learners.kernels.boosted import BoostedTrees
from cqrspark.storable import check_array, storable


@storable("effects")
@dataclass(frozen=True)
class Effects:
    """A `QuickModel` in the form that a model stores.

    Attributes:
        columns: Those of the matrix that it reads.
        scale: The unit in which it learned.
        line: A `Line`, or in an earlier model a `DenseModel`.
    """

    columns: np.ndarray
    scale: float
    line: Predictor
    trees: BoostedTrees

    def __post_init__(self) -> None:
        check_array(self.columns, np.int64, (None,), "effects")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """From the whole matrix, (rows, columns), to (rows,) in the unit of the series' values."""
        features = features[:, self.columns]
        return self.scale * (self.line.predict(features)[:, 0] + self.trees.predict(features)[0])

    @classmethod
    def fit(cls, data: TrainingSet, columns: np.ndarray) -> "Effects":
        """Learn from at least one column, on the latest rows, since effects change too."""
        assert data.blocks is not None
        order = np.random.default_rng(data.seed).permutation(len(data))
        latest = order[np.argsort(-data.blocks[order], kind="stable")]
        data = data.take(np.sort(latest[: quick_sample_size(len(columns))]))
        scale = float(data.label.std()) or 1.0
        data = replace(data, label=(data.label / scale).astype(np.float32).astype(np.float64))
        model, _ = QuickModel.fit(data, columns)
        assert model.line and model.trees
        return cls(columns, scale, model.line, export([model.trees.terms]))
