"""What the features add to a series' label. It is taken off, so that the level is steadier."""

from dataclasses import dataclass, replace

import numpy as np

from cqrspark.learners.boosting.cross_boosting import CrossBooster
from cqrspark.learners.boosting.lightgbm_export import export
from cqrspark.learners.boosting.ridge import fit_index
from cqrspark.learners.interface import Predictor, TrainingSet
from cqrspark.learners.kernels.boosted import BoostedTrees
from cqrspark.storable import check_array, storable

_MAX_ROWS, _MAX_CELLS, _ROUNDS = 30_000, 1_000_000, 60
_PARAMS = {"objective": "l2", "learning_rate": 0.3, "num_leaves": 31, "lambda_l2": 5}


@storable("effects")
@dataclass(frozen=True)
class Effects:
    columns: np.ndarray
    scale: float
    line: Predictor  # as `BoostedQuantiles.index`
    trees: BoostedTrees

    def __post_init__(self) -> None:
        check_array(self.columns, np.int64, (None,), "effects")

    def predict(self, features: np.ndarray) -> np.ndarray:
        features = features[:, self.columns]
        return self.scale * (self.line.predict(features)[:, 0] + self.trees.predict(features)[0])

    @classmethod
    def fit(cls, data: TrainingSet, columns: np.ndarray) -> "Effects":
        """On the latest rows, since effects change too."""
        assert data.blocks is not None
        most = min(_MAX_ROWS, max(1000, _MAX_CELLS // len(columns)))
        order = np.random.default_rng(data.seed).permutation(len(data))
        latest = order[np.argsort(-data.blocks[order], kind="stable")][:most]
        data = data.take(np.sort(latest)).with_columns(columns)
        scale = float(data.label.std()) or 1.0
        data = replace(data, label=(data.label / scale).astype(np.float32).astype(np.float64))
        line, index = fit_index(data)
        booster, left = CrossBooster(data, [data.folds() == 0], bins=63), data.label - index
        stage = booster.refit(booster.fit(left, _PARAMS, _ROUNDS, 5), left, _PARAMS, _ROUNDS)
        return cls(columns, scale, line, export([stage.terms]))
